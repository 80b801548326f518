"""Finding the lines x_k / x_i = scale_k / scale_i on which ties lie. No optimiser would.

A row with rounded values or intervals has a *range* of log ratios: its log ratio plus or minus a *half-width*.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from ..._core.observations import Observations, rounding_errors
from ..._core.types import Array
from ..optimize.space import Links
from ..parameters import Parametrised
from .pairs import pairs_among
from .row_likelihoods import DATA_TIE_TOLERANCE

_PINNED_ERROR = 1e-4  # a ratio known to within this relative error is not searched for
_EQUAL_RATIOS = DATA_TIE_TOLERANCE / 4  # the relative distance within which a ratio counts as a repeat of another
_PLAUSIBLE_COINCIDENCE = 1e-4  # once rows^2 * _EQUAL_RATIOS passes this, a single repeat is put down to chance
_EXPECTED_RATIO_DISCOUNT = 0.5  # taken off the count of rows at an expected ratio, so that one row is evidence
_WIDE_RANGE = 0.1  # a row's range counts as log(1 + this / half-width), so much wider ones count for little

# The test of whether rounding has hidden ties.
_CHANCE_LINES = np.array([-12.0, -9, -6, -3, 3, 6, 9, 12])  # in half-widths from the line: these hold only chance ties
_STRICTLY_INSIDE = 1 - 1e-9  # times a half-width, which leaves out a range that only touches the line
_LEAST_CHANCE_DENSITY = 0.5  # per half-width, of a range meeting the line by chance
_WIDEST_CHANCE_RANGE = 0.5  # larger half-widths count as this in that bound
_SIGNIFICANCE = 1e-3  # for the p-value times the number of rows, each of which could have suggested a line
_TOLERATED_CHANCE_SHARE = 0.05  # of the rows near the line, that may be there by chance


class TieLines(NamedTuple):
    """The scales that ties bind to another's, and the rounding errors within which values count as tied."""

    links: Links
    is_pinned: bool = True  # if not, the links are only a start
    errors: Array | None = None  # relative, with the shape of the data


class _Line(NamedTuple):
    """A ratio of two columns at which ties may lie, and how strongly the rows point to it; 0 if they do not."""

    evidence: float
    ratio: float
    error: float = 0.0  # relative


class _ScaleRatio(NamedTuple):
    """The line of a pair of components, with the places of their scales in ``theta``; its ratio is second / first."""

    line: _Line
    first: int
    second: int


_NO_LINE = _Line(0.0, 1.0)


def _repeated_ratio(first: Array, second: Array, expected: list[float]) -> _Line:
    """The commonest ratio second / first, where ties may lie, with its count of distinct rows beyond chance.

    One row suffices for an ``expected`` ratio. If no count exceeds chance, the result is ``_NO_LINE``.
    """
    distinct_points = np.unique(first + 1j * second)
    ratios = np.sort(distinct_points.imag / distinct_points.real)
    candidates = np.append(ratios, expected)
    starts = np.searchsorted(ratios, candidates * (1 - _EQUAL_RATIOS))
    ends = np.searchsorted(ratios, candidates * (1 + _EQUAL_RATIOS), "right")
    count_by_chance = 2 if len(ratios) ** 2 * _EQUAL_RATIOS > _PLAUSIBLE_COINCIDENCE else 1
    discounts = np.append(np.full(len(ratios), count_by_chance), np.full(len(expected), _EXPECTED_RATIO_DISCOUNT))
    evidence = ends - starts - discounts
    best = np.argmax(evidence)
    if evidence[best] > 0:
        return _Line(evidence[best], ratios[(starts[best] + ends[best]) // 2])
    return _NO_LINE


def _overlapping_ratio(log_ratios: Array, half_widths: Array) -> _Line:
    """The ratio of two columns whose log lies in most of the rows' ranges ``log_ratios`` +- ``half_widths``.

    Narrow ranges count for more. The result also holds that weighted count, and the error of the log ratio.
    """
    ends = np.concatenate([log_ratios - half_widths, log_ratios + half_widths])
    row_evidence = np.log1p(_WIDE_RANGE / half_widths)
    order = np.argsort(ends)
    evidence_after_end = np.cumsum(np.concatenate([row_evidence, -row_evidence])[order])
    low, high = ends[order[np.argmax(evidence_after_end) + np.arange(2)]]
    return _Line(evidence_after_end.max(), np.exp((low + high) / 2), (high - low) / 2)


def _ties_lost_to_rounding(gaps: Array, half_widths: Array, exact_ties: int) -> tuple[bool, bool]:
    """Whether more rows lie within rounding of a ratio than chance and exact ties explain; and whether few are chance.

    ``gaps`` are the rows' log ratios of two columns less the log of that ratio, and ``half_widths`` their rounding
    errors. The number that are there by chance is taken to be Poisson.
    """
    near_line = np.count_nonzero(np.abs(gaps) < half_widths * _STRICTLY_INSIDE)
    near_chance_lines = np.count_nonzero(np.abs(gaps - _CHANCE_LINES[:, None] * half_widths) < half_widths)
    least_by_chance = _LEAST_CHANCE_DENSITY * np.minimum(half_widths, _WIDEST_CHANCE_RANGE).sum()
    by_chance = max(near_chance_lines / len(_CHANCE_LINES), least_by_chance)
    p_value = stats.poisson.sf(near_line - exact_ties - 2, by_chance)  # of all the unexplained rows but one
    are_lost = p_value * len(gaps) < _SIGNIFICANCE
    few_are_chance = bool(by_chance < max(_TOLERATED_CHANCE_SHARE * near_line, 1))
    return are_lost, few_are_chance


def _line_of(data: Observations, pair: list[int], errors: Array, given_ratio: float, is_free: bool) -> _Line:
    """The ratio of a ``pair`` of columns at which their ties lie, with the evidence for it and its error.

    ``errors`` are the values' relative rounding errors; too coarse a rounding is refused. ``given_ratio`` is that of
    the model's scales, and ``is_free`` says whether the fit can change it.
    """
    both_failed = np.all(data.failed[:, pair] & (data.x[:, pair] > 0), axis=1)
    if not both_failed.any():
        return _NO_LINE
    first, second = data.x[both_failed][:, pair].T
    half_widths = errors[both_failed][:, pair].sum(1) + DATA_TIE_TOLERANCE
    log_ratios = np.log(second / first)
    if data.has_intervals:
        return _overlapping_ratio(log_ratios, half_widths)

    exact_line = _repeated_ratio(first, second, [1.0, given_ratio]) if is_free else _Line(0.0, given_ratio)
    if half_widths.max() < 2 * DATA_TIE_TOLERANCE:  # nothing was rounded
        return exact_line
    rough_line = _overlapping_ratio(log_ratios, half_widths) if is_free else exact_line
    exact_ties = int(np.count_nonzero(np.abs(log_ratios - np.log(exact_line.ratio)) < DATA_TIE_TOLERANCE))
    are_lost, few_are_chance = _ties_lost_to_rounding(log_ratios - np.log(rough_line.ratio), half_widths, exact_ties)
    if not are_lost:
        return exact_line
    if not few_are_chance:
        raise ValueError(
            f"data is rounded too coarsely to tell which values of {data.column(pair[0])} and {data.column(pair[1])} "
            f"are tied in the ratio {rough_line.ratio:.3g}; pass resolution='auto', or the step they were rounded to."
        )
    return rough_line._replace(error=max(rough_line.error, DATA_TIE_TOLERANCE))


def relative_errors(data: Observations) -> Array:
    """How far each positive failure may be from its recorded value, relative to that; 0 for all other values.

    The error is half the value's interval if the data have intervals, and else what the column's digits suggest.
    """
    errors = np.zeros(data.x.shape)
    for i, rows in enumerate((data.failed & (data.x > 0)).T):
        if rows.any():
            x = data.x[rows, i]
            absolute_errors = x - np.maximum(data.low[rows, i], 0) if data.has_intervals else rounding_errors(x)
            errors[rows, i] = absolute_errors / x
    return errors


def _joined(ratios: list[_ScaleRatio], free: Array) -> tuple[Links, bool]:
    """Free scales as multiples of others, from the ``ratios`` at which ties lie; and whether all used are precise.

    The first maps a scale's index to (the other's index, the multiple). Ratios are taken strongest evidence first. One
    between scales that are already linked, or both fixed, is skipped.
    """
    links: Links = {}
    are_precise = True
    for line, first, second in sorted(ratios, reverse=True):
        leader, first_multiple = links.get(first, (first, 1.0))
        follower, second_multiple = links.get(second, (second, 1.0))
        multiple = first_multiple * line.ratio / second_multiple
        if not free[follower]:
            leader, follower = follower, leader
            multiple = 1 / multiple
        if line.evidence > 0 and leader != follower and free[follower]:
            for place, (old_leader, old_multiple) in list(links.items()):
                if old_leader == follower:
                    links[place] = leader, old_multiple * multiple
            links[follower] = leader, multiple
            are_precise = are_precise and line.error < _PINNED_ERROR
    return links, are_precise


def find_tie_lines(model: Parametrised, tie_sets: list[Array], data: Observations) -> TieLines:
    """What the ties in the data say about the ratios of the scales, within the ``tie_sets`` of components that can tie.

    Nothing is sought if the scales are all fixed and equal.
    """
    places = model.scale_places
    scales_can_differ = model.free[model.is_scale].any() or len(set(model.given[model.is_scale])) > 1
    if not (tie_sets and places and scales_can_differ):
        return TieLines({})
    errors = relative_errors(data)
    ratios = []
    for i, k in {pair for members in tie_sets for pair in pairs_among(members)}:
        first, second = places[i], places[k]
        given_ratio = model.given[second] / model.given[first]
        line = _line_of(data, [i, k], errors, given_ratio, is_free=any(model.free[[first, second]]))
        ratios.append(_ScaleRatio(line, first, second))
    links, are_precise = _joined(ratios, model.free)
    if data.has_intervals:
        return TieLines(links, is_pinned=are_precise)
    is_rounded = any(ratio.line.error for ratio in ratios)
    return TieLines(links, is_pinned=True, errors=errors if is_rounded else None)


def linked(theta: Array, links: Links) -> Array:
    """A copy of ``theta`` in which each linked parameter is its multiple of the parameter that it follows."""
    theta = theta.copy()
    for follower, (leader, multiple) in links.items():
        theta[follower] = theta[leader] * multiple
    return theta
