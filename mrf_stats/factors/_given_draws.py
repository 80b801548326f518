"""Exact draws from one factor, given that its members outlived their times except in the events that it caused.

Shocks and jumps form a Poisson process. Survival only deletes those that would have killed too early, and each event
that the factor caused adds one.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .._levy.measures import Measure
from .._numerics.draws import Lottery, exponential
from ._base import Events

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
    clock: CumulativeHazard,
    shocks: list[tuple[Array, float]],
    seen: Events,
    causes: Array,
) -> Array:
    """A shock comes at H^-1(H(the latest time among its members) + E / rate), unless it caused an event."""
    z, _, rank, size = (column[0] for column in seen)
    readings, levels = clock._cumulative(z), np.full(causes.shape, np.inf)
    for members, rate in shocks:
        levels[members] = np.minimum(
            levels[members], readings[members].max() + exponential(rng, causes.shape[1]) / rate
        )
    times = clock._inverse(levels)
    for first, rows in _caused(causes):
        fitting = [
            (members, rate)
            for members, rate in shocks
            if rank[members].max() == rank[first] and np.count_nonzero(rank[members] == rank[first]) == size[first]
        ]
        chosen = Lottery(np.array([rate for _, rate in fitting]))(rng, len(rows))
        for number in np.unique(chosen):
            hit = np.ix_(fitting[number][0], rows[chosen == number])
            times[hit] = np.minimum(times[hit], z[first])
    return times


def _lower_in_stretch(
    rng: np.random.Generator, measure: Measure, loadings: Array, start: float, end: float, levels: Array
) -> None:
    """Go from one lethal jump to the next between two readings of the clock. ``levels`` has a row per scenario."""
    rows, now = np.arange(len(levels)), np.full(len(levels), start)
    alive = (levels > start) @ loadings
    while True:
        now = now + exponential(rng, len(rows)) / measure.psi(alive)
        going = (alive > 0) & (now < end)
        if not going.any():
            return
        rows, now, own = rows[going], now[going], levels[rows[going]]
        exposed = (own >= end) * loadings
        running = np.cumsum(exposed, axis=1)
        sizes, passed = measure.draw_lethal(rng, running[:, -1])
        first = np.argmax((running >= np.minimum(passed, running[:, -1])[:, None]) & (exposed > 0), axis=1)[:, None]
        places = np.arange(len(loadings))
        hit = (places == first) | ((places > first) & (exponential(rng, own.shape) < sizes[:, None] * exposed))
        levels[rows], alive = np.where(hit, now[:, None], own), (exposed * ~hit).sum(1)


def draw_jumps(
    rng: np.random.Generator,
    clock: CumulativeHazard,
    measure: Measure,
    loadings: Array,
    fresh: Array,
    seen: Events,
    causes: Array,
) -> Array:
    """While a loading A is known to survive, jumps have the measure exp(-u A) nu(du).

    ``fresh`` is a plain draw in readings of the clock, which takes over after the last time that was seen.
    """
    z, observed, rank, _ = (column[0] for column in seen)
    readings = clock._cumulative(z)
    ends = np.unique(np.append(readings, 0.0))
    levels = np.ascontiguousarray(fresh.T) + ends[-1]
    for start, end in zip(ends, ends[1:]):
        if np.any(exposed := ~observed & (readings <= start)):
            _lower_in_stretch(
                rng, measure.sparing(loadings[readings >= end].sum()), loadings * exposed, start, end, levels
            )
    times = clock._inverse(levels.T)
    for first, rows in _caused(causes):
        tilted = measure.sparing(loadings[rank > rank[first]].sum())
        sizes = tilted.draw_hitting(rng, loadings[rank == rank[first]], len(rows))
        exposed = np.flatnonzero(~observed & (rank < rank[first]))
        hit = exponential(rng, (len(exposed), len(rows))) < loadings[exposed, None] * sizes
        cells = np.ix_(exposed, rows)
        times[cells] = np.minimum(times[cells], np.where(hit, z[first], np.inf))
    return times
