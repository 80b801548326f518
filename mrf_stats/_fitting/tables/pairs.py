"""Which pairs of components stand in for all of them, whatever the order of the columns."""

from itertools import combinations

import numpy as np

from ..._core import limits
from ..._core.observations import Observations
from ..._core.types import Array
from .kaplan_meier import KaplanMeier

# All pairs are used up to these numbers of components, beyond which their quadratic count is too costly.
_SMALL_MODEL = 12
_SMALL_SET_IN_LARGE_MODEL = 5


def canonical_places(data: Observations) -> Array:
    """Each column's position in an order that depends only on ranks: not on units, or the order of rows or columns.

    The columns are sorted by the weighted sum over rows of rank^3 times the row's total rank.
    """
    margins = [KaplanMeier(x, ~np.isnan(x), data.weights) for x in data.x.T]
    ranks = np.column_stack([np.append(margin.middle_survival(), 0.0)[margin.step] for margin in margins])
    keys = (data.weights * ranks.sum(1)) @ ranks**3
    return np.argsort(np.argsort(keys, kind="stable"))


def pairs_among(members: Array, most_for_all: int = _SMALL_MODEL) -> list[tuple[int, int]]:
    """Sorted pairs of the members: all of them, for up to ``most_for_all`` members.

    More members are put on a ring, where each is paired with its neighbour and with one a third of the way round.
    """
    ring = members.tolist()
    size = len(ring)
    if size <= most_for_all:
        pairs = list(combinations(ring, 2))
    else:
        pairs = [(ring[k], ring[(k + offset) % size]) for offset in (1, size // 3 + 1) for k in range(size)]
    return [(min(pair), max(pair)) for pair in pairs]


def chosen_pairs(dependent_sets: list[Array], places: Array) -> list[Array]:
    """The pairs for a pairwise fit: all pairs of a small model, and otherwise some from each of the ``dependent_sets``.

    Their number then grows only linearly with the sets' sizes. ``places`` are the columns' `canonical_places`.
    """
    if len(places) <= _SMALL_MODEL:
        sets = [np.arange(len(places))]
        most_for_all = _SMALL_MODEL
    else:
        sets = dependent_sets
        most_for_all = _SMALL_SET_IN_LARGE_MODEL
    pairs: set[tuple[int, int]] = set()
    for members in sets:
        pairs.update(pairs_among(members[np.argsort(places[members])], most_for_all))
        limits.require(len(pairs), limits.FIT_PAIRS, "The number of pairs of components", "fit fewer columns")
    return [np.array(pair) for pair in sorted(pairs)]
