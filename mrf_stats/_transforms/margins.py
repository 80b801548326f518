"""Fixed scipy distributions in place of a law's margins."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .._hazards.scipy_laws import ScipyHazard
from .._laws.base import Law
from .base import Transform, knots_by_column
from .equal_hazards import EqualHazards, matched_log_slope, matched_values


class Margins(EqualHazards):
    """The transform under which x has the given ``margins`` and the law's copula."""

    tie_tolerance = 1e-11  # a tie has been through two quantile functions and back

    def __init__(self, law_margins: Sequence[CumulativeHazard], margins: Sequence[ScipyHazard]) -> None:
        self.law_margins = law_margins
        self.margins = margins
        self.dim = len(law_margins)

    def _marginal_hazards(self, x: Array) -> Iterator[Array]:
        return (margin._cumulative(x[..., i]) for i, margin in enumerate(self.margins))

    def _marginal_hazards_and_log_rates(self, x: Array) -> Iterator[tuple[Array, Array]]:
        return ((margin._cumulative(x[..., i]), margin._log_rate(x[..., i])) for i, margin in enumerate(self.margins))

    def backward(self, z: Array) -> Array:
        return matched_values(self.law_margins, self.margins, z)

    def log_slope_at(self, z: Array) -> Array:
        """log dz/dx at the x that maps to z, without mapping that x forward again."""
        x = self.backward(z)
        columns = [
            matched_log_slope(self.law_margins[i], z[..., i], margin._log_rate(x[..., i]))
            for i, margin in enumerate(self.margins)
        ]
        return np.stack(columns, axis=-1)

    def restrict(self, components: Array) -> "Margins":
        return Margins([self.law_margins[i] for i in components], [self.margins[i] for i in components])

    def key(self, i: int) -> Hashable:
        return self.law_margins[i], self.margins[i]

    def covering(self, law: Law, x: Array) -> tuple[Law, Transform]:
        """A law and a transform of this distribution, under which the marginal hazards of x map to ordinary floats."""
        hazards = np.stack(list(self._marginal_hazards(x)), axis=-1)
        hazards = hazards[(hazards > 0) & (hazards < np.inf)]
        return self.covering_hazards(law, hazards.min(initial=1), hazards.max(initial=0))

    def covering_hazards(self, law: Law, least: float, most: float) -> tuple[Law, Transform]:
        """A law and a transform of this distribution, under which the hazards in (least, most) map to floats."""
        wider_law = law.covering(least, most)
        if wider_law is law:
            return law, self
        return wider_law, Margins([wider_law.margin(i) for i in range(self.dim)], self.margins)

    def support(self) -> tuple[Array, Array]:
        low, high = np.array([margin.support for margin in self.margins]).T
        return low, high

    def kinks(self, knots: Array) -> Array:
        """The x at the ``knots`` of the standard scale, at the ends of the support, and at the margins' knots."""
        return np.vstack([super().kinks(knots), knots_by_column(self.margins)])
