"""Recognising and reading a long table, which has a row for each loading: a component, a factor and perhaps a size."""

import re
import unicodedata
from collections import Counter

import numpy as np
from scipy import sparse

from ..._core.errors import warn
from ..forms import RawExposure, from_entries
from .cells import (
    Cell,
    NumberReader,
    ReadOptions,
    Row,
    all_distinct,
    could_be_loading,
    could_be_name,
    count_distinct,
    count_words,
    has_words,
    in_series,
    is_numbering,
    is_word,
    texts_of,
)
from .headings import (
    heads_components,
    heads_events,
    heads_factors,
    heads_identifiers,
    heads_loadings,
    heads_remarks,
    says_only_components,
    says_only_factors,
)
from .labels import largest_number
from .totals import LineStarts, MarkedMatrix, lines_to_keep, suspected_totals, without_totals

_ADVICE_ON_FORM = "if each row is a component, a factor and any loading, in that order, pass form='long'"
_ADVICE_ON_HEADINGS = "if each row is one loading, head the columns component, factor and loading"
_LIST_SEPARATOR = re.compile(r"\s*(?:[,;/|+&\n]|\band\b)\s*")
_YEAR = re.compile(r"(19|20)[0-9]{2}")
_FEWEST_ROWS_FOR_SWAP = 4  # in fewer rows, factors that never recur are no sign that they are really the components


class _LongCandidate:
    """A table seen as if it were long, with the evidence on which columns hold components, factors and loadings.

    Attributes
    ----------
    top, body
        The first row, and the rows below it. A table of one row is its own body.
    columns
        The cells of the body, column by column.
    is_headed
        Whether the first row could be a header: it has only words and blanks, and its first cell does not recur below.
    of_words
        The positions of the columns in which most cells are words, which cannot be loadings.
    usable
        The positions of the columns other than row numbers and remarks.
    headed_as_loadings, headed_as_factors
        The positions of the usable columns whose headings announce loadings, or factors.
    """

    def __init__(self, rows: list[Row]) -> None:
        self.top = rows[0]
        self.body = rows[1:] or rows
        self.columns = [[row[k] for row in self.body] for k in range(len(self.top))]
        has_loading_on_top = any(cell.text and could_be_loading(cell.text) for cell in self.top)
        self.is_headed = not has_loading_on_top and not _recurs(self.top[0], rows[1:])
        self.of_words = [k for k, cells in enumerate(self.columns) if 2 * count_words(cells) > len(self.body)]
        self.usable = self._usable_columns()
        self.headed_as_loadings = [k for k in self.usable if self.is_headed and heads_loadings(self.top[k])]
        self.headed_as_factors = self._columns_headed_as_factors() if self.is_headed else []

    def _usable_columns(self) -> list[int]:
        """The positions of the columns that could hold component names, factor names or loadings.

        Left out are a first column of row numbers, and any after the second with a heading such as "Notes".
        """
        has_row_numbers = len(self.of_words) > 1 and not self.top[0].text and is_numbering(self.columns[0])
        positions = list(range(1 if has_row_numbers else 0, len(self.top)))
        if self.is_headed and len(positions) > 2:
            return [k for k in positions if k < 2 or not heads_remarks(self.top[k])]
        return positions

    def _columns_headed_as_factors(self) -> list[int]:
        """The positions of the columns whose headings say that they hold the names of factors.

        A plain "factor" is enough. A heading such as "Market factor" counts only above cells that are mostly text, not
        loadings. Failing those, a text column under the likes of "event" counts, if another text column has a heading
        for the components' names, such as "name" or "loan id".
        """
        top = self.top
        of_words = [k for k in self.usable if k in self.of_words]
        positions = [k for k in self.usable if says_only_factors(top[k]) or (heads_factors(top[k]) and k in of_words)]
        if not positions and any(heads_components(top[k]) for k in of_words):
            return [k for k in of_words if heads_events(top[k])]
        return positions

    def column_order(self) -> list[int]:
        """The positions of component, factor and any loading: by their headings, or else from left to right."""
        factor_candidates = self.headed_as_factors[::-1] or self.usable[1:]
        factor = next((k for k in factor_candidates if k in self.of_words), factor_candidates[0])
        others = [k for k in self.usable if k != factor]

        def rank_as_components(k: int) -> tuple[bool, bool]:
            """A sort key that puts a column headed as loadings last, and one headed as components first."""
            is_headed_as_components = bool(self.headed_as_factors) and heads_components(self.top[k])
            return k in self.headed_as_loadings, not is_headed_as_components

        component = min(others, key=rank_as_components)
        loadings = sorted((k for k in others if k != component), key=lambda k: k not in self.headed_as_loadings)
        return [component, factor, *loadings[:1]]

    def headings_announce_long_form(self, order: list[int]) -> bool:
        """Whether a column is headed as factors, and another as loadings or, in a table of two, as components.

        ``order`` gives the positions of component, factor and any loading.
        """
        if not self.headed_as_factors:
            return False
        return bool(self.headed_as_loadings) or (heads_components(self.top[order[0]]) and len(order) == 2)

    def has_names_in_place_of_factors(self, component: int, factor: int) -> bool:
        """Whether the column at ``factor`` really names the rows of a wide table.

        The column at ``component`` then holds that table's reference numbers, or its loadings.
        """
        if self.headed_as_factors or not self.is_headed or not all_distinct(self.columns[factor]):
            return False
        heading = self.top[component]
        cells = self.columns[component]
        is_headed_as_names = says_only_components(self.top[factor])
        if (not heading.text and is_numbering(cells)) or heads_identifiers(heading):
            return is_headed_as_names and all_distinct(cells)
        if component in self.of_words or heads_components(heading):
            return False
        return is_headed_as_names or largest_number(texts_of(cells)) <= 1


def _recurs(cell: Cell, rows: list[Row], column: int = 0) -> bool:
    """Whether a cell is not blank and its text comes again in that ``column`` of ``rows``, as no heading does."""
    return bool(cell.text) and any(row[column].text == cell.text for row in rows)


def long_columns(rows: list[Row], options: ReadOptions) -> list[int] | None:
    """The positions of component, factor and any loading, or None if the table is wide. Doubt is refused."""
    if options.form == "wide" or options.factors is not None:
        return None
    table = _LongCandidate(rows)
    has_extra_columns = len(table.usable) > 3 and not (table.headed_as_factors and table.headed_as_loadings)
    if len(table.usable) == 1 or has_extra_columns:
        if options.form is None:
            return None
        raise ValueError(
            f"form='long' needs columns headed component, factor and loading, but there are {len(table.top)}."
        )
    order = table.column_order()
    return order if options.form == "long" or _is_long(table, order, options) else None


def _is_long(table: _LongCandidate, order: list[int], options: ReadOptions) -> bool:
    """Whether a table is in long form, with a row for each (component, factor) pair, and is not a matrix.

    ``order`` gives the supposed columns of the component, the factor and any loading. Doubt raises ``ValueError``.
    """
    component, factor = order[:2]
    factors_are_words = factor in table.of_words
    if table.headed_as_factors and component in table.headed_as_loadings and factors_are_words:
        raise ValueError(f"{table.top[component]} heads loadings, but no column names the components; add one.")
    if not all(map(could_be_name, table.columns[factor] + table.columns[component])):
        return False
    if table.has_names_in_place_of_factors(component, factor):
        return False
    is_announced = table.headings_announce_long_form(order)
    if factors_are_words and (factor > 0 or component in table.of_words or is_announced):  # no matrix holds words
        if not table.headed_as_factors:
            _require_words_to_be_factors(table, order)
        return True
    if not table.top[0].text or options.index is not None:
        return False
    return _has_numbered_factors(table, order, is_announced)


def _require_words_to_be_factors(table: _LongCandidate, order: list[int]) -> None:
    """Refuse a table whose supposed column of factor names may hold the components' names or remarks instead.

    It is for a column of text with no heading such as "factor". ``order`` gives the positions of the columns of
    component, factor and any loading.
    """
    component, factor = order[:2]
    n_components = count_distinct(table.columns[component])
    n_factors = count_distinct(table.columns[factor])
    n_rows = len(table.body)
    word = table.body[0][factor]
    if says_only_components(table.top[factor]):
        raise ValueError(f"{word} is not a loading, and {table.top[factor]} heads components; {_ADVICE_ON_HEADINGS}.")
    if n_factors == n_rows >= max(2 * n_components, _FEWEST_ROWS_FOR_SWAP):
        raise ValueError(
            f"{word} is not a loading, and may be a component with its factor before it; {_ADVICE_ON_HEADINGS}."
        )
    could_be_wide = n_components == n_rows and n_factors in (1, n_rows)  # a row for each name, with a remark beside it
    if could_be_wide and table.is_headed and len(order) > 2:
        heading = table.top[order[2]].text
        raise ValueError(
            f"{word} is not a loading; {_ADVICE_ON_FORM}. To leave its column out, pass factors={[heading]!r}."
        )


def _looks_like_coordinates(table: _LongCandidate) -> bool:
    """Whether three columns of numbers look like component numbers, factor numbers, and loadings of at most 1.

    The first two columns must then each reach beyond 1, and no pair of their cells may come twice.
    """
    if len(table.top) != 3 or table.of_words:
        return False
    if len({(row[0].text, row[1].text) for row in table.body}) < len(table.body):
        return False
    last_component, last_factor, largest_loading = (largest_number(texts_of(cells)) for cells in table.columns)
    return min(last_component, last_factor) > 1 >= largest_loading


def _has_numbered_factors(table: _LongCandidate, order: list[int], is_announced: bool) -> bool:
    """Whether the numbers in the supposed column of factors name factors, and are not loadings. Doubt is refused.

    ``order`` gives the positions of component, factor and any loading. ``is_announced`` says that the headings are
    those of a table with a row for each (component, factor) pair.
    """
    component, factor = order[:2]
    n_components = count_distinct(table.columns[component])
    n_factors = count_distinct(table.columns[factor])
    n_rows = len(table.body)
    has_names = component in table.of_words or (n_components > 2 and heads_components(table.top[component]))
    has_standard_headings = [table.top[k].text.lower() for k in order] == ["component", "factor", "loading"]
    if is_announced and (has_standard_headings or (has_names and n_components < n_rows)):
        return True
    cells_suggest_long = max(n_components, n_factors) < n_rows and _looks_like_coordinates(table)
    headings_suggest_long = is_announced and (n_factors > 1 or bool(table.headed_as_loadings))
    if cells_suggest_long or headings_suggest_long:
        raise ValueError(
            f"{table.body[0][factor]} could name a factor or be a loading; {_ADVICE_ON_FORM}, "
            "and otherwise form='wide'."
        )
    return False


def has_long_header(rows: list[Row], options: ReadOptions) -> bool:
    """Whether the first of these rows of component, factor and any loading is a header. Doubt is refused."""
    if options.header is not None:
        return options.header
    component, factor, *loading = rows[0]
    below = rows[1:]
    if _recurs(component, below) or _recurs(factor, below, 1):
        return False
    is_word_above_numbers = bool(below) and is_word(component) and all(row[0].text.isdigit() for row in below)
    if has_words(loading) or is_word_above_numbers:
        return True
    has_loading = any(cell.text and not _YEAR.fullmatch(cell.text) for cell in loading)  # a year may be a heading
    if has_loading or component.text.isdigit() or (below and in_series([component, below[0][0]])):
        return False
    if says_only_factors(factor) or (says_only_components(component) and heads_events(factor)):
        return True
    raise ValueError(f"{component} could be a heading or a component; pass header=True or header=False.")


def read_long(rows: list[Row], options: ReadOptions) -> RawExposure:
    """The exposure in rows whose cells are a component, a factor and perhaps a loading, in that order."""
    header = has_long_header(rows, options)
    component_heading, factor_heading = rows[0][:2] if header else (None, None)
    body = rows[header:]
    if not body:
        raise ValueError("it has a header but no rows; check header= and sep=.")
    read_number = NumberReader((cell for row in body for cell in row[2:]), options)
    values = [read_number(row[2]) if len(row) > 2 else 1.0 for row in body]
    if _ends_with_grand_total(body, values, options):
        body, values = body[:-1], values[:-1]

    matrix = _pivot(body, values)
    has_one_row_per_component = len(matrix.rows.cells) == len(body)
    loadings, components, factors = without_totals(matrix, options)
    _check_names(components.cells, component_heading, False, options)
    _check_names(factors.cells, factor_heading, has_one_row_per_component, options)
    return RawExposure(
        loadings, tuple(cell.text for cell in components.cells), tuple(cell.text for cell in factors.cells)
    )


def _ends_with_grand_total(rows: list[Row], values: list[float], options: ReadOptions) -> bool:
    """Whether the last row is a total of the loadings ``values``, to be dropped. Without ``totals=`` it is refused."""
    if any(row[k].text == rows[-1][k].text for row in rows[:-1] for k in (0, 1)):
        return False
    labels = LineStarts([row[0] for row in rows], are_labels=True)
    suspects = suspected_totals(sparse.csr_array(np.c_[values]), labels)
    return len(rows) - 1 not in lines_to_keep(suspects, labels, "a line of totals", options)


def _pivot(rows: list[Row], values: list[float]) -> MarkedMatrix:
    """The matrix that has ``values[n]`` for the component and factor of ``rows[n]``, in order of first mention."""
    components, factors = _first_mentions(rows)
    row_of = {cell.text: i for i, cell in enumerate(components)}
    column_of = {cell.text: j for j, cell in enumerate(factors)}
    entry_rows = [row_of[row[0].text] for row in rows]
    entry_columns = [column_of[row[1].text] for row in rows]
    loadings = from_entries(entry_rows, entry_columns, values, (len(components), len(factors)))
    return MarkedMatrix(loadings, LineStarts(components, are_labels=True), LineStarts(factors, are_labels=True))


def _first_mentions(rows: list[Row]) -> tuple[Row, Row]:
    """The cells in which each component, and each factor, is first named. A pair that comes twice is refused.

    Each row starts with the name of a component and then that of a factor.
    """
    components: dict[str, Cell] = {}
    factors: dict[str, Cell] = {}
    pairs: set[tuple[str, str]] = set()
    for component, factor, *_ in rows:
        pair = component.text, factor.text
        if pair in pairs and component.text:
            raise ValueError(f"{component} is a duplicate: it has factor {factor.text!r} twice; keep one of the rows.")
        pairs.add(pair)
        components.setdefault(component.text, component)
        factors.setdefault(factor.text, factor)
    return list(components.values()), list(factors.values())


def _check_names(names: Row, heading: Cell | None, lists_are_likely: bool, options: ReadOptions) -> None:
    """Refuse an empty name or one that looks like a list of names, and warn of two spellings of one name.

    Under form='long' a list only draws a warning. ``lists_are_likely`` says that the names are factors and that no
    component has a second row, as is so where each cell lists all of a component's factors.
    """
    for cell in names:
        if not cell.text:
            raise ValueError(f"{cell} is empty; in long form every row names its component and its factor.")
    listing = _first_list_of_names(names, heading, lists_are_likely)
    if listing is not None:
        problem = f"{listing} looks like several names; give each of them a row of its own"
        if options.form != "long":
            raise ValueError(f"{problem}. If it is one name, pass form='long'.")
        warn(f"In the exposure, {problem}, unless it is one name.", UserWarning)
    _warn_of_spellings(names)


def _first_list_of_names(names: Row, heading: Cell | None, lists_are_likely: bool) -> Cell | None:
    """The first of ``names`` that looks like a list, such as "Flood, Fire"; None if none does.

    Each of its parts must be a name by itself too. But if ``lists_are_likely``, it is enough that one part occurs in
    another name, or that a comma, a semicolon or a bar divides it under a plural ``heading``.
    """
    parts_of_names = [[part for part in _LIST_SEPARATOR.split(cell.text.casefold()) if part] for cell in names]
    mentions = Counter(part for parts in parts_of_names for part in set(parts))
    single_names = {parts[0] for parts in parts_of_names if len(parts) == 1}
    is_plural = heading is not None and heading.text.lower().endswith("s")
    for cell, parts in zip(names, parts_of_names):
        if len(parts) < 2:
            continue
        shares_a_part = any(mentions[part] > 1 for part in parts)
        is_plain_list = is_plural and re.search("[,;|]", cell.text) is not None
        if single_names.issuperset(parts) or (lists_are_likely and (shares_a_part or is_plain_list)):
            return cell
    return None


def _warn_of_spellings(names: Row) -> None:
    """Warn of the first two names that differ only in case, Unicode form or final full stops.

    In long form, a name typed in two ways would become two components or factors.
    """
    first_spellings: dict[str, Cell] = {}
    for cell in names:
        simplified = unicodedata.normalize("NFKC", cell.text).casefold().rstrip(".")
        first = first_spellings.setdefault(simplified, cell)
        if first.text != cell.text:
            warn(
                f"In the exposure, {first} and {cell} are different names; spell them alike if they are one.",
                UserWarning,
            )
            return
