"""From columns of any type, or a formula, to a numeric design whose coefficients can be estimated."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from .._core.tables import brief, time_advice
from .._core.types import Array
from .columns import Columns, is_categorical, levels_of, require_design_size
from .expressions import Inputs
from .formulas import Formula

_INT64_BOUND = 2.0**63  # whole numbers of smaller size fit in an int64
_CONSTANT_RANGE = 1e-13  # a covariate whose range is at most this share of its size varies only by rounding
_FLAT_VARIANCE = 1e-12  # a combination of standardised covariates with a smaller mean square counts as 0
_NEGLIGIBLE_WEIGHT = 1e-6  # a message omits covariates whose weight in a combination is below this share of the largest
_DISTINCT_DECIMALS = 9  # rows that agree to this many decimals make one constraint in the test for separation
_LEAST_SEPARATION = 1e-6  # the total by which rows must lie below the failures to count as separated


class Coding:
    """How covariates become numbers. Text and categories become an indicator for each level but the first.

    ``design`` has the shape (covariates, rows), and ``names`` labels its first axis. ``used_columns`` names the
    columns that are read, and ``levels`` has the levels of those that hold text or categories.
    """

    def __init__(
        self, table: Columns, covariates: str | Sequence[Hashable] | None, strata: Hashable | None = None
    ) -> None:
        self._formula = None
        self.used_columns: list[Hashable]
        if covariates is None:
            self.used_columns = []
        elif not isinstance(covariates, str):
            self.used_columns = list(covariates)
        elif covariates in table.frame:
            self.used_columns = [covariates]
        else:
            self._formula = Formula(covariates, table, strata)
            self.used_columns = self._formula.used_columns

        columns = {name: table.complete("covariates", name) for name in self.used_columns}
        self.levels = {name: levels_of(column) for name, column in columns.items() if is_categorical(column)}
        self._kinds = {name: _kind(column) for name, column in columns.items() if name not in self.levels}
        if self._formula is None:
            self.names, self.design = self._coded_columns(table)
        else:
            self.names, self.design = self._formula.fit(self._formula_inputs(table), table)
            require_design_size(dict.fromkeys(self.names, 1), len(table.frame))
        self._require_finite(self.design, table)

    def __call__(self, table: Columns) -> Array:
        """The design matrix of new rows, coded as in the fit, of shape (covariates, rows)."""
        if self._formula is None:
            _, design = self._coded_columns(table)
        else:
            design = self._formula(self._formula_inputs(table), table)
        self._require_finite(design, table)
        return design

    def _require_finite(self, design: Array, table: Columns) -> None:
        """Raise if a covariate in the design matrix is infinite or NaN in some row."""
        for name, values in zip(self.names, design):
            table.refuse(~np.isfinite(values), f"The covariate {name!r} is not finite", "correct or remove those rows")

    def _coded_columns(self, table: Columns) -> tuple[list[str], Array]:
        """The covariates' names and the design matrix (covariates, rows), for columns listed without a formula."""
        widths = {str(name): max(len(self.levels.get(name, ())) - 1, 1) for name in self.used_columns}
        require_design_size(widths, len(table.frame))
        coded = {}
        for name in self.used_columns:
            if name not in self.levels:
                coded[str(name)] = table.numbers("covariates", name)
                continue
            levels = self.levels[name]
            codes = table.codes(name, levels)
            if len(levels) == 1:  # kept, so that it is refused as a constant
                coded[str(name)] = np.ones(len(codes))
            coded |= {f"{name}[{level}]": codes == k for k, level in enumerate(levels) if k > 0}
        return list(coded), np.array(list(coded.values()), float).reshape(len(coded), len(table.frame))

    def _formula_inputs(self, table: Columns) -> Inputs:
        """The columns that the formula reads, by name, with their rows numbered from 0."""
        return {name: pd.Series(self._typed_as_in_fit(table, name)) for name in self.used_columns}

    def _typed_as_in_fit(self, table: Columns, name: Hashable) -> Array | pd.api.extensions.ExtensionArray:
        """A column's values in the type that it had in the fit, however ``table`` stores them.

        A column of booleans or integers becomes floats if its new values are not of that type.
        """
        if name in self.levels:
            return pd.Categorical.from_codes(table.codes(name, self.levels[name]), self.levels[name])
        column = table.complete("covariates", name)
        kind = self._kinds[name]
        if kind == "other":
            return column.array
        numbers = table.numbers("covariates", name)
        if kind == "boolean" and np.all((numbers == 0) | (numbers == 1)):
            return numbers == 1
        if kind == "integer" and np.all((numbers == np.round(numbers)) & (np.abs(numbers) < _INT64_BOUND)):
            return column.to_numpy().astype(np.int64)
        return numbers


def _kind(column: pd.Series) -> str:
    """What a column that is not categorical holds: "boolean", "integer", "real", or "other" for dates and the like.

    A formula may make numbers or categories of an "other" column, as in ``seen.dt.year``.
    """
    inferred = pd.api.types.infer_dtype(column)
    if inferred in ("boolean", "integer"):
        return inferred
    if inferred in ("interval", "bytes", "time") or time_advice(column.iloc[0], ""):
        return "other"
    return "real"


def require_estimable(names: list[str], design: Array, strata: Array, failed: Array) -> None:
    """Raise if covariates are constant or collinear, or separate some rows without a failure from all the failures.

    ``design`` has the shape (covariates, rows). Each stratum has its own baseline, so only variation within the
    strata counts.
    """
    if not names:
        return
    is_constant = np.ptp(design, axis=1) <= _CONSTANT_RANGE * np.abs(design).max(1)
    if is_constant.any():
        name = names[is_constant.argmax()]
        raise ValueError(f"The covariate {name!r} is constant, so the baseline already holds its effect; drop it.")
    standardised = design - design.mean(1, keepdims=True)
    standardised /= np.sqrt(np.einsum("ij,ij->i", standardised, standardised) / len(strata))[:, None]
    _refuse_collinearity(names, standardised, strata)
    _refuse_separation(names, standardised, strata, failed)


def _refuse_collinearity(names: list[str], standardised: Array, strata: Array) -> None:
    """Raise if a linear combination of the standardised covariates is constant within every stratum."""
    all_rows = np.ones(len(strata), bool)
    directions = _null_directions(_centred_by_stratum(standardised, strata, all_rows))
    if directions.size:
        condition = ", given the strata" if strata.any() else ""
        raise ValueError(
            f"The covariates {_names_involved(names, directions[:, 0])} are collinear{condition}, "
            "so their effects cannot be told apart; drop one of them."
        )


def _refuse_separation(names: list[str], standardised: Array, strata: Array, failed: Array) -> None:
    """Raise if a combination of covariates is equal in a stratum's failures, never higher, and lower in some rows.

    The likelihood rises for ever with the coefficient of such a combination. A linear program looks for one.
    """
    centred = _centred_by_stratum(standardised, strata, failed)
    directions = _null_directions(centred * failed)
    if not directions.size:
        return
    censored = np.unique((directions.T @ centred[:, ~failed]).T.round(_DISTINCT_DECIMALS), axis=0)
    lowest = optimize.linprog(censored.sum(0), A_ub=censored, b_ub=np.zeros(len(censored)), bounds=(-1, 1))
    if lowest.success and lowest.fun < -_LEAST_SEPARATION:
        raise ValueError(
            f"The covariates {_names_involved(names, directions @ lowest.x)} separate some rows without a failure "
            "from all the failures, so a coefficient is infinite; drop those rows or that covariate, or merge its "
            "levels."
        )


def _centred_by_stratum(design: Array, strata: Array, marked: Array) -> Array:
    """The design (covariates, rows), less each covariate's mean over the ``marked`` rows of the same stratum."""
    shares = marked / np.maximum(np.bincount(strata, marked), 1)[strata]
    if not strata.any():
        return design - (design @ shares)[:, None]
    return design - np.array([np.bincount(strata, covariate * shares)[strata] for covariate in design])


def _null_directions(design: Array) -> Array:
    """An orthonormal basis of the combinations of covariates that are 0 in every row; (covariates, combinations)."""
    eigenvalues, eigenvectors = linalg.eigh(design @ design.T / design.shape[1])
    return eigenvectors[:, eigenvalues < _FLAT_VARIANCE]


def _names_involved(names: Sequence[str], weights: Array) -> str:
    """For a message, the list of the covariates that take part in the linear combination with these weights."""
    threshold = _NEGLIGIBLE_WEIGHT * np.abs(weights).max()
    return brief([name for name, weight in zip(names, weights) if abs(weight) > threshold])
