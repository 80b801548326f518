"""One variable of a formula, such as ``np.log(age)`` or ``C(arm)``, with the meaning that it had in the fit.

formulaic would compute it in the columns' storage types, take ``age.mean()`` from whichever rows it is given, and only
warn of an unknown level. So the values are computed and checked here, with formulaic's transforms.
"""

import builtins
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._core import limits
from .._core.errors import InfeasibleError, WrongTypeError, import_extra
from .._core.tables import as_floats, brief, time_advice
from .._core.types import Array
from .columns import Columns, is_categorical, levels_of
from .expression_syntax import rewritten

Value: TypeAlias = Any  # whatever the user's code computes
Inputs: TypeAlias = Mapping[Hashable, pd.Series]  # columns by name, with their rows numbered from 0

_BASIS_TRANSFORMS = ("poly", "bs", "cr", "cs", "cc")  # transforms that are told how many columns to make
_SAMPLE_ROWS = 500  # rows of the fit that are computed again beside new rows; few enough to cost little
_RELATIVE_TOLERANCE = 1e-9  # vectorised arithmetic may round differently at another place in an array


@dataclass(frozen=True)
class _CategoryCall:
    """The arguments of a call to ``C(...)`` in a formula, which marks its ``values`` as categories."""

    values: Value
    contrasts: object = None
    levels: Iterable[Hashable] | None = None
    spans_intercept: bool = True


class _Computed(NamedTuple):
    """An expression's raw result, and its cells: a Series of labels, or floats of the shape (rows, columns)."""

    result: Value
    cells: pd.Series | Array


def _namespace() -> dict[str, Value]:
    """What a formula may name besides columns: Python's builtins, formulaic's transforms, and pandas as ``pd``."""
    transforms = import_extra("formulaic.transforms", "formula").TRANSFORMS

    def hashed(values: Value, levels: int, contrasts: object = None, *, spans_intercept: bool = False) -> _CategoryCall:
        """The values hashed by formulaic into ``levels`` bins, and marked as categories."""
        return _CategoryCall(_unwrapped(transforms["hashed"](values, levels)), contrasts, None, spans_intercept)

    python_builtins = {name: getattr(builtins, name) for name in dir(builtins) if not name.startswith("_")}
    return python_builtins | transforms | {"pd": pd, "C": _CategoryCall, "hashed": hashed}


def _unwrapped(value: Value) -> Value:
    """The value without the wrapper, if it has one, in which formulaic's transforms name their columns."""
    return getattr(value, "__wrapped__", value)


def _countable(value: Value) -> Value:
    """An array of booleans as 0 and 1, since numpy's sum of two is their "or". Any other value is returned as it is."""
    return value * 1 if pd.api.types.is_bool_dtype(getattr(value, "dtype", None)) else value


def _refuse_times(holder: str, values: Value) -> None:
    """Raise if the values are dates or durations, which have no unit that a coefficient could be read in.

    ``holder`` is the code by which the message refers to the values.
    """
    advice = time_advice(np.asarray(values).flat[0], holder) if np.size(values) else None
    if advice is not None:
        raise WrongTypeError(f"covariates= uses {advice}. Make that a column of its own.")


class Expression:
    """A formula's variable, which is a column or Python code. ``used_columns`` names the columns that it reads.

    After `fit`, ``levels`` are those of a category, or None, and ``width`` counts its levels or numeric columns.
    """

    def __init__(self, text: str, is_column: bool, table: Columns) -> None:
        self.text = text
        self._is_column = is_column
        self._namespace = _namespace()
        known_names = set(self._namespace) - {"id", "type"}  # these two are likelier to be misspelt or absent columns
        source, self.used_columns = rewritten(text, is_column, table, known_names)
        self._code = compile(source, "<formula>", "eval")
        self.levels: pd.Index | None = None

    def fit(self, inputs: Inputs, table: Columns) -> Value:
        """The variable's values in the rows of the fit, as formulaic takes them.

        Its levels, its summaries and a sample of these rows are kept, so that new rows can get the same meaning.
        """
        size = len(table.frame)
        computed = self._learn(inputs, size)
        if len(computed.cells) != size:
            raise ValueError(f"{self.text} in covariates= has {len(computed.cells):,} values for {size:,} rows.")
        if isinstance(computed.cells, pd.Series):
            stated_levels = computed.result.levels if isinstance(computed.result, _CategoryCall) else None
            self.levels = levels_of(computed.cells) if stated_levels is None else pd.Index(list(stated_levels))
        self.width = computed.cells.shape[1] if self.levels is None else len(self.levels)
        sample = np.linspace(0, size - 1, min(size, _SAMPLE_ROWS)).astype(np.intp)
        self._sample_inputs = {name: inputs[name].take(sample) for name in self.used_columns}
        self._sample_cells = np.asarray(computed.cells.take(sample, axis=0))
        return self._for_formulaic(computed, table)

    def __call__(self, inputs: Inputs, table: Columns) -> Value:
        """The variable's values in new rows, as formulaic takes them.

        They have the fit's meaning only if they are the same alone as beside rows of the fit, and leave those as
        they were. That rules out ranks, running sums, means by group and bins that adapt to the data.
        """
        size = len(table.frame)
        if self._is_column:
            return self._for_formulaic(self._compute(inputs, size), table)
        joined = {
            name: pd.concat([self._sample_inputs[name], inputs[name]], ignore_index=True) for name in self.used_columns
        }
        joined_cells = np.asarray(self._compute(joined, len(self._sample_cells) + size).cells)
        try:
            alone = self._compute(inputs, size)
        except ValueError:
            alone = None
        if (
            alone is None
            or len(alone.cells) != size
            or not _cells_agree(joined_cells, self._sample_cells, np.asarray(alone.cells))
        ):
            raise ValueError(
                f"{self.text} in covariates= depends on the other rows, so new rows would give it another meaning than "
                "the fit did; use center(), scale() or fixed cut points, or make it a column of its own and fit again."
            )
        return self._for_formulaic(alone, table)

    def _learn(self, inputs: Inputs, size: int) -> _Computed:
        """The value of this variable of a formula in the ``size`` rows of the fit, both raw and as labels or floats.

        This also settles how integer columns are read: as floats, which do not overflow, unless the result is a
        category or the code needs integers.
        """
        if not re.search(r"\bstr\b", self.text):  # as text, 2.0 is not 2
            try:
                computed = self._compute_afresh(inputs, size, keeps_integers=False)
                if not isinstance(computed.cells, pd.Series):
                    return computed
            except ValueError:
                pass  # as with & on floats; any other fault comes up again below
        return self._compute_afresh(inputs, size, keeps_integers=True)

    def _compute_afresh(self, inputs: Inputs, size: int, keeps_integers: bool) -> _Computed:
        """The variable's value in the rows of the fit, both raw and as labels or floats.

        What it learns from the data, such as means and the states of transforms, replaces anything learnt before.
        """
        self._keeps_integers = keeps_integers
        self._summaries: dict[int, Value] = {}
        self._transform_states: dict[int, dict[str, Value]] = defaultdict(dict)
        return self._compute(inputs, size, is_fit=True)

    def _compute(self, inputs: Inputs, size: int, is_fit: bool = False) -> _Computed:
        """The value of the variable's code on these columns of ``size`` rows, both raw and as labels or floats.

        A subexpression that gives a scalar, or an array without an axis of that size, such as a mean or some quantiles,
        is recorded if ``is_fit``, and from then on keeps its value.
        """

        def remembered(step: int, compute: Callable[[], Value]) -> Value:
            """The recorded summary of the subexpression numbered ``step``, or else its value from ``compute``."""
            if step in self._summaries:
                return self._summaries[step]
            value = compute()
            plain = _unwrapped(value)  # pandas takes formulaic's wrapper of a whole basis for a scalar
            is_array = isinstance(plain, np.ndarray | pd.Series | pd.Index)
            if is_fit and (pd.api.types.is_scalar(plain) or (is_array and size not in plain.shape)):
                self._summaries[step] = value
            return value

        columns = [inputs[name] for name in self.used_columns]
        if not self._keeps_integers:
            columns = [column.astype(np.dtype(float)) if column.dtype.kind in "iu" else column for column in columns]
        hooks = {"_columns": columns, "_remembered": remembered, "_countable": _countable, "_call": self._call}
        try:
            with np.errstate(all="ignore"):
                result = eval(self._code, self._namespace | hooks)
            return _Computed(result, self._cells(result))
        except InfeasibleError:
            raise
        except Exception as error:  # the user's code can raise anything
            if isinstance(error, WrongTypeError) and len(self.used_columns) != 1:
                raise
            for name, column in zip(self.used_columns, columns):
                _refuse_times(f"data[{name!r}]", column)
            raise ValueError(f"{self.text} in covariates= cannot be computed for these rows: {error}") from None

    def _call(self, step: int, name: str, /, *args: Value, **kwargs: Value) -> Value:
        """The result of the function with this name.

        A transform that learns from the data, such as ``scale``, keeps a state for each call, numbered by ``step``.
        """
        function = self._namespace[name]
        if not getattr(function, "__is_stateful_transform__", False):
            return function(*args, **kwargs)
        _refuse_times("column", args[0])
        if name in _BASIS_TRANSFORMS:
            for width in (*args[1:2], kwargs.get("degree"), kwargs.get("df")):
                if isinstance(width, int):
                    self._require_basis_size(width, args[0])
        return function(*args, _state=self._transform_states[step], **kwargs)

    def _require_basis_size(self, width: int, column: Value) -> None:
        """Refuse to expand a column into a polynomial or spline basis of ``width`` columns, if that is too large."""
        quantity = f"The number of columns of {self.text}"
        limits.require(width, limits.COVARIATE_COLUMNS, quantity, "ask for fewer")
        limits.require(width * len(column), limits.DESIGN_CELLS, f"{quantity} times the rows", "ask for fewer")

    def _cells(self, result: Value) -> pd.Series | Array:
        """The code's raw result as a Series of labels if it is a category, or else as floats (rows, columns)."""
        if isinstance(result, _CategoryCall):
            return pd.Series(_unwrapped(result.values))
        values = _unwrapped(result)
        if isinstance(values, dict):
            values = np.column_stack(list(values.values()))
        if np.ndim(values) == 1:
            column = pd.Series(values)
            if is_categorical(column):
                return column
        _refuse_times("column", values)
        cells = as_floats(self.text, np.atleast_1d(np.asarray(values)))
        return cells.reshape(len(cells), -1)

    def _for_formulaic(self, computed: _Computed, table: Columns) -> Value:
        """The computed values as formulaic takes them: numbers, or a category that has the fit's levels.

        Raises for a label that is missing, or that the fit has not seen.
        """
        result, cells = computed
        if self.levels is None:
            is_one_column = np.ndim(_unwrapped(result)) == 1
            return cells[:, 0] if is_one_column else result  # the raw result names its several columns
        codes = self.levels.get_indexer(cells)
        table.refuse(np.asarray(pd.isna(cells)), f"{self.text} has no level", "give it one for every value")
        unseen = codes < 0
        if unseen.any():
            fault = f"{self.text} has the level {cells[unseen].tolist()[0]!r}, which the fit has not seen,"
            table.refuse(unseen, fault, f"use one of {brief(self.levels.tolist())}")
        call = result if isinstance(result, _CategoryCall) else _CategoryCall(result)
        category = pd.Series(pd.Categorical.from_codes(codes, self.levels))
        transforms = import_extra("formulaic.transforms", "formula")
        return transforms.C(category, call.contrasts, levels=self.levels.tolist(), spans_intercept=call.spans_intercept)


def _cells_agree(together: Array, *parts: Array) -> bool:
    """Whether a variable's values, computed on all rows ``together``, equal those computed on ``parts`` of the rows.

    Labels, which have one axis, must be equal, and numbers, which have two, must be equal to within rounding.
    """
    if any(part.shape[1:] != together.shape[1:] for part in parts) or sum(map(len, parts)) != len(together):
        return False
    apart = np.concatenate(parts)
    if together.ndim == 1:
        missing = pd.isna(together)
        return np.array_equal(missing, pd.isna(apart)) and together[~missing].tolist() == apart[~missing].tolist()
    absolute_tolerance = _RELATIVE_TOLERANCE * np.abs(parts[0]).mean()
    return np.allclose(together, apart, rtol=_RELATIVE_TOLERANCE, atol=absolute_tolerance, equal_nan=True)
