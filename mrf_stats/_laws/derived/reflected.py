"""The law of W = 1 / Z, in which what held for early failures holds for large values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.errors import InfeasibleError
from ..._core.types import Array
from ..._hazards.base import UNDERFLOW_HAZARD, CumulativeHazard
from ..._numerics.logspace import EPS, HUGE, log1mexp, log_sum
from ..._numerics.quadrature import integrate_line
from ...factors._base import Events
from ...factors._draws.conditional import REJECTION_HAZARD, draw_survivors
from ..base import NEGLIGIBLE_HAZARD, Law
from ..capabilities import (
    FittableLaw,
    LawWithConditionalDraws,
    LawWithQuickCopy,
    Lowering,
    Scores,
    fittable,
    quick_copy,
    quick_error,
)
from ..probabilities.boxes import DIRECT_ROUTES
from ..probabilities.corners import Corners
from ..probabilities.narrow_boxes import ROUGH_ERROR
from ..probabilities.protocols import Cost
from ..probabilities.signed_sums import count_sums
from .conditional import conditional_law

_DENSITY_TOLERANCE = 1e-7  # the relative error allowed in a density's sum over corners
_LARGEST_QUICK_DIMENSION = 10  # a quick copy sums over all 2^dim subsets
_LOG_ABOUT_HALF = -0.7  # a larger log probability is taken from its complement

# The marginal hazards up to which `covering` holds the quantiles as floats.
_DEFAULT_MOST_HAZARD = 40.0  # a survival probability of 4e-18
_HAZARD_IN_PLACE_OF_UNDERFLOW = 25.0  # a survival probability of 1e-11

# The integral of the mirror's density over v = log z of one censored component.
_JUST_BELOW = 1 - 1e-14  # W > w leaves out a tie at w, which Z > z would not
_PROBE_BEFORE_FAILURE = 0.1  # how far in v before the first failure the integrand's size is probed
_LOG_RANGE = 230  # how far in v it reaches below the bound and the first failure, which is a factor of 1e-100
_LOWEST_LOG_TIME = -700  # keeps exp(v) a float
_LARGEST_LOG_PEAK = 1 / EPS / 100  # a larger log density is too coarsely rounded for the integral to add anything
_PEAK_ROUNDING = 10 * EPS  # the relative error of a log density


@dataclass(frozen=True)
class _ReflectedHazard(CumulativeHazard):
    """-log(1 - exp(-H(1 / t))), the cumulative hazard of 1 / Z where Z has the ``plain`` hazard H."""

    plain: CumulativeHazard

    def _cumulative(self, t: Array) -> Array:
        return np.where(t > 0, -log1mexp(-self.plain._cumulative(1 / t)), 0.0 * t)

    def _log_rate(self, t: Array) -> Array:
        """The log hazard rate at t of 1 / Z, where the lifetime Z has the cumulative hazard H = ``plain``.

        The rate is H'(1 / t) exp(-H) / ((1 - exp(-H)) t^2), with H taken at 1 / t.
        """
        hazard = self.plain._cumulative(1 / t)
        log_rate = self.plain._log_rate(1 / t) - hazard - log1mexp(-hazard) - 2 * np.log(t)
        return np.where((t > 0) & (hazard < np.inf), log_rate, -np.inf)

    def _inverse(self, hazard: Array) -> Array:
        return 1 / self.plain._inverse(0.0 - log1mexp(-hazard))

    def _knots(self) -> Array:
        return 1 / self.plain._knots()[::-1]


def _log_integral_up_to(
    log_integrand: Callable[[Array, Array], Array], high: Array, first_failure: Array, breaks: Array
) -> Array:
    """For each row, the log of the integral of exp(log_integrand(v, row)) over the log times v below ``high``.

    The integrand is scaled by the larger of its values at ``high`` and just before the log time ``first_failure``.
    """
    every_row = np.arange(len(high))
    probe = np.minimum(high, first_failure - _PROBE_BEFORE_FAILURE)
    log_peak = np.maximum(log_integrand(probe, every_row), log_integrand(high, every_row))
    rows = np.flatnonzero(np.abs(log_peak) < _LARGEST_LOG_PEAK)
    if not len(rows):
        return log_peak

    def scaled(v: Array, which: Array) -> Array:
        return np.exp(log_integrand(v, rows[which]) - log_peak[rows[which]])

    low = np.maximum(np.minimum(high, first_failure) - _LOG_RANGE, _LOWEST_LOG_TIME)
    rounding = _PEAK_ROUNDING * np.abs(log_peak[rows])
    log_integral = log_peak.copy()
    log_integral[rows] += np.log(integrate_line(scaled, high[rows], low[rows], high[rows], breaks[rows], atol=rounding))
    return log_integral


class _MirrorCorners(NamedTuple):
    """The terms of a reflected density, which is the Jacobian times a signed sum of the mirror's densities."""

    corners: Corners
    events: Events  # of the mirror, with a row for each corner
    log_jacobian: Array  # for each point, -2 log w summed over its events


class ReflectedLaw(FittableLaw, LawWithConditionalDraws, LawWithQuickCopy):
    """The law of W = 1 / Z, where Z has the law ``mirror``: P(W > w) = P(Z < 1 / w).

    A censored W is an interval for Z, so its density is a sum over corners. The methods' argument ``z`` holds w.
    """

    box_routes = DIRECT_ROUTES

    def __init__(self, mirror: Law) -> None:
        self.mirror = mirror
        self.dim = mirror.dim
        self.has_ties = mirror.has_ties
        self.independent = mirror.independent
        self.needs_order = mirror.needs_order
        self.has_scores = isinstance(mirror, FittableLaw) and mirror.has_scores
        self.precision = mirror.precision._replace(density=_DENSITY_TOLERANCE)

    def direct_log_box(self, low: Array, high: Array) -> Array:
        """log P(low < W <= high), as the mirror's box from 1 / high to 1 / low."""
        return self.mirror.log_box(1 / high, 1 / (low + 0.0))  # adding 0.0 turns -0.0 into 0.0

    def _hazard(self, z: Array) -> Array:
        return -self.direct_log_box(z, np.full(z.shape, np.inf))

    def direct_log_counts(self, z: Array) -> Array:
        """log P(0, ..., dim fail by z). Those that fail are the mirror's survivors at 1 / z."""
        return self.mirror.log_counts(1 / z)[:, ::-1]

    def _corners(self, events: Events) -> _MirrorCorners:
        """The mirror's points at which each censored component stands at one end of its interval (0, 1 / w).

        Reflection reverses the order of events, also among equal times. A corner at 0 comes before all of them.
        """
        corners = Corners(~events.observed & (events.z > 0))
        repeated = events.rows(corners.row)
        is_positive = repeated.observed | corners.raised
        reversed_rank = self.dim + repeated.rank.max(initial=0) - repeated.rank
        mirrored = Events(
            np.where(is_positive, 1 / repeated.z, 0.0),
            repeated.observed,
            np.where(is_positive, reversed_rank, np.arange(self.dim)),
            repeated.size,
        )
        log_jacobian = -2 * np.where(events.leaders(), np.log(events.z), 0.0).sum(1)
        return _MirrorCorners(corners, mirrored, log_jacobian)

    def _log_density(self, events: Events) -> Array:
        """The log density, which is log sf at a point without any failure."""
        log_density = np.empty(len(events.z))
        has_failure = np.asarray(events.observed.any(1))
        if not has_failure.all():
            log_density[~has_failure] = -self._hazard(events.z[~has_failure])
        if has_failure.any():
            log_density[has_failure] = self._log_density_of_failures(events.rows(has_failure))
        return log_density

    def _log_density_of_failures(self, events: Events) -> Array:
        """The log density at points with a failure: a sum over corners, or an integral where that sum cancels."""
        corners, mirrored, log_jacobian = self._corners(events)
        log_density_in_z = corners.log_sums(self.mirror.log_density(mirrored), _DENSITY_TOLERANCE)
        has_cancelled = np.isnan(log_density_in_z)
        if has_cancelled.any():
            log_density_in_z[has_cancelled] = self._by_quadrature(events.rows(has_cancelled))
        return log_density_in_z + log_jacobian

    def _by_quadrature(self, events: Events) -> Array:
        """The log density without its Jacobian, from an integral over the least likely censored Z < 1 / w.

        Any other censored values keep their corners. It is refused where those still cancel, and where the integrated
        value could tie with a failure.
        """
        is_censored = ~events.observed & (events.z > 0)
        z = np.where(events.z > 0, 1 / events.z, 0.0)
        hazards = np.column_stack([self.mirror.margin(i)._cumulative(z[:, i]) for i in range(self.dim)])
        is_integrated = np.arange(self.dim) == np.where(is_censored, hazards, np.inf).argmin(1)[:, None]
        is_integrated &= is_censored
        bound = np.where(is_integrated, z, 0.0).sum(1)
        first_failure = np.where(events.observed, z, np.inf).min(1)
        lost = InfeasibleError(
            "This reflected density is lost to cancellation, as its censored values are unlikely given its "
            "failures; use fewer components or conditions, or estimate it from rvs()."
        )
        if self.has_ties and np.any(bound > first_failure):
            raise lost
        has_tie = np.asarray((events.size > 1).any(1))

        def log_integrand(v: Array, which: Array) -> Array:
            """The mirror's log density in v, where the integrated component of the rows ``which`` fails at exp(v)."""
            corners = Corners((is_censored & ~is_integrated)[which])
            rows = which[corners.row]
            observed = (events.observed | is_integrated)[rows]
            points = np.where(is_integrated[rows], np.exp(v)[corners.row, None], z[rows])
            failures = self.mirror.events(
                np.where(observed | corners.raised, points, 0.0), observed, has_tie[rows], 0.0
            )
            log_sums = corners.log_sums(self.mirror.log_density(failures), _DENSITY_TOLERANCE)
            if np.isnan(log_sums).any():
                raise lost
            return log_sums + v

        breaks = np.log(np.where(events.z > 0, z, bound[:, None]))
        return _log_integral_up_to(log_integrand, np.log(bound * _JUST_BELOW), np.log(first_failure), breaks)

    def _log_weight(self, events: Events) -> Array:
        return self._log_density(events) + self._hazard(events.z)

    def log_collapse_rates(self, t: Array) -> Array:
        """The log rate at which each source kills everyone at each time t, while all are alive; (times, sources).

        Such a collapse at t is one of the mirror at 1 / t, so its density is the mirror's divided by t^2.
        """
        times = np.repeat(t[:, None], self.dim, 1)
        log_densities = self.mirror.log_collapse_rates(1 / t) - (self.mirror.hazard(1 / times) + 2 * np.log(t))[:, None]
        return np.where(log_densities > -np.inf, log_densities + self.hazard(times)[:, None], -np.inf)

    def scores(self, events: Events, nodes: Array, in_times: bool, weights: Array | None) -> Scores:
        """The log density and its derivatives: the mirror's at each corner, weighted by the corner's signed share."""
        corners, mirrored, log_jacobian = self._corners(events)
        at_corners = fittable(self.mirror).scores(mirrored, nodes, in_times, None)
        log_sums = corners.log_sums(at_corners.log_density, ROUGH_ERROR)
        shares = corners.shares(at_corners.log_density, log_sums)
        by_log_times = None
        if at_corners.log_times is not None:
            by_log_times = -corners.weighted(shares, at_corners.log_times) - 2 * events.leaders()
        return Scores(log_sums + log_jacobian, corners.weighted(shares, at_corners.numbers), by_log_times)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return 1 / self.mirror.sample(rng, n)

    def sampler_given(self, seen: Events) -> Lowering | None:
        """A sampler given the one point ``seen``; None if that has no failure, or its survivals are too rare.

        The mirror draws given the failures. A survival is an upper bound there, so it is met by rejection.
        """
        w, failed = seen.z[0], seen.observed[0]
        if not failed.any():
            return None
        survivors = np.flatnonzero(~failed)
        failures_alone = seen._replace(z=np.where(failed, w, 0.0)[None])
        survival_hazard = (self.log_density(failures_alone) - self.log_density(seen))[0]
        mirror_given_failures = conditional_law(self.mirror, np.where(failed, 1 / w, 0.0), failed, survivors)

        def sample_given_failures(rng: np.random.Generator, n: int) -> Array:
            """n draws of the survivors' W given only the failures, of shape (survivors, n)."""
            z = mirror_given_failures.sample(rng, n)
            draws = 1 / z
            for time in w[failed]:  # two divisions may round a tie apart
                draws[z == 1 / time] = time
            return draws

        def lower(rng: np.random.Generator, times: Array) -> None:
            """Lower the survivors' rows of ``times``, of shape (dim, n), to draws that outlive their seen times."""
            floor = np.where(w[survivors] > 0, np.nextafter(w[survivors], np.inf), 0.0)
            draws = draw_survivors(rng, sample_given_failures, floor, survival_hazard, times.shape[1])
            times[survivors] = np.minimum(times[survivors], draws)

        return lower if survival_hazard < REJECTION_HAZARD else None

    def _margin(self, i: int) -> CumulativeHazard:
        return _ReflectedHazard(self.mirror.margin(i))

    def restrict(self, components: Array) -> "ReflectedLaw":
        return ReflectedLaw(self.mirror.restrict(components))

    def with_numbers(self, values: Iterator[float]) -> "ReflectedLaw":
        return ReflectedLaw(fittable(self.mirror).with_numbers(values))

    def quick(self, error: float) -> Law:
        """A copy that takes plain signed sums over a quick copy of the mirror; this law if it is too large for that."""
        return _QuickReflectedLaw(quick_copy(self.mirror, error)) if self.dim <= _LARGEST_QUICK_DIMENSION else self

    def knots(self) -> Array:
        return 1 / self.mirror.knots()[::-1]

    def covering(self, least: float = NEGLIGIBLE_HAZARD, most: float = _DEFAULT_MOST_HAZARD) -> Law:
        """A law with this copula whose quantiles between two marginal hazards are floats.

        If ``most`` is so large that its probability underflows to 0 anyway, only a moderate hazard is asked for.
        """
        return super().covering(least, most if most < UNDERFLOW_HAZARD else _HAZARD_IN_PLACE_OF_UNDERFLOW)

    # What a reflection leaves as it is.

    def places(self, components: Array) -> Array:
        return fittable(self.mirror).places(components)

    def can_tie(self, groups: Array) -> Array:
        return self.mirror.can_tie(groups)

    @property
    def tie_sets(self) -> list[Array]:
        return self.mirror.tie_sets

    @property
    def pole_sets(self) -> list[Array]:
        return fittable(self.mirror).pole_sets

    @property
    def cost(self) -> Cost:
        return Cost(hazard=self.dim, density=self.mirror.cost.density)

    @property
    def chunk_rows(self) -> int:
        return self.mirror.chunk_rows

    def kinds(self) -> Array:
        return self.mirror.kinds()


class _QuickReflectedLaw(ReflectedLaw):
    """A reflected law whose survival function comes from inclusion-exclusion alone, however much of that cancels."""

    @property
    def quick_error(self) -> float:
        """About the absolute error of a probability, which is a signed sum of 2^dim of the mirror's."""
        return 2**self.dim * (EPS + quick_error(self.mirror))

    def _hazard(self, z: Array) -> Array:
        """-log P(W > z), which is -log P(all components of the mirror fail by 1 / z)."""
        log_counts = count_sums(self.mirror, np.minimum(1 / z, HUGE)).log_value
        log_all_fail = log_counts[:, -1]
        return -np.where(log_all_fail < _LOG_ABOUT_HALF, log_all_fail, log1mexp(log_sum(log_counts[:, :-1])))


def reflected(law: Law) -> Law:
    """The law of 1 / Z, where Z has this ``law``."""
    return law.mirror if isinstance(law, ReflectedLaw) else ReflectedLaw(law)


def unreflected(law: Law) -> Law:
    """The law of 1 / Z if this law is a reflection, and else the law itself. Both have the same ties."""
    return law.mirror if isinstance(law, ReflectedLaw) else law
