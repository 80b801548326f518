"""A piecewise Chebyshev copy of a costly smooth function, built only where it is asked for."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from .._core.types import Array

_NODES = chebyshev.chebpts1(20)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, 19))


class Interpolant:
    """Values and slopes of ``f`` from unit panels, cut at ``breaks`` and halved until they converge.

    Both are NaN where ``f`` is, and where it is too rough or noisy for a slope on the ``narrowest`` panel.
    """

    def __init__(self, f: Callable[[Array], Array], breaks: Array, narrowest: float = 2e-10) -> None:
        self._f, self._narrowest = f, narrowest
        self._breaks = np.concatenate([[-np.inf], np.sort(breaks), [np.inf]])
        self._panels: dict[tuple[float, float], Array] = {}

    def __call__(self, v: Array) -> tuple[Array, Array]:
        piece = np.searchsorted(self._breaks, v, side="right")
        low = np.maximum(np.floor(v), self._breaks[piece - 1])
        high = np.minimum(np.floor(v) + 1, self._breaks[piece])
        value, slope = np.full((2, len(v)), np.nan)
        starts, first = np.unique(low, return_index=True)
        pending = [(start, high[k], np.flatnonzero(low == start)) for start, k in zip(starts, first)]
        while pending:
            self._sample([(start, end) for start, end, _ in pending])
            start, end, which = pending.pop()
            samples = self._panels[start, end]
            middle, half = (start + end) / 2, (end - start) / 2
            coefficients = _TO_COEFFICIENTS @ samples
            tail = np.abs(coefficients[-3:]).sum()
            if not np.isfinite(samples).any() and len(np.unique(samples)) == 1:
                value[which], slope[which] = samples[0], 0.0 * np.sign(samples[0])
            elif tail < max(
                2e-10 * (1 + np.abs(samples).min()) * min(1, 1e3 * half), 1e-8 * np.ptp(samples) * (half < 0.2)
            ):
                x = (v[which] - middle) / half
                value[which] = chebyshev.chebval(x, coefficients)
                slope[which] = chebyshev.chebval(x, chebyshev.chebder(coefficients)) / half
            elif 2 * half > self._narrowest:
                left = v[which] < middle
                halves = [(start, middle, which[left]), (middle, end, which[~left])]
                pending += [part for part in halves if len(part[2])]
        return value, slope

    def _sample(self, panels: list[tuple[float, float]]) -> None:
        """All the new ones in one call of ``f``."""
        if new := [ends for ends in panels if ends not in self._panels]:
            start, end = np.transpose(new)[:, :, None]
            values = self._f(((start + end) / 2 + (end - start) / 2 * _NODES).ravel())
            self._panels.update(zip(new, values.reshape(len(new), -1)))
