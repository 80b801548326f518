"""The data of a fit, validated and copied."""

import numbers
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.checks import NON_NEGATIVE, POSITIVE, as_floats, brief, censoring_mask, has_labels, order_by_name, vector
from .._core.errors import WrongTypeError
from .._core.types import Array, Names

_FEWEST_ROWS = 3


@dataclass(frozen=True)
class Observations:
    """Arrays of shape (rows, components); NaN in ``x`` is a missing value."""

    x: Array
    censored: Array
    weights: Array
    resolution: Array | None = None
    names: Names = None
    row_labels: Any = None

    @property
    def dim(self) -> int:
        return self.x.shape[1]

    @cached_property
    def observed(self) -> Array:
        return ~self.censored & ~np.isnan(self.x)

    @cached_property
    def filled(self) -> Array:
        """To know nothing of a lifetime is to know that it exceeds 0."""
        return np.where(np.isnan(self.x), 0.0, self.x)

    @property
    def size(self) -> float:
        return float(self.weights[~np.isnan(self.x).all(1)].sum())

    def columns(self, chosen: Array) -> "Observations":
        if len(chosen) == self.dim and np.all(np.diff(chosen) > 0):
            return self
        return replace(
            self,
            x=self.x[:, chosen],
            censored=self.censored[:, chosen],
            resolution=None if self.resolution is None else self.resolution[chosen],
            names=self.names and tuple(self.names[i] for i in chosen),
        )

    def in_order_of(self, names: Names) -> "Observations":
        if names is None or self.names is None:
            return replace(self, names=names or self.names)
        return self.columns(np.array(order_by_name("data", self.names, names)))

    def column(self, i: Any) -> str:
        return f"column {self.names[i]!r}" if self.names else f"column {i}"

    def row(self, r: Any) -> str:
        label = r if self.row_labels is None else self.row_labels[r]
        return f"row {label!r}" if isinstance(label, str) else f"row {label}"


def _numbers(data: Any) -> Array:
    try:
        return np.array(as_floats("data", data))
    except WrongTypeError:
        cells = np.array(data, dtype=object)
        if cells.ndim != 2:
            raise
    frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame(cells)
    for (r, i), cell in np.ndenumerate(cells):
        if not isinstance(cell, numbers.Real) and pd.isna(cell) is not True:
            raise WrongTypeError(
                f"data has {brief(cell)} in row {frame.index.tolist()[r]!r}, column "
                f"{frame.columns.tolist()[i]!r}, which "
                "is not a number; select only the columns of lifetimes, and convert text with pandas.to_numeric."
            )
    return np.where(pd.isna(cells), np.nan, cells).astype(float)


def _require_same_rows(name: str, other: Any, data: Any) -> None:
    both = isinstance(other, pd.DataFrame | pd.Series) and isinstance(data, pd.DataFrame)
    if both and len(other) == len(data) and has_labels(other.index) and not other.index.equals(data.index):
        raise ValueError(f"{name} has another index than data; align it with {name}.loc[data.index], or pass an array.")


def _mask(censored: Any, x: Array, names: Names) -> Array:
    if censored is None:
        return np.zeros(x.shape, bool)
    # Flags usually have column names of their own, such as event_1; those go by position.
    by_name = isinstance(censored, pd.DataFrame) and set(map(str, censored.columns)) == set(names or ())
    if isinstance(censored, pd.DataFrame) and censored.shape == x.shape:
        censored = (
            censored.iloc[:, order_by_name("censored", list(censored.columns), names or ())] if by_name else censored
        )
        censored = censored.to_numpy()
        if censored.dtype == object:
            censored = np.where(np.isnan(x) & pd.isna(censored), False, censored)
    mask = censoring_mask(censored, None)
    if mask.shape != x.shape:
        raise ValueError(
            f"censored has shape {mask.shape}, but data has shape {x.shape}; pass one flag for each value."
        )
    return mask & ~np.isnan(x)


def observations(data: Any, censored: Any, resolution: Any, weights: Any) -> Observations:
    """The arguments of ``fit``; rows of weight 0 did not occur, and are left out."""
    x = _numbers(data)
    if x.ndim != 2 or not x.shape[1]:
        raise ValueError(
            f"data has shape {x.shape}; pass a table with a row per observation and a column per component."
        )
    names, labels = None, np.arange(len(x))
    if isinstance(data, pd.DataFrame):
        names, labels = tuple(map(str, data.columns)) if has_labels(data.columns) else None, data.index.to_numpy()
        if names and len(set(names)) < len(names):
            raise ValueError(f"data has the columns {brief(names)}, some of them twice; make the names distinct.")
    _require_same_rows("censored", censored, data)
    _require_same_rows("weights", weights, data)
    mask = _mask(censored, x, names)
    counts = vector("weights", 1.0 if weights is None else weights, NON_NEGATIVE, len(x), "row of data")
    if resolution is not None:
        resolution = vector("resolution", resolution, POSITIVE, x.shape[1], "component", names)
    kept = slice(None) if counts.all() else counts > 0
    return Observations(x[kept], mask[kept], counts[kept], resolution, names, labels[kept])


def require_usable(data: Observations, lifetimes: bool) -> None:
    """``lifetimes`` is False where only ranks are used, so that values may be negative."""
    if data.size < _FEWEST_ROWS or len(data.x) < 2:
        raise ValueError(
            f"data has too few rows: {data.size:g} by weight, of {data.dim} columns; pass at least {_FEWEST_ROWS}, "
            "with weights that count occurrences."
        )
    for r, i in np.argwhere(np.isinf(data.x)):
        raise ValueError(f"data is infinite in {data.row(r)}, {data.column(i)}; pass the last time seen, as censored.")
    for r, i in np.argwhere((data.x < 0) & lifetimes):
        raise ValueError(
            f"data is negative ({data.x[r, i]:g}) in {data.row(r)}, {data.column(i)}, but lifetimes are not; correct "
            "it, set it to NaN if it is missing, or pass margins='ranks'."
        )
    for i in np.flatnonzero(~data.observed.any(0)):
        raise ValueError(
            f"data has no observed value in {data.column(i)}: all are censored or missing; drop that column, or "
            "check that censored is True only where no failure was seen."
        )
    for i in np.flatnonzero(np.nanmin(data.x, axis=0) == np.nanmax(data.x, axis=0)):
        raise ValueError(f"data is constant ({np.nanmax(data.x[:, i]):g}) in {data.column(i)}; drop that column.")
