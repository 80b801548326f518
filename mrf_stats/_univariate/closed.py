"""Univariate laws whose cumulative hazard is known."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import signal, stats

from .._core import limits
from .._core.types import Array
from .._hazards.base import LINEAR, CumulativeHazard, HazardSum, LomaxHazard, last_finite_hazard, sole_part
from .._hazards.scipy_laws import ScipyHazard, scipy_recipe
from .._numerics.improper import require_representable
from .._numerics.logspace import log1mexp, quiet
from .._transforms.base import Scaling, Transform
from .._transforms.margins import Margins
from .base import UnivariateLaw

_MIXTURE_TAIL = 1e-16  # the mass that each factor's mixture weights leave out
_LOG_SMALL_TAIL = -1  # tells the tail that noise spoils from its complement, which is near 1

# A hazard may jump to inf by an overflow or underflow. What that loses depends on its last finite value.
_HARMLESS_LAST_HAZARD = 690  # from here on nothing is lost, as sf is about 1e-300 at most
_LAST_HAZARD_FOR_CDF = 25  # from here on cdf is still known, as it is within about 1e-11 of 1
_JUST_BEYOND = 1.001  # the multiple of the largest quantile at which such a jump is looked for

# scipy's mean, variance and entropy of these are plain formulas that hold for all parameters.
_RELIABLE_FAMILIES = {
    "norm", "expon", "uniform", "gamma", "chi2", "beta", "arcsine", "logistic", "laplace", "gumbel_r", "gumbel_l",
}  # fmt: skip


class LomaxMixture(NamedTuple):
    """A Lomax distribution with a random shape, as a named tuple from `UnivariateLaw.mixture`.

    Its survival function at ``x`` is the sum over ``k`` of ``weights[k] * (1 + x / scale) ** -(shape + k)``.

    Attributes
    ----------
    scale : float
        The scale that all the terms share.
    shape : float
        The least shape.
    weights : ndarray
        The probabilities that the shape exceeds the least one by 0, 1, 2 and so on.
    """

    scale: float
    shape: float
    weights: Array


def _finite_product(factors: Array) -> float:
    """The product of positive ``factors``, through logs if it overflows or underflows; refused if it is too large."""
    direct = float(np.prod(factors))
    value = direct if 0 < direct < np.inf else np.exp(np.log(factors).sum())
    require_representable(value)
    return value


class HazardLaw(UnivariateLaw):
    """The law with sf(x) = exp(-H(z)), where H is a cumulative ``hazard`` and z = transform.forward(x)."""

    def __init__(self, hazard: CumulativeHazard, transform: Transform) -> None:
        self._standard_hazard = hazard
        self._transform = transform
        low, high = transform.support()
        self._ends = float(low[0]), float(high[0])

    def _hazard(self, x: Array) -> Array:
        """The cumulative hazard -log sf(x)."""
        return self._standard_hazard._cumulative(self._transform.forward(x[:, None])[:, 0])

    @cached_property
    def _lost_beyond(self) -> float:
        """The last finite hazard before an overflow or underflow makes it jump to inf; inf if that loses nothing."""
        last = last_finite_hazard(self._hazard, self._kinks().max(initial=self.a)) if self.b == np.inf else np.inf
        return last if last < _HARMLESS_LAST_HAZARD else np.inf

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """log cdf and log sf. Where the hazard has jumped to inf, log sf is NaN, and so is log cdf unless near 0."""
        log_sf = -self._hazard(x)
        has_vanished = log_sf == -np.inf
        if has_vanished.any() and self._lost_beyond < np.inf:
            is_cdf_lost = has_vanished & (self._lost_beyond < _LAST_HAZARD_FOR_CDF)
            return log1mexp(np.where(is_cdf_lost, np.nan, log_sf)), np.where(has_vanished, np.nan, log_sf)
        return log1mexp(log_sf), log_sf

    def _logpdf(self, x: Array) -> Array:
        """log H'(z) + log dz/dx - H(z). Where H is inf, it is NaN if that has lost the tail, and otherwise -inf."""
        z = self._transform.forward(x[:, None])[:, 0]
        hazard = self._standard_hazard._cumulative(z)
        log_slope = self._transform.log_slope(x[:, None])[:, 0]
        has_vanished = hazard == np.inf
        where_vanished = np.nan if has_vanished.any() and self._lost_beyond < np.inf else -np.inf
        return np.where(has_vanished, where_vanished, self._standard_hazard._log_rate(z) + log_slope - hazard)

    def _logpdf_at_start(self) -> float:
        """The log density at the lower end of the support: by the formula if that is finite, and else as a limit."""
        direct = float(self._logpdf(np.array([self.a]))[0])
        return direct if np.isfinite(direct) else super()._logpdf_at_start()

    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        """The x whose hazard is -log_sf; NaN where that lies beyond a jump to inf that has lost the tail."""
        x = self._transform.backward(self._standard_hazard._inverse(-log_sf)[:, None])[:, 0]
        if self._hazard(np.array([x.max(initial=0) * _JUST_BEYOND]))[0] == np.inf:
            return np.where(-log_sf > self._lost_beyond, np.nan, x)
        return x

    def _kinks(self) -> Array:
        return self._transform.backward(self._standard_hazard._knots()[:, None])[:, 0]

    def mixture(self) -> LomaxMixture:
        """The first failure of an `MRFPareto` as a Lomax distribution with a random shape.

        This method is for the result of that family's `Distribution.min`.

        Returns
        -------
        `LomaxMixture`
            Its weights stop where less than 1e-16 of their mass per factor is left.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> scale, shape, weights = MRFPareto.flexible_i([1, 1, 2], [1, 1]).min().mixture()
        >>> scale, shape, weights[:3].round(4)
        (1.0, 4.0, array([0.25  , 0.25  , 0.1875]))
        """
        parts = HazardSum.of([(self._standard_hazard, 1.0)]).parts
        slopes = [part.slope for part, _ in parts if isinstance(part, LomaxHazard)]
        if len(slopes) < len(parts) or not isinstance(self._transform, Scaling):
            raise ValueError("This law is no Lomax mixture; mixture() belongs to min() of an MRFPareto.")
        weights = np.ones(1)
        for slope, (_, shape) in zip(slopes, parts):
            if slope > min(slopes):  # each gamma rate adds a negative binomial count
                count = stats.nbinom(shape, min(slopes) / slope)
                length = count.isf(_MIXTURE_TAIL) + 2
                limits.require(
                    len(weights) + length, limits.MIXTURE_WEIGHTS, "The number of mixture weights", "use sf() itself"
                )
                weights = np.maximum(signal.convolve(weights, count.pmf(np.arange(length))), 0)
        return LomaxMixture(float(self._transform.scale[0] / min(slopes)), sum(shape for _, shape in parts), weights)


class Exponential(HazardLaw):
    """sf(x) = exp(-x / mean), so E[X^n] = n! mean^n."""

    def __init__(self, hazard: CumulativeHazard, transform: Scaling) -> None:
        super().__init__(hazard, transform)
        self._mean = self._std = transform.scale[0] / sole_part(hazard)[1]

    def _shape(self, order: int) -> float:
        """The skewness 2 (order 3), or the excess kurtosis 6 (order 4)."""
        return 2.0 if order == 3 else 6.0

    def _raw_moment(self, order: int) -> float:
        return _finite_product(np.arange(1, order + 1) * self._mean)

    def _tail_mean(self, q: Array) -> Array:
        """The conditional tail expectation, which is the quantile at q plus the mean."""
        return self._mean * (1 - np.log1p(-q))

    def entropy(self) -> np.float64:
        """The differential entropy, 1 + log(mean)."""
        return 1 + np.log(self._mean)


class Lomax(HazardLaw):
    """sf(x) = (1 + x / scale)^-power, so E[X^n] is the product of k scale / (power - k) over k = 1..n."""

    def __init__(self, hazard: CumulativeHazard, transform: Scaling) -> None:
        super().__init__(hazard, transform)
        time_scale, self._power = sole_part(hazard)
        assert isinstance(time_scale, LomaxHazard)
        self._scale = transform.scale[0] / time_scale.slope
        self._mean = self._raw_moment(1)
        self._std = self._mean * np.sqrt(self._power / (self._power - 2)) if self._power > 2 else np.inf

    def _shape(self, order: int) -> float:
        """The skewness (order 3) or the excess kurtosis (order 4); NaN unless the power c exceeds the order."""
        c = self._power
        if c <= order:
            return np.nan
        if order == 3:
            return 2 * (1 + c) / (c - 3) * np.sqrt((c - 2) / c)
        return 6 * (c**3 + c**2 - 6 * c - 2) / (c * (c - 3) * (c - 4))

    def _raw_moment(self, order: int) -> float:
        k = np.arange(1, order + 1)
        return _finite_product(k * self._scale / (self._power - k)) if self._power > order else np.inf

    def _tail_mean(self, q: Array) -> Array:
        """The conditional tail expectation: the mean, plus power / (power - 1) times the quantile at q."""
        return self._mean + np.asarray(self.ppf(q)) * self._power / (self._power - 1)

    def entropy(self) -> np.float64:
        """The differential entropy, log(scale / power) + 1 + 1 / power."""
        return np.log(self._scale / self._power) + 1 + 1 / self._power


class ScipyLaw(UnivariateLaw):
    """A scipy distribution that the user supplied as a margin.

    Most moments are integrated, since scipy's formulas may give a finite value for one that diverges.
    """

    def __init__(self, margin: ScipyHazard) -> None:
        self._margin = margin
        self._ends = margin.support
        self._shapes: tuple[float, ...]
        unnamed = "", (), {"loc": 0.0, "scale": 1.0}
        self._name, self._shapes, placement = scipy_recipe(margin.frozen) or unnamed
        self._loc, self._scale = placement["loc"], placement["scale"]

    @cached_property
    def _standard(self) -> ScipyLaw | None:
        """This family at location 0 and scale 1, where neither costs digits; None if this is it, or has no name."""
        if not self._name or ((self._loc, self._scale) == (0, 1) and hasattr(self._margin.frozen, "dist")):
            return None
        family = getattr(self._margin.frozen, "dist", getattr(stats, self._name))
        frozen = family(*self._shapes)
        if self._name == "levy_stable":
            frozen.parameterization = self._margin.frozen.parameterization
        return ScipyLaw(ScipyHazard("margin", frozen, lifetime=False))

    def _scipy_knows(self, order: int) -> bool:
        """Whether to take the mean (order 1) or the standard deviation (order 2) from scipy.

        The three families named here are too slow to integrate.
        """
        if self._name == "levy_stable":
            alpha, beta = self._shapes
            return alpha > 1 and (order == 2 or beta == 0 or self._margin.frozen.parameterization == "S1")
        if self._name == "studentized_range":
            return self._shapes[1] > 2 * order
        return self._name in _RELIABLE_FAMILIES or self._name == "norminvgauss"

    @cached_property
    def _mean(self) -> float:
        if self._standard:
            return self._loc + self._scale * self._standard._mean
        return float(self._margin.frozen.mean()) if self._scipy_knows(1) else super()._mean

    @cached_property
    def _std(self) -> float:
        if self._standard:
            return self._scale * self._standard._std
        return float(self._margin.frozen.std()) if self._scipy_knows(2) else super()._std

    def _shape(self, order: int) -> float:
        return self._standard._shape(order) if self._standard else super()._shape(order)

    @quiet
    def entropy(self) -> np.float64:
        """The differential entropy -E[log pdf(X)]."""
        if self._standard:
            return self._standard.entropy() + np.log(self._scale)
        return np.float64(self._margin.frozen.entropy()) if self._name in _RELIABLE_FAMILIES else super().entropy()

    def _kinks(self) -> Array:
        knots = self._margin._knots()
        return knots[(knots > self.a) & (knots < self.b)]

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """scipy's log cdf and log sf, with NaN for the small one where its values are noise."""
        tails = np.array(self._margin._log_tails(x))
        log_cdf, log_sf = np.where(self._margin._is_noise(x) & (tails < _LOG_SMALL_TAIL), np.nan, tails)
        return log_cdf, log_sf

    def _logpdf(self, x: Array) -> Array:
        return np.where(self._margin._is_noise(x), np.nan, self._margin._logpdf(x))

    def _logpdf_at_start(self) -> float:
        """The log density at the lower end of the support: scipy's value, or a limit if that is NaN."""
        direct = float(self._logpdf(np.array([self.a]))[0])
        return super()._logpdf_at_start() if np.isnan(direct) else direct

    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        x = self._margin._quantile(log_cdf, log_sf)
        return np.where(self._margin._is_noise(x), np.nan, x)


def hazard_law(hazard: CumulativeHazard, transform: Transform) -> HazardLaw:
    """The law with sf(x) = exp(-hazard(transform.forward(x))), with closed-form moments where it has them."""
    time_scale = sole_part(hazard)[0]
    if isinstance(transform, Scaling):
        if time_scale == LINEAR:
            return Exponential(hazard, transform)
        if isinstance(time_scale, LomaxHazard):
            return Lomax(hazard, transform)
    return HazardLaw(hazard, transform)


def margin_law(hazard: CumulativeHazard, transform: Transform) -> UnivariateLaw:
    """The law of one component: the scipy distribution that the user gave it, or else that of its standard hazard."""
    return ScipyLaw(transform.margins[0]) if isinstance(transform, Margins) else hazard_law(hazard, transform)
