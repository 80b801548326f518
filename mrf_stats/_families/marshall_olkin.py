"""Marshall-Olkin distributions, from fatal shocks and from subordinators."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import NON_NEGATIVE, POSITIVE, brief, objects, within
from .._core.errors import WrongTypeError
from .._core.types import Array, Names, Seed, Values
from .._distributions.model import Recipe
from .._exposure import Exposure
from .._laws import shock_rates
from .._laws.factor_law import FactorLaw
from .._numerics.logspace import quiet
from .._registry import registry
from .._transforms.base import Identity, Scaling
from ..factors._base import Factor
from ..factors._wiring import as_entry
from .factor_family import RATES, FactorFamily, as_template, compact, exposure_for

_LOOPED_EXPOSURES = 400


@registry._add
class MOExponential(FactorFamily):
    """Lifetimes ended by fatal shocks, or by subordinators crossing exponential thresholds.

    Parameters
    ----------
    exposure : exposure
        In any form that `Exposure.parse` takes.
    rates : one entry, or one per factor
        A number or a `HazardCurve` is a fatal shock, and its column holds 0 or 1. A subordinator's
        column holds any non-negative loadings.
    seed : int, Generator or RandomState, optional

    Examples
    --------
    >>> from mrf_stats import Gamma, MOExponential
    >>> model = MOExponential("1 0 1; 0 1 2", [0.1, 0.2, 0.3 * Gamma(1.0)])
    >>> model.mean().round(3), round(float(model.tie_probability()), 4)
    (array([3.247, 1.888]), 0.1699)
    """

    _fields = {"rates": RATES}

    def __init__(self, exposure: Any, rates: Any, *, seed: Seed = None) -> None:
        exposure = Exposure.parse(exposure)
        listed = objects("rates", rates, exposure.shape[1], "factor", exposure.factors)
        self._assemble(exposure, [self._as_factor(j, entry) for j, entry in enumerate(listed)], 1.0, seed)

    def _as_factor(self, j: int, value: Any) -> Any:
        if isinstance(value, Factor):
            raise WrongTypeError(f"rates[{j}]={value!r} is no shock or subordinator; use FactorModel for it.")
        return as_entry(f"rates[{j}]", value)

    def _scaling(self, law: FactorLaw) -> Scaling:
        return Identity(law.dim)

    def _recipe(self) -> Recipe:
        return Recipe(MOExponential, None, {"exposure": self._exposure, "rates": compact(self._entries)})

    @classmethod
    def _template(cls, dim: int, names: Names, exposure: Any = None, subordinator: Any = None) -> "MOExponential":  # type: ignore[override]
        """A lone ``subordinator`` drives every shared factor; a list says so column by column."""
        exposure = exposure_for(Exposure.common_shock(dim) if exposure is None else exposure, dim, names)
        listed = objects("subordinator", subordinator, exposure.shape[1], "factor", exposure.factors)
        everywhere = isinstance(subordinator, list | tuple | Mapping)
        plain = [len(members) == 1 and loadings[0] == 1 and not everywhere for members, loadings in exposure._members]
        return cls(
            exposure, [1.0 if shock or entry is None else as_template(entry) for shock, entry in zip(plain, listed)]
        )

    @classmethod
    def from_survival_rates(cls, rates: Mapping[Any, float], *, seed: Seed = None) -> "MOExponential":
        """The model in which each subset's first failure has the given rate, by Möbius inversion.

        Parameters
        ----------
        rates : mapping
            From every non-empty subset (a tuple or frozenset of positions or names) to its rate.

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

    @cached_property
    def _few_shocks(self) -> list[tuple[list[int], float]] | None:
        """Each shock's members and rate, if a plain loop over them beats numpy's cost per call."""
        if self._exposure._columns.nnz > _LOOPED_EXPOSURES or not all(
            isinstance(rate, float) for rate in self._entries
        ):
            return None
        return [
            (members.tolist(), rate)
            for (members, _), rate in zip(self._exposure._members, self._entries)
            if len(members) and isinstance(rate, float)
        ]

    def _logpdf(self, x: Array, censored: Array | None, singular: bool) -> Values:
        if x.ndim > 1 or censored is not None or not singular or self._few_shocks is None:
            return super()._logpdf(x, censored, singular)
        times, hazard, rates = x.tolist(), 0.0, dict[float, float]()
        for members, rate in self._few_shocks:
            own = [times[i] for i in members]
            last = max(own)
            hazard += rate * last
            if rate and own.count(last) == times.count(last):
                rates[last] = rates.get(last, 0.0) + rate
        moments = sorted(set(times))
        apart = all(0 <= early < late * (1 - 1e-9) for early, late in zip(moments, [*moments[1:], math.inf]))
        if not apart or len(rates) < len(moments):  # edge values, near ties, and ties that are no single event
            return super()._logpdf(x, censored, singular)
        return np.float64(sum(map(math.log, rates.values())) - hazard)

    def _at_times(self, f: Callable[[float], ArrayLike], t: ArrayLike | None, width: tuple[int, ...] = ()) -> Array:
        if t is None and not self._law.min_stable:
            raise ValueError("t=None, but this model's rates depend on time; pass t.")
        times = within("t", 1.0 if t is None else t, POSITIVE if not self._law.regular_at_zero else NON_NEGATIVE)
        return np.array([f(time) for time in times.ravel().tolist()]).reshape(times.shape + width)[()]

    @quiet
    def shock_rate(self, components: Iterable[int | str], t: ArrayLike | None = None) -> Values:
        """The rate of the shock that hits exactly these components, at time ``t`` if rates vary.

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
        """The total rates of the shocks that hit 1, 2, ..., d components.

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> MOExponential(Exposure.common_shock(3), [1, 1, 1, 0.5]).shock_size_rates()
        array([3. , 0. , 0.5])
        """
        return self._at_times(lambda time: shock_rates.size_rates(self._law, time), t, (self._dim,))

    @quiet
    def admits_subordinator(self) -> bool:
        """Whether the law arises from a subordinator: every subset of a shock must itself be a shock.

        Examples
        --------
        >>> from mrf_stats import Exposure, MOExponential
        >>> MOExponential(Exposure.common_shock(2), 1).admits_subordinator()
        True
        >>> MOExponential(Exposure.common_shock(3), 1).admits_subordinator()
        False
        """
        return shock_rates.admits_subordinator(self._law)
