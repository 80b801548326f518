"""Cumulative hazards of single lifetimes, with their rates and inverses."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._numerics.logspace import HUGE, TINY, log_expm1, log_sum, softplus
from .._numerics.roots import newton_inverse


class CumulativeHazard(ABC):
    """An increasing function of time with value 0 at the start. Equal functions compare equal."""

    _regular_at_zero = False  # whether the rate at 0 is known to be positive and finite

    @abstractmethod
    def _cumulative(self, t: Array) -> Array: ...

    @abstractmethod
    def _log_rate(self, t: Array) -> Array: ...

    def _inverse(self, hazard: Array) -> Array:
        flat = np.ravel(hazard)
        start = flat / self._cumulative(np.ones(1))
        root = newton_inverse(lambda t, _: (np.log(self._cumulative(t)), self._log_rate(t)), np.log(flat), start)
        return root.reshape(np.shape(hazard))

    def _knots(self) -> Array:
        """Times at which the rate jumps."""
        return np.empty(0)

    def _sped_up(self, speed: float) -> "CumulativeHazard | None":
        """t -> H(speed * t), where that is a hazard of the same kind."""
        return None

    @property
    def _start(self) -> float:
        """The time from which the hazard is positive."""
        if not len(knots := self._knots()) and not self._is_bounded:
            return 0.0
        times = np.append(knots, np.inf)
        return times[self._cumulative(times) == 0].max(initial=0)

    @property
    def _end(self) -> float:
        """The time by which the lifetime has ended for certain."""
        knots = self._knots()
        return knots[self._cumulative(knots) == np.inf].min(initial=np.inf) if len(knots) else np.inf

    @property
    def _is_bounded(self) -> bool:
        """Whether it stops rising, so that the lifetime may be infinite."""
        late, later = self._cumulative(np.array([1e250, HUGE]))
        return bool(late == later < np.inf)

    @property
    def _may_never_end(self) -> bool:
        """Whether the lifetime is infinite often enough to show in its ranks."""
        return self._is_bounded and bool(self._cumulative(np.array([HUGE]))[0] < 25)

    # The next three take or give v = log t. Formulas that hold beyond the range of floats override them.

    def _cumulative_at_log(self, v: Array) -> Array:
        t = np.exp(v)
        early, late = np.any((t < TINY) & (v > -np.inf)), np.any((t > HUGE) & (v < np.inf))
        if early or late:
            first, last = self._cumulative(np.array([TINY, HUGE]))
            if (early and first > 1e-17) or (late and last < 745 and not self._is_bounded):
                raise out_of_range()
        return self._cumulative(t)

    def _log_rate_at_log(self, v: Array) -> Array:
        return self._log_rate(np.clip(np.exp(v), TINY, HUGE))  # beyond these nothing is left to fail

    def _log_inverse(self, hazard: Array) -> Array:
        v = np.log(self._inverse(hazard))
        lost = ((v == np.inf) & (hazard < 745) & ~np.bool(self._is_bounded)) | ((v == -np.inf) & (hazard > 1e-17))
        if lost.any():
            raise out_of_range()
        return v

    def _onset(self, start: float) -> tuple[float, float]:
        """The order p and log c, where H(start + t) ~ c t^p as t -> 0.

        The order is inf if H is flatter than any power, and NaN unless the rate shows its power beyond doubt.
        """
        ladders = [start * 2.0 ** np.array([-36, -43, -50])] if start else 10.0 ** -np.outer([100, 20, 10], [1, 2, 3])
        for gaps in ladders:
            logs, rates = np.log((start + gaps) - start), self._log_rate(start + gaps)
            if np.isfinite(rates).all():
                far, near = 1 + np.diff(rates) / np.diff(logs)
                if abs(near - far) < 1e-9 * near:
                    return near, rates[2] - (near - 1) * logs[2] - np.log(near)
                return (np.inf if near > max(1.1 * far, 5) else np.nan), 0.0
        return np.nan, 0.0

    def _tail_index(self) -> float:
        """The limit of H(t) / log t: inf for tails lighter than any power, and NaN where it is in doubt."""
        near, far = np.diff(np.log(self._inverse(np.array([100.0, 200.0, 300.0]))))
        return 100 / far if abs(far - near) < 1e-9 * far else np.inf if far < 0.9 * near < np.inf else np.nan


def last_finite(hazard: Callable[[Array], Array], start: float) -> float:
    """The value from which a hazard leaps to inf after ``start``; inf if it stays finite, overflows or has ended."""
    low, high = np.log([max(1e-9 * abs(start), TINY), 1e308])
    if np.isinf(hazard(start + np.exp([low, high]))).tolist() != [False, True]:
        return np.inf
    for _ in range(8):
        v = np.linspace(low, high, 33)
        values = hazard(start + np.exp(v))
        last = np.argmax(values == np.inf) - 1
        low, high = v[last : last + 2]
    return np.inf if values[last] > 1e290 else values[last]


def require_resolved(cumulative: Callable[[Array], Array], knots: Array) -> None:
    """Refuse a lifetime with much of its mass so close to a knot that floats cannot tell the times apart."""
    if len(knots):
        crowded = np.exp(-cumulative(knots * (1 - 1e-15))) - np.exp(-cumulative(knots * (1 + 1e-15)))
        if crowded.max() > 1e-6:
            raise InfeasibleError(
                f"A share {crowded.max():.1g} of the lifetimes lies within rounding of {knots[crowded.argmax()]:g}, "
                "where their order is lost; use a curve with less mass at the ends of its support."
            )


def out_of_range() -> InfeasibleError:
    return InfeasibleError(
        "This needs lifetimes below 1e-300 or above 1e300, where this model's hazards cannot be evaluated; "
        "use less extreme parameters or points."
    )


@dataclass(frozen=True)
class AtLogs(CumulativeHazard):
    """A hazard that takes and gives log times. Its rate is still per unit of time."""

    plain: CumulativeHazard

    def _cumulative(self, t: Array) -> Array:
        return self.plain._cumulative_at_log(t)

    def _log_rate(self, t: Array) -> Array:
        return self.plain._log_rate_at_log(t)

    def _inverse(self, hazard: Array) -> Array:
        return self.plain._log_inverse(hazard)


@dataclass(frozen=True)
class LinearHazard(CumulativeHazard):
    """t: exponential lifetimes."""

    _regular_at_zero = True

    def _cumulative(self, t: Array) -> Array:
        return t

    def _log_rate(self, t: Array) -> Array:
        return np.zeros(np.shape(t))

    def _inverse(self, hazard: Array) -> Array:
        return hazard


@dataclass(frozen=True)
class LomaxHazard(CumulativeHazard):
    """log(1 + slope * t): Lomax lifetimes."""

    slope: float = 1.0

    _regular_at_zero = True

    def _sped_up(self, speed: float) -> "LomaxHazard":
        return LomaxHazard(self.slope * speed)

    def _cumulative(self, t: Array) -> Array:
        hazard = np.log1p(self.slope * t)
        return hazard if self.slope <= 1 else np.where(hazard < np.inf, hazard, np.log(self.slope) + np.log(t))

    def _log_rate(self, t: Array) -> Array:
        return np.log(self.slope) - self._cumulative(t)

    def _inverse(self, hazard: Array) -> Array:
        return np.expm1(hazard) / self.slope

    def _cumulative_at_log(self, v: Array) -> Array:
        return softplus(v + np.log(self.slope))

    def _log_rate_at_log(self, v: Array) -> Array:
        return np.log(self.slope) - self._cumulative_at_log(v)

    def _log_inverse(self, hazard: Array) -> Array:
        return log_expm1(hazard) - np.log(self.slope)


@dataclass(frozen=True)
class PowerHazard(CumulativeHazard):
    """t^power: Weibull lifetimes."""

    power: float

    def _cumulative(self, t: Array) -> Array:
        return t**self.power

    def _log_rate(self, t: Array) -> Array:
        return np.log(self.power) + xlogy(self.power - 1, t)

    def _inverse(self, hazard: Array) -> Array:
        return hazard ** (1 / self.power)

    def _cumulative_at_log(self, v: Array) -> Array:
        return np.exp(self.power * v)

    def _log_rate_at_log(self, v: Array) -> Array:
        return np.log(self.power) + (self.power - 1) * v

    def _log_inverse(self, hazard: Array) -> Array:
        return np.log(hazard) / self.power

    def _onset(self, start: float) -> tuple[float, float]:
        return self.power, 0.0


LINEAR, LOMAX = LinearHazard(), LomaxHazard()


@dataclass(frozen=True)
class HazardSum(CumulativeHazard):
    """A weighted sum of distinct hazards: the first of independent lifetimes."""

    parts: tuple[tuple[CumulativeHazard, float], ...]

    @classmethod
    def of(cls, parts: Iterable[tuple[CumulativeHazard, float]]) -> "HazardSum":
        weights: dict[CumulativeHazard, float] = {}
        for clock, weight in parts:
            for inner, share in clock.parts if isinstance(clock, HazardSum) else [(clock, 1.0)]:
                if weight > 0:
                    weights[inner] = weights.get(inner, 0.0) + float(weight * share)
        return cls(tuple(weights.items()))

    def _cumulative(self, t: Array) -> Array:
        return sum((weight * clock._cumulative(t) for clock, weight in self.parts), np.zeros(np.shape(t)))

    def _log_rate(self, t: Array) -> Array:
        rates = [np.log(weight) + clock._log_rate(t) for clock, weight in self.parts]
        return log_sum(np.array(rates), 0) if rates else np.full(np.shape(t), -np.inf)

    def _inverse(self, hazard: Array) -> Array:
        if len(self.parts) == 1:
            return self.parts[0][0]._inverse(hazard / self.parts[0][1])
        return super()._inverse(hazard) if self.parts else np.where(hazard > 0, np.inf, hazard)

    def _cumulative_at_log(self, v: Array) -> Array:
        return sum((weight * clock._cumulative_at_log(v) for clock, weight in self.parts), np.zeros(np.shape(v)))

    def _log_rate_at_log(self, v: Array) -> Array:
        return log_sum(np.array([np.log(weight) + clock._log_rate_at_log(v) for clock, weight in self.parts]), 0)

    @property
    def _is_bounded(self) -> bool:
        return all(clock._is_bounded for clock, _ in self.parts)

    def _knots(self) -> Array:
        return all_knots(clock for clock, _ in self.parts)


def all_knots(clocks: Iterable[CumulativeHazard]) -> Array:
    return np.unique(np.concatenate([np.empty(0), *(clock._knots() for clock in clocks)]))


def sole_part(clock: CumulativeHazard) -> tuple[CumulativeHazard, float]:
    """A clock as a multiple of a plain one; a true sum is returned as it is."""
    return clock.parts[0] if isinstance(clock, HazardSum) and len(clock.parts) == 1 else (clock, 1.0)
