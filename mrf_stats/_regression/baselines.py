"""Baseline hazards. Their parameters may be arrays that broadcast against the times, so that strata cost nothing."""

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

_START_GROWTH_DIVISOR = 10  # a Gompertz search starts with a hazard that grows e-fold in this many mean lifetimes


class Baseline(ABC):
    """A parametric family of cumulative hazards H(t), with the rate h(t) = H'(t).

    ``domains`` has the name and range of each parameter, in the order in which the methods take them as ``numbers``.
    ``multiplier`` names a parameter through which a constant factor on the hazard can act, or is None if none can.
    """

    title: str
    domains: dict[str, Domain]
    multiplier: str | None

    @abstractmethod
    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        """The cumulative hazard H(t) and the log rate log h(t), at positive times."""

    def scales_hazard(self, name: str) -> bool:
        """Whether the parameter with this name changes when the whole hazard is multiplied by a constant."""
        return name == self.multiplier

    def multiplier_index(self, t: float) -> int:
        """The index, among this baseline's parameters, of the one that scales the hazard rate at time t."""
        return list(self.domains).index(str(self.multiplier))

    @abstractmethod
    def start(self, rate: float) -> list[float]:
        """Starting values of the parameters, under which the hazard rate is roughly the constant ``rate``."""

    @abstractmethod
    def public(self, *numbers: float) -> Frozen | Curve:
        """The scipy distribution or hazard curve with these parameters, which ``with_baseline`` can take."""


class Weibull(Baseline):
    """H(t) = (t / scale)^shape."""

    title = "Weibull"
    domains = {"shape": POSITIVE, "scale": POSITIVE}
    multiplier: str | None = "scale"

    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        """H(t) = (t / scale)^shape, and the log of its rate h(t) = shape H(t) / t."""
        shape, scale = numbers
        log_hazard = shape * (log_t - np.log(scale))
        return np.exp(log_hazard), log_hazard - log_t + np.log(shape)

    def start(self, rate: float) -> list[float]:
        """A shape of 1 and a scale of 1 / rate. For the Weibull law itself, the hazard rate is then ``rate``."""
        return [1.0, 1 / rate]

    def public(self, *numbers: float) -> Frozen:
        shape, scale = numbers
        return stats.weibull_min(shape, scale=scale)


class ConstantRate(Baseline):
    """H(t) = rate * t."""

    title = "exponential"
    domains = {"rate": POSITIVE}
    multiplier = "rate"

    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        """H(t) = rate * t, and log(rate) in the same shape."""
        (rate,) = numbers
        hazard = rate * t
        return hazard, np.broadcast_to(np.log(rate), hazard.shape)

    def start(self, rate: float) -> list[float]:
        return [rate]

    def public(self, *numbers: float) -> Frozen:
        (rate,) = numbers
        return stats.expon(scale=1 / rate)


class Gompertz(Baseline):
    """H(t) = rate * (exp(growth * t) - 1) / growth."""

    title = "Gompertz"
    domains = {"rate": POSITIVE, "growth": NON_NEGATIVE}
    multiplier = "rate"

    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        """The cumulative hazard H(t), and the log of its rate h(t) = rate * exp(growth * t)."""
        rate, growth = numbers
        return rate * t * special.exprel(growth * t), np.log(rate) + growth * t

    def start(self, rate: float) -> list[float]:
        """A starting rate and growth, under which the hazard rate begins at ``rate`` and grows slowly."""
        return [rate, rate / _START_GROWTH_DIVISOR]

    def public(self, *numbers: float) -> Frozen:
        """scipy's Gompertz distribution, or the exponential if the growth is 0."""
        rate, growth = numbers
        return stats.gompertz(rate / growth, scale=1 / growth) if growth else stats.expon(scale=1 / rate)


class LogNormal(Weibull):
    """H(t) = -log(1 - Phi(log(t / scale) / sigma)), where Phi is the standard normal distribution function."""

    title = "lognormal"
    domains = {"sigma": POSITIVE, "scale": POSITIVE}
    multiplier = None

    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        """The cumulative hazard H(t), and the log rate, which is H(t) plus the lognormal log density."""
        sigma, scale = numbers
        z_score = (log_t - np.log(scale)) / sigma
        hazard = -special.log_ndtr(-z_score)
        return hazard, hazard - z_score**2 / 2 - log_t - np.log(sigma * np.sqrt(2 * np.pi))

    def public(self, *numbers: float) -> Frozen:
        sigma, scale = numbers
        return stats.lognorm(sigma, scale=scale)


class LogLogistic(Weibull):
    """H(t) = log(1 + (t / scale)^shape)."""

    title = "log-logistic"
    multiplier = None

    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        """H(t) = log(1 + odds), and the log of h(t) = shape * odds / ((1 + odds) t), with odds = (t / scale)^shape."""
        shape, scale = numbers
        log_odds = shape * (log_t - np.log(scale))
        hazard = softplus(log_odds)
        return hazard, log_odds - hazard - log_t + np.log(shape)

    def public(self, *numbers: float) -> Frozen:
        shape, scale = numbers
        return stats.fisk(shape, scale=scale)


class Piecewise(Baseline):
    """A constant hazard rate up to each of the ``cuts``, and another after the last. The parameters are the rates."""

    title = "piecewise constant"

    def __init__(self, cuts: Array) -> None:
        self.cuts = cuts
        self._edges = np.concatenate([[0.0], cuts, [np.inf]])
        labels = [f"{edge:g}" for edge in self._edges]
        if len(set(labels)) < len(labels):  # cuts that agree to six digits
            labels = [repr(edge) for edge in self._edges.tolist()]
        self.domains = {f"rate({low}, {high}]": NON_NEGATIVE for low, high in zip(labels, labels[1:])}
        self.multiplier = next(iter(self.domains))

    def piece_of(self, t: Array) -> Array:
        """The index of the piece that holds each time. A cut belongs to the piece that it ends."""
        return np.searchsorted(self.cuts, t)

    def time_in_pieces(self, t: Array) -> Array:
        """How long a life of length t spends in each piece, of shape (pieces, times)."""
        return np.clip(t - self._edges[:-1, None], 0, np.diff(self._edges)[:, None])

    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        """The piecewise linear cumulative hazard H(t), and the log rate of the piece that holds t."""
        rates = np.moveaxis(np.array(numbers), 0, -1)  # the pieces are on the last axis
        hazard_at_starts = np.zeros(rates.shape)
        np.cumsum(rates[..., :-1] * np.diff(self._edges[:-1]), axis=-1, out=hazard_at_starts[..., 1:])
        piece = self.piece_of(t)
        index = (*np.indices(rates.shape[:-1], sparse=True), piece)
        return hazard_at_starts[index] + rates[index] * (t - self._edges[piece]), np.log(rates[index])

    def start(self, rate: float) -> list[float]:
        """The same starting rate for every piece."""
        return [rate] * len(self.domains)

    def scales_hazard(self, name: str) -> bool:
        """True, since every piece's rate changes when the whole hazard is multiplied by a constant."""
        return True

    def multiplier_index(self, t: float) -> int:
        """The index of the rate that applies at time t."""
        return int(np.searchsorted(self.cuts, t))

    def public(self, *numbers: float) -> Curve:
        """The hazard curve with these rates. Its last time is arbitrary, since a curve keeps its last rate for ever."""
        return HazardCurve([*self.cuts, 2 * self.cuts[-1]], numbers)


class Cox(Baseline):
    """A baseline without parameters: it jumps at each time of failure, by the amounts that `FreeBaseline` finds."""

    title = "Cox's"
    domains: dict[str, Domain] = {}
    multiplier = "jumps"

    def hazards(self, t: Array, log_t: Array, *numbers: Array) -> tuple[Array, Array]:
        raise TypeError("Cox's baseline has no formula.")

    def start(self, rate: float) -> list[float]:
        return []

    def public(self, *numbers: float) -> Frozen | Curve:
        raise TypeError("Cox's baseline has no formula.")


_NAMED = {
    "weibull": Weibull,
    "exponential": ConstantRate,
    "gompertz": Gompertz,
    "lognormal": LogNormal,
    "loglogistic": LogLogistic,
    "cox": Cox,
}


def read_baseline(baseline: str | Sequence[float] | Array) -> Baseline:
    """The family that the argument ``baseline=`` asks for: a law by its name, or constant rates between cut times."""
    if isinstance(baseline, str):
        return _NAMED[choice("baseline", baseline, list(_NAMED))]()  # type: ignore[abstract]
    return Piecewise(read_cuts(baseline))


def read_cuts(baseline: Sequence[float] | Array) -> Array:
    """The cut times that ``baseline=`` lists, without any leading 0. Raises unless they strictly increase."""
    cuts = np.atleast_1d(within("baseline", baseline, NON_NEGATIVE))
    if cuts.ndim > 1 or not cuts.any() or np.any(np.diff(cuts) <= 0):
        raise ValueError(
            f"baseline={brief(baseline)} is not allowed; name a law, or list strictly increasing cut times."
        )
    return cuts[cuts > 0]
