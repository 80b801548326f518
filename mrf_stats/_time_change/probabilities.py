"""Survival, boxes and counts on clocks. In all rows of a call the times are in the same order, ties included."""

import numpy as np

from .._core.types import Array
from .._numerics.logspace import log_sum
from .accuracy import SILENT, UNDERFLOW, WORST, Accuracy, log_distance, report, too_rough
from .averages import Averages
from .integrands import AlternatingBox, AlternatingCounts, Box, PositiveCounts, Tails, hazard_of_tails

MOST_CORNERS = 6
_MOST_ALTERNATING = 10
_WORST_COUNT = 1e-3
_LOST = 25.0  # a hazard beyond which a rough probability is marked as lost rather than refused


def _tail_distance(first: Array, second: Array) -> Array:
    """That of sf, or of 1 - sf where this is the smaller."""
    is_early = np.minimum(first[:, 0], second[:, 0]) > -0.7
    return np.where(is_early, log_distance(first[:, 1:], second[:, 1:]), log_distance(first, second))


def hazard(average: Averages, z: Array) -> Array:
    """-log E sf_Y(T_1(z_1), ..., T_d(z_d))."""
    accuracy = Accuracy(1e-8, _tail_distance, 4e5 / max(average.dim, 2), patience=100 if average.dim <= 2 else 8)
    logs, error = average(average.integral(Tails(average.inner), z), accuracy, SILENT)
    found = hazard_of_tails(logs)
    # Where sf underflows only its log is at stake, and an infinite hazard is how a law marks a lost tail.
    is_ordinary = (found < -UNDERFLOW) & (found > 1e-30)
    if np.any(is_ordinary & (error > WORST) & (found < _LOST)):
        raise too_rough("This survival probability", "use fewer distinct times, or estimate it from rvs()")
    report(error[is_ordinary & (error <= WORST)], SILENT, "A survival probability")
    return np.where((error > WORST) & ~(found < _LOST), np.inf, found)


def log_box(average: Averages, low: Array, high: Array) -> Array:
    """log E P(T(low) < Y <= T(high)), where some of the upper ends are finite."""
    bounded = np.flatnonzero(high[0] < np.inf)
    integral = average.integral(corners := AlternatingBox(average.inner, bounded), np.hstack([low, high[:, bounded]]))
    result, error = np.full(len(low), np.nan), np.full(len(low), np.inf)
    if len(bounded) <= MOST_CORNERS or corners.has_parts:
        logs, error = average(
            integral,
            Accuracy(1e-8, log_distance, 4e5 / (2 * average.dim if corners.has_parts else 2 ** len(bounded))),
            SILENT,
        )
        result, rounding = logs[:, 0], np.exp(np.nan_to_num(logs[:, 1] - logs[:, 0], nan=-np.inf))
        error = np.where(rounding > SILENT, np.inf, error) if average.order is None else error
    if len(rows := np.flatnonzero(error == np.inf)):
        slow = integral.rows(rows)._replace(integrand=Box(average.inner, bounded))
        logs, error[rows] = average(slow, Accuracy(1e-8, log_distance, 1e3), SILENT)
        result[rows] = logs[:, 0]
    if np.any(error > WORST):
        raise too_rough("This probability", "use fewer distinct times, or estimate it from rvs()")
    report(error, SILENT, "A probability")
    return result


def _count_distance(first: Array, second: Array) -> Array:
    """The largest difference in a probability; the relative ones for any failure and any survivor; and a thousandth
    of those in rare counts.
    """
    first, second = np.hsplit(first, 2)[0], np.hsplit(second, 2)[0]
    rare = np.where(np.maximum(first, second) > np.log(1e-12), np.abs(first - second), 0.0).max(1) / 1e3
    ends = [log_distance(*(log_sum(a[:, part])[:, None] for a in (first, second))) for part in (np.s_[1:], np.s_[:-1])]
    distance = np.max([np.abs(np.exp(first) - np.exp(second)).max(1), rare, *ends], axis=0)
    return np.where(log_sum(first[:, :-1]) > -_LOST, distance, 0.0)  # the rest is thrown away


def _count_routes(average: Averages) -> list[tuple[PositiveCounts, float]]:
    """Integrands in the order in which they are tried, each with the evaluations that a row may take."""
    base, dim = average.inner, average.dim
    if base.law.independent:
        return [(PositiveCounts(base), max(4e5 / dim, 3e3))]
    return [(AlternatingCounts(base), 4e5 / 2**dim)] * (dim <= _MOST_ALTERNATING) + [(PositiveCounts(base), 500)]


def log_counts(average: Averages, z: Array) -> Array:
    """log E P(0..dim of the Y_i are at most T_i(z_i)); NaN rows where that is out of reach."""
    result, pending = np.full((len(z), average.dim + 1), np.nan), np.arange(len(z))
    for integrand, budget in _count_routes(average):
        integral = average.integral(integrand, z[pending])
        if integral.cost(6) > budget or np.isnan(integral.rows(slice(1)).at_order(1)).any():
            continue
        both, error = average(integral, Accuracy(1e-8, _count_distance, budget), SILENT, may_tilt=False)
        logs, rounding = np.hsplit(both, 2)
        is_rounded = np.any(rounding > logs + np.log(_WORST_COUNT), axis=1)
        # Where few survive, untilted rules miss the slow clocks.
        is_known = (error <= _WORST_COUNT) & (log_sum(logs[:, :-1]) > 2 - _LOST) & ~is_rounded
        # Sums of probabilities do not see an error in the smallest, so the first is taken from its own average.
        if np.any(rare := is_known & (logs[:, 0] < -9)):
            logs[rare, 0] = -hazard(average, z[pending[rare]])
        report(error[is_known], SILENT, "The law of a count", "absolute")
        result[pending[is_known]] = logs[is_known]
        if not len(pending := pending[is_rounded]):
            break
    return result
