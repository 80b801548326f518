"""Simulated portfolio losses."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import NoReturn

import numpy as np

from .._core import limits
from .._core.checks import integer
from .._core.errors import ApproximationWarning, InfeasibleError, warn
from .._core.parallel import Progress, is_executor
from .._core.types import Array, FloatArray, Workers
from .._distributions.base import Distribution
from .._measures.losses import SAME_LOSS
from .._numerics.logspace import quiet
from ._estimates import Sample, ValueAndError
from ._measures import VALUE, Loss
from ._payoffs import Payoff, heavy_tails_of_payoff
from ._scenarios import Scenarios
from ._tails import LOWER, UPPER, heavy_tails, unseen_excess


def _elementwise(measure: Callable[..., ValueAndError], *arguments: FloatArray) -> FloatArray:
    """The values and errors of a scalar ``measure`` over arrays of one shape, as (2, *shape); NaN gives NaN."""
    points = zip(*(argument.ravel().tolist() for argument in arguments))
    results = [(np.nan, np.nan) if np.isnan(point).any() else measure(*point) for point in points]
    return np.reshape(results, (-1, 2)).T.reshape(2, *arguments[0].shape)


class _Simulation:
    """The `LossCalculator` of a simulated loss, whose errors are standard errors.

    It draws the totals once. Contributions need another pass over the scenarios, so they are kept for each level.
    """

    def __init__(self, dist: Distribution, scenarios: Scenarios, workers: Workers, progress: Progress) -> None:
        self.dist = dist
        self._scenarios = scenarios
        self._progress = progress
        self._threads = 1 if is_executor(workers) else workers  # an executor may be shut down by the next pass
        unseen = cache(partial(unseen_excess, dist, scenarios.weights, scenarios.size))
        rows = scenarios.totals(workers, progress)
        self.sample = Sample(
            scenarios, rows, unseen if scenarios.horizon is None and not scenarios.payoff else lambda top: np.inf
        )
        # For the lower and the upper tail of each weighted component, whether its mean is infinite.
        self._infinite_mean = np.isinf(scenarios.heavy.excess) if scenarios.heavy else np.zeros((2, dist.dim), bool)
        self.largest = self.sample.support[UPPER]
        self._contributions_by_level: dict[float, FloatArray] = {}

    def _warn_of_infinite(self, components: Array, what: str) -> None:
        """Warn of the heavy tail of the first component in the mask ``components``.

        ``what`` is the middle of the message: the moment that is infinite, and then what that makes infinite.
        """
        i = int(np.argmax(components))
        name = repr(self.dist.names[i]) if self.dist.names else i
        warn(f"Component {name} has a heavy tail with an infinite {what} is infinite.", ApproximationWarning)

    def atoms(self) -> tuple[FloatArray, FloatArray]:
        """The rising totals, with those that differ only by rounding merged, and their shares of the scenarios."""
        values, counts = np.unique(self.sample.sorted, return_counts=True)
        gaps = np.diff(values, prepend=-np.inf)
        distinct = np.flatnonzero(~(gaps < SAME_LOSS * np.abs(values)))
        return values[distinct], np.add.reduceat(counts, distinct) / self.sample.size

    def mean(self) -> FloatArray:
        """The mean and its standard error, which is inf, with a warning, if some tail has an infinite mean."""
        value, error = self.sample.mean()
        if self._infinite_mean.any():
            self._warn_of_infinite(self._infinite_mean[LOWER] | self._infinite_mean[UPPER], "mean, so the result")
            error = np.inf
        return np.array([value, error])

    def _with_infinities(self, estimates: FloatArray, by_component: bool = False) -> FloatArray:
        """The values and errors ``estimates`` of an average over the upper tail, set to inf where they diverge.

        An upper tail with an infinite mean makes all errors infinite, and all values too, or only that component's if
        the last axis is ``by_component``. Offsetting components of infinite variance make only the errors infinite.
        Both warn.
        """
        has_no_mean = self._infinite_mean[UPPER]
        heavy = self._scenarios.heavy
        if has_no_mean.any():
            self._warn_of_infinite(has_no_mean, "mean, so the result")
        elif heavy and heavy.is_hedged:
            what = "variance and is hedged by another, so the estimate converges slowly and its standard error"
            self._warn_of_infinite(heavy.without_variance, what)
        else:
            return estimates
        value = np.where(has_no_mean if by_component else has_no_mean.any(), np.inf, estimates[VALUE])
        return np.array([value, np.full(value.shape, np.inf)])

    def sf(self, x: FloatArray) -> FloatArray:
        return _elementwise(self.sample.sf, x)

    def cdf(self, x: FloatArray) -> FloatArray:
        beyond, error = self.sf(x)
        return np.array([1 - beyond, error])

    def variance(self) -> FloatArray:
        """The variance and its standard error. A sample misses much of it under heavy tails, so the model gives it."""
        scenarios, heavy = self._scenarios, self._scenarios.heavy
        if heavy and heavy.without_variance.any() and not heavy.is_hedged:
            self._warn_of_infinite(heavy.without_variance, "variance, so the result")
            return np.full(2, np.inf)
        if heavy and not heavy.is_hedged and not scenarios.payoff:
            counted = np.flatnonzero(scenarios.weights)
            with suppress(InfeasibleError):
                covariances = np.asarray(self.dist._of_components(counted).cov())
                return np.array([scenarios.weights[counted] @ covariances @ scenarios.weights[counted], 0.0])
        squares = np.square(self.sample.sorted - self.sample.sorted.mean())
        variance = squares.sum() / (len(squares) - 1)
        if heavy:
            warn("Under these heavy tails a sample's variance is unreliable, and mostly too low.", ApproximationWarning)
            return np.array([variance, np.inf])
        return np.array([variance, squares.std() / np.sqrt(len(squares))])

    def draws(self, size: int, entropy: int) -> FloatArray:
        return self._scenarios.new_totals(size, entropy)

    def value_at_risk(self, q: FloatArray) -> FloatArray:
        self.sample.require_resolved(q)
        return _elementwise(self.sample.value_at_risk, q)

    def cte(self, q: FloatArray) -> FloatArray:
        self.sample.require_resolved(q)
        return self._with_infinities(_elementwise(self.sample.cte, q))

    def tranche(self, low: FloatArray, high: FloatArray) -> FloatArray:
        """The layers' expected losses and their standard errors. Only a layer without a top can be infinite."""
        estimates = _elementwise(self.sample.tranche, low, high)
        is_unlimited = high == np.inf
        if not np.any(is_unlimited):
            return estimates
        return np.where(is_unlimited, self._with_infinities(estimates), estimates)

    def contributions(self, q: FloatArray, workers: Workers | None) -> FloatArray:
        """The contributions and their standard errors, as (2, *q.shape, components). New levels share one pass."""
        self.sample.require_resolved(q)
        new_levels = [level for level in np.unique(q).tolist() if level not in self._contributions_by_level]
        if new_levels:
            tails = [self.sample.tail(level) for level in new_levels]
            workers = self._threads if workers is None else workers
            tail_sums = self._scenarios.tail_sums(tails, self.sample.control, workers, self._progress)
            for level, sums in zip(new_levels, tail_sums):
                self._contributions_by_level[level] = self.sample.contributions(level, sums)
        estimates = np.stack([self._contributions_by_level[level] for level in q.ravel().tolist()], axis=1)
        return self._with_infinities(estimates.reshape(2, *q.shape, -1), by_component=True)


class SimulatedLoss(Loss):
    """A portfolio's loss that is known from simulated scenarios, from `aggregate` or `default_loss`.

    Its ``stderr`` gives the standard errors of its measures.

    Attributes
    ----------
    method : str
        It is "simulate".

    Examples
    --------
    >>> from mrf_stats import MOExponential, portfolio
    >>> loss = portfolio.aggregate(MOExponential(2, 1.0), random_state=0)
    >>> round(float(loss.mean()), 1), round(float(loss.stderr.mean()), 3)
    (2.0, 0.006)
    """

    _calculator: _Simulation
    method = "simulate"

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return self._calculator.sample.size

    def __reduce__(self) -> NoReturn:
        raise TypeError("A simulated loss cannot be pickled; store the model and the seed, which reproduce it.")

    def __repr__(self) -> str:
        return f"<SimulatedLoss of {self._calculator.dist.dim:,} components in {self.size:,} scenarios>"


@quiet
def simulate(
    dist: Distribution,
    weights: FloatArray,
    horizon: float | None,
    size: int,
    entropy: int,
    workers: Workers,
    progress: Progress,
    payoff: Payoff | None = None,
) -> SimulatedLoss:
    """The simulated sum of ``weights`` times the components or, given a ``horizon``, times their failures by then."""
    limits.require(integer("size", size, 2), limits.SCENARIOS, "size", "average the results of several seeds")
    heavy = None
    if horizon is None:
        heavy = heavy_tails_of_payoff(dist, weights, size, payoff) if payoff else heavy_tails(dist, weights, size)
    joint = dist._transformed if horizon is None else dist._at_horizon(horizon)
    scenarios = Scenarios(joint, weights, horizon, size, entropy, heavy, payoff)
    return SimulatedLoss(_Simulation(dist, scenarios, workers, progress))
