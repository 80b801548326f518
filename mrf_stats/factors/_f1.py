"""Family F1 of Bernhart, Mai and Scherer: the kernel f(v) = max(1 - v, 0).

At a point z, the *load* at time s is y(s) = sum of a_i f(s / z_i). A jump u at s spares all with probability exp(-u y).
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._levy.measures import Measure
from .._levy.tabulated import Tabulated
from .._numerics.arrays import in_order, previous, sum_after, sum_from, take_by_row
from .._numerics.logspace import TINY, log_add, log_sum, softplus
from .._numerics.quadrature import gauss_legendre
from ._min_stable import MinStableFactor, MinStableTerm

# The cumulants are integrated by Gauss panels in a log odds, from an interval's end downwards.
_NODES, _WEIGHTS = gauss_legendre(12)
_LOG_ODDS_DEPTH = 20  # the panels stop this far below the lower of 0 and the log odds at the end
_FIRST_PANEL_LOG_RANGE = 8  # the first panel's width times the highest power of s, which bounds that power's variation
_PANEL_GROWTH = 1.5  # each panel's width over that of the one before
_NARROW_PANEL = 3.0  # the largest width near the end, and until the log odds are in the tail
_WIDE_PANEL = 8.0  # the largest width elsewhere
_NEAR_END = 6  # the distance from the end within which panels stay narrow
_TAIL_LOG_ODDS = -3  # below this, s is nearly proportional to the odds


class _LinearLoads(NamedTuple):
    """The load on the interval up to each of the sorted times, where it falls linearly."""

    slope: Array  # how fast it falls
    at_start: Array
    at_end: Array


def _loads(z: Array, loadings: Array) -> _LinearLoads:
    """The load sum(a_i max(1 - s / z_i, 0)) on the interval up to each time, for rows of sorted z and loadings."""
    slope = sum_from(np.where(z >= TINY, loadings / z, 0.0))
    fall = (z - previous(z)) * slope
    at_end = sum_after(fall)
    return _LinearLoads(slope, at_end + fall, at_end)


class F1Term(MinStableTerm):
    """The min-stable term with f(v) = max(1 - v, 0), so that weight(s) = s and warp(t) = -1 / t."""

    _kernel_area = 0.5
    _weight_power = 1

    @cached_property
    def _drivers(self) -> list[Measure]:
        """Lévy measures that add up to that of L, where the factor is H(t) = integral of max(1 - s / t, 0) dL(s).

        Their Laplace exponents add up to (y psi(y))', where psi is that of H(1).
        """
        return [driver for measure in self.measures for driver in measure.f1_drivers()]

    @staticmethod
    def warp(t: Array) -> Array:
        return -1 / t

    @staticmethod
    def unwarp(warped: Array) -> Array:
        """The time -1 / warped; inf for a warped time of 0 or more, which is never reached."""
        return 1 / np.abs(np.minimum(warped, 0.0))

    @staticmethod
    def _kernel_increment(s: Array, start: Array, distance: Array) -> Array:
        """s / start - s / (start + distance), without cancellation."""
        return s / start * (distance / (start + distance))

    def _integrated_exponent(self, load: Array) -> Array:
        """load * psi(load), where psi is the Laplace exponent of the factor H(t) at t = 1.

        That is the integral from 0 to ``load`` of the exponent of L, in H(t) = integral of max(1 - s / t, 0) dL(s).
        """
        return load * sum(measure.psi(load) for measure in self.measures)

    def _hazard(self, z: Array) -> Array:
        """This factor's summand of -log sf at each row of the times z.

        y(s) = sum(a_i max(1 - s / z_i, 0)), for the loadings a, is linear between the sorted z. Each such interval adds
        the fall in y psi(y) over the rate at which y falls, where psi is the factor's Laplace exponent at time 1.
        """
        order = np.argsort(z, axis=1)
        loads = _loads(take_by_row(z, order), in_order(self.loadings, order))
        falls = -np.diff(self._integrated_exponent(loads.at_start), axis=1, append=0)
        return np.where(loads.slope > 0, falls / loads.slope, 0.0).sum(1)

    def _log_end_moments(self, z: Array, loadings: Array) -> Array:
        """Entry (n - 1, point, k): log of the integral of u^n exp(-u y) nu(du), valid where y is positive.

        Here y = sum(a_i max(1 - z[k] / z_i, 0)) for rows of sorted times z and ``loadings`` a, and nu is the Lévy
        measure of the subordinator that drives the factor.
        """
        load = _loads(z, loadings).at_end
        positive_load = np.where(load > 0, load, 1.0)
        return reduce(log_add, (driver.log_moments(positive_load, z.shape[1]) for driver in self._drivers))

    def _log_cumulants(self, z: Array, loadings: Array, extra: int = 0) -> Array:
        """Entry (n - 1, point, k): log of the integral of (u s)^n exp(-u y(s)) nu(du) ds from z[k - 1] to z[k].

        Here y(s) = sum(a_i max(1 - s / z_i, 0)) for rows of sorted times z and ``loadings`` a, and nu is the Lévy
        measure of the subordinator that drives the factor. n goes up to ``extra`` plus the number of times from k on.
        """
        loads = _loads(z, loadings)
        starts = previous(z)
        size = z.shape[1]
        log_cumulants = np.full((size + extra, *z.shape), -np.inf)
        for k in range(size - 1):
            most = size + extra - k
            for driver in self._drivers:
                part = _interval_cumulants(driver, most, starts[:, k], z[:, k], loads.slope[:, k], loads.at_end[:, k])
                log_cumulants[:most, :, k] = log_add(log_cumulants[:most, :, k], part)

        # Where the load ends at 0 the mean has a closed form, which also covers the stable singularity.
        is_last = (loads.at_end == 0) & (loads.at_start > 0)
        time_per_load = 1 / loads.slope[is_last]
        load = loads.at_start[is_last]
        exponent = sum(driver.psi(load) for driver in self._drivers)
        scaled_mean = starts[is_last] / time_per_load * exponent + self._integrated_exponent(load)
        log_cumulants[0][is_last] = np.log(scaled_mean) + 2 * np.log(time_per_load)
        return log_cumulants

    def proposal_rate(self, exposed: Array) -> Array:
        """The driver's exponent at the total loading ``exposed``, which bounds the rate of first hits from above."""
        return sum((driver.psi(exposed) for driver in self._drivers[1:]), self._drivers[0].psi(exposed))

    def propose(self, rng: np.random.Generator, exposed: Array, now: Array) -> tuple[Array, Array]:
        """The warped times -1 / s and the slopes u s of jumps u, at times s, that first hit the ``exposed`` ``now``.

        The load exposed * (1 - s / now) is the loading that a lethal jump of the driver passes before it kills.
        A proposal is accepted with probability s / now, and otherwise has the slope 0.
        """
        sizes, passed = self._drivers[0].draw_lethal(rng, exposed)
        rate_so_far = self._drivers[0].psi(exposed) if len(self._drivers) > 1 else 0.0
        for driver in self._drivers[1:]:  # each part takes over its share of the proposals so far
            rate = driver.psi(exposed)
            rate_so_far = rate_so_far + rate
            redrawn = np.flatnonzero(rng.random(len(exposed)) * rate_so_far < rate)
            sizes[redrawn], passed[redrawn] = driver.draw_lethal(rng, exposed[redrawn])
        fraction = 1 - passed / exposed
        s = now * fraction
        is_accepted = rng.random(len(exposed)) < fraction
        return -1 / s, sizes * s * is_accepted


def _interval_cumulants(driver: Measure, most: int, start: Array, end: Array, slope: Array, end_load: Array) -> Array:
    """Entry (n - 1, point), for n up to ``most``: log of the integral of (u s)^n exp(-u y(s)) driver(du) ds.

    ``driver`` is a Lévy measure, whose density has the factor exp(-tempering * u). The time s runs from ``start`` to
    ``end``, while y(s) falls linearly with ``slope`` to ``end_load``. So the sum of slope * s and y + tempering is
    constant. In the log of their ratio the integrand is smooth and rises towards the end, so the panels of Gauss
    quadrature go down from there and widen.
    """
    log_cumulants = np.full((most, len(start)), -np.inf)
    tempered_load = end_load + driver.tempering
    rows = np.flatnonzero((end > start) & (tempered_load > 0))
    start, end, slope, tempered_load = (values[rows] for values in (start, end, slope, tempered_load))
    log_slope = np.log(slope)
    log_total = np.log(tempered_load + slope * end)
    end_log_odds = np.log(slope * end / tempered_load)
    length = np.log1p((end - start) / start) + np.log1p(slope * (end - start) / tempered_load)
    length = np.minimum(length, np.maximum(end_log_odds, 0) + _LOG_ODDS_DEPTH)

    width = min(_FIRST_PANEL_LOG_RANGE / (most + 1), _NARROW_PANEL)
    covered = 0.0
    while len(rows):
        span = np.minimum(length - covered, width)
        panel = _log_panel(driver, most, end_log_odds - covered, span, log_total, log_slope)
        log_cumulants[:, rows] = log_add(log_cumulants[:, rows], panel)
        stays_narrow = covered < _NEAR_END or end_log_odds.max() > covered + _TAIL_LOG_ODDS
        covered += width
        width = min(_PANEL_GROWTH * width, _NARROW_PANEL if stays_narrow else _WIDE_PANEL)
        unfinished = length > covered
        rows, length, end_log_odds, log_total, log_slope = (
            values[unfinished] for values in (rows, length, end_log_odds, log_total, log_slope)
        )
    return log_cumulants


def _log_panel(driver: Measure, most: int, top: Array, span: Array, log_total: Array, log_slope: Array) -> Array:
    """Entry (n - 1, point): log of the integral of (u s)^n exp(-u y) driver(du) ds over one panel of Gauss quadrature.

    ``driver`` is a Lévy measure, n goes up to ``most``, and y falls linearly in the time s, with slope * s + y +
    driver.tempering = exp(``log_total``). The panel has log(slope * s / (y + driver.tempering)) from top - span to
    ``top``.
    """
    log_odds = top - span * _NODES[:, None]
    log_load_fraction = -softplus(log_odds)
    log_s = log_total - log_slope + log_odds + log_load_fraction
    load = np.maximum(np.exp(log_total + log_load_fraction) - driver.tempering, 0.0)
    log_ds = log_s + log_load_fraction + np.log(span * _WEIGHTS[:, None])
    powers = np.arange(1, most + 1)[:, None, None]
    return log_sum(driver.log_moments(load, most) + powers * log_s + log_ds, 1)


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
        """Raise ValueError unless the Lévy density is non-increasing (the Jurek class).

        A user's measure is checked only if it has a Lévy density.
        """
        if not isinstance(measure, Tabulated) or measure.has_levy_density():
            measure.f1_drivers()
