"""The componentwise minimum of independent factors."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._core.parameters import numbers_of, with_numbers
from ..._core.types import Array
from ..._hazards.base import CumulativeHazard, HazardSum
from ..._hazards.curves import Curve
from ..._numerics.arrays import CACHE_CELLS, by_blocks, distinct_rows, row_blocks, unbuffered
from ..._numerics.logspace import log_add, log_sub
from ...factors._base import Events, Term
from ...factors._gamma_frailty import SharedGammaRate
from ...factors._jumps import LevyJumps
from ...factors._restarted import Restarted
from ...factors._shocks import Shocks, ShockSets
from ...factors._wiring import Entry, gather, lone_hazard, wire
from ..base import Law, log_density_from_hazard
from ..capabilities import FittableLaw, LawWithConditionalDraws, LawWithNestedFactors, Lowering, Scores, joined
from ..counting.nested_counts import NestedFactors
from ..events import all_tied
from ..probabilities.boxes import DIRECT_ROUTES, GENERAL_ROUTES
from ..probabilities.protocols import Cost
from .conditional_draws import FactorCauses
from .density import BLOCK_CELLS, Assignment, Shares
from .failures_by_horizon import HorizonSampler
from .positive_sums import PositiveSums
from .scores import DensityAdjoints, FactorScores, time_scores
from .warped import WarpedLaw

Column = tuple[Array, Array]  # a factor's members and their loadings

# Each term costs some calls for each block of points, so blocks grow with the terms, up to a bound on memory.
_BLOCK_CELLS_PER_TERM = 8192
_MOST_BLOCK_CELLS = 1 << 22
_DIFFERENCED_SCORE_ERROR = 1e-11
_MOST_COSTED_COUNTERS = 12  # the estimate of a density's cost multiplies the counters of this many largest factors

# Chunks of draws trade the overhead of the samplers' loops against memory.
_CHUNK_CELLS = 1 << 21
_ROWS_PER_PASS = 64  # with a fixed number of passes over the scenarios, the rows that pay for each pass
_MOST_ROWS_FOR_PASSES = 65536
_FEWEST_ROWS_FOR_LOOPS = 1000  # without one; not 1024, because transposing with that stride thrashes the cache
_MOST_ROWS_FOR_LOOPS = 32768
_MOST_CELLS_FOR_FEWEST_ROWS = 1 << 24  # in high dimensions, memory overrules _FEWEST_ROWS_FOR_LOOPS
_FEWEST_ROWS = 16


class FactorLaw(FittableLaw, LawWithNestedFactors, LawWithConditionalDraws):
    """The law in which the factor ``entries[j]`` acts on the members of ``columns[j]``, with the loadings there.

    -log sf is the sum of the hazards of its ``terms``. A term has *memory* if a failure changes the survivors' rates.
    With ``at_logs`` the law is only the engine of a ``WarpedLaw``: its hazard, weights and draws use log times.
    """

    has_scores = True
    _last_horizon: HorizonSampler | None = None

    def __init__(self, dim: int, columns: Sequence[Column], entries: Sequence[Entry], at_logs: bool = False) -> None:
        self.dim = dim
        self.columns = columns
        self.entries = entries
        self._at_logs = at_logs
        self._pieces = [wire(entry, *column) for entry, column in zip(entries, columns)]
        self.terms = gather(piece for pieces in self._pieces for piece in pieces)
        if at_logs:
            self.terms = [term.at_logs() for term in self.terms]
        self.terms_with_memory = [term for term in self.terms if term.has_memory]
        self.has_ties = any(term.can_tie for term in self.terms)
        self.min_stable = all(term.min_stable for term in self.terms)
        self.needs_order = any(term.needs_order for term in self.terms)
        self.regular_at_zero = all(term.regular_at_zero for term in self.terms)
        self.independent = not self.has_ties and not self.terms_with_memory
        self.is_memoryless = self.min_stable and not self.terms_with_memory
        self.box_routes = DIRECT_ROUTES if self.independent else GENERAL_ROUTES
        self.block_cells = max(CACHE_CELLS, min(_BLOCK_CELLS_PER_TERM * len(self.terms), _MOST_BLOCK_CELLS))

    # Survival and densities

    def _member_times(self, term: Term, z: Array) -> Array:
        """The columns of z for the components on which the factor ``term`` acts, without a copy if that is all."""
        return z if len(term.members) == self.dim else z[..., term.members]

    def _hazard(self, z: Array) -> Array:
        """-log sf at each point: the sum of the independent factors' joint cumulative hazards."""
        if not self.terms:
            return np.zeros(len(z))
        total = self.terms[0].hazard(self._member_times(self.terms[0], z))
        for term in self.terms[1:]:
            total = total + term.hazard(self._member_times(term, z))
        return total

    def _log_density(self, events: Events) -> Array:
        """The log density of one block of points. Any ``events.multiples`` (covariate effects) scale the loadings."""
        if events.multiples is None:
            return super()._log_density(events)
        hazards = []
        for term in self.terms:
            term_events = events.columns(term.members)
            hazards.append(term.with_covariates(term_events).hazard(term_events.z))
        return log_density_from_hazard(self, events, np.sum(hazards, axis=0))

    @cached_property
    def assignment(self) -> Assignment:
        """The object that sums, for the density, over the ways of ascribing failures to the factors."""
        return Assignment(self.dim, self.terms_with_memory)

    def _log_memoryless_rates(self, events: Events, leaders: Array) -> Array:
        """The log total rate of each event from the factors whose rates no earlier failure changes, as (points, dim).

        An event is one failure or a tie. Its rate stands at its first member, which ``leaders`` marks; the rest are 0.
        """
        log_total = None
        for term in self.terms:
            if term.has_memory:
                continue
            term_events = events.columns(term.members)
            log_rates = term.with_covariates(term_events).log_event_rates(term_events)
            if log_total is None and len(term.members) == self.dim:
                log_total = log_rates
                continue
            if log_total is None:
                log_total = np.full(events.z.shape, -np.inf)
            log_total[:, term.members] = log_add(log_total[:, term.members], log_rates)
        return np.where(leaders, -np.inf if log_total is None else log_total, 0.0)

    def _log_weight(self, events: Events) -> Array:
        """log(density / sf) at each point: a sum over the ways of ascribing its failures to the factors."""
        return self.assignment.log_weight(events, self._log_memoryless_rates(events, events.leaders()))

    def log_collapse_rates(self, t: Array) -> Array:
        """The log rate at which each factor kills everyone at each time t, while all are alive; (times, factors)."""
        log_rates = np.full((len(t), len(self.entries)), -np.inf)
        for j, column in enumerate(self.columns):
            if len(column[0]) == self.dim:
                alone = FactorLaw(self.dim, [column], [self.entries[j]], self._at_logs)
                log_rates[:, j] = alone._log_weight(all_tied(t, self.dim))
        return log_rates

    @property
    def cost(self) -> Cost:
        return Cost(hazard=self.dim, density=self._density_work())

    def _density_work(self) -> float:
        """Roughly how many operations the density takes at one point."""
        counter_sizes = np.array([len(term.members) + 1.0 for term in self.terms_with_memory])
        if not len(counter_sizes) or self.arnold_shape() is not None:
            return self.dim
        if not any(term.needs_order for term in self.terms_with_memory):
            return self.dim + float(np.sum(counter_sizes**2))
        states = np.prod(np.sort(counter_sizes)[-_MOST_COSTED_COUNTERS:])
        return self.dim + float(np.sum(counter_sizes**3) + self.dim * states)

    # Fitting

    @property
    def is_linear_in_rates(self) -> bool:
        """Whether every factor is a shock whose hazard is linear in its numbers."""
        return all(isinstance(entry, float) or entry._is_linear for entry in self.entries)

    @property
    def score_error(self) -> float:  # type: ignore[override]
        """The rounding error of the scores, which is larger if some factor's are differences."""
        return super().score_error if self.is_linear_in_rates else _DIFFERENCED_SCORE_ERROR

    def with_numbers(self, values: Iterator[float]) -> "FactorLaw":
        return FactorLaw(self.dim, self.columns, [with_numbers(entry, values) for entry in self.entries])

    @cached_property
    def _factor_of_number(self) -> Array:
        """For each of the law's scalar parameters, the index of the factor to which it belongs."""
        return np.repeat(np.arange(len(self.entries)), [len(numbers_of(entry)) for entry in self.entries])

    def places(self, components: Array) -> Array:
        """Each number's position among those of ``restrict(components)``; -1 if its factor is dropped there."""
        factors, _ = self._factors_on(components)
        is_kept = np.isin(self._factor_of_number, factors) | self._is_all_in_order(components)
        return np.where(is_kept, np.cumsum(is_kept) - 1, -1)

    def scores(self, events: Events, nodes: Array, in_times: bool, weights: Array | None) -> Scores:
        """The log densities and their derivatives, as in `FittableLaw.scores`; information only without memory."""
        factor_scores = FactorScores(self.entries, self.columns, self._pieces, nodes)

        def block_scores(rows: slice) -> Scores:
            block = events.rows(rows)
            log_density, adjoints = self._log_density_and_adjoints(block)
            block_weights = None if weights is None or self.terms_with_memory else weights[rows]
            in_numbers, information = factor_scores(self.terms, block, adjoints, block_weights)
            in_log_times = time_scores(self.terms, block, adjoints) if in_times else None
            return Scores(log_density, in_numbers, in_log_times, information)

        # The second bound keeps a block's times within twice ``block_cells``.
        cells_per_point = max(self.assignment.cells, self.dim * BLOCK_CELLS / (2 * self.block_cells))
        return joined([block_scores(rows) for rows in row_blocks(len(events.z), cells_per_point, BLOCK_CELLS)])

    def _log_density_and_adjoints(self, events: Events) -> tuple[Array, DensityAdjoints]:
        """The log density of one block of points, and what a backward pass finds of its derivatives.

        These are the logs of its derivatives in each event's total rate from the factors that earlier failures do not
        affect, and for the other factors the fraction of the density that involves each of their weights.
        """
        leaders = events.leaders()
        log_rates = self._log_memoryless_rates(events, leaders)
        shares = Shares(np.ones((len(events.z), self.dim)), {})  # 1 wherever no term with memory competes
        log_density = self.assignment.log_weight(events, log_rates, shares) - self._hazard(events.z)
        log_adjoints = np.where(leaders & (log_rates > -np.inf), np.log(shares.memoryless) - log_rates, -np.inf)
        return log_density, DensityAdjoints(log_adjoints, shares.chains)

    @property
    def pole_sets(self) -> list[Array]:
        return [term.members for term in self.terms if term.has_pole]

    # Ties

    @cached_property
    def tie_sets(self) -> list[Array]:
        return [members for term in self.terms for members in term.tie_sets()]

    @cached_property
    def _packed_tie_sets(self) -> ShockSets:
        """The largest sets of components that can fail in one event, packed for quick tests of inclusion."""
        return ShockSets(self.tie_sets, self.dim)

    def can_tie(self, groups: Array) -> Array:
        """For each boolean row of ``groups``, whether one of the ``tie_sets`` holds all the components it marks."""
        if not self.has_ties or self._packed_tie_sets.sizes.max() == self.dim:
            return super().can_tie(groups)
        incidence = self._packed_tie_sets.incidence

        def is_within_a_set(rows: slice) -> Array:
            largest_overlap = (incidence @ groups[rows].T).max(0)
            return largest_overlap == groups[rows].sum(1)

        return by_blocks(is_within_a_set, len(groups), incidence.shape[0])

    # Draws

    @cached_property
    def chunk_rows(self) -> int:  # type: ignore[override]
        """How many draws to make at a time: enough to pay for the terms' loops, within bounds on memory."""
        if all(term.draw_passes is not None for term in self.terms):
            passes = sum(term.draw_passes or 0 for term in self.terms)
            rows = min(_MOST_ROWS_FOR_PASSES, _ROWS_PER_PASS * passes, _CHUNK_CELLS // self.dim)
            return max(super().chunk_rows, rows)
        wanted_cells = [term.draw_cells for term in self.terms if term.draw_passes is None]
        cells = min(sum(wanted_cells), max(_CHUNK_CELLS, *wanted_cells))
        fewest_rows = min(_FEWEST_ROWS_FOR_LOOPS, _MOST_CELLS_FOR_FEWEST_ROWS // self.dim)
        return max(_FEWEST_ROWS, fewest_rows, min(_MOST_ROWS_FOR_LOOPS, cells // self.dim))

    @unbuffered()
    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Draws of shape (dim, n): the minimum of the terms' killing times, from the term with most members down."""
        pending = sorted(self.terms, key=lambda term: -len(term.members))
        if pending and len(pending[0].members) == self.dim:
            times = pending.pop(0).sample(rng, n)
        else:
            times = np.full((self.dim, n), np.inf)
        if pending:
            times = np.ascontiguousarray(times)
        for term in pending:
            members = term.members
            if members[-1] - members[0] == len(members) - 1:  # consecutive members are a view, and need no copy
                term.lower_to_sample(rng, times[members[0] : members[-1] + 1])
            else:
                member_times = times[members]
                term.lower_to_sample(rng, member_times)
                times[members] = member_times
        return times

    def sampler_given(self, seen: Events) -> Lowering:
        """A sampler given the one point ``seen``, which draws the cause of each failure and then each term alone."""
        return FactorCauses(self.terms, seen).lower_to_sample

    def sample_failed(self, rng: np.random.Generator, n: int, z: Array) -> Array:
        """Draws (dim, n) of who has failed by z. The sampler is kept, as all chunks of a simulation have the same z."""
        sampler = self._last_horizon
        if sampler is None or not np.array_equal(sampler.z, z):
            sampler = self._last_horizon = HorizonSampler(self.terms, z)
        return sampler(rng, n)

    # Margins and subsets of the components

    @cached_property
    def rows(self) -> list[list[tuple[int, float]]]:
        """The rows of the exposure matrix: for each component, pairs of a factor's index and the loading on it."""
        rows: list[list[tuple[int, float]]] = [[] for _ in range(self.dim)]
        for j, (members, loadings) in enumerate(self.columns):
            for i, loading in zip(members.tolist(), loadings.tolist()):
                rows[i].append((j, loading))
        return rows

    def _factors_on(self, components: Array) -> tuple[list[int], list[Column]]:
        """The indices of the factors on any of ``components``, and for each (positions in ``components``, loadings)."""
        columns: dict[int, tuple[list[int], list[float]]] = {}
        for position, i in enumerate(components.tolist()):
            for j, loading in self.rows[i]:
                members, loadings = columns.setdefault(j, ([], []))
                members.append(position)
                loadings.append(loading)
        factors = sorted(columns)
        return factors, [(np.array(columns[j][0]), np.array(columns[j][1])) for j in factors]

    def _is_all_in_order(self, components: Array) -> bool:
        """Whether ``components`` is 0, 1, ..., dim - 1."""
        return len(components) == self.dim and bool(np.all(np.diff(components) > 0))

    def restrict(self, components: Array) -> "FactorLaw":
        """The law of some components, in the order given, with only the factors on them; for all in order, itself."""
        if self._is_all_in_order(components):
            return self
        factors, columns = self._factors_on(components)
        return FactorLaw(len(components), columns, [self.entries[j] for j in factors])

    def restarted(self, start: float) -> "FactorLaw | None":
        """The law of Z - start given that all outlive ``start``; None unless each term is shocks or Lévy jumps."""
        if self.is_memoryless:
            return self
        if not all(isinstance(term, Shocks | LevyJumps) for term in self.terms):
            return None
        return FactorLaw(self.dim, self.columns, [Restarted(entry, start) for entry in self.entries])

    def _margin(self, i: int) -> HazardSum:
        """The cumulative hazard of component i, as a sum over its factors."""
        return lone_hazard((self.entries[j], loading) for j, loading in self.rows[i])

    def unit_hazards(self) -> Array:
        """Each margin's cumulative hazard at time 1."""
        hazards = self.private_hazards(np.ones(self.dim))
        for term in self.terms:
            hazards[term.members] += term.shared_unit_hazards()
        return hazards

    def unhit(self) -> Array:
        """The components on which every factor has the rate 0. A curve may stay at 0, so it always counts as a hit."""
        is_hit = np.zeros(self.dim, bool)
        for entry, (members, _) in zip(self.entries, self.columns):
            is_hit[members] |= isinstance(entry, Curve)
        for term in self.terms:
            is_hit[term.members] = True
        return np.flatnonzero(~is_hit)

    # Structure

    def knots(self) -> Array:
        """The sorted times at which some term's rates jump."""
        return np.unique(np.concatenate([np.empty(0), *(term.knots() for term in self.terms)]))

    @cached_property
    def shared_terms(self) -> list[Term]:
        """The terms that make components dependent, each in its simplest form."""
        return [part for term in self.terms for part in term.split()]

    @cached_property
    def private_parts(self) -> list[tuple[Array, CumulativeHazard, Array]]:
        """The hazards that act on components alone, as (members, time scale H, rates): member k has rates[k] * H."""
        return [(term.members, *part) for term in self.terms for part in term.private_parts()]

    def private_hazards(self, z: Array) -> Array:
        """The cumulative hazard up to z that each component shares with no other, in the shape of z."""
        hazards = np.zeros(z.shape)
        for members, time_scale, rates in self.private_parts:
            hazards[..., members] += np.where(rates > 0, rates * time_scale._cumulative(z[..., members]), 0.0)
        return hazards

    @cached_property
    def _shared_loadings(self) -> sparse.csr_array:
        """The loadings, with a row for each component and a column for each set that some factor makes dependent."""
        sets = [column for term in self.terms for column in term.dependent_sets()]
        all_members = np.concatenate([np.empty(0, int), *(members for members, _ in sets)])
        all_loadings = np.concatenate([np.empty(0, int), *(loadings for _, loadings in sets)])
        offsets = np.cumsum([0, *(len(members) for members, _ in sets)])
        return sparse.csc_array((all_loadings, all_members, offsets), shape=(self.dim, len(sets))).tocsr()

    @cached_property
    def _blocks(self) -> list[tuple[Array, Law]]:
        """The groups of components that shared factors connect, each with its law; all who share nothing form one."""
        loadings = self._shared_loadings
        if self.independent or np.bincount(loadings.indices).max() == self.dim:
            return [(np.arange(self.dim), self)]
        graph = sparse.block_array([[None, loadings], [loadings.T, None]])  # of the components, and then the sets
        labels = connected_components(graph)[1][: self.dim]
        shares_nothing = np.diff(loadings.indptr) == 0
        labels[shares_nothing] = -1
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        return [(group, self.restrict(group)) for group in groups]

    def blocks(self) -> list[tuple[Array, Law]]:
        return self._blocks

    @cached_property
    def _kinds(self) -> Array:
        """A label per component, equal for those with the same idiosyncratic rates and shared factors' loadings."""
        private_rates = np.zeros((self.dim, len(self.private_parts) + 1))  # a spare column keeps the rows non-empty
        for k, (members, _, rates) in enumerate(self.private_parts):
            private_rates[members, k] = rates
        _, private_labels = distinct_rows(private_rates)
        shared = self._shared_loadings
        row_spans = map(slice, shared.indptr, shared.indptr[1:])
        keys = (
            (label, shared.indices[span].tobytes(), shared.data[span].tobytes())
            for label, span in zip(private_labels, row_spans)
        )
        label_by_key: dict[Hashable, int] = {}
        return np.array([label_by_key.setdefault(key, len(label_by_key)) for key in keys])

    def kinds(self) -> Array:
        return self._kinds

    def arnold_shape(self) -> float | None:
        """The shape s if sf = (1 + b . z)^-s, which is Arnold's Pareto law; otherwise None.

        That is so if every term is a gamma frailty on all the components, with the same slopes b.
        """
        frailties = [term for term in self.terms if isinstance(term, SharedGammaRate) and len(term.members) == self.dim]
        if not frailties or len(frailties) < len(self.terms):
            return None
        is_one_frailty = all(np.array_equal(term.slopes, frailties[0].slopes) for term in frailties)
        return sum(term.shape for term in frailties) if is_one_frailty else None

    @cached_property
    def _warped(self) -> Law:
        """This law on a scale of time that holds all its lifetimes as floats, evaluated by a copy in log times."""
        return WarpedLaw(self, FactorLaw(self.dim, self.columns, self.entries, at_logs=True))

    def warped(self) -> Law:
        return self._warped

    # Boxes and counts

    @cached_property
    def _positive_sums(self) -> PositiveSums:
        """The object that computes this law's probabilities of boxes and of failure counts without cancellation."""
        return PositiveSums(self.dim, self.terms, self.private_hazards, self._hazard)

    def direct_log_box(self, low: Array, high: Array) -> Array:
        """log P(low < Z <= high) for each row, without cancellation; NaN where that is out of reach."""
        if self.independent:
            log_sf_low = -self.private_hazards(low)
            log_sides = np.where(high == np.inf, log_sf_low, log_sub(log_sf_low, -self.private_hazards(high)))
            return log_sides.sum(1)
        if (logs := self._positive_sums.log_pair_boxes(low, high)) is not None:
            return logs
        return np.array([self._log_one_box(*bounds) for bounds in zip(low, high)])

    def _log_one_box(self, low: Array, high: Array) -> float:
        """log P(low < Z <= high) for one box, from the law of only the components that it constrains; or NaN."""
        constrained = np.flatnonzero((low > 0) | (high < np.inf))
        if len(constrained) < self.dim:
            return float(self.restrict(constrained).direct_log_box(low[None, constrained], high[None, constrained])[0])
        return self._positive_sums.log_box(low, high)

    def direct_log_counts(self, z: Array) -> Array:
        return self._positive_sums.log_counts(z)

    def failed_sets(self, z: Array) -> Array | None:
        return self._positive_sums.failed_sets(z)

    def nested_factors(self, z: Array) -> NestedFactors | None:
        return self._positive_sums.nested_factors(z)
