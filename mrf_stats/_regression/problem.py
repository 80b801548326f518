"""A regression as a problem for the search: where to start, and what the data cannot tell apart."""

from collections.abc import Sequence

import numpy as np

from .._core.types import Array
from .._fitting import screening
from .._fitting.climbing import climb
from .._fitting.objective import FixedTotal, Objective, Summand
from .._fitting.problem import Problem
from .._fitting.space import Space
from .model import Regression
from .totals import ClusterTotals

_MANY_EVENTS = 5000  # beyond these one start is enough
_BLOCK_ROWS = 1 << 17
_STRENGTHS = (0.1, 0.97), (5.0, 0.45)  # a multiple of each number of the dependence, and the value of an exponent


def _by_layout(model: Regression, theta: Array, weights: Array) -> tuple[Sequence[Summand], int, int]:
    """The likelihoods, the number of clusters with ties that no factor explains, and that of distinct events."""
    rows, found, first = model.rows, [], 0
    for layout in rows.layouts(weights):
        found.append(own := model.likelihood(layout, theta, weights))
        own.rows, first = slice(first, first + len(layout.clusters)), first + len(layout.clusters)
        if len(impossible := layout.clusters[~np.isfinite(own.first_values)]):
            fault = "This dependence cannot produce the times, or their probability is lost to cancellation,"
            remedy = "add private hazards, as with Drift among the factors, or give narrow intervals as exact times"
            rows.table.refuse(np.isin(rows.cluster, impossible), fault, remedy)
    tied = sum(int(screening.unexplained_ties(own).sum()) for own in found)
    return found, tied, sum(int(own.leaders.sum()) for own in found)


def _by_totals(model: Regression, weights: Array) -> tuple[Sequence[Summand], int, int]:
    """As `_by_layout`, under one shared frailty, in blocks of clusters whose arrays stay in the processor's cache."""
    counted, found = np.cumsum(weights > 0) - 1, []
    size = int(np.ceil((counted[-1] + 1) / np.ceil(len(model.rows.low) / _BLOCK_ROWS)))
    for first in range(0, counted[-1] + 1, size):
        found.append(ClusterTotals(model, weights * ((first <= counted) & (counted < first + size))))
        found[-1].rows = slice(first, first + size)
    return found, model.rows.tied_clusters(), int(np.sum(model.rows.failed & (weights[model.rows.cluster] > 0)))


def _notes(model: Regression, tied: int) -> list[str]:
    notes = []
    if tied:  # common in rounded times, and harmless unless they are the point
        advice = "" if model.pair.has_ties else "; dependence='shock' takes them for one event"
        notes.append(f"Equal times in {tied:,} of the clusters count as separate failures{advice}.")
    for name in np.array(model.rows.coding.names)[model.is_far & (model.reference == 0)].tolist():
        notes.append(f"Here the origin of {name!r} is part of the model, and far from the data; centre it.")
    return notes


def _from_a_sample(model: Regression, weights: Array, space: Space, theta: Array) -> Array:
    """A start that saves most steps on all the data. What the sample hardly tells keeps its plain start."""
    sample = ClusterTotals(model, weights * (np.arange(len(weights)) % 11 == 0))
    objective, start = Objective([sample], space), space.coordinates(theta)
    point = climb(objective, objective.at(start), 0.5).point
    return space.theta(np.where(np.diag(point.guess) > 25, point.u, start))


class RegressionProblem(Problem):
    """The independent rows are the clusters, with these ``weights``. A bootstrap starts from the ``estimate``."""

    def __init__(self, model: Regression, weights: Array, estimate: Array | None = None) -> None:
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
        space = Space(parameters, free, starts, {}, 50.0)
        if events > 4 * _MANY_EVENTS and by_totals and estimate is None:
            starts = [_from_a_sample(model, weights, space, theta)]

        summands = [*likelihoods, *([FixedTotal(self._rates, weights.sum())] if self._is_normalised else [])]
        counts = np.concatenate([own.weights for own in likelihoods])
        super().__init__(parameters, free, starts, summands, counts, events, space)
        self.reported, self.notes = likelihoods, _notes(model, tied)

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
            held[self._is_factor.sum() + model.baseline.multiplier_at(typical)] = True
        return held

    def _varied(self, theta: Array, free: Array, multiple: float, exponent: float) -> Array:
        upper = np.array([p.number.domain.upper for p in self._model.parameters])
        is_shared = np.array([len(p.members) > 1 for p in self._model.parameters])
        return np.where(
            self._is_factor & is_shared & free, np.where(upper < np.inf, exponent * upper, multiple * theta), theta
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
