"""Finding the table in a grid of cells, among titles, notes and empty margins."""

import re
from collections import Counter
from collections.abc import Iterable

from ..forms import RawExposure
from .cells import Cell, ReadOptions, Row, counts, has_words, require_cells
from .headings import heads_components
from .labels import has_header
from .long import has_long_header, long_columns, read_long
from .wide import read_wide


def interpret(grid: list[Row], options: ReadOptions) -> RawExposure:
    """The exposure in a grid of cells."""
    rows = _table_rows(grid, options)
    order = long_columns(rows, options)
    return read_wide(rows, options) if order is None else read_long([[row[k] for k in order] for row in rows], options)


def count_components(start: list[Row], rest: Iterable[list[str]], options: ReadOptions) -> int:
    """About how many components a large file holds, from the layout of its ``start``; 0 if that is in doubt."""
    try:
        rows = _table_rows(start, options)
        order = long_columns(rows, options)
        if order is None:
            return len(rows) - has_header(rows, options) + sum(map(any, rest))
        header = has_long_header([[row[k] for k in order] for row in rows], options)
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
    if first and len(spans[first - 1]) == length - 1 > 1 and counts([row[0] for row in rows[first:]], 1):
        first -= 1  # R's header above numbered rows, which has no corner cell
    elif first and not heads_table(first) and has_words(spans[first]):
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
        side = [row[0] for row in rows[1:]]
        is_named = all(has_words([cell]) for cell in side) and not heads_components(top[0])
        is_numbered = len(side) > 1 and counts(side, 1)
        if (is_named or is_numbered) and all(len(row) >= right for row in rows[1:]):  # R writes no corner cell
            rows = [[Cell("", top[0].row, 1), *top], *rows[1:]]
    for row in rows:
        if len(row) < right and not options.pad:
            longest = next(other for other in rows if _filled(other)[-1].column == right)
            raise ValueError(
                f"the rows are ragged: row {row[0].row} has {len(row)} cells, but row {longest[0].row} runs to "
                f"{longest[right - 1]}; correct the file or sep=, or pass pad=True to read missing cells as 0."
            )
    return [(row + [Cell("", row[0].row, k + 1) for k in range(len(row), right)])[left:right] for row in rows]
