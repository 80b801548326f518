"""Exact draws from any law given failures and survivals: one component after another, by inverting its hazard."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core import limits
from .._core.errors import InfeasibleError
from .._core.types import Array
from .._numerics.draws import exponential
from .._numerics.logspace import HUGE
from .._numerics.roots import newton_inverse
from ..factors._base import Events
from ..factors._draws.conditional import REJECTION_HAZARD, draw_survivors
from .base import Law

Curve = Callable[[Array, Array], Array]  # (times, the number of the problem to which each belongs) -> values

_LARGEST_LOG_DENSITY = 1e12  # a hazard is a difference of log densities, which has few digits left beyond this
_LARGEST_HAZARD_WITH_RATE = 1e8  # beyond it, a log density plus the hazard is noise, which would end a search at once


class _Stretch(NamedTuple):
    """For each problem, an interval of time inside which its hazard has no jump."""

    start: Array
    end: Array  # the next jump, or inf
    start_hazard: Array


def _stretch_reaching(hazard: Curve, start: Array, jumps: Array, levels: Array) -> _Stretch:
    """For each row, the interval between successive ``jumps`` in which its cumulative hazard reaches ``levels``.

    ``hazard(times, rows)`` is 0 at ``start`` and may jump at the sorted times ``jumps``. The search is by bisection.
    """
    n = len(levels)
    edges = np.column_stack([start, np.maximum(jumps, start[:, None]), np.full(n, np.inf)])
    low = (edges <= start[:, None]).sum(1) - 1
    high = (edges < np.inf).sum(1)
    low_hazard = np.zeros(n)
    while len(rows := np.flatnonzero(high - low > 1)):
        middle = (low[rows] + high[rows]) // 2
        middle_hazard = hazard(edges[rows, middle], rows)
        is_short = middle_hazard < levels[rows]
        low[rows[is_short]] = middle[is_short]
        low_hazard[rows[is_short]] = middle_hazard[is_short]
        high[rows[~is_short]] = middle[~is_short]
    every_row = np.arange(n)
    return _Stretch(edges[every_row, low], edges[every_row, high], low_hazard)


def first_passage(hazard: Curve, log_density: Curve, start: Array, jumps: Array, levels: Array) -> Array:
    """For each problem, the least z with hazard(z) >= its level; inf if there is none.

    Each hazard is 0 at its ``start``, and continuous but at its ``jumps``, whose rows are sorted and padded with inf.
    Between jumps, its derivative is exp(log_density + hazard).
    """
    left, right, left_hazard = _stretch_reaching(hazard, start, jumps, levels)
    before_jump = np.nextafter(right, 0)
    right_hazard = np.full(len(levels), np.inf)  # just before the jump
    bounded = np.flatnonzero(right < np.inf)
    if len(bounded):
        right_hazard[bounded] = hazard(before_jump[bounded], bounded)
    rows = np.flatnonzero(right_hazard >= levels)  # the other levels are passed in the jump itself

    def log_increment_and_rate(gap: Array, which: Array) -> tuple[Array, Array]:
        """The logs of the hazard's increment from ``left`` to ``left + gap``, and of its rate there."""
        problems = rows[which]
        z = np.minimum(left[problems] + gap, HUGE)
        reached = hazard(z, problems)
        log_increment = np.log(np.maximum(reached - left_hazard[problems], 0))
        has_rate = (gap < HUGE) & (reached < _LARGEST_HAZARD_WITH_RATE)
        return log_increment, np.where(has_rate, log_density(z, problems) + reached, -np.inf)

    # The first guess takes the hazard to be linear. A stretch with no end gets a nominal width and increment.
    needed = levels - left_hazard
    increment = np.where(right_hazard < np.inf, right_hazard - left_hazard, 1 + levels - left_hazard)
    nominal_width = np.where(left > 0, left, 1.0)
    guess = needed / increment * np.where(right < np.inf, right - left, nominal_width)
    roots = left[rows] + newton_inverse(log_increment_and_rate, np.log(needed)[rows], guess[rows])
    inside = np.clip(roots, np.nextafter(left[rows], np.inf), before_jump[rows])
    times = right.copy()
    times[rows] = np.where(roots < HUGE, inside, right[rows])
    return times


def _separated_times(seen: Events) -> Array:
    """The times of the one point ``seen``, with separate events at one time set a float apart, in their order.

    Equal failure times then mean one event.
    """
    z = seen.z[0].copy()
    ranks = seen.rank[0]
    time = np.inf
    for rank in np.unique(ranks[seen.observed[0]])[::-1]:
        in_event = ranks == rank
        time = min(z[in_event][0], np.nextafter(time, 0))
        z[in_event] = time
    return z


class NextFailure:
    """For each row, the law of component i's time, given that the ``observed`` fail at z and the others outlive it.

    ``z`` and ``observed`` have the shape (rows, dim). Where the law has ties, the component may share an observed
    failure, which makes its hazard jump there.
    """

    def __init__(self, law: Law, z: Array, observed: Array, i: int) -> None:
        self._law = law
        self._z = z
        self._observed = observed
        self._i = i
        self._log_evidence = self._log_joint(z[:, i], np.arange(len(z)), fails=False)

    def _log_joint(self, times: Array, rows: Array, fails: bool) -> Array:
        """The log density of these rows, if component i ``fails`` at the ``times``, or else outlives them."""
        if not len(rows):
            return np.empty(0)
        points, failed = self._z[rows], self._observed[rows]
        points[:, self._i] = times
        failed[:, self._i] = fails
        return self._law.log_density(self._law.events(points, failed, True, 0.0))

    @property
    def is_known(self) -> Array:
        """Marks the rows whose conditions can happen, and leave the hazard enough digits."""
        return np.abs(self._log_evidence) < _LARGEST_LOG_DENSITY

    def hazard(self, times: Array, rows: Array) -> Array:
        """-log P(the component outlives ``times``), in these ``rows``, to a small absolute error."""
        return self._log_evidence[rows] - self._log_joint(times, rows, fails=False)

    def jumps(self) -> Array:
        """For each row, the sorted times at which the hazard may jump, padded with inf."""
        failure_times = np.where(self._observed, self._z, np.inf)[:, self._observed.any(0) & self._law.has_ties]
        return np.sort(np.hstack([failure_times, np.tile(self._law.atom_times, (len(self._z), 1))]), axis=1)

    def inverse(self, levels: Array, rows: Array | None = None) -> Array:
        """For each row, the least time at which the hazard reaches its level; inf if none, or if not among ``rows``."""
        chosen = np.arange(len(levels)) if rows is None else rows

        def hazard(t: Array, which: Array) -> Array:
            return self.hazard(t, chosen[which])

        def log_density(t: Array, which: Array) -> Array:
            return self._log_joint(t, chosen[which], fails=True) - self._log_evidence[chosen[which]]

        start = np.maximum(self._z, self._law.floors)[chosen, self._i]
        times = np.full(len(levels), np.inf)
        times[chosen] = first_passage(hazard, log_density, start, self.jumps()[chosen], levels[chosen])
        if not self._law.has_ties:
            _move_off_failures(times, self._z, self._observed)
        return times


def _draw_component(rng: np.random.Generator, law: Law, z: Array, observed: Array, i: int, cap: Array) -> Array:
    """For each row, a draw of component i's time, given that the ``observed`` fail at z and the others outlive it.

    ``z`` and ``observed`` have the shape (rows, dim). The draw is inf if it comes after the row's ``cap``.
    """
    levels = exponential(rng, len(z))
    failure = NextFailure(law, z, observed, i)
    if not failure.is_known.all():
        raise InfeasibleError(
            "A conditional draw reached times that floats cannot tell apart or hold; use less extreme conditions or "
            "parameters."
        )
    capped = np.flatnonzero(cap < HUGE)
    is_too_late = failure.hazard(cap[capped], capped) < levels[capped]
    return failure.inverse(levels, np.delete(np.arange(len(z)), capped[is_too_late]))


def _move_off_failures(times: Array, z: Array, observed: Array) -> None:
    """Raise each of ``times``, a float at a time, until it equals no ``observed`` z of its row.

    Rounding must not put a draw there, since the density may have a pole at equal times.
    """
    while (is_equal := np.any(observed & (z == times[:, None]), axis=1)).any():
        times[is_equal] = np.nextafter(times[is_equal], np.inf)


def _lower_by_rejection(rng: np.random.Generator, law: Law, floor: Array, failed: Array, times: Array) -> Array:
    """Lower ``times`` (dim, draws) in place to rejection draws given Z > ``floor``; return the columns not handled.

    Each entry becomes the minimum of itself and its draw. Only columns without any ``failed`` component are handled,
    and none if survival to the ``floor`` is too rare.
    """
    has_no_failure = ~failed.any(0)
    if has_no_failure.any():
        hazard = law.hazard(floor[None])[0]
        if hazard < REJECTION_HAZARD:
            survivors = draw_survivors(rng, law.sample, floor, hazard, has_no_failure.sum())
            times[:, has_no_failure] = np.minimum(times[:, has_no_failure], survivors)
            return np.flatnonzero(~has_no_failure)
    return np.arange(times.shape[1])


def lower_by_inversion(rng: np.random.Generator, law: Law, seen: Events, failed: Array, times: Array) -> None:
    """Lower ``times``, of shape (dim, n), in place to their minimum with n draws given the one point ``seen``.

    In each draw, the components marked in that column of ``failed`` fail at their ``seen`` times, and all others
    outlive theirs. What would come after ``times`` is not drawn, and so costs little.
    """
    floor = _separated_times(seen) if law.has_ties else seen.z[0]
    wanted = np.flatnonzero(np.any(times > floor[:, None], axis=1))
    draws = _lower_by_rejection(rng, law, floor, failed, times) if len(wanted) > 1 else np.arange(times.shape[1])
    if not len(draws):
        return
    if law.precision.is_from_quadrature:
        limits.require(
            len(draws) * len(wanted),
            limits.INVERSIONS_ON_CLOCKS,
            "On these random clocks, the count of values drawn under conditions",
            "use sf, cdf and the margins' quantiles",
        )
    z = np.tile(floor, (len(draws), 1))
    observed = failed.T[draws]
    for i in wanted.tolist():
        cap = np.clip(times[i, draws], floor[i], HUGE)
        drawn = _draw_component(rng, law, z, observed, i, cap)
        z[:, i] = np.minimum(drawn, cap)
        observed[:, i] = drawn <= cap
        for k in np.flatnonzero(floor != seen.z[0]):  # a tie with a separated failure gets the true time back
            drawn[drawn == floor[k]] = seen.z[0, k]
        times[i, draws] = np.minimum(times[i, draws], drawn)
