"""The Kendall function of a pair."""

import numpy as np

from .._core.types import Array
from .._laws.base import Law
from .._numerics.quadrature import integrate_line
from .._numerics.roots import bracketed_root


def kendall_function(law: Law, t: Array) -> Array:
    """P(sf(Z) <= t) for flat 0 < t < 1.

    Let m be where the level curve sf = t meets the diagonal. Beyond (m, m) lies the mass t; the rest has
    one coordinate below m and the other beyond the curve.
    """
    level = -np.log(t)
    reach = np.log(np.clip([law.margin(i)._inverse(level) for i in range(2)], 1e-300, 1e300))
    first = np.log(np.clip([law.margin(i)._inverse(1e-14 * np.minimum(level, 1)) for i in range(2)], 1e-300, 1e300))
    meeting = bracketed_root(
        lambda v, k: law.hazard(np.exp(np.column_stack([v, v]))) / level[k] - 1, first.min(0), reach.min(0)
    )
    total = t.copy()
    for small in range(2):

        def beyond_curve(v: Array, which: Array, small: int = small) -> Array:
            def point(other: Array, k: Array) -> Array:
                return np.exp(np.column_stack([v[k], other] if small == 0 else [other, v[k]]))

            other = bracketed_root(
                lambda w, k: law.hazard(point(w, k)) / level[which[k]] - 1, meeting[which], reach[1 - small, which]
            )
            return np.exp(law.log_partial(point(other, np.arange(len(v))), small) + v + level[which])

        low = np.minimum(first[small], meeting)
        total += t * integrate_line(beyond_curve, meeting, low, meeting, np.log(law.knots()), rtol=1e-9, atol=1e-11)
    return np.minimum(total, 1.0)
