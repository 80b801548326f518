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


def _parsed(text: str) -> list[Term]:
    """The terms of a formula that has only a right side."""
    formulaic = import_extra("formulaic", "formula")
    try:
        formula, reason = formulaic.Formula(text), "it has several parts"
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        formula, reason = None, str(error).partition("\n")[0].rstrip(".")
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
    """``used`` are the columns that it reads, in the table's order.

    With ``strata``, an interaction such as ``arm * C(site)`` leaves out the main effect of the strata's column, which
    their baselines already hold.
    """

    def __init__(self, text: str, table: Columns, strata: Hashable | None) -> None:
        self._text, self._terms = text, _parsed(text)
        self._expressions: dict[str, Expression] = {}
        variables = [factor for term in self._terms for factor in term.factors if factor.eval_method.value != "literal"]
        for factor in variables:
            if factor.expr not in self._expressions:
                self._expressions[factor.expr] = Expression(factor.expr, factor.eval_method.value == "lookup", table)
        for factor in variables:
            factor.eval_method = "lookup"  # formulaic is handed its values
        named = {name for expression in self._expressions.values() for name in expression.used}
        self.used = [name for name in table.frame if name in named]
        self._absorbed = self._main_effects_of(strata)

    def _main_effects_of(self, strata: Hashable | None) -> list[Term]:
        """A term for each variable that is made of the strata's column alone and interacts with another."""
        of_strata = {text for text, expression in self._expressions.items() if expression.used == [strata]}
        interactions = [term for term in self._terms if len(term.factors) > 1]
        effects = [type(term)([factor]) for term in interactions for factor in term.factors if factor.expr in of_strata]
        return list(dict.fromkeys(effects))

    def fit(self, inputs: Inputs, table: Columns) -> tuple[list[str], Array]:
        """Learn from the rows of the fit, and return the names of the covariates and their design."""
        values = {text: expression.fit(inputs, table) for text, expression in self._expressions.items()}
        self._require_size(len(table.frame))
        # The absorbed terms are coded too, so that no interaction takes their place.
        terms = dict.fromkeys([*self._terms, *self._absorbed])
        matrix = self._matrix(import_extra("formulaic", "formula").Formula(list(terms)), values, table)
        self._spec = matrix.model_spec
        self._kept = [
            k
            for term, columns in self._spec.term_indices.items()
            if term.degree and term not in self._absorbed
            for k in columns
        ]
        names = self._spec.column_names
        return [names[k] for k in self._kept], np.asarray(matrix, float).T[self._kept]

    def __call__(self, inputs: Inputs, table: Columns) -> Array:
        """The design (covariates, rows) of other rows."""
        values = {text: expression(inputs, table) for text, expression in self._expressions.items()}
        return np.asarray(self._matrix(self._spec, values, table), float).T[self._kept]

    def _require_size(self, rows: int) -> None:
        """Refuse by the fewest columns that the terms can have, before any is made."""
        added, spanned = {}, {}
        for term in self._terms:
            parts = [self._expressions[factor.expr] for factor in term.factors if factor.expr in self._expressions]
            if parts and term not in self._absorbed:
                added[str(term)] = math.prod(part.width - (part.levels is not None) for part in parts)
                spanned[str(term)] = math.prod(part.width for part in parts) - 1
        require_design_size(added, rows)
        for text, width in spanned.items():  # with the terms that it contains, an interaction spans all its cells
            require_design_size({text: width}, rows)

    def _matrix(self, source: Value, values: dict[str, Value], table: Columns) -> Value:
        """formulaic's model matrix, from its formula or from the specification that the fit left."""
        errors = import_extra("formulaic.errors", "formula")
        rows = pd.DataFrame(index=pd.RangeIndex(len(table.frame)))
        try:
            with np.errstate(all="ignore"):
                return source.get_model_matrix(rows, context=values, na_action="ignore", output="numpy")
        except (errors.FormulaicError, ValueError) as error:
            raise ValueError(f"covariates={self._text!r} cannot be applied to these rows: {error}") from None
