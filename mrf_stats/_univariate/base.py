"""The interface of a frozen scipy distribution, built on two log tails and a log density."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core import randomness
from .._core.checks import PROBABILITY, as_floats, integer, within
from .._core.types import Array, Seed, Size
from .._numerics.draws import exponential
from .._numerics.logspace import NEAR_ZERO, limit_at_zero, log1mexp, quiet
from .._numerics.quadrature import integrate_line, integrate_outward

_WIDEST_LOGIT = 46.0


def levels(q: ArrayLike) -> Array:
    """Risk levels, which unlike scipy's ``ppf`` arguments are refused outside [0, 1]."""
    return within("q", q, PROBABILITY, allow_nan=True)


def vectorised(function: Callable[..., Any]) -> Callable[[Array], Array]:
    """A user's function of one number, applied to an array."""

    def apply(x: Array) -> Array:
        try:
            return np.broadcast_to(np.asarray(function(x), dtype=float), x.shape)
        except (TypeError, ValueError):
            return np.vectorize(function, otypes=[float])(x)

    return apply


class DerivedLaw(randomness.Seeded):
    """A law that a model's method returned; that call is its identity and all that a pickle holds."""

    _origin: tuple[Any, str, tuple[Any, ...]] | None = None

    def _made_by(self, parent: randomness.Seeded, method: str, *arguments: Any) -> Self:
        self._origin, self._source = (parent, method, arguments), parent._source
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, DerivedLaw) and (self is other or self._origin == other._origin is not None)

    def __hash__(self) -> int:
        return hash(self._origin)

    def __reduce__(self) -> tuple[Any, ...]:
        assert self._origin is not None
        parent, method, arguments = self._origin
        return operator.methodcaller(method, *arguments), (parent,), {"random_state": self._source}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.random_state = state["random_state"]

    def __repr__(self) -> str:
        if self._origin is None:
            return object.__repr__(self)
        parent, method, arguments = self._origin
        return f"{parent!r}.{method}({', '.join(map(repr, arguments))})"


class UnivariateLaw(DerivedLaw, ABC):
    """A continuous law with the methods of a frozen `scipy.stats` distribution, and risk measures.

    Returned by ``marginal``, ``min``, ``max`` and ``order_statistic``.

    Examples
    --------
    >>> from mrf_stats import Exposure, MOExponential
    >>> first = MOExponential(Exposure.common_shock(2), [1, 2, 1]).min()
    >>> float(first.mean()), round(float(first.cte(0.95)), 4)
    (0.25, 0.9989)
    """

    args: tuple[Any, ...] = ()
    _ends = 0.0, np.inf

    @abstractmethod
    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """log cdf and log sf, for a flat array strictly inside the support."""

    @abstractmethod
    def _logpdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array: ...

    def _kinks(self) -> Array:
        return np.empty(0)

    @property
    def kwds(self) -> dict[str, Any]:
        """Empty, as is ``args``: every parameter is already bound."""
        return {}

    @property
    def a(self) -> float:
        """The lower end of the support."""
        return self._ends[0]

    @property
    def b(self) -> float:
        """The upper end of the support."""
        return self._ends[1]

    def support(self) -> tuple[np.float64, np.float64]:
        """The ends of the support."""
        return np.float64(self.a), np.float64(self.b)

    def _tail(self, x: Array, upper: bool) -> Array:
        result = np.where(np.isnan(x), np.nan, np.where((x >= self.b) == upper, -np.inf, 0.0))
        if np.any(inside := (x > self.a) & (x < self.b)):
            result[inside] = self._log_tails(x[inside])[upper]
        return result

    def _tail_to_integrate(self, x: Array, upper: bool) -> Array:
        """As ``_tail``, but a value near 0 need only be accurate in absolute terms."""
        return self._tail(x, upper)

    @quiet
    def logcdf(self, x: ArrayLike) -> Any:
        """log P(X <= x)."""
        return self._tail(as_floats("x", x), upper=False)[()]

    @quiet
    def logsf(self, x: ArrayLike) -> Any:
        """log P(X > x)."""
        return self._tail(as_floats("x", x), upper=True)[()]

    @quiet
    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)."""
        return np.exp(self.logcdf(x))

    @quiet
    def sf(self, x: ArrayLike) -> Any:
        """P(X > x)."""
        return np.exp(self.logsf(x))

    @quiet
    def logpdf(self, x: ArrayLike) -> Any:
        """The log density."""
        x = as_floats("x", x)
        result = np.where(np.isnan(x), np.nan, -np.inf)
        if np.any(inside := (x > self.a) & (x < self.b)):
            result[inside] = self._logpdf(x[inside])
        if np.any(edge := (x == self.a) & np.isfinite(x)):
            result[edge] = self._logpdf_at_start()
        return result[()]

    def _logpdf_at_start(self) -> float:
        near = np.maximum(self.a + (self._centre[0] - self.a) * NEAR_ZERO, np.nextafter(self.a, np.inf))
        return float(limit_at_zero(self._logpdf(near)))

    @quiet
    def pdf(self, x: ArrayLike) -> Any:
        """The density."""
        return np.exp(self.logpdf(x))

    def _inverse(self, log_cdf: Array, log_sf: Array) -> Any:
        result = np.where(log_cdf == -np.inf, self.a, np.where(log_sf == -np.inf, self.b, np.nan))
        if np.any(inside := np.isfinite(log_cdf + log_sf)):
            result[inside] = self._quantile(np.asarray(log_cdf)[inside], np.asarray(log_sf)[inside])
        return result[()]

    @quiet
    def ppf(self, q: ArrayLike) -> Any:
        """The inverse of `cdf`; NaN outside [0, 1]."""
        q = as_floats("q", q)
        return self._inverse(np.log(q), np.log1p(-q))

    @quiet
    def isf(self, q: ArrayLike) -> Any:
        """The inverse of `sf`; NaN outside [0, 1]."""
        q = as_floats("q", q)
        return self._inverse(np.log1p(-q), np.log(q))

    def median(self) -> Any:
        """The median."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[Any, Any]:
        """The interval with equal tails that holds this probability."""
        tail = (1 - within("confidence", confidence, PROBABILITY, allow_nan=True)) / 2
        return self.ppf(tail), self.isf(tail)

    def _draw(self, n: int, entropy: int) -> Array:
        hazards = exponential(randomness.stream(entropy, 0), n)
        return self._inverse(log1mexp(-hazards), -hazards)

    @quiet
    def rvs(self, size: Size = None, random_state: Seed = None, *, rng: Any = None) -> Any:
        """Exact draws: one number, or an array of shape ``size``."""
        shape = randomness.as_shape(size)
        return self._draw(int(np.prod(shape)), randomness.draw_entropy(self._source, random_state, rng)).reshape(shape)[
            ()
        ]

    @cached_property
    def _centre(self) -> tuple[float, float]:
        """A central point and a typical distance from it."""
        low, middle, high = self.ppf([0.25, 0.5, 0.75])
        if high == np.inf:  # the law may never end, but the integrals still need a unit
            middle = float(next((x for x in self.ppf([0.5, 0.1, 1e-3, 1e-9]) if x < np.inf), 1.0))
            return middle, abs(middle)
        return middle, high - low

    def _excess(self, start: Array, upper: bool, power: int = 1, log_weight: Array | None = None) -> Array:
        """E[|X - start|^power on one side of start], each over an optional weight."""

        def log_tail(x: Array, which: Array) -> Array:
            return self._tail_to_integrate(x, upper) - (0 if log_weight is None else log_weight[which])

        return integrate_outward(log_tail, start, self._ends[upper], self._centre[1], power, self._kinks())

    def _moment_about(self, point: float, order: int) -> float:
        at = np.array([point])
        above = self._excess(at, True, order)[0] if point < self.b else 0.0
        return above + (-1) ** order * (self._excess(at, False, order)[0] if point > self.a else 0.0)

    @cached_property
    def _mean(self) -> float:
        anchor = self.a if self.a > -np.inf else self._centre[0]
        return anchor + self._moment_about(anchor, 1)

    @cached_property
    def _variance(self) -> float:
        return self._moment_about(self._mean, 2) if np.isfinite(self._mean) else abs(self._mean)

    def _shape(self, order: int) -> float:
        """The skewness or the excess kurtosis; NaN where it diverges, as in scipy."""
        central = self._moment_about(self._mean, order) if np.isfinite(self._variance) else np.inf
        return central / self._variance ** (order / 2) - 3 * (order == 4) if np.isfinite(central) else np.nan

    def _raw_moment(self, order: int) -> float:
        return self._moment_about(0.0, order)

    def _tail_mean(self, q: Array) -> Array:
        """The CTE for 0 < q < 1, when the mean is finite."""
        var = self.ppf(q)
        return var + self._excess(var, True, log_weight=np.log1p(-q))

    @quiet
    def mean(self) -> np.float64:
        """The mean; inf where it diverges."""
        return np.float64(self._mean)

    @quiet
    def var(self, q: ArrayLike | None = None) -> Any:
        """The variance; or, given a level ``q``, the `value_at_risk`."""
        return np.float64(self._variance) if q is None else self.value_at_risk(q)

    def std(self) -> Any:
        """The standard deviation."""
        return np.sqrt(self.var())

    @quiet
    def moment(self, order: int) -> np.float64:
        """E[X^order]; inf where it diverges."""
        return np.float64(self._raw_moment(order) if integer("order", order, 0) else 1.0)

    @quiet
    def stats(self, moments: str = "mv") -> Any:
        """Any of mean ("m"), variance ("v"), skewness ("s") and excess kurtosis ("k"), in that order."""
        if not isinstance(moments, str) or not moments or set(moments) - set("mvsk"):
            raise ValueError(f"moments={moments!r} is not allowed; use letters from 'mvsk'.")
        sources = {"m": self.mean, "v": self.var, "s": lambda: self._shape(3), "k": lambda: self._shape(4)}
        found = tuple(np.float64(source()) for letter, source in sources.items() if letter in moments)  # type: ignore[operator]
        return found if len(found) > 1 else found[0]

    def value_at_risk(self, q: ArrayLike) -> Any:
        """The quantile at level ``q``."""
        return self.ppf(levels(q))

    @quiet
    def cte(self, q: ArrayLike) -> Any:
        """The conditional tail expectation E[X given X > VaR_q]; inf where it diverges."""
        q = levels(q)
        result = np.where(q == 1, self.b, np.where(np.isnan(q), np.nan, self._mean))
        if self._mean != np.inf and np.any(inside := (q > 0) & (q < 1)):
            result[inside] = self._tail_mean(q[inside])
        return result[()]

    def _expect(self, f: Callable[[Array], Array], low: float, high: float, breaks: ArrayLike = ()) -> float:
        """The integral of f(x) dF(x), over the log odds of F so that both tails get their due."""

        def logits(x: ArrayLike) -> Array:
            return np.asarray(self.logcdf(x) - self.logsf(x))

        ends, sides = logits([low, high]), np.array([1.0, -1.0])
        middle = float(np.clip(0.0, *ends))
        marks = sides[:, None] * (logits(np.append(self._kinks(), breaks)) - middle)
        reach = np.abs(ends[::-1] - middle)

        def integrand(distance: Array, which: Array) -> Array:
            logit = middle + sides[which] * distance
            log_cdf, log_sf = -np.logaddexp(0, -logit), -np.logaddexp(0, logit)
            return f(self._quantile(log_cdf, log_sf)) * np.exp(log_cdf + log_sf)

        high_ends = np.where(reach == np.inf, _WIDEST_LOGIT, reach)
        return float(integrate_line(integrand, np.zeros(2), 0.0, high_ends, marks, reach == np.inf, 1e-9).sum())

    @quiet
    def expect(
        self,
        func: Callable[..., Any] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
        **quad_options: Any,
    ) -> np.float64:
        """E[func(X)] over (lb, ub), or given that X lies there; of quad's options only ``points`` matters."""
        low, high = (end if bound is None else float(bound) for end, bound in zip(self._ends, (lb, ub)))
        if low > high:
            raise ValueError(f"lb={low:g} is above ub={high:g}; swap them.")
        if high <= self.a or low >= self.b:
            return np.float64(np.nan if conditional else 0.0)
        total = self._expect(vectorised(func) if func else lambda x: x, low, high, quad_options.get("points", ()))
        mass = self.cdf(high) - self.cdf(low) if self.cdf(low) < 0.5 else self.sf(low) - self.sf(high)
        return np.float64(total / mass if conditional else total)

    @quiet
    def entropy(self) -> np.float64:
        """The differential entropy."""
        ends = self.interval(1 - 1e-11)  # further out, x cannot be told from an end of the support
        inside = np.nextafter(self.a, np.inf), np.nextafter(self.b, -np.inf)
        return np.float64(self._expect(lambda x: -self._logpdf(np.clip(x, *inside)), *ends))
