"""Losses of a portfolio: from defaults by a horizon, or as a weighted sum of the components."""

from __future__ import annotations

from collections.abc import Callable

from numpy.typing import ArrayLike

from .._core import limits, randomness
from .._core.checks import ANY_NUMBER, REAL, choice, scalar, vector
from .._core.errors import InfeasibleError
from .._core.parallel import Progress
from .._core.types import FloatArray, Rng, Seed, Workers
from .._distributions.base import Distribution, require_distribution
from ._exact import ExactLoss, exact_loss
from ._payoffs import Payoff
from ._simulated import SimulatedLoss, simulate

_SCENARIOS = 100_000
_AUTO_BUDGET_DIVISOR = 10  # method="auto" simulates once the exact law would cost more than the limit over this


def default_loss(
    dist: Distribution,
    t: float,
    amounts: ArrayLike = 1.0,
    *,
    method: str = "auto",
    size: int | None = None,
    random_state: Seed = None,
    rng: Rng = None,
    workers: Workers = 1,
    progress: Progress = None,
) -> ExactLoss | SimulatedLoss:
    """The distribution of the sum of ``amounts`` over the components that have failed by ``t``.

    Parameters
    ----------
    dist : `Distribution`
        The model of the lifetimes.
    t : float
        The horizon.
    amounts : float, or one per component
        What each component's failure costs.
    method : {"auto", "exact", "simulate"}
        "auto" simulates if ``size``, ``random_state`` or ``rng`` is given, or if the exact distribution is not feasible
        within about 40 seconds. "exact" allows ten times as long, and refuses beyond that.
    size : int, optional
        The number of scenarios, by default 100,000. Each takes about 32 bytes, whatever the dimension.
    random_state, rng
        As in `rvs`.
    workers : int or concurrent.futures.Executor
        A number of threads, or an executor, to share the scenarios. The result does not depend on it.
    progress : bool or callable, optional
        By default a long simulation shows a line of progress on a terminal. A callable gets ``(done, total)``.

    Returns
    -------
    `ExactLoss` or `SimulatedLoss`
        Its ``method`` says which it is.

    Examples
    --------
    >>> from mrf_stats import MOExponential, portfolio
    >>> loss = portfolio.default_loss(MOExponential(2, 0.1), 1, [30, 70])
    >>> loss.method, float(loss.value_at_risk(0.95)), loss.contributions(0.95).round(6)
    ('exact', 100.0, array([30., 70.]))
    """
    require_distribution(dist)
    weights = vector("amounts", amounts, REAL, dist.dim, "component", dist.names)
    horizon = scalar("t", t, ANY_NUMBER)
    simulation_options = {"size": size, "random_state": random_state, "rng": rng}
    given = [name for name, value in simulation_options.items() if value is not None]
    if choice("method", method, ("auto", "exact", "simulate")) == "exact" and given:
        raise ValueError(f"method='exact' draws nothing, but {given[0]} is given; drop one of the two.")
    if method != "simulate" and not given:
        budget = limits.LOSS_OPERATIONS // (1 if method == "exact" else _AUTO_BUDGET_DIVISOR)
        loss = exact_loss(dist, horizon, weights, budget)
        if loss is not None:
            return loss
        if method == "exact":
            raise InfeasibleError(
                f"No exact law of the loss is feasible for these {dist.dim:,} components: that needs at most "
                f"{limits.SUBSET_SUM_DIMENSION} of them, or factors that nest and have a known level at t, within "
                f"{limits.LOSS_OPERATIONS:.0e} operations. Use method='simulate'."
            )
    entropy = randomness.draw_entropy(dist._source, random_state, rng)
    return simulate(dist, weights, horizon, _SCENARIOS if size is None else size, entropy, workers, progress)


def aggregate(
    dist: Distribution,
    weights: ArrayLike = 1.0,
    *,
    payoff: Callable[[FloatArray], ArrayLike] | None = None,
    size: int = _SCENARIOS,
    random_state: Seed = None,
    rng: Rng = None,
    workers: Workers = 1,
    progress: Progress = None,
) -> SimulatedLoss:
    """The distribution of a weighted sum of the components, by simulation.

    The far part of a heavy tail is taken from the margins, since a sample would mostly miss it. A mean or a standard
    error that is infinite is given as ``inf``, with a warning.

    Parameters
    ----------
    dist : `Distribution`
        The model of the components' losses.
    weights : float, or one per component
        The multipliers of the components, or of their payoffs.
    payoff : callable, optional
        It maps draws of shape (n, d) to each component's amount, in that shape, such as its loss after a deductible, a
        limit or reinsurance. If a heavy-tailed amount depends on several components, the result warns.
    size, random_state, rng, workers, progress
        As in `default_loss`.

    Returns
    -------
    `SimulatedLoss`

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
    entropy = randomness.draw_entropy(dist._source, random_state, rng)
    return simulate(dist, weights, None, size, entropy, workers, progress, None if payoff is None else Payoff(payoff))
