"""Integrals out to infinity, of integrands that floats may lose before they have died away.

The integrand is followed, in logs, as far as it can be computed. If it still matters there, it is continued as
exp(a + b v) v^k, which covers power tails, their logarithmic corrections and exponential tilts. Two fits at different
places must agree, or the integral is refused. scipy's routines cut such a tail off, and cannot tell divergence.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .logspace import log_sum
from .quadrature import Integrand, distinct_edges, integrate, panels_to_keep, sorted_edges

SignedLog = Callable[[Array, Array], tuple[Array, Array | float]]  # (v, which integral) -> log|f| and the sign of f

LOG_ZERO = -1e300  # stands for a true zero, where -inf might be an underflow

# The first panels end at these distances from the centre.
_STEPS = np.array([1.0, 2.2, 3.6, 6, 10, 16, 25, 40, 64, 100, 150, 210, 280, 360, 450, 560, 700, 1000, 1400])
_OFFSETS = np.concatenate([-_STEPS[::-1], [0.0], _STEPS])

# Depths of log |f| below its peak.
_NEGLIGIBLE = 44.0  # f adds nothing to the integral; a tolerance with fewer digits scales this down
_FULL_DIGITS = 10  # the digits of the relative tolerance from which that whole depth applies
_VANISHED = 1e5  # f has died away, even if it is not falling
_VISIBLE = 16  # past the last edge where f is above this depth, a NaN may be taken for 0

# The search for the last point at which f can be computed.
_BREAK_MARGIN = 1e-9  # a point this little past the last break counts as on it
_COARSE_BISECTION = 0.03  # the last bracket, relative to its distance from the last break or from 0
_FINE_BISECTION = 1e-13  # the narrowest bracket, relative to 1 + |v|

# The continuation of f beyond that point.
_FIT_SETBACKS = np.array([0.4, 0.3, 0.2, 0.1])  # the fits' points lie these fractions of the known stretch before it
_FLAT = 1e-9  # a slower decay cannot be told from none
_SLOWEST_POWER = -1.001  # v^k counts as integrable only for k below this
_STEADY_GROWTH = 0.99  # divergence is certain only if the later fit keeps this much of the earlier one's rate b
_ERROR_MARGIN = 10  # the error is taken as this many times the difference of the two fits
_OVERSHOOT = 3  # how far log |f| before an overflow may exceed the straight line through the last two points
_WORST_TAIL_ERROR = 1e-6  # relative to the larger of the peak of f and the tail's integral
_TAIL_STEP = 0.2  # of the trapezoid rule that integrates the continuation, in the log of the distance from its start
_TAIL_NODES = np.arange(-35, 26, _TAIL_STEP)

_SMALLEST_ATOL = 1e-300  # keeps the tolerance positive once it is divided by the peak of f

# The range of v = log(|x - start| / unit) in `integrate_outward`.
_LOWEST_BREAK = -600  # a break nearer to the start does not extend the range
_LOWER_MARGIN = 40  # the range begins this far below 0, the end and every break
_HIGHEST_LOG = 690  # an open end stops here at the latest, so that x stays a float
_MOST_REFINED_BREAKS = 4  # up to this many breaks get further edges, as the integrand may change quickly beside them
_BREAK_SHIFTS = (0, -3, -1)  # the edges for each such break, relative to it


class _LastKnown(NamedTuple):
    """For each of several integrands, the last v at which it can be computed, and its state there."""

    matters: Array  # whether it has neither ended nor died away, so that it must be continued
    v: Array
    log_before_overflow: Array  # log |f(v)| if f overflows beyond v, and otherwise -inf


class _FittedTail(NamedTuple):
    """For each integral, the v at which quadrature stops, and the integral of the continuation of f beyond it."""

    start: Array
    log_size: Array  # -inf if there is no tail, and inf if it diverges
    sign: Array
    log_error: Array  # NaN if the continuation cannot be trusted


def _finite_peak_by_row(logs: Array) -> Array:
    """The largest finite entry of each row, or ``LOG_ZERO`` if it has none."""
    return np.where(np.isfinite(logs), logs, LOG_ZERO).max(1)


def _last_known(f: SignedLog, edges: Array, logs: Array, rows: Array, last_break: Array) -> _LastKnown:
    """The last point at which each integrand numbered ``rows`` has a finite log, and whether it is negligible there.

    ``logs`` holds log |f| on the grid ``edges``, and ``last_break`` the largest break point, for every integral. While
    f is not negligible, the point is refined by bisection. The result is a mask of those that are not, the points, and
    log |f| at those beyond which f overflows (-inf at the others).
    """
    edges, logs, last_break = edges[rows], logs[rows], last_break[rows]
    each = np.arange(len(rows))
    last_column = logs.shape[1] - 1
    last = last_column - np.argmax(np.isfinite(logs[:, ::-1]), axis=1)
    previous = np.maximum((edges < edges[each, last, None]).sum(1) - 1, 0)  # skips repeated edges
    following = np.minimum(last + 1, last_column)
    known_v, lost_v = edges[each, last], edges[each, following]
    known_log = logs[each, last]
    peak = _finite_peak_by_row(logs)

    overflows = logs[each, following] == np.inf
    drops_to_zero = logs[each, following] == -np.inf
    has_ended = drops_to_zero & (known_v <= last_break + _BREAK_MARGIN)
    has_vanished = known_log <= np.maximum(peak - _VANISHED, LOG_ZERO)
    is_fading = (known_log < peak - _NEGLIGIBLE) & (known_log < logs[each, previous])
    matters = ~has_ended & (overflows | ~(has_vanished | is_fading))

    # Where f drops to 0 it may truly end, which shows only from very near.
    coarseness = np.where(drops_to_zero, 0, _COARSE_BISECTION)
    origin = np.maximum(last_break, 0)
    while True:
        narrow_enough = np.maximum(coarseness * (known_v - origin), _FINE_BISECTION * (1 + abs(known_v)))
        k = np.flatnonzero(matters & (lost_v - known_v > narrow_enough))
        if not len(k):
            return _LastKnown(matters, known_v, np.where(overflows, known_log, -np.inf))
        middle = (known_v[k] + lost_v[k]) / 2
        middle_log = f(middle, rows[k])[0]
        is_known = np.isfinite(middle_log)
        # If f goes on falling at this rate, a rest at half the negligible depth is below 1e-9 of the peak.
        decay_rate = (known_log[k] - middle_log) / (middle - known_v[k])
        log_rest = middle_log - np.log(np.minimum(decay_rate, 1))
        matters[k] = overflows[k] | ~(is_known & (log_rest < peak[k] - _NEGLIGIBLE / 2))
        known_v[k[is_known]] = middle[is_known]
        known_log[k[is_known]] = middle_log[is_known]
        lost_v[k[~is_known]] = middle[~is_known]


def _continuation(v: Array, logs: Array, start: Array) -> tuple[Array, Array]:
    """The rate b of the curve exp(a + b v) v^k through three points, and the log of its integral beyond ``start``.

    ``v`` and the curve's ``logs`` there have the shape (integrals, 3), and ``start`` is a column. The log is inf where
    the integral diverges.
    """
    slopes = np.diff(logs) / np.diff(v)
    slopes_of_log_v = np.diff(np.log(v)) / np.diff(v)
    k = np.diff(slopes) / np.diff(slopes_of_log_v)
    b = slopes[:, 1:] - k * slopes_of_log_v[:, 1:]
    log_at_start = logs[:, 2:] + b * (start - v[:, 2:]) + k * np.log(start / v[:, 2:])

    # The logs of the integral divided by the curve's value at the start: for b < 0, and for b = 0.
    distance = np.exp(_TAIL_NODES)
    log_terms = _TAIL_NODES + b * distance + k * np.log1p(distance / start)
    if_decaying = np.log(_TAIL_STEP) + log_sum(log_terms)[:, None]
    if_flat = np.where(k < _SLOWEST_POWER, np.log(start / (-k - 1)), np.inf)
    log_ratio = np.where(b < -_FLAT, if_decaying, if_flat)
    log_ratio[b > _FLAT] = np.inf
    return b[:, 0], (log_at_start + log_ratio)[:, 0]


def _fit_tail(f: SignedLog, rows: Array, first_v: Array, last_v: Array, log_before_overflow: Array) -> _FittedTail:
    """The far tails of the integrals numbered ``rows``, by extrapolating f as exp(a + b v) v^k, with their errors.

    f is evaluated at four points between ``first_v`` and ``last_v``. The last three give the integral beyond the last,
    and the first three give another for the error. ``log_before_overflow`` is log |f(last_v)| where f overflows beyond
    that point, and otherwise -inf.
    """
    # The last values before an underflow or overflow have few digits, so the fits stay clear of them.
    v = last_v[:, None] - (last_v - first_v)[:, None] * _FIT_SETBACKS
    logs, signs = (a.reshape(v.shape) for a in np.broadcast_arrays(*f(v.ravel(), np.repeat(rows, v.shape[1]))))
    start = v[:, 3:]
    early_b, early_log_tail = _continuation(v[:, :3], logs[:, :3], start)
    b, log_tail = _continuation(v[:, 1:], logs[:, 1:], start)

    diverges = (log_tail == np.inf) & (early_log_tail == np.inf) & (b > _STEADY_GROWTH * early_b - _FLAT)
    disagreement = np.abs(np.expm1(early_log_tail - log_tail))
    log_error = np.where(diverges, -np.inf, log_tail + np.log(_ERROR_MARGIN * disagreement))

    extrapolated_log = 2 * logs[:, 3] - logs[:, 2]  # at last_v
    converges = (log_tail < np.inf) & (log_before_overflow < extrapolated_log + _OVERSHOOT)
    has_sound_points = (last_v > first_v) & np.isfinite(logs).all(1) & (np.ptp(signs, axis=1) == 0)
    is_trusted = has_sound_points & (diverges | converges)
    return _FittedTail(start[:, 0], log_tail, signs[:, 3], np.where(is_trusted, log_error, np.nan))


def _continue_open_ends(
    f: SignedLog, tail: _FittedTail, edges: Array, logs: Array, centre: Array, breaks: Array, open_end: Array
) -> None:
    """Record in ``tail`` where quadrature must stop, and the extrapolated rest, for the integrals that run to infinity.

    ``open_end`` marks those. Each stops where f can no longer be computed, and is extrapolated unless f is negligible
    there. ``logs`` holds log |f| on the grid ``edges``; in those rows, all that follows a NaN after a finite value is
    set to NaN in place.
    """
    rows = np.flatnonzero(open_end & np.isfinite(logs).any(1))
    if not len(rows):
        return
    is_lost = np.isnan(logs) & np.logical_or.accumulate(np.isfinite(logs), axis=1)
    logs[np.logical_or.accumulate(is_lost, axis=1) & open_end[:, None]] = np.nan  # what comes back is not trusted

    last_break = np.where(np.isfinite(breaks), breaks, -np.inf).max(1, initial=-np.inf)
    matters, last_v, log_before_overflow = _last_known(f, edges, logs, rows, last_break)
    stops_early = (last_v > last_break[rows] + _BREAK_MARGIN) | is_lost[rows].any(1)
    tail.start[rows] = np.where(stops_early, last_v, tail.start[rows])

    continued = rows[matters]
    if len(continued):
        first_v = np.maximum(last_break, np.maximum(centre, 0))[continued]
        fitted = _fit_tail(f, continued, first_v, last_v[matters], log_before_overflow[matters])
        for for_all, for_continued in zip(tail, fitted):
            for_all[continued] = for_continued


def _scaled_integrand(f: SignedLog, edges: Array, logs: Array, peak: Array, open_end: Array) -> Integrand:
    """The integrand f / exp(peak), with 0 in place of NaN far out, where f has become negligible for good.

    That applies only to the integrals that run to infinity, which ``open_end`` marks. f gives log |f| and a sign, and
    ``logs`` holds log |f| on the grid ``edges``.
    """
    visible_until = np.where(logs[:, :-1] > peak[:, None] - _VISIBLE, edges[:, 1:], -np.inf).max(1)
    has_true_zero = (logs == LOG_ZERO).any(1)
    visible_until[~has_true_zero & (visible_until == -np.inf)] = np.inf  # nothing shows that f is small anywhere

    def scaled(v: Array, which: Array) -> Array:
        log_size, sign = f(v, which)
        is_harmless_gap = np.isnan(log_size) & (v > visible_until[which]) & open_end[which]
        return np.where(is_harmless_gap, 0.0, sign * np.exp(log_size - peak[which]))

    return scaled


def _with_tail(area: Array, peak: Array, tail: _FittedTail) -> Array:
    """The whole integrals, area * exp(peak) plus the tail; refused if the tail is uncertain or the sum overflows.

    ``area`` is the quadrature of f / exp(peak), and ``tail`` the extrapolated integral beyond where that stopped.
    """
    if not np.all(tail.log_error < np.log(_WORST_TAIL_ERROR) + np.maximum(peak, tail.log_size)):
        raise InfeasibleError(
            "This integral still has weight where its integrand leaves the range of floats or of the law's accuracy, "
            "and follows no simple law there, so neither its value nor its divergence is certain. Use a lower order, "
            "a milder function or a finite bound."
        )
    total = np.sign(area) * np.exp(np.log(np.abs(area)) + peak) + tail.sign * np.exp(tail.log_size)
    require_representable(total[tail.log_size < np.inf])
    return total


def integrate_logs(
    f: SignedLog,
    centre: Array,
    low: Array,
    high: Array,
    breaks: Array,
    open_end: Array,
    atol: float = 1e-305,
    rtol: float = 1e-10,
) -> Array:
    """Integrals of f over (low, high), and on to infinity where ``open_end`` is set; inf where they diverge.

    Panels widen from ``centre`` and are cut at ``breaks``, which has a row for each integral. A log that is not finite
    means, in an open end and beyond the last break, that f is lost to rounding there.
    """
    low, high = low[:, None], np.maximum(low, high)[:, None]
    edges = sorted_edges(np.hstack([low, high, centre[:, None] + _OFFSETS, breaks]), low, high)
    is_distinct, distinct_index = distinct_edges(edges)
    at_distinct = np.broadcast_arrays(*f(edges[is_distinct], np.nonzero(is_distinct)[0]))
    logs, signs = (a[distinct_index] for a in at_distinct)

    is_infinite_throughout = np.all(~(logs < np.inf), axis=1) & np.any(logs == np.inf, axis=1)
    tail = _FittedTail(
        start=high[:, 0].copy(),
        log_size=np.where(is_infinite_throughout, np.inf, -np.inf),
        sign=signs[:, 0].astype(float),
        log_error=np.full(len(edges), -np.inf),
    )
    _continue_open_ends(f, tail, edges, logs, centre, breaks, open_end)

    peak = _finite_peak_by_row(logs)
    peak[peak == LOG_ZERO] = 0.0
    negligible_depth = _NEGLIGIBLE * min(np.log10(rtol) / -_FULL_DIGITS, 1)
    needs_quadrature = (tail.log_size < np.inf) & ~np.isnan(tail.log_error)
    keep = panels_to_keep(edges, centre[:, None], logs < peak[:, None] - negligible_depth) & needs_quadrature[:, None]

    scaled = _scaled_integrand(f, edges, logs, peak, open_end)
    scaled_atol = _SMALLEST_ATOL + np.exp(np.log(atol) - peak)
    area = integrate(scaled, np.minimum(edges, tail.start[:, None]), rtol, scaled_atol, keep)
    return _with_tail(area, peak, tail)


def require_representable(value: Array | float) -> None:
    """Refuse an overflow of something finite, since inf is the answer for what diverges."""
    if np.isinf(value).any():
        raise InfeasibleError("This expectation is finite but above the largest float, 1.8e308; use a larger unit.")


def integrate_outward(
    log_f: Integrand,
    start: Array,
    end: float,
    unit: float,
    breaks: Array,
    power: int = 1,
    atol: float = 1e-305,
    rtol: float = 1e-10,
) -> Array:
    """Integrals of exp(log_f(x)) d|x - start|^power from each start to ``end``, which may be infinite.

    They are taken in v = log(|x - start| / unit), where ``unit`` is a typical distance. ``breaks`` are values of x.
    """
    direction = np.where(end > start, 1.0, -1.0)
    log_unit = np.log(unit)
    end_v = np.log(np.abs(end - start)) - log_unit
    breaks_v = np.log((breaks - start[:, None]) * direction[:, None]) - log_unit  # NaN behind the start
    lowest_break = np.where(breaks_v > _LOWEST_BREAK, breaks_v, 0).min(1, initial=0)
    low = np.minimum(lowest_break, end_v) - _LOWER_MARGIN
    if breaks_v.shape[1] <= _MOST_REFINED_BREAKS:
        breaks_v = np.hstack([breaks_v + shift for shift in _BREAK_SHIFTS])
    open_end = np.full(len(start), np.isinf(end))
    high = np.where(open_end, _HIGHEST_LOG - max(log_unit, 0), end_v)

    def integrand_in_v(v: Array, which: Array) -> tuple[Array, float]:
        """The log of exp(log_f(x)) d|x - start|^power / dv, and its sign."""
        x = start[which] + direction[which] * unit * np.exp(v)
        return np.log(power) + power * (v + log_unit) + log_f(x, which), 1.0

    return integrate_logs(integrand_in_v, np.minimum(end_v, 0), low, high, breaks_v, open_end, atol, rtol)
