"""Counts of failures under one common clock, where they are a smooth function of a single reading."""

from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from .._core.types import Array
from .._transforms.transformed_law import TransformedLaw
from .integrands import PositiveCounts

_DEGREE = 15
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_WIDEST_PANEL, _NARROWEST_PANEL = 2.0, 0.25  # in the log of the reading
_LOG_RANGE = 40.0  # readings whose log is larger in size are too rare to be worth a table
_TOLERANCE = 1e-8  # of the last two coefficients of a log probability
_LOG_NEGLIGIBLE = np.log(1e-100)  # a probability that stays below this on a panel need not meet that tolerance
_LOWEST_LOG = -1e3  # stands for log 0 among the samples


class TabulatedCounts(PositiveCounts):
    """`PositiveCounts` for many points at once. Where a row's readings are all equal, it interpolates in their log.

    Panels are halved until a Chebyshev series gives each probability above 1e-100 to about 1e-8 of its size. Any other
    row is computed by itself.
    """

    def __init__(self, base: TransformedLaw) -> None:
        super().__init__(base)
        self._series: dict[tuple[float, float], Array | None] = {}  # by panel; None where it has not converged
        self._breaks = np.log(base.transform.kinks(base.law.knots()))

    def _coefficients(self, start: float, end: float) -> Array | None:
        """The Chebyshev coefficients (degree + 1, counts) of the log probabilities on a panel, if they converge."""
        if (start, end) not in self._series:
            readings = np.exp((start + end) / 2 + (end - start) / 2 * _NODES)
            samples = super().__call__(np.repeat(readings[:, None], self.dim, 1))[:, : self.dim + 1]
            coefficients = chebyshev.chebfit(_NODES, np.fmax(samples, _LOWEST_LOG), _DEGREE)
            is_rough = ~(np.abs(coefficients[-2:]).sum(0) < _TOLERANCE)
            coefficients[:, is_rough] = 0.0
            coefficients[0, is_rough] = _LOWEST_LOG
            has_converged = np.all(samples[:, is_rough] < _LOG_NEGLIGIBLE) and not np.isnan(samples).any()
            self._series[start, end] = coefficients if has_converged else None
        return self._series[start, end]

    def _interpolated(self, v: Array, start: float, end: float) -> Array:
        """The log probabilities at the log readings v in a panel; NaN in the rows that no series serves."""
        logs = np.full((len(v), self.dim + 1), np.nan)
        middle = (start + end) / 2
        if len(v) and (coefficients := self._coefficients(start, end)) is not None:
            return chebyshev.chebvander((v - middle) / (end - middle), _DEGREE) @ coefficients
        if len(v) and end - start > _NARROWEST_PANEL:
            logs[v < middle] = self._interpolated(v[v < middle], start, middle)
            logs[v >= middle] = self._interpolated(v[v >= middle], middle, end)
        return logs

    def __call__(self, readings: Array) -> Array:
        logs = np.full((len(readings), 2 * (self.dim + 1)), -np.inf)
        counts = logs[:, : self.dim + 1]
        counts[:] = np.nan
        v = np.where((readings == readings[:, :1]).all(1), np.log(readings[:, 0]), np.nan)
        edges = np.union1d(np.arange(-_LOG_RANGE, _LOG_RANGE, _WIDEST_PANEL), self._breaks[np.isfinite(self._breaks)])
        for start, end in pairwise(edges.tolist()):
            is_inside = (start < v) & (v < end)
            counts[is_inside] = self._interpolated(v[is_inside], start, end)
        if (is_left := np.isnan(counts).any(1)).any():
            logs[is_left] = super().__call__(readings[is_left])
        return logs
