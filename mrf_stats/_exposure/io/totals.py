"""Rows and columns that are not part of the matrix: totals, counts and lines of rates."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..forms import from_entries
from .cells import ReadOptions, Row, in_series

# Arithmetic cannot tell a total of ones from a common shock, nor find a total that is out of date. A label can.
_TOTAL = re.compile(r"(?i)(grand |sub-? ?|row |column )?(total[es]?|totaal|sum|summe|gesamt|somme)\W*")
_SUM_HINT = re.compile(r"(?i)tota+l|gesamt|summe|\b(sum|sum+a|som+[ae]?|portfolio|razem|toplam|итого)\b|[Σ∑]|合[計计]")
_COUNT_HINT = re.compile(r"(?i)\b(count|anzahl|(number|no\.?) of)\b|^(#|n[ _]|(perils|factors|shocks|risks)$)")
_RATES = re.compile(
    r"(?i)((annual|shock|event|hazard|arrival)[ _])?(rates?|intensit(y|ies)|frequenc(y|ies)|probabilit(y|ies)|lambda|λ)"
    r"( ?\(.*\)| per .*| p\.a\.)?:?"
)
_ROUNDING = 0.02  # files often hold the rounded figures that a spreadsheet shows


class Lines(NamedTuple):
    """The cells that start a table's rows, or its columns, and whether they are labels rather than loadings."""

    cells: Row
    are_labels: bool

    def only(self, kept: list[int]) -> "Lines":
        return Lines([self.cells[i] for i in kept], self.are_labels)

    def other_than(self, dropped: Collection[int]) -> list[int]:
        """The positions of the lines that are not ``dropped``."""
        return [i for i in range(len(self.cells)) if i not in dropped]


def _agree(total: ArrayLike, parts: ArrayLike) -> bool:
    return bool(np.allclose(parts, total, _ROUNDING, 0))


def _subtotals(lines: sparse.csr_array, sizes: list[float]) -> list[int]:
    """Lines that each sum the group above them, with any grand total, if such groups make up the whole table."""
    found: list[int] = []
    start, running = 0, 0.0
    for i, size in enumerate(sizes):
        is_near = i > start + 1 and abs(running - size) <= _ROUNDING * size
        if is_near and _agree(lines[[i]].sum(0), lines[start:i].sum(0)):
            found.append(i)
            start, running = i + 1, 0.0
        else:
            running += size
    if found and start == len(sizes) - 1 and _agree(lines[[start]].sum(0), lines[found].sum(0)):
        return [*found, start]
    return found if start == len(sizes) else []


def _sums(lines: sparse.csr_array, labels: Row | None) -> list[int]:
    """The lines that arithmetic, helped by the labels, marks as totals."""
    n, whole, sizes = lines.shape[0], lines.sum(0), lines.sum(1)
    like_sums = [i for i, cell in enumerate(labels or []) if _SUM_HINT.search(cell.text)]
    hinted = [i for i, cell in enumerate(labels or []) if i in like_sums or _COUNT_HINT.search(cell.text)]
    halves = np.flatnonzero(np.isclose(whole.sum() - sizes, sizes, _ROUNDING, 0) & (sizes > 0)).tolist()
    found = [i for i in halves if _agree(line := lines[[i]].sum(0), whole - line)]
    if len(hinted) == n:  # as in Portfolio 1, Portfolio 2
        hinted = like_sums = []
    if set(found) & set(hinted):
        return [i for i in found if i in hinted]
    if len(np.unique(lines.data[lines.data > 0])) < 2:  # a common shock is the sum of private ones
        return []
    # Sums arise by chance too, so any line but the last needs a label and several loadings, some of them added up.
    is_rich = labels is not None and lines.shape[1] > 1
    found = [i for i in found if i == n - 1 or (is_rich and 2 * lines[[i]].count_nonzero() < lines.count_nonzero())]
    if is_rich and not found:
        found = _subtotals(lines, sizes.tolist())
    if n > 2 and found and not (labels and in_series(labels)):
        return found
    peaks = lines.max(0).toarray().ravel()
    return [i for i in like_sums if n > 1 and peaks.max() > 1 and np.array_equal(lines[[i]].sum(0), peaks)]


def _counts_of_the_others(lines: sparse.csr_array, starts: Lines) -> set[int]:
    """The last line, if it has a label and counts how many of the others are not 0 in each place."""
    if not starts.are_labels or lines.shape[0] < 3 or in_series(starts.cells):
        return set()
    last, count = lines[[-1]].sum(0), (lines[:-1] > 0).sum(0)
    return {lines.shape[0] - 1} if len(set(count)) > 1 and count.max() > 1 and np.array_equal(last, count) else set()


def suspected_totals(lines: sparse.csr_array, starts: Lines) -> set[int]:
    """The rows of ``lines`` that are labelled as totals, or that sum or count the others."""
    totals = {i for i, cell in enumerate(starts.cells) if starts.are_labels and _TOTAL.fullmatch(cell.text)}
    rest = starts.other_than(totals)
    if rest and len(totals) != 1:  # beside a single total, a sum is chance; beside subtotals it is the grand total
        totals |= {rest[i] for i in _sums(lines[rest], starts.only(rest).cells if starts.are_labels else None)}
    return totals or _counts_of_the_others(lines, starts)


def refuse_or_drop(suspects: set[int], starts: Lines, what: str, options: ReadOptions) -> list[int]:
    """The positions of the lines to keep. Suspected lines are refused unless ``totals=`` says what to do with them."""
    if suspects and options.totals is None:
        places = " and ".join(str(starts.cells[i]) for i in sorted(suspects)[:5])
        raise ValueError(f"what looks like {what} starts at {places}; pass totals='drop' or totals='keep'.")
    return starts.other_than(() if options.totals == "keep" else suspects)


def without_totals(
    loadings: sparse.csc_array, side: Lines, top: Lines, options: ReadOptions
) -> tuple[sparse.csc_array, Lines, Lines]:
    """The loadings and the starts of their rows and columns, less any totals. Chosen ``factors=`` all stay."""
    if options.totals == "keep":
        return loadings, side, top
    lines = loadings.tocsr()
    if min(lines.shape) > 2 and lines[-1, -1] == 0 and lines.max() > 1:  # totals both ways may leave their corner empty
        lines = lines + from_entries([lines.shape[0] - 1], [lines.shape[1] - 1], [lines[[-1]].sum()], lines.shape)
    rows = suspected_totals(lines, side)
    columns = suspected_totals(lines.T.tocsr(), top) if options.factors is None else set()
    other_rows, other_columns = side.other_than(rows), top.other_than(columns)
    if rows and columns and other_rows and other_columns:
        # A column of totals can make a real row look like a sum, and the reverse, so each must hold without the other.
        row, column = side.cells[min(rows)], top.cells[min(columns)]
        rows &= suspected_totals(lines[:, other_columns], side)
        columns &= suspected_totals(lines[other_rows].T.tocsr(), top)
        if not rows and not columns:
            raise ValueError(
                f"either the row of {row} or the column of {column} looks like totals; label the right one 'Total' "
                "and pass totals='drop', or pass factors= to choose the columns. If neither is, pass totals='keep'."
            )
    kept_rows = refuse_or_drop(rows, side, "a line of totals", options)
    kept_columns = refuse_or_drop(columns, top, "a line of totals", options)
    return loadings[kept_rows][:, kept_columns], side.only(kept_rows), top.only(kept_columns)


def without_lines_apart(
    loadings: sparse.csc_array, side: Lines, options: ReadOptions
) -> tuple[sparse.csc_array, Lines]:
    """The loadings and the starts of their rows, less any line of rates at the top or the bottom of the table.

    Such a line is labelled as rates, or it follows the table's only empty row and shares no number with the table.
    """
    size = len(side.cells)
    ends = {0, size - 2, size - 1} if side.are_labels and size > 2 else set()
    suspects = {i for i in ends if _RATES.fullmatch(side.cells[i].text)}
    gaps = [i for i in range(1, size) if side.cells[i].row > side.cells[i - 1].row + 1]
    if len(gaps) == 1 and size - gaps[0] <= min(2, gaps[0] - 1):
        lines = loadings.tocsr()
        above = lines[: gaps[0]].data
        suspects |= {i for i in range(gaps[0], size) if not np.isin(lines[[i]].data, above).any()}
    kept = refuse_or_drop(suspects, side, "a line of rates or totals, and no component,", options)
    return (loadings, side) if len(kept) == size else (loadings[kept], side.only(kept))
