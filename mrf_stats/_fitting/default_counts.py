"""The likelihood of default counts in independent periods, for classes of names on one common subordinator."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from .._core.checks import NON_NEGATIVE, POSITIVE, brief
from .._core.errors import InfeasibleError
from .._core.parameters import Number, Parameter
from .._core.tables import Table, as_floats, companion, read_table
from .._core.types import Array, Names
from .._levy.increments import Level
from .._levy.subordinators import Subordinator
from .._numerics.arrays import by_blocks
from .._numerics.logspace import log_binomial, log_sum
from .inference.problem import Problem
from .optimize.objective import Summand

# Of the hazard that is shared, and of the subordinator's speed per period.
_STARTS = (0.5, 1.0), (0.9, 6.0), (0.3, 0.15), (0.9, 0.7)
_LEAST_HAZARD = 1e-12


class DefaultCounts(NamedTuple):
    """Arrays have a row for each period of length ``t``, and a column for each class."""

    defaults: Array
    obligors: Array
    t: float
    names: Names
    periods: Array  # their labels


def _by_period(value: object) -> object:
    """A ``Series`` is one class here, and not one row."""
    return value.to_frame() if isinstance(value, pd.Series) else value


def _whole_numbers(name: str, table: Table) -> Array:
    values = as_floats(name, table)
    for where in np.argwhere(~(values >= 0) | (values % 1 != 0)):
        raise ValueError(
            f"{name} has {values[tuple(where)]:g} {table.cell(where)}; pass counts, which are whole numbers from 0, "
            "and give a period that was not observed 0 defaults of 0 obligors."
        )
    return values


def read_counts(defaults: object, obligors: object, t: float) -> DefaultCounts:
    table = read_table("defaults", _by_period(defaults))
    if table.values.ndim not in (1, 2) or not table.values.size:
        raise ValueError(f"defaults has shape {table.values.shape}; pass a row per period and a column per class.")
    table = table._replace(values=table.values.reshape(len(table.values), -1))
    alone = table.values.shape[1] == 1
    sizes = companion("obligors", _by_period(obligors) if alone else obligors, table, table.names).values
    try:
        sizes = np.broadcast_to(sizes[:, None] if alone and sizes.ndim == 1 else sizes, table.values.shape)
    except ValueError:
        raise ValueError(
            f"obligors={brief(obligors)} has shape {sizes.shape}; pass one number, one per class, or the shape of "
            f"defaults, {table.values.shape}."
        ) from None
    failed, exposed = _whole_numbers("defaults", table), _whole_numbers("obligors", table._replace(values=sizes))
    for where in np.argwhere(failed > exposed):
        raise ValueError(
            f"defaults has {failed[tuple(where)]:g} {table.cell(where)}, but obligors only {exposed[tuple(where)]:g}; "
            "count every name alive at the start of the period as an obligor, and pass defaults first."
        )
    for k in np.flatnonzero(~exposed.any(0)).tolist():
        raise ValueError(f"obligors is 0 in every period for class {table.names[k] if table.names else k!r}; drop it.")
    periods = np.arange(len(failed)) if table.rows is None else table.rows.to_numpy()
    return DefaultCounts(failed.copy(), exposed.copy(), t, table.names, periods)


@lru_cache(maxsize=8)
def _nodes(level: Level, least: float, total: float, order: int) -> tuple[Array, Array] | None:
    return level.nodes(np.array([least, total]), order)


class CountModel(NamedTuple):
    """Given the subordinator's level S at t, names fail independently with hazard ``rates * t + loadings * S``."""

    rates: Array
    loadings: Array
    subordinator: Subordinator
    t: float

    @property
    def level(self) -> Level | None:
        """None if the subordinator only drifts."""
        jumps = self.subordinator._parts()[0].jumps
        return None if jumps is None else jumps.level(self.t)

    def hazards(self, levels: Array) -> Array:
        return self.rates * self.t + self.loadings * levels[:, None]

    def mixture(self, obligors: Array, order: int) -> tuple[Array, Array]:
        """Each class's hazard at some levels, and their log weights, for counts up to ``order``."""
        if (level := self.level) is None or not self.loadings.any():
            return self.hazards(np.array([self.subordinator(1.0, self.t)])), np.zeros(1)
        # Rounded outwards, so that the small steps of a search find the rule ready.
        least, total = np.log2([self.loadings[self.loadings > 0].min(), (obligors @ self.loadings).max()])
        if (nodes := _nodes(level, 2 ** np.floor(least), 2 ** np.ceil(total), order)) is None:
            raise InfeasibleError(f"The law of {self.subordinator!r} cannot be integrated over for counts this large.")
        return self.hazards(nodes[0]), nodes[1]

    def log_likelihoods(self, defaults: Array, obligors: Array) -> Array:
        """For each period, log E[product over classes of C(n, k) p^k (1 - p)^(n - k)], with p = 1 - exp(-hazard)."""
        hazards, log_weights = self.mixture(obligors, int(defaults.sum(1).max()) + 1)
        logs, spared = np.fmax(np.log(-np.expm1(-hazards)), -1e290).T, np.minimum(hazards, 1e290).T

        def block(rows: slice) -> Array:
            return log_sum(defaults[rows] @ logs - (obligors - defaults)[rows] @ spared + log_weights)

        found = by_blocks(block, len(defaults), len(log_weights)) + log_binomial(obligors, defaults).sum(1)
        return np.where(found < -1e280, -np.inf, found)

    def quantiles(self, obligors: Array, q: float) -> Array:
        """The smallest k with P(defaults <= k) >= q, for each period and class."""
        hazards, log_weights = self.mixture(obligors, int(min(obligors.max(), 2000)))
        seen = log_weights > -25
        chances, weights = -np.expm1(-hazards[seen]).T, np.exp(log_weights[seen])
        low, high = np.full(obligors.shape, -1.0), obligors
        while np.any(high - low > 1):
            middle = np.ceil((low + high) / 2)
            reached = stats.binom.cdf(middle[..., None], obligors[..., None], chances) @ weights >= q
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    def draw(self, obligors: Array, rng: np.random.Generator) -> Array:
        levels = None if self.level is None else self.level.sample(rng, len(obligors))
        levels = np.full(len(obligors), self.subordinator(1.0, self.t)) if levels is None else np.minimum(levels, 1e300)
        return rng.binomial(obligors.astype(np.int64), -np.expm1(-self.hazards(levels))).astype(float)


def model_at(theta: Array, template: Subordinator, data: DefaultCounts) -> CountModel:
    """The numbers are the rates, the loadings, and then those of the subordinator."""
    rates, loadings, own = np.split(theta, np.array([1, 2]) * data.defaults.shape[1])
    return CountModel(rates, loadings, template._with_numbers(iter(own.tolist())), data.t)


class _CountLikelihood(Summand):
    def __init__(self, data: DefaultCounts, template: Subordinator, weights: Array, size: int) -> None:
        self._data, self._template, self.weights, self.places = data, template, weights, np.arange(size)

    def values(self, numbers: Array) -> Array:
        try:
            return model_at(numbers, self._template, self._data).log_likelihoods(*self._data[:2])
        except InfeasibleError:
            return np.full(len(self.weights), np.nan)


def _start(data: DefaultCounts, template: Subordinator, share: float, speed: float) -> Array:
    """Numbers that give each class its observed hazard, with this ``share`` of it from the subordinator."""
    hazards = -np.log1p(-(data.defaults.sum(0) + 0.5) / (data.obligors.sum(0) + 1)) / data.t
    multiplier, *others = (number.value for number in template._numbers())
    if any(number.domain == POSITIVE for number in template._numbers()):  # enough jumps to carry that share
        multiplier = max(speed / data.t, 2 * hazards.max())
    else:  # a stable law has no speed apart from its scale, so its exponent varies
        others = [value ** (1 / np.sqrt(speed)) for value in others]
    process = template._with_numbers(iter([multiplier, *others]))
    targets = np.minimum(share * hazards, process(np.exp(200.0)) / 1.5)
    roots = [optimize.brentq(lambda v, goal: process(np.exp(v)) - goal, -700, 200, args=(goal,)) for goal in targets]
    return np.concatenate([hazards - targets, np.exp(roots), [multiplier, *others]])


class CountProblem(Problem):
    """``template`` is a multiple of one subordinator. Its scale is held, since the loadings take that role."""

    def __init__(self, data: DefaultCounts, template: Subordinator, weights: Array, start: Array | None = None) -> None:
        self._data, classes = data, data.defaults.shape[1]
        starts = [_start(data, template, *shares) for shares in _STARTS] + ([] if start is None else [start])
        parameters = [
            Parameter(argument, k, f"{argument}[{name}]", Number("", 0.0, NON_NEGATIVE), np.array([k]))
            for argument in ("rates", "loadings")
            for k, name in enumerate(data.names or range(classes))
        ]
        numbers = template._numbers()
        held = next((k for k, number in enumerate(numbers) if number.domain == POSITIVE), 0)
        for number in [numbers[0]._replace(domain=POSITIVE), *numbers[1:]]:
            parameters.append(Parameter("subordinator", 0, f"subordinator.{number.name}", number, np.arange(classes)))
        free = np.arange(len(parameters)) != 2 * classes + held
        summand = _CountLikelihood(data, template, weights, len(parameters))
        super().__init__(parameters, free, starts, [summand], weights, weights @ (data.obligors > 0).sum(1))
        self.notes.append(f"The loadings set the size of the jumps, so {numbers[held].name} is held.")

    def finished(self, theta: Array) -> Array:
        """A class without defaults keeps a trace of a rate, as every component of a model must be able to fail."""
        classes, theta = self._data.defaults.shape[1], theta.copy()
        theta[np.flatnonzero(theta[:classes] + theta[classes : 2 * classes] == 0)] = _LEAST_HAZARD / self._data.t
        return theta

    def measure(self) -> dict[str, str]:
        return {"method": "counts", "ties": ""}
