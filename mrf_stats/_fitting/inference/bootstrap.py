"""Running the replicates of a bootstrap, and the results that users get from them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core import limits, randomness
from ..._core.checks import OPEN_PROBABILITY, integer, scalar
from ..._core.errors import FitWarning, InfeasibleError, warn
from ..._core.parallel import Progress, run_tasks
from ..._core.pickling import PickledByPublicName
from ..._core.types import Array, Workers
from ..._numerics.logspace import quiet
from .statistics import Statistic, by_replicates

_LEAST_FITTED_SHARE = 0.5  # of the replicates; with fewer fitted, a bootstrap is refused
_UNREMARKED_FITTED_SHARE = 0.98  # with fewer fitted, it warns

# Draws one data set and returns the numbers of its fit, or None if that fails. It must pickle, for other processes.
Replicate = Callable[[np.random.Generator], Array | None]


def resampled_weights(weights: Array, rng: np.random.Generator) -> Array:
    """New weights with the same total, from drawing that many rows with replacement in proportion to ``weights``."""
    total = weights.sum()
    draws = round(total)
    return rng.multinomial(draws, weights / total) * (total / draws)


def _run_replicate(replicate: Replicate, entropy: int, number: int) -> Array | None:
    """The result of the replicate with this number, on its own random stream; None if it could not be fitted."""
    try:
        return quiet(replicate)(randomness.stream(entropy, number))
    except ValueError:  # such as a column without failures; these are counted and reported
        return None


def run_replicates(replicate: Replicate, n: int, entropy: int, workers: Workers, progress: Progress) -> Array:
    """The results of those of n replicates that could be fitted, one to a row. It warns or raises if many could not."""
    limits.require(integer("n", n, 2), limits.REPLICATES, "n", "a few thousand replicates are plenty")
    outcomes = run_tasks(partial(_run_replicate, replicate, entropy), range(n), workers, progress, "bootstrap")
    fitted = [outcome for outcome in outcomes if outcome is not None]
    if len(fitted) < max(2, _LEAST_FITTED_SHARE * n):
        raise InfeasibleError(
            f"Only {len(fitted)} of {n} replicates could be fitted; use more data or a simpler model."
        )
    if len(fitted) < _UNREMARKED_FITTED_SHARE * n:
        warn(f"{n - len(fitted)} of {n} replicates could not be fitted and are left out.", FitWarning)
    return np.array(fitted)


class _Original(Protocol):
    """The fit that was repeated."""

    def _statistic(self, function: Callable[..., ArrayLike], rows: object) -> Statistic: ...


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
    _original: _Original | None = None  # which a pickle from before release 0.3 lacks
    _replicates: Array | None = None  # the samples, with any numbers of the model that they do not list

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals, in the columns ``lower`` and ``upper``."""
        tail = (1 - scalar("level", level, OPEN_PROBABILITY)) / 2
        return pd.DataFrame({"lower": self.samples.quantile(tail), "upper": self.samples.quantile(1 - tail)})

    @quiet
    def estimate(
        self, statistic: Callable[..., ArrayLike], level: float = 0.95, *, rows: object = None
    ) -> pd.DataFrame:
        """Any statistic of the fitted model, with its standard deviation and percentile interval over the replicates.

        The arguments and the result are those of `FitResult.estimate`.
        """
        level = scalar("level", level, OPEN_PROBABILITY)
        if self._original is None or self._replicates is None:
            raise ValueError("This bootstrap was stored without its fit; call bootstrap() on that fit again.")
        return by_replicates(self._original._statistic(statistic, rows), self._replicates, level)

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self.samples)} replicates, and {self.failed} that failed>"


class _TestFields(NamedTuple):
    """The fields of `GoodnessOfFit`, kept apart because a NamedTuple cannot be declared with a metaclass."""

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
