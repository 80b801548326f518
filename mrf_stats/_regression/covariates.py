"""From columns of any type, or a formula, to a numeric design whose coefficients can be estimated."""

import re
import warnings
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from .._core.errors import import_extra
from .._core.tables import as_floats, brief
from .._core.types import Array
from .columns import Columns, levels_of

_NAME = re.compile(r"`[^`]+`|(?<![\w.'\"])[^\W\d]\w*\b(?!\s*(?:\(|=[^=]))")  # not of a function or a keyword


class Coding:
    """How covariates become numbers. Text and categories are coded against their first level."""

    def __init__(self, table: Columns, covariates: str | Sequence[Hashable] | None) -> None:
        is_formula = isinstance(covariates, str) and covariates not in table.frame
        self._formula = import_extra("formulaic", "formula").Formula(covariates) if is_formula else None
        if self._formula is not None:
            if hasattr(self._formula, "lhs"):
                raise ValueError(f"covariates={covariates!r} has a left side; give only what stands right of the ~.")
            # formulaic leaves out the arguments of transforms that learn from the data, such as center(x)
            named = {*self._formula.required_variables, *(name.strip("`") for name in _NAME.findall(str(covariates)))}
            self.used = [name for name in table.frame if name in named]
            for name in self._formula.required_variables - {*self.used}:
                table.require("covariates", name)
        else:
            self.used = [covariates] if isinstance(covariates, str) else list([] if covariates is None else covariates)
        columns = {name: table.complete("covariates", name) for name in self.used}
        self.levels = {name: levels_of(column) for name, column in columns.items() if _is_categorical(column)}
        self._spec = None
        self.names, self.design = self._coded(table)

    def _coded(self, table: Columns) -> tuple[list[str], Array]:
        columns = {name: table.complete("covariates", name) for name in self.used}
        for name, levels in self.levels.items():
            codes = table.codes(name, levels)
            columns[name] = pd.Series(pd.Categorical.from_codes(codes, levels))
        frame = pd.DataFrame({name: column.array for name, column in columns.items()}, index=range(len(table.frame)))
        coded = self._by_formula(frame) if self._formula is not None else self._by_names(frame, table)
        design = np.array(list(coded.values()), float).reshape(len(coded), len(frame))
        for k in np.flatnonzero(~np.isfinite(design).all(1)):
            rows = table.rows_text(~np.isfinite(design[k]))
            raise ValueError(f"The covariate {list(coded)[k]!r} is not finite in {rows}; correct or remove those rows.")
        return list(coded), design

    def _by_names(self, frame: pd.DataFrame, table: Columns) -> dict[str, Array]:
        coded = {}
        for name in self.used:
            if name not in self.levels:
                coded[str(name)] = as_floats(str(name), frame[name].to_numpy())
            elif len(self.levels[name]) == 1:
                coded[str(name)] = np.ones(len(frame))
            else:
                codes = frame[name].cat.codes.to_numpy()
                coded |= {f"{name}[{level}]": codes == k for k, level in enumerate(self.levels[name]) if k}
        return coded

    def _by_formula(self, frame: pd.DataFrame) -> dict[str, Array]:
        errors = import_extra("formulaic.errors", "formula")
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", errors.DataMismatchWarning)
            try:
                source = self._formula if self._spec is None else self._spec
                matrix = source.get_model_matrix(frame, na_action="ignore")  # type: ignore[union-attr]
            except (errors.FormulaicError, errors.DataMismatchWarning) as error:
                raise ValueError(f"covariates='{self._formula}' cannot be applied to these rows: {error}") from None
        self._spec = matrix.model_spec
        return {name: matrix[name].to_numpy() for name in matrix.columns if name != "Intercept"}

    def __call__(self, table: Columns) -> Array:
        """The design (covariates, rows) of other rows."""
        return self._coded(table)[1]


def _is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(column) == "string"


def _involved(names: Sequence[str], direction: Array) -> str:
    return brief([name for name, part in zip(names, direction) if abs(part) > 1e-6 * np.abs(direction).max()])


def require_estimable(names: list[str], design: Array, strata: Array, failed: Array) -> None:
    """Each stratum has its own baseline, so only what varies within the strata counts."""
    if not names:
        return
    counts, spreads = np.bincount(strata), np.ptp(design, axis=1)
    for k in np.flatnonzero(spreads <= 1e-13 * np.abs(design).max(1)):
        raise ValueError(f"The covariate {names[k]!r} is constant, so the baseline already holds its effect; drop it.")
    scaled = design - design.mean(1, keepdims=True)
    scaled /= np.sqrt(np.einsum("ij,ij->i", scaled, scaled) / len(strata))[:, None]

    def centred(rows: Array) -> Array:
        """Less each stratum's mean over the marked rows."""
        shares = rows / np.maximum(np.bincount(strata, rows), 1)[strata]
        if len(counts) == 1:
            return scaled - (scaled @ shares)[:, None]
        return scaled - np.array([np.bincount(strata, x * shares)[strata] for x in scaled])

    def flat_directions(x: Array) -> Array:
        values, vectors = linalg.eigh(x @ x.T / x.shape[1])
        return vectors[:, values < 1e-12]

    for direction in flat_directions(centred(np.ones(len(strata), bool))).T:
        raise ValueError(
            f"The covariates {_involved(names, direction)} are collinear{', given the strata' * (len(counts) > 1)}, "
            "so their effects cannot be told apart; drop one of them."
        )
    # A combination that is the same in all failures, and lower in some other rows, can grow without limit.
    x = centred(failed)
    if (basis := flat_directions(x * failed)).size:
        rest = np.unique((basis.T @ x[:, ~failed]).T.round(9), axis=0)
        best = optimize.linprog(rest.sum(0), rest, np.zeros(len(rest)), bounds=(-1, 1))
        if best.success and best.fun < -1e-6:
            raise ValueError(
                f"The covariates {_involved(names, basis @ best.x)} separate some rows without a failure from all the "
                "failures, so a coefficient is infinite; drop those rows or that covariate, or merge its levels."
            )
