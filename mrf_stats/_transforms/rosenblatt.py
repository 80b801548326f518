"""Rosenblatt's transform and its inverse, which go between values and the levels of successive conditional quantiles.

The level of component k is u_k = P(X_k <= x_k | X_0 = x_0, ..., X_(k-1) = x_(k-1)). The work is done in hazards,
-log(1 - u), on the law's standard scale. An infinite value enters the later conditions as a survival for ever.
"""

import numpy as np

from .._core import limits
from .._core.errors import InfeasibleError
from .._core.types import Array
from .._laws.base import Law
from .._laws.derived.reflected import ReflectedLaw
from .._laws.events import merge_close_times
from .._laws.inversion import NextFailure
from .._numerics.logspace import EPS, HUGE
from .transformed_law import TransformedLaw

# Later components are conditioned on a level of 0 or 1 as on the nearest hazard that a difference of logs can hold.
_LEAST_HAZARD, _MOST_HAZARD = 1e-13, -np.log(EPS / 2)


def _next_failure(law: Law, z: Array, k: int, what: str) -> NextFailure:
    """The law of component k given the standard times z[:, :k]. If there is none, the error blames ``what``."""
    earlier = np.column_stack([z[:, :k], np.zeros(len(z))])
    is_observed = (earlier < np.inf) & (np.arange(k + 1) < k)
    failure = NextFailure(law.restrict(np.arange(k + 1)), np.minimum(earlier, HUGE), is_observed, k)
    if not failure.is_known.all():
        raise InfeasibleError(
            f"A point of {what} leaves component {k} no conditional law, since the values before it are impossible, "
            "have an infinite density, or lie beyond the range of floats; leave such points out."
        )
    return failure


def _require_feasible(law: Law, points: int) -> None:
    """Refuse too many points of a law whose densities are quadratures, before any is computed."""
    if law.precision.is_from_quadrature:
        what = "On random clocks, the count of conditional levels"
        limits.require(points * (law.dim - 1), limits.LEVELS_ON_CLOCKS, what, "pass fewer points at a time")


def _times_at_hazards(law: Law, hazards: Array) -> Array:
    """The times at which each component's hazard, given the earlier ones, reaches its entry in ``hazards``."""
    inner = np.clip(hazards, _LEAST_HAZARD, _MOST_HAZARD)
    inner[:, 0] = np.where((hazards[:, 0] > 0) & (hazards[:, 0] < np.inf), hazards[:, 0], inner[:, 0])
    z = np.empty(hazards.shape)
    z[:, 0] = law.margin(0)._inverse(inner[:, 0])
    for k in range(1, law.dim):
        z[:, k] = _next_failure(law, z, k, "u").inverse(inner[:, k])
    result = z.copy()
    for k in range(law.dim):  # a level of 0 or 1 gives an end of the support, also to those that tie with it
        for is_end, end in ((hazards[:, k] == 0, 0.0), (hazards[:, k] == np.inf, np.inf)):
            is_first_with_that_time = ~np.any(z[:, :k] == z[:, [k]], axis=1)
            result[(z == z[:, [k]]) & (is_end & is_first_with_that_time)[:, None]] = end
    return np.maximum(result, law.floors)


def values_at_levels(joint: TransformedLaw, u: Array) -> Array:
    """The points whose components are the ``u`` quantiles given the earlier ones, for levels of shape (n, dim)."""
    _require_feasible(joint.law, len(u))
    joint = joint.covering_hazards(_LEAST_HAZARD, _MOST_HAZARD).with_stops()
    is_reflected = isinstance(joint.law, ReflectedLaw)
    law, transform = joint.unreflected()  # whose densities with a censored value do not cancel
    hazards = -np.log(u) if is_reflected else -np.log1p(-u)
    x = transform.backward(_times_at_hazards(law, hazards))
    return -x if is_reflected else x


def _hazards_before_and_at(law: Law, z: Array) -> tuple[Array, Array]:
    """Each component's hazard given the earlier standard times, just before its own time in z and at that time."""
    at = np.empty(z.shape)
    before = np.empty(z.shape)
    finite = np.minimum(z, HUGE)
    at[:, 0] = before[:, 0] = law.margin(0)._cumulative(finite[:, 0])
    on_atom = np.isin(z[:, 0], law.atom_times)
    before[on_atom, 0] = law.margin(0)._cumulative(np.nextafter(z[on_atom, 0], 0))
    for k in range(1, law.dim):
        failure = _next_failure(law, z, k, "x")
        at[:, k] = before[:, k] = failure.hazard(finite[:, k], np.arange(len(z)))
        rows = np.flatnonzero(np.any(failure.jumps() == finite[:, [k]], axis=1))
        before[rows, k] = failure.hazard(np.nextafter(z[rows, k], 0), rows)
    return np.maximum(before, 0), np.where(z == np.inf, np.inf, np.maximum(at, 0))


def levels_of_values(joint: TransformedLaw, x: Array, uniforms: Array) -> Array:
    """The level of each component of the points x, of shape (n, dim), given the earlier ones.

    At an atom the levels form an interval, and the matching entry of ``uniforms`` says how far into it to go.
    """
    _require_feasible(joint.law, len(x))
    joint = joint.covering(x).with_stops()
    is_reflected = isinstance(joint.law, ReflectedLaw)
    law, transform = joint.unreflected()
    z = transform.forward(-x if is_reflected else x)
    z[(x == np.inf) & (not is_reflected)] = np.inf  # also where a baseline has stopped rising
    if law.has_ties:
        z = np.where(z < np.inf, merge_close_times(np.minimum(z, HUGE), transform.tie_tolerance)[0], z)
    before, at = (np.exp(-hazard) if is_reflected else -np.expm1(-hazard) for hazard in _hazards_before_and_at(law, z))
    return before + uniforms * (at - before)
