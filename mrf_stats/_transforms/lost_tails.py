"""Where a change of margins loses a tail: on the way from x to standard time, or inside scipy."""

import numpy as np

from .._core.types import Array
from .._hazards.scipy_laws import ScipyHazard
from .._laws.base import Law
from .._numerics.logspace import TINY, log1mexp
from .margins import Margins
from .transformed_law import TransformedLaw

LOG_SMALLEST = -680.0  # a smaller probability may be given as 0
LOG_TOLERANCE = -13.8  # a relative error of 1e-6

# How far a hazard H may move on the way to standard time and back: the first times min(H, 1), plus the second times H.
_TAIL_TOLERANCE = 1e-6  # six digits in the smaller tail
_HAZARD_TOLERANCE = 1e-10  # allows for the rounding of a large hazard


def log_tail_error(joint: TransformedLaw, x: Array, upper: bool) -> Array:
    """For each point, the log of the largest error in a margin's tail on one side; -inf if all have six digits.

    Standard times crowd together at the end of a curve's support, and underflow where a curve starts steeply.
    """
    log_error = np.full(len(x), -np.inf)
    if not isinstance(joint.transform, Margins):
        return log_error
    for i, margin in enumerate(joint.transform.margins):
        rows = np.flatnonzero(margin._is_outer(x[:, i], upper))
        if len(rows):
            log_error[rows] = np.maximum(log_error[rows], _log_margin_error(joint.law, i, margin, x[rows, i], upper))
    return log_error


def _log_margin_error(law: Law, i: int, margin: ScipyHazard, x: Array, upper: bool) -> Array:
    """The log of the absolute error in the tail of component i at its values x; -inf where that has six digits.

    It is the change in exp(-H) when the ``margin``'s hazard H goes to standard time and back. Where scipy's values are
    noise, it is the whole tail.
    """
    hazard = margin._cumulative(x)
    finite_hazards = hazard[(hazard > 0) & (hazard < np.inf)]
    law_margin = law.covering(finite_hazards.min(initial=1), finite_hazards.max(initial=0)).margin(i)
    round_trip = law_margin._cumulative(law_margin._inverse(hazard))
    gap = np.abs(round_trip - hazard)
    has_moved = (hazard > TINY) & (gap > _TAIL_TOLERANCE * np.minimum(hazard, 1) + _HAZARD_TOLERANCE * hazard)
    log_change = np.where(has_moved, log1mexp(-gap) - np.minimum(hazard, round_trip), -np.inf)
    return np.where(margin._is_noise(x), margin._log_tails(x)[upper], log_change)
