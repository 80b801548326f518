"""One far tail of a scipy law, checked against the integral of its density and replaced by it where they differ.

scipy's tail probabilities are often 1 - cdf, an underflowed logarithm or a failed quadrature; its log densities are
nearly always plain formulas.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.errors import InfeasibleError, warnings_ignored
from .._core.types import Array
from .._numerics.logspace import EPS
from .._numerics.quadrature import integrate_with_error
from .._numerics.roots import newton_inverse

Function = Callable[[Array], Array]

# T, v and g are defined in the docstring of `FarTail`.
_GRID_OFFSETS = np.append(0.0, np.cumsum(np.minimum(0.2 * 1.2 ** np.arange(90), 25)))  # in v; the steps widen up to 25
_GREATEST_V = 709  # exp(v) overflows soon after this
_STEEP = 1e6  # beyond this hazard, log density + hazard has lost ten digits
_LOG_NEAR_UNDERFLOW = -600  # below this log T, inaccuracy may be due to underflow
_LOWEST_LOG = -1e308  # a log probability at or below this is as good as -inf
_LEAST_STEP, _ROUNDINGS_PER_STEP = 1e-6, 1e3  # lower bounds on the step in v of a finite difference

# Recognising a power law.
_LOG_DENORMAL = -680  # below this a density may be denormal, and then its logarithm is noise
_LOG_BEYOND_FLOATS = -800  # a finite log density below this cannot have been computed as log(pdf)
_POWER_LAW_ROUNDING = 1e-7  # the rounding of v up to which a grid point is used
_POWER_LAW_TOLERANCE = 1e-6  # the relative difference up to which two slopes of g are equal

# Integrating the density.
_LEAST_DECAY = 1e-9  # keeps the local decay rate of exp(g) positive
_PANEL_STARTS = [0, 8, 40]  # of the first quadrature panels, in units of 1 / decay
_INTEGRAL_TOLERANCE = 1e-12
_ROUNDING_MARGIN = 4  # the multiple of one rounding that is allowed for as noise

# Comparing scipy's log T with the integral.
_GROSS_MISMATCH = 1e-2  # a law is refused if they differ by this much where the tail starts
_AGREEMENT_TOLERANCE = 1e-11  # they agree within this share of 1 + |log T| ...
_ERROR_MARGIN = 10  # ... plus this multiple of the integral's relative error
_NOISY_ERROR = 1e-6  # the density is noise where its integral has a larger relative error ...
_NOISELESS_ROUNDING = 1e-10  # ... although the rounding of v is below this

# Finding quantiles.
_START_MARGIN = 1e-2  # how far in v the search may go back from the start of the tail
_ROOT_MARGIN = 1e-9  # a root is spurious if T is lost this little further on in v


def attempt(function: Function, x: Array) -> Array:
    """``function(x)`` without scipy's warnings, and NaN at the points where it raises."""
    with warnings_ignored():
        try:
            return np.array(function(x), float)
        except (ArithmeticError, ValueError, RuntimeError):
            if len(x) < 2:
                return np.full(len(x), np.nan)
            return np.concatenate([attempt(function, half) for half in np.array_split(x, 2)])


class _Extrapolation(NamedTuple):
    """The line g(v) = log_density - decay * (v - start), which replaces scipy's density beyond v = start.

    Both coefficients are NaN if the tail is no power law. The density then counts as 0 beyond the start.
    """

    start: float
    log_density: float
    decay: float


class _TailTable(NamedTuple):
    """The integral of a far tail's density, and what it shows about scipy's own functions."""

    log_tails: Array  # log T at each grid point, and last at infinity
    trusted_until: float  # the v up to which scipy's T agrees with the integral
    noise_from: float  # the v beyond which scipy's density has fewer than six digits


class FarTail:
    """The probability T(x) of lying beyond x, for x between ``start`` and ``end``, the end of the support.

    The work is done in v: log|x - median| towards an infinite end, and -log|end - x| towards a finite one. There
    T = integral of exp(g) from v to infinity, with g = logpdf + log|dx/dv|, and a power law is a straight line.
    T is tabulated once, on a grid of values of v. ``logpdf`` and ``log_tail`` are scipy's own functions of x.
    """

    def __init__(self, name: str, logpdf: Function, log_tail: Function, median: float, start: float, end: float):
        self._name = name
        self._scipy_logpdf = logpdf
        self._scipy_log_tail = log_tail
        # x = origin + side * exp(growth * v), so log|dx/dv| = growth * v.
        self._origin = median if np.isinf(end) else end
        self._growth = 1 if np.isinf(end) else -1
        self._side = np.sign(start - self._origin)
        x = self._x(self._v(np.array([start])) + _GRID_OFFSETS)
        v = self._v(x)  # the way through x moves each grid point to where x is a float
        self._grid = np.unique(v[v < _GREATEST_V])
        self._extrapolation = self._fit_power_law(attempt(logpdf, self._x(self._grid)))

    def _x(self, v: Array) -> Array:
        """The point x in the tail with the coordinate v: log|x - median| if the tail is endless, else -log|end - x|."""
        return self._origin + self._side * np.exp(self._growth * v)

    def _v(self, x: Array) -> Array:
        """A coordinate that rises outwards along the tail: log|x - median| if it is endless, else -log|end - x|."""
        return self._growth * np.log(np.abs(x - self._origin))

    def _rounding(self, v: Array) -> Array:
        """The error in v that comes from rounding it and its point x to floats.

        v is log|x - median| for a point x in an endless tail, and -log|end - x| in a finite one.
        """
        return EPS * (1 + np.abs(v) + np.exp(np.log(abs(self._origin)) - self._growth * v))

    def _difference_step(self, v: Array) -> Array:
        """A step for a finite difference in v, well above the rounding error of v.

        v is log|x - median| for a point x in an endless tail, and -log|end - x| in a finite one.
        """
        return np.maximum(_LEAST_STEP, _ROUNDINGS_PER_STEP * self._rounding(v))

    def _fit_power_law(self, logpdf: Array) -> _Extrapolation:
        """The power law that continues the density from the last reliable grid point, given ``logpdf`` on the grid.

        There is one only if the log density of v is straight over the last three reliable points; if not, its
        coefficients are NaN. v is log|x - median| for a point x in an endless tail, and -log|end - x| in a finite one.
        The grid holds values of v.
        """
        is_finite = np.isfinite(logpdf)
        floor = -np.inf if np.any(logpdf[is_finite] < _LOG_BEYOND_FLOATS) else _LOG_DENORMAL
        is_resolved = self._rounding(self._grid) < _POWER_LAW_ROUNDING
        is_reliable = np.logical_and.accumulate(is_finite & (logpdf > floor) & is_resolved)
        v = self._grid[is_reliable][-3:]
        g = (logpdf + self._growth * self._grid)[is_reliable][-3:]
        decays = -np.diff(g) / np.diff(v)
        if len(v) == 3 and abs(decays[1] - decays[0]) < _POWER_LAW_TOLERANCE * decays[1]:
            return _Extrapolation(v[-1], g[-1], decays[1])
        # A density that has failed may come back as nonsense, after an overflow in its formula.
        first_failure = np.append(self._grid[~is_finite & (self._growth > 0)], np.inf)[0]
        return _Extrapolation(first_failure, np.nan, np.nan)

    def _log_density(self, v: Array) -> Array:
        """The log density of v: from scipy, then extrapolated as a power law in x; -inf where neither is finite.

        v is log|x - median| for a point x in an endless tail, and -log|end - x| in a finite one.
        """
        line = self._extrapolation
        g = line.log_density - line.decay * (v - line.start)
        from_scipy = v <= line.start
        g[from_scipy] = attempt(self._scipy_logpdf, self._x(v[from_scipy])) + self._growth * v[from_scipy]
        return np.where(np.isfinite(g), g, -np.inf)

    def _log_mass(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The log probability that v lies between each pair of bounds, and the log of its error.

        v is log|x - median| for a point x in an endless tail, and -log|end - x| in a finite one. Where ``high`` is inf
        or the density is vanishingly small, the density is taken to go on falling exponentially, at its rate at
        ``low``. Elsewhere it is integrated by quadrature.
        """
        step = self._difference_step(low)
        g_before, g_low, g_high = self._log_density(np.concatenate([low - step, low, high])).reshape(3, -1)
        is_extrapolated = low > self._extrapolation.start
        decay = np.fmax(np.where(is_extrapolated, self._extrapolation.decay, (g_before - g_low) / step), _LEAST_DECAY)
        noise_from_v = np.where(is_extrapolated, 0, _ROUNDING_MARGIN * decay * self._rounding(low))
        relative_noise = noise_from_v + _ROUNDING_MARGIN * EPS * np.abs(g_low)

        log_mass = np.where(g_low > -np.inf, g_low - np.log(decay), g_low)
        log_error = np.full(len(low), -np.inf)
        peak = np.maximum(g_low, g_high)
        rows = np.flatnonzero((peak > -_STEEP) & (high < np.inf))
        log_mass[rows], log_error[rows] = self._log_quadrature(
            low[rows], high[rows], peak[rows], decay[rows], relative_noise[rows]
        )
        log_total_error = np.logaddexp(log_error, log_mass + np.log(relative_noise))
        return log_mass, np.where(g_low > -np.inf, log_total_error, log_error)

    def _log_quadrature(
        self, low: Array, high: Array, peak: Array, decay: Array, relative_noise: Array
    ) -> tuple[Array, Array]:
        """The logs of the integral of the density of v between each pair of finite bounds, and of its error.

        v is log|x - median| for a point x in an endless tail, and -log|end - x| in a finite one. For each integral,
        ``peak`` is the log density by which it is scaled, ``decay`` the rate at which the density falls at first, and
        ``relative_noise`` the rounding error in the density, below which nothing is resolved.
        """

        def scaled_density(offset: Array, which: Array) -> Array:
            return np.exp(self._log_density(low[which] + offset) - peak[which])

        width = high - low
        decay_length = 1 / decay
        edges = np.column_stack([np.minimum(decay_length[:, None] * _PANEL_STARTS, width[:, None]), width])
        absolute_tolerance = np.nan_to_num(relative_noise, posinf=0) * np.minimum(decay_length, width)
        area, error, _ = integrate_with_error(scaled_density, edges, _INTEGRAL_TOLERANCE, absolute_tolerance)
        return peak + np.log(area), peak + np.log(error)

    @cached_property
    def _table(self) -> _TailTable:
        """The log probability beyond each point of a grid along the tail, found by integrating the density.

        With it come the points up to which scipy's own tail probability agrees, and from which its density is noisy.
        """
        log_masses, log_mass_errors = self._log_mass(self._grid, np.append(self._grid[1:], np.inf))
        log_tails = np.logaddexp.accumulate(log_masses[::-1])[::-1]
        log_errors = np.logaddexp.accumulate(log_mass_errors[::-1])[::-1]
        log_relative_errors = log_errors - log_tails
        is_noisy = (
            (log_relative_errors > np.log(_NOISY_ERROR))
            & (log_tails > _LOG_NEAR_UNDERFLOW)
            & (self._rounding(self._grid) < _NOISELESS_ROUNDING)
        )
        return _TailTable(
            log_tails=np.append(log_tails, -np.inf),
            trusted_until=self._last_agreement(log_tails, log_relative_errors),
            noise_from=np.append(self._grid[is_noisy], np.inf)[0],
        )

    def _last_agreement(self, log_tails: Array, log_relative_errors: Array) -> float:
        """The last grid point up to which scipy's log tail probability agrees with ``log_tails``, the integrated one.

        It is inf if they agree throughout, and -inf if they differ at once. Raises if they differ grossly at once.
        """
        reported = attempt(self._scipy_log_tail, self._x(self._grid))
        gaps = np.abs(reported - log_tails)
        if not np.any(gaps[:1] < _GROSS_MISMATCH):
            raise InfeasibleError(
                f"The density of {self._name} does not add up to its own tail probability beyond "
                f"{self._x(self._grid[0]):g}, so neither can be trusted there; use another law, or truncate this one."
            )
        agrees = gaps < _AGREEMENT_TOLERANCE * (1 - reported) + _ERROR_MARGIN * np.exp(np.fmin(log_relative_errors, 0))
        # Where the density has underflowed, scipy's T is all there is; it must at least go on falling.
        agrees |= (log_tails == -np.inf) & (np.diff(reported, prepend=0) < 0) & (reported > _LOWEST_LOG)
        return np.inf if agrees.all() else np.append(-np.inf, self._grid)[np.argmin(agrees)]

    def is_noise(self, x: Array) -> Array:
        """Whether each x lies where the density itself has fewer than six digits, long before it underflows."""
        return self._v(x) > self._table.noise_from

    def log_probability(self, x: Array) -> Array:
        """The log probability of lying beyond x: scipy's where that is trusted, and otherwise the density's integral.

        It is -inf where both the density and scipy's probability have underflowed, unless the tail is a power law.
        """
        table = self._table
        v = self._v(x)
        log_tail = np.full(len(x), np.nan)
        is_trusted = v <= table.trusted_until
        if is_trusted.any():
            log_tail[is_trusted] = attempt(self._scipy_log_tail, x[is_trusted])
        is_missing = ~np.isfinite(log_tail)
        if is_missing.any():
            next_point = np.searchsorted(self._grid, v[is_missing], side="right")
            log_mass_to_next, _ = self._log_mass(v[is_missing], np.append(self._grid, np.inf)[next_point])
            log_tail[is_missing] = np.logaddexp(log_mass_to_next, table.log_tails[next_point])
        return log_tail

    def logpdf(self, x: Array) -> Array:
        """The log density of x: scipy's, or where that has failed or underflowed, the power law's or else -inf."""
        v = self._v(x)
        logpdf = attempt(self._scipy_logpdf, x)
        has_failed = ~np.isfinite(logpdf) | ((v > self._extrapolation.start) & (logpdf < _LOG_DENORMAL))
        if has_failed.any():
            logpdf[has_failed] = self._log_density(v[has_failed]) - self._growth * v[has_failed]
        return logpdf

    def log_rate(self, x: Array, hazard: Array) -> Array:
        """log(pdf / T) at x, given the ``hazard`` H = -log T of the tail probability T. It is NaN where T is lost.

        Where H is huge that would cancel, so the rate is H * (d log H / dv) / |dx/dv|, by a central difference.
        """
        log_rate = self.logpdf(x) + hazard
        is_steep = (hazard > _STEEP) & (hazard < np.inf)
        if is_steep.any():
            v = self._v(x[is_steep])
            before = self._x(v - self._difference_step(v))
            after = self._x(2 * v - self._v(before))
            log_hazard_change = np.log(self.log_probability(after) / self.log_probability(before))
            rate_in_v = hazard[is_steep] * log_hazard_change / (self._v(after) - self._v(before))
            log_rate[is_steep] = np.log(rate_in_v) - self._growth * v
        return log_rate

    @cached_property
    def _least_log_tail(self) -> float:
        """The log tail probability at the last float before a finite end other than 0; -inf for any other end."""
        if self._growth > 0 or self._origin == 0:
            return -np.inf
        return self.log_probability(np.array([np.nextafter(self._origin, self._side * np.inf)]))[0]

    def quantile(self, log_tail: Array) -> Array:
        """The x with this log tail probability; the end of the support if the probability is lost before that."""

        def log_hazard_and_slope(t: Array, _: Array) -> tuple[Array, Array]:
            """log H and log dH/dt, for the hazard H = -log T as a function of t = exp(v)."""
            v = np.maximum(np.log(t), self._grid[0] - _START_MARGIN)
            hazard = -self.log_probability(self._x(v))
            return np.log(hazard), self.log_rate(self._x(v), hazard) + (self._growth - 1) * v

        log_tail = np.where(log_tail < self._least_log_tail, -np.inf, log_tail)
        log_hazard = np.log(-log_tail)
        grid_log_hazards = np.log(-self._table.log_tails[:-1])
        is_known = grid_log_hazards < np.inf
        guess = np.interp(log_hazard, grid_log_hazards[is_known], self._grid[is_known])
        v = np.log(newton_inverse(log_hazard_and_slope, log_hazard, np.exp(guess)))

        # Where T underflows, its hazard jumps to inf, and the search takes that jump for a root.
        is_doubtful = (log_tail < _LOG_NEAR_UNDERFLOW) & (grid_log_hazards[-1] == np.inf)
        if self._growth > 0 and is_doubtful.any():
            is_root = self.log_probability(self._x(v[is_doubtful] + _ROOT_MARGIN)) > -np.inf
            v[is_doubtful] = np.where(is_root, v[is_doubtful], np.inf)
        return self._x(v)
