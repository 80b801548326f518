"""Exact draws from a factor driven by jumps, with no sorting and no loop over deaths.

Let *hits* fall on each member as a Poisson process along the factor's level, at the rate of its loading. The member
dies at its first hit. If the dead stay exposed, the jumps that hit anyone come at a constant rate when each is dated
by its first hit, which falls on a member chosen by loading. What the jumps add to the level after their first hits
kills each member when it passes that member's exponential *threshold*.

Jumps are drawn in batches. After each batch the dead are removed and, by lack of memory, the survivors start afresh.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import accumulate_rows, row_blocks, search_rows
from ..._numerics.draws import AliasSampler, log_uniform

_COMPARED_LEVELS = 16  # comparing with this many levels costs less than the bisections that it saves
_BLOCK_CELLS = 1 << 17  # with smaller blocks, threads spend their time handing over the interpreter lock

# These set the size of a batch. They affect the speed, but not the law of the draws.
_SURVIVOR_COST = 2.0  # of carrying a member into another batch, in jumps
_CELLS_PER_CALL = 4096  # for fewer numbers, the cost of numpy's calls outweighs the work
_MOST_ENLARGEMENT = 8  # of a batch, to reach that many numbers
_LEAST_JUMPS_PER_LIFE = 1e-3  # keeps the survivors' decay per jump finite
_SAMPLED_LOADINGS = 1024  # the most that are used to estimate a typical loading
_SAMPLED_SCENARIOS = 16  # used to estimate how long the other factors let a member live


class JumpPaths(ABC):
    """The level of a factor in many scenarios, known up to the last batch of jumps."""

    @abstractmethod
    def rate(self, exposed: Array) -> Array:
        """The rate of proposed jumps, given the total loading that is ``exposed`` to hits."""

    @abstractmethod
    def extend(self, rng: np.random.Generator, scenarios: Array, exposed: Array, dates: Array) -> tuple[Array, Array]:
        """Add a batch of jumps at ``dates``, of shape (jumps, scenarios), to the sorted ``scenarios`` that go on.

        Returns the level gained in this batch by each date, and the dates of the first hits: inf for a rejected jump.
        """

    @abstractmethod
    def passage(self, places: Array, thresholds: Array) -> Array:
        """The times at which the level gained in the last batch passes the ``thresholds``; inf if it does not.

        A place is the number of levels below the threshold, times the number of scenarios, plus the scenario's column.
        """


def _threshold_places(levels: Array, thresholds: Array) -> Array:
    """For each threshold, the flat index in ``levels`` of the first entry of its column that is not below it.

    ``levels`` (jumps, n) rises down each column, and ``thresholds`` has the shape (members, n). The index lies past the
    end if there is no such entry. Comparisons with every few rows come first, and then bisection.
    """
    n = levels.shape[1]
    step = _stride(len(levels) + 1)
    is_below = levels[step - 1 :: step, None] < thresholds
    places = np.add.reduce(is_below.view(np.uint8), axis=0, dtype=np.uint8).astype(np.intp)
    places *= step * n
    places += np.arange(n)
    while step > 1:
        step //= 2
        places += (levels.ravel()[(step - 1) * n :].take(places, mode="clip") < thresholds) * (step * n)
    return places


def _stride(outcomes: float) -> int:
    """The spacing of the entries that a search with so many possible ``outcomes`` compares first, before bisecting.

    It is the least power of two that cuts the outcomes into at most ``_COMPARED_LEVELS`` groups.
    """
    return 1 << int(max(np.ceil(np.log2(outcomes / _COMPARED_LEVELS)), 0))


def _batch_size(jumps_per_life: float, members: float, scenarios: int) -> int:
    """How many jumps B to simulate at once, balancing their cost against that of carrying survivors to another batch.

    ``jumps_per_life`` is the mean number J of jumps in a component's lifetime, so a share (1 + 1 / J)^-B of the
    ``members`` alive per scenario survives. With so few ``scenarios`` that numpy's overhead per call dominates, B is
    larger. B + 1 is rounded to a multiple of the spacing with which the jumps are later searched.
    """
    decay = np.log1p(1 / jumps_per_life)
    balanced = np.log1p(_SURVIVOR_COST * members * decay) / decay
    enlarged = min(_MOST_ENLARGEMENT * balanced, _CELLS_PER_CALL / scenarios)
    outcomes = 1 + max(balanced, enlarged, 1)
    stride = _stride(outcomes)
    return round(outcomes / stride) * stride - 1


def _choose_victims(rng: np.random.Generator, chances: Array, starts: Array, counts: Array, jumps: int) -> Array:
    """Indices into ``chances`` of shape (scenarios, jumps): for each jump, a living component drawn by its chance.

    A scenario owns the ``counts`` entries from its index in ``starts`` on, and their chances add up to 1.
    """
    running = np.cumsum(chances)
    spots = rng.random((len(starts), jumps)) + np.append(0.0, running).take(starts)[:, None]
    return np.minimum(np.searchsorted(running, spots, side="right"), (starts + counts - 1)[:, None])


class BatchSampler:
    """Draws a factor's killing times by batches of jumps.

    ``paths(n)`` starts n scenarios, and ``psi(a)`` is the failure rate of a member with loading a.
    """

    def __init__(self, loadings: Array, paths: Callable[[int], JumpPaths], psi: Callable[[Array], Array]) -> None:
        self._loadings = loadings
        self._paths = paths
        self._psi = psi
        self._draw_victims = AliasSampler(loadings)

    def lower_to_sample(self, rng: np.random.Generator, times: Array) -> None:
        """Replace the C-ordered ``times``, of shape (members, n), by their minimum with this factor's killing times.

        A scenario ends once all its members' times have been reached.
        """
        if not times.size:
            return
        size, n = times.shape
        paths = self._paths(n)
        now, cells = self._first_batch(rng, paths, times)
        # Sort the survivors by scenario. numpy's divmod is several times slower than these steps.
        member = cells // n
        keys = np.sort((cells - member * n) * size + member)
        scenario = keys // size
        member = keys - scenario * size
        while len(member):
            alive = self._later_batch(rng, paths, times, now, member, scenario)
            member, scenario = member.take(alive), scenario.take(alive)

    def _draw_dates(self, rng: np.random.Generator, now: Array, rate: Array, loadings: Array, left: Array) -> Array:
        """The next dates of Poisson processes with this ``rate`` from ``now``, of shape (jumps, scenarios).

        The number of jumps suits the components' typical remaining lifetime. That is judged from the ``loadings`` of
        all the living, and from ``left``, a sample of the times until other factors would kill them.
        """
        sampled_loadings = loadings.flat[:: 1 + loadings.size // _SAMPLED_LOADINGS]
        typical_loading = np.exp(np.log(sampled_loadings).mean())
        failure_rate = self._psi(typical_loading) + 1 / left.mean()
        jumps_per_life = np.fmin(rate.mean() / failure_rate, len(self._loadings))
        size = _batch_size(max(jumps_per_life, _LEAST_JUMPS_PER_LIFE), loadings.size / len(now), len(now))
        dates = log_uniform(rng, (size, len(now)))
        dates /= -rate
        dates[0] += now
        return accumulate_rows(dates)

    def _first_batch(self, rng: np.random.Generator, paths: JumpPaths, times: Array) -> tuple[Array, Array]:
        """Simulate the factor's first batch of jumps, and lower the death ``times`` (components, scenarios) in place.

        All components are still at risk, so whole rows are treated at once. ``paths`` simulates the factor's cumulative
        hazard. Returns the time that each scenario has reached, and the flat positions in ``times`` of those who
        outlive it.
        """
        size, n = times.shape
        scenarios = np.arange(n)
        exposed = self._loadings.sum(keepdims=True)
        all_loadings = np.broadcast_to(self._loadings, (n, size))
        dates = self._draw_dates(rng, np.zeros(n), paths.rate(exposed), all_loadings, times[:, :_SAMPLED_SCENARIOS])
        levels, first_hits = paths.extend(rng, scenarios, exposed, dates)
        for block in row_blocks(len(dates), n, _BLOCK_CELLS):
            cells = self._draw_victims(rng, dates[block].shape)
            cells *= n
            cells += scenarios
            np.minimum.at(times.ravel(), cells.ravel(), first_hits[block].ravel())

        now = dates[-1].copy()
        survivors = []
        for block in row_blocks(size, n, _BLOCK_CELLS):
            thresholds = log_uniform(rng, times[block].shape)
            thresholds *= -1 / self._loadings[block, None]
            np.minimum(times[block], paths.passage(_threshold_places(levels, thresholds), thresholds), out=times[block])
            survivors.append(np.flatnonzero(times[block] > now) + block.start * n)
        return now, np.concatenate(survivors)

    def _later_batch(
        self, rng: np.random.Generator, paths: JumpPaths, times: Array, now: Array, member: Array, scenario: Array
    ) -> Array:
        """Simulate another batch of jumps, lower the death ``times`` in place, and move ``now`` on to the batch's end.

        Only the living are at risk. ``member`` and ``scenario`` list their rows and columns in ``times``, sorted by
        scenario. Returns the positions in those lists of the ones that survive this batch too.
        """
        flat_times = times.ravel()
        cells = member * times.shape[1] + scenario
        loadings = self._loadings.take(member)
        starts = np.flatnonzero(np.diff(scenario, prepend=-1))
        counts = np.diff(starts, append=len(member))
        unfinished = scenario.take(starts)
        column = np.repeat(np.arange(len(unfinished)), counts)  # of each living member's scenario, in this batch
        exposed = np.add.reduceat(loadings, starts)

        batch_start = now.take(unfinished)
        left = flat_times.take(cells.take(starts)) - batch_start
        dates = self._draw_dates(rng, batch_start, paths.rate(exposed), loadings, left)
        levels, first_hits = paths.extend(rng, unfinished, exposed, dates)
        victims = _choose_victims(rng, loadings / exposed.take(column), starts, counts, len(dates))
        np.minimum.at(flat_times, cells.take(victims).ravel(), first_hits.T.ravel())

        thresholds = log_uniform(rng, len(member)) / -loadings
        places = search_rows(levels.T, column, thresholds, len(levels)) * len(unfinished) + column
        lowered = np.minimum(flat_times.take(cells), paths.passage(places, thresholds))
        flat_times[cells] = lowered
        now[unfinished] = dates[-1]
        return np.flatnonzero(lowered > dates[-1].take(column))
