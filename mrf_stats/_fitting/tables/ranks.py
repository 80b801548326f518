"""Summands that see only ranks: the likelihood of cells of ranks, and Spearman's rho."""

import copy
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
from .row_likelihoods import log_boxes
from .shared_corners import SharedCorners, has_quick_scores

# A column with n failures gets a multiple of n^(1/4) bins, so that they stay much wider than the ranks' noise.
_BIN_GROWTH = 0.25
_RANK_BINS_MULTIPLE = 2
_VALUE_BINS_MULTIPLE = 5
_FEWEST_RANK_BINS = 3
_FEWEST_VALUE_BINS = 4
_MOST_BINS = {2: 24, 3: 14, 4: 8}  # by the dimension of a cell, whose probability must not get lost in rounding
_MOST_BINS_OTHERWISE = 6

# The edges of a column's bins are shifted by a fraction of a bin. Multiples of the golden ratio keep all shifts apart.
_FIRST_SHIFT = 0.25
_SHIFT_PER_COLUMN = (5**0.5 - 1) / 2
_LEAST_END_BIN = 0.3  # in bins; an edge nearer than this to either end of the ranks is dropped

# The step of a difference in one end of a cell: this share of the cell's width in hazard, with that width capped.
_EDGE_STEP = 1e-3
_WIDEST_FOR_EDGE_STEP = 0.1


def _shifted_edges(bins: int, place: int) -> Array:
    """The numbers 0, 1, ..., bins - 1, plus a fraction that depends on a column's position ``place``.

    They give the edges of its bins, which thus differ from those of other columns.
    """
    return np.arange(bins) + (_FIRST_SHIFT + _SHIFT_PER_COLUMN * place) % 1


class BinnedMargin(KaplanMeier):
    """The Kaplan-Meier estimate of column i, with its failures put into bins for cells of ``cell_dimension`` columns.

    Each row lies after the step ``low`` and by the step ``high``, where the step ``len(times)`` stands for infinity.
    ``hazard_at`` gives the cumulative hazard at any of those steps.

    Ranks blur a tie line or a pole by about n^-1/2, so bins are kept much wider than that. They narrow towards
    both tails. Margins with different ``place`` are staggered, so that the cells' corners avoid the diagonal.
    """

    def __init__(self, data: Observations, i: int, place: int, cell_dimension: int) -> None:
        super().__init__(data.x[:, i], data.failed[:, i], data.weights)
        self._bin_ends = self._edges(place, cell_dimension)
        self.hazard_at = np.insert(self.hazard, -1, np.inf)
        self.low, self.high = self._bounds(self.step, self.observed)

    def _bounds(self, steps: Array, observed: Array) -> tuple[Array, Array]:
        """The steps after and by which each value lies: those of its bin if it is ``observed``, and else its own."""
        bin_of_row = np.searchsorted(self._bin_ends, steps)
        bin_starts = np.append(-1, self._bin_ends)[bin_of_row]
        bin_ends = np.append(self._bin_ends, len(self.times))[bin_of_row]
        return np.where(observed, bin_starts, steps), np.where(observed, bin_ends, len(self.times))

    def holding(self, new: Observations, i: int) -> "BinnedMargin":
        """These bins, with the ``low`` and ``high`` of the values in column i of ``new``.

        A value beyond the last that leaves any probability counts as being there.
        """
        x, observed = new.x[:, i], new.failed[:, i]
        steps = np.where(observed, np.searchsorted(self.times, x), np.searchsorted(self.times, x, "right") - 1)
        last_open_step = np.count_nonzero(self.hazard[:-1] < np.inf) - 1
        steps = np.where(np.isnan(x), -1, np.minimum(steps, last_open_step + observed))
        placed = copy.copy(self)
        placed.low, placed.high = self._bounds(steps, observed)
        return placed

    def _edges(self, place: int, cell_dimension: int) -> Array:
        """For each bin of this column's failures, the index of its last Kaplan-Meier time.

        The estimated cdf there, as a share of its final value, is sin^2 of evenly spaced angles, which the column's
        position ``place`` shifts. The bins are limited by ``cell_dimension``, the number of columns binned jointly.
        """
        most_bins = _MOST_BINS.get(cell_dimension, _MOST_BINS_OTHERWISE)
        bins = int(np.clip(_RANK_BINS_MULTIPLE * self.events.sum() ** _BIN_GROWTH, _FEWEST_RANK_BINS, most_bins))
        cdf = -np.expm1(-self.hazard[:-1])
        positions = _shifted_edges(bins, place) / bins
        is_inside = (positions > _LEAST_END_BIN / bins) & (positions < 1 - _LEAST_END_BIN / bins)
        levels = cdf[-1] * np.sin(np.pi / 2 * positions[is_inside]) ** 2
        return np.unique(np.searchsorted(cdf, np.append(levels, cdf[-1])))


def grouped(data: Observations, places: Array, fitted: Observations) -> Observations:
    """The data with each exact value replaced by the bin that holds it, among bins made from the ``fitted`` data.

    The edges are quantiles at levels that follow sin^2, so bins narrow in both tails. They are staggered by ``places``.
    """
    low, high = data.low.copy(), data.high.copy()
    most_bins = 2 * _MOST_BINS.get(data.dim, _MOST_BINS_OTHERWISE)
    for i, place in enumerate(places):
        is_exact = data.exact[:, i]
        if not fitted.exact[:, i].any():
            continue
        values = fitted.low[fitted.exact[:, i], i]
        count = fitted.weights @ fitted.exact[:, i]
        bins = int(np.clip(_VALUE_BINS_MULTIPLE * count**_BIN_GROWTH, _FEWEST_VALUE_BINS, most_bins))
        levels = np.sin(np.pi / 2 * _shifted_edges(bins, place) / bins) ** 2
        edges = np.concatenate([[-np.inf], np.unique(np.quantile(values, levels)), [np.inf]])
        next_edge = np.searchsorted(edges, data.low[is_exact, i], side="right")
        low[is_exact, i] = edges[next_edge - 1]
        high[is_exact, i] = edges[next_edge]
    if data.entry is not None:
        low = np.maximum(low, data.entry)
    return replace(data, low=low, high=high)


class _CopulaSummand(Summand):
    """A summand that depends on the law of some components, but not on the transform."""

    def __init__(self, model: TransformedLaw, components: Array) -> None:
        self._law = model.law.restrict(components)
        self.places = model.places(components)
        law_size = len(fittable(model.law).places(components))
        self.places[law_size:] = -1

    def _model_at(self, numbers: Array) -> TransformedLaw:
        """The joint law of these components with the parameter values ``numbers``, and with all scales equal to 1."""
        law: Law = fittable(self._law).with_numbers(iter(numbers.tolist()))
        return TransformedLaw(law, Scaling(np.ones(law.dim)))


def _log_cell_probabilities(model: TransformedLaw, hazards: Array) -> Array:
    """The log probability of each rectangle, given the marginal cumulative ``hazards`` at its lower and upper ends.

    ``hazards`` has the shape (2, rectangles, components).
    """
    low, high = np.stack([model.law.margin(i)._inverse(hazards[..., i]) for i in range(model.law.dim)], axis=-1)
    return log_boxes(model.law, low, high)


class RankCells(_CopulaSummand):
    """The log-likelihood of each distinct cell, less its value under independence, averaged over some ``grids``.

    A grid has the bins of every column, and a row's *cell* is the product of its bins in these ``components``.
    ``cell_of_row`` (grids, rows) gives the index of each row's cell among the entries.
    """

    def __init__(
        self, model: TransformedLaw, components: Array, grids: list[list[BinnedMargin]], weights: Array
    ) -> None:
        super().__init__(model, components)
        self._margins = [grids[0][i] for i in components]
        steps_by_grid = [np.stack([[grid[i].low, grid[i].high] for i in components], axis=-1) for grid in grids]
        steps = np.hstack(steps_by_grid)  # (2 ends, grids * rows, components)
        representatives, cell_of_row = distinct_rows(np.hstack(list(steps)))
        self.cell_of_row = cell_of_row.reshape(len(grids), -1)
        self.weights = np.bincount(cell_of_row, np.tile(weights, len(grids))) / len(grids)

        # The ends of the distinct cells, with the shape (2, cells, components).
        self._steps = steps[:, representatives]
        hazards = [margin.hazard_at[self._steps[..., i]] for i, margin in enumerate(self._margins)]
        self._hazards = np.stack(hazards, axis=-1)
        self._under_independence = log_sub(-self._hazards[0], -self._hazards[1]).sum(1)

        # The cells' corners lie on a few distinct *edges* of each component, which are given by its marginal hazard.
        self._corners = SharedCorners(*self._hazards)
        columns = self._corners.points.T
        self._edges, edge_by_column = zip(*(np.unique(column, return_inverse=True) for column in columns))
        edge_counts = [len(edges) for edges in self._edges]
        self._edge_of_corner = np.column_stack(edge_by_column) + np.cumsum(edge_counts) - edge_counts
        self._is_edges_component = np.repeat(np.eye(len(components), dtype=bool), edge_counts, axis=0)

    def _edge_times(self, law: Law) -> Array:
        """The times under ``law`` of all the edges, in the order of the components."""
        return np.concatenate([law.margin(i)._inverse(edges) for i, edges in enumerate(self._edges)])

    def values(self, numbers: Array) -> Array:
        model = self._model_at(numbers)
        logs = np.full(len(self.weights), np.nan)
        if self._corners.serve(model.law):
            logs = self._corners.log_probabilities(model.law, self._edge_times(model.law)[self._edge_of_corner])
        if (is_left := np.isnan(logs)).any():
            logs[is_left] = _log_cell_probabilities(model, self._hazards[:, is_left])
        return logs - self._under_independence

    def some_values(self, numbers: Array, is_wanted: Array) -> Array:
        logs = _log_cell_probabilities(self._model_at(numbers), self._hazards[:, is_wanted])
        return logs - self._under_independence[is_wanted]

    def known_scores(self, numbers: Array, nodes: Array) -> Array | None:
        """The scores of the cells whose corners cancel little; NaN for the others.

        An edge's time z moves with the numbers so that its marginal hazard H stays: d log z = -dH / (dH / d log z).
        """
        law = fittable(self._model_at(numbers).law)
        corner_count = len(self._edge_of_corner)
        if law.has_ties:  # differences see across the many kinks, at which exact slopes lead a search to lower maxima
            return None
        if not corner_count or not has_quick_scores(law) or not np.isfinite(times := self._edge_times(law)).all():
            return None
        z = np.vstack([times[self._edge_of_corner], self._is_edges_component * times[:, None]])
        log_sf, in_numbers, in_log_z, _ = law.scores(law.events(z, np.zeros(z.shape, bool)), nodes, True, None)
        assert in_log_z is not None
        edge_shifts = -in_numbers[corner_count:] / in_log_z[corner_count:][self._is_edges_component][:, None]
        edge_shifts[times == 0] = 0.0
        in_log_z = np.where(z > 0, in_log_z, 0.0)[:corner_count]
        through_edges = np.einsum("ci,cik->ck", in_log_z, edge_shifts[self._edge_of_corner])
        return self._corners.scores(law, log_sf[:corner_count], in_numbers[:corner_count] + through_edges)

    def influence(self, numbers: Array, scores: Array) -> Array:
        """Each row's effect on the gradient: its cell's score, and its effect on all cells through the margins.

        The gradient's slope in a margin's hazard is taken as minus the weighted sum over cells of the score times the
        slope of the log probability, as in the information identity.
        """
        model = self._model_at(numbers)
        total = scores[self.cell_of_row].mean(0)
        log_probabilities = _log_cell_probabilities(model, self._hazards)
        for i, margin in enumerate(self._margins):
            widths = self._hazards[1, :, i] - self._hazards[0, :, i]
            shift = _EDGE_STEP * np.minimum(widths, _WIDEST_FOR_EDGE_STEP)
            gradient_slopes = np.zeros((len(margin.hazard_at), scores.shape[1]))
            for end, steps in enumerate(self._steps[..., i]):
                shifted = self._hazards.copy()
                shifted[end, :, i] += shift
                cell_slopes = (_log_cell_probabilities(model, shifted) - log_probabilities) / shift
                np.add.at(gradient_slopes, steps, -(self.weights * cell_slopes)[:, None] * scores)
            total += margin.influence(gradient_slopes[:-2])  # no row moves the last two hazards, infinity and 0
        return total


class SpearmanMatch(_CopulaSummand):
    """-(r - rho)^2 / 2 for each row in which both of a pair fail, where rho is the model's Spearman correlation.

    The rows' r have the sample's correlation as their mean, and their spread gives its standard error.
    """

    def __init__(self, model: TransformedLaw, pair: Array, data: Observations) -> None:
        super().__init__(model, pair)
        self.weights = data.weights
        self._both_failed: Array = np.asarray(data.failed[:, pair].all(1))
        self._row_correlations = _spearman_by_row(data, pair, self._both_failed)

    def values(self, numbers: Array) -> Array:
        gaps = self._row_correlations - quick_spearman(self._model_at(numbers))
        return np.where(self._both_failed, -(gaps**2) / 2, 0.0)


def _spearman_by_row(data: Observations, pair: Array, is_used: Array) -> Array:
    """For each row, a term whose weighted mean over the rows that are used is the pair's sample Spearman correlation.

    It is the product of the row's centred ranks, plus its centred effect on the other rows' products, over the product
    of the ranks' standard deviations.
    """
    shares = data.weights * is_used / (data.weights @ is_used)
    margins = [KaplanMeier(np.where(is_used, data.x[:, i], np.nan), is_used, data.weights) for i in pair]
    ranks = [np.where(is_used, 0.5 - margin.middle_survival()[margin.step], 0.0) for margin in margins]
    terms = ranks[0] * ranks[1]
    for margin, other_ranks in zip(margins, ranks[::-1]):  # a row adds to the ranks of the rows above it
        by_step = np.bincount(margin.step[is_used], (shares * other_ranks)[is_used])
        above = (by_step.sum() - np.cumsum(by_step) + by_step / 2)[margin.step]
        terms = terms + above - shares @ above
    return np.nan_to_num(terms / np.sqrt((shares @ ranks[0] ** 2) * (shares @ ranks[1] ** 2)))
