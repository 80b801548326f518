"""Deterministic quadrature for many integrals at once.

scipy's adaptive routines either take one scalar integrand at a time or do not subdivide; nested
integrals with kinks need both vectorisation and subdivision.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from .._core.errors import InfeasibleError
from .._core.types import Array

Integrand = Callable[[Array, Array], Array]  # (points, which integral each belongs to) -> values

# Lobatto nodes see a jump anywhere in a panel; the ends are nudged off the edges to see one side only.
_NODES = np.concatenate([[-1 + 1e-13], legendre.Legendre.basis(20).deriv().roots().real, [1 - 1e-13]])
_TO_COEFFICIENTS = np.linalg.inv(legendre.legvander(_NODES, 20)).T
_STEPS = np.array([1.0, 2.2, 3.6, 6, 10, 16, 25, 40, 64, 100, 160, 230, 330, 480, 700, 1400])
_OFFSETS = np.concatenate([-_STEPS[::-1], [0.0], _STEPS])
_WORST_ACCEPTED = 1e-6


def gauss_legendre(order: int) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1)."""
    nodes, weights = legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def tanh_sinh(step: float) -> tuple[Array, Array, Array]:
    """Nodes on (0, 1), their distances from 1, and weights, for singular end points."""
    t = np.arange(-3.6, 3.6, step)
    nodes, gaps = 1 / (1 + np.exp(-np.pi * np.sinh(t))), 1 / (1 + np.exp(np.pi * np.sinh(t)))
    return nodes, gaps, step * np.pi * np.cosh(t) * nodes * gaps


def step_for(order: float) -> float:
    """The trapezoid step in log u that integrates u^order exp(-u) to about 1e-14."""
    return 0.65 / float(np.sqrt(order + 6))


def trapezoid_line(low: float, high: float, step: float, left_decay: float, right_decay: float) -> tuple[Array, Array]:
    """Nodes and log weights on the real line: even on (low, high), ever sparser beyond.

    Outside the interval the integrand must fall smoothly, at least at the given exponential rates.
    """
    if not np.isfinite(high - low):
        raise InfeasibleError("The range of an integral has left that of floats; use less extreme times or parameters.")
    low, high = low - 2.5, high + 2.5
    start = low - np.log1p(40 / left_decay)
    s = start + step * np.arange(int((high + np.log1p(40 / right_decay) - start) / step) + 2)
    left, right = np.exp(low - s), np.exp(s - high)
    return s - left + right, np.log(step * (1 + left + right))


def integrate_with_error(
    f: Integrand, edges: Array, rtol: float, atol: float | Array, keep: bool | Array = True
) -> tuple[Array, Array, Array]:
    """As `integrate`, but it never refuses: the integrals of f, their errors, and the integrals of |f|."""
    count = len(edges)
    owner, panel = np.nonzero((edges[:, 1:] > edges[:, :-1]) & keep)
    low, high = edges[owner, panel], edges[owner, panel + 1]
    total, mass, error = np.zeros((3, count))
    for depth in range(48):
        if not len(owner):
            break
        half = (high - low) / 2
        points = (low + half)[:, None] + half[:, None] * _NODES
        values = f(points.ravel(), np.repeat(owner, len(_NODES))).reshape(points.shape)
        coefficients = values @ _TO_COEFFICIENTS
        area, size = 2 * half * coefficients[:, 0], 2 * half * np.abs(values).mean(1)
        tail = half * np.abs(coefficients[:, -3:]).sum(1)
        # The rule's degree is twice that of the coefficients seen, so a small tail overstates the error.
        slip = np.where(tail > 0, np.fmin(tail, size * (200 * tail / size) ** 1.5), tail)
        allowed = atol + rtol * (mass + np.bincount(owner, size, count))
        crowded = np.bincount(owner, minlength=count) > 400
        done = ~(slip > allowed[owner] / 8) | crowded[owner] | (depth == 47)
        for running, part in ((total, area), (mass, size), (error, slip)):
            running += np.bincount(owner[done], part[done], count)
        owner, low, high = owner[~done], low[~done], high[~done]
        middle = (low + high) / 2
        owner, low, high = np.tile(owner, 2), np.concatenate([low, middle]), np.concatenate([middle, high])
    return total, error, mass


def integrate(
    f: Integrand, edges: Array, rtol: float = 1e-10, atol: float | Array = 0.0, keep: bool | Array = True
) -> Array:
    """One integral per row of ``edges``, whose sorted entries are its first panels' ends."""
    total, error, mass = integrate_with_error(f, edges, rtol, atol, keep)
    failed = ~(error <= 100 * atol + _WORST_ACCEPTED * mass)
    if failed.any():
        raise InfeasibleError(
            f"An integral did not converge (value {total[failed][0]:.6g}, error {error[failed][0]:.1g}): "
            "the integrand is too rough or not finite. Use less extreme parameters, or estimate it from rvs()."
        )
    return total


def integrate_line(
    f: Integrand,
    centre: ArrayLike,
    low: ArrayLike,
    high: ArrayLike,
    breaks: Array | None = None,
    rtol: float = 1e-10,
    atol: float | Array = 0.0,
) -> Array:
    """Integrals over long stretches of a logarithmic variable, with panels that widen from ``centre``."""
    centre, low, high = (np.array(a, float, ndmin=1)[:, None] for a in np.broadcast_arrays(centre, low, high))
    edges = np.hstack([low, high, centre + _OFFSETS, high - np.minimum(30, (high - centre) / 4)])
    if breaks is not None:
        edges = np.hstack([edges, np.broadcast_to(breaks, (len(edges), breaks.shape[-1]))])
    edges = np.sort(np.clip(np.where(np.isnan(edges), low, edges), low, np.maximum(low, high)), axis=1)
    fresh = np.diff(edges, axis=1, prepend=-np.inf) > 0
    heights = np.abs(f(edges[fresh], np.nonzero(fresh)[0]))[fresh.cumsum().reshape(edges.shape) - 1]
    # Panels count as empty only beside a visible bulk, since a bump can hide between two zeros.
    matters = ~(heights < 1e-19 * heights.max(1, keepdims=True)) | (np.abs(edges - centre) < 2.5)
    return integrate(f, edges, rtol, atol, matters[:, 1:] | matters[:, :-1])
