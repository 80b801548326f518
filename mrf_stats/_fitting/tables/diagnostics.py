"""A model's survival probabilities beside Kaplan-Meier estimates, for margins and for the first of a pair.

A component that the failures of others censor has no such estimate. Its curve is that of its cause-specific hazard,
and the first failure of the whole row stands in for its pairs.
"""

from functools import cached_property

import numpy as np

from ..._core.observations import Observations
from ..._core.types import Array
from ..._numerics.roots import bracketed_root
from ..._plotting.fits import DiagnosticCurve
from ..._transforms.transformed_law import TransformedLaw
from .first_failures import FirstFailures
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


def _curve(
    model: TransformedLaw, data: Observations, hazards: Array, chosen: tuple[int, ...], speeds: Array
) -> DiagnosticCurve:
    """Of the first failure among the chosen. Under the model the hazard until then is unit exponential."""
    times = hazards[:, chosen] / speeds
    first = times.min(1)
    failed = np.any(data.failed[:, chosen] & (times == first[:, None]), axis=1)
    spent = _hazard_until(model, data.entry, chosen, np.nan_to_num(first, posinf=np.inf)[:, None] * speeds)
    return _unit_exponential_curve(chosen, np.where(np.isnan(first), np.nan, spent), failed, data.weights)


def _unit_exponential_curve(chosen: tuple[int, ...], spent: Array, failed: Array, weights: Array) -> DiagnosticCurve:
    """The curve of the hazards ``spent`` by each row, which under the model are censored unit exponentials."""
    estimate = KaplanMeier(spent, failed, weights)
    at = estimate.events > 0
    return DiagnosticCurve(chosen, np.exp(-estimate.times[at]), estimate.middle_survival()[at], estimate.events[at])


def _kaplan_meier_levels(spent: Array, failed: Array, times: Array, weights: Array) -> tuple[Array, Array]:
    """The rows that failed, in the order of their times, and the estimated cumulative hazard at their ``spent``."""
    estimate = KaplanMeier(spent, failed, weights)
    rows = np.flatnonzero(failed)[np.argsort(times[failed])]
    return rows, -np.log(estimate.middle_survival()[estimate.step[rows]])


class Diagnostics:
    """The curves of one model against one table. ``is_stopped`` marks the components that others' failures censor."""

    def __init__(self, model: TransformedLaw, data: Observations, by_ranks: bool, is_stopped: Array) -> None:
        self._model, self._data, self._by_ranks = model, data, by_ranks
        self._hazards = marginal_hazards(model, data, by_ranks)
        self.is_stopped = is_stopped & (not by_ranks)  # a fit to ranks has no times to follow a row along

    @cached_property
    def _first(self) -> FirstFailures:
        return FirstFailures(self._model, self._data)

    def _spent_on_cause(self, i: int) -> Array:
        """The cause-specific hazard of component i from each row's entry to its first failure."""
        first = self._first
        at_end, at_entry = np.split(first.cause_hazard(i, np.append(first.times, first.entries)), 2)
        return at_end - at_entry

    def margin_curves(self) -> list[DiagnosticCurve]:
        """A curve for each component."""
        return [
            _unit_exponential_curve((i,), self._spent_on_cause(i), self._first.causes[:, i], self._data.weights)
            if is_stopped
            else _curve(self._model, self._data, self._hazards, (i,), np.ones(1))
            for i, is_stopped in enumerate(self.is_stopped)
        ]

    def pair_curves(self, tilts: tuple[float, ...] = (1.0,)) -> list[DiagnosticCurve]:
        """The curves of first failures in pairs, along rays where one margin's hazard is ``tilt`` times the other's."""
        data = self._data
        pairs = pairs_among(np.flatnonzero(~self.is_stopped))
        pairs = [pair for pair in pairs[:: len(pairs) // _MOST_PAIRS + 1] if np.any(data.failed[:, pair].all(1))]
        curves = [
            _curve(self._model, data, self._hazards, pair, np.array([1.0, tilt])) for pair in pairs for tilt in tilts
        ]
        if self.is_stopped.any():
            first = self._first
            spent = first.total_hazard(first.times) - first.total_hazard(first.entries)
            curves.append(_unit_exponential_curve(tuple(range(data.dim)), spent, first.causes.any(1), data.weights))
        return curves

    def quantile_curves(self) -> list[DiagnosticCurve]:
        """Each margin's quantiles, given the row's entry, at the Kaplan-Meier levels of its failures."""
        return [
            self._cause_quantiles(i) if is_stopped else self._margin_quantiles(i)
            for i, is_stopped in enumerate(self.is_stopped)
        ]

    def _cause_quantiles(self, i: int) -> DiagnosticCurve:
        first, weights = self._first, self._data.weights
        rows, levels = _kaplan_meier_levels(self._spent_on_cause(i), first.causes[:, i], first.times, weights)
        quantiles = first.cause_quantiles(i, levels + first.cause_hazard(i, first.entries[rows]))
        return DiagnosticCurve((i,), quantiles, first.times[rows], weights[rows])

    def _margin_quantiles(self, i: int) -> DiagnosticCurve:
        model, data, hazards = self._model, self._data, self._hazards[:, i]
        spent = _hazard_until(model, data.entry, (i,), np.nan_to_num(hazards[:, None], posinf=np.inf))
        spent = np.where(np.isnan(hazards), np.nan, spent)
        rows, levels = _kaplan_meier_levels(spent, data.failed[:, i], data.x[:, i], data.weights)
        if data.entry is not None:
            entry, wanted = data.entry[rows], levels
            highest = model.law.hazard(model.transform.forward(entry)) + wanted + 1  # no joint sf exceeds a margin's
            levels = bracketed_root(
                lambda h, k: _hazard_until(model, entry[k], (i,), h[:, None]) - wanted[k], np.zeros(len(rows)), highest
            )
        quantiles = model.transform.restrict(np.array([i])).backward(model.law.margin(i)._inverse(levels)[:, None])
        return DiagnosticCurve((i,), quantiles[:, 0], data.x[rows, i], data.weights[rows])

    def distance(self) -> float:
        """The sum of the Cramér-von Mises distances of the margins, and of each pair along three rays."""
        curves = self.pair_curves((1 / 3, 1.0, 3.0)) + ([] if self._by_ranks else self.margin_curves())
        return float(sum(curve.events @ (curve.model - curve.empirical) ** 2 for curve in curves))
