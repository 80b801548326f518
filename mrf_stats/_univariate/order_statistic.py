"""The time at which enough components have failed, in general and for the k-th failure."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.special import expit

from .._core.errors import ApproximationWarning, InfeasibleError, warn
from .._core.types import Array
from .._laws.base import NEGLIGIBLE_HAZARD, Law
from .._laws.derived.conditional import ConditionalLaw
from .._laws.probabilities.signed_sums import count_sums
from .._numerics.arrays import distinct_rows, row_blocks
from .._numerics.chebyshev import Interpolant
from .._numerics.logspace import log1mexp, log_sum, quiet
from .._numerics.roots import bracketed_root
from .._transforms.lost_tails import log_tail_error
from .._transforms.sampling import draw
from .._transforms.transformed_law import TransformedLaw
from .base import DEEPEST_TAIL, UnivariateLaw

# The dimensions up to which counts come from sums over subsets.
_LARGEST_SUM = 12  # these laws are evaluated hundreds of times, so subset sums stop earlier than in cdf
_QUICKLY_SUMMED = 10  # up to here, counts are cheap enough to need no shortcuts
_ALWAYS_SUMMED = 6  # up to here, a refused tail is better than a simulated law

_EARLY_SHARE = 0.9  # how far from the centre towards the start the exact law is tried for being feasible
_EARLIEST_DEPTH = 46.0  # -log of the least cdf in an expectation; earlier counts are costly, and a plain power law
_LOG_NO_SURVIVOR = -760  # if every margin's log sf is below this, sf underflows and costly counts are skipped
_LOG_LARGE_TAIL = -1  # above this log probability, a small absolute error is a small relative one too

# Standard times beyond these may underflow or overflow inside a law. The "doubt" is the probability that rests on them.
LEAST_TIME, MOST_TIME = 1e-280, 1e300
_LOG_RELATIVE_DOUBT = -20  # a tail is kept if the doubt is below this share of it, about 2e-9
_LOG_ABSOLUTE_DOUBT = -25  # a rough probability is kept if the doubt is below this, about 1e-11
_LOG_DOUBT_AS_UNDERFLOW = -630  # a tail that is in doubt counts as 0 if the doubt is below this, about 1e-274

# The interpolant of the log odds, in the variable v of `_to_line`.
_DIRECT_POINTS = 50  # up to this many points are computed without it
_POINTS_PER_PANEL = 40  # it pays only with more points than this for each unit interval of v that they touch
_LARGEST_LOGIT = 600  # log odds beyond this are near underflow, and are not taken from it
_LOG_COARSEST_STEP = -20  # a density needs neighbouring floats x to be closer than exp(-20) in v

# The search for a quantile in v.
_LOWEST_V, _HIGHEST_V = -744, 709  # the logs of about the smallest and the largest positive floats
_BESIDE_ROOT = 1e-9  # how far to each side of a suspect root the law must be known

_ERRORS_IN_LEAST_TAIL = 100  # a tail with an absolute error is given while it has two digits
_BESIDE_ATOM = 1e-10  # a relative distance from a given failure that is beyond what counts as a tie with it
_LEAST_ATOM = 1e-8  # a smaller step over that distance may be mere slope

_DRAW_CELLS = 1 << 23  # bounds the memory of one block of joint draws

# The states of a component at a standard time.
_SURELY_ALIVE, _AT_RISK, _SURELY_FAILED = 0, 1, 2


Lifetimes = Callable[[Array], Array]  # from rows of the components' lifetimes to the lifetime of the whole


class FailureTime(UnivariateLaw):
    """The time at which a whole fails, which is one of its components' lifetimes and is picked by ``lifetimes``.

    It works with the logit, or log odds, log(cdf / sf). The density differentiates a Chebyshev interpolant of that.
    ``margins`` holds one law for each distinct kind of component. After a given failure it may have an atom there.
    """

    _has_signed_sums = True  # whether inclusion-exclusion gives rough tails that are quicker than the accurate ones

    def __init__(self, joint: TransformedLaw, lifetimes: Lifetimes, margins: Sequence[UnivariateLaw]) -> None:
        self._transformed = joint
        self._lifetimes = lifetimes
        self._margins = margins
        self._dim = joint.law.dim
        low, high = lifetimes(np.array(joint.transform.support())).tolist()
        self._ends = low, high
        self._numbers_per_draw = self._dim
        self._tolerance = joint.law.precision.integrals
        self._depths = (_EARLIEST_DEPTH if low > -np.inf else DEEPEST_TAIL), DEEPEST_TAIL
        centres_and_spreads = np.array([margin._centre for margin in margins])
        self._middle, self._spread = np.median(centres_and_spreads, axis=0)

    def _standard_times(self, x: Array) -> Array:
        """Each component's standard time at each of the values x, of shape (values, dim)."""
        return self._transformed.transform.forward(np.repeat(x[:, None], self._dim, 1))

    def _log_error(self, x: Array, upper: bool) -> Array:
        """The log of the largest error in any margin's sf (if ``upper``) or cdf at x; -inf if all have their digits."""
        return log_tail_error(self._transformed, np.broadcast_to(x[:, None], (len(x), self._dim)), upper)

    def _to_line(self, x: Array) -> tuple[Array, Array]:
        """v(x) and log dv/dx, where v is an increasing map of the support (a, b) onto the real line.

        With a finite a, v = log(x - a) - log((b - x) / (b - a)), without the second term if b is infinite. With only
        b finite, v = -log(b - x). With neither, v = arcsinh((x - middle) / spread).
        """
        if self.a == -np.inf and self.b < np.inf:
            return -np.log(self.b - x), -np.log(self.b - x)
        if self.a == -np.inf:
            return np.arcsinh((x - self._middle) / self._spread), -np.log(np.hypot(x - self._middle, self._spread))
        left = np.log(x - self.a)
        right = np.log((self.b - x) / (self.b - self.a)) if self.b < np.inf else 0.0
        return left - right, -left - right

    def _from_line(self, v: Array) -> Array:
        """The x in the support that `_to_line` maps to v."""
        if self.a == -np.inf:
            return self._middle + self._spread * np.sinh(v) if self.b == np.inf else self.b - np.exp(-v)
        if self.b == np.inf:
            return self.a + np.exp(v)
        return self.a + (self.b - self.a) * expit(v - np.log(self.b - self.a))

    def _accurate_logit(self, z: Array) -> Array:
        """log(cdf / sf) at the standard times z, with relative accuracy in both tails; NaN where it is out of reach."""
        raise NotImplementedError

    def _summed_logit(self, z: Array) -> Array:
        """log(cdf / sf) at the standard times z by plain inclusion-exclusion, with an absolute error in both tails."""
        return np.full(len(z), np.nan)

    def _log_doubt(self, x: Array, z: Array) -> Array:
        """For each value x, the log of the largest marginal probability that rests on too extreme a standard time z."""
        law, transform = self._transformed
        low, high = transform.support()
        is_too_early = (z < LEAST_TIME) & (x[:, None] > low)
        is_too_late = (z > MOST_TIME) & (x[:, None] < high)
        log_doubt = np.full(len(x), -np.inf)
        for i in np.flatnonzero((is_too_early | is_too_late).any(0)).tolist():
            early_hazard, late_hazard = law.margin(i)._cumulative(np.array([LEAST_TIME, MOST_TIME]))
            late_doubt = np.where(is_too_late[:, i], -late_hazard, -np.inf)
            log_doubt = np.maximum(log_doubt, np.where(is_too_early[:, i], np.log(early_hazard), late_doubt))
        return log_doubt

    def _unless_doubtful(self, logit: Array, x: Array, z: Array) -> Array:
        """The ``logit``, with NaN where its smaller tail is in doubt; but infinite if the doubt itself is minute."""
        log_doubt = self._log_doubt(x, z)
        is_doubtful = log_doubt > -np.abs(logit) + _LOG_RELATIVE_DOUBT
        replacement = np.where(log_doubt > _LOG_DOUBT_AS_UNDERFLOW, np.nan, np.inf * logit)
        return np.where(is_doubtful, replacement, logit)

    def _logit(self, x: Array) -> Array:
        """log(cdf / sf), with relative accuracy in both tails; NaN where it is out of reach."""
        z = self._standard_times(x)
        largest_log_sf = np.max([margin._tail(x, True) for margin in self._margins], axis=0)
        logit = np.where(np.isnan(largest_log_sf), np.nan, np.inf)
        may_survive = largest_log_sf > (_LOG_NO_SURVIVOR if self._dim > _QUICKLY_SUMMED else -np.inf)
        if may_survive.any():
            logit[may_survive] = self._accurate_logit(z[may_survive])
            is_lost = may_survive & np.isnan(logit)
            if is_lost.any() and self._transformed.law.precision.absolute and self._dim <= _LARGEST_SUM:
                logit[is_lost] = self._logit_with_stated_error(z[is_lost])
        return self._unless_doubtful(logit, x, z)

    def _logit_with_stated_error(self, z: Array) -> Array:
        """log(cdf / sf) if the hazards have an absolute error, with a warning; NaN where few digits are left."""
        error = 3.0**self._dim * self._transformed.law.precision.absolute  # that many terms enter the counts
        logit = self._summed_logit(z)
        has_digits = expit(-np.abs(logit)) > _ERRORS_IN_LEAST_TAIL * error
        if has_digits.any():
            warn(f"Probabilities under this conditional law may be off by {error:.1g}.", ApproximationWarning)
        return np.where(has_digits, logit, np.nan)

    def _rough_logit(self, x: Array) -> Array:
        """log(cdf / sf) by plain inclusion-exclusion, which leaves both an absolute error; NaN if it cannot be had."""
        if self._transformed.law.precision.is_from_quadrature and self._dim > _ALWAYS_SUMMED:
            return np.full(len(x), np.nan)  # each subset would be a quadrature
        z = self._standard_times(x)
        logit = self._summed_logit(z)
        return np.where(self._log_doubt(x, z) > _LOG_ABSOLUTE_DOUBT, np.nan, logit)

    def is_feasible(self) -> bool:
        """Whether this exact law is to be used: there are few components, or it can be computed at an early point."""
        early = self._middle - (self._middle - max(self.a, -self._spread)) * _EARLY_SHARE
        return self._dim <= _ALWAYS_SUMMED or not np.isnan(self._logit(np.array([early]))[0])

    def _tail_to_integrate(self, x: Array, upper: bool) -> Array:
        """log sf (if ``upper``) or log cdf, from rough sums where the tail is large or is a lower one that ends."""
        log_tail = np.full(len(x), np.nan)
        if self._dim <= _QUICKLY_SUMMED and self._has_signed_sums:
            log_tail = -np.logaddexp(0, self._rough_logit(x) * (1 if upper else -1))
        needs_all_digits = upper or self.a == -np.inf
        is_too_rough = ~(log_tail > _LOG_LARGE_TAIL) if needs_all_digits else np.isnan(log_tail)
        if is_too_rough.any():
            log_tail[is_too_rough] = self._tail(x[is_too_rough], upper)
        is_lost = np.isnan(log_tail)
        if is_lost.any() and not needs_all_digits:
            log_tail[is_lost] = log1mexp(self._tail(x[is_lost], True))
        return log_tail

    @cached_property
    def _interpolant(self) -> Interpolant:
        """The Chebyshev interpolant of log(cdf / sf), as a function of the v of `_to_line`."""
        return Interpolant(lambda v: self._logit(self._from_line(v)), self._to_line(self._kinks())[0])

    def _quick_logit(self, x: Array, may_interpolate: bool) -> Array:
        """log(cdf / sf), from the interpolant if that is allowed and many close points would each be costly."""
        if may_interpolate and self._dim > _QUICKLY_SUMMED and len(x) > _DIRECT_POINTS:
            v = self._to_line(x)[0]
            if len(x) > _POINTS_PER_PANEL * len(np.unique(np.floor(v))):
                logit = self._interpolant(v)[0]
                is_unreliable = ~(np.abs(logit) < _LARGEST_LOGIT)
                logit[is_unreliable] = self._logit(x[is_unreliable])
                return logit
        return self._logit(x)

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """log cdf and log sf, from the log odds. A tail near 1 may be known even where those are lost."""
        logit = self._quick_logit(x, may_interpolate=True)
        log_tails = -np.logaddexp(0, [-logit, logit])
        is_lost = np.isnan(logit)
        if is_lost.any():
            log_tails[:, is_lost] = self._large_log_tails(x[is_lost])
        return log_tails[0], log_tails[1]

    def _large_log_tails(self, x: Array) -> Array:
        """log cdf and log sf, of shape (2, values), where an absolute error does them no harm; NaN elsewhere."""
        least_log_cdf = np.min([margin._tail(x, False) for margin in self._margins], axis=0)
        log_tails = np.full((2, len(x)), np.nan)
        if self._dim <= _LARGEST_SUM:
            log_tails = -np.logaddexp(0, np.outer([-1, 1], self._rough_logit(x)))
        have_all_failed = self._dim * least_log_cdf > -NEGLIGIBLE_HAZARD
        log_tails[0, have_all_failed] = 0.0
        return np.where((log_tails > _LOG_LARGE_TAIL) & ~np.isnan(least_log_cdf), log_tails, np.nan)

    def _logpdf(self, x: Array) -> Array:
        """The log of pdf = cdf sf d(logit)/dx; NaN where floats lie too far apart for that slope."""
        v, log_slope = self._to_line(x)
        logit, logit_slope = self._interpolant(v)
        is_unknown = np.isnan(logit)
        if is_unknown.any():  # the law may start or end here
            logit[is_unknown] = self._logit(x[is_unknown])
        log_density = np.log(np.maximum(logit_slope, 0)) + log_slope - np.logaddexp(0, -logit) - np.logaddexp(0, logit)
        is_resolved = np.log(np.spacing(np.abs(x))) + log_slope < _LOG_COARSEST_STEP
        log_density = np.where(is_resolved, log_density, np.nan)
        return self._with_atoms(x, np.where(np.isinf(logit), -np.inf, log_density))

    @cached_property
    def _atoms(self) -> tuple[Array, Array]:
        """The values of positive probability, which lie at given failures, and those probabilities."""
        law, transform = self._transformed
        if not isinstance(law, ConditionalLaw) or not law.has_atoms().any():
            return np.empty(0), np.empty(0)
        values = transform.backward(np.repeat(law.failure_times[:, None], self._dim, 1))[:, law.has_atoms()]
        values = np.unique(values[(values > self.a) & (values <= self.b)])
        before = values - _BESIDE_ATOM * np.abs(values)
        steps = np.exp(self._tail(before, True)) - np.exp(self._tail(values, True))
        is_atom = steps > _LEAST_ATOM
        return values[is_atom], steps[is_atom]

    def _with_atoms(self, x: Array, log_density: Array) -> Array:
        """``log_density``, with the log probability of the atom wherever x is one."""
        for value, chance in zip(*self._atoms):
            log_density = np.where(x == value, np.log(chance), log_density)
        return log_density

    @quiet
    def entropy(self) -> np.float64:
        """The differential entropy -E[log pdf(X)], of a law without atoms."""
        if len(self._atoms[0]):
            raise InfeasibleError("This law has an atom at a given failure, so it has no differential entropy.")
        return super().entropy()

    def _bracket(self, log_cdf: Array, log_sf: Array) -> tuple[Array, Array]:
        """A lower and an upper bound, in the v of `_to_line`, for the quantiles with these log tails.

        Some component has failed when the whole does, and some has not failed before. So each tail is at most dim
        times the largest marginal one. Where a margin's quantile is out of reach, the bound is the support's end.
        """
        marginal_log_cdf = log_cdf - np.log(self._dim)
        marginal_log_sf = log_sf - np.log(self._dim)
        early = [margin._quantile_bounds(marginal_log_cdf, log1mexp(marginal_log_cdf))[0] for margin in self._margins]
        late = [margin._quantile_bounds(log1mexp(marginal_log_sf), marginal_log_sf)[1] for margin in self._margins]
        bounds = np.fmax(np.min(early, axis=0), self.a), np.fmin(np.max(late, axis=0), self.b)
        low, high = (np.clip(self._to_line(np.clip(x, self.a, self.b))[0], _LOWEST_V, _HIGHEST_V) for x in bounds)
        return low, high

    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        """The quantiles, as roots of the log odds; inf within the mass that never fails, and NaN if out of reach."""
        target = log_cdf - log_sf
        may_interpolate = len(target) > _DIRECT_POINTS
        is_suspect = np.zeros(len(target), bool)  # whether a search has met log odds that are not finite

        def residual(v: Array, which: Array) -> Array:
            """The log odds at v, less their target. What is out of reach lies far in one tail or the other."""
            x = self._from_line(v)
            logit = self._quick_logit(x, may_interpolate)
            is_suspect[which[~np.isfinite(logit)]] = True
            far_logit = np.where(x > self._middle, np.inf, -np.inf)
            return np.where(np.isnan(logit), far_logit, logit) - target[which]

        root = bracketed_root(residual, *self._bracket(log_cdf, log_sf))
        x = self._from_line(root)
        for atom in self._atoms[0]:  # a search ends just beside a jump
            x[np.abs(x - atom) <= _BESIDE_ATOM * abs(atom)] = atom
        suspects = np.flatnonzero(is_suspect)
        if len(suspects):
            x[suspects[self._is_lost_beside(root[suspects], target[suspects])]] = np.nan
        is_beyond_reach = np.isnan(x) | (root >= _HIGHEST_V)
        if self.b == np.inf and is_beyond_reach.any():
            x[is_beyond_reach] = np.where(log_sf[is_beyond_reach] <= self._log_never, np.inf, np.nan)
        return x

    def _is_lost_beside(self, root: Array, target: Array) -> Array:
        """Marks the roots, in v, next to which the log odds are NaN, or infinite while the ``target`` is extreme."""
        v = root + [[-_BESIDE_ROOT], [_BESIDE_ROOT]]
        logits = self._logit(self._from_line(v.ravel())).reshape(2, -1)
        is_lost = np.isnan(logits) | (np.isinf(logits) & (np.abs(target) > _LARGEST_LOGIT))
        return np.asarray(is_lost.any(0))

    def _kinks(self) -> Array:
        """The points inside the support at which any component's rate jumps, or its support starts or ends."""
        law, transform = self._transformed
        kinks = transform.kinks(law.knots()).ravel()
        return np.unique(kinks[(kinks > self.a) & (kinks < self.b)])

    def _draw(self, n: int, entropy: int) -> Array:
        """The lifetime of the whole in each of n joint draws."""
        parts = [
            self._lifetimes(draw(self._transformed, rows.stop - rows.start, entropy + rows.start))
            for rows in row_blocks(n, self._dim, _DRAW_CELLS)
        ]
        return np.concatenate([np.empty(0), *parts])


class OrderStatistic(FailureTime):
    """The k-th smallest component of ``joint``: sf(x) = P(fewer than k failures by x)."""

    def __init__(self, joint: TransformedLaw, k: int, margins: Sequence[UnivariateLaw]) -> None:
        super().__init__(joint, partial(kth_smallest, k=k), margins)
        self._k = k

    def _logit_from_counts(self, z: Array, log_counts: Callable[[Law, Array, int], Array]) -> Array:
        """log(cdf / sf) at the standard times z, of shape (points, dim), counting only the components at risk.

        ``log_counts(law, z, needed)`` gives their log P(0, 1, ... fail by z), where ``needed`` of them must fail.
        """
        law = self._transformed.law
        logit = np.empty(len(z))
        states = np.full(z.shape, _SURELY_ALIVE, np.int8)
        states[(z >= LEAST_TIME) & (z > law.floors)] = _AT_RISK
        states[z > MOST_TIME] = _SURELY_FAILED
        first, pattern = distinct_rows(states)
        for number, state in enumerate(states[first]):
            rows = pattern == number
            at_risk = np.flatnonzero(state == _AT_RISK)
            needed = int(self._k - np.count_nonzero(state == _SURELY_FAILED))
            if 0 < needed <= len(at_risk):
                law_at_risk = law if len(at_risk) == self._dim else law.restrict(at_risk)
                by_count = log_counts(law_at_risk, z[rows][:, at_risk], needed)
                logit[rows] = log_sum(by_count[:, needed:]) - log_sum(by_count[:, :needed])
            else:
                logit[rows] = np.inf if needed <= 0 else -np.inf
        return logit

    def _accurate_logit(self, z: Array) -> Array:
        return self._logit_from_counts(z, lambda law, z, needed: law.log_counts(z, needed, _LARGEST_SUM))

    def _summed_logit(self, z: Array) -> Array:
        """log(cdf / sf) at the standard times z, from counts of failures that have an absolute error."""
        return self._logit_from_counts(z, lambda law, z, _: count_sums(law, z).log_value)


def kth_smallest(x: Array, k: int) -> Array:
    """The k-th smallest value of each row, counted from 1. It is a copy, so that the rows' memory can be freed."""
    return np.partition(x, k - 1)[:, k - 1].copy()
