"""From the bytes of a CSV, JSON or Excel file to a grid of cells."""

import codecs
import csv
import io
import json
import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from ..._core import limits
from ..._core.checks import brief
from ..._core.errors import InfeasibleError, warn
from ..._core.types import Names
from .. import forms
from .cells import TOO_LARGE, Cell, ReadOptions, Row, could_be_loading, make_row, require_cells
from .columns import Column, chosen_columns
from .layout import count_components, read_grid
from .workbook import read_sheet

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ZIP_SIGNATURE = b"PK\x03\x04"  # an .xlsx workbook is a zip archive
_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"  # the container of .xls files and of encrypted workbooks
_DOS_END_OF_FILE = "\x1a"
_JSON_START = re.compile(r"\s*(\{|\[\s*[\[{])")
_SEPARATOR_DECLARATION = re.compile(r'"?sep=(.)"?[^\r\n]*', re.IGNORECASE)  # Excel's first line, such as "sep=;"
_UTF8_LETTER = re.compile(rb"[\xc3-\xc5\xd0\xd1][\x80-\xbf]")  # an accented Latin or a Cyrillic letter

# How much of the start of a file each guess looks at. More would be slower, and less would be less sure.
_BYTES_FOR_ENCODING = 200
_CHARACTERS_FOR_SEPARATOR = 1_000_000
_ROWS_FOR_SEPARATOR = 200
_ROWS_FOR_LAYOUT = 1000

# The keys of the matrix, of its rows' names and of its columns' names in JSON. The second set is pandas' "split".
_JSON_MATRIX_KEYS = (("matrix", "components", "factors"), ("data", "index", "columns"))


class MissingFileError(FileNotFoundError, ValueError):
    """A string that is neither a matrix nor an existing file."""


def read_table(path: str | os.PathLike[str], options: ReadOptions) -> forms.RawExposure:
    """The exposure in a CSV, JSON or Excel file, whose format is recognised from its content."""
    file = Path(path).expanduser()
    if not os.path.isfile(file):
        raise MissingFileError(
            f"exposure={str(path)!r} is not a file; check the path, or write a matrix as '1 0; 1 1'."
        )
    limits.require(file.stat().st_size, limits.FILE_BYTES, f"The size of {file.name} in bytes", TOO_LARGE)
    data = file.read_bytes()
    try:
        if data.startswith(_ZIP_SIGNATURE):
            return read_grid(_grid(read_sheet(data, options.sheet)), options)
        if data.startswith(_OLE_SIGNATURE):
            raise ValueError("it is an old or protected Excel file; save it as .xlsx or CSV.")
        text = _decode(data, options.encoding)
        if file.suffix.lower() == ".json" or _JSON_START.match(text):
            return _from_json(text, options)
        return _from_csv(text, options)
    except InfeasibleError:
        raise
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read the exposure in {file.name}: {error}") from None


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte order mark announces, or UTF-16 if zero bytes come early in the file; else None."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:_BYTES_FOR_ENCODING]:
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return None


def _is_mostly_utf8(data: bytes) -> bool:
    """Whether the bytes hold more accented or Cyrillic letters in UTF-8 than sequences that are not UTF-8."""
    n_invalid = data.decode(errors="replace").count("\ufffd")
    return len(_UTF8_LETTER.findall(data)) > n_invalid


def _decode(data: bytes, encoding: str | None) -> str:
    """The text of a file, in the given or evident encoding. Without one it is UTF-8, or else cp1252 with a warning."""
    known_encoding = encoding or _evident_encoding(data)
    try:
        return data.decode(known_encoding or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is not known; use a Python codec such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        text = data.decode("cp1252", errors="replace")
        if known_encoding or _is_mostly_utf8(data) or "\ufffd" in text:
            raise ValueError(f"line {line} is not {error.encoding} text; pass the right encoding=.") from None
    non_ascii_word = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
    warn(
        "The exposure file is not UTF-8, so it was read as Western European Windows text: "
        f"line {line} has {non_ascii_word!r}. Pass encoding='cp1252' to confirm that, or the file's own code page.",
        UnicodeWarning,
    )
    return text


def _csv_rows(text: str, sep: str, strict: bool = True) -> Iterator[list[str]]:
    """The rows of CSV text one at a time, each as a list of fields. If ``strict``, broken quotes raise an error."""
    if sep != "\t":  # the csv module refuses spaces after a closing quote
        text = re.sub(rf'(?<=[^"{re.escape(sep)}\s]") +(?={re.escape(sep)}|\r|\n|$)', "", text)
    return csv.reader(io.StringIO(text, newline=""), delimiter=sep, skipinitialspace=True, strict=strict)


def _find_separator(text: str) -> str:
    """The separator of CSV text: the first of tab, semicolon, comma and space that splits its rows; else a comma.

    A candidate must split most rows, or split a loading off the last row. Commas come late, as they may be decimal
    separators. A candidate that leaves no loading in any field may be part of the names, so it is only a fallback.
    """
    fallbacks = []
    for sep in "\t;, ":
        sample = islice(_csv_rows(text[:_CHARACTERS_FOR_SEPARATOR], sep, strict=False), _ROWS_FOR_SEPARATOR)
        rows = [row for row in sample if "".join(row).strip()]
        split_rows = [row for row in rows if len(row) > 1 and (sep != " " or could_be_loading(row[-1]))]
        if not split_rows:
            continue
        splits_most_rows = 2 * len(split_rows) > len(rows)
        splits_last_row = split_rows[-1] is rows[-1] and any(map(could_be_loading, rows[-1]))
        if splits_most_rows or splits_last_row:
            if any(could_be_loading(field.strip()) for row in split_rows for field in row):
                return sep
            fallbacks.append(sep)
    return fallbacks[0] if fallbacks else ","


def _require_csv_size(text: str, sep: str, options: ReadOptions) -> None:
    """Raise ``InfeasibleError`` if CSV text has too many cells or components, before any grid of it all is built."""
    n_lines = max(text.count("\n"), text.count("\r"))
    require_cells(text.count(sep) + n_lines)
    if n_lines >= limits.DIMENSION:  # counting takes a fraction of the time and memory of reading
        rows = _csv_rows(text, sep, strict=False)
        first_rows = _grid(islice(rows, _ROWS_FOR_LAYOUT))
        forms.require_size(count_components(first_rows, rows, options))


def _from_csv(text: str, options: ReadOptions) -> forms.RawExposure:
    """The exposure in CSV text. The separator is ``sep=``, or else the one that the file declares, or else a guess."""
    sep = options.sep
    if declaration := _SEPARATOR_DECLARATION.match(text):
        sep = sep or declaration[1]
        text = text[declaration.end() :]
    text = text.rstrip(_DOS_END_OF_FILE)
    sep = sep or _find_separator(text)
    if sep == " ":
        text = text.replace("|", " ")
    _require_csv_size(text, sep, options)
    grid: list[Row] = []
    try:
        for fields in _csv_rows(text, sep):
            grid.append(make_row(len(grid) + 1, fields))
    except csv.Error as error:
        raise ValueError(f"row {len(grid) + 1} has broken quotes ({error}); correct it, or check sep=.") from None
    return read_grid(grid, replace(options, sep=sep if sep in text else None))


def _grid(rows: Iterable[Iterable[object]]) -> list[Row]:
    """Rows of values as rows of cells, numbered from 1."""
    return [make_row(number, values) for number, values in enumerate(rows, 1)]


def _dict_of_distinct_keys(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """The pairs of a JSON object as a dictionary. A repeated key is refused, where ``json`` would keep the last."""
    keys = forms.as_names("JSON", [key for key, _ in pairs]) or ()
    return dict(zip(keys, (value for _, value in pairs)))


def _unless_counting(names: Names) -> Names:
    """``names``, or None if they are the labels 0, 1, 2, ... that pandas gives to an axis without names."""
    return None if names is None or all(name == str(k) for k, name in enumerate(names)) else names


def _with_chosen_factors(exposure: forms.RawExposure, options: ReadOptions) -> forms.RawExposure:
    """The exposure with only the factors (columns) that ``options.factors`` lists, if it lists any."""
    if options.factors is None:
        return exposure
    heading_texts = exposure.factors or [""] * exposure.loadings.shape[1]
    headings = [Cell(text, 1, k + 1) for k, text in enumerate(heading_texts)]
    columns = [Column(k, heading, [heading]) for k, heading in enumerate(headings)]
    kept = [column.position for column in chosen_columns(columns, options.factors)]
    names = None if exposure.factors is None else tuple(exposure.factors[k] for k in kept)
    return forms.RawExposure(exposure.loadings[:, kept], exposure.components, names)


def _from_json(text: str, options: ReadOptions) -> forms.RawExposure:
    """The exposure in JSON text, which is an object, a list of records or a list of rows."""
    require_cells(text.count(",") + 1)
    try:
        spec = json.loads(text, object_pairs_hook=_dict_of_distinct_keys)
    except RecursionError:
        raise ValueError("its JSON is nested too deeply to be an exposure.") from None
    if isinstance(spec, dict):
        loadings, components, factors = _with_chosen_factors(_from_json_object(spec), options)
        return forms.RawExposure(loadings, _unless_counting(components), _unless_counting(factors))
    if isinstance(spec, list) and spec and all(isinstance(record, dict) for record in spec):
        return read_grid(_grid_of_records(spec), replace(options, header=True))
    if isinstance(spec, list) and all(isinstance(row, list) for row in spec):
        if any(isinstance(value, str) for row in spec for value in row):
            return read_grid(_grid(spec), options)
        return _with_chosen_factors(forms.from_matrix(spec), options)
    raise ValueError(f"its JSON is {brief(spec)}; write a list of rows, or an object from factor to members.")


def _from_json_object(spec: dict[str, Iterable[object]]) -> forms.RawExposure:
    """The exposure in a JSON object that holds a matrix and its names, or else maps each factor to its members."""
    for matrix_key, rows_key, columns_key in _JSON_MATRIX_KEYS:
        matrix = spec.get(matrix_key)
        if isinstance(matrix, list) and matrix and isinstance(matrix[0], list):
            components = forms.as_names(rows_key, spec.get(rows_key))
            factors = forms.as_names(columns_key, spec.get(columns_key))
            return forms.RawExposure(forms.from_matrix(matrix).loadings, components, factors)
    return forms.from_mapping(spec)


def _grid_of_records(records: list[dict[str, object]]) -> list[Row]:
    """A grid with a header of all the records' keys, and then a row for each record. Missing keys give blanks."""
    keys = list(dict.fromkeys(key for record in records for key in record))
    require_cells(len(records) * len(keys))
    return _grid([keys, *([record.get(key) for key in keys] for record in records)])
