"""What the curvature and the scores at a maximum say of each free parameter."""

from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..optimize.objective import Objective
from ..optimize.search import RISING, Maximum

# A direction is flat if its standard error exceeds a factor of e^30, or if it is lost in rounding.
_FLAT, _ROUNDING = 1e-3, 1e-7
_FAR = 5.0
ERRORS = ("auto", "model", "sandwich")
_TOLERATED_EXCESS = 1.25**2  # of a sandwich variance over the information's
_TOLERATED_DEFICIT = 0.25  # likewise among kinks; under the right model, 35 rows seldom give less than a half
_ROWS_PER_PARAMETER = 8  # with fewer, squared scores fall short by chance


class Inference(NamedTuple):
    status: list[str]  # "", "boundary", "unidentified", "to 0" or "to infinity"
    covariance: Array  # in the parameters' own units; NaN for any with a status
    inflation: Array  # each variance over that which the curvature alone gives
    is_maximum: bool
    is_sandwich: bool
    is_misspecified: bool  # whether the scores plainly do not vary as the information says they should
    effective_size: float  # the trace that stands for the number of parameters in a composite likelihood


def _spectrum(information: Array) -> tuple[Array, Array]:
    """Curvatures in units of the least that counts, and their directions."""
    scale = np.sqrt(_FLAT + _ROUNDING * np.abs(np.diag(information)))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    return values, vectors / scale[:, None]


def _ridges(information: Array) -> Array:
    """An orthonormal basis of the flat directions."""
    values, vectors = _spectrum(information)
    return np.linalg.qr(vectors[:, np.abs(values) < 1])[0]


def _involved(information: Array) -> Array:
    """Which coordinates a flat direction moves, each judged by its own share of the curvature too."""
    values, vectors = _spectrum(information)
    own = vectors[:, np.abs(values) < 1] * np.sqrt(_FLAT + _ROUNDING * np.abs(np.diag(information)))[:, None]
    return (np.linalg.norm(_ridges(information), axis=1) > 0.01) | (np.linalg.norm(own, axis=1) > 0.1)


def _boundary_inflation(
    b: int, inside: Array, inverse: Array, information: Array, guess: Array, squares: Array
) -> float:
    """The factor by which the ratio of a coordinate b on its boundary overstates the evidence, at least 1.

    It is v'Jv / v'Hv along the direction v in which the coordinates ``inside`` follow b. On a boundary the information
    can have any sign, so the ``guess`` at it stands in where that is larger.
    """
    moved, direction = np.append(inside, b), np.append(-inverse @ information[inside, b], 1.0)
    spread, *curvatures = (direction @ m[np.ix_(moved, moved)] @ direction for m in (squares, information, guess))
    return max(spread / max(curvatures), 1.0) if max(curvatures) > 0 else 1.0


def infer(objective: Objective, maximum: Maximum, weights: Array, errors: str) -> Inference:
    """The covariance of the estimates, and the status of each, from the information H and squared influences J.

    With ``errors="model"`` the covariance is H^-1, and with "sandwich" it is H^-1 J H^-1. A full likelihood of the
    right model has J = H. So "auto" takes H^-1, which is less noisy, unless the sandwich is plainly larger or,
    among kinks, plainly smaller.
    """
    space, (u, value, gradient, guess, _), information = objective.space, maximum.point, maximum.information
    covariance, inflation = np.full(information.shape, np.nan), np.ones(len(u))
    if not np.isfinite(information).all():
        return Inference([""] * len(u), covariance, inflation, False, errors == "sandwich", False, np.nan)
    influence, boundary, limit = objective.influence(u, len(weights)), space.on_boundary(u), space.at_limit(u)
    squares = influence.T @ (influence * weights[:, None])
    # Squared scores show a flat direction more sharply than differences do, given enough rows.
    sharp = guess if len(weights) > 2 * len(u) and not maximum.point.is_exact else information

    # A parameter that rests on its boundary without pressing on it may be one end of a flat ridge.
    loose = ~boundary | (np.abs(gradient) < 1e-5 * (1 + np.sqrt(np.abs(np.diag(information)))))
    flat = np.zeros(len(u), bool)
    flat[loose] = _involved(information[np.ix_(loose, loose)]) | _involved(sharp[np.ix_(loose, loose)])
    gone = limit | (flat & ~boundary & (np.abs(u) > _FAR))
    # A ceiling stands for a limit that is a model too, so there the objective may level off.
    levelled = gone & space.has_ceiling & (np.abs(gradient) < RISING)
    gone, boundary = gone & ~levelled, boundary | (levelled & limit)
    if gone.any() and objective.value(np.where(gone, np.clip(u / 10, space.low, space.high), u)) > value - 1e-6:
        flat, gone = flat | gone, np.zeros(len(u), bool)  # it has only drifted

    inside = np.flatnonzero(~boundary & ~limit)
    block = np.ix_(inside, inside)
    ridges = _ridges(sharp[block])
    across = np.eye(len(inside)) - ridges @ ridges.T
    values, vectors = _spectrum(across @ information[block] @ across)
    inverse = (vectors[:, values >= 1] / values[values >= 1]) @ vectors[:, values >= 1].T
    sandwich = inverse @ squares[block] @ inverse
    excess = np.where(flat[inside], 1.0, np.diag(sandwich) / np.diag(inverse))
    is_misspecified = bool(np.any(excess > _TOLERATED_EXCESS + 8 / np.sqrt(weights.sum())))
    if objective.has_kinks and weights.sum() >= _ROWS_PER_PARAMETER * len(u):
        is_misspecified |= bool(np.any(excess < _TOLERATED_DEFICIT))
    is_sandwich = errors == "sandwich" or (errors == "auto" and is_misspecified)
    is_maximum = bool(np.all(values > -10))
    if is_maximum:
        covariance[block], inflation[inside] = (sandwich, excess) if is_sandwich else (inverse, 1.0)
    for b in np.flatnonzero(boundary & is_sandwich).tolist():
        inflation[b] = _boundary_inflation(b, inside, inverse, information, guess, squares)
    covariance[flat | gone] = covariance[:, flat | gone] = np.nan
    status = np.select([gone & (u > 0), gone, flat, boundary], ["to infinity", "to 0", "unidentified", "boundary"], "")
    covariance *= np.outer(*[space.slopes(u)[0]] * 2)
    size = float(np.trace(inverse @ squares[block]))
    return Inference(status.tolist(), covariance, inflation, is_maximum, is_sandwich, is_misspecified, size)
