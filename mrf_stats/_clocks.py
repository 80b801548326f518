"""Clocks: cumulative hazards of single lifetimes, with their rates and inverses."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate, stats

from ._checks import brief
from ._errors import WrongTypeError
from ._numerics.logspace import log_sum
from ._numerics.roots import newton_inverse
from ._typing import Array


class Clock(ABC):
    """An increasing function of time with value 0 at the start. Equal clocks compare equal."""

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


@dataclass(frozen=True)
class LinearClock(Clock):
    """t: exponential lifetimes."""

    def _cumulative(self, t: Array) -> Array:
        return t

    def _log_rate(self, t: Array) -> Array:
        return np.zeros(np.shape(t))

    def _inverse(self, hazard: Array) -> Array:
        return hazard


@dataclass(frozen=True)
class LogClock(Clock):
    """log(1 + slope * t): Lomax lifetimes."""

    slope: float = 1.0

    def _cumulative(self, t: Array) -> Array:
        return np.log1p(self.slope * t)

    def _log_rate(self, t: Array) -> Array:
        return np.log(self.slope) - np.log1p(self.slope * t)

    def _inverse(self, hazard: Array) -> Array:
        return np.expm1(hazard) / self.slope


LINEAR, LOMAX = LinearClock(), LogClock()


@dataclass(frozen=True)
class ClockSum(Clock):
    """A weighted sum of distinct clocks: the first of independent lifetimes."""

    parts: tuple[tuple[Clock, float], ...]

    @classmethod
    def of(cls, parts: Iterable[tuple[Clock, float]]) -> "ClockSum":
        weights: dict[Clock, float] = {}
        for clock, weight in parts:
            for inner, share in clock.parts if isinstance(clock, ClockSum) else [(clock, 1.0)]:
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


def all_knots(clocks: Iterable[Clock]) -> Array:
    return np.unique(np.concatenate([np.empty(0), *(clock._knots() for clock in clocks)]))


def sole_part(clock: Clock) -> tuple[Clock, float]:
    """A clock as a multiple of a plain one; a true sum is returned as it is."""
    return clock.parts[0] if isinstance(clock, ClockSum) and len(clock.parts) == 1 else (clock, 1.0)


def scipy_recipe(frozen: Any) -> tuple[str, tuple[float, ...], dict[str, float]] | None:
    """The name and parameters of one of scipy's own frozen laws; None for any other object."""
    if not isinstance(getattr(frozen, "dist", None), stats.rv_continuous):
        return None
    family = frozen.dist
    if vars(stats).get(family.name).__class__ is not family.__class__:
        return None
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args)) | frozen.kwds
    values = [float(given[name]) for name in names]
    return family.name, tuple(values[:-2]), {"loc": values[-2], "scale": values[-1]}


class FrozenClock(Clock):
    """The cumulative hazard of a frozen scipy distribution, kept accurate in both tails."""

    def __init__(self, name: str, frozen: Any, lifetime: bool = True) -> None:
        if isinstance(frozen, stats.rv_continuous) and not frozen.shapes:
            frozen = frozen()
        needed = ("logpdf", "logsf", "cdf", "ppf", "isf", "support")
        if isinstance(frozen, stats.rv_continuous) or not all(hasattr(frozen, method) for method in needed):
            raise WrongTypeError(
                f"{name}={brief(frozen)} is not a frozen continuous distribution; "
                "pass one such as scipy.stats.weibull_min(1.5)."
            )
        low, high = frozen.support()
        if np.ndim(low) or not low < high:
            raise ValueError(f"{name} has invalid or array-valued parameters; freeze it with single valid values.")
        if lifetime and low < 0:
            raise ValueError(f"{name} has support from {low:g}; use a law on (0, inf), since it is a lifetime.")
        self.frozen, self.support = frozen, (float(low), float(high))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FrozenClock):
            return NotImplemented
        return bool((scipy_recipe(self.frozen) or self.frozen) == (scipy_recipe(other.frozen) or other.frozen))

    def __hash__(self) -> int:
        return hash(self.support)

    def __repr__(self) -> str:
        if (recipe := scipy_recipe(self.frozen)) is None:
            return repr(self.frozen)
        name, shapes, place = recipe
        shown = [f"{key}={value:g}" for key, value in place.items() if value != (key == "scale")]
        return f"{name}({', '.join([*(f'{shape:g}' for shape in shapes), *shown])})"

    def _cumulative(self, t: Array) -> Array:
        t = np.asarray(t)
        hazard = np.array(0.0 - self.frozen.logsf(t))
        early = hazard < 0.1
        if early.any():
            hazard[early] = -np.log1p(-self.frozen.cdf(t[early]))
        lost = (hazard > 700) & (t < self.support[1])
        if lost.any():
            hazard[lost] = self._far_hazard(t[lost], hazard[lost])
        return hazard

    def _far_hazard(self, t: Array, reported: Array) -> Array:
        """Many laws take log(sf), which underflows; integrate their log density instead."""
        underflowed = (reported == np.inf) | (reported < 746)
        if underflowed.any() and self.support[1] == np.inf:
            start = t[underflowed]
            level = self.frozen.logpdf(start)
            width = 1e-6 * np.abs(start) / (level - self.frozen.logpdf(start + 1e-6 * np.abs(start)))
            tail = integrate.tanhsinh(
                lambda s, x, w: self.frozen.logpdf(x + w * s), 0, np.inf, args=(start, width), log=True, maxlevel=5
            )
            found = -np.real(tail.integral) - np.log(width)
            reported[underflowed] = np.where(np.isfinite(found), found, reported[underflowed])
        return reported

    def _log_rate(self, t: Array) -> Array:
        log_density = self.frozen.logpdf(t)
        return np.where(log_density == -np.inf, -np.inf, log_density + self._cumulative(t))

    def _inverse(self, hazard: Array) -> Array:
        hazard = np.asarray(hazard)
        early, t = hazard < 0.7, np.empty(hazard.shape)
        t[early] = self.frozen.ppf(-np.expm1(-hazard[early]))
        t[~early] = self.frozen.isf(np.exp(-hazard[~early]))
        lost = (hazard > 30) & (hazard < np.inf) & (self.support[1] == np.inf) & ((hazard > 700) | np.isinf(t))
        if lost.any():
            t[lost] = super()._inverse(hazard[lost])
        return t

    def _knots(self) -> Array:
        return np.array([end for end in self.support if 0 < end < np.inf])
