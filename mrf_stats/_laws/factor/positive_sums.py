"""Boxes and failure counts of a factor law without cancellation: by nesting, or else over subsets."""

from collections.abc import Callable

import numpy as np

from ..._core import limits
from ..._core.types import Array
from ..._numerics.logspace import log1mexp, log_exprel, log_softplus
from ...factors._base import Term
from ...factors._gamma_frailty import SharedGammaRate
from ..counting import positive_subsets
from ..counting.nested_counts import NestedCounts, NestedFactors

_MOST_SETS_PER_COMPONENT = 4  # nesting is not tried if one term has more shared sets than this times the dimension
# Where the sum over subsets can take over, nesting may cost only a fixed allowance plus a multiple of that sum's 3^dim.
_NESTING_ALLOWANCE = 3e7
_WORK_PER_SUBSET_TERM = 100


class PositiveSums:
    """Probabilities as sums of positive terms: by conditioning on nested factors, or else by a sum over subsets.

    ``private_hazards`` gives each component's unshared cumulative hazard at some times, and ``hazard`` is -log sf.
    """

    def __init__(
        self, dim: int, terms: list[Term], private_hazards: Callable[[Array], Array], hazard: Callable[[Array], Array]
    ) -> None:
        self._dim = dim
        self._terms = terms
        self._private_hazards = private_hazards
        self._hazard = hazard
        is_crowded = any(len(term.dependent_sets()) > _MOST_SETS_PER_COMPONENT * dim for term in terms)
        self._nested = None if is_crowded else NestedCounts(dim, [part for term in terms for part in term.split()])
        self._can_sum_subsets = dim <= limits.COVER_DIMENSION and all(term.has_atoms for term in terms)
        self._nesting_budget: float = limits.COUNT_OPERATIONS
        if self._can_sum_subsets:
            self._nesting_budget = _NESTING_ALLOWANCE + _WORK_PER_SUBSET_TERM * 3.0**dim

    def log_pair_boxes(self, low: Array, high: Array) -> Array | None:
        """log P(low < Z <= high) for many boxes, if there are two components that share only gamma frailties; or None.

        Given survival to ``low``, let each outlive its upper end with the probability S_i = 1 - F_i, and both with
        S_0 S_1 exp(overlap). The box then has the probability F_0 F_1 + S_0 S_1 expm1(overlap).
        """
        shared = [part for term in self._terms for part in term.split()] if self._dim == 2 else []
        frailties = [term for term in shared if isinstance(term, SharedGammaRate)]
        if not frailties or len(frailties) < len(shared):
            return None
        hazards = np.where(high < np.inf, self._private_hazards(high) - self._private_hazards(low), np.inf)
        log_overlap = np.full(len(low), -np.inf)
        for frailty in frailties:
            loads = frailty.slopes * (high - low) / (1 + low @ frailty.slopes)[:, None]
            hazards += frailty.shape * np.log1p(loads)
            log_ratio = np.log(loads).sum(1) - np.log1p(loads.sum(1))  # its overlap is shape * log(1 + ratio)
            log_part = log_softplus(log_ratio)
            log_overlap = np.logaddexp(log_overlap, np.log(frailty.shape) + log_part)
        log_excess = log_overlap + log_exprel(np.exp(log_overlap)) - hazards.sum(1)
        log_excess[(high == np.inf).any(1)] = -np.inf
        logs = np.logaddexp(log1mexp(-hazards).sum(1), log_excess) - self._hazard(low)
        return logs if np.isfinite(logs).all() else None  # a load has left the range of floats

    def log_box(self, low: Array, high: Array) -> float:
        """log P(low < Z <= high) for one box; NaN if neither route is within reach."""
        is_bounded = high < np.inf
        high = np.where(is_bounded, high, low)
        private_before = self._private_hazards(low)
        private_within = np.where(is_bounded, self._private_hazards(high) - private_before, np.inf)
        if self._nested is not None:
            log_all_fail = self._nested.log_all_fail(low, high, private_within, self._nesting_budget)
            if log_all_fail is not None:
                return log_all_fail - private_before.sum()
        given_survival = positive_subsets.failed_sets(self._terms, low, high, is_bounded)
        if given_survival is None:
            return np.nan
        return float(np.log(given_survival[-1]) - self._hazard(low[None])[0])  # the last subset is the full one

    def nested_factors(self, z: Array) -> NestedFactors | None:
        """The shared factors and the private hazards up to the points z; None if there are too many sets to nest."""
        if self._nested is None:
            return None
        budget = self._nesting_budget if self._can_sum_subsets else np.inf
        return NestedFactors(self._nested, z, self._private_hazards(z), budget)

    def failed_sets(self, z: Array) -> Array | None:
        """P(each subset is the one failed by z), of shape (subsets, points); None if that is out of reach."""
        columns = []
        for point in z:
            column = positive_subsets.failed_sets(self._terms, np.zeros(self._dim), point, np.ones(self._dim, bool))
            if column is None:
                return None
            columns.append(column)
        return np.column_stack(columns)

    def log_counts(self, z: Array) -> Array:
        """log P(0, ..., dim components fail by z), a row for each point; NaN from the first point out of reach on."""
        log_counts = np.full((len(z), self._dim + 1), np.nan)
        for row, point in zip(log_counts, z):
            probabilities = self._count_probabilities(point)
            if probabilities is None:
                break
            row[:] = np.log(probabilities)
        return log_counts

    def _count_probabilities(self, point: Array) -> Array | None:
        """P(0, ..., dim components fail by the times ``point``); None if that is infeasible.

        It conditions on the factors if their member sets are nested, and otherwise sums over the sets of failures.
        """
        if self._nested is not None:
            probabilities = self._nested.counts(point, self._private_hazards(point), self._nesting_budget)
            if probabilities is not None:
                return probabilities
        by_subset = self.failed_sets(point[None])
        if by_subset is None:
            return None
        subset_sizes = np.bitwise_count(np.arange(len(by_subset)))
        return np.bincount(subset_sizes, by_subset[:, 0])
