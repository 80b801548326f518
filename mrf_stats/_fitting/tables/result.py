"""A fit to a table of values, and its result."""

import copy
from collections.abc import Iterator
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from ..._core import randomness
from ..._core.checks import choice
from ..._core.errors import InfeasibleError
from ..._core.observations import Observations
from ..._core.parallel import Progress
from ..._core.types import Argument, Array, Names, Rng, Seed, Workers
from ..._numerics.logspace import quiet
from ..._plotting.fits import probability_plots, quantile_plots
from ..._registry import Entry
from ..._transforms.transformed_law import TransformedLaw
from ..inference.bootstrap import GoodnessOfFit, Replicate, resampled_weights, run_replicates
from ..inference.estimate import Estimate, estimate, refit
from ..inference.report import Report
from ..parameters import Estimable, Parametrised
from .base_estimator import Estimator
from .censoring import Censoring
from .diagnostics import Diagnostics
from .estimator_choice import choose_estimator
from .simulated_data import simulate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_METHODS = {"mle": "maximum likelihood", "pairwise": "pairwise likelihood", "moments": "rank moments"}


class Fitted(Protocol):
    """What a result needs of its model."""

    _transformed: TransformedLaw

    def _for_fitting(self, names: Names) -> Estimable: ...

    @property
    def params(self) -> dict[str, Argument]: ...

    @property
    def paper(self) -> Entry: ...


M = TypeVar("M", bound=Fitted)


def _estimator(dist: Fitted, fixed: dict[str, object], found: Estimate, data: Observations) -> Estimator:
    return choose_estimator(Parametrised(dist._for_fitting(None), fixed), data, found.margins, found.method, True)


def _refitted(
    dist: Fitted,
    fixed: dict[str, object],
    found: Estimate,
    censoring: Censoring,
    from_rows: bool,
    test: bool,
    rng: np.random.Generator,
) -> Array | None:
    """A replicate's estimates or, for a ``test``, its distance from its own fit."""
    by_ranks = found.margins == "ranks"
    if from_rows:
        data = censoring.data.reweighted(resampled_weights(censoring.data.weights, rng))
    else:
        data = simulate(dist._transformed, censoring, by_ranks, rng)
    estimator = _estimator(dist, fixed, found, data)
    theta = refit(estimator)
    if theta is None or not test:
        return theta
    return np.array([Diagnostics(estimator.model.at(theta), data, by_ranks, censoring.is_stopped).distance()])


class FitResult(Report, Generic[M]):
    """The result of `Distribution.fit`, with the estimates and their uncertainty.

    As in scipy, it unpacks into the model's constructor, so that ``MRFPareto(*fit)`` is the fitted model.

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
        super().__init__(found)
        self._dist, self._data, self._fixed = dist, data, fixed

    def __getstate__(self) -> dict[str, object]:
        data = {name: getattr(self._data, name) for name in ("low", "high", "weights", "entry", "resolution", "names")}
        return {"dist": self._dist, "data": data, "fixed": self._fixed, **vars(self._estimate)}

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
    def _by_ranks(self) -> bool:
        return self._estimate.margins == "ranks"

    def _build_problem(self) -> Estimator:
        return _estimator(self._dist, self._fixed, self._estimate, self._data)

    @cached_property
    def _censoring(self) -> Censoring:
        return Censoring(self._data)

    def _diagnostics(self) -> Diagnostics:
        return Diagnostics(self.dist._transformed, self._data, self._by_ranks, self._censoring.is_stopped)

    def _obstacle_to_draws(self) -> str | None:
        """Why data like these cannot be drawn from the model; None if they can."""
        if not self._data.can_be_simulated:
            return (
                "Data with upper= or entry= cannot be drawn from the model, since what set those bounds is not modelled"
            )
        if self._censoring.follows_unknown_rule:
            return "Many values are censored at another component's failure, by no rule that holds in all rows"
        return None

    def _replicate(self, resample: str | None, test: bool = False) -> Replicate:
        obstacle = None if resample == "rows" else self._obstacle_to_draws()
        if obstacle and resample == "model":
            raise InfeasibleError(f"{obstacle}; use bootstrap(resample='rows'), and judge the fit by its plot.")
        from_rows = resample == "rows" or obstacle is not None
        return partial(_refitted, self._dist, self._fixed, self._estimate, self._censoring, from_rows, test)

    def _data_and_widths(self) -> tuple[ArrayLike, ArrayLike]:
        data = self._data
        entry = np.empty((0, data.dim)) if data.entry is None else data.entry
        columns = np.vstack([np.nan_to_num(data.x), data.failed, entry]).T + 0.0
        columns = np.frexp(columns)[0].astype(np.float32) + 4 * np.frexp(columns)[1].astype(float)  # rounded alike
        order = np.argsort([column.tobytes() for column in columns])  # matching by name may have reordered them
        widths = (
            0
            if self._by_ranks
            else np.where(data.failed, data.high, 0)[:, order] - np.where(data.failed, data.low, 0)[:, order]
        )
        return np.append(columns[order], data.weights), widths

    @property
    def params(self) -> dict[str, Argument]:
        """The fitted model's constructor arguments."""
        return dict(self.dist.params)

    def __iter__(self) -> Iterator[object]:
        return iter(self.params.values())

    @property
    def nobs(self) -> float:
        """The number of rows, counted by their weights."""
        return self._data.size

    def _facts(self) -> dict[str, str]:
        data = self._data
        censored, missing = (data.weights @ marks.sum(1) for marks in (data.censored, data.missing))
        intervals = "intervals" if data.resolution is None else "rounded values"
        likelihood = "ranks" if self._by_ranks else intervals if data.has_intervals else "exact values"
        return {
            "Method": f"{_METHODS[self.method]}, on {likelihood}",
            "Rows": f"{self.nobs:,.10g}, of {data.dim} components",
            "Censored, missing": f"{censored:,.10g}, {missing:,.10g}",
        }

    def _title(self) -> str:
        return self.dist.paper.cls.__name__

    def __repr__(self) -> str:
        return f"<FitResult: {self.dist!r}, loglik={self.loglik:.4f}, method={self.method!r}, success={self.success}>"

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
        """Test the model against the data. A small p-value speaks against it.

        The statistic adds up the squared gaps (Cramér-von Mises distances) between the model and Kaplan-Meier
        estimates, for each margin and for the first failure in pairs. With competing risks, where a failure ends the
        watch on the other components, it compares each cause's hazard instead. Its null distribution comes from a
        bootstrap from the model, so the test is not available for data with ``upper`` or ``entry``.

        Parameters
        ----------
        n, workers, random_state, rng, progress
            As in `bootstrap`.

        Returns
        -------
        `GoodnessOfFit`

        Examples
        --------
        >>> from mrf_stats import MOExponential, MRFPareto
        >>> x = MRFPareto(2, 1.5).rvs(300, random_state=0)
        >>> MOExponential.fit(x).goodness_of_fit(19, random_state=0).pvalue
        0.05
        """
        replicate = self._replicate("model", test=True)
        entropy = randomness.draw_entropy(None, random_state, rng, use="goodness of fit")
        statistic = self._diagnostics().distance()
        null = run_replicates(replicate, n, entropy, workers, progress)[:, 0]
        return GoodnessOfFit(statistic, float((1 + np.sum(null >= statistic)) / (1 + len(null))), null)

    @quiet
    def plot(self, kind: str = "both", *, ax: "Axes | Array | None" = None) -> "Axes | Array":
        """Plot the model's probabilities against the data's. A good fit follows the diagonal.

        The data's probabilities are Kaplan-Meier estimates, which allow for censoring. With competing risks they are
        those of each cause's hazard, and of the row's first failure. This needs matplotlib, from the extra ``plot``.

        Parameters
        ----------
        kind : {"both", "margins", "dependence", "qq"}
            "dependence" shows the first failure in pairs, with both margins put on one scale, and "both" puts that
            beside the margins. "qq" compares quantiles instead, with a panel for each margin.
        ax : matplotlib axes, or one for each panel, optional

        Returns
        -------
        matplotlib axes, or an array of them

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> len(MRFPareto.fit(MRFPareto(2, 1.5).rvs(300, random_state=0)).plot())
        2
        """
        kind = choice("kind", kind, ("both", "margins", "dependence", "qq"))
        diagnostics, names = self._diagnostics(), self._data.names
        if kind == "qq":
            if self._by_ranks:
                raise ValueError("A fit to ranks has no margins to show; use kind='dependence'.")
            return quantile_plots(diagnostics.quantile_curves(), names, ax)
        titles = "Margins (from ranks)" if self._by_ranks else "Margins", "First failure in a pair"
        if diagnostics.is_stopped.any():
            titles = "Causes of failure", "First failure"
        panels = {}
        if kind != "dependence":
            panels[titles[0]] = diagnostics.margin_curves()
        if kind != "margins":
            panels[titles[1]] = diagnostics.pair_curves()
        return probability_plots(panels, names, ax)


def fit(
    model: Estimable,
    data: Observations,
    fixed: dict[str, object],
    margins: str,
    method: str,
    from_own_values: bool,
    progress: Progress,
    notes: list[str],
    errors: str,
) -> FitResult[M]:
    """Estimate the numbers of a model whose structure is kept."""
    estimator = quiet(choose_estimator)(Parametrised(model, fixed), data, margins, method, from_own_values)
    estimator.notes += notes
    found = estimate(estimator, progress, errors)
    return FitResult(cast(M, estimator.model.model._with_values(found.estimates)), data, copy.deepcopy(fixed), found)
