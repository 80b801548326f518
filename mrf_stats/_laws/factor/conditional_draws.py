"""Exact conditional draws from a factor law: first which factor caused each failure, and then each factor alone."""

from copy import copy
from typing import NamedTuple

import numpy as np

from ..._core import limits
from ..._core.types import Array
from ..._numerics.arrays import distinct_rows
from ...factors._base import Chain, Events, Term
from ..base import Law
from ..inversion import lower_by_inversion
from .density import Assignment

_MOST_MOVES = 4_000_000


class _CauseChoice(NamedTuple):
    """The moves of one step, sorted by the state they reach. State s takes the first move with a key above s + U."""

    keys: Array
    sources: Array
    member: int  # whose failure the step explains; -1 if it only carries a counter on
    terms: Array


class Causes:
    """The law of the terms that caused the ``seen`` failures.

    This is the density's sweep at one point, with a counter for each term with memory as the state. Its moves are
    kept, so that a draw can walk them backwards.
    """

    def __init__(self, terms: list[Term], seen: Events) -> None:
        self._terms, self._seen, self._steps = terms, seen, list[_CauseChoice]()
        leaders = seen.leaders()[0]
        weights = np.full((len(terms), len(leaders)), -np.inf)
        chains: dict[int, Chain] = {}
        for j, term in enumerate(terms):
            own = seen.columns(term.members)
            if not term.has_memory:
                weights[j, term.members] = term.log_event_rates(own)[0]
            elif np.any(single := own.observed[0] & (own.size[0] == 1)):
                chains[j] = term.chain(own)
                weights[j, term.members] = np.where(single, chains[j].log_weights[0], -np.inf)
        weights[:, ~leaders] = -np.inf
        self._sweep(weights, chains, leaders)

    def _sweep(self, weights: Array, chains: dict[int, Chain], leaders: Array) -> None:
        counted, dim = np.array(list(chains), np.intp), len(leaders)
        self._states, self._logs = np.zeros((1, len(chains) + 1), np.intp), np.zeros(1)
        # An untimed chain need only visit the failures, and the sooner it closes the fewer states there are.
        visits = np.zeros((len(chains) + 1, dim), bool)
        for row, (j, chain) in zip(visits, chains.items()):
            row[self._terms[j].members] = chain.needs_order | leaders[self._terms[j].members]
        order = np.lexsort(visits[np.argsort(visits.sum(1), kind="stable")])
        if any(chain.needs_order for chain in chains.values()):
            order = np.argsort(-self._seen.rank[0])
        for step, i in enumerate(order.tolist()):
            if leaders[i]:
                able = np.flatnonzero(weights[:, i] > -np.inf)
                source, option = np.divmod(np.arange(len(self._logs) * len(able)), len(able))
                raised = self._states[source] + (able[option, None] == np.append(counted, -1))
                self._move(source, raised, weights[able[option], i], i, able[option])
            for axis in np.flatnonzero(visits[:, i]).tolist():
                chain, size = chains[counted[axis]], len(self._terms[counted[axis]].members)
                if (left := visits[axis, order[step + 1 :]].sum()) == 0 or chain.needs_order:
                    joined = int(np.sum((visits[axis] & leaders)[order[: step + 1]]))
                    matrix = chain.transition(slice(0, 1), np.array([size - 1 - left]), joined + 1)[0]
                    self._carry(axis, matrix if left else matrix[:, :1])

    def _carry(self, axis: int, matrix: Array) -> None:
        source, count = np.nonzero(matrix[self._states[:, axis]] > -np.inf)
        states = self._states[source]
        weights, states[:, axis] = matrix[states[:, axis], count], count
        self._move(source, states, weights, -1, source)

    def _move(self, source: Array, states: Array, log_weights: Array, member: int, terms: Array) -> None:
        limits.require(len(source), _MOST_MOVES, "The number of ways to explain these failures", "condition on fewer")
        first, target = distinct_rows(states)
        order = np.argsort(target, kind="stable")
        target, logs = target[order], (self._logs[source] + log_weights)[order]
        starts = np.flatnonzero(np.diff(target, prepend=-1))
        self._states, self._logs = states[first], np.logaddexp.reduceat(logs, starts)
        running = np.cumsum(shares := np.exp(logs - self._logs[target]))
        keys = target + np.clip(running - (running - shares)[starts][target], 0, 1)
        keys[np.append(starts[1:], len(keys)) - 1] = np.arange(1, len(starts) + 1)
        self._steps.append(_CauseChoice(keys, source[order], member, terms[order]))

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """The number of the term behind each event, at its first member; -1 elsewhere. The shape is (dim, n)."""
        causes, state = np.full((self._seen.z.shape[1], n), -1), np.zeros(n, np.intp)
        for keys, sources, member, terms in reversed(self._steps):
            move = np.searchsorted(keys, np.minimum(state + rng.random(n), np.nextafter(state + 1.0, 0)), side="right")
            state = sources[move]
            if member >= 0:
                causes[member] = terms[move]
        return causes

    def lower_to_sample(self, rng: np.random.Generator, times: Array) -> None:
        """Lower ``times`` to a conditional draw. Terms without a sampler come last, when least is left to draw."""
        causes, slow = self.draw(rng, times.shape[1]), []
        for j, term in enumerate(self._terms):
            seen, own = self._seen.columns(term.members), causes[term.members] == j
            drawn = term.sample_given(rng, seen, own)
            if drawn is None:
                slow.append((term, seen, own))
            else:
                times[term.members] = np.minimum(times[term.members], drawn)
        for term, seen, own in slow:
            failed = own[np.argmax(seen.rank[0][:, None] == seen.rank[0], axis=1)]  # each follows its event's first
            lower_by_inversion(rng, _TermLaw(term), seen, failed, part := times[term.members])
            times[term.members] = part


class _TermLaw(Law):
    """The times at which one term alone would kill its members, as far as inversion needs them."""

    def __init__(self, term: Term) -> None:
        self._term, self.dim = term, len(term.members)
        self.has_ties, self.needs_order = term.can_tie, term.needs_order
        twin = copy(term)
        twin.members = np.arange(self.dim)
        self._assignment = Assignment(self.dim, [twin] if term.has_memory else [])

    def _hazard(self, z: Array) -> Array:
        return self._term.hazard(z)

    def _log_weight(self, events: Events) -> Array:
        rates = -np.inf if self._term.has_memory else self._term.log_event_rates(events)
        return self._assignment.log_weight(events, np.where(events.leaders(), rates, 0.0))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return self._term.sample(rng, n)

    def restrict(self, components: Array) -> Law:
        raise NotImplementedError

    def direct_log_box(self, low: Array, high: Array) -> Array:
        raise NotImplementedError
