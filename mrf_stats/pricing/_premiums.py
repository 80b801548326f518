"""Premiums of contracts on the first failure, the k-th failure and a joint collapse."""

from __future__ import annotations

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
from ._layers import CURVE_TOLERANCE, LayerLosses, NoExactRoute, rate_jump_times, require_lifetimes

_NEGLIGIBLE_SHARE = 1e-16  # further payments that would add no more than this share of an annuity are left out
_FIRST_PAYMENT_BLOCK = 64  # yearly payments are added up in blocks, which double from this size
_LARGEST_PAYMENT_BLOCK = 1 << 14  # bounds the memory for one block of payments
_UNDERFLOW_EXPONENT = 750  # once rate * t is this large, the discount factor is 0 in floats
_DISCOUNT_BREAKS = 4.0 ** np.arange(5)  # the values of |rate| * t at which a curve in time starts a new panel
_COUNT_TOLERANCE = CURVE_TOLERANCE / 3  # of the curve of a k-th failure's probability, which also gives the annuity
_NEARLY_SURE = 0.99  # if a probability F is above this at every payment, 1 - F has too few digits
_SURVIVAL_FLOOR = 1e-13  # below this 1 - F is rounding, which endless payments would add up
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
    """The checked interest ``rate``, ``maturity`` and ``payment_times`` of a contract; None means yearly payments."""

    def __init__(self, dist: Distribution, rate: float, maturity: float, payment_times: ArrayLike | None) -> None:
        require_lifetimes(dist)
        self.rate = scalar("rate", rate, REAL)
        self.maturity = scalar("maturity", maturity, HALF_LINE)
        if self.rate < 0 and self.maturity == np.inf:
            raise ValueError(f"rate={rate:g} is negative and maturity is infinite; pass a finite maturity.")
        self.payment_times = None
        if payment_times is not None:
            times = np.atleast_1d(within("payment_times", payment_times, NON_NEGATIVE))
            if times.ndim > 1 or not len(times) or times.max() > self.maturity:
                raise ValueError(
                    f"payment_times={brief(payment_times)} is not allowed; list times from 0 up to "
                    f"maturity={maturity:g}."
                )
            self.payment_times = times

    def _discount(self, t: Array) -> Array:
        """The discount factors exp(-rate t)."""
        return np.exp(-self.rate * t)

    def _last_time_of_value(self, start: float) -> float:
        """The maturity or, if that is earlier, the time at which the discount from ``start`` underflows to 0."""
        return min(self.maturity, start + _UNDERFLOW_EXPONENT / self.rate) if self.rate > 0 else self.maturity

    def benefit(self, law: UnivariateLaw) -> float:
        """The present value of 1 paid at a time T with this ``law``, if T comes by the maturity m.

        With the rate r and the cdf F, E[exp(-r T); T <= m] = exp(-r m) F(m) + r * integral of exp(-r t) F(t) up to m.
        """
        if self.maturity == np.inf:
            at_maturity = 0.0 if self.rate else -np.expm1(law._log_never)
        else:
            at_maturity = np.exp(np.log(law.cdf(self.maturity)) - self.rate * self.maturity)
        if self.rate == 0 or self.maturity <= law.a:
            return at_maturity

        def log_integrand(t: Array, _: Array) -> Array:
            log_cdf = law._tail(t, upper=False)
            is_unknown = np.isnan(log_cdf)
            if np.any(is_unknown):  # at the earliest times, whose absolute error cannot matter here
                log_cdf[is_unknown] = log1mexp(law.logsf(t[is_unknown]))
            return log_cdf - self.rate * t

        end = self._last_time_of_value(law.a)
        time_unit = min(end - law.a, 1 / abs(self.rate))
        breaks = np.append(law._kinks(), law.b)
        area = integrate_outward(log_integrand, np.array([law.a]), end, time_unit, breaks, rtol=law._tolerance)
        return at_maturity + self.rate * area[0]

    def annuity(self, running: Callable[[Array], ArrayLike]) -> float:
        """The present value of 1 paid at each payment time t, with the probability running(t) that it is still due.

        That is the sum of exp(-rate t) running(t). Yearly payments are added until the rest is negligible.
        """
        if self.payment_times is not None:
            return float(self._discount(self.payment_times) @ running(self.payment_times))
        total = 0.0
        year = 0
        block_size = _FIRST_PAYMENT_BLOCK
        while year < max(self.maturity, 1):
            limits.require(year, limits.PAYMENTS, "The number of yearly payments that matter", "pass payment_times")
            times = np.arange(year, min(year + block_size, max(np.ceil(self.maturity), 1)))
            values = self._discount(times) * running(times)
            total = total + values.sum()
            year += block_size
            block_size = min(2 * block_size, _LARGEST_PAYMENT_BLOCK)
            if self.rate >= 0 and values[-1] * year <= _NEGLIGIBLE_SHARE * total:
                break
        return total

    def values_from_counts(self, dist: Distribution, k: int) -> tuple[float, float] | None:
        """The benefit and the annuity of the k-th failure, from a curve in time of F(t) = P(k or more fail by t).

        It is None where the law of that failure's time should be used instead: for the first failure, for few
        components, for a span of time that is empty or endless, or if the counts are out of reach or too rough.
        """
        end = self._last_time_of_value(0.0)
        if k == 1 or dist.dim <= _FEW_COMPONENTS or not 0 < end < np.inf:
            return None
        kth_layer = LayerLosses(dist, np.ones(dist.dim), np.array([k - 1.0]), np.array([float(k)]), end)
        due = np.ones(1) if self.payment_times is None else self.payment_times
        first_due = due[due > 0].min(initial=np.inf)
        breaks = np.append(rate_jump_times(dist), _DISCOUNT_BREAKS / abs(self.rate) if self.rate else [])
        try:
            rounding = kth_layer.choose_route()
            cdf = approximate_rising(kth_layer, end, breaks, self._discount, _COUNT_TOLERANCE, rounding, first_due)
        except NoExactRoute:
            return None
        if self.payment_times is not None and cdf(self.payment_times).min() > _NEARLY_SURE:
            return None

        def sf(t: Array) -> Array:
            survival = 1 - cdf(t)[:, 0]
            return np.where(survival > _SURVIVAL_FLOOR, survival, 0.0)

        annuity = self.annuity(sf)
        benefit = stieltjes_integrals(cdf, self._discount, np.empty(0))[0]
        return benefit, annuity


def _per_payment(single: ArrayLike, annuity: float) -> FloatArray:
    """The periodic premium single / annuity. It is 0 where the single premium is, even if the annuity is 0 too."""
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
    contract = _Contract(dist, rate, maturity, payment_times)
    amount = scalar("amount", amount, REAL)
    from_counts = contract.values_from_counts(dist, integer("k", k, 1, dist.dim))
    if from_counts is None:
        law = dist.order_statistic(k)
        benefit = contract.benefit(law)
        annuity = contract.annuity(law.sf)
    else:
        benefit, annuity = from_counts
    single = np.float64(amount * benefit)
    return Premiums(single, np.float64(_per_payment(single, annuity)))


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
    """The discounted probability that all components fail at once between each start and the end; (starts, causes)."""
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
    contract = _Contract(dist, rate, maturity, payment_times)
    single = scalar("amount", amount, REAL) * _collapse_chances(dist, np.zeros(1), contract.maturity, contract.rate)[0]
    if choice("paid", paid, ("before_collapse", "until_first_default")) == "before_collapse":
        annuity = contract.annuity(lambda t: _collapse_chances(dist, t, np.inf, 0.0).sum(1))
    else:
        annuity = contract.annuity(dist.min().sf)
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
    contract = _Contract(dist, rate, maturity, payment_times)
    first_failure = dist.min()
    amount = scalar("amount", amount, REAL)
    collapse_amount = scalar("collapse_amount", collapse_amount, REAL)
    collapse_benefit = _collapse_chances(dist, np.zeros(1), contract.maturity, contract.rate).sum()
    single = np.float64(amount * contract.benefit(first_failure) + (collapse_amount - amount) * collapse_benefit)
    return Premiums(single, np.float64(_per_payment(single, contract.annuity(first_failure.sf))))
