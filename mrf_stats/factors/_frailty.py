"""Frailties of any infinitely divisible law: members are independent exponentials given one random rate V.

The *load* at a point z is the sum of a_i z_i, so that all members survive with the probability exp(-V load).
"""

from __future__ import annotations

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
from .._numerics.draws import AliasSampler, exponential
from .._numerics.logspace import HUGE, TINY, log_add, log_rising, log_sum
from ._atoms import atoms_of
from ._base import EqualLoadingJumps, Events, Factor, PoissonAtoms, Shock, Term, all_equal, private_shocks
from ._draws.shared_causes import draw_block_sizes
from ._gamma_frailty import FrailtyChain, SharedGammaRate
from ._sato import SatoHazard

_NORMAL_COUNT = 1e15  # a Poisson count this large is normal to within rounding
_NEGLIGIBLE_COUNT = 1e-20  # jumps that are expected no more often than this are not drawn
_LARGEST_DRAWN_LOAD = 1e6  # relative to the tempering; up to here a sum of jumps has the frailty's Laplace transform
_DRAWN_ORDER = 8  # of the rule that gives the sizes of those jumps
_LARGEST_LOG_LOAD = 690  # keeps the load finite
_LOW_ORDERS = 8  # moments below this order are computed in one group; each further group doubles the order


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
        """This frailty with a multiplier, for a fit to estimate, on each summand of its subordinator."""
        return type(self)(self.subordinator._with_multipliers())

    def _numbers(self) -> list[Number]:
        """The parameters to fit, with ``is_unit`` set on the one that can undo a change of the unit of time.

        That is the first that sets the size of the jumps or, for stable jumps, which have none, their multiplier.
        """
        numbers = super()._numbers()
        size_places = [k for k, number in enumerate(numbers) if number.domain.upper == np.inf and not number.per_time]
        has_stable_index = any(number.domain.upper < np.inf for number in numbers)
        unit_place = None
        if size_places:
            unit_place = size_places[0]
        elif has_stable_index and numbers[0].per_time:
            unit_place = 0
        return [number._replace(is_unit=k == unit_place) for k, number in enumerate(numbers)]

    def _log_weighted_moments(self, load: Array, orders: Array, count: int) -> Array:
        """Entry (j, i) is log E[V^n exp(-V load[i])] for n = orders[i] + j and j < ``count``, where V is the frailty.

        The frailty's subordinator must be a single summand: one drift, or one measure of jumps.
        """
        (part,) = self.subordinator._parts()
        wanted = orders + np.arange(count)[:, None]
        if part.jumps is None:
            return wanted * np.log(part.drift) - part.drift * load
        log_moments = np.empty(wanted.shape)
        groups = np.frexp(wanted[-1] // _LOW_ORDERS)[1]  # a few high orders must not set the cost of all
        for group in np.flatnonzero(np.bincount(groups)):
            columns = np.flatnonzero(groups == group)
            log_load = np.log(np.maximum(load[columns], TINY))
            table = _log_tilted_moments(part.jumps, log_load, int(wanted[-1, columns].max()))
            log_moments[:, columns] = table.take(wanted.take(columns, 1) * len(columns) + np.arange(len(columns)))
        return log_moments - part.jumps.psi(load)

    def _wire(self, members: Array, loadings: Array) -> list[Term | Shock]:
        """This frailty's summands of -log sf for the components ``members``, with these ``loadings``.

        A drift gives each component its own fatal ``Shock``. Each measure of jumps gives a ``Term`` that they share, or
        a shock with the marginal hazard if there is only one component.
        """
        pieces: list[Term | Shock] = []
        for part in self.subordinator._parts():
            jumps = part.jumps
            if jumps is None:
                pieces += private_shocks(LINEAR, part.drift * loadings, members)
            elif len(members) == 1:
                time_scale, rate = _marginal_hazard(jumps, float(loadings[0]))
                pieces.append(Shock(time_scale, rate, members))
            elif isinstance(jumps, TemperedStable) and jumps.alpha == 0:
                pieces.append(SharedGammaRate(members, loadings, jumps.height, jumps.rate))
            else:
                pieces.append(SharedRate(members, loadings, jumps))
        return pieces


def _marginal_hazard(measure: Measure, loading: float) -> tuple[CumulativeHazard, float]:
    """A cumulative hazard and a weight whose product is t -> psi(loading * t), in a closed form where there is one.

    psi is the Laplace exponent of the Lévy ``measure``.
    """
    if not isinstance(measure, TemperedStable) or measure.alpha < 0:
        return _ExponentHazard(measure, loading), 1.0
    if not measure.rate:  # stable
        return PowerHazard(measure.alpha), float(measure.psi(loading))
    if not measure.alpha:  # gamma
        return LomaxHazard(loading / measure.rate), measure.height
    return SatoHazard(measure, 1.0, loading), 1.0


@dataclass(frozen=True)
class _ExponentHazard(CumulativeHazard):
    """The cumulative hazard psi(loading * t), where psi is the Laplace exponent of any ``measure``."""

    measure: Measure
    loading: float

    def _cumulative(self, t: Array) -> Array:
        """psi(loading * t), where psi is the Laplace exponent of the Lévy ``measure``."""
        return self.measure.psi(np.minimum(self.loading * t, HUGE))

    def _log_rate(self, t: Array) -> Array:
        """The log hazard rate log(loading * psi'(loading * t)), where psi is the measure's Laplace exponent."""
        return np.log(self.loading) + self.measure.log_moments(np.asarray(self.loading * t), 1)[0]


def _log_moments_from_cumulants(log_cumulants: Array) -> Array:
    """The logs of the moments m_0, m_1, ... from those of the cumulants c_1, c_2, ..., along a matrix's first axis.

    m_n is the sum over k of C(n - 1, k - 1) c_k m_(n - k), in which all terms are positive.
    """
    orders = np.arange(len(log_cumulants) + 1)[:, None]
    scaled_cumulants = log_cumulants - gammaln(orders[1:])  # c_k / (k - 1)!
    scaled_moments = np.zeros((len(orders), log_cumulants.shape[1]))  # m_n / n!
    for n in range(1, len(orders)):
        scaled_moments[n] = log_sum(scaled_cumulants[:n] + scaled_moments[n - 1 :: -1], 0) - np.log(n)
    return scaled_moments + gammaln(orders + 1)


def _log_tilted_moments(measure: Measure, log_load: Array, most: int) -> Array:
    """Entry (n, i) is log(E[V^n exp(-V load_i)] / E[exp(-V load_i)]) for n = 0..most: V's moments given survival.

    V is the frailty, an infinitely divisible variable with this Lévy ``measure``, and load = exp(``log_load``).
    """
    if not isinstance(measure, TemperedStable):
        load = np.exp(np.minimum(log_load, _LARGEST_LOG_LOAD))
        return _log_moments_from_cumulants(measure.log_moments(load, most))
    orders = np.arange(most + 1)[:, None]
    log_tempering = log_add(log_load, np.log(measure.rate))
    if measure.alpha == 0:
        return log_rising(measure.height, most)[:, None] - orders * log_tempering
    powers = orders[1:] - measure.alpha
    log_cumulants = np.log(measure.height) + gammaln(powers) - gammaln(1 - measure.alpha) - powers * log_tempering
    return _log_moments_from_cumulants(log_cumulants)


def _draw_frailties(rng: np.random.Generator, measure: Measure, n: int) -> Array:
    """n draws of the frailty with this Lévy measure, from its law if that has a sampler, and else as sums of jumps."""
    law = measure.level(1.0)
    frailties = None if law is None else law.sample(rng, n)
    return _draw_sums_of_jumps(rng, measure, n) if frailties is None else frailties


def _draw_sums_of_jumps(rng: np.random.Generator, measure: Measure, n: int) -> Array:
    """n draws of a frailty as a sum of jumps, whose sizes are the quadrature nodes of its Lévy measure.

    Each size comes a Poisson number of times. The sum of the very frequent ones is drawn as a normal variable.
    """
    sizes, rates = np.exp(measure.nodes(1.0, _LARGEST_DRAWN_LOAD * (1 + measure.tempering), _DRAWN_ORDER))
    is_normal = rates > _NORMAL_COUNT
    mean = sizes[is_normal] @ rates[is_normal]
    variance = sizes[is_normal] ** 2 @ rates[is_normal]
    normal_part = rng.normal(mean, np.sqrt(variance), n)
    is_counted = (rates <= _NORMAL_COUNT) & (rates > _NEGLIGIBLE_COUNT)

    def counted_part(block: slice) -> Array:
        return rng.poisson(rates[is_counted], (block.stop - block.start, is_counted.sum())) @ sizes[is_counted]

    return normal_part + by_blocks(counted_part, n, is_counted.sum())


def _draw_size_biased(rng: np.random.Generator, measure: Measure, power: int, n: int) -> Array:
    """n jumps u, drawn in proportion to u^power measure(du). A tempered stable measure gives a gamma law."""
    if isinstance(measure, TemperedStable):
        return rng.standard_gamma(power - measure.alpha, n) / measure.rate
    log_sizes, log_rates = measure.nodes(1.0, 1.0, power)
    log_weights = log_rates + power * log_sizes
    return np.exp(log_sizes)[AliasSampler(np.exp(log_weights - log_weights.max()))(rng, n)]


class SharedRate(Term):
    """-log sf = psi(a . z). Given survival, the frailty V has the cumulants (-1)^(k - 1) psi^(k)(a . z)."""

    has_memory = True
    has_atoms = True
    needs_order = False
    draw_passes = 1

    def __init__(self, members: Array, loadings: Array, measure: Measure) -> None:
        super().__init__(members, loadings)
        self.measure = measure
        self.regular_at_zero = isinstance(measure, Atoms)
        if isinstance(measure, TemperedStable):
            self.regular_at_zero = measure.rate > 0
            self.time_scale = LINEAR if measure.rate else PowerHazard(measure.alpha)
            self.tail_index = np.inf if measure.alpha > 0 else 0.0

    def hazard(self, z: Array) -> Array:
        return self.measure.psi(np.minimum(row_sums(z, self.loadings), np.finfo(float).max))

    def _log_load(self, z: Array) -> Array:
        """log(sum of loading * time) for each row of the times z, with the sum raised to at least TINY."""
        return np.log(np.maximum(row_sums(z, self.loadings), TINY))

    def chain(self, events: Events) -> FrailtyChain:
        """The density's weights, with the frailty's moments given survival up to the most failures in any point."""
        most = max(int(events.observed.sum(1).max(initial=0)), 1)
        log_moments = np.full((len(self.members) + 1, len(events.z)), -np.inf)
        log_moments[: most + 1] = _log_tilted_moments(self.measure, self._log_load(events.z), most)
        return FrailtyChain(np.broadcast_to(np.log(self.loadings), events.z.shape), log_moments.T)

    def time_scores(self, events: Events, chain: FrailtyChain) -> Array:  # type: ignore[override]
        """The derivatives in each log z_i, which are -a_i z_i times the frailty's posterior mean.

        If the frailty explains n failures, that mean is m_(n + 1) / m_n, where m are its moments given survival.
        """
        most = int(events.observed.sum(1).max(initial=0))
        log_load = self._log_load(events.z)
        shares = chain.moment_shares.T[: most + 1]
        log_means = np.diff(_log_tilted_moments(self.measure, log_load, most + 1), axis=0)
        mean_hazard = np.where(shares > 0, shares * np.exp(log_means + log_load), 0.0).sum(0)
        load_fractions = self.loadings * events.z / np.exp(log_load)[:, None]
        return -mean_hazard[:, None] * load_fractions

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array:
        """Killing times (members, n): the times ``seen``, plus exponential waits under a draw of the updated frailty.

        Survival tilts the frailty's jumps by exp(-u load). The failures that it caused fall into the blocks of a random
        partition, and a block of k adds a jump drawn in proportion to u^k exp(-u load) nu(du).
        """
        load = float(seen.z[0] @ self.loadings)
        tilted = self.measure.sparing(load) if load else self.measure
        frailties = _draw_frailties(rng, tilted, causes.shape[1])
        counts = causes.sum(0)
        for count in np.unique(counts[counts > 0]).tolist():
            scenarios = np.flatnonzero(counts == count)
            log_cumulants = self.measure.log_moments(np.array(load), count)
            sizes = draw_block_sizes(rng, np.tile(log_cumulants, (count, 1)), len(scenarios))
            for size in np.unique(sizes[sizes > 0]).tolist():
                owners = scenarios[np.nonzero(sizes == size)[1]]
                np.add.at(frailties, owners, _draw_size_biased(rng, tilted, size, len(owners)))
        return seen.z.T + exponential(rng, causes.shape) / (self.loadings[:, None] * frailties)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Killing times (members, n): unit exponentials over the loadings and over each scenario's frailty."""
        waits = exponential(rng, (len(self.members), n))
        return waits / (self.loadings[:, None] * _draw_frailties(rng, self.measure, n))

    def along(self, direction: Array) -> list[tuple[CumulativeHazard, float]]:
        """t -> psi((a . direction) t), as one time scale and its weight."""
        return [_marginal_hazard(self.measure, float(direction @ self.loadings))]

    def lower_tail_part(self, readings: Array) -> float:
        """The part in a pair's lower tail dependence: 0 for a finite mean, exact for a stable frailty, and else NaN."""
        if self.regular_at_zero:
            return 0.0
        if not isinstance(self.time_scale, PowerHazard):
            return np.nan
        return self._hazard_overlap(self.time_scale._inverse(readings))

    def at_logs(self) -> Term:
        """This term at log times, with formulas of its own for a tempered stable measure."""
        if isinstance(self.measure, TemperedStable):
            return _SharedRateAtLogs(self.members, self.loadings, self.measure)
        return super().at_logs()

    def level(self, z: Array) -> tuple[Level, Array] | None:
        """The frailty's law, and the multiples a z of it that are the members' hazards; None if the law is unknown."""
        law = self.measure.level(1.0)
        return None if law is None else (law, self.loadings * z)

    def death_process(self, z: Array) -> EqualLoadingJumps | None:
        """The subordinator that is the frailty at time 1; None unless all the a_i z_i are equal."""
        exposures = self.loadings * z
        return EqualLoadingJumps(self.measure, exposures[0], np.ones(len(z))) if all_equal(exposures) else None

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms:
        """The jumps that add up to the frailty given survival to ``low``, by quadrature over their sizes."""
        tilt = low @ self.loadings
        exposures = self.loadings * (high - low)
        loads = np.append(exposures, tilt)
        log_sizes, log_rates = self.measure.nodes(loads[loads > 0].min(initial=1.0), loads.sum() or 1.0, len(low))
        return atoms_of(np.zeros(1), np.array([tilt]), exposures[None], log_sizes, log_rates)


class _SharedRateAtLogs(SharedRate):
    """A tempered stable frailty's term that takes and draws log times."""

    measure: TemperedStable

    def _log_load(self, z: Array) -> Array:
        """log(sum of loading * time) for each row of z, which holds log times."""
        return log_sum(z + np.log(self.loadings))

    def hazard(self, z: Array) -> Array:
        """psi(a . exp(z)) for each row of the log times z."""
        log_load = self._log_load(z)
        return np.where(log_load > -np.inf, np.exp(self.measure.log_gain(-np.inf, log_load)), 0.0)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.log(super().sample(rng, n))
