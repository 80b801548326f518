"""The tail dependence of a pair under independent factors, from how each begins and ends."""

from collections.abc import Iterable

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._hazards.base import CumulativeHazard, HazardSum
from .._numerics.logspace import HUGE, log_sum
from ..factors._base import Term

_SAME_ORDER = 1e-8


def undecided(tail: str) -> InfeasibleError:
    return InfeasibleError(
        f"The {tail} tail dependence of this pair is a limit that its hazards do not settle; "
        "compare cdf or sf with the margins at the quantiles that matter to you instead."
    )


def lower(margins: list[HazardSum], shared: list[Term]) -> float:
    """The limit of P(both fail by their u-quantiles) / u as u -> 0.

    Each margin begins as c t^p, and only the time scales of that lowest order count. If the two begin at
    different times or orders, what they share is negligible for the earlier. Otherwise the quantiles
    are (u / c)^(1/p), and the limit is the sum of the shared terms' bonds there.
    """
    starts = {time_scale: time_scale._start for margin in margins for time_scale, _ in margin.parts}
    start = min(starts.values())
    active = [time_scale for time_scale in starts if starts[time_scale] == start]
    bonding = [term for term in shared if term.lower_tail_part(np.ones(2)) != 0 and term.time_scale._start == start]
    if not bonding:
        return 0.0
    onsets = {time_scale: time_scale._onset(start) if len(active) > 1 else (1.0, 0.0) for time_scale in active}
    order = np.min([order for order, _ in onsets.values()])
    if not order < np.inf:
        raise undecided("lower")
    leading = {time_scale: log_c for time_scale, (own, log_c) in onsets.items() if own <= order * (1 + _SAME_ORDER)}
    logs = [
        [np.log(weight) + leading.get(time_scale, -np.inf) for time_scale, weight in margin.parts] for margin in margins
    ]
    log_c = np.array([log_sum(np.array(row)) for row in logs])
    bonds = [
        term.lower_tail_part(np.exp(leading[term.time_scale] - log_c)) for term in bonding if term.time_scale in leading
    ]
    if np.isnan([*bonds, *(term.lower_tail_part(np.ones(2)) for term in bonding)]).any():
        raise undecided("lower")
    return float(np.clip(sum(bonds), 0, 1))


def upper(
    margins: list[HazardSum], shared: list[Term], private: Iterable[tuple[Array, CumulativeHazard, Array]]
) -> float:
    """The limit of P(both outlive their u-quantiles) / u as u -> 0; NaN if one may live for ever.

    That is exp(-excess), where the excess is the joint hazard less the later member's. Any private hazard
    that grows without bound makes it infinite, and so does a shared one of infinite tail index, unless
    it is a fatal shock, which adds nothing. Terms that grow as log t fix the ratio of the two quantiles.
    """
    if any(margin._is_bounded for margin in margins):
        return np.nan
    end = min(margin._end for margin in margins)
    last = np.array([min(end, HUGE)])

    def grows(time_scale: CumulativeHazard) -> bool:
        return time_scale._end == end if end < np.inf else not time_scale._is_bounded

    own = np.zeros(2)
    for members, time_scale, rates in private:
        if rates.any():
            if grows(time_scale):
                return 0.0
            own[members] += rates * time_scale._cumulative(last)
    bounded = [term for term in shared if not grows(term.time_scale)]
    shocks = [term for term in shared if grows(term.time_scale) and term.is_fatal]
    slow = [term for term in shared if grows(term.time_scale) and not term.is_fatal]
    if any(term.tail_index == np.inf for term in slow):
        return 0.0

    def late_hazard(shifts: list[float]) -> float:
        """Without the shocks, at log times far out and this far apart."""
        v = np.array([shifts])
        settled = sum(term.hazard(np.where(v > -np.inf, last, 0.0))[0] for term in bounded) + own @ (v[0] > -np.inf)
        return settled + sum(term.at_logs().hazard(v + term.far_log_time)[0] for term in slow)

    lead, index = late_hazard([0, -np.inf]) - late_hazard([-np.inf, 0]), sum(term.tail_index for term in slow)
    if slow and lead:
        index += sum(term.joint_rates()[0, 1] * term.time_scale._tail_index() for term in shocks)
    if np.isnan(index):
        raise undecided("upper")
    step = 1 if lead >= 0 else -1  # the member with less hazard has the later quantile
    gap = abs(lead) / index if slow else 0.0
    return float(np.exp(min(late_hazard([-np.inf, gap][::step]) - late_hazard([0, gap][::step]), 0)))
