"""The Kendall function of a pair."""

import numpy as np

from .._core.types import Array
from .._laws.base import Law, for_ranks
from .._numerics.logspace import HUGE, TINY
from .._numerics.quadrature import Integrand, integrate_line
from .._numerics.roots import bracketed_root
from .._time_change.law import TimeChangedLaw
from .break_points import log_landmarks

_LEAST_LEVEL_ON_CLOCKS = 1e-4  # below this t, rules of a fixed order over the clocks miss the far tails
_NEGLIGIBLE_SHARE = 1e-14  # the integrals start where a marginal hazard is this share of min(-log t, 1)


def mass_at_infinity(law: Law) -> float:
    """P(a lifetime of the pair is infinite) = sf(inf, 0) + sf(0, inf) - sf(inf, inf)."""
    is_bounded = np.array([law.margin(i)._is_bounded for i in range(2)])
    last_times = np.where(is_bounded, HUGE, np.inf)
    corners = np.where(np.array([[1, 0], [0, 1], [1, 1]]), last_times, 0.0)
    return float(np.exp(-law.hazard(corners)) @ [1, 1, -1])


def kendall_function(law: Law, t: Array) -> Array:
    """P(sf(Z) <= t) for flat 0 < t < 1.

    Let m be where the level curve sf = t meets the diagonal. Beyond (m, m) lies the mass sf(m, m); the rest
    has one coordinate below m and the other beyond the curve. Where hazards stop rising the curve may never be
    reached. It is then placed after the last knot, beyond which lie only infinite lifetimes.
    """
    if isinstance(law, TimeChangedLaw) and law.order is None and t.min() > _LEAST_LEVEL_ON_CLOCKS:
        return law.integrated(lambda fixed_order: kendall_function(fixed_order, t), "The Kendall function")
    level = -np.log(t)
    law = for_ranks(law).covering(_NEGLIGIBLE_SHARE * min(level.min(), 1), level.max())

    # All times from here on are logs. The curve meets the axes at the ``intercepts``.
    first = _log_quantiles(law, _NEGLIGIBLE_SHARE * np.minimum(level, 1))
    middle = _log_quantiles(law, np.minimum(level, 1))
    intercepts = _log_quantiles(law, level)
    after_knots = np.log(2 * law.knots().max(initial=TINY))
    last = max(after_knots, intercepts.max(initial=-np.inf, where=intercepts < np.inf))
    first, middle, intercepts = (np.minimum(bound, last) for bound in (first, middle, intercepts))

    def diagonal_hazard(v: Array) -> Array:
        return law.hazard(np.exp(np.column_stack([v, v])))

    meeting = bracketed_root(lambda v, k: diagonal_hazard(v) / level[k] - 1, first.min(0), intercepts.min(0))
    total = np.maximum(t, np.exp(-diagonal_hazard(meeting)) * (meeting == last))
    landmarks = np.tile(log_landmarks(law), (len(t), 1))
    tolerance = law.precision.integrals
    for early in range(2):
        density = _density_beyond_curve(law, level, early, meeting, intercepts[1 - early])
        low = np.minimum(first[early], meeting)
        breaks = np.column_stack([landmarks, middle[early]])
        total += t * integrate_line(density, meeting, low, meeting, breaks, rtol=10 * tolerance, atol=tolerance / 10)
    return np.minimum(total, 1.0)


def _log_quantiles(law: Law, hazards: Array) -> Array:
    """The log times at which each margin reaches these cumulative hazards, of shape (2, hazards)."""
    return np.log(np.maximum([law.margin(i)._inverse(hazards) for i in range(2)], TINY))


def _density_beyond_curve(law: Law, level: Array, early: int, meeting: Array, intercept: Array) -> Integrand:
    """The integrand (v, k) for the probability that a pair lies beyond the k-th level curve sf = t, divided by t.

    It is the density that component ``early`` fails at log time v and the other beyond the curve, over t. On curve k
    the joint cumulative hazard is level[k] = -log t, and the other's log time lies from meeting[k] to intercept[k].
    """

    def points(early_log_time: Array, late_log_time: Array) -> Array:
        columns = [early_log_time, late_log_time] if early == 0 else [late_log_time, early_log_time]
        return np.exp(np.column_stack(columns))

    def density(v: Array, which: Array) -> Array:
        on_curve = bracketed_root(
            lambda w, k: law.hazard(points(v[k], w)) / level[which[k]] - 1, meeting[which], intercept[which]
        )
        return np.exp(law.log_partial(points(v, on_curve), early) + v + level[which])

    return density
