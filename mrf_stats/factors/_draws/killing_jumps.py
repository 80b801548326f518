"""Exact draws from a subordinator, made of only the jumps that kill someone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._hazards.base import CumulativeHazard
from ..._numerics.arrays import row_blocks, search_rows
from ..._numerics.draws import DeathChain, owners, shuffle_rows, sort_trigger_levels

# From the present times and the total loadings alive to the times and the sizes of the next jumps that kill.
NextJump = Callable[[Array, Array], tuple[Array, Array]]


class _JumpRound(NamedTuple):
    """The next lethal jump in each of the scenarios that still have survivors."""

    scenarios: Array
    readings: Array  # the value of the time scale at each jump
    deaths: Array  # how many each jump kills


class _LethalJumps(NamedTuple):
    """All lethal jumps, scenario by scenario and in the order of time."""

    times: Array
    deaths: Array  # how many each jump kills
    starts: Array  # the position of each scenario's first jump, and finally the number of jumps


def _by_scenario(rounds: list[_JumpRound], n: int, time_scale: CumulativeHazard) -> _LethalJumps:
    """The lethal jumps of n scenarios, regrouped by scenario and in the order of time.

    ``rounds[k]`` holds the k-th lethal jump of each scenario that has one, dated by the value of the cumulative hazard
    ``time_scale``. The result has true times instead.
    """
    scenarios, readings, deaths = (np.concatenate(field) for field in zip(*rounds))
    starts = np.append(0, np.cumsum(np.bincount(scenarios, minlength=n)))
    round_sizes = [len(jump_round.scenarios) for jump_round in rounds]
    places = starts.take(scenarios) + np.repeat(np.arange(len(rounds)), round_sizes)
    jumps = _LethalJumps(np.empty_like(readings), np.empty_like(deaths), starts)
    jumps.times[places] = time_scale._inverse(readings)
    jumps.deaths[places] = deaths
    return jumps


def draw_by_counts(
    rng: np.random.Generator, n: int, size: int, chain: DeathChain, time_scale: CumulativeHazard
) -> Array:
    """Killing times (size, n) for equal loadings: walk the chain of survivor counts, then deal them out at random."""
    rounds = [_JumpRound(rows, readings, before - after) for rows, readings, before, after in chain.walk(rng, n)]
    jumps = _by_scenario(rounds, n, time_scale)
    return shuffle_rows(rng, np.repeat(jumps.times, jumps.deaths).reshape(n, size)).T


def draw_by_levels(
    rng: np.random.Generator, n: int, loadings: Array, next_jump: NextJump, time_scale: CumulativeHazard
) -> Array:
    """Killing times (members, n) for any loadings, from the members' sorted trigger levels.

    A member dies when the subordinator passes its trigger level, which is a unit exponential over its loading.
    """
    size = len(loadings)
    blocks = list(row_blocks(n, size))
    levels = np.empty((n, size))
    alive = np.empty((n, size))  # the total loading from each of the sorted levels on
    for block in blocks:
        sort_trigger_levels(rng, loadings, levels[block])
        np.cumsum(loadings.take(owners(levels[block]), mode="clip")[:, ::-1], axis=1, out=alive[block, ::-1])
    jumps = _by_scenario(_jump_past_levels(rng, levels, alive, next_jump), n, time_scale)

    times = levels  # each block is overwritten once its owners have been read
    for block in blocks:
        span = slice(jumps.starts[block.start], jumps.starts[block.stop])
        cells = owners(levels[block])
        cells += np.arange(block.start, block.stop)[:, None] * size
        times.ravel()[cells.ravel()] = np.repeat(jumps.times[span], jumps.deaths[span])
    return times.T


def _jump_past_levels(rng: np.random.Generator, levels: Array, alive: Array, next_jump: NextJump) -> list[_JumpRound]:
    """A list whose k-th entry has the time and death count of the k-th lethal jump, in each scenario not yet all dead.

    A component dies when the subordinator passes its threshold in ``levels`` (scenarios, components), whose rows are
    sorted. ``alive`` is the total loading from each threshold on. Given the order, the gaps between thresholds are
    independent exponentials. So the gap up to the first victim can be redrawn together with the jump, which then costs
    a bisection, not a pass over the components.
    """
    n, size = levels.shape
    rows = np.arange(n)
    now = np.zeros(n)
    dead = np.zeros(n, np.intp)
    rounds = []
    while len(rows):
        first_victims = rows * size + dead
        loading = alive.take(first_victims)
        now, sizes = next_jump(now, loading)
        # The jump less the gap to its first victim, which is an exponential truncated at the jump's size.
        overshoot = sizes + np.log1p(rng.random(len(rows)) * np.expm1(-sizes * loading)) / loading
        passed = search_rows(levels, rows, levels.take(first_victims) + overshoot, size)
        dead_after = np.maximum(passed, dead + 1)
        rounds.append(_JumpRound(rows, now, dead_after - dead))
        unfinished = np.flatnonzero(dead_after < size)
        rows, now, dead = rows.take(unfinished), now.take(unfinished), dead_after.take(unfinished)
    return rounds
