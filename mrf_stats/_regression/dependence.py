"""What binds the rows of a cluster: factors, and how they are wired to its members."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from .._core.checks import NON_NEGATIVE, choice, objects
from .._core.parameters import Parameter, bounded, entry_parameters, with_numbers
from .._core.types import Array, Names
from .._exposure import Exposure
from .._families.factor_family import RATES, as_template
from .._hazards.curves import Curve
from .._laws.factor.law import FactorLaw
from .._levy.subordinators import Drift, Gamma, InverseGaussian, Stable, Subordinator
from ..factors import Frailty
from ..factors._base import Factor, Shock, Term
from ..factors._wiring import Entry, as_entry, is_fatal


@dataclass(frozen=True)
class _MeanOneGamma(Factor):
    """A gamma frailty of mean 1, by its variance, so that no frailty at all is the ordinary value 0."""

    variance: float = bounded(NON_NEGATIVE)
    _is_frailty = True

    def _level(self) -> Subordinator:
        return Gamma(1 / self.variance) / self.variance

    def public(self) -> Frailty:
        return Frailty(self._level() if self.variance else Drift(1.0))

    def _wire(self, members: Array, loadings: Array) -> list[Term | Shock]:
        return self.public()._wire(members, loadings)


class _MeanOneInverseGaussian(_MeanOneGamma):
    def _level(self) -> Subordinator:
        return self.variance**-0.5 * InverseGaussian(self.variance**-0.5)


# For each name: its title, its factors, and the labels of their numbers; a number without a label is held.
_NAMED: dict[str, tuple[str, list[Entry], list[str | None]]] = {
    "gamma": ("gamma frailty", [_MeanOneGamma(0.5)], ["frailty variance"]),
    "stable": ("stable frailty", [Frailty(Stable(0.8))], ["frailty alpha"]),
    "inverse_gaussian": ("inverse Gaussian frailty", [_MeanOneInverseGaussian(0.5)], ["frailty variance"]),
    "shock": ("common shock", [Drift(1.0), 0.1], [None, "common shock rate"]),
    "none": ("independence", [Drift(1.0)], [None]),
}


@dataclass(frozen=True)
class ClusterDependence:
    """Without an ``exposure`` every factor hits the whole cluster. ``labels`` belong to a dependence given by name."""

    title: str
    entries: Sequence[Entry]
    exposure: Exposure | None = None
    labels: Sequence[str | None] | None = None

    @classmethod
    def read(cls, dependence: object, exposure: Exposure | None) -> "ClusterDependence":
        if isinstance(dependence, str):
            if exposure is not None:
                raise ValueError(
                    f"exposure= wires factors, but dependence={dependence!r} has its own wiring; leave out exposure=, "
                    "or give a factor for each of its columns, as with dependence=factors.GammaFrailty(1.0) for all."
                )
            title, entries, labels = _NAMED[choice("dependence", dependence, list(_NAMED))]
            return cls(title, entries, None, labels)
        count = len(dependence) if isinstance(dependence, list | tuple) else 1
        count, names = (count, None) if exposure is None else (exposure.shape[1], exposure.factors)
        listed = objects("dependence", dependence, count, "factor", names)
        entries = [as_entry(f"dependence[{j}]", as_template(entry)) for j, entry in enumerate(listed)]
        if exposure is not None:
            fatal = np.repeat(list(map(is_fatal, entries)), np.diff(exposure._columns.indptr))
            allowed = ~fatal | (exposure._columns.data == 1)
            exposure._require_entries(allowed, "a fatal shock takes only 0 or 1; use a subordinator")
        free = [entry if isinstance(entry, float) else cast(Entry, entry._with_multipliers()) for entry in entries]
        return cls("factors", free, exposure)

    def replaced_by(self, name: str) -> str:
        """For a message: how to change the call to a dependence with this name, which takes no exposure."""
        return f"dependence={name!r}" + (" without exposure=" if self.exposure is not None else "")

    def parameters(self) -> list[Parameter]:
        names: Names = None if self.exposure is None else self.exposure.factors
        found = [
            parameter
            for j, (entry, (members, _)) in enumerate(zip(self.entries, self._columns(2)))
            for parameter in entry_parameters("dependence", RATES, j, names[j] if names else j, entry, members)
        ]
        if self.labels is None:
            return found
        return [parameter._replace(label=label or "private rate") for parameter, label in zip(found, self.labels)]

    def with_numbers(self, values: Iterator[float]) -> "ClusterDependence":
        return replace(self, entries=[with_numbers(entry, values) for entry in self.entries])

    def on(self, members: Array | None) -> "ClusterDependence":
        """With a component for each of these members, of which several may be the recurring events of one."""
        if members is None or self.exposure is None:
            return self
        entries = [Drift(entry) if isinstance(entry, float) else entry for entry in self.entries]
        return replace(self, entries=entries, exposure=Exposure(self.exposure.matrix[members]))

    def _columns(self, size: int) -> list[tuple[Array, Array]]:
        return (
            [(np.arange(size), np.ones(size))] * len(self.entries) if self.exposure is None else self.exposure._members
        )

    @property
    def is_frailty(self) -> bool:
        """Whether multiplying a row's loadings and private rates is the same as speeding up its time."""
        return all(
            len(members) <= 1 if isinstance(entry, float) else entry._is_frailty
            for entry, (members, _) in zip(self.entries, self._columns(2))
        )

    @property
    def is_independence(self) -> bool:
        """Whether no factor is random, as with ``dependence="none"``."""
        return all(isinstance(entry, Drift) for entry in self.entries)

    def shared_frailty(self) -> Frailty | None:
        """The frailty, if one of a single part is all there is and it hits every row alike."""
        entry = self.entries[0].public() if isinstance(self.entries[0], _MeanOneGamma) else self.entries[0]
        entry = Frailty(entry) if isinstance(entry, Drift) else entry
        is_alone = len(self.entries) == 1 and self.exposure is None
        return entry if is_alone and isinstance(entry, Frailty) and len(entry.subordinator._parts()) == 1 else None

    def law(self, size: int, spare: bool = False) -> FactorLaw:
        """The law of a cluster with this many places.

        With ``spare``, a factor that is no shock gets a further member of its own, which stays unobserved. That keeps
        it a term with loadings even where it has one true member, and lets a failure there probe its level.
        """
        columns = list(self._columns(size))
        for j, (members, loadings) in enumerate(columns):
            if spare and not is_fatal(self.entries[j]):
                columns[j], size = (np.append(members, size), np.append(loadings, 1.0)), size + 1
        return FactorLaw(size, columns, self.entries)

    def wired(self, members: Array, multiples: Array) -> tuple[Array, list[Entry]]:
        """The exposure matrix and the public factors of some members, with these multiples of loadings and rates."""
        matrix = np.ones((len(members), len(self.entries))) if self.exposure is None else self.exposure.matrix[members]
        entries = [entry.public() if isinstance(entry, _MeanOneGamma) else entry for entry in self.entries]
        for j, (entry, (own, _)) in enumerate(zip(entries, self._columns(2))):
            if not is_fatal(entry):
                matrix[:, j] *= multiples
            elif len(own) == 1 and matrix[:, j].any():
                entries[j] = _multiplied(entry, float(multiples @ matrix[:, j]))
        return matrix, entries


def _multiplied(shock: Entry, multiple: float) -> Entry:
    """A private fatal shock whose hazard is this multiple of its own."""
    if isinstance(shock, float):
        return shock * multiple
    if isinstance(shock, Curve):
        return Drift(multiple).on_clock(shock)
    return with_numbers(shock, iter(multiple * number.value for number in shock._numbers()))
