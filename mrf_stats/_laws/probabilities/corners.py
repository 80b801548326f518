"""Alternating sums over the corners of intervals, for densities in which some values are only bounded."""

import numpy as np

from ..._core import limits
from ..._core.types import Array

_NOISE = 1e-15  # relative, in each term


class Corners:
    """Each row with k ``bounded`` values has 2^k corners, at which some of them are ``raised`` to their upper end."""

    def __init__(self, bounded: Array) -> None:
        counts = bounded.sum(1)
        cells = (2.0**counts).sum() * bounded.shape[1]
        limits.require(
            cells, limits.DENSE_CELLS // 10, "The size of the sum over intervals", "use fewer components at once"
        )
        self.row = np.repeat(np.arange(len(bounded)), 1 << counts)
        self.first = np.cumsum(1 << counts) - (1 << counts)
        number = np.arange(len(self.row)) - self.first[self.row]
        self.raised = bounded[self.row] & (
            number[:, None] >> np.maximum(np.cumsum(bounded, axis=1) - 1, 0)[self.row] & 1 > 0
        )
        self._signs = 1 - 2 * (self.raised.sum(1) % 2)

    def summed(self, log_terms: Array, tolerance: float) -> tuple[Array, Array]:
        """Each row's log sum, NaN where its relative error may pass the tolerance, and each corner's share of it."""
        peak = log_terms[self.first]
        terms = self._signs * np.exp(log_terms - np.maximum(peak, -1e308)[self.row])
        total, noise = np.bincount(self.row, terms), _NOISE * np.bincount(self.row) * (1 + np.abs(peak))
        total = np.where(total * tolerance > noise, total, np.where(peak == -np.inf, 1.0, np.nan))
        return peak + np.log(total), terms / total[self.row]

    def weighted(self, shares: Array, scores: Array) -> Array:
        """The rows' scores, from those of their corners."""
        return np.add.reduceat(np.where(shares[:, None] != 0, shares[:, None] * scores, 0.0), self.first)
