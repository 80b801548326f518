"""The laws of the first, the k-th and the last failure."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, singledispatch

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator
from scipy.special import expit

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._hazards.base import LINEAR, CumulativeHazard, HazardSum
from .._laws.base import Law
from .._laws.factor.law import FactorLaw
from .._laws.paired.laws import ProportionalLifetimeLaw
from .._laws.probabilities.signed_sums import count_sums
from .._laws.probabilities.simulation import FixedSimulation
from .._numerics.arrays import distinct_rows, row_blocks
from .._numerics.chebyshev import Interpolant
from .._numerics.logspace import limit_at_zero, log1mexp, log_sum
from .._numerics.roots import bracketed_root
from .._transforms.base import Scaling
from .._transforms.lost_tails import log_tail_error
from .._transforms.sampling import draw
from .._transforms.transformed_law import TransformedLaw
from ..factors._base import Events
from .base import UnivariateLaw
from .closed import hazard_law

_LARGEST_SUM = 12  # these laws are evaluated hundreds of times, so subset sums stop earlier than in cdf
_QUICKLY_SUMMED = 10
_ALWAYS_SUMMED = 6  # up to here, a refused tail is better than a simulated law
_DIRECT_POINTS = 50
_LEAST, _MOST = 1e-280, 1e300  # standard times beyond these may underflow or overflow inside a law


class OrderStatistic(UnivariateLaw):
    """sf(x) = P(fewer than k failures by x). The density differentiates a Chebyshev copy of the log odds."""

    _rests_on_counts = True

    def __init__(self, joint: TransformedLaw, k: int, margins: Sequence[UnivariateLaw]) -> None:
        self._transformed, self._k, self._margins, self._dim = joint, k, margins, joint.law.dim
        low, high = (float(np.sort(ends)[k - 1]) for ends in joint.transform.support())
        self._ends, self._numbers_per_draw, self._tolerance = (low, high), self._dim, joint.law.precision.integrals
        self._depths = 46.0 if low > -np.inf else 700.0, 700.0  # very early counts are costly, and a plain power law
        quartiles = np.array([margin._centre for margin in margins])
        self._middle, self._spread = np.median(quartiles, axis=0)

    def _z(self, x: Array) -> Array:
        return self._transformed.transform.forward(np.repeat(x[:, None], self._dim, 1))

    def _log_error(self, x: Array, upper: bool) -> Array:
        return log_tail_error(self._transformed, np.broadcast_to(x[:, None], (len(x), self._dim)), upper)

    def _to_line(self, x: Array) -> tuple[Array, Array]:
        """A variable that maps the support onto the real line, and the log of its derivative."""
        if self.a == -np.inf and self.b < np.inf:
            return -np.log(self.b - x), -np.log(self.b - x)
        if self.a == -np.inf:
            return np.arcsinh((x - self._middle) / self._spread), -np.log(np.hypot(x - self._middle, self._spread))
        left = np.log(x - self.a)
        right = np.log((self.b - x) / (self.b - self.a)) if self.b < np.inf else 0.0
        return left - right, -left - right

    def _from_line(self, v: Array) -> Array:
        if self.a == -np.inf:
            return self._middle + self._spread * np.sinh(v) if self.b == np.inf else self.b - np.exp(-v)
        return self.a + (np.exp(v) if self.b == np.inf else (self.b - self.a) * expit(v - np.log(self.b - self.a)))

    def _split(self, z: Array, counts: Callable[[Law, Array, int], Array]) -> Array:
        """log(cdf / sf), from the ``counts`` of those components that have neither surely failed nor surely not."""
        logit, state = np.empty(len(z)), (z >= _LEAST).astype(np.int8) + (z > _MOST)
        first, kind = distinct_rows(state)
        for number, row in enumerate(state[first]):
            rows, exposed, needed = kind == number, np.flatnonzero(row == 1), self._k - np.count_nonzero(row == 2)
            if 0 < needed <= len(exposed):
                law = self._transformed.law
                found = counts(
                    law if len(exposed) == self._dim else law.restrict(exposed), z[rows][:, exposed], int(needed)
                )
                logit[rows] = log_sum(found[:, needed:]) - log_sum(found[:, :needed])
            else:
                logit[rows] = np.inf if needed <= 0 else -np.inf
        return logit

    def _log_doubt(self, x: Array, z: Array) -> Array:
        """The log of the probability that rests on standard times too small or too large to compute with."""
        (law, transform), doubt = self._transformed, np.full(len(x), -np.inf)
        low, high = transform.support()
        early, late = (z < _LEAST) & (x[:, None] > low), (z > _MOST) & (x[:, None] < high)
        for i in np.flatnonzero((early | late).any(0)).tolist():
            least, most = law.margin(i)._cumulative(np.array([_LEAST, _MOST]))
            doubt = np.maximum(doubt, np.where(early[:, i], np.log(least), np.where(late[:, i], -most, -np.inf)))
        return doubt

    def _unless_doubtful(self, logit: Array, x: Array, z: Array) -> Array:
        """NaN where the smaller tail is in doubt, or an ordinary underflow if all of it is below 1e-274."""
        doubt = self._log_doubt(x, z)
        return np.where(doubt > -np.abs(logit) - 20, np.where(doubt > -630, np.nan, np.inf * logit), logit)

    def _logit(self, x: Array) -> Array:
        """log(cdf / sf); NaN where it is out of reach."""
        logit, z = np.full(len(x), np.inf), self._z(x)
        longest = np.max([margin._tail(x, True) for margin in self._margins], axis=0)
        alive, logit[np.isnan(longest)] = longest > (-760 if self._dim > 10 else -np.inf), np.nan
        if alive.any():
            logit[alive] = self._split(z[alive], lambda law, z, k: law.log_counts(z, k, _LARGEST_SUM))
        return self._unless_doubtful(logit, x, z)

    def _rough_logit(self, x: Array) -> Array:
        """Accurate only in absolute terms, as probabilities."""
        if (
            self._transformed.law.precision.is_from_quadrature and self._dim > _ALWAYS_SUMMED
        ):  # each subset would be a quadrature
            return np.full(len(x), np.nan)
        z = self._z(x)
        logit = self._split(z, lambda law, z, _: count_sums(law, z).log_value)
        return np.where(self._log_doubt(x, z) > -25, np.nan, logit)

    def is_feasible(self) -> bool:
        early = self._middle - (self._middle - max(self.a, -self._spread)) * 0.9
        return self._dim <= _ALWAYS_SUMMED or not np.isnan(self._logit(np.array([early]))[0])

    def _tail_to_integrate(self, x: Array, upper: bool) -> Array:
        result = np.full(len(x), np.nan)
        if self._dim <= _QUICKLY_SUMMED and self._rests_on_counts:
            result = -np.logaddexp(0, self._rough_logit(x) * (1 if upper else -1))
        if np.any(rows := ~(result > -1) & (np.isnan(result) | upper | (self.a == -np.inf))):
            result[rows] = self._tail(x[rows], upper)
        if np.any(rows := np.isnan(result)) and not upper and self.a > -np.inf:
            result[rows] = log1mexp(self._tail(x[rows], True))
        return result

    @cached_property
    def _copy(self) -> Interpolant:
        return Interpolant(lambda v: self._logit(self._from_line(v)), self._to_line(self._kinks())[0])

    def _log_odds(self, x: Array, costly: bool) -> Array:
        """From the copy where many points would each need a recursion."""
        if costly and self._dim > 10 and len(x) > _DIRECT_POINTS:
            v = self._to_line(x)[0]
            if len(x) > 40 * len(np.unique(np.floor(v))):
                logit = self._copy(v)[0]
                rough = ~(np.abs(logit) < 600)
                logit[rough] = self._logit(x[rough])
                return logit
        return self._logit(x)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        logit = self._log_odds(x, costly=True)
        tails = -np.logaddexp(0, [-logit, logit])
        if np.any(lost := np.isnan(logit)):  # a tail near 1 is known even where the other is lost
            least = np.min([margin._tail(x[lost], False) for margin in self._margins], axis=0)
            rough = np.full((2, len(least)), np.nan)
            if self._dim <= _LARGEST_SUM:
                rough = -np.logaddexp(0, np.outer([-1, 1], self._rough_logit(x[lost])))
            rough[0, self._dim * least > -1e-17] = 0.0
            tails[:, lost] = np.where((rough > -1) & ~np.isnan(least), rough, np.nan)
        return tails[0], tails[1]

    def _logpdf(self, x: Array) -> Array:
        """pdf = cdf sf d(logit)/dx."""
        v, log_slope = self._to_line(x)
        logit, rise = self._copy(v)
        if np.any(rough := np.isnan(logit)):  # the law may start or end here
            logit[rough] = self._logit(x[rough])
        density = np.log(np.maximum(rise, 0)) + log_slope - np.logaddexp(0, -logit) - np.logaddexp(0, logit)
        resolved = np.log(np.spacing(np.abs(x))) + log_slope < -20
        return np.where(np.isinf(logit), -np.inf, np.where(resolved, density, np.nan))

    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        # Some component has failed by the k-th failure, and some has not failed before it.
        early, late = log_cdf - np.log(self._dim), log_sf - np.log(self._dim)
        # Where a margin's quantile is out of reach, the bracket opens to the end of the support.
        low = np.min([margin._inverse(early, log1mexp(early)) for margin in self._margins], axis=0)
        high = np.max([margin._inverse(log1mexp(late), late) for margin in self._margins], axis=0)
        low, high = np.fmax(low, self.a), np.fmin(high, self.b)
        low, high = (np.clip(self._to_line(np.clip(x, self.a, self.b))[0], -744, 709) for x in (low, high))
        target, costly = log_cdf - log_sf, len(log_cdf) > _DIRECT_POINTS
        troubled = np.zeros(len(target), bool)

        def miss(v: Array, which: Array) -> Array:  # what is out of reach lies far in one tail or the other
            x = self._from_line(v)
            logit = self._log_odds(x, costly)
            troubled[which[~np.isfinite(logit)]] = True
            return np.where(np.isnan(logit), np.where(x > self._middle, np.inf, -np.inf), logit) - target[which]

        root = bracketed_root(miss, low, high)
        x = self._from_line(root)
        if len(rows := np.flatnonzero(troubled)):  # the search may have ended where the law is lost
            beside = self._logit(self._from_line((root[rows] + [[-1e-9], [1e-9]]).ravel())).reshape(2, -1)
            lost = np.isnan(beside) | (np.isinf(beside) & (np.abs(target[rows]) > 600))
            x[rows[lost.any(0)]] = np.nan
        if self.b == np.inf and np.any(beyond := np.isnan(x) | (root >= 709)):
            x[beyond] = np.where(log_sf[beyond] <= self._log_never, np.inf, np.nan)
        return x

    def _kinks(self) -> Array:
        law, transform = self._transformed
        kinks = transform.kinks(law.knots()).ravel()
        return np.unique(kinks[(kinks > self.a) & (kinks < self.b)])

    def _draw(self, n: int, entropy: int) -> Array:
        parts = [
            np.partition(draw(self._transformed, rows.stop - rows.start, entropy + rows.start), self._k - 1)[
                :, self._k - 1
            ].copy()
            for rows in row_blocks(n, self._dim, 1 << 23)
        ]
        return np.concatenate([np.empty(0), *parts])


class FirstFailure(OrderStatistic):
    """The joint survival function on the diagonal."""

    _rests_on_counts = False

    def _logit(self, x: Array) -> Array:
        z = self._z(x)
        shortest = np.min([margin._tail(x, True) for margin in self._margins], axis=0)
        hazard = np.maximum(self._transformed.law.hazard(np.where(z > _MOST, np.inf, z)), -shortest)
        return self._unless_doubtful(log1mexp(-hazard) + hazard, x, z)

    def _log_odds(self, x: Array, costly: bool) -> Array:
        return self._logit(x)

    def _logpdf(self, x: Array) -> Array:
        if self._dim > 64:
            return super()._logpdf(x)
        density = self._log_partials(x)
        # Where a component's support starts its rates may be 0 / 0; the density there is its limit from above.
        if np.any(rows := ~(density < np.inf) & np.isin(x, self._kinks())):
            gap = np.maximum(np.abs(np.spacing(x[rows])), 1e-100)
            near = [self._log_partials(x[rows] + gap * steps) for steps in (2.0**20, 2.0**10, 1)]
            density[rows] = limit_at_zero(np.array(near))
        return density

    def _log_partials(self, x: Array) -> Array:
        """The sum over components of their partial derivatives, with ties broken the same way in each."""
        law, transform = self._transformed
        points = np.repeat(x[:, None], self._dim, 1)
        z, log_slope = np.clip(transform.forward(points), _LEAST, _MOST), transform.log_slope(points)
        rank = np.argsort(np.argsort(z, axis=1, kind="stable"), axis=1)
        partials = [
            law.log_density(Events(z, np.broadcast_to(failing, z.shape), rank, np.ones(z.shape, np.intp)))
            for failing in np.eye(self._dim, dtype=bool)
        ]
        density = log_sum(np.where(log_slope == -np.inf, -np.inf, np.column_stack(partials) + log_slope))
        logit = self._logit(x)  # it knows where the clipping matters
        return np.where(np.isfinite(logit), density, -np.abs(logit))


class SimulatedOrderStatistic(OrderStatistic):
    """A smooth curve through the quantiles of a fixed sample; it refuses what the sample cannot resolve."""

    _rests_on_counts = False

    def __init__(self, joint: TransformedLaw, k: int, margins: Sequence[UnivariateLaw]) -> None:
        super().__init__(joint, k, margins)
        why = f"failure number {k} of these {self._dim} components has no feasible exact law"
        simulation = FixedSimulation(joint.law, why)
        parts = [np.partition(joint.transform.backward(z), k - 1)[:, k - 1].copy() for z in simulation.draws()]
        self._sample = np.sort(np.concatenate(parts))
        self._reach = np.log(len(self._sample) / 50)
        logits = np.linspace(-self._reach, self._reach, 41)
        v, first = np.unique(self._to_line(np.quantile(self._sample, expit(logits)))[0], return_index=True)
        self._curve = PchipInterpolator(v, logits[first])
        error = simulation.size**-0.5
        simulation.report(
            f"a standard error up to {error / 2:.1g} in a probability and of {error:.1g} standard deviations in a "
            f"moment, and tails below {expit(-self._reach):.1g} not resolved"
        )

    def _log_odds(self, x: Array, costly: bool) -> Array:
        v, share = self._to_line(x)[0], np.searchsorted(self._sample, x, side="right") / len(self._sample)
        return np.where((v >= self._curve.x[0]) & (v <= self._curve.x[-1]), self._curve(v), np.log(share / (1 - share)))

    def _require_resolved(self, logit: Array) -> None:
        if np.any(np.abs(logit) > self._reach):
            raise InfeasibleError(
                f"This law is simulated and does not resolve tails below {expit(-self._reach):.1g}; use more "
                f"draws from rvs()."
            )

    def _logpdf(self, x: Array) -> Array:
        (v, log_slope), logit = self._to_line(x), self._log_odds(x, False)
        self._require_resolved(logit)
        return np.log(self._curve(v, 1)) + log_slope - np.logaddexp(0, -logit) - np.logaddexp(0, logit)

    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        self._require_resolved(log_cdf - log_sf)
        low, high = (np.full(len(log_cdf), end) for end in self._curve.x[[0, -1]])
        return self._from_line(bracketed_root(lambda v, k: self._curve(v) - (log_cdf - log_sf)[k], low, high))

    def _excess(self, start: Array, upper: bool, power: int = 1, log_weight: Array | None = None) -> Array:
        if not all(np.isfinite(margin.moment(2 * power)) for margin in self._margins):
            raise InfeasibleError(
                "This law is simulated, and its tail is too heavy for a sample moment to be reliable."
            )
        excess = np.array([np.mean(np.maximum((self._sample - x) * (1 if upper else -1), 0) ** power) for x in start])
        return excess if log_weight is None else excess / np.exp(log_weight)

    def _expect(
        self, f: Callable[[Array], Array], low: float, high: float, breaks: ArrayLike = (), log_mass: float = 0.0
    ) -> float:
        return float(
            f(self._sample[(self._sample > low) & (self._sample <= high)]).sum() / len(self._sample) / np.exp(log_mass)
        )


@singledispatch
def _hazard_along(law: Law, direction: Array) -> CumulativeHazard | None:
    """The function t -> -log sf(t * direction) where it has a closed form, and otherwise None."""
    return None


@_hazard_along.register
def _of_factors(law: FactorLaw, direction: Array) -> CumulativeHazard | None:
    by_term = [term.along(direction[term.members]) for term in law.terms]
    return None if None in by_term else HazardSum.of(part for parts in by_term for part in parts or [])


@_hazard_along.register
def _of_paired_shocks(law: ProportionalLifetimeLaw, direction: Array) -> CumulativeHazard | None:
    if np.any(direction != direction[0]):
        return None
    return HazardSum.of([(LINEAR, (law.systemic_rate + law.pairs.lam.sum()) * direction[0])])


def order_statistic_law(joint: TransformedLaw, k: int, margins: Sequence[UnivariateLaw]) -> UnivariateLaw:
    """``margins`` holds one law of each distinct kind."""
    with suppress(InfeasibleError):  # then the far tail is refused when it is asked for
        joint = joint.covering_hazards(1e-17, 745.0)
    law, transform = joint
    if k > 1:
        exact = OrderStatistic(joint, k, margins)
        return exact if exact.is_feasible() else SimulatedOrderStatistic(joint, k, margins)
    if isinstance(transform, Scaling) and (clock := _hazard_along(law, 1 / transform.scale)):
        return hazard_law(clock, Scaling(np.ones(1)))
    if transform.is_common and (clock := _hazard_along(law, np.ones(law.dim))):
        return hazard_law(clock, transform.restrict(np.zeros(1, np.intp)))
    return FirstFailure(joint, 1, margins)
