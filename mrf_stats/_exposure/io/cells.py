"""Cells of an exposure file: where they stand, and what numbers they spell."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from itertools import pairwise
from string import ascii_uppercase
from typing import NamedTuple

from ..._core import limits
from ..._core.checks import brief, choice, integer, is_integer

# The yes/no marks that may stand for a loading of 1 or 0, in lower case.
_MARKS = dict.fromkeys(["x", "yes", "y", "true", "✓", "✔", "wahr", "vrai", "ja", "oui"], 1.0)
_MARKS |= dict.fromkeys(["", "-", "–", "—", "no", "n", "false", "falsch", "faux", "nein", "non"], 0.0)
_NUMBER_IN_ANY_STYLE = re.compile(r"[+\-−]?[.,]?[0-9][0-9.,' ]*([eE][+-]?[0-9]{1,3})?\s*%?")
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_LEADING_ZERO = re.compile(r"0[0-9]+")
# "1.000" could be one or a thousand, whereas "1.000.000" and "1.000,5" show that the point groups digits.
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}\s*%?")
_SHOWS_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}(\1[0-9]{3})*(\1[0-9]{3}|(?!\1)[.,][0-9]+)")
_WHOLE_NUMBER = re.compile(r"[0-9]{1,30}|[0-9]{3,30}\.0")
_STEM_AND_COUNTER = re.compile(r"(.*?)(?:([0-9]{1,18})|\b([A-Za-z]))")
_OTHER_SEPARATOR = {",": ".", ".": ","}
_CACHED_TEXTS = 4096  # bounds the memory spent on remembering texts, which recur throughout a table
TOO_LARGE = "use long form, or pass a scipy.sparse array"  # the remedy for a file past the limits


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
        choices = {"decimal": ".,", "thousands": ",.' ", "form": ("wide", "long"), "totals": ("drop", "keep")}
        for name, allowed in choices.items():
            if getattr(self, name) is not None:
                choice(name, getattr(self, name), list(allowed))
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


def as_column_keys(factors: Iterable[str | int] | str | int | None) -> tuple[str | int, ...] | None:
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
    """A cell's trimmed text, and its row and column in the file from 1. ``is_number`` if the file stores a number."""

    text: str
    row: int
    column: int
    is_number: bool = False

    def __str__(self) -> str:
        address = f"{_column_letters(self.column)}{self.row}"
        return f"cell {address} (row {self.row}, column {self.column}: {brief(self.text)})"


Row = list[Cell]  # also serves for the cells of a column


def _column_letters(column: int) -> str:
    """A spreadsheet's name for a column counted from 1: A to Z, then AA, AB and so on."""
    letters = ""
    while column:
        column, digit = divmod(column - 1, len(ascii_uppercase))
        letters = ascii_uppercase[digit] + letters
    return letters


def require_cells(count: int) -> None:
    """Raise ``InfeasibleError`` if a file of ``count`` cells is past the limit."""
    limits.require(count, limits.FILE_CELLS, "The number of cells in the exposure file", TOO_LARGE)


def _normalised(text: str) -> str:
    """``text`` with its accents composed, its zero-width spaces removed and its no-break spaces made plain."""
    visible = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", text))
    return re.sub("[\xa0\u202f]", " ", visible)


def make_row(number: int, values: Iterable[object]) -> Row:
    """The cells of row ``number``, from the texts of a CSV file or the values of a workbook or of JSON."""
    cells = []
    for column, value in enumerate(values, 1):
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        text = "" if value is None else str(value)
        if not text.isascii():
            text = _normalised(text)
        cells.append(Cell(text.strip(), number, column, is_number))
    return cells


def is_mark(text: str) -> bool:
    """Whether text stands for a loading of 1 or 0, as "x", "no", a dash and a blank do."""
    return text.lower() in _MARKS


@lru_cache(maxsize=_CACHED_TEXTS)
def could_be_loading(text: str) -> bool:
    """Whether text is a number, a yes/no mark or blank. Digits with a leading zero, such as 007, are a name."""
    if is_mark(text):
        return True
    return _NUMBER_IN_ANY_STYLE.fullmatch(text) is not None and _LEADING_ZERO.fullmatch(text) is None


def is_whole_number(text: str) -> bool:
    """Whether text is only digits. Three or more may end in the ".0" that pandas adds to a column with gaps."""
    return _WHOLE_NUMBER.fullmatch(text) is not None


def could_be_name(cell: Cell) -> bool:
    """Whether a cell could be a name: a word, a mark such as x, or a whole number."""
    return not could_be_loading(cell.text) or is_mark(cell.text) or is_whole_number(cell.text)


@lru_cache(maxsize=_CACHED_TEXTS)
def rough_value(text: str) -> float:
    """The number in a cell as far as it can be told before the decimal separator is known; 0 for a word.

    A single point or comma is taken to start the decimals, so "1,000" is 1 here.
    """
    if is_mark(text):
        return _MARKS[text.lower()]
    digits = re.sub(r"[' %]", "", text).replace(",", ".")
    if digits.count(".") > 1:
        digits = re.sub(r"\.(?=[0-9]{3})", "", digits)
    if not _PLAIN_NUMBER.fullmatch(digits):
        return 0.0
    return float(digits) / (100 if text.endswith("%") else 1)


def texts_of(cells: Iterable[Cell]) -> set[str]:
    """The set of the texts in the cells."""
    return {cell.text for cell in cells}


def count_distinct(cells: Row) -> int:
    """The number of different texts among the cells."""
    return len(texts_of(cells))


def all_distinct(cells: Row) -> bool:
    """Whether no two of the cells have the same text."""
    return count_distinct(cells) == len(cells)


def is_word(cell: Cell) -> bool:
    """Whether a cell holds text that cannot be a loading."""
    return not could_be_loading(cell.text)


def has_words(cells: Row) -> bool:
    """Whether any of the cells holds text that cannot be a loading."""
    return not all(could_be_loading(cell.text) for cell in cells)


def count_words(cells: Row) -> int:
    """The number of cells that hold text that cannot be a loading."""
    return sum(not could_be_loading(cell.text) for cell in cells)


def counts_from(start: int, cells: Row) -> bool:
    """Whether the cells read start, start + 1, start + 2 and so on."""
    return all(cell.text == str(k) for k, cell in enumerate(cells, start))


def is_numbering(cells: Row) -> bool:
    """Whether the cells count up from 0 or from 1, as pandas and R label an axis that has no names."""
    return counts_from(0, cells) or counts_from(1, cells)


def _stem_and_counter(name: str) -> tuple[str, int] | None:
    """A name split before its final number or lone letter, a letter given by its code; None if it ends in neither.

    So "f12" gives ("f", 12), and "Loan B" gives ("Loan ", 66).
    """
    match = _STEM_AND_COUNTER.fullmatch(name)
    if match is None:
        return None
    stem, digits, letter = match.groups()
    return stem, int(digits) if digits else ord(letter)


def in_series(cells: Row) -> bool:
    """Whether each name follows from the one before, as in A, B, C or f1, f2, f3."""
    for previous, current in pairwise(_stem_and_counter(cell.text) for cell in cells):
        if previous is None:
            return False
        stem, counter = previous
        if current != (stem, counter + 1):
            return False
    return True


def _thousands_separator(texts: set[str], options: ReadOptions) -> str | None:
    """The character that groups digits, as the keywords imply or a text such as "1.000,5" shows; None if unknown."""
    if options.thousands:
        return options.thousands
    if options.decimal:
        return _OTHER_SEPARATOR[options.decimal]
    matches = map(_SHOWS_THOUSANDS.fullmatch, texts)
    return min((match[1] for match in matches if match), default=None)


def _decimal_separator(texts: set[str], thousands: str | None, options: ReadOptions) -> str | None:
    """The character that starts the decimals, as the keywords, ``thousands`` or the texts imply; None if unknown."""
    if options.decimal:
        return options.decimal
    if thousands in _OTHER_SEPARATOR:
        return _OTHER_SEPARATOR[thousands]
    unambiguous = "".join(text for text in texts if could_be_loading(text) and not _COULD_BE_THOUSANDS.fullmatch(text))
    for separator in ",.":
        if separator in unambiguous:
            return separator
    # Commas between the cells go with decimal points, unless 1.000 stands beside the likes of 250.
    if options.sep == "," and not any(text.isdigit() and len(text) == 3 for text in texts):
        return "."
    return None


class NumberReader:
    """Turns cells into loadings, under the one style of decimals and thousands that all of ``cells`` establish."""

    def __init__(self, cells: Iterable[Cell], options: ReadOptions) -> None:
        texts = {cell.text for cell in cells if not cell.is_number}
        self._thousands = _thousands_separator(texts, options)
        self._decimal = _decimal_separator(texts, self._thousands, options)
        self._loading_of_text: dict[str, float] = dict(_MARKS)

    def __call__(self, cell: Cell) -> float:
        """The loading in a cell. Anything but a mark or a finite, non-negative number is refused."""
        if cell.is_number:
            loading = float(cell.text)
        elif (known := self._loading_of_text.get(cell.text.lower())) is not None:
            return known
        else:
            loading = self._parse(cell)
        if not 0 <= loading < math.inf:
            raise ValueError(f"{cell} is negative or not finite; correct it to a non-negative loading.")
        if not cell.is_number:
            self._loading_of_text[cell.text.lower()] = loading
        return loading

    def _parse(self, cell: Cell) -> float:
        """The number or percentage that a cell's text spells. A word, or a number in another style, is refused."""
        text = cell.text.replace("−", "-").removesuffix("%").strip()
        if self._thousands and re.match(rf"[+-]?[1-9]\d{{0,2}}({re.escape(self._thousands)}\d{{3}})+(?!\d)", text):
            text = text.replace(self._thousands, "")
        unexplained = [separator for separator in ".,' " if separator in text and separator != self._decimal]
        plain = text.replace(",", ".")
        if not unexplained and _PLAIN_NUMBER.fullmatch(plain):
            return float(Decimal(plain) / 100) if cell.text.endswith("%") else float(plain)
        if unexplained and could_be_loading(cell.text):
            separator = unexplained[0]
            otherwise = f", or decimal={separator!r} if it starts the decimals" if separator in ".," else ""
            raise ValueError(
                f"{cell} is ambiguous, or does not match the file's other numbers; pass thousands={separator!r} if "
                f"that groups digits{otherwise}."
            )
        raise ValueError(
            f"{cell} is not a loading; write a number, a percentage, x, yes/no or a blank. If it is a name, pass "
            "header=True or index=True; if it belongs to a title, pass skiprows=."
        )
