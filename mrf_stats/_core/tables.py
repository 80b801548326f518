"""The one reader of users' values: arrays, pandas and polars frames, and mappings of columns.

Labels are never ignored. Whatever carries them is matched by them, or refused.
"""

import datetime
import numbers
import os
import reprlib
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .errors import WrongTypeError
from .types import Array, Names

brief = reprlib.repr


class Table(NamedTuple):
    """Values of any type, with the labels of the last axis and of the rows where there are any."""

    values: Array
    columns: tuple[str, ...] | None = None
    rows: pd.Index | None = None

    @property
    def names(self) -> Names:
        """The column labels, unless they only count the columns."""
        return None if self.columns is None or _only_count(self.columns) else self.columns

    def cell(self, where: Sequence[int] | Array) -> str:
        """How an error points to one value."""
        if len(where) != 2:
            return f"at {[int(k) for k in where]}"
        row = int(where[0]) if self.rows is None else self.rows[[where[0]]].tolist()[0]
        return f"in row {row!r}, column {self.names[where[1]] if self.names else int(where[1])!r}"


def _only_count(labels: Sequence[str]) -> bool:
    """Whether these are the labels that pandas or polars give to columns without names."""
    return all(label in (str(k), f"column_{k}") for k, label in enumerate(labels))


def has_labels(index: pd.Index) -> bool:
    """Whether a pandas axis carries more than the default 0, 1, 2, ..."""
    return not (index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))))


def named_columns(value: object) -> Mapping[Hashable, object] | None:
    """The columns of a mapping, a structured array, or a polars or Arrow table; None for anything else."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, np.ndarray):
        return None if value.dtype.names is None else {label: value[label] for label in value.dtype.names}
    if hasattr(value, "get_columns"):
        return {column.name: column.to_numpy() for column in value.get_columns()}
    if hasattr(value, "column_names") and hasattr(value, "columns"):
        return {label: np.asarray(column) for label, column in zip(value.column_names, value.columns)}
    return None


def _array(name: str, value: object) -> Array:
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "fiu":
        return np.ma.filled(value.astype(float), np.nan)
    try:
        return np.asarray(value)
    except ValueError:
        raise WrongTypeError(
            f"{name}={brief(value)} is not numeric; pass real numbers, in rows of equal length."
        ) from None


def read_table(name: str, value: object) -> Table:
    """A ``Series`` is one row, whose index labels the columns."""
    if isinstance(value, pd.Series):
        return Table(value.to_numpy(), tuple(map(str, value.index)))
    if isinstance(value, pd.DataFrame):
        return Table(value.to_numpy(), tuple(map(str, value.columns)), value.index)
    if not (columns := named_columns(value)):
        return Table(_array(name, value))
    arrays = [_array(name, column) for column in columns.values()]
    if len(shapes := {array.shape for array in arrays} - {()}) > 1:
        raise ValueError(f"{name} has columns of the shapes {brief(sorted(shapes))}; give them one length.")
    if any(isinstance(column, pd.Series) for column in columns.values()):
        return read_table(name, pd.DataFrame(columns))
    if len({array.dtype.kind for array in arrays}) > 1 and any(array.dtype.kind not in "fiub" for array in arrays):
        return read_table(name, pd.DataFrame(dict(zip(columns, np.atleast_1d(*arrays)))))  # keeps each one's type
    return Table(np.stack(np.broadcast_arrays(*arrays), axis=-1), tuple(map(str, columns)))


def _not_a_number(name: str, cell: object, place: str) -> WrongTypeError:
    if isinstance(cell, np.timedelta64 | datetime.timedelta):
        why = f"a duration; choose a unit by dividing, as in {name} / np.timedelta64(1, 'D') for days"
    elif isinstance(cell, np.datetime64 | datetime.date | pd.Period):
        why = f"a date; subtract the start and choose a unit, as in ({name} - start) / np.timedelta64(1, 'D') for days"
    else:
        why = "not numeric; pass only real numbers, and convert text with pandas.to_numeric"
    return WrongTypeError(
        f"{name} has {brief(cell)} {place}, which is {why}." if place else f"{name}={brief(cell)} is {why}."
    )


def as_floats(name: str, value: object) -> Array:
    """A float array, with NaN for gaps. It may be the caller's own and must not be written to."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if value is None or isinstance(value, Mapping):
        raise _not_a_number(name, value, "")
    table = value if isinstance(value, Table) else read_table(name, value)
    cells = table.values
    if cells.dtype.kind in "fiub":
        return cells.astype(float, copy=False)
    gaps = np.asarray(pd.isna(cells)) & (cells.dtype == object)
    for where, cell in np.ndenumerate(cells):
        is_real = isinstance(cell, numbers.Number | np.bool_) and not isinstance(cell, complex | np.timedelta64)
        if not (is_real or gaps[where]):
            raise _not_a_number(name, str(cell) if isinstance(cell, str) else cell, table.cell(where) if where else "")
    return np.where(gaps, np.nan, cells).astype(float)


def label_order(name: str, labels: Sequence[object] | None, names: Names, size: int) -> list[int] | None:
    """Where each of ``size`` components or factors stands among an argument's labels; None if it goes by position.

    Without ``names``, the integers from 0 serve as names.
    """
    if labels is None:
        return None
    place = {str(label): k for k, label in enumerate(labels)}
    wanted = names or tuple(map(str, range(size)))
    missing = [label for label in wanted if label not in place]
    if not missing and len(labels) == size:
        return [place[label] for label in wanted]
    if names is None or _only_count([str(label) for label in labels]):
        return None
    raise ValueError(
        f"{name} is matched by name, but has {len(labels)} labels for {size} names (missing: {brief(missing)}, "
        f"unknown: {brief(sorted(place.keys() - set(names)))}); give each name once, or pass a plain array to match "
        "by position."
    )


def aligned(name: str, value: object, names: Names, size: int) -> object:
    """An argument with one entry per component or factor, in their order."""
    if isinstance(value, pd.Series):
        order = label_order(name, list(value.index), names, size)
        return value if order is None else value.iloc[order]
    if (
        columns := dict(value.iloc[0]) if isinstance(value, pd.DataFrame) and len(value) == 1 else named_columns(value)
    ) is None:
        return value
    if (order := label_order(name, list(columns), names, size)) is None:
        raise ValueError(f"{name}={brief(value)} goes by name, but its labels name nothing here; pass a list.")
    entries = [
        entry.item() if isinstance(entry, np.ndarray) and entry.size == 1 else entry for entry in columns.values()
    ]
    return [entries[k] for k in order]


def _stems(labels: Sequence[str]) -> list[str]:
    """The labels without what they all begin and end with: time_a and time_b give a and b."""
    start, end = (len(os.path.commonprefix([label[::step] for label in labels])) for step in (1, -1))
    return [label[start : len(label) - end] for label in labels]


def _companion_columns(name: str, labels: tuple[str, ...], own: tuple[str, ...]) -> list[int] | slice:
    """Flags often have labels of their own, such as event_a; those go by position unless they hint at another order."""
    if len(labels) != len(own):
        return slice(None)
    if sorted(labels) == sorted(own):
        return [labels.index(label) for label in own]
    for theirs, ours in ((labels, own), (_stems(labels), _stems(own))):
        named = not (_only_count(labels) or _only_count(own)) and (theirs is labels or sorted(theirs) == sorted(ours))
        if named and any(label in ours and label != mine for label, mine in zip(theirs, ours)):
            raise ValueError(
                f"{name} has the columns {brief(list(labels))}, which suggest another order than {brief(list(own))}; "
                "give it the same labels, or pass an array in the order of the values."
            )
    return slice(None)


def _companion_rows(name: str, rows: pd.Index | None, own: pd.Index | None) -> Array | slice:
    if rows is None or own is None or len(rows) != len(own) or rows.equals(own):
        return slice(None)
    is_reordered = rows.is_unique and own.is_unique and own.isin(rows).all()
    if has_labels(rows) and is_reordered:
        return rows.get_indexer(own)
    if not has_labels(rows) and not is_reordered:
        return slice(None)
    raise ValueError(
        f"{name} has another index than the values it goes with; align it with {name}.loc[data.index], "
        "or pass an array to go by position."
    )


def companion(name: str, value: object, table: Table, names: Names) -> Table:
    """An argument that goes with ``table`` value by value, lined up with it as the caller passed it.

    ``names`` stand in for the labels of a table that has none.
    """
    values, labels, rows = read_table(name, value)
    if labels is not None and table.values.ndim:
        counting = tuple(map(str, range(table.values.shape[-1])))
        own = table.names or (names if names and set(names) & set(labels) else counting)
        values = values[..., _companion_columns(name, labels, own)]
    return Table(values[_companion_rows(name, rows, table.rows)] if values.ndim else values, table.columns, table.rows)


def per_row(name: str, value: object, table: Table) -> object:
    """An argument with one entry for each row of ``table``."""
    return value.to_numpy()[_companion_rows(name, value.index, table.rows)] if isinstance(value, pd.Series) else value


def status_advice(codes: Array, template: str) -> str:
    """How to turn the codes seen into flags; ``template`` is a call with a place for the censored code."""
    seen = sorted(pd.unique(codes[~pd.isna(codes)]).tolist(), key=str)
    if len(seen) == 2 and set(seen) == {1, 2}:
        return f"Its values are 1 and 2: if 1 is censored and 2 a failure, as in R, pass {template.format(1)}"
    if set(seen) <= {0, 1}:
        return f"Its values are {brief(seen)}: if 1 is a failure and 0 censored, pass {template.format(0)}"
    return f"Its values are {brief(seen)}: pass {template.format('code')} with the code that means censored"


def censoring_mask(flags: Array, unneeded: Array | bool = False) -> Array:
    """Booleans only, since integer event flags usually mean the opposite. Gaps are allowed where ``unneeded``."""
    if flags.dtype == bool:
        return flags
    gaps = np.asarray(pd.isna(flags))
    if flags.dtype != object or not all(isinstance(cell, bool | np.bool_) for cell in flags[~gaps]):
        raise WrongTypeError(
            f"censored has dtype {flags.dtype}, but must be boolean, True where a value is censored. "
            f"{status_advice(flags, 'censored=(event == {})')}."
        )
    for where in np.argwhere(gaps & ~np.asarray(unneeded)):
        raise WrongTypeError(f"censored has a gap at {where.tolist()}, where there is a value; fill it in.")
    return np.where(gaps, False, flags).astype(bool)
