"""Quick, vectorised rules for the probability of a box. Each knows where it cannot be trusted."""

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import by_blocks, distinct_rows, subset_masks
from ..._numerics.logspace import log_sum
from ..base import Law

HAZARD_ERROR = 1e-15  # relative, in -log sf
AVERAGE_ERROR = 1e-7  # the same, for a hazard from a quadrature that has converged


def corner_sum(law: Law, low: Array, high: Array, bounded: Array) -> Array:
    """Columns: the log probability, and a bound on its relative error."""
    masks = subset_masks(len(bounded))
    signs, raised = 1 - 2 * (masks.sum(1) % 2), np.zeros((len(masks), law.dim), bool)
    raised[:, bounded] = masks

    def corners(rows: slice) -> Array:
        def hazards(some: slice) -> Array:
            points = np.where(raised[some, None], high[rows], low[rows])
            return law.hazard(points.reshape(-1, law.dim)).reshape(len(points), -1)

        hazard = by_blocks(hazards, len(masks), low[rows].size, 1 << 20)
        terms = np.expm1(hazard[0] - hazard)
        total = np.ascontiguousarray((signs[:, None] * terms).T).sum(1)
        error = HAZARD_ERROR * (np.where(terms > -1, (1 + terms) * hazard, 0.0) - terms / 4).sum(0)
        return np.column_stack([np.log(total) - hazard[0], np.where(total > 0, error / total, np.inf)])

    return by_blocks(corners, len(low), raised.size)


def narrow_boxes(law: Law, low: Array, high: Array, bounded: Array) -> Array:
    """Two-point Gauss quadrature of the density, for small boxes on which it is smooth; NaN elsewhere."""
    top = np.where(high < np.inf, high, low)
    order = np.argsort(low, axis=1)
    starts, ends = np.take_along_axis(low, order, 1), np.take_along_axis(top, order, 1)
    smooth = np.all(top - low <= 0.1 * low, axis=1)
    if law.needs_order:
        smooth &= np.all(starts[:, 1:] >= ends[:, :-1], axis=1)
    for knot in law.knots():
        smooth &= ~np.any((low < knot) & (knot < top), axis=1)
    result = np.full(len(low), np.nan)
    if smooth.any():
        offsets = np.full((2 ** len(bounded) + 1, law.dim), 0.5)
        offsets[1:, bounded] += (subset_masks(len(bounded)) - 0.5) / np.sqrt(3)
        points = (low[smooth] + offsets[:, None] * (top - low)[smooth]).reshape(-1, law.dim)
        observed = np.broadcast_to(high[0] < np.inf, points.shape)
        density = law.log_density(law.events(points, observed, ties=False)).reshape(len(offsets), -1)
        mean = log_sum(density[1:], 0) - len(bounded) * np.log(2)
        volume = np.log((top - low)[smooth][:, bounded]).sum(1)
        # The rule's error is about the square of its distance from the midpoint rule.
        result[smooth] = np.where(np.abs(mean - density[0]) < 3e-5, mean + volume, np.nan)
    return result


def partly_narrow_boxes(law: Law, low: Array, high: Array) -> Array:
    """To about 1e-3: a density in the sides that are narrow and far from all others, and corners in the rest."""
    bounded, result = high[0] < np.inf, np.full(len(low), np.nan)
    width = np.where(bounded, high - low, 0.0)
    middle = low + width / 2
    others = np.hstack([middle, np.tile(np.append(law.knots(), 0.0), (len(low), 1))])
    gaps = np.abs(middle[:, :, None] - others[:, None]) + np.where(np.eye(law.dim, others.shape[1]), np.inf, 0.0)
    narrow = bounded & (width < 0.05 * gaps.min(2)) & (width * law.hazard(middle)[:, None] < 0.05 * middle)
    first, kind = distinct_rows(narrow)
    for number, observed in enumerate(narrow[first]):
        rows, masks = kind == number, subset_masks(int(np.sum(bounded & ~observed)))
        shares = np.tile(observed / 2, (len(masks), 1))
        shares[:, bounded & ~observed] = masks
        points = (low[rows] + shares[:, None] * width[rows]).reshape(-1, law.dim)
        events = law.events(points, np.broadcast_to(observed, points.shape), ties=False)
        density = law.log_density(events).reshape(len(masks), -1)
        total = (1 - 2 * (masks.sum(1) % 2)) @ np.exp(density - density[0])
        volume = np.log(width[rows][:, observed]).sum(1)
        result[rows] = np.where(total > 1e-11 * len(masks), density[0] + np.log(total) + volume, np.nan)
    return result
