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

_MOST_MOVES = 4_000_000  # in one step of the sweep; all are kept in memory for the draws
_NO_MEMBER = -1


class _CauseChoice(NamedTuple):
    """The moves between states in one step of the sweep, sorted by the state that they reach.

    Walking backwards, the state s takes the first move whose key is above s + U, for a uniform U.
    """

    keys: Array  # the state reached, plus the cumulative probability among the moves that reach it
    sources: Array  # the state that each move leaves
    member: int  # whose failure the step explains; _NO_MEMBER if it only carries a counter on
    terms: Array  # the term to which each move gives that failure; unused without a member


class FactorCauses:
    """The law of the terms that caused the failures at the one point ``seen``.

    This is the density's sweep at that point. A state holds a counter for each term with memory, which rises when the
    term is given a failure. All moves between states are kept, so that a draw can walk them backwards.
    """

    def __init__(self, terms: list[Term], seen: Events) -> None:
        self._terms = terms
        self._seen = seen
        self._is_leader = seen.leaders()[0]  # marks the first member of each event
        log_weights, chains = self._cause_weights()
        # A row for each state, with a counter for each chain. A spare column of zeros keeps the rows from being empty.
        self._states = np.zeros((1, len(chains) + 1), np.intp)
        self._log_sums = np.zeros(1)  # the total weight of the paths to each state
        self._steps: list[_CauseChoice] = []
        self._sweep(log_weights, chains)

    def _cause_weights(self) -> tuple[Array, dict[int, Chain]]:
        """The log weight (factors, dim) of each factor causing each event, at its first member; and the `Chain`s.

        A factor whose rates change after a failure also has a `Chain`, the weights for its count of failures caused.
        These are returned by the factors' indices, for those with a member that failed alone.
        """
        log_weights = np.full((len(self._terms), len(self._is_leader)), -np.inf)
        chains: dict[int, Chain] = {}
        for j, term in enumerate(self._terms):
            events = self._seen.columns(term.members)
            if not term.has_memory:
                log_weights[j, term.members] = term.log_event_rates(events)[0]
                continue
            fails_alone = events.observed[0] & (events.size[0] == 1)
            if fails_alone.any():
                chains[j] = term.chain(events)
                log_weights[j, term.members] = np.where(fails_alone, chains[j].log_weights[0], -np.inf)
        log_weights[:, ~self._is_leader] = -np.inf
        return log_weights, chains

    def _plan_visits(self, chains: dict[int, Chain]) -> tuple[Array, Array]:
        """A mask (chains + 1, dim) of the components that each factor's recursion must visit, and the order of visits.

        Each of ``chains`` is a recursion over one factor's count of failures caused. If it needs the order of time, it
        visits all its members, from the latest. Any other need only visit its failures, and these are grouped by chain,
        because the sooner a chain ends the fewer joint counts there are. The last row is empty.
        """
        visits = np.zeros((len(chains) + 1, len(self._is_leader)), bool)
        for row, (j, chain) in zip(visits, chains.items()):
            members = self._terms[j].members
            row[members] = chain.needs_order | self._is_leader[members]
        if any(chain.needs_order for chain in chains.values()):
            return visits, np.argsort(-self._seen.rank[0])
        return visits, np.lexsort(visits[np.argsort(visits.sum(1), kind="stable")])

    def _sweep(self, log_weights: Array, chains: dict[int, Chain]) -> None:
        """Run the forward pass over which factor caused each failure, recording all transitions for backward sampling.

        ``log_weights[j, i]`` is for factor j causing component i's failure. The state counts the failures given to each
        factor in ``chains``, whose entry also weighs how that count changes from one member's time to the next.
        """
        counter_terms = np.array([*chains, -1], np.intp)  # no term owns the spare column
        visits, order = self._plan_visits(chains)
        for step, i in enumerate(order.tolist()):
            if self._is_leader[i]:
                self._explain_event(i, log_weights[:, i], counter_terms)
            for counter in np.flatnonzero(visits[:, i]).tolist():
                j = counter_terms[counter]
                visits_left = visits[counter, order[step + 1 :]].sum()
                if visits_left == 0 or chains[j].needs_order:
                    events_so_far = int(np.sum((visits[counter] & self._is_leader)[order[: step + 1]]))
                    position = len(self._terms[j].members) - 1 - visits_left  # skipped members count as visited
                    log_matrix = chains[j].transition(slice(0, 1), np.array([position]), events_so_far + 1)[0]
                    self._carry_counter(counter, log_matrix if visits_left else log_matrix[:, :1])

    def _explain_event(self, member: int, log_weights: Array, counter_terms: Array) -> None:
        """Record a transition from each state for each factor that can cause the failure of ``member``.

        ``log_weights`` has an entry for each factor. A state is a row of counts of failures caused, for the factors
        with the indices ``counter_terms``; a transition raises its factor's count, if it has one.
        """
        candidates = np.flatnonzero(log_weights > -np.inf)
        sources, choices = np.divmod(np.arange(len(self._log_sums) * len(candidates)), len(candidates))
        causes = candidates[choices]
        reached = self._states[sources] + (causes[:, None] == counter_terms)
        self._add_step(sources, reached, log_weights[causes], member, causes)

    def _carry_counter(self, counter: int, log_matrix: Array) -> None:
        """Record the transitions in which column ``counter`` of the states (counts of failures) goes from n to k.

        Their log weights are ``log_matrix[n, k]``.
        """
        sources, new_counts = np.nonzero(log_matrix[self._states[:, counter]] > -np.inf)
        reached = self._states[sources]
        log_weights = log_matrix[reached[:, counter], new_counts]
        reached[:, counter] = new_counts
        self._add_step(sources, reached, log_weights, _NO_MEMBER, sources)

    def _add_step(self, sources: Array, reached: Array, log_weights: Array, member: int, terms: Array) -> None:
        """Record one step of the forward pass, for backward sampling, and make the distinct ``reached`` the new states.

        Transition k goes from the state numbered ``sources[k]`` to the row ``reached[k]`` with ``log_weights[k]``. It
        ascribes the failure of ``member``, if there is one, to the factor ``terms[k]``.
        """
        limits.require(len(sources), _MOST_MOVES, "The number of ways to explain these failures", "condition on fewer")
        first_rows, targets = distinct_rows(reached)
        order = np.argsort(targets, kind="stable")
        targets = targets[order]
        log_paths = (self._log_sums[sources] + log_weights)[order]
        starts = np.flatnonzero(np.diff(targets, prepend=-1))  # of each new state's run of moves
        self._states = reached[first_rows]
        self._log_sums = np.logaddexp.reduceat(log_paths, starts)

        probabilities = np.exp(log_paths - self._log_sums[targets])
        cumulative = np.cumsum(probabilities)
        before_run = (cumulative - probabilities)[starts]
        keys = targets + np.clip(cumulative - before_run[targets], 0, 1)
        last_moves = np.append(starts[1:], len(keys)) - 1
        keys[last_moves] = np.arange(1, len(starts) + 1)  # exactly, whatever the rounding of the sums
        self._steps.append(_CauseChoice(keys, sources[order], member, terms[order]))

    def draw(self, rng: np.random.Generator, n: int) -> Array:
        """Draws of the number of the term behind each event, at its first member; -1 elsewhere. Shape (dim, n)."""
        causes = np.full((self._seen.z.shape[1], n), -1)
        states = np.zeros(n, np.intp)
        for keys, sources, member, terms in reversed(self._steps):
            positions = np.minimum(states + rng.random(n), np.nextafter(states + 1.0, 0))  # the sum may round up
            moves = np.searchsorted(keys, positions, side="right")
            states = sources[moves]
            if member != _NO_MEMBER:
                causes[member] = terms[moves]
        return causes

    def lower_to_sample(self, rng: np.random.Generator, times: Array) -> None:
        """Replace ``times``, of shape (dim, n), by their minimum with a draw given ``seen``.

        Terms without a sampler are drawn by inversion. They come last, when least is left to draw.
        """
        causes = self.draw(rng, times.shape[1])
        without_sampler = []
        for j, term in enumerate(self._terms):
            seen = self._seen.columns(term.members)
            is_cause = causes[term.members] == j
            drawn = term.sample_given(rng, seen, is_cause)
            if drawn is None:
                without_sampler.append((term, seen, is_cause))
            else:
                times[term.members] = np.minimum(times[term.members], drawn)
        for term, seen, is_cause in without_sampler:
            first_of_event = np.argmax(seen.rank[0][:, None] == seen.rank[0], axis=1)
            member_times = times[term.members]
            lower_by_inversion(rng, _TermLaw(term), seen, is_cause[first_of_event], member_times)
            times[term.members] = member_times


class _TermLaw(Law):
    """The law of the times at which one term alone would kill its members, as far as inversion needs it."""

    def __init__(self, term: Term) -> None:
        self._term = term
        self.dim = len(term.members)
        self.has_ties = term.can_tie
        self.needs_order = term.needs_order
        renumbered = copy(term)
        renumbered.members = np.arange(self.dim)
        self._assignment = Assignment(self.dim, [renumbered] if term.has_memory else [])

    def _hazard(self, z: Array) -> Array:
        return self._term.hazard(z)

    def _log_weight(self, events: Events) -> Array:
        """log(density / sf) at each point, when this one factor causes every failure."""
        log_rates = -np.inf if self._term.has_memory else self._term.log_event_rates(events)
        return self._assignment.log_weight(events, np.where(events.leaders(), log_rates, 0.0))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return self._term.sample(rng, n)

    def restrict(self, components: Array) -> Law:
        raise NotImplementedError

    def direct_log_box(self, low: Array, high: Array) -> Array:
        raise NotImplementedError
