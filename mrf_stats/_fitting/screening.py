"""What ties and zeros in the data mean for a likelihood, found before the search."""

import numpy as np

from .._core.types import Array
from .data import Observations
from .pieces import Density
from .protocol import Parametrisation

REMEDY = "if the values are rounded, pass resolution="


def _has_equal(values: Array) -> Array:
    return (np.diff(np.sort(values, axis=1), axis=1) == 0).any(1)


def rows_text(data: Observations, marked: Array) -> str:
    rows = np.flatnonzero(marked)
    return data.row(rows[0]) + (f" and {len(rows) - 1:,} more" if len(rows) > 1 else "")


def unexplained_ties(densities: list[Density]) -> Array:
    """The rows with equal values that the model takes for separate events."""
    found = [_has_equal(np.where(piece.event_marks[1], piece.data.x, np.nan)) for piece in densities]
    return np.any(found, axis=0)


def refuse_poles(model: Parametrisation, data: Observations) -> None:
    """One tied row can be chance, and does no more harm than any other row; several are a pattern."""
    tied = np.zeros(len(data.x), bool)
    for members in model.pole_sets():
        x = data.filled[:, members]
        tied |= ((x == x.max(1, keepdims=True)) & data.observed[:, members]).sum(1) > 1
    if data.weights @ tied > 1:
        raise ValueError(
            f"data has ties in {rows_text(data, tied)}, where a Stable factor's density is infinite, so the "
            f"likelihood is unbounded; {REMEDY}, or use margins='ranks' or another subordinator."
        )


def refuse_impossible(data: Observations, values: Array) -> None:
    """``values`` are the rows' log-likelihoods where every factor is active."""
    for r in np.flatnonzero(~np.isfinite(values)):
        where = f"{data.row(r)} of data, {np.array2string(data.x[r], threshold=8, separator=', ')},"
        if values[r] == -np.inf:
            cause = "a failure at 0" if np.any(data.observed[r] & (data.x[r] == 0)) else "such a row"
            raise ValueError(
                f"{where} has likelihood 0: no factor of this model can produce {cause}. Check the exposure, "
                f"the fixed values and the baseline; {REMEDY}."
            )
        raise ValueError(f"{where} has an infinite density, so the likelihood is unbounded; {REMEDY}.")


def refuse_unbounded(data: Observations, tied: Array) -> None:
    """For a likelihood that keeps rising: name the zeros or ties behind it, if there are any."""
    zeros = np.any(data.observed & (data.x == 0), axis=1)
    remedies = {"zeros": "set them to NaN if they mean that there was no loss", "ties": "use a model that has ties"}
    for (cause, remedy), rows in zip(remedies.items(), (zeros, tied)):
        if rows.any():
            raise ValueError(
                f"The likelihood is unbounded, because data has {cause} in {rows_text(data, rows)}; {REMEDY}, "
                f"or {remedy}."
            )
