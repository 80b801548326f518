"""Newton's method within bounds.

scipy's bounded optimisers cannot start from squared scores or keep a costly Hessian for several steps,
and need many times as many evaluations here.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from .._typing import Array
from .objective import Derivatives, Objective

_ITERATIONS, _RADIUS = 150, 2.0
_TINY_GAIN, _NOISE_GAIN, _ROUGH_GAIN = 1e-10, 1e-4, 1e-3
_POLISHED_SIZE = 8


class Optimum(NamedTuple):
    u: Array
    value: float
    start: Array
    converged: bool
    derivatives: Derivatives  # the last that were taken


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


def climb(objective: Objective, start: Array, iterations: int = _ITERATIONS) -> Optimum:
    """Squared scores lead the way; near the top, true Hessians with secant updates in between."""
    u, value, radius, rough = start, objective.value(start), _RADIUS, objective.rough
    near, age, lasts, converged = False, 0, 1 if objective.widest <= 4 else 4, False
    before: tuple[Array, Array, Array] | None = None
    for iteration in range(iterations):
        found = objective.derivatives(u, exact=near and age % lasts == 0, smoothed=rough)
        gradient, information = found.gradient, found.information
        if not np.isfinite(gradient).all() or not np.isfinite(information).all():
            break
        if near and not found.is_exact and before is not None and not (rough and age % 6 == 0):
            information = _updated(before[2], u - before[0], before[1] - gradient)
        before, age = (u, gradient, information), age + near

        trial, hope = _propose(objective, u, gradient, information, _RADIUS)
        gain, reached = hope, -np.inf
        while gain > (_ROUGH_GAIN if rough else _TINY_GAIN) / (1 if gain == hope else 100):
            trial, gain = _propose(objective, u, gradient, information, radius)
            if (reached := objective.value(trial)) > value + 0.01 * gain:
                radius = min(_RADIUS, radius * (3 if reached - value > 0.5 * gain else 1))
                break
            radius = np.abs(trial - u).max() / 4
        if reached > value + (1e-6 if rough else 1e-11):
            u, value = trial, reached
            near = near or hope < 1 or iteration >= 5
        elif not (found.is_exact or (rough and near)):
            near, age, radius = True, 0, _RADIUS
        elif not rough and (escape := _leave_saddle(objective, u, value, information)):
            (u, value), age, radius = escape, 0, _RADIUS
        else:
            converged = hope < (0.05 * len(u) if rough else _NOISE_GAIN)
            break
    return Optimum(u, value, start, converged, found)


def polish(objective: Objective, optimum: Optimum) -> Optimum:
    """Among kinks the top is found without derivatives, in units of standard errors."""
    space, size = objective.space, objective.space.size
    if size > _POLISHED_SIZE or not np.isfinite(optimum.derivatives.information).all():
        return optimum
    values, vectors = np.linalg.eigh(optimum.derivatives.information)
    axes = vectors / np.sqrt(np.abs(values) + 1)

    def point(w: Array) -> Array:
        return np.clip(optimum.u + axes @ w, space.low, space.high)

    simplex = np.vstack([np.zeros(size), 0.3 * np.eye(size)])
    options = {"initial_simplex": simplex, "xatol": 1e-2, "fatol": 1e-5, "maxfev": 250 * size}
    found = optimize.minimize(
        lambda w: -objective.value(point(w)), np.zeros(size), method="Nelder-Mead", options=options
    )
    return optimum._replace(u=point(found.x), value=-found.fun, converged=bool(found.success))


def maximise(objective: Objective, starts: list[Array]) -> Optimum:
    """The best optimum from the starts; only the most promising are followed if the problem is large."""
    values = np.array([objective.value(start) for start in starts])
    order = [k for k in np.argsort(-values, kind="stable") if values[k] > -np.inf] or [0]
    small = len(objective.pieces) * objective.widest**2 <= 200
    best = climb(objective, starts[order[0]])
    for k in order[1:] if small else []:
        other = climb(objective, starts[k])
        if other.value > best.value + (1e-6 if other.converged >= best.converged else 1e-3):
            best = other
    return polish(objective, best) if objective.rough else best
