"""The Kendall function of a pair."""

import numpy as np

from .._core.types import Array
from .._laws.base import Law, for_ranks
from .._numerics.logspace import HUGE, TINY
from .._numerics.quadrature import integrate_line
from .._numerics.roots import bracketed_root
from .._time_change.law import TimeChangedLaw
from .break_points import log_landmarks


def mass_at_infinity(law: Law) -> float:
    """P(a lifetime of the pair is infinite) = S(inf, 0) + S(0, inf) - S(inf, inf)."""
    corners = np.array([[1, 0], [0, 1], [1, 1]])
    bounded = np.array([law.margin(i)._is_bounded for i in range(2)])
    return float(np.exp(-law.hazard(np.where(corners, np.where(bounded, HUGE, np.inf), 0.0))) @ [1, 1, -1])


def kendall_function(law: Law, t: Array) -> Array:
    """P(sf(Z) <= t) for flat 0 < t < 1.

    Let m be where the level curve sf = t meets the diagonal. Beyond (m, m) lies the mass sf(m, m); the rest
    has one coordinate below m and the other beyond the curve. Where hazards stop rising the curve may never be
    reached. It is then placed after the last knot, beyond which lie only infinite lifetimes.
    """
    if isinstance(law, TimeChangedLaw) and law.order is None and t.min() > 1e-4:  # fixed rules miss far tails
        return law.integrated(lambda own: kendall_function(own, t), "The Kendall function")
    level = -np.log(t)
    law = for_ranks(law).covering(1e-14 * min(level.min(), 1), level.max())
    early, middle, reach = (
        np.log(np.maximum([law.margin(i)._inverse(hazard) for i in range(2)], TINY))
        for hazard in (1e-14 * np.minimum(level, 1), np.minimum(level, 1), level)
    )
    last = max(np.log(2 * law.knots().max(initial=TINY)), reach.max(initial=-np.inf, where=reach < np.inf))
    first, middle, reach = (np.minimum(bound, last) for bound in (early, middle, reach))
    meeting = bracketed_root(
        lambda v, k: law.hazard(np.exp(np.column_stack([v, v]))) / level[k] - 1, first.min(0), reach.min(0)
    )
    total = np.maximum(t, np.exp(-law.hazard(np.exp(np.column_stack([meeting, meeting])))) * (meeting == last))
    marks = log_landmarks(law)
    for small in range(2):

        def beyond_curve(v: Array, which: Array, small: int = small) -> Array:
            def point(other: Array, k: Array) -> Array:
                return np.exp(np.column_stack([v[k], other] if small == 0 else [other, v[k]]))

            other = bracketed_root(
                lambda w, k: law.hazard(point(w, k)) / level[which[k]] - 1, meeting[which], reach[1 - small, which]
            )
            return np.exp(law.log_partial(point(other, np.arange(len(v))), small) + v + level[which])

        low = np.minimum(first[small], meeting)
        breaks = np.column_stack([np.tile(marks, (len(t), 1)), middle[small]])
        total += t * integrate_line(
            beyond_curve,
            meeting,
            low,
            meeting,
            breaks,
            rtol=10 * law.precision.integrals,
            atol=law.precision.integrals / 10,
        )
    return np.minimum(total, 1.0)
