"""Finite differences that stay inside bounds; scipy.differentiate has no bounds and takes many more steps."""

from collections.abc import Callable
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
