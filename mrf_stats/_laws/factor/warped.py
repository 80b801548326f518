"""A law whose lifetimes overflow or underflow, on a scale of time where they do not."""

import numpy as np

from ..._core.types import Array
from ..._hazards.base import CumulativeHazard, out_of_range
from ..._hazards.time_warp import Warp, WarpedHazard
from ..._numerics.logspace import HUGE, TINY, log_sub
from ...factors._base import Events
from ..base import Law


def _warp_for(law: Law) -> Warp:
    """The mildest warp under which no margin has any mass left below w = 1e-300."""
    powers = 0.5 ** np.arange(40)
    margins = {law.margin(i) for i in range(law.dim)}
    enough = np.max([margin._cumulative_at_log(np.log(TINY) / powers) for margin in margins], axis=0) <= 1e-280
    if not enough.any():
        raise out_of_range()
    return Warp(float(powers[enough.argmax()]))


class WarpedLaw(Law):
    """The law of warp(Z), which has the copula of Z. ``at_logs`` evaluates and draws ``plain`` in log times."""

    def __init__(self, plain: Law, at_logs: Law, warp: Warp | None = None) -> None:
        self.plain, self._at_logs, self.warp, self.dim = plain, at_logs, warp or _warp_for(plain), plain.dim
        self.has_ties, self.independent, self.needs_order = plain.has_ties, plain.independent, plain.needs_order
        self.regular_at_zero = plain.regular_at_zero and self.warp.power == 1
        self.box_routes = plain.box_routes
        self.block_cells = plain.block_cells

    def _hazard(self, z: Array) -> Array:
        return self._at_logs._hazard(self.warp.log_time(z))

    def _log_weight(self, events: Events) -> Array:
        jacobian = np.where(events.leaders(), self.warp.log_slope(events.z), 0.0).sum(1)
        return self._at_logs._log_weight(events._replace(z=self.warp.log_time(events.z))) + jacobian

    def log_collapse_rates(self, t: Array) -> Array:
        return self._at_logs.log_collapse_rates(self.warp.log_time(t)) + self.warp.log_slope(t)[:, None]

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return self.warp.of_log(self._at_logs.sample(rng, n))

    def _margin(self, i: int) -> CumulativeHazard:
        return WarpedHazard(self.plain.margin(i), self.warp)

    def _of_part(self, part: Law) -> Law:
        twin = part.warped()
        assert isinstance(twin, WarpedLaw)
        return WarpedLaw(part, twin._at_logs, self.warp)

    def restrict(self, components: Array) -> Law:
        return self._of_part(self.plain.restrict(components))

    def blocks(self) -> list[tuple[Array, Law]]:
        blocks = self.plain.blocks()
        return [(members, self if len(blocks) == 1 else self._of_part(part)) for members, part in blocks]

    def _plain_times(self, w: Array) -> tuple[Array, Array]:
        """The times, and the rows in which they are all floats."""
        z = np.exp(self.warp.log_time(w))
        return z, np.all((w == 0) | (w == np.inf) | ((z > TINY) & (z < HUGE)), axis=1)

    def direct_log_box(self, low: Array, high: Array) -> Array:
        if self.independent:
            sides = (-self.margin(i)._cumulative(np.stack([low[:, i], high[:, i]])) for i in range(self.dim))
            return np.sum([log_sub(*side) for side in sides], axis=0)
        (start, fits), (end, also_fits) = self._plain_times(low), self._plain_times(high)
        result, rows = np.full(len(low), np.nan), fits & also_fits
        result[rows] = self.plain.direct_log_box(start[rows], end[rows])
        return result

    def direct_log_counts(self, z: Array) -> Array:
        (times, rows), result = self._plain_times(z), super().direct_log_counts(z)
        result[rows] = self.plain.direct_log_counts(times[rows])
        return result

    def knots(self) -> Array:
        return self.warp.of_log(np.log(self.plain.knots()))

    def covering(self, least: float, most: float) -> Law:
        return self

    def warped(self) -> Law:
        return self

    # What depends on the copula alone.

    def can_tie(self, groups: Array) -> Array:
        return self.plain.can_tie(groups)

    def kinds(self) -> Array:
        return self.plain.kinds()
