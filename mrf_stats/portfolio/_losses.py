"""Simulated portfolio losses."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits, randomness
from .._core.checks import ANY_NUMBER, REAL, as_floats, integer, scalar, vector, within
from .._core.errors import ApproximationWarning, warn
from .._core.parallel import Progress, is_executor
from .._core.types import Array, Seed, Workers
from .._distributions.base import Distribution, require_distribution
from .._numerics.logspace import quiet
from .._univariate.base import levels
from ._estimates import Sample
from ._scenarios import Scenarios

_VALUE, _ERROR = 0, 1


def tranche_bounds(lo: ArrayLike, hi: ArrayLike) -> tuple[Array, Array]:
    low, high = np.broadcast_arrays(within("lo", lo, REAL), within("hi", hi, ANY_NUMBER))
    for a, b in zip(low[low > high], high[low > high]):
        raise ValueError(f"lo={a:g} is above hi={b:g}; swap them.")
    return low, high


class _Simulation:
    """The scenarios' totals, what is known of the tails, and the passes made so far."""

    def __init__(self, dist: Distribution, scenarios: Scenarios, workers: Workers, progress: Progress) -> None:
        self.dist, self.scenarios, self.progress = dist, scenarios, progress
        self.threads = 1 if is_executor(workers) else workers  # an executor may be shut down by the next pass
        counted = (scenarios.weights != 0) & (scenarios.horizon is None)
        self.means, self.wild = np.zeros(dist.dim), counted
        if counted.any():
            self.means = np.where(counted, scenarios.weights * np.asarray(dist.mean()), 0.0)
            self.wild = counted & ~np.isfinite(np.asarray(dist.var()))
        self.unbounded = ~(self.means < np.inf)
        self.sample = Sample(scenarios.totals(workers, progress))
        self._contributions: dict[float, Array] = {}

    def allowing_for_tails(self, found: Array, limit: Any) -> Array:
        """``found`` averages an unbounded quantity; ``limit`` is not finite where its expectation is not."""
        if not self.wild.any():
            return found
        i = np.argmax(self.wild & ~np.isfinite(self.means) if not np.isfinite(limit).all() else self.wild)
        name = repr(self.dist.names[i]) if self.dist.names else i
        what = (
            "variance, so the estimate converges slowly and its standard error"
            if np.isfinite(limit).all()
            else "mean, so the result"
        )
        warn(f"Component {name} has a heavy tail with an infinite {what} is infinite.", ApproximationWarning)
        return np.array([np.where(np.isfinite(limit), found[_VALUE], limit), np.full(found[_ERROR].shape, np.inf)])

    def contributions(self, q: Array, workers: Workers | None) -> Array:
        new = [level for level in np.unique(q).tolist() if level not in self._contributions]
        if new:
            bands = np.vstack([self.sample.bands(level) for level in new])
            sums = self.scenarios.band_sums(bands, self.threads if workers is None else workers, self.progress)
            for level, own in zip(new, np.split(sums, len(new))):
                self._contributions[level] = self.sample.contributions(level, own)
        return np.stack([self._contributions[level] for level in q.ravel().tolist()], axis=1).reshape(2, *q.shape, -1)


def _each(f: Callable[..., tuple[float, float]], *arguments: Array) -> Array:
    flat = zip(*(argument.ravel().tolist() for argument in arguments))
    found = [(np.nan, np.nan) if np.isnan(point).any() else f(*point) for point in flat]
    return np.reshape(found, (-1, 2)).T.reshape(2, *arguments[0].shape)


class _Measures:
    """Either the values of the measures or their standard errors."""

    def __init__(self, simulation: _Simulation, part: int) -> None:
        self._simulation, self._sample, self._part = simulation, simulation.sample, part

    def _levels(self, q: ArrayLike) -> Array:
        self._sample.require_resolved(q := levels(q))
        return q

    def _of_upper_tail(self, found: Array) -> Array:
        return self._simulation.allowing_for_tails(found, np.inf if self._simulation.unbounded.any() else 0.0)

    @quiet
    def mean(self) -> Any:
        """The expected loss."""
        return self._simulation.allowing_for_tails(np.array(self._sample.mean()), self._simulation.means.sum())[
            self._part
        ]

    @quiet
    def sf(self, x: ArrayLike) -> Any:
        """The probability that the loss exceeds ``x``."""
        return _each(self._sample.sf, as_floats("x", x))[self._part]

    @quiet
    def value_at_risk(self, q: ArrayLike) -> Any:
        """The quantile of the loss at level ``q``."""
        return _each(self._sample.value_at_risk, self._levels(q))[self._part]

    @quiet
    def cte(self, q: ArrayLike) -> Any:
        """The mean of the quantiles above level ``q``: the expected shortfall, which is coherent at an atom too."""
        return self._of_upper_tail(_each(self._sample.cte, self._levels(q)))[self._part]

    @quiet
    def tranche(self, lo: ArrayLike, hi: ArrayLike) -> Any:
        """The expected part of the loss between ``lo`` and ``hi``, in the loss's own units."""
        low, high = tranche_bounds(lo, hi)
        found = _each(self._sample.tranche, low, high)
        return (np.where(high == np.inf, self._of_upper_tail(found), found) if np.any(high == np.inf) else found)[
            self._part
        ]

    @quiet
    def contributions(self, q: ArrayLike, *, workers: Workers | None = None) -> Any:
        """Each component's share of `cte`, of shape ``q.shape + (d,)``; they add up to it.

        This runs the same scenarios again. To do so on an executor, pass it again as ``workers``.
        """
        simulation, q = self._simulation, self._levels(within("q", q, ANY_NUMBER))
        limits = np.where(simulation.unbounded, np.inf, 0.0)
        found = simulation.allowing_for_tails(simulation.contributions(q, workers), limits)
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

    def __reduce__(self) -> Any:
        raise TypeError("A simulated loss cannot be pickled; store the model and the seed, which reproduce it.")

    def __repr__(self) -> str:
        return f"<SimulatedLoss of {self._simulation.dist.dim:,} components in {self.size:,} scenarios>"


@quiet
def _simulate(
    dist: Distribution,
    weights: Array,
    horizon: float | None,
    size: int,
    entropy: int,
    workers: Workers,
    progress: Progress,
) -> SimulatedLoss:
    limits.require(integer("size", size, 2), limits.SCENARIOS, "size", "average the results of several seeds")
    return SimulatedLoss(
        _Simulation(dist, Scenarios(dist._transformed, weights, horizon, size, entropy), workers, progress), _VALUE
    )


def default_loss(
    dist: Distribution,
    t: float,
    amounts: ArrayLike = 1.0,
    *,
    size: int = 100_000,
    random_state: Seed = None,
    rng: Any = None,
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
        The number of scenarios; each takes 16 bytes, whatever the dimension.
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
    rng: Any = None,
    workers: Workers = 1,
    progress: Progress = None,
) -> SimulatedLoss:
    """The sum of ``weights`` times the components; the keywords are those of `default_loss`.

    Where a heavy tail makes a mean or a standard error infinite, it is given as ``inf`` with a warning.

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
