"""Diagnostics of a fit."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from .._core.errors import import_extra
from .._core.types import Array, Names
from .canvas import MOST_LEGEND_ENTRIES, axes, label, new_axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HIGHLIGHTED, _MOST_PANELS = 3, 4


class DiagnosticCurve(NamedTuple):
    """The model against the data at each failure of some components, and the weight of failures there."""

    components: tuple[int, ...]
    model: Array
    empirical: Array
    events: Array


class GroupCurves(NamedTuple):
    """A step function estimated from a group's data, which starts at ``origin``, and the fitted curve on a grid."""

    label: str
    origin: float
    times: Array
    empirical: Array
    grid: Array
    fitted: Array


def _panels(ax: "Axes | Array | None", count: int) -> tuple["Axes | Array", list["Axes"]]:
    """What to return, and the axes of each panel: a single one takes them all."""
    ax = new_axes(count) if ax is None else ax
    targets = list(np.ravel(np.asarray(ax, object)))
    if len(targets) not in (1, count):
        raise ValueError(f"ax holds {len(targets)} axes; pass one, or one for each of the {count} panels.")
    return ax, targets * (count // len(targets))


def _draw(ax: "Axes", curves: Sequence[DiagnosticCurve], names: Names, style: str) -> None:
    """Among many curves only the worst few are named."""
    worst = np.argsort([-np.abs(curve.model - curve.empirical).max(initial=0) for curve in curves])
    named = range(len(curves)) if len(curves) <= MOST_LEGEND_ENTRIES else worst[:_HIGHLIGHTED]
    for k, curve in enumerate(curves):
        (line,) = ax.plot(1 - curve.model, 1 - curve.empirical, style, drawstyle="steps-mid")
        if k in named:
            line.set(label=" & ".join(label(names, i) for i in curve.components), zorder=3)
        else:
            line.set(color="0.75", linewidth=0.5)
    if curves:
        title = f"worst of {len(curves)}" if len(named) < len(curves) else None
        ax.legend(title=title, fontsize="small", loc="upper left")


def probability_plots(
    panels: Mapping[str, Sequence[DiagnosticCurve]], names: Names, ax: "Axes | Array | None"
) -> "Axes | Array":
    ax, targets = _panels(ax, len(panels))
    shared = len(set(targets)) < len(panels)
    for k, (target, (title, curves)) in enumerate(zip(targets, panels.items())):
        _draw(target, curves, names, "--" if shared and k else "-")
        target.axline((0, 0), slope=1, color="black", linewidth=0.8)
        target.set(xlabel="probability of failure: model", ylabel="probability of failure: Kaplan-Meier")
        target.set_title(" and ".join(panels).capitalize() if shared else title)
    return ax


def quantile_plots(curves: Sequence[DiagnosticCurve], names: Names, ax: "Axes | Array | None") -> "Axes | Array":
    """Many margins share one panel. Positive values that span several orders of magnitude get logarithmic axes."""
    ax, targets = _panels(new_axes() if ax is None and len(curves) > _MOST_PANELS else ax, len(curves))
    for target in dict.fromkeys(targets):
        own = [curve for curve, other in zip(curves, targets) if other is target]
        for curve in own:
            target.plot(curve.model, curve.empirical, ".", markersize=4, label=label(names, curve.components[0]))
        values = np.concatenate([curve.empirical for curve in own])
        if values.size:
            target.plot(*[[values.min(), values.max()]] * 2, color="black", linewidth=0.8)
            if values.min() > 0 and values.max() > 1000 * values.min():
                target.set(xscale="log", yscale="log")
        target.set(xlabel="quantile of the fitted margin", ylabel="observed value")
        if len(own) <= MOST_LEGEND_ENTRIES:
            target.legend(fontsize="small", loc="upper left")
    return ax


def interval_plot(ratios: pd.DataFrame, xlabel: str, ax: "Axes | None") -> "Axes":
    """A row for each ratio, from its columns: the estimate, then the two ends of its interval."""
    ax, (middle, lower, upper), rows = axes(ax), ratios.to_numpy().T, np.arange(len(ratios))
    ax.hlines(rows, lower, upper, color="C0")
    ax.plot(middle, rows, "o", color="C0")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_yticks(rows, [plain(name) for name in ratios.index])
    ax.set(xscale="log", xlabel=xlabel, ylim=(len(rows) - 0.5, -0.5))
    ticker, (low, high) = import_extra("matplotlib.ticker", "plot"), ax.get_xlim()
    wide = ticker.LogLocator(subs=(1, 2, 5) if high < 1000 * low else (1,))
    ax.xaxis.set_major_locator(wide if high > 10 * low else ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xticks([], minor=True)
    return ax


def curve_plot(curves: Sequence[GroupCurves], xlabel: str, ylabel: str, estimator: str, ax: "Axes | None") -> "Axes":
    ax = axes(ax)
    for curve in curves:
        (line,) = ax.plot(curve.grid, curve.fitted, label=plain(curve.label))
        steps = np.append(0, curve.times), np.append(curve.origin, curve.empirical)
        ax.step(*steps, where="post", color=line.get_color(), linewidth=0.8, alpha=0.7)
    ax.set(xlabel=plain(xlabel), ylabel=ylabel, title=f"Fitted curves and {estimator} steps", xlim=(0, None))
    if len(curves) <= MOST_LEGEND_ENTRIES:
        ax.legend(fontsize="small")
    return ax
