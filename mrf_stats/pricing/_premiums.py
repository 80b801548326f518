"""Premiums of contracts on the first failure, the k-th failure and a joint collapse."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits
from .._core.checks import HALF_LINE, NON_NEGATIVE, REAL, brief, choice, integer, scalar, within
from .._core.pickling import PickledByPublicName
from .._core.types import Array, FloatArray
from .._distributions.base import Distribution
from .._hazards.swap_legs import stieltjes_integrals
from .._measures.ties import collapse_chances
from .._numerics.improper import integrate_outward
from .._numerics.logspace import log1mexp, quiet
from .._numerics.rising_curves import approximate_rising
from .._univariate.base import UnivariateLaw
from ._layers import TOLERANCE, Layers, NoExactRoute, kinks, require_lifetimes

_NEGLIGIBLE, _PAYMENT_BLOCK = 1e-16, 1 << 14
_FEW_COMPONENTS = 10  # up to here the law of a k-th failure is a quick sum over subsets


@dataclass(frozen=True)
class Premiums(metaclass=PickledByPublicName):
    """The fair price of a contract, as one payment or as a series of them.

    Attributes
    ----------
    single : float
        The premium if it is paid once, at time 0.
    periodic : float
        The premium if it is paid at each payment time instead, for as long as the contract runs.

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
    r"""The `Premiums` that `collapse` returns, which are also split by the cause of the collapse.

    The causes are the sources :math:`Y_0, \dots, Y_d` of a `ShockCopula`, or else the model's factors.

    Attributes
    ----------
    single, periodic : float
        As in `Premiums`.
    single_by_shock, periodic_by_shock : ndarray
        One entry for each cause. They add up to ``single`` and ``periodic``.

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


class _Contract:
    """The interest rate and the dates of a contract."""

    def __init__(self, dist: Distribution, rate: float, maturity: float, payment_times: ArrayLike | None) -> None:
        require_lifetimes(dist)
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
        area = integrate_outward(log_integrand, np.array([law.a]), last, unit, breaks, rtol=law._tolerance)
        return at_end + self.rate * area[0]

    def annuity(self, running: Callable[[Array], ArrayLike]) -> float:
        """The sum of exp(-r t) running(t) over the payment times t: the value of 1 paid while the contract runs."""
        if self.times is not None:
            return float(np.exp(-self.rate * self.times) @ running(self.times))
        total, first, count = 0.0, 0, 64
        while first < max(self.maturity, 1):
            limits.require(first, limits.PAYMENTS, "The number of yearly payments that matter", "pass payment_times")
            times = np.arange(first, min(first + count, max(np.ceil(self.maturity), 1)))
            values = np.exp(-self.rate * times) * running(times)
            total, first, count = total + values.sum(), first + count, min(2 * count, _PAYMENT_BLOCK)
            if self.rate >= 0 and values[-1] * first <= _NEGLIGIBLE * total:
                break
        return total

    def from_counts(self, dist: Distribution, k: int) -> tuple[float, float] | None:
        """The benefit and the annuity of the k-th failure, from counts that stop at k; None where those will not do."""
        end = min(self.maturity, 750 / self.rate) if self.rate > 0 else self.maturity
        if k == 1 or dist.dim <= _FEW_COMPONENTS or not 0 < end < np.inf:
            return None

        def discount(t: Array) -> Array:
            return np.exp(-self.rate * t)

        failed = Layers(dist, np.ones(dist.dim), np.array([k - 1.0]), np.array([float(k)]), end)
        due = np.ones(1) if self.times is None else self.times
        breaks = np.append(kinks(dist), 4.0 ** np.arange(5) / abs(self.rate) if self.rate else [])
        try:
            first = due[due > 0].min(initial=np.inf)
            curve = approximate_rising(failed, end, breaks, discount, TOLERANCE / 3, failed.settle(), first)
        except NoExactRoute:
            return None
        if self.times is not None and curve(self.times).min() > 0.99:  # 1 - F would have too few digits
            return None
        floor = 1e-13  # below this 1 - F is rounding, which endless payments would add up
        annuity = self.annuity(lambda t: np.where((alive := 1 - curve(t)[:, 0]) > floor, alive, 0.0))
        return stieltjes_integrals(curve, discount, np.empty(0))[0], annuity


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
    """The premiums of a contract that pays ``amount`` at the ``k``-th failure, if that comes by ``maturity``.

    With :math:`T` the time of that failure and :math:`r` the interest rate, the single premium is ``amount`` times the
    mean of :math:`e^{-r T}`, counted as 0 beyond maturity. The periodic premium is the single one divided by the sum of
    :math:`e^{-r t} P(T > t)` over the payment times :math:`t`.

    Parameters
    ----------
    dist : `Distribution`
        The model of the lifetimes.
    k : int
        Which failure, counted from 1.
    rate : float
        The continuously compounded interest rate.
    maturity : float
        The end of the contract, which may be ``inf``.
    amount : float
        What the contract pays.
    payment_times : array_like, optional
        When periodic premiums fall due, if the failure has not come. By default they are 0, 1, 2 and so on, before
        maturity.

    Returns
    -------
    `Premiums`

    Examples
    --------
    >>> import numpy as np
    >>> from mrf_stats import Exposure, MOExponential, pricing
    >>> model = MOExponential(Exposure.independent(2), 0.1)
    >>> round(float(pricing.kth_to_default(model, 2, 0.1, np.inf).single), 8)
    0.33333333
    """
    terms, amount = _Contract(dist, rate, maturity, payment_times), scalar("amount", amount, REAL)
    if (values := terms.from_counts(dist, integer("k", k, 1, dist.dim))) is None:
        law = dist.order_statistic(k)
        values = terms.benefit(law), terms.annuity(law.sf)
    single = np.float64(amount * values[0])
    return Premiums(single, np.float64(_per_payment(single, values[1])))


def first_to_default(
    dist: Distribution, rate: float, maturity: float, amount: float = 1.0, payment_times: ArrayLike | None = None
) -> Premiums:
    """The premiums of a contract that pays ``amount`` at the first failure, if that comes by ``maturity``.

    Parameters
    ----------
    dist, rate, maturity, amount, payment_times
        As in `kth_to_default`.

    Returns
    -------
    `Premiums`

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
    return collapse_chances(dist._transformed, start, end, rate)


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
    """The premiums of a contract that pays ``amount`` if all components fail in one event by ``maturity``.

    With :math:`T` the time of that collapse and :math:`r` the interest rate, the single premium is ``amount`` times the
    mean of :math:`e^{-r T}`, counted as 0 if there is no collapse by maturity.

    Parameters
    ----------
    dist, rate, maturity, amount, payment_times
        As in `kth_to_default`.
    paid : {"before_collapse", "until_first_default"}
        The default follows Mulinacci, and counts periodic premiums only on paths that end in a collapse. A buyer cannot
        know that in advance, so "until_first_default" has them paid while all components are alive.

    Returns
    -------
    `CollapsePremiums`

    Examples
    --------
    >>> import numpy as np
    >>> from mrf_stats import ShockCopula, pricing
    >>> model = ShockCopula([0.01, 0.1, 0.1], [0.1, 0.1], 2, "gumbel")
    >>> round(float(pricing.collapse(model, 0.03, np.inf).single), 8)
    0.25
    """
    terms = _Contract(dist, rate, maturity, payment_times)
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
    """The premiums of a contract on the first failure that pays another amount if all components fail then.

    Periodic premiums stop at the first failure.

    Parameters
    ----------
    dist, rate, maturity
        As in `kth_to_default`.
    amount : float
        What the contract pays if some component survives the first failure.
    collapse_amount : float
        What it pays instead if all fail in that one event.
    payment_times : array_like, optional
        As in `kth_to_default`.

    Returns
    -------
    `Premiums`

    Examples
    --------
    >>> import numpy as np
    >>> from mrf_stats import Exposure, MOExponential, pricing
    >>> model = MOExponential(Exposure.common_shock(2), [1, 2, 1])
    >>> round(float(pricing.first_or_collapse(model, 0.0, np.inf, 1, 5).single), 8)
    2.0
    """
    terms, first = _Contract(dist, rate, maturity, payment_times), dist.min()
    amount, collapse_amount = scalar("amount", amount, REAL), scalar("collapse_amount", collapse_amount, REAL)
    together = _collapse_chances(dist, np.zeros(1), terms.maturity, terms.rate).sum()
    single = np.float64(amount * terms.benefit(first) + (collapse_amount - amount) * together)
    return Premiums(single, np.float64(_per_payment(single, terms.annuity(first.sf))))
