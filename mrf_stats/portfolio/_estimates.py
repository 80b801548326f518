"""Risk measures of a sorted sample, each as a value and its standard error."""

from typing import Any

import numpy as np

from .._core.errors import ApproximationWarning, InfeasibleError, warn
from .._core.types import Array

_FEW_SCENARIOS = 10
_SAME_LOSS = 1e-12  # sums of the same amounts may differ by rounding


class Sample:
    def __init__(self, totals: Array) -> None:
        self.sorted, self.size = np.sort(totals), len(totals)

    def _average(self, values: Array) -> tuple[float, float]:
        return values.mean(), values.std(ddof=1) / np.sqrt(self.size)

    def mean(self) -> tuple[float, float]:
        return self._average(self.sorted)

    def tranche(self, low: float, high: float) -> tuple[float, float]:
        return self._average(np.clip(self.sorted, low, high) - low)

    def _count(self, x: Any) -> Any:
        return np.searchsorted(self.sorted, x, side="right")

    def sf(self, x: float) -> tuple[float, float]:
        """A probability that no scenario shows still has the error of one."""
        share = 1 - self._count(x + _SAME_LOSS * abs(x) if np.isfinite(x) else x) / self.size
        return share, np.sqrt(max(share * (1 - share), 1 / self.size) / self.size)

    def _order_statistic(self, q: Any) -> Any:
        return self.sorted[np.clip(np.ceil(q * self.size - 1e-9).astype(int) - 1, 0, self.size - 1)]

    def _neighbours(self, q: float) -> Array:
        """The quantiles two standard errors of the level either side."""
        return self._order_statistic(q + np.array([-2, 2]) * np.sqrt(q * (1 - q) / self.size))

    def require_resolved(self, q: Array) -> None:
        level = np.nanmax(q, initial=0)
        beyond = (1 - level) * self.size + 1e-6
        text = f"q={level:g} leaves {int(beyond)} of {self.size:,} scenarios in the tail"
        if beyond < 1:
            raise InfeasibleError(f"{text}; raise size, or lower q.")
        if beyond < _FEW_SCENARIOS:
            warn(
                f"{text}, too few for the result or its standard error to be reliable; raise size.",
                ApproximationWarning,
            )

    def value_at_risk(self, q: float) -> tuple[float, float]:
        return self._order_statistic(q), np.ptp(self._neighbours(q)) / 4

    def cte(self, q: float) -> tuple[float, float]:
        var = self._order_statistic(q)
        excess, error = self.tranche(var, np.inf)
        return var + excess / (1 - q), error / (1 - q)

    def bands(self, q: float) -> Array:
        """The totals beyond the value at risk, at it, and near it."""
        var, (low, high) = self._order_statistic(q), self._neighbours(q)
        slack = max(_SAME_LOSS * abs(var), 1e-300)
        return np.array([[var + slack, np.inf], [var - slack, var + slack], [low - slack, high + slack]])

    def contributions(self, q: float, sums: Array) -> Array:
        """From ``Scenarios.band_sums``. The scenarios at the value at risk share what is left of the tail."""
        counts, tail = np.diff(self._count(self.bands(q)))[:, 0], (1 - q) * self.size
        shares = np.array([1.0, (tail - counts[0]) / counts[1]])
        edge = sums[2, 0] / counts[2]  # what a part would bring if its scenario crossed into the tail
        first = shares @ (sums[:2, 0] - counts[:2, None] * edge)
        second = shares**2 @ (sums[:2, 1] - 2 * sums[:2, 0] * edge + counts[:2, None] * edge**2)
        return np.array([shares @ sums[:2, 0], np.sqrt(np.maximum(second - first**2 / self.size, 0))]) / tail
