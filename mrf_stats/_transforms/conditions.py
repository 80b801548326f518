"""Conditions in users' values, and the standard law and transform that they give."""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._laws.base import Law
from .._laws.derived.conditional import ConditionalLaw, conditional_law
from .base import Transform
from .lost_tails import LOG_SMALLEST, log_tail_error
from .transformed_law import TransformedLaw


class Conditions(NamedTuple):
    """The ``observed`` components of ``joint`` equal their ``values``, and the others exceed theirs."""

    joint: TransformedLaw
    values: Array  # -inf where nothing is known
    observed: Array
    kept: Array  # the components whose law is wanted

    def applied(self) -> "tuple[ConditionalLaw, ConditionalTransform]":
        law, transform = joint = self.joint.covering(self.values[None])
        known = transform.forward(self.values)
        given = conditional_law(law, known, self.observed, self.kept, transform.tie_tolerance)
        return given, ConditionalTransform(self._replace(joint=joint), given.failure_times)


class ConditionalTransform(Transform):
    """The kept components' own transform, but exact at the given failures, so that rounding cannot move an atom."""

    def __init__(self, conditions: Conditions, failure_times: Array) -> None:
        whole, self.conditions, self._failure_times = conditions.joint.transform, conditions, failure_times
        self._plain, self.dim = whole.restrict(conditions.kept), len(conditions.kept)
        self.tie_tolerance, keys = whole.tie_tolerance, [whole.key(i) for i in conditions.kept]
        self._times, place = np.unique(failure_times, return_inverse=True)
        self._values = np.array(self._plain.backward(np.repeat(self._times[:, None], self.dim, 1)))
        for row, k in zip(place, np.flatnonzero(conditions.observed).tolist()):
            self._values[row, [key == whole.key(k) for key in keys]] = conditions.values[k]

    def _next_failure(self, z: Array) -> Array:
        return np.minimum(np.searchsorted(self._times, z), len(self._times) - 1)

    def forward(self, x: Array) -> Array:
        z = self._plain.forward(x)
        if not len(self._times):
            return z
        near = self._times[self._next_failure(z * (1 - self.tie_tolerance))]
        return np.where(np.abs(z - near) <= self.tie_tolerance * near, near, z)

    def backward(self, z: Array) -> Array:
        x = self._plain.backward(z)
        if not len(self._times) or not self.conditions.joint.law.has_ties:
            return x
        place = self._next_failure(z)
        return np.where(self._times[place] == z, self._values[place, np.arange(self.dim)], x)

    def log_slope(self, x: Array) -> Array:
        return self._plain.log_slope(x)

    def restrict(self, components: Array) -> "ConditionalTransform":
        return ConditionalTransform(
            self.conditions._replace(kept=self.conditions.kept[components]), self._failure_times
        )

    def key(self, i: int) -> Hashable:
        return self._plain.key(i)

    def support(self) -> tuple[Array, Array]:
        low, high = self._plain.support()
        return np.maximum(low, self.conditions.values[self.conditions.kept]), high

    def stops(self) -> Array:
        return self._plain.stops()

    def loses_tail(self, x: Array, upper: bool) -> Array:
        """Marks the points at which a change of margins has lost a tail's digits, which conditioning may magnify."""
        return log_tail_error(self._unconditional, x, upper) > LOG_SMALLEST

    @cached_property
    def _unconditional(self) -> TransformedLaw:
        return self.conditions.joint.restrict(self.conditions.kept)

    def covering(self, law: Law, x: Array) -> tuple[Law, Transform]:
        joint, values, _, kept = self.conditions
        points = np.tile(values, (len(x), 1))
        points[:, kept] = x
        wide = joint.covering(points)
        return (law, self) if wide is joint else self.conditions._replace(joint=wide).applied()
