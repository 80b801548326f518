"""Integrals out to infinity, of integrands that floats may lose before they have died away.

The integrand is followed, in logs, as far as it can be computed. If it still matters there, it is continued as
exp(a + b v) v^k, which covers power tails, their logarithmic corrections and exponential tilts. Two fits at different
places must agree, or the integral is refused. scipy's routines cut such a tail off, and cannot tell divergence.
"""

from collections.abc import Callable

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .logspace import log_sum
from .quadrature import Integrand, integrate

SignedLog = Callable[[Array, Array], tuple[Array, Array | float]]  # (v, which integral) -> log|f| and the sign of f

LOG_ZERO = -1e300  # stands for a true zero, where -inf might be an underflow
_STEPS = np.array([1.0, 2.2, 3.6, 6, 10, 16, 25, 40, 64, 100, 150, 210, 280, 360, 450, 560, 700, 1000, 1400])
_OFFSETS = np.concatenate([-_STEPS[::-1], [0.0], _STEPS])
_NEGLIGIBLE = 44.0  # in logs, below the peak
_FLAT = 1e-9  # a slower decay cannot be told from none


def _last_known(f: SignedLog, edges: Array, logs: Array, rows: Array, last_break: Array) -> tuple[Array, Array, Array]:
    """For each of ``rows``: whether f still matters where it is last known, that v, and log f if it then overflows."""
    width = logs.shape[1]
    last = width - 1 - np.argmax(np.isfinite(logs[rows, ::-1]), axis=1)
    previous = np.maximum((edges[rows] < edges[rows, last, None]).sum(1) - 1, 0)
    following = np.minimum(last + 1, width - 1)
    top, value, lost = edges[rows, last], logs[rows, last], edges[rows, following]
    peak = np.where(np.isfinite(logs[rows]), logs[rows], LOG_ZERO).max(1)
    overflows = logs[rows, following] == np.inf
    ended = (logs[rows, following] == -np.inf) & (top <= last_break[rows] + 1e-9)
    faded = (value <= np.maximum(peak - 1e5, LOG_ZERO)) | (
        (value < peak - _NEGLIGIBLE) & (value < logs[rows, previous])
    )
    matters = ~ended & (overflows | ~faded)
    # Where f drops to 0 it may truly end, which shows only from very near.
    slack, base = np.where(logs[rows, following] == -np.inf, 0, 0.03), np.maximum(last_break[rows], 0)
    while len(k := np.flatnonzero(matters & (lost - top > np.maximum(slack * (top - base), 1e-13 * (1 + abs(top)))))):
        middle = (top[k] + lost[k]) / 2
        found = f(middle, rows[k])[0]
        known = np.isfinite(found)
        # What is lost while it falls at this pace leaves less than 1e-9 behind.
        rest = found - np.log(np.minimum((value[k] - found) / (middle - top[k]), 1))
        matters[k] = overflows[k] | ~(known & (rest < peak[k] - _NEGLIGIBLE / 2))
        top[k[known]], value[k[known]], lost[k[~known]] = middle[known], found[known], middle[~known]
    return matters, top, np.where(overflows, value, -np.inf)


def _continuation(v: Array, logs: Array, start: Array) -> tuple[Array, Array]:
    """b, and the log of the integral beyond ``start``, of exp(a + b v) v^k through three points in each row."""
    slopes, bends = np.diff(logs) / np.diff(v), np.diff(np.log(v)) / np.diff(v)
    k = np.diff(slopes) / np.diff(bends)
    b = slopes[:, 1:] - k * bends[:, 1:]
    level = logs[:, 2:] + b * (start - v[:, 2:]) + k * np.log(start / v[:, 2:])
    u = np.arange(-35, 26, 0.2)  # the trapezoid rule in the log of the distance from start
    falling = np.log(0.2) + log_sum(u + b * np.exp(u) + k * np.log1p(np.exp(u) / start))[:, None]
    flat = np.where(k < -1.001, np.log(start / (-k - 1)), np.inf)
    return b[:, 0], (level + np.where(b > _FLAT, np.inf, np.where(b < -_FLAT, falling, flat)))[:, 0]


def _remainder(f: SignedLog, rows: Array, first: Array, top: Array, value: Array) -> tuple[Array, ...]:
    """Where to stop integrating, and the log, the sign and the log error of the rest; the error is NaN if unknown."""
    # The last values before an underflow or overflow have few digits, so the fits stay clear of them.
    v = top[:, None] - (top - first)[:, None] * np.array([0.4, 0.3, 0.2, 0.1])
    logs, signs = (a.reshape(v.shape) for a in np.broadcast_arrays(*f(v.ravel(), np.repeat(rows, 4))))
    (early_b, early), (b, rest) = (_continuation(v[:, k : k + 3], logs[:, k : k + 3], v[:, 3:]) for k in (0, 1))
    diverges = (rest == np.inf) & (early == np.inf) & (b > 0.99 * early_b - _FLAT)
    error = np.where(diverges, -np.inf, rest + np.log(10 * np.abs(np.expm1(early - rest))))
    on_course = diverges | (value < 2 * logs[:, 3] - logs[:, 2] + 3)
    sound = on_course & (top > first) & np.isfinite(logs).all(1) & (np.ptp(signs, axis=1) == 0)
    return v[:, 3], rest, signs[:, 3], np.where(sound & (diverges | (rest < np.inf)), error, np.nan)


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

    Panels widen from ``centre`` and are cut at ``breaks``. A log that is not finite means, in an open end and beyond
    the last break, that f is lost to rounding there.
    """
    low, high = low[:, None], np.maximum(low, high)[:, None]
    edges = np.hstack([low, high, centre[:, None] + _OFFSETS, breaks])
    edges = np.sort(np.clip(np.where(np.isnan(edges), low, edges), low, high), axis=1)
    fresh = np.diff(edges, axis=1, prepend=-np.inf) > 0
    place = fresh.cumsum().reshape(edges.shape) - 1
    logs, signs = (a[place] for a in np.broadcast_arrays(*f(edges[fresh], np.nonzero(fresh)[0])))
    infinite = np.all(~(logs < np.inf), axis=1) & np.any(logs == np.inf, axis=1)
    stop, error = high[:, 0].copy(), np.full(len(edges), -np.inf)
    rest, rest_sign = np.where(infinite, np.inf, -np.inf), signs[:, 0].astype(float)
    last_break = np.where(np.isfinite(breaks), breaks, -np.inf).max(1, initial=-np.inf)
    if len(rows := np.flatnonzero(open_end & np.isfinite(logs).any(1))):
        lost = np.isnan(logs) & np.logical_or.accumulate(np.isfinite(logs), axis=1)
        logs[np.logical_or.accumulate(lost, axis=1) & open_end[:, None]] = np.nan  # what comes back is not trusted
        matters, top, value = _last_known(f, edges, logs, rows, last_break)
        stop[rows] = np.where((top > last_break[rows] + 1e-9) | lost[rows].any(1), top, stop[rows])
        if len(rows := rows[matters]):
            first = np.maximum(last_break, np.maximum(centre, 0))[rows]
            stop[rows], rest[rows], rest_sign[rows], error[rows] = _remainder(
                f, rows, first, top[matters], value[matters]
            )
    peak = np.where(np.isfinite(logs), logs, LOG_ZERO).max(1)
    peak[peak == LOG_ZERO] = 0.0
    # Panels count as empty only beside a visible bulk, since a bump can hide between two zeros.
    matters = ~(logs < peak[:, None] - _NEGLIGIBLE * min(np.log10(rtol) / -10, 1)) | (
        np.abs(edges - centre[:, None]) < 2.5
    )
    keep = (matters[:, 1:] | matters[:, :-1]) & ((rest < np.inf) & ~np.isnan(error))[:, None]

    # Values come and go for a while before they are lost for good, which is harmless where they are this small.
    visible = np.where(logs[:, :-1] > peak[:, None] - 16, edges[:, 1:], -np.inf).max(1)
    visible[~(logs == LOG_ZERO).any(1) & (visible == -np.inf)] = np.inf

    def scaled(v: Array, which: Array) -> Array:
        log_size, sign = f(v, which)
        return np.where(
            np.isnan(log_size) & (v > visible[which]) & open_end[which], 0.0, sign * np.exp(log_size - peak[which])
        )

    area = integrate(scaled, np.minimum(edges, stop[:, None]), rtol, 1e-300 + np.exp(np.log(atol) - peak), keep)
    if not np.all(error < np.log(1e-6) + np.maximum(peak, rest)):
        raise InfeasibleError(
            "This integral still has weight where its integrand leaves the range of floats or of the law's accuracy, "
            "and follows no simple law there, so neither its value nor its divergence is certain. Use a lower order, "
            "a milder function or a finite bound."
        )
    total = np.sign(area) * np.exp(np.log(np.abs(area)) + peak) + rest_sign * np.exp(rest)
    require_representable(total[rest < np.inf])
    return total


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
    """Integrals of exp(log_f(x)) d|x - start|^power from each start to ``end``, which may be infinite."""
    side, log_unit = np.where(end > start, 1.0, -1.0), np.log(unit)
    reach = np.log(np.abs(end - start)) - log_unit
    marks = np.log((breaks - start[:, None]) * side[:, None]) - log_unit
    low = np.minimum(np.where(marks > -600, marks, 0).min(1, initial=0), reach) - 40
    if marks.shape[1] < 5:  # the integrand may change quickly beside a break
        marks = np.hstack([marks + shift for shift in (0, -3, -1)])
    open_end = np.full(len(start), np.isinf(end))
    high = np.where(open_end, 690 - max(log_unit, 0), reach)

    def f(v: Array, which: Array) -> tuple[Array, float]:
        x = start[which] + side[which] * unit * np.exp(v)
        return np.log(power) + power * (v + log_unit) + log_f(x, which), 1.0

    return integrate_logs(f, np.minimum(reach, 0), low, high, marks, open_end, atol, rtol)
