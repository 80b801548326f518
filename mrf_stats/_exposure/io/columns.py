"""The columns of a wide table, each with the one type that its cells show."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from statistics import median

from ..._core.checks import brief
from .cells import Cell, Row, all_distinct, count_words, counts_from, is_numbering, is_whole_number, rough_value
from .headings import heads_amounts, heads_identifiers, heads_remarks

_USUAL_LOADING = 10  # loadings are seldom larger, unless all of them are amounts of money
_OTHER_SCALE = 20  # numbers this many times the loadings beside them measure something else
_SMALLEST_IDENTIFIER = 5  # a few smaller whole numbers could as well be loadings
_SMALLEST_SERIAL_NUMBER = 100  # consecutive numbers that start lower need other evidence that they are not loadings
_FEWEST_FOR_A_PATTERN = 3  # fewer numbers than this are too easily distinct or consecutive by chance
_SMALLEST_BESIDE_FLAGS = 2  # the median from which distinct numbers stand out among columns of 0 and 1
_SPARSE_SHARE = 0.75  # a column with no greater share of non-zero cells is too sparse for references or amounts


class Holds(Enum):
    """What the cells of a column are. IDENTIFIERS are reference numbers, and ROW_NUMBERS only count the rows."""

    LOADINGS = auto()
    TEXT = auto()
    IDENTIFIERS = auto()
    ROW_NUMBERS = auto()
    REMARKS = auto()


@dataclass(frozen=True)
class Column:
    """A column's position in the table from 0, its heading if the table has a header, and the cells below that."""

    position: int
    heading: Cell | None
    cells: Row

    def __str__(self) -> str:
        return f"the column of {self.heading if self.heading and self.heading.text else self.cells[0]}"

    @property
    def key(self) -> str | int:
        """What selects this column in ``factors=``: its heading, or else its position."""
        return self.heading.text if self.heading and self.heading.text else self.position

    @cached_property
    def filled(self) -> Row:
        """The cells that are not blank."""
        return [cell for cell in self.cells if cell.text]

    @cached_property
    def is_distinct(self) -> bool:
        """Whether no text occurs twice, blanks aside."""
        return all_distinct(self.filled)

    @cached_property
    def positive_values(self) -> list[float]:
        """The positive numbers in the column from top to bottom, read before the decimal separator is known."""
        values = (rough_value(cell.text) for cell in self.filled)
        return [value for value in values if value > 0]

    @cached_property
    def holds(self) -> Holds:
        """The type of the column. A few words among numbers leave it LOADINGS, so that they are refused as slips."""
        n_words = count_words(self.filled)
        if self.heading and heads_remarks(self.heading) and (n_words or not self.filled):
            return Holds.REMARKS
        if 2 * n_words > len(self.filled):
            return Holds.TEXT
        if self.heading is None:
            return Holds.LOADINGS
        is_unnamed_index = self.position == 0 and not self.heading.text
        if is_unnamed_index and is_numbering(self.filled):
            return Holds.ROW_NUMBERS
        if (is_unnamed_index or heads_identifiers(self.heading)) and self._could_be_identifiers():
            return Holds.IDENTIFIERS
        return Holds.LOADINGS

    def _could_be_identifiers(self) -> bool:
        """Whether the cells are distinct whole numbers that either count up past 1 or include a fairly large one."""
        if not self.is_distinct or not all(is_whole_number(cell.text) for cell in self.filled):
            return False
        largest = max(self.positive_values, default=0)
        return largest >= _SMALLEST_IDENTIFIER or (largest > 1 and is_numbering(self.filled))


def columns_of(rows: list[Row], header: bool) -> list[Column]:
    """The columns of a table. Under a header, those without any text are left out, as they only space the others."""
    body = rows[header:]
    columns = [Column(k, top if header else None, [row[k] for row in body]) for k, top in enumerate(rows[0])]
    return [column for column in columns if not column.heading or column.heading.text or column.filled]


def chosen_columns(columns: list[Column], factors: Sequence[str | int]) -> list[Column]:
    """The columns that ``factors=`` lists by heading or by position, in its order."""
    by_key: dict[str | int, list[Column]] = {}
    for column in columns:
        for key in {column.key, column.position}:
            by_key.setdefault(key, []).append(column)
    chosen: dict[int, Column] = {}
    for key in factors:
        if key not in by_key:
            raise ValueError(
                f"factors= lists {key!r}, which is not a column; choose from {brief([c.key for c in columns])}. "
                "A heading is given as text, and a whole number is a position from 0."
            )
        column, *namesakes = by_key[key]
        if namesakes:
            raise ValueError(f"factors= lists {key!r}, which heads {column} and {namesakes[0]}; rename one of them.")
        if column.position in chosen:
            raise ValueError(f"factors= lists {column} twice; list it once.")
        chosen[column.position] = column
    return list(chosen.values())


def unlike_loadings(columns: list[Column]) -> list[Column]:
    """The columns of numbers that look like reference numbers or amounts, not loadings, beside the other columns."""
    medians = [median(column.positive_values) for column in columns if column.positive_values]
    if len(medians) < 2:
        return []
    usual_loading = max((value for value in medians if value <= _USUAL_LOADING), default=None)
    n_flag_columns = sum(set(column.positive_values) == {1} for column in columns)
    is_beside_flags = n_flag_columns > 1 and n_flag_columns == len(medians) - 1
    return [column for column in columns if _stands_out(column, usual_loading, is_beside_flags)]


def _stands_out(column: Column, usual_loading: float | None, is_beside_flags: bool) -> bool:
    """Whether a column's heading, scale or pattern marks its numbers as reference numbers or amounts.

    ``usual_loading`` is the largest median of any column that is on the scale of loadings, or None if none is.
    ``is_beside_flags`` says that all the table's columns but one, and at least two, hold only 0 and 1.
    """
    values = column.positive_values
    if not values or set(values) == {1}:
        return False
    heading = column.heading
    if heading and (heads_amounts(heading) or (heads_identifiers(heading) and median(values) > 1)):
        return True
    if len(values) <= _SPARSE_SHARE * len(column.cells):  # every component has an amount, but not every loading
        return False
    if usual_loading is not None and median(values) >= _OTHER_SCALE * max(usual_loading, 1):
        return True
    if len(values) < _FEWEST_FOR_A_PATTERN or not column.is_distinct:
        return False
    is_serial = values[0] >= _SMALLEST_SERIAL_NUMBER and counts_from(int(values[0]), column.filled)
    return is_serial or (is_beside_flags and median(values) >= _SMALLEST_BESIDE_FLAGS)
