"""Draws on random clocks given some failures and survivals, by rejection.

A proposal has the clocks' paths up to the last known time, and a cause for each given failure: the drift, or one more
jump at that time. Its weight is the likelihood of the conditions given those clocks. For an accepted proposal, the base
lifetimes are drawn between the readings that the conditions imply, and the clocks run on until they reach them.

The largest weight that is met stands in for a bound on all weights. That moves a probability by at most about one over
the number of accepted proposals. It moves it far less if the weights are bounded, as they are without a pole.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._laws.inversion import NextFailure
from .._levy.measures import Measure
from .._numerics.draws import exponential
from .._numerics.logspace import HUGE, log1mexp
from ..factors._base import Events
from .averages import Averages
from .clocks import JumpProcess
from .densities import Cause
from .first_passage import Window, draw_windows, first_passages
from .integrands import LAST_READING, LEAST_DENSITY_READING

_LEAST_ACCEPTED = 1000  # proposals, however few draws are wanted
_MOST_PROPOSALS_PER_DRAW = 500  # conditions that need more are refused ...
_TRIAL_DRAWS = 20  # ... once the proposals exceed that allowance by the one for this many draws
_BATCH_CELLS, _LEAST_BATCH, _LARGEST_BATCH = 1 << 18, 256, 4096  # bound the proposals that are made at a time
_SAME_TIME = 1e-12  # the relative rounding of a passage that ties with a given failure


class _CauseProposal(NamedTuple):
    """Jumps that may cause a given failure, drawn in proportion to (1 - exp(-u * reach)) nu(du) at a total ``rate``.

    A jump u of the ``measure`` nu moves the clocks by u * ``loadings``.
    """

    measure: Measure
    loadings: Array
    reach: float
    rate: float


def _jump_sources(process: JumpProcess, time: Array, i: int, scale: float) -> list[_CauseProposal]:
    """The sources of a process's jumps at the one ``time``, for a failure of component i of this typical lifetime."""
    unit = process.time_scale._cumulative(time)[0] if process.is_self_similar else 1.0
    speed = np.exp(process.time_scale._log_rate(time)[0]) / unit
    reach = process.loadings[i] * unit / scale
    return [
        _CauseProposal(driver, process.loadings * unit, reach, float(speed * driver.psi(reach)))
        for driver in process.drivers()
    ]


class _Proposals(NamedTuple):
    """Some proposals, with a row for each in the arrays (proposals, dim).

    The base lifetimes that are ``known`` equal their standard times ``low``, and the others lie in (low, high].
    """

    windows: list[Window]
    low: Array
    high: Array
    known: Array
    log_keys: Array  # log(weight / U) for a uniform U; a proposal is accepted if this passes the log of the bound

    def rows(self, which: Array) -> "_Proposals":
        """Some of the proposals."""
        return _Proposals([window.draws(which) for window in self.windows], *(array[which] for array in self[1:]))

    def accepted(self, log_bound: float) -> "_Proposals":
        """Those that are accepted, each with the probability weight / bound."""
        is_accepted = self.log_keys > log_bound
        return self if is_accepted.all() else self.rows(np.flatnonzero(is_accepted))


class ClockedSampler:
    """A sampler given the one point ``seen``, whose separate events must have distinct times.

    ``causes_of`` maps a group of components to what can kill them in one event. The clocks' first window of time ends
    at ``first_end``.
    """

    def __init__(
        self, averages: Averages, seen: Events, causes_of: Callable[[Array], list[Cause]], first_end: float
    ) -> None:
        self._base = averages.base
        self._clocks = averages.clocks
        self._scales = averages.scales
        self._first_end = first_end
        self._times = seen.z[0]
        self._turns = np.unique(seen.rank[0], return_inverse=True)[1]
        self._failed = np.flatnonzero(seen.observed[0])
        self._groups = [np.flatnonzero(self._turns == turn) for turn in np.unique(self._turns[self._failed])]
        self._causes = [causes_of(group) for group in self._groups]

    def _draw_cause(
        self, rng: np.random.Generator, n: int, group: Array, causes: list[Cause]
    ) -> tuple[Array, Array, Array]:
        """n proposed causes of one group's failure: a mask of the drifts, the jumps (n, dim), and the log weights.

        A weight is the true rate of its cause over the rate at which it is proposed, up to a constant factor.
        """
        i = int(group[0])
        time, scale = self._times[[i]], self._scales[i]
        sources = [source for cause in causes if cause for source in _jump_sources(cause, time, i, scale)]
        has_drift = any(cause is None for cause in causes)
        drift_rate = np.exp(self._clocks.drifts[i]._log_rate(time)[0]) / scale if has_drift else 0.0
        rates = np.array([*(source.rate for source in sources), drift_rate])
        chosen = rng.choice(len(rates), n, p=rates / rates.sum())
        jumps = np.zeros((n, self._clocks.dim))
        log_weights = np.full(n, np.log(scale))
        for number, source in enumerate(sources):
            rows = np.flatnonzero(chosen == number)
            sizes, _ = source.measure.draw_lethal(rng, np.full(len(rows), source.reach))
            jumps[rows] = sizes[:, None] * source.loadings
            log_weights[rows] = -log1mexp(-sizes * source.reach)
        return chosen == len(sources), jumps, log_weights

    def _propose(self, rng: np.random.Generator, n: int) -> tuple[_Proposals, float]:
        """n proposals, and the log of their largest weight."""
        dim = self._clocks.dim
        windows, low = draw_windows(rng, self._clocks, n, self._times, self._scales, self._first_end)
        low = low.T.copy()
        own_jump = np.full((n, dim), np.inf)
        by_drift = np.zeros((n, dim), bool)
        log_weights = np.zeros(n)
        for group, causes in zip(self._groups, self._causes):
            is_drift, jumps, log_cause_weights = self._draw_cause(rng, n, group, causes)
            by_drift[:, group] = is_drift[:, None]
            own_jump[:, group] = jumps[:, group]
            low += jumps * (self._turns > self._turns[group[0]])
            log_weights += log_cause_weights
            ending_then = next(window for window in windows if window.end == self._times[group[0]])
            ending_then.increments[:] += jumps.T
        low = np.clip(low, LEAST_DENSITY_READING * by_drift, LAST_READING)
        log_weights += self._base.logpdf(low, by_drift, True, self._turns)
        high = np.where(own_jump < np.inf, self._base.standard_times(low + own_jump), np.inf)
        proposals = _Proposals(windows, self._base.standard_times(low), high, by_drift, log_weights)
        for i in self._failed.tolist():
            rows = np.flatnonzero(~by_drift[:, i] & (log_weights > -np.inf))
            # The last lifetime is not needed for a weight, so it is left until the proposal is accepted.
            log_weights[rows] += self._settle(rng if i != self._failed[-1] else None, proposals, rows, i)
        log_weights = np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf)
        return proposals._replace(log_keys=log_weights + exponential(rng, n)), float(log_weights.max())

    def _settle(self, rng: np.random.Generator | None, proposals: _Proposals, rows: Array, i: int) -> Array:
        """For these ``rows``, the log probability that base lifetime i is at most its upper bound, given the others.

        With an ``rng``, that lifetime is then drawn within its bounds, and recorded in the proposals.
        """
        if not len(rows):
            return np.empty(0)
        lifetime = NextFailure(self._base.law, np.minimum(proposals.low[rows], HUGE), proposals.known[rows], i)
        high = proposals.high[rows, i]
        hazard = np.full(len(rows), np.inf)
        bounded = np.flatnonzero(high < np.inf)
        hazard[bounded] = np.maximum(lifetime.hazard(high[bounded], bounded), 0)
        if rng is not None:
            levels = -np.log1p(rng.random(len(rows)) * np.expm1(-hazard))
            proposals.low[rows, i] = np.minimum(lifetime.inverse(levels), high)
            proposals.known[rows, i] = proposals.low[rows, i] < np.inf
        return log1mexp(-hazard)

    def _accepted(self, rng: np.random.Generator, n: int) -> list[_Proposals]:
        """Batches with at least n accepted proposals in all; refused if the conditions are too unlikely for that."""
        size = int(np.clip(_BATCH_CELLS // self._clocks.dim, _LEAST_BATCH, _LARGEST_BATCH))
        batches: list[_Proposals] = []
        log_bound = -np.inf
        count = 0
        while count < max(n, _LEAST_ACCEPTED):
            if len(batches) * size > _MOST_PROPOSALS_PER_DRAW * (count + _TRIAL_DRAWS):
                raise InfeasibleError(
                    "On these clocks, the conditions are too unlikely for draws; use sf, cdf and the margins' "
                    "quantiles."
                )
            proposals, log_largest = self._propose(rng, size)
            log_bound = max(log_bound, log_largest)
            batches = [batch.accepted(log_bound) for batch in [*batches, proposals]]
            count = sum(len(batch.log_keys) for batch in batches)
        return batches

    def _passages(self, rng: np.random.Generator, proposals: _Proposals, wanted: Array) -> Array:
        """The failure times (dim, proposals) of the ``wanted`` components in accepted proposals; inf for the others."""
        for i in [self._failed[-1], *wanted]:
            self._settle(rng, proposals, np.flatnonzero(~proposals.known[:, i]), i)
        levels = np.full(proposals.low.T.shape, np.inf)
        levels[wanted] = self._base.transform.backward(proposals.low).T[wanted]
        return first_passages(rng, self._clocks, levels, self._scales, self._first_end, proposals.windows)

    def __call__(self, rng: np.random.Generator, times: Array) -> None:
        """Lower ``times``, of shape (dim, n), in place to their minimum with n draws given the conditions."""
        wanted = np.flatnonzero(np.any(times > self._times[:, None], axis=1))
        passages = np.empty((len(times), 0))
        for batch in self._accepted(rng, times.shape[1]):
            needed = np.arange(min(len(batch.log_keys), times.shape[1] - passages.shape[1]))
            if len(needed):
                passages = np.hstack([passages, self._passages(rng, batch.rows(needed), wanted)])
        for failure_time in self._times[self._failed]:
            passages[np.abs(passages - failure_time) <= _SAME_TIME * failure_time] = failure_time
        np.minimum(times, np.maximum(passages, self._times[:, None]), out=times)
