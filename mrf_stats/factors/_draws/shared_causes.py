"""Which of a factor's failures have one jump behind them, where a jump can cause several at different times."""

import numpy as np

from ..._core.types import Array
from ..._numerics.draws import choose
from ..._numerics.logspace import log_binomial, log_sum


def draw_block_sizes(rng: np.random.Generator, log_weights: Array, n: int) -> Array:
    """n random partitions of some failures into blocks, as the size of the block that each heads; (failures, n).

    The failures are listed from the latest, and a block's *head* is its last in that order. Any other gets the size 0.
    A partition's chance is in proportion to the product over its blocks of exp(``log_weights[head, size - 1]``).
    """
    count = len(log_weights)
    # The state is the number of failures so far that wait for a head. Of m that wait, a head takes j in C(m, j) ways.
    waiting, taken = np.arange(count)[:, None], np.arange(count)
    log_ways = np.where(taken <= waiting, log_binomial(waiting, np.minimum(taken, waiting)), -np.inf)
    next_states = np.hstack([waiting + 1, np.maximum(waiting - taken, 0)])  # by state, and by the size of the block
    log_rest = np.where(np.arange(count + 1) == 0, 0.0, -np.inf)  # by state, the weight of all ways to go on
    log_moves = []
    for row in log_weights[::-1]:
        log_moves.append(np.hstack([np.zeros((count, 1)), log_ways + row[:count]]) + log_rest[next_states])
        log_rest = np.append(log_sum(log_moves[-1]), -np.inf)

    sizes = np.zeros((count, n), np.intp)
    states = np.zeros(n, np.intp)
    for step, moves in enumerate(log_moves[::-1]):
        sizes[step] = choose(rng, moves[states, : step + 2])
        states = next_states[states, sizes[step]]
    return sizes
