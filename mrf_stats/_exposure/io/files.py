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
from .cells import TOO_LARGE, Cell, ReadOptions, Row, is_value, make_row, require_cells
from .columns import Column, chosen_columns
from .layout import count_components, interpret
from .workbook import read_sheet

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class MissingFileError(FileNotFoundError, ValueError):
    """A string that is neither a matrix nor an existing file."""


def read_table(path: str | os.PathLike[str], options: ReadOptions) -> forms.RawExposure:
    file = Path(path).expanduser()
    if not os.path.isfile(file):
        raise MissingFileError(
            f"exposure={str(path)!r} is not a file; check the path, or write a matrix as '1 0; 1 1'."
        )
    limits.require(file.stat().st_size, limits.FILE_BYTES, f"The size of {file.name} in bytes", TOO_LARGE)
    data = file.read_bytes()
    try:
        if data.startswith(b"PK\x03\x04"):
            return interpret(_grid(read_sheet(data, options.sheet)), options)
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is an old or protected Excel file; save it as .xlsx or CSV.")
        text = _decode(data, options.encoding)
        if file.suffix.lower() == ".json" or re.match(r"\s*(\{|\[\s*[\[{])", text):
            return _from_json(text, options)
        return _from_csv(text, options)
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


def _from_csv(text: str, options: ReadOptions) -> forms.RawExposure:
    sep = options.sep
    if declared := re.match(r'"?sep=(.)"?[^\r\n]*', text, re.IGNORECASE):
        sep, text = sep or declared[1], text[declared.end() :]
    text = text.rstrip("\x1a")
    sep = sep or _find_separator(text)
    text, lines = text.replace("|", " ") if sep == " " else text, max(text.count("\n"), text.count("\r"))
    require_cells(text.count(sep) + lines)
    if lines >= limits.DIMENSION:  # counting takes a fraction of the time and memory of reading
        rest = _split(text, sep, strict=False)
        forms.require_size(count_components(_grid(islice(rest, 1000)), rest, options))
    grid: list[Row] = []
    try:
        for values in _split(text, sep):
            grid.append(make_row(len(grid) + 1, values))
    except csv.Error as error:
        raise ValueError(f"row {len(grid) + 1} has broken quotes ({error}); correct it, or check sep=.") from None
    return interpret(grid, replace(options, sep=sep if sep in text else None))


def _grid(rows: Iterable[Iterable[object]]) -> list[Row]:
    return [make_row(number, values) for number, values in enumerate(rows, 1)]


def _without_duplicates(pairs: list[tuple[str, object]]) -> dict[str, object]:
    return dict(zip(forms.as_names("JSON", [key for key, _ in pairs]) or (), (value for _, value in pairs)))


def _unless_counting(names: Names) -> Names:
    """None for the labels 0, 1, 2, ... that pandas gives to an axis without names."""
    return None if names is None or all(name == str(k) for k, name in enumerate(names)) else names


def _with_chosen_factors(table: forms.RawExposure, options: ReadOptions) -> forms.RawExposure:
    """A table with only the columns that ``factors=`` lists, if it lists any."""
    if options.factors is None:
        return table
    headings = [Cell(name, 1, k + 1) for k, name in enumerate(table.factors or [""] * table.loadings.shape[1])]
    columns = [Column(k, heading, [heading]) for k, heading in enumerate(headings)]
    kept = [column.position for column in chosen_columns(columns, options.factors)]
    names = None if table.factors is None else tuple(table.factors[k] for k in kept)
    return forms.RawExposure(table.loadings[:, kept], table.components, names)


def _from_json(text: str, options: ReadOptions) -> forms.RawExposure:
    require_cells(text.count(",") + 1)
    try:
        spec = json.loads(text, object_pairs_hook=_without_duplicates)
    except RecursionError:
        raise ValueError("its JSON is nested too deeply to be an exposure.") from None
    if isinstance(spec, dict):
        for values, rows, columns in (("matrix", "components", "factors"), ("data", "index", "columns")):
            if isinstance(spec.get(values), list) and spec[values] and isinstance(spec[values][0], list):
                names = forms.as_names(rows, spec.get(rows)), forms.as_names(columns, spec.get(columns))
                table = forms.RawExposure(forms.from_matrix(spec[values]).loadings, *names)
                break
        else:
            table = forms.from_mapping(spec)
        table = _with_chosen_factors(table, options)
        return forms.RawExposure(table.loadings, _unless_counting(table.components), _unless_counting(table.factors))
    if isinstance(spec, list) and spec and all(isinstance(record, dict) for record in spec):
        keys = list(dict.fromkeys(key for record in spec for key in record))
        require_cells(len(spec) * len(keys))
        grid = _grid([keys, *([record.get(key) for key in keys] for record in spec)])
        return interpret(grid, replace(options, header=True))
    if isinstance(spec, list) and all(isinstance(row, list) for row in spec):
        has_text = any(isinstance(cell, str) for row in spec for cell in row)
        return interpret(_grid(spec), options) if has_text else _with_chosen_factors(forms.from_matrix(spec), options)
    raise ValueError(f"its JSON is {brief(spec)}; write a list of rows, or an object from factor to members.")
