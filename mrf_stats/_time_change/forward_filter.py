"""Densities of independent base lifetimes on clocks that share one jump process, by a pass forward in time.

Given the level S of that process, the failures are independent. So the law of S, given all that has happened so far,
is carried from one time to the next as a short quadrature rule. The cost grows only linearly with the failures.
"""

from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._numerics.gauss_rules import Rule, half_line_rule, rule_of_sum, with_rest_at_zero
from .._numerics.logspace import HUGE, log_sub
from .accuracy import Average
from .averages import Averages
from .integrands import LAST_READING, LEAST_DENSITY_READING
from .level_rules import IncrementRule, JumpRule

_ORDERS = 6, 9, 12, 16, 22  # of the rules, tried in turn
_TARGET_ERROR = 1e-7  # relative; a row that reaches it tries no higher order
_EARLIER_CHANGE_DIVISOR = 100  # two rules can agree by chance, so the change before counts too, divided by this
_LOG_RAREST_SURVIVAL = -9.0  # after a rarer survival from one time to the next, the rules may have missed a tail


class _Belief(NamedTuple):
    """For each row, the law of the process's level given what has happened, and the log density of that."""

    level: Rule
    log_density: Array


class _Filter:
    """The forward pass over the points z, with rules of one ``order``."""

    def __init__(self, averages: Averages, z: Array, order: int) -> None:
        self._averages = averages
        self._z = z
        self._order = order
        (self._process,) = averages.clocks.jumps
        self._scale = float(np.min(averages.scales / self._process.loadings))
        self._no_tilt = np.zeros(len(z))
        self._no_breaks = np.empty((len(z), 0))

    def _readings(self, i: int, levels: Array) -> Array:
        """The readings of clock i at its own time, for ``levels`` with a row for each point, as one column."""
        drift = self._averages.clocks.drifts[i]._cumulative(self._z[:, [i]])
        return np.minimum(drift + self._process.loadings[i] * levels, LAST_READING).reshape(-1, 1)

    def _log_survival(self, i: int, levels: Array) -> Array:
        """log P(component i outlives its time), given each of these levels then."""
        return self._averages.base.restrict([i]).logsf(self._readings(i, levels)).reshape(levels.shape)

    def _log_rate_by_drift(self, i: int, levels: Array) -> Array:
        """The log density of the drift's carrying clock i to its base lifetime at its time, given each level then."""
        readings = np.maximum(self._readings(i, levels), LEAST_DENSITY_READING)
        log_density = self._averages.base.restrict([i]).logpdf(readings, np.ones(readings.shape, bool))
        return log_density.reshape(levels.shape) + self._averages.clocks.drifts[i]._log_rate(self._z[:, [i]])

    def _failing(self, level: Rule, group: Array) -> tuple[Array, Array]:
        """The levels just after the ``group`` fails in one event, and their log weights, given the level before."""
        jump = JumpRule(self._process, self._z[:, group[0]])
        sizes, rates = jump.rule(self._scale, self._order, self._no_tilt, self._no_breaks)
        before = np.repeat(level.nodes, sizes.shape[1], axis=1)
        after = before + np.tile(sizes, level.nodes.shape[1])
        log_weights = np.log(level.weights[:, :, None] * rates[:, None]).reshape(after.shape)
        for i in group.tolist():
            log_weights += log_sub(self._log_survival(i, before), self._log_survival(i, after))
        if len(group) > 1 or not self._averages.clocks.drifts[group[0]].parts:
            return after, log_weights
        by_drift = np.log(level.weights) + self._log_rate_by_drift(int(group[0]), level.nodes)
        return np.hstack([after, level.nodes]), np.hstack([log_weights, by_drift])

    def _updated(self, belief: _Belief, levels: Array, log_weights: Array, scale: Array) -> _Belief:
        """The belief in which the level has these weights, whose sum multiplies the density so far."""
        peak = log_weights.max(1)
        weights = np.nan_to_num(np.exp(log_weights - peak[:, None]))
        total = weights.sum(1)
        shares = np.nan_to_num(weights / total[:, None])
        level = with_rest_at_zero(half_line_rule(Rule(levels, shares), scale, self._order))
        return _Belief(level, belief.log_density + peak + np.log(total))

    def log_density(self, turns: Array, observed: Array) -> Array:
        """The log density of each point; NaN where it lies too far in a tail for this method.

        ``observed`` marks the components that fail, and ``turns`` ranks all in time, equally within one event.
        """
        count = len(self._z)
        belief = _Belief(Rule(np.zeros((count, 1)), np.ones((count, 1))), np.zeros(count))
        start = np.zeros(count)
        is_ordinary = np.ones(count, bool)
        for turn in np.unique(turns):
            group = np.flatnonzero(turns == turn)
            end = np.minimum(self._process.time_scale._cumulative(self._z[:, group[0]]), HUGE)
            scale = IncrementRule(self._process, np.zeros(count), end).rule_scale(self._scale, self._no_tilt)
            increment = IncrementRule(self._process, start, end)
            rule = increment.rule(self._scale, self._order, self._no_tilt, self._no_breaks)
            level = rule_of_sum(belief.level, rule, scale, self._order)
            log_alive = np.log(level.weights) + sum(self._log_survival(i, level.nodes) for i in group.tolist())
            is_ordinary &= log_alive.max(1) > _LOG_RAREST_SURVIVAL
            levels, log_weights = self._failing(level, group) if observed[group[0]] else (level.nodes, log_alive)
            belief = self._updated(belief, levels, log_weights, scale)
            start = end
        return np.where(is_ordinary, belief.log_density, np.nan)


def can_filter(averages: Averages) -> bool:
    """Whether the base lifetimes are independent and smooth, and all their clocks share their one jump process."""
    jumps = averages.clocks.jumps
    base = averages.base.law
    if len(jumps) != 1 or not jumps[0].loadings.all() or base.precision.is_from_quadrature:
        return False
    return base.independent and not averages.has_rate_knots


def filtered_log_density(averages: Averages, z: Array, turns: Array, observed: Array) -> Average:
    """The log density at each row of z, and its estimated relative error, which is inf where the method fails.

    ``observed`` marks the components that fail, and ``turns`` ranks all in time, equally within one event.
    """
    logs = _Filter(averages, z, _ORDERS[0]).log_density(turns, observed)
    errors = np.full(len(z), np.inf)
    earlier_change = np.zeros(len(z))
    pending = np.flatnonzero(np.isfinite(logs))
    for order in _ORDERS[1:]:
        if not len(pending):
            break
        finer = _Filter(averages, z[pending], order).log_density(turns, observed)
        change = np.nan_to_num(np.abs(finer - logs[pending]), nan=np.inf, posinf=np.inf)
        logs[pending] = finer
        errors[pending] = np.maximum(change, earlier_change[pending] / _EARLIER_CHANGE_DIVISOR)
        earlier_change[pending] = change
        pending = pending[(errors[pending] > _TARGET_ERROR) & (change < np.inf)]
    return Average(logs, errors)
