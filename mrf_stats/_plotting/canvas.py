"""Axes and labels."""

from typing import TYPE_CHECKING, cast

from .._core.errors import import_extra
from .._core.types import Array, Names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_LEGEND_ENTRIES = 8


def new_axes(count: int = 1) -> "Axes | Array":
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(1, count, figsize=(5.6 if count == 1 else 4.6 * count, 4.4), layout="constrained")[1]


def axes(ax: "Axes | None") -> "Axes":
    return cast("Axes", new_axes()) if ax is None else ax


def plain(text: object) -> str:
    """A name that matplotlib will not take for mathematics, or hide from a legend."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def label(names: Names, i: int) -> str:
    return plain(names[i]) if names else f"component {i}"
