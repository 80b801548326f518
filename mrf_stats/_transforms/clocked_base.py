"""A law of lifetimes Y as a function of the clocks' readings: the integrands of a time change."""

from functools import cached_property

import numpy as np

from .._core.types import Array
from .._laws.probabilities import log_box, log_counts
from .._numerics.arrays import subset_masks
from .._numerics.gauss_rules import Rule
from .._numerics.logspace import HUGE, log1mexp, log_convolve, log_sum
from .base import Scaling
from .transformed_law import TransformedLaw

_ROUNDING = 4e-16
_MOST_KINKS = 24


class ClockedBase:
    """Readings have a row for each point. Every result is in logs, with a column for each value."""

    def __init__(self, joint: TransformedLaw) -> None:
        self.joint, self.dim = joint, joint.law.dim

    @cached_property
    def scales(self) -> Array:
        """Where each margin's hazard reaches 1, or half of all that it reaches."""
        law, transform = self.joint
        found = {}
        for margin in {law.margin(i) for i in range(self.dim)}:
            found[margin] = margin._inverse(np.minimum(margin._cumulative(np.array([HUGE])) / 2, 1.0))[0]
        return np.clip(transform.backward(np.array([found[law.margin(i)] for i in range(self.dim)])), 1e-200, 1e200)

    @cached_property
    def _knots(self) -> Array:
        """By component on the last axis: readings at which the rate may jump, or that set apart a root at 0."""
        law, transform = self.joint
        z = transform.forward(np.outer([1e-9, 1e-8], self.scales))
        power = np.diff(np.log10([law.margin(i)._cumulative(z[:, i]) for i in range(self.dim)]))[:, 0]
        near_zero = np.where(np.abs(power - power.round()) > 1e-3, 1e-2 * self.scales, 0.0)
        knots = transform.backward(np.repeat(law.knots()[:, None], self.dim, 1))
        return np.vstack([knots, *transform.support(), near_zero])

    def kinks(self, components: Array) -> tuple[Array, Array]:
        """Normals and offsets of the planes on which readings of these components meet a knot or each other."""
        law, transform = self.joint
        if len(components) > 6:
            return np.empty((0, len(components))), np.empty(0)
        knots, unit = self._knots[:, components], np.eye(len(components))
        planes = [(unit[k], knots[j, k]) for j, k in np.argwhere((knots > 0) & (knots < np.inf))]
        if law.needs_order and not law.independent and (isinstance(transform, Scaling) or transform.is_common):
            unit = unit / transform.scale[components] if isinstance(transform, Scaling) else unit
            planes += [(unit[j] - unit[k], 0.0) for j, k in np.argwhere(components[:, None] < components)]
        planes = planes[:_MOST_KINKS]
        return np.reshape([normal for normal, _ in planes], (-1, len(unit))), np.array([at for _, at in planes])

    def hazard(self, readings: Array) -> Array:
        """-log sf at the first ``dim`` readings."""
        return -self.joint.logsf(np.minimum(readings[:, : self.dim], HUGE / 1e10))

    def tails(self, readings: Array) -> Array:
        """sf and 1 - sf."""
        log_sf = -self.hazard(readings)
        return np.column_stack([log_sf, log1mexp(log_sf)])

    def counts(self, readings: Array) -> Array:
        """The probabilities of 0..dim failures."""
        z = np.clip(self.joint.transform.forward(readings), 1e-200, 1e200)
        return log_counts(self.joint.law, z)

    def counts_with_own_clocks(self, readings: Array, rises: list[tuple[int, Rule]]) -> Array:
        """As ``counts`` for independent lifetimes, after averaging each over a rise that only its own clock has."""
        (law, transform), own = self.joint, dict(rises)
        total = np.zeros((1, len(readings)))
        for i in range(self.dim):
            nodes, weights = own.get(i, Rule(np.zeros((1, 1)), np.ones((1, 1))))
            z = transform.restrict(np.array([i])).forward((readings[:, [i]] + nodes)[..., None])[..., 0]
            log_sf = -law.margin(i)._cumulative(np.minimum(z, 1e200))
            total = log_convolve(total, log_sum(np.array([log_sf, log1mexp(log_sf)]) + np.log(weights)))
        return total.T

    def _high(self, readings: Array, bounded: Array) -> Array:
        high = np.full((len(readings), self.dim), np.inf)
        high[:, bounded] = readings[:, self.dim :]
        return high

    def box(self, readings: Array, bounded: Array) -> Array:
        """P(low < Y <= high), where the readings after the first ``dim`` are the ``bounded`` components' upper ends."""
        law, transform = self.joint
        low, high = (np.minimum(y, HUGE / 1e10) for y in (readings[:, : self.dim], readings))
        found = log_box(law, transform.forward(low), transform.forward(self._high(high, bounded)), for_fitting=True)
        return np.column_stack([found, np.full(len(found), -np.inf)])

    def corners(self, readings: Array, bounded: Array, exact: Array) -> Array:
        """As ``box`` and with a density in the ``exact`` components, by an alternating sum; and its rounding error."""
        masks, readings = subset_masks(len(bounded)), np.minimum(readings, HUGE / 1e10)
        points = np.repeat(readings[None, :, : self.dim], len(masks), 0)
        points[:, :, bounded] = np.where(masks[:, None], readings[:, self.dim :], readings[:, bounded])
        flat = points.reshape(-1, self.dim)
        if exact.any():
            logs = self.joint.logpdf(np.maximum(flat, 1e-290), np.broadcast_to(exact, flat.shape))
        else:
            logs = self.joint.logsf(flat)
        logs = logs.reshape(len(masks), -1)
        if not len(bounded):
            return np.column_stack([logs[0], np.full(len(readings), -np.inf)])
        peak = np.maximum(logs.max(0), -1e308)
        terms = np.expm1(logs - peak)
        total = (1 - 2 * (masks.sum(1) % 2)) @ terms
        noise = _ROUNDING * (np.where(terms > -1, (1 + terms) * (np.abs(logs) + exact.any()), 0) - terms / 4).sum(0)
        is_empty = np.any(readings[:, self.dim :] <= readings[:, bounded], axis=1) | (peak == -1e308)
        return np.where(is_empty[:, None], -np.inf, np.log([np.maximum(total, 0), noise]).T + peak[:, None])
