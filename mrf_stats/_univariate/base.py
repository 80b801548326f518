"""The interface of a frozen scipy distribution, built on two log tails and a log density."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits, randomness
from .._core.checks import ANY_NUMBER, PROBABILITY, as_floats, integer, scalar, within
from .._core.errors import InfeasibleError, drawing
from .._core.types import Array, Rng, Seed, Size, Values
from .._hazards.base import last_finite_hazard
from .._numerics.draws import exponential
from .._numerics.improper import LOG_ZERO, integrate_logs, integrate_outward, require_representable
from .._numerics.logspace import NEAR_ZERO, limit_at_zero, log1mexp, log_sub, quiet
from .._transforms.lost_tails import LOG_SMALLEST, LOG_TOLERANCE


def levels(q: ArrayLike) -> Array:
    """Risk levels, which unlike scipy's ``ppf`` arguments are refused outside [0, 1]."""
    return within("q", q, PROBABILITY, allow_nan=True)


def moment_order(order: int) -> int:
    limits.require(integer("order", order, 0), limits.MOMENT_ORDER, "order", "use a lower one")
    return int(order)


def out_of_reach(what: str, where: str) -> InfeasibleError:
    return InfeasibleError(
        f"The {what} cannot be computed reliably at {where}: values there leave the range or the resolution "
        "of floats, or alternating sums cancel and no positive sum is feasible. Use a less extreme point, or "
        "estimate it from rvs()."
    )


def _probabilities(q: ArrayLike) -> Array:
    q = as_floats("q", q)
    return np.where((q >= 0) & (q <= 1), q, np.nan)


def vectorised(function: Callable[..., ArrayLike]) -> Callable[[Array], Array]:
    """A user's function of one number, applied to an array."""

    def one(x: float) -> ArrayLike:
        try:
            return function(x)
        except (OverflowError, ZeroDivisionError):  # where numpy would give inf
            return np.inf

    def apply(x: Array) -> Array:
        try:
            return np.broadcast_to(np.asarray(function(x), dtype=float), x.shape)
        except (TypeError, ValueError):
            return np.vectorize(one, otypes=[float])(x)

    return apply


class DerivedLaw(randomness.Seeded):
    """A law that a model's method returned; that call is its identity and all that a pickle holds."""

    _origin: tuple[randomness.Seeded, str, tuple[object, ...]] | None = None

    def _made_by(self, parent: randomness.Seeded, method: str, *arguments: object) -> Self:
        self._origin, self._source = (parent, method, arguments), parent._source
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DerivedLaw) and (self is other or self._origin == other._origin is not None)

    def __hash__(self) -> int:
        return hash(self._origin)

    def __reduce__(self) -> tuple[object, ...]:
        assert self._origin is not None
        parent, method, arguments = self._origin
        return operator.methodcaller(method, *arguments), (parent,), {"random_state": self._source}

    def __setstate__(self, state: dict[str, Seed]) -> None:
        self.random_state = state["random_state"]

    def __repr__(self) -> str:
        if self._origin is None:
            return object.__repr__(self)
        parent, method, arguments = self._origin
        return f"{parent!r}.{method}({', '.join(map(repr, arguments))})"


class FrozenLaw(DerivedLaw, ABC):
    """What scipy's frozen laws have alike, whether continuous or discrete."""

    args: tuple[()] = ()
    _ends: tuple[float, float] = 0.0, np.inf

    @abstractmethod
    def ppf(self, q: ArrayLike) -> Values: ...

    @abstractmethod
    def mean(self) -> np.float64: ...

    @abstractmethod
    def var(self, q: ArrayLike | None = None) -> Values: ...

    @abstractmethod
    def _shape(self, order: int) -> float:
        """The skewness (order 3) or the excess kurtosis (order 4)."""

    @property
    def kwds(self) -> dict[str, float]:
        """An empty dict, as ``args`` is an empty tuple, because every parameter is already bound."""
        return {}

    @property
    def a(self) -> float:
        """The lower end of the support."""
        return self._ends[0]

    @property
    def b(self) -> float:
        """The upper end of the support."""
        return self._ends[1]

    def median(self) -> Values:
        """The median."""
        return self.ppf(0.5)

    def std(self) -> Values:
        """The standard deviation."""
        return np.sqrt(self.var())

    @quiet
    def stats(self, moments: str = "mv") -> np.float64 | tuple[np.float64, ...]:
        """Any of the mean ("m"), variance ("v"), skewness ("s") and excess kurtosis ("k"), in that order."""
        if not isinstance(moments, str) or not moments or set(moments) - set("mvsk"):
            raise ValueError(f"moments={moments!r} is not allowed; use letters from 'mvsk'.")
        sources: list[Callable[[], ArrayLike]] = [self.mean, self.var, lambda: self._shape(3), lambda: self._shape(4)]
        found = tuple(np.array([source() for letter, source in zip("mvsk", sources) if letter in moments], float))
        return found if len(found) > 1 else found[0]

    def _bounds(self, lb: float | None, ub: float | None) -> tuple[float, float]:
        low = -np.inf if lb is None else scalar("lb", lb, ANY_NUMBER)
        high = np.inf if ub is None else scalar("ub", ub, ANY_NUMBER)
        if low > high:
            raise ValueError(f"lb={low:g} is above ub={high:g}; swap them.")
        return low, high


class UnivariateLaw(FrozenLaw):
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

    _numbers_per_draw = 1
    _tolerance = 1e-10  # of its integrals
    _depths = 700.0, 700.0  # -log of the least lower and upper tail that an expectation visits

    # These three give NaN for what they cannot compute: integrals work round it, and the public methods refuse it.

    @abstractmethod
    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """log cdf and log sf, for a flat array strictly inside the support."""

    @abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array: ...

    def _kinks(self) -> Array:
        return np.empty(0)

    def _log_error(self, x: Array, upper: bool) -> Array:
        """The log of a tail's error, where that is large for its size but too small to matter to an integral."""
        return np.full(len(x), -np.inf)

    def support(self) -> tuple[np.float64, np.float64]:
        """The ends of the support."""
        return np.float64(self.a), np.float64(self.b)

    def _tail(self, x: Array, upper: bool) -> Array:
        result = np.where(np.isnan(x), np.nan, np.where((x >= self.b) == upper, -np.inf, 0.0))
        if np.any(inside := (x > self.a) & (x < self.b)):
            result[inside] = self._log_tails(x[inside])[upper]
        return result

    def _require_known(self, what: str, given: Array, found: Array) -> Values:
        for value in given[np.isnan(found) & ~np.isnan(given)]:
            raise out_of_reach(what, f"{value:g}")
        return found[()]

    def _tail_to_integrate(self, x: Array, upper: bool) -> Array:
        """As ``_tail``, but a tail with a finite end need only be accurate in absolute terms."""
        return self._tail(x, upper)

    @cached_property
    def _last_hazard(self) -> float:
        """The value from which -log sf leaps to inf because something underflows; inf if nothing does."""
        start = self._kinks().max(initial=self.a if self.a > -np.inf else self._centre[0])
        return last_finite_hazard(lambda x: -self._tail(x, True), start) if self.b == np.inf else np.inf

    @cached_property
    def _start(self) -> float:
        """The point up to which cdf is truly 0."""
        kinks = self._kinks()
        return kinks[self._tail(kinks - 1e-12 * np.abs(kinks), False) == -np.inf].max(initial=self.a)

    def _unless_lost(self, x: Array, found: Array, upper: bool, floor: float) -> Array:
        """``found``, with NaN where the tail on one side has lost its digits, unless its log is below ``floor``."""
        error = self._log_error(x.ravel(), upper).reshape(x.shape)
        if np.any(lost := np.asarray(error > floor)):
            lost[lost] = error[lost] > self._tail(x[lost], upper) + LOG_TOLERANCE
        if upper and np.any(gone := np.asarray((found == -np.inf) & (x > self.a) & (x < self.b))):
            gone[gone] = self._tail(x[gone], True) == -np.inf
            lost |= gone & (gone.any() and -self._last_hazard > floor)
        return np.where(lost, np.nan, found)

    def _log_probability(self, x: ArrayLike, upper: bool, floor: float) -> Values:
        x, what = as_floats("x", x), "survival function" if upper else "distribution function"
        return self._require_known(what, x, self._unless_lost(x, self._tail(x, upper), upper, floor))

    @quiet
    def logcdf(self, x: ArrayLike) -> Values:
        """The logarithm of `cdf`."""
        x, logs = as_floats("x", x), self._log_probability(x, False, -np.inf)
        for value in x[logs == -np.inf]:
            if value > self._start:
                raise InfeasibleError(f"P(X <= {value:g}) is below 1e-295, where its log is lost; cdf gives 0 there.")
        return logs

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
        x = as_floats("x", x)
        result = np.where(np.isnan(x), np.nan, -np.inf)
        if np.any(inside := (x > self.a) & (x < self.b)):
            result[inside] = self._logpdf(x[inside])
        if np.any(edge := (x == self.a) & np.isfinite(x)):
            result[edge] = self._logpdf_at_start()
        for upper in (False, True):
            result = self._unless_lost(x, result, upper, floor)
        return self._require_known("density", x, result)

    @quiet
    def logpdf(self, x: ArrayLike) -> Values:
        """The logarithm of `pdf`."""
        return self._log_density(x, -np.inf)

    def _logpdf_at_start(self) -> float:
        """The limit from inside, by the closest approach that floats and the law's accuracy allow."""
        for steps in (NEAR_ZERO, [1e-4, 1e-8, 1e-12], [1e-2, 1e-4, 1e-6], [1e-1, 1e-2, 1e-3]):
            near = self.a + (self._centre[0] - self.a) * np.array(steps)
            if near[2] > self.a and not np.isnan(values := self._logpdf(near)).any():
                limit = float(limit_at_zero(values))
                return limit if steps[2] < 1e-5 or np.isinf(limit) else np.nan
        return np.nan

    @quiet
    def pdf(self, x: ArrayLike) -> Values:
        """The density."""
        return np.exp(self._log_density(x, LOG_SMALLEST))

    def _inverse(self, log_cdf: Array, log_sf: Array) -> Array:
        result = np.where(log_cdf == -np.inf, self.a, np.where(log_sf == -np.inf, self.b, np.nan))
        if np.any(inside := np.isfinite(log_cdf + log_sf)):
            result[inside] = self._quantile(np.asarray(log_cdf)[inside], np.asarray(log_sf)[inside])
        return result

    def _checked_inverse(self, q: Array, log_cdf: Array, log_sf: Array) -> Values:
        x = self._inverse(log_cdf, log_sf)
        for upper, level in ((False, log_cdf), (True, log_sf)):
            x[self._log_error(x.ravel(), upper).reshape(x.shape) > level + LOG_TOLERANCE] = np.nan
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
        hazards = exponential(randomness.stream(entropy, 0), n)
        return np.asarray(self._require_known("draw", hazards, self._inverse(log1mexp(-hazards), -hazards)))

    @quiet
    def rvs(self, size: Size = None, random_state: Seed = None, *, rng: Rng = None) -> Values:
        """Exact random draws: one number, or an array of shape ``size``. Seeds are as in `Distribution.rvs`."""
        shape, entropy = (
            randomness.as_shape(size, self._numbers_per_draw),
            randomness.draw_entropy(self._source, random_state, rng),
        )
        with drawing():
            return self._draw(int(np.prod(shape)), entropy).reshape(shape)[()]

    @cached_property
    def _centre(self) -> tuple[float, float]:
        """A central point and a typical distance from it."""
        q = np.array([0.25, 0.5, 0.75])
        low, middle, high = self._inverse(np.log(q), np.log1p(-q))
        if not high < 1e250:  # the law may never end, but the integrals still need a unit
            q = np.array([0.5, 0.1, 1e-3, 1e-9])
            middle = next((x for x in self._inverse(np.log(q), np.log1p(-q)) if x < 1e250), 1.0)
            return middle, abs(middle)
        return middle, max(high - low, np.spacing(abs(middle)))

    @cached_property
    def _log_never(self) -> float:
        """log P(X = inf): the level at which the survival function comes to rest, if it does."""
        far, farther = self._tail(np.array([1e200, 1e250]), True)
        return farther if farther < 0 and far - farther < -1e-13 * farther else -np.inf

    def _excess(self, start: Array, upper: bool, power: int = 1, log_weight: Array | None = None) -> Array:
        """E[|X - start|^power on one side of start] = integral of that tail d|x - start|^power, over a weight."""

        def log_tail(x: Array, which: Array) -> Array:
            return self._tail_to_integrate(x, upper) - (0 if log_weight is None else log_weight[which])

        middle, unit = self._centre
        breaks = np.append(self._kinks(), middle)
        return integrate_outward(log_tail, start, self._ends[upper], unit, breaks, power, rtol=self._tolerance)

    def _moment_about(self, point: float, order: int, unit: float = 1.0) -> float:
        """E[((X - point) / unit)^order]."""
        at, log_weight = np.array([point]), np.array([order * np.log(unit)])
        above = self._excess(at, True, order, log_weight)[0] if point < self.b else 0.0
        return above + (-1) ** order * (self._excess(at, False, order, log_weight)[0] if point > self.a else 0.0)

    @cached_property
    def _mean(self) -> float:
        anchor = self.a if self.a >= 0 else self._centre[0]
        return anchor + self._moment_about(anchor, 1)

    @cached_property
    def _std(self) -> float:
        """In the law's own unit, since the variance may be no float."""
        if not np.isfinite(self._mean):
            return abs(self._mean)
        unit = max(self._centre[1], abs(self._mean - self._centre[0]))
        return unit * np.sqrt(self._moment_about(self._mean, 2, unit))

    @property
    def _variance(self) -> float:
        if np.isfinite(self._std):
            require_representable(np.square(self._std))
        return np.square(self._std)

    def _shape(self, order: int) -> float:
        """The skewness or the excess kurtosis; NaN where it diverges, as in scipy."""
        central = self._moment_about(self._mean, order, self._std) if np.isfinite(self._std) else np.inf
        return central - 3 * (order == 4) if np.isfinite(central) else np.nan

    def _raw_moment(self, order: int) -> float:
        return self._moment_about(0.0, order)

    def _tail_mean(self, q: Array) -> Array:
        """The CTE for 0 < q < 1: VaR + E[(X - VaR)+] / (1 - q)."""
        var = np.asarray(self.ppf(q))
        return var + self._excess(var, True, log_weight=np.log1p(-q))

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
        result = np.where(q == 1, self.b, np.where(np.isnan(q), np.nan, self._mean))
        if self._mean != np.inf and np.any(inside := (q > 0) & (q < 1)):
            result[inside] = self._tail_mean(q[inside])
        return result[()]

    def _expect(
        self, f: Callable[[Array], Array], low: float, high: float, breaks: ArrayLike = (), log_mass: float = 0.0
    ) -> float:
        """The integral of f(x) dF(x) / mass: on each side of the median, of f(x) exp(-h) over h = -log(tail)."""
        marks = np.concatenate([[low, high], kinks := self._kinks(), np.ravel(breaks)])
        below, above = (-self._tail(marks, upper) for upper in (False, True))
        first, last = np.maximum([below[1], above[0]], np.log(2)), np.array([below[0], above[1]])
        at_infinity = 0.0
        if high == np.inf and self._log_never > -np.inf:
            at_infinity = f(np.array([np.inf]))[0] * np.exp(self._log_never - log_mass)
            if not np.isfinite(at_infinity):
                return at_infinity
            first[0], last[1] = max(first[0], 1e-10 - float(log1mexp(self._log_never))), -self._log_never - 1e-10

        def integrand(h: Array, upper: Array) -> tuple[Array, Array]:
            other = log1mexp(-h)
            x = self._quantile(np.where(upper, other, -h), np.where(upper, -h, other))
            if len(rows := np.flatnonzero(np.isin(x, kinks))):  # rounding may land on the last moment of a pause
                x[rows] = np.where(self._logpdf(x[rows]) > -np.inf, x[rows], x[rows] + 4 * np.abs(np.spacing(x[rows])))
            values = np.full(len(x), np.nan)
            if np.any(known := np.isfinite(x)):
                values[known] = f(x[known])
            return np.where(values == 0, LOG_ZERO, np.log(np.abs(values)) - h - log_mass), np.sign(values)

        self._require_known("distribution function", marks[:2], first + last)
        reach = np.minimum(last, np.maximum(self._depths, first + 40))
        sides = np.flatnonzero(first < reach)
        marks = np.array([below[2:], above[2:]])[sides]
        first, reach, open_end = first[sides], reach[sides], (reach < last)[sides]
        halves = integrate_logs(
            lambda h, k: integrand(h, sides[k]), first, first, reach, marks, open_end, rtol=self._tolerance
        )
        return float(halves.sum() + at_infinity)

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
            The ends of the range of integration. By default they are those of the support.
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
        lower, upper = (self._tail(np.array([low, high]), side) for side in (False, True))
        log_mass = float(log_sub(lower[1], lower[0]) if lower[0] < upper[0] else log_sub(upper[0], upper[1]))
        if log_mass == -np.inf:
            return np.float64(np.nan if conditional else 0.0)
        f, breaks = vectorised(func or np.positive), () if points is None else points
        return np.float64(self._expect(f, low, high, breaks, log_mass if conditional else 0.0))

    @quiet
    def entropy(self) -> np.float64:
        """The differential entropy, which is the mean of ``-logpdf(X)``."""

        def surprise(x: Array) -> Array:  # x cannot be told from an end of the support once it has reached it
            values = np.full(len(x), np.nan)
            if np.any(inside := (x > self.a) & (x < self.b)):
                values[inside] = -self._logpdf(x[inside])
            return np.where(np.isfinite(values), values, np.nan)

        return np.float64(self._expect(surprise, *self._ends))
