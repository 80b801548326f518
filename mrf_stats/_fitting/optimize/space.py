"""The free parameters, and coordinates u for them in which a unit step is a large but sane move."""

from collections.abc import Sequence

import numpy as np

from ..._core import limits
from ..._core.parameters import Parameter
from ..._core.types import Array

Links = dict[int, tuple[int, float]]  # parameter -> the one it is a multiple of, and that multiple
_FARTHEST, _FARTHEST_EXPONENT = np.log(1e8), np.log(1e3)
_MARGIN = 1e-10  # kept from a closed end, so that every factor stays active and has a derivative


def require_few_parameters(count: int) -> None:
    """Refuse a search whose matrix of curvatures would be too large."""
    limits.require(
        count, limits.FIT_PARAMETERS, "The number of free parameters", "fix some, or choose a model that has fewer"
    )


class Space:
    """The box of coordinates lies inside the parameters' domains, so a search never meets an invalid model.

    A domain without its lower end is searched in logs; any other through sinh, which starts out linear.
    The first of the ``starts`` sets the units, and ``spread`` is the log range of the data.
    """

    def __init__(
        self, parameters: Sequence[Parameter], free: Array, starts: Sequence[Array], links: Links, spread: float = 0.0
    ) -> None:
        self._base = starts[0].copy()
        self.places = np.setdiff1d(np.flatnonzero(free), list(links)).astype(np.intp)
        self.size = len(self.places)
        require_few_parameters(self.size)
        self.owner, self.multiple = np.full(len(free), -1), np.ones(len(free))  # theta = multiple * value[owner]
        self.owner[self.places] = np.arange(self.size)
        for follower, (leader, multiple) in links.items():
            self.owner[follower], self.multiple[follower] = self.owner[leader], multiple

        own = [parameters[k] for k in self.places]
        self.lower, self.upper, closed, ceiling, is_scale, unit = np.reshape(
            [(*(d := p.number.domain).ends, d.has_lower, p.ceiling, p.is_scale, p.unit) for p in own], (-1, 6)
        ).T
        self._closed, self._capped = closed > 0, self.upper < np.inf
        self._logged = ~self._closed & (self.lower > -np.inf)
        self._origin = np.where(self.lower > -np.inf, self.lower, self._base[self.places])
        self._unit = np.where(self.lower > -np.inf, self._base[self.places] - self._origin, unit)

        # Scales follow a shape to infinity, and must keep their ratios all the way.
        far = np.where(is_scale > 0, 1.5 * _FARTHEST + spread, _FARTHEST)
        seen = np.nan_to_num([self._unbounded(theta[self.places]) for theta in starts], posinf=0, neginf=0)
        self.low = np.where(self._closed, _MARGIN, seen.min(0) - np.where(self._capped, _FARTHEST_EXPONENT, far))
        self.high = np.where(self._capped, self._unbounded(self.upper) - _MARGIN, seen.max(0) + far)
        self.high, self.has_ceiling = np.minimum(self.high, self._unbounded(ceiling)), ceiling < np.inf

    def _unbounded(self, values: Array) -> Array:
        units = (values - self._origin) / self._unit
        return np.where(self._logged, np.log(units), np.arcsinh(units))

    def coordinates(self, theta: Array) -> Array:
        return np.clip(self._unbounded(theta[self.places]), self.low, self.high)

    def values(self, u: Array) -> Array:
        return self._origin + self._unit * np.where(self._logged, np.exp(u), np.sinh(u))

    def slopes(self, u: Array) -> tuple[Array, Array]:
        """The first and the second derivatives of ``values``."""
        first = self._unit * np.where(self._logged, np.exp(u), np.cosh(u))
        return first, np.where(self._logged, first, self._unit * np.sinh(u))

    def _theta_of(self, values: Array) -> Array:
        return np.where(self.owner >= 0, np.append(values, 0.0)[self.owner] * self.multiple, self._base)

    def theta(self, u: Array) -> Array:
        return self._theta_of(self.values(u))

    def theta_with_ends(self, u: Array) -> Array:
        """As ``theta``, but exactly on any boundary that the search has come up against."""
        return self._theta_of(
            np.where(self.on_boundary(u), np.where(u <= self.low, self.lower, self.upper), self.values(u))
        )

    def on_boundary(self, u: Array) -> Array:
        """At an end that belongs to the domain."""
        return (self._closed & (u <= self.low)) | (self._capped & (u >= self.high))

    def at_limit(self, u: Array) -> Array:
        """As far towards an open end as the search goes."""
        return ((u <= self.low + 0.1) & ~self._closed) | ((u >= self.high - 0.1) & ~self._capped)
