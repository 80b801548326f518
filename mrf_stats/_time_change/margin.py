"""The cumulative hazard of one lifetime on a clock."""

from collections.abc import Callable, Hashable
from functools import cache, cached_property

import numpy as np

from .._core.types import Array
from .._laws.base import Law, MarginHazard
from .._numerics.chebyshev import Interpolant
from .._numerics.logspace import HUGE
from .._numerics.roots import newton_inverse
from .averages import Averages
from .integrands import Tails

_FEW_POINTS, _FARTHEST = 16, 600.0


class ClockedMargin(MarginHazard):
    """Each value is a quadrature, so many points are served by a Chebyshev copy of log H against log t.

    Margins with one ``key`` are equal. One of a fixed order must be smooth in its numbers, so it does not look at how
    the points spread.
    """

    def __init__(self, alone: Callable[[], tuple[Law, Averages]], key: Hashable) -> None:
        self._alone, self._key = cache(alone), key  # comparing keys must be cheap, as a model may have many margins

    @property
    def _law(self) -> Law:  # type: ignore[override]
        return self._alone()[0]

    @property
    def _average(self) -> Averages:
        return self._alone()[1]

    @cached_property
    def _direct(self) -> MarginHazard:
        return MarginHazard(self._law)

    @cached_property
    def _copy(self) -> Interpolant:
        return Interpolant(lambda v: np.log(self._direct._cumulative(np.exp(v))), np.log(self._law.knots()), 0.05)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ClockedMargin) and other._key == self._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _is_bounded(self) -> bool:
        """An average this far out is slow, and is needed only if the clock or the base law's hazard stops rising."""
        far = np.array([1e250, HUGE])
        parts = self._average.clocks.exponent(0, 1.0, far), Tails(self._average.inner).hazard(far[:, None])
        return any(late == later < np.inf for late, later in parts) and super()._is_bounded

    def _are_many(self, t: Array) -> bool:
        panels = 1 if self._average.order is not None else len(np.unique(np.floor(np.log(t))))
        return np.size(t) > _FEW_POINTS * panels

    def _copied(self, t: Array) -> Array:
        """The logs of the hazard and of its rate; from the law itself wherever the copy fails."""
        flat, logs = np.ravel(t), np.full((2, np.size(t)), np.nan)
        inside = np.abs(v := np.log(flat)) < _FARTHEST
        log_hazard, slope = self._copy(v[inside] - 1e-15 * (1 + np.abs(v[inside])))  # a knot has the earlier rate
        logs[:, inside] = log_hazard, log_hazard + np.log(np.where(slope > 1e-2, slope, np.nan)) - v[inside]
        if np.any(rest := ~np.isfinite(logs).all(0)):
            logs[:, rest] = np.log(self._direct._cumulative(flat[rest])), self._direct._log_rate(flat[rest])
        return logs.reshape(2, *np.shape(t))

    def _cumulative(self, t: Array) -> Array:
        return np.exp(self._copied(t)[0]) if self._are_many(t) else self._direct._cumulative(t)

    def _log_rate(self, t: Array) -> Array:
        return self._copied(t)[1] if self._are_many(t) else self._direct._log_rate(t)

    def _inverse(self, hazard: Array) -> Array:
        if np.size(hazard) <= _FEW_POINTS:
            return self._direct._inverse(hazard)
        flat = np.ravel(hazard)
        start = flat / self._cumulative(np.ones(1))
        return newton_inverse(lambda t, _: tuple(self._copied(t)), np.log(flat), start).reshape(np.shape(hazard))
