"""Densities on clocks: a sum over the ways of explaining each event by a drift or by one jump."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from .._core.types import Array
from .._numerics.logspace import log_sum
from .accuracy import Accuracy, Average, log_distance, too_rough
from .averages import Averages
from .clocks import Jumps
from .integrals import Integral, Variable
from .integrands import AlternatingBox
from .level_rules import JumpRule
from .probabilities import MOST_CORNERS

SILENT_DENSITY = 1e-4
# Across a jump in the base law's rates, rules converge so slowly that the last step is only a part of the error.
_KINK_ALLOWANCE = 12
_MOST_EVENTS, _MOST_EVALUATIONS = 3, 3e5

Cause = Jumps | None  # a jump of this process, or else the drift


def _explained(
    average: Averages, z: Array, turn: Array, groups: list[Array], causes: Sequence[Cause]
) -> tuple[Integral, Array]:
    """The integral for one cause of each event, and the log rate of the drifts among them.

    A jump u ends a group if T_i < Y_i <= T_i + A_i u for its members, and it moves on everyone who outlives them.
    """
    leaps = [(group, jumps) for group, jumps in zip(groups, causes) if jumps is not None]
    creeps = [group for group, jumps in zip(groups, causes) if jumps is None]
    nobody, everyone = np.empty(0, np.intp), np.arange(average.dim)
    bounded = np.concatenate([nobody, *(group for group, _ in leaps)])
    integrand = AlternatingBox(average.inner, bounded, np.isin(everyone, np.concatenate([nobody, *creeps])), turn)
    components = integrand.owners
    integral, is_upper = average.integral(integrand, z[:, components]), np.arange(len(components)) >= average.dim
    for group, jumps in leaps:
        moved = turn[components] + is_upper > turn[group[0]]
        integral.variables.append(Variable(JumpRule(jumps, z[:, group[0]]), jumps.loadings[components] * moved))
    return integral, sum((average.clocks.drifts[g[0]]._log_rate(z[:, g[0]]) for g in creeps), np.zeros(len(z)))


def log_density(average: Averages, z: Array, turn: Array, groups: list[Array], causes: list[list[Cause]]) -> Average:
    """Each of the ``groups`` fails in one event, by one of its ``causes``. ``turn`` puts the components in order."""
    if len(groups) > _MOST_EVENTS:
        raise too_rough(f"The density of {len(groups)} separate failures", "use pairs, with marginal([i, k])")
    terms, errors = [np.full(len(z), -np.inf)], [np.zeros(len(z))]
    for chosen in product(*causes):
        integral, log_rate = _explained(average, z, turn, groups, chosen)
        corners = 2 if integral.integrand.has_parts else 2 ** len(integral.integrand.bounded)
        if corners > 2**MOST_CORNERS or (least := integral.cost(4)) * corners > 8 * _MOST_EVALUATIONS:
            raise too_rough("This density", "use pairs on fewer clocks, or cdf(x, lower_limit=...)")
        budget = max(_MOST_EVALUATIONS / max(corners, 2 ** len(groups)), least)
        # Conditional laws are ratios of densities with one event, so these get another digit.
        logs, error = average(
            integral, Accuracy(1e-8, log_distance, budget), SILENT_DENSITY / (10 if len(groups) == 1 else 1)
        )
        terms.append(logs[:, 0] + log_rate)
        errors.append(error + np.exp(np.nan_to_num(logs[:, 1] - logs[:, 0], nan=-np.inf)) * (average.order is None))
    total = log_sum(np.array(terms), 0)
    shares = np.exp(np.array(terms) - total)
    error = np.where(shares > 0, shares * np.minimum(errors, 1e3), 0.0).sum(0)
    if average.has_rate_knots:
        error = np.where(error > SILENT_DENSITY, _KINK_ALLOWANCE * error, error)
    return Average(total, np.where(total > -np.inf, error, np.max(errors, axis=0)))
