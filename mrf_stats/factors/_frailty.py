"""Frailties of any infinitely divisible law: members are independent exponentials given one random rate."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammaln

from .._core.parameters import Number
from .._core.types import Array
from .._hazards.base import LINEAR, CumulativeHazard, LomaxHazard, PowerHazard
from .._levy.increments import Level
from .._levy.measures import Atoms, Measure, TemperedStable
from .._levy.subordinators import Subordinator, levy_parts
from .._numerics.arrays import by_blocks, row_sums
from .._numerics.draws import exponential
from .._numerics.logspace import HUGE, TINY, log_add, log_rising, log_sum
from ._atoms import atoms_of
from ._base import EqualLoadingJumps, Events, Factor, PoissonAtoms, Shock, Term, all_equal, private_shocks
from ._gamma_frailty import FrailtyChain, SharedGammaRate
from ._sato import SatoHazard

_NORMAL_COUNT = 1e15  # a Poisson count this large is normal to within rounding


@dataclass(frozen=True)
class Frailty(Factor):
    r"""A random hazard rate that members share, distributed as a subordinator at time 1.

    The rate is drawn once. Given its value, the members fail independently, at that rate times their loadings. The
    factor's term is :math:`\psi(\sum_i a_i z_i)`.

    ``c * Gamma(1)`` gives ``GammaFrailty(c)``. `Stable` gives Hougaard's model, whose survival copula is the logistic
    or Gumbel one. `CompoundPoisson` leaves a fraction that never fails.

    Parameters
    ----------
    subordinator : `Subordinator`
        Its Laplace exponent is :math:`\psi`. It may not vary with time.

    Examples
    --------
    >>> from mrf_stats import FactorModel, Stable, factors
    >>> float(FactorModel(2, factors.Frailty(Stable(0.5))).logsf([1, 3]))
    -2.0
    """

    subordinator: Subordinator
    _sets_time_unit = False
    _is_frailty = True

    def __post_init__(self) -> None:
        levy_parts(self.subordinator, "A frailty")

    def _with_multipliers(self) -> Self:
        return type(self)(self.subordinator._with_multipliers())

    def _numbers(self) -> list[Number]:
        """A change of the unit of time moves the size of the jumps or, if they have none, their multiplier."""
        numbers = super()._numbers()
        sizes = [k for k, number in enumerate(numbers) if number.domain.upper == np.inf and not number.per_time]
        is_power = any(number.domain.upper < np.inf for number in numbers) and numbers[0].per_time
        units = sizes[:1] or [0] * is_power
        return [number._replace(is_unit=k in units) for k, number in enumerate(numbers)]

    def _log_weighted_moments(self, load: Array, orders: Array, count: int) -> Array:
        """log E[V^n exp(-V load)] for n = orders, orders + 1, ..., under a subordinator of one part."""
        ((jumps, drift, _, _),) = self.subordinator._parts()
        wanted = orders + np.arange(count)[:, None]
        if jumps is None:
            return wanted * np.log(drift) - drift * load
        found, sizes = np.empty(wanted.shape), np.frexp(wanted[-1] // 8)[1]
        for size in np.flatnonzero(np.bincount(sizes)):  # a few high orders must not set the cost of all
            own = np.flatnonzero(sizes == size)
            moments = _tilted_moments(jumps, np.log(np.maximum(load[own], TINY)), int(wanted[-1, own].max()))
            found[:, own] = moments.take(wanted.take(own, 1) * len(own) + np.arange(len(own)))
        return found - jumps.psi(load)

    def _wire(self, members: Array, loadings: Array) -> list[Term | Shock]:
        pieces: list[Term | Shock] = []
        for jumps, drift, _, _ in self.subordinator._parts():
            if jumps is None:
                pieces += private_shocks(LINEAR, drift * loadings, members)
            elif len(members) == 1:
                pieces.append(Shock(*_own_hazard(jumps, float(loadings[0])), members))
            elif isinstance(jumps, TemperedStable) and jumps.alpha == 0:
                pieces.append(SharedGammaRate(members, loadings, jumps.height, jumps.rate))
            else:
                pieces.append(SharedRate(members, loadings, jumps))
        return pieces


def _own_hazard(measure: Measure, loading: float) -> tuple[CumulativeHazard, float]:
    """psi(loading * t), as a multiple of a closed form where it has one."""
    if not isinstance(measure, TemperedStable) or measure.alpha < 0:
        return _ExponentHazard(measure, loading), 1.0
    if not measure.rate:
        return PowerHazard(measure.alpha), float(measure.psi(loading))
    return (
        (SatoHazard(measure, 1.0, loading), 1.0)
        if measure.alpha
        else (LomaxHazard(loading / measure.rate), measure.height)
    )


@dataclass(frozen=True)
class _ExponentHazard(CumulativeHazard):
    measure: Measure
    loading: float

    def _cumulative(self, t: Array) -> Array:
        return self.measure.psi(np.minimum(self.loading * t, HUGE))

    def _log_rate(self, t: Array) -> Array:
        return np.log(self.loading) + self.measure.log_moments(np.asarray(self.loading * t), 1)[0]


def _log_moments(log_cumulants: Array) -> Array:
    """m_n = sum over k of C(n - 1, k - 1) c_k m_(n - k), along the first axis. All terms are positive."""
    orders = np.arange(len(log_cumulants) + 1)[:, None]
    scaled, moments = log_cumulants - gammaln(orders[1:]), np.zeros((len(orders), log_cumulants.shape[1]))
    for n in range(1, len(orders)):  # over n!
        moments[n] = log_sum(scaled[:n] + moments[n - 1 :: -1], 0) - np.log(n)
    return moments + gammaln(orders + 1)


def _tilted_moments(measure: Measure, log_load: Array, most: int) -> Array:
    """The logs of the rate's moments 0..most, given that it has spared this load."""
    if not isinstance(measure, TemperedStable):
        return _log_moments(measure.log_moments(np.exp(np.minimum(log_load, 690)), most))
    orders, log_tilt = np.arange(most + 1)[:, None], log_add(log_load, np.log(measure.rate))
    if measure.alpha == 0:
        return log_rising(measure.height, most)[:, None] - orders * log_tilt
    powers = orders[1:] - measure.alpha
    return _log_moments(np.log(measure.height) + gammaln(powers) - gammaln(1 - measure.alpha) - powers * log_tilt)


class SharedRate(Term):
    """-log sf = psi(a . z). Given survival, the rate has the cumulants (-1)^(k - 1) psi^(k)(a . z)."""

    has_memory = has_atoms = True
    needs_order = False
    draw_passes = 1

    def __init__(self, members: Array, loadings: Array, measure: Measure) -> None:
        super().__init__(members, loadings)
        self.measure, self.regular_at_zero = measure, isinstance(measure, Atoms)
        if isinstance(measure, TemperedStable):
            self.regular_at_zero = measure.rate > 0
            self.time_scale = LINEAR if measure.rate else PowerHazard(measure.alpha)
            self.tail_index = np.inf if measure.alpha > 0 else 0.0

    def hazard(self, z: Array) -> Array:
        return self.measure.psi(np.minimum(row_sums(z, self.loadings), np.finfo(float).max))

    def _log_load(self, z: Array) -> Array:
        return np.log(np.maximum(row_sums(z, self.loadings), TINY))

    def chain(self, events: Events) -> FrailtyChain:
        most = max(int(events.observed.sum(1).max(initial=0)), 1)
        moments = np.full((len(self.members) + 1, len(events.z)), -np.inf)
        moments[: most + 1] = _tilted_moments(self.measure, self._log_load(events.z), most)
        return FrailtyChain(np.broadcast_to(np.log(self.loadings), events.z.shape), moments.T)

    def time_scores(self, events: Events, chain: FrailtyChain) -> Array:  # type: ignore[override]
        """-a z times the rate's posterior mean, which is m_(n + 1) / m_n if it explains n failures."""
        most = int(events.observed.sum(1).max(initial=0))
        log_load, shares = self._log_load(events.z), chain.shares.T[: most + 1]
        means = np.where(
            shares > 0,
            shares * np.exp(np.diff(_tilted_moments(self.measure, log_load, most + 1), axis=0) + log_load),
            0.0,
        )
        return -means.sum(0)[:, None] * (self.loadings * events.z / np.exp(log_load)[:, None])

    def _levels(self, rng: np.random.Generator, n: int) -> Array:
        """A user's measure is a table of jump sizes, each of which comes a Poisson number of times."""
        if (law := self.measure.level(1.0)) is not None and (levels := law.sample(rng, n)) is not None:
            return levels
        sizes, rates = np.exp(self.measure.nodes(1.0, 1.0, 1))
        many, some = rates > _NORMAL_COUNT, (rates <= _NORMAL_COUNT) & (rates > 1e-20)
        dust = rng.normal(sizes[many] @ rates[many], np.sqrt(sizes[many] ** 2 @ rates[many]), n)
        return dust + by_blocks(
            lambda b: rng.poisson(rates[some], (b.stop - b.start, some.sum())) @ sizes[some], n, some.sum()
        )

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return exponential(rng, (len(self.members), n)) / (self.loadings[:, None] * self._levels(rng, n))

    def along(self, direction: Array) -> list[tuple[CumulativeHazard, float]]:
        return [_own_hazard(self.measure, float(direction @ self.loadings))]

    def early_bond(self, readings: Array) -> float:
        if self.regular_at_zero or not isinstance(self.time_scale, PowerHazard):
            return 0.0 if self.regular_at_zero else np.nan  # a rate with a finite mean binds nothing early on
        return float(self.hazard(np.array([[1, 0], [0, 1], [1, 1]]) * self.time_scale._inverse(readings)) @ [1, 1, -1])

    def at_logs(self) -> Term:
        is_known = isinstance(self.measure, TemperedStable)
        return _SharedRateAtLogs(self.members, self.loadings, self.measure) if is_known else super().at_logs()

    def level(self, z: Array) -> tuple[Level, Array] | None:
        return None if (law := self.measure.level(1.0)) is None else (law, self.loadings * z)

    def death_process(self, z: Array) -> EqualLoadingJumps | None:
        exposures = self.loadings * z
        return EqualLoadingJumps(self.measure, exposures[0], np.ones(len(z))) if all_equal(exposures) else None

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms:
        tilt, exposures = low @ self.loadings, self.loadings * (high - low)
        scales = np.append(exposures, tilt)
        nodes = self.measure.nodes(scales[scales > 0].min(initial=1.0), scales.sum() or 1.0, len(low))
        return atoms_of(np.zeros(1), np.array([tilt]), exposures[None], *nodes)


class _SharedRateAtLogs(SharedRate):
    measure: TemperedStable

    def _log_load(self, z: Array) -> Array:
        return log_sum(z + np.log(self.loadings))

    def hazard(self, z: Array) -> Array:
        return np.where((load := self._log_load(z)) > -np.inf, np.exp(self.measure.log_gain(-np.inf, load)), 0.0)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.log(super().sample(rng, n))
