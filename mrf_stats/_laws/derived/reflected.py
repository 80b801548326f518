"""The law of W = 1 / Z, in which what held for early failures holds for large values."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._core.errors import InfeasibleError
from ..._core.types import Array
from ..._hazards.base import CumulativeHazard
from ..._numerics.logspace import EPS, HUGE, log1mexp, log_sum
from ..._numerics.quadrature import integrate_line
from ...factors._base import Events
from ...factors._draws.conditional import REJECTION_HAZARD, draw_survivors
from ..base import Law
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

_TOLERANCE, _QUICK_DIMENSION = 1e-7, 10
_JUST_BELOW = 1 - 1e-14  # W > w leaves out a tie at w, which Z > z would not


@dataclass(frozen=True)
class _ReflectedHazard(CumulativeHazard):
    """-log(1 - exp(-H(1 / w)))."""

    plain: CumulativeHazard

    def _cumulative(self, t: Array) -> Array:
        return np.where(t > 0, -log1mexp(-self.plain._cumulative(1 / t)), 0.0 * t)

    def _log_rate(self, t: Array) -> Array:
        hazard = self.plain._cumulative(1 / t)
        return np.where(
            (t > 0) & (hazard < np.inf),
            self.plain._log_rate(1 / t) - hazard - log1mexp(-hazard) - 2 * np.log(t),
            -np.inf,
        )

    def _inverse(self, hazard: Array) -> Array:
        return 1 / self.plain._inverse(0.0 - log1mexp(-hazard))

    def _knots(self) -> Array:
        return 1 / self.plain._knots()[::-1]


class ReflectedLaw(FittableLaw, LawWithConditionalDraws, LawWithQuickCopy):
    """P(W > w) = P(Z < 1 / w). A censored W is an interval for Z, so its density is a sum over corners."""

    box_routes = DIRECT_ROUTES

    def __init__(self, mirror: Law) -> None:
        self.mirror, self.dim, self.has_ties, self.independent = mirror, mirror.dim, mirror.has_ties, mirror.independent
        self.needs_order = mirror.needs_order
        self.has_scores = isinstance(mirror, FittableLaw) and mirror.has_scores
        self.precision = mirror.precision._replace(density=_TOLERANCE)

    def direct_log_box(self, low: Array, high: Array) -> Array:
        return self.mirror.log_box(1 / high, 1 / (low + 0.0))

    def _hazard(self, z: Array) -> Array:
        return -self.direct_log_box(z, np.full(z.shape, np.inf))

    def direct_log_counts(self, z: Array) -> Array:
        return self.mirror.log_counts(1 / z)[:, ::-1]

    def _corners(self, events: Events) -> tuple[Corners, Events, Array]:
        """The corners, their events under the mirror, and each row's log Jacobian.

        Reflection reverses the order of events, also among equal times. A corner at 0 comes before all of them.
        """
        corners = Corners(~events.observed & (events.z > 0))
        repeated = events.rows(corners.row)
        is_placed = repeated.observed | corners.raised
        reversed_rank = self.dim + repeated.rank.max(initial=0) - repeated.rank
        mirrored = Events(
            np.where(is_placed, 1 / repeated.z, 0.0),
            repeated.observed,
            np.where(is_placed, reversed_rank, np.arange(self.dim)),
            repeated.size,
        )
        return corners, mirrored, -2 * np.where(events.leaders(), np.log(events.z), 0.0).sum(1)

    def _log_density(self, events: Events) -> Array:
        result, failing = np.empty(len(events.z)), np.asarray(events.observed.any(1))
        if not failing.all():
            result[~failing] = -self._hazard(events.z[~failing])
        if failing.any():
            corners, mirrored, jacobian = self._corners(own := events.rows(failing))
            found = corners.log_sums(self.mirror.log_density(mirrored), _TOLERANCE)
            if np.any(lost := np.isnan(found)):
                found[lost] = self._by_quadrature(own.rows(lost))
            result[failing] = found + jacobian
        return result

    def _by_quadrature(self, events: Events) -> Array:
        """Where the corners cancel, one censored value is integrated out of the density instead."""
        bounded, z = ~events.observed & (events.z > 0), np.where(events.z > 0, 1 / events.z, 0.0)
        tops, earliest = np.where(bounded, z, 0.0).sum(1), np.where(events.observed, z, np.inf).min(1)
        if np.any(bounded.sum(1) > 1) or (self.has_ties and np.any(tops > earliest)):
            raise InfeasibleError(
                "This reflected density is lost to cancellation, as its censored values are unlikely given its "
                "failures; use fewer components or conditions, or estimate it from rvs()."
            )

        has_tie = np.asarray((events.size > 1).any(1))

        def log_integrand(v: Array, which: Array) -> Array:
            point = np.where(bounded[which], np.exp(v)[:, None], z[which])
            failures = self.mirror.events(point, (events.observed | bounded)[which], has_tie[which], 0.0)
            return self.mirror.log_density(failures) + v

        top, first, every = np.log(tops * _JUST_BELOW), np.log(earliest), np.arange(len(z))
        peak = np.maximum(log_integrand(np.minimum(top, first - 0.1), every), log_integrand(top, every))
        breaks = np.log(np.where(events.observed, z, tops[:, None]))
        low, own = np.maximum(np.minimum(top, first) - 230, -700), np.flatnonzero(np.abs(peak) < 1 / EPS / 100)

        def scaled(v: Array, k: Array) -> Array:
            return np.exp(log_integrand(v, own[k]) - peak[own[k]])

        rounding = 10 * EPS * np.abs(peak[own])  # of a huge logarithm; the integral adds nothing to a larger one
        if len(own):
            peak[own] += np.log(integrate_line(scaled, top[own], low[own], top[own], breaks[own], atol=rounding))
        return peak

    def _log_weight(self, events: Events) -> Array:
        return self._log_density(events) + self._hazard(events.z)

    def log_collapse_rates(self, t: Array) -> Array:
        """A collapse at w is one of the mirror at 1 / w, so its density is the mirror's divided by w^2."""
        times = np.repeat(t[:, None], self.dim, 1)
        log_densities = self.mirror.log_collapse_rates(1 / t) - (self.mirror.hazard(1 / times) + 2 * np.log(t))[:, None]
        return np.where(log_densities > -np.inf, log_densities + self.hazard(times)[:, None], -np.inf)

    def scores(self, events: Events, nodes: Array, in_times: bool, weights: Array | None) -> Scores:
        corners, mirrored, jacobian = self._corners(events)
        log_terms, numbers, log_times, _ = fittable(self.mirror).scores(mirrored, nodes, in_times, None)
        log_density = corners.log_sums(log_terms, ROUGH_ERROR)
        shares = corners.shares(log_terms, log_density)
        times = None if log_times is None else -corners.weighted(shares, log_times) - 2 * events.leaders()
        return Scores(log_density + jacobian, corners.weighted(shares, numbers), times)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return 1 / self.mirror.sample(rng, n)

    def sampler_given(self, seen: Events) -> Lowering | None:
        """The mirror draws given the failures. A survival is an upper bound there, so it is met by rejection."""
        w, failed = seen.z[0], seen.observed[0]
        if not failed.any():
            return None
        rest, failures = np.flatnonzero(~failed), seen._replace(z=np.where(failed, w, 0.0)[None])
        hazard = (self.log_density(failures) - self.log_density(seen))[0]
        mirror = conditional_law(self.mirror, np.where(failed, 1 / w, 0.0), failed, rest)

        def sample(rng: np.random.Generator, n: int) -> Array:
            draws = 1 / (mirrored := mirror.sample(rng, n))
            for time in w[failed]:  # two divisions may round a tie apart
                draws[mirrored == 1 / time] = time
            return draws

        def lower(rng: np.random.Generator, times: Array) -> None:
            floor = np.where(w[rest] > 0, np.nextafter(w[rest], np.inf), 0.0)
            times[rest] = np.minimum(times[rest], draw_survivors(rng, sample, floor, hazard, times.shape[1]))

        return lower if hazard < REJECTION_HAZARD else None

    def _margin(self, i: int) -> CumulativeHazard:
        return _ReflectedHazard(self.mirror.margin(i))

    def restrict(self, components: Array) -> "ReflectedLaw":
        return ReflectedLaw(self.mirror.restrict(components))

    def with_numbers(self, values: Iterator[float]) -> "ReflectedLaw":
        return ReflectedLaw(fittable(self.mirror).with_numbers(values))

    def quick(self, error: float) -> Law:
        return _QuickReflectedLaw(quick_copy(self.mirror, error)) if self.dim <= _QUICK_DIMENSION else self

    def knots(self) -> Array:
        return 1 / self.mirror.knots()[::-1]

    def covering(self, least: float = 1e-17, most: float = 40.0) -> Law:
        """Beyond a hazard of 745 every probability is 0 anyway."""
        return super().covering(least, most if most < 745 else 25.0)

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
    """Survival by inclusion-exclusion alone, however much of it cancels."""

    @property
    def quick_error(self) -> float:
        return 2**self.dim * (EPS + quick_error(self.mirror))

    def _hazard(self, z: Array) -> Array:
        counts = count_sums(self.mirror, np.minimum(1 / z, HUGE)).log_value
        return -np.where(counts[:, -1] < -0.7, counts[:, -1], log1mexp(log_sum(counts[:, :-1])))


def reflected(law: Law) -> Law:
    """The law of 1 / Z."""
    return law.mirror if isinstance(law, ReflectedLaw) else ReflectedLaw(law)


def unreflected(law: Law) -> Law:
    """The law of 1 / Z if this law is a reflection, and else the law itself. Both have the same ties."""
    return law.mirror if isinstance(law, ReflectedLaw) else law
