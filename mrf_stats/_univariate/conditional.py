"""One component of a conditional law."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import as_floats
from .._core.errors import InfeasibleError
from .._core.types import Array, Values
from .._laws.derived.conditional import ConditionalHazard, ConditionalLaw
from .._numerics.logspace import HUGE, log1mexp, quiet
from .._transforms.conditions import ConditionalTransform
from .._transforms.sampling import draw
from .._transforms.transformed_law import TransformedLaw
from .base import UnivariateLaw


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

    def __init__(self, law: ConditionalLaw, transform: ConditionalTransform) -> None:
        self._transform, self._tolerance = transform, law.precision.integrals
        self._joint, self._clock = TransformedLaw(law, transform), ConditionalHazard(law)
        (low,), (high,) = transform.support()
        final = self._clock.jumps[self._clock.rough(self._clock.jumps) == np.inf]
        self._ends = float(low), float(self._values(final).min(initial=high))

    def _values(self, z: Array) -> Array:
        return self._joint.transform.backward(z[:, None])[:, 0]

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        law, transform = self._joint.covering(x[:, None])
        log_sf = 0.0 - law.margin(0)._cumulative(z := transform.forward(x[:, None])[:, 0])
        return log1mexp(log_sf), np.where(z < np.inf, log_sf, np.nan)

    def _tail_to_integrate(self, x: Array, upper: bool) -> Array:
        if not upper and self.a == -np.inf:
            return self._tail(x, upper)
        log_sf = self._joint.logsf(x[:, None])
        return log_sf if upper else log1mexp(log_sf)

    def _logpdf(self, x: Array) -> Array:
        return self._joint.logpdf(x[:, None], np.ones((len(x), 1), bool))

    def _log_density(self, x: ArrayLike, floor: float) -> Values:
        """The joint law knows the atoms, one of which may end the support."""
        x = as_floats("x", x)
        logs = self._logpdf(x.ravel()).reshape(x.shape)
        for upper in (False, True):
            logs = self._unless_lost(x, logs, upper, floor)
        return self._require_known("density", x, logs)

    def _log_error(self, x: Array, upper: bool) -> Array:
        return np.where(self._transform.loses_tail(x[:, None], upper), 0.0, -np.inf)

    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        z = self._clock._inverse(-log_sf)
        x = self._values(z)
        # A time that overflows may still stand for a finite value, under other margins.
        overflows = (z >= HUGE) & (self._values(np.array([HUGE]))[0] < min(1e200, self.b))
        return np.where(overflows & (-log_sf < np.inf) & (self._log_never == -np.inf), np.nan, x)

    def _kinks(self) -> Array:
        kinks = self._values(self._clock._knots())
        return kinks[kinks > self.a]

    @cached_property
    def _centre(self) -> tuple[float, float]:
        middle, unit = super()._centre
        return middle, unit if unit > 4 * np.spacing(abs(middle)) else abs(middle) or 1.0  # an atom holds the quartiles

    def _excess(self, start: Array, upper: bool, power: int = 1, log_weight: Array | None = None) -> Array:
        excess, inside = np.zeros(len(start)), start != self._ends[upper]  # a quantile may be the last atom
        if inside.any():
            excess[inside] = super()._excess(
                start[inside], upper, power, log_weight if log_weight is None else log_weight[inside]
            )
        return excess

    def _expect(
        self, f: Callable[[Array], Array], low: float, high: float, breaks: ArrayLike = (), log_mass: float = 0.0
    ) -> float:
        just_before = self._values(self._clock.jumps * (1 - 2 * self._joint.transform.tie_tolerance))
        return super()._expect(f, low, high, np.append(breaks, just_before), log_mass)

    def _draw(self, n: int, entropy: int) -> Array:
        return draw(self._joint, n, entropy)[:, 0]

    @quiet
    def entropy(self) -> np.float64:
        """The differential entropy -E[log pdf(X)], of a law without atoms."""
        if self._clock.masses.any():
            raise InfeasibleError("This law has an atom at a given failure, so it has no differential entropy.")
        return super().entropy()
