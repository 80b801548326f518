"""Probabilities of the lifetimes Y as functions of the clocks' readings.

Readings have a row for each point. Every result is in logs, with a column for each value.
"""

from abc import ABC, abstractmethod
from functools import cached_property, reduce

import numpy as np

from .._core.types import Array
from .._laws.precision import Precision
from .._laws.probabilities.signed_sums import count_sums, over_corners
from .._numerics.arrays import subset_masks
from .._numerics.logspace import HUGE, log1mexp, log_convolve, log_sum
from .._transforms.transformed_law import TransformedLaw

_ROUNDING = 4e-16
LAST_READING = HUGE / 1e10  # later ones count as this, so no slope is seen there


class Integrand(ABC):
    """The first readings are one for each component of ``base``; any others belong to the ``bounded`` ones."""

    bounded = np.empty(0, np.intp)
    is_quicker_apart = False  # whether its parts save time even where they have no clocks of their own

    def __init__(self, base: TransformedLaw) -> None:
        self.base, self.dim = base, base.law.dim
        self._parts: dict[bytes, Integrand] = {}

    @abstractmethod
    def __call__(self, readings: Array) -> Array: ...

    @abstractmethod
    def _of_group(self, group: Array) -> "Integrand":
        """The part that these independent components play. They are in rising order."""

    @abstractmethod
    def joined(self, parts: list[Array]) -> Array:
        """The whole from the values of its parts."""

    @property
    def owners(self) -> Array:
        """The component of each reading."""
        return np.append(np.arange(self.dim), self.bounded)

    @property
    def has_parts(self) -> bool:
        return self.base.law.independent and self.dim > 1

    def part(self, group: Array) -> "Integrand":
        if (key := group.tobytes()) not in self._parts:
            self._parts[key] = self._of_group(group)
        return self._parts[key]


def hazard_of_tails(tails: Array) -> Array:
    """-log sf, from whichever of log sf and log cdf on the last axis has more digits."""
    return np.where(tails[..., 0] < -0.7, -tails[..., 0], -log1mexp(tails[..., 1]))


class Tails(Integrand):
    """sf and 1 - sf."""

    def hazard(self, readings: Array) -> Array:
        return -self.base.logsf(np.minimum(readings[:, : self.dim], LAST_READING))

    def __call__(self, readings: Array) -> Array:
        log_sf = -self.hazard(readings)
        return np.column_stack([log_sf, log1mexp(log_sf)])

    def _of_group(self, group: Array) -> Integrand:
        return Tails(self.base.restrict(group))

    def joined(self, parts: list[Array]) -> Array:
        log_sf = (tails := np.array(parts))[..., 0].sum(0)
        log_sf = np.where(log_sf < -0.7, log_sf, -hazard_of_tails(tails).sum(0))  # a tilted rule serves only sf
        return np.column_stack([log_sf, log1mexp(log_sf)])


class PositiveCounts(Integrand):
    """The probabilities of 0..dim failures from sums of positive terms, and then their rounding errors: none."""

    is_quicker_apart = True

    def _standard(self, readings: Array) -> Array:
        """The readings on the base law's scale. They are infinite only past an atom that ends the support."""
        z = self.base.transform.forward(readings)
        is_past_atom = self._final_atoms & (readings >= self.base.transform.support()[1])
        return np.where(is_past_atom, np.inf, np.clip(z, 1e-200, 1e200))

    @cached_property
    def _final_atoms(self) -> Array:
        return self.base.final_atoms()

    def __call__(self, readings: Array) -> Array:
        return _without_error(self.base.law.log_counts(self._standard(readings)))

    def _of_group(self, group: Array) -> Integrand:
        return (PositiveCounts if len(group) > 1 else Tails)(self.base.restrict(group))

    def joined(self, parts: list[Array]) -> Array:
        """The two tails of one component are its counts, without the columns for errors."""
        return _without_error(reduce(log_convolve, (own.T[: max(own.shape[1] // 2, 2)] for own in parts)).T)


class AlternatingCounts(PositiveCounts):
    """The same from the survival of every subset, which is quicker and whose rounding mostly averages away."""

    def __call__(self, readings: Array) -> Array:
        return np.hstack(count_sums(self.base.law, self._standard(readings)))


def _without_error(logs: Array) -> Array:
    return np.hstack([logs, np.full(logs.shape, -np.inf)])


class AlternatingBox(Integrand):
    """P(low < Y <= high) with a density in the ``exact`` components, by an alternating sum; and its rounding error.

    ``turns`` order the components whose readings are equal, which matters where the base law has ties.
    """

    def __init__(
        self, base: TransformedLaw, bounded: Array, exact: Array | None = None, turns: Array | None = None
    ) -> None:
        super().__init__(base)
        self.bounded, self._exact = bounded, np.zeros(self.dim, bool) if exact is None else exact
        self._turns = np.zeros(self.dim, np.intp) if turns is None else turns
        self.is_quicker_apart = len(bounded) > 2

    def __call__(self, readings: Array) -> Array:
        bounded, exact = self.bounded, self._exact
        masks, readings = subset_masks(len(bounded)), np.minimum(readings, LAST_READING)
        points = np.repeat(readings[None, :, : self.dim], len(masks), 0)
        points[:, :, bounded] = np.where(masks[:, None], readings[:, self.dim :], readings[:, bounded])
        flat = points.reshape(-1, self.dim)
        if exact.any():
            logs = self.base.logpdf(np.maximum(flat, 1e-290), np.broadcast_to(exact, flat.shape), True, self._turns)
        else:
            logs = self.base.logsf(flat)
        sums = over_corners(logs.reshape(len(masks), -1), Precision(_ROUNDING, _ROUNDING * exact.any()))
        is_empty = np.any(readings[:, self.dim :] <= readings[:, bounded], axis=1)
        return np.where(is_empty[:, None], -np.inf, np.column_stack(sums))

    def _of_group(self, group: Array) -> Integrand:
        bounded = np.searchsorted(group, self.bounded[np.isin(self.bounded, group)])
        return AlternatingBox(self.base.restrict(group), bounded, self._exact[group], self._turns[group])

    def joined(self, parts: list[Array]) -> Array:
        """The relative errors of a product add up."""
        values, errors = np.moveaxis(np.array(parts), -1, 0)
        sizes = np.maximum(np.logaddexp(values, errors), -1e300)
        return np.column_stack([values.sum(0), sizes.sum(0) + log_sum(errors - sizes, 0)])


class Box(AlternatingBox):
    """P(low < Y <= high) by the base law's own sums, which do not cancel."""

    def __call__(self, readings: Array) -> Array:
        law = self.base.law
        low, high = np.minimum(readings[:, : self.dim], LAST_READING), np.full((len(readings), self.dim), np.inf)
        high[:, self.bounded] = np.minimum(readings[:, self.dim :], LAST_READING)
        return _without_error(
            law.log_box(self.base.standard_times(low), self.base.standard_times(high), for_fitting=True)[:, None]
        )
