"""Which rows and columns of a table hold names. A heading's words count only where the cells allow both readings."""

import re

from .cells import Cell, ReadOptions, Row, counts, has_words, in_series, is_mark, is_value

_COMPONENT = re.compile(
    r"(?i)(.*[ _])?(component|name|id|code|label)s?|index|obligors?|entity|firm|company|issuer|asset|unit|member"
    r"|unnamed: 0"
)
_FACTOR = re.compile(r"(?i)(?:risk[ _]|(.*[ _]))?(factor|shock|peril|driver|variable)s?([ _](name|id))?")
_LOADING = re.compile(r"(?i)(loading|value|weight|exposure)s?")
_WHOLE = re.compile(r"[0-9]{1,30}|[0-9]{3,30}\.0")
_FORM = "if each row is a component, a factor and any loading, in that order, pass form='long'"


def heads_components(cell: Cell) -> bool:
    return bool(_COMPONENT.fullmatch(cell.text)) and not _FACTOR.fullmatch(cell.text)


def _is_bare(heading: re.Pattern[str], cell: Cell) -> bool:
    """Whether a cell is a heading with no qualifier: "factor" heads a list, but "Market factor" may be in one."""
    return (match := heading.fullmatch(cell.text)) is not None and not match[1]


def _could_name(cell: Cell) -> bool:
    return not is_value(cell.text) or is_mark(cell.text) or bool(_WHOLE.fullmatch(cell.text))


def _distinct(line: Row) -> int:
    return len({cell.text for cell in line})


def _recurs(cell: Cell, rows: list[Row], column: int = 0) -> bool:
    """Whether a cell comes again in its column, as no heading does."""
    return bool(cell.text) and any(row[column].text == cell.text for row in rows)


def long_columns(rows: list[Row], options: ReadOptions) -> list[int] | None:
    """The columns of component, factor and any loading, or None if the table is wide."""
    top, body = rows[0], rows[1:] or rows
    if options.form == "wide":
        return None
    below = [[row[k] for row in body] for k in range(len(top))]
    worded = [k for k, column in enumerate(below) if 2 * sum(not is_value(c.text) for c in column) > len(body)]
    row_numbers = len(worded) > 1 and not top[0].text and (counts(below[0]) or counts(below[0], 1))
    columns = list(range(row_numbers, len(top)))
    headings = [] if _recurs(top[0], rows[1:]) or any(c.text and is_value(c.text) for c in top) else columns
    factors = [k for k in headings if _FACTOR.fullmatch(top[k].text) and (k in worded or _is_bare(_FACTOR, top[k]))]
    loadings = [k for k in headings if _LOADING.fullmatch(top[k].text)]
    if len(columns) == 1 or (len(columns) > 3 and not (factors and loadings)):
        if options.form is None:
            return None
        raise ValueError(f"form='long' needs columns headed component, factor and loading, but there are {len(top)}.")
    factor = min(factors[::-1] or columns[1:], key=lambda k: k not in worded)
    others = [k for k in columns if k != factor]
    component = min(others, key=lambda k: (k in loadings, not (factors and heads_components(top[k]))))
    order = [component, factor, *sorted((k for k in others if k != component), key=lambda k: k not in loadings)[:1]]
    if options.form == "long":
        return order
    if factors and component in loadings and factor in worded:
        raise ValueError(f"{top[component]} heads loadings, but no column names the components; add one.")
    if not all(map(_could_name, below[factor] + below[component])):
        return None
    d, k, n = _distinct(below[component]), _distinct(below[factor]), len(body)
    is_headed = bool(factors) and (bool(loadings) or heads_components(top[component]) and len(order) == 2)
    if factor in worded and (factor > 0 or component in worded or is_headed):  # no matrix holds words
        # With the factor first, the second column is all different. With a column of remarks, nothing recurs.
        is_reversed = k == n >= max(2 * d, 4) or _is_bare(_COMPONENT, top[factor])
        if factors or not is_reversed and (d < n or 1 < k < n or not headings or len(order) == 2):
            return order
        raise ValueError(
            f"{body[0][factor]} is not a loading; {_FORM}. Otherwise head the columns component, factor and "
            "loading, or remove a column of remarks."
        )
    if not top[0].text or options.index is not None:
        return None
    names_recur = d < n and (component in worded or (d > 2 and heads_components(top[component])))
    if is_headed and (names_recur or [top[j].text.lower() for j in order] == ["component", "factor", "loading"]):
        return order
    # Numbered components and factors each come several times, but never twice together.
    is_numbered = len(top) == 3 and not worded and max(d, k) < n == len({(row[0].text, row[1].text) for row in body})
    sizes = [_size({cell.text for cell in column}) for column in below] if is_numbered else []
    if (is_headed and (k > 1 or loadings)) or (sizes and min(sizes[:2]) > 1 >= sizes[2]):
        raise ValueError(f"{body[0][factor]} could name a factor or be a loading; {_FORM}, and otherwise form='wide'.")
    return None


def long_has_header(rows: list[Row], options: ReadOptions) -> bool:
    """Whether the first row of component, factor and any loading is a header."""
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
    if _is_bare(_FACTOR, top[1]):
        return True
    raise ValueError(f"{top[0]} could be a heading or a component; pass header=True or header=False.")


def _size(texts: set[str]) -> float:
    """Roughly the largest loading, before the decimal mark is known."""
    plain = (text.replace(",", ".") for text in texts if re.fullmatch(r"[0-9]+([.,][0-9]*)?", text))
    return max(map(float, plain), default=1.0)


def _could_be_labels(line: Row, rest: set[str], under_word: bool) -> bool:
    """Whether numbers could be labels, such as loan numbers: whole, and unlike the ``rest`` or too orderly."""
    if not rest or not all(_WHOLE.fullmatch(cell.text) for cell in line):
        return False
    if counts(line):
        return len(line) > 2 or any(text.endswith(".0") for text in rest)  # pandas writes loadings as 1.0
    labels, size = [float(cell.text) for cell in line], _size(rest)
    if max(labels) < 2 or 0 in labels[1:]:
        return False
    if _distinct(line) < len(line):
        return size <= 1 and (_distinct(line) > 3 or min(labels) >= 100)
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
    like_loadings = [cell for cell in line if is_value(cell.text) and (cell.text in usual or not _could_name(cell))]
    if corner and heads_components(corner):
        return bool(words or len(like_loadings) < len(line) or counts(line) or counts(line, 1)) or None
    if words:
        return 2 * words > len(line) or not any(cell.text for cell in like_loadings) or None
    if rest and not like_loadings and all(cell.text.isalpha() for cell in line) and _distinct(line) == len(line):
        return len(line) > 1 and not any(text.isalpha() for text in rest) or None  # names such as x and y
    return None if _could_be_labels(line, rest, corner is not None and has_words([corner])) else False


def _under_empty_corner(top: Row, side: Row, rest: set[str]) -> bool | None:
    """Whether an empty corner stands between two lines of names, and not for a loading of 0; None if either."""
    texts = {cell.text for cell in top + side}
    if has_words(top + side):
        return True
    if "" in texts or _distinct(top) < len(top) or _distinct(side) < len(side):
        return False
    if any(counts(line) or (len(line) > 1 and counts(line, 1)) for line in (top, side)):
        return True
    if not all(map(_could_name, top + side)) or (texts <= rest and len(texts) == 1):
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
        is_odd = len(side) > 1 and in_series(side) and _distinct(top) == len(top)
        is_usual = {cell.text for cell in top} <= rest | {"1"} and not counts(top)
        return None if is_odd and not (verdict or is_usual) else verdict
    if has_words([corner]):
        return all(cell.text.isalpha() for cell in top) and _are_names(first, rest, None) or None
    return _are_names(first, rest | {cell.text for cell in side}, None)


def wide_names(rows: list[Row], options: ReadOptions) -> tuple[bool, bool]:
    """Whether the first row names the factors, and whether the first column names the components."""
    corner, top, side = rows[0][0], rows[0][1:], [row[0] for row in rows[1:]]
    rest = {cell.text for row in rows[1:] for cell in row[1:]}
    header, index = options.header, options.index
    is_framed = rest and not corner.text and False not in (header, index)
    if is_framed and (header or index or _settled(_under_empty_corner(top, side, rest), top, "header")):
        return True, True
    if header is None:
        header = bool(side) and _settled(_is_header(rows[0], side, rest, index), rows[0], "header")
    if index is None:
        line, rest = (side, rest) if header else ([corner, *side], rest | {cell.text for cell in top})
        index = bool(top and line) and _settled(_are_names(line, rest, corner if header else None), line, "index")
    return header, index
