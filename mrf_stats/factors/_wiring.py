"""From the entries users write in a factor list to terms."""

import numbers
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from .._core.checks import NON_NEGATIVE, brief, scalar
from .._core.errors import WrongTypeError
from .._core.types import Array
from .._hazards.any_law import as_curve
from .._hazards.base import LINEAR, CumulativeHazard, HazardSum, PowerHazard
from .._hazards.canonical_form import constant_rate
from .._hazards.curves import Curve
from .._hazards.scipy_laws import is_continuous_law
from .._levy.measures import TemperedStable
from .._levy.subordinators import Part, Subordinator
from ._base import Factor, Shock, Term, private_shocks
from ._jumps import LevyJumps
from ._sato import SatoHazard, SatoJumps
from ._shocks import Shocks

Entry: TypeAlias = float | Curve | Subordinator | Factor


def as_entry(name: str, entry: object) -> Entry:
    """An entry of a factor list, with a number as a float and a law as a curve. An error calls it ``name``."""
    if isinstance(entry, Curve | Subordinator | Factor):
        return entry
    if is_continuous_law(entry):
        return as_curve(name, entry)
    if isinstance(entry, numbers.Real) or (isinstance(entry, np.ndarray) and not entry.ndim):
        return scalar(name, entry, NON_NEGATIVE)
    raise WrongTypeError(
        f"{name}={brief(entry)} is not a risk factor; pass a rate, a HazardCurve, or an instance such as Gamma(1.0)."
    )


def is_fatal(entry: Entry) -> bool:
    """Whether the entry is a fatal shock, which kills all its members and takes only the loadings 0 and 1."""
    return isinstance(entry, float | Curve) or (isinstance(entry, Factor) and entry._is_fatal)


def wire(entry: Entry, members: Array, loadings: Array) -> list[Term | Shock]:
    """The summands of -log sf that an entry gives these members, with these loadings.

    Numbers, curves and subordinators lie below this layer, so they are adapted here.
    """
    if not len(members):
        return []
    if isinstance(entry, float):
        return [Shock(LINEAR, entry, members)]
    if isinstance(entry, Curve):
        rate = constant_rate(entry)
        return [Shock(entry, 1.0, members) if rate is None else Shock(LINEAR, rate, members)]
    if isinstance(entry, Subordinator):
        return [piece for part in entry._parts() for piece in _wire_part(part, members, loadings)]
    return entry._wire(members, loadings)


def lone_hazard(exposures: Iterable[tuple[Entry, float]]) -> HazardSum:
    """The cumulative hazard of one component, from pairs of a factor and the component's loading on it."""
    member = np.zeros(1, np.intp)
    pieces = (piece for entry, loading in exposures for piece in wire(entry, member, np.array([loading])))
    return HazardSum.of((piece.time_scale, piece.rate) for piece in pieces if isinstance(piece, Shock))


def _wire_part(part: Part, members: Array, loadings: Array) -> list[Term | Shock]:
    """The summands of -log sf when a subordinator's ``part``, a drift or jumps, acts on the components ``members``.

    A drift or a single component gives each component its own fatal ``Shock``. Otherwise they share one ``Term``.
    """
    jumps = part.jumps
    time_scale = part.time_scale
    if part.hurst is not None:
        assert jumps is None or isinstance(jumps, TemperedStable)
        if jumps is not None and jumps.rate:
            if len(members) == 1:
                return [Shock(SatoHazard(jumps, part.hurst, float(loadings[0])), 1.0, members)]
            return [SatoJumps(members, loadings, jumps, part.hurst)]
        # Without tempering psi is a power x^p, so psi(x t^hurst) is psi(x) on the time scale t^(hurst p).
        power = jumps.alpha if jumps else 1.0
        time_scale = PowerHazard(part.hurst * power)
    speed = constant_rate(time_scale) if time_scale != LINEAR else None
    if speed:  # a time scale with a constant rate only multiplies the subordinator
        scaled_jumps = None if jumps is None else jumps.scaled(speed)
        return _wire_part(Part(scaled_jumps, speed * part.drift), members, loadings)
    if jumps is None or len(members) == 1:
        return list(private_shocks(time_scale, part.psi(loadings), members))
    return [LevyJumps(members, loadings, jumps, time_scale)]


def gather(pieces: Iterable[Term | Shock]) -> list[Term]:
    """One ``Shocks`` term for each time scale that has shocks of positive rate, followed by the other terms."""
    terms: list[Term] = []
    by_time_scale: dict[CumulativeHazard, list[Shock]] = {}
    for piece in pieces:
        if isinstance(piece, Term):
            terms.append(piece)
        elif piece.rate > 0:
            by_time_scale.setdefault(piece.time_scale, []).append(piece)
    return [*(Shocks(time_scale, shocks) for time_scale, shocks in by_time_scale.items()), *terms]
