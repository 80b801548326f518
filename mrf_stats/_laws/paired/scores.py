"""Derivatives of the log density of Mulinacci's lifetimes under proportional hazards.

With t the last time and x component j's time, pair j has the joint hazard J = Q^-1(Q(gamma t) + G(x)), where
G(x) = Q((gamma + lam) x) - Q(gamma x). Its systemic rate is gamma Q'(gamma t) / Q'(J), times the boost 1 + Q''/Q' at J
if X_j has come, and its idiosyncratic rate is G'(x) / Q'(J). Each rate's log derivative counts with its *share*, the
probability that its shock caused a failure. A name ``by_y`` holds the derivative of the log density in y.
"""

from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._numerics.logspace import TINY
from .causes import PairCauses
from .copulas import Copulas
from .pairs import ProportionalPairs


class PairScores(NamedTuple):
    """The derivatives of each point's log density, with the last time t held apart from the components' times x."""

    by_numbers: Array  # (points, 1 + 3 dim): in the exogenous rate, the gammas, the lams and the betas
    by_log_times: Array  # (points, dim): in each log x
    by_log_last_time: Array  # (points,): in log t


class _GeneratorValues:
    """The derivatives of each pair's Q at the hazards h, of shape (points, dim), named as in `GeneratorSensitivities`.

    ``slope_ratio`` is Q'(h) / Q'(J), the derivative of the joint hazard J in h. Without ``log_joint_slope``, which is
    log Q'(J), h is J itself.
    """

    def __init__(self, copulas: Copulas, h: Array, log_joint_slope: Array | None = None) -> None:
        self.h = np.maximum(h, TINY)
        self.log_slope = copulas.apply("log_slope", self.h)
        self.shift, self.log_slope_by_beta, self.slope_elasticity = copulas.apply_several("sensitivities", self.h)
        if log_joint_slope is None:
            log_joint_slope = self.log_slope
        self.log_slope_ratio = self.log_slope - log_joint_slope
        self.slope_ratio = np.exp(self.log_slope_ratio)


def _gap_term_scores(
    term: _GeneratorValues, causes: PairCauses, x_shares: Array, by_joint: Array
) -> tuple[Array, Array]:
    """Two derivatives of the log density in c, through a summand Q(c x) of G(x); ``term`` holds Q's slopes at c x.

    Q(h) is a pair's inverse copula generator at exp(-h), x is its component's time, and G(x) is Q of the cumulative
    hazard of that component's own shock. The first result moves only the factor c in the slope c Q'(c x); the second is
    the whole derivative. ``x_shares`` are the probabilities that the own shocks caused the failures, and ``by_joint``
    is the log density's derivative in each pair's joint cumulative hazard.
    """
    by_factor = np.where(x_shares > 0, x_shares * np.exp(term.log_slope_ratio - causes.log_idiosyncratic_rates), 0.0)
    return by_factor, term.slope_ratio * by_joint * causes.z + by_factor * (1 + term.slope_elasticity)


def lifetime_scores(pairs: ProportionalPairs, causes: PairCauses) -> PairScores:
    """The derivatives of the log density at the points of ``causes``: in the numbers, in each log x, and in log t."""
    t, x = causes.last_time, causes.z
    failed = causes.failed_earlier
    systemic_shares, x_shares = causes.shares()
    y_shares = systemic_shares[:, 1:]
    pair_shares = y_shares + x_shares
    gamma = pairs.gamma
    total = gamma + pairs.lam

    # Q at J, and at the arguments of the three terms of Q(J) = Q(gamma t) + Q(total x) - Q(gamma x).
    joint = _GeneratorValues(pairs.copulas, causes.joint_hazards)
    last = _GeneratorValues(pairs.copulas, (gamma[:, None] * t).T, joint.log_slope)
    plus = _GeneratorValues(pairs.copulas, total * x, joint.log_slope)
    minus = _GeneratorValues(pairs.copulas, gamma * x, joint.log_slope)
    log_boost_by_beta, log_boost_by_joint = pairs.copulas.apply_several("boost_slopes", joint.h)

    by_joint = y_shares * failed * log_boost_by_joint - 1 - pair_shares * joint.slope_elasticity / joint.h
    by_log_last_hazard = by_joint * last.slope_ratio * last.h + y_shares * last.slope_elasticity  # in log(gamma t)
    by_plus_factor, by_plus_rate = _gap_term_scores(plus, causes, x_shares, by_joint)
    by_minus_factor, by_minus_rate = _gap_term_scores(minus, causes, x_shares, by_joint)

    joint_by_beta = (
        last.slope_ratio * last.shift + plus.slope_ratio * plus.shift - minus.slope_ratio * minus.shift - joint.shift
    )
    by_beta = (
        by_joint * joint_by_beta
        + (total * by_plus_factor * plus.log_slope_by_beta - gamma * by_minus_factor * minus.log_slope_by_beta)
        + y_shares * (last.log_slope_by_beta + failed * log_boost_by_beta)
        - pair_shares * joint.log_slope_by_beta
    )
    by_exogenous = systemic_shares[:, 0] / max(pairs.exogenous_rate, TINY) - t
    by_gamma = (by_log_last_hazard + y_shares) / np.maximum(gamma, TINY) + by_plus_rate - by_minus_rate
    by_lam = by_plus_rate
    return PairScores(
        by_numbers=np.vstack([by_exogenous, by_gamma.T, by_lam.T, by_beta.T]).T,
        by_log_times=total * by_plus_rate - gamma * by_minus_rate - x_shares,
        by_log_last_time=by_log_last_hazard.sum(1) - pairs.exogenous_rate * t,
    )
