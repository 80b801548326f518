"""The law of some components, given that others failed at known times and that all outlived their floors."""

from functools import cached_property

import numpy as np

from ..._core import limits
from ..._core.errors import InfeasibleError
from ..._core.types import Array
from ..._hazards.base import CumulativeHazard
from ..._numerics.arrays import by_blocks
from ..._numerics.logspace import EPS, HUGE, TINY
from ..._numerics.quadrature import integrate
from ...factors._base import Events
from ..base import Law
from ..capabilities import LawWithConditionalDraws, LawWithNestedFactors, Lowering
from ..counting.nested_counts import NestedFactors
from ..events import TIE_TOLERANCE
from ..factor.law import FactorLaw
from ..inversion import first_passage, lower_by_inversion
from ..precision import Precision
from ..probabilities.counts import with_sure_components
from ..probabilities.protocols import Cost
from . import conditional_probabilities

_DEPTHS = np.array([0.0, 1, 3, 8, 20, 45, 150, 700])  # panels, in -log of the share of the way from the floor


class ConditionalLaw(LawWithNestedFactors):
    """sf(z) = f(the failures; the rest > max(z, floors)) / f(the failures; the rest > floors), f a censored density.

    The ``parent`` lists the ``failed`` components first, then the ``dim`` of this law, and then any that only survive.
    ``known`` holds the times of the first, and the floors of the others. Where a component can share a failure it has
    an atom, so its hazard jumps.
    """

    floors: Array

    def __init__(self, parent: Law, known: Array, failed: int, dim: int, tolerance: float = 0.0) -> None:
        self.parent, self.dim, self._failed, self._own = parent, dim, failed, slice(failed, failed + dim)
        self.seen = parent.events(known[None], np.arange(parent.dim)[None] < failed, True, tolerance)
        self.floors, self.failure_times = self.seen.z[0, self._own], self.seen.z[0, :failed]
        self.has_ties = parent.has_ties
        self.regular_at_zero = parent.regular_at_zero
        self.block_cells = max(1, parent.block_cells * dim // parent.dim)
        self.log_evidence, hazard = parent.log_density(self.seen)[0], parent.hazard(self.seen.z)[0]
        rounding = 2 * EPS * (4 + failed + hazard + abs(self.log_evidence + hazard))
        self.precision = Precision(absolute=rounding + parent.precision.density, integrals=parent.precision.integrals)

    def _joint_events(
        self, z: Array, observed: Array, ties: bool | Array, tolerance: float = 0.0, turns: Array | None = None
    ) -> Events:
        """The parent's events, in which the given failures stay grouped as they were, and take turn 0."""
        points, failed = (np.repeat(column, len(z), 0) for column in self.seen[:2])
        points[:, self._own], failed[:, self._own] = np.maximum(z, self.floors), observed
        if turns is not None:
            own_turns, turns = turns, np.where(failed, 0, turns.max())
            turns[:, self._own] = own_turns
        events = self.parent.events(points, failed, ties, tolerance, turns)
        if self.seen.size.max() == 1:
            return events
        split, first = events.size < self.seen.size, np.argmax(self.seen.rank == self.seen.rank.T, axis=1)
        rank, size = np.where(split, events.rank[:, first], events.rank), np.maximum(events.size, self.seen.size)
        return events._replace(rank=rank, size=size)

    def log_ratio(self, z: Array, observed: Array, ties: bool | Array) -> Array:
        """The log density at finite points, in which sharing a given failure takes no dimension."""
        if not len(z):
            return np.empty(0)
        return self.parent.log_density(self._joint_events(z, observed, ties)) - self.log_evidence

    def _hazard(self, z: Array) -> Array:
        hazard = np.maximum(-self.log_ratio(z, np.zeros(self.dim, bool), True), 0.0)
        return np.where(np.all(z <= self.floors, axis=1), 0.0, hazard)

    def events(
        self,
        z: Array,
        observed: Array,
        ties: bool | Array = True,
        tolerance: float | Array = TIE_TOLERANCE,
        turns: Array | None = None,
    ) -> Events:
        """One that shares a given failure is marked by its size and is not ``observed``, so that it leads no event."""
        joint = self._joint_events(z, observed, ties, float(np.max(tolerance)), turns)
        own = Events(*(column[:, self._own] for column in joint[:4]))
        shares = np.zeros(z.shape, bool)
        for k in range(self._failed if self.has_ties else 0):
            shares |= own.rank == joint.rank[:, [k]]
            if self._is_crowded[k]:
                self._require_no_sharing(k, observed & (own.z == joint.z[:, [k]]) & np.reshape(ties, (-1, 1)))
        return own._replace(z=np.where(z < self.floors, z, own.z), observed=observed & ~shares)

    @cached_property
    def _is_crowded(self) -> Array:
        """Marks the failures that have a separate one at the same time."""
        return np.sum(self.failure_times[:, None] == self.failure_times, axis=1) > self.seen.size[0, : self._failed]

    def _require_no_sharing(self, k: int, equal: Array) -> None:
        pairs = np.eye(self.parent.dim, dtype=bool)[self._own][equal.any(0)] | (np.arange(self.parent.dim) == k)
        if len(pairs) and self.parent.can_tie(pairs).any():
            raise InfeasibleError(
                "There is no one density at a time that separate failures in at have in common, since a component "
                "could share either; give them distinct times, or use cdf with lower_limit."
            )

    def _log_density(self, events: Events) -> Array:
        tied = events.size > 1
        early = (events.observed & (events.z < self.floors)) | (tied & ~events.observed & (events.z <= self.floors))
        return np.where(
            early.any(1), -np.inf, self.log_ratio(events.z, events.observed | tied, np.asarray(tied.any(1)))
        )

    def _log_weight(self, events: Events) -> Array:
        return self._log_density(events) + self._hazard(events.z)

    def log_collapse_rates(self, t: Array) -> Array:
        raise InfeasibleError("A conditional law has no rates of collapse; estimate the contract from its rvs().")

    def restrict(self, components: Array) -> "ConditionalLaw":
        return conditional_law(self.parent, self.seen.z[0], self.seen.observed[0], components + self._failed)

    def kinds(self) -> Array:
        return np.unique(np.column_stack([self.parent.kinds()[self._own], self.floors]), axis=0, return_inverse=True)[1]

    def knots(self) -> Array:
        return np.unique(np.append(self.parent.knots(), self.seen.z[self.seen.z > 0]))

    def _margin(self, i: int) -> "ConditionalHazard":
        return ConditionalHazard(self if self.dim == 1 else self.restrict(np.array([i])))

    @cached_property
    def _afresh(self) -> FactorLaw | None:
        """The law of the remaining lifetimes, if all start afresh after the last thing that is known."""
        parent = self.parent
        if isinstance(parent, FactorLaw) and parent.is_memoryless and self.floors.min() == self.seen.z.max():
            return parent.restrict(np.arange(self.dim) + self._failed)
        return None

    def log_box(self, low: Array, high: Array, for_fitting: bool = False) -> Array:
        low = np.maximum(low, self.floors)
        if self._afresh:
            return self._afresh.log_box(low - self.floors, high - self.floors)
        return conditional_probabilities.log_box(self, low, high) if len(low) else np.empty(0)

    def log_counts(self, z: Array, split: int | None = None, largest_sum: int = limits.SUBSET_SUM_DIMENSION) -> Array:
        if self._afresh and np.all(z > self.floors):
            return self._afresh.log_counts(z - self.floors, split, largest_sum)
        return super().log_counts(z, split, largest_sum)

    def count_probabilities(self, z: Array) -> Array:
        uncertain = np.flatnonzero((z > self.floors) & (z < np.inf))
        chances = np.ones(1)
        if len(uncertain):
            part = self.restrict(uncertain)
            if part._afresh:
                chances = part._afresh.count_probabilities(z[uncertain] - part.floors)
            else:
                chances = conditional_probabilities.count_probabilities(part, z[uncertain])
        return with_sure_components(chances, z == np.inf, z <= self.floors)

    def nested_factors(self, z: Array) -> NestedFactors | None:
        return self._afresh.nested_factors(z - self.floors) if self._afresh else None

    def failed_sets(self, z: Array) -> Array | None:
        return self._afresh.failed_sets(z - self.floors) if self._afresh else None

    @property
    def cost(self) -> Cost:
        density = self.parent.cost.density
        return Cost(hazard=density, density=density)

    @property
    def chunk_rows(self) -> int:
        return max(16, min(16384, (1 << 20) // self.parent.dim))

    @cached_property
    def _sampler(self) -> Lowering | None:
        return self.parent.sampler_given(self.seen) if isinstance(self.parent, LawWithConditionalDraws) else None

    def _sample_up_to(self, rng: np.random.Generator, n: int, caps: Array) -> Array:
        times = np.zeros((self.parent.dim, n))
        times[self._own] = caps[:, None]
        if self._sampler is None:
            lower_by_inversion(rng, self.parent, self.seen, np.repeat(self.seen.observed.T, n, 1), times)
        else:
            self._sampler(rng, times)
        return times[self._own]

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return self._sample_up_to(rng, n, np.full(self.dim, np.inf))

    def sample_failed(self, rng: np.random.Generator, n: int, z: Array) -> Array:
        return (self._sample_up_to(rng, n, np.nextafter(z, np.inf)) <= z[:, None]) & (z > self.floors)[:, None]


def conditional_law(law: Law, known: Array, observed: Array, kept: Array, tolerance: float = 0.0) -> ConditionalLaw:
    """The law of the ``kept`` components, given that the ``observed`` fail at ``known`` and the others outlive it."""
    failed = np.flatnonzero(observed)
    order = np.concatenate([failed, kept, np.setdiff1d(np.flatnonzero(~observed & (known > 0)), kept)])
    return ConditionalLaw(law.restrict(order), known[order], len(failed), len(kept), tolerance)


class ConditionalHazard(CumulativeHazard):
    """-log sf of a conditional law of one component. It jumps at the atoms, which its rate leaves out."""

    def __init__(self, law: ConditionalLaw) -> None:
        self._law, self._floor, times = law, float(law.floors[0]), np.unique(law.failure_times)
        self.jumps = times[(times > self._floor) & law.has_ties]

    def rough(self, t: Array) -> Array:
        """The hazard as a difference of two log densities: accurate in absolute terms only."""
        return self._law.hazard(np.reshape(t, (-1, 1))).reshape(np.shape(t))

    def _log_density(self, t: Array, ties: bool = False) -> Array:
        def block(rows: slice) -> Array:
            return self._law.log_ratio(t[rows, None], np.ones(1, bool), ties)

        return np.where(t < self._floor, -np.inf, by_blocks(block, len(t), 1, self._law.block_cells))

    @cached_property
    def masses(self) -> Array:
        """The probability of each of the ``jumps``; a density gives the digits that a small difference lacks."""
        law, t = self._law, self.jumps
        if not len(t):
            return t
        shared = law._joint_events(t[:, None], np.ones(1, bool), True).size[:, law._failed] > 1
        steps = np.exp(-self.rough(np.nextafter(t, 0))) - np.exp(-self.rough(t))
        return np.where(
            shared, np.exp(self._log_density(t, ties=True)), np.where(steps > 10 * law.precision.absolute, steps, 0.0)
        )

    def _small_cdf(self, t: Array) -> Array:
        """The atoms up to t, and the integral of the density over -log of the share of the way from the floor to t."""
        span = t - self._floor

        def density(depth: Array, which: Array) -> Array:
            gap = np.exp(np.log(span[which]) - depth)
            return np.exp(self._log_density(self._floor + gap) + np.log(gap))

        knots = self._knots()
        breaks = np.log(span[:, None]) - np.log(np.append(knots[knots > self._floor] - self._floor, TINY))
        edges = np.hstack([np.tile(_DEPTHS, (len(t), 1)), breaks])
        edges = np.sort(np.maximum(np.minimum(edges, breaks[:, -1:]), 0), axis=1)
        # Below the range of floats the density goes on as the power that it has at their end.
        near, far = self._log_density(self._floor + TINY * np.exp([0.0, 1.0]))
        power = 1 + far - near
        head = np.exp(near + np.log(TINY) + power * np.minimum(breaks[:, -1], 0)) / power if power > 0 else 0.0
        tolerance = 1e-9 + self._law.parent.precision.density
        return head + integrate(density, edges, tolerance, TINY) + (self.jumps <= t[:, None]) @ self.masses

    def _cumulative(self, t: Array) -> Array:
        hazard = self.rough(t)
        if np.any(small := (hazard < min(1e8 * self._law.precision.absolute, 0.1)) & (t > self._floor) & (t < HUGE)):
            hazard[small] = -np.log1p(-self._small_cdf(t[small]))
        return hazard

    def _log_rate(self, t: Array) -> Array:
        return self._log_density(np.ravel(t)).reshape(np.shape(t)) + self.rough(t)

    def _inverse(self, hazard: Array) -> Array:
        levels = np.ravel(hazard)
        start, jumps = np.full(len(levels), self._floor), np.tile(self.jumps, (len(levels), 1))
        found = first_passage(lambda t, _: self._cumulative(t), lambda t, _: self._log_density(t), start, jumps, levels)
        return found.reshape(np.shape(hazard))

    def _knots(self) -> Array:
        return self._law.knots()
