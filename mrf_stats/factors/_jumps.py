"""Subordinators as factors: a jump u kills each member with probability 1 - exp(-u * loading)."""

from functools import cached_property, partial

import numpy as np
from scipy import sparse

from .._core.types import Array
from .._hazards.base import LINEAR, CumulativeHazard
from .._levy.increments import Level
from .._levy.measures import Measure
from .._numerics.arrays import accumulate_rows, by_blocks, in_order, pick, previous, sum_after, sum_from, unsort
from .._numerics.draws import DeathChain, exponential
from .._numerics.logspace import log_hit, log_sum
from ._atoms import atoms_of, exposure_intervals
from ._base import EqualLoadingJumps, Events, JumpSource, LevelMixture, MemorylessTerm, PoissonAtoms, all_equal
from ._draws.batched_jumps import BatchSampler, JumpPaths
from ._draws.conditional import draw_jumps
from ._draws.killing_jumps import draw_by_counts, draw_by_levels

_TABLE_MEMBERS, _RING_MEMBERS = 600, 24


class SortedEvents:
    """The members of each point in time order, with the loading that outlives each."""

    def __init__(self, events: Events, loadings: Array) -> None:
        self.order = np.argsort(events.rank, axis=1, kind="stable")
        self.z, self.loadings = pick(events.z, self.order), in_order(loadings, self.order)
        self.later = sum_after(self.loadings)
        self.size, rank = pick(events.size, self.order), pick(events.rank, self.order)
        is_first = np.diff(rank, axis=1, prepend=-1) > 0
        # Ties that lie wholly among the members, as flat positions of their first and last entries.
        starts = np.flatnonzero(is_first)
        lengths = np.diff(starts, append=rank.size)
        whole = (lengths > 1) & (lengths == self.size.flat[starts])
        self.first, self.last = starts[whole], (starts + lengths - 1)[whole]

    def log_tie_rates(self, measure: Measure, loadings: Array, spared: Array) -> Array:
        """The rate of jumps that kill each whole tie and spare the given loading, by positive quadrature."""
        lengths = self.last - self.first + 1
        ends = np.append(0, np.cumsum(lengths))
        tied = self.loadings.flat[np.repeat(self.first - ends[:-1], lengths) + np.arange(ends[-1])]
        distinct, place = np.unique(tied, return_inverse=True)
        groups = sparse.csr_array((np.ones(len(tied)), place, ends), shape=(len(lengths), len(distinct)))
        least = min(loadings.min(), spared[spared > 0].min(initial=np.inf))
        log_sizes, log_rates = measure.nodes(least, loadings.sum(-1).max() + spared.max(), loadings.shape[-1])
        hit, sizes = log_hit(np.log(distinct)[:, None] + log_sizes), np.exp(np.minimum(log_sizes, 600))

        def rates(ties: slice) -> Array:
            return log_sum(log_rates + groups[ties] @ hit - spared[ties, None] * sizes)

        return by_blocks(rates, len(lengths), len(sizes), 1 << 18)


def in_time_order(z: Array, loadings: Array) -> tuple[Array, Array]:
    """Sorted times, and the loading alive up to each."""
    if loadings.ndim == 1 and all_equal(loadings):
        return np.sort(z, axis=1), sum_from(loadings)
    order = np.argsort(z, axis=1)
    return pick(z, order), sum_from(in_order(loadings, order))


class _SteppingPaths(JumpPaths):
    """Levels that rise only at the jumps, each time by the part of the jump that lies beyond its first ring."""

    def __init__(self, measure: Measure, n: int) -> None:
        self._measure, self._dates = measure, np.full((1, n), np.inf)

    def rate(self, ringing: Array) -> Array:
        return self._measure.psi(ringing)

    def extend(self, rng: np.random.Generator, scenarios: Array, ringing: Array, dates: Array) -> tuple[Array, Array]:
        ringing = np.broadcast_to(ringing, dates.shape).ravel()
        sizes, passed = self._measure.draw_lethal(rng, ringing)
        self._dates = np.vstack([dates, np.full(len(scenarios), np.inf)])
        return accumulate_rows((sizes * (1 - passed / ringing)).reshape(dates.shape)), dates

    def passage(self, places: Array, rings: Array) -> Array:
        return self._dates.take(places, mode="clip")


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
        return [JumpSource(self.measure, self.loadings, float(self.time_scale._log_rate(np.array([t]))[0]))]

    def hazard(self, z: Array) -> Array:
        times, alive = in_time_order(z, self.loadings)
        readings = self.time_scale._cumulative(times)
        total = ((readings - previous(readings)) * self.measure.psi(alive)).sum(1)
        return np.where(readings[:, -1] == np.inf, np.inf, total)

    def log_event_rates(self, events: Events) -> Array:
        line = SortedEvents(events, self.loadings)
        rates = np.where(line.size == 1, np.log(self.measure.psi_gain(line.later, line.loadings)), -np.inf)
        if len(line.first):
            rates.flat[line.first] = line.log_tie_rates(self.measure, self.loadings, line.later.flat[line.last])
        return unsort(rates, line.order) + self.time_scale._log_rate(events.z)

    def joint_rates(self) -> Array:
        """The integral of (1 - exp(-u a_i)) (1 - exp(-u a_k)) nu(du): a sum of positive terms."""
        distinct, place = np.unique(self.loadings, return_inverse=True)
        log_sizes, log_rates = self.measure.nodes(distinct[0], 2 * distinct[-1], 2)
        root = np.exp(log_hit(np.log(distinct)[:, None] + log_sizes) + log_rates / 2)
        return (root @ root.T)[np.ix_(place, place)]

    @cached_property
    def _count_chain(self) -> DeathChain:
        rates = self.measure.death_rates(self.loadings[0], len(self.members))
        return DeathChain([(np.arange(alive), rates[alive, :alive]) for alive in range(1, len(rates))])

    @cached_property
    def _rings(self) -> BatchSampler:
        return BatchSampler(self.loadings, partial(_SteppingPaths, self.measure), self.measure.psi)

    @property
    def _by_counts(self) -> bool:
        return all_equal(self.loadings) and len(self.members) <= _TABLE_MEMBERS

    @cached_property
    def _by_batches(self) -> bool:
        """Whether the members are many, and few jumps are spent on the dead before the last has rung."""
        size, (least, total) = len(self.members), self.measure.psi(np.array([self.loadings.min(), self.loadings.sum()]))
        return not self._by_counts and size >= _RING_MEMBERS and total * (np.log(size) + 1) < 1.5 * size * least

    def lower_to_sample(self, rng: np.random.Generator, times: Array) -> None:
        if self.time_scale == LINEAR and self._by_batches:
            self._rings.lower_to_sample(rng, times)
        else:
            super().lower_to_sample(rng, times)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        if self._by_counts:
            return draw_by_counts(rng, n, len(self.members), self._count_chain, self.time_scale)
        if self._by_batches:
            self._rings.lower_to_sample(rng, times := np.full((len(self.members), n), np.inf))
            return self.time_scale._inverse(times)

        def next_jump(now: Array, alive: Array) -> tuple[Array, Array]:
            sizes, _ = self.measure.draw_lethal(rng, alive)
            return now + exponential(rng, len(now)) / self.measure.psi(alive), sizes

        return draw_by_levels(rng, n, self.loadings, next_jump, self.time_scale)

    @cached_property
    def _unclocked(self) -> "LevyJumps":
        return LevyJumps(self.members, self.loadings, self.measure)

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array:
        fresh = self._unclocked.sample(rng, causes.shape[1])
        return draw_jumps(rng, self.time_scale, self.measure, self.loadings, fresh, seen, causes)

    def level(self, z: Array) -> tuple[Level, Array] | None:
        time = float(self.time_scale._cumulative(z[:1])[0])
        law = self.measure.level(time) if all_equal(z) and 0 < time < np.inf else None
        return None if law is None else (law, self.loadings)

    def scenarios(self, low: Array, high: Array, order: int) -> LevelMixture | None:
        if not self.time_scale._cumulative(high.max(keepdims=True))[0]:  # its time scale has not started
            return LevelMixture(np.zeros(1), np.zeros(1), self.loadings)
        return super().scenarios(low, high, order)

    def death_process(self, z: Array) -> EqualLoadingJumps | None:
        return (
            EqualLoadingJumps(self.measure, self.loadings[0], self.time_scale._cumulative(z))
            if all_equal(self.loadings)
            else None
        )

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms:
        start, end, spared, exposed = exposure_intervals(low, high)
        lengths = self.time_scale._cumulative(end) - self.time_scale._cumulative(start)
        nodes = self.measure.nodes(self.loadings.min(), self.loadings.sum(), len(low))
        return atoms_of(np.log(lengths), spared @ self.loadings, exposed * self.loadings, *nodes)
