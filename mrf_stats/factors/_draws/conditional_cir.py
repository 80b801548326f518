"""Exact draws from a CIR factor, given failures and survivals.

Seen from any time, the weight of what is known to come is exp(-slope V) times a polynomial in the intensity V. A pass
backwards finds these weights. The draw then goes forwards from death to death, under one term of the polynomial.
"""

from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import distinct_rows
from ..._numerics.draws import choose, exponential
from ..._numerics.logspace import log_binomial, log_rising, log_sum
from ..._numerics.roots import bracketed_root
from .._base import Events
from .._cir_process import CIRProcess, CIRTransition


class _Stretch(NamedTuple):
    """A time between two that were seen: the loading that outlives it, and the weight of the intensity at its end."""

    start: float
    end: float
    spared: float
    slope: float
    log_polynomials: Array  # a row for each set of failures that the factor may have caused


class CIRGiven:
    """``causes`` marks the failures that the factor caused in each scenario."""

    def __init__(self, process: CIRProcess, loadings: Array, seen: Events, causes: Array) -> None:
        self._process, self._loadings, self._z, self._free = process, loadings, seen.z[0], ~seen.observed[0]
        first, self._kind = distinct_rows(causes.T)
        self._powers = powers = np.arange(causes.sum(0).max() + 2)
        rising = log_rising(process._degree, powers[-1])
        self._log_ways = log_binomial(powers[:, None], powers) + rising[:, None] - rising
        self._stretches = self._look_back(causes[:, first])

    def _log_terms(self, power: Array, spread: Array, log_pull: Array, intensity: Array | float) -> Array:
        """E[V^n] after a step from v is the sum over j of C(n, j) (degree + j)_(n - j) spread^(n - j) (pull v)^j."""
        j, log_mean = self._powers, (log_pull + np.log(intensity))[..., None]
        log_spread = np.log(np.maximum(spread, 1e-300))[..., None]
        return self._log_ways[power] + (power[..., None] - j) * log_spread + np.where(j > 0, j * log_mean, 0.0)

    def _log_moments(self, step: CIRTransition, intensity: Array) -> Array:
        """Entry (scenario, n) is log E[V^n] after the step."""
        return log_sum(self._log_terms(self._powers, step.spread[:, None], step.log_pull[:, None], intensity[:, None]))

    def _look_back(self, causes: Array) -> list[_Stretch]:
        ends, powers = np.unique(np.append(self._z, 0.0)), self._powers
        slope, polynomials, stretches = 0.0, np.tile(np.log(powers == 0.0), (causes.shape[1], 1)), []
        for start, end in zip(ends[-2::-1], ends[:0:-1]):
            lowered = powers - causes[self._z == end].sum(0)[:, None]
            polynomials = np.where(lowered < 0, -np.inf, np.take_along_axis(polynomials, np.maximum(lowered, 0), 1))
            stretches.append(_Stretch(start, end, self._loadings[self._z >= end].sum(), slope, polynomials))
            step = self._process._step(stretches[-1].spared, np.array([end - start]), slope)
            carried = self._log_terms(powers, step.spread, step.log_pull, 1.0)
            slope, polynomials = step.slope[0], log_sum(polynomials[:, :, None] + carried, 1)
        return stretches[::-1]

    def _next_intensity(self, rng: np.random.Generator, step: CIRTransition, power: Array, intensity: Array) -> Array:
        """The intensity after the step, weighted by its ``power``: a mixture of noncentral chi-squares."""
        shape = self._process._degree + power + choose(rng, self._log_terms(power, *step[2:], intensity))
        mean = intensity * np.exp(step.log_pull) / step.spread
        return np.where(mean < np.inf, step.spread / 2 * rng.noncentral_chisquare(2 * shape, 2 * mean), intensity)

    def _steps(self, stretch: _Stretch, left: Array, wait: Array, alive: Array) -> tuple[CIRTransition, CIRTransition]:
        """The steps before and after a wait that the ``alive`` loading survives, with ``left`` to go in all."""
        late = self._process._step(stretch.spared, left - wait, stretch.slope)
        return self._process._step(stretch.spared + alive, wait, late.slope), late

    def _wait(self, stretch: _Stretch, left: Array, alive: Array, power: Array, v: Array, levels: Array) -> Array:
        """The time to the next death; inf if that is not within the stretch."""

        def log_weight(wait: Array, k: Array) -> Array:
            early, late = self._steps(stretch, left[k], wait, alive[k])
            spread, log_pull = late.spread + np.exp(late.log_pull) * early.spread, early.log_pull + late.log_pull
            moment = log_sum(self._log_terms(power[k], spread, log_pull, v[k]))
            return moment - early.level - late.level - early.slope * v[k]

        def miss(log_share: Array, which: Array) -> Array:
            k = rows[which]
            return np.log(np.maximum(base[k] - log_weight(left[k] * np.exp(log_share), k), 0) / levels[k])

        every, waits = np.arange(len(left)), np.full(len(left), np.inf)
        base = log_weight(np.zeros(len(left)), every)
        rows = np.flatnonzero(base - log_weight(left, every) > levels)
        waits[rows] = left[rows] * np.exp(bracketed_root(miss, np.full(len(rows), -60.0), np.zeros(len(rows))))
        return waits

    def _kill(self, rng: np.random.Generator, times: Array, exposed: Array, rows: Array, now: Array) -> None:
        running = np.cumsum((times[rows] == np.inf) * exposed, axis=1)
        times[rows, np.argmax(running > rng.random((len(rows), 1)) * running[:, -1:], axis=1)] = now

    def _cross(self, rng: np.random.Generator, stretch: _Stretch, times: Array, intensity: Array) -> None:
        """Record the deaths within a stretch, and move the intensity on to its end."""
        rows, now = np.arange(len(times)), np.full(len(times), stretch.start)
        exposed = self._loadings * (self._free & (self._z <= stretch.start))
        whole = self._process._step(stretch.spared, stretch.end - now, stretch.slope)
        powers = choose(rng, stretch.log_polynomials[self._kind] + self._log_moments(whole, intensity))
        while len(rows):
            alive, left, v = (times[rows] == np.inf) @ exposed, stretch.end - now, intensity[rows]
            wait = self._wait(stretch, left, alive, powers[rows], v, exponential(rng, len(rows)))
            early, late = self._steps(stretch, left, np.minimum(wait, left), alive)
            power, dies = powers[rows], wait < np.inf
            # A death weighs the intensity once more than the terms that the rest of the stretch leaves.
            weights = self._log_terms(power, *late[2:], 1.0)[:, :-1] + self._log_moments(early, v)[:, 1:]
            intensity[rows] = self._next_intensity(rng, early, np.where(dies, choose(rng, weights) + 1, power), v)
            rows, now = rows[dies], np.minimum(now + wait, stretch.end)[dies]
            self._kill(rng, times, exposed, rows, now)

    def sample(self, rng: np.random.Generator) -> Array:
        """Times of shape (members, n)."""
        process, n, exposed = self._process, len(self._kind), self._loadings * self._free
        times, intensity, now = np.full((n, len(exposed)), np.inf), np.full(n, process.v0), np.full(n, self._z.max())
        for stretch in self._stretches:
            self._cross(rng, stretch, times, intensity)
        while len(rows := np.flatnonzero((alive := (times == np.inf) @ exposed) > 0)):
            wait = process._wait(alive[rows], intensity[rows], exponential(rng, len(rows)))
            step = process._step(alive[rows], wait)
            intensity[rows] = self._next_intensity(rng, step, np.ones(len(rows), np.intp), intensity[rows])
            now[rows] = np.minimum(now[rows] + wait, 1e308)
            self._kill(rng, times, exposed, rows, now[rows])
        return times.T
