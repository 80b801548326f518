"""Swaps that pay for defaults of one name, of the k-th name, or within a tranche of a pool."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._core.aligned_arguments import labelled_like, paired
from .._core.checks import NON_NEGATIVE, PROBABILITY, Domain, brief, integer, vector, within
from .._core.pickling import PickledByPublicName
from .._core.types import Array, Key, Values
from .._distributions.base import Distribution
from .._hazards.swap_legs import CLOSED_FORM_TOLERANCE, SPREAD, Discount, Schedule
from .._laws.probabilities.simulation import FixedSimulation
from .._numerics.logspace import quiet
from ._layers import TOLERANCE, Layers, NoExactRoute, drawn_times, kinks, require_lifetimes

_POOL_FRACTION = Domain(
    "in [0, 1] (a fraction of the pool: 0.03 for 3%)", upper=1.0, includes_lower=True, includes_upper=True
)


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
    """Rows of protection and annuity for layers of the loss, all from one pass."""
    legs, reached = np.outer([0.0, schedule.riskless_annuity], np.ones(len(low))), low < amounts.sum() * (1 - 1e-12)
    if not reached.any():
        return legs
    layers = Layers(dist, amounts, low[reached], high[reached], schedule.maturity)
    try:
        legs[:, reached] = schedule.legs(layers, kinks(dist), TOLERANCE, layers.settle())
    except NoExactRoute:
        simulation = FixedSimulation(layers.joint.law, "no exact law of the loss is feasible for these factors")
        paid, forgone = layers.simulated(
            simulation, schedule.discount, lambda t: legs[1, 0] - schedule.premiums_until(t)
        )
        both = np.hstack([paid, legs[1, 0] - forgone])
        simulation.require_hits(np.count_nonzero(paid, axis=0), "This price", "a lower layer")
        simulation.report(f"a relative standard error up to {_relative_error(both):.1g} in each leg")
        legs[:, reached] = both.mean(0).reshape(2, -1)
    return legs


def _trigger_severity(dist: Distribution, k: int, severities: Array, schedule: Schedule) -> float:
    """E[D(T) * the severity of the name that defaults k-th, at T] / E[D(T)], over T <= maturity, by simulation."""
    why = "with unequal recoveries it matters which name is the k-th to default"
    simulation = FixedSimulation(dist._transformed.law, why)
    parts = []
    for times in drawn_times(simulation, dist._transformed):
        trigger = np.partition(times, k - 1, axis=1)[:, k - 1]
        paying = trigger <= schedule.maturity
        tied, part = times[paying] == trigger[paying, None], np.zeros((len(times), 2))
        part[paying] = np.column_stack([schedule.discount(trigger[paying]), tied @ severities / tied.sum(1)])
        parts.append(part)
    worth, severity = np.concatenate(parts).T
    mean = worth @ severity / worth.sum()
    linearised = worth * (severity - mean) + mean * worth.mean()
    simulation.require_hits(np.count_nonzero(worth[:, None], axis=0), "This price", "one recovery for all")
    simulation.report(f"a relative standard error of {_relative_error(linearised[:, None]):.1g} in the protection")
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
    severities, schedule, place = (
        _severities(dist, recovery),
        Schedule(rate, maturity, frequency),
        dist._position("i", i),
    )
    law = dist._margin(place)
    breaks = np.append(law._kinks(), law.support())
    tolerance = max(
        CLOSED_FORM_TOLERANCE, dist._transformed.law.precision.integrals / 10
    )  # an average over clocks has fewer digits
    protection, annuity = schedule.legs(lambda t: np.asarray(law.cdf(t))[:, None], breaks, tolerance)
    return SwapLegs(severities[place] * protection[0], annuity[0])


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
    severities, schedule = _severities(dist, recovery), Schedule(rate, maturity, frequency)
    top = np.array([float(integer("k", k, 1, dist.dim))])
    protection, annuity = _layer_legs(dist, np.ones(dist.dim), top - 1, top, schedule)[:, 0]
    alike = np.all(severities == severities[0]) or protection == 0
    return SwapLegs(
        protection * (severities[0] if alike else _trigger_severity(dist, k, severities, schedule)), annuity
    )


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
    severities, schedule = _severities(dist, recovery), Schedule(rate, maturity, frequency)
    notionals = labelled_like("notionals", notionals, "recovery", recovery, dist.names)
    sizes = vector("notionals", notionals, NON_NEGATIVE, dist.dim, "component", dist.names)
    if not sizes.any():
        raise ValueError(f"notionals={brief(notionals)} leaves the pool empty; make one of them positive.")
    hi = paired("hi", hi, "lo", lo)
    low, high = _broadcast(lo=within("lo", lo, _POOL_FRACTION), hi=within("hi", hi, _POOL_FRACTION))
    for a, b in zip(low[low >= high], high[low >= high]):
        raise ValueError(f"lo={a:g} is not below hi={b:g}; a tranche runs from lo up to hi.")
    sizes = sizes / sizes.max()
    legs = _layer_legs(dist, sizes / sizes.sum() * severities, low.ravel(), high.ravel(), schedule)
    return SwapLegs(*(leg.reshape(low.shape)[()] for leg in legs))
