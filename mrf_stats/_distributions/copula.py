"""The survival copula of a distribution."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core import randomness
from .._core.checks import choice
from .._core.errors import ApproximationWarning, drawing, warn
from .._core.types import Array, FloatArray, Rng, Seed, Size, Summary, Values, Workers
from .._hazards.base import CumulativeHazard
from .._laws.base import Law, for_ranks
from .._numerics.logspace import HUGE, TINY, quiet
from .._transforms.base import Scaling
from .._transforms.sampling import draw
from .._transforms.transformed_law import TransformedLaw
from .model import Model, Recipe
from .summaries import Summaries


def _by_margin(law: Law, f: Callable[[CumulativeHazard, Array], Array], values: Array) -> Array:
    return np.column_stack([f(law.margin(i), values[:, i]) for i in range(law.dim)])


class SurvivalCopula(Model):
    """The dependence of a distribution without its margins, from `Distribution.survival_copula`.

    It is the joint distribution of the uniform variables :math:`S_i(X_i)`, where :math:`S_i` is the survival function
    of component :math:`i`. Early failures therefore lie near 1. Points ``u`` have the shape (..., d).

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

    def _recipe(self) -> Recipe:
        return Recipe(self._dist, "survival_copula", {})

    def _evaluate(self, u: ArrayLike, f: Callable[[Law, Array, Array], Array]) -> Values:
        """``f(law, z, u)`` at the quantiles z of each known point, on a scale of time that holds them."""
        u = self._points("u", u)
        flat = u.reshape(-1, self._dim)
        result = np.full(len(flat), np.nan)
        known = ~np.isnan(flat).any(1) if np.isnan(flat).any() else slice(None)
        hazards = 0.0 - np.log(np.clip(flat[known], 0, 1))
        law = self._ranked(hazards[hazards < np.inf].max(initial=0))
        z = _by_margin(law, lambda margin, h: margin._inverse(h), hazards)
        if self._has_ends:
            miss = np.abs(np.exp(-_by_margin(law, lambda margin, t: margin._cumulative(t), z)) - np.exp(-hazards))
            if np.any(rough := miss > 1e-6 * np.exp(-hazards)):
                warn(
                    "Some quantiles lie within rounding of an end of the support, which moves u by up to "
                    f"{miss[rough].max():.1g}.",
                    ApproximationWarning,
                )
        result[known] = f(law, z, flat[known])
        return result.reshape(u.shape[:-1])[()]

    def _ranked(self, most: float) -> Law:
        """The law, able to give the quantiles up to a hazard of ``most``."""
        for i, last in self._final_hazards:
            if most > last:
                raise ValueError(
                    f"Component {i} never fails with probability {np.exp(-last):.3g}, so its uniform has no values "
                    "below that; use larger values, or give its curve a positive last rate."
                )
        return self._law.covering(1e-17, most)

    @cached_property
    def _has_ends(self) -> bool:
        """Whether some lifetime is confined to part of the half-line."""
        knots, margins = self._law.knots(), map(self._law.margin, range(self._dim))
        return len(knots) > 0 and any(margin._start > 0 or margin._end < np.inf for margin in margins)

    @cached_property
    def _final_hazards(self) -> list[tuple[int, float]]:
        margins = enumerate(map(self._law.margin, range(self._dim)))
        return [(i, margin._cumulative(np.array([HUGE]))[0]) for i, margin in margins if margin._is_bounded]

    @quiet
    def logcdf(self, u: ArrayLike) -> Values:
        """The log of `cdf`."""
        return self._evaluate(u, lambda law, z, _: 0.0 - law.hazard(z))

    @quiet
    def cdf(self, u: ArrayLike) -> Values:
        r"""The copula function.

        With :math:`S` the joint survival function, this is :math:`C(u) = S(S_1^{-1}(u_1), \dots, S_d^{-1}(u_d))`.
        """
        return np.exp(self.logcdf(u))

    @quiet
    def sf(self, u: ArrayLike) -> Values:
        """The probability that every uniform exceeds its value."""
        return np.exp(self._evaluate(u, lambda law, z, _: law.log_box(np.zeros(z.shape), z)))

    @quiet
    def logpdf(self, u: ArrayLike, *, singular: bool = True) -> Values:
        """The log of `pdf`."""

        def log_density(law: Law, z: Array, u: Array) -> Array:
            result, inside = np.full(len(u), -np.inf), np.all((u > 0) & (u <= 1), axis=1)
            z, log_u = z[inside], np.log(u[inside])
            if not law.regular_at_zero and np.any(z == 0):  # the value at u = 1 is that just inside
                edge = _by_margin(law, lambda margin, h: margin._inverse(h), np.full((1, law.dim), 1e-100))
                z = np.where(z == 0, np.maximum(edge, TINY), z)
            log_rates = _by_margin(law, lambda margin, t: margin._log_rate(t), z)
            # Ties are recognised as sharply as the rounding of u fixes z, which is least where the hazard is flat.
            blur = (4e-16 * (1 - log_u) * np.exp(-log_rates) / z).max(1, keepdims=True, initial=0)
            events = law.events(z, np.ones(z.shape, bool), singular, np.fmin(1e-13 + 2 * blur, 1e-6))
            result[inside] = law.log_density(events) - np.where(events.leaders(), log_rates + log_u, 0.0).sum(1)
            return result

        return self._evaluate(u, log_density)

    @quiet
    def pdf(self, u: ArrayLike, *, singular: bool = True) -> Values:
        """The density, with one dimension for each distinct event, as in `Distribution.pdf`."""
        return np.exp(self.logpdf(u, singular=singular))

    @quiet
    def rvs(
        self,
        size: Size = None,
        random_state: Seed = None,
        *,
        rng: Rng = None,
        workers: Workers = 1,
        as_frame: bool = False,
    ) -> FloatArray | pd.DataFrame:
        """Exact random draws, with the arguments of `Distribution.rvs`."""
        shape, entropy = randomness.as_shape(size, self._dim), randomness.draw_entropy(self._source, random_state, rng)
        law = for_ranks(self._ranked(25.0))
        with drawing():
            z = draw(TransformedLaw(law, Scaling(np.ones(self._dim))), math.prod(shape), entropy, workers)
        return self._sample(np.exp(-_by_margin(law, lambda margin, t: margin._cumulative(t), z)), shape, as_frame)

    def corr(self, method: str = "pearson") -> Summary:
        """The correlation matrix, as in `Distribution.corr`. For uniform variables, Pearson's equals Spearman's."""
        is_kendall = choice("method", method, ("pearson", "kendall", "spearman")) == "kendall"
        return self._dist.corr("kendall" if is_kendall else "spearman")
