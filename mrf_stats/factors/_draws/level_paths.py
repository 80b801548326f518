"""The paths of a factor's level that a `BatchSampler` extends by batches of jumps.

A *hit* on a member comes at the rate of its loading per unit of the level, and the first one kills it.
"""

from typing import Protocol

import numpy as np

from ..._core.types import Array
from ..._levy.measures import Measure
from ..._numerics.arrays import accumulate_rows, row_blocks
from ..._numerics.draws import exponential
from .batched_jumps import JumpPaths


class SteppingPaths(JumpPaths):
    """A subordinator's levels, which rise only at the jumps, by the part of each jump beyond its first hit."""

    def __init__(self, measure: Measure, n: int) -> None:
        self._measure = measure
        self._dates = np.full((1, n), np.inf)  # of the last batch, followed by a row of inf

    def rate(self, exposed: Array) -> Array:
        """psi(exposed), the rate of the jumps that hit some of that total loading."""
        return self._measure.psi(exposed)

    def extend(self, rng: np.random.Generator, scenarios: Array, exposed: Array, dates: Array) -> tuple[Array, Array]:
        """The level gained by each date, and the dates of the first hits, which are those of the jumps themselves."""
        exposed = np.broadcast_to(exposed, dates.shape).ravel()
        sizes, passed = self._measure.draw_lethal(rng, exposed)
        self._dates = np.vstack([dates, np.full(len(scenarios), np.inf)])
        beyond_first_hit = sizes * (1 - passed / exposed)
        return accumulate_rows(beyond_first_hit.reshape(dates.shape)), dates

    def passage(self, places: Array, thresholds: Array) -> Array:
        """The date of the jump that passes each threshold; inf if none in the last batch does."""
        return self._dates.take(places, mode="clip")


class WarpedJumps(Protocol):
    """A factor each of whose jumps adds slope * (warp(t) - its warped start) to the level at later times t."""

    def warp(self, t: Array) -> Array:
        """The increasing function of time in which the level is linear between jumps."""

    def unwarp(self, warped: Array) -> Array:
        """The times t with warp(t) = ``warped``."""

    def proposal_rate(self, exposed: Array) -> Array:
        """The rate of proposed jumps whose first hit on the total loading ``exposed`` comes now."""

    def propose(self, rng: np.random.Generator, exposed: Array, now: Array) -> tuple[Array, Array]:
        """The warped starts and the slopes of proposed jumps that first hit ``now``; slope 0 for a rejected one."""


class SlopingPaths(JumpPaths):
    """Levels that are piecewise linear in warp(t): each jump adds to the slope from its first hit on.

    A jump that started in an earlier batch is new only if it hit none of the members that have since been removed.
    With slope g and warped start w, that has probability exp(-g * sum over batches of A_j (warp(end_j) - w)+), where
    A_j is the loading that was removed at the end of batch j.
    """

    def __init__(self, jumps: WarpedJumps, n: int) -> None:
        self._jumps = jumps
        self._scenarios = np.arange(n)  # those in the last batch, which are the columns of the arrays below
        self._warped_ends = np.empty((0, n))  # a row for each batch
        self._exposed = np.empty((0, n))  # a row for each batch
        self._final_slope = np.zeros(n)
        # After j dates of the last batch, warp(t) = intercepts[j] + the level gained in that batch / slopes[j].
        self._slopes = np.zeros((1, n))
        self._intercepts = np.zeros((1, n))

    def rate(self, exposed: Array) -> Array:
        return self._jumps.proposal_rate(exposed)

    def _draw_slopes(self, rng: np.random.Generator, dates: Array, removed: Array) -> Array:
        """What each proposed jump adds to the slope of the factor's cumulative hazard, as a function of warp(t).

        ``dates`` are when the jumps would first kill someone. The slope is 0 if the proposal is rejected, or if the
        jump would have killed a component that was dropped as dead after an earlier batch of jumps. ``removed`` has a
        row for each earlier batch, with the total loading dropped at its end.
        """
        proposals = self._jumps.propose(rng, np.tile(self._exposed[-1], len(dates)), dates.ravel())
        warped_starts, slopes = (values.reshape(dates.shape) for values in proposals)
        if len(removed):
            exposure = sum(
                loading * np.maximum(end - warped_starts, 0) for loading, end in zip(removed, self._warped_ends)
            )
            slopes *= exponential(rng, dates.shape) > slopes * exposure
        return slopes

    def _start_batch(self, scenarios: Array, exposed: Array) -> None:
        """Before another batch of jumps, keep the state of these ``scenarios`` only, and record their loading at risk.

        ``exposed`` is that loading, summed over the living components.
        """
        kept = np.searchsorted(self._scenarios, scenarios)
        self._scenarios = scenarios
        self._warped_ends = self._warped_ends.take(kept, axis=1)
        self._exposed = np.vstack([self._exposed.take(kept, axis=1), np.broadcast_to(exposed, len(kept))])
        self._final_slope = self._final_slope.take(kept)

    def extend(self, rng: np.random.Generator, scenarios: Array, exposed: Array, dates: Array) -> tuple[Array, Array]:
        """The level gained in this batch by each date, and the dates of the first hits: inf for a rejected jump."""
        self._start_batch(scenarios, exposed)
        removed = -np.diff(self._exposed, axis=0)
        blocks = list(row_blocks(len(dates), len(scenarios)))
        slopes, warped = np.empty((2, len(dates) + 1, len(scenarios)))  # row 0 is the start of the batch
        first_hits = np.empty(dates.shape)
        for block in blocks:
            added_slopes = self._draw_slopes(rng, dates[block], removed)
            slopes[1:][block] = added_slopes
            warped[1:][block] = self._jumps.warp(dates[block])
            np.divide(dates[block], added_slopes > 0, out=first_hits[block])
        slopes[0] = self._final_slope
        warped[0] = self._warped_ends[-1] if len(self._warped_ends) else warped[1]

        accumulate_rows(slopes)
        levels = warped[1:] - warped[:-1]
        levels *= slopes[:-1]
        accumulate_rows(levels)
        self._warped_ends = np.vstack([self._warped_ends, warped[-1]])
        self._final_slope = slopes[-1].copy()

        intercepts = warped  # overwritten in place
        for block in blocks:
            intercepts[1:][block] -= levels[block] / slopes[1:][block]
        intercepts[-1] = self._warped_ends[-1]
        slopes[-1] = np.inf  # so that thresholds beyond the batch map to its end
        self._intercepts = intercepts
        self._slopes = slopes
        return levels, first_hits

    def passage(self, places: Array, thresholds: Array) -> Array:
        """The times at which the level, linear in warp(t) at each place, reaches the thresholds; inf past the batch."""
        warped = self._slopes.take(places, mode="clip")
        np.divide(thresholds, warped, out=warped)
        warped += self._intercepts.take(places, mode="clip")
        times = self._jumps.unwarp(warped)
        is_within_batch = places < self._slopes[:-1].size
        times /= is_within_batch  # inf only now, since exp is slow on it
        return times
