"""A regression as a problem for the search: where to start, and what the data cannot tell apart."""

import numpy as np

from .._core.types import Array
from .._fitting import screening
from .._fitting.objective import FixedTotal, Summand
from .._fitting.problem import Problem
from .._fitting.space import Space
from .model import Regression

_MANY_EVENTS = 5000  # beyond these one start is enough
_STRENGTHS = (0.1, 0.97), (5.0, 0.45)  # a multiple of each number of the dependence, and the value of an exponent


class RegressionProblem(Problem):
    """The independent rows are the clusters, with these ``weights``. A bootstrap starts from the ``estimate``."""

    def __init__(self, model: Regression, weights: Array, estimate: Array | None = None) -> None:
        self._model, rows, parameters = model, model.rows, model.parameters
        theta = np.array([p.number.value for p in parameters])
        self._is_factor = np.array([p.argument == "dependence" for p in parameters])
        free, self._rates = np.ones(len(theta), bool), np.array([p.number.per_time for p in parameters], bool)
        notes, summands = list[str](), list[Summand]()
        if model.dependence.labels is not None:
            free[self._is_factor] = [label is not None for label in model.dependence.labels]
        else:
            theta[self._rates] = np.where(theta > 0, theta, 0.1)[self._rates] / model.pair.unit_hazards().mean()
            free &= ~self._redundant()
            if model.marginal and free[self._is_factor].all() and self._rates.any() and self._factors_follow_unit():
                theta[self._rates] /= theta[self._rates].sum()
                summands.append(FixedTotal(self._rates, weights.sum()))

        self._likelihoods, self._tied, first = [], np.zeros(len(weights), bool), 0
        for layout in rows.layouts(weights):
            own = model.likelihood(layout, theta, weights)
            own.rows, first = slice(first, first + len(layout.clusters)), first + len(layout.clusters)
            if len(impossible := layout.clusters[~np.isfinite(own.first_values)]):
                fault = "This dependence cannot produce the times, or their probability is lost to cancellation,"
                remedy = "add private hazards, as with Drift among the factors, or give narrow intervals as exact times"
                rows.table.refuse(np.isin(rows.cluster, impossible), fault, remedy)
            self._tied[layout.clusters] = model.pair.has_ties and screening.unexplained_ties(own)
            self._likelihoods.append(own)

        events = float(weights[rows.cluster] @ rows.failed)
        starts = [theta, *([self._varied(theta, free, *own) for own in _STRENGTHS] if events < _MANY_EVENTS else [])]
        starts += [] if estimate is None else [estimate]
        space = Space(parameters, free, starts, {}, 50.0)
        counts = np.concatenate([own.weights for own in self._likelihoods])
        super().__init__(parameters, free, starts, [*self._likelihoods, *summands], counts, events, space)
        self.reported, self.notes, self._is_normalised = self._likelihoods, notes, bool(summands)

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

    def warnings(self) -> list[str]:
        rows = self._model.rows
        if not self._tied.any():
            return []
        where = f"the cluster {rows.cluster_labels[self._tied].tolist()[0]!r} and {self._tied.sum() - 1:,} more"
        return [f"data has ties that these factors cannot produce, in {where}; they were taken for separate failures."]

    def measure(self) -> dict[str, str]:
        return {"method": "mle", "ties": str(sum(int(own.leaders.sum()) for own in self._likelihoods))}
