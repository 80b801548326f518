"""The cumulative hazard of a scipy distribution."""

import copy
import copyreg
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import stats

from .._core.checks import brief
from .._core.errors import InfeasibleError, WrongTypeError
from .._core.types import Array
from .._numerics.logspace import log1mexp
from .base import CumulativeHazard
from .scipy_tails import FarTail, Function, attempt

Frozen: TypeAlias = Any  # scipy has no public class for a frozen law, old or new

# The probability of each far tail. Down to the first even 1 - cdf has eleven digits; the second is used if ppf fails.
_FAR_TAIL_PROBABILITIES = 1e-5, 1e-3
_OUTER_PROBABILITY = 1e-3  # of each outer part of the support, as `ScipyHazard._is_outer` marks it

# A far tail needs room among the floats: its start must be this far from the support's end, and not near overflow.
_LEAST_TAIL_WIDTH, _LEAST_RELATIVE_TAIL_WIDTH = 1e-280, 1e-7
_GREATEST_TAIL_START = 1e280

# What scipy's frozen laws, and its newer objects such as stats.Normal, call the same five functions.
_OLDER_NAMES = ("logpdf", "cdf", "logsf", "ppf", "isf")
_NEWER_NAMES = ("logpdf", "cdf", "logccdf", "icdf", "iccdf")


class OwnLaw(ABC):
    """What a univariate law of this package adds to scipy's methods, when it is passed in place of a scipy law."""

    @abstractmethod
    def _kinks(self) -> Array:
        """The points at which the density may jump."""

    @property
    @abstractmethod
    def _has_atom(self) -> bool:
        """Whether some finite value has a positive probability."""

    @abstractmethod
    def _call(self) -> tuple[object, str, tuple[object, ...]]:
        """The model, its method and the arguments that made this law."""


class ScipyRecipe(NamedTuple):
    """One of scipy's named families, with its parameters."""

    name: str
    shapes: tuple[float, ...]
    place: dict[str, float]  # loc and scale

    def freeze(self) -> Frozen:
        """The frozen scipy distribution that this describes."""
        return getattr(stats, self.name)(*self.shapes, **self.place)


def shape_names(family: stats.rv_continuous) -> list[str]:
    """The names of a family's shape parameters, in order."""
    return (family.shapes or "").replace(",", " ").split()


def _recipe_of(family: object, given: Mapping[str, Any]) -> ScipyRecipe | None:
    """The name, shapes, loc and scale of ``family`` with the ``given`` parameters.

    None unless scipy.stats has that family by its name.
    """
    if not isinstance(family, stats.rv_continuous) or type(vars(stats).get(family.name)) is not type(family):
        return None
    place = {"loc": float(given.get("loc", 0.0)), "scale": float(given.get("scale", 1.0))}
    return ScipyRecipe(family.name, tuple(float(given[name]) for name in shape_names(family)), place)


def _newer_recipe(law: Frozen) -> ScipyRecipe | None:
    """The name and parameters of the classic scipy family that equals a newer object like ``stats.Normal``, or None.

    Only private attributes tell what arithmetic or ``make_distribution`` began with; without them it is unknown.
    """
    kind = type(law)
    if isinstance(law, stats.Normal):
        return _recipe_of(stats.norm, {"loc": law.mu, "scale": law.sigma})
    if isinstance(law, stats.Uniform):
        return _recipe_of(stats.uniform, {"loc": law.a, "scale": law.b - law.a})
    if kind is getattr(stats, "Logistic", None):
        return _recipe_of(stats.logistic, {})
    if kind.__name__ == "ShiftedScaledDistribution":
        inner = _newer_recipe(getattr(law, "_dist", None))
        if inner is None or law.scale < 0:
            return None
        loc = float(law.loc) + float(law.scale) * inner.place["loc"]
        scale = float(law.scale) * inner.place["scale"]
        return inner._replace(place={"loc": loc, "scale": scale})
    family = getattr(vars(kind).get("_pdf_formula"), "__self__", None)  # what make_distribution was given
    if isinstance(family, stats.rv_continuous):
        return _recipe_of(family, {name: getattr(law, name) for name in shape_names(family)})
    return None


def scipy_recipe(frozen: Frozen) -> ScipyRecipe | None:
    """The name and parameters of a law that is one of scipy's named ones; None for any other object."""
    if isinstance(frozen, OwnLaw):
        return None
    family = getattr(frozen, "dist", None)
    if not isinstance(family, stats.rv_continuous):
        return _newer_recipe(frozen)
    positional = dict(zip([*shape_names(family), "loc", "scale"], frozen.args))
    return _recipe_of(family, positional | frozen.kwds)


def _normals_in(part: object) -> Iterator[Frozen]:
    """Each ``stats.Normal`` inside a law, such as a mixture's components, by a search through its attributes."""
    if type(part) is stats.Normal:
        yield part
    elif isinstance(part, list | tuple):
        for entry in part:
            yield from _normals_in(entry)
    elif hasattr(part, "logpdf") and not isinstance(part, type | stats.rv_continuous):
        yield from _normals_in(list(getattr(part, "__dict__", {}).values()))


def _picklable_normal(normal: Frozen) -> Frozen:
    """A copy of a ``stats.Normal`` that tells pickle its parameters, and loads as a plain ``stats.Normal``.

    scipy's own pickle calls ``Normal.__new__`` without them, which silently gives the standard normal.
    """
    twin = object.__new__(stats.Normal)
    state = copy.deepcopy(dict(vars(normal)), {id(normal): twin})  # its cached bound methods must be the twin's
    state.pop("__reduce_ex__", None)
    recipe = copyreg.__newobj__, (stats.Normal, normal.mu, normal.sigma), state  # type: ignore[attr-defined]
    vars(twin).update(state, __reduce_ex__=lambda protocol: recipe)  # on this object alone, not on scipy's class
    return twin


def _with_picklable_normals(law: Frozen) -> Frozen:
    """``law``, or a copy of it in which each ``stats.Normal`` survives a pickle."""
    replacements = {id(normal): _picklable_normal(normal) for normal in _normals_in(law)}
    return copy.deepcopy(law, replacements) if replacements else law


def _method_names(frozen: Frozen) -> tuple[str, ...] | None:
    """A continuous law's names for logpdf, cdf, logsf, ppf and isf; None for any other object."""
    class_names = {kind.__name__ for kind in type(frozen).__mro__}
    if isinstance(frozen, type | stats.rv_continuous) or "DiscreteDistribution" in class_names:
        return None
    for names in (_OLDER_NAMES, _NEWER_NAMES):
        if all(hasattr(frozen, name) for name in (*names, "support")):
            return names
    return None


def is_continuous_law(value: object) -> bool:
    """Whether the value has the methods of a frozen continuous law, or is a scipy family without shapes."""
    return _method_names(value) is not None or (isinstance(value, stats.rv_continuous) and not value.shapes)


def _tail_start(quantile: float, end: float) -> float:
    """Where a law's far tail, which is computed apart from its body, starts: at ``quantile``.

    If floats cannot resolve that tail, it is the support's ``end`` instead, which leaves the tail empty.
    """
    is_wide = _LEAST_TAIL_WIDTH + _LEAST_RELATIVE_TAIL_WIDTH * abs(quantile) < abs(end - quantile)
    return float(quantile if is_wide and abs(quantile) < _GREATEST_TAIL_START else end)


class _LawBody(NamedTuple):
    """The central range of a law, in which scipy's own functions are trusted. A far tail lies on each side of it."""

    low: float
    median: float
    high: float
    tail_probability: float  # of each far tail

    def bound(self, upper: bool) -> float:
        return self.high if upper else self.low


class ScipyHazard(CumulativeHazard):
    """The cumulative hazard -log sf of a scipy distribution, as used for margins, baselines and curves.

    scipy answers for the body of the law. Each far tail is a `FarTail`, built when a point first falls in it.
    ``name`` is the argument to blame in errors, and a ``lifetime`` must not be negative.
    """

    def __init__(self, name: str, frozen: Frozen, lifetime: bool = True) -> None:
        if isinstance(frozen, stats.rv_continuous) and not frozen.shapes:
            frozen = frozen()
        names = _method_names(frozen)
        if names is None:
            raise WrongTypeError(
                f"{name}={brief(frozen)} is not a frozen continuous distribution; "
                "pass one such as scipy.stats.weibull_min(1.5), or a HazardCurve."
            )
        if isinstance(frozen, OwnLaw) and frozen._has_atom:
            raise ValueError(f"{name}={brief(frozen)} has a value of positive probability; pass a continuous law.")
        low, high = frozen.support()
        if np.ndim(low) or not low < high:
            raise ValueError(f"{name} has invalid or array-valued parameters; freeze it with single valid values.")
        recipe = scipy_recipe(frozen)
        if recipe and recipe.name == "vonmises":  # scipy repeats it along the whole line
            low, high = recipe.place["loc"] + recipe.place["scale"] * np.array([-np.pi, np.pi])
        if lifetime and low < 0:
            raise ValueError(f"{name} has support from {low:g}; use a law on (0, inf), since it is a lifetime.")
        self.frozen = frozen
        self.support = float(low), float(high)
        self._scipy_logpdf, self._cdf, self._logsf, self._ppf, self._isf = (getattr(frozen, method) for method in names)
        self._tails: dict[bool, FarTail] = {}

    @property
    def is_ours(self) -> bool:
        """Whether the law is a curve or a univariate law of this package, which may never fail, and not scipy's."""
        return isinstance(self.frozen, OwnLaw | CumulativeHazard)

    @property
    def picklable(self) -> Frozen:
        """An equal law that survives a pickle, which cannot find the classes of ``make_distribution`` by name."""
        is_importable = hasattr(self.frozen, "dist") or isinstance(self.frozen, stats.Normal | stats.Uniform)
        recipe = None if is_importable else scipy_recipe(self.frozen)
        return recipe.freeze() if recipe else _with_picklable_normals(self.frozen)

    def __reduce__(self) -> tuple[type, tuple[Frozen, ...]]:
        return ScipyHazard, ("frozen", self.picklable, False)

    @cached_property
    def _identity(self) -> object:
        """What equality compares: the scipy family's name and parameters if known, else the law or a description of it.

        scipy's newer objects compare by address, and their text rounds some numbers, so quantiles are added to it.
        """
        recipe = scipy_recipe(self.frozen)
        if recipe:
            return recipe
        if _method_names(self.frozen) == _OLDER_NAMES:
            return self.frozen
        return repr(self.frozen), self._body

    def __eq__(self, other: object) -> bool:
        return bool(self._identity == other._identity) if isinstance(other, ScipyHazard) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.support)

    def __repr__(self) -> str:
        """A call such as ``gamma(2, scale=3)`` for a named family, and otherwise scipy's own text."""
        recipe = scipy_recipe(self.frozen)
        if recipe is None:
            return " ".join(str(self.frozen).split()) if hasattr(self.frozen, "icdf") else repr(self.frozen)
        defaults = {"loc": 0, "scale": 1}
        arguments = [f"{shape:g}" for shape in recipe.shapes]
        arguments += [f"{key}={value:g}" for key, value in recipe.place.items() if value != defaults[key]]
        return f"{recipe.name}({', '.join(arguments)})"

    @cached_property
    def _body(self) -> _LawBody:
        """The central range between two extreme quantiles, in which scipy's functions are trusted, with the median.

        It reaches to the end of the support on a side where floats cannot resolve the tail.
        """
        for probability in _FAR_TAIL_PROBABILITIES:
            low, median, high = attempt(self._ppf, np.array([probability, 0.5, 1 - probability]))
            if low <= median <= high:
                start, end = self.support
                return _LawBody(_tail_start(low, start), float(median), _tail_start(high, end), probability)
        raise InfeasibleError(f"scipy cannot compute the quantiles of {self!r}; use less extreme parameters.")

    def _scipy_log_tail(self, upper: bool) -> Function:
        """scipy's own function for log sf if ``upper``, and otherwise for log cdf."""
        return self._logsf if upper else getattr(self.frozen, "logcdf", lambda x: np.log(self._cdf(x)))

    def _far_tail(self, upper: bool) -> FarTail:
        """The object that evaluates the law beyond its extreme upper or lower quantile, where scipy may be inaccurate.

        It is built on first use.
        """
        if upper not in self._tails:
            self._tails[upper] = FarTail(
                repr(self),
                self._scipy_logpdf,
                self._scipy_log_tail(upper),
                median=self._body.median,
                start=self._body.bound(upper),
                end=self.support[upper],
            )
        return self._tails[upper]

    def _far_tails_holding(self, t: Array) -> Iterator[tuple[FarTail, Array]]:
        """For each far tail with some of the points ``t``, the object that evaluates it and a mask of those points.

        A far tail lies beyond an extreme quantile, where scipy may be inaccurate.
        """
        start, end = self.support
        for upper, low, high in ((False, start, self._body.low), (True, self._body.high, end)):
            in_tail = (t > low) & (t < high)
            if in_tail.any():
                yield self._far_tail(upper), in_tail

    @cached_property
    def _inner_range(self) -> Array:
        """The two quantiles that leave out a thousandth of the probability on each side."""
        return attempt(self._ppf, np.array([_OUTER_PROBABILITY, 1 - _OUTER_PROBABILITY]))

    def _is_outer(self, t: Array, upper: bool) -> Array:
        """Whether each point is in the support, and in the last thousandth of the probability on one side."""
        low, high = (self._inner_range[1], self.support[1]) if upper else (self.support[0], self._inner_range[0])
        return (t > low) & (t < high)

    def _is_noise(self, t: Array) -> Array:
        """Whether each point lies so far out in a tail that scipy's density has fewer than six digits there."""
        is_noise = np.zeros(t.shape, bool)
        for tail, in_tail in self._far_tails_holding(t):
            is_noise[in_tail] = tail.is_noise(t[in_tail])
        return is_noise

    def _log_tails(self, t: Array) -> tuple[Array, Array]:
        """log cdf(t) and log sf(t). The smaller of the two is computed, and the larger follows from it."""
        t = np.asarray(t)
        is_upper = t > self._body.median
        log_smaller = np.where(np.isnan(t), np.nan, -np.inf)
        in_body = (t > self.support[0]) & (t < self.support[1])
        for tail, in_tail in self._far_tails_holding(t):
            log_smaller[in_tail] = tail.log_probability(t[in_tail])
            in_body = in_body & ~in_tail
        in_upper_body = in_body & is_upper
        if in_upper_body.any():
            log_smaller[in_upper_body] = self._logsf(t[in_upper_body])
        in_lower_body = in_body & ~is_upper
        if in_lower_body.any():
            log_smaller[in_lower_body] = np.log(self._cdf(t[in_lower_body]))
        log_larger = np.log1p(-np.exp(log_smaller))
        return np.where(is_upper, log_larger, log_smaller), np.where(is_upper, log_smaller, log_larger)

    def _logpdf(self, t: Array) -> Array:
        """The log density: scipy's own, except where it fails in a far tail."""
        t = np.asarray(t)
        log_density = np.where(np.isnan(t), np.nan, -np.inf)
        is_plain = np.isfinite(t)
        for tail, in_tail in self._far_tails_holding(t):
            log_density[in_tail] = tail.logpdf(t[in_tail])
            is_plain = is_plain & ~in_tail
        log_density[is_plain] = self._scipy_logpdf(t[is_plain])
        return log_density

    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        """The points with these values of log cdf and log sf. Each is found from the smaller of the two."""
        is_upper = log_sf < log_cdf
        log_smaller = np.asarray(np.minimum(log_cdf, log_sf))
        support_end = np.where(is_upper, self.support[1], self.support[0])
        t = np.where(np.isnan(log_smaller), np.nan, support_end)
        for upper, scipy_inverse in ((False, self._ppf), (True, self._isf)):
            on_side = (is_upper == upper) & (log_smaller > -np.inf)
            has_far_tail = self._body.bound(upper) != self.support[upper]
            in_tail = on_side & (log_smaller < np.log(self._body.tail_probability)) & has_far_tail
            if np.any(in_tail):
                t[in_tail] = self._far_tail(upper).quantile(log_smaller[in_tail])
            in_body = on_side & ~in_tail
            if np.any(in_body):
                t[in_body] = scipy_inverse(np.exp(log_smaller[in_body]))
        return t

    def _cumulative(self, t: Array) -> Array:
        _, log_sf = self._log_tails(t)
        return 0.0 - log_sf

    def _log_rate(self, t: Array) -> Array:
        """log(pdf(t) / sf(t)); -inf where the density is 0. Far in the upper tail, cancellation is guarded against."""
        t = np.asarray(t)
        log_density = self._logpdf(t)
        hazard = self._cumulative(t)
        log_rate = np.where(log_density == -np.inf, -np.inf, log_density + hazard)
        in_tail = (t > self._body.high) & (t < self.support[1])
        if in_tail.any():
            log_rate[in_tail] = self._far_tail(upper=True).log_rate(t[in_tail], hazard[in_tail])
        return log_rate

    def _inverse(self, hazard: Array) -> Array:
        return self._quantile(log_cdf=log1mexp(-hazard), log_sf=-hazard)

    def _knots(self) -> Array:
        """The positive and finite ones among the ends of the support, and the kinks of a law of this package."""
        points = np.union1d(self.support, self.frozen._kinks() if isinstance(self.frozen, OwnLaw) else [])
        return points[(points > 0) & (points < np.inf)]
