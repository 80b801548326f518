"""What is left of a name's hazard curve once shared factors have taken their part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._core.aligned_arguments import along
from .._core.checks import POSITIVE
from .._core.parameters import Number
from .._core.types import Array
from .._hazards.any_law import as_curve
from .._hazards.base import LINEAR, CumulativeHazard, HazardSum, all_knots
from .._hazards.curves import Curve, HazardCurve
from .._numerics.arrays import previous
from .._numerics.logspace import log_sub, quiet
from ._wiring import Entry, as_entry, lone_hazard

_ROUNDING = 1e-12  # rates within this relative distance count as equal
_CHECKED_HAZARDS = np.geomspace(1e-12, 40, 600)  # between these lies all but 1e-12 of a lifetime's probability
_BESIDE_KNOT = 1e-9  # the relative distance on either side of a knot at which the rates are compared


def _is_stepwise(time_scale: CumulativeHazard) -> bool:
    """Whether the time scale is of a kind whose rate is piecewise constant."""
    return time_scale == LINEAR or isinstance(time_scale, HazardCurve)


def _private_rates(curve: Curve, shared: HazardSum, times: Array, dates: Array, name: str) -> Array:
    """The curve's hazard rates at ``times`` less those due to ``shared`` factors; 0 where they differ only by rounding.

    A negative rate raises ValueError, which cites the component's ``name`` and the matching entry of ``dates``.
    """
    whole_rates = np.exp(curve._log_rate(times))
    shared_rates = np.exp(shared._log_rate(times))
    is_negative = shared_rates > whole_rates * (1 + _ROUNDING)
    if is_negative.any():
        k = is_negative.argmax()
        raise ValueError(
            f"The shared factors give {name} a hazard rate of {shared_rates[k]:.4g} from t={dates[k]:g}, "
            f"but its curve has only {whole_rates[k]:.4g}, which would leave a negative private rate; "
            "lower its loadings or the factors' rates."
        )
    return np.where(shared_rates < whole_rates * (1 - _ROUNDING), whole_rates - shared_rates, 0.0)


def _require_non_negative_rates(curve: Curve, shared: HazardSum, name: str) -> None:
    """Raise ValueError if the hazard rate due to ``shared`` factors exceeds the curve's, for the component ``name``.

    It is checked at many quantiles, and beside every time at which either rate jumps.
    """
    knots = all_knots([curve, shared])
    quantiles = curve._inverse(_CHECKED_HAZARDS)
    times = np.unique(np.concatenate([quantiles, knots * (1 - _BESIDE_KNOT), knots * (1 + _BESIDE_KNOT)]))
    times = times[(times > 0) & (times < curve._end)]
    _private_rates(curve, shared, times, times, name)


@dataclass(frozen=True, init=False)
class RemainderCurve(Curve):
    """The private hazard that, with some shared factors, adds up to a given curve.

    `MOExponential.from_default_curves` makes one where that difference is not piecewise constant. The rate must not be
    negative, which is checked at 600 quantiles of the curve, and beside every jump of a rate.

    Parameters
    ----------
    curve : `HazardCurve`
        The component's whole hazard.
    factors : sequence
        The shared factors, as numbers, curves or subordinators.
    loadings : array_like
        The component's positive loading on each.

    Examples
    --------
    >>> from mrf_stats import Gamma, HazardCurve, factors
    >>> left = factors.RemainderCurve(HazardCurve([1], [1.0]), [Gamma(1.0).sato(1)], [1.0])  # t - log(1 + t)
    >>> round(float(left.cumulative(1)), 4)
    0.3069
    """

    curve: Curve
    factors: tuple[Entry, ...]
    loadings: tuple[float, ...]

    @quiet
    def __init__(self, curve: Curve, factors: Sequence[object], loadings: ArrayLike) -> None:
        curve = as_curve("curve", curve)
        weights = along("loadings", loadings, POSITIVE, "factors", factors, len(factors))
        entries = tuple(as_entry(f"factors[{j}]", entry) for j, entry in enumerate(factors))
        object.__setattr__(self, "curve", curve)
        object.__setattr__(self, "factors", entries)
        object.__setattr__(self, "loadings", tuple(weights.tolist()))
        _require_non_negative_rates(curve, self._shared, "this name")

    @cached_property
    def _shared(self) -> HazardSum:
        """The cumulative hazard that the shared factors give the component."""
        return lone_hazard(zip(self.factors, self.loadings))

    def _cumulative(self, t: Array) -> Array:
        """The curve's cumulative hazard less the shared one: never negative, and inf once the curve's is."""
        whole = self.curve._cumulative(t)
        return np.where(whole == np.inf, np.inf, np.maximum(whole - self._shared._cumulative(t), 0.0))

    def _log_rate(self, t: Array) -> Array:
        return log_sub(self.curve._log_rate(t), self._shared._log_rate(t))

    def _knots(self) -> Array:
        return all_knots([self.curve, self._shared])

    def _numbers(self) -> list[Number]:
        """The parameters that a fit estimates: none, so it leaves this curve as it is."""
        return []


def remainder(curve: Curve, factors: Sequence[Entry], loadings: Sequence[float], name: str) -> Curve:
    """``curve`` less the hazard that these factors give the component called ``name``.

    The result is a plain `HazardCurve` where all the rates are piecewise constant.
    """
    shared = lone_hazard(zip(factors, loadings))
    if not shared.parts:
        return curve
    if not (_is_stepwise(curve) and all(_is_stepwise(time_scale) for time_scale, _ in shared.parts)):
        _require_non_negative_rates(curve, shared, name)
        return RemainderCurve(curve, factors, loadings)
    knots = all_knots([curve, shared])
    last_end = 2 * knots[-1] if len(knots) else 1.0  # any later time will do, as the last rate goes on for ever
    ends = np.append(knots, last_end)
    return HazardCurve(ends, _private_rates(curve, shared, ends, previous(ends), name))
