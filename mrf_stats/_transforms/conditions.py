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
        """The standard law and the transform of the ``kept`` components, given these conditions."""
        joint = self.joint.covering(self.values[None])
        law, transform = joint
        known_times = transform.forward(self.values)
        given = conditional_law(law, known_times, self.observed, self.kept, transform.tie_tolerance)
        return given, ConditionalTransform(self._replace(joint=joint), given.failure_times)


class ConditionalTransform(Transform):
    """The kept components' transform, made exact at the given failures, so that rounding cannot move an atom.

    ``failure_times`` has the standard time of each observed component.
    """

    def __init__(self, conditions: Conditions, failure_times: Array) -> None:
        self.conditions = conditions
        self.dim = len(conditions.kept)
        self.tie_tolerance = conditions.joint.transform.tie_tolerance
        self._plain = conditions.joint.transform.restrict(conditions.kept)
        self._failure_times = failure_times
        self._atom_times, atom_of_failure = np.unique(failure_times, return_inverse=True)
        self._atom_values = self._values_at_atoms(atom_of_failure)

    def _values_at_atoms(self, atom_of_failure: Array) -> Array:
        """Each kept component's x at each distinct time of a given failure, of shape (times, dim).

        A component with the same map as the one that failed gets exactly the given value. ``atom_of_failure`` has the
        number of each failure's time.
        """
        conditions = self.conditions
        transform = conditions.joint.transform
        kept_keys = [transform.key(i) for i in conditions.kept]
        values = np.array(self._plain.backward(np.repeat(self._atom_times[:, None], self.dim, 1)))
        for atom, failed in zip(atom_of_failure, np.flatnonzero(conditions.observed).tolist()):
            has_same_map = [key == transform.key(failed) for key in kept_keys]
            values[atom, has_same_map] = conditions.values[failed]
        return values

    def _next_atom(self, z: Array) -> Array:
        """The number of the first time of a given failure at or after z, or of the last if there is none."""
        return np.minimum(np.searchsorted(self._atom_times, z), len(self._atom_times) - 1)

    def forward(self, x: Array) -> Array:
        """The standard times of x, where one within the tie tolerance of a given failure is moved onto it."""
        z = self._plain.forward(x)
        if not len(self._atom_times):
            return z
        nearby = self._atom_times[self._next_atom(z * (1 - self.tie_tolerance))]
        return np.where(np.abs(z - nearby) <= self.tie_tolerance * nearby, nearby, z)

    def backward(self, z: Array) -> Array:
        """The values of the standard times z, where a tie with a given failure gets its stored value."""
        x = self._plain.backward(z)
        if not len(self._atom_times) or not self.conditions.joint.law.has_ties:
            return x
        atom = self._next_atom(z)
        return np.where(self._atom_times[atom] == z, self._atom_values[atom, np.arange(self.dim)], x)

    def log_slope(self, x: Array) -> Array:
        return self._plain.log_slope(x)

    def restrict(self, components: Array) -> "ConditionalTransform":
        return ConditionalTransform(
            self.conditions._replace(kept=self.conditions.kept[components]), self._failure_times
        )

    def key(self, i: int) -> Hashable:
        return self._plain.key(i)

    def support(self) -> tuple[Array, Array]:
        """The ends of each kept component's values, which start no lower than what it is known to exceed."""
        low, high = self._plain.support()
        return np.maximum(low, self.conditions.values[self.conditions.kept]), high

    def stops(self) -> Array:
        return self._plain.stops()

    def loses_tail(self, x: Array, upper: bool) -> Array:
        """Marks the points at which a change of margins has lost a tail's digits, which conditioning may magnify."""
        return log_tail_error(self._unconditional, x, upper) > LOG_SMALLEST

    @cached_property
    def _unconditional(self) -> TransformedLaw:
        """The distribution of the kept components without the conditions."""
        return self.conditions.joint.restrict(self.conditions.kept)

    def covering(self, law: Law, x: Array) -> tuple[Law, Transform]:
        """The conditional law and transform, on a scale of time that holds both x and the conditions as floats."""
        joint, values, _, kept = self.conditions
        points = np.tile(values, (len(x), 1))
        points[:, kept] = x
        wider = joint.covering(points)
        return (law, self) if wider is joint else self.conditions._replace(joint=wider).applied()
