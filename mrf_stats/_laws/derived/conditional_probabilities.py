"""Boxes and failure counts of a conditional law.

Its hazard is a difference of log densities, and so has an absolute error, which leaves no digits for small
probabilities. A signed sum is kept while that error is small, with a warning where it matters. Where the sum has too
many terms or no digits left, a fixed simulation takes over.
"""

import numpy as np

from ..._core import limits
from ..._core.errors import ApproximationWarning, warn
from ..._core.types import Array
from ..._numerics.arrays import distinct_rows
from ..._numerics.logspace import log_sub
from ..base import Law
from ..probabilities.boxes import QUICK_SIDES, TOLERATED_ERROR
from ..probabilities.signed_sums import SignedSum, box_sum, count_sums
from ..probabilities.simulation import FixedSimulation

_WORTHLESS_ERROR = 1e-4  # an absolute error that a simulation beats for a small probability
_MARGIN_ERROR = 1e-8  # the relative error of a conditional margin's hazard
_MOST_OPERATIONS = 1e8
_DRAWS = 1 << 17


def _simulation(law: Law) -> FixedSimulation:
    return FixedSimulation(law, "no exact sum is feasible for this conditional law", _DRAWS)


def _can_sum(law: Law, sides: int) -> bool:
    """Whether a sum over the 2^sides corners of a box is affordable."""
    if sides <= QUICK_SIDES:
        return True
    return sides <= limits.SUBSET_SUM_DIMENSION and 2**sides * law.cost.hazard < _MOST_OPERATIONS


def _warn_of_cancellation(sums: SignedSum) -> None:
    """Warn with the largest absolute error among the sums that have lost too many digits, if there are any."""
    errors = np.exp(sums.log_error[~sums.is_within(TOLERATED_ERROR)])
    if len(errors):
        warn(
            f"Small conditional probabilities lose digits to cancellation: here they may be off by {errors.max():.1g}.",
            ApproximationWarning,
        )


def _box_sums(law: Law, low: Array, high: Array) -> SignedSum:
    """P(low < Z <= high) by inclusion-exclusion, with an infinite error where that would cost too much."""
    log_value, log_error = np.full((2, len(low)), -np.inf)
    is_open = np.all(high > low, axis=1)
    is_bounded = high < np.inf
    first, pattern = distinct_rows(is_bounded)
    for number, row in enumerate(first):
        rows = is_open & (pattern == number)
        bounded = np.flatnonzero(is_bounded[row])
        log_error[rows] = np.inf
        if rows.any() and _can_sum(law, len(bounded)):
            log_value[rows], log_error[rows] = box_sum(law, low[rows], high[rows], bounded)
    return SignedSum(log_value, log_error)


def log_box(law: Law, low: Array, high: Array) -> Array:
    """log P(low < Z <= high), where ``low`` is not below the law's floors."""
    log_value, log_error = sums = _box_sums(law, low, high)
    is_rough = ~sums.is_within(TOLERATED_ERROR)
    if law.dim == 1 and is_rough.any():  # a margin has digits for its early part
        before, after = (law.margin(0)._cumulative(bound[is_rough, 0]) for bound in (low, high))
        log_value[is_rough] = log_sub(-before, -after)
        log_error[is_rough] = np.minimum(log_error[is_rough], np.log(_MARGIN_ERROR * before))
    is_lost = log_error > np.log(_WORTHLESS_ERROR)
    if is_lost.any():
        log_value[is_lost] = _simulation(law).log_box(low[is_lost], high[is_lost], "fewer components")
    _warn_of_cancellation(SignedSum(log_value[~is_lost], log_error[~is_lost]))
    return np.minimum(log_value, 0.0)


def count_probabilities(law: Law, z: Array) -> Array:
    """P(0, ..., dim components fail by the one finite point z)."""
    if _can_sum(law, law.dim):
        sums = count_sums(law, z[None])
        if sums.log_error.max() < np.log(_WORTHLESS_ERROR):
            _warn_of_cancellation(sums)
            return np.exp(sums.log_value[0])
    return _simulation(law).count_probabilities(z)
