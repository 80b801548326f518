"""The number of survivors under nested factors, from positive terms only.

Going up the tree, independent groups convolve. A factor that treats its members alike then moves the
count by its death chain; any other factor is conditioned on, by quadrature over its level.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import xlogy

from .._core import limits
from .._core.types import Array
from .._levy.measures import Measure
from .._numerics.arrays import distinct_rows, row_blocks
from .._numerics.logspace import log1mexp, log_binomial, log_sum
from ..factors._base import Contribution, Scenarios, all_equal
from .nesting import Node, nest

SMALLEST = 1e-295  # below this, sums of products have lost digits to underflow
_CHAIN_MEMBERS, _LONGEST_CHAIN = 300, 1500
_SCENARIO_CELLS = 50_000_000


@lru_cache(maxsize=16)
def _death_rates(measure: Measure, loading: float, size: int) -> Array:
    return measure.death_rates(loading, size)


def _transition(rates: Array) -> Array:
    """The exponential of a pure-death generator, accurate in every entry: uniformise, then square."""
    leaving, size = rates.sum(1), len(rates)
    halvings = int(np.ceil(np.log2(max(leaving.max(), size))))
    leaving, step = leaving / 2.0**halvings, rates / 2.0**halvings
    step[np.diag_indices(size)] = leaving.max() - leaving
    matrix = np.eye(size)
    for power in range(20, 0, -1):
        matrix = matrix @ step / power
        matrix[np.diag_indices(size)] += 1
    matrix *= np.exp(-leaving.max())
    for _ in range(halvings):
        matrix, leaving = matrix @ matrix, 2 * leaving
        matrix[np.diag_indices(size)] = np.exp(-leaving)
        if not matrix[1:, 1:].any():
            break
    return matrix


def _convolve(a: Array, b: Array) -> Array:
    """Laws of sums, for counts along the first axis and scenarios along the second."""
    if len(a) < len(b):
        a, b = b, a
    if a.shape[1] < len(b) / 4:
        return np.column_stack([np.convolve(first, second) for first, second in zip(a.T, b.T)])
    total = np.zeros((len(a) + len(b) - 1, a.shape[1]))
    for count, chance in enumerate(b):
        total[count : count + len(a)] += a * chance
    return total


def _with_members(survivors: Array, hazards: Array, groups: list[Array]) -> Array:
    """Add independent members, given as groups with equal hazards."""
    for group in groups:
        hazard = np.minimum(hazards[group[0]], 1e300)
        if len(group) == 1:
            own = np.stack([-np.expm1(-hazard), np.exp(-hazard)])
        else:
            alive = np.arange(len(group) + 1)[:, None]
            own = np.exp(log_binomial(len(group), alive) - alive * hazard + xlogy(alive[::-1], -np.expm1(-hazard)))
        survivors = _convolve(survivors, own)
    return survivors


@dataclass
class _Stage:
    """One node of the tree, prepared for one point. Hazards have shape (members, scenarios)."""

    conditions: list[tuple[Scenarios, bool]]  # and whether the factor is a fatal shock
    children: list[tuple[Array, "_Stage"]]
    steps: list[tuple[list[Array], list[tuple[Array, float]]]]  # who joins, then death rates and durations
    size: int

    def __post_init__(self) -> None:
        self._matrices: dict[int, Array] = {}

    def cost(self, only_all: bool, scenarios: float = 1.0, shocked: float = 1.0) -> float:
        for condition, fatal in self.conditions:
            if fatal:  # nested shocks leave few distinct sets of dead
                shocked = min(shocked * len(condition.log_weights), max(shocked, len(condition.log_weights)) + 1)
            else:
                scenarios *= len(condition.log_weights)
        only_all = only_all and not self._has_chain
        groups = sum(len(joining) for joining, _ in self.steps)
        own = 10.0 * self.size if only_all else self.size * (10.0 + groups + self.size / 2 * (len(self.children) > 0))
        chains = sum(len(deaths[0][0]) ** 3 for _, deaths in self.steps if deaths)
        return scenarios * shocked * own + chains + sum(c.cost(only_all, scenarios, shocked) for _, c in self.children)

    @property
    def _has_chain(self) -> bool:
        return any(deaths for _, deaths in self.steps)

    def survivors(self, hazards: Array, only_all: bool, depth: int = 0) -> Array:
        """The law of the number of survivors, or just the log probability of none."""
        if depth == len(self.conditions):
            return self._given_conditions(hazards, only_all)
        (log_weights, added), fatal = self.conditions[depth]
        parts = []
        for block in row_blocks(hazards.shape[1], added.size, 1 << 18):
            joint = (hazards[:, block, None] + added.T[:, None, :]).reshape(self.size, -1)
            if fatal:
                first, kind = distinct_rows(joint.T)
                inner = self.survivors(joint[:, first], only_all, depth + 1)[:, kind]
            else:
                inner = self.survivors(joint, only_all, depth + 1)
            inner = inner.reshape(len(inner), -1, len(log_weights))
            parts.append(log_sum(inner + log_weights) if only_all else inner @ np.exp(log_weights))
        return np.hstack(parts)

    def _given_conditions(self, hazards: Array, only_all: bool) -> Array:
        if only_all and self._has_chain:
            none = self._given_conditions(hazards, False)[:1]
            return np.log(np.where(none > SMALLEST, none, 0.0))
        if only_all:
            own = sum(len(group) * log1mexp(-hazards[group[:1]]) for group in self.steps[0][0])
            return sum((child.survivors(hazards[places], True) for places, child in self.children), np.asarray(own))
        survivors = np.ones((1, hazards.shape[1]))
        for places, child in self.children:
            survivors = _convolve(survivors, child.survivors(hazards[places], False))
        for number, (joining, deaths) in enumerate(self.steps):
            survivors = _with_members(survivors, hazards, joining)
            if deaths:
                if number not in self._matrices:
                    self._matrices[number] = _transition(
                        np.sum([rates * min(time, 1e200) for rates, time in deaths], 0)
                    )
                survivors = self._matrices[number].T @ survivors
        return survivors


class NestedCounts:
    def __init__(self, dim: int, terms: list[Contribution]) -> None:
        self._terms, self._root = terms, nest(dim, [term.members for term in terms])

    def counts(self, z: Array, private: Array, budget: float) -> Array | None:
        """P(0..dim fail by z), or None if that is out of reach."""
        stage = self._prepare(self._root, np.zeros(len(z)), z, private[:, None], _CHAIN_MEMBERS)
        if stage is None or stage.cost(False) > budget:
            return None
        counts = stage.survivors(private[:, None], False)[::-1, 0]
        return np.where(counts > SMALLEST, counts, 0.0)

    def log_all_fail(self, low: Array, high: Array, private: Array, budget: float) -> float | None:
        """log P(shared factors spare everyone up to low, and all fail by high), or None."""
        found = None
        for chain_members in (_CHAIN_MEMBERS, 0):  # conditioning alone stays in logs, so it cannot underflow
            stage = self._prepare(self._root, low, high, private[:, None], chain_members)
            if stage is not None and stage.cost(True) <= budget:
                found = float(stage.survivors(private[:, None], True)[0, 0])
                if found > -np.inf:
                    break
        return found

    def _prepare(self, node: Node, low: Array, high: Array, marks: Array, chain_members: int) -> _Stage | None:
        """``marks`` has a row per member, equal for members whose hazards are always equal."""
        members, size = node.members, len(node.members)
        conditions, processes = [], []
        for j in node.factors + node.crossing:
            term = self._terms[j]
            bounds, fatal = (low[term.members], high[term.members]), term.is_fatal
            process = None if fatal or j in node.crossing or bounds[0].any() else term.death_process(bounds[1])
            if process and (size > _LONGEST_CHAIN or (node.children and not all_equal(process[2]))):
                process = None
            too_wide = fatal and len(np.unique(bounds[1])) * size > _SCENARIO_CELLS
            found = None if too_wide or (process and size <= chain_members) else term.scenarios(*bounds)
            if found is not None:
                added = np.zeros((len(found.log_weights), size))
                added[:, np.searchsorted(members, term.members)] = found.hazards
                conditions.append((Scenarios(found.log_weights, added), fatal and j not in node.crossing))
                own = np.zeros(size)
                own[np.searchsorted(members, term.members)] = term.loadings
                marks = np.column_stack([distinct_rows(marks)[1], own, low[members], high[members]])
                mixed = [float(len(condition.log_weights)) for condition, is_shock in conditions if not is_shock]
                if np.prod(mixed) > limits.COUNT_OPERATIONS:
                    return None
            elif process is None:
                return None
            else:
                processes.append((_death_rates(process[0], float(process[1]), size), process[2]))
        children = []
        for child in node.children:
            places = np.searchsorted(members, child.members)
            if (stage := self._prepare(child, low, high, marks[places], chain_members)) is None:
                return None
            children.append((places, stage))
        return _Stage(conditions, children, _steps(node, high[members], distinct_rows(marks)[1], processes), size)


def _groups(places: Array, kinds: Array) -> list[Array]:
    places = places[np.argsort(kinds[places], kind="stable")]
    return np.split(places, np.flatnonzero(np.diff(kinds[places])) + 1) if len(places) else []


def _steps(
    node: Node, z: Array, kinds: Array, processes: list[tuple[Array, Array]]
) -> list[tuple[list[Array], list[tuple[Array, float]]]]:
    """With unequal times, run backwards: members join as their time is passed."""
    if all(all_equal(times) for _, times in processes):
        return [(_groups(node.leaves, kinds), [(rates, times[0]) for rates, times in processes])]
    steps, moments = [], np.unique(z, return_index=True)[1]
    for k in range(len(moments) - 1, -1, -1):
        size = np.count_nonzero(z >= z[moments[k]]) + 1
        deaths = [(rates[:size, :size], t[moments[k]] - (t[moments[k - 1]] if k else 0.0)) for rates, t in processes]
        steps.append((_groups(np.flatnonzero(z == z[moments[k]]), kinds), deaths))
    return steps
