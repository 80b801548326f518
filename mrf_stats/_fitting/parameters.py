"""A model's numbers as one flat vector ``theta``, some of whose entries the user holds fixed.

A model has arguments, such as ``rates``. An argument has an *entry* for each factor or component, which is a plain
number or a *block* such as ``Gamma(1.0)`` with named fields. A parameter's *place* is its index in ``theta``.
"""

import numbers
from collections.abc import Mapping
from typing import Protocol, Self

import numpy as np

from .._core.checks import REAL, objects, scalar, vector
from .._core.errors import WrongTypeError
from .._core.parameters import Parameter
from .._core.types import Array, Names
from .._transforms.transformed_law import TransformedLaw


class Estimable(Protocol):
    """What a model supplies so that it can be fitted."""

    _transformed: TransformedLaw  # whose numbers are the parameters, in their order

    def _parameters(self) -> list[Parameter]:
        """A record for each of the model's numbers, in the order of ``theta``."""

    def _entries_of(self) -> dict[str, tuple[int, str, Names]]:
        """For each constructor argument with parameters: its length, what an item is for ("factor"), and names."""

    def _with_values(self, theta: Array) -> object:
        """The public model whose parameters have the values ``theta``."""

    def _with_entries(self, argument: str, entries: Mapping[int, object]) -> Self:
        """A copy of the model with items of the constructor's ``argument`` replaced by ``entries``, by position."""

    def _start_patterns(self) -> list[Array]:
        """Starting values of ``theta``, before rates and scales are matched to the data; empty for the default ones."""

    def _alternatives(self, theta: Array) -> list[list[Array]]:
        """Lists of points near which another maximum may lie, given one at ``theta``; each list gives one new start."""


class Parametrised:
    """A model's parameters, with those marked that a fit estimates.

    ``fixed`` holds the user's ``fix_<name>=`` arguments by name, each of which names an argument or a block's field.
    ``given`` is the model's own ``theta`` with the fixed values in place. ``free`` and each ``is_*`` are masks over it.
    """

    def __init__(self, model: Estimable, fixed: Mapping[str, object]) -> None:
        self.fixed = fixed
        self.notes: list[str] = []
        arguments = model._entries_of()
        fixed_entries = {
            name: objects(f"fix_{name}", fixed[name], *arguments[name]) for name in arguments if name in fixed
        }
        fixed_fields = {name: value for name, value in fixed.items() if name not in fixed_entries}
        fixed_blocks = {
            (name, j) for name, entries in fixed_entries.items() for j, entry in enumerate(entries) if _is_block(entry)
        }
        for name in {name for name, _ in fixed_blocks}:
            blocks = {j: fixed_entries[name][j] for argument, j in fixed_blocks if argument == name}
            model = model._with_entries(name, blocks)

        self.model = model
        self.parameters = model._parameters()
        self.given = np.array([p.number.value for p in self.parameters], float)
        self.free = np.array([(p.argument, p.entry) not in fixed_blocks for p in self.parameters], bool)
        self.is_rate = np.array([p.number.per_time for p in self.parameters], bool)
        self.is_scale = np.array([p.is_scale for p in self.parameters], bool)
        self.is_margin = np.array([p.argument == "margins" for p in self.parameters], bool)
        self.is_factor = ~self.is_scale & ~self.is_margin

        self._hold_entries(fixed_entries)
        self._hold_fields(fixed_fields, arguments)
        self._hold_unit_of_time()

    def redundant_unit(self) -> Array:
        """A mask over ``theta`` of at most one number of the factors, which does no more than set the unit of time.

        One is marked only if every factor has a number that can absorb a change of that unit, and all such are free.
        """
        of_factors = [(place, p) for place, p in enumerate(self.parameters) if self.is_factor[place]]
        absorbing = [(place, p) for place, p in of_factors if p.number.is_unit or p.number.per_time]
        unit_places = [place for place, p in absorbing if p.number.is_unit]
        every_factor_absorbs = {p.entry for _, p in absorbing} == {p.entry for _, p in of_factors}
        is_redundant = every_factor_absorbs and all(self.free[place] for place, _ in absorbing)
        return np.isin(np.arange(len(self.free)), unit_places[:1] if is_redundant else [])

    def _hold(self, name: str, place: int, value: object) -> None:
        """Fix the parameter at index ``place`` to ``value``, unless that is None or NaN. Errors call it ``name``."""
        if isinstance(value, numbers.Real) and not np.isnan(float(value)):
            self.given[place] = scalar(name, value, self.parameters[place].number.domain)
            self.free[place] = False

    def _hold_entries(self, fixed_entries: Mapping[str, tuple[object, ...]]) -> None:
        """Fix the entries given as plain numbers, as in ``fix_rates=[1.0, None]``. Each must be a single parameter."""
        entry_at = [(p.argument, p.entry) for p in self.parameters]
        for place, (name, j) in enumerate(entry_at):
            if name not in fixed_entries or not self.free[place]:
                continue
            value = fixed_entries[name][j]
            self._hold(f"fix_{name}[{j}]", place, value)
            entry_has_more = entry_at[place + 1 : place + 2] == [(name, j)]
            if not self.free[place] and entry_has_more:
                field = self.parameters[place].number.name
                raise ValueError(
                    f"fix_{name}[{j}]={value} is one number, but that entry has several; pass the whole "
                    f"entry there, or fix one of its numbers by name, as in fix_{field}=."
                )

    def _hold_fields(self, fixed_fields: Mapping[str, object], arguments: dict[str, tuple[int, str, Names]]) -> None:
        """Fix parameters by name, as in ``fix_beta=2.0``, in each factor or margin that has one of that name.

        ``arguments`` gives, for each constructor argument, its length, what an item is for, and the items' names.
        """
        argument_of = {p.number.name: p.argument for p in self.parameters if p.number.name.isidentifier()}
        for name, value in fixed_fields.items():
            if name not in argument_of:
                options = ", ".join(f"fix_{known}" for known in arguments | argument_of)
                raise WrongTypeError(f"fix_{name} names no parameter of this model; use {options}.")
            if len({p.argument for p in self.parameters if p.number.name == name}) > 1:
                raise ValueError(
                    f"fix_{name} names a number of the factors and of the margins; fix whole entries instead."
                )
            argument = argument_of[name]
            by_entry = vector(f"fix_{name}", value, REAL, *arguments[argument], allow_nan=True)
            for place, p in enumerate(self.parameters):
                if p.argument == argument and p.number.name == name:
                    self._hold(f"fix_{name}", place, by_entry[p.entry])

    def _hold_unit_of_time(self) -> None:
        """Fix parameters that the data cannot identify because others set the unit of time too.

        The scales are fixed if the factors have rates. Otherwise, if the scales or margins can absorb a change of that
        unit, one parameter of the factors is.
        """
        if "scale" not in self.fixed and self.is_scale.any() and self.is_rate.any():
            self.free &= ~self.is_scale
            self.notes.append("The factors' rates set the unit of time, so scale is held.")
        if self.free[self.is_scale].all() and (self.is_scale.any() or self.is_margin.any()):
            self.free &= ~self.redundant_unit()

    @property
    def scale_places(self) -> dict[int, int]:
        """A map from each component that has a scale to the place of that scale in ``theta``."""
        return {p.entry: place for place, p in enumerate(self.parameters) if p.is_scale}

    def at(self, theta: Array) -> TransformedLaw:
        """The model's law with the parameter values ``theta``."""
        return self.model._transformed.with_numbers(theta)


def _is_block(value: object) -> bool:
    """Whether an entry of a ``fix_`` argument is a whole object, such as ``Gamma(1.0)``, and not a number or None."""
    return value is not None and not isinstance(value, numbers.Real)
