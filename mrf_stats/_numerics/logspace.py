"""Arithmetic on logarithms. Callers silence numpy's floating-point warnings with ``quiet``."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np
from scipy.special import gammaln

from .._core.types import Array

EPS = float(np.finfo(float).eps)
TINY, HUGE = 1e-300, 1e300  # times outside these are carried as logarithms
_LOG_LINEAR = -40  # below this x, log(1 + exp(x)) equals exp(x) to rounding
NEAR_ZERO = np.array([1e-16, 1e-32, 1e-48])  # where a density is evaluated for `limit_at_zero`

_LARGEST = 1e308  # a finite stand-in for inf, so that a difference of two infinities is not NaN
_SHORT_ARRAY = 200  # below this size, one call of np.logaddexp replaces several faster loops
_LOG_HALF = -0.693  # where the accurate formula for log(1 - exp(a)) changes
_LOG_NEGLIGIBLE_HAZARD = -40  # below this, 1 - exp(-h) equals h to rounding
_SETTLED_CHANGE = 1e-7  # a log density that changes by no more has reached its limit

P = ParamSpec("P")
R = TypeVar("R")


def quiet(function: Callable[P, R]) -> Callable[P, R]:
    """The function, made to run without floating-point warnings: log(0) and overflow stand for exact limits here."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return wrapper


def log_add(a: Array | float, b: Array | float) -> Array:
    """log(exp(a) + exp(b)), from SIMD loops that are four times as fast as ``np.logaddexp`` on long arrays."""
    high = np.maximum(a, b)
    if high.size < _SHORT_ARRAY:
        return np.logaddexp(a, b)
    gap = np.minimum(a, b)
    gap -= np.clip(high, -_LARGEST, _LARGEST)
    high += np.log1p(np.exp(gap, out=gap), out=gap)
    return high


def finite_peak(a: Array, axis: int) -> Array:
    """The maximum along ``axis``, which stays with length 1. It is kept finite, so that it can be subtracted."""
    return np.minimum(a.max(axis=axis, keepdims=True, initial=-_LARGEST), _LARGEST)


def log_sum(a: Array, axis: int = -1) -> Array:
    """log(sum(exp(a))) along ``axis``, without the cost per call of scipy's ``logsumexp``."""
    peak = finite_peak(a, axis)
    return np.log(np.exp(a - peak).sum(axis=axis)) + peak.squeeze(axis)


def log1mexp(a: Array | float) -> Array:
    """log(1 - exp(a)) for a <= 0."""
    a = np.minimum(a, 0.0)
    return np.where(a > _LOG_HALF, np.log(-np.expm1(a)), np.log1p(-np.exp(a)))


def log_sub(a: Array | float, b: Array | float) -> Array:
    """log(exp(a) - exp(b)) for a >= b."""
    return np.where(b == -np.inf, a, a + log1mexp(b - a))


def log_failure_probability(log_hazard: Array) -> Array:
    """log(1 - exp(-h)) from log h, however small h is: the log probability of failing under a cumulative hazard h."""
    return np.where(log_hazard < _LOG_NEGLIGIBLE_HAZARD, log_hazard, np.log(-np.expm1(-np.exp(log_hazard))))


def softplus(a: Array | float) -> Array:
    """log(1 + exp(a))."""
    return np.maximum(a, 0) + np.log1p(np.exp(-np.abs(a)))


def log_softplus(x: Array) -> Array:
    """log(log(1 + exp(x))), which does not underflow for a very negative x."""
    return np.where(x < _LOG_LINEAR, x, np.log(softplus(x)))


def log_expm1(a: Array) -> Array:
    """log(exp(a) - 1) for a >= 0: the inverse of ``softplus``."""
    return a + np.log(-np.expm1(-a))


def log_exprel(x: Array | float) -> Array:
    """log((exp(x) - 1) / x), which is 0 at 0 and never overflows."""
    size = np.clip(np.abs(x), TINY, _LARGEST)
    return np.maximum(x, 0) + np.log(-np.expm1(-size) / size)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, which is 1 at 0."""
    return np.where(x == 0, 1.0, np.log1p(x) / x)


def log_binomial(n: Array | int, k: Array | int) -> Array:
    """log C(n, k); -inf outside 0 <= k <= n."""
    return np.where((k < 0) | (k > n), -np.inf, gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1))


def log_rising(base: float, most: int) -> Array:
    """The logs of the rising factorials base (base + 1) ... (base + k - 1) for k = 0..most, even for a huge base."""
    return np.concatenate([[0.0], np.cumsum(np.log(base + np.arange(most)))])


def log_matmul(rows: Array, matrix: Array) -> Array:
    """log(exp(rows) @ exp(matrix)) for stacks of matrices."""
    if rows.shape[-2] == 1:
        return log_sum(rows.swapaxes(-1, -2) + matrix, -2)[..., None, :]
    # Moving each inner index's scale from the rows to the matrix leaves the product as it is, with less underflow.
    inner_peak = finite_peak(rows, -2)
    rows = rows - inner_peak
    matrix = matrix + inner_peak.swapaxes(-1, -2)
    row_peak = finite_peak(rows, -1)
    column_peak = finite_peak(matrix, -2)
    return np.log(np.exp(rows - row_peak) @ np.exp(matrix - column_peak)) + row_peak + column_peak


def log_convolve(a: Array, b: Array) -> Array:
    """The log coefficients of the product of two polynomials, whose log coefficients run along the first axis."""
    if len(a) < len(b):
        a, b = b, a
    product = np.full((len(a) + len(b) - 1, *a.shape[1:]), -np.inf)
    product[: len(a)] = a + b[0]
    for power in range(1, len(b)):
        window = slice(power, power + len(a))
        product[window] = log_add(product[window], a + b[power])
    return product


def limit_at_zero(log_values: Array) -> Array:
    """The limit at 0 of a log density, from its three values at ``NEAR_ZERO``, stacked on the first axis.

    It is the last value if that has settled, Aitken's extrapolation if the changes more than halve, and otherwise
    infinite in the direction of the last change.
    """
    first_change, last_change = np.diff(log_values, axis=0)
    has_settled = ~(np.abs(last_change) > _SETTLED_CHANGE)
    is_converging = np.abs(last_change) < 0.5 * np.abs(first_change)
    extrapolated = log_values[2] + last_change**2 / (first_change - last_change)
    unsettled_limit = np.where(is_converging, extrapolated, np.sign(last_change) * np.inf)
    return np.where(has_settled, log_values[2], unsettled_limit)
