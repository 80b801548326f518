"""Exact draws from a factor driven by jumps, with no sorting and no loop over deaths.

Let each member's bell ring along the factor's level, as a Poisson process at the rate of its loading; the member
dies at its first ring. If the dead go on ringing, the jumps that hold a ring come at a constant rate when each is
dated by its first ring, which goes to a member chosen by loading. What the jumps add to the level after their first
rings holds each member's own first ring at an exponential distance.

Jumps are drawn in batches. After each batch the dead fall silent and, by lack of memory, the survivors start afresh.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import accumulate_rows, row_blocks, search_rows
from ..._numerics.draws import AliasSampler, log_uniform

_COMPARED = 16  # comparing with this many levels costs less than the bisections that it saves
_SURVIVOR_COST = 2.0  # in jumps
_CELLS_PER_CALL = 4096
_BLOCK_CELLS = 1 << 17  # with smaller blocks, threads spend their time handing over the interpreter lock


class JumpPaths(ABC):
    """The level of a factor in many scenarios, known up to the last batch of jumps."""

    @abstractmethod
    def rate(self, ringing: Array) -> Array:
        """The rate of proposed jumps, given the total loading that rings."""

    @abstractmethod
    def extend(self, rng: np.random.Generator, scenarios: Array, ringing: Array, dates: Array) -> tuple[Array, Array]:
        """Add jumps at ``dates``, of shape (jumps, scenarios).

        Returns the level gained in this batch by each date, and the dates of the first rings: inf for a rejected jump.
        """

    @abstractmethod
    def passage(self, places: Array, rings: Array) -> Array:
        """When the last batch's level passes ``rings``; inf if it does not.

        A place is the number of levels below the ring, times the number of scenarios, plus the scenario's position.
        """


def _places(levels: Array, rings: Array) -> Array:
    """The places of a row of rings for each member: comparisons first, and then bisection."""
    n, step = levels.shape[1], _stride(len(levels) + 1)
    below = levels[step - 1 :: step, None] < rings
    places = np.add.reduce(below.view(np.uint8), axis=0, dtype=np.uint8).astype(np.intp)
    places *= step * n
    places += np.arange(n)
    while step := step // 2:
        places += (levels.ravel()[(step - 1) * n :].take(places, mode="clip") < rings) * (step * n)
    return places


def _stride(outcomes: float) -> int:
    """The least power of two that cuts the outcomes into few enough groups to compare."""
    return 1 << int(max(np.ceil(np.log2(outcomes / _COMPARED)), 0))


def _batch_size(jumps_per_life: float, members: float, scenarios: int) -> int:
    """The number B of jumps that balances their cost against that of the survivors.

    With J jumps per life, a share exp(-r B) survives, where r = log(1 + 1 / J). Where so few scenarios are left that
    only the calls cost time, the batch is larger.
    """
    decay = np.log1p(1 / jumps_per_life)
    wanted = np.log1p(_SURVIVOR_COST * members * decay) / decay
    outcomes = 1 + max(wanted, min(8 * wanted, _CELLS_PER_CALL / scenarios), 1)
    return round(outcomes / _stride(outcomes)) * _stride(outcomes) - 1


class BatchSampler:
    """``paths(n)`` starts n scenarios, and ``psi(a)`` is the failure rate of a member with loading a."""

    def __init__(self, loadings: Array, paths: Callable[[int], JumpPaths], psi: Callable[[Array], Array]) -> None:
        self._loadings, self._paths, self._psi, self._lottery = loadings, paths, psi, AliasSampler(loadings)

    def _dates(self, rng: np.random.Generator, now: Array, rate: Array, loadings: Array, left: Array) -> Array:
        """A batch of dates, sized by the living members' loadings and the times that other factors have ``left``."""
        typical = np.exp(np.log(loadings.flat[:: 1 + loadings.size // 1024]).mean())
        jumps_per_life = np.fmin(rate.mean() / (self._psi(typical) + 1 / left.mean()), len(self._loadings))
        size = _batch_size(max(jumps_per_life, 1e-3), loadings.size / len(now), len(now))
        dates = log_uniform(rng, (size, len(now)))
        dates /= -rate
        dates[0] += now
        return accumulate_rows(dates)

    def _first_batch(self, rng: np.random.Generator, paths: JumpPaths, times: Array) -> tuple[Array, Array]:
        """Everyone rings, so whole rows are treated at once. Returns the times reached and the survivors' cells."""
        n, everyone, total = times.shape[1], np.arange(times.shape[1]), self._loadings.sum(keepdims=True)
        dates = self._dates(
            rng, np.zeros(n), paths.rate(total), np.broadcast_to(self._loadings, (n, len(times))), times[:, :16]
        )
        levels, first_rings = paths.extend(rng, everyone, total, dates)
        for block in row_blocks(len(dates), n, _BLOCK_CELLS):
            victims = self._lottery(rng, dates[block].shape)
            victims *= n
            victims += everyone
            np.minimum.at(times.ravel(), victims.ravel(), first_rings[block].ravel())
        now, alive = dates[-1].copy(), []
        for block in row_blocks(len(times), n, _BLOCK_CELLS):
            rings = log_uniform(rng, times[block].shape)
            rings *= -1 / self._loadings[block, None]
            np.minimum(times[block], paths.passage(_places(levels, rings), rings), out=times[block])
            alive.append(np.flatnonzero(times[block] > now) + block.start * n)
        return now, np.concatenate(alive)

    def lower_to_sample(self, rng: np.random.Generator, times: Array) -> None:
        """Lower the C-ordered ``times`` (members, n) to this factor's. Scenarios end when nobody is left."""
        if not times.size:
            return
        (size, n), flat, paths = times.shape, times.ravel(), self._paths(times.shape[1])
        now, cells = self._first_batch(rng, paths, times)
        member = cells // n  # numpy's divmod is several times slower
        cells = np.sort((cells - member * n) * size + member)
        member = cells - (scenario := cells // size) * size
        while len(member):
            cells, loadings = member * n + scenario, self._loadings.take(member)
            starts = np.flatnonzero(np.diff(scenario, prepend=-1))
            going, counts = scenario.take(starts), np.diff(starts, append=len(member))
            ringing, position = np.add.reduceat(loadings, starts), np.repeat(np.arange(len(going)), counts)
            left = flat.take(cells.take(starts)) - now.take(going)
            dates = self._dates(rng, now.take(going), paths.rate(ringing), loadings, left)
            levels, first_rings = paths.extend(rng, going, ringing, dates)
            # Each scenario's survivors share one unit of a common scale.
            shares = np.cumsum(loadings / ringing.take(position))
            spots = rng.random(dates.shape[::-1]) + np.append(0.0, shares).take(starts)[:, None]
            victims = np.minimum(np.searchsorted(shares, spots, side="right"), (starts + counts - 1)[:, None])
            np.minimum.at(flat, cells.take(victims).ravel(), first_rings.T.ravel())
            rings = log_uniform(rng, len(member)) / -loadings
            places = search_rows(levels.T, position, rings, len(levels)) * len(going) + position
            flat[cells] = found = np.minimum(flat.take(cells), paths.passage(places, rings))
            now[going] = dates[-1]
            alive = np.flatnonzero(found > dates[-1].take(position))
            scenario, member = scenario.take(alive), member.take(alive)
