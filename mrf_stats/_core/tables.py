"""The one reader of users' values: arrays, pandas, polars and Arrow tables, and mappings of columns.

Labels are never ignored. Whatever carries them is matched by them, or refused.
"""

import datetime
import numbers
import os
import re
import reprlib
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from .arrow_and_polars import foreign_table, plain_column, plain_frame
from .errors import WrongTypeError
from .types import Array, Names

brief = reprlib.repr

_NUMERAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*|[-+]?inf|", re.IGNORECASE | re.ASCII)  # or empty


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
    if (foreign := foreign_table(value)) is not None:
        return {label: column.to_numpy() for label, column in foreign[0].items()}
    return None


def as_frame(name: str, value: object) -> pd.DataFrame:
    """Any table with named columns as a pandas frame, which may be the caller's own. Categories keep their order."""
    if isinstance(value, pd.DataFrame):
        return plain_frame(value)
    if (foreign := foreign_table(value)) is not None:
        frame, rows = foreign
        return frame if rows is None else frame.set_axis(rows)
    if isinstance(value, stats.CensoredData):
        raise _not_a_number(name, value)
    if not (columns := named_columns(value)):
        raise WrongTypeError(f"{name}={brief(value)} has no named columns; pass a DataFrame or a mapping of columns.")
    plain = {label: plain_column(column) for label, column in columns.items()}
    for label, column in plain.items():
        if isinstance(column, stats.CensoredData):
            raise _not_a_number(f"{name}[{label!r}]", column)
    try:
        return pd.DataFrame([plain] if all(map(pd.api.types.is_scalar, plain.values())) else plain)
    except ValueError as error:
        raise ValueError(f"{name} is not a table ({error}); give each column one value for each row.") from None


def _array(name: str, value: object) -> Array:
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "fiu":
        return np.ma.filled(value.astype(float), np.nan)
    try:
        return np.asarray(plain_column(value))
    except ValueError:
        raise WrongTypeError(
            f"{name}={brief(value)} is not numeric; pass real numbers, in rows of equal length."
        ) from None


def read_table(name: str, value: object) -> Table:
    """A ``Series`` is one row, whose index labels the columns."""
    if isinstance(value, pd.Series):
        return Table(value.to_numpy(), tuple(map(str, value.index)))
    if isinstance(value, pd.DataFrame):
        return Table(plain_frame(value).to_numpy(), tuple(map(str, value.columns)), value.index)
    if (foreign := foreign_table(value)) is not None:
        frame, rows = foreign
        return Table(frame.to_numpy(), tuple(frame.columns), rows)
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


def _is_real(cell: object) -> bool:
    return isinstance(cell, numbers.Number | np.bool_) and not isinstance(
        cell, complex | np.complexfloating | np.timedelta64
    )


def _spells_a_number(cell: object) -> bool:
    """Whether this is text that ``pandas.to_numeric`` converts."""
    return isinstance(cell, str) and _NUMERAL.fullmatch(cell) is not None


def time_advice(cell: object, holder: str) -> str | None:
    """What a duration or a date is, and how to make a number of it; None for any other cell.

    ``holder`` is the code that gives the cell's column, such as ``data['age']``.
    """
    in_days = "/ np.timedelta64(1, 'D')"
    if isinstance(cell, np.timedelta64 | datetime.timedelta):
        return f"a duration; choose a unit by dividing, as in {holder} {in_days} for days"
    if isinstance(cell, pd.Period):
        holder = f"{holder}.dt.to_timestamp()"
    if isinstance(cell, np.datetime64 | datetime.date | pd.Period):
        return f"a date; subtract the start and choose a unit, as in ({holder} - start) {in_days} for days"
    return None


def _not_a_number(name: str, cell: object, place: str = "", holder: str | None = None) -> WrongTypeError:
    """The error for a ``cell`` at some ``place`` of an argument, with the remedy for that kind of cell."""
    if isinstance(cell, stats.CensoredData):
        return WrongTypeError(
            f"{name} holds scipy's CensoredData, which sorts values by their kind of censoring and so does not keep "
            "rows paired; pass the original times in their rows, and mark the censored ones with censored= "
            "(event= in regress), or give intervals with upper=."
        )
    if isinstance(cell, str):
        cell = str(cell)  # numpy's own strings print with their type
    if (advice := time_advice(cell, holder or name)) is not None:
        why = advice
    elif _spells_a_number(cell):
        why = "not numeric but text; pass numbers, and convert a column of text with pandas.to_numeric"
    elif isinstance(cell, str) and place:
        why = "not numeric; write it as a plain number, or leave its column out if that holds labels"
    else:
        why = "not numeric; pass only real numbers"
    return WrongTypeError(
        f"{name} has {brief(cell)} {place}, which is {why}." if place else f"{name}={brief(cell)} is {why}."
    )


def _first_non_number(cells: Array, gaps: Array) -> tuple[int, ...] | None:
    """The place of the cell to complain of, if any. Text such as "1.5" comes last: its remedy mends no other cell."""
    numeral = None
    for where, cell in np.ndenumerate(cells):
        if _is_real(cell) or gaps[where]:
            continue
        if not _spells_a_number(cell):
            return where
        if numeral is None:
            numeral = where
    return numeral


def as_floats(name: str, value: object) -> Array:
    """A float array, with NaN for gaps. It may be the caller's own and must not be written to."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if value is None or isinstance(value, Mapping):
        raise _not_a_number(name, value)
    table = value if isinstance(value, Table) else read_table(name, value)
    cells = table.values
    if cells.dtype.kind in "fiub":
        return cells.astype(float, copy=False)
    gaps = np.asarray(pd.isna(cells)) & (cells.dtype == object)
    if (where := _first_non_number(cells, gaps)) is not None:
        holder = f"{name}[{table.names[where[1]]!r}]" if table.names and len(where) == 2 else name
        raise _not_a_number(name, cells[where], table.cell(where) if where else "", holder)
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
    if rows.is_unique and own.isin(rows).all():
        remedy = f"align it with {name}.loc[data.index], or pass an array to go by position"
    else:
        remedy = "its labels cannot be matched one to one, so put its rows in the same order and pass it as an array"
    raise ValueError(f"{name} has another index than the values it goes with; {remedy}.")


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
    gaps = pd.isna(codes)
    seen = sorted(pd.unique(codes[~gaps]).tolist(), key=str)
    if set(seen) == {1, 2}:
        call = template.replace("{}", "1")
        advice = f"Its values are 1 and 2: if 1 is censored and 2 a failure, as in R, pass {call}"
    elif set(seen) <= {0, 1}:
        advice = (
            f"Its values are {brief(seen)}: if 1 is a failure and 0 censored, pass {template.replace('{}', '0')}; "
            "if 1 is censored, compare with 1"
        )
    else:
        call = template.replace("{}", "code")
        advice = f"Its values are {brief(seen)}: pass {call} with the code that means censored"
    return advice + (". Fill its gaps first, or they would count as failures" if gaps.any() else "")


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
    unknown = gaps & ~np.asarray(unneeded)
    if unknown.any():
        where = np.argwhere(unknown)[0].tolist()
        raise WrongTypeError(f"censored has a gap at {where}, where there is a value; fill it in.")
    return np.where(gaps, False, flags).astype(bool)
