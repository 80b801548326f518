"""The sum, over all ways of giving each single failure to a factor, of the factors' weights.

Three routes compute the same sum; the cheapest for the structure is taken.

- tree: nested frailties, as one polynomial per factor in the sum of the frailties above it;
- sweep: component by component, with one counter per factor in play as the state;
- subsets: factor by factor, with the set of failures explained so far as the state.
"""

from functools import cached_property

import numpy as np

from .._core import limits
from .._core.errors import InfeasibleError
from .._core.types import Array
from .._numerics.arrays import by_blocks, pick, row_blocks
from .._numerics.logspace import log_add, log_binomial, log_convolve, log_matmul, log_sum
from ..factors._base import Chain, Contribution, Events
from .nesting import Node, nest

_BATCH_STATES = 4096  # above this, points are swept one at a time, each with its own smaller state
_SUBSET_WORK = 2_000_000_000


class Assignment:
    """Splits the factors with memory into groups that share no member."""

    def __init__(self, dim: int, terms: list[Contribution]) -> None:
        group = np.arange(dim)
        for term in terms:
            group[np.isin(group, group[term.members])] = group[term.members[0]]
        by_group: dict[int, list[Contribution]] = {}
        for term in terms:
            by_group.setdefault(group[term.members[0]], []).append(term)
        self._groups = [_Group(np.flatnonzero(group == label), found) for label, found in by_group.items()]
        self._free = np.flatnonzero(~np.isin(group, list(by_group)))

    def log_weight(self, events: Events, log_rates: Array) -> Array:
        """``log_rates`` is the weight of leaving each component to the memoryless factors."""
        if not self._groups:
            return log_rates.sum(1)
        total = log_rates[:, self._free].sum(1)
        possible = total != -np.inf
        for group in self._groups:
            weight = group.log_weight(events.columns(group.members), log_rates[:, group.members])
            possible &= weight != -np.inf
            total = total + weight
        return np.where(possible, total, -np.inf)  # an impossible failure outweighs a pole elsewhere


class _Group:
    def __init__(self, members: Array, terms: list[Contribution]) -> None:
        self.members, self._terms, self._dim = members, terms, len(members)
        self._places = [np.searchsorted(members, term.members) for term in terms]
        self._sizes = np.array([len(places) for places in self._places])
        self._timed = any(term.needs_order for term in terms)
        self._tree = None
        if not self._timed and all(np.all(term.loadings == 1) for term in terms):
            root = nest(self._dim, self._places)
            self._tree = None if any(node.crossing for node in root.walk()) else root

    def log_weight(self, events: Events, log_rates: Array) -> Array:
        largest = float(self._sizes.max())
        work = largest**3 if self._timed else largest**2
        limits.require(work, 100 * limits.DENSITY_STATES, "The work for one point of this density", _REMEDY)
        cells = (self._sizes**2).sum() if self._timed else self._sizes.sum()
        return by_blocks(lambda rows: self._block(events.rows(rows), log_rates[rows]), len(log_rates), cells, 1 << 19)

    def _block(self, events: Events, log_rates: Array) -> Array:
        single = events.observed & (events.size == 1)
        if self._tree is not None:
            chains = [term.chain(events.columns(places)) for term, places in zip(self._terms, self._places)]
            return _by_tree(self._tree, chains, log_rates.T, np.where(single.T, 0.0, -np.inf), closing=True)[0]
        order = np.argsort(-events.rank, axis=1) if self._timed else np.tile(self._fixed_order, (len(single), 1))
        route = self._choose_route(order, single)
        sweep = _Sweep(order, log_rates, single, events, self._terms, self._places)
        if route == "subsets":
            weight = by_blocks(sweep.by_subsets, len(order), 2.0**self._dim * (self._sizes.max() + 1), 1 << 19)
        else:
            cells = np.inf if route == "each" else self._batch_states + self._sizes.max() ** 2
            weight = np.concatenate(
                [sweep.by_counters(rows) for rows in row_blocks(len(order), min(cells, 1 << 19), 1 << 19)]
            )
        return np.where(sweep.infinite & (weight > -np.inf), np.inf, weight)

    @cached_property
    def _belongs(self) -> Array:
        belongs = np.zeros((len(self._terms), self._dim), bool)
        for row, places in zip(belongs, self._places):
            row[places] = True
        return belongs

    def _states(self, order: Array, single: Array) -> float:
        """The largest state of a sweep over one point."""
        belongs = self._belongs[:, order]
        in_play = np.cumsum(belongs, axis=1) - belongs < self._sizes[:, None]
        return float(np.prod(1.0 + in_play * np.cumsum(belongs & single[order], axis=1), axis=0).max())

    @cached_property
    def _fixed_order(self) -> Array:
        """Frailties take members in any order: as numbered, or sector by sector."""
        orders = np.arange(self._dim), np.lexsort(self._belongs[np.argsort(self._sizes, kind="stable")])
        return min(orders, key=lambda order: self._states(order, np.ones(self._dim, bool)))

    @cached_property
    def _batch_states(self) -> float:
        if self._timed:
            return float(np.prod(self._sizes + 1.0))
        return self._states(self._fixed_order, np.ones(self._dim, bool))

    def _choose_route(self, order: Array, single: Array) -> str:
        subset_work = 2.0 ** min(self._dim, 1000) * (self._sizes * (self._dim if self._timed else self._sizes)).sum()
        if self._batch_states <= _BATCH_STATES or len(self._terms) == 1:
            return "batch" if self._batch_states * self._dim < subset_work else "subsets"
        states = 0.0
        for point in zip(order, single):
            if (states := max(states, self._states(*point))) > limits.DENSITY_STATES:
                break
        fits = subset_work < _SUBSET_WORK and 2.0**self._dim * self._sizes.max() < limits.DENSITY_STATES
        if fits and (subset_work < (states + 2000) * self._dim * 4 or states > limits.DENSITY_STATES):
            return "subsets"
        if states > limits.DENSITY_STATES:
            raise InfeasibleError(
                f"This density is infeasible: {len(self._terms)} overlapping factors on {self._dim} components need "
                f"{states:.1g} states, past the limit of {limits.DENSITY_STATES:,}; {_REMEDY}."
            )
        return "each"


_REMEDY = "use the densities of marginal() subsets, or fit with method='pairwise'"


def _by_tree(node: Node, chains: list[Chain | None], stay: Array, join: Array, closing: bool) -> Array:
    """Log coefficients (power, point) in the sum of the frailties above this node."""
    leaves = node.members[node.leaves]
    if np.all((stay[leaves] == -np.inf) | (join[leaves] == -np.inf)):  # a monomial: nobody has a choice
        power = (join[leaves] > -np.inf).sum(0)
        weight = np.maximum(stay[leaves], join[leaves]).sum(0)
        product = np.where(np.arange(power.max(initial=0) + 1)[:, None] == power, weight, -np.inf)
    else:
        product = np.zeros((1, stay.shape[1]))
        for leaf in leaves:
            product = log_convolve(product, np.stack([stay[leaf], join[leaf]]))
    for child in node.children:
        product = log_convolve(product, _by_tree(child, chains, stay, join, closing=False))
    for j in node.factors:
        chain, power = chains[j], np.arange(len(product))
        assert chain is not None
        moments = chain.log_moments.T
        kept = range(1 if closing and j == node.factors[-1] else len(product))
        product = np.array(
            [log_sum(product[k:] + moments[: len(product) - k] + log_binomial(power[k:, None], k), 0) for k in kept]
        )
    return product


class _Sweep:
    """The weights of a block of points, each in the order in which its components are visited."""

    def __init__(
        self,
        order: Array,
        log_rates: Array,
        single: Array,
        events: Events,
        terms: list[Contribution],
        places: list[Array],
    ) -> None:
        self._stay = pick(log_rates, order)
        self._chains: list[tuple[Chain, Array, Array, Array]] = []
        self.infinite = np.zeros(len(order), bool)
        for term, members in zip(terms, places):
            chain = term.chain(events.columns(members))
            assert chain is not None
            weights, belongs = np.full(order.shape, -np.inf), np.isin(order, members)
            weights[:, members] = np.where(single[:, members], chain.log_weights, -np.inf)
            self._chains.append((chain, pick(weights, order), belongs, np.cumsum(belongs, axis=1)))
            if chain.infinite is not None:
                self.infinite |= chain.infinite

    @staticmethod
    def _advance(state: Array, axis: int, chain: Chain, rows: slice, belongs: Array, seen: Array) -> Array:
        """Carry one counter on to its factor's next member, for the points that just visited one."""
        size, finished = state.shape[axis], seen == chain.log_weights.shape[1]
        if not chain.timed and not finished.any():
            return state
        matrix = chain.transition(rows, np.maximum(seen - 1, 0), size)
        if not belongs.all():
            matrix = np.where(belongs[:, None, None], matrix, np.log(np.eye(size)))
        moved = np.moveaxis(state, axis, -1)
        product = log_matmul(moved.reshape(len(moved), -1, size), matrix[:, :, : 1 if finished.all() else size])
        return np.moveaxis(product.reshape(*moved.shape[:-1], -1), -1, axis)

    def by_counters(self, rows: slice) -> Array:
        state, axes = np.zeros(rows.stop - rows.start), list[int]()
        for step in range(self._stay.shape[1]):
            present = [j for j, (_, _, belongs, _) in enumerate(self._chains) if belongs[rows, step].any()]
            for j in present:
                if j not in axes:
                    state, axes = state[..., None], [*axes, j]
            taking = [j for j in present if np.any(self._chains[j][1][rows, step] > -np.inf)]
            column, old = (-1, *[1] * len(axes)), [slice(0, size) for size in state.shape]
            grown = np.full([len(state), *(size + (j in taking) for j, size in zip(axes, state.shape[1:]))], -np.inf)
            grown[tuple(old)] = state + self._stay[rows, step].reshape(column)
            for j in taking:
                axis = axes.index(j) + 1
                raised = (*old[:axis], slice(1, None), *old[axis + 1 :])
                grown[raised] = log_add(grown[raised], state + self._chains[j][1][rows, step].reshape(column))
            state = grown
            for j in present:
                chain, _, belongs, seen = self._chains[j]
                axis, most = axes.index(j) + 1, seen[rows, step].max()
                state = state[(*[slice(None)] * axis, slice(most + 1))]
                state = self._advance(state, axis, chain, rows, belongs[rows, step], seen[rows, step])
                if seen[rows, step].min() == chain.log_weights.shape[1]:
                    state = state.squeeze(axis)
                    axes.remove(j)
        return state

    def by_subsets(self, rows: slice) -> Array:
        explained = np.zeros((rows.stop - rows.start, 1))
        for stay in self._stay[rows].T:
            explained = np.hstack([explained, explained + stay[:, None]])
        points = len(explained)
        for chain, weights, belongs, seen in self._chains:
            state = explained[:, :, None]
            for step in np.flatnonzero(belongs[rows].any(0)):
                grown = np.concatenate([state, np.full((*explained.shape, 1), -np.inf)], axis=2)
                halves = grown.reshape(points, -1, 2, 1 << step, grown.shape[2])
                taken = halves[:, :, 0, :, :-1] + weights[rows, step, None, None, None]
                halves[:, :, 1, :, 1:] = log_add(halves[:, :, 1, :, 1:], taken)
                state = grown[:, :, : seen[rows, step].max() + 1]
                state = self._advance(state, 2, chain, rows, belongs[rows, step], seen[rows, step])
            explained = state[:, :, 0]
        return explained[:, -1]
