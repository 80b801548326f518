"""The named columns of a long table, with errors that point to its rows."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from .._core import limits, tables
from .._core.tables import Table, as_floats, brief, status_advice
from .._core.types import Array

_ROWS_SHOWN = 3  # keeps a message about faulty rows short
_COLUMNS_SHOWN = 40  # keeps a message that lists the table's columns short

# A missing value in these columns usually means something, and leaving its row out would bias the fit.
_REMEDIES_FOR_MISSING = {
    "time": "give the last time seen for a censored row, and 0 for a failure only known to precede its upper",
    "upper": "use inf for a censored time, and repeat an exact one",
    "event": "use 1 where a failure was seen, and 0 where none was",
    "entry": "use 0 for a row that was watched from the start",
    "start": "use 0 for a subject's first spell, and the end of the one before for a spell that follows on",
    "cluster": "give a row that stands alone a label of its own",
    "weights": "use 1 for a cluster that occurred once",
}


def as_frame(name: str, data: object) -> pd.DataFrame:
    """The table ``data`` as a pandas frame, which need not be a copy. ``name`` is the argument's name, for errors.

    Fields of an Arrow table that became levels of the index are added as columns, so that arguments can name them.
    """
    frame = tables.as_frame(name, data)
    fields = () if isinstance(data, pd.DataFrame) else getattr(data, "column_names", ())
    index_fields = {level: frame.index.get_level_values(level) for level in frame.index.names if level in fields}
    return frame.assign(**index_fields) if index_fields else frame


def levels_of(column: pd.Series) -> pd.Index:
    """The distinct values of a column: in the order of its categories if it has any, or else sorted."""
    return pd.Index(pd.Categorical(column).remove_unused_categories().categories)


def is_categorical(column: pd.Series) -> bool:
    """Whether the column holds text or categories."""
    return isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(column) == "string"


def require_design_size(widths: Mapping[str, int], rows: int) -> None:
    """Refuse too large a design matrix. ``widths`` has the number of columns into which each covariate is coded."""
    widest = max(widths, key=widths.__getitem__, default="")
    columns = sum(widths.values())
    remedy = "use fewer covariates"
    if widths and widths[widest] > columns / 2:
        remedy = (
            f"{widest!r} makes {widths[widest]:,} of the columns, so pass it as cluster= if it is an identifier, "
            "convert it with pandas.to_numeric if it is a number in text, or merge its levels"
        )
    limits.require(columns, limits.COVARIATE_COLUMNS, "The number of columns of the coded covariates", remedy)
    limits.require(columns * rows, limits.DESIGN_CELLS, "The number of rows times coded covariates", remedy)


class Columns:
    """A table whose columns are read by name and checked, with errors that name the faulty rows.

    In each method, ``argument`` is the keyword under which the user named the column, such as "time".
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame

    def _describe_rows(self, marked: Array) -> str:
        """The rows of a boolean mask in words, such as "row 7" or "12 rows (0, 4, 7, ...)"."""
        rows = np.flatnonzero(marked)
        labels = ", ".join(map(repr, self.frame.index[rows[:_ROWS_SHOWN]].tolist()))
        if len(rows) == 1:
            return f"row {labels}"
        ellipsis = ", ..." if len(rows) > _ROWS_SHOWN else ""
        return f"{len(rows):,} rows ({labels}{ellipsis})"

    def refuse(self, marked: Array, fault: str, remedy: str) -> None:
        """Raise a ValueError with the fault, the rows and the remedy, if the boolean mask marks any row."""
        if marked.any():
            raise ValueError(f"{fault} in {self._describe_rows(marked)}; {remedy}.")

    def require(self, argument: str, name: Hashable) -> pd.Series:
        """The column with this name. Raises unless the table has exactly one."""
        if not isinstance(name, Hashable) or list(self.frame.columns).count(name) != 1:
            known = ", ".join(map(repr, self.frame.columns[:_COLUMNS_SHOWN]))
            raise ValueError(f"{argument}={brief(name)} does not name one column; the table has {known}.")
        return self.frame[name]

    def complete(self, argument: str, name: Hashable) -> pd.Series:
        """The column with this name. Raises if any of its values is missing."""
        column = self.require(argument, name)
        general_remedy = f"fill them in, or leave them out with dropna(subset=[{name!r}])"
        remedy = _REMEDIES_FOR_MISSING.get(argument, general_remedy)
        self.refuse(column.isna().to_numpy(), f"The column {name!r} is missing", remedy)
        return column

    def numbers(self, argument: str, name: Hashable) -> Array:
        """The named column as floats. Raises if a value is missing or is no number."""
        cells = self.complete(argument, name).to_numpy()
        return as_floats("data", Table(cells[:, None], (str(name),), self.frame.index))[:, 0]

    def codes(self, name: Hashable, levels: pd.Index) -> Array:
        """For each row, the index in ``levels`` of its value in the named column. Raises for any other value."""
        column = self.complete("column", name)
        codes = levels.get_indexer(column)
        unseen = codes < 0
        if unseen.any():
            fault = f"The column {name!r} has the level {column[unseen].tolist()[0]!r}, which the fit has not seen,"
            self.refuse(unseen, fault, f"use one of {brief(levels.tolist())}")
        return codes

    def events(self, name: Hashable) -> Array:
        """The named event column as booleans, True for a failure. Raises unless every value equals 0 or 1."""
        codes = self.complete("event", name).to_numpy()
        if not np.all((codes == 0) | (codes == 1)):
            template = f"a column made by data[{name!r}] != {{}}"
            raise ValueError(
                f"event={name!r} must hold 1 or True for a failure, and 0 or False for a censored time. "
                f"{status_advice(codes, template)}."
            )
        return np.asarray(codes == 1, bool)
