"""Averages of a function of the clocks' readings, by product rules whose order rises until two agree."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from .._core.types import Array
from .._levy.level_rules import LONGEST_RULE, Leap, Rise
from .._numerics.arrays import by_blocks
from .._numerics.gauss_rules import Rule, rule_of_sum
from .._numerics.logspace import log_sum

_ORDERS = (3, 4, 6, 9, 12, 16, 22, 32, 48, 96)
_BLOCK_NODES = 1 << 17
_REPLICATES, _FIXED_ENTROPY = 8, 2017
_FAR_TAIL = -9.0  # the log of an average below which the rules are tilted
_UNDERFLOW = -745.0
_RULE_COST = 40  # of making one node of a rule, in evaluations of a cheap integrand


class Variable(NamedTuple):
    """An independent random amount that adds to the readings in proportion to ``direction``."""

    source: Rise | Leap
    direction: Array


class Estimate(NamedTuple):
    """Logs of averages, a column for each value of the integrand, and each row's estimated error."""

    logs: Array
    error: Array


class Integral(NamedTuple):
    """E exp(integrand(origin + the sum of the variables)), for each row of ``origin``.

    The integrand has kinks where ``normals @ readings`` equals ``offsets``, and varies on the ``scales``.
    """

    integrand: Callable[[Array], Array]
    origin: Array
    variables: list[Variable]
    scales: Array
    normals: Array
    offsets: Array

    def rows(self, which: Array | slice) -> "Integral":
        variables = [Variable(source.rows(which), direction) for source, direction in self.variables]
        return self._replace(origin=self.origin[which], variables=variables)

    def _scale(self, direction: Array) -> float:
        return float(np.min(self.scales / direction))

    def _axes(self, merged: bool) -> list[list[Variable]]:
        """Rises in one direction can be summed into one variable."""
        axes: dict[object, list[Variable]] = {}
        for k, variable in enumerate(self.variables):
            can_merge = merged and isinstance(variable.source, Rise)
            key = (variable.direction / variable.direction.max()).round(14).tobytes() if can_merge else k
            axes.setdefault(key, []).append(variable)
        return list(axes.values())

    def cost(self, order: int, cut: bool) -> float:
        """About how many evaluations one row takes."""
        nodes, before = 1.0, 0.0
        for (source, direction), *_ in self._axes(not cut and order <= LONGEST_RULE):
            pieces = 1 + cut * np.count_nonzero(self.normals @ direction) / 2
            is_fine = order > LONGEST_RULE and isinstance(source, Rise)
            before, nodes = nodes, nodes * (40 * order**0.5 if is_fine else order * pieces + isinstance(source, Rise))
        return nodes + cut * before * _RULE_COST * min(order, 16)

    def _rule(self, axis: list[Variable], order: int, tilts: Array, breaks: Array) -> tuple[Rule, Array]:
        """In units of the axis's first direction, with the logs of the weights once any tilt is undone."""
        along, rule, exponent = axis[0].direction, None, np.zeros(len(tilts))
        for source, direction in axis:
            tilt = tilts @ direction
            own = source.rule(self._scale(direction), order, tilt, breaks)
            if isinstance(source, Leap):
                return own, np.log(own.weights)
            ratio = direction.max() / along.max()
            own, exponent = (
                Rule(own.nodes * ratio, own.weights),
                exponent + np.where(tilt > 0, source.exponent(tilt), 0),
            )
            unit = source.unit(self._scale(direction), tilt) * ratio
            rule = own if rule is None else rule_of_sum(rule, own, unit, order)
        assert rule is not None
        return rule, np.log(rule.weights) + (tilts @ along)[:, None] * rule.nodes - exponent[:, None]

    def _product(self, order: int, cut: bool, tilts: Array) -> Array:
        row, readings, log_weights = np.arange(len(self.origin)), self.origin, np.zeros(len(self.origin))
        for axis in self._axes(not cut and order <= LONGEST_RULE):
            direction = axis[0].direction
            slopes = self.normals @ direction
            if cut and np.any(crossed := np.abs(slopes) > 1e-12 * (np.abs(self.normals) @ direction)):
                breaks = (self.offsets[crossed] - readings @ self.normals[crossed].T) / slopes[crossed]
                each = [Variable(axis[0].source.rows(row), direction)]
                (nodes, _), logs = self._rule(each, order, tilts[row], np.where(breaks > 0, breaks, np.inf))
            else:
                (nodes, _), logs = self._rule(axis, order, tilts, np.empty((len(tilts), 0)))
                nodes, logs = nodes[row], logs[row]
            kept = logs != -np.inf
            kept[:, 0] = True
            parent = np.nonzero(kept)[0]
            row, log_weights = row[parent], log_weights[parent] + logs[kept]
            readings = readings[parent] + nodes[kept][:, None] * direction
        values = by_blocks(lambda some: self.integrand(readings[some]), len(row), len(self.scales), 1 << 16)
        terms = np.where(log_weights[:, None] == -np.inf, -np.inf, values + log_weights[:, None])
        first = np.searchsorted(row, np.arange(len(self.origin)))
        peak = np.clip(np.maximum.reduceat(terms, first), -1e308, 1e308)
        return np.log(np.add.reduceat(np.exp(terms - peak[row]), first)) + peak

    def at_order(self, order: int, cut: bool = False, tilts: Array | None = None) -> Array:
        """The logs of the averages by one product rule, which may be ``cut`` at the kinks."""
        slopes = np.zeros(self.origin.shape) if tilts is None else tilts
        size = max(self.cost(order, cut), 300)
        return by_blocks(
            lambda some: self.rows(some)._product(order, cut, slopes[some]), len(self.origin), size, _BLOCK_NODES
        )

    def rules(self, order: int) -> tuple[list[Rule], Array]:
        """A plain rule for each direction, and those directions."""
        axes, flat = self._axes(True), np.zeros(self.origin.shape)
        rules = [self._rule(axis, order, flat, flat[:, :0])[0] for axis in axes]
        return rules, np.array([axis[0].direction for axis in axes])

    def sampled(self, size: int) -> Array:
        """The logs of the averages over each of several fixed scrambled Sobol sets, stacked on the first axis."""
        (rules, directions), found = self.rules(LONGEST_RULE), []
        for replicate in range(_REPLICATES):
            points = qmc.Sobol(len(rules), seed=_FIXED_ENTROPY + replicate).random(size)
            for r, origin in enumerate(self.origin):
                picks = [
                    rule.nodes[r].take(np.searchsorted(np.cumsum(rule.weights[r]), u), mode="clip")
                    for rule, u in zip(rules, points.T)
                ]
                found.append(log_sum(self.integrand(origin + np.transpose(picks) @ directions), 0) - np.log(size))
        return np.reshape(found, (_REPLICATES, len(self.origin), -1))

    def saddle(self, hazard: Callable[[Array], Array]) -> Array:
        """Tilts that equal the slopes of ``hazard`` at the readings' tilted means, by a damped iteration."""
        rises = [(source, direction) for source, direction in self.variables if isinstance(source, Rise)]
        # From a weak tilt: under a heavy tail a strong one settles on clocks that have not moved at all.
        typical = sum(own.unit(self._scale(along), np.zeros(len(self.origin)))[:, None] * along for own, along in rises)
        tilts, width = 0.1 / np.minimum(self.scales + self.origin + typical, 1e290), len(self.scales)
        for _ in range(60):
            means = self.origin + sum(source.mean(tilts @ along)[:, None] * along for source, along in rises)
            steps = 1e-5 * (means := np.minimum(means, 1e300)) + 1e-9 * self.scales
            moved = means + np.vstack([np.zeros(width), np.eye(width)])[:, None] * steps
            values = hazard(moved.reshape(-1, width)).reshape(width + 1, -1)
            slopes = np.nan_to_num((values[1:] - values[0]).T / steps, nan=np.inf, posinf=np.inf)
            change = np.log(np.clip(slopes, 1e-300, 1e300) / tilts)
            tilts = tilts * np.exp(np.where(slopes < np.inf, change / 2, 1.0))
            if np.abs(change).max() < 1e-4:
                break
        return tilts


class Accuracy(NamedTuple):
    """What an average should reach, how its error is measured between two estimates, and what a row may cost."""

    target: float
    distance: Callable[[Array, Array], Array]
    budget: float
    patience: float = 8  # how many budgets a rule that is cut at the kinks may cost

    def _orders(self, integral: Integral, cut: bool) -> Iterator[int]:
        budget = self.budget * (self.patience if cut else 1)
        orders = [order for order in _ORDERS if integral.cost(order, cut) <= budget]
        yield from orders[2:] if len(orders) > 5 else orders

    def _climb(self, integral: Integral, cut: bool, tilts: Array | None) -> Estimate | None:
        found, pending, last_step = None, np.arange(len(integral.origin)), np.zeros(len(integral.origin))
        for order in self._orders(integral, cut):
            logs = integral.rows(pending).at_order(order, cut, None if tilts is None else tilts[pending])
            if found is None:
                found = Estimate(logs, np.full(len(logs), np.inf))
                continue
            step = np.nan_to_num(self.distance(logs, found.logs[pending]), nan=np.inf, posinf=np.inf)
            # Two rules can agree by chance, so the step before counts a little too.
            found.logs[pending], found.error[pending] = logs, np.maximum(step, last_step[pending] / 100)
            last_step[pending] = step
            # Cut rules are slow, and of a probability that underflows only the log is seen.
            target = np.where(logs[:, 0] < _UNDERFLOW, 1e-4, self.target * (50 if cut else 1))
            if not len(pending := pending[found.error[pending] > target]):
                break
        return found

    def _by_rules(self, integral: Integral, tilts: Array | None, tolerated: float) -> Estimate | None:
        found = self._climb(integral, False, tilts)
        if found is None or not len(integral.offsets):
            return found
        if len(rows := np.flatnonzero((found.error > tolerated) & (found.logs[:, 0] > _UNDERFLOW))):
            _improve(found, rows, self._climb(integral.rows(rows), True, None if tilts is None else tilts[rows]))
        return found

    def average(self, integral: Integral, tolerated: float, hazard: Callable[[Array], Array] | None) -> Estimate:
        """Slower methods are tried on rows whose error is not ``tolerated``; ``hazard`` guides them in a far tail."""
        if not integral.variables:
            return Estimate(integral.integrand(integral.origin), np.zeros(len(integral.origin)))
        far = np.zeros(len(integral.origin), bool)
        if hazard is not None and integral.cost(4, False) <= self.budget:
            survival = integral._replace(
                integrand=lambda readings: -hazard(readings)[:, None],
                variables=[variable for variable in integral.variables if isinstance(variable.source, Rise)],
            )
            far = ~(survival.at_order(3)[:, 0] > _FAR_TAIL)
        found = self._by_rules(integral.rows(~far), None, tolerated) if not far.all() else None
        if hazard is not None and far.any():
            distant = integral.rows(far)
            tilted = self._by_rules(distant, distant.saddle(hazard), tolerated)
            assert tilted is not None
            if len(rows := np.flatnonzero((tilted.error > tolerated) & ~(tilted.logs[:, 0] < 4 * _FAR_TAIL))):
                plain = self._by_rules(distant.rows(rows), None, tolerated)
                if plain is not None:  # untilted rules can agree on having missed a tail
                    plain.error[~(plain.logs[:, 0] > 2 * _FAR_TAIL)] = np.inf
                _improve(tilted, rows, plain)
            whole = Estimate(np.empty((len(far), tilted.logs.shape[1])), np.empty(len(far)))
            for chosen, part in ((far, tilted), (~far, found)):
                if part is not None:
                    whole.logs[chosen], whole.error[chosen] = part
            return whole
        if any(isinstance(variable.source, Leap) for variable in integral.variables):
            return found or Estimate(np.full((len(far), 2), np.nan), np.full(len(far), np.inf))
        if found is None:
            return self._by_sampling(integral)
        if len(integral.variables) > 4 and len(rows := np.flatnonzero(found.error > 1e-3)):
            _improve(found, rows, self._by_sampling(integral.rows(rows)))
        return found

    def _by_sampling(self, integral: Integral) -> Estimate:
        """The error is three standard errors."""
        replicates = integral.sampled(1 << int(np.clip(np.log2(self.budget), 5, 12)))
        logs = log_sum(replicates, 0) - np.log(_REPLICATES)
        spread = np.sqrt(np.sum([self.distance(own, logs) ** 2 for own in replicates], axis=0) / (_REPLICATES - 1))
        return Estimate(logs, np.nan_to_num(3 * spread / np.sqrt(_REPLICATES), nan=np.inf))


def _improve(found: Estimate, rows: Array, other: Estimate | None) -> None:
    if other is not None:
        better = other.error < found.error[rows]
        found.logs[rows[better]], found.error[rows[better]] = other.logs[better], other.error[better]
