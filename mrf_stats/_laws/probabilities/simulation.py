"""The last resort behind every quantity: a simulation that is the same on every call, and that states its error."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from ..._core import randomness
from ..._core.errors import ApproximationWarning, InfeasibleError, warn
from ..._core.types import Array
from .protocols import Sampler

FEWEST_HITS = 100  # so that a relative standard error is at most a tenth
_FEWEST_DRAWS, _MOST_DRAWS = 1 << 12, 1 << 20
_FIXED_ENTROPY = 2017


class FixedSimulation:
    """Draws of a law from fixed streams. ``why`` tells the user what ruled out an exact result.

    The number of ``draws`` is by default what the law can afford.
    """

    def __init__(self, law: Sampler, why: str, draws: int | None = None) -> None:
        self._law = law
        self._why = why
        self._chosen_draws = draws
        self.size = draws or self._affordable(law.cost.simulated_times)

    def _affordable(self, cells: int) -> int:
        """The number of draws that hold about ``cells`` lifetimes in all, within limits and in whole batches."""
        draws = min(_MOST_DRAWS, max(_FEWEST_DRAWS, cells // self._law.dim))
        return -(-draws // self._law.chunk_rows) * self._law.chunk_rows

    def _chunks(self, size: int) -> Iterator[tuple[np.random.Generator, int]]:
        """For each batch of the ``size`` draws, its generator, with a fixed seed, and its number of draws."""
        rows = self._law.chunk_rows
        for chunk, first in enumerate(range(0, size, rows)):
            yield randomness.stream(_FIXED_ENTROPY, chunk), min(rows, size - first)

    def draws(self) -> Iterator[Array]:
        """All the draws, in blocks of shape (rows, dim)."""
        return (self._law.sample(rng, n).T for rng, n in self._chunks(self.size))

    def report(self, error: str, size: int | None = None) -> None:
        """Warn that the result is simulated. ``error`` says how well, as in "a standard error up to 0.001"."""
        warn(f"Estimated from {size or self.size:,} fixed draws, with {error}: {self._why}.", ApproximationWarning)

    def require_hits(self, hits: Array, what: str, remedy: str) -> None:
        """Refuse the quantity ``what`` if any of its parts rests on too few draws, whose numbers are ``hits``."""
        if hits.min() < FEWEST_HITS:
            raise InfeasibleError(
                f"{what} cannot be computed reliably: {self._why}, and only {hits.min():.0f} of {self.size:,} draws "
                f"count towards it. Use {remedy}, or more draws from rvs()."
            )

    def probabilities(self, count_hits: Callable[[Array], ArrayLike], remedy: str) -> Array:
        """The probabilities of some events, where ``count_hits`` gives how often each occurs in a block of draws."""
        hits = np.sum([np.atleast_1d(count_hits(z)) for z in self.draws()], axis=0)
        self.require_hits(hits, "This probability", remedy)
        self.report(f"a relative standard error up to {np.sqrt((1 - hits / self.size) / hits).max():.1g}")
        return hits / self.size

    def log_box(self, low: Array, high: Array, remedy: str) -> Array:
        """log P(low < Z <= high) for each box."""

        def count_inside(z: Array) -> list[int]:
            return [int(np.count_nonzero(np.all((z > a) & (z <= b), axis=1))) for a, b in zip(low, high)]

        return np.log(self.probabilities(count_inside, remedy))

    def count_probabilities(self, z: Array) -> Array:
        """P(0, ..., dim components fail by the one finite point z)."""
        size = self._chosen_draws or self._affordable(self._law.cost.simulated_failures)
        tally = np.zeros(self._law.dim + 1)
        for rng, n in self._chunks(size):
            tally += np.bincount(self._law.sample_failed(rng, n, z).sum(0), minlength=len(tally))
        error = f"a standard error of sqrt(p / {size:,}) in a probability p, and none below {10 / size:.1g} resolved"
        self.report(error, size)
        return tally / size
