"""Exact draws of paired shocks' lifetimes given failures and survivals.

Given the systemic shock X_0 and which Y_j it was, the idiosyncratic shocks X_j are independent. With h a pair's joint
hazard at X_0 and x, its X_j outlives x with a probability in proportion to exp(-h). If its Y_j was the systemic shock,
that becomes exp(-h) / Q'(h). The notation is that of ``pairs.py``.
"""

import numpy as np

from ..._core.types import Array
from ..._numerics.draws import choose, exponential
from ..._numerics.logspace import HUGE, log_sub
from ..._numerics.roots import bracketed_root
from ...factors._base import Events
from ..base import Law
from ..inversion import lower_by_inversion
from .copulas import Copulas
from .pairs import Pairs

# The bracket for the log of an increment of a joint hazard: from near underflow to beyond any exponential draw.
_LEAST_LOG_INCREMENT = -700.0
_MOST_LOG_INCREMENT = 8.0


def _systemic_times(rng: np.random.Generator, extended: Law, seen: Events, cap: float, n: int) -> Array:
    """n draws of min(X_0, cap) given the failures and survivals ``seen``, where the shock X_0 kills all components.

    ``extended`` is the joint law of the lifetimes and, as its last component, X_0.
    """
    z = np.append(seen.z, 0.0)[None]
    observed = np.append(seen.observed, False)[None]
    events = extended.events(z, observed, ties=True, tolerance=0.0)
    times = np.zeros((extended.dim, n))  # times of 0 cannot be lowered, so only X_0 is drawn
    times[-1] = cap
    lower_by_inversion(rng, extended, events, np.repeat(observed.T, n, 1), times)
    return times[-1]


def _increments_of_causes(copulas: Copulas, start: Array, exponentials: Array, rows: Array, causes: Array) -> Array:
    """Draws of the rise in pair j's joint cumulative hazard until its own shock, given that it set off the common one.

    For each of the ``rows``, and j its entry of ``causes``, the rise r solves r + log(Q'(h + r) / Q'(h)) = E. Here h
    and E are the entries (row, j) of ``start`` and of the unit ``exponentials``, and Q(h) is the inverse generator of
    the pair's Archimedean copula at exp(-h).
    """
    log_start_slopes = copulas.apply("log_slope", start)

    def log_ratio_of_sides(log_increment: Array, which: Array) -> Array:
        """The log of the equation's left side over its right side, for the rows numbered ``which``."""
        some_rows = rows[which]
        j = causes[some_rows]
        increment = np.exp(log_increment)
        log_slopes = copulas.apply("log_slope", start[some_rows] + increment[:, None])
        log_slope_ratios = (log_slopes - log_start_slopes[some_rows])[np.arange(len(some_rows)), j]
        return np.log(np.maximum(increment + log_slope_ratios, 0) / exponentials[some_rows, j])

    low = np.full(len(rows), _LEAST_LOG_INCREMENT)
    high = np.full(len(rows), _MOST_LOG_INCREMENT)
    return np.exp(bracketed_root(log_ratio_of_sides, low, high))


def _idiosyncratic_times(rng: np.random.Generator, pairs: Pairs, seen: Events, t: Array, cap: float) -> Array:
    """Draws of the time of each component's own shock, as (draws, dim), given the failures and survivals ``seen``.

    t holds draws of min(the time of the shock that kills all, cap). The result is inf for the components that were seen
    to fail, and where the own shock would come after t.
    """
    floors = np.repeat(seen.z, len(t), 0)
    start = pairs.joint_hazards(t, floors)
    increments = exponential(rng, floors.shape)  # of each pair's joint hazard, from its floor until X_j

    failed_earlier = seen.observed & (floors < t[:, None])
    log_systemic_rates, _ = pairs.log_rates(t, floors, failed_earlier, start)
    causes = choose(rng, log_systemic_rates) - 1  # the pair whose Y_j was X_0, or -1 for the exogenous shock
    rows = np.flatnonzero((causes >= 0) & ~seen.observed[0, causes] & (t < cap))
    increments[rows, causes[rows]] = _increments_of_causes(pairs.copulas, start, increments, rows, causes)

    log_q = log_sub(pairs.copulas.apply("log_q", start + increments), pairs.systemic_log_q(t))
    log_q_at_t = pairs.idiosyncratic_log_q(np.broadcast_to(t[:, None], floors.shape))
    wanted = ~seen.observed & (log_q < log_q_at_t)
    times = np.maximum(pairs.idiosyncratic_times(log_q, wanted), np.nextafter(floors, np.inf))
    return np.where(wanted, times, np.inf)


def lower_to_lifetimes(pairs: Pairs, extended: Law, seen: Events, rng: np.random.Generator, times: Array) -> None:
    """Lower ``times``, of shape (dim, n), in place to draws of the survivors' lifetimes given the one point ``seen``.

    The ``extended`` law is that of the lifetimes, with the systemic shock X_0 as one more component.
    """
    cap = min(np.nextafter(max(times.max(), seen.z.max()), np.inf), HUGE)  # a later shock would lower nothing
    systemic = _systemic_times(rng, extended, seen, cap, times.shape[1])
    idiosyncratic = _idiosyncratic_times(rng, pairs, seen, systemic, cap)
    np.minimum(times, np.minimum(idiosyncratic.T, np.where(systemic < cap, systemic, np.inf)), out=times)
