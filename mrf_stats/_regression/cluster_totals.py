"""Under one shared frailty a cluster's likelihood needs only two totals, and so its curvature is cheap too."""

from functools import partial
from typing import NamedTuple, cast

import numpy as np

from .._core.types import Array
from .._fitting.optimize.objective import Derivatives, Summand
from .._numerics.differences import SharedDifferences
from .baselines import Baseline, Piecewise
from .dependence import FrailtyMoments
from .model import Regression


class _StratumHazards(NamedTuple):
    """A baseline evaluated on the rows of one stratum."""

    cumulative: Array  # for each row, the hazard H accumulated while it was at risk
    log_rate: Array  # for each failure, the log of the hazard rate h


class _BaselineDerivatives(NamedTuple):
    """Derivatives in the parameters of one stratum's baseline, whose cumulative hazard is H and whose rate is h."""

    of_cumulative: Array  # the slopes of H, of shape (parameters, rows)
    of_log_rate: Array  # the slopes of log h, of shape (parameters, failures)
    information: Array  # the Hessian of a weighted sum of H less a weighted sum of log h


class _Stratum(NamedTuple):
    """The rows of one stratum, each at risk from its ``start``, or else from 0, to its ``time``."""

    places: slice  # of the stratum's parameters, among those of all baselines
    cluster: Array
    design: Array  # (covariates, rows)
    time: Array
    log_time: Array
    failures: Array  # the indices of the rows that fail at their time
    start: Array | None

    def hazards(self, baseline: Baseline, numbers: Array) -> _StratumHazards:
        """The hazard accumulated by each row and the log rate at each failure, under the parameters ``numbers``."""
        hazard, log_rate = baseline.hazards(self.time, self.log_time, *numbers)
        if self.start is not None:
            at_start, _ = baseline.hazards(self.start, np.log(self.start), *numbers)
            hazard = hazard - np.where(self.start > 0, at_start, 0)
        return _StratumHazards(hazard, log_rate[self.failures])

    def derivatives(
        self,
        baseline: Baseline,
        numbers: Array,
        hazards: _StratumHazards,
        nodes: Array,
        row_weights: Array,
        failure_weights: Array,
    ) -> _BaselineDerivatives:
        """The slopes of H and log h, and the Hessian of row_weights . H - failure_weights . log h, in ``numbers``.

        ``hazards`` holds the cumulative hazards H and log rates log h at the baseline's parameters ``numbers``, and
        ``nodes`` the offsets for differences.
        """
        if isinstance(baseline, Piecewise):
            return self._piecewise_derivatives(baseline, numbers, failure_weights)
        differences = SharedDifferences(partial(self.hazards, baseline), numbers, hazards, nodes)
        return _BaselineDerivatives(
            of_cumulative=differences.slopes(0),
            of_log_rate=differences.slopes(1),
            information=differences.curvature(0, row_weights) - differences.curvature(1, failure_weights),
        )

    def _piecewise_derivatives(self, baseline: Piecewise, rates: Array, failure_weights: Array) -> _BaselineDerivatives:
        """The derivatives of a piecewise constant baseline in its ``rates``, for the rows of this stratum.

        They are the slopes of each row's cumulative hazard H and of each failure's log hazard log h, and the Hessian of
        -failure_weights . log h. There may be too many rates for differences, but the slopes of H are the times at
        risk.
        """
        time_at_risk = baseline.time_in_pieces(self.time)
        if self.start is not None:
            time_at_risk -= baseline.time_in_pieces(self.start)
        piece = baseline.piece_of(self.time[self.failures])
        of_log_rate = np.zeros((len(rates), len(piece)))
        of_log_rate[piece, np.arange(len(piece))] = 1 / rates[piece]
        information = np.diag(np.bincount(piece, failure_weights / rates[piece] ** 2, len(rates)))
        return _BaselineDerivatives(time_at_risk, of_log_rate, information)


class ClusterTotals(Summand):
    """The log-likelihood of each cluster of positive weight, under one shared frailty V.

    It is log E[V^n exp(-V L)] plus the sum over failures of log h(t) + x . beta. Here n is the cluster's number of
    failures, and L is the sum over its rows of exp(x . beta) H(t), for the baseline's cumulative hazard H and rate h.
    With delayed entry, the log probability of surviving to the entry times is subtracted.
    """

    has_derivatives = True

    @staticmethod
    def suits(model: Regression) -> bool:
        """Whether this likelihood applies: the model has one shared frailty, is not marginal, and has no intervals."""
        return model.dependence.shared_frailty() is not None and not (model.marginal or model.rows.has_interval.any())

    def __init__(self, model: Regression, weights: Array) -> None:
        rows = model.rows
        self.places = np.arange(len(model.parameters))
        self.weights = weights[weights > 0]
        self._until_exit = _ObservedUntil(model, weights, rows.low, rows.failed)
        self._until_entry = None
        if rows.entry is not None and rows.entry.any():
            self._until_entry = _ObservedUntil(model, weights, rows.entry, np.zeros(len(rows.low), bool))

    def values(self, numbers: Array) -> Array:
        """Each cluster's log-likelihood under the regression's parameters ``numbers``."""
        values = self._until_exit.values(numbers)
        return values if self._until_entry is None else values - self._until_entry.values(numbers)

    def derivatives(self, numbers: Array, nodes: Array) -> Derivatives:
        """Each cluster's log-likelihood and scores, and the total information. ``nodes`` are offsets to difference."""
        at_exit = self._until_exit.derivatives(numbers, nodes)
        if self._until_entry is None:
            return at_exit
        at_entry = self._until_entry.derivatives(numbers, nodes)
        information = cast(Array, at_exit.information) - cast(Array, at_entry.information)
        return Derivatives(at_exit.values - at_entry.values, at_exit.scores - at_entry.scores, information)


class _ClusterLikelihoods(NamedTuple):
    """The clusters' log-likelihoods at one set of parameters, with the intermediate results that derivatives reuse."""

    values: Array
    frailty_numbers: Array  # the frailty's parameters
    baselines: Array  # the baselines' parameters, of shape (strata, parameters of one baseline)
    multiples: list[Array]  # for each stratum, exp(x . beta) of its rows
    hazards: list[_StratumHazards]  # for each stratum
    total_hazard: Array  # for each cluster, the sum over its rows of exp(x . beta) H(t)
    moments: FrailtyMoments


class _ObservedUntil:
    """The log-likelihood of each cluster if every row is watched until its ``time``, when those marked ``failed`` fail.

    It is log E[V^n exp(-V L)] plus the sum over failures of log h(t) + x . beta, in the symbols of `ClusterTotals`.
    Clusters of weight 0 are left out, and the rest are numbered anew.
    """

    def __init__(self, model: Regression, weights: Array, time: Array, failed: Array) -> None:
        rows = model.rows
        self._model = model
        self._weights = weights[weights > 0]
        renumbered = np.cumsum(weights > 0) - 1
        is_counted = (weights > 0)[rows.cluster] & (time > 0)
        per_stratum = len(model.baseline.domains)
        self._strata: list[_Stratum] = []
        for k in range(len(rows.strata_levels)):
            included = np.flatnonzero(is_counted & (rows.strata == k))
            stratum = _Stratum(
                places=slice(k * per_stratum, (k + 1) * per_stratum),
                cluster=renumbered[rows.cluster[included]],
                design=model.design.take(included, 1),
                time=time[included],
                log_time=np.log(time[included]),
                failures=np.flatnonzero(failed[included]),
                start=None if rows.start is None else rows.start[included],
            )
            self._strata.append(stratum)
        self._failure_counts = self._sum_by_cluster(np.concatenate([s.cluster[s.failures] for s in self._strata]))
        self._failure_covariates = sum(  # summed over each cluster's failures; (covariates, clusters)
            self._sum_each_by_cluster(s.cluster[s.failures], s.design[:, s.failures]) for s in self._strata
        )

    def _sum_by_cluster(self, cluster: Array, values: Array | None = None) -> Array:
        """For each cluster, the sum of the values that ``cluster`` assigns to it; without values, their count."""
        return np.bincount(cluster, values, len(self._weights))

    def _sum_each_by_cluster(self, cluster: Array, values: Array) -> Array:
        """Values of the shape (quantities, rows) summed over the rows of each cluster, to (quantities, clusters)."""
        sums = [self._sum_by_cluster(cluster, quantity) for quantity in values]
        return np.reshape(sums, (len(values), len(self._weights)))

    def _frailty_moments(self, total_hazard: Array, frailty_numbers: Array) -> FrailtyMoments:
        """For each cluster, log E[V^n exp(-V L)] and the posterior mean and variance of the frailty V."""
        dependence = self._model.dependence.with_numbers(iter(frailty_numbers.tolist()))
        return dependence.frailty_moments(total_hazard, self._failure_counts)

    def _evaluate(self, numbers: Array) -> _ClusterLikelihoods:
        """The clusters' log-likelihoods under the regression's parameters ``numbers``, with intermediate results."""
        _, baselines, beta = self._model.split(numbers)
        frailty_numbers = numbers[: -baselines.size - len(beta)]
        multiples = [np.exp(beta @ stratum.design) for stratum in self._strata]
        hazards = [stratum.hazards(self._model.baseline, baselines[k]) for k, stratum in enumerate(self._strata)]
        values = beta @ self._failure_covariates
        total_hazard = np.zeros(len(self._weights))
        for stratum, multiple, (cumulative, log_rate) in zip(self._strata, multiples, hazards):
            values += self._sum_by_cluster(stratum.cluster[stratum.failures], log_rate)
            total_hazard += self._sum_by_cluster(stratum.cluster, multiple * cumulative)
        moments = self._frailty_moments(total_hazard, frailty_numbers)
        values += moments.log_moment
        return _ClusterLikelihoods(values, frailty_numbers, baselines, multiples, hazards, total_hazard, moments)

    def values(self, numbers: Array) -> Array:
        """Each cluster's log-likelihood under the regression's parameters ``numbers``."""
        return self._evaluate(numbers).values

    def derivatives(self, numbers: Array, nodes: Array) -> Derivatives:
        """Each cluster's log-likelihood and scores (clusters, parameters), and the weighted total information.

        ``nodes`` has two offsets for the differences in each parameter.
        """
        state = self._evaluate(numbers)
        weights = self._weights
        frailty = slice(len(state.frailty_numbers))  # the places of the frailty's parameters
        hazard = slice(len(state.frailty_numbers), None)  # and those of the baselines and beta
        scores = np.zeros((len(numbers), len(weights)))
        information = np.zeros((len(numbers), len(numbers)))
        total_slopes = self._fill_hazard_derivatives(scores[hazard], information[hazard, hazard], state, nodes[hazard])

        moments_at = partial(self._frailty_moments, state.total_hazard)
        differences = SharedDifferences(moments_at, state.frailty_numbers, state.moments, nodes[frailty])
        scores[frailty] = differences.slopes(0)
        information[frailty, frailty] = -differences.curvature(0, weights)
        mean_slopes = differences.slopes(1)
        information[frailty, hazard] = (mean_slopes * weights) @ total_slopes.T
        information[hazard, frailty] = information[frailty, hazard].T
        return Derivatives(state.values, scores.T, information)

    def _fill_hazard_derivatives(
        self, scores: Array, information: Array, state: _ClusterLikelihoods, nodes: Array
    ) -> Array:
        """The slopes L' of each cluster's summed cumulative hazard L in the baselines' parameters and the coefficients.

        They have the shape (parameters, clusters). The zeroed ``scores`` and ``information`` of those parameters are
        filled in. With F the sum of the failures' log hazards at a frailty of 1, and the frailty's posterior mean m and
        variance v, a cluster's score is F' - m L', and its information is m L'' - F'' - v L' L'^T. ``nodes`` has the
        offsets for finite differences in the baselines' parameters.
        """
        weights = self._weights
        beta = slice(state.baselines.size, None)  # the places of the coefficients
        total_slopes = np.zeros(scores.shape)
        scores[beta] = self._failure_covariates
        for stratum, numbers, multiple, hazards in zip(self._strata, state.baselines, state.multiples, state.hazards):
            places, cluster, design = stratum.places, stratum.cluster, stratum.design
            failure_clusters = cluster[stratum.failures]
            row_weights = (weights * state.moments.mean)[cluster] * multiple
            baseline = stratum.derivatives(
                self._model.baseline, numbers, hazards, nodes[places], row_weights, weights[failure_clusters]
            )
            total_slopes[places] = self._sum_each_by_cluster(cluster, baseline.of_cumulative * multiple)
            total_slopes[beta] += self._sum_each_by_cluster(cluster, design * (multiple * hazards.cumulative))
            scores[places] = self._sum_each_by_cluster(failure_clusters, baseline.of_log_rate)
            information[places, places] = baseline.information
            information[places, beta] = (baseline.of_cumulative * row_weights) @ design.T
            information[beta, places] = information[places, beta].T
            information[beta, beta] += (design * (row_weights * hazards.cumulative)) @ design.T
        scores -= state.moments.mean * total_slopes
        information -= (total_slopes * (weights * state.moments.variance)) @ total_slopes.T
        return total_slopes
