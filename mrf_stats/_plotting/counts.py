"""Fitted against observed default counts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._core.errors import import_extra
from .._core.types import Array, Names
from .canvas import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = 3


def _grid(count: int) -> "Axes | Sequence[Axes]":
    columns, rows = min(count, _COLUMNS), -(-count // _COLUMNS)
    figure = import_extra("matplotlib.pyplot", "plot").figure(
        figsize=(1 + 4 * columns, 3.6 * rows), layout="constrained"
    )
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    return panels[0] if count == 1 else panels


def count_plots(
    periods: Array, counts: Array, names: Names, ax: "Axes | Sequence[Axes] | None"
) -> "Axes | Sequence[Axes]":
    """``counts`` stacks the observed ones, their means and the ends of their band, with a column for each class."""
    ax = _grid(counts.shape[2]) if ax is None else ax
    targets = np.ravel(np.array(ax, object))
    if len(targets) != counts.shape[2]:
        raise ValueError(f"ax holds {len(targets)} axes; pass one for each of the {counts.shape[2]} classes.")
    x = periods if periods.dtype.kind in "fiuM" else np.array([plain(period) for period in periods])
    locator = import_extra("matplotlib.ticker", "plot").MaxNLocator
    for k, (target, (observed, mean, low, high)) in enumerate(zip(targets, np.moveaxis(counts, 2, 0))):
        target.fill_between(x, low, high, step="mid", alpha=0.25, linewidth=0, label="fitted 5% to 95%")
        target.plot(x, mean, drawstyle="steps-mid", label="fitted mean")
        target.plot(x, observed, "o", color="black", markersize=4, label="observed")
        target.set(xlabel="period", ylabel="defaults", title=plain(names[k]) if names else f"class {k}")
        for axis in (target.yaxis,) if periods.dtype.kind in "fM" else (target.xaxis, target.yaxis):
            axis.set_major_locator(locator(6, integer=True))
    targets[0].legend(fontsize="small")
    return ax
