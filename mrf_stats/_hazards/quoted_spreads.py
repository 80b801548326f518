"""Piecewise constant hazard rates that give credit default swaps their quoted spreads, one maturity after another."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from .._core.types import Array
from .._numerics.arrays import previous
from .swap_legs import CLOSED_FORM_TOLERANCE, Schedule

_SAME_QUOTE = 1e-10  # the relative gap within which the legs cannot tell two spreads apart
_QUOTE_ROUNDING = 1e-12  # the share of a quote by which it may fall short of the spread at a rate of 0
_BRACKET_GROWTH = 4  # the factor by which the upper bound on the rate is raised
_INFINITE_RATE = 1e6  # a rate counts as infinite at this multiple of both quote / severity and 1 / maturity
_RATE_TOLERANCE = 1e-13  # of the root search, relative to the quote and to the rate
_PLAIN_GAP = 1e-7  # relative to the quote; a quote nearer than this to a special rate's spread gets the exact search
_LARGEST_PLAIN_RATE = 30  # times quote / severity, beyond which the quick search gives up


class _Swap:
    """The swap to the last of the ``maturities``, whose hazard rates up to the others are ``earlier``.

    ``severity`` is 1 - recovery.
    """

    def __init__(self, maturities: Array, earlier: list[float], severity: float, schedule: Schedule) -> None:
        self._maturities = maturities
        self._starts = previous(maturities)
        self._earlier = earlier
        self._severity = severity
        self._schedule = schedule

    def _time_by_piece(self, t: Array) -> Array:
        """For each time t, how much of each stretch between maturities lies before it; of shape (times, stretches)."""
        return np.clip(t[:, None], self._starts, self._maturities) - self._starts

    def spread(self, rate: float) -> float:
        """The fair spread with this last hazard rate, from the legs that price every swap."""

        def default_probability(t: Array) -> Array:
            return -np.expm1(-self._time_by_piece(t) @ [*self._earlier, rate])[:, None]

        protection, annuity = self._schedule.legs(default_probability, self._maturities, CLOSED_FORM_TOLERANCE)
        return float(self._severity * protection[0] / annuity[0])

    def rough_spread(self) -> Callable[[float], float]:
        """A much quicker version of `spread`, by one fixed rule, which has all the digits for an ordinary swap."""
        t, to_protection, to_premiums = self._schedule.rough_rule(self._maturities)
        elapsed = self._time_by_piece(np.append(t, self._maturities[-1]))
        earlier_hazard = elapsed[:, :-1] @ np.array(self._earlier)
        piece = np.searchsorted(self._maturities, t)

        def spread(rate: float) -> float:
            survival = np.exp(-earlier_hazard - rate * elapsed[:, -1])
            density = survival[:-1] * np.append(self._earlier, rate)[piece]
            annuity = to_premiums @ density + survival[-1] * self._schedule.riskless_annuity
            return float(self._severity * (to_protection @ density) / annuity)

        return spread

    def quick_rate(self, quote: float) -> float | None:
        """The last rate that gives this spread, found by `rough_spread` and checked; None if the quote is unusual."""
        spread = self.rough_spread()
        highest = _LARGEST_PLAIN_RATE * quote / self._severity
        is_as_before = bool(self._earlier) and abs(spread(self._earlier[-1]) - quote) < _PLAIN_GAP * quote
        if is_as_before or not spread(0.0) < quote * (1 - _PLAIN_GAP) < quote < spread(highest):
            return None
        rate = brentq(
            lambda rate: spread(rate) - quote, 0.0, highest, xtol=_RATE_TOLERANCE * quote, rtol=_RATE_TOLERANCE
        )
        return float(rate) if abs(self.spread(rate) - quote) <= _QUOTE_ROUNDING * quote else None

    def exact_rate(self, quote: float) -> float:
        """The last rate that gives this spread, by a search with the exact legs; refused if there is none."""
        earlier, maturity = self._earlier, self._maturities[-1]

        @cache
        def excess(rate: float) -> float:
            return self.spread(rate) - quote

        def refusal(need: str, bound: str, rate: float) -> ValueError:
            """The error for a quote that no rate gives. It names the spread at ``rate``, the nearest there is."""
            return ValueError(
                f"spreads[{len(earlier)}]={quote:g} at maturity {maturity:g} needs {need} hazard rate after "
                f"{self._starts[-1]:g}: the earlier quotes allow {bound} {quote + excess(rate):.6g}. "
                "Correct that quote or drop it."
            )

        # Once few names are left, a quote hardly depends on the last rate, so rounding alone would choose it.
        if earlier and abs(excess(earlier[-1])) <= _SAME_QUOTE * quote:
            return earlier[-1]
        if excess(0.0) > _QUOTE_ROUNDING * quote:
            raise refusal("a negative", "no less than", 0.0)
        if excess(0.0) >= 0:
            return 0.0
        low, high = 0.0, 2 * quote / self._severity
        while excess(high) < 0:
            if high > _INFINITE_RATE * max(quote / self._severity, 1 / maturity):
                raise refusal("an infinite", "no more than", high)
            low, high = high, _BRACKET_GROWTH * high
        return float(brentq(excess, low, high, xtol=_RATE_TOLERANCE * quote, rtol=_RATE_TOLERANCE))


def rates_for_quotes(maturities: Array, quotes: Array, severity: float, schedules: list[Schedule]) -> list[float]:
    """The hazard rate up to each maturity under which its swap, which has its entry of ``schedules``, has its quote."""
    rates: list[float] = []
    for k, quote in enumerate(quotes.tolist()):
        swap = _Swap(maturities[: k + 1], rates[:], severity, schedules[k])
        rates.append(swap.quick_rate(quote) or swap.exact_rate(quote))
    return rates
