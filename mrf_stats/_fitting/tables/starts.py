"""Starting values at which each margin passes through the middle of its data, whatever the unit of time."""

from collections.abc import Iterator

import numpy as np

from ..._core.observations import Observations
from ..._core.types import Array
from ..parameters import Parametrised
from .kaplan_meier import KaplanMeier

# The starts with weak and strong dependence: a multiple of each unbounded number that shapes the dependence, and the
# share of its upper bound at which to put a bounded one, such as a stable exponent.
_OTHER_STRENGTHS = (0.2, 0.25), (5.0, 0.8)
_LARGEST_ORDINARY_SHARE = 0.9  # of an upper bound, which keeps the ordinary start away from it

_FAR_MULTIPLES = np.array([0.02, 30.0])  # of one number, at the points near which another maximum is sought
_FAR_FLOOR = 0.01  # of the largest varied number; a smaller one is raised to this first, so that 0 moves too

_NUDGE = 1e-6  # relative: far more than the tolerance of a tie, and far less than any standard error
_SEPARATIONS = (0.7, 0.4, 0.1, 0.01, 1e-4)  # gentlest first, so that a possible start stays near the data
_STRETCHES = (10.0, 0.1, 1e4)  # multiples of all the scales at once

_RATE_ROUNDS = 6  # of adjusting the rates to the margins' hazards
_RATE_CHANGE_LIMITS = 1e-12, 1e12  # on the multiple of a rate in one round, which keeps it positive and finite


def _shapes_dependence(model: Parametrised) -> Array:
    """A mask of the parameters that set the strength of the dependence.

    They are the factors' parameters other than rates, and the rates of shocks that hit several components.
    """
    entries = [(p.argument, p.entry) for p in model.parameters]
    is_shared_shock = [len(p.members) > 1 and entries.count(entry) == 1 for p, entry in zip(model.parameters, entries)]
    return (~model.is_rate | np.array(is_shared_shock, bool)) & ~model.is_scale & ~model.is_margin


def patterns(model: Parametrised) -> list[Array]:
    """Starting values of ``theta`` that ignore the data: the family's own, or else the default ones.

    Fixed parameters and those of scipy margins keep their given values.
    """
    thetas = model.model._start_patterns() or _default_patterns(model)
    return [np.where(model.free & ~model.is_margin, theta, model.given) for theta in thetas]


def _default_patterns(model: Parametrised) -> list[Array]:
    """Values of ``theta`` with ordinary, weak and strong dependence, inside all domains."""
    upper = np.array([p.number.domain.upper for p in model.parameters])
    is_varied = _shapes_dependence(model)
    below_bounds = np.minimum(model.given, _LARGEST_ORDINARY_SHARE * upper)
    ordinary = np.where(model.is_rate | (model.given <= 0), 1.0, below_bounds)
    others = [
        np.where(upper < np.inf, share * upper, ordinary * multiple**is_varied) for multiple, share in _OTHER_STRENGTHS
    ]
    return [ordinary, *others]


def far_points(model: Parametrised, theta: Array, with_rates: bool) -> list[Array]:
    """Copies of ``theta``, in each of which one free number that shapes the dependence is much smaller or larger.

    If ``with_rates``, every free rate is varied too.
    """
    varied = np.flatnonzero(model.free & (_shapes_dependence(model) | (model.is_rate & with_rates)))
    places = np.arange(len(theta))
    floor = _FAR_FLOOR * theta[varied].max(initial=0)
    return [
        np.where(places == k, multiple * max(theta[k], floor), theta) for k in varied for multiple in _FAR_MULTIPLES
    ]


def fallbacks(model: Parametrised, starts: list[Array], free: Array) -> Iterator[list[Array]]:
    """Other lists of starts, to be tried in turn when the first of ``starts`` rules out some row of the data."""
    for k in range(1, len(starts)):
        yield starts[k:] + starts[:k]
    for multiples in _multiples(model, starts[0], free):
        if np.any(multiples[free] != 1):
            yield [np.where(free, multiples * theta, theta) for theta in starts]


def _multiples(model: Parametrised, theta: Array, free: Array) -> Iterator[Array]:
    """Arrays by which to multiply the start ``theta``, each of which undoes one way in which it can rule out a row."""
    # Margins that pass through the same row put it on the diagonal, where a density can be infinite.
    yield np.where(model.is_factor, 1.0, 1 + _NUDGE * np.sqrt(np.arange(len(theta)) + 2))

    # A component that only shared fatal shocks can end is never the first of their members to fail. It comes later
    # on the standard scale if its own scale is smaller, and in ranks if the shocks that it shares are rarer.
    if free[model.is_scale].any():
        to_given = np.where(model.is_scale, model.given / theta, 1.0)
        unit = np.exp(np.log(to_given[model.is_scale]).mean()) if free[model.is_scale].all() else 1.0
        yield np.where(model.is_scale, to_given / unit, 1.0)
    for powers in (_scale_powers(model, free), _strength_powers(model, free)):
        for separation in _SEPARATIONS:
            yield separation**powers

    # The hazards of the factors may start late, or end early.
    for stretch in _STRETCHES:
        yield np.where(model.is_scale, stretch, 1.0)


def _scale_powers(model: Parametrised, free: Array) -> Array:
    """For each parameter, the power of a shrinking multiplier that it gets in a new start; 0 unless it is a scale.

    The power is higher for the scale of a component that fewer factors hit.
    """
    members_by_factor = {
        (p.argument, p.entry): p.members for p, is_factor in zip(model.parameters, model.is_factor) if is_factor
    }
    factor_counts = np.zeros(model.model._transformed.law.dim)
    for members in members_by_factor.values():
        factor_counts[members] += 1
    scaled_components = [p.entry for p in model.parameters if p.is_scale]
    return _relative_ranks(-factor_counts[scaled_components], model.is_scale, free)


def _strength_powers(model: Parametrised, free: Array) -> Array:
    """For each parameter, the power of a shrinking multiplier that it gets in a new start.

    It is 0 but for the factors' parameters that range from 0 to infinity, and higher if the factor hits more
    components.
    """
    is_positive = np.array([p.number.domain.ends == (0, np.inf) for p in model.parameters], bool)
    is_strength = model.is_factor & is_positive
    member_counts = np.array([len(p.members) for p in model.parameters])
    return _relative_ranks(member_counts[is_strength], is_strength, free)


def _relative_ranks(keys: Array, is_chosen: Array, free: Array) -> Array:
    """For each chosen parameter, the rank of its key less the highest rank of a fixed one; 0 for the others.

    ``keys`` has an entry for each chosen parameter. Ranks count the distinct keys from 0.
    """
    ranks = np.unique(keys, return_inverse=True)[1]
    relative = np.zeros(len(is_chosen))
    relative[is_chosen] = ranks - ranks[~free[is_chosen]].max(initial=0)
    return relative


def _medians_and_hazards(data: Observations) -> tuple[Array, Array]:
    """For each column, the median of its positive failures and the estimated cumulative hazard there; else 1 and 1."""
    medians = np.ones(data.dim)
    hazards = np.ones(data.dim)
    for i, (x, failed) in enumerate(zip(data.x.T, data.failed.T)):
        margin = KaplanMeier(x, failed, data.weights)
        failures_so_far = np.cumsum(margin.events * (margin.times > 0))
        if failures_so_far[-1]:
            step = np.searchsorted(failures_so_far, failures_so_far[-1] / 2)
            medians[i] = margin.times[step]
            hazards[i] = -np.log(margin.middle_survival()[step])
    return medians, hazards


def calibrated(model: Parametrised, data: Observations) -> list[Array]:
    """The `patterns`, with their free scales, or else their rates, matched to the data at each column's median."""
    starts = patterns(model)
    medians, hazards = _medians_and_hazards(data)
    for theta in starts:
        if np.any(model.free & model.is_scale):
            _match_scales(model, theta, medians, hazards)
        elif np.any(model.free & model.is_rate):
            _match_rates(model, theta, medians, hazards)
    return starts


def _match_scales(model: Parametrised, theta: Array, times: Array, hazards: Array) -> None:
    """Change the free scales in ``theta``, so that margin i has the cumulative hazard hazards[i] at times[i]."""
    places = np.flatnonzero(model.free & model.is_scale)
    law, transform = model.at(theta)
    wanted_z = np.concatenate([law.margin(i)._inverse(hazards[[i]]) for i in range(len(times))])
    stretches = transform.forward(times) / np.where((wanted_z > 0) & (wanted_z < np.inf), wanted_z, 1.0)
    theta[places] *= stretches[[model.parameters[k].entry for k in places]]


def _match_rates(model: Parametrised, theta: Array, times: Array, hazards: Array) -> None:
    """Change the free rates in ``theta``, so that margin i has about the cumulative hazard hazards[i] at times[i].

    Each iteration multiplies a factor's rate by the least ratio of wanted to present hazard in the components it hits.
    """
    places = np.flatnonzero(model.free & model.is_rate)
    z = model.at(theta).transform.forward(times)
    if np.all((z > 0) & (z < np.inf)):
        theta[places] /= np.exp(np.log(z).mean())
    for _ in range(_RATE_ROUNDS):
        law, transform = model.at(theta)
        z = transform.forward(times)
        model_hazards = np.concatenate([law.margin(i)._cumulative(z[[i]]) for i in range(len(times))])
        wanted_multiples = np.clip(np.nan_to_num(hazards / model_hazards, nan=1.0), *_RATE_CHANGE_LIMITS)
        theta[places] *= [min(wanted_multiples[model.parameters[k].members], default=1.0) for k in places]
