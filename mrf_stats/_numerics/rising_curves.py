"""Piecewise Chebyshev copies of costly functions that rise within [0, 1], from as few values as will do."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._core.errors import InfeasibleError
from .._core.types import Array

_LOWEST, _HIGHEST = 8, 32  # degrees; doubling one reuses every value
_MOST_POINTS, _NOISE = 5000, 1e-13


class RisingCurves(NamedTuple):
    """Several right-continuous functions on [0, the last edge], which are 0 before 0 and may jump at the edges."""

    edges: Array
    coefficients: Array  # (degree, panels, functions)
    jumps: Array  # (edges, functions)
    last: Array

    def place(self, t: Array) -> tuple[Array, Array]:
        """The panel of each time, and the share of it that lies before."""
        panel = np.clip(np.searchsorted(self.edges, t, side="right") - 1, 0, len(self.edges) - 2)
        return panel, (t - self.edges[panel]) / np.diff(self.edges)[panel]

    @staticmethod
    def _evaluate(coefficients: Array, panel: Array, share: Array) -> Array:
        terms = np.cos(np.arange(len(coefficients))[:, None] * np.arccos(np.clip(2 * share - 1, -1, 1)))
        return np.einsum("kt,ktf->tf", terms, coefficients[:, panel])

    def __call__(self, t: Array) -> Array:
        """The values, a row for each time; they stay level after the last edge."""
        return np.where(t[:, None] < self.edges[-1], self._evaluate(self.coefficients, *self.place(t)), self.last)

    def slopes(self, panel: Array, share: Array) -> Array:
        """The derivatives in the share of a panel."""
        return 2 * self._evaluate(chebyshev.chebder(self.coefficients), panel, share)


@cache
def _rule(degree: int) -> tuple[Array, Array, Array]:
    """Nodes on [0, 1], the matrix from values to coefficients, and quadrature weights."""
    nodes = chebyshev.chebpts2(degree + 1)
    matrix = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    return (nodes + 1) / 2, matrix, 1 / (1 - np.arange(0, degree + 1, 2) ** 2) @ matrix[::2]


class _Panel(NamedTuple):
    start: float
    end: float
    degree: int


def copy_rising(
    f: Callable[[Array], Array],
    end: float,
    breaks: Array,
    weight: Callable[[Array], Array],
    tolerance: float,
    noise: Array | float = 0.0,
    pointwise_from: float = np.inf,
) -> RisingCurves:
    """Copy the columns of f(times), which are smooth but for ``breaks``, until their last coefficients are small.

    The weighted integrals of f and of 1 - f each get the relative ``tolerance``. From ``pointwise_from`` on, the
    values also get it as an absolute one. Nothing is resolved below each column's absolute ``noise``.
    """
    edges = np.unique(np.concatenate([[0.0, end], breaks[(breaks > 0) & (breaks < end)]])).tolist()
    known: dict[float, Array] = {}
    panels = [_Panel(*ends, _LOWEST * (1 + (len(edges) < 4))) for ends in zip(edges, edges[1:])]
    most = _MOST_POINTS + 2 * _HIGHEST * len(panels)

    def points(panel: _Panel) -> Array:
        stride = _HIGHEST // panel.degree
        times = panel.start + (panel.end - panel.start) * _rule(_HIGHEST)[0][::stride]
        times[-1] = panel.end * (1 - 1e-14) if panel.end in edges else panel.end  # f may jump at a break
        return times

    while True:
        times = [points(panel) for panel in panels]
        new = sorted({end, *np.concatenate(times).tolist()} - known.keys())
        if len(known) + len(new) > most:
            raise InfeasibleError(
                f"The expected loss is too rough in time to be integrated from {most:,} of its values; "
                "use a shorter maturity or less extreme parameters."
            )
        known.update(zip(new, f(np.array(new)) if new else ()))
        values = [np.array([known[t] for t in own.tolist()]) for own in times]
        series = [_rule(panel.degree)[1] @ own for panel, own in zip(panels, values)]
        weights = [_rule(p.degree)[2] * (p.end - p.start) * weight(own) for p, own in zip(panels, times)]
        every_weight, every_value = np.concatenate(weights), np.concatenate(values)
        allowed = tolerance * np.minimum(every_weight @ every_value, every_weight @ (1 - every_value))
        refined = []
        for panel, own, coefficients, mass in zip(panels, values, series, weights):
            tail = np.abs(coefficients[-2:]).sum(0)
            rough = (tail * mass.sum() > allowed) | ((panel.end > pointwise_from) & (tail > tolerance))
            if not np.any(rough & (tail > _NOISE * own.max(0) + noise + 1e-290)) or panel.start > panel.end * (
                1 - 1e-12
            ):
                refined.append(panel)
            elif panel.degree < _HIGHEST and np.all((tail < 3e-2 * np.ptp(own, axis=0))[rough]):
                refined.append(panel._replace(degree=2 * panel.degree))
            else:  # trouble at 0, such as a root, is closed in on faster than by halving
                middle = (panel.start + panel.end) / 2 if panel.start else panel.end / 4
                refined += [_Panel(panel.start, middle, _LOWEST), _Panel(middle, panel.end, _LOWEST)]
        if refined == panels:
            break
        panels = refined
    padded = np.zeros((max(map(len, series)), len(panels), len(known[end])))
    for number, coefficients in enumerate(series):
        padded[: len(coefficients), number] = coefficients
    after, before = [*(own[0] for own in values), known[end]], [0 * known[end], *(own[-1] for own in values)]
    return RisingCurves(np.array([*(p.start for p in panels), end]), padded, np.subtract(after, before), known[end])
