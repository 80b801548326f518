"""Increasing maps between the user's values x and a law's standard scale z, component by component."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .._hazards.scipy_laws import ScipyHazard
from .._hazards.time_warp import Warp
from .._laws.base import NEGLIGIBLE_HAZARD, Law
from .._laws.capabilities import fittable
from .._laws.events import TIE_TOLERANCE
from .._laws.factor.warped import WarpedLaw


class Transform(ABC):
    """An increasing map from x to z for each of ``dim`` components, which arrays have on their last axis.

    Its *numbers* are the parameters that a fit varies.
    """

    dim: int
    tie_tolerance = TIE_TOLERANCE  # the relative gap up to which two standard times are one
    varies_by_row = False  # if so, it takes only the rows that it was made for
    follows_law = False  # whether it changes with the law's numbers

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """The standard times z of the values x: 0 below the support and inf above it."""

    @abstractmethod
    def backward(self, z: Array) -> Array:
        """The values x of the standard times z."""

    @abstractmethod
    def log_slope(self, x: Array) -> Array:
        """log dz/dx at the values x, which is -inf outside the support."""

    @abstractmethod
    def restrict(self, components: Array) -> "Transform":
        """The transform of some components, in the order given."""

    @abstractmethod
    def key(self, i: int) -> Hashable:
        """A label that is equal for components with the same map."""

    def log_slope_at(self, z: Array) -> Array:
        """log dz/dx at the x that maps to z."""
        return self.log_slope(self.backward(z))

    @property
    def multiples(self) -> Array | None:
        """Each row's multiples of the components' loadings, where covariates act on those; otherwise None."""
        return None

    def rows(self, which: Array | slice) -> "Transform":
        """The transform of the rows that ``which`` selects; this one, unless it varies by row."""
        return self

    def with_numbers(self, values: Iterator[float], law: Law) -> "Transform":
        """The transform of the same structure, for this law, whose numbers are the next items of ``values``."""
        return self

    @property
    def owners(self) -> Array:
        """The component to which each of the transform's numbers belongs."""
        return np.empty(0, np.intp)

    def scores(self, x: Array, by_log_z: Array, leaders: Array, nodes: Array) -> Array:
        """The derivatives of each row's log density in the transform's numbers, of shape (rows, numbers).

        ``by_log_z`` has the derivatives of the law's log density in log z, and ``leaders`` marks the failures whose
        log dz/dx is added to it. ``nodes`` has two offsets for any differences in each number, or zeros to skip it.
        """
        return np.empty((len(x), 0))

    def support(self) -> tuple[Array, Array]:
        """The lower and the upper end of each component's values x."""
        return np.zeros(self.dim), np.full(self.dim, np.inf)

    def stops(self) -> Array:
        """For each component, the standard time at which a baseline stops rising; inf if none does."""
        return self.forward(np.full(self.dim, np.inf))

    def kinks(self, knots: Array) -> Array:
        """The x at the ``knots`` of the standard scale and at both ends of the support; a column for each component."""
        return np.vstack([self.backward(np.repeat(knots[:, None], self.dim, 1)), *self.support()])

    def covering(self, law: Law, x: Array) -> "tuple[Law, Transform]":
        """A law and a transform of the same distribution, under which x maps to z without overflow or underflow.

        By default they are the given law and this transform.
        """
        return law, self

    def covering_hazards(self, law: Law, least: float, most: float) -> "tuple[Law, Transform]":
        """A law and a transform of the same distribution, under which z is a float between two marginal hazards.

        That helps only where z would overflow and x would not. By default they are the given law and this transform.
        """
        return law, self

    @property
    def is_common(self) -> bool:
        """Whether all components have the same map, so that equal z mean equal x."""
        return len({self.key(i) for i in range(self.dim)}) == 1


def knots_by_column(hazards: Sequence[CumulativeHazard]) -> Array:
    """The times at which the rate of each of these hazards jumps, in a column for each, padded with inf."""
    by_hazard = [hazard._knots() for hazard in hazards]
    knots = np.full((max(map(len, by_hazard)), len(hazards)), np.inf)
    for i, column in enumerate(by_hazard):
        knots[: len(column), i] = column
    return knots


class Scaling(Transform):
    """z = x / scale, with a scale for each component. The scales are its numbers."""

    def __init__(self, scale: Array) -> None:
        self.scale = scale
        self.dim = len(scale)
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
        """The derivatives of each row's log density in the scales: log z and log dz/dx both have -1 / scale."""
        return (by_log_z + leaders) / -self.scale

    def covering(self, law: Law, x: Array) -> tuple[Law, Transform]:
        """The law and this scaling, or both on a warped scale of time if some x / scale overflows or underflows."""
        is_out_of_range = (x > 0) & (x < np.inf) & np.isin(self.forward(x), (0, np.inf))
        wider_law = law.covering(NEGLIGIBLE_HAZARD, np.inf) if is_out_of_range.any() else law
        if isinstance(wider_law, WarpedLaw):
            return wider_law, _WarpedScaling(self.scale, wider_law.warp)
        return law, self


class Identity(Scaling):
    """z = x, with nothing to estimate."""

    # Unlike other scalings, it has no numbers.
    with_numbers = Transform.with_numbers  # type: ignore[assignment]
    owners = Transform.owners  # type: ignore[assignment]
    scores = Transform.scores  # type: ignore[assignment]

    def __init__(self, dim: int) -> None:
        super().__init__(np.ones(dim))

    def restrict(self, components: Array) -> "Identity":
        return Identity(len(components))


class ExponentialMeans(Scaling):
    """The scaling under which a min-stable law's exponential margins, of these ``rates``, get these ``means``."""

    follows_law = True

    def __init__(self, means: Array, rates: Array) -> None:
        super().__init__(means * rates)
        self._means = means
        self._rates = rates

    def restrict(self, components: Array) -> "ExponentialMeans":
        return ExponentialMeans(self._means[components], self._rates[components])

    def with_numbers(self, values: Iterator[float], law: Law) -> "ExponentialMeans":
        """The scaling that gives this law's margins the next items of ``values`` as their means."""
        return ExponentialMeans(np.fromiter(values, float, self.dim), fittable(law).unit_hazards())

    def scores(self, x: Array, by_log_z: Array, leaders: Array, nodes: Array) -> Array:
        """The derivatives of each row's log density in the means: log z and log dz/dx both have -1 / mean."""
        return (by_log_z + leaders) / -self._means


class _WarpedScaling(Transform):
    """z = warp(x / scale), computed in logarithms, since the ratio may lie beyond the range of floats."""

    tie_tolerance = 1e-12  # a tie has been through logarithms and back

    def __init__(self, scale: Array, warp: Warp) -> None:
        self._scale = scale
        self._warp = warp
        self.dim = len(scale)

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
    """z = H(x), where H is the cumulative hazard of one baseline that all components share."""

    def __init__(self, baseline: ScipyHazard, dim: int) -> None:
        self._baseline = baseline
        self.dim = dim

    def forward(self, x: Array) -> Array:
        return self._baseline._cumulative(x)

    def backward(self, z: Array) -> Array:
        return self._baseline._inverse(z)

    def log_slope(self, x: Array) -> Array:
        return self._baseline._log_rate(x)

    def restrict(self, components: Array) -> "BaselineTransform":
        return BaselineTransform(self._baseline, len(components))

    def key(self, i: int) -> Hashable:
        return self._baseline

    def support(self) -> tuple[Array, Array]:
        return np.full(self.dim, self._baseline.support[0]), np.full(self.dim, self._baseline.support[1])

    def kinks(self, knots: Array) -> Array:
        """The x at the ``knots`` of the standard scale, at the ends of the support, and at the baseline's knots."""
        return np.vstack([super().kinks(knots), knots_by_column([self._baseline] * self.dim)])
