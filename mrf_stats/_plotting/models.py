"""Pictures of a distribution. Each takes the model and axes, or None for new ones."""

from __future__ import annotations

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

_MOST_TICKS, _MOST_CELLS, _GRID = 30, 1000, 120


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
    pair, ax = dist._pair(i, k), axes(ax)
    ax.set(xlabel=label(dist.names, pair[0]), ylabel=label(dist.names, pair[1]))
    return pair, ax


def scatter(dist: Drawable, ax: Axes | None, i: Key = 0, k: Key = 1, size: int = 2000, random_state: Seed = 0) -> Axes:
    limits.require(integer("size", size, 1), limits.SCATTER_POINTS, "size", "plot fewer draws")
    pair, ax = _pair_axes(dist, ax, i, k)
    joint = dist._transformed.restrict(pair)
    x = draw(joint, size, randomness.draw_entropy(dist._source, random_state))
    z = joint.transform.forward(x)
    tied = joint.law.events(z, np.ones(z.shape, bool), True, joint.transform.tie_tolerance).size[:, 0] > 1
    ax.scatter(x[~tied, 0], x[~tied, 1], s=6, alpha=0.5, linewidths=0, label="separate failures")
    if tied.any():
        ax.scatter(x[tied, 0], x[tied, 1], s=8, color="tab:red", linewidths=0, label=f"ties ({tied.mean():.0%})")
        ax.legend(markerscale=2)
    middle, top = np.quantile(x, [0.5, 0.999], axis=0)
    if x.min() > 0 and np.any(top > 20 * middle):  # a heavy tail would squeeze everything into a corner
        ax.set(xscale="log", yscale="log")
    return ax


def _contours(
    dist: Drawable, ax: Axes | None, i: Key, k: Key, title: str, log_f: Callable[[TransformedLaw, Array], Array]
) -> Axes:
    pair, ax = _pair_axes(dist, ax, i, k)
    part = dist.marginal(pair)
    low, high = np.asarray(part.value_at_risk([0.002, 0.9]))
    high = np.where(high < np.inf, high, np.asarray(part.value_at_risk(0.1)))
    law, transform = part._transformed
    size, law = (
        _GRID if law.precision.integrals < 1e-9 else 24,
        quick_copy(law, 1e-3),
    )  # on clocks each point is a quadrature
    if quick_error(law) > 1e-2:
        warn(
            f"These contours are approximate, with a relative error of about {quick_error(law):.1g}.",
            ApproximationWarning,
        )
    # The two grids are offset so that no node lies on the diagonal, where a density may be infinite.
    grid = np.meshgrid(*(np.linspace(a, b, size + n)[n:] for n, (a, b) in enumerate(zip(low, high * [1, 1.003]))))
    logs = log_f(TransformedLaw(law, transform), np.stack(grid, axis=-1).reshape(-1, 2))
    values = np.ma.masked_invalid(np.exp(logs).reshape(grid[0].shape))
    levels = np.unique(
        [float(f"{level:.2g}") for level in np.quantile(values.compressed(), np.linspace(0.08, 0.98, 9))]
    )
    ax.clabel(ax.contour(*grid, values, levels=levels, colors="tab:blue", linewidths=1), fontsize="small", fmt="%g")
    ax.set_title(title)
    return ax


def survival(dist: Drawable, ax: Axes | None, i: Key = 0, k: Key = 1) -> Axes:
    return _contours(dist, ax, i, k, "Joint survival probability", TransformedLaw.logsf)


def density(dist: Drawable, ax: Axes | None, i: Key = 0, k: Key = 1) -> Axes:
    return _contours(
        dist, ax, i, k, "Density, apart from ties", lambda joint, x: joint.logpdf(x, np.ones(x.shape, bool), False)
    )


def exposure(dist: Drawable, ax: Axes | None) -> Axes:
    if not hasattr(dist, "exposure"):
        raise ValueError(f"kind='exposure' needs a model with an exposure matrix, which {dist!r} lacks; use 'scatter'.")
    ax, table = axes(ax), dist.exposure
    entries, (rows, columns) = table.to_sparse().tocoo(), table.shape
    # Shared factors are few among many private ones, so a column's width grows with its members.
    widths = (
        np.sqrt(np.maximum(np.bincount(entries.col, minlength=columns), 1))
        if columns > _MOST_TICKS
        else np.ones(columns)
    )
    edges, height = np.append(0, np.cumsum(widths)), min(rows, _MOST_CELLS)
    merged = (np.arange(columns) if columns <= _MOST_CELLS else edges[:-1] * _MOST_CELLS // edges[-1]).astype(int)
    _, first, merged = np.unique(merged, return_index=True, return_inverse=True)
    image = np.zeros((height, len(first)))
    np.maximum.at(image, (entries.row.astype(int) * height // rows, merged[entries.col]), entries.data)
    mesh = ax.pcolormesh(
        edges[[*first, columns]], np.linspace(0, rows, height + 1), image, cmap="Blues", vmin=0, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="loading")
    across = (
        np.unique(np.searchsorted(edges, np.linspace(0, edges[-1], 16)[1:]) - 1)
        if columns > _MOST_TICKS
        else np.arange(columns)
    )
    down = np.arange(0, rows, 1 if rows <= _MOST_TICKS else -(-rows // 15))
    names = [plain(table.factors[j]) if table.factors else str(j) for j in across]
    ax.set_xticks(edges[across] + widths[across] / 2, names, rotation=90 * (sum(map(len, names)) > 30))
    ax.set_yticks(down + 0.5, [plain(table.components[i]) if table.components else str(i) for i in down])
    ax.set(xlabel="factor", ylabel="component", ylim=(rows, 0))
    return ax


def pickands(dist: Drawable, ax: Axes | None, i: Key = 0, k: Key = 1, **line: Any) -> Axes:
    pair, t = dist._pair(i, k), np.linspace(0, 1, 201)
    values, ax = dist.pickands(t, *pair), axes(ax)
    ax.plot([0, 0.5, 1, 0], [1, 0.5, 1, 1], color="0.7", linewidth=0.8)
    ax.plot(t, values, **line)
    ax.set(
        xlabel=f"t: weight of {label(dist.names, pair[0])} against {label(dist.names, pair[1])}",
        ylabel="Pickands function A(t)",
    )
    return ax


def cte(dist: Drawable, ax: Axes | None, components: Key | Iterable[Key] | None = None) -> Axes:
    chosen = np.arange(dist.dim) if components is None else dist._positions("components", components)
    levels = 1 - np.geomspace(0.5, 1e-3, 40)
    values = np.asarray(dist.marginal(chosen).cte(levels))
    finite = np.flatnonzero(np.isfinite(values[0]))
    if not len(finite):
        raise ValueError("The CTE of these components is infinite, so there is nothing to draw; use value_at_risk.")
    ax, ranked = axes(ax), finite[np.argsort(values[-1, finite])]
    named = finite if len(finite) <= MOST_LEGEND_ENTRIES else ranked[[-1, len(ranked) // 2, 0]]
    if len(named) < len(finite):
        ax.fill_between(
            levels, values[:, finite].min(1), values[:, finite].max(1), color="0.85", label=f"all {len(finite)}"
        )
    for j in named:
        ax.plot(levels, values[:, j], label=label(dist.names, chosen[j]))
    ax.set(xscale="logit", xlabel="level", ylabel="conditional tail expectation")
    ax.set_xticks([0.5, 0.9, 0.99, 0.999], ["50%", "90%", "99%", "99.9%"])
    ax.minorticks_off()
    ax.legend(title=f"{len(chosen) - len(finite)} infinite" if len(finite) < len(chosen) else None)
    return ax


def default_count(dist: Drawable, ax: Axes | None, t: float | None = None) -> Axes:
    t = float(f"{np.median(dist.value_at_risk(0.1)):.2g}") if t is None else t
    counts, ax = np.arange(dist.dim + 1), axes(ax)
    chances = np.asarray(dist.default_count(t).pmf(counts))
    ax.bar(counts, chances, width=0.8 if dist.dim <= _MOST_TICKS else 1.0)
    if dist.dim > 10:
        ax.set(yscale="log", ylim=(max(chances[chances > 0].min(), 1e-9) / 3, 1))
    ax.xaxis.set_major_locator(import_extra("matplotlib.ticker", "plot").MaxNLocator(integer=True))
    ax.set(xlabel=f"number failed by t = {t:g}", ylabel="probability")
    return ax


KINDS: dict[str, Callable[..., Axes]] = {
    f.__name__: f
    for f in (scatter, survival, density, exposure, pickands, cte, default_count)  # type: ignore[misc]
}
