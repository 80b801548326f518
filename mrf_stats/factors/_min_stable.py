"""What the min-stable families share: H(t) is the integral of f(s / t) against a subordinator, called the *driver*.

A jump u of the driver at time s adds u * f(s / t) to the hazard at t > s, and in both families
f(s / t) = weight(s) * (warp(t) - warp(s)). So past jumps make the hazard linear in warp(t), with the *slope*
sum of u * weight(s). At a point z, the *load* at time s is y(s) = sum of a_i f(s / z_i) over the members.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, NamedTuple

import numpy as np

from .._core.types import Array
from .._hazards.base import LINEAR
from .._levy.increments import Level
from .._levy.measures import InverseStieltjes, Measure
from .._levy.subordinators import Subordinator, levy_parts
from .._numerics.arrays import in_order, take_by_row, unsort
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
from ._draws.batched_jumps import BatchSampler
from ._draws.conditional import draw_survivors
from ._draws.conditional_min_stable import lower_by_causes
from ._draws.level_paths import SlopingPaths

LEAST_LOAD = 1e-9  # relative to the least loading: rules over jump sizes are dense for loads down to this
_MOST_PARTS = 1000  # into which a term is split for draws given survival; beyond, inversion is quicker
_CAUSE_LOADS = 1e-18, 30  # times the least and the total loading: the loads for which a cause's jump is resolved

_PATH_JUMPS = 100_000  # the most jumps that a sample path is expected to have; smaller ones become a drift
_PATH_LOADS = (1e-9, 1e9)  # the range of loads that a path's table of jump sizes resolves
_PATH_RULE_ORDER = 1000  # a high order makes that table fine
_LARGEST_PATH_LOG_SIZE = 500  # keeps the sums of a path's jumps finite

_RESCALING_TIME = 1e-200  # a time this small makes hazards and densities look for points to rescale
_SMALL_LAST_TIME = 1e-100  # they rescale the points whose last time is below this
_TINY_ATOM_TIME = 1e-250  # the nodes in time would underflow below times this small
_TINY_ATOM_UNIT = 1e-50  # the unit of time that is then used
_ATOM_TIME_STEP = 1 / 14  # of the tanh-sinh rule over the time of a jump: it trades accuracy against atoms


@dataclass(frozen=True)
class MinStableFactor(Factor):
    """A factor of family F1 or F2, whose H(1) is distributed as the ``subordinator`` at time 1."""

    subordinator: Subordinator

    _sets_time_unit = False
    _term: ClassVar[type[MinStableTerm]]

    @quiet
    def __post_init__(self) -> None:
        for part in levy_parts(self.subordinator, "A min-stable family"):
            if part.jumps is None:
                continue
            try:
                self._check_class(part.jumps)
            except ValueError as error:
                reason = str(error).rstrip(".")
                raise ValueError(f"subordinator={self.subordinator!r} is not allowed: {reason}.") from None

    @abstractmethod
    def _check_class(self, measure: Measure) -> None:
        """Raise ValueError if this family of factors cannot have the Lévy ``measure`` for its value at time 1."""

    def _wire(self, members: Array, loadings: Array) -> list[Term | Shock]:
        """This factor's summands of -log sf for the components ``members``, with these ``loadings``.

        The drifts give each component its own fatal ``Shock``, and all the jumps give one ``Term`` that they share. A
        single component gets only a shock.
        """
        parts = self.subordinator._parts()
        shared_jumps = [part.jumps for part in parts if part.jumps is not None] if len(members) > 1 else []
        private_parts = [part for part in parts if part.jumps is None or not shared_jumps]
        rates = sum((part.psi(loadings) for part in private_parts), np.zeros(len(members)))
        pieces: list[Term | Shock] = list(private_shocks(LINEAR, rates, members)) if rates.any() else []
        if shared_jumps:
            pieces.append(self._term(members, loadings, shared_jumps))
        return pieces


class _RescaledTimes(NamedTuple):
    """The times of some points, each in a unit that lifts it clear of underflow."""

    order: Array  # (points, members): what sorts each row
    times: Array  # not sorted
    log_unit: Array  # a column, which broadcasts against the times


class MinStableTerm(Term):
    """-log sf = the integral over s of the driver's Laplace exponent at the load y(s).

    The ``measures`` add up to the Lévy measure of H(1), whose exponent is psi. The driver's Lévy measure is nu.
    """

    min_stable = True
    has_memory = True
    has_atoms = True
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
    def warp(t: Array) -> Array:
        """The increasing function of time in which the hazard is linear between jumps."""

    @staticmethod
    @abstractmethod
    def unwarp(warped: Array) -> Array:
        """The times t with warp(t) = ``warped``."""

    @staticmethod
    @abstractmethod
    def _kernel_increment(s: Array, start: Array, distance: Array) -> Array:
        """f(s / (start + distance)) - f(s / start), for s <= start.

        f is the kernel in the factor H(t) = integral of f(s / t) dL(s), where L is a subordinator.
        """

    @abstractmethod
    def _hazard(self, z: Array) -> Array:
        """This factor's summand of -log sf at each row of the times z, whose largest entry must not be tiny."""

    @abstractmethod
    def _log_cumulants(self, z: Array, loadings: Array, extra: int = 0) -> Array:
        """Entry (n - 1, point, k): log of the integral of (u w(s))^n exp(-u y(s)) nu(du) ds from z[k - 1] to z[k].

        The factor is the integral of f(s / t) = w(s) (warp(t) - warp(s)) against a subordinator of Lévy measure nu, and
        y(s) = sum(a_i f(s / z_i)) for sorted times z and ``loadings`` a. These are the cumulants, given survival, of
        the rise in the factor's slope in warp(t), for n up to components + ``extra``. An entry need not be right at a
        pole of the density, or where n exceeds ``extra`` plus the number of components from k on.
        """

    @abstractmethod
    def _log_end_moments(self, z: Array, loadings: Array) -> Array:
        """For sorted z, entry (n - 1, point, k) is the log of the integral of u^n exp(-u y(z[k])) nu(du).

        The factor is the integral of a kernel f(s / t) against a subordinator of Lévy measure nu, and y(s) = sum(a_i
        f(s / z_i)) for the ``loadings`` a. An entry need be right only where y(z[k]) is positive.
        """

    @property
    @abstractmethod
    def _drivers(self) -> Sequence[Measure | InverseStieltjes]:
        """Lévy measures that add up to that of the driving subordinator."""

    def _driver_nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]:
        """The log jump sizes and log weights of a quadrature rule for the Lévy measure of the driving subordinator.

        It is accurate for up to ``order`` deaths, among loadings that range from ``least`` to a sum of ``total``.
        """
        log_sizes, log_rates = zip(*(driver.nodes(least, total, order) for driver in self._drivers))
        return np.concatenate(log_sizes), np.concatenate(log_rates)

    @abstractmethod
    def proposal_rate(self, exposed: Array) -> Array:
        """The rate, per unit of time, of proposed jumps whose first hit on the total loading ``exposed`` comes now."""

    @abstractmethod
    def propose(self, rng: np.random.Generator, exposed: Array, now: Array) -> tuple[Array, Array]:
        """The warped times and the slopes of proposed jumps whose first hit on the loading ``exposed`` comes ``now``.

        A rejected proposal has the slope 0.
        """

    def _psi(self, x: Array) -> Array:
        """-log E exp(-x H(1)) for the factor's path H: the constant failure rate of a component with the loading x."""
        return sum((measure.psi(x) for measure in self.measures[1:]), self.measures[0].psi(x))

    def hazard(self, z: Array) -> Array:
        """This term of -log sf. Points with tiny times are scaled up first, since it is homogeneous."""
        unit = _time_unit(z)
        return self._hazard(z) if unit is None else self._hazard(z / unit) * unit[:, 0]

    def shared_unit_hazards(self) -> Array:
        return self._psi(self.loadings)

    def split(self) -> list[Term]:
        """One term for each of the ``measures``."""
        if len(self.measures) == 1:
            return [self]
        return [type(self)(self.members, self.loadings, [measure]) for measure in self.measures]

    def level(self, z: Array) -> tuple[Level, Array] | None:
        """The law of H(t), and the loadings that multiply it; None unless all z equal t and one measure gives it."""
        law = self.measures[0].level(z[0]) if all_equal(z) and len(self.measures) == 1 else None
        return None if law is None else (law, self.loadings)

    def death_process(self, z: Array) -> EqualLoadingJumps | None:
        """After ``split``, the subordinator that has the law of H(t) at t; None unless times and loadings are equal."""
        if not (all_equal(z) and all_equal(self.loadings)):
            return None
        return EqualLoadingJumps(self.measures[0], self.loadings[0], z)

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms:
        """The driver's jumps, by quadrature over their sizes and their times s, given survival to ``low``.

        A jump u gives a member the hazard u a (f(s / high) - f(s / low)), and must spare the load at the point ``low``.
        """
        bounds = np.append(low, high)
        unit = _TINY_ATOM_UNIT if bounds.min(initial=1, where=bounds > 0) < _TINY_ATOM_TIME else 1.0
        low, high = low / unit, high / unit
        intervals = exposure_intervals(low, high)
        nodes, complements, weights = tanh_sinh(_ATOM_TIME_STEP)
        length = (intervals.end - intervals.start)[:, None]
        s = (intervals.start[:, None] + length * nodes).reshape(-1, 1)
        # Distances from s are measured by way of its interval's end, so that they stay accurate close to that.
        end = np.repeat(intervals.end, len(nodes))[:, None]
        to_end = (length * complements).reshape(-1, 1)

        is_before_low = low >= end
        kernel_at_low = np.where(is_before_low, self._kernel_increment(s, s, low - end + to_end), 0.0)
        kernel_increment = np.where(
            is_before_low, self._kernel_increment(s, low, high - low), self._kernel_increment(s, s, high - end + to_end)
        )
        exposures = np.where(high >= end, kernel_increment, 0.0) * self.loadings
        tilts = kernel_at_low @ self.loadings
        largest_load = (exposures.sum(1) + tilts).max()
        log_sizes, log_rates = self._driver_nodes(LEAST_LOAD * self.loadings.min(), largest_load, len(low))
        return atoms_of(np.log(length * weights).ravel() + np.log(unit), tilts, exposures, log_sizes, log_rates)

    def _log_cumulants_in_true_units(self, rescaled: _RescaledTimes) -> Array:
        """The log cumulants that ``_log_cumulants`` gives between sorted times, in the original time unit.

        They are computed at the ``rescaled`` times, whose unit avoids underflow, and then converted back.
        """
        order = rescaled.order
        log_cumulants = self._log_cumulants(take_by_row(rescaled.times, order), in_order(self.loadings, order))
        return log_cumulants + self._time_powers(len(log_cumulants)) * rescaled.log_unit

    def _time_powers(self, most: int) -> Array:
        """For n = 1..most, the power of the time unit by which the n-th cumulant in ``_log_cumulants`` scales.

        That is 1 + n p, where a jump at time s is weighted by s^p. The shape is (most, 1, 1).
        """
        return (1 + self._weight_power * np.arange(1, most + 1))[:, None, None]

    def chain(self, events: Events) -> Chain:
        """The density's weights: a member's hazard rate at t is its loading times the slope over t^(1 + power)."""
        rescaled = _rescale(events)
        times = rescaled.times
        log_weights = np.log(self.loadings) - (1 + self._weight_power) * (np.log(times) + rescaled.log_unit)
        chain = CumulantChain(log_weights, self._log_cumulants_in_true_units(rescaled))
        if self.has_pole:
            fails_alone = events.observed & (events.size == 1)  # the members of a tie are another factor's doing
            is_last = times == times.max(1, keepdims=True)
            chain.at_pole = (is_last & fails_alone).sum(1) > 1
        return chain

    def first_order_change(self, events: Events, chain: Chain) -> Array:
        """The first-order change in each point's log density if this term's cumulants replaced those of ``chain``."""
        assert isinstance(chain, CumulantChain)
        log_cumulants = self._log_cumulants_in_true_units(_rescale(events))
        return relative_gain(chain.cumulant_shares, chain.log_cumulants, log_cumulants).sum((0, 2))

    def time_scores(self, events: Events, chain: Chain) -> Array:
        """This term's part in the derivatives of the log density in each log z, of shape (points, members).

        The n-th cumulant c(n, k) is an integral over the k-th interval, so a time moves the ends of two intervals.
        It also adds to the load on all earlier intervals, which lowers c(n, k) by c(n + 1, k), and raises the hazard
        by c(1, k), each times a / z^(1 + power). The last time follows from the homogeneity of the whole.
        """
        assert isinstance(chain, CumulantChain)
        order, times, log_unit = _rescale(events)
        power = self._weight_power
        shares = chain.cumulant_shares
        z = take_by_row(times, order)
        log_z = np.log(z)
        loadings = in_order(self.loadings, order)
        log_cumulants = self._log_cumulants(z, loadings, extra=1)
        log_adjoints = np.where(shares > 0, np.log(shares) - log_cumulants[:-1], -np.inf)  # derivatives in c(n, k)

        # Through the load on the earlier intervals.
        log_by_cumulants = log_sum(np.where(shares > 0, log_adjoints + log_cumulants[1:], -np.inf), 0)
        log_by_load = np.logaddexp(log_by_cumulants, log_cumulants[0] + log_unit)
        scores = -np.exp(np.logaddexp.accumulate(log_by_load, axis=1) - power * log_z) * loadings

        # Through the end of the member's interval and the weight of its failure, then the start of the next interval.
        log_integrands = self._log_end_moments(z, loadings) + self._time_powers(len(shares)) * log_z
        scores += np.exp(log_adjoints + log_integrands).sum(0) - (1 + power) * take_by_row(chain.weight_shares, order)
        scores[:, :-1] -= np.exp(log_adjoints[:, :, 1:] + log_integrands[:, :, :-1]).sum(0)

        scores = np.where((z < z[:, -1:]) & (z > TINY), scores, 0.0)
        # The derivative from scaling all times together.
        total = shares.sum((0, 2)) - chain.weight_shares.sum(1) - self.hazard(events.z)
        scores[:, -1] = total - scores.sum(1)
        return unsort(scores, order)

    @cached_property
    def _batch_sampler(self) -> BatchSampler:
        """A sampler of this factor's death times that simulates many jumps at a time."""
        return BatchSampler(self.loadings, partial(SlopingPaths, self), self._psi)

    def lower_to_sample(self, rng: np.random.Generator, times: Array) -> None:
        self._batch_sampler.lower_to_sample(rng, times)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        times = np.full((len(self.members), n), np.inf)
        self.lower_to_sample(rng, times)
        return times

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array | None:
        """Killing times (members, n) given the point ``seen``: survivors by rejection, and the jumps behind failures.

        Where survival is rare, the term is split into equal parts, each of which spares everyone often enough.
        """
        hazard = self.hazard(seen.z)[0]
        parts = max(int(np.ceil(hazard)), 1)
        if parts > _MOST_PARTS:
            return None
        part = type(self)(self.members, self.loadings, [measure.scaled(1 / parts) for measure in self.measures])
        times = np.full(causes.shape, np.inf)
        for _ in range(parts):
            np.minimum(times, draw_survivors(rng, part.sample, seen.z[0], hazard / parts, causes.shape[1]), out=times)
        lower_by_causes(rng, self, seen, causes, times)
        return times

    def load_before(self, z: Array, end: float, distances: Array) -> Array:
        """The load y(s) of the one point z at the times s = end - distances, accurately even close to ``end``."""
        s = end - distances[:, None]
        to_members = z - end + distances[:, None]
        return np.where(to_members > 0, self._kernel_increment(s, s, to_members), 0.0) @ self.loadings

    def log_jump_weight(self, s: Array) -> Array:
        """log weight(s), where a jump u at the time s adds u weight(s) to the hazard's slope in warp(t)."""
        return np.log(s**self._weight_power)

    def jump_rule(self, order: int) -> tuple[Array, Array]:
        """The log sizes and log rates of a rule for the driver's jumps that have caused this many failures."""
        least, total = _CAUSE_LOADS * np.array([self.loadings.min(), self.loadings.sum()])
        log_sizes, log_rates = self._driver_nodes(least, total, order + len(self.members))
        is_kept = log_sizes < _LARGEST_PATH_LOG_SIZE
        return log_sizes[is_kept], log_rates[is_kept]

    def log_block_weights(self, seen: Events) -> Array:
        """Entry (i, n - 1): the log of the integral of (u weight(s))^n exp(-u y(s)) nu(du) ds up to member i's time."""
        rescaled = _rescale(seen)
        by_time = np.logaddexp.accumulate(self._log_cumulants_in_true_units(rescaled)[:, 0], axis=1)
        return by_time.T[np.argsort(rescaled.order[0])]

    def sample_paths(self, rng: np.random.Generator, n: int, z: Array) -> Array:
        """n paths of the members' cumulative hazards, of shape (n, times, members), at z of shape (times, members).

        The driver's large jumps are drawn from a table of sizes, and the small ones are replaced by their mean.
        """
        log_sizes, log_rates = self._driver_nodes(*_PATH_LOADS, _PATH_RULE_ORDER)
        horizon = z.max(initial=0)
        largest_first = np.argsort(-log_sizes)
        log_sizes, log_rates = log_sizes[largest_first], log_rates[largest_first]
        is_large = np.cumsum(np.exp(log_rates)) * horizon <= _PATH_JUMPS
        drift = np.exp(log_sizes + log_rates)[~is_large].sum() * self._kernel_area
        large_sizes = np.exp(np.minimum(log_sizes[is_large], _LARGEST_PATH_LOG_SIZE))
        mean_counts = np.exp(log_rates[is_large]) * horizon
        paths = np.empty((n, *z.shape))
        for path in paths:
            sizes = np.repeat(large_sizes, rng.poisson(mean_counts))
            jump_times = np.sort(rng.random(len(sizes)) * horizon)
            path[:] = self._path_at(z, jump_times, rng.permutation(sizes)) + drift * z
        return paths * self.loadings

    def _path_at(self, z: Array, jump_times: Array, sizes: Array) -> Array:
        """The factor's path at the times z: the sum of u f(s / z) over earlier jumps, where f is the family's kernel.

        The jumps have the ``sizes`` u, and come at the sorted ``jump_times`` s.
        """
        # Entry j of these two holds just after the j-th jump, counted from 1.
        slopes = np.cumsum(np.append(0.0, sizes * jump_times**self._weight_power))
        levels = np.cumsum(np.append([0.0, 0.0], slopes[1:-1] * np.diff(self.warp(jump_times))))
        count = np.searchsorted(jump_times, z)
        warped_last_jump = self.warp(np.append(1.0, jump_times))[count]
        since_last_jump = np.where(count > 0, self.warp(z) - warped_last_jump, 0.0)
        return levels[count] + slopes[count] * since_last_jump


def _time_unit(z: Array) -> Array | None:
    """A column to divide the points z by, which lifts them clear of underflow; None if no time is near that."""
    if z.min(initial=1) > _RESCALING_TIME:
        return None
    last = z.max(1, keepdims=True)
    return np.where((last > 0) & (last < _SMALL_LAST_TIME), last, 1.0)


def _rescale(events: Events) -> _RescaledTimes:
    """The order of each point's members, their times in a unit that avoids underflow, and the log of that unit."""
    order = np.argsort(events.rank, axis=1)
    unit = _time_unit(events.z)
    if unit is None:
        return _RescaledTimes(order, events.z, np.zeros((1, 1)))
    # The density has a limit as one time shrinks against the last, so the floor costs nothing.
    return _RescaledTimes(order, np.maximum(events.z / unit, TINY), np.log(unit))
