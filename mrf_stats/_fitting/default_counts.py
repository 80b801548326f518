"""The likelihood of default counts in independent periods, for classes of names on one common subordinator."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from .._core import limits
from .._core.checks import NON_NEGATIVE, POSITIVE, brief
from .._core.errors import InfeasibleError
from .._core.parameters import Number, Parameter
from .._core.tables import Table, as_floats, companion, read_table
from .._core.types import Array, Names
from .._levy.increments import Level
from .._levy.subordinators import Subordinator
from .._numerics.arrays import by_blocks
from .._numerics.differences import SharedDifferences
from .._numerics.logspace import log_binomial, log_sum
from .inference.problem import Problem
from .optimize.objective import Derivatives, Summand

# For each start, the share of the hazard that is due to the subordinator, and the subordinator's speed per period.
_STARTS = (0.5, 1.0), (0.9, 6.0), (0.3, 0.15), (0.9, 0.7)
_LOG_LOADING_RANGE = -700, 200  # within which a starting loading is sought
_HAZARD_HEADROOM = 1.5  # a start's shared hazard is this factor below the most that any such loading gives
_LEAST_HAZARD = 1e-12  # per period, for a class whose estimated rate and loading are both 0

# Finite stand-ins for infinities, so that a product with 0 is 0 and not NaN.
_HUGE_LOG = 1e290  # for minus the log of a probability of 0
_IMPOSSIBLE_LOG = -1e280  # a log-likelihood below this contains that stand-in, and is -inf
_HUGE_LEVEL = 1e300  # for a level of the subordinator
_TINY_HAZARD = 1e-290  # for a hazard of 0, by which a score divides

# These bound the work of quantiles.
_QUANTILE_ORDER = 2000  # the largest count for which their quadrature rule is built
_NEGLIGIBLE_LOG_WEIGHT = -25  # nodes with no more weight are left out

_CACHED_RULES = 8


class DefaultCounts(NamedTuple):
    """Counts (periods, classes) of the ``obligors`` alive as each period of length ``t`` began, and their defaults."""

    defaults: Array
    obligors: Array
    t: float
    names: Names  # of the classes
    periods: Array  # the periods' labels


def _by_period(value: object) -> object:
    """The value, with a ``Series`` made a one-column frame, so that it is read as one class and not as one period."""
    return value.to_frame() if isinstance(value, pd.Series) else value


def _whole_numbers(name: str, table: Table) -> Array:
    """The table's values as floats, checked to be whole numbers from 0. Errors call the table ``name``."""
    values = as_floats(name, table)
    is_bad = ~(values >= 0) | (values % 1 != 0)
    if is_bad.any():
        cell = np.argwhere(is_bad)[0]
        raise ValueError(
            f"{name} has {values[tuple(cell)]:g} {table.cell(cell)}; pass counts, which are whole numbers from 0, "
            "and give a period that was not observed 0 defaults of 0 obligors."
        )
    return values


def _obligors_table(obligors: object, defaults: Table) -> Table:
    """The user's ``obligors``, lined up with the table of defaults and broadcast to its shape (periods, classes)."""
    shape = defaults.values.shape
    has_one_class = shape[1] == 1
    sizes = companion("obligors", _by_period(obligors) if has_one_class else obligors, defaults, defaults.names).values
    try:
        sizes = np.broadcast_to(sizes[:, None] if has_one_class and sizes.ndim == 1 else sizes, shape)
    except ValueError:
        raise ValueError(
            f"obligors={brief(obligors)} has shape {sizes.shape}; pass one number, one per class, or the shape of "
            f"defaults, {shape}."
        ) from None
    return defaults._replace(values=sizes)


def _require_enough_obligors(failed: Array, exposed: Array, table: Table) -> None:
    """Raise if more names failed than were exposed, or if a class never had any. ``table`` labels the cells."""
    is_excess = failed > exposed
    if is_excess.any():
        cell = np.argwhere(is_excess)[0]
        raise ValueError(
            f"defaults has {failed[tuple(cell)]:g} {table.cell(cell)}, but obligors only {exposed[tuple(cell)]:g}; "
            "count every name alive at the start of the period as an obligor, and pass defaults first."
        )
    is_empty = ~exposed.any(0)
    if is_empty.any():
        k = int(is_empty.argmax())
        raise ValueError(f"obligors is 0 in every period for class {table.names[k] if table.names else k!r}; drop it.")


def read_counts(defaults: object, obligors: object, t: float) -> DefaultCounts:
    """The user's counts for periods of length ``t``, checked and copied into arrays (periods, classes)."""
    table = read_table("defaults", _by_period(defaults))
    if table.values.ndim not in (1, 2) or not table.values.size:
        raise ValueError(f"defaults has shape {table.values.shape}; pass a row per period and a column per class.")
    table = table._replace(values=table.values.reshape(len(table.values), -1))
    limits.require(table.values.shape[1], limits.COUNT_CLASSES, "The number of classes in defaults", "merge some")
    limits.require(table.values.size, limits.COUNT_CELLS, "The number of counts in defaults", "use longer periods")
    obligors_table = _obligors_table(obligors, table)
    failed = _whole_numbers("defaults", table)
    exposed = _whole_numbers("obligors", obligors_table)
    _require_enough_obligors(failed, exposed, table)
    periods = np.arange(len(failed)) if table.rows is None else table.rows.to_numpy()
    return DefaultCounts(failed.copy(), exposed.copy(), t, table.names, periods)


@lru_cache(maxsize=_CACHED_RULES)
def _quadrature_rule(level: Level, least: float, total: float, order: int) -> tuple[Array, Array] | None:
    """Quadrature nodes and log weights for ``level``, the law of the subordinator's value; None if none are accurate.

    They serve up to ``order`` defaults among obligors whose loadings (the multiples of that value in their cumulative
    hazards) are at least ``least`` and sum to at most ``total``.
    """
    return level.nodes(np.array([least, total]), order)


class CountModel(NamedTuple):
    """Given the subordinator's level S at t, names fail independently with hazard ``rates * t + loadings * S``."""

    rates: Array
    loadings: Array
    subordinator: Subordinator
    t: float

    @property
    def level(self) -> Level | None:
        """The law of the subordinator's level S at t; None if the subordinator only drifts."""
        jumps = self.subordinator._parts()[0].jumps
        return None if jumps is None else jumps.level(self.t)

    def hazards(self, levels: Array) -> Array:
        """The hazard of one name over a period, with the shape (levels, classes), at these values of S."""
        return self.rates * self.t + self.loadings * levels[:, None]

    def mixture(self, obligors: Array, order: int) -> tuple[Array, Array]:
        """Quadrature nodes for the subordinator's level S at t, and their log weights.

        The rule serves up to ``order`` defaults among the ``obligors`` (periods, classes) of any one period.
        """
        level = self.level
        if level is None or not self.loadings.any():
            return np.array([self.subordinator(1.0, self.t)]), np.zeros(1)
        least = self.loadings[self.loadings > 0].min()
        total = (obligors @ self.loadings).max()
        # Rounded outwards to powers of 2, so that the small steps of a search find the rule in the cache.
        log_least, log_total = np.log2([least, total])
        rule = _quadrature_rule(level, 2 ** np.floor(log_least), 2 ** np.ceil(log_total), order)
        if rule is None:
            raise InfeasibleError(f"The law of {self.subordinator!r} cannot be integrated over for counts this large.")
        return rule

    def _by_period(self, defaults: Array, obligors: Array, reduce: Callable[[Array, Array, slice], Array]) -> Array:
        """``reduce(log terms, levels, periods)`` for the periods in blocks, joined along the first axis.

        A term (periods, nodes) is the weight of a quadrature node of S, whose value is in ``levels``, times the product
        over classes of p^k (1 - p)^(n - k). There are k defaults among n obligors, and p = 1 - exp(-hazard).
        """
        levels, log_weights = self.mixture(obligors, int(defaults.sum(1).max()) + 1)
        hazards = self.hazards(levels)
        log_chances = np.fmax(np.log(-np.expm1(-hazards)), -_HUGE_LOG).T
        finite_hazards = np.minimum(hazards, _HUGE_LOG).T
        survivors = obligors - defaults

        def in_block(rows: slice) -> Array:
            return reduce(defaults[rows] @ log_chances - survivors[rows] @ finite_hazards + log_weights, levels, rows)

        return by_blocks(in_block, len(defaults), len(log_weights))

    def log_likelihoods(self, defaults: Array, obligors: Array) -> Array:
        """For each period, log E[product over classes of C(n, k) p^k (1 - p)^(n - k)], with p = 1 - exp(-hazard).

        Here k is the number of defaults and n that of obligors, and the mean is over S.
        """
        log_means = self._by_period(defaults, obligors, lambda log_terms, *_: log_sum(log_terms))
        by_period = log_means + log_binomial(obligors, defaults).sum(1)
        return np.where(by_period < _IMPOSSIBLE_LOG, -np.inf, by_period)

    def scores(self, defaults: Array, obligors: Array) -> Array:
        """The derivatives of each period's log-likelihood in the classes' rates, and then in their loadings.

        Given S, the derivative in a class's hazard h is k / (exp(h) - 1) - (n - k), for k defaults among n obligors.
        A score is the mean of that, times t for a rate or S for a loading, under the law of S given the counts.
        """

        def posterior_means(log_terms: Array, levels: Array, rows: slice) -> Array:
            posterior = np.exp(log_terms - log_sum(log_terms)[:, None])
            survival_odds = 1 / np.maximum(np.expm1(self.hazards(levels)), _TINY_HAZARD)
            survivors = obligors[rows] - defaults[rows]
            weighted = posterior * self.t, posterior * np.minimum(levels, _HUGE_LEVEL)
            return np.hstack([defaults[rows] * (w @ survival_odds) - survivors * w.sum(1)[:, None] for w in weighted])

        return self._by_period(defaults, obligors, posterior_means)

    def quantiles(self, obligors: Array, q: float) -> Array:
        """The smallest k with P(defaults <= k) >= q, for each period and class, found by bisection."""
        levels, log_weights = self.mixture(obligors, int(min(obligors.max(), _QUANTILE_ORDER)))
        is_kept = log_weights > _NEGLIGIBLE_LOG_WEIGHT
        chances = -np.expm1(-self.hazards(levels[is_kept])).T
        weights = np.exp(log_weights[is_kept])
        low, high = np.full(obligors.shape, -1.0), obligors
        while np.any(high - low > 1):
            middle = np.ceil((low + high) / 2)
            reached = stats.binom.cdf(middle[..., None], obligors[..., None], chances) @ weights >= q
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    def draw(self, obligors: Array, rng: np.random.Generator) -> Array:
        """Random counts of defaults (periods, classes) among the ``obligors``, with a new level S in each period."""
        level = self.level
        sampled = None if level is None else level.sample(rng, len(obligors))
        if sampled is None:
            levels = np.full(len(obligors), self.subordinator(1.0, self.t))
        else:
            levels = np.minimum(sampled, _HUGE_LEVEL)
        chances = -np.expm1(-self.hazards(levels))
        return rng.binomial(obligors.astype(np.int64), chances).astype(float)


def model_at(theta: Array, template: Subordinator, data: DefaultCounts) -> CountModel:
    """The model whose parameters are ``theta``: the classes' rates, their loadings, and the ``template``'s numbers."""
    classes = data.defaults.shape[1]
    rates, loadings, of_subordinator = np.split(theta, [classes, 2 * classes])
    return CountModel(rates, loadings, template._with_numbers(iter(of_subordinator.tolist())), data.t)


class _CountLikelihood(Summand):
    """The log-likelihood of the counts, with an entry for each period. Its numbers are all ``size`` parameters."""

    has_derivatives = True

    def __init__(self, data: DefaultCounts, template: Subordinator, weights: Array, size: int) -> None:
        self._data = data
        self._template = template
        self.weights = weights
        self.places = np.arange(size)

    def values(self, numbers: Array) -> Array:
        """Each period's log-likelihood; all NaN if the subordinator's law cannot be integrated over."""
        data = self._data
        try:
            return model_at(numbers, self._template, data).log_likelihoods(data.defaults, data.obligors)
        except InfeasibleError:
            return np.full(len(self.weights), np.nan)

    def derivatives(self, numbers: Array, nodes: Array) -> Derivatives:
        """Each period's log-likelihood and scores. Only those of the subordinator's parameters are differences."""
        data = self._data
        model = model_at(numbers, self._template, data)
        values = model.log_likelihoods(data.defaults, data.obligors)
        of_classes = model.scores(data.defaults, data.obligors)
        is_of_subordinator = np.arange(len(numbers)) >= of_classes.shape[1]
        offsets = nodes * is_of_subordinator[:, None]
        differences = SharedDifferences(lambda moved: [self.values(moved)], numbers, [values], offsets)
        return Derivatives(values, np.hstack([of_classes, differences.slopes(0)[is_of_subordinator].T]))


def _log_loading_for(subordinator: Subordinator, rate: float) -> float:
    """The log of the loading a at which the subordinator gives a name this hazard rate: psi(a) = rate."""
    return optimize.brentq(lambda log_loading: subordinator(np.exp(log_loading)) - rate, *_LOG_LOADING_RANGE)


def _start(data: DefaultCounts, template: Subordinator, share: float, speed: float) -> Array:
    """Starting rates, loadings and subordinator's parameters that give each class of obligors its observed hazard.

    Up to this ``share`` of that hazard comes from the subordinator, which is of the family of ``template``. ``speed``
    is the least value, per period, of the multiplier of its Laplace exponent.
    """
    default_rates = (data.defaults.sum(0) + 0.5) / (data.obligors.sum(0) + 1)  # kept away from 0 and 1
    hazards = -np.log1p(-default_rates) / data.t
    multiplier, *others = (number.value for number in template._numbers())
    if any(number.domain == POSITIVE for number in template._numbers()):  # enough jumps to carry that share
        multiplier = max(speed / data.t, 2 * hazards.max())
    else:  # a stable law has no speed apart from its scale, so its exponent varies
        others = [value ** (1 / np.sqrt(speed)) for value in others]
    subordinator = template._with_numbers(iter([multiplier, *others]))
    largest_hazard = subordinator(np.exp(_LOG_LOADING_RANGE[1]))
    shared_hazards = np.minimum(share * hazards, largest_hazard / _HAZARD_HEADROOM)
    loadings = np.exp([_log_loading_for(subordinator, hazard) for hazard in shared_hazards])
    return np.concatenate([hazards - shared_hazards, loadings, [multiplier, *others]])


def _count_parameters(data: DefaultCounts, template: Subordinator) -> list[Parameter]:
    """The `Parameter` records of a fit to default counts: the classes' rates, their loadings, then the subordinator's.

    The first of the subordinator's parameters, which multiplies its Laplace exponent, is kept positive.
    """
    classes = data.defaults.shape[1]
    parameters = [
        Parameter(argument, k, f"{argument}[{name}]", Number("", 0.0, NON_NEGATIVE), np.array([k]))
        for argument in ("rates", "loadings")
        for k, name in enumerate(data.names or range(classes))
    ]
    multiplier, *others = template._numbers()
    for number in [multiplier._replace(domain=POSITIVE), *others]:
        parameters.append(Parameter("subordinator", 0, f"subordinator.{number.name}", number, np.arange(classes)))
    return parameters


class CountProblem(Problem):
    """The fit to default counts, with ``weights`` for the periods. A bootstrap adds the estimate as a last ``start``.

    ``template`` is a multiple of one subordinator. Its scale is held, since the loadings take that role.
    """

    def __init__(self, data: DefaultCounts, template: Subordinator, weights: Array, start: Array | None = None) -> None:
        self._data = data
        starts = [_start(data, template, share, speed) for share, speed in _STARTS]
        if start is not None:
            starts.append(start)
        parameters = _count_parameters(data, template)
        numbers = template._numbers()
        # The scale is the first number that must be positive. A stable law has none, and its multiplier serves.
        scale = next((k for k, number in enumerate(numbers) if number.domain == POSITIVE), 0)
        free = np.arange(len(parameters)) != len(parameters) - len(numbers) + scale
        summand = _CountLikelihood(data, template, weights, len(parameters))
        observed_counts = weights @ (data.obligors > 0).sum(1)
        super().__init__(parameters, free, starts, [summand], weights, observed_counts)
        self.notes.append(f"The loadings set the size of the jumps, so {numbers[scale].name} is held.")

    def as_reported(self, theta: Array) -> Array:
        """The parameters, with a trace of a rate for any class that could not fail, as every component must."""
        classes = self._data.defaults.shape[1]
        cannot_fail = theta[:classes] + theta[classes : 2 * classes] == 0
        theta = super().as_reported(theta).copy()
        theta[np.flatnonzero(cannot_fail)] = _LEAST_HAZARD / self._data.t
        return theta

    def measure(self) -> dict[str, str]:
        return {"method": "counts", "ties": ""}
