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


class Coding:
    """How covariates become numbers. Text and categories are coded against their first level.

    ``used`` are the columns read, and ``design`` has a row for each of the ``names`` and a column for each lifetime.
    """

    def __init__(
        self, table: Columns, covariates: str | Sequence[Hashable] | None, strata: Hashable | None = None
    ) -> None:
        self._formula = None
        if isinstance(covariates, str) and covariates not in table.frame:
            self._formula = Formula(covariates, table, strata)
            self.used = self._formula.used
        else:
            self.used = [covariates] if isinstance(covariates, str) else list([] if covariates is None else covariates)
        columns = {name: table.complete("covariates", name) for name in self.used}
        self.levels = {name: levels_of(column) for name, column in columns.items() if is_categorical(column)}
        self._kinds = {name: _kind(column) for name, column in columns.items() if name not in self.levels}
        if self._formula is None:
            self.names, self.design = self._by_names(table)
        else:
            self.names, self.design = self._formula.fit(self._inputs(table), table)
            require_design_size(dict.fromkeys(self.names, 1), len(table.frame))
        self._require_finite(self.design, table)

    def __call__(self, table: Columns) -> Array:
        """The design (covariates, rows) of other rows."""
        design = self._by_names(table)[1] if self._formula is None else self._formula(self._inputs(table), table)
        self._require_finite(design, table)
        return design

    def _require_finite(self, design: Array, table: Columns) -> None:
        for name, values in zip(self.names, design):
            table.refuse(~np.isfinite(values), f"The covariate {name!r} is not finite", "correct or remove those rows")

    def _by_names(self, table: Columns) -> tuple[list[str], Array]:
        widths = {str(name): max(len(self.levels.get(name, ())) - 1, 1) for name in self.used}
        require_design_size(widths, len(table.frame))
        coded = {}
        for name in self.used:
            if name not in self.levels:
                coded[str(name)] = table.numbers("covariates", name)
                continue
            codes = table.codes(name, self.levels[name])
            if len(self.levels[name]) == 1:
                coded[str(name)] = np.ones(len(codes))
            coded |= {f"{name}[{level}]": codes == k for k, level in enumerate(self.levels[name]) if k}
        return list(coded), np.array(list(coded.values()), float).reshape(len(coded), len(table.frame))

    def _inputs(self, table: Columns) -> Inputs:
        """The columns as a formula sees them, which depends on what they held in the fit and not on their storage."""
        return {name: pd.Series(self._input(table, name)) for name in self.used}

    def _input(self, table: Columns, name: Hashable) -> Array | pd.api.extensions.ExtensionArray:
        if name in self.levels:
            return pd.Categorical.from_codes(table.codes(name, self.levels[name]), self.levels[name])
        column, kind = table.complete("covariates", name), self._kinds[name]
        if kind == "other":
            return column.array
        numbers = table.numbers("covariates", name)
        if kind == "boolean" and np.all((numbers == 0) | (numbers == 1)):
            return numbers == 1
        if kind == "integer" and np.all((numbers == np.round(numbers)) & (np.abs(numbers) < 2.0**63)):
            return column.to_numpy().astype(np.int64)
        return numbers


def _kind(column: pd.Series) -> str:
    """What a column without levels holds: "boolean", "integer", "real", or "other" for dates and the like.

    A formula may make numbers or levels of the others, as in ``seen.dt.year``.
    """
    inferred = pd.api.types.infer_dtype(column)
    if inferred in ("boolean", "integer"):
        return inferred
    return "other" if inferred in ("interval", "bytes", "time") or time_advice(column.iloc[0], "") else "real"


def _involved(names: Sequence[str], direction: Array) -> str:
    return brief([name for name, part in zip(names, direction) if abs(part) > 1e-6 * np.abs(direction).max()])


def require_estimable(names: list[str], design: Array, strata: Array, failed: Array) -> None:
    """Each stratum has its own baseline, so only what varies within the strata counts."""
    if not names:
        return
    counts, spreads = np.bincount(strata), np.ptp(design, axis=1)
    is_constant = spreads <= 1e-13 * np.abs(design).max(1)  # to within rounding
    if is_constant.any():
        name = names[is_constant.argmax()]
        raise ValueError(f"The covariate {name!r} is constant, so the baseline already holds its effect; drop it.")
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

    if (flat := flat_directions(centred(np.ones(len(strata), bool)))).size:
        raise ValueError(
            f"The covariates {_involved(names, flat[:, 0])} are collinear{', given the strata' * (len(counts) > 1)}, "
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
