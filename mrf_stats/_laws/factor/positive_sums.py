"""Boxes and failure counts of a factor law without cancellation: by nesting, or else over subsets."""

from collections.abc import Callable

import numpy as np

from ..._core import limits
from ..._core.types import Array
from ...factors._base import Term
from ..counting import positive_subsets
from ..counting.nested_counts import NestedCounts, NestedFactors


class PositiveSums:
    """Results are NaN where neither route is within reach."""

    def __init__(
        self, dim: int, terms: list[Term], private: Callable[[Array], Array], hazard: Callable[[Array], Array]
    ) -> None:
        self._dim, self._terms, self._private, self._hazard = dim, terms, private, hazard
        crowded = any(len(term.dependent_sets()) > 4 * dim for term in terms)
        self._nested = None if crowded else NestedCounts(dim, [part for term in terms for part in term.split()])
        # In small dimensions the sum over subsets takes over from deep conditioning.
        self._is_small = dim <= limits.COVER_DIMENSION and all(term.has_atoms for term in terms)
        self._budget = 3e7 + 100 * 3.0**dim if self._is_small else limits.COUNT_OPERATIONS

    def log_box(self, low: Array, high: Array) -> float:
        """log P(low < Z <= high) for one box."""
        bounded = high < np.inf
        high = np.where(bounded, high, low)
        before = self._private(low)
        private = np.where(bounded, self._private(high) - before, np.inf)
        found = self._nested and self._nested.log_all_fail(low, high, private, self._budget)
        if found is not None:
            return found - before.sum()
        failed = positive_subsets.failed_sets(self._terms, low, high, bounded)
        return np.nan if failed is None else float(np.log(failed[-1]) - self._hazard(low[None])[0])

    def nested_factors(self, z: Array) -> NestedFactors | None:
        budget = self._budget if self._is_small else np.inf
        return None if self._nested is None else NestedFactors(self._nested, z, self._private(z), budget)

    def failed_sets(self, z: Array) -> Array | None:
        """P(each subset is the one failed by z), a column per point."""
        columns = []
        for point in z:
            failed = positive_subsets.failed_sets(self._terms, np.zeros(self._dim), point, np.ones(self._dim, bool))
            if failed is None:
                return None
            columns.append(failed)
        return np.column_stack(columns)

    def log_counts(self, z: Array) -> Array:
        """log P(0..dim components fail by z), a row per point."""
        result = np.full((len(z), self._dim + 1), np.nan)
        for row, point in zip(result, z):
            counts = self._nested.counts(point, self._private(point), self._budget) if self._nested else None
            if counts is None:
                sets = self.failed_sets(point[None])
                counts = None if sets is None else np.bincount(np.bitwise_count(np.arange(len(sets))), sets[:, 0])
            if counts is None:
                break
            row[:] = np.log(counts)
        return result
