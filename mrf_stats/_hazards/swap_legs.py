"""The two legs of a swap on any notional that defaults erode: one name, a basket or a tranche."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits
from .._core.checks import POSITIVE, REAL, Domain, as_floats, scalar
from .._core.types import Array
from .._numerics.quadrature import integrate
from .._numerics.rising_curves import RisingCurves, copy_rising

Discount = float | Callable[[Array], ArrayLike]

SPREAD = Domain("in [0, 2] (a fraction; divide basis points by 10,000)", upper=2.0, has_lower=True, has_upper=True)
CHEAP_TOLERANCE = 1e-11  # for a loss curve with a closed form


def discount_factors(rate: Discount) -> Callable[[Array], Array]:
    """t -> D(t), from a continuously compounded rate or from a user's function, whose results are checked."""
    if not callable(rate):
        level = scalar("rate", rate, REAL)
        return lambda t: np.exp(-level * t)

    def discount(t: Array) -> Array:
        try:
            found = np.broadcast_to(as_floats("rate(t)", rate(t)), t.shape)
        except (TypeError, ValueError):  # it may take one time at a time
            found = np.array([float(as_floats("rate(t)", rate(time))) for time in t.tolist()])
        for k in np.flatnonzero(~(found >= 0) | (found == np.inf)):
            raise ValueError(f"rate({t[k]:g})={found[k]:g} is no discount factor; return finite, positive numbers.")
        return found

    if abs((now := discount(np.zeros(1))[0]) - 1) > 0.01:
        raise ValueError(
            f"rate(0)={now:g}, but a function must give discount factors, which start at 1; "
            "for zero rates r(t), pass lambda t: np.exp(-r(t) * t)."
        )
    return discount


def expected_values(lost: RisingCurves, worth: Callable[[Array], Array], breaks: Array) -> Array:
    """The integral of worth(t) dF(t) for each curve F; ``worth`` is smooth but for ``breaks``.

    Each panel is stretched to a length of 1, since one that closes in on a jump is too narrow for times to resolve.
    """
    widths, sizes = np.diff(lost.edges), np.maximum(lost.last, 1e-300)
    edges = np.union1d(np.arange(len(lost.edges)), np.add(*lost.place(breaks[breaks < lost.edges[-1]])))

    def integrand(u: Array, which: Array) -> Array:
        distinct, place = np.unique(u, return_inverse=True)
        panel = np.minimum(distinct.astype(np.intp), len(widths) - 1)
        t = lost.edges[panel] + (share := distinct - panel) * widths[panel]
        return (worth(t)[:, None] * lost.slopes(panel, share) / sizes)[place, which]

    smooth = integrate(integrand, np.tile(edges, (len(sizes), 1)), 1e-11, 1e-300)
    return np.maximum(smooth * sizes + worth(lost.edges) @ lost.jumps, 0.0)


class Schedule:
    """Premiums fall due at k / frequency, and last at maturity."""

    def __init__(self, rate: Discount, maturity: float, frequency: float) -> None:
        self.discount, self.maturity = discount_factors(rate), scalar("maturity", maturity, POSITIVE)
        frequency = scalar("frequency", frequency, POSITIVE)
        limits.require(self.maturity * frequency, limits.SWAP_DATES, "maturity * frequency", "lower one of them")
        periods = int(np.ceil(self.maturity * frequency * (1 - 1e-12)))
        self._dates = np.append(np.arange(periods) / frequency, self.maturity)
        self._paid = np.append(0.0, np.cumsum(np.diff(self._dates) * self.discount(self._dates[1:])))
        self.riskless_annuity = self._paid[-1]
        if not 0 < self.riskless_annuity < np.inf:
            raise ValueError(
                f"rate={rate!r} gives premiums the value {self.riskless_annuity:g}; pass it as a fraction."
            )

    def premiums_until(self, t: Array) -> Array:
        """What a unit spread pays on a notional that is lost at t: the sum of D(t_k) (t_k - t_(k-1)), and accrual."""
        period = np.searchsorted(self._dates, t, side="right") - 1
        return self._paid[period] + (t - self._dates[period]) * self.discount(t)

    def legs(
        self, lost: Callable[[Array], Array], breaks: Array, tolerance: float, noise: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """Protection and annuity for each column of F = lost(times), the expected fraction of the notional lost.

        protection = integral of D dF, and annuity = integral of premiums_until dF + (1 - F(maturity)) * all premiums.
        """
        curves = copy_rising(lost, self.maturity, breaks, self.discount, tolerance, noise)
        stopped = expected_values(curves, self.premiums_until, self._dates)
        return expected_values(curves, self.discount, self._dates), stopped + (1 - curves.last) * self.riskless_annuity
