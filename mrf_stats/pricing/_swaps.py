"""Swaps that pay for defaults of one name, of the k-th name, or within a tranche of a pool."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._core.aligned_arguments import labelled_like, paired
from .._core.checks import NON_NEGATIVE, PROBABILITY, Domain, brief, integer, vector, within
from .._core.pickling import PickledByPublicName
from .._core.types import Array, Key, Values
from .._distributions.base import Distribution
from .._hazards.swap_legs import CLOSED_FORM_TOLERANCE, SPREAD, Discount, Schedule
from .._laws.probabilities.simulation import FEWEST_HITS, FixedSimulation
from .._numerics.logspace import quiet
from ._layers import (
    CURVE_TOLERANCE,
    SAME_BOUND,
    LayerLosses,
    NoExactRoute,
    drawn_times,
    rate_jump_times,
    require_lifetimes,
)

_POOL_FRACTION = Domain(
    "in [0, 1] (a fraction of the pool: 0.03 for 3%)", upper=1.0, includes_lower=True, includes_upper=True
)
_EARLIEST_TRIGGERS = 1000  # enough to tell the names apart, and still early in a million draws
_CURVE_SAFETY_FACTOR = 10  # a margin's curve gets a tolerance no tighter than the law's precision over this


@dataclass(frozen=True, eq=False)
class SwapLegs(metaclass=PickledByPublicName):
    """The present values of a swap's two legs, per unit of its notional.

    Attributes
    ----------
    protection : float or ndarray
        The value of the losses, each paid when it happens.
    annuity : float or ndarray
        The value of a premium of 1 a year on the outstanding notional, with accrual at default.

    Examples
    --------
    >>> from mrf_stats import MOExponential, pricing
    >>> legs = pricing.cds(MOExponential(1, 0.05), 0, 0.0, 5)
    >>> round(float(legs.spread), 6), round(float(legs.upfront(0.01)), 6)
    (0.03, 0.08848)
    """

    protection: Values
    annuity: Values

    @property
    @quiet
    def spread(self) -> Values:
        """The fair running premium, ``protection / annuity``, as a fraction of the notional a year."""
        return self.protection / self.annuity

    def upfront(self, coupon: ArrayLike) -> Values:
        """What the buyer pays at the start if the running premium is ``coupon``.

        This is ``protection - coupon * annuity``, per unit of the notional. ``coupon`` is a fraction a year.
        """
        coupons = within("coupon", coupon, SPREAD)
        _broadcast(coupon=coupons, legs=np.asarray(self.annuity))
        return self.protection - coupons * self.annuity


def _broadcast(**arrays: Array) -> tuple[Array, ...]:
    """The arrays broadcast to one shape. If they do not match, the error names them by their keywords."""
    try:
        return np.broadcast_arrays(*arrays.values())
    except ValueError:
        shapes = " and ".join(f"{name} of shape {array.shape}" for name, array in arrays.items())
        raise ValueError(f"{shapes} do not match; give them one value for each tranche.") from None


def _severities(dist: Distribution, recovery: ArrayLike) -> Array:
    """The fraction of each name's notional that its default costs."""
    require_lifetimes(dist)
    return 1 - vector("recovery", recovery, PROBABILITY, dist.dim, "component", dist.names)


def _relative_error(values: Array) -> float:
    """The largest relative standard error among the means of the columns of ``values``."""
    return float(np.nan_to_num(values.std(0) / values.mean(0)).max(initial=0) / np.sqrt(len(values)))


def _layer_legs(dist: Distribution, amounts: Array, low: Array, high: Array, schedule: Schedule) -> Array:
    """The protection leg and the annuity of each tranche [low, high], per unit of width; of shape (2, tranches).

    The pool's loss is the sum of ``amounts`` over the failed components. Without an exact law of it, it is simulated.
    """
    legs = np.outer([0.0, schedule.riskless_annuity], np.ones(len(low)))
    can_lose = low < amounts.sum() * (1 - SAME_BOUND)
    if not can_lose.any():
        return legs
    layers = LayerLosses(dist, amounts, low[can_lose], high[can_lose], schedule.maturity)
    try:
        breaks = rate_jump_times(dist)
        rounding = layers.choose_route()
        legs[:, can_lose] = schedule.legs(layers, breaks, CURVE_TOLERANCE, rounding)
    except NoExactRoute:
        legs[:, can_lose] = _simulated_legs(layers, schedule)
    return legs


def _simulated_legs(layers: LayerLosses, schedule: Schedule) -> Array:
    """The protection leg and the annuity of each simulated tranche, as (2, tranches). A warning states the error."""
    simulation = FixedSimulation(layers.joint.law, "no exact law of the loss is feasible for these factors")

    def premiums_after(t: Array) -> Array:
        """The present value of the premiums that a notional lost at t no longer pays."""
        return schedule.riskless_annuity - schedule.premiums_until(t)

    protection, forgone = layers.simulated_payments(simulation, schedule.discount, premiums_after)
    legs_by_draw = np.hstack([protection, schedule.riskless_annuity - forgone])
    simulation.require_hits(np.count_nonzero(protection, axis=0), "This price", "a lower layer")
    simulation.report(f"a relative standard error up to {_relative_error(legs_by_draw):.1g} in each leg")
    return legs_by_draw.mean(0).reshape(2, -1)


def _trigger_severity(dist: Distribution, k: int, severities: Array, schedule: Schedule) -> float:
    """The simulated mean loss given default s of the k-th name to default: E[D(T) s] / E[D(T)] over T <= maturity.

    T is the time of that default, and D the discount factor. Names that default together at T have their severities
    averaged. A warning states the error.
    """
    why = "with unequal recoveries it matters which name is the k-th to default"
    simulation = FixedSimulation(dist._transformed.law, why)
    blocks = []
    for times in drawn_times(simulation, dist._transformed):
        kth_time = np.partition(times, k - 1, axis=1)[:, k - 1]
        tied = times == kth_time[:, None]
        blocks.append(np.column_stack([kth_time, tied @ severities / tied.sum(1)]))
    kth_times, severity = np.concatenate(blocks).T
    pays = kth_times <= schedule.maturity
    if pays.sum() < FEWEST_HITS:
        return _severity_of_rare_trigger(simulation, kth_times, severity, severities)
    discount = np.zeros(len(pays))
    discount[pays] = schedule.discount(kth_times[pays])
    mean = discount @ severity / discount.sum()
    linearised = discount * (severity - mean) + mean * discount.mean()  # its mean has the ratio's relative error
    simulation.report(f"a relative standard error of {_relative_error(linearised[:, None]):.1g} in the protection")
    return mean


def _severity_of_rare_trigger(simulation: FixedSimulation, times: Array, drawn: Array, severities: Array) -> float:
    """The mean loss given default of the k-th name to default, where too few draws have that default before maturity.

    ``times`` and ``drawn`` hold each draw's time and loss of that default, and the earliest draws are averaged. Those
    mostly come after maturity, so the warning gives only the sure bound from all the names' ``severities``.
    """
    earliest = np.argpartition(times, _EARLIEST_TRIGGERS)[:_EARLIEST_TRIGGERS]
    earliest = earliest[times[earliest] < np.inf]
    mean = float(drawn[earliest].mean() if len(earliest) else severities.mean())
    bound = np.abs(severities - mean).max() / np.float64(mean)
    simulation.report(f"a relative error of at most {bound:.2g} in the protection, as few of them pay")
    return mean


@quiet
def cds(
    dist: Distribution, i: Key, rate: Discount, maturity: float, *, recovery: ArrayLike = 0.4, frequency: float = 4
) -> SwapLegs:
    r"""Price a credit default swap, which pays ``1 - recovery`` if component ``i`` fails by ``maturity``.

    Let :math:`F(t)` be the probability of failure by :math:`t`, :math:`D(t)` the discount factor, :math:`R` the
    recovery and :math:`T` the maturity. Premiums fall due at the times :math:`t_k`, and the part that has accrued is
    paid at default. The two legs are

    .. math::

        \text{protection} &= (1 - R) \int_0^T D(t)\, dF(t), \\
        \text{annuity} &= \sum_k \Bigl[ (t_k - t_{k-1})\, D(t_k)\, (1 - F(t_k))
        + \int_{t_{k-1}}^{t_k} (t - t_{k-1})\, D(t)\, dF(t) \Bigr].

    Parameters
    ----------
    dist : `Distribution`
        The model of the lifetimes.
    i : int or str
        The component.
    rate : float or callable
        A continuously compounded interest rate, or a function from times to discount factors.
    maturity : float
        The end of the swap.
    recovery : float, or one per component
        The fraction of the notional that a default leaves.
    frequency : float
        The number of premiums a year. They fall due at multiples of ``1 / frequency``, with the last one at maturity.
        There is no calendar.

    Returns
    -------
    `SwapLegs`

    Examples
    --------
    >>> from mrf_stats import MOExponential, pricing
    >>> round(float(pricing.cds(MOExponential(1, 0.02), 0, 0.03, 5).spread), 6)
    0.012045
    """
    severities = _severities(dist, recovery)
    schedule = Schedule(rate, maturity, frequency)
    position = dist._position("i", i)
    margin = dist._margin(position)
    breaks = np.append(margin._kinks(), margin.support())
    # An average over clocks has fewer digits than a closed form.
    tolerance = max(CLOSED_FORM_TOLERANCE, dist._transformed.law.precision.integrals / _CURVE_SAFETY_FACTOR)
    protection, annuity = schedule.legs(lambda t: np.asarray(margin.cdf(t))[:, None], breaks, tolerance)
    return SwapLegs(severities[position] * protection[0], annuity[0])


@quiet
def basket(
    dist: Distribution, k: int, rate: Discount, maturity: float, *, recovery: ArrayLike = 0.4, frequency: float = 4
) -> SwapLegs:
    """Price a swap that pays ``1 - recovery`` of the ``k``-th name to default, and ends then.

    Names that default together are taken in random order.

    Parameters
    ----------
    dist : `Distribution`
        The model of the lifetimes.
    k : int
        Which default, counted from 1.
    rate, maturity, recovery, frequency
        As in `cds`.

    Returns
    -------
    `SwapLegs`

    Warns
    -----
    `ApproximationWarning`
        If part of the price is simulated, as the mean recovery is when recoveries differ. The message states the error.

    Examples
    --------
    >>> from mrf_stats import Gamma, MOExponential, pricing
    >>> round(float(pricing.basket(MOExponential(5, 0.1 * Gamma(4.0)), 2, 0.03, 5).spread), 6)
    0.016772
    """
    severities = _severities(dist, recovery)
    schedule = Schedule(rate, maturity, frequency)
    count = np.array([float(integer("k", k, 1, dist.dim))])
    protection, annuity = _layer_legs(dist, np.ones(dist.dim), count - 1, count, schedule)[:, 0]
    if np.all(severities == severities[0]) or protection == 0:
        severity = severities[0]
    else:
        severity = _trigger_severity(dist, k, severities, schedule)
    return SwapLegs(protection * severity, annuity)


@quiet
def tranche(
    dist: Distribution,
    lo: ArrayLike,
    hi: ArrayLike,
    rate: Discount,
    maturity: float,
    *,
    recovery: ArrayLike = 0.4,
    frequency: float = 4,
    notionals: ArrayLike = 1.0,
) -> SwapLegs:
    r"""Price a swap that pays the part of a pool's loss between ``lo`` and ``hi``.

    The pool's loss :math:`L(t)` is the sum of ``notionals * (1 - recovery)`` over the names that have failed by
    :math:`t`, divided by the total notional. The legs are those of `cds` with :math:`R = 0`, and with the expected lost
    share of the tranche as :math:`F`:

    .. math::

        F(t) = \frac{E \min(\max(L(t) - \text{lo}, 0),\, \text{hi} - \text{lo})}{\text{hi} - \text{lo}}.

    So recoveries do not reduce a tranche's notional.

    Parameters
    ----------
    dist : `Distribution`
        The model of the lifetimes.
    lo, hi : array_like
        The attachment and detachment points, as fractions of the pool. Several tranches in one call share the work.
    rate, maturity, recovery, frequency
        As in `cds`.
    notionals : float, or one per component
        The names' sizes, of which only the proportions matter.

    Returns
    -------
    `SwapLegs`
        The legs have the shape of ``lo`` and ``hi``, and are per unit of each tranche's notional.

    Warns
    -----
    `ApproximationWarning`
        If the legs have to be simulated. The message states the error.

    Examples
    --------
    >>> from mrf_stats import Gamma, MOExponential, pricing
    >>> legs = pricing.tranche(MOExponential(125, 0.2 * Gamma(20.0)), [0, 0.03], [0.03, 0.07], 0.03, 5)
    >>> legs.spread.round(4)
    array([0.1808, 0.0432])
    """
    severities = _severities(dist, recovery)
    schedule = Schedule(rate, maturity, frequency)
    notionals = labelled_like("notionals", notionals, "recovery", recovery, dist.names)
    sizes = vector("notionals", notionals, NON_NEGATIVE, dist.dim, "component", dist.names)
    if not sizes.any():
        raise ValueError(f"notionals={brief(notionals)} leaves the pool empty; make one of them positive.")
    hi = paired("hi", hi, "lo", lo)
    low, high = _broadcast(lo=within("lo", lo, _POOL_FRACTION), hi=within("hi", hi, _POOL_FRACTION))
    is_empty = low >= high
    if is_empty.any():
        raise ValueError(
            f"lo={low[is_empty][0]:g} is not below hi={high[is_empty][0]:g}; a tranche runs from lo up to hi."
        )
    sizes = sizes / sizes.max()
    legs = _layer_legs(dist, sizes / sizes.sum() * severities, low.ravel(), high.ravel(), schedule)
    return SwapLegs(*(leg.reshape(low.shape)[()] for leg in legs))
