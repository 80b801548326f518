"""The number of components that have failed by a horizon."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import randomness
from .._core.checks import as_floats
from .._core.types import Array, Seed, Size
from .._numerics.arrays import sum_from
from .._numerics.logspace import quiet
from .base import DerivedLaw, levels


class CountLaw(DerivedLaw):
    """A law on 0..d with the main methods of a frozen discrete `scipy.stats` distribution.

    Both tails are sums of positive terms, so they keep their relative accuracy.

    Examples
    --------
    >>> from mrf_stats import Gamma, MOExponential
    >>> count = MOExponential(125, 0.02 * Gamma(1.0)).default_count(5)
    >>> round(float(count.mean()), 3), float(count.value_at_risk(0.99))
    (8.371, 100.0)
    """

    def __init__(self, chances: Array) -> None:
        self._pmf, self._values = chances, np.arange(len(chances), dtype=float)
        below, above = np.append(0.0, np.cumsum(chances)), np.append(sum_from(chances), 0.0)
        # Entry k + 1 belongs to k. Each is taken from the smaller tail.
        self._cdf, self._sf = np.where(below < 0.5, below, 1 - above), np.where(below < 0.5, 1 - below, above)

    def _lookup(self, table: Array, k: ArrayLike) -> Any:
        k = as_floats("k", k)
        place = np.floor(np.clip(np.nan_to_num(k), -1, len(self._pmf) - 1)).astype(int) + 1
        return np.where(np.isnan(k), np.nan, table[place])[()]

    def pmf(self, k: ArrayLike) -> Any:
        """P(N = k)."""
        k = as_floats("k", k)
        return self._lookup(np.append(0.0, self._pmf), k) * ((k == np.floor(k)) & (k < len(self._pmf)))

    @quiet
    def logpmf(self, k: ArrayLike) -> Any:
        """log P(N = k); -inf below about 1e-295."""
        return np.log(self.pmf(k))

    def cdf(self, k: ArrayLike) -> Any:
        """P(N <= k)."""
        return self._lookup(self._cdf, k)

    def sf(self, k: ArrayLike) -> Any:
        """P(N > k)."""
        return self._lookup(self._sf, k)

    def _quantile(self, q: Array, found: Array) -> Any:
        return np.where((q >= 0) & (q <= 1), np.minimum(found - 1.0, self._values[-1]), np.nan)[()]

    def ppf(self, q: ArrayLike) -> Any:
        """The smallest k with P(N <= k) >= q; -1 at q = 0, as in scipy."""
        q = as_floats("q", q)
        return self._quantile(q, np.where(q == 1, np.inf, np.searchsorted(self._cdf, q)))

    def isf(self, q: ArrayLike) -> Any:
        """The smallest k with P(N > k) <= q."""
        q = as_floats("q", q)
        return self._quantile(q, np.searchsorted(-self._sf, -q))

    def support(self) -> tuple[int, int]:
        """0 and the number of components."""
        return 0, len(self._pmf) - 1

    def mean(self) -> np.float64:
        """The expected number of failures."""
        return self._pmf @ self._values

    def var(self, q: ArrayLike | None = None) -> Any:
        """The variance; or, given a level ``q``, the `value_at_risk`."""
        return self._pmf @ (self._values - self.mean()) ** 2 if q is None else self.value_at_risk(q)

    def std(self) -> Any:
        """The standard deviation."""
        return np.sqrt(self.var())

    def median(self) -> Any:
        """The median."""
        return self.ppf(0.5)

    def value_at_risk(self, q: ArrayLike) -> Any:
        """The quantile at level ``q``."""
        return np.maximum(self.ppf(levels(q)), 0.0)

    @quiet
    def cte(self, q: ArrayLike) -> Any:
        """The coherent expected shortfall: the mean of the quantiles above level ``q``."""
        q, var = levels(q), self.value_at_risk(q)
        return var + np.where(q == 1, 0.0, self._lookup(sum_from(self._sf), var) / (1 - q))[()]

    def rvs(self, size: Size = None, random_state: Seed = None, *, rng: Any = None) -> Any:
        """Draws: one integer, or an array of shape ``size``."""
        stream = randomness.stream(randomness.draw_entropy(self._source, random_state, rng), 0)
        return (np.searchsorted(self._cdf, stream.random(randomness.as_shape(size)), side="right") - 1)[()]
