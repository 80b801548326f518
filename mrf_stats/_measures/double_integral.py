"""Measures of a pair as integrals over the plane of its two times, which hold for any law."""

from collections.abc import Callable

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._laws.base import NEGLIGIBLE_HAZARD, Law, for_ranks
from .._laws.factor.warped import WarpedLaw
from .._numerics.improper import LOG_ZERO, integrate_logs
from .._numerics.logspace import HUGE, TINY, log1mexp, softplus
from .._numerics.quadrature import integrate_line, integrate_with_error
from .._transforms.base import Scaling
from .._transforms.transformed_law import TransformedLaw
from .break_points import log_landmarks

UNIT_SCALES = np.ones(2)

# The inner integrals are the values of the outer integrand, so they are asked for one more digit.
_INNER_RTOL, _INNER_ATOL = 1e-10, 1e-13
_OUTER_RTOL, _OUTER_ATOL = 1e-9, 10 * _INNER_ATOL
_CENTRAL_HAZARD = 0.7  # about that of the median, from which the panels widen
_LEAST_LOG_RATIO_SPAN = 20  # an inner integral runs at least this far from the diagonal, in log time
_NEAR_DIAGONAL = (-1.0, -3.0, -8.0)  # its break points, in log(smaller time / larger time)
_NEAR_WARPED_DIAGONAL = 3.0 ** np.arange(7)  # more of them, as distances in the log time before a warp

# The ranges of integration, as marginal hazards. A covariance weighs far tails by x, so it needs more of them.
_RANK_HAZARDS = 1e-13, 32.0
_COVARIANCE_HAZARDS = 1e-20, 400.0
_QUARTILE_HAZARDS = 0.3, 1.4  # about those of the quartiles, whose distance is a margin's spread

# The search for a gap in a margin, between quantiles that are evenly spaced in the log odds of failure.
_GAP_HAZARDS = softplus(np.arange(-20.0, 21, 2))
_GAP_RTOL, _GAP_ATOL = 1e-8, 1e-9  # of the integral of dx/dz between two of them
_X_ROUNDING, _INTEGRAL_SLACK = 1e-14, 1e-6  # the relative errors of x and of that integral, which are not gaps
_LARGEST_GAP = 1e-6  # the most that is tolerated of a gap's width in spreads, times the tail probability there


def times_at_hazard(law: Law, hazard: float) -> Array:
    """The two times at which the margins of a pair reach this cumulative hazard."""
    return np.array([law.margin(i)._inverse(np.array([hazard]))[0] for i in range(2)])


def independent_hazard(law: Law, z: Array) -> Array:
    """H_0(z_0) + H_1(z_1), the sum of the marginal hazards: the joint hazard if the two were independent."""
    return law.margin(0)._cumulative(z[:, 0]) + law.margin(1)._cumulative(z[:, 1])


def integrate_plane(law: Law, f: Callable[[Array, Array], Array], least: float, most: float, open_end: bool) -> float:
    """The integral of ``f(z, log_area)`` over both log times, where log_area = log(z_0 z_1) is the log Jacobian.

    The times run between the marginal hazards ``least`` and ``most``, or on to infinity if ``open_end``. The law must
    cover these hazards, or ``f`` be negligible where it does not. Each side of the diagonal is integrated apart.
    """
    low, centre, high = (
        np.log(np.clip(times_at_hazard(law, hazard), TINY, HUGE)) for hazard in (least, _CENTRAL_HAZARD, most)
    )
    landmarks = log_landmarks(law)

    def outer(shift: Array, larger: Array) -> tuple[Array, Array]:
        """log|I| and the sign of I, the integral over the smaller time; component ``larger`` is at centre + shift."""
        v = centre[larger] + shift

        def inner(log_ratio: Array, which: Array) -> Array:
            """``f`` where the larger log time is v[which], and the smaller is that plus ``log_ratio``."""
            log_z = np.where(larger[which, None] == [0, 1], v[which, None], (v[which] + log_ratio)[:, None])
            return f(np.exp(log_z), log_z.sum(1))

        inner_centre = np.minimum(centre[1 - larger] - v, 0)
        inner_low = np.minimum(low[1 - larger] - v, -_LEAST_LOG_RATIO_SPAN)
        breaks = _inner_breaks(law, landmarks, v)
        integrals = integrate_line(inner, inner_centre, inner_low, 0.0, breaks, rtol=_INNER_RTOL, atol=_INNER_ATOL)
        return np.maximum(np.log(np.abs(integrals)), LOG_ZERO), np.sign(integrals)

    breaks = np.append(landmarks, centre) - centre[:, None]
    is_open = np.array([open_end and law.margin(i)._end == np.inf for i in range(2)])
    halves = integrate_logs(outer, np.zeros(2), low - centre, high - centre, breaks, is_open, _OUTER_ATOL, _OUTER_RTOL)
    return float(halves.sum())


def _inner_breaks(law: Law, landmarks: Array, v: Array) -> Array:
    """Quadrature break points in log(smaller time / larger time) of a pair, with a row for each larger log time v.

    They lie where the smaller log time is one of the ``landmarks``, and where the two times are nearly equal.
    """
    breaks = np.hstack([landmarks - v[:, None], np.tile(_NEAR_DIAGONAL, (len(v), 1))])
    if isinstance(law, WarpedLaw):  # it squeezes what happens at a fixed ratio of times against the diagonal
        plain_log_times = law.warp.log_time(np.exp(v))[:, None] - _NEAR_WARPED_DIAGONAL
        breaks = np.hstack([breaks, np.log(law.warp.of_log(plain_log_times)) - v[:, None]])
    return breaks


def by_double_integral(pair: TransformedLaw, kind: str, units: Array = UNIT_SCALES) -> float:
    """A pair's "covariance" in these ``units``, "spearman" or "kendall", by integrals that hold whatever the ties.

    A rank correlation is NaN if a lifetime may be infinite, since it then has no ranks.
    """
    if kind == "covariance":
        return _covariance(pair, units)
    if any(pair.law.margin(i)._may_be_infinite for i in range(2)):
        return np.nan
    law = for_ranks(pair.law).covering(NEGLIGIBLE_HAZARD, _RANK_HAZARDS[1])
    correlation = _kendall_tau(law) if kind == "kendall" else _spearman_rho(law)
    return float(np.clip(correlation, -1, 1))


def _kendall_tau(law: Law) -> float:
    """Kendall's tau: 1 - 4 * the integral of the product of the two partial derivatives of the survival function."""

    def integrand(z: Array, log_area: Array) -> Array:
        return -4 * np.exp(law.log_partial(z, 0) + law.log_partial(z, 1) + log_area)

    return integrate_plane(law, integrand, *_RANK_HAZARDS, open_end=False) + 1


def _spearman_rho(law: Law) -> float:
    """Spearman's rho: 12 * the integral of S - S_0 S_1 over dS_0 dS_1, where S is sf and S_i are its margins."""

    def integrand(z: Array, log_area: Array) -> Array:
        joint_hazard = law.hazard(z)
        hazard_sum = independent_hazard(law, z)
        log_rates = sum(law.margin(i)._log_rate(z[:, i]) for i in range(2))
        return _weighted_excess(joint_hazard, hazard_sum, log_area + np.log(12) + log_rates - hazard_sum)

    return integrate_plane(law, integrand, *_RANK_HAZARDS, open_end=False)


def _covariance(pair: TransformedLaw, units: Array) -> float:
    """cov(X_0 / units[0], X_1 / units[1]) by Hoeffding's formula: the integral over x of sf - the margins' product.

    The integral is taken in units of the margins' spreads, so that its absolute tolerance suits any scale.
    """
    law, transform = pair.covering_hazards(*_COVARIANCE_HAZARDS)
    quartiles = transform.backward(np.array([times_at_hazard(law, hazard) for hazard in _QUARTILE_HAZARDS]))
    spreads = quartiles[1] - quartiles[0]
    log_spreads = np.log(spreads).sum()
    if not isinstance(transform, Scaling):
        for i in range(2):
            _require_no_gap(TransformedLaw(law, transform).restrict([i]), spreads[i])

    def integrand(z: Array, log_area: Array) -> Array:
        joint_hazard = law.hazard(z)
        hazard_sum = independent_hazard(law, z)
        log_slope = transform.log_slope_at(z).sum(1)
        log_weight = np.where(np.isfinite(log_slope), log_area - log_slope - log_spreads, -np.inf)
        return _weighted_excess(joint_hazard, hazard_sum, log_weight)

    integral = integrate_plane(law, integrand, *_COVARIANCE_HAZARDS, open_end=True)
    return integral * np.exp(log_spreads - np.log(units).sum())


def _weighted_excess(joint_hazard: Array, hazard_sum: Array, log_weight: Array) -> Array:
    """exp(log_weight) * (exp(-joint_hazard) - exp(-hazard_sum)), in logs so that no factor overflows alone."""
    difference = hazard_sum - joint_hazard
    distance = np.abs(difference)
    size = np.exp(log_weight - np.minimum(joint_hazard, hazard_sum) + log1mexp(-distance))
    return np.where(distance > 0, np.sign(difference) * size, 0.0)


def _require_no_gap(margin: TransformedLaw, spread: float) -> None:
    """Refuse a margin whose value x = g(z) jumps as the underlying lifetime z grows, which an integral of dx/dz misses.

    Such a jump is a gap in the support. The test compares that integral between quantiles with their distance, in units
    of ``spread``.
    """
    law, transform = margin
    z = law.margin(0)._inverse(_GAP_HAZARDS)
    x = transform.backward(z[:, None])[:, 0]
    log_z = np.log(z)

    def slope(v: Array, _: Array) -> Array:
        """dx/dv in spreads, at v = log z; 0 where it is infinite or undefined."""
        return np.nan_to_num(np.exp(v - transform.log_slope_at(np.exp(v)[:, None])[:, 0]) / spread, posinf=0)

    tail_chances = np.minimum(-np.expm1(-_GAP_HAZARDS[1:]), np.exp(-_GAP_HAZARDS[:-1]))
    intervals = np.column_stack([log_z[:-1], log_z[1:]])
    integrals = integrate_with_error(slope, intervals, _GAP_RTOL, _GAP_ATOL / tail_chances).value
    distances = (np.diff(x) - _X_ROUNDING * np.abs(x[1:])) / spread
    missed = distances - integrals * (1 + _INTEGRAL_SLACK)
    has_gap = missed * tail_chances > _LARGEST_GAP
    if has_gap.any():
        k = has_gap.argmax()
        raise InfeasibleError(
            f"A margin has next to no density on part of ({x[k]:g}, {x[k + 1]:g}), which the integral for a covariance "
            "cannot cross; use corr('spearman'), or estimate it from rvs()."
        )
