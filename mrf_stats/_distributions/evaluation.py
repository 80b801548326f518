"""Probabilities and draws at users' points, refused where they would rest on a tail that floats have lost.

A ``floor`` is the log probability below which a result is returned as 0 anyway, so that its digits do not matter.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from .._core.errors import ApproximationWarning, InfeasibleError, drawing, warn
from .._core.tables import brief
from .._core.types import Array, Values, Workers
from .._numerics.logspace import quiet
from .._transforms.base import Scaling
from .._transforms.lost_tails import LOG_SMALLEST, log_tail_error
from .._transforms.sampling import draw
from .._transforms.transformed_law import TransformedLaw
from .._univariate.base import out_of_reach
from .margins import MarginalLaws

_LATE_TIME = 1e290  # a law whose hazard is finite here loses no tail to overflow
_FAR_VALUE = 1e150  # a tail that is known here explains any infinite draw


def broadcast_together(name: str, other: Array, x: Array) -> tuple[Array, Array]:
    """The argument ``name`` and the points x in one shape. Both must have the components on their last axis."""
    try:
        if other.shape[-1:] == x.shape[-1:]:
            other, x = np.broadcast_arrays(other, x)
            return other, x
    except ValueError:
        pass
    raise ValueError(
        f"{name} has shape {other.shape}, which does not go with x of shape {x.shape}; give it that shape."
    )


class Evaluator:
    """The checked evaluation of the law ``joint``. Points have the shape (..., dim)."""

    def __init__(self, joint: TransformedLaw, margins: MarginalLaws) -> None:
        self.joint = joint
        self.margins = margins
        self._dim = joint.law.dim

    @cached_property
    @quiet
    def _may_lose_tails(self) -> bool:
        """Whether the checks of this class are needed at all, which for most models they are not."""
        law, transform = self.joint
        if not isinstance(transform, Scaling):
            return True
        if law.min_stable:
            return False
        try:
            return not law.hazard(np.full((1, self._dim), _LATE_TIME))[0] < np.inf
        except InfeasibleError:
            return True

    def require_tails(self, x: Array, upper: bool, floor: float) -> None:
        """Refuse points at which a margin's upper or lower tail has lost its digits."""
        points = x.reshape(-1, self._dim)
        is_lost = log_tail_error(self.joint, points, upper) > floor
        if is_lost.any():
            raise out_of_reach("joint law", brief(points[is_lost][0].tolist()))

    def _ask_margins(self, points: Array, upper: bool, floor: float) -> None:
        """Let each margin refuse these points, if its tail on that side is lost there."""
        for i in range(self._dim if len(points) else 0):
            self.margins[i]._log_probability(points[:, i], upper, floor)

    def _require_known_failures(self, x: Array) -> None:
        """Refuse points at which a component seems sure to have failed only because its tail is lost."""
        low, high = self.joint.transform.support()
        points = np.where(x < high, x, low).reshape(-1, self._dim)
        with suppress(InfeasibleError):  # if sf is out of reach, the margins are asked about every point
            points = points[self.joint.logsf(points) == -np.inf]
        self._ask_margins(points, False, LOG_SMALLEST)

    def _require_upper_tails(self, x: Array, logs: Values, floor: float) -> None:
        """Refuse the points whose ``logs`` of sf or of a density rest on a lost upper tail."""
        self.require_tails(x, True, floor)
        is_finite = logs > -np.inf
        if not np.all(is_finite):
            points = np.broadcast_to(x, (*np.shape(logs), self._dim))[~is_finite]
            self._ask_margins(points[np.all(points < self.joint.transform.support()[1], axis=1)], True, floor)

    def logsf(self, x: Array, floor: float) -> Values:
        """log P(X > x)."""
        logs = self.joint.logsf(x.reshape(-1, self._dim)).reshape(x.shape[:-1])[()]
        if self._may_lose_tails:
            self._require_upper_tails(x, logs, floor)
        return logs

    def log_box(self, low: Array, high: Array) -> Array:
        """log P(low < X <= high). The bounds are a user's ``lower_limit`` and ``x``."""
        low, high = broadcast_together("lower_limit", low, high)
        is_reversed = low > high
        if is_reversed.any() and np.any(is_reversed & (low > self.joint.transform.support()[0])):
            where = np.argwhere(is_reversed)[0]
            raise ValueError(
                f"lower_limit={low[tuple(where)]:g} is above x={high[tuple(where)]:g} at {where.tolist()}; swap them."
            )
        if self._may_lose_tails:
            self.require_tails(high, False, LOG_SMALLEST)
            self.require_tails(low, True, LOG_SMALLEST)
            self._require_known_failures(high)
        return self.joint.log_box(low.reshape(-1, self._dim), high.reshape(-1, self._dim)).reshape(high.shape[:-1])

    def require_true_zeros(self, x: Array) -> None:
        """Refuse those of the points with a log cdf of -inf at which it has only underflowed."""
        if np.all([x[:, i] > self.margins[i]._start for i in range(self._dim)], axis=0).any():
            raise InfeasibleError("This probability is below 1e-295, where its log is lost; cdf gives 0 there.")

    def require_known_density(self, x: Array, censored: Array | None, logs: Values, floor: float) -> None:
        """Refuse the points whose log densities ``logs`` rest on a lost tail, on either side."""
        if self._may_lose_tails:
            with np.errstate(all="ignore"):
                self.require_tails(x if censored is None else np.where(censored, np.nan, x), False, floor)
                self._require_upper_tails(x, logs, floor)

    def draws(self, n: int, entropy: int, workers: Workers) -> Array:
        """Exact draws of shape (n, dim). An infinite one is kept only if the component may truly never fail."""
        with drawing():
            draws = draw(self.joint, n, entropy, workers)
            if draws.max(initial=0) == np.inf:
                for i in np.flatnonzero(np.isinf(draws).any(0)).tolist():
                    if np.isnan(quiet(self.margins[i]._tail)(np.array([_FAR_VALUE]), True)[0]):
                        raise out_of_reach("quantile", f"the far tail of component {i}")
        return draws

    @quiet
    def at_horizon(self, t: float) -> TransformedLaw:
        """The law on a scale of time that holds ``t``. It warns or refuses if a margin's tail is lost there."""
        x = np.full((1, self._dim), t)
        if self._may_lose_tails:
            self._require_known_failures(x)
        joint = self.joint.covering(x)
        log_error = max(log_tail_error(self.joint, x, upper)[0] for upper in (False, True))
        if log_error > LOG_SMALLEST:
            error = self._dim * np.exp(log_error)
            warn(
                f"t={t:g} lies so far in a tail that each probability may be off by {error:.1g}.", ApproximationWarning
            )
        return joint
