"""The last resort for a probability: a simulation that is the same on every call, and that states its error.

``draws`` defaults to what the law can afford, and ``why`` tells the user what ruled out an exact result.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from ..._core import randomness
from ..._core.errors import ApproximationWarning, InfeasibleError, warn
from ..._core.types import Array
from ..base import Law

_FEWEST_HITS = 100
_FIXED_ENTROPY = 2017


def _chunks(law: Law, draws: int | None, cells: int) -> Iterator[tuple[np.random.Generator, int]]:
    """The same streams on every call, and the number of draws from each."""
    if draws is None:
        affordable = min(1 << 20, max(1 << 12, cells // law.dim))
        draws = -(-affordable // law.chunk_rows) * law.chunk_rows
    for chunk, first in enumerate(range(0, draws, law.chunk_rows)):
        yield randomness.stream(_FIXED_ENTROPY, chunk), min(law.chunk_rows, draws - first)


def fixed_draws(law: Law, draws: int | None = None) -> Iterator[Array]:
    """The same draws on every call, in blocks of shape (rows, dim)."""
    return (law.sample(rng, n).T for rng, n in _chunks(law, draws, law.simulated_cells))


def simulated_events(
    law: Law, count: Callable[[Array], ArrayLike], why: str, remedy: str, draws: int | None = None
) -> Array:
    """The probabilities of events that ``count`` counts in a block of draws; refused if too few draws fall in one."""
    blocks = [(np.atleast_1d(count(z)), len(z)) for z in fixed_draws(law, draws)]
    hits, made = np.sum([found for found, _ in blocks], axis=0), sum(n for _, n in blocks)
    if hits.min() < _FEWEST_HITS:
        raise InfeasibleError(
            f"This probability cannot be computed reliably: {why}, and only {hits.min():.0f} of {made:,} draws fall "
            f"inside. Use {remedy}, or more draws from rvs()."
        )
    error = np.sqrt((1 - hits / made) / hits).max()
    warn(
        f"Estimated from {made:,} fixed draws, with a relative standard error up to {error:.1g}: {why}.",
        ApproximationWarning,
    )
    return hits / made


def simulated_box(law: Law, low: Array, high: Array, why: str, remedy: str, draws: int | None = None) -> Array:
    """log P(low < Z <= high)."""

    def inside(z: Array) -> list[int]:
        return [int(np.count_nonzero(np.all((z > a) & (z <= b), axis=1))) for a, b in zip(low, high)]

    return np.log(simulated_events(law, inside, why, remedy, draws))


def simulated_counts(law: Law, z: Array, why: str, draws: int | None = None) -> Array:
    """P(0..dim fail by the one finite point z)."""
    counts = (law.sample_failed(rng, n, z).sum(0) for rng, n in _chunks(law, draws, law.counted_cells))
    tally = np.asarray(sum(np.bincount(count, minlength=law.dim + 1) for count in counts))
    made = int(tally.sum())
    warn(
        f"Estimated from {made:,} fixed draws, since {why}: a probability p has standard error sqrt(p / {made:,}), "
        f"and those below {10 / made:.1g} are not resolved.",
        ApproximationWarning,
    )
    return tally / made
