"""The numbers of a factor model, for fitting."""

import numbers
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from .._core.checks import NON_NEGATIVE, POSITIVE, REAL, objects, scalar, vector
from .._core.errors import WrongTypeError
from .._core.parameters import Number
from .._core.types import Array
from .._exposure import Exposure
from .._fitting.pieces import Density
from .._fitting.protocol import Parameter, Parametrisation, Piece
from .._laws.factor_law import Column, FactorLaw
from .._levy.subordinators import Subordinator
from .._transforms.transformed_law import TransformedLaw
from ..factors._base import Factor
from .factor_likelihoods import ArnoldLikelihood, MemorylessLikelihood


def _numbers(entry: Any) -> list[Number]:
    return [Number("", entry, NON_NEGATIVE, True)] if isinstance(entry, float) else entry._numbers()


def _with_numbers(entry: Any, values: Iterator[float]) -> Any:
    return next(values) if isinstance(entry, float) else entry._with_numbers(values)


def _sets_time_unit(entry: Any) -> bool:
    return not isinstance(entry, Factor) or entry._sets_time_unit


class FactorParametrisation(Parametrisation):
    """Each factor's numbers in turn, then any scales."""

    def __init__(self, dist: Any, exposure: Exposure, fixed: dict[str, Any]) -> None:
        self._dist, self._exposure, self._dim, self._wirings = dist, exposure, dist.dim, dict[bytes, Any]()
        argument, count = dist._factor_parameter, exposure.shape[1]
        held = objects(f"fix_{argument}", fixed.get(argument), count, "factor", exposure.factors)
        whole = [value is not None and not isinstance(value, numbers.Real) for value in held]
        self._entries = [
            dist._as_factor(j, held[j])
            if whole[j]
            else entry._with_multipliers()
            if isinstance(entry, Subordinator)
            else entry
            for j, entry in enumerate(dist._entries)
        ]
        listed = [_numbers(entry) for entry in self._entries]
        ends = np.cumsum([0, *map(len, listed)])
        self._places = [np.arange(a, b) for a, b in zip(ends, ends[1:])]
        self._fields = np.array([number.name for found in listed for number in found], str)
        self.parameters = [
            Parameter(argument, label, number.domain, number.per_time and _sets_time_unit(self._entries[j]))
            for j, found in enumerate(listed)
            for number, label in zip(found, self._labels(argument, j, found))
        ]
        self.given = np.array([number.value for found in listed for number in found], float)
        self.free = ~np.repeat(whole, np.diff(ends))
        for j, value in enumerate(held):
            if isinstance(value, numbers.Real) and not np.isnan(float(value)):
                if len(listed[j]) != 1:
                    raise ValueError(
                        f"fix_{argument}[{j}]={value:g} is one number, but that factor is {self._entries[j]!r}; pass "
                        "the whole factor there, or fix one of its numbers by name, as in fix_multiplier=."
                    )
                self._hold(f"fix_{argument}[{j}]", self._places[j], value)
        self._hold_fields({name: value for name, value in fixed.items() if name != argument})
        self._scales = np.empty(0, np.intp)
        if "scale" in dist.params:
            self._add_scales(fixed.get("scale"))
        self.build(self.patterns()[0])  # refuses fixed values that leave no model

    def _labels(self, argument: str, j: int, found: list[Number]) -> list[str]:
        head = f"{argument}[{self._exposure.factors[j] if self._exposure.factors else j}]"
        names = [number.name for number in found]
        distinct = [
            f"{name}_{names[:k].count(name)}" if names.count(name) > 1 else name for k, name in enumerate(names)
        ]
        return [head if name in ("", argument) else f"{head}.{name}" for name in distinct]

    def _hold(self, name: str, places: Array, value: Any) -> None:
        for place in places:
            self.given[place], self.free[place] = scalar(name, value, self.parameters[place].domain), False

    def _hold_fields(self, fixed: dict[str, Any]) -> None:
        own = [self._dist._factor_parameter, *(["scale"] if "scale" in self._dist.params else [])]
        known = list(dict.fromkeys([*own, *filter(str.isidentifier, self._fields.tolist())]))
        for name, value in fixed.items():
            if name not in known:
                raise WrongTypeError(
                    f"fix_{name} names no parameter of this model; use {', '.join(f'fix_{k}' for k in known)}."
                )
            if name != "scale":
                values = vector(f"fix_{name}", value, REAL, len(self._entries), "factor", self._exposure.factors, True)
                for j in np.flatnonzero(~np.isnan(values)):
                    self._hold(f"fix_{name}", self._places[j][self._fields[self._places[j]] == name], values[j])

    def _add_scales(self, held: Any) -> None:
        names = self._exposure.components
        if held is None and any(map(_sets_time_unit, self._entries)):
            held, self.notes = self._dist._scale, ("The factors' rates set the unit of time, so scale is held.",)
        values = vector("fix_scale", np.nan if held is None else held, POSITIVE, self._dim, "component", names, True)
        self._scales = len(self.given) + np.arange(self._dim)
        self.parameters += [
            Parameter("scale", f"scale[{name}]", POSITIVE, False, i) for i, name in enumerate(names or range(self._dim))
        ]
        self.given = np.append(self.given, np.where(np.isnan(values), self._dist._scale, values))
        self.free = np.append(self.free, np.isnan(values))

    def _entry(self, j: int, theta: Array) -> Any:
        return _with_numbers(self._entries[j], iter(theta[self._places[j]].tolist()))

    def _scale(self, theta: Array) -> Array:
        return theta[self._scales] if len(self._scales) else np.ones(self._dim)

    def build(self, theta: Array) -> Any:
        entries = [self._entry(j, theta) for j in range(len(self._entries))]
        return self._dist._from_factors(self._exposure, entries, self._scale(theta))

    def _wiring(self, components: Array) -> tuple[list[int], list[Column]]:
        if (key := components.tobytes()) not in self._wirings:
            self._wirings[key] = self._dist._law.wiring(components)
        return self._wirings[key]  # type: ignore[no-any-return]

    def joint(self, theta: Array, components: Array) -> TransformedLaw:
        touched, columns = self._wiring(components)
        law = FactorLaw(len(components), columns, [self._entry(j, theta) for j in touched])
        return self._dist._transformed_of(law, self._scale(theta)[components])  # type: ignore[no-any-return]

    def touching(self, components: Array) -> list[Array]:
        touched = [] if len(components) == 1 and self._dist._unit_margins else self._wiring(components)[0]
        scales = self._scales[components] if len(self._scales) else self._scales
        return list(np.concatenate([*(self._places[j] for j in touched), scales])[:, None])

    def bonds(self) -> list[Array]:
        return [members for members, _ in self._exposure._members if len(members) > 1]

    def patterns(self) -> list[Array]:
        """Ordinary, weak and strong values for everything but rates, whose shared part varies instead."""
        per_time = np.array([p.per_time for p in self.parameters], bool)
        upper = np.array([p.domain.upper for p in self.parameters])
        ordinary = np.where(per_time | (self.given <= 0), 1.0, np.minimum(self.given, 0.9 * upper))
        varied = ~per_time
        for places, (members, _) in zip(self._places, self._exposure._members):
            varied[places] |= len(members) > 1 and len(places) == 1
        varied[self._scales] = False
        exponents = {1.0: ordinary, 0.2: 0.25 * upper, 5.0: 0.8 * upper}
        return [
            np.where(self.free, np.where(upper < np.inf, exponents[m], ordinary * np.where(varied, m, 1)), self.given)
            for m in exponents
        ]

    @cached_property
    def _law(self) -> FactorLaw:
        """The law with every free factor active."""
        return self.build(self.patterns()[0])._law  # type: ignore[no-any-return]

    def work(self) -> float:
        sizes = np.array([len(term.members) + 1.0 for term in self._law.terms_with_memory])
        if not self._law.needs_order:
            return self._dim + float(np.sum(sizes**2))
        return self._dim + float(np.sum(sizes**3) + self._dim * np.prod(np.sort(sizes)[-12:]))

    def tie_sets(self) -> list[Array]:
        return self._law.tie_sets

    def pole_sets(self) -> list[Array]:
        return self._law.pole_sets

    @property
    def _is_arnold(self) -> bool:
        return len(self._entries) == 1 and self._law.arnold_shape() is not None

    def has_fast_likelihood(self) -> bool:
        return self._is_arnold or not (
            self._law.terms_with_memory or self._dist._unit_margins or self.free[self._scales].any()
        )

    def fast_likelihood(self, density: Density) -> Piece:
        if self._is_arnold:
            return ArnoldLikelihood(density.data)
        factors = [
            (column, places, None if isinstance(entry, float) else entry)
            for column, places, entry in zip(self._exposure._members, self._places, self._entries)
        ]
        return MemorylessLikelihood(density, factors, self.parameters, self._scale(self.given))
