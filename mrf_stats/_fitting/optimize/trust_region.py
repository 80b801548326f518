"""From one start to a local maximum, by quasi-Newton steps within bounds and a trust region.

The *quadratic model* predicts that a step s gains g . s - s . M s / 2, where g is the gradient and the curvature M
stands for minus the Hessian. A step's length is its largest absolute entry, and the trust region's radius bounds it.

scipy's bounded optimisers cannot be given the squared scores as their curvature, and need many times as many steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from .objective import Objective, Point
from .space import Space

# When a search stops.
_MOST_ITERATIONS = 200
_PATIENCE = 6  # the last values over which progress is measured, once there are more than twice as many
_UNSEEN_GAIN = 1e-7  # a smaller change of the objective is taken to be lost in its rounding
_SHORT_STEP_DIVISOR = 100  # a step that the radius cut short must still promise the tolerance divided by this

# The trust region.
_FIRST_RADIUS = 2.0
_WIDEST_RADIUS = 20.0
_GOOD_SHARE = 0.6  # a step that gains more than this share of its predicted gain may widen the region
_POOR_SHARE = 0.1  # a step that gains no more than this share narrows the region
_WIDENING = 3  # the radius after a good step is at least this many times its length
_NARROWING = 2  # the length of a poor step, over the next radius
_SHARP_NARROWING = 5  # that ratio for a step that lost at least as much as it was predicted to gain
_SNAP_DISTANCE = 1e-13  # a coordinate this near a bound is put on it, so that rounding cannot leave it just inside

# Corrections of the curvature by recent steps.
_MEMORY = 12  # how many steps are used
_NARROW_LOSS = 1.0  # a step is used if it loses less than this, or less than its predicted gain
_FORGETTING_GAIN = 20  # after a step that gains more, the earlier steps are dropped
_LEAST_SECANT_SHARE = 0.1  # Powell's damping keeps this share of the curvature along a step, so that it stays positive

# Floors that keep the curvature invertible in flat directions.
_DIAGONAL_FLOOR = 1e-7
_RELATIVE_DIAGONAL_FLOOR = 1e-11
_SCALING_FLOOR = 1e-6  # added to the diagonal entries by which a matrix is scaled
_EIGENVALUE_FLOOR = 1e-12  # added to the eigenvalues of that scaled matrix

# The search for a damping that brings a step inside the trust region.
_DAMPING_ATTEMPTS = 60
_LEAST_DAMPING = 1e-5  # in units of the largest slope over the radius
_DAMPING_OVERSHOOT = 1.5  # the damping grows by this times the step's length over the radius,
_DAMPING_GROWTH_RANGE = 2, 30  # but by a factor within this range


class SearchEnd(NamedTuple):
    """The last point of a trust-region search, and the further gain that its last quadratic model predicted."""

    point: Point
    predicted_gain: float


class _Secant(NamedTuple):
    """A step in the coordinates, and the gradient before it minus the gradient after it."""

    step: Array
    gradient_fall: Array


class _QuadraticModel(NamedTuple):
    """The gain gradient . s - s . curvature s / 2 that is predicted for a step s with low <= s <= high."""

    gradient: Array
    curvature: Array
    low: Array
    high: Array

    def _damped_step(self, damping: float) -> Array:
        """The Newton step (curvature + damping * I)^-1 gradient, kept within the bounds.

        A coordinate that crosses a bound is stopped there, and the system is solved again for the rest.
        """
        matrix = self.curvature + damping * np.eye(len(self.gradient))
        step = np.linalg.solve(matrix, self.gradient)
        moving = np.ones(len(step), bool)
        while True:
            crossing = moving & ((step < self.low) | (step > self.high))
            if not crossing.any():
                return step
            step = np.clip(step, self.low, self.high)
            moving &= ~crossing
            rows = matrix[moving]
            step[moving] = np.linalg.solve(rows[:, moving], self.gradient[moving] - rows[:, ~moving] @ step[~moving])

    def step_within(self, radius: float) -> tuple[Array, float]:
        """A step no longer than ``radius``, found by Levenberg's damping, and the gain that is predicted for it."""
        damping = 0.0
        for _ in range(_DAMPING_ATTEMPTS):
            step = self._damped_step(damping)
            predicted_gain = self.gradient @ step - step @ self.curvature @ step / 2
            length = np.abs(step).max(initial=0)
            if length <= radius and predicted_gain >= 0:
                break
            growth = np.clip(_DAMPING_OVERSHOOT * length / radius, *_DAMPING_GROWTH_RANGE)
            damping = max(damping * growth, _LEAST_DAMPING * np.abs(self.gradient).max() / radius)
        return step, predicted_gain


def positive_definite(matrix: Array) -> Array:
    """A positive definite version of a symmetric matrix.

    The matrix is scaled to a diagonal of about 1 in size, its eigenvalues lose their signs, and it is scaled back.
    """
    scale = np.sqrt(np.abs(np.diag(matrix)) + _SCALING_FLOOR)
    eigenvalues, eigenvectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    unsigned = (eigenvectors * (np.abs(eigenvalues) + _EIGENVALUE_FLOOR)) @ eigenvectors.T
    return unsigned * np.outer(scale, scale) + _DIAGONAL_FLOOR * np.eye(len(scale))


def _bfgs_updated(curvature: Array, secants: list[_Secant]) -> Array:
    """The curvature M after a BFGS update for each secant in turn, with Powell's damping.

    For a step s over which the gradient falls by y, M becomes M - (M s)(M s)' / (s . M s) + y y' / (s . y).
    """
    for step, fall in secants:
        predicted_fall = curvature @ step
        predicted = predicted_fall @ step
        observed = fall @ step
        if observed < _LEAST_SECANT_SHARE * predicted:
            share = (1 - _LEAST_SECANT_SHARE) * predicted / (predicted - observed)
            fall = share * fall + (1 - share) * predicted_fall
        if predicted > 0:
            removed = predicted_fall[:, None] * (predicted_fall / predicted)
            added = fall[:, None] * (fall / (fall @ step))
            curvature = curvature - removed + added
    return curvature


def _moving_coordinates(space: Space, point: Point, held: int | None) -> Array:
    """A mask of the coordinates that a step may change: all but ``held`` and those pressed against a bound."""
    pressed_down = (point.u <= space.low) & (point.gradient <= 0)
    pressed_up = (point.u >= space.high) & (point.gradient >= 0)
    return ~(pressed_down | pressed_up) & (np.arange(len(point.u)) != held)


def _quadratic_model(
    space: Space, point: Point, moving: Array, curvature: Array | None, secants: list[_Secant]
) -> _QuadraticModel:
    """The quadratic approximation to the objective around ``point``, in the coordinates that ``moving`` marks.

    It takes the point's curvature (minus the Hessian) if that is exact. Otherwise the latest ``secants``, which are
    steps with their falls in the gradient, give BFGS updates of ``curvature``, or of the point's if that is None.
    """
    if point.is_exact:
        matrix = positive_definite(point.curvature[moving][:, moving])
    else:
        uncorrected = point.curvature if curvature is None else curvature
        matrix = _bfgs_updated(uncorrected, secants[-_MEMORY:])[moving][:, moving]
        matrix = matrix + np.diag(_DIAGONAL_FLOOR + _RELATIVE_DIAGONAL_FLOOR * np.abs(np.diag(matrix)))
    return _QuadraticModel(
        point.gradient[moving], matrix, (space.low - point.u)[moving], (space.high - point.u)[moving]
    )


def _has_stalled(history: list[float], tolerance: float) -> bool:
    """Whether the objective's values after each iteration, ``history``, have lately risen by under ``tolerance``."""
    return len(history) > 2 * _PATIENCE and history[-1] - history[-_PATIENCE] < tolerance


def _try_step(objective: Objective, point: Point, moving: Array, step: Array) -> Point:
    """The point reached by adding ``step`` to the coordinates that ``moving`` marks.

    Derivatives by differences are dear, so they are not taken for a step that gains nothing. The result is then the
    old point with a value of -inf.
    """
    space = objective.space
    u = point.u.copy()
    u[moving] += step
    snapped_up = np.where(u > space.high - _SNAP_DISTANCE, space.high, u)
    u = np.where(u < space.low + _SNAP_DISTANCE, space.low, snapped_up)
    if objective.has_derivatives or objective.value(u) > point.value:
        return objective.at(u)
    return point._replace(value=-np.inf)


def _actual_gain(objective: Objective, point: Point, trial: Point, predicted_gain: float) -> float:
    """The rise of the objective from ``point`` to ``trial``, or the predicted gain where rounding hides that rise.

    The prediction is trusted only with supplied derivatives, since their gradient still shows so small a gain.
    """
    gain = trial.value - point.value
    is_hidden = predicted_gain < _UNSEEN_GAIN and gain > -_UNSEEN_GAIN
    return predicted_gain if is_hidden and objective.has_derivatives else gain


def _next_secants(
    secants: list[_Secant], point: Point, trial: Point, gain: float, predicted_gain: float
) -> list[_Secant]:
    """The pairs (step, fall in the gradient) to keep for BFGS updates after the step to ``trial``, oldest first."""
    if gain > -max(predicted_gain, _NARROW_LOSS):  # a step that fails narrowly still shows the curvature, as at a kink
        earlier = [] if gain > _FORGETTING_GAIN else secants
        return [*earlier, _Secant(trial.u - point.u, point.gradient - trial.gradient)]
    return secants


def _next_radius(radius: float, length: float, gain: float, predicted_gain: float) -> float:
    """The trust region's radius after a step of this ``length``: wider if the model predicted well, narrower if ill."""
    if gain > _GOOD_SHARE * predicted_gain:
        return min(max(radius, _WIDENING * length), _WIDEST_RADIUS)
    if gain > _POOR_SHARE * predicted_gain:
        return radius
    return length / (_NARROWING if gain > -predicted_gain else _SHARP_NARROWING)


def trust_region_search(
    objective: Objective,
    point: Point,
    tolerance: float,
    curvature: Array | None = None,
    held: int | None = None,
    is_pointless: Callable[[Point], bool] = lambda point: False,
) -> SearchEnd:
    """The end of a search for a local maximum from ``point``, with the gain that was still predicted there.

    It stops when less than ``tolerance`` is predicted, or is gained in several steps, or at a point that
    ``is_pointless``. ``curvature`` replaces the points' own where those are not exact. The coordinate ``held`` stays.
    """
    space = objective.space
    radius = _FIRST_RADIUS
    remaining_gain = np.inf
    least_worthwhile_gain = max(tolerance / _SHORT_STEP_DIVISOR, 0 if objective.has_derivatives else _UNSEEN_GAIN)
    history = [point.value]
    secants: list[_Secant] = []
    for _ in range(_MOST_ITERATIONS if point.value > -np.inf else 0):
        moving = _moving_coordinates(space, point, held)
        model = _quadratic_model(space, point, moving, curvature, secants)
        # Convergence is judged in a region of full size, as a narrow one would hide what is left to gain.
        step, remaining_gain = model.step_within(max(radius, _FIRST_RADIUS))
        if remaining_gain < tolerance or _has_stalled(history, tolerance):
            break
        predicted_gain = remaining_gain
        if np.abs(step).max() > radius:
            step, predicted_gain = model.step_within(radius)
            if predicted_gain < least_worthwhile_gain:
                break
        trial = _try_step(objective, point, moving, step)
        gain = _actual_gain(objective, point, trial, predicted_gain)
        secants = _next_secants(secants, point, trial, gain, predicted_gain)
        radius = _next_radius(radius, np.abs(step).max(), gain, predicted_gain)
        if gain > 0:
            point = trial
            if is_pointless(point):
                break
        history.append(point.value)
    return SearchEnd(point, predicted_gain=remaining_gain)
