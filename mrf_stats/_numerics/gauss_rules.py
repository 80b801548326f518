"""Gauss rules for many discrete measures at once; scipy has them only for the classical weights."""

from typing import NamedTuple

import numpy as np

from .._core.types import Array

_SMALLEST_DIVISOR = 1e-300  # stands in for a width or a node of 0
_LANCZOS_BREAKDOWN = 1e-13  # an off-diagonal entry below this is rounding: the measure has no more points
_CLOSEST_TO_ONE = 2e-16  # about the spacing of floats at 1
_NOISE_WEIGHT = 1e-11  # a missing probability up to this is put down to numerical error


class Rule(NamedTuple):
    """The nodes and the weights of several discrete measures, both with the shape (measures, points)."""

    nodes: Array
    weights: Array


def _jacobi_matrices(x: Array, probabilities: Array, order: int) -> Array:
    """For each row's law on the points ``x``, the lower triangle of its Jacobi matrix, shaped (rows, order, order).

    That tridiagonal matrix holds the recurrence of the law's orthonormal polynomials. Lanczos's method finds it.
    """
    jacobi = np.zeros((len(x), order, order))
    vector = np.sqrt(probabilities)
    previous_vector = np.zeros(x.shape)
    off_diagonal = np.zeros((len(x), 1))
    for k in range(order):
        residual = x * vector - off_diagonal * previous_vector
        jacobi[:, k, k] = np.einsum("ij,ij->i", residual, vector)
        residual -= jacobi[:, k, k, None] * vector
        off_diagonal = np.sqrt(np.einsum("ij,ij->i", residual, residual))[:, None]
        off_diagonal[off_diagonal < _LANCZOS_BREAKDOWN] = 0.0
        previous_vector = vector
        vector = residual * np.where(off_diagonal > 0, 1 / off_diagonal, 0.0)
        if k + 1 < order:
            jacobi[:, k + 1, k] = off_diagonal[:, 0]
    return jacobi


def gauss_rule(x: Array, weights: Array, order: int) -> Rule:
    """The ``order`` nodes and weights that keep each row's moments up to 2 order - 1 (Golub and Welsch).

    Each row of ``weights`` is a measure on the points in that row of ``x``.
    """
    mass = weights.sum(1, keepdims=True)
    probabilities = np.where(mass > 0, weights / mass, 0.0)
    mean = (probabilities * x).sum(1, keepdims=True)
    centred = np.where(probabilities > 0, x - mean, 0.0)
    span = np.maximum(np.abs(centred).max(1, keepdims=True), _SMALLEST_DIVISOR)
    eigenvalues, eigenvectors = np.linalg.eigh(_jacobi_matrices(centred / span, probabilities, order))
    return Rule(mean + span * eigenvalues, mass * eigenvectors[:, 0] ** 2)


def half_line_rule(fine: Rule, scale: Array, order: int) -> Rule:
    """A rule of ``order`` nodes that stands in for ``fine`` on functions of s > 0 that vanish at 0.

    It is the Gauss rule in u = s / (s + scale) for the weights times u, with that factor then divided out again.
    """
    fine_u = 1 / (1 + scale[:, None] / fine.nodes)
    u, weights = gauss_rule(fine_u, fine_u * fine.weights, order)
    # Floats lose s near u = 1. The last node moves with the order, so that two orders differ if that matters.
    least_gap = max(10 ** (-9 - order / 5), _CLOSEST_TO_ONE)
    u = np.clip(u, _SMALLEST_DIVISOR, 1 - least_gap)
    return Rule(scale[:, None] * u / (1 - u), weights / u)


def with_rest_at_zero(rule: Rule) -> Rule:
    """The rule as a probability law, with a new first node at 0 that takes any missing weight beyond mere noise."""
    total = rule.weights.sum(1, keepdims=True)
    rest = np.where(1 - total > _NOISE_WEIGHT, 1 - total, 0.0)
    nodes = np.hstack([np.zeros(rest.shape), rule.nodes])
    return Rule(nodes, np.hstack([rest, rule.weights]) / (total + rest))


def rule_of_sum(first: Rule, second: Rule, scale: Array, order: int) -> Rule:
    """The law of the sum of two independent variables, reduced by `half_line_rule` to 0 and ``order`` more nodes."""
    nodes = (first.nodes[:, :, None] + second.nodes[:, None]).reshape(len(scale), -1)
    weights = (first.weights[:, :, None] * second.weights[:, None]).reshape(nodes.shape)
    return with_rest_at_zero(half_line_rule(Rule(nodes, weights), scale, order))
