"""Parameters that a search drives to infinity: coefficients, which is a failure, and frailties, which is not."""

from collections.abc import Callable

import numpy as np

from .._core.types import Array
from .._laws.factor.law import FactorLaw
from ..factors._wiring import Entry, is_fatal

HeldMaximum = Callable[[Array, Array], float]  # (places, values) -> the best log-likelihood with those parameters held

# An effect is a coefficient times the range of its covariate: the largest log hazard ratio between two rows.
_LARGE_EFFECT = 10.0  # a coefficient with a larger effect is tested for being infinite
_LARGE_EFFECT_ERROR = 30.0  # and so is one whose effect has a larger standard error
_EFFECT_STEP = 3.0  # how much further from 0 that test moves the effect
_NEGLIGIBLE_LOSS = 1e-5  # the loss of log-likelihood that a search may leave unnoticed
_NO_DEPENDENCE = 1e-4  # in the log of a pair's survival; as a frailty's variance it takes 1e8 clusters to see


def infinite_coefficients(
    theta: Array, loglik: float, places: Array, ranges: Array, errors: Array, held_maximum: HeldMaximum
) -> Array:
    """The places in ``theta`` of the coefficients in which the likelihood is monotone, so that it has no maximum.

    Such a likelihood levels off. It loses nothing if the coefficient moves further out and the other parameters follow,
    but it does lose if all such coefficients return to 0, which tells it from a likelihood that is flat throughout.

    ``loglik`` is the log-likelihood at ``theta``, ``places`` are those of all coefficients, and ``ranges`` are those of
    their covariates. The standard ``errors`` come from the curvature, with NaN where there is none. Beside a curved
    ridge they can be small, so any large effect is tried.
    """
    effects = theta[places] * ranges
    is_suspect = (errors * ranges > _LARGE_EFFECT_ERROR) | (np.abs(effects) > _LARGE_EFFECT)
    levels_off = np.isnan(errors)
    for k in np.flatnonzero(is_suspect & ~levels_off):
        place = places[[k]]
        further = theta[place] + np.sign(effects[k]) * _EFFECT_STEP / ranges[k]
        loglik_further = held_maximum(place, further) + _NEGLIGIBLE_LOSS
        levels_off[k] = loglik_further > loglik and loglik_further > held_maximum(place, theta[place])
    candidates = places[levels_off]
    if not len(candidates):
        return candidates
    at_zero = held_maximum(candidates, np.zeros(len(candidates)))
    at_estimates = held_maximum(candidates, theta[candidates])
    return candidates if at_zero < at_estimates - _NEGLIGIBLE_LOSS else candidates[:0]


def is_constant(factor: Entry) -> bool:
    """Whether a random factor has shrunk to its mean, so that two rows that share it are independent.

    The test is made where each row alone has a cumulative hazard of 1, so it does not depend on the factor's scale.
    Independent rows then have a joint hazard of 2.
    """
    if is_fatal(factor):
        return False
    pair = FactorLaw(2, [(np.arange(2), np.ones(2))], [factor])
    time = pair.margin(0)._inverse(np.ones(1))[0]
    if not np.isfinite(time):
        return False
    joint_hazard = pair.hazard(np.full((1, 2), time))[0]
    return bool(abs(joint_hazard - 2) < _NO_DEPENDENCE)
