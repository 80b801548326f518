"""A fit to a table of values, and its result."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._core import randomness
from ..._core.checks import choice
from ..._core.errors import InfeasibleError
from ..._core.observations import Observations, read_observations
from ..._core.parallel import Progress
from ..._core.types import Argument, Array, Names, Rng, Seed, Workers
from ..._core.unpacking import DerivedArgument
from ..._numerics.logspace import quiet
from ..._plotting.fits import probability_plots, quantile_plots
from ..._registry import Entry
from ..._transforms.transformed_law import TransformedLaw
from ..inference.bootstrap import GoodnessOfFit, Replicate, resampled_weights, run_replicates
from ..inference.estimate import Estimate, estimate, refit
from ..inference.report import Report, require_no_rows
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


def _estimator_like(dist: Fitted, fixed: dict[str, object], original: Estimate, data: Observations) -> Estimator:
    """An estimator for ``data`` with the method and margins of the ``original`` fit. ``dist`` gives one start."""
    model = Parametrised(dist._for_fitting(None), fixed)
    return choose_estimator(model, data, original.margins, original.method, starts_from_given=True)


def _refitted(
    dist: Fitted,
    fixed: dict[str, object],
    original: Estimate,
    censoring: Censoring,
    from_rows: bool,
    test: bool,
    rng: np.random.Generator,
) -> Array | None:
    """The estimates from one bootstrap sample or, for a ``test``, its goodness-of-fit distance; None if the fit fails.

    The sample is drawn ``from_rows`` of the original table, or else from the fitted model ``dist``.
    """
    by_ranks = original.margins == "ranks"
    if from_rows:
        data = censoring.data.reweighted(resampled_weights(censoring.data.weights, rng))
    else:
        data = simulate(dist._transformed, censoring, by_ranks, rng)
    estimator = _estimator_like(dist, fixed, original, data)
    theta = refit(estimator)
    if theta is None or not test:
        return theta
    return np.array([Diagnostics(estimator.model.at(theta), data, by_ranks, censoring.is_stopped).distance()])


def _in_single_precision(values: Array) -> Array:
    """A float for each value that is equal for values that agree in single precision, whatever their range.

    It is the mantissa as a float32, plus 4 times the binary exponent.
    """
    mantissas, exponents = np.frexp(values)
    return mantissas.astype(np.float32) + 4 * exponents.astype(float)


class FitResult(Report, Generic[M]):
    """The result of `Distribution.fit`, with the estimates and their uncertainty.

    As in scipy, it unpacks into the model's constructor, so that ``MRFPareto(*fit)`` is the fitted model. After
    ``margins=``, the model is no longer of that family; use `dist`.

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
        self._dist = dist
        self._data = data
        self._fixed = fixed

    def __getstate__(self) -> dict[str, object]:
        """What a pickle holds: the model, the data as plain arrays, the fixed values and the estimate's fields."""
        data = {name: getattr(self._data, name) for name in ("low", "high", "weights", "entry", "resolution", "names")}
        return {"dist": self._dist, "data": data, "fixed": self._fixed, **vars(self._estimate)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        estimate_fields = dict(state)
        dist = estimate_fields.pop("dist")
        data = estimate_fields.pop("data")
        fixed = estimate_fields.pop("fixed")
        read = Observations.of_values if "x" in data else Observations  # release 0.1.0 stored values and flags
        FitResult.__init__(self, dist, read(**data), fixed, Estimate(**estimate_fields))

    @property
    def dist(self) -> M:
        """The fitted model."""
        return self._dist

    @property
    def _by_ranks(self) -> bool:
        return self._estimate.margins == "ranks"

    def _build_problem(self) -> Estimator:
        return _estimator_like(self._dist, self._fixed, self._estimate, self._data)

    @cached_property
    def _estimable(self) -> Estimable:
        return self._dist._for_fitting(None)

    def _model_at(self, theta: Array, rows: object) -> randomness.Seeded:
        require_no_rows(rows)
        return cast(randomness.Seeded, self._estimable._with_values(theta))

    @cached_property
    def _censoring(self) -> Censoring:
        return Censoring(self._data)

    def _diagnostics(self) -> Diagnostics:
        """The comparison of the fitted model's survival curves with the data's Kaplan-Meier estimates."""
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
        """A function that draws a bootstrap sample and returns its estimates or, for a ``test``, its lack of fit.

        ``resample`` is "rows" or "model". None means the model, unless data like these cannot be drawn from it.
        """
        obstacle = None if resample == "rows" else self._obstacle_to_draws()
        if obstacle and resample == "model":
            raise InfeasibleError(f"{obstacle}; use bootstrap(resample='rows'), and judge the fit by its plot.")
        from_rows = resample == "rows" or obstacle is not None
        return partial(_refitted, self._dist, self._fixed, self._estimate, self._censoring, from_rows, test)

    def _data_and_widths(self) -> tuple[ArrayLike, ArrayLike]:
        """Fingerprints of the data and of their intervals' widths, which do not depend on the order of the columns."""
        data = self._data
        entry = np.empty((0, data.dim)) if data.entry is None else data.entry
        columns = np.vstack([np.nan_to_num(data.x), data.failed, entry]).T + 0.0  # the sum turns -0.0 into 0.0
        columns = _in_single_precision(columns)
        order = np.argsort([column.tobytes() for column in columns])  # matching by name may have reordered them
        fingerprint = np.append(columns[order], data.weights)
        if self._by_ranks:
            return fingerprint, 0
        widths = np.where(data.failed, data.high, 0) - np.where(data.failed, data.low, 0)
        return fingerprint, widths[:, order]

    @property
    def params(self) -> dict[str, Argument]:
        """The fitted model's constructor arguments."""
        return dict(self.dist.params)

    def __iter__(self) -> Iterator[object]:
        """The values of `params`. Margins and clocks are marked, so that a family's constructor can refuse them."""
        for name, value in self.params.items():
            yield DerivedArgument(value) if name in ("margins", "subordinators") and isinstance(value, tuple) else value

    @property
    def nobs(self) -> float:
        """The number of rows, counted by their weights."""
        return self._data.size

    def _kind_of_values(self) -> str:
        """The summary's words for what the fit saw of the data."""
        if self._by_ranks:
            return "ranks"
        if not self._data.has_intervals:
            return "exact values"
        return "intervals" if self._data.resolution is None else "rounded values"

    def _facts(self) -> dict[str, str]:
        """The lines of the summary on the method, the size of the table, and its censored and missing values."""
        data = self._data
        censored = data.weights @ data.censored.sum(1)
        missing = data.weights @ data.missing.sum(1)
        return {
            "Method": f"{_METHODS[self.method]}, on {self._kind_of_values()}",
            "Rows": f"{self.nobs:,.10g}, of {data.dim} components",
            "Censored, missing": f"{censored:,.10g}, {missing:,.10g}",
        }

    def _title(self) -> str:
        return self.dist.paper.cls.__name__

    def __repr__(self) -> str:
        return f"<FitResult: {self.dist!r}, loglik={self.loglik:.4f}, method={self.method!r}, success={self.success}>"

    @quiet
    def score(
        self,
        data: ArrayLike | pd.DataFrame | Mapping[str, ArrayLike],
        *,
        censored: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        entry: ArrayLike | None = None,
    ) -> float:
        """The total log-likelihood of new data, for cross-validation. Higher is better.

        It is in the units of `loglik`, which it equals on the fitted data. So it keeps the fit's resolution, its pairs
        and its bins of ranks. Scores can be compared where `compare` accepts the fits. With fitted margins, the score
        of a model with ties can also be set against that of one without, since its bins stand in for a density.

        Parameters
        ----------
        data, censored, weights, upper, entry
            As in `Distribution.fit`.

        Returns
        -------
        float
            It is ``-inf`` if the model cannot produce some row.

        Examples
        --------
        >>> from mrf_stats import MOExponential, MRFPareto
        >>> x = MRFPareto(2, 2.0).rvs(600, random_state=0)
        >>> MRFPareto.fit(x[:300]).score(x[300:]) > MOExponential.fit(x[:300]).score(x[300:])
        True
        """
        names, dim = self._data.names, self._data.dim
        new = read_observations(data, names, censored, None, weights, upper, entry, like=self._data)
        total = cast(Estimator, self._problem).score(self._estimate.estimates, new.in_order_of(names, dim))
        if np.isnan(total):
            raise InfeasibleError("The likelihood of some row of data is lost to cancellation; leave out extreme rows.")
        return total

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
        null_statistics = run_replicates(replicate, n, entropy, workers, progress)[:, 0]
        pvalue = float((1 + np.sum(null_statistics >= statistic)) / (1 + len(null_statistics)))
        return GoodnessOfFit(statistic, pvalue, null_statistics)

    @quiet
    def plot(self, kind: str = "both", *, ax: Axes | Array | None = None) -> Axes | Array:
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
        diagnostics = self._diagnostics()
        names = self._data.names
        if kind == "qq":
            if self._by_ranks:
                raise ValueError("A fit to ranks has no margins to show; use kind='dependence'.")
            return quantile_plots(diagnostics.quantile_curves(), names, ax)
        margins_title = "Margins (from ranks)" if self._by_ranks else "Margins"
        dependence_title = "First failure in a pair"
        if diagnostics.is_stopped.any():
            margins_title = "Causes of failure"
            dependence_title = "First failure"
        panels = {}
        if kind != "dependence":
            panels[margins_title] = diagnostics.margin_curves()
        if kind != "margins":
            panels[dependence_title] = diagnostics.pair_curves()
        return probability_plots(panels, names, ax)


def fit(
    model: Estimable,
    data: Observations,
    fixed: dict[str, object],
    margins: str,
    method: str,
    starts_from_given: bool,
    progress: Progress,
    notes: list[str],
    errors: str,
) -> FitResult[M]:
    """The result of estimating the numbers of ``model``, but those that are ``fixed``; its structure is kept.

    If ``starts_from_given``, the model's own values are one of the starts. ``notes`` are added to the fit's message.
    """
    estimator = quiet(choose_estimator)(Parametrised(model, fixed), data, margins, method, starts_from_given)
    estimator.notes += notes
    fitted = estimate(estimator, progress, errors)
    dist = cast(M, estimator.model.model._with_values(fitted.estimates))
    return FitResult(dist, data, copy.deepcopy(fixed), fitted)
