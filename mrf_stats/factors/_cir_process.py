"""The transition of a Cox-Ingersoll-Ross intensity over one stretch of time, given survival."""

from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._numerics.roots import newton_inverse


class CIRTransition(NamedTuple):
    """E[exp(-loading * integral of V - slope' * V_end)] = exp(-level - slope * V_start) over one stretch.

    Under that tilt V_end is ``spread`` times a gamma variable of shape degree + N, with N Poisson of
    mean V_start * pull / spread.
    """

    level: Array
    slope: Array
    spread: Array
    log_pull: Array


class CIRProcess:
    """dV = kappa (theta - V) dt + sigma sqrt(V) dW, from V = v0."""

    kappa: float
    theta: float
    sigma: float
    v0: float

    @property
    def _degree(self) -> float:
        return 2 * self.kappa * self.theta / self.sigma**2

    def _step(self, loading: Array | float, length: Array, slope: Array | float = 0.0) -> CIRTransition:
        """The Riccati solution, in forms that keep their accuracy for short times and small sigma."""
        half = self.sigma**2 / 2
        speed = np.sqrt(self.kappa**2 + 4 * half * loading)
        limit, x = 2 * loading / (speed + self.kappa), speed * length
        reach = -np.expm1(-x) / speed
        q = half * (slope - limit) * reach
        lag = np.where(
            x < 0.02, length * x * np.polyval([-1 / 5040, 1 / 720, -1 / 120, 1 / 24, -1 / 6, 1 / 2], x), length - reach
        )
        bend = np.where(q > -0.003, q * q * np.polyval([-1 / 6, 1 / 5, -1 / 4, 1 / 3, -1 / 2], q), np.log1p(q) - q)
        level = self.kappa * self.theta * (limit * lag + slope * reach + bend / half)
        slope = (slope * np.exp(-x) + limit * reach * (speed + half * (slope - limit))) / (1 + q)
        return CIRTransition(level, slope, half * reach / (1 + q), -x - 2 * np.log1p(q))

    def _hazard_and_rate(self, loading: Array | float, t: Array, start: Array | float) -> tuple[Array, Array]:
        step = self._step(loading, t)
        return step.level + step.slope * start, loading * (self._degree * step.spread + start * np.exp(step.log_pull))

    def _wait(self, loading: Array, start: Array, hazard: Array) -> Array:
        """The time at which the hazard from intensity ``start`` reaches ``hazard``."""

        def logs(t: Array, which: Array) -> tuple[Array, Array]:
            value, rate = self._hazard_and_rate(loading[which], t, start[which])
            return np.log(value), np.log(rate)

        return newton_inverse(logs, np.log(hazard), 2 * hazard / (loading * (start + self.theta)))
