"""One component of a pair given the other, and the pair's Kendall function."""

from collections.abc import Callable

import numpy as np

from .._laws.base import Law
from .._laws.joint import Joint
from .._numerics.logspace import log1mexp
from .._numerics.quadrature import integrate_line, integrate_outward
from .._numerics.roots import bracketed_root
from .._typing import Array
from .._univariate.base import UnivariateLaw


def log_conditional_sf(pair: Joint, x: Array, value: Array, exactly: bool) -> Array:
    """log P(X_0 > x given X_1 = value, or given X_1 > value), for flat arrays of numbers."""
    law, coordinates = pair
    z = coordinates.forward(np.column_stack([x, value]))
    if exactly and not law.regular_at_zero:
        z[:, 1] = np.maximum(z[:, 1], 1e-100)
    beyond = z[:, 0] == np.inf
    z[beyond, 0] = 0.0
    result = law.margin(1)._cumulative(z[:, 1]) - law.hazard(z)
    if exactly:
        events = law.events(z, np.broadcast_to([False, True], z.shape), False, coordinates.tie_tolerance)
        result = np.where(result > -np.inf, result + law._log_weight(events) - law.margin(1)._log_rate(z[:, 1]), result)
    return np.where(beyond, -np.inf, np.minimum(result, 0.0))


def conditional_mean(pair: Joint, margin: UnivariateLaw, value: Array, exactly: bool) -> Array:
    """E[X_0 given X_1 = value, or given X_1 > value]; ``margin`` is the law of X_0."""
    law, coordinates = pair
    same_time = coordinates.backward(coordinates.forward(np.column_stack([value, value]))[:, [1, 1]])[:, :1]
    breaks = np.hstack([same_time, np.tile(margin._kinks(), (len(value), 1))])
    middle, unit = margin._centre
    start = np.full(len(value), margin.a if margin.a > -np.inf else middle)

    def log_sf(x: Array, which: Array) -> Array:
        return log_conditional_sf(pair, x, value[which], exactly)

    mean = start + integrate_outward(log_sf, start, margin.b, unit, breaks=breaks)
    if margin.a == -np.inf:  # stop where the complement of a survival probability turns to noise
        floor = float(margin.ppf(1e-14))
        mean -= integrate_outward(lambda x, k: log1mexp(log_sf(x, k)), start, floor, unit, breaks=breaks, atol=1e-11)
    return mean


def weighted_premium(
    weigh: Callable[[Array], Array], given: UnivariateLaw, mean_given: Callable[[Array], Array]
) -> float:
    """E[mean_given(Y) w(Y)] / E[w(Y)] for Y of law ``given``."""
    mass = given._expect(weigh, *given._ends)
    if not 0 < mass < np.inf:
        raise ValueError(f"w has expectation {mass:g}; use a weight function whose expectation is positive and finite.")

    def weighted(y: Array) -> Array:
        values = np.array(weigh(y))
        if np.any(counts := values != 0):
            values[counts] *= mean_given(y[counts])
        return values

    return given._expect(weighted, *given._ends) / mass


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
