"""Densities on clocks: a sum over the ways of explaining each event by a drift or by one jump."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from .._core.types import Array
from .._numerics.logspace import log_sum
from .accuracy import LEAST_CHECKED_ORDER, WORST_ERROR, Accuracy, Average, log_distance, too_rough
from .averages import Averages
from .clocks import JumpProcess
from .forward_filter import can_filter, filtered_log_density
from .integrals import Integral, Variable
from .integrands import AlternatingBox, relative_rounding
from .level_rules import JumpRule
from .probabilities import MOST_ALTERNATING_SIDES, TARGET_ERROR

SILENT_DENSITY_ERROR = 1e-4  # a greater relative error brings a warning
# Conditional laws are ratios of densities with one event, so these get another digit.
_ONE_EVENT_ERROR = SILENT_DENSITY_ERROR / 10
# Across a jump in the base law's rates, rules converge so slowly that the last step is only a part of the error.
_KINK_ALLOWANCE = 12
_FILTER_ERROR = 1e-6  # a density that the forward filter gives less accurately is computed by its causes
_GREATEST_TERM_ERROR = 1e3  # keeps the error of a term finite, so that one with a tiny share counts for little
_MOST_EVENTS = 3  # each adds a dimension to the integrals, and multiplies their number
_BUDGET = 3e5  # evaluations of the base law, for one row and one rule
_MOST_EVALUATIONS = 8 * _BUDGET  # a density is refused if even a short rule needs more

Cause = JumpProcess | None  # a jump of this process, or else the drift


def _term_integral(
    averages: Averages, z: Array, turns: Array, groups: list[Array], causes: Sequence[Cause]
) -> Integral:
    """The integral over the random clocks for the density's term in which each of ``groups`` fails by its one cause.

    A group fails together at its time in z, and ``turns`` ranks the components in time. A cause is a jump process, one
    jump of which carries the members' clocks past their base lifetimes and also moves the later components' clocks. Or
    it is None for the drift, which gives the base law's density at the clocks' values; the drift's rate is left out.
    """
    by_jump = [(group, process) for group, process in zip(groups, causes) if process is not None]
    by_drift = [group for group, process in zip(groups, causes) if process is None]
    nobody = np.empty(0, np.intp)
    bounded = np.concatenate([nobody, *(group for group, _ in by_jump)])
    is_exact = np.isin(np.arange(averages.dim), np.concatenate([nobody, *by_drift]))
    integrand = AlternatingBox(averages.quick_base, bounded, is_exact, turns)
    components = integrand.components
    integral = averages.integral(integrand, z[:, components])
    is_upper_bound = np.arange(len(components)) >= averages.dim
    for group, process in by_jump:
        is_after_jump = turns[components] + is_upper_bound > turns[group[0]]
        direction = process.loadings[components] * is_after_jump
        integral.variables.append(Variable(JumpRule(process, z[:, group[0]]), direction))
    return integral


def _term_budget(integral: Integral, event_count: int) -> float:
    """The evaluations of the integrand that each point may take, in one summand of a density with so many events.

    Raises if even the lowest orders of quadrature cost too much.
    """
    corners = 2 if integral.integrand.has_parts else 2 ** len(integral.integrand.bounded)
    if corners <= 2**MOST_ALTERNATING_SIDES:
        least_cost = integral.cost(LEAST_CHECKED_ORDER)
        if least_cost * corners <= _MOST_EVALUATIONS:
            return max(_BUDGET / max(corners, 2**event_count), least_cost)
    raise too_rough("This density", "use pairs on fewer clocks, or cdf(x, lower_limit=...)")


def _log_term(averages: Averages, z: Array, turns: Array, groups: list[Array], causes: Sequence[Cause]) -> Average:
    """For each row of z, the log of the density's term in which each group fails by its one cause, with its error.

    ``groups`` are the sets of components that fail together, and ``turns`` ranks the components in time. A cause is a
    jump process of the random clocks, or None for their drift.
    """
    integral = _term_integral(averages, z, turns, groups, causes)
    log_drift_rates = np.zeros(len(z))
    for group, cause in zip(groups, causes):
        if cause is None:
            log_drift_rates = log_drift_rates + averages.clocks.drifts[group[0]]._log_rate(z[:, group[0]])
    accuracy = Accuracy(TARGET_ERROR, log_distance, _term_budget(integral, len(groups)))
    tolerated = _ONE_EVENT_ERROR if len(groups) == 1 else SILENT_DENSITY_ERROR
    logs, error = averages.evaluate(integral, accuracy, tolerated)
    return Average(logs[:, 0] + log_drift_rates, error + relative_rounding(logs) * (averages.order is None))


def _by_causes(averages: Averages, z: Array, turns: Array, groups: list[Array], causes: list[list[Cause]]) -> Average:
    """The log density and its relative error, as a sum over each choice of one of its ``causes`` for every group.

    Each of the ``groups`` fails in one event, and ``turns`` ranks the components in time.
    """
    if len(groups) > _MOST_EVENTS:
        raise too_rough(f"The density of {len(groups)} separate failures", "use pairs, with marginal([i, k])")
    zero = Average(np.full(len(z), -np.inf), np.zeros(len(z)))  # the whole sum, if some group has no cause
    terms = [zero, *(_log_term(averages, z, turns, groups, chosen) for chosen in product(*causes))]
    log_terms = np.array([term.logs for term in terms])
    errors = np.array([term.error for term in terms])
    log_total = log_sum(log_terms, 0)
    shares = np.exp(log_terms - log_total)
    error = np.where(shares > 0, shares * np.minimum(errors, _GREATEST_TERM_ERROR), 0.0).sum(0)
    if averages.has_rate_knots:
        error = np.where(error > SILENT_DENSITY_ERROR, _KINK_ALLOWANCE * error, error)
    return Average(log_total, np.where(log_total > -np.inf, error, errors.max(0)))


def log_density(averages: Averages, z: Array, turns: Array, groups: list[Array], causes: list[list[Cause]]) -> Average:
    """The log density at each row of z, as a vector, with its estimated relative error.

    Each of the ``groups`` fails in one event, by any one of its ``causes``, and other components are censored.
    ``turns`` has each component's rank in time, which all rows share.
    """
    if averages.order is not None or averages.dim == 1 or not can_filter(averages):
        return _by_causes(averages, z, turns, groups, causes)
    logs, error = filtered_log_density(averages, z, turns, np.isin(np.arange(averages.dim), np.concatenate(groups)))
    # Many failures have no other method, so the filter's result stands wherever it has one.
    rough = np.flatnonzero(error > (_FILTER_ERROR if len(groups) <= _MOST_EVENTS else WORST_ERROR))
    if len(rough):
        logs[rough], error[rough] = _by_causes(averages, z[rough], turns, groups, causes)
    return Average(logs, error)
