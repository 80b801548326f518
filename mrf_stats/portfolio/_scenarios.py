"""Scenarios in numbered chunks. Only each one's total is kept; its parts are drawn again when needed."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core import randomness
from .._core.parallel import Progress, run_tasks
from .._core.types import Array, Workers
from .._numerics.logspace import quiet
from .._transforms.sampling import chunk_ranges
from .._transforms.transformed_law import TransformedLaw


class Scenarios(NamedTuple):
    """The sum of ``weights`` times each component's value or, given a ``horizon``, whether it has failed."""

    joint: TransformedLaw
    weights: Array
    horizon: float | None
    size: int
    entropy: int

    def _chunks(self, numbers: range) -> Iterator[tuple[Array, Array]]:
        """Values of shape (components, scenarios), and their totals."""
        law, transform = self.joint
        z = None if self.horizon is None else transform.forward(np.full(law.dim, self.horizon))
        for number in numbers:
            rng, n = randomness.stream(self.entropy, number), min(law.chunk_rows, self.size - number * law.chunk_rows)
            if z is None:
                values = transform.backward(law.sample(rng, n).T).T
                values[self.weights == 0] = 0.0  # an infinite value that does not count
            else:
                values = law.sample_failed(rng, n, np.clip(z, 1e-300, 1e300)) & (z > 0)[:, None]
            yield values, np.einsum("i,in->n", self.weights, values)  # BLAS would round by its thread count

    @quiet
    def _totals(self, numbers: range) -> Array:
        return np.concatenate([totals for _, totals in self._chunks(numbers)])

    @quiet
    def _band_sums(self, bands: Array, numbers: range) -> Array:
        sums = np.zeros((len(bands), 2, len(self.weights)))
        for values, totals in self._chunks(numbers):
            for own, (low, high) in zip(sums, bands):
                parts = values[:, (totals > low) & (totals <= high)] * self.weights[:, None]
                own += parts.sum(1), (parts**2).sum(1)
        return sums

    def totals(self, workers: Workers, progress: Progress) -> Array:
        tasks = chunk_ranges(self.size, self.joint.law.chunk_rows)
        return np.concatenate(list(run_tasks(self._totals, tasks, workers, progress, "scenarios")))

    def band_sums(self, bands: Array, workers: Workers, progress: Progress) -> Array:
        """Each component's sum and sum of squares over the scenarios with a total in each (low, high]."""
        tasks = chunk_ranges(self.size, self.joint.law.chunk_rows)
        return np.asarray(sum(run_tasks(partial(self._band_sums, bands), tasks, workers, progress, "contributions")))
