"""Averages with an estimated error, by rules whose order rises until two agree."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.errors import ApproximationWarning, InfeasibleError, rounded_up, warn
from .._core.types import Array
from .._numerics.logspace import log_sum
from .integrals import Integral
from .level_rules import JumpRule

SILENT_ERROR = 1e-6  # a greater relative error brings a warning
WORST_ERROR = 0.05  # a greater relative error brings a refusal
LOG_UNDERFLOW = -745.0  # the log of the least positive float
_LOG_PER_UNIT_ERROR = 20  # below exp(-20), the error allowed in a probability's log grows in proportion to that log
_UNDERFLOW_TARGET = 1e-4  # the error sought where a probability underflows, so that only its log is seen
_LARGEST_DIVISOR = 1e300  # stands in for an infinite one

# The orders of the rules, which are about their numbers of nodes on one axis.
ORDERS = np.array([3, 4, 6, 9, 12, 16, 22, 32, 48, 96])
ROUGH_ORDER = 3  # for the mere size of an average
LEAST_CHECKED_ORDER = 4  # the second of the orders: a budget must allow it, for two rules to be compared
SKIPPED_ORDERS = 2  # how many of the lowest orders are left out where enough higher ones are affordable
_FEW_ORDERS = 5  # if no more than these are affordable, none is left out
_TYPICAL_ORDER = 12  # at which the cost of cutting the rules at the kinks is judged
_CHEAP_EVALUATIONS = 3e4  # so few that spare digits, or cuts at the kinks, are worth having
_EARLIER_CHANGE_DIVISOR = 100  # two rules can agree by chance, so the change before counts too, divided by this

# Far tails, by the log of the average.
_LOG_FAR_TAIL = -9.0  # below this, the rules are tilted
_LOG_LEAST_UNTILTED = 2 * _LOG_FAR_TAIL  # an untilted result below this is not trusted
_LOG_LEAST_RETRIED = 4 * _LOG_FAR_TAIL  # a rough tilted result below this is not tried again without the tilt

# Quasi-Monte Carlo, which takes over where product rules cost too much.
_MOST_VARIABLES_UNSAMPLED = 4  # with more random variables than this ...
_SAMPLING_ERROR = 1e-3  # ... rows with a greater error than this are sampled too
_LOG2_SAMPLE_SIZES = 5, 12  # the least and the greatest size of one set of points
_STANDARD_ERRORS = 3  # in the stated error

DEFAULT_CUT_BUDGETS = 8  # a rule that is cut at the kinks may cost this many budgets


class Average(NamedTuple):
    """Logs of averages, a column for each value of the integrand, and each row's estimated error."""

    logs: Array
    error: Array


def log_distance(first: Array, second: Array) -> Array:
    """For each row, the relative difference of two probabilities, whose logs are the first columns of the arguments.

    In a far tail it is scaled down in proportion to the logs, and so measures the relative difference of the logs.
    """
    a, b = first[:, 0], second[:, 0]
    divisor = np.clip(-np.maximum(a, b) / _LOG_PER_UNIT_ERROR, 1, _LARGEST_DIVISOR)
    return np.where(a == b, 0.0, np.abs(a - b) / divisor)


def warn_if_rough(error: Array, silent: float, what: str, kind: str = "relative") -> None:
    """Warn that the quantity ``what`` is approximate, if any of its estimated errors exceeds ``silent``."""
    worst = error.max(initial=0)
    if worst > silent:
        warn(
            f"{what} on these clocks is approximate, with an estimated {kind} error below {rounded_up(worst)}.",
            ApproximationWarning,
        )


def too_rough(what: str, remedy: str) -> InfeasibleError:
    """The error that refuses the quantity ``what`` because its average is unreliable, and suggests a ``remedy``."""
    return InfeasibleError(
        f"{what} cannot be computed reliably here: the average over the clocks has too many dimensions, or does not "
        f"converge this far out; {remedy}."
    )


class Accuracy(NamedTuple):
    """The error that an average should reach and what it may cost, with the methods that compute it so.

    A rule is *cut* if its axes are divided at the integrand's kinks. It is *tilted* if its nodes come from the clocks'
    law weighted by exp(-tilts @ readings), which suits a far tail. Slower methods are tried only on the rows whose
    error exceeds the argument ``tolerated``.
    """

    target: float  # the error that is sought while that is cheap
    distance: Callable[[Array, Array], Array]  # each row's error, from the logs of two estimates
    budget: float  # the evaluations of the integrand that one rule may take for one row
    cut_budgets: float = DEFAULT_CUT_BUDGETS

    def average(self, integral: Integral, tolerated: float, may_tilt: bool = True) -> Average:
        """The value of the integral in each row, with its estimated error; NaN with an infinite error if too costly."""
        count = len(integral.origin)
        if not integral.variables:
            return Average(integral.integrand(integral.origin), np.zeros(count))
        is_far = np.zeros(count, bool)
        if may_tilt and integral.cost(LEAST_CHECKED_ORDER) <= self.budget:
            is_far = ~(integral.survival().at_order(ROUGH_ORDER)[:, 0] > _LOG_FAR_TAIL)
        untilted = None if is_far.all() else self._by_rules(integral.rows(~is_far), None, tolerated)
        if is_far.any():
            return _interleaved(is_far, self._in_far_tail(integral.rows(is_far), tolerated), untilted)
        if any(isinstance(variable.source, JumpRule) for variable in integral.variables):
            # The weights of a single jump are rates, not probabilities, so they cannot be sampled.
            return Average(np.full((count, 2), np.nan), np.full(count, np.inf)) if untilted is None else untilted
        if untilted is None:
            return self._by_sampling(integral)
        if len(integral.variables) > _MOST_VARIABLES_UNSAMPLED:
            rough = np.flatnonzero(untilted.error > _SAMPLING_ERROR)
            if len(rough):
                _keep_better(untilted, rough, self._by_sampling(integral.rows(rough)))
        return untilted

    def _affordable_orders(self, integral: Integral, cut: bool) -> list[int]:
        """The rising orders of the quadrature rules to try within the budget; ``cut`` rules are divided at kinks."""
        budget = self.budget * (self.cut_budgets if cut else 1)
        orders = ORDERS[integral.costs(ORDERS, cut) <= budget].tolist()
        return orders[SKIPPED_ORDERS:] if len(orders) > _FEW_ORDERS else orders

    def _by_rising_orders(self, integral: Integral, cut: bool, tilts: Array | None, tolerated: float) -> Average | None:
        """The integral by quadrature of rising order, until two orders agree in each row; None if none is affordable.

        ``cut`` divides the rules at the integrand's kinks, and ``tilts`` tilt their nodes exponentially. The error is
        the change from the order before, inf if there is none. Costly rules aim only at half the ``tolerated`` error.
        """
        latest = None
        pending = np.arange(len(integral.origin))
        earlier_change = np.zeros(len(integral.origin))
        for order in self._affordable_orders(integral, cut):
            logs = integral.rows(pending).at_order(order, cut, None if tilts is None else tilts[pending])
            if latest is None:
                latest = Average(logs, np.full(len(logs), np.inf))
                continue
            change = np.nan_to_num(self.distance(logs, latest.logs[pending]), nan=np.inf, posinf=np.inf)
            latest.logs[pending] = logs
            latest.error[pending] = np.maximum(change, earlier_change[pending] / _EARLIER_CHANGE_DIVISOR)
            earlier_change[pending] = change
            is_cheap = len(pending) * integral.cost(order, cut) < _CHEAP_EVALUATIONS
            ordinary_target = self.target if is_cheap else tolerated / 2
            target = np.where(logs[:, 0] < LOG_UNDERFLOW, _UNDERFLOW_TARGET, ordinary_target)
            pending = pending[latest.error[pending] > target]
            if not len(pending):
                break
        return latest

    def _by_rules(self, integral: Integral, tilts: Array | None, tolerated: float) -> Average | None:
        """The integral by quadrature, with or without division at the integrand's kinks; None if neither is affordable.

        The other kind is tried on rows whose error exceeds ``tolerated``. Rules that ignore a kink can agree by chance,
        so divided ones come first where they are cheap and there are no exponential ``tilts`` of the nodes.
        """
        has_kinks = len(integral.offsets) > 0
        cut = has_kinks and tilts is None and integral.cost(_TYPICAL_ORDER, True) < _CHEAP_EVALUATIONS
        best = self._by_rising_orders(integral, cut, tilts, tolerated)
        if best is None:
            return self._by_rising_orders(integral, False, tilts, tolerated) if cut else None
        rough = np.flatnonzero((best.error > tolerated) & (best.logs[:, 0] > LOG_UNDERFLOW))
        if has_kinks and len(rough):
            rough_tilts = None if tilts is None else tilts[rough]
            _keep_better(best, rough, self._by_rising_orders(integral.rows(rough), not cut, rough_tilts, tolerated))
        return best

    def _in_far_tail(self, integral: Integral, tolerated: float) -> Average:
        """The integral by quadrature whose nodes are exponentially tilted to the saddle point, as suits a tiny value.

        Rows whose error exceeds ``tolerated`` are tried again without the tilt, and keep the better result.
        """
        best = self._by_rules(integral, integral.saddle_tilts(), tolerated)
        assert best is not None
        rough = np.flatnonzero((best.error > tolerated) & ~(best.logs[:, 0] < _LOG_LEAST_RETRIED))
        if len(rough):
            untilted = self._by_rules(integral.rows(rough), None, tolerated)
            if untilted is not None:  # untilted rules can agree on having missed a tail
                untilted.error[~(untilted.logs[:, 0] > _LOG_LEAST_UNTILTED)] = np.inf
            _keep_better(best, rough, untilted)
        return best

    def _by_sampling(self, integral: Integral) -> Average:
        """The mean over several sets of quasi-random points, with three of its standard errors as the error."""
        replicates = integral.sampled(1 << int(np.clip(np.log2(self.budget), *_LOG2_SAMPLE_SIZES)))
        count = len(replicates)
        logs = log_sum(replicates, 0) - np.log(count)
        squares = [self.distance(replicate, logs) ** 2 for replicate in replicates]
        deviation = np.sqrt(np.sum(squares, axis=0) / (count - 1))
        return Average(logs, np.nan_to_num(_STANDARD_ERRORS * deviation / np.sqrt(count), nan=np.inf))


def _interleaved(is_far: Array, far: Average, near: Average | None) -> Average:
    """One estimate for all rows: ``far`` in the far-tail rows ``is_far``, and ``near``, if given, in the others."""
    whole = Average(np.empty((len(is_far), far.logs.shape[1])), np.empty(len(is_far)))
    for rows, part in ((is_far, far), (~is_far, near)):
        if part is not None:
            whole.logs[rows] = part.logs
            whole.error[rows] = part.error
    return whole


def _keep_better(best: Average, rows: Array, other: Average | None) -> None:
    """Overwrite ``best`` with ``other``, a second estimate of these ``rows``, wherever that has the smaller error."""
    if other is not None:
        is_better = other.error < best.error[rows]
        best.logs[rows[is_better]] = other.logs[is_better]
        best.error[rows[is_better]] = other.error[is_better]
