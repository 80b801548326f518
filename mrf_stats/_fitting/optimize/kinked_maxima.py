"""Maxima among kinks, where the gradient does not vanish and second derivatives say nothing of the curvature."""

import numpy as np
from scipy import optimize

from ..._core.types import Array
from ..._numerics.differences import second_differences
from .objective import Objective, Point

FEW_PARAMETERS = 8
_REACH, _LONGEST_STEP = 2.0, 0.5  # of the probes: in standard errors, and at most in the coordinates
_PROBED_WORK = 2000
_PLAIN_EXCESS = 2.0  # of a variance; the probes themselves are off by about a fifth


def by_simplex(objective: Objective, point: Point, size_in_errors: float) -> Point:
    """The very top, found without derivatives in units of standard errors."""
    values, vectors = np.linalg.eigh(point.guess)
    vectors *= np.where(point.u @ vectors < 0, -1, 1)  # so that the order of the coordinates does not matter
    axes, size = vectors / np.sqrt(np.abs(values) + 1), len(values)

    def place(w: Array) -> Array:
        return np.clip(point.u + axes @ w, objective.space.low, objective.space.high)

    simplex = np.vstack([np.zeros(size), size_in_errors * np.eye(size)])
    options = {"initial_simplex": simplex, "xatol": 5e-2, "fatol": 5e-4, "maxfev": 150 * size}
    found = optimize.minimize(lambda w: -objective.value(place(w)), simplex[0], method="Nelder-Mead", options=options)
    top = objective.at(place(found.x)) if -found.fun > point.value else point
    return top if top.value > -np.inf else point  # at the edge of what the data allow, it has no slopes


def probe(objective: Objective, point: Point) -> tuple[Array, Array | None]:
    """The information, and a higher point if one turns up, from values two standard errors away.

    Under the right model the information equals the squared scores, which are far less noisy than the probes.
    They stand unless the probes show that the objective is plainly flatter or sharper, as under a wrong model.
    """
    space, u, best = objective.space, point.u, [(point.value + 1e-3, None)]
    room = np.minimum(np.minimum(u - space.low, space.high - u) / 2, _LONGEST_STEP)
    inside = np.flatnonzero(room > 0)
    squares, vectors = np.linalg.eigh(point.guess[np.ix_(inside, inside)])
    reach = np.minimum(_REACH, np.sqrt(np.abs(squares)) * (room[inside, None] / np.abs(vectors)).min(0, initial=np.inf))
    probed = (reach > _REACH / 4) & (squares > 0)
    if len(u) * objective.summands > _PROBED_WORK:  # each probe costs all summands, so only the extreme directions
        probed[np.flatnonzero(probed)[2:-1]] = False
    axes, steps = np.zeros((len(u), probed.sum())), reach[probed, None] * [-1, 1]
    axes[inside] = vectors[:, probed] / np.sqrt(squares[probed])

    def value(w: Array) -> float:
        objective.tick()
        found = objective.value(trial := u + axes @ w)
        best.append((found, trial))  # type: ignore[arg-type]
        return found

    origin = np.zeros(len(steps))
    if len(steps) <= FEW_PARAMETERS:
        relative = -second_differences(value, origin, point.value, steps)
    else:
        relative = np.diag([2 * point.value - value(w) - value(-w) for w in np.diag(steps[:, 1])] / steps[:, 1] ** 2)
    information, higher = point.guess, max(best, key=lambda pair: pair[0])[1]
    if len(steps) and np.isfinite(relative).all():
        if np.linalg.eigvalsh(relative)[0] < 0.2 * np.diag(relative).min():  # noise can outweigh the flattest
            relative = np.diag(np.diag(relative))
        excess = ((axes @ np.linalg.pinv(relative)) ** 2).sum(1) / (axes**2).sum(1)
        if np.any(np.abs(np.log(excess[inside])) > np.log(_PLAIN_EXCESS)):
            pulls = point.guess @ axes
            information = point.guess + pulls @ (relative - np.eye(len(steps))) @ pulls.T
    return information, higher
