"""The class ``Law``, against which measures, fits and the public classes are written.

A new law sets ``dim`` and writes the four abstract methods. All the rest has a general default, which it may replace.
What only some laws can do is declared in ``capabilities.py``, and closed forms stand beside their measures.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from .._core import limits
from .._core.types import Array
from .._hazards.base import LINEAR, CumulativeHazard, out_of_range, require_resolved, sole_part
from .._numerics.arrays import CACHE_CELLS, by_blocks
from .._numerics.logspace import HUGE, TINY
from ..factors._base import Events
from .events import TIE_TOLERANCE, all_tied, ordered_events, unordered_events
from .precision import CLOSED_FORM
from .probabilities import boxes, counts
from .probabilities.protocols import Cost

# Marginal hazards beyond which no probability is a float, so that no quantile there is ever asked for.
_LEAST_HAZARD, _MOST_HAZARD = 1e-280, 1e6
NEGLIGIBLE_HAZARD = 1e-17  # a probability of failure that is lost in rounding beside 1
HAZARD_OF_LAST_RANK = 25.0  # a survival probability of 1e-11


class Law(ABC):
    """The joint law of ``dim`` non-negative lifetimes Z. Arrays of points have the shape (n, dim)."""

    dim: int
    has_ties = False  # whether several components can fail in one event
    independent = False
    min_stable = False  # whether hazard(c z) = c hazard(z)
    needs_order = True  # False if the density does not care which failure came first
    regular_at_zero = False  # whether the density's formula holds for a failure at 0
    floors: Array | float = 0.0  # the times that the components are known to outlive
    atom_times = np.empty(0)  # the times at which a failure may have a positive probability
    precision = CLOSED_FORM
    box_routes = boxes.GENERAL_ROUTES
    block_cells = CACHE_CELLS  # how many values to evaluate at a time

    @abstractmethod
    def _hazard(self, z: Array) -> Array:
        """-log P(Z > z), at finite and non-negative points."""

    @abstractmethod
    def _log_weight(self, events: Events) -> Array:
        """log(density / survival function) at each point of ``events``: times, each a failure or censored."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Exact draws, of shape (dim, n)."""

    @abstractmethod
    def restrict(self, components: Array) -> "Law":
        """The law of some components, in the order given."""

    # Survival and densities

    def hazard(self, z: Array) -> Array:
        """-log P(Z > z), at non-negative points that may be infinite."""
        if z.max(initial=0) < np.inf:
            return by_blocks(lambda rows: self._hazard(z[rows]), len(z), self.dim, self.block_cells)
        is_infinite = (z == np.inf).any(1)
        return np.where(is_infinite, np.inf, self.hazard(np.where(is_infinite[:, None], 1.0, z)))

    def events(
        self,
        z: Array,
        observed: Array,
        ties: bool | Array = True,
        tolerance: float | Array = TIE_TOLERANCE,
        turns: Array | None = None,
    ) -> Events:
        """The points as events for `log_density`. Equal failures are one event if ``ties`` and the factors allow it.

        The other arguments are those of `ordered_events`.
        """
        if not self.needs_order:
            return unordered_events(z, observed)
        return ordered_events(z, observed, self.has_ties and ties, self.can_tie, tolerance, turns)

    def log_density(self, events: Events) -> Array:
        """The log density at finite points, with one dimension for each event."""
        return by_blocks(lambda rows: self._log_density(events.rows(rows)), len(events.z), self.dim, self.block_cells)

    def _log_density(self, events: Events) -> Array:
        """The log density of one block of points."""
        return log_density_from_hazard(self, events, self._hazard(events.z))

    def log_partial(self, z: Array, i: int) -> Array:
        """The log of minus the derivative of sf in z[:, i]: component i fails then, and the others outlive their z."""
        observed = np.broadcast_to(np.arange(self.dim) == i, z.shape)
        return self.log_density(self.events(z, observed, ties=False, tolerance=0.0))

    def log_collapse_rates(self, t: Array) -> Array:
        """The log rate at which each source kills everyone at each time t, while all are alive; (times, sources)."""
        return self._log_weight(all_tied(t, self.dim))[:, None]

    # Boxes and counts

    def log_box(self, low: Array, high: Array, for_fitting: bool = False) -> Array:
        """log P(low < Z <= high), for non-negative bounds of which the upper may be infinite.

        A fit evaluates many boxes many times, so ``for_fitting`` gives up digits in the rarest, and never simulates.
        """
        return boxes.log_box(self, low, high, for_fitting)

    def log_counts(self, z: Array, split: int | None = None, largest_sum: int = limits.SUBSET_SUM_DIMENSION) -> Array:
        """log P(0, ..., dim components fail by z), a row for each finite point; NaN where that is out of reach.

        With ``split``, only the probabilities of fewer failures than that, and of the rest, need be accurate.
        Inclusion-exclusion is tried for at most ``largest_sum`` components.
        """
        return counts.log_counts(self, z, split, largest_sum)

    def count_probabilities(self, z: Array) -> Array:
        """P(0, ..., dim components fail by the one point z), simulated with a warning if there is no other way."""
        return counts.count_probabilities(self, z)

    def direct_log_box(self, low: Array, high: Array) -> Array:
        """log P(low < Z <= high) by this law's own formula, which does not cancel; NaN where it has none."""
        return np.full(len(low), np.nan)

    def direct_log_counts(self, z: Array) -> Array:
        """log P(0, ..., dim fail by z) by this law's own formula, which does not cancel; NaN where it has none."""
        return np.full((len(z), self.dim + 1), np.nan)

    def sample_failed(self, rng: np.random.Generator, n: int, z: Array) -> Array:
        """Draws of whether each component has failed by the one point z, of shape (dim, n)."""
        return self.sample(rng, n) <= z[:, None]

    # Structure

    def margin(self, i: int) -> CumulativeHazard:
        """The cumulative hazard of component i."""
        if i not in self._margins:
            self._margins[i] = self._margin(i)
        return self._margins[i]

    @cached_property
    def _margins(self) -> dict[int, CumulativeHazard]:
        return {}

    def _margin(self, i: int) -> CumulativeHazard:
        """A new object for the cumulative hazard of component i, which `margin` keeps."""
        return MarginHazard(self.restrict(np.array([i])))

    @property
    def tie_sets(self) -> list[Array]:
        """The sets of components within which one factor can cause a tie."""
        return [np.arange(self.dim)] * self.has_ties

    def can_tie(self, groups: Array) -> Array:
        """For each boolean row, whether one factor can hit that whole group of components at once."""
        return np.full(len(groups), self.has_ties)

    def knots(self) -> Array:
        """The times at which hazard rates jump."""
        return np.empty(0)

    def blocks(self) -> list[tuple[Array, "Law"]]:
        """Mutually independent groups of components, each with its law."""
        return [(np.arange(self.dim), self)]

    def kinds(self) -> Array:
        """A label for each component. Those with equal labels can be swapped without changing the law."""
        return np.arange(self.dim)

    # Costs

    @property
    def cost(self) -> Cost:
        """Roughly what it takes to evaluate and to simulate this law."""
        return Cost(hazard=self.dim, density=8.0 * self.dim)

    @property
    def chunk_rows(self) -> int:
        """How many draws to make at a time: few enough for the cache, and enough for threads to run apart."""
        return max(16, (1 << 18) // self.dim)

    # Times beyond the range of floats, which docs/architecture.md explains

    def covering(self, least: float, most: float) -> "Law":
        """A law with this copula whose quantiles between two marginal hazards are floats: this one, if it will do."""
        low, high = self._hazard_range
        return self if low <= max(least, _LEAST_HAZARD) and high >= min(most, _MOST_HAZARD) else self.warped()

    def warped(self) -> "Law":
        """This law on a scale of time that holds all its lifetimes as floats."""
        raise out_of_range()

    @cached_property
    def _hazard_range(self) -> tuple[float, float]:
        """The marginal hazards between which every quantile is an ordinary float, or truly infinite."""
        return hazards_between(self, TINY, HUGE)


def log_density_from_hazard(law: Law, events: Events, hazard: Array) -> Array:
    """The log density, log weight - ``hazard``, where a point without any failure has the weight 1."""
    if events.observed.all() or (has_failure := np.asarray(events.observed.any(1))).all():
        log_weight = law._log_weight(events)
    else:
        log_weight = np.zeros(len(hazard))
        if has_failure.any():
            log_weight[has_failure] = law._log_weight(events.rows(has_failure))
    return np.where(hazard == np.inf, -np.inf, log_weight - hazard)


def distinct_margins(law: Law) -> set[CumulativeHazard]:
    """The cumulative hazards of the law's components, each listed once."""
    return {law.margin(i) for i in range(law.dim)}


def hazards_between(law: Law, early: float, late: float) -> tuple[float, float]:
    """The largest marginal hazard at the time ``early``, and the least at ``late`` among those that go on rising."""
    margins = distinct_margins(law)
    ends = np.array([margin._cumulative(np.array([early, late])) for margin in margins])
    is_unbounded = [not margin._is_bounded for margin in margins]
    return ends[:, 0].max(), ends[is_unbounded, 1].min(initial=np.inf)


def for_ranks(law: Law) -> Law:
    """A law with the same copula in which floats tell nearly all lifetimes apart; refused if there is none."""
    law = law.covering(NEGLIGIBLE_HAZARD, HAZARD_OF_LAST_RANK)
    if len(knots := law.knots()):
        for margin in distinct_margins(law):
            require_resolved(margin._cumulative, knots)
    return law


def exponential_rates(law: Law) -> Array | None:
    """The rates of the margins if they are all exponential, and otherwise None."""
    time_scales, rates = zip(*(sole_part(law.margin(i)) for i in range(law.dim)))
    return np.array(rates) if all(time_scale == LINEAR for time_scale in time_scales) else None


class MarginHazard(CumulativeHazard):
    """The cumulative hazard of a law with one component."""

    def __init__(self, law: Law) -> None:
        self._law = law

    def _cumulative(self, t: Array) -> Array:
        return self._law.hazard(np.reshape(t, (-1, 1))).reshape(np.shape(t))

    def _log_rate(self, t: Array) -> Array:
        """The log hazard rate at the times t, as log(density / survival function) of the one-component law."""
        return self._law._log_weight(all_tied(np.ravel(t), 1)).reshape(np.shape(t))

    def _knots(self) -> Array:
        return self._law.knots()
