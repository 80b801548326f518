"""The results of the measures of dependence. Pickles name the two classes by this file, so they must stay in it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.types import Array, Summary, Values
from .._laws.derived.conditional import ConditionalLaw
from .._measures import from_draws, kendall, ties
from .._numerics.logspace import quiet
from .._transforms.lost_tails import LOG_SMALLEST
from .._transforms.transformed_law import TransformedLaw
from .model import JointModel

_ALWAYS_TIED = 1 - 1e-12  # beyond this probability of a tie, the rest is rounding


class TailDependence(NamedTuple):
    """The coefficients that `Distribution.tail_dependence` returns, as a named tuple.

    Attributes
    ----------
    lower : ndarray or DataFrame of shape (d, d)
        The coefficients for small values, or early failures.
    upper : ndarray or DataFrame of shape (d, d)
        The coefficients for large values, or long lives.
    """

    lower: Summary
    upper: Summary


def where_known(f: Callable[..., Array], *arguments: Array) -> Values:
    """The values of ``f`` at the broadcast ``arguments``, which it gets as flat arrays; NaN where one of them is."""
    arrays = np.broadcast_arrays(*arguments)
    known = ~np.any(np.isnan(arrays), axis=0)
    result = np.full(known.shape, np.nan)
    if known.any():
        result[known] = f(*(array[known] for array in arrays))
    return result[()]


class Decomposition:
    """A pair's distribution split into ties and the rest, from `Distribution.decompose`.

    The pair's survival function is ``weight * singular_sf(x) + (1 - weight) * continuous_sf(x)``, at points ``x`` of
    shape (..., 2).
    """

    def __init__(self, pair: JointModel) -> None:
        self._pair = pair
        self._weight = np.float64(ties.tie_probability(pair._transformed))

    @property
    def weight(self) -> np.float64:
        """The probability that the two fail in one event."""
        return self._weight

    def _singular_part(self, x: ArrayLike) -> Values:
        """P(the two fail in one event, and both outlive x)."""
        x = self._pair._points("x", x)
        self._pair._evaluator.require_tails(x, True, LOG_SMALLEST)
        joint = self._pair._transformed
        return where_known(lambda *pair: ties.singular_part(joint, np.column_stack(pair)), x[..., 0], x[..., 1])

    @quiet
    def singular_sf(self, x: ArrayLike) -> Values:
        """The survival function given a tie. It is NaN if there are no ties."""
        return np.minimum(self._singular_part(x) / self._weight, 1.0)

    @quiet
    def continuous_sf(self, x: ArrayLike) -> Values:
        """The survival function given no tie. It is NaN if the two always tie."""
        rest = 1 - self._weight if self._weight < _ALWAYS_TIED else np.nan
        return np.clip((self._pair.sf(x) - self._singular_part(x)) / rest, 0.0, 1.0)

    def __repr__(self) -> str:
        return f"<Decomposition with singular weight {self._weight:.6g}>"


def kendall_function_of(pair: TransformedLaw, t: Array) -> Array:
    """P(S(X_0, X_1) <= t) for the pair's survival function S, at any flat array of levels t."""
    if isinstance(pair.law, ConditionalLaw):
        return from_draws.kendall_function(pair, t, "no quadrature is feasible for this conditional law")
    law = pair.with_stops().law
    values = np.clip(t, 0.0, 1.0)
    if np.any(t == 0):
        values[t == 0] = kendall.mass_at_infinity(law)
    is_inside = (t > 0) & (t < 1)
    if is_inside.any():
        values[is_inside] = kendall.kendall_function(law, t[is_inside])
    return values
