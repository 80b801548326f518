"""polars and Arrow tables and columns, turned into those of pandas without importing either library."""

import re
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

Foreign: TypeAlias = Any  # a table or a column of polars or pyarrow, whose types cannot be imported

_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")  # the column in which pandas stores an index without a name


def _library(value: object) -> str:
    """The name "polars" or "pyarrow", if that package defines the value's class or a base of it; otherwise ""."""
    packages = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return next((package for package in packages if package in ("polars", "pyarrow")), "")


def _from_polars(column: Foreign) -> np.ndarray | pd.Categorical:
    """A polars column as a numpy array, or as a ``Categorical`` if it is an Enum."""
    dtype_name = type(column.dtype).__name__
    if dtype_name == "Enum":
        return pd.Categorical(column.to_numpy(), column.dtype.categories.to_list())
    if dtype_name in ("Struct", "Array", "Int128", "UInt128"):  # numpy has no column of these types
        return pd.Series(column.to_list()).to_numpy()
    return column.to_numpy()  # a Categorical becomes text, since polars orders its levels as text


def _from_arrow(column: Foreign) -> np.ndarray | pd.Categorical:
    """An Arrow column as a numpy array, or as a ``Categorical`` if it is a dictionary."""
    converted = column.to_pandas()
    return converted.array if isinstance(converted.dtype, pd.CategoricalDtype) else converted.to_numpy()


def plain_column(column: object) -> object:
    """A column that polars or Arrow holds, as a numpy array or a pandas ``Categorical``; anything else as it is.

    An Arrow dictionary and a polars Enum keep the order of their levels. A pandas ``Series`` keeps its index.
    """
    if isinstance(getattr(column, "dtype", None), pd.ArrowDtype):
        values = _from_arrow(pd.Series(column).array.__arrow_array__())
        return pd.Series(values, column.index, name=column.name) if isinstance(column, pd.Series) else values
    if _library(column) == "polars" and hasattr(column, "dtype"):
        return _from_polars(column)
    if _library(column) == "pyarrow" and hasattr(column, "null_count"):
        return _from_arrow(column)
    return column


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its Arrow-backed columns converted by `plain_column`; the caller's frame if there are none."""
    arrow_columns = [k for k, dtype in enumerate(frame.dtypes) if isinstance(dtype, pd.ArrowDtype)]
    if not arrow_columns:
        return frame
    plain = frame.copy(deep=False)
    for k in arrow_columns:
        plain.isetitem(k, plain_column(frame.iloc[:, k].array))
    return plain


def _stored_index(table: Foreign) -> list[str | dict[str, Any]]:
    """What pandas noted of its index in an Arrow table: the names of columns, or the ends of a range."""
    metadata = getattr(getattr(table, "schema", None), "pandas_metadata", None) or {}
    return metadata.get("index_columns", [])


def foreign_table(table: Foreign) -> tuple[pd.DataFrame, pd.Index | None] | None:
    """The columns of a polars or Arrow table as a pandas frame, and the labels of its rows; None for anything else.

    The rows have labels only if pandas stored its index in the table. That index is not among the columns.
    """
    if hasattr(table, "get_columns"):
        labels = table.columns
        columns = table.get_columns()
    elif hasattr(table, "column_names") and hasattr(table, "columns"):
        labels = table.column_names
        columns = table.columns
    else:
        return None
    frame = pd.DataFrame(dict(enumerate(map(plain_column, columns)))).set_axis(list(labels), axis=1)

    stored_index = _stored_index(table)
    index_labels = [label for label in labels if label in stored_index or _UNNAMED_INDEX.fullmatch(label)]
    if index_labels:
        names = [None if _UNNAMED_INDEX.fullmatch(label) else label for label in index_labels]
        return frame.drop(columns=index_labels), frame.set_index(index_labels).index.set_names(names)
    if stored_index and isinstance(stored_index[0], dict):
        ends = stored_index[0]
        rows = pd.RangeIndex(ends["start"], ends["stop"], ends["step"], name=ends["name"])
        if len(rows) == len(frame):  # otherwise rows were dropped or added since
            return frame, rows
    return frame, None
