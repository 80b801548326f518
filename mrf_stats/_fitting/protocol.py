"""What a family supplies so that it can be fitted."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import Domain
from .._core.types import Array
from .._transforms.transformed_law import TransformedLaw


class Parameter(NamedTuple):
    """One number of a model."""

    argument: str  # the constructor's argument that holds it
    label: str
    domain: Domain
    per_time: bool = False  # whether it is a rate, which varies inversely with the unit of time
    scale_of: int | None = None  # the component whose scale it is
    ceiling: float = np.inf  # the search takes this for infinity


class Piece(ABC):
    """One summand of the objective: a weighted sum of entries, each standing for some rows of the data."""

    groups: list[Array]  # the parameters it depends on; those of one group act only through their sum
    weights: Array
    entry: Array | slice = slice(None)  # each row's entry
    reach = 0.005  # the step of its finite differences, in standard errors
    is_likelihood = True  # so that squared scores estimate its curvature

    @abstractmethod
    def values(self, theta: Array) -> Array:
        """Its entries at the parameters ``theta``."""

    def derivatives(self, theta: Array) -> tuple[Array, Array] | None:
        """The gradient and the Hessian of the weighted sum by group, where they need no finite differences."""
        return None

    def influence(self, theta: Array, scores: Array) -> Array:
        """Each row's effect on the gradient, given each entry's scores."""
        return scores[self.entry]


class Parametrisation(ABC):
    """A model's numbers as one flat vector ``theta``."""

    parameters: list[Parameter]
    given: Array  # the model's own values, with the fixed ones in place
    free: Array
    notes: tuple[str, ...] = ()

    @abstractmethod
    def build(self, theta: Array) -> Any:
        """The public model."""

    @abstractmethod
    def joint(self, theta: Array, components: Array) -> TransformedLaw:
        """The law of some components."""

    @abstractmethod
    def touching(self, components: Array) -> list[Array]:
        """The parameters on which that law depends, grouped as in ``Piece.groups``."""

    @abstractmethod
    def bonds(self) -> list[Array]:
        """The sets of components that share a source of dependence."""

    @abstractmethod
    def patterns(self) -> list[Array]:
        """Starting values, all inside their domains, whose rates and scales have yet to meet the data."""

    @abstractmethod
    def work(self) -> float:
        """Roughly how many operations the full density takes at one point."""

    def alternatives(self, theta: Array) -> list[list[Array]]:
        """Given one maximum, kinds of points near which another may lie."""
        return []

    def tie_sets(self) -> list[Array]:
        """The sets of components that can fail in one event, along a line set by their scales."""
        return []

    def pole_sets(self) -> list[Array]:
        """The sets of components whose density is infinite where the last two are equal after scaling."""
        return []

    def has_fast_likelihood(self) -> bool:
        return False

    def fast_likelihood(self, density: Any) -> Piece:
        """The full ``pieces.Density`` again, with its own derivatives."""
        raise NotImplementedError

    def scale_positions(self) -> dict[int, int]:
        """From each component that has a scale to its place in ``theta``."""
        return {p.scale_of: k for k, p in enumerate(self.parameters) if p.scale_of is not None}

    def rate_positions(self) -> Array:
        return np.flatnonzero(self.free & np.array([p.per_time for p in self.parameters], bool))
