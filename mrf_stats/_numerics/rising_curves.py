"""Piecewise Chebyshev copies of costly functions that rise within [0, 1], from as few values as will do."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._core.errors import InfeasibleError
from .._core.types import Array

_LOWEST_DEGREE, _HIGHEST_DEGREE = 8, 32  # doubling a degree reuses every value
_FEW_PANELS = 2  # up to this many first panels start at twice the lowest degree
_MOST_POINTS = 5000  # bounds the evaluations of the function, besides an allowance for each first panel
_TAIL_TERMS = 2  # the last coefficients of a series, whose size estimates its error
_RELATIVE_NOISE = 1e-13  # an error below this fraction of a panel's largest value is rounding
_ABSOLUTE_NOISE = 1e-290  # an error below this is too near underflow to resolve
_BEFORE_BREAK = 1 - 1e-14  # times a break, the point at which the limit from the left is taken
_NARROWEST_RATIO = 1 - 1e-12  # a panel whose start exceeds this fraction of its end is not refined
_CONVERGING_ERROR = 3e-2  # of a panel's range of values; below it the degree is doubled, and above it the panel split


class RisingCurves(NamedTuple):
    """Several right-continuous functions on [0, the last edge], which are 0 before 0 and may jump at the edges.

    Each is a Chebyshev series on each panel between consecutive edges.
    """

    edges: Array
    coefficients: Array  # (degree, panels, functions)
    jumps: Array  # (edges, functions)
    last: Array  # the functions' values at the last edge

    def place(self, t: Array) -> tuple[Array, Array]:
        """The number of the panel that holds each time, and the share of that panel which lies before the time."""
        panel = np.clip(np.searchsorted(self.edges, t, side="right") - 1, 0, len(self.edges) - 2)
        return panel, (t - self.edges[panel]) / np.diff(self.edges)[panel]

    @staticmethod
    def _evaluate(coefficients: Array, panel: Array, share: Array) -> Array:
        """Piecewise Chebyshev series at points that lie a ``share`` of the way through the interval ``panel``.

        ``coefficients`` has the shape (terms, intervals, functions), and the result (points, functions).
        """
        angles = np.arccos(np.clip(2 * share - 1, -1, 1))
        polynomials = np.cos(np.arange(len(coefficients))[:, None] * angles)
        return np.einsum("kt,ktf->tf", polynomials, coefficients[:, panel])

    def __call__(self, t: Array) -> Array:
        """The values (times, functions), which stay level after the last edge."""
        return np.where(t[:, None] < self.edges[-1], self._evaluate(self.coefficients, *self.place(t)), self.last)

    def slopes(self, panel: Array, share: Array) -> Array:
        """The derivatives (points, functions) with respect to ``share``, the fraction of the way through ``panel``."""
        return 2 * self._evaluate(chebyshev.chebder(self.coefficients), panel, share)


class _ClenshawCurtisRule(NamedTuple):
    """Chebyshev nodes on [0, 1] with both ends, the matrix from values to coefficients, and quadrature weights."""

    nodes: Array
    to_coefficients: Array
    weights: Array


@cache
def _clenshaw_curtis(degree: int) -> _ClenshawCurtisRule:
    """The Clenshaw-Curtis quadrature rule on degree + 1 nodes in [0, 1], and its map to Chebyshev coefficients."""
    nodes = chebyshev.chebpts2(degree + 1)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    even_means = 1 / (1 - np.arange(0, degree + 1, 2) ** 2)  # of T_0, T_2, ... over [-1, 1]; odd ones have mean 0
    return _ClenshawCurtisRule((nodes + 1) / 2, to_coefficients, even_means @ to_coefficients[::2])


class _Panel(NamedTuple):
    """An interval of time, and the degree of the Chebyshev series on it."""

    start: float
    end: float
    degree: int

    def times(self, breaks: list[float]) -> Array:
        """The degree + 1 nodes of the panel. The last stops just short of an end in ``breaks``, where f may jump."""
        stride = _HIGHEST_DEGREE // self.degree
        times = self.start + (self.end - self.start) * _clenshaw_curtis(_HIGHEST_DEGREE).nodes[::stride]
        times[-1] = self.end * _BEFORE_BREAK if self.end in breaks else self.end
        return times

    def split(self) -> list["_Panel"]:
        """Two panels of the lowest degree that cover this one: its halves, or from 0 its first quarter and the rest."""
        # Trouble at 0, such as a root, is closed in on faster than by halving.
        cut = (self.start + self.end) / 2 if self.start else self.end / 4
        return [_Panel(self.start, cut, _LOWEST_DEGREE), _Panel(cut, self.end, _LOWEST_DEGREE)]


class _SampledPanel(NamedTuple):
    """A panel with the functions' values at its nodes, their Chebyshev series, and the nodes' quadrature weights."""

    panel: _Panel
    values: Array  # (nodes, functions)
    coefficients: Array  # (degree + 1, functions)
    weights: Array  # they include the weight function of time


class _CachedFunction:
    """A costly function of time that is evaluated once at each time, and at no more than ``most_times`` of them."""

    def __init__(self, f: Callable[[Array], Array], most_times: int) -> None:
        self._f = f
        self._most_times = most_times
        self.values: dict[float, Array] = {}

    def evaluate(self, times: set[float]) -> None:
        """Add to ``values`` those of the times that it lacks, from one call of the function."""
        new_times = sorted(times - self.values.keys())
        if len(self.values) + len(new_times) > self._most_times:
            raise InfeasibleError(
                f"The expected loss is too rough in time to be integrated from {self._most_times:,} of its values; "
                "use a shorter maturity or less extreme parameters."
            )
        if new_times:
            self.values.update(zip(new_times, self._f(np.array(new_times))))


def _sample_panels(
    f: _CachedFunction, panels: list[_Panel], edges: list[float], weight: Callable[[Array], Array]
) -> list[_SampledPanel]:
    """For each interval in ``panels``, f at its nodes, f's Chebyshev series, and quadrature weights times ``weight``.

    f may jump at the times ``edges``, and is also evaluated at the last of them.
    """
    times_by_panel = [panel.times(edges) for panel in panels]
    f.evaluate({edges[-1], *np.concatenate(times_by_panel).tolist()})
    sampled = []
    for panel, times in zip(panels, times_by_panel):
        rule = _clenshaw_curtis(panel.degree)
        values = np.array([f.values[t] for t in times.tolist()])
        weights = rule.weights * (panel.end - panel.start) * weight(times)
        sampled.append(_SampledPanel(panel, values, rule.to_coefficients @ values, weights))
    return sampled


def _refine(
    sampled: list[_SampledPanel], tolerance: float, noise: Array | float, pointwise_from: float
) -> list[_Panel]:
    """The next intervals for a piecewise Chebyshev fit of f: each is kept, or if too rough doubled in degree or split.

    A series is too rough if its error moves the weighted integral of f or of 1 - f by the relative ``tolerance``, or
    exceeds the tolerance itself after the time ``pointwise_from``. Errors within the absolute ``noise`` are accepted.
    """
    all_weights = np.concatenate([sample.weights for sample in sampled])
    all_values = np.concatenate([sample.values for sample in sampled])
    allowed_in_integral = tolerance * np.minimum(all_weights @ all_values, all_weights @ (1 - all_values))
    refined = []
    for panel, values, coefficients, weights in sampled:
        error = np.abs(coefficients[-_TAIL_TERMS:]).sum(0)
        spoils_integral = error * weights.sum() > allowed_in_integral
        spoils_values = (panel.end > pointwise_from) & (error > tolerance)
        is_rough = spoils_integral | spoils_values
        is_above_noise = error > _RELATIVE_NOISE * values.max(0) + noise + _ABSOLUTE_NOISE
        is_narrowest = panel.start > panel.end * _NARROWEST_RATIO
        if not np.any(is_rough & is_above_noise) or is_narrowest:
            refined.append(panel)
        elif panel.degree < _HIGHEST_DEGREE and np.all((error < _CONVERGING_ERROR * np.ptp(values, axis=0))[is_rough]):
            refined.append(panel._replace(degree=2 * panel.degree))
        else:
            refined += panel.split()
    return refined


def _join_panels(sampled: list[_SampledPanel], end: float, at_end: Array) -> RisingCurves:
    """The piecewise functions made of the Chebyshev series of consecutive intervals, equal to ``at_end`` at ``end``."""
    most_terms = max(len(sample.coefficients) for sample in sampled)
    coefficients = np.zeros((most_terms, len(sampled), len(at_end)))
    for number, sample in enumerate(sampled):
        coefficients[: len(sample.coefficients), number] = sample.coefficients
    edges = np.array([*(sample.panel.start for sample in sampled), end])
    right_limits = [*(sample.values[0] for sample in sampled), at_end]
    left_limits = [0 * at_end, *(sample.values[-1] for sample in sampled)]
    return RisingCurves(edges, coefficients, np.subtract(right_limits, left_limits), at_end)


def approximate_rising(
    f: Callable[[Array], Array],
    end: float,
    breaks: Array,
    weight: Callable[[Array], Array],
    tolerance: float,
    noise: Array | float = 0.0,
    pointwise_from: float = np.inf,
) -> RisingCurves:
    """Piecewise Chebyshev approximations on [0, end] of the columns of f(times), which are smooth but for ``breaks``.

    The integrals of f and of 1 - f against ``weight(times)`` each get the relative ``tolerance``. From the time
    ``pointwise_from`` on, the values also get it as an absolute one. Nothing is resolved below each column's absolute
    ``noise``.
    """
    inner_breaks = breaks[(breaks > 0) & (breaks < end)]
    edges = np.unique(np.concatenate([[0.0, end], inner_breaks])).tolist()
    degree = 2 * _LOWEST_DEGREE if len(edges) - 1 <= _FEW_PANELS else _LOWEST_DEGREE
    panels = [_Panel(left, right, degree) for left, right in zip(edges, edges[1:])]
    cached = _CachedFunction(f, _MOST_POINTS + 2 * _HIGHEST_DEGREE * len(panels))
    while True:
        sampled = _sample_panels(cached, panels, edges, weight)
        refined = _refine(sampled, tolerance, noise, pointwise_from)
        if refined == panels:
            return _join_panels(sampled, end, cached.values[end])
        panels = refined
