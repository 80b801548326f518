"""The columns of a wide table, each with the one type that its cells show."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from statistics import median

from ..._core.checks import brief
from .cells import Cell, Row, counts, is_value, is_whole, rough_size
from .headings import heads_amounts, heads_identifiers, heads_remarks

_USUAL_LOADING = 10  # loadings are seldom larger, unless all of them are amounts of money
_OTHER_SCALE = 20  # numbers this many times the loadings beside them measure something else
_SMALLEST_IDENTIFIER = 5  # a few smaller whole numbers could as well be loadings


class Holds(Enum):
    """What the cells of a column are."""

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
        return len({cell.text for cell in self.filled}) == len(self.filled)

    @cached_property
    def sizes(self) -> list[float]:
        """The rough values of the cells that are not 0."""
        return [size for cell in self.filled if (size := rough_size(cell.text)) > 0]

    @cached_property
    def holds(self) -> Holds:
        """The type of the column. A few words among numbers leave it LOADINGS, so that they are refused as slips."""
        words = sum(not is_value(cell.text) for cell in self.filled)
        heading = self.heading
        if heading and heads_remarks(heading) and (words or not self.filled):
            return Holds.REMARKS
        if 2 * words > len(self.filled):
            return Holds.TEXT
        if heading is None:
            return Holds.LOADINGS
        is_serial = counts(self.filled) or counts(self.filled, 1)
        if self.position == 0 and not heading.text and is_serial:
            return Holds.ROW_NUMBERS
        is_index = self.position == 0 and not heading.text
        if (
            (is_index or heads_identifiers(heading))
            and self.is_distinct
            and all(is_whole(cell.text) for cell in self.filled)
        ):
            largest = max(self.sizes, default=0)
            if largest >= _SMALLEST_IDENTIFIER or (is_serial and largest > 1):
                return Holds.IDENTIFIERS
        return Holds.LOADINGS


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
    """Those of several columns of numbers that look like reference numbers or amounts beside the others."""
    medians = [median(column.sizes) for column in columns if column.sizes]
    if len(medians) < 2:
        return []
    usual = max((size for size in medians if size <= _USUAL_LOADING), default=None)
    ones_and_zeros = sum(set(column.sizes) == {1} for column in columns)
    is_beside_flags = ones_and_zeros > 1 and ones_and_zeros == len(medians) - 1

    def stands_out(column: Column) -> bool:
        sizes, heading = column.sizes, column.heading
        if not sizes or set(sizes) == {1}:
            return False
        if heading and (heads_amounts(heading) or (heads_identifiers(heading) and median(sizes) > 1)):
            return True
        if 4 * len(sizes) <= 3 * len(column.cells):  # every component has a number or an amount, but not every loading
            return False
        if usual is not None and median(sizes) >= _OTHER_SCALE * max(usual, 1):
            return True
        if len(sizes) < 3 or not column.is_distinct:
            return False
        is_serial = sizes[0] >= 100 and counts(column.filled, int(sizes[0]))
        return is_serial or (is_beside_flags and median(sizes) >= 2)

    return [column for column in columns if stands_out(column)]
