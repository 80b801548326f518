"""Exact draws from one factor, given that its members outlived their times except in the events that it caused.

Shocks and jumps form a Poisson process. Survival only deletes those that would have killed too early, and each event
that the factor caused adds one.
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
from ..._numerics.logspace import log_hit, log_sum
from ..._numerics.roots import bracketed_root
from .._base import Events

REJECTION_HAZARD = 5.0  # up to which rejection beats inversion


def draw_survivors(
    rng: np.random.Generator, sample: Callable[[np.random.Generator, int], Array], floor: Array, hazard: float, n: int
) -> Array:
    """n plain draws that exceed ``floor``, as each does with the probability exp(-hazard)."""
    kept, count = [], 0
    while count < n:
        draws = sample(rng, min(int(1.1 * (n - count) * np.exp(hazard)), (1 << 20) // len(floor)) + 16)
        kept.append(draws[:, np.all(draws >= floor[:, None], axis=0)])
        count += kept[-1].shape[1]
    return np.hstack(kept)[:, :n]


def _caused(causes: Array) -> Iterator[tuple[int, Array]]:
    """The first member of each event, and the scenarios in which the factor caused it."""
    return ((int(first), np.flatnonzero(causes[first])) for first in np.flatnonzero(causes.any(1)))


def draw_shocks(
    rng: np.random.Generator,
    time_scale: CumulativeHazard,
    shocks: list[tuple[Array, float]],
    seen: Events,
    causes: Array,
) -> Array:
    """A shock comes at H^-1(H(the latest time among its members) + E / rate), unless it caused an event."""
    z, rank, size = seen.z[0], seen.rank[0], seen.size[0]
    readings, levels = time_scale._cumulative(z), np.full(causes.shape, np.inf)
    for members, rate in shocks:
        levels[members] = np.minimum(
            levels[members], readings[members].max() + exponential(rng, causes.shape[1]) / rate
        )
    times = time_scale._inverse(levels)
    for first, rows in _caused(causes):
        fitting = [
            (members, rate)
            for members, rate in shocks
            if rank[members].max() == rank[first] and np.count_nonzero(rank[members] == rank[first]) == size[first]
        ]
        chosen = AliasSampler(np.array([rate for _, rate in fitting]))(rng, len(rows))
        for number in np.unique(chosen):
            hit = np.ix_(fitting[number][0], rows[chosen == number])
            times[hit] = np.minimum(times[hit], z[first])
    return times


class _SparingJumps(NamedTuple):
    """The jumps that spare a loading. Time is in readings of a time scale."""

    measure: Measure
    spared: float

    def next_time(self, rng: np.random.Generator, now: Array, alive: Array, end: float) -> Array:
        return now + exponential(rng, len(now)) / self.measure.sparing(self.spared).psi(alive)

    def draw_lethal(self, rng: np.random.Generator, now: Array, alive: Array) -> tuple[Array, Array]:
        return self.measure.sparing(self.spared).draw_lethal(rng, alive)


class _GrowingJumps(NamedTuple):
    """The same for a self-similar subordinator. Time is log g, where the growth g multiplies the jumps."""

    measure: TemperedStable
    spared: float

    def next_time(self, rng: np.random.Generator, now: Array, alive: Array, end: float) -> Array:
        """The hazard of the alive loading L is psi((A + L) g) - psi(A g), where A is spared."""

        def log_hazard(v: Array, k: Array) -> Array:
            return self.measure.log_gain(np.log(self.spared) + v, np.log(alive[k]) + v)

        every, times = np.arange(len(now)), np.full(len(now), np.inf)
        levels = np.log(np.where(now > -np.inf, np.exp(log_hazard(now, every)), 0.0) + exponential(rng, len(now)))
        if end == np.inf:
            return self.measure.log_inverse(np.exp(levels)) - np.log(alive)
        rows = np.flatnonzero(log_hazard(ends := np.full(len(now), end), every) > levels)
        bracket = np.maximum(now[rows], -1000), ends[rows]
        times[rows] = bracketed_root(lambda v, k: log_hazard(v, rows[k]) - levels[rows[k]], *bracket)
        return times

    def draw_lethal(self, rng: np.random.Generator, now: Array, alive: Array) -> tuple[Array, Array]:
        growth = np.minimum(np.exp(now), 1e200)  # by then the law of the kills has settled
        drivers, tilt = self.measure.derived(0.0), self.spared * growth
        chosen = choose(rng, np.log(np.column_stack([driver.psi_gain(tilt, alive * growth) for driver in drivers])))
        unit, (sizes, passed) = growth / (self.measure.rate + tilt), np.empty((2, len(now)))
        for number, driver in enumerate(drivers):  # in this unit of size every scenario has the tempering 1
            own = chosen == number
            sizes[own], passed[own] = replace(driver, rate=1.0).draw_lethal(rng, (alive * unit)[own])
        return sizes * unit, passed / unit


def _lower_in_stretch(
    rng: np.random.Generator,
    jumps: _SparingJumps | _GrowingJumps,
    loadings: Array,
    start: float,
    end: float,
    levels: Array,
) -> None:
    """Go from one lethal jump to the next between two times. ``levels`` has a row per scenario."""
    rows, now, alive = np.arange(len(levels)), np.full(len(levels), start), (levels >= end) @ loadings
    while np.any(going := (alive > 0) & ((now := jumps.next_time(rng, now, alive, end)) < end)):
        rows, now, own = rows[going], now[going], levels[rows[going]]
        exposed = (own >= end) * loadings
        running = np.cumsum(exposed, axis=1)
        sizes, passed = jumps.draw_lethal(rng, now, running[:, -1])
        first = np.argmax((running >= np.minimum(passed, running[:, -1])[:, None]) & (exposed > 0), axis=1)[:, None]
        places = np.arange(len(loadings))
        hit = (places == first) | ((places > first) & (exponential(rng, own.shape) < sizes[:, None] * exposed))
        levels[rows], alive = np.where(hit, now[:, None], own), (exposed * ~hit).sum(1)


def _lower_by_cause(
    rng: np.random.Generator,
    measures: Sequence[Measure],
    loadings: Array,
    seen: Events,
    first: int,
    rows: Array,
    times: Array,
) -> None:
    """Add the jump behind one event, from the sum of the ``measures``: it may kill those not known to outlive it."""
    z, observed, rank = seen.z[0], seen.observed[0], seen.rank[0]
    group, exposed = loadings[rank == rank[first]], np.flatnonzero(~observed & (rank < rank[first]))
    measures, log_rates = [measure.sparing(loadings[rank > rank[first]].sum()) for measure in measures], []
    for measure in measures:
        log_sizes, log_weights = measure.nodes(group.min(), group.sum(), len(group))
        log_rates.append(log_sum(log_weights + log_hit(np.log(group)[:, None] + log_sizes).sum(0)))
    chosen = choose(rng, np.tile(log_rates, (len(rows), 1)))
    for number, measure in enumerate(measures):
        cells = np.ix_(exposed, own := rows[chosen == number])
        hazards = loadings[exposed, None] * measure.draw_hitting(rng, group, len(own))
        times[cells] = np.minimum(times[cells], np.where(exponential(rng, hazards.shape) < hazards, z[first], np.inf))


def draw_jumps(
    rng: np.random.Generator,
    time_scale: CumulativeHazard,
    measure: Measure,
    loadings: Array,
    fresh: Array,
    seen: Events,
    causes: Array,
) -> Array:
    """While a loading A is known to survive, jumps have the measure exp(-u A) nu(du).

    ``fresh`` is a plain draw in readings of the time scale, which takes over after the last time that was seen.
    """
    readings = time_scale._cumulative(seen.z[0])
    ends = np.unique(np.append(readings, 0.0))
    levels = np.ascontiguousarray(fresh.T) + ends[-1]
    for start, end in pairwise(ends):
        if np.any(exposed := ~seen.observed[0] & (readings <= start)):
            jumps = _SparingJumps(measure, loadings[readings >= end].sum())
            _lower_in_stretch(rng, jumps, loadings * exposed, start, end, levels)
    times = time_scale._inverse(levels.T)
    for first, rows in _caused(causes):
        _lower_by_cause(rng, [measure], loadings, seen, first, rows, times)
    return times


def draw_growing_jumps(
    rng: np.random.Generator, hurst: float, measure: TemperedStable, loadings: Array, seen: Events, causes: Array
) -> Array:
    """Likewise for a self-similar subordinator, whose jumps at t are t^hurst times those of x psi'(x)."""
    readings, levels = hurst * np.log(seen.z[0]), np.full(causes.T.shape, np.inf)
    for start, end in pairwise(np.unique(np.append(readings, [-np.inf, np.inf]))):
        if np.any(exposed := ~seen.observed[0] & (readings <= start)):
            jumps = _GrowingJumps(measure, loadings[readings >= end].sum())
            _lower_in_stretch(rng, jumps, loadings * exposed, start, end, levels)
    times = np.exp(levels.T / hurst)
    for first, rows in _caused(causes):
        _lower_by_cause(rng, measure.derived(0.0), loadings * np.exp(readings[first]), seen, first, rows, times)
    return times
