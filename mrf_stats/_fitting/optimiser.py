"""The search for the highest proper maximum: several starts, other modes, and kinks."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from .._core.types import Array
from .newton import COARSE_GAIN, Optimum, climb
from .objective import Objective
from .space import Space

_ROUNDS, _POLISHED_SIZE = 8, 8
_SMALL_PROBLEM = 200  # pieces times squared parameters
_OTHER_MODES, _PROMISING = 3, 3.0  # how many to try, and how far below the best they may start

Alternatives = Callable[[Array], list[list[Array]]]


def _along_kinks(objective: Objective, optimum: Optimum) -> Optimum:
    """With the ratios of the scales held, nothing crosses a kink."""
    space = objective.space
    theta = space.theta_at(optimum.u)
    held = space.with_ratios_of(theta)
    if held.size in (0, space.size):
        return optimum
    found = climb(Objective(objective.pieces, held, rough=False), held.coordinates(theta), not objective.is_large)
    u = space.coordinates(held.theta_at(found.u))
    return optimum._replace(u=u, value=value) if (value := objective.value(u)) > optimum.value else optimum


def _by_simplex(objective: Objective, optimum: Optimum) -> Optimum:
    """Across kinks the top is found without derivatives, in units of standard errors."""
    space, size = objective.space, objective.space.size
    values, vectors = np.linalg.eigh(np.nan_to_num(objective.derivatives(optimum.u, False, smoothed=True).information))
    axes = vectors / np.sqrt(np.abs(values) + 1)

    def point(w: Array) -> Array:
        return np.clip(optimum.u + axes @ w, space.low, space.high)

    simplex = np.vstack([np.zeros(size), 0.3 * np.eye(size)])
    options = {"initial_simplex": simplex, "xatol": 5e-2, "fatol": 1e-4, "maxfev": 250 * size}
    found = optimize.minimize(lambda w: -objective.value(point(w)), simplex[0], method="Nelder-Mead", options=options)
    return optimum._replace(u=point(found.x), value=-found.fun)


def _polish(objective: Objective, optimum: Optimum) -> Optimum:
    """Alternate between methods until a round gains nothing."""
    if objective.is_large and optimum.converged:
        return optimum
    is_small = objective.space.size <= _POLISHED_SIZE and not objective.is_large
    for _ in range(_ROUNDS):
        before = optimum.value
        if is_small:
            optimum = _along_kinks(objective, _by_simplex(objective, optimum))
        else:
            optimum = climb(objective, _along_kinks(objective, optimum).u, precise=False)
        if converged := optimum.value - before < (10 * COARSE_GAIN if is_small else 0.01 * len(optimum.u)):
            break
    return optimum._replace(converged=converged, derivatives=objective.derivatives(optimum.u, exact=False))


def _other_modes(objective: Objective, coarse: list[Optimum], alternatives: Alternatives) -> None:
    """Climb from the most promising alternatives to the best proper optimum so far."""
    proper = [optimum for optimum in coarse if not still_rising(objective.space, optimum)]
    best = max(proper or coarse, key=lambda optimum: optimum.value)
    choices = []
    for points in alternatives(best.u):
        distant = [(objective.value(u), u) for u in points if np.abs(u - best.u).max() > 0.7]
        choices += sorted(distant, key=lambda choice: -choice[0])[:1]
    for value, u in sorted(choices, key=lambda choice: -choice[0])[:_OTHER_MODES]:
        if value > best.value - _PROMISING:
            coarse.append(climb(objective, u, False, coarse))


def maximise(objective: Objective, starts: list[Array], alternatives: Alternatives | None) -> Optimum:
    """The best optimum from the starts, of which a large problem follows only the most promising.

    As with mixtures, a likelihood can rise without bound on a spike through single rows. A proper
    optimum is preferred to that.
    """
    values = np.array([objective.value(start) for start in starts])
    order = [k for k in np.argsort(-values, kind="stable") if values[k] > -np.inf] or [0]
    if not objective.space.size:
        return Optimum(starts[0], values[0], starts[0], True, objective.derivatives(starts[0], exact=True))
    is_small, coarse = len(objective.pieces) * objective.widest**2 <= _SMALL_PROBLEM, list[Optimum]()
    for k in order if is_small else order[:1]:
        coarse.append(climb(objective, starts[k], False, coarse))
    if is_small and alternatives:
        _other_modes(objective, coarse, alternatives)
    finished: list[Optimum] = []
    for candidate in sorted(coarse, key=lambda optimum: -optimum.value):
        if finished and still_rising(objective.space, candidate):
            continue
        by_newton = not (objective.rough or objective.is_large)
        best = climb(objective, candidate.u, precise=True) if by_newton else _polish(objective, candidate)
        finished.append(best._replace(start=candidate.start, beside_spike=bool(finished)))
        if not still_rising(objective.space, best):
            return finished[-1]
    return finished[0]


def still_rising(space: Space, optimum: Optimum) -> bool:
    """Whether the search ended at its limit, with the objective not levelling off."""
    return bool(np.any(space.at_limit(optimum.u) & (np.abs(optimum.derivatives.gradient) > 0.05)))
