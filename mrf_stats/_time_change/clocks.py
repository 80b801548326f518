"""The clocks T_i(t) = sum_j A_ij S_j(t), split into a drift for each component and independent jump processes."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._hazards.base import CumulativeHazard, HazardSum, PowerHazard, all_knots
from .._levy.measures import Measure, TemperedStable
from .._levy.subordinators import Subordinator


class Jumps(NamedTuple):
    """A pure-jump process with exponent pace(t) psi(x), or psi(x pace(t)) if it is self-similar."""

    measure: Measure
    pace: CumulativeHazard
    is_self_similar: bool
    loadings: Array  # of every component

    @property
    def is_restless(self) -> bool:
        """Whether it is known to have jumped by any time, however early."""
        return isinstance(self.measure, TemperedStable) and self.measure.alpha >= 0 and self.pace._start == 0

    def drivers(self) -> list[Measure]:
        """The jumps per unit of pace; if self-similar, per unit of log pace and in units of the pace: x psi'(x)."""
        if self.is_self_similar and isinstance(self.measure, TemperedStable):
            return list(self.measure.derived(0.0))
        return [self.measure]


class Clocks:
    """``loadings`` has a row for each component and a column for each subordinator."""

    def __init__(self, loadings: Array, subordinators: Sequence[Subordinator]) -> None:
        self.loadings, self.subordinators, self.dim = loadings, subordinators, len(loadings)
        self.jumps: list[Jumps] = []
        self._drifts: list[tuple[CumulativeHazard, Array]] = []
        for column, subordinator in zip(loadings.T, subordinators):
            for measure, drift, time_scale, hurst in subordinator._parts() if column.any() else []:
                if measure is None:
                    self._drifts.append((time_scale if hurst is None else PowerHazard(hurst), drift * column))
                elif hurst is None:
                    self.jumps.append(Jumps(measure, time_scale, False, column))
                elif isinstance(measure, TemperedStable) and measure.rate == 0:  # psi(x t^h) = t^(h alpha) psi(x)
                    self.jumps.append(Jumps(measure, PowerHazard(hurst * measure.alpha), False, column))
                else:
                    self.jumps.append(Jumps(measure, PowerHazard(hurst), True, column))

    @cached_property
    def drifts(self) -> list[HazardSum]:
        """The part of each clock that is not random."""
        return [HazardSum.of((pace, rates[i]) for pace, rates in self._drifts) for i in range(self.dim)]

    def drift_at(self, t: Array, components: Array) -> Array:
        """The drifts of these components at these times."""
        total = np.zeros(np.broadcast_shapes(t.shape, components.shape))
        for pace, rates in self._drifts:
            total += np.where(rates[components] > 0, rates[components] * pace._cumulative(t), 0.0)
        return total

    def restrict(self, components: Array) -> "Clocks":
        used = np.flatnonzero(self.loadings[components].any(0)).tolist()
        return Clocks(self.loadings[components][:, used], [self.subordinators[j] for j in used])

    def knots(self) -> Array:
        return all_knots([*(pace for pace, _ in self._drifts), *(jumps.pace for jumps in self.jumps)])

    def key(self, i: int) -> Hashable:
        """Equal for clocks that have the same law."""
        return tuple((self.subordinators[j], self.loadings[i, j]) for j in np.flatnonzero(self.loadings[i]).tolist())

    def still(self) -> list[int]:
        """The components whose clock never moves."""
        moves = np.zeros(self.dim, bool)
        for pace, loadings in self._drifts + [(jumps.pace, jumps.loadings) for jumps in self.jumps]:
            moves |= (loadings > 0) & (pace._cumulative(np.array([1e300]))[0] > 0)
        return np.flatnonzero(~moves).tolist()

    def exponent(self, i: int, x: float, t: Array) -> Array:
        """-log E exp(-x T_i(t))."""
        total = x * self.drifts[i]._cumulative(t)
        for measure, pace, is_self_similar, loadings in self.jumps:
            if load := loadings[i] * x:
                run = pace._cumulative(t)
                total = total + (measure.psi(load * run) if is_self_similar else measure.psi(load) * run)
        return total
