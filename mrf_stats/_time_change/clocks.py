"""The clocks T_i(t) = sum_j A_ij S_j(t), split into a drift for each component and independent jump processes."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._hazards.base import CumulativeHazard, HazardSum, PowerHazard, all_knots
from .._levy.measures import Measure, TemperedStable
from .._levy.subordinators import Subordinator
from .._numerics.logspace import HUGE


class JumpProcess(NamedTuple):
    """A pure-jump process S, which adds ``loadings[i] * S(t)`` to clock i.

    With psi the Laplace exponent of ``measure`` and L the deterministic ``time_scale``, -log E exp(-x S(t)) is
    L(t) psi(x), or psi(x L(t)) if the process is self-similar.
    """

    measure: Measure
    time_scale: CumulativeHazard
    is_self_similar: bool
    loadings: Array

    @property
    def jumps_at_once(self) -> bool:
        """Whether it is known to have jumped by any positive time, however early."""
        has_infinite_activity = isinstance(self.measure, TemperedStable) and self.measure.alpha >= 0
        return has_infinite_activity and self.time_scale._start == 0

    def drivers(self) -> list[Measure]:
        """Lévy measures that add up to the rate of the jumps, per unit of the time scale L.

        For a self-similar process they are per unit of log L, with sizes in units of L. Their exponent is x psi'(x).
        """
        if self.is_self_similar and isinstance(self.measure, TemperedStable):
            return list(self.measure.derived(0.0))
        return [self.measure]


class Clocks:
    """The clocks of all components. ``loadings`` has a row for each component and a column for each subordinator."""

    def __init__(self, loadings: Array, subordinators: Sequence[Subordinator]) -> None:
        self.loadings = loadings
        self.subordinators = subordinators
        self.dim = len(loadings)
        self.jumps: list[JumpProcess] = []
        self._drift_terms: list[tuple[CumulativeHazard, Array]] = []  # a time scale, and each clock's rate on it
        for column, subordinator in zip(loadings.T, subordinators):
            if column.any():
                self._add(subordinator, column)

    def _add(self, subordinator: Subordinator, loadings: Array) -> None:
        """File each part of a subordinator, with these loadings, as a drift or as a jump process."""
        for measure, drift, time_scale, hurst in subordinator._parts():
            if measure is None:
                self._drift_terms.append((time_scale if hurst is None else PowerHazard(hurst), drift * loadings))
            elif hurst is None:
                self.jumps.append(JumpProcess(measure, time_scale, False, loadings))
            elif isinstance(measure, TemperedStable) and measure.rate == 0:  # psi(x t^h) = t^(h alpha) psi(x)
                self.jumps.append(JumpProcess(measure, PowerHazard(hurst * measure.alpha), False, loadings))
            else:
                self.jumps.append(JumpProcess(measure, PowerHazard(hurst), True, loadings))

    @cached_property
    def drifts(self) -> list[HazardSum]:
        """The part of each clock that is not random."""
        return [
            HazardSum.of((time_scale, rates[i]) for time_scale, rates in self._drift_terms) for i in range(self.dim)
        ]

    def drift_at(self, t: Array, components: Array) -> Array:
        """The drifts of these components at the times t. The two arguments broadcast."""
        total = np.zeros(np.broadcast_shapes(t.shape, components.shape))
        for time_scale, rates in self._drift_terms:
            total += np.where(rates[components] > 0, rates[components] * time_scale._cumulative(t), 0.0)
        return total

    def restrict(self, components: Array) -> "Clocks":
        """The clocks of these components, without the subordinators that none of them uses."""
        used = np.flatnonzero(self.loadings[components].any(0)).tolist()
        return Clocks(self.loadings[components][:, used], [self.subordinators[j] for j in used])

    def _time_scales(self) -> list[tuple[CumulativeHazard, Array]]:
        """For each drift and jump process, the deterministic function of time it runs on, and its loading per clock."""
        return self._drift_terms + [(process.time_scale, process.loadings) for process in self.jumps]

    def knots(self) -> Array:
        """The times at which the rate of a drift, or of a process's jumps, changes abruptly."""
        return all_knots([time_scale for time_scale, _ in self._time_scales()])

    def key(self, i: int) -> Hashable:
        """The subordinators of clock i with their loadings. Clocks with equal keys have the same law."""
        return tuple((self.subordinators[j], self.loadings[i, j]) for j in np.flatnonzero(self.loadings[i]).tolist())

    def still(self) -> list[int]:
        """The components whose clock never moves."""
        moves = np.zeros(self.dim, bool)
        for time_scale, multipliers in self._time_scales():
            moves |= (multipliers > 0) & (time_scale._cumulative(np.array([HUGE]))[0] > 0)
        return np.flatnonzero(~moves).tolist()

    def exponent(self, i: int, x: float, t: Array) -> Array:
        """The Laplace exponent -log E exp(-x T_i(t)) of clock i, at each of the times t."""
        total = x * self.drifts[i]._cumulative(t)
        for measure, time_scale, is_self_similar, loadings in self.jumps:
            argument = loadings[i] * x
            if argument:
                elapsed = time_scale._cumulative(t)
                term = measure.psi(argument * elapsed) if is_self_similar else measure.psi(argument) * elapsed
                total = total + term
        return total
