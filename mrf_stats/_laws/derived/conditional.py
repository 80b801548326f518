"""The law of some components, given that others failed at known times and that all outlived their floors."""

from functools import cached_property

import numpy as np

from ..._core import limits
from ..._core.errors import InfeasibleError
from ..._core.types import Array
from ..._hazards.base import CumulativeHazard
from ..._numerics.arrays import by_blocks
from ..._numerics.logspace import EPS, HUGE, TINY, quiet
from ..._numerics.quadrature import integrate
from ..._numerics.within_reach import WithinReach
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

# The size of a chunk of draws, which is bounded in rows and in the parent's cells.
_FEWEST_CHUNK_ROWS, _MOST_CHUNK_ROWS = 16, 16384
_CHUNK_CELLS = 1 << 20

# A margin's hazard is integrated from its density where it is below both of these.
_SMALL_HAZARD_IN_ERRORS = 1e8  # times the absolute error of a difference of log densities, so eight digits are kept
_LARGEST_SMALL_HAZARD = 0.1
_CDF_TOLERANCE = 1e-9  # the relative accuracy asked of that integral, beyond the error of the density
_DEPTHS = np.array([0.0, 1, 3, 8, 20, 45, 150, 700])  # its first panels, in -log of the share of the way from the floor

_LOST_SHARE = 1e-6  # of that integral, which may lie at times too early for the density

_BESIDE_ROOT = 1e-6  # the relative distance to each side of a quantile within which the hazard must be known
_LEAST_STEP_IN_ERRORS = 10  # a step of sf that is no more than this many absolute errors counts as rounding


class ConditionalLaw(LawWithNestedFactors):
    """sf(z) = f(the failures; the rest > max(z, floors)) / f(the failures; the rest > floors), f a censored density.

    The ``parent`` lists the ``failed`` components first, then the ``dim`` kept ones of this law, and then any that only
    survive. ``known`` holds the times of the first, and the floors of the others, which they are known to outlive.
    Where a component can share a failure it has an atom, so its hazard jumps.
    """

    floors: Array

    def __init__(self, parent: Law, known: Array, failed: int, dim: int, tolerance: float = 0.0) -> None:
        self.parent = parent
        self.dim = dim
        self._failure_count = failed
        self._kept = slice(failed, failed + dim)
        self.seen = parent.events(known[None], np.arange(parent.dim)[None] < failed, True, tolerance)
        self.floors = self.seen.z[0, self._kept]
        self.failure_times = self.seen.z[0, :failed]
        self.has_ties = parent.has_ties
        self.atom_times = np.unique(self.failure_times) if self.has_ties else np.empty(0)
        self.regular_at_zero = parent.regular_at_zero
        self.block_cells = max(1, parent.block_cells * dim // parent.dim)
        self.log_evidence = parent.log_density(self.seen)[0]  # the log of the denominator of sf

        # Rounding grows with the number of failures, and with both terms of log_evidence = log weight - hazard.
        hazard = parent.hazard(self.seen.z)[0]
        rounding = 2 * EPS * (4 + failed + hazard + abs(self.log_evidence + hazard))
        self.precision = Precision(absolute=rounding + parent.precision.density, integrals=parent.precision.integrals)

    def _joint_events(
        self, z: Array, observed: Array, ties: bool | Array, tolerance: float = 0.0, turns: Array | None = None
    ) -> Events:
        """The parent's events that join the conditions to the points z of the kept components, raised to their floors.

        The given failures stay grouped as they were, and take turn 0. The arguments are those of `Law.events`.
        """
        points = np.repeat(self.seen.z, len(z), 0)
        points[:, self._kept] = np.maximum(z, self.floors)
        failed = np.repeat(self.seen.observed, len(z), 0)
        failed[:, self._kept] = observed
        parent_turns = None
        if turns is not None:
            parent_turns = np.where(failed, 0, turns.max())
            parent_turns[:, self._kept] = turns
        return self._with_given_ties(self.parent.events(points, failed, ties, tolerance, parent_turns))

    def _with_given_ties(self, events: Events) -> Events:
        """The parent's ``events``, in which each given tie that has been split is made one event again."""
        if self.seen.size.max() == 1:
            return events
        is_split = events.size < self.seen.size
        first_of_event = np.argmax(self.seen.rank == self.seen.rank.T, axis=1)
        rank = np.where(is_split, events.rank[:, first_of_event], events.rank)
        return events._replace(rank=rank, size=np.maximum(events.size, self.seen.size))

    def log_ratio(self, z: Array, observed: Array, ties: bool | Array, turns: Array | None = None) -> Array:
        """The conditional log density at finite points: the parent's, less the log density of the conditions.

        Sharing a given failure takes no dimension.
        """
        if not len(z):
            return np.empty(0)
        return self.parent.log_density(self._joint_events(z, observed, ties, turns=turns)) - self.log_evidence

    def _hazard(self, z: Array) -> Array:
        """-log sf(z), as a difference of two log densities; exactly 0 where no component is above its floor."""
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
        """The points as events for `log_density`, ordered together with the given failures.

        A component that shares a given failure has a size above 1 but is not ``observed``, so that it leads no event.
        """
        joint = self._joint_events(z, observed, ties, float(np.max(tolerance)), turns)
        kept = Events(*(field[:, self._kept] for field in (joint.z, joint.observed, joint.rank, joint.size)))
        shares_failure = np.zeros(z.shape, bool)
        if self.has_ties:
            for k in range(self._failure_count):
                shares_failure |= kept.rank == joint.rank[:, [k]]
                if self._has_simultaneous_event[k]:
                    self._require_no_sharing(k, observed & (kept.z == joint.z[:, [k]]) & np.reshape(ties, (-1, 1)))
        return kept._replace(z=np.where(z < self.floors, z, kept.z), observed=observed & ~shares_failure)

    @cached_property
    def _has_simultaneous_event(self) -> Array:
        """Marks the given failures at whose time another one happens in a separate event."""
        failures_at_that_time = np.sum(self.failure_times[:, None] == self.failure_times, axis=1)
        return failures_at_that_time > self.seen.size[0, : self._failure_count]

    def _require_no_sharing(self, k: int, fails_then: Array) -> None:
        """Refuse if a kept component that is marked in any row of ``fails_then`` can tie with the given failure k."""
        candidates = np.eye(self.parent.dim, dtype=bool)[self._kept][fails_then.any(0)]
        pairs = candidates | (np.arange(self.parent.dim) == k)
        if len(pairs) and self.parent.can_tie(pairs).any():
            raise InfeasibleError(
                "There is no one density at a time that separate failures in at have in common, since a component "
                "could share either; give them distinct times, or use cdf with lower_limit."
            )

    def _log_density(self, events: Events) -> Array:
        """The log density; -inf where a component fails below its floor, or shares a given failure at or below it."""
        is_tied = events.size > 1
        shares_failure = is_tied & ~events.observed
        is_too_early = (events.observed & (events.z < self.floors)) | (shares_failure & (events.z <= self.floors))
        turns = np.where(shares_failure, 0, events.rank + 1)  # so that equal times keep the order of these events
        log_density = self.log_ratio(events.z, events.observed | is_tied, np.asarray(is_tied.any(1)), turns)
        return np.where(is_too_early.any(1), -np.inf, log_density)

    def _log_weight(self, events: Events) -> Array:
        return self._log_density(events) + self._hazard(events.z)

    def can_tie(self, groups: Array) -> Array:
        in_parent = np.zeros((len(groups), self.parent.dim), bool)
        in_parent[:, self._kept] = groups
        return self.parent.can_tie(in_parent)

    def has_atoms(self) -> Array:
        """Marks the components that share one of the given failures with a positive probability."""
        return self._has_atoms

    @cached_property
    @quiet
    def _has_atoms(self) -> Array:
        """Marks the components with an atom, which is sought once for each kind of component."""
        if not self.has_ties or not np.any(self.failure_times > self.floors.min()):
            return np.zeros(self.dim, bool)
        _, first, kind = np.unique(self.kinds(), return_index=True, return_inverse=True)
        return np.array([self._margin(i).masses.any() for i in first.tolist()])[kind.ravel()]

    def shared_atoms(self) -> tuple[Array, Array]:
        """The times of the given failures that all components can share, and the probabilities that all do."""
        times = np.unique(self.failure_times[self.failure_times > self.floors.max()])
        events = self.events(np.repeat(times[:, None], self.dim, 1), np.ones((len(times), self.dim), bool))
        is_shared = ~np.asarray(events.observed.any(1))
        return times[is_shared], np.exp(self.log_density(events.rows(is_shared)))

    def restrict(self, components: Array) -> "ConditionalLaw":
        kept = components + self._failure_count
        if self._forgets_the_past:
            return ConditionalLaw(self.parent.restrict(kept), self.floors[components], 0, len(kept))
        return conditional_law(self.parent, self.seen.z[0], self.seen.observed[0], kept)

    def kinds(self) -> Array:
        """A label for each component, which is equal for those of one kind in the parent and with one floor."""
        kinds_and_floors = np.column_stack([self.parent.kinds()[self._kept], self.floors])
        return np.unique(kinds_and_floors, axis=0, return_inverse=True)[1]

    def knots(self) -> Array:
        """The times at which hazard rates may jump: the parent's knots, the given failures and the positive floors."""
        return np.unique(np.append(self.parent.knots(), self.seen.z[self.seen.z > 0]))

    def _margin(self, i: int) -> "ConditionalHazard":
        return ConditionalHazard(self if self.dim == 1 else self.restrict(np.array([i])))

    @property
    def _forgets_the_past(self) -> bool:
        """Whether nothing matters but the components' own survival: no factor has memory, and all else came before."""
        has_no_memory = isinstance(self.parent, FactorLaw) and not self.parent.terms_with_memory
        return has_no_memory and self.floors.min() == self.seen.z.max()

    @cached_property
    def remaining_law(self) -> FactorLaw | None:
        """The law of Z - floors, if the components start afresh at one floor under factors that allow it; else None."""
        if not self._forgets_the_past:
            return None
        kept = self.parent.restrict(np.arange(self.dim) + self._failure_count)
        return kept.restarted(float(self.floors[0])) if isinstance(kept, FactorLaw) else None

    def log_box(self, low: Array, high: Array, for_fitting: bool = False) -> Array:
        """log P(low < Z <= high), from the law of Z - floors if that is known, and else from sums over corners."""
        low = np.maximum(low, self.floors)
        if self.remaining_law:
            return self.remaining_law.log_box(low - self.floors, high - self.floors)
        return conditional_probabilities.log_box(self, low, high) if len(low) else np.empty(0)

    def log_counts(self, z: Array, split: int | None = None, largest_sum: int = limits.SUBSET_SUM_DIMENSION) -> Array:
        if self.remaining_law and np.all(z > self.floors):
            return self.remaining_law.log_counts(z - self.floors, split, largest_sum)
        return super().log_counts(z, split, largest_sum)

    def count_probabilities(self, z: Array) -> Array:
        """P(0, ..., dim components fail by the one point z), computed over those whose fate is not sure."""
        uncertain = np.flatnonzero((z > self.floors) & (z < np.inf))
        chances = np.ones(1)
        if len(uncertain):
            part = self.restrict(uncertain)
            if part.remaining_law:
                chances = part.remaining_law.count_probabilities(z[uncertain] - part.floors)
            else:
                chances = conditional_probabilities.count_probabilities(part, z[uncertain])
        return with_sure_components(chances, z == np.inf, z <= self.floors)

    def nested_factors(self, z: Array) -> NestedFactors | None:
        return self.remaining_law.nested_factors(z - self.floors) if self.remaining_law else None

    def failed_sets(self, z: Array) -> Array | None:
        return self.remaining_law.failed_sets(z - self.floors) if self.remaining_law else None

    @property
    def cost(self) -> Cost:
        density = self.parent.cost.density
        return Cost(hazard=density, density=density)

    @property
    def chunk_rows(self) -> int:
        return max(_FEWEST_CHUNK_ROWS, min(_MOST_CHUNK_ROWS, _CHUNK_CELLS // self.parent.dim))

    @cached_property
    def _sampler(self) -> Lowering | None:
        """The parent's quick sampler given the conditions; None if draws must be found by inversion."""
        return self.parent.sampler_given(self.seen) if isinstance(self.parent, LawWithConditionalDraws) else None

    def _sample_up_to(self, rng: np.random.Generator, n: int, caps: Array) -> Array:
        """n draws of min(Z, caps), of shape (dim, n)."""
        times = np.zeros((self.parent.dim, n))
        times[self._kept] = caps[:, None]
        if self._sampler is None:
            lower_by_inversion(rng, self.parent, self.seen, np.repeat(self.seen.observed.T, n, 1), times)
        else:
            self._sampler(rng, times)
        return times[self._kept]

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return self._sample_up_to(rng, n, np.full(self.dim, np.inf))

    def sample_failed(self, rng: np.random.Generator, n: int, z: Array) -> Array:
        """Draws of whether each component has failed by the one point z, of shape (dim, n)."""
        capped_times = self._sample_up_to(rng, n, np.nextafter(z, np.inf))
        return (capped_times <= z[:, None]) & (z > self.floors)[:, None]


def conditional_law(law: Law, known: Array, observed: Array, kept: Array, tolerance: float = 0.0) -> ConditionalLaw:
    """The law of the ``kept`` components, given that the ``observed`` fail at ``known`` and the others outlive it."""
    if isinstance(law, ConditionalLaw):  # the conditions are merged, since a new failure may share an old one
        all_known, all_observed = law.seen.z[0].copy(), law.seen.observed[0].copy()
        all_known[law._kept] = np.maximum(known, law.floors)
        all_observed[law._kept] = observed
        return conditional_law(law.parent, all_known, all_observed, kept + law._failure_count, tolerance)
    failed = np.flatnonzero(observed)
    other_survivors = np.setdiff1d(np.flatnonzero(~observed & (known > 0)), kept)
    order = np.concatenate([failed, kept, other_survivors])
    return ConditionalLaw(law.restrict(order), known[order], len(failed), len(kept), tolerance)


class ConditionalHazard(CumulativeHazard):
    """-log sf of a conditional law of one component. It jumps at the atoms, which its rate leaves out.

    ``jumps`` has the times at which there may be one: those of the given failures after the floor, if there are ties.
    """

    def __init__(self, law: ConditionalLaw) -> None:
        self._law = law
        self._floor = float(law.floors[0])
        self.jumps = law.atom_times[law.atom_times > self._floor]
        ordinary_wait = float(law.seen.z.max())
        self._hazard_in_reach = WithinReach(lambda t: law.hazard(t[:, None]), self._floor, ordinary_wait)
        self._density_in_reach = WithinReach(self._log_ratio, self._floor, ordinary_wait)

    def rough(self, t: Array) -> Array:
        """The hazard as a difference of two log densities, accurate in absolute terms only; NaN if out of reach."""
        return self._hazard_in_reach(np.ravel(t)).reshape(np.shape(t))

    def _log_density(self, t: Array, ties: bool = False) -> Array:
        """The log density at the times t; NaN if out of reach. With ``ties``, a shared failure's log probability."""
        return np.where(t < self._floor, -np.inf, self._log_ratio(t, ties=True) if ties else self._density_in_reach(t))

    def _log_ratio(self, t: Array, ties: bool = False) -> Array:
        """The conditional log density at the times t, which raises where the parent refuses its own."""

        def block(rows: slice) -> Array:
            return self._law.log_ratio(t[rows, None], np.ones(1, bool), ties)

        return by_blocks(block, len(t), 1, self._law.block_cells)

    @cached_property
    def masses(self) -> Array:
        """The probability of each of the ``jumps``.

        Where the component ties with the given failure, the density gives it with all its digits. Elsewhere it is the
        step in sf, unless that is mere rounding.
        """
        law, t = self._law, self.jumps
        if not len(t):
            return t
        is_tie = law._joint_events(t[:, None], np.ones(1, bool), True).size[:, law._failure_count] > 1
        steps = np.exp(-self.rough(np.nextafter(t, 0))) - np.exp(-self.rough(t))
        true_steps = np.where(steps > _LEAST_STEP_IN_ERRORS * law.precision.absolute, steps, 0.0)
        return np.where(is_tie, np.exp(self._log_density(t, ties=True)), true_steps)

    def _small_cdf(self, t: Array) -> Array:
        """P(Z <= t) with relative accuracy, as the atoms up to t plus the integral of the density from the floor.

        The integral runs over the depth, -log((z - floor) / (t - floor)), as far as z = floor + TINY.
        """
        span = t - self._floor

        def density_in_depth(depth: Array, which: Array) -> Array:
            gap = np.exp(np.log(span[which]) - depth)
            log_density = self._log_density(self._floor + gap)
            return np.where(gap < self._density_in_reach.shortest, 0.0, np.exp(log_density + np.log(gap)))

        knots = self._knots()
        gaps = np.append(knots[knots > self._floor] - self._floor, TINY)
        break_depths = np.log(span[:, None]) - np.log(gaps)
        greatest_depth = break_depths[:, -1]
        edges = np.hstack([np.tile(_DEPTHS, (len(t), 1)), break_depths])
        edges = np.sort(np.maximum(np.minimum(edges, greatest_depth[:, None]), 0), axis=1)
        head = self._mass_at_floor(np.minimum(greatest_depth, 0))
        integral = integrate(density_in_depth, edges, _CDF_TOLERANCE + self._law.parent.precision.density, TINY)
        total = head + integral + (self.jumps <= t[:, None]) @ self.masses
        return np.where(self._mass_out_of_reach() <= _LOST_SHARE * total, total, np.nan)

    def _mass_out_of_reach(self) -> float:
        """About the probability of the earliest times, at which the density is refused; 0 if there are none."""
        gap = self._density_in_reach.shortest
        return float(gap * np.exp(self._log_density(np.array([self._floor + gap])))[0]) if gap else 0.0

    def _mass_at_floor(self, log_share: Array) -> Array | float:
        """P(Z - floor <= TINY exp(log_share)), if the density goes on below TINY as the power that it has there.

        It is 0 if that power has no finite integral.
        """
        near, far = self._log_density(self._floor + TINY * np.exp([0.0, 1.0]))
        power = 1 + far - near  # of the cdf
        return np.exp(near + np.log(TINY) + power * log_share) / power if power > 0 else 0.0

    def _cumulative(self, t: Array) -> Array:
        """The hazard at t. Where it is too small for a difference of log densities, the density is integrated."""
        hazard = self.rough(t)
        threshold = min(_SMALL_HAZARD_IN_ERRORS * self._law.precision.absolute, _LARGEST_SMALL_HAZARD)
        is_small = (hazard < threshold) & (t > self._floor) & (t < HUGE)
        if is_small.any():
            hazard[is_small] = -np.log1p(-self._small_cdf(t[is_small]))
        return hazard

    def _log_rate(self, t: Array) -> Array:
        """log(density / sf) at t, without the atoms."""
        return self._log_density(np.ravel(t)).reshape(np.shape(t)) + self.rough(t)

    def _inverse(self, hazard: Array) -> Array:
        """The least time at which the cumulative hazard is at least ``hazard``."""
        levels = np.ravel(hazard)
        start = np.full(len(levels), self._floor)
        jumps = np.tile(self.jumps, (len(levels), 1))
        times = first_passage(lambda t, _: self._cumulative(t), lambda t, _: self._log_density(t), start, jumps, levels)
        if self._hazard_in_reach.is_limited or self._density_in_reach.is_limited:
            # The search takes a lost value for one that is too high, and may so end at the edge of what is known.
            beside = times * np.array([[1 - _BESIDE_ROOT], [1 + _BESIDE_ROOT]])
            times[np.isfinite(times) & np.isnan(self._cumulative(beside)).any(0)] = np.nan
        return times.reshape(np.shape(hazard))

    def _knots(self) -> Array:
        return self._law.knots()
