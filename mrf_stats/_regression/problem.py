"""A regression as a problem for the search: where to start, and what the data cannot tell apart."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._core.types import Array
from .._fitting.inference.problem import Problem
from .._fitting.inference.standard_errors import Inference
from .._fitting.notes import listed
from .._fitting.optimize.objective import FixedTotal, Objective, Point, Summand
from .._fitting.optimize.space import Space
from .._fitting.optimize.trust_region import climb
from .._fitting.tables import screening
from .cluster_totals import ClusterTotals
from .infinite_estimates import infinite_coefficients, is_constant
from .model import Regression
from .notes import notes_on
from .orthogonal_basis import Basis

_LOG_SPREAD = 50.0  # how much further than other parameters a baseline may move, as it offsets the covariates
_MANY_EVENTS = 5000  # beyond these one start is enough
_FEW_CLUSTERS = 30  # with fewer, sandwich errors are noisy and run low
_BLOCK_ROWS = 1 << 17
_BLOCK_SLOPES = 1 << 23  # rows times the numbers of a baseline
_FAR = 5.0  # in the coordinates of the search, where a number has followed another to its end
_HELD_GAIN = 1e-7  # of log-likelihood, at which a climb with some parameters held may stop
_STRENGTHS = (0.1, 0.97), (5.0, 0.45)  # a multiple of each number of the dependence, and the value of an exponent


def _refuse_impossible(model: Regression, marked: Array) -> None:
    """Raise for these rows, whose clusters have no likelihood at the start of the search."""
    rows, remedies = model.rows, []
    if np.any(marked & rows.failed & (rows.low < rows.high)):
        remedies.append("give narrow intervals as exact times")
    if model.dependence.labels is None:
        wiring = "" if rows.exposure is None else ", with a column of ones in the exposure"
        remedies.append(f"give the rows a hazard of their own by adding Drift(1.0) to the factors{wiring}")
    fault = "This dependence cannot produce the times, or their probability is lost to cancellation,"
    rows.table.refuse(marked, fault, ", or ".join(remedies) or "check those times, or use another baseline")


def _by_layout(model: Regression, theta: Array, weights: Array) -> tuple[Sequence[Summand], int, int]:
    """The likelihoods, the number of clusters with ties that no factor explains, and that of distinct events."""
    rows, found, first = model.rows, [], 0
    for layout in rows.layouts(weights):
        found.append(own := model.likelihood(layout, theta, weights))
        own.rows, first = slice(first, first + len(layout.clusters)), first + len(layout.clusters)
        if len(impossible := layout.clusters[~np.isfinite(own.first_values)]):
            _refuse_impossible(model, np.isin(rows.cluster, impossible))
    tied = sum(int(screening.unexplained_ties(own).sum()) for own in found)
    return found, tied, sum(int(own.leaders.sum()) for own in found)


def _by_totals(model: Regression, weights: Array) -> tuple[Sequence[Summand], int, int]:
    """As `_by_layout`, under one shared frailty, in blocks of clusters whose arrays stay in the processor's cache."""
    counted, found = np.cumsum(weights > 0) - 1, []
    block_rows = min(_BLOCK_ROWS, _BLOCK_SLOPES / len(model.baseline.domains))
    size = int(np.ceil((counted[-1] + 1) / np.ceil(len(model.rows.low) / block_rows)))
    for first in range(0, counted[-1] + 1, size):
        found.append(ClusterTotals(model, weights * ((first <= counted) & (counted < first + size))))
        found[-1].rows = slice(first, first + size)
    return found, model.rows.tied_clusters(), int(np.sum(model.rows.failed & (weights[model.rows.cluster] > 0)))


def _from_a_sample(model: Regression, weights: Array, space: Space, theta: Array) -> Array:
    """A start that saves most steps on all the data. What the sample hardly tells keeps its plain start."""
    sample = ClusterTotals(model, weights * (np.arange(len(weights)) % 11 == 0))
    objective, start = Objective([sample], space), space.coordinates(theta)
    point = climb(objective, objective.at(start), 0.5).point
    return space.theta(np.where(np.diag(point.guess) > 25, point.u, start))


class RegressionProblem(Problem):
    """The independent rows are the clusters, with these ``weights``. A bootstrap starts from the ``estimate``.

    The coefficients are searched in a ``basis``, through which results go back to the model's own covariates. The
    coefficient at the place ``unmixed``, counted from the end, is the same in both.
    """

    allows_for = ", over clusters"

    def __init__(
        self, model: Regression, weights: Array, estimate: Array | None = None, unmixed: int | None = None
    ) -> None:
        self.basis = Basis.of(model.design, unmixed)
        if len(self.basis.mixed):
            model = replace(model, basis=self.basis)
            estimate = None if estimate is None else self.basis.inverse().parameters(estimate)
        self._model, parameters = model, model.parameters
        self._is_factor = np.array([p.argument == "dependence" for p in parameters])
        self._rates = np.array([p.number.per_time for p in parameters], bool)
        theta, free, self._is_normalised = self._first_point()
        by_totals = ClusterTotals.suits(model)
        likelihoods, tied, self._dimensions = (
            _by_totals(model, weights) if by_totals else _by_layout(model, theta, weights)
        )

        events = float(weights[model.rows.cluster] @ model.rows.failed)
        starts = [theta, *([self._varied(theta, free, *own) for own in _STRENGTHS] if events < _MANY_EVENTS else [])]
        starts += [] if estimate is None else [estimate]
        space = Space(parameters, free, starts, {}, _LOG_SPREAD)
        if events > 4 * _MANY_EVENTS and by_totals and estimate is None:
            starts = [_from_a_sample(model, weights, space, theta)]

        summands = [*likelihoods, *([FixedTotal(self._rates, weights.sum())] if self._is_normalised else [])]
        counts = np.concatenate([own.weights for own in likelihoods])
        super().__init__(parameters, free, starts, summands, counts, events, space)
        self.reported, self.notes = likelihoods, notes_on(model, tied)
        self._summands, self._least_inflation = summands, 0.0

    def guard_against_few_clusters(self) -> None:
        """Keep sandwich errors from falling below the model's own, if there are too few clusters to trust that."""
        if self.weights.sum() < _FEW_CLUSTERS:
            self._least_inflation = 1.0
            self.notes.append("No error is taken below the model's own; errors='sandwich' gives the plain sandwich.")

    def _first_point(self) -> tuple[Array, Array, bool]:
        """The first start, which of its numbers are free, and whether the rates are held to a total of 1."""
        model, theta = self._model, np.array([p.number.value for p in self._model.parameters])
        free = np.ones(len(theta), bool)
        if model.dependence.labels is not None:
            free[self._is_factor] = [label is not None for label in model.dependence.labels]
            return theta, free, False
        theta[self._rates] = np.where(theta > 0, theta, 0.1)[self._rates] / model.pair.unit_hazards().mean()
        free &= ~self._redundant()
        if not (model.marginal and free[self._is_factor].all() and self._rates.any() and self._factors_follow_unit()):
            return theta, free, False
        theta[self._rates] /= theta[self._rates].sum()
        return theta, free, True

    def _factors_follow_unit(self) -> bool:
        factors = [p for p in self._model.parameters if p.argument == "dependence"]
        following = {p.entry for p in factors if p.number.is_unit or p.number.per_time}
        return len(following) == len(self._model.dependence.entries)

    def _redundant(self) -> Array:
        """If the factors can take up a constant multiple of the baseline, one number is held."""
        model, held = self._model, np.zeros(len(self._rates), bool)
        if self._factors_follow_unit() and model.marginal:
            held[[k for k, p in enumerate(model.parameters) if p.number.is_unit][:1]] = True
        elif self._factors_follow_unit() and model.baseline.multiplier is not None:
            rows = model.rows
            typical = np.median(rows.high[rows.failed & (rows.strata == 0)])
            held[self._is_factor.sum() + model.baseline.multiplier_index(typical)] = True
        return held

    def _varied(self, theta: Array, free: Array, multiple: float, exponent: float) -> Array:
        upper = np.array([p.number.domain.upper for p in self._model.parameters])
        is_shared = np.array([len(p.members) > 1 for p in self._model.parameters])
        return np.where(
            self._is_factor & is_shared & free, np.where(upper < np.inf, exponent * upper, multiple * theta), theta
        )

    def reviewed(self, point: Point, inference: Inference) -> Inference:
        """Mark a constant frailty as a boundary, and infinite coefficients as such; widen errors that are too low."""
        theta, places = self.space.theta(point.u), self.space.places
        status = np.array(inference.status, object)
        has_run_away = np.isin(status, ("to 0", "to infinity"))
        is_at_end = self._reaching_independence(theta, places[has_run_away])[places]
        is_at_end &= has_run_away | (np.abs(point.u) > _FAR)
        is_infinite = np.isin(places, self._infinite_coefficients(theta, point.value, inference))
        status[is_at_end], status[is_infinite] = "boundary", "to infinity"

        has_no_error = is_at_end | is_infinite
        covariance = np.where(has_no_error | has_no_error[:, None], np.nan, inference.covariance)
        inflation = np.maximum(inference.inflation, self._least_inflation)
        widening = np.sqrt(np.where(inference.inflation > 0, inflation / inference.inflation, 1.0))
        covariance *= np.outer(widening, widening)
        return inference._replace(status=status.tolist(), covariance=covariance, inflation=inflation)

    def _reaching_independence(self, theta: Array, runaways: Array) -> Array:
        """Marks the numbers of the factors that these parameters made constant, and any that take up their size."""
        model, factors = self._model, self._model.split(theta)[0].entries
        moved = {self.parameters[k].entry for k in runaways if self._is_factor[k]}
        constant = [j for j in moved if is_constant(factors[j])]
        marks = self._is_factor & np.isin([p.entry for p in self.parameters], constant)
        if constant and not (model.marginal or self._factors_follow_unit()):
            marks |= [p.argument == "baseline" and model.baseline.scales_hazard(p.number.name) for p in self.parameters]
        return marks

    def _infinite_coefficients(self, theta: Array, height: float, inference: Inference) -> Array:
        """The places of the coefficients that have no finite estimate."""
        places = np.flatnonzero([p.argument == "coef" for p in self.parameters])
        coordinates, status = self.space.owner[places], np.array(inference.status)
        errors = np.sqrt(np.diag(inference.covariance) / inference.inflation)[coordinates]
        errors[np.isnan(errors) & (status[coordinates] == "")] = 0.0  # the search failed, which says nothing of these
        ranges = np.ptp(self._model.design, axis=1)
        return infinite_coefficients(theta, height, places, ranges, errors, partial(self._held_maximum, theta))

    def _held_maximum(self, theta: Array, places: Array, values: Array) -> float:
        """The highest log-likelihood near ``theta`` with the parameters at these places held at these values.

        The limits of the search are set anew around ``theta``, so that no parameter is stuck at one.
        """
        start, free = theta.copy(), self.free.copy()
        start[places], free[places] = values, False
        space = Space(self.parameters, free, [start], {}, _LOG_SPREAD)
        objective = Objective(self._summands, space, self.objective.has_kinks)
        if not space.size:
            return self.loglik(start)
        return climb(objective, objective.at(space.coordinates(start)), _HELD_GAIN).point.value

    def runaway_advice(self, theta: Array, status: list[str]) -> str:
        runaways = [k for k, state in zip(self.space.places, status) if state.startswith("to ")]
        if not (coefficients := [k for k in runaways if self.parameters[k].argument == "coef"]):
            return "A limiting model suits these data better; try another baseline or dependence."
        signs = [f"{self.parameters[k].label} at {'-' if theta[k] < 0 else '+'}inf" for k in coefficients]
        return (
            f"The best fit has {listed(signs)}, since the covariates set apart rows that only fail, or only "
            "survive, while the others are at risk. Drop such a covariate, or merge its levels."
        )

    def _has_kinks(self) -> bool:
        return self._model.pair.needs_order and self._model.varies_in_clusters

    @property
    def counted(self) -> int:
        return super().counted - self._is_normalised

    def finished(self, theta: Array) -> Array:
        return np.where(self._rates & self._is_normalised, theta / theta[self._rates].sum(), theta)

    def measure(self) -> dict[str, str]:
        return {"method": "mle", "ties": str(self._dimensions)}
