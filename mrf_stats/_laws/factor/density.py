"""density / sf of a factor law: the sum, over all ways to give each single failure to a factor, of their weights.

The factors without memory act as one, with one rate for each event. Four routes compute the same sum, and the
cheapest for the structure is taken.

- tree: nested frailties, as one polynomial per factor in the sum of the frailties above it (``density_tree.py``);
- sets: frailties on a few components, each giving a whole set of failures at once (``density_subsets.py``);
- counters: component by component, with a counter for each factor as the state (``density_sweep.py``);
- subsets: factor by factor, with the set of failures explained so far as the state (``density_sweep.py``).

Each can be run backwards, which gives every weight's *share*: the fraction of the sum from the products that hold it.
"""

from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ..._core import limits
from ..._core.errors import InfeasibleError
from ..._core.types import Array
from ..._numerics.arrays import by_blocks, row_blocks
from ...factors._base import Chain, Events, Term
from ...factors._gamma_frailty import FrailtyChain
from ..counting.nesting import Node, nest
from .density_subsets import MOST_COMPONENTS, log_weight_by_subsets
from .density_sweep import DensitySweep
from .density_tree import FrailtyTree

BLOCK_CELLS = 1 << 19  # how many numbers the states of one block of points may hold
_SET_CELLS_PER_CELL = 4  # a block of sums over sets may be this much larger, since it makes many small calls
_MOST_BATCH_STATES = 4096  # above this, points are swept one at a time, each with its own smaller state
_MOST_SUBSET_WORK = 2_000_000_000  # operations for one point, past which subsets never replace such single sweeps
_WORK_PER_ALLOWED_STATE = 100  # times the limit on states, this limits the largest factor's operations at one point
_LARGEST_EXPONENT = 1000  # keeps 2^dim a float in the estimate of the work
# The cost model of a sweep over one point: each step costs (states + overhead) * work per state.
_STEP_OVERHEAD = 2000
_WORK_PER_STATE = 4
_REMEDY = "use the densities of marginal() subsets, or fit with method='pairwise'"

_SweepRoute = Literal["counters in batches", "counters point by point", "subsets"]


class Shares(NamedTuple):
    """The weights' shares of the density, which a backward pass fills in."""

    memoryless: Array  # (points, components): the share of each event's memoryless rate
    chains: dict[int, Chain]  # by ``id(term)``, the chain of each term with memory, which holds its shares


class Assignment:
    """The sum over the ways of assigning failures to ``terms``, which have memory, or to the memoryless rates.

    It is a product over groups of terms that share no member. ``cells`` is roughly the memory that one point takes.
    """

    def __init__(self, dim: int, terms: list[Term]) -> None:
        labels = np.arange(dim)  # in the end, equal for the components that overlapping terms connect
        for term in terms:
            labels[np.isin(labels, labels[term.members])] = labels[term.members[0]]
        terms_by_label: dict[int, list[Term]] = {}
        for term in terms:
            terms_by_label.setdefault(labels[term.members[0]], []).append(term)
        self._groups = [
            _OverlappingTerms(np.flatnonzero(labels == label), group) for label, group in terms_by_label.items()
        ]
        self._ungrouped = np.flatnonzero(~np.isin(labels, list(terms_by_label)))
        self.cells = max((group.cells for group in self._groups), default=1)

    @property
    def crossing_work(self) -> float:
        """Roughly the operations that one point takes because factors overlap without being nested; 0 if none do."""
        return sum(group.crossing_work for group in self._groups)

    def log_weight(self, events: Events, log_rates: Array, shares: Shares | None = None) -> Array:
        """log(density / sf) at each point. Given ``shares``, a backward pass also fills them in.

        ``log_rates``, of shape (points, dim), has the log of each event's memoryless rate at its first member, and 0
        elsewhere. The shares of the components that are in no term are left as they came.
        """
        if not self._groups:
            return log_rates.sum(1)
        total = log_rates[:, self._ungrouped].sum(1)
        is_possible = total != -np.inf
        for group in self._groups:
            members = group.members
            group_shares = None if shares is None else Shares(np.zeros((len(total), len(members))), shares.chains)
            log_weight = group.log_weight(events.columns(members), log_rates[:, members], group_shares)
            if shares is not None and group_shares is not None:
                shares.memoryless[:, members] = group_shares.memoryless
            is_possible &= log_weight != -np.inf
            total = total + log_weight
        return np.where(is_possible, total, -np.inf)  # an impossible failure outweighs a pole elsewhere


class _OverlappingTerms:
    """Terms with memory that are connected through common members. Its arrays have a column for each of ``members``."""

    def __init__(self, members: Array, terms: list[Term]) -> None:
        self.members = members
        self._terms = terms
        self._dim = len(members)
        self._term_columns = [np.searchsorted(members, term.members) for term in terms]
        self._sizes = np.array([len(columns) for columns in self._term_columns])
        self._needs_order = any(term.needs_order for term in terms)
        self.cells = (self._sizes**2).sum() if self._needs_order else self._sizes.sum()
        self._root = self._tree_root()
        self._suits_sets = not self._needs_order and len(terms) > 1 and self._dim <= MOST_COMPONENTS
        if self._suits_sets and self._root is None:  # the sums before each factor are kept
            self.cells = len(terms) * 2**self._dim // _SET_CELLS_PER_CELL + self.cells

    def _tree_root(self) -> Node | None:
        """The tree of the factors' member sets, if they are nested frailties with loadings of 1; otherwise None."""
        if self._needs_order or not all(np.all(term.loadings == 1) for term in self._terms):
            return None
        root = nest(self._dim, self._term_columns)
        return None if any(node.crossing for node in root.walk()) else root

    def log_weight(self, events: Events, log_rates: Array, shares: Shares | None) -> Array:
        """These members' summand of log(density / sf) at each point, with the arguments of `Assignment.log_weight`."""
        largest = float(self._sizes.max())
        work = largest**3 if self._needs_order else largest**2
        most_work = _WORK_PER_ALLOWED_STATE * limits.DENSITY_STATES
        limits.require(work, most_work, "The work for one point of this density", _REMEDY)
        if shares is not None:  # the caller has already cut the points into blocks
            return self._block_log_weight(events, log_rates, shares)
        return by_blocks(
            lambda rows: self._block_log_weight(events.rows(rows), log_rates[rows]),
            len(log_rates),
            self.cells,
            BLOCK_CELLS,
        )

    def _block_log_weight(self, events: Events, log_rates: Array, shares: Shares | None = None) -> Array:
        """log(density / sf) for one block of points: the sum over all ways to ascribe each failure to a cause.

        A cause is one of these factors or the rate in ``log_rates``, which earlier failures do not affect. Any
        ``shares`` are filled with the fraction of the sum that involves each cause's weight.
        """
        fails_alone = events.observed & (events.size == 1)
        chains = []
        for term, columns in zip(self._terms, self._term_columns):
            term_events = events.columns(columns)
            chains.append(term.with_covariates(term_events).chain(term_events))
        rate_shares = None
        if shares is not None:
            shares.chains.update(zip(map(id, self._terms), chains))
            rate_shares = shares.memoryless
        if self._root is not None and events.multiples is None:
            return FrailtyTree(chains, log_rates, fails_alone, rate_shares).log_weight(self._root)
        frailties = [chain for chain in chains if isinstance(chain, FrailtyChain)]
        if self._suits_sets and len(frailties) == len(chains):
            log_weight = log_weight_by_subsets(log_rates, fails_alone, frailties, self._term_columns, rate_shares)
            if log_weight is not None:
                return log_weight
        return self._swept_log_weight(events, log_rates, fails_alone, chains, rate_shares)

    def _swept_log_weight(
        self, events: Events, log_rates: Array, fails_alone: Array, chains: list[Chain], rate_shares: Array | None
    ) -> Array:
        """log(density / sf) by dynamic programming over the causes of the failures; inf at a pole of the density.

        A cause is a factor, with its weights in ``chains``, or the rate in ``log_rates``, which earlier failures do not
        affect. Any ``rate_shares`` are filled with the fraction of the sum that involves each of those rates.
        """
        points = len(fails_alone)
        order = np.argsort(-events.rank, axis=1) if self._needs_order else np.tile(self._fixed_order, (points, 1))
        route = self._choose_route(order, fails_alone)
        sweep = DensitySweep(order, log_rates, fails_alone, chains, self._term_columns, rate_shares is not None)
        if route == "subsets":
            log_weight = by_blocks(sweep.by_subsets, points, 2.0**self._dim * (self._sizes.max() + 1), BLOCK_CELLS)
        else:
            cells = np.inf if route == "counters point by point" else self._batch_states + self._sizes.max() ** 2
            batches = row_blocks(points, min(cells, BLOCK_CELLS), BLOCK_CELLS)
            log_weight = np.concatenate([sweep.by_counters(rows) for rows in batches])
        if rate_shares is not None:
            sweep.write_shares(rate_shares)
        return np.where(sweep.at_pole & (log_weight > -np.inf), np.inf, log_weight)

    @cached_property
    def _is_member(self) -> Array:
        """A mask of shape (factors, components) of the components on which each factor acts."""
        is_member = np.zeros((len(self._terms), self._dim), bool)
        for row, columns in zip(is_member, self._term_columns):
            row[columns] = True
        return is_member

    def _peak_states(self, order: Array, fails_alone: Array) -> float:
        """The most states at any step of the density's recursion, if it visits one point's components in ``order``.

        A state holds a count for each factor that has members yet to come, from 0 to its untied failures so far.
        """
        is_member = self._is_member[:, order]
        is_unfinished = np.cumsum(is_member, axis=1) - is_member < self._sizes[:, None]
        failures_so_far = np.cumsum(is_member & fails_alone[order], axis=1)
        return float(np.prod(1.0 + is_unfinished * failures_so_far, axis=0).max())

    @cached_property
    def _fixed_order(self) -> Array:
        """The order in which the density's recursion visits the components, when it need not be that of time.

        It is as numbered or factor by factor, whichever needs fewer states.
        """
        as_numbered = np.arange(self._dim)
        by_factor = np.lexsort(self._is_member[np.argsort(self._sizes, kind="stable")])
        return min(as_numbered, by_factor, key=lambda order: self._peak_states(order, np.ones(self._dim, bool)))

    @cached_property
    def _batch_states(self) -> float:
        """A bound, for any pattern of failures, on the states for each point in the density's recursion.

        A state holds the number of failures ascribed to each factor.
        """
        if self._needs_order:
            return float(np.prod(self._sizes + 1.0))
        return self._peak_states(self._fixed_order, np.ones(self._dim, bool))

    @property
    def _subset_work(self) -> float:
        """The operations at one point of the recursion whose state is the set of failures that have a cause."""
        steps = self._dim if self._needs_order else self._sizes
        return float(2.0 ** min(self._dim, _LARGEST_EXPONENT) * (self._sizes * steps).sum())

    @property
    def crossing_work(self) -> float:
        """The operations at one point of the cheaper recursion, or 0 if the factors form a tree and need neither."""
        return 0.0 if self._root else min(self._batch_states * self._dim, self._subset_work)

    def _choose_route(self, order: Array, fails_alone: Array) -> _SweepRoute:
        """The cheapest recursion for the density at these points, which visit their components in ``order``.

        Its state is either each factor's count of failures caused ("counters"), or the set of failures that have a
        cause so far ("subsets"). Raises if none is feasible.
        """
        subset_work = self._subset_work
        if self._batch_states <= _MOST_BATCH_STATES or len(self._terms) == 1:
            return "counters in batches" if self._batch_states * self._dim < subset_work else "subsets"

        states = 0.0
        for point_order, point_fails_alone in zip(order, fails_alone):
            states = max(states, self._peak_states(point_order, point_fails_alone))
            if states > limits.DENSITY_STATES:
                break
        counters_fit = states <= limits.DENSITY_STATES
        subsets_fit = subset_work < _MOST_SUBSET_WORK and 2.0**self._dim * self._sizes.max() < limits.DENSITY_STATES
        counter_work = (states + _STEP_OVERHEAD) * self._dim * _WORK_PER_STATE
        if subsets_fit and (subset_work < counter_work or not counters_fit):
            return "subsets"
        if not counters_fit:
            raise InfeasibleError(
                f"This density is infeasible: {len(self._terms)} overlapping factors on {self._dim} components need "
                f"{states:.1g} states, past the limit of {limits.DENSITY_STATES:,}; {_REMEDY}."
            )
        return "counters point by point"
