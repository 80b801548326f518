"""The function ``regress``."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import pandas as pd
from numpy.typing import ArrayLike

from .._core.checks import choice
from .._core.parallel import Progress
from .._exposure import Exposure
from .._exposure.matrix import ExposureLike
from .._fitting.inference.estimate import estimate
from .._fitting.inference.standard_errors import ERRORS
from .._numerics.logspace import quiet
from .arguments import Arguments
from .columns import as_frame
from .lifetimes import Roles
from .problem import RegressionProblem
from .result import RegressionResult
from .size_limits import require_feasible

Column: TypeAlias = Hashable | None  # the name of a column of the data, if there is one


@quiet
def regress(
    data: pd.DataFrame | Mapping[Hashable, ArrayLike],
    time: Hashable,
    *,
    event: Column = None,
    cluster: Column = None,
    covariates: str | Sequence[Hashable] | None = None,
    dependence: object = "gamma",
    member: Column = None,
    exposure: ExposureLike | None = None,
    baseline: str | Sequence[float] = "weibull",
    strata: Column = None,
    marginal: bool = False,
    upper: Column = None,
    entry: Column = None,
    weights: Column = None,
    start: Column = None,
    errors: str = "auto",
    progress: Progress = None,
) -> RegressionResult:
    r"""Fit proportional hazards to lifetimes that come in dependent clusters.

    By default the rows of a cluster share a *frailty* :math:`V`, which is a random multiple of their hazard. Given
    :math:`V`, a row with the covariates :math:`x` survives to :math:`t` with probability
    :math:`\exp(-V e^{x \cdot \beta} H(t))`, where :math:`H` is the baseline's cumulative hazard.

    In general, every factor runs on the clock :math:`H(t)`, and :math:`e^{x \cdot \beta}` multiplies the row's loadings
    and the rates of its private shocks. A shared fatal shock ends all its members at one time, whatever their
    covariates.

    Parameters
    ----------
    data : DataFrame or mapping of columns
        A pandas or polars table with one row per lifetime, in any order. Most other arguments name its columns.
    time : column name
        The time of failure or of censoring.
    event : column name, optional
        1 or True for a failure, and 0 or False for a censored time. By default all rows failed.
    cluster : column name, optional
        Rows with the same value share their factors. By default each row has factors of its own, so ordinary
        proportional hazards need ``dependence="none"``.
    covariates : list of column names, or formula, optional
        Text and categories are coded against their first level. A formula needs the extra ``formula``.
    dependence : {"gamma", "stable", "inverse_gaussian", "shock", "none"}, or factors
        The first three are one shared frailty with that distribution. "shock" gives each row a private shock and each
        cluster a common one. "none" makes the rows independent. Factors are written as for fitting a `FactorModel`.
    member : column name, optional
        Which component of the ``exposure`` each row is.
    exposure : `Exposure`, or any form that `Exposure.parse` takes, optional
        Which factors hit which members. Without it, every factor hits the whole cluster.
    baseline : {"weibull", "exponential", "gompertz", "lognormal", "loglogistic", "cox"}, or list of times
        A list of times gives a hazard that is constant between them. "cox" leaves the baseline free: it jumps at each
        time of failure, with Breslow's rule for equal times. That takes exact or right-censored times, and one of the
        named frailties or "none". ``loglik`` is then in the units of Cox's partial likelihood.
    strata : column name, optional
        Each of its levels has a baseline of its own.
    marginal : bool
        If True, :math:`e^{x \cdot \beta} H(t)` is the cumulative hazard of a row whose factors are unknown, and the
        factors supply only the survival copula.
    upper : column name, optional
        The failure lies in (``time``, ``upper``]. Equal ends mean an exact time, and ``inf`` a censored one.
    entry : column name, optional
        The cluster is seen only because all its rows outlived their entry.
    weights : column name, optional
        How many times the row's cluster occurred.
    start : column name, optional
        For recurrent events under frailties, the time from which the row is at risk. Unlike ``entry``, it says nothing
        about the frailty.
    errors : {"auto", "model", "sandwich"}
        "model" takes the standard errors from the curvature of the likelihood, which assumes that the model is right.
        "sandwich" also uses the spread of the clusters' scores, and holds under any dependence within them. "auto" is
        the sandwich if ``dependence="none"`` comes with a ``cluster``, though with fewer than 30 clusters it is not let
        fall below the model's. Under any other dependence, "auto" is the sandwich only if that is plainly larger.
    progress : bool or callable, optional
        As in `Distribution.fit`.

    Returns
    -------
    `RegressionResult`

    Examples
    --------
    >>> from mrf_stats import MRFPareto, regress
    >>> times = MRFPareto(2, 2.0, [1, 0.5]).rvs(2000, random_state=0)
    >>> data = {"time": times.ravel(), "pair": sorted([*range(2000)] * 2), "side": ["left", "right"] * 2000}
    >>> regress(data, "time", cluster="pair", covariates=["side"]).coef.round(1).to_dict()
    {'side[right]': 0.7}
    """
    # Mutable arguments are copied, since the result keeps them.
    if covariates is not None and not isinstance(covariates, str):
        covariates = list(covariates)
    roles = Roles(time, event, cluster, covariates, member, strata, upper, entry, weights, start)
    parsed_exposure = None if exposure is None else Exposure.parse(exposure)
    if isinstance(dependence, list | dict):
        dependence = copy.copy(dependence)
    errors = choice("errors", errors, ERRORS)
    frame = as_frame("data", data).copy()
    arguments = Arguments(frame, roles, dependence, parsed_exposure, copy.copy(baseline), bool(marginal), errors)
    require_feasible(arguments)

    model = arguments.model
    problem = RegressionProblem(model, model.rows.weights)
    if errors == "auto" and cluster is not None and model.dependence.is_independence:
        errors = "sandwich"  # the likelihood ignores the clusters, so only the errors can allow for them
        problem.guard_against_few_clusters()
    fit_in_search_basis = estimate(problem, progress, errors)
    return RegressionResult(arguments, problem.basis.map_estimate(fit_in_search_basis))
