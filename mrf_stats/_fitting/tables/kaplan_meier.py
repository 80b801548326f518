"""The Kaplan-Meier estimate of one margin, and how each row moves it; scipy's ecdf has no weights or influence."""

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import sum_after, sum_from


class KaplanMeier:
    """Steps are the distinct values, in order. Step -1 lies before them all, and holds the missing values."""

    def __init__(self, x: Array, observed: Array, weights: Array, entry: Array | None = None) -> None:
        known = ~np.isnan(x)
        self.times, place = np.unique(x[known], return_inverse=True)
        self.step, self.observed = np.full(len(x), -1), observed & known
        self.step[known] = place
        self.events = np.bincount(place, (weights * observed)[known], len(self.times))
        leaving = np.bincount(place, (weights * ~observed)[known], len(self.times))
        self.at_risk = sum_from(self.events + leaving)
        self._survivors = np.append(self.at_risk[1:], 0.0) + leaving
        if entry is not None:  # rows that have yet to enter are not at risk
            first = np.minimum(np.searchsorted(self.times, entry[known], side="right"), place)
            waiting = sum_after(np.bincount(first, weights[known], len(self.times)))
            self.at_risk, self._survivors = self.at_risk - waiting, np.maximum(self._survivors - waiting, 0.0)
        # The last entry serves step -1.
        self.hazard = np.append(np.cumsum(np.log1p(np.where(self.events > 0, self.events / self._survivors, 0.0))), 0.0)

    def middle_survival(self) -> Array:
        """At each step, halfway down it."""
        return (np.exp(-self.hazard[:-1]) + np.exp(-np.roll(self.hazard, 1)[:-1])) / 2

    def influence(self, slopes: Array) -> Array:
        """Each row's effect on the sum of ``slopes`` (steps, columns) times the hazard at each step."""
        pull = np.where(self._survivors[:, None] > 0, sum_from(slopes.T).T / self._survivors[:, None], 0.0)
        expected = np.cumsum(pull * (self.events / self.at_risk)[:, None], axis=0)
        return (self.observed[:, None] * pull[self.step] - expected[self.step]) * (self.step >= 0)[:, None]
