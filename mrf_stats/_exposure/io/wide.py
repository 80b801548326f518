"""Reading a wide table, which has a row for each component and a column for each factor."""

import numpy as np
from scipy import sparse

from ..._core.errors import warn
from ..._core.types import Names
from ..forms import RawExposure, require_size
from .cells import Cell, NumberReader, ReadOptions, Row, counts, is_value
from .columns import Column, Holds, chosen_columns, columns_of, unlike_loadings
from .headings import heads_components, heads_identifiers
from .labels import has_header, has_index
from .totals import Lines, without_lines_apart, without_totals

_MOST_LISTED = 12  # an error spells out no more columns than this


def read_wide(rows: list[Row], options: ReadOptions) -> RawExposure:
    """The exposure in a wide table. A column that holds neither names, remarks nor loadings is refused."""
    header = has_header(rows, options)
    if len(rows) == header:
        raise ValueError("it has names but no loadings; check header=, index= and sep=.")
    require_size(len(rows) - header)
    columns = columns_of(rows, header)
    chosen = None if options.factors is None else chosen_columns(columns, options.factors)
    taken = {column.position for column in chosen or []}
    rest = [column for column in columns if column.position not in taken]
    names, rest = _split_off_names(rest, rows, header, options)
    factors = chosen or _columns_of_loadings(rest, names, options)

    number = NumberReader((cell for column in factors for cell in column.cells), options)
    matrix = np.array([[number(row[column.position]) for column in factors] for row in rows[header:]])
    side = Lines((names or columns[0]).cells, are_labels=names is not None)
    top = Lines([column.heading or column.cells[0] for column in factors], are_labels=header)
    loadings, side = without_lines_apart(sparse.csc_array(matrix), side, options)
    loadings, side, top = without_totals(loadings, side, top, options)
    for i in np.flatnonzero(loadings.sum(1) == 0):
        raise ValueError(f"no factor hits the component at {side.cells[i]}; give it a loading, or remove its row.")
    return RawExposure(loadings, _names(side, "component", "index"), _names(top, "factor", "header"))


def _split_off_names(
    columns: list[Column], rows: list[Row], header: bool, options: ReadOptions
) -> tuple[Column | None, list[Column]]:
    """The column that names the components, if there is one, and the columns that could still hold loadings."""
    if options.index is False or not columns:
        return None, columns
    first = columns[0] if columns[0].position == 0 else None
    others = [column for column in columns if column is not first]
    candidates = [column for column in others if column.holds in (Holds.TEXT, Holds.IDENTIFIERS)]
    if first and (first.holds is Holds.TEXT or options.index):
        is_first_a_label = True
    elif any(map(_names_every_row, candidates)):
        is_first_a_label = first is not None and first.holds in (Holds.IDENTIFIERS, Holds.ROW_NUMBERS)
    else:
        is_first_a_label = first is not None and first.holds is not Holds.REMARKS and has_index(rows, header, options)
    if first is None or not is_first_a_label:
        names = min(filter(_names_every_row, candidates), key=_rank_as_names, default=None)
        return names, [column for column in columns if column is not names]

    # A later column takes over only from reference numbers, and only if its heading or the lack of any other says so.
    is_numbering = first.holds is Holds.ROW_NUMBERS
    is_reference = is_numbering or first.holds is Holds.IDENTIFIERS or _is_headed_as_references(first)
    successors = [
        column
        for column in filter(_names_every_row, candidates)
        if is_numbering or (is_reference and column.holds is Holds.TEXT and _is_headed_as_names(column))
    ]
    names = min(successors, key=_rank_as_names, default=first)
    return names, [column for column in others if column is not names]


def _is_headed_as_references(column: Column) -> bool:
    return column.heading is not None and heads_identifiers(column.heading)


def _is_headed_as_names(column: Column) -> bool:
    return column.heading is not None and heads_components(column.heading) and not _is_headed_as_references(column)


def _names_every_row(column: Column) -> bool:
    """Whether a column gives each row a text of its own. Only the last, which may hold totals, can do without."""
    return column.is_distinct and bool(column.filled) and all(cell.text for cell in column.cells[:-1])


def _rank_as_names(column: Column) -> tuple[bool, bool, int]:
    """A key that puts first a column headed as names, then one headed as references, and then the leftmost."""
    return not _is_headed_as_names(column), not _is_headed_as_references(column), column.position


def _columns_of_loadings(columns: list[Column], names: Column | None, options: ReadOptions) -> list[Column]:
    """The columns that hold loadings. Remarks and references are left out, and any other column is refused."""
    numbers, doubtful = [], []
    for column in columns:
        is_reference = column.holds is Holds.TEXT and _is_headed_as_references(column) and column.is_distinct
        if column.holds is Holds.REMARKS or (is_reference and names):
            continue
        if column.holds is Holds.TEXT and _is_prose(column):
            warn(f"In the exposure, {column} was left out as remarks; pass factors= to confirm.", UserWarning)
        elif column.holds is Holds.TEXT:
            doubtful.append(column)
        elif column.holds is Holds.LOADINGS or names is None or (column.position == 0 and options.index is False):
            numbers.append(column)
    if not numbers and not doubtful:
        raise ValueError("it has names but no loadings; check header=, index= and sep=.")
    if doubtful:
        word = next(cell for cell in doubtful[0].filled if not is_value(cell.text))
        raise ValueError(
            f"{word} is not a loading, and its column is neither the components' names nor headed as notes; "
            f"{_choosing([c for c in numbers if c not in unlike_loadings(numbers)])} to leave it out, or write it as "
            "a column of 0 and 1 for each of its values."
        )
    is_bare_matrix = names is None and numbers[0].heading is None
    suspects = [] if is_bare_matrix else unlike_loadings(numbers)
    if names is None:  # the first column has been judged as a possible index already
        suspects = [column for column in suspects if column.position > 0]
    if suspects:
        plain = [column for column in numbers if column not in suspects]
        raise ValueError(
            f"{suspects[0]} looks like reference numbers or amounts, not loadings; {_choosing(plain)} to leave it "
            "out, and list it too if it is a factor."
        )
    return numbers


def _is_prose(column: Column) -> bool:
    """Whether a column holds phrases for only some of the rows, as remarks do and categories do not."""
    has_phrases = all(len(cell.text.split()) > 2 for cell in column.filled)
    return has_phrases and column.is_distinct and len(column.filled) < len(column.cells)


def _choosing(columns: list[Column]) -> str:
    """The advice to pass ``factors=``, which spells the columns out if they are few."""
    if 0 < len(columns) <= _MOST_LISTED:
        return f"pass factors={[column.key for column in columns]!r}"
    return "pass factors= with the columns that hold loadings"


def _names(lines: Lines, what: str, keyword: str) -> Names:
    """The labels of rows or columns as distinct names; None if there are no labels, or only 0, 1, 2, ..."""
    if not lines.are_labels:
        return None
    seen: dict[str, Cell] = {}
    for cell in lines.cells:
        if not cell.text:
            raise ValueError(f"{cell} should name a {what} but is empty; name it, or check {keyword}= and sep=.")
        if seen.setdefault(cell.text, cell) is not cell:
            raise ValueError(
                f"{cell} is a duplicate of the {what} name in {seen[cell.text]}; rename one, or pass "
                f"{keyword}=False if these are loadings. If each row is one loading, head the columns component, "
                "factor and loading."
            )
    return None if counts(lines.cells) else tuple(seen)
