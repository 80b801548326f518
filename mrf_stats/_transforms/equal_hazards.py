"""The map from x to z under which both have the same marginal hazard, so that the law supplies only the copula.

For each component, H is the cumulative hazard of x, and M is that of the law's margin. Then M(z) = H(x).
"""

from abc import abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .base import Transform


def matched_time(law_margin: CumulativeHazard, hazard: Array) -> Array:
    """z = M^-1(H(x)), the time at which the law's margin M reaches the ``hazard`` H(x)."""
    return law_margin._inverse(hazard)


def matched_log_slope(law_margin: CumulativeHazard, z: Array, log_rate: Array) -> Array:
    """log dz/dx = log H'(x) - log M'(z), from the ``log_rate`` log H'(x). It is -inf wherever H'(x) = 0."""
    return np.where(log_rate == -np.inf, -np.inf, log_rate - law_margin._log_rate(z))


def matched_values(law_margins: Sequence[CumulativeHazard], margins: Sequence[CumulativeHazard], z: Array) -> Array:
    """x_i = H_i^-1(M_i(z_i)), for the ``law_margins`` M_i and the ``margins`` H_i. Components are on the last axis."""
    columns = [margin._inverse(law_margins[i]._cumulative(z[..., i])) for i, margin in enumerate(margins)]
    return np.stack(columns, axis=-1)


class EqualHazards(Transform):
    """z_i = M_i^-1(H_i(x_i)), where M_i are the ``law_margins``. A subclass supplies the cumulative hazards H_i."""

    law_margins: Sequence[CumulativeHazard]

    @abstractmethod
    def _marginal_hazards(self, x: Array) -> Iterable[Array]:
        """H_i(x[..., i]) for each component i in turn."""

    @abstractmethod
    def _marginal_hazards_and_log_rates(self, x: Array) -> Iterable[tuple[Array, Array]]:
        """H_i and log H_i' at x[..., i], for each component i in turn."""

    def forward(self, x: Array) -> Array:
        """The z at which the law's margins have the same cumulative hazards as x."""
        hazards = self._marginal_hazards(x)
        return np.stack([matched_time(margin, hazard) for margin, hazard in zip(self.law_margins, hazards)], axis=-1)

    def log_slope(self, x: Array) -> Array:
        """log dz/dx: the marginal log rate of x, less the log rate of the law's margin at z."""
        columns = [
            matched_log_slope(margin, matched_time(margin, hazard), log_rate)
            for margin, (hazard, log_rate) in zip(self.law_margins, self._marginal_hazards_and_log_rates(x))
        ]
        return np.stack(columns, axis=-1)
