"""Self-similar subordinators: S(t) is distributed as t^hurst S(1).

The growth t^hurst leaves the range of floats long before t does, so it is carried as its logarithm.
"""

from dataclasses import dataclass, replace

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
from ._draws.conditional import draw_growing_jumps
from ._draws.killing_jumps import draw_by_levels
from ._jumps import SortedEvents, in_time_order

_LARGEST_GROWTH = 1e200  # that is used as a plain number
_POWER_LAW = 150.0  # beyond this log growth, either way, a tie's rate is a power of the growth to full precision


@dataclass(frozen=True)
class SatoHazard(CumulativeHazard):
    """psi(loading * t^hurst): one member's view."""

    measure: TemperedStable
    hurst: float
    loading: float

    def _cumulative(self, t: Array) -> Array:
        hazard = self.measure.psi(self.loading * t**self.hurst)
        return hazard if np.all(hazard < np.inf) else self._cumulative_at_log(np.log(t))

    def _log_rate(self, t: Array) -> Array:
        return self._log_rate_at_log(np.log(t))

    def _inverse(self, hazard: Array) -> Array:
        return np.exp(self._log_inverse(hazard))

    def _cumulative_at_log(self, v: Array) -> Array:
        return np.where(v == np.inf, v, np.exp(self.measure.log_gain(-np.inf, np.log(self.loading) + self.hurst * v)))

    def _log_rate_at_log(self, v: Array) -> Array:
        jumps, hurst = self.measure, self.hurst
        log_slope = (jumps.alpha - 1) * np.logaddexp(np.log(self.loading) + hurst * v, np.log(jumps.rate))
        return log_slope + np.log(jumps.height * self.loading * hurst) + ((hurst - 1) * v if hurst != 1 else 0.0)

    def _log_inverse(self, hazard: Array) -> Array:
        return (self.measure.log_inverse(hazard) - np.log(self.loading)) / self.hurst

    def _onset(self, start: float) -> tuple[float, float]:
        return self.hurst, np.log(self.loading) + self.measure.log_moments(np.zeros(1), 1)[0, 0]


class SatoJumps(Term):
    """-log sf = the sum over the sorted z of psi(A_k z_k^hurst) - psi(A_k z_(k-1)^hurst), A_k the loading alive.

    Its jumps are t^hurst times those of x psi'(x), at rate hurst / t. The measure is tempered.
    """

    can_tie = has_atoms = True

    def __init__(self, members: Array, loadings: Array, measure: TemperedStable, hurst: float) -> None:
        super().__init__(members, loadings)
        self.measure, self.hurst, self._drivers = measure, hurst, measure.derived(0.0)
        self.tail_index = np.inf if measure.alpha else measure.height * hurst
        self.far_log_time = Term.far_log_time / hurst

    def jumps_at(self, t: float) -> list[JumpSource]:
        return [JumpSource(driver, self.loadings * t**self.hurst, np.log(self.hurst / t)) for driver in self._drivers]

    def early_bond(self, clocked: Array) -> float:
        return 0.0  # the jumps have a finite mean, and shrink to 0

    def at_logs(self) -> Term:
        return _SatoJumpsAtLogs(self.members, self.loadings, self.measure, self.hurst)

    def hazard(self, z: Array) -> Array:
        times, alive = in_time_order(z, self.loadings)
        grown = times**self.hurst
        if grown.max(initial=0) > _LARGEST_GROWTH:
            return self._hazard_at_logs(np.log(z))
        before = previous(grown)
        return self.measure.psi_gain(alive * before, alive * (grown - before)).sum(1)

    def _hazard_at_logs(self, v: Array) -> Array:
        growth, alive = in_time_order(self.hurst * v, self.loadings)
        before = np.column_stack([np.full(len(v), -np.inf), growth[:, :-1]])
        return np.exp(self.measure.log_gain(np.log(alive) + before, np.log(alive) + log_sub(growth, before))).sum(1)

    def log_event_rates(self, events: Events) -> Array:
        return self._log_event_rates_at_logs(events._replace(z=np.log(events.z)))

    def _log_event_rates_at_logs(self, events: Events) -> Array:
        line = SortedEvents(events, self.loadings)
        growth, total = self.hurst * line.z, np.full(line.z.shape, -np.inf)
        log_later, log_own = np.log(line.later) + growth, np.log(line.loadings) + growth
        for driver in self._drivers:
            rates = np.where(line.size == 1, driver.log_gain(log_later, log_own), -np.inf)
            if len(line.first):
                rates.flat[line.first] = self._log_tie_rates(driver, line, growth.flat[line.first])
            total = log_add(total, rates)
        return unsort(total + np.log(self.hurst) - line.z, line.order)

    def _log_tie_rates(self, driver: TemperedStable, line: SortedEvents, growth: Array) -> Array:
        """Growing the jumps is the same as tempering them less."""
        centre, later = np.log(driver.rate / self.loadings.max()), line.later.flat[line.last]
        near = np.clip(growth, centre - _POWER_LAW, centre + _POWER_LAW)
        tempering = driver.rate * np.exp(-near)
        common = replace(driver, rate=tempering.min())
        rates = line.log_tie_rates(common, self.loadings, later + (tempering - tempering.min())) + driver.alpha * near
        late_power = np.where(later > 0, driver.alpha, max(driver.alpha, 0.0))
        return rates + (growth - near) * np.where(growth < near, line.size.flat[line.first], late_power)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.exp(self._log_sample(rng, n))

    def _log_sample(self, rng: np.random.Generator, n: int) -> Array:
        def next_jump(now: Array, alive: Array) -> tuple[Array, Array]:
            """Time runs as log(1 + growth)."""
            hazard = self.measure.psi(alive * np.expm1(now))
            if (far := np.flatnonzero(hazard == np.inf)).size:
                hazard[far] = np.exp(self.measure.log_gain(-np.inf, np.log(alive[far]) + log_expm1(now[far])))
            log_load = self.measure.log_inverse(hazard + exponential(rng, len(alive)))
            load = np.minimum(np.exp(log_load), _LARGEST_GROWTH)  # by then the law of the kills has settled
            sizes = self._drivers[0].draw_lethal(rng, load)[0]
            if len(self._drivers) > 1:
                first, second = (driver.psi(load) for driver in self._drivers)
                other = rng.random(len(load)) * (first + second) > first
                sizes[other] = self._drivers[1].draw_lethal(rng, load[other])[0]
            return softplus(log_load - np.log(alive)), sizes * load / alive

        return log_expm1(draw_by_levels(rng, n, self.loadings, next_jump, LINEAR)) / self.hurst

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array | None:
        if np.abs(self.hurst * np.log(seen.z[seen.z > 0])).max(initial=0) > _POWER_LAW:
            return None
        return draw_growing_jumps(rng, self.hurst, self.measure, self.loadings, seen, causes)

    def _in_range(self, z: Array) -> bool:
        return bool(np.all(z**self.hurst < _LARGEST_GROWTH))

    def level(self, z: Array) -> tuple[Level, Array] | None:
        law = self.measure.level(1.0) if all_equal(z) and self._in_range(z) else None
        return None if law is None else (law, self.loadings * z**self.hurst)

    def death_process(self, z: Array) -> EqualLoadingJumps | None:
        exposures = self.loadings * z**self.hurst
        alike = all_equal(z) and all_equal(exposures) and self._in_range(z)
        return EqualLoadingJumps(self.measure, exposures[0], np.ones(len(z))) if alike else None

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms | None:
        """Between two times the Lévy measure is a difference of two temperings of one stable measure."""
        if not self._in_range(high):
            return None
        start, end, spared, exposed = exposure_intervals(low, high)
        parts = []
        for first, last, tilt, exposures in zip(start, end, spared @ self.loadings, exposed * self.loadings):
            growth, log_shrink = last**self.hurst, self.hurst * np.log(first / last)
            log_sizes, log_rates = self.measure.nodes(
                self.loadings.min() * growth, self.loadings.sum() * growth, len(low)
            )
            if first > 0:
                tempering = np.exp(np.minimum(log_sizes, 600)) * self.measure.rate * np.expm1(-log_shrink)
                log_rates = log_rates + np.log(-np.expm1(self.measure.alpha * log_shrink - tempering))
            parts.append(
                atoms_of(np.zeros(1), np.array([tilt * growth]), exposures[None] * growth, log_sizes, log_rates)
            )
        return PoissonAtoms(*map(np.concatenate, zip(*parts)))


class _SatoJumpsAtLogs(SatoJumps):
    def hazard(self, z: Array) -> Array:
        return self._hazard_at_logs(z)

    def log_event_rates(self, events: Events) -> Array:
        return self._log_event_rates_at_logs(events)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return self._log_sample(rng, n)
