"""The times at which clocks first reach given levels, without a time grid.

The clocks are drawn at the ends of windows that double in length. A window in which a level is passed is halved, with
each process's bridge, until floats end. Components share every draw until a halving parts them, so the victims of one
jump get one time.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._numerics.logspace import HUGE, TINY
from .bridges import Bridge, bridge_for
from .clocks import Clocks

_TIME_TOLERANCE = 4e-16  # halving ends at this relative length, which is about two floats


class Window(NamedTuple):
    """Draws of all the jump processes between two times."""

    start: float
    end: float
    states: list[tuple[Bridge, Array]]  # each process that runs in the window, with a row of state for each draw
    increments: Array  # what the jumps add to each clock, of shape (dim, draws)

    def draws(self, which: Array) -> "Window":
        """Some of the draws, which stay valid when the same bridges draw again."""
        states = [bridge.keeping(state[which]) for bridge, state in self.states]
        return Window(self.start, self.end, states, self.increments[:, which])


class _Bisection(NamedTuple):
    """One process during the search for some passages, each of which is one component in one draw."""

    bridge: Bridge
    passages: Array  # the indices of those whose clock this process moves
    state: Array  # a row for each of them, for the stretch of time that is known to hold it


def _draw_window(rng: np.random.Generator, bridges: list[Bridge], dim: int, n: int, start: float, end: float) -> Window:
    """n independent draws of the increments from ``start`` to ``end`` of the jump processes that ``bridges`` sample.

    The result holds each process's draws, for later bisection, and their total effect on each of the ``dim`` clocks.
    """
    states = []
    increments = np.zeros((dim, n))
    for bridge in bridges:
        before, after = bridge.process.time_scale._cumulative(np.array([start, end]))
        if after > before:
            state = bridge.draw(rng, n, before, min(after, max(HUGE, 2 * before)))
            states.append((bridge, state))
            moved = np.flatnonzero(bridge.process.loadings)
            increments[moved] += bridge.process.loadings[moved, None] * state[:, 0]
    return Window(start, end, states, increments)


def _representatives(group: Array, group_count: int) -> tuple[Array, Array]:
    """The index of one entry for each label in ``group``, and for every entry the place of its label's among those.

    The labels are below ``group_count``. Unlike ``np.unique``, this does not sort.
    """
    entries = np.arange(len(group))
    by_label = np.empty(group_count, np.intp)
    by_label[group] = entries
    chosen = np.flatnonzero(by_label[group] == entries)
    by_label[group[chosen]] = np.arange(len(chosen))
    return chosen, by_label[group]


def _halves(
    rng: np.random.Generator, bisection: _Bisection, group: Array, group_count: int, times: tuple[Array, Array, Array]
) -> Array:
    """Draws of how a jump process's increments divide between the halves of time intervals, as (2, searches, columns).

    Each search is for the time at which one clock passes a threshold, and ``times`` has its interval's start, middle
    and end. Searches with one label in ``group`` share a draw. Column 0 is the increment; others serve to halve again.
    """
    bridge, passages, state = bisection
    chosen, place = _representatives(group[passages], group_count)
    start, middle, end = (bridge.process.time_scale._cumulative(t[passages[chosen]]) for t in times)
    return bridge.split(rng, state[chosen], start, middle, end).take(place, axis=1)


def _passage_times(
    rng: np.random.Generator, clocks: Clocks, window: Window, draw: Array, component: Array, gap: Array
) -> Array:
    """The times at which clocks first reach thresholds, known to lie in the time interval ``window``, by bisection.

    Entry k is for the clock of ``component[k]`` in the window's draw ``draw[k]``. ``gap[k]`` is its threshold less what
    jumps had added to that clock by the start of the window.
    """
    low = np.full(len(gap), window.start)
    high = np.full(len(gap), window.end)
    group = draw  # equal for the passages of one draw that still lie in the same stretch
    bisections = []
    for bridge, state in window.states:
        passages = np.flatnonzero(bridge.process.loadings[component])
        if len(passages):
            bisections.append(_Bisection(bridge, passages, state[draw[passages]]))
    while np.any(high - low > np.maximum(_TIME_TOLERANCE * high, TINY)):
        middle = (low + high) / 2
        group_count = group.max() + 1
        halves = [_halves(rng, bisection, group, group_count, (low, middle, high)) for bisection in bisections]
        early_increment = np.zeros(len(gap))
        for (bridge, passages, _), (early, _) in zip(bisections, halves):
            early_increment[passages] += bridge.process.loadings[component[passages]] * early[:, 0]
        is_later = early_increment + clocks.drift_at(middle, component) < gap
        low = np.where(is_later, middle, low)
        high = np.where(is_later, high, middle)
        gap = np.where(is_later, gap - early_increment, gap)
        for (_, passages, state), (early, late) in zip(bisections, halves):
            state[:] = np.where(is_later[passages, None], late, early)
        group = 2 * group + is_later
        group = np.cumsum(np.bincount(group) > 0)[group] - 1  # numbered anew from 0, so that the labels stay small
    return high


def _windows_up_to(
    rng: np.random.Generator, clocks: Clocks, n: int, times: Array, scales: Array, first_end: float
) -> Iterator[Window]:
    """Yield n draws of the windows of `first_passages`, cut at the ``times``, as far as the last of those."""
    bridges = [bridge_for(process, scales) for process in clocks.jumps]
    doublings = np.arange(np.log2(max(times.max(), first_end)) - np.log2(first_end))
    edges = np.unique(np.concatenate([[0.0], first_end * 2.0**doublings, times]))
    for start, end in zip(edges, edges[1:]):
        yield _draw_window(rng, bridges, clocks.dim, n, start, end)


def _readings(clocks: Clocks, n: int, times: Array, windows: Iterable[Window]) -> Array:
    """T_i(times[i]) in each of n draws of windows that are cut at those times, with the shape (dim, n)."""
    total = np.zeros((clocks.dim, n))
    for window in windows:
        total[times >= window.end] += window.increments[times >= window.end]
    return total + clocks.drift_at(times, np.arange(clocks.dim))[:, None]


def draw_readings(
    rng: np.random.Generator, clocks: Clocks, n: int, times: Array, scales: Array, first_end: float
) -> Array:
    """n draws of T_i(times[i]), of shape (dim, n). The last two arguments are those of `first_passages`."""
    return _readings(clocks, n, times, _windows_up_to(rng, clocks, n, times, scales, first_end))


def draw_windows(
    rng: np.random.Generator, clocks: Clocks, n: int, times: Array, scales: Array, first_end: float
) -> tuple[list[Window], Array]:
    """The result of `draw_readings`, after the windows that led to it, from which `first_passages` can go on."""
    windows = [window.draws(np.arange(n)) for window in _windows_up_to(rng, clocks, n, times, scales, first_end)]
    return windows, _readings(clocks, n, times, windows)


def first_passages(
    rng: np.random.Generator,
    clocks: Clocks,
    levels: Array,
    scales: Array,
    first_end: float,
    drawn: Sequence[Window] = (),
) -> Array:
    """Draws of inf{t: T_i(t) >= level}, with new clocks for each column of the ``levels``, of shape (dim, n).

    ``scales`` has each component's typical level, and the first window ends at the time ``first_end``. The earliest
    windows may be ``drawn`` already. Whatever their increments hold beyond their states is a jump at their ends.
    """
    bridges = [bridge_for(process, scales) for process in clocks.jumps]
    earlier = iter(drawn)
    everyone = np.arange(clocks.dim)[:, None]
    times = np.full(levels.shape, np.inf)
    gaps = levels.copy()  # each level less what jumps have added to its clock so far
    is_waiting = levels < np.inf
    start, end = 0.0, first_end
    while start < HUGE:
        draws = np.flatnonzero(is_waiting.any(0))
        if not len(draws):
            break
        known = next(earlier, None)
        window = known.draws(draws) if known else _draw_window(rng, bridges, clocks.dim, len(draws), start, end)
        end = window.end
        is_reached = window.increments + clocks.drift_at(np.array(end), everyone) >= gaps[:, draws]
        passes = is_waiting[:, draws] & is_reached
        if passes.any():
            draw, component = np.nonzero(passes.T)
            place = component, draws[draw]
            times[place] = _passage_times(rng, clocks, window, draw, component, gaps[place])
            is_waiting[place] = False
        gaps[:, draws] -= window.increments
        start, end = end, 2 * end
    return times
