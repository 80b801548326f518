"""What the curvature at an optimum says of each free parameter."""

from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .newton import Optimum
from .objective import Derivatives
from .space import Space

# A direction is flat if its standard error exceeds a factor of e^30, or if it is lost in rounding.
_FLAT, _ROUNDING = 1e-3, 1e-7
_FAR = 5.0


class Inference(NamedTuple):
    status: list[str]  # "", "boundary", "unidentified", "to 0" or "to infinity"
    covariance: Array  # in the parameters' own units; NaN for any with a status
    is_maximum: bool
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


def infer(space: Space, optimum: Optimum, found: Derivatives, weights: Array) -> Inference:
    u, gradient, information = optimum.u, found.gradient, found.information
    covariance, boundary, limit = np.full(information.shape, np.nan), space.on_boundary(u), space.at_limit(u)
    if not np.isfinite(information).all():
        return Inference(["" for _ in u], covariance, False, np.nan)
    if found.is_exact:  # the part that the coordinates add is no information
        first, second = space.slopes(u)
        information = information + np.diag(gradient * second / first)

    # A parameter that rests on its boundary without pressing on it may be one end of a flat ridge.
    loose = ~boundary | (np.abs(gradient) < 1e-5 * (1 + np.sqrt(np.abs(np.diag(information)))))
    flat = np.zeros(len(u), bool)
    for matrix in (information, found.squares):
        flat[loose] |= np.linalg.norm(_ridges(matrix[np.ix_(loose, loose)]), axis=1) > 0.01
    gone = limit | (flat & ~boundary & (np.abs(u) > _FAR) & (np.abs(u - optimum.start) > _FAR))

    inside = ~boundary & ~limit
    ridges = _ridges(found.squares[np.ix_(inside, inside)])
    across = np.eye(len(ridges)) - ridges @ ridges.T
    values, vectors = _spectrum(across @ information[np.ix_(inside, inside)] @ across)
    inverse = (vectors[:, values >= 1] / values[values >= 1]) @ vectors[:, values >= 1].T
    size = float(np.sum(values >= 1))
    if found.influence is not None:
        spread = inverse @ (found.influence[:, inside].T * weights) @ found.influence[:, inside]
        inverse, size = spread @ inverse, float(np.trace(spread))
    is_maximum = bool(np.all(values > -10))
    if is_maximum:
        covariance[np.ix_(inside, inside)] = inverse
    covariance[flat | gone] = covariance[:, flat | gone] = np.nan
    status = np.select([gone & (u > 0), gone, flat, boundary], ["to infinity", "to 0", "unidentified", "boundary"], "")
    return Inference(status.tolist(), covariance * np.outer(*[space.slopes(u)[0]] * 2), is_maximum, size)
