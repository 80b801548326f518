"""Deterministic quadrature for many integrals at once.

scipy's adaptive routines either take one scalar integrand at a time or do not subdivide; nested
integrals with kinks need both vectorisation and subdivision.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from .._core.errors import InfeasibleError
from .._core.types import Array

Integrand = Callable[[Array, Array], Array]  # (points, which integral each belongs to) -> values

# Lobatto nodes see a jump anywhere in a panel; the ends are nudged off the edges to see one side only.
_DEGREE = 20
_COARSE_DEGREE, _COARSE_RTOL = 12, 1e-6  # a tolerance this loose is met with fewer nodes, which are then usually dear
_NUDGE = 1e-13
_TAIL_TERMS = 3  # the last Legendre coefficients of a panel, whose size estimates its error
_ERROR_SCALE, _ERROR_POWER = 200, 1.5  # a small relative tail r counts as an error of (200 r)^1.5, as in QUADPACK
_PANELS_PER_TOLERANCE = 8  # each panel may use up one part in this many of its integral's tolerance
_MOST_LEVELS = 48  # of halving; what is left then is accepted, with its error
_MOST_PANELS = 400  # an integral with more unfinished panels at once accepts them all, with their errors

# An integral is refused if its error exceeds this multiple of atol plus this fraction of the integral of |f|.
_WORST_ATOL_MULTIPLE = 100
_WORST_RELATIVE_ERROR = 1e-6

# The first panels of `integrate_line` end at these distances from the centre.
_STEPS = np.array([1.0, 2.2, 3.6, 6, 10, 16, 25, 40, 64, 100, 160, 230, 330, 480, 700, 1400])
_OFFSETS = np.concatenate([-_STEPS[::-1], [0.0], _STEPS])
_WIDEST_LAST_PANEL = 30  # a further edge lies at most this far below the upper limit
_NEGLIGIBLE_HEIGHT = 1e-19  # relative to the largest |f| at any edge
_NEGLIGIBLE_SHARE_OF_ATOL = 1e-3  # a lower |f| is negligible too
_CENTRAL_REACH = 2.5  # a panel with an end this near the centre is never skipped

_TANH_SINH_REACH = 3.6  # in the rule's variable t; the outer nodes lie about 1e-25 from the ends
_EVEN_MARGIN = 2.5  # how far the even spacing of `trapezoid_line` extends past the interval
_LOG_DECAY = 40  # its nodes go on until the integrand has fallen by exp(-40), below rounding


class TanhSinhRule(NamedTuple):
    """Nodes on (0, 1), their distances from 1 computed without cancellation, and their weights."""

    nodes: Array
    gaps: Array
    weights: Array


class QuadratureSums(NamedTuple):
    """For each of several integrals or panels: the integral of f, its estimated error, and the integral of |f|."""

    value: Array
    error: Array
    mass: Array


@cache
def gauss_legendre(order: int) -> tuple[Array, Array]:
    """The ``order`` nodes and weights of the Gauss-Legendre rule on (0, 1)."""
    nodes, weights = legendre.leggauss(order)
    rule = np.array([(nodes + 1) / 2, weights / 2])
    rule.flags.writeable = False  # callers share it
    return rule[0], rule[1]


def tanh_sinh(step: float) -> TanhSinhRule:
    """The rule on (0, 1) for singular end points: the trapezoid rule in t, where x = 1 / (1 + exp(-pi sinh t))."""
    t = np.arange(-_TANH_SINH_REACH, _TANH_SINH_REACH, step)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    gaps = 1 / (1 + np.exp(np.pi * np.sinh(t)))
    return TanhSinhRule(nodes, gaps, step * np.pi * np.cosh(t) * nodes * gaps)


def trapezoid_step(order: float) -> float:
    """The trapezoid step in log u, 0.65 / sqrt(order + 6), that integrates u^order exp(-u) to about 1e-14."""
    return 0.65 / float(np.sqrt(order + 6))


def trapezoid_line(low: float, high: float, step: float, left_decay: float, right_decay: float) -> tuple[Array, Array]:
    """Nodes and log weights on the real line: evenly spaced on (low, high), and ever sparser beyond.

    This is the trapezoid rule in s, where v = s - exp(low - s) + exp(s - high) on a slightly widened interval.
    Outside the interval the integrand must fall smoothly, at least at the given exponential rates.
    """
    if not np.isfinite(high - low):
        raise InfeasibleError("The range of an integral has left that of floats; use less extreme times or parameters.")
    low, high = low - _EVEN_MARGIN, high + _EVEN_MARGIN
    start = low - np.log1p(_LOG_DECAY / left_decay)
    end = high + np.log1p(_LOG_DECAY / right_decay)
    s = start + step * np.arange(int((end - start) / step) + 2)
    left_stretch = np.exp(low - s)
    right_stretch = np.exp(s - high)
    return s - left_stretch + right_stretch, np.log(step * (1 + left_stretch + right_stretch))


@cache
def _lobatto_rule(degree: int) -> tuple[Array, Array]:
    """The degree + 1 Lobatto nodes on (-1, 1), and the matrix from a function's values there to its Legendre series."""
    nodes = np.concatenate([[-1 + _NUDGE], legendre.Legendre.basis(degree).deriv().roots().real, [1 - _NUDGE]])
    return nodes, np.linalg.inv(legendre.legvander(nodes, degree)).T


def _integrate_panels(f: Integrand, low: Array, high: Array, which: Array, degree: int) -> QuadratureSums:
    """The Gauss-Lobatto integral of f on each interval (low, high), its error, and a rough integral of |f|.

    ``which`` is passed on to f, and numbers the integral of which each interval is a part.
    """
    nodes, to_coefficients = _lobatto_rule(degree)
    half_width = (high - low) / 2
    points = (low + half_width)[:, None] + half_width[:, None] * nodes
    values = f(points.ravel(), np.repeat(which, len(nodes))).reshape(points.shape)
    coefficients = values @ to_coefficients
    area = 2 * half_width * coefficients[:, 0]
    mass = 2 * half_width * np.abs(values).mean(1)
    tail = half_width * np.abs(coefficients[:, -_TAIL_TERMS:]).sum(1)
    # The rule's degree is twice that of the coefficients seen, so a small tail overstates the error.
    error = np.where(tail > 0, np.fmin(tail, mass * (_ERROR_SCALE * tail / mass) ** _ERROR_POWER), tail)
    return QuadratureSums(area, error, mass)


def integrate_with_error(
    f: Integrand, edges: Array, rtol: float, atol: float | Array, keep: bool | Array = True
) -> QuadratureSums:
    """The integral of f over each row of ``edges``, its error and the integral of |f|, however large the error is.

    A row's sorted entries are the ends of its first panels, of which only those marked in ``keep`` count. Panels are
    halved until their errors are small beside atol + rtol * (the integral of |f|).
    """
    count = len(edges)
    which, column = np.nonzero((edges[:, 1:] > edges[:, :-1]) & keep)
    low, high = edges[which, column], edges[which, column + 1]
    totals = QuadratureSums(*np.zeros((3, count)))
    for level in range(_MOST_LEVELS):
        if not len(which):
            break
        panels = _integrate_panels(f, low, high, which, _COARSE_DEGREE if rtol >= _COARSE_RTOL else _DEGREE)
        tolerance = atol + rtol * (totals.mass + np.bincount(which, panels.mass, count))
        is_rough = panels.error > tolerance[which] / _PANELS_PER_TOLERANCE
        is_crowded = np.bincount(which, minlength=count) > _MOST_PANELS
        done = ~is_rough | is_crowded[which] | (level == _MOST_LEVELS - 1)
        for total, by_panel in zip(totals, panels):
            total += np.bincount(which[done], by_panel[done], count)

        which, low, high = which[~done], low[~done], high[~done]
        middle = (low + high) / 2
        which = np.tile(which, 2)
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    return totals


def integrate(
    f: Integrand, edges: Array, rtol: float = 1e-10, atol: float | Array = 0.0, keep: bool | Array = True
) -> Array:
    """The integral of f over each row of ``edges``, by adaptive quadrature; refused if it does not converge.

    A row's sorted entries are the ends of its first panels, of which only those marked in ``keep`` count.
    """
    total, error, mass = integrate_with_error(f, edges, rtol, atol, keep)
    failed = ~(error <= _WORST_ATOL_MULTIPLE * atol + _WORST_RELATIVE_ERROR * mass)
    if failed.any():
        raise InfeasibleError(
            f"An integral did not converge (value {total[failed][0]:.6g}, error {error[failed][0]:.1g}): "
            "the integrand is too rough or not finite. Use less extreme parameters, or estimate it from rvs()."
        )
    return total


def sorted_edges(candidates: Array, low: Array, high: Array) -> Array:
    """Each row of ``candidates`` clipped to its limits and sorted, with NaN as ``low``. The limits are columns."""
    return np.sort(np.clip(np.where(np.isnan(candidates), low, candidates), low, high), axis=1)


def distinct_edges(edges: Array) -> tuple[Array, Array]:
    """The mask of the sorted ``edges`` that are not repeats within their row, and each edge's index in edges[mask]."""
    is_distinct = np.diff(edges, axis=1, prepend=-np.inf) > 0
    return is_distinct, is_distinct.cumsum().reshape(edges.shape) - 1


def panels_to_keep(edges: Array, centre: Array, is_negligible: Array) -> Array:
    """The mask of the panels that have an end near the column ``centre``, or one where f is not negligible.

    The centre is always kept, since a bump can hide between two zeros.
    """
    matters = ~is_negligible | (np.abs(edges - centre) < _CENTRAL_REACH)
    return matters[:, 1:] | matters[:, :-1]


def integrate_line(
    f: Integrand,
    centre: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    breaks: Array | None = None,
    rtol: float = 1e-10,
    atol: float | Array = 0.0,
) -> Array:
    """The integrals of f over (low, high), which may be long stretches of a logarithmic variable.

    Panels widen from ``centre`` and are cut at ``breaks``. Far panels are skipped if f is negligible at both ends.
    """
    centre, low, high = (np.array(a, float, ndmin=1)[:, None] for a in np.broadcast_arrays(centre, low, high))
    near_high = high - np.minimum(_WIDEST_LAST_PANEL, (high - centre) / 4)
    candidates = np.hstack([low, high, centre + _OFFSETS, near_high])
    if breaks is not None:
        candidates = np.hstack([candidates, np.broadcast_to(breaks, (len(candidates), breaks.shape[-1]))])
    edges = sorted_edges(candidates, low, np.maximum(low, high))

    is_distinct, distinct_index = distinct_edges(edges)
    heights = np.abs(f(edges[is_distinct], np.nonzero(is_distinct)[0]))[distinct_index]
    lowest_that_counts = _NEGLIGIBLE_SHARE_OF_ATOL * np.reshape(atol, (-1, 1))
    is_negligible = heights < np.maximum(_NEGLIGIBLE_HEIGHT * heights.max(1, keepdims=True), lowest_that_counts)
    return integrate(f, edges, rtol, atol, panels_to_keep(edges, centre, is_negligible))
