"""The average of a function of the clocks' readings, by one product of quadrature rules."""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from .._core.types import Array
from .._numerics.arrays import by_blocks, distinct_rows
from .._numerics.gauss_rules import Rule, rule_of_sum
from .._numerics.logspace import log_sum
from .integrands import LAST_READING, Integrand, Tails
from .level_rules import LONGEST_RULE, IncrementRule, JumpRule

_BLOCK_NODES = 1 << 17
_REPLICATES = 8
_RULE_COST = 40  # of making one node of a rule, in evaluations of a cheap integrand


class Variable(NamedTuple):
    """An independent random amount that adds to the readings in proportion to ``direction``."""

    source: IncrementRule | JumpRule
    direction: Array


def _sectors(sets: list[Array], dim: int) -> Array:
    """Labels of the components. The smaller ``sets`` join them, as long as that leaves several groups of several."""
    label, best = np.arange(dim), np.arange(dim)
    for _, alike in groupby(sorted((own for own in sets if len(own) > 1), key=len), len):
        for own in alike:
            label[np.isin(label, label[own])] = label[own].min()
        if np.count_nonzero(np.bincount(label) > 1) > 1:
            best = label.copy()
    return best


class Integral(NamedTuple):
    """E exp(integrand(origin + the sum of the variables)), for each row of ``origin``.

    The integrand has kinks where ``normals @ readings`` equals ``offsets``, and varies on the ``scales``.
    """

    integrand: Integrand
    origin: Array
    variables: list[Variable]
    scales: Array
    normals: Array
    offsets: Array

    def rows(self, which: Array | slice) -> "Integral":
        variables = [Variable(source.rows(which), direction) for source, direction in self.variables]
        return self._replace(origin=self.origin[which], variables=variables)

    def _of_readings(self, kept: Array, integrand: Integrand, variables: list[Variable]) -> "Integral":
        moving = [Variable(source, direction[kept]) for source, direction in variables if direction[kept].any()]
        planes = ~self.normals[:, ~kept].any(1)
        normals, offsets = self.normals[planes][:, kept], self.offsets[planes]
        return Integral(integrand, self.origin[:, kept], moving, self.scales[kept], normals, offsets)

    def survival(self) -> "Integral":
        """That of sf at the first readings, without any single jumps."""
        rises = [variable for variable in self.variables if isinstance(variable.source, IncrementRule)]
        return self._of_readings(np.arange(len(self.scales)) < self.integrand.dim, Tails(self.integrand.base), rises)

    def _over(self, variables: list[Variable]) -> "Integral":
        """With these variables alone, and one of any kinks that they meet at once, as names on one clock do."""
        if not len(self.offsets):
            return self._replace(variables=variables)
        slopes = [self.normals @ direction for _, direction in variables]
        kept = distinct_rows(np.column_stack([*slopes, self.offsets[:, None] - self.normals @ self.origin.T]))[0]
        return self._replace(variables=variables, normals=self.normals[kept], offsets=self.offsets[kept])

    def _split(self) -> tuple["Integral", list[tuple[Array, "Integral"]]]:
        """For independent lifetimes, each group is averaged by itself over the variables that move it alone.

        Each of these inner integrals comes with a mask of its readings.
        """
        if not self.integrand.has_parts:
            return self._over(self.variables), []
        owners, shared = self.integrand.owners, list[Variable]()
        moved = [np.unique(owners[direction > 0]) for _, direction in self.variables]
        label, private = _sectors(moved, self.integrand.dim), dict[int, list[Variable]]()
        for variable, own in zip(self.variables, moved):
            (private.setdefault(int(label[own[0]]), []) if np.ptp(label[own]) == 0 else shared).append(variable)
        if not (private or self.integrand.is_quicker_apart):
            return self._over(self.variables), []
        inner = []
        for name in np.unique(label).tolist():
            kept, part = label[owners] == name, self.integrand.part(np.flatnonzero(label == name))
            inner.append((kept, self._of_readings(kept, part, private.get(name, []))))
        return self._over(shared), inner

    def _scale(self, direction: Array) -> float:
        return float(np.min(self.scales / direction))

    def _axes(self, merged: bool) -> list[list[Variable]]:
        """Rises in one direction can be summed into one variable."""
        axes: dict[object, list[Variable]] = {}
        for k, variable in enumerate(self.variables):
            can_merge = merged and isinstance(variable.source, IncrementRule)
            key = (variable.direction / variable.direction.max()).round(14).tobytes() if can_merge else k
            axes.setdefault(key, []).append(variable)
        return list(axes.values())

    def costs(self, orders: Array, cut: bool) -> Array:
        """About how many evaluations one row takes at each order."""
        (shared, inner), nodes, before = self._split(), np.ones((2, len(orders))), np.zeros((2, len(orders)))
        for k, merged in enumerate((False, True)):
            for (source, direction), *_ in shared._axes(merged):
                pieces, is_rise = (
                    1 + cut * np.count_nonzero(shared.normals @ direction) / 2,
                    isinstance(source, IncrementRule),
                )
                before[k], fine = nodes[k], 40 * orders**0.5 + 16 * (pieces - 1)
                nodes[k] *= np.where(is_rise & (orders > LONGEST_RULE), fine, orders * pieces + is_rise)
        each = (
            sum(part.costs(orders, cut) * part.integrand.dim / self.integrand.dim for _, part in inner) if inner else 1
        )
        apart, together = nodes * each + cut * before * _RULE_COST * np.minimum(orders, 16)
        return np.where(cut | (orders > LONGEST_RULE), apart, together)

    def cost(self, order: int, cut: bool = False) -> float:
        return float(self.costs(np.array([order]), cut)[0])

    def _rule(self, axis: list[Variable], order: int, tilts: Array, breaks: Array) -> tuple[Rule, Array]:
        """In units of the axis's first direction, with the logs of the weights once any tilt is undone."""
        along, rule, exponent = axis[0].direction, None, np.zeros(len(tilts))
        for source, direction in axis:
            tilt = tilts @ direction
            own = source.rule(self._scale(direction), order, tilt, breaks)
            if isinstance(source, JumpRule):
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

    def _product(self, row: Array, readings: Array, order: int, cut: bool, tilts: Array) -> Array:
        """The averages from each of these starting ``readings``, which have the variables of their ``row``."""
        (shared, inner), count = self._split(), len(row)
        start, log_weights = np.arange(count), np.zeros(count)
        for axis in shared._axes(not cut and order <= LONGEST_RULE):
            direction = axis[0].direction
            slopes = shared.normals @ direction
            if cut and np.any(crossed := np.abs(slopes) > 1e-12 * (np.abs(shared.normals) @ direction)):
                breaks = (shared.offsets[crossed] - readings @ shared.normals[crossed].T) / slopes[crossed]
                each = [Variable(axis[0].source.rows(row), direction)]
                (nodes, _), logs = self._rule(each, order, tilts[row], np.where(breaks > 0, breaks, np.inf))
            else:
                (nodes, _), logs = self._rule(axis, order, tilts, np.empty((len(tilts), 0)))
                nodes, logs = nodes[row], logs[row]
            kept = logs != -np.inf
            kept[:, 0] = True
            parent = np.nonzero(kept)[0]
            start, row, log_weights = start[parent], row[parent], log_weights[parent] + logs[kept]
            readings = readings[parent] + nodes[kept][:, None] * direction
        if inner:
            parts = [own._product(row, readings[:, k], order, cut, tilts[:, k]) for k, own in inner]
            values = self.integrand.joined(parts)
        else:
            values = by_blocks(lambda some: self.integrand(readings[some]), len(row), len(self.scales), 1 << 16)
        terms = np.where(log_weights[:, None] == -np.inf, -np.inf, values + log_weights[:, None])
        first = np.searchsorted(start, np.arange(count))
        peak = np.clip(np.maximum.reduceat(terms, first), -1e308, 1e308)
        return np.log(np.add.reduceat(np.exp(terms - peak[start]), first)) + peak

    def at_order(self, order: int, cut: bool = False, tilts: Array | None = None) -> Array:
        """The logs of the averages by one product rule, which may be ``cut`` at the kinks."""
        slopes = np.zeros(self.origin.shape) if tilts is None else tilts

        def block(some: slice) -> Array:
            own = self.rows(some)
            return own._product(np.arange(len(own.origin)), own.origin, order, cut, slopes[some])

        return by_blocks(block, len(self.origin), max(self.cost(order, cut), 300), _BLOCK_NODES)

    def sampled(self, size: int) -> Array:
        """The logs of the averages over each of several fixed scrambled Sobol sets, stacked on the first axis."""
        axes, flat, found = self._axes(True), np.zeros(self.origin.shape), []
        rules = [self._rule(axis, LONGEST_RULE, flat, flat[:, :0])[0] for axis in axes]
        directions = np.array([axis[0].direction for axis in axes])
        for replicate in range(_REPLICATES):
            points = qmc.Sobol(len(rules), seed=replicate).random(size)
            for r, origin in enumerate(self.origin):
                picks = [
                    rule.nodes[r].take(np.searchsorted(np.cumsum(rule.weights[r]), u), mode="clip")
                    for rule, u in zip(rules, points.T)
                ]
                found.append(log_sum(self.integrand(origin + np.transpose(picks) @ directions), 0) - np.log(size))
        return np.reshape(found, (_REPLICATES, len(self.origin), -1))

    def saddle(self) -> Array:
        """Tilts that equal the slopes of -log sf at the readings' tilted means, by a damped iteration."""
        hazard = Tails(self.integrand.base).hazard
        rises = [(source, direction) for source, direction in self.variables if isinstance(source, IncrementRule)]
        # From a weak tilt: under a heavy tail a strong one settles on clocks that have not moved at all.
        typical = sum(own.unit(self._scale(along), np.zeros(len(self.origin)))[:, None] * along for own, along in rises)
        tilts, width = 0.1 / np.minimum(self.scales + self.origin + typical, 1e290), len(self.scales)
        damping, change = np.full(tilts.shape, 0.5), np.zeros(tilts.shape)
        for _ in range(100):
            means = self.origin + sum(source.mean(tilts @ along)[:, None] * along for source, along in rises)
            steps = 1e-5 * (means := np.minimum(means, LAST_READING / 2)) + 1e-9 * self.scales
            moved = means + np.vstack([np.zeros(width), np.eye(width)])[:, None] * steps
            values = hazard(moved.reshape(-1, width)).reshape(width + 1, -1)
            slopes = np.nan_to_num((values[1:] - values[0]).T / steps, nan=np.inf, posinf=np.inf)
            change, last = np.where(slopes < np.inf, np.log(np.clip(slopes, 1e-300, 1e300) / tilts), 2.0), change
            # Where the hazard rate rises steeply, steps of a fixed share overshoot for ever.
            damping = np.where(change * last < 0, damping / 2, np.minimum(1.2 * damping, 0.5))
            tilts = tilts * np.exp(damping * change)
            if np.abs(damping * change).max() < 5e-5:
                break
        return tilts
