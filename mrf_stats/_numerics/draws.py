"""Random-number primitives shared by the samplers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._core.types import Array, Place
from .arrays import row_blocks, take_by_row

# Rows with a length in this range are shuffled by sorting 32-bit keys, whose last 8 bits hold the position.
_SHORTEST_KEYED_ROW, _LONGEST_KEYED_ROW = 32, 256
_LARGEST_POISSON_MEAN = 1e18  # numpy counts in 64-bit integers; past this a normal law is exact to rounding


def log_uniform(rng: np.random.Generator, shape: Place | tuple[Place, ...]) -> Array:
    """Logs of uniform draws, which are minus unit exponentials; a vectorised log is faster than numpy's ziggurat."""
    draws = rng.random(shape)
    return np.log(draws, out=draws)


def exponential(rng: np.random.Generator, shape: Place | tuple[Place, ...]) -> Array:
    """Unit exponential draws, as -log U for uniform U."""
    draws = log_uniform(rng, shape)
    return np.negative(draws, out=draws)


def poisson(rng: np.random.Generator, mean: float, size: int) -> Array:
    """Poisson counts of any mean. For a huge mean they are normal draws, and so floats."""
    return rng.poisson(mean, size) if mean < _LARGEST_POISSON_MEAN else rng.normal(mean, np.sqrt(mean), size)


def log_gamma(rng: np.random.Generator, shape: float, size: int) -> Array:
    """Logs of gamma draws with scale 1.

    For a tiny shape a the draws would underflow, so below 1 they use Gamma(a) = Gamma(a + 1) U^(1/a) for uniform U.
    """
    if shape >= 1:
        return np.log(rng.standard_gamma(shape, size))
    return np.log(rng.standard_gamma(shape + 1, size)) + log_uniform(rng, size) / shape


def choose(rng: np.random.Generator, log_weights: Array) -> Array:
    """A random column for each row, with probabilities in proportion to exp(log_weights), by the Gumbel-max trick."""
    return np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=1)


def sort_trigger_levels(rng: np.random.Generator, loadings: Array, levels: Array) -> None:
    """Fill each row of ``levels`` with the sorted E_i / loading_i, for unit exponentials E_i. `owners` recovers i.

    The member's number rides in the last bits of its level, so one plain sort does the work of an
    argsort and a gather. That moves a level by at most len(loadings) ulps.
    """
    np.log(rng.random(out=levels), out=levels)
    levels *= -1 / loadings
    member_bits = (len(loadings) - 1).bit_length()
    bits = levels.view(np.int64)  # positive floats sort as their bit patterns do
    bits &= -1 << member_bits
    bits |= np.arange(len(loadings))
    bits.sort(axis=1)


def owners(levels: Array) -> Array:
    """The member to whom each level belongs, read from the last bits of levels that `sort_trigger_levels` filled."""
    member_bits = (levels.shape[1] - 1).bit_length()
    return levels.view(np.int64) & ((1 << member_bits) - 1)


def failure_order(rng: np.random.Generator, loadings: Array, n: int) -> Array:
    """The members in the order of their failures, shaped (n, members), with hazards in proportion to ``loadings``."""
    levels = np.empty((n, len(loadings)))
    sort_trigger_levels(rng, loadings, levels)
    return owners(levels)


def shuffle_rows(rng: np.random.Generator, values: Array) -> Array:
    """The C-ordered matrix ``values``, with each row shuffled in place.

    Rows of moderate length are ordered by random keys, which numpy sorts faster than it shuffles.
    """
    size = values.shape[1]
    if not _SHORTEST_KEYED_ROW <= size <= _LONGEST_KEYED_ROW:
        return rng.permuted(values, axis=1, out=values)
    position_mask = np.uint32(_LONGEST_KEYED_ROW - 1)
    for block in row_blocks(len(values), size):
        rows = values[block]
        random_words = rng.bit_generator.random_raw(rows.size // 2 + 1)  # 64 bits each, enough for two keys
        keys = random_words.view(np.uint32)[: rows.size].reshape(rows.shape)
        keys &= ~position_mask
        keys |= np.arange(size, dtype=np.uint32)
        keys.sort(axis=1)
        # Keys with equal random bits keep their order, which is not random, so their rows are shuffled again.
        tied_rows = np.flatnonzero((keys.ravel()[1:] ^ keys.ravel()[:-1]) <= position_mask) // size
        keys &= position_mask
        rows[:] = take_by_row(rows, keys)
        rows[tied_rows] = rng.permuted(rows[tied_rows], axis=1)
    return values


def _alias_table(weights: Array) -> tuple[Array, Array]:
    """The thresholds and the outcomes of Walker's alias table for these weights.

    A uniform draw on (k, k + 1) picks ``outcomes[2 k]``, which is k, below ``thresholds[k]``, and otherwise its alias
    ``outcomes[2 k + 1]``. With the weights scaled to heights of mean 1, each short column is filled from a tall one,
    and each tall one that thereby falls short from the next. Running sums match them up without a loop.
    """
    height = weights * (len(weights) / weights.sum())
    is_tall = height >= min(1.0, height.max())  # rounding may leave every height below 1
    short = np.flatnonzero(~is_tall)
    tall = np.flatnonzero(is_tall)
    deficit = np.concatenate([[0.0], np.cumsum(1 - height[short])])
    surplus = np.cumsum(np.maximum(height[tall] - 1, 0))

    donor = np.minimum(np.searchsorted(surplus, deficit[:-1], side="right"), len(tall) - 1)
    alias = np.arange(len(weights))
    alias[short] = tall[donor]
    alias[tall[:-1]] = tall[1:]

    filled_so_far = np.minimum(np.searchsorted(deficit, surplus), len(short))
    overdraft = np.maximum(deficit[filled_so_far] - surplus, 0)
    height[tall] = 1 - overdraft

    columns = np.arange(len(weights))
    return height + columns, np.column_stack([columns, alias]).ravel()


class AliasSampler:
    """Draws positions in proportion to their weights, by an alias table."""

    def __init__(self, weights: Array) -> None:
        self._thresholds, self._outcomes = _alias_table(weights)

    def __call__(self, rng: np.random.Generator, shape: Place | tuple[Place, ...]) -> Array:
        """Independent random positions among the weights, in an array of this shape."""
        uniform = rng.random(shape) * len(self._thresholds)
        column = uniform.astype(np.intp)
        return self._outcomes.take(2 * column + (uniform >= self._thresholds.take(column)))


class DeathChainMove(NamedTuple):
    """One move of each scenario that was not yet absorbed: its row, the time, and its states before and after."""

    rows: Array
    time: Array
    before: Array
    after: Array


class DeathChain:
    """A Markov chain in continuous time that runs from its last state to the absorbing state 0, by alias tables."""

    def __init__(self, moves: Sequence[tuple[Array, Array]]) -> None:
        """``moves[s - 1]`` holds the states reached from s and the rates of going there."""
        tables = [_alias_table(rates) for _, rates in moves]
        table_sizes = np.array([0] + [len(targets) for targets, _ in moves])
        self._table_sizes = table_sizes.astype(float)
        self._table_starts = np.cumsum(table_sizes) - table_sizes  # all the states' tables lie end to end
        self._negative_mean_waits = np.array([0.0] + [-1 / rates.sum() for _, rates in moves])
        self._thresholds = np.concatenate([thresholds for thresholds, _ in tables])
        self._targets = np.concatenate([targets[outcomes] for (targets, _), (_, outcomes) in zip(moves, tables)])

    def walk(self, rng: np.random.Generator, n: int) -> Iterator[DeathChainMove]:
        """Yield the first moves of n independent scenarios, then their second moves, and so on until all reach 0."""
        rows = np.arange(n)
        time = np.zeros(n)
        state = np.full(n, len(self._table_sizes) - 1)
        while len(rows):
            time = time + log_uniform(rng, len(rows)) * self._negative_mean_waits.take(state)
            uniform = rng.random(len(rows)) * self._table_sizes.take(state)
            column = uniform.astype(np.intp) + self._table_starts.take(state)
            after = self._targets.take(2 * column + (uniform >= self._thresholds.take(column)))
            yield DeathChainMove(rows, time, state, after)
            unfinished = np.flatnonzero(after != 0)
            rows, time, state = rows.take(unfinished), time.take(unfinished), after.take(unfinished)
