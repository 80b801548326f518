"""Counts, losses and boxes under nested factors: the tree of each is built here, if its cost allows."""

from typing import NamedTuple

import numpy as np

from ..._core import limits
from ..._core.types import Array
from ..._numerics.arrays import distinct_rows
from ...factors._base import EqualLoadingJumps, LevelMixture, Term, all_equal
from .death_chains import death_rates
from .loss_tree import SMALLEST, ChainRound, Condition, Stage
from .nesting import Node, nest

# A death chain costs the cube of its number of members.
_PREFERRED_CHAIN_SIZE = 300  # up to this many, it is preferred to conditioning on the factor's level
_LARGEST_CHAIN_SIZE = 1500  # up to this many, it serves for a factor that has no level to condition on


class _Request(NamedTuple):
    """What a tree is to compute: the law of the loss from the failures between the times ``low`` and ``high``."""

    low: Array  # (dim,): everyone has survived to here
    high: Array  # (points, dim)
    steps: Array  # (dim,): what each component loses on failing
    top: int  # losses from here on need not be told apart
    preferred_chain_size: int | None  # up to this size a death chain is preferred to conditioning; None forbids chains


class _NodeFactors(NamedTuple):
    """The factors of one node, as conditions and as death chains, and what then tells its members apart."""

    conditions: list[Condition]
    chains: list[tuple[Array, Array]]  # each chain's matrix of death rates, and how long it acts on each member
    traits: Array  # a row for each member, equal for members whose losses have one law given the conditions


class NestedCounts:
    """The failures among ``dim`` components under the shared factors ``terms``, arranged as a tree of member sets.

    In the methods, ``private`` is the hazard that each component shares with no other, and ``budget`` is the most
    operations to spend.
    """

    def __init__(self, dim: int, terms: list[Term]) -> None:
        self._terms = terms
        self._root = nest(dim, [term.members for term in terms])

    def counts(self, z: Array, private: Array, budget: float) -> Array | None:
        """P(0, ..., dim components fail by the one point z), or None if that is out of reach."""
        dim = len(z)
        request = _Request(np.zeros(dim), z[None], np.ones(dim), dim, _PREFERRED_CHAIN_SIZE)
        stage = self._stage(self._root, request, private[:, None])
        if stage is None or stage.cost() > budget:
            return None
        counts = stage.law(private[:, None], np.zeros(1, np.intp))[:, 0]
        return np.where(counts > SMALLEST, counts, 0.0)

    def log_all_fail(self, low: Array, high: Array, private: Array, budget: float) -> float | None:
        """log P(the shared factors spare everyone up to low, and all fail by high), or None if that is out of reach."""
        dim = len(low)
        log_chance = None
        # If chains underflow, the second try avoids them where it can, since conditioning alone stays in logs.
        for preferred_chain_size in (_PREFERRED_CHAIN_SIZE, 0):
            request = _Request(low, high[None], np.ones(dim), dim, preferred_chain_size)
            stage = self._stage(self._root, request, private[:, None])
            if stage is not None and stage.cost(only_all_fail=True) <= budget:
                log_chance = float(stage.log_all_fail(private[:, None], np.zeros(1, np.intp))[0])
                if log_chance > -np.inf:
                    break
        return log_chance

    def loss_tree(self, z: Array, private: Array, steps: Array, top: int) -> Stage | None:
        """The tree for the sum of ``steps`` over those failed by each row of z, with values from ``top`` on joined.

        None if some factor has no level to condition on, or if the levels give too many scenarios.
        """
        request = _Request(np.zeros(len(steps)), z, steps, top, preferred_chain_size=None)
        # A fractional step is rounded at random for one member at a time, so each such member gets a unique label.
        fraction_labels = np.where(steps % 1, np.arange(len(steps)), -1)
        return self._stage(self._root, request, np.column_stack([private.T, steps, fraction_labels]))

    def _stage(self, node: Node, request: _Request, traits: Array) -> Stage | None:
        """The tree of `Stage` objects that computes the loss distribution of the node's members; None if infeasible.

        ``traits`` has a row for each member, equal for members who are alike in all but this subtree's factors.
        """
        factors = self._node_factors(node, request, traits)
        if factors is None:
            return None
        children = []
        for child in node.children:
            places = np.searchsorted(node.members, child.members)
            child_stage = self._stage(child, request, factors.traits[places])
            if child_stage is None:
                return None
            children.append((places, child_stage))
        steps = request.steps[node.members]
        # Groups come in the order of their steps, since small ones first keep the law short for longest.
        step_ranks = np.unique(np.abs(steps), return_inverse=True)[1]
        kinds = distinct_rows(factors.traits)[1] + len(steps) * step_ranks
        rounds = _rounds(node, request.high[0, node.members], kinds, factors.chains)
        return Stage(factors.conditions, children, rounds, steps, request.top)

    def _node_factors(self, node: Node, request: _Request, traits: Array) -> _NodeFactors | None:
        """The node's factors, each as a mixture to condition on or as a Markov death chain of the number of survivors.

        ``traits`` has equal rows for interchangeable members, and is refined by their exposures to the mixtures. None
        if a factor can be neither, or if the mixtures have too many joint values.
        """
        size = len(node.members)
        conditions = []
        chains = []
        scenarios = 1.0
        for j in node.factors + node.crossing:
            term = self._terms[j]
            crosses = j in node.crossing
            jumps = None if crosses else _chain_jumps(term, node, request)
            prefers_chain = jumps is not None and size <= (request.preferred_chain_size or 0)
            mixtures = None if prefers_chain else _level_mixtures(term, request)
            if mixtures is not None:
                places = np.searchsorted(node.members, term.members)
                condition = Condition.of(mixtures, places, size, term.is_fatal, repeats=term.is_fatal and not crosses)
                conditions.append(condition)
                traits = np.column_stack([distinct_rows(traits)[1], condition.multiples.T])
                scenarios *= 1 if condition.repeats else condition.level_count
                if scenarios > limits.COUNT_OPERATIONS:
                    return None
            elif jumps is not None:
                chains.append((death_rates(jumps.measure, float(jumps.loading), size), jumps.times))
            else:
                return None
        return _NodeFactors(conditions, chains, traits)


class NestedFactors(NamedTuple):
    """A law at some points, as shared factors that act until ``times`` and the ``private`` hazards beside them."""

    factors: NestedCounts
    times: Array  # (points, dim)
    private: Array  # (points, dim)
    budget: float = np.inf  # past this cost the law has a better route

    def tree(self, steps: Array, top: int) -> Stage | None:
        """The tree for the sum of ``steps`` over those failed, with values from ``top`` on joined; None if too hard."""
        return self.factors.loss_tree(self.times, self.private, steps, top)


def _chain_jumps(term: Term, node: Node, request: _Request) -> EqualLoadingJumps | None:
    """The subordinator of the factor ``term``, if it may act on the node as a Markov chain of the survivors' number.

    Otherwise None: as for a fatal shock, too many members, or failures counted from a time after 0.
    """
    if request.preferred_chain_size is None or term.is_fatal:
        return None
    if request.low[term.members].any() or len(node.members) > _LARGEST_CHAIN_SIZE:
        return None
    jumps = term.death_process(request.high[0, term.members])
    if jumps is not None and node.children and not all_equal(jumps.times):
        return None  # members with unequal times join the chain in rounds, but a child's members join together
    return jumps


def _level_mixtures(term: Term, request: _Request) -> list[LevelMixture] | None:
    """For each time vector of the request, the factor ``term`` as a discrete mixture; None if any lacks one.

    Given the mixture's value (level), the factor kills its members independently.
    """
    low = request.low[term.members]
    most_failures = _most_failures(request.steps[term.members], request.top)
    mixtures = []
    for high in request.high[:, term.members]:
        mixture = term.scenarios(low, high, most_failures)
        if mixture is None:
            return None
        mixtures.append(mixture)
    return mixtures


def _most_failures(steps: Array, top: int) -> int:
    """How many failures surely bring the total loss to ``top``, if member i's costs ``steps[i]``; at most all."""
    if steps.min() < 0:
        return len(steps)
    least_losses = np.cumsum(np.sort(np.floor(steps)))
    return min(int(np.searchsorted(least_losses, top)) + 1, len(steps))


def _groups(places: Array, kinds: Array) -> list[Array]:
    """The indices ``places`` split into groups with one label ``kinds[place]``, in the rising order of that label."""
    places = places[np.argsort(kinds[places], kind="stable")]
    bounds = [0, *(np.flatnonzero(np.diff(kinds[places])) + 1).tolist(), len(places)]
    return [places[start:end] for start, end in zip(bounds, bounds[1:]) if end > start]


def _rounds(node: Node, z: Array, kinds: Array, chains: list[tuple[Array, Array]]) -> list[ChainRound]:
    """The steps of a count of survivors: in each, some members join, and then Markov death chains thin all so far.

    Members are grouped by the labels ``kinds``, and each of ``chains`` is (transition rates, each member's duration).
    One step does if each chain acts equally long on all. Otherwise there is one for each distinct horizon in z, the
    latest first: the members with that horizon join, and the chains run back to the next earlier one, or to 0.
    """
    if all(all_equal(times) for _, times in chains):
        return [ChainRound(_groups(node.leaves, kinds), [(rates, times[0]) for rates, times in chains])]
    rounds = []
    by_time = np.unique(z, return_index=True)[1]  # one member for each distinct time, the earliest first
    for k in reversed(range(len(by_time))):
        member = by_time[k]
        states = np.count_nonzero(z >= z[member]) + 1
        running_chains = []
        for rates, times in chains:
            earlier_time = times[by_time[k - 1]] if k else 0.0
            running_chains.append((rates[:states, :states], times[member] - earlier_time))
        rounds.append(ChainRound(_groups(np.flatnonzero(z == z[member]), kinds), running_chains))
    return rounds
