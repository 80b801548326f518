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

brief = reprlib.repr  # a repr that is cut short, for messages

# Text that spells a number or an infinity, or is empty.
_NUMERAL = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*|[-+]?inf|", re.IGNORECASE | re.ASCII)
_REAL_KINDS = "fiub"  # numpy's dtype kinds for floats, signed and unsigned integers, and booleans


class Table(NamedTuple):
    """Values of any type, with the labels of the last axis and of the rows where there are any."""

    values: Array
    columns: tuple[str, ...] | None = None
    rows: pd.Index | None = None

    @property
    def names(self) -> Names:
        """The column labels; None if there are none, or if they only number the columns."""
        return None if self.columns is None or _are_default_labels(self.columns) else self.columns

    def cell(self, where: Sequence[int] | Array) -> str:
        """The words by which an error points to the value at the index ``where``, such as "in row 3, column 'a'"."""
        if len(where) != 2:
            return f"at {[int(k) for k in where]}"
        row = int(where[0]) if self.rows is None else self.rows[[where[0]]].tolist()[0]
        column = self.names[where[1]] if self.names else int(where[1])
        return f"in row {row!r}, column {column!r}"


def _are_default_labels(labels: Sequence[str]) -> bool:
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
        frame, _ = foreign
        return {label: column.to_numpy() for label, column in frame.items()}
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
    columns = named_columns(value)
    if not columns:
        raise WrongTypeError(f"{name}={brief(value)} has no named columns; pass a DataFrame or a mapping of columns.")
    plain = {label: plain_column(column) for label, column in columns.items()}
    for label, column in plain.items():
        if isinstance(column, stats.CensoredData):
            raise _not_a_number(f"{name}[{label!r}]", column)
    is_one_row = all(map(pd.api.types.is_scalar, plain.values()))
    try:
        return pd.DataFrame([plain] if is_one_row else plain)
    except ValueError as error:
        raise ValueError(f"{name} is not a table ({error}); give each column one value for each row.") from None


def _as_array(name: str, value: object) -> Array:
    """``value`` as a numpy array of any dtype, with NaN for masked numbers. Rows of unequal length are refused."""
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "fiu":
        return np.ma.filled(value.astype(float), np.nan)
    try:
        return np.asarray(plain_column(value))
    except ValueError:
        raise WrongTypeError(
            f"{name}={brief(value)} is not numeric; pass real numbers, in rows of equal length."
        ) from None


def read_table(name: str, value: object) -> Table:
    """Any array, table or mapping of columns as a `Table`. A ``Series`` is one row, whose index labels the columns."""
    if isinstance(value, pd.Series):
        return Table(value.to_numpy(), tuple(map(str, value.index)))
    if isinstance(value, pd.DataFrame):
        return Table(plain_frame(value).to_numpy(), tuple(map(str, value.columns)), value.index)
    if (foreign := foreign_table(value)) is not None:
        frame, rows = foreign
        return Table(frame.to_numpy(), tuple(frame.columns), rows)
    columns = named_columns(value)
    if not columns:
        return Table(_as_array(name, value))
    return _table_of_columns(name, columns)


def _table_of_columns(name: str, columns: Mapping[Hashable, object]) -> Table:
    """The `Table` with these columns on its last axis. A column that is a single value is repeated."""
    arrays = [_as_array(name, column) for column in columns.values()]
    shapes = {array.shape for array in arrays} - {()}
    if len(shapes) > 1:
        raise ValueError(f"{name} has columns of the shapes {brief(sorted(shapes))}; give them one length.")
    if any(isinstance(column, pd.Series) for column in columns.values()):
        return read_table(name, pd.DataFrame(columns))  # pandas matches the rows by their labels
    kinds = {array.dtype.kind for array in arrays}
    if len(kinds) > 1 and any(kind not in _REAL_KINDS for kind in kinds):
        return read_table(name, pd.DataFrame(dict(zip(columns, np.atleast_1d(*arrays)))))  # keeps each one's type
    return Table(np.stack(np.broadcast_arrays(*arrays), axis=-1), tuple(map(str, columns)))


def _is_real(cell: object) -> bool:
    """Whether the cell is a real number or a boolean. numpy counts its durations as numbers, which this does not."""
    return isinstance(cell, numbers.Number | np.bool_) and not isinstance(
        cell, complex | np.complexfloating | np.timedelta64
    )


def _spells_a_number(cell: object) -> bool:
    """Whether this is text that ``pandas.to_numeric`` converts."""
    return isinstance(cell, str) and _NUMERAL.fullmatch(cell) is not None


def time_advice(cell: object, holder: str) -> str | None:
    """The part of a message that calls a cell a duration or a date, and says how to convert it; None for other cells.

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
    advice = time_advice(cell, holder or name)
    if advice is not None:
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
    """The index of the first cell that is neither a real number nor marked missing in ``gaps``; or else None.

    Text such as "1.5" is chosen only if nothing else is wrong, since its remedy mends no other cell.
    """
    first_numeral = None
    for where, cell in np.ndenumerate(cells):
        if _is_real(cell) or gaps[where]:
            continue
        if not _spells_a_number(cell):
            return where
        if first_numeral is None:
            first_numeral = where
    return first_numeral


def as_floats(name: str, value: object) -> Array:
    """``value`` as a float array, with NaN for gaps. It may be the caller's own array and must not be written to."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    if value is None or isinstance(value, Mapping):
        raise _not_a_number(name, value)
    table = value if isinstance(value, Table) else read_table(name, value)
    cells = table.values
    if cells.dtype.kind in _REAL_KINDS:
        return cells.astype(float, copy=False)
    gaps = np.asarray(pd.isna(cells)) & (cells.dtype == object)
    where = _first_non_number(cells, gaps)
    if where is not None:
        holder = f"{name}[{table.names[where[1]]!r}]" if table.names and len(where) == 2 else name
        raise _not_a_number(name, cells[where], table.cell(where) if where else "", holder)
    return np.where(gaps, np.nan, cells).astype(float)


def label_order(name: str, labels: Sequence[object] | None, names: Names, size: int) -> list[int] | None:
    """Where each of ``size`` components or factors stands among an argument's labels; None if it goes by position.

    Without ``names``, the integers from 0 serve as names.
    """
    if labels is None:
        return None
    position_of = {str(label): k for k, label in enumerate(labels)}
    wanted = names or tuple(map(str, range(size)))
    missing = [label for label in wanted if label not in position_of]
    if not missing and len(labels) == size:
        return [position_of[label] for label in wanted]
    if names is None or _are_default_labels([str(label) for label in labels]):
        return None
    unknown = sorted(position_of.keys() - set(names))
    raise ValueError(
        f"{name} is matched by name, but has {len(labels)} labels for {size} names (missing: {brief(missing)}, "
        f"unknown: {brief(unknown)}); give each name once, or pass a plain array to match by position."
    )


def aligned(name: str, value: object, names: Names, size: int) -> object:
    """An argument with its labelled entries put in the order of the ``size`` components or factors ``names``.

    A ``Series`` stays one, a mapping or a one-row frame becomes a list, and a value without labels is left as it is.
    """
    if isinstance(value, pd.Series):
        order = label_order(name, list(value.index), names, size)
        return value if order is None else value.iloc[order]
    columns = dict(value.iloc[0]) if isinstance(value, pd.DataFrame) and len(value) == 1 else named_columns(value)
    if columns is None:
        return value
    order = label_order(name, list(columns), names, size)
    if order is None:
        raise ValueError(f"{name}={brief(value)} goes by name, but its labels name nothing here; pass a list.")
    entries = [
        entry.item() if isinstance(entry, np.ndarray) and entry.size == 1 else entry for entry in columns.values()
    ]
    return [entries[k] for k in order]


def _stems(labels: Sequence[str]) -> list[str]:
    """The labels without what they all begin and end with: time_a and time_b give a and b."""
    prefix = os.path.commonprefix(list(labels))
    reversed_suffix = os.path.commonprefix([label[::-1] for label in labels])
    return [label[len(prefix) : len(label) - len(reversed_suffix)] for label in labels]


def _has_misplaced_label(labels: Sequence[str], table_labels: Sequence[str]) -> bool:
    """Whether one of ``labels`` occurs among ``table_labels``, but not at the same position."""
    return any(label in table_labels and label != expected for label, expected in zip(labels, table_labels))


def _suggests_another_order(labels: Sequence[str], table_labels: Sequence[str]) -> bool:
    """Whether two sets of column labels share a label, or all their stems (the a of time_a), at other positions.

    A stem is a label without the prefix and the suffix that its whole set shares.
    """
    if _are_default_labels(labels) or _are_default_labels(table_labels):
        return False
    if _has_misplaced_label(labels, table_labels):
        return True
    stems, table_stems = _stems(labels), _stems(table_labels)
    return sorted(stems) == sorted(table_stems) and _has_misplaced_label(stems, table_stems)


def _companion_columns(name: str, labels: tuple[str, ...], table_labels: tuple[str, ...]) -> list[int] | slice:
    """The index that puts an argument's columns, called ``labels``, in the order of the table that it goes with.

    Flags often have different labels, such as event_a. These go by position, unless they hint at another order.
    """
    if len(labels) != len(table_labels):
        return slice(None)
    if sorted(labels) == sorted(table_labels):
        return [labels.index(label) for label in table_labels]
    if _suggests_another_order(labels, table_labels):
        raise ValueError(
            f"{name} has the columns {brief(list(labels))}, which suggest another order than "
            f"{brief(list(table_labels))}; give it the same labels, or pass an array in the order of the values."
        )
    return slice(None)


def _companion_rows(name: str, rows: pd.Index | None, table_rows: pd.Index | None) -> Array | slice:
    """The index that puts an argument's ``rows`` in the order of the table that it goes with.

    Rows labelled 0, 1, 2, ... go by position, but are refused if the table has those labels in another order.
    """
    if rows is None or table_rows is None or len(rows) != len(table_rows) or rows.equals(table_rows):
        return slice(None)
    is_reordered = rows.is_unique and table_rows.is_unique and table_rows.isin(rows).all()
    if has_labels(rows) and is_reordered:
        return rows.get_indexer(table_rows)
    if not has_labels(rows) and not is_reordered:
        return slice(None)
    if rows.is_unique and table_rows.isin(rows).all():
        remedy = f"align it with {name}.loc[data.index], or pass an array to go by position"
    else:
        remedy = "its labels cannot be matched one to one, so put its rows in the same order and pass it as an array"
    raise ValueError(f"{name} has another index than the values it goes with; {remedy}.")


def companion(name: str, value: object, table: Table, names: Names) -> Table:
    """An argument that goes with ``table`` value by value, such as ``censored``, in the table's order and labels.

    ``names`` stand in for the column labels of a table that has none.
    """
    values, labels, rows = read_table(name, value)
    if labels is not None and table.values.ndim:
        if table.names:
            table_labels = table.names
        elif names and set(names) & set(labels):
            table_labels = names
        else:
            table_labels = tuple(map(str, range(table.values.shape[-1])))
        values = values[..., _companion_columns(name, labels, table_labels)]
    if values.ndim:
        values = values[_companion_rows(name, rows, table.rows)]
    return Table(values, table.columns, table.rows)


def per_row(name: str, value: object, table: Table) -> object:
    """A ``Series`` with an entry for each row of ``table``, as an array in the rows' order; anything else as it is."""
    if not isinstance(value, pd.Series):
        return value
    return value.to_numpy()[_companion_rows(name, value.index, table.rows)]


def status_advice(codes: Array, template: str) -> str:
    """The sentences of an error that say how to turn these status codes into boolean flags.

    ``template`` is the code to recommend, with {} in place of the status that means censored.
    """
    gaps = pd.isna(codes)
    distinct_codes = sorted(pd.unique(codes[~gaps]).tolist(), key=str)
    if set(distinct_codes) == {1, 2}:
        call = template.replace("{}", "1")
        advice = f"Its values are 1 and 2: if 1 is censored and 2 a failure, as in R, pass {call}"
    elif set(distinct_codes) <= {0, 1}:
        call = template.replace("{}", "0")
        advice = (
            f"Its values are {brief(distinct_codes)}: if 1 is a failure and 0 censored, pass {call}; "
            "if 1 is censored, compare with 1"
        )
    else:
        call = template.replace("{}", "code")
        advice = f"Its values are {brief(distinct_codes)}: pass {call} with the code that means censored"
    return advice + (". Fill its gaps first, or they would count as failures" if gaps.any() else "")


def censoring_mask(flags: Array, unneeded: Array | bool = False) -> Array:
    """The ``censored`` flags as a boolean array. Gaps are allowed only where ``unneeded``, and become False.

    Integers are refused, since event flags of 0 and 1 usually mean the opposite.
    """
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
