"""Covariance, Spearman's rho and Kendall's tau of one pair, each by a closed form if its law has one."""

from functools import singledispatch
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._core.types import Array
from .._laws.base import Law, exponential_rates, for_ranks
from .._laws.derived.conditional import ConditionalLaw
from .._laws.derived.stopped import StoppedLaw
from .._laws.factor.law import FactorLaw
from .._laws.factor.warped import WarpedLaw
from .._laws.paired.laws import ProportionalLifetimeLaw
from .._numerics.logspace import log1mexp, quiet, softplus
from .._numerics.quadrature import gauss_legendre, integrate_line, trapezoid_line
from .._time_change.law import TimeChangedLaw
from .._transforms.base import Scaling
from .._transforms.transformed_law import TransformedLaw
from . import after_conditions
from .double_integral import UNIT_SCALES, by_double_integral
from .on_clocks import association_on_clocks

_QUICK_NODES = 32  # on each axis of the fixed rule for rho, which trades digits for speed

# The trapezoid rule for a Pareto pair, in the logs of its two variables of integration.
_PARETO_STEP = 0.2
_PARETO_DECAY_LENGTHS = 10  # the nodes are evenly spaced up to this many decay lengths of the slowest tail
_PARETO_LEFT_DECAY, _PARETO_RIGHT_DECAY = 1.0, 1e3  # the exponential rates at which the integrand falls beyond them

# The integral over the Pickands function, in the logit of its argument.
_MAX_LOGIT = 34.0  # less than 2e-15 of the interval (0, 1) lies beyond each end
_DIAGONAL_OFFSETS = np.array([-3.0, -1, -0.1, 0, 0.1, 1, 3])  # breaks around equal times, where there may be a kink
_PICKANDS_RTOL, _PICKANDS_ATOL = 1e-11, 1e-14


class _ParetoPair(NamedTuple):
    """The shapes in sf = (1 + z_0)^-private_0 (1 + z_1)^-private_1 (1 + z_0 + z_1)^-frailty (1 + max z)^-shock."""

    private_0: float
    private_1: float
    frailty: float
    shock: float


def association(pair: TransformedLaw, kind: str, units: Array = UNIT_SCALES) -> float:
    """A pair's rho, tau or covariance, as ``kind`` is "spearman", "kendall" or "covariance".

    The covariance is that of X_0 / units[0] and X_1 / units[1], whose means must be finite.
    """
    pair = pair.unreflected()
    law, transform = pair
    if law.independent:
        return 0.0
    if isinstance(law, ConditionalLaw):
        return after_conditions.association(pair, law, kind, units)
    if isinstance(law, StoppedLaw) and isinstance(law.running, ConditionalLaw):
        return np.nan  # a lifetime that may be infinite has no ranks
    if isinstance(law, TimeChangedLaw):
        return association_on_clocks(law, transform, kind, units)
    if kind == "kendall" and (tau := _closed_tau(law)) is not None:
        return tau
    if kind != "covariance":
        scales = UNIT_SCALES
    elif isinstance(transform, Scaling):
        scales = transform.scale / units
    else:
        return by_double_integral(pair, kind, units)
    if (shapes := _pareto_shapes(law)) is not None:
        return _pareto_association(shapes, kind) * scales[0] * scales[1]
    if law.min_stable and (rates := exponential_rates(law)) is not None:
        product_of_means = np.prod(scales / rates) if kind == "covariance" else 1.0
        return _min_stable_association(law, rates, kind) * product_of_means
    return by_double_integral(pair, kind, units)


@quiet
def quick_spearman(pair: TransformedLaw) -> float:
    """Spearman's rho to about 1e-4, for a fit, which needs speed and smoothness more than digits.

    It is 12 times the integral of S - S_0 S_1 over dS_0 dS_1, by a fixed rule on each side of the diagonal. S is the
    joint survival function, and S_i are its margins.
    """
    law = pair.unreflected().law
    if law.independent or law.min_stable or _pareto_shapes(law) is not None:
        return association(pair, "spearman")
    law = for_ranks(law)
    nodes, weights = gauss_legendre(_QUICK_NODES)
    u = np.sin(np.pi / 2 * nodes) ** 2  # this substitution crowds the nodes towards both ends of (0, 1)
    weights = weights * np.pi / 2 * np.sin(np.pi * nodes)
    rho = 0.0
    for later, earlier in ((0, 1), (1, 0)):
        # Down the rows, the later component has sf = u. Along a row, the earlier has cdf = u * (its cdf at that time).
        z = np.empty((len(u), len(u), 2))
        z[..., later] = law.margin(later)._inverse(-np.log(u))[:, None]
        diagonal_cdf = -np.expm1(-law.margin(earlier)._cumulative(z[:, :1, later]))
        z[..., earlier] = law.margin(earlier)._inverse(-np.log1p(-diagonal_cdf * u))
        joint_sf = np.exp(-law.hazard(z.reshape(-1, 2))).reshape(z.shape[:2])
        excess = joint_sf - u[:, None] * (1 - diagonal_cdf * u)
        rho += 12 * weights @ (excess * diagonal_cdf) @ weights
    return rho


@singledispatch
def _closed_tau(law: Law) -> float | None:
    """Kendall's tau of a pair where it has a closed form, and otherwise None."""
    return None


@_closed_tau.register
def _tau_of_factors(law: FactorLaw) -> float | None:
    """Kendall's tau, 1 / (2 shape + 1), if the only factor is one shared gamma frailty; and otherwise None."""
    shape = law.arnold_shape()
    return None if shape is None else 1 / (2 * shape + 1)


@_closed_tau.register
def _tau_of_warped(law: WarpedLaw) -> float | None:
    """Kendall's tau in closed form, or None, from the law before a change of time, which keeps the ranks."""
    return _closed_tau(law.plain)


@_closed_tau.register
def _tau_of_paired_shocks(law: ProportionalLifetimeLaw) -> float | None:
    """Kendall's tau of two lifetimes that each end at a common shock or their own, by Mulinacci's Example 4.2.

    Each own shock is joined by a copula to one cause of the common shock. The result is None unless those copulas are
    Clayton's wherever the own shock can occur (lam > 0). It is the Marshall-Olkin tau, common shock's rate / rate of
    the first failure, plus a term for each copula.
    """
    pairs = law.pairs
    if np.any((pairs.copulas.families != "clayton") & (pairs.lam > 0)):
        return None
    systemic_rate = law.systemic_rate
    first_failure_rate = systemic_rate + pairs.lam.sum()
    other_lifetime_rates = systemic_rate + pairs.lam[::-1]
    lam_beta = pairs.lam * pairs.copulas.beta
    copula_terms = pairs.gamma * pairs.lam / other_lifetime_rates * lam_beta / (lam_beta + 2 * first_failure_rate)
    return float((systemic_rate + copula_terms.sum()) / first_failure_rate)


def _pareto_shapes(law: Law) -> _ParetoPair | None:
    """The exponents (a, b, c, d) if a pair's sf is (1 + x)^-a (1 + y)^-b (1 + x + y)^-c (1 + max(x, y))^-d; else None.

    An increasing change of time that both components share is ignored.
    """
    law = law.plain if isinstance(law, WarpedLaw) else law
    if not isinstance(law, FactorLaw):
        return None
    by_term = [shapes for term in law.terms if (shapes := term.pareto_shapes()) is not None]
    if len(by_term) < len(law.terms):
        return None
    # A private hazard is shape * log(1 + z), so its value at any one z gives the shape.
    private_0, private_1 = law.private_hazards(np.full(2, np.e - 1)) / np.log1p(np.e - 1)
    frailty = sum(shapes.frailty for shapes in by_term)
    shock = sum(shapes.shock for shapes in by_term)
    return _ParetoPair(private_0, private_1, frailty, shock)


def _pareto_association(shapes: _ParetoPair, kind: str) -> float:
    """The covariance, rho or tau of a bivariate Pareto law, as the sum of the integrals over x < y and over y < x.

    With ``shapes`` = (a, b, c, d), its sf is (1 + x)^-a (1 + y)^-b (1 + x + y)^-c (1 + max(x, y))^-d.
    """
    private_0, private_1, frailty, shock = shapes
    total_shape = private_0 + private_1 + frailty + shock
    if kind == "covariance" and total_shape <= 2:
        return np.inf
    shared_shape = frailty + shock
    margin_shapes = private_0 + shared_shape, private_1 + shared_shape
    return sum(
        _pareto_half(shapes, total_shape, early_shape, late_shape, kind)
        for early_shape, late_shape in (margin_shapes, margin_shapes[::-1])
    )


def _pareto_half(shapes: _ParetoPair, total_shape: float, early_shape: float, late_shape: float, kind: str) -> float:
    """The part of a Pareto pair's covariance, rho or tau from the times x < y, whose margins have these tail indices.

    The variables are h = log(1 + x) and gap = log(1 + y) - h, in which every tail is exponential. With S the joint
    survival function and P the product of its margins, the integrands are S - P over dx dy, 12 (S - P) over the
    margins' probabilities, and 4 (P_x P_y - S_x S_y) over dx dy, where subscripts are derivatives.
    """
    frailty, shock = shapes.frailty, shapes.shock
    slowest_decay = min(total_shape - 2, late_shape - 1) if kind == "covariance" else late_shape
    low = -np.log(max(total_shape, 1.0))
    high = np.log(_PARETO_DECAY_LENGTHS / slowest_decay)
    v, log_steps = trapezoid_line(low, high, _PARETO_STEP, _PARETO_LEFT_DECAY, _PARETO_RIGHT_DECAY)
    gap = np.exp(v)
    h = gap[:, None]
    log_weights = (v + log_steps)[:, None] + v + log_steps

    time_ratio = -np.exp(-gap) * np.expm1(-h)  # x / (1 + y)
    late_share = -np.expm1(-h - gap) / (1 + time_ratio)  # y / (1 + x + y)
    log_product = -early_shape * h - late_shape * (h + gap)  # log P
    log_ratio = shock * h + frailty * softplus(h + log1mexp(-h) + np.log(late_share))  # log(S / P)
    if kind == "covariance":
        return np.exp(log_weights + log_product + log_ratio + 2 * h + gap + log1mexp(-log_ratio)).sum()
    if kind == "spearman":
        terms = np.exp(log_weights + 2 * log_product + log_ratio + log1mexp(-log_ratio))
        return 12 * early_shape * late_shape * terms.sum()
    # The derivatives of log(S / P) in log(1 + x) and in log(1 + y).
    early_slope = shock + frailty * late_share
    late_slope = frailty * time_ratio / (1 + time_ratio)
    excess = (
        early_shape * late_slope
        + late_shape * early_slope
        - early_slope * late_slope
        + early_shape * late_shape * np.expm1(-2 * log_ratio)
    )
    return 4 * (np.exp(log_weights + 2 * (log_product + log_ratio)) * excess).sum()


def _min_stable_association(law: Law, rates: Array, kind: str) -> float:
    """The covariance under unit margins, rho or tau of a min-stable pair whose margins have these ``rates``.

    They are the integrals over (0, 1) of 1 / A^2 - 1, 12 / (1 + A)^2 - 3 and 1 - l_0 l_1 / A^2. A is the Pickands
    function, and l_i are the partial derivatives of the joint hazard under unit margins.
    """

    def integrand(logit: Array, _: Array) -> Array:
        """The integrand at t = expit(logit), times dt / dlogit."""
        shares = expit(np.column_stack([logit, -logit]))
        z = shares / rates
        pickands = law.hazard(z)
        if kind == "kendall":
            log_slopes = law.log_partial(z, 0) + law.log_partial(z, 1) + 2 * pickands - np.log(rates).sum()
            value = -np.expm1(log_slopes - 2 * np.log(pickands))
        elif kind == "covariance":
            value = pickands**-2 - 1
        else:
            value = 12 / (1 + pickands) ** 2 - 3
        return value * shares.prod(1)

    breaks = np.log(rates[0] / rates[1]) + _DIAGONAL_OFFSETS
    integral = integrate_line(integrand, 0.0, -_MAX_LOGIT, _MAX_LOGIT, breaks, rtol=_PICKANDS_RTOL, atol=_PICKANDS_ATOL)
    return float(np.clip(integral[0], 0, 1))
