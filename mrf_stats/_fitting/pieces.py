"""Log-likelihoods of some components: of exact values, and of rounded ones."""

from functools import cached_property

import numpy as np

from .._core.types import Array
from .._laws.probabilities import log_box
from .._numerics.arrays import by_blocks, distinct_rows, row_blocks
from .._transforms.transformed_law import TransformedLaw
from ..factors._base import Events
from .data import Observations
from .protocol import Parametrisation, Piece

TIE_TOLERANCE = 1e-12  # ratios of values that have been through a text file


class Density(Piece):
    """Which values are one event is settled once, under ``reference``, so that the units never change."""

    def __init__(self, model: Parametrisation, data: Observations, components: Array, reference: Array) -> None:
        self._model, self.components, self.data = model, components, data.columns(components)
        self.groups, self.weights = model.touching(components), data.weights
        self._reference = model.joint(reference, components)
        self.ties = np.ones(len(data.x), bool)
        self.at_reference = self.values(reference)
        if np.any(impossible := self.at_reference == -np.inf):  # perhaps for a tie that no factor makes
            self.ties = ~impossible
            self.at_reference = self.values(reference)

    def values(self, theta: Array) -> Array:
        joint = self._model.joint(theta, self.components)
        return joint.logpdf(self.data.filled, self.data.observed, self.ties, (self._reference.law, TIE_TOLERANCE))

    @cached_property
    def events(self) -> Events:
        (law, coordinates), data = self._reference, self.data
        parts = [
            law.events(coordinates.forward(data.filled[rows]), data.observed[rows], self.ties[rows], TIE_TOLERANCE)
            for rows in row_blocks(len(data.x), data.dim)
        ]
        return Events(*map(np.concatenate, zip(*parts)))

    @cached_property
    def event_marks(self) -> tuple[Array, Array]:
        """Which values have a dimension of their own, and which are alone in their event."""
        if not self._reference.law.has_ties:
            return self.data.observed, self.data.observed
        leaders = by_blocks(lambda rows: self.events.rows(rows).leaders(), len(self.weights), self.data.dim)
        return leaders, self.events.observed & (self.events.size == 1)


class Boxes(Piece):
    """The log probability of each distinct box."""

    reach = 0.03

    def __init__(self, model: Parametrisation, components: Array, low: Array, high: Array, weights: Array) -> None:
        self._model, self.components, self.groups = model, components, model.touching(components)
        self._first, self.entry = distinct_rows(np.hstack([low, high]))
        self._bounds, self.weights = np.stack([low[self._first], high[self._first]]), np.bincount(self.entry, weights)

    def _standardised(self, joint: TransformedLaw, bounds: Array) -> Array:
        return joint.transform.forward(bounds)

    def _log_boxes(self, joint: TransformedLaw, bounds: Array) -> Array:
        low, high = self._standardised(joint, bounds)
        return log_box(joint.law, low, high, for_fitting=True)

    def values(self, theta: Array) -> Array:
        return self._log_boxes(self._model.joint(theta, self.components), self._bounds)


def rounded(model: Parametrisation, data: Observations, components: Array) -> Boxes:
    data = data.columns(components)
    assert data.resolution is not None
    half = np.where(data.observed, data.resolution / 2, 0.0)
    high = np.where(data.observed, data.filled + half, np.inf)
    return Boxes(model, components, np.maximum(data.filled - half, 0.0), high, data.weights)


class FixedTotal(Piece):
    """Holds the sum of some parameters at 1, where the data cannot tell their common multiple."""

    is_likelihood = False

    def __init__(self, positions: Array, strength: float) -> None:
        self.groups, self.weights = [positions], np.array([strength])

    def values(self, theta: Array) -> Array:
        return -(np.log(theta[self.groups[0]].sum(keepdims=True)) ** 2) / 2

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        total = theta[self.groups[0]].sum()
        return -self.weights * np.log(total) / total, self.weights[:, None] * (np.log(total) - 1) / total**2
