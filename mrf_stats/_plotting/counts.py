"""Fitted against observed default counts."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._core.errors import import_extra
from .._core.types import Array, Names
from .canvas import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLUMNS = 3  # of panels in a new figure
_MARGIN, _PANEL_WIDTH, _PANEL_HEIGHT = 1, 4, 3.6  # in inches
_MOST_TICK_INTERVALS = 6  # on an axis of whole numbers or of names


def _new_panels(count: int) -> "Axes | Sequence[Axes]":
    """The axes of a new figure with ``count`` panels in rows: one object, or a list if there are several."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    columns = min(count, _MOST_COLUMNS)
    rows = math.ceil(count / _MOST_COLUMNS)
    figure = pyplot.figure(figsize=(_MARGIN + _PANEL_WIDTH * columns, _PANEL_HEIGHT * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    return panels[0] if count == 1 else panels


def count_plots(
    periods: Array, counts: Array, names: Names, ax: "Axes | Sequence[Axes] | None"
) -> "Axes | Sequence[Axes]":
    """The axes, with a panel for each class that shows its observed and fitted defaults in each period.

    ``counts`` has the shape (4, periods, classes): the observed counts, the fitted means and the two ends of a band.
    """
    classes = counts.shape[2]
    ax = _new_panels(classes) if ax is None else ax
    panels = np.ravel(np.array(ax, object))
    if len(panels) != classes:
        raise ValueError(f"ax holds {len(panels)} axes; pass one for each of the {classes} classes.")
    are_numbers_or_dates = periods.dtype.kind in "fiuM"
    are_floats_or_dates = periods.dtype.kind in "fM"
    x = periods if are_numbers_or_dates else np.array([plain(period) for period in periods])
    ticker = import_extra("matplotlib.ticker", "plot")
    for k, panel in enumerate(panels):
        observed, mean, low, high = counts[:, :, k]
        panel.fill_between(x, low, high, step="mid", alpha=0.25, linewidth=0, label="fitted 5% to 95%")
        panel.plot(x, mean, drawstyle="steps-mid", label="fitted mean")
        panel.plot(x, observed, "o", color="black", markersize=4, label="observed")
        panel.set(xlabel="period", ylabel="defaults", title=plain(names[k]) if names else f"class {k}")
        if not are_floats_or_dates:
            panel.xaxis.set_major_locator(ticker.MaxNLocator(_MOST_TICK_INTERVALS, integer=True))
        panel.yaxis.set_major_locator(ticker.MaxNLocator(_MOST_TICK_INTERVALS, integer=True))
    panels[0].legend(fontsize="small")
    return ax
