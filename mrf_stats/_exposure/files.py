"""From the bytes of a CSV, JSON or Excel file to a grid of cells."""

import codecs
import csv
import io
import json
import os
import re
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from .._core import limits
from .._core.checks import brief, is_integer
from .._core.errors import InfeasibleError, import_extra, warn
from . import forms
from .cells import ReadOptions, Row, is_value, make_row
from .layout import interpret

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TOO_LARGE = "use long form, or pass a scipy.sparse array"


class MissingFileError(FileNotFoundError, ValueError):
    """A string that is neither a matrix nor an existing file."""


def read_table(path: str | os.PathLike[str], options: ReadOptions) -> forms.Table:
    file = Path(path).expanduser()
    if not os.path.isfile(file):
        raise MissingFileError(
            f"exposure={str(path)!r} is not a file; check the path, or write a matrix as '1 0; 1 1'."
        )
    limits.require(file.stat().st_size, limits.FILE_BYTES, f"The size of {file.name} in bytes", _TOO_LARGE)
    data = file.read_bytes()
    try:
        if data.startswith(b"PK\x03\x04"):
            return interpret(_workbook_grid(data, options), options)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old or protected Excel file; save it as .xlsx or CSV.")
        text = _decode(data, options.encoding)
        if file.suffix.lower() == ".json" or re.match(r"\s*(\{|\[\s*[\[{])", text):
            return _from_json(text, options)
        return interpret(_text_grid(text, options), options)
    except InfeasibleError:
        raise
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read the exposure in {file.name}: {error}") from None


def _decode(data: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if marked is None and b"\0" in data[:200]:
        marked = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or marked or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known; use a Python codec such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        text = data.decode("cp1252", errors="replace")
        is_mostly_utf8 = len(re.findall(rb"[\xc3-\xc5\xd0\xd1][\x80-\xbf]", data)) > data.decode(
            errors="replace"
        ).count("\ufffd")
        if encoding or marked or is_mostly_utf8 or "\ufffd" in text:
            raise ValueError(f"line {line} is not {error.encoding} text; pass the right encoding=.") from None
    word = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
    warn(
        f"The exposure file is not UTF-8, so it was read as Western European Windows text: line {line} has {word!r}. "
        "Pass encoding='cp1252' to confirm that, or the file's own code page.",
        UnicodeWarning,
    )
    return text


def _split(text: str, sep: str, strict: bool = True) -> Iterator[list[str]]:
    if sep != "\t":  # the csv module refuses spaces after a closing quote
        text = re.sub(rf'(?<=[^"{re.escape(sep)}\s]") +(?={re.escape(sep)}|\r|\n|$)', "", text)
    return csv.reader(io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True, strict=strict)


def _find_separator(text: str) -> str:
    """The first candidate that splits most lines. Commas come last, as they may be decimal marks."""
    wordy = []  # those that leave no loadings: part of a name, unless no other does better
    for sep in "\t;, ":
        lines = [row for row in islice(_split(text[:1_000_000], sep, strict=False), 200) if "".join(row).strip()]
        split = [row for row in lines if len(row) > 1 and (sep != " " or is_value(row[-1]))]
        if split and (2 * len(split) > len(lines) or (split[-1] is lines[-1] and any(map(is_value, split[-1])))):
            if any(is_value(cell.strip()) for row in split for cell in row):
                return sep
            wordy.append(sep)
    return [*wordy, ","][0]


def _text_grid(text: str, options: ReadOptions) -> list[Row]:
    sep = options.sep
    if declared := re.match(r'"?sep=(.)"?[^\r\n]*', text, re.IGNORECASE):
        sep, text = sep or declared[1], text[declared.end() :]
    text = text.rstrip("\x1a")
    sep = sep or _find_separator(text)
    limits.require(text.count(sep) + text.count("\n"), limits.FILE_CELLS, "The number of cells", _TOO_LARGE)
    grid: list[Row] = []
    try:
        for values in _split(text.replace("|", " ") if sep == " " else text, sep):
            grid.append(make_row(len(grid) + 1, values))
    except csv.Error as error:
        raise ValueError(f"row {len(grid) + 1} has broken quotes ({error}); correct it, or check sep=.") from None
    return grid


def _grid(rows: Iterable[Iterable[Any]]) -> list[Row]:
    return [make_row(number, values) for number, values in enumerate(rows, 1)]


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return dict(zip(forms.as_names("JSON", (key for key, _ in pairs)) or (), (value for _, value in pairs)))


def _from_json(text: str, options: ReadOptions) -> forms.Table:
    try:
        spec = json.loads(text, object_pairs_hook=_without_duplicates)
    except RecursionError:
        raise ValueError("its JSON is nested too deeply to be an exposure.") from None
    if isinstance(spec, dict):
        for values, rows, columns in (("matrix", "components", "factors"), ("data", "index", "columns")):
            if isinstance(spec.get(values), list) and spec[values] and isinstance(spec[values][0], list):
                components, factors = (forms.as_names(key, spec.get(key)) for key in (rows, columns))
                return forms.Table(forms.from_matrix(spec[values]).loadings, components, factors)
        return forms.from_mapping(spec)
    if isinstance(spec, list) and spec and all(isinstance(record, dict) for record in spec):
        keys = list(dict.fromkeys(key for record in spec for key in record))
        return interpret(_grid([keys, *([record.get(key) for key in keys] for record in spec)]), options)
    if isinstance(spec, list) and all(isinstance(row, list) for row in spec):
        has_text = any(isinstance(cell, str) for row in spec for cell in row)
        return interpret(_grid(spec), options) if has_text else forms.from_matrix(spec)
    raise ValueError(f"its JSON is {brief(spec)}; write a list of rows, or an object from factor to members.")


def _workbook_grid(data: bytes, options: ReadOptions) -> list[Row]:
    openpyxl = import_extra("openpyxl", "excel")
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        limits.require(unpacked, 5 * limits.FILE_BYTES, "The workbook's unpacked size in bytes", _TOO_LARGE)
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=k) for k in (True, False)
        )
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError):
        raise ValueError("it is not an .xlsx workbook; save it as .xlsx or CSV.") from None
    name = _choose_sheet(values, options.sheet)
    rows: list[list[Any]] = []
    width = 0
    for sheet in (values[name], formulas[name]):
        sheet.reset_dimensions()  # writers misreport them
    for cells, written in zip(values[name].iter_rows(), formulas[name].iter_rows()):
        for cell, formula in zip(cells, written):
            if cell.value is None and formula.data_type == "f" and cell.data_type != "str":
                raise ValueError(
                    f"cell {formula.coordinate} has a formula but no value; recalculate and save the workbook."
                )
        rows.append([_shown(cell) for cell in cells])
        width = max(width, len(cells))
        limits.require(len(rows) * width, limits.FILE_CELLS, "The number of cells", _TOO_LARGE)
    return _grid(row + [None] * (width - len(row)) for row in rows)


def _shown(cell: Any) -> Any:
    """A cell's value, with the zeros that a format such as 000 puts before a name."""
    if is_integer(cell.value) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _choose_sheet(workbook: Any, sheet: str | int | None) -> str:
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
