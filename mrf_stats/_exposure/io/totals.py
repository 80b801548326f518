"""Rows and columns that are not part of the matrix: totals, counts and lines of rates."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._core.types import Array
from ..forms import from_entries
from .cells import ReadOptions, Row, in_series

# Arithmetic cannot tell a total of ones from a common shock, nor find a total that is out of date. A label can.
_TOTAL_LABEL = re.compile(r"(?i)(grand |sub-? ?|row |column )?(total[es]?|totaal|sum|summe|gesamt|somme)\W*")
# A hint is too weak by itself, as "Total SA" shows, and counts only where the numbers bear it out.
_SUM_HINT = re.compile(r"(?i)tota+l|gesamt|summe|\b(sum|sum+a|som+[ae]?|portfolio|razem|toplam|итого)\b|[Σ∑]|合[計计]")
_COUNT_HINT = re.compile(r"(?i)\b(count|anzahl|(number|no\.?) of)\b|^(#|n[ _]|(perils|factors|shocks|risks)$)")
_RATES_LABEL = re.compile(
    r"(?i)((annual|shock|event|hazard|arrival)[ _])?(rates?|intensit(y|ies)|frequenc(y|ies)|probabilit(y|ies)|lambda|λ)"
    r"( ?\(.*\)| per .*| p\.a\.)?:?"
)
_ROUNDING = 0.02  # the relative tolerance of a total: files often hold the rounded figures that a spreadsheet shows
_MOST_NAMED_LINES = 5  # an error names no more suspected lines than this
_MOST_ROWS_APART = 2  # more rows than this below a gap are taken for a group of components


class LineStarts(NamedTuple):
    """The cells that start a table's rows, or its columns, and whether they are labels rather than loadings."""

    cells: Row
    are_labels: bool

    def select(self, positions: list[int]) -> "LineStarts":
        """The starts of only the lines at ``positions``."""
        return LineStarts([self.cells[i] for i in positions], self.are_labels)

    def positions_except(self, dropped: Collection[int]) -> list[int]:
        """The positions of the lines that are not ``dropped``."""
        return [i for i in range(len(self.cells)) if i not in dropped]


class MarkedMatrix(NamedTuple):
    """A matrix of loadings, with the cell of the file that starts each of its rows and each of its columns."""

    loadings: sparse.csc_array
    rows: LineStarts
    columns: LineStarts


def _agree(total: ArrayLike, sum_of_parts: ArrayLike) -> bool:
    """Whether a line of totals equals the sum of its parts in every entry, up to a spreadsheet's rounding."""
    return bool(np.allclose(sum_of_parts, total, rtol=_ROUNDING, atol=0))


def _dense_row(lines: sparse.csr_array, i: int) -> Array:
    """Row i of a sparse matrix as a one-dimensional array."""
    return lines[[i]].sum(0)


def _subtotals(lines: sparse.csr_array, row_sums: list[float]) -> list[int]:
    """The positions of the rows that each sum the group of two or more above them, and of any final grand total.

    The list is empty unless such groups make up the whole table.
    """
    subtotals: list[int] = []
    group_start = 0
    group_sum = 0.0
    for i, row_sum in enumerate(row_sums):
        could_close_group = i > group_start + 1 and abs(group_sum - row_sum) <= _ROUNDING * row_sum
        if could_close_group and _agree(_dense_row(lines, i), lines[group_start:i].sum(0)):
            subtotals.append(i)
            group_start = i + 1
            group_sum = 0.0
        else:
            group_sum += row_sum
    last = len(row_sums) - 1
    if subtotals and group_start == last and _agree(_dense_row(lines, last), lines[subtotals].sum(0)):
        return [*subtotals, last]
    return subtotals if group_start > last else []


def _sums_of_all_others(lines: sparse.csr_array, row_sums: Array) -> list[int]:
    """The positions of the rows that equal the sum of all the other rows, up to rounding, and are not all 0."""
    column_sums = lines.sum(0)
    holds_half = np.isclose(column_sums.sum() - row_sums, row_sums, rtol=_ROUNDING, atol=0) & (row_sums > 0)
    positions = []
    for i in np.flatnonzero(holds_half).tolist():
        row = _dense_row(lines, i)
        if _agree(row, column_sums - row):
            positions.append(i)
    return positions


def _hinted_rows(labels: Row) -> tuple[list[int], set[int]]:
    """The positions of the row labels whose wording suggests a sum, and of those that suggest a sum or a count.

    Both are empty if every label does so, as in Portfolio 1, Portfolio 2.
    """
    as_sums = [i for i, cell in enumerate(labels) if _SUM_HINT.search(cell.text)]
    as_either = {*as_sums, *(i for i, cell in enumerate(labels) if _COUNT_HINT.search(cell.text))}
    return ([], set()) if len(as_either) == len(labels) else (as_sums, as_either)


def _rows_that_sum(lines: sparse.csr_array, labels: Row | None) -> list[int]:
    """The positions of the rows that look like totals or subtotals of other rows, by their numbers and labels."""
    n_rows, n_columns = lines.shape
    row_sums = lines.sum(1)
    totals = _sums_of_all_others(lines, row_sums)
    hinted_as_sums, hinted = _hinted_rows(labels or [])
    if hinted.intersection(totals):
        return [i for i in totals if i in hinted]
    if len(np.unique(lines.data[lines.data > 0])) < 2:  # a common shock is the sum of private ones
        return []

    # Sums arise by chance too, so any line but the last needs a label and several loadings, some of them added up.
    if labels is not None and n_columns > 1:
        totals = [i for i in totals if i == n_rows - 1 or 2 * lines[[i]].count_nonzero() < lines.count_nonzero()]
        totals = totals or _subtotals(lines, row_sums.tolist())
    else:
        totals = [i for i in totals if i == n_rows - 1]
    if n_rows > 2 and totals and not (labels and in_series(labels)):
        return totals

    # A total that does not add up is still the largest entry of every column.
    column_maxima = lines.max(0).toarray().ravel()
    if n_rows > 1 and column_maxima.max() > 1:
        return [i for i in hinted_as_sums if np.array_equal(_dense_row(lines, i), column_maxima)]
    return []


def _last_row_counts_others(lines: sparse.csr_array, starts: LineStarts) -> bool:
    """Whether the last row has a label and gives, for each column, the number of other rows that are not 0 there.

    Counts that are all alike, or all 0 and 1, arise by chance, and so are not taken for counts.
    """
    if not starts.are_labels or lines.shape[0] < 3 or in_series(starts.cells):
        return False
    counts = (lines[:-1] > 0).sum(0)
    return len(set(counts)) > 1 and counts.max() > 1 and np.array_equal(_dense_row(lines, -1), counts)


def suspected_totals(lines: sparse.csr_array, starts: LineStarts) -> set[int]:
    """The positions of the rows of ``lines`` that are labelled as totals, or that sum or count the others."""
    totals = {i for i, cell in enumerate(starts.cells) if starts.are_labels and _TOTAL_LABEL.fullmatch(cell.text)}
    others = starts.positions_except(totals)
    if others and len(totals) != 1:  # beside a single total, a sum is chance; beside subtotals it is the grand total
        labels = starts.select(others).cells if starts.are_labels else None
        totals |= {others[i] for i in _rows_that_sum(lines[others], labels)}
    if not totals and _last_row_counts_others(lines, starts):
        return {lines.shape[0] - 1}
    return totals


def lines_to_keep(suspects: set[int], starts: LineStarts, what: str, options: ReadOptions) -> list[int]:
    """The positions of the lines to keep: all but the ``suspects``, or all under totals='keep'.

    Without ``totals=``, any suspect is refused, in a message that calls it ``what``.
    """
    if suspects and options.totals is None:
        places = " and ".join(str(starts.cells[i]) for i in sorted(suspects)[:_MOST_NAMED_LINES])
        raise ValueError(f"what looks like {what} starts at {places}; pass totals='drop' or totals='keep'.")
    return starts.positions_except(() if options.totals == "keep" else suspects)


def _with_grand_total(lines: sparse.csr_array) -> sparse.csr_array:
    """The matrix with the sum of its last row in its bottom right corner, if totals both ways could have left that 0.

    Otherwise the matrix is returned as it is.
    """
    if min(lines.shape) > 2 and lines[-1, -1] == 0 and lines.max() > 1:
        n_rows, n_columns = lines.shape
        return lines + from_entries([n_rows - 1], [n_columns - 1], [lines[[-1]].sum()], lines.shape)
    return lines


def _total_rows_and_columns(matrix: MarkedMatrix, options: ReadOptions) -> tuple[set[int], set[int]]:
    """The positions of the rows, and of the columns, that look like totals; no columns if ``factors=`` is given."""
    lines = _with_grand_total(matrix.loadings.tocsr())
    rows = suspected_totals(lines, matrix.rows)
    columns = suspected_totals(lines.T.tocsr(), matrix.columns) if options.factors is None else set()
    other_rows = matrix.rows.positions_except(rows)
    other_columns = matrix.columns.positions_except(columns)
    if not (rows and columns and other_rows and other_columns):
        return rows, columns
    # A column of totals can make a real row look like a sum, and the reverse, so each must hold without the other.
    confirmed_rows = rows & suspected_totals(lines[:, other_columns], matrix.rows)
    confirmed_columns = columns & suspected_totals(lines[other_rows].T.tocsr(), matrix.columns)
    if not confirmed_rows and not confirmed_columns:
        row = matrix.rows.cells[min(rows)]
        column = matrix.columns.cells[min(columns)]
        raise ValueError(
            f"either the row of {row} or the column of {column} looks like totals; label the right one 'Total' "
            "and pass totals='drop', or pass factors= to choose the columns. If neither is, pass totals='keep'."
        )
    return confirmed_rows, confirmed_columns


def without_totals(matrix: MarkedMatrix, options: ReadOptions) -> MarkedMatrix:
    """The matrix less its rows and columns of totals. They are refused unless ``totals=`` says to drop or keep them."""
    if options.totals == "keep":
        return matrix
    total_rows, total_columns = _total_rows_and_columns(matrix, options)
    rows = lines_to_keep(total_rows, matrix.rows, "a line of totals", options)
    columns = lines_to_keep(total_columns, matrix.columns, "a line of totals", options)
    return MarkedMatrix(matrix.loadings[rows][:, columns], matrix.rows.select(rows), matrix.columns.select(columns))


def _rows_set_apart(matrix: MarkedMatrix) -> set[int]:
    """The positions of the rows below the table's only gap of blank rows that share no number with those above it.

    The set is empty unless the rows below the gap are very few, and fewer than those above.
    """
    starts = matrix.rows.cells
    after_gaps = [i for i in range(1, len(starts)) if starts[i].row > starts[i - 1].row + 1]
    if len(after_gaps) != 1:
        return set()
    n_above = after_gaps[0]
    n_below = len(starts) - n_above
    if n_below > _MOST_ROWS_APART or n_below >= n_above:
        return set()
    lines = matrix.loadings.tocsr()
    numbers_above = lines[:n_above].data
    return {i for i in range(n_above, len(starts)) if not np.isin(lines[[i]].data, numbers_above).any()}


def without_rates(matrix: MarkedMatrix, options: ReadOptions) -> MarkedMatrix:
    """The matrix less any rows of rates. They are refused unless ``totals=`` says to drop or keep them.

    Such a row is the first or one of the last two and is labelled as rates, or it stands apart below the table.
    """
    starts = matrix.rows
    n_rows = len(starts.cells)
    end_rows = {0, n_rows - 2, n_rows - 1} if starts.are_labels and n_rows > 2 else set()
    suspects = {i for i in end_rows if _RATES_LABEL.fullmatch(starts.cells[i].text)} | _rows_set_apart(matrix)
    kept = lines_to_keep(suspects, starts, "a line of rates or totals, and no component,", options)
    if len(kept) == n_rows:
        return matrix
    return MarkedMatrix(matrix.loadings[kept], starts.select(kept), matrix.columns)
