"""Probabilities of boxes and of failure counts, each by the first route that is accurate enough.

Inclusion-exclusion is fast and vectorised, and is trusted only where a bound on its rounding error
says so. Otherwise the law's positive sums take over, and last a fixed simulation that states its error.
"""

import numpy as np

from ..._core import limits
from ..._core.errors import InfeasibleError
from ..._core.types import Array
from ..._numerics.arrays import by_blocks, distinct_rows, subset_masks
from ..._numerics.logspace import log_binomial, log_convolve, log_sum
from ..base import Law
from .box_rules import HAZARD_ERROR, corner_sum, narrow_boxes, partly_narrow_boxes
from .simulation import simulated_box, simulated_counts

_TRUSTED, _TOLERATED, _FITTING_ERROR = 1e-9, 1e-6, 1e-3
_QUICK_SUM = 10


def _log_box_alike(law: Law, low: Array, high: Array, for_fitting: bool) -> Array:
    """For boxes that are bounded above in the same components."""
    bounded = np.flatnonzero(high[0] < np.inf)
    if not len(bounded):
        return -law.hazard(low)
    rough = np.full((len(low), 2), np.inf)
    if len(bounded) <= _QUICK_SUM:
        rough = corner_sum(law, low, high, bounded)
    result = np.where(rough[:, 1] < (_TOLERATED if for_fitting else _TRUSTED), rough[:, 0], np.nan)
    if np.any(rest := np.isnan(result)) and len(bounded) <= _QUICK_SUM and low.any():
        result[rest] = narrow_boxes(law, low[rest], high[rest], bounded)
    if for_fitting:
        result = np.where(np.isnan(result) & (rough[:, 1] < _FITTING_ERROR), rough[:, 0], result)
        if np.any(rest := np.isnan(result)) and len(bounded) <= _QUICK_SUM:
            result[rest] = partly_narrow_boxes(law, low[rest], high[rest])
    if np.any(rest := np.isnan(result)):
        result[rest] = law.exact_log_box(low[rest], high[rest])
    if np.any(rest := np.isnan(result)) and len(bounded) <= limits.SUBSET_SUM_DIMENSION:
        rough = rough[rest] if len(bounded) <= _QUICK_SUM else corner_sum(law, low[rest], high[rest], bounded)
        result[rest] = np.where(rough[:, 1] < _TOLERATED, rough[:, 0], np.nan)
    return result


def _last_resort(law: Law, low: Array, high: Array) -> Array:
    hopeless = min(law.margin(i)._cumulative(high[:, i]).min() for i in range(law.dim)) < 1e-5
    why = f"no sum of positive terms is feasible for these factors at this point in {law.dim} dimensions"
    remedy = "equal coordinates, fewer components"
    return simulated_box(law, low, high, why, remedy, law.chunk_rows if hopeless else None)


def log_box(law: Law, low: Array, high: Array, for_fitting: bool = False) -> Array:
    """log P(low < Z <= high) for non-negative bounds, of which the upper may be infinite.

    A fit evaluates many boxes many times, so it gives up digits in the rarest of them, and never simulates.
    """
    inside = np.all(high > low, axis=1)
    if not inside.all() or not len(low):
        result = np.full(len(low), -np.inf)
        if inside.any():
            result[inside] = log_box(law, low[inside], high[inside], for_fitting)
        return result
    if len(blocks := law.blocks()) > 1:
        return sum((log_box(part, low[:, i], high[:, i], for_fitting) for i, part in blocks), np.zeros(len(low)))
    if law.exact_is_cheap:
        return np.minimum(law.exact_log_box(low, high), 0.0)
    result, unbounded = np.empty(len(low)), high == np.inf
    first, kind = distinct_rows(unbounded) if unbounded.any() else (np.zeros(1), np.zeros(len(low)))
    for number in range(len(first)):
        rows = kind == number
        result[rows] = _log_box_alike(law, low[rows], high[rows], for_fitting)
    if np.any(rest := np.isnan(result)):
        if for_fitting:
            raise InfeasibleError(f"The probability of a box in {law.dim} dimensions is lost to cancellation.")
        result[rest] = _last_resort(law, low[rest], high[rest])
    return np.minimum(result, 0.0)


def alternating_counts(law: Law, z: Array) -> tuple[Array, Array]:
    """Log probabilities of 0..dim failures from the survival of every subset, and logs of their errors."""
    d, masks = law.dim, subset_masks(law.dim)
    sizes, count = masks.sum(1), np.arange(d + 1)
    signed = np.exp(log_binomial(count[:, None], count)).round() * (-1.0) ** (count[:, None] - count)

    def hazards(points: Array) -> Array:
        def of(some: slice) -> Array:
            return law.hazard((masks[some, None] * points).reshape(-1, d)).reshape(-1, len(points))

        return by_blocks(of, len(masks), points.size, 1 << 20)

    reach = z.max(1)
    on_one_ray = law.min_stable and np.allclose(z / reach[:, None], z[:1] / reach[0], 5e-16, 0)
    unit_hazards = hazards(z[:1] / reach[0]) if on_one_ray else None

    def block(rows: slice) -> Array:
        hazard = hazards(z[rows]) if unit_hazards is None else unit_hazards * reach[rows]
        by_size = [hazard[sizes == k] for k in count]
        log_sums = np.array([log_sum(-group, 0) for group in by_size])
        scale = np.clip(np.maximum.accumulate(log_sums[::-1])[::-1], -1e308, None)
        shares = np.exp(np.minimum(log_sums[:, None] - scale, 0))
        # A hazard's error grows with it; past a point only the error in the log matters.
        worst = 1 + np.clip(-log_sums, 0, 1e3)
        late = np.einsum("kj,kjn->jn", signed, shares)
        late_error = np.einsum("kj,kjn->jn", np.abs(signed), shares * worst[:, None])
        # Early on, sums of 1 - sf cancel less than sums of sf.
        lost = np.array([np.expm1(-group).sum(0) for group in by_size])
        early, early_error = signed.T @ lost + (count == d)[:, None], np.abs(signed).T @ -lost + (count == d)[:, None]
        use_early = np.log(early_error) < np.log(late_error) + scale
        value = np.where(use_early, np.log(np.abs(early)), np.log(np.abs(late)) + scale)
        error = np.minimum(np.log(early_error), np.log(late_error) + scale) + np.log(HAZARD_ERROR)
        return np.stack([value, error], axis=2)[::-1].swapaxes(0, 1)

    both = by_blocks(block, len(z), masks.size)
    return both[:, :, 0], both[:, :, 1]


def _accurate(value: Array, error: Array, split: int | None, tolerance: float) -> Array:
    """Rows whose every entry, or whose two tails either side of ``split``, are within the tolerance."""
    if split is not None:
        value, error = (np.column_stack([log_sum(a[:, :split]), log_sum(a[:, split:])]) for a in (value, error))
    return np.all(error <= value + np.log(tolerance), axis=1)


def log_counts(law: Law, z: Array, split: int | None = None, largest_sum: int = limits.SUBSET_SUM_DIMENSION) -> Array:
    """log P(0..dim fail by z) at finite points; NaN rows where that is out of reach.

    With ``split``, only the probabilities of fewer than that many, and of the rest, need be accurate.
    """
    if len(blocks := law.blocks()) > 1:
        pairs_apart = (law.dim**2 - sum(part.dim**2 for _, part in blocks)) // 2
        limits.require(pairs_apart, limits.LOG_TERMS, "The work for this count", "estimate it from rvs()")
        total = np.zeros((1, len(z)))
        for components, part in blocks:
            total = log_convolve(total, log_counts(part, z[:, components], None, largest_sum).T)
        return total.T
    if law.is_an_average:
        return law.exact_log_counts(z)
    if law.dim > _QUICK_SUM or (law.exact_is_cheap and split is not None and law.dim > 4):
        result = law.exact_log_counts(z)
        if np.any(rest := np.isnan(result[:, 0])) and law.dim <= largest_sum:
            value, error = alternating_counts(law, z[rest])
            result[rest] = np.where(_accurate(value, error, split, _TOLERATED)[:, None], value, np.nan)
        return result
    result, error = alternating_counts(law, z)
    if np.any(rest := ~_accurate(result, error, split, _TRUSTED / 10)):
        value, error, exact = result[rest], error[rest], law.exact_log_counts(z[rest])
        # Far in the tail the positive sums underflow, just where the alternating ones are safe.
        tolerable = _accurate(value, error, split, _TOLERATED)[:, None]
        usable = (error <= value + np.log(_TRUSTED / 10)) | (tolerable & np.isnan(exact))
        result[rest] = np.where(usable, value, exact)
        result[np.isnan(result).any(1)] = np.nan
    return result


def count_probabilities(law: Law, z: Array) -> Array:
    """P(0..dim fail by the one point z), simulated with a warning if there is no other way."""
    exposed = np.flatnonzero((z > 0) & (z < np.inf))
    chances = np.ones(1)
    if len(exposed):
        law = law.restrict(exposed)
        chances = np.exp(log_counts(law, z[None, exposed])[0])
    if np.isnan(chances).any():
        chances = simulated_counts(law, z[exposed], "no exact sum is feasible for these factors")
    return np.concatenate([np.zeros(np.count_nonzero(z == np.inf)), chances, np.zeros(np.count_nonzero(z <= 0))])
