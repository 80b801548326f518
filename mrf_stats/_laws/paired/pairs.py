"""Mulinacci's shocks: independent pairs (Y_j, X_j), each tied by a copula, and an exogenous Y_0.

The systemic shock is X_0 = min(Y_0..Y_d), and X_j is component j's idiosyncratic shock. The lifetimes are
T_j = min(X_0, X_j). Q is the function of a cumulative hazard that defines a pair's copula, as in ``copulas.py``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._core.types import Array
from ..._hazards.base import LINEAR, CumulativeHazard, HazardSum, all_knots
from ..._numerics.draws import exponential
from ..._numerics.logspace import log1mexp, log_add, log_sub
from .copulas import Copulas

NEVER = HazardSum(())  # the hazard of a shock that never comes


def _repeated_columns(t: Array, dim: int) -> Array:
    """The vector t in each of ``dim`` columns, stored by column, since numpy broadcasts over short rows slowly."""
    return np.tile(t, (dim, 1)).T


def _by_column(functions: list[Callable[[Array], Array]], values: Array) -> Array:
    """The matrix whose column j is ``functions[j]`` at column j of ``values``."""
    return np.column_stack([function(column) for function, column in zip(functions, values.T)])


def _with_independent_pair(copulas: Copulas) -> Copulas:
    """These copulas, and the independence copula for one more component."""
    return Copulas([*copulas.families.tolist(), "gumbel"], np.append(copulas.beta, 1.0))


class Pairs(ABC):
    """The laws of the exogenous shock Y_0 and of ``dim`` pairs of a systemic Y_j and an idiosyncratic X_j.

    Arrays have the shape (points, dim), except that a time of X_0 = min(Y_0..Y_d) is a vector over the points.
    """

    def __init__(self, exogenous: CumulativeHazard, copulas: Copulas) -> None:
        self.exogenous = exogenous
        self.copulas = copulas
        self.dim = len(copulas.beta)

    @abstractmethod
    def systemic_hazards(self, t: Array) -> Array:
        """The cumulative hazard of each Y_j at its column of t."""

    @abstractmethod
    def systemic_log_rates(self, t: Array) -> Array:
        """The log hazard rate of each Y_j at its column of t."""

    @abstractmethod
    def systemic_times(self, hazards: Array) -> Array:
        """The times at which each Y_j reaches its column of these cumulative hazards."""

    @abstractmethod
    def idiosyncratic_log_q(self, x: Array) -> Array:
        """log Q(the cumulative hazard of X_j at x_j), for each j."""

    @abstractmethod
    def idiosyncratic_log_slope(self, x: Array) -> Array:
        """The log of the derivative in x_j of Q(the cumulative hazard of X_j at x_j), for each j."""

    @abstractmethod
    def idiosyncratic_times(self, log_q: Array, wanted: Array) -> Array:
        """The times at which `idiosyncratic_log_q` reaches these values. They may be inf where not ``wanted``."""

    @abstractmethod
    def restrict(self, components: Array) -> "Pairs":
        """The pairs of some components, in the order given. The Y_j of the others join the exogenous shock."""

    @abstractmethod
    def with_systemic_shock(self) -> "Pairs":
        """These pairs and one more whose shocks never come, so that its component's lifetime is X_0."""

    @abstractmethod
    def with_numbers(self, values: Iterator[float]) -> "Pairs":
        """The pairs of the same structure that take their numbers from ``values``: any rates, and then the betas."""

    def places(self, components: Array) -> Array:
        """For each number, the position of the number of ``restrict(components)`` to which it adds; -1 for none.

        This default is for pairs whose only numbers are the betas.
        """
        places = np.full(self.dim, -1)
        places[components] = np.arange(len(components))
        return places

    def _copulas_from(self, values: Iterator[float]) -> Copulas:
        """Copulas of the same families, whose dependence parameters are the next ``dim`` of the values."""
        return Copulas(self.copulas.families.tolist(), np.fromiter(values, float, self.dim))

    def knots(self) -> Array:
        """The times at which the hazard rate of any shock jumps."""
        return np.empty(0)

    def systemic_log_q(self, t: Array) -> Array:
        """log Q(the cumulative hazard of Y_j), of shape (points, dim), at the vector of times t."""
        return self.copulas.apply("log_q", self.systemic_hazards(_repeated_columns(t, self.dim)))

    def idiosyncratic_log_q_or_inf(self, x: Array) -> Array:
        """log Q(the cumulative hazard of X_j at x_j), and inf at x_j = inf, even if X_j may never come."""
        is_infinite = x == np.inf
        return np.where(is_infinite, np.inf, self.idiosyncratic_log_q(np.where(is_infinite, 1.0, x)))

    def joint_hazards(self, t: Array, x: Array) -> Array:
        """-log P(Y_j > t, X_j > x_j) for each pair j, at the vector t and the rows of x."""
        log_q = log_add(self.systemic_log_q(t), self.idiosyncratic_log_q(np.asfortranarray(x)))
        return self.copulas.apply("inverse", log_q)

    def log_rates(self, t: Array, x: Array, failed: Array, joint: Array | None = None) -> tuple[Array, Array]:
        """The log hazard rates of Y_0..Y_d at t and of X_1..X_d at x, given survival to those times.

        The shapes are (points, dim + 1) and (points, dim). The rate of Y_j is given X_j = x_j where ``failed`` says so.
        ``joint`` may pass in ``joint_hazards(t, x)``.
        """
        if joint is None:
            joint = self.joint_hazards(t, x)
        times = _repeated_columns(t, self.dim)
        # A shock's rate is the derivative of Q(its hazard) in time, over Q'(the joint hazard).
        log_joint_slope = self.copulas.apply("log_slope", joint)

        log_marginal_rates = self.systemic_log_rates(times)
        systemic = log_marginal_rates + self.copulas.apply("log_slope", self.systemic_hazards(times)) - log_joint_slope
        log_boosts = np.where(failed, self.copulas.apply("log_boost", joint), 0)
        systemic = np.where(log_marginal_rates == -np.inf, log_marginal_rates, systemic + log_boosts)

        log_slopes = self.idiosyncratic_log_slope(x)
        idiosyncratic = np.where(log_slopes == -np.inf, log_slopes, log_slopes - log_joint_slope)
        return np.vstack([self.exogenous._log_rate(t), systemic.T]).T, idiosyncratic

    def log_spared_inside(self, t: Array, log_q_low: Array, log_q_high: Array) -> Array:
        """log P(Y_j > t, low_j < X_j <= high_j) for each pair j, from `idiosyncratic_log_q` at the two bounds."""
        log_base = log_add(self.systemic_log_q(t), log_q_low)
        log_extra = np.where(log_q_high == np.inf, np.inf, log_sub(log_q_high, log_q_low))
        log_inside_given_low = log1mexp(-self.copulas.hazard_increment(log_base, log_extra))
        return np.where(log_base == np.inf, -np.inf, log_inside_given_low - self.copulas.apply("inverse", log_base))

    def log_shock_box(self, start: Array, end: Array, log_q_low: Array, log_q_high: Array) -> Array:
        """log P(start < X_0 <= end, and low_j < X_j <= high_j for all j), from `idiosyncratic_log_q` at the bounds.

        That is S(start) - S(end), where S(t) = P(X_0 > t, and every X_j is within its bounds) and S(inf) = 0.
        """
        is_endless = end == np.inf
        end = np.where(is_endless, start, end)
        pairs_at_start = self.log_spared_inside(start, log_q_low, log_q_high)
        pairs_at_end = self.log_spared_inside(end, log_q_low, log_q_high)
        exogenous_at_start = self.exogenous._cumulative(start)
        exogenous_at_end = self.exogenous._cumulative(end)
        log_at_start = pairs_at_start.sum(1) - exogenous_at_start
        log_ratio = np.minimum(pairs_at_end - pairs_at_start, 0).sum(1) - (exogenous_at_end - exogenous_at_start)
        log_ratio = np.where(is_endless, -np.inf, log_ratio)
        return np.where(log_at_start == -np.inf, log_at_start, log_at_start + log1mexp(log_ratio))

    def draw(self, rng: np.random.Generator, n: int) -> tuple[Array, Array]:
        """n joint draws of X_0, and of `idiosyncratic_log_q` at each X_j, of the shapes (n,) and (n, dim)."""
        systemic_hazards, log_q = np.empty((2, self.dim, n))
        for generator, rows in self.copulas.groups:
            systemic_hazards[rows], log_q[rows] = generator.draw(rng, self.copulas.beta[rows, None], n)
        first_systemic = self.systemic_times(systemic_hazards.T).min(1)
        exogenous = self.exogenous._inverse(exponential(rng, n))
        return np.minimum(first_systemic, exogenous), log_q.T


class ProportionalPairs(Pairs):
    """Pairs with constant rates: ``exogenous_rate`` for Y_0, gamma_j for Y_j, and gamma_j + lam_j for min(Y_j, X_j)."""

    def __init__(self, exogenous_rate: float, gamma: Array, lam: Array, copulas: Copulas) -> None:
        super().__init__(HazardSum.of([(LINEAR, exogenous_rate)]), copulas)
        self.exogenous_rate = exogenous_rate
        self.gamma = gamma
        self.lam = lam

    def systemic_hazards(self, t: Array) -> Array:
        return t * self.gamma

    def systemic_log_rates(self, t: Array) -> Array:
        return np.broadcast_to(np.log(self.gamma), t.shape)

    def systemic_times(self, hazards: Array) -> Array:
        return hazards / self.gamma

    def idiosyncratic_log_q(self, x: Array) -> Array:
        """log Q of the hazard of each X_j, which is log(Q((gamma + lam) x) - Q(gamma x))."""
        return self.copulas.apply("log_gap", x, self.gamma, self.lam)

    def idiosyncratic_log_slope(self, x: Array) -> Array:
        """The log of the derivative in x of Q((gamma + lam) x) - Q(gamma x), for each pair."""
        return np.where(self.lam > 0, self.copulas.apply("log_gap_slope", x, self.gamma, self.lam), -np.inf)

    def idiosyncratic_times(self, log_q: Array, wanted: Array) -> Array:
        """The times at which `idiosyncratic_log_q` reaches these values; inf where not ``wanted``, or if lam_j is 0."""
        times = np.full(log_q.shape[::-1], np.inf)  # a row for each component
        for generator, components in self.copulas.groups:
            is_solved = np.zeros(times.shape, bool)
            is_solved[components] = wanted.T[components] & (self.lam[components, None] > 0)
            places = np.flatnonzero(is_solved)
            counts = is_solved.sum(1)
            parameters = (np.repeat(values, counts) for values in (self.gamma, self.lam, self.copulas.beta))
            times.ravel()[places] = generator.gap_inverse(log_q.T.ravel().take(places), *parameters)
        return times.T

    def restrict(self, components: Array) -> "ProportionalPairs":
        """The pairs of some components. The gammas of the others add to the exogenous rate."""
        exogenous_rate = self.exogenous_rate + np.delete(self.gamma, components).sum()
        copulas = self.copulas.restrict(components)
        return ProportionalPairs(exogenous_rate, self.gamma[components], self.lam[components], copulas)

    def with_numbers(self, values: Iterator[float]) -> "ProportionalPairs":
        """The pairs that take from ``values`` the exogenous rate, the gammas, the lams and the betas, in that order."""
        rates = np.fromiter(values, float, 2 * self.dim + 1)
        return ProportionalPairs(rates[0], rates[1 : self.dim + 1], rates[self.dim + 1 :], self._copulas_from(values))

    def places(self, components: Array) -> Array:
        """For the exogenous rate and each gamma, lam and beta, its position among the restricted pairs' numbers.

        A dropped component's gamma adds to the exogenous rate, at 0. Its lam and beta get -1.
        """
        positions = super().places(components)
        is_dropped = positions < 0
        gamma_places = positions + 1
        lam_places = np.where(is_dropped, -1, gamma_places + len(components))
        beta_places = np.where(is_dropped, -1, gamma_places + 2 * len(components))
        return np.concatenate([[0], gamma_places, lam_places, beta_places])

    def with_systemic_shock(self) -> "ProportionalPairs":
        """These pairs and one more with the rates 0, so that its component's lifetime is X_0."""
        copulas = _with_independent_pair(self.copulas)
        return ProportionalPairs(self.exogenous_rate, np.append(self.gamma, 0), np.append(self.lam, 0), copulas)


class GeneralPairs(Pairs):
    """Pairs in which Y_0, each ``systemic`` Y_j and each ``idiosyncratic`` X_j has any given cumulative hazard."""

    def __init__(
        self,
        exogenous: CumulativeHazard,
        systemic: Sequence[CumulativeHazard],
        idiosyncratic: Sequence[CumulativeHazard],
        copulas: Copulas,
    ) -> None:
        super().__init__(exogenous, copulas)
        self._systemic = list(systemic)
        self._idiosyncratic = list(idiosyncratic)

    def systemic_hazards(self, t: Array) -> Array:
        return _by_column([hazard._cumulative for hazard in self._systemic], t)

    def systemic_log_rates(self, t: Array) -> Array:
        return _by_column([hazard._log_rate for hazard in self._systemic], t)

    def systemic_times(self, hazards: Array) -> Array:
        return _by_column([hazard._inverse for hazard in self._systemic], hazards)

    def _idiosyncratic_hazards(self, x: Array) -> Array:
        """The cumulative hazard of each component's own shock, at its column of the times x."""
        return _by_column([hazard._cumulative for hazard in self._idiosyncratic], x)

    def idiosyncratic_log_q(self, x: Array) -> Array:
        return self.copulas.apply("log_q", self._idiosyncratic_hazards(x))

    def idiosyncratic_log_slope(self, x: Array) -> Array:
        """log(Q'(H(x)) H'(x)) for the cumulative hazard H of each X_j."""
        log_slopes = self.copulas.apply("log_slope", self._idiosyncratic_hazards(x))
        return log_slopes + _by_column([hazard._log_rate for hazard in self._idiosyncratic], x)

    def idiosyncratic_times(self, log_q: Array, wanted: Array) -> Array:
        """The times at which `idiosyncratic_log_q` reaches these values, whether ``wanted`` or not."""
        return _by_column([hazard._inverse for hazard in self._idiosyncratic], self.copulas.apply("inverse", log_q))

    def knots(self) -> Array:
        return all_knots([self.exogenous, *self._systemic, *self._idiosyncratic])

    def restrict(self, components: Array) -> "GeneralPairs":
        """The pairs of some components. The hazards of the others' Y_j add to the exogenous hazard."""
        dropped = [self._systemic[j] for j in np.delete(np.arange(self.dim), components)]
        exogenous = HazardSum.of((hazard, 1.0) for hazard in [self.exogenous, *dropped])
        systemic = [self._systemic[j] for j in components]
        idiosyncratic = [self._idiosyncratic[j] for j in components]
        return GeneralPairs(exogenous, systemic, idiosyncratic, self.copulas.restrict(components))

    def with_numbers(self, values: Iterator[float]) -> "GeneralPairs":
        """The pairs with the same hazards that take their betas from ``values``."""
        return GeneralPairs(self.exogenous, self._systemic, self._idiosyncratic, self._copulas_from(values))

    def with_systemic_shock(self) -> "GeneralPairs":
        """These pairs and one more whose shocks never come, so that its component's lifetime is X_0."""
        copulas = _with_independent_pair(self.copulas)
        return GeneralPairs(self.exogenous, [*self._systemic, NEVER], [*self._idiosyncratic, NEVER], copulas)
