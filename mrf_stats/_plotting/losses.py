"""The distribution of a portfolio's loss."""

from typing import TYPE_CHECKING

import numpy as np

from .._core.types import Array
from .canvas import axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BARS = 150  # about the most in a picture
_LEAST_SPACING = 1e-9  # a share of the range of the values, below which their spacing counts as this

# Where the picture ends. The tail probability is 1 - q, for the level q of the value at risk.
_LEAST_TAIL = 1e-12  # stands for a smaller tail probability
_NEGLIGIBLE_SHARE = 1e-3  # this share of the tail probability is left out at each end
# A heavy tail would squash the rest, so the picture also ends so far beyond the value at risk:
_MEAN_EXCESSES = 6  # in multiples of cte - var,
_VAR_MULTIPLES = 10  # or of |var| if the cte is infinite,
_MOST_HIDDEN_SHARE = 0.1  # unless that would hide more than this share of the tail probability


def _bin_edges(values: Array) -> Array:
    """Edges of bins that each hold equally many points of the values' lattice, so that it leaves no false pattern."""
    span = values[-1] - values[0]
    single_bar_width = abs(values[0]) / 10 or 1.0
    spacing = max(np.diff(values).min(), _LEAST_SPACING * span) if span else single_bar_width
    width = spacing * np.ceil((span / spacing + 1) / _BARS)
    return values[0] - spacing / 2 + width * np.arange(np.floor((span + spacing / 2) / width) + 2)


def _is_shown(values: Array, chances: Array, q: float, var: float, cte: float, negligible: float) -> Array:
    """Whether each loss is drawn: it is possible, not in an end of ``negligible`` probability, and not too far out."""
    at_most = np.cumsum(chances)
    at_least = np.cumsum(chances[::-1])[::-1]
    farthest = var + _MEAN_EXCESSES * (cte - var) if np.isfinite(cte) else var + _VAR_MULTIPLES * abs(var)
    is_near = (values <= farthest) | (at_least > _MOST_HIDDEN_SHARE * (1 - q))
    return np.isfinite(values) & (chances > 0) & (at_most > negligible) & (at_least > negligible) & is_near


def loss_plot(values: Array, chances: Array, q: float, var: float, cte: float, ax: "Axes | None") -> "Axes":
    """The axes, with a histogram of the loss on a log scale, and lines at its ``var`` and ``cte`` of level q.

    The loss takes the rising ``values`` with these ``chances``. Its part beyond the value at risk has another colour.
    """
    ax = axes(ax)
    negligible = max(1 - q, _LEAST_TAIL) * _NEGLIGIBLE_SHARE
    shown = _is_shown(values, chances, q, var, cte, negligible)
    values, chances = values[shown], chances[shown]
    edges = _bin_edges(values)
    heights, _ = np.histogram(values, edges, weights=chances)
    tail_heights, _ = np.histogram(values, edges, weights=chances * (values > var))
    ax.stairs(heights, edges, fill=True, color="C0", alpha=0.6)
    ax.stairs(tail_heights, edges, fill=True, color="C3")
    for name, value, style in (("VaR", var, "--"), ("CTE", cte, ":")):
        ax.axvline(value, color="black", linestyle=style, label=f"{100 * q:g}% {name}: {value:,.4g}")
    ax.set(xlabel="loss", ylabel=f"probability, in bins of width {edges[1] - edges[0]:.3g}", yscale="log")
    ax.set_ylim(bottom=max(heights[heights > 0].min(), negligible / _BARS) / 2)
    ax.legend()
    return ax
