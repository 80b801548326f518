"""Family F2 of Bernhart, Mai and Scherer: the kernel f(v) = max(log(1 / v), 0).

At a point z, the *load* at time s is y(s) = sum of a_i f(s / z_i). A jump u at s spares all with probability exp(-u y).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._levy.measures import Atoms, InverseStieltjes, Measure
from .._numerics.arrays import by_blocks, in_order, sum_after, sum_from, take_by_row
from .._numerics.draws import exponential
from .._numerics.logspace import TINY, finite_peak
from ._base import all_equal
from ._min_stable import LEAST_LOAD, MinStableFactor, MinStableTerm

_LARGEST_LOG_SIZE = 100  # larger jumps are dropped or capped, so that their powers stay within floats
_POWERS_AT_ONCE = 6  # so many successive powers of the largest size span less than the range of floats
_LARGEST_LOAD = 30  # relative to the total loading: the survival function's rule is dense for loads up to this


class _LogarithmicLoads(NamedTuple):
    """The load on the interval up to each of the sorted times, where it is at_end + alive * log(end / s)."""

    alive: Array  # the total loading of the members that outlive the interval
    log_ratio: Array  # log(end / start), which is inf for the first interval
    at_end: Array


def _loads(z: Array, loadings: Array) -> _LogarithmicLoads:
    """The load sum(a_i max(log(z_i / s), 0)) on the interval up to each time, for rows of sorted z and loadings."""
    alive = sum_from(loadings)
    log_ratio = np.full(z.shape, np.inf)
    log_ratio[:, 1:] = np.log1p(np.diff(z, axis=1) / z[:, :-1])
    return _LogarithmicLoads(alive, log_ratio, sum_after(alive * log_ratio))


class F2Term(MinStableTerm):
    """The min-stable term with f(v) = max(log(1 / v), 0), so that weight(s) = 1 and warp(t) = log t."""

    _kernel_area = 1.0
    _weight_power = 0

    @cached_property
    def _drivers(self) -> list[Atoms | InverseStieltjes]:
        """Lévy measures that add up to that of L, where the factor is H(t) = integral of max(log(t / s), 0) dL(s).

        There is one for each of the ``measures``, which make up the Lévy measure of H(1).
        """
        return [measure.f2_driver() for measure in self.measures]

    @staticmethod
    def warp(t: Array) -> Array:
        return np.log(t)

    @staticmethod
    def unwarp(warped: Array) -> Array:
        return np.exp(warped)

    @staticmethod
    def _kernel_increment(s: Array, start: Array, distance: Array) -> Array:
        """log(1 + distance / start), even where that ratio overflows."""
        ratio = distance / start
        return np.where(ratio < np.inf, np.log1p(ratio), np.log(distance) - np.log(start))

    @cached_property
    def _survival_nodes(self) -> tuple[Array, Array]:
        """The jump sizes u and the weights u nu(du) of the quadrature rule with which ``_hazard`` computes -log sf.

        nu is the Lévy measure of the subordinator that drives the factor. Vast sizes are left out: they count only for
        the component with the latest time, whose part has a closed form.
        """
        least = LEAST_LOAD * self.loadings.min()
        total = _LARGEST_LOAD * self.loadings.sum(-1).max()
        log_sizes, log_rates = self._driver_nodes(least, total, 1)
        keep = log_sizes < _LARGEST_LOG_SIZE
        return np.exp(log_sizes[keep]), np.exp(log_sizes + log_rates)[keep]

    def _hazard(self, z: Array) -> Array:
        """This factor's summand of -log sf, by Theorem 2 of Bernhart, Mai and Scherer, extended to any loadings a.

        With the times z sorted, B_i = sum of a_j and y_i = sum of a_j log(z_j / z_i) over j > i, it is the sum over i
        of z_i a_i times the integral of u exp(-u y_i) / ((1 + u (B_i + a_i)) (1 + u B_i)) nu(du). Here nu is the Lévy
        measure of the driving subordinator. The last summand is z_i times the marginal failure rate.
        """
        sizes, weights = self._survival_nodes
        order = np.argsort(z, axis=1)
        times = take_by_row(z, order)
        loadings = in_order(self.loadings, order)
        loads = _loads(np.maximum(times, TINY), loadings)
        rows_are_alike = all_equal(self.loadings)

        def all_but_last(rows: slice) -> Array:
            alive = loads.alive[:1] if rows_are_alike else loads.alive[rows]
            damping = 1 + alive[:, :, None] * sizes
            terms = loads.at_end[rows, :-1, None] * -sizes
            np.exp(terms, out=terms)
            integrals = np.einsum("...u,...u->...", terms, weights / (damping[:, 1:] * damping[:, :-1]))
            return (integrals * times[rows, :-1] * loadings[rows, :-1]).sum(1)

        return by_blocks(all_but_last, len(z), z.shape[1] * len(sizes)) + times[:, -1] * self._psi(loadings[:, -1])

    def _moment_nodes(self, load: Array, most: int) -> tuple[Array, Array]:
        """Quadrature nodes u for the integrals of u^n exp(-u * load) nu(du), and their log weights log(u^n nu(du)).

        The weights have the entries (node, n - 1) for n = 1..most. nu is the driving subordinator's Lévy measure.
        """
        least = min(load[load > 0].min(initial=np.inf), self.loadings.min())
        total = self.loadings.sum(-1).max() + load.max(initial=0)
        log_sizes, log_rates = self._driver_nodes(least, total, most)
        # Without tempering a vast jump weighs on the mean as 1 / (u * alive) times u: cap it in both.
        log_sizes = np.minimum(log_sizes, _LARGEST_LOG_SIZE)
        return np.exp(log_sizes), log_rates[:, None] + log_sizes[:, None] * np.arange(1, most + 1)

    def _log_end_moments(self, z: Array, loadings: Array) -> Array:
        """Entry (n - 1, point, k): log of the integral of u^n exp(-u y) nu(du), valid where y is positive.

        Here y = sum(a_i max(log(z_i / z[k]), 0)) for rows of sorted times z and ``loadings`` a, and nu is the Lévy
        measure of the subordinator that drives the factor.
        """
        load = _loads(z, loadings).at_end
        sizes, log_powers = self._moment_nodes(load, z.shape[1])
        load_column = load.reshape(-1, 1)
        log_moments = by_blocks(
            lambda rows: _log_power_sums(load_column[rows] * -sizes, log_powers), load.size, len(sizes)
        )
        return log_moments.T.reshape(-1, *z.shape)

    def _log_cumulants(self, z: Array, loadings: Array, extra: int = 0) -> Array:
        """Entry (n - 1, point, k): log of the integral of u^n exp(-u y(s)) nu(du) ds, for s from z[k - 1] to z[k].

        Here y(s) = sum(a_i max(log(z_i / s), 0)) for rows of sorted times z and ``loadings`` a, nu is the driving
        subordinator's Lévy measure, and n goes up to ``extra`` plus the number of times from k on. With d = 1 + u *
        sum(a[k:]), the integral over s is z[k] exp(-u y(z[k])) (1 - (z[k - 1] / z[k])^d) / d.
        """
        loads = _loads(z, loadings)
        size = z.shape[1]
        sizes, log_powers = self._moment_nodes(loads.at_end, size + extra)
        log_cumulants = np.full((size + extra, *z.shape), -np.inf)
        for k in range(size):
            most = size + extra - k

            def in_interval(rows: slice, k: int = k, most: int = most) -> Array:
                damping = 1 + loads.alive[rows, k, None] * sizes
                log_weights = np.log(-np.expm1(-damping * loads.log_ratio[rows, k, None]) / damping)
                log_weights -= loads.at_end[rows, k, None] * sizes
                return _log_power_sums(log_weights, log_powers[:, :most])

            log_cumulants[:most, :, k] = by_blocks(in_interval, len(z), len(sizes)).T + np.log(z[:, k])
        return log_cumulants

    def proposal_rate(self, exposed: Array) -> Array:
        """psi(exposed), which is exactly the rate of first hits on that total loading."""
        return self._psi(exposed)

    def propose(self, rng: np.random.Generator, exposed: Array, now: Array) -> tuple[Array, Array]:
        """The log times log s and the sizes u of jumps that first hit the ``exposed`` loading ``now``.

        Given u, log(now / s) is exponential with the rate 1 + u * exposed. No proposal is rejected.
        """
        sizes = self._drivers[0].draw_f2_lethal(rng, exposed)
        rate_so_far = self.measures[0].psi(exposed) if len(self.measures) > 1 else 0.0
        for measure, driver in zip(self.measures[1:], self._drivers[1:]):  # each takes over its share of those so far
            rate = measure.psi(exposed)
            rate_so_far = rate_so_far + rate
            redrawn = np.flatnonzero(rng.random(len(exposed)) * rate_so_far < rate)
            sizes[redrawn] = driver.draw_f2_lethal(rng, exposed[redrawn])
        log_s = np.log(now) - exponential(rng, len(exposed)) / (1 + sizes * exposed)
        return log_s, np.maximum(sizes, TINY)


def _log_power_sums(log_weights: Array, log_powers: Array) -> Array:
    """log(exp(log_weights) @ exp(log_powers)), whose columns are successive powers of sizes that span many decades.

    Powers are taken a few at a time and scaled by the first, so that nothing that matters underflows.
    """
    columns = []
    for first in range(0, log_powers.shape[1], _POWERS_AT_ONCE):
        block = log_powers[:, first : first + _POWERS_AT_ONCE]
        scaled = log_weights + block[:, 0]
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
        """Raise ValueError unless the Lévy density is completely monotone (the Bondesson class)."""
        measure.f2_driver()
