"""Baseline hazards. Each takes its numbers as arrays that broadcast against the times, so that strata cost nothing."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import special, stats

from .._core.checks import NON_NEGATIVE, POSITIVE, Domain, choice, within
from .._core.tables import brief
from .._core.types import Array
from .._hazards.curves import Curve, HazardCurve
from .._hazards.scipy_laws import Frozen
from .._numerics.logspace import softplus


class Baseline(ABC):
    """``multiplier`` is the number through which a constant factor on the hazard can act, if there is one."""

    title: str
    domains: dict[str, Domain]
    multiplier: str | None

    @abstractmethod
    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        """The cumulative hazard and the log of the hazard rate, at positive times."""

    def scales_hazard(self, name: str) -> bool:
        """Whether the number with this name moves when the whole hazard is multiplied by a constant."""
        return name == self.multiplier

    def multiplier_at(self, t: float) -> int:
        """The place of a number that scales the hazard at t."""
        return list(self.domains).index(str(self.multiplier))

    @abstractmethod
    def start(self, rate: float) -> list[float]:
        """Numbers under which the hazard is roughly this constant."""

    @abstractmethod
    def public(self, *numbers: float) -> Frozen | Curve:
        """As ``with_baseline`` takes it."""


class Weibull(Baseline):
    """(t / scale)^shape."""

    title, domains, multiplier = "Weibull", {"shape": POSITIVE, "scale": POSITIVE}, "scale"

    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        log_hazard = numbers[0] * (log_t - np.log(numbers[1]))
        return np.exp(log_hazard), log_hazard - log_t + np.log(numbers[0])

    def start(self, rate: float) -> list[float]:
        return [1.0, 1 / rate]

    def public(self, *numbers: float) -> Frozen:
        return stats.weibull_min(numbers[0], scale=numbers[1])


class ConstantRate(Baseline):
    """rate * t."""

    title, domains, multiplier = "exponential", {"rate": POSITIVE}, "rate"

    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        return (hazard := numbers[0] * t), np.broadcast_to(np.log(numbers[0]), hazard.shape)

    def start(self, rate: float) -> list[float]:
        return [rate]

    def public(self, *numbers: float) -> Frozen:
        return stats.expon(scale=1 / numbers[0])


class Gompertz(Baseline):
    """rate * (exp(growth * t) - 1) / growth."""

    title, domains, multiplier = "Gompertz", {"rate": POSITIVE, "growth": NON_NEGATIVE}, "rate"

    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        return numbers[0] * t * special.exprel(numbers[1] * t), np.log(numbers[0]) + numbers[1] * t

    def start(self, rate: float) -> list[float]:
        return [rate, rate / 10]

    def public(self, *numbers: float) -> Frozen:
        rate, growth = numbers
        return stats.gompertz(rate / growth, scale=1 / growth) if growth else stats.expon(scale=1 / rate)


class LogNormal(Weibull):
    """-log(1 - Phi(log(t / scale) / sigma))."""

    title, domains, multiplier = "lognormal", {"sigma": POSITIVE, "scale": POSITIVE}, None  # type: ignore[assignment]

    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        score = (log_t - np.log(numbers[1])) / numbers[0]
        hazard = -special.log_ndtr(-score)
        return hazard, hazard - score**2 / 2 - log_t - np.log(numbers[0] * np.sqrt(2 * np.pi))

    def public(self, *numbers: float) -> Frozen:
        return stats.lognorm(numbers[0], scale=numbers[1])


class LogLogistic(Weibull):
    """log(1 + (t / scale)^shape)."""

    title, multiplier = "log-logistic", None  # type: ignore[assignment]

    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        log_odds = numbers[0] * (log_t - np.log(numbers[1]))
        return (hazard := softplus(log_odds)), log_odds - hazard - log_t + np.log(numbers[0])

    def public(self, *numbers: float) -> Frozen:
        return stats.fisk(numbers[0], scale=numbers[1])


class Piecewise(Baseline):
    """A constant rate up to each cut, and another after the last."""

    def __init__(self, cuts: Array) -> None:
        self.cuts, self._edges = cuts, np.concatenate([[0.0], cuts, [np.inf]])
        names = [f"{edge:g}" for edge in self._edges]
        if len(set(names)) < len(names):  # cuts that agree to six digits
            names = [repr(edge) for edge in self._edges.tolist()]
        self.domains = {f"rate({low}, {high}]": NON_NEGATIVE for low, high in zip(names, names[1:])}
        self.title, self.multiplier = "piecewise constant", next(iter(self.domains))

    def piece_of(self, t: Array) -> Array:
        """The number of the piece that holds each time. A cut belongs to the piece that it ends."""
        return np.searchsorted(self.cuts, t)

    def time_in_pieces(self, t: Array) -> Array:
        """How long a life of length t spends in each piece, of shape (pieces, times)."""
        return np.clip(t - self._edges[:-1, None], 0, np.diff(self._edges)[:, None])

    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        rates = np.moveaxis(np.array(numbers), 0, -1)
        at_starts = np.zeros(rates.shape)
        np.cumsum(rates[..., :-1] * np.diff(self._edges[:-1]), axis=-1, out=at_starts[..., 1:])
        piece = self.piece_of(t)
        place = (*np.indices(rates.shape[:-1], sparse=True), piece)
        return at_starts[place] + rates[place] * (t - self._edges[piece]), np.log(rates[place])

    def start(self, rate: float) -> list[float]:
        return [rate] * len(self.domains)

    def scales_hazard(self, name: str) -> bool:
        return True

    def multiplier_at(self, t: float) -> int:
        return int(np.searchsorted(self.cuts, t))

    def public(self, *numbers: float) -> Curve:
        return HazardCurve([*self.cuts, 2 * self.cuts[-1]], numbers)


_NAMED = {
    "weibull": Weibull,
    "exponential": ConstantRate,
    "gompertz": Gompertz,
    "lognormal": LogNormal,
    "loglogistic": LogLogistic,
}


def read_baseline(baseline: str | Sequence[float] | Array) -> Baseline:
    if isinstance(baseline, str):
        return _NAMED[choice("baseline", baseline, list(_NAMED))]()  # type: ignore[abstract]
    return Piecewise(read_cuts(baseline))


def read_cuts(baseline: Sequence[float] | Array) -> Array:
    """The positive times in this list, which must increase."""
    cuts = np.atleast_1d(within("baseline", baseline, NON_NEGATIVE))
    if cuts.ndim > 1 or not cuts.any() or np.any(np.diff(cuts) <= 0):
        raise ValueError(
            f"baseline={brief(baseline)} is not allowed; name a law, or list strictly increasing cut times."
        )
    return cuts[cuts > 0]
