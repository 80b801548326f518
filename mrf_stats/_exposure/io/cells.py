"""Cells of an exposure file: where they stand, and what numbers they spell."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from ..._core import limits
from ..._core.checks import brief, choice, integer, is_integer

_MARKS = dict.fromkeys(["x", "yes", "y", "true", "✓", "✔", "wahr", "vrai", "ja", "oui"], 1.0)
_MARKS |= dict.fromkeys(["", "-", "–", "—", "no", "n", "false", "falsch", "faux", "nein", "non"], 0.0)
_NUMERIC = re.compile(r"[+\-−]?[.,]?[0-9][0-9.,' ]*([eE][+-]?[0-9]{1,3})?\s*%?")
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}\s*%?")
_SHOWS_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}(\1[0-9]{3})*(\1[0-9]{3}|(?!\1)[.,][0-9]+)")
_WHOLE = re.compile(r"[0-9]{1,30}|[0-9]{3,30}\.0")
_OTHER_MARK = {",": ".", ".": ","}
TOO_LARGE = "use long form, or pass a scipy.sparse array"


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of ``Exposure.read``."""

    sheet: str | int | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header: bool | None = None
    index: bool | None = None
    form: str | None = None
    totals: str | None = None
    skiprows: int = 0
    pad: bool = False
    factors: Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        words = {"decimal": ".,", "thousands": ",.' ", "form": ("wide", "long"), "totals": ("drop", "keep")}
        for name, options in words.items():
            if getattr(self, name) is not None:
                choice(name, getattr(self, name), list(options))
        for name in ("header", "index"):
            if not isinstance(getattr(self, name), bool | None):
                raise ValueError(f"{name}={brief(getattr(self, name))} is not allowed; pass True or False.")
        if self.sep is not None and (not isinstance(self.sep, str) or len(self.sep) != 1 or self.sep in '"\r\n'):
            raise ValueError(f"sep={brief(self.sep)} is not allowed; pass one character, such as ';'.")
        if self.decimal is not None and self.decimal == self.thousands:
            raise ValueError(f"decimal and thousands are both {self.decimal!r}; they must differ.")
        integer("skiprows", self.skiprows, 0)
        if self.factors is not None and self.form == "long":
            raise ValueError("factors= chooses columns of a wide table, but form='long'; pass only one of the two.")


def read_factors(factors: Iterable[str | int] | str | int | None) -> tuple[str | int, ...] | None:
    """The ``factors=`` of ``Exposure.read`` as a tuple of headings and positions."""
    if factors is None:
        return None
    listed = list(factors) if isinstance(factors, Iterable) and not isinstance(factors, str) else [factors]
    if not listed or not all(isinstance(key, str) or is_integer(key) for key in listed):
        raise ValueError(
            f"factors={brief(factors)} is not allowed; list the columns that hold loadings, by their headings or by "
            "their positions from 0."
        )
    return tuple(unicodedata.normalize("NFC", key).strip() if isinstance(key, str) else int(key) for key in listed)


class Cell(NamedTuple):
    """Trimmed text with its place, counted from 1; ``typed`` if the file marks it as a number."""

    text: str
    row: int
    column: int
    typed: bool = False

    def __str__(self) -> str:
        letters, rest = "", self.column
        while rest:
            rest, digit = divmod(rest - 1, 26)
            letters = chr(ord("A") + digit) + letters
        return f"cell {letters}{self.row} (row {self.row}, column {self.column}: {brief(self.text)})"


Row = list[Cell]


def require_cells(count: int) -> None:
    limits.require(count, limits.FILE_CELLS, "The number of cells in the exposure file", TOO_LARGE)


def make_row(number: int, values: Iterable[object]) -> Row:
    """Cells from the text of a CSV file or the values of a workbook."""
    cells = []
    for column, value in enumerate(values, 1):
        typed = isinstance(value, int | float) and not isinstance(value, bool)
        text = "" if value is None else str(value)
        if not text.isascii():
            text = re.sub("[\xa0\u202f]", " ", re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", text)))
        cells.append(Cell(text.strip(), number, column, typed))
    return cells


def is_mark(text: str) -> bool:
    return text.lower() in _MARKS


@lru_cache(maxsize=4096)
def is_value(text: str) -> bool:
    """Whether text could be a loading. Digits with a leading zero, such as 007, are a name."""
    return is_mark(text) or (_NUMERIC.fullmatch(text) is not None and re.fullmatch(r"0[0-9]+", text) is None)


def is_whole(text: str) -> bool:
    """Whether text is a whole number, perhaps with the ".0" that pandas adds to a column with gaps."""
    return _WHOLE.fullmatch(text) is not None


def could_name(cell: Cell) -> bool:
    """Whether a cell could be a name: a word, a mark such as x, or a whole number."""
    return not is_value(cell.text) or is_mark(cell.text) or is_whole(cell.text)


@lru_cache(maxsize=4096)
def rough_size(text: str) -> float:
    """The number in a cell as far as it can be told before the decimal mark is known; 0 for a word.

    A single point or comma is taken to start the decimals, so "1,000" is 1 here.
    """
    if is_mark(text):
        return _MARKS[text.lower()]
    digits = re.sub(r"[' %]", "", text).replace(",", ".")
    if digits.count(".") > 1:
        digits = re.sub(r"\.(?=[0-9]{3})", "", digits)
    if not _PLAIN.fullmatch(digits):
        return 0.0
    return float(digits) / (100 if text.endswith("%") else 1)


def distinct(line: Row) -> int:
    """The number of different texts among the cells."""
    return len({cell.text for cell in line})


def has_words(cells: Row) -> bool:
    return not all(is_value(cell.text) for cell in cells)


def counts(line: Row, start: int = 0) -> bool:
    """Whether cells read 0, 1, 2, ..., as pandas labels an axis that has no names."""
    return all(cell.text == str(k) for k, cell in enumerate(line, start))


def in_series(line: Row) -> bool:
    """Whether each name follows from the one before, as in A, B, C or f1, f2, f3."""
    ends = (re.fullmatch(r"(.*?)(?:([0-9]{1,18})|\b([A-Za-z]))", cell.text) for cell in line)
    places = (end and (end[1], int(end[2]) if end[2] else ord(end[3])) for end in ends)
    return all(a and b == (a[0], a[1] + 1) for a, b in pairwise(places))


def _marks(texts: set[str], options: ReadOptions) -> tuple[str | None, str | None]:
    """The decimal mark and the thousands mark, as far as the keywords or the cells establish them."""
    shown = {match[1] for text in texts if (match := _SHOWS_THOUSANDS.fullmatch(text))}
    thousands = options.thousands or _OTHER_MARK.get(options.decimal or "") or min(shown, default=None)
    if decimal := options.decimal or _OTHER_MARK.get(thousands or ""):
        return decimal, thousands
    telling = "".join(text for text in texts if is_value(text) and not _COULD_BE_THOUSANDS.fullmatch(text))
    decimal = next((mark for mark in ",." if mark in telling), None)
    # Commas between the cells go with decimal points, unless 1.000 stands beside the likes of 250.
    if decimal is None and options.sep == "," and not any(text.isdigit() and len(text) == 3 for text in texts):
        decimal = "."
    return decimal, thousands


class NumberReader:
    """Reads all of a file's loadings under one decimal mark."""

    def __init__(self, cells: Iterable[Cell], options: ReadOptions) -> None:
        self._decimal, self._thousands = _marks({cell.text for cell in cells if not cell.typed}, options)
        self._known: dict[str, float] = dict(_MARKS)

    def __call__(self, cell: Cell) -> float:
        if cell.typed or (value := self._known.get(cell.text.lower())) is None:
            value = float(cell.text) if cell.typed else self._parse(cell)
            if not 0 <= value < float("inf"):
                raise ValueError(f"{cell} is negative or not finite; correct it to a non-negative loading.")
            if not cell.typed:
                self._known[cell.text.lower()] = value
        return value

    def _parse(self, cell: Cell) -> float:
        text = cell.text.replace("−", "-").removesuffix("%").strip()
        if self._thousands and re.match(rf"[+-]?[1-9]\d{{0,2}}({re.escape(self._thousands)}\d{{3}})+(?!\d)", text):
            text = text.replace(self._thousands, "")
        unexplained = [mark for mark in ".,' " if mark in text and mark != self._decimal]
        if not unexplained and _PLAIN.fullmatch(text := text.replace(",", ".")):
            return float(Decimal(text) / 100) if cell.text.endswith("%") else float(text)
        if unexplained and is_value(cell.text):
            mark = unexplained[0]
            otherwise = f", or decimal={mark!r} if it starts the decimals" if mark in ".," else ""
            raise ValueError(
                f"{cell} is ambiguous, or does not match the file's other numbers; pass thousands={mark!r} if that "
                f"groups digits{otherwise}."
            )
        raise ValueError(
            f"{cell} is not a loading; write a number, a percentage, x, yes/no or a blank. If it is a name, pass "
            "header=True or index=True; if it belongs to a title, pass skiprows=."
        )
