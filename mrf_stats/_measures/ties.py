"""The singular part of a law: all components failing in one event."""

from collections.abc import Callable

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._hazards.base import require_resolved
from .._laws.base import Law
from .._laws.derived.reflected import unreflected
from .._laws.events import all_tied
from .._laws.factor.warped import WarpedLaw
from .._laws.probabilities.simulation import FixedSimulation
from .._numerics.logspace import HUGE, TINY
from .._numerics.quadrature import integrate_line
from .._time_change.law import TimeChangedLaw
from .._transforms.transformed_law import TransformedLaw
from .break_points import log_landmarks


def _diagonal_hazard(law: Law, z: Array) -> Array:
    """-log sf(z, ..., z)."""
    return law.hazard(np.repeat(z[:, None], law.dim, 1))


def collapse_integrals(
    law: Law,
    start: Array,
    end: float = np.inf,
    by_source: bool = False,
    log_discount: Callable[[Array], Array] | None = None,
) -> Array:
    """P(everyone fails in one event between each start and ``end``), of shape (starts, sources).

    That is the integral of the rate of collapse times sf(t, ..., t), and times the discount if there is one.
    """
    needed = _diagonal_hazard(law, start[start < np.inf]).max(initial=0) + 40
    if isinstance(law, TimeChangedLaw) and law.order is None and needed < 49:  # fixed rules miss far tails
        return law.integrated(
            lambda own: collapse_integrals(own, start, end, by_source, log_discount), "The chance of a tie"
        )
    first, late, later = _diagonal_hazard(law, np.array([TINY, 1e250, HUGE]))
    if not isinstance(law, WarpedLaw) and (first > 1e-17 or (end == np.inf and late < later < needed)):
        wide = law.warped()
        assert isinstance(wide, WarpedLaw)
        warp = wide.warp
        discount = log_discount and (lambda w: log_discount(np.exp(warp.log_time(w))))
        start, end = warp.of_log(np.log(start)), float(warp.of_log(np.log(end)))
        return collapse_integrals(wide, start, end, by_source, discount)
    sources = law.log_collapse_rates(np.ones(1)).shape[1] if by_source else 1
    require_resolved(lambda z: _diagonal_hazard(law, z), law.knots())
    grid = np.geomspace(TINY, HUGE, 601)
    hazards = np.fmax.accumulate(np.fmax(_diagonal_hazard(law, grid), 0))  # an average may be lost at the very ends
    least, most, rtol = (1e-9, 20, law.precision.integrals) if law.precision.is_from_quadrature else (1e-25, 745, 1e-12)
    first, centre = np.log(grid.take(np.searchsorted(hazards, [least, 0.5]) - np.array([1, 0]), mode="clip"))
    reach = np.searchsorted(hazards, _diagonal_hazard(law, np.minimum(start, HUGE)) + most)
    last = np.log(np.minimum(grid[np.minimum(reach, 600)], end))
    low = np.log(np.maximum(start, np.exp(min(first, np.log(end) - 45))))

    def density(v: Array, which: Array) -> Array:
        z, source = np.exp(v), which % sources
        if by_source:
            distinct, place = np.unique(z, return_inverse=True)
            rate = law.log_collapse_rates(distinct)[place, source]
        else:
            rate = law._log_weight(all_tied(z, law.dim))
        survival = -_diagonal_hazard(law, z)
        return np.where(survival > -np.inf, np.exp(rate + survival + v + (log_discount(z) if log_discount else 0)), 0.0)

    middle = np.where(low > centre, low, np.minimum(centre, last))
    middle, low, last = (np.repeat(np.minimum(bound, last), sources) for bound in (middle, low, last))
    found = integrate_line(density, middle, low, last, log_landmarks(law, [0]), rtol=rtol, atol=TINY)
    return found.reshape(len(start), sources)


def _end_of_support(joint: TransformedLaw) -> tuple[float, float]:
    """The time at which a baseline's end takes all who would otherwise never fail, and the chance that this is all."""
    law, transform = joint.with_stops()
    ends = transform.support()[1]
    if np.any(ends != ends[0]) or ends[0] == np.inf or not all(law.margin(i)._is_bounded for i in range(law.dim)):
        return np.inf, 0.0
    return float(ends[0]), float(np.exp(-_diagonal_hazard(law, np.array([HUGE]))[0]))


def collapse_chances(joint: TransformedLaw, start: Array, end: float, rate: float) -> Array:
    """E[exp(-rate T); all fail in one event at a time T in (start, end]], of shape (starts, sources).

    One event must mean one time. What the end of a baseline adds is no factor's, so the sources share it equally.
    """
    law, clock = joint.law, joint.transform.restrict(np.zeros(1, np.intp))
    first, (last,) = (clock.forward(np.reshape(t, (-1, 1)))[:, 0] for t in (start, end))
    last = min(last, clock.stops()[0])

    def log_discount(z: Array) -> Array:
        return -rate * clock.backward(z[:, None])[:, 0]

    if last > 0 and (law.dim == 1 or law.can_tie(np.ones((1, law.dim), bool))[0]):
        chances = collapse_integrals(law, first, last, True, log_discount if rate else None)
    else:
        chances = np.zeros((len(start), law.log_collapse_rates(np.ones(1)).shape[1]))
    final_time, final_chance = _end_of_support(joint)
    if final_chance and final_time <= end:
        chances += (start < final_time)[:, None] * np.exp(-rate * final_time) * final_chance / chances.shape[1]
    return chances


def singular_part(joint: TransformedLaw, x: Array) -> Array:
    """P(all fail in one event, and each outlives its x), for points without missing values."""
    law, transform = joint.covering(x).with_stops()
    latest = transform.forward(x).max(1)
    can_tie = law.can_tie(np.ones((1, law.dim), bool))[0]
    by_factors = collapse_integrals(law, latest)[:, 0] if can_tie else np.zeros(len(x))
    return by_factors + (latest < np.inf) * _end_of_support(joint)[1]


def tie_probability(joint: TransformedLaw) -> float:
    """P(all components fail in one event)."""
    if joint.law.dim == 1:
        return 1.0
    return min(_tied_by_factors(joint.with_stops().law) + _end_of_support(joint)[1], 1.0)


def _tied_by_factors(law: Law) -> float:
    """P(one factor kills all components at once)."""
    law = unreflected(law)
    if not law.can_tie(np.ones((1, law.dim), bool))[0]:
        return 0.0
    if law.min_stable:  # the rate of collapse is constant
        return float(np.exp(law._log_weight(all_tied(np.ones(1), law.dim)))[0] / _diagonal_hazard(law, np.ones(1))[0])
    try:
        return float(collapse_integrals(law, np.zeros(1))[0, 0])
    except InfeasibleError:
        if not law.precision.is_from_quadrature:
            raise

    def tied(z: Array) -> int:
        return int(np.count_nonzero(np.all(z == z[:, :1], axis=1) & (z[:, 0] < np.inf)))

    simulation = FixedSimulation(law, "the rate of ties on these clocks is out of reach")
    return float(simulation.probabilities(tied, "fewer components")[0])
