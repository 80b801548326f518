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
        self._times = np.where(data.failed, data.high, data.x)
        self.rules: list[StoppingRule] = []
        self._is_explained = np.zeros(data.x.shape, bool)
        if self._at_a_failure.any():
            self._find_rules()

    @cached_property
    def _at_a_failure(self) -> Array:
        """Marks the values that are censored at the very time of a failure in their row."""
        data, times = self.data, self._failure_times
        if not data.censored.any():
            return data.censored
        order = np.lexsort((~data.failed, self._times), axis=1)  # at equal times, failures come first
        in_order = np.take_along_axis(np.where(data.failed, times, -np.inf), order, axis=1)
        latest_failure = np.empty(times.shape)
        np.put_along_axis(latest_failure, order, np.maximum.accumulate(in_order, axis=1), axis=1)
        return data.censored & (self._times == latest_failure)

    def _find_rules(self) -> None:
        """First the rule that a row ends at its k-th failure, and then rules for the sets of failures seen."""
        data = self.data
        everyone = np.ones(data.dim, bool)
        latest = np.where(data.missing, -np.inf, self._times).max(1, keepdims=True)
        count = int((self._failure_times < latest).sum(1).max()) + 1
        if count < data.dim:
            self._adopt(StoppingRule(everyone, count, everyone))

        rows, columns = np.nonzero(self._at_a_failure & ~self._is_explained)
        rows, first = np.unique(rows, return_index=True)
        failed_by_then = self._failure_times[rows] <= self._times[rows, columns[first], None]
        sets, cases = np.unique(failed_by_then, axis=0, return_counts=True)
        commonest = np.argsort(-cases, kind="stable")[:_MOST_SETS]
        for among in sorted(sets[commonest], key=np.count_nonzero):
            moments = self._failure_times[:, among].max(1, keepdims=True)
            self._adopt(StoppingRule(among, int(among.sum()), ~among & ~np.any(self._times > moments, axis=0)))

    def _adopt(self, rule: StoppingRule) -> None:
        """Keep a rule that no row contradicts, if it explains censored values that no earlier one does.

        They must lie at several times. Values that share a single time may just mark the end of a study.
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
        rows, times = np.nonzero(~data.missing)[0], self._times[~data.missing]
        distinct, rows_with_it = np.unique(np.unique(np.column_stack([times, rows]), axis=0)[:, 0], return_counts=True)
        cases = data.weights @ np.any(suspects & np.isin(self._times, distinct[rows_with_it == 1]), axis=1)
        return bool(cases > max(_FEWEST_CASES, _TOLERATED_SHARE * data.size))

    @property
    def depends_on_failures(self) -> bool:
        """Whether failures censor other components, so that a margin or a pair by itself is seen with a bias."""
        return bool(self.rules) or self.follows_unknown_rule

    def ends(self, draws: Array, rows: Array, rng: np.random.Generator) -> Array:
        """The time at which the watch on each drawn value ends. Each row of draws stands for one of the data's."""
        ends = self._own_times(rows, rng)
        is_seen = ~self.data.missing[rows] & (draws <= ends)
        failure_times = np.where(is_seen, draws, np.inf)
        for rule in self.rules:
            ends = np.minimum(ends, np.where(rule.stopped, rule.moments(failure_times)[:, None], np.inf))
        return ends

    def _own_times(self, rows: Array, rng: np.random.Generator) -> Array:
        """The censoring times that no rule sets: one for the whole row, if the data's rows all end at once."""
        data, extra = self.data, rng.standard_exponential(len(rows))
        is_own = data.censored & ~self._is_explained
        latest = np.where(data.missing, -np.inf, self._times).max(1)
        if np.all(~is_own | (self._times == latest[:, None])):
            common = _censoring_times(latest, np.asarray(is_own.any(1)), data.weights, rows, extra)
            return np.where(is_own.any(0), common[:, None], np.inf)
        columns = [_censoring_times(x, own, data.weights, rows, extra) for x, own in zip(data.x.T, is_own.T)]
        return np.column_stack(columns)


def _censoring_times(times: Array, is_censored: Array, weights: Array, rows: Array, extra: Array) -> Array:
    """A censoring time for each of these rows: its own if it has one, and else a later one.

    That is drawn from the Kaplan-Meier estimate of the censoring, by adding a unit exponential ``extra`` to its hazard.
    """
    law = KaplanMeier(times, is_censored, weights)
    before = law.hazard[np.maximum(law.step[rows] - 1, -1)]
    later = np.append(law.times, np.inf)[np.searchsorted(law.hazard[:-1], before + extra)]
    return np.where(is_censored[rows], times[rows], later)
