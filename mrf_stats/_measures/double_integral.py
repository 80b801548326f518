"""Measures of a pair as integrals over the plane of its two times, which hold for any law."""

from collections.abc import Callable

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._laws.base import Law, for_ranks
from .._laws.factor.warped import WarpedLaw
from .._numerics.improper import LOG_ZERO, integrate_logs
from .._numerics.logspace import HUGE, TINY, log1mexp, softplus
from .._numerics.quadrature import integrate_line, integrate_with_error
from .._transforms.base import Scaling
from .._transforms.transformed_law import TransformedLaw
from .break_points import log_landmarks

_ABSOLUTE_ERROR = 1e-13
UNIT_SCALES = np.ones(2)


def times_at_hazard(law: Law, hazard: float) -> Array:
    """Where each margin's hazard reaches a level."""
    return np.array([law.margin(i)._inverse(np.array([hazard]))[0] for i in range(2)])


def independent_hazard(law: Law, z: Array) -> Array:
    """H_0(z_0) + H_1(z_1): the joint hazard if the two were independent."""
    return law.margin(0)._cumulative(z[:, 0]) + law.margin(1)._cumulative(z[:, 1])


def integrate_plane(law: Law, f: Callable[[Array, Array], Array], least: float, most: float, open_end: bool) -> float:
    """The integral of ``f(z, log_area)`` over log z, between two marginal hazards, on either side of the diagonal.

    The law must cover these hazards, or ``f`` be negligible where it does not.
    """
    low, centre, high = (np.log(np.clip(times_at_hazard(law, hazard), TINY, HUGE)) for hazard in (least, 0.7, most))
    knots = log_landmarks(law)

    def outer(shift: Array, larger: Array) -> tuple[Array, Array]:
        v = centre[larger] + shift

        def inner(u: Array, which: Array) -> Array:
            logs = np.where(larger[which, None] == [0, 1], v[which, None], (v[which] + u)[:, None])
            return f(np.exp(logs), logs.sum(1))

        bulk = np.minimum(centre[1 - larger] - v, 0)
        floor = np.minimum(low[1 - larger] - v, -20)
        breaks = np.hstack([knots - v[:, None], np.tile([-1.0, -3.0, -8.0], (len(v), 1))])
        if isinstance(law, WarpedLaw):  # it squeezes what happens at a fixed ratio of times against the diagonal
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


def by_double_integral(pair: TransformedLaw, kind: str, units: Array = UNIT_SCALES) -> float:
    """Hoeffding's formula and its rank versions, which hold whatever the ties.

    cov is the integral of S - S_0 S_1 over x; rho is 12 times that over dS_0 dS_1; and tau is 1 less 4 times
    the integral of the product of the two partial derivatives of S.
    """
    law, transform = pair
    if kind == "covariance":
        law, transform = pair.covering_hazards(1e-20, 400.0)
        quartiles = transform.backward(np.array([times_at_hazard(law, 0.3), times_at_hazard(law, 1.4)]))
        log_unit = np.log(spreads := quartiles[1] - quartiles[0]).sum()
        for i in range(0 if isinstance(transform, Scaling) else 2):
            _require_no_gap(TransformedLaw(law, transform).restrict([i]), spreads[i])
    elif any(law.margin(i)._may_be_infinite for i in range(2)):
        return np.nan  # it has no ranks
    else:
        law = for_ranks(law).covering(1e-17, 32.0)

    def integrand(z: Array, log_area: Array) -> Array:
        if kind == "kendall":
            return -4 * np.exp(law.log_partial(z, 0) + law.log_partial(z, 1) + log_area)
        joint, apart = law.hazard(z), independent_hazard(law, z)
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
