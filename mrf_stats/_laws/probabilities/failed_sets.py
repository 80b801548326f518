"""Who has failed, for any law of small dimension. Bit i of a set's number says whether component i is in it."""

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import by_blocks, subset_masks
from ..base import Law
from .box_rules import AVERAGE_ERROR, HAZARD_ERROR

_TRUSTED, _MOST_BOXES = 1e-9, 256


def _over_subsets(table: Array, dim: int, sign: float) -> Array:
    """S -> the sum over T in S of sign^|S - T| table[T], along the first axis."""
    table = table.copy()
    for bit in range(dim):
        halves = table.reshape(-1, 2, 1 << bit, table.shape[1])
        halves[:, 1] += sign * halves[:, 0]
    return table


def alternating_sets(law: Law, z: Array) -> tuple[Array, Array]:
    """P(S is the set failed by z) and a bound on its rounding error, of shape (sets, points).

    P(S) = the sum over T in S of (-1)^|S - T| P(all outside T survive).
    """
    d = law.dim

    def hazards(sets: slice) -> Array:
        alive = (np.arange(sets.start, sets.stop)[:, None] >> np.arange(d) & 1) == 0
        return law.hazard((alive[:, None] * z).reshape(-1, d)).reshape(-1, len(z))

    hazard = by_blocks(hazards, 1 << d, z.size, 1 << 20)
    alive, lost = np.exp(-hazard), np.expm1(-hazard)
    late_error = _over_subsets(alive * (1 + np.minimum(hazard, 1e3)), d, 1.0)
    early_error = _over_subsets(-2 * lost, d, 1.0)  # early on, sums of sf - 1 cancel less than sums of sf
    early_error[0] = np.inf
    chances = np.where(early_error < late_error, _over_subsets(lost, d, -1.0), _over_subsets(alive, d, -1.0))
    errors = (AVERAGE_ERROR if law.is_an_average else HAZARD_ERROR) * np.minimum(early_error, late_error)
    return np.maximum(chances, 0.0), errors + law.noise * _over_subsets(alive, d, 1.0) if law.noise else errors


def refined_sets(law: Law, z: Array, chances: Array, errors: Array) -> tuple[Array, Array]:
    """Replace the doubtful ones among ``alternating_sets`` by the law's own sums of positive terms, if it has any."""
    sets, points = np.nonzero(errors > _TRUSTED * chances)
    if law.noise or not len(sets) or (len(sets) > _MOST_BOXES and not law.exact_is_cheap):
        return chances, errors
    failed = subset_masks(law.dim)[sets]
    found = np.exp(law.exact_log_box(np.where(failed, 0.0, z[points]), np.where(failed, z[points], np.inf)))
    known = ~np.isnan(found)
    chances, errors = chances.copy(), errors.copy()
    chances[sets[known], points[known]], errors[sets[known], points[known]] = found[known], 0.0
    return chances, errors
