"""Mulinacci's Marshall-Olkin model with dependent shocks."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from typing import Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core import limits
from .._core.aligned_arguments import by_component, paired
from .._core.checks import NON_NEGATIVE, REAL, Domain, as_floats, choice, objects, scalar
from .._core.parameters import Axis, Field
from .._core.tables import named_columns
from .._core.types import Array, FloatArray, Names, Seed, Summary, Values
from .._core.unpacking import refusing_derived_fits
from .._distributions.base import Derived, Distribution
from .._distributions.model import Recipe
from .._exposure.forms import as_names
from .._hazards.any_law import as_hazard
from .._hazards.scipy_laws import Frozen
from .._laws.paired.copulas import GENERATORS, Copulas
from .._laws.paired.laws import ShockLaw, lifetime_law
from .._laws.paired.pairs import NEVER, GeneralPairs, ProportionalPairs
from .._measures.association import association
from .._measures.ties import collapse_integrals
from .._numerics.logspace import log_add, quiet
from .._registry import registry
from .._transforms.base import BaselineTransform, Identity, Scaling
from .._transforms.transformed_law import TransformedLaw
from . import shock_starts

T = TypeVar("T")

_GAMMA = Field(NON_NEGATIVE, "component, after the exogenous gamma_0", per_time=True)
_LAM = Field(NON_NEGATIVE, "component (gamma has one more)", per_time=True)
_LARGEST_FITTED_BETA = 1000.0  # a fit searches no further towards comonotonicity
_BETA = Field(REAL, "component", ceiling=_LARGEST_FITTED_BETA)


def _length(value: object) -> int:
    """The number of entries in an argument, where a string or a scalar counts as one."""
    is_one = isinstance(value, str) or getattr(value, "shape", None) == ()
    return len(value) if isinstance(value, Sized) and not is_one else 1


def _names_in(*arguments: object) -> Names:
    """The components' names from the first argument whose labels give any; None if none does."""
    for argument in arguments:
        labels = argument.index if isinstance(argument, pd.Series) else named_columns(argument)
        names = as_names("component", labels)
        if names:
            return names
    return None


def _beside_names(name: str, value: T, names: object) -> T | Array:
    """The argument called ``name``, whose ``value`` is put in the order of ``names`` if both are ``Series``.

    They are matched by their indexes, as two columns of a frame are. Where instead the index of ``value`` holds the
    names themselves, it is returned unchanged, to be read by name later.
    """
    if isinstance(value, pd.Series) and isinstance(names, pd.Series):
        is_by_name = set(map(str, value.index)) == set(map(str, names))
        if value.index.equals(names.index) or not is_by_name:
            return paired(name, value, "names", names)
    return value


def _domain(family: str, proportional: bool) -> Domain:
    """The range of a copula family's parameter, in the model with ``proportional`` hazards or in the general one."""
    return GENERATORS[family].proportional_domain if proportional else GENERATORS[family].domain


def _dimension(with_exogenous: object, *per_component: object) -> int:
    """The number of components d, from the argument with d + 1 entries or, if it has one, the longest other."""
    dim = _length(with_exogenous) - 1 or max(map(_length, per_component))
    limits.require(dim, limits.DIMENSION, "The number of components", "split the portfolio")
    return max(dim, 1)


def _copulas(
    beta: ArrayLike, family: str | Sequence[str] | Array, dim: int, names: Names, proportional: bool
) -> Copulas:
    """Each component's copula, from the user's ``family`` and parameter ``beta``, checked against its family."""
    listed = objects("family", family, dim, "component", names)
    families = [choice("family", name.lower() if isinstance(name, str) else name, list(GENERATORS)) for name in listed]
    values = _BETA.read("beta", beta, dim, names)
    for j, name in enumerate(families):
        scalar(f"beta[{j}]", values[j], _domain(name, proportional))
    return Copulas(families, values)


@registry._add
class ShockCopula(Distribution):
    r"""Mulinacci's model of a system that can collapse, and whose members' own troubles make that more likely.

    Component :math:`j` fails at :math:`T_j = \min(X_0, X_j)`, which is the first of the *systemic* shock and its own.
    The systemic shock :math:`X_0` is the first of the independent sources :math:`Y_0, \dots, Y_d`. :math:`Y_0` lies
    outside the system. Each other :math:`Y_j` is joined to :math:`X_j` by an Archimedean survival copula with the
    generator :math:`\phi_j`.

    With :math:`G` the baseline's survival function, :math:`Y_j` has the survival function :math:`G^{\gamma_j}`, and
    :math:`T_j` has :math:`G^{\gamma_0 + \dots + \gamma_d + \lambda_j}`. With :math:`m = \max_j t_j`, the joint survival
    function is

    .. math::

        S(t) = G(m)^{\gamma_0} \prod_{j=1}^d \phi_j\Bigl( \phi_j^{-1}\bigl(G(m)^{\gamma_j}\bigr)
        + \phi_j^{-1}\bigl(G(t_j)^{\gamma_j + \lambda_j}\bigr) - \phi_j^{-1}\bigl(G(t_j)^{\gamma_j}\bigr) \Bigr).

    Parameters
    ----------
    gamma : d + 1 floats
        The non-negative :math:`\gamma_0, \dots, \gamma_d`, with that of the outside source first.
    lam : float, or one per component
        The non-negative :math:`\lambda_j`. A mapping or ``Series`` also names the components.
    beta : float, or one per component
        The copulas' parameters: at least 0 for Clayton, 1 for Gumbel and -8 for Frank. Independence is at 0, 1 and 0.
    family : {"clayton", "gumbel", "frank"}, or one per component
        The generators are :math:`(1 + s)^{-1/\beta}`, :math:`\exp(-s^{1/\beta})` and
        :math:`-\log(1 - (1 - e^{-\beta})\, e^{-s}) / \beta`.
    baseline : frozen scipy distribution or `HazardCurve`, optional
        It must lie on (0, inf). By default it is the unit exponential.
    names : sequence of str, optional
        The components' names.
    seed : int, Generator or RandomState, optional
        The seed of `rvs`. By default it uses numpy's global generator.

    Notes
    -----
    On the class, `fit` takes ``family`` and ``baseline``, with the same defaults.

    Examples
    --------
    >>> from mrf_stats import ShockCopula
    >>> model = ShockCopula([0.01, 0.1, 0.1], [0.1, 0.1], beta=2, family="gumbel")
    >>> round(float(model.tie_probability()), 7), round(float(model.corr("kendall")[0, 1]), 7)
    (0.2682927, 0.5569266)
    """

    gamma: FloatArray
    lam: FloatArray
    beta: FloatArray
    family: tuple[str, ...]
    baseline: Frozen | None

    _fields = {"gamma": _GAMMA, "lam": _LAM, "beta": _BETA}

    @refusing_derived_fits
    @quiet
    def __init__(
        self,
        gamma: ArrayLike,
        lam: ArrayLike,
        beta: ArrayLike,
        family: str | Sequence[str] = "clayton",
        baseline: Frozen | None = None,
        names: Sequence[str] | None = None,
        *,
        seed: Seed = None,
    ) -> None:
        dim = _dimension(gamma, lam, beta, family)
        labels = as_names("component", names) or _names_in(lam, beta)
        lam = _beside_names("lam", lam, names)
        beta = _beside_names("beta", beta, names)
        families = _beside_names("family", family, names)
        if labels is not None and len(labels) != dim:
            raise ValueError(
                f"There are {len(labels)} names for {dim} components; gamma needs d + 1 entries and lam d."
            )
        self._gamma = _GAMMA.read("gamma", by_component("gamma", gamma, labels, before=1), dim + 1, None)
        self._lam = _LAM.read("lam", lam, dim, labels)
        never_fails = self._gamma.sum() + self._lam == 0
        if never_fails.any():
            j = np.argmax(never_fails)
            raise ValueError(f"gamma and lam[{j}] are all 0, so component {j} would never fail; make one positive.")
        self._copulas = _copulas(beta, families, dim, labels, proportional=True)
        self._baseline = None if baseline is None else as_hazard("baseline", baseline)
        self._law = lifetime_law(ProportionalPairs(self._gamma[0], self._gamma[1:], self._lam, self._copulas))
        self._start(TransformedLaw(self._law, self._transform(dim)), labels, seed)

    def _transform(self, dim: int) -> BaselineTransform | Scaling:
        """The map from ``dim`` times to a scale with constant rates: the baseline cumulative hazard, if any."""
        return Identity(dim) if self._baseline is None else BaselineTransform(self._baseline, dim)

    def _copula_arguments(self) -> dict[str, object]:
        """The constructor's arguments ``beta`` and ``family``: each component's copula parameter and family."""
        return {"beta": self._copulas.beta, "family": tuple(self._copulas.families.tolist())}

    def _recipe(self) -> Recipe:
        """The constructor and the arguments that rebuild this model."""
        arguments = {"gamma": self._gamma, "lam": self._lam, **self._copula_arguments(), "baseline": self._baseline}
        return Recipe(ShockCopula, None, arguments | ({"names": self._names} if self._names else {}))

    @classmethod
    @quiet
    def from_hidden_rates(
        cls, gamma: ArrayLike, mu: ArrayLike, beta: ArrayLike, baseline: Frozen | None = None, *, seed: Seed = None
    ) -> ShockCopula:
        r"""The Gumbel model that is set by the rates of the components' own shocks.

        Parameters
        ----------
        gamma : d + 1 floats
            As in the constructor.
        mu : float, or one per component
            The own shock :math:`X_j` has the survival function :math:`G^{\mu_j}`, whatever ``beta`` is.
        beta, baseline, seed
            As in the constructor.

        Examples
        --------
        >>> from mrf_stats import ShockCopula
        >>> ShockCopula.from_hidden_rates([0.01, 0.3, 0.3], [0.4, 0.4], 2).params["lam"].round(10)
        array([0.2, 0.2])
        """
        dim = _dimension(gamma, mu, beta)
        names = _names_in(mu, beta)
        hidden = _LAM.read("mu", mu, dim, names)
        checked = ShockCopula(gamma, hidden, beta, "gumbel", None, names)
        systemic = checked._gamma[1:]
        power = checked._copulas.beta
        # (gamma + lam)^beta = gamma^beta + mu^beta, solved for lam without cancellation.
        growth = log_add(0.0, power * np.log(hidden / systemic)) / power
        lam = np.where(systemic > 0, systemic * np.expm1(growth), hidden)
        return ShockCopula(checked._gamma, lam, power, "gumbel", baseline, names, seed=seed)

    @classmethod
    def from_margins(
        cls,
        systemic: Sequence[Frozen | None],
        idiosyncratic: Sequence[Frozen],
        beta: ArrayLike,
        family: str | Sequence[str] = "clayton",
        names: Sequence[str] | None = None,
        *,
        seed: Seed = None,
    ) -> ShockCopula:
        r"""The general model, in which every shock has a distribution of its own.

        Parameters
        ----------
        systemic : d + 1 frozen scipy distributions
            Those of the sources :math:`Y_0, \dots, Y_d`, with None for one that never comes.
        idiosyncratic : d frozen scipy distributions
            Those of the own shocks :math:`X_1, \dots, X_d`.
        beta, family, names, seed
            As in the constructor, but Frank's ``beta`` may be any number.

        Examples
        --------
        >>> from mrf_stats import ShockCopula
        >>> from scipy import stats
        >>> shock, wear = stats.expon(scale=10), stats.weibull_min(2)
        >>> model = ShockCopula.from_margins([None, shock, shock], [wear, wear], 2, "clayton")
        >>> round(float(model.tie_probability()), 4)
        0.0869
        """
        return GeneralShockCopula(systemic, idiosyncratic, beta, family, names, seed)

    def _of_components(self, chosen: Array) -> Distribution:
        """The model of only the components at the positions ``chosen``.

        The shock that kills all components has an outside cause of rate gamma[0], and one of rate gamma[j + 1] linked
        to each component j. The rates of the dropped components' causes are added to the outside one.
        """
        gamma = np.append(np.delete(self._gamma, chosen + 1).sum(), self._gamma[chosen + 1])
        copulas = self._copulas.restrict(chosen)
        baseline = self._baseline and self._baseline.frozen
        return ShockCopula(
            gamma, self._lam[chosen], copulas.beta, copulas.families.tolist(), baseline, self._names_of(chosen)
        )

    @classmethod
    def _template(  # type: ignore[override]
        cls, dim: int, names: Names, family: str | Sequence[str] = "clayton", baseline: Frozen | None = None
    ) -> ShockCopula:
        """The model that a fit starts from, with the given families and baseline, and placeholders for its numbers."""
        return ShockCopula(np.ones(dim + 1), 1.0, 2.0, family, baseline, names)

    def _for_fitting(self, names: Names) -> Self:
        """This model, with the data's ``names`` if it has none."""
        return self._with_arguments(names=self._names or names)

    def _axis(self, per: str) -> Axis:
        """The names of an argument's entries, and the components each affects. Every gamma affects them all.

        gamma holds the rates of the causes of the shock that kills all components: an outside one, then one per
        component.
        """
        if per != _GAMMA.per:
            return super()._axis(per)
        return Axis(self._names and ("exogenous", *self._names), [np.arange(self._dim)] * (self._dim + 1))

    def _field(self, argument: str, entry: int) -> Field:
        """The description, with its allowed range, of one entry of a constructor's argument.

        The range of a copula parameter ``beta`` depends on its component's copula family.
        """
        field = self._fields[argument]
        if field is not _BETA:
            return field
        return field._replace(domain=_domain(self._copulas.families[entry], proportional="gamma" in self._fields))

    def _start_patterns(self) -> list[Array]:
        """The parameter vectors that a fit starts from, before their rates are matched to the data."""
        return shock_starts.patterns(self._copulas.families.tolist(), "gamma" in self._fields)

    def _alternatives(self, theta: Array) -> list[list[Array]]:
        """Lists of parameter vectors near which the likelihood may have another maximum than ``theta``.

        Each list gives the search one new starting point.
        """
        return shock_starts.alternatives(self._copulas.families.tolist(), theta)

    @quiet
    def collapse_sf(self, t: ArrayLike, by_shock: bool = False) -> Values:
        r"""The probability of a collapse after time ``t``, in which all components fail at once.

        Parameters
        ----------
        t : array_like
        by_shock : bool
            If True, split the probability along a new last axis, by which of :math:`Y_0, \dots, Y_d` causes the
            collapse.

        Examples
        --------
        >>> from mrf_stats import ShockCopula
        >>> ShockCopula([0.01, 0.1, 0.1], [0.1, 0.1], 2, "gumbel").collapse_sf(0, by_shock=True).round(7)
        array([0.0243902, 0.1219512, 0.1219512])
        """
        t = as_floats("t", t)
        known = ~np.isnan(t)
        parts = np.full((*t.shape, self._dim + 1), np.nan)
        if known.any():
            z = self._transform(1).forward(t[known][:, None])[:, 0]
            parts[known] = collapse_integrals(self._law, z, by_source=True)
        return parts if by_shock else parts.sum(-1)[()]

    @quiet
    def systemic_tau(self) -> Summary:
        """Kendall's tau of each lifetime with the systemic shock.

        Examples
        --------
        >>> from mrf_stats import ShockCopula
        >>> ShockCopula([0.01, 0.1, 0.1], [0.1, 0.1], 2, "gumbel").systemic_tau().round(7)
        array([0.7196973, 0.7196973])
        """
        joint = TransformedLaw(lifetime_law(self._law.pairs.with_systemic_shock()), Scaling(np.ones(self._dim + 1)))
        _, first, kind = np.unique(self._law.kinds(), return_index=True, return_inverse=True)
        taus = [
            association(joint.restrict([i, self._dim]), "kendall") if self._law.has_shock else np.nan for i in first
        ]
        return self._vector(np.array(taus)[kind])

    def shocks(self) -> Distribution:
        r"""The joint distribution of the systemic shock and the components' own shocks.

        Returns
        -------
        `Distribution`
            Its d + 1 components are :math:`X_0, X_1, \dots, X_d`.

        Examples
        --------
        >>> from mrf_stats import ShockCopula
        >>> shocks = ShockCopula([0, 1, 1], [1, 1], 2).shocks()
        >>> shocks.corr("kendall")[0].round(6)
        array([1.  , 0.25, 0.25])
        """
        names = self._names and as_names("component", ["systemic shock", *self._names])
        joint = TransformedLaw(ShockLaw(self._law.pairs, np.arange(self._dim + 1)), self._transform(self._dim + 1))
        return Derived(Recipe(self, "shocks", {}), joint, names)


class GeneralShockCopula(ShockCopula):
    """What `ShockCopula.from_margins` returns."""

    _fields = {"beta": _BETA}

    @quiet
    def __init__(
        self,
        systemic: Sequence[Frozen | None],
        idiosyncratic: Sequence[Frozen],
        beta: ArrayLike,
        family: str | Sequence[str],
        names: Sequence[str] | None,
        seed: Seed,
    ) -> None:
        dim = _dimension(systemic, idiosyncratic, beta, family)
        labels = as_names("component", names) or _names_in(idiosyncratic, beta)
        if labels is not None and len(labels) != dim:
            raise ValueError(f"There are {len(labels)} names for {dim} components; systemic needs d + 1 entries.")
        private = _beside_names("idiosyncratic", idiosyncratic, names)
        beta = _beside_names("beta", beta, names)
        families = _beside_names("family", family, names)
        in_order = by_component("systemic", systemic, labels, before=1)
        sources = objects("systemic", in_order, dim + 1, "component, after the exogenous Y_0")
        private_laws = objects("idiosyncratic", private, dim, "component (systemic has one more)", labels)
        self._systemic = tuple(law and as_hazard(f"systemic[{j}]", law) for j, law in enumerate(sources))
        self._idiosyncratic = tuple(as_hazard(f"idiosyncratic[{j}]", law) for j, law in enumerate(private_laws))
        self._copulas = _copulas(beta, families, dim, labels, proportional=False)
        self._baseline = None
        exogenous, *source_hazards = (hazard or NEVER for hazard in self._systemic)
        self._law = lifetime_law(GeneralPairs(exogenous, source_hazards, self._idiosyncratic, self._copulas))
        self._start(TransformedLaw(self._law, self._transform(dim)), labels, seed)

    def _recipe(self) -> Recipe:
        """The call of ``ShockCopula.from_margins`` that rebuilds this model."""
        arguments = {"systemic": self._systemic, "idiosyncratic": self._idiosyncratic, **self._copula_arguments()}
        return Recipe(ShockCopula, "from_margins", arguments | ({"names": self._names} if self._names else {}))

    def _of_components(self, chosen: Array) -> Distribution:
        """The joint law of the components at the positions ``chosen``, as a generic marginal distribution."""
        return Distribution._of_components(self, chosen)
