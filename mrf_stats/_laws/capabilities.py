"""What only some laws can do. Each capability is a small class for those laws to inherit."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._core.types import Array
from ..factors._base import Events
from .base import Law
from .counting.nested_counts import NestedFactors

Lowering = Callable[[np.random.Generator, Array], None]  # lowers times of shape (dim, n), in place, to a draw


class Scores(NamedTuple):
    """Log densities, their derivatives in a law's numbers and in each log z, and minus the Hessian of their sum."""

    log_density: Array
    numbers: Array
    log_times: Array | None = None
    information: Array | None = None


def joined(blocks: list[Scores]) -> Scores:
    """The scores of successive blocks of points, as those of one block."""
    log_density, numbers, log_times, information = zip(*blocks)
    return Scores(
        np.concatenate(log_density),
        np.concatenate(numbers),
        None if log_times[0] is None else np.concatenate(log_times),
        None if information[0] is None else np.sum(information, axis=0),
    )


class FittableLaw(Law):
    """A law that is given by a flat list of *numbers*, which a fit varies."""

    has_scores = False  # whether it supplies ``scores``; if not, a fit takes differences
    score_error = 1e-14  # the rounding error of those scores

    @abstractmethod
    def with_numbers(self, values: Iterator[float]) -> "FittableLaw":
        """The law of the same structure that takes its numbers from ``values``."""

    @abstractmethod
    def places(self, components: Array) -> Array:
        """For each number, the position of the number of ``restrict(components)`` to which it adds; -1 for none."""

    def scores(self, events: Events, nodes: Array, in_times: bool, weights: Array | None) -> Scores:
        """Derivatives of the log density in the numbers, and also in the log times if ``in_times``.

        ``nodes`` holds two offsets for each number, for any differences; zeros mark a number that is not needed.
        Given the points' ``weights``, a law adds the information if that is cheap.
        """
        raise NotImplementedError

    @property
    def pole_sets(self) -> list[Array]:
        """The sets of components whose density is infinite where the last two fail separately at one time."""
        return []

    def unit_hazards(self) -> Array:
        """Each margin's cumulative hazard at time 1."""
        return np.concatenate([self.margin(i)._cumulative(np.ones(1)) for i in range(self.dim)])


def fittable(law: Law) -> FittableLaw:
    """The same law, where only one that can be fitted can have come."""
    assert isinstance(law, FittableLaw)
    return law


class LawWithNestedFactors(Law):
    """A law whose failures by a time may be independent given the levels of some nested factors."""

    @abstractmethod
    def nested_factors(self, z: Array) -> NestedFactors | None:
        """The factors given which the failures by the points z are independent; None if there are none."""

    def failed_sets(self, z: Array) -> Array | None:
        """P(each subset is the one failed by z) from positive terms, of shape (subsets, points); None if too costly."""
        return None


class LawWithConditionalDraws(Law):
    """A law that has a quicker way than inversion to draw given some failures and survivals."""

    @abstractmethod
    def sampler_given(self, seen: Events) -> Lowering | None:
        """A sampler given the one point ``seen``; None leaves this point to inversion."""


class LawWithQuickCopy(Law):
    """A slow law that can save time by giving up far tails and some digits."""

    @abstractmethod
    def quick(self, error: float) -> Law:
        """A copy whose ordinary probabilities are off by about ``error`` at most, as far as that can be reached."""

    @property
    def quick_error(self) -> float:
        """About the absolute error of an ordinary probability if this is a quick copy, and otherwise 0."""
        return 0.0


def quick_copy(law: Law, error: float) -> Law:
    """A quicker copy of the law that may be off by about ``error``; the law itself if it has none."""
    return law.quick(error) if isinstance(law, LawWithQuickCopy) else law


def quick_error(law: Law) -> float:
    """About the absolute error that `quick_copy` has put into an ordinary probability of this law."""
    return law.quick_error if isinstance(law, LawWithQuickCopy) else 0.0
