"""One variable of a formula, such as ``np.log(age)`` or ``C(arm)``, with the meaning that it had in the fit.

formulaic would compute it in the columns' storage types, take ``age.mean()`` from whichever rows it is given, and only
warn of an unknown level. So the values are computed and checked here, with formulaic's transforms.
"""

import ast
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

Value: TypeAlias = Any  # whatever the user's code computes
Inputs: TypeAlias = Mapping[Hashable, pd.Series]  # columns by name, with their rows numbered from 0

_TEXT_OR_QUOTED_NAME = re.compile(r"""("(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')|`([^`]*)`""")
_BASES = ("poly", "bs", "cr", "cs", "cc")  # transforms that are told how many columns to make
_WITNESSES = 500  # rows of the fit that are computed again beside new rows; few enough to cost little
_SAME = 1e-9  # relative; vectorised arithmetic may round differently at another place in an array
_IN_PLACE_OF_R = {
    "strata": "name the column with strata=",
    "cluster": "name the column with cluster=",
    "frailty": "name the column with cluster=",
    "factor": "write C(...)",
    "ns": "write cr(..., df=3, constraints='center') for a natural spline",
}


@dataclass(frozen=True)
class _Marked:
    """What ``C(...)`` was called with."""

    values: Value
    contrasts: object = None
    levels: Iterable[Hashable] | None = None
    spans_intercept: bool = True


class _Computed(NamedTuple):
    """An expression's result, and its cells: a column of labels, or floats of the shape (rows, columns)."""

    result: Value
    cells: pd.Series | Array


class _Rewriter(ast.NodeTransformer):
    """Turns an expression's columns into ``_columns[k]``, and routes its calls and sums through `Expression`."""

    def __init__(self, table: Columns, quoted: dict[str, str], known: set[str]) -> None:
        self.table, self.quoted, self.known = table, quoted, known
        self.used: list[Hashable] = []
        self.steps = 0
        self.local_names: set[str] = set()  # inside a lambda or a comprehension

    def column(self, name: Hashable) -> ast.expr:
        self.table.require("covariates", name)
        if name not in self.used:
            self.used.append(name)
        return ast.parse(f"_columns[{self.used.index(name)}]", mode="eval").body

    def remembered(self, node: ast.expr) -> ast.expr:
        if self.local_names:  # it is computed once for each cell
            return node
        self.steps += 1
        return ast.parse(f"_remembered({self.steps}, lambda: {ast.unparse(node)})", mode="eval").body

    def is_defined(self, name: str) -> bool:
        return name in self.local_names or name in self.known or name in self.quoted or name in self.table.frame

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.local_names or (node.id in self.known and node.id not in self.table.frame):
            return node
        return self.column(self.quoted.get(node.id, node.id))

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        dotted = ast.unparse(node)
        is_name = all(part.isidentifier() for part in dotted.split("."))
        if is_name and (dotted in self.table.frame or not self.starts_with_a_name(dotted)):
            return self.column(dotted)
        node.value = self.visit(node.value)
        return self.remembered(node)

    def starts_with_a_name(self, dotted: str) -> bool:
        return any(self.is_defined(dotted[: dot.start()]) for dot in re.finditer(r"\.", dotted))

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        self.generic_visit(node)
        return self.remembered(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Add | ast.Sub):
            node.left, node.right = (ast.Call(ast.Name("_countable"), [side], []) for side in (node.left, node.right))
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = ast.unparse(node.func)
        if function == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.column(node.args[0].value)
        if isinstance(node.func, ast.Name) and function not in self.known:
            remedy = _IN_PLACE_OF_R.get(function, "use one of formulaic's transforms, or a function of np or pd")
            raise ValueError(f"covariates= calls {function}(), which a formula does not know; {remedy}.")
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if isinstance(node.func, ast.Name):
            self.steps += 1
            node.args = [ast.Constant(self.steps), ast.Constant(function), *node.args]
            node.func = ast.Name("_call")
        elif isinstance(node.func, ast.Attribute):  # a method, even if a column is named like age.mean
            node.func.value = self.visit(node.func.value)
        else:
            node.func = self.visit(node.func)
        return self.remembered(node)

    def visit_scope(self, node: ast.expr) -> ast.expr:
        outer = self.local_names
        arguments = {part.arg for part in ast.walk(node) if isinstance(part, ast.arg)}
        targets = {part.id for part in ast.walk(node) if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)}
        self.local_names = outer | arguments | targets
        self.generic_visit(node)
        self.local_names = outer
        return node

    visit_Lambda = visit_ListComp = visit_SetComp = visit_DictComp = visit_GeneratorExp = visit_scope


def _parsed(code: str) -> tuple[ast.Expression, dict[str, str]]:
    """The syntax tree, and the column that each of its stand-ins for a name in backticks means."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1] is not None:
            return match[1]
        name = f"_quoted_{len(quoted)}"
        quoted[name] = match[2]
        return f" {name} "

    return ast.parse(_TEXT_OR_QUOTED_NAME.sub(stand_in, code).strip(), mode="eval"), quoted


def _namespace() -> dict[str, Value]:
    """All that a formula may name, besides columns."""
    transforms = import_extra("formulaic.transforms", "formula").TRANSFORMS

    def hashed(values: Value, levels: int, contrasts: object = None, *, spans_intercept: bool = False) -> _Marked:
        return _Marked(_bare(transforms["hashed"](values, levels)), contrasts, None, spans_intercept)

    python = {name: getattr(builtins, name) for name in dir(builtins) if not name.startswith("_")}
    return python | transforms | {"pd": pd, "C": _Marked, "hashed": hashed}


def _bare(value: Value) -> Value:
    """Without the wrapper in which formulaic's transforms name their columns."""
    return getattr(value, "__wrapped__", value)


def _countable(value: Value) -> Value:
    """Booleans as 0 and 1, since numpy's sum of two is their "or"."""
    return value * 1 if pd.api.types.is_bool_dtype(getattr(value, "dtype", None)) else value


def _refuse_times(holder: str, values: Value) -> None:
    """Dates and durations have no unit that a coefficient could be read in."""
    advice = time_advice(np.asarray(values).flat[0], holder) if np.size(values) else None
    if advice is not None:
        raise WrongTypeError(f"covariates= uses {advice}. Make that a column of its own.")


class Expression:
    """A formula's variable. ``used`` are the columns that it reads.

    After `fit`, ``levels`` are those of a category, or None, and ``width`` counts its levels or numeric columns.
    """

    def __init__(self, text: str, is_column: bool, table: Columns) -> None:
        self.text, self._is_column, self._names = text, is_column, _namespace()
        tree, quoted = _parsed("0" if is_column else text)
        # Python's id and type are likelier to be misspelt or absent columns.
        rewriter = _Rewriter(table, quoted, set(self._names) - {"id", "type"})
        source = ast.unparse(rewriter.column(text) if is_column else rewriter.visit(tree))
        self._code, self.used = compile(source, "<formula>", "eval"), rewriter.used
        self.levels: pd.Index | None = None

    def fit(self, inputs: Inputs, table: Columns) -> Value:
        """Learn from the rows of the fit, and return their values as formulaic takes them."""
        size = len(table.frame)
        computed = self._learn(inputs, size)
        if len(computed.cells) != size:
            raise ValueError(f"{self.text} in covariates= has {len(computed.cells):,} values for {size:,} rows.")
        if isinstance(computed.cells, pd.Series):
            stated = computed.result.levels if isinstance(computed.result, _Marked) else None
            self.levels = levels_of(computed.cells) if stated is None else pd.Index(list(stated))
        self.width = computed.cells.shape[1] if self.levels is None else len(self.levels)
        rows = np.linspace(0, size - 1, min(size, _WITNESSES)).astype(np.intp)
        self._witnesses = {name: inputs[name].take(rows) for name in self.used}
        self._witnessed = np.asarray(computed.cells.take(rows, axis=0))
        return self._for_formulaic(computed, table)

    def __call__(self, inputs: Inputs, table: Columns) -> Value:
        """The values of new rows, as formulaic takes them.

        They have the fit's meaning only if they are the same alone as beside rows of the fit, and leave those as
        they were. That rules out ranks, running sums, means by group and bins that adapt to the data.
        """
        size = len(table.frame)
        if self._is_column:
            return self._for_formulaic(self._compute(inputs, size), table)
        joined = {name: pd.concat([self._witnesses[name], inputs[name]], ignore_index=True) for name in self.used}
        beside = np.asarray(self._compute(joined, len(self._witnessed) + size).cells)
        try:
            alone = self._compute(inputs, size)
        except ValueError:
            alone = None
        if alone is None or len(alone.cells) != size or not _agree(beside, self._witnessed, np.asarray(alone.cells)):
            raise ValueError(
                f"{self.text} in covariates= depends on the other rows, so new rows would give it another meaning than "
                "the fit did; use center(), scale() or fixed cut points, or make it a column of its own and fit again."
            )
        return self._for_formulaic(alone, table)

    def _learn(self, inputs: Inputs, size: int) -> _Computed:
        """Integers are computed as floats, which do not overflow, unless they name levels or the code needs them."""
        if not re.search(r"\bstr\b", self.text):  # as text, 2.0 is not 2
            try:
                computed = self._start_afresh(inputs, size, keeps_integers=False)
                if not isinstance(computed.cells, pd.Series):
                    return computed
            except ValueError:
                pass  # as with & on floats; any other fault comes up again below
        return self._start_afresh(inputs, size, keeps_integers=True)

    def _start_afresh(self, inputs: Inputs, size: int, keeps_integers: bool) -> _Computed:
        self._keeps_integers = keeps_integers
        self._summaries: dict[int, Value] = {}
        self._states: dict[int, dict[str, Value]] = defaultdict(dict)
        return self._compute(inputs, size, is_fit=True)

    def _compute(self, inputs: Inputs, size: int, is_fit: bool = False) -> _Computed:
        def remembered(step: int, compute: Callable[[], Value]) -> Value:
            """A summary of the rows, such as a mean or some quantiles, keeps its value from the fit."""
            if step in self._summaries:
                return self._summaries[step]
            value = compute()
            is_array = isinstance(value, np.ndarray | pd.Series | pd.Index)
            if is_fit and (pd.api.types.is_scalar(value) or (is_array and size not in value.shape)):
                self._summaries[step] = value
            return value

        columns = [inputs[name] for name in self.used]
        if not self._keeps_integers:
            columns = [column.astype(np.dtype(float)) if column.dtype.kind in "iu" else column for column in columns]
        hooks = {"_columns": columns, "_remembered": remembered, "_countable": _countable, "_call": self._call}
        try:
            with np.errstate(all="ignore"):
                result = eval(self._code, self._names | hooks)
            return _Computed(result, self._cells(result))
        except InfeasibleError:
            raise
        except Exception as error:  # the user's code can raise anything
            if isinstance(error, WrongTypeError) and len(self.used) != 1:
                raise
            for name, column in zip(self.used, columns):
                _refuse_times(f"data[{name!r}]", column)
            raise ValueError(f"{self.text} in covariates= cannot be computed for these rows: {error}") from None

    def _call(self, step: int, name: str, /, *args: Value, **kwargs: Value) -> Value:
        """Call a function by its name. A transform that learns from the data keeps a state for each place."""
        function = self._names[name]
        if not getattr(function, "__is_stateful_transform__", False):
            return function(*args, **kwargs)
        _refuse_times("column", args[0])
        for width in (*args[1:2], kwargs.get("degree"), kwargs.get("df")):
            if name in _BASES and isinstance(width, int):
                what = f"The number of columns of {self.text}"
                limits.require(width, limits.COVARIATE_COLUMNS, what, "ask for fewer")
                limits.require(width * len(args[0]), limits.DESIGN_CELLS, f"{what} times the rows", "ask for fewer")
        return function(*args, _state=self._states[step], **kwargs)

    def _cells(self, result: Value) -> pd.Series | Array:
        if isinstance(result, _Marked):
            return pd.Series(_bare(result.values))
        values = _bare(result)
        if isinstance(values, dict):
            values = np.column_stack(list(values.values()))
        if np.ndim(values) == 1 and is_categorical(column := pd.Series(values)):
            return column
        _refuse_times("column", values)
        cells = as_floats(self.text, np.atleast_1d(np.asarray(values)))
        return cells.reshape(len(cells), -1)

    def _for_formulaic(self, computed: _Computed, table: Columns) -> Value:
        result, cells = computed
        if self.levels is None:
            return cells[:, 0] if np.ndim(_bare(result)) == 1 else result  # which names its several columns
        codes = self.levels.get_indexer(cells)
        table.refuse(np.asarray(pd.isna(cells)), f"{self.text} has no level", "give it one for every value")
        if np.any(unseen := codes < 0):
            fault = f"{self.text} has the level {cells[unseen].tolist()[0]!r}, which the fit has not seen,"
            table.refuse(unseen, fault, f"use one of {brief(self.levels.tolist())}")
        marked = result if isinstance(result, _Marked) else _Marked(result)
        category = pd.Series(pd.Categorical.from_codes(codes, self.levels))
        mark = import_extra("formulaic.transforms", "formula").C
        return mark(category, marked.contrasts, levels=self.levels.tolist(), spans_intercept=marked.spans_intercept)


def _agree(together: Array, *parts: Array) -> bool:
    """Whether cells that were computed together equal those of the parts, each computed by itself."""
    if any(part.shape[1:] != together.shape[1:] for part in parts) or sum(map(len, parts)) != len(together):
        return False
    apart = np.concatenate(parts)
    if together.ndim == 1:
        gaps = pd.isna(together)
        return np.array_equal(gaps, pd.isna(apart)) and together[~gaps].tolist() == apart[~gaps].tolist()
    return np.allclose(together, apart, rtol=_SAME, atol=_SAME * np.abs(parts[0]).mean(), equal_nan=True)
