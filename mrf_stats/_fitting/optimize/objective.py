"""What a fit maximises: a sum of summands, with its derivatives in the search coordinates.

A summand is a weighted sum of *entries*, such as the log densities of rows. It depends on the parameters ``theta``
through its own *numbers*, each a sum of some parameters. *Scores* are the first derivatives of the entries, and the
*information* is minus the Hessian of their weighted sum.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.errors import InfeasibleError
from ..._core.types import Array
from ..._numerics.differences import first_differences, offsets, second_differences
from .space import Space


class _StepRule(NamedTuple):
    """The step of a finite difference: so many standard errors, but at most ``longest`` in the coordinates."""

    standard_errors: float
    longest: float


# Each of these steps trades rounding error against truncation error.
_SCORES_FROM_VALUES = _StepRule(0.01, 0.01)
_HESSIAN_FROM_SCORES = _StepRule(1e-3, 1e-4)
_HESSIAN_FROM_VALUES = _StepRule(0.2, 0.03)
_INNER_STEP = 2e-5  # in the coordinates, for the differences that a summand takes within its own derivatives
_SHORTEST_STEP = 1e-9  # in the coordinates, however small a standard error is

_STEP_ATTEMPTS = 3  # bounds how often scores are differenced at one point
_TOLERATED_STEP_RATIO = 10  # a step this many times longer than its own scores call for is taken again
_FALLBACK_SQUARED_SCORE = 1e6  # stands for a sum of squared scores that is NaN, and makes the next step short


class Derivatives(NamedTuple):
    """A summand's entries, their scores (entries, numbers), and the information (numbers, numbers) if that is cheap."""

    values: Array
    scores: Array
    information: Array | None = None


class Summand(ABC):
    """One part of an objective: a weighted sum of entries, each standing for some rows of the data."""

    places: Array  # for each parameter, the one of this summand's numbers to which it adds; -1 for none
    weights: Array  # of the entries
    rows = slice(None)  # the rows of the data that this summand is about
    has_derivatives = False  # if not, they are taken by differences

    @abstractmethod
    def values(self, numbers: Array) -> Array:
        """The entries, without their weights; NaN where they cannot be computed."""

    def derivatives(self, numbers: Array, nodes: Array) -> Derivatives:
        """The entries and their derivatives in the ``numbers``, for a summand that ``has_derivatives``.

        ``nodes`` (numbers, 2) holds offsets for any finite differences; zeros mark a score that is not needed.
        """
        raise NotImplementedError

    def known_scores(self, numbers: Array, nodes: Array) -> Array | None:
        """For a summand without `derivatives`, the scores that it has all the same, and NaN for the other entries.

        Those are then taken by differences, as all are if the result is None. ``nodes`` is as in `derivatives`.
        """
        return None

    def some_values(self, numbers: Array, is_wanted: Array) -> Array:
        """The `values` of the entries that ``is_wanted`` marks."""
        return self.values(numbers)[is_wanted]

    def influence(self, numbers: Array, scores: Array) -> Array:
        """Each row's effect on the gradient, given the entries' scores. By default each entry is one row."""
        return scores

    def numbers(self, theta: Array) -> Array:
        """This summand's numbers: the k-th is the sum of the parameters whose entry in ``places`` is k."""
        return np.bincount(self.places + 1, theta)[1:]

    def total(self, theta: Array) -> float:
        """The weighted sum of the entries at the parameters ``theta``; -inf if it is not finite."""
        return _finite_sum(self.values(self.numbers(theta)), self.weights)


class FixedTotal(Summand):
    """The penalty -strength * log(s)^2 / 2, where s is the sum of the parameters that ``added`` marks.

    It holds s at 1 where the data cannot tell those parameters' common multiple.
    """

    has_derivatives = True

    def __init__(self, added: Array, strength: float) -> None:
        self.places = np.where(added, 0, -1)
        self.weights = np.array([strength])

    def values(self, numbers: Array) -> Array:
        return -(np.log(numbers) ** 2) / 2

    def derivatives(self, numbers: Array, nodes: Array) -> Derivatives:
        """The entry, its score -log(s) / s, and the information strength / s^2, which is exact at s = 1."""
        score = -(np.log(numbers) / numbers)
        information = self.weights / numbers**2
        return Derivatives(self.values(numbers), score[None], information[None])

    def influence(self, numbers: Array, scores: Array) -> Array:
        """Zero, since the penalty does not depend on the data."""
        return np.zeros((1, 1))


def _finite_sum(values: Array, weights: Array) -> float:
    """The weighted sum of the values, or -inf if that is infinite or NaN."""
    total = float(values @ weights)
    return total if np.isfinite(total) else -np.inf


class Point(NamedTuple):
    """The objective's value and gradient at the coordinates ``u``.

    ``curvature`` is a cheap stand-in for minus the Hessian in u. If ``is_exact``, every summand supplied its
    information for it. Otherwise it rests on the outer product of the scores.
    """

    u: Array
    value: float
    gradient: Array
    curvature: Array
    is_exact: bool


class _LocalSummand:
    """A summand as a function of the few coordinates that move it, whose indices are ``coordinates``.

    Coordinates whose parameters act only through their sum form a *group*, which is differentiated once for all of
    them, by moving one member, its *leader*. Every argument ``u`` holds all the coordinates of the space.
    """

    def __init__(self, summand: Summand, space: Space) -> None:
        self.summand = summand
        self._space = space
        acting = np.flatnonzero((summand.places >= 0) & (space.coordinate_of >= 0))
        self.coordinates, column = np.unique(space.coordinate_of[acting], return_inverse=True)
        # The derivative of each of the summand's numbers (rows) in each searched parameter (columns).
        jacobian = np.zeros((summand.places.max(initial=-1) + 1, len(self.coordinates)))
        jacobian[summand.places[acting], column] = space.multiple[acting]
        number_moved = jacobian.argmax(0) if len(acting) else []
        _, first_members, self._group = np.unique(number_moved, return_index=True, return_inverse=True)
        groups = len(first_members)
        self._jacobian = jacobian[:, first_members]  # (numbers, groups)
        self._is_free_number = jacobian.any(1)
        self._groups_are_numbers = len(jacobian) == groups and np.array_equal(self._jacobian, np.eye(groups))

        # The last results, each with the coordinates at which it holds.
        self._cached_values = np.empty(0), np.empty(0)
        self._cached_derivatives: tuple[Array, Derivatives] | None = None
        # By group, in the coordinates; about 1 / (standard error)^2, so they set the steps of differences.
        self._squared_scores = np.full(groups, np.abs(summand.weights).sum())

    def _leaders(self, u: Array) -> Array:
        """For each group of parameters that act only through their sum, the index in u of the largest one."""
        order = np.lexsort((self._space.values(u)[self.coordinates], self._group))
        is_last_of_group = np.diff(self._group[order], append=len(order)) > 0
        return self.coordinates[order[is_last_of_group]]

    def _numbers(self, u: Array) -> Array:
        """The inputs of this term of the objective, each a sum of some parameters, at the search coordinates u."""
        return self.summand.numbers(self._space.theta(u))

    def _numbers_with(self, u: Array, leaders: Array, positions: Array) -> Array:
        """The inputs of this term at the search coordinates u, but with u[leaders] = ``positions``."""
        moved = u.copy()
        moved[leaders] = positions
        return self._numbers(moved)

    def values(self, u: Array) -> Array:
        """The summand's entries at u. The last result is cached, as a step is tried before it is differentiated."""
        if not np.array_equal(u[self.coordinates], self._cached_values[0]):
            self._cached_values = u[self.coordinates], self.summand.values(self._numbers(u))
        return self._cached_values[1]

    def _offsets(self, u: Array, leaders: Array, rule: _StepRule) -> Array:
        """Two finite-difference offsets for each coordinate u[leaders], which keep it within bounds; (leaders, 2).

        ``rule`` gives their size in standard errors, and the longest that is allowed.
        """
        steps = np.clip(rule.standard_errors / np.sqrt(self._squared_scores), _SHORTEST_STEP, rule.longest)
        return offsets(u[leaders], steps, self._space.low[leaders], self._space.high[leaders])

    def by_group(self, u: Array) -> Derivatives:
        """The entries at u, and their derivatives in the parameters with a column per group. The last are cached."""
        if self._cached_derivatives is None or not np.array_equal(u[self.coordinates], self._cached_derivatives[0]):
            differentiate = self._supplied_derivatives if self.summand.has_derivatives else self._differenced_scores
            self._cached_derivatives = u[self.coordinates], differentiate(u)
        return self._cached_derivatives[1]

    def _nodes(self, u: Array) -> Array:
        """Two offsets in each of the summand's numbers, for the differences within its own derivatives at u."""
        space, leaders = self._space, self._leaders(u)
        steps = np.full(len(leaders), _INNER_STEP)
        in_coordinates = offsets(u[leaders], steps, space.low[leaders], space.high[leaders])
        return self._jacobian @ (in_coordinates * space.slopes(u)[0][leaders, None])

    def _scores_by_group(self, by_number: Array) -> Array:
        """Scores with a column for each group of parameters, from those with one for each of the summand's numbers."""
        return by_number[:, self._is_free_number] @ self._jacobian[self._is_free_number]

    def _supplied_derivatives(self, u: Array) -> Derivatives:
        """The values, scores and any information that this term of the objective itself supplies at the coordinates u.

        The chain rule turns its derivatives in its own inputs into one for each group of parameters that act only
        through their sum.
        """
        jacobian = self._jacobian
        by_number = self.summand.derivatives(self._numbers(u), self._nodes(u))
        if self._groups_are_numbers:
            return by_number
        information = None if by_number.information is None else jacobian.T @ by_number.information @ jacobian
        return Derivatives(by_number.values, self._scores_by_group(by_number.scores), information)

    def _differenced_scores(self, u: Array) -> Derivatives:
        """This term's unweighted values and their derivatives, by finite differences where the summand knows none.

        The derivatives have a column for each group of parameters that act only through their sum.
        """
        summand, leaders, values = self.summand, self._leaders(u), self.values(u)
        slopes = self._space.slopes(u)[0][leaders]
        known = summand.known_scores(self._numbers(u), self._nodes(u))
        scores = np.full((len(values), len(leaders)), np.nan)
        if known is not None:
            scores = self._scores_by_group(known) * slopes
        is_unknown = ~np.isfinite(scores).all(1)

        def unknown_values(positions: Array) -> Array:
            numbers = self._numbers_with(u, leaders, positions)
            return summand.values(numbers) if is_unknown.all() else summand.some_values(numbers, is_unknown)

        for _ in range(_STEP_ATTEMPTS):  # steps that suited the last point may be far too long for this one
            used = self._offsets(u, leaders, _SCORES_FROM_VALUES)
            if is_unknown.any():
                scores[is_unknown] = first_differences(unknown_values, u[leaders], values[is_unknown], used)
            self._squared_scores = np.nan_to_num(summand.weights @ scores**2, nan=_FALLBACK_SQUARED_SCORE)
            suitable = self._offsets(u, leaders, _SCORES_FROM_VALUES)
            if np.all(np.abs(used[:, 0]) < _TOLERATED_STEP_RATIO * np.abs(suitable[:, 0])):
                break
        return Derivatives(values, scores / slopes)

    def differenced_information(self, u: Array, derivatives: Derivatives, tick: Callable[[], None]) -> Array:
        """Minus the Hessian (groups, groups) in the parameters, by finite differences; ``derivatives`` are those at u.

        With parameters t(u), and the gradient g and Hessian H in u, it is (diag(g t'' / t') - H) / outer(t', t').
        """
        leaders = self._leaders(u)
        weights = self.summand.weights
        first, second = (slopes[leaders] for slopes in self._space.slopes(u))
        gradient = weights @ derivatives.scores * first
        self._squared_scores = weights @ derivatives.scores**2 * first**2

        def gradient_at(positions: Array) -> Array:
            tick()
            trial = u.copy()
            trial[leaders] = positions
            return weights @ self.by_group(trial).scores * self._space.slopes(trial)[0][leaders]

        def total_at(positions: Array) -> float:
            return _finite_sum(self.summand.values(self._numbers_with(u, leaders, positions)), weights)

        if self.summand.has_derivatives:
            one_sided = self._offsets(u, leaders, _HESSIAN_FROM_SCORES)[:, 1:]
            hessian = first_differences(gradient_at, u[leaders], gradient, one_sided)
        else:
            nodes = self._offsets(u, leaders, _HESSIAN_FROM_VALUES)
            hessian = second_differences(total_at, u[leaders], float(weights @ derivatives.values), nodes)
        return (np.diag(gradient * second / first) - (hessian + hessian.T) / 2) / np.outer(first, first)

    def add(self, total: Array, by_group: Array) -> None:
        """Add a vector or square matrix indexed by group to ``total``, which is indexed by all the coordinates."""
        if by_group.ndim == 1:
            total[self.coordinates] += by_group[self._group]
        else:
            total[np.ix_(self.coordinates, self.coordinates)] += by_group[np.ix_(self._group, self._group)]

    def add_influence(self, total: Array, u: Array, scores: Array) -> None:
        """Add each row's effect on the summand's gradient to ``total`` (rows, coordinates), given scores by group."""
        influence = self.summand.influence(self._numbers(u), scores)
        total[self.summand.rows, self.coordinates] += influence[:, self._group]


class Objective:
    """The sum of the summands, as a function of the coordinates u. Those that no free parameter moves are left out.

    A step may overshoot to where the model cannot be computed. The value there is -inf, and ``refusal`` says why.
    ``has_kinks`` says that the gradient has jumps. ``tick`` is called as the work goes on, to report progress.
    """

    def __init__(self, summands: Sequence[Summand], space: Space, has_kinks: bool = False) -> None:
        self.space = space
        self.has_kinks = has_kinks
        every_local = (_LocalSummand(summand, space) for summand in summands)
        self._locals = [local for local in every_local if len(local.coordinates)]
        self.has_derivatives = all(local.summand.has_derivatives for local in self._locals)
        self.summand_count = len(self._locals)
        self.tick: Callable[[], None] = lambda: None
        self.refusal: InfeasibleError | None = None

    def value(self, u: Array) -> float:
        """The objective at u; -inf where it cannot be computed."""
        try:
            return sum(_finite_sum(local.values(u), local.summand.weights) for local in self._locals)
        except InfeasibleError as error:
            self.refusal = error
            return -np.inf

    def _in_coordinates(self, u: Array, information: Array, gradient: Array | None) -> Array:
        """An information matrix I in the parameters t(u), moved to the coordinates: I * outer(t', t') - diag(g t'').

        g is the ``gradient`` in the parameters. If that is None, the last term is left out.
        """
        first, second = self.space.slopes(u)
        return information * np.outer(first, first) - (0.0 if gradient is None else np.diag(gradient * second))

    def at(self, u: Array) -> Point:
        """The value, gradient and cheap curvature at u. The value is -inf where these cannot be computed."""
        self.tick()
        try:
            return self._summed_point(u)
        except InfeasibleError as error:
            self.refusal = error
            return Point(u, -np.inf, np.full(len(u), np.nan), np.full((len(u), len(u)), np.nan), False)

    def _summed_point(self, u: Array) -> Point:
        """The objective's value, gradient and approximate information at u, summed over its terms.

        A term that supplies no information gives the outer product of its scores. Any may raise `InfeasibleError`.
        """
        value = 0.0
        gradient = np.zeros(len(u))
        curvature = np.zeros((len(u), len(u)))
        is_exact = True
        for local in self._locals:
            values, scores, information = local.by_group(u)
            weights = local.summand.weights
            value += _finite_sum(values, weights)
            total_score = weights @ scores
            local.add(gradient, total_score)
            if information is None:
                is_exact = False
                # Away from the maximum the scores have a mean, which is no information.
                due_to_mean = np.outer(total_score, total_score) / (weights.sum() + 1)
                information = scores.T @ (scores * weights[:, None]) - due_to_mean
            local.add(curvature, information)
        curvature = self._in_coordinates(u, curvature, gradient if is_exact else None)
        if not np.isfinite(curvature).all():
            value = -np.inf
        return Point(u, value, gradient * self.space.slopes(u)[0], curvature, is_exact)

    def information(self, u: Array) -> Array:
        """Minus the Hessian in the parameters t(u), times outer(t', t') to put it in the units of the coordinates."""
        total = np.zeros((len(u), len(u)))
        for local in self._locals:
            derivatives = local.by_group(u)
            information = derivatives.information
            if information is None:
                information = local.differenced_information(u, derivatives, self.tick)
            local.add(total, information)
        return self._in_coordinates(u, total, None)

    def influence(self, u: Array, rows: int) -> Array:
        """Each row's effect on the gradient in u, with the shape (rows, coordinates)."""
        total = np.zeros((rows, len(u)))
        for local in self._locals:
            local.add_influence(total, u, local.by_group(u).scores)
        return total * self.space.slopes(u)[0]
