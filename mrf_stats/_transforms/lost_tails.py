"""Where a change of margins loses a tail: on the way from x to standard time, or inside scipy."""

import numpy as np

from .._core.types import Array
from .._numerics.logspace import TINY, log1mexp
from .margins import Margins
from .transformed_law import TransformedLaw

LOG_SMALLEST = -680.0  # a smaller probability may be given as 0
LOG_TOLERANCE = -13.8  # a relative error of 1e-6


def log_tail_error(joint: TransformedLaw, x: Array, upper: bool) -> Array:
    """For each point, the log of the largest error in a margin's tail on one side; -inf if all have six digits.

    Standard times crowd together at the end of a curve's support, and underflow where a curve starts steeply.
    """
    error = np.full(len(x), -np.inf)
    if not isinstance(joint.transform, Margins):
        return error
    for i, new in enumerate(joint.transform.margins):
        if not len(rows := np.flatnonzero(new._is_outer(x[:, i], upper))):
            continue
        hazard = new._cumulative(t := x[rows, i])
        held = hazard[(hazard > 0) & (hazard < np.inf)]
        own = joint.law.covering(held.min(initial=1), held.max(initial=0)).margin(i)
        reached = own._cumulative(own._inverse(hazard))
        gap = np.abs(reached - hazard)
        moved = (hazard > TINY) & (gap > 1e-6 * np.minimum(hazard, 1) + 1e-10 * hazard)
        found = np.where(moved, log1mexp(-gap) - np.minimum(hazard, reached), -np.inf)
        error[rows] = np.maximum(error[rows], np.where(new._is_noise(t), new._log_tails(t)[upper], found))
    return error
