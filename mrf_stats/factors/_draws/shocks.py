"""Exact draws from many fatal shocks with constant rates."""

from functools import cached_property

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import subset_masks
from ..._numerics.draws import DeathChain, log_uniform

_MOST_TABLE_MEMBERS = 12  # the tables of the chain on sets of d survivors have 3^d entries
_CHAIN_SHOCKS_PER_MEMBER = 3  # with more shared shocks than this for each member, that chain is used
_ARRIVALS_SHOCKS_ON_MEMBER = 100  # where more than this hit the average member, only the first to arrive are drawn
_MOST_ARRIVALS = 40  # after so many, the scenarios with survivors draw every shock's time
_COUNTER_BITS = 4  # of each member's count of survived steps; those of all members share one 64-bit integer
_COUNTER_MASK = (1 << _COUNTER_BITS) - 1


class ShockSampler:
    """Draws killing times under ``private`` rates, and under shared shocks with these member ``sets`` and ``rates``."""

    def __init__(self, private: Array, sets: list[Array], rates: Array) -> None:
        self._private = private
        self._sets = sets
        self._rates = rates
        self._shocks_on_member = sum(len(members) for members in sets) / len(private)  # on average

    def __call__(self, rng: np.random.Generator, n: int) -> Array:
        """Killing times of shape (members, n), by the cheapest of three exact methods."""
        d = len(self._private)
        if d <= _MOST_TABLE_MEMBERS and len(self._sets) > _CHAIN_SHOCKS_PER_MEMBER * d:
            return self._by_chain(rng, n)
        if self._shocks_on_member > _ARRIVALS_SHOCKS_ON_MEMBER:
            return self._by_arrivals(rng, n)
        return self._directly(rng, n)

    def _directly(self, rng: np.random.Generator, n: int, with_private: bool = True) -> Array:
        """Death times (components, n) from a draw of every shock's time, at a cost in proportion to the shocks' sizes.

        ``with_private`` includes each component's own shock, besides the shared ones.
        """
        times = self._private_times(rng, n) if with_private else np.full((len(self._private), n), np.inf)
        for members, rate in zip(self._sets, self._rates):
            arrival = log_uniform(rng, n)
            arrival *= -1 / rate
            are_consecutive = members[-1] - members[0] == len(members) - 1
            if are_consecutive:
                block = times[members[0] : members[-1] + 1]
                np.minimum(block, arrival, out=block)
            else:
                times[members] = np.minimum(times[members], arrival)
        return times

    def _private_times(self, rng: np.random.Generator, n: int) -> Array:
        """The exponential times of each component's own shock, of shape (components, n); inf for a rate of 0."""
        if not self._private.any():
            return np.full((len(self._private), n), np.inf)
        times = log_uniform(rng, (len(self._private), n))
        times *= (-1 / self._private)[:, None]
        return times

    @cached_property
    def _arrival_tables(self) -> tuple[Array, Array]:
        """The running sums of the shared shocks' rates, and a mask (shocks, members) of whom each one kills."""
        kills = np.zeros((len(self._sets), len(self._private)), bool)
        for row, members in zip(kills, self._sets):
            row[members] = True
        return np.cumsum(self._rates), kills

    def _by_arrivals(self, rng: np.random.Generator, n: int) -> Array:
        """Killing times (members, n) from drawing which shared shock comes next, until nobody is left.

        By lack of memory, the scenarios that take too long can start afresh with the direct method.
        """
        running_rates, kills = self._arrival_tables
        total_rate = running_rates[-1]
        times = self._private_times(rng, n).T.copy()
        rows = np.arange(n)
        now = np.zeros(n)
        for _ in range(_MOST_ARRIVALS):
            now = now - log_uniform(rng, len(rows)) / total_rate
            shocks = np.searchsorted(running_rates, rng.random(len(rows)) * total_rate)
            current = times[rows]
            current = np.where(kills[shocks], np.minimum(current, now[:, None]), current)
            times[rows] = current
            has_survivors = current.max(1) > now
            rows, now = rows[has_survivors], now[has_survivors]
            if not len(rows):
                return times.T
        afresh = now + self._directly(rng, len(rows), with_private=False)
        times[rows] = np.minimum(times[rows], afresh.T)
        return times.T

    @cached_property
    def _survivor_chain(self) -> DeathChain:
        """The Markov chain on the sets of survivors, each written as an integer with a bit for every member."""
        d = len(self._private)
        everyone = (1 << d) - 1
        rates_by_set = np.bincount([np.sum(1 << members) for members in self._sets], self._rates, 1 << d)
        rates_by_set[1 << np.arange(d)] += self._private
        # For each set of survivors: its subsets, the empty one first, and the rate at which exactly each is killed.
        tables: dict[int, tuple[Array, Array]] = {everyone: (np.arange(1 << d), rates_by_set)}
        moves = []
        for alive in range(everyone, 0, -1):
            if alive not in tables:  # sum the rates of a larger set over its lowest member that is dead here
                lowest_dead = ~alive & (alive + 1)
                subsets, rates = (table.reshape(-1, 2, lowest_dead) for table in tables[alive | lowest_dead])
                tables[alive] = subsets[:, 0].ravel(), rates.sum(1).ravel()
            killed, rates = tables[alive]
            moves.append((alive ^ killed[1:], rates[1:]))
        return DeathChain(moves[::-1])

    @cached_property
    def _counter_increments(self) -> Array:
        """For each set of survivors, indexed by its bit mask, the integer that adds 1 to the counter of each of them.

        The counters of all components are packed into one integer, with ``_COUNTER_BITS`` bits for each.
        """
        d = len(self._private)
        return subset_masks(d) @ (1 << _COUNTER_BITS * np.arange(d))

    def _by_chain(self, rng: np.random.Generator, n: int) -> Array:
        """Death times (components, n) from the Markov chain of survivor sets, which skips shocks that kill nobody.

        A component dies at the step whose number is the count of the steps that it survives.
        """
        d = len(self._private)
        step_times = np.empty((d, n))
        packed_counters = np.zeros(n, np.int64)
        for step, (rows, time, _, survivors) in enumerate(self._survivor_chain.walk(rng, n)):
            unfinished = slice(None) if len(rows) == n else rows
            step_times[step][unfinished] = time
            packed_counters[unfinished] += self._counter_increments.take(survivors)
        times = np.empty((d, n))
        scenarios = np.arange(n)
        for member in range(d):
            steps_survived = (packed_counters >> _COUNTER_BITS * member) & _COUNTER_MASK
            step_times.take(steps_survived * n + scenarios, out=times[member], mode="clip")
        return times
