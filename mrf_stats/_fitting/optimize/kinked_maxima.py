"""Maxima among kinks, where the gradient does not vanish and second derivatives say nothing of the curvature.

Distances here are in standard errors, as given by a point's cheap ``curvature``: the squared scores.
"""

import numpy as np
from scipy import optimize

from ..._core.types import Array
from ..._numerics.differences import second_differences
from .objective import Objective, Point

FEW_PARAMETERS = 8  # with more, a simplex search and probes of pairs of directions cost too much

_SIMPLEX_SIZE_TOLERANCE = 5e-2  # in standard errors
_SIMPLEX_VALUE_TOLERANCE = 5e-4
_SIMPLEX_EVALUATIONS = 150  # at most, for each coordinate

_PROBE_DISTANCE = 2.0  # in standard errors
_SHORTEST_PROBE = _PROBE_DISTANCE / 4  # a direction with no more room than this is not probed
_LONGEST_PROBE = 0.5  # in the coordinates
_MOST_PROBE_WORK = 2000  # coordinates times summands; beyond this only the extreme directions are probed
_LEAST_PROBE_GAIN = 1e-3  # by which a probe must exceed the point to count as higher
_LEAST_EIGENVALUE_SHARE = 0.2  # of the least diagonal entry; below it the mixed differences are taken for noise
_PLAIN_VARIANCE_RATIO = 2.0  # a variance that differs by more is believed; the probes are off by about a fifth


def by_simplex(objective: Objective, point: Point, size_in_errors: float) -> Point:
    """The highest point that a Nelder-Mead search from ``point`` finds, or ``point`` itself if none is higher.

    The first simplex has edges of ``size_in_errors`` standard errors, along the eigenvectors of the curvature.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(point.curvature)
    eigenvectors *= np.where(point.u @ eigenvectors < 0, -1, 1)  # so that the order of the coordinates does not matter
    axes = eigenvectors / np.sqrt(np.abs(eigenvalues) + 1)
    size = len(eigenvalues)

    def coordinates(shift: Array) -> Array:
        return np.clip(point.u + axes @ shift, objective.space.low, objective.space.high)

    simplex = np.vstack([np.zeros(size), size_in_errors * np.eye(size)])
    options = {
        "initial_simplex": simplex,
        "xatol": _SIMPLEX_SIZE_TOLERANCE,
        "fatol": _SIMPLEX_VALUE_TOLERANCE,
        "maxfev": _SIMPLEX_EVALUATIONS * size,
    }
    solution = optimize.minimize(
        lambda shift: -objective.value(coordinates(shift)), simplex[0], method="Nelder-Mead", options=options
    )
    best = objective.at(coordinates(solution.x)) if -solution.fun > point.value else point
    return best if best.value > -np.inf else point  # at the edge of what the data allow, it has no slopes


class _Probes:
    """Values of the objective on both sides of a point, along the eigenvectors of its curvature that have room.

    Each column of ``_axes`` (coordinates, directions) is one standard error long. ``higher`` is the highest of the
    coordinates probed so far, or None while none is clearly above the point.
    """

    def __init__(self, objective: Objective, point: Point) -> None:
        self._objective = objective
        self._point = point
        self._value_to_beat = point.value + _LEAST_PROBE_GAIN
        self.higher: Array | None = None

        space, u = objective.space, point.u
        room = np.minimum(np.minimum(u - space.low, space.high - u) / 2, _LONGEST_PROBE)
        self._inside = inside = np.flatnonzero(room > 0)
        curvatures, directions = np.linalg.eigh(point.curvature[np.ix_(inside, inside)])
        room_by_direction = (room[inside, None] / np.abs(directions)).min(0, initial=np.inf)
        distances = np.minimum(_PROBE_DISTANCE, np.sqrt(np.abs(curvatures)) * room_by_direction)
        is_probed = (distances > _SHORTEST_PROBE) & (curvatures > 0)
        if len(u) * objective.summand_count > _MOST_PROBE_WORK:
            is_probed[np.flatnonzero(is_probed)[2:-1]] = False  # keeps the two flattest and the sharpest
        self._axes = np.zeros((len(u), is_probed.sum()))
        self._axes[inside] = directions[:, is_probed] / np.sqrt(curvatures[is_probed])
        self._offsets = distances[is_probed, None] * [-1, 1]

    def _value(self, shift: Array) -> float:
        """The objective at ``shift`` standard errors from the candidate maximum, along its curvature's eigenvectors.

        If that is clearly above the candidate and the best so far, its coordinates are recorded in ``higher``.
        """
        self._objective.tick()
        u = self._point.u + self._axes @ shift
        value = self._objective.value(u)
        if value > self._value_to_beat:
            self._value_to_beat = value
            self.higher = u
        return value

    def _relative_curvature(self) -> Array:
        """Minus the objective's Hessian by second differences, along eigenvectors that are one standard error long.

        It is the identity if the outer product of the scores, which gave those vectors, is the true curvature. With
        many directions, only the diagonal is computed.
        """
        centre = self._point.value
        if len(self._offsets) <= FEW_PARAMETERS:
            return -second_differences(self._value, np.zeros(len(self._offsets)), centre, self._offsets)
        distances = self._offsets[:, 1]
        falls = [2 * centre - self._value(shift) - self._value(-shift) for shift in np.diag(distances)]
        return np.diag(falls / distances**2)

    def information(self) -> Array:
        """The point's curvature G, or G + G A (R - I) A' G if the probes show some variance to be plainly different.

        A holds the axes, and R is the curvature along them that the probes measure.
        """
        axes, curvature = self._axes, self._point.curvature
        relative = self._relative_curvature()
        if not len(relative) or not np.isfinite(relative).all():
            return curvature
        if np.linalg.eigvalsh(relative)[0] < _LEAST_EIGENVALUE_SHARE * np.diag(relative).min():
            relative = np.diag(np.diag(relative))
        # Each coordinate's sandwich variance under the probed curvature, over its variance from the scores alone.
        variance_ratios = ((axes @ np.linalg.pinv(relative)) ** 2).sum(1) / (axes**2).sum(1)
        if not np.any(np.abs(np.log(variance_ratios[self._inside])) > np.log(_PLAIN_VARIANCE_RATIO)):
            return curvature
        dual_axes = curvature @ axes
        return curvature + dual_axes @ (relative - np.eye(len(relative))) @ dual_axes.T


def probe(objective: Objective, point: Point) -> tuple[Array, Array | None]:
    """The information at ``point``, and the coordinates of a higher point or None, from values two errors away.

    Under the right model the information equals the squared scores, which are far less noisy than the probes.
    They stand unless the probes show that the objective is plainly flatter or sharper, as under a wrong model.
    """
    probes = _Probes(objective, point)
    information = probes.information()
    return information, probes.higher
