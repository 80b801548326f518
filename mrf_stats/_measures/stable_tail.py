"""The stable tail dependence function of a min-stable law."""

import numpy as np

from .._core.types import Array
from .._laws.base import Law
from .._laws.derived.conditional import ConditionalLaw
from .._laws.derived.reflected import unreflected
from .._laws.factor.law import FactorLaw


def _with_same_function(law: Law) -> Law:
    """A simpler law with the same stable tail dependence function.

    A reflection z -> 1 / z is undone, and a conditional law is replaced by that of its remaining lifetimes, if known.
    """
    law = unreflected(law)
    return law.remaining_law or law if isinstance(law, ConditionalLaw) else law


def has_min_stable_copula(law: Law) -> bool:
    """Whether the law, or the one that it reflects, is min-stable once its margins are made exponential."""
    law = _with_same_function(law)
    if isinstance(law, FactorLaw):  # its terms must grow as one power of time
        orders = {term.order for term in law.terms}
        return len(orders) == 1 and None not in orders
    return law.min_stable


def stable_tail(law: Law, hazards: Array) -> Array:
    """-log sf where the margins have these cumulative ``hazards``, a row per point; any reflection is undone first."""
    law = _with_same_function(law)
    return law.hazard(np.column_stack([law.margin(i)._inverse(column) for i, column in enumerate(hazards.T)]))
