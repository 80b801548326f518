"""What is known of each value, as an interval. Exact, censored, rounded and missing values are all of this form."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .checks import NON_NEGATIVE, POSITIVE, choice, vector
from .tables import Table, as_floats, brief, censoring_mask, companion, label_order, per_row, read_table
from .types import Array, Names, Place

_FINEST_DIGITS = 12  # beyond these, a value cannot be told from one that was never rounded


def _outlasting_failures(x: Array, high: Array) -> Array:
    """Each recorded value, raised to the end of the interval of any failure that its row records at the same time.

    A component that is censored when another fails did not fail with it. Censoring it in the middle of the failure's
    interval would leave half of the ties open, and bias every rate by half the rate of ties.
    """
    is_failure = high < np.inf
    order = np.lexsort((high, x), axis=1)  # at equal times failures come first, and the widest of them last
    times, ends = np.take_along_axis(x, order, axis=1), np.take_along_axis(high, order, axis=1)
    positions = np.take_along_axis(is_failure, order, axis=1) * np.arange(x.shape[1])
    last_failure = np.maximum.accumulate(positions, axis=1)
    failure_ends = np.take_along_axis(ends, last_failure, axis=1)
    coincides = (np.take_along_axis(times, last_failure, axis=1) == times) & (failure_ends < np.inf)
    raised = np.empty(x.shape)
    np.put_along_axis(raised, order, np.where(coincides, failure_ends, times), axis=1)
    return raised


@dataclass(frozen=True)
class Observations:
    """Each value lies in (low, high], or equals both. Arrays have the shape (rows, components).

    A censored value has ``high`` infinite, and a missing one ``low`` too. A row was seen only because all its
    values exceeded their ``entry``. ``resolution`` records the rounding behind the intervals, with 0 for none.
    """

    low: Array
    high: Array
    weights: Array
    entry: Array | None = None
    resolution: Array | None = None
    names: Names = None
    row_labels: pd.Index | None = None

    @classmethod
    def of_values(
        cls, x: Array, censored: Array, weights: Array, resolution: Array | None = None, names: Names = None
    ) -> "Observations":
        """From values that may be NaN, censored or rounded."""
        missing = np.isnan(x)
        half = 0.0 if resolution is None else np.where(censored, 0.0, resolution / 2)
        low, high = np.where(missing, -np.inf, x - half), np.where(censored | missing, np.inf, x + half)
        if resolution is not None and censored.any():
            low = np.where(censored & ~missing, _outlasting_failures(x, high), low)
        return cls(low, high, weights, None, resolution, names)

    @property
    def dim(self) -> int:
        return self.low.shape[1]

    @cached_property
    def exact(self) -> Array:
        return self.low == self.high

    @cached_property
    def failed(self) -> Array:
        """Values that are exact or have an upper bound."""
        return self.high < np.inf

    @cached_property
    def missing(self) -> Array:
        return (self.low == -np.inf) & ~self.failed

    @property
    def censored(self) -> Array:
        return ~self.failed & ~self.missing

    @cached_property
    def has_intervals(self) -> bool:
        return bool(np.any(self.failed & ~self.exact))

    @property
    def can_be_simulated(self) -> bool:
        """Whether censoring, rounding and gaps are all that happened to the values."""
        if self.entry is not None or not self.has_intervals:
            return self.entry is None
        widths = np.where(self.failed, self.high, 0.0) - np.where(self.failed, self.low, 0.0)
        return self.resolution is not None and bool(np.all(widths <= 1.001 * self.resolution))

    @cached_property
    def x(self) -> Array:
        """One number for each value: itself, its censoring time or the middle of its interval; NaN if missing."""
        if self.has_intervals:
            low, high = np.where(self.low > -np.inf, self.low, self.high), np.where(self.failed, self.high, self.low)
            return np.where(self.missing, np.nan, np.where(self.missing, 0.0, low) / 2 + high / 2)
        return np.where(self.missing, np.nan, self.low)

    @cached_property
    def size(self) -> float:
        """The number of rows that say anything, counted by their weights."""
        return float(self.weights[~self.missing.all(1)].sum())

    def columns(self, chosen: Array) -> "Observations":
        if len(chosen) == self.dim and np.all(np.diff(chosen) > 0):
            return self
        low, high = self.low[:, chosen], self.high[:, chosen]
        entry, resolution = (None if a is None else a[..., chosen] for a in (self.entry, self.resolution))
        names = self.names and tuple(self.names[i] for i in chosen)
        return Observations(low, high, self.weights, entry, resolution, names, self.row_labels)

    def reweighted(self, weights: Array) -> "Observations":
        """Rows of weight 0 did not occur, and are left out."""
        if weights.all():
            return replace(self, weights=weights)
        kept = np.flatnonzero(weights)
        entry = None if self.entry is None else self.entry[kept]
        labels = pd.Index(kept) if self.row_labels is None else self.row_labels[kept]
        return Observations(self.low[kept], self.high[kept], weights[kept], entry, self.resolution, self.names, labels)

    def in_order_of(self, names: Names, dim: int) -> "Observations":
        """With the columns in the order of a model's components, and named after them if they have names."""
        if dim != self.dim:
            raise ValueError(f"data has {self.dim} columns but the model has {dim} components; make them agree.")
        order = label_order("data", self.names, names, dim)
        return (
            replace(self, names=names or self.names)
            if order is None
            else replace(self.columns(np.array(order)), names=names)
        )

    def grid_text(self) -> str:
        steps = np.zeros(self.dim) if self.resolution is None else self.resolution
        return f"The columns have the resolution {', '.join(f'{step:.4g}' if step else 'none' for step in steps)}."

    def column(self, i: Place) -> str:
        return f"column {self.names[i]!r}" if self.names else f"column {i}"

    def row(self, r: Place) -> str:
        return f"row {int(r) if self.row_labels is None else self.row_labels[[r]].tolist()[0]!r}"

    def rows_text(self, marked: Array) -> str:
        rows = np.flatnonzero(marked)
        return self.row(rows[0]) + (f" and {len(rows) - 1:,} more" if len(rows) > 1 else "")


def _is_whole(values: Array) -> bool:
    """To within the rounding of a float. A few are tried first, as most columns fail at once."""
    return all(np.all(np.abs(v - np.round(v)) <= 1e-15 * np.abs(v)) for v in (values[:8], values))


def grid_of(values: Array) -> float:
    """The widest step of which all the values are multiples, such as 0.01, 0.25 or 1/12; 0 if there is none."""
    values = np.abs(values[values != 0])
    if not len(values):
        return 0.0
    # Besides decimal places, a grid may come from a change of units, and then shows in the smallest gap.
    top = np.floor(np.log10(np.median(values)))
    for step in 10.0 ** np.arange(top, top - _FINEST_DIGITS, -1):
        if _is_whole(counts := values / step):
            counts = np.round(counts[counts < 2.0**50]).astype(np.int64)
            return float(f"{np.gcd.reduce(counts) * step:.15g}")
    gaps = np.diff(np.sort(values), prepend=0)
    gap = gaps[gaps > 1e-9 * values.min()].min()
    for step in gap / np.arange(1, 7):
        step = values.min() / np.round(values.min() / step)
        if np.all(np.abs(values / step - np.round(values / step)) < 1e-7) and values.max() < 1e7 * step:
            return float(step)
    return 0.0


def rounding_errors(values: Array) -> Array:
    """How far positive values may have moved: to a grid, to some significant digits or to single precision."""
    errors, magnitude = np.full(len(values), grid_of(values) / 2), 10.0 ** np.floor(np.log10(values))
    for digits in range(_FINEST_DIGITS):
        if _is_whole(values / magnitude * 10**digits):
            return np.maximum(errors, magnitude / 10**digits / 2)
    return np.maximum(errors, values * 2.0**-24 * np.array_equal(values, values.astype(np.float32)))


def _like_data(name: str, value: object, table: Table, names: Names) -> Table:
    found = companion(name, value, table, names)
    if name == "entry" and found.values.shape in ((), table.values.shape[1:]):  # one for all rows
        return found._replace(values=np.broadcast_to(found.values, table.values.shape))
    if found.values.shape != table.values.shape:
        raise ValueError(
            f"{name} has shape {found.values.shape}, but data has shape {table.values.shape}; "
            "pass one entry for each value."
        )
    return found


def _resolution(value: object, x: Array, names: Names) -> Array | None:
    if isinstance(value, str) and choice("resolution", value, ["auto"]):
        steps = np.array([grid_of(column[np.isfinite(column)]) for column in x.T])
        return steps if steps.any() else None
    return None if value is None else vector("resolution", value, POSITIVE, x.shape[1], "component", names)


def _with_upper(seen: Observations, x: Array, upper: Array, table: Table) -> Observations:
    """``x`` are the lower ends. Equal ends keep any rounding."""
    given = ~np.isnan(x)
    faults = [
        (given & np.isnan(upper), "upper is missing", "use inf for a censored value, and repeat an exact one"),
        (
            ~given & (upper < np.inf),
            "data is missing under a finite upper",
            "give the start of the support there, which is 0 for a lifetime",
        ),
        (upper < x, "upper is below data", "a value lies in (data, upper], and upper is inf for a censored one"),
        (
            seen.censored & (x < upper) & (upper < np.inf),
            "upper bounds a censored value",
            "set upper to inf for every value that has no upper bound, and then leave censored out",
        ),
    ]
    for marked, fault, remedy in faults:
        if marked.any():
            raise ValueError(f"{fault} {table.cell(np.argwhere(marked)[0])}; {remedy}.")
    return replace(seen, low=np.where(upper > x, x, seen.low), high=np.where(upper > x, upper, seen.high))


def with_entry(seen: Observations, entry: Array) -> Observations:
    """Whatever else is known of a value, it exceeds its entry; NaN is no entry."""
    entry = np.where(np.isnan(entry), -np.inf, entry)
    late = np.where(
        seen.failed, (entry > seen.high) | ((entry == seen.high) & ~seen.exact), seen.censored & (entry > seen.low)
    )
    late |= entry == np.inf
    if late.any():
        r, i = np.argwhere(late)[0]
        raise ValueError(
            f"entry={entry[r, i]:g} is after the value {seen.x[r, i]:g} in {seen.row(r)}, {seen.column(i)}, but a "
            "row is seen only if every value exceeds its entry; correct it, or measure both from one origin."
        )
    return replace(seen, low=np.maximum(seen.low, entry), entry=entry)


def read_observations(
    data: object,
    names: Names,
    censored: object = None,
    resolution: object = None,
    weights: object = None,
    upper: object = None,
    entry: object = None,
) -> Observations:
    """The table of a fit and its companions, in the caller's order. ``names`` serve a table that has none."""
    table = read_table("data", data)
    x = as_floats("data", table)
    if x.ndim != 2 or not x.shape[1]:
        raise ValueError(
            f"data has shape {x.shape}; pass a table with a row per observation and a column per component."
        )
    if table.names and len(set(table.names)) < len(table.names):
        raise ValueError(f"data has the columns {brief(table.names)}, some of them twice; make the names distinct.")
    counts = vector(
        "weights", 1.0 if weights is None else per_row("weights", weights, table), NON_NEGATIVE, len(x), "row of data"
    )
    infinite = (np.isinf(x) if upper is None else x == np.inf) & (counts[:, None] > 0)
    if infinite.any():
        where = np.argwhere(infinite)[0]
        is_above = x[tuple(where)] > 0
        remedy = "pass the last time seen, as censored" if is_above else "give the bound that it lies below in upper="
        raise ValueError(f"data is infinite {table.cell(where)}; {remedy}.")
    mask = np.zeros(x.shape, bool)
    if censored is not None:
        mask = censoring_mask(_like_data("censored", censored, table, names).values, np.isnan(x))
    own_names = table.columns if names and sorted(table.columns or ()) == sorted(names) else table.names
    resolution = _resolution(resolution, np.where(mask, np.nan, x), own_names or names)
    seen = Observations.of_values(x, mask, counts, resolution, own_names)
    seen = replace(seen, row_labels=table.rows)
    if upper is not None:
        seen = _with_upper(seen, x, as_floats("upper", _like_data("upper", upper, table, names)), table)
    if entry is not None:
        seen = with_entry(seen, as_floats("entry", _like_data("entry", entry, table, names)))
    return seen.reweighted(counts)
