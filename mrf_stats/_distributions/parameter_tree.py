"""A model's numbers as a fit sees them, read from and written to the arguments of its constructor."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from .._core.parameters import Axis, Field, Parameter, entry_parameters, with_numbers
from .._core.parameters import Entry as TreeEntry
from .._core.types import Array, Names
from .model import Model, as_argument


class ParameterTree(Model):
    """Each argument in ``_fields`` has an entry per component or per factor, and each entry has some numbers."""

    _fields: ClassVar[Mapping[str, Field]] = {}  # the constructor's arguments that hold numbers

    def _axis(self, per: str) -> Axis:
        return Axis(self._names, list(np.arange(self._dim)[:, None]))

    def _field(self, argument: str, entry: int) -> Field:
        return self._fields[argument]

    def _entries_of(self) -> dict[str, tuple[int, str, Names]]:
        axes = {argument: (self._axis(field.per), field.per) for argument, field in self._fields.items()}
        return {argument: (len(axis.members), per, axis.names) for argument, (axis, per) in axes.items()}

    def _tree(self) -> dict[str, list[TreeEntry]]:
        arguments = self._recipe().arguments
        return {name: np.array(arguments[name], object).tolist() for name in self._fields}

    def _parameters(self) -> list[Parameter]:
        found = []
        for argument, entries in self._tree().items():
            names, members = self._axis(self._fields[argument].per)
            for j, entry in enumerate(entries):
                found += entry_parameters(
                    argument, self._field(argument, j), j, names[j] if names else j, entry, members[j]
                )
        return found

    def _with_arguments(self, **changed: object) -> Self:
        """The same public call with some other arguments. The class and the seed are kept."""
        maker, method, arguments = self._recipe()
        arguments = {name: as_argument(value) for name, value in arguments.items()} | changed
        if method:
            model = getattr(maker, method)(**arguments)
        else:
            maker.__init__(model := object.__new__(type(self)), **arguments)
        model._source = self._source
        return model

    def _with_values(self, theta: Array) -> Self:
        values = iter(theta.tolist())
        return self._with_arguments(
            **{name: [with_numbers(e, values) for e in own] for name, own in self._tree().items()}
        )

    def _with_entries(self, argument: str, entries: Mapping[int, object]) -> Self:
        return self._with_arguments(**{argument: [entries.get(j, e) for j, e in enumerate(self._tree()[argument])]})

    def _start_patterns(self) -> list[Array]:
        return []

    def _alternatives(self, theta: Array) -> list[list[Array]]:
        return []
