"""The function ``regress``."""

import copy
from collections.abc import Hashable, Mapping, Sequence

import pandas as pd
from numpy.typing import ArrayLike

from .._core.parallel import Progress
from .._exposure import Exposure
from .._exposure.matrix import ExposureLike
from .._fitting.estimate import estimate
from .._numerics.logspace import quiet
from .arguments import Arguments
from .columns import as_frame
from .lifetimes import Roles
from .problem import RegressionProblem
from .result import RegressionResult


@quiet
def regress(
    data: pd.DataFrame | Mapping[Hashable, ArrayLike],
    time: Hashable,
    *,
    event: Hashable | None = None,
    cluster: Hashable | None = None,
    covariates: str | Sequence[Hashable] | None = None,
    dependence: object = "gamma",
    member: Hashable | None = None,
    exposure: "ExposureLike | None" = None,
    baseline: str | Sequence[float] = "weibull",
    strata: Hashable | None = None,
    marginal: bool = False,
    upper: Hashable | None = None,
    entry: Hashable | None = None,
    weights: Hashable | None = None,
    start: Hashable | None = None,
    progress: Progress = None,
) -> RegressionResult:
    """Fit proportional hazards to lifetimes that come in dependent clusters.

    Given the factors, a row's cumulative hazard is exp(x . beta) times the sum of its factors' at the baseline's
    cumulative hazard H(t). So covariates multiply loadings and private rates, a shared fatal shock kills regardless
    of them, and ties stay at equal times.

    Parameters
    ----------
    data : DataFrame or mapping of columns
        One row per lifetime, in any order; pandas or polars. Most other arguments name its columns.
    time : column name
    event : column name, optional
        1 or True for a failure, and 0 or False for a censored time. By default all failed.
    cluster : column name, optional
        Rows with one value share their factors. By default each row stands alone.
    covariates : list of column names, or formula, optional
        Text and categories are coded against their first level. A formula needs the extra ``formula``.
    dependence : {"gamma", "stable", "inverse_gaussian", "shock", "none"}, or factors
        One shared frailty; private shocks and a common one; none; or factors, as `FactorModel.fit` takes them.
    member : column name, optional
        Each row's component of the ``exposure``.
    exposure : exposure, optional
        Which factors hit which members. Without it every factor hits the whole cluster.
    baseline : {"weibull", "exponential", "gompertz", "lognormal", "loglogistic"}, or cut times
        Cut times give a hazard that is constant between them.
    strata : column name, optional
        Each of its levels has a baseline of its own.
    marginal : bool
        Take exp(x . beta) H(t) for the hazards of the margins, joined by the factors' survival copula.
    upper : column name, optional
        The failure lies in (time, upper]; equal is exact, and inf is censored.
    entry : column name, optional
        The cluster is seen only because all its rows outlived their entry.
    weights : column name, optional
        How many times the row's cluster occurred.
    start : column name, optional
        For recurrent events under frailties: the row is at risk from here, with no conditioning.
    progress : bool or callable, optional
        As in ``fit``.

    Returns
    -------
    RegressionResult

    Examples
    --------
    >>> from mrf_stats import MRFPareto, regress
    >>> times = MRFPareto(2, 2.0, [1, 0.5]).rvs(2000, random_state=0)
    >>> data = {"time": times.ravel(), "pair": sorted([*range(2000)] * 2), "side": ["left", "right"] * 2000}
    >>> regress(data, "time", cluster="pair", covariates=["side"]).coef.round(1).to_dict()
    {'side[right]': 0.7}
    """
    listed = covariates if covariates is None or isinstance(covariates, str) else list(covariates)
    roles = Roles(time, event, cluster, listed, member, strata, upper, entry, weights, start)
    wiring = None if exposure is None else Exposure.parse(exposure)
    own = copy.copy(dependence) if isinstance(dependence, list | dict) else dependence
    arguments = Arguments(as_frame("data", data).copy(), roles, own, wiring, copy.copy(baseline), bool(marginal))
    return RegressionResult(
        arguments, estimate(RegressionProblem(arguments.model, arguments.model.rows.weights), progress)
    )
