"""density / sf under frailties that overlap on a few components, by a recursion over sets of failures.

A frailty that causes the set T of failures weighs m(|T|) times the product of its weights in T, where m are its moments
given survival. Each failure's weights are divided by its whole rate, so that the sums need no logarithms.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import subset_masks
from ...factors._gamma_frailty import FrailtyChain

MOST_COMPONENTS = 8  # a frailty on m of d components costs 3^m 2^(d - m), which beyond this passes a sweep's cost

_Index = tuple[slice | int, ...]
_ALL = slice(None)


class _Cause(NamedTuple):
    """A frailty's non-empty sets of failures: their ``masks`` among its members, and their ``weights`` at each point.

    ``without`` and ``within`` index the states that hold none, and all, of each set.
    """

    masks: Array
    weights: Array
    without: list[_Index]
    within: list[_Index]

    @classmethod
    def of(cls, log_weights: Array, log_moments: Array, members: Array, dim: int) -> "_Cause":
        """The sets of a frailty with these ``log_weights`` (members, points) and ``log_moments`` (counts, points)."""
        log_products = np.zeros((1, log_weights.shape[1]))
        for row in log_weights:
            log_products = np.vstack([log_products, log_products + row])
        masks = subset_masks(len(members))[1:]
        weights = np.exp(log_products[1:] + log_moments[masks.sum(1)])

        def indices(bit: int) -> list[_Index]:
            choices: list[_Index] = [(_ALL, bit) if i in members else (_ALL,) for i in reversed(range(dim))]
            return [index[::-1] for index in product(*choices)][1:]

        return cls(masks, weights, indices(0), indices(1))


def log_weight_by_subsets(
    log_rates: Array, fails_alone: Array, chains: list[FrailtyChain], members: list[Array], rate_shares: Array | None
) -> Array | None:
    """log(density / sf) at each point; None if a sum leaves the range of floats.

    ``log_rates`` (points, components) are the memoryless rates, and chain j acts on the rising ``members[j]``. Given
    ``rate_shares``, a backward pass fills them and the chains' shares.
    """
    points, dim = log_rates.shape
    log_weights = [np.where(fails_alone[:, i], chain.log_weights, -np.inf).T for chain, i in zip(chains, members)]
    log_units = log_rates.T.copy()  # the largest of each failure's rates
    for chain, i, of_chain in zip(chains, members, log_weights):
        log_units[i] = np.maximum(log_units[i], of_chain + chain.log_moments[:, 1])
    log_units[log_units == -np.inf] = 0.0
    causes = [
        _Cause.of(of_chain - log_units[i], chain.log_moments.T, i, dim)
        for chain, i, of_chain in zip(chains, members, log_weights)
    ]

    # A state has an axis for each component, which says whether its failure has a cause yet, and a last for the points.
    states = [np.ones(points)]
    for rate in np.exp(log_rates.T - log_units)[::-1]:
        states[0] = np.stack([states[0], states[0] * rate])
    for cause in causes:
        before, after = states[-1], states[-1].copy()
        for weight, without, within in zip(cause.weights, cause.without, cause.within):
            after[within] += before[without] * weight
        states.append(after)
    total = states[-1][(1,) * dim]
    if not np.isfinite(total).all():
        return None
    if rate_shares is not None:
        rate_shares[:] = _write_shares(states, causes, chains).T
    return np.log(total) + log_units.sum(0)


def _write_shares(states: list[Array], causes: list[_Cause], chains: list[FrailtyChain]) -> Array:
    """Fill in the chains' shares, and return those of the memoryless rates as (components, points).

    ``states`` has the sums before each frailty and after the last. An adjoint is the log total's derivative in a state.
    """
    *axes, points = states[0].shape
    full = (1,) * len(axes)
    adjoint = np.zeros(states[0].shape)
    adjoint[full] = np.where(states[-1][full] > 0, 1 / states[-1][full], 0.0)
    for before, cause, chain in zip(states[-2::-1], causes[::-1], chains[::-1]):
        earlier_adjoint = adjoint.copy()
        shares = np.empty(cause.weights.shape)
        for k, (weight, without, within) in enumerate(zip(cause.weights, cause.without, cause.within)):
            passed_back = adjoint[within] * weight
            earlier_adjoint[without] += passed_back
            shares[k] = (passed_back * before[without]).reshape(-1, points).sum(0)
        chain.weight_shares = shares.T @ cause.masks
        chain.moment_shares[:] = shares.T @ (cause.masks.sum(1)[:, None] == np.arange(cause.masks.shape[1] + 1))
        chain.moment_shares[:, 0] = (adjoint * before).reshape(-1, points).sum(0)
        adjoint = earlier_adjoint
    by_state = adjoint * states[0]
    return np.array([by_state.take(1, axis).reshape(-1, points).sum(0) for axis in range(len(axes))])
