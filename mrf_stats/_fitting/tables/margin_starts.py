"""Where the search for a scipy margin starts: at a law that has the fixed values, and that allows the data."""

from typing import NamedTuple

import numpy as np

from ..._core.observations import Observations
from ..._core.types import Array
from ..._hazards.scipy_family import FamilyHazard, Landmarks
from ..._numerics.arrays import distinct_rows
from ..._numerics.logspace import log_sub
from ..parameters import Parametrised
from .kaplan_meier import KaplanMeier
from .margins import WithFittedMargins

# Further out in a tail than a probability of e^-30, a joint likelihood may underflow or be lost to cancellation.
_FARTHEST_HAZARD = 30.0
_GIVEN_ALLOWANCE = 1.0  # log-likelihood per row by which the caller's start may trail the best of ours, and be kept
_HIGHEST_SURVIVAL = 1 - 1e-3  # at a quartile, so that its hazard is positive


class _Merit(NamedTuple):
    """How well a law serves as a start. Merits are ordered as tuples, with the better one larger."""

    is_safe: bool  # whether no value lies far out in a tail
    loglik: float  # per row; -inf if some value is impossible or has an infinite density


_IMPOSSIBLE = _Merit(is_safe=False, loglik=-np.inf)


def _quartiles_and_hazards(data: Observations, i: int) -> tuple[Array, Array]:
    """The quartiles of the failures in column i, and the Kaplan-Meier cumulative hazards there.

    If the two quartiles are equal, the column's least and greatest values stand in for them.
    """
    estimate = KaplanMeier(data.x[:, i], data.failed[:, i], data.weights)
    steps = np.searchsorted(np.cumsum(estimate.events), estimate.events.sum() * np.array([0.25, 0.75]))
    if steps[0] == steps[1]:
        steps = np.array([0, len(estimate.times) - 1])
    hazards = -np.log(np.minimum(estimate.middle_survival()[steps], _HIGHEST_SURVIVAL))
    return estimate.times[steps], hazards


class _ColumnOfValues:
    """The distinct observations of one column, by which starts are placed and judged."""

    def __init__(self, data: Observations, i: int) -> None:
        representatives, distinct_of_row = distinct_rows(np.column_stack([data.low[:, i], data.high[:, i]]))
        self._low, self._high = data.low[representatives, i], data.high[representatives, i]
        self._shares = np.bincount(distinct_of_row, data.weights) / data.weights.sum()
        quartiles, hazards = _quartiles_and_hazards(data, i)
        self.landmarks = Landmarks(quartiles, hazards, extremes=np.array([self._high.min(), self._low.max()]))

    def merit(self, law: FamilyHazard) -> _Merit:
        """Whether ``law`` keeps the column out of its far tails, and the column's mean log-likelihood under it.

        An interval counts by its probability, as its middle may lie outside the support.
        """
        is_exact = self._low == self._high
        is_bounded = ~is_exact & (self._high < np.inf)
        logliks = -law._cumulative(self._low)
        logliks[is_exact] += law._log_rate(self._low[is_exact])
        logliks[is_bounded] = log_sub(logliks[is_bounded], -law._cumulative(self._high[is_bounded]))
        loglik = float(self._shares @ logliks)
        if not np.isfinite(loglik):
            return _IMPOSSIBLE
        least_hazard, greatest_hazard = law._cumulative(self.landmarks.extremes)
        is_at_start = self.landmarks.extremes[0] == law.support[0]
        is_safe_below = is_at_start or least_hazard > np.exp(-_FARTHEST_HAZARD)
        is_safe_above = greatest_hazard < _FARTHEST_HAZARD
        return _Merit(bool(is_safe_below and is_safe_above), loglik)


def with_placed_margins(model: Parametrised, data: Observations) -> Parametrised:
    """``model`` with a start for each scipy margin that suits its column. A model without any is returned as it is."""
    if not isinstance(model.model, WithFittedMargins):
        return model
    entries = np.array([parameter.entry for parameter in model.parameters])
    placed = []
    for i, margin in enumerate(model.model.margins):
        places = np.flatnonzero(model.is_margin & (entries == i))
        with_fixed_values = margin._with_numbers(iter(model.given[places].tolist()))
        free = [k for k, place in zip(margin.varied, places) if model.free[place]]
        placed.append(_best_start(with_fixed_values, free, data, i))
    return Parametrised(model.model.starting_from(placed), model.fixed)


def _best_start(margin: FamilyHazard, free: list[int], data: Observations, i: int) -> FamilyHazard:
    """The best start for column ``i`` among laws that differ from ``margin`` only in the ``free`` values.

    ``free`` holds indices of the margin's values. A margin that the user gave is kept unless it is clearly worse.
    """
    column = _ColumnOfValues(data, i)
    given_merit = column.merit(margin)
    best = margin
    best_merit = given_merit if margin.is_given else _IMPOSSIBLE
    for unusual_shapes in (False, True):
        for candidate in margin.candidates(column.landmarks, free, unusual_shapes):
            merit = column.merit(candidate)
            if merit > best_merit:
                best = candidate
                best_merit = merit
        if best_merit.is_safe:
            break
    if best_merit.loglik == -np.inf:
        raise ValueError(_no_start_message(margin, free, data, i))
    is_good_enough = given_merit >= _Merit(best_merit.is_safe, best_merit.loglik - _GIVEN_ALLOWANCE)
    return margin if margin.is_given and is_good_enough else best


def _no_start_message(margin: FamilyHazard, free: list[int], data: Observations, i: int) -> str:
    """The error message for column i if no starting law of the margin's family fits its range, with remedies."""
    x = data.x[:, i]
    name = margin.family.name
    support_start = margin.support[0]
    has_fixed_values = len(free) < len(margin.varied)
    remedies = ["change or free the fixed values"] if has_fixed_values else []
    if margin.holds_loc and np.nanmin(x) <= support_start:
        remedies.append(f"start from a frozen {name} whose loc is below {np.nanmin(x):g}")
        if np.nanmin(x) == support_start:
            remedies.append("pass resolution= if the values are rounded")
    elif not has_fixed_values:
        remedies.append(f"start from a frozen {name} that covers the data")
    laws = f"{name} law with the fixed values" if has_fixed_values else f"{name} law"
    return (
        f"data runs from {np.nanmin(x):g} to {np.nanmax(x):g} in {data.column(i)}, and no {laws} that was tried has a "
        f"positive, finite density throughout; {', '.join(remedies)}, or choose another family in margins=."
    )
