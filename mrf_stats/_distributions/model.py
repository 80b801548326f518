"""What any multivariate object has: labels, point arguments, and an identity made of its public recipe."""

import operator
import re
from abc import abstractmethod
from html import escape
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._core import randomness
from .._core.checks import position, positions
from .._core.parameters import Block
from .._core.pickling import PickledByPublicName
from .._core.tables import Table, as_floats, companion, label_order, read_table
from .._core.types import Array, FloatArray, Key, Names, Seed, Summary, Values
from .._encoding import FORMAT_VERSION, Json, encode
from .._exposure import Exposure
from .._hazards.scipy_laws import ScipyHazard
from .._transforms.transformed_law import TransformedLaw
from .evaluation import Evaluator

_LONGEST_FACTOR = 70


class Recipe(NamedTuple):
    """The public call that makes an object: ``maker(**arguments)``, or ``maker.method(**arguments)``."""

    maker: Any  # a class, or the model this one derives from
    method: str | None
    arguments: dict[str, Any]


def as_argument(value: object) -> object:
    """A recipe's argument as users would pass it."""
    if isinstance(value, tuple):
        return tuple(as_argument(entry) for entry in value)
    return value.frozen if isinstance(value, ScipyHazard) else value


def _as_pickled(value: object) -> object:
    """A recipe's argument in the form that a pickle holds, which names no private class."""
    if isinstance(value, tuple):
        return tuple(_as_pickled(entry) for entry in value)
    return value.picklable if isinstance(value, ScipyHazard) else value


def _comparable(value: object) -> object:
    """A recipe's argument in a form that ``==`` compares as a whole: a tuple in place of an array."""
    return tuple(value.tolist()) if isinstance(value, np.ndarray) else value


def _shown(value: object) -> str:
    """A recipe's argument as ``repr`` shows it: with six significant digits, and cut short if it is long."""
    if isinstance(value, Exposure):
        return value._brief()
    if isinstance(value := _comparable(value), tuple):
        if value and all(entry == value[0] for entry in value) and not isinstance(value[0], int | np.integer):
            return _shown(value[0])
        return f"[{', '.join([*map(_shown, value[:5]), *['...'] * (len(value) > 5)])}]"
    if isinstance(value, Block):
        text = re.sub(r"\d+\.\d{7,}(e[+-]\d+)?", lambda number: f"{float(number[0]):.6g}", repr(value))
        return text if len(text) <= _LONGEST_FACTOR else f"{text[: _LONGEST_FACTOR - 4]}...)"
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


class Model(randomness.Seeded, metaclass=PickledByPublicName):
    """A multivariate object with labelled components, whose identity is the public call that made it."""

    _dim: int
    _names: Names

    @abstractmethod
    def _recipe(self) -> Recipe: ...

    @property
    def dim(self) -> int:
        """The number of components."""
        return self._dim

    @property
    def names(self) -> Names:
        """The components' names as a tuple, or None if they have none."""
        return self._names

    def _position(self, name: str, key: Key) -> int:
        """The position of the component that the argument ``name`` gives by position or by name."""
        return position(name, key, self._dim, self._names)

    def _positions(self, name: str, keys: object) -> Array:
        """The positions of the components that the argument ``name`` lists, of which there must be some."""
        chosen = positions(name, keys, self._dim, self._names)
        if not len(chosen):
            raise ValueError(f"{name}={keys!r} is empty; list at least one component.")
        return chosen

    def _pair(self, i: Key, k: Key, second: str = "k") -> list[int]:
        """The positions of two different components, from the arguments named ``i`` and ``second``."""
        pair = [self._position("i", i), self._position(second, k)]
        if pair[0] == pair[1]:
            raise ValueError(f"i={i!r} and {second}={k!r} are the same component; pass two different ones.")
        return pair

    def _read(self, name: str, x: object) -> tuple[Array, Table, list[int] | None]:
        """The points in the components' order, the table as it was passed, and the order of its columns if labelled."""
        table = read_table(name, x)
        points = as_floats(name, table)
        order = label_order(name, table.columns, self._names, self._dim)
        if points.shape[-1:] != (self._dim,):
            raise ValueError(f"{name} has shape {points.shape}; its last axis must hold the {self._dim} components.")
        return points if order is None else points[..., order], table, order

    def _points(self, name: str, x: object) -> Array:
        """The argument ``name`` as an array of points, with the components in their order on its last axis."""
        if type(x) is np.ndarray and x.dtype == np.float64 and x.shape[-1:] == (self._dim,):
            return x
        return self._read(name, x)[0]

    def _beside(self, name: str, value: object, x: object) -> Array:
        """An argument that goes with ``x`` value by value, in the order of the components."""
        _, table, order = self._read("x", x)
        values = companion(name, value, table, self._names).values
        return values if order is None or values.shape[-1:] != (self._dim,) else values[..., order]

    def _vector(self, values: Array, rows: Array | None = None) -> Summary:
        """One value per component, for any levels ``rows``; labelled if there are names."""
        if self._names is None or values.ndim > 2:
            return values
        if values.ndim == 1:
            return pd.Series(values, index=list(self._names))
        return pd.DataFrame(values, index=rows, columns=list(self._names))

    def _labelled_like(self, values: Array, argument: object) -> Summary:
        """Points in the order of the components, as a pandas object if the ``argument`` that they came from is one."""
        if isinstance(argument, pd.DataFrame):
            return pd.DataFrame(values, argument.index, argument.columns if self._names is None else list(self._names))
        if isinstance(argument, pd.Series):
            return pd.Series(values, argument.index if self._names is None else list(self._names), name=argument.name)
        return values

    def _matrix(self, values: Array) -> Summary:
        """A value for each pair of components, as a DataFrame if they have names."""
        return (
            values if self._names is None else pd.DataFrame(values, index=list(self._names), columns=list(self._names))
        )

    def _sample(self, draws: Array, shape: tuple[int, ...], as_frame: bool) -> FloatArray | pd.DataFrame:
        """The rows of ``draws`` as ``rvs`` returns them: a DataFrame, or an array of shape ``shape + (dim,)``."""
        return pd.DataFrame(draws, columns=self._names) if as_frame else draws.reshape(*shape, self._dim)

    def _stored(self) -> dict[str, Json]:
        """The recipe as JSON values, with that of any model that this one derives from."""
        maker, method, arguments = self._recipe()
        stored: dict[str, Json] = {"of": maker._stored()} if isinstance(maker, Model) else {"class": maker.__name__}
        stored |= {"method": method} if method else {}
        return stored | {"arguments": {name: encode(value) for name, value in arguments.items()}}

    def to_dict(self) -> dict[str, Json]:
        """The model as plain JSON values, for `mrf_stats.from_dict`. The random state is not stored.

        Examples
        --------
        >>> from mrf_stats import MRFPareto
        >>> MRFPareto(2, 3.0).to_dict()["arguments"]["shape"]
        [3.0]
        """
        return {"format_version": FORMAT_VERSION, **self._stored()}

    def _identity(self) -> tuple[object, ...]:
        """The recipe as a tuple, which is equal for equal models."""
        maker, method, arguments = self._recipe()
        return maker, method, tuple(_comparable(value) for value in arguments.values())

    def __eq__(self, other: object) -> bool:
        return self._identity() == other._identity() if isinstance(other, Model) else NotImplemented

    def __hash__(self) -> int:
        return hash((self._recipe().method, self._dim, self._names))

    def __reduce__(self) -> tuple[object, ...]:
        maker, method, arguments = self._recipe()
        values = {name: _as_pickled(value) for name, value in arguments.items()}
        state = {"random_state": self._source}
        if method:
            return operator.methodcaller(method, **values), (maker,), state
        return maker, tuple(values.values()), state

    def __setstate__(self, state: dict[str, Seed]) -> None:
        self.random_state = state["random_state"]

    def _title(self) -> str:
        """The text of the call that made this model, up to its opening bracket."""
        maker, method, _ = self._recipe()
        return (repr(maker) if isinstance(maker, Model) else maker.__name__) + (f".{method}" if method else "")

    def _shown_arguments(self) -> dict[str, str]:
        """The text that ``repr`` shows for each argument of the recipe."""
        return {name: _shown(value) for name, value in self._recipe().arguments.items() if value is not None}

    def __repr__(self) -> str:
        return f"{self._title()}({', '.join(f'{name}={text}' for name, text in self._shown_arguments().items())})"

    def _repr_html_(self) -> str:
        rows = self._shown_arguments() | ({"components": _shown(self._names)} if self._names else {})
        cells = "".join(
            f"<tr><th>{name}</th><td style='text-align:left'>{escape(text)}</td></tr>" for name, text in rows.items()
        )
        return f"<table><caption><b>{escape(self._title())}</b>, dimension {self._dim}</caption>{cells}</table>"


class JointModel(Model):
    """What the objects that are derived from a distribution, such as its copula, need of it."""

    _transformed: TransformedLaw

    @property
    @abstractmethod
    def _evaluator(self) -> Evaluator: ...

    @abstractmethod
    def sf(self, x: ArrayLike) -> Values: ...

    @abstractmethod
    def corr(self, method: str = "pearson") -> Summary: ...
