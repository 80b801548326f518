"""Objectives that see only ranks: the likelihood of cells of ranks, and Spearman's rho."""

import numpy as np

from .._core.types import Array
from .._measures.association import quick_spearman
from .._numerics.logspace import log_sub
from .._transforms.transformed_law import TransformedLaw
from .data import Observations
from .empirical import KaplanMeier
from .pieces import Boxes
from .protocol import Parametrisation, Piece

_MOST_BINS = {2: 24, 3: 14, 4: 8}  # by the dimension of a cell, whose probability must not get lost in rounding
_GOLDEN = (5**0.5 - 1) / 2


class BinnedMargin(KaplanMeier):
    """Each row's cell, as the steps at its ends; the step ``len(times)`` stands for infinity.

    Ranks blur a tie line or a pole by about n^-1/2, so cells are kept much wider than that. They
    narrow towards both tails, and are staggered so that their corners avoid the diagonal.
    """

    def __init__(self, data: Observations, i: int, together: int) -> None:
        super().__init__(data.x[:, i], data.observed[:, i], data.weights)
        bins = int(np.clip(2 * self.events.sum() ** 0.25, 3, _MOST_BINS.get(together, 6)))
        failed = -np.expm1(-self.hazard[:-1])
        angles = (np.arange(bins) + (0.25 + _GOLDEN * i) % 1) / bins
        targets = failed[-1] * np.sin(np.pi / 2 * angles[(angles > 0.3 / bins) & (angles < 1 - 0.3 / bins)]) ** 2
        edges = np.unique(np.searchsorted(failed, np.append(targets, failed[-1])))
        cell = np.searchsorted(edges, self.step)
        self.low = np.where(self.observed, np.append(-1, edges)[np.minimum(cell, len(edges))], self.step)
        self.high = np.where(self.observed, np.append(edges, 0)[cell], len(self.times))
        self.levels = np.insert(self.hazard, -1, np.inf)


def _without_scales(model: Parametrisation, groups: list[Array]) -> list[Array]:
    return [group for group in groups if model.parameters[group[0]].scale_of is None]


class RankCells(Boxes):
    """The log-likelihood of the cells, less its value under independence. Bounds are marginal hazards."""

    def __init__(self, model: Parametrisation, components: Array, margins: list[BinnedMargin], weights: Array) -> None:
        self._margins = [margins[i] for i in components]
        low, high = (np.column_stack([m.levels[getattr(m, end)] for m in self._margins]) for end in ("low", "high"))
        super().__init__(model, components, low, high, weights)
        self.groups = _without_scales(model, self.groups)
        self._independent = log_sub(-self._bounds[0], -self._bounds[1]).sum(1)

    def _standardised(self, joint: TransformedLaw, bounds: Array) -> Array:
        return np.stack([joint.law.margin(i)._inverse(bounds[..., i]) for i in range(joint.law.dim)], axis=-1)

    def values(self, theta: Array) -> Array:
        return super().values(theta) - self._independent

    def influence(self, theta: Array, scores: Array) -> Array:
        """A row also moves the estimated margins, and through them the cells of all rows."""
        joint = self._model.joint(theta, self.components)
        total, base = scores[self.entry], self._log_boxes(joint, self._bounds)
        for i, margin in enumerate(self._margins):
            slopes = np.zeros((len(margin.levels), scores.shape[1]))
            for side, steps in enumerate((margin.low, margin.high)):
                bounds = self._bounds.copy()
                shift = 1e-3 * np.minimum(bounds[1, :, i] - bounds[0, :, i], 0.1)
                bounds[side, :, i] += shift
                pull = (self._log_boxes(joint, bounds) - base) / shift
                np.add.at(slopes, steps[self._first], -(self.weights * pull)[:, None] * scores)
            total = total + margin.influence(slopes[:-2])
        return total


class SpearmanMatch(Piece):
    """Minus half the squared distance from a pair's sample rho, as a sum over rows that carries its variance."""

    is_likelihood = False
    reach = 0.03

    def __init__(self, model: Parametrisation, data: Observations, pair: Array) -> None:
        self._model, self._pair, self.groups = model, pair, _without_scales(model, model.touching(pair))
        self._both: Array = np.asarray(data.observed[:, pair].all(1))
        self.weights, share = data.weights, data.weights * self._both / (data.weights @ self._both)
        margins = [KaplanMeier(np.where(self._both, data.x[:, i], np.nan), self._both, data.weights) for i in pair]
        ranks = [np.where(self._both, 0.5 - m.middle_survival()[m.step], 0.0) for m in margins]
        parts = ranks[0] * ranks[1]
        for margin, other in zip(margins, ranks[::-1]):  # what a row adds to the ranks of the rows above it
            mass = np.bincount(margin.step[self._both], (share * other)[self._both])
            above = (mass.sum() - np.cumsum(mass) + mass / 2)[margin.step]
            parts = parts + above - share @ above
        self._rho = np.nan_to_num(parts / np.sqrt((share @ ranks[0] ** 2) * (share @ ranks[1] ** 2)))

    def values(self, theta: Array) -> Array:
        rho = quick_spearman(self._model.joint(theta, self._pair))
        return np.where(self._both, -((self._rho - rho) ** 2) / 2, 0.0)
