"""The log densities of v = log S, for gamma, inverse Gaussian and compound Poisson levels S. All arguments broadcast.

Where a law is narrow, the large terms of its textbook formula cancel. So each is written in gap = log(S / mean).
"""

import numpy as np
from scipy import special

from .._core.types import Array

# log Gamma(k) = (k - 1/2) log k - k + log(2 pi) / 2 + the sum of these coefficients over k, k^3, k^5, ...
_STIRLING_COEFFICIENTS = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])
_STIRLING_SHAPE = 15.0  # from this shape on, the first term left out of that series is below 3e-16


def gamma_log_density(v: Array, shape: Array | float, rate: Array | float) -> Array:
    """The log density of log S at v, for a gamma S: shape * w - exp(w) - log Gamma(shape), with w = v + log rate."""
    is_small = np.less(shape, _STIRLING_SHAPE)
    if is_small.all():
        return _plain_gamma(v, shape, rate)
    by_stirling = _stirling_gamma(v, np.maximum(shape, _STIRLING_SHAPE), rate)
    return np.where(is_small, _plain_gamma(v, shape, rate), by_stirling) if is_small.any() else by_stirling


def _plain_gamma(v: Array, shape: Array | float, rate: Array | float) -> Array:
    """The log density at v of the log of a gamma variable, by its textbook formula, which cancels for a large shape."""
    w = v + np.log(rate)
    return shape * w - np.exp(w) - special.gammaln(shape)


def _stirling_gamma(v: Array, shape: Array | float, rate: Array | float) -> Array:
    """The log density at v of the log of a gamma variable of large shape, by Stirling's series for log Gamma."""
    gap = v - (np.log(shape) - np.log(rate))
    series = np.polynomial.polynomial.polyval((1 / shape) ** 2, _STIRLING_COEFFICIENTS) / shape
    log_peak = np.log(shape / (2 * np.pi)) / 2 - series
    return log_peak - shape * (np.expm1(gap) - gap)


def inverse_gaussian_log_density(v: Array, height: Array | float, rate: Array | float) -> Array:
    """The log density of log S at v = log s: log(height / sqrt(pi s)) - (height - sqrt(rate) s)^2 / s.

    S is inverse Gaussian, with Laplace exponent 2 * height * (sqrt(x + rate) - sqrt(rate)). The rate is positive.
    """
    log_height = np.log(height)
    gap = v - (log_height - np.log(rate) / 2)
    deviation = 2 * np.sqrt(height) * rate**0.25 * np.sinh(gap / 2)
    return log_height - np.log(np.pi) / 2 - v / 2 - deviation**2


def compound_poisson_log_density(v: Array, count: Array | float, rate: Array | float) -> Array:
    """The log density of log S at v = log s: the log of a b I_1(2 a b) exp(-a^2 - b^2).

    S is the sum of a Poisson number, of mean ``count``, of exponential jumps of this ``rate``; its atom at 0 is left
    out. Here a^2 = count, b^2 = rate * s, and I_1 is a modified Bessel function.
    """
    gap = v - (np.log(count) - np.log(rate))
    a = np.sqrt(count)
    b = np.sqrt(rate) * np.exp(v / 2)
    difference = np.where(count > 0, a * np.expm1(gap / 2), b)  # b - a; a count of 0 has an infinite gap
    return np.log(a * b) + np.log(special.i1e(2 * a * b)) - difference**2
