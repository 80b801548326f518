"""The cumulative hazard of a scipy distribution."""

from typing import Any

import numpy as np
from scipy import integrate, stats

from .._core.checks import brief
from .._core.errors import WrongTypeError
from .._core.types import Array
from .base import CumulativeHazard


def scipy_recipe(frozen: Any) -> tuple[str, tuple[float, ...], dict[str, float]] | None:
    """The name and parameters of one of scipy's own frozen laws; None for any other object."""
    if not isinstance(getattr(frozen, "dist", None), stats.rv_continuous):
        return None
    family = frozen.dist
    if vars(stats).get(family.name).__class__ is not family.__class__:
        return None
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args)) | frozen.kwds
    values = [float(given[name]) for name in names]
    return family.name, tuple(values[:-2]), {"loc": values[-2], "scale": values[-1]}


class ScipyHazard(CumulativeHazard):
    """The cumulative hazard of a frozen scipy distribution, kept accurate in both tails."""

    def __init__(self, name: str, frozen: Any, lifetime: bool = True) -> None:
        if isinstance(frozen, stats.rv_continuous) and not frozen.shapes:
            frozen = frozen()
        needed = ("logpdf", "logsf", "cdf", "ppf", "isf", "support")
        if isinstance(frozen, stats.rv_continuous) or not all(hasattr(frozen, method) for method in needed):
            raise WrongTypeError(
                f"{name}={brief(frozen)} is not a frozen continuous distribution; "
                "pass one such as scipy.stats.weibull_min(1.5)."
            )
        low, high = frozen.support()
        if np.ndim(low) or not low < high:
            raise ValueError(f"{name} has invalid or array-valued parameters; freeze it with single valid values.")
        if lifetime and low < 0:
            raise ValueError(f"{name} has support from {low:g}; use a law on (0, inf), since it is a lifetime.")
        self.frozen, self.support = frozen, (float(low), float(high))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ScipyHazard):
            return NotImplemented
        return bool((scipy_recipe(self.frozen) or self.frozen) == (scipy_recipe(other.frozen) or other.frozen))

    def __hash__(self) -> int:
        return hash(self.support)

    def __repr__(self) -> str:
        if (recipe := scipy_recipe(self.frozen)) is None:
            return repr(self.frozen)
        name, shapes, place = recipe
        shown = [f"{key}={value:g}" for key, value in place.items() if value != (key == "scale")]
        return f"{name}({', '.join([*(f'{shape:g}' for shape in shapes), *shown])})"

    def _cumulative(self, t: Array) -> Array:
        t = np.asarray(t)
        hazard = np.array(0.0 - self.frozen.logsf(t))
        early = hazard < 0.1
        if early.any():
            hazard[early] = -np.log1p(-self.frozen.cdf(t[early]))
        lost = (hazard > 700) & (t < self.support[1])
        if lost.any():
            hazard[lost] = self._far_hazard(t[lost], hazard[lost])
        return hazard

    def _far_hazard(self, t: Array, reported: Array) -> Array:
        """Many laws take log(sf), which underflows; integrate their log density instead."""
        underflowed = (reported == np.inf) | (reported < 746)
        if underflowed.any() and self.support[1] == np.inf:
            start = t[underflowed]
            level = self.frozen.logpdf(start)
            width = 1e-6 * np.abs(start) / (level - self.frozen.logpdf(start + 1e-6 * np.abs(start)))
            tail = integrate.tanhsinh(
                lambda s, x, w: self.frozen.logpdf(x + w * s), 0, np.inf, args=(start, width), log=True, maxlevel=5
            )
            found = -np.real(tail.integral) - np.log(width)
            reported[underflowed] = np.where(np.isfinite(found), found, reported[underflowed])
        return reported

    def _log_rate(self, t: Array) -> Array:
        log_density = self.frozen.logpdf(t)
        return np.where(log_density == -np.inf, -np.inf, log_density + self._cumulative(t))

    def _inverse(self, hazard: Array) -> Array:
        hazard = np.asarray(hazard)
        early, t = hazard < 0.7, np.empty(hazard.shape)
        t[early] = self.frozen.ppf(-np.expm1(-hazard[early]))
        t[~early] = self.frozen.isf(np.exp(-hazard[~early]))
        lost = (hazard > 30) & (hazard < np.inf) & (self.support[1] == np.inf) & ((hazard > 700) | np.isinf(t))
        if lost.any():
            t[lost] = super()._inverse(hazard[lost])
        return t

    def _knots(self) -> Array:
        return np.array([end for end in self.support if 0 < end < np.inf])
