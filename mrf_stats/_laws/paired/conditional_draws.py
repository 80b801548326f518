"""Exact draws of paired shocks' lifetimes given failures and survivals.

Given the systemic shock and which Y_j it was, the own shocks are independent.
"""

import numpy as np

from ..._core.types import Array
from ..._numerics.draws import choose, exponential
from ..._numerics.logspace import HUGE, log_sub
from ..._numerics.roots import bracketed_root
from ...factors._base import Events
from ..base import Law
from ..inversion import lower_by_inversion
from .pairs import Pairs


def _systemic_times(rng: np.random.Generator, extended: Law, seen: Events, cap: float, n: int) -> Array:
    """The systemic shock, or the cap if that is earlier."""
    z, observed = np.append(seen.z, 0.0)[None], np.append(seen.observed, False)[None]
    times = np.zeros((extended.dim, n))
    times[-1] = cap
    lower_by_inversion(rng, extended, extended.events(z, observed, True, 0.0), np.repeat(observed.T, n, 1), times)
    return times[-1]


def lower_to_lifetimes(pairs: Pairs, extended: Law, seen: Events, rng: np.random.Generator, times: Array) -> None:
    """Lower ``times`` to a draw given ``seen``. The ``extended`` law has the systemic shock as its last component.

    With h a pair's joint hazard at X_0 and x, its own shock outlives x in proportion to exp(-h). If its Y_j was the
    systemic shock, that becomes exp(-h) / Q'(h).
    """
    n, copulas = times.shape[1], pairs.copulas
    cap = min(np.nextafter(max(times.max(), seen.z.max()), np.inf), HUGE)
    t, floors = _systemic_times(rng, extended, seen, cap, n), np.repeat(seen.z, n, 0)
    start, rises = pairs.hazards(t, floors), exponential(rng, floors.shape)
    cause = choose(rng, pairs.log_rates(t, floors, seen.observed & (floors < t[:, None]), start)[0]) - 1
    rows = np.flatnonzero((cause >= 0) & ~seen.observed[0, cause] & (t < cap))
    base = copulas.apply("log_slope", start)

    def miss(log_rise: Array, which: Array) -> Array:
        own, rise = rows[which], np.exp(log_rise)
        steeper = copulas.apply("log_slope", start[own] + rise[:, None]) - base[own]
        return np.log(np.maximum(rise + steeper[np.arange(len(own)), cause[own]], 0) / rises[own, cause[own]])

    rises[rows, cause[rows]] = np.exp(bracketed_root(miss, np.full(len(rows), -700.0), np.full(len(rows), 8.0)))
    log_own = log_sub(copulas.apply("log_q", start + rises), pairs.log_systemic(t))
    wanted = ~seen.observed & (log_own < pairs.log_own(np.broadcast_to(t[:, None], floors.shape)))
    own = np.where(wanted, np.maximum(pairs.own_inverse(log_own, wanted), np.nextafter(floors, np.inf)), np.inf)
    np.minimum(times, np.minimum(own.T, np.where(t < cap, t, np.inf)), out=times)
