"""Exact draws from a CIR factor, given failures and survivals.

Seen from any time, the likelihood of what is known to come is exp(-slope V) times a polynomial in the intensity V. A
pass backwards finds these. The draw then goes forwards from death to death, under one term of the polynomial.
"""

from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import distinct_rows
from ..._numerics.draws import choose, exponential
from ..._numerics.logspace import TINY, log_sum
from ..._numerics.roots import bracketed_root
from .._base import Events
from .._cir_process import CIRProcess, CIRTransition

_LEAST_LOG_FRACTION = -60.0  # of the time left in an interval: the shortest wait that the root search tries
_LATEST_TIME = 1e308  # keeps a death finite, since inf marks the living


class _SeenInterval(NamedTuple):
    """The time between two that were seen.

    The likelihood of all that is known from its end on is exp(-slope V) times a polynomial in the intensity V there.
    """

    start: float
    end: float
    spared: float  # the total loading that is known to outlive it
    slope: float
    log_polynomials: Array  # log coefficients, with a row for each set of failures that the factor may have caused


class CIRGiven:
    """A sampler of a CIR factor's killing times, given the one point ``seen``.

    ``causes``, of shape (members, scenarios), marks the failures that the factor caused.
    """

    def __init__(self, process: CIRProcess, loadings: Array, seen: Events, causes: Array) -> None:
        self._process = process
        self._loadings = loadings
        self._z = seen.z[0]
        self._censored = ~seen.observed[0]
        examples, self._cause_set = distinct_rows(causes.T)  # each scenario's row in the polynomials
        self._powers = np.arange(causes.sum(0).max() + 2)  # of V: one for each cause, and one for a drawn death
        self._log_coefficients = process._log_moment_coefficients(len(self._powers))
        self._intervals = self._backward_pass(causes[:, examples])

    def _log_moment_terms(self, power: Array, spread: Array, log_persistence: Array, start: Array | float) -> Array:
        """The logs of the summands j = 0, 1, ... of E[V^power], on a new last axis.

        V is the intensity after a transition, which begins at V = ``start``, and has the parameters ``spread`` and
        persistence of a ``CIRTransition``. Summand j is a coefficient times spread^(power - j) (persistence * start)^j.
        """
        j = self._powers
        log_carried = (log_persistence + np.log(start))[..., None]
        log_spread = np.log(np.maximum(spread, TINY))[..., None]
        log_terms = self._log_coefficients[power] + (power[..., None] - j) * log_spread
        return log_terms + np.where(j > 0, j * log_carried, 0.0)

    def _log_moments(self, step: CIRTransition, start: Array) -> Array:
        """Entry (scenario, n) is log E[V^n], for the intensity V after the transition ``step`` from ``start``."""
        return log_sum(
            self._log_moment_terms(self._powers, step.spread[:, None], step.log_persistence[:, None], start[:, None])
        )

    def _backward_pass(self, cause_sets: Array) -> list[_SeenInterval]:
        """The intervals between observed times, earliest first, each with the likelihood of the data from its end on.

        That likelihood is exp(-slope V) times a polynomial in the intensity V at the end. There is a polynomial for
        each column of ``cause_sets``, which marks a set of components whose failures this factor caused.
        """
        cuts = np.unique(np.append(self._z, 0.0))
        slope = 0.0
        log_polynomials = np.tile(np.log(self._powers == 0.0), (cause_sets.shape[1], 1))  # the constant 1
        intervals = []
        for start, end in zip(cuts[-2::-1], cuts[:0:-1]):
            # Each failure that the factor caused at the end multiplies the polynomial by V.
            source_powers = self._powers - cause_sets[self._z == end].sum(0)[:, None]
            shifted = np.take_along_axis(log_polynomials, np.maximum(source_powers, 0), 1)
            log_polynomials = np.where(source_powers < 0, -np.inf, shifted)
            spared = self._loadings[self._z >= end].sum()
            intervals.append(_SeenInterval(start, end, spared, slope, log_polynomials))

            step = self._process._step(spared, np.array([end - start]), slope)
            log_moves = self._log_moment_terms(self._powers, step.spread, step.log_persistence, 1.0)
            log_polynomials = log_sum(log_polynomials[:, :, None] + log_moves, 1)
            slope = step.slope[0]
        return intervals[::-1]

    def _next_intensity(self, rng: np.random.Generator, step: CIRTransition, power: Array, start: Array) -> Array:
        """Draws of the intensity V after the transition ``step`` from ``start``, with its law weighted by V^power.

        That law is a mixture of noncentral chi-squares.
        """
        term = choose(rng, self._log_moment_terms(power, step.spread, step.log_persistence, start))
        shape = self._process._stationary_shape + power + term
        poisson_mean = start * np.exp(step.log_persistence) / step.spread
        draws = step.spread / 2 * rng.noncentral_chisquare(2 * shape, 2 * poisson_mean)
        return np.where(poisson_mean < np.inf, draws, start)

    def _steps_around(
        self, interval: _SeenInterval, time_left: Array, wait: Array, alive: Array
    ) -> tuple[CIRTransition, CIRTransition]:
        """The intensity's transitions, given survival, over a ``wait`` and the rest of the interval's ``time_left``.

        Components of the total loading ``interval.spared`` are known to survive both. Others, of the total loading
        ``alive``, survive the wait.
        """
        late = self._process._step(interval.spared, time_left - wait, interval.slope)
        early = self._process._step(interval.spared + alive, wait, late.slope)
        return early, late

    def _time_to_death(
        self, interval: _SeenInterval, time_left: Array, alive: Array, power: Array, intensity: Array, hazard: Array
    ) -> Array:
        """The waits until components of the total loading ``alive`` reach this cumulative ``hazard``.

        A wait beyond ``time_left`` is inf. The intensity V starts from ``intensity``. To condition on the later data,
        its paths are weighted by V^power exp(-interval.slope * V) at the interval's end.
        """

        def log_likelihood(wait: Array, rows: Array) -> Array:
            """The log of the mean weight of the paths, times the chance that the living survive the wait."""
            early, late = self._steps_around(interval, time_left[rows], wait, alive[rows])
            spread = late.spread + np.exp(late.log_persistence) * early.spread
            log_persistence = early.log_persistence + late.log_persistence
            log_moment = log_sum(self._log_moment_terms(power[rows], spread, log_persistence, intensity[rows]))
            return log_moment - early.level - late.level - early.slope * intensity[rows]

        every_row = np.arange(len(time_left))
        at_start = log_likelihood(np.zeros(len(time_left)), every_row)
        dying = np.flatnonzero(at_start - log_likelihood(time_left, every_row) > hazard)

        def log_hazard_ratio(log_fraction: Array, which: Array) -> Array:
            """log(the hazard after this fraction of the time left / the hazard to reach)."""
            rows = dying[which]
            reached = at_start[rows] - log_likelihood(time_left[rows] * np.exp(log_fraction), rows)
            return np.log(np.maximum(reached, 0) / hazard[rows])

        log_fractions = bracketed_root(log_hazard_ratio, np.full(len(dying), _LEAST_LOG_FRACTION), np.zeros(len(dying)))
        waits = np.full(len(time_left), np.inf)
        waits[dying] = time_left[dying] * np.exp(log_fractions)
        return waits

    def _kill_one(self, rng: np.random.Generator, times: Array, exposed: Array, rows: Array, now: Array) -> None:
        """In these ``rows`` of the death ``times``, set one entry that is still inf to ``now``.

        Its column is drawn in proportion to ``exposed``, the loadings of the components at risk.
        """
        running = np.cumsum((times[rows] == np.inf) * exposed, axis=1)
        victims = np.argmax(running > rng.random((len(rows), 1)) * running[:, -1:], axis=1)
        times[rows, victims] = now

    def _draw_within(self, rng: np.random.Generator, interval: _SeenInterval, times: Array, intensity: Array) -> None:
        """Draw the deaths of already censored components in an ``interval`` between two observed times, into ``times``.

        ``intensity`` holds each scenario's intensity at the interval's start, and is moved on to its end in place.
        """
        rows = np.arange(len(times))
        now = np.full(len(times), interval.start)
        exposed = self._loadings * (self._censored & (self._z <= interval.start))
        whole = self._process._step(interval.spared, interval.end - now, interval.slope)
        end_powers = choose(rng, interval.log_polynomials[self._cause_set] + self._log_moments(whole, intensity))
        while len(rows):
            alive = (times[rows] == np.inf) @ exposed
            time_left = interval.end - now
            start = intensity[rows]
            end_power = end_powers[rows]
            wait = self._time_to_death(interval, time_left, alive, end_power, start, exponential(rng, len(rows)))
            dies = wait < np.inf

            early, late = self._steps_around(interval, time_left, np.minimum(wait, time_left), alive)
            # The rest of the interval leaves terms in V^j, and a death raises each power by one.
            log_terms = self._log_moment_terms(end_power, late.spread, late.log_persistence, 1.0)
            power_at_death = choose(rng, log_terms[:, :-1] + self._log_moments(early, start)[:, 1:]) + 1
            intensity[rows] = self._next_intensity(rng, early, np.where(dies, power_at_death, end_power), start)

            rows = rows[dies]
            now = np.minimum(now + wait, interval.end)[dies]
            self._kill_one(rng, times, exposed, rows, now)

    def _draw_afterwards(self, rng: np.random.Generator, times: Array, intensity: Array) -> None:
        """Draw the censored components' deaths after the last observed time, into ``times``.

        ``intensity`` holds each scenario's intensity at that time.
        """
        exposed = self._loadings * self._censored
        now = np.full(len(times), self._z.max())
        while True:
            alive = (times == np.inf) @ exposed
            rows = np.flatnonzero(alive > 0)
            if not len(rows):
                return
            wait = self._process._time_to_hazard(alive[rows], intensity[rows], exponential(rng, len(rows)))
            step = self._process._step(alive[rows], wait)
            intensity[rows] = self._next_intensity(rng, step, np.ones(len(rows), np.intp), intensity[rows])
            now[rows] = np.minimum(now[rows] + wait, _LATEST_TIME)
            self._kill_one(rng, times, exposed, rows, now[rows])

    def sample(self, rng: np.random.Generator) -> Array:
        """The killing times, of shape (members, scenarios); inf for the members that were seen to fail."""
        n = len(self._cause_set)
        times = np.full((n, len(self._loadings)), np.inf)
        intensity = np.full(n, self._process.v0)
        for interval in self._intervals:
            self._draw_within(rng, interval, times, intensity)
        self._draw_afterwards(rng, times, intensity)
        return times.T
