"""Running the replicates of a bootstrap, and the results that users get from them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core import limits, randomness
from ..._core.checks import OPEN_PROBABILITY, integer, scalar
from ..._core.errors import FitWarning, InfeasibleError, warn
from ..._core.parallel import Progress, run_tasks
from ..._core.pickling import PickledByPublicName
from ..._core.types import Array, Workers
from ..._numerics.logspace import quiet


def resampled_weights(weights: Array, rng: np.random.Generator) -> Array:
    """The weights of as many rows, drawn with replacement."""
    total = weights.sum()
    return rng.multinomial(round(total), weights / total) * (total / round(total))


Replicate = Callable[[np.random.Generator], Array | None]  # it must pickle, to run on other processes


def _numbered(replicate: Replicate, entropy: int, number: int) -> Array | None:
    try:
        return quiet(replicate)(randomness.stream(entropy, number))
    except ValueError:  # such as a column without failures; these are counted and reported
        return None


def run_replicates(replicate: Replicate, n: int, entropy: int, workers: Workers, progress: Progress) -> Array:
    """A row for each of the n replicates that could be fitted."""
    limits.require(integer("n", n, 2), limits.REPLICATES, "n", "a few thousand replicates are plenty")
    found = run_tasks(partial(_numbered, replicate, entropy), range(n), workers, progress, "bootstrap")
    results = [result for result in found if result is not None]
    if len(results) < max(2, n / 2):
        raise InfeasibleError(
            f"Only {len(results)} of {n} replicates could be fitted; use more data or a simpler model."
        )
    if len(results) < 0.98 * n:
        warn(f"{n - len(results)} of {n} replicates could not be fitted and are left out.", FitWarning)
    return np.array(results)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(metaclass=PickledByPublicName):
    """The estimates from resampled data, which `FitResult.bootstrap` returns.

    Attributes
    ----------
    samples : DataFrame
        The estimates, with a row for each replicate that could be fitted and a column for each parameter.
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
    """The test that `FitResult.goodness_of_fit` returns, as a named tuple.

    Attributes
    ----------
    statistic : float
        The distance between the fitted model and the data.
    pvalue : float
        The share of data sets with at least that distance, among the replicates and the data themselves.
    null_distribution : ndarray
        The distances of the replicates, which are drawn from the fitted model and fitted again.

    Examples
    --------
    >>> from mrf_stats import Gamma, MOExponential
    >>> fit = MOExponential.fit(MOExponential(2, Gamma(1.0)).rvs(300, random_state=0))
    >>> len(fit.goodness_of_fit(19, random_state=0).null_distribution)
    19
    """

    __slots__ = ()
