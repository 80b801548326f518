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
    """A factor list as a parameter: an array if it is all numbers."""
    return read_only(np.array(entries)) if all(isinstance(entry, float) for entry in entries) else entries


def as_template(entry: object) -> object:
    """For ``fit``: a class such as ``Gamma`` stands for an instance with ordinary values."""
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
    """Subclasses turn their arguments into one factor per column, and back."""

    @quiet
    def _assemble(self, exposure: Exposure, entries: Sequence[Entry], scale: ArrayLike, seed: Seed) -> None:
        dim, columns = exposure.shape[0], exposure._columns
        fatal = np.repeat([is_fatal(entry) for entry in entries], np.diff(columns.indptr))
        exposure._require_entries((columns.data == 1) | ~fatal, "a fatal shock takes only 0 or 1; use a subordinator")
        self._exposure, self._entries = exposure, tuple(entries)
        self._scale = SCALE.read("scale", scale, dim, exposure.components)
        law = FactorLaw(dim, exposure._members, self._entries)
        for i in law.unhit():
            raise ValueError(
                f"{next(iter(self._fields))} is 0 for every factor that hits component {exposure._component_label(i)}, "
                "so it would never fail; make one of them positive."
            )
        self._law = law
        self._start(TransformedLaw(law, self._scaling(law)), exposure.components, seed)

    def _scaling(self, law: FactorLaw) -> Scaling:
        return Scaling(self._scale)

    @classmethod
    def _from_factors(cls, exposure: Exposure, entries: Sequence[Entry], scale: Array) -> Self:
        model = cls.__new__(cls)
        model._assemble(exposure, entries, scale, None)
        return model

    @property
    def exposure(self) -> Exposure:
        """The `Exposure`, which says which factors hit which components."""
        return self._exposure

    def _of_components(self, chosen: Array) -> Self:
        return self._from_factors(self._exposure._of_components(chosen), self._entries, self._scale[chosen])

    def _axis(self, per: str) -> Axis:
        if per == "component":
            return super()._axis(per)
        return Axis(self._exposure.factors, [members for members, _ in self._exposure._members])

    def _for_fitting(self, names: Names) -> Self:
        """Each subordinator that sets the unit of time gets a multiplier, so that the unit does not matter."""
        entries = [e if isinstance(e, float) else cast(Entry, e._with_multipliers()) for e in self._entries]
        model = self._from_factors(exposure_for(self._exposure, self._dim, names), entries, self._scale)
        model._source = self._source
        return model
