"""The number of components that have failed by a horizon."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import entr, xlogy
from scipy.stats import rv_discrete

from .._core import randomness
from .._core.checks import PROBABILITY, as_floats, within
from .._core.types import Array, Rng, Seed, Size, Values
from .._numerics.arrays import sum_from
from .._numerics.improper import require_representable
from .._numerics.logspace import quiet
from .base import levels, moment_order, vectorised
from .frozen import FrozenLaw


def _first_reaching(table: Array, from_other_tail: Array, levels: Array) -> Array:
    """The position of the first entry of the rising ``table`` that reaches each level.

    An entry also reaches its own value ``from_other_tail``, which rounding may have put just above it. So
    ``ppf(1 - sf(k))`` and ``isf(1 - cdf(k))`` are both k.
    """
    position = np.searchsorted(table, levels)
    return position - ((position > 0) & (from_other_tail[position - 1] == levels))


class CountLaw(FrozenLaw):
    """The distribution of a number of failures, from `Distribution.default_count`.

    It lies on 0, 1, ..., d, and has the methods of a frozen discrete ``scipy.stats`` distribution. Both tails are sums
    of positive terms, so they keep their relative accuracy.

    Examples
    --------
    >>> from mrf_stats import Gamma, MOExponential
    >>> count = MOExponential(125, 0.02 * Gamma(1.0)).default_count(5)
    >>> round(float(count.mean()), 3), float(count.value_at_risk(0.99))
    (8.371, 100.0)
    """

    def __init__(self, chances: Array) -> None:
        self._ends = 0, len(chances) - 1
        self._pmf = chances
        self._values = np.arange(len(chances), dtype=float)
        # These tables start at the count -1, so entry k + 1 belongs to k. Each entry is taken from the smaller tail.
        below = np.append(0.0, np.cumsum(chances))
        above = np.append(sum_from(chances), 0.0)
        self._cdf = np.where(below < 0.5, below, 1 - above)
        self._sf = np.where(below < 0.5, 1 - below, above)

    def _lookup(self, table: Array, k: ArrayLike) -> Values:
        """The entries at floor(k) of a ``table`` for the counts -1, ..., d, whose ends hold beyond; NaN for NaN."""
        k = as_floats("k", k)
        position = np.floor(np.clip(np.nan_to_num(k), -1, len(self._pmf) - 1)).astype(int) + 1
        return np.where(np.isnan(k), np.nan, table[position])[()]

    def pmf(self, k: ArrayLike) -> Values:
        """The probability of exactly ``k`` failures."""
        k = as_floats("k", k)
        is_count = (k == np.floor(k)) & (k < len(self._pmf))
        return self._lookup(np.append(0.0, self._pmf), k) * is_count

    @quiet
    def logpmf(self, k: ArrayLike) -> Values:
        """The logarithm of `pmf`. It is ``-inf`` for probabilities below about 1e-295."""
        return np.log(self.pmf(k))

    def cdf(self, k: ArrayLike) -> Values:
        """The probability of at most ``k`` failures."""
        return self._lookup(self._cdf, k)

    def sf(self, k: ArrayLike) -> Values:
        """The probability of more than ``k`` failures."""
        return self._lookup(self._sf, k)

    @quiet
    def logcdf(self, k: ArrayLike) -> Values:
        """The logarithm of `cdf`."""
        return self._lookup(np.where(self._cdf < 0.5, np.log(self._cdf), np.log1p(-self._sf)), k)

    @quiet
    def logsf(self, k: ArrayLike) -> Values:
        """The logarithm of `sf`."""
        return self._lookup(np.where(self._sf < 0.5, np.log(self._sf), np.log1p(-self._cdf)), k)

    def _count_at(self, q: Array, position: Array) -> Values:
        """The count, at most d, at each ``position`` in the tables; NaN where its level q is outside [0, 1]."""
        return np.where((q >= 0) & (q <= 1), np.minimum(position - 1.0, self._values[-1]), np.nan)[()]

    def ppf(self, q: ArrayLike) -> Values:
        """The smallest count whose `cdf` is at least ``q``. As in scipy, it is -1 at ``q=0``."""
        q = as_floats("q", q)
        return self._count_at(q, np.where(q == 1, np.inf, _first_reaching(self._cdf, 1 - self._sf, q)))

    def isf(self, q: ArrayLike) -> Values:
        """The smallest count whose `sf` is at most ``q``. As in scipy, it is the end of the support at ``q=0``."""
        q = as_floats("q", q)
        return self._count_at(q, np.where(q == 0, np.inf, _first_reaching(-self._sf, self._cdf - 1, -q)))

    @property
    def dist(self) -> rv_discrete:
        """This distribution as an unfrozen one of scipy's."""
        return rv_discrete(name="default_count", values=(np.arange(len(self._pmf)), self._pmf))

    def interval(self, confidence: ArrayLike) -> tuple[Values, Values]:
        """The quantiles at (1 - confidence) / 2 and (1 + confidence) / 2."""
        confidence = within("confidence", confidence, PROBABILITY, allow_nan=True)
        return self.ppf((1 - confidence) / 2), self.ppf((1 + confidence) / 2)

    def support(self) -> tuple[int, int]:
        """The ends of the support, which are 0 and the number of components."""
        return 0, len(self._pmf) - 1

    def expect(
        self,
        func: Callable[..., ArrayLike] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **sum_options: object,
    ) -> np.float64:
        """The mean of a function of the count.

        This is the sum of ``func(k) * pmf(k)`` over ``lb <= k <= ub``. If ``conditional`` is True, it is divided by the
        probability of that range. The sum is finite, so scipy's options for cutting it short are ignored.
        """
        low, high = self._bounds(lb, ub)
        chosen = (self._values >= low) & (self._values <= high) & (self._pmf > 0)
        values, chances = self._values[chosen], self._pmf[chosen]
        total = chances @ (vectorised(func)(values) if func else values)
        if not conditional:
            return total
        return total / chances.sum() if len(values) else np.float64(np.nan)

    @quiet
    def moment(self, order: int) -> np.float64:
        """The mean of the count to the power ``order``."""
        order = moment_order(order)
        value = np.exp(np.log(self._pmf) + xlogy(order, self._values)).sum()
        require_representable(value)
        return value

    @quiet
    def _shape(self, order: int) -> float:
        """The skewness (order 3) or the excess kurtosis (order 4)."""
        standardised = (self._values - self.mean()) / self.std()
        return float(self._pmf @ standardised**order) - 3 * (order == 4)

    def entropy(self) -> np.float64:
        """The entropy, which is minus the sum of ``pmf(k) * logpmf(k)``."""
        return entr(self._pmf).sum()

    def mean(self) -> np.float64:
        """The expected number of failures."""
        return self._pmf @ self._values

    def var(self, q: ArrayLike | None = None) -> Values:
        """The variance or, if a level ``q`` is given, the `value_at_risk`."""
        return self._pmf @ (self._values - self.mean()) ** 2 if q is None else self.value_at_risk(q)

    def value_at_risk(self, q: ArrayLike) -> Values:
        """The value at risk, which is the quantile at level ``q``."""
        return np.maximum(self.ppf(levels(q)), 0.0)

    @quiet
    def cte(self, q: ArrayLike) -> Values:
        r"""The expected shortfall, which is the mean of the quantiles above level ``q``.

        For a count :math:`N` with the value at risk :math:`v`, that is :math:`v + E[\max(N - v, 0)] / (1 - q)`.
        """
        q = levels(q)
        quantile = self.value_at_risk(q)
        mean_excess = self._lookup(sum_from(self._sf), quantile)
        return quantile + np.where(q == 1, 0.0, mean_excess / (1 - q))[()]

    def rvs(self, size: Size = None, random_state: Seed = None, *, rng: Rng = None) -> np.intp | NDArray[np.intp]:
        """Random draws: one integer, or an array of shape ``size``. Seeds are as in `Distribution.rvs`."""
        stream = randomness.stream(randomness.draw_entropy(self._source, random_state, rng), 0)
        uniforms = stream.random(randomness.as_shape(size))
        return (np.searchsorted(self._cdf, uniforms, side="right") - 1)[()]
