"""One far tail of a scipy law, checked against the integral of its density and replaced by it where they differ.

scipy's tail probabilities are often 1 - cdf, an underflowed logarithm or a failed quadrature; its log densities are
nearly always plain formulas.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._core.errors import InfeasibleError, warnings_ignored
from .._core.types import Array
from .._numerics.logspace import EPS
from .._numerics.quadrature import integrate_with_error
from .._numerics.roots import newton_inverse

Function = Callable[[Array], Array]

_RUNGS = np.append(0.0, np.cumsum(np.minimum(0.2 * 1.2 ** np.arange(90), 25)))
_STEEP = 1e6  # beyond this hazard, log density + hazard has lost ten digits


def attempt(function: Function, x: Array) -> Array:
    """``function(x)`` without scipy's warnings, and NaN at the points where it raises."""
    with warnings_ignored():
        try:
            return np.array(function(x), float)
        except (ArithmeticError, ValueError, RuntimeError):
            if len(x) < 2:
                return np.full(len(x), np.nan)
            return np.concatenate([attempt(function, half) for half in np.array_split(x, 2)])


class FarTail:
    """The probability T(x) of lying beyond x, for x between ``start`` and ``end``, the end of the support.

    The work is done in v: log|x - median| towards an infinite end, and -log|end - x| towards a finite one. There
    T = integral of exp(g) from v to infinity, with g = logpdf + log|dx/dv|, and a power law is a straight line.
    T is tabulated once, on a ladder of values of v.
    """

    def __init__(self, name: str, logpdf: Function, log_tail: Function, median: float, start: float, end: float):
        self._name, self._logpdf, self._reported = name, logpdf, log_tail
        self._origin, self._growth = (median, 1) if np.isinf(end) else (end, -1)
        self._side = np.sign(start - self._origin)
        x = self._x(self._v(np.array([start])) + _RUNGS)
        v = self._v(x)
        self._rungs = np.unique(v[v < 709])
        logpdf_at_rungs = attempt(logpdf, self._x(self._rungs))
        self._edge, self._edge_value, self._decay = self._power_law(logpdf_at_rungs)

    def _x(self, v: Array) -> Array:
        return self._origin + self._side * np.exp(self._growth * v)

    def _v(self, x: Array) -> Array:
        return self._growth * np.log(np.abs(x - self._origin))

    def _rounding(self, v: Array) -> Array:
        """How far the rounding of x moves v."""
        return EPS * (1 + np.abs(v) + np.exp(np.log(abs(self._origin)) - self._growth * v))

    def _power_law(self, logpdf: Array) -> tuple[float, float, float]:
        """The v at which the density gives out, g there, and minus its slope: both NaN unless g is straight."""
        finite = np.isfinite(logpdf)
        floor = -np.inf if np.any(logpdf[finite] < -800) else -680  # the log of a denormal density is noise
        clean = np.logical_and.accumulate(finite & (logpdf > floor) & (self._rounding(self._rungs) < 1e-7))
        v, g = self._rungs[clean][-3:], (logpdf + self._growth * self._rungs)[clean][-3:]
        decays = -np.diff(g) / np.diff(v)
        if len(v) == 3 and abs(decays[1] - decays[0]) < 1e-6 * decays[1]:
            return v[-1], g[-1], decays[1]
        # A density that has failed may come back as nonsense, after an overflow in its formula.
        return np.append(self._rungs[~finite & (self._growth > 0)], np.inf)[0], np.nan, np.nan

    def _log_density(self, v: Array) -> Array:
        g, near = self._edge_value - self._decay * (v - self._edge), v <= self._edge
        g[near] = attempt(self._logpdf, self._x(v[near])) + self._growth * v[near]
        return np.where(np.isfinite(g), g, -np.inf)

    def _log_mass(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The logs of the integral of exp(g) between each pair of bounds, and of its error."""
        step = np.maximum(1e-6, 1e3 * self._rounding(low))
        before, g, last = self._log_density(np.concatenate([low - step, low, high])).reshape(3, -1)
        decay = np.fmax(np.where(low > self._edge, self._decay, (before - g) / step), 1e-9)
        log_mass, peak = np.where(g > -np.inf, g - np.log(decay), g), np.maximum(g, last)
        noise = np.where(low > self._edge, 0, 4 * decay * self._rounding(low)) + 4 * EPS * np.abs(g)
        log_error = np.full(len(low), -np.inf)
        rows = np.flatnonzero((peak > -_STEEP) & (high < np.inf))
        width, unit = (high - low)[rows, None], 1 / decay[rows]
        area, error, _ = integrate_with_error(
            lambda u, k: np.exp(self._log_density(low[rows[k]] + u) - peak[rows[k]]),
            np.hstack([np.minimum(unit[:, None] * [0, 8, 40], width), width]),
            1e-12,
            np.nan_to_num(noise[rows], posinf=0) * np.minimum(unit, width[:, 0]),
        )
        log_mass[rows] = peak[rows] + np.log(area)
        log_error[rows] = peak[rows] + np.log(error)
        return log_mass, np.where(g > -np.inf, np.logaddexp(log_error, log_mass + np.log(noise)), log_error)

    @cached_property
    def _ladder(self) -> tuple[Array, float, float]:
        """log T at each rung and at infinity; the v up to which scipy's T agrees; and the v where noise takes over."""
        pieces = self._log_mass(self._rungs, np.append(self._rungs[1:], np.inf))
        log_tail, log_error = (np.logaddexp.accumulate(piece[::-1])[::-1] for piece in pieces)
        reported = attempt(self._reported, self._x(self._rungs))
        gap = np.abs(reported - log_tail)
        if not np.any(gap[:1] < 1e-2):
            raise InfeasibleError(
                f"The density of {self._name} does not add up to its own tail probability beyond "
                f"{self._x(self._rungs[0]):g}, so neither can be trusted there; use another law, or truncate this one."
            )
        agrees = gap < 1e-11 * (1 - reported) + 10 * np.exp(np.fmin(log_error - log_tail, 0))
        # Where the density has underflowed, scipy's T is all there is; it must at least go on falling.
        agrees |= (log_tail == -np.inf) & (np.diff(reported, prepend=0) < 0) & (reported > -1e308)
        trusted = np.inf if agrees.all() else np.append(-np.inf, self._rungs)[np.argmin(agrees)]
        noisy = (log_error - log_tail > np.log(1e-6)) & (log_tail > -600) & (self._rounding(self._rungs) < 1e-10)
        return np.append(log_tail, -np.inf), trusted, np.append(self._rungs[noisy], np.inf)[0]

    def is_noise(self, x: Array) -> Array:
        """Where the density itself has fewer than six digits, long before it underflows."""
        return self._v(x) > self._ladder[2]

    def log_probability(self, x: Array) -> Array:
        """log T(x); -inf where both the density and scipy's T have underflowed, unless T follows a power law."""
        (ladder, trusted, _), v = self._ladder, self._v(x)
        result = np.full(len(x), np.nan)
        if np.any(rows := v <= trusted):
            result[rows] = attempt(self._reported, x[rows])
        if np.any(rows := ~np.isfinite(result)):
            rung = np.searchsorted(self._rungs, v[rows], side="right")
            nearby = self._log_mass(v[rows], np.append(self._rungs, np.inf)[rung])[0]
            result[rows] = np.logaddexp(nearby, ladder[rung])
        return result

    def logpdf(self, x: Array) -> Array:
        v = self._v(x)
        reported = attempt(self._logpdf, x)
        if np.any(rows := ~np.isfinite(reported) | ((v > self._edge) & (reported < -680))):
            reported[rows] = self._log_density(v[rows]) - self._growth * v[rows]
        return reported

    def log_rate(self, x: Array, hazard: Array) -> Array:
        """log(pdf / T), given the hazard -log T; where that is huge, from its differences. NaN where T is lost."""
        result = self.logpdf(x) + hazard
        if np.any(rows := (hazard > _STEEP) & (hazard < np.inf)):
            v = self._v(x[rows])
            before = self._x(v - np.maximum(1e-6, 1e3 * self._rounding(v)))
            after = self._x(2 * v - self._v(before))
            rise = np.log(self.log_probability(after) / self.log_probability(before))
            result[rows] = np.log(hazard[rows] * rise / (self._v(after) - self._v(before))) - self._growth * v
        return result

    @cached_property
    def _least(self) -> float:
        """log T at the last float before a finite end other than 0."""
        if self._growth > 0 or self._origin == 0:
            return -np.inf
        return self.log_probability(np.array([np.nextafter(self._origin, self._side * np.inf)]))[0]

    def quantile(self, log_tail: Array) -> Array:
        """The x with this log T; the end of the support where T is lost before it gets so small."""

        def logs(t: Array, _: Array) -> tuple[Array, Array]:
            v = np.maximum(np.log(t), self._rungs[0] - 1e-2)
            hazard = -self.log_probability(self._x(v))
            return np.log(hazard), self.log_rate(self._x(v), hazard) + (self._growth - 1) * v

        log_tail = np.where(log_tail < self._least, -np.inf, log_tail)
        ladder = np.log(-self._ladder[0][:-1])
        guess = np.interp(np.log(-log_tail), ladder[ladder < np.inf], self._rungs[ladder < np.inf])
        v = np.log(newton_inverse(logs, np.log(-log_tail), np.exp(guess)))
        if self._growth > 0 and np.any(rows := (log_tail < -600) & (ladder[-1] == np.inf)):
            v[rows] = np.where(self.log_probability(self._x(v[rows] + 1e-9)) > -np.inf, v[rows], np.inf)
        return self._x(v)
