"""Subordinators as factors: a jump u kills each member with probability 1 - exp(-u * loading)."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from .._core.types import Array
from .._hazards.base import LINEAR, CumulativeHazard
from .._levy.increments import Level
from .._levy.measures import Measure
from .._numerics.arrays import by_blocks, in_order, previous, sum_after, sum_from, take_by_row, unsort
from .._numerics.draws import DeathChain, exponential
from .._numerics.logspace import log_failure_probability, log_sum
from ._atoms import atoms_of, exposure_intervals
from ._base import EqualLoadingJumps, Events, JumpSource, LevelMixture, MemorylessTerm, PoissonAtoms, all_equal
from ._draws.batched_jumps import BatchSampler
from ._draws.conditional import draw_jumps
from ._draws.killing_jumps import draw_by_counts, draw_by_levels
from ._draws.level_paths import SteppingPaths

FATAL_LOG_SIZE = 600.0  # a jump with this log size kills for certain, yet its size is still finite
_TIE_BLOCK_CELLS = 1 << 18  # bounds the memory for the matrix of ties by jump sizes
_MOST_TABLE_MEMBERS = 600  # the table of the survivor count's moves grows as the square of this
_FEWEST_BATCH_MEMBERS = 24  # smaller factors are drawn from one death to the next
_MOST_BATCH_JUMPS_PER_MEMBER = 1.5  # so are those whose batches would spend more jumps than this


class SortedEvents:
    """The members of each point in the order of their times, and the ties that lie wholly among them."""

    def __init__(self, events: Events, loadings: Array) -> None:
        self.order = np.argsort(events.rank, axis=1, kind="stable")
        self.z = take_by_row(events.z, self.order)
        self.size = take_by_row(events.size, self.order)
        self.loadings = in_order(loadings, self.order)
        self.later_loading = sum_after(self.loadings)  # the total of those that follow each member

        rank = take_by_row(events.rank, self.order)
        starts = np.flatnonzero(np.diff(rank, axis=1, prepend=-1) > 0)
        lengths = np.diff(starts, append=rank.size)
        is_whole_tie = (lengths > 1) & (lengths == self.size.flat[starts])
        # The flat positions of each such tie's first and last members.
        self.tie_first = starts[is_whole_tie]
        self.tie_last = (starts + lengths - 1)[is_whole_tie]

    def _tie_loadings(self) -> tuple[Array, sparse.csr_array]:
        """The distinct loadings of components that fail together, and a matrix (ties, distinct) of their counts."""
        lengths = self.tie_last - self.tie_first + 1
        offsets = np.append(0, np.cumsum(lengths))
        positions = np.repeat(self.tie_first - offsets[:-1], lengths) + np.arange(offsets[-1])
        distinct, which = np.unique(self.loadings.flat[positions], return_inverse=True)
        counts = sparse.csr_array((np.ones(len(positions)), which, offsets), shape=(len(lengths), len(distinct)))
        return distinct, counts

    def log_tie_rates(self, measure: Measure, loadings: Array, spared: Array) -> Array:
        """For each tie, the log rate of the jumps that kill all its members and none of its ``spared`` loading.

        The rate is the integral of exp(-u spared) prod(1 - exp(-u a_i)) measure(du), by a rule with positive weights.
        The term's ``loadings`` set the range of that rule.
        """
        distinct, counts = self._tie_loadings()
        least = min(loadings.min(), spared[spared > 0].min(initial=np.inf))
        total = loadings.sum(-1).max() + spared.max()
        log_sizes, log_rates = measure.nodes(least, total, loadings.shape[-1])
        log_kill_chances = log_failure_probability(np.log(distinct)[:, None] + log_sizes)
        sizes = np.exp(np.minimum(log_sizes, FATAL_LOG_SIZE))

        def log_rates_of(ties: slice) -> Array:
            return log_sum(log_rates + counts[ties] @ log_kill_chances - spared[ties, None] * sizes)

        return by_blocks(log_rates_of, len(self.tie_first), len(sizes), _TIE_BLOCK_CELLS)


def in_time_order(z: Array, loadings: Array) -> tuple[Array, Array]:
    """Each row of z sorted, and the total loading alive up to each of those times, which broadcasts against them."""
    if loadings.ndim == 1 and all_equal(loadings):
        return np.sort(z, axis=1), sum_from(loadings)
    order = np.argsort(z, axis=1)
    return take_by_row(z, order), sum_from(in_order(loadings, order))


class LevyJumps(MemorylessTerm):
    """A pure-jump Lévy subordinator on a time scale H: -log sf = integral of psi(the loading alive at s) dH(s)."""

    can_tie = True
    draw_cells = 1 << 21

    def __init__(
        self, members: Array, loadings: Array, measure: Measure, time_scale: CumulativeHazard = LINEAR
    ) -> None:
        super().__init__(members, loadings)
        self.measure = measure
        self._set_time_scale(time_scale)

    def jumps_at(self, t: float) -> list[JumpSource]:
        """This subordinator's jumps, at the speed that the time scale has at t."""
        log_speed = float(self.time_scale._log_rate(np.array([t]))[0])
        return [JumpSource(self.measure, self.loadings, log_speed)]

    def hazard(self, z: Array) -> Array:
        """The sum, over the intervals between the sorted z, of the increment of H times psi(the loading alive)."""
        times, alive = in_time_order(z, self.loadings)
        readings = self.time_scale._cumulative(times)
        total = ((readings - previous(readings)) * self.measure.psi(alive)).sum(1)
        return np.where(readings[:, -1] == np.inf, np.inf, total)

    def log_event_rates(self, events: Events) -> Array:
        """The log rate of each event at its lowest-numbered member, of shape (points, members).

        A single failure of loading a, which the loading B outlives, has the rate (psi(B + a) - psi(B)) H'(z).
        """
        ordered = SortedEvents(events, self.loadings)
        single_rates = self.measure.psi_gain(ordered.later_loading, ordered.loadings)
        log_rates = np.where(ordered.size == 1, np.log(single_rates), -np.inf)
        if len(ordered.tie_first):
            spared = ordered.later_loading.flat[ordered.tie_last]
            log_rates.flat[ordered.tie_first] = ordered.log_tie_rates(self.measure, self.loadings, spared)
        return unsort(log_rates, ordered.order) + self.time_scale._log_rate(events.z)

    def joint_rates(self) -> Array:
        """Entry (i, k) is the integral of (1 - exp(-u a_i)) (1 - exp(-u a_k)) measure(du), by positive quadrature."""
        distinct, which = np.unique(self.loadings, return_inverse=True)
        log_sizes, log_rates = self.measure.nodes(distinct[0], 2 * distinct[-1], 2)
        root = np.exp(log_failure_probability(np.log(distinct)[:, None] + log_sizes) + log_rates / 2)
        return (root @ root.T)[np.ix_(which, which)]

    @cached_property
    def _count_chain(self) -> DeathChain:
        """For equal loadings, the Markov chain of the number of survivors."""
        rates = self.measure.death_rates(self.loadings[0], len(self.members))
        return DeathChain([(np.arange(alive), rates[alive, :alive]) for alive in range(1, len(rates))])

    @cached_property
    def _batch_sampler(self) -> BatchSampler:
        """A sampler of death times, on this factor's own clock, that simulates many jumps at a time."""
        return BatchSampler(self.loadings, partial(SteppingPaths, self.measure), self.measure.psi)

    @property
    def _draws_by_counts(self) -> bool:
        """Whether to draw from the Markov chain of survivor counts: if the loadings are equal, and few enough."""
        return all_equal(self.loadings) and len(self.members) <= _MOST_TABLE_MEMBERS

    @cached_property
    def _draws_by_batches(self) -> bool:
        """Whether to draw many jumps at a time: if the components are many, and few jumps are wasted on the dead.

        The last death takes at most about the time (log(components) + 1) / the least marginal failure rate.
        """
        size = len(self.members)
        slowest_rate, jump_rate = self.measure.psi(np.array([self.loadings.min(), self.loadings.sum()]))
        if self._draws_by_counts or size < _FEWEST_BATCH_MEMBERS:
            return False
        return jump_rate * (np.log(size) + 1) < _MOST_BATCH_JUMPS_PER_MEMBER * size * slowest_rate

    def lower_to_sample(self, rng: np.random.Generator, times: Array) -> None:
        """Lower ``times`` to a draw of this term. Batches on the linear time scale stop once they are too late."""
        if self.time_scale == LINEAR and self._draws_by_batches:
            self._batch_sampler.lower_to_sample(rng, times)
        else:
            super().lower_to_sample(rng, times)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Killing times of shape (members, n), by the chain of counts, by batches, or from one death to the next."""
        if self._draws_by_counts:
            return draw_by_counts(rng, n, len(self.members), self._count_chain, self.time_scale)
        if self._draws_by_batches:
            readings = np.full((len(self.members), n), np.inf)
            self._batch_sampler.lower_to_sample(rng, readings)
            return self.time_scale._inverse(readings)

        def next_jump(now: Array, alive: Array) -> tuple[Array, Array]:
            sizes, _ = self.measure.draw_lethal(rng, alive)
            return now + exponential(rng, len(now)) / self.measure.psi(alive), sizes

        return draw_by_levels(rng, n, self.loadings, next_jump, self.time_scale)

    @cached_property
    def _on_linear_time(self) -> "LevyJumps":
        """This factor on the clock t instead of ``time_scale``, so that it draws that clock's values at the deaths."""
        return LevyJumps(self.members, self.loadings, self.measure)

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array:
        fresh = self._on_linear_time.sample(rng, causes.shape[1])
        return draw_jumps(rng, self.time_scale, self.measure, self.loadings, fresh, seen, causes)

    def level(self, z: Array) -> tuple[Level, Array] | None:
        """The subordinator's law at H(t), and the loadings; None unless all z equal t and that law is known."""
        time = float(self.time_scale._cumulative(z[:1])[0])
        law = self.measure.level(time) if all_equal(z) and 0 < time < np.inf else None
        return None if law is None else (law, self.loadings)

    def scenarios(self, low: Array, high: Array, order: int) -> LevelMixture | None:
        """The mixture over the subordinator's level, which is just 0 if the time scale has not started by ``high``."""
        if not self.time_scale._cumulative(high.max(keepdims=True))[0]:
            return LevelMixture(np.zeros(1), np.zeros(1), self.loadings)
        return super().scenarios(low, high, order)

    def death_process(self, z: Array) -> EqualLoadingJumps | None:
        """This subordinator up to the times H(z); None unless the loadings are equal."""
        if not all_equal(self.loadings):
            return None
        return EqualLoadingJumps(self.measure, self.loadings[0], self.time_scale._cumulative(z))

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms:
        """An atom for each interval between the bounds and each jump size of the measure's quadrature rule."""
        start, end, spared, exposed = exposure_intervals(low, high)
        lengths = self.time_scale._cumulative(end) - self.time_scale._cumulative(start)
        log_sizes, log_rates = self.measure.nodes(self.loadings.min(), self.loadings.sum(), len(low))
        return atoms_of(np.log(lengths), spared @ self.loadings, exposed * self.loadings, log_sizes, log_rates)
