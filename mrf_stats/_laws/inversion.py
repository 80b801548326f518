"""Exact draws from any law given failures and survivals: one component after another, by inverting its hazard."""

from collections.abc import Callable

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

Curve = Callable[[Array, Array], Array]  # (times, which problems) -> values


def first_passage(hazard: Curve, log_density: Curve, start: Array, jumps: Array, levels: Array) -> Array:
    """The least z with hazard(z) >= level. Each hazard is 0 at its ``start``, and continuous but at its ``jumps``.

    Rows of ``jumps`` are sorted, and padded with inf.
    """
    n, every = len(levels), np.arange(len(levels))
    marks = np.column_stack([start, np.maximum(jumps, start[:, None]), np.full(n, np.inf)])
    low, high = (marks <= start[:, None]).sum(1) - 1, (marks < np.inf).sum(1)
    before, after = np.zeros(n), np.full(n, np.inf)
    while len(rows := np.flatnonzero(high - low > 1)):
        middle = (low[rows] + high[rows]) // 2
        found = hazard(marks[rows, middle], rows)
        short = found < levels[rows]
        low[rows[short]], before[rows[short]], high[rows[~short]] = middle[short], found[short], middle[~short]
    left, result = marks[every, low], marks[every, high]
    last = np.nextafter(result, 0)
    if len(rows := np.flatnonzero(result < np.inf)):
        after[rows] = hazard(last[rows], rows)
    rows = np.flatnonzero(after >= levels)

    def rise(gap: Array, which: Array) -> tuple[Array, Array]:
        own = rows[which]
        z = np.minimum(left[own] + gap, HUGE)
        found = hazard(z, own)
        return np.log(np.maximum(found - before[own], 0)), np.where(gap < HUGE, log_density(z, own) + found, -np.inf)

    share = (levels - before) / np.where(after < np.inf, after - before, 1 + levels - before)
    guess = share * np.where(result < np.inf, result - left, np.where(left > 0, left, 1.0))
    roots = left[rows] + newton_inverse(rise, np.log(levels - before)[rows], guess[rows])
    result[rows] = np.where(roots < HUGE, np.clip(roots, np.nextafter(left[rows], np.inf), last[rows]), result[rows])
    return result


def _spread(seen: Events) -> Array:
    """The times, with separate events at one time set an ulp apart, so that equality means one event."""
    z, observed, rank = seen.z[0], seen.observed[0], seen.rank[0]
    z, later = z.copy(), np.inf
    for turn in np.unique(rank[observed])[::-1]:
        z[rank == turn] = later = min(z[rank == turn][0], np.nextafter(later, 0))
    return z


def _next_time(rng: np.random.Generator, law: Law, z: Array, observed: Array, i: int, cap: Array) -> Array:
    """Component i's time given all that each row holds; inf if it is after the cap."""

    def log_joint(times: Array, rows: Array, fails: bool) -> Array:
        points, known = z[rows], observed[rows]
        points[:, i], known[:, i] = times, fails
        return law.log_density(law.events(points, known, True, 0.0))

    rows, levels, times = np.arange(len(z)), exponential(rng, len(z)), np.full(len(z), np.inf)
    base = log_joint(z[:, i], rows, False)
    if not np.all(np.abs(base) < 1e12):
        raise InfeasibleError(
            "A conditional draw reached times that floats cannot tell apart or hold; use less extreme conditions or "
            "parameters."
        )
    if len(capped := np.flatnonzero(cap < HUGE)):
        rows = np.delete(rows, capped[base[capped] - log_joint(cap[capped], capped, False) < levels[capped]])
    jumps = np.sort(np.where(observed[rows], z[rows], np.inf), axis=1)[:, : law.dim * law.has_ties]
    times[rows] = first_passage(
        lambda t, k: base[rows[k]] - log_joint(t, rows[k], False),
        lambda t, k: log_joint(t, rows[k], True) - base[rows[k]],
        z[rows, i],
        jumps,
        levels[rows],
    )
    while not law.has_ties and np.any(equal := np.any(observed & (z == times[:, None]), axis=1)):
        times[equal] = np.nextafter(times[equal], np.inf)  # rounding must not put a draw on a pole
    return times


def lower_by_inversion(rng: np.random.Generator, law: Law, seen: Events, failed: Array, times: Array) -> None:
    """Lower ``times``, of shape (dim, n), to draws given that those marked in ``failed`` fail at their ``seen`` times.

    All others outlive theirs. What would come after ``times`` is not drawn, and so costs little.
    """
    floor, rows = _spread(seen) if law.has_ties else seen.z[0], np.arange(times.shape[1])
    wanted = np.flatnonzero(np.any(times > floor[:, None], axis=1))
    if (
        len(wanted) > 1
        and np.any(plain := ~failed.any(0))
        and (hazard := law.hazard(floor[None])[0]) < REJECTION_HAZARD
    ):
        times[:, plain] = np.minimum(times[:, plain], draw_survivors(rng, law.sample, floor, hazard, plain.sum()))
        rows = rows[~plain]
    if not len(rows):
        return
    if law.precision.is_from_quadrature:
        what, remedy = (
            "On random clocks, the count of values drawn after a failure",
            "use sf, cdf and the margins' quantiles",
        )
        limits.require(len(rows) * len(wanted), limits.INVERSIONS_ON_CLOCKS, what, remedy)
    z, observed = np.tile(floor, (len(rows), 1)), failed.T[rows]
    for i in wanted.tolist():
        cap = np.clip(times[i, rows], floor[i], HUGE)
        drawn = _next_time(rng, law, z, observed, i, cap)
        z[:, i], observed[:, i] = np.minimum(drawn, cap), drawn <= cap
        for k in np.flatnonzero(floor != seen.z[0]):
            drawn[drawn == floor[k]] = seen.z[0, k]
        times[i, rows] = np.minimum(times[i, rows], drawn)
