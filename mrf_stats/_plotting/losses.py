"""The distribution of a portfolio's loss."""

from typing import TYPE_CHECKING

import numpy as np

from .._core.types import Array
from .canvas import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BARS, _DEPTH = 150, 1e-3  # the picture ends where the tail is this share of the one beyond the value at risk


def _edges(values: Array) -> Array:
    """Bins that each hold equally many points of a lattice, so that it leaves no false pattern."""
    span = values[-1] - values[0]
    gap = max(np.diff(values).min(), 1e-9 * span) if span else abs(values[0]) / 10 or 1.0
    width = gap * np.ceil((span / gap + 1) / _BARS)
    return values[0] - gap / 2 + width * np.arange(np.floor((span + gap / 2) / width) + 2)


def loss_plot(values: Array, chances: Array, q: float, var: float, cte: float, ax: "Axes | None") -> "Axes":
    """Bars for the law with these rising ``values``, on a log scale that shows the tail."""
    ax, slight = axes(ax), max(1 - q, 1e-12) * _DEPTH
    from_top = np.cumsum(chances[::-1])[::-1]
    shown = np.isfinite(values) & (chances > 0) & (np.cumsum(chances) > slight)
    reach = var + 6 * (cte - var) if np.isfinite(cte) else var + 10 * abs(var)  # a heavy tail would squash the rest
    shown &= (from_top > slight) & ((values <= reach) | (from_top > 0.1 * (1 - q)))
    edges = _edges(values[shown])
    heights = np.histogram(values[shown], edges, weights=chances[shown])[0]
    beyond = np.histogram(values[shown], edges, weights=(chances * (values > var))[shown])[0]
    ax.stairs(heights, edges, fill=True, color="C0", alpha=0.6)
    ax.stairs(beyond, edges, fill=True, color="C3")
    for name, value, style in (("VaR", var, "--"), ("CTE", cte, ":")):
        ax.axvline(value, color="black", linestyle=style, label=f"{100 * q:g}% {name}: {value:,.4g}")
    ax.set(xlabel="loss", ylabel=f"probability, in bins of width {edges[1] - edges[0]:.3g}", yscale="log")
    ax.set_ylim(bottom=max(heights[heights > 0].min(), slight / _BARS) / 2)
    ax.legend()
    return ax
