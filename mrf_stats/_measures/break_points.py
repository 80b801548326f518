"""Where to cut an integral over time so that no part of the law hides inside a panel."""

from collections.abc import Iterable

import numpy as np

from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .._laws.base import Law, exponential_rates
from .._numerics.logspace import softplus

_PROBE_HAZARDS = softplus(np.arange(-11, 11, 0.1))  # evenly spaced in the log odds of failure
_PAST_KNOT = 1e-13  # a relative step in log time that takes it past a knot, at which the rate is still the earlier one
_GAP_RATIO = 5  # a step between quantiles is a gap if it is this many times as long as a neighbouring step


def log_landmarks(law: Law, components: Iterable[int] = (0, 1)) -> Array:
    """The sorted break points in log time: at and just after each knot, and on both sides of each gap in a margin."""
    log_knots = np.log(law.knots())
    breaks = [log_knots, log_knots + _PAST_KNOT * (1 + np.abs(log_knots))]
    if exponential_rates(law) is None:
        for margin in {law.margin(i) for i in components}:
            breaks.extend(_gap_ends(margin))
    return np.unique(np.concatenate(breaks))


def _gap_ends(margin: CumulativeHazard) -> tuple[Array, Array]:
    """The log times at which a margin's gaps start, and at which they end. A gap is a stretch with little density."""
    log_quantiles = np.log(margin._inverse(_PROBE_HAZARDS))
    log_quantiles = log_quantiles[np.isfinite(log_quantiles)]
    steps = np.diff(log_quantiles)
    gaps = 1 + np.flatnonzero(steps[1:-1] > _GAP_RATIO * np.minimum(steps[:-2], steps[2:]))
    return log_quantiles[gaps], log_quantiles[gaps + 1]
