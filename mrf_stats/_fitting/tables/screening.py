"""What makes data unfit for a likelihood: too little of it, impossible rows, and ties on a pole."""

import numpy as np

from ..._core.observations import Observations
from ..._core.types import Array
from .likelihood import Likelihood

ROUNDING_REMEDY = "if the values are rounded, pass resolution="
ZEROS_REMEDY = f"{ROUNDING_REMEDY}, or set them to NaN if they mean that there was no loss"
_FEWEST_ROWS = 3  # by weight, for any fit


def require_usable(data: Observations) -> None:
    """Refuse data that have too few rows, a column without a failure, or a constant column."""
    if data.size < _FEWEST_ROWS or len(data.x) < 2:
        raise ValueError(
            f"data has too few rows: {data.size:g} by weight, of {data.dim} columns; pass at least {_FEWEST_ROWS}, "
            "with weights that count occurrences."
        )
    lacks_failures = ~data.failed.any(0)
    if lacks_failures.any():
        i = np.argmax(lacks_failures)
        raise ValueError(
            f"data has no observed value in {data.column(i)}: all are censored or missing; drop that column, "
            "or check that censored is True only where no failure was seen."
        )
    is_constant = np.nanmin(data.x, axis=0) == np.nanmax(data.x, axis=0)
    if is_constant.any():
        i = np.argmax(is_constant)
        raise ValueError(f"data is constant ({np.nanmax(data.x[:, i]):g}) in {data.column(i)}; drop that column.")


def has_ranks(data: Observations) -> bool:
    """Whether ``margins="ranks"`` can be used on these data."""
    return data.dim > 1 and data.can_be_simulated


def require_lifetimes(data: Observations) -> None:
    """Refuse negative values. An interval from ``upper=`` may start below 0, which only says that it has no start."""
    is_negative = np.where(data.failed & (not data.can_be_simulated), data.high, data.x) < 0
    if is_negative.any():
        r, i = np.argwhere(is_negative)[0]
        ranks = "margins='ranks' or " if has_ranks(data) else ""
        raise ValueError(
            f"data is negative ({data.x[r, i]:g}) in {data.row(r)}, {data.column(i)}, but lifetimes are not; correct "
            f"it, set it to NaN if it is missing, or pass {ranks}a family that allows it, as in margins=stats.norm."
        )


def unexplained_ties(likelihood: Likelihood) -> Array:
    """A mask of the rows with equal values that the model takes for separate events."""
    untied_values = np.sort(np.where(likelihood.alone, likelihood.data.x, np.nan), axis=1)
    return np.asarray((np.diff(untied_values, axis=1) == 0).any(1))


def refuse_poles(pole_sets: list[Array], data: Observations) -> None:
    """Refuse data in which the last two of a set of components fail at once, where the set's density is infinite.

    One such row can be chance, and does no more harm than any other row; only several are refused.
    """
    is_tied = np.zeros(len(data.x), bool)
    for members in pole_sets:
        x = data.low[:, members]
        is_last_failure = (x == x.max(1, keepdims=True)) & data.exact[:, members]
        is_tied |= is_last_failure.sum(1) > 1
    if data.weights @ is_tied > 1:
        ranks = "margins='ranks' or " if has_ranks(data) else ""
        raise ValueError(
            f"data has ties in {data.rows_text(is_tied)}, where a Stable factor's density is infinite, so the "
            f"likelihood is unbounded; {ROUNDING_REMEDY}, or use {ranks}a model that has ties, "
            "such as MOExponential."
        )


def tie_warning(where: str) -> str:
    """The sentence on ties that the model cannot produce, in the rows that ``where`` names."""
    return (
        f"data has ties that this model cannot produce, in {where}; "
        f"they were taken for separate failures, but {ROUNDING_REMEDY}."
    )
