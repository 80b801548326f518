"""A model's survival probabilities beside Kaplan-Meier estimates, for margins and for the first of a pair."""

import numpy as np

from .._core.observations import Observations
from .._core.types import Array
from .._plotting.fits import Curve
from .._transforms.transformed_law import TransformedLaw
from .kaplan_meier import KaplanMeier
from .pairs import pairs_among

_MOST_PAIRS = 40


def marginal_hazards(model: TransformedLaw, data: Observations, by_ranks: bool) -> Array:
    """Each value on the scale where its margin is unit exponential."""
    if by_ranks:
        margins = [KaplanMeier(x, seen, data.weights) for x, seen in zip(data.x.T, data.failed.T)]
        columns = [np.where(m.observed, -np.log(m.middle_survival()[m.step]), m.hazard[m.step]) for m in margins]
    else:
        columns = [
            model.law.margin(i)._cumulative(z) for i, z in enumerate(model.transform.forward(np.nan_to_num(data.x)).T)
        ]
    return np.where(np.isnan(data.x), np.nan, np.column_stack(columns))


def _curve(model: TransformedLaw, data: Observations, hazards: Array, chosen: tuple[int, ...], speeds: Array) -> Curve:
    times, law = hazards[:, chosen] / speeds, model.law.restrict(np.array(chosen))
    first = times.min(1)
    failed, entry = np.any(data.failed[:, chosen] & (times == first[:, None]), axis=1), None
    if data.entry is not None:
        z = model.transform.forward(data.entry)
        entry = np.max([model.law.margin(i)._cumulative(z[:, i]) / speed for i, speed in zip(chosen, speeds)], axis=0)
        first = np.where(first >= entry, first, np.nan)
    estimate = KaplanMeier(first, failed, data.weights, entry)
    at = estimate.events > 0
    z = np.column_stack([law.margin(k)._inverse(estimate.times[at] * speed) for k, speed in enumerate(speeds)])
    return Curve(chosen, np.exp(-law.hazard(z)), estimate.middle_survival()[at], estimate.events[at])


def margin_curves(model: TransformedLaw, data: Observations, hazards: Array) -> list[Curve]:
    return [_curve(model, data, hazards, (i,), np.ones(1)) for i in range(data.dim)]


def quantile_curves(model: TransformedLaw, data: Observations) -> list[Curve]:
    """Each margin's quantiles at the Kaplan-Meier levels of its failures, beside those failures."""
    curves = []
    for i in range(data.dim):
        estimate = KaplanMeier(
            data.x[:, i], data.failed[:, i], data.weights, None if data.entry is None else data.entry[:, i]
        )
        at, (law, transform) = estimate.events > 0, model.restrict([i])
        before = 0.0 if data.entry is None else law.margin(0)._cumulative(transform.forward(data.entry[:, [i]].min(0)))
        z = law.margin(0)._inverse(before - np.log(estimate.middle_survival()[at]))
        curves.append(Curve((i,), transform.backward(z[:, None])[:, 0], estimate.times[at], estimate.events[at]))
    return curves


def pair_curves(
    model: TransformedLaw, data: Observations, hazards: Array, tilts: tuple[float, ...] = (1.0,)
) -> list[Curve]:
    """Along rays on which the second margin's hazard is ``tilt`` times the first's."""
    pairs = pairs_among(np.arange(data.dim))
    pairs = [pair for pair in pairs[:: len(pairs) // _MOST_PAIRS + 1] if np.any(data.failed[:, pair].all(1))]
    return [_curve(model, data, hazards, pair, np.array([1.0, tilt])) for pair in pairs for tilt in tilts]


def distance(model: TransformedLaw, data: Observations, by_ranks: bool) -> float:
    """The sum of the Cramér-von Mises distances of the margins, and of each pair along three rays."""
    hazards = marginal_hazards(model, data, by_ranks)
    curves = pair_curves(model, data, hazards, (1 / 3, 1.0, 3.0)) + (
        [] if by_ranks else margin_curves(model, data, hazards)
    )
    return float(sum(curve.events @ (curve.model - curve.empirical) ** 2 for curve in curves))
