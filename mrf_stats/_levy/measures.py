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
from .._numerics.logspace import (
    log_add,
    log_binomial,
    log_expm1,
    log_exprel,
    log_failure_probability,
    log_sum,
    softplus,
)
from .._numerics.quadrature import trapezoid_line, trapezoid_step
from .increments import (
    CompoundIncrement,
    GammaIncrement,
    InverseGaussianIncrement,
    Level,
    PoissonIncrement,
    StableIncrement,
)

_HUGE_JUMP = 1e250  # kills everyone, yet stays finite in sums
_GREATEST_LOG_HAZARD = 600  # keeps the hazard from one jump finite, even when summed over members
_NEGLIGIBLE_BASE = 1e-200  # below this ratio of base to extra, psi(base + extra) - psi(base) is taken as psi(extra)
_LOG_LINEAR_BOUND = -40  # below this log r, log(1 + r) equals r to rounding
_RANGE_MARGIN = 10  # even quadrature nodes reach at least this multiple of 1 / rate, or else of 1 / the least loading
_STEEP_DECAY = 1e3  # stands for the decay rate, in log size, of a tempered density, which beats any exponential
_GREATEST_LOG_EXPREL_ARGUMENT = 6  # keeps exprel finite; its reciprocal is negligible by then


class Measure(ABC):
    """A measure nu on jump sizes u, with exponent psi(x) = integral of (1 - exp(-u x)) nu(du).

    A jump u kills a member of loading a with probability 1 - exp(-u a), independently of the other members.
    """

    @abstractmethod
    def psi(self, x: Array | float) -> Array:
        """The Laplace exponent, which is also the rate of the jumps that kill some of a total loading x."""

    @abstractmethod
    def scaled(self, factor: float) -> "Measure":
        """The measure factor * nu(du), whose Bernstein function is factor * psi."""

    @property
    @abstractmethod
    def tempering(self) -> float:
        """One over the size of the largest jumps that matter; 0 if all sizes do."""

    @abstractmethod
    def nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]:
        """The log sizes and log rates of point masses that stand in for nu in integrals.

        They are accurate for up to ``order`` deaths, among loadings that range from ``least`` to a sum of ``total``.
        """

    @abstractmethod
    def psi_gain(self, base: Array | float, extra: Array | float) -> Array:
        """psi(base + extra) - psi(base), without cancellation."""

    @abstractmethod
    def log_moments(self, y: Array, most: int) -> Array:
        """log of the integrals of u^n exp(-u y) nu(du), for n = 1..most on a new first axis."""

    @abstractmethod
    def draw_lethal(self, rng: np.random.Generator, alive: Array) -> tuple[Array, Array]:
        """For each total loading in ``alive``, a jump u that kills some of it, and the place w of the first death.

        With the members' loadings laid end to end, w is the loading that is spared before that death. The joint
        density is proportional to u exp(-u w) nu(du) on w < alive.
        """

    @abstractmethod
    def sparing(self, loading: float) -> "Measure":
        """The measure exp(-u loading) nu(du), of the jumps that kill none of this loading."""

    @abstractmethod
    def draw_hitting(self, rng: np.random.Generator, loadings: Array, n: int) -> Array:
        """n jumps that kill all members, of loadings a_i: in proportion to the product of (1 - exp(-u a_i)) nu(du)."""

    @abstractmethod
    def f1_drivers(self) -> list["Measure"]:
        """The measures that drive family F1, whose exponents add up to (x psi(x))'.

        Raises ValueError outside the Jurek class, of non-increasing Lévy densities.
        """

    @abstractmethod
    def f2_driver(self) -> "Atoms | InverseStieltjes":
        """The measure that drives family F2: the Stieltjes measure under u = 1/s.

        Raises ValueError outside the Bondesson class, of completely monotone Lévy densities.
        """

    @property
    def has_infinite_mean(self) -> bool:
        """Whether the jumps are known to have an infinite mean, because nothing tempers the large ones."""
        return self.tempering == 0

    def level(self, time: float) -> Level | None:
        """The law of the subordinator at ``time``, or None if it has no known form."""
        return None

    def death_rates(self, loading: float, size: int) -> Array:
        """A (size + 1, size + 1) matrix: at (n, k), the rate at which n survivors of equal loading drop to k < n."""
        # At first, entry (n, k) is for one given set of k survivors.
        log_rates = np.full((size + 1, size + 1), -np.inf)
        log_rates[size, :size] = self.log_pattern_rates(loading, size)[::-1]
        for n in range(size - 1, 0, -1):  # the member left out is either spared or hit
            log_rates[n, :n] = log_add(log_rates[n + 1, :n], log_rates[n + 1, 1 : n + 1])
        counts = np.arange(size + 1)
        return np.exp(log_rates + log_binomial(counts[:, None], counts))

    def log_pattern_rates(self, loading: float, size: int) -> Array:
        """For k = 1..size, the log rate of jumps that kill a given k of ``size`` members and spare the rest.

        For the common loading a, the rate is the integral of (1 - exp(-u a))^k exp(-u a (size - k)) nu(du).
        """
        log_sizes, log_rates = self.nodes(loading, loading * size, size)
        log_hazards = np.minimum(log_sizes + np.log(loading), _GREATEST_LOG_HAZARD)
        log_killed = log_failure_probability(log_hazards)
        hazards = np.exp(log_hazards)
        deaths = np.arange(1, size + 1)[:, None]

        def log_integrals(rows: slice) -> Array:
            return log_sum(log_rates + deaths[rows] * log_killed - (size - deaths[rows]) * hazards)

        return by_blocks(log_integrals, size, len(hazards))


def _outside_class(family: str, needs: str) -> ValueError:
    """The error for jumps of a fixed size in a ``family`` that ``needs`` a certain kind of Lévy density."""
    return ValueError(
        f"family {family} needs {needs}, which jumps of a fixed size do not have; "
        "use Stable, Gamma, InverseGaussian or CompoundPoisson"
    )


@dataclass(frozen=True)
class TemperedStable(Measure):
    """nu(du) = height * u^(-1 - alpha) exp(-rate u) du / Gamma(1 - alpha), for any alpha < 1.

    Then psi'(x) = height * (x + rate)^(alpha - 1). The cases are stable (rate 0), gamma (alpha 0), inverse Gaussian
    (alpha 1/2) and compound Poisson with exponential jumps (alpha -1).
    """

    height: float
    alpha: float
    rate: float

    @property
    def tempering(self) -> float:
        return self.rate

    def scaled(self, factor: float) -> "TemperedStable":
        return replace(self, height=self.height * factor)

    def psi(self, x: Array | float) -> Array:
        """The Laplace exponent height * ((x + rate)^alpha - rate^alpha) / alpha, or its limit at alpha = 0."""
        if self.rate == 0:
            return self.height / self.alpha * np.power(x, self.alpha)
        return self._gain_from(self.rate, x)

    def _gain_from(self, origin: Array | float, extra: Array | float) -> Array:
        """height * ((origin + extra)^alpha - origin^alpha) / alpha, and its limit at alpha = 0.

        That is the rise in the Laplace exponent from x to x + ``extra``, where ``origin`` = x + rate.
        """
        if self.alpha == -1:
            return self.height / origin / (1 + origin / np.asarray(extra))
        growth = np.log1p(extra / origin)
        if self.alpha == 0:
            return self.height * growth
        return self.height / self.alpha * origin**self.alpha * np.expm1(self.alpha * growth)

    def psi_gain(self, base: Array | float, extra: Array | float) -> Array:
        """psi(base + extra) - psi(base), without cancellation."""
        gain = self._gain_from(base + self.rate, extra)
        if self.rate:
            return gain
        return np.where(base > _NEGLIGIBLE_BASE * extra, gain, self.psi(extra))  # the gain's formula divides by base

    def log_gain(self, log_base: Array | float, log_extra: Array) -> Array:
        """log(psi(base + extra) - psi(base)), from the logs of base and extra. It needs a positive rate.

        The gain is height * origin^alpha * growth * exprel(alpha * growth), where origin = base + rate and
        growth = log(1 + extra / origin).
        """
        log_origin = np.logaddexp(log_base, np.log(self.rate))
        log_ratio = log_extra - log_origin
        growth = softplus(log_ratio)
        log_growth = np.where(log_ratio < _LOG_LINEAR_BOUND, log_ratio, np.log(growth))
        return np.log(self.height) + self.alpha * log_origin + log_growth + log_exprel(self.alpha * growth)

    def log_inverse(self, value: Array) -> Array:
        """The log of the x with psi(x) = value, even where x would overflow. It needs a positive rate."""
        reduced = value / (self.height * self.rate**self.alpha)
        growth = np.log1p(self.alpha * reduced) / self.alpha if self.alpha else reduced  # log(1 + x / rate)
        return np.log(self.rate) + log_expm1(growth)

    def log_moments(self, y: Array, most: int) -> Array:
        """The logs of the integrals of u^n exp(-u y) nu(du), for n = 1..most on a new first axis.

        Each integral is height * Gamma(n - alpha) / Gamma(1 - alpha) * (y + rate)^(alpha - n).
        """
        power = (np.arange(1, most + 1) - self.alpha).reshape(-1, *[1] * y.ndim)
        return np.log(self.height) + gammaln(power) - gammaln(1 - self.alpha) - power * np.log(y + self.rate)

    def nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]:
        """The log sizes and log rates of a trapezoid rule for nu, in log size.

        It is accurate for up to ``order`` deaths, among loadings that range from ``least`` to a sum of ``total``.
        """
        low = -np.log(total + self.rate)
        if self.rate:
            high = np.log((order + _RANGE_MARGIN) / self.rate)
            right_decay = _STEEP_DECAY
        else:
            high = np.log(_RANGE_MARGIN / least)
            right_decay = self.alpha
        log_sizes, log_weights = trapezoid_line(low, high, trapezoid_step(order), 1 - self.alpha, right_decay)
        log_untempered = np.log(self.height) - gammaln(1 - self.alpha) - self.alpha * log_sizes
        tempering = self.rate * np.exp(log_sizes) if self.rate else 0
        return log_sizes, log_weights + log_untempered - tempering

    def inverse(self, value: Array) -> Array:
        """The x with psi(x) = value."""
        if self.rate == 0:
            return (value * (self.alpha / self.height)) ** (1 / self.alpha)
        if self.alpha == 0:
            return self.rate * np.expm1(value / self.height)
        growth = np.log1p(value * (self.alpha / self.height * self.rate**-self.alpha))
        return self.rate * np.expm1(growth / self.alpha)

    def draw_lethal(self, rng: np.random.Generator, alive: Array) -> tuple[Array, Array]:
        """For each total loading in ``alive``, a jump that kills some of it, and the loading w spared before a death.

        w has the distribution function psi(w) / psi(alive). Given w, the jump is gamma(1 - alpha) of rate w + rate.
        """
        n = len(alive)
        spared = np.fmin(self.inverse(rng.random(n) * self.psi(alive)), alive)
        if self.alpha == 0.5:
            gammas = rng.standard_normal(n) ** 2 / 2
        elif self.alpha == 0:
            gammas = exponential(rng, n)
        else:
            gammas = rng.standard_gamma(1 - self.alpha, n)
        return np.fmin(gammas / (spared + self.rate), _HUGE_JUMP), spared

    def sparing(self, loading: float) -> "TemperedStable":
        """The measure exp(-u loading) nu(du), of the jumps that kill none of this loading."""
        return replace(self, rate=self.rate + loading)

    def draw_hitting(self, rng: np.random.Generator, loadings: Array, n: int) -> Array:
        """n jumps u that kill all members with these loadings, by rejection, as v = log u has a log-concave law."""
        distinct, counts = np.unique(loadings, return_counts=True)
        log_loadings = np.log(distinct)
        log_rate = np.log(self.rate)

        def log_density(v: Array) -> Array:
            """The log density of v, up to a constant."""
            return log_failure_probability(v[:, None] + log_loadings) @ counts - self.alpha * v - np.exp(v + log_rate)

        def slope(v: Array) -> Array:
            """The derivative of the log density of v."""
            hazards = np.exp(np.minimum(v[:, None] + log_loadings, _GREATEST_LOG_EXPREL_ARGUMENT))
            return (1 / exprel(hazards)) @ counts - self.alpha - np.exp(v + log_rate)

        start = -np.log(self.rate + loadings.sum())
        return np.minimum(np.exp(draw_log_concave(rng, log_density, slope, start, n)), _HUGE_JUMP)

    def derived(self, share: float) -> list["TemperedStable"]:
        """Up to two measures, of index alpha and alpha - 1, whose exponents add up to share * psi(x) + x psi'(x)."""
        same_index = TemperedStable(self.height * (share + self.alpha), self.alpha, self.rate)
        lower_index = TemperedStable(self.height * (1 - self.alpha) * self.rate, self.alpha - 1, self.rate)
        return [measure for measure in (same_index, lower_index) if measure.height > 0]

    def f1_drivers(self) -> list[Measure]:
        """The measures that drive family F1, whose exponents add up to (x psi(x))' = psi(x) + x psi'(x)."""
        return list(self.derived(1.0))

    def f2_driver(self) -> "Atoms | InverseStieltjes":
        """The measure that drives family F2: the Stieltjes measure under u = 1/s. For alpha = -1 it is one atom."""
        if self.alpha == -1:
            return Atoms(np.log([1 / self.rate]), np.log([self.height / self.rate]))
        return InverseStieltjes(self)

    def level(self, time: float) -> Level | None:
        """The law of the subordinator at ``time``. With a positive rate, it is None unless alpha is -1, 0 or 1/2."""
        height = self.height * time
        if self.rate == 0:
            return StableIncrement(height / self.alpha, self.alpha)
        if self.alpha == -1:
            return CompoundIncrement(height / self.rate, self.rate)
        if self.alpha == 0:
            return GammaIncrement(height, self.rate)
        return InverseGaussianIncrement(height, self.rate) if self.alpha == 0.5 else None


class Atoms(Measure):
    """Finitely many jump sizes, each with its rate: a Poisson process, or the quadrature of a user's density."""

    def __init__(self, log_sizes: Array, log_rates: Array) -> None:
        self.log_sizes = log_sizes
        self.log_rates = log_rates
        self.sizes = np.exp(log_sizes)
        self.rates = np.exp(log_rates)

    @property
    def tempering(self) -> float:
        """One over the size of the largest jump."""
        return 1 / float(self.sizes.max())

    def scaled(self, factor: float) -> "Atoms":
        return Atoms(self.log_sizes, self.log_rates + np.log(factor))

    def psi(self, x: Array | float) -> Array:
        return self.psi_gain(0.0, x)

    def psi_gain(self, base: Array | float, extra: Array | float) -> Array:
        """psi(base + extra) - psi(base): the sum over the atoms of rate * exp(-base size) (1 - exp(-extra size))."""
        shape = np.broadcast_shapes(np.shape(base), np.shape(extra))
        base = np.broadcast_to(base, shape).reshape(-1, 1)
        extra = np.broadcast_to(extra, shape).reshape(-1, 1)

        def gain(rows: slice) -> Array:
            return -(np.exp(-base[rows] * self.sizes) * np.expm1(-extra[rows] * self.sizes)) @ self.rates

        return by_blocks(gain, len(base), len(self.sizes)).reshape(shape)

    def log_moments(self, y: Array, most: int) -> Array:
        """The log of the sum over the atoms of rate * size^n exp(-size y), for n = 1..most on a new first axis."""
        flat_y = y.reshape(-1, 1, 1)
        log_terms = self.log_rates + np.arange(1, most + 1)[:, None] * self.log_sizes
        log_sums = by_blocks(lambda rows: log_sum(log_terms - flat_y[rows] * self.sizes), len(flat_y), log_terms.size)
        return log_sums.T.reshape(most, *y.shape)

    def nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]:
        """The log sizes and log rates of the atoms, which are their own exact quadrature rule."""
        return self.log_sizes, self.log_rates

    def _draw_sizes(self, rng: np.random.Generator, alive: Array, chance: Callable[[Array], Array]) -> Array:
        """For each total loading in ``alive``, a jump size drawn in proportion to its rate * chance(size * alive).

        ``chance`` must be increasing. Proposals use the loading rounded up to a power of 2, so that few tables are
        needed, and rejection corrects for that.
        """
        if len(self.sizes) == 1:
            return np.full(len(alive), self.sizes[0])
        chosen = np.empty(len(alive))
        powers = np.ceil(np.log2(alive))
        for power in np.unique(powers):
            envelope = chance(self.sizes * 2**power)
            cumulative = np.cumsum(envelope * self.rates)
            waiting = np.flatnonzero(powers == power)
            while len(waiting):
                atom = np.searchsorted(cumulative, rng.random(len(waiting)) * cumulative[-1])
                chosen[waiting] = self.sizes[atom]
                is_rejected = rng.random(len(atom)) * envelope[atom] > chance(self.sizes[atom] * alive[waiting])
                waiting = waiting[is_rejected]
        return chosen

    def draw_lethal(self, rng: np.random.Generator, alive: Array) -> tuple[Array, Array]:
        """For each total loading in ``alive``, a jump that kills some of it, and the loading w spared before a death.

        Given the jump u, w is exponential of rate u, truncated to w < alive.
        """
        sizes = self._draw_sizes(rng, alive, lambda hazard: -np.expm1(-hazard))
        spared = -np.log1p(rng.random(len(alive)) * np.expm1(-sizes * alive)) / sizes
        return sizes, spared

    def sparing(self, loading: float) -> "Atoms":
        """The measure exp(-u loading) nu(du), of the jumps that kill none of this loading."""
        return Atoms(self.log_sizes, self.log_rates - self.sizes * loading)

    def draw_hitting(self, rng: np.random.Generator, loadings: Array, n: int) -> Array:
        """n jumps that kill all members, of loadings a_i: in proportion to rate * the product of (1 - exp(-u a_i))."""
        log_weights = self.log_rates + log_failure_probability(np.log(loadings)[:, None] + self.log_sizes).sum(0)
        sampler = AliasSampler(np.exp(log_weights - log_weights.max()))
        return self.sizes[sampler(rng, n)]

    def draw_f2_lethal(self, rng: np.random.Generator, alive: Array) -> Array:
        """For each loading in ``alive``, a size u drawn in proportion to rate * u alive / (1 + u alive)."""
        return self._draw_sizes(rng, alive, lambda load: load / (1 + load))

    def f1_drivers(self) -> list[Measure]:
        raise _outside_class("F1", "a non-increasing Lévy density (the Jurek class)")

    def f2_driver(self) -> "Atoms | InverseStieltjes":
        raise _outside_class("F2", "a completely monotone Lévy density (the Bondesson class)")

    def level(self, time: float) -> Level | None:
        """The law of the subordinator at ``time`` if there is a single size of jump, and otherwise None."""
        return PoissonIncrement(self.rates[0] * time, self.sizes[0]) if len(self.sizes) == 1 else None


@dataclass(frozen=True)
class InverseStieltjes:
    """The measure that drives family F2 for a tempered stable ``source``: its Stieltjes measure under u = 1/s.

    The Stieltjes density is height * (s - rate)^alpha / (s Gamma(1 - alpha) Gamma(1 + alpha)), for s > rate.
    """

    source: TemperedStable

    @property
    def tempering(self) -> float:
        """One over the largest size u; 0 if there is no largest."""
        return self.source.rate

    def nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]:
        """The log sizes and log rates of a trapezoid rule for this measure, in v = log(s - rate).

        It is accurate for up to ``order`` deaths, among loadings that range from ``least`` to a sum of ``total``.
        """
        height, alpha, rate = self.source.height, self.source.alpha, self.source.rate
        low = np.log((rate or least) / (order + _RANGE_MARGIN))
        left_decay = 1 if rate else alpha
        v, log_weights = trapezoid_line(low, np.log(total + rate), trapezoid_step(order), left_decay, 1 - alpha)
        log_s = np.logaddexp(v, np.log(rate))
        log_rates = log_weights + np.log(height) - gammaln(1 - alpha) - gammaln(1 + alpha) + (1 + alpha) * v - log_s
        return -log_s, log_rates

    def draw_f2_lethal(self, rng: np.random.Generator, alive: Array) -> Array:
        """For each loading in ``alive``, a size u drawn from this measure with the weight u alive / (1 + u alive).

        Given a lethal jump J of the source, s - rate is gamma distributed with shape 1 + alpha and rate J.
        """
        jumps, _ = self.source.draw_lethal(rng, alive)
        s = self.source.rate + rng.standard_gamma(1 + self.source.alpha, len(alive)) / jumps
        return np.fmin(1 / s, _HUGE_JUMP)
