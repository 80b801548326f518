"""The free parameters, and coordinates for them in which a unit step is a large but sane move."""

import numpy as np

from .._core.types import Array
from .protocol import Parametrisation

Links = dict[int, tuple[int, float]]  # parameter -> the one it is a multiple of, and that multiple
_FARTHEST, _FARTHEST_EXPONENT = np.log(1e8), np.log(1e3)


class Space:
    """A domain without its lower end is searched in logs; any other through sinh, which starts out linear."""

    def __init__(self, model: Parametrisation, free: Array, reference: Array, links: Links) -> None:
        self._model, self._free, self._base = model, free, reference.copy()
        followers, leaders = np.array(list(links), np.intp), np.array([link[0] for link in links.values()], np.intp)
        self._links = followers, leaders, np.array([link[1] for link in links.values()])
        self.positions = np.setdiff1d(np.flatnonzero(free), followers)
        self.owner = np.full(len(reference), -1)  # the free parameter that moves each entry of theta
        self.owner[self.positions] = np.arange(len(self.positions))
        self.owner[followers] = self.owner[leaders]
        self.multiple = np.ones(len(reference))
        self.multiple[followers] = self._links[2]

        domains = [model.parameters[k].domain for k in self.positions]
        self.lower, self.upper = (np.array([getattr(d, end) for d in domains], float) for end in ("lower", "upper"))
        self._closed = np.array([d.has_lower for d in domains], bool)
        self._logged = ~self._closed & (self.lower > -np.inf)
        self._origin = np.where(self.lower > -np.inf, self.lower, 0.0)
        self._unit = np.where(self.lower > -np.inf, reference[self.positions] - self._origin, 1.0)
        capped = self.upper < np.inf
        # Scales follow a shape to infinity, and must keep their ratios all the way.
        far = np.where(np.isin(self.positions, list(model.scale_positions().values())), 1.5, 1.0) * _FARTHEST
        self.low = np.where(self._closed, 0.0, np.where(capped, -_FARTHEST_EXPONENT, -far))
        self.high = np.where(capped, self._coordinates(self.upper), far)
        ceilings = np.array([model.parameters[k].ceiling for k in self.positions], float)
        self.high = np.minimum(self.high, self._coordinates(ceilings))

    @property
    def size(self) -> int:
        return len(self.positions)

    def _coordinates(self, values: Array) -> Array:
        units = (values - self._origin) / self._unit
        return np.where(self._logged, np.log(units), np.arcsinh(units))

    def coordinates(self, theta: Array) -> Array:
        return np.clip(self._coordinates(theta[self.positions]), self.low, self.high)

    def values(self, u: Array) -> Array:
        values = self._origin + self._unit * np.where(self._logged, np.exp(u), np.sinh(u))
        return np.where((u >= self.high) & (self.upper < np.inf), self.upper, np.minimum(values, self.upper))

    def slopes(self, u: Array) -> tuple[Array, Array]:
        """The first and the second derivatives of ``values``."""
        first = self._unit * np.where(self._logged, np.exp(u), np.cosh(u))
        return first, np.where(self._logged, first, self._unit * np.sinh(u))

    def theta(self, values: Array) -> Array:
        theta, (followers, leaders, multiples) = self._base.copy(), self._links
        theta[self.positions] = values
        theta[followers] = theta[leaders] * multiples
        return theta

    def theta_at(self, u: Array) -> Array:
        return self.theta(self.values(u))

    def with_ratios_of(self, theta: Array) -> "Space":
        """The part of this space in which the scales can only move together."""
        scales = sorted(self._model.scale_positions().values(), key=lambda place: self._free[place])
        links = {place: (scales[0], theta[place] / theta[scales[0]]) for place in scales[1:] if self._free[place]}
        return Space(self._model, self._free, self._base, links)

    def on_boundary(self, u: Array) -> Array:
        """At an end that belongs to the domain."""
        return (self._closed & (u <= self.low)) | ((self.upper < np.inf) & (u >= self.high))

    def at_limit(self, u: Array) -> Array:
        """As far towards an open end as the search goes."""
        return ((u <= self.low + 0.1) & ~self._closed) | ((u >= self.high - 0.1) & (self.upper == np.inf))
