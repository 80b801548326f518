"""The fallback behind the measures: each as a statistic of fixed draws, with a warning that states its error.

These need only a law's draws and, for two of them, its survival function or density.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from .._core.errors import InfeasibleError, warnings_ignored
from .._core.types import Array
from .._laws.base import Law
from .._laws.probabilities.simulation import FixedSimulation
from .._transforms.transformed_law import TransformedLaw
from .._univariate.closed import margin_law

_BATCHES = 32  # whose spread gives the standard error
_DRAWS = 1 << 18
_EVALUATED_DRAWS = 1 << 16  # where each draw also takes a survival probability or a density
_FAR_CHANCES = np.array([1e-5, 1e-6, 1e-7])  # about where a sample ends
_WORST_ERROR = 0.02  # the standard error of a correlation, past which the tails are too heavy for a sample


def _estimate(
    joint: TransformedLaw, statistic: Callable[[Array], ArrayLike], why: str, draws: int
) -> tuple[Array, Array, FixedSimulation]:
    """The ``statistic`` of seeded draws, its standard error from batches, and the simulation that made them.

    The draws are of ``joint.law``, before the transform to the user's scale. ``why`` is the reason that warnings give.
    """
    simulation = FixedSimulation(joint.law, why, min(draws, FixedSimulation(joint.law, why).size))
    z = np.vstack(list(simulation.draws()))
    by_batch = [statistic(batch) for batch in np.array_split(z, _BATCHES)]
    return np.asarray(statistic(z)), stats.sem(by_batch), simulation


def has_moment(joint: TransformedLaw, i: int, order: int) -> bool:
    """Whether the absolute moment of this ``order`` is finite for component i, judged by its far quantiles.

    Under a tail x^-a, the gaps between quantiles grow by 10^(1/a) as the chance beyond them falls tenfold.
    """
    law, transform = joint.restrict([i])
    margin = margin_law(law.margin(0), transform)
    if margin._log_never > -np.inf:
        return False
    gaps = np.abs(np.diff([margin.ppf(_FAR_CHANCES), margin.isf(_FAR_CHANCES)]))
    is_unbounded = np.isinf(margin.support())
    return bool(np.all(gaps[is_unbounded, 1] <= 10 ** (1 / order) * gaps[is_unbounded, 0]))


def association(pair: TransformedLaw, kind: str, units: Array, why: str) -> float:
    """Kendall's tau or Spearman's rho as scipy gives them, ties included, or the covariance over the ``units``."""
    statistics: dict[str, Callable[[Array], float]] = {
        "kendall": lambda z: stats.kendalltau(*z.T).statistic,
        "spearman": lambda z: stats.spearmanr(*z.T).statistic,
        "covariance": lambda z: np.cov((pair.transform.backward(z) / units).T)[0, 1],
    }
    too_heavy = InfeasibleError(
        f"This {kind} cannot be computed reliably: {why}, and its tails are too heavy for a sample; "
        "use corr('spearman')."
    )
    if kind == "covariance" and not all(has_moment(pair, i, 4) for i in range(2)):
        raise too_heavy  # the products may have no variance, and then the batches agree on a value that is far too low
    with warnings_ignored():  # scipy warns of a constant component, whose correlation is rightly NaN
        value, error, simulation = _estimate(pair, statistics[kind], why, _DRAWS)
    if error > _WORST_ERROR * np.maximum(np.abs(value), 1.0):
        raise too_heavy
    simulation.report(f"a standard error of {error:.1g} in a correlation")
    return float(value)


def kendall_function(pair: TransformedLaw, t: Array, why: str) -> Array:
    """P(S(X_0, X_1) <= t) at each level t, where S is the pair's survival function."""
    simulation = FixedSimulation(pair.law, why, _EVALUATED_DRAWS)
    levels = np.sort(np.concatenate([np.exp(-pair.law.hazard(z)) for z in simulation.draws()]))
    simulation.report(f"a standard error up to {0.5 / np.sqrt(len(levels)):.1g}")
    return np.searchsorted(levels, t, side="right") / len(levels)


def _log_density(law: Law, z: Array) -> Array:
    """The log density at the points z, with every component observed to fail, and equal times not treated as ties."""
    return law.log_density(law.events(z, np.ones(z.shape, bool), False, 0.0))


def mutual_information(law: Law, why: str) -> float:
    """E log(the joint density / the product of the marginal densities), for a law without ties."""
    simulation = FixedSimulation(law, why, min(_EVALUATED_DRAWS, FixedSimulation(law, why).size))
    margins = [law.restrict(np.array([i])) for i in range(law.dim)]

    def log_ratio(z: Array) -> Array:
        return _log_density(law, z) - sum(_log_density(part, z[:, [i]]) for i, part in enumerate(margins))

    log_ratios = np.concatenate([log_ratio(z) for z in simulation.draws()])
    simulation.report(f"a standard error of {stats.sem(log_ratios):.1g}")
    return float(log_ratios.mean())


def weighted_mean(pair: TransformedLaw, weight: Callable[[Array], Array], why: str) -> float:
    """E[X_0 weight(X_1)] / E[weight(X_1)]."""

    def ratio(z: Array) -> float:
        x = pair.transform.backward(z)
        weights = weight(x[:, 1])
        return float(x[:, 0] @ weights / weights.sum())

    value, error, simulation = _estimate(pair, ratio, why, _DRAWS)
    if not error < _WORST_ERROR * abs(value):
        raise InfeasibleError(
            f"This weighted mean cannot be computed reliably: {why}, and a few draws decide it; use a bounded weight."
        )
    simulation.report(f"a relative standard error of {error / abs(value):.1g}")
    return float(value)
