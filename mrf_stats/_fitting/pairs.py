"""Which pairs of components stand in for all of them."""

from itertools import combinations

import numpy as np

from .._core.types import Array

_ALL_PAIRS = 12


def pairs_among(members: Array, small: int = _ALL_PAIRS) -> list[tuple[int, int]]:
    """All pairs of a small set; in a large one, each member with its neighbour and with a distant one."""
    listed, size = members.tolist(), len(members)
    if size <= small:
        return list(combinations(listed, 2))
    ring = ((listed[k], listed[(k + offset) % size]) for offset in (1, size // 3 + 1) for k in range(size))
    return [(min(pair), max(pair)) for pair in ring]


def chosen_pairs(dim: int, bonds: list[Array]) -> list[Array]:
    """Enough pairs for every shared factor to be seen, in a number that grows only with the exposures."""
    sets, small = ([np.arange(dim)], _ALL_PAIRS) if dim <= _ALL_PAIRS else (bonds, 5)
    return [np.array(pair) for pair in sorted({pair for members in sets for pair in pairs_among(members, small)})]
