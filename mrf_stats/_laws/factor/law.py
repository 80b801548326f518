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
from ...factors._shocks import ShockSets
from ...factors._wiring import Entry, gather, lone_hazard, wire
from ..base import Law, log_density_from_hazard
from ..capabilities import FittableLaw, LawWithConditionalDraws, LawWithNestedFactors, Lowering, Scores, joined
from ..counting.nested_counts import NestedFactors
from ..events import all_tied
from ..probabilities.boxes import DIRECT_ROUTES, GENERAL_ROUTES
from ..probabilities.protocols import Cost
from .conditional_draws import Causes
from .density import BLOCK_CELLS, Assignment, Shares
from .failures_by_horizon import HorizonSampler
from .positive_sums import PositiveSums
from .scores import FactorScores, time_scores
from .warped import WarpedLaw

Column = tuple[Array, Array]  # a factor's members and their loadings


class FactorLaw(FittableLaw, LawWithNestedFactors, LawWithConditionalDraws):
    """``entries[j]`` acts on the members of ``columns[j]``, and -log sf is the sum of the factors' terms.

    With ``at_logs`` it is only the engine of a ``WarpedLaw``: its hazard, weights and draws use log times.
    """

    has_scores = True
    _last_horizon: HorizonSampler | None = None

    def __init__(self, dim: int, columns: Sequence[Column], entries: Sequence[Entry], at_logs: bool = False) -> None:
        self.dim, self.columns, self.entries = dim, columns, entries
        self._pieces = [wire(entry, *column) for entry, column in zip(entries, columns)]
        self.terms = gather(piece for pieces in self._pieces for piece in pieces)
        self._at_logs = at_logs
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
        self.block_cells = max(CACHE_CELLS, min(8192 * len(self.terms), 1 << 22))  # each term costs some calls

    def _of(self, term: Term, points: Array) -> Array:
        return points if len(term.members) == self.dim else points[..., term.members]

    def _hazard(self, z: Array) -> Array:
        if not self.terms:
            return np.zeros(len(z))
        total = self.terms[0].hazard(self._of(self.terms[0], z))
        for term in self.terms[1:]:
            total = total + term.hazard(self._of(term, z))
        return total

    def _log_density(self, events: Events) -> Array:
        """The log density, under the events' multiples of the loadings if they have any."""
        if events.multiples is None:
            return super()._log_density(events)
        by_term = [(term, events.columns(term.members)) for term in self.terms]
        hazard = np.sum([term.with_covariates(seen).hazard(seen.z) for term, seen in by_term], axis=0)
        return log_density_from_hazard(self, events, hazard)

    @cached_property
    def _assignment(self) -> Assignment:
        return Assignment(self.dim, self.terms_with_memory)

    def _log_rates(self, events: Events, leaders: Array) -> Array:
        """The memoryless factors merge into one rate per event, which stands at its first member; 0 elsewhere."""
        rates = None
        for term in self.terms:
            if term.has_memory:
                continue
            found = term.with_covariates(own := events.columns(term.members)).log_event_rates(own)
            if rates is None and len(term.members) == self.dim:
                rates = found
            else:
                rates = np.full(events.z.shape, -np.inf) if rates is None else rates
                rates[:, term.members] = log_add(rates[:, term.members], found)
        return np.where(leaders, -np.inf if rates is None else rates, 0.0)

    def _log_weight(self, events: Events) -> Array:
        return self._assignment.log_weight(events, self._log_rates(events, events.leaders()))

    @property
    def is_linear_in_rates(self) -> bool:
        """Whether the hazard is linear in the law's numbers, and without memory."""
        return all(isinstance(entry, float) or entry._is_linear for entry in self.entries)

    @property
    def cost(self) -> Cost:
        return Cost(hazard=self.dim, density=self._density_work())

    def _density_work(self) -> float:
        """Roughly how many operations the density takes at one point."""
        sizes = np.array([len(term.members) + 1.0 for term in self.terms_with_memory])
        if not len(sizes) or self.arnold_shape() is not None:
            return self.dim
        if not any(term.needs_order for term in self.terms_with_memory):
            return self.dim + float(np.sum(sizes**2))
        return self.dim + float(np.sum(sizes**3) + self.dim * np.prod(np.sort(sizes)[-12:]))

    def with_numbers(self, values: Iterator[float]) -> "FactorLaw":
        return FactorLaw(self.dim, self.columns, [with_numbers(entry, values) for entry in self.entries])

    @cached_property
    def _owners(self) -> Array:
        """The factor of each number."""
        return np.repeat(np.arange(len(self.entries)), [len(numbers_of(entry)) for entry in self.entries])

    def places(self, components: Array) -> Array:
        kept = np.isin(self._owners, self.wiring(components)[0]) | self._is_whole(components)
        return np.where(kept, np.cumsum(kept) - 1, -1)

    def scores(self, events: Events, nodes: Array, in_times: bool, weights: Array | None) -> Scores:
        factors = FactorScores(self.entries, self.columns, self._pieces, nodes)

        def block(rows: slice) -> Scores:
            own, shares = events.rows(rows), Shares(np.ones((rows.stop - rows.start, self.dim)), {})
            log_rates = self._log_rates(own, leaders := own.leaders())
            log_density = self._assignment.log_weight(own, log_rates, shares) - self._hazard(own.z)
            log_adjoints = np.where(leaders & (log_rates > -np.inf), np.log(shares.stay) - log_rates, -np.inf)
            counts = None if weights is None or self.terms_with_memory else weights[rows]
            numbers, information = factors(self.terms, own, log_adjoints, shares.chains, counts)
            times = time_scores(self.terms, own, log_adjoints, shares.chains) if in_times else None
            return Scores(log_density, numbers, times, information)

        cells = max(self._assignment.cells, self.dim * BLOCK_CELLS / (2 * self.block_cells))
        return joined([block(rows) for rows in row_blocks(len(events.z), cells, BLOCK_CELLS)])

    @cached_property
    def tie_sets(self) -> list[Array]:
        return [members for term in self.terms for members in term.tie_sets()]

    @property
    def pole_sets(self) -> list[Array]:
        return [term.members for term in self.terms if term.has_pole]

    @cached_property
    def _tie_sets(self) -> ShockSets:
        return ShockSets(self.tie_sets, self.dim)

    def can_tie(self, groups: Array) -> Array:
        if not self.has_ties or self._tie_sets.sizes.max() == self.dim:
            return super().can_tie(groups)
        hits = self._tie_sets.incidence
        return by_blocks(lambda rows: (hits @ groups[rows].T).max(0) == groups[rows].sum(1), len(groups), hits.shape[0])

    def log_collapse_rates(self, t: Array) -> Array:
        rates = np.full((len(t), len(self.entries)), -np.inf)
        for j, column in enumerate(self.columns):
            if len(column[0]) == self.dim:
                alone = FactorLaw(self.dim, [column], [self.entries[j]], self._at_logs)
                rates[:, j] = alone._log_weight(all_tied(t, self.dim))
        return rates

    @cached_property
    def chunk_rows(self) -> int:  # type: ignore[override]
        """Samplers that loop over steps need many rows to pay for each step; the rest stay in cache."""
        if all(term.draw_passes is not None for term in self.terms):
            loops = sum(term.draw_passes or 0 for term in self.terms)
            return max(super().chunk_rows, min(65536, 64 * loops, (1 << 21) // self.dim))
        wanted = [term.draw_cells for term in self.terms if term.draw_passes is None]
        cells = min(sum(wanted), max(1 << 21, *wanted))
        fewest = min(1000, (1 << 24) // self.dim)  # not 1024: transposing with that stride thrashes the cache
        return max(16, fewest, min(32768, cells // self.dim))

    @unbuffered()
    def sample(self, rng: np.random.Generator, n: int) -> Array:
        pending = sorted(self.terms, key=lambda term: -len(term.members))
        covers_all = pending and len(pending[0].members) == self.dim
        times = pending.pop(0).sample(rng, n) if covers_all else np.full((self.dim, n), np.inf)
        times = np.ascontiguousarray(times) if pending else times
        for term in pending:
            members = term.members
            if members[-1] - members[0] == len(members) - 1:
                term.lower_to_sample(rng, times[members[0] : members[-1] + 1])
            else:
                term.lower_to_sample(rng, own := times[members])
                times[members] = own
        return times

    def sampler_given(self, seen: Events) -> Lowering:
        return Causes(self.terms, seen).lower_to_sample

    def sample_failed(self, rng: np.random.Generator, n: int, z: Array) -> Array:
        sampler = self._last_horizon  # every chunk of a simulation asks about the same one
        if sampler is None or not np.array_equal(sampler.z, z):
            sampler = self._last_horizon = HorizonSampler(self.terms, z)
        return sampler(rng, n)

    @cached_property
    def rows(self) -> list[list[tuple[int, float]]]:
        """Each component's factors and loadings."""
        rows: list[list[tuple[int, float]]] = [[] for _ in range(self.dim)]
        for j, (members, loadings) in enumerate(self.columns):
            for i, loading in zip(members.tolist(), loadings.tolist()):
                rows[i].append((j, loading))
        return rows

    def wiring(self, components: Array) -> tuple[list[int], list[Column]]:
        """The factors that touch some components, and their columns among those."""
        found: dict[int, tuple[list[int], list[float]]] = {}
        for place, i in enumerate(components.tolist()):
            for j, loading in self.rows[i]:
                members, loadings = found.setdefault(j, ([], []))
                members.append(place)
                loadings.append(loading)
        touched = sorted(found)
        return touched, [(np.array(found[j][0]), np.array(found[j][1])) for j in touched]

    def _is_whole(self, components: Array) -> bool:
        return len(components) == self.dim and bool(np.all(np.diff(components) > 0))

    def restrict(self, components: Array) -> "FactorLaw":
        if self._is_whole(components):
            return self
        touched, columns = self.wiring(components)
        return FactorLaw(len(components), columns, [self.entries[j] for j in touched])

    def _margin(self, i: int) -> HazardSum:
        return lone_hazard((self.entries[j], a) for j, a in self.rows[i])

    def unit_hazards(self) -> Array:
        """Each margin's hazard at time 1."""
        rates = self.private_hazards(np.ones(self.dim))
        for term in self.terms:
            rates[term.members] += term.shared_unit_hazards()
        return rates

    def unhit(self) -> Array:
        """Components on which every factor has rate 0. A curve may stay at 0, so it always counts as a hit."""
        hit = np.zeros(self.dim, bool)
        for entry, (members, _) in zip(self.entries, self.columns):
            hit[members] |= isinstance(entry, Curve)
        for term in self.terms:
            hit[term.members] = True
        return np.flatnonzero(~hit)

    def knots(self) -> Array:
        return np.unique(np.concatenate([np.empty(0), *(term.knots() for term in self.terms)]))

    @cached_property
    def shared_terms(self) -> list[Term]:
        """The terms that make components dependent, each in its simplest form."""
        return [part for term in self.terms for part in term.split()]

    @cached_property
    def private_parts(self) -> list[tuple[Array, CumulativeHazard, Array]]:
        """What acts on components alone: some components, a time scale, and each one's multiple of it."""
        return [(term.members, *part) for term in self.terms for part in term.private_parts()]

    def private_hazards(self, z: Array) -> Array:
        """The hazard that each component shares with no other."""
        hazards = np.zeros(z.shape)
        for members, time_scale, rates in self.private_parts:
            hazards[..., members] += np.where(rates > 0, rates * time_scale._cumulative(z[..., members]), 0.0)
        return hazards

    @cached_property
    def _sharing(self) -> sparse.csr_array:
        """A row per component: its loading on each thing that it shares."""
        columns = [link for term in self.terms for link in term.dependent_sets()]
        members, loadings = (np.concatenate([np.empty(0, int), *(c[k] for c in columns)]) for k in (0, 1))
        ends = np.cumsum([0, *(len(column[0]) for column in columns)])
        return sparse.csc_array((loadings, members, ends), shape=(self.dim, len(columns))).tocsr()

    @cached_property
    def _blocks(self) -> list[tuple[Array, Law]]:
        links = self._sharing
        if self.independent or np.bincount(links.indices).max() == self.dim:
            return [(np.arange(self.dim), self)]
        labels = connected_components(sparse.block_array([[None, links], [links.T, None]]))[1][: self.dim]
        labels[np.diff(links.indptr) == 0] = -1  # all loners together: they cost nothing
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        return [(group, self.restrict(group)) for group in groups]

    def blocks(self) -> list[tuple[Array, Law]]:
        return self._blocks

    @cached_property
    def _kinds(self) -> Array:
        private = np.zeros((self.dim, len(self.private_parts) + 1))
        for k, (members, _, rates) in enumerate(self.private_parts):
            private[members, k] = rates
        links, own, seen = self._sharing, distinct_rows(private)[1], dict[Hashable, int]()
        spans = map(slice, links.indptr, links.indptr[1:])
        keys = ((label, links.indices[span].tobytes(), links.data[span].tobytes()) for label, span in zip(own, spans))
        return np.array([seen.setdefault(key, len(seen)) for key in keys])

    def kinds(self) -> Array:
        return self._kinds

    def arnold_shape(self) -> float | None:
        """The shape of the frailty, if one gamma frailty on everyone is all there is; and otherwise None."""
        frailties = [term for term in self.terms if isinstance(term, SharedGammaRate) and len(term.members) == self.dim]
        if not frailties or len(frailties) < len(self.terms):
            return None
        is_one_frailty = all(np.array_equal(term.slopes, frailties[0].slopes) for term in frailties)
        return sum(term.shape for term in frailties) if is_one_frailty else None

    @cached_property
    def _warped(self) -> Law:
        return WarpedLaw(self, FactorLaw(self.dim, self.columns, self.entries, at_logs=True))

    def warped(self) -> Law:
        return self._warped

    @cached_property
    def _sums(self) -> PositiveSums:
        return PositiveSums(self.dim, self.terms, self.private_hazards, self._hazard)

    def direct_log_box(self, low: Array, high: Array) -> Array:
        if self.independent:
            before = self.private_hazards(low)
            return np.where(high == np.inf, -before, log_sub(-before, -self.private_hazards(high))).sum(1)
        return np.array([self._log_box_at(*bounds) for bounds in zip(low, high)])

    def _log_box_at(self, low: Array, high: Array) -> float:
        matters = np.flatnonzero((low > 0) | (high < np.inf))
        if len(matters) < self.dim:
            return float(self.restrict(matters).direct_log_box(low[None, matters], high[None, matters])[0])
        return self._sums.log_box(low, high)

    def direct_log_counts(self, z: Array) -> Array:
        return self._sums.log_counts(z)

    def failed_sets(self, z: Array) -> Array | None:
        return self._sums.failed_sets(z)

    def nested_factors(self, z: Array) -> NestedFactors | None:
        return self._sums.nested_factors(z)
