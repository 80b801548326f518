"""The law of the integral of a Cox-Ingersoll-Ross intensity, by inverting its Laplace transform."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from .._core.types import Array
from .._levy.increments import Increment
from .._numerics.logspace import TINY
from ._cir_process import CIRProcess

_BRACKET_MARGIN = 1e-9  # keeps a root at an end of its bracket inside, despite rounding
_MOMENT_STEP = 1e-3  # of the differences that give the mean and the variance, relative to the pole's distance from 0
_LARGEST_LOG_LEVEL = 200  # the size of log S up to which the transform is inverted
_LOWEST_LOG_PEAK = -5000  # where the integrand stays below this, the density counts as 0

# The saddle point is sought in its log gap, which is the log of its distance from the pole over that of 0.
_LOG_GAP_RANGE = (-12, 80)
_FIRST_LOG_GAP = 34.0  # the middle of that range
_FIRST_GRID_STEP = 11.5  # nine points this far apart span that range
_LAST_GRID_STEP = 1e-6  # any contour gives the same integral, so the saddle is needed only to a fraction of its width
_CURVATURE_STEP = 1e-2  # of the second difference in the log gap

_LARGEST_RADIUS = 0.7  # of the contour, relative to the saddle's distance from the pole
_CONTOUR_STEP = 0.08  # of the midpoint rule along the contour
_CONTOUR_NODES = 150


@dataclass(frozen=True)
class IntegratedCIR(Increment):
    """The law of S, the integral of the intensity from 0 to ``time``."""

    process: CIRProcess
    time: float

    def exponent(self, x: Array) -> Array:
        """-log E exp(-x S), for real x >= 0 or for complex x."""
        process = self.process
        if not np.iscomplexobj(x):
            return process._hazard_and_rate(x, np.full(np.shape(x), self.time), process.v0)[0]
        half_variance = process.sigma**2 / 2
        speed = np.sqrt(process.kappa**2 + 4 * half_variance * x)
        limit = 2 * x / (speed + process.kappa)
        decay = np.exp(-speed * self.time)
        # This lies inside the unit circle, so the logs keep their branch.
        ratio = 2 * half_variance * limit / (speed + process.kappa)
        level = process._stationary_shape * (
            half_variance * limit * self.time + np.log1p(ratio * decay) - np.log1p(ratio)
        )
        return level + process.v0 * limit * (1 - decay) / (1 + ratio * decay)

    @cached_property
    def _pole(self) -> float:
        """The negative x nearest to 0 at which E exp(-x S) is infinite, for the integrated intensity S."""
        kappa = self.process.kappa

        def denominator(angle: float) -> float:
            return 2 * angle * np.cos(angle) + kappa * self.time * np.sin(angle)

        root = brentq(denominator, np.pi / 2 - _BRACKET_MARGIN, np.pi + _BRACKET_MARGIN)
        return -(kappa**2 + (2 * root / self.time) ** 2) / (2 * self.process.sigma**2)

    def bulk(self) -> tuple[float, float]:
        """Roughly the log of the mean of S, and its coefficient of variation up to 1, by finite differences."""
        step = -self._pole * _MOMENT_STEP
        near, far = self.exponent(np.array([step, 2 * step]))
        variation = np.sqrt(max(2 * near - far, TINY)) / near
        return np.log(near / step), min(variation, 1.0)

    def _log_integrand(self, x: Array, log_gap: Array) -> Array:
        """log(exp(s x) E exp(-s S)), the integrand that inverts the Laplace transform of the integrated intensity S.

        It is taken at the real s = pole + |pole| exp(log_gap), where the pole is the transform's singularity nearest 0.
        """
        s = self._pole * -np.expm1(log_gap)
        return s * x - self.exponent(s + TINY * 1j).real

    def _saddle_log_gap(self, x: Array) -> Array:
        """For each x, the real saddle point s that minimises exp(s x) E exp(-s S), as log((s - pole) / |pole|).

        S is the integrated intensity, and the pole is the singularity of its Laplace transform nearest to 0. The search
        uses ever finer grids of nine points.
        """
        best = np.full(len(x), _FIRST_LOG_GAP)
        step = _FIRST_GRID_STEP
        while step > _LAST_GRID_STEP:
            trials = np.clip(best + step * np.arange(-4, 5)[:, None], *_LOG_GAP_RANGE)
            heights = np.nan_to_num(self._log_integrand(x, trials), nan=np.inf)
            best = trials[heights.argmin(0), np.arange(len(x))]
            step /= 4
        return best

    def log_density(self, v: Array) -> Array:
        """The log density of log S at v.

        The density of S at x is the integral of exp(s x) E exp(-s S) ds / (2 pi i), here along a hyperbola through
        the saddle point. The lower half of the contour mirrors the upper one.
        """
        x = np.exp(np.clip(v, -_LARGEST_LOG_LEVEL, _LARGEST_LOG_LEVEL))
        log_gap = self._saddle_log_gap(x)
        gap = -self._pole * np.exp(log_gap)
        log_peak = self._log_integrand(x, log_gap)
        above = self._log_integrand(x, log_gap + _CURVATURE_STEP)
        below = self._log_integrand(x, log_gap - _CURVATURE_STEP)
        curvature = (above + below - 2 * log_peak) / _CURVATURE_STEP**2
        radius = gap * np.minimum(_LARGEST_RADIUS, 1 / np.sqrt(np.abs(curvature)))

        angle = _CONTOUR_STEP * (np.arange(_CONTOUR_NODES) + 0.5)
        s = (self._pole + gap)[:, None] + radius[:, None] * (0.5 * (1 - np.cosh(angle)) + 1j * np.sinh(angle))
        tangent = np.cosh(angle) + 0.5j * np.sinh(angle)  # ds / d(angle), over i * radius
        terms = np.exp(s * x[:, None] - self.exponent(s) - log_peak[:, None]) * tangent
        log_density = log_peak + np.log(terms.real.sum(1) * radius * _CONTOUR_STEP / np.pi) + v
        return np.where(log_peak > _LOWEST_LOG_PEAK, np.nan_to_num(log_density, nan=-np.inf), -np.inf)
