"""Association on random clocks, where each value of sf is itself a quadrature and adaptive integrals cost too much."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .._core.errors import ApproximationWarning, InfeasibleError, rounded_up, warn
from .._core.types import Array
from .._laws.probabilities.simulation import FixedSimulation
from .._numerics.quadrature import tanh_sinh
from .._time_change.law import TimeChangedLaw
from .._transforms.base import Transform

# Errors in a correlation.
_SILENT_ERROR = 1e-6  # a larger one is warned of
_RULE_ERROR = 5e-3  # from here on, draws are tried in place of the fixed rules
_WORST_ERROR = 4 * _RULE_ERROR  # from here on, the result is refused

# A rough and a fine rule, each an order for the average over the clocks and a tanh-sinh step for the times.
# The average's cost grows with its number of axes, so the orders are lower where there are many.
_STEPS = 0.3, 0.2
_FEW_AXES, _ORDERS_FOR_FEW_AXES = 3, (6, 9)
_MOST_AXES, _ORDERS_FOR_MOST_AXES = 4, (4, 6)

_LEAST_PROBABILITY = 1e-13  # nodes nearer than this to 0 or 1 are dropped
_LEAST_WEIGHT = 1e-30  # and so are points of the plane with less weight
_OFF_DIAGONAL = 1e-12  # the later time exceeds the earlier by at least this share
_FAR_TAIL = 0.6  # a point is in the far tail if a marginal hazard exceeds this share of the nodes' largest
_DIFFERENCE_STEP = 2e-5  # times the square of the tanh-sinh step, it is the relative step of a finite difference

_BATCHES = 32  # of draws, whose scatter gives the standard error
_STANDARD_ERRORS = 3  # how many of those are stated as the error
_TAIL_HAZARDS = np.array([1.0, 10.0, 20.0])  # the marginal hazards at which the growth of quantiles is measured
_LIGHT_TAIL_INDEX = 4.5  # a little above 4, the Pareto index beyond which a sample covariance has a variance


class _PlaneRule(NamedTuple):
    """Points on one side of the diagonal, for an integral over the two marginal probabilities."""

    z: Array  # (points, 2)
    weights: Array
    hazard_sums: Array  # the sum of the two marginal hazards at each point
    in_far_tail: Array


def association_on_clocks(law: TimeChangedLaw, transform: Transform, kind: str, units: Array) -> float:
    """A pair's "spearman", "kendall" or "covariance" in these ``units``; NaN if a lifetime may be infinite.

    It comes from fixed rules, or from draws where those are too costly or too rough. A large error is warned of.
    """
    if any(law.margin(i)._may_be_infinite for i in range(2)):
        return np.nan
    unit = float(units.prod()) if kind == "covariance" else 1.0
    value, error = _by_two_rules(law, transform, kind, unit)
    size = max(abs(value), 1.0) if np.isfinite(value) else 1.0
    simulation = FixedSimulation(law, "a fixed rule over these clocks is too costly or too rough")
    rules_suffice = error < _RULE_ERROR * size
    is_simulated = not rules_suffice and (kind != "covariance" or _has_light_tails(law, transform))
    if is_simulated:
        value, error = np.divide(_by_draws(simulation, transform, kind), unit)
    if not error < _WORST_ERROR * size:
        raise InfeasibleError(
            f"The {kind} of a pair on these clocks cannot be computed reliably, as its tails are too heavy for a fixed "
            "rule or a sample; use corr('spearman')."
        )
    if is_simulated:
        simulation.report(_error_phrase(error))
    elif error > _SILENT_ERROR:
        warn(f"Association on these clocks is approximate, with {_error_phrase(error)}.", ApproximationWarning)
    return float(value)


def _error_phrase(error: float) -> str:
    """Words for a warning that state the error, rounded up to a power of ten."""
    return f"an estimated error below {rounded_up(error)} in a correlation"


def _by_two_rules(law: TimeChangedLaw, transform: Transform, kind: str, unit: float) -> tuple[float, float]:
    """A pair's rho, tau or covariance by quadrature, and its error, both over ``unit``; (NaN, inf) if too costly.

    The error is the distance from a coarser quadrature rule, plus the part of the integral that comes from the far
    tails.
    """
    axes = _axis_count(law)
    if axes > _MOST_AXES:
        return np.nan, np.inf
    orders = _ORDERS_FOR_FEW_AXES if axes <= _FEW_AXES else _ORDERS_FOR_MOST_AXES
    (rough, _), (fine, tail_part) = (
        _by_rule(law.at_order(order), transform, kind, step) / unit for order, step in zip(orders, _STEPS)
    )
    return fine, abs(fine - rough) + tail_part


def _axis_count(law: TimeChangedLaw) -> int:
    """The dimension of the quadrature that averages a pair's sf over its random time changes (clocks).

    It is the number of distinct directions in the plane in which the two components' clocks can jump.
    """
    directions = {(jumps.loadings / jumps.loadings.max()).tobytes() for jumps in law.clocks.jumps}
    if law.has_ties:  # after the earlier time, a shared clock moves only the later component
        directions.add(np.array([0.0, 1.0]).tobytes())
    return len(directions)


def _by_rule(law: TimeChangedLaw, transform: Transform, kind: str, step: float) -> Array:
    """A pair's rho, tau or covariance by tanh-sinh quadrature of this ``step``, and the size of its far-tail part."""
    total = np.zeros(2)
    for later in (1, 0):
        rule = _plane_rule(law, later, step)
        values = _integrand(law, transform, kind, rule, later, step)
        total += rule.weights @ values, np.abs(rule.weights * values)[rule.in_far_tail].sum()
    return total + [1 if kind == "kendall" else 0, 0]


def _plane_rule(law: TimeChangedLaw, later: int, step: float) -> _PlaneRule:
    """A tanh-sinh quadrature rule over the half of the plane in which component ``later`` of a pair fails last.

    Its weights are for an integral over the two marginal probabilities. The earlier time runs over its whole margin,
    and the later one over the part of its margin beyond that time.
    """
    earlier = 1 - later
    line = tanh_sinh(step)
    is_inside = np.minimum(line.nodes, line.gaps) > _LEAST_PROBABILITY
    sf, cdf, line_weights = (column[is_inside] for column in line)
    node_hazards = np.where(sf < 0.5, -np.log(sf), -np.log1p(-cdf))

    z = np.empty((len(sf), len(sf), 2))
    hazards = np.empty(z.shape)
    hazards[..., earlier] = node_hazards[:, None]
    z[..., earlier] = law.margin(earlier)._inverse(node_hazards)[:, None]
    hazard_at_diagonal = law.margin(later)._cumulative(z[:, :1, earlier])
    hazards[..., later] = hazard_at_diagonal + node_hazards
    z[..., later] = np.maximum(law.margin(later)._inverse(hazards[..., later]), z[..., earlier] * (1 + _OFF_DIAGONAL))

    weights = (np.outer(line_weights, line_weights) * np.exp(-hazard_at_diagonal)).ravel()
    points = z.reshape(-1, 2)
    point_hazards = hazards.reshape(-1, 2)
    in_far_tail = (point_hazards > node_hazards.max() * _FAR_TAIL).any(1)
    kept = (weights > _LEAST_WEIGHT) & (points < np.inf).all(1)
    return _PlaneRule(points[kept], weights[kept], point_hazards[kept].sum(1), in_far_tail[kept])


def _integrand(
    law: TimeChangedLaw, transform: Transform, kind: str, rule: _PlaneRule, later: int, step: float
) -> Array:
    """At the quadrature points, the function whose integral over the marginal probabilities is rho, cov, or tau - 1.

    With S the survival function and P the product of its margins, it is 12 (S - P) for rho. For the others it is S - P,
    or -4 times the product of the partial derivatives of S, divided by the two marginal densities.
    """
    z = rule.z
    if kind == "spearman":
        return (np.exp(-law.hazard(z)) - np.exp(-rule.hazard_sums)) * 12
    log_densities = sum(law.margin(i)._log_rate(z[:, i]) for i in range(2)) - rule.hazard_sums
    hazard = law.hazard(z)
    if kind == "covariance":
        excess = np.exp(-hazard) - np.exp(-rule.hazard_sums)
        return excess * np.exp(-log_densities - transform.log_slope_at(z).sum(1))
    # The times move apart, so that their order stays. The size of the move differs between the two rules, so that
    # their distance shows its error too.
    moves = z * np.where(np.arange(2) == later, 1, -1) * _DIFFERENCE_STEP * step**2
    slopes = [(law.hazard(z + moves * axis) - hazard) / (moves @ axis) for axis in np.eye(2)]
    return -4 * slopes[0] * slopes[1] * np.exp(-2 * hazard - log_densities)


def _by_draws(simulation: FixedSimulation, transform: Transform, kind: str) -> tuple[float, float]:
    """A pair's sample rho, tau or covariance, averaged over batches of seeded draws, and a few standard errors."""
    measure = {
        "kendall": lambda z: stats.kendalltau(*z.T).statistic,
        "spearman": lambda z: stats.spearmanr(*z.T).statistic,
        "covariance": lambda z: np.cov(transform.backward(z).T)[0, 1],
    }[kind]
    draws = np.vstack(list(simulation.draws()))
    values = [measure(batch) for batch in np.array_split(draws, _BATCHES)]
    return float(np.mean(values)), float(_STANDARD_ERRORS * stats.sem(values))


def _has_light_tails(law: TimeChangedLaw, transform: Transform) -> bool:
    """Whether both margins' quantiles grow more slowly than those of a Pareto law that barely has a fourth moment."""
    z = np.column_stack([law.margin(i)._inverse(_TAIL_HAZARDS) for i in range(2)])
    central, far, farthest = transform.backward(z)
    pareto_growth = np.exp((_TAIL_HAZARDS[2] - _TAIL_HAZARDS[1]) / _LIGHT_TAIL_INDEX)
    return bool(np.all(farthest - central < pareto_growth * (far - central)))
