"""Simulated portfolio losses."""

from collections.abc import Callable
from functools import cache, partial
from typing import NoReturn

import numpy as np

from .._core import limits
from .._core.checks import integer
from .._core.errors import ApproximationWarning, warn
from .._core.parallel import Progress, is_executor
from .._core.types import Array, FloatArray, Workers
from .._distributions.base import Distribution
from .._measures.losses import SAME_LOSS
from .._numerics.logspace import quiet
from ._estimates import Estimate, Sample
from ._measures import VALUE, Loss
from ._scenarios import Scenarios
from ._tails import heavy_tails, unseen_excess


def _each(f: Callable[..., Estimate], *arguments: FloatArray) -> FloatArray:
    flat = zip(*(argument.ravel().tolist() for argument in arguments))
    found = [(np.nan, np.nan) if np.isnan(point).any() else f(*point) for point in flat]
    return np.reshape(found, (-1, 2)).T.reshape(2, *arguments[0].shape)


class _Simulation:
    """The scenarios' totals, what is known of the tails, and the passes made so far."""

    def __init__(self, dist: Distribution, scenarios: Scenarios, workers: Workers, progress: Progress) -> None:
        self.dist, self.scenarios, self.progress = dist, scenarios, progress
        self.threads = 1 if is_executor(workers) else workers  # an executor may be shut down by the next pass
        unseen = cache(partial(unseen_excess, dist, scenarios.weights, scenarios.size))
        rows = scenarios.totals(workers, progress)
        self.sample = Sample(scenarios, rows, unseen if scenarios.horizon is None else lambda top: np.inf)
        self.infinite = np.isinf(scenarios.heavy.excess) if scenarios.heavy else np.zeros((2, dist.dim), bool)
        self.largest = self.sample.ends[1]
        self._contributions: dict[float, FloatArray] = {}

    def _warn_of(self, components: Array, what: str) -> None:
        i = int(np.argmax(components))
        name = repr(self.dist.names[i]) if self.dist.names else i
        warn(f"Component {name} has a heavy tail with an infinite {what} is infinite.", ApproximationWarning)

    def atoms(self) -> tuple[FloatArray, FloatArray]:
        values, counts = np.unique(self.sample.sorted, return_counts=True)
        gaps = np.diff(values, prepend=-np.inf)
        distinct = np.flatnonzero(~(gaps < SAME_LOSS * np.abs(values)))
        return values[distinct], np.add.reduceat(counts, distinct) / self.sample.size

    def mean(self) -> FloatArray:
        value, error = self.sample.mean()
        if self.infinite.any():
            self._warn_of(self.infinite[0] | self.infinite[1], "mean, so the result")
        return np.array([value, np.inf if self.infinite.any() else error])

    def _of_upper_tail(self, found: FloatArray, by_component: bool = False) -> FloatArray:
        """``found`` averages something unbounded above; this says where that has no mean or no variance."""
        unbounded, heavy = self.infinite[1], self.scenarios.heavy
        if unbounded.any():
            self._warn_of(unbounded, "mean, so the result")
        elif heavy and heavy.is_hedged:
            what = "variance and is hedged by another, so the estimate converges slowly and its standard error"
            self._warn_of(heavy.without_variance, what)
        else:
            return found
        value = np.where(unbounded if by_component else unbounded.any(), np.inf, found[VALUE])
        return np.array([value, np.full(value.shape, np.inf)])

    def sf(self, x: FloatArray) -> FloatArray:
        return _each(self.sample.sf, x)

    def value_at_risk(self, q: FloatArray) -> FloatArray:
        self.sample.require_resolved(q)
        return _each(self.sample.value_at_risk, q)

    def cte(self, q: FloatArray) -> FloatArray:
        self.sample.require_resolved(q)
        return self._of_upper_tail(_each(self.sample.cte, q))

    def tranche(self, low: FloatArray, high: FloatArray) -> FloatArray:
        found = _each(self.sample.tranche, low, high)
        return np.where(high == np.inf, self._of_upper_tail(found), found) if np.any(high == np.inf) else found

    def contributions(self, q: FloatArray, workers: Workers | None) -> FloatArray:
        self.sample.require_resolved(q)
        new = [level for level in np.unique(q).tolist() if level not in self._contributions]
        if new:
            tails, workers = [self.sample.tail(level) for level in new], self.threads if workers is None else workers
            for level, sums in zip(new, self.scenarios.tail_sums(tails, self.sample.control, workers, self.progress)):
                self._contributions[level] = self.sample.contributions(level, sums)
        found = np.stack([self._contributions[level] for level in q.ravel().tolist()], axis=1)
        return self._of_upper_tail(found.reshape(2, *q.shape, -1), by_component=True)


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

    _source: _Simulation
    method = "simulate"

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return self._source.sample.size

    def __reduce__(self) -> NoReturn:
        raise TypeError("A simulated loss cannot be pickled; store the model and the seed, which reproduce it.")

    def __repr__(self) -> str:
        return f"<SimulatedLoss of {self._source.dist.dim:,} components in {self.size:,} scenarios>"


@quiet
def simulate(
    dist: Distribution,
    weights: FloatArray,
    horizon: float | None,
    size: int,
    entropy: int,
    workers: Workers,
    progress: Progress,
) -> SimulatedLoss:
    limits.require(integer("size", size, 2), limits.SCENARIOS, "size", "average the results of several seeds")
    heavy = heavy_tails(dist, weights, size) if horizon is None else None
    joint = dist._transformed if horizon is None else dist._at_horizon(horizon)
    scenarios = Scenarios(joint, weights, horizon, size, entropy, heavy)
    return SimulatedLoss(_Simulation(dist, scenarios, workers, progress))
