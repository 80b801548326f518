"""Covariance, Spearman's rho, Kendall's tau and tail dependence of one pair."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._laws.base import Law
from .._laws.factor.tail_dependence import undecided
from .._numerics.improper import LOG_ZERO, integrate_logs
from .._numerics.logspace import HUGE, TINY, log1mexp, quiet, softplus
from .._numerics.quadrature import gauss_legendre, integrate_line, integrate_with_error, trapezoid_line
from .._time_change.law import TimeChangedLaw
from .._transforms.base import Scaling
from .._transforms.transformed_law import TransformedLaw
from .break_points import log_landmarks
from .on_clocks import association_on_clocks

_ABSOLUTE_ERROR = 1e-13
_ONES = np.ones(2)


def association(pair: TransformedLaw, kind: str, units: Array = _ONES) -> float:
    """``kind`` is "spearman", "kendall", or "covariance": that of the two over their ``units``, given finite means."""
    law, transform = pair = pair.unreflected()
    if law.independent:
        return 0.0
    if isinstance(law, TimeChangedLaw):
        return association_on_clocks(law, transform, kind, units)
    if kind == "kendall" and (tau := law.kendall_tau()) is not None:
        return tau
    if kind != "covariance" or isinstance(transform, Scaling):
        scales = transform.scale / units if kind == "covariance" and isinstance(transform, Scaling) else _ONES
        if (shapes := law.pareto_shapes()) is not None:
            return _pareto(*shapes, kind) * scales[0] * scales[1]
        if law.min_stable and (rates := law.exponential_rates) is not None:
            return _min_stable(law, rates, kind) * (np.prod(scales / rates) if kind == "covariance" else 1.0)
    return by_double_integral(pair, kind, units)


@quiet
def quick_spearman(pair: TransformedLaw) -> float:
    """For a fit, which needs speed and smoothness more than digits: a fixed rule, good to about 1e-4."""
    law = pair.unreflected().law
    if law.independent or law.min_stable or law.pareto_shapes() is not None:
        return association(pair, "spearman")
    law, (nodes, weights) = law.for_ranks(), gauss_legendre(32)
    share, weights, rho = np.sin(np.pi / 2 * nodes) ** 2, weights * np.pi / 2 * np.sin(np.pi * nodes), 0.0
    for later, earlier in ((0, 1), (1, 0)):
        z = np.empty((len(share), len(share), 2))
        z[..., later] = law.margin(later)._inverse(-np.log(share))[:, None]
        failed = -np.expm1(-law.margin(earlier)._cumulative(z[:, :1, later]))
        z[..., earlier] = law.margin(earlier)._inverse(-np.log1p(-failed * share))
        excess = np.exp(-law.hazard(z.reshape(-1, 2))).reshape(z.shape[:2]) - share[:, None] * (1 - failed * share)
        rho += 12 * weights @ (excess * failed) @ weights
    return rho


def marshall_olkin(rates: Array, both: Array, kind: str) -> Array:
    """All pairs at once, from the marginal rates and the rates of joint shocks.

    With b the joint rate and e = r_i + r_k - b: tau = b / e, rho = 3 b / (2 e + b), and the correlation is tau.
    """
    either = rates[:, None] + rates - both
    return 3 * both / (2 * either + both) if kind == "spearman" else both / either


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


def _times(law: Law, hazard: float) -> Array:
    """Where each margin's hazard reaches a level."""
    return np.array([law.margin(i)._inverse(np.array([hazard]))[0] for i in range(2)])


def _hazards_apart(law: Law, z: Array) -> Array:
    """H_0(z_0) + H_1(z_1): the joint hazard if the two were independent."""
    return law.margin(0)._cumulative(z[:, 0]) + law.margin(1)._cumulative(z[:, 1])


def integrate_plane(law: Law, f: Callable[[Array, Array], Array], least: float, most: float, open_end: bool) -> float:
    """The integral of ``f(z, log_area)`` over log z, between two marginal hazards, on either side of the diagonal.

    The law must cover these hazards, or ``f`` be negligible where it does not.
    """
    low, centre, high = (np.log(np.clip(_times(law, hazard), TINY, HUGE)) for hazard in (least, 0.7, most))
    knots = log_landmarks(law)

    def outer(shift: Array, larger: Array) -> tuple[Array, Array]:
        v = centre[larger] + shift

        def inner(u: Array, which: Array) -> Array:
            logs = np.where(larger[which, None] == [0, 1], v[which, None], (v[which] + u)[:, None])
            return f(np.exp(logs), logs.sum(1))

        bulk = np.minimum(centre[1 - larger] - v, 0)
        floor = np.minimum(low[1 - larger] - v, -20)
        breaks = np.hstack([knots - v[:, None], np.tile([-1.0, -3.0, -8.0], (len(v), 1))])
        if law.warp is not None:  # it squeezes what happens at a fixed ratio of times against the diagonal
            near = law.warp.log_time(np.exp(v))[:, None] - 3.0 ** np.arange(7)
            breaks = np.hstack([breaks, np.log(law.warp.of_log(near)) - v[:, None]])
        found = integrate_line(inner, bulk, floor, 0.0, breaks, rtol=1e-10, atol=_ABSOLUTE_ERROR)
        return np.maximum(np.log(np.abs(found)), LOG_ZERO), np.sign(found)

    breaks = np.append(knots, centre) - centre[:, None]
    goes_on = np.array([open_end and law.margin(i)._end == np.inf for i in range(2)])
    halves = integrate_logs(
        outer, np.zeros(2), low - centre, high - centre, breaks, goes_on, 10 * _ABSOLUTE_ERROR, 1e-9
    )
    return float(halves.sum())


def _require_no_gap(single: TransformedLaw, spread: float) -> None:
    """Refuse a margin whose x leaps as z moves on, since an integral of dx/dz passes over the leap."""
    (law, transform), hazards = single, softplus(np.arange(-20.0, 21, 2))
    z = law.margin(0)._inverse(hazards)
    x, v = transform.backward(z[:, None])[:, 0], np.log(z)

    def slope(v: Array, _: Array) -> Array:
        return np.nan_to_num(np.exp(v - transform.log_slope_at(np.exp(v)[:, None])[:, 0]) / spread, posinf=0)

    tail = np.minimum(-np.expm1(-hazards[1:]), np.exp(-hazards[:-1]))
    crossed = integrate_with_error(slope, np.column_stack([v[:-1], v[1:]]), 1e-8, 1e-9 / tail)[0]
    missed = (np.diff(x) - 1e-14 * np.abs(x[1:])) / spread - crossed * (1 + 1e-6)
    for k in np.flatnonzero(missed * tail > 1e-6):
        raise InfeasibleError(
            f"A margin has next to no density on part of ({x[k]:g}, {x[k + 1]:g}), which the integral for a covariance "
            "cannot cross; use corr('spearman'), or estimate it from rvs()."
        )


def by_double_integral(pair: TransformedLaw, kind: str, units: Array = _ONES) -> float:
    """Hoeffding's formula and its rank versions, which hold whatever the ties.

    cov is the integral of S - S_0 S_1 over x; rho is 12 times that over dS_0 dS_1; and tau is 1 less 4 times
    the integral of the product of the two partial derivatives of S.
    """
    law, transform = pair
    if kind == "covariance":
        law, transform = pair.covering_hazards(1e-20, 400.0)
        quartiles = transform.backward(np.array([_times(law, 0.3), _times(law, 1.4)]))
        log_unit = np.log(spreads := quartiles[1] - quartiles[0]).sum()
        for i in range(0 if isinstance(transform, Scaling) else 2):
            _require_no_gap(TransformedLaw(law, transform).restrict([i]), spreads[i])
    elif any(law.margin(i)._may_never_end for i in range(2)):
        return np.nan  # it has no ranks
    else:
        law = law.for_ranks().covering(1e-17, 32.0)

    def integrand(z: Array, log_area: Array) -> Array:
        if kind == "kendall":
            return -4 * np.exp(law.log_partial(z, 0) + law.log_partial(z, 1) + log_area)
        joint, apart = law.hazard(z), _hazards_apart(law, z)
        if kind == "spearman":
            log_area = log_area + np.log(12) + sum(law.margin(i)._log_rate(z[:, i]) for i in range(2)) - apart
        else:
            log_slope = transform.log_slope_at(z).sum(1)
            log_area = np.where(np.isfinite(log_slope), log_area - log_slope - log_unit, -np.inf)
        gap = np.abs(apart - joint)
        return np.where(
            gap > 0, np.sign(apart - joint) * np.exp(log_area - np.minimum(joint, apart) + log1mexp(-gap)), 0.0
        )

    if kind == "covariance":
        return integrate_plane(law, integrand, 1e-20, 400.0, True) * np.exp(log_unit - np.log(units).sum())
    return float(np.clip(integrate_plane(law, integrand, 1e-13, 32.0, False) + (kind == "kendall"), -1, 1))


def tail_coefficients(law: Law) -> tuple[float, float]:
    """The lower and the upper tail dependence of a pair."""
    if law.independent:
        return 0.0, 0.0
    if law.mirror is not None:
        return tail_coefficients(law.mirror)[::-1]
    return law.tail_dependence() or (_lower_limit(law), _upper_limit(law))


def _quantiles(law: Law, levels: Array) -> Array | None:
    """Where both margins reach each hazard, if floats resolve that."""
    z = np.array([_times(law, level) for level in levels])
    return z if np.all(np.abs(_hazards_apart(law, z) / levels - 2) < 1e-10) else None


def _lower_limit(law: Law) -> float:
    """2 - joint hazard / marginal hazard, if it stays the same over many powers of ten towards 0."""
    for exponent in (120, 40, 15):
        levels = 10.0 ** -np.array([exponent, 2 * exponent])
        if (z := _quantiles(law, levels)) is not None:
            near, nearer = (_hazards_apart(law, z) - law.hazard(z)) / levels
            if abs(nearer - near) < 1e-10:
                return float(min(nearer, 1)) if nearer > 1e-12 else 0.0
    raise undecided("lower")


def _upper_limit(law: Law) -> float:
    """exp(marginal - joint hazard), if it stays the same far out, or has fallen to nothing and goes on falling."""
    if any(law.margin(i)._is_bounded for i in range(2)):
        return np.nan
    for reach in (1e4, 600.0, 100.0):
        levels = reach * np.array([0.25, 0.5, 1.0])
        if (z := _quantiles(law, levels)) is not None:
            gaps = law.hazard(z) - levels
            if np.ptp(gaps) < 1e-9:
                return float(min(np.exp(-gaps[2]), 1.0))
            if gaps[2] > 30 and np.all(np.diff(gaps) > 0):
                return 0.0
    raise undecided("upper")
