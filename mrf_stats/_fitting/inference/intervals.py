"""Confidence intervals: Wald's, and those of the likelihood ratio, which also serve to check the former."""

from functools import cached_property

import numpy as np
from scipy import optimize, stats

from ..._core.types import Array
from ..optimize.objective import Point
from ..optimize.search import RISING
from ..optimize.trust_region import climb
from .estimate import Estimate
from .problem import Problem

_TOLERANCE, _CHECK_TOLERANCE = 1e-4, 0.02  # in log-likelihood
_NARROW = 0.1  # a standard error in the coordinates below which a likelihood is as good as quadratic
_CLIMBED_PARAMETERS = 20
_END_TOLERANCE = 1e-3  # of the last step towards an end
_GROWTH, _MOST_HALVINGS = 1.6, 12  # of the steps of a walk towards an end


def wald_intervals(found: Estimate, level: float) -> Array:
    """Rows of lower and upper ends: symmetric in the log of a positive parameter, or the root of one that may be 0."""
    half = stats.norm.isf((1 - level) / 2) * np.sqrt(np.maximum(np.diag(found.covariance), 0)) * [[-1], [1]]
    (lower, upper, closed), value = np.reshape(found.ranges, (-1, 3)).T, found.estimates
    gap = value - lower
    curved = lower + gap * np.where(closed, np.maximum(1 + half / gap / 2, 0) ** 2, np.exp(half / gap))
    return np.clip(np.where(lower < 0, value + half, curved), lower, upper)


class Profile:
    """The likelihood ratio of one parameter, with all others at their best, in units of its critical value.

    Where the errors are sandwich errors, the ratio is scaled down by the same factor as the information.
    """

    def __init__(self, problem: Problem, found: Estimate, level: float) -> None:
        self._objective, self._space, self._found, self._level = problem.objective, problem.space, found, level
        self._top = self._space.coordinates(found.estimates)
        self._height = self._objective.value(self._top)
        places, self._z = self._space.places, stats.norm.isf((1 - level) / 2)
        inflation = np.ones(len(places)) if found.inflation is None else found.inflation[places]
        self._allowed = self._z**2 / 2 * np.where(inflation > 0, inflation, 1.0)
        slopes = self._space.slopes(self._top)[0]
        self._covariance = np.nan_to_num(found.covariance[np.ix_(places, places)] / np.outer(slopes, slopes))
        self._rivals = [(u := self._space.coordinates(theta), self._objective.value(u)) for theta in found.rivals]

    def _start(self, c: int, near: Array, target: float) -> Array:
        """``near`` with coordinate c on the target, and the others moved along with it if that helps."""
        variance, starts = self._covariance[c, c], [np.where(np.arange(len(near)) == c, target, near)]
        if variance > 0:
            along = near + self._covariance[c] / variance * (target - near[c])
            starts.append(np.clip(along, self._space.low, self._space.high))
        return max(starts, key=self._objective.value)

    def _best(self, c: int, near: Array, target: float, tolerance: float) -> Point:
        start = self._objective.at(self._start(c, near, target))
        return climb(self._objective, start, tolerance * self._allowed[c], held=c).point

    def _ratio(self, c: int, value: float) -> float:
        return float(np.clip((self._height - value) / self._allowed[c], 0, 100))

    def _inside(self, c: int) -> list[Array]:
        """Known points that the interval of coordinate c must hold."""
        return [self._top, *(u for u, value in self._rivals if self._ratio(c, value) < 1)]

    @cached_property
    def _summit(self) -> Point:
        return self._objective.at(self._top)

    def _first_step(self, c: int) -> float:
        """About half the way to the end: by the standard error or, on a boundary, by the slope and the curvature."""
        if self._covariance[c, c] > 0:
            return min(self._z * np.sqrt(self._covariance[c, c]), 1.0) / 2
        slope, curvature = abs(self._summit.gradient[c]), abs(self._summit.guess[c, c])
        # The root of slope * h + curvature * h^2 / 2 = allowed.
        reach = 2 * self._allowed[c] / (slope + np.sqrt(slope**2 + 2 * curvature * self._allowed[c]))
        return float(np.fmin(1.2 * reach, 0.5))

    def _is_held_back(self, c: int, point: Point) -> bool:
        """Whether only a limit of the search keeps a coordinate other than c from raising the likelihood."""
        outwards = np.where(point.u - self._space.low < self._space.high - point.u, -1, 1)
        pressing = self._space.at_limit(point.u) & (outwards * point.gradient > RISING)
        return bool(np.delete(pressing, c).any())

    def _bracket(self, c: int, side: int) -> tuple[Array, Point] | None:
        """A point inside the interval and one beyond it, from a walk in growing steps; None if the walk finds no end.

        A step may land where the data are impossible only because the other parameters lag behind. It is then halved.
        """
        near = max(self._inside(c), key=lambda u: side * u[c])
        bound = (self._space.low if side < 0 else self._space.high)[c]
        step, halvings = self._first_step(c), 0
        while near[c] != bound:
            self._objective.refusal = None
            far = self._best(c, near, near[c] + side * step if step < abs(bound - near[c]) else bound, _TOLERANCE)
            if self._ratio(c, far.value) < 1:
                near, step = far.u, _GROWTH * step
            elif far.value > -np.inf:
                return near, far
            elif halvings < _MOST_HALVINGS:
                step, halvings = abs(far.u[c] - near[c]) / 2, halvings + 1
            else:  # a model that cannot be computed is not one that the data reject
                return None if self._objective.refusal else (near, far)
        return None

    def _end(self, c: int, side: int) -> float:
        """The coordinate at which the ratio reaches 1, or an infinity if the data are not what stops it."""
        if (bracket := self._bracket(c, side)) is None:
            return side * np.inf
        near, far = bracket
        heights = {near[c]: self._objective.value(near), far.u[c]: far.value}
        last = far

        def miss(target: float) -> float:
            nonlocal last
            if target not in heights:
                last = self._best(c, near, target, _TOLERANCE)
                heights[target] = last.value
            return np.sqrt(self._ratio(c, heights[target])) - 1

        width = abs(far.u[c] - near[c])
        end = optimize.brentq(miss, near[c], far.u[c], xtol=_END_TOLERANCE * width)
        while (distance := max(abs(end - self._top[c]), _END_TOLERANCE * width)) < width / 4 and width > 1e-9:
            width = distance  # the step overshot so far that it is no measure of the interval
            end = optimize.brentq(miss, near[c], far.u[c], xtol=_END_TOLERANCE * width)
        return side * np.inf if self._is_held_back(c, last) else float(end)

    def interval(self, k: int) -> Array:
        """The ends for parameter k; those of its range where the likelihood is not seen to fall far enough."""
        c, (lowest, highest, _) = self._space.owner[k], self._found.ranges[k]
        ends = np.array([self._end(c, side) for side in (-1, 1)])
        values = [self._space.theta(np.where(np.arange(len(self._top)) == c, end, self._top))[k] for end in ends]
        return np.clip(np.where(np.isfinite(ends), values, [lowest, highest]), lowest, highest)

    def contradicts(self, k: int, ends: Array) -> bool:
        """Whether the ratio at an end is below a half or above three, or is below 1 at a point beyond the ends."""
        c, space = self._space.owner[k], self._space
        places, theta = space.owner == c, self._found.estimates
        low, high = (
            space.coordinates(np.where(places, space.multiple * end / space.multiple[k], theta))[c] for end in ends
        )
        if any(not low - 1e-9 <= u[c] <= high + 1e-9 for u in self._inside(c)):
            return True
        if np.sqrt(self._covariance[c, c]) < _NARROW * (np.tanh(self._top[c]) if self._found.ranges[k][2] else 1):
            return False
        is_climbed = space.size <= _CLIMBED_PARAMETERS and self._objective.has_derivatives

        def ratio(target: float) -> float:
            if is_climbed:
                return self._ratio(c, self._best(c, self._top, target, _CHECK_TOLERANCE).value)
            return self._ratio(c, self._objective.value(self._start(c, self._top, target)))

        inner = [end for end in (low, high) if space.low[c] < end < space.high[c]]
        if any((own := ratio(end)) < 0.5 or (is_climbed and own > 3) for end in inner):
            return True
        return bool(self._found.ranges[k][2]) and low > space.low[c] and ratio(space.low[c]) < 1
