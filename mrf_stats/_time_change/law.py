"""X_i = inf{t: T_i(t) >= Y_i}: given the clocks T, every probability is one of the base lifetimes Y at the readings."""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .._laws.base import NEGLIGIBLE_HAZARD, Law, hazards_between
from .._laws.capabilities import FittableLaw, LawWithConditionalDraws, LawWithQuickCopy, Lowering, fittable
from .._laws.derived.conditional import ConditionalLaw
from .._laws.precision import QUADRATURE
from .._laws.probabilities.boxes import DIRECT_ROUTES
from .._laws.probabilities.protocols import Cost
from .._laws.probabilities.signed_sums import count_sums
from .._numerics.logspace import HUGE, TINY, quiet
from .._transforms.base import Scaling
from .._transforms.transformed_law import TransformedLaw
from ..factors._base import Events
from . import densities, probabilities
from .accuracy import (
    LOG_UNDERFLOW,
    ORDERS,
    SILENT_ERROR,
    SKIPPED_ORDERS,
    WORST_ERROR,
    Average,
    too_rough,
    warn_if_rough,
)
from .averages import Averages, same_order
from .clocks import Clocks
from .conditional_draws import ClockedSampler
from .densities import SILENT_DENSITY_ERROR, Cause
from .first_passage import draw_readings, first_passages
from .integrands import Tails
from .margin import ClockedMargin

_MOST_DRIFT_KNOTS = 48  # where the drifts reach more knots of the base law, each of those kinks is slight
_SURE_HAZARD = 40.0  # a probability of failure that rounds to 1
_ORDINARY_TIMES = 1e-30, 1e10  # which usually hold all the quantiles that matter

# Copies with a fixed order.
_QUICK_ORDERS = 3, 4, 5, 6, 8  # tried in turn
_TRIAL_HAZARDS = np.array([0.2, 0.7, 2.0])  # the marginal hazards of the points at which an order is judged
_TRIAL_STRETCHES = np.array([[1, 1.3], [1.3, 1], [1, 1.3]])  # move those points off the diagonal, to both sides
_INTEGRAND_BUDGET = 4e4  # evaluations for one point of an integral over time
_NESTED_COST = 200  # the evaluations that one counts as, if the base law is an average itself

# Draws.
_SIMULATED_TIMES, _SIMULATED_FAILURES = 1 << 19, 1 << 23  # fewer than for other laws, as each draw takes longer
_CHUNK_CELLS, _FEWEST_CHUNK_ROWS, _MOST_CHUNK_ROWS = 1 << 16, 16, 8192  # bound the memory of the draws made at a time
_WINDOW_POWERS = np.arange(-400, 400)  # the first window ends at 2 to one of these powers ...
_FIRST_WINDOW_HAZARD = 0.05  # ... by which every hazard is roughly below this

# Counts and densities.
_LATE_HAZARD = 7  # few survive where every marginal hazard exceeds this
_WORST_LATE_COUNT_ERROR = 1e-3  # the relative error allowed there
_LOG_NEGLIGIBLE_DENSITY = -40.0  # an integral over time needs no digits of a smaller one
_EARLY_PROBE, _LATE_PROBE = 1e-30, 1e200  # times beyond these are taken for the ends of a search, and need no digits


class TimeChangedLaw(FittableLaw, LawWithConditionalDraws, LawWithQuickCopy):
    """The law of the times at which the ``clocks`` reach lifetimes drawn from ``base``.

    With a fixed ``order`` of the rules it is a smooth function of its numbers, as a fit needs, and never warns.
    """

    box_routes = DIRECT_ROUTES
    block_cells = 1 << 12

    def __init__(self, base: TransformedLaw, clocks: Clocks, order: int | None = None) -> None:
        self.base = base
        self.clocks = clocks
        self.order = order
        self.dim = clocks.dim
        self._averages = Averages(base, clocks, order)
        self._everyone = np.arange(self.dim)
        self.has_ties = bool(self.tie_sets)
        shares_no_jumps = all(np.count_nonzero(process.loadings) == 1 for process in clocks.jumps)
        self.precision = QUADRATURE._replace(absolute=base.law.precision.absolute)
        self.independent = base.law.independent and shares_no_jumps
        self._restrictions: dict[bytes, TimeChangedLaw] = {}

    # Structure

    def _run_alike(self, members: Array) -> bool:
        """Whether these components share a clock and a marginal transform, so that a tie in the base law stays one."""
        keys = {(self.base.transform.key(i), self.clocks.loadings[i].tobytes()) for i in members}
        return len(keys) == 1

    @cached_property
    def _drift_tie_sets(self) -> list[Array]:
        """The sets of components that can tie before the time change, and whose clocks' drifts may keep them tied.

        A process with jumps in every interval parts any two that it moves at different speeds, relative to their
        scales.
        """
        transform = self.base.transform
        loadings = [process.loadings for process in self.clocks.jumps if process.jumps_at_once]
        speeds = np.reshape(loadings, (-1, self.dim)).T
        if isinstance(transform, Scaling):
            speeds = speeds / transform.scale[:, None]
        elif not transform.is_common:
            speeds = np.sign(speeds)
        sets: list[Array] = []
        for members in self.base.law.tie_sets:
            by_speed: dict[bytes, list[int]] = {}
            for i in members.tolist():
                if self.clocks.drifts[i].parts:
                    by_speed.setdefault(speeds[i].astype(np.float32).tobytes(), []).append(i)
            sets += [np.array(alike) for alike in by_speed.values() if len(alike) > 1]
        return sets

    @cached_property
    def tie_sets(self) -> list[Array]:
        """The sets of components that can fail together: by a jump of a process that they share, or by their drifts."""
        moved = [np.flatnonzero(process.loadings) for process in self.clocks.jumps]
        return [members for members in moved if len(members) > 1] + self._drift_tie_sets

    def can_tie(self, groups: Array) -> Array:
        """For each boolean row, whether that whole group of components lies within one of the `tie_sets`."""
        is_within = [groups[:, members].sum(1) == groups.sum(1) for members in self.tie_sets]
        return np.any(is_within, axis=0) if is_within else np.zeros(len(groups), bool)

    def restrict(self, components: Array) -> "TimeChangedLaw":
        """The law of some components, in the order given. It is kept for later calls."""
        if np.array_equal(components, self._everyone):
            return self
        key = components.astype(np.intp).tobytes()
        if key not in self._restrictions:
            base = self.base.restrict(components)
            self._restrictions[key] = TimeChangedLaw(base, self.clocks.restrict(components), self.order)
        return self._restrictions[key]

    @cached_property
    def _blocks(self) -> list[tuple[Array, Law]]:
        """The groups of components that neither the base law nor a shared jump process links, each with its law."""
        base = self.base.law
        links = [] if base.independent else [members for members, part in base.blocks() if not part.independent]
        links += [np.flatnonzero(process.loadings) for process in self.clocks.jumps]
        labels = self._everyone.copy()
        for members in links:
            labels[np.isin(labels, labels[members])] = labels[members].min()
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        return [(group, self.restrict(group)) for group in groups]

    def blocks(self) -> list[tuple[Array, Law]]:
        return self._blocks

    @cached_property
    @quiet
    def _knots(self) -> Array:
        """The times at which a hazard rate may jump.

        They are the clocks' own, and, if few, those at which the drifts reach such a time of the underlying lifetimes.
        """
        reached = self._averages.drift_knots()
        return np.union1d(self.clocks.knots(), reached if len(reached) <= _MOST_DRIFT_KNOTS else [])

    def knots(self) -> Array:
        return self._knots

    def _margin(self, i: int) -> CumulativeHazard:
        """A new object for the cumulative hazard of component i, which builds that component's law only when used."""
        key = self.base.law.margin(i), self.base.transform.key(i), self.clocks.key(i), self.order

        def build() -> tuple[Law, Averages]:
            law = self.restrict(np.array([i]))
            return law, law._averages

        return ClockedMargin(build, key)

    def kinds(self) -> Array:
        """A label for each component: equal for one base kind, transform and margin, and equal shared loadings."""
        is_shared = np.count_nonzero(self.clocks.loadings, axis=0) > 1
        shared_loadings = self.clocks.loadings[:, is_shared]
        keys = [
            (base_kind, self.base.transform.key(i), shared_loadings[i].tobytes(), self.margin(i))
            for i, base_kind in enumerate(self.base.law.kinds().tolist())
        ]
        labels: dict[Hashable, int] = {}
        return np.array([labels.setdefault(key, len(labels)) for key in keys])

    # Fits

    def with_numbers(self, values: Iterator[float]) -> "TimeChangedLaw":
        """The law of this structure whose base law, transform and subordinators take their numbers, in that order."""
        law = fittable(self.base.law).with_numbers(values)
        base = TransformedLaw(law, self.base.transform.with_numbers(values, law))
        subordinators = [subordinator._with_numbers(values) for subordinator in self.clocks.subordinators]
        return TimeChangedLaw(base, Clocks(self.clocks.loadings, subordinators), self.order)

    def places(self, components: Array) -> Array:
        """For each number, the position of the number of ``restrict(components)`` to which it adds; -1 for none."""
        base_places = self.base.places(components)
        is_used = self.clocks.loadings[components].any(0) | (len(components) == self.dim)
        is_kept = np.repeat(is_used, [len(subordinator._numbers()) for subordinator in self.clocks.subordinators])
        return np.append(base_places, np.where(is_kept, base_places.max(initial=-1) + np.cumsum(is_kept), -1))

    # Copies with a fixed order

    def at_order(self, order: int) -> "TimeChangedLaw":
        """A copy of this law that takes every average by one product rule of this order."""
        return TimeChangedLaw(self.base, self.clocks, order)

    @cached_property
    @quiet
    def quick_error(self) -> float:  # type: ignore[override]
        """How far log sf and the logs of its partial derivatives move when the order is doubled; 0 if it is not fixed.

        It is the largest change at three ordinary points, for the first two components.
        """
        if self.order is None:
            return 0.0
        pair = self.restrict(self._everyone[:2])
        finer = pair.at_order(2 * self.order)
        quantiles = np.column_stack([finer.margin(i)._inverse(_TRIAL_HAZARDS) for i in range(pair.dim)])
        points = np.where(quantiles < np.inf, quantiles, 1.0) * _TRIAL_STRETCHES[:, : pair.dim]

        def logs(law: Law) -> Array:
            return np.array([law.hazard(points), *(law.log_partial(points, i) for i in range(pair.dim))])

        return float(np.nanmax(np.abs(logs(pair) - logs(finer))))

    def quick(self, error: float) -> "TimeChangedLaw":
        """The copy of the lowest fixed order whose `quick_error` is below ``error``, or else of the highest tried."""
        if self.dim > 2 or self.base.law.precision.is_from_quadrature:
            raise too_rough("This probability", "take a marginal() of fewer components, or estimate it from rvs()")
        for order in _QUICK_ORDERS:
            law = self.at_order(order)
            if law.quick_error < error:
                break
        return law

    def _orders_for_time_integrals(self) -> list[int]:
        """The rising quadrature orders at which densities can affordably be integrated over time; none if under two."""
        tails = Tails(self._averages.quick_base)
        integral = self._averages.integral(tails, np.ones((1, self.dim)))
        corners = 2 if tails.has_parts else 2**self.dim
        base_cost = _NESTED_COST if self.base.law.precision.is_from_quadrature else 1
        costs = integral.costs(ORDERS, False) * ORDERS * corners * base_cost
        orders = ORDERS[costs < _INTEGRAND_BUDGET].tolist()
        return orders[min(SKIPPED_ORDERS, len(orders) - 2) :] if len(orders) > 1 else []

    def integrated(self, f: Callable[[Law], Array], what: str) -> Array:
        """The value of ``f``, an integral of a law's densities over time, for this law. Messages call it ``what``.

        Only the whole need converge, so ``f`` is given copies of a fixed order, which rises until two values agree.
        """
        value = np.zeros(1)
        error = np.inf
        for order in self._orders_for_time_integrals():
            previous = value
            value = f(self.at_order(order))
            error = np.where(value == previous, 0.0, np.abs(value - previous) / np.maximum(value, previous)).max()
            if error < SILENT_ERROR:
                break
        if not error < WORST_ERROR:
            raise too_rough(what, "take a marginal() of fewer components, or estimate it from rvs()")
        warn_if_rough(np.array(error), SILENT_DENSITY_ERROR, what)
        return value

    # Times beyond the range of floats

    def warped(self) -> Law:
        """Always refused, since a law on clocks has no version on a wider scale of time."""
        raise InfeasibleError(
            "This needs lifetimes below 1e-300 or above 1e300, or a far tail in which the average over the clocks "
            "does not converge; use less extreme parameters or points, or estimate it from rvs()."
        )

    @cached_property
    def _hazard_range(self) -> tuple[float, float]:
        """Marginal hazards between which every quantile is an ordinary float, or truly infinite.

        Averages at the very ends of the floats are slow, so they are taken only if ordinary times cover too little.
        """
        low, high = hazards_between(self, *_ORDINARY_TIMES)
        if low <= NEGLIGIBLE_HAZARD and high >= _SURE_HAZARD:
            return low, high
        return hazards_between(self, TINY, HUGE)

    def covering(self, least: float, most: float) -> Law:
        """This law, or a refusal if its quantiles between two marginal hazards are not floats.

        Hazards whose probabilities are within rounding of 0 or 1 are not checked.
        """
        return super().covering(max(least, NEGLIGIBLE_HAZARD), min(most, _SURE_HAZARD))

    # Draws

    @property
    def cost(self) -> Cost:
        return super().cost._replace(simulated_times=_SIMULATED_TIMES, simulated_failures=_SIMULATED_FAILURES)

    @property
    def chunk_rows(self) -> int:
        return max(_FEWEST_CHUNK_ROWS, min(_MOST_CHUNK_ROWS, _CHUNK_CELLS // self.dim))

    @cached_property
    def _first_window_end(self) -> float:
        """A time by which few have failed, judged as if each lifetime before the time change were exponential."""
        times = 2.0**_WINDOW_POWERS
        ends = []
        for i, scale in enumerate(self._averages.scales):
            is_early = self.clocks.exponent(i, 1 / scale, times) < _FIRST_WINDOW_HAZARD
            ends.append(times[is_early].max(initial=times[0]))
        return float(min(ends))

    def _draw_levels(self, rng: np.random.Generator, n: int) -> Array:
        """Draws of the lifetimes before the time change, which the clocks must reach, of shape (dim, n)."""
        return np.array(self.base.transform.backward(self.base.law.sample(rng, n).T).T, order="C")

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        levels = self._draw_levels(rng, n)
        return first_passages(rng, self.clocks, levels, self._averages.scales, self._first_window_end)

    def sample_failed(self, rng: np.random.Generator, n: int, z: Array) -> Array:
        """Draws of whether each component has failed by the point z, of shape (dim, n).

        At a finite z the clocks' readings tell that, without a search for the passages.
        """
        if not np.all(z < np.inf):
            return super().sample_failed(rng, n, z)
        levels = self._draw_levels(rng, n)
        return levels < draw_readings(rng, self.clocks, n, z, self._averages.scales, self._first_window_end)

    def sampler_given(self, seen: Events) -> Lowering | None:
        """A sampler by rejection; None without a failure, for separate failures at one time, or over other clocks."""
        failure_times, ranks = seen.z[seen.observed], seen.rank[seen.observed]
        events = len(np.unique(ranks))
        if not events or len(np.unique(failure_times)) < events or self.base.law.precision.is_from_quadrature:
            return None
        return ClockedSampler(self._averages, seen, self._causes, self._first_window_end)

    # Probabilities

    def _hazard(self, z: Array) -> Array:
        """-log E sf_Y(T_1(z_1), ..., T_d(z_d)), for random clocks T_i and the lifetimes Y before the time change."""
        hazard = np.zeros(len(z))
        for rows in same_order(z):
            kept = np.flatnonzero(z[rows[0]] > 0)
            if len(kept):
                hazard[rows] = self.restrict(kept)._hazard_in_order(z[np.ix_(rows, kept)])
        return hazard

    def _hazard_in_order(self, z: Array) -> Array:
        """-log sf at positive points that all rank their times alike, as a sum over independent sets of components."""
        blocks = self.blocks()
        if len(blocks) > 1:
            return np.sum([law.hazard(z[:, members]) for members, law in blocks], axis=0)
        return probabilities.hazard(self._averages, z)

    def direct_log_box(self, low: Array, high: Array) -> Array:
        """log E P(T(low) < Y <= T(high)) for each row."""
        logs = np.zeros(len(low))
        infinity = np.full((len(low), 1), np.inf)  # a tie with it marks the upper ends that are infinite
        for rows in same_order(np.hstack([low, high, infinity])):
            kept = np.flatnonzero((low[rows[0]] > 0) | (high[rows[0]] < np.inf))
            if len(kept):
                cells = np.ix_(rows, kept)
                logs[rows] = self.restrict(kept)._log_box_in_order(low[cells], high[cells])
        return logs

    def _log_box_in_order(self, low: Array, high: Array) -> Array:
        """log P(low < lifetimes <= high), for rows that all rank their bounds alike and have the same infinite ones."""
        if np.any(high[0] < np.inf):
            return probabilities.log_box(self._averages, low, high)
        return -self._hazard(low)

    def direct_log_counts(self, z: Array) -> Array:
        """log E P(k of the Y_i are at most T_i(z_i)), in columns for k = 0..dim; NaN rows where out of reach."""
        logs = np.full((len(z), self.dim + 1), np.nan)
        if self.dim > 2 and self.base.law.precision.is_from_quadrature:
            return logs
        early = np.arange(len(z))
        if self.dim <= probabilities.MOST_ALTERNATING_SIDES:
            # Where few survive, only the subsets' tilted averages are accurate.
            least_hazard = np.column_stack([self.margin(i)._cumulative(z[:, i]) for i in range(self.dim)]).min(1)
            early = np.flatnonzero(least_hazard <= _LATE_HAZARD)
            late = np.flatnonzero(least_hazard > _LATE_HAZARD)
            if len(late):
                sums = count_sums(self, z[late])
                is_accurate = sums.is_within(_WORST_LATE_COUNT_ERROR).all(1, keepdims=True)
                logs[late] = np.where(is_accurate, sums.log_value, np.nan)
        for group in same_order(z[early]):
            rows = early[group]
            logs[rows] = probabilities.log_counts(self._averages, z[rows])
        return logs

    # Densities

    def _log_weight(self, events: Events) -> Array:
        """log(density / sf) at these events; inf where sf is 0."""
        hazard = self._hazard(events.z)
        log_weight = np.full(len(events.z), np.inf)
        can_survive = hazard < np.inf
        if can_survive.any():
            log_density = self._log_density(events.rows(can_survive), log_negligible=_LOG_NEGLIGIBLE_DENSITY)
            log_weight[can_survive] = log_density + hazard[can_survive]
        return log_weight

    def _log_density(self, events: Events, log_negligible: float = -np.inf) -> Array:
        """The log density of one block of points. A rough value below ``log_negligible`` brings no warning or error."""
        log_density = np.empty(len(events.z))
        turns = np.array([np.unique(row, return_inverse=True)[1] for row in events.rank]).reshape(events.z.shape)
        for rows in same_order(events.z, np.hstack([turns, events.observed])):
            z = events.z[rows]
            observed = events.observed[rows[0]]
            if not observed.any():
                log_density[rows] = -self._hazard(z)
                continue
            kept = np.flatnonzero(observed | (z[0] > 0))
            logs, error = self.restrict(kept)._log_density_in_order(z[:, kept], observed[kept], turns[rows[0], kept])
            is_probe = (z.max(1) < _EARLY_PROBE) | (z.max(1) > _LATE_PROBE)
            if np.any((error > WORST_ERROR) & ~(logs < log_negligible) & ~is_probe):
                raise too_rough("This density", "use cdf(x, lower_limit=...), or estimate it from rvs()")
            needs_digits = (logs > max(log_negligible, LOG_UNDERFLOW)) & ~is_probe
            warn_if_rough(error[needs_digits], SILENT_DENSITY_ERROR, "A density")
            log_density[rows] = logs
        return log_density

    def _drift_can_end(self, group: Array) -> bool:
        """Whether the continuous drift of their clocks can make the components ``group`` fail in one event.

        Several must share a clock and a marginal transform, and be able to tie before the time change.
        """
        if not self.clocks.drifts[group[0]].parts:
            return False
        if len(group) == 1:
            return True
        return self._run_alike(group) and bool(self.base.law.can_tie(np.isin(self._everyone, group)[None])[0])

    def _causes(self, group: Array) -> list[Cause]:
        """What can kill ``group`` in one event: each jump process in all its clocks, and None if their drift can."""
        causes: list[Cause] = [process for process in self.clocks.jumps if process.loadings[group].all()]
        if self._drift_can_end(group):
            causes.append(None)
        return causes

    @cached_property
    def _has_base_atom(self) -> Array:
        """Marks the lifetimes with an atom before the time change: at the support's end, or a conditioned failure."""
        law = self.base.law
        return self.base.final_atoms() | (isinstance(law, ConditionalLaw) and law.has_atoms())

    def _require_density(self, observed: Array, is_one_event: bool) -> None:
        """Raise if the density with the ``observed`` failures cannot be had as a sum over clock drifts and jumps.

        That is so where a drift runs over an atom of the law before the time change, or where lifetimes that tie in
        that law have drifts and run on different clocks.
        """
        if any(self.clocks.drifts[i].parts for i in np.flatnonzero(observed & self._has_base_atom)):
            raise InfeasibleError(
                "The density and the ties are out of reach where a clock with a drift runs over an atom of the base "
                "law; use cdf(x, lower_limit=...), or estimate them from rvs()."
            )
        tie_sets = self._drift_tie_sets if is_one_event else self.base.law.tie_sets
        for members in tie_sets:
            drifting = np.array([i for i in members if observed[i] and self.clocks.drifts[i].parts], np.intp)
            if len(drifting) > 1 and not self._run_alike(drifting):
                raise InfeasibleError(
                    "The density and the ties are out of reach where lifetimes that tie in the base law run on clocks "
                    "that have drifts and differ; use cdf(x, lower_limit=...), or estimate them from rvs()."
                )

    def _log_density_in_order(self, z: Array, observed: Array, turns: Array) -> Average:
        """The log density and its estimated error, at points that share one pattern of failures.

        ``observed`` marks the components that fail, and ``turns`` ranks all in time, equally within one event.
        """
        groups = [np.flatnonzero(turns == turn) for turn in np.unique(turns[observed])]
        self._require_density(observed, len(groups) == 1)
        return densities.log_density(self._averages, z, turns, groups, [self._causes(group) for group in groups])
