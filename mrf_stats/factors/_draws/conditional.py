"""Exact draws from one factor, given that its members outlived their times except in the events that it caused.

Shocks and jumps form a Poisson process. Survival only deletes those that would have killed too early, and each event
that the factor caused adds one. Throughout, ``seen`` is the one point that is given, and ``causes``, of shape
(members, scenarios), marks the first member of each event that the factor caused.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._hazards.base import CumulativeHazard
from ..._levy.measures import Measure, TemperedStable
from ..._numerics.draws import AliasSampler, choose, exponential
from ..._numerics.logspace import log_failure_probability, log_sum
from ..._numerics.roots import bracketed_root
from .._base import Events

REJECTION_HAZARD = 5.0  # the hazard of survival up to which rejection beats inversion
LARGEST_GROWTH = 1e200  # the largest t^hurst that is used as a plain number; by then the law of the kills has settled
_LOWEST_LOG_GROWTH = -1000  # stands for time 0 in the bracket of a root search

# A round of rejection draws somewhat more than it expects to need, so that another is seldom called for.
_OVERDRAW = 1.1
_SPARE_DRAWS = 16
_MOST_ROUND_CELLS = 1 << 20  # bounds its memory


def draw_survivors(
    rng: np.random.Generator, sample: Callable[[np.random.Generator, int], Array], floor: Array, hazard: float, n: int
) -> Array:
    """n draws of ``sample``, of shape (members, n), in which no time is below its ``floor``, by rejection.

    A plain draw passes with the probability exp(-hazard).
    """
    kept = []
    count = 0
    while count < n:
        wanted = int(_OVERDRAW * (n - count) * np.exp(hazard))
        draws = sample(rng, min(wanted, _MOST_ROUND_CELLS // len(floor)) + _SPARE_DRAWS)
        kept.append(draws[:, np.all(draws >= floor[:, None], axis=0)])
        count += kept[-1].shape[1]
    return np.hstack(kept)[:, :n]


def _caused_events(causes: Array) -> Iterator[tuple[int, Array]]:
    """For each row of the mask ``causes`` (components, scenarios) with a True, its index and the columns that do.

    The mask marks the observed failures that the factor caused, and of tied failures only the first component.
    """
    return ((int(first), np.flatnonzero(causes[first])) for first in np.flatnonzero(causes.any(1)))


def draw_shocks(
    rng: np.random.Generator,
    time_scale: CumulativeHazard,
    shocks: list[tuple[Array, float]],
    seen: Events,
    causes: Array,
) -> Array:
    """The killing times (members, scenarios) of fatal ``shocks``, given as members and rates on the time scale H.

    A shock comes at H^-1(H(the latest time among its members) + E / rate), with E a unit exponential, unless it caused
    an event. An event's cause is chosen by rate among the shocks whose last members are exactly the event's.
    """
    z, rank, size = seen.z[0], seen.rank[0], seen.size[0]
    seen_readings = time_scale._cumulative(z)
    readings = np.full(causes.shape, np.inf)
    for members, rate in shocks:
        arrivals = seen_readings[members].max() + exponential(rng, causes.shape[1]) / rate
        readings[members] = np.minimum(readings[members], arrivals)
    times = time_scale._inverse(readings)

    for first, scenarios in _caused_events(causes):
        candidates = [
            (members, rate)
            for members, rate in shocks
            if rank[members].max() == rank[first] and np.count_nonzero(rank[members] == rank[first]) == size[first]
        ]
        chosen = AliasSampler(np.array([rate for _, rate in candidates]))(rng, len(scenarios))
        for number in np.unique(chosen):
            members, _ = candidates[number]
            cells = np.ix_(members, scenarios[chosen == number])
            times[cells] = np.minimum(times[cells], z[first])
    return times


class _SparingJumps(NamedTuple):
    """The jumps of a Lévy subordinator that kill none of the loading ``spared``. Times are values of its time scale."""

    measure: Measure
    spared: float

    def next_time(self, rng: np.random.Generator, now: Array, alive: Array, end: float) -> Array:
        """The time of the first jump after ``now`` that kills some of the loading ``alive``; it may be past ``end``."""
        return now + exponential(rng, len(now)) / self.measure.sparing(self.spared).psi(alive)

    def draw_lethal(self, rng: np.random.Generator, now: Array, alive: Array) -> tuple[Array, Array]:
        """The sizes of jumps that kill some of the loading ``alive``, and the loading passed before the first kill."""
        return self.measure.sparing(self.spared).draw_lethal(rng, alive)


class _GrowingJumps(NamedTuple):
    """The jumps of a self-similar subordinator that kill none of the loading ``spared``.

    Times are given as log g, where the growth g = t^hurst multiplies the jumps.
    """

    measure: TemperedStable
    spared: float

    def next_time(self, rng: np.random.Generator, now: Array, alive: Array, end: float) -> Array:
        """The time of the first jump after ``now`` that kills some of the loading ``alive``; inf if past ``end``.

        It inverts the cumulative hazard psi((spared + alive) g) - psi(spared g). If ``end`` is inf, nobody is spared.
        """

        def log_hazard(log_growth: Array, rows: Array) -> Array:
            return self.measure.log_gain(np.log(self.spared) + log_growth, np.log(alive[rows]) + log_growth)

        every_row = np.arange(len(now))
        hazard_now = np.where(now > -np.inf, np.exp(log_hazard(now, every_row)), 0.0)
        log_targets = np.log(hazard_now + exponential(rng, len(now)))
        if end == np.inf:
            return self.measure.log_inverse(np.exp(log_targets)) - np.log(alive)
        ends = np.full(len(now), end)
        dying = np.flatnonzero(log_hazard(ends, every_row) > log_targets)

        def excess(log_growth: Array, which: Array) -> Array:
            return log_hazard(log_growth, dying[which]) - log_targets[dying[which]]

        times = np.full(len(now), np.inf)
        times[dying] = bracketed_root(excess, np.maximum(now[dying], _LOWEST_LOG_GROWTH), ends[dying])
        return times

    def draw_lethal(self, rng: np.random.Generator, now: Array, alive: Array) -> tuple[Array, Array]:
        """The sizes of jumps at ``now`` that kill some of ``alive``, and the loading passed before the first kill."""
        growth = np.minimum(np.exp(now), LARGEST_GROWTH)
        tilt = self.spared * growth
        drivers = self.measure.derived(0.0)  # their exponents add up to x psi'(x)
        rates = np.column_stack([driver.psi_gain(tilt, alive * growth) for driver in drivers])
        chosen = choose(rng, np.log(rates))
        unit = growth / (self.measure.rate + tilt)  # in this unit of size every scenario has the tempering 1
        sizes, passed = np.empty((2, len(now)))
        for number, driver in enumerate(drivers):
            rows = chosen == number
            sizes[rows], passed[rows] = replace(driver, rate=1.0).draw_lethal(rng, (alive * unit)[rows])
        return sizes * unit, passed / unit


def _draw_victims(rng: np.random.Generator, jumps: _SparingJumps | _GrowingJumps, now: Array, exposed: Array) -> Array:
    """A mask (scenarios, components) of whom a jump at ``now`` kills, given that it kills at least one.

    ``exposed`` holds the loading a of each component at risk, and 0 for the others. A jump u kills with probability 1 -
    exp(-u a). The first victim in column order is drawn with the jump, and later ones die independently.
    """
    running = np.cumsum(exposed, axis=1)
    total = running[:, -1]
    sizes, passed = jumps.draw_lethal(rng, now, total)
    is_reached = (running >= np.minimum(passed, total)[:, None]) & (exposed > 0)
    first_victim = np.argmax(is_reached, axis=1)[:, None]
    is_hit = exponential(rng, exposed.shape) < sizes[:, None] * exposed
    members = np.arange(exposed.shape[1])
    return (members == first_victim) | ((members > first_victim) & is_hit)


def _lower_in_interval(
    rng: np.random.Generator,
    jumps: _SparingJumps | _GrowingJumps,
    loadings: Array,
    start: float,
    end: float,
    times: Array,
) -> None:
    """Write the deaths between ``start`` and ``end`` into ``times``, going from one lethal jump to the next.

    ``times`` has the shape (scenarios, members). A member counts as alive while its time is ``end`` or later.
    """
    rows = np.arange(len(times))
    now = np.full(len(times), start)
    alive = (times >= end) @ loadings
    while True:
        now = jumps.next_time(rng, now, alive, end)
        has_death = (alive > 0) & (now < end)
        if not has_death.any():
            return
        rows, now = rows[has_death], now[has_death]
        current = times[rows]
        exposed = (current >= end) * loadings
        is_killed = _draw_victims(rng, jumps, now, exposed)
        times[rows] = np.where(is_killed, now[:, None], current)
        alive = (exposed * ~is_killed).sum(1)


def _log_rate_of_killing(measure: Measure, loadings: Array) -> Array:
    """The log rate of jumps that kill all the components with these ``loadings`` a_i.

    It is the log of the integral of prod(1 - exp(-u a_i)) measure(du).
    """
    log_sizes, log_rates = measure.nodes(loadings.min(), loadings.sum(), len(loadings))
    return log_sum(log_rates + log_failure_probability(np.log(loadings)[:, None] + log_sizes).sum(0))


def _lower_by_cause(
    rng: np.random.Generator,
    measures: Sequence[Measure],
    loadings: Array,
    seen: Events,
    first: int,
    scenarios: Array,
    times: Array,
) -> None:
    """Lower the death ``times`` (components, scenarios) by the jump that caused component ``first``'s observed failure.

    ``seen`` is the one observed data row, and only the columns ``scenarios`` change. The jump comes from the sum of the
    Lévy ``measures``, given that it killed all who failed with ``first`` and none known to have lived longer. It may
    kill those who were censored earlier.
    """
    z, observed, rank = seen.z[0], seen.observed[0], seen.rank[0]
    killed_loadings = loadings[rank == rank[first]]
    spared = loadings[rank > rank[first]].sum()
    exposed = np.flatnonzero(~observed & (rank < rank[first]))
    sparing_measures = [measure.sparing(spared) for measure in measures]
    log_rates = [_log_rate_of_killing(measure, killed_loadings) for measure in sparing_measures]
    chosen = choose(rng, np.tile(log_rates, (len(scenarios), 1)))
    for number, measure in enumerate(sparing_measures):
        columns = scenarios[chosen == number]
        hazards = loadings[exposed, None] * measure.draw_hitting(rng, killed_loadings, len(columns))
        is_killed = exponential(rng, hazards.shape) < hazards
        cells = np.ix_(exposed, columns)
        times[cells] = np.minimum(times[cells], np.where(is_killed, z[first], np.inf))


def draw_jumps(
    rng: np.random.Generator,
    time_scale: CumulativeHazard,
    measure: Measure,
    loadings: Array,
    fresh: Array,
    seen: Events,
    causes: Array,
) -> Array:
    """The killing times (members, scenarios) of a Lévy subordinator on a time scale, given the point ``seen``.

    While a loading A is known to survive, the jumps have the measure exp(-u A) measure(du). ``fresh`` is a plain draw
    in values of the time scale, which takes over after the last time that was seen.
    """
    seen_readings = time_scale._cumulative(seen.z[0])
    cuts = np.unique(np.append(seen_readings, 0.0))
    readings = np.ascontiguousarray(fresh.T) + cuts[-1]
    for start, end in pairwise(cuts):
        is_exposed = ~seen.observed[0] & (seen_readings <= start)
        if is_exposed.any():
            jumps = _SparingJumps(measure, loadings[seen_readings >= end].sum())
            _lower_in_interval(rng, jumps, loadings * is_exposed, start, end, readings)
    times = time_scale._inverse(readings.T)
    for first, scenarios in _caused_events(causes):
        _lower_by_cause(rng, [measure], loadings, seen, first, scenarios, times)
    return times


def draw_growing_jumps(
    rng: np.random.Generator, hurst: float, measure: TemperedStable, loadings: Array, seen: Events, causes: Array
) -> Array:
    """The killing times (members, scenarios) of a self-similar subordinator, given the point ``seen``.

    Its jumps at t are the growth t^hurst times those of a subordinator with the exponent x psi'(x).
    """
    seen_log_growth = hurst * np.log(seen.z[0])
    log_growth = np.full(causes.T.shape, np.inf)
    for start, end in pairwise(np.unique(np.append(seen_log_growth, [-np.inf, np.inf]))):
        is_exposed = ~seen.observed[0] & (seen_log_growth <= start)
        if is_exposed.any():
            jumps = _GrowingJumps(measure, loadings[seen_log_growth >= end].sum())
            _lower_in_interval(rng, jumps, loadings * is_exposed, start, end, log_growth)
    times = np.exp(log_growth.T / hurst)
    for first, scenarios in _caused_events(causes):
        grown_loadings = loadings * np.exp(seen_log_growth[first])
        _lower_by_cause(rng, measure.derived(0.0), grown_loadings, seen, first, scenarios, times)
    return times
