"""The base of building blocks: small frozen dataclasses whose fields declare their domains."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

from .checks import Domain, scalar
from .public_names import PickledByPublicName


class Number(NamedTuple):
    """One estimable number inside a building block."""

    name: str
    value: float
    domain: Domain
    per_time: bool = False  # whether it varies inversely with the unit of time


def bounded(domain: Domain, per_time: bool = False) -> Any:
    """A dataclass field that is validated against ``domain`` and estimated by ``fit``."""
    return dataclasses.field(metadata={"domain": domain, "per_time": per_time})


class Block(metaclass=PickledByPublicName):
    """Validation, pickling, storage and fitting for anything that stands in a model's factor list."""

    _built_in: ClassVar[dict[str, type]] = {}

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
