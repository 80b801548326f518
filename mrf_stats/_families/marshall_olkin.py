"""Marshall-Olkin distributions, from fatal shocks and from subordinators."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from .._core import limits
from .._core.aligned_arguments import holds_positions, two_readings
from .._core.checks import NON_NEGATIVE, POSITIVE, PROBABILITY, brief, has_labels, objects, scalar, within
from .._core.errors import WrongTypeError
from .._core.parallel import Progress
from .._core.types import Array, FloatArray, Names, Seed, Values
from .._core.unpacking import refusing_derived_fits
from .._distributions.model import Recipe
from .._exposure import Exposure
from .._exposure.matrix import ExposureLike
from .._hazards.any_law import as_curve
from .._hazards.curves import Curve, HazardCurve
from .._laws.factor import shock_rates
from .._laws.factor.law import FactorLaw
from .._levy.subordinators import Gamma, Subordinator
from .._numerics.logspace import quiet
from .._registry import registry
from .._transforms.base import Identity, Scaling
from ..factors._base import Factor
from ..factors._remainder import remainder
from ..factors._wiring import Entry, as_entry
from .count_fit import CountFit, fit_counts
from .factor_family import RATES, FactorFamily, as_template, compact, exposure_for

_LOOPED_EXPOSURES = 400  # up to so many non-zero loadings, one point's density is found by a plain loop
_ALPHA_ROUNDING = 1.001e-3  # by which printed alpha factors may miss a sum of 1
_NEAR_TIE = 1e-9  # that loop leaves times within this relative distance to the general route


def _as_factor(j: int, value: object) -> Entry:
    """The user's ``rates[j]`` as a rate, a curve or a subordinator. Other kinds of factor are refused."""
    if isinstance(value, Factor):
        raise WrongTypeError(f"rates[{j}]={value!r} is no shock or subordinator; use FactorModel for it.")
    return as_entry(f"rates[{j}]", value)


def _as_curve(label: str, value: object) -> Curve:
    """The user's ``curves[label]`` as a hazard curve, where a number stands for a constant rate."""
    if isinstance(value, numbers.Real):
        return HazardCurve([1.0], scalar(f"curves[{label}]", value, NON_NEGATIVE))
    return as_curve(f"curves[{label}]", value)


@registry._add
class MOExponential(FactorFamily):
    r"""The Marshall-Olkin distribution, for lifetimes that sudden events can end together.

    A factor is a *fatal shock*, which kills all its members at once, or a `Subordinator` :math:`L_j`, which is damage
    that builds up in jumps. Component :math:`i` fails at its first shock, or when :math:`\sum_j a_{ij} L_j(t)` passes a
    unit exponential threshold of its own. The survival function :math:`S` is given by

    .. math::

        -\log S(x) = \sum_{j \text{ shock}} \Lambda_j\Bigl(\max_{i:\, a_{ij} = 1} x_i\Bigr)
        + \sum_{j \text{ subordinator}} \int_0^\infty \psi_j\Bigl(\sum_{i:\, x_i > t} a_{ij}\Bigr)\, dt.

    Here :math:`\Lambda_j(t)` is a shock's cumulative hazard, which is its rate times :math:`t` if the rate is constant.
    :math:`\psi_j` is a subordinator's Laplace exponent. If the subordinator varies with time, its exponent per unit of
    time at :math:`t` takes that place. With constant rates the margins are exponential.

    Parameters
    ----------
    exposure : `Exposure`, or any form that `Exposure.parse` takes
        The loadings :math:`a_{ij}`. A shock's column holds 0 or 1, and a subordinator's any non-negative numbers.
    rates : float, `HazardCurve` or `Subordinator`, or one per factor
        A number is a shock with that constant rate, and a curve is a shock whose rate varies with time. Any law of a
        lifetime, such as a frozen scipy distribution, stands for its hazard curve.
    seed : int, Generator or RandomState, optional
        The seed of `rvs`. By default it uses numpy's global generator.

    Notes
    -----
    On the class, `fit` takes ``exposure``, which is "auto" or by default `Exposure.common_shock`, and ``subordinator``.
    Without the latter, all factors are shocks. One subordinator, as a class or an instance, drives every shared factor.
    A list has an entry for each column, with None for a shock.

    Examples
    --------
    >>> from mrf_stats import Gamma, MOExponential
    >>> model = MOExponential("1 0 1; 0 1 2", [0.1, 0.2, 0.3 * Gamma(1.0)])
    >>> model.mean().round(3), round(float(model.tie_probability()), 4)
    (array([3.247, 1.888]), 0.1699)
    """

    rates: FloatArray | tuple[Entry, ...]

    _fields = {"rates": RATES}
    _has_additive_strengths = True

    @refusing_derived_fits
    def __init__(self, exposure: ExposureLike, rates: object, *, seed: Seed = None) -> None:
        exposure = Exposure.parse(exposure)
        listed = objects("rates", rates, exposure.shape[1], "factor", exposure.factors)
        self._assemble(exposure, [_as_factor(j, entry) for j, entry in enumerate(listed)], 1.0, seed)

    def _scaling(self, law: FactorLaw) -> Scaling:
        """The identity transform, since this family has no scale parameters."""
        return Identity(law.dim)

    def _recipe(self) -> Recipe:
        """The constructor and the arguments that rebuild this model."""
        return Recipe(MOExponential, None, {"exposure": self._exposure, "rates": compact(self._entries)})

    @classmethod
    def _template(  # type: ignore[override]
        cls, dim: int, names: Names, exposure: ExposureLike | None = None, subordinator: object = None
    ) -> MOExponential:
        """The model that a fit starts from, in which every factor without a subordinator is a fatal shock of rate 1.

        A lone ``subordinator`` is used for every factor but those that hit just one component with a loading of 1. A
        list or a mapping has an entry for each factor, with None for a shock.
        """
        exposure = exposure_for(Exposure.common_shock(dim) if exposure is None else exposure, dim, names)
        listed = objects("subordinator", subordinator, exposure.shape[1], "factor", exposure.factors)
        is_by_column = isinstance(subordinator, list | tuple | Mapping)
        factors = []
        for (members, loadings), entry in zip(exposure._members, listed):
            is_private = len(members) == 1 and loadings[0] == 1
            is_shock = entry is None or (is_private and not is_by_column)
            factors.append(1.0 if is_shock else as_template(entry))
        return cls(exposure, factors)

    @classmethod
    def from_survival_rates(cls, rates: Mapping[Any, float], *, seed: Seed = None) -> MOExponential:
        """The model in which the first failure in each subset of components has a given rate.

        The model has a shock for each subset, whose rate follows by Möbius inversion.

        Parameters
        ----------
        rates : mapping
            From every non-empty subset, as a tuple or frozenset of positions or names, to its rate.
        seed : int, Generator or RandomState, optional

        Examples
        --------
        >>> from mrf_stats import MOExponential
        >>> MOExponential.from_survival_rates({(0,): 4, (1,): 5, (0, 1): 6}).params["rates"]
        array([1., 2., 3.])
        """
        if not isinstance(rates, Mapping):
            raise WrongTypeError(f"rates={brief(rates)} is not a mapping; map each subset to its survival rate.")
        subsets = Exposure(dict(enumerate(rates)))
        exposure = Exposure(Exposure.all_subsets(subsets.shape[0]), subsets.components)
        values = within("rates", list(rates.values()), POSITIVE)
        return cls(exposure, shock_rates.from_survival_rates(subsets, values, exposure), seed=seed)

    @classmethod
    def from_alpha_factors(cls, rate: float, alphas: ArrayLike, *, seed: Seed = None) -> MOExponential:
        r"""The model of like components with common-cause failures, as the alpha factor model states them.

        Among :math:`d` components, each set of :math:`k` has a shock of the rate
        :math:`k \alpha_k \lambda / \bigl(\binom{d - 1}{k - 1} \sum_j j \alpha_j\bigr)`. This is the form without
        staggered testing.

        Parameters
        ----------
        rate : float
            The total failure rate :math:`\lambda` of one component.
        alphas : array_like, shape (d,)
            ``alphas[k - 1]`` is the share of all events that fail exactly k components. The shares add up to 1, to
            within a rounding of 0.001, and there are at most 20.
        seed : int, Generator or RandomState, optional

        Examples
        --------
        >>> from mrf_stats import MOExponential
        >>> MOExponential.from_alpha_factors(1.1, [0.9, 0.1]).rates.round(10)
        array([0.9, 0.9, 0.2])
        """
        total_rate = scalar("rate", rate, POSITIVE)
        shares = np.atleast_1d(within("alphas", alphas, PROBABILITY))
        if isinstance(alphas, pd.Series) and alphas.index.dtype.kind in "iu":  # labelled by the size of the event
            shares = shares[alphas.index.argsort()]
        if shares.ndim > 1 or abs(shares.sum() - 1) > _ALPHA_ROUNDING:
            raise ValueError(
                f"alphas={brief(alphas)} add up to {shares.sum():g}, and not to 1; pass a flat list with the share of "
                "the events of each size, from 1 upwards, or divide counts by their sum."
            )
        dim = len(shares)
        limits.require(dim, limits.ALL_SUBSETS, "The length of alphas", "model a larger group with a subordinator")
        sizes = np.arange(1, dim + 1)
        by_size = total_rate * sizes * shares / (special.comb(dim - 1, sizes - 1) * (sizes @ shares))
        return cls(
            Exposure.all_subsets(dim), np.repeat(by_size, special.comb(dim, sizes).round().astype(int)), seed=seed
        )

    @classmethod
    @quiet
    def from_default_curves(
        cls, curves: object, exposure: ExposureLike, rates: object, *, seed: Seed = None
    ) -> MOExponential:
        """The model with given shared factors in which each component keeps its own hazard curve.

        Each component gets a private shock, whose hazard is that of its curve less what the shared factors give it. The
        private factors come first in the model's exposure.

        Parameters
        ----------
        curves : `HazardCurve`, law of a lifetime or constant rate, or one per component
            A mapping or ``Series`` also names the components.
        exposure, rates
            The shared factors, as in the constructor. A component may have none.
        seed : int, Generator or RandomState, optional

        Raises
        ------
        ValueError
            If the shared factors alone give a component more hazard than its curve has.

        Examples
        --------
        >>> from mrf_stats import Gamma, HazardCurve, MOExponential
        >>> curves = {"A": HazardCurve([1, 5], [0.01, 0.03]), "B": HazardCurve([5], [0.02])}
        >>> model = MOExponential.from_default_curves(curves, 2, 0.01 * Gamma(2.0))
        >>> round(float(model.marginal("A").logsf(5)), 10)
        -0.13
        """
        is_named = isinstance(curves, Mapping) or (isinstance(curves, pd.Series) and has_labels(curves.index))
        has_counted_rows = isinstance(exposure, pd.DataFrame) and not has_labels(exposure.index)
        if has_counted_rows and is_named and isinstance(curves, pd.Series) and holds_positions(curves.index):
            raise two_readings("curves", curves.index, "the rows of exposure")
        names = tuple(map(str, pd.Series(curves).index)) if is_named else None
        whole = Exposure._with_private_factors(exposure, names)
        d = whole.shape[0]
        shared = whole._columns[:, d:].tocsr()
        listed = objects("rates", rates, shared.shape[1], "factor", whole.factors and whole.factors[d:])
        factors = [_as_factor(j, entry) for j, entry in enumerate(listed)]
        cls(whole, [1.0] * d + factors)  # bad loadings get their own error first
        private = []
        for i, curve in enumerate(objects("curves", curves, d, "component", whole.components)):
            row = slice(*shared.indptr[i : i + 2])
            label = whole._component_label(i)
            hitting = [factors[j] for j in shared.indices[row]]
            loadings = shared.data[row].tolist()
            private.append(remainder(_as_curve(label, curve), hitting, loadings, f"component {label}"))
        return cls(whole, [*private, *factors], seed=seed)

    @classmethod
    def fit_counts(
        cls,
        defaults: ArrayLike,
        obligors: ArrayLike,
        *,
        t: float = 1.0,
        subordinator: type[Subordinator] | Subordinator = Gamma,
        progress: Progress = None,
    ) -> CountFit:
        r"""Fit a model to the numbers of defaults in independent periods.

        The names, or obligors, fall into classes such as credit ratings. Each class has a private rate :math:`r_c`, and
        a loading :math:`a_c` on one common subordinator :math:`L`. Given :math:`L(t)`, each name of the class fails in
        a period with probability :math:`1 - \exp(-r_c t - a_c L(t))`. A period's likelihood is the mean over
        :math:`L(t)` of the product of the binomial probabilities, coefficients included.

        Parameters
        ----------
        defaults : array_like or DataFrame, shape (periods,) or (periods, classes)
            The numbers of defaults. Column names name the classes.
        obligors : array_like or DataFrame
            The numbers alive at the start of each period: of the same shape, or one number, or one per class.
        t : float
            The length of a period.
        subordinator : class or instance
            `Gamma`, `InverseGaussian`, `CompoundPoisson`, `Poisson` or `Stable`. The loadings set the size of its
            jumps, so only its multiplier is estimated, or for `Stable` only its exponent.
        progress : bool or callable, optional
            As in `fit`.

        Returns
        -------
        `CountFit`

        Examples
        --------
        >>> from mrf_stats import MOExponential
        >>> fit = MOExponential.fit_counts([2, 0, 9, 3, 1, 21, 4, 2, 6, 1], 400)
        >>> fit.success, round(float(fit.pool(400).default_count(1).mean()), 1)
        (True, 4.9)
        """
        return fit_counts(cls, defaults, obligors, t, subordinator, progress)

    @cached_property
    def _few_shocks(self) -> list[tuple[list[int], float]] | None:
        """The components that each shock kills and its rate, for a plain loop that beats numpy's cost per call.

        It is None unless the model is small and all its factors are shocks with constant rates.
        """
        if self._exposure._columns.nnz > _LOOPED_EXPOSURES:
            return None
        if not all(isinstance(rate, float) for rate in self._entries):
            return None
        return [
            (members.tolist(), rate)
            for (members, _), rate in zip(self._exposure._members, self._entries)
            if len(members) and isinstance(rate, float)
        ]

    def _logpdf(self, x: Array, censored: Array | None, singular: bool) -> Values:
        """The log density, with a quick loop for one uncensored point under a few shocks of constant rate.

        There it is log S(x) plus, for each distinct time, the log of the total rate of the shocks that could have
        caused exactly the failures at that time.
        """
        if x.ndim > 1 or censored is not None or not singular or self._few_shocks is None:
            return super()._logpdf(x, censored, singular)
        times = x.tolist()
        hazard = 0.0
        event_rates: dict[float, float] = {}
        for members, rate in self._few_shocks:
            member_times = [times[i] for i in members]
            last = max(member_times)
            hazard += rate * last
            if rate and member_times.count(last) == times.count(last):
                event_rates[last] = event_rates.get(last, 0.0) + rate
        moments = sorted(set(times))
        apart = all(0 <= early < late * (1 - _NEAR_TIE) for early, late in zip(moments, [*moments[1:], math.inf]))
        if not apart or len(event_rates) < len(moments):  # edge values, near ties, and ties that are no single event
            return super()._logpdf(x, censored, singular)
        return np.float64(sum(map(math.log, event_rates.values())) - hazard)

    def _at_times(
        self, rate_at: Callable[[float], ArrayLike], t: ArrayLike | None, rate_shape: tuple[int, ...] = ()
    ) -> Array:
        """``rate_at`` at each of the user's times, of shape ``t.shape + rate_shape``. Constant rates allow t=None."""
        if t is None and not self._law.min_stable:
            raise ValueError("t=None, but this model's rates depend on time; pass t.")
        domain = NON_NEGATIVE if self._law.regular_at_zero else POSITIVE
        times = within("t", 1.0 if t is None else t, domain)
        return np.array([rate_at(time) for time in times.ravel().tolist()]).reshape(times.shape + rate_shape)[()]

    @quiet
    def shock_rate(self, components: Iterable[int | str], t: ArrayLike | None = None) -> Values:
        """The rate of the events that kill exactly these components and no others.

        Parameters
        ----------
        components : list of int or str
        t : array_like, optional
            The time. It is needed only if rates vary with time.

        Examples
        --------
        >>> from mrf_stats import Gamma, MOExponential
        >>> f"{MOExponential(125, Gamma(1.0)).shock_rate(range(60)):.6e}"
        '4.471419e-39'
        """
        chosen = self._positions("components", components)
        return self._at_times(lambda time: shock_rates.exact_rate(self._law, chosen, time), t)

    @quiet
    def survival_rate(self, components: Iterable[int | str], t: ArrayLike | None = None) -> Values:
        """The hazard rate of the first failure among these components.

        The arguments are those of `shock_rate`.

        Examples
        --------
        >>> from mrf_stats import MOExponential, Stable
        >>> float(MOExponential(9, Stable(0.5)).survival_rate([0, 1, 2, 3]))
        2.0
        """
        law = self._law.restrict(self._positions("components", components))
        return self._at_times(lambda time: shock_rates.total_rate(law, time), t)

    @quiet
    def shock_size_rates(self, t: ArrayLike | None = None) -> Array:
        """The total rates of the events that kill 1, 2, ..., d components.

        The time ``t`` is needed only if rates vary with time. The last axis of the result holds the d sizes.

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> MOExponential(Exposure.common_shock(3), [1, 1, 1, 0.5]).shock_size_rates()
        array([3. , 0. , 0.5])
        """
        return self._at_times(lambda time: shock_rates.size_rates(self._law, time), t, (self._dim,))

    @quiet
    def admits_subordinator(self) -> bool:
        """Whether subordinators alone could give this distribution.

        That is so if, for each set of components that one event can kill, every subset can be killed alone too.

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> MOExponential(Exposure.common_shock(2), 1).admits_subordinator()
        True
        >>> MOExponential(Exposure.common_shock(3), 1).admits_subordinator()
        False
        """
        return shock_rates.admits_subordinator(self._law)
