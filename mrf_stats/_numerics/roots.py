"""Inverting increasing functions, many targets at once."""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_root

from .._core.errors import InfeasibleError
from .._core.types import Array

_LOG_TINY, _LOG_HUGE = -744.0, 709.7  # the logs of about the smallest and the largest positive floats
_LARGEST_LOG_START = 700  # keeps a starting point inside that bracket
_MOST_ITERATIONS = 130
_PURE_NEWTON_ITERATIONS = 12  # after these, every other step is a bisection, so that the bracket is sure to shrink
_STEP_TOLERANCE = 1e-9  # in log t; a shorter Newton step is the last
_BRACKET_TOLERANCE = 1e-15  # a bracket this narrow, relative to 1 + |log t|, is down to rounding
_OVERFLOW_MARGIN = 1e-6  # in log t; a root this close to the top of the bracket counts as infinite

_LARGEST_VALUE = 1e300  # infinite values are clipped to this, since find_root needs finite ones
_ROOT_TOLERANCES = {"xatol": 1e-14, "xrtol": 1e-15}  # absolute and relative, near the rounding of floats
_NO_SIGN_CHANGE = -1  # find_root's status for a bracket without a root; lower ones are failures


def newton_inverse(f: Callable[[Array, Array], tuple[Array, Array]], log_target: Array, start: Array) -> Array:
    """The t >= 0 at which an increasing function reaches each entry of exp(log_target), a vector; inf if it never does.

    ``f(t, which)`` gives the log of the function and of its derivative, for the targets numbered ``which``. Newton's
    method runs from ``start`` on log-log axes inside a bracket, which scipy's vectorised Newton lacks.
    """
    root = np.where(log_target > 0, np.inf, 0.0)  # final only for infinite log targets
    root[np.isnan(log_target)] = np.nan
    which = np.flatnonzero(np.isfinite(log_target))
    log_t = np.clip(np.nan_to_num(np.log(start[which])), -_LARGEST_LOG_START, _LARGEST_LOG_START)
    low = np.full(len(log_t), _LOG_TINY)
    high = np.full(len(log_t), _LOG_HUGE)
    for iteration in range(_MOST_ITERATIONS):
        if not len(which):
            break
        log_value, log_slope = f(np.exp(log_t), which)
        residual = log_value - log_target[which]
        low = np.where(residual < 0, log_t, low)
        high = np.where(residual < 0, high, log_t)

        step = -residual * np.exp(log_value - log_slope - log_t)
        proposal = log_t + step
        is_newton_turn = iteration < _PURE_NEWTON_ITERATIONS or iteration % 2 == 0
        takes_step = (proposal >= low) & (proposal <= high) & is_newton_turn & np.isfinite(log_slope)
        log_t = np.where(takes_step, proposal, (low + high) / 2)

        has_converged = takes_step & (np.abs(step) < _STEP_TOLERANCE)
        done = has_converged | (high - low < _BRACKET_TOLERANCE * (1 + np.abs(log_t)))
        root[which[done]] = np.where(log_t[done] > _LOG_HUGE - _OVERFLOW_MARGIN, np.inf, np.exp(log_t[done]))
        which, log_t, low, high = which[~done], log_t[~done], low[~done], high[~done]
    root[which] = np.exp(log_t)
    return root


def bracketed_root(f: Callable[[Array, Array], Array], low: Array, high: Array) -> Array:
    """The v in each interval (low, high) at which the increasing ``f(v, which)`` crosses 0, by scipy's `find_root`.

    ``which`` numbers the intervals. The result is ``low`` where f is positive throughout, and ``high`` where negative.
    """
    if not len(low):
        return low

    def compressed(v: Array, which: Array) -> Array:
        """arcsinh f(v), which has the same root and a moderate size."""
        values = f(v.ravel(), which.ravel().astype(np.intp))
        return np.arcsinh(np.clip(values, -_LARGEST_VALUE, _LARGEST_VALUE)).reshape(v.shape)

    search = find_root(compressed, (low, high), args=(np.arange(len(low)),), tolerances=dict(_ROOT_TOLERANCES))
    if np.any(search.status < _NO_SIGN_CHANGE):
        raise InfeasibleError("A root search met values that are not numbers; use less extreme parameters.")
    nearer_end = np.where(search.f_bracket[0] > 0, low, high)
    return np.where(search.status == _NO_SIGN_CHANGE, nearer_end, search.x)
