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
        if len(members) == 1 or self.shape == 0:
            return [Shock(LomaxHazard(float(loadings[0])), self.shape, members)]
        return [SharedGammaRate(members, loadings, self.shape)]


class SharedGammaRate(Term):
    """-log sf = shape * log(1 + b . z), where the slopes b are the loadings over the gamma distribution's ``rate``."""

    has_memory = regular_at_zero = has_atoms = True
    needs_order = False
    draw_passes = 1

    def __init__(self, members: Array, loadings: Array, shape: float, rate: float = 1.0) -> None:
        super().__init__(members, loadings)
        self.shape = self.tail_index = shape
        self._rate = rate

    @property
    def slopes(self) -> Array:
        return self.loadings / self._rate

    def _log_load(self, z: Array) -> Array:
        """log(1 + b . z)."""
        load = row_sums(z, self.slopes)
        return np.log1p(load) if load.max(initial=0) < np.inf else self._log_load_at_logs(np.log(z))

    def _log_load_at_logs(self, v: Array) -> Array:
        return np.logaddexp(0.0, log_sum(v + np.log(self.slopes)))

    def hazard(self, z: Array) -> Array:
        return self.shape * self._log_load(z)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        times = log_uniform(rng, (len(self.members), n))
        if self.shape >= 1:
            times *= -1 / rng.standard_gamma(self.shape, n)
        else:
            times *= -np.exp(-log_gamma(rng, self.shape, n))
        return times if np.all(self.slopes == 1) else times / self.slopes[:, None]

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array:
        """After n failures the frailty, times ``rate``, is gamma distributed with shape + n and the rate 1 + b . z."""
        n, counts = causes.shape[1], causes.sum(0)
        log_rates = np.log(rng.standard_gamma(self.shape + counts + 1)) + log_uniform(rng, n) / (self.shape + counts)
        waits = -log_uniform(rng, causes.shape) * np.exp(self._log_load(seen.z) - log_rates)
        return seen.z.T + waits / self.slopes[:, None]

    def chain(self, events: Events) -> "FrailtyChain":
        log_rate = self._log_load(events.z) + np.log(self._rate)
        counts = np.arange(len(self.members) + 1)[:, None]
        log_moments = (log_rising(self.shape, len(self.members))[:, None] - log_rate * counts).T
        return FrailtyChain(np.broadcast_to(np.log(self.loadings), events.z.shape), log_moments)

    def time_scores(self, events: Events, chain: Chain) -> Array:
        """-(shape + the expected number of failures it explains) * b z / (1 + b . z)."""
        power = self.shape + chain.shares @ np.arange(len(self.members) + 1)
        return -(power * np.exp(-self._log_load(events.z)))[:, None] * (self.slopes * events.z)

    def along(self, direction: Array) -> list[tuple[CumulativeHazard, float]]:
        return [(LomaxHazard(float((direction * self.slopes).sum())), self.shape)]

    def early_bond(self, clocked: Array) -> float:
        return 0.0  # the rate has a finite mean

    def at_logs(self) -> Term:
        return _SharedGammaRateAtLogs(self.members, self.loadings, self.shape, self._rate)

    def pareto_shapes(self) -> ParetoShapes | None:
        return ParetoShapes(self.shape, 0.0) if np.all(self.slopes == 1) else None

    def level(self, z: Array) -> tuple[GammaIncrement, Array]:
        return GammaIncrement(self.shape, 1.0), self.slopes * z

    def scenarios(self, low: Array, high: Array, order: int) -> LevelMixture | None:
        tilt, exposures = float(low @ self.slopes), self.slopes * (high - low)
        return LevelMixture.of(GammaIncrement(self.shape, 1 + tilt), exposures, order, -self.shape * np.log1p(tilt))

    def death_process(self, z: Array) -> EqualLoadingJumps | None:
        exposures = self.slopes * z
        return (
            EqualLoadingJumps(TemperedStable(self.shape, 0.0, 1.0), exposures[0], np.ones(len(z)))
            if all_equal(exposures)
            else None
        )

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms:
        exposures = self.slopes * (high - low)
        nodes = TemperedStable(self.shape, 0.0, 1 + low @ self.slopes).nodes(1.0, exposures.sum(), len(low))
        return atoms_of(np.zeros(1), np.zeros(1), exposures[None], *nodes)


class _SharedGammaRateAtLogs(SharedGammaRate):
    def _log_load(self, z: Array) -> Array:
        return self._log_load_at_logs(z)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        levels = np.log(-log_uniform(rng, (len(self.members), n)))
        return levels - log_gamma(rng, self.shape, n) - np.log(self.slopes)[:, None]


class FrailtyChain(Chain):
    """The counter only waits; at the end n failures weigh the frailty's n-th moment given survival."""

    timed = False

    def __init__(self, log_weights: Array, log_moments: Array) -> None:
        self.log_weights, self.log_moments = log_weights, log_moments

    def transition(self, rows: slice, visited: Array, size: int) -> Array:
        closing = np.full((len(visited), size, size), -np.inf)
        closing[:, :, 0] = self.log_moments[rows, :size]
        is_last = visited == self.log_weights.shape[1] - 1
        return np.where(is_last[:, None, None], closing, np.log(np.eye(size)))

    def record(self, rows: slice, visited: Array, shares: Array) -> None:
        self.shares[rows, : shares.shape[1]] += shares[:, :, 0] * (visited == self.log_weights.shape[1] - 1)[:, None]

    def gain(self, other: Chain) -> Array:
        return relative_gain(self.shares, self.log_moments, other.log_moments).sum(1)
