"""Factors without memory, as they go on after a time that all their members have outlived."""

from dataclasses import dataclass

import numpy as np

from .._core.types import Array
from .._hazards.base import LINEAR, CumulativeHazard
from ._base import Factor, Shock, Term
from ._jumps import LevyJumps
from ._wiring import Entry, wire

_CANCELLING_SHARE = 1e-6  # over a time below this share of the start, a difference of hazards has too few digits


@dataclass(frozen=True)
class _LaterHazard(CumulativeHazard):
    """t -> H(start + t) - H(start), for the cumulative hazard H ``whole``."""

    whole: CumulativeHazard
    start: float

    def _cumulative(self, t: Array) -> Array:
        """The increment. A tiny one that passes no knot is the rate at its middle times t, which does not cancel."""
        before = self.whole._cumulative(np.array([self.start]))[0]
        increment = self.whole._cumulative(self.start + t) - before
        is_tiny = (t < _CANCELLING_SHARE * self.start) & (t <= self._knots().min(initial=np.inf))
        if not is_tiny.any():
            return increment
        return np.where(is_tiny, t * np.exp(self._log_rate(np.maximum(t / 2, np.spacing(self.start)))), increment)

    def _log_rate(self, t: Array) -> Array:
        return self.whole._log_rate(self.start + t)

    def _inverse(self, hazard: Array) -> Array:
        before = self.whole._cumulative(np.array([self.start]))[0]
        return np.maximum(self.whole._inverse(before + hazard) - self.start, 0.0)

    def _knots(self) -> Array:
        knots = self.whole._knots()
        return knots[knots > self.start] - self.start


@dataclass(frozen=True)
class Restarted(Factor):
    """The ``entry`` of a factor list, with time counted from ``start``. It must consist of shocks and Lévy jumps."""

    entry: Entry
    start: float

    def _later(self, time_scale: CumulativeHazard) -> CumulativeHazard:
        """This time scale, counted from the start."""
        return time_scale if time_scale == LINEAR else _LaterHazard(time_scale, self.start)

    def _wire(self, members: Array, loadings: Array) -> list[Term | Shock]:
        pieces: list[Term | Shock] = []
        for piece in wire(self.entry, members, loadings):
            if isinstance(piece, Shock):
                pieces.append(Shock(self._later(piece.time_scale), piece.rate, piece.members))
            else:
                assert isinstance(piece, LevyJumps)
                pieces.append(LevyJumps(piece.members, piece.loadings, piece.measure, self._later(piece.time_scale)))
        return pieces
