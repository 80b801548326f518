"""Fewer quadrature nodes for a factor's level, with every pattern of failures as accurate as before."""

import numpy as np
from scipy.special import gammaln

from .._core.types import Array
from .._numerics.logspace import log1mexp, log_sum

_GAUSS_NODES, _SMOOTH_REACH = 8, 3.0
_NEGLIGIBLE = 34.0  # in logs


def thinned(levels: Array, log_weights: Array, loadings: Array, order: int) -> tuple[Array, Array]:
    """A shorter rule for members with hazards ``loadings * level``, if ``order`` or more failures are all alike."""
    loadings = np.sort(loadings[loadings > 0])
    rising = np.argsort(levels, kind="stable")
    levels, log_weights = _join_high(levels[rising], log_weights[rising], loadings, min(order, len(loadings)))
    return _join_low(levels, log_weights, loadings.sum())


def _join_high(levels: Array, log_weights: Array, loadings: Array, order: int) -> tuple[Array, Array]:
    """Treat a level as fatal if a lower one outweighs it in every pattern of fewer than ``order`` failures.

    Such a pattern spares at least the loading s, so from level x up to y it grows by at most
    exp(-s (y - x)) / (1 - exp(-least loading * x))^order.
    """
    size = len(loadings)
    heights = log_weights - loadings[: size - order + 1].sum() * levels
    rivals = np.maximum.accumulate(heights + order * log1mexp(-loadings[0] * levels))
    log_patterns = gammaln(size + 1) - gammaln(order) - gammaln(size - order + 2)
    high = heights < rivals - _NEGLIGIBLE - log_patterns
    if not high.any():
        return levels, log_weights
    return np.append(levels[~high], 750 / loadings[0]), np.append(log_weights[~high], log_sum(log_weights[high]))


def _join_low(levels: Array, log_weights: Array, total: float) -> tuple[Array, Array]:
    """Replace the levels at which few members fail by their own Gauss-Radau rule, whose fixed node is 0.

    Under a gamma law of rate b, n failures point to the level n / (b + total). That unit is read off the moments.
    """
    logs = np.log(levels)
    moments = log_sum(log_weights - total * levels + np.arange(1, 4)[:, None] * logs)
    cut = _SMOOTH_REACH * min(np.exp(moments[2] - moments[1]) - np.exp(moments[1] - moments[0]), 1 / total)
    low = int(np.searchsorted(levels, cut)) if cut > 0 else 0
    if low < 2 * _GAUSS_NODES or (mass := log_sum(log_weights[:low])) == -np.inf:
        return levels, log_weights
    x, weights = levels[:low] / cut, np.exp(log_weights[:low] - mass)
    roots = np.sqrt(x * weights)
    chebyshev = np.cos(np.arccos(2 * x - 1)[:, None] * np.arange(_GAUSS_NODES))
    basis = np.linalg.qr(roots[:, None] * chebyshev)[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (x[:, None] * basis))
    shares = (roots @ basis @ vectors) ** 2 / nodes
    if not (nodes[0] > 1e-6 and shares.sum() < 1 + 1e-13):  # too few levels carry weight to fix so many nodes
        return levels, log_weights
    log_shares = mass + np.log(np.append(max(1 - shares.sum(), 0.0), shares))
    return np.concatenate([[0.0], nodes * cut, levels[low:]]), np.append(log_shares, log_weights[low:])
