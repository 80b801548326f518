"""Random-number primitives shared by the samplers."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._core.types import Array, Place
from .arrays import pick, row_blocks

_SHORT_ROW = 256
_LARGEST_POISSON_MEAN = 1e18  # numpy counts in 64-bit integers; past this a normal law is exact to rounding


def log_uniform(rng: np.random.Generator, shape: Place | tuple[Place, ...]) -> Array:
    """Minus a unit exponential; a vectorised log is faster than numpy's ziggurat."""
    draws = rng.random(shape)
    return np.log(draws, out=draws)


def exponential(rng: np.random.Generator, shape: Place | tuple[Place, ...]) -> Array:
    """Unit exponentials, -log U."""
    draws = log_uniform(rng, shape)
    return np.negative(draws, out=draws)


def poisson(rng: np.random.Generator, mean: float, size: int) -> Array:
    """Poisson counts of any mean."""
    return rng.poisson(mean, size) if mean < _LARGEST_POISSON_MEAN else rng.normal(mean, np.sqrt(mean), size)


def log_gamma(rng: np.random.Generator, shape: float, size: int) -> Array:
    """Logs of gamma draws, which for a tiny shape would themselves underflow."""
    if shape >= 1:
        return np.log(rng.standard_gamma(shape, size))
    return np.log(rng.standard_gamma(shape + 1, size)) + log_uniform(rng, size) / shape


def choose(rng: np.random.Generator, log_weights: Array) -> Array:
    """A position in each row, in proportion to its weight: the winner of a race of exponentials."""
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=1)


def sort_trigger_levels(rng: np.random.Generator, loadings: Array, levels: Array) -> None:
    """Fill each row of ``levels`` with the sorted E_i / loading_i.

    The member's number rides in the last bits of its level, so one plain sort does the work of an
    argsort and a gather. That moves a level by at most len(loadings) ulps.
    """
    np.log(rng.random(out=levels), out=levels)
    levels *= -1 / loadings
    bits = levels.view(np.int64)
    bits &= -1 << (len(loadings) - 1).bit_length()
    bits |= np.arange(len(loadings))
    bits.sort(axis=1)


def owners(levels: Array) -> Array:
    """Whose each of those levels is."""
    return levels.view(np.int64) & (1 << (levels.shape[1] - 1).bit_length()) - 1


def failure_order(rng: np.random.Generator, loadings: Array, n: int) -> Array:
    """The order in which members fail under a common hazard, in n scenarios."""
    sort_trigger_levels(rng, loadings, levels := np.empty((n, len(loadings))))
    return owners(levels)


def shuffle_rows(rng: np.random.Generator, values: Array) -> Array:
    """Shuffle each row of a C-ordered matrix in place. numpy sorts short rows of keys faster than it shuffles."""
    size = values.shape[1]
    if not _SHORT_ROW // 8 <= size <= _SHORT_ROW:
        return rng.permuted(values, axis=1, out=values)
    for block in row_blocks(len(values), size):
        part = values[block]
        keys = rng.bit_generator.random_raw(part.size // 2 + 1).view(np.uint32)[: part.size].reshape(part.shape)
        keys &= np.uint32(2**32 - _SHORT_ROW)
        keys |= np.arange(size, dtype=np.uint32)
        keys.sort(axis=1)
        tied = np.flatnonzero((keys.ravel()[1:] ^ keys.ravel()[:-1]) < _SHORT_ROW) // size
        keys &= np.uint32(_SHORT_ROW - 1)
        part[:] = pick(part, keys)
        part[tied] = rng.permuted(part[tied], axis=1)  # equal keys keep their order, which is not random
    return values


def _alias_table(weights: Array) -> tuple[Array, Array]:
    """Walker's table, from the running sums of deficits and surpluses.

    A uniform on (k, k + 1) picks ``winners[2 k]`` below ``thresholds[k]``, and else ``winners[2 k + 1]``.
    """
    height = weights * (len(weights) / weights.sum())
    is_tall = height >= min(1.0, height.max())
    short, tall = np.flatnonzero(~is_tall), np.flatnonzero(is_tall)
    deficit = np.concatenate([[0.0], np.cumsum(1 - height[short])])
    surplus = np.cumsum(np.maximum(height[tall] - 1, 0))
    alias = np.arange(len(weights))
    alias[short] = tall[np.minimum(np.searchsorted(surplus, deficit[:-1], side="right"), len(tall) - 1)]
    alias[tall[:-1]] = tall[1:]
    height[tall] = 1 - np.maximum(deficit[np.minimum(np.searchsorted(deficit, surplus), len(short))] - surplus, 0)
    own = np.arange(len(weights))
    return height + own, np.column_stack([own, alias]).ravel()


class AliasSampler:
    """Draws positions in proportion to their weights, by an alias table."""

    def __init__(self, weights: Array) -> None:
        self._thresholds, self._winners = _alias_table(weights)

    def __call__(self, rng: np.random.Generator, shape: Place | tuple[Place, ...]) -> Array:
        spot = rng.random(shape) * len(self._thresholds)
        slot = spot.astype(np.intp)
        return self._winners.take(2 * slot + (spot >= self._thresholds.take(slot)))


class DeathChain:
    """A Markov chain that runs from its last state to the absorbing state 0, by alias tables."""

    def __init__(self, moves: Sequence[tuple[Array, Array]]) -> None:
        """``moves[s - 1]`` holds the states reached from s and the rates of going there."""
        tables = [_alias_table(rates) for _, rates in moves]
        sizes = np.array([0] + [len(targets) for targets, _ in moves])
        self._sizes = sizes.astype(float)
        self._offsets = np.cumsum(sizes) - sizes
        self._waits = np.array([0.0] + [-1 / rates.sum() for _, rates in moves])
        self._thresholds = np.concatenate([thresholds for thresholds, _ in tables])
        self._targets = np.concatenate([targets[winners] for (targets, _), (_, winners) in zip(moves, tables)])

    def walk(self, rng: np.random.Generator, n: int) -> Iterator[tuple[Array, Array, Array, Array]]:
        """Each step's unfinished scenarios, their times, and their states before and after."""
        rows, time, state = np.arange(n), np.zeros(n), np.full(n, len(self._sizes) - 1)
        while len(rows):
            time = time + log_uniform(rng, len(rows)) * self._waits.take(state)
            spot = rng.random(len(rows)) * self._sizes.take(state)
            slot = spot.astype(np.intp) + self._offsets.take(state)
            after = self._targets.take(2 * slot + (spot >= self._thresholds.take(slot)))
            yield rows, time, state, after
            going = np.flatnonzero(after != 0)
            rows, time, state = rows.take(going), time.take(going), after.take(going)
