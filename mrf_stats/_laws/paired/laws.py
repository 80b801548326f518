"""The laws that the paired shocks give rise to: of the lifetimes, and of the shocks themselves.

As in ``pairs.py``, X_j is component j's idiosyncratic shock, and X_0 = min(Y_0..Y_d) is the systemic shock.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._core import limits
from ..._core.types import Array
from ..._hazards.base import LINEAR, CumulativeHazard, HazardSum
from ..._numerics.arrays import by_blocks, distinct_rows, row_blocks
from ..._numerics.logspace import HUGE, log1mexp, log_add, log_convolve, log_sub, log_sum, softplus
from ...factors._base import Events, Shock
from ...factors._shocks import SingleShock
from ..base import Law
from ..capabilities import FittableLaw, LawWithConditionalDraws, LawWithNestedFactors, Lowering, Scores, joined
from ..counting.nested_counts import NestedCounts, NestedFactors
from ..probabilities.boxes import DIRECT_ROUTES
from .causes import PairCauses
from .conditional_draws import lower_to_lifetimes
from .pairs import Pairs, ProportionalPairs
from .scores import lifetime_scores

_LOG_ROUNDING = 1e-15  # the error assumed in a log probability, per unit of 1 + its size
_TOLERATED_COUNT_ERROR = 1e-6  # the relative error beyond which the probabilities of counts are left to other routes


class LifetimeLaw(FittableLaw, LawWithNestedFactors, LawWithConditionalDraws):
    """The law of the lifetimes T_j = min(X_j, X_0), where X_0 is the first of the systemic shocks Y_0..Y_d."""

    box_routes = DIRECT_ROUTES

    def __init__(self, pairs: Pairs) -> None:
        self.pairs = pairs
        self.dim = pairs.dim
        self.has_shock = bool(self._systemic_hazard(np.full((1, self.dim), HUGE))[0] > 0)  # whether X_0 can come
        self.has_ties = self.has_shock and self.dim > 1
        self.independent = not self.has_ties

    def _systemic_hazard(self, z: Array) -> Array:
        """-log P(the shock that kills all comes after t), for each row of z, which holds one t in every column."""
        return self.pairs.exogenous._cumulative(z[:, 0]) + self.pairs.systemic_hazards(z).sum(1)

    def _hazard(self, z: Array) -> Array:
        """-log sf: -log P(the common shock comes after max z, and each component's own after its z), for each row."""
        last_time = z.max(1)
        return self.pairs.exogenous._cumulative(last_time) + self.pairs.joint_hazards(last_time, z).sum(1)

    def _log_density(self, events: Events) -> Array:
        return PairCauses(self.pairs, events).log_density

    def _log_weight(self, events: Events) -> Array:
        return PairCauses(self.pairs, events).log_weight

    def with_numbers(self, values: Iterator[float]) -> "LifetimeLaw":
        return lifetime_law(self.pairs.with_numbers(values))

    def places(self, components: Array) -> Array:
        return self.pairs.places(components)

    def log_collapse_rates(self, t: Array) -> Array:
        """The log rate of each of Y_0..Y_d at each time t, while all components are alive; (times, dim + 1)."""
        x = np.repeat(t[:, None], self.dim, 1)
        log_systemic_rates, _ = self.pairs.log_rates(t, x, failed=np.zeros(self.dim, bool))
        return log_systemic_rates

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draws of the lifetimes, of shape (dim, n). The time of an X_j is needed only where it comes before X_0."""
        systemic, log_q = self.pairs.draw(rng, n)
        log_q_at_systemic = self.pairs.idiosyncratic_log_q_or_inf(np.broadcast_to(systemic, (self.dim, n)).T)
        idiosyncratic = self.pairs.idiosyncratic_times(log_q, wanted=log_q < log_q_at_systemic)
        return np.minimum(idiosyncratic.T, systemic)

    def sampler_given(self, seen: Events) -> Lowering | None:
        """A sampler given the one point ``seen``, which draws X_0 first; None if X_0 never comes."""
        if not self.has_shock:
            return None
        extended = lifetime_law(self.pairs.with_systemic_shock())
        return partial(lower_to_lifetimes, self.pairs, extended, seen)

    def restrict(self, components: Array) -> "LifetimeLaw":
        return lifetime_law(self.pairs.restrict(components))

    def knots(self) -> Array:
        return self.pairs.knots()

    def direct_log_box(self, low: Array, high: Array) -> Array:
        """log P(low < T <= high) for each row, as a sum over the intervals in which X_0 can fall."""
        return by_blocks(lambda rows: self._log_boxes(low[rows], high[rows]), len(low), self.dim * (self.dim + 1))

    def _log_boxes(self, low: Array, high: Array) -> Array:
        """log P(low < lifetimes <= high) for one block of rows.

        The shock that kills all comes after every lower bound, and the upper bounds cut its range into intervals. A
        component whose upper bound lies before the interval must fail by its own shock; for the others, that need only
        exceed the lower bound.
        """
        log_q_low = self.pairs.idiosyncratic_log_q(low)
        log_q_high = self.pairs.idiosyncratic_log_q_or_inf(high)
        earliest = low.max(1, keepdims=True)
        cuts = np.column_stack([earliest, np.maximum(np.sort(high, axis=1), earliest), np.full(len(low), np.inf)])
        point, interval = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
        start, end = cuts[point, interval], cuts[point, interval + 1]
        log_q_limit = np.where(high[point] <= start[:, None], log_q_high[point], np.inf)
        log_terms = np.full((len(low), self.dim + 1), -np.inf)
        log_terms[point, interval] = self.pairs.log_shock_box(start, end, log_q_low[point], log_q_limit)
        return log_sum(log_terms)

    def direct_log_counts(self, z: Array) -> Array:
        """log P(0, ..., dim fail by z), a row for each point; NaN where unequal times make that inaccurate.

        At one time for all, either X_0 has come and all have failed, or the components fail independently.
        """
        limits.require(self.dim**2 // 2, limits.LOG_TERMS, "The work for this count", "estimate it from rvs()")
        if np.any(z != z[:, :1]):
            return self._log_counts_at_unequal_times(z)
        log_counts = self._log_spared_counts(z[:, 0], z, np.ones(self.dim, bool))
        log_collapse = log1mexp(-self._systemic_hazard(z))
        log_counts[-1] = log_add(log_counts[-1], log_collapse)
        return log_counts.T

    def nested_factors(self, z: Array) -> NestedFactors | None:
        """X_0 as a fatal shock on everyone, beside the private hazards -log P(X_j > t given Y_j > t).

        None unless each row of z holds one time t for all, and there are several components.
        """
        if np.any(z != z[:, :1]) or self.dim == 1:
            return None
        t = z[:, 0]
        log_odds_of_failure = self._log_spared_and_failed(t, z) + self.pairs.joint_hazards(t, z)
        private = np.nan_to_num(softplus(log_odds_of_failure), nan=np.inf, posinf=np.inf)
        # The shock has the rate 1, so the time for which it acts is the hazard of X_0.
        shock = SingleShock(LINEAR, [Shock(LINEAR, 1.0, np.arange(self.dim))])
        shock_times = np.minimum(self._systemic_hazard(z), HUGE)
        return NestedFactors(NestedCounts(self.dim, [shock]), np.repeat(shock_times[:, None], self.dim, 1), private)

    def _log_spared_and_failed(self, t: Array, z: Array) -> Array:
        """log P(Y_j > t, X_j <= z_j), of shape (points, dim).

        X_j is the shock that kills only component j, and Y_j is the shock paired with it, which kills all.
        """
        return self.pairs.log_spared_inside(t, np.full(z.shape, -np.inf), self.pairs.idiosyncratic_log_q(z))

    def _log_spared_counts(self, t: Array, z: Array, counted: Array) -> Array:
        """log P(no common shock by t, and exactly k of the ``counted`` have had their own shock by their z).

        The common shock kills all components. ``counted`` is a mask, and the shape is (values of k, points).
        """
        log_alive = -self.pairs.joint_hazards(t, z * counted)
        log_failed = self._log_spared_and_failed(t, z)
        log_counts = (log_alive[:, ~counted].sum(1) - self.pairs.exogenous._cumulative(t))[None]
        for j in np.flatnonzero(counted):
            log_counts = log_convolve(log_counts, np.stack([log_alive[:, j], log_failed[:, j]]))
        return log_counts

    def _log_counts_at_unequal_times(self, z: Array) -> Array:
        """log P(0, ..., dim fail by z), a row for each point; a row of NaN where rounding could matter."""
        log_counts, log_errors = np.empty((2, len(z), self.dim + 1))
        for row, point in enumerate(z):
            log_counts[row], log_errors[row] = self._log_counts_and_errors(point)
        is_doubtful = np.any(log_errors > log_counts + np.log(_TOLERATED_COUNT_ERROR), axis=1)
        return np.where(is_doubtful[:, None], np.nan, log_counts)

    def _log_counts_and_errors(self, point: Array) -> tuple[Array, Array]:
        """log P(0, ..., dim fail by the one ``point``), and the logs of rough bounds on their rounding errors.

        The point's times cut the range of the shock that kills all into intervals. The components with times after an
        interval's start all fail, and the rest only by their own shocks. A bounded interval's difference may cancel.
        """
        log_counts, log_errors = np.full((2, self.dim + 1), -np.inf)
        starts = np.unique(np.append(point, 0.0))
        for k, start in enumerate(starts):
            ends = starts[k : k + 2]  # only the start, for the last interval
            counted = point <= start
            possible = slice(self.dim - counted.sum(), None)
            log_spared = self._log_spared_counts(ends, np.repeat(point[None], len(ends), 0), counted)
            log_at_start = log_spared[:, 0]
            is_bounded = len(ends) == 2
            log_terms = log_sub(log_at_start, log_spared[:, 1]) if is_bounded else log_at_start
            log_counts[possible] = log_add(log_counts[possible], log_terms)
            if is_bounded and start > 0:
                log_rounding = log_at_start + np.log(_LOG_ROUNDING * (1 + np.abs(log_at_start)))
                log_errors[possible] = log_add(log_errors[possible], log_rounding)
        return log_counts, log_errors


class ProportionalLifetimeLaw(LifetimeLaw):
    """The law of the lifetimes where each Y_j and min(Y_j, X_j) has a constant rate, so every margin is exponential."""

    pairs: ProportionalPairs
    has_scores = True

    def __init__(self, pairs: ProportionalPairs) -> None:
        super().__init__(pairs)
        is_gumbel = pairs.copulas.families == "gumbel"
        is_independent_pair = (pairs.copulas.beta == 0) | (pairs.gamma == 0) | (pairs.lam == 0)
        self.min_stable = bool(np.all(is_gumbel | is_independent_pair))
        self.regular_at_zero = not is_gumbel.any()

    @property
    def systemic_rate(self) -> float:
        """The rate of X_0, the first of the systemic shocks."""
        return self.pairs.exogenous_rate + self.pairs.gamma.sum()

    def _margin(self, i: int) -> CumulativeHazard:
        """The linear cumulative hazard of component i, whose rate is that of the common shock plus its own ``lam``."""
        return HazardSum.of([(LINEAR, self.systemic_rate + self.pairs.lam[i])])

    def kinds(self) -> Array:
        """A label for each component, equal for those with the same gamma, lam, beta and family."""
        pairs = self.pairs
        family = np.unique(pairs.copulas.families, return_inverse=True)[1]
        return distinct_rows(np.column_stack([pairs.gamma, pairs.lam, pairs.copulas.beta, family]))[1]

    def scores(self, events: Events, nodes: Array, in_times: bool, weights: Array | None) -> Scores:
        """The log density with its exact derivatives in the numbers, and also in the log times if ``in_times``."""
        blocks = row_blocks(len(events.z), self.dim, self.block_cells)
        return joined([self._block_scores(events.rows(rows), in_times) for rows in blocks])

    def _block_scores(self, events: Events, in_times: bool) -> Scores:
        """The log density of one block of points, and its derivatives in the parameters and, if asked, the log times.

        The derivative in a row's latest time goes to its last component in the order of time.
        """
        causes = PairCauses(self.pairs, events)
        by_numbers, by_log_times, by_log_last_time = lifetime_scores(self.pairs, causes)
        if not in_times:
            return Scores(causes.log_density, by_numbers)
        by_log_times[np.arange(len(by_log_times)), events.rank.argmax(1)] += by_log_last_time
        return Scores(causes.log_density, by_numbers, by_log_times)


def lifetime_law(pairs: Pairs) -> LifetimeLaw:
    """The law of the lifetimes that these pairs of shocks give."""
    return ProportionalLifetimeLaw(pairs) if isinstance(pairs, ProportionalPairs) else LifetimeLaw(pairs)


class ShockLaw(Law):
    """The law of some of the shocks X_0..X_d, where ``chosen`` holds their numbers."""

    box_routes = DIRECT_ROUTES

    def __init__(self, pairs: Pairs, chosen: Array) -> None:
        self._pairs = pairs
        self._chosen = chosen
        self.dim = len(chosen)
        self.independent = 0 not in chosen or self.dim == 1

    def _for_all_shocks(self, values: Array, fill: float) -> tuple[Array, Array]:
        """``values``, with a column for each of this law's shocks, spread over all shocks, with ``fill`` for the rest.

        The result is a vector for the shock that kills all, and a matrix for the components' own shocks.
        """
        columns = np.full((len(values), self._pairs.dim + 1), fill, values.dtype)
        columns[:, self._chosen] = values
        return columns[:, 0], columns[:, 1:]

    def _hazard(self, z: Array) -> Array:
        """-log P(each of this law's shocks comes after its z), for each row."""
        t, x = self._for_all_shocks(z, 0.0)
        return self._pairs.exogenous._cumulative(t) + self._pairs.joint_hazards(t, x).sum(1)

    def _log_weight(self, events: Events) -> Array:
        """log(density / sf): the sum of the observed shocks' log rates, with the common shock's given the others."""
        t, x = self._for_all_shocks(events.z, 0.0)
        systemic_came, idiosyncratic_came = self._for_all_shocks(events.observed, False)
        log_systemic_rates, log_idiosyncratic_rates = self._pairs.log_rates(t, x, idiosyncratic_came)
        log_idiosyncratic_weight = np.where(idiosyncratic_came, log_idiosyncratic_rates, 0.0).sum(1)
        return log_idiosyncratic_weight + np.where(systemic_came, log_sum(log_systemic_rates), 0.0)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draws of the chosen shocks' times, of shape (dim, n)."""
        systemic, log_q = self._pairs.draw(rng, n)
        idiosyncratic = self._pairs.idiosyncratic_times(log_q, wanted=np.ones(log_q.shape, bool))
        return np.vstack([systemic, idiosyncratic.T])[self._chosen]

    def restrict(self, components: Array) -> "ShockLaw":
        """The law of some of the chosen shocks, with only their pairs; for X_0 alone, with the first pair."""
        chosen = self._chosen[components]
        is_idiosyncratic = chosen > 0
        kept_pairs = chosen[is_idiosyncratic] - 1 if is_idiosyncratic.any() else np.zeros(1, int)
        renumbered = np.cumsum(is_idiosyncratic) * is_idiosyncratic
        return ShockLaw(self._pairs.restrict(kept_pairs), renumbered)

    def knots(self) -> Array:
        return self._pairs.knots()

    def direct_log_box(self, low: Array, high: Array) -> Array:
        """log P(each chosen shock comes after its ``low`` and by its ``high``), for each row."""
        start, x_low = self._for_all_shocks(low, 0.0)
        end, x_high = self._for_all_shocks(high, np.inf)
        log_q_low = self._pairs.idiosyncratic_log_q(x_low)
        log_q_high = self._pairs.idiosyncratic_log_q_or_inf(x_high)
        return self._pairs.log_shock_box(start, end, log_q_low, log_q_high)
