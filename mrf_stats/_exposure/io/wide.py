"""Reading a wide table, which has a row for each component and a column for each factor."""

import numpy as np
from scipy import sparse

from ..._core.errors import warn
from ..._core.types import Names
from ..forms import RawExposure, require_size
from .cells import Cell, NumberReader, ReadOptions, Row, counts_from, is_word
from .columns import Column, Holds, chosen_columns, columns_of, unlike_loadings
from .headings import heads_components, heads_identifiers
from .labels import has_header, has_index
from .totals import LineStarts, MarkedMatrix, without_rates, without_totals

_MOST_LISTED = 12  # an error spells out no more columns than this
_FEWEST_WORDS_IN_PHRASE = 3  # a shorter text could be a category, such as "North America"
_NO_LOADINGS = "it has names but no loadings; check header=, index= and sep=."


def read_wide(rows: list[Row], options: ReadOptions) -> RawExposure:
    """The exposure in a wide table. A column that holds neither names, remarks nor loadings is refused."""
    header = has_header(rows, options)
    body = rows[header:]
    if not body:
        raise ValueError(_NO_LOADINGS)
    require_size(len(body))
    columns = columns_of(rows, header)
    chosen = [] if options.factors is None else chosen_columns(columns, options.factors)
    chosen_positions = {column.position for column in chosen}
    unchosen = [column for column in columns if column.position not in chosen_positions]
    names, others = _split_off_names(unchosen, rows, header, options)
    factors = chosen or _columns_of_loadings(others, names, options)

    read_number = NumberReader((cell for column in factors for cell in column.cells), options)
    dense = np.array([[read_number(row[column.position]) for column in factors] for row in body])
    matrix = MarkedMatrix(
        sparse.csc_array(dense),
        rows=LineStarts((names or columns[0]).cells, are_labels=names is not None),
        columns=LineStarts([column.heading or column.cells[0] for column in factors], are_labels=header),
    )
    matrix = without_totals(without_rates(matrix, options), options)
    _require_loading_in_every_row(matrix)
    components = _as_names(matrix.rows, "component", "index")
    return RawExposure(matrix.loadings, components, _as_names(matrix.columns, "factor", "header"))


def _require_loading_in_every_row(matrix: MarkedMatrix) -> None:
    """Refuse the first component that no factor hits, by the cell that starts its row."""
    is_unexposed = matrix.loadings.sum(1) == 0
    if is_unexposed.any():
        cell = matrix.rows.cells[is_unexposed.argmax()]
        raise ValueError(f"no factor hits the component at {cell}; give it a loading, or remove its row.")


def _split_off_names(
    columns: list[Column], rows: list[Row], header: bool, options: ReadOptions
) -> tuple[Column | None, list[Column]]:
    """The column that names the components, or None, and the columns that could still hold loadings."""
    if options.index is False or not columns:
        return None, columns
    later_names = [
        column
        for column in columns
        if column.position > 0 and column.holds in (Holds.TEXT, Holds.IDENTIFIERS) and _names_every_row(column)
    ]
    first = columns[0]
    names: Column | None
    if first.position == 0 and _labels_the_rows(first, bool(later_names), rows, header, options):
        names = _best_names(first, later_names)
        columns = columns[1:]
    else:
        names = min(later_names, key=_rank_as_names, default=None)
    return names, [column for column in columns if column is not names]


def _labels_the_rows(first: Column, has_later_names: bool, rows: list[Row], header: bool, options: ReadOptions) -> bool:
    """Whether the table's first column holds names, ID codes or row numbers. Doubt is refused.

    ``has_later_names`` says that another column could name the components.
    """
    if first.holds is Holds.TEXT or options.index:
        return True
    if has_later_names:
        return first.holds in (Holds.IDENTIFIERS, Holds.ROW_NUMBERS)
    return first.holds is not Holds.REMARKS and has_index(rows, header, options)


def _best_names(first: Column, later_names: list[Column]) -> Column:
    """The column that names the components, given a ``first`` column of labels and later ones that could serve.

    Row numbers give way to any later column, and ID codes only to text under a heading such as "Name".
    """
    if first.holds is Holds.ROW_NUMBERS:
        successors = later_names
    elif first.holds is Holds.IDENTIFIERS or _is_headed_as_references(first):
        successors = [column for column in later_names if column.holds is Holds.TEXT and _is_headed_as_names(column)]
    else:
        successors = []
    return min(successors, key=_rank_as_names, default=first)


def _is_headed_as_references(column: Column) -> bool:
    """Whether a column's heading announces reference numbers or codes, as "ID" does."""
    return column.heading is not None and heads_identifiers(column.heading)


def _is_headed_as_names(column: Column) -> bool:
    """Whether a column's heading announces the components' names, as "Name" does and "ID" does not."""
    return column.heading is not None and heads_components(column.heading) and not _is_headed_as_references(column)


def _names_every_row(column: Column) -> bool:
    """Whether a column gives each row a text of its own. Only the last row, which may hold totals, can do without."""
    return column.is_distinct and bool(column.filled) and all(cell.text for cell in column.cells[:-1])


def _rank_as_names(column: Column) -> tuple[bool, bool, int]:
    """A sort key that puts first a column with a heading such as "Name", then one such as "ID", then the leftmost."""
    return not _is_headed_as_names(column), not _is_headed_as_references(column), column.position


def _columns_of_loadings(columns: list[Column], names: Column | None, options: ReadOptions) -> list[Column]:
    """The columns that hold loadings. Remarks and ID codes are left out, and any other column is refused.

    ``names`` is the column that names the components, if there is one. It is not among ``columns``.
    """
    of_numbers: list[Column] = []
    of_text: list[Column] = []
    for column in columns:
        if column.holds is Holds.REMARKS:
            continue
        if column.holds is not Holds.TEXT:
            is_declared_loadings = column.position == 0 and options.index is False
            if column.holds is Holds.LOADINGS or names is None or is_declared_loadings:
                of_numbers.append(column)
        elif names is not None and _is_headed_as_references(column) and column.is_distinct:
            continue
        elif _is_prose(column):
            warn(f"In the exposure, {column} was left out as remarks; pass factors= to confirm.", UserWarning)
        else:
            of_text.append(column)
    if of_text:
        word = next(filter(is_word, of_text[0].filled))
        advice = _advice_on_factors(of_numbers, unlike_loadings(of_numbers))
        raise ValueError(
            f"{word} is not a loading, and its column is neither the components' names nor headed as notes; "
            f"{advice} to leave it out, or write it as a column of 0 and 1 for each of its values."
        )
    if not of_numbers:
        raise ValueError(_NO_LOADINGS)
    _refuse_references_and_amounts(of_numbers, has_names=names is not None)
    return of_numbers


def _refuse_references_and_amounts(columns: list[Column], has_names: bool) -> None:
    """Refuse a column of numbers that looks unlike loadings, unless the table has neither a header nor names."""
    if not has_names and columns[0].heading is None:
        return
    suspects = unlike_loadings(columns)
    if not has_names:  # the first column has been judged as a possible index already
        suspects = [column for column in suspects if column.position > 0]
    if suspects:
        raise ValueError(
            f"{suspects[0]} looks like reference numbers or amounts, not loadings; "
            f"{_advice_on_factors(columns, suspects)} to leave it out, and list it too if it is a factor."
        )


def _is_prose(column: Column) -> bool:
    """Whether a column holds distinct phrases for only some of the rows, as remarks do and categories do not."""
    has_phrases = all(len(cell.text.split()) >= _FEWEST_WORDS_IN_PHRASE for cell in column.filled)
    return has_phrases and column.is_distinct and len(column.filled) < len(column.cells)


def _advice_on_factors(columns: list[Column], suspects: list[Column]) -> str:
    """The advice to pass ``factors=``, which spells out the ``columns`` other than ``suspects`` if they are few."""
    keys = [column.key for column in columns if column not in suspects]
    if 0 < len(keys) <= _MOST_LISTED:
        return f"pass factors={keys!r}"
    return "pass factors= with the columns that hold loadings"


def _as_names(starts: LineStarts, what: str, keyword: str) -> Names:
    """The labels of rows or columns as distinct names; None if there are no labels, or only 0, 1, 2, ...

    An empty or repeated label is refused, in a message that says ``what`` it names and which ``keyword`` to check.
    """
    if not starts.are_labels:
        return None
    cell_of_name: dict[str, Cell] = {}
    for cell in starts.cells:
        if not cell.text:
            raise ValueError(f"{cell} should name a {what} but is empty; name it, or check {keyword}= and sep=.")
        first = cell_of_name.setdefault(cell.text, cell)
        if first is not cell:
            raise ValueError(
                f"{cell} is a duplicate of the {what} name in {first}; rename one, or pass "
                f"{keyword}=False if these are loadings. If each row is one loading, head the columns component, "
                "factor and loading."
            )
    return None if counts_from(0, starts.cells) else tuple(cell_of_name)
