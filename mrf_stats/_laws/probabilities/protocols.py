"""What the general routes to a probability need of a law. ``Law`` has all of this, and documents it."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..._core.types import Array
from ..._hazards.base import CumulativeHazard
from ...factors._base import Events
from ..precision import Precision


class Cost(NamedTuple):
    """The operations that a law takes at one point, and how many values a fixed simulation of it can afford."""

    hazard: float
    density: float
    simulated_times: int = 1 << 25
    simulated_failures: int = 1 << 25  # where it draws only who has failed by one time


class BoxRoutes(NamedTuple):
    """The names of the routes to the probability of a box, in the order in which they are tried."""

    accurate: tuple[str, ...]
    for_fitting: tuple[str, ...]


class Survival(Protocol):
    """A joint survival function with a known error."""

    dim: int
    min_stable: bool
    precision: Precision

    def hazard(self, z: Array) -> Array: ...


class Density(Survival, Protocol):
    """A survival function with its density."""

    needs_order: bool

    def events(self, z: Array, observed: Array, ties: bool | Array = True) -> Events: ...

    def log_density(self, events: Events) -> Array: ...

    def knots(self) -> Array: ...


class Sampler(Protocol):
    """A source of draws."""

    dim: int

    @property
    def cost(self) -> Cost: ...

    @property
    def chunk_rows(self) -> int: ...

    def sample(self, rng: np.random.Generator, n: int) -> Array: ...

    def sample_failed(self, rng: np.random.Generator, n: int, z: Array) -> Array: ...


class Routable(Density, Sampler, Protocol):
    """A law on which every route can be tried."""

    box_routes: BoxRoutes

    def margin(self, i: int) -> CumulativeHazard: ...

    def restrict(self, components: Array) -> "Routable": ...

    def blocks(self) -> Sequence[tuple[Array, "Routable"]]: ...

    def log_box(self, low: Array, high: Array, for_fitting: bool = False) -> Array: ...

    def log_counts(self, z: Array, split: int | None = None, largest_sum: int = ...) -> Array: ...

    def direct_log_box(self, low: Array, high: Array) -> Array: ...

    def direct_log_counts(self, z: Array) -> Array: ...
