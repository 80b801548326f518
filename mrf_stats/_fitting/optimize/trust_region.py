"""From one start to a local maximum, by quasi-Newton steps within bounds.

scipy's bounded optimisers cannot be given the squared scores as their curvature, and need many times as many steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from .objective import Objective, Point

_ITERATIONS, _MEMORY, _PATIENCE = 200, 12, 6
_UNSEEN_GAIN = 1e-7
_RADIUS, _WIDEST_RADIUS = 2.0, 20.0


class SearchEnd(NamedTuple):
    """Where a climb ended, and how much its model of the objective still hoped to gain."""

    point: Point
    hope: float


def positive_definite(matrix: Array) -> Array:
    """The same curvatures with their signs dropped, and a floor for flat directions."""
    scale = np.sqrt(np.abs(np.diag(matrix)) + 1e-6)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return (vectors * (np.abs(values) + 1e-12)) @ vectors.T * np.outer(scale, scale) + 1e-7 * np.eye(len(scale))


def _with_secants(matrix: Array, secants: list[tuple[Array, Array]]) -> Array:
    """BFGS updates, after which the matrix maps each step to its fall in the gradient; damped as by Powell."""
    for step, fall in secants:
        pull = matrix @ step
        expected, seen = pull @ step, fall @ step
        if seen < 0.1 * expected:
            share = 0.9 * expected / (expected - seen)
            fall = share * fall + (1 - share) * pull
        if expected > 0:
            matrix = matrix - pull[:, None] * (pull / expected) + fall[:, None] * (fall / (fall @ step))
    return matrix


def _bounded_step(gradient: Array, matrix: Array, low: Array, high: Array) -> Array:
    """Maximise g . s - s . M s / 2: stop what crosses a bound there, and solve again for the rest."""
    step = np.linalg.solve(matrix, gradient)
    moving = np.ones(len(step), bool)
    while np.any(crossing := moving & ((step < low) | (step > high))):
        step, moving = np.clip(step, low, high), moving & ~crossing
        rows = matrix[moving]
        step[moving] = np.linalg.solve(rows[:, moving], gradient[moving] - rows[:, ~moving] @ step[~moving])
    return step


def _propose(gradient: Array, matrix: Array, low: Array, high: Array, radius: float) -> tuple[Array, float]:
    """A step within ``radius``, by Levenberg's damping, and the gain that the quadratic model expects from it."""
    damping = 0.0
    for _ in range(60):
        step = _bounded_step(gradient, matrix + damping * np.eye(len(low)), low, high)
        gain, length = gradient @ step - step @ matrix @ step / 2, np.abs(step).max(initial=0)
        if length <= radius and gain >= 0:
            break
        damping = max(damping * np.clip(1.5 * length / radius, 2, 30), 1e-5 * np.abs(gradient).max() / radius)
    return step, gain


def climb(
    objective: Objective,
    point: Point,
    tolerance: float,
    curvature: Array | None = None,
    held: int | None = None,
    is_pointless: Callable[[Point], bool] = lambda point: False,
) -> SearchEnd:
    """Search until less than ``tolerance`` is hoped for, or is gained in several steps.

    The curvature is the point's own guess unless one is given, and recent steps correct it where it is not exact.
    The coordinate ``held`` stays as it is.
    """
    space, radius, hope, history = objective.space, _RADIUS, np.inf, [point.value]
    secants: list[tuple[Array, Array]] = []
    for _ in range(_ITERATIONS if point.value > -np.inf else 0):
        u, gradient = point.u, point.gradient
        moving = ~(((u <= space.low) & (gradient <= 0)) | ((u >= space.high) & (gradient >= 0))) & (
            np.arange(len(u)) != held
        )
        if point.is_exact:
            matrix = positive_definite(point.guess[moving][:, moving])
        else:
            matrix = _with_secants(point.guess if curvature is None else curvature, secants[-_MEMORY:])[moving][
                :, moving
            ]
            matrix = matrix + np.diag(1e-7 + 1e-11 * np.abs(np.diag(matrix)))
        model = gradient[moving], matrix, (space.low - u)[moving], (space.high - u)[moving]
        step, gain = _propose(*model, max(radius, _RADIUS))
        hope = gain
        if hope < tolerance or (len(history) > 2 * _PATIENCE and point.value - history[-_PATIENCE] < tolerance):
            break
        if np.abs(step).max() > radius:
            step, gain = _propose(*model, radius)
            if gain < max(tolerance / 100, 0 if objective.has_derivatives else _UNSEEN_GAIN):
                break
        trial = u.copy()
        trial[moving] += step
        trial = np.where(trial < space.low + 1e-13, space.low, np.where(trial > space.high - 1e-13, space.high, trial))
        worth_slopes = objective.has_derivatives or objective.value(trial) > point.value
        found = objective.at(trial) if worth_slopes else point._replace(value=-np.inf)
        rise, length = found.value - point.value, np.abs(step).max()
        if gain < _UNSEEN_GAIN and objective.has_derivatives and rise > -_UNSEEN_GAIN:
            rise = gain  # lost in the rounding of the value, but not in that of the gradient
        if rise > -max(gain, 1.0):  # a step that fails narrowly still shows the curvature, as across a kink
            secants = [*secants * (not rise > 20), (trial - u, gradient - found.gradient)]
        if rise > 0.6 * gain:
            radius = min(max(radius, 3 * length), _WIDEST_RADIUS)
        elif not rise > 0.1 * gain:
            radius = length / (2 if rise > -gain else 5)
        if rise > 0:
            point = found
            if is_pointless(point):
                break
        history.append(point.value)
    return SearchEnd(point, hope)
