"""The sum, over all ways of giving each single failure to a factor, of the factors' weights.

Three routes compute the same sum; the cheapest for the structure is taken.

- tree: nested frailties, as one polynomial per factor in the sum of the frailties above it;
- sweep: component by component, with one counter per factor in play as the state;
- subsets: factor by factor, with the set of failures explained so far as the state.

Each can be run backwards, which gives every weight's share of the sum.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._core import limits
from ..._core.errors import InfeasibleError
from ..._core.types import Array
from ..._numerics.arrays import by_blocks, row_blocks, take_by_row, unsort
from ..._numerics.log_sums import Branch, LogState, convolution_shares, part_of
from ..._numerics.logspace import log_binomial, log_convolve, log_sum
from ...factors._base import Chain, Events, Term
from ..counting.nesting import Node, nest

BLOCK_CELLS = 1 << 19
_BATCH_STATES = 4096  # above this, points are swept one at a time, each with its own smaller state
_SUBSET_WORK = 2_000_000_000
Back = Callable[[Array], None]  # takes the shares of a polynomial's coefficients


class Shares(NamedTuple):
    """Filled in by the backward pass: each memoryless rate's share, and by a term's identity the chain with its own."""

    stay: Array
    chains: dict[int, Chain]


class Assignment:
    """Splits the factors with memory into groups that share no member."""

    def __init__(self, dim: int, terms: list[Term]) -> None:
        group = np.arange(dim)
        for term in terms:
            group[np.isin(group, group[term.members])] = group[term.members[0]]
        by_group: dict[int, list[Term]] = {}
        for term in terms:
            by_group.setdefault(group[term.members[0]], []).append(term)
        self._groups = [_Group(np.flatnonzero(group == label), found) for label, found in by_group.items()]
        self._free = np.flatnonzero(~np.isin(group, list(by_group)))
        self.cells = max((group.cells for group in self._groups), default=1)  # that one point takes in memory

    def log_weight(self, events: Events, log_rates: Array, shares: Shares | None = None) -> Array:
        """``log_rates`` is the weight of leaving each component to the memoryless factors."""
        if not self._groups:
            return log_rates.sum(1)
        total = log_rates[:, self._free].sum(1)
        possible = total != -np.inf
        for group in self._groups:
            own = shares and Shares(np.zeros((len(total), len(group.members))), shares.chains)
            weight = group.log_weight(events.columns(group.members), log_rates[:, group.members], own)
            if shares and own:
                shares.stay[:, group.members] = own.stay
            possible &= weight != -np.inf
            total = total + weight
        return np.where(possible, total, -np.inf)  # an impossible failure outweighs a pole elsewhere


class _Group:
    def __init__(self, members: Array, terms: list[Term]) -> None:
        self.members, self._terms, self._dim = members, terms, len(members)
        self._places = [np.searchsorted(members, term.members) for term in terms]
        self._sizes = np.array([len(places) for places in self._places])
        self._timed = any(term.needs_order for term in terms)
        self.cells = (self._sizes**2).sum() if self._timed else self._sizes.sum()
        self._tree = None
        if not self._timed and all(np.all(term.loadings == 1) for term in terms):
            root = nest(self._dim, self._places)
            self._tree = None if any(node.crossing for node in root.walk()) else root

    def log_weight(self, events: Events, log_rates: Array, shares: Shares | None) -> Array:
        largest = float(self._sizes.max())
        work = largest**3 if self._timed else largest**2
        limits.require(work, 100 * limits.DENSITY_STATES, "The work for one point of this density", _REMEDY)
        if shares:
            return self._block(events, log_rates, shares)
        return by_blocks(lambda b: self._block(events.rows(b), log_rates[b]), len(log_rates), self.cells, BLOCK_CELLS)

    def _block(self, events: Events, log_rates: Array, shares: Shares | None = None) -> Array:
        single = events.observed & (events.size == 1)
        chains = [
            term.with_covariates(own := events.columns(places)).chain(own)
            for term, places in zip(self._terms, self._places)
        ]
        if shares:
            shares.chains.update(zip(map(id, self._terms), chains))
        if self._tree is not None and events.multiples is None:
            tree = _Tree(chains, np.ascontiguousarray(log_rates.T), np.where(single.T, 0.0, -np.inf), shares)
            return tree.log_weight(self._tree)
        order = np.argsort(-events.rank, axis=1) if self._timed else np.tile(self._fixed_order, (len(single), 1))
        route = self._choose_route(order, single)
        sweep = _Sweep(order, log_rates, single, chains, self._places, shares is not None)
        if route == "subsets":
            weight = by_blocks(sweep.by_subsets, len(order), 2.0**self._dim * (self._sizes.max() + 1), BLOCK_CELLS)
        else:
            cells = np.inf if route == "each" else self._batch_states + self._sizes.max() ** 2
            weight = np.concatenate(
                [sweep.by_counters(rows) for rows in row_blocks(len(order), min(cells, BLOCK_CELLS), BLOCK_CELLS)]
            )
        if shares:
            sweep.hand_out(shares.stay)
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


class _Tree:
    """Each node has a polynomial in the sum of the frailties above it, as log coefficients (power, point)."""

    def __init__(self, chains: list[Chain], stay: Array, join: Array, shares: Shares | None) -> None:
        self._chains, self._stay, self._join, self._shares = chains, stay, join, shares

    def log_weight(self, root: Node) -> Array:
        product, back = self._polynomial(root, closing=True)
        if self._shares:
            back(np.ones(product.shape))
        return product[0]

    def _leaves(self, leaves: Array) -> list[tuple[Array, Back]]:
        """Each failure stays with the memoryless factors, or raises the power."""
        stay, join = self._stay[leaves], self._join[leaves]

        def record(which: Array, share: Array) -> None:
            assert self._shares
            self._shares.stay[:, which] = share.T

        if np.all((stay == -np.inf) | (join == -np.inf)):  # a monomial: nobody has a choice
            power, weight = (join > -np.inf).sum(0), np.maximum(stay, join).sum(0)
            monomial = np.where(np.arange(power.max(initial=0) + 1)[:, None] == power, weight, -np.inf)
            return [(monomial, lambda share: record(leaves, join == -np.inf))]
        return [
            (pair, partial(lambda i, share: record(i, share[0]), i))
            for i, pair in zip(leaves, np.stack([stay, join], 1))
        ]

    def _polynomial(self, node: Node, closing: bool) -> tuple[Array, Back]:
        parts = self._leaves(node.members[node.leaves]) + [self._polynomial(child, False) for child in node.children]
        product, steps = parts[0][0], list[Callable[[Array], Array]]()
        for part, back in parts[1:]:
            before, product = product, log_convolve(product, part)
            steps += [partial(_unconvolved, before, part, product, back)] if self._shares else []
        for j in node.factors:
            kept = 1 if closing and j == node.factors[-1] else len(product)
            before, product = product, np.array([log_sum(_taken(product, self._chains[j], k), 0) for k in range(kept)])
            steps += [partial(_untaken, before, product, self._chains[j])] if self._shares else []

        def way_back(share: Array) -> None:
            for step in reversed(steps):
                share = step(share)
            parts[0][1](share)

        return product, way_back


def _taken(product: Array, chain: Chain, left: int) -> Array:
    """The terms in which a frailty takes 0, 1, ... failures and leaves ``left`` to those above."""
    counts = np.arange(left, len(product))[:, None]
    return product[left:] + chain.log_moments.T[: len(counts)] + log_binomial(counts, left)


def _untaken(before: Array, after: Array, chain: Chain, share: Array) -> Array:
    earlier = np.zeros(before.shape)
    for left in range(len(after)):
        part = part_of(share[left], _taken(before, chain, left), after[left])
        earlier[left:] += part
        chain.moment_shares.T[: len(part)] += part
    return earlier


def _unconvolved(before: Array, part: Array, product: Array, back: Back, share: Array) -> Array:
    earlier, own = convolution_shares(before, part, product, share)
    back(own)
    return earlier


class _Visits(NamedTuple):
    """A factor along the sweep. Arrays have the shape (points, steps)."""

    chain: Chain
    places: Array
    log_weights: Array
    shares: Array
    belongs: Array
    seen: Array  # how many of its members have been visited


class _Sweep:
    """The weights of a block of points, each in the order in which its components are visited."""

    def __init__(
        self, order: Array, log_rates: Array, single: Array, chains: list[Chain], places: list[Array], reversible: bool
    ) -> None:
        self._order, self._stay, self._stay_shares = order, take_by_row(log_rates, order), np.zeros(order.shape)
        self._factors, self._reversible, self.infinite = list[_Visits](), reversible, np.zeros(len(order), bool)
        for chain, members in zip(chains, places):
            weights, belongs = np.full(order.shape, -np.inf), np.isin(order, members)
            weights[:, members] = np.where(single[:, members], chain.log_weights, -np.inf)
            self._factors.append(
                _Visits(
                    chain,
                    members,
                    take_by_row(weights, order),
                    np.zeros(order.shape),
                    belongs,
                    np.cumsum(belongs, axis=1),
                )
            )
            if chain.at_pole is not None:
                self.infinite |= chain.at_pole

    def hand_out(self, stay: Array) -> None:
        stay[:] = unsort(self._stay_shares, self._order)
        for factor in self._factors:
            factor.chain.weight_shares = unsort(factor.shares, self._order)[:, factor.places]

    @staticmethod
    def _advance(state: LogState, axis: int, factor: _Visits, rows: slice, step: int) -> None:
        """Carry one counter on to its factor's next member, for the points that just visited one."""
        chain, belongs, seen = factor.chain, factor.belongs[rows, step, None, None], factor.seen[rows, step]
        state.keep((*[slice(None)] * axis, slice(seen.max() + 1)))
        size, finished, visited = state.logs.shape[axis], seen == len(factor.places), np.maximum(seen - 1, 0)
        if chain.needs_order or finished.any():
            matrix = chain.transition(rows, visited, size)
            if not (everyone := belongs.all()):
                matrix = np.where(belongs, matrix, np.log(np.eye(size)))
            matrix = matrix[:, :, : 1 if finished.all() else size]
            state.multiply(
                axis, matrix, lambda share: chain.record(rows, visited, share if everyone else share * belongs)
            )

    def by_counters(self, rows: slice) -> Array:
        state, axes = LogState(rows.stop - rows.start, self._reversible), list[int]()
        for step in range(self._stay.shape[1]):
            present = [j for j, factor in enumerate(self._factors) if factor.belongs[rows, step].any()]
            new = [j for j in present if j not in axes]
            state.reshape(*state.logs.shape[1:], *[1] * len(new))
            axes += new
            shape, old = list(state.logs.shape), tuple(map(slice, state.logs.shape))
            branches = [Branch((), old, self._stay[rows, step], self._stay_shares[rows, step])]
            for j in present:
                factor, axis = self._factors[j], axes.index(j) + 1
                if np.any(factor.log_weights[rows, step] > -np.inf):
                    shape[axis] += 1
                    raised = (*old[:axis], slice(1, None), *old[axis + 1 :])
                    branches.append(Branch((), raised, factor.log_weights[rows, step], factor.shares[rows, step]))
            state.branch(shape, branches)
            for j in present:
                self._advance(state, axis := axes.index(j) + 1, factor := self._factors[j], rows, step)
                if factor.seen[rows, step].min() == len(factor.places):
                    state.reshape(*np.delete(state.logs.shape, [0, axis]))
                    axes.remove(j)
        return state.total()

    def by_subsets(self, rows: slice) -> Array:
        points, every = rows.stop - rows.start, slice(None)
        state = LogState(points, self._reversible)
        state.reshape(1)
        for step in range(self._stay.shape[1]):
            left = Branch((), (every, slice(1 << step, None)), self._stay[rows, step], self._stay_shares[rows, step])
            state.branch((points, 2 << step), [Branch((), (every, slice(1 << step))), left])
        for factor in self._factors:
            state.reshape(-1, 1)
            for step in np.flatnonzero(factor.belongs[rows].any(0)).tolist():
                counts = state.logs.shape[-1]
                state.reshape(-1, 2, 1 << step, counts)
                source, target = (every, every, 0), (every, every, 1, every, slice(1, None))
                taken = Branch(source, target, factor.log_weights[rows, step], factor.shares[rows, step])
                state.branch((*state.logs.shape[:-1], counts + 1), [Branch((), (*[every] * 4, slice(counts))), taken])
                state.reshape(-1, counts + 1)
                self._advance(state, 2, factor, rows, step)
            state.keep((every, every, 0))
        state.keep((every, -1))
        return state.total()
