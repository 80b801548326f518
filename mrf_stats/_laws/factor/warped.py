"""A law whose lifetimes overflow or underflow, on a scale of time where they do not."""

import numpy as np

from ..._core.types import Array
from ..._hazards.base import CumulativeHazard, out_of_range
from ..._hazards.time_warp import Warp, WarpedHazard
from ..._numerics.logspace import HUGE, TINY, log_sub
from ...factors._base import Events
from ..base import Law, distinct_margins

_POWERS_TRIED = 40  # 1, 1/2, 1/4, ...; a law that needs a smaller power is refused
_MOST_UNDERFLOWING_HAZARD = 1e-280  # the marginal hazard that may lie at warped times too small for floats


def _mildest_warp(law: Law) -> Warp:
    """The time change w = log(1 + t^power) with the largest power 2^-k at which next to no lifetime underflows."""
    powers = 0.5 ** np.arange(_POWERS_TRIED)
    log_times = np.log(TINY) / powers  # at which each warp reaches w = TINY
    lost_hazards = np.max([margin._cumulative_at_log(log_times) for margin in distinct_margins(law)], axis=0)
    is_enough = lost_hazards <= _MOST_UNDERFLOWING_HAZARD
    if not is_enough.any():
        raise out_of_range()
    return Warp(float(powers[is_enough.argmax()]))


class WarpedLaw(Law):
    """The law of W = log(1 + Z^power), where Z has the law ``plain``. It has the copula of Z.

    ``at_logs`` evaluates and draws ``plain`` in log times. The points that the methods take are values of W.
    """

    def __init__(self, plain: Law, at_logs: Law, warp: Warp | None = None) -> None:
        self.plain = plain
        self._at_logs = at_logs
        self.warp = warp or _mildest_warp(plain)
        self.dim = plain.dim
        self.has_ties = plain.has_ties
        self.independent = plain.independent
        self.needs_order = plain.needs_order
        self.regular_at_zero = plain.regular_at_zero and self.warp.power == 1
        self.box_routes = plain.box_routes
        self.block_cells = plain.block_cells

    def _hazard(self, z: Array) -> Array:
        """-log sf at the points z, which are on the transformed scale w = log(1 + t^power)."""
        return self._at_logs._hazard(self.warp.log_time(z))

    def _log_weight(self, events: Events) -> Array:
        """log(density / sf) on the scale w = log(1 + t^power): that in the time t, plus log dt/dw for each event."""
        log_jacobian = np.where(events.leaders(), self.warp.log_slope(events.z), 0.0).sum(1)
        return self._at_logs._log_weight(events._replace(z=self.warp.log_time(events.z))) + log_jacobian

    def log_collapse_rates(self, t: Array) -> Array:
        """The log rates (times, sources), per unit of warped time, at which each source kills everyone at once."""
        return self._at_logs.log_collapse_rates(self.warp.log_time(t)) + self.warp.log_slope(t)[:, None]

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return self.warp.of_log(self._at_logs.sample(rng, n))

    def _margin(self, i: int) -> CumulativeHazard:
        return WarpedHazard(self.plain.margin(i), self.warp)

    def _with_same_warp(self, part: Law) -> Law:
        """The law ``part`` of some components, on this law's scale w = log(1 + t^power) instead of its own choice."""
        warped_alone = part.warped()
        assert isinstance(warped_alone, WarpedLaw)
        return WarpedLaw(part, warped_alone._at_logs, self.warp)

    def restrict(self, components: Array) -> Law:
        return self._with_same_warp(self.plain.restrict(components))

    def blocks(self) -> list[tuple[Array, Law]]:
        """The plain law's mutually independent groups of components, each with its law under this warp."""
        blocks = self.plain.blocks()
        return [(members, self if len(blocks) == 1 else self._with_same_warp(part)) for members, part in blocks]

    def _plain_times(self, w: Array) -> tuple[Array, Array]:
        """The times t at the points w = log(1 + t^power), and a mask of the rows where none overflows or underflows."""
        z = np.exp(self.warp.log_time(w))
        return z, np.all((w == 0) | (w == np.inf) | ((z > TINY) & (z < HUGE)), axis=1)

    def direct_log_box(self, low: Array, high: Array) -> Array:
        """log P(low < W <= high): from the margins if independent, else by the plain law; NaN beyond its floats."""
        if self.independent:
            log_sf_at_ends = (-self.margin(i)._cumulative(np.stack([low[:, i], high[:, i]])) for i in range(self.dim))
            return np.sum([log_sub(at_low, at_high) for at_low, at_high in log_sf_at_ends], axis=0)
        plain_low, low_in_range = self._plain_times(low)
        plain_high, high_in_range = self._plain_times(high)
        in_range = low_in_range & high_in_range
        log_boxes = np.full(len(low), np.nan)
        log_boxes[in_range] = self.plain.direct_log_box(plain_low[in_range], plain_high[in_range])
        return log_boxes

    def direct_log_counts(self, z: Array) -> Array:
        """log P(0, ..., dim fail by z) by the plain law's formula; NaN at points whose plain times are not floats."""
        plain_times, in_range = self._plain_times(z)
        log_counts = super().direct_log_counts(z)
        log_counts[in_range] = self.plain.direct_log_counts(plain_times[in_range])
        return log_counts

    def knots(self) -> Array:
        return self.warp.of_log(np.log(self.plain.knots()))

    def covering(self, least: float, most: float) -> Law:
        """This law itself, whatever the range of hazards, since it is already warped."""
        return self

    def warped(self) -> Law:
        return self

    # What depends on the copula alone.

    def can_tie(self, groups: Array) -> Array:
        return self.plain.can_tie(groups)

    def kinds(self) -> Array:
        return self.plain.kinds()
