"""Fewer quadrature nodes for a factor's level, with every pattern of failures as accurate as before."""

import numpy as np
from scipy.special import gammaln

from .._core.types import Array
from .._numerics.logspace import log1mexp, log_sum
from .increments import FATAL_HAZARD

_NEGLIGIBLE_LOG_RATIO = 34.0  # a level does not matter if another contributes exp(34), or 6e14, times as much
_GAUSS_NODES = 8  # the free nodes of the rule that replaces the low levels
_LOW_FAILURES = 3.0  # a level is low if it points to fewer failures than this
_LEAST_NODE = 1e-6  # relative to the cut; a free node below this shows that the rule is degenerate
_WEIGHT_ROUNDING = 1e-13  # by how much the shares of the free nodes may exceed 1


def thinned(levels: Array, log_weights: Array, loadings: Array, order: int) -> tuple[Array, Array]:
    """The levels and log weights of a shorter quadrature rule, for members with the hazards ``loadings * level``.

    It serves where outcomes with ``order`` or more failures need not be told apart.
    """
    loadings = np.sort(loadings[loadings > 0])
    rising = np.argsort(levels, kind="stable")
    levels, log_weights = _join_high(levels[rising], log_weights[rising], loadings, min(order, len(loadings)))
    return _join_low(levels, log_weights, loadings.sum())


def _join_high(levels: Array, log_weights: Array, loadings: Array, order: int) -> tuple[Array, Array]:
    """A quadrature rule for a shared factor, with its needless high nodes merged into one at which all components fail.

    At the node x, a component of loading a fails with probability 1 - exp(-a x). The nodes ``levels`` and the loadings
    come sorted. A node is needless if a lower one outweighs it for every set of fewer than ``order`` failures. Such a
    set leaves survivors of total loading at least s, so from x up to y its probability grows by at most the factor
    exp(-s (y - x)) / (1 - exp(-least loading * x))^order.
    """
    size = len(loadings)
    least_spared = loadings[: size - order + 1].sum()
    log_upper_bounds = log_weights - least_spared * levels
    log_lower_bounds = log_upper_bounds + order * log1mexp(-loadings[0] * levels)
    best_so_far = np.maximum.accumulate(log_lower_bounds)
    log_patterns = gammaln(size + 1) - gammaln(order) - gammaln(size - order + 2)  # log C(size, order - 1)
    is_needless = log_upper_bounds < best_so_far - _NEGLIGIBLE_LOG_RATIO - log_patterns
    if not is_needless.any():
        return levels, log_weights
    return (
        np.append(levels[~is_needless], FATAL_HAZARD / loadings[0]),
        np.append(log_weights[~is_needless], log_sum(log_weights[is_needless])),
    )


def _join_low(levels: Array, log_weights: Array, total: float) -> tuple[Array, Array]:
    """A quadrature rule for a shared factor, with its low nodes replaced by their Gauss-Radau rule if that is shorter.

    The nodes ``levels`` come sorted, and are low if few components fail there. ``total`` is the sum of the loadings.
    """
    cut = _LOW_FAILURES * _level_per_failure(levels, log_weights, total)
    low_count = int(np.searchsorted(levels, cut)) if cut > 0 else 0
    if low_count < 2 * _GAUSS_NODES:
        return levels, log_weights
    log_mass = log_sum(log_weights[:low_count])
    if log_mass == -np.inf:
        return levels, log_weights
    nodes, shares = _gauss_radau(levels[:low_count] / cut, np.exp(log_weights[:low_count] - log_mass))
    if not (nodes[0] > _LEAST_NODE and shares.sum() < 1 + _WEIGHT_ROUNDING):
        return levels, log_weights  # too few levels carry weight to fix so many nodes
    share_at_zero = max(1 - shares.sum(), 0.0)
    low_log_weights = log_mass + np.log(np.append(share_at_zero, shares))
    return np.concatenate([[0.0], nodes * cut, levels[low_count:]]), np.append(low_log_weights, log_weights[low_count:])


def _level_per_failure(levels: Array, log_weights: Array, total: float) -> float:
    """How much each further failure raises the conditional mean of a shared factor X.

    ``total`` is the sum of the components' loadings, and X takes the values ``levels`` with these log probabilities.
    Under a gamma law of rate b the answer is 1 / (b + total), which equals m_3 / m_2 - m_2 / m_1 for the moments m_k =
    E[X^k exp(-total * X)]. That formula is used for any law, up to 1 / total.
    """
    log_m1, log_m2, log_m3 = log_sum(log_weights - total * levels + np.arange(1, 4)[:, None] * np.log(levels))
    return min(np.exp(log_m3 - log_m2) - np.exp(log_m2 - log_m1), 1 / total)


def _gauss_radau(x: Array, probabilities: Array) -> tuple[Array, Array]:
    """The free nodes and their weights in the Gauss-Radau rule for a discrete law on [0, 1], whose fixed node is 0.

    They come from the Gauss rule for the measure x * probabilities, whose nodes are the eigenvalues of multiplication
    by x in an orthonormal basis of polynomials.
    """
    root_weights = np.sqrt(x * probabilities)
    chebyshev = np.cos(np.arccos(2 * x - 1)[:, None] * np.arange(_GAUSS_NODES))
    basis = np.linalg.qr(root_weights[:, None] * chebyshev)[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (x[:, None] * basis))
    return nodes, (root_weights @ basis @ vectors) ** 2 / nodes
