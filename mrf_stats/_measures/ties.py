"""The singular part of a law: all components failing in one event."""

from collections.abc import Callable

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._hazards.base import require_resolved
from .._laws.base import NEGLIGIBLE_HAZARD, Law
from .._laws.derived.conditional import ConditionalLaw
from .._laws.derived.reflected import unreflected
from .._laws.derived.stopped import StoppedLaw
from .._laws.events import all_tied
from .._laws.factor.warped import WarpedLaw
from .._laws.probabilities.simulation import FixedSimulation
from .._numerics.logspace import HUGE, TINY
from .._numerics.quadrature import integrate_line
from .._time_change.law import TimeChangedLaw
from .._transforms.transformed_law import TransformedLaw
from . import after_conditions
from .break_points import log_landmarks

# The hazards here are those on the diagonal, -log sf(t, ..., t), which is the hazard of the first failure.
_TAIL_HAZARD = 40  # this much more hazard after a start leaves a negligible share of the survivors
_MOST_HAZARD_ON_CLOCKS = 49  # beyond it, rules of a fixed order over the clocks miss the far tails
_LATE_TIME = 1e250  # a hazard that rises between this time and the largest float is taken to go on rising
_CENTRAL_HAZARD = 0.5  # where the panels of an integral start to widen
_SEARCH_POINTS = 601  # in the geometric grid over all floats on which the limits of integration are sought
_LEAST_LOG_SPAN = 45  # an integral from 0 starts at least this far before its end, in log time
_RTOL = 1e-12  # of the integrals, for a law in closed form
# The hazard at which an integral from 0 starts, and how much more than at its start it has at its end. A law whose
# values are quadratures has fewer digits, and so needs less of each tail.
_HAZARD_RANGE = 1e-25, 745
_QUADRATURE_HAZARD_RANGE = 1e-9, 20


def _diagonal_hazard(law: Law, z: Array) -> Array:
    """-log sf(z, ..., z), for a flat array of times."""
    return law.hazard(np.repeat(z[:, None], law.dim, 1))


def _can_collapse(law: Law) -> bool:
    """Whether one factor can kill all components at once."""
    return law.can_tie(np.ones((1, law.dim), bool))[0]


def _source_count(law: Law) -> int:
    """The number of separate causes, such as factors, for which the law reports a rate of killing all components."""
    return law.log_collapse_rates(np.ones(1)).shape[1]


def collapse_integrals(
    law: Law,
    start: Array,
    end: float = np.inf,
    by_source: bool = False,
    log_discount: Callable[[Array], Array] | None = None,
) -> Array:
    """P(everyone fails in one event between each start and ``end``), of shape (starts, sources).

    That is the integral of the rate of such a collapse times sf(t, ..., t), and times the discount if there is one.
    Without ``by_source`` there is one column, for all sources together.
    """
    if isinstance(law, StoppedLaw) and isinstance(law.running, ConditionalLaw):
        end = min(end, law.stops.min())
        law = law.running
    if isinstance(law, ConditionalLaw):
        return after_conditions.collapse_chances(law, start, end, log_discount or np.zeros_like)[:, None]
    needed_hazard = _diagonal_hazard(law, start[start < np.inf]).max(initial=0) + _TAIL_HAZARD
    if isinstance(law, TimeChangedLaw) and law.order is None and needed_hazard < _MOST_HAZARD_ON_CLOCKS:
        return law.integrated(
            lambda fixed_order: collapse_integrals(fixed_order, start, end, by_source, log_discount),
            "The chance of a tie",
        )
    if _exceeds_floats(law, end, needed_hazard) and not isinstance(law, WarpedLaw):
        warped = law.warped()
        assert isinstance(warped, WarpedLaw)
        warp = warped.warp
        warped_discount = log_discount and (lambda w: log_discount(np.exp(warp.log_time(w))))
        warped_start = warp.of_log(np.log(start))
        warped_end = float(warp.of_log(np.log(end)))
        return collapse_integrals(warped, warped_start, warped_end, by_source, warped_discount)
    return _integrate_collapses(law, start, end, by_source, log_discount)


def _exceeds_floats(law: Law, end: float, needed_hazard: float) -> bool:
    """Whether first failures that matter come before the least float or, if ``end`` is infinite, after the largest.

    The late ones matter if -log sf(t, ..., t) is then still rising, and short of ``needed_hazard``.
    """
    first, late, last = _diagonal_hazard(law, np.array([TINY, _LATE_TIME, HUGE]))
    return first > NEGLIGIBLE_HAZARD or (end == np.inf and late < last < needed_hazard)


def _integrate_collapses(
    law: Law, start: Array, end: float, by_source: bool, log_discount: Callable[[Array], Array] | None
) -> Array:
    """P(all components fail in one event between each ``start`` and ``end``), by quadrature in log time.

    The shape is (starts, causes), with one column in all unless ``by_source``. An event at time z is weighted by
    exp(log_discount(z)), if that is given.
    """
    sources = _source_count(law) if by_source else 1
    require_resolved(lambda z: _diagonal_hazard(law, z), law.knots())

    def density(v: Array, which: Array) -> Array:
        """The discounted density of a collapse in v = log time. Integral ``which`` is start * sources + source."""
        z = np.exp(v)
        if by_source:
            distinct, place = np.unique(z, return_inverse=True)
            log_rate = law.log_collapse_rates(distinct)[place, which % sources]
        else:
            log_rate = law._log_weight(all_tied(z, law.dim))
        log_sf = -_diagonal_hazard(law, z)
        log_density = log_rate + log_sf + v + (log_discount(z) if log_discount else 0)
        return np.where(log_sf > -np.inf, np.exp(log_density), 0.0)

    low, centre, high = (np.repeat(bound, sources) for bound in _log_time_limits(law, start, end))
    rtol = law.precision.integrals if law.precision.is_from_quadrature else _RTOL
    integrals = integrate_line(density, centre, low, high, log_landmarks(law, [0]), rtol=rtol, atol=TINY)
    return integrals.reshape(len(start), sources)


def _log_time_limits(law: Law, start: Array, end: float) -> tuple[Array, Array, Array]:
    """The lower limit, a central point and the upper limit, in log time, of the integral from each start to ``end``.

    The limits leave out the times at which a first failure is negligibly likely.
    """
    least_hazard, hazard_span = _QUADRATURE_HAZARD_RANGE if law.precision.is_from_quadrature else _HAZARD_RANGE
    grid = np.geomspace(TINY, HUGE, _SEARCH_POINTS)
    hazards = np.fmax.accumulate(np.fmax(_diagonal_hazard(law, grid), 0))  # an average may be lost at the very ends
    before_least = np.searchsorted(hazards, least_hazard) - 1
    after_central = np.searchsorted(hazards, _CENTRAL_HAZARD)
    earliest, typical = np.log(grid.take([before_least, after_central], mode="clip"))
    after_span = np.searchsorted(hazards, _diagonal_hazard(law, np.minimum(start, HUGE)) + hazard_span)
    high = np.log(np.minimum(grid.take(after_span, mode="clip"), end))
    low = np.log(np.maximum(start, np.exp(min(earliest, np.log(end) - _LEAST_LOG_SPAN))))
    centre = np.where(low > typical, low, np.minimum(typical, high))
    return np.minimum(low, high), np.minimum(centre, high), high


def _end_of_support(joint: TransformedLaw) -> tuple[float, float]:
    """The finite time at which all supports end, and the chance that all components fail then; or (inf, 0).

    All components that would otherwise never fail do so at that time, so this is a tie that no factor causes.
    """
    law, transform = joint.with_stops()
    ends = transform.support()[1]
    if np.any(ends != ends[0]) or ends[0] == np.inf or not all(law.margin(i)._is_bounded for i in range(law.dim)):
        return np.inf, 0.0
    return float(ends[0]), float(np.exp(-_diagonal_hazard(law, np.array([HUGE]))[0]))


def collapse_chances(joint: TransformedLaw, start: Array, end: float, rate: float) -> Array:
    """E[exp(-rate T); all fail in one event at a time T in (start, end]], of shape (starts, sources).

    One event must mean one time. What the end of a baseline adds is no factor's, so the sources share it equally.
    """
    law = joint.law
    time_scale = joint.transform.restrict(np.zeros(1, np.intp))  # the first component's map serves for all
    standard_start, (standard_end,) = (time_scale.forward(np.reshape(t, (-1, 1)))[:, 0] for t in (start, end))
    standard_end = min(standard_end, time_scale.stops()[0])

    def log_discount(z: Array) -> Array:
        return -rate * time_scale.backward(z[:, None])[:, 0]

    if standard_end > 0 and (law.dim == 1 or _can_collapse(law)):
        chances = collapse_integrals(law, standard_start, standard_end, True, log_discount if rate else None)
    else:
        chances = np.zeros((len(start), _source_count(law)))
    final_time, final_chance = _end_of_support(joint)
    if final_chance and final_time <= end:
        chances += (start < final_time)[:, None] * np.exp(-rate * final_time) * final_chance / chances.shape[1]
    return chances


def singular_part(joint: TransformedLaw, x: Array) -> Array:
    """P(all fail in one event, and each outlives its x), for points without missing values."""
    law, transform = joint.covering(x).with_stops()
    latest = transform.forward(x).max(1)
    by_factors = collapse_integrals(law, latest)[:, 0] if _can_collapse(law) else np.zeros(len(x))
    _, final_chance = _end_of_support(joint)
    return by_factors + (latest < np.inf) * final_chance


def tie_probability(joint: TransformedLaw) -> float:
    """P(all components fail in one event)."""
    if joint.law.dim == 1:
        return 1.0
    by_factors = _tied_by_factors(joint.with_stops().law)
    _, final_chance = _end_of_support(joint)
    return min(by_factors + final_chance, 1.0)


def _tied_by_factors(law: Law) -> float:
    """P(one factor kills all components at once); simulated if random time changes make the integral infeasible."""
    law = unreflected(law)
    if not _can_collapse(law):
        return 0.0
    if law.min_stable:  # the rates of a collapse and of the first failure are constant
        collapse_rate = np.exp(law._log_weight(all_tied(np.ones(1), law.dim)))[0]
        return float(collapse_rate / _diagonal_hazard(law, np.ones(1))[0])
    try:
        return float(collapse_integrals(law, np.zeros(1))[0, 0])
    except InfeasibleError:
        if not law.precision.is_from_quadrature:
            raise

    def count_ties(z: Array) -> int:
        """The number of draws, which are rows, whose components all fail at one finite time."""
        return int(np.count_nonzero(np.all(z == z[:, :1], axis=1) & (z[:, 0] < np.inf)))

    simulation = FixedSimulation(law, "the rate of ties on these clocks is out of reach")
    return float(simulation.probabilities(count_ties, "fewer components")[0])
