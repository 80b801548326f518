"""Recognising and reading a long table, which has a row for each loading: a component, a factor and perhaps a size."""

import re
import unicodedata
from collections import Counter

import numpy as np
from scipy import sparse

from ..._core.errors import warn
from ..forms import RawExposure, from_entries
from .cells import Cell, NumberReader, ReadOptions, Row, could_name, counts, distinct, has_words, in_series, is_value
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
from .totals import Lines, refuse_or_drop, suspected_totals, without_totals

_FORM = "if each row is a component, a factor and any loading, in that order, pass form='long'"
_HEADINGS = "if each row is one loading, head the columns component, factor and loading"
_LIST_MARKS = re.compile(r"\s*(?:[,;/|+&\n]|\band\b)\s*")


class _Candidate:
    """A table seen as if it were long: which columns would hold the components, the factors and the loadings."""

    def __init__(self, rows: list[Row]) -> None:
        self.top, self.body = top, body = rows[0], rows[1:] or rows
        self.below = below = [[row[k] for row in body] for k in range(len(top))]
        self.worded = [k for k, cells in enumerate(below) if 2 * sum(not is_value(c.text) for c in cells) > len(body)]
        has_row_numbers = len(self.worded) > 1 and not top[0].text and (counts(below[0]) or counts(below[0], 1))
        self.is_headed = not _recurs(top[0], rows[1:]) and not any(c.text and is_value(c.text) for c in top)
        self.columns = list(range(has_row_numbers, len(top)))
        if self.is_headed and len(self.columns) > 2:
            self.columns = [k for k in self.columns if k < 2 or not heads_remarks(top[k])]
        headed = self.columns if self.is_headed else []
        self.headed_loadings = [k for k in headed if heads_loadings(top[k])]
        self.headed_factors = [
            k for k in headed if says_only_factors(top[k]) or (heads_factors(top[k]) and k in self.worded)
        ]
        if not self.headed_factors and any(heads_components(top[k]) and k in self.worded for k in headed):
            self.headed_factors = [k for k in headed if heads_events(top[k]) and k in self.worded]

    def order(self) -> list[int]:
        """The columns of component, factor and any loading: by their headings, or else from left to right."""
        factor = min(self.headed_factors[::-1] or self.columns[1:], key=lambda k: k not in self.worded)
        others = [k for k in self.columns if k != factor]

        def rank_as_components(k: int) -> tuple[bool, bool]:
            return k in self.headed_loadings, not (self.headed_factors and heads_components(self.top[k]))

        component = min(others, key=rank_as_components)
        loadings = sorted((k for k in others if k != component), key=lambda k: k not in self.headed_loadings)
        return [component, factor, *loadings[:1]]

    def has_names_in_place_of_factors(self, component: int, factor: int) -> bool:
        """Whether the supposed factors are the names of a wide table, after its reference numbers or its loadings."""
        if self.headed_factors or not self.is_headed or distinct(self.below[factor]) < len(self.body):
            return False
        heading, cells = self.top[component], self.below[component]
        is_numbering = not heading.text and (counts(cells) or counts(cells, 1))
        if is_numbering or heads_identifiers(heading):
            return distinct(cells) == len(cells) and says_only_components(self.top[factor])
        if component in self.worded or heads_components(heading):
            return False
        return says_only_components(self.top[factor]) or largest_number({cell.text for cell in cells}) <= 1


def _recurs(cell: Cell, rows: list[Row], column: int = 0) -> bool:
    """Whether a cell comes again in its column, as no heading does."""
    return bool(cell.text) and any(row[column].text == cell.text for row in rows)


def long_columns(rows: list[Row], options: ReadOptions) -> list[int] | None:
    """The columns of component, factor and any loading, or None if the table is wide. Doubt is refused."""
    if options.form == "wide" or options.factors is not None:
        return None
    table = _Candidate(rows)
    has_extra_columns = len(table.columns) > 3 and not (table.headed_factors and table.headed_loadings)
    if len(table.columns) == 1 or has_extra_columns:
        if options.form is None:
            return None
        raise ValueError(
            f"form='long' needs columns headed component, factor and loading, but there are {len(table.top)}."
        )
    order = table.order()
    component, factor = order[:2]
    if options.form == "long":
        return order
    if table.headed_factors and component in table.headed_loadings and factor in table.worded:
        raise ValueError(f"{table.top[component]} heads loadings, but no column names the components; add one.")
    if not all(map(could_name, table.below[factor] + table.below[component])):
        return None
    if table.has_names_in_place_of_factors(component, factor):
        return None
    is_announced = bool(table.headed_factors) and (
        bool(table.headed_loadings) or (heads_components(table.top[component]) and len(order) == 2)
    )
    if factor in table.worded and (factor > 0 or component in table.worded or is_announced):  # no matrix holds words
        _require_plain_order(table, order)
        return order
    if not table.top[0].text or options.index is not None:
        return None
    return order if _has_numbered_factors(table, order, is_announced) else None


def _require_plain_order(table: _Candidate, order: list[int]) -> None:
    """Refuse a table whose second column of words may hold the components, or remarks, rather than the factors."""
    if table.headed_factors:
        return
    component, factor = order[:2]
    components, factors, rows = distinct(table.below[component]), distinct(table.below[factor]), len(table.body)
    word = table.body[0][factor]
    if says_only_components(table.top[factor]):
        raise ValueError(f"{word} is not a loading, and {table.top[factor]} heads components; {_HEADINGS}.")
    if factors == rows >= max(2 * components, 4):
        raise ValueError(f"{word} is not a loading, and may be a component with its factor before it; {_HEADINGS}.")
    if components == rows and factors in (1, rows) and table.is_headed and len(order) > 2:  # nothing recurs
        numbers = table.top[order[2]].text
        raise ValueError(f"{word} is not a loading; {_FORM}. To leave its column out, pass factors={[numbers]!r}.")


def _has_numbered_factors(table: _Candidate, order: list[int], is_announced: bool) -> bool:
    """Whether a column of numbers holds factors of a long table, and not loadings. Doubt is refused."""
    component, factor = order[:2]
    components, factors, rows = distinct(table.below[component]), distinct(table.below[factor]), len(table.body)
    holds_names = component in table.worded or (components > 2 and heads_components(table.top[component]))
    has_our_headings = [table.top[k].text.lower() for k in order] == ["component", "factor", "loading"]
    if is_announced and (has_our_headings or (holds_names and components < rows)):
        return True
    # Numbered components and factors each come several times, but never twice together.
    pairs = {(row[0].text, row[1].text) for row in table.body}
    is_numbered = len(table.top) == 3 and not table.worded and max(components, factors) < rows == len(pairs)
    if is_numbered:
        first, second, third = (largest_number({cell.text for cell in cells}) for cells in table.below)
        is_numbered = min(first, second) > 1 >= third
    if is_numbered or (is_announced and (factors > 1 or table.headed_loadings)):
        raise ValueError(
            f"{table.body[0][factor]} could name a factor or be a loading; {_FORM}, and otherwise form='wide'."
        )
    return False


def has_long_header(rows: list[Row], options: ReadOptions) -> bool:
    """Whether the first row of component, factor and any loading is a header. Doubt is refused."""
    if options.header is not None:
        return options.header
    top, components = rows[0], [row[0] for row in rows[1:]]
    if _recurs(top[0], rows[1:]) or _recurs(top[1], rows[1:], 1):
        return False
    if has_words(top[2:]) or (components and has_words(top[:1]) and all(c.text.isdigit() for c in components)):
        return True
    has_loading = len(top) > 2 and not re.fullmatch(r"|(19|20)[0-9]{2}", top[2].text)  # a year may be a heading
    if has_loading or top[0].text.isdigit() or (components and in_series([top[0], components[0]])):
        return False
    if says_only_factors(top[1]) or (says_only_components(top[0]) and heads_events(top[1])):
        return True
    raise ValueError(f"{top[0]} could be a heading or a component; pass header=True or header=False.")


def read_long(rows: list[Row], options: ReadOptions) -> RawExposure:
    """The exposure in rows whose cells are a component, a factor and perhaps a loading, in that order."""
    header = has_long_header(rows, options)
    headings, rows = rows[0] if header else None, rows[header:]
    if not rows:
        raise ValueError("it has a header but no rows; check header= and sep=.")
    number = NumberReader((cell for row in rows for cell in row[2:]), options)
    values = [number(row[2]) if row[2:] else 1.0 for row in rows]
    if _ends_with_grand_total(rows, values, options):
        rows, values = rows[:-1], values[:-1]

    side, top = _first_mentions(rows)
    row_of, column_of = ({cell.text: i for i, cell in enumerate(cells)} for cells in (side, top))
    places = [row_of[row[0].text] for row in rows], [column_of[row[1].text] for row in rows]
    loadings = from_entries(*places, values, (len(side), len(top)))
    loadings, components, factors = without_totals(loadings, Lines(side, True), Lines(top, True), options)
    for k, names in enumerate((components.cells, factors.cells)):
        for cell in names:
            if not cell.text:
                raise ValueError(f"{cell} is empty; in long form every row names its component and its factor.")
        _question_lists(names, headings[k] if headings else None, k == 1 and len(side) == len(rows), options)
        _warn_of_spellings(names)
    return RawExposure(
        loadings, tuple(cell.text for cell in components.cells), tuple(cell.text for cell in factors.cells)
    )


def _ends_with_grand_total(rows: list[Row], values: list[float], options: ReadOptions) -> bool:
    """Whether the last row is the sum of all the loadings, and is to be dropped."""
    if any(row[k].text == rows[-1][k].text for row in rows[:-1] for k in (0, 1)):
        return False
    labels = Lines([row[0] for row in rows], True)
    suspects = suspected_totals(sparse.csr_array(np.c_[values]), labels)
    return len(rows) - 1 not in refuse_or_drop(suspects, labels, "a line of totals", options)


def _first_mentions(rows: list[Row]) -> tuple[Row, Row]:
    """The cells in which each component, and each factor, is first named. A pair that comes twice is refused."""
    components: dict[str, Cell] = {}
    factors: dict[str, Cell] = {}
    pairs: dict[tuple[str, str], Cell] = {}
    for component, factor, *_ in rows:
        if pairs.setdefault((component.text, factor.text), component) is not component and component.text:
            raise ValueError(f"{component} is a duplicate: it has factor {factor.text!r} twice; keep one of the rows.")
        components.setdefault(component.text, component)
        factors.setdefault(factor.text, factor)
    return list(components.values()), list(factors.values())


def _question_lists(names: Row, heading: Cell | None, are_whole_exposures: bool, options: ReadOptions) -> None:
    """Refuse a name such as "Flood, Fire" that looks like a list of names; under form='long', only warn of it.

    ``are_whole_exposures`` says that the names are factors and that no component has a second row, as is so where
    each cell lists all of a component's factors. One part that occurs elsewhere is then enough.
    """
    parts = [[part for part in _LIST_MARKS.split(cell.text.casefold()) if part] for cell in names]
    mentions = Counter(part for listed in parts for part in set(listed))
    alone = {listed[0] for listed in parts if len(listed) == 1}
    is_plural = heading is not None and heading.text.lower().endswith("s")
    for cell, listed in zip(names, parts):
        if len(listed) < 2:
            continue
        recurring = [mentions[part] > 1 for part in listed]
        is_plain_list = is_plural and re.search("[,;|]", cell.text) is not None
        if alone.issuperset(listed) or (are_whole_exposures and (any(recurring) or is_plain_list)):
            problem = f"{cell} looks like several names; give each of them a row of its own"
            if options.form != "long":
                raise ValueError(f"{problem}. If it is one name, pass form='long'.")
            warn(f"In the exposure, {problem}, unless it is one name.", UserWarning)
            return


def _warn_of_spellings(names: Row) -> None:
    """In long form a name typed in two ways would become two components or factors."""
    first: dict[str, Cell] = {}
    for cell in names:
        other = first.setdefault(unicodedata.normalize("NFKC", cell.text).casefold().rstrip("."), cell)
        if other.text != cell.text:
            warn(
                f"In the exposure, {other} and {cell} are different names; spell them alike if they are one.",
                UserWarning,
            )
            return
