"""Exact draws from a log-concave density on the line.

scipy's ``TransformedDensityRejection`` takes the density itself, which underflows here, one point at a time.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from .._core.types import Array
from .draws import exponential

Curve = Callable[[Array], Array]


def _crossing(falling: Curve, start: float) -> float:
    """Where a decreasing function passes 0."""

    def at(v: float) -> float:
        return float(np.arcsinh(np.clip(falling(np.array([v]))[0], -1e300, 1e300)))

    step = 1.0 if at(start) > 0 else -1.0
    while at(start + step) * step > 0:
        step *= 2
    return brentq(at, start, start + step)


def draw_log_concave(rng: np.random.Generator, log_density: Curve, slope: Curve, start: float, n: int) -> Array:
    """By rejection from the two tangents where the log density is 1 below its peak. The search begins at ``start``."""
    mode = _crossing(slope, start)
    level = log_density(np.array([mode]))[0] - 1
    left, right = (side * _crossing(lambda v: log_density(side * v) - level, side * mode) for side in (-1, 1))  # noqa: B023
    rise, fall = slope(np.array([left, right]))
    apex = (rise * left - fall * right) / (rise - fall)
    draws, waiting = np.empty(n), np.arange(n)
    while len(waiting):
        depth = exponential(rng, len(waiting))
        draws[waiting] = v = apex - depth / np.where(rng.random(len(waiting)) < fall / (fall - rise), rise, fall)
        envelope = level + rise * (apex - left) - depth
        waiting = waiting[~(envelope - log_density(v) < exponential(rng, len(waiting)))]
    return draws
