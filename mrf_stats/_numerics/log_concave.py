"""Exact draws from a log-concave density on the line.

scipy's ``TransformedDensityRejection`` takes the density itself, which underflows here, one point at a time.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from .._core.types import Array
from .draws import exponential

Curve = Callable[[Array], Array]

_LARGEST_VALUE = 1e300  # infinite values are clipped to this, since the root search needs finite ones


def _root_of_decreasing(f: Curve, start: float) -> float:
    """The point at which the decreasing function ``f`` passes 0, bracketed by doubling steps from ``start``."""

    def compressed(v: float) -> float:
        """arcsinh f(v), which has the same root and a moderate size."""
        return float(np.arcsinh(np.clip(f(np.array([v]))[0], -_LARGEST_VALUE, _LARGEST_VALUE)))

    step = 1.0 if compressed(start) > 0 else -1.0
    while compressed(start + step) * step > 0:
        step *= 2
    return brentq(compressed, start, start + step)


def draw_log_concave(rng: np.random.Generator, log_density: Curve, slope: Curve, start: float, n: int) -> Array:
    """n draws from the density in proportion to exp(log_density), where ``slope`` is the derivative of that log.

    They are made by rejection. The envelope is the two tangents at the points where the log density is 1 below its
    maximum. The search for the mode begins at ``start``.
    """
    mode = _root_of_decreasing(slope, start)
    tangent_height = log_density(np.array([mode]))[0] - 1
    left = -_root_of_decreasing(lambda v: log_density(-v) - tangent_height, -mode)
    right = _root_of_decreasing(lambda v: log_density(v) - tangent_height, mode)
    left_slope, right_slope = slope(np.array([left, right]))
    apex = (left_slope * left - right_slope * right) / (left_slope - right_slope)  # where the tangents cross
    apex_height = tangent_height + left_slope * (apex - left)
    left_probability = right_slope / (right_slope - left_slope)

    draws = np.empty(n)
    pending = np.arange(n)
    while len(pending):
        depth = exponential(rng, len(pending))  # of the log envelope at the proposal, below its apex
        is_left = rng.random(len(pending)) < left_probability
        proposals = apex - depth / np.where(is_left, left_slope, right_slope)
        draws[pending] = proposals
        log_envelope = apex_height - depth
        is_accepted = log_envelope - log_density(proposals) < exponential(rng, len(pending))
        pending = pending[~is_accepted]
    return draws
