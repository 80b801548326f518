"""What the result of every kind of fit offers: its numbers, their uncertainty, and a summary."""

from __future__ import annotations

import textwrap
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from html import escape

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core import randomness
from ..._core.checks import OPEN_PROBABILITY, choice, scalar
from ..._core.errors import WrongTypeError
from ..._core.parallel import Progress, run_tasks
from ..._core.pickling import PickledByPublicName
from ..._core.types import Array, FloatArray, Rng, Seed, Workers
from ..._numerics.logspace import quiet
from .bootstrap import Bootstrap, Replicate, run_replicates
from .estimate import Estimate
from .intervals import Profile, wald_intervals
from .problem import Problem
from .statistics import Statistic, by_delta_method

_TABLE_LEVEL = 0.95  # of the intervals in a table of estimates
_LEAST_SUMMARY_WIDTH = 72  # in characters
_LEAST_COLUMN_WIDTH = 10  # in characters
_MOST_HTML_ROWS = 40  # a notebook shows a longer table without its middle


class _Text(str):
    """Text that shows as itself at a prompt."""

    __repr__ = str.__str__


def require_no_rows(rows: object) -> None:
    """Refuse the argument ``rows`` of a fit that is no regression."""
    if rows is not None:
        raise WrongTypeError("rows chooses a regression's prediction, but this fit has only one model; leave it out.")


class Report(metaclass=PickledByPublicName):
    """The numbers of a fit, with their intervals and a summary.

    A subclass holds the data, from which it can pose its problem again for intervals and a bootstrap.
    """

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self._intervals: dict[tuple[float, str], tuple[Array, Array]] = {}  # by level and method
        self._profiles: dict[float, Profile] = {}  # by level

    @abstractmethod
    def _build_problem(self) -> Problem:
        """The problem that this fit solved, built again from the data."""

    @abstractmethod
    def _replicate(self, resample: str | None) -> Replicate:
        """A function that gives the estimates from data drawn from the "model", or from the data's own "rows"."""

    @abstractmethod
    def _model_at(self, theta: Array, rows: object) -> randomness.Seeded:
        """A new model with the parameters ``theta``. For a regression it is the prediction for these ``rows``."""

    @abstractmethod
    def _data_and_widths(self) -> tuple[ArrayLike, ArrayLike]:
        """Two fingerprints: one equal for fits to the same data, and one for fits to intervals of the same widths."""

    @abstractmethod
    def _title(self) -> str:
        """A short name of the fitted model, for the summary's heading and the rows of `compare`."""

    @abstractmethod
    def _facts(self) -> dict[str, str]:
        """The lines of the summary that describe the method and the data, by their labels."""

    @property
    @abstractmethod
    def nobs(self) -> float:
        """The number of independent rows, counted by their weights."""

    @cached_property
    def _problem(self) -> Problem:
        """The problem that this fit solved, built when it is first needed."""
        return self._build_problem()

    @property
    def loglik(self) -> float:
        """The log-likelihood. It is a sum over pairs for a pairwise fit, and NaN for a fit by moments."""
        return self._estimate.loglik

    @property
    def success(self) -> bool:
        """Whether the estimate is a verified maximum."""
        return self._estimate.success

    @property
    def message(self) -> str:
        """How the search ended, naming any parameter on a boundary or not identified."""
        return self._estimate.message

    @property
    def method(self) -> str:
        """Which of "mle", "pairwise" and "moments" ran."""
        return self._estimate.method

    def _by_argument(self, values: Array) -> dict[str, FloatArray]:
        """A value for each parameter, split into an array for each argument of the model."""
        arguments = np.array(self._estimate.arguments)
        return {name: values[arguments == name] for name in dict.fromkeys(self._estimate.arguments)}

    @property
    def _errors(self) -> Array:
        """The standard error of each parameter; NaN where it has none."""
        return np.sqrt(np.maximum(np.diag(self._estimate.covariance), 0))

    @property
    def stderr(self) -> dict[str, FloatArray]:
        """The standard errors, as a dict with a flat array for each argument of the model.

        They are in the order of `to_frame`. An entry is NaN if its parameter is fixed, lies on a boundary, or is not
        determined by the data.
        """
        return self._by_argument(self._errors)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, where lower is better.

        For a pairwise fit, its penalty allows for the overlap of the pairs.
        """
        return float(2 * self._estimate.penalty - 2 * self.loglik)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, where lower is better.

        For a pairwise fit, its penalty allows for the overlap of the pairs.
        """
        return float(np.log(self.nobs) * self._estimate.penalty - 2 * self.loglik)

    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, as a ``DataFrame``."""
        labels = self._estimate.labels
        return pd.DataFrame(self._estimate.covariance.copy(), index=labels, columns=labels)

    def _profile(self, k: int, level: float) -> Profile:
        """The profile likelihood that gives the interval of parameter k. By default one serves all parameters."""
        if level not in self._profiles:
            self._profiles[level] = Profile(self._problem, self._estimate, level)
        return self._profiles[level]

    def _needs_profile(self, wald_ends: Array, level: float, method: str) -> Array:
        """A mask of the parameters that get a profile interval in place of their Wald interval in ``wald_ends``.

        With ``method="profile"`` these are all but the fixed ones. Otherwise they are those of a successful fit that
        lie on a boundary, or whose Wald interval the likelihood contradicts.
        """
        status = np.array(self._estimate.status)
        is_profiled = status != "fixed" if method == "profile" else (status == "boundary") & self.success
        can_check = self.success and self._estimate.inflation is not None
        is_checked = np.isfinite(wald_ends[0]) & ~is_profiled & can_check
        if is_checked.any() and not self._problem.is_concave:
            for k in np.flatnonzero(is_checked).tolist():
                is_profiled[k] = self._profile(k, level).contradicts(k, wald_ends[:, k])
        return is_profiled

    @quiet
    def _ends(self, level: float, method: str) -> tuple[Array, Array]:
        """The intervals' ends (2, parameters), lower first, and a mask of the profile intervals. Both are cached."""
        if (level, method) not in self._intervals:
            ends = wald_intervals(self._estimate, level)
            is_profiled = self._needs_profile(ends, level, method)
            profiled = np.flatnonzero(is_profiled).tolist()
            intervals = run_tasks(lambda k: self._profile(k, level).interval(k), profiled, 1, None, "profile intervals")
            ends[:, profiled] = np.reshape(list(intervals), (-1, 2)).T
            self._intervals[level, method] = ends, is_profiled
        return self._intervals[level, method]

    def conf_int(self, level: float = 0.95, *, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals, which stay inside each parameter's range.

        Parameters
        ----------
        level : float
            The confidence level.
        method : {"wald", "profile"}
            A Wald interval comes from the standard error. A profile interval holds the values that a likelihood-ratio
            test accepts. It is always used for an estimate on its boundary, and replaces a Wald interval that the
            likelihood plainly contradicts. Where the data do not close it, it runs to the end of the range.

        Returns
        -------
        DataFrame
            It has a row for each parameter, and the columns ``lower`` and ``upper``.

        Examples
        --------
        >>> from mrf_stats import MOExponential
        >>> fit = MOExponential.fit([[1, 5], [2, 4], [4, 3], [6, 1]])  # no ties, so no common shock
        >>> fit.conf_int().loc["rates[2]"].round(2).tolist()
        [0.0, 0.23]
        """
        level = scalar("level", level, OPEN_PROBABILITY)
        method = choice("method", method, ("wald", "profile"))
        ends, _ = self._ends(level, method)
        return pd.DataFrame({"lower": ends[0], "upper": ends[1]}, index=self._estimate.labels)

    def to_frame(self) -> pd.DataFrame:
        """A table of the estimates, with their standard errors and 95% intervals.

        Returns
        -------
        DataFrame
            It has a row for each parameter, and the columns ``estimate``, ``stderr``, ``lower``, ``upper`` and
            ``note``. The note marks an unusual parameter, such as one that is fixed or on a boundary.
        """
        table = pd.DataFrame(
            {"estimate": self._estimate.estimates, "stderr": self._errors}, index=self._estimate.labels
        )
        _, profiled = self._ends(_TABLE_LEVEL, "wald")
        notes = [
            status or ("profile" if is_profile else "") for status, is_profile in zip(self._estimate.status, profiled)
        ]
        return pd.concat([table, self.conf_int(_TABLE_LEVEL)], axis=1).assign(note=notes)

    def _statistic(self, function: Callable[..., ArrayLike], rows: object) -> Statistic:
        """The user's ``function`` of a model, as a function of the parameters."""
        return Statistic(
            function, lambda theta: self._model_at(theta, rows), self._with_hidden(self._estimate.estimates)
        )

    def _with_hidden(self, theta: Array) -> Array:
        """The parameters, followed by the estimates of any numbers of the model that the table does not list."""
        return theta

    def _estimate_with_hidden(self) -> Estimate:
        """The estimate of the numbers that `_with_hidden` gives, with their covariance."""
        return self._estimate

    def _off_boundaries(self, level: float) -> list[Array]:
        """For each estimate on a boundary, all the parameters at the far end of its profile interval."""
        points = []
        for k in np.flatnonzero((np.array(self._estimate.status) == "boundary") & self.success).tolist():
            profile = self._profile(k, level)
            far_end = max(profile.interval(k), key=lambda end: abs(end - self._estimate.estimates[k]))
            points.append(self._with_hidden(profile.parameters_at(k, far_end)))
        return points

    @quiet
    def estimate(
        self, statistic: Callable[..., ArrayLike], level: float = 0.95, *, rows: object = None
    ) -> pd.DataFrame:
        """Any statistic of the fitted model, with its standard error and interval, by the delta method.

        An interval's ends are values of the statistic itself, at parameters on the edge of their confidence region. So
        they stay within its range. An estimate on a boundary adds the change up to the end of its profile interval.

        Parameters
        ----------
        statistic : callable
            It maps a model to a number or a vector. It is called about twice for each parameter and each entry. Every
            model has the same seed, so a statistic that simulates gets common random numbers.
        level : float
            The confidence level. The intervals of a vector hold one by one, and not all at once.
        rows : DataFrame or mapping of columns, optional
            For a regression, the cluster whose prediction is the model.

        Returns
        -------
        DataFrame
            It has a row for each entry, and the columns ``estimate``, ``stderr``, ``lower`` and ``upper``.

        Raises
        ------
        `InfeasibleError`
            If the statistic simulates so little that its noise hides its slopes.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> fit = MRFPareto.fit(MRFPareto(2, 3.0).rvs(2000, random_state=0))
        >>> fit.estimate(lambda model: model.min().median()).round(3)
           estimate  stderr  lower  upper
        0     0.132   0.003  0.126  0.137
        """
        level = scalar("level", level, OPEN_PROBABILITY)
        function = self._statistic(statistic, rows)
        return by_delta_method(function, self._estimate_with_hidden(), level, self._off_boundaries(level))

    def _heading(self) -> str:
        """The first line of the summary."""
        return f"{self._title()} fit"

    def _all_facts(self) -> dict[str, str]:
        """The labelled lines above the summary's table: the subclass's, and then those that every fit has."""
        return self._facts() | {
            "Standard errors": self._estimate.uncertainty,
            "Free parameters": str(self._estimate.size),
            "Log-likelihood": f"{self.loglik:.4f}",
            "AIC, BIC": f"{self.aic:.2f}, {self.bic:.2f}",
        }

    def _table(self) -> pd.DataFrame:
        """The table of estimates, with the column headings of the summary."""
        return self.to_frame().rename(columns={"lower": "[0.025", "upper": "0.975]", "stderr": "std err", "note": ""})

    def summary(self) -> str:
        """The fit as a table of text."""
        printed = self._table().to_string(float_format="{:.5g}".format, na_rep="-", col_space=_LEAST_COLUMN_WIDTH)
        table = [line.rstrip() for line in printed.splitlines()]
        width = max(_LEAST_SUMMARY_WIDTH, *map(len, table))
        facts = [f"{name + ':':<19}{text}" for name, text in self._all_facts().items()]
        lines = [self._heading(), "=" * width, *facts, "-" * width, *table, "=" * width]
        return _Text("\n".join(lines + textwrap.wrap(self.message, width)))

    def _repr_html_(self) -> str:
        """The summary as HTML, which notebooks show."""
        facts = "".join(f"<tr><th>{name}</th><td>{escape(text)}</td></tr>" for name, text in self._all_facts().items())
        table = self._table().to_html(float_format="{:.5g}".format, na_rep="-", max_rows=_MOST_HTML_ROWS, border=0)
        caption = f"<caption><b>{escape(self._heading())}</b></caption>"
        return f"<table>{caption}{facts}</table>{table}<p>{escape(self.message)}</p>"

    def bootstrap(
        self,
        n: int = 200,
        workers: Workers = 1,
        *,
        random_state: Seed = None,
        rng: Rng = None,
        progress: Progress = None,
        resample: str | None = None,
    ) -> Bootstrap:
        """Measure the uncertainty by fitting ``n`` data sets like the original.

        Parameters
        ----------
        n : int
            The number of data sets, or replicates.
        workers : int or concurrent.futures.Executor
            A number of threads, or an executor. The result does not depend on it. Processes are faster than threads
            here.
        random_state, rng
            As in `rvs`.
        progress : bool or callable, optional
            By default a long run shows a line of progress on a terminal. A callable gets ``(done, total)``.
        resample : {"model", "rows"}, optional
            "model" draws from the fitted model, with values censored, rounded and missing as in the data. If failures
            end the watch on a row, as with competing risks, they do so in the draws too. "rows" draws rows of the data
            with replacement, which does not assume that the model is right. The default is "model", unless the data
            have ``upper`` or ``entry``, or failures censor them by no plain rule. A regression draws whole clusters.

        Returns
        -------
        `Bootstrap`

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> fit = MRFPareto.fit(MRFPareto(2, 1.5).rvs(300, random_state=0))
        >>> fit.bootstrap(20, random_state=0).samples.shape
        (20, 3)
        """
        if resample is not None:
            resample = choice("resample", resample, ("model", "rows"))
        replicate = self._replicate(resample)
        entropy = randomness.draw_entropy(None, random_state, rng, use="bootstrap")
        thetas = run_replicates(replicate, n, entropy, workers, progress)
        samples = pd.DataFrame(thetas[:, : len(self._estimate.labels)], columns=self._estimate.labels)
        is_undetermined = np.isin(self._estimate.status, ["fixed", "unidentified", "to 0", "to infinity"])
        errors = np.where(is_undetermined, np.nan, samples.std())
        return Bootstrap(samples, self._by_argument(errors), n - len(thetas), self, thetas)
