"""The result of a fit."""

import textwrap
from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._core import randomness
from .._core.checks import OPEN_PROBABILITY, choice, integer, scalar
from .._core.errors import FitWarning, InfeasibleError, warn
from .._core.parallel import Progress, run_tasks
from .._core.public_names import PickledByPublicName
from .._core.types import Array, Seed, Workers
from .._numerics.logspace import quiet
from .._plotting.fits import probability_plots
from . import diagnostics
from .data import Observations
from .plan import Settings
from .resampling import Bootstrap, GoodnessOfFit, Replication

_METHODS = {"mle": "maximum likelihood", "pairwise": "pairwise likelihood", "moments": "rank moments"}


class _Text(str):
    """Text that shows as itself at a prompt."""

    __repr__ = str.__str__


def _field(name: str, doc: str) -> Any:
    return property(lambda self: self._fields[name], doc=doc)


class FitResult(metaclass=PickledByPublicName):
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

    dist = _field("dist", "The fitted model.")
    loglik = _field("loglik", "The log-likelihood; a sum over pairs for a pairwise fit, and NaN for moments.")
    success = _field("success", "Whether the estimate is a verified optimum.")
    message = _field("message", "How the search ended, naming any parameter on a boundary or not identified.")
    method = _field("method", "Which of 'mle', 'pairwise' and 'moments' ran.")

    def __init__(self, fields: dict[str, Any]) -> None:
        self._fields = fields

    def __getstate__(self) -> dict[str, Any]:
        return self._fields

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._fields = state

    @property
    def _data(self) -> Observations:
        return Observations(**self._fields["data"])

    @property
    def _by_ranks(self) -> bool:
        return bool(self._fields["margins"] == "ranks")

    @property
    def params(self) -> dict[str, Any]:
        """The fitted model's constructor arguments."""
        return dict(self.dist.params)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.params.values())

    def _by_argument(self, values: Array) -> dict[str, Array]:
        arguments = np.array(self._fields["arguments"])
        return {name: values[arguments == name] for name in dict.fromkeys(self._fields["arguments"])}

    @property
    def _errors(self) -> Array:
        return np.sqrt(np.maximum(np.diag(self._fields["covariance"]), 0))

    @property
    def stderr(self) -> dict[str, Array]:
        """Standard errors by argument, in the order of `to_frame`; NaN if fixed, on a boundary or not identified."""
        return self._by_argument(self._errors)

    @property
    def nobs(self) -> float:
        """The number of rows, counted by their weights."""
        return self._data.size

    @property
    def aic(self) -> float:
        """Akaike's criterion; for a pairwise fit, its composite version."""
        return float(2 * self._fields["penalty"] - 2 * self.loglik)

    @property
    def bic(self) -> float:
        """The Bayesian criterion; for a pairwise fit, its composite version."""
        return float(np.log(self.nobs) * self._fields["penalty"] - 2 * self.loglik)

    def cov(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        labels = self._fields["labels"]
        return pd.DataFrame(self._fields["covariance"].copy(), index=labels, columns=labels)

    @quiet
    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Wald intervals in the columns ``lower`` and ``upper``, which stay inside each parameter's range.

        They are symmetric in the log of a positive parameter, and in the root of one that may be 0.
        """
        half = stats.norm.isf((1 - scalar("level", level, OPEN_PROBABILITY)) / 2) * self._errors * [[-1], [1]]
        (lower, upper, closed), value = np.reshape(self._fields["ranges"], (-1, 3)).T, self._fields["estimates"]
        gap = value - lower
        curved = lower + gap * np.where(closed, np.maximum(1 + half / gap / 2, 0) ** 2, np.exp(half / gap))
        ends = np.clip(np.where(lower < 0, value + half, curved), lower, upper)
        return pd.DataFrame({"lower": ends[0], "upper": ends[1]}, index=self._fields["labels"])

    def to_frame(self) -> pd.DataFrame:
        """A row per parameter: its estimate, standard error, 95% interval, and a note if it has none."""
        table = pd.DataFrame(
            {"estimate": self._fields["estimates"], "stderr": self._errors}, index=self._fields["labels"]
        )
        return pd.concat([table, self.conf_int()], axis=1).assign(note=self._fields["status"])

    def _facts(self) -> dict[str, str]:
        data = self._data
        censored, missing = (data.weights @ marks.sum(1) for marks in (data.censored, np.isnan(data.x)))
        likelihood = "ranks" if self._by_ranks else "exact values" if data.resolution is None else "rounded values"
        return {
            "Method": f"{_METHODS[self.method]}, on {likelihood}",
            "Standard errors": self._fields["uncertainty"],
            "Rows": f"{self.nobs:,.10g}, of {data.dim} components",
            "Censored, missing": f"{censored:,.10g}, {missing:,.10g}",
            "Free parameters": str(self._fields["size"]),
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
        self, n: int, workers: Workers, entropy: int, progress: Progress, test: bool
    ) -> list[tuple[Array, float]]:
        settings = Settings(self._fields["margins"], self.method, from_given=True, only_given=True)
        task = Replication(self.dist, self._fields["fixed"], self._data, settings, entropy, test)
        replicates = run_tasks(task.run, range(integer("n", n, 2)), workers, progress, "bootstrap")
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
        rng: Any = None,
        progress: Progress = None,
    ) -> Bootstrap:
        """Refit ``n`` data sets drawn from the fitted model, censored, rounded and missing like the original.

        Parameters
        ----------
        n : int
        workers : int or concurrent.futures.Executor
            The result does not depend on it. Processes are faster than threads here.
        random_state, rng
            As in ``rvs``.
        progress : bool or callable, optional
            By default a line on a terminal once the run is long; a callable gets (done, total).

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
        results = self._replicate(n, workers, randomness.draw_entropy(None, random_state, rng), progress, False)
        samples = pd.DataFrame([theta for theta, _ in results], columns=self._fields["labels"])
        meaningless = np.isin(self._fields["status"], ["fixed", "unidentified", "to 0", "to infinity"])
        return Bootstrap(samples, self._by_argument(np.where(meaningless, np.nan, samples.std())), n - len(results))

    @quiet
    def goodness_of_fit(
        self,
        n: int = 199,
        workers: Workers = 1,
        *,
        random_state: Seed = None,
        rng: Any = None,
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
        results = self._replicate(n, workers, randomness.draw_entropy(None, random_state, rng), progress, True)
        null = np.array([distance for _, distance in results])
        return GoodnessOfFit(statistic, float((1 + np.sum(null >= statistic)) / (1 + len(null))), null)

    @quiet
    def plot(self, kind: str = "both", *, ax: Any = None) -> Any:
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
        kind, joint, data = choice("kind", kind, ("both", "margins", "dependence")), self.dist._transformed, self._data
        hazards, panels = diagnostics.marginal_hazards(joint, data, self._by_ranks), {}
        if kind != "dependence":
            panels["Margins (from ranks)" if self._by_ranks else "Margins"] = diagnostics.margin_curves(
                joint, data, hazards
            )
        if kind != "margins":
            panels["First failure in a pair"] = diagnostics.pair_curves(joint, data, hazards)
        return probability_plots(panels, data.names, ax)
