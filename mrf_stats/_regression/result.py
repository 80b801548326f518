"""The result of a regression."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from .._core import limits
from .._core.checks import choice
from .._core.errors import InfeasibleError
from .._core.types import Array
from .._distributions.base import Distribution
from .._fitting.inference.bootstrap import Replicate, resampled_weights
from .._fitting.inference.estimate import Estimate, find_maximum, refit
from .._fitting.inference.intervals import Profile
from .._fitting.inference.report import Report
from .._numerics.logspace import quiet
from .._plotting.fits import interval_plot
from ..factors._base import Factor
from . import curves
from .arguments import Arguments
from .baseline_errors import BaselineBlocks
from .columns import Columns, as_frame
from .dependence import ClusterDependence
from .model import Regression
from .problem import RegressionProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEGLIGIBLE_STATISTIC = 1e-6  # a smaller likelihood ratio statistic is taken for 0, since the searches are inexact


class LikelihoodRatio(NamedTuple):
    """The test that `RegressionResult.test_independence` returns, as a named tuple.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood over independent rows.
    pvalue : float
        The probability of so large a gain if the rows are independent.
    """

    statistic: float
    pvalue: float


def _refitted(arguments: Arguments, estimate: Array, rng: np.random.Generator) -> Array | None:
    """The parameters fitted to one bootstrap resample of the clusters, or None if that fit fails.

    ``estimate`` holds the parameters of the original fit, which are among the starts. Under Cox's baseline,
    the shifts of its blocks follow the parameters.
    """
    model = arguments.model
    weights = resampled_weights(model.rows.weights, rng)
    problem = RegressionProblem(model, weights, estimate)
    in_search = refit(problem)
    if in_search is None:
        return None
    theta = problem.as_public(in_search)
    if not model.has_free_baseline:
        return theta
    blocks = BaselineBlocks(model.free_baseline(model.rows.weights), estimate)  # its own, so that threads do not meet
    return np.append(theta, blocks.shifts_to(model.free_baseline(weights), theta))


class RegressionResult(Report):
    """The result of `regress`, with the estimates, their uncertainty, and predictions for any cluster.

    Examples
    --------
    >>> from mrf_stats import MRFPareto, regress
    >>> times = MRFPareto(2, 2.0, [1, 0.5]).rvs(2000, random_state=0)
    >>> data = {"time": times.ravel(), "pair": sorted([*range(2000)] * 2), "second": [0, 1] * 2000}
    >>> fit = regress(data, "time", cluster="pair", covariates=["second"])
    >>> round(float(fit.hazard_ratios().loc["second", "hazard_ratio"])), round(float(fit.kendall_tau), 1)
    (2, 0.2)
    """

    def __init__(self, arguments: Arguments, found: Estimate) -> None:
        super().__init__(found)
        self._arguments = arguments

    def __getstate__(self) -> dict[str, object]:
        """The fields of the `Estimate` by name, and the stored arguments of the call under "regress"."""
        return {"regress": self._arguments.stored(), **vars(self._estimate)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = dict(state)
        arguments = Arguments.from_stored(fields.pop("regress"))
        RegressionResult.__init__(self, arguments, Estimate(**fields))

    @property
    def _model(self) -> Regression:
        return self._arguments.model

    def _build_problem(self) -> RegressionProblem:
        """The maximisation problem of this fit, built anew with the estimates among its starts."""
        return RegressionProblem(self._model, self._model.rows.weights, self._estimate.estimates)

    def _profile(self, k: int, level: float) -> Profile:
        """The profile likelihood that gives the interval of parameter k at this confidence level.

        The search orthogonalises nearly collinear covariates, which mixes their coefficients. If this is one of them,
        the profile orthogonalises them in another way, which leaves this coefficient unchanged.
        """
        problem = cast(RegressionProblem, self._problem)
        if not len(problem.basis.mixed):
            return super()._profile(k, level)
        negative_index = k - len(self._estimate.labels)
        if negative_index in problem.basis.mixed[:-1]:
            problem = RegressionProblem(self._model, self._model.rows.weights, self._estimate.estimates, negative_index)
        fit_in_search_basis = problem.basis.inverse().map_estimate(self._estimate)
        return Profile(problem, replace(fit_in_search_basis, inflation=self._estimate.inflation), level)

    def _replicate(self, resample: str | None) -> Replicate:
        """A function from a random generator to the estimates for one resample of the clusters."""
        if resample == "model":
            raise InfeasibleError("A regression does not model its covariates or its censoring; use resample='rows'.")
        return partial(_refitted, self._arguments, self._estimate.estimates)

    def _data_and_widths(self) -> tuple[ArrayLike, ArrayLike]:
        """What identifies the data when fits are compared, and 0 for the widths of intervals, which that already holds.

        The first has the shape (4, rows), sorted: each time's two bounds, the start of its risk, and its weight.
        """
        rows = self._model.rows
        table = np.array([rows.low, rows.high, rows.origin, rows.weights[rows.cluster]])
        return table[:, np.lexsort(table)], 0

    def _title(self) -> str:
        """The model in words, such as "gamma frailty, Weibull baseline"."""
        model = self._model
        marginal = "marginal " if model.marginal else ""
        return f"{model.dependence.title}, {marginal}{model.baseline.title} baseline"

    def _heading(self) -> str:
        return f"Regression with {self._title()}"

    def _facts(self) -> dict[str, str]:
        """The summary's lines on the size of the data and the meaning of the estimates, each under its label."""
        rows = self._model.rows
        row_weights = rows.weights[rows.cluster]
        facts = {
            "Rows, clusters": f"{row_weights.sum():,.10g}, {self.nobs:,.10g}",
            "Failures": f"{row_weights @ rows.failed:,.10g}",
            "Hazard ratios": "of the margins" if self._model.marginal else "given the factors",
        }
        reference = self._model.reference
        centred = [f"{name} = {value:.6g}" for name, value in zip(rows.coding.names, reference[:, 0]) if value]
        if np.any(reference != reference[:, :1]):
            facts["Baseline at"] = "the mean covariates of each stratum"
        elif centred:
            facts["Baseline at"] = ", ".join(centred)
        return facts

    def _table(self) -> pd.DataFrame:
        """The summary's table of parameters. The coefficients come first, with hazard ratios and Wald p-values."""
        table = super()._table()
        is_coef = np.array(self._estimate.arguments) == "coef"
        p_values = 2 * stats.norm.sf(np.abs(table["estimate"] / table["std err"]))
        table.insert(4, "hazard ratio", np.exp(table["estimate"].where(is_coef)))
        table.insert(5, "p", np.where(is_coef, p_values, np.nan))
        return table.iloc[np.argsort(~is_coef, kind="stable")]

    def __repr__(self) -> str:
        return f"<RegressionResult: {self._title()}, loglik={self.loglik:.4f}, success={self.success}>"

    @property
    def nobs(self) -> float:
        """The number of clusters, counted by their weights."""
        return float(self._model.rows.weights.sum())

    def _of_covariates(self, values: Array) -> pd.Series:
        """The coefficients' entries, which come last in an array over all parameters, labelled by covariate."""
        names = self._model.rows.coding.names
        return pd.Series(values[len(values) - len(names) :].copy(), index=names)

    @property
    def coef(self) -> pd.Series:
        """The log hazard ratio of each covariate, as a ``Series``."""
        return self._of_covariates(self._estimate.estimates)

    @property
    def coef_stderr(self) -> pd.Series:
        """The standard errors of `coef`."""
        return self._of_covariates(self._errors)

    @quiet
    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """The factor by which one unit of each covariate multiplies the hazard.

        Parameters
        ----------
        level : float
            The confidence level of the intervals.

        Returns
        -------
        DataFrame
            The column ``hazard_ratio`` is the exponential of `coef`, and ``lower`` and ``upper`` hold its interval.
        """
        ends = {name: self._of_covariates(end.to_numpy()) for name, end in self.conf_int(level).items()}
        return np.exp(pd.DataFrame({"hazard_ratio": self.coef, **ends}))

    @cached_property
    def kendall_tau(self) -> float | pd.DataFrame:
        """Kendall's tau of two rows of a cluster that both have the baseline's covariates.

        It is a matrix if the exposure has three or more members.
        """
        dependence = self._model.split(self._estimate.estimates).dependence
        size = self._model.pair.dim
        taus = np.asarray(dependence.factor_model(np.arange(size), np.ones(size)).corr("kendall"))
        names = dependence.exposure and dependence.exposure.components
        return float(taus[0, 1]) if size == 2 else pd.DataFrame(taus, names, names)

    @quiet
    def predict(self, rows: pd.DataFrame | dict[Hashable, ArrayLike]) -> Distribution:
        """The joint distribution of the lifetimes of one new cluster.

        Parameters
        ----------
        rows : DataFrame or mapping of columns
            The cluster's rows. Only their covariates, ``strata`` and ``member`` are read. To use what is known of their
            times, call `Distribution.given` on the result.

        Returns
        -------
        `Distribution`
            It has a component for each row, in their order. Under Cox's baseline, the cumulative hazard is linear
            between its jumps. Nothing is known after the last, so it stays level there, and using that part warns.
        """
        return self._model_at(self._estimate.estimates, rows)

    @cached_property
    def _blocks(self) -> BaselineBlocks:
        return BaselineBlocks(self._model.free_baseline(self._model.rows.weights), self._estimate.estimates)

    def _with_hidden(self, theta: Array) -> Array:
        """The parameters, followed under Cox's baseline by a shift of 0 for each block of its jumps."""
        return np.append(theta, np.zeros(self._blocks.count)) if self._model.has_free_baseline else theta

    def _estimate_with_hidden(self) -> Estimate:
        return self._blocks.extended(self._estimate) if self._model.has_free_baseline else self._estimate

    def _model_at(self, theta: Array, rows: object) -> Distribution:
        """The joint distribution of the ``rows`` of one new cluster, under the parameters ``theta``.

        They may be followed by the shifts of the blocks of Cox's baseline.
        """
        if rows is None:
            raise ValueError("rows is missing; pass the rows of the cluster whose prediction is the model.")
        table = Columns(as_frame("rows", rows))
        size = len(table.frame)
        if not size:
            raise ValueError("rows is empty; pass a row for each member of the cluster.")
        limits.require(size, limits.DIMENSION, "The number of rows", "pass the rows of one cluster at a time")
        fitted_rows = self._model.rows
        cluster = fitted_rows.roles.cluster
        if cluster in table.frame and table.frame[cluster].nunique() > 1:
            raise ValueError(
                f"rows has several values of {cluster!r}; predict each cluster in turn, or drop that column "
                "if these rows are to share their factors."
            )
        members = fitted_rows.members_of(table, np.zeros(size, np.intp)) if fitted_rows.exposure else None
        strata = fitted_rows.strata_of(table)
        theta, shifts = np.split(theta, [len(self._estimate.labels)])
        jump_multiples = np.exp(shifts)[self._blocks.of_jump] if len(shifts) else 1.0
        baselines = {k: self._model.baseline_law(theta, k, jump_multiples) for k in set(strata.tolist())}
        multiples = self._model.multiples(theta, fitted_rows.coding(table), strata)
        return self._model.distribution(theta, members, multiples, [baselines[k] for k in strata.tolist()])

    def _how_to_fit_a_frailty(self) -> str:
        """The remedy in an error about a model without a frailty, as "fit one, as with dependence='gamma'"."""
        return f"fit one, as with {self._model.dependence.replaced_by('gamma')}"

    @quiet
    def frailties(self) -> pd.Series | pd.DataFrame:
        """The mean of each cluster's frailty, given its data.

        Returns
        -------
        Series or DataFrame
            It has a row for each cluster. If there are several frailties, it has a column for each.
        """
        dependence = self._model.dependence
        frailties = [j for j, entry in enumerate(dependence.entries) if isinstance(entry, Factor) and entry._is_frailty]
        if not frailties:
            raise ValueError(f"This model has {dependence.title} and no frailty; {self._how_to_fit_a_frailty()}.")
        names = dependence.exposure and dependence.exposure.factors
        rows = self._model.rows
        index = rows.cluster_labels  # without clusters, the table's own index
        if rows.roles.cluster is not None:
            index = index.to_flat_index().set_names([rows.roles.cluster])
        columns = [names[j] if names else j for j in frailties]
        means = pd.DataFrame(self._model.posterior_means(self._estimate.estimates, frailties), index, columns)
        return means.iloc[:, 0].rename("frailty") if len(frailties) == 1 else means

    @quiet
    def test_independence(self) -> LikelihoodRatio:
        """Test against independent rows by the likelihood ratio. A small p-value speaks for the dependence.

        Independence lies on the boundary of the parameters' range. So with q parameters of dependence, the ratio is
        compared with an even mixture of chi-squared distributions with q - 1 and q degrees of freedom. That is exact in
        large samples for one parameter, and approximate for more. Ties that the model takes for single events cannot
        happen under independence at all, and give a p-value of 0.

        Returns
        -------
        `LikelihoodRatio`
        """
        model = self._model
        null_model = replace(model, dependence=ClusterDependence.read("none", None), marginal=False)
        null_problem = RegressionProblem(null_model, model.rows.weights)
        q = self._estimate.size - null_problem.parameter_count
        if q < 1:
            raise ValueError(f"This model has no parameter of dependence to test; {self._how_to_fit_a_frailty()}.")
        if null_problem.measure() != self._estimate.measure:
            return LikelihoodRatio(np.inf, 0.0)
        statistic = 2 * (self.loglik - find_maximum(null_problem).point.value)
        if statistic < _NEGLIGIBLE_STATISTIC:
            return LikelihoodRatio(0.0, 1.0)
        return LikelihoodRatio(statistic, float(np.nansum(stats.chi2.sf(statistic, [q - 1, q])) / 2))

    @quiet
    def plot(self, kind: str = "survival", *, by: Hashable | None = None, ax: Axes | None = None) -> Axes:
        """Draw the fit. This needs matplotlib, from the extra ``plot``.

        Parameters
        ----------
        kind : {"survival", "hazard_ratios"}
            "survival" shows each group's fitted curve beside its Kaplan-Meier estimate, or the mean number of events if
            the rows have a ``start``. "hazard_ratios" shows those ratios with their 95% intervals.
        by : column name, optional
            The strata, the member or a covariate that makes the groups. By default it is the first with few values.
        ax : matplotlib axes, optional

        Returns
        -------
        matplotlib axes
        """
        if choice("kind", kind, ("survival", "hazard_ratios")) == "survival":
            return curves.plot(self._model, self._estimate.estimates, by, ax)
        if self.coef.empty:
            raise ValueError("This fit has no covariates, and so no hazard ratios; use kind='survival'.")
        return interval_plot(self.hazard_ratios(), "hazard ratio, with its 95% interval", ax)
