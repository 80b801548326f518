"""The base class of all distributions, and those derived from another."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core.checks import brief, choice, objects
from .._core.errors import WrongTypeError
from .._core.observations import read_observations
from .._core.parallel import Progress
from .._core.types import Argument, Array, ByComponent, Names
from .._exposure.matrix import ExposureLike
from .._fitting.parameters import Estimable
from .._fitting.tables.margins import with_chosen_margins, with_families
from .._fitting.tables.result import FitResult, fit
from .._hazards.curves import Curve
from .._hazards.scipy_family import FamilyHazard
from .._hazards.scipy_laws import Frozen, ScipyHazard
from .._laws.base import for_ranks
from .._laws.derived.reflected import reflected
from .._levy.subordinators import Subordinator
from .._numerics.logspace import quiet
from .._plotting.models import KINDS
from .._registry import Entry, registry
from .._transforms.base import Margins
from .._transforms.composed import on_baselines
from .._transforms.transformed_law import TransformedLaw
from .._univariate.base import UnivariateLaw
from .copula import SurvivalCopula
from .dependence import Dependence
from .model import Recipe, as_argument
from .parameter_tree import ParameterTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _OnClassOrInstance:
    """A method whose first argument is the instance, or the class if there is none."""

    def __init__(self, function: Callable[..., "FitResult[Distribution]"]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type) -> Callable[..., "FitResult[Distribution]"]:
        return self._function.__get__(owner if instance is None else instance)


class Distribution(Dependence, ParameterTree):
    """The base class of all multivariate distributions, with the methods that they share.

    A distribution describes :math:`d` *components* :math:`X_i`, such as lifetimes or losses. It is frozen: its
    parameters are set when it is built. You do not call this class, but a family such as `MRFPareto`.

    Notes
    -----
    - An argument that chooses a component takes its position, counted from 0, or its name.
    - The last axis of a point holds the components. Points of shape (..., d) give results of shape (...), and a point
      with a NaN gives NaN.
    - If the components have names, summaries such as `mean` and `corr` are pandas objects, and labelled arguments are
      matched by name. Otherwise summaries are arrays.
    - A *margin* is the distribution of one component. A *tie* is the failure of several components in one event.
    - Distributions can be pickled, and compared with ``==``.

    Examples
    --------
    >>> from mrf_stats import Distribution, MRFPareto
    >>> isinstance(MRFPareto(2, 3.0), Distribution)
    True
    """

    @property
    def params(self) -> dict[str, Argument]:
        """A dict of the constructor's arguments, in its order, with single values broadcast."""
        return {name: as_argument(value) for name, value in self._recipe().arguments.items()}

    @property
    def paper(self) -> Entry:
        """The `Entry` of the `registry` that lists this model's sources."""
        maker = self._recipe().maker
        return maker.paper if isinstance(maker, Distribution) else registry[maker.__name__]

    def _names_of(self, chosen: Array) -> Names:
        return self._names and tuple(self._names[i] for i in chosen)

    def _of_components(self, chosen: Array) -> "Distribution":
        recipe = Recipe(self, "marginal", {"components": tuple(chosen.tolist())})
        return Derived(recipe, self._transformed.restrict(chosen), self._names_of(chosen))

    @overload
    def marginal(self, components: int | str) -> UnivariateLaw: ...  # type: ignore[overload-overlap]

    @overload
    def marginal(self, components: Iterable[int | str]) -> "Distribution": ...

    @quiet
    def marginal(self, components: int | str | Iterable[int | str]) -> "UnivariateLaw | Distribution":
        """The distribution of one component, or the joint distribution of several.

        Parameters
        ----------
        components : int or str, or a list of them
            A list also sets the order of the components in the result.

        Returns
        -------
        `UnivariateLaw` or `Distribution`
            The first for one position or name, and the second for a list.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> model = MRFPareto(3, 3.0, [2, 4, 6])
        >>> float(model.marginal(1).mean()), model.marginal([2, 0]).mean()
        (2.0, array([3., 1.]))
        """
        if isinstance(components, str) or not np.iterable(components):
            i = self._position("components", components)
            return self._margin(i)._made_by(self, "marginal", i)
        part = self._of_components(self._positions("components", components))
        part._source = self._source
        return part

    @quiet
    def given(self, at: ByComponent | None = None, above: ByComponent | None = None) -> "Distribution":
        """The distribution of the other components, given that some have failed and some have survived.

        The conditions are ``X[k] == at[k]`` and ``X[k] > above[k]``. Times are still counted from the start.

        Parameters
        ----------
        at : mapping or Series, optional
            From components, by position or name, to the times at which they failed. Equal times are one event where
            `pdf` takes them as one. The other components may have failed earlier, or in one of these events, which
            gives that time a positive probability.
        above : mapping or Series, optional
            From components to times that they are known to outlive.

        Returns
        -------
        `ConditionalDistribution`
            The joint distribution of the components that are not in ``at``, in their order.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> rest = MRFPareto(3, 2.0).given(at={0: 1.0}, above={1: 4.0})
        >>> rest.mean().round(8), round(float(rest.sf([4.0, 6.0])), 8)
        (array([7., 3.]), 0.125)
        """
        from .conditional import given

        return given(self, at, above)

    def survival_copula(self) -> SurvivalCopula:
        """The dependence without the margins.

        Returns
        -------
        `SurvivalCopula`
            The joint distribution of the uniform variables :math:`S_i(X_i)`, where :math:`S_i` is the survival function
            of component :math:`i`.
        """
        return SurvivalCopula(self)

    @quiet
    def with_margins(
        self, margins: Frozen | Sequence[Frozen] | Mapping[str, Frozen], *, reflect: bool = False
    ) -> "Distribution":
        """The same dependence under other margins.

        Parameters
        ----------
        margins : frozen scipy distribution, or one per component
            Any continuous distributions, including scipy's newer objects such as ``stats.Normal()``.
        reflect : bool
            If True, the survival copula joins the distribution functions instead of the survival functions, so that
            what held for early failures holds for large values. Min-stable models then describe maxima.

        Returns
        -------
        `Distribution`
            Its `fit` estimates the margins together with the dependence.

        Examples
        --------
        >>> from mrf_stats import Gamma, MSMVE_F2
        >>> from scipy import stats
        >>> model = MSMVE_F2(2, Gamma(1.0)).with_margins([stats.norm(5), stats.lognorm(0.5)])
        >>> model.value_at_risk(0.5)
        array([5., 1.])
        """
        law, listed = self._transformed.law, objects("margins", margins, self._dim, "component", self._names)
        clocks = tuple(ScipyHazard(f"margins[{i}]", frozen, lifetime=False) for i, frozen in enumerate(listed))
        for i in np.flatnonzero([law.margin(i)._may_be_infinite for i in range(self._dim)]):
            raise ValueError(f"Component {i} may never fail, so it has no ranks; give it a hazard that never ends.")
        law = reflected(for_ranks(law)) if reflect else for_ranks(law)
        own = [law.margin(i) for i in range(self._dim)]
        arguments = {"margins": clocks} | ({"reflect": True} if reflect else {})
        return WithMargins(
            Recipe(self, "with_margins", arguments), TransformedLaw(law, Margins(own, clocks)), self._names
        )

    @quiet
    def with_baseline(self, baseline: Frozen | Curve | Sequence[Frozen | Curve]) -> "Distribution":
        r"""These lifetimes on another scale of time, set by a baseline hazard.

        A component with the old lifetime :math:`Y` fails when the baseline's cumulative hazard :math:`H` reaches
        :math:`Y`. So the new survival function at :math:`x` is the old one at :math:`(H_1(x_1), \dots, H_d(x_d))`.

        Parameters
        ----------
        baseline : `HazardCurve` or frozen scipy distribution, or one per component
            A scipy distribution must lie on (0, inf), and its cumulative hazard is ``-logsf``.

        Returns
        -------
        `Distribution`

        Examples
        --------
        >>> from mrf_stats import MOExponential
        >>> from scipy import stats
        >>> round(float(MOExponential(2, 0.5).with_baseline(stats.weibull_min(2)).logsf([1, 3])), 10)
        -4.5
        """
        law, transform = self._transformed
        if transform.support()[0].min() < 0:
            raise ValueError(f"{self!r} can be negative, so it holds no cumulative hazards; use with_margins instead.")
        listed = objects("baseline", baseline, self._dim, "component", self._names)
        clocks = tuple(
            own if isinstance(own, Curve) else ScipyHazard(f"baseline[{i}]", own) for i, own in enumerate(listed)
        )
        recipe = Recipe(self, "with_baseline", {"baseline": clocks})
        return Derived(recipe, TransformedLaw(law, on_baselines(transform, clocks)), self._names)

    def time_changed(
        self, exposure: ExposureLike, subordinators: Subordinator | Sequence[Subordinator] | Mapping[str, Subordinator]
    ) -> "Distribution":
        """These lifetimes Y on random clocks: X_i = inf{t: sum_j A_ij S_j(t) >= Y_i}.

        Those whom one jump of a clock carries past their Y_i fail at exactly the same time. Probabilities are
        averages over the clocks, and warn with their error where that is above 1e-6 (for densities, 1e-4).
        Draws are exact to rounding, except for `Stable` of an index other than 1/2, Sato processes and your own
        subordinators: there all but the 256 largest jumps between a time and its double act through their mean,
        which moves a probability by an estimated 1e-5 at most for `Stable`, and 1e-3 for the others.

        Parameters
        ----------
        exposure : exposure
            The loadings A, with a row for each component, in any form that `Exposure.parse` takes.
        subordinators : one subordinator, or one per column
            The independent processes S_j. They may have drifts, and be additive.

        Examples
        --------
        >>> from mrf_stats import CIR, Drift, Exposure, FactorModel, Gamma
        >>> diffusive = FactorModel(Exposure.independent(2), CIR(kappa=0.5, theta=0.1, sigma=0.2, v0=0.05))
        >>> model = diffusive.time_changed(2, Drift(0.5) + 0.25 * Gamma(0.5))
        >>> round(float(model.sf([2, 5])), 4), round(float(model.tie_probability()), 4)
        (0.6055, 0.0362)
        """
        from .time_changed import TimeChanged  # a subclass of this class

        return TimeChanged(self, exposure, subordinators)

    def plot(self, kind: str = "scatter", *, ax: "Axes | None" = None, **options: object) -> "Axes":
        """Draw the model. This needs matplotlib, from the extra ``plot``.

        Parameters
        ----------
        kind : str
            - "scatter" shows draws of a pair.
            - "survival" and "density" show contours of a pair's `sf`, and of its `pdf` apart from ties.
            - "exposure" shows the exposure matrix.
            - "pickands" shows the `pickands` function of a min-stable pair.
            - "cte" shows each component's `cte` against the level.
            - "default_count" shows the distribution of the number of failures.
        ax : matplotlib axes, optional
            Where to draw.
        **options
            ``i=0`` and ``k=1`` choose the pair. ``size=2000`` and ``random_state=0`` set a scatter's draws.
            ``components`` chooses those of "cte", by default all. ``t`` is the horizon of "default_count", by default
            about the time by which a typical component fails with probability 0.1.

        Returns
        -------
        matplotlib axes

        Examples
        --------
        >>> from mrf_stats import Gamma, MOExponential
        >>> MOExponential(2, Gamma(1.0)).plot("pickands").get_ylabel()
        'Pickands function A(t)'
        """
        return quiet(KINDS[choice("kind", kind, list(KINDS))])(self, ax, **options)

    @classmethod
    def _template(cls, dim: int, names: Names, **structure: Any) -> "Distribution":
        """A model of the requested structure, whose numbers are only placeholders."""
        raise ValueError(f"{cls.__name__} has no parameters of its own; call fit on one of the families.")

    def _for_fitting(self, names: Names) -> Estimable:
        """This model with every number that a fit estimates, and named after the data if it has no names."""
        raise ValueError(
            f"{self!r} has no parameters of its own; fit the family instead, perhaps with margins='ranks'."
        )

    @_OnClassOrInstance
    def fit(
        self: Any,
        data: "ArrayLike | pd.DataFrame | Mapping[str, ArrayLike]",
        *,
        censored: ArrayLike | None = None,
        resolution: ArrayLike | str | None = None,
        weights: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        margins: str | Frozen | Sequence[Frozen] | Mapping[str, Frozen] = "model",
        reflect: bool = False,
        method: str = "auto",
        errors: str = "auto",
        progress: Progress = None,
        **options: Any,
    ) -> "FitResult[Distribution]":
        """Estimate the parameters from data.

        Called on a class, as ``MRFPareto.fit(data)``, it starts from scratch. Called on a model, it keeps that model's
        structure, and also tries its values as a start.

        Parameters
        ----------
        data : array_like, DataFrame or mapping of columns, shape (n, d)
            One row for each observation. Columns with names are matched by name. NaN is a missing value, and the rest
            of its row still counts.
        censored : array_like of bool, shape (n, d), optional
            True where only ``X > data`` is known.
        resolution : float, one per component, or "auto", optional
            The values are rounded to multiples of this, so each stands for the interval ``data ± resolution / 2``.
            "auto" finds the grid that each column lies on, if any.
        weights : array_like, shape (n,), optional
            How many times each row occurred.
        upper : array_like, shape (n, d), optional
            Each value lies in (``data``, ``upper``]. Equal ends mean an exact value, and ``inf`` a censored one. Data
            at or below the start of the support say only that the value is at most ``upper``.
        entry : array_like, shape (n, d), optional
            The row is seen only because every value exceeded its entry, as with a deductible.
        margins : "model", "ranks", or scipy distributions
            "model" keeps the family's own margins, and "ranks" fits the dependence alone. A scipy family, or a frozen
            distribution to start from, is fitted together with the dependence. Pass one for all components, or one for
            each. Its ``loc`` is held if the support starts there.
        reflect : bool
            As in `with_margins`.
        method : {"auto", "mle", "pairwise", "moments"}
            "mle" maximises the full likelihood, and "pairwise" a sum of the log-likelihoods of pairs of components.
            "moments" matches Spearman's rank correlations. "auto" is "mle" where that is feasible, and otherwise
            "pairwise".
        errors : {"auto", "model", "sandwich"}
            "model" takes the standard errors from the curvature of the likelihood, which assumes that the model is
            right. "sandwich" also uses the spread of the rows' scores, and holds under a wrong model too. "auto" is
            "model" unless the sandwich is plainly larger. Fits to pairs, ranks or moments have only the sandwich.
        progress : bool or callable, optional
            By default a slow fit shows a line of progress on a terminal. A callable gets ``(done, total)``.
        **options
            ``fix_<parameter>=`` holds a parameter at the given value, and its NaN entries stay free. On a class, the
            keywords ``exposure``, ``comonotonic``, ``subordinator``, ``factors``, ``family`` and ``baseline`` set the
            structure. Each family's notes say which it takes.

        Returns
        -------
        `FitResult`
            Its ``dist`` is the fitted model.

        Warns
        -----
        `FitWarning`
            If the optimum is not verified, or the data have ties that the model cannot produce.

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> x = MOExponential(Exposure.common_shock(2), [1, 2, 3]).rvs(20_000, random_state=0)
        >>> MOExponential.fit(x).params["rates"].round()
        array([1., 2., 3.])
        """
        fixed = {name.removeprefix("fix_"): value for name, value in options.items() if name.startswith("fix_")}
        structure = {name: value for name, value in options.items() if not name.startswith("fix_")}
        is_model, method = (
            isinstance(self, Distribution),
            choice("method", method, ("auto", "mle", "pairwise", "moments")),
        )
        _require_structure(self, structure)
        seen = read_observations(data, self.names if is_model else None, censored, resolution, weights, upper, entry)
        template = self if is_model else self._template(seen.dim, seen.names, **structure)
        notes, passed = [seen.grid_text()] if isinstance(resolution, str) else [], seen.names
        seen = seen.in_order_of(template.names, template.dim)
        model = with_chosen_margins(template._for_fitting(seen.names), margins, reflect, seen, passed)
        fixed = {name: value for name, value in fixed.items() if value is not None}
        kind = "ranks" if isinstance(margins, str) and margins == "ranks" else "model"
        return fit(model, seen, fixed, kind, method, is_model, progress, notes, errors)


def _require_structure(subject: Distribution | type[Distribution], structure: Mapping[str, object]) -> None:
    known = [name for name in inspect.signature(subject._template).parameters if name not in ("dim", "names")]
    for name in structure:
        if name not in known:
            raise WrongTypeError(f"fit has no keyword {name!r} here; the structure is set by {', '.join(known)}.")
        if isinstance(subject, Distribution):
            raise WrongTypeError(
                f"A model keeps its structure; to set {name}, call {type(subject).__name__}.fit instead."
            )


def require_distribution(dist: object) -> None:
    if not isinstance(dist, Distribution):
        raise WrongTypeError(
            f"dist={brief(dist)} is not a multivariate distribution; pass a model such as MRFPareto(2, 3.0)."
        )


class Derived(Distribution):
    """A margin, a change of margins or the shocks of another distribution."""

    def __init__(self, recipe: Recipe, joint: TransformedLaw, names: Names) -> None:
        self._made = recipe
        self._start(joint, names, recipe.maker._source)

    def _recipe(self) -> Recipe:
        return self._made

    @property
    def params(self) -> dict[str, Argument]:
        """The parameters of the model this one derives from, and the arguments of the derivation."""
        return self._made.maker.params | super().params


class WithMargins(Derived):
    """What `Distribution.with_margins` returns."""

    def _for_fitting(self, names: Names) -> Estimable:
        maker, _, arguments = self._made
        margins = [FamilyHazard.of(f"margins[{i}]", clock.frozen) for i, clock in enumerate(arguments["margins"])]
        return with_families(maker._for_fitting(names), margins, "reflect" in arguments)
