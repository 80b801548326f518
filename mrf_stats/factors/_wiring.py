"""From the entries users write in a factor list to terms."""

import numbers
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from .._core.checks import NON_NEGATIVE, brief, scalar
from .._core.errors import WrongTypeError
from .._core.types import Array
from .._hazards.base import LINEAR, CumulativeHazard
from .._hazards.curves import Curve
from .._levy.subordinators import Subordinator
from ._base import Contribution, Factor, Shock
from ._jumps import wire_subordinator
from ._shocks import Shocks

Entry: TypeAlias = float | Curve | Subordinator | Factor


def as_entry(name: str, entry: object) -> Entry:
    """An entry of a factor list, validated."""
    if isinstance(entry, Curve | Subordinator | Factor):
        return entry
    if isinstance(entry, numbers.Real) or (isinstance(entry, np.ndarray) and not entry.ndim):
        return scalar(name, entry, NON_NEGATIVE)
    raise WrongTypeError(
        f"{name}={brief(entry)} is not a risk factor; pass a rate, a HazardCurve, or an instance such as Gamma(1.0)."
    )


def is_fatal(entry: Entry) -> bool:
    return isinstance(entry, float | Curve) or (isinstance(entry, Factor) and entry._is_fatal)


def wire(entry: Entry, members: Array, loadings: Array) -> list[Contribution | Shock]:
    """An entry's summands. Numbers, curves and subordinators lie below this layer, so they are adapted here."""
    if not len(members):
        return []
    if isinstance(entry, float):
        return [Shock(LINEAR, entry, members)]
    if isinstance(entry, Curve):
        return [Shock(entry, 1.0, members)]
    if isinstance(entry, Subordinator):
        return wire_subordinator(entry, members, loadings)
    return entry._wire(members, loadings)


def gather(pieces: Iterable[Contribution | Shock]) -> list[Contribution]:
    """The terms, with all shocks on one clock joined into a block."""
    terms: list[Contribution] = []
    by_clock: dict[CumulativeHazard, list[Shock]] = {}
    for piece in pieces:
        if isinstance(piece, Contribution):
            terms.append(piece)
        elif piece.rate > 0:
            by_clock.setdefault(piece.clock, []).append(piece)
    return [*(Shocks(clock, shocks) for clock, shocks in by_clock.items()), *terms]
