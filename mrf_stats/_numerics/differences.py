"""Finite differences of a vector-valued function that stay inside bounds."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from .._core.types import Array


def offsets(point: Array, steps: Array, lower: Array, upper: Array) -> Array:
    """Two offsets per coordinate: either side where there is room, or else both on one."""
    side = np.where(point - steps <= lower, 1.0, np.where(point + steps >= upper, -1.0, 0.0))[:, None]
    return steps[:, None] * np.where(side == 0, [-1.0, 1.0], side * [1.0, 2.0])


def differentiate(
    f: Callable[[Array], Array], point: Array, base: Array, nodes: Array, weights: Array | None
) -> tuple[Array, Array | None]:
    """The slopes (entries, coordinates) of ``f``, and with ``weights`` the Hessian of its weighted sum.

    ``base`` is ``f(point)``. An offset at which ``f`` is not finite is shortened.
    """
    size, nodes = len(point), nodes.copy()

    def rise(side: int, *moved: int) -> Array:
        trial = point.copy()
        trial[list(moved)] += nodes[list(moved), side]
        return f(trial) - base

    slopes, sums = np.empty((len(base), size)), np.zeros((size, 2))
    for i in range(size):
        for _ in range(4):
            near, far = rise(0, i), rise(1, i)
            if np.isfinite(near.sum() + far.sum()):
                break
            nodes[i] /= 100
        a, b = nodes[i]
        slopes[:, i] = (near * (b / a) - far * (a / b)) / (b - a)
        if weights is not None:
            sums[i] = near @ weights, far @ weights
    if weights is None:
        return slopes, None
    first, second = nodes.T
    hessian = np.diag(2 * (sums[:, 1] / second - sums[:, 0] / first) / (second - first))
    for i, k in combinations(range(size), 2):
        mixed = [(rise(s, i, k) @ weights - sums[i, s] - sums[k, s]) / (nodes[i, s] * nodes[k, s]) for s in (0, 1)]
        hessian[i, k] = hessian[k, i] = sum(mixed) / 2
    return slopes, hessian
