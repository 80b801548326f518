"""What the curvature and the scores at a maximum say of each free parameter.

H is the information, and J the weighted sum of the outer products of the rows' influences on the gradient, which for
a plain likelihood are their scores. Both are in the units of the search coordinates.
"""

from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..optimize.objective import Objective
from ..optimize.search import RISING, Maximum

ERRORS = ("auto", "model", "sandwich")

# Flat directions.
_FLAT_CURVATURE = 1e-3  # with less, a standard error exceeds a factor of e^30
_ROUNDING_SHARE = 1e-7  # a smaller share of a diagonal entry of H is lost in rounding
_FLAT_COMPONENT = 0.01  # a coordinate with a larger component in the flat directions is not identified
_SCALED_FLAT_COMPONENT = 0.1  # that bound when each coordinate is measured by its own least curvature
_SADDLE_CURVATURE = -10  # in units of the least curvature that counts; at or below this, the point is no maximum

# Coordinates at their ends.
_PRESSING_SLOPE = 1e-5  # per unit of 1 + sqrt(H_ii); with a smaller slope, a coordinate only rests on its boundary
_FAR = 5.0  # a flat coordinate further than this from 0 is taken to run away
_DRIFT_DIVISOR = 10  # runaway coordinates are divided by this, to see whether the objective needs them so far out
_DRIFT_LOSS = 1e-6  # if that loses less than this, it does not

# Bounds on a sandwich variance over that from H alone, beyond which the model counts as wrong.
_TOLERATED_EXCESS = 1.25**2
_CHANCE_EXCESS = 8  # divided by the root of the number of rows, and added to the tolerated excess
_TOLERATED_DEFICIT = 0.25  # applies only among kinks; under the right model, 35 rows seldom give less than a half
_ROWS_PER_PARAMETER = 8  # with fewer, squared scores fall short by chance, so no deficit counts


class Inference(NamedTuple):
    """The uncertainty of the estimates. The list and the arrays are indexed by search coordinate."""

    status: list[str]  # "", "boundary", "unidentified", "to 0" or "to infinity"
    covariance: Array  # in the parameters' own units; NaN for any with a status
    inflation: Array  # each variance over that which the curvature alone gives
    is_maximum: bool
    is_sandwich: bool
    is_misspecified: bool  # whether the scores plainly do not vary as the information says they should
    effective_size: float  # trace(H^-1 J), which stands for the number of parameters in a composite likelihood


class _CoordinateStates(NamedTuple):
    """Masks of the coordinates that have no ordinary standard error, by the reason. They may overlap."""

    on_boundary: Array  # at an end that is itself a model
    is_flat: Array  # moved by a direction in which the objective does not change
    runs_away: Array  # on its way to 0 or to infinity

    def status(self, u: Array) -> list[str]:
        """The word for each coordinate's state at u, as in `Inference.status`."""
        masks = [self.runs_away & (u > 0), self.runs_away, self.is_flat, self.on_boundary]
        return np.select(masks, ["to infinity", "to 0", "unidentified", "boundary"], "").tolist()


def _curvature_scale(information: Array) -> Array:
    """For each coordinate, the square root of the least information that counts as more than 0, given rounding."""
    return np.sqrt(_FLAT_CURVATURE + _ROUNDING_SHARE * np.abs(np.diag(information)))


def _spectrum(information: Array) -> tuple[Array, Array]:
    """Curvatures c and directions V (columns) with V' information V = diag(c), scaled so that |c| < 1 is negligible."""
    scale = _curvature_scale(information)
    curvatures, eigenvectors = np.linalg.eigh(information / np.outer(scale, scale))
    return curvatures, eigenvectors / scale[:, None]


def _flat_directions(information: Array) -> Array:
    """Columns that span the directions in which the information is too small to count."""
    curvatures, directions = _spectrum(information)
    return directions[:, np.abs(curvatures) < 1]


def _flat_coordinates(information: Array) -> Array:
    """A mask of the coordinates that take part in a direction of negligible information, and so are not identified.

    Their part is measured both in plain units and in units scaled by `_curvature_scale`.
    """
    directions = _flat_directions(information)
    components = np.linalg.norm(np.linalg.qr(directions)[0], axis=1)
    scaled_components = np.linalg.norm(directions * _curvature_scale(information)[:, None], axis=1)
    return (components > _FLAT_COMPONENT) | (scaled_components > _SCALED_FLAT_COMPONENT)


def _flatness_matrix(maximum: Maximum, rows: int) -> Array:
    """The estimate of the information matrix that best shows the directions in which the likelihood is flat.

    Given enough ``rows`` that is the outer product of the scores, rather than a Hessian by finite differences.
    """
    point = maximum.point
    return point.curvature if rows > 2 * len(point.u) and not point.is_exact else maximum.information


def _only_drifted(objective: Objective, maximum: Maximum, runs_away: Array) -> bool:
    """Whether the objective is just as high with the coordinates marked ``runs_away`` taken most of the way to 0."""
    space, u = objective.space, maximum.point.u
    taken_back = np.where(runs_away, np.clip(u / _DRIFT_DIVISOR, space.low, space.high), u)
    return objective.value(taken_back) > maximum.point.value - _DRIFT_LOSS


def _coordinate_states(objective: Objective, maximum: Maximum, flatness: Array) -> _CoordinateStates:
    """Masks of the search coordinates that are on a boundary, not identified, or running off towards a limit.

    Unidentified directions are sought in the information at the maximum and in ``flatness``, another estimate of it.
    """
    space, information = objective.space, maximum.information
    u = maximum.point.u
    steepness = np.abs(maximum.point.gradient)
    on_boundary = space.on_boundary(u)
    at_limit = space.at_limit(u)

    # A parameter that rests on its boundary without pressing on it may be one end of a flat ridge.
    is_loose = ~on_boundary | (steepness < _PRESSING_SLOPE * (1 + np.sqrt(np.abs(np.diag(information)))))
    loose_block = np.ix_(is_loose, is_loose)
    is_flat = np.zeros(len(u), bool)
    is_flat[is_loose] = _flat_coordinates(information[loose_block]) | _flat_coordinates(flatness[loose_block])

    runs_away = at_limit | (is_flat & ~on_boundary & (np.abs(u) > _FAR))
    # A ceiling stands for a limit that is a model too, so there the objective may level off.
    has_levelled_off = runs_away & space.has_ceiling & (steepness < RISING)
    runs_away &= ~has_levelled_off
    on_boundary |= has_levelled_off & at_limit
    if runs_away.any() and _only_drifted(objective, maximum, runs_away):
        return _CoordinateStates(on_boundary, is_flat | runs_away, np.zeros(len(u), bool))
    return _CoordinateStates(on_boundary, is_flat, runs_away)


def _inverse_information(information: Array, flatness: Array) -> tuple[Array, bool]:
    """The information's inverse over its clearly positive directions, and whether none is clearly negative.

    The directions in which ``flatness``, another estimate of that matrix, is negligible are first projected out.
    """
    flat_basis = np.linalg.qr(_flat_directions(flatness))[0]
    projection = np.eye(len(information)) - flat_basis @ flat_basis.T
    curvatures, directions = _spectrum(projection @ information @ projection)
    is_curved = curvatures >= 1
    inverse = (directions[:, is_curved] / curvatures[is_curved]) @ directions[:, is_curved].T
    return inverse, bool(np.all(curvatures > _SADDLE_CURVATURE))


def _is_misspecified(objective: Objective, variance_ratios: Array, rows: float) -> bool:
    """Whether some ratio of a sandwich variance to a model-based one is too far from 1 for chance on so many rows."""
    if np.any(variance_ratios > _TOLERATED_EXCESS + _CHANCE_EXCESS / np.sqrt(rows)):
        return True
    deficits_count = objective.has_kinks and rows >= _ROWS_PER_PARAMETER * objective.space.size
    return bool(deficits_count and np.any(variance_ratios < _TOLERATED_DEFICIT))


def _boundary_inflation(b: int, inside: Array, inverse: Array, maximum: Maximum, squared_scores: Array) -> float:
    """The factor, at least 1, by which the likelihood ratio of coordinate b, on its boundary, overstates the evidence.

    It is v'Jv / v'Hv, for J = ``squared_scores`` and the information H, along the direction v in which the coordinates
    ``inside`` stay at their best as b moves; ``inverse`` inverts their block of H. On a boundary H can have any sign,
    so the search's own approximation to it stands in where that is larger.
    """
    moved = np.append(inside, b)
    direction = np.append(-inverse @ maximum.information[inside, b], 1.0)

    def along(matrix: Array) -> float:
        return direction @ matrix[np.ix_(moved, moved)] @ direction

    curvature = max(along(maximum.information), along(maximum.point.curvature))
    return max(along(squared_scores) / curvature, 1.0) if curvature > 0 else 1.0


def _squared_scores(objective: Objective, u: Array, weights: Array) -> Array:
    """The middle of the sandwich: the weighted sum of the outer products of the rows' influences on the gradient.

    They are taken at the search coordinates u. For a plain likelihood, a row's influence is its score.
    """
    influence = objective.influence(u, len(weights))
    return influence.T @ (influence * weights[:, None])


def _no_inference(size: int, is_sandwich: bool) -> Inference:
    """The inference where the information matrix is not finite: NaN errors, empty statuses and no verified maximum."""
    return Inference(
        status=[""] * size,
        covariance=np.full((size, size), np.nan),
        inflation=np.ones(size),
        is_maximum=False,
        is_sandwich=is_sandwich,
        is_misspecified=False,
        effective_size=np.nan,
    )


def _in_parameter_units(covariance: Array, slopes: Array, is_undetermined: Array) -> Array:
    """A covariance of search coordinates as one of parameters, by the delta method; NaN for undetermined ones.

    ``slopes`` has the derivative of each parameter in its coordinate.
    """
    return np.where(is_undetermined | is_undetermined[:, None], np.nan, covariance) * np.outer(slopes, slopes)


def infer(objective: Objective, maximum: Maximum, weights: Array, errors: str) -> Inference:
    """The covariance of the estimates, and the status of each, from the information H and the squared scores J.

    With ``errors="model"`` the covariance is H^-1, and with "sandwich" it is H^-1 J H^-1. A full likelihood of the
    right model has J = H. So "auto" takes H^-1, which is less noisy, unless the sandwich is plainly larger or,
    among kinks, plainly smaller. ``weights`` are those of the independent rows.
    """
    space, u = objective.space, maximum.point.u
    if not np.isfinite(maximum.information).all():
        return _no_inference(len(u), is_sandwich=errors == "sandwich")
    squared_scores = _squared_scores(objective, u, weights)
    flatness = _flatness_matrix(maximum, len(weights))
    states = _coordinate_states(objective, maximum, flatness)

    inside = np.flatnonzero(~states.on_boundary & ~space.at_limit(u))
    block = np.ix_(inside, inside)
    inverse, is_maximum = _inverse_information(maximum.information[block], flatness[block])
    sandwich = inverse @ squared_scores[block] @ inverse
    variance_ratios = np.where(states.is_flat[inside], 1.0, np.diag(sandwich) / np.diag(inverse))
    is_misspecified = _is_misspecified(objective, variance_ratios, weights.sum())
    is_sandwich = errors == "sandwich" or (errors == "auto" and is_misspecified)

    covariance = np.full((len(u), len(u)), np.nan)
    inflation = np.ones(len(u))
    if is_maximum:
        covariance[block] = sandwich if is_sandwich else inverse
        inflation[inside] = variance_ratios if is_sandwich else 1.0
    if is_sandwich:
        for b in np.flatnonzero(states.on_boundary).tolist():
            inflation[b] = _boundary_inflation(b, inside, inverse, maximum, squared_scores)
    covariance = _in_parameter_units(covariance, space.slopes(u)[0], states.is_flat | states.runs_away)
    effective_size = float(np.trace(inverse @ squared_scores[block]))
    return Inference(states.status(u), covariance, inflation, is_maximum, is_sandwich, is_misspecified, effective_size)
