"""The law of one variable, in whichever form a user passes it: from scipy, as a hazard curve, or as one of ours."""

from functools import cached_property

import numpy as np

from .._core.checks import brief
from .._core.errors import WrongTypeError
from .._core.types import Array
from .._numerics.logspace import log1mexp
from .curves import Curve, DistributionCurve
from .scipy_laws import Frozen, ScipyHazard, is_continuous_law


class _CurveAsLaw(ScipyHazard):
    """A hazard curve in the place of a scipy distribution. Its formulas are exact, so it has no far tails to mend."""

    def __init__(self, curve: Curve) -> None:
        self.frozen = curve
        self.support = float(curve._start), float(curve._end)

    def __reduce__(self) -> tuple[type, tuple[Frozen, ...]]:
        return _CurveAsLaw, (self.frozen,)

    @cached_property
    def _identity(self) -> object:
        return self.frozen

    def _is_outer(self, t: Array, upper: bool) -> Array:
        """Whether each point is in the support and beyond the median on one side, where a tail may be lost."""
        is_late = self._cumulative(t) > np.log(2)
        return (is_late == upper) & (t > self.support[0]) & (t < self.support[1])

    def _is_noise(self, t: Array) -> Array:
        return np.zeros(t.shape, bool)

    def _cumulative(self, t: Array) -> Array:
        return self.frozen._cumulative(np.maximum(t, 0.0))

    def _log_rate(self, t: Array) -> Array:
        is_outside = (t < 0) | (t >= self.support[1])
        return np.where(is_outside, -np.inf, self.frozen._log_rate(np.maximum(t, 0.0)))

    def _inverse(self, hazard: Array) -> Array:
        return self.frozen._inverse(hazard)

    def _knots(self) -> Array:
        return self.frozen._knots()

    def _log_tails(self, t: Array) -> tuple[Array, Array]:
        log_sf = 0.0 - self._cumulative(t)
        return log1mexp(log_sf), log_sf

    def _logpdf(self, t: Array) -> Array:
        return self._log_rate(t) - self._cumulative(t)

    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        return self._inverse(-log_sf)


def as_hazard(name: str, law: Frozen, lifetime: bool = True) -> ScipyHazard:
    """The cumulative hazard of the argument ``name``, which is any continuous law. A ``lifetime`` is not negative."""
    if isinstance(law, DistributionCurve):
        return law.law
    return _CurveAsLaw(law) if isinstance(law, Curve) else ScipyHazard(name, law, lifetime)


def as_margin(name: str, law: Frozen) -> ScipyHazard:
    """The cumulative hazard of the argument ``name``, which is any continuous law of a finite value."""
    hazard = as_hazard(name, law, lifetime=False)
    if hazard.is_ours and hazard._may_be_infinite:
        raise ValueError(
            f"{name}={brief(law)} may never fail, so it cannot be a margin; give it a hazard that never ends, or use "
            "with_baseline."
        )
    return hazard


def as_curve(name: str, law: Frozen) -> Curve:
    """The hazard curve of the argument ``name``, which is a curve or any continuous law of a lifetime."""
    if isinstance(law, Curve):
        return law
    if not is_continuous_law(law):
        raise WrongTypeError(f"{name}={brief(law)} is not a curve; pass a HazardCurve, or a frozen scipy distribution.")
    return DistributionCurve(ScipyHazard(name, law))
