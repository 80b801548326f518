"""The named columns of a long table, with errors that point to its rows."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from .._core import limits, tables
from .._core.tables import Table, as_floats, brief, status_advice
from .._core.types import Array

# A gap in these columns usually means something, and leaving its row out would bias the fit.
_FOR_A_GAP = {
    "time": "give the last time seen for a censored row, and 0 for a failure only known to precede its upper",
    "upper": "use inf for a censored time, and repeat an exact one",
    "event": "use 1 where a failure was seen, and 0 where none was",
    "entry": "use 0 for a row that was watched from the start",
    "start": "use 0 for a subject's first spell, and the end of the one before for a spell that follows on",
    "cluster": "give a row that stands alone a label of its own",
    "weights": "use 1 for a cluster that occurred once",
}


def as_frame(name: str, data: object) -> pd.DataFrame:
    """A pandas frame, which may be the caller's own. Arguments may name any field of an Arrow table, its index too."""
    frame = tables.as_frame(name, data)
    fields = () if isinstance(data, pd.DataFrame) else getattr(data, "column_names", ())
    levels = {level: frame.index.get_level_values(level) for level in frame.index.names if level in fields}
    return frame.assign(**levels) if levels else frame


def levels_of(column: pd.Series) -> pd.Index:
    """The values that occur: in the order of the categories, or else sorted."""
    return pd.Index(pd.Categorical(column).remove_unused_categories().categories)


def is_categorical(column: pd.Series) -> bool:
    """Whether it holds text or categories."""
    return isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(column) == "string"


def require_design_size(widths: Mapping[str, int], rows: int) -> None:
    """Refuse too large a design. ``widths`` has the number of columns into which each covariate is coded."""
    widest, columns = max(widths, key=widths.__getitem__, default=""), sum(widths.values())
    remedy = "use fewer covariates"
    if widths and widths[widest] > columns / 2:
        remedy = (
            f"{widest!r} makes {widths[widest]:,} of the columns, so pass it as cluster= if it is an identifier, "
            "convert it with pandas.to_numeric if it is a number in text, or merge its levels"
        )
    limits.require(columns, limits.COVARIATE_COLUMNS, "The number of columns of the coded covariates", remedy)
    limits.require(columns * rows, limits.DESIGN_CELLS, "The number of rows times coded covariates", remedy)


class Columns:
    """``argument`` is the keyword under which the user named a column."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame

    def rows_text(self, marked: Array) -> str:
        rows = np.flatnonzero(marked)
        first = ", ".join(map(repr, self.frame.index[rows[:3]].tolist()))
        return f"row {first}" if len(rows) == 1 else f"{len(rows):,} rows ({first}{', ...' * (len(rows) > 3)})"

    def refuse(self, marked: Array, fault: str, remedy: str) -> None:
        if marked.any():
            raise ValueError(f"{fault} in {self.rows_text(marked)}; {remedy}.")

    def require(self, argument: str, name: Hashable) -> pd.Series:
        if not isinstance(name, Hashable) or list(self.frame.columns).count(name) != 1:
            known = ", ".join(map(repr, self.frame.columns[:40]))
            raise ValueError(f"{argument}={brief(name)} does not name one column; the table has {known}.")
        return self.frame[name]

    def complete(self, argument: str, name: Hashable) -> pd.Series:
        column = self.require(argument, name)
        missing = column.isna().to_numpy()
        remedy = _FOR_A_GAP.get(argument, f"fill them in, or leave them out with dropna(subset=[{name!r}])")
        self.refuse(missing, f"The column {name!r} is missing", remedy)
        return column

    def numbers(self, argument: str, name: Hashable) -> Array:
        cells = self.complete(argument, name).to_numpy()
        return as_floats("data", Table(cells[:, None], (str(name),), self.frame.index))[:, 0]

    def codes(self, name: Hashable, levels: pd.Index) -> Array:
        """Each row's place among levels that were seen before."""
        column = self.complete("column", name)
        codes = levels.get_indexer(column)
        if np.any(unseen := codes < 0):
            fault = f"The column {name!r} has the level {column[unseen].tolist()[0]!r}, which the fit has not seen,"
            self.refuse(unseen, fault, f"use one of {brief(levels.tolist())}")
        return codes

    def events(self, name: Hashable) -> Array:
        codes = self.complete("event", name).to_numpy()
        if not np.all((codes == 0) | (codes == 1)):
            template = f"a column made by data[{name!r}] != {{}}"
            raise ValueError(
                f"event={name!r} must hold 1 or True for a failure, and 0 or False for a censored time. "
                f"{status_advice(codes, template)}."
            )
        return np.asarray(codes == 1, bool)
