"""Exact draws from a Lévy subordinator on many members, with no sorting and no loop over jumps.

Let each member's bell ring along the subordinator's level, as a Poisson process at the rate of its
loading; the member dies in the jump that holds its first ring. If the dead go on ringing, jumps that
hold a ring are independent and alike. The first ring in each goes to a member chosen by loading. What
is left of the jumps, laid end to end, holds each member's own first ring at an exponential distance.
"""

import numpy as np

from .._core.types import Array
from .._levy.measures import Measure
from .._numerics.arrays import row_blocks, search_rows
from .._numerics.draws import Lottery, log_uniform

_FEWEST_MEMBERS, _COMPARED = 24, 4


class RingSampler:
    def __init__(self, measure: Measure, loadings: Array) -> None:
        self._measure, self._loadings, self._lottery = measure, loadings, Lottery(loadings)
        self._rate, size = float(measure.psi(loadings.sum())), len(loadings)
        needed = self._rate * (np.log(size) + 1) / float(measure.psi(loadings.min()))  # at most, on average
        self.is_quick = size >= _FEWEST_MEMBERS and needed < 1.5 * size
        self._batch = 1 << int(np.clip(np.ceil(np.log2(needed / 4.4)), 3, 12))

    def _jumps(self, rng: np.random.Generator, now: Array, times: Array, columns: Array) -> tuple[Array, Array]:
        """A batch of jumps after ``now``, whose first rings are entered in ``times``: their dates and levels."""
        shape, total = (self._batch, len(now)), self._loadings.sum()
        sizes, passed = self._measure.draw_lethal(rng, np.broadcast_to(total, shape[0] * shape[1]))
        levels, dates = (sizes * (1 - passed / total)).reshape(shape), log_uniform(rng, shape)
        dates *= -1 / self._rate
        dates[0] += now
        for running in (levels, dates):
            for k in range(1, self._batch):  # numpy's cumsum does not vectorise across columns
                running[k] += running[k - 1]
        np.minimum.at(times.ravel(), (self._lottery(rng, shape) * times.shape[1] + columns).ravel(), dates.ravel())
        return dates, levels

    def _count_below(self, levels: Array, rings: Array) -> Array:
        """Flat places in ``levels`` of the jumps that hold the rings: comparisons first, and then bisection."""
        n, step = levels.shape[1], max(1, self._batch // _COMPARED)
        count, below = np.zeros(rings.shape, np.uint8), np.empty(rings.shape, bool)
        for level in levels[step - 1 : -1 : step]:
            count += np.less(level, rings, out=below).view(np.uint8)
        place = count * np.intp(step * n) + np.arange(n)
        while step := step // 2:
            place += (levels.ravel()[(step - 1) * n :].take(place, mode="clip") < rings) * (step * n)
        return place

    def lower_to_sample(self, rng: np.random.Generator, times: Array) -> None:
        """Lower the C-ordered ``times`` (members, n) to this factor's. Scenarios end when nobody is left."""
        n, everyone = times.shape[1], np.arange(times.shape[1])
        dates, levels = self._jumps(rng, np.zeros(n), times, everyone)
        for block in row_blocks(len(times), n):
            rings = log_uniform(rng, times[block].shape)
            rings *= -1 / self._loadings[block, None]
            found = dates.take(self._count_below(levels, rings), mode="clip")
            np.copyto(found, np.inf, where=rings > levels[-1])
            np.minimum(times[block], found, out=times[block])
        now, alive = dates[-1].copy(), np.flatnonzero(times > dates[-1])
        while len(alive):  # by lack of memory, survivors start afresh
            member, column = np.divmod(alive, n)
            going = np.bincount(column, minlength=n) > 0
            place = (np.cumsum(going) - 1).take(column)
            dates, levels = self._jumps(rng, now[going], times, everyone[going])
            rings = log_uniform(rng, len(alive)) / -self._loadings.take(member)
            jump = search_rows(levels.T, place, rings, self._batch)
            found = np.where(jump < self._batch, dates[np.minimum(jump, self._batch - 1), place], np.inf)
            times.ravel()[alive] = found = np.minimum(times.take(alive), found)
            now[going], alive = dates[-1], alive[found > dates[-1].take(place)]
