"""The small protocol against which measures, fitting and the public classes are written."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._hazards.base import LINEAR, CumulativeHazard, out_of_range, require_resolved, sole_part
from .._hazards.time_warp import Warp
from .._numerics.arrays import CACHE_CELLS, by_blocks, distinct_rows, pick, unsort
from .._numerics.logspace import EPS, HUGE, TINY
from ..factors._base import Events
from .counting.nested_counts import NestedFactors

TIE_TOLERANCE = 8 * EPS  # the relative gap up to which two computed times are one
Lowering = Callable[[np.random.Generator, Array], None]  # lowers times of shape (dim, n) to a draw


class Scores(NamedTuple):
    """Log densities, their derivatives in a law's numbers and in each log z, and minus the Hessian of their sum."""

    log_density: Array
    numbers: Array
    log_times: Array | None = None
    information: Array | None = None


def joined(blocks: list[Scores]) -> Scores:
    """The scores of successive blocks of points."""
    log_density, numbers, log_times, information = zip(*blocks)
    times = None if log_times[0] is None else np.concatenate(log_times)
    return Scores(
        np.concatenate(log_density),
        np.concatenate(numbers),
        times,
        None if information[0] is None else np.sum(information, axis=0),
    )


class Law(ABC):
    """The joint law of ``dim`` lifetimes. Arrays of points have shape (n, dim)."""

    dim: int
    block_cells = CACHE_CELLS  # how many values to evaluate at a time
    has_ties = False
    min_stable = False
    independent = False
    is_memoryless = False  # whether survivors start afresh at any time, whoever has failed
    has_piecewise_rates = False  # whether it is a Marshall-Olkin law with constant rates between its knots
    needs_order = True  # False if the density does not care which failure came first
    regular_at_zero = False  # whether the density formula holds for a failure at 0
    exact_is_cheap = False  # whether the exact box and count methods beat inclusion-exclusion
    density_error = 0.0  # the relative error of a censored density, beyond that of rounding
    is_an_average = False  # whether its hazard comes from quadrature, with too few digits for alternating sums
    tolerance = 1e-10  # the relative accuracy that is worth asking of an integral over time
    quick_error = 0.0  # for a result of ``quick``, about the absolute error of an ordinary probability
    simulated_cells = counted_cells = 1 << 25  # the values in a fixed simulation of times, and in one of counts
    noise = 0.0  # the absolute error of a hazard, where that is a difference
    floors: Array | float = 0.0  # times that the components are known to outlive
    has_scores = False  # whether it supplies ``scores``
    is_linear_in_rates = False  # whether the hazard is linear in the numbers, and without memory
    mirror: "Law | None" = None  # the law of 1 / Z, if this one is its reflection
    warp: Warp | None = None  # the scale of time, if it is not the plain one

    @abstractmethod
    def _hazard(self, z: Array) -> Array:
        """-log sf at finite, non-negative points."""

    @abstractmethod
    def _log_weight(self, events: Events) -> Array:
        """log(density / sf)."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Exact draws, of shape (dim, n)."""

    @abstractmethod
    def restrict(self, components: Array) -> "Law":
        """The law of some components, in the order given."""

    @abstractmethod
    def exact_log_box(self, low: Array, high: Array) -> Array:
        """log P(low < Z <= high) from positive terms only; NaN where that is out of reach."""

    @property
    def tie_sets(self) -> list[Array]:
        """The sets of components within which one factor can cause a tie."""
        return [np.arange(self.dim)] * self.has_ties

    @property
    def pole_sets(self) -> list[Array]:
        """The sets of components whose density is infinite where the last two fail separately at one time."""
        return []

    @property
    def has_min_stable_copula(self) -> bool:
        """Whether it is min-stable once its margins are made exponential."""
        return self.min_stable

    @property
    def density_work(self) -> float:
        """Roughly how many operations the density takes at one point."""
        return 8.0 * self.dim

    def with_numbers(self, values: Iterator[float]) -> "Law":
        """The law of the same structure that takes its numbers from ``values``."""
        return self

    def places(self, components: Array) -> Array:
        """For each number, the one of ``restrict(components)`` to which it adds; -1 for none."""
        return np.empty(0, np.intp)

    def scores(self, events: Events, nodes: Array, in_times: bool, weights: Array | None) -> Scores:
        """Derivatives in the numbers that have ``nodes``, two offsets for any differences, and if asked in the times.

        Given the points' ``weights``, a law adds the information if that is cheap.
        """
        raise NotImplementedError

    def exact_log_counts(self, z: Array) -> Array:
        """log P(0..dim components fail by z) from positive terms only; NaN where that is out of reach."""
        return np.full((len(z), self.dim + 1), np.nan)

    def exact_failed_sets(self, z: Array) -> Array | None:
        """P(each subset is the one failed by z) from positive terms only, of shape (subsets, points); if in reach."""
        return None

    def conditioning(self, z: Array) -> NestedFactors | None:
        """Nested factors given which the failures by z are independent, if the law has that form."""
        return None

    def can_tie(self, groups: Array) -> Array:
        """For each boolean row, whether one factor can hit that whole group at once."""
        return np.full(len(groups), self.has_ties)

    def log_collapse_rates(self, t: Array) -> Array:
        """For each source, the log rate at which it kills everyone at t, given that all are alive."""
        return self._log_weight(all_tied(t, self.dim))[:, None]

    def sampler_given(self, seen: Events) -> Lowering | None:
        """Draws given the failures and survivals at one point. None leaves them to inversion, which is slower."""
        return None

    def sample_failed(self, rng: np.random.Generator, n: int, z: Array) -> Array:
        """Who has failed by z, of shape (dim, n)."""
        return self.sample(rng, n) <= z[:, None]

    @property
    def chunk_rows(self) -> int:
        """How many draws to make at a time: few enough for the cache, and enough for threads to run apart."""
        return max(16, (1 << 18) // self.dim)

    def knots(self) -> Array:
        """Times at which hazard rates jump."""
        return np.empty(0)

    def blocks(self) -> list[tuple[Array, "Law"]]:
        """Mutually independent groups of components."""
        return [(np.arange(self.dim), self)]

    def kinds(self) -> Array:
        """Labels that are equal for components that can be swapped without changing the law."""
        return np.arange(self.dim)

    def pair_key(self, i: int, k: int) -> Hashable:
        """Equal for pairs with the same law."""
        return i, k

    def tie_rates(self) -> Array | None:
        """For a Marshall-Olkin law, the rate of the shocks that hit both of each pair."""
        return None

    def tie_rates_at(self, times: Array) -> Iterator[Array]:
        """With piecewise rates, that matrix just before each of the times."""
        raise NotImplementedError

    def pareto_shapes(self) -> tuple[float, float, float, float] | None:
        """For a Pareto pair: the two private shapes, the shared frailty's and the comonotonic one."""
        return None

    def arnold_shape(self) -> float | None:
        """The shape, if one gamma frailty on everyone is all there is."""
        return None

    def kendall_tau(self) -> float | None:
        """For a pair, Kendall's tau where it has a closed form."""
        return None

    def tail_dependence(self) -> tuple[float, float] | None:
        """For a pair, the lower and the upper coefficient, where they follow from its structure."""
        return None

    def quick(self, error: float) -> "Law":
        """A copy that saves time by giving up far tails, and digits down to about this error, if there is one."""
        return self

    def warped(self) -> "Law":
        """This law on a scale of time that holds all its lifetimes."""
        raise out_of_range()

    @cached_property
    def _hazard_range(self) -> tuple[float, float]:
        """The marginal hazards between which every quantile is an ordinary float, or truly infinite."""
        return self._hazards_between(TINY, HUGE)

    def _hazards_between(self, early: float, late: float) -> tuple[float, float]:
        margins = {self.margin(i) for i in range(self.dim)}
        ends = np.array([margin._cumulative(np.array([early, late])) for margin in margins])
        return ends[:, 0].max(), ends[[not margin._is_bounded for margin in margins], 1].min(initial=np.inf)

    def covering(self, least: float, most: float) -> "Law":
        """A law with this copula whose quantiles between two marginal hazards are floats: this one, if it will do."""
        low, high = self._hazard_range
        return self if low <= max(least, 1e-280) and high >= min(most, 1e6) else self.warped()

    def for_ranks(self) -> "Law":
        """A law with this copula in which floats tell nearly all lifetimes apart."""
        law = self.covering(1e-17, 25.0)
        if len(knots := law.knots()):
            for margin in {law.margin(i) for i in range(self.dim)}:
                require_resolved(margin._cumulative, knots)
        return law

    def diagonal(self, direction: Array) -> CumulativeHazard | None:
        """t -> hazard(t * direction), where it has a closed form."""
        return None

    def _margin(self, i: int) -> CumulativeHazard:
        return MarginHazard(self.restrict(np.array([i])))

    @cached_property
    def _margins(self) -> dict[int, CumulativeHazard]:
        return {}

    def margin(self, i: int) -> CumulativeHazard:
        """The cumulative hazard of one component."""
        if i not in self._margins:
            self._margins[i] = self._margin(i)
        return self._margins[i]

    @cached_property
    def exponential_rates(self) -> Array | None:
        """The margins' rates, if they are all exponential."""
        clocks, rates = zip(*(sole_part(self.margin(i)) for i in range(self.dim)))
        return np.array(rates) if all(clock == LINEAR for clock in clocks) else None

    def unit_hazards(self) -> Array:
        """Each margin's hazard at time 1."""
        return np.concatenate([self.margin(i)._cumulative(np.ones(1)) for i in range(self.dim)])

    def hazard(self, z: Array) -> Array:
        """-log sf at non-negative points, which may be infinite."""
        if z.max(initial=0) < np.inf:
            return by_blocks(lambda rows: self._hazard(z[rows]), len(z), self.dim, self.block_cells)
        beyond = (z == np.inf).any(1)
        return np.where(beyond, np.inf, self.hazard(np.where(beyond[:, None], 1.0, z)))

    def _hazard_of(self, events: Events) -> Array:
        return self._hazard(events.z)

    def _log_density(self, events: Events) -> Array:
        hazard = self._hazard_of(events)
        if events.observed.all() or (failing := np.asarray(events.observed.any(1))).all():
            weight = self._log_weight(events)
        else:
            weight = np.zeros(len(hazard))
            if failing.any():
                weight[failing] = self._log_weight(events.rows(failing))
        return np.where(hazard == np.inf, -np.inf, weight - hazard)

    def log_density(self, events: Events) -> Array:
        """The log density at finite points, with one dimension per event."""
        return by_blocks(lambda rows: self._log_density(events.rows(rows)), len(events.z), self.dim, self.block_cells)

    def events(
        self,
        z: Array,
        observed: Array,
        ties: bool | Array = True,
        tolerance: float | Array = TIE_TOLERANCE,
        turns: Array | None = None,
    ) -> Events:
        """The points as ordered events. Equal failures are one event if ``ties`` allows it and a factor can cause it.

        ``turns``, which are integers from 0, order the components whose times are equal; only failures of one turn can
        be one event. By default the failures come first, so a censored component outlives a failure at its own time.
        """
        size = np.ones(z.shape, np.intp)
        if not self.needs_order:
            return Events(z, observed, np.broadcast_to(np.arange(self.dim), z.shape), size)
        z, moment, crowded = merge_close_times(z, tolerance)
        turn = ~observed if turns is None else 2 * turns + ~observed
        stage = moment * (2 if turns is None else 2 * (turns.max() + 1)) + turn
        rank = stage * self.dim + np.arange(self.dim)
        rows = crowded[np.broadcast_to(ties, len(z))[crowded]]
        if len(rows) and self.has_ties:
            size[rows] = self._event_sizes(stage[rows])
            rank[rows] = np.where(size[rows] > 1, stage[rows] * self.dim, rank[rows])
        return Events(z, observed, rank, size)

    def _event_sizes(self, stage: Array) -> Array:
        """How many fail in each component's event. Components of one even ``stage`` fail at the same moment."""
        stages_per_row = 2 * (stage.max() // 2 + 1)
        label = stage + stages_per_row * np.arange(len(stage))[:, None]
        counts = np.bincount(label.ravel())
        candidates = 2 * np.flatnonzero(counts[::2] > 1)
        groups = label[candidates // stages_per_row] == candidates[:, None]
        first, kind = distinct_rows(np.packbits(groups, axis=1))
        is_one_event = np.zeros(len(counts), bool)
        is_one_event[candidates] = self.can_tie(groups[first])[kind]
        return np.where(is_one_event[label], counts[label], 1)

    def log_partial(self, z: Array, i: int) -> Array:
        """log of minus the derivative of sf in z[:, i]: i fails then, and the others outlive their z."""
        observed = np.broadcast_to(np.arange(self.dim) == i, z.shape)
        return self.log_density(self.events(z, observed, ties=False, tolerance=0.0))


def merge_close_times(z: Array, tolerance: float | Array) -> tuple[Array, Array, Array]:
    """Times within a relative ``tolerance`` of each other, made equal to the earliest of them.

    Returns those times, the number of each among the distinct times of its row, and the rows that have equal ones.
    """
    dim = z.shape[1]
    order = np.argsort(z, axis=1)
    times = pick(z, order)
    is_apart = times[:, 1:] - times[:, :-1] > tolerance * times[:, 1:]
    moment = np.zeros(z.shape, np.intp)
    np.cumsum(is_apart, axis=1, out=moment[:, 1:])
    crowded = np.flatnonzero(moment[:, -1] < dim - 1)
    if len(crowded):
        earliest = np.maximum.accumulate(np.where(is_apart[crowded], np.arange(1, dim), 0), axis=1)
        z = z.copy()
        z[crowded] = unsort(pick(times[crowded], np.insert(earliest, 0, 0, axis=1)), order[crowded])
    return z, unsort(moment, order), crowded


def all_tied(t: Array, dim: int) -> Events:
    """The events in which everyone fails together at each t."""
    shape = len(t), dim
    return Events(np.repeat(t[:, None], dim, 1), np.ones(shape, bool), np.zeros(shape, np.intp), np.full(shape, dim))


class MarginHazard(CumulativeHazard):
    """That of a law with one component."""

    def __init__(self, law: Law) -> None:
        self._law = law

    def _cumulative(self, t: Array) -> Array:
        return self._law.hazard(np.reshape(t, (-1, 1))).reshape(np.shape(t))

    def _log_rate(self, t: Array) -> Array:
        return self._law._log_weight(all_tied(np.ravel(t), 1)).reshape(np.shape(t))

    def _knots(self) -> Array:
        return self._law.knots()
