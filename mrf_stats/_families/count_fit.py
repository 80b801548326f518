"""A fit to default counts, and its result."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._core import limits
from .._core.checks import NON_NEGATIVE, POSITIVE, brief, scalar, vector
from .._core.parallel import Progress
from .._core.types import Argument, Array, Names
from .._exposure import Exposure
from .._fitting.default_counts import CountModel, CountProblem, DefaultCounts, model_at, read_counts
from .._fitting.inference.bootstrap import Replicate, resampled_weights
from .._fitting.inference.estimate import Estimate, estimate, refit
from .._fitting.inference.report import Report, require_no_rows
from .._levy.subordinators import Subordinator, levy_parts
from .._numerics.logspace import quiet
from .._plotting.counts import count_plots
from .factor_family import as_template

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .marshall_olkin import MOExponential

_BAND_LEVELS = (0.05, 0.95)  # the plot's band holds 90% of counts


def _refitted(
    data: DefaultCounts, template: Subordinator, theta: Array, from_rows: bool, rng: np.random.Generator
) -> Array | None:
    """The estimates of one bootstrap replicate, searched for from ``theta``; None if the search fails.

    The periods are resampled if ``from_rows``. Otherwise new defaults are drawn from the model at ``theta``.
    """
    weights = np.ones(len(data.defaults))
    if from_rows:
        weights = resampled_weights(weights, rng)
    else:
        data = data._replace(defaults=model_at(theta, template, data).draw(data.obligors, rng))
    return refit(CountProblem(data, template, weights, theta))


class _StoredCountFit(TypedDict):
    """The pickled state of a `CountFit`. Stored fits depend on these keys."""

    family: type[MOExponential]
    data: tuple[object, ...]
    template: Subordinator
    found: dict[str, object]  # the fields of the Estimate


class CountFit(Report):
    """The result of `MOExponential.fit_counts`.

    Its standard errors, intervals, summary and bootstrap work as those of a `FitResult`, and so does `compare`.

    Examples
    --------
    >>> from mrf_stats import MOExponential
    >>> fit = MOExponential.fit_counts([2, 0, 9, 3, 1, 21, 4, 2, 6, 1], 400)
    >>> list(fit.stderr), fit.pool(100).dim
    (['rates', 'loadings', 'subordinator'], 100)
    """

    def __init__(
        self, family: type[MOExponential], data: DefaultCounts, template: Subordinator, fitted: Estimate
    ) -> None:
        super().__init__(fitted)
        self._family = family
        self._data = data
        self._template = template

    def __getstate__(self) -> _StoredCountFit:
        return _StoredCountFit(
            family=self._family, data=tuple(self._data), template=self._template, found=vars(self._estimate)
        )

    def __setstate__(self, state: _StoredCountFit) -> None:
        fitted = Estimate(**state["found"])  # type: ignore[arg-type]
        CountFit.__init__(self, state["family"], DefaultCounts._make(state["data"]), state["template"], fitted)

    @property
    def _model(self) -> CountModel:
        """The default rate and the loading of each class of obligors, and the common subordinator, at the estimates."""
        return model_at(self._estimate.estimates.copy(), self._template, self._data)

    def _model_of_names(self, model: CountModel, classes: Array, components: Names = None) -> MOExponential:
        """The ``model`` with a component for each obligor, where ``classes`` numbers each one's rating class."""
        rates, loadings, subordinator, _ = model
        matrix = sparse.hstack([sparse.eye_array(len(classes)), sparse.csc_array(loadings[classes, None])])
        return self._family(Exposure(matrix, components), [*rates[classes].tolist(), subordinator])

    def _model_at(self, theta: Array, rows: object) -> MOExponential:
        """The model with the parameters ``theta``, and one component for each class."""
        require_no_rows(rows)
        model = model_at(theta, self._template, self._data)
        return self._model_of_names(model, np.arange(len(model.rates)), self._data.names)

    @property
    def dist(self) -> MOExponential:
        """The fitted model, with one component for each class."""
        return self._model_at(self._estimate.estimates.copy(), None)

    def pool(self, sizes: ArrayLike) -> MOExponential:
        """The fitted model for a pool of names.

        Parameters
        ----------
        sizes : int, or one per class
            The number of names in each class.

        Returns
        -------
        `MOExponential`
            It has a component for each name, class after class.
        """
        counts = vector("sizes", sizes, NON_NEGATIVE, self._data.defaults.shape[1], "class", self._data.names)
        if np.any(counts % 1) or not counts.any():
            raise ValueError(f"sizes={brief(sizes)} is not allowed; pass whole numbers of names, not all 0.")
        limits.require(counts.sum(), limits.DIMENSION, "The sum of sizes", "use a smaller pool")
        return self._model_of_names(self._model, np.repeat(np.arange(len(counts)), counts.astype(int)))

    @property
    def params(self) -> dict[str, Argument]:
        """A dict of the classes' private ``rates``, their ``loadings``, and the ``subordinator``."""
        return dict(zip(("rates", "loadings", "subordinator"), self._model))

    def __iter__(self) -> Iterator[object]:
        return iter(self.dist.params.values())

    @property
    def nobs(self) -> float:
        """The number of periods."""
        return len(self._data.defaults)

    def _build_problem(self) -> CountProblem:
        """The maximum likelihood problem of this fit, in which every period has the weight 1."""
        return CountProblem(self._data, self._template, np.ones(len(self._data.defaults)))

    def _replicate(self, resample: str | None) -> Replicate:
        """A function from a random generator to the estimates for one bootstrap sample."""
        return partial(_refitted, self._data, self._template, self._estimate.estimates, resample == "rows")

    def _data_and_widths(self) -> tuple[ArrayLike, ArrayLike]:
        """The counts, which identify the data when fits are compared, and 0, as they are not interval-censored."""
        return np.append(self._data.defaults, self._data.obligors), 0

    def _title(self) -> str:
        return f"{self._family.__name__} count"

    def _facts(self) -> dict[str, str]:
        """The summary's lines on the method and the data, by their labels."""
        defaults, obligors, t = self._data[:3]
        return {
            "Method": "maximum likelihood, on default counts",
            "Subordinator": repr(self._template._arguments()["base"]).split("(")[0],
            "Periods": f"{len(defaults):,} of length {t:g}",
            "Classes": str(defaults.shape[1]),
            "Defaults": f"{defaults.sum():,.0f} in {obligors.sum():,.0f} obligor-periods",
        }

    def __repr__(self) -> str:
        return f"<CountFit: {self.dist!r}, loglik={self.loglik:.4f}, success={self.success}>"

    @quiet
    def plot(self, *, ax: Axes | Sequence[Axes] | None = None) -> Axes | Sequence[Axes]:
        """Plot each class's observed counts against the fitted mean and the band that holds 90% of counts.

        Parameters
        ----------
        ax : matplotlib axes, one for each class, optional
        """
        model = self._model
        defaults, obligors, t, names, periods = self._data
        means = obligors * -np.expm1(-model.rates * t - model.subordinator(model.loadings, t))
        low, high = (model.quantiles(obligors, q) for q in _BAND_LEVELS)
        return count_plots(periods, np.array([defaults, means, low, high]), names, ax)


@quiet
def fit_counts(
    family: type[MOExponential],
    defaults: object,
    obligors: object,
    t: float,
    subordinator: object,
    progress: Progress,
) -> CountFit:
    """The maximum likelihood fit for `MOExponential.fit_counts`, which describes the arguments."""
    data = read_counts(defaults, obligors, scalar("t", t, POSITIVE))
    given = cast(Subordinator, as_template(subordinator))
    parts = levy_parts(given, "fit_counts")
    if len(parts) != 1 or not parts[0].jumps or not parts[0].jumps.level(t) or not given._is_plain():
        raise ValueError(
            f"subordinator={given!r} has no known law at one time; "
            "pass one of Gamma, InverseGaussian, CompoundPoisson, Poisson and Stable."
        )
    template = given._with_multipliers()
    problem = CountProblem(data, template, np.ones(len(data.defaults)))
    return CountFit(family, data, template, estimate(problem, progress))
