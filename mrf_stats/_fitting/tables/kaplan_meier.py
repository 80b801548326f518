"""The Kaplan-Meier estimate of one margin, and how each row moves it; scipy's ecdf has no weights or influence."""

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import sum_after, sum_from


class KaplanMeier:
    """The estimate from the times ``x``, which are failures where ``observed``, NaN if missing, and else censored.

    *Steps* number the distinct values ``times``, in order, and ``step`` gives each row's. Step -1 lies before them all,
    and holds the missing values. By step, ``events`` and ``at_risk`` are total weights, and ``hazard`` is minus the log
    of the survival probability just after it. ``hazard`` has a further last entry of 0, for step -1.
    """

    def __init__(self, x: Array, observed: Array, weights: Array, entry: Array | None = None) -> None:
        is_known = ~np.isnan(x)
        self.times, known_steps = np.unique(x[is_known], return_inverse=True)
        step_count = len(self.times)
        self.step = np.full(len(x), -1)
        self.step[is_known] = known_steps
        self.observed = observed & is_known
        self.events = np.bincount(known_steps, (weights * observed)[is_known], step_count)
        censored = np.bincount(known_steps, (weights * ~observed)[is_known], step_count)
        self.at_risk = sum_from(self.events + censored)
        self._survivors = np.append(self.at_risk[1:], 0.0) + censored  # at_risk - events, without cancellation
        if entry is not None:  # rows that have yet to enter are not at risk
            first_at_risk = np.minimum(np.searchsorted(self.times, entry[is_known], side="right"), known_steps)
            waiting = sum_after(np.bincount(first_at_risk, weights[is_known], step_count))
            self.at_risk = self.at_risk - waiting
            self._survivors = np.maximum(self._survivors - waiting, 0.0)
        increments = np.log1p(np.where(self.events > 0, self.events / self._survivors, 0.0))
        self.hazard = np.append(np.cumsum(increments), 0.0)

    def middle_survival(self) -> Array:
        """For each step, the mean of the survival probabilities just before it and just after it."""
        return (np.exp(-self.hazard[:-1]) + np.exp(-np.roll(self.hazard, 1)[:-1])) / 2

    def influence(self, slopes: Array) -> Array:
        """The derivative of sum_k slopes[k] * hazard[k] in each row's weight, with the shape (rows, columns).

        ``slopes`` has the shape (steps, columns). With a_j = sum_{k >= j} slopes[k] / (at_risk[j] - events[j]), a row
        at step s has the derivative a_s * [it failed] - sum_{j <= s} a_j * events[j] / at_risk[j].
        """
        survivors = self._survivors[:, None]
        per_failure = np.where(survivors > 0, sum_from(slopes.T).T / survivors, 0.0)
        expected = np.cumsum(per_failure * (self.events / self.at_risk)[:, None], axis=0)
        return (self.observed[:, None] * per_failure[self.step] - expected[self.step]) * (self.step >= 0)[:, None]
