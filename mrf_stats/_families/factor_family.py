"""What the families made of independent factors share."""

import dataclasses
from collections.abc import Sequence
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import NON_NEGATIVE, POSITIVE, read_only
from .._core.parameters import Axis, Block, Field
from .._core.types import Array, Names, Seed
from .._distributions.base import Distribution
from .._exposure import Exposure
from .._exposure.matrix import ExposureLike
from .._laws.factor.law import FactorLaw
from .._numerics.logspace import quiet
from .._transforms.base import Scaling
from .._transforms.transformed_law import TransformedLaw
from ..factors._wiring import Entry, is_fatal

SCALE = Field(POSITIVE, "component", is_scale=True)
RATES = Field(NON_NEGATIVE, "factor", per_time=True)
SHAPES = Field(NON_NEGATIVE, "factor")


def compact(entries: tuple[Entry, ...]) -> Array | tuple[Entry, ...]:
    """The factors as users see them among the parameters: a read-only array if all are numbers, or else the tuple."""
    return read_only(np.array(entries)) if all(isinstance(entry, float) for entry in entries) else entries


def as_template(entry: object) -> object:
    """An instance for a fit to start from, if ``entry`` is a class such as ``Gamma``; otherwise ``entry`` itself.

    Each of its fields is 1, or half of the field's upper bound if that is less.
    """
    if not isinstance(entry, type):
        return entry
    fields = dataclasses.fields(entry) if dataclasses.is_dataclass(entry) and issubclass(entry, Block) else ()
    if not fields or not all("domain" in field.metadata for field in fields):
        raise ValueError(f"{entry.__name__} cannot be started from its class alone; pass an instance of it.")
    return entry(*(min(1.0, field.metadata["domain"].upper / 2) for field in fields))


def exposure_for(spec: ExposureLike, dim: int, names: Names) -> Exposure:
    """The exposure of a model to be fitted, named after the data if it has no names."""
    exposure = Exposure.parse(spec)
    if exposure.shape[0] != dim:
        raise ValueError(f"exposure has {exposure.shape[0]} components but data has {dim} columns; make them agree.")
    return exposure if exposure.components or not names else Exposure(exposure, names)


class FactorFamily(Distribution):
    """A distribution made of an exposure, an independent factor for each of its columns, and the components' scales.

    A subclass turns its arguments into those factors for `_assemble`, and back into arguments in `_recipe`.
    """

    @quiet
    def _assemble(self, exposure: Exposure, entries: Sequence[Entry], scale: ArrayLike, seed: Seed) -> None:
        """Check the loadings and the scale, and set this model up with the factor ``entries[j]`` on column j."""
        dim = exposure.shape[0]
        columns = exposure._columns
        fatal = np.repeat([is_fatal(entry) for entry in entries], np.diff(columns.indptr))
        exposure._require_entries((columns.data == 1) | ~fatal, "a fatal shock takes only 0 or 1; use a subordinator")
        self._exposure = exposure
        self._entries = tuple(entries)
        self._scale = SCALE.read("scale", scale, dim, exposure.components)
        law = FactorLaw(dim, exposure._members, self._entries)
        unhit = law.unhit()
        if len(unhit):
            factor_argument = next(iter(self._fields))
            raise ValueError(
                f"{factor_argument} is 0 for every factor that hits component {exposure._component_label(unhit[0])}, "
                "so it would never fail; make one of them positive."
            )
        self._law = law
        self._start(TransformedLaw(law, self._scaling(law)), exposure.components, seed)

    def _scaling(self, law: FactorLaw) -> Scaling:
        """The transform from users' values to the lifetimes of ``law``; by default, division by the scales."""
        return Scaling(self._scale)

    @classmethod
    def _from_factors(cls, exposure: Exposure, entries: Sequence[Entry], scale: Array) -> Self:
        """A model of this family from ready-made factors, without the constructor's reading of arguments."""
        model = cls.__new__(cls)
        model._assemble(exposure, entries, scale, None)
        return model

    @property
    def exposure(self) -> Exposure:
        """The `Exposure`, which says which factors hit which components."""
        return self._exposure

    def _of_components(self, chosen: Array) -> Self:
        """The model of only the components at the positions ``chosen``, which keeps every factor."""
        return self._from_factors(self._exposure._of_components(chosen), self._entries, self._scale[chosen])

    def _axis(self, per: str) -> Axis:
        """The names of an argument's entries, one ``per`` component or factor, and the components each affects."""
        if per == "component":
            return super()._axis(per)
        return Axis(self._exposure.factors, [members for members, _ in self._exposure._members])

    def _for_fitting(self, names: Names) -> Self:
        """An equivalent model that exposes every parameter a fit estimates, with the data's ``names`` if it has none.

        Each subordinator that sets the unit of time gets a parameter that scales its Laplace exponent, so that the unit
        does not matter.
        """
        entries = [
            entry if isinstance(entry, float) else cast(Entry, entry._with_multipliers()) for entry in self._entries
        ]
        model = self._from_factors(exposure_for(self._exposure, self._dim, names), entries, self._scale)
        model._source = self._source
        return model
