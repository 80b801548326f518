"""One component of a pair given the other."""

from collections.abc import Callable

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._numerics.improper import integrate_outward
from .._numerics.logspace import HUGE, log1mexp
from .._transforms.transformed_law import TransformedLaw
from .._univariate.base import UnivariateLaw

_NEAR_ZERO = 1e-100  # stands for a failure at 0, where the density's formula may not hold
_LEAST_CDF = 1e-14  # below this, the complement of a survival probability turns to noise
_LOWER_TAIL_ATOL = 1e-11  # the absolute error allowed in the integral of that complement
_MOST_PROBE_POINTS = 100  # a larger batch of points is no longer an integral's first look at the tails


def log_conditional_sf(pair: TransformedLaw, x: Array, value: Array, exactly: bool) -> Array:
    """log P(X_0 > x) given X_1 = value if ``exactly``, or else given X_1 > value; for flat arrays without NaN."""
    law, transform = pair
    z = transform.forward(np.column_stack([x, value]))
    if exactly and not law.regular_at_zero:
        z[:, 1] = np.maximum(z[:, 1], _NEAR_ZERO)
    is_past_support = z[:, 0] == np.inf
    z[is_past_support, 0] = 0.0
    log_sf = law.margin(1)._cumulative(z[:, 1]) - law.hazard(z)
    if exactly:  # multiply by the ratio of X_1's hazard rate given X_0 > x to its marginal hazard rate
        only_second_failed = np.broadcast_to([False, True], z.shape)
        events = law.events(z, only_second_failed, False, transform.tie_tolerance)
        log_sf = np.where(log_sf > -np.inf, log_sf + law._log_weight(events) - law.margin(1)._log_rate(z[:, 1]), log_sf)
    return np.where(is_past_support, -np.inf, np.minimum(log_sf, 0.0))


def conditional_mean(pair: TransformedLaw, margin: UnivariateLaw, value: Array, exactly: bool) -> Array:
    """E[X_0] given X_1 = value if ``exactly``, or else given X_1 > value. ``margin`` is the law of X_0.

    It is c + the integral of the conditional sf above c - that of the conditional cdf below c, where c is the start of
    the support, or a central point if the support has no start.
    """
    if not exactly and margin._log_never > -np.inf:
        may_never_fail = log_conditional_sf(pair, np.full(len(value), HUGE), value, exactly) > -np.inf
        if may_never_fail.all():
            return np.full(len(value), np.inf)
    law, transform = pair
    given_times = transform.forward(np.column_stack([value, value]))[:, [1, 1]]
    x_on_diagonal = transform.backward(given_times)[:, :1]  # where X_0 has the standard time of X_1 = value
    centre, spread = margin._centre
    margin_breaks = np.append(margin._kinks(), centre)
    breaks = np.hstack([x_on_diagonal, np.tile(margin_breaks, (len(value), 1))])
    start = np.full(len(value), margin.a if margin.a > -np.inf else centre)
    rtol = law.precision.integrals

    def log_sf(x: Array, which: Array) -> Array:
        """The conditional log sf for ``value[which]``; the marginal one where that shows the tail is lost to floats."""
        marginal = margin._tail(x, upper=True)
        return np.where(np.isfinite(marginal), log_conditional_sf(pair, x, value[which], exactly), marginal)

    def log_cdf(x: Array, which: Array) -> Array:
        return log1mexp(log_sf(x, which))

    mean = start + integrate_outward(log_sf, start, margin.b, spread, breaks, rtol=rtol)
    if margin.a == -np.inf:
        lowest = float(margin.ppf(_LEAST_CDF))
        mean -= integrate_outward(log_cdf, start, lowest, spread, breaks, atol=_LOWER_TAIL_ATOL, rtol=rtol)
    return mean


def weighted_premium(
    weigh: Callable[[Array], Array], given: UnivariateLaw, mean_given: Callable[[Array], Array]
) -> float:
    """E[mean_given(Y) weigh(Y)] / E[weigh(Y)], where Y has the law ``given``, and may be inf if it never fails."""
    mean_weight = given._expect(weigh, *given._ends)
    if not 0 < mean_weight < np.inf:
        raise ValueError(
            f"w has expectation {mean_weight:g}; use a weight function whose expectation is positive and finite."
        )

    def means_or_nan(y: Array) -> Array:
        """``mean_given(y)``, with NaN where y is too extreme to condition on; the integral refuses if that matters."""
        try:
            return mean_given(y)
        except InfeasibleError:
            if len(y) > _MOST_PROBE_POINTS:
                raise
            if len(y) <= 1:
                return y * np.nan
            return np.concatenate([means_or_nan(half) for half in np.array_split(y, 2)])

    def weighted_means(y: Array) -> Array:
        """``weigh(y) * mean_given(y)``, without computing the means whose weight is 0."""
        values = np.array(weigh(y))
        inside = np.clip(y, np.nextafter(given.a, np.inf), np.nextafter(given.b, -np.inf))  # rounding may reach an end
        y = np.where(y == np.inf, y, inside)
        has_weight = values != 0
        if np.any(has_weight):
            values[has_weight] *= means_or_nan(y[has_weight])
        return values

    return given._expect(weighted_means, *given._ends) / mean_weight
