"""What the min-stable families share: H(t) is the integral of f(s / t) against a driving subordinator.

A jump u at time s adds u * f(s / t) to the hazard at t > s, and in both families
f(s / t) = weight(s) * (warp(t) - warp(s)). So past jumps make the hazard linear in warp(t).
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from .._core.types import Array
from .._hazards.base import LINEAR
from .._levy.increments import Level
from .._levy.measures import Measure
from .._levy.subordinators import Subordinator, levy_parts
from .._numerics.arrays import accumulate_rows, in_order, pick, row_blocks, unsort
from .._numerics.draws import exponential
from .._numerics.logspace import TINY, log_sum, quiet
from .._numerics.quadrature import tanh_sinh
from ._atoms import atoms_of, exposure_intervals
from ._base import (
    Chain,
    EqualLoadingJumps,
    Events,
    Factor,
    PoissonAtoms,
    Shock,
    Term,
    all_equal,
    private_shocks,
    relative_gain,
)
from ._cumulant_chain import CumulantChain
from ._draws.batched_jumps import BatchSampler, JumpPaths
from ._draws.conditional import REJECTION_HAZARD, draw_survivors

_MOST_PROPOSALS = 2000
_PATH_JUMPS = 100_000


@dataclass(frozen=True)
class MinStableFactor(Factor):
    subordinator: Subordinator

    _sets_time_unit = False
    _term: ClassVar[type["MinStableTerm"]]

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

    def _wire(self, members: Array, loadings: Array) -> list[Term | Shock]:
        parts = self.subordinator._parts()
        shared = [part.jumps for part in parts if part.jumps is not None] if len(members) > 1 else []
        rates = sum((part.psi(loadings) for part in parts if part.jumps is None or not shared), np.zeros(len(members)))
        pieces: list[Term | Shock] = list(private_shocks(LINEAR, rates, members)) if rates.any() else []
        return pieces + ([self._term(members, loadings, shared)] if shared else [])


class MinStableTerm(Term):
    """``measures`` are the Lévy measures of H(1)."""

    min_stable = has_memory = has_atoms = True
    draw_cells = 1 << 19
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
        """The rate, per unit time, of proposed jumps that first ring a member now, among a total loading ``alive``."""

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
        return self._psi(self.loadings)

    def split(self) -> list[Term]:
        if len(self.measures) == 1:
            return [self]
        return [type(self)(self.members, self.loadings, [measure]) for measure in self.measures]

    def level(self, z: Array) -> tuple[Level, Array] | None:
        law = self.measures[0].level(z[0]) if all_equal(z) and len(self.measures) == 1 else None
        return None if law is None else (law, self.loadings)

    def death_process(self, z: Array) -> EqualLoadingJumps | None:
        return (
            EqualLoadingJumps(self.measures[0], self.loadings[0], z)
            if all_equal(z) and all_equal(self.loadings)
            else None
        )

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms:
        times = np.append(low, high)
        unit = (
            1e-50 if times.min(initial=1, where=times > 0) < 1e-250 else 1.0
        )  # the nodes would underflow below tiny times
        low, high = low / unit, high / unit
        start, end, _, _ = exposure_intervals(low, high)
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

    def _psi(self, x: Array) -> Array:
        return sum((measure.psi(x) for measure in self.measures[1:]), self.measures[0].psi(x))

    @cached_property
    def _rings(self) -> BatchSampler:
        return BatchSampler(self.loadings, partial(_SlopingPaths, self), self._psi)

    def lower_to_sample(self, rng: np.random.Generator, times: Array) -> None:
        self._rings.lower_to_sample(rng, times)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        self.lower_to_sample(rng, times := np.full((len(self.members), n), np.inf))
        return times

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


class _SlopingPaths(JumpPaths):
    """Levels that are piecewise linear in warp(t): each jump adds to the slope from its first ring on.

    A jump that started in an earlier batch is new only if it rang none of the members that have since fallen silent.
    With slope g and warped start w, that has probability exp(-g * sum over batches of A_j (warp(end_j) - w)+), where
    A_j is the loading that fell silent at the end of batch j.
    """

    def __init__(self, term: MinStableTerm, n: int) -> None:
        self._term, self._scenarios = term, np.arange(n)
        self._ends, self._ringing = np.empty((0, n)), np.empty((0, n))  # a row for each batch
        self._slopes = self._intercepts = np.zeros((1, n))
        self._last_slope = np.zeros(n)

    def rate(self, ringing: Array) -> Array:
        return self._term._proposal_rate(ringing)

    def extend(self, rng: np.random.Generator, scenarios: Array, ringing: Array, dates: Array) -> tuple[Array, Array]:
        kept, self._scenarios = np.searchsorted(self._scenarios, scenarios), scenarios
        ends, ringing = self._ends.take(kept, axis=1), np.broadcast_to(ringing, len(kept))
        self._ringing = np.vstack([self._ringing.take(kept, axis=1), ringing])
        slopes, warped = np.empty((2, len(dates) + 1, len(kept)))
        levels, first_rings, silenced = np.empty(dates.shape), np.empty(dates.shape), -np.diff(self._ringing, axis=0)
        blocks = list(row_blocks(len(dates), len(kept)))
        for block in blocks:
            shape = dates[block].shape
            proposed = self._term._propose(rng, np.tile(ringing, shape[0]), dates[block].ravel())
            starts, gains = (a.reshape(shape) for a in proposed)
            if len(ends):
                exposure = sum(loading * np.maximum(end - starts, 0) for loading, end in zip(silenced, ends))
                gains *= exponential(rng, shape) > gains * exposure
            slopes[1:][block], warped[1:][block] = gains, self._term.warp(dates[block])
            np.divide(dates[block], gains > 0, out=first_rings[block])
        slopes[0], warped[0] = self._last_slope.take(kept), ends[-1] if len(ends) else warped[1]
        np.subtract(warped[1:], warped[:-1], out=levels)
        levels *= accumulate_rows(slopes)[:-1]
        accumulate_rows(levels)
        self._ends, self._last_slope = np.vstack([ends, warped[-1]]), slopes[-1].copy()
        for block in blocks:
            warped[1:][block] -= levels[block] / slopes[1:][block]
        warped[-1], slopes[-1] = self._ends[-1], np.inf
        self._intercepts, self._slopes = warped, slopes
        return levels, first_rings

    def passage(self, places: Array, rings: Array) -> Array:
        warped = self._slopes.take(places, mode="clip")
        np.divide(rings, warped, out=warped)
        warped += self._intercepts.take(places, mode="clip")
        times = self._term.unwarp(warped)
        times /= places < self._slopes[:-1].size  # inf only now, since exp is slow on it
        return times
