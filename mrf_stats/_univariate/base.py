"""The interface of a frozen scipy distribution, built on two log tails and a log density."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rv_continuous

from .._core import limits, randomness
from .._core.checks import PROBABILITY, as_floats, integer, within
from .._core.errors import InfeasibleError, drawing
from .._core.types import Array, Rng, Seed, Size, Values
from .._hazards.base import last_finite_hazard
from .._hazards.scipy_laws import OwnLaw
from .._numerics.draws import exponential
from .._numerics.improper import LOG_ZERO, integrate_logs, integrate_outward, require_representable
from .._numerics.logspace import NEAR_ZERO, limit_at_zero, log1mexp, log_sub, quiet
from .._transforms.lost_tails import LOG_SMALLEST, LOG_TOLERANCE
from .frozen import FrozenLaw
from .scipy_dist import Unfrozen

_JUST_BEFORE_KINK = 1e-12  # the relative distance before a kink at which cdf is tested for being 0
_ROUNDINGS_PAST_KINK = 4  # how many floats a quantile is moved on from a kink that has no density

# The density at the start is a limit over three shares of the way to the centre. The closest row that works is used.
_APPROACHES = NEAR_ZERO, [1e-4, 1e-8, 1e-12], [1e-2, 1e-4, 1e-6], [1e-1, 1e-2, 1e-3]
_CLOSE_APPROACH = 1e-5  # a row that stays further away is trusted only for an infinite limit

# An atom is a fall of sf that stays when the stretch before a point is narrowed, as that of a steep density does not.
_ATOM_GAPS = np.array([[1e-10], [1e-7]])  # the relative widths of the two stretches
_ATOM_SHARE = 0.9  # of the fall over the wider one
_LEAST_ATOM = 1e-9  # a smaller fall may be rounding

# Laws that may never end.
_FAR, _FARTHER = 1e200, 1e250  # a survival function that is level between these has come to rest
_LEVEL_TOLERANCE = 1e-13  # the relative change in log sf that still counts as level
_FALLBACK_LEVELS = np.array([0.5, 0.1, 1e-3, 1e-9])  # the first with a quantile below _FARTHER gives the centre
_DEPTH_BEFORE_INFINITY = 1e-10  # an expectation stops this far short of the depth at which quantiles become infinite

# The depth of a point is -log of the tail beyond it.
DEEPEST_TAIL = 700.0  # a probability of 1e-304, near the smallest float
_LEAST_DEPTH_RANGE = 40  # an expectation goes on at least until the tail has shrunk by exp(-40), which is 4e-18


def levels(q: ArrayLike) -> Array:
    """The risk levels q as an array. Unlike the arguments of scipy's ``ppf``, they are refused outside [0, 1]."""
    return within("q", q, PROBABILITY, allow_nan=True)


def moment_order(order: int) -> int:
    """The order of a moment as an int; refused if it is negative, no integer, or too high."""
    limits.require(integer("order", order, 0), limits.MOMENT_ORDER, "order", "use a lower one")
    return int(order)


def out_of_reach(what: str, where: str) -> InfeasibleError:
    """The error to raise when the quantity ``what`` cannot be computed at the point ``where``."""
    return InfeasibleError(
        f"The {what} cannot be computed reliably at {where}: values there leave the range or the resolution "
        "of floats, or alternating sums cancel and no positive sum is feasible. Use a less extreme point, or "
        "estimate it from rvs()."
    )


def _probabilities(q: ArrayLike) -> Array:
    """q as an array of floats, with NaN for what lies outside [0, 1]."""
    q = as_floats("q", q)
    return np.where((q >= 0) & (q <= 1), q, np.nan)


def vectorised(function: Callable[..., ArrayLike]) -> Callable[[Array], Array]:
    """A version of a user's function for arrays, which calls it number by number if it takes no array."""

    def at_number(x: float) -> ArrayLike:
        try:
            return function(x)
        except (OverflowError, ZeroDivisionError):  # where numpy would give inf
            return np.inf

    def at_array(x: Array) -> Array:
        try:
            return np.broadcast_to(np.asarray(function(x), dtype=float), x.shape)
        except (TypeError, ValueError):
            return np.vectorize(at_number, otypes=[float])(x)

    return at_array


class UnivariateLaw(FrozenLaw, OwnLaw):
    """A continuous distribution of one variable, with risk measures.

    It has the methods of a frozen ``scipy.stats`` distribution. `Distribution.marginal`, `Distribution.min`,
    `Distribution.max` and `Distribution.order_statistic` return one.

    Examples
    --------
    >>> from mrf_stats import Exposure, MOExponential
    >>> first = MOExponential(Exposure.common_shock(2), [1, 2, 1]).min()
    >>> float(first.mean()), round(float(first.cte(0.95)), 4)
    (0.25, 0.9989)
    """

    _numbers_per_draw = 1  # how many values are generated for one draw
    _tolerance = 1e-10  # the relative accuracy asked of its integrals
    _depths = DEEPEST_TAIL, DEEPEST_TAIL  # -log of the least lower and upper tail that an expectation visits

    # These three give NaN for what they cannot compute: integrals work round it, and the public methods refuse it.

    @abstractmethod
    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """log cdf and log sf, for a flat array strictly inside the support."""

    @abstractmethod
    def _logpdf(self, x: Array) -> Array:
        """The log density, for a flat array inside the support."""

    @abstractmethod
    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        """The quantiles at levels strictly between 0 and 1, each of which is given by both of its log tails."""

    def _kinks(self) -> Array:
        """The points at which the density may jump, where integrals are cut."""
        return np.empty(0)

    def _log_error(self, x: Array, upper: bool) -> Array:
        """The log of the absolute error in sf (if ``upper``) or cdf at x; -inf where that tail has its digits.

        Such an error is large for the tail's size, but too small to matter to an integral.
        """
        return np.full(len(x), -np.inf)

    @cached_property
    @quiet
    def _has_atom(self) -> bool:
        """Whether some finite value has a positive probability, which can only be at a kink or at the upper end."""
        points = np.append(self._kinks(), self.b)
        points = points[np.isfinite(points)]
        nearby = points - _ATOM_GAPS * np.abs(points)
        narrow, wide = np.exp(self._tail(nearby, True)) - np.exp(self._tail(points, True))
        return bool(np.any((narrow > _LEAST_ATOM) & (narrow > _ATOM_SHARE * wide)))

    @property
    def dist(self) -> rv_continuous:
        """This distribution as a ``scipy.stats.rv_continuous``, whose parameters are only ``loc`` and ``scale``.

        Pass it to those functions of scipy that take an unfrozen distribution.

        Examples
        --------
        >>> from mrf_stats import MOExponential
        >>> from scipy import stats
        >>> first = stats.make_distribution(MOExponential(2, 0.5).min().dist)()
        >>> round(float((first + 1).mean()), 10)
        3.0
        """
        return Unfrozen(self)

    def support(self) -> tuple[np.float64, np.float64]:
        """The ends of the support."""
        return np.float64(self.a), np.float64(self.b)

    def _tail(self, x: Array, upper: bool) -> Array:
        """log sf (if ``upper``) or log cdf at any x, also outside the support; NaN where it cannot be computed."""
        outside_value = np.where((x >= self.b) == upper, -np.inf, 0.0)
        log_tail = np.where(np.isnan(x), np.nan, outside_value)
        inside = (x > self.a) & (x < self.b)
        if inside.any():
            log_tail[inside] = self._log_tails(x[inside])[upper]
        return log_tail

    def _require_known(self, what: str, arguments: Array, values: Array) -> Values:
        """The ``values`` of the quantity ``what``, as a scalar if 0-d; refused if one is NaN but its argument isn't."""
        is_unknown = np.isnan(values) & ~np.isnan(arguments)
        if is_unknown.any():
            raise out_of_reach(what, f"{arguments[is_unknown][0]:g}")
        return values[()]

    def _tail_to_integrate(self, x: Array, upper: bool) -> Array:
        """log sf (if ``upper``) or log cdf, where a tail with a finite end need only be accurate in absolute terms."""
        return self._tail(x, upper)

    @cached_property
    def _last_hazard(self) -> float:
        """The value from which -log sf jumps to inf because something underflows; inf if nothing does."""
        start = self._kinks().max(initial=self.a if self.a > -np.inf else self._centre[0])
        return last_finite_hazard(lambda x: -self._tail(x, True), start) if self.b == np.inf else np.inf

    @cached_property
    def _start(self) -> float:
        """The point up to which cdf is truly 0: the last kink with no probability before it, or the support's start."""
        kinks = self._kinks()
        has_nothing_before = self._tail(kinks - _JUST_BEFORE_KINK * np.abs(kinks), False) == -np.inf
        return kinks[has_nothing_before].max(initial=self.a)

    def _unless_lost(self, x: Array, logs: Array, upper: bool, floor: float) -> Array:
        """``logs``, a log tail or density at x, with NaN where sf (if ``upper``) or cdf has lost its digits.

        A tail is lost if its error is large for its size, or if sf has underflowed inside the support. An error whose
        log is at most ``floor`` does not count.
        """
        log_error = self._log_error(x.ravel(), upper).reshape(x.shape)
        is_lost = np.asarray(log_error > floor)
        if is_lost.any():
            is_lost[is_lost] = log_error[is_lost] > self._tail(x[is_lost], upper) + LOG_TOLERANCE
        if upper:
            has_vanished = np.asarray((logs == -np.inf) & (x > self.a) & (x < self.b))
            if has_vanished.any():
                has_vanished[has_vanished] = self._tail(x[has_vanished], True) == -np.inf
            if has_vanished.any() and -self._last_hazard > floor:
                is_lost |= has_vanished
        return np.where(is_lost, np.nan, logs)

    def _log_probability(self, x: ArrayLike, upper: bool, floor: float) -> Values:
        """log sf (if ``upper``) or log cdf at a user's x; refused where it is lost, with an error above exp(floor)."""
        x = as_floats("x", x)
        what = "survival function" if upper else "distribution function"
        return self._require_known(what, x, self._unless_lost(x, self._tail(x, upper), upper, floor))

    @quiet
    def logcdf(self, x: ArrayLike) -> Values:
        """The logarithm of `cdf`."""
        x = as_floats("x", x)
        log_cdf = self._log_probability(x, False, -np.inf)
        at_zero = x[log_cdf == -np.inf]
        if len(at_zero) and np.any(at_zero > self._start):
            value = at_zero[at_zero > self._start][0]
            raise InfeasibleError(f"P(X <= {value:g}) is below 1e-295, where its log is lost; cdf gives 0 there.")
        return log_cdf

    @quiet
    def logsf(self, x: ArrayLike) -> Values:
        """The logarithm of `sf`."""
        return self._log_probability(x, True, -np.inf)

    @quiet
    def cdf(self, x: ArrayLike) -> Values:
        """The probability of a value of at most ``x``."""
        return np.exp(self._log_probability(x, False, LOG_SMALLEST))

    @quiet
    def sf(self, x: ArrayLike) -> Values:
        """The survival function, or probability of a value above ``x``."""
        return np.exp(self._log_probability(x, True, LOG_SMALLEST))

    def _log_density(self, x: ArrayLike, floor: float) -> Values:
        """The log density at a user's x; refused where either tail is lost, with an error above exp(floor)."""
        x = as_floats("x", x)
        log_density = np.where(np.isnan(x), np.nan, -np.inf)
        inside = (x > self.a) & (x < self.b)
        if inside.any():
            log_density[inside] = self._logpdf(x[inside])
        at_start = (x == self.a) & np.isfinite(x)
        if at_start.any():
            log_density[at_start] = self._logpdf_at_start()
        for upper in (False, True):
            log_density = self._unless_lost(x, log_density, upper, floor)
        return self._require_known("density", x, log_density)

    @quiet
    def logpdf(self, x: ArrayLike) -> Values:
        """The logarithm of `pdf`."""
        return self._log_density(x, -np.inf)

    def _logpdf_at_start(self) -> float:
        """The limit of the log density at the lower end of the support; NaN if no close enough values are known."""
        for shares in _APPROACHES:
            nearby = self.a + (self._centre[0] - self.a) * np.array(shares)
            if not nearby[-1] > self.a:
                continue
            log_densities = self._logpdf(nearby)
            if not np.isnan(log_densities).any():
                limit = float(limit_at_zero(log_densities))
                return limit if shares[-1] < _CLOSE_APPROACH or np.isinf(limit) else np.nan
        return np.nan

    @quiet
    def pdf(self, x: ArrayLike) -> Values:
        """The density."""
        return np.exp(self._log_density(x, LOG_SMALLEST))

    def _inverse(self, log_cdf: Array, log_sf: Array) -> Array:
        """The quantiles with these two log tails, also at the levels 0 and 1; NaN where they cannot be computed."""
        x = np.where(log_sf == -np.inf, self.b, np.nan)
        x = np.where(log_cdf == -np.inf, self.a, x)
        inside = np.isfinite(log_cdf + log_sf)
        if inside.any():
            x[inside] = self._quantile(np.asarray(log_cdf)[inside], np.asarray(log_sf)[inside])
        return x

    def _quantile_bounds(self, log_cdf: Array, log_sf: Array) -> tuple[Array, Array]:
        """A lower and an upper bound for each quantile with these log tails, for a law on which they are quicker."""
        x = self._inverse(log_cdf, log_sf)
        return x, x

    def _checked_inverse(self, q: Array, log_cdf: Array, log_sf: Array) -> Values:
        """The quantiles with these log tails; refused where one is unknown or its tail is lost. The error names q."""
        x = self._inverse(log_cdf, log_sf)
        for upper, log_tail in ((False, log_cdf), (True, log_sf)):
            log_error = self._log_error(x.ravel(), upper).reshape(x.shape)
            x[log_error > log_tail + LOG_TOLERANCE] = np.nan
        return self._require_known("quantile", q, x)

    @quiet
    def ppf(self, q: ArrayLike) -> Values:
        """The quantile function, or inverse of `cdf`. It is NaN outside [0, 1]."""
        q = _probabilities(q)
        return self._checked_inverse(q, np.log(q), np.log1p(-q))

    @quiet
    def isf(self, q: ArrayLike) -> Values:
        """The inverse of `sf`. It is NaN outside [0, 1]."""
        q = _probabilities(q)
        return self._checked_inverse(q, np.log1p(-q), np.log(q))

    def interval(self, confidence: ArrayLike) -> tuple[Values, Values]:
        """The ends of the interval with equal tails that holds the probability ``confidence``."""
        tail = (1 - within("confidence", confidence, PROBABILITY, allow_nan=True)) / 2
        return self.ppf(tail), self.isf(tail)

    def _draw(self, n: int, entropy: int) -> Array:
        """n draws by inversion, from the random stream that ``entropy`` seeds."""
        hazards = exponential(randomness.stream(entropy, 0), n)
        return np.asarray(self._require_known("draw", hazards, self._inverse(log1mexp(-hazards), -hazards)))

    @quiet
    def rvs(self, size: Size = None, random_state: Seed = None, *, rng: Rng = None) -> Values:
        """Exact random draws: one number, or an array of shape ``size``. Seeds are as in `Distribution.rvs`."""
        shape = randomness.as_shape(size, self._numbers_per_draw)
        entropy = randomness.draw_entropy(self._source, random_state, rng)
        with drawing():
            return self._draw(int(np.prod(shape)), entropy).reshape(shape)[()]

    @cached_property
    def _centre(self) -> tuple[float, float]:
        """A central point and a typical distance from it: about the median and the interquartile range.

        If the upper quartile is huge or unknown, they are the median or a lower quantile, and its absolute value.
        """
        q = np.array([0.25, 0.5, 0.75])
        (low, _, _), (_, middle, high) = self._quantile_bounds(np.log(q), np.log1p(-q))
        if not high < _FARTHER:  # the law may never end, but the integrals still need a unit
            quantiles = self._inverse(np.log(_FALLBACK_LEVELS), np.log1p(-_FALLBACK_LEVELS))
            middle = next((x for x in quantiles if x < _FARTHER), 1.0)
            return middle, abs(middle)
        return middle, max(high - low, np.spacing(abs(middle)))

    @cached_property
    def _log_never(self) -> float:
        """log P(X = inf): the level at which log sf comes to rest, or -inf if it does not."""
        far, farther = self._tail(np.array([_FAR, _FARTHER]), True)
        is_at_rest = farther < 0 and far - farther < -_LEVEL_TOLERANCE * farther
        return farther if is_at_rest else -np.inf

    def _excess(self, start: Array, upper: bool, power: int = 1, log_weight: Array | None = None) -> Array:
        """E[|X - start|^power; X > start] / exp(log_weight) for each start, or over X < start if not ``upper``.

        It is the integral of the tail on that side, d|x - start|^power.
        """

        def log_tail(x: Array, which: Array) -> Array:
            return self._tail_to_integrate(x, upper) - (0 if log_weight is None else log_weight[which])

        middle, unit = self._centre
        breaks = np.append(self._kinks(), middle)
        return integrate_outward(log_tail, start, self._ends[upper], unit, breaks, power, rtol=self._tolerance)

    def _moment_about(self, point: float, order: int, unit: float = 1.0) -> float:
        """E[((X - point) / unit)^order]."""
        start = np.array([point])
        log_weight = np.array([order * np.log(unit)])
        above = self._excess(start, True, order, log_weight)[0] if point < self.b else 0.0
        below = self._excess(start, False, order, log_weight)[0] if point > self.a else 0.0
        return above + (-1) ** order * below

    @cached_property
    def _mean(self) -> float:
        """E[X], integrated from the start of the support, or from the centre if X can be negative."""
        anchor = self.a if self.a >= 0 else self._centre[0]
        return anchor + self._moment_about(anchor, 1)

    @cached_property
    def _std(self) -> float:
        """The standard deviation. It is integrated in units of a typical distance, since the variance may overflow."""
        if not np.isfinite(self._mean):
            return abs(self._mean)
        middle, spread = self._centre
        unit = max(spread, abs(self._mean - middle))
        return unit * np.sqrt(self._moment_about(self._mean, 2, unit))

    @property
    def _variance(self) -> float:
        """The variance; refused if it is finite but beyond the range of floats."""
        if np.isfinite(self._std):
            require_representable(np.square(self._std))
        return np.square(self._std)

    def _shape(self, order: int) -> float:
        """The skewness (order 3) or the excess kurtosis (order 4); NaN where it diverges, as in scipy."""
        standardised = self._moment_about(self._mean, order, self._std) if np.isfinite(self._std) else np.inf
        return standardised - 3 * (order == 4) if np.isfinite(standardised) else np.nan

    def _raw_moment(self, order: int) -> float:
        """E[X^order], for an order of at least 1."""
        return self._moment_about(0.0, order)

    def _tail_mean(self, q: Array) -> Array:
        """The conditional tail expectation for 0 < q < 1: v + E[max(X - v, 0)] / (1 - q), where v is the quantile."""
        quantile = np.asarray(self.ppf(q))
        return quantile + self._excess(quantile, True, log_weight=np.log1p(-q))

    @quiet
    def mean(self) -> np.float64:
        """The mean, which is infinite if one tail makes it diverge, and NaN if both do."""
        return np.float64(self._mean)

    @quiet
    def var(self, q: ArrayLike | None = None) -> Values:
        """The variance or, if a level ``q`` is given, the `value_at_risk`."""
        return np.float64(self._variance) if q is None else self.value_at_risk(q)

    @quiet
    def std(self) -> np.float64:
        """The standard deviation."""
        return np.float64(self._std)

    @quiet
    def moment(self, order: int) -> np.float64:
        """The mean of ``X ** order``, which is ``inf`` where it diverges."""
        return np.float64(self._raw_moment(order) if moment_order(order) else 1.0)

    def value_at_risk(self, q: ArrayLike) -> Values:
        """The value at risk, which is the quantile at level ``q``."""
        return self.ppf(levels(q))

    @quiet
    def cte(self, q: ArrayLike) -> Values:
        """The conditional tail expectation, or mean beyond the value at risk. It is ``inf`` where it diverges."""
        q = levels(q)
        tail_mean = np.where(np.isnan(q), np.nan, self._mean)
        tail_mean[q == 1] = self.b
        inside = (q > 0) & (q < 1)
        if self._mean != np.inf and inside.any():
            tail_mean[inside] = self._tail_mean(q[inside])
        return tail_mean[()]

    def _expect(
        self, f: Callable[[Array], Array], low: float, high: float, breaks: ArrayLike = (), log_mass: float = 0.0
    ) -> float:
        """E[f(X); low < X <= high] / exp(log_mass), where f may jump at the ``breaks``.

        On each side of the median, it is the integral of f(x) exp(-h) over the depth h = -log(the tail beyond x).
        Arrays of depths have the lower side first.
        """
        kinks = self._kinks()
        points = np.concatenate([[low, high], kinks, np.ravel(breaks)])
        depths = np.array([-self._tail(points, upper) for upper in (False, True)])
        low_depths, high_depths, break_depths = depths[:, 0], depths[:, 1], depths[:, 2:]
        first = np.maximum([high_depths[0], low_depths[1]], np.log(2))
        last = np.array([low_depths[0], high_depths[1]])

        at_infinity = 0.0
        if high == np.inf and self._log_never > -np.inf:
            at_infinity = f(np.array([np.inf]))[0] * np.exp(self._log_never - log_mass)
            if not np.isfinite(at_infinity):
                return at_infinity
            first[0] = max(first[0], _DEPTH_BEFORE_INFINITY - float(log1mexp(self._log_never)))
            last[1] = -self._log_never - _DEPTH_BEFORE_INFINITY
        self._require_known("distribution function", points[:2], first + last)

        reach = np.minimum(last, np.maximum(self._depths, first + _LEAST_DEPTH_RANGE))
        sides = np.flatnonzero(first < reach)
        is_cut_short = reach < last

        def integrand(depth: Array, which: Array) -> tuple[Array, Array]:
            """The log of |f(x)| exp(-depth) / mass, and the sign of f(x). It is NaN where x is not finite."""
            x = self._quantile_at_depth(depth, sides[which], kinks)
            values = np.full(len(x), np.nan)
            is_finite = np.isfinite(x)
            if is_finite.any():
                values[is_finite] = f(x[is_finite])
            return np.where(values == 0, LOG_ZERO, np.log(np.abs(values)) - depth - log_mass), np.sign(values)

        start = first[sides]
        halves = integrate_logs(
            integrand, start, start, reach[sides], break_depths[sides], is_cut_short[sides], rtol=self._tolerance
        )
        return float(halves.sum() + at_infinity)

    def _quantile_at_depth(self, depth: Array, upper: Array, kinks: Array) -> Array:
        """The x with sf(x) = exp(-depth) where ``upper`` is set, and with cdf(x) = exp(-depth) elsewhere.

        Rounding may land on one of the ``kinks`` that ends a stretch without density. Such an x is moved just past it.
        """
        log_complement = log1mexp(-depth)
        x = self._quantile(np.where(upper, log_complement, -depth), np.where(upper, -depth, log_complement))
        rows = np.flatnonzero(np.isin(x, kinks))
        if len(rows):
            just_past = x[rows] + _ROUNDINGS_PAST_KINK * np.abs(np.spacing(x[rows]))
            x[rows] = np.where(self._logpdf(x[rows]) > -np.inf, x[rows], just_past)
        return x

    def _log_mass_between(self, low: float, high: float) -> float:
        """log P(low < X <= high), as a difference of whichever tail is the smaller at ``low``."""
        bounds = np.array([low, high])
        log_cdf = self._tail(bounds, False)
        log_sf = self._tail(bounds, True)
        return float(log_sub(log_cdf[1], log_cdf[0]) if log_cdf[0] < log_sf[0] else log_sub(log_sf[0], log_sf[1]))

    @quiet
    def expect(
        self,
        func: Callable[..., ArrayLike] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        *,
        points: ArrayLike | None = None,
        **quad_options: object,
    ) -> np.float64:
        """The mean of a function of the variable.

        Parameters
        ----------
        func : callable, optional
            By default the identity.
        lb, ub : float, optional
            The ends of the range of integration. By default they are those of the support. An atom at ``ub`` is
            included, and one at ``lb`` is not.
        conditional : bool
            If True, divide by the probability of that range.
        points : array_like, optional
            The places where ``func`` jumps.
        **quad_options
            They are accepted as in scipy, and ignored.

        Returns
        -------
        float
            The integral of ``func(x) * pdf(x)``, which is ``inf`` where it diverges.
        """
        low, high = self._bounds(lb, ub)
        log_mass = self._log_mass_between(low, high)
        if log_mass == -np.inf:
            return np.float64(np.nan if conditional else 0.0)
        f = vectorised(func or np.positive)
        breaks = () if points is None else points
        return np.float64(self._expect(f, low, high, breaks, log_mass if conditional else 0.0))

    @quiet
    def entropy(self) -> np.float64:
        """The differential entropy, which is the mean of ``-logpdf(X)``."""

        def minus_logpdf(x: Array) -> Array:
            """-log pdf(x); NaN where that is not finite, or x has been rounded to an end of the support."""
            values = np.full(len(x), np.nan)
            inside = (x > self.a) & (x < self.b)
            if inside.any():
                values[inside] = -self._logpdf(x[inside])
            return np.where(np.isfinite(values), values, np.nan)

        return np.float64(self._expect(minus_logpdf, *self._ends))
