"""The survival copula of a distribution."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core import randomness
from .._core.checks import choice
from .._core.errors import ApproximationWarning, InfeasibleError, drawing, warn
from .._core.types import Array, FloatArray, Rng, Seed, Size, Summary, Values, Workers
from .._hazards.base import CumulativeHazard
from .._laws.base import HAZARD_OF_LAST_RANK, NEGLIGIBLE_HAZARD, Law, for_ranks
from .._laws.derived.conditional import ConditionalLaw
from .._numerics.logspace import HUGE, TINY, quiet
from .._transforms.base import Scaling
from .._transforms.sampling import draw
from .._transforms.transformed_law import TransformedLaw
from .model import JointModel, Model, Recipe

_SILENT_ERROR = 1e-6  # the relative shift in u that needs no warning
_EDGE_HAZARD = 1e-100  # stands for 0 where a density has no value there
_ROUNDING = 4e-16  # of u and of its log
_LEAST_BLUR, _MOST_BLUR = 1e-13, 1e-6  # the range of the relative gaps within which two times count as a tie


def require_no_atoms(law: Law) -> None:
    """Refuse a law in which a lifetime has an atom, since its ranks are then not uniform and it has no one copula."""
    if isinstance(law, ConditionalLaw) and law.has_atoms().any():
        raise InfeasibleError(
            f"Component {np.argmax(law.has_atoms())} may share a given failure, and with that atom it has no uniform "
            "ranks; call this before given(), or add the condition that it outlived the failure with above=."
        )


def _by_margin(law: Law, f: Callable[[CumulativeHazard, Array], Array], values: Array) -> Array:
    """The array whose column i is ``f`` of the law's margin i and of column i of ``values``."""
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

    def __init__(self, dist: JointModel) -> None:
        require_no_atoms(dist._transformed.law)
        self._dist = dist
        self._dim = dist.dim
        self._names = dist.names
        self._source = dist._source
        self._law = dist._transformed.law

    def _recipe(self) -> Recipe:
        return Recipe(self._dist, "survival_copula", {})

    def _evaluate(self, u: ArrayLike, f: Callable[[Law, Array, Array], Array]) -> Values:
        """The values ``f(law, z, u)``, where z are the times at which the margins' sf equal u; NaN where u is."""
        u = self._points("u", u)
        flat = u.reshape(-1, self._dim)
        result = np.full(len(flat), np.nan)
        known = ~np.isnan(flat).any(1) if np.isnan(flat).any() else slice(None)
        hazards = 0.0 - np.log(np.clip(flat[known], 0, 1))
        law = self._ranked(hazards[hazards < np.inf].max(initial=0))
        z = _by_margin(law, lambda margin, h: margin._inverse(h), hazards)
        if self._has_ends:
            miss = np.abs(np.exp(-_by_margin(law, lambda margin, t: margin._cumulative(t), z)) - np.exp(-hazards))
            if np.any(rough := miss > _SILENT_ERROR * np.exp(-hazards)):
                warn(
                    "Some quantiles lie within rounding of an end of the support, which moves u by up to "
                    f"{miss[rough].max():.1g}.",
                    ApproximationWarning,
                )
        result[known] = f(law, z, flat[known])
        return result.reshape(u.shape[:-1])[()]

    def _ranked(self, most: float) -> Law:
        """The law on a scale of time that holds its quantiles up to the marginal cumulative hazard ``most``."""
        for i, last in self._final_hazards:
            if most > last:
                raise ValueError(
                    f"Component {i} never fails with probability {np.exp(-last):.3g}, so its uniform has no values "
                    "below that; use larger values, or give its curve a positive last rate."
                )
        return self._law.covering(NEGLIGIBLE_HAZARD, most)

    @cached_property
    def _has_ends(self) -> bool:
        """Whether some lifetime is confined to part of the half-line."""
        knots, margins = self._law.knots(), map(self._law.margin, range(self._dim))
        return len(knots) > 0 and any(margin._start > 0 or margin._end < np.inf for margin in margins)

    @cached_property
    def _final_hazards(self) -> list[tuple[int, float]]:
        """The components that may never fail, each with the level at which its cumulative hazard comes to rest."""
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
                edge = _by_margin(law, lambda margin, h: margin._inverse(h), np.full((1, law.dim), _EDGE_HAZARD))
                z = np.where(z == 0, np.maximum(edge, TINY), z)
            log_rates = _by_margin(law, lambda margin, t: margin._log_rate(t), z)
            # Ties are recognised as sharply as the rounding of u fixes z, which is least where the hazard is flat.
            blur = (_ROUNDING * (1 - log_u) * np.exp(-log_rates) / z).max(1, keepdims=True, initial=0)
            events = law.events(z, np.ones(z.shape, bool), singular, np.fmin(_LEAST_BLUR + 2 * blur, _MOST_BLUR))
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
        shape = randomness.as_shape(size, self._dim)
        entropy = randomness.draw_entropy(self._source, random_state, rng)
        law = for_ranks(self._ranked(HAZARD_OF_LAST_RANK))
        with drawing():
            z = draw(TransformedLaw(law, Scaling(np.ones(self._dim))), math.prod(shape), entropy, workers)
        return self._sample(np.exp(-_by_margin(law, lambda margin, t: margin._cumulative(t), z)), shape, as_frame)

    def corr(self, method: str = "pearson") -> Summary:
        """The correlation matrix, as in `Distribution.corr`. For uniform variables, Pearson's equals Spearman's."""
        is_kendall = choice("method", method, ("pearson", "kendall", "spearman")) == "kendall"
        return self._dist.corr("kendall" if is_kendall else "spearman")
