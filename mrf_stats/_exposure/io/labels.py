"""Whether the first row and the first column of a wide table hold names or loadings."""

import re

from .cells import Cell, ReadOptions, Row, could_name, counts, distinct, has_words, in_series, is_value, is_whole
from .headings import heads_components


def largest_number(texts: set[str]) -> float:
    """Roughly the largest loading, before the decimal mark is known."""
    plain = (text.replace(",", ".") for text in texts if re.fullmatch(r"[0-9]+([.,][0-9]*)?", text))
    return max(map(float, plain), default=1.0)


def _could_be_labels(line: Row, rest: set[str], under_word: bool) -> bool:
    """Whether numbers could be labels, such as loan numbers: whole, and unlike the ``rest`` or too orderly."""
    if not rest or not all(is_whole(cell.text) for cell in line):
        return False
    if counts(line):
        return len(line) > 2 or any(text.endswith(".0") for text in rest)  # pandas writes loadings as 1.0
    labels, size = [float(cell.text) for cell in line], largest_number(rest)
    if max(labels) < 2 or 0 in labels[1:]:
        return False
    if distinct(line) < len(line):
        return size <= 1 and (distinct(line) > 3 or min(labels) >= 100)
    rising = len(line) > 1 and labels == sorted(labels)
    is_large = min(labels) >= (100 if len(line) > 1 else 1000)
    if len(line) > 3 or is_large or (under_word and rising and (len(line) > 2 or counts(line, 1))):
        return True
    if size <= 1:
        return rising or len(line) > 2 or max(labels) >= 10
    if len(line) > 2 and counts(line, 1):
        return line[0].column == line[1].column or size > 12 or not rest.isdisjoint("0123")
    return not size / 4 < max(labels) < 4 * size and (rising or max(labels) >= 10)


def _are_names(line: Row, rest: set[str], corner: Cell | None) -> bool | None:
    """Whether a first row or column holds names, given the ``rest`` of the cells; None if it could be either."""
    words = sum(not is_value(cell.text) for cell in line)
    usual = rest | {"0", "1"}
    like_loadings = [cell for cell in line if is_value(cell.text) and (cell.text in usual or not could_name(cell))]
    if corner and heads_components(corner):
        return bool(words or len(like_loadings) < len(line) or counts(line) or counts(line, 1)) or None
    if words:
        return 2 * words > len(line) or not any(cell.text for cell in like_loadings) or None
    if rest and not like_loadings and all(cell.text.isalpha() for cell in line) and distinct(line) == len(line):
        return len(line) > 1 and not any(text.isalpha() for text in rest) or None  # names such as x and y
    return None if _could_be_labels(line, rest, corner is not None and has_words([corner])) else False


def _under_empty_corner(top: Row, side: Row, rest: set[str]) -> bool | None:
    """Whether an empty corner stands between two lines of names, and not for a loading of 0; None if either."""
    texts = {cell.text for cell in top + side}
    if has_words(top + side):
        return True
    if "" in texts or distinct(top) < len(top) or distinct(side) < len(side):
        return False
    if any(counts(line) or (len(line) > 1 and counts(line, 1)) for line in (top, side)):
        return True
    if not all(map(could_name, top + side)) or (texts <= rest and len(texts) == 1):
        return False
    return "0" in rest or (texts.isdisjoint(rest) and not "".join(texts | rest).isdigit()) or None


def _settled(verdict: bool | None, line: Row, keyword: str) -> bool:
    if verdict is None:
        cell = next((cell for cell in line if not is_value(cell.text)), line[0])
        raise ValueError(
            f"the {'row' if keyword == 'header' else 'column'} of {cell} could hold names or loadings; "
            f"pass {keyword}=True for names or {keyword}=False for loadings."
        )
    return verdict


def _is_header(first: Row, side: Row, rest: set[str], index: bool | None) -> bool | None:
    """Whether the first row of a wide table names the factors; None if it could be either."""
    corner, top = first[0], first[1:]
    if has_words(top):
        return _are_names(top, rest, corner)
    if top and (_are_names(side, rest, corner) if index is None else index):
        if in_series([corner, side[0]]):
            return False  # the corner is one of the names below it
        verdict = _are_names(top, rest, corner)
        # A corner that breaks the series of names below it, as Policy above A, B, C, may be a heading.
        is_odd = len(side) > 1 and in_series(side) and distinct(top) == len(top)
        is_usual = {cell.text for cell in top} <= rest | {"1"} and not counts(top)
        return None if is_odd and not (verdict or is_usual) else verdict
    if has_words([corner]):
        return all(cell.text.isalpha() for cell in top) and _are_names(first, rest, None) or None
    return _are_names(first, rest | {cell.text for cell in side}, None)


def _is_framed(rows: list[Row], options: ReadOptions) -> bool:
    """Whether the top left cell is empty because names stand both beside it and below it."""
    corner, top, side = rows[0][0], rows[0][1:], [row[0] for row in rows[1:]]
    if corner.text or not top or not side or False in (options.header, options.index):
        return False
    return options.header or options.index or _settled(_under_empty_corner(top, side, _inner(rows)), top, "header")


def _inner(rows: list[Row]) -> set[str]:
    """The texts outside the first row and the first column."""
    return {cell.text for row in rows[1:] for cell in row[1:]}


def has_header(rows: list[Row], options: ReadOptions) -> bool:
    """Whether the first row names the factors. It is refused if it could as well hold loadings."""
    if options.header is not None:
        return options.header
    if any(isinstance(key, str) for key in options.factors or ()) or _is_framed(rows, options):
        return True
    side = [row[0] for row in rows[1:]]
    return bool(side) and _settled(_is_header(rows[0], side, _inner(rows), options.index), rows[0], "header")


def has_index(rows: list[Row], header: bool, options: ReadOptions) -> bool:
    """Whether the first column names the components. It is refused if it could as well hold loadings."""
    if options.index is not None:
        return options.index
    if header and _is_framed(rows, options):
        return True
    line = [row[0] for row in rows[header:]]
    rest = {cell.text for row in rows[header:] for cell in row[1:]}
    verdict = bool(rest) and _are_names(line, rest, rows[0][0] if header else None)
    if options.factors is not None and verdict is None:  # a column that was not chosen holds no loadings
        return distinct(line) == len(line)
    return _settled(verdict, line, "index")
