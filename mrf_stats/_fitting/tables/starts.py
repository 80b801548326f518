"""Starting values at which each margin passes through the middle of its data, whatever the unit of time."""

from collections.abc import Iterator

import numpy as np

from ..._core.observations import Observations
from ..._core.types import Array
from ..parameters import Parametrised
from .kaplan_meier import KaplanMeier

_ROUNDS = 6
_STRENGTHS = (1.0, None), (0.2, 0.25), (5.0, 0.8)  # a multiple of each number, and the value of an exponent
_SCAN = np.array([0.02, 30.0])
_NUDGE = 1e-6  # relative: far more than the tolerance of a tie, and far less than any standard error
_SEPARATIONS = (0.7, 0.4, 0.1, 0.01, 1e-4)  # gentlest first, so that a possible start stays near the data
_STRETCHES = (10.0, 0.1, 1e4)


def _shapes_dependence(model: Parametrised) -> Array:
    """Every number but scales and rates, and the rate of a shared shock."""
    entries = [(p.argument, p.entry) for p in model.parameters]
    is_shock = [len(p.members) > 1 and entries.count(entry) == 1 for p, entry in zip(model.parameters, entries)]
    return (~model.is_rate | np.array(is_shock, bool)) & ~model.is_scale & ~model.is_margin


def patterns(model: Parametrised) -> list[Array]:
    """Ordinary, weak and strong dependence, inside all domains, unless the family has patterns of its own."""
    if not (found := model.model._start_patterns()):
        upper, varied = np.array([p.number.domain.upper for p in model.parameters]), _shapes_dependence(model)
        ordinary = np.where(model.is_rate | (model.given <= 0), 1.0, np.minimum(model.given, 0.9 * upper))
        found = [
            np.where(upper < np.inf, exponent * upper if exponent else ordinary, ordinary * multiple**varied)
            for multiple, exponent in _STRENGTHS
        ]
    return [np.where(model.free & ~model.is_margin, theta, model.given) for theta in found]


def far_points(model: Parametrised, theta: Array, with_rates: bool) -> list[Array]:
    """``theta`` with one number that shapes the dependence much smaller or larger, for each in turn."""
    varied = np.flatnonzero(model.free & (_shapes_dependence(model) | (model.is_rate & with_rates)))
    places, floor = np.arange(len(theta)), 0.01 * theta[varied].max(initial=0)
    return [np.where(places == k, multiple * max(theta[k], floor), theta) for k in varied for multiple in _SCAN]


def fallbacks(model: Parametrised, starts: list[Array], free: Array) -> Iterator[list[Array]]:
    """Other lists of starts, to be tried in turn when the first of ``starts`` rules out some row of the data."""
    for k in range(1, len(starts)):
        yield starts[k:] + starts[:k]
    for multiples in _multiples(model, starts[0], free):
        if np.any(multiples[free] != 1):
            yield [np.where(free, multiples * theta, theta) for theta in starts]


def _multiples(model: Parametrised, theta: Array, free: Array) -> Iterator[Array]:
    """Multiples of the parameters, each of which undoes one way in which the start ``theta`` can rule out a row."""
    # Margins that pass through the same row put it on the diagonal, where a density can be infinite.
    yield np.where(model.is_factor, 1.0, 1 + _NUDGE * np.sqrt(np.arange(len(theta)) + 2))

    # A component that only shared fatal shocks can end is never the first of their members to fail. It comes later
    # on the standard scale if its own scale is smaller, and in ranks if the shocks that it shares are rarer.
    if free[model.is_scale].any():
        ratios = np.where(model.is_scale, model.given / theta, 1.0)
        unit = np.exp(np.log(ratios[model.is_scale]).mean()) if free[model.is_scale].all() else 1.0
        yield np.where(model.is_scale, ratios / unit, 1.0)
    for steps in (_scale_steps(model, free), _strength_steps(model, free)):
        for separation in _SEPARATIONS:
            yield separation**steps

    # The hazards of the factors may start late, or end early.
    for stretch in _STRETCHES:
        yield np.where(model.is_scale, stretch, 1.0)


def _scale_steps(model: Parametrised, free: Array) -> Array:
    """For each parameter, how many steps it shrinks: more for the scale of a component that has fewer factors."""
    factors = {(p.argument, p.entry): p.members for p, is_factor in zip(model.parameters, model.is_factor) if is_factor}
    components = [p.entry for p in model.parameters if p.is_scale]
    counts = np.zeros(model.model._transformed.law.dim)
    for members in factors.values():
        counts[members] += 1
    return _steps(-counts[components], model.is_scale, free)


def _strength_steps(model: Parametrised, free: Array) -> Array:
    """For each parameter, how many steps it shrinks: more for the strength of a factor that has more members."""
    is_positive = np.array([p.number.domain.ends == (0, np.inf) for p in model.parameters], bool)
    is_strength = model.is_factor & is_positive
    sizes = np.array([len(p.members) for p in model.parameters])
    return _steps(sizes[is_strength], is_strength, free)


def _steps(keys: Array, chosen: Array, free: Array) -> Array:
    """The ranks of the ``keys`` of the ``chosen`` parameters, counted from the highest fixed one; 0 for the others."""
    ranks = np.unique(keys, return_inverse=True)[1]
    steps = np.zeros(len(chosen))
    steps[chosen] = ranks - ranks[~free[chosen]].max(initial=0)
    return steps


def _anchors(data: Observations) -> Array:
    """For each column, the median of its positive failures, and the estimated cumulative hazard there."""
    anchors = np.ones((2, data.dim))
    for i, (x, failed) in enumerate(zip(data.x.T, data.failed.T)):
        margin = KaplanMeier(x, failed, data.weights)
        events = np.cumsum(margin.events * (margin.times > 0))
        if events[-1]:
            step = np.searchsorted(events, events[-1] / 2)
            anchors[:, i] = margin.times[step], -np.log(margin.middle_survival()[step])
    return anchors


def calibrated(model: Parametrised, data: Observations) -> list[Array]:
    """The patterns, with their free scales, or else their rates, set so that the margins meet the anchors."""
    starts = patterns(model)
    times, hazards = _anchors(data)
    scales, rates = np.flatnonzero(model.free & model.is_scale), np.flatnonzero(model.free & model.is_rate)
    for theta in starts:
        if len(scales):
            law, transform = model.at(theta)
            wanted = np.concatenate([law.margin(i)._inverse(hazards[[i]]) for i in range(data.dim)])
            stretch = transform.forward(times) / np.where((wanted > 0) & (wanted < np.inf), wanted, 1.0)
            theta[scales] *= stretch[[model.parameters[k].entry for k in scales]]
        elif len(rates):
            z = model.at(theta).transform.forward(times)
            theta[rates] /= np.exp(np.log(z).mean()) if np.all((z > 0) & (z < np.inf)) else 1.0
            for _ in range(_ROUNDS):  # a factor grows until the first of its members has enough hazard
                law, transform = model.at(theta)
                z = transform.forward(times)
                lack = hazards / np.concatenate([law.margin(i)._cumulative(z[[i]]) for i in range(data.dim)])
                lack = np.clip(np.nan_to_num(lack, nan=1.0), 1e-12, 1e12)
                theta[rates] *= [min(lack[model.parameters[k].members], default=1.0) for k in rates]
    return starts
