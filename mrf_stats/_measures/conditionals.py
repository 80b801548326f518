"""One component of a pair given the other."""

from collections.abc import Callable

import numpy as np

from .._core.types import Array
from .._numerics.logspace import log1mexp
from .._numerics.quadrature import integrate_outward
from .._transforms.transformed_law import TransformedLaw
from .._univariate.base import UnivariateLaw


def log_conditional_sf(pair: TransformedLaw, x: Array, value: Array, exactly: bool) -> Array:
    """log P(X_0 > x given X_1 = value, or given X_1 > value), for flat arrays of numbers."""
    law, transform = pair
    z = transform.forward(np.column_stack([x, value]))
    if exactly and not law.regular_at_zero:
        z[:, 1] = np.maximum(z[:, 1], 1e-100)
    beyond = z[:, 0] == np.inf
    z[beyond, 0] = 0.0
    result = law.margin(1)._cumulative(z[:, 1]) - law.hazard(z)
    if exactly:
        events = law.events(z, np.broadcast_to([False, True], z.shape), False, transform.tie_tolerance)
        result = np.where(result > -np.inf, result + law._log_weight(events) - law.margin(1)._log_rate(z[:, 1]), result)
    return np.where(beyond, -np.inf, np.minimum(result, 0.0))


def conditional_mean(pair: TransformedLaw, margin: UnivariateLaw, value: Array, exactly: bool) -> Array:
    """E[X_0 given X_1 = value, or given X_1 > value]; ``margin`` is the law of X_0."""
    law, transform = pair
    same_time = transform.backward(transform.forward(np.column_stack([value, value]))[:, [1, 1]])[:, :1]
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
