"""Scenarios in numbered chunks. Only each one's total is kept; its parts are drawn again when needed."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core import randomness
from .._core.parallel import Progress, run_tasks
from .._core.types import Array, FloatArray, Workers
from .._laws.factor.failures_by_horizon import weighted_counts
from .._numerics.logspace import quiet
from .._transforms.sampling import chunk_ranges
from .._transforms.transformed_law import TransformedLaw
from ._tails import HeavyTails


class Atom(NamedTuple):
    """The totals in (low, high], which differ only by rounding, and the share with which each of them counts."""

    low: float
    high: float
    share: float


class Span(NamedTuple):
    """The scenarios between two ranks of the total. Either rank may cut through an atom."""

    first: Atom
    last: Atom

    def shares(self, totals: FloatArray) -> FloatArray:
        first, last = self
        inner = np.where(totals <= first.high, first.share, np.where(totals > last.low, last.share, 1.0))
        return np.where((totals > first.low) & (totals <= last.high), inner, 0.0)


class Tail(NamedTuple):
    """The scenarios beyond a value at risk. Those ``at`` it share what is left of the tail.

    ``near`` has those just below the level and those just above, which another sample could put on its other side.
    """

    at: Atom
    near: tuple[Span, Span]

    def shares(self, totals: FloatArray) -> FloatArray:
        return np.where(totals > self.at.high, 1.0, self.at.share * (totals > self.at.low))


class Scenarios(NamedTuple):
    """The sum of ``weights`` times each component's value or, given a ``horizon``, whether it has failed."""

    joint: TransformedLaw
    weights: FloatArray
    horizon: float | None
    size: int
    entropy: int
    heavy: HeavyTails | None

    def ends(self) -> tuple[float, float]:
        """The smallest and the largest possible total."""
        values = self.joint.transform.support() if self.horizon is None else [[0.0], [1.0]]
        low, high = np.sort(np.where(self.weights == 0, 0.0, self.weights * np.array(values)), axis=0).sum(1)
        return low, high

    def _chunks(self, numbers: range) -> Iterator[tuple[Array, FloatArray]]:
        """Values of shape (components, scenarios), and their totals."""
        law, transform = self.joint
        z = None if self.horizon is None else self.joint.horizons(np.array([self.horizon]))[0]
        for number in numbers:
            rng, n = randomness.stream(self.entropy, number), min(law.chunk_rows, self.size - number * law.chunk_rows)
            if z is None:
                values = transform.backward(law.sample(rng, n).T).T
                values[self.weights == 0] = 0.0  # an infinite value that does not count
                yield values, np.einsum("i,in->n", self.weights, values)  # BLAS would round by its thread count
            else:
                failed = law.sample_failed(rng, n, np.clip(z, 1e-300, 1e300))
                failed[z <= 0] = False
                failed[z == np.inf] = True
                yield failed, weighted_counts(self.weights, failed)

    def _split(self, values: Array, heavy: HeavyTails) -> tuple[FloatArray, FloatArray]:
        """Each part's excess over its upper cut, and the body: the sum of the parts, each held within its cuts."""
        parts, (low, high) = values * self.weights[:, None], heavy.cuts[:, :, None]
        return np.fmax(parts - high, 0), np.clip(parts, low, high).sum(0)

    @quiet
    def _totals(self, numbers: range) -> FloatArray:
        found = []
        for values, totals in self._chunks(numbers):
            if self.heavy:
                excess, body = self._split(values, self.heavy)
            found.append([totals, excess.sum(0), body] if self.heavy else [totals])
        return np.concatenate(found, axis=1)

    @quiet
    def _tail_sums(self, tails: Sequence[Tail], control: float, numbers: range) -> FloatArray:
        sums = np.zeros((len(tails), 6, len(self.weights)))
        for values, totals in self._chunks(numbers):
            excess, body = self._split(values, self.heavy) if self.heavy else (np.zeros((1, len(totals))), totals)
            for own, tail in zip(sums, tails):
                shares = tail.shares(totals)
                used = (shares != 0) | excess.any(0)
                y = np.where(shares[used] == 0, 0.0, values[:, used] * self.weights[:, None] * shares[used])
                y -= control * excess[:, used]
                own[:4] += [(y * other).sum(1) for other in (1.0, y, shares[used], body[used])]
                for row, near in zip(own[4:], (span.shares(totals) for span in tail.near)):
                    row += (values[:, near > 0] * near[near > 0]).sum(1) * self.weights
        return sums

    def totals(self, workers: Workers, progress: Progress) -> FloatArray:
        """A row of totals; for heavy tails, also a row of summed excesses and a row of bodies."""
        tasks = chunk_ranges(self.size, self.joint.law.chunk_rows)
        return np.hstack(list(run_tasks(self._totals, tasks, workers, progress, "scenarios")))

    def tail_sums(self, tails: Sequence[Tail], control: float, workers: Workers, progress: Progress) -> FloatArray:
        """For each tail and component, with y = share * part - control * excess, six sums over the scenarios.

        They are those of y, y^2, y * share and y * body, and those of the part just below and just above the level.
        """
        task, tasks = partial(self._tail_sums, tails, control), chunk_ranges(self.size, self.joint.law.chunk_rows)
        return np.asarray(sum(run_tasks(task, tasks, workers, progress, "contributions")))
