"""The base class of all distributions, and those derived from another."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.checks import brief, choice, objects
from .._core.errors import WrongTypeError
from .._core.types import Array, Names
from .._fitting.estimate import fit
from .._fitting.protocol import Parametrisation
from .._fitting.result import FitResult
from .._hazards.scipy_laws import ScipyHazard
from .._numerics.logspace import quiet
from .._plotting.models import KINDS
from .._registry import Entry, registry
from .._transforms.base import Margins
from .._transforms.transformed_law import TransformedLaw
from .copula import SurvivalCopula
from .dependence import Dependence
from .model import Recipe, as_argument


class _OnClassOrInstance:
    """A method whose first argument is the instance, or the class if there is none."""

    def __init__(self, function: Callable[..., FitResult]) -> None:
        self._function, self.__doc__ = function, function.__doc__

    def __get__(self, instance: Any, owner: type) -> Callable[..., FitResult]:
        return self._function.__get__(owner if instance is None else instance)


class Distribution(Dependence):
    """The methods that all multivariate distributions share.

    Examples
    --------
    >>> from mrf_stats import Distribution, MRFPareto
    >>> isinstance(MRFPareto(2, 3.0), Distribution)
    True
    """

    @property
    def params(self) -> dict[str, Any]:
        """Each constructor parameter's broadcast value, in the constructor's order."""
        return {name: as_argument(value) for name, value in self._recipe().arguments.items()}

    @property
    def paper(self) -> Entry:
        """The registry entry with this model's sources."""
        maker = self._recipe().maker
        return maker.paper if isinstance(maker, Distribution) else registry[maker.__name__]

    def _names_of(self, chosen: Array) -> Names:
        return self._names and tuple(self._names[i] for i in chosen)

    def _of_components(self, chosen: Array) -> "Distribution":
        recipe = Recipe(self, "marginal", {"components": tuple(chosen.tolist())})
        return Derived(recipe, self._transformed.restrict(chosen), self._names_of(chosen))

    @quiet
    def marginal(self, components: Any) -> Any:
        """The univariate law of one component, or the multivariate law of a list of them.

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

    def survival_copula(self) -> SurvivalCopula:
        """The law of the uniforms ``S_i(X_i)``, with ``cdf``, ``sf``, ``pdf``, ``logpdf``, ``rvs`` and ``corr``."""
        return SurvivalCopula(self)

    @quiet
    def with_margins(self, margins: Sequence[Any] | Mapping[str, Any] | Any) -> "Distribution":
        """The same dependence under other margins.

        Parameters
        ----------
        margins : frozen scipy distribution, or one per component
            Any continuous laws.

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
        law = law.for_ranks()
        own = [law.margin(i) for i in range(self._dim)]
        for i in np.flatnonzero([clock._may_never_end for clock in own]):
            raise ValueError(f"Component {i} may never fail, so it has no ranks; give its curve a positive last rate.")
        return Derived(
            Recipe(self, "with_margins", {"margins": clocks}), TransformedLaw(law, Margins(own, clocks)), self._names
        )

    def plot(self, kind: str = "scatter", *, ax: Any = None, **options: Any) -> Any:
        """Draw the model with matplotlib and return the axes.

        Parameters
        ----------
        kind : {"scatter", "survival", "density", "exposure", "pickands", "cte", "default_count"}
        ax : matplotlib axes, optional
        **options
            ``i`` and ``k`` choose a pair; ``size`` and ``random_state`` set a scatter's draws;
            ``components`` those of "cte"; ``t`` the horizon of "default_count".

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

    def _parametrise(self, fixed: dict[str, Any], names: Names) -> Parametrisation:
        raise ValueError(
            f"{self!r} has no parameters of its own; fit the family instead, perhaps with margins='ranks'."
        )

    @_OnClassOrInstance
    def fit(
        self: Any,
        data: Any,
        *,
        censored: Any = None,
        resolution: Any = None,
        weights: Any = None,
        margins: str = "model",
        method: str = "auto",
        **options: Any,
    ) -> FitResult:
        """Estimate the parameters: on the class from scratch, on an instance from its structure and values.

        Parameters
        ----------
        data : array_like or DataFrame, shape (n, d)
            NaN is a missing value, which is integrated out.
        censored : array_like of bool, shape (n, d), optional
            True where only ``X > data`` is known.
        resolution : float or one per component, optional
            The values are rounded to multiples of this; the likelihood is that of the boxes.
        weights : array_like, shape (n,), optional
            How many times each row occurred.
        margins : {"model", "ranks"}
            "ranks" fits the dependence alone.
        method : {"auto", "mle", "pairwise", "moments"}
            "auto" is the full likelihood where that is feasible, and otherwise pairwise.
        **options
            ``fix_<parameter>=`` holds a parameter; its NaN entries stay free. On the class, the structure:
            ``exposure``, ``comonotonic``, ``subordinator``, ``factors``, ``family`` or ``baseline``.

        Returns
        -------
        FitResult

        Warns
        -----
        FitWarning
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
        return fit(self, data, censored, resolution, weights, margins, method, fixed, structure)


def require_distribution(dist: Any) -> None:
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
    def params(self) -> dict[str, Any]:
        """The parameters of the model this one derives from, and the arguments of the derivation."""
        return self._made.maker.params | super().params
