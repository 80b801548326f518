"""The corners of rows in which some values are only bounded, each row in its own components."""

import numpy as np

from ..._core import limits
from ..._core.types import Array
from ..precision import DENSITY_LOGS, Precision
from .signed_sums import over_corners


class Corners:
    """All rows' corners in one list. A row with k ``bounded`` values has 2^k of them, starting at its ``first``.

    For each corner, ``row`` is its row and ``raised`` marks the values that stand at their upper end.
    """

    def __init__(self, bounded: Array) -> None:
        sides = bounded.sum(1)
        cells = (2.0**sides).sum() * bounded.shape[1]
        limits.require(
            cells, limits.DENSE_CELLS // 10, "The size of the sum over intervals", "use fewer components at once"
        )
        self.row = np.repeat(np.arange(len(bounded)), 1 << sides)
        self.first = np.cumsum(1 << sides) - (1 << sides)
        number_in_row = np.arange(len(self.row)) - self.first[self.row]
        bits = np.maximum(np.cumsum(bounded, axis=1) - 1, 0)
        self.raised = bounded[self.row] & (number_in_row[:, None] >> bits[self.row] & 1 > 0)
        self._signs = 1 - 2 * (self.raised.sum(1) % 2)
        self._rows_by_sides = {k: np.flatnonzero(sides == k) for k in np.unique(sides).tolist()}

    def log_sums(self, log_terms: Array, tolerance: float, precision: Precision = DENSITY_LOGS) -> Array:
        """Each row's log of the signed sum of its corners' densities; NaN if its error may pass ``tolerance``."""
        logs = np.empty(len(self.first))
        for sides, rows in self._rows_by_sides.items():
            corners = self.first[rows] + np.arange(1 << sides)[:, None]
            logs[rows] = over_corners(log_terms[corners], precision).trusted(tolerance)
        return logs

    def shares(self, log_terms: Array, log_sums: Array) -> Array:
        """Each corner's signed share of its row's sum; 0 in a row whose sum is 0."""
        return np.where(log_terms == -np.inf, 0.0, self._signs * np.exp(log_terms - log_sums[self.row]))

    def weighted(self, shares: Array, scores: Array) -> Array:
        """The derivatives of the rows' log sums, from the ``scores`` of their corners' log densities."""
        return np.add.reduceat(np.where(shares[:, None] != 0, shares[:, None] * scores, 0.0), self.first)
