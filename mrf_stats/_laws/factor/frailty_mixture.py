"""Laws whose components are independent exponentials given one level, for rows with many or narrow intervals."""

from typing import NamedTuple

import numpy as np

from ..._core.errors import InfeasibleError
from ..._core.types import Array
from ..._levy.increments import Increment
from ..._numerics.arrays import by_blocks
from ..._numerics.logspace import log1mexp, log_sum
from ..capabilities import FittableLaw
from .law import FactorLaw


class Mixture(NamedTuple):
    """Component i has the rate V * ``rates[i]``, where V has the law ``level``, or else is 1."""

    level: Increment | None
    rates: Array

    @classmethod
    def of(cls, law: FittableLaw) -> "Mixture | None":
        if law.independent and law.min_stable:
            return cls(None, law.unit_hazards())
        if not isinstance(law, FactorLaw) or len(law.terms) != 1 or len((term := law.terms[0]).members) < law.dim:
            return None
        found = term.level(np.ones(law.dim)) if term.has_memory and not term.needs_order else None
        return cls(found[0], found[1]) if found and isinstance(found[0], Increment) else None

    def log_likelihood(self, low: Array, high: Array, exact: Array) -> Array:
        """log E[product of V r_i where exact, exp(-V r . low), product of 1 - exp(-V r_i (high_i - low_i))].

        All terms of the quadrature over V are positive. NaN if its nodes cannot be trusted.
        """
        counts, loads = exact.sum(1), low @ self.rates
        widths = np.where(exact | (high == np.inf), np.inf, self.rates * (high - low))
        scales = np.append(widths, loads / (1 + counts))
        scales = scales[(scales > 0) & (scales < np.inf)]
        nodes: tuple[Array, Array] | None = np.ones(1), np.zeros(1)
        if self.level is not None and len(scales):
            try:
                nodes = self.level.nodes(np.geomspace(scales.min(), scales.max(), low.shape[1] + 1), loads.max())
            except InfeasibleError:  # the density of a stable level that is almost constant
                nodes = None
        if nodes is None:
            return np.full(len(low), np.nan)
        levels, log_weights = nodes

        def block(rows: slice) -> Array:
            hits = np.where(widths[rows, :, None] < np.inf, log1mexp(-widths[rows, :, None] * levels), 0.0).sum(1)
            powers = np.where(counts[rows, None] > 0, counts[rows, None] * np.log(levels), 0.0)
            return log_sum(log_weights + hits + powers - loads[rows, None] * levels)

        constant = np.where(exact, np.log(self.rates), 0.0).sum(1)
        return by_blocks(block, len(low), low.shape[1] * len(levels)) + constant
