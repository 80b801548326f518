"""The cumulative hazard of one lifetime on a clock."""

from collections.abc import Callable, Hashable
from functools import cache, cached_property

import numpy as np

from .._core.types import Array
from .._laws.base import Law, MarginHazard
from .._numerics.chebyshev import Interpolant
from .._numerics.logspace import HUGE
from .._numerics.roots import newton_inverse
from .averages import Averages
from .integrands import Tails

_FEW_POINTS = 16  # up to this many for each panel of the interpolant, the points are evaluated directly
_FARTHEST_LOG_TIME = 600.0  # times are interpolated only while |log t| is below this, well inside the floats
_NARROWEST_PANEL = 0.05  # in log t; it bounds the quadratures that are spent on a rough stretch
_LEAST_SLOPE = 1e-2  # of log H in log t; a smaller one is not taken from the interpolant
_KNOT_NUDGE = 1e-15  # moves log t down by a few roundings, so that a knot has the earlier rate
_LATE_TIME = 1e250  # a function that is equal here and at the largest time has stopped rising


class ClockedMargin(MarginHazard):
    """The cumulative hazard H of one lifetime on a clock. Margins with one ``key`` are equal.

    Each value is a quadrature, so many points are served by a Chebyshev interpolant of log H against log t.
    ``build`` returns the lifetime's law and its averages. It is called only when they are needed, since a model may
    have many margins that are merely compared.
    """

    def __init__(self, build: Callable[[], tuple[Law, Averages]], key: Hashable) -> None:
        self._build = cache(build)
        self._key = key

    @property
    def _law(self) -> Law:  # type: ignore[override]
        """The law of this lifetime alone."""
        law, _ = self._build()
        return law

    @property
    def _averages(self) -> Averages:
        """The object that takes expectations over this lifetime's random clock."""
        _, averages = self._build()
        return averages

    @cached_property
    def _direct(self) -> MarginHazard:
        """This cumulative hazard, computed by a quadrature at every point."""
        return MarginHazard(self._law)

    @cached_property
    def _interpolant(self) -> Interpolant:
        """A piecewise Chebyshev interpolant of the log cumulative hazard against log time."""

        def log_hazard(log_t: Array) -> Array:
            return np.log(self._direct._cumulative(np.exp(log_t)))

        return Interpolant(log_hazard, np.log(self._law.knots()), _NARROWEST_PANEL)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ClockedMargin) and other._key == self._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _is_bounded(self) -> bool:
        """Whether the cumulative hazard has a finite limit.

        Quadrature that far out is slow, so it is done only if the clock or the hazard that it drives stops rising.
        """
        far = np.array([_LATE_TIME, HUGE])
        clock_exponents = self._averages.clocks.exponent(0, 1.0, far)
        base_hazards = Tails(self._averages.quick_base).hazard(far[:, None])
        either_stops = any(late == later < np.inf for late, later in (clock_exponents, base_hazards))
        return either_stops and super()._is_bounded

    def _is_worth_interpolating(self, t: Array) -> bool:
        """Whether t has many times for each unit interval of log t that they touch.

        With a fixed order of quadrature the result must be smooth in the parameters, so only the number of times
        counts.
        """
        panels = 1 if self._averages.order is not None else len(np.unique(np.floor(np.log(t))))
        return np.size(t) > _FEW_POINTS * panels

    def _interpolated_logs(self, t: Array) -> Array:
        """The log cumulative hazard and log hazard rate at t, stacked; by quadrature where the interpolant fails."""
        flat = np.ravel(t)
        logs = np.full((2, len(flat)), np.nan)
        log_t = np.log(flat)
        is_inside = np.abs(log_t) < _FARTHEST_LOG_TIME
        v = log_t[is_inside]
        log_hazard, slope = self._interpolant(v - _KNOT_NUDGE * (1 + np.abs(v)))
        logs[0, is_inside] = log_hazard
        logs[1, is_inside] = log_hazard + np.log(np.where(slope > _LEAST_SLOPE, slope, np.nan)) - v
        is_missing = ~np.isfinite(logs).all(0)
        if is_missing.any():
            logs[0, is_missing] = np.log(self._direct._cumulative(flat[is_missing]))
            logs[1, is_missing] = self._direct._log_rate(flat[is_missing])
        return logs.reshape(2, *np.shape(t))

    def _cumulative(self, t: Array) -> Array:
        """The cumulative hazard at t: interpolated for many times, and otherwise by a quadrature at each."""
        if self._is_worth_interpolating(t):
            return np.exp(self._interpolated_logs(t)[0])
        return self._direct._cumulative(t)

    def _log_rate(self, t: Array) -> Array:
        """The log hazard rate at t: interpolated for many times, and otherwise by a quadrature at each."""
        if self._is_worth_interpolating(t):
            return self._interpolated_logs(t)[1]
        return self._direct._log_rate(t)

    def _inverse(self, hazard: Array) -> Array:
        """The times at which the cumulative hazard reaches these values; for many, by Newton on its interpolant."""
        if np.size(hazard) <= _FEW_POINTS:
            return self._direct._inverse(hazard)
        flat = np.ravel(hazard)
        start = flat / self._cumulative(np.ones(1))
        times = newton_inverse(lambda t, _: tuple(self._interpolated_logs(t)), np.log(flat), start)
        return times.reshape(np.shape(hazard))
