"""Exact draws from many fatal shocks with constant rates."""

from functools import cached_property

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import subset_masks
from ..._numerics.draws import DeathChain, log_uniform

_TABLE_DIMENSION = 12  # the tables have 3^d entries
_LOTTERY_ROUNDS = 40


class ShockSampler:
    """Picks the cheapest of three exact methods; all return shape (members, n)."""

    def __init__(self, private: Array, sets: list[Array], rates: Array) -> None:
        self._private, self._sets, self._rates = private, sets, rates
        self._overlap = sum(len(members) for members in sets) / len(private)

    def __call__(self, rng: np.random.Generator, n: int) -> Array:
        d = len(self._private)
        if d <= _TABLE_DIMENSION and len(self._sets) > 3 * d:
            return self._by_chain(rng, n)
        return self._by_lottery(rng, n) if self._overlap > 100 else self._directly(rng, n)

    def _directly(self, rng: np.random.Generator, n: int, with_private: bool = True) -> Array:
        """Every shock's own time: work in proportion to the non-zero exposures."""
        times = self._private_times(rng, n) if with_private else np.full((len(self._private), n), np.inf)
        for members, rate in zip(self._sets, self._rates):
            arrival = log_uniform(rng, n)
            arrival *= -1 / rate
            if members[-1] - members[0] == len(members) - 1:
                block = times[members[0] : members[-1] + 1]
                np.minimum(block, arrival, out=block)
            else:
                times[members] = np.minimum(times[members], arrival)
        return times

    def _private_times(self, rng: np.random.Generator, n: int) -> Array:
        if not self._private.any():
            return np.full((len(self._private), n), np.inf)
        times = log_uniform(rng, (len(self._private), n))
        times *= (-1 / self._private)[:, None]
        return times

    @cached_property
    def _lottery(self) -> tuple[Array, Array]:
        hits = np.zeros((len(self._sets), len(self._private)), bool)
        for row, members in zip(hits, self._sets):
            row[members] = True
        return np.cumsum(self._rates), hits

    def _by_lottery(self, rng: np.random.Generator, n: int) -> Array:
        """Draw which shock comes next until nobody is left; lack of memory lets stragglers start afresh."""
        running, hits = self._lottery
        times = self._private_times(rng, n).T.copy()
        rows, now = np.arange(n), np.zeros(n)
        for _ in range(_LOTTERY_ROUNDS):
            now = now - log_uniform(rng, len(rows)) / running[-1]
            hit, current = hits[np.searchsorted(running, rng.random(len(rows)) * running[-1])], times[rows]
            times[rows] = current = np.where(hit, np.minimum(current, now[:, None]), current)
            going = current.max(1) > now
            rows, now = rows[going], now[going]
            if not len(rows):
                return times.T
        times[rows] = np.minimum(times[rows], (now + self._directly(rng, len(rows), with_private=False)).T)
        return times.T

    @cached_property
    def _chain(self) -> tuple[DeathChain, Array]:
        """The chain on sets of survivors, and each set's bits spread to one per half byte."""
        d = len(self._private)
        full = np.bincount([np.sum(1 << members) for members in self._sets], self._rates, 1 << d)
        full[1 << np.arange(d)] += self._private
        tables: dict[int, tuple[Array, Array]] = {(1 << d) - 1: (np.arange(1 << d), full)}
        moves = []
        for alive in range((1 << d) - 1, 0, -1):
            if alive not in tables:  # sum the rates of a larger set over its lowest member that is dead here
                bit = ~alive & (alive + 1)
                sets, halves = (a.reshape(-1, 2, bit) for a in tables[alive | bit])
                tables[alive] = sets[:, 0].ravel(), halves.sum(1).ravel()
            killed, rates = tables[alive]
            moves.append((alive ^ killed[1:], rates[1:]))
        return DeathChain(moves[::-1]), subset_masks(d) @ (1 << 4 * np.arange(d))

    def _by_chain(self, rng: np.random.Generator, n: int) -> Array:
        """Draw only the shocks that kill someone, counting for each member the steps it survives."""
        chain, spread = self._chain
        d = len(self._private)
        step_times, survived = np.empty((d, n)), np.zeros(n, np.int64)
        for step, (rows, time, _, after) in enumerate(chain.walk(rng, n)):
            where = slice(None) if len(rows) == n else rows
            step_times[step][where] = time
            survived[where] += spread.take(after)
        times, scenario = np.empty((d, n)), np.arange(n)
        for member in range(d):
            step_times.take((survived >> 4 * member & 15) * n + scenario, out=times[member], mode="clip")
        return times
