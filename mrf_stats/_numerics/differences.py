"""Finite differences that stay inside bounds; scipy.differentiate has no bounds and takes many more steps."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from .._core.types import Array

_SHRINK_FACTORS = (1.0, 1e-2, 1e-4)  # applied to the offsets in turn, until the function is finite there
_MOST_COORDINATES_CACHED = 3  # with more, the offsets in pairs of coordinates are too many to keep


def offsets(point: Array, steps: Array, lower: Array, upper: Array) -> Array:
    """Two offsets from ``point`` for each coordinate, with the shape (coordinates, 2).

    They are -step and step where the bounds leave room, and otherwise half a step and a step away from the near bound.
    """
    is_near_lower = point - steps <= lower
    is_near_upper = point + steps >= upper
    direction = np.where(is_near_lower, 1.0, np.where(is_near_upper, -1.0, 0.0))[:, None]
    return steps[:, None] * np.where(direction == 0, [-1.0, 1.0], direction * [0.5, 1.0])


def first_differences(f: Callable[[Array], Array], point: Array, base: Array, nodes: Array) -> Array:
    """The Jacobian (entries, coordinates) of ``f`` at ``point``, where its value is ``base``.

    ``nodes`` has a row of one or two offsets for each coordinate. If f changes by r_a and r_b at the offsets a and b,
    the slope is (r_a b / a - r_b a / b) / (b - a); with one offset it is r_a / a. Offsets at which ``f`` is not finite
    are shortened.
    """
    slopes = []
    for i, steps in enumerate(nodes):
        is_moved = np.arange(len(point)) == i
        for shrink in _SHRINK_FACTORS:
            changes = [f(point + is_moved * step * shrink) - base for step in steps]
            if np.isfinite(sum(change.sum() for change in changes)):
                break
        a, b = steps[[0, -1]] * shrink
        if len(changes) == 1:
            slopes.append(changes[0] / a)
        else:
            slopes.append((changes[0] * (b / a) - changes[1] * (a / b)) / (b - a))
    return np.transpose(slopes)


def second_differences(f: Callable[[Array], float], point: Array, base: float, nodes: Array) -> Array:
    """The Hessian of ``f`` at ``point``, where its value is ``base``. ``nodes`` holds two offsets for each coordinate.

    If f changes by r_a and r_b at the offsets a and b, the diagonal entry is 2 (r_b / b - r_a / a) / (b - a). A mixed
    entry is the mean of two differences: with both coordinates at their first offsets, and at their second.
    """
    size = len(point)

    def change(side: int, *moved: int) -> float:
        """The change of f when the coordinates ``moved`` take their first (``side`` 0) or second offsets."""
        return f(point + np.isin(np.arange(size), moved) * nodes[:, side]) - base

    alone = np.reshape([[change(0, i), change(1, i)] for i in range(size)], (-1, 2))
    a, b = nodes.T
    hessian = np.diag(2 * (alone[:, 1] / b - alone[:, 0] / a) / (b - a))
    for i, k in combinations(range(size), 2):
        mixed = [
            (change(side, i, k) - alone[i, side] - alone[k, side]) / (nodes[i, side] * nodes[k, side])
            for side in (0, 1)
        ]
        hessian[i, k] = hessian[k, i] = sum(mixed) / 2
    return hessian


class SharedDifferences:
    """Finite differences of a function that returns several vectors, which share its evaluations.

    ``base`` is its value at ``point``, and ``nodes`` holds two offsets for each coordinate. Coordinates whose offsets
    are 0 get derivatives of 0.
    """

    def __init__(
        self, f: Callable[[Array], Sequence[Array]], point: Array, base: Sequence[Array], nodes: Array
    ) -> None:
        self._f = f
        self._point = point
        self._base = base
        self._varied = np.flatnonzero(nodes[:, 0])
        self._nodes = nodes[self._varied]
        self._origin = np.zeros(len(self._varied))
        self._cache: dict[tuple[float, ...], Sequence[Array]] = {}

    def _at(self, offset: Array) -> Sequence[Array]:
        """The function's results at the point moved by ``offset``, which has an entry for each varied coordinate."""
        key = tuple(offset.tolist())
        if key not in self._cache:
            self._cache[key] = self._f(self._point + np.bincount(self._varied, offset, len(self._point)))
        is_worth_keeping = np.count_nonzero(offset) == 1 or len(offset) <= _MOST_COORDINATES_CACHED
        return self._cache[key] if is_worth_keeping else self._cache.pop(key)

    def slopes(self, k: int) -> Array:
        """The first derivatives of the function's k-th result, with the shape (coordinates, entries)."""
        slopes = np.zeros((len(self._point), len(self._base[k])))
        if len(self._varied):
            jacobian = first_differences(lambda offset: self._at(offset)[k], self._origin, self._base[k], self._nodes)
            slopes[self._varied] = jacobian.T
        return slopes

    def curvature(self, k: int, weights: Array) -> Array:
        """The Hessian (coordinates, coordinates) of the weighted sum of the entries of the function's k-th result."""

        def change(offset: Array) -> float:
            return float((self._at(offset)[k] - self._base[k]) @ weights)

        hessian = np.zeros((len(self._point), len(self._point)))
        hessian[np.ix_(self._varied, self._varied)] = second_differences(change, self._origin, 0.0, self._nodes)
        return hessian
