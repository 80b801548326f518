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

_MOST_PAIRS = 40  # more are thinned evenly, which bounds the work and the number of curves
_DISTANCE_TILTS = (1 / 3, 1.0, 3.0)  # ratios of a pair's marginal hazards along which its fit is measured


def _estimated_hazards(x: Array, failed: Array, weights: Array) -> Array:
    """The Kaplan-Meier cumulative hazard of one column at each of its values; a failure is halfway down its step."""
    margin = KaplanMeier(x, failed, weights)
    return np.where(margin.observed, -np.log(margin.middle_survival()[margin.step]), margin.hazard[margin.step])


def _marginal_hazards(model: TransformedLaw, data: Observations, by_ranks: bool) -> Array:
    """Its margin's cumulative hazard at each value: the model's, or the data's if ``by_ranks``. NaN if missing."""
    if by_ranks:
        columns = [_estimated_hazards(x, failed, data.weights) for x, failed in zip(data.x.T, data.failed.T)]
    else:
        z = model.transform.forward(np.nan_to_num(data.x))
        columns = [model.law.margin(i)._cumulative(column) for i, column in enumerate(z.T)]
    return np.where(np.isnan(data.x), np.nan, np.column_stack(columns))


def _hazard_until(model: TransformedLaw, entry: Array | None, chosen: tuple[int, ...], hazards: Array) -> Array:
    """-log P(the ``chosen`` components outlive given times | survival to each row's delayed ``entry``).

    The times are given by the margins' cumulative ``hazards`` (rows, chosen) at them. The entry times of the other
    components count too, as they shift the margins of those that depend on them.
    """
    z = np.column_stack([model.law.margin(i)._inverse(column) for i, column in zip(chosen, hazards.T)])
    if entry is None:
        return model.law.restrict(np.array(chosen)).hazard(z)
    start = model.transform.forward(entry)
    later = start.copy()
    later[:, chosen] = np.maximum(start[:, chosen], z)
    return model.law.hazard(later) - model.law.hazard(start)


def _first_failure_curve(
    model: TransformedLaw, data: Observations, hazards: Array, chosen: tuple[int, ...], speeds: Array
) -> DiagnosticCurve:
    """The model's and the estimated survival probabilities of the first failure among the ``chosen`` components.

    Their times are the marginal ``hazards`` (rows, components), divided by their ``speeds``. Under the model, the
    joint hazard until the first of them is unit exponential.
    """
    times = hazards[:, chosen] / speeds
    first = times.min(1)
    failed = np.any(data.failed[:, chosen] & (times == first[:, None]), axis=1)
    hazards_at_first = np.nan_to_num(first, posinf=np.inf)[:, None] * speeds
    spent = _hazard_until(model, data.entry, chosen, hazards_at_first)
    return _unit_exponential_curve(chosen, np.where(np.isnan(first), np.nan, spent), failed, data.weights)


def _unit_exponential_curve(chosen: tuple[int, ...], spent: Array, failed: Array, weights: Array) -> DiagnosticCurve:
    """The curve of exp(-h) against the Kaplan-Meier estimate, at each hazard h that a failed row has ``spent``.

    A row's *spent* hazard is the model's cumulative hazard over its time at risk: a censored unit exponential.
    """
    estimate = KaplanMeier(spent, failed, weights)
    steps = estimate.events > 0
    return DiagnosticCurve(
        chosen, np.exp(-estimate.times[steps]), estimate.middle_survival()[steps], estimate.events[steps]
    )


def _kaplan_meier_levels(spent: Array, failed: Array, times: Array, weights: Array) -> tuple[Array, Array]:
    """The rows that failed, in the order of their ``times``, and the Kaplan-Meier cumulative hazard at each.

    The estimate is made on the scale ``spent``, the model's cumulative hazard over each row's time at risk.
    """
    estimate = KaplanMeier(spent, failed, weights)
    rows = np.flatnonzero(failed)[np.argsort(times[failed])]
    return rows, -np.log(estimate.middle_survival()[estimate.step[rows]])


def _marginal_hazards_reaching(model: TransformedLaw, entry: Array, i: int, levels: Array) -> Array:
    """For each row, component i's marginal cumulative hazard at the time when its conditional one reaches ``levels``.

    The conditional cumulative hazard is that given the survival of all components to the row's ``entry`` times.
    """

    def excess(hazards: Array, rows: Array) -> Array:
        return _hazard_until(model, entry[rows], (i,), hazards[:, None]) - levels[rows]

    highest = model.law.hazard(model.transform.forward(entry)) + levels + 1  # no joint sf exceeds a margin's
    return bracketed_root(excess, np.zeros(len(levels)), highest)


class Diagnostics:
    """The curves of one model against one table. ``is_stopped`` marks the components that others' failures censor."""

    def __init__(self, model: TransformedLaw, data: Observations, by_ranks: bool, is_stopped: Array) -> None:
        self._model = model
        self._data = data
        self._by_ranks = by_ranks
        self._hazards = _marginal_hazards(model, data, by_ranks)
        self.is_stopped = is_stopped & (not by_ranks)  # a fit to ranks has no times to follow a row along

    @cached_property
    def _first_failures(self) -> FirstFailures:
        """Each row's first failure, with the model's total and cause-specific cumulative hazards."""
        return FirstFailures(self._model, self._data)

    def _spent_on_cause(self, i: int) -> Array:
        """The cause-specific hazard of component i from each row's entry to its first failure."""
        first = self._first_failures
        at_end, at_entry = np.split(first.cause_hazard(i, np.append(first.times, first.entries)), 2)
        return at_end - at_entry

    def margin_curves(self) -> list[DiagnosticCurve]:
        """For each component, the model's survival probabilities against the estimated ones."""
        return [self._margin_curve(i) for i in range(self._data.dim)]

    def _margin_curve(self, i: int) -> DiagnosticCurve:
        """The P-P curve of component i, model against Kaplan-Meier; cause-specific if others' failures censor it."""
        if self.is_stopped[i]:
            is_cause = self._first_failures.causes[:, i]
            return _unit_exponential_curve((i,), self._spent_on_cause(i), is_cause, self._data.weights)
        return _first_failure_curve(self._model, self._data, self._hazards, (i,), np.ones(1))

    def pair_curves(self, tilts: tuple[float, ...] = (1.0,)) -> list[DiagnosticCurve]:
        """The curves of first failures in pairs, along rays where the second's hazard is a tilt times the first's.

        If failures censor some components, those are in no pair, and the curve of the row's first failure is added.
        """
        data = self._data
        pairs = pairs_among(np.flatnonzero(~self.is_stopped))
        stride = len(pairs) // _MOST_PAIRS + 1
        pairs = [pair for pair in pairs[::stride] if np.any(data.failed[:, pair].all(1))]
        curves = [
            _first_failure_curve(self._model, data, self._hazards, pair, np.array([1.0, tilt]))
            for pair in pairs
            for tilt in tilts
        ]
        if self.is_stopped.any():
            first = self._first_failures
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
        """The model's times for the estimated cause-specific hazards of component i, against its observed failures."""
        first = self._first_failures
        weights = self._data.weights
        rows, levels = _kaplan_meier_levels(self._spent_on_cause(i), first.causes[:, i], first.times, weights)
        quantiles = first.cause_quantiles(i, levels + first.cause_hazard(i, first.entries[rows]))
        return DiagnosticCurve((i,), quantiles, first.times[rows], weights[rows])

    def _margin_quantiles(self, i: int) -> DiagnosticCurve:
        """The model's quantiles of component i, given each row's entry, against its observed failures."""
        model = self._model
        data = self._data
        hazards = self._hazards[:, i]
        spent = _hazard_until(model, data.entry, (i,), np.nan_to_num(hazards[:, None], posinf=np.inf))
        spent = np.where(np.isnan(hazards), np.nan, spent)
        rows, levels = _kaplan_meier_levels(spent, data.failed[:, i], data.x[:, i], data.weights)
        if data.entry is not None:
            levels = _marginal_hazards_reaching(model, data.entry[rows], i, levels)
        quantiles = model.transform.restrict(np.array([i])).backward(model.law.margin(i)._inverse(levels)[:, None])
        return DiagnosticCurve((i,), quantiles[:, 0], data.x[rows, i], data.weights[rows])

    def distance(self) -> float:
        """The sum of the Cramér-von Mises distances of the margins, and of each pair along three rays."""
        curves = self.pair_curves(_DISTANCE_TILTS)
        if not self._by_ranks:
            curves += self.margin_curves()
        return float(sum(curve.events @ (curve.model - curve.empirical) ** 2 for curve in curves))
