"""Who fails between two bounds, for any factors in a small dimension, from positive terms only.

Every factor kills through a Poisson process of atoms. Summing these by the set they kill gives a
Marshall-Olkin model, whose law at time 1 is an exponential under the convolution of set union.
"""

import numpy as np

from ..._core import limits
from ..._core.types import Array
from ..._numerics.arrays import row_blocks
from ...factors._base import PoissonAtoms, Term
from .loss_tree import SMALLEST

_TINY_LOG_HAZARD = -300.0


def _pattern_chances(hazards: Array) -> Array:
    """For each atom, the probability of killing exactly each subset."""
    chances = np.ones((len(hazards), 1))
    for hazard in hazards.T:
        chances = np.hstack([chances * np.exp(-hazard)[:, None], chances * -np.expm1(-hazard)[:, None]])
    return chances


def _set_rates(jumps: PoissonAtoms, places: Array, dim: int) -> Array:
    largest = jumps.log_hazards.max(1, initial=-np.inf)
    keep = jumps.log_rates + np.minimum(largest, 0) > -745
    # Infinitely many tiny jumps act only through rate * hazard; rescale them into range.
    shift = np.maximum(_TINY_LOG_HAZARD - largest[keep], 0)
    rates, hazards = np.exp(jumps.log_rates[keep] - shift), np.zeros((len(shift), dim))
    hazards[:, places] = np.exp(jumps.log_hazards[keep] + shift[:, None])
    total = np.zeros((1 << dim - dim // 2, 1 << dim // 2))
    for atoms in row_blocks(len(rates), len(total)):
        upper = _pattern_chances(hazards[atoms, dim // 2 :]) * rates[atoms, None]
        total += upper.T @ _pattern_chances(hazards[atoms, : dim // 2])
    return total.ravel()


def _unfold(table: Array, dim: int, second: bool) -> Array:
    """Each bit becomes three cases: in neither set, in the first, in the second alone."""
    for bit in range(dim):
        out, inside = table.reshape(-1, 2, 3**bit).swapaxes(0, 1)
        table = np.stack([out, out + inside, inside] if second else [out, inside, out], axis=1)
    return table.ravel()


def _union(first: Array, unfolded_second: Array, dim: int) -> Array:
    table = _unfold(first, dim, second=False) * unfolded_second
    for bit in range(dim - 1, -1, -1):
        cases = table.reshape(-1, 3, 3**bit)
        table = np.stack([cases[:, 0], cases[:, 1] + cases[:, 2]], axis=1)
    return table.ravel()


def failed_sets(terms: list[Term], low: Array, high: Array, watched: Array) -> Array | None:
    """Given survival to ``low``, the probability of each subset of the watched being those failed by ``high``."""
    dim = int(watched.sum())
    if dim > limits.COVER_DIMENSION:
        return None
    rates, place = np.zeros(1 << dim), np.cumsum(watched) - 1
    for term in terms:
        if (own := watched[term.members]).any():
            if (jumps := term.poisson_atoms(low[term.members], high[term.members])) is None:
                return None
            rates += _set_rates(PoissonAtoms(jumps.log_rates, jumps.log_hazards[:, own]), place[term.members[own]], dim)
    rates[0] = 0.0
    rates = np.minimum(rates, 1e300)
    halvings = int(np.ceil(np.log2(max(rates.sum(), 1.0))))
    step = _unfold(rates / 2.0**halvings, dim, second=True)
    chances = (np.arange(len(rates)) == 0).astype(float)
    for power in range(17 + dim, 0, -1):
        chances = _union(chances, step, dim) / power
        chances[0] += 1
    chances /= chances.sum()
    for _ in range(halvings):
        chances = _union(chances, _unfold(chances, dim, second=True), dim)
        chances /= chances.sum()
    return np.where(chances > SMALLEST, chances, 0.0)
