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
    is_unit: bool = False  # whether a change of that unit can be undone by this number of its block


def bounded(domain: Domain, per_time: bool = False) -> Any:
    """A dataclass field that is validated against ``domain`` and estimated by ``fit``."""
    return dataclasses.field(metadata={"domain": domain, "per_time": per_time})


class Block(metaclass=PickledByPublicName):
    """Validation, pickling, storage and fitting for anything that stands in a model's factor list."""

    _built_in: ClassVar[dict[str, type]] = {}
    _is_linear = False  # whether it is a shock whose hazard is linear in its numbers
    _is_frailty = False  # whether a member's loading acts as the speed of its time
    _sets_time_unit = True  # False if the unit of time has to come from a scale

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("mrf_stats."):
            Block._built_in[cls.__name__] = cls

    def __post_init__(self) -> None:
        for field in self._fields():
            if "domain" in field.metadata:
                value = scalar(field.name, getattr(self, field.name), field.metadata["domain"])
                object.__setattr__(self, field.name, value)

    def _is_built_in(self) -> bool:
        return Block._built_in.get(type(self).__name__) is type(self)

    def _is_plain(self) -> bool:
        """Whether no user's class is involved, so that equality, hashing and storage can be relied on."""
        return self._is_built_in() and all(v._is_plain() for v in self._arguments().values() if isinstance(v, Block))

    def _fields(self) -> tuple[dataclasses.Field[Any], ...]:
        return dataclasses.fields(self) if dataclasses.is_dataclass(self) else ()

    def _arguments(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in self._fields()}

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._recipe() if self._is_built_in() else super().__reduce_ex__(protocol)

    def _recipe(self) -> tuple[Any, ...]:
        """A public call that rebuilds this object; all that a pickle holds."""
        return type(self), tuple(self._arguments().values())

    def _with_multipliers(self) -> "Block":
        """This block with every number that a fit estimates."""
        return self

    def _numbers(self) -> list[Number]:
        found = []
        for field in self._fields():
            value = getattr(self, field.name)
            if "domain" in field.metadata:
                found.append(Number(field.name, value, **field.metadata))
            elif isinstance(value, Block):
                found += value._numbers()
        return found

    def _with_numbers(self, values: Iterator[float]) -> Self:
        """A copy that takes its numbers, in the order of ``_numbers``, from ``values``."""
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
    per: str
    per_time: bool = False
    is_scale: bool = False
    ceiling: float = np.inf  # a search takes this for infinity

    def read(self, name: str, value: object, size: int, names: Names) -> Array:
        """An argument of plain numbers, validated and broadcast."""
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
    """A plain number has no name, and is a rate."""
    return [Number("", entry, domain, True)] if isinstance(entry, float) else entry._numbers()


def with_numbers(entry: AnyEntry, values: Iterator[float]) -> AnyEntry:
    return cast(AnyEntry, next(values) if isinstance(entry, float) else cast(Block, entry)._with_numbers(values))


def entry_parameters(
    argument: str, field: Field, j: int, name: object, entry: Entry, members: Array
) -> list[Parameter]:
    """The parameters of the entry ``argument[j]``, labelled as in ``rates[market].beta``."""
    numbers, parameters = numbers_of(entry, field.domain), []
    names = [number.name for number in numbers]
    has_rates = field.per_time and (isinstance(entry, float) or entry._sets_time_unit)
    for k, number in enumerate(numbers):
        own = f"{number.name}_{names[:k].count(number.name)}" if names.count(number.name) > 1 else number.name
        label = f"{argument}[{name}]" + ("" if own in ("", argument) else f".{own}")
        number = number._replace(per_time=number.per_time and has_rates)
        parameters.append(Parameter(argument, j, label, number, members, field.is_scale, field.ceiling))
    return parameters
