"""Risk measures of a loss whose law is computed, with bounds on what a grid or rounding can have done to them.

On a grid each failure's amount is rounded up or down at random, so as to keep its mean. The computed loss S' is then
the true loss S plus an error e. Whoever has failed, e has mean 0 and is a sum of at most n terms, each within one unit
u. Hoeffding's inequality gives P(e > r) <= p for the *radius* r = u sqrt(n log(1 / p) / 2), and the same below -r.
Every bound here is the best over a list of such *miss chances* p.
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
from ._measures import VALUE, Loss
from ._scenarios import Scenarios

_TOLERATED_ERROR = 1e-6  # for a result's relative rounding error, and for the probabilities' total rounding error
_NEGLIGIBLE_GRID_ERROR = 1e-6  # a grid's error up to this gets no warning, however small the result is
_MISS_CHANCES = np.append(0.1 ** np.concatenate([np.arange(1, 16), np.arange(16, 300, 8)]), 0.0)


class _LossAtoms:
    """The `LossCalculator` of a loss with finitely many ``values`` of known probability. Its errors are bounds.

    Sums over a tail start from its far end, so they keep their digits.
    """

    def __init__(self, dist: Distribution, horizon: float, amounts: FloatArray, losses: Losses) -> None:
        self.dist = dist
        self._horizon = horizon
        self._amounts = amounts
        self._losses = losses
        self._least = amounts[amounts < 0].sum()
        self.largest = amounts[amounts > 0].sum()

        self._kept = (losses.chances[:, 0] > 0) | (losses.errors[:, 0] > 0)  # the values that may be possible
        self.values = losses.values[self._kept]
        self._mass = losses.chances[:, 0].sum()
        self._chances = losses.chances[self._kept, 0] / self._mass
        self._index_law = CountLaw(self._chances)  # the law of the loss's index among the values
        self._chance_errors = losses.errors[self._kept, 0]
        self._tail_errors = np.append(sum_from(self._chance_errors), 0.0)  # summed from each index to the end

        self._is_on_grid = bool(losses.unit)
        self._radii = losses.unit * np.fmin(np.sqrt(losses.moved / 2 * -np.log(_MISS_CHANCES)), losses.moved)
        self._contributions_by_level: dict[float, FloatArray] = {}

    def atoms(self) -> tuple[FloatArray, FloatArray]:
        return self.values, self._chances

    def _count_up_to(self, x: FloatArray) -> FloatArray:
        """How many of the loss's possible values are at most ``x``, allowing for rounding; NaN where ``x`` is."""
        slack = np.where(np.isfinite(x), SAME_LOSS * (np.abs(x) - self._least), 0.0)
        return np.where(np.isnan(x), np.nan, np.searchsorted(self.values, x + slack, side="right"))

    def _sf(self, x: FloatArray) -> FloatArray:
        """P(S' > x) for the computed loss S'."""
        return np.asarray(self._index_law.sf(self._count_up_to(x) - 1))

    def _sf_rounding(self, x: FloatArray) -> FloatArray:
        """A bound on the rounding error of P(S' > x) for the computed loss S'."""
        return self._tail_errors[np.nan_to_num(self._count_up_to(x)).astype(int)]

    def _quantile(self, q: FloatArray) -> FloatArray:
        """The quantiles of the computed loss, at the levels ``q`` clipped to [0, 1]."""
        index = np.nan_to_num(self._index_law.value_at_risk(np.clip(q, 0, 1))).astype(int)
        return np.where(np.isnan(q), np.nan, self.values[index])

    def _layer_means(self, low: FloatArray, high: FloatArray) -> FloatArray:
        """E[min((S' - low)+, high - low)] for the computed loss S', and its rounding bound; shape (2, *low.shape)."""
        chances_and_errors = np.stack([self._chances, self._chance_errors])
        means = [chances_and_errors @ (np.clip(self.values, a, b) - a) for a, b in zip(low.ravel(), high.ravel())]
        return np.reshape(means, (-1, 2)).T.reshape(2, *low.shape)

    def _with_error(self, value: FloatArray, rounding: FloatArray, grid_error: FloatArray | float = 0.0) -> FloatArray:
        """``value`` stacked with the sum of its two error bounds, after a warning for each bound that is too large.

        ``rounding`` bounds the floating-point error, and ``grid_error`` that from rounding the loss amounts to a grid.
        """
        rough = rounding > _TOLERATED_ERROR * np.abs(value)
        if np.any(rough):
            warn(
                f"This result has an error of up to {np.max(rounding, where=rough, initial=0):.1g}, as stderr shows: "
                "the far tail of this model's loss is known only from sums that cancel.",
                ApproximationWarning,
            )
        coarse = grid_error > np.maximum(np.abs(value), _NEGLIGIBLE_GRID_ERROR)
        if np.any(coarse):
            warn(
                f"The amounts were moved to a grid of {self._losses.unit:.3g}, which is too coarse for this result: "
                f"its error is up to {np.max(grid_error, where=coarse, initial=0):.1g}, as stderr shows. "
                "Round the amounts to a common unit, or use method='simulate'.",
                ApproximationWarning,
            )
        return np.array([value, rounding + grid_error])

    def _chance_near(self, low: FloatArray, high: FloatArray) -> FloatArray:
        """Upper bounds on the probability that the true loss is within r of [low, high], on a new last axis for r.

        Each r is a Hoeffding bound, at one of several confidence levels, on how far rounding the amounts to a grid has
        moved the loss.
        """
        start = low[..., None] - 2 * self._radii
        end = high[..., None] + 2 * self._radii
        return (self._sf(start - self._losses.unit) - self._sf(end)) / (1 - 2 * _MISS_CHANCES)

    def _stop_loss_error(self, low: FloatArray, high: FloatArray) -> FloatArray:
        """A bound on E[(S' - x)+] - E[(S - x)+] >= 0 for x in [low, high], where S is the true loss.

        S' is the loss with its amounts rounded at random to a grid, which matters only where it carries the loss across
        x.
        """
        unit = self._losses.unit
        moved = self._losses.moved
        return np.min(unit * np.sqrt(moved) / 4 * self._chance_near(low, high) + _MISS_CHANCES * unit * moved, axis=-1)

    def _quantile_range(self, q: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A lower and an upper bound on the value at risk of the true loss S at the levels ``q``.

        They come from the quantiles of S', the loss with its amounts rounded to a grid. If S' - S passes r, or -r, with
        a chance of at most p, then P(S' <= x + r) >= (1 - p) P(S <= x) and P(S' >= x - r) >= (1 - p) P(S >= x). The
        best of several pairs (p, r) is used.
        """
        levels = q[..., None]
        low = self._quantile(levels * (1 - _MISS_CHANCES)) - self._radii
        high = self._quantile(1 - (1 - levels) * (1 - _MISS_CHANCES)) + self._radii
        return np.maximum(low.max(-1), self._least), np.minimum(high.min(-1), self.largest)

    def mean(self) -> FloatArray:
        """The mean and a bound on its rounding error. A grid keeps the mean, and so adds no error."""
        return np.array([self._chances @ self.values, self._chance_errors @ np.abs(self.values)])

    def variance(self) -> FloatArray:
        """The variance and its error bound. A grid adds at most unit^2 / 4 to it for each amount that was moved."""
        squares = np.square(self.values - self._chances @ self.values)
        grid_error = self._losses.moved * self._losses.unit**2 / 4
        return self._with_error(self._chances @ squares, self._chance_errors @ squares, grid_error)

    def draws(self, size: int, entropy: int) -> FloatArray:
        """Exact draws from the model itself, since the computed law may lie on a grid."""
        scenarios = Scenarios(self.dist._at_horizon(self._horizon), self._amounts, self._horizon, size, entropy, None)
        totals = scenarios.new_totals(size, entropy)
        if self._is_on_grid:
            return totals
        # Sums of one loss in different orders differ by rounding, so each gets the value that the quantiles give it.
        listed = self.values[self._count_up_to(totals).astype(int) - 1]
        return np.where(np.abs(totals - listed) <= SAME_LOSS * (np.abs(totals) - self._least), listed, totals)

    def cdf(self, x: FloatArray) -> FloatArray:
        """P(S <= x) and its error bound. Off a grid it is summed from below, so that a small one keeps its digits."""
        if self._is_on_grid:
            beyond, error = self.sf(x)
            return np.array([1 - beyond, error])
        count = self._count_up_to(x)
        rounding = np.append(0.0, np.cumsum(self._chance_errors))[np.nan_to_num(count).astype(int)]
        return self._with_error(np.asarray(self._index_law.cdf(count - 1)), rounding)

    def sf(self, x: FloatArray) -> FloatArray:
        """P(S > x) and its error bound. On a grid, P(S' > x + r) - p <= P(S > x) <= P(S' > x - r) / (1 - p)."""
        value = self._sf(x)
        grid_error = 0 * value
        if self._is_on_grid:
            most = np.min(self._sf(x[..., None] - self._radii) / (1 - _MISS_CHANCES), axis=-1)
            least = np.max(self._sf(x[..., None] + self._radii) - _MISS_CHANCES, axis=-1)
            can_exceed = ~(x >= self.largest * (1 - SAME_LOSS))
            grid_error = np.maximum(most - value, value - least) * can_exceed
            value = value * can_exceed
        return self._with_error(value, self._sf_rounding(x), grid_error)

    def value_at_risk(self, q: FloatArray) -> FloatArray:
        """The quantiles at the levels ``q``, and how far a grid, or else rounding, can have moved them."""
        value = self._quantile(q)
        if self._is_on_grid:
            value = np.clip(value, self._least, self.largest)
            low, high = self._quantile_range(q)
        else:
            level_error = self._sf_rounding(value)
            low = self._quantile(q - level_error)
            high = self._quantile(q + level_error)
        if not self._least:  # the chance that everyone fails may have underflowed
            top = self._losses.values[-1].clip(None, self.largest)
            value, low, high = (np.where(q == 1, top, quantile) for quantile in (value, low, high))
        return np.array([value, np.maximum(high - value, value - low)])

    def _shortfall(self, q: FloatArray) -> FloatArray:
        """VaR + E[(S' - VaR)+] / (1 - q) for the computed loss S', stacked with a bound on its rounding error."""
        var = self._quantile(q)
        excess, rounding = np.where(q == 1, 0.0, self._layer_means(var, np.full(q.shape, np.inf)) / (1 - q))
        return np.array([np.where(q == 1, self.value_at_risk(q)[VALUE], var) + excess, rounding])

    def cte(self, q: FloatArray) -> FloatArray:
        """The expected shortfall at the levels ``q``, and a bound on its error from rounding and from any grid."""
        value, rounding = self._shortfall(q)
        if not self._is_on_grid:
            return self._with_error(value, rounding)
        # The shortfall is subadditive, and that of the grid's error is at most the radius for p = 1 - q.
        moved = self._losses.moved
        by_subadditivity = self._losses.unit * np.minimum(np.sqrt(moved / 2 * -np.log1p(-q)), moved)
        by_stop_loss = self._stop_loss_error(*self._quantile_range(q)) / (1 - q)
        return self._with_error(np.minimum(value, self.largest), rounding, np.fmin(by_subadditivity, by_stop_loss))

    def tranche(self, low: FloatArray, high: FloatArray) -> FloatArray:
        """E[min((S - low)+, high - low)], and a bound on its error from rounding and from any grid."""
        if not self._is_on_grid:
            return self._with_error(*self._layer_means(low, high))
        is_reached = low < self.largest * (1 - SAME_LOSS)
        grid_error = np.maximum(self._stop_loss_error(low, low), self._stop_loss_error(high, high))
        value, rounding = self._layer_means(low, high) * is_reached
        return self._with_error(value, rounding, grid_error * is_reached)

    def _tail_weights(self, q: float) -> FloatArray:
        """A weight w for each value, such that E[w X] is the mean of any X over the loss's tail above level ``q``.

        It is 1 / (1 - q) above the value at risk and 0 below. The atom at the value at risk fills what is left of the
        tail. At q = 1 the tail is the largest loss alone, where that is known exactly.
        """
        count = len(self.values)
        if q == 1:
            if self._least or self._is_on_grid or not self._kept[-1]:
                raise ValueError("q=1 leaves no tail to share out; pass a level below 1.")
            return np.eye(1, count, count - 1)[0] / self._chances[-1]
        index = int(self._index_law.value_at_risk(q))
        weights = (np.arange(count) > index) / (1 - q)
        unfilled = self._index_law.cdf(index) - q if q < 0.5 else 1 - q - self._index_law.sf(index)
        if self._chances[index]:
            weights[index] = np.clip(unfilled / self._chances[index], 0, 1) / (1 - q)
        return weights

    def _contributions_at(self, q: float) -> FloatArray:
        """Each component's mean loss in the tail above level ``q``, and its error bound; of shape (2, components)."""
        weights = self._tail_weights(q)
        payoff = np.zeros(len(self._kept))
        payoff[self._kept] = weights / self._mass
        shares = self._losses.shares(payoff)
        sizes = np.abs(self._amounts)
        if not self._is_on_grid:
            return np.array([shares, 2 * sizes * (self._chance_errors @ (weights > 0)) * weights.max()])
        # A grid can take the sum past the largest possible loss.
        total = shares.sum()
        overshoot = shares * (1 - self.largest / total) if total > self.largest > 0 else 0.0
        errors = sizes * self._crossing_share(q) + self._losses.unit * (sizes > 0) + np.abs(overshoot)
        return np.array([shares - overshoot, errors])

    def _crossing_share(self, q: float) -> float:
        """A bound on P(rounding the amounts to a grid moves an outcome into or out of the tail above q) / (1 - q).

        It is capped at 1. Only outcomes near the value at risk can change sides.
        """
        level = np.array(q)
        low, high = self._quantile_range(level)
        var = self._quantile(level)
        chance = np.min(self._chance_near(np.minimum(low, var), np.maximum(high, var)) + 2 * _MISS_CHANCES)
        return min(chance / (1 - q), 1.0)

    def contributions(self, q: FloatArray, workers: Workers | None) -> FloatArray:
        """The contributions and their error bounds, as (2, *q.shape, components). Each level is computed once."""
        levels = q.ravel().tolist()
        for level in set(levels) - self._contributions_by_level.keys():
            self._contributions_by_level[level] = self._contributions_at(level)
        self._with_error(*self._shortfall(q))  # it warns if the tail is in doubt
        by_level = np.reshape([self._contributions_by_level[level] for level in levels], (q.size, 2, self.dist.dim))
        return by_level.swapaxes(0, 1).reshape(2, *q.shape, self.dist.dim)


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

    _calculator: _LossAtoms
    method = "exact"

    @property
    def size(self) -> int:
        """The number of values that the loss can take."""
        return len(self._calculator.values)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A loss cannot be pickled; store the model, the horizon and the amounts, which reproduce it.")

    def __repr__(self) -> str:
        return f"<ExactLoss of {self._calculator.dist.dim:,} components with {self.size:,} values>"


@quiet
def exact_loss(dist: Distribution, t: float, amounts: FloatArray, budget: float) -> ExactLoss | None:
    """The law of the sum of ``amounts`` over the components that have failed by ``t``.

    It is None if no route needs at most ``budget`` operations, or if rounding spoils the probabilities.
    """
    laws = losses_at(dist._at_horizon(t), np.array([t]), amounts, Needs(budget))
    if laws is None:
        return None
    _, losses = laws[0]
    if not losses.errors.sum() < _TOLERATED_ERROR:
        return None
    return ExactLoss(_LossAtoms(dist, t, amounts, losses))
