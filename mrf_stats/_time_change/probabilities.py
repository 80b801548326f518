"""Survival, boxes and counts on clocks. In all rows of a call the times are in the same order, ties included.

Y is the vector of the base law's lifetimes, T_i is the clock of component i, and E averages over the clocks.
"""

import numpy as np

from .._core.types import Array
from .._numerics.logspace import log_sum
from .accuracy import (
    DEFAULT_CUT_BUDGETS,
    LOG_UNDERFLOW,
    SILENT_ERROR,
    WORST_ERROR,
    Accuracy,
    log_distance,
    too_rough,
    warn_if_rough,
)
from .averages import Averages
from .integrands import (
    ROUGH_LOG_HALF,
    AlternatingBox,
    AlternatingCounts,
    Box,
    PositiveCounts,
    Tails,
    hazard_of_tails,
    relative_rounding,
)

TARGET_ERROR = 1e-8  # sought while that is cheap
MOST_ALTERNATING_SIDES = 6  # the most components in an alternating sum for a box, a density or a late count
_LOST_HAZARD = 25.0  # beyond this, a rough probability is marked as lost rather than refused
_LEAST_CHECKED_HAZARD = 1e-30  # the error of a smaller one brings no warning or refusal

# What one rule may cost for one row.
_BUDGET = 4e5  # divided by the components or the corners that one evaluation takes
_PAIR_CUT_BUDGETS = 100  # the survival function of one or two components may spend this many on a rule cut at kinks
_POSITIVE_BOX_BUDGET = 1e3  # evaluations of the base law's slow sums for a box
_POSITIVE_COUNT_BUDGET = 500  # evaluations of its slow sums for the counts of dependent components
_LEAST_INDEPENDENT_COUNT_BUDGET = 3e3  # evaluations for independent components, however many they are

# Counts.
_FEWEST_TABULATED_POINTS = 8  # so many points share enough readings to pay for a table of the counts
_MOST_ALTERNATING_COUNTED = 10  # components, as inclusion-exclusion visits all their subsets
_LEAST_COUNT_ORDER = 6  # a route must afford a rule of this order
_WORST_COUNT_ERROR = 1e-3  # a row with a greater error, or relative rounding, is out of reach
_LEAST_COMPARED_COUNT = 1e-12  # the relative error of a smaller probability is ignored ...
_RELATIVE_ERROR_DIVISOR = 1e3  # ... and that of a larger one is divided by this
_LOG_LEAST_SURVIVOR = 2 - _LOST_HAZARD  # where any survivor is rarer, untilted rules miss the slow clocks
_LOG_RARE_NO_FAILURE = -9  # below this, the probability of no failure comes from an average of its own


def _tail_distance(first: Array, second: Array) -> Array:
    """The relative difference of two estimates of sf, or of 1 - sf where that is the smaller.

    Each estimate has the columns log sf and log(1 - sf).
    """
    is_early = np.minimum(first[:, 0], second[:, 0]) > ROUGH_LOG_HALF
    return np.where(is_early, log_distance(first[:, 1:], second[:, 1:]), log_distance(first, second))


def hazard(averages: Averages, z: Array) -> Array:
    """-log E sf_Y(T_1(z_1), ..., T_d(z_d)) for each row of z; inf where a far tail cannot be computed."""
    cut_budgets = _PAIR_CUT_BUDGETS if averages.dim <= 2 else DEFAULT_CUT_BUDGETS
    accuracy = Accuracy(TARGET_ERROR, _tail_distance, _BUDGET / max(averages.dim, 2), cut_budgets)
    logs, error = averages.evaluate(averages.integral(Tails(averages.quick_base), z), accuracy, SILENT_ERROR)
    hazards = hazard_of_tails(logs)
    # Where sf underflows only its log is at stake, and an infinite hazard is how a law marks a lost tail.
    is_ordinary = (hazards < -LOG_UNDERFLOW) & (hazards > _LEAST_CHECKED_HAZARD)
    is_too_rough = error > WORST_ERROR
    is_far = ~(hazards < _LOST_HAZARD)
    if np.any(is_ordinary & is_too_rough & ~is_far):
        raise too_rough("This survival probability", "use fewer distinct times, or estimate it from rvs()")
    warn_if_rough(error[is_ordinary & (error <= WORST_ERROR)], SILENT_ERROR, "A survival probability")
    return np.where(is_too_rough & is_far, np.inf, hazards)


def log_box(averages: Averages, low: Array, high: Array) -> Array:
    """log E P(T(low) < Y <= T(high)) for each row, where some of the upper ends are finite.

    An alternating sum is tried first. The rows in which it cancels or fails take the base law's slower positive sums.
    """
    bounded = np.flatnonzero(high[0] < np.inf)
    alternating = AlternatingBox(averages.quick_base, bounded)
    integral = averages.integral(alternating, np.hstack([low, high[:, bounded]]))
    log_probability = np.full(len(low), np.nan)
    error = np.full(len(low), np.inf)
    if len(bounded) <= MOST_ALTERNATING_SIDES or alternating.has_parts:
        corners = 2 * averages.dim if alternating.has_parts else 2 ** len(bounded)
        logs, error = averages.evaluate(integral, Accuracy(TARGET_ERROR, log_distance, _BUDGET / corners), SILENT_ERROR)
        log_probability = logs[:, 0]
        if averages.order is None:
            error = np.where(relative_rounding(logs) > SILENT_ERROR, np.inf, error)
    failed = np.flatnonzero(error == np.inf)
    if len(failed):
        positive = integral.rows(failed)._replace(integrand=Box(averages.quick_base, bounded))
        retried = averages.evaluate(positive, Accuracy(TARGET_ERROR, log_distance, _POSITIVE_BOX_BUDGET), SILENT_ERROR)
        log_probability[failed] = retried.logs[:, 0]
        error[failed] = retried.error
    if np.any(error > WORST_ERROR):
        raise too_rough("This probability", "use fewer distinct times, or estimate it from rvs()")
    warn_if_rough(error, SILENT_ERROR, "A probability")
    return log_probability


def _count_distance(first: Array, second: Array) -> Array:
    """Each row's distance between two estimates, whose first half of columns are the log probabilities of the counts.

    It is the largest of: the absolute differences; a thousandth of the relative ones; and the relative differences in
    P(any failure) and P(any survivor). It is 0 where a survivor is so rare that the row will be thrown away.
    """
    first = np.hsplit(first, 2)[0]
    second = np.hsplit(second, 2)[0]

    def distance_of_sum(counts: slice) -> Array:
        return log_distance(log_sum(first[:, counts])[:, None], log_sum(second[:, counts])[:, None])

    absolute = np.abs(np.exp(first) - np.exp(second)).max(1)
    is_compared = np.maximum(first, second) > np.log(_LEAST_COMPARED_COUNT)
    relative = np.where(is_compared, np.abs(first - second), 0.0).max(1) / _RELATIVE_ERROR_DIVISOR
    any_failure = distance_of_sum(np.s_[1:])
    any_survivor = distance_of_sum(np.s_[:-1])
    distance = np.max([absolute, relative, any_failure, any_survivor], axis=0)
    return np.where(log_sum(first[:, :-1]) > -_LOST_HAZARD, distance, 0.0)


def _count_routes(averages: Averages, points: int) -> list[tuple[PositiveCounts, float]]:
    """The integrands for P(0, ..., dim fail) given the clocks, in the order to try, each with its budget.

    The budget is the number of evaluations that one point may take.
    """
    base = averages.quick_base
    if base.law.independent:
        return [(PositiveCounts(base), max(_BUDGET / averages.dim, _LEAST_INDEPENDENT_COUNT_BUDGET))]
    is_tabulated = points >= _FEWEST_TABULATED_POINTS and averages.dim > _MOST_ALTERNATING_COUNTED
    positive = (averages.count_table if is_tabulated else PositiveCounts(base), _POSITIVE_COUNT_BUDGET)
    if averages.dim > _MOST_ALTERNATING_COUNTED:
        return [positive]
    return [(AlternatingCounts(base), _BUDGET / 2**averages.dim), positive]


def log_counts(averages: Averages, z: Array) -> Array:
    """log E P(k of the Y_i are at most T_i(z_i)), in columns for k = 0..dim; NaN rows where that is out of reach."""
    log_probabilities = np.full((len(z), averages.dim + 1), np.nan)
    pending = np.arange(len(z))
    for integrand, budget in _count_routes(averages, len(z)):
        integral = averages.integral(integrand, z[pending])
        if integral.cost(_LEAST_COUNT_ORDER) > budget or np.isnan(integral.rows(slice(1)).at_order(1)).any():
            continue
        accuracy = Accuracy(TARGET_ERROR, _count_distance, budget)
        columns, error = averages.evaluate(integral, accuracy, SILENT_ERROR, may_tilt=False)
        logs, log_rounding = np.hsplit(columns, 2)
        has_cancelled = np.any(log_rounding > logs + np.log(_WORST_COUNT_ERROR), axis=1)
        is_known = (error <= _WORST_COUNT_ERROR) & (log_sum(logs[:, :-1]) > _LOG_LEAST_SURVIVOR) & ~has_cancelled
        # Sums of probabilities do not see an error in the smallest, so the first is taken from its own average.
        is_first_rare = is_known & (logs[:, 0] < _LOG_RARE_NO_FAILURE)
        if is_first_rare.any():
            logs[is_first_rare, 0] = -hazard(averages, z[pending[is_first_rare]])
        warn_if_rough(error[is_known], SILENT_ERROR, "The law of a count", "absolute")
        log_probabilities[pending[is_known]] = logs[is_known]
        pending = pending[has_cancelled]
        if not len(pending):
            break
    return log_probabilities
