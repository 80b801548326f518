"""Diagnostics of a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.types import Names
from .canvas import MOST_LEGEND_ENTRIES, label, new_axes

_HIGHLIGHTED = 3


def _draw(ax: Any, curves: Sequence[Any], names: Names, style: str) -> None:
    """Among many curves only the worst few are named."""
    worst = np.argsort([-np.abs(curve.model - curve.empirical).max(initial=0) for curve in curves])
    named = range(len(curves)) if len(curves) <= MOST_LEGEND_ENTRIES else worst[:_HIGHLIGHTED]
    for k, curve in enumerate(curves):
        text = " & ".join(label(names, i) for i in curve.components)
        look = {"label": text, "zorder": 3} if k in named else {"color": "0.75", "linewidth": 0.5}
        ax.plot(1 - curve.model, 1 - curve.empirical, style, drawstyle="steps-mid", **look)
    if curves:
        ax.legend(
            title=f"worst of {len(curves)}" if len(named) < len(curves) else None, fontsize="small", loc="upper left"
        )


def probability_plots(panels: Mapping[str, Sequence[Any]], names: Names, ax: Any) -> Any:
    ax = new_axes(len(panels)) if ax is None else ax
    targets = np.ravel(ax)
    if len(targets) not in (1, len(panels)):
        raise ValueError(f"ax holds {len(targets)} axes; pass one, or one for each of the {len(panels)} panels.")
    shared = len(targets) < len(panels)
    for k, (title, curves) in enumerate(panels.items()):
        target = targets[0 if shared else k]
        _draw(target, curves, names, "--" if shared and k else "-")
        target.axline((0, 0), slope=1, color="black", linewidth=0.8)
        target.set(xlabel="probability of failure: model", ylabel="probability of failure: Kaplan-Meier")
        target.set_title(" and ".join(panels).capitalize() if shared else title)
    return ax
