"""The law of a weighted count of failures under nested factors, from positive terms only.

Given its factors' levels, the groups below a node of the tree are independent, so their losses convolve; the levels
are then integrated out by quadrature. In a plain count, a factor that treats its members alike may instead move the
count by its death chain.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import distinct_rows, row_blocks
from ..._numerics.logspace import log1mexp, log_sum
from ...factors._base import LevelMixture
from .convolution import Outcomes, convolve, group_outcomes, joined, payoffs_given_each
from .death_chains import transition

SMALLEST = 1e-295  # below this, sums of products have lost digits to underflow
_LAW_CELLS, _BLOCK_CELLS = 1 << 17, 1 << 19  # a law that is convolved many times must stay in cache
_FEW_SCENARIOS, _MOST_CELLS = 256, 1 << 21  # yet each member costs some calls, which many scenarios must share
_BUNCH, _LONG_LAW = 16, 40


class Condition(NamedTuple):
    """A factor's ``LevelMixture`` with a row for each point, and multiples for all the members of a node."""

    log_weights: Array
    levels: Array
    multiples: Array
    is_fatal: bool
    repeats: bool  # whether many scenarios leave the same hazards, as nested shocks do

    @classmethod
    def of(cls, found: list[LevelMixture], places: Array, size: int, is_fatal: bool, repeats: bool) -> "Condition":
        shape = len(found), max(len(own.levels) for own in found)
        log_weights, levels, multiples = np.full(shape, -np.inf), np.zeros(shape), np.zeros((len(found), size))
        for point, own in enumerate(found):
            log_weights[point, : len(own.levels)], levels[point, : len(own.levels)] = own.log_weights, own.levels
            multiples[point, places] = own.multiples
        return cls(log_weights, levels, multiples, is_fatal, repeats)

    def hazards(self, points: Array, nodes: slice) -> Array:
        """Of shape (members, points, nodes)."""
        multiples, levels = self.multiples[points].T[:, :, None], self.levels[points, nodes]
        return np.where(multiples > levels, np.inf, 0.0) if self.is_fatal else multiples * levels


class _ScenarioBlock(NamedTuple):
    """Some scenarios, each split by some nodes of one more factor."""

    scenarios: slice
    log_weights: Array  # (scenarios, nodes)
    hazards: Array  # a column for each distinct result
    points: Array
    columns: Array | slice  # the column of each scenario and node


@dataclass
class Stage:
    """One node of the tree. Hazards have shape (members, scenarios), and each scenario belongs to one of the points.

    Member i loses ``steps[i]``. Laws count from the least possible loss, and join all values from ``top`` on.
    """

    conditions: list[Condition]
    children: list[tuple[Array, "Stage"]]
    rounds: list[tuple[list[Array], list[tuple[Array, float]]]]  # which groups join, then death rates and durations
    steps: Array
    top: int

    @cached_property
    def _states(self) -> int:
        return int(min(np.ceil(np.abs(self.steps)).sum(), self.top)) + 1

    @cached_property
    def _has_chain(self) -> bool:
        return any(deaths for _, deaths in self.rounds)

    @cached_property
    def _transitions(self) -> list[Array | None]:
        generators = ([rates * min(time, 1e200) for rates, time in deaths] for _, deaths in self.rounds)
        return [transition(np.sum(parts, 0)) if parts else None for parts in generators]

    @cached_property
    def _bunches(self) -> list[list[tuple[int, list[Array]]]]:
        """In each round, runs of groups with one whole step, which are counted first, and that step."""
        found: list[list[tuple[int, list[Array]]]] = [[] for _ in self.rounds]
        for bunches, (groups, _) in zip(found, self.rounds):
            for step, run in groupby(groups, lambda group: abs(self.steps[group[0]])):
                alike = list(run)
                if step % 1 or self._states < _LONG_LAW:
                    bunches += [(1, [group]) for group in alike]
                else:
                    bunches += [(int(step), alike[k : k + _BUNCH]) for k in range(0, len(alike), _BUNCH)]
        return found

    def cost(self, only_all: bool = False, scenarios: float = 1.0, shocked: float = 1.0) -> float:
        """Roughly the operations that one point takes, each of a nanosecond or two."""
        for condition in self.conditions:
            nodes = condition.levels.shape[1]
            if condition.repeats:
                shocked = min(shocked * nodes, max(shocked, nodes) + 1)
            else:
                scenarios *= nodes
        only_all, own = only_all and not self._has_chain, 10.0 * len(self.steps)
        if not only_all:
            parts = [(child._states / 4, child._states - 1.0) for _, child in self.children]
            for _, groups in (bunch for bunches in self._bunches for bunch in bunches):
                size, step = sum(map(len, groups)), abs(self.steps[groups[0][0]])
                parts.append((3.0 if step % 1 else 1 + size / 2, size * np.ceil(step)))
            passes, spans = np.array(parts).T
            own += passes @ np.minimum(np.cumsum(spans) - spans + 1, self._states) + 2.0 * self._states
        chains = sum(len(deaths[0][0]) ** 3 for _, deaths in self.rounds if deaths)
        return scenarios * shocked * own + chains + sum(c.cost(only_all, scenarios, shocked) for _, c in self.children)

    def _blocks(self, hazards: Array, points: Array, depth: int, states: int) -> Iterator[_ScenarioBlock]:
        condition, size = self.conditions[depth], len(self.steps)
        nodes, width = condition.levels.shape[1], max(_BLOCK_CELLS // size, min(_FEW_SCENARIOS, _MOST_CELLS // size))
        if not condition.repeats:
            width = min(width, max(_LAW_CELLS // states, min(_FEW_SCENARIOS // 4, _MOST_CELLS // states), 1))
        for scenarios in row_blocks(len(points), nodes, width):
            for some in row_blocks(nodes, 1, max(width, 2)):
                log_weights = condition.log_weights[points[scenarios], some]
                joint = (hazards[:, scenarios, None] + condition.hazards(points[scenarios], some)).reshape(size, -1)
                owners = np.repeat(points[scenarios], log_weights.shape[1])
                if condition.repeats:
                    first, kind = distinct_rows(np.vstack([joint, owners]).T)
                    yield _ScenarioBlock(scenarios, log_weights, joint[:, first], owners[first], kind)
                else:
                    yield _ScenarioBlock(scenarios, log_weights, joint, owners, slice(None))

    def _leaves(self, hazards: Array, bunches: list[tuple[int, list[Array]]]) -> Iterator[list[Outcomes]]:
        """For each bunch, the losses of its groups in units of its step."""
        first = [group[0] for _, groups in bunches for group in groups]
        own = hazards[first]
        rows = zip(self.steps[first].tolist(), own, -np.expm1(-own), np.exp(-own))
        for stride, groups in bunches:
            yield [group_outcomes(len(group), step / stride, *row) for group, (step, *row) in zip(groups, rows)]

    def _children(self, hazards: Array, points: Array) -> Iterator[Outcomes]:
        return (Outcomes.of(child.law(hazards[places], points)) for places, child in self.children)

    def law(self, hazards: Array, points: Array, depth: int = 0) -> Array:
        """The law of the loss in each scenario, of shape (values, scenarios)."""
        if depth < len(self.conditions):
            law = np.zeros((self._states, len(points)))
            for block in self._blocks(hazards, points, depth, self._states):
                inner = self.law(block.hazards, block.points, depth + 1)[:, block.columns]
                inner = inner.reshape(-1, *block.log_weights.shape)
                law[:, block.scenarios] += np.einsum("vsn,sn->vs", inner, np.exp(block.log_weights))
            return law
        law = np.ones((1, len(points)))
        for part in self._children(hazards, points):
            law = convolve(law, part, self.top)
        for bunches, matrix in zip(self._bunches, self._transitions):
            for (stride, _), parts in zip(bunches, self._leaves(hazards, bunches)):
                law = convolve(law, joined(parts, stride, self.top), self.top)
            if matrix is not None:  # it counts survivors
                law = (matrix.T @ law[::-1])[::-1]
        return law

    def log_all_fail(self, hazards: Array, points: Array, depth: int = 0) -> Array:
        """The log probability that every member fails, which cannot underflow unless there is a chain."""
        if depth < len(self.conditions):
            total = np.full(len(points), -np.inf)
            for block in self._blocks(hazards, points, depth, self._states if self._has_chain else 1):
                inner = self.log_all_fail(block.hazards, block.points, depth + 1)[block.columns]
                part = log_sum(inner.reshape(block.log_weights.shape) + block.log_weights)
                total[block.scenarios] = np.logaddexp(total[block.scenarios], part)
            return total
        if self._has_chain:
            chance = self.law(hazards, points, depth)[-1]
            return np.log(np.where(chance > SMALLEST, chance, 0.0))
        groups = self.rounds[0][0]
        own = np.array([len(group) for group in groups]) @ log1mexp(-hazards[[group[0] for group in groups]])
        return sum((child.log_all_fail(hazards[places], points) for places, child in self.children), np.asarray(own))

    def shares(self, hazards: Array, points: Array, payoff: Array, depth: int = 0) -> Array:
        """For each member, E[its loss * payoff(the whole loss)], summed over scenarios. It needs every value."""
        shares = np.zeros(len(self.steps))
        if depth < len(self.conditions):
            for block in self._blocks(hazards, points, depth, self._states):
                inner = (payoff[:, block.scenarios, None] * np.exp(block.log_weights)).reshape(len(payoff), -1)
                if not isinstance(block.columns, slice):
                    inner, apart = np.zeros((len(payoff), len(block.points))), inner
                    np.add.at(inner.T, block.columns, apart.T)
                shares += self.shares(block.hazards, block.points, inner, depth + 1)
            return shares
        bunches = self._bunches[0]
        leaves = list(self._leaves(hazards, bunches))
        sums = [joined(parts, stride, self.top) for (stride, _), parts in zip(bunches, leaves)]
        payoffs = payoffs_given_each([*self._children(hazards, points), *sums], payoff)
        for (places, child), given in zip(self.children, payoffs):
            shares[places] = child.shares(hazards[places], points, given)
        for (stride, groups), parts, given in zip(bunches, leaves, payoffs):
            for group, (values, chances), own in zip(groups, parts, payoffs_given_each(parts, given[::stride])):
                least = values[-1] if self.steps[group[0]] < 0 else 0
                terms = (chance @ own[value] * (value - least) for value, chance in zip(values, chances))
                shares[group] = stride * sum(terms) / len(group)
        return shares
