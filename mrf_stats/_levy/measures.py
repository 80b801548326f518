"""Lévy measures: everything the factors need to know about a subordinator's jumps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import exprel, gammaln

from .._core.types import Array
from .._numerics.arrays import by_blocks
from .._numerics.draws import AliasSampler, exponential
from .._numerics.log_concave import draw_log_concave
from .._numerics.logspace import log_add, log_binomial, log_expm1, log_exprel, log_hit, log_sum, softplus
from .._numerics.quadrature import step_for, trapezoid_line
from .increments import (
    CompoundIncrement,
    GammaIncrement,
    InverseGaussianIncrement,
    Level,
    PoissonIncrement,
    StableIncrement,
)

_HUGE_JUMP = 1e250  # kills everyone, yet stays finite in sums


class Measure(ABC):
    """A measure nu on jump sizes u, with exponent psi(x) = integral of (1 - exp(-u x)) nu(du)."""

    @abstractmethod
    def psi(self, x: Array | float) -> Array: ...

    @abstractmethod
    def scaled(self, factor: float) -> "Measure":
        """The measure factor * nu(du), whose Bernstein function is factor * psi."""

    @property
    @abstractmethod
    def tempering(self) -> float:
        """One over the size of the largest jumps that matter; 0 if all sizes do."""

    @abstractmethod
    def nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]:
        """Log sizes and log rates that integrate ``order`` hits on loadings between ``least`` and ``total``."""

    @abstractmethod
    def psi_gain(self, base: Array | float, extra: Array | float) -> Array:
        """psi(base + extra) - psi(base), without cancellation."""

    @abstractmethod
    def log_moments(self, y: Array, most: int) -> Array:
        """log of the integrals of u^n exp(-u y) nu(du), for n = 1..most on a new first axis."""

    @abstractmethod
    def draw_lethal(self, rng: np.random.Generator, alive: Array) -> tuple[Array, Array]:
        """Jumps u that kill some of the loading ``alive``, and the loading w passed before the first kill.

        Their joint density is proportional to u exp(-u w) nu(du) on w < alive.
        """

    @abstractmethod
    def sparing(self, loading: float) -> "Measure":
        """exp(-u loading) nu(du): the jumps that kill none of this loading."""

    @abstractmethod
    def draw_hitting(self, rng: np.random.Generator, loadings: Array, n: int) -> Array:
        """n jumps that kill all these loadings: in proportion to the product of (1 - exp(-u a_i)) nu(du)."""

    @abstractmethod
    def f1_drivers(self) -> list["Measure"]:
        """Measures whose exponents add up to (x psi(x))'; ValueError outside the Jurek class."""

    @abstractmethod
    def f2_driver(self) -> "Atoms | InverseStieltjes":
        """The image of the Stieltjes measure under 1/s; ValueError outside the Bondesson class."""

    @property
    def has_infinite_mean(self) -> bool:
        """Whether the jumps are known to be untempered."""
        return self.tempering == 0

    def level(self, time: float) -> Level | None:
        """The law of the subordinator at ``time``, where it is known."""
        return None

    def death_rates(self, loading: float, size: int) -> Array:
        """Entry (n, k): the rate at which n members of equal loading drop to k < n."""
        log_rates = np.full((size + 1, size + 1), -np.inf)
        log_rates[size, :size] = self.log_pattern_rates(loading, size)[::-1]
        for n in range(size - 1, 0, -1):  # the member left out is either spared or hit
            log_rates[n, :n] = log_add(log_rates[n + 1, :n], log_rates[n + 1, 1 : n + 1])
        counts = np.arange(size + 1)
        return np.exp(log_rates + log_binomial(counts[:, None], counts))

    def log_pattern_rates(self, loading: float, size: int) -> Array:
        """Log rates at which exactly a given k = 1..size of ``size`` members of equal loading die."""
        log_sizes, log_rates = self.nodes(loading, loading * size, size)
        log_hazards = np.minimum(log_sizes + np.log(loading), 600)
        hit, spared, k = log_hit(log_hazards), np.exp(log_hazards), np.arange(1, size + 1)[:, None]
        return by_blocks(lambda b: log_sum(log_rates + k[b] * hit - (size - k[b]) * spared), size, len(hit))


def _outside_class(family: str, needs: str) -> ValueError:
    return ValueError(
        f"family {family} needs {needs}, which jumps of a fixed size do not have; "
        "use Stable, Gamma, InverseGaussian or CompoundPoisson"
    )


@dataclass(frozen=True)
class TemperedStable(Measure):
    """psi'(x) = height * (x + rate)^(alpha - 1), for any alpha < 1: all four continuous families."""

    height: float
    alpha: float
    rate: float

    @property
    def tempering(self) -> float:
        return self.rate

    def scaled(self, factor: float) -> "TemperedStable":
        return replace(self, height=self.height * factor)

    def psi(self, x: Array | float) -> Array:
        if self.rate == 0:
            return self.height / self.alpha * np.power(x, self.alpha)
        return self._gain_from(self.rate, x)

    def _gain_from(self, origin: Array | float, extra: Array | float) -> Array:
        """height * ((origin + extra)^alpha - origin^alpha) / alpha, and its limit at alpha = 0."""
        if self.alpha == -1:
            return self.height / origin / (1 + origin / np.asarray(extra))
        growth = np.log1p(extra / origin)
        if self.alpha == 0:
            return self.height * growth
        return self.height / self.alpha * origin**self.alpha * np.expm1(self.alpha * growth)

    def psi_gain(self, base: Array | float, extra: Array | float) -> Array:
        gain = self._gain_from(base + self.rate, extra)
        return gain if self.rate else np.where(base > 1e-200 * extra, gain, self.psi(extra))

    def log_gain(self, log_base: Array | float, log_extra: Array) -> Array:
        """log ``psi_gain`` from the logs of its arguments, for a positive rate."""
        log_origin = np.logaddexp(log_base, np.log(self.rate))
        log_ratio = log_extra - log_origin
        growth = softplus(log_ratio)
        log_growth = np.where(log_ratio < -40, log_ratio, np.log(growth))
        return np.log(self.height) + self.alpha * log_origin + log_growth + log_exprel(self.alpha * growth)

    def log_inverse(self, value: Array) -> Array:
        """log ``inverse``, for a positive rate."""
        growth = value / (self.height * self.rate**self.alpha)
        return np.log(self.rate) + log_expm1(np.log1p(self.alpha * growth) / self.alpha if self.alpha else growth)

    def log_moments(self, y: Array, most: int) -> Array:
        power = (np.arange(1, most + 1) - self.alpha).reshape(-1, *[1] * y.ndim)
        return np.log(self.height) + gammaln(power) - gammaln(1 - self.alpha) - power * np.log(y + self.rate)

    def nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]:
        high = np.log((order + 10) / self.rate) if self.rate else np.log(10 / least)
        right_decay = 1e3 if self.rate else self.alpha
        v, log_weights = trapezoid_line(-np.log(total + self.rate), high, step_for(order), 1 - self.alpha, right_decay)
        log_density = np.log(self.height) - gammaln(1 - self.alpha) - self.alpha * v
        return v, log_weights + log_density - (self.rate * np.exp(v) if self.rate else 0)

    def inverse(self, value: Array) -> Array:
        """The x with psi(x) = value."""
        if self.rate == 0:
            return (value * (self.alpha / self.height)) ** (1 / self.alpha)
        if self.alpha == 0:
            return self.rate * np.expm1(value / self.height)
        growth = np.log1p(value * (self.alpha / self.height * self.rate**-self.alpha))
        return self.rate * np.expm1(growth / self.alpha)

    def draw_lethal(self, rng: np.random.Generator, alive: Array) -> tuple[Array, Array]:
        n = len(alive)
        passed = np.fmin(self.inverse(rng.random(n) * self.psi(alive)), alive)
        if self.alpha == 0.5:
            gammas = rng.standard_normal(n) ** 2 / 2
        else:
            gammas = exponential(rng, n) if self.alpha == 0 else rng.standard_gamma(1 - self.alpha, n)
        return np.fmin(gammas / (passed + self.rate), _HUGE_JUMP), passed

    def sparing(self, loading: float) -> "TemperedStable":
        return replace(self, rate=self.rate + loading)

    def draw_hitting(self, rng: np.random.Generator, loadings: Array, n: int) -> Array:
        """The density of log u is log-concave."""
        distinct, counts = np.unique(loadings, return_counts=True)
        logs, log_rate = np.log(distinct), np.log(self.rate)

        def log_density(v: Array) -> Array:
            return log_hit(v[:, None] + logs) @ counts - self.alpha * v - np.exp(v + log_rate)

        def slope(v: Array) -> Array:
            return 1 / exprel(np.exp(np.minimum(v[:, None] + logs, 6))) @ counts - self.alpha - np.exp(v + log_rate)

        start = -np.log(self.rate + loadings.sum())
        return np.minimum(np.exp(draw_log_concave(rng, log_density, slope, start, n)), _HUGE_JUMP)

    def derived(self, share: float) -> list["TemperedStable"]:
        """Measures whose exponents add up to share * psi(x) + x psi'(x)."""
        heights = self.height * (share + self.alpha), self.height * (1 - self.alpha) * self.rate
        return [TemperedStable(height, self.alpha - k, self.rate) for k, height in enumerate(heights) if height > 0]

    def f1_drivers(self) -> list[Measure]:
        return list(self.derived(1.0))

    def f2_driver(self) -> "Atoms | InverseStieltjes":
        if self.alpha == -1:
            return Atoms(np.log([1 / self.rate]), np.log([self.height / self.rate]))
        return InverseStieltjes(self)

    def level(self, time: float) -> Level | None:
        height = self.height * time
        if self.rate == 0:
            return StableIncrement(height / self.alpha, self.alpha)
        if self.alpha == -1:
            return CompoundIncrement(height / self.rate, self.rate)
        return (GammaIncrement if self.alpha == 0 else InverseGaussianIncrement)(height, self.rate)


class Atoms(Measure):
    """Finitely many jump sizes: a Poisson process, or the quadrature of a user's density."""

    def __init__(self, log_sizes: Array, log_rates: Array) -> None:
        self.log_sizes, self.log_rates = log_sizes, log_rates
        self.sizes, self.rates = np.exp(log_sizes), np.exp(log_rates)

    @property
    def tempering(self) -> float:
        return 1 / float(self.sizes.max())

    def scaled(self, factor: float) -> "Atoms":
        return Atoms(self.log_sizes, self.log_rates + np.log(factor))

    def psi(self, x: Array | float) -> Array:
        return self.psi_gain(0.0, x)

    def psi_gain(self, base: Array | float, extra: Array | float) -> Array:
        shape = np.broadcast_shapes(np.shape(base), np.shape(extra))
        base, extra = (np.broadcast_to(a, shape).reshape(-1, 1) for a in (base, extra))

        def gain(rows: slice) -> Array:
            return -(np.exp(-base[rows] * self.sizes) * np.expm1(-extra[rows] * self.sizes)) @ self.rates

        return by_blocks(gain, len(base), len(self.sizes)).reshape(shape)

    def log_moments(self, y: Array, most: int) -> Array:
        flat, powers = y.reshape(-1, 1, 1), self.log_rates + np.arange(1, most + 1)[:, None] * self.log_sizes
        moments = by_blocks(lambda rows: log_sum(powers - flat[rows] * self.sizes), len(flat), powers.size)
        return moments.T.reshape(most, *y.shape)

    def nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]:
        return self.log_sizes, self.log_rates

    def _choose(self, rng: np.random.Generator, alive: Array, chance: Callable[[Array], Array]) -> Array:
        """Sizes in proportion to their rate times ``chance(size * alive)``, by rejection from a few envelopes."""
        if len(self.sizes) == 1:
            return np.full(len(alive), self.sizes[0])
        chosen, bracket = np.empty(len(alive)), np.ceil(np.log2(alive))
        for power in np.unique(bracket):
            envelope = chance(self.sizes * 2**power)
            running, waiting = np.cumsum(envelope * self.rates), np.flatnonzero(bracket == power)
            while len(waiting):
                atom = np.searchsorted(running, rng.random(len(waiting)) * running[-1])
                chosen[waiting] = self.sizes[atom]
                waiting = waiting[rng.random(len(atom)) * envelope[atom] > chance(self.sizes[atom] * alive[waiting])]
        return chosen

    def draw_lethal(self, rng: np.random.Generator, alive: Array) -> tuple[Array, Array]:
        sizes = self._choose(rng, alive, lambda load: -np.expm1(-load))
        return sizes, -np.log1p(rng.random(len(alive)) * np.expm1(-sizes * alive)) / sizes

    def sparing(self, loading: float) -> "Atoms":
        return Atoms(self.log_sizes, self.log_rates - self.sizes * loading)

    def draw_hitting(self, rng: np.random.Generator, loadings: Array, n: int) -> Array:
        logs = self.log_rates + log_hit(np.log(loadings)[:, None] + self.log_sizes).sum(0)
        return self.sizes[AliasSampler(np.exp(logs - logs.max()))(rng, n)]

    def draw_f2_lethal(self, rng: np.random.Generator, alive: Array) -> Array:
        """Sizes u in proportion to u alive / (1 + u alive)."""
        return self._choose(rng, alive, lambda load: load / (1 + load))

    def f1_drivers(self) -> list[Measure]:
        raise _outside_class("F1", "a non-increasing Lévy density (the Jurek class)")

    def f2_driver(self) -> "Atoms | InverseStieltjes":
        raise _outside_class("F2", "a completely monotone Lévy density (the Bondesson class)")

    def level(self, time: float) -> Level | None:
        return PoissonIncrement(self.rates[0] * time, self.sizes[0]) if len(self.sizes) == 1 else None


@dataclass(frozen=True)
class InverseStieltjes:
    """The driver of family F2 for a tempered stable exponent: u = 1/s, s of density (s - rate)^alpha / s."""

    source: TemperedStable

    @property
    def tempering(self) -> float:
        return self.source.rate

    def nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]:
        height, alpha, rate = self.source.height, self.source.alpha, self.source.rate
        low = np.log((rate or least) / (order + 10))
        v, log_weights = trapezoid_line(low, np.log(total + rate), step_for(order), 1 if rate else alpha, 1 - alpha)
        log_s = np.logaddexp(v, np.log(rate))
        return -log_s, log_weights + np.log(height) - gammaln(1 - alpha) - gammaln(1 + alpha) + (1 + alpha) * v - log_s

    def draw_f2_lethal(self, rng: np.random.Generator, alive: Array) -> Array:
        # Given a lethal jump J of the source, s - rate is gamma distributed with rate J.
        jumps, _ = self.source.draw_lethal(rng, alive)
        s = self.source.rate + rng.standard_gamma(1 + self.source.alpha, len(alive)) / jumps
        return np.fmin(1 / s, _HUGE_JUMP)
