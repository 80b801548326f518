"""Who has failed, for any law of small dimension. Bit i of a set's number says whether component i is in it."""

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import subset_masks
from .boxes import DIRECT_ROUTES, TRUSTED_ERROR
from .protocols import Routable

_MOST_SLOW_BOXES = 256  # where each takes a recursion of its own


def refined_sets(law: Routable, z: Array, chances: Array, errors: Array) -> tuple[Array, Array]:
    """The results of `set_sums`, with the doubtful chances replaced by the law's direct formula, if it has one."""
    sets, points = np.nonzero(errors > TRUSTED_ERROR * chances)
    if not len(sets) or (len(sets) > _MOST_SLOW_BOXES and law.box_routes is not DIRECT_ROUTES):
        return chances, errors
    has_failed = subset_masks(law.dim)[sets]
    direct = np.exp(law.direct_log_box(np.where(has_failed, 0.0, z[points]), np.where(has_failed, z[points], np.inf)))
    is_known = ~np.isnan(direct)
    chances = chances.copy()
    errors = errors.copy()
    chances[sets[is_known], points[is_known]] = direct[is_known]
    errors[sets[is_known], points[is_known]] = 0.0
    return chances, errors
