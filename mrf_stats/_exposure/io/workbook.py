"""From an Excel workbook to rows of values."""

import io
import re
import zipfile
from typing import TYPE_CHECKING, NamedTuple

from ..._core import limits
from ..._core.checks import is_integer
from ..._core.errors import import_extra, warn
from .cells import TOO_LARGE, could_be_loading, require_cells

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_UNPACKED_SIZE_FACTOR = 5  # a workbook is compressed XML, and may unpack to this many times the limit on a file
_ROWS_FOR_EMPTINESS = 100  # a sheet with nothing in this many first rows is taken to be empty
_MERGED_RANGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


class _MergedArea(NamedTuple):
    """The first and last columns and rows that a merged cell covers, counted from 1."""

    left: int
    top: int
    right: int
    bottom: int


def read_sheet(data: bytes, sheet: str | int | None) -> list[list[object]]:
    """The values in one sheet of the .xlsx file ``data``, as rows of equal length with None for an empty cell."""
    openpyxl = import_extra("openpyxl", "excel")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        unpacked_size = sum(entry.file_size for entry in archive.infolist())
        limit = _UNPACKED_SIZE_FACTOR * limits.FILE_BYTES
        limits.require(unpacked_size, limit, "The workbook's unpacked size in bytes", TOO_LARGE)
        book_of_values = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        book_of_formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=False)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError):
        raise ValueError("it is not an .xlsx workbook; save it as .xlsx or CSV.") from None
    name = _choose_sheet(book_of_values, sheet)
    worksheet = book_of_values[name]
    rows = _rows_of_values(worksheet, book_of_formulas[name])
    # openpyxl lists merged cells only if it loads the whole workbook, which no limit could then stop.
    ranges = _MERGED_RANGE.findall(archive.read(worksheet._worksheet_path))
    areas = [_MergedArea(*openpyxl.utils.range_boundaries(text.decode())) for text in ranges]
    return _with_merged_cells_filled(rows, areas) if areas else rows


def _rows_of_values(values: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet") -> list[list[object]]:
    """A sheet's values as rows padded with None to one length. It is given twice: with values, and with formulas."""
    values.reset_dimensions()  # writers misreport them
    formulas.reset_dimensions()
    rows: list[list[object]] = []
    width = 0
    for value_cells, formula_cells in zip(values.iter_rows(), formulas.iter_rows()):
        width = max(width, len(value_cells))
        require_cells((len(rows) + 1) * width)
        rows.append([_shown_value(cell, formula) for cell, formula in zip(value_cells, formula_cells)])
    return [row + [None] * (width - len(row)) for row in rows]


def _shown_value(cell: "ReadOnlyCell", formula: "ReadOnlyCell") -> object:
    """A cell's value, as text with leading zeros if it is an integer under a format such as 000.

    ``formula`` is the same cell read with its formula. A formula whose value was never saved is refused.
    """
    if cell.value is None and formula.data_type == "f" and cell.data_type != "str":
        raise ValueError(f"cell {formula.coordinate} has a formula but no value; recalculate and save the workbook.")
    if is_integer(cell.value) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _with_merged_cells_filled(rows: list[list[object]], areas: list[_MergedArea]) -> list[list[object]]:
    """The rows with each merged cell's value copied over its area, except into columns that are wholly empty.

    Words are only copied downwards: a word merged across columns is a title.
    """
    filled = [list(row) for row in rows]
    used_columns = [k for k, column in enumerate(zip(*rows)) if any(value is not None for value in column)]
    for area in areas:
        first_row = area.top - 1
        first_column = area.left - 1
        if first_row >= len(rows) or first_column not in used_columns:
            continue
        value = rows[first_row][first_column]
        if value is None:
            continue
        if could_be_loading(str(value).strip()):
            columns = [k for k in used_columns if first_column <= k < area.right]
        else:
            columns = [first_column]
        for row in filled[first_row : area.bottom]:
            for k in columns:
                row[k] = value

    def only_heightens_row_above(i: int) -> bool:
        """Whether row i is merged into the one above all the way along, and so is no row of the table."""
        return i > 0 and filled[i] == filled[i - 1] and all(value is None for value in rows[i])

    return [rows[i] if only_heightens_row_above(i) else filled[i] for i in range(len(rows))]


def _has_values(worksheet: "ReadOnlyWorksheet") -> bool:
    """Whether any cell in the first rows of a sheet holds a value."""
    first_rows = worksheet.iter_rows(max_row=_ROWS_FOR_EMPTINESS, values_only=True)
    return any(value is not None for row in first_rows for value in row)


def _choose_sheet(workbook: "Workbook", sheet: str | int | None) -> str:
    """The name of the sheet to read: the one that ``sheet`` gives by name or position, or else the first in use."""
    names = [worksheet.title for worksheet in workbook.worksheets]
    if sheet is None:
        used = [worksheet.title for worksheet in workbook.worksheets if _has_values(worksheet)]
        if len(used) > 1:
            warn(f"The workbook has the sheets {used}; {used[0]!r} was read. Pass sheet= to choose.", UserWarning)
        return str((used or names)[0])
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if not isinstance(sheet, str) and is_integer(sheet) and 0 <= sheet < len(names):
        return str(names[sheet])
    raise ValueError(f"sheet={sheet!r} is not in it; use one of {names}, or a position from 0.")
