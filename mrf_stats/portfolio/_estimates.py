"""Risk measures of a sorted sample, each as a value and its standard error.

A sample misses most of a heavy tail. So the parts' excesses over their cuts, whose means are known, are taken out of
whatever is unbounded. What is left has a finite variance, and is regressed on the body, whose mean is known too.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._core.errors import ApproximationWarning, InfeasibleError, warn
from .._core.types import FloatArray
from .._measures.losses import SAME_LOSS
from ._scenarios import Atom, Scenarios, Span, Tail
from ._tails import HeavyTails

Estimate = tuple[float, float]

_FEW_SCENARIOS = 10


class Sample:
    """``rows`` come from ``scenarios.totals``, and ``unseen(top)`` bounds E[(S - top)+] for the largest total."""

    def __init__(self, scenarios: Scenarios, rows: FloatArray, unseen: Callable[[float], float]) -> None:
        self.size, self.ends, self._heavy, self._unseen = scenarios.size, scenarios.ends(), scenarios.heavy, unseen
        self._amounts = np.abs(scenarios.weights) * (scenarios.horizon is not None)  # what one more default would add
        rows = rows[:, np.argsort(rows[0])] if self._heavy else np.sort(rows)
        self.sorted, self.control, self._body = rows[0], 1.0, None
        if self._heavy:
            self._excess, (down, up) = rows[1], self._heavy.excess
            self._body_mean = rows[2].mean()
            self._body_miss = self._body_mean - (self._heavy.means + down - up).sum()
            if np.isfinite(self._body_miss) and self.size > _FEW_SCENARIOS and 1e-140 < rows[2].std() < 1e140:
                self._body = rows[2] - self._body_mean
            self.control = self._control(self._heavy, rows[2])

    def _control(self, heavy: HeavyTails, body: FloatArray) -> float:
        """How much of the excess to take out."""
        if not np.isfinite(self._excess).all() or not self._excess.any():
            return 1.0
        if heavy.is_hedged:  # what the hedge does not cancel
            return min(np.maximum(self.sorted - body, 0).sum() / self._excess.sum(), 1.0)
        if heavy.without_variance.any():  # anything less would leave an infinite variance
            return 1.0
        # Among many independent parts, most excesses do not reach the tail of the sum, and would only add noise.
        # Twice the slope is the most that can be taken out without raising the variance.
        gaps, beyond = self._excess - self._excess.mean(), np.maximum(self.sorted - self._order_statistic(0.99), 0)
        direction = gaps / gaps.max()
        return np.clip(2 * (direction * beyond).sum() / (direction * gaps).sum(), 0, 1)

    def _from_sums(self, first: ArrayLike, second: ArrayLike, cross: ArrayLike) -> FloatArray:
        """The mean of y and its error, from the sums of y, y^2 and y times the centred body."""
        mean = np.divide(first, self.size)
        spread = second - self.size * mean**2
        if self._body is not None:
            slope = cross / np.square(self._body).sum()
            mean, spread = mean - slope * self._body_miss, spread - slope * cross
        return np.array([mean, np.sqrt(np.maximum(spread, 0) / (self.size - 1) / self.size)])

    def _cross(self, values: FloatArray) -> float:
        return 0.0 if self._body is None else (values * self._body).sum()

    def _average(self, values: FloatArray) -> Estimate:
        gaps = values - (centre := values.mean())
        unit = np.abs(gaps).max() or 1.0  # so that squares neither overflow nor vanish
        shift, error = unit * self._from_sums(0.0, np.square(gaps / unit).sum(), self._cross(gaps / unit))
        return centre + shift, error

    def _missed(self, values: FloatArray, low: float, high: float, is_open: bool = False) -> float:
        """What one more scenario could change, where too few of ``values`` differ to show their spread."""
        usual, (least, most) = values[self.size // 2], np.clip(self.ends, low, high)
        if np.count_nonzero(values != usual) < _FEW_SCENARIOS:
            below = (usual - least) / self.size
        elif is_open:
            below = 0.0
        else:
            return 0.0
        return max(below, min((most - usual) / self.size, self._unseen(self.sorted[-1])))

    def mean(self) -> Estimate:
        if self._heavy:
            return self._heavy.means.sum(), 0.0
        value, error = self._average(self.sorted)
        return value, np.hypot(error, self._missed(self.sorted, *self.ends))

    def _stop_loss(self, low: float) -> Estimate:
        """E[(S - low)+] = E[(S - low)+ - excess] + E[excess]."""
        if not self._heavy:
            return self.tranche(low, np.inf)
        value, error = self._average(np.maximum(self.sorted - low, 0) - self.control * self._excess)
        return value + self.control * self._heavy.excess[1].sum(), error

    def tranche(self, low: float, high: float) -> Estimate:
        """E[min((S - low)+, high - low)]."""
        reached = self.sorted[-min(_FEW_SCENARIOS, self.size)]
        heavy_above = self._heavy is not None and self._heavy.excess[1].any()
        if heavy_above and high == np.inf and low < reached:
            value, error = self._stop_loss(low)
            return max(value, 0.0), error
        values = np.clip(self.sorted, low, high)
        value, error = self._average(values - low)
        return max(value, 0.0), np.hypot(error, self._missed(values, low, high, heavy_above and high > reached))

    def sf(self, x: float) -> Estimate:
        """A probability that no scenario shows still has the error of one."""
        share = 1 - self._count(x + SAME_LOSS * abs(x) if np.isfinite(x) else x) / self.size
        return share, np.sqrt(max(share * (1 - share), 1 / self.size) / self.size)

    def _count(self, x: float) -> int:
        return int(np.searchsorted(self.sorted, x, side="right"))

    def _rank(self, q: float) -> int:
        return int(np.clip(np.ceil(q * self.size - 1e-9) - 1, 0, self.size - 1))

    def _order_statistic(self, q: float) -> float:
        return self.sorted[self._rank(q)]

    def _neighbours(self, q: float) -> tuple[int, int]:
        """The ranks two standard errors of the level either side."""
        step = 2 * np.sqrt(q * (1 - q) / self.size)
        return self._rank(q - step), self._rank(q + step)

    def require_resolved(self, q: FloatArray) -> None:
        heavy_below = self._heavy is not None and self._heavy.excess[0].any()
        for level in np.unique(q[~np.isnan(q)])[::-1]:
            beyond = (min(level, 1 - level) if heavy_below else 1 - level) * self.size + 1e-6
            text = f"q={level:g} leaves {int(beyond)} of {self.size:,} scenarios in the tail"
            if beyond < 1 and (1 - level) * self.size < 1:
                raise InfeasibleError(f"{text}; raise size, or lower q.")
            if beyond < _FEW_SCENARIOS:
                text += ", too few for the result or its standard error to be reliable; raise size."
                return warn(text, ApproximationWarning)

    def value_at_risk(self, q: float) -> Estimate:
        low, high = self.sorted[list(self._neighbours(q))]
        return self._order_statistic(q), (high - low) / 4

    def cte(self, q: float) -> Estimate:
        """VaR + E[(S - VaR)+] / (1 - q)."""
        var = self._order_statistic(q)
        excess, error = self._stop_loss(var)
        return var + excess / (1 - q), error / (1 - q)

    def tail(self, q: float) -> Tail:
        """An atom is near only for its part between the neighbours, however many scenarios it holds beyond them."""
        rank, (first, last) = self._rank(q), self._neighbours(q)
        slack = max(SAME_LOSS * abs(self.sorted[rank]), 1e-300)

        def atom(rank: int, start: float, stop: float) -> Atom:
            low, high = self.sorted[rank] - slack, self.sorted[rank] + slack
            before, through = self._count(low), self._count(high)
            inside = min(through, stop) - max(before, start)
            return Atom(low, high, inside / (through - before) if through > before else 1.0)

        def span(start: int, stop: int) -> Span:
            return Span(atom(min(start, stop - 1), start, stop), atom(stop - 1, start, stop))

        return Tail(atom(rank, q * self.size, self.size), (span(first, rank + 1), span(rank + 1, last + 1)))

    def contributions(self, q: float, sums: FloatArray) -> FloatArray:
        """edge + E[(part - edge) share] / (1 - q), from ``Scenarios.tail_sums``.

        The edge, E[part given S = VaR], is what a part would bring if its scenario crossed into the tail. Where an atom
        ends at the level the edge jumps. The estimate then also moves by half that jump times |D|, where D is the
        sample's error in the level; for a normal D, |D| has 1 - 2 / pi of its variance.
        """
        tail, (first, second, with_share, with_body, below, above) = self.tail(q), sums
        shares, counts = tail.shares(self.sorted), [span.shares(self.sorted).sum() for span in tail.near]
        edge = (below + above) / sum(counts)
        jump = above / counts[1] - below / counts[0] if all(counts) else 0.0
        cross = np.zeros(len(edge))
        if self._body is not None:  # the regression keeps the sum only if the edges add up to the value at risk
            edge += (self._order_statistic(q) - edge.sum()) * np.abs(edge) / np.abs(edge).sum()
            cross = with_body - first * self._body_mean - edge * self._cross(shares)
        second = second - 2 * edge * with_share + edge**2 * np.square(shares).sum()
        value, error = self._from_sums(first - edge * shares.sum(), second, cross)
        error = np.hypot(error, jump / 2 * np.sqrt((1 - 2 / np.pi) * q * (1 - q) / self.size))
        if self._heavy:
            value += self.control * self._heavy.excess[1]
        return np.array([edge + value / (1 - q), np.maximum(error, self._amounts / self.size) / (1 - q)])
