"""Time-dependent hazard rates."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from .._core import limits
from .._core.aligned_arguments import along
from .._core.checks import NON_NEGATIVE, POSITIVE, PROBABILITY, Domain, as_floats, scalar, within
from .._core.errors import InfeasibleError
from .._core.parameters import Block, Number
from .._core.types import Array, Values
from .._numerics.arrays import previous
from .._numerics.logspace import quiet
from .base import CumulativeHazard, last_finite_hazard
from .scipy_laws import ScipyHazard
from .swap_legs import CLOSED_FORM_TOLERANCE, SPREAD, Discount, Schedule

_DEFAULT_PROBABILITY = Domain("in [0, 1) (a fraction, not a percentage)", upper=1.0, includes_lower=True)

# Finding the hazard rate that gives a quoted spread.
_SAME_QUOTE = 1e-10  # the relative gap within which the legs cannot tell two spreads apart
_QUOTE_ROUNDING = 1e-12  # the share of a quote by which it may fall short of the spread at a rate of 0
_BRACKET_GROWTH = 4  # the factor by which the upper bound on the rate is raised
_INFINITE_RATE = 1e6  # a rate counts as infinite at this multiple of both quote / severity and 1 / maturity
_RATE_TOLERANCE = 1e-13  # of the root search, relative to the quote and to the rate


def _increasing_times(times: ArrayLike, name: str = "times") -> Array:
    """The argument ``name`` as a vector, checked to hold one or more positive, strictly increasing times."""
    grid = np.atleast_1d(within(name, times, POSITIVE))
    if grid.ndim != 1 or not len(grid) or np.any(np.diff(grid) <= 0):
        raise ValueError(f"{name}={grid.tolist()} is not allowed: list one or more strictly increasing times.")
    return grid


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
        cls, maturities: ArrayLike, spreads: ArrayLike, rate: Discount, *, recovery: float = 0.4, frequency: float = 4
    ) -> HazardCurve:
        """The curve under which credit default swaps of these maturities have these spreads.

        The rates are found one after another, so that `pricing.cds` gives back each spread.

        Parameters
        ----------
        maturities : array_like
            Strictly increasing positive times.
        spreads : array_like
            Fractions a year, such as 0.0085 for 85 basis points.
        rate : float or callable
            A continuously compounded interest rate, or a function from times to discount factors.
        recovery : float
            The fraction of the notional that a default leaves.
        frequency : float
            The number of premiums a year.

        Examples
        --------
        >>> import numpy as np
        >>> from mrf_stats import HazardCurve
        >>> np.round(HazardCurve.from_cds_spreads([3, 5], [0.006, 0.009], 0.03).rates, 5)
        array([0.00996, 0.02331])
        """
        grid = _increasing_times(maturities, "maturities")
        limits.require(len(grid), limits.QUOTES, "The number of maturities", "keep fewer, such as one a quarter")
        quotes = along("spreads", spreads, SPREAD, "maturities", maturities, len(grid))
        rates: list[float] = []
        severity = 1 - scalar("recovery", recovery, _DEFAULT_PROBABILITY)
        for k, quote in enumerate(quotes.tolist()):
            schedule = Schedule(rate, grid[k], frequency)
            rates.append(_next_rate(grid[: k + 1], rates, quote, severity, schedule))
        return cls(grid, rates)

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


def _next_rate(maturities: Array, earlier: list[float], quote: float, severity: float, schedule: Schedule) -> float:
    """The hazard rate between the last two ``maturities`` that gives the last credit default swap the spread ``quote``.

    ``earlier`` holds the rates up to the other maturities, and ``severity`` is 1 - recovery.
    """

    @cache
    def excess(rate: float) -> float:
        """The swap's fair spread with this last hazard rate, minus the quote."""
        curve = HazardCurve(maturities, [*earlier, rate])

        def default_probability(t: Array) -> Array:
            return -np.expm1(-curve._cumulative(t))[:, None]

        protection, annuity = schedule.legs(default_probability, maturities, CLOSED_FORM_TOLERANCE)
        return float(severity * protection[0] / annuity[0] - quote)

    def refusal(need: str, bound: str, rate: float) -> ValueError:
        """The error for a quote that no rate gives. It names the spread at ``rate``, the nearest that can be had."""
        return ValueError(
            f"spreads[{len(earlier)}]={quote:g} at maturity {maturities[-1]:g} needs {need} hazard rate after "
            f"{previous(maturities)[-1]:g}: the earlier quotes allow {bound} {quote + excess(rate):.6g}. "
            "Correct that quote or drop it."
        )

    # Once few names are left, a quote hardly depends on the last rate, so rounding alone would choose it.
    if earlier and abs(excess(earlier[-1])) <= _SAME_QUOTE * quote:
        return earlier[-1]
    if excess(0.0) > _QUOTE_ROUNDING * quote:
        raise refusal("a negative", "no less than", 0.0)
    if excess(0.0) >= 0:
        return 0.0
    low, high = 0.0, 2 * quote / severity
    while excess(high) < 0:
        if high > _INFINITE_RATE * max(quote / severity, 1 / maturities[-1]):
            raise refusal("an infinite", "no more than", high)
        low, high = high, _BRACKET_GROWTH * high
    return float(brentq(excess, low, high, xtol=_RATE_TOLERANCE * quote, rtol=_RATE_TOLERANCE))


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
