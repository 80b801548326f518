"""What a fit maximises: a sum of summands, with its derivatives in the search coordinates."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.errors import InfeasibleError
from ..._core.types import Array
from ..._numerics.differences import first_differences, offsets, second_differences
from .space import Space

# Steps of differences, in standard errors and at most in the coordinates.
_SLOPE_STEP, _SCORE_STEP, _CURVATURE_STEP = (0.01, 0.01), (1e-3, 1e-4), (0.2, 0.03)
_INNER_STEP = 2e-5


class Derivatives(NamedTuple):
    """A summand's entries, their derivatives in its numbers, and minus the Hessian of their sum if that is cheap."""

    values: Array
    scores: Array
    information: Array | None = None


class Summand(ABC):
    """A weighted sum of entries, each standing for some rows of the data."""

    places: Array  # for each parameter, the one of this summand's numbers to which it adds; -1 for none
    weights: Array
    rows = slice(None)  # those of the data that it is about
    has_derivatives = False  # if not, they are taken by differences

    @abstractmethod
    def values(self, numbers: Array) -> Array:
        """The entries; NaN where they cannot be computed."""

    def derivatives(self, numbers: Array, nodes: Array) -> Derivatives:
        """``nodes`` are two offsets per number for any inner differences; zeros mark a score that is not needed."""
        raise NotImplementedError

    def influence(self, numbers: Array, scores: Array) -> Array:
        """Each row's effect on the gradient, given the entries' scores."""
        return scores

    def numbers(self, theta: Array) -> Array:
        return np.bincount(self.places + 1, theta)[1:]

    def total(self, theta: Array) -> float:
        return _finite_sum(self.values(self.numbers(theta)), self.weights)


class FixedTotal(Summand):
    """-strength * log(sum)^2 / 2: holds a sum at 1 where the data cannot tell the parameters' common multiple."""

    has_derivatives = True

    def __init__(self, added: Array, strength: float) -> None:
        self.places, self.weights = np.where(added, 0, -1), np.array([strength])

    def values(self, numbers: Array) -> Array:
        return -(np.log(numbers) ** 2) / 2

    def derivatives(self, numbers: Array, nodes: Array) -> Derivatives:
        return Derivatives(self.values(numbers), -(np.log(numbers) / numbers)[None], (self.weights / numbers**2)[None])

    def influence(self, numbers: Array, scores: Array) -> Array:
        return np.zeros((1, 1))


def _finite_sum(values: Array, weights: Array) -> float:
    total = float(values @ weights)
    return total if np.isfinite(total) else -np.inf


class Point(NamedTuple):
    """The objective at ``u``. ``guess`` stands for minus its Hessian: that itself, or else the squared scores."""

    u: Array
    value: float
    gradient: Array
    guess: Array
    is_exact: bool


class _Local:
    """A summand as a function of the few coordinates that move it.

    Coordinates that only act through a sum form a group, and are differentiated once for all.
    """

    def __init__(self, summand: Summand, space: Space) -> None:
        self.summand, self._space = summand, space
        acting = np.flatnonzero((summand.places >= 0) & (space.owner >= 0))
        self.free, column = np.unique(space.owner[acting], return_inverse=True)
        effects = np.zeros((summand.places.max(initial=-1) + 1, len(self.free)))
        effects[summand.places[acting], column] = space.multiple[acting]
        _, first, group = np.unique(effects.argmax(0) if len(acting) else [], return_index=True, return_inverse=True)
        self._directions, self._group, self._wanted = effects[:, first], group, effects.any(1)
        self._is_plain = self._directions.shape[0] == len(first) and np.array_equal(
            self._directions, np.eye(len(first))
        )
        self._last = np.empty(0), np.empty(0)
        self._last_derivatives: tuple[Array, Derivatives] | None = None
        self._squares = np.full(len(first), np.abs(summand.weights).sum())  # they set the steps of differences

    def _leaders(self, u: Array) -> Array:
        """The largest member of each group."""
        order = np.lexsort((self._space.values(u)[self.free], self._group))
        return self.free[order[np.diff(self._group[order], append=len(order)) > 0]]

    def _numbers(self, u: Array, moved: Array | None = None, point: Array | None = None) -> Array:
        if moved is not None:
            u = u.copy()
            u[moved] = point
        return self.summand.numbers(self._space.theta(u))

    def values(self, u: Array) -> Array:
        """The last are kept, as a step is tried before its derivatives are taken."""
        if not np.array_equal(u[self.free], self._last[0]):
            self._last = u[self.free], self.summand.values(self._numbers(u))
        return self._last[1]

    def _offsets(self, u: Array, moved: Array, step: tuple[float, float]) -> Array:
        steps = np.clip(step[0] / np.sqrt(self._squares), 1e-9, step[1])
        return offsets(u[moved], steps, self._space.low[moved], self._space.high[moved])

    def by_group(self, u: Array) -> Derivatives:
        """Derivatives in the parameters' own units, with a column for each group. The last are kept."""
        if self._last_derivatives is None or not np.array_equal(u[self.free], self._last_derivatives[0]):
            self._last_derivatives = u[self.free], self._differentiate(u)
        return self._last_derivatives[1]

    def _differentiate(self, u: Array) -> Derivatives:
        if self.summand.has_derivatives:
            moved = self._leaders(u)
            nodes = offsets(u[moved], np.full(len(moved), _INNER_STEP), self._space.low[moved], self._space.high[moved])
            nodes = self._directions @ (nodes * self._space.slopes(u)[0][moved, None])
            values, scores, information = found = self.summand.derivatives(self._numbers(u), nodes)
            along = self._directions
            if self._is_plain:
                return found
            return Derivatives(
                values,
                scores[:, self._wanted] @ along[self._wanted],
                None if information is None else along.T @ information @ along,
            )
        moved, values = self._leaders(u), self.values(u)
        for _ in range(3):  # steps that suited the last point may be far too long for this one
            nodes = self._offsets(u, moved, _SLOPE_STEP)
            scores = first_differences(
                lambda w: self.summand.values(self._numbers(u, moved, w)), u[moved], values, nodes
            )
            self._squares = np.nan_to_num(self.summand.weights @ scores**2, nan=1e6)
            if np.all(np.abs(nodes[:, 0]) < 10 * np.abs(self._offsets(u, moved, _SLOPE_STEP)[:, 0])):
                break
        return Derivatives(values, scores / self._space.slopes(u)[0][moved])

    def information(self, u: Array, found: Derivatives, tick: Callable[[], None]) -> Array:
        """Minus the Hessian by group."""
        moved, weights = self._leaders(u), self.summand.weights
        first, second = (slope[moved] for slope in self._space.slopes(u))
        gradient, self._squares = weights @ found.scores * first, weights @ found.scores**2 * first**2

        def gradient_at(point: Array) -> Array:
            tick()
            trial = u.copy()
            trial[moved] = point
            return weights @ self.by_group(trial).scores * self._space.slopes(trial)[0][moved]

        def total_at(point: Array) -> float:
            return _finite_sum(self.summand.values(self._numbers(u, moved, point)), weights)

        if self.summand.has_derivatives:
            hessian = first_differences(gradient_at, u[moved], gradient, self._offsets(u, moved, _SCORE_STEP)[:, 1:])
        else:
            nodes = self._offsets(u, moved, _CURVATURE_STEP)
            hessian = second_differences(total_at, u[moved], float(weights @ found.values), nodes)
        return (np.diag(gradient * second / first) - (hessian + hessian.T) / 2) / np.outer(first, first)

    def add(self, total: Array, by_group: Array) -> None:
        if by_group.ndim == 1:
            total[self.free] += by_group[self._group]
        else:
            total[np.ix_(self.free, self.free)] += by_group[np.ix_(self._group, self._group)]

    def add_influence(self, total: Array, u: Array, scores: Array) -> None:
        total[self.summand.rows, self.free] += self.summand.influence(self._numbers(u), scores)[:, self._group]


class Objective:
    """Summands that no free parameter moves are left out. ``tick`` is called as the work goes on.

    A step may overshoot to where the model cannot be computed. The value there is -inf, and ``refusal`` says why.
    """

    def __init__(self, summands: Sequence[Summand], space: Space, has_kinks: bool = False) -> None:
        self.space, self.has_kinks = space, has_kinks
        self._locals = [local for summand in summands if len((local := _Local(summand, space)).free)]
        self.has_derivatives = all(local.summand.has_derivatives for local in self._locals)
        self.summands, self.tick = len(self._locals), lambda: None
        self.refusal: InfeasibleError | None = None

    def value(self, u: Array) -> float:
        try:
            return sum(_finite_sum(local.values(u), local.summand.weights) for local in self._locals)
        except InfeasibleError as error:
            self.refusal = error
            return -np.inf

    def _in_coordinates(self, u: Array, information: Array, gradient: Array | None) -> Array:
        first, second = self.space.slopes(u)
        return information * np.outer(first, first) - (0.0 if gradient is None else np.diag(gradient * second))

    def at(self, u: Array) -> Point:
        self.tick()
        try:
            return self._at(u)
        except InfeasibleError as error:
            self.refusal = error
            return Point(u, -np.inf, np.full(len(u), np.nan), np.full((len(u), len(u)), np.nan), False)

    def _at(self, u: Array) -> Point:
        value, gradient, guess, is_exact = 0.0, np.zeros(len(u)), np.zeros((len(u), len(u))), True
        for local in self._locals:
            (values, scores, information), weights = local.by_group(u), local.summand.weights
            value += _finite_sum(values, weights)
            local.add(gradient, own := weights @ scores)
            if information is None:  # away from the maximum the scores' mean is no information
                information, is_exact = (
                    scores.T @ (scores * weights[:, None]) - np.outer(own, own) / (weights.sum() + 1),
                    False,
                )
            local.add(guess, information)
        guess = self._in_coordinates(u, guess, gradient if is_exact else None)
        value = value if np.isfinite(guess).all() else -np.inf
        return Point(u, value, gradient * self.space.slopes(u)[0], guess, is_exact)

    def information(self, u: Array) -> Array:
        """Minus the Hessian in the parameters, in the units of the coordinates but without their curvature."""
        total = np.zeros((len(u), len(u)))
        for local in self._locals:
            found = local.by_group(u)
            known = found.information
            local.add(total, local.information(u, found, self.tick) if known is None else known)
        return self._in_coordinates(u, total, None)

    def influence(self, u: Array, rows: int) -> Array:
        """Each row's effect on the gradient."""
        total = np.zeros((rows, len(u)))
        for local in self._locals:
            local.add_influence(total, u, local.by_group(u).scores)
        return total * self.space.slopes(u)[0]
