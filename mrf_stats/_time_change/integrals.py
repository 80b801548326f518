"""The average of a function of the clocks' readings, by one product of quadrature rules."""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from .._core.types import Array
from .._numerics.arrays import by_blocks, distinct_rows
from .._numerics.gauss_rules import Rule, rule_of_sum
from .._numerics.logspace import HUGE, TINY, log_sum
from .integrands import LAST_READING, Integrand, Tails
from .level_rules import LONGEST_RULE, IncrementRule, JumpRule

_DIRECTION_DIGITS = 14  # directions that agree to this many decimals are the same
_PARALLEL_TOLERANCE = 1e-12  # a smaller relative slope across a kink is rounding: the axis runs along that kink
_LARGEST_LOG = 1e308  # a finite stand-in for inf, so that a difference of two infinities is not NaN
_REPLICATES = 8  # sets of quasi-random points, whose spread gives the error

# Blocks, which bound the memory.
_BLOCK_NODES = 1 << 17  # nodes of the product rules that are held at a time
_LEAST_NODES_PER_ROW = 300  # a row counts as at least this many nodes
_BLOCK_READINGS = 1 << 16  # passed to the integrand at a time

# The model of the cost.
_FINE_NODES_PER_ROOT_ORDER = 40  # a rule that is not shortened has about this many nodes times sqrt(order) ...
_FINE_NODES_PER_PIECE = 16  # ... and this many more for each further piece between kinks
_RULE_COST = 40  # of making one node of a rule, in evaluations of a cheap integrand ...
_MOST_CHARGED_NODES = 16  # ... which is charged for at most this many nodes

# The search for the saddle point.
_FIRST_TILT = 0.1  # over the typical reading; under a heavy tail a strong one settles on clocks that have not moved
_GREATEST_TYPICAL_READING = 1e290  # keeps the first tilt positive
_MOST_SADDLE_STEPS = 100
_SADDLE_TOLERANCE = 5e-5  # on a step in the log of a tilt
_MOST_STEP_SHARE, _STEP_SHARE_GROWTH = 0.5, 1.2  # the share of a proposed step that is taken, and its recovery
_STEP_AT_INFINITE_SLOPE = 2.0  # the step in the log of a tilt that is proposed where the hazard has no finite slope
_DIFFERENCE_PER_READING, _DIFFERENCE_PER_SCALE = 1e-5, 1e-9  # the two terms of the step of a finite difference


class Variable(NamedTuple):
    """An independent random amount that adds to the readings in proportion to ``direction``."""

    source: IncrementRule | JumpRule
    direction: Array


Axis = list[Variable]  # variables with proportional directions, whose sum is one dimension of a product rule


def _sector_labels(sets: list[Array], dim: int) -> Array:
    """A label for each of ``dim`` components, equal within a sector: a group that the smaller ``sets`` link.

    Sets are joined from the smallest size up. The result is the last stage that has several sectors of several
    members; if there is none, each component is a sector by itself.
    """
    labels = np.arange(dim)
    best = np.arange(dim)
    links = sorted((members for members in sets if len(members) > 1), key=len)
    for _, links_of_one_size in groupby(links, len):
        for members in links_of_one_size:
            labels[np.isin(labels, labels[members])] = labels[members].min()
        if np.count_nonzero(np.bincount(labels) > 1) > 1:
            best = labels.copy()
    return best


def _log_sums_by_group(terms: Array, sizes: Array) -> Array:
    """The log of the sum of exp(terms) over successive groups of columns, of these positive ``sizes``."""
    first = np.cumsum(sizes) - sizes
    peak = np.clip(np.maximum.reduceat(terms, first, axis=1), -_LARGEST_LOG, _LARGEST_LOG)
    shifted = terms - np.repeat(peak, sizes, axis=1)
    return np.log(np.add.reduceat(np.exp(shifted, out=shifted), first, axis=1)) + peak


class Integral(NamedTuple):
    """E exp(integrand(origin + the sum of the variables)), for each row of ``origin``.

    The integrand has kinks where ``normals @ readings`` equals ``offsets``, and varies on the ``scales``. A rule is
    ``cut`` if its axes are divided at the kinks. ``tilts``, of the shape of ``origin``, take the nodes from the
    variables' law weighted by exp(-tilts @ readings), and that factor is then divided out of the weights.
    """

    integrand: Integrand
    origin: Array  # the readings without any jumps, of shape (rows, readings)
    variables: list[Variable]
    scales: Array  # one for each reading
    normals: Array  # of shape (kinks, readings)
    offsets: Array  # one for each kink

    # Related integrals

    def rows(self, which: Array | slice) -> "Integral":
        """This integral for some of its rows."""
        variables = [Variable(source.rows(which), direction) for source, direction in self.variables]
        return self._replace(origin=self.origin[which], variables=variables)

    def _of_readings(self, kept: Array, integrand: Integrand, variables: list[Variable]) -> "Integral":
        """The expectation of another integrand, of only the clock values in the mask ``kept``, over these variables.

        Random variables that move no kept clock value are dropped, as are kinks that involve any other value.
        """
        moving = [Variable(source, direction[kept]) for source, direction in variables if direction[kept].any()]
        is_kink_kept = ~self.normals[:, ~kept].any(1)
        normals = self.normals[is_kink_kept][:, kept]
        return Integral(integrand, self.origin[:, kept], moving, self.scales[kept], normals, self.offsets[is_kink_kept])

    def _increments(self) -> list[tuple[IncrementRule, Array]]:
        """For each random variable that is a process's increment, not one jump: its quadrature rules and loadings."""
        return [(source, direction) for source, direction in self.variables if isinstance(source, IncrementRule)]

    def survival(self) -> "Integral":
        """The integral of the base law's sf and 1 - sf at each component's first reading, without any single jumps."""
        increments = [Variable(source, direction) for source, direction in self._increments()]
        is_first_reading = np.arange(len(self.scales)) < self.integrand.dim
        return self._of_readings(is_first_reading, Tails(self.integrand.base), increments)

    def _over(self, variables: list[Variable]) -> "Integral":
        """This expectation over only these random variables. Of kinks that they always reach together, one is kept."""
        if not len(self.offsets):
            return self._replace(variables=variables)
        slopes = [self.normals @ direction for _, direction in variables]
        distances = self.offsets[:, None] - self.normals @ self.origin.T
        kept, _ = distinct_rows(np.column_stack([*slopes, distances]))
        return self._replace(variables=variables, normals=self.normals[kept], offsets=self.offsets[kept])

    def _nested(self) -> tuple["Integral", list[tuple[Array, "Integral"]]]:
        """This expectation split into an outer `Integral` and a list of pairs (mask, inner `Integral`).

        If the lifetimes are independent given the clocks, they are put into groups. The outer integral is over the
        random increments that add to the clocks of several groups. Each inner one is over those that add to one group
        alone, and its mask marks that group's clock values. Otherwise, or if nothing is saved, the list is empty.
        """
        if not self.integrand.has_parts:
            return self._over(self.variables), []
        components = self.integrand.components
        moved = [np.unique(components[direction > 0]) for _, direction in self.variables]
        labels = _sector_labels(moved, self.integrand.dim)
        shared = []
        private: dict[int, list[Variable]] = {}
        for variable, members in zip(self.variables, moved):
            if np.ptp(labels[members]) == 0:
                private.setdefault(int(labels[members[0]]), []).append(variable)
            else:
                shared.append(variable)
        if not (private or self.integrand.is_quicker_apart):
            return self._over(self.variables), []
        inner = []
        for sector in np.unique(labels).tolist():
            kept = labels[components] == sector
            part = self.integrand.part(np.flatnonzero(labels == sector))
            inner.append((kept, self._of_readings(kept, part, private.get(sector, []))))
        return self._over(shared), inner

    def _scale_along(self, direction: Array) -> float:
        """The least s for which s * ``direction`` moves some clock value by the scale on which the integrand varies."""
        return float(np.min(self.scales / direction))

    def _axes(self, merged: bool) -> list[Axis]:
        """The random variables on each axis of the product quadrature rule.

        Each has its own, except that if ``merged`` the processes' increments with proportional loadings share one.
        """
        axes: dict[object, Axis] = {}
        for k, variable in enumerate(self.variables):
            can_merge = merged and isinstance(variable.source, IncrementRule)
            key = (variable.direction / variable.direction.max()).round(_DIRECTION_DIGITS).tobytes() if can_merge else k
            axes.setdefault(key, []).append(variable)
        return list(axes.values())

    # Costs

    def _node_counts(self, orders: Array, cut: bool, merged: bool) -> tuple[Array, Array]:
        """For each order, about how many nodes the product quadrature rule has, in all and before its last axis.

        ``cut`` divides the axes at the integrand's kinks. ``merged`` puts increments with proportional loadings on one.
        """
        nodes = np.ones(len(orders))
        outer_nodes = np.zeros(len(orders))
        for axis in self._axes(merged):
            source, direction = axis[0]
            is_increment = isinstance(source, IncrementRule)  # which has a further node at 0
            pieces = 1 + cut * np.count_nonzero(self.normals @ direction) / 2
            fine = _FINE_NODES_PER_ROOT_ORDER * orders**0.5 + _FINE_NODES_PER_PIECE * (pieces - 1)
            outer_nodes = nodes
            nodes = nodes * np.where(is_increment & (orders > LONGEST_RULE), fine, orders * pieces + is_increment)
        return nodes, outer_nodes

    def costs(self, orders: Array, cut: bool) -> Array:
        """About how many evaluations of the integrand one row takes at each order."""
        outer, inner = self._nested()
        inner_costs = [part.costs(orders, cut) * part.integrand.dim / self.integrand.dim for _, part in inner]
        cost_per_node = sum(inner_costs) if inner else 1

        def total(merged: bool) -> Array:
            """The cost of the nodes, plus that of making a cut rule for the last axis at each node of the others."""
            nodes, outer_nodes = outer._node_counts(orders, cut, merged)
            return nodes * cost_per_node + cut * outer_nodes * _RULE_COST * np.minimum(orders, _MOST_CHARGED_NODES)

        return np.where(cut | (orders > LONGEST_RULE), total(merged=False), total(merged=True))

    def cost(self, order: int, cut: bool = False) -> float:
        """About how many evaluations of the integrand one row takes at this order."""
        return float(self.costs(np.array([order]), cut)[0])

    # Values

    def _axis_rule(self, axis: Axis, order: int, tilts: Array, breaks: Array) -> tuple[Rule, Array]:
        """A quadrature rule for the sum of the random variables in ``axis``, and its log weights for their true law.

        The rule is for their law tilted by exp(-tilts @ clock values), which the log weights undo. Its nodes are
        multiples of the first variable's loadings, and it is divided at the values ``breaks``.
        """
        first_direction = axis[0].direction
        total = None
        exponent = np.zeros(len(tilts))  # minus the log of the tilt's normalising constant
        for source, direction in axis:
            tilt = tilts @ direction
            scale = self._scale_along(direction)
            rule = source.rule(scale, order, tilt, breaks)
            if isinstance(source, JumpRule):  # it is alone on its axis, and is never tilted
                return rule, np.log(rule.weights)
            ratio = direction.max() / first_direction.max()
            rule = Rule(rule.nodes * ratio, rule.weights)
            exponent = exponent + np.where(tilt > 0, source.exponent(tilt), 0)
            if total is None:
                total = rule
            else:
                sum_scale = source.rule_scale(scale, tilt) * ratio
                total = rule_of_sum(total, rule, sum_scale, order)
        assert total is not None
        return total, np.log(total.weights) + (tilts @ first_direction)[:, None] * total.nodes - exponent[:, None]

    def _next_nodes(
        self, axis: Axis, row: Array, readings: Array, order: int, cut: bool, tilts: Array
    ) -> tuple[Array, Array]:
        """Quadrature nodes and log weights, both (points, nodes), for adding the variables ``axis`` to ``readings``.

        ``readings`` are the clock values so far, and ``row`` is each point's row of the integral and of the exponential
        ``tilts``. If ``cut``, each point gets a rule divided at its distances to the kinks; else a row shares one.
        """
        source, direction = axis[0]
        if cut:
            slopes = self.normals @ direction
            is_crossed = np.abs(slopes) > _PARALLEL_TOLERANCE * (np.abs(self.normals) @ direction)
            if is_crossed.any():
                distances = (self.offsets[is_crossed] - readings @ self.normals[is_crossed].T) / slopes[is_crossed]
                breaks = np.where(distances > 0, distances, np.inf)
                by_point = [Variable(source.rows(row), direction)]
                rule, log_weights = self._axis_rule(by_point, order, tilts[row], breaks)
                return rule.nodes, log_weights
        rule, log_weights = self._axis_rule(axis, order, tilts, np.empty((len(tilts), 0)))
        return rule.nodes.take(row, 0), log_weights.take(row, 0)

    def _log_averages(self, row: Array, readings: Array, order: int, cut: bool, tilts: Array) -> Array:
        """log E exp(integrand(readings + the random variables)), as (points, values), by product quadrature.

        ``readings`` are clock values, and ``row`` is each point's row of the integral, which sets its variables and the
        exponential ``tilts`` of their nodes. ``cut`` divides the quadrature rules at the integrand's kinks.
        """
        outer, inner = self._nested()
        sizes = np.ones(len(row), np.intp)  # for each point, the number of nodes that have come from it so far
        log_weights = np.zeros(len(row))
        columns = readings.T  # numpy is several times quicker along the long axis
        for axis in outer._axes(merged=not cut and order <= LONGEST_RULE):
            nodes, axis_log_weights = outer._next_nodes(axis, row, columns.T, order, cut, tilts)
            kept = axis_log_weights != -np.inf
            kept[:, 0] = True  # so that no point is left without a node
            branches = np.count_nonzero(kept, axis=1)
            sizes = np.add.reduceat(branches, np.cumsum(sizes) - sizes)
            row = np.repeat(row, branches)
            log_weights = np.repeat(log_weights, branches) + axis_log_weights[kept]
            columns = np.repeat(columns, branches, axis=1)
            amounts = nodes[kept]
            for column, loading in zip(columns, axis[0].direction):
                column += loading * amounts
        if inner:
            parts = [part._log_averages(row, columns[mask].T, order, cut, tilts[:, mask]) for mask, part in inner]
            logs = self.integrand.joined(parts)
        else:
            logs = by_blocks(lambda block: self.integrand(columns[:, block].T), len(row), len(columns), _BLOCK_READINGS)
        terms = np.add(logs.T, log_weights, order="C")
        terms[:, log_weights == -np.inf] = -np.inf
        return _log_sums_by_group(terms, sizes).T

    def at_order(self, order: int, cut: bool = False, tilts: Array | None = None) -> Array:
        """The logs of the averages by one product rule, with the shape (rows, values)."""
        all_tilts = np.zeros(self.origin.shape) if tilts is None else tilts

        def log_averages(block: slice) -> Array:
            part = self.rows(block)
            return part._log_averages(np.arange(len(part.origin)), part.origin, order, cut, all_tilts[block])

        return by_blocks(log_averages, len(self.origin), max(self.cost(order, cut), _LEAST_NODES_PER_ROW), _BLOCK_NODES)

    def sampled(self, size: int) -> Array:
        """The logs of the averages over several fixed scrambled Sobol sets of this size; shape (sets, rows, values).

        Each coordinate of a Sobol point picks a node of one axis's rule, by inverting its cumulative weights.
        """
        axes = self._axes(merged=True)
        no_tilts = np.zeros(self.origin.shape)
        no_breaks = np.empty((len(self.origin), 0))
        rules = [self._axis_rule(axis, LONGEST_RULE, no_tilts, no_breaks)[0] for axis in axes]
        directions = np.array([axis[0].direction for axis in axes])
        log_averages = []
        for replicate in range(_REPLICATES):
            uniforms = qmc.Sobol(len(rules), seed=replicate).random(size)
            for row, origin in enumerate(self.origin):
                amounts = [
                    rule.nodes[row].take(np.searchsorted(np.cumsum(rule.weights[row]), u), mode="clip")
                    for rule, u in zip(rules, uniforms.T)
                ]
                logs = self.integrand(origin + np.transpose(amounts) @ directions)
                log_averages.append(log_sum(logs, 0) - np.log(size))
        return np.reshape(log_averages, (_REPLICATES, len(self.origin), -1))

    # Tilts

    def _hazard_slopes(self, readings: Array) -> Array:
        """The gradient of -log sf of the law before the time change, at the clock values ``readings``.

        It is by forward differences, with inf in place of NaN.
        """
        width = len(self.scales)
        steps = _DIFFERENCE_PER_READING * readings + _DIFFERENCE_PER_SCALE * self.scales
        moved = readings + np.vstack([np.zeros(width), np.eye(width)])[:, None] * steps
        hazards = Tails(self.integrand.base).hazard(moved.reshape(-1, width)).reshape(width + 1, -1)
        return np.nan_to_num((hazards[1:] - hazards[0]).T / steps, nan=np.inf, posinf=np.inf)

    def saddle_tilts(self) -> Array:
        """The tilts that equal the slopes of the base law's -log sf at the readings' means under those tilts.

        They have the shape of ``origin``, and come from a damped fixed-point iteration on their logs.
        """
        increments = self._increments()
        no_tilt = np.zeros(len(self.origin))
        typical = sum(
            source.rule_scale(self._scale_along(direction), no_tilt)[:, None] * direction
            for source, direction in increments
        )
        tilts = _FIRST_TILT / np.minimum(self.scales + self.origin + typical, _GREATEST_TYPICAL_READING)
        share = np.full(tilts.shape, _MOST_STEP_SHARE)
        last_step = np.zeros(tilts.shape)
        for _ in range(_MOST_SADDLE_STEPS):
            mean_jumps = sum(source.mean(tilts @ direction)[:, None] * direction for source, direction in increments)
            slopes = self._hazard_slopes(np.minimum(self.origin + mean_jumps, LAST_READING / 2))
            step = np.where(slopes < np.inf, np.log(np.clip(slopes, TINY, HUGE) / tilts), _STEP_AT_INFINITE_SLOPE)
            # Where the hazard rate rises steeply, steps of a fixed share overshoot for ever.
            share = np.where(step * last_step < 0, share / 2, np.minimum(_STEP_SHARE_GROWTH * share, _MOST_STEP_SHARE))
            tilts = tilts * np.exp(share * step)
            if np.abs(share * step).max() < _SADDLE_TOLERANCE:
                break
            last_step = step
        return tilts
