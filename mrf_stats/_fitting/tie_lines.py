"""Finding the lines x_i / x_k = scale_i / scale_k on which ties lie. No optimiser would."""

import numpy as np

from .._core.types import Array
from .data import Observations
from .pairs import pairs_among
from .pieces import TIE_TOLERANCE
from .protocol import Parametrisation
from .space import Links


def _repeated_ratio(first: Array, second: Array, expected: list[float]) -> tuple[float, float]:
    """The evidence for the commonest ratio second / first, and that ratio. One row suffices for an expected one."""
    points = np.unique(first + 1j * second)
    ratios = np.sort(points.imag / points.real)
    spread = TIE_TOLERANCE / 4

    def span(centres: Array) -> tuple[Array, Array]:
        return np.searchsorted(ratios, centres * (1 - spread)), np.searchsorted(ratios, centres * (1 + spread), "right")

    start, end = span(np.append(ratios, expected))
    by_chance = 1 + (len(ratios) ** 2 * spread > 1e-4)
    evidence = end - start - np.append(np.full(len(ratios), by_chance), np.full(len(expected), 0.5))
    best = np.argmax(evidence)
    return (evidence[best], ratios[(start[best] + end[best]) // 2]) if evidence[best] > 0 else (0.0, 1.0)


def _overlapping_ratio(first: Array, second: Array, resolution: Array) -> tuple[float, float]:
    """For rounded values: the ratio that fits into most boxes, counting narrow ones for more."""
    ratios, half = np.log(second / first), (resolution[0] / first + resolution[1] / second) / 2
    ends, worth = np.concatenate([ratios - half, ratios + half]), np.log1p(0.1 / half)
    order = np.argsort(ends)
    cover = np.cumsum(np.concatenate([worth, -worth])[order])
    best = np.argmax(cover)
    return cover[best], np.exp(ends[order[best : best + 2]].mean())


def find_links(model: Parametrisation, data: Observations) -> Links:
    """The scales that ties bind to another's, strongest evidence first."""
    places = model.scale_positions()
    if not any(model.free[k] for k in places.values()):
        return {}
    found = []
    for i, k in {pair for members in model.tie_sets() for pair in pairs_among(members)}:
        both = np.all(data.observed[:, [i, k]] & (data.filled[:, [i, k]] > 0), axis=1)
        if both.any():
            columns, expected = data.x[both][:, [i, k]].T, [1.0, model.given[places[k]] / model.given[places[i]]]
            if data.resolution is None:
                evidence, ratio = _repeated_ratio(columns[0], columns[1], expected)
            else:
                evidence, ratio = _overlapping_ratio(columns[0], columns[1], data.resolution[[i, k]])
            found.append((evidence, places[i], places[k], ratio))
    links: Links = {}
    for evidence, first, second, ratio in sorted(found, reverse=True):
        (leader, up), (follower, down) = (links.get(place, (place, 1.0)) for place in (first, second))
        multiple = up * ratio / down
        if not model.free[follower]:
            leader, follower, multiple = follower, leader, 1 / multiple
        if evidence > 0 and leader != follower and model.free[follower]:
            links = {
                place: (leader, m * multiple) if head == follower else (head, m) for place, (head, m) in links.items()
            }
            links[follower] = leader, multiple
    return links
