"""Finding the table in a grid of cells, among titles, notes and empty margins."""

import re
from collections import Counter
from collections.abc import Iterable

from ..forms import RawExposure
from .cells import Cell, ReadOptions, Row, counts_from, has_words, is_word, require_cells
from .headings import heads_components
from .labels import has_header
from .long import has_long_header, long_columns, read_long
from .wide import read_wide

_SIGN_OF_PROSE = re.compile(r"[\s:#]")  # sets a title or a note apart from a bare name


def read_grid(grid: list[Row], options: ReadOptions) -> RawExposure:
    """The exposure in a grid of cells, which holds a long or a wide table."""
    rows = _table_rows(grid, options)
    order = long_columns(rows, options)
    if order is None:
        return read_wide(rows, options)
    return read_long(_select_columns(rows, order), options)


def count_components(first_rows: list[Row], later_rows: Iterable[list[str]], options: ReadOptions) -> int:
    """About how many components a large file holds; 0 if its ``first_rows`` leave its layout in doubt."""
    try:
        rows = _table_rows(first_rows, options)
        order = long_columns(rows, options)
        if order is None:
            return len(rows) - has_header(rows, options) + sum(map(any, later_rows))
        header = has_long_header(_select_columns(rows, order), options)
    except ValueError:
        return 0
    column_in_table = order[0]
    column_in_file = rows[0][column_in_table].column - 1
    first_names = {row[column_in_table].text for row in rows[header:]}
    later_names = {fields[column_in_file].strip() for fields in later_rows if len(fields) > column_in_file}
    return len(first_names | later_names)


def _select_columns(rows: list[Row], positions: list[int]) -> list[Row]:
    """The rows with only the cells at ``positions``, in that order."""
    return [[row[k] for k in positions] for row in rows]


def _filled(row: Row) -> Row:
    """The cells of a row that are not blank."""
    return [cell for cell in row if cell.text]


def _table_rows(grid: list[Row], options: ReadOptions) -> list[Row]:
    """The table in a grid as rows of equal length, without skipped or blank rows, titles, notes and empty margins."""
    rows = [row for row in grid[options.skiprows :] if _filled(row)]
    if not rows:
        raise ValueError("there is no table in it; check the file, sheet= and skiprows=.")
    return _rectangle(_CaptionFinder(rows).without_captions(), options)


class _CaptionFinder:
    """Tells the captions among a file's non-blank rows, the titles above the table and the notes below, from the table.

    What could be a component is never taken for a caption.
    """

    def __init__(self, rows: list[Row]) -> None:
        self._rows = rows
        self._filled_cells = [_filled(row) for row in rows]
        # Of equally common lengths, that of the lowest row wins.
        self._usual_length = Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]
        self._left_column = min((cells[0].column for cells in self._filled_cells if len(cells) > 1), default=1)
        self._width = max(cells[-1].column for cells in self._filled_cells) - self._left_column + 1

    def without_captions(self) -> list[Row]:
        """The rows of the table itself."""
        start = self._table_start()
        return self._rows[start : self._table_stop(start)]

    def _could_be_caption(self, k: int) -> bool:
        """Whether row k could be a title above the table or a note below it.

        It must start with text that cannot be a loading, and either be shorter than most rows or hold nothing else.
        """
        cells = self._filled_cells[k]
        if not is_word(cells[0]):
            return False
        if len(self._rows[k]) < self._usual_length:
            return True
        # A lone word over the second of two columns is the heading of a single factor.
        is_placed_as_caption = self._width > 2 or cells[0].column <= self._left_column
        return len(cells) == 1 and is_placed_as_caption and self._usual_length > 1

    def _starts_with_prose(self, k: int) -> bool:
        """Whether the first text in row k holds a space, a colon or a #."""
        return _SIGN_OF_PROSE.search(self._filled_cells[k][0].text) is not None

    def _has_gap_above(self, k: int) -> bool:
        """Whether the file has a blank row between rows k - 1 and k."""
        return self._rows[k][0].row > self._rows[k - 1][0].row + 1

    def _is_name_and_loadings(self, k: int) -> bool:
        """Whether row k has text that cannot be a loading, but none past the table's first column, unlike a header."""
        cells = self._filled_cells[k]
        return has_words(cells) and not has_words([cell for cell in cells if cell.column > self._left_column])

    def _table_start(self) -> int:
        """The position of the table's first row, below any titles."""
        start = next((k for k in range(len(self._rows)) if not self._could_be_caption(k)), 0)
        if start == 0:
            return 0
        above = start - 1
        n_filled_above = len(self._filled_cells[above])
        if n_filled_above == self._usual_length - 1 > 1 and counts_from(1, [row[0] for row in self._rows[start:]]):
            return above  # R's header above numbered rows, which has no corner cell
        if not self._is_name_and_loadings(start):
            return start
        titles_are_prose = all(len(self._filled_cells[k]) == 1 and self._starts_with_prose(k) for k in range(start))
        could_head_one_factor = len(self._rows[above]) == 1 and self._usual_length == 2 and not titles_are_prose
        if n_filled_above > 1 or could_head_one_factor:
            return above  # a header without its corner cell
        if self._has_gap_above(start) or titles_are_prose:
            return start
        return 0  # the supposed titles could be components without loadings

    def _table_stop(self, start: int) -> int:
        """The position after the last row of the table that begins at ``start``. Notes are prose below a blank row."""
        n_rows = len(self._rows)
        stop = n_rows
        while stop > start + 1 and self._could_be_caption(stop - 1) and self._starts_with_prose(stop - 1):
            stop -= 1
        return stop if stop < n_rows and self._has_gap_above(stop) else n_rows


def _lacks_corner_cell(rows: list[Row], length: int) -> bool:
    """Whether the first row is a header one cell short of ``length``, above full rows that start with their labels.

    R writes its tables so.
    """
    header = rows[0]
    if len(rows) < 2 or len(header) != length - 1 or not all(map(is_word, header)):
        return False
    labels = [row[0] for row in rows[1:]]
    are_named = all(map(is_word, labels)) and not heads_components(header[0])
    are_numbered = len(labels) > 1 and counts_from(1, labels)
    return (are_named or are_numbered) and all(len(row) >= length for row in rows[1:])


def _require_length(rows: list[Row], length: int) -> None:
    """Refuse the first row with fewer than ``length`` cells, which is how far the longest row is filled."""
    for row in rows:
        if len(row) < length:
            longest = next(other for other in rows if _filled(other)[-1].column == length)
            raise ValueError(
                f"the rows are ragged: row {row[0].row} has {len(row)} cells, but row {longest[0].row} runs to "
                f"{longest[length - 1]}; correct the file or sep=, or pass pad=True to read missing cells as 0."
            )


def _rectangle(rows: list[Row], options: ReadOptions) -> list[Row]:
    """The rows at one length, without the empty columns at either side. Short rows are refused unless ``pad=True``."""
    left = min(_filled(row)[0].column for row in rows) - 1
    right = max(_filled(row)[-1].column for row in rows)
    require_cells(len(rows) * right)
    if not options.pad:
        if _lacks_corner_cell(rows, right):
            corner = Cell("", rows[0][0].row, 1)
            rows = [[corner, *rows[0]], *rows[1:]]
        _require_length(rows, right)
    padded = (row + [Cell("", row[0].row, k + 1) for k in range(len(row), right)] for row in rows)
    return [row[left:right] for row in padded]
