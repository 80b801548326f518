"""One component of a conditional law."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import as_floats
from .._core.errors import InfeasibleError
from .._core.types import Array, Values
from .._laws.derived.conditional import ConditionalHazard, ConditionalLaw
from .._numerics.logspace import HUGE, log1mexp, quiet
from .._transforms.base import Transform
from .._transforms.conditions import ConditionalTransform
from .._transforms.sampling import draw
from .._transforms.transformed_law import TransformedLaw
from .base import UnivariateLaw

_ENDLESS_VALUE = 1e200  # if the largest standard time maps to less than this, an overflow may hide a finite value
_LEAST_SPREAD_IN_ROUNDINGS = 4  # quartiles that are no more floats apart than this lie in one atom
_TABLE_WAITS = 2.0 ** np.arange(-5, 6)  # of a table of hazards, in units of the latest time in the conditions
_TABLE_SLACK_IN_ERRORS = 1e3  # keeps a bound from that table safe against the hazards' error


class ConditionalMargin(UnivariateLaw):
    """The distribution of one component of a `ConditionalDistribution`.

    It has the members of a `UnivariateLaw`. It also has an *atom*, or value of positive probability, at each given
    failure that the component can share. At an atom, ``pdf`` is that probability. ``cte`` is the expected shortfall,
    which is the mean of the quantiles above the level. ``entropy`` is refused if there is an atom.

    Examples
    --------
    >>> from mrf_stats import Exposure, MOExponential
    >>> other = MOExponential(Exposure.common_shock(2), [1, 0.1, 3]).given(at={0: 2.0}).marginal(0)
    >>> float(other.median()), round(float(other.pdf(2.0)), 4)
    (2.0, 0.614)
    """

    def __init__(self, law: ConditionalLaw, transform: Transform) -> None:
        self._transform = transform
        self._tolerance = law.precision.integrals
        self._joint = TransformedLaw(law, transform)
        self._standard_hazard = cast(ConditionalHazard, law.margin(0))
        (low,), (high,) = transform.support()
        jumps = self._standard_hazard.jumps
        final_jumps = jumps[self._standard_hazard.rough(jumps) == np.inf]  # nothing outlives these
        self._ends = float(low), float(self._values(final_jumps).min(initial=high))

    def _values(self, z: Array) -> Array:
        """The values x of a vector of standard times z."""
        return self._transform.backward(z[:, None])[:, 0]

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """log cdf and log sf, of which the second is NaN where the standard time of x overflows."""
        law, transform = self._joint.covering(x[:, None])
        z = transform.forward(x[:, None])[:, 0]
        log_sf = 0.0 - law.margin(0)._cumulative(z)
        return log1mexp(log_sf), np.where(z < np.inf, log_sf, np.nan)

    def _tail_to_integrate(self, x: Array, upper: bool) -> Array:
        """log sf (if ``upper``) or log cdf, to a small absolute error. Only an endless lower tail is taken in full."""
        if not upper and self.a == -np.inf:
            return self._tail(x, upper)
        law, transform = self._joint.covering(x[:, None])
        hazard = cast(ConditionalHazard, law.margin(0))
        log_sf = 0.0 - hazard.rough(TransformedLaw(law, transform).standard_times(x[:, None])[:, 0])
        return log_sf if upper else log1mexp(log_sf)

    def _logpdf(self, x: Array) -> Array:
        """The log density at any x, which at an atom is the log of its probability."""
        return self._joint.logpdf(x[:, None], np.ones((len(x), 1), bool))

    def _log_density(self, x: ArrayLike, floor: float) -> Values:
        """The log density at a user's x, also at an atom that ends the support; refused where a tail is lost."""
        x = as_floats("x", x)
        log_density = self._logpdf(x.ravel()).reshape(x.shape)
        for upper in (False, True):
            log_density = self._unless_lost(x, log_density, upper, floor)
        return self._require_known("density", x, log_density)

    def _log_error(self, x: Array, upper: bool) -> Array:
        """The log of a tail's error: 0 where the unconditional tail has lost its digits, and -inf elsewhere."""
        if not isinstance(self._transform, ConditionalTransform):  # a baseline has been put on it since
            return super()._log_error(x, upper)
        return np.where(self._transform.loses_tail(x[:, None], upper), 0.0, -np.inf)

    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        """The least x whose hazard reaches -log_sf; NaN where its standard time overflows though x may be finite."""
        z = self._standard_hazard._inverse(-log_sf)
        x = self._values(z)
        largest_value = self._values(np.array([HUGE]))[0]
        hides_value = (z >= HUGE) & (largest_value < min(_ENDLESS_VALUE, self.b))
        return np.where(hides_value & (-log_sf < np.inf) & (self._log_never == -np.inf), np.nan, x)

    @cached_property
    def _hazard_table(self) -> tuple[Array, Array]:
        """Rising standard times after the floor, and their hazards to a small absolute error; none out of reach."""
        law = self._standard_hazard._law
        z = law.floors[0] + law.seen.z.max() * _TABLE_WAITS
        hazards = self._standard_hazard.rough(z)
        is_known = ~np.isnan(hazards)
        return z[is_known], hazards[is_known]

    def _quantile_bounds(self, log_cdf: Array, log_sf: Array) -> tuple[Array, Array]:
        """Bounds for the quantiles, from one table of hazards where each step of a search would be a quadrature."""
        law = self._standard_hazard._law
        if law.parent.precision.is_from_quadrature:
            z, hazards = self._hazard_table
            slack = _TABLE_SLACK_IN_ERRORS * law.precision.absolute
            below, above = np.searchsorted(hazards, -log_sf - slack) - 1, np.searchsorted(hazards, -log_sf + slack)
            if np.all((below >= 0) & (above < len(z))):
                return self._values(z[below]), self._values(z[above])
        return super()._quantile_bounds(log_cdf, log_sf)

    def _kinks(self) -> Array:
        kinks = self._values(self._standard_hazard._knots())
        return kinks[kinks > self.a]

    @cached_property
    def _centre(self) -> tuple[float, float]:
        """A central point and a typical distance from it, which is that point's size if an atom holds the quartiles."""
        middle, spread = super()._centre
        if spread > _LEAST_SPREAD_IN_ROUNDINGS * np.spacing(abs(middle)):
            return middle, spread
        return middle, abs(middle) or 1.0

    def _excess(self, start: Array, upper: bool, power: int = 1, log_weight: Array | None = None) -> Array:
        """E[|X - start|^power; X beyond start] / exp(log_weight), which is 0 from an atom that ends the support."""
        excess = np.zeros(len(start))
        inside = start != self._ends[upper]
        if inside.any():
            inside_log_weight = None if log_weight is None else log_weight[inside]
            excess[inside] = super()._excess(start[inside], upper, power, inside_log_weight)
        return excess

    def _expect(
        self, f: Callable[[Array], Array], low: float, high: float, breaks: ArrayLike = (), log_mass: float = 0.0
    ) -> float:
        """E[f(X); low < X <= high] / exp(log_mass), with the integral also cut just before each atom."""
        just_before = self._values(self._standard_hazard.jumps * (1 - 2 * self._transform.tie_tolerance))
        return super()._expect(f, low, high, np.append(breaks, just_before), log_mass)

    def _draw(self, n: int, entropy: int) -> Array:
        return draw(self._joint, n, entropy)[:, 0]

    @quiet
    def entropy(self) -> np.float64:
        """The differential entropy -E[log pdf(X)], of a law without atoms."""
        if self._standard_hazard.masses.any():
            raise InfeasibleError("This law has an atom at a given failure, so it has no differential entropy.")
        return super().entropy()
