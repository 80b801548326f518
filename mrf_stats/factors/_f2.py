"""Family F2 of Bernhart, Mai and Scherer: the kernel f(v) = max(log(1 / v), 0)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.types import Array
from .._levy.measures import Atoms, InverseStieltjes, Measure
from .._numerics.arrays import by_blocks, in_order, pick, sum_after, sum_from
from .._numerics.draws import exponential
from .._numerics.logspace import TINY, finite_peak
from ._base import all_equal
from ._min_stable import MinStableFactor, MinStableTerm

_LARGEST_LOG_SIZE = 100
_POWERS_AT_ONCE = 6


def _loads(z: Array, loadings: Array) -> tuple[Array, Array, Array]:
    """On the stretch up to each sorted z: the loading alive, the stretch's log ratio, and the load at its end."""
    alive, ratio = sum_from(loadings), np.full(z.shape, np.inf)
    ratio[:, 1:] = np.log1p(np.diff(z, axis=1) / z[:, :-1])
    return alive, ratio, sum_after(alive * ratio)


class F2Term(MinStableTerm):
    _kernel_area = 1.0
    _weight_power = 0

    @cached_property
    def _drivers(self) -> list[Atoms | InverseStieltjes]:
        return [measure.f2_driver() for measure in self.measures]

    @staticmethod
    def warp(t: Array) -> Array:
        return np.log(t)

    @staticmethod
    def unwarp(warped: Array) -> Array:
        return np.exp(warped)

    @staticmethod
    def _kernel_gain(s: Array, start: Array, distance: Array) -> Array:
        ratio = distance / start
        return np.where(ratio < np.inf, np.log1p(ratio), np.log(distance) - np.log(start))

    def _driver_nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]:
        log_sizes, log_rates = zip(*(driver.nodes(least, total, order) for driver in self._drivers))
        return np.concatenate(log_sizes), np.concatenate(log_rates)

    def _proposal_rate(self, alive: Array) -> Array:
        return self._psi(alive)

    @cached_property
    def _survival_nodes(self) -> tuple[Array, Array]:
        """Sizes u and the weights u * nu(du); a vast u counts only for the last member, done in closed form."""
        log_sizes, log_rates = self._driver_nodes(1e-9 * self.loadings.min(), 30 * self.loadings.sum(-1).max(), 1)
        keep = log_sizes < _LARGEST_LOG_SIZE
        return np.exp(log_sizes[keep]), np.exp(log_sizes + log_rates)[keep]

    def _hazard(self, z: Array) -> Array:
        """Their Theorem 2, for any loadings: with z sorted, B_i the loading after i and y_i the load at z_i,

        the sum over i of z_i a_i times the integral of u exp(-u y_i) / ((1 + u (B_i + a_i)) (1 + u B_i)) nu(du).
        """
        sizes, weights = self._survival_nodes
        order = np.argsort(z, axis=1)
        times, loadings = pick(z, order), in_order(self.loadings, order)
        alive, _, load = _loads(np.maximum(times, TINY), loadings)
        equal = all_equal(self.loadings)

        def earlier(rows: slice) -> Array:
            damping = 1 + alive[slice(0, 1) if equal else rows, :, None] * sizes
            terms = np.exp(load[rows, :-1, None] * -sizes)
            terms *= weights / (damping[:, 1:] * damping[:, :-1])
            return (terms.sum(2) * times[rows, :-1] * loadings[rows, :-1]).sum(1)

        return by_blocks(earlier, len(z), z.shape[1] * len(sizes)) + times[:, -1] * self._proposal_rate(loadings[:, -1])

    def _moment_nodes(self, load: Array, most: int) -> tuple[Array, Array]:
        """Sizes u, and the logs of u^n nu(du) for n = 1..most."""
        least = min(load[load > 0].min(initial=np.inf), self.loadings.min())
        log_sizes, log_rates = self._driver_nodes(least, self.loadings.sum(-1).max() + load.max(initial=0), most)
        # Without tempering a vast jump weighs on the mean as 1 / (u * alive) times u: cap it in both.
        log_sizes = np.minimum(log_sizes, _LARGEST_LOG_SIZE)
        return np.exp(log_sizes), log_rates[:, None] + log_sizes[:, None] * np.arange(1, most + 1)

    def _log_end_moments(self, z: Array, loadings: Array) -> Array:
        load = _loads(z, loadings)[2]
        sizes, powers = self._moment_nodes(load, z.shape[1])
        moments = by_blocks(lambda b: _log_products(load.reshape(-1, 1)[b] * -sizes, powers), load.size, len(sizes))
        return moments.T.reshape(-1, *z.shape)

    def _log_cumulants(self, z: Array, loadings: Array, extra: int = 0) -> Array:
        (alive, ratio, load), size = _loads(z, loadings), z.shape[1]
        sizes, powers = self._moment_nodes(load, size + extra)
        cumulants = np.full((size + extra, *z.shape), -np.inf)
        for k in range(size):

            def stretch(rows: slice, k: int = k) -> Array:
                damping = 1 + alive[rows, k, None] * sizes
                weights = np.log(-np.expm1(-damping * ratio[rows, k, None]) / damping) - load[rows, k, None] * sizes
                return _log_products(weights, powers[:, : size + extra - k])

            cumulants[: size + extra - k, :, k] = by_blocks(stretch, len(z), len(sizes)).T + np.log(z[:, k])
        return cumulants

    def _propose(self, rng: np.random.Generator, alive: Array, now: Array) -> tuple[Array, Array]:
        sizes = self._drivers[0].draw_f2_lethal(rng, alive)
        seen = self.measures[0].psi(alive) if len(self.measures) > 1 else 0.0
        for measure, driver in zip(self.measures[1:], self._drivers[1:]):
            rate = measure.psi(alive)
            seen = seen + rate
            other = np.flatnonzero(rng.random(len(alive)) * seen < rate)
            sizes[other] = driver.draw_f2_lethal(rng, alive[other])
        return np.log(now) - exponential(rng, len(alive)) / (1 + sizes * alive), np.maximum(sizes, TINY)


def _log_products(weights: Array, powers: Array) -> Array:
    """log(exp(weights) @ exp(powers)) where columns are successive powers of sizes that span many decades.

    Powers are taken a few at a time and scaled by the first, so that nothing that matters underflows.
    """
    columns = []
    for first in range(0, powers.shape[1], _POWERS_AT_ONCE):
        block = powers[:, first : first + _POWERS_AT_ONCE]
        scaled = weights + block[:, 0]
        peak = finite_peak(scaled, 1)
        columns.append(np.log(np.exp(scaled - peak) @ np.exp(block - block[:, :1])) + peak)
    return np.hstack(columns)


@dataclass(frozen=True)
class MinStableF2(MinStableFactor):
    """The factor behind `MSMVE_F2`, without that family's rescaling of the margins.

    Parameters
    ----------
    subordinator : `Subordinator`
        As in `MSMVE_F2`, which gives this factor's term.

    Examples
    --------
    >>> from mrf_stats import FactorModel, Stable, factors
    >>> model = FactorModel(4, factors.MinStableF2(Stable(0.5)))
    >>> round(float(model.logsf([1, 1, 1, 1])), 10)
    -2.0
    """

    _term = F2Term

    def _check_class(self, measure: Measure) -> None:
        measure.f2_driver()
