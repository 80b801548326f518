"""Finite differences that stay inside bounds; scipy.differentiate has no bounds and takes many more steps."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from .._core.types import Array


def offsets(point: Array, steps: Array, lower: Array, upper: Array) -> Array:
    """Two offsets per coordinate: either side where there is room, or else both on one."""
    side = np.where(point - steps <= lower, 1.0, np.where(point + steps >= upper, -1.0, 0.0))[:, None]
    return steps[:, None] * np.where(side == 0, [-1.0, 1.0], side * [0.5, 1.0])


def first_differences(f: Callable[[Array], Array], point: Array, base: Array, nodes: Array) -> Array:
    """The slopes (entries, coordinates) of ``f``, whose value at the point is ``base``.

    With rises r_a and r_b at two offsets the slope is (r_a b / a - r_b a / b) / (b - a); with one it is r_a / a.
    Offsets at which ``f`` is not finite are shortened.
    """
    slopes = []
    for i, steps in enumerate(nodes):
        for shrink in (1.0, 1e-2, 1e-4):
            rises = [f(point + (np.arange(len(point)) == i) * step * shrink) - base for step in steps]
            if np.isfinite(sum(rise.sum() for rise in rises)):
                break
        a, b = steps[[0, -1]] * shrink
        slopes.append(rises[0] / a if len(rises) == 1 else (rises[0] * (b / a) - rises[1] * (a / b)) / (b - a))
    return np.transpose(slopes)


def second_differences(f: Callable[[Array], float], point: Array, base: float, nodes: Array) -> Array:
    """The Hessian of ``f``, from its rises at two offsets per coordinate and at the same offsets in pairs."""

    def rise(side: int, *moved: int) -> float:
        return f(point + np.isin(np.arange(len(point)), moved) * nodes[:, side]) - base

    alone, (a, b) = np.reshape([[rise(0, i), rise(1, i)] for i in range(len(point))], (-1, 2)), nodes.T
    hessian = np.diag(2 * (alone[:, 1] / b - alone[:, 0] / a) / (b - a))
    for i, k in combinations(range(len(point)), 2):
        mixed = [(rise(s, i, k) - alone[i, s] - alone[k, s]) / (nodes[i, s] * nodes[k, s]) for s in (0, 1)]
        hessian[i, k] = hessian[k, i] = sum(mixed) / 2
    return hessian


class Neighbourhood:
    """Differences of a function with several arrays as results, which is evaluated once at each offset.

    ``base`` is its value at the ``point``. Coordinates whose ``nodes`` are 0 get derivatives of 0.
    """

    def __init__(
        self, f: Callable[[Array], Sequence[Array]], point: Array, base: Sequence[Array], nodes: Array
    ) -> None:
        self._f, self._point, self._base, self._varied = f, point, base, np.flatnonzero(nodes[:, 0])
        self._nodes, self._origin = nodes[self._varied], np.zeros(len(self._varied))
        self._known: dict[tuple[float, ...], Sequence[Array]] = {}

    def _at(self, offset: Array) -> Sequence[Array]:
        if (key := tuple(offset.tolist())) not in self._known:
            self._known[key] = self._f(self._point + np.bincount(self._varied, offset, len(self._point)))
        # With many coordinates, the offsets in pairs are too many to keep.
        return self._known[key] if np.count_nonzero(offset) == 1 or len(offset) < 4 else self._known.pop(key)

    def slopes(self, k: int) -> Array:
        """Of result k, with the shape (coordinates, entries)."""
        found = np.zeros((len(self._point), len(self._base[k])))
        if len(self._varied):
            found[self._varied] = first_differences(
                lambda w: self._at(w)[k], self._origin, self._base[k], self._nodes
            ).T
        return found

    def curvature(self, k: int, weights: Array) -> Array:
        """The Hessian of the weighted sum of result k."""
        found = np.zeros((len(self._point), len(self._point)))
        found[np.ix_(self._varied, self._varied)] = second_differences(
            lambda w: float((self._at(w)[k] - self._base[k]) @ weights), self._origin, 0.0, self._nodes
        )
        return found
