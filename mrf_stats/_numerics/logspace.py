"""Arithmetic on logarithms. Callers silence numpy's floating-point warnings with ``quiet``."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import numpy as np
from scipy.special import gammaln

from .._core.types import Array

EPS = float(np.finfo(float).eps)
TINY, HUGE = 1e-300, 1e300  # times outside these are carried as logarithms
_LOWEST = -1e308

P = ParamSpec("P")
R = TypeVar("R")


def quiet(function: Callable[P, R]) -> Callable[P, R]:
    """Run without floating-point warnings: log(0) and overflow stand for exact limits here."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return wrapper


def log_add(a: Array | float, b: Array | float) -> Array:
    """``np.logaddexp`` from SIMD loops, which is four times as fast on long arrays."""
    high = np.maximum(a, b)
    if high.size < 200:
        return np.logaddexp(a, b)
    gap = np.minimum(a, b)
    gap -= np.clip(high, _LOWEST, -_LOWEST)
    high += np.log1p(np.exp(gap, out=gap), out=gap)
    return high


def finite_peak(a: Array, axis: int) -> Array:
    """The maximum along ``axis``, kept finite so that it can be subtracted."""
    return np.minimum(a.max(axis=axis, keepdims=True, initial=_LOWEST), -_LOWEST)


def log_sum(a: Array, axis: int = -1) -> Array:
    """``scipy.special.logsumexp`` without its per-call cost, which dominates the recursions."""
    peak = finite_peak(a, axis)
    return np.log(np.exp(a - peak).sum(axis=axis)) + peak.squeeze(axis)


def log1mexp(a: Array | float) -> Array:
    """log(1 - exp(a)) for a <= 0."""
    a = np.minimum(a, 0.0)
    return np.where(a > -0.693, np.log(-np.expm1(a)), np.log1p(-np.exp(a)))


def log_sub(a: Array | float, b: Array | float) -> Array:
    """log(exp(a) - exp(b)) for a >= b."""
    return np.where(b == -np.inf, a, a + log1mexp(b - a))


def log_hit(log_hazard: Array) -> Array:
    """log(1 - exp(-h)) from log h, however small h is."""
    return np.where(log_hazard < -40, log_hazard, np.log(-np.expm1(-np.exp(log_hazard))))


def softplus(a: Array | float) -> Array:
    """log(1 + exp(a))."""
    return np.maximum(a, 0) + np.log1p(np.exp(-np.abs(a)))


def log_expm1(a: Array) -> Array:
    """log(exp(a) - 1) for a >= 0: the inverse of ``softplus``."""
    return a + np.log(-np.expm1(-a))


def log_exprel(x: Array | float) -> Array:
    """log((exp(x) - 1) / x), which is 0 at 0 and never overflows."""
    size = np.clip(np.abs(x), 1e-300, 1e308)
    return np.maximum(x, 0) + np.log(-np.expm1(-size) / size)


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x, which is 1 at 0."""
    return np.where(x == 0, 1.0, np.log1p(x) / x)


def log_binomial(n: Array | int, k: Array | int) -> Array:
    """log C(n, k); -inf outside 0 <= k <= n."""
    return np.where((k < 0) | (k > n), -np.inf, gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1))


def log_rising(base: float, most: int) -> Array:
    """log of the rising factorials (base)_0 .. (base)_most, accurate for a huge base."""
    return np.concatenate([[0.0], np.cumsum(np.log(base + np.arange(most)))])


def log_matmul(rows: Array, matrix: Array) -> Array:
    """log(exp(rows) @ exp(matrix)) for stacks of matrices."""
    if rows.shape[-2] == 1:
        return log_sum(rows.swapaxes(-1, -2) + matrix, -2)[..., None, :]
    inner = finite_peak(rows, -2)
    rows, matrix = rows - inner, matrix + inner.swapaxes(-1, -2)
    left, right = finite_peak(rows, -1), finite_peak(matrix, -2)
    return np.log(np.exp(rows - left) @ np.exp(matrix - right)) + left + right


def log_convolve(a: Array, b: Array) -> Array:
    """The product of polynomials whose log coefficients run along the first axis."""
    if len(a) < len(b):
        a, b = b, a
    product = np.full((len(a) + len(b) - 1, *a.shape[1:]), -np.inf)
    product[: len(a)] = a + b[0]
    for power in range(1, len(b)):
        window = slice(power, power + len(a))
        product[window] = log_add(product[window], a + b[power])
    return product


def limit_at_zero(log_values: Array) -> Array:
    """The limit of a log density from its values at ``NEAR_ZERO``, stacked on the first axis."""
    first, second = np.diff(log_values, axis=0)
    settled = ~(np.abs(second) > 1e-7)
    shrinking = np.abs(second) < 0.5 * np.abs(first)
    extrapolated = log_values[2] + second**2 / (first - second)
    return np.where(settled, log_values[2], np.where(shrinking, extrapolated, np.sign(second) * np.inf))


NEAR_ZERO = np.array([1e-16, 1e-32, 1e-48])
