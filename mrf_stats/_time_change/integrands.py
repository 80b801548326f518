"""Probabilities of the base law's lifetimes Y as functions of the clocks' readings.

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

LAST_READING = HUGE / 1e10  # later ones count as this, so no slope is seen there
ROUGH_LOG_HALF = -0.7  # a log sf above this has fewer digits than the log of 1 - sf
LEAST_DENSITY_READING = 1e-290  # a density is taken here in place of 0, where it may be infinite
_LEAST_COUNT_TIME, _GREATEST_COUNT_TIME = 1e-200, 1e200  # keep the standard times for counts positive and finite
_ROUNDING = 4e-16  # the relative error of a log probability of the base law
_FEW_SIDES = 2  # a box with more upper bounds has so many corners that it is quicker as a product


class Integrand(ABC):
    """A function of the readings, to be averaged over the clocks.

    The first ``dim`` readings are one for each component of ``base``. Any others are upper bounds, one for each of the
    components listed in ``bounded``.
    """

    bounded = np.empty(0, np.intp)
    is_quicker_apart = False  # whether its parts save time even where they have no clocks of their own

    def __init__(self, base: TransformedLaw) -> None:
        self.base = base
        self.dim = base.law.dim
        self._parts: dict[bytes, Integrand] = {}

    @abstractmethod
    def __call__(self, readings: Array) -> Array:
        """The logs of the values at readings of shape (points, readings), with the shape (points, values)."""

    @abstractmethod
    def _new_part(self, group: Array) -> "Integrand":
        """A new integrand for a group of independent components, given in rising order, which `part` keeps."""

    @abstractmethod
    def joined(self, parts: list[Array]) -> Array:
        """This integrand's log values, from those of its parts for groups that make up all the components."""

    @property
    def components(self) -> Array:
        """The component of each reading."""
        return np.append(np.arange(self.dim), self.bounded)

    @property
    def has_parts(self) -> bool:
        """Whether the base law has several components, all independent, so that groups of them can be taken apart."""
        return self.base.law.independent and self.dim > 1

    def part(self, group: Array) -> "Integrand":
        """The integrand for a group of independent components alone, given in rising order."""
        key = group.tobytes()
        if key not in self._parts:
            self._parts[key] = self._new_part(group)
        return self._parts[key]


def hazard_of_tails(tails: Array) -> Array:
    """-log sf, from whichever of log sf and log(1 - sf), the two entries on the last axis, has more digits."""
    return np.where(tails[..., 0] < ROUGH_LOG_HALF, -tails[..., 0], -log1mexp(tails[..., 1]))


def relative_rounding(logs: Array) -> Array:
    """Each row's rounding error over its value, from columns with the logs of the value and of that error."""
    return np.exp(np.nan_to_num(logs[:, 1] - logs[:, 0], nan=-np.inf))


def _with_zero_errors(logs: Array) -> Array:
    """The columns of log values, followed by as many columns of -inf for the logs of their rounding errors."""
    return np.hstack([logs, np.full(logs.shape, -np.inf)])


class Tails(Integrand):
    """Two values: the base law's survival function sf at the readings, and 1 - sf."""

    def hazard(self, readings: Array) -> Array:
        """-log sf of the base law, at the first ``dim`` readings of each row."""
        return -self.base.logsf(np.minimum(readings[:, : self.dim], LAST_READING))

    def __call__(self, readings: Array) -> Array:
        log_sf = -self.hazard(readings)
        return np.column_stack([log_sf, log1mexp(log_sf)])

    def _new_part(self, group: Array) -> Integrand:
        """The integrand for sf and 1 - sf of only the components ``group``."""
        return Tails(self.base.restrict(group))

    def joined(self, parts: list[Array]) -> Array:
        """log sf and log(1 - sf), where sf is the product of the parts' survival functions."""
        tails = np.array(parts)
        log_sf = tails[..., 0].sum(0)
        # A tilted rule serves only sf, so the parts' 1 - sf are used only where the product is large.
        log_sf = np.where(log_sf < ROUGH_LOG_HALF, log_sf, -hazard_of_tails(tails).sum(0))
        return np.column_stack([log_sf, log1mexp(log_sf)])


class PositiveCounts(Integrand):
    """The probabilities of 0..dim failures from sums of positive terms, and then their rounding errors, which are 0."""

    is_quicker_apart = True

    def _standard_times(self, readings: Array) -> Array:
        """The clock values ``readings``, transformed to the times that the underlying standard law takes.

        They are clipped to a safe range, and infinite only past an atom that ends a lifetime's support.
        """
        z = self.base.transform.forward(readings)
        _, support_end = self.base.transform.support()
        is_past_atom = self._has_final_atom & (readings >= support_end)
        return np.where(is_past_atom, np.inf, np.clip(z, _LEAST_COUNT_TIME, _GREATEST_COUNT_TIME))

    @cached_property
    def _has_final_atom(self) -> Array:
        """A mask of the components whose lifetime before the time change has an atom at the end of its support."""
        return self.base.final_atoms()

    def __call__(self, readings: Array) -> Array:
        return _with_zero_errors(self.base.law.log_counts(self._standard_times(readings)))

    def _new_part(self, group: Array) -> Integrand:
        """The integrand for the number of failures in ``group``. For one component: sf and 1 - sf, without errors."""
        base = self.base.restrict(group)
        return PositiveCounts(base) if len(group) > 1 else Tails(base)

    def joined(self, parts: list[Array]) -> Array:
        """The log probabilities of the total count, by convolving the parts' counts, and then their errors of 0."""
        # The counts are the first half of a part's columns, or both columns of a single component's tails.
        log_counts = (part.T[: max(part.shape[1] // 2, 2)] for part in parts)
        return _with_zero_errors(reduce(log_convolve, log_counts).T)


class AlternatingCounts(PositiveCounts):
    """The probabilities of 0..dim failures by inclusion-exclusion over all subsets, and then their rounding errors.

    This is quicker than sums of positive terms, and its rounding mostly averages away.
    """

    def __call__(self, readings: Array) -> Array:
        return np.hstack(count_sums(self.base.law, self._standard_times(readings)))


class AlternatingBox(Integrand):
    """Two values: P(low < Y <= high) by an alternating sum over the box's corners, and its rounding error.

    ``low`` is the first ``dim`` readings. ``high`` is the other readings for the ``bounded`` components, and otherwise
    infinite. In the components of the mask ``is_exact``, the value is a density at ``low``. ``turns`` order the
    components whose readings are equal, which matters where the base law has ties.
    """

    def __init__(
        self, base: TransformedLaw, bounded: Array, is_exact: Array | None = None, turns: Array | None = None
    ) -> None:
        super().__init__(base)
        self.bounded = bounded
        self._is_exact = np.zeros(self.dim, bool) if is_exact is None else is_exact
        self._turns = np.zeros(self.dim, np.intp) if turns is None else turns
        self.is_quicker_apart = len(bounded) > _FEW_SIDES

    def __call__(self, readings: Array) -> Array:
        readings = np.minimum(readings, LAST_READING)
        low = readings[:, self.bounded]
        high = readings[:, self.dim :]
        takes_high = subset_masks(len(self.bounded))
        corners = np.repeat(readings[None, :, : self.dim], len(takes_high), 0)
        corners[:, :, self.bounded] = np.where(takes_high[:, None], high, low)
        logs = self._log_at_corners(corners.reshape(-1, self.dim))
        precision = Precision(relative=_ROUNDING, absolute=_ROUNDING * self._is_exact.any())
        sums = over_corners(logs.reshape(len(takes_high), -1), precision)
        is_empty = np.any(high <= low, axis=1)
        return np.where(is_empty[:, None], -np.inf, np.column_stack(sums))

    def _log_at_corners(self, corners: Array) -> Array:
        """At each row, the log density of the law before the time change, with all but the exact failures censored."""
        if not self._is_exact.any():
            return self.base.logsf(corners)
        observed = np.broadcast_to(self._is_exact, corners.shape)
        return self.base.logpdf(np.maximum(corners, LEAST_DENSITY_READING), observed, True, self._turns)

    def _new_part(self, group: Array) -> Integrand:
        """The integrand for the same box probability, restricted to the components ``group``, in rising order."""
        bounded = np.searchsorted(group, self.bounded[np.isin(self.bounded, group)])
        return AlternatingBox(self.base.restrict(group), bounded, self._is_exact[group], self._turns[group])

    def joined(self, parts: list[Array]) -> Array:
        """The logs of the product of the parts' values and of its rounding error, in which relative errors add up."""
        log_values, log_errors = np.moveaxis(np.array(parts), -1, 0)
        log_bounds = np.maximum(np.logaddexp(log_values, log_errors), -HUGE)
        return np.column_stack([log_values.sum(0), log_bounds.sum(0) + log_sum(log_errors - log_bounds, 0)])


class Box(AlternatingBox):
    """Two values: P(low < Y <= high) by the base law's own sums, which do not cancel, and a rounding error of 0."""

    def __call__(self, readings: Array) -> Array:
        low = np.minimum(readings[:, : self.dim], LAST_READING)
        high = np.full((len(readings), self.dim), np.inf)
        high[:, self.bounded] = np.minimum(readings[:, self.dim :], LAST_READING)
        logs = self.base.law.log_box(self.base.standard_times(low), self.base.standard_times(high), for_fitting=True)
        return _with_zero_errors(logs[:, None])
