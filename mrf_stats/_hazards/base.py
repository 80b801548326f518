"""Cumulative hazards of single lifetimes, with their rates and inverses."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .._core.types import Array
from .._numerics.logspace import log_sum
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
        return np.log1p(self.slope * t)

    def _log_rate(self, t: Array) -> Array:
        return np.log(self.slope) - np.log1p(self.slope * t)

    def _inverse(self, hazard: Array) -> Array:
        return np.expm1(hazard) / self.slope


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

    def _knots(self) -> Array:
        return all_knots(clock for clock, _ in self.parts)


def all_knots(clocks: Iterable[CumulativeHazard]) -> Array:
    return np.unique(np.concatenate([np.empty(0), *(clock._knots() for clock in clocks)]))


def sole_part(clock: CumulativeHazard) -> tuple[CumulativeHazard, float]:
    """A clock as a multiple of a plain one; a true sum is returned as it is."""
    return clock.parts[0] if isinstance(clock, HazardSum) and len(clock.parts) == 1 else (clock, 1.0)
