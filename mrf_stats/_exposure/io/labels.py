"""Whether the first row and the first column of a wide table hold names or loadings.

The *corner* is the top left cell. The *top* is the rest of the first row, and the *side* the rest of the first column.
"""

import re
from typing import TypeAlias

from .cells import (
    Cell,
    ReadOptions,
    Row,
    all_distinct,
    could_be_loading,
    could_be_name,
    count_distinct,
    count_words,
    counts_from,
    has_words,
    in_series,
    is_numbering,
    is_whole_number,
    is_word,
    texts_of,
)
from .headings import heads_components

_Verdict: TypeAlias = bool | None  # True for names, False for loadings, and None if the cells could be either

# When a line of whole numbers could be labels. Looser bounds refuse more plain matrices; tighter ones misread labels.
_MANY_NUMBERS = 4  # this many different whole numbers could be labels, whatever the loadings
_LARGE_LABEL = 100  # so could numbers that are all this large
_LARGE_LONE_LABEL = 1000  # a single number must be this large
_LARGE_UNORDERED_LABEL = 10  # a short line that does not increase must reach this
_SAME_SCALE_RATIO = 4  # numbers within this factor of the largest loading are on its scale
_SMALL_INTEGER_LOADING = 12  # a first row 1, 2, 3 may start a matrix of integers up to this, such as 1 to 9


def largest_number(texts: set[str]) -> float:
    """The largest unsigned number among the texts, with a point or a comma read as decimal; 1 if there is none."""
    numbers = (text.replace(",", ".") for text in texts if re.fullmatch(r"[0-9]+([.,][0-9]*)?", text))
    return max(map(float, numbers), default=1.0)


def _could_be_numeric_labels(line: Row, loading_texts: set[str], corner_is_word: bool) -> bool:
    """Whether a first row or column could be labels such as loan numbers, and not loadings.

    Its cells must be whole numbers, and too orderly or too unlike ``loading_texts``, the texts of the other cells.
    ``corner_is_word`` says that the table's top left cell holds text that cannot be a loading.
    """
    if not loading_texts or not all(is_whole_number(cell.text) for cell in line):
        return False
    if counts_from(0, line):
        return len(line) > 2 or any(text.endswith(".0") for text in loading_texts)  # pandas writes loadings as 1.0
    numbers = [float(cell.text) for cell in line]
    if max(numbers) < 2 or 0 in numbers[1:]:
        return False
    largest_loading = largest_number(loading_texts)
    if not all_distinct(line):
        return largest_loading <= 1 and (count_distinct(line) >= _MANY_NUMBERS or min(numbers) >= _LARGE_LABEL)

    is_increasing = len(line) > 1 and numbers == sorted(numbers)
    is_large = min(numbers) >= (_LARGE_LABEL if len(line) > 1 else _LARGE_LONE_LABEL)
    if len(line) >= _MANY_NUMBERS or is_large:
        return True
    if corner_is_word and is_increasing and (len(line) > 2 or counts_from(1, line)):
        return True
    looks_like_labels = is_increasing or max(numbers) >= _LARGE_UNORDERED_LABEL
    if largest_loading <= 1:
        return looks_like_labels or len(line) > 2
    if len(line) > 2 and counts_from(1, line):
        is_column = line[0].column == line[1].column
        has_small_loadings = not loading_texts.isdisjoint({"0", "1", "2", "3"})
        return is_column or largest_loading > _SMALL_INTEGER_LOADING or has_small_loadings
    is_same_scale = largest_loading / _SAME_SCALE_RATIO < max(numbers) < _SAME_SCALE_RATIO * largest_loading
    return looks_like_labels and not is_same_scale


def _are_distinct_letters(line: Row) -> bool:
    """Whether each cell holds only letters, and no two are alike."""
    return all(cell.text.isalpha() for cell in line) and all_distinct(line)


def _are_letters_beside_numbers(line: Row, loading_texts: set[str]) -> bool:
    """Whether a line has several different texts of letters, such as x and y, while no loading is written in letters.

    Such texts are names, even if each of them could be a yes/no mark.
    """
    return len(line) > 1 and _are_distinct_letters(line) and not any(text.isalpha() for text in loading_texts)


def _are_names(line: Row, loading_texts: set[str], corner: Cell | None) -> _Verdict:
    """Whether a first row or column holds names; None if it could as well hold loadings.

    ``loading_texts`` are the texts of the cells taken to be loadings, and ``corner`` is the cell before ``line``.
    """
    n_words = count_words(line)
    usual_texts = loading_texts | {"0", "1"}
    like_loadings = [
        cell for cell in line if could_be_loading(cell.text) and (cell.text in usual_texts or not could_be_name(cell))
    ]
    if corner and heads_components(corner):
        return True if n_words or len(like_loadings) < len(line) or is_numbering(line) else None
    if n_words:
        return True if 2 * n_words > len(line) or not any(cell.text for cell in like_loadings) else None
    if loading_texts and not like_loadings and _are_distinct_letters(line):
        return True if _are_letters_beside_numbers(line, loading_texts) else None
    corner_is_word = corner is not None and is_word(corner)
    return None if _could_be_numeric_labels(line, loading_texts, corner_is_word) else False


def _are_names_around_empty_corner(top: Row, side: Row, loading_texts: set[str]) -> _Verdict:
    """Whether a table's first row and column hold names, given an empty top left cell; None if they could be loadings.

    ``top`` and ``side`` are that row and column without the empty cell, which may itself be a loading of 0.
    ``loading_texts`` are the texts of all the other cells.
    """
    border = top + side
    if has_words(border):
        return True
    border_texts = texts_of(border)
    if "" in border_texts or not all_distinct(top) or not all_distinct(side):
        return False
    if any(counts_from(0, line) or (len(line) > 1 and counts_from(1, line)) for line in (top, side)):
        return True
    if not all(map(could_be_name, border)) or (len(border_texts) == 1 and border_texts <= loading_texts):
        return False
    if "0" in loading_texts:  # a table that writes out its zeros would not leave one blank
        return True
    if any(_are_letters_beside_numbers(line, loading_texts) for line in (top, side)):
        return True
    is_all_digits = "".join(border_texts | loading_texts).isdigit()
    return True if border_texts.isdisjoint(loading_texts) and not is_all_digits else None


def _require_verdict(verdict: _Verdict, line: Row, keyword: str) -> bool:
    """``verdict``, which says whether ``line``, a table's first row or column, holds names.

    None means undecided, and is refused with advice to pass ``keyword``, which is "header" or "index".
    """
    if verdict is None:
        cell = next(filter(is_word, line), line[0])
        raise ValueError(
            f"the {'row' if keyword == 'header' else 'column'} of {cell} could hold names or loadings; "
            f"pass {keyword}=True for names or {keyword}=False for loadings."
        )
    return verdict


def _is_header_above_names(corner: Cell, top: Row, side: Row, loading_texts: set[str]) -> _Verdict:
    """Whether a first row of numbers or marks names the factors, when the first column holds names; None if in doubt.

    ``corner`` is the table's top left cell, ``top`` the rest of its first row, and ``side`` the rest of its first
    column. ``loading_texts`` are the texts of all the other cells.
    """
    if in_series([corner, side[0]]):
        return False  # the corner is one of the names below it
    verdict = _are_names(top, loading_texts, corner)
    if verdict:
        return True
    # A corner that breaks the series of names below it, as Policy above A, B, C, may be a heading.
    could_be_heading = len(side) > 1 and in_series(side) and all_distinct(top)
    is_like_other_rows = texts_of(top) <= loading_texts | {"1"} and not counts_from(0, top)
    return None if could_be_heading and not is_like_other_rows else verdict


def _is_header(first_row: Row, side: Row, loading_texts: set[str], index: bool | None) -> _Verdict:
    """Whether the first row of a wide table names the factors; None if it could as well hold loadings.

    ``side`` is the first column below that row, ``loading_texts`` are the texts to its right, and ``index`` is the
    caller's word on whether it names the components.
    """
    corner, *top = first_row
    if has_words(top):
        return _are_names(top, loading_texts, corner)
    if top:
        side_holds_names = _are_names(side, loading_texts, corner) if index is None else index
        if side_holds_names:
            return _is_header_above_names(corner, top, side, loading_texts)
    if is_word(corner):
        top_is_letters = all(cell.text.isalpha() for cell in top)
        return True if top_is_letters and _are_names(first_row, loading_texts, None) else None
    return _are_names(first_row, loading_texts | texts_of(side), None)


def _has_empty_corner_between_names(rows: list[Row], options: ReadOptions) -> bool:
    """Whether the top left cell is empty because names stand both beside it and below it. Doubt is refused."""
    corner, *top = rows[0]
    side = [row[0] for row in rows[1:]]
    if corner.text or not top or not side or options.header is False or options.index is False:
        return False
    if options.header or options.index:
        return True
    verdict = _are_names_around_empty_corner(top, side, _texts_after_first_column(rows[1:]))
    return _require_verdict(verdict, top, "header")


def _texts_after_first_column(rows: list[Row]) -> set[str]:
    """The set of the texts in ``rows``, leaving out the first cell of each."""
    return {cell.text for row in rows for cell in row[1:]}


def has_header(rows: list[Row], options: ReadOptions) -> bool:
    """Whether the first row names the factors. It is refused if it could as well hold loadings."""
    if options.header is not None:
        return options.header
    chooses_by_heading = any(isinstance(key, str) for key in options.factors or ())
    if chooses_by_heading or _has_empty_corner_between_names(rows, options):
        return True
    side = [row[0] for row in rows[1:]]
    if not side:
        return False
    verdict = _is_header(rows[0], side, _texts_after_first_column(rows[1:]), options.index)
    return _require_verdict(verdict, rows[0], "header")


def has_index(rows: list[Row], header: bool, options: ReadOptions) -> bool:
    """Whether the first column names the components. It is refused if it could as well hold loadings."""
    if options.index is not None:
        return options.index
    if header and _has_empty_corner_between_names(rows, options):
        return True
    body = rows[header:]
    loading_texts = _texts_after_first_column(body)
    if not loading_texts:
        return False
    first_column = [row[0] for row in body]
    verdict = _are_names(first_column, loading_texts, rows[0][0] if header else None)
    if options.factors is not None and verdict is None:  # a column that was not chosen holds no loadings
        return all_distinct(first_column)
    return _require_verdict(verdict, first_column, "index")
