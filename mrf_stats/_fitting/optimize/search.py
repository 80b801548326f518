"""The search for the highest proper maximum: several starts, other modes, and a verified finish."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from . import kinked_maxima
from .objective import Objective, Point
from .space import Space
from .trust_region import climb, positive_definite

_COARSE_GAIN, _NOISE_GAIN, _DIFFERENCED_GAIN, _FINE_GAIN = 2e-3, 1e-4, 1e-7, 1e-12
RISING = 0.05  # a slope in the coordinates that is not levelling off
_SAME_HEIGHT = 0.02
_MANY_PARAMETERS, _MANY_SUMMANDS = 20, 40
_ROUNDS = 6
Alternatives = Callable[[Array], list[list[Array]]]


class Maximum(NamedTuple):
    """The result of a search. ``others`` are the ends of all its climbs."""

    point: Point
    information: Array
    converged: bool
    others: Sequence[Point] = ()
    beside_spike: bool = False


def still_rising(space: Space, point: Point) -> bool:
    """Whether a climb ended at the limit of the search, with the objective not levelling off."""
    return bool(np.any(space.at_limit(point.u) & (np.abs(point.gradient) > RISING)))


class _Summits:
    """Climbs so far. A new one stops when it comes within a standard error of a higher one."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self.points, self.agree = objective, list[Point](), True

    def _is_known(self, point: Point) -> bool:
        gaps = ((point.u - other.u, other) for other in self.points if other.value >= point.value)
        return any(np.abs(gap).max() < 1 and abs(gap @ other.guess @ gap) < 1 for gap, other in gaps)

    def climb_from(self, u: Array) -> None:
        tolerance = _COARSE_GAIN * max(1, self._objective.summands / 20)
        point = climb(self._objective, self._objective.at(u), tolerance, is_pointless=self._is_known).point
        if not self._is_known(point):
            self.agree &= all(abs(point.value - other.value) < _SAME_HEIGHT for other in self.points)
            self.points.append(point)

    def ranked(self) -> list[Point]:
        """As with mixtures, a likelihood can rise without bound on a spike through single rows; those come last."""
        return sorted(self.points, key=lambda point: (still_rising(self._objective.space, point), -point.value))


def _try_alternatives(objective: Objective, summits: _Summits, alternatives: Alternatives) -> None:
    """Search from the best point of each kind near the highest summit, and again whenever that changes."""
    for _ in range(_ROUNDS):
        best = summits.ranked()[0]
        for kind in alternatives(best.u):
            # The best of a scan may lie on a plateau beside the summit, so the start is the next peak along it.
            values = np.array([objective.value(u) for u in kind]) if len(kind) > 1 else np.full(1, -np.inf)
            is_peak = (values >= np.append(-np.inf, values[:-1])) & (values >= np.append(values[1:], -np.inf))
            is_new = (values > best.value + _NOISE_GAIN) | (values < best.value - _SAME_HEIGHT)
            is_new &= np.abs(np.subtract(kind, best.u)).max(1) > 0.5
            if is_new.any():
                summits.climb_from(kind[np.lexsort((values, is_peak, is_new))[-1]])
        if summits.ranked()[0].value < best.value + _SAME_HEIGHT:
            break


def _finish_among_kinks(objective: Objective, point: Point) -> Maximum:
    """A maximum is where fresh attempts gain nothing, and no probe is higher."""
    is_small = objective.space.size <= kinked_maxima.FEW_PARAMETERS and objective.summands <= _MANY_SUMMANDS
    tolerance, enough = (_NOISE_GAIN, _SAME_HEIGHT) if is_small else (5 * _COARSE_GAIN, 0.01 * len(point.u))
    sizes = (
        [] if not is_small else [0.3] if objective.has_derivatives else [-1.0, 0.3]
    )  # cells have fewer, deeper kinks
    for _ in range(2 * _ROUNDS):
        if point.value == -np.inf or still_rising(objective.space, point):
            break
        before = point.value
        for size in sizes:
            point = kinked_maxima.by_simplex(objective, point, size)
        point = climb(objective, point, tolerance).point
        if point.value - before < enough:
            information, higher = kinked_maxima.probe(objective, point)
            if higher is None:
                return Maximum(point, information, True)
            point = objective.at(higher)
    return Maximum(point, point.guess, False)


def _leave_saddle(objective: Objective, point: Point, information: Array) -> Point:
    space = objective.space
    inside = (point.u > space.low) & (point.u < space.high)
    values, vectors = np.linalg.eigh(information[np.ix_(inside, inside)])
    for length in (1.0, -1.0, 0.2, -0.2, 0.03, -0.03) if len(values) and values[0] < -1e-3 else ():
        trial = point.u.copy()
        trial[inside] += length * vectors[:, 0]
        if objective.value(trial := np.clip(trial, space.low, space.high)) > point.value + 1e-7:
            return objective.at(trial)
    return point


def _finish(objective: Objective, point: Point) -> Maximum:
    """Newton's method with a true Hessian, renewed until it belongs to the maximum itself."""
    if objective.has_kinks:
        return _finish_among_kinks(objective, point)
    point, hope = climb(objective, point, _FINE_GAIN if point.is_exact else _NOISE_GAIN / 10)
    for _ in range(_ROUNDS):
        information, before = objective.information(point.u), point
        if not np.isfinite(information).all():
            return Maximum(point, information, False)
        start = _leave_saddle(objective, point, information)
        point, hope = climb(
            objective,
            start,
            _FINE_GAIN if objective.has_derivatives else _DIFFERENCED_GAIN,
            positive_definite(information),
        )
        if point.value - before.value < 10 * _NOISE_GAIN and np.abs(point.u - before.u).max() < 0.1:
            break
    return Maximum(point, information, hope < _COARSE_GAIN)


def maximise(objective: Objective, starts: list[Array], alternatives: Alternatives | None, is_small: bool) -> Maximum:
    """Search from the starts, try other modes if the problem is small or the climbs disagree, and finish the best."""
    if not objective.space.size:
        return Maximum(objective.at(starts[0]), np.zeros((0, 0)), True)
    summits = _Summits(objective)
    is_large = objective.space.size > _MANY_PARAMETERS or objective.summands > _MANY_SUMMANDS
    for u in (
        sorted(starts, key=objective.value, reverse=True)[: 1 if is_large else None] if len(starts) > 1 else starts
    ):
        summits.climb_from(u)
    if objective.refusal and all(point.value == -np.inf for point in summits.points):
        raise objective.refusal
    if alternatives and not is_large and (is_small or not summits.agree):
        _try_alternatives(objective, summits, alternatives)

    finished: list[Maximum] = []
    for candidate in summits.ranked():
        finished.append(found := _finish(objective, candidate))
        if not still_rising(objective.space, found.point):
            spiked = any(
                other.value > found.point.value + _SAME_HEIGHT
                for other in [*summits.points, *(m.point for m in finished)]
            )
            return found._replace(others=summits.points, beside_spike=spiked)
        if still_rising(objective.space, candidate):
            break
    return finished[0]
