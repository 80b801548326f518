"""The failed fraction of infinitely many exchangeable names: L = 1 - exp(-Y), for their common cumulative hazard Y.

Y is infinite once a fatal shock has hit everyone. Otherwise it is the sum of a discrete part, which is kept as a list
of atoms, and of a continuous part, which comes from the common factors whose levels have densities.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from .._core import randomness
from .._core.checks import NON_NEGATIVE, as_floats, scalar
from .._core.errors import InfeasibleError
from .._core.types import Array, FloatArray, Rng, Seed, Size, Values
from .._distributions.base import Distribution, require_distribution
from .._laws.factor.law import FactorLaw
from .._levy.increments import Increment, Level
from .._numerics.arrays import by_blocks
from .._numerics.logspace import log_sum, quiet
from .._numerics.quadrature import integrate_line
from .._univariate.base import levels
from ..factors._shocks import SingleShock
from ._measures import tranche_bounds

_MOST_CONTINUOUS = 2  # each further factor with a density would nest one more quadrature
_MOST_ATOMS = 100_000  # bounds the work for each value of the distribution function
_LOG_NO_MASS = -700.0  # an atom with no more log probability than this is dropped
_SAME_HAZARD = 1e-14  # a caller's own formula for an atom may round below ours
_LONGEST_HORIZON = 1e300  # keeps the standard time finite
_RELATIVE_TOLERANCE = 1e-9  # of each quadrature
_ABSOLUTE_TOLERANCE = 1e-300  # so small that tiny probabilities keep their relative accuracy
_LOGIT_RANGE = 36.0  # beyond this logit, one summand's share of a sum is within rounding of 0 or 1
_HAZARD_RANGE = 45  # a layer's integrand has a factor exp(-z), so it is cut off this far above its start
# A layer's integral over the log of the hazard starts here at the latest, and covers at least this length.
_LOG_HAZARD_START = -230
_LOG_HAZARD_LENGTH = 40
_CELLS_PER_INTEGRAL = 500  # the size that one integral counts for, when atoms are split into blocks
_ALTERNATIVE = "use default_count(t) or default_loss for a large finite pool"


def _tails_of_sum(summands: list[tuple[Increment, float]], y: Array) -> Array:
    """The rows P(Z <= y) and P(Z > y) at a vector y > 0, where Z sums c X over the ``summands`` (law of X, c).

    The X are independent and non-negative. The first term is convolved with the rest by quadrature over the logit of c
    X / y.
    """
    if not summands:
        return np.array([np.ones(len(y)), np.zeros(len(y))])
    first, multiple = summands[0]
    rest = summands[1:]
    if not rest:
        return np.array(first.tails(y / multiple))

    def integrand(logit: Array, which: Array) -> Array:
        """The density of the logit times a tail of the rest at y - X. Integrals 2 i and 2 i + 1 are y[i]'s tails."""
        side = which % 2
        total = y[which // 2]
        tail_of_rest = _tails_of_sum(rest, total * expit(-logit))[side, np.arange(len(side))]
        return np.exp(first.log_density(np.log(total * expit(logit) / multiple))) * expit(-logit) * tail_of_rest

    integrals = integrate_line(
        integrand, np.zeros(2 * len(y)), -_LOGIT_RANGE, _LOGIT_RANGE, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE
    )
    first_between = integrals.reshape(-1, 2).T
    first_near_zero = first.tails(y * expit(-_LOGIT_RANGE) / multiple)[0] * _tails_of_sum(rest, y)
    first_beyond_y = [[0], [1]] * first.tails(y / multiple)[1]
    return first_between + first_near_zero + first_beyond_y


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
        self._dist = dist
        self._t = t
        law = dist._transformed.law
        assert isinstance(law, FactorLaw)
        z = np.minimum(dist._transformed.horizons(np.array([t]))[0], _LONGEST_HORIZON)

        self._atoms = law.private_hazards(z)[:1]  # the values of the hazard's discrete part
        self._log_chances = np.zeros(1)  # of the atoms
        self._continuous: list[tuple[Increment, float]] = []  # levels with densities, and their multiples
        self._shock_hazard = 0.0  # of the fatal shocks that hit everyone
        for term in law.shared_terms:
            if isinstance(term, SingleShock):
                self._shock_hazard += term.hazard(z[None])[0]
            elif term.hazard(z[None])[0] > 0:
                self._add_factor(term.level(z))
        if len(self._continuous) > _MOST_CONTINUOUS:
            raise InfeasibleError(
                f"large_pool handles up to {_MOST_CONTINUOUS} common factors with densities; {_ALTERNATIVE}."
            )

        order = np.argsort(self._atoms)
        self._atoms = self._atoms[order]
        self._log_chances = self._log_chances[order]
        self._atom_fractions = -np.expm1(-self._atoms)
        self._atom_starts = -np.expm1(-self._atoms * (1 - _SAME_HAZARD))  # a fraction from here on includes the atom
        self._mean = -np.expm1(-law.margin(0)._cumulative(z[:1]))[0]

    def _add_factor(self, level_and_multiples: tuple[Level, Array] | None) -> None:
        """Add c X to the cumulative hazard that all names share, given the law of a common factor's value X and each c.

        An X with a density is kept in a list, and a discrete one is convolved into the hazard's atoms. It refuses None,
        which stands for an unknown law, and an X that would give too many atoms.
        """
        nodes = None
        if level_and_multiples is not None:
            level, multiples = level_and_multiples
            if isinstance(level, Increment):
                self._continuous.append((level, float(multiples[0])))
                return
            nodes = level.nodes(multiples[:1], 1)
        if nodes is None or len(nodes[0]) * len(self._atoms) > _MOST_ATOMS:
            raise InfeasibleError(
                f"The law of a common factor of dist at one time is not known or too fine; {_ALTERNATIVE}."
            )
        values, log_weights = nodes
        atoms = np.add.outer(self._atoms, values * multiples[0])
        log_chances = np.add.outer(self._log_chances, log_weights)
        has_mass = log_chances > _LOG_NO_MASS
        self._atoms = atoms[has_mass]
        self._log_chances = log_chances[has_mass]

    def _cdf_and_sf(self, x: FloatArray) -> FloatArray:
        """The rows P(L <= x) and P(L > x) for the failed fraction L, at a vector x in [0, 1).

        L = 1 - exp(-Y) for a random cumulative hazard Y. Atoms are compared in L, since an x near 1 cannot give back Y.
        """
        at_zero = np.exp(sum(level.log_atom for level, _ in self._continuous))  # P(the continuous part is 0)

        def without_shock(rows: slice) -> Array:
            """Both tails at x[rows], given that no fatal shock has come; of shape (rows, 2)."""
            fraction = x[rows, None]
            hazard_left = np.where(fraction > self._atom_fractions, -np.log1p(-fraction) - self._atoms, 0.0)
            given_atom = np.where(fraction < self._atom_starts, [[[0.0]], [[1.0]]], [[[at_zero]], [[1 - at_zero]]])
            past_atom = hazard_left > 0
            if np.any(past_atom):
                given_atom[:, past_atom] = _tails_of_sum(self._continuous, hazard_left[past_atom])
            return (given_atom * np.exp(self._log_chances)).sum(-1).T  # BLAS would round by the number of rows

        below, above = by_blocks(without_shock, len(x), len(self._atoms)).T * np.exp(-self._shock_hazard)
        above -= np.expm1(-self._shock_hazard)
        return np.where(below < above, [below, 1 - below], [1 - above, above])  # the smaller tail has more digits

    def _tail(self, x: ArrayLike, upper: bool) -> Values:
        """P(L > x) if ``upper``, and otherwise P(L <= x), for the failed fraction L and any ``x`` from a user."""
        x = as_floats("x", x)
        result = np.where(np.isnan(x), np.nan, (x < 0) == upper)
        inside = (x >= 0) & (x < 1)
        result[inside] = self._cdf_and_sf(x[inside])[int(upper)]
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
        q = as_floats("q", q)
        least = self._atom_fractions[0]
        result = np.where((q >= 0) & (q <= 1), least, np.nan)
        result[q == 1] = 1.0 if self.sf(least) > 0 else least
        beyond = (q > self.cdf(least)) & (q < 1)
        x = self._first_fraction_reaching(q[beyond])
        # The cdf steps up just before an atom, to allow for rounding, but the quantile is the atom itself.
        last_atom = np.searchsorted(self._atom_starts, x, side="right") - 1
        result[beyond] = np.maximum(x, self._atom_fractions[last_atom])
        return result[()]

    def _first_fraction_reaching(self, q: FloatArray) -> FloatArray:
        """The quantiles of the pool's failed fraction, to the bit, at levels ``q`` above the cdf at its least value.

        Non-negative floats are ordered as their bits are, so a bisection of the bits ends on the first that reaches q.
        """
        low = np.full(len(q), self._atom_fractions[0]).view(np.int64)
        high = np.full(len(q), 1.0).view(np.int64)
        while np.any(high - low > 1):
            middle = (low + high) // 2
            reached = self._cdf_and_sf(middle.view(float))[0] >= q
            low = np.where(reached, low, middle)
            high = np.where(reached, middle, high)
        return high.view(float)

    def value_at_risk(self, q: ArrayLike) -> Values:
        """The value at risk, which is the quantile at level ``q``."""
        return self.ppf(levels(q))

    def mean(self) -> np.float64:
        """The expected fraction, which is each name's probability of failure."""
        return np.float64(self._mean)

    @quiet
    def var(self, q: ArrayLike | None = None) -> Values:
        """The variance or, if a level ``q`` is given, the `value_at_risk`."""
        if q is not None:
            return self.value_at_risk(q)
        # The variance is the covariance of two names' survivals: exp(-H_2) - exp(-2 H_1).
        alone, both = self._hazard_of_names(1), self._hazard_of_names(2)
        return np.float64(np.exp(-both) * -np.expm1(np.fmin(both - 2 * alone, 0)))

    def _hazard_of_names(self, count: int) -> float:
        """-log P(so many given names all survive), which is -log E[(1 - L)^count] for the failed fraction L."""
        continuous = sum(level.exponent(np.array(count * multiple)) for level, multiple in self._continuous)
        lost = np.exp(self._log_chances) @ -np.expm1(-count * self._atoms)
        discrete = -np.log1p(-lost) if lost < 0.5 else -log_sum(self._log_chances - count * self._atoms)
        return float(self._shock_hazard + continuous + discrete)

    def std(self) -> np.float64:
        """The standard deviation."""
        return np.sqrt(np.float64(self.var()))

    @quiet
    def rvs(self, size: Size = None, random_state: Seed = None, *, rng: Rng = None) -> Values:
        """Exact draws: one number, or an array of shape ``size``. Seeds are as in `Distribution.rvs`."""
        shape = randomness.as_shape(size)
        stream = randomness.stream(randomness.draw_entropy(self._dist._source, random_state, rng), 0)
        n = math.prod(shape)
        levels = [level.sample(stream, n) for level, _ in self._continuous]
        if any(drawn is None for drawn in levels):  # a level without a sampler
            return self.ppf(stream.random(shape))
        chances = np.exp(self._log_chances)
        hazards = stream.choice(self._atoms, n, p=chances / chances.sum())
        for drawn, (_, multiple) in zip(levels, self._continuous):
            hazards = hazards + multiple * np.asarray(drawn)
        is_struck = stream.standard_exponential(n) < self._shock_hazard
        return np.where(is_struck, 1.0, -np.expm1(-hazards)).reshape(shape)[()]

    def _layer_mean(self, low: float, high: float) -> float:
        """E[min((L - low)+, high - low)] for the pool's failed fraction L.

        It sums over the values of the discrete part of the common cumulative hazard, and a shock that kills every name.
        """
        given_atom = np.clip(self._atom_fractions, low, high) - low
        bound_hazards = -np.log1p(-np.clip([[low], [high]], 0, 1))
        start, end = np.maximum(bound_hazards - self._atoms, 0)
        unfilled = np.flatnonzero((start < end) & (self._atom_fractions < 1) & bool(self._continuous))

        def continuous_gain(rows: slice) -> Array:
            chosen = unfilled[rows]
            return self._continuous_gain(self._atoms[chosen], start[chosen], end[chosen])

        if len(unfilled):
            given_atom[unfilled] += by_blocks(continuous_gain, len(unfilled), _CELLS_PER_INTEGRAL)
        chances_without_shock = np.exp(self._log_chances - self._shock_hazard)
        return given_atom @ chances_without_shock - np.expm1(-self._shock_hazard) * (np.clip(1, low, high) - low)

    def _continuous_gain(self, atoms: Array, start: Array, end: Array) -> Array:
        """For each a in ``atoms``, what Z adds to a tranche's expected loss if the failed fraction is 1 - exp(-a - Z).

        Z is the continuous part of the common cumulative hazard. The gain is the integral of P(Z > z) exp(-a - z) over
        start < z < end, which is taken in v = log(z - start).
        """

        def integrand(v: Array, which: Array) -> Array:
            z = start[which] + np.exp(v)
            return _tails_of_sum(self._continuous, z)[1] * np.exp(v - z - atoms[which])

        top = np.log(np.minimum(end - start, _HAZARD_RANGE))
        bottom = np.minimum(top - _LOG_HAZARD_LENGTH, _LOG_HAZARD_START)
        return integrate_line(integrand, top, bottom, top, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE)

    @quiet
    def tranche(self, lo: ArrayLike, hi: ArrayLike) -> Values:
        """The expected part of the failed fraction that lies between ``lo`` and ``hi``.

        For a fraction ``L``, this is the mean of ``min(max(L - lo, 0), hi - lo)``. A layer that lies above 1 gives 0,
        with a warning.
        """
        return np.vectorize(self._layer_mean, [float])(*tranche_bounds(lo, hi, 1.0))[()]

    @quiet
    def cte(self, q: ArrayLike) -> Values:
        """The expected shortfall, which is the mean of the quantiles above level ``q``."""
        level = levels(q)
        var = self.value_at_risk(q)
        excess = np.vectorize(self._layer_mean, [float])(var, 1.0)
        return np.minimum(var + np.where(level < 1, excess / (1 - level), 0.0), 1)[()]

    def __reduce__(self) -> tuple[Callable[..., LargePool], tuple[Distribution, float]]:
        return large_pool, (self._dist, self._t)

    def __repr__(self) -> str:
        return f"large_pool({self._dist!r}, {self._t:g})"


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
