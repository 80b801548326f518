"""Integrated Cox-Ingersoll-Ross intensities."""

from dataclasses import dataclass

import numpy as np

from .._core.checks import NON_NEGATIVE, POSITIVE
from .._core.parameters import bounded
from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .._levy.increments import Increment
from .._numerics.arrays import in_order, previous, sum_from, take_by_row
from .._numerics.draws import exponential, failure_order
from .._numerics.logspace import TINY
from ._base import Chain, Events, Factor, Shock, Term, all_equal
from ._cir_integral import IntegratedCIR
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
        """This factor's summand of -log sf for the components ``members``, in a list.

        For one component it is a fatal ``Shock`` with its marginal hazard, and for more a ``CIRTerm`` that they share.
        """
        if len(members) == 1:
            return [Shock(CIRHazard(self, float(loadings[0])), 1.0, members)]
        return [CIRTerm(members, loadings, self)]


@dataclass(frozen=True)
class CIRHazard(CumulativeHazard):
    """One member's cumulative hazard, -log E exp(-loading * the integral of the intensity up to t)."""

    process: CIR
    loading: float

    def _cumulative(self, t: Array) -> Array:
        """-log E exp(-loading * the integral up to t of the Cox-Ingersoll-Ross intensity)."""
        step = self.process._step(self.loading, t)
        return step.level + step.slope * self.process.v0

    def _log_rate(self, t: Array) -> Array:
        """The log hazard rate at t: log(loading * the mean intensity at t, given survival until then)."""
        _, rate = self.process._hazard_and_rate(self.loading, t, self.process.v0)
        return np.log(rate)


class CIRTerm(Term):
    """-log sf = -log E exp(-integral of V(s) * (the loading alive at s) ds), where V is the intensity."""

    has_memory = True
    tail_index = np.inf

    def __init__(self, members: Array, loadings: Array, process: CIR) -> None:
        super().__init__(members, loadings)
        self.process = process

    def _backward_steps(self, z: Array, order: Array) -> list[CIRTransition]:
        """The intensity's transitions, given survival, between the sorted times in each row of z, latest first.

        ``order`` sorts each row. Surviving all later intervals has a probability proportional to exp(-slope * the
        intensity), so each transition is weighted at its end by the slope of the one after it.
        """
        times = take_by_row(z, order)
        lengths = times - previous(times)
        alive = sum_from(in_order(self.loadings, order))
        steps = []
        slope: Array | float = 0.0
        for loading, length in zip(alive.T[::-1], lengths.T[::-1]):
            steps.append(self.process._step(loading, length, slope))
            slope = steps[-1].slope
        return steps

    def hazard(self, z: Array) -> Array:
        """The sum of the transitions' levels, plus the earliest one's slope times v0."""
        steps = self._backward_steps(z, np.argsort(z, axis=1))
        return sum(step.level for step in steps) + steps[-1].slope * self.process.v0

    def chain(self, events: Events) -> Chain:
        """The density's weights: each failure that the factor explains brings the factor loading * V."""
        steps = self._backward_steps(events.z, np.argsort(events.rank, axis=1))
        return CIRChain(np.broadcast_to(np.log(self.loadings), events.z.shape), steps, self.process)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Killing times of shape (members, n). The order of deaths is drawn first, and each wait by inversion."""
        order = failure_order(rng, self.loadings, n)
        alive = sum_from(self.loadings.take(order))
        times = np.empty((len(self.members), n))
        now = np.zeros(n)
        intensity = np.full(n, self.process.v0)
        for loading, victims in zip(alive.T, order.T):
            wait = self.process._time_to_hazard(loading, intensity, exponential(rng, n))
            now = now + wait
            times[victims, np.arange(n)] = now
            intensity = self._intensity_at_death(rng, self.process._step(loading, wait), intensity)
        return times

    def _intensity_at_death(self, rng: np.random.Generator, step: CIRTransition, start: Array) -> Array:
        """Draws of the intensity after the transition ``step`` from the value ``start``, given a death just at its end.

        The death weights the law by the intensity, which makes it a mixture of two noncentral chi-squares.
        """
        base_shape = self.process._stationary_shape
        poisson_mean = start * np.exp(step.log_persistence) / step.spread
        has_extra_shape = rng.random(len(start)) * (base_shape + poisson_mean) < poisson_mean
        shape = base_shape + 1 + has_extra_shape
        return step.spread / 2 * rng.noncentral_chisquare(2 * shape, 2 * poisson_mean)

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array:
        return CIRGiven(self.process, self.loadings, seen, causes).sample(rng)

    def lower_tail_part(self, readings: Array) -> float:
        """0: an intensity with a finite mean gives no lower tail dependence."""
        return 0.0

    def level(self, z: Array) -> tuple[Increment, Array] | None:
        """The law of the integrated intensity, and the loadings that multiply it; None unless all times are equal."""
        return (IntegratedCIR(self.process, float(z[0])), self.loadings) if all_equal(z) else None


class CIRChain(Chain):
    """A chain whose counter is the power of the intensity.

    Given survival, each moment of the intensity is a polynomial in its earlier value. ``steps`` are the transitions
    from the last interval back to the first.
    """

    def __init__(self, log_weights: Array, steps: list[CIRTransition], process: CIR) -> None:
        self.log_weights = log_weights
        self._process = process
        self._log_spreads = np.log(np.maximum([step.spread for step in steps], TINY)).T
        self._log_persistences = np.array([step.log_persistence for step in steps]).T

    def transition(self, rows: slice, visited: Array, size: int) -> Array:
        """Entry (point, n, j) is the log coefficient of V_start^j in E[V_end^n], over the ``visited``-th step.

        At time 0 the intensity is v0, so in the final step column 0 holds the whole moment.
        """
        powers = np.arange(size)
        points = np.arange(len(visited))
        log_spread = self._log_spreads[rows][points, visited, None, None]
        log_persistence = self._log_persistences[rows][points, visited, None, None]
        matrix = self._process._log_moment_coefficients(size) + log_spread * (powers[:, None] - powers)
        matrix += log_persistence * powers
        is_final = visited == self._log_persistences.shape[1] - 1
        log_v0_powers = np.append(0.0, powers[1:] * np.log(self._process.v0))
        matrix[is_final, :, 0] = np.logaddexp.reduce(matrix[is_final] + log_v0_powers, axis=2)
        matrix[is_final, :, 1:] = -np.inf
        return matrix
