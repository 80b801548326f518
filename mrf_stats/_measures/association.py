"""Covariance, Spearman's rho and Kendall's tau of one pair, each by a closed form if its law has one."""

from functools import singledispatch

import numpy as np
from scipy.special import expit

from .._core.types import Array
from .._laws.base import Law, exponential_rates, for_ranks
from .._laws.factor.law import FactorLaw
from .._laws.factor.warped import WarpedLaw
from .._laws.paired.laws import ProportionalLifetimeLaw
from .._numerics.logspace import log1mexp, quiet, softplus
from .._numerics.quadrature import gauss_legendre, integrate_line, trapezoid_line
from .._time_change.law import TimeChangedLaw
from .._transforms.base import Scaling
from .._transforms.transformed_law import TransformedLaw
from .double_integral import UNIT_SCALES, by_double_integral
from .on_clocks import association_on_clocks


def association(pair: TransformedLaw, kind: str, units: Array = UNIT_SCALES) -> float:
    """``kind`` is "spearman", "kendall", or "covariance": that of the two over their ``units``, given finite means."""
    law, transform = pair = pair.unreflected()
    if law.independent:
        return 0.0
    if isinstance(law, TimeChangedLaw):
        return association_on_clocks(law, transform, kind, units)
    if kind == "kendall" and (tau := _closed_tau(law)) is not None:
        return tau
    if kind != "covariance" or isinstance(transform, Scaling):
        scales = transform.scale / units if kind == "covariance" and isinstance(transform, Scaling) else UNIT_SCALES
        if (shapes := _pareto_shapes(law)) is not None:
            return _pareto(*shapes, kind) * scales[0] * scales[1]
        if law.min_stable and (rates := exponential_rates(law)) is not None:
            return _min_stable(law, rates, kind) * (np.prod(scales / rates) if kind == "covariance" else 1.0)
    return by_double_integral(pair, kind, units)


@quiet
def quick_spearman(pair: TransformedLaw) -> float:
    """For a fit, which needs speed and smoothness more than digits: a fixed rule, good to about 1e-4."""
    law = pair.unreflected().law
    if law.independent or law.min_stable or _pareto_shapes(law) is not None:
        return association(pair, "spearman")
    law, (nodes, weights) = for_ranks(law), gauss_legendre(32)
    share, weights, rho = np.sin(np.pi / 2 * nodes) ** 2, weights * np.pi / 2 * np.sin(np.pi * nodes), 0.0
    for later, earlier in ((0, 1), (1, 0)):
        z = np.empty((len(share), len(share), 2))
        z[..., later] = law.margin(later)._inverse(-np.log(share))[:, None]
        failed = -np.expm1(-law.margin(earlier)._cumulative(z[:, :1, later]))
        z[..., earlier] = law.margin(earlier)._inverse(-np.log1p(-failed * share))
        excess = np.exp(-law.hazard(z.reshape(-1, 2))).reshape(z.shape[:2]) - share[:, None] * (1 - failed * share)
        rho += 12 * weights @ (excess * failed) @ weights
    return rho


@singledispatch
def _closed_tau(law: Law) -> float | None:
    """Kendall's tau of a pair where it has a closed form, and otherwise None."""
    return None


@_closed_tau.register
def _tau_of_factors(law: FactorLaw) -> float | None:
    """1 / (2 shape + 1), if one gamma frailty is all there is."""
    shape = law.arnold_shape()
    return None if shape is None else 1 / (2 * shape + 1)


@_closed_tau.register
def _tau_of_warped(law: WarpedLaw) -> float | None:
    return _closed_tau(law.plain)


@_closed_tau.register
def _tau_of_paired_shocks(law: ProportionalLifetimeLaw) -> float | None:
    """Mulinacci's Example 4.2 for Clayton copulas: the Marshall-Olkin tau, and a term for each pair's own bond."""
    pairs, systemic = law.pairs, law.systemic_rate
    if np.any((pairs.copulas.families != "clayton") & (pairs.lam > 0)):
        return None
    first_rate = systemic + pairs.lam.sum()
    bond = pairs.lam * pairs.copulas.beta
    terms = pairs.gamma * pairs.lam / (systemic + pairs.lam[::-1]) * bond / (bond + 2 * first_rate)
    return float((systemic + terms.sum()) / first_rate)


def _pareto_shapes(law: Law) -> tuple[float, float, float, float] | None:
    """The two private shapes of a Pareto pair, its shared frailty's and its comonotonic one; None for other laws."""
    law = law.plain if isinstance(law, WarpedLaw) else law
    if not isinstance(law, FactorLaw):
        return None
    by_term = [shapes for term in law.terms if (shapes := term.pareto_shapes()) is not None]
    if len(by_term) < len(law.terms):
        return None
    first, second = law.private_hazards(np.full(2, np.e - 1)) / np.log1p(np.e - 1)
    return first, second, sum(shapes.frailty for shapes in by_term), sum(shapes.shock for shapes in by_term)


def _pareto(first: float, second: float, frailty: float, shock: float, kind: str) -> float:
    """Integrals over h = log(1 + smaller z) and the gap up to the larger, where every tail is exponential."""
    shared, total = frailty + shock, first + second + frailty + shock
    if kind == "covariance" and total <= 2:
        return np.inf
    result = 0.0
    for early, late in ((first + shared, second + shared), (second + shared, first + shared)):
        slowest = min(total - 2, late - 1) if kind == "covariance" else late
        v, log_weights = trapezoid_line(-np.log(max(total, 1.0)), np.log(10 / slowest), 0.2, 1.0, 1e3)
        h, gap, weights = np.exp(v)[:, None], np.exp(v), (v + log_weights)[:, None] + v + log_weights
        crowding = -np.exp(-gap) * np.expm1(-h)
        late_share = -np.expm1(-h - gap) / (1 + crowding)
        bond = shock * h + frailty * softplus(h + log1mexp(-h) + np.log(late_share))  # log(sf / product of margins)
        apart = -early * h - late * (h + gap)
        if kind == "covariance":
            result += np.exp(weights + apart + bond + 2 * h + gap + log1mexp(-bond)).sum()
        elif kind == "spearman":
            result += 12 * early * late * np.exp(weights + 2 * apart + bond + log1mexp(-bond)).sum()
        else:
            pull, push = shock + frailty * late_share, frailty * crowding / (1 + crowding)
            excess = early * push + late * pull - pull * push + early * late * np.expm1(-2 * bond)
            result += 4 * (np.exp(weights + 2 * (apart + bond)) * excess).sum()
    return result


def _min_stable(law: Law, rates: Array, kind: str) -> float:
    """Integrals over (0, 1) of the Pickands function A: 1 / A^2 - 1, 12 / (1 + A)^2 - 3, or 1 - l_0 l_1 / A^2.

    These give the covariance under unit margins, rho and tau; l_i are the slopes of the hazard.
    """

    def integrand(logit: Array, _: Array) -> Array:
        shares = expit(np.column_stack([logit, -logit]))
        z = shares / rates
        pickands = law.hazard(z)
        if kind == "kendall":
            log_slopes = law.log_partial(z, 0) + law.log_partial(z, 1) + 2 * pickands - np.log(rates).sum()
            value = -np.expm1(log_slopes - 2 * np.log(pickands))
        else:
            value = pickands**-2 - 1 if kind == "covariance" else 12 / (1 + pickands) ** 2 - 3
        return value * shares.prod(1)

    diagonal = np.log(rates[0] / rates[1]) + np.array([-3.0, -1, -0.1, 0, 0.1, 1, 3])
    return float(np.clip(integrate_line(integrand, 0.0, -34.0, 34.0, diagonal, rtol=1e-11, atol=1e-14)[0], 0, 1))
