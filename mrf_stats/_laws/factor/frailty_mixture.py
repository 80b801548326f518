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
    """Given a frailty V, component i is exponential at the rate V * ``rates[i]``. V has the law ``level``, or is 1."""

    level: Increment | None
    rates: Array

    @classmethod
    def of(cls, law: FittableLaw) -> "Mixture | None":
        """The law in this form, if it is independent exponentials or just one frailty on everyone; otherwise None."""
        if law.independent and law.min_stable:
            return cls(None, law.unit_hazards())
        if not isinstance(law, FactorLaw) or len(law.terms) != 1:
            return None
        term = law.terms[0]
        is_frailty = term.has_memory and not term.needs_order
        if not is_frailty or len(term.members) < law.dim:
            return None
        level_and_rates = term.level(np.ones(law.dim))
        if level_and_rates is None:
            return None
        level, rates = level_and_rates
        return cls(level, rates) if isinstance(level, Increment) else None

    def log_likelihood(self, low: Array, high: Array, exact: Array) -> Array:
        """Each row's log likelihood, where components fail at ``low`` if ``exact``, and else between low and high.

        With the rates r, it is log E[exp(-V r . low) * product of f_i], where f_i is V r_i if exact and otherwise
        1 - exp(-V r_i (high_i - low_i)). The quadrature over V has only positive terms. NaN if it cannot be trusted.
        """
        exact_counts = exact.sum(1)
        hazards_to_low = low @ self.rates
        widths = np.where(exact | (high == np.inf), np.inf, self.rates * (high - low))  # as hazards at V = 1
        rule = self._quadrature_rule(widths, hazards_to_low, exact_counts)
        if rule is None:
            return np.full(len(low), np.nan)
        levels, log_weights = rule

        def log_expectation(rows: slice) -> Array:
            row_widths = widths[rows, :, None]
            log_intervals = np.where(row_widths < np.inf, log1mexp(-row_widths * levels), 0.0).sum(1)
            counts = exact_counts[rows, None]
            log_powers = np.where(counts > 0, counts * np.log(levels), 0.0)
            return log_sum(log_weights + log_intervals + log_powers - hazards_to_low[rows, None] * levels)

        log_exact_rates = np.where(exact, np.log(self.rates), 0.0).sum(1)
        return by_blocks(log_expectation, len(low), low.shape[1] * len(levels)) + log_exact_rates

    def _quadrature_rule(self, widths: Array, hazards_to_low: Array, exact_counts: Array) -> tuple[Array, Array] | None:
        """Quadrature nodes and log weights for the frailty V, shared by all rows; None if no rule is accurate.

        It resolves exp(-c V) for c among the censoring intervals' ``widths`` in hazard, of shape (rows, dim), and each
        row's ``hazards_to_low`` / (1 + its exact failures). Without a frailty or any such c, it is the one node 1.
        """
        multiples = np.append(widths, hazards_to_low / (1 + exact_counts))
        multiples = multiples[(multiples > 0) & (multiples < np.inf)]
        if self.level is None or not len(multiples):
            return np.ones(1), np.zeros(1)
        dim = widths.shape[1]
        try:
            return self.level.nodes(np.geomspace(multiples.min(), multiples.max(), dim + 1), dim)
        except InfeasibleError:  # the density of a stable level that is almost constant
            return None
