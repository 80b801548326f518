"""Starting values at which each margin passes through the middle of its data, whatever the unit of time."""

import numpy as np

from .._core.observations import Observations
from .._core.types import Array
from .kaplan_meier import KaplanMeier
from .parameters import Parametrised

_ROUNDS = 6
_STRENGTHS = (1.0, None), (0.2, 0.25), (5.0, 0.8)  # a multiple of each number, and the value of an exponent
_SCAN = np.array([0.02, 30.0])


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


def with_given_ratios(model: Parametrised, theta: Array) -> Array:
    """``theta`` with its scales in the ratios of the model's own."""
    scales = model.is_scale
    unit = np.exp(np.log(theta[scales] / model.given[scales]).mean()) if model.free[scales].all() else 1.0
    return np.where(scales, unit * model.given, theta)


def _anchors(data: Observations, has_poles: bool) -> Array:
    """For each column, the median of its positive failures, and the estimated cumulative hazard there.

    With poles it is moved towards the next value, as a row that is the median of two columns would start on one.
    """
    anchors = np.ones((2, data.dim))
    for i, (x, failed) in enumerate(zip(data.x.T, data.failed.T)):
        margin = KaplanMeier(x, failed, data.weights)
        events = np.cumsum(margin.events * (margin.times > 0))
        if events[-1]:
            step = np.searchsorted(events, events[-1] / 2)
            between = np.sqrt(margin.times[step]) * np.sqrt(margin.times[step : step + 2][-1])
            anchors[:, i] = between if has_poles else margin.times[step], -np.log(margin.middle_survival()[step])
    return anchors


def calibrated(model: Parametrised, data: Observations) -> list[Array]:
    """The patterns, with their free scales, or else their rates, set so that the margins meet the anchors."""
    starts = patterns(model)
    times, hazards = _anchors(data, bool(model.at(starts[0]).law.pole_sets))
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
