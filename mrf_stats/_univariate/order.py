"""The choice of a law for the k-th failure, with the special laws for the first failure and for simulation."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial, singledispatch

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from scipy.special import expit

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._hazards.base import LINEAR, UNDERFLOW_HAZARD, CumulativeHazard, HazardSum
from .._laws.base import NEGLIGIBLE_HAZARD, Law
from .._laws.capabilities import quick_error
from .._laws.derived.conditional import ConditionalLaw
from .._laws.derived.reflected import ReflectedLaw
from .._laws.factor.law import FactorLaw
from .._laws.paired.laws import ProportionalLifetimeLaw
from .._laws.probabilities.simulation import FixedSimulation
from .._numerics.logspace import limit_at_zero, log1mexp, log_sum
from .._numerics.roots import bracketed_root
from .._transforms.base import Scaling
from .._transforms.transformed_law import TransformedLaw
from ..factors._base import Events
from .base import UnivariateLaw
from .closed import hazard_law
from .order_statistic import LEAST_TIME, MOST_TIME, FailureTime, Lifetimes, OrderStatistic, kth_smallest

_ORDINARY_HAZARDS = 0.01, 10.0  # between these, the joint hazard has its digits and needs no help from the margins
_MOST_PARTIALS = 64  # the first failure's density costs a joint density for each component, up to this many
_STEPS_PAST_KINK = 2.0**20, 2.0**10, 1  # the distances, in roundings, from which a density's limit at a kink is taken
_LEAST_ROUNDING = 1e-100  # stands for the rounding of a kink at or near 0

_ERRORS_IN_LEAST_SF = 1e4  # a rough survival probability counts while it has four digits

_FEWEST_TAIL_DRAWS = 50  # a simulated law resolves tails that hold about this many draws
_CURVE_NODES = 41  # how many sample quantiles its smooth curve passes through


class FirstFailure(OrderStatistic):
    """The smallest component, whose sf(x) is the joint survival function at (x, ..., x)."""

    _has_signed_sums = False

    def _logit(self, x: Array) -> Array:
        """log(cdf / sf), from the joint hazard, kept at least as large as each margin's; NaN where it is in doubt."""
        z = self._standard_times(x)
        hazard = self._transformed.law.hazard(np.where(z > MOST_TIME, np.inf, z))
        is_extreme = ~((hazard > _ORDINARY_HAZARDS[0]) & (hazard < _ORDINARY_HAZARDS[1]))
        if is_extreme.any():
            least_log_sf = np.min([margin._tail(x[is_extreme], True) for margin in self._margins], axis=0)
            hazard[is_extreme] = np.maximum(hazard[is_extreme], -least_log_sf)
        return self._unless_doubtful(log1mexp(-hazard) + hazard, x, z)

    def _quick_logit(self, x: Array, may_interpolate: bool) -> Array:
        """log(cdf / sf), which is cheap enough here never to be interpolated."""
        return self._logit(x)

    def _excess(self, start: Array, upper: bool, power: int = 1, log_weight: Array | None = None) -> Array:
        """E[|X - start|^power; X beyond start] / exp(log_weight), from a quick copy of the law if it has to be."""
        try:
            return super()._excess(start, upper, power, log_weight)
        except InfeasibleError:
            law, transform = self._transformed
            if not isinstance(law, ReflectedLaw) or not quick_error(quick := law.quick(0.0)):
                raise
        rough = _RoughFirstFailure(TransformedLaw(quick, transform), 1, self._margins)
        return OrderStatistic._excess(rough, start, upper, power, log_weight)

    def _logpdf(self, x: Array) -> Array:
        """The log density, from the partial derivatives of the joint sf, or by interpolation for many components."""
        if self._dim > _MOST_PARTIALS:
            return super()._logpdf(x)
        log_density = self._log_sum_of_partials(x)
        # Where a component's support starts its rates may be 0 / 0; the density there is its limit from above.
        needs_limit = ~(log_density < np.inf) & np.isin(x, self._kinks())
        if needs_limit.any():
            kinks = x[needs_limit]
            rounding = np.maximum(np.abs(np.spacing(kinks)), _LEAST_ROUNDING)
            nearby = [self._log_sum_of_partials(kinks + rounding * steps) for steps in _STEPS_PAST_KINK]
            log_density[needs_limit] = limit_at_zero(np.array(nearby))
        return self._with_atoms(x, log_density)

    def _log_sum_of_partials(self, x: Array) -> Array:
        """log pdf(x), as the sum over i of -d sf / dx_i at (x, ..., x), with ties broken the same way in each term.

        Standard times are clipped. Where that matters the log odds are infinite or NaN, and the result is -inf or NaN.
        """
        law, transform = self._transformed
        points = np.repeat(x[:, None], self._dim, 1)
        z = np.clip(transform.forward(points), LEAST_TIME, MOST_TIME)
        log_slope = transform.log_slope(points)
        rank = np.argsort(np.argsort(z, axis=1, kind="stable"), axis=1)
        log_partials = [
            law.log_density(Events(z, np.broadcast_to(failing, z.shape), rank, np.ones(z.shape, np.intp)))
            for failing in np.eye(self._dim, dtype=bool)
        ]
        log_density = log_sum(np.where(log_slope == -np.inf, -np.inf, np.column_stack(log_partials) + log_slope))
        logit = self._logit(x)
        return np.where(np.isfinite(logit), log_density, -np.abs(logit))


class _RoughFirstFailure(FirstFailure):
    """The first failure under a law whose survival function has only absolute accuracy, for use in integrals."""

    def _tail_to_integrate(self, x: Array, upper: bool) -> Array:
        """log sf (if ``upper``) or log cdf. It is NaN where sf has too few digits, so that integrals continue it."""
        log_sf = -self._transformed.law.hazard(self._standard_times(x))
        has_digits = log_sf > np.log(_ERRORS_IN_LEAST_SF * quick_error(self._transformed.law))
        return np.where(has_digits, log_sf, np.nan) if upper else log1mexp(log_sf)


class SimulatedFailureTime(FailureTime):
    """A time of failure, as a smooth curve through the quantiles of a fixed sample; it refuses tails beyond that curve.

    The curve gives log(cdf / sf) as a function of the v of `_to_line`. Making the law warns of the simulation's error.
    """

    _has_signed_sums = False

    def __init__(self, joint: TransformedLaw, lifetimes: Lifetimes, margins: Sequence[UnivariateLaw], why: str) -> None:
        super().__init__(joint, lifetimes, margins)
        simulation = FixedSimulation(joint.law, why)
        parts = [lifetimes(joint.transform.backward(z)) for z in simulation.draws()]
        self._sample = np.sort(np.concatenate(parts))

        self._largest_logit = np.log(len(self._sample) / _FEWEST_TAIL_DRAWS)
        logits = np.linspace(-self._largest_logit, self._largest_logit, _CURVE_NODES)
        quantiles = np.quantile(self._sample, expit(logits))
        v, first = np.unique(self._to_line(quantiles)[0], return_index=True)
        self._curve = PchipInterpolator(v, logits[first])

        error = simulation.size**-0.5
        simulation.report(
            f"a standard error up to {error / 2:.1g} in a probability and of {error:.1g} standard deviations in a "
            f"moment, and tails below {expit(-self._largest_logit):.1g} not resolved"
        )

    def _quick_logit(self, x: Array, may_interpolate: bool) -> Array:
        """log(cdf / sf): from the smooth curve within its range, and from the sample's own shares outside it."""
        v = self._to_line(x)[0]
        share = np.searchsorted(self._sample, x, side="right") / len(self._sample)
        is_on_curve = (v >= self._curve.x[0]) & (v <= self._curve.x[-1])
        is_on_curve &= not self._has_atoms  # a smooth curve would smear them
        return np.where(is_on_curve, self._curve(v), np.log(share / (1 - share)))

    @cached_property
    def _has_atoms(self) -> bool:
        """Whether a component may share a given failure."""
        law = self._transformed.law
        return isinstance(law, ConditionalLaw) and bool(law.has_atoms().any())

    def _logit(self, x: Array) -> Array:
        return self._quick_logit(x, may_interpolate=False)

    def _require_resolved(self, logit: Array) -> None:
        """Refuse log odds that lie beyond the ends of the curve."""
        if np.any(np.abs(logit) > self._largest_logit):
            raise InfeasibleError(
                f"This law is simulated and does not resolve tails below {expit(-self._largest_logit):.1g}; use more "
                f"draws from rvs()."
            )

    def _logpdf(self, x: Array) -> Array:
        """The log of pdf = cdf sf d(logit)/dx, with the slope of the smooth curve."""
        v, log_slope = self._to_line(x)
        logit = self._quick_logit(x, may_interpolate=False)
        self._require_resolved(logit)
        if self._has_atoms:
            raise InfeasibleError("This law is simulated and has an atom, so it has no smooth density; use cdf.")
        return np.log(self._curve(v, 1)) + log_slope - np.logaddexp(0, -logit) - np.logaddexp(0, logit)

    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        """The x at which the smooth curve reaches the log odds log_cdf - log_sf."""
        target = log_cdf - log_sf
        self._require_resolved(target)
        if self._has_atoms:
            return np.quantile(self._sample, expit(target), method="inverted_cdf")
        low, high = (np.full(len(target), end) for end in self._curve.x[[0, -1]])
        return self._from_line(bracketed_root(lambda v, which: self._curve(v) - target[which], low, high))

    def _excess(self, start: Array, upper: bool, power: int = 1, log_weight: Array | None = None) -> Array:
        """The sample's E[|X - start|^power; X beyond start] / exp(log_weight); refused if its variance may diverge."""
        if not all(np.isfinite(margin.moment(2 * power)) for margin in self._margins):
            raise InfeasibleError(
                "This law is simulated, and its tail is too heavy for a sample moment to be reliable."
            )
        direction = 1 if upper else -1
        excess = np.array([np.mean(np.maximum((self._sample - x) * direction, 0) ** power) for x in start])
        return excess if log_weight is None else excess / np.exp(log_weight)

    def _expect(
        self, f: Callable[[Array], Array], low: float, high: float, breaks: ArrayLike = (), log_mass: float = 0.0
    ) -> float:
        """The sample's E[f(X); low < X <= high] / exp(log_mass)."""
        in_range = self._sample[(self._sample > low) & (self._sample <= high)]
        return float(f(in_range).sum() / len(self._sample) / np.exp(log_mass))


@singledispatch
def _hazard_along(law: Law, direction: Array) -> CumulativeHazard | None:
    """The function t -> -log sf(t * direction) where it has a closed form, and otherwise None."""
    return None


@_hazard_along.register
def _of_factors(law: FactorLaw, direction: Array) -> CumulativeHazard | None:
    """t -> -log sf(t * direction) as the sum of the factors' hazards; None unless each has a closed form."""
    by_term = [term.along(direction[term.members]) for term in law.terms]
    return None if None in by_term else HazardSum.of(part for parts in by_term for part in parts or [])


@_hazard_along.register
def _of_paired_shocks(law: ProportionalLifetimeLaw, direction: Array) -> CumulativeHazard | None:
    """t -> -log sf(t * direction), which on the diagonal is linear with the sum of all rates; None off it."""
    if np.any(direction != direction[0]):
        return None
    return HazardSum.of([(LINEAR, (law.systemic_rate + law.pairs.lam.sum()) * direction[0])])


def order_statistic_law(joint: TransformedLaw, k: int, margins: Sequence[UnivariateLaw]) -> UnivariateLaw:
    """The law of the k-th smallest component, counted from 1: in closed form, exact, or else simulated.

    ``margins`` holds one law for each distinct kind of component.
    """
    with suppress(InfeasibleError):  # then the far tail is refused when it is asked for
        joint = joint.covering_hazards(NEGLIGIBLE_HAZARD, UNDERFLOW_HAZARD)
    law, transform = joint
    if k > 1:
        exact = OrderStatistic(joint, k, margins)
        why = f"failure number {k} of these {law.dim} components has no feasible exact law"
        return exact if exact.is_feasible() else SimulatedFailureTime(joint, partial(kth_smallest, k=k), margins, why)
    if isinstance(transform, Scaling):
        hazard = _hazard_along(law, 1 / transform.scale)
        if hazard:
            return hazard_law(hazard, Scaling(np.ones(1)))
    if transform.is_common:
        hazard = _hazard_along(law, np.ones(law.dim))
        if hazard:
            return hazard_law(hazard, transform.restrict(np.zeros(1, np.intp)))
    return FirstFailure(joint, 1, margins)
