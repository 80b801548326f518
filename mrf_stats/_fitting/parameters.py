"""A model's numbers as one flat vector ``theta``, some of whose entries the user holds fixed."""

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

    def _parameters(self) -> list[Parameter]: ...

    def _entries_of(self) -> dict[str, tuple[int, str, Names]]:
        """For each argument that holds numbers: how many entries it has, one per what, and their names."""

    def _with_values(self, theta: Array) -> object:
        """The public model with these values."""

    def _with_entries(self, argument: str, entries: Mapping[int, object]) -> Self: ...

    def _start_patterns(self) -> list[Array]:
        """Starting values whose rates and scales have yet to meet the data; none for the general ones."""

    def _alternatives(self, theta: Array) -> list[list[Array]]:
        """Given one maximum, kinds of points near which another may lie."""


class Parametrised:
    """``given`` holds the model's own values, with the fixed ones in place."""

    def __init__(self, model: Estimable, fixed: Mapping[str, object]) -> None:
        self.fixed = fixed
        arguments, self.notes = model._entries_of(), list[str]()
        held = {name: objects(f"fix_{name}", fixed[name], *arguments[name]) for name in arguments if name in fixed}
        whole = {(name, j) for name in held for j, value in enumerate(held[name]) if _is_block(value)}
        for name in {name for name, _ in whole}:
            model = model._with_entries(name, {j: held[name][j] for argument, j in whole if argument == name})
        self.model, self.parameters = model, model._parameters()
        self.given = np.array([p.number.value for p in self.parameters], float)
        self.free = np.array([(p.argument, p.entry) not in whole for p in self.parameters], bool)
        self.is_rate = np.array([p.number.per_time for p in self.parameters], bool)
        self.is_scale = np.array([p.is_scale for p in self.parameters], bool)
        self.is_margin = np.array([p.argument == "margins" for p in self.parameters], bool)
        self.is_factor = ~self.is_scale & ~self.is_margin
        self._hold_entries(held)
        self._hold_fields({name: value for name, value in fixed.items() if name not in held}, arguments)
        if "scale" not in fixed and self.is_scale.any() and self.is_rate.any():
            self.free &= ~self.is_scale
            self.notes.append("The factors' rates set the unit of time, so scale is held.")
        if self.free[self.is_scale].all() and (self.is_scale.any() or self.is_margin.any()):
            self.free &= ~self.redundant_unit()

    def redundant_unit(self) -> Array:
        """Marks one number that only sets the unit of time, if that is free to change and every factor can follow."""
        factors = [(place, p) for place, p in enumerate(self.parameters) if not (p.is_scale or self.is_margin[place])]
        following = [(place, p) for place, p in factors if p.number.is_unit or p.number.per_time]
        units = [place for place, p in following if p.number.is_unit]
        can_follow = {p.entry for _, p in following} == {p.entry for _, p in factors}
        is_free = can_follow and all(self.free[place] for place, _ in following)
        return np.isin(np.arange(len(self.free)), units[:1] if is_free else [])

    def _hold(self, name: str, place: int, value: object) -> None:
        if isinstance(value, numbers.Real) and not np.isnan(float(value)):
            self.given[place], self.free[place] = scalar(name, value, self.parameters[place].number.domain), False

    def _hold_entries(self, held: Mapping[str, tuple[object, ...]]) -> None:
        entries = [(p.argument, p.entry) for p in self.parameters]
        for place, (name, j) in enumerate(entries):
            if name in held and self.free[place]:
                self._hold(f"fix_{name}[{j}]", place, held[name][j])
                if not self.free[place] and entries[place + 1 : place + 2] == [(name, j)]:
                    field = self.parameters[place].number.name
                    raise ValueError(
                        f"fix_{name}[{j}]={held[name][j]} is one number, but that entry has several; pass the whole "
                        f"entry there, or fix one of its numbers by name, as in fix_{field}=."
                    )

    def _hold_fields(self, fixed: Mapping[str, object], arguments: dict[str, tuple[int, str, Names]]) -> None:
        owners = {p.number.name: p.argument for p in self.parameters if p.number.name.isidentifier()}
        for name, value in fixed.items():
            if name not in owners:
                known = ", ".join(f"fix_{known}" for known in arguments | owners)
                raise WrongTypeError(f"fix_{name} names no parameter of this model; use {known}.")
            if len({p.argument for p in self.parameters if p.number.name == name}) > 1:
                raise ValueError(
                    f"fix_{name} names a number of the factors and of the margins; fix whole entries instead."
                )
            values = vector(f"fix_{name}", value, REAL, *arguments[owners[name]], allow_nan=True)
            for place, p in enumerate(self.parameters):
                if (p.argument, p.number.name) == (owners[name], name):
                    self._hold(f"fix_{name}", place, values[p.entry])

    @property
    def scale_places(self) -> dict[int, int]:
        """From each component that has a scale to its place in ``theta``."""
        return {p.entry: place for place, p in enumerate(self.parameters) if p.is_scale}

    def at(self, theta: Array) -> TransformedLaw:
        return self.model._transformed.with_numbers(theta)


def _is_block(value: object) -> bool:
    return value is not None and not isinstance(value, numbers.Real)
