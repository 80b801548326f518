"""Gauss rules for many discrete measures at once; scipy has them only for the classical weights."""

from typing import NamedTuple

import numpy as np

from .._core.types import Array


class Rule(NamedTuple):
    """Nodes and weights, with one measure to a row."""

    nodes: Array
    weights: Array


def gauss_rule(x: Array, weights: Array, order: int) -> Rule:
    """The ``order`` nodes and weights that keep each row's moments up to 2 order - 1 (Golub and Welsch)."""
    mass = weights.sum(1, keepdims=True)
    shares = np.where(mass > 0, weights / mass, 0.0)
    mean = (shares * x).sum(1, keepdims=True)
    x = np.where(shares > 0, x - mean, 0.0)
    span = np.maximum(np.abs(x).max(1, keepdims=True), 1e-300)
    x, vector, before, link = x / span, np.sqrt(shares), np.zeros(x.shape), np.zeros((len(x), 1))
    jacobi = np.zeros((len(x), order, order))
    for k in range(order):
        following = x * vector - link * before
        jacobi[:, k, k] = np.einsum("ij,ij->i", following, vector)
        following -= jacobi[:, k, k, None] * vector
        link = np.sqrt(np.einsum("ij,ij->i", following, following))[:, None]
        link[link < 1e-13] = 0.0  # the measure has no more points
        before, vector = vector, following * np.where(link > 0, 1 / link, 0.0)
        if k + 1 < order:
            jacobi[:, k + 1, k] = link[:, 0]
    nodes, vectors = np.linalg.eigh(jacobi)
    return Rule(mean + span * nodes, mass * vectors[:, 0] ** 2)


def half_line_rule(fine: Rule, scale: Array, order: int) -> Rule:
    """A short rule for functions of s > 0 that vanish at 0: Gauss's in u = s / (s + scale), for the measure u w."""
    u = 1 / (1 + scale[:, None] / fine.nodes)
    nodes, weights = gauss_rule(u, u * fine.weights, order)
    # Floats lose s near u = 1. The last node moves with the order, so that two orders differ if that matters.
    nodes = np.clip(nodes, 1e-300, 1 - max(10 ** (-9 - order / 5), 2e-16))
    return Rule(scale[:, None] * nodes / (1 - nodes), weights / nodes)


def with_rest_at_zero(rule: Rule) -> Rule:
    """A probability law: whatever weight is missing goes to 0, unless it is only noise."""
    total = rule.weights.sum(1, keepdims=True)
    rest = np.where(1 - total > 1e-11, 1 - total, 0.0)
    return Rule(np.hstack([np.zeros(rest.shape), rule.nodes]), np.hstack([rest, rule.weights]) / (total + rest))


def rule_of_sum(first: Rule, second: Rule, scale: Array, order: int) -> Rule:
    """The law of the sum of two independent variables, on 0 and ``order`` more nodes."""
    nodes = (first.nodes[:, :, None] + second.nodes[:, None]).reshape(len(scale), -1)
    weights = (first.weights[:, :, None] * second.weights[:, None]).reshape(nodes.shape)
    return with_rest_at_zero(half_line_rule(Rule(nodes, weights), scale, order))
