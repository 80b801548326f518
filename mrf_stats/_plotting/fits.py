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

_HIGHLIGHTED = 3  # how many of the worst curves are named, where a legend cannot hold them all
_MOST_PANELS = 4  # more margins than this share one panel of a new figure
_WIDE_RATIO = 1000  # of the largest to the least value: beyond it, values get log axes, and ratios a tick per decade
_NARROW_RATIO = 10  # up to this, an axis of ratios has evenly spaced values as its ticks


class DiagnosticCurve(NamedTuple):
    """The model's and the data's values at each failure of some components, and the weight of ``events`` there.

    The values are survival probabilities for `probability_plots`, and quantiles for `quantile_plots`.
    """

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
    """``ax``, or new axes if it is None; and the axes of each of ``count`` panels, all the same if ``ax`` is one."""
    ax = new_axes(count) if ax is None else ax
    targets = list(np.ravel(np.asarray(ax, object)))
    if len(targets) not in (1, count):
        raise ValueError(f"ax holds {len(targets)} axes; pass one, or one for each of the {count} panels.")
    return ax, targets * (count // len(targets))


def _draw_probability_curves(ax: "Axes", curves: Sequence[DiagnosticCurve], names: Names, style: str) -> None:
    """Draw each curve's empirical against its modelled probability of failure. Among many, only the worst are named."""
    worst_first = np.argsort([-np.abs(curve.model - curve.empirical).max(initial=0) for curve in curves])
    named = range(len(curves)) if len(curves) <= MOST_LEGEND_ENTRIES else worst_first[:_HIGHLIGHTED]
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
    """The axes, with a P-P plot for each title in ``panels``. On shared axes, all but the first are dashed."""
    ax, targets = _panels(ax, len(panels))
    is_shared = len(set(targets)) < len(panels)
    for k, (target, (title, curves)) in enumerate(zip(targets, panels.items())):
        _draw_probability_curves(target, curves, names, "--" if is_shared and k > 0 else "-")
        target.axline((0, 0), slope=1, color="black", linewidth=0.8)
        target.set(xlabel="probability of failure: model", ylabel="probability of failure: Kaplan-Meier")
        target.set_title(" and ".join(panels).capitalize() if is_shared else title)
    return ax


def quantile_plots(curves: Sequence[DiagnosticCurve], names: Names, ax: "Axes | Array | None") -> "Axes | Array":
    """The axes, with a Q-Q plot for each margin's curve. In a new figure, many margins share one panel."""
    if ax is None and len(curves) > _MOST_PANELS:
        ax = new_axes()
    ax, targets = _panels(ax, len(curves))
    for target in dict.fromkeys(targets):
        curves_here = [curve for curve, panel in zip(curves, targets) if panel is target]
        _draw_quantile_curves(target, curves_here, names)
    return ax


def _draw_quantile_curves(ax: "Axes", curves: Sequence[DiagnosticCurve], names: Names) -> None:
    """Draw observed values against fitted quantiles, on log axes if they are positive and of very different sizes."""
    for curve in curves:
        ax.plot(curve.model, curve.empirical, ".", markersize=4, label=label(names, curve.components[0]))
    values = np.concatenate([curve.empirical for curve in curves])
    if values.size:
        low, high = values.min(), values.max()
        ax.plot([low, high], [low, high], color="black", linewidth=0.8)
        if low > 0 and high > _WIDE_RATIO * low:
            ax.set(xscale="log", yscale="log")
    ax.set(xlabel="quantile of the fitted margin", ylabel="observed value")
    if len(curves) <= MOST_LEGEND_ENTRIES:
        ax.legend(fontsize="small", loc="upper left")


def interval_plot(ratios: pd.DataFrame, xlabel: str, ax: "Axes | None") -> "Axes":
    """The axes, with a forest plot of ``ratios``, whose columns are the estimate and the two ends of its interval."""
    ax = axes(ax)
    estimates, lower, upper = ratios.to_numpy().T
    rows = np.arange(len(ratios))
    ax.hlines(rows, lower, upper, color="C0")
    ax.plot(estimates, rows, "o", color="C0")
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_yticks(rows, [plain(name) for name in ratios.index])
    ax.set(xscale="log", xlabel=xlabel, ylim=(len(rows) - 0.5, -0.5))
    _set_ratio_ticks(ax)
    return ax


def _set_ratio_ticks(ax: "Axes") -> None:
    """Label a logarithmic x axis with plain round numbers, spaced to suit its range."""
    ticker = import_extra("matplotlib.ticker", "plot")
    low, high = ax.get_xlim()
    if high > _NARROW_RATIO * low:
        locator = ticker.LogLocator(subs=(1, 2, 5) if high < _WIDE_RATIO * low else (1,))
    else:
        locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xticks([], minor=True)


def curve_plot(curves: Sequence[GroupCurves], xlabel: str, ylabel: str, estimator: str, ax: "Axes | None") -> "Axes":
    """The axes, with each group's fitted curve and, in the same colour, the steps of the named ``estimator``."""
    ax = axes(ax)
    for curve in curves:
        (line,) = ax.plot(curve.grid, curve.fitted, label=plain(curve.label))
        times = np.append(0, curve.times)
        heights = np.append(curve.origin, curve.empirical)
        ax.step(times, heights, where="post", color=line.get_color(), linewidth=0.8, alpha=0.7)
    ax.set(xlabel=plain(xlabel), ylabel=ylabel, title=f"Fitted curves and {estimator} steps", xlim=(0, None))
    if len(curves) <= MOST_LEGEND_ENTRIES:
        ax.legend(fontsize="small")
    return ax
