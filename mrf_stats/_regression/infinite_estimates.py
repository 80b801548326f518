"""Parameters that a search drives to infinity: coefficients, which is a failure, and frailties, which is not."""

from collections.abc import Callable

import numpy as np

from .._core.types import Array
from .._laws.factor.law import FactorLaw
from ..factors._wiring import Entry, is_fatal

HeldMaximum = Callable[[Array, Array], float]  # the best log-likelihood with the parameters at some places held

# An effect is a coefficient times the range of its covariate: the largest log hazard ratio between two rows.
_LARGE_EFFECT = 10.0
_VAGUE_EFFECT = 30.0  # a standard error
_STEP = 3.0  # of an effect
_LEVEL = 1e-5  # the loss of log-likelihood that a search may leave unnoticed
_NO_DEPENDENCE = 1e-4  # in the log of a pair's survival; as a frailty's variance it takes 1e8 clusters to see


def infinite_coefficients(
    theta: Array, height: float, places: Array, ranges: Array, errors: Array, held_maximum: HeldMaximum
) -> Array:
    """The places of the coefficients in which the likelihood is monotone, so that it has no maximum.

    Such a likelihood levels off. It loses nothing if the coefficient moves further out and the other parameters follow,
    but it does lose if all such coefficients return to 0, which tells it from a likelihood that is flat throughout.

    ``height`` is the log-likelihood at ``theta``, and ``ranges`` are those of the covariates. ``errors`` come from the
    curvature, with NaN where there is none. Beside a curved ridge they can be small, so any large effect is tried.
    """
    effects = theta[places] * ranges
    is_suspect = (errors * ranges > _VAGUE_EFFECT) | (np.abs(effects) > _LARGE_EFFECT)
    is_level = np.isnan(errors)
    for k in np.flatnonzero(is_suspect & ~is_level):
        place = places[[k]]
        further = theta[place] + np.sign(effects[k]) * _STEP / ranges[k]
        beyond = held_maximum(place, further) + _LEVEL
        is_level[k] = beyond > height and beyond > held_maximum(place, theta[place])
    level = places[is_level]
    if len(level) and held_maximum(level, np.zeros(len(level))) < held_maximum(level, theta[level]) - _LEVEL:
        return level
    return level[:0]


def is_constant(factor: Entry) -> bool:
    """Whether a random factor has shrunk to its mean, so that two rows that share it are independent.

    The test is made where each row alone has a cumulative hazard of 1, so it does not depend on the factor's scale.
    """
    if is_fatal(factor):
        return False
    pair = FactorLaw(2, [(np.arange(2), np.ones(2))], [factor])
    time = pair.margin(0)._inverse(np.ones(1))[0]
    return bool(np.isfinite(time) and abs(pair.hazard(np.full((1, 2), time))[0] - 2) < _NO_DEPENDENCE)
