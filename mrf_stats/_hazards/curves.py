"""Time-dependent hazard rates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from .._core import limits
from .._core.aligned_arguments import along
from .._core.checks import NON_NEGATIVE, POSITIVE, Domain, as_floats, scalar, within
from .._core.errors import InfeasibleError
from .._core.parameters import Block, Number
from .._core.types import Array, Values
from .._numerics.arrays import previous
from .._numerics.logspace import quiet
from .base import CumulativeHazard, last_finite
from .scipy_laws import ScipyHazard
from .swap_legs import CHEAP_TOLERANCE, SPREAD, Discount, Schedule

_DEFAULT_PROBABILITY = Domain("in [0, 1) (a fraction, not a percentage)", upper=1.0, has_lower=True)


def _increasing_times(times: ArrayLike, name: str = "times") -> Array:
    grid = np.atleast_1d(within(name, times, POSITIVE))
    if grid.ndim != 1 or not len(grid) or np.any(np.diff(grid) <= 0):
        raise ValueError(f"{name}={grid.tolist()} is not allowed: list one or more strictly increasing times.")
    return grid


class Curve(Block, CumulativeHazard):
    """What every hazard curve offers, however it was made."""

    _is_linear = True

    def _known_hazard(self, t: Array) -> Array:
        hazard = self._cumulative(np.maximum(t, 0))
        for value in t[(hazard == np.inf) & (t < np.inf)][:1]:
            if last_finite(self._cumulative, self._knots().max(initial=0)) < np.inf:
                raise InfeasibleError(f"t={value:g} lies where the density of {self!r} underflows; use earlier times.")
        return hazard

    @quiet
    def cumulative(self, t: ArrayLike) -> Values:
        """The cumulative hazard, which is the integral of the rate up to ``t``."""
        t = as_floats("t", t)
        return self._known_hazard(t)[()]

    @quiet
    def rate(self, t: ArrayLike) -> Values:
        """The hazard rate at ``t``."""
        self._known_hazard(t := as_floats("t", t))
        return np.where(t >= 0, np.exp(self._log_rate(np.maximum(t, 0))), np.where(t < 0, 0.0, np.nan))[()]

    @quiet
    def default_probability(self, t: ArrayLike) -> Values:
        """The probability that the shock has come by ``t``, which is ``1 - exp(-cumulative(t))``."""
        return -np.expm1(-self._cumulative(np.maximum(as_floats("t", t), 0)))[()]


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
        levels = along("rates", rates, NON_NEGATIVE, "times", times, len(grid))
        object.__setattr__(self, "times", tuple(grid.tolist()))
        object.__setattr__(self, "rates", tuple(levels.tolist()))

    @classmethod
    def from_default_probabilities(cls, times: ArrayLike, p: ArrayLike) -> "HazardCurve":
        """The curve whose shock has come by ``times[k]`` with probability ``p[k]``.

        Examples
        --------
        >>> from mrf_stats import HazardCurve
        >>> curve = HazardCurve.from_default_probabilities([1, 5], [0.02, 0.15])
        >>> curve.default_probability([1, 5]).round(10)
        array([0.02, 0.15])
        """
        grid = _increasing_times(times)
        chances = along("p", p, _DEFAULT_PROBABILITY, "times", times, len(grid))
        for k in np.flatnonzero(np.diff(chances) < 0):
            raise ValueError(
                f"p falls from {chances[k]:g} at horizon {grid[k]:g} to {chances[k + 1]:g} at horizon "
                f"{grid[k + 1]:g}, but cumulative default probabilities cannot fall; drop that horizon, "
                "or pass np.maximum.accumulate(p)."
            )
        return cls(grid, np.diff(-np.log1p(-chances), prepend=0) / np.diff(grid, prepend=0))

    @classmethod
    @quiet
    def from_cds_spreads(
        cls, maturities: ArrayLike, spreads: ArrayLike, rate: Discount, *, recovery: float = 0.4, frequency: float = 4
    ) -> "HazardCurve":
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
            rates.append(_next_rate(grid[: k + 1], rates, quote, severity, Schedule(rate, grid[k], frequency)))
        return cls(grid, rates)

    @staticmethod
    def from_distribution(frozen: object) -> Curve:
        """The exact hazard of a frozen scipy distribution on (0, inf).

        The result has `rate`, `cumulative` and `default_probability`, and serves wherever a `HazardCurve` does.

        Examples
        --------
        >>> from mrf_stats import HazardCurve
        >>> from scipy import stats
        >>> float(HazardCurve.from_distribution(stats.weibull_min(2)).cumulative(3))
        9.0
        """
        return DistributionCurve(ScipyHazard("frozen", frozen))

    @cached_property
    def _pieces(self) -> tuple[Array, Array, Array]:
        """Each piece's start, rate and the hazard accumulated before it."""
        times, rates = np.array(self.times), np.array(self.rates)
        starts = previous(times)
        return starts, rates, previous(np.cumsum(rates * (times - starts)))

    def _cumulative(self, t: Array) -> Array:
        starts, rates, levels = self._pieces
        piece = np.searchsorted(starts[1:], t)
        return levels[piece] + rates[piece] * np.where((rates[piece] == 0) & (t == np.inf), 0, t - starts[piece])

    def _log_rate(self, t: Array) -> Array:
        starts, rates, _ = self._pieces
        return np.log(rates)[np.searchsorted(starts[1:], t)]

    def _inverse(self, hazard: Array) -> Array:
        starts, rates, levels = self._pieces
        piece = np.searchsorted(levels[1:], hazard)
        return np.where(
            hazard == 0, starts[np.argmax(rates > 0)], starts[piece] + (hazard - levels[piece]) / rates[piece]
        )

    def _knots(self) -> Array:
        return self._pieces[0][1:]

    def _numbers(self) -> list[Number]:
        return [Number(f"rates[{k}]", rate, NON_NEGATIVE, True) for k, rate in enumerate(self.rates)]

    def _with_numbers(self, values: Iterator[float]) -> "HazardCurve":
        return HazardCurve(self.times, [next(values) for _ in self.rates])


def _next_rate(maturities: Array, earlier: list[float], quote: float, severity: float, schedule: Schedule) -> float:
    """The hazard rate between the last two ``maturities`` that gives the last swap the spread ``quote``."""

    @cache
    def excess(rate: float) -> float:
        curve = HazardCurve(maturities, [*earlier, rate])
        legs = schedule.legs(lambda t: -np.expm1(-curve._cumulative(t))[:, None], maturities, CHEAP_TOLERANCE)
        return float(severity * legs[0][0] / legs[1][0] - quote)

    def refusal(need: str, bound: str, rate: float) -> ValueError:
        return ValueError(
            f"spreads[{len(earlier)}]={quote:g} at maturity {maturities[-1]:g} needs {need} hazard rate after "
            f"{previous(maturities)[-1]:g}: the earlier quotes allow {bound} {quote + excess(rate):.6g}. "
            "Correct that quote or drop it."
        )

    if excess(0.0) > 1e-12 * quote:
        raise refusal("a negative", "no less than", 0.0)
    if excess(0.0) >= 0:
        return 0.0
    low, high = 0.0, 2 * quote / severity
    while excess(high) < 0:
        if high > 1e6 * max(quote / severity, 1 / maturities[-1]):
            raise refusal("an infinite", "no more than", high)
        low, high = high, 4 * high
    return float(brentq(excess, low, high, xtol=1e-13 * quote, rtol=1e-13))


@dataclass(frozen=True, repr=False)
class DistributionCurve(Curve):
    """What ``HazardCurve.from_distribution`` returns."""

    law: ScipyHazard

    def __post_init__(self) -> None:
        if not isinstance(self.law, ScipyHazard):
            object.__setattr__(self, "law", ScipyHazard("frozen", self.law))

    def __repr__(self) -> str:
        return f"HazardCurve.from_distribution({self.law!r})"

    def _recipe(self) -> tuple[object, ...]:
        return HazardCurve.from_distribution, (self.law.picklable,)

    def _cumulative(self, t: Array) -> Array:
        return self.law._cumulative(t)

    def _log_rate(self, t: Array) -> Array:
        return self.law._log_rate(t)

    def _inverse(self, hazard: Array) -> Array:
        return self.law._inverse(hazard)

    def _knots(self) -> Array:
        return self.law._knots()
