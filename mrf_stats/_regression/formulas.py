"""A formula for the covariates. formulaic parses it, and expands its contrasts and interactions into columns."""

import math
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._core.errors import import_extra
from .._core.types import Array
from .columns import Columns, require_design_size
from .expressions import Expression, Inputs, Value

Term: TypeAlias = Any  # formulaic's product of variables; its types cannot be imported


def _parsed_terms(text: str) -> list[Term]:
    """formulaic's terms of the formula ``text``. Raises unless it is a valid formula with only a right side."""
    formulaic = import_extra("formulaic", "formula")
    try:
        formula = formulaic.Formula(text)
        reason = "it has several parts"  # the fault that remains if it parses but is not a simple formula
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        formula = None
        reason = str(error).partition("\n")[0].rstrip(".")
    if isinstance(formula, formulaic.SimpleFormula):
        return list(formula)
    if hasattr(formula, "lhs"):
        raise ValueError(f"covariates={text!r} has a left side; give only what stands right of the ~.")
    if "|" in text:
        raise ValueError(
            f"covariates={text!r} has a |, but a formula takes no random effects; for (1|id), leave that term out and "
            "pass cluster='id', which gives the rows of each cluster a shared frailty."
        )
    raise ValueError(
        f"covariates={text!r} is neither a column nor a formula ({reason}); write one such as 'age + sex * arm', with "
        "`backticks` round any name that Python would not take."
    )


class Formula:
    """A parsed formula, which turns a table into a design matrix. It reads the ``used_columns``, in the table's order.

    With ``strata``, an interaction such as ``arm * C(site)`` leaves out the main effect of the strata's column. That
    term is called absorbed, since the strata's baselines already hold it.
    """

    def __init__(self, text: str, table: Columns, strata: Hashable | None) -> None:
        self._text = text
        self._terms = _parsed_terms(text)
        self._expressions: dict[str, Expression] = {}
        variables = [factor for term in self._terms for factor in term.factors if factor.eval_method.value != "literal"]
        for variable in variables:
            if variable.expr not in self._expressions:
                is_column = variable.eval_method.value == "lookup"
                self._expressions[variable.expr] = Expression(variable.expr, is_column, table)
        for variable in variables:
            variable.eval_method = "lookup"  # formulaic is handed its values
        needed = {name for expression in self._expressions.values() for name in expression.used_columns}
        self.used_columns = [name for name in table.frame if name in needed]
        self._absorbed = self._main_effects_of(strata)

    def _main_effects_of(self, strata: Hashable | None) -> list[Term]:
        """The main-effect term of each variable that reads only the column ``strata`` and is in an interaction."""
        of_strata = {text for text, expression in self._expressions.items() if expression.used_columns == [strata]}
        interactions = [term for term in self._terms if len(term.factors) > 1]
        effects = [type(term)([factor]) for term in interactions for factor in term.factors if factor.expr in of_strata]
        return list(dict.fromkeys(effects))

    def fit(self, inputs: Inputs, table: Columns) -> tuple[list[str], Array]:
        """The covariates' names and the design matrix (covariates, rows) of the fit's rows, whose coding is kept."""
        values = {text: expression.fit(inputs, table) for text, expression in self._expressions.items()}
        self._require_size(len(table.frame))
        # The absorbed terms are coded too, so that no interaction takes their place.
        terms = list(dict.fromkeys([*self._terms, *self._absorbed]))
        formula = import_extra("formulaic", "formula").Formula(terms)
        matrix = self._model_matrix(formula, values, table)
        self._spec = matrix.model_spec
        self._kept_columns = [
            k
            for term, columns in self._spec.term_indices.items()
            if term.degree and term not in self._absorbed  # the intercept has degree 0
            for k in columns
        ]
        names = self._spec.column_names
        return [names[k] for k in self._kept_columns], np.asarray(matrix, float).T[self._kept_columns]

    def __call__(self, inputs: Inputs, table: Columns) -> Array:
        """The design matrix of new rows, coded as in the fit, of shape (covariates, rows)."""
        values = {text: expression(inputs, table) for text, expression in self._expressions.items()}
        return np.asarray(self._model_matrix(self._spec, values, table), float).T[self._kept_columns]

    def _require_size(self, rows: int) -> None:
        """Refuse too large a design matrix before it is made, judging by the fewest columns that the terms can have."""
        added_widths = {}  # the columns of each term itself, in which a category loses its first level
        spanned_widths = {}  # the columns of each term together with the lower-order terms that it contains
        for term in self._terms:
            parts = [self._expressions[factor.expr] for factor in term.factors if factor.expr in self._expressions]
            if parts and term not in self._absorbed:
                added_widths[str(term)] = math.prod(part.width - (part.levels is not None) for part in parts)
                spanned_widths[str(term)] = math.prod(part.width for part in parts) - 1
        require_design_size(added_widths, rows)
        for text, width in spanned_widths.items():
            require_design_size({text: width}, rows)

    def _model_matrix(self, source: Value, values: dict[str, Value], table: Columns) -> Value:
        """formulaic's model matrix (rows, columns), given the ``values`` of the variables by their text.

        ``source`` is formulaic's formula in the fit, and afterwards the model specification that the fit left.
        """
        errors = import_extra("formulaic.errors", "formula")
        empty_rows = pd.DataFrame(index=pd.RangeIndex(len(table.frame)))
        try:
            with np.errstate(all="ignore"):
                return source.get_model_matrix(empty_rows, context=values, na_action="ignore", output="numpy")
        except (errors.FormulaicError, ValueError) as error:
            raise ValueError(f"covariates={self._text!r} cannot be applied to these rows: {error}") from None
