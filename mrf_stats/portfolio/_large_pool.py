"""The failed fraction of infinitely many exchangeable names: 1 - exp(-Y), for their common hazard Y."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from .._core.checks import NON_NEGATIVE, as_floats, scalar
from .._core.errors import InfeasibleError
from .._core.types import Array
from .._distributions.base import Distribution, require_distribution
from .._laws.factor_law import FactorLaw
from .._levy.increments import Increment
from .._numerics.arrays import by_blocks
from .._numerics.logspace import quiet
from .._numerics.quadrature import integrate, integrate_line
from .._numerics.roots import bracketed_root
from .._univariate.base import levels
from ..factors._shocks import SingleShock
from ._losses import tranche_bounds

_MOST_SPREAD, _MOST_ATOMS = 2, 100_000
_NO_MASS = -700.0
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
    """What `large_pool` returns: a law on [0, 1], computed by quadrature to about 1e-8.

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
        z = np.minimum(dist._transformed.transform.forward(np.full(law.dim, t)), 1e300)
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
        self._mean = -np.expm1(-law.margin(0)._cumulative(z[:1]))[0]

    def _add(self, found: Any) -> None:
        if found is not None and isinstance(found[0], Increment):
            self._spread.append((found[0], float(found[1][0])))
            return
        nodes = found and found[0].nodes(found[1][:1])
        if nodes is None or len(nodes[0]) * len(self._atoms) > _MOST_ATOMS:
            raise InfeasibleError(
                f"The law of a common factor of dist at one time is not known or too fine; {_ALTERNATIVE}."
            )
        atoms, log_chances = (
            np.add.outer(self._atoms, nodes[0] * found[1][0]),
            np.add.outer(self._log_chances, nodes[1]),
        )
        self._atoms, self._log_chances = atoms[log_chances > _NO_MASS], log_chances[log_chances > _NO_MASS]

    def _tails(self, y: Array) -> Array:
        """Of the hazard Y, at finite levels."""
        at_zero = np.exp(sum(level.log_atom for level, _ in self._spread))

        def block(rows: slice) -> Array:
            gap = y[rows, None] - self._atoms
            gap[np.abs(gap) <= 1e-14 * self._atoms] = 0.0
            tails = np.where(gap < 0, [[[0.0]], [[1.0]]], [[[at_zero]], [[1 - at_zero]]])
            if np.any(gap > 0):
                tails[:, gap > 0] = _spread_tails(self._spread, gap[gap > 0])
            return (tails @ np.exp(self._log_chances)).T

        spared = np.exp(-self._shock_hazard)
        return np.minimum(
            by_blocks(block, len(y), len(self._atoms)).T * spared - [[0], [np.expm1(-self._shock_hazard)]], 1
        )

    def _tail(self, x: ArrayLike, upper: bool) -> Any:
        x = as_floats("x", x)
        result, inside = np.where(np.isnan(x), np.nan, (x < 0) == upper), (x >= 0) & (x < 1)
        result[inside] = self._tails(-np.log1p(-x[inside]))[int(upper)]
        return result[()]

    @quiet
    def cdf(self, x: ArrayLike) -> Any:
        """The probability that at most the fraction ``x`` fails."""
        return self._tail(x, upper=False)

    @quiet
    def sf(self, x: ArrayLike) -> Any:
        """The probability that more than the fraction ``x`` fails."""
        return self._tail(x, upper=True)

    @quiet
    def ppf(self, q: ArrayLike) -> Any:
        """The smallest fraction whose `cdf` reaches ``q``; NaN outside [0, 1]."""
        q, least = as_floats("q", q), self._atoms.min()
        result = np.where((q >= 0) & (q <= 1), -np.expm1(-least), np.nan)
        beyond = (q > self._tails(np.array([least]))[0, 0]) & (q <= 1)
        target = np.log(q[beyond]) - np.log1p(-q[beyond])

        def miss(v: Array, which: Array) -> Array:
            below, above = np.log(self._tails(least + np.exp(v)))
            return np.nan_to_num(below - above - target[which], nan=-1.0)

        root = bracketed_root(miss, np.full(len(target), -700.0), np.full(len(target), np.log(40)))
        result[beyond] = -np.expm1(-least - np.exp(root + 1e-13))
        return result[()]

    def value_at_risk(self, q: ArrayLike) -> Any:
        """The quantile at level ``q``."""
        return self.ppf(levels(q))

    def mean(self) -> np.float64:
        """The expected fraction, which is each name's probability of failure."""
        return np.float64(self._mean)

    @quiet
    def tranche(self, lo: ArrayLike, hi: ArrayLike) -> Any:
        """The expected part of the fraction between ``lo`` and ``hi``."""
        low, high = tranche_bounds(lo, hi)
        steps = -np.expm1(-np.sort(self._atoms)[:300])
        start, end = (np.clip(bound, steps[0], 1).reshape(-1, 1) for bound in (low, high))
        near = steps[0] + (1 - steps[0]) * np.geomspace(1e-15, 0.1, 8)
        edges = np.clip(np.sort(np.concatenate([steps, near, [1.0]])), start, end)
        area = integrate(lambda x, _: self.sf(np.minimum(x, 1 - 1e-16)), edges, 1e-9, 1e-300).reshape(low.shape)
        return (area + np.minimum(high, steps[0]) - np.minimum(low, steps[0]))[()]

    @quiet
    def cte(self, q: ArrayLike) -> Any:
        """The mean of the quantiles above level ``q``."""
        q, var = levels(q), self.value_at_risk(q)
        return (var + np.where(q < 1, self.tranche(np.nan_to_num(var), 1) / (1 - q), 0.0))[()]

    def __reduce__(self) -> tuple[Any, ...]:
        return large_pool, self._origin

    def __repr__(self) -> str:
        return f"large_pool({self._origin[0]!r}, {self._origin[1]:g})"


@quiet
def large_pool(dist: Distribution, t: float) -> LargePool:
    """The law of the fraction failed by ``t``, as the number of names in an exchangeable model grows.

    Parameters
    ----------
    dist : Distribution
        Of two or more alike components, with factors that hit one or all of them.
    t : float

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
            f"dist={dist!r} has no large-pool limit, as its systemic shock grows with each name; {_ALTERNATIVE}."
        )
    if law.dim < 2 or law.kinds().any() or not transform.is_common:
        raise ValueError(
            f"dist={dist!r} is not exchangeable: large_pool needs two or more components with equal scales and "
            f"loadings, and factors that hit one or all of them; {_ALTERNATIVE}."
        )
    return LargePool(dist, scalar("t", t, NON_NEGATIVE))
