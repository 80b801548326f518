"""What the search needs to know of any fit, whatever its data: tables of lifetimes, clusters or counts."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ..._core.parameters import Parameter
from ..._core.types import Array
from ..optimize.objective import FixedTotal, Objective, Point, Summand
from ..optimize.space import Space
from .standard_errors import Inference


def normalised(theta: Array, is_share: Array) -> Array:
    """The parameters ``theta``, with those that ``is_share`` marks divided by their sum."""
    return np.where(is_share, theta / theta[is_share].sum(), theta) if is_share.any() else theta


class Problem:
    """What a fit maximises: the sum of the ``summands``, over the parameters that are ``free``.

    By default that sum is a full likelihood, and the summands are also those ``reported`` as the log-likelihood.

    The first of the ``starts`` sets the units of the search, and the last is where a bootstrap starts too.
    ``weights`` belong to the independent rows, and ``events`` counts the values observed in them.

    Where the data cannot tell the unit of time, ``is_share`` marks the parameters that all vary with that unit. These
    *shares* are held to add up to 1: loosely in the search, by a penalty, and exactly in the results. They count as one
    parameter fewer. The penalty's strength is ``row_count``, by default the sum of the weights.
    """

    margins: ClassVar[str] = "model"
    allows_for: str = ""  # what sandwich errors take into account besides a wrong model
    method = "mle"

    def __init__(
        self,
        parameters: Sequence[Parameter],
        free: Array,
        starts: list[Array],
        summands: Sequence[Summand],
        weights: Array,
        events: float,
        space: Space | None = None,
        *,
        is_share: Array | None = None,
        row_count: float | None = None,
    ) -> None:
        self.parameters = parameters
        self.free = free
        self.starts = starts
        self.weights = weights
        self.events = events
        self.space = space or Space(parameters, free, starts, {})
        self.reported = summands
        self.notes: list[str] = []
        self.is_share = np.zeros(len(free), bool) if is_share is None else is_share
        self._row_count = weights.sum() if row_count is None else row_count
        self.objective = self._objective_of(summands, self.space, self._has_kinks())

    def _objective_of(self, summands: Sequence[Summand], space: Space, has_kinks: bool = False) -> Objective:
        """The function to maximise: the sum of the ``summands``, plus a penalty if some parameters must add up to 1."""
        if self.is_share.any():
            summands = [*summands, FixedTotal(self.is_share, self._row_count)]
        return Objective(summands, space, has_kinks)

    def _has_kinks(self) -> bool:
        """Whether the gradient of the objective has jumps, so that its Hessian cannot be trusted."""
        return False

    @property
    def is_full_likelihood(self) -> bool:
        """Whether the information alone gives the errors when the model is right."""
        return True

    @property
    def is_composite(self) -> bool:
        """Whether each value is counted in several summands, as in a sum over pairs."""
        return False

    @property
    def is_concave(self) -> bool:
        """Whether the objective is known to have a single maximum."""
        return False

    @property
    def parameter_count(self) -> int:
        """The number of parameters that the data estimate: the free ones, less one if some must add up to 1."""
        return int(self.free.sum() - self.is_share.any())

    def search_starts(self) -> list[Array]:
        """The starting points, in the coordinates of the search."""
        return [self.space.coordinates(theta) for theta in self.starts]

    def alternatives(self, u: Array) -> list[list[Array]]:
        """Lists of coordinates near which another maximum may lie, given one at u; each list gives one new start."""
        return []

    def as_reported(self, theta: Array) -> Array:
        """The parameters as they are reported, given those at which the search ended. Shares add up to exactly 1."""
        return normalised(theta, self.is_share)

    def as_public(self, theta: Array) -> Array:
        """The parameters as a result lists them, given those of the search. By default they are `as_reported`."""
        return self.as_reported(theta)

    def loglik(self, theta: Array) -> float:
        """The sum of the ``reported`` summands at ``theta``; NaN if there are none, as in a fit by moments."""
        return sum(summand.total(theta) for summand in self.reported) if self.reported else np.nan

    def unbounded_because(self, theta: Array, still_rising: bool, beside_spike: bool) -> str | None:
        """Text on what in the data leaves the objective unbounded, with the remedy; None if nothing does.

        The search says whether it was ``still_rising`` at ``theta``, and whether it stopped ``beside_spike``: at a
        local maximum, though another local search rose higher.
        """
        return None

    def reviewed(self, point: Point, inference: Inference) -> Inference:
        """The inference, corrected by what only this kind of problem knows of the limits of its parameters."""
        return inference

    def runaway_advice(self, theta: Array, status: list[str]) -> str:
        """A sentence of advice on parameters that go to 0 or to infinity. ``status`` is by search coordinate."""
        return "A limiting model suits these data better; try another family, or fix that parameter."

    def warnings(self) -> list[str]:
        """Sentences on what is amiss with the data, though they could be fitted."""
        return []

    def measure(self) -> dict[str, str]:
        """What must be equal, besides the data, for two log-likelihoods to be in the same units."""
        return {"method": "mle", "ties": ""}
