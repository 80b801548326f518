"""Risk measures of a sorted sample of totals S, each as a value and its standard error.

A sample misses most of a heavy tail. So two control variates, whose means are known from the margins, are used. The
*excess* is the sum of the amounts by which the weighted components pass their upper cuts, and is taken out of whatever
is unbounded. What is left has a finite variance, and is regressed on the *body*, which is the sum of the weighted
components, each clipped to its cuts.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._core.errors import ApproximationWarning, InfeasibleError, warn
from .._core.types import FloatArray
from .._measures.losses import SAME_LOSS
from ._scenarios import Atom, Scenarios, Span, Tail, TailSums
from ._tails import LOWER, UPPER, HeavyTails

ValueAndError = tuple[float, float]

_FEW_SCENARIOS = 10  # fewer than this do not show a spread
_CONTROL_LEVEL = 0.99  # the coefficient of the excess is chosen for the tail above this level
_RANK_ROUNDING = 1e-9  # q * size may round to just above a whole number
_COUNT_ROUNDING = 1e-6  # (1 - q) * size may round to just below a whole number
_NARROWEST_ATOM = 1e-300  # gives an atom at 0 a width
# The body's standard deviation must lie between these, so that sums of its squares neither vanish nor overflow.
_LEAST_BODY_SPREAD = 1e-140
_MOST_BODY_SPREAD = 1e140


class Sample:
    """The ``sorted`` totals of the scenarios, with the control variates if some tail is heavy.

    ``rows`` come from ``scenarios.totals``, and ``unseen_excess(top)`` bounds E[(S - top)+] for the largest total.
    ``control`` is the multiple of the excess that is taken out of unbounded quantities.
    """

    def __init__(self, scenarios: Scenarios, rows: FloatArray, unseen_excess: Callable[[float], float]) -> None:
        self.size = scenarios.size
        self.support = scenarios.support()
        self._heavy = scenarios.heavy
        self._unseen_excess = unseen_excess
        # What one more default would add; 0 for a sum of values.
        self._default_amounts = np.abs(scenarios.weights) * (scenarios.horizon is not None)
        rows = rows[:, np.argsort(rows[0])] if self._heavy else np.sort(rows)
        self.sorted = rows[0]
        self.control = 1.0
        self._centred_body: FloatArray | None = None
        if self._heavy:
            self._excess, body = rows[1:]
            self._prepare_regression(self._heavy, body)
            self.control = self._excess_coefficient(self._heavy, body)

    def _prepare_regression(self, heavy: HeavyTails, body: FloatArray) -> None:
        """Set up ``body``, each scenario's sum of weighted components clipped at far quantiles, as a control variate.

        It stores the sample mean, that mean's distance from the true one, and the centred values if they are fit for a
        regression.
        """
        true_mean = (heavy.means + heavy.excess[LOWER] - heavy.excess[UPPER]).sum()
        self._body_mean = body.mean()
        self._body_mean_error = self._body_mean - true_mean
        if (
            np.isfinite(self._body_mean_error)
            and self.size > _FEW_SCENARIOS
            and _LEAST_BODY_SPREAD < body.std() < _MOST_BODY_SPREAD
        ):
            self._centred_body = body - self._body_mean

    def _excess_coefficient(self, heavy: HeavyTails, body: FloatArray) -> float:
        """The coefficient, from 0 to 1, of the excess as a control variate for (S - x)+, where S is the total loss.

        A scenario's excess is the sum of the amounts by which its weighted components pass their far upper quantiles.
        Its ``body`` is the sum of those components clipped at their far quantiles.
        """
        if not np.isfinite(self._excess).all() or not self._excess.any():
            return 1.0
        if heavy.is_hedged:  # what the hedge does not cancel
            return min(np.maximum(self.sorted - body, 0).sum() / self._excess.sum(), 1.0)
        if heavy.without_variance.any():  # anything less would leave an infinite variance
            return 1.0
        # Among many independent parts, most excesses do not reach the tail of the sum, and would only add noise.
        # Twice the regression's slope is the most that can be taken out without raising the variance.
        centred_excess = self._excess - self._excess.mean()
        tail_loss = np.maximum(self.sorted - self._quantile(_CONTROL_LEVEL), 0)
        direction = centred_excess / centred_excess.max()
        return np.clip(2 * (direction * tail_loss).sum() / (direction * centred_excess).sum(), 0, 1)

    def _mean_from_sums(self, total: ArrayLike, squares: ArrayLike, with_body: ArrayLike) -> FloatArray:
        """The mean of a quantity y and its standard error, stacked, after regression on any control variate.

        The arguments are the sums over the scenarios of y, of y^2, and of y times the centred control variate, which is
        the sum of the weighted components clipped at far quantiles.
        """
        mean = np.divide(total, self.size)
        residual_squares = squares - self.size * mean**2
        if self._centred_body is not None:
            slope = with_body / np.square(self._centred_body).sum()
            mean = mean - slope * self._body_mean_error
            residual_squares = residual_squares - slope * with_body
        return np.array([mean, np.sqrt(np.maximum(residual_squares, 0) / (self.size - 1) / self.size)])

    def _sum_with_body(self, values: FloatArray) -> float:
        """The sum over the scenarios of ``values`` times the centred control variate; 0 if none is in use.

        That variate, the body, is the sum of the weighted components clipped at far quantiles.
        """
        return 0.0 if self._centred_body is None else (values * self._centred_body).sum()

    def _average(self, values: FloatArray) -> ValueAndError:
        """The mean of ``values``, one per scenario, and its standard error, after regression on any control variate."""
        centre = values.mean()
        deviations = values - centre
        unit = np.abs(deviations).max() or 1.0  # so that squares neither overflow nor vanish
        scaled = deviations / unit
        shift, error = unit * self._mean_from_sums(0.0, np.square(scaled).sum(), self._sum_with_body(scaled))
        return centre + shift, error

    def _unsampled_error(self, values: FloatArray, low: float, high: float, passes_sample: bool = False) -> float:
        """How far one more scenario could move the mean of ``values``, the sorted totals clipped to [low, high].

        It is 0 if enough values differ from their median to show their spread, unless ``passes_sample`` says that
        ``high`` lies in a heavy tail that the sample hardly reaches. In that case only a move upwards counts.
        """
        median = values[self.size // 2]
        least, most = np.clip(self.support, low, high)
        if np.count_nonzero(values != median) < _FEW_SCENARIOS:
            downwards = (median - least) / self.size
        elif passes_sample:
            downwards = 0.0
        else:
            return 0.0
        upwards = min((most - median) / self.size, self._unseen_excess(self.sorted[-1]))
        return max(downwards, upwards)

    def mean(self) -> ValueAndError:
        """E[S] and its standard error. With heavy tails it is the exact sum of the margins' weighted means."""
        if self._heavy:
            return self._heavy.means.sum(), 0.0
        value, error = self._average(self.sorted)
        return value, np.hypot(error, self._unsampled_error(self.sorted, *self.support))

    def _stop_loss(self, low: float) -> ValueAndError:
        """E[(S - low)+] for the total loss S, and its standard error.

        With heavy tails it is E[(S - low)+ - c X] + c E[X], whose last term is exact. The control variate X sums the
        amounts by which the weighted components pass their far upper quantiles, and c is ``self.control``.
        """
        if not self._heavy:
            return self.tranche(low, np.inf)
        value, error = self._average(np.maximum(self.sorted - low, 0) - self.control * self._excess)
        return value + self.control * self._heavy.excess[UPPER].sum(), error

    def tranche(self, low: float, high: float) -> ValueAndError:
        """E[min((S - low)+, high - low)] and its standard error."""
        last_resolved = self.sorted[-min(_FEW_SCENARIOS, self.size)]
        is_heavy_above = self._heavy is not None and self._heavy.excess[UPPER].any()
        if is_heavy_above and high == np.inf and low < last_resolved:
            value, error = self._stop_loss(low)
            return max(value, 0.0), error
        clipped = np.clip(self.sorted, low, high)
        value, error = self._average(clipped - low)
        unsampled = self._unsampled_error(clipped, low, high, passes_sample=is_heavy_above and high > last_resolved)
        return max(value, 0.0), np.hypot(error, unsampled)

    def sf(self, x: float) -> ValueAndError:
        """P(S > x) and its binomial standard error, which is at least that of one scenario."""
        threshold = x + SAME_LOSS * abs(x) if np.isfinite(x) else x
        share = 1 - self._count_up_to(threshold) / self.size
        return share, np.sqrt(max(share * (1 - share), 1 / self.size) / self.size)

    def _count_up_to(self, x: float) -> int:
        """The number of simulated total losses that are at most ``x``."""
        return int(np.searchsorted(self.sorted, x, side="right"))

    def _rank(self, q: float) -> int:
        """The index among the sorted totals of the quantile at level ``q``: ceil(q size) - 1, kept in range."""
        return int(np.clip(np.ceil(q * self.size - _RANK_ROUNDING) - 1, 0, self.size - 1))

    def _quantile(self, q: float) -> float:
        """The sample's quantile at level ``q``, which is one of the totals."""
        return self.sorted[self._rank(q)]

    def _rank_interval(self, q: float) -> tuple[int, int]:
        """The ranks of the levels two binomial standard errors below and above ``q``."""
        step = 2 * np.sqrt(q * (1 - q) / self.size)
        return self._rank(q - step), self._rank(q + step)

    def require_resolved(self, q: FloatArray) -> None:
        """Refuse a level that leaves no scenario above it, and warn once if a level leaves only a few in its tail.

        If a lower tail is heavy, too few scenarios below a level also give the warning.
        """
        is_heavy_below = self._heavy is not None and self._heavy.excess[LOWER].any()
        for level in np.unique(q[~np.isnan(q)])[::-1]:
            tail_chance = min(level, 1 - level) if is_heavy_below else 1 - level
            in_tail = tail_chance * self.size + _COUNT_ROUNDING
            text = f"q={level:g} leaves {int(in_tail)} of {self.size:,} scenarios in the tail"
            if in_tail < 1 and (1 - level) * self.size < 1:
                raise InfeasibleError(f"{text}; raise size, or lower q.")
            if in_tail < _FEW_SCENARIOS:
                text += ", too few for the result or its standard error to be reliable; raise size."
                warn(text, ApproximationWarning)
                return

    def value_at_risk(self, q: float) -> ValueAndError:
        """The quantile at level ``q``, and its standard error: a quarter of the range over two errors either side."""
        low, high = self.sorted[list(self._rank_interval(q))]
        return self._quantile(q), (high - low) / 4

    def cte(self, q: float) -> ValueAndError:
        """The expected shortfall VaR + E[(S - VaR)+] / (1 - q), and its standard error."""
        var = self._quantile(q)
        stop_loss, error = self._stop_loss(var)
        return var + stop_loss / (1 - q), error / (1 - q)

    def tail(self, q: float) -> Tail:
        """The scenarios above level ``q``, and those within two standard errors of that level on either side.

        An atom counts as near the level only for its part within those ranks, however many scenarios it holds beyond.
        """
        var_rank = self._rank(q)
        first, last = self._rank_interval(q)
        rounding = max(SAME_LOSS * abs(self.sorted[var_rank]), _NARROWEST_ATOM)

        def atom(rank: int, start: float, stop: float) -> Atom:
            """The totals equal to the one at ``rank``, with the share of them whose ranks lie in [start, stop)."""
            low = self.sorted[rank] - rounding
            high = self.sorted[rank] + rounding
            atom_start = self._count_up_to(low)
            atom_stop = self._count_up_to(high)
            inside = min(atom_stop, stop) - max(atom_start, start)
            return Atom(low, high, inside / (atom_stop - atom_start) if atom_stop > atom_start else 1.0)

        def span(start: int, stop: int) -> Span:
            """The scenarios whose ranks lie in [start, stop)."""
            return Span(atom(min(start, stop - 1), start, stop), atom(stop - 1, start, stop))

        return Tail(
            at=atom(var_rank, q * self.size, self.size),
            just_below=span(first, var_rank + 1),
            just_above=span(var_rank + 1, last + 1),
        )

    def _parts_at_level(self, tail: Tail, sums: TailSums) -> tuple[FloatArray, FloatArray | float]:
        """Each weighted component's mean near the value at risk, and the jump in that mean from below it to above."""
        count_below = tail.just_below.shares(self.sorted).sum()
        count_above = tail.just_above.shares(self.sorted).sum()
        means = (sums.part_just_below + sums.part_just_above) / (count_below + count_above)
        if not (count_below and count_above):
            return means, 0.0
        return means, sums.part_just_above / count_above - sums.part_just_below / count_below

    def contributions(self, q: float, sums: TailSums) -> FloatArray:
        """Each component's contribution to the expected shortfall, and its standard error; of shape (2, components).

        A contribution is edge + E[(part - edge) share] / (1 - q). The part is the weighted component, the share is the
        scenario's weight in the tail, and the edge is E[part given S = VaR]: what the part would bring if its scenario
        crossed into the tail.

        Where an atom ends at the level the edge jumps. The estimate then also moves by half that jump times |D|, where
        D is the sample's error in the level; for a normal D, |D| has 1 - 2 / pi of its variance.
        """
        tail = self.tail(q)
        shares = tail.shares(self.sorted)
        edge, jump = self._parts_at_level(tail, sums)
        with_body = np.zeros(len(edge))
        if self._centred_body is not None:  # the regression keeps the sum only if the edges add up to the value at risk
            edge += (self._quantile(q) - edge.sum()) * np.abs(edge) / np.abs(edge).sum()
            with_body = sums.y_times_body - sums.y * self._body_mean - edge * self._sum_with_body(shares)
        total = sums.y - edge * shares.sum()
        squares = sums.y_squared - 2 * edge * sums.y_times_share + edge**2 * np.square(shares).sum()
        value, error = self._mean_from_sums(total, squares, with_body)
        error = np.hypot(error, jump / 2 * np.sqrt((1 - 2 / np.pi) * q * (1 - q) / self.size))
        if self._heavy:
            value += self.control * self._heavy.excess[UPPER]
        return np.array([edge + value / (1 - q), np.maximum(error, self._default_amounts / self.size) / (1 - q)])
