"""Counts, losses and boxes under nested factors: the tree of each is built here, if its cost allows."""

from typing import NamedTuple

import numpy as np

from ..._core import limits
from ..._core.types import Array
from ..._numerics.arrays import distinct_rows
from ...factors._base import LevelMixture, Term, all_equal
from .death_chains import death_rates
from .loss_tree import SMALLEST, Condition, Stage
from .nesting import Node, nest

_CHAIN_MEMBERS, _LONGEST_CHAIN = 300, 1500


class _Request(NamedTuple):
    low: Array  # everyone has survived to here
    high: Array  # a row for each point
    steps: Array
    top: int
    chain_members: int | None  # up to this size a chain is preferred to conditioning; None forbids chains


class NestedCounts:
    """``private`` is the hazard that each component shares with no other."""

    def __init__(self, dim: int, terms: list[Term]) -> None:
        self._terms, self._root = terms, nest(dim, [term.members for term in terms])

    def counts(self, z: Array, private: Array, budget: float) -> Array | None:
        """P(0..dim fail by z), or None if that is out of reach."""
        request = _Request(np.zeros(len(z)), z[None], np.ones(len(z)), len(z), _CHAIN_MEMBERS)
        stage = self._prepare(self._root, request, private[:, None])
        if stage is None or stage.cost() > budget:
            return None
        counts = stage.law(private[:, None], np.zeros(1, np.intp))[:, 0]
        return np.where(counts > SMALLEST, counts, 0.0)

    def log_all_fail(self, low: Array, high: Array, private: Array, budget: float) -> float | None:
        """log P(shared factors spare everyone up to low, and all fail by high), or None."""
        found = None
        for chain_members in (_CHAIN_MEMBERS, 0):  # conditioning alone stays in logs, so it cannot underflow
            request = _Request(low, high[None], np.ones(len(low)), len(low), chain_members)
            stage = self._prepare(self._root, request, private[:, None])
            if stage is not None and stage.cost(True) <= budget:
                found = float(stage.log_all_fail(private[:, None], np.zeros(1, np.intp))[0])
                if found > -np.inf:
                    break
        return found

    def losses(self, z: Array, private: Array, steps: Array, top: int) -> Stage | None:
        """The tree for losses at each row of z, or None if some factor has no level to condition on."""
        request = _Request(np.zeros(len(steps)), z, steps, top, None)
        split_ones = np.where(steps % 1, np.arange(len(steps)), -1)  # each of these rounds on its own
        return self._prepare(self._root, request, np.column_stack([private.T, steps, split_ones]))

    def _prepare(self, node: Node, request: _Request, marks: Array) -> Stage | None:
        """``marks`` has a row per member, equal for members whose losses are always alike."""
        (low, high, steps, top, chain_members), members, size = request, node.members, len(node.members)
        conditions, processes, scenarios = [], [], 1.0
        for j in node.factors + node.crossing:
            term, crosses = self._terms[j], j in node.crossing
            start, ends = low[term.members], high[:, term.members]
            chained = not (chain_members is None or term.is_fatal or crosses or start.any() or size > _LONGEST_CHAIN)
            process = term.death_process(ends[0]) if chained else None
            if process and node.children and not all_equal(process[2]):
                process = None
            found = None
            if not (process and chain_members and size <= chain_members):
                found = _scenarios(term, start, ends, _most_failures(steps[term.members], top))
            if found is not None:
                places = np.searchsorted(members, term.members)
                conditions.append(Condition.of(found, places, size, term.is_fatal, term.is_fatal and not crosses))
                marks = np.column_stack([distinct_rows(marks)[1], conditions[-1].multiples.T])
                scenarios *= 1 if conditions[-1].repeats else conditions[-1].levels.shape[1]
                if scenarios > limits.COUNT_OPERATIONS:
                    return None
            elif process is None:
                return None
            else:
                processes.append((death_rates(process[0], float(process[1]), size), process[2]))
        children = []
        for child in node.children:
            places = np.searchsorted(members, child.members)
            if (stage := self._prepare(child, request, marks[places])) is None:
                return None
            children.append((places, stage))
        # Groups come in the order of their steps, since small ones first keep the law short for longest.
        kinds = distinct_rows(marks)[1] + size * np.unique(np.abs(steps[members]), return_inverse=True)[1]
        return Stage(conditions, children, _rounds(node, high[0, members], kinds, processes), steps[members], top)


class NestedFactors(NamedTuple):
    """A law at some points, as shared factors that act until ``times`` and the ``private`` hazards beside them."""

    factors: NestedCounts
    times: Array
    private: Array
    budget: float = np.inf  # past this cost the law has a better route

    def tree(self, steps: Array, top: int) -> Stage | None:
        return self.factors.losses(self.times, self.private, steps, top)


def _scenarios(term: Term, low: Array, high: Array, order: int) -> list[LevelMixture] | None:
    found = []
    for point in high:
        if (own := term.scenarios(low, point, order)) is None:
            return None
        found.append(own)
    return found


def _most_failures(steps: Array, top: int) -> int:
    """How many of these members' failures are sure to bring the loss to ``top``; at most all of them."""
    if steps.min() < 0:
        return len(steps)
    return min(int(np.searchsorted(np.cumsum(np.sort(np.floor(steps))), top)) + 1, len(steps))


def _groups(places: Array, kinds: Array) -> list[Array]:
    places = places[np.argsort(kinds[places], kind="stable")]
    ends = [0, *(np.flatnonzero(np.diff(kinds[places])) + 1).tolist(), len(places)]
    return [places[start:end] for start, end in zip(ends, ends[1:]) if end > start]


def _rounds(
    node: Node, z: Array, kinds: Array, processes: list[tuple[Array, Array]]
) -> list[tuple[list[Array], list[tuple[Array, float]]]]:
    """With unequal times, run backwards: members join as their time is passed."""
    if all(all_equal(times) for _, times in processes):
        return [(_groups(node.leaves, kinds), [(rates, times[0]) for rates, times in processes])]
    rounds, moments = [], np.unique(z, return_index=True)[1]
    for k in range(len(moments) - 1, -1, -1):
        size = np.count_nonzero(z >= z[moments[k]]) + 1
        deaths = [(rates[:size, :size], t[moments[k]] - (t[moments[k - 1]] if k else 0.0)) for rates, t in processes]
        rounds.append((_groups(np.flatnonzero(z == z[moments[k]]), kinds), deaths))
    return rounds
