"""Which pairs of components stand in for all of them, whatever the order of the columns."""

from itertools import combinations

import numpy as np

from ..._core import limits
from ..._core.observations import Observations
from ..._core.types import Array
from .kaplan_meier import KaplanMeier

_ALL_PAIRS = 12


def canonical_places(data: Observations) -> Array:
    """A place for each column that depends only on the ranks in it: not on units, or the order of rows or columns."""
    margins = [KaplanMeier(x, ~np.isnan(x), data.weights) for x in data.x.T]
    ranks = np.column_stack([np.append(margin.middle_survival(), 0.0)[margin.step] for margin in margins])
    return np.argsort(np.argsort((data.weights * ranks.sum(1)) @ ranks**3, kind="stable"))


def pairs_among(members: Array, small: int = _ALL_PAIRS) -> list[tuple[int, int]]:
    """All pairs of a small set; in a large one, each member with its neighbour and with a distant one."""
    listed, size = members.tolist(), len(members)
    ring = ((listed[k], listed[(k + offset) % size]) for offset in (1, size // 3 + 1) for k in range(size))
    return [(min(pair), max(pair)) for pair in (combinations(listed, 2) if size <= small else ring)]


def chosen_pairs(bonds: list[Array], places: Array) -> list[Array]:
    """Enough pairs for every set of dependent components to be seen, in a number that grows only with their sizes."""
    sets, small = ([np.arange(len(places))], _ALL_PAIRS) if len(places) <= _ALL_PAIRS else (bonds, 5)
    pairs: set[tuple[int, int]] = set()
    for members in sets:
        pairs.update(pairs_among(members[np.argsort(places[members])], small))
        limits.require(len(pairs), limits.FIT_PAIRS, "The number of pairs of components", "fit fewer columns")
    return [np.array(pair) for pair in sorted(pairs)]
