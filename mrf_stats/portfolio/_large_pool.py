"""The failed fraction of infinitely many exchangeable names: 1 - exp(-Y), for their common hazard Y."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from .._core.checks import NON_NEGATIVE, as_floats, scalar
from .._core.errors import InfeasibleError
from .._core.types import Array, FloatArray, Values
from .._distributions.base import Distribution, require_distribution
from .._laws.factor.law import FactorLaw
from .._levy.increments import Increment, Level
from .._numerics.arrays import by_blocks
from .._numerics.logspace import quiet
from .._numerics.quadrature import integrate_line
from .._univariate.base import levels
from ..factors._shocks import SingleShock
from ._measures import tranche_bounds

_MOST_SPREAD, _MOST_ATOMS = 2, 100_000
_NO_MASS = -700.0
_SAME_HAZARD = 1e-14  # a caller's own formula for an atom may round below ours
_ALTERNATIVE = "use default_count(t) or default_loss for a large finite pool"


def _spread_tails(parts: list[tuple[Increment, float]], y: Array) -> Array:
    """P(sum <= y) and P(sum > y) for multiples of levels with densities, at y > 0."""
    if not parts:
        return np.array([np.ones(len(y)), np.zeros(len(y))])
    (first, multiple), rest = parts[0], parts[1:]
    if not rest:
        return np.array(first.tails(y / multiple))

    def integrand(logit: Array, which: Array) -> Array:
        side, level = which % 2, y[which // 2]
        other = _spread_tails(rest, level * expit(-logit))[side, np.arange(len(side))]
        return np.exp(first.log_density(np.log(level * expit(logit) / multiple))) * expit(-logit) * other

    inside = integrate_line(integrand, np.zeros(2 * len(y)), -36.0, 36.0, rtol=1e-9, atol=1e-300).reshape(-1, 2).T
    negligible = first.tails(y * expit(-36.0) / multiple)[0]
    return inside + negligible * _spread_tails(rest, y) + [[0], [1]] * first.tails(y / multiple)[1]


class LargePool:
    """The distribution of the fraction of a very large pool that fails, from `large_pool`.

    It is computed by numerical integration, to about 1e-8.

    Examples
    --------
    >>> from mrf_stats import MRFPareto, portfolio
    >>> pool = portfolio.large_pool(MRFPareto(2, 1.0), 1.0)  # uniform
    >>> round(float(pool.sf(0.25)), 8), round(float(pool.cte(0.5)), 8)
    (0.75, 0.75)
    """

    def __init__(self, dist: Distribution, t: float) -> None:
        self._origin, law = (dist, t), dist._transformed.law
        assert isinstance(law, FactorLaw)
        z = np.minimum(dist._transformed.horizons(np.array([t]))[0], 1e300)
        self._atoms, self._log_chances = law.private_hazards(z)[:1], np.zeros(1)
        self._spread: list[tuple[Increment, float]] = []
        self._shock_hazard = 0.0
        for term in law.shared_terms:
            if isinstance(term, SingleShock):
                self._shock_hazard += term.hazard(z[None])[0]
            elif term.hazard(z[None])[0] > 0:
                self._add(term.level(z))
        if len(self._spread) > _MOST_SPREAD:
            raise InfeasibleError(
                f"large_pool handles up to {_MOST_SPREAD} common factors with densities; {_ALTERNATIVE}."
            )
        self._atoms, self._log_chances = (a[np.argsort(self._atoms)] for a in (self._atoms, self._log_chances))
        self._steps = -np.expm1(-self._atoms)
        self._step_starts = -np.expm1(-self._atoms * (1 - _SAME_HAZARD))
        self._mean = -np.expm1(-law.margin(0)._cumulative(z[:1]))[0]

    def _add(self, found: tuple[Level, Array] | None) -> None:
        if found is not None and isinstance(found[0], Increment):
            self._spread.append((found[0], float(found[1][0])))
            return
        nodes = found and found[0].nodes(found[1][:1], 1)
        if found is None or nodes is None or len(nodes[0]) * len(self._atoms) > _MOST_ATOMS:
            raise InfeasibleError(
                f"The law of a common factor of dist at one time is not known or too fine; {_ALTERNATIVE}."
            )
        atoms, log_chances = (
            np.add.outer(self._atoms, nodes[0] * found[1][0]),
            np.add.outer(self._log_chances, nodes[1]),
        )
        self._atoms, self._log_chances = atoms[log_chances > _NO_MASS], log_chances[log_chances > _NO_MASS]

    def _tails(self, x: FloatArray) -> FloatArray:
        """P(L <= x) and P(L > x) on [0, 1). Atoms are compared as fractions: near 1, x cannot give back a hazard."""
        at_zero = np.exp(sum(level.log_atom for level, _ in self._spread))

        def block(rows: slice) -> Array:
            fraction = x[rows, None]
            gap = np.where(fraction > self._steps, -np.log1p(-fraction) - self._atoms, 0.0)
            tails = np.where(fraction < self._step_starts, [[[0.0]], [[1.0]]], [[[at_zero]], [[1 - at_zero]]])
            if np.any(gap > 0):
                tails[:, gap > 0] = _spread_tails(self._spread, gap[gap > 0])
            return (tails * np.exp(self._log_chances)).sum(-1).T  # BLAS would round by the number of rows

        below, above = by_blocks(block, len(x), len(self._atoms)).T * np.exp(-self._shock_hazard)
        above -= np.expm1(-self._shock_hazard)
        return np.where(below < above, [below, 1 - below], [1 - above, above])

    def _tail(self, x: ArrayLike, upper: bool) -> Values:
        x = as_floats("x", x)
        result, inside = np.where(np.isnan(x), np.nan, (x < 0) == upper), (x >= 0) & (x < 1)
        result[inside] = self._tails(x[inside])[int(upper)]
        return result[()]

    @quiet
    def cdf(self, x: ArrayLike) -> Values:
        """The probability that at most the fraction ``x`` fails."""
        return self._tail(x, upper=False)

    @quiet
    def sf(self, x: ArrayLike) -> Values:
        """The probability that more than the fraction ``x`` fails."""
        return self._tail(x, upper=True)

    @quiet
    def ppf(self, q: ArrayLike) -> Values:
        """The smallest fraction whose `cdf` is at least ``q``. It is NaN outside [0, 1]."""
        q, least = as_floats("q", q), self._steps[0]
        result = np.where((q >= 0) & (q <= 1), least, np.nan)
        result[q == 1] = 1.0 if self.sf(least) > 0 else least
        beyond = (q > self.cdf(least)) & (q < 1)
        # Floats are ordered as their bits are, so bisecting those ends on the very first one that reaches q.
        low, high = (np.full(beyond.sum(), end).view(np.int64) for end in (least, 1.0))
        while np.any(high - low > 1):
            middle = (low + high) // 2
            reached = self._tails(middle.view(float))[0] >= q[beyond]
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        x = high.view(float)
        result[beyond] = np.maximum(x, self._steps[np.searchsorted(self._step_starts, x, side="right") - 1])
        return result[()]

    def value_at_risk(self, q: ArrayLike) -> Values:
        """The value at risk, which is the quantile at level ``q``."""
        return self.ppf(levels(q))

    def mean(self) -> np.float64:
        """The expected fraction, which is each name's probability of failure."""
        return np.float64(self._mean)

    def _layer(self, low: float, high: float) -> float:
        """Given an atom a, the rest Z of the hazard adds the integral of P(Z > z) exp(-a - z) dz over the layer."""
        parts = np.clip(self._steps, low, high) - low
        start, end = np.maximum(-np.log1p(-np.clip([[low], [high]], 0, 1)) - self._atoms, 0)
        inside = np.flatnonzero((start < end) & (self._steps < 1) & bool(self._spread))

        def block(rows: slice) -> Array:
            own = inside[rows]

            def integrand(v: Array, which: Array) -> Array:
                z = start[own[which]] + np.exp(v)
                return _spread_tails(self._spread, z)[1] * np.exp(v - z - self._atoms[own[which]])

            top = np.log(np.minimum(end[own] - start[own], 45))
            return integrate_line(integrand, top, np.minimum(top - 40, -230), top, rtol=1e-9, atol=1e-300)

        if len(inside):
            parts[inside] += by_blocks(block, len(inside), 500)
        spared = np.exp(self._log_chances - self._shock_hazard)
        return parts @ spared - np.expm1(-self._shock_hazard) * (np.clip(1, low, high) - low)

    @quiet
    def tranche(self, lo: ArrayLike, hi: ArrayLike) -> Values:
        """The expected part of the failed fraction that lies between ``lo`` and ``hi``.

        For a fraction ``L``, this is the mean of ``min(max(L - lo, 0), hi - lo)``. A layer that lies above 1 gives 0,
        with a warning.
        """
        return np.vectorize(self._layer, [float])(*tranche_bounds(lo, hi, 1.0))[()]

    @quiet
    def cte(self, q: ArrayLike) -> Values:
        """The expected shortfall, which is the mean of the quantiles above level ``q``."""
        q, var = levels(q), self.value_at_risk(q)
        excess = np.vectorize(self._layer, [float])(var, 1.0)
        return np.minimum(var + np.where(q < 1, excess / (1 - q), 0.0), 1)[()]

    def __reduce__(self) -> tuple[Callable[..., "LargePool"], tuple[Distribution, float]]:
        return large_pool, self._origin

    def __repr__(self) -> str:
        return f"large_pool({self._origin[0]!r}, {self._origin[1]:g})"


@quiet
def large_pool(dist: Distribution, t: float) -> LargePool:
    """The distribution of the fraction failed by ``t``, in the limit of many like names.

    Parameters
    ----------
    dist : `Distribution`
        A model of two or more like components, whose factors each hit one or all of them.
    t : float
        The horizon.

    Returns
    -------
    `LargePool`

    Examples
    --------
    >>> from mrf_stats import Gamma, MOExponential, portfolio
    >>> pool = portfolio.large_pool(MOExponential(2, Gamma(1.0)), 1.0)
    >>> round(float(pool.mean()), 8), round(float(pool.tranche(0, 0.1)), 8)
    (0.5, 0.095)
    """
    require_distribution(dist)
    law, transform = dist._transformed
    if not isinstance(law, FactorLaw):
        raise ValueError(
            f"dist={dist!r} has no large-pool limit, which needs a model made of independent factors; {_ALTERNATIVE}."
        )
    if law.dim < 2 or law.kinds().any() or not transform.is_common:
        raise ValueError(
            f"dist={dist!r} is not exchangeable: large_pool needs two or more components with equal scales and "
            f"loadings, and factors that hit one or all of them; {_ALTERNATIVE}."
        )
    return LargePool(dist, scalar("t", t, NON_NEGATIVE))
