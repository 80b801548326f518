"""The in-memory forms of an exposure, each turned into a sparse matrix with names."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from .._core import limits
from .._core.arrow_and_polars import foreign_table
from .._core.checks import as_floats, brief, has_labels, is_integer
from .._core.errors import WrongTypeError
from .._core.types import Array, Names

Members: TypeAlias = Mapping[str, object] | Mapping[int, object]

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_FILE_EXTENSION = re.compile(r"\.[A-Za-z]{3,4}$")
_MATRIX_CHARACTERS = re.compile(r"[0-9eE.,+\-|\[\]\s]*")
_ROW_BREAK = re.compile(r"[;\n\r]|\]\s*,?\s*\[")
_DECORATION = re.compile(r"[|\[\]]")
_DEEPEST_NESTING = 3  # the levels of a nested list that are measured: one more than a matrix has


class RawExposure(NamedTuple):
    """An exposure before validation: the loadings, of shape (components, factors), and any names of both axes."""

    loadings: sparse.csc_array
    components: Names = None
    factors: Names = None


def require_size(components: int, factors: int = 0, nonzeros: int = 0) -> None:
    """Raise ``InfeasibleError`` if the number of components, factors or non-zero loadings is past its limit."""
    limits.require(components, limits.DIMENSION, "The number of components", "split the portfolio")
    limits.require(factors, limits.EXPOSURES, "The number of factors", "merge or drop factors")
    limits.require(nonzeros, limits.EXPOSURES, "The number of non-zero exposures", "merge or drop factors")


def bounded_list(values: Iterable[object], what: str, limit: int = limits.DIMENSION) -> list[object]:
    """``values`` as a list. More than ``limit`` are refused, without expanding a huge range or an endless iterator."""
    if isinstance(values, range):  # its length may be too large for len()
        limits.require((values.stop - values.start) // values.step, limit, f"The number of {what}", "pass fewer")
    if not isinstance(values, Sized):
        values = list(islice(values, limit + 1))
    limits.require(len(values), limit, f"The number of {what}", "pass fewer")
    return list(values)


def as_names(what: str, labels: Iterable[object] | None) -> Names:
    """``labels`` as a tuple of distinct strings; None for no labels, or for an index that only numbers its rows.

    Names are text so that an integer always means a position. ``what`` is the kind of thing named, such as "factor".
    """
    if labels is None or (isinstance(labels, pd.Index) and not has_labels(labels)):
        return None
    limit = limits.DIMENSION if what == "component" else limits.EXPOSURES
    names = tuple(map(str, bounded_list(labels, f"{what} names", limit)))
    if len(set(names)) < len(names):
        repeated = Counter(names).most_common(1)[0][0]
        raise ValueError(f"exposure has the {what} name {repeated!r} more than once; make the names distinct.")
    return names


def _require_dense_size(rows: int, columns: int) -> None:
    """Raise ``InfeasibleError`` if a dense exposure of this shape would be past the limits."""
    require_size(rows, columns)
    limits.require(rows * columns, limits.DENSE_CELLS, "The size of a dense exposure", "pass a scipy.sparse array")


def _apparent_shape(spec: object) -> list[int]:
    """The shape of an array or a nested sequence, judged by the first item at each level and without converting it."""
    shape: list[int] = []
    item = spec
    while isinstance(item, list | tuple | range) and len(item) and len(shape) < _DEEPEST_NESTING:
        shape.append(len(item))
        item = item[0]
    return [*shape, *getattr(item, "shape", ())]


def _as_dense(spec: ArrayLike | pd.DataFrame) -> Array:
    """``spec`` as an array of floats. An array of booleans or integers is returned as it is, to save a copy."""
    # Measured before it is converted: a view or a list of repeated rows can be far larger than its memory.
    shape = _apparent_shape(spec)
    _require_dense_size(math.prod(shape[:1]), math.prod(shape[1:]))
    if type(spec) is np.ndarray and spec.dtype.kind in "biu":
        return spec
    return as_floats("exposure", spec)


def from_matrix(spec: ArrayLike | sparse.sparray | pd.DataFrame) -> RawExposure:
    """The exposure in a nested list, an array or a frame. A pandas, polars or Arrow frame keeps its names."""
    if (foreign := foreign_table(spec)) is not None:
        frame, row_labels = foreign
        spec = frame if row_labels is None else frame.set_axis(row_labels)
    matrix: sparse.sparray = spec if sparse.issparse(spec) else _as_dense(spec)
    if matrix.ndim != 2:
        raise ValueError(
            f"exposure={brief(spec)} has {matrix.ndim} dimensions; pass a matrix with a row per component "
            "and a column per factor, or an integer number of components."
        )
    nonzeros = matrix.nnz if sparse.issparse(matrix) else int(np.count_nonzero(matrix))
    require_size(matrix.shape[0], matrix.shape[1], nonzeros)
    if matrix.dtype.kind == "c":
        raise WrongTypeError("exposure is complex; pass real, non-negative loadings.")
    loadings = sparse.csc_array(matrix, dtype=float, copy=True)
    if isinstance(spec, pd.DataFrame):
        return RawExposure(loadings, as_names("component", spec.index), as_names("factor", spec.columns))
    return RawExposure(loadings)


def from_entries(rows: ArrayLike, columns: ArrayLike, values: ArrayLike, shape: tuple[int, int]) -> sparse.csc_array:
    """The sparse matrix with ``values[n]`` at ``(rows[n], columns[n])``, if its size is within the limits."""
    require_size(*shape, len(values) if isinstance(values, Sized) else 1)
    positions = np.asarray(rows, dtype=np.intp), np.asarray(columns, dtype=np.intp)
    return sparse.csc_array((as_floats("exposure", values), positions), shape=shape)


def _member_loadings(factor: object, members: object) -> list[tuple[object, object]]:
    """The (member, loading) pairs of one factor. Unless ``members`` maps members to loadings, each loading is 1."""
    if isinstance(members, Mapping | pd.Series):
        return list(members.items())
    if isinstance(members, set | frozenset):
        members = sorted(members, key=str)
    if isinstance(members, str) or not isinstance(members, Iterable):
        return [(members, 1.0)]
    listed = bounded_list(members, "members")
    if len({str(member) for member in listed}) < len(listed):
        raise ValueError(
            f"exposure[{factor!r}]={brief(members)} lists a component twice; list members once each, "
            "or give loadings as a mapping from member to loading."
        )
    return [(member, 1.0) for member in listed]


def from_mapping(spec: Members) -> RawExposure:
    """The exposure in a mapping from each factor to its members, or to their loadings.

    Members are positions throughout, or names throughout. Named components come in the order of their first mention.
    """
    sizes = [len(members) for members in spec.values() if isinstance(members, Sized) and not isinstance(members, str)]
    require_size(max(sizes, default=0), len(spec), sum(sizes))
    entries = [
        (member, column, loading)
        for column, (factor, members) in enumerate(spec.items())
        for member, loading in _member_loadings(factor, members)
    ]
    if not entries:
        raise ValueError(f"exposure={brief(spec)} has no components; map each factor to its members.")
    rows, columns, values = zip(*entries)
    components = None
    if all(isinstance(member, str) for member in rows):
        row_of = {name: i for i, name in enumerate(dict.fromkeys(rows))}
        rows = tuple(row_of[name] for name in rows)
        components = as_names("component", row_of)
    for row in rows:
        if not is_integer(row) or row < 0:
            raise ValueError(f"exposure has the member {row!r}; use names throughout, or positions from 0 throughout.")
    loadings = from_entries(rows, columns, values, (max(rows) + 1, len(spec)))
    return RawExposure(loadings, components, as_names("factor", spec))


def is_matrix_text(spec: str) -> bool:
    """Whether a string spells a matrix rather than a path."""
    if _FILE_EXTENSION.search(spec) and "\n" not in spec:
        return False
    return ";" in spec or "\n" in spec or _MATRIX_CHARACTERS.fullmatch(spec) is not None


def _numbers_in_line(line: str, row: int) -> list[float]:
    """The numbers in one row of a matrix written as text, between commas or spaces. ``row`` is for error messages."""
    if re.search(r"\d,\d", line) and re.search(r"\d\s+\d", line):
        raise ValueError(f"exposure row {row}, {brief(line)}, mixes commas and spaces; write decimals with a point.")
    cells = re.split(r"\s*,\s*|\s+", line.rstrip(", \t"))
    for column, cell in enumerate(cells):
        if not _NUMBER.fullmatch(cell):
            raise ValueError(
                f"exposure row {row}, column {column} is {brief(cell)}, not a number; "
                "write numbers between spaces, and rows between semicolons."
            )
    return [float(cell) for cell in cells]


def from_text(spec: str) -> RawExposure:
    """The exposure in a matrix written row by row, such as "1 1 0; 1 0 1" or "[[1, 1, 0], [1, 0, 1]]"."""
    undecorated = (_DECORATION.sub(" ", line).strip() for line in _ROW_BREAK.split(spec))
    lines = [line for line in undecorated if line]
    if not lines:
        raise ValueError(f"exposure={spec!r} is empty; write rows such as '1 1 0; 1 0 1'.")
    _require_dense_size(len(lines), len(lines[0].replace(",", " ").split()))
    rows: list[list[float]] = []
    for i, line in enumerate(lines):
        row = _numbers_in_line(line, i)
        if rows and len(row) != len(rows[0]):
            raise ValueError(
                f"exposure row {i} has {len(row)} entries but row 0 has {len(rows[0])}; write out the zeros."
            )
        rows.append(row)
    return from_matrix(rows)
