"""Inclusion-exclusion, with a bound on what cancellation can have done to it.

The terms are probabilities or densities, and each has the relative error that a `Precision` gives for its log. The
bound on a sum is the sum of its terms' errors, with the signs left out. Terms close to 1 are first replaced by their
distances from 1, which cancel less. Three patterns of signs occur: over the corners of a box, for the number of
failures, and for the set of failed components.
"""

from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import by_blocks, subset_masks
from ..._numerics.logspace import EPS, log_binomial, log_sum
from ..precision import Precision
from .protocols import Survival

_BLOCK_CELLS = 1 << 20
_LOWEST_LOG = -1e308  # stands for log 0 where that must be subtracted
_LARGEST_COUNTED_HAZARD = 1e3  # a probability has underflowed by here, and only the error of its log matters
_SAME_DIRECTION = 5e-16  # points on one ray differ by a rounding or two


class SignedSum(NamedTuple):
    """The logs of some sums, and the logs of bounds on their absolute errors."""

    log_value: Array
    log_error: Array

    def is_within(self, tolerance: float) -> Array:
        """Marks the sums whose relative error is at most ``tolerance``."""
        return self.log_error <= self.log_value + np.log(tolerance)

    def trusted(self, tolerance: float) -> Array:
        """The logs of the sums, with NaN where the relative error may pass ``tolerance``."""
        return np.where(self.is_within(tolerance), self.log_value, np.nan)


def corner_signs(sides: int) -> Array:
    """The sign of each of the 2^sides corners of a box: -1 if it has an odd number of upper ends."""
    return 1 - 2 * (subset_masks(sides).sum(1) % 2)


def over_corners(log_terms: Array, precision: Precision) -> SignedSum:
    """The sum over the first axis of sign * exp(log_terms), where that axis lists corners as `subset_masks` does."""
    if len(log_terms) == 1:
        return SignedSum(log_terms[0], np.full(log_terms.shape[1:], -np.inf))
    log_largest = np.maximum(log_terms.max(0), _LOWEST_LOG)
    shortfalls = np.expm1(log_terms - log_largest)  # the signs add up to 0, so the ones can be left out
    signs = corner_signs(len(log_terms).bit_length() - 1)
    total = np.ascontiguousarray((signs[:, None] * shortfalls).T).sum(1)  # numpy adds contiguous rows pairwise
    term_errors = np.where(shortfalls > -1, (1 + shortfalls) * precision.of_logs(log_terms), 0.0)
    error = (term_errors - EPS * shortfalls).sum(0) * (log_largest > _LOWEST_LOG)
    return SignedSum(np.log(np.maximum(total, 0)) + log_largest, np.log(error) + log_largest)


def _corner_hazards(law: Survival, low: Array, high: Array, is_raised: Array) -> Array:
    """-log sf, as (corners, boxes), at the corners with the ``is_raised`` components at ``high``, others at ``low``."""

    def of_corners(corners: slice) -> Array:
        points = np.where(is_raised[corners, None], high, low)
        return law.hazard(points.reshape(-1, law.dim)).reshape(len(points), -1)

    return by_blocks(of_corners, len(is_raised), low.size, _BLOCK_CELLS)


def box_sum(law: Survival, low: Array, high: Array, bounded: Array) -> SignedSum:
    """P(low < Z <= high) from sf at the corners, for boxes whose finite upper ends are in the columns ``bounded``."""
    is_raised = np.zeros((1 << len(bounded), law.dim), bool)
    is_raised[:, bounded] = subset_masks(len(bounded))

    def of_boxes(rows: slice) -> Array:
        return np.column_stack(over_corners(-_corner_hazards(law, low[rows], high[rows], is_raised), law.precision))

    return SignedSum(*by_blocks(of_boxes, len(low), is_raised.size).T)


def _subset_hazards(law: Survival, z: Array, is_alive: Array) -> Array:
    """-log P(each set in ``is_alive`` outlives each point z), of shape (sets, points)."""
    return _corner_hazards(law, np.zeros(z.shape), z, is_alive)


def count_sums(law: Survival, z: Array) -> SignedSum:
    """P(0, ..., dim components fail by z), of shape (points, dim + 1), from the survival of every subset."""
    masks = subset_masks(law.dim)
    sizes = masks.sum(1)
    lengths = z.max(1)
    directions = z / lengths[:, None]
    is_one_ray = law.min_stable and np.allclose(directions, directions[:1], _SAME_DIRECTION, 0)
    hazards_on_ray = _subset_hazards(law, directions[:1], masks) if is_one_ray else None

    def of_points(rows: slice) -> Array:
        hazards = _subset_hazards(law, z[rows], masks) if hazards_on_ray is None else hazards_on_ray * lengths[rows]
        survivors = _survivor_counts([hazards[sizes == k] for k in range(law.dim + 1)], law.precision)
        return np.stack(survivors, axis=2)[::-1].swapaxes(0, 1)

    both = by_blocks(of_points, len(z), masks.size)
    return SignedSum(both[:, :, 0], both[:, :, 1])


def _survivor_counts(hazards_by_size: list[Array], precision: Precision) -> SignedSum:
    """P(j survive) = the sum over k of (-1)^(k - j) C(k, j) S_k, of shape (dim + 1, points).

    S_k is the sum of the survival probabilities of the sets of k components, whose hazards are ``hazards_by_size[k]``.
    """
    count = np.arange(len(hazards_by_size))
    coefficients = np.exp(log_binomial(count[:, None], count)).round() * (-1.0) ** (count[:, None] - count)
    sizes = np.abs(coefficients)

    log_sums = np.array([log_sum(-hazards, 0) for hazards in hazards_by_size])
    log_unit = np.clip(np.maximum.accumulate(log_sums[::-1])[::-1], _LOWEST_LOG, None)
    shares = np.exp(np.minimum(log_sums[:, None] - log_unit, 0))
    relative_errors = precision.of_logs(1 + np.clip(-log_sums, 0, _LARGEST_COUNTED_HAZARD))
    late = SignedSum(
        np.log(np.abs(np.einsum("kj,kjn->jn", coefficients, shares))) + log_unit,
        np.log(np.einsum("kj,kjn->jn", sizes, shares * relative_errors[:, None])) + log_unit,
    )

    shortfalls = np.array([np.expm1(-hazards).sum(0) for hazards in hazards_by_size])
    all_survive = (count == count[-1])[:, None]
    early_errors = precision.relative * (sizes.T @ -shortfalls + all_survive)
    if precision.absolute:
        early_errors = early_errors + precision.absolute * (sizes.T @ np.exp(log_sums))
    early = SignedSum(np.log(np.abs(coefficients.T @ shortfalls + all_survive)), np.log(early_errors))

    is_early = early.log_error < late.log_error
    return SignedSum(np.where(is_early, early.log_value, late.log_value), np.minimum(early.log_error, late.log_error))


def _over_subsets(table: Array, sign: float) -> Array:
    """For each set S, the sum over its subsets T of sign^|S - T| table[T]. The first axis lists the sets."""
    table = table.copy()
    for bit in range(len(table).bit_length() - 1):
        halves = table.reshape(-1, 2, 1 << bit, table.shape[1])
        halves[:, 1] += sign * halves[:, 0]
    return table


def set_sums(law: Survival, z: Array) -> tuple[Array, Array]:
    """P(S is the set failed by z) and bounds on its absolute error, both of shape (sets, points) and not in logs.

    P(S) is the sum over T in S of (-1)^|S - T| P(all outside T survive). Bit i of a set's number marks component i.
    """
    hazards = _subset_hazards(law, z, ~subset_masks(law.dim))
    survivals = np.exp(-hazards)
    shortfalls = np.expm1(-hazards)
    late_error = _over_subsets(survivals * (1 + np.minimum(hazards, _LARGEST_COUNTED_HAZARD)), 1.0)
    early_error = _over_subsets(-2 * shortfalls, 1.0)
    early_error[0] = np.inf  # the ones cancel in every sum but that for the empty set
    chances = np.where(early_error < late_error, _over_subsets(shortfalls, -1.0), _over_subsets(survivals, -1.0))
    errors = law.precision.relative * np.minimum(early_error, late_error)
    if law.precision.absolute:
        errors = errors + law.precision.absolute * _over_subsets(survivals, 1.0)
    return np.maximum(chances, 0.0), errors
