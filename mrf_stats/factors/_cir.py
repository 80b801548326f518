"""Integrated Cox-Ingersoll-Ross intensities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from .._core.checks import NON_NEGATIVE, POSITIVE
from .._core.parameters import bounded
from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .._levy.increments import Increment
from .._numerics.arrays import in_order, pick, previous, sum_from
from .._numerics.draws import exponential, failure_order
from .._numerics.logspace import log_binomial, log_rising
from ._base import Chain, Events, Factor, Shock, Term, all_equal
from ._cir_process import CIRProcess, CIRTransition
from ._draws.conditional_cir import CIRGiven


@dataclass(frozen=True)
class CIR(Factor, CIRProcess):
    r"""A hazard rate that moves at random, as a Cox-Ingersoll-Ross process.

    The rate follows :math:`dV = \kappa (\theta - V)\, dt + \sigma \sqrt{V}\, dW`, where :math:`W` is a Brownian motion.
    Given its path, the members fail independently at the rates :math:`a_i V`, where :math:`a_i` are their loadings. So
    they all survive the times :math:`z_i` with probability :math:`E \exp(-\sum_i a_i \int_0^{z_i} V\, dt)`. Feller's
    condition, which keeps :math:`V` off 0, is not needed.

    Parameters
    ----------
    kappa : float
        The positive speed at which the rate is pulled towards ``theta``.
    theta : float
        The positive long-run mean.
    sigma : float
        The positive volatility.
    v0 : float
        The non-negative rate at time 0.

    Examples
    --------
    >>> from mrf_stats import CIR, FactorModel
    >>> model = FactorModel(2, CIR(kappa=0.5, theta=0.02, sigma=0.2, v0=0.01))
    >>> round(float(model.sf([5, 5])), 4)
    0.8578
    """

    kappa: float = bounded(POSITIVE, per_time=True)
    theta: float = bounded(POSITIVE, per_time=True)
    sigma: float = bounded(POSITIVE, per_time=True)
    v0: float = bounded(NON_NEGATIVE, per_time=True)

    def _wire(self, members: Array, loadings: Array) -> list[Term | Shock]:
        if len(members) == 1:
            return [Shock(CIRHazard(self, float(loadings[0])), 1.0, members)]
        return [CIRTerm(members, loadings, self)]


@dataclass(frozen=True)
class CIRHazard(CumulativeHazard):
    process: CIR
    loading: float

    def _cumulative(self, t: Array) -> Array:
        step = self.process._step(self.loading, t)
        return step.level + step.slope * self.process.v0

    def _log_rate(self, t: Array) -> Array:
        return np.log(self.process._hazard_and_rate(self.loading, t, self.process.v0)[1])


class CIRTerm(Term):
    """-log sf = -log E exp(-integral of V(s) * (the loading alive at s) ds), by a Riccati step per stretch."""

    has_memory = True
    tail_index = np.inf

    def __init__(self, members: Array, loadings: Array, process: CIR) -> None:
        super().__init__(members, loadings)
        self.process = process

    def _steps(self, z: Array, order: Array) -> list[CIRTransition]:
        """From the last stretch back to the first."""
        times, steps = pick(z, order), []
        slope: Array | float = 0.0
        for loading, length in zip(sum_from(in_order(self.loadings, order)).T[::-1], (times - previous(times)).T[::-1]):
            steps.append(self.process._step(loading, length, slope))
            slope = steps[-1].slope
        return steps

    def hazard(self, z: Array) -> Array:
        steps = self._steps(z, np.argsort(z, axis=1))
        return sum(step.level for step in steps) + steps[-1].slope * self.process.v0

    def chain(self, events: Events) -> Chain:
        steps = self._steps(events.z, np.argsort(events.rank, axis=1))
        return CIRChain(np.broadcast_to(np.log(self.loadings), events.z.shape), steps, self.process)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Invert the wait for the next death, then draw the intensity given that a death came just then."""
        process, order = self.process, failure_order(rng, self.loadings, n)
        alive, times = sum_from(self.loadings.take(order)), np.empty((len(self.members), n))
        now, intensity = np.zeros(n), np.full(n, process.v0)
        for loading, victims in zip(alive.T, order.T):
            wait = process._wait(loading, intensity, exponential(rng, n))
            times[victims, np.arange(n)] = now = now + wait
            step = process._step(loading, wait)
            mean = intensity * np.exp(step.log_pull) / step.spread
            shape = process._degree + 1 + (rng.random(n) * (process._degree + mean) < mean)
            intensity = step.spread / 2 * rng.noncentral_chisquare(2 * shape, 2 * mean)
        return times

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array:
        return CIRGiven(self.process, self.loadings, seen, causes).sample(rng)

    def early_bond(self, clocked: Array) -> float:
        return 0.0  # the intensity has a finite mean

    def level(self, z: Array) -> tuple[Increment, Array] | None:
        return (IntegratedCIR(self.process, float(z[0])), self.loadings) if all_equal(z) else None


class CIRChain(Chain):
    """The counter is the power of the intensity, whose tilted moments are polynomials in its earlier value."""

    def __init__(self, log_weights: Array, steps: list[CIRTransition], process: CIR) -> None:
        self.log_weights, self._process = log_weights, process
        self._log_spreads = np.log(np.maximum([step.spread for step in steps], 1e-300)).T
        self._log_pulls = np.array([step.log_pull for step in steps]).T

    def transition(self, rows: slice, visited: Array, size: int) -> Array:
        count, points = np.arange(size), np.arange(len(visited))
        rising = log_rising(self._process._degree, size - 1)
        matrix = log_binomial(count[:, None], count) + rising[:, None] - rising
        matrix = matrix + self._log_spreads[rows][points, visited, None, None] * (count[:, None] - count)
        matrix += self._log_pulls[rows][points, visited, None, None] * count
        last = visited == self._log_pulls.shape[1] - 1
        start = np.append(0.0, count[1:] * np.log(self._process.v0))
        matrix[last, :, 0] = np.logaddexp.reduce(matrix[last] + start, axis=2)
        matrix[last, :, 1:] = -np.inf
        return matrix


@dataclass(frozen=True)
class IntegratedCIR(Increment):
    """The integral of V up to ``time``, by inverting its transform on a contour through the saddle point."""

    process: CIR
    time: float

    def exponent(self, x: Array) -> Array:
        if not np.iscomplexobj(x):
            return self.process._hazard_and_rate(x, np.full(np.shape(x), self.time), self.process.v0)[0]
        kappa, half = self.process.kappa, self.process.sigma**2 / 2
        speed = np.sqrt(kappa**2 + 4 * half * x)
        limit, decay = 2 * x / (speed + kappa), np.exp(-speed * self.time)
        ratio = 2 * half * limit / (speed + kappa)  # inside the unit circle, so the logs keep their branch
        level = self.process._degree * (half * limit * self.time + np.log1p(ratio * decay) - np.log1p(ratio))
        return level + self.process.v0 * limit * (1 - decay) / (1 + ratio * decay)

    @cached_property
    def _pole(self) -> float:
        kappa = self.process.kappa
        angle = brentq(lambda a: 2 * a * np.cos(a) + kappa * self.time * np.sin(a), np.pi / 2 - 1e-9, np.pi + 1e-9)
        return -(kappa**2 + (2 * angle / self.time) ** 2) / (2 * self.process.sigma**2)

    def bulk(self) -> tuple[float, float]:
        near, far = self.exponent(-self._pole * np.array([1e-3, 2e-3]))
        return np.log(near / (-self._pole * 1e-3)), min(np.sqrt(max(2 * near - far, 1e-300)) / near, 1.0)

    def log_density(self, v: Array) -> Array:
        x = np.exp(np.clip(v, -200, 200))

        def height(log_gap: Array) -> Array:
            s = self._pole * -np.expm1(log_gap)
            return s * x - self.exponent(s + 1e-300j).real

        # Any contour gives the same integral, so the saddle is needed only to a fraction of its width.
        low, step = np.full(len(x), 34.0), 11.5
        while step > 1e-6:
            trials = np.clip(low + step * np.arange(-4, 5)[:, None], -12, 80)
            low, step = trials[np.nan_to_num(height(trials), nan=np.inf).argmin(0), np.arange(len(x))], step / 4
        peak, gap = height(low), -self._pole * np.exp(low)
        curvature = (height(low + 1e-2) + height(low - 1e-2) - 2 * peak) / 1e-4
        radius = gap * np.minimum(0.7, 1 / np.sqrt(np.abs(curvature)))
        angle = 0.08 * (np.arange(150) + 0.5)
        s = (self._pole + gap)[:, None] + radius[:, None] * (0.5 * (1 - np.cosh(angle)) + 1j * np.sinh(angle))
        terms = np.exp(s * x[:, None] - self.exponent(s) - peak[:, None]) * (np.cosh(angle) + 0.5j * np.sinh(angle))
        density = peak + np.log(terms.real.sum(1) * radius * 0.08 / np.pi) + v
        return np.where(peak > -5000, np.nan_to_num(density, nan=-np.inf), -np.inf)
