"""Finding the lines x_k / x_i = scale_k / scale_i on which ties lie. No optimiser would."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..._core.observations import Observations, rounding_errors
from ..._core.types import Array
from ..optimize.space import Links
from ..parameters import Parametrised
from .likelihood import DATA_TIE_TOLERANCE
from .pairs import pairs_among

_SHIFTS = np.array([-12.0, -9, -6, -3, 3, 6, 9, 12])  # in widths of a row's box: lines that hold only chance ties
_PINNED = 1e-4  # a ratio known as closely as this is not searched for


class TieLines(NamedTuple):
    """The scales that ties bind to another's, and the rounding errors within which values count as tied."""

    links: Links
    is_pinned: bool = True  # if not, the links are only a start
    errors: Array | None = None


class _Line(NamedTuple):
    evidence: float
    ratio: float
    error: float = 0.0  # relative


def _repeated_ratio(first: Array, second: Array, expected: list[float]) -> _Line:
    """The commonest ratio second / first. One row suffices for an expected one."""
    points = np.unique(first + 1j * second)
    ratios, spread = np.sort(points.imag / points.real), DATA_TIE_TOLERANCE / 4
    centres = np.append(ratios, expected)
    start, end = (
        np.searchsorted(ratios, centres * (1 - spread)),
        np.searchsorted(ratios, centres * (1 + spread), "right"),
    )
    by_chance = 1 + (len(ratios) ** 2 * spread > 1e-4)
    evidence = end - start - np.append(np.full(len(ratios), by_chance), np.full(len(expected), 0.5))
    best = np.argmax(evidence)
    return _Line(evidence[best], ratios[(start[best] + end[best]) // 2]) if evidence[best] > 0 else _Line(0.0, 1.0)


def _overlapping_ratio(log_ratios: Array, half: Array) -> _Line:
    """The log ratio that lies in most of the rows' ranges, counting narrow ones for more."""
    ends, worth = np.concatenate([log_ratios - half, log_ratios + half]), np.log1p(0.1 / half)
    order = np.argsort(ends)
    cover = np.cumsum(np.concatenate([worth, -worth])[order])
    low, high = ends[order[np.argmax(cover) + np.arange(2)]]
    return _Line(cover.max(), np.exp((low + high) / 2), (high - low) / 2)


def _ties_lost_to_rounding(gaps: Array, half: Array, exact: float) -> tuple[bool, bool]:
    """Whether more rows lie within rounding of a line than chance and exact ties explain, and if few are chance."""
    near = np.count_nonzero(np.abs(gaps) < half * (1 - 1e-9))
    shifted = np.count_nonzero(np.abs(gaps - _SHIFTS[:, None] * half) < half) / len(_SHIFTS)
    chance = max(shifted, 0.5 * np.minimum(half, 0.5).sum())
    return stats.poisson.sf(near - exact - 2, chance) * len(gaps) < 1e-3, bool(chance < max(0.05 * near, 1))


def _line_of(data: Observations, pair: list[int], errors: Array, given: float, is_free: bool) -> _Line:
    both = np.all(data.failed[:, pair] & (data.x[:, pair] > 0), axis=1)
    if not both.any():
        return _Line(0.0, 1.0)
    (first, second), half = data.x[both][:, pair].T, errors[both][:, pair].sum(1) + DATA_TIE_TOLERANCE
    log_ratios = np.log(second / first)
    if data.has_intervals:
        return _overlapping_ratio(log_ratios, half)
    exact = _repeated_ratio(first, second, [1.0, given]) if is_free else _Line(0.0, given)
    if half.max() < 2 * DATA_TIE_TOLERANCE:
        return exact
    rough = _overlapping_ratio(log_ratios, half) if is_free else exact
    on_line = np.count_nonzero(np.abs(log_ratios - np.log(exact.ratio)) < DATA_TIE_TOLERANCE)
    are_lost, is_fine = _ties_lost_to_rounding(log_ratios - np.log(rough.ratio), half, int(on_line))
    if are_lost and not is_fine:
        raise ValueError(
            f"data is rounded too coarsely to tell which values of {data.column(pair[0])} and {data.column(pair[1])} "
            f"are tied in the ratio {rough.ratio:.3g}; pass resolution='auto', or the step they were rounded to."
        )
    return rough._replace(error=max(rough.error, DATA_TIE_TOLERANCE)) if are_lost else exact


def _relative_errors(data: Observations) -> Array:
    errors, known = np.zeros(data.x.shape), data.failed & (data.x > 0)
    for x, rows, low, own in zip(data.x.T, known.T, data.low.T, errors.T):
        if rows.any():
            own[rows] = (x[rows] - np.maximum(low[rows], 0) if data.has_intervals else rounding_errors(x[rows])) / x[
                rows
            ]
    return errors


def find_tie_lines(model: Parametrised, tie_sets: list[Array], data: Observations) -> TieLines:
    """Lines are joined strongest evidence first."""
    places = model.scale_places
    if not (tie_sets and places) or not (model.free[model.is_scale].any() or len(set(model.given[model.is_scale])) > 1):
        return TieLines({})
    errors, found, links = _relative_errors(data), [], Links()
    for i, k in {pair for members in tie_sets for pair in pairs_among(members)}:
        first, second = places[i], places[k]
        line = _line_of(
            data, [i, k], errors, model.given[second] / model.given[first], any(model.free[[first, second]])
        )
        found.append((line, first, second))
    is_pinned = True
    for line, first, second in sorted(found, reverse=True):
        (leader, up), (follower, down) = (links.get(place, (place, 1.0)) for place in (first, second))
        multiple = up * line.ratio / down
        if not model.free[follower]:
            leader, follower, multiple = follower, leader, 1 / multiple
        if line.evidence > 0 and leader != follower and model.free[follower]:
            links = {k: (leader, m * multiple) if head == follower else (head, m) for k, (head, m) in links.items()}
            links[follower], is_pinned = (leader, multiple), is_pinned and line.error < _PINNED
    is_rounded = not data.has_intervals and any(line.error for line, _, _ in found)
    return TieLines(links, is_pinned or not data.has_intervals, errors if is_rounded else None)


def linked(theta: Array, links: Links) -> Array:
    theta = theta.copy()
    for follower, (leader, multiple) in links.items():
        theta[follower] = theta[leader] * multiple
    return theta
