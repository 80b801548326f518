"""Bootstraps: data like the original, from the fitted model or from its own rows, and the fit to each."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core import limits, randomness
from .._core.checks import OPEN_PROBABILITY, scalar
from .._core.observations import Observations
from .._core.public_names import PickledByPublicName
from .._core.types import Array
from .._numerics.logspace import quiet
from .._transforms.transformed_law import TransformedLaw
from .diagnostics import distance
from .estimate import final_values, find_maximum
from .estimators import choose_estimator
from .kaplan_meier import KaplanMeier
from .parameters import Estimable, Parametrised


def _censoring_times(data: Observations, rows: Array, rng: np.random.Generator) -> Array:
    """A censored value keeps its time; another draws a later one from the estimated law of censoring."""
    limits, extra = np.empty((len(rows), data.dim)), rng.standard_exponential(len(rows))
    for i in range(data.dim):
        law = KaplanMeier(data.x[:, i], data.censored[:, i], data.weights)
        before = law.hazard[np.maximum(law.step[rows] - 1, -1)]
        later = np.append(law.times, np.inf)[np.searchsorted(law.hazard[:-1], before + extra)]
        limits[:, i] = np.where(data.censored[rows, i], data.x[rows, i], later)
    return limits


def _on_observed_values(model: TransformedLaw, z: Array, data: Observations) -> Array:
    """Draws given the data's own margins, which keeps the ties among their ranks."""
    x = np.empty(z.shape)
    for i in range(data.dim):
        margin = KaplanMeier(data.x[:, i], data.failed[:, i], data.weights)
        steps = np.searchsorted(margin.hazard[:-1], model.law.margin(i)._cumulative(z[:, i]))
        x[:, i] = np.append(margin.times, np.inf)[steps]
    return x


def simulate(model: TransformedLaw, data: Observations, by_ranks: bool, rng: np.random.Generator) -> Observations:
    """As many rows, censored, rounded and missing in the same way."""
    limits.require(data.weights.sum() * data.dim, limits.DENSE_CELLS, "The size of one resample", "use conf_int()")
    rows = np.repeat(np.arange(len(data.x)), np.diff(np.round(np.cumsum(data.weights)), prepend=0).astype(np.intp))
    z, ends = model.law.sample(rng, len(rows)).T, _censoring_times(data, rows, rng)
    x = _on_observed_values(model, z, data) if by_ranks else model.transform.backward(z)
    missing, censored = np.isnan(data.x[rows]), (x > ends) | (x == np.inf)
    if data.resolution is not None and not by_ranks:
        x = np.where(data.resolution > 0, np.round(x / data.resolution) * data.resolution, x)
    x = np.where(censored, np.where(ends < np.inf, ends, np.nanmax(data.x, axis=0)), x)
    return Observations.of_values(
        np.where(missing, np.nan, x), censored, np.ones(len(rows)), data.resolution, data.names
    )


def resample_rows(data: Observations, rng: np.random.Generator) -> Observations:
    """As many rows, drawn from the data with replacement."""
    total = data.weights.sum()
    return data.reweighted(rng.multinomial(round(total), data.weights / total) * (total / round(total)))


class Replication(NamedTuple):
    """All that a worker needs; ``run`` gives one numbered replicate's estimates and distance."""

    dist: Estimable
    fixed: dict[str, object]
    data: Observations
    margins: str
    method: str
    entropy: int
    from_rows: bool
    with_distance: bool

    @quiet
    def run(self, number: int) -> tuple[Array, float] | None:
        by_ranks, rng = self.margins == "ranks", randomness.stream(self.entropy, number)
        data = (
            resample_rows(self.data, rng)
            if self.from_rows
            else simulate(self.dist._transformed, self.data, by_ranks, rng)
        )
        try:
            estimator = choose_estimator(Parametrised(self.dist, self.fixed), data, self.margins, self.method, True)
            maximum = find_maximum(estimator, thorough=False)
        except ValueError:  # such as a column without failures; the caller counts and reports these
            return None
        if not maximum.converged:
            return None
        theta = final_values(estimator, maximum)
        return theta, distance(estimator.model.at(theta), data, by_ranks) if self.with_distance else np.nan


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(metaclass=PickledByPublicName):
    """What `FitResult.bootstrap` returns.

    Attributes
    ----------
    samples : DataFrame
        The estimates of each replicate that could be fitted.
    stderr : dict
        Their standard deviations, arranged as `FitResult.stderr`.
    failed : int
        How many replicates could not be fitted.

    Examples
    --------
    >>> from mrf_stats import Gamma, MOExponential
    >>> fit = MOExponential.fit(MOExponential(2, Gamma(1.0)).rvs(300, random_state=0))
    >>> fit.bootstrap(20, random_state=0).conf_int(0.9).shape
    (3, 2)
    """

    samples: pd.DataFrame
    stderr: dict[str, Array]
    failed: int

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals, in the columns ``lower`` and ``upper``."""
        tail = (1 - scalar("level", level, OPEN_PROBABILITY)) / 2
        return pd.DataFrame({"lower": self.samples.quantile(tail), "upper": self.samples.quantile(1 - tail)})

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self.samples)} replicates, and {self.failed} that failed>"


class _TestFields(NamedTuple):
    statistic: float
    pvalue: float
    null_distribution: Array


class GoodnessOfFit(_TestFields, metaclass=PickledByPublicName):
    """What `FitResult.goodness_of_fit` returns, with the fields of scipy's result of that name.

    Examples
    --------
    >>> from mrf_stats import Gamma, MOExponential
    >>> fit = MOExponential.fit(MOExponential(2, Gamma(1.0)).rvs(300, random_state=0))
    >>> len(fit.goodness_of_fit(19, random_state=0).null_distribution)
    19
    """

    __slots__ = ()
