"""Time-dependent hazard rates."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core import limits
from .._core.aligned_arguments import along
from .._core.checks import NON_NEGATIVE, POSITIVE, PROBABILITY, Domain, as_floats, brief, scalar, vector, within
from .._core.errors import ApproximationWarning, InfeasibleError, warn
from .._core.parameters import Block, Number
from .._core.tables import Table, read_table
from .._core.types import Array, Values
from .._numerics.arrays import previous
from .._numerics.logspace import quiet
from .base import CumulativeHazard, last_finite_hazard
from .quoted_spreads import rates_for_quotes
from .scipy_laws import ScipyHazard
from .swap_legs import SPREAD, Discount, Schedule

_TENOR = re.compile(r"(\d+\.?\d*) ?([YyMm]?)")  # a column's label, such as 5, 5Y or 6M
_TENOR_SLACK = 0.3  # in years, by which a swap's maturity may differ from its label, as it ends on a standard date
_ROUNDING = 1e-9  # relative, of a time or a hazard that has been through an inverse
_PROBE = 1e100  # a larger time or hazard only asks whether a curve has an end
_DEFAULT_PROBABILITY = Domain("in [0, 1) (a fraction, not a percentage)", upper=1.0, includes_lower=True)


def _increasing_times(times: ArrayLike, name: str = "times") -> Array:
    """The argument ``name`` as a vector, checked to hold one or more positive, strictly increasing times."""
    grid = np.atleast_1d(within(name, times, POSITIVE))
    if grid.ndim != 1 or not len(grid) or np.any(np.diff(grid) <= 0):
        raise ValueError(f"{name}={grid.tolist()} is not allowed: list one or more strictly increasing times.")
    return grid


def _in_order_of_maturities(table: Table, maturities: Array) -> Array:
    """The table's values, with columns that are labelled by their maturities, as 5 or "5Y", put in that order."""
    tenors = [_TENOR.fullmatch(label.strip()) for label in table.names or ()]
    years = [float(tenor[1]) / (12 if tenor[2] in ("m", "M") else 1) for tenor in tenors if tenor]
    if not years or len(years) < len(tenors):
        return table.values
    if len(years) != len(maturities) or not np.allclose(np.sort(years), maturities, rtol=0, atol=_TENOR_SLACK):
        raise ValueError(
            f"spreads has the columns {brief(table.names)}, but maturities={maturities.tolist()}; give it one column "
            "for each maturity, or pass spreads.to_numpy() to take the columns in their order."
        )
    return table.values[:, np.argsort(years)]


def _curves_by_row(
    curve: Callable[[object, object], HazardCurve], table: Table, grid: Array, recovery: object
) -> pd.Series:
    """The ``curve`` of each row of a table of spreads with its recovery, labelled as the rows. Errors name the row."""
    index = pd.RangeIndex(len(table.values)) if table.rows is None else table.rows
    limits.require(table.values.size, limits.QUOTES_IN_TABLE, "The size of spreads", "pass fewer names at a time")
    names = tuple(map(str, index))
    recoveries = vector("recovery", recovery, _DEFAULT_PROBABILITY, len(index), "row of spreads", names)
    curves = []
    for name, row, recovered in zip(index, _in_order_of_maturities(table, grid), recoveries):
        try:
            curves.append(curve(row, recovered))
        except ValueError as error:
            raise type(error)(f"In row {name!r} of spreads: {error}") from None
    return pd.Series(curves, index, object)


class Curve(Block, CumulativeHazard):
    """What every hazard curve offers, however it was made."""

    _is_linear = True

    def _checked_cumulative(self, t: Array) -> Array:
        """The cumulative hazard at any real ``t``. Raises where it is inf only because the density has underflowed."""
        hazard = self._cumulative(np.maximum(t, 0))
        is_infinite = (hazard == np.inf) & (t < np.inf)
        if is_infinite.any() and last_finite_hazard(self._cumulative, self._knots().max(initial=0)) < np.inf:
            raise InfeasibleError(
                f"t={t[is_infinite][0]:g} lies where the density of {self!r} underflows; use earlier times."
            )
        return hazard

    @quiet
    def cumulative(self, t: ArrayLike) -> Values:
        """The cumulative hazard, which is the integral of the rate up to ``t``."""
        t = as_floats("t", t)
        return self._checked_cumulative(t)[()]

    @quiet
    def rate(self, t: ArrayLike) -> Values:
        """The hazard rate at ``t``."""
        t = as_floats("t", t)
        self._checked_cumulative(t)
        rate_elsewhere = np.where(t < 0, 0.0, np.nan)
        return np.where(t >= 0, np.exp(self._log_rate(np.maximum(t, 0))), rate_elsewhere)[()]

    @quiet
    def default_probability(self, t: ArrayLike) -> Values:
        """The probability that the shock has come by ``t``, which is ``1 - exp(-cumulative(t))``."""
        return -np.expm1(-self._cumulative(np.maximum(as_floats("t", t), 0)))[()]


class _CurvePieces(NamedTuple):
    """The stretches of time on which a `HazardCurve` has a constant rate, with an entry for each."""

    starts: Array
    rates: Array
    hazards_before: Array  # the cumulative hazard at each start


@dataclass(frozen=True, init=False)
class HazardCurve(Curve):
    """A hazard rate that is constant between given times.

    As a factor, it is a fatal shock that comes at this rate. It can also be the clock of a subordinator, or a baseline.

    Parameters
    ----------
    times : array_like
        Strictly increasing positive times.
    rates : array_like
        The non-negative ``rates[k]`` holds up to ``times[k]``. The last rate goes on for ever.

    Examples
    --------
    >>> from mrf_stats import HazardCurve
    >>> curve = HazardCurve([1, 5], [0.01, 0.03])
    >>> curve.cumulative([1, 5, 10]).round(2)
    array([0.01, 0.13, 0.28])
    """

    times: tuple[float, ...]
    rates: tuple[float, ...]

    _is_piecewise_linear = True

    def __init__(self, times: ArrayLike, rates: ArrayLike) -> None:
        grid = _increasing_times(times)
        checked_rates = along("rates", rates, NON_NEGATIVE, "times", times, len(grid))
        object.__setattr__(self, "times", tuple(grid.tolist()))
        object.__setattr__(self, "rates", tuple(checked_rates.tolist()))

    @classmethod
    def from_default_probabilities(cls, times: ArrayLike, p: ArrayLike) -> HazardCurve | LifeTable:
        """The curve whose shock has come by ``times[k]`` with probability ``p[k]``.

        A life table may end in a probability of 1. The deaths in that last stretch are then spread evenly over it, so
        that the rate rises without bound. Such a curve has ``times`` and ``p``, but no ``rates``.

        Examples
        --------
        >>> from mrf_stats import HazardCurve
        >>> curve = HazardCurve.from_default_probabilities([1, 5], [0.02, 0.15])
        >>> curve.default_probability([1, 5]).round(10)
        array([0.02, 0.15])
        """
        grid = _increasing_times(times)
        probabilities = along("p", p, PROBABILITY, "times", times, len(grid))
        falls = np.diff(probabilities) < 0
        if falls.any():
            k = np.argmax(falls)
            raise ValueError(
                f"p falls from {probabilities[k]:g} at horizon {grid[k]:g} to {probabilities[k + 1]:g} at horizon "
                f"{grid[k + 1]:g}, but cumulative default probabilities cannot fall; drop that horizon, "
                "or pass np.maximum.accumulate(p)."
            )
        if probabilities[-1] == 1:
            return LifeTable(grid, probabilities)
        return cls(grid, np.diff(-np.log1p(-probabilities), prepend=0) / np.diff(grid, prepend=0))

    @classmethod
    @quiet
    def from_cds_spreads(
        cls,
        maturities: ArrayLike,
        spreads: ArrayLike,
        rate: Discount,
        *,
        recovery: ArrayLike = 0.4,
        frequency: float = 4,
    ) -> HazardCurve | pd.Series:
        """The curve under which credit default swaps of these maturities have these spreads.

        The rates are found one after another, so that `pricing.cds` gives back each spread.

        Parameters
        ----------
        maturities : array_like
            Strictly increasing positive times.
        spreads : array_like or DataFrame
            Fractions a year, such as 0.0085 for 85 basis points. A table has a row for each name, and a column for each
            maturity.
        rate : float or callable
            A continuously compounded interest rate, or a function from times to discount factors.
        recovery : float, or one for each row of a table
            The fraction of the notional that a default leaves.
        frequency : float
            The number of premiums a year.

        Returns
        -------
        `HazardCurve`, or for a table a ``Series`` of them
            `MOExponential.from_default_curves` takes either.

        Examples
        --------
        >>> import numpy as np
        >>> from mrf_stats import HazardCurve
        >>> np.round(HazardCurve.from_cds_spreads([3, 5], [0.006, 0.009], 0.03).rates, 5)
        array([0.00996, 0.02331])
        """
        grid = _increasing_times(maturities, "maturities")
        limits.require(len(grid), limits.QUOTES, "The number of maturities", "keep fewer, such as one a quarter")
        schedules = [Schedule(rate, maturity, frequency) for maturity in grid]

        def curve(row: object, recovered: object) -> HazardCurve:
            quotes = along("spreads", row, SPREAD, "maturities", maturities, len(grid))
            severity = 1 - scalar("recovery", recovered, _DEFAULT_PROBABILITY)
            return cls(grid, rates_for_quotes(grid, quotes, severity, schedules))

        table = read_table("spreads", spreads)
        if table.values.ndim != 2:
            return curve(spreads, recovery)
        return _curves_by_row(curve, table, grid, recovery)

    @staticmethod
    def from_distribution(frozen: object) -> Curve:
        """The exact hazard of a frozen scipy distribution on (0, inf), or of a `UnivariateLaw`.

        The result has `rate`, `cumulative` and `default_probability`, and serves wherever a `HazardCurve` does.

        Examples
        --------
        >>> from mrf_stats import HazardCurve
        >>> from scipy import stats
        >>> float(HazardCurve.from_distribution(stats.weibull_min(2)).cumulative(3))
        9.0
        """
        return frozen if isinstance(frozen, Curve) else DistributionCurve(ScipyHazard("frozen", frozen))

    def _as_estimated(self) -> EstimatedCurve:
        """This curve as one that warns after its last time but one. Pickles call this method by its name."""
        return EstimatedCurve(self.times, self.rates)

    @cached_property
    def _pieces(self) -> _CurvePieces:
        """The start and the hazard rate of each interval of constant rate, and the hazard accumulated before it."""
        times = np.array(self.times)
        rates = np.array(self.rates)
        starts = previous(times)
        return _CurvePieces(starts, rates, previous(np.cumsum(rates * (times - starts))))

    def _cumulative(self, t: Array) -> Array:
        """The hazard accumulated before t's interval of constant rate, plus that rate times the time spent in it."""
        starts, rates, hazards_before = self._pieces
        piece = np.searchsorted(starts[1:], t)
        elapsed = np.where((rates[piece] == 0) & (t == np.inf), 0, t - starts[piece])  # 0 * inf would be NaN
        return hazards_before[piece] + rates[piece] * elapsed

    def _log_rate(self, t: Array) -> Array:
        """The log of the piecewise constant hazard rate at t. Where the rate jumps, the earlier one counts."""
        starts, rates, _ = self._pieces
        return np.log(rates)[np.searchsorted(starts[1:], t)]

    def _inverse(self, hazard: Array) -> Array:
        """The first time when ``hazard`` is reached; for a hazard of 0, the time when the rate turns positive."""
        starts, rates, hazards_before = self._pieces
        piece = np.searchsorted(hazards_before[1:], hazard)
        times = starts[piece] + (hazard - hazards_before[piece]) / rates[piece]
        return np.where(hazard == 0, starts[np.argmax(rates > 0)], times)

    def _knots(self) -> Array:
        return self._pieces.starts[1:]

    def _numbers(self) -> list[Number]:
        """The numbers that a fit estimates: the rates, but not the times."""
        return [Number(f"rates[{k}]", rate, NON_NEGATIVE, per_time=True) for k, rate in enumerate(self.rates)]

    def _with_numbers(self, values: Iterator[float]) -> HazardCurve:
        """A curve with the same times, which takes its rates from ``values``."""
        return HazardCurve(self.times, [next(values) for _ in self.rates])


class EstimatedCurve(HazardCurve):
    """A curve from data that end at its last time but one. After that its rate is 0, and using it there warns."""

    def _recipe(self) -> tuple[object, ...]:
        """The call that rebuilds this curve from a pickle, which names no private file."""
        return operator.methodcaller("_as_estimated"), (HazardCurve(self.times, self.rates),)

    def _warn_if_beyond(self, values: Array, last: float) -> None:
        """Warn if some of the times or hazards lie beyond the ``last`` known one, and are no probes of infinity."""
        if np.any((values > last * (1 + _ROUNDING)) & (values < _PROBE)):
            warn(
                f"Cox's baseline knows nothing after its last failure, at {self.times[-2]:g}. No later failure is "
                "predicted, so later survival is too high; use a parametric baseline to extrapolate.",
                ApproximationWarning,
            )

    def _cumulative(self, t: Array) -> Array:
        self._warn_if_beyond(t, self.times[-2])
        return super()._cumulative(t)

    def _inverse(self, hazard: Array) -> Array:
        self._warn_if_beyond(hazard, self._pieces.hazards_before[-1])
        return super()._inverse(hazard)


@dataclass(frozen=True, init=False, repr=False)
class LifeTable(Curve):
    """The curve through the probabilities ``p`` of death by the ``times``, of which the last is 1.

    The hazard rate is constant between the times, except that the deaths in the last stretch are uniform over it.
    """

    times: tuple[float, ...]
    p: tuple[float, ...]

    def __init__(self, times: ArrayLike, p: ArrayLike) -> None:
        count = np.flatnonzero(np.asarray(p) == 1)[0] + 1
        object.__setattr__(self, "times", tuple(_increasing_times(times)[:count].tolist()))
        object.__setattr__(self, "p", tuple(within("p", p, PROBABILITY)[:count].tolist()))

    def __repr__(self) -> str:
        return f"HazardCurve.from_default_probabilities({self.times}, {self.p})"

    def _recipe(self) -> tuple[object, ...]:
        """The public function and the arguments that rebuild this curve from a pickle."""
        return HazardCurve.from_default_probabilities, (self.times, self.p)

    @cached_property
    def _early(self) -> Curve:
        """The curve that holds before the last stretch."""
        if len(self.times) == 1:
            return HazardCurve(self.times, [0.0])
        return HazardCurve.from_default_probabilities(self.times[:-1], self.p[:-1])

    @property
    def _last_stretch(self) -> tuple[float, float]:
        """The times at which the last stretch begins and ends."""
        return (0.0, *self.times)[-2], self.times[-1]

    def _cumulative(self, t: Array) -> Array:
        """The early curve's hazard, plus -log((end - t) / (end - start)) within the last stretch."""
        start, end = self._last_stretch
        share = np.clip((t - start) / (end - start), 0, 1)
        return self._early._cumulative(np.minimum(t, start)) - np.log1p(-share)

    def _log_rate(self, t: Array) -> Array:
        """The early curve's log rate, then -log(end - t) within the last stretch, and -inf after its end."""
        start, end = self._last_stretch
        late = np.where(t < end, -np.log(end - t), -np.inf)
        return np.where((t <= start) & (start > 0), self._early._log_rate(t), late)

    def _inverse(self, hazard: Array) -> Array:
        start, end = self._last_stretch
        beyond = hazard - self._early._cumulative(np.array(start))
        is_early = (beyond <= 0) & (beyond < hazard)
        return np.where(is_early, self._early._inverse(hazard), end - (end - start) * np.exp(-beyond))

    def _knots(self) -> Array:
        return np.array(self.times)


@dataclass(frozen=True, repr=False)
class DistributionCurve(Curve):
    """The hazard of a scipy distribution as a curve, which is what ``HazardCurve.from_distribution`` returns."""

    law: ScipyHazard

    def __post_init__(self) -> None:
        if not isinstance(self.law, ScipyHazard):
            object.__setattr__(self, "law", ScipyHazard("frozen", self.law))

    def __repr__(self) -> str:
        return f"HazardCurve.from_distribution({self.law!r})"

    def _recipe(self) -> tuple[object, ...]:
        """The public function and the arguments that rebuild this curve from a pickle."""
        return HazardCurve.from_distribution, (self.law.picklable,)

    def _cumulative(self, t: Array) -> Array:
        return self.law._cumulative(t)

    def _log_rate(self, t: Array) -> Array:
        return self.law._log_rate(t)

    def _inverse(self, hazard: Array) -> Array:
        return self.law._inverse(hazard)

    def _knots(self) -> Array:
        return self.law._knots()
