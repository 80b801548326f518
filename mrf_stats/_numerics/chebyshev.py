"""A piecewise Chebyshev copy of a costly smooth function, built only where it is asked for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._core.types import Array

_DEGREE = 19
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TAIL_TERMS = 3  # the last coefficients of a series, whose size estimates its error
_VALUE_TOLERANCE = 2e-10  # relative to 1 + |f|
_SLOPE_ALLOWANCE = 1e3  # the error of a slope, about error / half-width, may be this many times that tolerance
_RANGE_TOLERANCE = 1e-8  # relative to the range of f over a panel; enough if the panel is narrow
_NARROW_HALF_WIDTH = 0.2  # below this a panel counts as narrow


class _PanelPoints(NamedTuple):
    """A panel's ends, and the indices of the requested points that lie inside it."""

    start: float
    end: float
    inside: Array


def _has_converged(coefficients: Array, samples: Array, half_width: float) -> bool:
    """Whether the Chebyshev series through ``samples`` on an interval is accurate enough for values and derivatives."""
    error = np.abs(coefficients[-_TAIL_TERMS:]).sum()
    allowed_by_size = _VALUE_TOLERANCE * (1 + np.abs(samples).min()) * min(1, _SLOPE_ALLOWANCE * half_width)
    allowed_by_range = _RANGE_TOLERANCE * np.ptp(samples) * (half_width < _NARROW_HALF_WIDTH)
    return error < max(allowed_by_size, allowed_by_range)


class Interpolant:
    """Values and slopes of ``f`` from Chebyshev series on panels, whose samples of ``f`` are kept for later calls.

    Panels start between consecutive integers, are cut at ``breaks``, and are halved until their series converge.
    Both results are NaN where ``f`` is, and where it is too rough or noisy for a slope on the ``narrowest`` panel.
    """

    def __init__(self, f: Callable[[Array], Array], breaks: Array, narrowest: float = 2e-10) -> None:
        self._f = f
        self._narrowest = narrowest
        self._breaks = np.concatenate([[-np.inf], np.sort(breaks), [np.inf]])
        self._samples: dict[tuple[float, float], Array] = {}  # f at the nodes of each panel (start, end)

    def __call__(self, v: Array) -> tuple[Array, Array]:
        """The values and the slopes of f at the points of the vector ``v``."""
        value, slope = np.full((2, len(v)), np.nan)
        pending = self._first_panels(v)
        while pending:
            self._sample([(start, end) for start, end, _ in pending])
            start, end, inside = pending.pop()
            samples = self._samples[start, end]
            middle = (start + end) / 2
            half_width = (end - start) / 2
            coefficients = _TO_COEFFICIENTS @ samples
            if not np.isfinite(samples).any() and len(np.unique(samples)) == 1:
                value[inside] = samples[0]
                slope[inside] = 0.0 * np.sign(samples[0])  # 0 where f is infinite, and NaN where it is NaN
            elif _has_converged(coefficients, samples, half_width):
                x = (v[inside] - middle) / half_width
                value[inside] = chebyshev.chebval(x, coefficients)
                slope[inside] = chebyshev.chebval(x, chebyshev.chebder(coefficients)) / half_width
            elif 2 * half_width > self._narrowest:
                is_left = v[inside] < middle
                halves = [_PanelPoints(start, middle, inside[is_left]), _PanelPoints(middle, end, inside[~is_left])]
                pending += [half for half in halves if len(half.inside)]
        return value, slope

    def _first_panels(self, v: Array) -> list[_PanelPoints]:
        """The first intervals on which to interpolate at the points ``v``, as (start, end, indices of its points).

        Each ends at the nearest integers or break points of the function.
        """
        next_break = np.searchsorted(self._breaks, v, side="right")
        low = np.maximum(np.floor(v), self._breaks[next_break - 1])
        high = np.minimum(np.floor(v) + 1, self._breaks[next_break])
        starts, first_points = np.unique(low, return_index=True)
        return [_PanelPoints(start, high[k], np.flatnonzero(low == start)) for start, k in zip(starts, first_points)]

    def _sample(self, panels: list[tuple[float, float]]) -> None:
        """Evaluate the function, in one call, at the Chebyshev nodes of each new interval (start, end); cache it."""
        unsampled = [ends for ends in panels if ends not in self._samples]
        if unsampled:
            start, end = np.transpose(unsampled)[:, :, None]
            values = self._f(((start + end) / 2 + (end - start) / 2 * _NODES).ravel())
            self._samples.update(zip(unsampled, values.reshape(len(unsampled), -1)))
