"""From an Excel workbook to rows of values."""

import io
import re
import zipfile
from typing import TYPE_CHECKING

from ..._core import limits
from ..._core.checks import is_integer
from ..._core.errors import import_extra, warn
from .cells import TOO_LARGE, is_value, require_cells

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell


def read_sheet(data: bytes, sheet: str | int | None) -> list[list[object]]:
    openpyxl = import_extra("openpyxl", "excel")
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        unpacked = sum(entry.file_size for entry in archive.infolist())
        limits.require(unpacked, 5 * limits.FILE_BYTES, "The workbook's unpacked size in bytes", TOO_LARGE)
        books = [openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=k) for k in (True, False)]
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError):
        raise ValueError("it is not an .xlsx workbook; save it as .xlsx or CSV.") from None
    name = _choose_sheet(books[0], sheet)
    values, formulas = (book[name] for book in books)
    values.reset_dimensions()  # writers misreport them
    formulas.reset_dimensions()
    rows: list[list[object]] = []
    width = 0
    for cells, written in zip(values.iter_rows(), formulas.iter_rows()):
        width = max(width, len(cells))
        require_cells((len(rows) + 1) * width)
        rows.append([_shown(cell, formula) for cell, formula in zip(cells, written)])
    rows = [row + [None] * (width - len(row)) for row in rows]
    # openpyxl lists merged cells only if it loads the whole workbook, which no limit could then stop.
    merged = re.findall(rb"""mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""", archive.read(values._worksheet_path))
    return _spread(rows, [openpyxl.utils.range_boundaries(area.decode()) for area in merged]) if merged else rows


def _shown(cell: "ReadOnlyCell", formula: "ReadOnlyCell") -> object:
    """A cell's value, with the zeros that a format such as 000 puts before a name."""
    if cell.value is None and formula.data_type == "f" and cell.data_type != "str":
        raise ValueError(f"cell {formula.coordinate} has a formula but no value; recalculate and save the workbook.")
    if is_integer(cell.value) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _spread(rows: list[list[object]], areas: list[tuple[int, int, int, int]]) -> list[list[object]]:
    """Give a merged cell's value to all that it covers. Words only spread down: across, they are titles."""
    spread = [list(row) for row in rows]
    used = [k for k, column in enumerate(zip(*rows)) if any(value is not None for value in column)]
    for left, top, right, bottom in areas:
        if top <= len(rows) and left - 1 in used and (value := rows[top - 1][left - 1]) is not None:
            columns = [k for k in used if left <= k + 1 <= right] if is_value(str(value).strip()) else [left - 1]
            for row in spread[top - 1 : bottom]:
                for k in columns:
                    row[k] = value
    # A row that is merged into the one above all the way along only makes that one taller.
    return [
        own if i and row == spread[i - 1] and all(value is None for value in own) else row
        for i, (own, row) in enumerate(zip(rows, spread))
    ]


def _choose_sheet(workbook: "Workbook", sheet: str | int | None) -> str:
    names = [page.title for page in workbook.worksheets]
    if sheet is None:
        used = [
            page.title
            for page in workbook.worksheets
            if any(value is not None for row in page.iter_rows(max_row=100, values_only=True) for value in row)
        ]
        if len(used) > 1:
            warn(f"The workbook has the sheets {used}; {used[0]!r} was read. Pass sheet= to choose.", UserWarning)
        return str((used or names)[0])
    if isinstance(sheet, str) and sheet in names:
        return sheet
    if not isinstance(sheet, str) and is_integer(sheet) and 0 <= sheet < len(names):
        return str(names[sheet])
    raise ValueError(f"sheet={sheet!r} is not in it; use one of {names}, or a position from 0.")
