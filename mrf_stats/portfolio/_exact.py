"""Risk measures of a loss whose law is computed, with bounds on what a grid or rounding can have done to them.

On a grid each failure's amount is rounded up or down at random, so as to keep its mean. The loss S' is then S + e,
where, whoever has failed, e has mean 0 and is a sum of at most n terms, each within one unit u. Hoeffding's inequality
gives P(e > r) <= p for r = u sqrt(n log(1 / p) / 2), and the same below. Every bound here is the best over some p.
"""

from typing import NoReturn

import numpy as np

from .._core.errors import ApproximationWarning, warn
from .._core.types import FloatArray, Workers
from .._distributions.base import Distribution
from .._measures.losses import SAME_LOSS, Losses, Needs, losses_at
from .._numerics.arrays import sum_from
from .._numerics.logspace import quiet
from .._univariate.counts import CountLaw
from ._measures import Loss

_TOLERATED = 1e-6
_MISSES = np.append(0.1 ** np.concatenate([np.arange(1, 16), np.arange(16, 300, 8)]), 0.0)


class _LossAtoms:
    """The law of the loss at one time. Sums over a tail start from its far end, so they keep their digits."""

    def __init__(self, dist: Distribution, amounts: FloatArray, found: Losses) -> None:
        self.dist, self._amounts, self._losses = dist, amounts, found
        self._least, self.largest = amounts[amounts < 0].sum(), amounts[amounts > 0].sum()
        self._kept = (found.chances[:, 0] > 0) | (found.errors[:, 0] > 0)
        self.values, self._errors = found.values[self._kept], found.errors[self._kept, 0]
        self._mass = found.chances[:, 0].sum()
        self._chances = found.chances[self._kept, 0] / self._mass
        self._places = CountLaw(self._chances)  # the law of the place of the loss among the values
        self._errors_from = np.append(sum_from(self._errors), 0.0)
        self._reaches = found.unit * np.fmin(np.sqrt(found.moved / 2 * -np.log(_MISSES)), found.moved)
        self._shares: dict[float, FloatArray] = {}

    def atoms(self) -> tuple[FloatArray, FloatArray]:
        return self.values, self._chances

    def _up_to(self, x: FloatArray) -> FloatArray:
        """How many of the values are at most x."""
        slack = np.where(np.isfinite(x), SAME_LOSS * (np.abs(x) - self._least), 0.0)
        return np.where(np.isnan(x), np.nan, np.searchsorted(self.values, x + slack, side="right"))

    def _sf(self, x: FloatArray) -> FloatArray:
        return np.asarray(self._places.sf(self._up_to(x) - 1))

    def _quantile(self, q: FloatArray) -> FloatArray:
        place = np.nan_to_num(self._places.value_at_risk(np.clip(q, 0, 1))).astype(int)
        return np.where(np.isnan(q), np.nan, self.values[place])

    def _layers(self, low: FloatArray, high: FloatArray) -> FloatArray:
        """The means of the layers, and the bounds on their rounding errors."""
        both = np.stack([self._chances, self._errors])
        found = [both @ (np.clip(self.values, a, b) - a) for a, b in zip(low.ravel(), high.ravel())]
        return np.reshape(found, (-1, 2)).T.reshape(2, *low.shape)

    def _stated(self, value: FloatArray, rounding: FloatArray, grid: FloatArray | float = 0.0) -> FloatArray:
        if np.any(rough := rounding > _TOLERATED * np.abs(value)):
            warn(
                f"This result has an error of up to {np.max(rounding, where=rough, initial=0):.1g}, as stderr shows: "
                "the far tail of this model's loss is known only from sums that cancel.",
                ApproximationWarning,
            )
        if np.any(coarse := grid > np.maximum(np.abs(value), _TOLERATED)):
            warn(
                f"The amounts were moved to a grid of {self._losses.unit:.3g}, which is too coarse for this result: "
                f"its error is up to {np.max(grid, where=coarse, initial=0):.1g}, as stderr shows. Round the amounts to a "
                "common unit, or use method='simulate'.",
                ApproximationWarning,
            )
        return np.array([value, rounding + grid])

    def _near(self, low: FloatArray, high: FloatArray) -> FloatArray:
        """For each p, on a new last axis, a bound on the probability that S is within r of [low, high]."""
        start, end = low[..., None] - 2 * self._reaches, high[..., None] + 2 * self._reaches
        return (self._sf(start - self._losses.unit) - self._sf(end)) / (1 - 2 * _MISSES)

    def _excess_error(self, low: FloatArray, high: FloatArray) -> FloatArray:
        """A bound on E[(S' - x)+] - E[(S - x)+] >= 0 for x in [low, high]: e matters only where it can cross x."""
        unit, moved = self._losses.unit, self._losses.moved
        return np.min(unit * np.sqrt(moved) / 4 * self._near(low, high) + _MISSES * unit * moved, axis=-1)

    def _quantile_range(self, q: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Bounds on the value at risk of S, since P(S' <= x + r) >= (1 - p) P(S <= x), and likewise above."""
        levels = q[..., None]
        low = self._quantile(levels * (1 - _MISSES)) - self._reaches
        high = self._quantile(1 - (1 - levels) * (1 - _MISSES)) + self._reaches
        return np.maximum(low.max(-1), self._least), np.minimum(high.min(-1), self.largest)

    def mean(self) -> FloatArray:
        return np.array([self._chances @ self.values, self._errors @ np.abs(self.values)])

    def sf(self, x: FloatArray) -> FloatArray:
        value, grid = self._sf(x), 0 * self._sf(x)
        if self._losses.unit:
            most = np.min(self._sf(x[..., None] - self._reaches) / (1 - _MISSES), axis=-1)
            least = np.max(self._sf(x[..., None] + self._reaches) - _MISSES, axis=-1)
            possible = ~(x >= self.largest * (1 - SAME_LOSS))
            value, grid = value * possible, np.maximum(most - value, value - least) * possible
        return self._stated(value, self._errors_from[np.nan_to_num(self._up_to(x)).astype(int)], grid)

    def value_at_risk(self, q: FloatArray) -> FloatArray:
        value = self._quantile(q)
        if self._losses.unit:
            value, (low, high) = np.clip(value, self._least, self.largest), self._quantile_range(q)
        else:
            doubt = self._errors_from[np.nan_to_num(self._up_to(value)).astype(int)]
            low, high = self._quantile(q - doubt), self._quantile(q + doubt)
        if not self._least:  # the chance that everyone fails may have underflowed
            value, low, high = (
                np.where(q == 1, self._losses.values[-1].clip(None, self.largest), a) for a in (value, low, high)
            )
        return np.array([value, np.maximum(high - value, value - low)])

    def _shortfall(self, q: FloatArray) -> FloatArray:
        var = self._quantile(q)
        excess, rounding = np.where(q == 1, 0.0, self._layers(var, np.full(q.shape, np.inf)) / (1 - q))
        return np.array([np.where(q == 1, self.value_at_risk(q)[0], var) + excess, rounding])

    def cte(self, q: FloatArray) -> FloatArray:
        value, rounding = self._shortfall(q)
        if not self._losses.unit:
            return self._stated(value, rounding)
        # The CTE is subadditive, and that of e is at most the r of p = 1 - q.
        unit, moved = self._losses.unit, self._losses.moved
        own = unit * np.minimum(np.sqrt(moved / 2 * -np.log1p(-q)), moved)
        grid = np.fmin(own, self._excess_error(*self._quantile_range(q)) / (1 - q))
        return self._stated(np.minimum(value, self.largest), rounding, grid)

    def tranche(self, low: FloatArray, high: FloatArray) -> FloatArray:
        if not self._losses.unit:
            return self._stated(*self._layers(low, high))
        possible = low < self.largest * (1 - SAME_LOSS)
        grid = np.maximum(self._excess_error(low, low), self._excess_error(high, high))
        value, rounding = self._layers(low, high) * possible
        return self._stated(value, rounding, grid * possible)

    def _contributions(self, q: float) -> FloatArray:
        level = np.array(q)
        if q == 1 and not self._least and not self._losses.unit and self._kept[-1]:
            beyond = np.eye(1, len(self.values), len(self.values) - 1)[0] / self._chances[-1]
        elif q == 1:
            raise ValueError("q=1 leaves no tail to share out; pass a level below 1.")
        else:
            place = int(self._places.value_at_risk(q))
            beyond = (np.arange(len(self.values)) > place) / (1 - q)
            # The atom at the value at risk fills what is left of the tail.
            left = self._places.cdf(place) - q if q < 0.5 else 1 - q - self._places.sf(place)
            beyond[place] = np.clip(left / self._chances[place], 0, 1) / (1 - q) if self._chances[place] else 0.0
        payoff = np.zeros(len(self._kept))
        payoff[self._kept] = beyond / self._mass
        shares, sizes = self._losses.shares(payoff), np.abs(self._amounts)
        if not self._losses.unit:
            return np.array([shares, 2 * sizes * (self._errors @ (beyond > 0)) * beyond.max()])
        # Only scenarios near the value at risk can change sides.
        low, high = self._quantile_range(level)
        var = self._quantile(level)
        crossing = np.min(self._near(np.minimum(low, var), np.maximum(high, var)) + 2 * _MISSES) / (1 - q)
        cut = shares * (1 - self.largest / total) if (total := shares.sum()) > self.largest > 0 else 0.0
        return np.array([shares - cut, sizes * min(crossing, 1.0) + self._losses.unit * (sizes > 0) + np.abs(cut)])

    def contributions(self, q: FloatArray, workers: Workers | None) -> FloatArray:
        for level in set(q.ravel().tolist()) - self._shares.keys():
            self._shares[level] = self._contributions(level)
        self._stated(*self._shortfall(q))  # it warns if the tail is in doubt
        found = np.reshape([self._shares[level] for level in q.ravel().tolist()], (q.size, 2, self.dist.dim))
        return found.swapaxes(0, 1).reshape(2, *q.shape, self.dist.dim)


class ExactLoss(Loss):
    """A portfolio's loss whose distribution is computed without simulation, from `default_loss`.

    Its `stderr` gives bounds on the errors. They are 0 unless the amounts had to be moved to a grid, or the
    probabilities came from sums with terms of both signs.

    Attributes
    ----------
    method : str
        It is "exact".

    Examples
    --------
    >>> from mrf_stats import Gamma, MOExponential, portfolio
    >>> loss = portfolio.default_loss(MOExponential(125, 0.02 * Gamma(1.0)), 5, 0.6)
    >>> round(float(loss.value_at_risk(0.99)), 6), float(loss.stderr.value_at_risk(0.99))
    (60.0, 0.0)
    """

    _source: _LossAtoms
    method = "exact"

    @property
    def size(self) -> int:
        """The number of values that the loss can take."""
        return len(self._source.values)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A loss cannot be pickled; store the model, the horizon and the amounts, which reproduce it.")

    def __repr__(self) -> str:
        return f"<ExactLoss of {self._source.dist.dim:,} components with {self.size:,} values>"


@quiet
def exact_loss(dist: Distribution, t: float, amounts: FloatArray, budget: float) -> ExactLoss | None:
    """None if no route is within the ``budget``."""
    found = losses_at(dist._at_horizon(t), np.array([t]), amounts, Needs(budget))
    if found is None or not found[0][1].errors.sum() < _TOLERATED:
        return None
    return ExactLoss(_LossAtoms(dist, amounts, found[0][1]))
