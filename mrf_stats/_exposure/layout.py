"""Finding the table in a grid of cells: titles, names, totals, and wide or long form."""

import re
import unicodedata
from collections import Counter

import numpy as np

from .._core.errors import warn
from .._core.types import Names
from .cells import Cell, NumberReader, ReadOptions, Row, is_mark, is_value
from .forms import Table, from_entries, from_matrix

_COMPONENT = re.compile(
    r"(.*[ _])?(components?|names?|ids?|index|labels?|obligors?|entity|firm|company|issuer|asset|unit|member|code)"
    r"|unnamed: 0|component.*",
    re.IGNORECASE,
)
_FACTOR = re.compile(r"(.*[ _])?(factors?|shocks?|perils?|drivers?|variable)([ _](name|id))?", re.IGNORECASE)
_LOADING = re.compile(r"loadings?|values?|weights?|exposures?", re.IGNORECASE)
_TOTAL = re.compile(r"(grand |sub-? ?|row |column )?(totals?|sum|summe|gesamt|totale|totaal|somme)\W*", re.IGNORECASE)


def interpret(grid: list[Row], options: ReadOptions) -> Table:
    """The exposure in a grid of cells."""
    rows = _rectangle(_without_captions([row for row in grid[options.skiprows :] if _filled(row)]), options)
    order = _long_order(rows, options)
    return _wide(rows, options) if order is None else _long([[row[k] for k in order] for row in rows], options)


def _filled(row: Row) -> Row:
    return [cell for cell in row if cell.text]


def _has_words(cells: Row) -> bool:
    return not all(is_value(cell.text) for cell in cells)


def _without_captions(rows: list[Row]) -> list[Row]:
    """Drop titles above the table and notes below it, but never what could be a component."""
    if not rows:
        raise ValueError("there is no table in it; check the file, sheet= and skiprows=.")
    length = Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]
    spans = [_filled(row) for row in rows]
    left = min((span[0].column for span in spans if len(span) > 1), default=1)
    width = max(span[-1].column for span in spans) - left + 1

    def is_caption(k: int) -> bool:
        span = spans[k]
        alone = len(span) == 1 and (width > 2 or span[0].column <= left) and length > 1
        return _has_words(span[:1]) and (alone or len(rows[k]) < length)

    def gap_above(k: int) -> bool:
        return rows[k][0].row > rows[k - 1][0].row + 1

    def heads_table(k: int) -> bool:
        return _has_words([cell for cell in spans[k] if cell.column > left])

    first = next((k for k in range(len(rows)) if not is_caption(k)), 0)
    is_prose = all(len(spans[k]) == 1 and re.search(r"[\s:#]", spans[k][0].text) for k in range(first))
    if first and not heads_table(first) and _has_words(spans[first]):
        if len(spans[first - 1]) > 1 or len(rows[first - 1]) == length - 1 == 1 and not is_prose:
            first -= 1  # a header without its corner cell
        elif not (gap_above(first) or is_prose):
            first = 0
    last = len(rows)
    while last > first + 1 and is_caption(last - 1) and re.search(r"[\s:#]", spans[last - 1][0].text):
        last -= 1
    return rows[first : last if last < len(rows) and gap_above(last) else len(rows)]


def _rectangle(rows: list[Row], options: ReadOptions) -> list[Row]:
    """Equal rows, without the empty columns at either side."""
    left = min(_filled(row)[0].column for row in rows) - 1
    right = max(_filled(row)[-1].column for row in rows)
    top = rows[0]
    if len(rows) > 1 and len(top) == right - 1 and all(_has_words([cell]) for cell in top) and not options.pad:
        named = all(len(row) >= right and _has_words(row[:1]) for row in rows[1:])
        if named and not _COMPONENT.fullmatch(top[0].text):  # R writes no corner cell
            rows = [[Cell("", top[0].row, 1), *top], *rows[1:]]
    for row in rows:
        if len(row) < right and not options.pad:
            longest = next(other for other in rows if _filled(other)[-1].column == right)
            raise ValueError(
                f"the rows are ragged: row {row[0].row} has {len(row)} cells, but row {longest[0].row} runs to "
                f"{longest[right - 1]}; correct the file or sep=, or pass pad=True to read missing cells as 0."
            )
    return [(row + [Cell("", row[0].row, k + 1) for k in range(len(row), right)])[left:right] for row in rows]


def _long_order(rows: list[Row], options: ReadOptions) -> list[int] | None:
    """The columns of component, factor and any loading, if the table is in long form."""
    top, width = rows[0], len(rows[0])
    headed = [[k for k in range(width) if kind.fullmatch(top[k].text)] for kind in (_COMPONENT, _FACTOR, _LOADING)]
    with_remarks = width > 3 and all(headed) and _has_words([row[headed[1][0]] for row in rows[1:]])
    if options.form != "wide" and with_remarks:
        factor_column = headed[1][0]
        return [next((k for k in headed[0] if k != factor_column), headed[0][0]), factor_column, headed[2][0]]
    if options.form is None and width == 2 and headed[1] and headed[2]:
        raise ValueError(f"{top[headed[2][0]]} heads loadings, but no column names the components; add one.")
    if options.form == "long" and width not in (2, 3):
        raise ValueError(f"form='long' needs the columns component, factor and loading, but there are {width}.")
    if options.form == "wide" or width not in (2, 3):
        return None
    order = list(range(width))
    factor = next((k for k in order if _FACTOR.fullmatch(top[k].text)), None)
    component = next((k for k in order if k != factor and _COMPONENT.fullmatch(top[k].text)), None)
    if factor is not None:
        component = (1 if factor == 0 else 0) if component is None else component
        order = [component, factor, *(k for k in order if k not in (component, factor))]
    if options.form == "long":
        return order
    worded = len(rows) > 1 and all(_has_words([row[order[1]]]) for row in rows[1:])
    labelled = factor is not None and width == 3 and _LOADING.fullmatch(top[order[2]].text)
    if labelled or (factor is not None and len(rows) > 1 and _has_words([row[factor] for row in rows[1:]])):
        return order
    if worded and (len({row[0].text for row in rows}) < len(rows) or (width == 3 and is_value(top[2].text))):
        return order
    if worded:
        raise ValueError(
            f"{rows[1][1]} is not a loading; if the rows are component, factor, loading, pass form='long'."
        )
    return None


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


def _long(rows: list[Row], options: ReadOptions) -> Table:
    top = rows[0]
    header = _has_words(top[2:]) or bool(_FACTOR.fullmatch(top[1].text))
    rows = rows[header if options.header is None else options.header :]
    rows = [row for row in rows if not _is_total(row[0], options) and not _is_total(row[1], options)]
    number = NumberReader((cell for row in rows for cell in row[2:]), options)
    components: dict[str, int] = {}
    factors: dict[str, int] = {}
    entries: dict[tuple[int, int], float] = {}
    for component, factor, *loading in rows:
        for cell in (component, factor):
            if not cell.text:
                raise ValueError(f"{cell} is empty; in long form every row names its component and its factor.")
        place = components.setdefault(component.text, len(components)), factors.setdefault(factor.text, len(factors))
        if place in entries:
            raise ValueError(f"{component} is a duplicate: it has factor {factor.text!r} twice; keep one of the rows.")
        entries[place] = number(loading[0]) if loading else 1.0
    for column in range(2):
        _warn_of_spellings([row[column] for row in rows])
    places = np.array(list(entries), dtype=int).reshape(-1, 2).T
    loadings = from_entries(places[0], places[1], list(entries.values()), (len(components), len(factors)))
    return Table(loadings, tuple(components), tuple(factors))


def _are_names(line: Row, rest: Row, keyword: str) -> bool:
    """Whether the first row or column, which no corner cell vouches for, holds names."""
    texts = [cell.text for cell in line]
    if _has_words(line):
        suspects = [cell for cell in line if is_value(cell.text) and re.fullmatch(r"[01]|.*[.,%].*", cell.text)]
        if not suspects:
            return True
        word = next(cell for cell in line if not is_value(cell.text))
        raise ValueError(
            f"{word} is text, but {suspects[0]} beside it looks like a loading; correct it, or pass "
            f"{keyword}=True if these are names."
        )
    distinct = len(set(texts)) == len(texts) > 1 and bool(rest)
    if distinct and all(text.isalpha() for text in texts) and not any(cell.text.isalpha() for cell in rest):
        return True  # names such as x and y, over a table that uses no marks
    if distinct and all(text.isascii() and text.isdigit() and len(text) < 19 for text in texts):
        values = [int(text) for text in texts]
        counting = len(values) > 2 and values[0] < 2 and bool(np.all(np.diff(values) == 1))
        small = all(is_mark(cell.text) or re.fullmatch(r"1([.,]0*)?|0([.,].*)?|.*%", cell.text) for cell in rest)
        if (counting and small) or min(values) >= (2 if small and len(values) > 2 else 100):
            raise ValueError(f"{line[-1]} could be a name or a loading; pass {keyword}=True or {keyword}=False.")
    return False


def _find_names(rows: list[Row], options: ReadOptions) -> tuple[bool, bool]:
    """Whether the first row names factors, and whether the first column names components."""
    corner, top, side = rows[0][0], rows[0][1:], [row[0] for row in rows[1:]]
    body = [cell for row in rows[1:] for cell in row[1:]]
    header, index = options.header, options.index
    if side and top and header is not False and index is not False:
        if re.fullmatch(_COMPONENT, corner.text) and (_has_words(top) or not corner.text[-1].isdigit()):
            return True, True
        if not corner.text and (_has_words(top + side) or _counts(top) and _counts(side)):
            return True, True
    if header is None:
        header = _are_names(top, body, "header") if top else bool(side) and _are_names([corner], side, "header")
    if index is None:
        index = bool(top) and _are_names(side if header else [corner, *side], body, "index")
    if (
        not header
        and not index
        and _has_words([corner])
        or not header
        and options.header is None
        and _counts(rows[0], 3)
    ):
        raise ValueError(f"{corner} could be a name or a loading; pass header= and index=, each True or False.")
    return header, index


def _counts(line: Row, least: int = 1) -> bool:
    """Whether cells read 0, 1, 2, ..., as pandas labels an axis that has no names."""
    return len(line) >= least and [cell.text for cell in line] == [str(k) for k in range(len(line))]


def _is_total(name: Cell, options: ReadOptions, adds_up: bool = False) -> bool:
    """Whether to drop a line as a total; raises unless ``totals=`` has settled it."""
    if options.totals == "keep" or not (adds_up or _TOTAL.fullmatch(name.text)):
        return False
    if options.totals is None:
        raise ValueError(f"{name} starts what looks like a line of totals; pass totals='drop' or totals='keep'.")
    return True


def _names(cells: Row, what: str, keyword: str) -> Names:
    seen: dict[str, Cell] = {}
    for cell in cells:
        if not cell.text:
            raise ValueError(f"{cell} should name a {what} but is empty; name it, or check {keyword}= and sep=.")
        if seen.setdefault(cell.text, cell) is not cell:
            raise ValueError(
                f"{cell} is a duplicate of the {what} name in {seen[cell.text]}; rename one, or pass "
                f"{keyword}=False if these are loadings, or form='long' if each row is one exposure."
            )
    return None if _counts(cells) else tuple(seen)


def _wide(rows: list[Row], options: ReadOptions) -> Table:
    header, index = _find_names(rows, options)
    top, body = rows[0], rows[header:]
    columns = list(range(index, len(top)))
    if header:
        columns = [k for k in columns if any(row[k].text for row in rows) and not _is_total(top[k], options)]
    if index:
        body = [row for row in body if not _is_total(row[0], options)]
    if not body or not columns:
        raise ValueError("it has names but no loadings; check header=, index= and sep=.")
    number = NumberReader((row[k] for row in body for k in columns), options)
    matrix = np.array([[number(row[k]) for k in columns] for row in body])
    above, last = matrix[:-1], matrix[-1]
    adds_up = len(above) > 1 and len(last) > 1 and last.max() > 1 and np.allclose(above.sum(0), last, 1e-9, 0)
    if adds_up and (np.isin(above, (0, 1)).all() or len(above) > 2) and _is_total(body[-1][0], options, True):
        body, matrix = body[:-1], above
    for i in np.flatnonzero(~matrix.any(1)):
        raise ValueError(f"no factor hits the component at {body[i][0]}; give it a loading, or remove its row.")
    components = _names([row[0] for row in body], "component", "index") if index else None
    factors = _names([top[k] for k in columns], "factor", "header") if header else None
    return Table(from_matrix(matrix).loadings, components, factors)
