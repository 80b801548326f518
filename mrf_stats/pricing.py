"""Premiums of contracts on the first failure, the k-th failure and a joint collapse.

Examples
--------
>>> import numpy as np
>>> from mrf_stats import Exposure, MOExponential, pricing
>>> model = MOExponential(Exposure.common_shock(2), [0.02, 0.03, 0.01])
>>> round(float(pricing.first_to_default(model, 0.04, np.inf).single), 10)
0.6
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ._core import limits
from ._core.checks import HALF_LINE, NON_NEGATIVE, REAL, brief, choice, scalar, within
from ._core.types import Array, FloatArray
from ._distributions.base import Distribution, require_distribution
from ._measures.ties import collapse_integrals
from ._numerics.improper import integrate_outward
from ._numerics.logspace import log1mexp, quiet
from ._univariate.base import UnivariateLaw

__all__ = ["CollapsePremiums", "Premiums", "collapse", "first_or_collapse", "first_to_default", "kth_to_default"]

_NEGLIGIBLE = 1e-16


@dataclass(frozen=True)
class Premiums:
    """The fair price of a contract.

    Attributes
    ----------
    single : float
        Paid once, at time 0.
    periodic : float
        Paid at each payment time instead, for as long as the contract runs.

    Examples
    --------
    >>> from mrf_stats import MOExponential, pricing
    >>> premiums = pricing.first_to_default(MOExponential(2, 0.1), 0.0, 1)
    >>> round(float(premiums.single), 4), round(float(premiums.periodic), 4)
    (0.0952, 0.0952)
    """

    single: np.float64
    periodic: np.float64


@dataclass(frozen=True, eq=False)
class CollapsePremiums(Premiums):
    """`Premiums`, split by the cause of the collapse: the shocks Y_0..Y_d of a `ShockCopula`, or else the factors.

    Attributes
    ----------
    single_by_shock, periodic_by_shock : ndarray
        They add up to ``single`` and ``periodic``.

    Examples
    --------
    >>> import numpy as np
    >>> from mrf_stats import Exposure, MOExponential, pricing
    >>> model = MOExponential(Exposure.common_shock(2), [1, 2, 1])
    >>> pricing.collapse(model, 0.0, np.inf).single_by_shock.round(10)
    array([0.  , 0.  , 0.25])
    """

    single_by_shock: FloatArray
    periodic_by_shock: FloatArray


class _Terms:
    """The interest rate and the dates of a contract."""

    def __init__(self, dist: Distribution, rate: float, maturity: float, payment_times: ArrayLike | None) -> None:
        require_distribution(dist)
        if (start := dist._transformed.transform.support()[0].min()) < 0:
            raise ValueError(f"dist has support from {start:g}; a contract needs lifetimes that start at 0 or later.")
        self.rate, self.maturity = scalar("rate", rate, REAL), scalar("maturity", maturity, HALF_LINE)
        if self.rate < 0 and self.maturity == np.inf:
            raise ValueError(f"rate={rate:g} is negative and maturity is infinite; pass a finite maturity.")
        self.times = None
        if payment_times is not None:
            self.times = np.atleast_1d(within("payment_times", payment_times, NON_NEGATIVE))
            if self.times.ndim > 1 or not len(self.times) or self.times.max() > self.maturity:
                raise ValueError(
                    f"payment_times={brief(payment_times)} is not allowed; list times from 0 up to "
                    f"maturity={maturity:g}."
                )

    def benefit(self, law: UnivariateLaw) -> float:
        """E[exp(-r T); T <= m] = exp(-r m) F(m) + r times the integral of exp(-r t) F(t) over t < m."""
        end = self.maturity
        if end == np.inf:
            at_end = 0.0 if self.rate else -np.expm1(law._log_never)
        else:
            at_end = np.exp(np.log(law.cdf(end)) - self.rate * end)
        if self.rate == 0 or end <= law.a:
            return at_end

        def log_integrand(t: Array, _: Array) -> Array:
            log_cdf = law._tail(t, upper=False)
            if np.any(lost := np.isnan(log_cdf)):  # at the earliest times, whose absolute error cannot matter here
                log_cdf[lost] = log1mexp(law.logsf(t[lost]))
            return log_cdf - self.rate * t

        last = min(end, law.a + 750 / self.rate) if self.rate > 0 else end
        unit, breaks = min(last - law.a, 1 / abs(self.rate)), np.append(law._kinks(), law.b)
        return at_end + self.rate * integrate_outward(log_integrand, np.array([law.a]), last, unit, breaks)[0]

    def annuity(self, running: Callable[[Array], ArrayLike]) -> float:
        """The sum of exp(-r t) running(t) over the payment times t: the value of 1 paid while the contract runs."""
        if self.times is not None:
            return float(np.exp(-self.rate * self.times) @ running(self.times))
        total, first, count = 0.0, 0, 64
        while first < max(self.maturity, 1):
            limits.require(first, limits.PAYMENTS, "The number of yearly payments that matter", "pass payment_times")
            times = np.arange(first, min(first + count, max(np.ceil(self.maturity), 1)))
            values = np.exp(-self.rate * times) * running(times)
            total, first, count = total + values.sum(), first + count, 2 * count
            if self.rate >= 0 and values[-1] * first <= _NEGLIGIBLE * total:
                break
        return total


def _per_payment(single: ArrayLike, annuity: float) -> FloatArray:
    return np.where(np.equal(single, 0), 0.0, np.divide(single, annuity))


@quiet
def kth_to_default(
    dist: Distribution,
    k: int,
    rate: float,
    maturity: float,
    amount: float = 1.0,
    payment_times: ArrayLike | None = None,
) -> Premiums:
    """The contract that pays ``amount`` at the ``k``-th failure, if that comes by ``maturity``.

    With T that time, the single premium is ``amount * E[exp(-rate * T); T <= maturity]``. The periodic one is the
    single premium over the sum of ``exp(-rate * t) * P(T > t)`` at the payment times t.

    Parameters
    ----------
    dist : Distribution
    k : int
        Counted from 1.
    rate : float
        The continuously compounded interest rate.
    maturity : float
        May be ``inf``.
    amount : float
    payment_times : array_like, optional
        When periodic premiums fall due, if the failure has not come; by default 0, 1, ... before maturity.

    Examples
    --------
    >>> import numpy as np
    >>> from mrf_stats import Exposure, MOExponential, pricing
    >>> model = MOExponential(Exposure.independent(2), 0.1)
    >>> round(float(pricing.kth_to_default(model, 2, 0.1, np.inf).single), 8)
    0.33333333
    """
    terms, law = _Terms(dist, rate, maturity, payment_times), dist.order_statistic(k)
    single = np.float64(scalar("amount", amount, REAL) * terms.benefit(law))
    return Premiums(single, np.float64(_per_payment(single, terms.annuity(law.sf))))


def first_to_default(
    dist: Distribution, rate: float, maturity: float, amount: float = 1.0, payment_times: ArrayLike | None = None
) -> Premiums:
    """`kth_to_default` for the first failure.

    Examples
    --------
    >>> import numpy as np
    >>> from mrf_stats import MOExponential, pricing
    >>> premiums = pricing.first_to_default(MOExponential(2, 0.1), 0.1, np.inf, amount=100)
    >>> round(float(premiums.single), 8), round(float(premiums.periodic), 4)
    (50.0, 9.0635)
    """
    return kth_to_default(dist, 1, rate, maturity, amount, payment_times)


def _collapse_chances(dist: Distribution, start: Array, end: float, rate: float) -> Array:
    """The discounted probability of a collapse between each start and the end, by its cause."""
    law, transform = dist._transformed
    if not transform.is_common and law.can_tie(np.ones((1, law.dim), bool))[0]:
        raise ValueError(
            "dist has components on different time scales, so one event reaches them at different times "
            "and a collapse has no date; give them one scale."
        )
    clock = transform.restrict(np.zeros(1, np.intp))
    first, last = (clock.forward(np.reshape(t, (-1, 1)))[:, 0] for t in (start, end))

    def log_discount(z: Array) -> Array:
        return -rate * clock.backward(z[:, None])[:, 0]

    return collapse_integrals(law, first, last[0] or 1.0, True, log_discount if rate else None) * (last[0] > 0)


@quiet
def collapse(
    dist: Distribution,
    rate: float,
    maturity: float,
    amount: float = 1.0,
    payment_times: ArrayLike | None = None,
    *,
    paid: str = "before_collapse",
) -> CollapsePremiums:
    """The contract that pays ``amount`` if all components fail in one event by ``maturity``.

    With T the first failure, the single premium is ``amount * E[exp(-rate * T); T <= maturity, all fail at T]``.

    Parameters
    ----------
    dist, rate, maturity, amount, payment_times
        As in `kth_to_default`.
    paid : {"before_collapse", "until_first_default"}
        Mulinacci counts periodic premiums only on paths that end in a collapse, which is the default.
        A buyer cannot know that in advance; "until_first_default" has them paid while all are alive.

    Examples
    --------
    >>> import numpy as np
    >>> from mrf_stats import ShockCopula, pricing
    >>> model = ShockCopula([0.01, 0.1, 0.1], [0.1, 0.1], 2, "gumbel")
    >>> round(float(pricing.collapse(model, 0.03, np.inf).single), 8)
    0.25
    """
    terms = _Terms(dist, rate, maturity, payment_times)
    single = scalar("amount", amount, REAL) * _collapse_chances(dist, np.zeros(1), terms.maturity, terms.rate)[0]
    if choice("paid", paid, ("before_collapse", "until_first_default")) == "before_collapse":
        annuity = terms.annuity(lambda t: _collapse_chances(dist, t, np.inf, 0.0).sum(1))
    else:
        annuity = terms.annuity(dist.min().sf)
    periodic = _per_payment(single, annuity)
    return CollapsePremiums(single.sum(), periodic.sum(), single, periodic)


@quiet
def first_or_collapse(
    dist: Distribution,
    rate: float,
    maturity: float,
    amount: float,
    collapse_amount: float,
    payment_times: ArrayLike | None = None,
) -> Premiums:
    """The contract that pays at the first failure: ``collapse_amount`` if all fail then, and else ``amount``.

    The other arguments are those of `kth_to_default`. Periodic premiums stop at the first failure.

    Examples
    --------
    >>> import numpy as np
    >>> from mrf_stats import Exposure, MOExponential, pricing
    >>> model = MOExponential(Exposure.common_shock(2), [1, 2, 1])
    >>> round(float(pricing.first_or_collapse(model, 0.0, np.inf, 1, 5).single), 8)
    2.0
    """
    terms, first = _Terms(dist, rate, maturity, payment_times), dist.min()
    amount, collapse_amount = scalar("amount", amount, REAL), scalar("collapse_amount", collapse_amount, REAL)
    together = _collapse_chances(dist, np.zeros(1), terms.maturity, terms.rate).sum()
    single = np.float64(amount * terms.benefit(first) + (collapse_amount - amount) * together)
    return Premiums(single, np.float64(_per_payment(single, terms.annuity(first.sf))))
