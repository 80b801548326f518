"""The transition of a Cox-Ingersoll-Ross intensity V over one interval of time, given survival."""

from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._numerics.logspace import log_binomial, log_rising
from .._numerics.roots import newton_inverse

# Taylor series, highest power first, and the sizes of argument below which they replace differences that cancel.
_EXP_SERIES = [-1 / 5040, 1 / 720, -1 / 120, 1 / 24, -1 / 6, 1 / 2]  # of (exp(-x) - 1 + x) / x^2
_EXP_SERIES_BELOW = 0.02
_LOG_SERIES = [-1 / 6, 1 / 5, -1 / 4, 1 / 3, -1 / 2]  # of (log(1 + q) - q) / q^2
_LOG_SERIES_BELOW = 0.003


def _by_series_near_zero(difference: Array, x: Array, series: list[float], below: float) -> Array:
    """The values ``difference``, with x^2 times the polynomial ``series`` in their place where |x| < ``below``."""
    values = np.array(difference)
    is_near_zero = np.abs(x) < below
    small = np.asarray(x)[is_near_zero]
    values[is_near_zero] = small * small * np.polyval(series, small)
    return values


class CIRTransition(NamedTuple):
    """E[exp(-loading * integral of V - end_slope * V_end)] = exp(-level - slope * V_start) over one interval.

    Weighted by the exponential on the left, V_end is ``spread`` times a gamma variable of shape
    2 kappa theta / sigma^2 + N, where N is Poisson with the mean V_start * persistence / spread.
    """

    level: Array
    slope: Array
    spread: Array
    log_persistence: Array  # the persistence is the derivative of the weighted mean of V_end in V_start


class CIRProcess:
    """dV = kappa (theta - V) dt + sigma sqrt(V) dW, from V = v0."""

    kappa: float
    theta: float
    sigma: float
    v0: float

    @property
    def _stationary_shape(self) -> float:
        """2 kappa theta / sigma^2, the shape of the gamma law that the intensity has in the long run."""
        return 2 * self.kappa * self.theta / self.sigma**2

    def _step(self, loading: Array | float, length: Array, end_slope: Array | float = 0.0) -> CIRTransition:
        """The transition of the intensity V over a time ``length``, given survival at the hazard rate ``loading`` * V.

        Its level and slope give E exp(-loading * integral of V - end_slope * V_end) = exp(-level - slope * V_start).
        Under that weight V_end is spread times a gamma variable, whose shape is 2 kappa theta / sigma^2 plus a Poisson
        count of mean persistence * V_start / spread. ``end_slope`` must not exceed the slope's limit for long times.
        The forms used here keep their accuracy for short times and small sigma.
        """
        half_variance = self.sigma**2 / 2
        speed = np.sqrt(self.kappa**2 + 4 * half_variance * loading)
        limit = 2 * loading / (speed + self.kappa)  # of the slope, as the length grows
        x = speed * length
        decay = np.expm1(-x)
        damped_length = -decay / speed
        q = half_variance * (end_slope - limit) * damped_length
        log_growth = np.log1p(q)
        lost_length = _by_series_near_zero(x + decay, x, _EXP_SERIES, _EXP_SERIES_BELOW) / speed
        log_remainder = _by_series_near_zero(log_growth - q, q, _LOG_SERIES, _LOG_SERIES_BELOW)
        slope_integral = limit * lost_length + end_slope * damped_length + log_remainder / half_variance
        from_loading = limit * damped_length * (speed + half_variance * (end_slope - limit))
        return CIRTransition(
            level=self.kappa * self.theta * slope_integral,
            slope=(end_slope * np.exp(-x) + from_loading) / (1 + q),
            spread=half_variance * damped_length / (1 + q),
            log_persistence=-x - 2 * log_growth,
        )

    def _log_moment_coefficients(self, size: int) -> Array:
        """Entry (n, j), for both below ``size``, is log(C(n, j) (s + j) (s + j + 1) ... (s + n - 1)).

        Here s = 2 kappa theta / sigma^2. After a ``_step`` from the intensity v, the intensity's n-th moment is the sum
        over j of these coefficients times spread^(n - j) (persistence * v)^j, with that step's two parameters.
        """
        powers = np.arange(size)
        rising = log_rising(self._stationary_shape, size - 1)
        return log_binomial(powers[:, None], powers) + rising[:, None] - rising

    def _hazard_and_rate(self, loading: Array | float, t: Array, start: Array | float) -> tuple[Array, Array]:
        """-log E exp(-loading * integral up to t of the intensity, begun at ``start``), and its derivative in t."""
        step = self._step(loading, t)
        mean_intensity = self._stationary_shape * step.spread + start * np.exp(step.log_persistence)
        return step.level + step.slope * start, loading * mean_intensity

    def _time_to_hazard(self, loading: Array, start: Array, hazard: Array) -> Array:
        """The times t at which -log E exp(-loading * integral up to t of the intensity) reaches ``hazard``.

        The intensity begins at the value ``start``.
        """

        def log_hazard_and_rate(t: Array, which: Array) -> tuple[Array, Array]:
            reached, rate = self._hazard_and_rate(loading[which], t, start[which])
            return np.log(reached), np.log(rate)

        guess = 2 * hazard / (loading * (start + self.theta))
        return newton_inverse(log_hazard_and_rate, np.log(hazard), guess)
