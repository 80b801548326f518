"""Mulinacci's shocks: independent pairs (Y_j, X_j), each tied by a copula, and an exogenous Y_0.

The systemic shock is X_0 = min(Y_0..Y_d), and the lifetimes are T_j = min(X_0, X_j).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._core.types import Array
from ..._hazards.base import LINEAR, CumulativeHazard, HazardSum, all_knots
from ..._numerics.draws import exponential
from ..._numerics.logspace import log1mexp, log_add, log_sub
from .copulas import Copulas


def _for_each(t: Array, dim: int) -> Array:
    """Stored column by column, since numpy broadcasts parameters over short rows slowly."""
    return np.tile(t, (dim, 1)).T


class Pairs(ABC):
    """The margins of the shocks, and what follows from them. Times have components on the last axis."""

    def __init__(self, exogenous: CumulativeHazard, copulas: Copulas) -> None:
        self.exogenous, self.copulas, self.dim = exogenous, copulas, len(copulas.beta)

    @abstractmethod
    def systemic_hazards(self, t: Array) -> Array:
        """The cumulative hazard of each Y_j."""

    @abstractmethod
    def systemic_log_rates(self, t: Array) -> Array:
        """The log hazard rate of each Y_j."""

    @abstractmethod
    def systemic_times(self, hazards: Array) -> Array:
        """The inverse of ``systemic_hazards``."""

    @abstractmethod
    def log_own(self, t: Array) -> Array:
        """log Q of the hazard of each X_j."""

    @abstractmethod
    def log_own_slope(self, t: Array) -> Array:
        """log of the derivative of that Q in time."""

    @abstractmethod
    def own_inverse(self, log_q: Array, wanted: Array) -> Array:
        """The times at which ``log_own`` reaches these values; anything where not ``wanted``."""

    @abstractmethod
    def restrict(self, components: Array) -> "Pairs":
        """Some pairs; the Y_j of the others join the exogenous shock."""

    @abstractmethod
    def with_systemic_shock(self) -> "Pairs":
        """One more pair that never comes, so that its lifetime is X_0."""

    @abstractmethod
    def with_numbers(self, values: Iterator[float]) -> "Pairs":
        """The numbers are any rates, and then the betas."""

    def places(self, components: Array) -> Array:
        """For each number, the one of ``restrict(components)`` to which it adds; -1 for none."""
        places = np.full(self.dim, -1)
        places[components] = np.arange(len(components))
        return places

    def _copulas_from(self, values: Iterator[float]) -> Copulas:
        return Copulas(self.copulas.families.tolist(), np.fromiter(values, float, self.dim))

    def knots(self) -> Array:
        return np.empty(0)

    def log_systemic(self, t: Array) -> Array:
        """log Q of the hazard of each Y_j at the flat times t."""
        return self.copulas.apply("log_q", self.systemic_hazards(_for_each(t, self.dim)))

    def hazards(self, t: Array, x: Array) -> Array:
        """-log P(Y_j > t, X_j > x_j) for each pair."""
        return self.copulas.apply("inverse", log_add(self.log_systemic(t), self.log_own(np.asfortranarray(x))))

    def log_rates(self, t: Array, x: Array, failed: Array, joint: Array | None = None) -> tuple[Array, Array]:
        """Given survival to t and x: the log rates of Y_0..Y_d once the ``failed`` X_j have come, and of each X_j."""
        times = _for_each(t, self.dim)
        joint, rate = self.hazards(t, x) if joint is None else joint, self.systemic_log_rates(times)
        flatness = -self.copulas.apply("log_slope", joint)
        systemic = rate + self.copulas.apply("log_slope", self.systemic_hazards(times)) + flatness
        systemic = np.where(
            rate == -np.inf, rate, systemic + np.where(failed, self.copulas.apply("log_boost", joint), 0)
        )
        own = self.log_own_slope(x)
        return np.vstack([self.exogenous._log_rate(t), systemic.T]).T, np.where(own == -np.inf, own, own + flatness)

    def log_inside(self, t: Array, log_low: Array, log_high: Array) -> Array:
        """log P(Y_j > t, X_j between the bounds), these given by ``log_own``."""
        base = log_add(self.log_systemic(t), log_low)
        inside = log1mexp(-self.copulas.rise(base, np.where(log_high == np.inf, np.inf, log_sub(log_high, log_low))))
        return np.where(base == np.inf, -np.inf, inside - self.copulas.apply("inverse", base))

    def log_between(self, start: Array, end: Array, log_low: Array, log_high: Array) -> Array:
        """log P(start < X_0 <= end, and each X_j is between its bounds)."""
        never = end == np.inf
        end = np.where(never, start, end)
        before, after = (self.log_inside(t, log_low, log_high) for t in (start, end))
        early, late = self.exogenous._cumulative(start), self.exogenous._cumulative(end)
        fall = np.where(never, -np.inf, np.minimum(after - before, 0).sum(1) - (late - early))
        survival = before.sum(1) - early
        return np.where(survival == -np.inf, survival, survival + log1mexp(fall))

    def log_own_or_never(self, x: Array) -> Array:
        """log Q of the hazard of each X_j, with inf at x = inf."""
        return np.where(x == np.inf, np.inf, self.log_own(np.where(x == np.inf, 1.0, x)))

    def draw(self, rng: np.random.Generator, n: int) -> tuple[Array, Array]:
        """X_0, and ``log_own`` at each X_j."""
        first, second = np.empty((2, self.dim, n))
        for generator, rows in self.copulas.groups:
            first[rows], second[rows] = generator.draw(rng, self.copulas.beta[rows, None], n)
        systemic = self.systemic_times(first.T).min(1)
        return np.minimum(systemic, self.exogenous._inverse(exponential(rng, n))), second.T


class ProportionalPairs(Pairs):
    """Y_j has rate gamma_j and min(Y_j, X_j) has rate gamma_j + lam_j."""

    def __init__(self, exogenous_rate: float, gamma: Array, lam: Array, copulas: Copulas) -> None:
        super().__init__(HazardSum.of([(LINEAR, exogenous_rate)]), copulas)
        self.exogenous_rate, self.gamma, self.lam = exogenous_rate, gamma, lam

    def systemic_hazards(self, t: Array) -> Array:
        return t * self.gamma

    def systemic_log_rates(self, t: Array) -> Array:
        return np.broadcast_to(np.log(self.gamma), t.shape)

    def systemic_times(self, hazards: Array) -> Array:
        return hazards / self.gamma

    def log_own(self, t: Array) -> Array:
        return self.copulas.apply("log_gap", t, self.gamma, self.lam)

    def log_own_slope(self, t: Array) -> Array:
        return np.where(self.lam > 0, self.copulas.apply("log_gap_slope", t, self.gamma, self.lam), -np.inf)

    def own_inverse(self, log_q: Array, wanted: Array) -> Array:
        times, beta = np.full(log_q.shape[::-1], np.inf), self.copulas.beta
        for generator, columns in self.copulas.groups:
            chosen = np.zeros(times.shape, bool)
            chosen[columns] = wanted.T[columns] & (self.lam[columns, None] > 0)
            places, counts = np.flatnonzero(chosen), chosen.sum(1)
            parameters = (np.repeat(values, counts) for values in (self.gamma, self.lam, beta))
            times.ravel()[places] = generator.gap_inverse(log_q.T.ravel().take(places), *parameters)
        return times.T

    def restrict(self, components: Array) -> "ProportionalPairs":
        exogenous = self.exogenous_rate + np.delete(self.gamma, components).sum()
        return ProportionalPairs(
            exogenous, self.gamma[components], self.lam[components], self.copulas.restrict(components)
        )

    def with_numbers(self, values: Iterator[float]) -> "ProportionalPairs":
        rates = np.fromiter(values, float, 2 * self.dim + 1)
        return ProportionalPairs(rates[0], rates[1 : self.dim + 1], rates[self.dim + 1 :], self._copulas_from(values))

    def places(self, components: Array) -> Array:
        own, kept = super().places(components), len(components)
        return np.concatenate([[0], own + 1, *(np.where(own < 0, -1, own + 1 + k * kept) for k in (1, 2))])

    def with_systemic_shock(self) -> "ProportionalPairs":
        return ProportionalPairs(
            self.exogenous_rate, np.append(self.gamma, 0), np.append(self.lam, 0), _one_more(self.copulas)
        )


def _one_more(copulas: Copulas) -> Copulas:
    return Copulas([*copulas.families.tolist(), "gumbel"], np.append(copulas.beta, 1.0))


NEVER = HazardSum(())


def _each(functions: list[Callable[[Array], Array]], values: Array) -> Array:
    return np.column_stack([f(column) for f, column in zip(functions, values.T)])


class GeneralPairs(Pairs):
    """Every shock has its own law."""

    def __init__(
        self,
        exogenous: CumulativeHazard,
        systemic: Sequence[CumulativeHazard],
        own: Sequence[CumulativeHazard],
        copulas: Copulas,
    ) -> None:
        super().__init__(exogenous, copulas)
        self._systemic, self._own = list(systemic), list(own)

    def systemic_hazards(self, t: Array) -> Array:
        return _each([clock._cumulative for clock in self._systemic], t)

    def systemic_log_rates(self, t: Array) -> Array:
        return _each([clock._log_rate for clock in self._systemic], t)

    def systemic_times(self, hazards: Array) -> Array:
        return _each([clock._inverse for clock in self._systemic], hazards)

    def log_own(self, t: Array) -> Array:
        return self.copulas.apply("log_q", _each([clock._cumulative for clock in self._own], t))

    def log_own_slope(self, t: Array) -> Array:
        slope = self.copulas.apply("log_slope", _each([clock._cumulative for clock in self._own], t))
        return slope + _each([clock._log_rate for clock in self._own], t)

    def own_inverse(self, log_q: Array, wanted: Array) -> Array:
        return _each([clock._inverse for clock in self._own], self.copulas.apply("inverse", log_q))

    def knots(self) -> Array:
        return all_knots([self.exogenous, *self._systemic, *self._own])

    def restrict(self, components: Array) -> "GeneralPairs":
        dropped = [self._systemic[j] for j in np.delete(np.arange(self.dim), components)]
        systemic, own = ([clocks[j] for j in components] for clocks in (self._systemic, self._own))
        exogenous = HazardSum.of((clock, 1.0) for clock in [self.exogenous, *dropped])
        return GeneralPairs(exogenous, systemic, own, self.copulas.restrict(components))

    def with_numbers(self, values: Iterator[float]) -> "GeneralPairs":
        return GeneralPairs(self.exogenous, self._systemic, self._own, self._copulas_from(values))

    def with_systemic_shock(self) -> "GeneralPairs":
        return GeneralPairs(self.exogenous, [*self._systemic, NEVER], [*self._own, NEVER], _one_more(self.copulas))
