"""What continuous and discrete laws share: their identity, and the basic methods of a frozen scipy distribution."""

from __future__ import annotations

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core import randomness
from .._core.checks import ANY_NUMBER, scalar
from .._core.types import Seed, Values
from .._numerics.logspace import quiet


class _MethodCall(NamedTuple):
    """The call ``parent.method(*arguments)``."""

    parent: randomness.Seeded
    method: str
    arguments: tuple[object, ...]


class DerivedLaw(randomness.Seeded):
    """A law that a model's method returned; that call is its identity and all that a pickle holds."""

    _origin: _MethodCall | None = None

    def _made_by(self, parent: randomness.Seeded, method: str, *arguments: object) -> Self:
        """This law, marked as the result of ``parent.method(*arguments)`` and given the parent's random source."""
        self._origin = _MethodCall(parent, method, arguments)
        self._source = parent._source
        return self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DerivedLaw):
            return False
        return self is other or (self._origin is not None and self._origin == other._origin)

    def __hash__(self) -> int:
        return hash(self._origin)

    def __reduce__(self) -> tuple[object, ...]:
        """The instructions for a pickle: repeat the call that made this law, and restore its random source."""
        parent, method, arguments = self._call()
        return operator.methodcaller(method, *arguments), (parent,), {"random_state": self._source}

    def _call(self) -> tuple[object, str, tuple[object, ...]]:
        """The model, its method and the arguments that made this law."""
        assert self._origin is not None
        return self._origin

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
    _ends: tuple[float, float] = 0.0, np.inf  # of the support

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
        values = tuple(np.array([source() for letter, source in zip("mvsk", sources) if letter in moments], float))
        return values if len(values) > 1 else values[0]

    def _bounds(self, lb: float | None, ub: float | None) -> tuple[float, float]:
        """The checked ends of the range for ``expect``, where None stands for an infinite end."""
        low = -np.inf if lb is None else scalar("lb", lb, ANY_NUMBER)
        high = np.inf if ub is None else scalar("ub", ub, ANY_NUMBER)
        if low > high:
            raise ValueError(f"lb={low:g} is above ub={high:g}; swap them.")
        return low, high
