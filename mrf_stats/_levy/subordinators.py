"""Subordinators and their Bernstein functions, as users write them."""

from __future__ import annotations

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
from .._hazards.any_law import as_curve
from .._hazards.base import LINEAR, CumulativeHazard
from .._hazards.curves import Curve
from .._numerics.logspace import quiet
from .measures import Atoms, Measure, TemperedStable
from .tabulated import Tabulated

# A user's psi must be rising and concave at these points, up to a tolerance for rounding.
_CHECK_POINTS = 2.0 ** np.arange(-8, 9)
_FALL_TOLERANCE = 1e-9  # on a slope
_CONVEXITY_TOLERANCE = 1e-7  # on the rise of a slope, relative to the first slope


class Part(NamedTuple):
    """One independent summand of a subordinator: jumps or a drift, on a time scale or self-similar."""

    jumps: Measure | None  # None for a drift
    drift: float = 0.0
    time_scale: CumulativeHazard = LINEAR
    hurst: float | None = None  # the exponent of self-similarity, for a Sato process

    def psi(self, x: Array) -> Array:
        """The Laplace exponent of the drift or the jumps, before any change of time."""
        return self.drift * np.asarray(x) if self.jumps is None else self.jumps.psi(x)

    def exponent_at(self, x: Array, t: Array) -> Array:
        """-log E exp(-x L(t)) for this summand L: psi(x) * time_scale(t), or psi(x t^hurst) if it is self-similar."""
        if self.hurst is None:
            return self.psi(x) * self.time_scale._cumulative(t)
        return self.psi(x * t**self.hurst)

    @property
    def is_levy(self) -> bool:
        """Whether the increments are stationary: there is no time scale and no self-similar change of time."""
        return self.time_scale == LINEAR and self.hurst is None


class Undefined(NotImplementedError, ValueError):
    """A user's subordinator lacks a method that this computation needs."""


class Subordinator(Block):
    r"""The base class of random processes that only rise, and have independent increments.

    A subordinator :math:`L` is known by its *Laplace exponent*, or Bernstein function, :math:`\psi`. That is defined by
    :math:`E\, e^{-x L(t)} = e^{-t \psi(x)}`. For subordinators ``s`` and ``r``:

    - ``s(x)`` is :math:`\psi(x)`, and ``s(x, t)`` is :math:`-\log E\, e^{-x L(t)}`.
    - ``0.3 * s`` has the exponent :math:`0.3\, \psi(x)`, and the attributes ``multiplier`` and ``base``.
    - ``s + r`` is the sum of independent processes, with the attributes ``first`` and ``second``.
    - `on_clock` and `sato` give processes that vary with time.

    To define your own, write a subclass with the methods that you need. They take and return arrays.

    =====================================================  ===================
    To use                                                 Define
    =====================================================  ===================
    ``sf`` in `MOExponential` and `MSMVE_F1`               `psi`
    ``pdf`` and ``rvs`` in those families as well          `levy_density`
    anything in `MSMVE_F2`                                 `stieltjes_density`
    =====================================================  ===================

    A density is tabulated once. It must reproduce `psi` to 1e-8, which is then the accuracy of what rests on it.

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
        """The Laplace exponent at an array of positive ``x``."""
        if not self._is_built_in():
            raise self._undefined("psi(x)")
        return np.asarray(self(x))

    def levy_density(self, u: Array) -> Array:
        r"""The rate of jumps by size, for a subclass to define.

        This is :math:`g` in :math:`\psi(x) = b x + \int_0^\infty (1 - e^{-u x})\, g(u)\, du`, where :math:`b` is any
        drift.
        """
        raise self._undefined("levy_density(u)")

    def stieltjes_density(self, s: Array) -> Array:
        r"""The density of the Stieltjes measure, for a subclass to define.

        This is :math:`g` in :math:`\psi(x) = b x + \int_0^\infty x / (x + s)\, g(s)\, ds`, where :math:`b` is any
        drift.
        """
        raise self._undefined("stieltjes_density(s)")

    def _undefined(self, method: str) -> Undefined:
        """The error that asks the user to add ``method`` to their subclass."""
        return Undefined(f"{type(self).__name__} does not define {method}, which this needs; add it to the class.")

    @quiet
    def __call__(self, x: ArrayLike, t: ArrayLike = 1.0) -> Values:
        """-log E exp(-x S(t)); at the default ``t`` that is psi(x)."""
        x = within("x", x, HALF_LINE, allow_nan=True)
        t = within("t", t, NON_NEGATIVE)
        exponents = (part.exponent_at(x, t) for part in self._parts())
        return sum(exponents, np.zeros(np.broadcast_shapes(x.shape, t.shape)))[()]

    def __mul__(self, factor: float) -> Subordinator:
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        product = Scaled(factor, self)  # this checks the factor
        if isinstance(self, Scaled):
            return Scaled(product.multiplier * self.multiplier, self.base)
        return product

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Subordinator:
        return self * (1 / divisor)

    def __add__(self, other: Subordinator) -> Subordinator:
        return Sum(self, other) if isinstance(other, Subordinator) else NotImplemented

    def __radd__(self, other: int) -> Subordinator:
        return self if other == 0 else NotImplemented  # the start of the built-in sum

    def on_clock(self, curve: Curve) -> Subordinator:
        r"""This process, run at a speed that varies with time.

        Parameters
        ----------
        curve : `HazardCurve`, or any law of a lifetime
            Its hazard rate is the speed.

        Returns
        -------
        `Subordinator`
            Its exponent at time :math:`t` is :math:`\psi(x) \Lambda(t)`, where :math:`\Lambda` is the curve's
            cumulative hazard. It has the attributes ``base`` and ``curve``.

        Examples
        --------
        >>> from mrf_stats import HazardCurve, Stable
        >>> float(Stable(0.5).on_clock(HazardCurve([1, 2], [1, 3]))(4, t=2))
        8.0
        """
        return OnClock(self, curve)

    def sato(self, h: float) -> Subordinator:
        r"""The self-similar (Sato) process that has the same distribution at time 1.

        That distribution must be self-decomposable, as those of `Stable`, `Gamma`, `InverseGaussian` and `Drift` are.

        Parameters
        ----------
        h : float
            The positive exponent of self-similarity.

        Returns
        -------
        `Subordinator`
            Its exponent at time :math:`t` is :math:`\psi(x t^h)`. It has the attributes ``base`` and ``h``.

        Examples
        --------
        >>> from mrf_stats import Stable
        >>> float(Stable(0.5).sato(2)(4, t=3))
        6.0
        """
        return Sato(self, h)

    def _with_multipliers(self, multiplier: float = 1.0) -> Subordinator:
        """``multiplier`` times this process, with one multiplier on each summand for a fit to estimate."""
        return Scaled(multiplier, self)

    @quiet
    def _parts(self) -> list[Part]:
        """The independent summands of this process, each a drift or a measure of jumps.

        This default serves a user's subclass. It checks that the Laplace exponent psi looks like a Bernstein function,
        and gives one summand.
        """
        exponents = np.asarray(self.psi(_CHECK_POINTS.copy()), dtype=float)  # the user's psi may write to its argument
        slopes = np.diff(exponents, prepend=0) / np.diff(_CHECK_POINTS, prepend=0)
        is_rising = np.all(slopes >= -_FALL_TOLERANCE)
        is_concave = np.all(np.diff(slopes) <= _CONVEXITY_TOLERANCE * slopes[0])
        if not (exponents[0] > 0 and is_rising and is_concave):
            raise ValueError(
                f"{type(self).__name__}.psi is no Bernstein function: make it positive, rising and concave."
            )
        return [Part(Tabulated(self))]

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        attributes = ", ".join(f"{key}={value!r}" for key, value in vars(self).items())
        return f"{type(self).__name__}({attributes})"


@dataclass(frozen=True)
class Stable(Subordinator):
    r"""The stable subordinator, whose jumps have a heavy tail.

    Its Laplace exponent is :math:`\psi(x) = x^\alpha`.

    Parameters
    ----------
    alpha : float
        In (0, 1]. A smaller value means larger jumps and stronger dependence, and 1 is a unit drift.

    Examples
    --------
    >>> from mrf_stats import Stable
    >>> float(Stable(0.5)(9))
    3.0
    """

    alpha: float = bounded(EXPONENT)

    def _parts(self) -> list[Part]:
        """One summand: stable jumps, or a unit drift if alpha is 1."""
        if self.alpha < 1:
            return [Part(TemperedStable(height=self.alpha, alpha=self.alpha, rate=0.0))]
        return [Part(jumps=None, drift=1.0)]


@dataclass(frozen=True)
class Gamma(Subordinator):
    r"""The gamma subordinator, whose increments have gamma distributions.

    Its Laplace exponent is :math:`\psi(x) = \log(1 + x / \beta)`.

    Parameters
    ----------
    beta : float
        A positive number. A smaller value means larger jumps and stronger dependence.

    Examples
    --------
    >>> from mrf_stats import Gamma
    >>> round(float(Gamma(1)(1)), 4)
    0.6931
    """

    beta: float = bounded(POSITIVE)

    def _parts(self) -> list[Part]:
        """One summand, with the Lévy density exp(-beta u) / u."""
        return [Part(TemperedStable(height=1.0, alpha=0.0, rate=self.beta))]


@dataclass(frozen=True)
class InverseGaussian(Subordinator):
    r"""The subordinator whose increments have inverse Gaussian distributions.

    Its Laplace exponent is :math:`\psi(x) = \sqrt{2 x + \eta^2} - \eta`.

    Parameters
    ----------
    eta : float
        A positive number. A smaller value means larger jumps and stronger dependence.

    Examples
    --------
    >>> from mrf_stats import InverseGaussian
    >>> round(float(InverseGaussian(1)(4)), 10)
    2.0
    """

    eta: float = bounded(POSITIVE)

    def _parts(self) -> list[Part]:
        """One summand, with the Lévy density exp(-eta^2 u / 2) / sqrt(2 pi u^3)."""
        return [Part(TemperedStable(height=0.5**0.5, alpha=0.5, rate=self.eta**2 / 2))]


@dataclass(frozen=True)
class CompoundPoisson(Subordinator):
    r"""The subordinator whose jumps come at unit rate and have exponential sizes.

    Its Laplace exponent is :math:`\psi(x) = x / (x + a)`.

    Parameters
    ----------
    a : float
        A positive number. The mean jump is ``1 / a``, so a smaller value means stronger dependence.

    Examples
    --------
    >>> from mrf_stats import CompoundPoisson
    >>> float(CompoundPoisson(3)(1))
    0.25
    """

    a: float = bounded(POSITIVE)

    def _parts(self) -> list[Part]:
        """One summand, with the Lévy density a exp(-a u)."""
        return [Part(TemperedStable(height=self.a, alpha=-1.0, rate=self.a))]


@dataclass(frozen=True)
class Poisson(Subordinator):
    r"""The subordinator whose jumps come at unit rate and all have one size.

    Its Laplace exponent is :math:`\psi(x) = 1 - e^{-c x}`.

    Parameters
    ----------
    jump : float
        The positive size :math:`c`. A larger value means stronger dependence.

    Examples
    --------
    >>> from mrf_stats import Poisson
    >>> round(float(Poisson(1)(1)), 4)
    0.6321
    """

    jump: float = bounded(POSITIVE)

    def _parts(self) -> list[Part]:
        """One summand, whose Lévy measure is a unit mass at ``jump``."""
        return [Part(Atoms(log_sizes=np.log([self.jump]), log_rates=np.zeros(1)))]


@dataclass(frozen=True)
class Drift(Subordinator):
    r"""The subordinator that rises at a constant rate, and so adds hazard without dependence.

    Its Laplace exponent is :math:`\psi(x) = b x`.

    Parameters
    ----------
    rate : float
        The non-negative rate :math:`b`.

    Examples
    --------
    >>> from mrf_stats import Drift, Stable
    >>> float((Drift(2) + Stable(0.5))(4))
    10.0
    """

    rate: float = bounded(NON_NEGATIVE, per_time=True)
    _is_frailty = True

    def _with_multipliers(self, multiplier: float = 1.0) -> Subordinator:
        """``multiplier`` times this drift, as a plain drift, whose rate a fit can estimate with no multiplier."""
        return Drift(multiplier * self.rate)

    def _parts(self) -> list[Part]:
        """One summand, the drift, or none if the rate is 0."""
        return [Part(jumps=None, drift=self.rate)] if self.rate else []


def _has_speeds(base: Subordinator) -> bool:
    """Whether every summand already has a parameter that multiplies its Laplace exponent, making another redundant."""
    return len(base._with_multipliers()._numbers()) == len(base._numbers())


def require_subordinator(name: str, value: object) -> None:
    if not isinstance(value, Subordinator):
        raise WrongTypeError(f"{name}={brief(value)} is not a subordinator; pass one such as Gamma(1.0).")


def levy_parts(subordinator: Subordinator, purpose: str) -> list[Part]:
    """The independent summands of a Lévy subordinator. Any other is refused, by an error that names ``purpose``."""
    require_subordinator("subordinator", subordinator)
    parts = subordinator._parts()
    if not all(part.is_levy for part in parts):
        raise ValueError(f"{purpose} needs a Lévy subordinator, but {subordinator!r} is time-changed; use its base.")
    return parts


def _operand(subordinator: Subordinator) -> str:
    """The repr of a subordinator, in parentheses if it is a product or a sum."""
    return f"({subordinator!r})" if isinstance(subordinator, Scaled | Sum) else repr(subordinator)


@dataclass(frozen=True, repr=False)
class Scaled(Subordinator):
    """The result of ``multiplier * base``: the process with the Laplace exponent of ``base`` times ``multiplier``."""

    multiplier: float = bounded(NON_NEGATIVE, per_time=True)
    base: Subordinator  # type: ignore[misc]

    def _with_multipliers(self, multiplier: float = 1.0) -> Subordinator:
        """``multiplier`` times this process, with both multipliers merged into one to fit on each summand."""
        return self.base._with_multipliers(multiplier * self.multiplier)

    def _parts(self) -> list[Part]:
        """The summands of the base, with their jump rates and drifts multiplied; none if the multiplier is 0."""
        if not self.multiplier:
            return []
        return [
            part._replace(jumps=part.jumps and part.jumps.scaled(self.multiplier), drift=part.drift * self.multiplier)
            for part in self.base._parts()
        ]

    def _recipe(self) -> tuple[object, ...]:
        """The function and arguments that a pickle holds, which stand for ``multiplier * base``."""
        return operator.mul, (self.multiplier, self.base)

    def __repr__(self) -> str:
        return f"{self.multiplier!r} * {_operand(self.base)}"


@dataclass(frozen=True, repr=False)
class Sum(Subordinator):
    """The result of ``first + second``: the sum of two independent subordinators."""

    first: Subordinator
    second: Subordinator

    def _with_multipliers(self, multiplier: float = 1.0) -> Subordinator:
        """``multiplier`` times this sum, with a separate multiplier on each summand for a fit to estimate."""
        return self.first._with_multipliers(multiplier) + self.second._with_multipliers(multiplier)

    def _parts(self) -> list[Part]:
        return self.first._parts() + self.second._parts()

    def _recipe(self) -> tuple[object, ...]:
        """The function and arguments that a pickle holds, which stand for ``first + second``."""
        return operator.add, (self.first, self.second)

    def __repr__(self) -> str:
        return f"{self.first!r} + {self.second!r}"


@dataclass(frozen=True, repr=False)
class OnClock(Subordinator):
    """The result of ``base.on_clock(curve)``: the process ``base``, read at the cumulative hazard of ``curve``."""

    base: Subordinator
    curve: Curve

    def __post_init__(self) -> None:
        object.__setattr__(self, "curve", as_curve("curve", self.curve))
        levy_parts(self.base, "on_clock")

    def _with_multipliers(self, multiplier: float = 1.0) -> Subordinator:
        """``multiplier`` times this process, so that a fit can estimate how fast it runs.

        A multiplier of 1 is left out if the curve has parameters to fit, or the base has its own multipliers.
        """
        if multiplier == 1 and (self.curve._numbers() or _has_speeds(self.base)):
            return self
        return multiplier * self

    def _parts(self) -> list[Part]:
        """The summands of the base, each with the curve as its time scale."""
        return [part._replace(time_scale=self.curve) for part in self.base._parts()]

    def _recipe(self) -> tuple[object, ...]:
        """The function and arguments that a pickle holds, which stand for ``base.on_clock(curve)``."""
        return operator.methodcaller("on_clock", self.curve), (self.base,)

    def __repr__(self) -> str:
        return f"{_operand(self.base)}.on_clock({self.curve!r})"


@dataclass(frozen=True, repr=False)
class Sato(Subordinator):
    """The result of ``base.sato(h)``: the self-similar process of exponent ``h`` that is like ``base`` at time 1."""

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

    def _with_multipliers(self, multiplier: float = 1.0) -> Subordinator:
        """``multiplier`` times this process, for a fit to estimate.

        A multiplier of 1 is left out if the base has its own.
        """
        if multiplier == 1 and _has_speeds(self.base):
            return self
        return multiplier * self

    def _parts(self) -> list[Part]:
        """The summands of the base, each made self-similar with the exponent ``h``."""
        return [part._replace(hurst=self.h) for part in self.base._parts()]

    def _recipe(self) -> tuple[object, ...]:
        """The function and arguments that a pickle holds, which stand for ``base.sato(h)``."""
        return operator.methodcaller("sato", self.h), (self.base,)

    def __repr__(self) -> str:
        return f"{_operand(self.base)}.sato({self.h!r})"
