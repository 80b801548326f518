"""Sets of components whose strengths add up to what each pair was found to share."""

import copy
import math
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..._core.types import Array

Members = frozenset[int]
Cover = frozenset[Members]  # the shared factors of an exposure, each by its members

_LEAST_SEED = 2.0  # in standard errors: a pair with less left unexplained starts no new factor
_MOST_SEEDS = 10  # the pairs with most left unexplained, from each of which a new factor is grown
_LEAST_GAIN = 1e-9  # of a step of the local search


def in_order(cover: Cover) -> list[list[int]]:
    """The factors as sorted lists of their members, the smallest factors first."""
    return sorted(map(sorted, cover), key=lambda members: (len(members), members))


def penalty(cover: Cover, dim: int, rows: float) -> float:
    """What the factors add to the extended BIC (Chen and Chen, 2008): log(rows) + 2 log C(pool, members) each.

    The binomial allows for the choice among all the sets of that size. Without it, some of the many sets of independent
    columns would pass by chance. The pool is the smallest other factor that holds the members, or else all components.
    """
    total = len(cover) * math.log(rows)
    for members in cover:
        pool = min((len(other) for other in cover if members < other), default=dim)
        total += 2 * math.log(math.comb(pool, len(members)))
    return total


class Explanation(NamedTuple):
    """A cover, its factors' strengths `in_order`, and its criterion: the misfit, plus the `penalty`."""

    cover: Cover
    strengths: Array
    criterion: float


class PairStrengths:
    """For each pair of ``dim`` components, in the order of ``combinations``, the strength that it shares and its error.

    A pair shares the sum of the strengths of the factors that hit both. The estimates rest on ``rows`` rows.
    """

    def __init__(self, dim: int, strengths: Array, errors: Array, rows: float) -> None:
        self._dim = dim
        self._first, self._second = np.triu_indices(dim, 1)
        self._weights = 1 / errors
        self._targets = strengths * self._weights
        self._rows = rows

    def _column(self, members: Members | list[int]) -> Array:
        """The effect on each pair, in its standard errors, of a factor of strength 1 on these members."""
        is_member = np.zeros(self._dim, bool)
        is_member[list(members)] = True
        return (is_member[self._first] & is_member[self._second]) * self._weights

    def _fitted(self, cover: Cover) -> tuple[Array, Array]:
        """The non-negative least squares strengths of the factors, and what they leave of each pair, in its errors."""
        if not cover:
            return np.empty(0), self._targets
        design = np.column_stack([self._column(members) for members in in_order(cover)])
        strengths, _ = nnls(design, self._targets)
        return strengths, self._targets - design @ strengths

    def explained_by(self, cover: Cover) -> Explanation:
        """How well these factors explain the pairs."""
        strengths, residuals = self._fitted(cover)
        return Explanation(cover, strengths, residuals @ residuals + penalty(cover, self._dim, self._rows))

    def _grown(self, members: Members, residuals: Array) -> Iterator[Members]:
        """Ever larger sets from these ``members``, each with the one more that best explains the ``residuals``."""

        def gain(candidate: Members) -> float:
            column = self._column(candidate)
            return float(column @ residuals / np.sqrt(column @ column))

        yield members
        while len(members) < self._dim:
            larger = max((members | {i} for i in range(self._dim) if i not in members), key=gain)
            if not gain(larger) > gain(members):
                break
            members = larger
            yield members

    def _new_factors(self, cover: Cover) -> Iterator[Members]:
        """Factors that might explain what the ``cover`` leaves: one on everyone, and those grown from single pairs."""
        _, residuals = self._fitted(cover)
        yield frozenset(range(self._dim))
        for pair in np.argsort(-residuals)[:_MOST_SEEDS]:
            if residuals[pair] > _LEAST_SEED:
                yield from self._grown(frozenset({int(self._first[pair]), int(self._second[pair])}), residuals)

    def neighbours(self, cover: Cover) -> list[Explanation]:
        """The covers one step away, best first.

        A step adds, drops, grows, shrinks or splits a factor, merges some, or moves a member from one to another.
        """
        covers = {cover | {members} for members in self._new_factors(cover)}
        for members in cover:
            others = cover - {members}
            covers.add(others)
            covers.update(others | {members ^ {i}} for i in range(self._dim))
            if len(members) == 3:
                covers.add(others | set(map(frozenset, combinations(members, 2))))
        for first, second in combinations(cover, 2):
            union = first | second
            covers.add(cover - {first, second} | {union})
            covers.add(cover - {first, second} | {union, first & second})
            covers.update(cover - {first, second} | {first ^ {i}, second ^ {i}} for i in first ^ second)
            covers.add(frozenset(members for members in cover if not members <= union) | {union})
        shared_only = {frozenset(members for members in other if len(members) > 1) for other in covers} - {cover}
        explanations = map(self.explained_by, shared_only)
        return sorted(explanations, key=lambda explanation: (explanation.criterion, in_order(explanation.cover)))

    def _descended(self, cover: Cover) -> Explanation:
        """The end of a search from ``cover`` that moves to the best neighbour while that is better."""
        best = self.explained_by(cover)
        while (nearby := self.neighbours(best.cover)) and nearby[0].criterion < best.criterion - _LEAST_GAIN:
            best = nearby[0]
        return best

    def best(self) -> Explanation:
        """The best cover that local searches find: from none, and from the best so far without each of its factors.

        Leaving a factor out lets a search undo an early choice that joined two true factors. Each factor
        costs log(rows) more here, since the errors of pairs with a common member are correlated, and so mimic factors.
        """
        strict = copy.copy(self)
        strict._rows = self._rows**2
        best = strict._descended(frozenset())
        while True:
            restarts = [strict._descended(best.cover - {frozenset(members)}) for members in in_order(best.cover)]
            better = min(restarts, key=lambda explanation: explanation.criterion, default=best)
            if not better.criterion < best.criterion - _LEAST_GAIN:
                return best
            best = better
