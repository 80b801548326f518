"""Increasing maps between the user's values x and a law's standard scale z, component by component."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator

import numpy as np

from .._core.types import Array
from .._hazards.scipy_laws import ScipyHazard
from .._hazards.time_warp import Warp
from .._laws.base import Law
from .._laws.capabilities import fittable
from .._laws.events import TIE_TOLERANCE
from .._laws.factor.warped import WarpedLaw


class Transform(ABC):
    """Arrays have components on the last axis."""

    dim: int
    tie_tolerance = TIE_TOLERANCE
    varies_by_row = False  # if so, it takes only the rows that it was made for
    follows_law = False  # whether it changes with the law's numbers

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """z: 0 below the support and inf above it."""

    @abstractmethod
    def backward(self, z: Array) -> Array: ...

    @abstractmethod
    def log_slope(self, x: Array) -> Array:
        """log dz/dx: -inf outside the support."""

    @abstractmethod
    def restrict(self, components: Array) -> "Transform": ...

    @abstractmethod
    def key(self, i: int) -> Hashable:
        """Equal for components with the same map."""

    def log_slope_at(self, z: Array) -> Array:
        """``log_slope`` at the x that maps to z."""
        return self.log_slope(self.backward(z))

    @property
    def multiples(self) -> Array | None:
        """By row, any multiples of the components' loadings that z cannot stand for."""
        return None

    def rows(self, which: Array | slice) -> "Transform":
        """The transform of some of its rows."""
        return self

    def with_numbers(self, values: Iterator[float], law: Law) -> "Transform":
        """The transform of the same structure, for this law, that takes its own numbers from ``values``."""
        return self

    @property
    def owners(self) -> Array:
        """The component to which each of its numbers belongs."""
        return np.empty(0, np.intp)

    def scores(self, x: Array, by_log_z: Array, leaders: Array, nodes: Array) -> Array:
        """The chain rule: derivatives in its numbers of a log density in z, plus the ``leaders``' log slopes."""
        return np.empty((len(x), 0))

    def support(self) -> tuple[Array, Array]:
        return np.zeros(self.dim), np.full(self.dim, np.inf)

    def stops(self) -> Array:
        """For each component, the standard time at which a baseline stops rising; inf if none does."""
        return self.forward(np.full(self.dim, np.inf))

    def kinks(self, knots: Array) -> Array:
        """Where each component meets these knots of the standard scale or an end of its support; a column for each."""
        return np.vstack([self.backward(np.repeat(knots[:, None], self.dim, 1)), *self.support()])

    def covering(self, law: Law, x: Array) -> "tuple[Law, Transform]":
        """The same distribution on a scale of time that holds these points, if this one does not."""
        return law, self

    def covering_hazards(self, law: Law, least: float, most: float) -> "tuple[Law, Transform]":
        """Likewise for the quantiles between two marginal hazards, if only z and not x would overflow."""
        return law, self

    @property
    def is_common(self) -> bool:
        """Whether one event means one value of x."""
        return len({self.key(i) for i in range(self.dim)}) == 1


class Scaling(Transform):
    """z = x / scale."""

    def __init__(self, scale: Array) -> None:
        self.scale, self.dim = scale, len(scale)
        self.is_identity = bool(np.all(scale == 1))

    def forward(self, x: Array) -> Array:
        return np.maximum(x if self.is_identity else x / self.scale, 0.0)

    def backward(self, z: Array) -> Array:
        return z if self.is_identity else z * self.scale

    def log_slope(self, x: Array) -> Array:
        return np.where(x < 0, -np.inf, -np.log(self.scale))

    def restrict(self, components: Array) -> "Scaling":
        return Scaling(self.scale[components])

    def key(self, i: int) -> Hashable:
        return self.scale[i]

    def with_numbers(self, values: Iterator[float], law: Law) -> "Scaling":
        return Scaling(np.fromiter(values, float, self.dim))

    @property
    def owners(self) -> Array:
        return np.arange(self.dim)

    def scores(self, x: Array, by_log_z: Array, leaders: Array, nodes: Array) -> Array:
        return (by_log_z + leaders) / -self.scale

    def covering(self, law: Law, x: Array) -> tuple[Law, Transform]:
        lost = (x > 0) & (x < np.inf) & np.isin(self.forward(x), (0, np.inf))
        wide = law.covering(1e-17, np.inf) if lost.any() else law
        return (wide, _WarpedScaling(self.scale, wide.warp)) if isinstance(wide, WarpedLaw) else (law, self)


class Identity(Scaling):
    """z = x, with nothing to estimate."""

    with_numbers, owners, scores = Transform.with_numbers, Transform.owners, Transform.scores  # type: ignore[assignment]

    def __init__(self, dim: int) -> None:
        super().__init__(np.ones(dim))

    def restrict(self, components: Array) -> "Identity":
        return Identity(len(components))


class ExponentialMeans(Scaling):
    """The scaling under which a min-stable law's exponential margins, of these ``rates``, get these ``means``."""

    follows_law = True

    def __init__(self, means: Array, rates: Array) -> None:
        super().__init__(means * rates)
        self._means, self._rates = means, rates

    def restrict(self, components: Array) -> "ExponentialMeans":
        return ExponentialMeans(self._means[components], self._rates[components])

    def with_numbers(self, values: Iterator[float], law: Law) -> "ExponentialMeans":
        return ExponentialMeans(np.fromiter(values, float, self.dim), fittable(law).unit_hazards())

    def scores(self, x: Array, by_log_z: Array, leaders: Array, nodes: Array) -> Array:
        return (by_log_z + leaders) / -self._means


class _WarpedScaling(Transform):
    """z = warp(x / scale), for a ratio that is no float."""

    def __init__(self, scale: Array, warp: Warp) -> None:
        self._scale, self._warp, self.dim, self.tie_tolerance = scale, warp, len(scale), 1e-12

    def forward(self, x: Array) -> Array:
        return self._warp.of_log(np.log(np.maximum(x, 0.0)) - np.log(self._scale))

    def backward(self, z: Array) -> Array:
        return np.exp(self._warp.log_time(z) + np.log(self._scale))

    def log_slope(self, x: Array) -> Array:
        return np.where(x < 0, -np.inf, -np.log(self._scale) - self._warp.log_slope(self.forward(x)))

    def restrict(self, components: Array) -> Transform:
        return _WarpedScaling(self._scale[components], self._warp)

    def key(self, i: int) -> Hashable:
        return self._scale[i]


class BaselineTransform(Transform):
    """z is one baseline's cumulative hazard."""

    def __init__(self, clock: ScipyHazard, dim: int) -> None:
        self._clock, self.dim = clock, dim

    def forward(self, x: Array) -> Array:
        return self._clock._cumulative(x)

    def backward(self, z: Array) -> Array:
        return self._clock._inverse(z)

    def log_slope(self, x: Array) -> Array:
        return self._clock._log_rate(x)

    def restrict(self, components: Array) -> "BaselineTransform":
        return BaselineTransform(self._clock, len(components))

    def key(self, i: int) -> Hashable:
        return self._clock

    def support(self) -> tuple[Array, Array]:
        return np.full(self.dim, self._clock.support[0]), np.full(self.dim, self._clock.support[1])
