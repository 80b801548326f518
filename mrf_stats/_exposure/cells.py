"""Cells of an exposure file: where they stand, and what numbers they spell."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from .._core.checks import brief, choice, integer

_MARKS = dict.fromkeys(["x", "yes", "y", "true", "✓", "✔", "wahr", "vrai", "ja", "oui"], 1.0)
_MARKS |= dict.fromkeys(["", "-", "–", "—", "no", "n", "false", "falsch", "faux", "nein", "non"], 0.0)
_NUMERIC = re.compile(r"[+\-−]?[.,]?[0-9][0-9.,' ]*([eE][+-]?[0-9]{1,3})?\s*%?")
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}\s*%?")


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


def make_row(number: int, values: Iterable[object]) -> Row:
    """Cells from the text of a CSV file or the values of a workbook."""
    cells = []
    for column, value in enumerate(values, 1):
        typed = isinstance(value, int | float) and not isinstance(value, bool)
        text = "" if value is None else str(value).replace("\u200b", "").replace("\ufeff", "")
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u202f", " ").strip()
        cells.append(Cell(text, number, column, typed))
    return cells


def is_mark(text: str) -> bool:
    return text.lower() in _MARKS


@lru_cache(maxsize=4096)
def is_value(text: str) -> bool:
    """Whether text could be a loading. Digits with a leading zero, such as 007, are a name."""
    return is_mark(text) or (_NUMERIC.fullmatch(text) is not None and re.fullmatch(r"0[0-9]+", text) is None)


class NumberReader:
    """Reads loadings under the one decimal mark that the keywords or the cells themselves establish."""

    def __init__(self, cells: Iterable[Cell], options: ReadOptions) -> None:
        self._thousands = options.thousands
        self._decimal = options.decimal or {",": ".", ".": ","}.get(options.thousands or "")
        self._known: dict[str, float] = dict(_MARKS)
        if self._decimal is None:
            texts = {cell.text for cell in cells if not cell.typed}
            telling = [text for text in texts if is_value(text) and not _COULD_BE_THOUSANDS.fullmatch(text)]
            if any(text.count(",") == 1 and "." not in text for text in telling):
                self._decimal = ","

    def __call__(self, cell: Cell) -> float:
        if cell.typed or (value := self._known.get(cell.text.lower())) is None:
            value = float(cell.text) if cell.typed else self._parse(cell)
            if not 0 <= value < float("inf"):
                raise ValueError(f"{cell} is negative or not finite; correct it to a non-negative loading.")
            if not cell.typed:
                self._known[cell.text.lower()] = value
        return value

    def _parse(self, cell: Cell) -> float:
        text, mark = cell.text.replace("−", "-").removesuffix("%").strip(), self._decimal or "."
        if self._thousands and re.match(rf"[+-]?[0-9]{{1,3}}({re.escape(self._thousands)}[0-9]{{3}})+(?![0-9])", text):
            text = text.replace(self._thousands, "")
        if ("," if mark == "." else ".") not in text and _PLAIN.fullmatch(text := text.replace(",", ".")):
            return float(Decimal(text) / 100) if cell.text.endswith("%") else float(text)
        if is_value(cell.text):
            raise ValueError(
                f"{cell} is ambiguous, or does not match the file's other numbers; say what its marks mean "
                "with decimal=',' or thousands=',' (or '.')."
            )
        raise ValueError(
            f"{cell} is not a loading; write a number, a percentage, x, yes/no or a blank. If it is a name, pass "
            "header=True or index=True; if it belongs to a title, pass skiprows=."
        )
