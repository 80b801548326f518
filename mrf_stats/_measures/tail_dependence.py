"""The coefficients of tail dependence of a pair: from its law's structure, or else as limits that are followed."""

from functools import singledispatch

import numpy as np

from .._core.types import Array
from .._laws.base import Law
from .._laws.derived.reflected import ReflectedLaw
from .._laws.derived.stopped import StoppedLaw
from .._laws.factor.law import FactorLaw
from .._laws.factor.warped import WarpedLaw
from .._laws.paired.copulas import Copulas
from .._laws.paired.laws import ProportionalLifetimeLaw
from .._laws.paired.pairs import ProportionalPairs
from . import factor_tails
from .double_integral import independent_hazard, times_at_hazard
from .factor_tails import undecided


def tail_coefficients(law: Law) -> tuple[float, float]:
    """The lower and the upper tail dependence of a pair."""
    if law.independent:
        return 0.0, 0.0
    if isinstance(law, ReflectedLaw):
        return tail_coefficients(law.mirror)[::-1]
    return _closed_form(law) or (_lower_limit(law), _upper_limit(law))


@singledispatch
def _closed_form(law: Law) -> tuple[float, float] | None:
    """The lower and the upper coefficient where they follow from the law's structure, and otherwise None."""
    return None


@_closed_form.register
def _of_factors(law: FactorLaw) -> tuple[float, float]:
    margins = [law._margin(0), law._margin(1)]
    lower = factor_tails.lower(margins, law.shared_terms)
    return lower, factor_tails.upper(margins, law.shared_terms, law.private_parts)


@_closed_form.register
def _of_warped(law: WarpedLaw) -> tuple[float, float] | None:
    return _closed_form(law.plain)


@_closed_form.register
def _of_stopped(law: StoppedLaw) -> tuple[float, float] | None:
    """The running law's coefficients. Stopping leaves early failures alone, but long lives then have no ranks."""
    running = _closed_form(law.running)
    return running and (running[0], np.nan if np.any(law.stops < np.inf) else running[1])


@_closed_form.register
def _of_paired_shocks(law: ProportionalLifetimeLaw) -> tuple[float, float]:
    """The lower and the upper coefficient of Mulinacci's lifetimes under constant rates.

    Early on, Clayton and Frank pairs are independent. Late, the joint hazard outgrows the margins' unless neither
    lifetime has a shock of its own, or one is the other's systemic shock and a Clayton copula binds them.
    """
    pairs = law.pairs
    gamma, lam, copulas = pairs.gamma, pairs.lam, pairs.copulas
    early_copulas = Copulas(["gumbel"] * 2, np.where(copulas.families == "gumbel", copulas.beta, 1.0))
    early_law = ProportionalLifetimeLaw(ProportionalPairs(pairs.exogenous_rate, gamma, lam, early_copulas))
    joint_hazard = early_law.hazard(1 / (law.systemic_rate + lam)[None])[0]
    lower = float(np.clip(2 - joint_hazard, 0, 1))
    if not lam.any():
        return lower, 1.0
    j = int(lam.argmax())
    is_bound = copulas.families[j] == "clayton" and pairs.exogenous_rate == gamma[1 - j] == lam[1 - j] == 0
    return lower, float(2.0 ** (-1 / copulas.beta[j])) if is_bound else 0.0


def _quantiles(law: Law, levels: Array) -> Array | None:
    """Where both margins reach each hazard, if floats resolve that."""
    z = np.array([times_at_hazard(law, level) for level in levels])
    return z if np.all(np.abs(independent_hazard(law, z) / levels - 2) < 1e-10) else None


def _lower_limit(law: Law) -> float:
    """2 - joint hazard / marginal hazard, if it stays the same over many powers of ten towards 0."""
    for exponent in (120, 40, 15):
        levels = 10.0 ** -np.array([exponent, 2 * exponent])
        if (z := _quantiles(law, levels)) is not None:
            near, nearer = (independent_hazard(law, z) - law.hazard(z)) / levels
            if abs(nearer - near) < 1e-10:
                return float(min(nearer, 1)) if nearer > 1e-12 else 0.0
    raise undecided("lower")


def _upper_limit(law: Law) -> float:
    """exp(marginal - joint hazard), if it stays the same far out, or has fallen to nothing and goes on falling."""
    if any(law.margin(i)._is_bounded for i in range(2)):
        return np.nan
    for reach in (1e4, 600.0, 100.0):
        levels = reach * np.array([0.25, 0.5, 1.0])
        if (z := _quantiles(law, levels)) is not None:
            gaps = law.hazard(z) - levels
            if np.ptp(gaps) < 1e-9:
                return float(min(np.exp(-gaps[2]), 1.0))
            if gaps[2] > 30 and np.all(np.diff(gaps) > 0):
                return 0.0
    raise undecided("upper")
