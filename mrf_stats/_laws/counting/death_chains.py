"""The number of survivors among members whom a subordinator treats alike, as a Markov chain."""

from functools import lru_cache

import numpy as np

from ..._core.types import Array
from ..._levy.measures import Measure


@lru_cache(maxsize=16)
def death_rates(measure: Measure, loading: float, size: int) -> Array:
    return measure.death_rates(loading, size)


def transition(rates: Array) -> Array:
    """The exponential of a pure-death generator, accurate in every entry: uniformise, then square."""
    leaving, size = rates.sum(1), len(rates)
    halvings = int(np.ceil(np.log2(max(leaving.max(), size))))
    leaving, step = leaving / 2.0**halvings, rates / 2.0**halvings
    step[np.diag_indices(size)] = leaving.max() - leaving
    matrix = np.eye(size)
    for power in range(20, 0, -1):
        matrix = matrix @ step / power
        matrix[np.diag_indices(size)] += 1
    matrix *= np.exp(-leaving.max())
    for _ in range(halvings):
        matrix, leaving = matrix @ matrix, 2 * leaving
        matrix[np.diag_indices(size)] = np.exp(-leaving)
        if not matrix[1:, 1:].any():
            break
    return matrix
