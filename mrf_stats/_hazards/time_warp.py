"""A scale of time on which lifetimes like 1e-5000 and 1e5000 are ordinary floats."""

from dataclasses import dataclass

import numpy as np

from .._core.types import Array
from .._numerics.logspace import log_expm1, softplus
from .base import CumulativeHazard, HazardSum, out_of_range, sole_part


@dataclass(frozen=True)
class Warp:
    """w = log(1 + t^power), with power <= 1. Ranks and ties are the same in w as in t."""

    power: float

    def of_log(self, v: Array) -> Array:
        """w at log t."""
        return softplus(self.power * v)

    def log_time(self, w: Array) -> Array:
        """log t at w."""
        return log_expm1(w) / self.power

    def log_slope(self, w: Array) -> Array:
        """log dt/dw."""
        return w if self.power == 1 else w + (1 - self.power) * self.log_time(w) - np.log(self.power)


@dataclass(frozen=True)
class WarpedHazard(CumulativeHazard):
    """A cumulative hazard as a function of w."""

    plain: CumulativeHazard
    warp: Warp

    def _cumulative(self, t: Array) -> Array:
        return self.plain._cumulative_at_log(self.warp.log_time(t))

    def _log_rate(self, t: Array) -> Array:
        return self.plain._log_rate_at_log(self.warp.log_time(t)) + self.warp.log_slope(t)

    def _inverse(self, hazard: Array) -> Array:
        clock, weight = sole_part(self.plain)
        is_sum = isinstance(clock, HazardSum)
        w = super()._inverse(hazard) if is_sum else self.warp.of_log(clock._log_inverse(hazard / weight))
        missed = (hazard > 1) & (hazard < 745) & ~(np.abs(self._cumulative(w) / hazard - 1) < 1e-6)
        if np.any(missed & (self.warp.log_time(w) > 700)) and not self._is_bounded:
            raise out_of_range()
        return w

    @property
    def _is_bounded(self) -> bool:
        return self.plain._is_bounded

    def _knots(self) -> Array:
        return self.warp.of_log(np.log(self.plain._knots()))
