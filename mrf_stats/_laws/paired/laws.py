"""The laws that the paired shocks give rise to: of the lifetimes, and of the shocks themselves."""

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
from .conditional_draws import lower_to_lifetimes
from .pairs import Pairs, ProportionalPairs
from .scores import lifetime_scores

_FAR = np.array([HUGE])


class _PairCauses:
    """Only the last event can be the systemic shock; every other failure is its component's own."""

    def __init__(self, pairs: Pairs, events: Events) -> None:
        self.z, observed, rank, size = map(np.asfortranarray, events[:4])
        self.time, last = self.z.max(1), (rank == rank.max(1, keepdims=True)) & observed
        self.joint, self.failed, self._is_closed = pairs.hazards(self.time, self.z), observed & ~last, last.any(1)
        systemic, own = pairs.log_rates(self.time, self.z, self.failed, self.joint)
        self.own = np.where(size == 1, own, -np.inf)
        self._rivals = np.vstack([systemic.T, np.where(last, self.own, -np.inf).T])
        self._closing = log_sum(self._rivals, 0)
        self.log_weight = np.where(self.failed, self.own, 0.0).sum(1) + np.where(self._is_closed, self._closing, 0.0)
        hazard = pairs.exogenous._cumulative(self.time) + self.joint.sum(1)
        self.log_density = np.where(hazard == np.inf, -np.inf, self.log_weight - hazard)

    def shares(self) -> tuple[Array, Array]:
        """The probabilities that each of Y_0..Y_d, and each of X_1..X_d, has come."""
        shares, dim = np.where(self._is_closed, np.exp(self._rivals - self._closing), 0.0).T, self.z.shape[1]
        return shares[:, : dim + 1], shares[:, dim + 1 :] + self.failed


class LifetimeLaw(FittableLaw, LawWithNestedFactors, LawWithConditionalDraws):
    """The law of the lifetimes T_j = min(X_j, X_0), where X_0 is the first of the systemic shocks Y_0..Y_d."""

    box_routes = DIRECT_ROUTES

    def __init__(self, pairs: Pairs) -> None:
        self.pairs, self.dim = pairs, pairs.dim
        self.has_shock = bool(
            pairs.exogenous._cumulative(_FAR)[0] + pairs.systemic_hazards(np.tile(_FAR, (1, self.dim))).sum() > 0
        )
        self.has_ties = self.has_shock and self.dim > 1
        self.independent = not self.has_ties

    def _hazard(self, z: Array) -> Array:
        last = z.max(1)
        return self.pairs.exogenous._cumulative(last) + self.pairs.hazards(last, z).sum(1)

    def _log_density(self, events: Events) -> Array:
        return _PairCauses(self.pairs, events).log_density

    def _log_weight(self, events: Events) -> Array:
        return _PairCauses(self.pairs, events).log_weight

    def with_numbers(self, values: Iterator[float]) -> "LifetimeLaw":
        return lifetime_law(self.pairs.with_numbers(values))

    def places(self, components: Array) -> Array:
        return self.pairs.places(components)

    def log_collapse_rates(self, t: Array) -> Array:
        return self.pairs.log_rates(t, np.repeat(t[:, None], self.dim, 1), np.zeros(self.dim, bool))[0]

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        systemic, log_own = self.pairs.draw(rng, n)
        reach = self.pairs.log_own_or_never(np.broadcast_to(systemic, (self.dim, n)).T)
        return np.minimum(self.pairs.own_inverse(log_own, log_own < reach).T, systemic)

    def sampler_given(self, seen: Events) -> Lowering | None:
        extended = lifetime_law(self.pairs.with_systemic_shock())
        return partial(lower_to_lifetimes, self.pairs, extended, seen) if self.has_shock else None

    def restrict(self, components: Array) -> "LifetimeLaw":
        return lifetime_law(self.pairs.restrict(components))

    def knots(self) -> Array:
        return self.pairs.knots()

    def direct_log_box(self, low: Array, high: Array) -> Array:
        """Sum over the stretches in which X_0 can fall: a component that must fail earlier does so on its own."""

        def block(rows: slice) -> Array:
            log_low, log_high = self.pairs.log_own(low[rows]), self.pairs.log_own_or_never(high[rows])
            first = low[rows].max(1, keepdims=True)
            ends = np.column_stack([first, np.maximum(np.sort(high[rows], axis=1), first), np.full(len(first), np.inf)])
            point, stretch = np.nonzero(ends[:, 1:] > ends[:, :-1])
            start, end = ends[point, stretch], ends[point, stretch + 1]
            parts = np.full((len(first), self.dim + 1), -np.inf)
            bound = np.where(high[rows][point] <= start[:, None], log_high[point], np.inf)
            parts[point, stretch] = self.pairs.log_between(start, end, log_low[point], bound)
            return log_sum(parts)

        return by_blocks(block, len(low), self.dim * (self.dim + 1))

    def direct_log_counts(self, z: Array) -> Array:
        """Given the stretch in which X_0 falls, components fail independently; those still exposed all fail."""
        limits.require(self.dim**2 // 2, limits.LOG_TERMS, "The work for this count", "estimate it from rvs()")
        if np.any(z != z[:, :1]):
            return self._counts_at_unequal_times(z)
        t = z[:, 0]
        counts = self._log_spared_counts(t, z, np.ones(self.dim, bool))
        collapse = log1mexp(-self.pairs.exogenous._cumulative(t) - self.pairs.systemic_hazards(z).sum(1))
        counts[-1] = log_add(counts[-1], collapse)
        return counts.T

    def nested_factors(self, z: Array) -> NestedFactors | None:
        """At one time, X_0 is a fatal shock on everyone, and the pairs that it has spared are independent."""
        if np.any(z != z[:, :1]) or self.dim == 1:
            return None
        t = z[:, 0]
        dead = self.pairs.log_inside(t, np.full(z.shape, -np.inf), self.pairs.log_own(z))
        private = np.nan_to_num(softplus(dead + self.pairs.hazards(t, z)), nan=np.inf, posinf=np.inf)
        systemic = np.minimum(self.pairs.exogenous._cumulative(t) + self.pairs.systemic_hazards(z).sum(1), 1e300)
        shock = SingleShock(LINEAR, [Shock(LINEAR, 1.0, np.arange(self.dim))])  # its time is the hazard of X_0
        return NestedFactors(NestedCounts(self.dim, [shock]), np.repeat(systemic[:, None], self.dim, 1), private)

    def _log_spared_counts(self, t: Array, z: Array, counted: Array) -> Array:
        """log P(X_0 > t, and 0, 1, ... of the counted components have X_j <= z_j), counts first."""
        log_own = self.pairs.log_own(z)
        alive, dead = -self.pairs.hazards(t, z * counted), self.pairs.log_inside(t, np.full(z.shape, -np.inf), log_own)
        counts = (alive[:, ~counted].sum(1) - self.pairs.exogenous._cumulative(t))[None]
        for j in np.flatnonzero(counted):
            counts = log_convolve(counts, np.stack([alive[:, j], dead[:, j]]))
        return counts

    def _counts_at_unequal_times(self, z: Array) -> Array:
        """Each stretch is a difference of two such laws; NaN if rounding in it could matter."""
        total, bound = np.full((2, len(z), self.dim + 1), -np.inf)
        for point, counts, error in zip(z[:, None], total, bound):
            ends = np.unique(np.append(point, 0.0))
            for start, end in zip(ends, [*ends[1:], None]):
                counted = point[0] <= start
                times = np.array([start] if end is None else [start, end])
                both = self._log_spared_counts(times, np.repeat(point, len(times), 0), counted)
                window = slice(self.dim - counted.sum(), None)
                counts[window] = log_add(counts[window], both[:, 0] if end is None else log_sub(*both.T))
                if end is not None and start > 0:
                    error[window] = log_add(error[window], both[:, 0] + np.log(1e-15 * (1 + np.abs(both[:, 0]))))
        return np.where(np.any(bound > total + np.log(1e-6), axis=1)[:, None], np.nan, total)


class ProportionalLifetimeLaw(LifetimeLaw):
    """The law of the lifetimes where every shock has a constant rate, and so every margin is exponential."""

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
        return HazardSum.of([(LINEAR, self.systemic_rate + self.pairs.lam[i])])

    def kinds(self) -> Array:
        pairs = self.pairs
        family = np.unique(pairs.copulas.families, return_inverse=True)[1]
        return distinct_rows(np.column_stack([pairs.gamma, pairs.lam, pairs.copulas.beta, family]))[1]

    def scores(self, events: Events, nodes: Array, in_times: bool, weights: Array | None) -> Scores:
        def block(rows: slice) -> Scores:
            causes = _PairCauses(self.pairs, own := events.rows(rows))
            numbers, times, by_last = lifetime_scores(
                self.pairs, causes.time, causes.z, causes.joint, causes.failed, *causes.shares(), causes.own
            )
            if in_times:
                times[np.arange(len(times)), own.rank.argmax(1)] += by_last
            return Scores(causes.log_density, numbers, times if in_times else None)

        return joined([block(rows) for rows in row_blocks(len(events.z), self.dim, self.block_cells)])


def lifetime_law(pairs: Pairs) -> LifetimeLaw:
    """The law of the lifetimes that these pairs of shocks give."""
    return ProportionalLifetimeLaw(pairs) if isinstance(pairs, ProportionalPairs) else LifetimeLaw(pairs)


class ShockLaw(Law):
    """The law of some of X_0..X_d, where ``chosen`` holds their numbers."""

    box_routes = DIRECT_ROUTES

    def __init__(self, pairs: Pairs, chosen: Array) -> None:
        self._pairs, self._chosen, self.dim = pairs, chosen, len(chosen)
        self.independent = 0 not in chosen or self.dim == 1

    def _spread(self, values: Array, absent: float) -> tuple[Array, Array]:
        """The columns of X_0 and of X_1..X_d."""
        full = np.full((len(values), self._pairs.dim + 1), absent, values.dtype)
        full[:, self._chosen] = values
        return full[:, 0], full[:, 1:]

    def _hazard(self, z: Array) -> Array:
        t, x = self._spread(z, 0.0)
        return self._pairs.exogenous._cumulative(t) + self._pairs.hazards(t, x).sum(1)

    def _log_weight(self, events: Events) -> Array:
        struck, failed = self._spread(events.observed, False)
        systemic, own = self._pairs.log_rates(*self._spread(events.z, 0.0), failed)
        return np.where(failed, own, 0.0).sum(1) + np.where(struck, log_sum(systemic), 0.0)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        systemic, log_own = self._pairs.draw(rng, n)
        return np.vstack([systemic, self._pairs.own_inverse(log_own, np.ones(log_own.shape, bool)).T])[self._chosen]

    def restrict(self, components: Array) -> "ShockLaw":
        chosen = self._chosen[components]
        own = chosen[chosen > 0] if chosen.any() else np.ones(1, int)
        return ShockLaw(self._pairs.restrict(own - 1), np.cumsum(chosen > 0) * (chosen > 0))

    def knots(self) -> Array:
        return self._pairs.knots()

    def direct_log_box(self, low: Array, high: Array) -> Array:
        (start, x_low), (end, x_high) = self._spread(low, 0.0), self._spread(high, np.inf)
        return self._pairs.log_between(start, end, self._pairs.log_own(x_low), self._pairs.log_own_or_never(x_high))
