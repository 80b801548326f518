"""Exact draws from a subordinator, made of only the jumps that kill someone."""

from collections.abc import Callable

import numpy as np

from ..._core.types import Array
from ..._hazards.base import CumulativeHazard
from ..._numerics.arrays import row_blocks, search_rows
from ..._numerics.draws import DeathChain, owners, shuffle_rows, sort_trigger_levels

Step = tuple[Array, Array, Array]  # scenarios, the time of their next deaths, and how many die then


def _deaths_in_order(steps: list[Step], n: int, time_scale: CumulativeHazard) -> tuple[Array, Array, Array]:
    """All steps' times and death counts, scenario by scenario, and where each scenario starts."""
    rows, times, deaths = (np.concatenate(column) for column in zip(*steps))
    starts = np.append(0, np.cumsum(np.bincount(rows, minlength=n)))
    places = starts.take(rows) + np.repeat(np.arange(len(steps)), [len(step[0]) for step in steps])
    ordered_times, ordered_deaths = np.empty_like(times), np.empty_like(deaths)
    ordered_times[places], ordered_deaths[places] = time_scale._inverse(times), deaths
    return ordered_times, ordered_deaths, starts


def draw_by_counts(
    rng: np.random.Generator, n: int, size: int, chain: DeathChain, time_scale: CumulativeHazard
) -> Array:
    """For equal loadings: walk the chain of survivor counts, then deal the times out at random."""
    steps = [(rows, time, before - after) for rows, time, before, after in chain.walk(rng, n)]
    times, deaths, _ = _deaths_in_order(steps, n, time_scale)
    return shuffle_rows(rng, np.repeat(times, deaths).reshape(n, size)).T


def draw_by_levels(
    rng: np.random.Generator,
    n: int,
    loadings: Array,
    next_jump: Callable[[Array, Array], tuple[Array, Array]],
    time_scale: CumulativeHazard,
) -> Array:
    """For any loadings: sort the members' trigger levels and see how far past the next one each jump lands.

    Given the order, the gaps between levels are independent exponentials. So the gap up to the first
    victim can be redrawn together with the jump, and a step costs a bisection, not a pass over members.
    """
    size, blocks = len(loadings), list(row_blocks(n, len(loadings)))
    levels, alive = np.empty((n, size)), np.empty((n, size))
    for block in blocks:
        sort_trigger_levels(rng, loadings, levels[block])
        np.cumsum(loadings.take(owners(levels[block]), mode="clip")[:, ::-1], axis=1, out=alive[block, ::-1])
    rows, now, dead = np.arange(n), np.zeros(n), np.zeros(n, np.intp)
    steps: list[Step] = []
    while len(rows):
        place = rows * size + dead
        loading = alive.take(place)
        now, jumps = next_jump(now, loading)
        overshoot = jumps + np.log1p(rng.random(len(rows)) * np.expm1(-jumps * loading)) / loading
        reached = np.maximum(search_rows(levels, rows, levels.take(place) + overshoot, size), dead + 1)
        steps.append((rows, now, reached - dead))
        going = np.flatnonzero(reached < size)
        rows, now, dead = rows.take(going), now.take(going), reached.take(going)
    times, deaths, starts = _deaths_in_order(steps, n, time_scale)
    for block in blocks:
        span = slice(starts[block.start], starts[block.stop])
        places = owners(levels[block])
        places += np.arange(block.start, block.stop)[:, None] * size
        levels.ravel()[places.ravel()] = np.repeat(times[span], deaths[span])
    return levels.T
