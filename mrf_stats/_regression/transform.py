"""From times to the standard scale under proportional hazards: a transform that varies by row."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .._laws.base import Law
from .._numerics.logspace import TINY
from .._transforms.base import Transform
from .._transforms.equal_hazards import EqualHazards
from .baselines import Baseline

_LOG_STEP = 1e-5  # of a central difference in log z; it trades truncation against rounding


class _BaselineValues(NamedTuple):
    """A baseline evaluated at some times t."""

    hazard: Array  # H(t), less H(start) for a start-stop row
    log_rate: Array  # log H'(t)


@dataclass(frozen=True, eq=False)
class Proportional(Transform):
    """z = exp(x . beta) H(t), which suits frailties; start-stop rows get H(t) - H(start).

    H is the baseline's cumulative hazard, and x are a row's covariates. In the methods, the argument ``x`` holds the
    times t. Arrays have the shape (clusters, members), and ``design`` is (covariates, clusters, members).
    The ``numbers`` are the baseline's parameters for each stratum in turn, and then beta.
    """

    baseline: Baseline
    design: Array
    strata: Array | None
    start: Array | None
    numbers: Array
    law: Law

    varies_by_row = True

    @property
    def dim(self) -> int:  # type: ignore[override]
        return self.design.shape[2]

    @cached_property
    def _baseline_table(self) -> Array:
        """The baselines' parameters, of shape (strata, parameters of one baseline)."""
        return self.numbers[: len(self.numbers) - len(self.design)].reshape(-1, len(self.baseline.domains))

    @cached_property
    def _linear_predictor(self) -> Array:
        """x . beta, of shape (clusters, members)."""
        beta = self.numbers[len(self.numbers) - len(self.design) :]
        return np.tensordot(beta, self.design, 1)

    def _baseline_under(self, t: Array, table: Array) -> _BaselineValues:
        """The baseline's cumulative hazard from each row's start (or 0) to t, and its log hazard rate at t.

        ``table`` (strata, parameters) has the baseline's parameters.
        """
        numbers = table[0] if self.strata is None else table.T[:, self.strata]

        def from_zero(times: Array) -> _BaselineValues:
            """H(t) and its log rate. H is 0 for t <= 0 and inf for t = inf, where the log rate is that at t = 1."""
            safe_times = np.where((times > 0) & (times < np.inf), times, 1.0)
            hazard, log_rate = self.baseline.hazards(safe_times, np.log(safe_times), *numbers)
            return _BaselineValues(np.where(safe_times == times, hazard, np.maximum(times, 0.0)), log_rate)

        at_end = from_zero(t)
        if self.start is None:
            return at_end
        return _BaselineValues(np.maximum(at_end.hazard - from_zero(self.start).hazard, 0.0), at_end.log_rate)

    @cached_property
    def _cache(self) -> list[tuple[Array, _BaselineValues]]:
        """A list that is empty, or holds the last times and the baseline's values there. The instance is frozen."""
        return []

    def _baseline_at(self, t: Array) -> _BaselineValues:
        """The baseline's cumulative hazard from each row's start (or 0) to t, and its log hazard rate at t.

        The last result is kept, since the transform, its slope and its scores are asked for with the same array.
        """
        if not self._cache or self._cache[0][0] is not t:
            self._cache[:] = [(t, self._baseline_under(t, self._baseline_table))]
        return self._cache[0][1]

    def forward(self, x: Array) -> Array:
        """z = exp(linear predictor) H(t), at the times ``x``."""
        return self._baseline_at(x).hazard * np.exp(self._linear_predictor)

    def log_slope(self, x: Array) -> Array:
        """log dz/dt, which is the baseline's log rate plus the linear predictor."""
        return self._baseline_at(x).log_rate + self._linear_predictor

    def scores(self, x: Array, by_log_z: Array, leaders: Array, nodes: Array) -> Array:
        """The derivatives of each cluster's log density in the ``numbers``, of shape (clusters, numbers).

        ``by_log_z`` has the derivatives of the law's log density in log z, and ``leaders`` marks the failures whose
        log dz/dt is added to it. ``nodes`` has two offsets for the differences in each number, or zeros to skip it.
        """
        baseline_size = self._baseline_table.size
        scores = np.zeros((len(nodes), len(x)))
        scores[baseline_size:] = np.einsum("kij,ij->ki", self.design, by_log_z + leaders)
        self._fill_baseline_scores(scores[:baseline_size], x, by_log_z, leaders, nodes[:baseline_size])
        return scores.T

    def _fill_baseline_scores(self, scores: Array, t: Array, by_log_z: Array, leaders: Array, nodes: Array) -> None:
        """Write each cluster's log density's derivatives in the baselines' parameters into ``scores``, a row for each.

        ``by_log_z`` has its derivatives in the logs of the transformed times, and ``leaders`` marks the failures whose
        hazard rate is a factor of the density. ``nodes`` has two finite-difference offsets a and b for each parameter;
        with increments r_a and r_b there, a slope is (r_a b / a - r_b a / b) / (b - a). Each row feels only its own
        stratum's parameters, so one difference serves all strata.
        """
        table = self._baseline_table
        strata_count, per_stratum = table.shape
        strata = np.zeros(1, np.intp) if self.strata is None else self.strata
        current = self._baseline_at(t)
        by_hazard = by_log_z / np.maximum(current.hazard, TINY)

        def linearised(baseline: _BaselineValues) -> Array:
            """Each row's part of the log density up to a constant, to first order in the baseline's hazard and rate."""
            rate_ratio = np.exp(np.where(leaders, baseline.log_rate - current.log_rate, 0.0))
            return by_hazard * baseline.hazard + leaders * rate_ratio

        unmoved = linearised(current)

        def increment(k: int, steps: Array) -> Array:
            """The change in `linearised` when parameter k of each stratum moves by that stratum's step."""
            moved = table + steps[:, None] * (np.arange(per_stratum) == k)
            return linearised(self._baseline_under(t, moved)) - unmoved

        offsets = nodes.reshape(strata_count, per_stratum, 2)
        for k in np.flatnonzero(offsets.any((0, 2))).tolist():
            a, b = offsets[:, k].T
            weight_a = np.nan_to_num(b / a / (b - a))[strata]
            weight_b = np.nan_to_num(a / b / (b - a))[strata]
            slopes = increment(k, a) * weight_a - increment(k, b) * weight_b
            for stratum in range(strata_count):
                in_stratum = slopes if strata_count == 1 else slopes * (strata == stratum)
                scores[stratum * per_stratum + k] = np.einsum("ij->i", in_stratum)

    def with_numbers(self, values: Iterator[float], law: Law) -> "Proportional":
        """A copy for this law, whose ``numbers`` are the next items of ``values``."""
        return replace(self, numbers=np.fromiter(values, float, len(self.numbers)), law=law)

    @property
    def owners(self) -> Array:
        """A 0 for each of the ``numbers``. They are common to all components, so they are listed under the first."""
        return np.zeros(len(self.numbers), np.intp)

    def rows(self, which: Array | slice) -> "Proportional":
        """The transform of the clusters that ``which`` selects."""
        strata = None if self.strata is None else self.strata[which]
        start = None if self.start is None else self.start[which]
        return replace(self, design=self.design[:, which], strata=strata, start=start)

    def backward(self, z: Array) -> Array:
        raise NotImplementedError("Only likelihoods are taken under this transform.")

    def restrict(self, components: Array) -> Transform:
        raise NotImplementedError("Only likelihoods of whole clusters are taken under this transform.")

    def key(self, i: int) -> int:
        """The component's index, since no two components are known to have the same map."""
        return i


class OnLoadings(Proportional):
    """z = H(t), and exp(x . beta) multiplies the loadings and private rates; so ties stay at equal times."""

    @property
    def multiples(self) -> Array:
        """exp(x . beta), the multiple of each row's loadings and private rates, of shape (clusters, members)."""
        return np.exp(self._linear_predictor)

    def forward(self, x: Array) -> Array:
        """z = H(t), the baseline's cumulative hazard at the times ``x``."""
        return self._baseline_at(x).hazard

    def log_slope(self, x: Array) -> Array:
        """log dz/dt, which is the baseline's log rate."""
        return self._baseline_at(x).log_rate


class Marginal(EqualHazards, Proportional):
    """z solves M(z) = exp(x . beta) H(t), where M is the cumulative hazard of the component's margin under the law.

    So exp(x . beta) H(t) is each row's marginal hazard, and the law supplies only the copula.
    """

    follows_law = True

    @cached_property
    def law_margins(self) -> list[CumulativeHazard]:  # type: ignore[override]
        """The cumulative hazard M of each member under the law."""
        return [self.law.margin(i) for i in range(self.dim)]

    def _marginal_hazards(self, x: Array) -> Array:
        """The baseline's cumulative hazard at the times ``x``, times exp(linear predictor); (members, clusters)."""
        return Proportional.forward(self, x).T

    def _marginal_hazards_and_log_rates(self, x: Array) -> Iterator[tuple[Array, Array]]:
        """For each column of the times ``x`` in turn, its marginal cumulative hazard and its log hazard rate there."""
        return zip(self._marginal_hazards(x), Proportional.log_slope(self, x).T)

    def _margin_log_rates(self, z: Array) -> Array:
        """The log hazard rate at the transformed times z of each column's margin, in the law that gives the copula."""
        return np.column_stack([margin._log_rate(column) for margin, column in zip(self.law_margins, z.T)])

    def scores(self, x: Array, by_log_z: Array, leaders: Array, nodes: Array) -> Array:
        """The derivatives of each cluster's log density in the ``numbers``, of shape (clusters, numbers).

        The derivatives in log z, including those of the ``leaders``' terms -log M'(z), become derivatives in log M by
        the factor M / (z M'(z)). `Proportional.scores` then applies.
        """
        z = self.forward(x)
        log_rate = self._margin_log_rates(z)
        log_rate_above = self._margin_log_rates(z * np.exp(_LOG_STEP))
        log_rate_below = self._margin_log_rates(z * np.exp(-_LOG_STEP))
        total_by_log_z = by_log_z - leaders * (log_rate_above - log_rate_below) / (2 * _LOG_STEP)
        by_log_hazard = total_by_log_z * Proportional.forward(self, x) / (z * np.exp(log_rate))
        return super().scores(x, np.where(z > 0, by_log_hazard, 0.0), leaders, nodes)
