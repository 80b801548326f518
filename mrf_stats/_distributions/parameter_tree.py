"""A model's numbers as a fit sees them, read from and written to the arguments of its constructor."""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from .._core.parameters import Axis, Field, Parameter, entry_parameters, with_numbers
from .._core.parameters import Entry as TreeEntry
from .._core.types import Array, Names
from .model import JointModel, as_argument


class ParameterTree(JointModel):
    """Each argument in ``_fields`` has an entry per component or per factor, and each entry has some numbers."""

    _fields: ClassVar[Mapping[str, Field]] = {}  # the constructor's arguments that hold numbers

    def _axis(self, per: str) -> Axis:
        """The names and the components of the entries of an argument that has one ``per`` component or factor."""
        return Axis(self._names, list(np.arange(self._dim)[:, None]))

    def _field(self, argument: str, entry: int) -> Field:
        """The declaration, with its domain, of one entry of a constructor's argument."""
        return self._fields[argument]

    def _entries_of(self) -> dict[str, tuple[int, str, Names]]:
        """For each argument that holds numbers: how many entries it has, what they stand for, and their names."""
        axes = {argument: (self._axis(field.per), field.per) for argument, field in self._fields.items()}
        return {argument: (len(axis.members), per, axis.names) for argument, (axis, per) in axes.items()}

    def _tree(self) -> dict[str, list[TreeEntry]]:
        """The entries of each argument that holds numbers."""
        arguments = self._recipe().arguments
        return {name: np.array(arguments[name], object).tolist() for name in self._fields}

    def _parameters(self) -> list[Parameter]:
        """All the model's numbers as a flat list, with their labels and domains."""
        parameters = []
        for argument, entries in self._tree().items():
            names, members = self._axis(self._fields[argument].per)
            for j, entry in enumerate(entries):
                parameters += entry_parameters(
                    argument, self._field(argument, j), j, names[j] if names else j, entry, members[j]
                )
        return parameters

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
        """The same model with the numbers ``theta``, in the order of `_parameters`."""
        values = iter(theta.tolist())
        return self._with_arguments(
            **{name: [with_numbers(e, values) for e in entries] for name, entries in self._tree().items()}
        )

    def _with_entries(self, argument: str, entries: Mapping[int, object]) -> Self:
        """The same model with some entries of one argument replaced, by position."""
        return self._with_arguments(**{argument: [entries.get(j, e) for j, e in enumerate(self._tree()[argument])]})

    def _start_patterns(self) -> list[Array]:
        """Vectors of numbers from which this family wants a fit to start, besides the general ones."""
        return []

    def _alternatives(self, theta: Array) -> list[list[Array]]:
        """Groups of points at which to look for a higher maximum than the one at ``theta``."""
        return []
