"""Summands that see only ranks: the likelihood of cells of ranks, and Spearman's rho."""

from dataclasses import replace

import numpy as np

from ..._core.observations import Observations
from ..._core.types import Array
from ..._laws.base import Law
from ..._laws.capabilities import fittable
from ..._measures.association import quick_spearman
from ..._numerics.arrays import distinct_rows
from ..._numerics.logspace import log_sub
from ..._transforms.base import Scaling
from ..._transforms.transformed_law import TransformedLaw
from ..optimize.objective import Summand
from .kaplan_meier import KaplanMeier
from .likelihood import log_boxes

_MOST_BINS = {2: 24, 3: 14, 4: 8}  # by the dimension of a cell, whose probability must not get lost in rounding
_GOLDEN = (5**0.5 - 1) / 2


class BinnedMargin(KaplanMeier):
    """Each row's cell, as the steps at its ends; the step ``len(times)`` stands for infinity.

    Ranks blur a tie line or a pole by about n^-1/2, so cells are kept much wider than that. They narrow towards
    both tails. Margins with different ``place`` are staggered, so that the cells' corners avoid the diagonal.
    """

    def __init__(self, data: Observations, i: int, place: int, together: int) -> None:
        super().__init__(data.x[:, i], data.failed[:, i], data.weights)
        bins = int(np.clip(2 * self.events.sum() ** 0.25, 3, _MOST_BINS.get(together, 6)))
        failed = -np.expm1(-self.hazard[:-1])
        angles = (np.arange(bins) + (0.25 + _GOLDEN * place) % 1) / bins
        targets = failed[-1] * np.sin(np.pi / 2 * angles[(angles > 0.3 / bins) & (angles < 1 - 0.3 / bins)]) ** 2
        edges = np.unique(np.searchsorted(failed, np.append(targets, failed[-1])))
        cell = np.searchsorted(edges, self.step)
        self.low = np.where(self.observed, np.append(-1, edges)[np.minimum(cell, len(edges))], self.step)
        self.high = np.where(self.observed, np.append(edges, 0)[cell], len(self.times))
        self.levels = np.insert(self.hazard, -1, np.inf)


def grouped(data: Observations, places: Array) -> Observations:
    """Each exact value as the bin that holds it. The bins are staggered likewise, and narrow in both tails."""
    low, high = data.low.copy(), data.high.copy()
    for i, place in enumerate(places):
        if (rows := data.exact[:, i]).any():
            values, bins = (
                data.low[rows, i],
                int(np.clip(5 * (data.weights @ rows) ** 0.25, 4, 2 * _MOST_BINS.get(data.dim, 6))),
            )
            levels = np.sin(np.pi / 2 * (np.arange(bins) + (0.25 + _GOLDEN * place) % 1) / bins) ** 2
            edges = np.concatenate([[-np.inf], np.unique(np.quantile(values, levels)), [np.inf]])
            cell = np.searchsorted(edges, values, side="right")
            low[rows, i], high[rows, i] = edges[cell - 1], edges[cell]
    return replace(data, low=low if data.entry is None else np.maximum(low, data.entry), high=high)


class _OfCopula(Summand):
    """Depends on the law of some components, but not on the transform."""

    def __init__(self, model: TransformedLaw, components: Array) -> None:
        self._law, self.places = model.law.restrict(components), model.places(components)
        self.places[len(fittable(model.law).places(components)) :] = -1

    def _at(self, numbers: Array) -> TransformedLaw:
        law: Law = fittable(self._law).with_numbers(iter(numbers.tolist()))
        return TransformedLaw(law, Scaling(np.ones(law.dim)))


class RankCells(_OfCopula):
    """The log-likelihood of each distinct cell, less its value under independence, averaged over some ``grids``."""

    def __init__(
        self, model: TransformedLaw, components: Array, grids: list[list[BinnedMargin]], weights: Array
    ) -> None:
        super().__init__(model, components)
        self._margins = [grids[0][i] for i in components]
        steps = np.hstack([np.stack([[grid[i].low, grid[i].high] for i in components], axis=-1) for grid in grids])
        first, cell = distinct_rows(np.hstack(list(steps)))
        self._steps, self.cell = steps[:, first], cell.reshape(len(grids), -1)
        self._hazards = np.stack([m.levels[self._steps[..., i]] for i, m in enumerate(self._margins)], axis=-1)
        self.weights = np.bincount(cell, np.tile(weights, len(grids))) / len(grids)
        self._independent = log_sub(-self._hazards[0], -self._hazards[1]).sum(1)

    @staticmethod
    def _log_cells(model: TransformedLaw, hazards: Array) -> Array:
        bounds = np.stack([model.law.margin(i)._inverse(hazards[..., i]) for i in range(model.law.dim)], axis=-1)
        return log_boxes(model, *bounds)

    def values(self, numbers: Array) -> Array:
        return self._log_cells(self._at(numbers), self._hazards) - self._independent

    def influence(self, numbers: Array, scores: Array) -> Array:
        """A row also moves the estimated margins, and through them the cells of all rows."""
        model = self._at(numbers)
        total, base = scores[self.cell].mean(0), self._log_cells(model, self._hazards)
        for i, margin in enumerate(self._margins):
            slopes = np.zeros((len(margin.levels), scores.shape[1]))
            for side, steps in enumerate(self._steps[..., i]):
                hazards = self._hazards.copy()
                shift = 1e-3 * np.minimum(hazards[1, :, i] - hazards[0, :, i], 0.1)
                hazards[side, :, i] += shift
                pull = (self._log_cells(model, hazards) - base) / shift
                np.add.at(slopes, steps, -(self.weights * pull)[:, None] * scores)
            total += margin.influence(slopes[:-2])
        return total


class SpearmanMatch(_OfCopula):
    """-(rho - r)^2 / 2 for each row, where the mean of the r is a pair's sample rho and their spread its error."""

    def __init__(self, model: TransformedLaw, pair: Array, data: Observations) -> None:
        super().__init__(model, pair)
        self._both: Array = np.asarray(data.failed[:, pair].all(1))
        self.weights, share = data.weights, data.weights * self._both / (data.weights @ self._both)
        margins = [KaplanMeier(np.where(self._both, data.x[:, i], np.nan), self._both, data.weights) for i in pair]
        ranks = [np.where(self._both, 0.5 - m.middle_survival()[m.step], 0.0) for m in margins]
        parts = ranks[0] * ranks[1]
        for margin, other in zip(margins, ranks[::-1]):  # what a row adds to the ranks of the rows above it
            mass = np.bincount(margin.step[self._both], (share * other)[self._both])
            above = (mass.sum() - np.cumsum(mass) + mass / 2)[margin.step]
            parts = parts + above - share @ above
        self._rho = np.nan_to_num(parts / np.sqrt((share @ ranks[0] ** 2) * (share @ ranks[1] ** 2)))

    def values(self, numbers: Array) -> Array:
        return np.where(self._both, -((self._rho - quick_spearman(self._at(numbers))) ** 2) / 2, 0.0)
