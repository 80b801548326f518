"""Pictures of a distribution. Each takes the model and axes, or None for new ones, and returns the axes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._core import limits, randomness
from .._core.checks import integer
from .._core.errors import ApproximationWarning, import_extra, warn
from .._core.types import Array, Key, Names, Seed, Summary, Values
from .._laws.capabilities import quick_copy, quick_error
from .._transforms.sampling import draw
from .._transforms.transformed_law import TransformedLaw
from .._univariate.counts import CountLaw
from .canvas import MOST_LEGEND_ENTRIES, axes, label, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.sparse import coo_array

_MOST_TICKS = 30  # up to this many components or factors, each has its own tick or a separate bar

# A scatter plot has log axes if this quantile of a margin is more than so many times its median.
_FAR_LEVEL, _HEAVY_TAIL_RATIO = 0.999, 20

# Contour plots.
_LOW_LEVEL, _HIGH_LEVEL = 0.002, 0.9  # the marginal quantiles between which they are drawn
_FALLBACK_LEVEL = 0.1  # for the upper end, where the high quantile is infinite
_FINE_GRID, _COARSE_GRID = 120, 24  # nodes on each axis; the coarse grid is for laws whose values are quadratures,
_CLOSED_FORM_ACCURACY = 1e-9  # which are those whose integrals are no more accurate than this
_GRID_STRETCH = 1.003  # of the second axis, which keeps its nodes apart from those of the first
_REQUESTED_ERROR, _SILENT_ERROR = 1e-3, 1e-2  # asked of a quick copy of the law, and accepted without a warning
_CONTOUR_LEVELS = np.linspace(0.08, 0.98, 9)  # lines are drawn at these quantiles of the values on the grid

# The picture of an exposure matrix.
_MOST_CELLS = 1000  # on each axis; beyond that, neighbours are merged
_SPARSE_TICKS = 15  # the most on an axis that has too many entries to label them all
_MOST_HORIZONTAL_CHARACTERS = 30  # factors' names that are longer than this in all are turned by 90 degrees

_PICKANDS_POINTS = 201
_CTE_LEVELS = 1 - np.geomspace(0.5, 1e-3, 40)  # from 50% to 99.9%

# The distribution of the default count.
_DEFAULT_HORIZON_LEVEL = 0.1  # by the default horizon, the median component has failed with this probability
_MOST_LINEAR_COMPONENTS = 10  # with more, the probabilities get a log axis
_LEAST_CHANCE = 1e-9  # which ends a little below this, at the lowest


class Drawable(Protocol):
    """What the pictures need of a distribution, whose class lies in a higher layer."""

    _transformed: TransformedLaw
    _source: randomness.Source | None

    @property
    def dim(self) -> int: ...
    @property
    def names(self) -> Names: ...
    def _pair(self, i: Key, k: Key) -> list[int]: ...
    def _positions(self, name: str, keys: Key | Iterable[Key]) -> Array: ...
    def marginal(self, components: Iterable[Key]) -> Drawable: ...
    def value_at_risk(self, q: ArrayLike) -> Summary: ...
    def cte(self, q: ArrayLike) -> Summary: ...
    def pickands(self, t: ArrayLike, i: Key, k: Key) -> Values: ...
    def default_count(self, t: float) -> CountLaw: ...


def _pair_axes(dist: Drawable, ax: Axes | None, i: Key, k: Key) -> tuple[list[int], Axes]:
    """The positions of components i and k, and axes that are labelled with their names."""
    pair = dist._pair(i, k)
    ax = axes(ax)
    ax.set(xlabel=label(dist.names, pair[0]), ylabel=label(dist.names, pair[1]))
    return pair, ax


def scatter(dist: Drawable, ax: Axes | None, i: Key = 0, k: Key = 1, size: int = 2000, random_state: Seed = 0) -> Axes:
    """A scatter plot of ``size`` draws of components i and k, with the ties in red."""
    limits.require(integer("size", size, 1), limits.SCATTER_POINTS, "size", "plot fewer draws")
    pair, ax = _pair_axes(dist, ax, i, k)
    joint = dist._transformed.restrict(pair)
    x = draw(joint, size, randomness.draw_entropy(dist._source, random_state))
    z = joint.transform.forward(x)
    events = joint.law.events(z, np.ones(z.shape, bool), True, joint.transform.tie_tolerance)
    tied = events.size[:, 0] > 1
    ax.scatter(x[~tied, 0], x[~tied, 1], s=6, alpha=0.5, linewidths=0, label="separate failures")
    if tied.any():
        ax.scatter(x[tied, 0], x[tied, 1], s=8, color="tab:red", linewidths=0, label=f"ties ({tied.mean():.0%})")
        ax.legend(markerscale=2)
    median, far = np.quantile(x, [0.5, _FAR_LEVEL], axis=0)
    if x.min() > 0 and np.any(far > _HEAVY_TAIL_RATIO * median):  # a heavy tail would squeeze everything into a corner
        ax.set(xscale="log", yscale="log")
    return ax


def _contour_grid(pair: Drawable) -> tuple[Array, Array]:
    """The two coordinates of a square grid of nodes over the bulk of a pair's distribution, as from ``meshgrid``."""
    low, high = np.asarray(pair.value_at_risk([_LOW_LEVEL, _HIGH_LEVEL]))
    high = np.where(high < np.inf, high, np.asarray(pair.value_at_risk(_FALLBACK_LEVEL)))
    is_closed_form = pair._transformed.law.precision.integrals < _CLOSED_FORM_ACCURACY
    size = _FINE_GRID if is_closed_form else _COARSE_GRID
    # The two axes are offset so that no node lies on the diagonal, where a density may be infinite.
    first_axis = np.linspace(low[0], high[0], size)
    second_axis = np.linspace(low[1], high[1] * _GRID_STRETCH, size + 1)[1:]
    x, y = np.meshgrid(first_axis, second_axis)
    return x, y


def _contours(
    dist: Drawable, ax: Axes | None, i: Key, k: Key, title: str, log_f: Callable[[TransformedLaw, Array], Array]
) -> Axes:
    """A contour plot of exp(log_f(law, points)) for the law of components i and k, with a warning if it is rough."""
    positions, ax = _pair_axes(dist, ax, i, k)
    pair = dist.marginal(positions)
    x, y = _contour_grid(pair)
    law, transform = pair._transformed
    law = quick_copy(law, _REQUESTED_ERROR)
    error = quick_error(law)
    if error > _SILENT_ERROR:
        warn(f"These contours are approximate, with a relative error of about {error:.1g}.", ApproximationWarning)
    log_values = log_f(TransformedLaw(law, transform), np.column_stack([x.ravel(), y.ravel()]))
    values = np.ma.masked_invalid(np.exp(log_values).reshape(x.shape))
    levels = np.unique([_two_digits(level) for level in np.quantile(values.compressed(), _CONTOUR_LEVELS)])
    lines = ax.contour(x, y, values, levels=levels, colors="tab:blue", linewidths=1)
    ax.clabel(lines, fontsize="small", fmt="%g")
    ax.set_title(title)
    return ax


def _two_digits(value: float) -> float:
    """The value, rounded to two significant digits."""
    return float(f"{value:.2g}")


def survival(dist: Drawable, ax: Axes | None, i: Key = 0, k: Key = 1) -> Axes:
    """A contour plot of the joint survival function of components i and k."""
    return _contours(dist, ax, i, k, "Joint survival probability", TransformedLaw.logsf)


def density(dist: Drawable, ax: Axes | None, i: Key = 0, k: Key = 1) -> Axes:
    """A contour plot of the density of components i and k where they fail separately."""

    def log_density_without_ties(joint: TransformedLaw, x: Array) -> Array:
        return joint.logpdf(x, np.ones(x.shape, bool), False)

    return _contours(dist, ax, i, k, "Density, apart from ties", log_density_without_ties)


def exposure(dist: Drawable, ax: Axes | None) -> Axes:
    """A heat map of the loadings, with a row for each component and a column for each factor."""
    if not hasattr(dist, "exposure"):
        raise ValueError(f"kind='exposure' needs a model with an exposure matrix, which {dist!r} lacks; use 'scatter'.")
    ax = axes(ax)
    table = dist.exposure
    entries = table.to_sparse().tocoo()
    rows, columns = table.shape
    if columns > _MOST_TICKS:  # shared factors are few among many private ones, so a column widens with its members
        widths = np.sqrt(np.maximum(np.bincount(entries.col, minlength=columns), 1))
    else:
        widths = np.ones(columns)
    edges = np.append(0, np.cumsum(widths))
    image, cell_edges = _loading_image(entries, edges)
    row_edges = np.linspace(0, rows, len(image) + 1)
    mesh = ax.pcolormesh(cell_edges, row_edges, image, cmap="Blues", vmin=0, rasterized=True)
    if max(rows, columns) <= _MOST_TICKS:
        ax.hlines(np.arange(1, rows), 0, columns, color="0.7", linewidth=0.6)
        ax.vlines(np.arange(1, columns), 0, rows, color="0.7", linewidth=0.6)
    if np.any(entries.data != 1):
        ax.figure.colorbar(mesh, ax=ax, label="loading")
    _label_factors(ax, table.factors, edges, widths)
    _label_components(ax, table.components, rows)
    ax.set(xlabel="factor", ylabel="component", ylim=(rows, 0))
    return ax


def _loading_image(entries: coo_array, edges: Array) -> tuple[Array, Array]:
    """The loadings as a dense image, and the edges of its columns, which are some of the factors' ``edges``.

    Where there are too many rows or columns, neighbours are merged into a cell that shows their largest loading.
    """
    rows, columns = entries.shape
    height = min(rows, _MOST_CELLS)
    slots = np.arange(columns) if columns <= _MOST_CELLS else edges[:-1] * _MOST_CELLS // edges[-1]
    _, first_columns, cell_of_column = np.unique(slots.astype(int), return_index=True, return_inverse=True)
    image = np.zeros((height, len(first_columns)))
    np.maximum.at(image, (entries.row.astype(int) * height // rows, cell_of_column[entries.col]), entries.data)
    return image, edges[[*first_columns, columns]]


def _label_factors(ax: Axes, names: Names, edges: Array, widths: Array) -> None:
    """Name the columns on the x axis: all of them, or among many only those at evenly spaced places."""
    if len(widths) > _MOST_TICKS:
        places = np.linspace(0, edges[-1], _SPARSE_TICKS + 1)[1:]
        labelled = np.unique(np.searchsorted(edges, places) - 1)
    else:
        labelled = np.arange(len(widths))
    texts = [plain(names[j]) if names else str(j) for j in labelled]
    rotation = 90 if sum(map(len, texts)) > _MOST_HORIZONTAL_CHARACTERS else 0
    ax.set_xticks(edges[labelled] + widths[labelled] / 2, texts, rotation=rotation)


def _label_components(ax: Axes, names: Names, rows: int) -> None:
    """Name the rows on the y axis: all of them, or among many only evenly spaced ones."""
    stride = 1 if rows <= _MOST_TICKS else math.ceil(rows / _SPARSE_TICKS)
    labelled = np.arange(0, rows, stride)
    ax.set_yticks(labelled + 0.5, [plain(names[i]) if names else str(i) for i in labelled])


def pickands(dist: Drawable, ax: Axes | None, i: Key = 0, k: Key = 1, **line: Any) -> Axes:
    """The Pickands function of components i and k, in the triangle of its bounds; ``line`` goes to ``ax.plot``."""
    pair = dist._pair(i, k)
    t = np.linspace(0, 1, _PICKANDS_POINTS)
    values = dist.pickands(t, *pair)
    ax = axes(ax)
    ax.plot([0, 0.5, 1, 0], [1, 0.5, 1, 1], color="0.7", linewidth=0.8)
    ax.plot(t, values, **line)
    ax.set(
        xlabel=f"t: weight of {label(dist.names, pair[0])} against {label(dist.names, pair[1])}",
        ylabel="Pickands function A(t)",
    )
    return ax


def cte(dist: Drawable, ax: Axes | None, components: Key | Iterable[Key] | None = None) -> Axes:
    """Each component's conditional tail expectation against its level, where that is finite.

    Many components are drawn as a band, with lines for the highest, the middle and the lowest at the last level.
    """
    chosen = np.arange(dist.dim) if components is None else dist._positions("components", components)
    levels = _CTE_LEVELS
    values = np.asarray(dist.marginal(chosen).cte(levels))
    finite = np.flatnonzero(np.isfinite(values[0]))
    if not len(finite):
        raise ValueError("The CTE of these components is infinite, so there is nothing to draw; use value_at_risk.")
    ax = axes(ax)
    if len(finite) <= MOST_LEGEND_ENTRIES:
        named = finite
    else:
        ranked = finite[np.argsort(values[-1, finite])]
        named = ranked[[-1, len(ranked) // 2, 0]]
        lowest, highest = values[:, finite].min(1), values[:, finite].max(1)
        ax.fill_between(levels, lowest, highest, color="0.85", label=f"all {len(finite)}")
    for j in named:
        ax.plot(levels, values[:, j], label=label(dist.names, chosen[j]))
    ax.set(xscale="logit", xlabel="level", ylabel="conditional tail expectation")
    ax.set_xticks([0.5, 0.9, 0.99, 0.999], ["50%", "90%", "99%", "99.9%"])
    ax.minorticks_off()
    infinite_count = len(chosen) - len(finite)
    ax.legend(title=f"{infinite_count} infinite" if infinite_count else None)
    return ax


def default_count(dist: Drawable, ax: Axes | None, t: float | None = None) -> Axes:
    """A bar chart of the probabilities that 0, ..., dim components have failed by t."""
    if t is None:
        t = _two_digits(np.median(dist.value_at_risk(_DEFAULT_HORIZON_LEVEL)))
    ax = axes(ax)
    counts = np.arange(dist.dim + 1)
    chances = np.asarray(dist.default_count(t).pmf(counts))
    ax.bar(counts, chances, width=0.8 if dist.dim <= _MOST_TICKS else 1.0)
    if dist.dim > _MOST_LINEAR_COMPONENTS:
        least = max(chances[chances > 0].min(), _LEAST_CHANCE)
        ax.set(yscale="log", ylim=(least / 3, 1))
    ax.xaxis.set_major_locator(import_extra("matplotlib.ticker", "plot").MaxNLocator(integer=True))
    ax.set(xlabel=f"number failed by t = {t:g}", ylabel="probability")
    return ax


KINDS: dict[str, Callable[..., Axes]] = {
    f.__name__: f
    for f in (scatter, survival, density, exposure, pickands, cte, default_count)  # type: ignore[misc]
}
