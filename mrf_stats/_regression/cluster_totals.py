"""Under one shared frailty a cluster's likelihood needs only two totals, and so its curvature is cheap too."""

from functools import partial
from typing import NamedTuple, cast

import numpy as np

from .._core.types import Array
from .._fitting.optimize.objective import Derivatives, Summand
from .._numerics.differences import Neighbourhood
from ..factors import Frailty
from .baselines import Baseline, Piecewise
from .model import Regression


class _Stratum(NamedTuple):
    """The rows of one stratum in one of the two terms: at risk from ``start`` to ``time``."""

    places: slice  # of the stratum's numbers, among those of the baselines
    cluster: Array
    design: Array
    time: Array
    log_time: Array
    failed: Array
    start: Array | None

    def hazards(self, baseline: Baseline, numbers: Array) -> tuple[Array, Array]:
        """The hazard accumulated by each row, and the log rate at each failure."""
        hazard, log_rate = baseline.hazards(self.time, self.log_time, *numbers)
        if self.start is not None:
            hazard = hazard - np.where(self.start > 0, baseline.hazards(self.start, np.log(self.start), *numbers)[0], 0)
        return hazard, log_rate[self.failed]

    def derivatives(
        self, baseline: Baseline, numbers: Array, base: tuple[Array, Array], nodes: Array, pulls: Array, counts: Array
    ) -> tuple[Array, Array, Array]:
        """The slopes of both `hazards` in the baseline's numbers, and the Hessian of pulls . H - counts . log h.

        ``base`` holds the hazards themselves, and ``nodes`` the offsets for differences. A piecewise constant baseline
        may have too many numbers for those, but its H is linear in them.
        """
        if not isinstance(baseline, Piecewise):
            moved = Neighbourhood(partial(self.hazards, baseline), numbers, base, nodes)
            return moved.slopes(0), moved.slopes(1), moved.curvature(0, pulls) - moved.curvature(1, counts)
        at_risk = baseline.time_in_pieces(self.time)
        if self.start is not None:
            at_risk -= baseline.time_in_pieces(self.start)
        piece = baseline.piece_of(self.time[self.failed])
        by_log_rate = np.zeros((len(numbers), len(piece)))
        by_log_rate[piece, np.arange(len(piece))] = 1 / numbers[piece]
        return at_risk, by_log_rate, np.diag(np.bincount(piece, counts / numbers[piece] ** 2, len(numbers)))


class ClusterTotals(Summand):
    """log E[V^n exp(-V L)] + the sum over failures of log h(t) + x . beta, less the same at entry with n = 0.

    V is the frailty, n the cluster's number of failures and L the sum over its rows of exp(x . beta) H(t).
    """

    has_derivatives = True

    @staticmethod
    def suits(model: Regression) -> bool:
        rows = model.rows
        has_intervals = np.any(rows.failed & (rows.low < rows.high))
        return model.dependence.shared_frailty() is not None and not (model.marginal or has_intervals)

    def __init__(self, model: Regression, weights: Array) -> None:
        self._model, self.places, self.weights = model, np.arange(len(model.parameters)), weights[weights > 0]
        self._terms = [_ObservedUntil(model, weights, model.rows.low, model.rows.failed)]
        if model.rows.entry is not None and model.rows.entry.any():
            self._terms.append(_ObservedUntil(model, weights, model.rows.entry, np.zeros(len(model.rows.low), bool)))

    def values(self, numbers: Array) -> Array:
        found, *before = (term.at(numbers, None).values for term in self._terms)
        return found - sum(before)

    def derivatives(self, numbers: Array, nodes: Array) -> Derivatives:
        found, *before = (term.at(numbers, nodes) for term in self._terms)
        return Derivatives(*map(np.subtract, found, *before)) if before else found


class _ObservedUntil:
    """The log density of what is seen up to some times."""

    def __init__(self, model: Regression, weights: Array, time: Array, failed: Array) -> None:
        rows, size = model.rows, len(model.baseline.domains)
        self._model, self._weights, self._strata = model, weights[weights > 0], []
        number, counted = np.cumsum(weights > 0) - 1, (weights > 0)[rows.cluster] & (time > 0)
        for k in range(len(rows.strata_levels)):
            own = np.flatnonzero(counted & (rows.strata == k))
            design = model.design.take(own, 1)
            times = time[own], np.log(time[own]), np.flatnonzero(failed[own])
            start = None if rows.start is None else rows.start[own]
            places = slice(k * size, (k + 1) * size)
            self._strata.append(_Stratum(places, number[rows.cluster[own]], design, *times, start))
        self._counts = self._by_cluster(np.concatenate([s.cluster[s.failed] for s in self._strata]))
        self._is_empty = sum(self._by_cluster(s.cluster) for s in self._strata) == 0
        self._of_failures = sum(self._sums(s.cluster[s.failed], s.design[:, s.failed]) for s in self._strata)

    def _by_cluster(self, cluster: Array, values: Array | None = None) -> Array:
        return np.bincount(cluster, values, len(self._weights))

    def _sums(self, cluster: Array, values: Array) -> Array:
        return np.reshape([self._by_cluster(cluster, own) for own in values], (len(values), len(self._weights)))

    def _mixed(self, load: Array, numbers: Array) -> tuple[Array, Array, Array]:
        """log E[V^n exp(-V L)]; and V's posterior mean and variance, which are its fall and its curvature in L."""
        frailty = cast(Frailty, self._model.dependence.with_numbers(iter(numbers.tolist())).shared_frailty())
        logs = frailty._log_weighted_moments(load, self._counts, 3)
        mean, square = np.where(load > 0, np.exp(logs[1:] - logs[0]), 0.0)
        return np.where(self._is_empty, 0.0, logs[0]), mean, square - mean**2

    def at(self, numbers: Array, nodes: Array | None) -> Derivatives:
        """Without ``nodes`` only the values."""
        model, weights, (_, baselines, beta) = self._model, self._weights, self._model.split(numbers)
        own, shared = numbers[: -baselines.size - len(beta)], slice(-baselines.size - len(beta), None)
        multiples = [np.exp(beta @ s.design) for s in self._strata]
        hazards = [s.hazards(model.baseline, point) for s, point in zip(self._strata, baselines)]
        values, load = beta @ self._of_failures, np.zeros(len(weights))
        for s, multiple, (hazard, log_rate) in zip(self._strata, multiples, hazards):
            values += self._by_cluster(s.cluster[s.failed], log_rate)
            load += self._by_cluster(s.cluster, multiple * hazard)

        mixed = self._mixed(load, own)
        values += mixed[0]
        if nodes is None:
            return Derivatives(values, np.empty(0))

        level, spread, of_beta = mixed[1], mixed[2], slice(baselines.size, None)
        scores, information = np.zeros((len(numbers), len(weights))), np.zeros((len(numbers), len(numbers)))
        rises, direct, inner = np.zeros(scores[shared].shape), scores[shared], information[shared, shared]
        direct[of_beta] = self._of_failures
        for s, point, multiple, base in zip(self._strata, baselines, multiples, hazards):
            pulls, counts = (weights * level)[s.cluster] * multiple, weights[s.cluster[s.failed]]
            by_hazard, by_log_rate, bend = s.derivatives(
                model.baseline, point, base, nodes[shared][s.places], pulls, counts
            )
            rises[s.places] = self._sums(s.cluster, by_hazard * multiple)
            rises[of_beta] += self._sums(s.cluster, s.design * (multiple * base[0]))
            direct[s.places] = self._sums(s.cluster[s.failed], by_log_rate)
            inner[s.places, s.places] = bend
            inner[s.places, of_beta] = (by_hazard * pulls) @ s.design.T
            inner[of_beta, s.places] = inner[s.places, of_beta].T
            inner[of_beta, of_beta] += (s.design * (pulls * base[0])) @ s.design.T
        direct -= level * rises
        inner -= (rises * (weights * spread)) @ rises.T

        of_law = Neighbourhood(partial(self._mixed, load), own, mixed, nodes[: len(own)])
        scores[: len(own)], information[: len(own), : len(own)] = of_law.slopes(0), -of_law.curvature(0, weights)
        information[: len(own), shared] = (of_law.slopes(1) * weights) @ rises.T
        information[shared, : len(own)] = information[: len(own), shared].T
        return Derivatives(values, scores.T, information)
