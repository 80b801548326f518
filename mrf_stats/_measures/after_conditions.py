"""Dependence and ties under a conditional law, whose survival function has jumps and only absolute accuracy.

Adaptive quadrature would chase that noise. So time is cut at the floors and the given failures, a fixed rule is laid
on each piece, and the distance between two such rules is the error.
"""

from collections.abc import Callable
from itertools import pairwise, product

import numpy as np

from .._core.errors import ApproximationWarning, rounded_up, warn
from .._core.types import Array
from .._laws.derived.conditional import ConditionalLaw
from .._laws.events import all_tied
from .._numerics.logspace import HUGE
from .._numerics.quadrature import tanh_sinh
from .._transforms.transformed_law import TransformedLaw
from . import from_draws

_STEPS = 0.125, 0.09  # of the two tanh-sinh rules
_NEAREST_END = 1e-14  # as a share of a piece; closer nodes would round onto its end
_SILENT_ERROR = 1e-6
_WORST_ERROR = 2e-3  # past this, draws do better
_MOST_PIECES = 6  # the work grows with their square
_WHY = "no quadrature is accurate enough for this conditional law"


def _pieces(law: ConditionalLaw) -> list[tuple[float, float]]:
    """The intervals of time within which the law's hazard rates are smooth, the last of which runs to inf.

    The first starts at the least of the times that the components are known to outlive.
    """
    start = float(law.floors.min())
    knots = law.knots()
    return list(pairwise([start, *knots[knots > start].tolist(), np.inf]))


def _typical_wait(law: ConditionalLaw, start: float) -> float:
    """About how long after ``start`` the longest-lived component takes to lose half of its chance to survive."""
    waits = (start or 1.0) * 2.0 ** np.arange(-60, 200)
    longest = waits[0]
    for alone in np.eye(law.dim):
        hazards = law.hazard(np.outer(start + np.append(0, waits), alone))
        final = np.fmin(hazards[-1] - hazards[0], 2 * np.log(2))
        longest = max(longest, waits[np.argmax(hazards[1:] - hazards[0] >= final / 2)])
    return longest


def _rule(start: Array | float, end: float, wait: float, step: float) -> tuple[Array, Array]:
    """Tanh-sinh quadrature nodes and weights on (start, end), on a new last axis.

    An infinite interval is mapped to (0, 1) on the time scale ``wait``, or ``start`` if that is larger.
    """
    share, rest, weights = tanh_sinh(step)
    is_kept = np.minimum(share, rest) > _NEAREST_END
    share, rest, weights = share[is_kept], rest[is_kept], weights[is_kept]
    start = np.asarray(start)[..., None]
    if end < np.inf:
        return start + (end - start) * share, (end - start) * weights
    unit = np.maximum(wait, start)  # under a heavy tail, what is left of a life grows with its age
    return start + unit * share / rest, unit * weights / rest**2


def _plane(law: ConditionalLaw, step: float) -> tuple[Array, Array]:
    """Quadrature points and weights over the plane of a pair's two times, from tanh-sinh rules of this ``step``.

    The plane is cut into rectangles where the hazard rates jump, and along the diagonal.
    """
    pieces = _pieces(law)
    wait = _typical_wait(law, pieces[-1][0])
    points, areas = [], []
    for early_piece, late_piece in product(pieces, repeat=2):
        if late_piece < early_piece:
            continue
        early, early_weights = _rule(*early_piece, wait, step)
        late, late_weights = _rule(np.maximum(early, late_piece[0]), late_piece[1], wait, step)
        late = np.maximum(late, np.nextafter(early, np.inf)[:, None])
        cell = np.column_stack([np.repeat(early, late.shape[1]), late.ravel()])
        points += [cell, cell[:, ::-1]]
        areas += [(early_weights[:, None] * late_weights).ravel()] * 2
    z, area = np.vstack(points), np.concatenate(areas)
    is_possible = np.all((z > law.floors) & (z < HUGE), axis=1)
    return z[is_possible], area[is_possible]


def _by_rule(pair: TransformedLaw, law: ConditionalLaw, kind: str, step: float) -> float:
    """A pair's covariance, Spearman's rho or Kendall's tau, by a fixed quadrature rule of this ``step``.

    With S the joint survival function, S_i its margins and f_i their densities, these are the integrals of S - S_0 S_1,
    of 12 (S - S_0 S_1) f_0 f_1, and 1 less that of 4 times the product of the two partial derivatives of S.
    """
    z, area = _plane(law, step)
    if kind == "kendall":
        return float(1 - 4 * area @ np.nan_to_num(np.exp(law.log_partial(z, 0) + law.log_partial(z, 1))))
    alone = [z * np.eye(2)[i] for i in range(2)]
    excess = np.exp(-law.hazard(z)) - np.exp(-law.hazard(alone[0]) - law.hazard(alone[1]))
    if kind == "spearman":
        log_weight = np.log(12) + law.log_partial(alone[0], 0) + law.log_partial(alone[1], 1)
    else:
        log_weight = -pair.transform.log_slope_at(z).sum(1)
    return float(area @ np.where((excess != 0) & np.isfinite(log_weight), excess * np.exp(log_weight), 0.0))


def _report(error: float, what: str) -> None:
    """Warn of an error that is large enough to matter, rounded up so that repeats are one warning."""
    if error > _SILENT_ERROR:
        warn(f"{what} of this conditional law has an estimated error below {rounded_up(error)}.", ApproximationWarning)


def association(pair: TransformedLaw, law: ConditionalLaw, kind: str, units: Array) -> float:
    """Spearman's rho, Kendall's tau, or the covariance over the ``units``, of a pair with the conditional ``law``."""
    if kind != "covariance" and any(law.margin(i)._may_be_infinite for i in range(2)):
        return np.nan
    if kind != "covariance" and law.has_atoms().any():
        return from_draws.association(pair, kind, units, "ranks with atoms have no formula")
    if len(_pieces(law)) <= _MOST_PIECES:
        unit = units.prod() if kind == "covariance" else 1.0
        rough, value = (_by_rule(pair, law, kind, step) / unit for step in _STEPS)
        error = abs(value - rough) / max(abs(value), 1.0)
        if error < _WORST_ERROR:
            _report(error, "A correlation")
            return float(value)
    return from_draws.association(pair, kind, units, _WHY)


def collapse_chances(law: ConditionalLaw, start: Array, end: float, log_discount: Callable[[Array], Array]) -> Array:
    """E[discount(T); all fail in one event at a time T in (start, end]], for each start, on the standard scale.

    That is the integral of the density of a tie, and the atoms at the given failures which all can share.
    """
    atom_times, atom_chances = law.shared_atoms()
    atom_values = atom_chances * np.exp(log_discount(atom_times))
    pieces = _pieces(law)
    wait = _typical_wait(law, pieces[-1][0])

    def integral(start: float, step: float) -> float:
        total = atom_values[(atom_times > start) & (atom_times <= end)].sum()
        for low, high in pieces:
            low, high = max(low, start, law.floors.max()), min(high, end)
            if low < high:
                t, weights = _rule(low, high, wait, step)
                is_inside = (t > low) & (t < min(high, HUGE))
                log_values = law.log_density(all_tied(t[is_inside], law.dim)) + log_discount(t[is_inside])
                total += weights[is_inside] @ np.nan_to_num(np.exp(log_values))
        return total

    rough, chances = np.array([[integral(first, step) for first in start.tolist()] for step in _STEPS])
    _report(np.abs(chances - rough).max(initial=0), "The chance of a tie")
    return chances
