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
from .._core.types import Names

Members: TypeAlias = Mapping[str, object] | Mapping[int, object]

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


class RawExposure(NamedTuple):
    """An exposure before validation."""

    loadings: sparse.csc_array
    components: Names = None
    factors: Names = None


def require_size(components: int, factors: int = 0, filled: int = 0) -> None:
    limits.require(components, limits.DIMENSION, "The number of components", "split the portfolio")
    limits.require(factors, limits.EXPOSURES, "The number of factors", "merge or drop factors")
    limits.require(filled, limits.EXPOSURES, "The number of non-zero exposures", "merge or drop factors")


def listed(values: Iterable[object], what: str, limit: int = limits.DIMENSION) -> list[object]:
    """A list of ``values``, which may be a huge range or an endless iterator."""
    if isinstance(values, range):  # its length may be too large for len()
        limits.require((values.stop - values.start) // values.step, limit, f"The number of {what}", "pass fewer")
    values = values if isinstance(values, Sized) else list(islice(values, limit + 1))
    limits.require(len(values), limit, f"The number of {what}", "pass fewer")
    return list(values)


def as_names(what: str, labels: Iterable[object] | None) -> Names:
    """Labels as distinct text, so that an integer always means a position."""
    if labels is None or (isinstance(labels, pd.Index) and not has_labels(labels)):
        return None
    limit = limits.DIMENSION if what == "component" else limits.EXPOSURES
    names = tuple(map(str, listed(labels, f"{what} names", limit)))
    if len(set(names)) < len(names):
        name = Counter(names).most_common(1)[0][0]
        raise ValueError(f"exposure has the {what} name {name!r} more than once; make the names distinct.")
    return names


def _require_dense(rows: int, columns: int) -> None:
    require_size(rows, columns)
    limits.require(rows * columns, limits.DENSE_CELLS, "The size of a dense exposure", "pass a scipy.sparse array")


def from_matrix(spec: ArrayLike | sparse.sparray | pd.DataFrame) -> RawExposure:
    """The table of a nested list, an array or a frame. A pandas, polars or Arrow frame keeps its names."""
    if (foreign := foreign_table(spec)) is not None:
        frame, row_labels = foreign
        spec = frame if row_labels is None else frame.set_axis(row_labels)
    matrix: sparse.sparray = spec
    if not sparse.issparse(spec):
        # Measured before it is converted: a view or a list of repeated rows can be far larger than its memory.
        shape, inner = list[int](), spec
        while isinstance(inner, list | tuple | range) and len(inner) and len(shape) < 3:
            shape.append(len(inner))
            inner = inner[0]
        shape.extend(getattr(inner, "shape", ()))
        _require_dense(math.prod(shape[:1]), math.prod(shape[1:]))
        is_numeric = type(spec) is np.ndarray and spec.dtype.kind in "biu"
        matrix = spec if is_numeric else as_floats("exposure", spec)
    if matrix.ndim != 2:
        raise ValueError(
            f"exposure={brief(spec)} has {matrix.ndim} dimensions; pass a matrix with a row per component "
            "and a column per factor, or an integer number of components."
        )
    require_size(
        matrix.shape[0], matrix.shape[1], matrix.nnz if sparse.issparse(matrix) else int(np.count_nonzero(matrix))
    )
    if matrix.dtype.kind == "c":
        raise WrongTypeError("exposure is complex; pass real, non-negative loadings.")
    loadings = sparse.csc_array(matrix, dtype=float, copy=True)
    if isinstance(spec, pd.DataFrame):
        return RawExposure(loadings, as_names("component", spec.index), as_names("factor", spec.columns))
    return RawExposure(loadings)


def from_entries(rows: ArrayLike, columns: ArrayLike, values: ArrayLike, shape: tuple[int, int]) -> sparse.csc_array:
    require_size(*shape, len(values) if isinstance(values, Sized) else 1)
    places = np.asarray(rows, dtype=np.intp), np.asarray(columns, dtype=np.intp)
    return sparse.csc_array((as_floats("exposure", values), places), shape=shape)


def _members(factor: object, value: object) -> list[tuple[object, object]]:
    if isinstance(value, Mapping | pd.Series):
        return list(value.items())
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    members = [value] if isinstance(value, str) or not isinstance(value, Iterable) else listed(value, "members")
    if len({str(member) for member in members}) < len(members):
        raise ValueError(
            f"exposure[{factor!r}]={brief(value)} lists a component twice; list members once each, "
            "or give loadings as a mapping from member to loading."
        )
    return [(member, 1.0) for member in members]


def from_mapping(spec: Members) -> RawExposure:
    sizes = [len(value) for value in spec.values() if isinstance(value, Sized) and not isinstance(value, str)]
    require_size(max(sizes, default=0), len(spec), sum(sizes))
    entries = [(key, j, loading) for j, item in enumerate(spec.items()) for key, loading in _members(*item)]
    if not entries:
        raise ValueError(f"exposure={brief(spec)} has no components; map each factor to its members.")
    keys, columns, values = zip(*entries)
    components = None
    if all(isinstance(key, str) for key in keys):
        place = {name: i for i, name in enumerate(dict.fromkeys(keys))}
        keys, components = tuple(place[key] for key in keys), as_names("component", place)
    for key in keys:
        if not is_integer(key) or key < 0:
            raise ValueError(f"exposure has the member {key!r}; use names throughout, or positions from 0 throughout.")
    return RawExposure(
        from_entries(keys, columns, values, (max(keys) + 1, len(spec))), components, as_names("factor", spec)
    )


def is_matrix_text(spec: str) -> bool:
    """Whether a string spells a matrix rather than a path."""
    if re.search(r"\.[A-Za-z]{3,4}$", spec) and "\n" not in spec:
        return False
    return ";" in spec or "\n" in spec or re.fullmatch(r"[0-9eE.,+\-|\[\]\s]*", spec) is not None


def from_text(spec: str) -> RawExposure:
    lines = re.split(r"[;\n\r]|\]\s*,?\s*\[", spec)
    lines = [cleaned for line in lines if (cleaned := re.sub(r"[|\[\]]", " ", line).strip())]
    _require_dense(len(lines), len("".join(lines[:1]).replace(",", " ").split()))
    rows: list[list[float]] = []
    for number, line in enumerate(lines):
        if re.search(r"\d,\d", line) and re.search(r"\d\s+\d", line):
            raise ValueError(
                f"exposure row {number}, {brief(line)}, mixes commas and spaces; write decimals with a point."
            )
        cells = re.split(r"\s*,\s*|\s+", line.rstrip(", \t"))
        for column, cell in enumerate(cells):
            if not _NUMBER.fullmatch(cell):
                raise ValueError(
                    f"exposure row {number}, column {column} is {brief(cell)}, not a number; "
                    "write numbers between spaces, and rows between semicolons."
                )
        if rows and len(cells) != len(rows[0]):
            raise ValueError(
                f"exposure row {number} has {len(cells)} entries but row 0 has {len(rows[0])}; write out the zeros."
            )
        rows.append([float(cell) for cell in cells])
    if not rows:
        raise ValueError(f"exposure={spec!r} is empty; write rows such as '1 1 0; 1 0 1'.")
    return from_matrix(rows)
