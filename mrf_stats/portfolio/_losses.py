"""Simulated portfolio losses."""

from collections.abc import Callable
from functools import cache, partial
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits, randomness
from .._core.checks import ANY_NUMBER, REAL, as_floats, integer, scalar, vector, within
from .._core.errors import ApproximationWarning, warn
from .._core.parallel import Progress, is_executor
from .._core.types import Array, FloatArray, Rng, Seed, Summary, Values, Workers
from .._distributions.base import Distribution, require_distribution
from .._numerics.logspace import quiet
from .._univariate.base import levels
from ._estimates import SAME_LOSS, Estimate, Sample
from ._scenarios import Scenarios
from ._tails import heavy_tails, unseen_excess

_VALUE, _ERROR = 0, 1


def tranche_bounds(lo: ArrayLike, hi: ArrayLike, largest: float) -> tuple[FloatArray, FloatArray]:
    """A layer above the ``largest`` possible loss is truly worth 0, so it gets a warning and no error."""
    low, high = np.broadcast_arrays(within("lo", lo, REAL), within("hi", hi, ANY_NUMBER))
    for a, b in zip(low[low > high], high[low > high]):
        raise ValueError(f"lo={a:g} is above hi={b:g}; swap them.")
    if np.any(above := (low < high) & (low >= largest * (1 - SAME_LOSS * np.sign(largest)))):
        warn(
            f"The layer from lo={low[above][0]:g} to hi={high[above][0]:g} lies above the largest possible loss, "
            f"{largest:g}, so it loses nothing. Bounds are in the loss's own units: if these are percentages, "
            "pass fractions, such as 0.03 for 3%.",
            UserWarning,
        )
    return low, high


class _Simulation:
    """The scenarios' totals, what is known of the tails, and the passes made so far."""

    def __init__(self, dist: Distribution, scenarios: Scenarios, workers: Workers, progress: Progress) -> None:
        self.dist, self.scenarios, self.progress = dist, scenarios, progress
        self.threads = 1 if is_executor(workers) else workers  # an executor may be shut down by the next pass
        unseen = cache(partial(unseen_excess, dist, scenarios.weights, scenarios.size))
        rows = scenarios.totals(workers, progress)
        self.sample = Sample(scenarios, rows, unseen if scenarios.horizon is None else lambda top: np.inf)
        self.infinite = np.isinf(scenarios.heavy.excess) if scenarios.heavy else np.zeros((2, dist.dim), bool)
        self._contributions: dict[float, FloatArray] = {}

    def _warn_of(self, components: Array, what: str) -> None:
        i = int(np.argmax(components))
        name = repr(self.dist.names[i]) if self.dist.names else i
        warn(f"Component {name} has a heavy tail with an infinite {what} is infinite.", ApproximationWarning)

    def mean(self) -> FloatArray:
        value, error = self.sample.mean()
        if self.infinite.any():
            self._warn_of(self.infinite[0] | self.infinite[1], "mean, so the result")
        return np.array([value, np.inf if self.infinite.any() else error])

    def of_upper_tail(self, found: FloatArray, by_component: bool = False) -> FloatArray:
        """``found`` averages something unbounded above; this says where that has no mean or no variance."""
        unbounded, heavy = self.infinite[1], self.scenarios.heavy
        if unbounded.any():
            self._warn_of(unbounded, "mean, so the result")
        elif heavy and heavy.is_hedged:
            what = "variance and is hedged by another, so the estimate converges slowly and its standard error"
            self._warn_of(heavy.without_variance, what)
        else:
            return found
        value = np.where(unbounded if by_component else unbounded.any(), np.inf, found[_VALUE])
        return np.array([value, np.full(value.shape, np.inf)])

    def contributions(self, q: FloatArray, workers: Workers | None) -> FloatArray:
        limits.require(q.size * self.dist.dim, limits.CONTRIBUTIONS, "The number of contributions", "pass fewer levels")
        new = [level for level in np.unique(q).tolist() if level not in self._contributions]
        if new:
            tails, workers = [self.sample.tail(level) for level in new], self.threads if workers is None else workers
            for level, sums in zip(new, self.scenarios.tail_sums(tails, self.sample.control, workers, self.progress)):
                self._contributions[level] = self.sample.contributions(level, sums)
        return np.stack([self._contributions[level] for level in q.ravel().tolist()], axis=1).reshape(2, *q.shape, -1)


def _each(f: Callable[..., Estimate], *arguments: FloatArray) -> FloatArray:
    flat = zip(*(argument.ravel().tolist() for argument in arguments))
    found = [(np.nan, np.nan) if np.isnan(point).any() else f(*point) for point in flat]
    return np.reshape(found, (-1, 2)).T.reshape(2, *arguments[0].shape)


class _Measures:
    """Either the values of the measures or their standard errors."""

    def __init__(self, simulation: _Simulation, part: int) -> None:
        self._simulation, self._sample, self._part = simulation, simulation.sample, part

    def _levels(self, q: ArrayLike) -> FloatArray:
        self._sample.require_resolved(q := levels(q))
        return q

    @quiet
    def mean(self) -> np.float64:
        """The expected loss E[S]. For a heavy-tailed `aggregate` it is exact, from the margins' means."""
        return self._simulation.mean()[self._part]

    @quiet
    def sf(self, x: ArrayLike) -> Values:
        """P(S > x), the probability that the loss exceeds ``x``."""
        return _each(self._sample.sf, as_floats("x", x))[self._part]

    @quiet
    def value_at_risk(self, q: ArrayLike) -> Values:
        """The smallest x with P(S <= x) >= q."""
        return _each(self._sample.value_at_risk, self._levels(q))[self._part]

    @quiet
    def cte(self, q: ArrayLike) -> Values:
        """VaR + E[(S - VaR)+] / (1 - q): the mean of the quantiles above level ``q``, coherent at an atom too."""
        return self._simulation.of_upper_tail(_each(self._sample.cte, self._levels(q)))[self._part]

    @quiet
    def tranche(self, lo: ArrayLike, hi: ArrayLike) -> Values:
        """E[min((S - lo)+, hi - lo)]: the expected part of the loss between ``lo`` and ``hi``, in its own units.

        A layer that lies above the largest possible loss is 0, with a warning.
        """
        low, high = tranche_bounds(lo, hi, self._sample.ends[1])
        found = _each(self._sample.tranche, low, high)
        if np.any(high == np.inf):
            found = np.where(high == np.inf, self._simulation.of_upper_tail(found), found)
        return found[self._part]

    @quiet
    def contributions(self, q: ArrayLike, *, workers: Workers | None = None) -> Summary:
        """E[part given S > VaR] for each component, of shape ``q.shape + (d,)``; they add up to `cte`.

        This runs the same scenarios again. To do so on an executor, pass it again as ``workers``.
        """
        simulation, q = self._simulation, self._levels(within("q", q, ANY_NUMBER))
        found = simulation.of_upper_tail(simulation.contributions(q, workers), by_component=True)
        return simulation.dist._vector(found[self._part], q)


class SimulatedLoss(_Measures):
    """What `default_loss` and `aggregate` return. ``stderr`` has the same methods, and gives their standard errors.

    Examples
    --------
    >>> from mrf_stats import MOExponential, portfolio
    >>> loss = portfolio.aggregate(MOExponential(2, 1.0), random_state=0)
    >>> round(float(loss.mean()), 1), round(float(loss.stderr.mean()), 3)
    (2.0, 0.006)
    """

    @property
    def stderr(self) -> _Measures:
        """The standard errors, as in ``loss.stderr.cte(0.99)``."""
        return _Measures(self._simulation, _ERROR)

    @property
    def size(self) -> int:
        """The number of scenarios."""
        return self._sample.size

    def __reduce__(self) -> NoReturn:
        raise TypeError("A simulated loss cannot be pickled; store the model and the seed, which reproduce it.")

    def __repr__(self) -> str:
        return f"<SimulatedLoss of {self._simulation.dist.dim:,} components in {self.size:,} scenarios>"


@quiet
def _simulate(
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
    scenarios = Scenarios(dist._transformed, weights, horizon, size, entropy, heavy)
    return SimulatedLoss(_Simulation(dist, scenarios, workers, progress), _VALUE)


def default_loss(
    dist: Distribution,
    t: float,
    amounts: ArrayLike = 1.0,
    *,
    size: int = 100_000,
    random_state: Seed = None,
    rng: Rng = None,
    workers: Workers = 1,
    progress: Progress = None,
) -> SimulatedLoss:
    """The sum of ``amounts`` over the components that have failed by ``t``.

    Parameters
    ----------
    dist : Distribution
    t : float
    amounts : float or one per component
    size : int
        The number of scenarios; each takes about 32 bytes, or 80 with heavy tails, whatever the dimension.
    random_state, rng
        As in ``rvs``.
    workers : int or concurrent.futures.Executor
        The result does not depend on it.
    progress : bool or callable, optional
        By default a line on a terminal once the run is long; a callable gets (done, total).

    Examples
    --------
    >>> from mrf_stats import MOExponential, portfolio
    >>> loss = portfolio.default_loss(MOExponential(2, 0.1), 1, [30, 70], random_state=0)
    >>> float(loss.value_at_risk(0.95)), loss.contributions(0.95).round(6)
    (100.0, array([30., 70.]))
    """
    require_distribution(dist)
    weights, horizon = vector("amounts", amounts, REAL, dist.dim, "component", dist.names), scalar("t", t, ANY_NUMBER)
    return _simulate(
        dist, weights, horizon, size, randomness.draw_entropy(dist._source, random_state, rng), workers, progress
    )


def aggregate(
    dist: Distribution,
    weights: ArrayLike = 1.0,
    *,
    size: int = 100_000,
    random_state: Seed = None,
    rng: Rng = None,
    workers: Workers = 1,
    progress: Progress = None,
) -> SimulatedLoss:
    """The sum of ``weights`` times the components; the keywords are those of `default_loss`.

    The far part of a heavy tail is taken from the margins, since a sample would mostly miss it. A mean or a standard
    error that is infinite is given as ``inf``, with a warning.

    Examples
    --------
    >>> import numpy as np
    >>> from mrf_stats import MRFPareto, portfolio
    >>> total = portfolio.aggregate(MRFPareto(3, 4.0), [1, 2, 3], random_state=0)
    >>> bool(np.isclose(total.contributions(0.99).sum(), total.cte(0.99)))
    True
    """
    require_distribution(dist)
    weights = vector("weights", weights, REAL, dist.dim, "component", dist.names)
    return _simulate(
        dist, weights, None, size, randomness.draw_entropy(dist._source, random_state, rng), workers, progress
    )
