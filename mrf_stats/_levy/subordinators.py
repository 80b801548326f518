"""Subordinators and their Bernstein functions, as users write them."""

import numbers
import operator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import EXPONENT, HALF_LINE, NON_NEGATIVE, POSITIVE, brief, within
from .._core.errors import WrongTypeError
from .._core.parameters import Block, bounded
from .._core.types import Array, Values
from .._hazards.base import LINEAR, CumulativeHazard
from .._hazards.curves import Curve
from .._numerics.logspace import quiet
from .measures import Atoms, Measure, TemperedStable
from .tabulated import Tabulated


class Part(NamedTuple):
    """One independent summand of a subordinator: jumps or a drift, on a clock or self-similar."""

    jumps: Measure | None
    drift: float = 0.0
    clock: CumulativeHazard = LINEAR
    hurst: float | None = None

    def psi(self, x: Array) -> Array:
        return self.drift * np.asarray(x) if self.jumps is None else self.jumps.psi(x)

    @property
    def is_levy(self) -> bool:
        return self.clock == LINEAR and self.hurst is None


class Undefined(NotImplementedError, ValueError):
    """A user's subordinator lacks a method that this computation needs."""


class Subordinator(Block):
    """A non-decreasing process with independent increments, known by its Bernstein function.

    Call it for its exponent, and combine it with ``*``, ``+``, `on_clock` and `sato`.
    Subclass it to define your own, with methods that take and return arrays:

    ============================  =========================================================
    to use                        define
    ============================  =========================================================
    ``sf`` (MOExponential, F1)    `psi`
    ``pdf`` and ``rvs`` as well   `levy_density`
    anything in ``MSMVE_F2``      `stieltjes_density`
    ============================  =========================================================

    A density is tabulated once and must reproduce `psi` to 1e-8, the accuracy of what rests on it.

    Examples
    --------
    >>> import numpy as np
    >>> from mrf_stats import MOExponential, Subordinator
    >>> class UniformJumps(Subordinator):
    ...     def psi(self, x):
    ...         return 1 + np.expm1(-x) / x
    ...     def levy_density(self, u):
    ...         return 1.0 * (u < 1)
    >>> round(float(MOExponential(2, UniformJumps()).tie_probability()), 6)
    0.296109
    """

    __array_ufunc__ = None  # so that a numpy scalar times a subordinator reaches __rmul__

    def psi(self, x: Array) -> Array:
        """The Bernstein function at ``x > 0``: minus the log Laplace transform at time 1."""
        if not self._is_built_in():
            raise self._undefined("psi(x)")
        return np.asarray(self(x))

    def levy_density(self, u: Array) -> Array:
        """For a subclass to define: g in psi(x) = drift x + integral of (1 - exp(-u x)) g(u) du."""
        raise self._undefined("levy_density(u)")

    def stieltjes_density(self, s: Array) -> Array:
        """For a subclass to define: g in psi(x) = drift x + integral of x / (x + s) g(s) ds."""
        raise self._undefined("stieltjes_density(s)")

    def _undefined(self, method: str) -> Undefined:
        return Undefined(f"{type(self).__name__} does not define {method}, which this needs; add it to the class.")

    @quiet
    def __call__(self, x: ArrayLike, t: ArrayLike = 1.0) -> Values:
        """-log E exp(-x S(t)); at the default ``t`` that is psi(x)."""
        x, t = within("x", x, HALF_LINE, allow_nan=True), within("t", t, NON_NEGATIVE)
        exponents = (
            part.psi(x) * part.clock._cumulative(t) if part.hurst is None else part.psi(x * t**part.hurst)
            for part in self._parts()
        )
        return sum(exponents, np.zeros(np.broadcast_shapes(x.shape, t.shape)))[()]

    def __mul__(self, factor: float) -> "Subordinator":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        product = Scaled(factor, self)
        return Scaled(product.multiplier * self.multiplier, self.base) if isinstance(self, Scaled) else product

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Subordinator":
        return self * (1 / divisor)

    def __add__(self, other: "Subordinator") -> "Subordinator":
        return Sum(self, other) if isinstance(other, Subordinator) else NotImplemented

    def __radd__(self, other: int) -> "Subordinator":
        return self if other == 0 else NotImplemented  # the start of the built-in sum

    def on_clock(self, curve: Curve) -> "Subordinator":
        """The additive subordinator with exponent psi(x) times the curve's cumulative hazard.

        Examples
        --------
        >>> from mrf_stats import HazardCurve, Stable
        >>> float(Stable(0.5).on_clock(HazardCurve([1, 2], [1, 3]))(4, t=2))
        8.0
        """
        return OnClock(self, curve)

    def sato(self, h: float) -> "Subordinator":
        """The self-similar additive subordinator with exponent psi(x t^h); self-decomposable laws only.

        Examples
        --------
        >>> from mrf_stats import Stable
        >>> float(Stable(0.5).sato(2)(4, t=3))
        6.0
        """
        return Sato(self, h)

    def _with_multipliers(self, multiplier: float = 1.0) -> "Subordinator":
        """A multiple of this in which every summand has one number for its speed, as a fit needs."""
        return Scaled(multiplier, self)

    @quiet
    def _parts(self) -> list[Part]:
        """The independent summands: psi(x) is the sum of drift * x + the integral of (1 - exp(-x u)) nu(du)."""
        values = np.asarray(self.psi(2.0 ** np.arange(-8, 9)), dtype=float)
        slopes = np.diff(values, prepend=0) / np.diff(2.0 ** np.arange(-8, 9), prepend=0)
        if not (values[0] > 0 and np.all(slopes >= -1e-9) and np.all(np.diff(slopes) <= 1e-7 * slopes[0])):
            raise ValueError(
                f"{type(self).__name__}.psi is no Bernstein function: make it positive, rising and concave."
            )
        return [Part(Tabulated(self))]

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"


@dataclass(frozen=True)
class Stable(Subordinator):
    """psi(x) = x^alpha.

    Parameters
    ----------
    alpha : float
        In (0, 1]; smaller means larger jumps and stronger dependence, and 1 is a unit drift.

    Examples
    --------
    >>> from mrf_stats import Stable
    >>> float(Stable(0.5)(9))
    3.0
    """

    alpha: float = bounded(EXPONENT)

    def _parts(self) -> list[Part]:
        return [Part(TemperedStable(self.alpha, self.alpha, 0.0)) if self.alpha < 1 else Part(None, 1.0)]


@dataclass(frozen=True)
class Gamma(Subordinator):
    """psi(x) = log(1 + x / beta).

    Parameters
    ----------
    beta : float
        Positive; smaller means larger jumps and stronger dependence.

    Examples
    --------
    >>> from mrf_stats import Gamma
    >>> round(float(Gamma(1)(1)), 4)
    0.6931
    """

    beta: float = bounded(POSITIVE)

    def _parts(self) -> list[Part]:
        return [Part(TemperedStable(1.0, 0.0, self.beta))]


@dataclass(frozen=True)
class InverseGaussian(Subordinator):
    """psi(x) = sqrt(2 x + eta^2) - eta.

    Parameters
    ----------
    eta : float
        Positive; smaller means larger jumps and stronger dependence.

    Examples
    --------
    >>> from mrf_stats import InverseGaussian
    >>> round(float(InverseGaussian(1)(4)), 10)
    2.0
    """

    eta: float = bounded(POSITIVE)

    def _parts(self) -> list[Part]:
        return [Part(TemperedStable(0.5**0.5, 0.5, self.eta**2 / 2))]


@dataclass(frozen=True)
class CompoundPoisson(Subordinator):
    """psi(x) = x / (x + a): exponential jumps at unit rate.

    Parameters
    ----------
    a : float
        The positive rate of the jump sizes; smaller means stronger dependence.

    Examples
    --------
    >>> from mrf_stats import CompoundPoisson
    >>> float(CompoundPoisson(3)(1))
    0.25
    """

    a: float = bounded(POSITIVE)

    def _parts(self) -> list[Part]:
        return [Part(TemperedStable(self.a, -1.0, self.a))]


@dataclass(frozen=True)
class Poisson(Subordinator):
    """psi(x) = 1 - exp(-jump x): equal jumps at unit rate.

    Parameters
    ----------
    jump : float
        The positive jump size; larger means stronger dependence.

    Examples
    --------
    >>> from mrf_stats import Poisson
    >>> round(float(Poisson(1)(1)), 4)
    0.6321
    """

    jump: float = bounded(POSITIVE)

    def _parts(self) -> list[Part]:
        return [Part(Atoms(np.log([self.jump]), np.zeros(1)))]


@dataclass(frozen=True)
class Drift(Subordinator):
    """psi(x) = rate x: hazard without dependence.

    Parameters
    ----------
    rate : float
        Non-negative.

    Examples
    --------
    >>> from mrf_stats import Drift, Stable
    >>> float((Drift(2) + Stable(0.5))(4))
    10.0
    """

    rate: float = bounded(NON_NEGATIVE, per_time=True)
    _is_frailty = True

    def _with_multipliers(self, multiplier: float = 1.0) -> Subordinator:
        return Drift(multiplier * self.rate)

    def _parts(self) -> list[Part]:
        return [Part(None, self.rate)] if self.rate else []


def require_subordinator(name: str, value: object) -> None:
    if not isinstance(value, Subordinator):
        raise WrongTypeError(f"{name}={brief(value)} is not a subordinator; pass one such as Gamma(1.0).")


def levy_parts(subordinator: Subordinator, purpose: str) -> list[Part]:
    require_subordinator("subordinator", subordinator)
    parts = subordinator._parts()
    if not all(part.is_levy for part in parts):
        raise ValueError(f"{purpose} needs a Lévy subordinator, but {subordinator!r} is time-changed; use its base.")
    return parts


def _operand(subordinator: Subordinator) -> str:
    return f"({subordinator!r})" if isinstance(subordinator, Scaled | Sum) else repr(subordinator)


@dataclass(frozen=True, repr=False)
class Scaled(Subordinator):
    multiplier: float = bounded(NON_NEGATIVE, per_time=True)
    base: Subordinator  # type: ignore[misc]

    def _with_multipliers(self, multiplier: float = 1.0) -> Subordinator:
        return self.base._with_multipliers(multiplier * self.multiplier)

    def _parts(self) -> list[Part]:
        c = self.multiplier
        parts = self.base._parts() if c else []
        return [part._replace(jumps=part.jumps and part.jumps.scaled(c), drift=part.drift * c) for part in parts]

    def _recipe(self) -> tuple[object, ...]:
        return operator.mul, (self.multiplier, self.base)

    def __repr__(self) -> str:
        return f"{self.multiplier!r} * {_operand(self.base)}"


@dataclass(frozen=True, repr=False)
class Sum(Subordinator):
    first: Subordinator
    second: Subordinator

    def _with_multipliers(self, multiplier: float = 1.0) -> Subordinator:
        return self.first._with_multipliers(multiplier) + self.second._with_multipliers(multiplier)

    def _parts(self) -> list[Part]:
        return self.first._parts() + self.second._parts()

    def _recipe(self) -> tuple[object, ...]:
        return operator.add, (self.first, self.second)

    def __repr__(self) -> str:
        return f"{self.first!r} + {self.second!r}"


@dataclass(frozen=True, repr=False)
class OnClock(Subordinator):
    base: Subordinator
    curve: Curve

    def __post_init__(self) -> None:
        if not isinstance(self.curve, Curve):
            raise WrongTypeError(f"curve={brief(self.curve)} is not a curve; pass a HazardCurve.")
        levy_parts(self.base, "on_clock")

    def _with_multipliers(self, multiplier: float = 1.0) -> Subordinator:
        return self if multiplier == 1 and self.curve._numbers() else multiplier * self

    def _parts(self) -> list[Part]:
        return [part._replace(clock=self.curve) for part in self.base._parts()]

    def _recipe(self) -> tuple[object, ...]:
        return operator.methodcaller("on_clock", self.curve), (self.base,)

    def __repr__(self) -> str:
        return f"{_operand(self.base)}.on_clock({self.curve!r})"


@dataclass(frozen=True, repr=False)
class Sato(Subordinator):
    base: Subordinator
    h: float = bounded(POSITIVE)

    def __post_init__(self) -> None:
        super().__post_init__()
        for part in levy_parts(self.base, "sato"):
            if part.jumps and not (isinstance(part.jumps, TemperedStable) and part.jumps.alpha >= 0):
                raise ValueError(
                    f"sato needs a law known to be self-decomposable, and {self.base!r} is not; "
                    "use Stable, Gamma, InverseGaussian or Drift, or on_clock instead."
                )

    def _parts(self) -> list[Part]:
        return [part._replace(hurst=self.h) for part in self.base._parts()]

    def _recipe(self) -> tuple[object, ...]:
        return operator.methodcaller("sato", self.h), (self.base,)

    def __repr__(self) -> str:
        return f"{_operand(self.base)}.sato({self.h!r})"
