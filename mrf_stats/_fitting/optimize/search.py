"""The search for the highest proper maximum: several starts, other modes, and a verified finish.

As with mixtures, a likelihood can rise without bound on a *spike* through single rows. Any other maximum is *proper*.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from . import kinked_maxima
from .objective import Objective, Point
from .space import Space
from .trust_region import positive_definite, trust_region_search

# Tolerances of trust-region searches: the predicted gain at which each stops.
_COARSE_GAIN = 2e-3  # enough to rank the local maxima
_NOISE_GAIN = 1e-4  # a smaller difference of values is not taken for a gain
_APPROACH_GAIN = _NOISE_GAIN / 10  # with an approximate curvature, before the Hessian is computed
_DIFFERENCED_GAIN = 1e-7  # the last search, with derivatives by differences
_FINE_GAIN = 1e-12  # the last search, with supplied derivatives
_LARGE_KINKED_GAIN = 5 * _COARSE_GAIN  # among kinks, in a problem too large for a simplex search
_SUMMANDS_PER_COARSE_GAIN = 20  # with more summands, the coarse tolerance grows in proportion

RISING = 0.05  # a slope in the coordinates that is not levelling off
_SAME_HEIGHT = 0.02  # maxima whose values differ by less count as equally high
_NEW_START_DISTANCE = 0.5  # in some coordinate; a point nearer to the best maximum is no new start

# Beyond either of these sizes, only the best start is searched, and no other modes.
_MANY_PARAMETERS = 20
_MANY_SUMMANDS = 40
_ROUNDS = 6  # bounds the repeats of the search for other modes, and of the finish

_SETTLED_GAIN = 10 * _NOISE_GAIN  # a Hessian belongs to the maximum if the search after it gains less than this,
_SETTLED_DISTANCE = 0.1  # and moves each coordinate less than this
_SETTLED_GAIN_PER_PARAMETER = 0.01  # a large problem with kinks is probed once a search gains less

# Signed sizes of a first simplex, in standard errors.
_FINE_SIMPLEX = 0.3
_WIDE_SIMPLEX = -1.0  # for objectives without derivatives, as likelihoods of cells have fewer and deeper kinks

_SADDLE_CURVATURE = -1e-3  # an eigenvalue of the information below this marks a saddle
_SADDLE_STEPS = 1.0, -1.0, 0.2, -0.2, 0.03, -0.03  # tried in turn along its eigenvector
_SADDLE_GAIN = 1e-7  # the least gain at which such a step is taken

# From the coordinates of one maximum to lists of coordinates near which another may lie. Each list gives one start.
Alternatives = Callable[[Array], list[list[Array]]]


class Maximum(NamedTuple):
    """The best point of a search, the information there, and whether the search converged to it.

    ``others`` are the ends of the local searches from all starts, before the best was refined. ``beside_spike`` says
    that a higher point was passed over as a spike.
    """

    point: Point
    information: Array
    converged: bool
    others: Sequence[Point] = ()
    beside_spike: bool = False


def still_rising(space: Space, point: Point) -> bool:
    """Whether some coordinate of ``point`` is at the limit of the search, with the objective not levelling off."""
    return bool(np.any(space.at_limit(point.u) & (np.abs(point.gradient) > RISING)))


class _LocalMaxima:
    """The distinct ``points`` at which coarse local searches have ended, and whether they ``agree`` in height."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self.points: list[Point] = []
        self.agree = True

    def _is_known(self, point: Point) -> bool:
        """Whether a known maximum at least as high lies within one standard error, and within 1 in each coordinate."""
        for other in self.points:
            if other.value >= point.value:
                gap = point.u - other.u
                if np.abs(gap).max() < 1 and abs(gap @ other.curvature @ gap) < 1:
                    return True
        return False

    def search_from(self, u: Array) -> None:
        """Search from the coordinates u and record the end, unless the search runs into a known maximum."""
        objective = self._objective
        tolerance = _COARSE_GAIN * max(1, objective.summand_count / _SUMMANDS_PER_COARSE_GAIN)
        point = trust_region_search(objective, objective.at(u), tolerance, is_pointless=self._is_known).point
        if not self._is_known(point):
            self.agree &= all(abs(point.value - other.value) < _SAME_HEIGHT for other in self.points)
            self.points.append(point)

    def ranked(self) -> list[Point]:
        """The recorded points, highest first, except that those still rising at a limit (the spikes) come last."""
        return sorted(self.points, key=lambda point: (still_rising(self._objective.space, point), -point.value))


def _new_start(objective: Objective, best: Point, scan: list[Array]) -> Array | None:
    """The point in ``scan``, a sequence of candidate starts, from which to seek a maximum other than ``best``.

    The highest may lie on a plateau beside ``best``. So only points that differ from it in both height and place count,
    and the result is None if none does. Among them, the highest peak along the sequence is taken, or the highest point
    if none is a peak.
    """
    # A single point has no rival, so it is not evaluated.
    values = np.array([objective.value(u) for u in scan]) if len(scan) > 1 else np.full(1, -np.inf)
    is_peak = (values >= np.append(-np.inf, values[:-1])) & (values >= np.append(values[1:], -np.inf))
    differs_in_height = (values > best.value + _NOISE_GAIN) | (values < best.value - _SAME_HEIGHT)
    is_new = differs_in_height & (np.abs(np.subtract(scan, best.u)).max(1) > _NEW_START_DISTANCE)
    if not is_new.any():
        return None
    return scan[np.lexsort((values, is_peak, is_new))[-1]]


def _try_alternatives(objective: Objective, maxima: _LocalMaxima, alternatives: Alternatives) -> None:
    """Add to ``maxima`` by searching from other starts, and again whenever that improves on the best maximum.

    ``alternatives`` maps the best coordinates to lists of candidate starts, each of which gives at most one search.
    """
    for _ in range(_ROUNDS):
        best = maxima.ranked()[0]
        for scan in alternatives(best.u):
            start = _new_start(objective, best, scan)
            if start is not None:
                maxima.search_from(start)
        if maxima.ranked()[0].value < best.value + _SAME_HEIGHT:
            break


def _finish_among_kinks(objective: Objective, point: Point) -> Maximum:
    """The maximum near ``point`` where the gradient has jumps: new searches gain little, and no trial is higher."""
    if objective.space.size <= kinked_maxima.FEW_PARAMETERS and objective.summand_count <= _MANY_SUMMANDS:
        tolerance = _NOISE_GAIN
        settled_gain = _SAME_HEIGHT
        simplex_sizes = [_FINE_SIMPLEX] if objective.has_derivatives else [_WIDE_SIMPLEX, _FINE_SIMPLEX]
    else:
        tolerance = _LARGE_KINKED_GAIN
        settled_gain = _SETTLED_GAIN_PER_PARAMETER * len(point.u)
        simplex_sizes = []
    for _ in range(2 * _ROUNDS):
        if point.value == -np.inf or still_rising(objective.space, point):
            break
        value_before = point.value
        for size in simplex_sizes:
            point = kinked_maxima.by_simplex(objective, point, size)
        point = trust_region_search(objective, point, tolerance).point
        if point.value - value_before < settled_gain:
            information, higher = kinked_maxima.probe(objective, point)
            if higher is None:
                return Maximum(point, information, converged=True)
            point = objective.at(higher)
    return Maximum(point, point.curvature, converged=False)


def _leave_saddle(objective: Objective, point: Point, information: Array) -> Point:
    """A higher point along the direction in which the objective curves upwards most; ``point`` if there is none."""
    space = objective.space
    inside = (point.u > space.low) & (point.u < space.high)
    eigenvalues, eigenvectors = np.linalg.eigh(information[np.ix_(inside, inside)])
    if len(eigenvalues) and eigenvalues[0] < _SADDLE_CURVATURE:
        for length in _SADDLE_STEPS:
            trial = point.u.copy()
            trial[inside] += length * eigenvectors[:, 0]
            trial = np.clip(trial, space.low, space.high)
            if objective.value(trial) > point.value + _SADDLE_GAIN:
                return objective.at(trial)
    return point


def _finish_smooth(objective: Objective, point: Point) -> Maximum:
    """The maximum near ``point``, by Newton's method with a true Hessian, renewed until the point stops moving."""
    point = trust_region_search(objective, point, _FINE_GAIN if point.is_exact else _APPROACH_GAIN).point
    tolerance = _FINE_GAIN if objective.has_derivatives else _DIFFERENCED_GAIN
    for _ in range(_ROUNDS):
        before = point
        information = objective.information(point.u)
        if not np.isfinite(information).all():
            return Maximum(point, information, converged=False)
        start = _leave_saddle(objective, point, information)
        point, predicted_gain = trust_region_search(objective, start, tolerance, positive_definite(information))
        if point.value - before.value < _SETTLED_GAIN and np.abs(point.u - before.u).max() < _SETTLED_DISTANCE:
            break
    return Maximum(point, information, converged=predicted_gain < _COARSE_GAIN)


def _finish_best(objective: Objective, maxima: _LocalMaxima) -> Maximum:
    """The best of the roughly located ``maxima``, refined, that is not still rising at a limit of the search.

    If there is none, it is the first one that was refined.
    """
    finish = _finish_among_kinks if objective.has_kinks else _finish_smooth
    finished: list[Maximum] = []
    for candidate in maxima.ranked():
        maximum = finish(objective, candidate)
        finished.append(maximum)
        if not still_rising(objective.space, maximum.point):
            visited = [*maxima.points, *(other.point for other in finished)]
            beside_spike = any(point.value > maximum.point.value + _SAME_HEIGHT for point in visited)
            return maximum._replace(others=maxima.points, beside_spike=beside_spike)
        if still_rising(objective.space, candidate):  # by the ranking, so are all that follow
            break
    return finished[0]


def maximise(objective: Objective, starts: list[Array], alternatives: Alternatives | None, is_small: bool) -> Maximum:
    """The highest proper maximum that is found from the ``starts``, which are coordinates.

    The ``alternatives`` are tried too if the data set ``is_small``, or if the starts lead to different heights.
    With many parameters or summands, only the highest start is searched.
    """
    if not objective.space.size:
        return Maximum(objective.at(starts[0]), np.zeros((0, 0)), converged=True)
    is_large = objective.space.size > _MANY_PARAMETERS or objective.summand_count > _MANY_SUMMANDS
    if len(starts) > 1:
        starts = sorted(starts, key=objective.value, reverse=True)
    maxima = _LocalMaxima(objective)
    for u in starts[:1] if is_large else starts:
        maxima.search_from(u)
    if objective.refusal and all(point.value == -np.inf for point in maxima.points):
        raise objective.refusal
    if alternatives and not is_large and (is_small or not maxima.agree):
        _try_alternatives(objective, maxima, alternatives)
    return _finish_best(objective, maxima)
