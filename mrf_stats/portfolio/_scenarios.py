"""Scenarios in numbered chunks. Only each one's total is kept; its parts are drawn again when needed.

A *part* is one component's value times its weight, and a scenario's *total* is the sum of its parts. Heavy-tailed parts
have cuts, which `HeavyTails` holds. A scenario's *body* is the sum of its parts, each clipped to its cuts.
"""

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
from ._payoffs import Payoff
from ._tails import HeavyTails

# The samplers get positive, finite horizons. The outcomes at 0 and at inf are sure, and are set afterwards.
_SHORTEST_HORIZON = 1e-300
_LONGEST_HORIZON = 1e300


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
        """Each total's weight in the span: the atom's share at either end, 1 between the ends, and 0 outside."""
        first, last = self
        after_first = np.where(totals > last.low, last.share, 1.0)
        within_span = np.where(totals <= first.high, first.share, after_first)
        return np.where((totals > first.low) & (totals <= last.high), within_span, 0.0)


class Tail(NamedTuple):
    """The scenarios beyond a value at risk. Those ``at`` it share what is left of the tail.

    ``just_below`` and ``just_above`` hold the scenarios so near the level that another sample could put them on its
    other side.
    """

    at: Atom
    just_below: Span
    just_above: Span

    def shares(self, totals: FloatArray) -> FloatArray:
        """Each total's weight in the tail: 1 above the value at risk, the atom's share at it, and 0 below."""
        return np.where(totals > self.at.high, 1.0, self.at.share * (totals > self.at.low))


class TailSums(NamedTuple):
    """Sums over the scenarios for one `Tail`, each with an entry for every component.

    Here y = share * part - control * excess, for the scenario's share in the tail, the part's excess over its upper
    cut, and the coefficient ``control`` of that control variate.
    """

    y: FloatArray
    y_squared: FloatArray
    y_times_share: FloatArray
    y_times_body: FloatArray
    part_just_below: FloatArray  # the part, weighted by the scenario's share in Tail.just_below
    part_just_above: FloatArray  # the part, weighted by the scenario's share in Tail.just_above


class Scenarios(NamedTuple):
    """The recipe for ``size`` scenarios, which gives the same draws on every pass.

    A total is the sum of ``weights`` times each component's value or, given a ``horizon``, whether it has failed.
    """

    joint: TransformedLaw
    weights: FloatArray
    horizon: float | None
    size: int
    entropy: int
    heavy: HeavyTails | None
    payoff: Payoff | None = None  # if there is one, its amounts take the place of the values

    def support(self) -> tuple[float, float]:
        """The smallest and the largest possible total. Nothing is known of them under a payoff."""
        if self.payoff:
            return -np.inf, np.inf
        extreme_values = self.joint.transform.support() if self.horizon is None else [[0.0], [1.0]]
        extreme_parts = np.where(self.weights == 0, 0.0, self.weights * np.array(extreme_values))
        low, high = np.sort(extreme_parts, axis=0).sum(1)
        return low, high

    def _chunks(self, numbers: range) -> Iterator[tuple[Array, FloatArray]]:
        """Yield, for each numbered batch of draws, the values (components, scenarios) and their weighted sums.

        Given a horizon, the values say whether each component has failed by then. A number always gives the same draws.
        """
        law, transform = self.joint
        z = None if self.horizon is None else self.joint.horizons(np.array([self.horizon]))[0]
        for number in numbers:
            rng = randomness.stream(self.entropy, number)
            n = min(law.chunk_rows, self.size - number * law.chunk_rows)
            if z is None:
                draws = transform.backward(law.sample(rng, n).T)
                values = (self.payoff(draws) if self.payoff else draws).T
                values[self.weights == 0] = 0.0  # an infinite value that does not count
                yield values, np.einsum("i,in->n", self.weights, values)  # BLAS would round by its thread count
            else:
                failed = law.sample_failed(rng, n, np.clip(z, _SHORTEST_HORIZON, _LONGEST_HORIZON))
                failed[z <= 0] = False
                failed[z == np.inf] = True
                yield failed, weighted_counts(self.weights, failed)

    def _excess_and_body(self, values: Array, heavy: HeavyTails) -> tuple[FloatArray, FloatArray]:
        """How far each weighted value passes its upper cut-off, and each scenario's sum of the clipped weighted values.

        ``values`` and the first result have the shape (components, scenarios). The lower and upper cut-offs, in
        ``heavy.cuts``, are far quantiles.
        """
        parts = values * self.weights[:, None]
        low, high = heavy.cuts[:, :, None]
        return np.fmax(parts - high, 0), np.clip(parts, low, high).sum(0)

    @quiet
    def _totals_of_chunks(self, numbers: range) -> FloatArray:
        """The total loss of each scenario in the numbered batches of draws, as one row.

        Heavy tails add two rows of control variates: the sum of the weighted components' excesses over their far upper
        quantiles, and the sum of those components clipped at their far quantiles.
        """
        blocks = []
        for values, totals in self._chunks(numbers):
            if self.heavy:
                excess, body = self._excess_and_body(values, self.heavy)
                blocks.append([totals, excess.sum(0), body])
            else:
                blocks.append([totals])
        return np.concatenate(blocks, axis=1)

    @quiet
    def _tail_sums_of_chunks(self, tails: Sequence[Tail], control: float, numbers: range) -> FloatArray:
        """Sums over the numbered batches of draws, for the contributions to each tail; shaped (tails, 6, components).

        Let x be a weighted component, s the scenario's weight in the tail, and y = s x - control * (x's excess over a
        far quantile). The sums are of y, y^2, y s, y times the total of the clipped components, and x over the
        scenarios just below, and just above, the value at risk.
        """
        all_sums = np.zeros((len(tails), len(TailSums._fields), len(self.weights)))
        for values, totals in self._chunks(numbers):
            if self.heavy:
                excess, body = self._excess_and_body(values, self.heavy)
            else:
                excess = np.zeros((1, len(totals)))
                body = totals
            for sums, tail in zip(all_sums, tails):
                shares = tail.shares(totals)
                used = (shares != 0) | excess.any(0)  # elsewhere y is 0
                y = np.where(shares[used] == 0, 0.0, values[:, used] * self.weights[:, None] * shares[used])
                y -= control * excess[:, used]
                sums[:4] += [(y * multiplier).sum(1) for multiplier in (1.0, y, shares[used], body[used])]
                sums[4] += self._parts_in(tail.just_below, values, totals)
                sums[5] += self._parts_in(tail.just_above, values, totals)
        return all_sums

    def _parts_in(self, span: Span, values: Array, totals: FloatArray) -> FloatArray:
        """For each component, the sum of its weighted values over the scenarios whose ``totals`` lie in ``span``.

        A scenario counts by the fraction of it that ``span.shares`` gives.
        """
        shares = span.shares(totals)
        inside = shares > 0
        return (values[:, inside] * shares[inside]).sum(1) * self.weights

    def totals(self, workers: Workers, progress: Progress) -> FloatArray:
        """A row of all the totals; for heavy tails, also a row of summed upper excesses and a row of bodies."""
        ranges = chunk_ranges(self.size, self.joint.law.chunk_rows)
        return np.hstack(list(run_tasks(self._totals_of_chunks, ranges, workers, progress, "scenarios")))

    def new_totals(self, size: int, entropy: int) -> FloatArray:
        """The totals of ``size`` other scenarios, which are exact draws of the loss."""
        return self._replace(size=size, entropy=entropy, heavy=None).totals(1, False)[0] if size else np.empty(0)

    def tail_sums(self, tails: Sequence[Tail], control: float, workers: Workers, progress: Progress) -> list[TailSums]:
        """The `TailSums` of each tail, from one more pass over all the scenarios."""
        task = partial(self._tail_sums_of_chunks, tails, control)
        ranges = chunk_ranges(self.size, self.joint.law.chunk_rows)
        all_sums = np.asarray(sum(run_tasks(task, ranges, workers, progress, "contributions")))
        return [TailSums(*sums) for sums in all_sums]
