"""The number of survivors among members whom a subordinator treats alike, as a Markov chain."""

from functools import lru_cache

import numpy as np

from ..._core.types import Array
from ..._levy.measures import Measure

_CACHED_CHAINS = 16  # bounds the memory that is held in matrices of rates
_TAYLOR_TERMS = 20  # of the exponential of a matrix whose rows add up to at most 1; 1 / 20! is below rounding


@lru_cache(maxsize=_CACHED_CHAINS)
def death_rates(measure: Measure, loading: float, size: int) -> Array:
    """A cached (size + 1, size + 1) matrix: at (n, k), the rate at which n survivors of this loading drop to k < n."""
    return measure.death_rates(loading, size)


def _short_transition(rates: Array, exit_rates: Array) -> Array:
    """exp(rates - diag(exit_rates)) for exit rates of at most 1, by uniformisation. It overwrites ``rates``.

    Adding the largest exit rate to the diagonal leaves a Taylor series without negative terms.
    """
    diagonal = np.diag_indices(len(rates))
    rates[diagonal] = exit_rates.max() - exit_rates
    matrix = np.eye(len(rates))
    for power in range(_TAYLOR_TERMS, 0, -1):
        matrix = matrix @ rates / power
        matrix[diagonal] += 1
    matrix *= np.exp(-exit_rates.max())
    return matrix


def transition(rates: Array) -> Array:
    """At (n, k), the probability that n survivors drop to k within a unit of time, given the ``rates`` for k < n.

    This exponential of the chain's generator is accurate in every entry. It squares that for a short time repeatedly.
    """
    size = len(rates)
    exit_rates = rates.sum(1)
    halvings = int(np.ceil(np.log2(max(exit_rates.max(), size))))
    exit_hazards = exit_rates / 2.0**halvings
    matrix = _short_transition(rates / 2.0**halvings, exit_hazards)
    for _ in range(halvings):
        matrix = matrix @ matrix
        exit_hazards = 2 * exit_hazards
        matrix[np.diag_indices(size)] = np.exp(-exit_hazards)  # known exactly, so its rounding need not grow
        if not matrix[1:, 1:].any():  # nobody survives, from any state
            break
    return matrix
