"""Rows and columns that are sums of the others."""

import re

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .cells import ReadOptions, Row, in_series

# Arithmetic cannot tell a total of ones from a common shock, nor find a total that is out of date. A label can.
_TOTAL = re.compile(r"(?i)(grand |sub-? ?|row |column )?(total[es]?|totaal|sum|summe|gesamt|somme)\W*")
_HINT = re.compile(r"(?i)tota+l|gesamt|summe|\b(sum|sum+a|som+[ae]?|portfolio|razem|toplam|итого)\b|[Σ∑]|合[計计]")
_ROUNDING = 0.02  # files often hold the rounded figures that a spreadsheet shows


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
    hinted = [i for i, cell in enumerate(labels or []) if _HINT.search(cell.text)]
    halves = np.flatnonzero(np.isclose(whole.sum() - sizes, sizes, _ROUNDING, 0) & (sizes > 0)).tolist()
    found = [i for i in halves if _agree(line := lines[[i]].sum(0), whole - line)]
    if len(hinted) == n:  # as in Portfolio 1, Portfolio 2
        hinted = []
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
    return [i for i in hinted if n > 1 and peaks.max() > 1 and np.array_equal(lines[[i]].sum(0), peaks)]


def kept_lines(lines: sparse.csr_array, cells: Row, named: bool, options: ReadOptions) -> list[int]:
    """The rows of ``lines`` that are not totals. ``cells`` start them, and are their labels if ``named``."""
    everything = range(len(cells))
    if options.totals == "keep":
        return list(everything)
    totals = {i for i in everything if named and _TOTAL.fullmatch(cells[i].text)}
    if not totals or len(totals) > 1:  # beside a single total, a sum is chance; beside subtotals it is the grand total
        rest = [i for i in everything if i not in totals]
        totals |= {rest[i] for i in _sums(lines[rest], [cells[i] for i in rest] if named else None)} if rest else set()
    if totals and options.totals is None:
        places = " and ".join(str(cells[i]) for i in sorted(totals)[:5])
        raise ValueError(f"what looks like a line of totals starts at {places}; pass totals='drop' or totals='keep'.")
    return [i for i in everything if i not in totals]
