"""Derivatives of the log density of Mulinacci's lifetimes under proportional hazards.

With t the last time and x each component's own, pair j has the joint hazard J = Q^-1(Q(gamma t) + G(x)), where
G(x) = Q((gamma + lam) x) - Q(gamma x). Its systemic rate is gamma Q'(gamma t) / Q'(J), times the boost at J if X_j
has come, and its own rate is G'(x) / Q'(J). Each rate's log derivative counts with its share of the events.
"""

import numpy as np

from ..._core.types import Array
from ..._numerics.logspace import TINY
from .copulas import Copulas
from .pairs import ProportionalPairs


class _At:
    """The generators at some hazards h, relative to their slope at the joint hazard."""

    def __init__(self, copulas: Copulas, h: Array, log_joint_slope: Array | None = None) -> None:
        self.h = np.maximum(h, TINY)
        self.log_slope = copulas.apply("log_slope", self.h)
        self.shift, self.slope_by_beta, self.bend = copulas.apply_several("sensitivities", self.h)
        self.log_ratio = self.log_slope - (self.log_slope if log_joint_slope is None else log_joint_slope)
        self.ratio = np.exp(self.log_ratio)


def lifetime_scores(
    pairs: ProportionalPairs,
    t: Array,
    x: Array,
    joint: Array,
    failed: Array,
    systemic: Array,
    own: Array,
    log_own: Array,
) -> tuple[Array, Array, Array]:
    """The scores in gamma, lam and beta, in each log x, and in log t.

    ``systemic`` and ``own`` are the shares of Y_0..Y_d and of X_1..X_d; ``log_own`` holds the latter rates.
    """
    gamma, total, copulas, shares = pairs.gamma, pairs.gamma + pairs.lam, pairs.copulas, systemic[:, 1:]
    top = _At(copulas, joint)
    last, both, first = (_At(copulas, h, top.log_slope) for h in ((gamma[:, None] * t).T, total * x, gamma * x))
    boost_by_beta, boost_by_hazard = copulas.apply_several("boost_slopes", top.h)
    by_joint = shares * failed * boost_by_hazard - 1 - (shares + own) * top.bend / top.h
    # The derivatives in the two terms of G'(x), per unit of their rates.
    by_both, by_first = (np.where(own > 0, own * np.exp(at.log_ratio - log_own), 0.0) for at in (both, first))
    via_both = both.ratio * by_joint * x + by_both * (1 + both.bend)
    via_first = first.ratio * by_joint * x + by_first * (1 + first.bend)
    via_last = by_joint * last.ratio * last.h + shares * last.bend
    by_beta = (
        by_joint * (last.ratio * last.shift + both.ratio * both.shift - first.ratio * first.shift - top.shift)
        + (total * by_both * both.slope_by_beta - gamma * by_first * first.slope_by_beta)
        + shares * (last.slope_by_beta + failed * boost_by_beta)
        - (shares + own) * top.slope_by_beta
    )
    by_exogenous = systemic[:, 0] / max(pairs.exogenous_rate, TINY) - t
    by_gamma = (via_last + shares) / np.maximum(gamma, TINY) + via_both - via_first
    numbers = np.vstack([by_exogenous, by_gamma.T, via_both.T, by_beta.T]).T
    return numbers, total * via_both - gamma * via_first - own, via_last.sum(1) - pairs.exogenous_rate * t
