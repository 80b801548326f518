"""A regression as a problem for the search: where to start, and what the data cannot tell apart."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._fitting.inference.problem import Problem, normalised
from .._fitting.inference.standard_errors import Inference
from .._fitting.notes import listed
from .._fitting.optimize.objective import Objective, Point, Summand
from .._fitting.optimize.space import Space
from .._fitting.optimize.trust_region import trust_region_search
from .._fitting.tables import screening
from .cluster_totals import ClusterTotals
from .infinite_estimates import infinite_coefficients, is_constant
from .model import Regression
from .notes import notes_on
from .orthogonal_basis import Basis

_LOG_SPREAD = 50.0  # how much further than other parameters a baseline may move, as it offsets the covariates
_FEW_CLUSTERS = 30  # with fewer, sandwich errors are noisy and run low
_FAR_COORDINATE = 5.0  # a search coordinate of larger size counts as having followed a runaway parameter
_HELD_TOLERANCE = 1e-7  # the predicted gain in log-likelihood at which a search with held parameters may stop

# Blocks of clusters are kept to about these sizes, so that their arrays stay in the processor's cache.
_BLOCK_ROWS = 1 << 17
_BLOCK_SLOPES = 1 << 23  # rows times the parameters of a baseline

_MANY_EVENTS = 5000  # from this many failures on, one start is enough
_POSITIVE_START_RATE = 0.1  # replaces a rate of 0, since the first start sets the units of the search
# The starts with weaker and stronger dependence: a multiple of each unbounded parameter of a shared factor, and the
# share of its upper bound at which to put a bounded one, such as a stable exponent.
_OTHER_STRENGTHS = (0.1, 0.97), (5.0, 0.45)

_EVENTS_FOR_SAMPLING = 4 * _MANY_EVENTS  # with more failures, the start is a fit to a sample of the clusters
_SAMPLE_STRIDE = 11  # the sample has one cluster in this many
_SAMPLE_TOLERANCE = 0.5  # the predicted gain in log-likelihood at which the fit to the sample may stop
_LEAST_SAMPLE_INFORMATION = 25  # in a search coordinate, to use the sample's estimate; a standard error of 0.2


class _LikelihoodParts(NamedTuple):
    """A regression's log-likelihood as summands that each cover some clusters, and what they found in the data."""

    summands: Sequence[Summand]
    tied_clusters: int  # the number of clusters with equal times that no factor explains
    density_dimension: int  # the number of exact failures, in which a tie that a factor explains counts once


class _FirstStart(NamedTuple):
    """The first point of the search, and the constraints that make the parameters identifiable."""

    theta: Array
    free: Array  # a mask of the parameters that the search moves
    is_share: Array  # a mask of the rates that are held to a total of 1; all False if none are


def _refuse_impossible(model: Regression, marked: Array) -> None:
    """Raise for the ``marked`` rows, whose clusters have no finite log-likelihood at the start of the search."""
    rows = model.rows
    remedies = []
    if np.any(marked & rows.has_interval):
        remedies.append("give narrow intervals as exact times")
    if model.dependence.labels is None:
        wiring = "" if rows.exposure is None else ", with a column of ones in the exposure"
        remedies.append(f"give the rows a hazard of their own by adding Drift(1.0) to the factors{wiring}")
    fault = "This dependence cannot produce the times, or their probability is lost to cancellation,"
    rows.table.refuse(marked, fault, ", or ".join(remedies) or "check those times, or use another baseline")


def _likelihood_by_layout(model: Regression, theta: Array, weights: Array) -> _LikelihoodParts:
    """The log-likelihood under any dependence, with a term for each batch of clusters of similar size.

    The counts of clusters with ties that the model lacks, and of distinct exact failures, come with it. Raises if some
    cluster is impossible under the parameters ``theta``.
    """
    likelihoods = []
    first = 0
    for layout in model.rows.layouts(weights):
        likelihood = model.likelihood(layout, theta, weights)
        likelihood.rows = slice(first, first + len(layout.clusters))
        first += len(layout.clusters)
        impossible = layout.clusters[~np.isfinite(likelihood.first_values)]
        if len(impossible):
            _refuse_impossible(model, np.isin(model.rows.cluster, impossible))
        likelihoods.append(likelihood)
    return _LikelihoodParts(
        likelihoods,
        tied_clusters=sum(int(screening.unexplained_ties(likelihood).sum()) for likelihood in likelihoods),
        density_dimension=sum(int(likelihood.leaders.sum()) for likelihood in likelihoods),
    )


def _likelihood_by_totals(model: Regression, weights: Array) -> _LikelihoodParts:
    """The log-likelihood under one shared frailty, with a term for each block of consecutive clusters.

    The counts of clusters with ties, and of failures, come with it.
    """
    rows = model.rows
    position = np.cumsum(weights > 0) - 1  # of each cluster among those of positive weight
    cluster_count = position[-1] + 1
    rows_per_block = min(_BLOCK_ROWS, _BLOCK_SLOPES / len(model.baseline.domains))
    block_count = np.ceil(len(rows.low) / rows_per_block)
    block_size = int(np.ceil(cluster_count / block_count))
    blocks = []
    for first in range(0, cluster_count, block_size):
        in_block = (first <= position) & (position < first + block_size)
        block = ClusterTotals(model, weights * in_block)
        block.rows = slice(first, first + block_size)
        blocks.append(block)
    failure_count = int(np.sum(rows.failed & (weights[rows.cluster] > 0)))
    return _LikelihoodParts(blocks, rows.tied_clusters(), failure_count)


def _start_from_a_sample(model: Regression, weights: Array, space: Space, theta: Array) -> Array:
    """Starting parameters from a rough fit to a sample of the clusters, which saves most steps on all the data.

    A parameter about which the sample says little keeps its value in ``theta``.
    """
    in_sample = np.arange(len(weights)) % _SAMPLE_STRIDE == 0
    objective = Objective([ClusterTotals(model, weights * in_sample)], space)
    start = space.coordinates(theta)
    maximum = trust_region_search(objective, objective.at(start), _SAMPLE_TOLERANCE).point
    is_informed = np.diag(maximum.curvature) > _LEAST_SAMPLE_INFORMATION
    return space.theta(np.where(is_informed, maximum.u, start))


class RegressionProblem(Problem):
    """The maximisation of a regression's likelihood, whose independent units are the clusters, with these ``weights``.

    A bootstrap starts from the ``estimate``. The coefficients are searched in a ``basis``, through which results go
    back to the model's own covariates. The coefficient at the negative index ``unmixed`` is the same in both.
    """

    allows_for = ", over clusters"

    def __init__(
        self, model: Regression, weights: Array, estimate: Array | None = None, unmixed: int | None = None
    ) -> None:
        self.basis = Basis.of(model.design, unmixed)
        if len(self.basis.mixed):
            model = replace(model, basis=self.basis)
            if estimate is not None:
                estimate = self.basis.inverse().map_parameters(estimate)
        self._model = model
        self._is_factor = np.array([p.argument == "dependence" for p in model.parameters])
        self._is_rate = np.array([p.number.per_time for p in model.parameters], bool)
        theta, free, is_share = self._first_start()

        by_totals = ClusterTotals.suits(model) and not model.has_free_baseline
        if model.has_free_baseline:
            free_baseline = model.free_baseline(weights)
            failure_count = len(free_baseline.sets.failure_rows)
            likelihood = _LikelihoodParts([free_baseline], model.rows.tied_clusters(), failure_count)
        elif by_totals:
            likelihood = _likelihood_by_totals(model, weights)
        else:
            likelihood = _likelihood_by_layout(model, theta, weights)
        self._density_dimension = likelihood.density_dimension

        events = float(weights[model.rows.cluster] @ model.rows.failed)
        starts = self._starts(theta, free, events, estimate)
        space = Space(model.parameters, free, starts, {}, _LOG_SPREAD)
        if events > _EVENTS_FOR_SAMPLING and by_totals and estimate is None:
            starts = [_start_from_a_sample(model, weights, space, theta)]

        cluster_weights = np.concatenate([summand.weights for summand in likelihood.summands])
        super().__init__(
            model.parameters,
            free,
            starts,
            likelihood.summands,
            cluster_weights,
            events,
            space,
            is_share=is_share,
            row_count=weights.sum(),
        )
        self.notes = notes_on(model, likelihood.tied_clusters)
        self._least_inflation = 0.0  # the least ratio of a reported variance to the one from the curvature

    def as_public(self, theta: Array) -> Array:
        """The parameters with the coefficients of the model's own covariates, given those of the search."""
        return self.basis.map_parameters(self.as_reported(theta))

    def guard_against_few_clusters(self) -> None:
        """Keep sandwich errors from falling below the model's own, if there are too few clusters to trust that."""
        if self.weights.sum() < _FEW_CLUSTERS:
            self._least_inflation = 1.0
            self.notes.append("No error is taken below the model's own; errors='sandwich' gives the plain sandwich.")

    def _first_start(self) -> _FirstStart:
        """The first starting parameters, a mask of the free ones, and a mask of those that must add up to 1.

        The rates of a user's factors are divided by the mean hazard that they give at time 1. With ``marginal=True``
        only the factors' copula counts, which their unit of time does not change; so if no parameter is held to fix
        that unit, the total of the rates fixes it.
        """
        model = self._model
        is_rate = self._is_rate
        theta = np.array([p.number.value for p in model.parameters])
        if model.dependence.labels is not None:
            free = np.ones(len(theta), bool)
            free[self._is_factor] = [label is not None for label in model.dependence.labels]
            return _FirstStart(theta, free, is_share=np.zeros(len(theta), bool))

        rates = np.where(theta > 0, theta, _POSITIVE_START_RATE)[is_rate]
        theta[is_rate] = rates / model.pair.unit_hazards().mean()
        free = ~self._redundant()
        is_unit_unknown = bool(model.marginal and free[self._is_factor].all() and self._factors_absorb_time_unit())
        is_share = is_rate & is_unit_unknown
        return _FirstStart(normalised(theta, is_share), free, is_share)

    def _factors_absorb_time_unit(self) -> bool:
        """Whether every factor has a parameter that can undo a change of the unit of time: a rate or a scale."""
        of_factors = [p for p in self._model.parameters if p.argument == "dependence"]
        absorbing_factors = {p.entry for p in of_factors if p.number.is_unit or p.number.per_time}
        return len(absorbing_factors) == len(self._model.dependence.entries)

    def _redundant(self) -> Array:
        """A mask of at most one parameter, to be held fixed because the data cannot identify it.

        That is so if rescaling the factors has the same effect as multiplying the baseline hazard. The parameter is
        then the one that multiplies the first stratum's hazard at its median failure time. With ``marginal=True``,
        where only the factors' copula counts, it is the factors' first scale.
        """
        model = self._model
        held = np.zeros(len(model.parameters), bool)
        if not self._factors_absorb_time_unit():
            return held
        if model.marginal:
            scales = [k for k, p in enumerate(model.parameters) if p.number.is_unit]
            held[scales[:1]] = True
        elif model.baseline.multiplier is not None:
            rows = model.rows
            median_time = np.median(rows.high[rows.failed & (rows.strata == 0)])
            held[self._is_factor.sum() + model.baseline.multiplier_index(median_time)] = True
        return held

    def _starts(self, theta: Array, free: Array, events: float, estimate: Array | None) -> list[Array]:
        """The starts: ``theta``, weaker and stronger dependence if there are few ``events``, and any ``estimate``."""
        starts = [theta]
        if events < _MANY_EVENTS:
            starts += [self._with_strength(theta, free, multiple, share) for multiple, share in _OTHER_STRENGTHS]
        if estimate is not None:
            starts.append(estimate)
        return starts

    def _with_strength(self, theta: Array, free: Array, multiple: float, share: float) -> Array:
        """A copy of ``theta`` with weaker or stronger dependence: the free parameters of shared factors are changed.

        One without an upper bound is multiplied by ``multiple``, and any other is set to this ``share`` of its bound.
        """
        upper = np.array([p.number.domain.upper for p in self._model.parameters])
        is_shared = np.array([len(p.members) > 1 for p in self._model.parameters])
        changed = np.where(upper < np.inf, share * upper, multiple * theta)
        return np.where(self._is_factor & is_shared & free, changed, theta)

    def reviewed(self, point: Point, inference: Inference) -> Inference:
        """The inference at the maximum ``point``, with the statuses and the errors that a regression needs.

        A frailty that has become constant is marked "boundary" and an infinite coefficient "to infinity", and neither
        has an error. Other errors are widened if `guard_against_few_clusters` asked for it.
        """
        theta = self.space.theta(point.u)
        places = self.space.places
        status = np.array(inference.status, object)
        has_run_away = np.isin(status, ("to 0", "to infinity"))
        is_boundary = self._reaching_independence(theta, places[has_run_away])[places]
        is_boundary &= has_run_away | (np.abs(point.u) > _FAR_COORDINATE)
        is_infinite = np.isin(places, self._infinite_coefficients(theta, point.value, inference))
        status[is_boundary] = "boundary"
        status[is_infinite] = "to infinity"

        has_no_error = is_boundary | is_infinite
        covariance = np.where(has_no_error | has_no_error[:, None], np.nan, inference.covariance)
        inflation = np.maximum(inference.inflation, self._least_inflation)
        widening = np.sqrt(np.where(inference.inflation > 0, inflation / inference.inflation, 1.0))
        covariance *= np.outer(widening, widening)
        return inference._replace(status=status.tolist(), covariance=covariance, inflation=inflation)

    def _reaching_independence(self, theta: Array, runaways: Array) -> Array:
        """A mask of the parameters of the factors that are no longer random at ``theta``, and of any that offset them.

        Only factors with a parameter among the ``runaways``, the indices of those that went to 0 or to infinity, count.
        The parameters that multiply the baseline hazards are included if only they can make up for such a factor's
        size.
        """
        model = self._model
        factors = model.split(theta).dependence.entries
        runaway_factors = {self.parameters[k].entry for k in runaways if self._is_factor[k]}
        constant_factors = [j for j in runaway_factors if is_constant(factors[j])]
        mask = self._is_factor & np.isin([p.entry for p in self.parameters], constant_factors)
        if constant_factors and not (model.marginal or self._factors_absorb_time_unit()):
            mask |= [p.argument == "baseline" and model.baseline.scales_hazard(p.number.name) for p in self.parameters]
        return mask

    def _infinite_coefficients(self, theta: Array, loglik: float, inference: Inference) -> Array:
        """The indices in ``theta``, where the search ended at ``loglik``, of coefficients without a finite estimate."""
        places = np.flatnonzero([p.argument == "coef" for p in self.parameters])
        coordinates = self.space.coordinate_of[places]
        status = np.array(inference.status)[coordinates]
        errors = np.sqrt(np.diag(inference.covariance) / inference.inflation)[coordinates]
        errors[np.isnan(errors) & (status == "")] = 0.0  # the search failed, which says nothing of these
        ranges = np.ptp(self._model.design, axis=1)
        return infinite_coefficients(theta, loglik, places, ranges, errors, partial(self._held_maximum, theta))

    def _held_maximum(self, theta: Array, places: Array, values: Array) -> float:
        """The highest log-likelihood near ``theta`` with the parameters at the indices ``places`` held at ``values``.

        The limits of the search are set anew around ``theta``, so that no parameter is stuck at one.
        """
        start = theta.copy()
        start[places] = values
        free = self.free.copy()
        free[places] = False
        space = Space(self.parameters, free, [start], {}, _LOG_SPREAD)
        objective = self._objective_of(self.reported, space, self.objective.has_kinks)
        if not space.size:
            return self.loglik(start)
        return trust_region_search(objective, objective.at(space.coordinates(start)), _HELD_TOLERANCE).point.value

    def runaway_advice(self, theta: Array, status: list[str]) -> str:
        """The message's advice on parameters that went to 0 or to infinity. ``status`` is by search coordinate."""
        runaways = [k for k, state in zip(self.space.places, status) if state.startswith("to ")]
        coefficients = [k for k in runaways if self.parameters[k].argument == "coef"]
        if not coefficients:
            return "A limiting model suits these data better; try another baseline or dependence."
        limits = [f"{self.parameters[k].label} at {'-' if theta[k] < 0 else '+'}inf" for k in coefficients]
        return (
            f"The best fit has {listed(limits)}, since the covariates set apart rows that only fail, or only "
            "survive, while the others are at risk. Drop such a covariate, or merge its levels."
        )

    def _has_kinks(self) -> bool:
        """Whether the gradient has jumps, as where parameters change the order of a cluster's transformed times.

        That takes a density that depends on this order, and rows of one cluster whose times are transformed
        differently.
        """
        return self._model.pair.needs_order and self._model.time_scales_differ

    def measure(self) -> dict[str, str]:
        """The method and the density's dimension, which must be equal for two log-likelihoods to be comparable."""
        measure = {"method": "mle", "ties": str(self._density_dimension)}
        if self._model.has_free_baseline:  # whose units depend on the failures that share a jump
            sets = self._model.fitted_baseline.sets
            deaths = np.sort(sets.deaths)
            measure["baseline"] = (
                f"{sorted(np.bincount(sets.jump_strata).tolist())} jumps, {deaths @ np.log(deaths):.12g}"
            )
        return measure
