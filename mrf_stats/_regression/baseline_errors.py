"""The uncertainty of Cox's baseline, for the statistics of a prediction.

A statistic cannot be differentiated in thousands of jumps. So runs of neighbouring jumps form *blocks*, and each
block's jumps get one common log multiple, its *shift*. The shifts join the parameters, with estimates of 0.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .._core import limits
from .._core.types import Array
from .._fitting.inference.estimate import Estimate
from .free_baseline import FreeBaseline

# A block ends where the variance of the cumulative hazard has grown by this factor. Within a block that variance is
# then short by about a quarter of the growth at most, and a standard error by 0.5%.
_VARIANCE_GROWTH = 1.04
_LEAST_SHIFT = -30.0  # of a block in which a bootstrap has no failure
_FRAILTY_STEP = 1e-4  # relative, for the differences in the frailty's parameter


class BaselineBlocks:
    """The blocks of the jumps that ``likelihood`` gives at the estimates ``theta``. ``of_jump`` numbers each one's."""

    def __init__(self, likelihood: FreeBaseline, theta: Array) -> None:
        self._likelihood = likelihood
        self._jumps = likelihood.best_jumps(theta)
        sets = likelihood.sets
        variances = self._jumps.sizes**2 / sets.deaths
        by_stratum = np.split(variances, np.flatnonzero(np.diff(sets.jump_strata)) + 1)
        levels = np.floor(
            np.log(np.concatenate([np.cumsum(part / part[0]) for part in by_stratum])) / np.log(_VARIANCE_GROWTH)
        )
        self.of_jump = np.append(0, np.cumsum((np.diff(levels) != 0) | (np.diff(sets.jump_strata) != 0)))
        self.count = int(self.of_jump[-1]) + 1

    def shifts_to(self, other: FreeBaseline, theta: Array) -> Array:
        """The shifts that give each block the hazard that the ``other`` likelihood, of resampled clusters, has there.

        Both baselines are the best under ``theta``.
        """
        place = self._likelihood.sets.jumps_until(other.sets.jump_strata, other.sets.jump_times) - 1
        wanted = np.bincount(self.of_jump[place], other.best_jumps(theta).sizes, self.count)
        return np.maximum(
            np.log(wanted / np.bincount(self.of_jump, self._likelihood.best_jumps(theta).sizes)), _LEAST_SHIFT
        )

    def _sandwich(self, estimate: Estimate, inverse: Array) -> Array:
        """The clustered covariance of the parameters and the shifts, given the shifts' model-based one, ``inverse``."""
        likelihood, theta = self._likelihood, estimate.estimates
        has_error = np.isfinite(np.diag(estimate.covariance))
        nodes = np.outer(_FRAILTY_STEP * theta * has_error, [-1, -2])  # which stay below an exponent's bound of 1
        _, scores, information = likelihood.derivatives(theta, nodes)
        assert information is not None
        influence = np.zeros((len(scores), len(theta)))
        influence[:, has_error] = np.linalg.solve(information[has_error][:, has_error], scores[:, has_error].T).T
        by_block = [likelihood.jump_scores(self._jumps, 1.0 * (self.of_jump == block)) for block in range(self.count)]
        influence = np.hstack([influence, np.transpose(by_block) @ inverse])
        covariance = influence.T @ (influence * likelihood.weights[:, None])
        # The parameters keep their reported errors, which may have been widened for few clusters.
        widening = np.append(
            np.sqrt(np.diag(estimate.covariance) / np.diag(covariance)[: len(theta)]), np.ones(self.count)
        )
        return covariance * np.outer(widening, widening)

    def extended(self, estimate: Estimate) -> Estimate:
        """The ``estimate`` with the shifts as further parameters.

        The baseline already follows the other parameters, so under the model its shifts are independent of them.
        """
        remedy = "use fewer strata, or bootstrap().estimate(statistic)"
        limits.require(self.count, limits.FIT_PARAMETERS, "The number of stretches of the baseline", remedy)
        likelihood = self._likelihood
        expected = likelihood.expected_deaths(self._jumps)
        information = [
            np.bincount(
                self.of_jump, likelihood.information_times(self._jumps, expected, 1.0 * (self.of_jump == block))
            )
            for block in range(self.count)
        ]
        inverse = np.linalg.inv(information)
        is_sandwich = estimate.uncertainty.startswith("sandwich")
        return replace(
            estimate,
            ranges=[*estimate.ranges, *[(-np.inf, np.inf, False)] * self.count],
            estimates=np.append(estimate.estimates, np.zeros(self.count)),
            covariance=self._sandwich(estimate, inverse)
            if is_sandwich
            else linalg.block_diag(estimate.covariance, inverse),
            status=[*estimate.status, *[""] * self.count],
        )
