"""The density of paired shocks' lifetimes, as a sum over the shocks that can have caused the failures."""

import numpy as np

from ..._core.types import Array
from ..._numerics.logspace import log_sum
from ...factors._base import Events
from .pairs import Pairs


class PairCauses:
    """The log density of the lifetimes at some events, and the probability that each shock was a cause.

    The systemic shock kills everyone, so it can cause only a failure at the end of a row. Every earlier failure is
    from its component's idiosyncratic shock X_j. The ``log_weight`` is log(density / sf).
    """

    def __init__(self, pairs: Pairs, events: Events) -> None:
        z, observed, rank, size = map(np.asfortranarray, events[:4])
        fails_last = (rank == rank.max(1, keepdims=True)) & observed
        self.z = z
        self.last_time = z.max(1)
        self.failed_earlier = observed & ~fails_last
        self.joint_hazards = pairs.joint_hazards(self.last_time, z)
        self._ends_in_failure = fails_last.any(1)

        systemic, idiosyncratic = pairs.log_rates(self.last_time, z, self.failed_earlier, self.joint_hazards)
        self.log_idiosyncratic_rates = np.where(size == 1, idiosyncratic, -np.inf)  # an X_j cannot cause a tie
        # The log rates at which Y_0..Y_d and X_1..X_d cause the last event, a row for each shock, and their total.
        self._log_last_rates = np.vstack([systemic.T, np.where(fails_last, self.log_idiosyncratic_rates, -np.inf).T])
        self._log_last_total = log_sum(self._log_last_rates, 0)

        log_earlier_rates = np.where(self.failed_earlier, self.log_idiosyncratic_rates, 0.0).sum(1)
        self.log_weight = log_earlier_rates + np.where(self._ends_in_failure, self._log_last_total, 0.0)
        hazard = pairs.exogenous._cumulative(self.last_time) + self.joint_hazards.sum(1)
        self.log_density = np.where(hazard == np.inf, -np.inf, self.log_weight - hazard)

    def shares(self) -> tuple[Array, Array]:
        """The probabilities that each of Y_0..Y_d, and each of X_1..X_d, caused a failure; a row for each point."""
        dim = self.z.shape[1]
        of_last_event = np.where(self._ends_in_failure, np.exp(self._log_last_rates - self._log_last_total), 0.0).T
        return of_last_event[:, : dim + 1], of_last_event[:, dim + 1 :] + self.failed_earlier
