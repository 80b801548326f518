"""Where to cut an integral over time so that no part of the law hides inside a panel."""

from collections.abc import Iterable

import numpy as np

from .._core.types import Array
from .._laws.base import Law, exponential_rates
from .._numerics.logspace import softplus

_HAZARDS = softplus(np.arange(-11, 11, 0.1))  # evenly spaced in the log odds of failure


def log_landmarks(law: Law, components: Iterable[int] = (0, 1)) -> Array:
    """Logs of the times just before and after each knot, and of the quantiles on both sides of a gap in a margin."""
    knots = np.log(law.knots())
    marks = [knots, knots + 1e-13 * (1 + np.abs(knots))]  # at a knot itself the rate is still the earlier one
    for margin in {law.margin(i) for i in components} if exponential_rates(law) is None else ():
        v = np.log(margin._inverse(_HAZARDS))
        steps = np.diff(v := v[np.isfinite(v)])
        gaps = 1 + np.flatnonzero(steps[1:-1] > 5 * np.minimum(steps[:-2], steps[2:]))
        marks += [v[gaps], v[gaps + 1]]
    return np.unique(np.concatenate(marks))
