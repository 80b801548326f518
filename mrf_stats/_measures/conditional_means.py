"""One component of a pair given the other."""

from collections.abc import Callable

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._numerics.improper import integrate_outward
from .._numerics.logspace import log1mexp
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
    """E[X_0 given X_1 = value, or given X_1 > value]: c + the integral of sf above c - that of cdf below.

    ``margin`` is the law of X_0.
    """
    law, transform = pair
    same_time = transform.backward(transform.forward(np.column_stack([value, value]))[:, [1, 1]])[:, :1]
    middle, unit = margin._centre
    breaks = np.hstack([same_time, np.tile(np.append(margin._kinks(), middle), (len(value), 1))])
    start = np.full(len(value), margin.a if margin.a > -np.inf else middle)

    def log_sf(x: Array, which: Array) -> Array:
        alone = margin._tail(x, upper=True)  # it knows where the tail is lost to floats
        return np.where(np.isfinite(alone), log_conditional_sf(pair, x, value[which], exactly), alone)

    mean = start + integrate_outward(log_sf, start, margin.b, unit, breaks, rtol=law.precision.integrals)
    if margin.a == -np.inf:  # stop where the complement of a survival probability turns to noise
        floor = float(margin.ppf(1e-14))
        mean -= integrate_outward(
            lambda x, k: log1mexp(log_sf(x, k)), start, floor, unit, breaks, atol=1e-11, rtol=law.precision.integrals
        )
    return mean


def weighted_premium(
    weigh: Callable[[Array], Array], given: UnivariateLaw, mean_given: Callable[[Array], Array]
) -> float:
    """E[mean_given(Y) w(Y)] / E[w(Y)] for Y of law ``given``."""
    mass = given._expect(weigh, *given._ends)
    if not 0 < mass < np.inf:
        raise ValueError(f"w has expectation {mass:g}; use a weight function whose expectation is positive and finite.")

    def known_means(y: Array) -> Array:
        """NaN where y is too extreme to condition on; the integral refuses if that matters."""
        try:
            return mean_given(y)
        except InfeasibleError:
            if len(y) > 100:  # no longer the first look at the tails
                raise
            return np.concatenate([known_means(half) for half in np.array_split(y, 2)]) if len(y) > 1 else y * np.nan

    def weighted(y: Array) -> Array:
        values = np.array(weigh(y))
        y = np.clip(y, np.nextafter(given.a, np.inf), np.nextafter(given.b, -np.inf))  # rounding may reach an end
        if np.any(counts := values != 0):
            values[counts] *= known_means(y[counts])
        return values

    return given._expect(weighted, *given._ends) / mass
