"""The ``Exposure`` class."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import combinations, pairwise
from typing import TypeAlias, TypedDict, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, DTypeLike
from scipy import sparse

from .._core import limits
from .._core.checks import brief, integer, is_integer, read_only
from .._core.pickling import PickledByPublicName
from .._core.types import Array, Names
from . import forms
from .io.cells import ReadOptions, as_column_keys
from .io.files import read_table

ExposureLike: TypeAlias = "Exposure | ArrayLike | sparse.sparray | pd.DataFrame | forms.Members | os.PathLike[str]"

_MOST_PRINTED_ENTRIES = 24  # the repr of a larger matrix gives only its shape


class _StoredExposure(TypedDict):
    """An exposure as plain lists, for pickles and JSON: ``loadings[n]`` stands at ``(rows[n], columns[n])``."""

    shape: list[int]
    rows: list[int]
    columns: list[int]
    loadings: list[float]
    components: list[str] | None
    factors: list[str] | None


def _dimension(d: object, name: str = "d") -> int:
    """``d`` as a number of components, at least 1 and within the limit. Errors call the argument ``name``."""
    size = integer(name, d, 1)
    forms.require_size(size)
    return size


class Exposure(metaclass=PickledByPublicName):
    """A matrix that says which risk factors (columns) hit which components (rows), and how hard.

    Its entries are non-negative, and are called *loadings*. The components with a positive loading on a factor are its
    *members*. A factor with one member is *private*. Every component needs at least one factor.

    Parameters
    ----------
    spec : int, array_like, sparse array, DataFrame, mapping, str or path
        Any form that `parse` takes.
    components, factors : sequence of str, optional
        Names, in place of any that ``spec`` carries. Names are kept as text.

    Examples
    --------
    >>> from mrf_stats import Exposure
    >>> Exposure({"flood": ["A", "B"], "fire": {"B": 0.5}}).to_frame()
       flood  fire
    A    1.0   0.0
    B    1.0   0.5
    """

    def __init__(
        self, spec: ExposureLike, components: Iterable[object] | None = None, factors: Iterable[object] | None = None
    ) -> None:
        raw = _raw_exposure(spec)
        self._columns = raw.loadings  # compressed by column, so each factor's entries are contiguous
        self._columns.sum_duplicates()
        self._columns.eliminate_zeros()
        self._components = forms.as_names("component", components) or raw.components
        self._factors = forms.as_names("factor", factors) or raw.factors
        self._validate()

    def _validate(self) -> None:
        """Refuse an empty matrix, a wrong number of names, a bad loading, or a component that no factor hits."""
        columns = self._columns
        if 0 in self.shape:
            raise ValueError(f"exposure has shape {self.shape}; it needs at least one component and one factor.")
        for what, names, size in zip(("components", "factors"), (self._components, self._factors), self.shape):
            if names is not None and len(names) != size:
                raise ValueError(f"{what}={brief(names)} has {len(names)} names; the exposure needs {size}.")
        self._require_entries(
            np.isfinite(columns.data) & (columns.data > 0), "loadings must be finite and non-negative"
        )
        is_unexposed = np.bincount(columns.indices, minlength=self.shape[0]) == 0
        if is_unexposed.any():
            raise ValueError(
                f"exposure has no factor that hits component {self._component_label(is_unexposed.argmax())}; "
                "give it a positive loading, or remove its row."
            )

    def _require_entries(self, good: Array, rule: str) -> None:
        """Refuse the first non-zero loading that breaks ``rule``. ``good`` has a flag for each of ``_columns.data``."""
        if good.all():
            return
        entry = good.argmin()
        row = self._columns.indices[entry]
        column = np.searchsorted(self._columns.indptr, entry, side="right") - 1
        raise ValueError(
            f"exposure is {self._columns.data[entry]:g} for component {self._component_label(row)} "
            f"and factor {self._factor_label(column)}, but {rule}."
        )

    def _component_label(self, i: int | np.integer) -> str:
        """Component i as messages show it: its name in quotes, or else its position."""
        return repr(self._components[i]) if self._components else str(i)

    def _factor_label(self, j: int | np.integer) -> str:
        """Factor j as messages show it: its name in quotes, or else its position."""
        return repr(self._factors[j]) if self._factors else str(j)

    @classmethod
    def parse(cls, spec: ExposureLike) -> "Exposure":
        """Make an exposure from any of its forms, as every ``exposure`` argument does.

        Parameters
        ----------
        spec : int, array_like, sparse array, DataFrame, mapping, str or path
            - An integer is that many components on one common factor.
            - A nested list, an array or a sparse array is the matrix.
            - A ``DataFrame`` also names the components by its index, and the factors by its columns.
            - A mapping takes each factor to its members or to their loadings, as in
              ``{"flood": ["A", "B"], "fire": {"B": 0.5}}``.
            - Text such as ``"1 1 0; 1 0 1"`` is the matrix row by row. A vertical bar is only decoration.
            - A path is a file for `read`.

        Examples
        --------
        >>> from mrf_stats import Exposure
        >>> Exposure.parse("1 1 | 0; 1 0 | 1").matrix
        array([[1., 1., 0.],
               [1., 0., 1.]])
        """
        return spec if isinstance(spec, Exposure) else cls(spec)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike[str],
        *,
        sheet: str | int | None = None,
        encoding: str | None = None,
        sep: str | None = None,
        decimal: str | None = None,
        thousands: str | None = None,
        header: bool | None = None,
        index: bool | None = None,
        form: str | None = None,
        totals: str | None = None,
        skiprows: int = 0,
        pad: bool = False,
        factors: Iterable[str | int] | None = None,
    ) -> "Exposure":
        """Read a CSV, TSV, JSON or Excel file. Keywords are needed only where the file is ambiguous.

        Parameters
        ----------
        path : str or path
            The file. Its format is recognised from its content.
        sheet : str or int, optional
            The worksheet, by name or position.
        encoding, sep, decimal, thousands : str, optional
            As in ``pandas.read_csv``. Either of ``decimal`` and ``thousands`` implies the other.
        header, index : bool, optional
            Whether the first row names the factors, and the first column the components.
        form : {"wide", "long"}, optional
            A matrix, or rows of component, factor and loading.
        totals : {"drop", "keep"}, optional
            What to do with a row or column that sums or counts the others, or is labelled as a total, and with a line
            of rates at the end of the table.
        skiprows : int
            Rows to pass over at the top.
        pad : bool
            Fill short rows with zeros.
        factors : sequence of str or int, optional
            The columns of a wide table that hold loadings, by heading or by position from 0. The other columns are
            left out, except for one that names the components.

        Examples
        --------
        >>> from mrf_stats import Exposure
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "book.csv")
        ...     _ = path.write_text("name;flood;fire\\nNA;x;\\n007;50%;0,25\\n")
        ...     Exposure.read(path).to_frame()
             flood  fire
        NA     1.0  0.00
        007    0.5  0.25
        """
        keys = as_column_keys(factors)
        options = ReadOptions(
            sheet, encoding, sep, decimal, thousands, header, index, form, totals, skiprows, pad, keys
        )
        return cls(read_table(path, options))

    @classmethod
    def independent(cls, d: int) -> "Exposure":
        """One private factor for each of ``d`` components.

        Examples
        --------
        >>> from mrf_stats import Exposure
        >>> Exposure.independent(2)
        Exposure('1 0; 0 1')
        """
        return cls(sparse.eye_array(_dimension(d)))

    @classmethod
    def common_shock(cls, d: int) -> "Exposure":
        """One private factor for each of ``d`` components, and then one that hits them all.

        Examples
        --------
        >>> from mrf_stats import Exposure
        >>> Exposure.common_shock(2)
        Exposure('1 0 1; 0 1 1')
        """
        return cls._from_partitions([np.arange(_dimension(d)), np.zeros(d, int)])

    @classmethod
    def nested(cls, d: int) -> "Exposure":
        """The lower triangular matrix, in which factor j hits component j and all later ones.

        Examples
        --------
        >>> from mrf_stats import Exposure
        >>> Exposure.nested(3)
        Exposure('1 0 0; 1 1 0; 1 1 1')
        """
        nonzeros = _dimension(d) * (int(d) + 1) // 2
        limits.require(nonzeros, limits.EXPOSURES, f"The number of exposures in nested({d})", "use sectors instead")
        return cls(forms.from_entries(*np.tril_indices(d), np.ones(nonzeros), (d, d)))

    @classmethod
    def all_subsets(cls, d: int) -> "Exposure":
        """One factor for each non-empty subset of ``d`` components, by size and then in lexicographic order.

        Examples
        --------
        >>> from mrf_stats import Exposure
        >>> Exposure.all_subsets(2)
        Exposure('1 0 1; 0 1 1')
        """
        limits.require(
            integer("d", d, 1),
            limits.ALL_SUBSETS,
            "d in all_subsets, which makes 2^d - 1 factors,",
            "list only the shocks you need, or use a subordinator",
        )
        subsets = [np.array(list(combinations(range(d), size)), np.int32) for size in range(1, d + 1)]
        rows = np.concatenate([block.ravel() for block in subsets])
        sizes = np.repeat(np.arange(d + 1), [1, *map(len, subsets)])  # 0, and then the size of each subset
        column_starts = np.cumsum(sizes)
        return cls(sparse.csc_array((np.ones(len(rows)), rows, column_starts), shape=(d, 2**d - 1)))

    @classmethod
    def sectors(cls, labels: Iterable[object]) -> "Exposure":
        """A private factor for each component, then one for each sector, and then one that hits them all.

        Parameters
        ----------
        labels : sequence, mapping or Series
            Each component's sector. The sectors come in the order of their first mention. A mapping or ``Series`` also
            names the components.

        Examples
        --------
        >>> from mrf_stats import Exposure
        >>> Exposure.sectors(["banks", "banks", "oil"])
        Exposure('1 0 0 1 0 1; 0 1 0 1 0 1; 0 0 1 0 1 1')
        """
        is_collection = np.iterable(labels) and not isinstance(labels, str)
        listed = forms.bounded_list(labels, "components") if is_collection else []
        if not listed:
            raise ValueError(f"labels={brief(labels)} is not allowed; list the sector of each component.")
        if isinstance(labels, Mapping):
            labels = dict(labels)
        sectors = pd.Series(labels if isinstance(labels, dict | pd.Series) else listed)
        codes = pd.factorize(sectors)[0]
        d = _dimension(len(sectors))
        is_missing = codes < 0
        if is_missing.any():
            component = sectors.index[is_missing.argmax()]
            raise ValueError(f"labels has no sector for component {component!r}; give every component one.")
        return cls._from_partitions([np.arange(d), codes, np.zeros(d, int)], sectors.index)

    @classmethod
    def _with_private_factors(cls, spec: ExposureLike, names: Names) -> "Exposure":
        """An exposure with a factor for each component that hits it alone, followed by the factors of ``spec``.

        ``names`` are the names of all the components, if known. ``spec`` need not hit them all, and if it names only
        some of them, the others are added as the last rows.
        """
        shared, components, shared_factors = _raw_exposure(spec)
        if components and names and set(components) < set(names):
            components += tuple(name for name in names if name not in components)
            empty_rows = sparse.csc_array((len(components) - shared.shape[0], shared.shape[1]))
            shared = sparse.vstack([shared, empty_rows])
        d = shared.shape[0]
        if not components:
            components = names if names and len(names) == d else None
        factors = shared_factors and [*(f"{name} alone" for name in components or range(d)), *shared_factors]
        return cls(sparse.hstack([sparse.eye_array(d), shared]), components, factors)

    @classmethod
    def _from_partitions(cls, partitions: list[Array], components: pd.Index | None = None) -> "Exposure":
        """An exposure with a factor for each group of each partition, which hits that group with loadings of 1.

        A partition is an array of shape (d,) that gives the number of each component's group, from 0.
        """
        d = len(partitions[0])
        first_columns = np.cumsum([0] + [groups.max() + 1 for groups in partitions])
        columns = np.concatenate([groups + first for groups, first in zip(partitions, first_columns)])
        rows = np.tile(np.arange(d), len(partitions))
        return cls(forms.from_entries(rows, columns, np.ones(len(rows)), (d, first_columns[-1])), components)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of components and factors."""
        return int(self._columns.shape[0]), int(self._columns.shape[1])

    @property
    def components(self) -> Names:
        """The components' names, or None."""
        return self._components

    @property
    def factors(self) -> Names:
        """The factors' names, or None."""
        return self._factors

    @property
    def matrix(self) -> Array:
        """A dense copy of the loadings."""
        limits.require(np.prod(self.shape, dtype=float), limits.DENSE_CELLS, "The dense size", "use to_sparse()")
        return self._columns.toarray()

    def to_sparse(self) -> sparse.csc_array:
        """A sparse copy of the loadings."""
        return self._columns.copy()

    def to_frame(self) -> pd.DataFrame:
        """The loadings as a ``DataFrame``, labelled with any names."""
        return pd.DataFrame(self.matrix, index=self._components, columns=self._factors)

    @cached_property
    def _rows(self) -> sparse.csr_array:
        """The loadings compressed by row, so that each component's entries are contiguous."""
        return self._columns.tocsr()

    @cached_property
    def _members(self) -> list[tuple[Array, Array]]:
        """For each factor, the positions of the components that it hits and their loadings, as two read-only arrays."""
        members = read_only(self._columns.indices.astype(np.intp))
        loadings = read_only(self._columns.data[:])
        return [(members[start:stop], loadings[start:stop]) for start, stop in pairwise(self._columns.indptr.tolist())]

    def _of_components(self, chosen: Array) -> "Exposure":
        """The exposure of the components at the positions ``chosen``, in that order, with every factor kept."""
        names = None if self._components is None else [self._components[i] for i in chosen]
        return Exposure(self._rows[chosen], names, self._factors)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.matrix, dtype=dtype)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Exposure):
            return NotImplemented
        same_axes = (self.shape, self.components, self.factors) == (other.shape, other.components, other.factors)
        return same_axes and (self._columns != other._columns).nnz == 0

    def __hash__(self) -> int:
        return hash((self.shape, self._columns.nnz, self.components, self.factors))

    def _stored(self) -> _StoredExposure:
        """The shape, the non-zero entries and the names as plain lists, which ``__setstate__`` reads back."""
        entries = self._columns.tocoo()
        return {
            "shape": list(self.shape),
            "rows": entries.row.tolist(),
            "columns": entries.col.tolist(),
            "loadings": entries.data.tolist(),
            "components": list(self.components) if self.components else None,
            "factors": list(self.factors) if self.factors else None,
        }

    def __getstate__(self) -> _StoredExposure:
        return self._stored()

    def __setstate__(self, state: Mapping[str, object]) -> None:
        stored = cast(_StoredExposure, state)
        d, k = stored["shape"]
        loadings = forms.from_entries(stored["rows"], stored["columns"], stored["loadings"], (d, k))
        Exposure.__init__(self, loadings, stored["components"], stored["factors"])

    def _brief(self) -> str:
        """This exposure as an argument in a model's repr: d for one common factor, or else the matrix as text.

        An exposure that has names, or is too large to print, gives its whole repr.
        """
        d, k = self.shape
        if self.components or self.factors:
            return repr(self)
        if k == 1 and np.all(self._columns.data == 1):
            return str(d)
        return repr(self).removeprefix("Exposure(").removesuffix(")")

    def __repr__(self) -> str:
        d, k = self.shape
        if d * k > _MOST_PRINTED_ENTRIES:
            return f"<Exposure: {d} components, {k} factors>"
        text = "; ".join(" ".join(f"{value:g}" for value in row) for row in self.matrix)
        axes = {"components": self.components, "factors": self.factors}
        keywords = "".join(f", {keyword}={brief(list(names))}" for keyword, names in axes.items() if names)
        return f"Exposure({text!r}{keywords})"


def _raw_exposure(spec: ExposureLike) -> forms.RawExposure:
    """The loadings and names, not yet validated, in any of the forms that `Exposure.parse` takes."""
    if isinstance(spec, forms.RawExposure):
        return spec
    if isinstance(spec, Exposure):
        return forms.RawExposure(spec.to_sparse(), spec.components, spec.factors)
    if is_integer(spec):
        return forms.from_matrix(np.ones((_dimension(spec, "exposure"), 1)))
    if isinstance(spec, bool):
        raise ValueError(f"exposure={spec} is not allowed; pass a number of components or a matrix.")
    if isinstance(spec, str) and forms.is_matrix_text(spec):
        return forms.from_text(spec)
    if isinstance(spec, str | os.PathLike):
        return read_table(spec, ReadOptions())
    return forms.from_mapping(spec) if isinstance(spec, Mapping) else forms.from_matrix(spec)
