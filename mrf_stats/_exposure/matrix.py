"""The ``Exposure`` class."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import combinations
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
from .io.cells import ReadOptions, read_factors
from .io.files import read_table

ExposureLike: TypeAlias = "Exposure | ArrayLike | sparse.sparray | pd.DataFrame | forms.Members | os.PathLike[str]"


class _StoredExposure(TypedDict):
    shape: list[int]
    rows: list[int]
    columns: list[int]
    loadings: list[float]
    components: list[str] | None
    factors: list[str] | None


def _dimension(d: object, name: str = "d") -> int:
    forms.require_size(size := integer(name, d, 1))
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
        table = _table(spec)
        self._columns = table.loadings
        self._columns.sum_duplicates()
        self._columns.eliminate_zeros()
        self._components = forms.as_names("component", components) or table.components
        self._factors = forms.as_names("factor", factors) or table.factors
        self._validate()

    def _validate(self) -> None:
        columns = self._columns
        if 0 in self.shape:
            raise ValueError(f"exposure has shape {self.shape}; it needs at least one component and one factor.")
        for what, names, size in zip(("components", "factors"), (self._components, self._factors), self.shape):
            if names is not None and len(names) != size:
                raise ValueError(f"{what}={brief(names)} has {len(names)} names; the exposure needs {size}.")
        self._require_entries(
            np.isfinite(columns.data) & (columns.data > 0), "loadings must be finite and non-negative"
        )
        for i in np.flatnonzero(np.bincount(columns.indices, minlength=self.shape[0]) == 0):
            raise ValueError(
                f"exposure has no factor that hits component {self._component_label(i)}; "
                "give it a positive loading, or remove its row."
            )

    def _require_entries(self, good: Array, rule: str) -> None:
        """Refuse the first stored entry that is not ``good``."""
        for k in np.flatnonzero(~good):
            column = np.searchsorted(self._columns.indptr, k, side="right") - 1
            component = self._component_label(self._columns.indices[k])
            raise ValueError(
                f"exposure is {self._columns.data[k]:g} for component {component} "
                f"and factor {self._factor_label(column)}, but {rule}."
            )

    def _component_label(self, i: int | np.integer) -> str:
        return repr(self._components[i]) if self._components else str(i)

    def _factor_label(self, j: int | np.integer) -> str:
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
        options = ReadOptions(
            sheet, encoding, sep, decimal, thousands, header, index, form, totals, skiprows, pad, read_factors(factors)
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
        return cls._grouped([np.arange(_dimension(d)), np.zeros(d, int)])

    @classmethod
    def nested(cls, d: int) -> "Exposure":
        """The lower triangular matrix, in which factor j hits component j and all later ones.

        Examples
        --------
        >>> from mrf_stats import Exposure
        >>> Exposure.nested(3)
        Exposure('1 0 0; 1 1 0; 1 1 1')
        """
        filled = _dimension(d) * (int(d) + 1) // 2
        limits.require(filled, limits.EXPOSURES, f"The number of exposures in nested({d})", "use sectors instead")
        return cls(forms.from_entries(*np.tril_indices(d), np.ones(filled), (d, d)))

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
        sizes = np.repeat(np.arange(d + 1), [1, *map(len, subsets)])
        return cls(sparse.csc_array((np.ones(len(rows)), rows, np.cumsum(sizes)), shape=(d, 2**d - 1)))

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
        sectors = forms.listed(labels, "components") if np.iterable(labels) and not isinstance(labels, str) else []
        if not sectors:
            raise ValueError(f"labels={brief(labels)} is not allowed; list the sector of each component.")
        labels = dict(labels) if isinstance(labels, Mapping) else labels
        series = pd.Series(labels if isinstance(labels, dict | pd.Series) else sectors)
        codes, d = pd.factorize(series)[0], _dimension(len(series))
        for i in np.flatnonzero(codes < 0):
            raise ValueError(f"labels has no sector for component {series.index[i]!r}; give every component one.")
        return cls._grouped([np.arange(d), codes, np.zeros(d, int)], series.index)

    @classmethod
    def _after_private(cls, spec: ExposureLike, names: Names) -> "Exposure":
        """A private factor for each component, and then those of ``spec``, which need not hit or list all ``names``."""
        shared, own, factors = _table(spec)
        if own and names and set(own) < set(names):
            own += tuple(name for name in names if name not in own)
            shared = sparse.vstack([shared, sparse.csc_array((len(own) - shared.shape[0], shared.shape[1]))])
        d = shared.shape[0]
        own = own or (names if names and len(names) == d else None)
        labels = factors and [*(f"{name} alone" for name in own or range(d)), *factors]
        return cls(sparse.hstack([sparse.eye_array(d), shared]), own, labels)

    @classmethod
    def _grouped(cls, partitions: list[Array], components: pd.Index | None = None) -> "Exposure":
        """One factor for each group of each partition."""
        d, starts = len(partitions[0]), np.cumsum([0] + [codes.max() + 1 for codes in partitions])
        columns = np.concatenate([codes + start for codes, start in zip(partitions, starts)])
        rows = np.tile(np.arange(d), len(partitions))
        return cls(forms.from_entries(rows, columns, np.ones(len(rows)), (d, starts[-1])), components)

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
        return self._columns.tocsr()

    @cached_property
    def _members(self) -> list[tuple[Array, Array]]:
        """Each factor's members and their loadings."""
        members, loadings = read_only(self._columns.indices.astype(np.intp)), read_only(self._columns.data[:])
        ends = self._columns.indptr.tolist()
        return [(members[a:b], loadings[a:b]) for a, b in zip(ends, ends[1:])]

    def _of_components(self, chosen: Array) -> "Exposure":
        names = None if self._components is None else [self._components[i] for i in chosen]
        return Exposure(self._rows[chosen], names, self._factors)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.asarray(self.matrix, dtype=dtype)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Exposure):
            return NotImplemented
        same_frame = (self.shape, self.components, self.factors) == (other.shape, other.components, other.factors)
        return same_frame and (self._columns != other._columns).nnz == 0

    def __hash__(self) -> int:
        return hash((self.shape, self._columns.nnz, self.components, self.factors))

    def _stored(self) -> _StoredExposure:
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
        """The shortest way to write this exposure as an argument."""
        d, k = self.shape
        if self.components or self.factors:
            return repr(self)
        if k == 1 and np.all(self._columns.data == 1):
            return str(d)
        return repr(self).removeprefix("Exposure(").removesuffix(")")

    def __repr__(self) -> str:
        d, k = self.shape
        if d * k > 24:
            return f"<Exposure: {d} components, {k} factors>"
        text = "; ".join(" ".join(f"{value:g}" for value in row) for row in self.matrix)
        names = [
            f", {what}={brief(list(labels))}" for what in ("components", "factors") if (labels := getattr(self, what))
        ]
        return f"Exposure({text!r}{''.join(names)})"


def _table(spec: ExposureLike) -> forms.RawExposure:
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
