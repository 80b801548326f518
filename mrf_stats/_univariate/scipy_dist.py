"""A univariate law as one of scipy's unfrozen distributions, for the functions of scipy that take only those."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from .._core.types import Array, Seed, Size, Values


class ContinuousLaw(Protocol):
    """The methods of a frozen continuous distribution to which the unfrozen one passes its calls."""

    def pdf(self, x: ArrayLike) -> Values: ...
    def logpdf(self, x: ArrayLike) -> Values: ...
    def cdf(self, x: ArrayLike) -> Values: ...
    def logcdf(self, x: ArrayLike) -> Values: ...
    def sf(self, x: ArrayLike) -> Values: ...
    def logsf(self, x: ArrayLike) -> Values: ...
    def ppf(self, q: ArrayLike) -> Values: ...
    def isf(self, q: ArrayLike) -> Values: ...
    def rvs(self, size: Size = None, random_state: Seed = None) -> Values: ...
    def moment(self, order: int) -> np.float64: ...
    def entropy(self) -> np.float64: ...
    def stats(self, moments: str = "mv") -> np.float64 | tuple[np.float64, ...]: ...
    def support(self) -> tuple[np.float64, np.float64]: ...


class Unfrozen(stats.rv_continuous):
    """The family of the shifted and scaled copies of one ``law``. It has the methods that scipy asks for."""

    def __init__(self, law: ContinuousLaw, **options: object) -> None:
        self._law = law
        low, high = law.support()
        super().__init__(**({"a": low, "b": high, "name": "mrf_stats_law"} | options))

    def __reduce__(self) -> tuple[object, ...]:
        """The instructions for a pickle, which name no private class: ask the law for this object again."""
        return getattr, (self._law, "dist")

    def _updated_ctor_param(self) -> dict[str, object]:
        """The constructor's arguments, with which scipy makes the copy that it freezes."""
        return super()._updated_ctor_param() | {"law": self._law}

    def _shape_info(self) -> list[object]:
        return []

    def _pdf(self, x: Array) -> Values:
        return self._law.pdf(x)

    def _logpdf(self, x: Array) -> Values:
        return self._law.logpdf(x)

    def _cdf(self, x: Array) -> Values:
        return self._law.cdf(x)

    def _logcdf(self, x: Array) -> Values:
        return self._law.logcdf(x)

    def _sf(self, x: Array) -> Values:
        return self._law.sf(x)

    def _logsf(self, x: Array) -> Values:
        return self._law.logsf(x)

    def _ppf(self, q: Array) -> Values:
        return self._law.ppf(q)

    def _isf(self, q: Array) -> Values:
        return self._law.isf(q)

    def _rvs(self, size: Size = None, random_state: Seed = None) -> Values:
        return self._law.rvs(size, random_state)

    def _munp(self, n: int) -> np.float64:
        return self._law.moment(int(n))

    def _stats(self, moments: str = "mv") -> tuple[object, ...]:
        """The mean, variance, skewness and excess kurtosis, with None for those that ``moments`` leaves out."""
        return tuple(self._law.stats(letter) if letter in moments else None for letter in "mvsk")

    def _entropy(self) -> np.float64:
        return self._law.entropy()
