"""What makes data unfit for a likelihood: too little of it, impossible rows, and ties on a pole."""

import numpy as np

from .._core.observations import Observations
from .._core.types import Array
from .likelihood import Likelihood

REMEDY = "if the values are rounded, pass resolution="
ZEROS_REMEDY = f"{REMEDY}, or set them to NaN if they mean that there was no loss"
_ORDERS_REMEDY = (
    "a component without a factor of its own cannot fail in every order, so give it one, or call fit on a model whose "
    "scales allow this row"
)
_FEWEST_ROWS = 3


class ImpossibleRowError(ValueError):
    """A row has no probability at the start of the search."""


def require_usable(data: Observations) -> None:
    if data.size < _FEWEST_ROWS or len(data.x) < 2:
        raise ValueError(
            f"data has too few rows: {data.size:g} by weight, of {data.dim} columns; pass at least {_FEWEST_ROWS}, "
            "with weights that count occurrences."
        )
    for i in np.flatnonzero(~data.failed.any(0)):
        raise ValueError(
            f"data has no observed value in {data.column(i)}: all are censored or missing; drop that column, or "
            "check that censored is True only where no failure was seen."
        )
    for i in np.flatnonzero(np.nanmin(data.x, axis=0) == np.nanmax(data.x, axis=0)):
        raise ValueError(f"data is constant ({np.nanmax(data.x[:, i]):g}) in {data.column(i)}; drop that column.")


def require_lifetimes(data: Observations) -> None:
    for r, i in np.argwhere(np.where(data.failed & (not data.can_be_simulated), data.high, data.x) < 0):
        raise ValueError(
            f"data is negative ({data.x[r, i]:g}) in {data.row(r)}, {data.column(i)}, but lifetimes are not; correct "
            "it, set it to NaN if it is missing, or pass margins='ranks' or scipy families."
        )


def unexplained_ties(likelihood: Likelihood) -> Array:
    """The rows with equal values that the model takes for separate events."""
    alone = np.sort(np.where(likelihood.alone, likelihood.data.x, np.nan), axis=1)
    return np.asarray((np.diff(alone, axis=1) == 0).any(1))


def refuse_poles(pole_sets: list[Array], data: Observations) -> None:
    """One tied row can be chance, and does no more harm than any other row; several are a pattern."""
    tied = np.zeros(len(data.x), bool)
    for members in pole_sets:
        x = data.low[:, members]
        tied |= ((x == x.max(1, keepdims=True)) & data.exact[:, members]).sum(1) > 1
    if data.weights @ tied > 1:
        raise ValueError(
            f"data has ties in {data.rows_text(tied)}, where a Stable factor's density is infinite, so the "
            f"likelihood is unbounded; {REMEDY}, or use margins='ranks' or another subordinator."
        )


def refuse_impossible(data: Observations, values: Array, together: int) -> None:
    """``values`` are the rows' log-likelihoods where every factor is active, of this many components ``together``."""
    for r in np.flatnonzero(~np.isfinite(values)):
        where = f"{data.row(r)} of data, {np.array2string(data.x[r], threshold=8, separator=', ')},"
        if values[r] == np.inf:
            raise ValueError(f"{where} has an infinite density, so the likelihood is unbounded; {REMEDY}.")
        if np.isnan(values[r]):
            pairs = "use method='pairwise', " * (together > 2 and data.entry is None)
            raise ImpossibleRowError(
                f"{where} has a probability that is 0 or lost to cancellation; {pairs}give narrow intervals as exact "
                f"values, or check the exposure: {_ORDERS_REMEDY}."
            )
        is_at_zero = np.any(data.exact[r] & (data.x[r] == 0))
        remedies = [_ORDERS_REMEDY] * (together > 1 and not is_at_zero) + [REMEDY] * (data.resolution is None)
        raise ImpossibleRowError(
            f"{where} has likelihood 0: no factor of this model can produce "
            f"{'a failure at 0' if is_at_zero else 'such a row'}. "
            f"{'; '.join(['Check the exposure, the fixed values and the baseline', *remedies])}."
        )


def tie_warnings(where: str) -> list[str]:
    return [
        f"data has ties that this model cannot produce, in {where}; "
        f"they were taken for separate failures, but {REMEDY}."
    ]


def listed(labels: list[str]) -> str:
    return ", ".join(labels[:12]) + (f" and {len(labels) - 12} more" if len(labels) > 12 else "")
