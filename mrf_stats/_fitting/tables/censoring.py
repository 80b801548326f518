"""How a table's values came to be censored: by the failures of other components, or at times of their own.

With competing risks, the watch on a row ends at its first failure. Such censoring depends on the lifetimes, so a
margin's Kaplan-Meier estimate is biased, and a bootstrap must apply the same rule to its own draws.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.observations import Observations
from ..._core.types import Array
from .kaplan_meier import KaplanMeier

_MOST_SETS = 200  # tried as rules, the commonest first; each costs a pass over the data
_FEWEST_CASES = 2  # distinct times that must show a rule, since one coincidence is often chance
_TOLERATED_SHARE = 0.1  # of rows that a failure censors by no rule; a few such rows hardly move an estimate


@dataclass(frozen=True)
class StoppingRule:
    """The watch on the components ``stopped`` ends once ``count`` of those ``among`` have failed. Both are masks."""

    among: Array
    count: int
    stopped: Array

    def moments(self, failure_times: Array) -> Array:
        """The time at which the rule applies in each row; inf if it never does."""
        return np.partition(failure_times[:, self.among], self.count - 1, axis=1)[:, self.count - 1]


class Censoring:
    """The rules that end the watch on a row, as far as the data show them, and the law of all other censoring.

    A rule counts if no row goes on after it applies, and several rows end at that very moment.
    """

    def __init__(self, data: Observations) -> None:
        self.data = data
        self._failure_times = data.high  # a failure within an interval is known at its end
        self._times = np.where(data.failed, data.high, data.x)  # of failure or censoring
        self.rules: list[StoppingRule] = []
        self._is_explained = np.zeros(data.x.shape, bool)  # marks the censored values that a rule accounts for
        if self._at_a_failure.any():
            self._find_rules()

    @cached_property
    def _at_a_failure(self) -> Array:
        """Marks the values that are censored at the very time of a failure in their row."""
        data = self.data
        if not data.censored.any():
            return data.censored
        order = np.lexsort((~data.failed, self._times), axis=1)  # at equal times, failures come first
        in_order = np.take_along_axis(np.where(data.failed, self._failure_times, -np.inf), order, axis=1)
        latest_failure = np.empty(data.x.shape)
        np.put_along_axis(latest_failure, order, np.maximum.accumulate(in_order, axis=1), axis=1)
        return data.censored & (self._times == latest_failure)

    @property
    def _last_times(self) -> Array:
        """Each row's latest time of failure or censoring; -inf if all its values are missing."""
        return np.where(self.data.missing, -np.inf, self._times).max(1)

    def _find_rules(self) -> None:
        """Record the ways in which, in these data, failures censor the other components of their row.

        First it tries that a row ends at its k-th failure. Then, for some sets of components, it tries that the failure
        of the whole set censors those others that are never seen afterwards.
        """
        everyone = np.ones(self.data.dim, bool)
        most_failures_outlived = int((self._failure_times < self._last_times[:, None]).sum(1).max())
        count = most_failures_outlived + 1
        if count < self.data.dim:
            self._adopt(StoppingRule(everyone, count, everyone))
        for among in self._candidate_sets():
            all_failed_at = self._failure_times[:, among].max(1, keepdims=True)
            is_seen_later = np.any(self._times > all_failed_at, axis=0)
            self._adopt(StoppingRule(among, int(among.sum()), ~among & ~is_seen_later))

    def _candidate_sets(self) -> list[Array]:
        """Masks of the commonest sets of components that had failed when a value was censored, smallest first.

        Each row offers one set, from its first value that is censored at the time of a failure and that no censoring
        rule found so far explains.
        """
        rows, columns = np.nonzero(self._at_a_failure & ~self._is_explained)
        rows, first = np.unique(rows, return_index=True)
        failed_by_then = self._failure_times[rows] <= self._times[rows, columns[first], None]
        sets, cases = np.unique(failed_by_then, axis=0, return_counts=True)
        commonest = np.argsort(-cases, kind="stable")[:_MOST_SETS]
        return sorted(sets[commonest], key=np.count_nonzero)

    def _adopt(self, rule: StoppingRule) -> None:
        """Keep a ``rule`` by which failures censor other components, if it explains values that no earlier rule does.

        No row may contradict it. The values must lie at several times, as a single time may just be the end of a study.
        """
        data = self.data
        explained = data.censored & rule.stopped & (self._times == rule.moments(self._failure_times)[:, None])
        if len(np.unique(self._times[explained & ~self._is_explained])) >= _FEWEST_CASES:
            self.rules.append(rule)
            self._is_explained |= explained

    @property
    def is_stopped(self) -> Array:
        """Marks the components that the failures of others censor."""
        return np.any([rule.stopped for rule in self.rules], axis=0) if self.rules else np.zeros(self.data.dim, bool)

    @cached_property
    def follows_unknown_rule(self) -> bool:
        """Whether many censored values lie at a failure of their row by none of the rules, and not by chance.

        A time that recurs in another row may come from rounding, and does not count.
        """
        data = self.data
        suspects = self._at_a_failure & ~self._is_explained
        if not suspects.any():
            return False
        is_known = ~data.missing
        times_and_rows = np.unique(np.column_stack([self._times[is_known], np.nonzero(is_known)[0]]), axis=0)
        times, row_counts = np.unique(times_and_rows[:, 0], return_counts=True)
        is_in_one_row = np.isin(self._times, times[row_counts == 1])
        cases = data.weights @ np.any(suspects & is_in_one_row, axis=1)
        return bool(cases > max(_FEWEST_CASES, _TOLERATED_SHARE * data.size))

    @property
    def depends_on_failures(self) -> bool:
        """Whether failures censor other components, so that a margin or a pair by itself is seen with a bias."""
        return bool(self.rules) or self.follows_unknown_rule

    def ends(self, draws: Array, rows: Array, rng: np.random.Generator) -> Array:
        """The time at which the watch on each drawn value ends; ``draws[k]`` stands for the data's row ``rows[k]``."""
        ends = self._independent_ends(rows, rng)
        is_seen = ~self.data.missing[rows] & (draws <= ends)
        failure_times = np.where(is_seen, draws, np.inf)
        for rule in self.rules:
            ends = np.minimum(ends, np.where(rule.stopped, rule.moments(failure_times)[:, None], np.inf))
        return ends

    def _independent_ends(self, rows: Array, rng: np.random.Generator) -> Array:
        """Drawn times (rows, components) of the censoring that failures do not cause, for these ``rows``; inf for none.

        A row gets a single time if, in the data, such censoring always comes at the row's last time.
        """
        data = self.data
        extra = rng.standard_exponential(len(rows))
        is_independent = data.censored & ~self._is_explained
        last_times = self._last_times
        if np.all(~is_independent | (self._times == last_times[:, None])):
            common = _censoring_times(last_times, np.asarray(is_independent.any(1)), data.weights, rows, extra)
            return np.where(is_independent.any(0), common[:, None], np.inf)
        columns = [
            _censoring_times(x, is_censored, data.weights, rows, extra)
            for x, is_censored in zip(data.x.T, is_independent.T)
        ]
        return np.column_stack(columns)


def _censoring_times(times: Array, is_censored: Array, weights: Array, rows: Array, extra: Array) -> Array:
    """A censoring time for each of these rows: its own if it has one, and else a later one.

    That is drawn from the Kaplan-Meier estimate of the censoring, by adding a unit exponential ``extra`` to its hazard.
    """
    estimate = KaplanMeier(times, is_censored, weights)
    hazard_before = estimate.hazard[np.maximum(estimate.step[rows] - 1, -1)]
    later = np.append(estimate.times, np.inf)[np.searchsorted(estimate.hazard[:-1], hazard_before + extra)]
    return np.where(is_censored[rows], times[rows], later)
