"""The free parameters, and coordinates u for them in which a unit step is a large but sane move."""

from collections.abc import Sequence

import numpy as np

from ..._core import limits
from ..._core.parameters import Parameter
from ..._core.types import Array

# From a parameter's place in theta to the place of the parameter that it is a fixed multiple of, and that multiple.
Links = dict[int, tuple[int, float]]

_REACH = np.log(1e8)  # how far beyond the starts a coordinate may go towards an open end of its domain
_CAPPED_REACH = np.log(1e3)  # that distance for a parameter with a finite upper end, such as an exponent
_SCALE_REACH = 1.5 * _REACH  # scales follow a shape to infinity, and must keep their ratios all the way
_BOUNDARY_GAP = 1e-10  # kept from a closed end, so that every factor stays active and has a derivative
_LIMIT_GAP = 0.1  # a coordinate this near the end of its reach counts as having got there


def require_few_parameters(count: int) -> None:
    """Refuse a search whose matrix of curvatures would be too large."""
    limits.require(
        count, limits.FIT_PARAMETERS, "The number of free parameters", "fix some, or choose a model that has fewer"
    )


class Space:
    """The map between all the parameters ``theta`` and the coordinates u of the search, which lie in [low, high].

    Each free parameter that is not linked to another has a coordinate. Its value is origin + unit * exp(u) if its
    domain has a finite lower end that it excludes, and otherwise origin + unit * sinh(u), which starts out linear.
    The box [low, high] lies inside the domains, so a search never meets an invalid model.

    The first of the ``starts`` sets the units and the fixed values, and ``spread`` is the log range of the data.
    ``places`` gives each coordinate's index in ``theta``. ``coordinate_of`` gives each parameter's coordinate, or
    -1 if it is fixed, so that theta = multiple * values(u)[coordinate_of] for the others.
    """

    def __init__(
        self, parameters: Sequence[Parameter], free: Array, starts: Sequence[Array], links: Links, spread: float = 0.0
    ) -> None:
        self._first_start = starts[0].copy()
        self.places = np.setdiff1d(np.flatnonzero(free), list(links)).astype(np.intp)
        self.size = len(self.places)
        require_few_parameters(self.size)

        self.coordinate_of = np.full(len(free), -1)
        self.coordinate_of[self.places] = np.arange(self.size)
        self.multiple = np.ones(len(free))
        for follower, (leader, multiple) in links.items():
            self.coordinate_of[follower] = self.coordinate_of[leader]
            self.multiple[follower] = multiple

        searched = [parameters[k] for k in self.places]
        self.lower = np.array([p.number.domain.lower for p in searched], float)
        self.upper = np.array([p.number.domain.upper for p in searched], float)
        self._includes_lower = np.array([p.number.domain.includes_lower for p in searched], bool)
        self._is_capped = self.upper < np.inf
        self.has_ceiling = np.array([p.ceiling < np.inf for p in searched], bool)

        is_bounded_below = self.lower > -np.inf
        first_values = self._first_start[self.places]
        self._is_logged = is_bounded_below & ~self._includes_lower
        self._origin = np.where(is_bounded_below, self.lower, first_values)
        self._unit = np.where(is_bounded_below, first_values - self._origin, [p.unit for p in searched])
        self.low, self.high = self._box(searched, starts, spread)

    def _box(self, searched: Sequence[Parameter], starts: Sequence[Array], spread: float) -> tuple[Array, Array]:
        """The lower and upper bounds of the search coordinates, for the parameters that are ``searched``.

        A bound lies just inside a closed end of the domain, or far beyond the ``starts`` towards an open one; for
        scales, farther by ``spread``, the data's log range. None passes its parameter's ceiling, which stands for
        infinity.
        """
        reach = np.where([p.is_scale for p in searched], _SCALE_REACH + spread, _REACH)
        at_starts = np.nan_to_num([self._unclipped(theta[self.places]) for theta in starts], posinf=0, neginf=0)
        below_starts = at_starts.min(0) - np.where(self._is_capped, _CAPPED_REACH, reach)
        above_starts = at_starts.max(0) + reach
        low = np.where(self._includes_lower, _BOUNDARY_GAP, below_starts)
        high = np.where(self._is_capped, self._unclipped(self.upper) - _BOUNDARY_GAP, above_starts)
        ceilings = np.array([p.ceiling for p in searched], float)
        return low, np.minimum(high, self._unclipped(ceilings))

    def _unclipped(self, values: Array) -> Array:
        """The search coordinates (logs or arcsinh) of these values of the free parameters, even if out of bounds."""
        in_units = (values - self._origin) / self._unit
        return np.where(self._is_logged, np.log(in_units), np.arcsinh(in_units))

    def coordinates(self, theta: Array) -> Array:
        """The coordinates u of the parameters ``theta``, clipped to the box."""
        return np.clip(self._unclipped(theta[self.places]), self.low, self.high)

    def values(self, u: Array) -> Array:
        """The values of the searched parameters, one for each coordinate."""
        return self._origin + self._unit * np.where(self._is_logged, np.exp(u), np.sinh(u))

    def slopes(self, u: Array) -> tuple[Array, Array]:
        """The first and the second derivative of each searched parameter in its own coordinate."""
        first = self._unit * np.where(self._is_logged, np.exp(u), np.cosh(u))
        return first, np.where(self._is_logged, first, self._unit * np.sinh(u))

    def _theta_of(self, values: Array) -> Array:
        """All the parameters, given those that are searched. The rest are fixed, or fixed multiples of those."""
        padded = np.append(values, 0.0)  # so that a coordinate of -1 is an index even if nothing is searched
        return np.where(self.coordinate_of >= 0, padded[self.coordinate_of] * self.multiple, self._first_start)

    def theta(self, u: Array) -> Array:
        """All the parameters at the coordinates u, fixed and linked ones included."""
        return self._theta_of(self.values(u))

    def theta_with_ends(self, u: Array) -> Array:
        """All the parameters at u, with each that has come up against a closed end of its domain put exactly on it."""
        ends = np.where(u <= self.low, self.lower, self.upper)
        return self._theta_of(np.where(self.on_boundary(u), ends, self.values(u)))

    def on_boundary(self, u: Array) -> Array:
        """A mask of the coordinates at a closed end of their domain. Every finite upper end counts as closed."""
        return (self._includes_lower & (u <= self.low)) | (self._is_capped & (u >= self.high))

    def at_limit(self, u: Array) -> Array:
        """A mask of the coordinates that are as far towards an open end, such as infinity, as the search goes."""
        at_lower_limit = (u <= self.low + _LIMIT_GAP) & ~self._includes_lower
        at_upper_limit = (u >= self.high - _LIMIT_GAP) & ~self._is_capped
        return at_lower_limit | at_upper_limit
