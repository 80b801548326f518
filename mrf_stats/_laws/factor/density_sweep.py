"""density / sf under any overlapping factors with memory, by dynamic programming over the components.

Each factor has a counter, which rises when it is given a failure and is then carried on by its `Chain`. A *step* is
the visit to one component. A weight's *share* is the fraction of the sum that comes from the products that hold it.
"""

from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import take_by_row, unsort
from ..._numerics.log_sums import Branch, Index, LogState
from ...factors._base import Chain

_ALL = slice(None)


class _SweptFactor(NamedTuple):
    """A factor with memory along a sweep. All arrays but ``members`` have the shape (points, steps)."""

    chain: Chain
    members: Array
    log_weights: Array  # of giving it the step's failure; -inf unless one of its members fails alone there
    weight_shares: Array  # the backward pass adds the shares of those weights here
    is_member: Array  # whether the step visits one of its members
    visited_counts: Array  # how many of its members have been visited, this step included

    @classmethod
    def of(cls, chain: Chain, members: Array, order: Array, fails_alone: Array) -> "_SweptFactor":
        """The factor with this chain and these members, when each point is visited in its row of ``order``."""
        log_weights = np.full(order.shape, -np.inf)
        log_weights[:, members] = np.where(fails_alone[:, members], chain.log_weights, -np.inf)
        is_member = np.isin(order, members)
        visited_counts = np.cumsum(is_member, axis=1)
        return cls(chain, members, take_by_row(log_weights, order), np.zeros(order.shape), is_member, visited_counts)

    def branch(self, source: Index, target: Index, rows: slice, step: int) -> Branch:
        """The move from the states ``source`` to ``target`` in which this factor is given the step's failure."""
        return Branch(source, target, self.log_weights[rows, step], self.weight_shares[rows, step])

    def carry_counter(self, state: LogState, axis: int, rows: slice, step: int) -> None:
        """Apply the chain's transition to the counter on ``axis``, at the points whose ``step`` visits a member.

        Once all points have visited all members, only the counter 0 is left.
        """
        chain = self.chain
        visited_counts = self.visited_counts[rows, step]
        state.keep((*[_ALL] * axis, slice(visited_counts.max() + 1)))
        is_finished = visited_counts == len(self.members)
        if not chain.needs_order and not is_finished.any():  # such a chain moves only after its last member
            return
        size = state.logs.shape[axis]
        last_visited = np.maximum(visited_counts - 1, 0)
        log_matrix = chain.transition(rows, last_visited, size)
        is_member = self.is_member[rows, step, None, None]
        all_move = is_member.all()
        if not all_move:
            log_matrix = np.where(is_member, log_matrix, np.log(np.eye(size)))
        log_matrix = log_matrix[:, :, : 1 if is_finished.all() else size]

        def record(shares: Array) -> None:
            chain.record(rows, last_visited, shares if all_move else shares * is_member)

        state.multiply(axis, log_matrix, record)


class DensitySweep:
    """The sum for one block of points, each of which visits its components in its row of ``order``.

    ``log_rates`` are the memoryless rates, of shape (points, components), and chain j acts on ``members[j]``. If
    ``reversible``, each sum also runs backwards. ``at_pole`` marks the points at which some chain has a pole.
    """

    def __init__(
        self,
        order: Array,
        log_rates: Array,
        fails_alone: Array,
        chains: list[Chain],
        members: list[Array],
        reversible: bool,
    ) -> None:
        self._order = order
        self._steps = order.shape[1]
        self._log_rates = take_by_row(log_rates, order)
        self._rate_shares = np.zeros(order.shape)
        self._reversible = reversible
        self._factors = [_SweptFactor.of(chain, columns, order, fails_alone) for chain, columns in zip(chains, members)]
        self.at_pole = np.zeros(len(order), bool)
        for chain in chains:
            if chain.at_pole is not None:
                self.at_pole |= chain.at_pole

    def write_shares(self, rate_shares: Array) -> None:
        """After the sums, fill ``rate_shares`` and each chain's ``weight_shares``, in the order of the components."""
        rate_shares[:] = unsort(self._rate_shares, self._order)
        for factor in self._factors:
            factor.chain.weight_shares = unsort(factor.weight_shares, self._order)[:, factor.members]

    def _memoryless_branch(self, target: Index, rows: slice, step: int) -> Branch:
        """The transition from all states to ``target`` in which no counted factor kills the component at ``step``.

        Its weight, for the points ``rows``, is the part of the failure rate that earlier failures do not affect.
        """
        return Branch((), target, self._log_rates[rows, step], self._rate_shares[rows, step])

    def by_counters(self, rows: slice) -> Array:
        """log(density / sf) at the points ``rows``, component by component.

        The state has an axis for the counter of each factor, from the visit to its first member until that to its last.
        """
        state = LogState(rows.stop - rows.start, self._reversible)
        open_factors: list[int] = []  # the factor of each axis of the state after the points' axis
        for step in range(self._steps):
            present = [j for j, factor in enumerate(self._factors) if factor.is_member[rows, step].any()]
            opening = [j for j in present if j not in open_factors]
            state.reshape(*state.logs.shape[1:], *[1] * len(opening))
            open_factors += opening
            self._assign_failure(state, {j: open_factors.index(j) + 1 for j in present}, rows, step)
            for j in present:
                factor = self._factors[j]
                axis = open_factors.index(j) + 1
                factor.carry_counter(state, axis, rows, step)
                if factor.visited_counts[rows, step].min() == len(factor.members):
                    state.reshape(*np.delete(state.logs.shape, [0, axis]))
                    open_factors.remove(j)
        return state.total()

    def _assign_failure(self, state: LogState, axis_by_factor: dict[int, int], rows: slice, step: int) -> None:
        """Update ``state`` by summing over the causes of the failure visited at ``step``, for the points ``rows``.

        The cause is the rate that earlier failures do not affect, or a factor. Then that factor's count of failures
        caused, which is its axis of ``state``, rises by 1.
        """
        shape = list(state.logs.shape)
        unchanged = tuple(map(slice, state.logs.shape))
        branches = [self._memoryless_branch(unchanged, rows, step)]
        for j, axis in axis_by_factor.items():
            factor = self._factors[j]
            if np.any(factor.log_weights[rows, step] > -np.inf):
                shape[axis] += 1
                raised = (*unchanged[:axis], slice(1, None), *unchanged[axis + 1 :])
                branches.append(factor.branch((), raised, rows, step))
        state.branch(shape, branches)

    def by_subsets(self, rows: slice) -> Array:
        """log(density / sf) at the points ``rows``, factor by factor.

        The state is indexed by the set of the steps that are explained so far, with bit k for step k. The memoryless
        rates explain any set first, each factor then adds to it, and the result is the entry of the full set.
        """
        points = rows.stop - rows.start
        state = LogState(points, self._reversible)
        state.reshape(1)
        for step in range(self._steps):
            unexplained = Branch((), (_ALL, slice(1 << step)))
            explained = self._memoryless_branch((_ALL, slice(1 << step, None)), rows, step)
            state.branch((points, 2 << step), [unexplained, explained])
        for factor in self._factors:
            _extend_subsets(state, factor, rows)
        state.keep((_ALL, -1))
        return state.total()


def _extend_subsets(state: LogState, factor: _SweptFactor, rows: slice) -> None:
    """Update ``state`` by letting one more factor cause any of the failures that have no cause yet.

    ``state`` holds log weights of shape (points ``rows``, bitmasks of the failures that have a cause).
    """
    state.reshape(-1, 1)  # a last axis for the factor's counter
    for step in np.flatnonzero(factor.is_member[rows].any(0)).tolist():
        counters = state.logs.shape[-1]
        state.reshape(-1, 2, 1 << step, counters)  # after the points: higher bits, this step's bit, lower bits, counter
        passed_over = Branch((), (_ALL, _ALL, _ALL, _ALL, slice(counters)))
        bit_clear = (_ALL, _ALL, 0)
        bit_set_and_raised = (_ALL, _ALL, 1, _ALL, slice(1, None))
        explained = factor.branch(bit_clear, bit_set_and_raised, rows, step)
        state.branch((*state.logs.shape[:-1], counters + 1), [passed_over, explained])
        state.reshape(-1, counters + 1)
        factor.carry_counter(state, 2, rows, step)
    state.keep((_ALL, _ALL, 0))
