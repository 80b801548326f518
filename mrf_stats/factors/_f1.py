"""Family F1 of Bernhart, Mai and Scherer: the kernel f(v) = max(1 - v, 0)."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from .._core.types import Array
from .._levy.measures import Measure
from .._levy.tabulated import Tabulated
from .._numerics.arrays import in_order, pick, previous, sum_after, sum_from
from .._numerics.logspace import TINY, log_add, log_sum, softplus
from .._numerics.quadrature import gauss_legendre
from ._min_stable import MinStableFactor, MinStableTerm

_NODES, _WEIGHTS = gauss_legendre(12)


def _loads(z: Array, loadings: Array) -> tuple[Array, Array, Array]:
    """On the stretch up to each sorted z, the load sum(a * f(s / z)) falls linearly: its slope and its ends."""
    slope = sum_from(np.where(z >= TINY, loadings / z, 0.0))
    fall = (z - previous(z)) * slope
    end = sum_after(fall)
    return slope, end + fall, end


class F1Term(MinStableTerm):
    _kernel_area = 0.5
    _weight_power = 1

    @cached_property
    def _drivers(self) -> list[Measure]:
        return [driver for measure in self.measures for driver in measure.f1_drivers()]

    @staticmethod
    def warp(t: Array) -> Array:
        return -1 / t

    @staticmethod
    def unwarp(warped: Array) -> Array:
        return 1 / np.abs(np.minimum(warped, 0.0))

    @staticmethod
    def _kernel_gain(s: Array, start: Array, distance: Array) -> Array:
        return s / start * (distance / (start + distance))

    def _area(self, load: Array) -> Array:
        """load * psi(load): the integral of the driver's exponent."""
        return load * sum(measure.psi(load) for measure in self.measures)

    def _hazard(self, z: Array) -> Array:
        """The sum over stretches of the fall in y psi(y) over the slope of the load y."""
        order = np.argsort(z, axis=1)
        slope, start, _ = _loads(pick(z, order), in_order(self.loadings, order))
        return np.where(slope > 0, -np.diff(self._area(start), axis=1, append=0) / slope, 0.0).sum(1)

    def _log_end_moments(self, z: Array, loadings: Array) -> Array:
        end = _loads(z, loadings)[2]
        return reduce(
            log_add, (driver.log_moments(np.where(end > 0, end, 1.0), z.shape[1]) for driver in self._drivers)
        )

    def _log_cumulants(self, z: Array, loadings: Array, extra: int = 0) -> Array:
        slope, start, end = _loads(z, loadings)
        earlier, size = previous(z), z.shape[1]
        cumulants = np.full((size + extra, *z.shape), -np.inf)
        for k in range(size):
            stretch = earlier[:, k], z[:, k], slope[:, k], start[:, k], end[:, k]
            for driver in self._drivers if k < size - 1 else []:
                cumulants[: size + extra - k, :, k] = log_add(
                    cumulants[: size + extra - k, :, k], _stretch_cumulants(driver, size + extra - k, *stretch)
                )
        # Where the load ends at 0 the mean has a closed form, which also covers the stable singularity.
        last = (end == 0) & (start > 0)
        reach, load = 1 / slope[last], start[last]
        mean = earlier[last] / reach * sum(driver.psi(load) for driver in self._drivers) + self._area(load)
        cumulants[0][last] = np.log(mean) + 2 * np.log(reach)
        return cumulants

    def _driver_nodes(self, least: float, total: float, order: int) -> tuple[Array, Array]:
        log_sizes, log_rates = zip(*(driver.nodes(least, total, order) for driver in self._drivers))
        return np.concatenate(log_sizes), np.concatenate(log_rates)

    def _proposal_rate(self, alive: Array) -> Array:
        return sum((driver.psi(alive) for driver in self._drivers[1:]), self._drivers[0].psi(alive))

    def _propose(self, rng: np.random.Generator, alive: Array, now: Array) -> tuple[Array, Array]:
        sizes, passed = self._drivers[0].draw_lethal(rng, alive)
        seen = self._drivers[0].psi(alive) if len(self._drivers) > 1 else 0.0
        for driver in self._drivers[1:]:
            rate = driver.psi(alive)
            seen = seen + rate
            other = np.flatnonzero(rng.random(len(alive)) * seen < rate)
            sizes[other], passed[other] = driver.draw_lethal(rng, alive[other])
        share = 1 - passed / alive
        return -1 / (now * share), sizes * (now * share) * (rng.random(len(alive)) < share)


def _stretch_cumulants(
    driver: Measure, most: int, first: Array, last: Array, slope: Array, start: Array, end: Array
) -> Array:
    """log integrals of s^n * (the driver's n-th moment at the load) ds over one stretch, n = 1..most.

    In the log odds of slope * s against load + tempering the integrand is smooth and rises towards
    the upper end, so Gauss panels go down from there and widen.
    """
    result = np.full((most, len(first)), -np.inf)
    rows = np.flatnonzero((last > first) & (end + driver.tempering > 0))
    first, last, slope, start, end = (
        a[rows] for a in (first, last, slope, start + driver.tempering, end + driver.tempering)
    )
    log_total, top = np.log(end + slope * last), np.log(slope * last / end)
    length = np.log1p((last - first) / first) + np.log1p(slope * (last - first) / end)
    length = np.minimum(length, np.maximum(top, 0) + 20)
    powers, log_slope = np.arange(1, most + 1)[:, None, None], np.log(slope)
    width, covered = min(8 / (most + 1), 3.0), 0.0
    while len(rows):
        span = np.minimum(length - covered, width)
        odds = top - covered - span * _NODES[:, None]
        log_rest = -softplus(odds)
        log_s = log_total - log_slope + odds + log_rest
        moments = driver.log_moments(np.maximum(np.exp(log_total + log_rest) - driver.tempering, 0.0), most)
        panel = log_sum(moments + powers * log_s + (log_s + log_rest + np.log(span * _WEIGHTS[:, None])), 1)
        result[:, rows] = log_add(result[:, rows], panel)
        covered, width = covered + width, min(1.5 * width, 3.0 if covered < 6 or top.max() > covered - 3 else 8.0)
        going = length > covered
        rows, length, top, log_total, log_slope = (a[going] for a in (rows, length, top, log_total, log_slope))
    return result


@dataclass(frozen=True)
class MinStableF1(MinStableFactor):
    """The factor behind `MSMVE_F1`, without that family's rescaling of the margins.

    Parameters
    ----------
    subordinator : `Subordinator`
        As in `MSMVE_F1`, which gives this factor's term.

    Examples
    --------
    >>> from mrf_stats import FactorModel, Stable, factors
    >>> float(FactorModel(4, factors.MinStableF1(Stable(0.5))).logsf([1, 1, 1, 1]))
    -2.0
    """

    _term = F1Term

    def _check_class(self, measure: Measure) -> None:
        if not isinstance(measure, Tabulated) or measure.has_levy_density():
            measure.f1_drivers()
