"""A law whose time stops, as under a baseline that stops rising. Whoever is alive then never fails."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._core.types import Array
from ..._hazards.base import CumulativeHazard
from ...factors._base import Events
from ..base import Law
from ..events import TIE_TOLERANCE


@dataclass(frozen=True)
class _StoppedHazard(CumulativeHazard):
    """H(min(t, stop)), where H is the ``running`` hazard."""

    running: CumulativeHazard
    stop: float

    def _cumulative(self, t: Array) -> Array:
        return self.running._cumulative(np.minimum(t, self.stop))

    def _log_rate(self, t: Array) -> Array:
        return np.where(t > self.stop, -np.inf, self.running._log_rate(np.minimum(t, self.stop)))

    def _inverse(self, hazard: Array) -> Array:
        times = self.running._inverse(hazard)
        return np.where(times > self.stop, np.inf, times)

    def _knots(self) -> Array:
        return np.union1d(self.running._knots(), [self.stop] if self.stop < np.inf else [])


def _fails(events: Events) -> Array:
    """Marks the components that fail, including those that only share a failure on which the law is conditioned."""
    return events.observed | (events.size > 1)


class StoppedLaw(Law):
    """The law of the ``running`` law's lifetimes Z_i, where each that exceeds ``stops[i]`` is replaced by infinity."""

    def __init__(self, running: Law, stops: Array) -> None:
        self.running = running
        self.stops = stops
        self.dim = running.dim
        self.has_ties = running.has_ties
        self.independent = running.independent
        self.needs_order = running.needs_order
        self.floors = running.floors
        self.atom_times = running.atom_times
        self.precision = running.precision

    def _hazard(self, z: Array) -> Array:
        return self.running._hazard(np.minimum(z, self.stops))

    def events(
        self,
        z: Array,
        observed: Array,
        ties: bool | Array = True,
        tolerance: float | Array = TIE_TOLERANCE,
        turns: Array | None = None,
    ) -> Events:
        return self.running.events(z, observed, ties, tolerance, turns)

    def _before_stops_or_never(self, f: Callable[[Events], Array], events: Events) -> Array:
        """The running law's logs ``f`` at these events, and -inf where a failure comes after its component's stop."""
        possible = ~np.any(_fails(events) & (events.z > self.stops), axis=1)
        logs = np.full(len(possible), -np.inf)
        if possible.any():
            logs[possible] = f(self._before_stops(events.rows(possible)))
        return logs

    def _log_weight(self, events: Events) -> Array:
        return self._before_stops_or_never(self.running._log_weight, events)

    def _log_density(self, events: Events) -> Array:
        return self._before_stops_or_never(self.running._log_density, events)

    def _before_stops(self, events: Events) -> Events:
        """The same events, in which a survivor beyond its stop is only known to have outlived the stop."""
        if np.all(events.z <= self.stops):
            return events
        has_ties = np.asarray(np.any(events.size > 1, axis=1))
        return self.running.events(np.minimum(events.z, self.stops), _fails(events), has_ties, 0.0)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        times = self.running.sample(rng, n)
        return np.where(times > self.stops[:, None], np.inf, times)

    def restrict(self, components: Array) -> "StoppedLaw":
        return StoppedLaw(self.running.restrict(components), self.stops[components])

    def _margin(self, i: int) -> CumulativeHazard:
        return _StoppedHazard(self.running.margin(i), float(self.stops[i]))

    def can_tie(self, groups: Array) -> Array:
        return self.running.can_tie(groups)

    def knots(self) -> Array:
        return np.union1d(self.running.knots(), self.stops[self.stops < np.inf])

    def kinds(self) -> Array:
        """A label for each component, which is equal for those of one kind in the running law and with one stop."""
        return np.unique(np.column_stack([self.running.kinds(), self.stops]), axis=0, return_inverse=True)[1].ravel()
