"""The survival copula of a distribution."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import randomness
from .._core.checks import choice
from .._core.types import Array, Seed, Size, Workers
from .._numerics.logspace import quiet
from .._transforms.base import Scaling
from .._transforms.sampling import draw
from .._transforms.transformed_law import TransformedLaw
from .model import Model, Recipe
from .summaries import Summaries


class SurvivalCopula(Model):
    """The law of the uniforms ``S_i(X_i)``; early failures lie near 1.

    Examples
    --------
    >>> from mrf_stats import MRFPareto
    >>> clayton = MRFPareto(2, 1.0).survival_copula()
    >>> round(float(clayton.cdf([0.5, 0.5])), 6), round(float(clayton.corr("kendall")[0, 1]), 6)
    (0.333333, 0.333333)
    """

    def __init__(self, dist: Summaries) -> None:
        self._dist, self._dim, self._names, self._source = dist, dist.dim, dist.names, dist._source
        self._law = dist._transformed.law
        self._standard = TransformedLaw(self._law, Scaling(np.ones(dist.dim)))

    def _recipe(self) -> Recipe:
        return Recipe(self._dist, "survival_copula", {})

    def _by_margin(self, method: str, values: Array) -> Array:
        return np.column_stack([getattr(self._law.margin(i), method)(values[:, i]) for i in range(self._dim)])

    def _standardised(self, u: ArrayLike) -> tuple[Array, Array, tuple[int, ...]]:
        u = self._points("u", u)
        flat = u.reshape(-1, self._dim)
        z = self._by_margin("_inverse", 0.0 - np.log(np.clip(flat, 0, 1)))
        return flat, np.where(np.isnan(flat), np.nan, z), u.shape[:-1]

    @quiet
    def logcdf(self, u: ArrayLike) -> Any:
        """The log of `cdf`."""
        _, z, shape = self._standardised(u)
        return self._standard.logsf(z).reshape(shape)[()]

    @quiet
    def cdf(self, u: ArrayLike) -> Any:
        """The copula function at points of shape (..., d)."""
        return np.exp(self.logcdf(u))

    @quiet
    def sf(self, u: ArrayLike) -> Any:
        """The probability that every uniform exceeds its value."""
        _, z, shape = self._standardised(u)
        return np.exp(self._standard.log_box(np.zeros(z.shape), z)).reshape(shape)[()]

    @quiet
    def logpdf(self, u: ArrayLike, *, singular: bool = True) -> Any:
        """The log of `pdf`."""
        flat, z, shape = self._standardised(u)
        result = np.where(np.isnan(flat).any(1), np.nan, -np.inf)
        inside = np.all((flat > 0) & (flat <= 1), axis=1)
        z = np.maximum(z[inside], 0 if self._law.regular_at_zero else 1e-100)
        # A uniform next to 1 holds few digits of its hazard, so ties are recognised less sharply there.
        tolerance = np.minimum(1e-13 + 4e-16 / -np.log(flat[inside].max(1, keepdims=True, initial=0)), 1e-6)
        events = self._law.events(z, np.ones(z.shape, bool), singular, tolerance)
        margins = np.where(events.leaders(), self._by_margin("_log_rate", z) + np.log(flat[inside]), 0.0)
        result[inside] = self._law.log_density(events) - margins.sum(1)
        return result.reshape(shape)[()]

    @quiet
    def pdf(self, u: ArrayLike, *, singular: bool = True) -> Any:
        """The density, with one dimension for each distinct event, as in the distribution's ``pdf``."""
        return np.exp(self.logpdf(u, singular=singular))

    @quiet
    def rvs(
        self,
        size: Size = None,
        random_state: Seed = None,
        *,
        rng: Any = None,
        workers: Workers = 1,
        as_frame: bool = False,
    ) -> Any:
        """Exact draws, with the arguments of the distribution's ``rvs``."""
        shape, entropy = randomness.as_shape(size, self._dim), randomness.draw_entropy(self._source, random_state, rng)
        z = draw(self._standard, int(np.prod(shape)), entropy, workers)
        return self._sample(np.exp(-self._by_margin("_cumulative", z)), shape, as_frame)

    def corr(self, method: str = "pearson") -> Any:
        """The correlation matrix; for uniforms Pearson's is Spearman's."""
        is_kendall = choice("method", method, ("pearson", "kendall", "spearman")) == "kendall"
        return self._dist.corr("kendall" if is_kendall else "spearman")
