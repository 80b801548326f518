"""The parameter tree. Families declare their arguments and building blocks their fields, each with its domain.

The same declarations validate a model, flatten it for a fit, and label, print and store it.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, cast

import numpy as np

from .checks import NON_NEGATIVE, Domain, scalar, vector
from .pickling import PickledByPublicName
from .types import Array, Names


class Number(NamedTuple):
    """One estimable number inside a building block."""

    name: str
    value: float
    domain: Domain
    per_time: bool = False  # whether it varies inversely with the unit of time
    is_unit: bool = False  # whether changing this number alone can undo, for its block, a change of the unit of time


def bounded(domain: Domain, per_time: bool = False) -> Any:
    """A dataclass field that is validated against ``domain`` and estimated by ``fit``."""
    return dataclasses.field(metadata={"domain": domain, "per_time": per_time})


class Block(metaclass=PickledByPublicName):
    """The base of anything that stands in a model's factor list, with its validation, pickling, storage and fitting.

    A subclass is a dataclass. Its estimable numbers are its `bounded` fields, and those of the blocks that it holds.
    """

    _built_in: ClassVar[dict[str, type]] = {}  # the package's subclasses, by name
    _is_linear = False  # whether it is a shock whose hazard is linear in its numbers
    _is_frailty = False  # whether a member's loading acts as the speed of its time
    _sets_time_unit = True  # False if the unit of time has to come from a scale

    def __init_subclass__(cls) -> None:
        """Register the package's subclasses, which are the only ones that can be stored and loaded."""
        if cls.__module__.startswith("mrf_stats."):
            Block._built_in[cls.__name__] = cls

    def __post_init__(self) -> None:
        """Check each `bounded` field against its domain, and keep it as a float."""
        for field in self._fields():
            if "domain" in field.metadata:
                value = scalar(field.name, getattr(self, field.name), field.metadata["domain"])
                object.__setattr__(self, field.name, value)

    def _is_built_in(self) -> bool:
        """Whether this object's class is the package's, and not a user's subclass."""
        return Block._built_in.get(type(self).__name__) is type(self)

    def _is_plain(self) -> bool:
        """Whether no user's class is involved, so that equality, hashing and storage can be relied on."""
        if not self._is_built_in():
            return False
        return all(value._is_plain() for value in self._arguments().values() if isinstance(value, Block))

    def _fields(self) -> tuple[dataclasses.Field[Any], ...]:
        """The dataclass fields; none if the subclass is not a dataclass."""
        return dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()

    def _arguments(self) -> dict[str, Any]:
        """The constructor's arguments that rebuild this object, by name."""
        return {field.name: getattr(self, field.name) for field in self._fields()}

    def __reduce_ex__(self, protocol: Any) -> Any:
        """What a pickle holds: a public call for a built-in block, and Python's default for a user's class."""
        return self._recipe() if self._is_built_in() else super().__reduce_ex__(protocol)

    def _recipe(self) -> tuple[Any, ...]:
        """The public callable and the arguments that rebuild this object; all that a pickle holds."""
        return type(self), tuple(self._arguments().values())

    def _with_multipliers(self) -> "Block":
        """An equivalent factor in which each subordinator has a parameter that scales its Laplace exponent, for a fit.

        One that needs no such parameter returns itself.
        """
        return self

    def _numbers(self) -> list[Number]:
        """The parameters that a fit can estimate in this object and those nested in it, in the order of the fields."""
        numbers = []
        for field in self._fields():
            value = getattr(self, field.name)
            if "domain" in field.metadata:
                numbers.append(Number(field.name, value, **field.metadata))
            elif isinstance(value, Block):
                numbers += value._numbers()
        return numbers

    def _with_numbers(self, values: Iterator[float]) -> Self:
        """A copy whose estimable parameters, nested ones included, come from ``values`` in the order of the fields."""
        if not self._numbers():
            return self
        arguments = self._arguments()
        for field in self._fields():
            if "domain" in field.metadata:
                arguments[field.name] = next(values)
            elif isinstance(arguments[field.name], Block):
                arguments[field.name] = arguments[field.name]._with_numbers(values)
        return type(self)(**arguments)


class Field(NamedTuple):
    """A family's argument that holds a number or a block for each factor or component."""

    domain: Domain
    per: str  # what an entry stands for, such as "factor", for messages
    per_time: bool = False  # whether the entries may hold rates, which vary inversely with the unit of time
    is_scale: bool = False
    ceiling: float = np.inf  # a search takes this for infinity

    def read(self, name: str, value: object, size: int, names: Names) -> Array:
        """An argument of plain numbers as a validated, read-only array of ``size`` floats, ordered by ``names``."""
        return vector(name, value, self.domain, size, self.per, names)


class Axis(NamedTuple):
    """What the entries of an argument stand for: their names, and the components that each affects."""

    names: Names
    members: Sequence[Array]


class Parameter(NamedTuple):
    """One number of a model, with its place in the tree of arguments, their entries and the entries' fields."""

    argument: str
    entry: int
    label: str
    number: Number
    members: Array  # the components whose law it affects
    is_scale: bool = False
    ceiling: float = np.inf
    unit: float = 1.0  # of a number that may be negative: a large but sane change


Entry = float | Block
AnyEntry = TypeVar("AnyEntry", bound=Entry)


def numbers_of(entry: Entry, domain: Domain = NON_NEGATIVE) -> list[Number]:
    """The estimable numbers of an entry: those of a block, or for a float one unnamed rate in ``domain``."""
    return [Number("", entry, domain, per_time=True)] if isinstance(entry, float) else entry._numbers()


def with_numbers(entry: AnyEntry, values: Iterator[float]) -> AnyEntry:
    """An entry like this one, which takes its estimable numbers from ``values`` in the order of `numbers_of`."""
    return cast(AnyEntry, next(values) if isinstance(entry, float) else cast(Block, entry)._with_numbers(values))


def entry_parameters(
    argument: str, field: Field, j: int, name: object, entry: Entry, members: Array
) -> list[Parameter]:
    """The parameters of the entry ``argument[j]``, labelled as in ``rates[market].beta``, where ``name`` is "market".

    Numbers that share a name within the entry are told apart as ``beta_0``, ``beta_1`` and so on.
    """
    numbers = numbers_of(entry, field.domain)
    number_names = [number.name for number in numbers]
    has_rates = field.per_time and (isinstance(entry, float) or entry._sets_time_unit)
    parameters = []
    for k, number in enumerate(numbers):
        distinct_name = number.name
        if number_names.count(number.name) > 1:
            distinct_name += f"_{number_names[:k].count(number.name)}"
        label = f"{argument}[{name}]"
        if distinct_name not in ("", argument):
            label += f".{distinct_name}"
        number = number._replace(per_time=number.per_time and has_rates)
        parameters.append(Parameter(argument, j, label, number, members, field.is_scale, field.ceiling))
    return parameters
