"""Transforms that act through another one."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .._hazards.canonical_form import constant_rate
from .._laws.base import Law
from .base import Scaling, Transform, knots_by_column


class OnBaselines(Transform):
    """z = inner(H_i(x)), with a cumulative hazard H_i for each component."""

    tie_tolerance = 1e-11  # a tie has been through an inverse and back

    def __init__(self, inner: Transform, baselines: Sequence[CumulativeHazard]) -> None:
        self._inner = inner
        self._baselines = baselines
        self.dim = inner.dim

    def _hazards(self, x: Array) -> Array:
        """H_i(x_i) for each component i, where a negative x counts as 0."""
        columns = [baseline._cumulative(np.maximum(x[..., i], 0.0)) for i, baseline in enumerate(self._baselines)]
        return np.stack(columns, axis=-1)

    def _times(self, hazards: Array) -> Array:
        """H_i^-1(hazards_i) for each component i: the time at which its baseline reaches that hazard."""
        return np.stack([baseline._inverse(hazards[..., i]) for i, baseline in enumerate(self._baselines)], axis=-1)

    @cached_property
    def _ends(self) -> Array:
        """The time at which each baseline's hazard becomes infinite; inf for one that has no such end."""
        return self._times(np.full(self.dim, np.inf))

    def forward(self, x: Array) -> Array:
        """z = inner(H_i(x)), but inf from the end of a baseline on, even if an inner baseline has stopped rising."""
        return np.where(x >= self._ends, np.inf, self._inner.forward(self._hazards(x)))

    def stops(self) -> Array:
        """For each component, the standard time at which its baseline or an inner one stops rising; else inf."""
        last_hazards = self._hazards(np.full(self.dim, np.inf))
        return np.minimum(self._inner.stops(), self._inner.forward(last_hazards))

    def backward(self, z: Array) -> Array:
        return self._times(self._inner.backward(z))

    def log_slope(self, x: Array) -> Array:
        """log dz/dx: the baseline's log rate at x, plus the inner log slope at H_i(x)."""
        columns = [baseline._log_rate(np.maximum(x[..., i], 0.0)) for i, baseline in enumerate(self._baselines)]
        log_rates = np.stack(columns, axis=-1)
        return np.where((x < 0) | (log_rates == -np.inf), -np.inf, log_rates + self._inner.log_slope(self._hazards(x)))

    def restrict(self, components: Array) -> "OnBaselines":
        return OnBaselines(self._inner.restrict(components), [self._baselines[i] for i in components])

    def key(self, i: int) -> Hashable:
        return self._inner.key(i), self._baselines[i]

    def support(self) -> tuple[Array, Array]:
        low, high = self._times(np.array(self._inner.support()))
        return low, high

    def kinks(self, knots: Array) -> Array:
        """The x at the inner kinks and at the baselines' knots, padded with inf; a column for each component."""
        return np.vstack([self._times(self._inner.kinks(knots)), knots_by_column(self._baselines)])

    def covering(self, law: Law, x: Array) -> tuple[Law, Transform]:
        """The inner transform's `covering` of the hazards H_i(x), put on the same baselines."""
        wider_law, inner = self._inner.covering(law, self._hazards(x))
        return wider_law, OnBaselines(inner, self._baselines)


def on_baselines(inner: Transform, baselines: Sequence[CumulativeHazard]) -> Transform:
    """The transform z = inner(H_i(x)). Constant rates only change the scales of a scaling."""
    rates = [constant_rate(baseline) for baseline in baselines]
    if isinstance(inner, Scaling) and all(rates):
        return Scaling(inner.scale / np.array(rates))
    return OnBaselines(inner, baselines)


class Mirrored(Transform):
    """z = 1 / inner(-x). If ``inner`` takes X to W, this takes -X to 1 / W."""

    def __init__(self, inner: Transform) -> None:
        self._inner = inner
        self.dim = inner.dim
        self.tie_tolerance = inner.tie_tolerance

    def forward(self, x: Array) -> Array:
        return 1 / self._inner.forward(-x)

    def backward(self, z: Array) -> Array:
        return -self._inner.backward(1 / z)

    def log_slope(self, x: Array) -> Array:
        """log dz/dx = log inner'(-x) + 2 log z."""
        return self._inner.log_slope(-x) + 2 * np.log(self.forward(x))

    def log_slope_at(self, z: Array) -> Array:
        return self._inner.log_slope_at(1 / z) + 2 * np.log(z)

    def restrict(self, components: Array) -> "Mirrored":
        return Mirrored(self._inner.restrict(components))

    def key(self, i: int) -> Hashable:
        return self._inner.key(i)

    def support(self) -> tuple[Array, Array]:
        low, high = self._inner.support()
        return -high, -low
