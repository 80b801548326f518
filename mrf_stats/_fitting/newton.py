"""Newton's method within bounds.

scipy's bounded optimisers cannot start from squared scores or keep a costly Hessian for several steps,
and need many times as many evaluations here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .objective import Derivatives, Objective

_ITERATIONS, _COARSE_ITERATIONS, _RADIUS = 150, 30, 2.0
_TINY_GAIN, _NOISE_GAIN, COARSE_GAIN = 1e-10, 1e-4, 1e-3


class Optimum(NamedTuple):
    u: Array
    value: float
    start: Array
    converged: bool
    derivatives: Derivatives  # the last that were taken
    beside_spike: bool = False


def _positive(information: Array) -> Array:
    """The same curvatures with their signs dropped, and a floor for flat directions."""
    scale = np.sqrt(np.abs(np.diag(information)) + 1e-6)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return (vectors * (np.abs(values) + 1e-12)) @ vectors.T * np.outer(scale, scale) + 1e-7 * np.eye(len(scale))


def _bounded_step(gradient: Array, matrix: Array, low: Array, high: Array) -> Array:
    """Maximise the quadratic model: stop what crosses a bound there, and solve again for the rest."""
    step, moving = np.zeros(len(gradient)), np.ones(len(gradient), bool)
    while moving.any():
        rest = gradient[moving] - matrix[np.ix_(moving, ~moving)] @ step[~moving]
        step[moving] = np.linalg.solve(matrix[np.ix_(moving, moving)], rest)
        crossing = moving & ((step < low) | (step > high))
        if not crossing.any():
            break
        step, moving = np.clip(step, low, high), moving & ~crossing
    return step


def _propose(objective: Objective, u: Array, gradient: Array, information: Array, radius: float) -> tuple[Array, float]:
    """A point within ``radius``, and the gain that the quadratic model expects there."""
    space = objective.space
    moving = ~(((u <= space.low) & (gradient <= 0)) | ((u >= space.high) & (gradient >= 0)))
    matrix, slope = _positive(information[np.ix_(moving, moving)]), gradient[moving]
    damping = 0.0
    for _ in range(60):
        step = _bounded_step(
            slope, matrix + damping * np.eye(len(slope)), (space.low - u)[moving], (space.high - u)[moving]
        )
        gain = slope @ step - step @ matrix @ step / 2
        if np.abs(step).max(initial=0) <= radius and gain >= 0:
            break
        damping = max(4 * damping, 1e-5 * np.abs(slope).max() / radius)
    trial = u.copy()
    trial[moving] += step
    return np.where(trial < space.low + 1e-13, space.low, np.where(trial > space.high - 1e-13, space.high, trial)), gain


def _updated(information: Array, step: Array, fall: Array) -> Array:
    """The BFGS update, skipped where the secant shows no curvature."""
    information = _positive(information)
    pull = information @ step
    if not fall @ step > 0.05 * (pull @ step):
        return information
    return information - np.outer(pull, pull) / (pull @ step) + np.outer(fall, fall) / (fall @ step)


def _leave_saddle(objective: Objective, u: Array, value: float, information: Array) -> tuple[Array, float] | None:
    space = objective.space
    inside = (u > space.low) & (u < space.high)
    values, vectors = np.linalg.eigh(information[np.ix_(inside, inside)])
    if not len(values) or values[0] > -1e-3:
        return None
    for length in (1.0, -1.0, 0.2, -0.2, 0.03, -0.03):
        trial = u.copy()
        trial[inside] += length * vectors[:, 0]
        trial = np.clip(trial, space.low, space.high)
        if (found := objective.value(trial)) > value + 1e-7:
            return trial, found
    return None


def _is_near(u: Array, other: Optimum) -> bool:
    """Within about one standard error."""
    gap = u - other.u
    return bool(np.abs(gap).max() < 1 and abs(gap @ other.derivatives.information @ gap) < 1)


def climb(objective: Objective, start: Array, precise: bool, known: Sequence[Optimum] = ()) -> Optimum:
    """Squared scores lead the way, then secant updates; a ``precise`` climb renews them with true Hessians."""
    u, value, radius = start, objective.value(start), _RADIUS
    near, age, converged, history = precise, 0, False, [value]
    lasts = (1 if objective.widest <= 4 else 4) if precise else 8
    enough = _TINY_GAIN if precise else COARSE_GAIN * max(1, len(objective.pieces) / 20)
    before: tuple[Array, Array, Array] | None = None
    for iteration in range(_ITERATIONS if precise else _COARSE_ITERATIONS):
        renew = age % lasts == 0
        found = objective.derivatives(u, exact=precise and renew, smoothed=objective.rough)
        gradient, information = found.gradient, found.information
        if not np.isfinite(gradient).all() or not np.isfinite(information).all():
            break
        if not (renew or found.is_exact) and before is not None:
            information = _updated(before[2], u - before[0], before[1] - gradient)
        before, age = (u, gradient, information), age + near

        gain = hope = _propose(objective, u, gradient, information, _RADIUS)[1]
        reached = -np.inf
        while hope > enough and gain > enough / 100:
            trial, gain = _propose(objective, u, gradient, information, radius)
            if (reached := objective.value(trial)) > value + 0.01 * gain:
                radius = min(_RADIUS, radius * (3 if reached - value > 0.5 * gain else 1))
                break
            radius = np.abs(trial - u).max() / 4
        if reached > value + enough / 10:
            u, value = trial, reached
            near = near or hope < 3 or iteration >= 3
            history.append(value)
            if precise and len(history) > 8 and value - history[-9] < 2 * _NOISE_GAIN:  # crawling along a ridge
                converged = hope < COARSE_GAIN
                break
            if any(value <= other.value and _is_near(u, other) for other in known):
                break
        elif not (renew or found.is_exact) and (precise or hope > enough):
            age, radius = 0, _RADIUS
        elif precise and (escape := _leave_saddle(objective, u, value, information)):
            (u, value), age, radius = escape, 0, _RADIUS
        else:
            converged = hope < (_NOISE_GAIN if precise else 30 * enough)
            break
    return Optimum(u, value, start, converged, found)
