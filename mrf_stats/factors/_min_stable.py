"""What the min-stable families share: H(t) is the integral of f(s / t) against a driving subordinator.

A jump u at time s adds u * f(s / t) to the hazard at t > s, and in both families
f(s / t) = weight(s) * (warp(t) - warp(s)). So past jumps make the hazard linear in warp(t).
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._core.types import Array
from .._hazards.base import LINEAR
from .._levy.increments import Level
from .._levy.measures import Measure
from .._levy.subordinators import Subordinator, levy_parts
from .._numerics.arrays import in_order, pick, search_rows, sum_from, unsort
from .._numerics.draws import exponential, failure_order, shuffle_rows
from .._numerics.logspace import TINY, log_sum, quiet
from .._numerics.quadrature import tanh_sinh
from ._base import (
    Chain,
    Contribution,
    Events,
    Factor,
    PoissonAtoms,
    Shock,
    all_equal,
    atoms_of,
    private_shocks,
    relative_gain,
    stretches,
)
from ._cumulant_chain import CumulantChain
from ._given_draws import REJECTION_HAZARD, draw_survivors

_MOST_PROPOSALS = 2000
_PATH_JUMPS = 100_000


@dataclass(frozen=True)
class MinStableFactor(Factor):
    subordinator: Subordinator

    _sets_time_unit = False
    _term: ClassVar[type["MinStableContribution"]]

    @quiet
    def __post_init__(self) -> None:
        for part in levy_parts(self.subordinator, "A min-stable family"):
            try:
                if part.jumps is not None:
                    self._check_class(part.jumps)
            except ValueError as error:
                raise ValueError(
                    f"subordinator={self.subordinator!r} is not allowed: {str(error).rstrip('.')}."
                ) from None

    @abstractmethod
    def _check_class(self, measure: Measure) -> None:
        """Raise ValueError if the measure lies outside the family's class."""

    def _wire(self, members: Array, loadings: Array) -> list[Contribution | Shock]:
        parts = self.subordinator._parts()
        shared = [part.jumps for part in parts if part.jumps is not None] if len(members) > 1 else []
        rates = sum((part.psi(loadings) for part in parts if part.jumps is None or not shared), np.zeros(len(members)))
        pieces: list[Contribution | Shock] = list(private_shocks(LINEAR, rates, members)) if rates.any() else []
        return pieces + ([self._term(members, loadings, shared)] if shared else [])


class MinStableContribution(Contribution):
    """``measures`` are the Lévy measures of H(1)."""

    min_stable = has_memory = has_atoms = True
    tail_index = np.inf
    _kernel_area: ClassVar[float]  # the integral of f
    _weight_power: ClassVar[int]  # weight(s) = s to this power

    def __init__(self, members: Array, loadings: Array, measures: list[Measure]) -> None:
        super().__init__(members, loadings)
        self.measures = measures
        self.has_pole = any(measure.has_infinite_mean for measure in measures)

    @staticmethod
    @abstractmethod
    def warp(t: Array) -> Array: ...

    @staticmethod
    @abstractmethod
    def unwarp(warped: Array) -> Array: ...

    @staticmethod
    @abstractmethod
    def _kernel_gain(s: Array, start: Array, distance: Array) -> Array:
        """f(s / (start + distance)) - f(s / start), for s <= start."""

    @abstractmethod
    def _hazard(self, z: Array) -> Array:
        """``hazard``, at points whose largest time is not tiny."""

    @abstractmethod
    def _log_cumulants(self, z: Array, loadings: Array, extra: int = 0) -> Array:
        """For sorted points, entry (n - 1, point, k): the n-th cumulant of that sum's growth up to z[k].

        It may be anything finite where n exceeds ``extra`` and the number of members from k on, or at a pole.
        """

    @abstractmethod
    def _log_end_moments(self, z: Array, loadings: Array) -> Array:
        """Likewise the driver's n-th moment under the load at z[k]; it need be right only where that is positive."""

    @abstractmethod
    def _driver_nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]: ...

    @abstractmethod
    def _proposal_rate(self, alive: Array) -> Array:
        """The rate, per unit time, of proposed jumps whose first victim among the living dies now."""

    @abstractmethod
    def _propose(self, rng: np.random.Generator, alive: Array, now: Array) -> tuple[Array, Array]:
        """The warped times of such jumps, and the slopes they add; 0 for one that is thinned out."""

    def hazard(self, z: Array) -> Array:
        unit = _unit(z)
        return self._hazard(z) if unit is None else self._hazard(z / unit) * unit[:, 0]

    def sample_paths(self, rng: np.random.Generator, n: int, z: Array) -> Array:
        """n paths of the members' hazards at the times z, of shape (times, members)."""
        log_sizes, log_rates = self._driver_nodes(1e-9, 1e9, 1000)
        order, horizon = np.argsort(-log_sizes), z.max(initial=0)
        log_sizes, log_rates = log_sizes[order], log_rates[order]
        large = np.cumsum(np.exp(log_rates)) * horizon <= _PATH_JUMPS
        drift = np.exp(log_sizes + log_rates)[~large].sum() * self._kernel_area
        paths = np.empty((n, *z.shape))
        for path in paths:
            sizes = np.repeat(
                np.exp(np.minimum(log_sizes[large], 500)), rng.poisson(np.exp(log_rates[large]) * horizon)
            )
            times = np.sort(rng.random(len(sizes)) * horizon)
            slopes = np.cumsum(np.append(0.0, rng.permutation(sizes) * times**self._weight_power))
            levels = np.cumsum(np.append([0.0, 0.0], slopes[1:-1] * np.diff(self.warp(times))))
            last = np.searchsorted(times, z)
            since = np.where(last > 0, self.warp(z) - self.warp(np.append(1.0, times))[last], 0.0)
            path[:] = levels[last] + slopes[last] * since + drift * z
        return paths * self.loadings

    def shared_unit_hazards(self) -> Array:
        return sum((measure.psi(self.loadings) for measure in self.measures), np.zeros(len(self.members)))

    def split(self) -> list[Contribution]:
        if len(self.measures) == 1:
            return [self]
        return [type(self)(self.members, self.loadings, [measure]) for measure in self.measures]

    def level(self, z: Array) -> tuple[Level, Array] | None:
        law = self.measures[0].level(z[0]) if all_equal(z) and len(self.measures) == 1 else None
        return None if law is None else (law, self.loadings)

    def death_process(self, z: Array) -> tuple[Measure, float, Array] | None:
        return (self.measures[0], self.loadings[0], z) if all_equal(z) and all_equal(self.loadings) else None

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms:
        times = np.append(low, high)
        unit = (
            1e-50 if times.min(initial=1, where=times > 0) < 1e-250 else 1.0
        )  # the nodes would underflow below tiny times
        low, high = low / unit, high / unit
        start, end, _, _ = stretches(low, high)
        nodes, gaps, weights = tanh_sinh(1 / 14)
        length = (end - start)[:, None]
        s, to_end = (start[:, None] + length * nodes).reshape(-1, 1), (length * gaps).reshape(-1, 1)
        end = np.repeat(end, len(nodes))[:, None]
        before = np.where(low >= end, self._kernel_gain(s, s, low - end + to_end), 0.0)
        during = np.where(
            low >= end, self._kernel_gain(s, low, high - low), self._kernel_gain(s, s, high - end + to_end)
        )
        exposures = np.where(high >= end, during, 0.0) * self.loadings
        tilts = before @ self.loadings
        sizes = self._driver_nodes(1e-9 * self.loadings.min(), (exposures.sum(1) + tilts).max(), len(low))
        return atoms_of(np.log(length * weights).ravel() + np.log(unit), tilts, exposures, *sizes)

    def _sorted(self, events: Events) -> tuple[Array, Array, Array]:
        """The order of the members, their times in a unit that lifts them clear of underflow, and its log."""
        unit = _unit(events.z)
        # The density has a limit as one time shrinks against the last, so the floor costs nothing.
        times = events.z if unit is None else np.maximum(events.z / unit, TINY)
        return np.argsort(events.rank, axis=1), times, np.zeros((1, 1)) if unit is None else np.log(unit)

    def _scaled_cumulants(self, order: Array, times: Array, log_unit: Array) -> Array:
        cumulants = self._log_cumulants(pick(times, order), in_order(self.loadings, order))
        return cumulants + (1 + self._weight_power * np.arange(1, len(cumulants) + 1))[:, None, None] * log_unit

    def gain(self, events: Events, chain: Chain) -> Array:
        assert isinstance(chain, CumulantChain)
        cumulants = self._scaled_cumulants(*self._sorted(events))
        return relative_gain(chain.cumulant_shares, chain.log_cumulants, cumulants).sum((0, 2))

    def time_scores(self, events: Events, chain: Chain) -> Array:
        """A cumulant c(n, k) integrates weight^n times a moment over a stretch, so a time moves two stretches' ends.

        It also adds to the load on all earlier stretches, which lowers c(n, k) by c(n + 1, k), and raises the hazard
        by c(1, k), each times a / z^(1 + power). The last time follows from the homogeneity of the whole.
        """
        assert isinstance(chain, CumulantChain)
        (order, times, log_unit), power, shares = self._sorted(events), self._weight_power, chain.cumulant_shares
        z, loadings = pick(times, order), in_order(self.loadings, order)
        cumulants, log_z = self._log_cumulants(z, loadings, extra=1), np.log(z)
        pulls = np.where(shares > 0, np.log(shares) - cumulants[:-1], -np.inf)
        ends = self._log_end_moments(z, loadings) + (1 + power * np.arange(1, len(shares) + 1))[:, None, None] * log_z
        by_load = np.logaddexp(
            log_sum(np.where(shares > 0, pulls + cumulants[1:], -np.inf), 0), cumulants[0] + log_unit
        )
        scores = -np.exp(np.logaddexp.accumulate(by_load, axis=1) - power * log_z) * loadings
        scores += np.exp(pulls + ends).sum(0) - (1 + power) * pick(chain.joins, order)
        scores[:, :-1] -= np.exp(pulls[:, :, 1:] + ends[:, :, :-1]).sum(0)
        scores = np.where((z < z[:, -1:]) & (z > TINY), scores, 0.0)
        scores[:, -1] = shares.sum((0, 2)) - chain.joins.sum(1) - self.hazard(events.z) - scores.sum(1)
        return unsort(scores, order)

    def chain(self, events: Events) -> Chain:
        """The hazard rate at t is the weighted sum of earlier jumps over t^(1 + power)."""
        order, times, log_unit = self._sorted(events)
        log_weights = np.log(self.loadings) - (1 + self._weight_power) * (np.log(times) + log_unit)
        chain = CumulantChain(log_weights, self._scaled_cumulants(order, times, log_unit))
        if self.has_pole:  # members of a tie are another factor's doing, so they do not count
            chain.infinite = ((times == times.max(1, keepdims=True)) & events.observed & (events.size == 1)).sum(1) > 1
        return chain

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Go from death to death. The order of deaths is independent of their times.

        Known jumps make the next death an explicit time. It competes with the first kill by a jump not
        yet seen, proposed at a constant rate and rejected if it would have killed the dead any earlier.
        """
        size, equal = len(self.members), all_equal(self.loadings)
        if equal:
            weights = self.loadings[:, None]
        else:
            order = failure_order(rng, self.loadings, n)
            weights = np.ascontiguousarray(self.loadings.take(order).T)
        alive = sum_from(weights.T).T
        times, history = np.empty((size, n)), _Deaths(size, n, weights)
        now, warped, slope = np.zeros(n), np.full(n, -1e300), np.full(n, 1e-320)
        budget = exponential(rng, n)
        for k in range(size):
            rate = self._proposal_rate(alive[k])
            warped = warped + np.minimum(exponential(rng, n) / (alive[k] * slope), 2e300)
            death = self.unwarp(warped)
            unspent, budget = budget, budget - rate * (death - now)
            rows = np.flatnonzero(budget < 0)
            clock = now[rows] + unspent[rows] / np.broadcast_to(rate, n)[rows]
            while len(rows):
                loading, local_rate = (np.broadcast_to(a, n)[rows] for a in (alive[k], rate))
                start, gain = self._propose(rng, loading, clock)
                accepted = (gain > 0) & history.spares(rng, rows, k, start, gain)
                hit = rows[accepted]
                death[hit], warped[hit] = clock[accepted], self.warp(clock[accepted])
                slope[hit] += gain[accepted]
                clock = clock + exponential(rng, len(rows)) / local_rate
                again = ~accepted & (clock < death[rows])
                budget[rows[~again]] = exponential(rng, len(rows) - np.count_nonzero(again))
                rows, clock = rows[again], clock[again]
            times[k] = now = death
            history.add(k, warped)
        if equal:
            return shuffle_rows(rng, np.ascontiguousarray(times.T)).T
        drawn = np.empty((size, n))
        drawn[order.T, np.arange(n)] = times
        return drawn

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array | None:
        """Survivors by rejection, and for a single failure the one jump behind it. Anything harder is left over."""
        z, hazard = seen.z[0], self.hazard(seen.z)[0]
        if hazard > REJECTION_HAZARD or causes.sum(0).max() > 1:
            return None
        times, warped = draw_survivors(rng, self.sample, z, hazard, causes.shape[1]), self.warp(z)
        victims, rows = np.nonzero(causes)
        for _ in range(_MOST_PROPOSALS):
            if not len(rows):
                return times
            start, gain = self._propose(rng, self.loadings[victims], z[victims])
            waits = exponential(rng, (len(z), len(rows))) / (self.loadings[:, None] * gain)
            waits[victims, np.arange(len(rows))] = np.inf
            done = (gain > 0) & np.all(start + waits > warped[:, None], axis=0)
            times[:, rows[done]] = np.minimum(times[:, rows[done]], self.unwarp(start + waits)[:, done])
            victims, rows = victims[~done], rows[~done]
        return None


def _unit(z: Array) -> Array | None:
    """What to divide each point by to lift it clear of underflow; None if no time is near it."""
    if z.min(initial=1) > 1e-200:
        return None
    last = z.max(1, keepdims=True)
    return np.where((last > 0) & (last < 1e-100), last, 1.0)


class _Deaths:
    """Warped death times so far, with the running sums that give a jump's hazard on the dead."""

    def __init__(self, size: int, n: int, weights: Array) -> None:
        self._warped, self._weights = np.empty((size, n)), weights
        self._moments = np.zeros((size + 1, n))
        self._totals = np.vstack([np.zeros((1, weights.shape[1])), np.cumsum(weights, axis=0)])

    def add(self, k: int, warped: Array) -> None:
        self._warped[k] = warped
        np.add(self._moments[k], self._weights[k] * warped, out=self._moments[k + 1])

    def spares(self, rng: np.random.Generator, rows: Array, k: int, start: Array, gain: Array) -> Array:
        """Whether jumps at these warped times leave each of the k dead alive until it died."""
        spared = np.ones(len(rows), bool)
        early = np.flatnonzero(start < self._warped[k - 1].take(rows)) if k else rows[:0]
        if len(early):
            rows, start = rows[early], start[early]
            before = search_rows(self._warped.T, rows, start, k)
            column = rows if self._totals.shape[1] > 1 else 0
            loading = self._totals[k, column] - self._totals[before, column]
            exposure = self._moments[k].take(rows) - self._moments[before, rows] - loading * start
            spared[early] = exponential(rng, len(rows)) > gain[early] * exposure
        return spared
