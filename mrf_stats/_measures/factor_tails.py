"""The tail dependence of a pair under independent factors, from their hazards at the earliest and latest times."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._hazards.base import CumulativeHazard, HazardSum
from .._numerics.logspace import HUGE, log_sum
from ..factors._base import Term

_SAME_ORDER = 1e-8  # powers of time within this relative distance count as equal


def undecided(tail: str) -> InfeasibleError:
    """The error to raise when the limit in the "lower" or the "upper" tail cannot be determined."""
    return InfeasibleError(
        f"The {tail} tail dependence of this pair is a limit that its hazards do not settle; "
        "compare cdf or sf with the margins at the quantiles that matter to you instead."
    )


def lower(margins: list[HazardSum], shared: list[Term]) -> float:
    """The lower tail dependence: the limit of P(both fail by their u-quantiles) / u as u -> 0.

    Each marginal hazard begins as c t^p, and only the time scales of that lowest order count. If the two begin at
    different times or orders, what they share is negligible for the earlier. Otherwise the quantiles
    are (u / c)^(1/p), and the limit is the sum of the ``shared`` terms' `lower_tail_part` there.
    """
    starts = {time_scale: time_scale._start for margin in margins for time_scale, _ in margin.parts}
    start = min(starts.values())
    linking = [term for term in shared if term.lower_tail_part(np.ones(2)) != 0 and term.time_scale._start == start]
    if not linking:
        return 0.0
    earliest = [time_scale for time_scale in starts if starts[time_scale] == start]
    leading = _leading_log_coefficients(earliest, start)
    margin_log_c = np.array([_margin_log_coefficient(margin, leading) for margin in margins])
    parts = [
        term.lower_tail_part(np.exp(leading[term.time_scale] - margin_log_c))
        for term in linking
        if term.time_scale in leading
    ]
    unit_parts = [term.lower_tail_part(np.ones(2)) for term in linking]
    if np.isnan(parts + unit_parts).any():
        raise undecided("lower")
    return float(np.clip(sum(parts), 0, 1))


def _leading_log_coefficients(time_scales: list[CumulativeHazard], start: float) -> dict[CumulativeHazard, float]:
    """log c for those cumulative hazards H, with H(start + t) ~ c t^p as t -> 0, whose power p is the lowest.

    If ``time_scales`` holds only one H, it gets log c = 0, since its c cancels in the tail dependence.
    """
    if len(time_scales) == 1:
        return {time_scales[0]: 0.0}
    onsets = {time_scale: time_scale._onset(start) for time_scale in time_scales}
    lowest_order = np.min([order for order, _ in onsets.values()])
    if not lowest_order < np.inf:
        raise undecided("lower")
    return {
        time_scale: log_c for time_scale, (order, log_c) in onsets.items() if order <= lowest_order * (1 + _SAME_ORDER)
    }


def _margin_log_coefficient(margin: HazardSum, leading: dict[CumulativeHazard, float]) -> Array:
    """log c of a margin's cumulative hazard, a weighted sum of curves, that begins as c t^p.

    ``leading`` maps the curves that begin with the lowest power p to their own log c. The others count as 0.
    """
    return log_sum(np.array([np.log(weight) + leading.get(time_scale, -np.inf) for time_scale, weight in margin.parts]))


class _LateHazard(NamedTuple):
    """The joint hazard of a pair at very late times, apart from its fatal shocks that grow without bound."""

    last_time: Array  # of shape (1,): the time at which bounded hazards have their final values
    private: Array  # the final private hazard of each member
    bounded_terms: list[Term]
    slow_terms: list[Term]  # those that grow as log t

    def at(self, shifts: list[float]) -> float:
        """The hazard where the two log times are one far log time plus ``shifts``; -inf leaves a member out."""
        v = np.array([shifts])
        is_included = v > -np.inf
        bounded = sum(term.hazard(np.where(is_included, self.last_time, 0.0))[0] for term in self.bounded_terms)
        slow = sum(term.at_logs().hazard(v + term.far_log_time)[0] for term in self.slow_terms)
        return bounded + self.private @ is_included[0] + slow


def upper(
    margins: list[HazardSum], shared: list[Term], private: Iterable[tuple[Array, CumulativeHazard, Array]]
) -> float:
    """The upper tail dependence: the limit of P(both outlive their u-quantiles) / u; NaN if one may live for ever.

    That is exp(-excess), where the excess is the joint hazard less the later member's. Any private hazard
    that grows without bound makes it infinite, and so does a shared one of infinite tail index, unless
    it is a fatal shock, which adds nothing. ``private`` lists members, a time scale and their multiples of it.
    """
    if any(margin._is_bounded for margin in margins):
        return np.nan
    end = min(margin._end for margin in margins)
    last_time = np.array([min(end, HUGE)])

    def grows(time_scale: CumulativeHazard) -> bool:
        """Whether a time scale tends to infinity at the end of the shorter support."""
        return time_scale._end == end if end < np.inf else not time_scale._is_bounded

    private_hazards = np.zeros(2)
    for members, time_scale, rates in private:
        if rates.any():
            if grows(time_scale):
                return 0.0
            private_hazards[members] += rates * time_scale._cumulative(last_time)
    bounded_terms = [term for term in shared if not grows(term.time_scale)]
    shocks = [term for term in shared if grows(term.time_scale) and term.is_fatal]
    slow_terms = [term for term in shared if grows(term.time_scale) and not term.is_fatal]
    if any(term.tail_index == np.inf for term in slow_terms):
        return 0.0
    excess = _excess_hazard(_LateHazard(last_time, private_hazards, bounded_terms, slow_terms), shocks)
    return float(np.exp(-max(excess, 0)))


def _excess_hazard(late: _LateHazard, shocks: list[Term]) -> float:
    """-log of a pair's upper tail dependence: the limit of joint less marginal cumulative hazard at far u-quantiles.

    ``late`` holds the parts of the hazard that stay bounded or grow as log t. The margins grow as index * log t, so the
    component with less hazard has the later quantile, by (the difference) / index in log time. The ``shocks``, which
    kill both components at once, count only towards that index.
    """
    difference = late.at([0, -np.inf]) - late.at([-np.inf, 0])
    index = sum(term.tail_index for term in late.slow_terms)
    if late.slow_terms and difference:
        index += sum(term.joint_rates()[0, 1] * term.time_scale._tail_index() for term in shocks)
    if np.isnan(index):
        raise undecided("upper")
    delay = abs(difference) / index if late.slow_terms else 0.0
    if difference >= 0:
        return late.at([0, delay]) - late.at([-np.inf, delay])
    return late.at([delay, 0]) - late.at([delay, -np.inf])
