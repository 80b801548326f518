"""The margins of a distribution as univariate laws, each distinct one handled once."""

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits
from .._core.types import Array
from .._laws.derived.conditional import ConditionalLaw
from .._numerics.logspace import quiet
from .._transforms.margins import Margins
from .._transforms.transformed_law import TransformedLaw
from .._univariate.base import UnivariateLaw
from .._univariate.closed import margin_law
from .._univariate.conditional import ConditionalMargin


class MarginalLaws:
    """The univariate laws of the components of ``joint``, by position."""

    def __init__(self, joint: TransformedLaw) -> None:
        self._joint = joint

    @quiet
    def __getitem__(self, i: int) -> UnivariateLaw:
        """A new object for the law of component i."""
        law = self._joint.law
        transform = self._joint.transform.restrict(np.array([i]))
        if isinstance(law, ConditionalLaw) and not isinstance(transform, Margins):
            return ConditionalMargin(law.restrict(np.array([i])), transform)
        return margin_law(law.margin(i), transform)

    def _keys(self) -> list[Hashable]:
        """A key for each component. Components with equal keys have the same margin."""
        law, transform = self._joint
        if isinstance(law, ConditionalLaw):  # its margins cannot be compared
            return [(kind, transform.key(i)) for i, kind in enumerate(law.kinds().ravel())]
        return [(law.margin(i), transform.key(i)) for i in range(law.dim)]

    @cached_property
    @quiet
    def _distinct(self) -> tuple[list[UnivariateLaw], Array]:
        """The distinct laws, and for each component the position of its law among them."""
        first_with_key: dict[Hashable, int] = {}
        representatives = [first_with_key.setdefault(key, i) for i, key in enumerate(self._keys())]
        components, positions = np.unique(representatives, return_inverse=True)
        if self._joint.law.precision.is_from_quadrature:
            remedy = "take a marginal() of fewer components"
            limits.require(len(components), limits.MARGINS_ON_CLOCKS, "The number of distinct margins", remedy)
        return [self[i] for i in components], positions

    def distinct(self) -> list[UnivariateLaw]:
        """The margins, with equal ones listed once."""
        return self._distinct[0]

    def each(self, quantity: Callable[[UnivariateLaw], ArrayLike]) -> Array:
        """The ``quantity`` of every component's margin, with the components on a new last axis."""
        laws, positions = self._distinct
        return np.stack([quantity(law) for law in laws], axis=-1)[..., positions]

    def at_levels(self, quantity: Callable[[UnivariateLaw, Array], ArrayLike], q: Array) -> Array:
        """The ``quantity`` of every margin at the levels q, of shape ``q.shape + (dim,)``."""
        cells = q.size * self._joint.law.dim
        limits.require(cells, limits.DENSE_CELLS, "The size of q times the dimension", "pass fewer levels")
        return self.each(lambda law: quantity(law, q))
