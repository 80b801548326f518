"""The probability of a box as an integral of the density, where its sides are too narrow for a signed sum."""

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import distinct_rows, subset_masks
from ..precision import DENSITY_LOGS
from .corners import Corners
from .protocols import Density
from .signed_sums import over_corners

_WIDEST_SIDE = 0.1  # as a share of its lower end
_MIDPOINT_GAP = 3e-5  # the Gauss rule's error is about the square of its distance from the midpoint rule
_NARROW_SHARE = 0.05  # of the distance to anything that changes the density; the midpoint rule is then good to 1e-3
ROUGH_ERROR = 1e-3  # the relative error that a fit accepts in a rare row


def _is_smooth(law: Density, low: Array, top: Array) -> Array:
    """Marks the small boxes (low, top] that hold no jump of a hazard rate, nor a relevant change of failure order."""
    is_smooth = np.all(top - low <= _WIDEST_SIDE * low, axis=1)
    if law.needs_order:
        order = np.argsort(low, axis=1)
        starts = np.take_along_axis(low, order, 1)
        ends = np.take_along_axis(top, order, 1)
        is_smooth &= np.all(starts[:, 1:] >= ends[:, :-1], axis=1)
    for knot in law.knots():
        is_smooth &= ~np.any((low < knot) & (knot < top), axis=1)
    return is_smooth


def by_gauss_rule(law: Density, low: Array, high: Array) -> Array:
    """log P(low < Z <= high) by two Gauss nodes on each bounded side; NaN unless the density is smooth there."""
    top = np.where(high < np.inf, high, low)
    is_smooth = _is_smooth(law, low, top)
    logs = np.full(len(low), np.nan)
    if is_smooth.any():
        low, widths, is_bounded = low[is_smooth], (top - low)[is_smooth], high[is_smooth] < np.inf
        nodes = Corners(is_bounded)
        rows = np.append(np.arange(len(low)), nodes.row)  # the middles, and then the nodes
        offsets = 0.5 + np.vstack([np.zeros(low.shape), (nodes.raised - 0.5) / np.sqrt(3)])
        log_densities = law.log_density(law.events(low[rows] + offsets * widths[rows], is_bounded[rows], ties=False))
        at_middles, at_nodes = np.split(log_densities, [len(low)])
        log_mean = np.logaddexp.reduceat(at_nodes, nodes.first) - is_bounded.sum(1) * np.log(2)
        log_volume = np.log(np.where(is_bounded, widths, 1.0)).sum(1)
        logs[is_smooth] = np.where(np.abs(log_mean - at_middles) < _MIDPOINT_GAP, log_mean + log_volume, np.nan)
    return logs


def _narrow_sides(law: Density, low: Array, widths: Array) -> Array:
    """Marks the sides of the boxes (low, low + widths] along which the density is nearly constant.

    They are short beside their distance to other sides, to jumps of the hazard rates and to 0, and beside time / -log
    sf.
    """
    middles = low + widths / 2
    marks = np.hstack([middles, np.tile(np.append(law.knots(), 0.0), (len(low), 1))])
    is_itself = np.eye(law.dim, marks.shape[1])
    gaps = np.abs(middles[:, :, None] - marks[:, None]) + np.where(is_itself, np.inf, 0.0)
    return (widths < _NARROW_SHARE * gaps.min(2)) & (widths * law.hazard(middles)[:, None] < _NARROW_SHARE * middles)


def by_midpoints(law: Density, low: Array, high: Array) -> Array:
    """log P(low < Z <= high) to about 1e-3: a density at the middle of the narrow sides, and corners in the rest.

    All the boxes are bounded in the same components. The result is NaN where the corners cancel.
    """
    is_bounded = high[0] < np.inf
    widths = np.where(is_bounded, high - low, 0.0)
    is_narrow = is_bounded & _narrow_sides(law, low, widths)
    logs = np.full(len(low), np.nan)
    first, pattern = distinct_rows(is_narrow)
    for number, observed in enumerate(is_narrow[first]):
        rows = pattern == number
        masks = subset_masks(int(np.sum(is_bounded & ~observed)))
        offsets = np.tile(observed / 2, (len(masks), 1))
        offsets[:, is_bounded & ~observed] = masks
        points = (low[rows] + offsets[:, None] * widths[rows]).reshape(-1, law.dim)
        events = law.events(points, np.broadcast_to(observed, points.shape), ties=False)
        log_densities = law.log_density(events).reshape(len(masks), -1)
        log_sums = over_corners(log_densities, DENSITY_LOGS).trusted(ROUGH_ERROR)
        logs[rows] = np.where(log_sums > -np.inf, log_sums + np.log(widths[rows][:, observed]).sum(1), np.nan)
    return logs
