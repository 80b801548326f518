"""The probabilities and scores of many boxes, from the survival function at their distinct corners."""

import numpy as np

from ..._core.types import Array
from ..._laws.base import Law
from ..._laws.capabilities import fittable
from ..._laws.probabilities.boxes import DIRECT_ROUTES, TOLERATED_ERROR
from ..._laws.probabilities.corners import Corners
from ..._numerics.arrays import distinct_rows

_MOST_SIDES = 6  # a box with more upper ends has too many corners to keep
_MOST_CELLS = 1 << 22  # corners times components; the boxes beyond are left out too
_SCORE_TOLERANCE = 1e-3  # the error that cancellation may leave in a rare box's score, about as differences would
_MOST_HAZARDS_PER_DENSITY = 12


def has_quick_scores(law: Law) -> bool:
    """Whether the law's own scores, which cost a few densities, are a quicker way to those of sf than differences."""
    if law.independent or not fittable(law).has_scores:  # a product over the components is quicker than any corners
        return False
    return law.cost.density <= _MOST_HAZARDS_PER_DENSITY * law.cost.hazard


class SharedCorners:
    """The distinct corners ``points`` (corners, components) of the boxes between the rows of ``low`` and ``high``.

    A box's probability is a signed sum of sf at its corners, and its score is their scores weighted by their signed
    shares. Each result is NaN for a box whose corners cancel too much, or are too many.
    """

    def __init__(self, low: Array, high: Array) -> None:
        sides = (high < np.inf).sum(1)
        cells = np.where(sides <= _MOST_SIDES, 2.0**sides * low.shape[1], 0)
        self._is_kept = (cells > 0) & (np.cumsum(cells) <= _MOST_CELLS)
        low, high = low[self._is_kept], high[self._is_kept]
        self._corners = corners = Corners(high < np.inf)
        every_point = np.where(corners.raised, high[corners.row], low[corners.row])
        first, self._point_of_corner = distinct_rows(every_point)
        self.points = every_point[first]

    def serve(self, law: Law) -> bool:
        """Whether they are the quickest way to this law's probabilities."""
        return len(self.points) > 0 and law.box_routes != DIRECT_ROUTES

    def _by_box(self, kept: Array) -> Array:
        """An array with a row for each box, from one for each of those that are kept."""
        every = np.full((len(self._is_kept), *kept.shape[1:]), np.nan)
        every[self._is_kept] = kept
        return every

    def log_probabilities(self, law: Law, z: Array) -> Array:
        """Each box's log probability under ``law``, where the ``points`` are z on its standard scale."""
        logs = self._corners.log_sums(-law.hazard(z)[self._point_of_corner], TOLERATED_ERROR, law.precision)
        return self._by_box(np.where(logs > -np.inf, np.minimum(logs, 0.0), np.nan))

    def scores(self, law: Law, log_sf: Array, scores: Array) -> Array:
        """The derivatives of the boxes' log probabilities, from the law's log sf at the ``points`` and its scores."""
        corners, log_terms = self._corners, log_sf[self._point_of_corner]
        shares = corners.shares(log_terms, corners.log_sums(log_terms, _SCORE_TOLERANCE, law.precision))
        scores = np.where(log_sf[:, None] == 0, 0.0, scores)  # sf is 1 at the origin, whatever the parameters
        by_box = corners.weighted(shares, scores[self._point_of_corner])
        is_accurate = np.maximum.reduceat(np.abs(shares), corners.first) * fittable(law).score_error < _SCORE_TOLERANCE
        is_accurate &= np.maximum.reduceat(log_terms, corners.first) > -np.inf
        return self._by_box(np.where(is_accurate[:, None], by_box, np.nan))
