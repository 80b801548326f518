"""Gamma frailties: members are independent exponentials given one random rate."""

from dataclasses import dataclass

import numpy as np

from .._core.checks import NON_NEGATIVE
from .._core.parameters import bounded
from .._core.types import Array
from .._hazards.base import CumulativeHazard, LomaxHazard
from .._levy.increments import GammaIncrement
from .._levy.measures import TemperedStable
from .._numerics.arrays import row_sums
from .._numerics.draws import log_gamma, log_uniform
from .._numerics.logspace import log_rising, log_sum
from ._atoms import atoms_of
from ._base import (
    Chain,
    EqualLoadingJumps,
    Events,
    Factor,
    LevelMixture,
    ParetoShapes,
    PoissonAtoms,
    Shock,
    Term,
    all_equal,
    relative_gain,
)


@dataclass(frozen=True)
class GammaFrailty(Factor):
    r"""A shared hazard rate with a gamma distribution, which is the ordinary factor of `MRFPareto`.

    Its term is :math:`\xi \log(1 + \sum_i a_i z_i)`.

    Parameters
    ----------
    shape : float
        The non-negative shape :math:`\xi` of the gamma distribution.

    Examples
    --------
    >>> from mrf_stats import FactorModel, factors
    >>> float(FactorModel(2, factors.GammaFrailty(2.0)).sf([0.5, 0.5]))
    0.25
    """

    shape: float = bounded(NON_NEGATIVE)

    _sets_time_unit = False
    _is_frailty = True

    def _wire(self, members: Array, loadings: Array) -> list[Term | Shock]:
        """This frailty's summand of -log sf for the components ``members``, in a list.

        It is a ``Term`` that they share. For one component, or a shape of 0 (which has no effect), it is instead a
        fatal ``Shock`` at a Lomax time.
        """
        if len(members) == 1 or self.shape == 0:
            return [Shock(LomaxHazard(float(loadings[0])), self.shape, members)]
        return [SharedGammaRate(members, loadings, self.shape)]


class SharedGammaRate(Term):
    """-log sf = shape * log(1 + b . z), where the slopes b are the loadings over the gamma distribution's ``rate``.

    Given the *standard frailty*, a gamma variable of this shape and of rate 1, the members fail at b times its value.
    """

    has_memory = True
    regular_at_zero = True
    has_atoms = True
    needs_order = False
    draw_passes = 1

    def __init__(self, members: Array, loadings: Array, shape: float, rate: float = 1.0) -> None:
        super().__init__(members, loadings)
        self.shape = shape
        self.tail_index = shape
        self._rate = rate

    @property
    def slopes(self) -> Array:
        """The members' failure rates per unit of the standard frailty."""
        return self.loadings / self._rate

    def _log1p_load(self, z: Array) -> Array:
        """log(1 + slopes . z) for each row of the times z, even where the sum overflows.

        The slopes are the loadings divided by the rate parameter of the gamma frailty.
        """
        load = row_sums(z, self.slopes)
        return np.log1p(load) if load.max(initial=0) < np.inf else self._log1p_load_at_logs(np.log(z))

    def _log1p_load_at_logs(self, v: Array) -> Array:
        """log(1 + slopes . exp(v)) for each row of the log times v.

        The slopes are the loadings divided by the rate parameter of the gamma frailty.
        """
        return np.logaddexp(0.0, log_sum(v + np.log(self.slopes)))

    def hazard(self, z: Array) -> Array:
        return self.shape * self._log1p_load(z)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """Killing times (members, n): unit exponentials over the slopes and over each scenario's standard frailty."""
        times = log_uniform(rng, (len(self.members), n))
        if self.shape >= 1:
            times *= -1 / rng.standard_gamma(self.shape, n)
        else:
            times *= -np.exp(-log_gamma(rng, self.shape, n))
        return times if np.all(self.slopes == 1) else times / self.slopes[:, None]

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array:
        """Killing times (members, n): the times ``seen``, plus exponential waits under the updated frailty.

        After causing k failures, the standard frailty is gamma with the shape ``shape`` + k and the rate 1 + b . z.
        """
        shapes = self.shape + causes.sum(0)
        # Gamma(s) is Gamma(s + 1) U^(1 / s), whose log does not underflow for a tiny s.
        log_gammas = np.log(rng.standard_gamma(shapes + 1)) + log_uniform(rng, len(shapes)) / shapes
        waits = -log_uniform(rng, causes.shape) * np.exp(self._log1p_load(seen.z) - log_gammas)
        return seen.z.T + waits / self.slopes[:, None]

    def chain(self, events: Events) -> "FrailtyChain":
        """The density's weights. Given survival, the frailty's n-th moment is (shape)_n / (rate + loadings . z)^n."""
        size = len(self.members)
        log_rate = self._log1p_load(events.z) + np.log(self._rate)
        log_moments = log_rising(self.shape, size)[:, None] - log_rate * np.arange(size + 1)[:, None]
        return FrailtyChain(np.broadcast_to(np.log(self.loadings), events.z.shape), log_moments.T)

    def time_scores(self, events: Events, chain: Chain) -> Array:
        """The derivatives in each log z_i: -(shape + the mean number of failures explained) b_i z_i / (1 + b . z)."""
        mean_shape = self.shape + chain.moment_shares @ np.arange(len(self.members) + 1)
        mean_frailty = mean_shape * np.exp(-self._log1p_load(events.z))
        return -mean_frailty[:, None] * (self.slopes * events.z)

    def along(self, direction: Array) -> list[tuple[CumulativeHazard, float]]:
        """The one time scale log(1 + (b . direction) t), with the weight ``shape``."""
        return [(LomaxHazard(float((direction * self.slopes).sum())), self.shape)]

    def lower_tail_part(self, readings: Array) -> float:
        """0: a frailty with a finite mean gives no lower tail dependence."""
        return 0.0

    def at_logs(self) -> Term:
        return _SharedGammaRateAtLogs(self.members, self.loadings, self.shape, self._rate)

    def pareto_shapes(self) -> ParetoShapes | None:
        """The frailty's shape and no shocks, if all the slopes are 1; otherwise None."""
        return ParetoShapes(self.shape, 0.0) if np.all(self.slopes == 1) else None

    def level(self, z: Array) -> tuple[GammaIncrement, Array]:
        """The law of the standard frailty, and the multiples b z of it that are the members' hazards up to z."""
        return GammaIncrement(self.shape, 1.0), self.slopes * z

    def scenarios(self, low: Array, high: Array, order: int) -> LevelMixture | None:
        """The mixture over the standard frailty, whose rate after survival to ``low`` is 1 + b . low."""
        tilt = float(low @ self.slopes)
        exposures = self.slopes * (high - low)
        log_survival = -self.shape * np.log1p(tilt)
        return LevelMixture.of(GammaIncrement(self.shape, 1 + tilt), exposures, order, log_survival)

    def death_process(self, z: Array) -> EqualLoadingJumps | None:
        """The gamma subordinator that is the standard frailty at time 1; None unless all the b_i z_i are equal."""
        exposures = self.slopes * z
        if not all_equal(exposures):
            return None
        return EqualLoadingJumps(TemperedStable(self.shape, 0.0, 1.0), exposures[0], np.ones(len(z)))

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms:
        """The jumps that add up to the standard frailty given survival to ``low``, by quadrature over their sizes."""
        exposures = self.slopes * (high - low)
        measure = TemperedStable(self.shape, 0.0, 1 + low @ self.slopes)
        log_sizes, log_rates = measure.nodes(1.0, exposures.sum(), len(low))
        return atoms_of(np.zeros(1), np.zeros(1), exposures[None], log_sizes, log_rates)


class _SharedGammaRateAtLogs(SharedGammaRate):
    """A gamma frailty's term that takes and draws log times."""

    def _log1p_load(self, z: Array) -> Array:
        return self._log1p_load_at_logs(z)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """The logs of the killing times, of shape (members, n), computed without leaving the log scale."""
        log_exponentials = np.log(-log_uniform(rng, (len(self.members), n)))
        return log_exponentials - log_gamma(rng, self.shape, n) - np.log(self.slopes)[:, None]


class FrailtyChain(Chain):
    """A chain whose counter only counts the failures. At the end, n of them weigh the frailty's n-th moment.

    ``log_moments`` has the shape (points, members + 1), and its moments are given survival.
    """

    needs_order = False

    def __init__(self, log_weights: Array, log_moments: Array) -> None:
        self.log_weights = log_weights
        self.log_moments = log_moments

    def _is_final(self, visited: Array) -> Array:
        """A mask of the points at which ``visited``, a position from 0 in a pass over the components, is the last."""
        return visited == self.log_weights.shape[1] - 1

    def transition(self, rows: slice, visited: Array, size: int) -> Array:
        """Log identity matrices; but after the last member the counter goes from n to 0 with the n-th moment."""
        closing = np.full((len(visited), size, size), -np.inf)
        closing[:, :, 0] = self.log_moments[rows, :size]
        return np.where(self._is_final(visited)[:, None, None], closing, np.log(np.eye(size)))

    def record(self, rows: slice, visited: Array, shares: Array) -> None:
        """Add the shares of the moves after the last member to the shares of the moments."""
        self.moment_shares[rows, : shares.shape[1]] += shares[:, :, 0] * self._is_final(visited)[:, None]

    def first_order_change(self, other: Chain) -> Array:
        """The first-order change in each point's log density if the moments of ``other`` replaced this chain's."""
        return relative_gain(self.moment_shares, self.log_moments, other.log_moments).sum(1)
