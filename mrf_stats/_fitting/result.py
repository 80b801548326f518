"""The result of a fit."""

import copy
import textwrap
from collections.abc import Iterator, Sequence
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar, cast

import numpy as np
import pandas as pd

from .._core import limits, randomness
from .._core.checks import OPEN_PROBABILITY, choice, integer, scalar
from .._core.errors import FitWarning, InfeasibleError, warn
from .._core.observations import Observations
from .._core.parallel import Progress, run_tasks
from .._core.public_names import PickledByPublicName
from .._core.types import Argument, Array, FloatArray, Rng, Seed, Workers
from .._numerics.logspace import quiet
from .._plotting.fits import probability_plots
from .._registry import Entry
from . import diagnostics
from .estimate import Estimate, estimate
from .estimators import Estimator, choose_estimator
from .intervals import Profile, wald_intervals
from .parameters import Estimable, Parametrised
from .resampling import Bootstrap, GoodnessOfFit, Replication

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METHODS = {"mle": "maximum likelihood", "pairwise": "pairwise likelihood", "moments": "rank moments"}


class Fitted(Estimable, Protocol):
    """What a result shows of its model."""

    @property
    def params(self) -> dict[str, Argument]: ...

    @property
    def paper(self) -> Entry: ...


M = TypeVar("M", bound=Fitted)


class _Text(str):
    """Text that shows as itself at a prompt."""

    __repr__ = str.__str__


class FitResult(Generic[M], metaclass=PickledByPublicName):
    """Estimates with their uncertainty, as ``fit`` returns them. It unpacks into the model's constructor.

    Examples
    --------
    >>> from mrf_stats import MRFPareto
    >>> x = MRFPareto(2, 3.0, [1, 10]).rvs(2000, random_state=0)
    >>> fit = MRFPareto.fit(x)
    >>> fit.success, MRFPareto(*fit) == fit.dist
    (True, True)
    >>> list(fit.to_frame().index)
    ['shape[0]', 'scale[0]', 'scale[1]']
    """

    def __init__(self, dist: M, data: Observations, fixed: dict[str, object], found: Estimate) -> None:
        self._dist, self._data, self._fixed, self._found = dist, data, fixed, found
        self._intervals: dict[tuple[float, str], tuple[Array, Array]] = {}

    def __getstate__(self) -> dict[str, object]:
        data = {name: getattr(self._data, name) for name in ("low", "high", "weights", "entry", "resolution", "names")}
        return {"dist": self._dist, "data": data, "fixed": self._fixed, **vars(self._found)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        found = dict(state)
        dist, data, fixed = (found.pop(name) for name in ("dist", "data", "fixed"))
        read = Observations.of_values if "x" in data else Observations  # release 0.1.0 stored values and flags
        FitResult.__init__(self, dist, read(**data), fixed, Estimate(**found))

    @property
    def dist(self) -> M:
        """The fitted model."""
        return self._dist

    @property
    def loglik(self) -> float:
        """The log-likelihood; a sum over pairs for a pairwise fit, and NaN for moments."""
        return self._found.loglik

    @property
    def success(self) -> bool:
        """Whether the estimate is a verified maximum."""
        return self._found.success

    @property
    def message(self) -> str:
        """How the search ended, naming any parameter on a boundary or not identified."""
        return self._found.message

    @property
    def method(self) -> str:
        """Which of "mle", "pairwise" and "moments" ran."""
        return self._found.method

    @property
    def _by_ranks(self) -> bool:
        return self._found.margins == "ranks"

    @cached_property
    def _estimator(self) -> Estimator:
        return choose_estimator(
            Parametrised(self._dist, self._fixed), self._data, self._found.margins, self.method, True
        )

    @property
    def params(self) -> dict[str, Argument]:
        """The fitted model's constructor arguments."""
        return dict(self.dist.params)

    def __iter__(self) -> Iterator[object]:
        return iter(self.params.values())

    def _by_argument(self, values: Array) -> dict[str, FloatArray]:
        arguments = np.array(self._found.arguments)
        return {name: values[arguments == name] for name in dict.fromkeys(self._found.arguments)}

    @property
    def _errors(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self._found.covariance), 0))

    @property
    def stderr(self) -> dict[str, FloatArray]:
        """Standard errors by argument, in the order of `to_frame`; NaN if fixed, on a boundary or not identified."""
        return self._by_argument(self._errors)

    @property
    def nobs(self) -> float:
        """The number of rows, counted by their weights."""
        return self._data.size

    @property
    def aic(self) -> float:
        """Akaike's criterion; for a pairwise fit, its composite version."""
        return float(2 * self._found.penalty - 2 * self.loglik)

    @property
    def bic(self) -> float:
        """The Bayesian criterion; for a pairwise fit, its composite version."""
        return float(np.log(self.nobs) * self._found.penalty - 2 * self.loglik)

    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        labels = self._found.labels
        return pd.DataFrame(self._found.covariance.copy(), index=labels, columns=labels)

    @quiet
    def _ends(self, level: float, method: str) -> tuple[Array, Array]:
        """The intervals' ends, and which of them are those of the likelihood ratio."""
        if (level, method) not in self._intervals:
            ends, status = wald_intervals(self._found, level), np.array(self._found.status)
            profiled = (status != "fixed") & (method == "profile")
            checked = np.isfinite(ends[0]) & ~profiled & self.success & (self._found.inflation is not None)
            if profiled.any() or (checked.any() and not self._estimator.is_concave):
                profile = Profile(self._estimator, self._found, level)
                profiled[checked] = [profile.contradicts(k, ends[:, k]) for k in np.flatnonzero(checked).tolist()]
                for k in np.flatnonzero(profiled).tolist():
                    ends[:, k] = profile.interval(k)
            self._intervals[level, method] = ends, profiled
        return self._intervals[level, method]

    def conf_int(self, level: float = 0.95, *, method: str = "wald") -> pd.DataFrame:
        """Confidence intervals in the columns ``lower`` and ``upper``, which stay inside each parameter's range.

        Parameters
        ----------
        level : float
        method : {"wald", "profile"}
            A profile interval holds the values that a likelihood-ratio test accepts, and exists on a boundary too.
            Wald's comes from the standard error; where the likelihood plainly contradicts it, the profile replaces it.

        Examples
        --------
        >>> from mrf_stats import MOExponential
        >>> fit = MOExponential.fit([[1, 5], [2, 4], [4, 3], [6, 1]])  # no ties, so no common shock
        >>> fit.conf_int(method="profile").loc["rates[2]"].round(2).tolist()
        [0.0, 0.23]
        """
        ends, _ = self._ends(scalar("level", level, OPEN_PROBABILITY), choice("method", method, ("wald", "profile")))
        return pd.DataFrame({"lower": ends[0], "upper": ends[1]}, index=self._found.labels)

    def to_frame(self) -> pd.DataFrame:
        """A row per parameter: its estimate, standard error and 95% interval, and a note on any that is unusual."""
        table = pd.DataFrame({"estimate": self._found.estimates, "stderr": self._errors}, index=self._found.labels)
        notes = np.where(self._ends(0.95, "wald")[1], "profile", self._found.status).tolist()
        return pd.concat([table, self.conf_int()], axis=1).assign(note=notes)

    def _facts(self) -> dict[str, str]:
        data = self._data
        censored, missing = (data.weights @ marks.sum(1) for marks in (data.censored, data.missing))
        likelihood = "ranks" if self._by_ranks else "exact values" if data.resolution is None else "rounded values"
        return {
            "Method": f"{_METHODS[self.method]}, on {likelihood}",
            "Standard errors": self._found.uncertainty,
            "Rows": f"{self.nobs:,.10g}, of {data.dim} components",
            "Censored, missing": f"{censored:,.10g}, {missing:,.10g}",
            "Free parameters": str(self._found.size),
            "Log-likelihood": f"{self.loglik:.4f}",
            "AIC, BIC": f"{self.aic:.2f}, {self.bic:.2f}",
        }

    def _title(self) -> str:
        return f"{self.dist.paper.cls.__name__} fit"

    def _table(self) -> pd.DataFrame:
        return self.to_frame().rename(columns={"lower": "[0.025", "upper": "0.975]", "stderr": "std err", "note": ""})

    def summary(self) -> str:
        """The fit as a table of text."""
        table = self._table().to_string(float_format="{:.5g}".format, na_rep="-", col_space=10).splitlines()
        table = [line.rstrip() for line in table]
        width = max(72, *map(len, table))
        facts = [f"{name + ':':<19}{text}" for name, text in self._facts().items()]
        lines = [self._title(), "=" * width, *facts, "-" * width, *table, "=" * width]
        return _Text("\n".join(lines + textwrap.wrap(self.message, width)))

    def __repr__(self) -> str:
        return f"<FitResult: {self.dist!r}, loglik={self.loglik:.4f}, method={self.method!r}, success={self.success}>"

    def _repr_html_(self) -> str:
        facts = "".join(f"<tr><th>{name}</th><td>{escape(text)}</td></tr>" for name, text in self._facts().items())
        table = self._table().to_html(float_format="{:.5g}".format, na_rep="-", max_rows=40, border=0)
        return f"<table><caption><b>{self._title()}</b></caption>{facts}</table>{table}<p>{escape(self.message)}</p>"

    def _replicate(
        self, n: int, workers: Workers, entropy: int, progress: Progress, from_rows: bool = False, test: bool = False
    ) -> list[tuple[Array, float]]:
        limits.require(integer("n", n, 2), limits.REPLICATES, "n", "a few thousand replicates are plenty")
        task = Replication(
            self._dist, self._fixed, self._data, self._found.margins, self.method, entropy, from_rows, test
        )
        replicates = run_tasks(task.run, range(n), workers, progress, "bootstrap")
        results = [result for result in replicates if result is not None]
        if len(results) < max(2, n / 2):
            raise InfeasibleError(
                f"Only {len(results)} of {n} replicates could be fitted; use more data or a simpler model."
            )
        if len(results) < 0.98 * n:
            warn(f"{n - len(results)} of {n} replicates could not be fitted and are left out.", FitWarning)
        return results

    def bootstrap(
        self,
        n: int = 200,
        workers: Workers = 1,
        *,
        random_state: Seed = None,
        rng: Rng = None,
        progress: Progress = None,
        resample: str = "model",
    ) -> Bootstrap:
        """Refit ``n`` data sets like the original.

        Parameters
        ----------
        n : int
        workers : int or concurrent.futures.Executor
            The result does not depend on it. Processes are faster than threads here.
        random_state, rng
            As in ``rvs``.
        progress : bool or callable, optional
            By default a line on a terminal once the run is long; a callable gets (done, total).
        resample : {"model", "rows"}
            Draw from the fitted model, and censor, round and blank like the data; or draw rows of the data with
            replacement, which does not assume that the model is right.

        Returns
        -------
        Bootstrap
            With ``samples``, ``stderr``, ``conf_int(level)`` and ``failed``.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> fit = MRFPareto.fit(MRFPareto(2, 1.5).rvs(300, random_state=0))
        >>> fit.bootstrap(20, random_state=0).samples.shape
        (20, 3)
        """
        from_rows = choice("resample", resample, ("model", "rows")) == "rows"
        results = self._replicate(n, workers, randomness.draw_entropy(None, random_state, rng), progress, from_rows)
        samples = pd.DataFrame([theta for theta, _ in results], columns=self._found.labels)
        meaningless = np.isin(self._found.status, ["fixed", "unidentified", "to 0", "to infinity"])
        return Bootstrap(samples, self._by_argument(np.where(meaningless, np.nan, samples.std())), n - len(results))

    @quiet
    def goodness_of_fit(
        self,
        n: int = 199,
        workers: Workers = 1,
        *,
        random_state: Seed = None,
        rng: Rng = None,
        progress: Progress = None,
    ) -> GoodnessOfFit:
        """Test the model against the data; a small ``pvalue`` speaks against it.

        The statistic adds up Cramér-von Mises distances between the model and Kaplan-Meier estimates,
        for each margin and for the first failure in pairs. Its null distribution comes from `bootstrap`,
        whose arguments this takes.

        Examples
        --------
        >>> from mrf_stats import MOExponential, MRFPareto
        >>> x = MRFPareto(2, 1.5).rvs(300, random_state=0)
        >>> MOExponential.fit(x).goodness_of_fit(19, random_state=0).pvalue
        0.05
        """
        statistic = diagnostics.distance(self.dist._transformed, self._data, self._by_ranks)
        results = self._replicate(n, workers, randomness.draw_entropy(None, random_state, rng), progress, test=True)
        null = np.array([distance for _, distance in results])
        return GoodnessOfFit(statistic, float((1 + np.sum(null >= statistic)) / (1 + len(null))), null)

    @quiet
    def plot(self, kind: str = "both", *, ax: "Axes | Sequence[Axes] | None" = None) -> "Axes | Sequence[Axes]":
        """Plot the model's probabilities against Kaplan-Meier estimates; a good fit follows the diagonal.

        Parameters
        ----------
        kind : {"both", "margins", "dependence"}
            Dependence is shown by the first failure in pairs, with both margins put on one scale.
        ax : matplotlib axes, or two of them, optional

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> len(MRFPareto.fit(MRFPareto(2, 1.5).rvs(300, random_state=0)).plot())
        2
        """
        kind, model, data = choice("kind", kind, ("both", "margins", "dependence")), self.dist._transformed, self._data
        hazards, panels = diagnostics.marginal_hazards(model, data, self._by_ranks), {}
        if kind != "dependence":
            panels["Margins (from ranks)" if self._by_ranks else "Margins"] = diagnostics.margin_curves(
                model, data, hazards
            )
        if kind != "margins":
            panels["First failure in a pair"] = diagnostics.pair_curves(model, data, hazards)
        return probability_plots(panels, data.names, ax)


def fit(
    model: M,
    data: Observations,
    fixed: dict[str, object],
    margins: str,
    method: str,
    from_own_values: bool,
    progress: Progress,
    notes: list[str],
) -> FitResult[M]:
    """Estimate the numbers of a model whose structure is kept."""
    estimator = quiet(choose_estimator)(Parametrised(model, fixed), data, margins, method, from_own_values)
    estimator.notes += notes
    found, warnings = estimate(estimator, progress)
    for message in warnings:
        warn(message, FitWarning)
    return FitResult(cast(M, estimator.model.model)._with_values(found.estimates), data, copy.deepcopy(fixed), found)
