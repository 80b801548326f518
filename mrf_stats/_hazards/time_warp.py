"""A scale of time on which lifetimes like 1e-5000 and 1e5000 are ordinary floats."""

from dataclasses import dataclass

import numpy as np

from .._core.types import Array
from .._numerics.logspace import log_expm1, softplus
from .base import UNDERFLOW_HAZARD, CumulativeHazard, HazardSum, out_of_range, sole_part

_INVERSE_TOLERANCE = 1e-6  # the relative error in the hazard beyond which an inversion has failed
_LOG_TIME_NEAR_OVERFLOW = 700  # a failure beyond this log t is put down to the range of floats


@dataclass(frozen=True)
class Warp:
    """The warped time w = log(1 + t^power), with power <= 1. Ranks and ties are the same in w as in t."""

    power: float

    def of_log(self, v: Array) -> Array:
        """The warped time w at the time t = exp(v)."""
        return softplus(self.power * v)

    def log_time(self, w: Array) -> Array:
        """The log of the time t at the warped time w."""
        return log_expm1(w) / self.power

    def log_slope(self, w: Array) -> Array:
        """log dt/dw at the warped time w, where dt/dw = exp(w) t^(1 - power) / power."""
        return w if self.power == 1 else w + (1 - self.power) * self.log_time(w) - np.log(self.power)


@dataclass(frozen=True)
class WarpedHazard(CumulativeHazard):
    """The hazard ``plain`` as a function of the warped time w, which its methods take as their argument ``t``."""

    plain: CumulativeHazard
    warp: Warp

    def _cumulative(self, t: Array) -> Array:
        """The cumulative hazard ``plain``, where the argument ``t`` is the warped time log(1 + time^power)."""
        return self.plain._cumulative_at_log(self.warp.log_time(t))

    def _log_rate(self, t: Array) -> Array:
        """The log hazard rate per unit of the warped time w = log(1 + time^power), at w = ``t``."""
        return self.plain._log_rate_at_log(self.warp.log_time(t)) + self.warp.log_slope(t)

    def _inverse(self, hazard: Array) -> Array:
        """The warped time log(1 + time^power) at which the cumulative hazard reaches ``hazard``.

        Raises if that lies beyond what the unwarped hazard ``plain`` can evaluate.
        """
        part, weight = sole_part(self.plain)
        is_sum = isinstance(part, HazardSum)
        w = super()._inverse(hazard) if is_sum else self.warp.of_log(part._log_inverse(hazard / weight))
        is_accurate = np.abs(self._cumulative(w) / hazard - 1) < _INVERSE_TOLERANCE
        missed = (hazard > 1) & (hazard < UNDERFLOW_HAZARD) & ~is_accurate
        if np.any(missed & (self.warp.log_time(w) > _LOG_TIME_NEAR_OVERFLOW)) and not self._is_bounded:
            raise out_of_range()
        return w

    @property
    def _is_bounded(self) -> bool:
        return self.plain._is_bounded

    def _knots(self) -> Array:
        return self.warp.of_log(np.log(self.plain._knots()))
