"""A model's survival probabilities beside Kaplan-Meier estimates, for margins and for the first of a pair."""

import numpy as np

from .._core.observations import Observations
from .._core.types import Array
from .._numerics.roots import bracketed_root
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


def _hazard_until(model: TransformedLaw, entry: Array | None, chosen: tuple[int, ...], hazards: Array) -> Array:
    """-log P(the chosen outlive these hazards of their margins), given that all outlived their row's ``entry``.

    The entries of the other components count too, as they shift the margins of those that depend on them.
    """
    z = np.column_stack([model.law.margin(i)._inverse(own) for i, own in zip(chosen, hazards.T)])
    if entry is None:
        return model.law.restrict(np.array(chosen)).hazard(z)
    start = model.transform.forward(entry)
    later = start.copy()
    later[:, chosen] = np.maximum(start[:, chosen], z)
    return model.law.hazard(later) - model.law.hazard(start)


def _curve(model: TransformedLaw, data: Observations, hazards: Array, chosen: tuple[int, ...], speeds: Array) -> Curve:
    """Of the first failure among the chosen. Under the model the hazard until then is unit exponential."""
    times = hazards[:, chosen] / speeds
    first = times.min(1)
    failed = np.any(data.failed[:, chosen] & (times == first[:, None]), axis=1)
    spent = _hazard_until(model, data.entry, chosen, np.nan_to_num(first, posinf=np.inf)[:, None] * speeds)
    estimate = KaplanMeier(np.where(np.isnan(first), np.nan, spent), failed, data.weights)
    at = estimate.events > 0
    return Curve(chosen, np.exp(-estimate.times[at]), estimate.middle_survival()[at], estimate.events[at])


def margin_curves(model: TransformedLaw, data: Observations, hazards: Array) -> list[Curve]:
    return [_curve(model, data, hazards, (i,), np.ones(1)) for i in range(data.dim)]


def _quantile_curve(model: TransformedLaw, data: Observations, hazards: Array, i: int) -> Curve:
    spent = _hazard_until(model, data.entry, (i,), np.nan_to_num(hazards[:, [i]], posinf=np.inf))
    estimate = KaplanMeier(np.where(np.isnan(hazards[:, i]), np.nan, spent), data.failed[:, i], data.weights)
    rows = np.flatnonzero(data.failed[:, i])[np.argsort(data.x[data.failed[:, i], i])]
    levels = -np.log(estimate.middle_survival()[estimate.step[rows]])
    if data.entry is not None:
        entry, wanted = data.entry[rows], levels
        highest = model.law.hazard(model.transform.forward(entry)) + wanted + 1  # no joint sf exceeds a margin's
        levels = bracketed_root(
            lambda h, k: _hazard_until(model, entry[k], (i,), h[:, None]) - wanted[k], np.zeros(len(rows)), highest
        )
    quantiles = model.transform.restrict(np.array([i])).backward(model.law.margin(i)._inverse(levels)[:, None])
    return Curve((i,), quantiles[:, 0], data.x[rows, i], data.weights[rows])


def quantile_curves(model: TransformedLaw, data: Observations) -> list[Curve]:
    """Each margin's quantiles, given the row's entry, at the Kaplan-Meier levels of its failures."""
    hazards = marginal_hazards(model, data, False)
    return [_quantile_curve(model, data, hazards, i) for i in range(data.dim)]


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
