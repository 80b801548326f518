"""Who fails between two bounds, for any factors in a small dimension, from positive terms only.

Every factor kills through a Poisson process of atoms. Summing these by the set they kill gives a
Marshall-Olkin model, whose law at time 1 is an exponential under the convolution of set union.
A table over subsets has 2^dim entries, and bit i of an entry's index says whether component i is in the subset.
"""

import numpy as np

from ..._core import limits
from ..._core.types import Array
from ..._numerics.arrays import row_blocks
from ..._numerics.logspace import HUGE
from ...factors._base import PoissonAtoms, Term
from .loss_tree import SMALLEST

_LOG_UNDERFLOW = -745  # the log of the smallest positive float, roughly
_TINY_LOG_HAZARD = -300.0  # an atom with smaller hazards is rescaled to this, so that they do not underflow
_SPARE_TAYLOR_TERMS = 17  # of an exponential at a total rate of at most 1, beyond the dim that may be needed to hit all


def _subset_chances(hazards: Array) -> Array:
    """The probability that each kind of jump kills exactly each subset (a bitmask), as (kinds, subsets).

    A jump of kind k kills member i independently, with the probability 1 - exp(-hazards[k, i]).
    """
    chances = np.ones((len(hazards), 1))
    for hazard in hazards.T:
        spared = np.exp(-hazard)[:, None]
        killed = -np.expm1(-hazard)[:, None]
        chances = np.hstack([chances * spared, chances * killed])
    return chances


def _subset_rates(atoms: PoissonAtoms, places: Array, dim: int) -> Array:
    """The expected number of jumps that kill exactly each subset of ``dim`` components, indexed by bitmask.

    ``atoms`` lists kinds of jump, each with a Poisson mean and a hazard for each of the components ``places``. The
    entry for the empty set means nothing.
    """
    largest_log_hazards = atoms.log_hazards.max(1, initial=-np.inf)
    matters = atoms.log_rates + np.minimum(largest_log_hazards, 0) > _LOG_UNDERFLOW
    # Infinitely many tiny jumps act only through rate * hazard; rescale them into range.
    log_scales = np.maximum(_TINY_LOG_HAZARD - largest_log_hazards[matters], 0)
    rates = np.exp(atoms.log_rates[matters] - log_scales)
    hazards = np.zeros((len(rates), dim))
    hazards[:, places] = np.exp(atoms.log_hazards[matters] + log_scales[:, None])
    # A subset's chance is a product over its high and its low bits, so the sum over atoms is a matrix product.
    low_bits = dim // 2
    total = np.zeros((1 << (dim - low_bits), 1 << low_bits))
    for block in row_blocks(len(rates), len(total)):
        high_rates = _subset_chances(hazards[block, low_bits:]) * rates[block, None]
        total += high_rates.T @ _subset_chances(hazards[block, :low_bits])
    return total.ravel()


def _unfold(table: Array, dim: int, is_second: bool) -> Array:
    """A table over subsets, spread over the 3^dim cases of a union of two sets, as the first set's or the second's.

    Each component is in neither set, in the first, or in the second alone. A case's entry is the sum of the table over
    the subsets that agree with it.
    """
    for bit in range(dim):
        absent, present = table.reshape(-1, 2, 3**bit).swapaxes(0, 1)
        table = np.stack([absent, absent + present, present] if is_second else [absent, present, absent], axis=1)
    return table.ravel()


def _union(first: Array, unfolded_second: Array, dim: int) -> Array:
    """For each subset C, the sum of first[A] * second[B] over all A and B whose union is C.

    The second table comes as `_unfold` gives it, so that it can be reused.
    """
    table = _unfold(first, dim, is_second=False) * unfolded_second
    for bit in range(dim - 1, -1, -1):
        cases = table.reshape(-1, 3, 3**bit)
        table = np.stack([cases[:, 0], cases[:, 1] + cases[:, 2]], axis=1)
    return table.ravel()


def _law_of_union(rates: Array, dim: int) -> Array:
    """The law of the union of random subsets, of which each comes a Poisson number of times with the mean ``rates``.

    A Taylor series gives the law at rates that add up to at most 1, and each union with itself doubles the rates.
    """
    halvings = int(np.ceil(np.log2(max(rates.sum(), 1.0))))
    unfolded_rates = _unfold(rates / 2.0**halvings, dim, is_second=True)
    chances = np.zeros(len(rates))
    chances[0] = 1.0
    for power in range(_SPARE_TAYLOR_TERMS + dim, 0, -1):
        chances = _union(chances, unfolded_rates, dim) / power
        chances[0] += 1
    chances /= chances.sum()
    for _ in range(halvings):
        chances = _union(chances, _unfold(chances, dim, is_second=True), dim)
        chances /= chances.sum()
    return chances


def failed_sets(terms: list[Term], low: Array, high: Array, watched: Array) -> Array | None:
    """Given survival to ``low``, the probability that each subset of the ``watched`` (a mask) has failed by ``high``.

    The rest of the watched survive. None if there are too many of them, or if a term has no Poisson atoms.
    """
    dim = int(watched.sum())
    if dim > limits.COVER_DIMENSION:
        return None
    bit_of = np.cumsum(watched) - 1
    rates = np.zeros(1 << dim)
    for term in terms:
        is_watched = watched[term.members]
        if not is_watched.any():
            continue
        atoms = term.poisson_atoms(low[term.members], high[term.members])
        if atoms is None:
            return None
        watched_atoms = PoissonAtoms(atoms.log_rates, atoms.log_hazards[:, is_watched])
        rates += _subset_rates(watched_atoms, bit_of[term.members[is_watched]], dim)
    rates[0] = 0.0  # jumps that kill nobody change nothing
    chances = _law_of_union(np.minimum(rates, HUGE), dim)
    return np.where(chances > SMALLEST, chances, 0.0)
