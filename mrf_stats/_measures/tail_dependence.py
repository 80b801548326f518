"""The coefficients of tail dependence of a pair: from its law's structure, or else as numerical limits."""

from functools import singledispatch

import numpy as np

from .._core.types import Array
from .._laws.base import Law
from .._laws.derived.conditional import ConditionalLaw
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

_QUANTILE_ERROR = 1e-10  # the relative error in the margins' hazards beyond which floats do not resolve a quantile

# The lower limit is tried at the marginal hazards 10^-n and 10^-2n for each n, the most extreme first.
_LOWER_EXPONENTS = 120, 40, 15
_LOWER_SETTLED = 1e-10  # the largest change between the two that counts as convergence
_LOWER_NOISE = 1e-12  # a smaller coefficient is reported as 0

# The upper limit is tried at a quarter, a half and the whole of each marginal hazard, the most extreme first.
_UPPER_HAZARDS = 1e4, 600.0, 100.0
_UPPER_SETTLED = 1e-9  # the largest change among the three that counts as convergence
_VANISHING_EXCESS = 30  # a joint hazard this far above the marginal one leaves a coefficient below 1e-13


def tail_coefficients(law: Law) -> tuple[float, float]:
    """The lower and the upper tail dependence of a pair."""
    if law.independent:
        return 0.0, 0.0
    if isinstance(law, ReflectedLaw):
        return tail_coefficients(law.mirror)[::-1]
    closed = _closed_form(law)
    if closed is None and law.precision.absolute:  # its earliest hazards are all rounding
        raise undecided("lower")
    return closed or (_lower_limit(law), _upper_limit(law))


@singledispatch
def _closed_form(law: Law) -> tuple[float, float] | None:
    """A pair's lower and upper tail dependence where they follow from the law's structure, and otherwise None."""
    return None


@_closed_form.register
def _of_factors(law: FactorLaw) -> tuple[float, float]:
    """A pair's lower and upper tail dependence, from the factors' hazards at the earliest and the latest times."""
    margins = [law._margin(0), law._margin(1)]
    lower = factor_tails.lower(margins, law.shared_terms)
    upper = factor_tails.upper(margins, law.shared_terms, law.private_parts)
    return lower, upper


@_closed_form.register
def _of_warped(law: WarpedLaw) -> tuple[float, float] | None:
    """The lower and upper tail dependence, or None, of the law before a change of time, which keeps the copula."""
    return _closed_form(law.plain)


@_closed_form.register
def _of_conditional(law: ConditionalLaw) -> tuple[float, float] | None:
    """The lower and upper tail dependence of the remaining lifetimes; None unless those have a known factor model."""
    return None if law.remaining_law is None else tail_coefficients(law.remaining_law)


@_closed_form.register
def _of_stopped(law: StoppedLaw) -> tuple[float, float] | None:
    """The lower and upper tail dependence when no component can fail after its time in ``law.stops``; or else None.

    They are the closed forms of the law without those limits, which leave early failures alone. But a finite limit
    makes some lifetimes infinite, so the upper coefficient is then NaN.
    """
    coefficients = _closed_form(law.running)
    if coefficients is None:
        return None
    lower, upper = coefficients
    return lower, np.nan if np.any(law.stops < np.inf) else upper


@_closed_form.register
def _of_paired_shocks(law: ProportionalLifetimeLaw) -> tuple[float, float]:
    """The lower and upper tail dependence of two lifetimes that each end at a common shock or at their own.

    This is Mulinacci's model with constant rates, where a copula joins each own shock to one cause of the common shock.
    At early times Clayton and Frank copulas act as independence. The upper coefficient is 0 unless neither lifetime has
    a shock of its own, or one is just the cause that a Clayton copula joins to the other's own shock.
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
    other_is_systemic_shock = pairs.exogenous_rate == gamma[1 - j] == lam[1 - j] == 0
    if copulas.families[j] == "clayton" and other_is_systemic_shock:
        return lower, float(2.0 ** (-1 / copulas.beta[j]))
    return lower, 0.0


def _resolved_quantiles(law: Law, hazards: Array) -> Array | None:
    """The times at which the two margins reach each hazard, of shape (hazards, 2); None if floats cannot hold them."""
    z = np.array([times_at_hazard(law, hazard) for hazard in hazards])
    is_resolved = np.abs(independent_hazard(law, z) / hazards - 2) < _QUANTILE_ERROR
    return z if is_resolved.all() else None


def _lower_limit(law: Law) -> float:
    """The lower tail dependence, as the limit of 2 - joint hazard / marginal hazard at equal early quantiles.

    It is refused unless it stays the same over many powers of ten.
    """
    for exponent in _LOWER_EXPONENTS:
        hazards = 10.0 ** -np.array([exponent, 2 * exponent])
        if (z := _resolved_quantiles(law, hazards)) is not None:
            near, nearer = (independent_hazard(law, z) - law.hazard(z)) / hazards
            if abs(nearer - near) < _LOWER_SETTLED:
                return float(min(nearer, 1)) if nearer > _LOWER_NOISE else 0.0
    raise undecided("lower")


def _upper_limit(law: Law) -> float:
    """The upper tail dependence, as the limit of exp(marginal hazard - joint hazard) at equal late quantiles.

    It is NaN if a lifetime may be infinite, and refused unless it stays the same, or is negligible and still falling.
    """
    if any(law.margin(i)._is_bounded for i in range(2)):
        return np.nan
    for largest_hazard in _UPPER_HAZARDS:
        hazards = largest_hazard * np.array([0.25, 0.5, 1.0])
        if (z := _resolved_quantiles(law, hazards)) is not None:
            excess = law.hazard(z) - hazards
            if np.ptp(excess) < _UPPER_SETTLED:
                return float(min(np.exp(-excess[-1]), 1.0))
            if excess[-1] > _VANISHING_EXCESS and np.all(np.diff(excess) > 0):
                return 0.0
    raise undecided("upper")
