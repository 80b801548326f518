"""A regression's fitted curves beside the data's own, by group."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._core import limits
from .._core.errors import warnings_ignored
from .._core.types import Array
from .._fitting.tables.kaplan_meier import KaplanMeier
from .._hazards.any_law import as_hazard
from .._plotting.fits import GroupCurves, curve_plot
from .columns import levels_of
from .lifetimes import Lifetimes
from .model import Regression

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEW_VALUES = 6  # a column with no more distinct values gives a readable plot with a group for each
_QUANTILE_GROUPS = 3  # the groups into which a numeric column with more values is cut
_MOST_CURVES = 100  # levels of a column that is not cut into quantile groups
_MOST_AVERAGED_ROWS = 300  # in one group's fitted curve; each row costs a distribution
_GRID_POINTS = 150  # times at which a fitted curve is drawn


def _default_grouping(rows: Lifetimes) -> Hashable | None:
    """The name of the column by which curves are grouped if the user names none, or None if no column suits.

    Of the strata=, covariate and member= columns, it is the first with few values, or else that can be plotted.
    """
    frame = rows.table.frame
    names = [name for name in (rows.roles.strata, *rows.coding.used_columns, rows.roles.member) if name is not None]
    for name in names:
        if frame[name].nunique() <= _FEW_VALUES:
            return name
    for name in names:
        if pd.api.types.is_numeric_dtype(frame[name]) or frame[name].nunique() <= _MOST_CURVES:
            return name
    return None


def _groups(rows: Lifetimes, by: Hashable | None) -> dict[str, Array]:
    """A mask of the rows in each group, under its label. A numeric column with many values is cut into thirds."""
    if by is None:
        by = _default_grouping(rows)
    if by is None:
        return {"all rows": np.ones(len(rows.low), bool)}
    column = rows.table.complete("by", by)
    if column.nunique() > _FEW_VALUES and pd.api.types.is_numeric_dtype(column):
        column = pd.qcut(column, _QUANTILE_GROUPS, duplicates="drop")
    levels = levels_of(column)
    limits.require(len(levels), _MOST_CURVES, f"The number of levels of by={by!r}", "name a column with fewer")
    return {f"{by}: {level}": (column == level).to_numpy() for level in levels}


def _fitted_curves(model: Regression, theta: Array, chosen: Array, multiples: Array, times: Array) -> Array:
    """The survival of each ``chosen`` row or, for start-stop rows, its mean number of events; (times, chosen rows).

    ``multiples`` has every row's multiple of the baseline hazard.
    """
    rows = model.rows
    baselines = {k: model.baseline_law(theta, k) for k in set(rows.strata[chosen].tolist())}
    if rows.start is not None:
        hazards = {k: as_hazard("baseline", law)._cumulative(times) for k, law in baselines.items()}
        return np.column_stack([hazards[k] for k in rows.strata[chosen]]) * multiples[chosen]
    survivals = []
    for row in chosen:
        member = None if rows.exposure is None or rows.member is None else rows.member[[row]]
        distribution = model.distribution(theta, member, multiples[[row]], [baselines[rows.strata[row]]])
        survivals.append(distribution.sf(times[:, None]))
    return np.column_stack(survivals)


def _representative_rows(rows: Lifetimes, group: Array, multiples: Array) -> Array:
    """The indices of a limited number of the rows in ``group``, evenly spaced in the order of their relative hazards.

    ``multiples`` has every row's multiple of the baseline hazard.
    """
    if rows.start is not None:  # each cluster counts once, however many rows it has
        _, first_rows = np.unique(rows.cluster[group], return_index=True)
        group = group[first_rows]
    ranks = np.unique(np.linspace(0, len(group) - 1, _MOST_AVERAGED_ROWS).astype(int))
    return group[np.argsort(multiples[group])][ranks]


def plot(model: Regression, theta: Array, by: Hashable | None, ax: "Axes | None") -> "Axes":
    """The axes, with each group's fitted curve drawn beside its Kaplan-Meier or, for start-stop rows, Nelson-Aalen one.

    A group's fitted curve is the mean over its rows. Intervals count at their middle in the data's curve.
    """
    rows = model.rows
    is_recurrent = rows.start is not None
    multiples = model.multiples(theta, rows.coding.design, rows.strata)
    if is_recurrent:
        multiples = multiples * model.posterior_rates(theta)
    row_weights = rows.weights[rows.cluster]
    origin, middle = rows.origin, rows.middle
    value_at_zero = 0.0 if is_recurrent else 1.0

    curves = []
    for label, in_group in _groups(rows, by).items():
        group = np.flatnonzero(in_group & (row_weights > 0))
        estimate = KaplanMeier(middle[group], rows.failed[group], row_weights[group], origin[group])
        chosen = _representative_rows(rows, group, multiples)
        grid = np.linspace(0, estimate.times[-1], _GRID_POINTS + 1)[1:]
        with warnings_ignored():  # Cox's baseline, like the data's own curve, is level after the last failure
            by_row = _fitted_curves(model, theta, chosen, multiples, grid)
        fitted = np.average(by_row, axis=1, weights=row_weights[chosen])
        empirical = np.cumsum(estimate.events / estimate.at_risk) if is_recurrent else np.exp(-estimate.hazard[:-1])
        curves.append(GroupCurves(label, value_at_zero, estimate.times, empirical, grid, fitted))
    if is_recurrent:
        return curve_plot(curves, str(rows.roles.time), "mean number of events", "Nelson-Aalen", ax)
    return curve_plot(curves, str(rows.roles.time), "survival probability", "Kaplan-Meier", ax)
