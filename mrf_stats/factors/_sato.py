"""Self-similar subordinators: S(t) is distributed as t^hurst S(1), and S(1) has the Laplace exponent psi.

The *growth* t^hurst leaves the range of floats long before t does, so it is carried as its logarithm.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._core.types import Array
from .._hazards.base import LINEAR, CumulativeHazard
from .._levy.increments import Level
from .._levy.measures import TemperedStable
from .._numerics.arrays import previous, unsort
from .._numerics.draws import exponential
from .._numerics.logspace import log_add, log_expm1, log_sub, softplus
from ._atoms import atoms_of, exposure_intervals
from ._base import EqualLoadingJumps, Events, JumpSource, PoissonAtoms, Term, all_equal
from ._draws.conditional import LARGEST_GROWTH, draw_growing_jumps
from ._draws.killing_jumps import draw_by_levels
from ._jumps import FATAL_LOG_SIZE, SortedEvents, in_time_order

_POWER_LAW_LOG_GROWTH = 150.0  # beyond this, either way, a tie's rate is a power of the growth to full precision


@dataclass(frozen=True)
class SatoHazard(CumulativeHazard):
    """One member's cumulative hazard, psi(loading * t^hurst)."""

    measure: TemperedStable
    hurst: float
    loading: float

    def _cumulative(self, t: Array) -> Array:
        """psi(loading * t^hurst) for the measure's Laplace exponent psi, by way of logarithms if that overflows."""
        hazard = self.measure.psi(self.loading * t**self.hurst)
        return hazard if np.all(hazard < np.inf) else self._cumulative_at_log(np.log(t))

    def _log_rate(self, t: Array) -> Array:
        return self._log_rate_at_log(np.log(t))

    def _inverse(self, hazard: Array) -> Array:
        return np.exp(self._log_inverse(hazard))

    def _cumulative_at_log(self, v: Array) -> Array:
        """The cumulative hazard at t = exp(v)."""
        log_hazard = self.measure.log_gain(-np.inf, np.log(self.loading) + self.hurst * v)
        return np.where(v == np.inf, v, np.exp(log_hazard))

    def _log_rate_at_log(self, v: Array) -> Array:
        """The log hazard rate at t = exp(v), with the height, rate and alpha of the tempered stable measure.

        That hazard rate is height (loading t^hurst + rate)^(alpha - 1) loading hurst t^(hurst - 1).
        """
        measure = self.measure
        log_base = np.logaddexp(np.log(self.loading) + self.hurst * v, np.log(measure.rate))
        log_constant = np.log(measure.height * self.loading * self.hurst)
        log_time_power = (self.hurst - 1) * v if self.hurst != 1 else 0.0
        return (measure.alpha - 1) * log_base + log_constant + log_time_power

    def _log_inverse(self, hazard: Array) -> Array:
        """The log of the time at which the cumulative hazard reaches ``hazard``."""
        return (self.measure.log_inverse(hazard) - np.log(self.loading)) / self.hurst

    def _onset(self, start: float) -> tuple[float, float]:
        """The power hurst and log c, where the cumulative hazard begins as c t^hurst.

        c is the loading times the factor's mean at time 1.
        """
        log_mean = self.measure.log_moments(np.zeros(1), 1)[0, 0]
        return self.hurst, np.log(self.loading) + log_mean


class SatoJumps(Term):
    """-log sf = the sum over the sorted z of psi(A_k z_k^hurst) - psi(A_k z_(k-1)^hurst), A_k the loading alive.

    Its jumps at t are t^hurst times those of the *drivers*, whose exponents add up to x psi'(x), and they come at
    hurst / t times the drivers' rates. The measure is tempered.
    """

    can_tie = True
    has_atoms = True

    def __init__(self, members: Array, loadings: Array, measure: TemperedStable, hurst: float) -> None:
        super().__init__(members, loadings)
        self.measure = measure
        self.hurst = hurst
        self._drivers = measure.derived(0.0)
        self.tail_index = np.inf if measure.alpha else measure.height * hurst
        self.far_log_time = Term.far_log_time / hurst

    def jumps_at(self, t: float) -> list[JumpSource]:
        """The drivers' jumps at the speed hurst / t, with the growth carried by the loadings."""
        return [JumpSource(driver, self.loadings * t**self.hurst, np.log(self.hurst / t)) for driver in self._drivers]

    def lower_tail_part(self, readings: Array) -> float:
        """0: jumps that have a finite mean, and shrink to 0 with the time, give no lower tail dependence."""
        return 0.0

    def at_logs(self) -> Term:
        return _SatoJumpsAtLogs(self.members, self.loadings, self.measure, self.hurst)

    def hazard(self, z: Array) -> Array:
        """This term of -log sf at each row of z, by way of logarithms if a growth is too large."""
        times, alive = in_time_order(z, self.loadings)
        growth = times**self.hurst
        if growth.max(initial=0) > LARGEST_GROWTH:
            return self._hazard_at_logs(np.log(z))
        earlier_growth = previous(growth)
        return self.measure.psi_gain(alive * earlier_growth, alive * (growth - earlier_growth)).sum(1)

    def _hazard_at_logs(self, v: Array) -> Array:
        """This factor's summand of -log sf at each row of the log times v."""
        log_growth, alive = in_time_order(self.hurst * v, self.loadings)
        log_earlier = np.column_stack([np.full(len(v), -np.inf), log_growth[:, :-1]])
        log_alive = np.log(alive)
        log_parts = self.measure.log_gain(log_alive + log_earlier, log_alive + log_sub(log_growth, log_earlier))
        return np.exp(log_parts).sum(1)

    def log_event_rates(self, events: Events) -> Array:
        return self._log_event_rates_at_logs(events._replace(z=np.log(events.z)))

    def _log_event_rates_at_logs(self, events: Events) -> Array:
        """The log rate, per unit of time, at which this factor causes each single failure or group of tied failures.

        A group's rate is stored at its lowest-numbered component. ``events.z`` holds log times.
        """
        ordered = SortedEvents(events, self.loadings)
        log_growth = self.hurst * ordered.z
        log_spared = np.log(ordered.later_loading) + log_growth
        log_killed = np.log(ordered.loadings) + log_growth
        log_total = np.full(ordered.z.shape, -np.inf)
        for driver in self._drivers:
            log_rates = np.where(ordered.size == 1, driver.log_gain(log_spared, log_killed), -np.inf)
            if len(ordered.tie_first):
                tie_log_growth = log_growth.flat[ordered.tie_first]
                log_rates.flat[ordered.tie_first] = self._log_tie_rates(driver, ordered, tie_log_growth)
            log_total = log_add(log_total, log_rates)
        return unsort(log_total + np.log(self.hurst) - ordered.z, ordered.order)

    def _log_tie_rates(self, driver: TemperedStable, ordered: SortedEvents, log_growth: Array) -> Array:
        """For each group of failures tied at a time t, the log rate of jumps that kill it and none who live longer.

        The jumps are those of the Lévy measure ``driver`` times g = t^hurst = exp(``log_growth``). That divides the
        rate in its tempering exp(-rate u) by g, and multiplies it by g^alpha. All groups share the quadrature rule for
        the least tempering, since the rest of theirs acts as more loading that must survive. Extreme g are clipped, and
        the result is continued from there as a power.
        """
        centre = np.log(driver.rate / self.loadings.max())
        clipped = np.clip(log_growth, centre - _POWER_LAW_LOG_GROWTH, centre + _POWER_LAW_LOG_GROWTH)
        tempering = driver.rate * np.exp(-clipped)
        least_tempered = replace(driver, rate=tempering.min())
        later_loading = ordered.later_loading.flat[ordered.tie_last]
        spared = later_loading + (tempering - tempering.min())
        log_rates = ordered.log_tie_rates(least_tempered, self.loadings, spared) + driver.alpha * clipped

        early_power = ordered.size.flat[ordered.tie_first]
        late_power = np.where(later_loading > 0, driver.alpha, max(driver.alpha, 0.0))
        return log_rates + (log_growth - clipped) * np.where(log_growth < clipped, early_power, late_power)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.exp(self._log_sample(rng, n))

    def _log_sample(self, rng: np.random.Generator, n: int) -> Array:
        """The logs of the killing times, of shape (members, n), drawn from one death to the next."""
        log1p_growth = draw_by_levels(rng, n, self.loadings, partial(self._next_lethal_jump, rng), LINEAR)
        return log_expm1(log1p_growth) / self.hurst

    def _next_lethal_jump(self, rng: np.random.Generator, now: Array, alive: Array) -> tuple[Array, Array]:
        """The time and the size of the first jump after ``now`` that kills someone.

        ``alive`` is the total loading of the living. Both times t are given as log(1 + t^hurst).
        """
        hazard = self.measure.psi(alive * np.expm1(now))
        overflowed = np.flatnonzero(hazard == np.inf)
        if overflowed.size:
            log_load_now = np.log(alive[overflowed]) + log_expm1(now[overflowed])
            hazard[overflowed] = np.exp(self.measure.log_gain(-np.inf, log_load_now))
        log_load = self.measure.log_inverse(hazard + exponential(rng, len(alive)))
        load = np.minimum(np.exp(log_load), LARGEST_GROWTH)
        sizes, _ = self._drivers[0].draw_lethal(rng, load)
        if len(self._drivers) > 1:
            first_rate, second_rate = (driver.psi(load) for driver in self._drivers)
            is_second = rng.random(len(load)) * (first_rate + second_rate) > first_rate
            sizes[is_second], _ = self._drivers[1].draw_lethal(rng, load[is_second])
        return softplus(log_load - np.log(alive)), sizes * load / alive

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array | None:
        """Killing times of shape (members, n) given the point ``seen``; None if a growth there is extreme."""
        log_growth = self.hurst * np.log(seen.z[seen.z > 0])
        if np.abs(log_growth).max(initial=0) > _POWER_LAW_LOG_GROWTH:
            return None
        return draw_growing_jumps(rng, self.hurst, self.measure, self.loadings, seen, causes)

    def _growth_is_moderate(self, z: Array) -> bool:
        """Whether z^hurst is small enough, at all the times z, to be used without logarithms."""
        return bool(np.all(z**self.hurst < LARGEST_GROWTH))

    def level(self, z: Array) -> tuple[Level, Array] | None:
        """The law of S(1), and the loadings times the growth; None unless all z are equal and the growth moderate."""
        law = self.measure.level(1.0) if all_equal(z) and self._growth_is_moderate(z) else None
        return None if law is None else (law, self.loadings * z**self.hurst)

    def death_process(self, z: Array) -> EqualLoadingJumps | None:
        """The Lévy subordinator of S(1) up to time 1, with the grown loading; None unless all members are alike."""
        exposures = self.loadings * z**self.hurst
        if not (all_equal(z) and all_equal(exposures) and self._growth_is_moderate(z)):
            return None
        return EqualLoadingJumps(self.measure, exposures[0], np.ones(len(z)))

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms | None:
        """An atom for each interval between the bounds and each jump size; None if a growth is too large."""
        if not self._growth_is_moderate(high):
            return None
        starts, ends, spared, exposed = exposure_intervals(low, high)
        parts = [
            self._interval_atoms(start, end, tilt, exposures)
            for start, end, tilt, exposures in zip(starts, ends, spared @ self.loadings, exposed * self.loadings)
        ]
        return PoissonAtoms(*map(np.concatenate, zip(*parts)))

    def _interval_atoms(self, start: float, end: float, tilt: float, exposures: Array) -> PoissonAtoms:
        """The factor's jumps from ``start`` to ``end``, as finitely many sizes with Poisson counts.

        They are conditioned on the survival of components of total loading ``tilt``, and given as hazards to those with
        the loadings ``exposures``. Their Lévy measure is the difference of two temperings of one stable measure, with
        sizes in units of end^hurst.
        """
        measure = self.measure
        growth = end**self.hurst
        log_sizes, log_rates = measure.nodes(self.loadings.min() * growth, self.loadings.sum() * growth, len(exposures))
        if start > 0:
            log_growth_ratio = self.hurst * np.log(start / end)
            sizes = np.exp(np.minimum(log_sizes, FATAL_LOG_SIZE))
            extra_tempering = sizes * measure.rate * np.expm1(-log_growth_ratio)
            log_rates = log_rates + np.log(-np.expm1(measure.alpha * log_growth_ratio - extra_tempering))
        return atoms_of(np.zeros(1), np.array([tilt * growth]), exposures[None] * growth, log_sizes, log_rates)


class _SatoJumpsAtLogs(SatoJumps):
    """A self-similar term that takes and draws log times."""

    def hazard(self, z: Array) -> Array:
        return self._hazard_at_logs(z)

    def log_event_rates(self, events: Events) -> Array:
        return self._log_event_rates_at_logs(events)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return self._log_sample(rng, n)
