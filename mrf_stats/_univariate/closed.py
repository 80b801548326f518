"""Univariate laws whose cumulative hazard is known."""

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

_MIXTURE_TAIL = 1e-16
# scipy's mean, variance and entropy of these are plain formulas that hold for all parameters.
_PLAIN = {"norm", "expon", "uniform", "gamma", "chi2", "beta", "arcsine", "logistic", "laplace", "gumbel_r", "gumbel_l"}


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


def _product(factors: Array) -> float:
    """A moment that is known to be finite."""
    direct = float(np.prod(factors))
    value = direct if 0 < direct < np.inf else np.exp(np.log(factors).sum())
    require_representable(value)
    return value


class HazardLaw(UnivariateLaw):
    """x has the hazard ``clock(z)``, where z is its standard coordinate."""

    def __init__(self, clock: CumulativeHazard, transform: Transform) -> None:
        self._clock, self._transform = clock, transform
        low, high = transform.support()
        self._ends = float(low[0]), float(high[0])

    def _hazard(self, x: Array) -> Array:
        return self._clock._cumulative(self._transform.forward(x[:, None])[:, 0])

    @cached_property
    def _lost_beyond(self) -> float:
        """The hazard from which it leaps to inf by an overflow or underflow; inf if that loses nothing."""
        last = last_finite_hazard(self._hazard, self._kinks().max(initial=self.a)) if self.b == np.inf else np.inf
        return last if last < 690 else np.inf

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        log_sf = -self._hazard(x)
        if np.any(gone := log_sf == -np.inf) and self._lost_beyond < np.inf:
            return log1mexp(np.where(gone & (self._lost_beyond < 25), np.nan, log_sf)), np.where(gone, np.nan, log_sf)
        return log1mexp(log_sf), log_sf

    def _logpdf(self, x: Array) -> Array:
        z = self._transform.forward(x[:, None])[:, 0]
        hazard, log_slope = self._clock._cumulative(z), self._transform.log_slope(x[:, None])[:, 0]
        beyond = np.nan if np.any(hazard == np.inf) and self._lost_beyond < np.inf else -np.inf
        return np.where(hazard == np.inf, beyond, self._clock._log_rate(z) + log_slope - hazard)

    def _logpdf_at_start(self) -> float:
        direct = float(self._logpdf(np.array([self.a]))[0])
        return direct if np.isfinite(direct) else super()._logpdf_at_start()

    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        x = self._transform.backward(self._clock._inverse(-log_sf)[:, None])[:, 0]
        if self._hazard(np.array([x.max(initial=0) * 1.001]))[0] == np.inf:
            return np.where(-log_sf > self._lost_beyond, np.nan, x)
        return x

    def _kinks(self) -> Array:
        return self._transform.backward(self._clock._knots()[:, None])[:, 0]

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
        parts = HazardSum.of([(self._clock, 1.0)]).parts
        slopes = [clock.slope for clock, _ in parts if isinstance(clock, LomaxHazard)]
        if len(slopes) < len(parts) or not isinstance(self._transform, Scaling):
            raise ValueError("This law is no Lomax mixture; mixture() belongs to min() of an MRFPareto.")
        weights = np.ones(1)
        for slope, (_, shape) in zip(slopes, parts):
            if slope > min(slopes):  # each gamma rate adds a negative binomial count
                law = stats.nbinom(shape, min(slopes) / slope)
                length = law.isf(_MIXTURE_TAIL) + 2
                limits.require(
                    len(weights) + length, limits.MIXTURE_WEIGHTS, "The number of mixture weights", "use sf() itself"
                )
                weights = np.maximum(signal.convolve(weights, law.pmf(np.arange(length))), 0)
        return LomaxMixture(float(self._transform.scale[0] / min(slopes)), sum(shape for _, shape in parts), weights)


class Exponential(HazardLaw):
    """sf(x) = exp(-x / mean), so E[X^n] = n! mean^n."""

    def __init__(self, clock: CumulativeHazard, transform: Scaling) -> None:
        super().__init__(clock, transform)
        self._mean = self._std = transform.scale[0] / sole_part(clock)[1]

    def _shape(self, order: int) -> float:
        return 2.0 if order == 3 else 6.0

    def _raw_moment(self, order: int) -> float:
        return _product(np.arange(1, order + 1) * self._mean)

    def _tail_mean(self, q: Array) -> Array:
        return self._mean * (1 - np.log1p(-q))

    def entropy(self) -> np.float64:
        """The differential entropy, 1 + log(mean)."""
        return 1 + np.log(self._mean)


class Lomax(HazardLaw):
    """sf(x) = (1 + x / scale)^-power, so E[X^n] is the product of k scale / (power - k) over k = 1..n."""

    def __init__(self, clock: CumulativeHazard, transform: Scaling) -> None:
        super().__init__(clock, transform)
        plain, self._power = sole_part(clock)
        assert isinstance(plain, LomaxHazard)
        self._scale = transform.scale[0] / plain.slope
        self._mean = self._raw_moment(1)
        self._std = self._mean * np.sqrt(self._power / (self._power - 2)) if self._power > 2 else np.inf

    def _shape(self, order: int) -> float:
        c = self._power
        if c <= order:
            return np.nan
        if order == 3:
            return 2 * (1 + c) / (c - 3) * np.sqrt((c - 2) / c)
        return 6 * (c**3 + c**2 - 6 * c - 2) / (c * (c - 3) * (c - 4))

    def _raw_moment(self, order: int) -> float:
        k = np.arange(1, order + 1)
        return _product(k * self._scale / (self._power - k)) if self._power > order else np.inf

    def _tail_mean(self, q: Array) -> Array:
        return self._mean + np.asarray(self.ppf(q)) * self._power / (self._power - 1)

    def entropy(self) -> np.float64:
        """The differential entropy, log(scale / power) + 1 + 1 / power."""
        return np.log(self._scale / self._power) + 1 + 1 / self._power


class ScipyLaw(UnivariateLaw):
    """A margin that the user supplied. Most moments are integrated, since scipy's formulas go on where they diverge."""

    def __init__(self, clock: ScipyHazard) -> None:
        self._clock, self._ends = clock, clock.support
        self._shapes: tuple[float, ...]
        self._name, self._shapes, place = scipy_recipe(clock.frozen) or ("", (), {"loc": 0.0, "scale": 1.0})
        self._loc, self._scale = place["loc"], place["scale"]

    @cached_property
    def _standard(self) -> "ScipyLaw | None":
        """The law at location 0 and scale 1, where no digits are lost to either; None if this is it."""
        if not self._name or ((self._loc, self._scale) == (0, 1) and hasattr(self._clock.frozen, "dist")):
            return None
        frozen = getattr(self._clock.frozen, "dist", getattr(stats, self._name))(*self._shapes)
        if self._name == "levy_stable":
            frozen.parameterization = self._clock.frozen.parameterization
        return ScipyLaw(ScipyHazard("margin", frozen, lifetime=False))

    def _scipy_knows(self, order: int) -> bool:
        """Whether to take this moment from scipy. The laws named here are too slow to integrate."""
        if self._name == "levy_stable":
            alpha, beta = self._shapes
            return alpha > 1 and (order == 2 or beta == 0 or self._clock.frozen.parameterization == "S1")
        if self._name == "studentized_range":
            return self._shapes[1] > 2 * order
        return self._name in _PLAIN or self._name == "norminvgauss"

    @cached_property
    def _mean(self) -> float:
        if self._standard:
            return self._loc + self._scale * self._standard._mean
        return float(self._clock.frozen.mean()) if self._scipy_knows(1) else super()._mean

    @cached_property
    def _std(self) -> float:
        if self._standard:
            return self._scale * self._standard._std
        return float(self._clock.frozen.std()) if self._scipy_knows(2) else super()._std

    def _shape(self, order: int) -> float:
        return self._standard._shape(order) if self._standard else super()._shape(order)

    @quiet
    def entropy(self) -> np.float64:
        """The differential entropy -E[log pdf(X)]."""
        if self._standard:
            return self._standard.entropy() + np.log(self._scale)
        return np.float64(self._clock.frozen.entropy()) if self._name in _PLAIN else super().entropy()

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        tails = np.array(self._clock._log_tails(x))
        log_cdf, log_sf = np.where(self._clock._is_noise(x) & (tails < -1), np.nan, tails)
        return log_cdf, log_sf

    def _logpdf(self, x: Array) -> Array:
        return np.where(self._clock._is_noise(x), np.nan, self._clock._logpdf(x))

    def _logpdf_at_start(self) -> float:
        direct = float(self._logpdf(np.array([self.a]))[0])
        return super()._logpdf_at_start() if np.isnan(direct) else direct

    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        x = self._clock._quantile(log_cdf, log_sf)
        return np.where(self._clock._is_noise(x), np.nan, x)


def hazard_law(clock: CumulativeHazard, transform: Transform) -> HazardLaw:
    """The law with this hazard, with closed-form moments where it has them."""
    plain = sole_part(clock)[0]
    if isinstance(transform, Scaling) and (plain == LINEAR or isinstance(plain, LomaxHazard)):
        return (Exponential if plain == LINEAR else Lomax)(clock, transform)
    return HazardLaw(clock, transform)


def margin_law(clock: CumulativeHazard, transform: Transform) -> UnivariateLaw:
    return ScipyLaw(transform.margins[0]) if isinstance(transform, Margins) else hazard_law(clock, transform)
