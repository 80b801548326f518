"""A regression's fitted curves beside the data's own, by group."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._core import limits
from .._core.types import Array
from .._fitting.tables.kaplan_meier import KaplanMeier
from .._plotting.fits import GroupCurves, curve_plot
from .columns import levels_of
from .model import Regression

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_GROUPS, _MOST_ROWS, _GRID = 6, 300, 150
_MOST_CURVES = 100  # levels of a column that is not cut into thirds


def _can_group(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) or column.nunique() <= _MOST_CURVES


def _groups(model: Regression, by: Hashable | None) -> dict[str, Array]:
    """A column with many numbers is cut into thirds."""
    rows = model.rows
    if by is None:
        named = [name for name in (rows.roles.strata, *rows.coding.used_columns, rows.roles.member) if name is not None]
        by = next((name for name in named if rows.table.frame[name].nunique() <= _MOST_GROUPS), None)
        by = next((name for name in named if _can_group(rows.table.frame[name])), None) if by is None else by
    if by is None:
        return {"all rows": np.ones(len(rows.low), bool)}
    column = rows.table.complete("by", by)
    if column.nunique() > _MOST_GROUPS and pd.api.types.is_numeric_dtype(column):
        column = pd.qcut(column, 3, duplicates="drop")
    levels = levels_of(column)
    limits.require(len(levels), _MOST_CURVES, f"The number of levels of by={by!r}", "name a column with fewer")
    return {f"{by}: {level}": (column == level).to_numpy() for level in levels}


def _fitted(model: Regression, theta: Array, chosen: Array, multiples: Array, times: Array) -> Array:
    """The survival of each chosen row or, for start-stop rows, its mean number of events; (times, rows)."""
    rows, baselines = model.rows, model.split(theta)[1]
    if rows.start is not None:
        hazards = model.baseline.hazards(times[:, None], np.log(times)[:, None], *baselines[rows.strata[chosen]].T)[0]
        return hazards * multiples[chosen]
    members = [None] * len(chosen) if rows.exposure is None or rows.member is None else rows.member[chosen, None]
    laws = (model.law_of(theta, member, multiples[[r]], rows.strata[[r]]) for member, r in zip(members, chosen))
    return np.column_stack([law.sf(times[:, None]) for law in laws])


def plot(model: Regression, theta: Array, by: Hashable | None, ax: "Axes | None") -> "Axes":
    """A group's fitted curve is the mean over its rows. Intervals count at their middle in the data's curve."""
    rows, curves = model.rows, []
    multiples, counts = model.multiples(theta, rows.coding.design, rows.strata), rows.weights[rows.cluster]
    origin, middle = rows.origin, rows.middle
    if rows.start is not None:
        multiples = multiples * model.rates_given_data(theta)
    for label, marked in _groups(model, by).items():
        own = np.flatnonzero(marked & (counts > 0))
        estimate = KaplanMeier(middle[own], rows.failed[own], counts[own], origin[own])
        if rows.start is not None:  # each subject counts once, however many rows it has
            own = own[np.unique(rows.cluster[own], return_index=True)[1]]
        chosen = own[np.argsort(multiples[own])][np.unique(np.linspace(0, len(own) - 1, _MOST_ROWS).astype(int))]
        times = np.linspace(0, estimate.times[-1], _GRID + 1)[1:]
        fitted = np.average(_fitted(model, theta, chosen, multiples, times), axis=1, weights=counts[chosen])
        empirical = (
            np.exp(-estimate.hazard[:-1]) if rows.start is None else np.cumsum(estimate.events / estimate.at_risk)
        )
        curves.append(GroupCurves(label, float(rows.start is None), estimate.times, empirical, times, fitted))
    labels = (
        ("survival probability", "Kaplan-Meier") if rows.start is None else ("mean number of events", "Nelson-Aalen")
    )
    return curve_plot(curves, str(rows.roles.time), *labels, ax)
