"""Axes and labels."""

from typing import TYPE_CHECKING, cast

from .._core.errors import import_extra
from .._core.types import Array, Names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LEGEND_ENTRIES = 8  # with more curves, a legend names only a few or is left out
_SINGLE_WIDTH, _PANEL_WIDTH, _HEIGHT = 5.6, 4.6, 4.4  # in inches: of a lone panel, of one among several, and of either


def new_axes(count: int = 1) -> "Axes | Array":
    """The axes of a new figure with ``count`` panels in a row: one object, or an array if there are several."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    width = _SINGLE_WIDTH if count == 1 else _PANEL_WIDTH * count
    _, panels = pyplot.subplots(1, count, figsize=(width, _HEIGHT), layout="constrained")
    return panels


def axes(ax: "Axes | None") -> "Axes":
    """The given axes, or those of a new figure if there are none."""
    return cast("Axes", new_axes()) if ax is None else ax


def plain(text: object) -> str:
    """The text, escaped so that matplotlib will not take it for mathematics, or hide it from a legend."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def label(names: Names, i: int) -> str:
    """The text that stands for component i in a picture: its name, or else its number."""
    return plain(names[i]) if names else f"component {i}"
