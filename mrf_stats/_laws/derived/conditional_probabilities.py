"""Boxes and failure counts of a conditional law.

Its hazard is a difference of log densities, and so has an absolute error, the ``noise``. Inclusion-exclusion carries a
bound on what that does. Where it has too many terms or no digits left, a fixed simulation states its error.
"""

import numpy as np
from scipy.special import comb

from ..._core import limits
from ..._core.errors import ApproximationWarning, warn
from ..._core.types import Array
from ..._numerics.arrays import by_blocks, distinct_rows, subset_masks
from ..._numerics.logspace import EPS, log_sub
from ..base import Law
from ..probabilities.simulation import simulated_box, simulated_counts

_TOLERATED, _WORTHLESS = 1e-6, 1e-4  # a relative error that needs no warning, and an absolute one that draws beat
_MOST_WORK = 1e8
_DRAWS, _WHY = 1 << 17, "no exact sum is feasible for this conditional law"


def _can_sum(law: Law, bounded: int) -> bool:
    return bounded <= 10 or (bounded <= limits.SUBSET_SUM_DIMENSION and 2**bounded * law.density_work < _MOST_WORK)


def _corner_sum(law: Law, low: Array, high: Array, bounded: Array, noise: float) -> Array:
    """Columns of log P(low < Z <= high) and of its log error, for boxes that are ``bounded`` in the same components."""
    masks = np.zeros((2 ** bounded.sum(), law.dim), bool)
    masks[:, bounded] = subset_masks(int(bounded.sum()))
    signs = (-1.0) ** masks.sum(1)

    def block(rows: slice) -> Array:
        corners = np.where(masks, high[rows, None], low[rows, None])
        hazards = law.hazard(corners.reshape(-1, law.dim)).reshape(corners.shape[:2])
        least = np.minimum(hazards.min(1, keepdims=True), 1e308)
        terms = np.exp(least - hazards)
        error = np.where(terms > 0, terms * (noise + 4 * EPS * hazards), 0.0).sum(1)
        return np.log(np.column_stack([np.maximum(terms @ signs, 0), error])) - least

    return by_blocks(block, len(low), masks.size)


def _warn_of_cancellation(errors: Array) -> None:
    if len(errors):
        warn(
            f"Small conditional probabilities lose digits to cancellation: here they may be off by {errors.max():.1g}.",
            ApproximationWarning,
        )


def log_box(law: Law, low: Array, high: Array, noise: float) -> Array:
    """log P(low < Z <= high), where ``low`` is not below the floors."""
    value, error = np.full((2, len(low)), -np.inf)
    inside, bounded = np.all(high > low, axis=1), high < np.inf
    first, kind = distinct_rows(bounded)
    for number, pattern in enumerate(bounded[first]):
        if np.any(rows := inside & (kind == number)):
            error[rows] = np.inf
            if _can_sum(law, pattern.sum()):
                value[rows], error[rows] = _corner_sum(law, low[rows], high[rows], pattern, noise).T
    if law.dim == 1 and np.any(rows := error > value + np.log(_TOLERATED)):  # a margin has digits for its early part
        before, after = (law.margin(0)._cumulative(bound[rows, 0]) for bound in (low, high))
        value[rows], error[rows] = log_sub(-before, -after), np.minimum(error[rows], np.log(1e-8 * before))
    simulated = error > np.log(_WORTHLESS)
    if simulated.any():
        value[simulated] = simulated_box(law, low[simulated], high[simulated], _WHY, "fewer components", _DRAWS)
    _warn_of_cancellation(np.exp(error[~simulated & (error > value + np.log(_TOLERATED))]))
    return value


def count_probabilities(law: Law, z: Array, noise: float) -> Array:
    """P(0..dim fail by the finite point z): P(j survive) = sum over k of (-1)^(k - j) C(k, j) S_k.

    S_k is the sum of the survival probabilities of all sets of k components.
    """
    if _can_sum(law, law.dim):
        masks, count = subset_masks(law.dim), np.arange(law.dim + 1)
        hazards, ways = law.hazard(masks * z), comb(count[:, None], count)
        terms = np.exp(-hazards)
        sums = np.array([terms[masks.sum(1) == k].sum() for k in count])
        errors = np.bincount(masks.sum(1), np.where(terms > 0, terms * (noise + 4 * EPS * hazards), 0.0)) @ ways
        chances = np.maximum(sums @ (ways * (-1.0) ** (count[:, None] - count)), 0.0)
        if errors.max() < _WORTHLESS:
            _warn_of_cancellation(errors[errors > _TOLERATED * chances])
            return chances[::-1]
    return simulated_counts(law, z, _WHY, _DRAWS)
