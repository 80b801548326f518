"""From a grid of cells to an exposure: finding the table, then reading it in wide or long form."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from .._core.errors import warn
from .._core.types import Names
from .cells import Cell, NumberReader, ReadOptions, Row, counts, has_words, require_cells
from .forms import Table, from_entries, require_size
from .names import heads_components, long_columns, long_has_header, wide_names
from .totals import kept_lines


def interpret(grid: list[Row], options: ReadOptions) -> Table:
    """The exposure in a grid of cells."""
    rows = _table_rows(grid, options)
    order = long_columns(rows, options)
    return _wide(rows, options) if order is None else _long([[row[k] for k in order] for row in rows], options)


def count_components(start: list[Row], rest: Iterable[list[str]], options: ReadOptions) -> int:
    """About how many components a large file holds, from the layout of its ``start``; 0 if that is in doubt."""
    try:
        rows = _table_rows(start, options)
        order = long_columns(rows, options)
        if order is None:
            return len(rows) - wide_names(rows, options)[0] + sum(map(any, rest))
        header = long_has_header([[row[k] for k in order] for row in rows], options)
    except ValueError:
        return 0
    k = rows[0][order[0]].column - 1
    return len({row[order[0]].text for row in rows[header:]} | {line[k].strip() for line in rest if line[k:]})


def _table_rows(grid: list[Row], options: ReadOptions) -> list[Row]:
    return _rectangle(_without_captions([row for row in grid[options.skiprows :] if _filled(row)]), options)


def _filled(row: Row) -> Row:
    return [cell for cell in row if cell.text]


def _without_captions(rows: list[Row]) -> list[Row]:
    """Drop titles above the table and notes below it, but never what could be a component."""
    if not rows:
        raise ValueError("there is no table in it; check the file, sheet= and skiprows=.")
    length = Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]
    spans = [_filled(row) for row in rows]
    left = min((span[0].column for span in spans if len(span) > 1), default=1)
    width = max(span[-1].column for span in spans) - left + 1

    def is_caption(k: int) -> bool:
        span = spans[k]
        alone = len(span) == 1 and (width > 2 or span[0].column <= left) and length > 1
        return has_words(span[:1]) and (alone or len(rows[k]) < length)

    def gap_above(k: int) -> bool:
        return rows[k][0].row > rows[k - 1][0].row + 1

    def heads_table(k: int) -> bool:
        return has_words([cell for cell in spans[k] if cell.column > left])

    first = next((k for k in range(len(rows)) if not is_caption(k)), 0)
    is_prose = all(len(spans[k]) == 1 and re.search(r"[\s:#]", spans[k][0].text) for k in range(first))
    if first and not heads_table(first) and has_words(spans[first]):
        if len(spans[first - 1]) > 1 or len(rows[first - 1]) == length - 1 == 1 and not is_prose:
            first -= 1  # a header without its corner cell
        elif not (gap_above(first) or is_prose):
            first = 0
    last = len(rows)
    while last > first + 1 and is_caption(last - 1) and re.search(r"[\s:#]", spans[last - 1][0].text):
        last -= 1
    return rows[first : last if last < len(rows) and gap_above(last) else len(rows)]


def _rectangle(rows: list[Row], options: ReadOptions) -> list[Row]:
    """Equal rows, without the empty columns at either side."""
    left = min(_filled(row)[0].column for row in rows) - 1
    right = max(_filled(row)[-1].column for row in rows)
    require_cells(len(rows) * right)
    top = rows[0]
    if len(rows) > 1 and len(top) == right - 1 and all(has_words([cell]) for cell in top) and not options.pad:
        named = all(len(row) >= right and has_words(row[:1]) for row in rows[1:])
        if named and not heads_components(top[0]):  # R writes no corner cell
            rows = [[Cell("", top[0].row, 1), *top], *rows[1:]]
    for row in rows:
        if len(row) < right and not options.pad:
            longest = next(other for other in rows if _filled(other)[-1].column == right)
            raise ValueError(
                f"the rows are ragged: row {row[0].row} has {len(row)} cells, but row {longest[0].row} runs to "
                f"{longest[right - 1]}; correct the file or sep=, or pass pad=True to read missing cells as 0."
            )
    return [(row + [Cell("", row[0].row, k + 1) for k in range(len(row), right)])[left:right] for row in rows]


def _warn_of_spellings(names: Row) -> None:
    """In long form a name typed in two ways would become two components or factors."""
    first: dict[str, Cell] = {}
    for cell in names:
        other = first.setdefault(unicodedata.normalize("NFKC", cell.text).casefold().rstrip("."), cell)
        if other.text != cell.text:
            warn(
                f"In the exposure, {other} and {cell} are different names; spell them alike if they are one.",
                UserWarning,
            )
            return


def _long(rows: list[Row], options: ReadOptions) -> Table:
    rows = rows[long_has_header(rows, options) :]
    if not rows:
        raise ValueError("it has a header but no rows; check header= and sep=.")
    number = NumberReader((cell for row in rows for cell in row[2:]), options)
    values = [number(row[2]) if row[2:] else 1.0 for row in rows]
    if all(row[k].text != rows[-1][k].text for row in rows[:-1] for k in (0, 1)):  # it may be a grand total
        kept = kept_lines(sparse.csr_array(np.c_[values]), [row[0] for row in rows], True, options)
        if len(rows) - 1 not in kept:
            rows, values = rows[:-1], values[:-1]
    names: tuple[dict[str, Cell], dict[str, Cell]] = {}, {}
    seen: dict[tuple[str, str], Cell] = {}
    for component, factor, *_ in rows:
        if seen.setdefault((component.text, factor.text), component) is not component and component.text:
            raise ValueError(f"{component} is a duplicate: it has factor {factor.text!r} twice; keep one of the rows.")
        names[0].setdefault(component.text, component)
        names[1].setdefault(factor.text, factor)
    positions = [{text: i for i, text in enumerate(axis)} for axis in names]
    places = [[positions[k][row[k].text] for row in rows] for k in (0, 1)]
    loadings = from_entries(places[0], places[1], values, (len(names[0]), len(names[1])))
    loadings, components, factors = _without_totals(loadings, [*names[0].values()], [*names[1].values()], options)
    for cell in components + factors:
        if not cell.text:
            raise ValueError(f"{cell} is empty; in long form every row names its component and its factor.")
    _warn_of_spellings(components)
    _warn_of_spellings(factors)
    return Table(loadings, tuple(cell.text for cell in components), tuple(cell.text for cell in factors))


def _without_totals(
    loadings: sparse.csc_array, side: Row, top: Row, options: ReadOptions, index: bool = True, header: bool = True
) -> tuple[sparse.csc_array, Row, Row]:
    """The loadings and the cells that start their rows and columns, less any totals."""
    lines = loadings.tocsr()
    if min(lines.shape) > 2 and lines[-1, -1] == 0 and lines.max() > 1:  # totals both ways may leave their corner empty
        lines = lines + from_entries([len(side) - 1], [len(top) - 1], [lines[[-1]].sum()], lines.shape)
    rows, columns = kept_lines(lines, side, index, options), kept_lines(lines.T.tocsr(), top, header, options)
    return loadings[rows][:, columns], [side[i] for i in rows], [top[j] for j in columns]


def _names(cells: Row, what: str, keyword: str) -> Names:
    seen: dict[str, Cell] = {}
    for cell in cells:
        if not cell.text:
            raise ValueError(f"{cell} should name a {what} but is empty; name it, or check {keyword}= and sep=.")
        if seen.setdefault(cell.text, cell) is not cell:
            raise ValueError(
                f"{cell} is a duplicate of the {what} name in {seen[cell.text]}; rename one, or pass "
                f"{keyword}=False if these are loadings, or form='long' if each row is one exposure."
            )
    return None if counts(cells) else tuple(seen)


def _wide(rows: list[Row], options: ReadOptions) -> Table:
    header, index = wide_names(rows, options)
    body = rows[header:]
    columns = [k for k in range(index, len(rows[0])) if not header or any(row[k].text for row in rows)]
    if not body or not columns:
        raise ValueError("it has names but no loadings; check header=, index= and sep=.")
    require_size(len(body))
    number = NumberReader((row[k] for row in body for k in columns), options)
    matrix = np.array([[number(row[k]) for k in columns] for row in body])
    side, top = [row[0] for row in body], [rows[0][k] for k in columns]
    loadings, side, top = _without_totals(sparse.csc_array(matrix), side, top, options, index, header)
    for i in np.flatnonzero(loadings.sum(1) == 0):
        raise ValueError(f"no factor hits the component at {side[i]}; give it a loading, or remove its row.")
    components = _names(side, "component", "index") if index else None
    return Table(loadings, components, _names(top, "factor", "header") if header else None)
