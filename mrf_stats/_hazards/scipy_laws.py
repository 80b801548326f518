"""The cumulative hazard of a scipy distribution."""

import copy
import copyreg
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

_FAR = 1e-5, 1e-3  # down to the first even 1 - cdf has eleven digits; the second is for when ppf fails there
_OLDER_NAMES = ("logpdf", "cdf", "logsf", "ppf", "isf")
_NEWER_NAMES = ("logpdf", "cdf", "logccdf", "icdf", "iccdf")


class ScipyRecipe(NamedTuple):
    """One of scipy's named families, with its parameters."""

    name: str
    shapes: tuple[float, ...]
    place: dict[str, float]  # loc and scale

    def freeze(self) -> Frozen:
        return getattr(stats, self.name)(*self.shapes, **self.place)


def shape_names(family: stats.rv_continuous) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


def _recipe_of(family: object, given: Mapping[str, Any]) -> ScipyRecipe | None:
    if not isinstance(family, stats.rv_continuous) or type(vars(stats).get(family.name)) is not type(family):
        return None
    place = {"loc": float(given.get("loc", 0.0)), "scale": float(given.get("scale", 1.0))}
    return ScipyRecipe(family.name, tuple(float(given[name]) for name in shape_names(family)), place)


def _newer_recipe(law: Frozen) -> ScipyRecipe | None:
    """Only private attributes tell what arithmetic or ``make_distribution`` began with; without them it is unknown."""
    kind = type(law)
    if isinstance(law, stats.Normal):
        return _recipe_of(stats.norm, {"loc": law.mu, "scale": law.sigma})
    if isinstance(law, stats.Uniform):
        return _recipe_of(stats.uniform, {"loc": law.a, "scale": law.b - law.a})
    if kind is getattr(stats, "Logistic", None):
        return _recipe_of(stats.logistic, {})
    if kind.__name__ == "ShiftedScaledDistribution":
        if (inner := _newer_recipe(getattr(law, "_dist", None))) is None or law.scale < 0:
            return None
        loc, scale = (float(law.scale) * inner.place[key] for key in ("loc", "scale"))
        return inner._replace(place={"loc": float(law.loc) + loc, "scale": scale})
    if isinstance(family := getattr(vars(kind).get("_pdf_formula"), "__self__", None), stats.rv_continuous):
        return _recipe_of(family, {name: getattr(law, name) for name in shape_names(family)})
    return None


def scipy_recipe(frozen: Frozen) -> ScipyRecipe | None:
    """The name and parameters of a law that is one of scipy's named ones; None for any other object."""
    if not isinstance(family := getattr(frozen, "dist", None), stats.rv_continuous):
        return _newer_recipe(frozen)
    return _recipe_of(family, dict(zip([*shape_names(family), "loc", "scale"], frozen.args)) | frozen.kwds)


def _normals_in(part: object) -> Iterator[Frozen]:
    """Each ``stats.Normal`` that a law is made of, as a mixture or a truncation is."""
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
    """What a continuous law calls its functions; None for any other object."""
    kinds = {kind.__name__ for kind in type(frozen).__mro__}
    if isinstance(frozen, type | stats.rv_continuous) or "DiscreteDistribution" in kinds:
        return None
    offered = (names for names in (_OLDER_NAMES, _NEWER_NAMES) if all(hasattr(frozen, n) for n in (*names, "support")))
    return next(offered, None)


class ScipyHazard(CumulativeHazard):
    """-log sf of a scipy distribution: the one way in for margins, baselines and curves.

    scipy answers for the body of the law. Each far tail is a `FarTail`, built when a point first falls in it.
    """

    def __init__(self, name: str, frozen: Frozen, lifetime: bool = True) -> None:
        if isinstance(frozen, stats.rv_continuous) and not frozen.shapes:
            frozen = frozen()
        if (names := _method_names(frozen)) is None:
            raise WrongTypeError(
                f"{name}={brief(frozen)} is not a frozen continuous distribution; "
                "pass one such as scipy.stats.weibull_min(1.5)."
            )
        low, high = frozen.support()
        if np.ndim(low) or not low < high:
            raise ValueError(f"{name} has invalid or array-valued parameters; freeze it with single valid values.")
        if (recipe := scipy_recipe(frozen)) and recipe.name == "vonmises":  # scipy repeats it along the whole line
            low, high = recipe.place["loc"] + recipe.place["scale"] * np.array([-np.pi, np.pi])
        if lifetime and low < 0:
            raise ValueError(f"{name} has support from {low:g}; use a law on (0, inf), since it is a lifetime.")
        self.frozen, self.support = frozen, (float(low), float(high))
        self._reported_logpdf, self._cdf, self._logsf, self._ppf, self._isf = (
            getattr(frozen, method) for method in names
        )
        self._tails: dict[bool, FarTail] = {}

    @property
    def picklable(self) -> Frozen:
        """The law as a pickle holds it. The classes that ``make_distribution`` makes have no name to be found by."""
        is_importable = hasattr(self.frozen, "dist") or isinstance(self.frozen, stats.Normal | stats.Uniform)
        if not is_importable and (recipe := scipy_recipe(self.frozen)):
            return recipe.freeze()
        return _with_picklable_normals(self.frozen)

    def __reduce__(self) -> tuple[type, tuple[str, Frozen, bool]]:
        return ScipyHazard, ("frozen", self.picklable, False)

    @cached_property
    def _identity(self) -> object:
        """scipy's newer objects compare by address, and their text rounds some numbers, so quantiles are added."""
        if (recipe := scipy_recipe(self.frozen)) or _method_names(self.frozen) == _OLDER_NAMES:
            return recipe or self.frozen
        return repr(self.frozen), self._body

    def __eq__(self, other: object) -> bool:
        return bool(self._identity == other._identity) if isinstance(other, ScipyHazard) else NotImplemented

    def __hash__(self) -> int:
        return hash(self.support)

    def __repr__(self) -> str:
        if (recipe := scipy_recipe(self.frozen)) is None:
            return " ".join(str(self.frozen).split()) if hasattr(self.frozen, "icdf") else repr(self.frozen)
        name, shapes, place = recipe
        shown = [f"{key}={value:g}" for key, value in place.items() if value != (key == "scale")]
        return f"{name}({', '.join([*(f'{shape:g}' for shape in shapes), *shown])})"

    @cached_property
    def _body(self) -> tuple[float, float, float, float]:
        """Where the body starts, the median, where it ends, and the probability of each far tail.

        The body takes in a tail that floats cannot resolve.
        """
        for level in _FAR:
            low, median, high = attempt(self._ppf, np.array([level, 0.5, 1 - level]))
            if low <= median <= high:
                break
        else:
            raise InfeasibleError(f"scipy cannot compute the quantiles of {self!r}; use less extreme parameters.")
        low, high = (
            x if 1e-280 + 1e-7 * abs(x) < abs(end - x) and abs(x) < 1e280 else end
            for x, end in zip((low, high), self.support)
        )
        return float(low), float(median), float(high), level

    def _reported(self, upper: bool) -> Function:
        return self._logsf if upper else getattr(self.frozen, "logcdf", lambda x: np.log(self._cdf(x)))

    def _tail(self, upper: bool) -> FarTail:
        if upper not in self._tails:
            self._tails[upper] = FarTail(
                repr(self),
                self._reported_logpdf,
                self._reported(upper),
                self._body[1],
                self._body[2 * upper],
                self.support[upper],
            )
        return self._tails[upper]

    def _far(self, t: Array) -> Iterator[tuple[FarTail, Array]]:
        """Each far tail that holds some of the points, with a mask of those."""
        for upper, (low, high) in enumerate([(self.support[0], self._body[0]), (self._body[2], self.support[1])]):
            if (rows := (t > low) & (t < high)).any():
                yield self._tail(bool(upper)), rows

    @cached_property
    def _inner_range(self) -> Array:
        return attempt(self._ppf, np.array([1e-3, 1 - 1e-3]))

    def _is_outer(self, t: Array, upper: bool) -> Array:
        """Whether each point is in the support, and in its last thousandth on one side."""
        low, high = (self._inner_range[1], self.support[1]) if upper else (self.support[0], self._inner_range[0])
        return (t > low) & (t < high)

    def _is_noise(self, t: Array) -> Array:
        noise = np.zeros(t.shape, bool)
        for tail, rows in self._far(t):
            noise[rows] = tail.is_noise(t[rows])
        return noise

    def _log_tails(self, t: Array) -> tuple[Array, Array]:
        """log cdf and log sf, both from the smaller of the two."""
        t = np.asarray(t)
        late, smaller = t > self._body[1], np.where(np.isnan(t), np.nan, -np.inf)
        body = (t > self.support[0]) & (t < self.support[1])
        for tail, rows in self._far(t):
            smaller[rows], body = tail.log_probability(t[rows]), body & ~rows
        if (rows := body & late).any():
            smaller[rows] = self._logsf(t[rows])
        if (rows := body & ~late).any():
            smaller[rows] = np.log(self._cdf(t[rows]))
        larger = np.log1p(-np.exp(smaller))
        return np.where(late, larger, smaller), np.where(late, smaller, larger)

    def _logpdf(self, t: Array) -> Array:
        t = np.asarray(t)
        result, body = np.where(np.isnan(t), np.nan, -np.inf), np.isfinite(t)
        for tail, rows in self._far(t):
            result[rows], body = tail.logpdf(t[rows]), body & ~rows
        result[body] = self._reported_logpdf(t[body])
        return result

    def _quantile(self, log_cdf: Array, log_sf: Array) -> Array:
        late, smaller = log_sf < log_cdf, np.asarray(np.minimum(log_cdf, log_sf))
        t = np.where(np.isnan(smaller), np.nan, np.where(late, self.support[1], self.support[0]))
        for upper, inverse in ((False, self._ppf), (True, self._isf)):
            side = (late == upper) & (smaller > -np.inf)
            if np.any(far := side & (smaller < np.log(self._body[3])) & (self._body[2 * upper] != self.support[upper])):
                t[far] = self._tail(upper).quantile(smaller[far])
            if np.any(rows := side & ~far):
                t[rows] = inverse(np.exp(smaller[rows]))
        return t

    def _cumulative(self, t: Array) -> Array:
        return 0.0 - self._log_tails(t)[1]

    def _log_rate(self, t: Array) -> Array:
        t = np.asarray(t)
        log_density, hazard = self._logpdf(t), self._cumulative(t)
        result = np.where(log_density == -np.inf, -np.inf, log_density + hazard)
        if (far := (t > self._body[2]) & (t < self.support[1])).any():
            result[far] = self._tail(True).log_rate(t[far], hazard[far])
        return result

    def _inverse(self, hazard: Array) -> Array:
        return self._quantile(log1mexp(-hazard), -hazard)

    def _knots(self) -> Array:
        return np.array([end for end in self.support if 0 < end < np.inf])
