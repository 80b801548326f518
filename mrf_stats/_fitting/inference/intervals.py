"""Confidence intervals: Wald's, and those of the likelihood ratio, which also serve to check the former."""

from functools import cached_property

import numpy as np
from scipy import optimize, stats

from ..._core.types import Array
from ..optimize.objective import Point
from ..optimize.search import RISING
from ..optimize.trust_region import positive_definite, trust_region_search
from .estimate import Estimate
from .problem import Problem

_LARGEST_RATIO = 100  # ratios are cut off here, so that an impossible point has a finite one

# The search for an end of a profile interval.
_PROFILE_TOLERANCE = 1e-4  # of a search over the other coordinates, as a share of the allowed fall
_LONGEST_FIRST_STEP = 0.5  # in the coordinates
_FIRST_STEP_OVERSHOOT = 1.2  # times the predicted distance to the end, for a coordinate without a standard error
_STEP_GROWTH = 1.6  # from one step of the walk towards an end to the next
_MOST_HALVINGS = 12  # of steps that land where the objective is -inf
_END_TOLERANCE = 1e-3  # as a share of the last step towards an end
_OVERSHOOT_RATIO = 4  # an end is found again if that step is this many times its distance from the estimate
_NARROWEST_WIDTH = 1e-9  # in the coordinates, at which that refinement stops

# Newton's steps, which then give the end of a smooth profile all the digits that are printed, on any processor.
_POLISH_TOLERANCE = 1e-11  # the gain at which a search over the other coordinates stops
_MOST_POLISHING_STEPS = 4
_MOST_POLISHED_PARAMETERS = 20  # with more, a Hessian at each end costs more than the search, which gives three digits
_LAST_POLISHING_STEP = 1e-5  # as a share of the end's distance from the estimate; about its square then remains
_LONGEST_POLISHING_STEP = 0.1  # in that unit; a longer one shows that the profile is not smooth there

# The check of a Wald interval.
_CHECK_TOLERANCE = 0.02  # of a search over the other coordinates, as a share of the allowed fall
_NARROW_ERROR = 0.1  # a standard error in the coordinates below which a likelihood is as good as quadratic
_MOST_SEARCHED_PARAMETERS = 20  # with more, the other coordinates are not searched, to save time
_LEAST_END_RATIO = 0.5  # a smaller ratio at an end shows that the interval is too short
_LARGEST_END_RATIO = 3  # a larger one shows that it is too long
_END_SLACK = 1e-9  # in the coordinates, by which rounding may put a point outside the interval


def moved(estimate: Estimate, offsets: Array) -> Array:
    """The parameters after these ``offsets`` from their estimates, bent so that they stay within their ranges.

    A move is linear in the log of a positive parameter, in the root of one that may be 0, and in any other itself.
    """
    lower, upper, includes_lower = np.reshape(estimate.ranges, (-1, 3)).T
    gap = estimate.estimates - lower
    multiples_by_root = np.maximum(1 + offsets / gap / 2, 0) ** 2
    multiples_by_log = np.exp(offsets / gap)
    skewed = lower + gap * np.where(includes_lower, multiples_by_root, multiples_by_log)
    bent = np.clip(np.where(lower < 0, estimate.estimates + offsets, skewed), lower, upper)
    return np.where(offsets == 0, estimate.estimates, bent)


def wald_intervals(estimate: Estimate, level: float) -> Array:
    """The ends (2, parameters) of Wald intervals, lower first: the estimates, `moved` by z standard errors."""
    z = stats.norm.isf((1 - level) / 2)
    return moved(estimate, z * np.sqrt(np.maximum(np.diag(estimate.covariance), 0)) * [[-1], [1]])


class Profile:
    """Profile likelihoods: the highest log-likelihood with one parameter held and all the others at their best.

    The *ratio* is its fall from the maximum, over the fall z^2 / 2 that the confidence ``level`` allows, where z is the
    normal quantile. So an interval is where the ratio is below 1. Where the errors are sandwich errors, the allowed
    fall is inflated by the same factor as the variance.

    Throughout, k is the index of a parameter, c that of a search coordinate, and ``side`` is -1 (lower) or 1 (upper).
    """

    def __init__(self, problem: Problem, estimate: Estimate, level: float) -> None:
        self._objective = problem.objective
        self._space = space = problem.space
        self._as_public = problem.as_public
        self._estimate = estimate
        self._best_u = space.coordinates(estimate.estimates)
        self._best_value = self._objective.value(self._best_u)
        self._z = stats.norm.isf((1 - level) / 2)
        inflation = np.ones(space.size) if estimate.inflation is None else estimate.inflation[space.places]
        self._allowed_fall = self._z**2 / 2 * np.where(inflation > 0, inflation, 1.0)
        slopes = space.slopes(self._best_u)[0]
        of_parameters = estimate.covariance[np.ix_(space.places, space.places)]
        self._covariance = np.nan_to_num(of_parameters / np.outer(slopes, slopes))  # in the coordinates
        self._rivals = [(u, self._objective.value(u)) for u in map(space.coordinates, estimate.rivals)]

    def _start(self, c: int, near: Array, target: float) -> Array:
        """The coordinates ``near`` with c set to ``target``; the others follow by their regression on c if it helps."""
        starts = [np.where(np.arange(len(near)) == c, target, near)]
        variance = self._covariance[c, c]
        if variance > 0:
            following = near + self._covariance[c] / variance * (target - near[c])
            starts.append(np.clip(following, self._space.low, self._space.high))
        return max(starts, key=self._objective.value)

    def _start_between(self, c: int, near: Array, on_profile: list[Array], target: float) -> Array:
        """The coordinates ``near``, or those interpolated ``on_profile`` if they are higher with c at ``target``."""
        known = np.array(sorted(on_profile, key=lambda u: u[c]))
        between = np.array([np.interp(target, known[:, c], column) for column in known.T])
        is_held = np.arange(len(near)) == c
        return max(near, between, key=lambda u: self._objective.value(np.where(is_held, target, u)))

    def _held_maximum(self, c: int, near: Array, target: float, tolerance: float) -> Point:
        """The highest point with coordinate c held at ``target``, searched from the coordinates ``near``."""
        start = self._objective.at(self._start(c, near, target))
        return trust_region_search(self._objective, start, tolerance * self._allowed_fall[c], held=c).point

    def _ratio(self, c: int, value: float) -> float:
        """The fall from the maximum to the log-likelihood ``value``, over that at the ends of coordinate c's interval.

        So it is below 1 inside the profile-likelihood confidence interval.
        """
        return float(np.clip((self._best_value - value) / self._allowed_fall[c], 0, _LARGEST_RATIO))

    def _known_inside(self, c: int) -> list[Array]:
        """The coordinates of the estimate, and of other local maxima inside coordinate c's confidence interval."""
        return [self._best_u, *(u for u, value in self._rivals if self._ratio(c, value) < 1)]

    @cached_property
    def _maximum(self) -> Point:
        """The objective's value and derivatives at the estimate."""
        return self._objective.at(self._best_u)

    def _first_step(self, c: int) -> float:
        """The length of the first step of coordinate c from the estimate towards an end of its interval.

        It is half the Wald distance. Without a standard error, as on a boundary, the slope and the curvature set it.
        """
        if self._covariance[c, c] > 0:
            return min(self._z * np.sqrt(self._covariance[c, c]) / 2, _LONGEST_FIRST_STEP)
        slope = abs(self._maximum.gradient[c])
        curvature = abs(self._maximum.curvature[c, c])
        fall = self._allowed_fall[c]
        # The root h of slope * h + curvature * h^2 / 2 = fall.
        distance = 2 * fall / (slope + np.sqrt(slope**2 + 2 * curvature * fall))
        return float(np.fmin(_FIRST_STEP_OVERSHOOT * distance, _LONGEST_FIRST_STEP))

    def _is_held_back(self, c: int, point: Point) -> bool:
        """Whether only a limit of the search keeps a coordinate other than c from raising the likelihood."""
        outwards = np.where(point.u - self._space.low < self._space.high - point.u, -1, 1)
        pressing = self._space.at_limit(point.u) & (outwards * point.gradient > RISING)
        return bool(np.delete(pressing, c).any())

    def _bracket(self, c: int, side: int) -> tuple[Array, Point] | None:
        """Coordinates inside the profile-likelihood interval of coordinate c, and a point beyond it; None if no end.

        It walks in growing steps, down for a ``side`` of -1 and up for 1. A step may land where the data are impossible
        only because the other parameters lag behind. It is then halved.
        """
        near = max(self._known_inside(c), key=lambda u: side * u[c])
        bound = (self._space.low if side < 0 else self._space.high)[c]
        step = self._first_step(c)
        halvings = 0
        while near[c] != bound:
            self._objective.refusal = None
            target = near[c] + side * step if step < abs(bound - near[c]) else bound
            far = self._held_maximum(c, near, target, _PROFILE_TOLERANCE)
            if self._ratio(c, far.value) < 1:
                near = far.u
                step = _STEP_GROWTH * step
            elif far.value > -np.inf:
                return near, far
            elif halvings < _MOST_HALVINGS:
                step = abs(far.u[c] - near[c]) / 2
                halvings += 1
            else:  # a model that cannot be computed is not one that the data reject
                return None if self._objective.refusal else (near, far)
        return None

    def _end(self, c: int, side: int) -> float:
        """The lower (``side`` -1) or upper (1) end of the profile-likelihood interval of search coordinate c.

        It is infinite if a limit of the search, and not the data, is what stops it.
        """
        bracket = self._bracket(c, side)
        if bracket is None:
            return side * np.inf
        near, far = bracket
        value_at = {near[c]: self._objective.value(near), far.u[c]: far.value}
        on_profile = [near, far.u] if far.value > -np.inf else [near]
        last_point = far

        def root_ratio_excess(target: float) -> float:
            """sqrt(ratio) - 1 with c held at ``target``, which is linear where the log-likelihood is quadratic."""
            nonlocal last_point
            if target not in value_at:
                start = self._start_between(c, near, on_profile, target)
                last_point = self._held_maximum(c, start, target, _PROFILE_TOLERANCE)
                value_at[target] = last_point.value
                if last_point.value > -np.inf:
                    on_profile.append(last_point.u)
            return np.sqrt(self._ratio(c, value_at[target])) - 1

        width = abs(far.u[c] - near[c])
        while True:
            end = optimize.brentq(root_ratio_excess, near[c], far.u[c], xtol=_END_TOLERANCE * width)
            distance = max(abs(end - self._best_u[c]), _END_TOLERANCE * width)
            if not (distance < width / _OVERSHOOT_RATIO and width > _NARROWEST_WIDTH):
                break
            width = distance  # the step overshot so far that it is no measure of the interval
        if self._is_held_back(c, last_point):
            return side * np.inf
        can_polish = not self._objective.has_kinks and self._space.size <= _MOST_POLISHED_PARAMETERS
        return self._polished_end(c, last_point, end) if can_polish else float(end)

    def _polished_end(self, c: int, point: Point, end: float) -> float:
        """A rough ``end`` of coordinate c's profile-likelihood interval, refined by Newton's method.

        ``point`` is a point of the profile near that end. The profile's slope is the objective's own slope in c, since
        the other coordinates are at their best.
        """
        objective = self._objective
        distance = abs(end - self._best_u[c])
        information = objective.information(point.u)
        curvature = positive_definite(information) if np.isfinite(information).all() else None
        for _ in range(_MOST_POLISHING_STEPS):
            start = objective.at(np.where(np.arange(len(point.u)) == c, end, point.u))
            point = trust_region_search(objective, start, _POLISH_TOLERANCE, curvature, held=c).point
            step = (self._best_value - self._allowed_fall[c] - point.value) / point.gradient[c]
            if not abs(step) < _LONGEST_POLISHING_STEP * distance:
                break
            end = np.clip(end + step, self._space.low[c], self._space.high[c])
            if abs(step) < _LAST_POLISHING_STEP * distance:
                break
        return float(end)

    def interval(self, k: int) -> Array:
        """The lower and upper ends for parameter k; those of its range where the likelihood falls too little."""
        c = self._space.coordinate_of[k]
        lowest, highest, _ = self._estimate.ranges[k]
        ends = np.array([self._end(c, side) for side in (-1, 1)])
        is_c = np.arange(self._space.size) == c
        values = [self._space.theta(np.where(is_c, end, self._best_u))[k] for end in ends]
        return np.clip(np.where(np.isfinite(ends), values, [lowest, highest]), lowest, highest)

    def _coordinate_at(self, k: int, value: float) -> float:
        """The coordinate of parameter k at which it has this value. Parameters linked to it share that coordinate."""
        space = self._space
        c = space.coordinate_of[k]
        theta = np.where(space.coordinate_of == c, space.multiple * value / space.multiple[k], self._estimate.estimates)
        return space.coordinates(theta)[c]

    def parameters_at(self, k: int, value: float) -> Array:
        """All the parameters, as users see them, with parameter k held at ``value`` and the others at their best."""
        c = self._space.coordinate_of[k]
        point = self._held_maximum(c, self._best_u, self._coordinate_at(k, value), _PROFILE_TOLERANCE)
        return self._as_public(self._space.theta(point.u))

    @property
    def _checks_by_search(self) -> bool:
        """Whether the check of a Wald interval can afford to maximise over the other coordinates."""
        return self._space.size <= _MOST_SEARCHED_PARAMETERS and self._objective.has_derivatives

    def _rough_ratio(self, c: int, target: float) -> float:
        """The fall of the profile log-likelihood with coordinate c at ``target``, over the fall at its interval's ends.

        A coarse search maximises over the other coordinates. Where that is too costly, the result is an upper bound.
        """
        if self._checks_by_search:
            return self._ratio(c, self._held_maximum(c, self._best_u, target, _CHECK_TOLERANCE).value)
        return self._ratio(c, self._objective.value(self._start(c, self._best_u, target)))

    def contradicts(self, k: int, ends: Array) -> bool:
        """Whether the likelihood plainly contradicts the Wald interval ``ends`` of parameter k.

        It does if the ratio at an end is far from 1, or if it is below 1 outside the interval, either at another local
        maximum or at a closed lower end of the parameter's range.
        """
        space = self._space
        c = space.coordinate_of[k]
        _, _, includes_lower = self._estimate.ranges[k]
        low, high = (self._coordinate_at(k, end) for end in ends)
        if any(not low - _END_SLACK <= u[c] <= high + _END_SLACK for u in self._known_inside(c)):
            return True
        # Near a closed lower end, an error is narrow only in comparison with the distance to that end.
        room = np.tanh(self._best_u[c]) if includes_lower else 1
        if np.sqrt(self._covariance[c, c]) < _NARROW_ERROR * room:
            return False
        for end in (low, high):
            if space.low[c] < end < space.high[c]:
                ratio = self._rough_ratio(c, end)
                if ratio < _LEAST_END_RATIO or (self._checks_by_search and ratio > _LARGEST_END_RATIO):
                    return True
        return bool(includes_lower) and low > space.low[c] and self._rough_ratio(c, space.low[c]) < 1
