"""The law of the number of failures by a time, by the first of some named routes that is accurate enough.

Each route gives the logs of P(0, ..., dim fail), with a row for each point, and a row of NaN where it has none.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._core import limits
from ..._core.types import Array
from ..._numerics.logspace import log_convolve, log_sum
from .boxes import DIRECT_ROUTES, QUICK_SIDES, TOLERATED_ERROR, TRUSTED_ERROR
from .protocols import Routable
from .signed_sums import SignedSum, count_sums
from .simulation import FixedSimulation

_TRUSTED_ERROR = TRUSTED_ERROR / 10  # order statistics differentiate these probabilities, which costs a digit
_QUICKER_THAN_DIRECT = 4  # up to this dimension, inclusion-exclusion beats even a cheap direct formula


def _accurate_rows(sums: SignedSum, split: int | None, tolerance: float) -> Array:
    """Marks the rows of P(0, ..., dim fail) whose rounding errors are all within the relative ``tolerance``.

    With a ``split``, only P(fewer than split fail) and its complement need be.
    """
    if split is not None:
        sums = SignedSum(*(np.column_stack([log_sum(logs[:, :split]), log_sum(logs[:, split:])]) for logs in sums))
    return np.all(sums.is_within(tolerance), axis=1)


def _directly(law: Routable, z: Array, split: int | None) -> Array:
    """log P(0, ..., dim components fail by each point z), by the law's own formula. ``split`` is ignored."""
    return law.direct_log_counts(z)


def _by_subsets(law: Routable, z: Array, split: int | None) -> Array:
    """log P(0, ..., dim fail by each point z) by inclusion-exclusion; a row of NaN where it cancels too much.

    With a ``split``, only P(fewer than split fail) and its complement need be accurate.
    """
    sums = count_sums(law, z)
    return np.where(_accurate_rows(sums, split, TOLERATED_ERROR)[:, None], sums.log_value, np.nan)


def _by_mended_subsets(law: Routable, z: Array, split: int | None) -> Array:
    """log P(0, ..., dim fail by each z) by inclusion-exclusion, with doubtful entries from the law's own formula.

    Far in the tail that formula underflows, just where the signed sums are safe, so a row may take entries from both.
    It is NaN if neither serves. With a ``split``, only P(fewer than split fail) and its complement need be accurate.
    """
    sums = count_sums(law, z)
    logs = sums.log_value
    is_doubtful = ~_accurate_rows(sums, split, _TRUSTED_ERROR)
    if is_doubtful.any():
        doubtful = SignedSum(logs[is_doubtful], sums.log_error[is_doubtful])
        direct = law.direct_log_counts(z[is_doubtful])
        is_tolerable = _accurate_rows(doubtful, split, TOLERATED_ERROR)[:, None]
        is_kept = doubtful.is_within(_TRUSTED_ERROR) | (is_tolerable & np.isnan(direct))
        logs[is_doubtful] = np.where(is_kept, doubtful.log_value, direct)
        logs[np.isnan(logs).any(1)] = np.nan
    return logs


ROUTES: dict[str, Callable[[Routable, Array, int | None], Array]] = {
    "direct": _directly,
    "subsets": _by_subsets,
    "mended subsets": _by_mended_subsets,
}


def _chosen_routes(law: Routable, split: int | None, largest_sum: int) -> tuple[str, ...]:
    """The names of the methods to try for the distribution of this law's number of failures, the quickest first.

    ``split`` is given if only the two tails at that count matter. ``largest_sum`` is the largest dimension at which to
    fall back on inclusion-exclusion.
    """
    if law.precision.is_from_quadrature:
        return ("direct",)
    is_direct_quicker = law.box_routes is DIRECT_ROUTES and split is not None and law.dim > _QUICKER_THAN_DIRECT
    if law.dim <= QUICK_SIDES and not is_direct_quicker:
        return ("mended subsets",)
    return ("direct", "subsets") if law.dim <= largest_sum else ("direct",)


def by_routes(law: Routable, z: Array, routes: Sequence[str], split: int | None = None) -> Array:
    """log P(0, ..., dim fail by z), each point by the first of the ``routes`` that gives it."""
    logs = ROUTES[routes[0]](law, z, split)
    for route in routes[1:]:
        is_pending = np.isnan(logs[:, 0])
        if is_pending.any():
            logs[is_pending] = ROUTES[route](law, z[is_pending], split)
    return logs


def log_counts(law: Routable, z: Array, split: int | None, largest_sum: int) -> Array:
    """log P(0, ..., dim fail by z): a convolution over independent blocks, and else by the routes that suit the law."""
    blocks = law.blocks()
    if len(blocks) == 1:
        return by_routes(law, z, _chosen_routes(law, split, largest_sum), split)
    pairs_apart = (law.dim**2 - sum(part.dim**2 for _, part in blocks)) // 2
    limits.require(pairs_apart, limits.LOG_TERMS, "The work for this count", "estimate it from rvs()")
    logs = np.zeros((1, len(z)))
    for members, part in blocks:
        logs = log_convolve(logs, part.log_counts(z[:, members], None, largest_sum).T)
    return logs.T


def with_sure_components(chances: Array, has_failed: Array, survives: Array) -> Array:
    """The ``chances`` of the counts among the uncertain components, extended to those whose state is sure (masks)."""
    return np.concatenate([np.zeros(np.count_nonzero(has_failed)), chances, np.zeros(np.count_nonzero(survives))])


def count_probabilities(law: Routable, z: Array) -> Array:
    """P(0, ..., dim fail by the one point z), which may hold 0 and inf; simulated with a warning as the last resort."""
    uncertain = np.flatnonzero((z > 0) & (z < np.inf))
    chances = np.ones(1)
    if len(uncertain):
        law = law.restrict(uncertain)
        chances = np.exp(law.log_counts(z[None, uncertain])[0])
    if np.isnan(chances).any():
        chances = FixedSimulation(law, "no exact sum is feasible for these factors").count_probabilities(z[uncertain])
    return with_sure_components(chances, z == np.inf, z <= 0)
