"""Inverting increasing functions, many targets at once."""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_root

from .._core.errors import InfeasibleError
from .._core.types import Array

_LOG_TINY, _LOG_HUGE = -744.0, 709.7


def newton_inverse(f: Callable[[Array, Array], tuple[Array, Array]], log_target: Array, start: Array) -> Array:
    """The t >= 0 at which an increasing function reaches each (flat) target; inf if it never does.

    ``f(t, which)`` gives the log of the function and of its derivative. Newton's method runs on
    log-log axes inside a bracket, which scipy's vectorised Newton lacks.
    """
    root = np.where(np.isnan(log_target), np.nan, np.where(log_target > 0, np.inf, 0.0))
    which = np.flatnonzero(np.isfinite(log_target))
    v = np.clip(np.nan_to_num(np.log(start[which])), -700, 700)
    low, high = np.full(len(v), _LOG_TINY), np.full(len(v), _LOG_HUGE)
    for attempt in range(130):
        if not len(which):
            break
        log_value, log_slope = f(np.exp(v), which)
        miss = log_value - log_target[which]
        low, high = np.where(miss < 0, v, low), np.where(miss < 0, high, v)
        step = -miss * np.exp(log_value - log_slope - v)
        usable = (v + step >= low) & (v + step <= high) & (attempt < 12 or attempt % 2 == 0)
        usable &= np.isfinite(log_slope)
        v = np.where(usable, v + step, (low + high) / 2)
        done = (usable & (np.abs(step) < 1e-9)) | (high - low < 1e-15 * (1 + np.abs(v)))
        root[which[done]] = np.where(v[done] > _LOG_HUGE - 1e-6, np.inf, np.exp(v[done]))
        which, v, low, high = which[~done], v[~done], low[~done], high[~done]
    root[which] = np.exp(v)
    return root


def bracketed_root(f: Callable[[Array, Array], Array], low: Array, high: Array) -> Array:
    """Where an increasing ``f(v, which)`` crosses 0 on (low, high); an end if it does not. By scipy's `find_root`."""
    which = np.arange(len(low))

    def bounded(v: Array, index: Array) -> Array:
        return np.arcsinh(np.clip(f(v.ravel(), index.ravel().astype(np.intp)), -1e300, 1e300)).reshape(v.shape)

    if not len(low):
        return low
    found = find_root(bounded, (low, high), args=(which,), tolerances={"xatol": 1e-14, "xrtol": 1e-15})
    if np.any(found.status < -1):
        raise InfeasibleError("A root search met values that are not numbers; use less extreme parameters.")
    return np.where(found.status == -1, np.where(found.f_bracket[0] > 0, low, high), found.x)
