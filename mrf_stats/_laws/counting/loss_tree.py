"""The law of a weighted count of failures under nested factors, from positive terms only.

Given its factors' levels, the groups below a node of the tree are independent, so their losses convolve; the levels
are then integrated out by quadrature. In a plain count, a factor that treats its members alike may instead move the
count by its death chain.

A *point* is a vector of times by which failures are counted. A *scenario* is a point with a level for each factor that
has been conditioned on so far. A *group* is an array of members with one loss and, in each scenario, one hazard.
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
from .convolution import Outcomes, convolve, group_outcomes, payoffs_given_each, scaled_sum
from .death_chains import transition

SMALLEST = 1e-295  # below this, sums of products have lost digits to underflow
_LONGEST_DURATION = 1e200  # of a death chain: a finite stand-in for inf, which leaves room to multiply by the rates

# The size of a block of scenarios.
_LAW_CELLS = 1 << 17  # values times scenarios: a law that is convolved many times must stay in cache
_HAZARD_CELLS = 1 << 19  # members times scenarios
_FEW_SCENARIOS = 256  # yet each member costs some calls, which this many scenarios should share
_MOST_CELLS = 1 << 21  # bounds the memory where a block is widened for that reason
_LONG_LAW_CELLS = 1 << 19  # the same for the laws, so that even the longest stay near the cache

_LONG_LAW = 40  # from this many values on, groups with one step are summed first, to save passes over the law
_BUNCH_GROUPS = 16  # the most groups in such a sum, which must stay short to be cheap

# Rough costs, in operations for each scenario.
_MEMBER_COST = 10.0  # of a member's hazard and probabilities
_VALUE_COST = 2.0  # of each value of a node's law, apart from the convolutions
_CHILD_VALUES_PER_PASS = 4  # convolving with so many values of a child's law costs one pass over the node's law
_FRACTIONAL_STEP_PASSES = 3.0  # one for each outcome of a member whose step is rounded at random


class Condition(NamedTuple):
    """A factor to condition on: its ``LevelMixture`` at each point, with multiples for all the members of a node."""

    log_weights: Array  # (points, levels), padded with -inf
    levels: Array  # (points, levels)
    multiples: Array  # (points, members); 0 for those who are not exposed
    is_fatal: bool
    repeats: bool  # whether many scenarios leave the same hazards, as nested shocks do

    @classmethod
    def of(cls, mixtures: list[LevelMixture], places: Array, size: int, is_fatal: bool, repeats: bool) -> "Condition":
        """The condition from a mixture for each point, for a factor on these ``places`` among ``size`` members."""
        shape = len(mixtures), max(len(mixture.levels) for mixture in mixtures)
        log_weights = np.full(shape, -np.inf)
        levels = np.zeros(shape)
        multiples = np.zeros((len(mixtures), size))
        for point, mixture in enumerate(mixtures):
            log_weights[point, : len(mixture.levels)] = mixture.log_weights
            levels[point, : len(mixture.levels)] = mixture.levels
            multiples[point, places] = mixture.multiples
        return cls(log_weights, levels, multiples, is_fatal, repeats)

    @property
    def level_count(self) -> int:
        return self.levels.shape[1]

    def hazards(self, points: Array, some_levels: slice) -> Array:
        """The hazards that the factor adds at these points and levels, of shape (members, points, levels).

        They are multiple * level; for a fatal shock, inf where the multiple exceeds the level and otherwise 0.
        """
        multiples = self.multiples[points].T[:, :, None]
        levels = self.levels[points, some_levels]
        return np.where(multiples > levels, np.inf, 0.0) if self.is_fatal else multiples * levels


class ChainRound(NamedTuple):
    """One step in building a node's law: some groups join the count, and then death chains act on all who are in it."""

    groups: list[Array]
    chains: list[tuple[Array, float]]  # each chain's matrix of death rates, and how long it runs


class _Bunch(NamedTuple):
    """Groups whose losses are summed in units of ``stride`` before they are convolved with a node's law."""

    stride: int
    groups: list[Array]


class _ScenarioBlock(NamedTuple):
    """Some scenarios, each split into finer ones by some levels of one more factor."""

    scenarios: slice  # which ones were split
    log_weights: Array  # (scenarios, levels)
    hazards: Array  # (members, finer scenarios), where equal ones may share a column
    points: Array  # the point of each column
    columns: Array | slice  # the column of each pair of a scenario and a level

    def finer_payoff(self, payoff: Array) -> Array:
        """A payoff with a column for each finer scenario: that of the scenario it came from, times its weight."""
        weighted = (payoff[:, self.scenarios, None] * np.exp(self.log_weights)).reshape(len(payoff), -1)
        if isinstance(self.columns, slice):
            return weighted
        merged = np.zeros((len(payoff), len(self.points)))
        np.add.at(merged.T, self.columns, weighted.T)
        return merged


@dataclass
class Stage:
    """One node of the tree, which gives the law of the total loss of its members. Member i loses ``steps[i]``.

    Laws count from the least possible loss, and join all values from ``top`` on. In the methods, ``hazards`` has the
    shape (members, scenarios), ``points`` holds each scenario's point, and the first ``depth`` conditions are already
    part of the scenarios.
    """

    conditions: list[Condition]
    children: list[tuple[Array, "Stage"]]  # each with the places of its members among this node's
    rounds: list[ChainRound]  # their groups hold the members who are in no child
    steps: Array
    top: int

    @cached_property
    def _law_length(self) -> int:
        """How many values, from 0 up to at most the cap ``top``, the total loss of this node's members can take."""
        return int(min(np.ceil(np.abs(self.steps)).sum(), self.top)) + 1

    @cached_property
    def _has_chain(self) -> bool:
        """Whether any factor of this node acts as a Markov death chain on the number of survivors."""
        return any(chains for _, chains in self.rounds)

    @cached_property
    def _transitions(self) -> list[Array | None]:
        """For each round, the transition matrix of the number of survivors under its death chains; None without any.

        In a round some members join the count, and then factors thin the survivors as Markov pure-death chains.
        """
        matrices = []
        for _, chains in self.rounds:
            scaled_rates = [rates * min(duration, _LONGEST_DURATION) for rates, duration in chains]
            matrices.append(transition(np.sum(scaled_rates, 0)) if chains else None)
        return matrices

    @cached_property
    def _bunches(self) -> list[list[_Bunch]]:
        """For each round (a set of members who join the count together), its groups of alike members, in batches.

        The losses in a batch are summed before they are convolved with the distribution of the node's loss.
        """
        return [self._bunched(groups) for groups, _ in self.rounds]

    def _bunched(self, groups: list[Array]) -> list[_Bunch]:
        """These groups of alike members, in order, in batches whose losses are summed before the main convolution.

        If the node's loss has many values, consecutive groups with the same whole loss per failure share a batch, with
        that loss as its unit. Any other group is a batch by itself.
        """
        bunches = []
        for step, run in groupby(groups, lambda group: abs(self.steps[group[0]])):
            alike = list(run)
            if step % 1 or self._law_length < _LONG_LAW:
                bunches += [_Bunch(1, [group]) for group in alike]
            else:
                starts = range(0, len(alike), _BUNCH_GROUPS)
                bunches += [_Bunch(int(step), alike[start : start + _BUNCH_GROUPS]) for start in starts]
        return bunches

    # Costs

    def cost(self, only_all_fail: bool = False, scenarios: float = 1.0, shock_outcomes: float = 1.0) -> float:
        """Roughly the operations, each of a nanosecond or two, that one point takes in `law` or in `log_all_fail`.

        The ancestors' conditions that repeat leave about ``shock_outcomes`` distinct cases in each of the
        ``scenarios`` of their other conditions.
        """
        for condition in self.conditions:
            levels = condition.level_count
            if condition.repeats:
                shock_outcomes = min(shock_outcomes * levels, max(shock_outcomes, levels) + 1)
            else:
                scenarios *= levels
        only_all_fail = only_all_fail and not self._has_chain
        per_scenario = _MEMBER_COST * len(self.steps)
        if not only_all_fail:
            per_scenario += self._convolution_cost()
        chain_cost = sum(len(chains[0][0]) ** 3 for _, chains in self.rounds if chains)
        children_cost = sum(child.cost(only_all_fail, scenarios, shock_outcomes) for _, child in self.children)
        return scenarios * shock_outcomes * per_scenario + chain_cost + children_cost

    def _convolution_cost(self) -> float:
        """Roughly the operations to convolve the losses of the child nodes and own members, given all the factors."""
        # For each summand: how many passes it makes over the law so far, and by how much it lengthens that.
        summands = [(child._law_length / _CHILD_VALUES_PER_PASS, child._law_length - 1.0) for _, child in self.children]
        for bunches in self._bunches:
            for _, groups in bunches:
                size = sum(map(len, groups))
                step = abs(self.steps[groups[0][0]])
                summands.append((_FRACTIONAL_STEP_PASSES if step % 1 else 1 + size / 2, size * np.ceil(step)))
        passes, spans = np.array(summands).T
        lengths_before = np.minimum(np.cumsum(spans) - spans + 1, self._law_length)
        return passes @ lengths_before + _VALUE_COST * self._law_length

    # Scenarios and summands

    def _block_width(self, condition: Condition, law_length: int) -> int:
        """How many scenarios (joint values of the factors, ``condition`` included) to handle at a time.

        It bounds the memory for the members' hazards and for a loss distribution of ``law_length`` values in each.
        """
        size = len(self.steps)
        width = max(_HAZARD_CELLS // size, min(_FEW_SCENARIOS, _MOST_CELLS // size))
        if condition.repeats:  # few laws are left once equal scenarios are merged
            return width
        width_for_laws = max(_LAW_CELLS // law_length, min(_FEW_SCENARIOS // 4, _LONG_LAW_CELLS // law_length), 1)
        return min(width, width_for_laws)

    def _split_scenarios(self, hazards: Array, points: Array, depth: int, law_length: int) -> Iterator[_ScenarioBlock]:
        """Every scenario combined with every quadrature node of this node's factor number ``depth``, in bounded blocks.

        A scenario fixes the factors so far. It has a column of the members' cumulative ``hazards``, to which the new
        factor's are added, and an entry in ``points``: the index of the time vector by which failures are counted.
        """
        condition = self.conditions[depth]
        width = self._block_width(condition, law_length)
        for scenarios in row_blocks(len(points), condition.level_count, width):
            block_points = points[scenarios]
            for levels in row_blocks(condition.level_count, 1, max(width, 2)):
                log_weights = condition.log_weights[block_points, levels]
                finer_hazards = hazards[:, scenarios, None] + condition.hazards(block_points, levels)
                finer_hazards = finer_hazards.reshape(len(self.steps), -1)
                finer_points = np.repeat(block_points, log_weights.shape[1])
                if condition.repeats:
                    first, columns = distinct_rows(np.vstack([finer_hazards, finer_points]).T)
                    yield _ScenarioBlock(scenarios, log_weights, finer_hazards[:, first], finer_points[first], columns)
                else:
                    yield _ScenarioBlock(scenarios, log_weights, finer_hazards, finer_points, slice(None))

    def _group_losses(self, hazards: Array, bunches: list[_Bunch]) -> Iterator[list[Outcomes]]:
        """For each batch in ``bunches``, the loss distributions of its groups of alike members, in the batch's unit.

        Members fail independently with the cumulative ``hazards``, of shape (members, scenarios of the factors).
        """
        first_members = [group[0] for _, groups in bunches for group in groups]
        group_hazards = hazards[first_members]
        failed = -np.expm1(-group_hazards)
        alive = np.exp(-group_hazards)
        rows = zip(self.steps[first_members].tolist(), group_hazards, failed, alive)  # each bunch takes the next few
        for stride, groups in bunches:
            yield [group_outcomes(len(group), step / stride, *row) for group, (step, *row) in zip(groups, rows)]

    def _child_losses(self, hazards: Array, points: Array) -> Iterator[Outcomes]:
        """The distribution of each child node's total loss in turn, for each column of the members' ``hazards``."""
        return (Outcomes.of(child.law(hazards[places], points)) for places, child in self.children)

    # Results

    def law(self, hazards: Array, points: Array, depth: int = 0) -> Array:
        """The law of the loss in each scenario, of shape (values, scenarios)."""
        if depth == len(self.conditions):
            return self._law_given_levels(hazards, points)
        law = np.zeros((self._law_length, len(points)))
        for block in self._split_scenarios(hazards, points, depth, self._law_length):
            by_level = self.law(block.hazards, block.points, depth + 1)[:, block.columns]
            by_level = by_level.reshape(-1, *block.log_weights.shape)
            law[:, block.scenarios] += np.einsum("vsn,sn->vs", by_level, np.exp(block.log_weights))
        return law

    def _law_given_levels(self, hazards: Array, points: Array) -> Array:
        """The pmf of the members' total loss, as (values, scenarios), given the factors that this node conditions on.

        A scenario is a joint value of those factors. It has a column of the members' cumulative ``hazards``, and an
        entry in ``points``: the index of the time vector by which failures are counted.
        """
        law = np.ones((1, len(points)))
        for child_loss in self._child_losses(hazards, points):
            law = convolve(law, child_loss, self.top)
        for bunches, survivor_transition in zip(self._bunches, self._transitions):
            for bunch, losses in zip(bunches, self._group_losses(hazards, bunches)):
                law = convolve(law, scaled_sum(losses, bunch.stride, self.top), self.top)
            if survivor_transition is not None:  # the law of the survivors is that of the failures, reversed
                law = (survivor_transition.T @ law[::-1])[::-1]
        return law

    def log_all_fail(self, hazards: Array, points: Array, depth: int = 0) -> Array:
        """For each scenario, log P(every member fails), which cannot underflow unless there is a death chain."""
        if depth == len(self.conditions):
            return self._log_all_fail_given_levels(hazards, points)
        log_total = np.full(len(points), -np.inf)
        for block in self._split_scenarios(hazards, points, depth, self._law_length if self._has_chain else 1):
            by_level = self.log_all_fail(block.hazards, block.points, depth + 1)[block.columns]
            log_part = log_sum(by_level.reshape(block.log_weights.shape) + block.log_weights)
            log_total[block.scenarios] = np.logaddexp(log_total[block.scenarios], log_part)
        return log_total

    def _log_all_fail_given_levels(self, hazards: Array, points: Array) -> Array:
        """log P(every member fails) in each scenario: a joint value of the factors that this node conditions on.

        A scenario has a column of the members' cumulative ``hazards``, and the index of its time vector in ``points``.
        """
        if self._has_chain:
            chance = self._law_given_levels(hazards, points)[-1]
            return np.log(np.where(chance > SMALLEST, chance, 0.0))
        groups = self.rounds[0].groups
        sizes = np.array([len(group) for group in groups])
        first_members = [group[0] for group in groups]
        log_groups_fail = np.asarray(sizes @ log1mexp(-hazards[first_members]))
        return sum((child.log_all_fail(hazards[places], points) for places, child in self.children), log_groups_fail)

    def shares(self, hazards: Array, points: Array, payoff: Array, depth: int = 0) -> Array:
        """For each member, E[its loss * payoff(the node's loss)], summed over the scenarios.

        ``payoff`` has the shape (values, scenarios). There must be no death chain, and ``top`` must join no values.
        """
        if depth == len(self.conditions):
            return self._shares_given_levels(hazards, points, payoff)
        shares = np.zeros(len(self.steps))
        for block in self._split_scenarios(hazards, points, depth, self._law_length):
            shares += self.shares(block.hazards, block.points, block.finer_payoff(payoff), depth + 1)
        return shares

    def _shares_given_levels(self, hazards: Array, points: Array, payoff: Array) -> Array:
        """For each member, E[its loss * payoff[the total loss of this node's members]], summed over the scenarios.

        A scenario is a joint value of the factors that this node conditions on. It has a column of the members'
        cumulative ``hazards``, a column of ``payoff``, and the index of its time vector in ``points``.
        """
        shares = np.zeros(len(self.steps))
        bunches = self._bunches[0]
        group_losses = list(self._group_losses(hazards, bunches))
        bunch_losses = [scaled_sum(losses, bunch.stride, self.top) for bunch, losses in zip(bunches, group_losses)]
        # The first loop takes the children's payoffs from this iterator, and leaves the bunches' to the second.
        payoffs = payoffs_given_each([*self._child_losses(hazards, points), *bunch_losses], payoff)
        for (places, child), child_payoff in zip(self.children, payoffs):
            shares[places] = child.shares(hazards[places], points, child_payoff)
        for (stride, groups), losses, bunch_payoff in zip(bunches, group_losses, payoffs):
            group_payoffs = payoffs_given_each(losses, bunch_payoff[::stride])
            for group, (values, chances), group_payoff in zip(groups, losses, group_payoffs):
                no_loss = values[-1] if self.steps[group[0]] < 0 else 0  # the value at which nobody has failed
                terms = (chance @ group_payoff[value] * (value - no_loss) for value, chance in zip(values, chances))
                shares[group] = stride * sum(terms) / len(group)
        return shares
