"""What is known of each value, as an interval. Exact, censored, rounded and missing values are all of this form."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .checks import NON_NEGATIVE, POSITIVE, choice, vector
from .tables import Table, as_floats, brief, censoring_mask, companion, label_order, per_row, read_table
from .types import Array, Names, Place

_FINEST_DIGITS = 12  # beyond these, a value cannot be told from one that was never rounded
_WIDTH_MARGIN = 1.001  # an interval up to this many times the resolution is put down to rounding alone
_FLOAT_ROUNDING = 1e-15  # the relative distance from an integer that floating-point arithmetic can explain
_SINGLE_PRECISION_ROUNDING = 2.0**-24  # the largest relative error of rounding to a float32
_QUICK_SAMPLE = 8  # values tested before a whole column is, since most columns fail at once
_LARGEST_EXACT_MULTIPLE = 2.0**50  # larger multiples of a step are too coarse as floats to enter a common divisor
_SMALLEST_GAP = 1e-9  # relative to the smallest value; values closer than this count as equal
_MOST_STEPS_IN_GAP = 6  # the smallest gap between values is tried as 1, 2, ... up to this many steps of a grid
_OFF_GRID_TOLERANCE = 1e-7  # in steps, for a grid that is not decimal
_MOST_GRID_STEPS = 1e7  # such a grid is accepted only if the largest value is fewer steps from 0 than this


def _outlasting_failures(x: Array, high: Array) -> Array:
    """The recorded times ``x``, each raised to the end of the interval of any failure at the same time in its row.

    ``high`` holds the intervals' upper ends, which are finite for failures. Both have the shape (rows, components).

    A component that is censored when another fails did not fail with it. Censoring it in the middle of the failure's
    interval would leave half of the ties open, and bias every rate by half the rate of ties.
    """
    is_failure = high < np.inf
    order = np.lexsort((high, x), axis=1)  # at equal times failures come first, and the widest of them last
    times = np.take_along_axis(x, order, axis=1)
    ends = np.take_along_axis(high, order, axis=1)
    failure_positions = np.take_along_axis(is_failure, order, axis=1) * np.arange(x.shape[1])
    last_failure = np.maximum.accumulate(failure_positions, axis=1)
    failure_ends = np.take_along_axis(ends, last_failure, axis=1)
    coincides = (np.take_along_axis(times, last_failure, axis=1) == times) & (failure_ends < np.inf)
    raised = np.empty(x.shape)
    np.put_along_axis(raised, order, np.where(coincides, failure_ends, times), axis=1)
    return raised


@dataclass(frozen=True)
class Observations:
    """A table of data in which each value lies in (low, high], or equals both ends.

    A censored value has ``high`` infinite, and a missing one ``low`` too. A row was seen only because all its
    values exceeded their ``entry``. These three have the shape (rows, components), and ``weights`` has one entry for
    each row. ``resolution`` is the step to which each column was rounded, with 0 for none.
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
        """The observations of recorded values ``x``, which are NaN where missing and lower bounds where ``censored``.

        A failure that was rounded to a ``resolution`` becomes the interval of that width around it.
        """
        missing = np.isnan(x)
        half_width = 0.0 if resolution is None else np.where(censored, 0.0, resolution / 2)
        low = np.where(missing, -np.inf, x - half_width)
        high = np.where(censored | missing, np.inf, x + half_width)
        if resolution is not None and censored.any():
            low = np.where(censored & ~missing, _outlasting_failures(x, high), low)
        return cls(low, high, weights, None, resolution, names)

    @property
    def dim(self) -> int:
        return self.low.shape[1]

    @cached_property
    def exact(self) -> Array:
        """The mask of the values that are known exactly."""
        return self.low == self.high

    @cached_property
    def failed(self) -> Array:
        """The mask of the values that are exact or have an upper bound."""
        return self.high < np.inf

    @cached_property
    def missing(self) -> Array:
        """The mask of the values that have no bound on either side."""
        return (self.low == -np.inf) & ~self.failed

    @property
    def censored(self) -> Array:
        """The mask of the values that have only a lower bound."""
        return ~self.failed & ~self.missing

    @cached_property
    def has_intervals(self) -> bool:
        """Whether any value has an upper bound but is not known exactly."""
        return bool(np.any(self.failed & ~self.exact))

    @property
    def can_be_simulated(self) -> bool:
        """Whether censoring, rounding and gaps are all that happened to the values."""
        if self.entry is not None:
            return False
        if not self.has_intervals:
            return True
        widths = np.where(self.failed, self.high, 0.0) - np.where(self.failed, self.low, 0.0)
        return self.resolution is not None and bool(np.all(widths <= _WIDTH_MARGIN * self.resolution))

    @cached_property
    def x(self) -> Array:
        """One number for each value: itself, its censoring time or the middle of its interval; NaN if missing."""
        if self.has_intervals:
            # An infinite end is replaced by the other end.
            low = np.where(self.low > -np.inf, self.low, self.high)
            high = np.where(self.failed, self.high, self.low)
            return np.where(self.missing, np.nan, np.where(self.missing, 0.0, low) / 2 + high / 2)
        return np.where(self.missing, np.nan, self.low)

    @cached_property
    def size(self) -> float:
        """The number of rows that say anything, counted by their weights."""
        return float(self.weights[~self.missing.all(1)].sum())

    def columns(self, chosen: Array) -> "Observations":
        """The observations of the components at the positions ``chosen``, in that order."""
        if len(chosen) == self.dim and np.all(np.diff(chosen) > 0):
            return self
        low, high = self.low[:, chosen], self.high[:, chosen]
        entry = None if self.entry is None else self.entry[..., chosen]
        resolution = None if self.resolution is None else self.resolution[..., chosen]
        names = self.names and tuple(self.names[i] for i in chosen)
        return Observations(low, high, self.weights, entry, resolution, names, self.row_labels)

    def reweighted(self, weights: Array) -> "Observations":
        """These observations with new row weights. Rows of weight 0 are left out, and the rest keep their labels."""
        if weights.all():
            return replace(self, weights=weights)
        kept = np.flatnonzero(weights)
        entry = None if self.entry is None else self.entry[kept]
        labels = pd.Index(kept) if self.row_labels is None else self.row_labels[kept]
        return Observations(self.low[kept], self.high[kept], weights[kept], entry, self.resolution, self.names, labels)

    def in_order_of(self, names: Names, dim: int) -> "Observations":
        """These observations with their columns in the order of a model's components, and with any names of those."""
        if dim != self.dim:
            raise ValueError(f"data has {self.dim} columns but the model has {dim} components; make them agree.")
        order = label_order("data", self.names, names, dim)
        if order is None:
            return replace(self, names=names or self.names)
        return replace(self.columns(np.array(order)), names=names)

    def grid_text(self) -> str:
        """A sentence for messages that lists the step to which each column is rounded."""
        steps = np.zeros(self.dim) if self.resolution is None else self.resolution
        listed = ", ".join(f"{step:.4g}" if step else "none" for step in steps)
        return f"The columns have the resolution {listed}."

    def column(self, i: Place) -> str:
        """The words by which a message names column i, such as "column 'a'" or "column 0"."""
        return f"column {self.names[i]!r}" if self.names else f"column {i}"

    def row(self, r: Place) -> str:
        """The words by which a message names row r: by its label in the user's table, or else by its position."""
        label = int(r) if self.row_labels is None else self.row_labels[[r]].tolist()[0]
        return f"row {label!r}"

    def rows_text(self, marked: Array) -> str:
        """The words by which a message names the rows of a mask, such as "row 3 and 12 more"."""
        rows = np.flatnonzero(marked)
        return self.row(rows[0]) + (f" and {len(rows) - 1:,} more" if len(rows) > 1 else "")


def _is_whole(values: Array) -> bool:
    """Whether all the values are integers, to within the rounding of a float."""
    return all(
        np.all(np.abs(tested - np.round(tested)) <= _FLOAT_ROUNDING * np.abs(tested))
        for tested in (values[:_QUICK_SAMPLE], values)
    )


def _decimal_grid(values: Array) -> float | None:
    """The greatest common divisor of positive values that have few decimal digits; None if they have many."""
    top_exponent = np.floor(np.log10(np.median(values)))
    for step in 10.0 ** np.arange(top_exponent, top_exponent - _FINEST_DIGITS, -1):
        multiples = values / step
        if _is_whole(multiples):
            multiples = np.round(multiples[multiples < _LARGEST_EXACT_MULTIPLE]).astype(np.int64)
            return float(f"{np.gcd.reduce(multiples) * step:.15g}")  # the format drops the product's rounding error
    return None


def _grid_from_gaps(values: Array) -> float:
    """A step of which all the positive values are multiples, sought among the fractions of their smallest gap; or 0."""
    smallest = values.min()
    gaps = np.diff(np.sort(values), prepend=0)
    smallest_gap = gaps[gaps > _SMALLEST_GAP * smallest].min()
    for rough_step in smallest_gap / np.arange(1, _MOST_STEPS_IN_GAP + 1):
        step = smallest / np.round(smallest / rough_step)  # a value has more correct digits than a difference
        multiples = values / step
        is_on_grid = np.all(np.abs(multiples - np.round(multiples)) < _OFF_GRID_TOLERANCE)
        if is_on_grid and values.max() < _MOST_GRID_STEPS * step:
            return float(step)
    return 0.0


def grid_of(values: Array) -> float:
    """The widest step of which all the values are multiples, such as 0.01, 0.25 or 1/12; 0 if there is none."""
    values = np.abs(values[values != 0])
    if not len(values):
        return 0.0
    decimal_step = _decimal_grid(values)
    if decimal_step is not None:
        return decimal_step
    return _grid_from_gaps(values)  # a grid may also come from a change of units


def rounding_errors(values: Array) -> Array:
    """How far rounding may have moved each positive value: to a grid, to significant digits or to single precision."""
    grid_errors = np.full(len(values), grid_of(values) / 2)
    magnitude = 10.0 ** np.floor(np.log10(values))
    for digits in range(_FINEST_DIGITS):
        if _is_whole(values / magnitude * 10**digits):
            return np.maximum(grid_errors, magnitude / 10**digits / 2)
    is_single_precision = np.array_equal(values, values.astype(np.float32))
    return np.maximum(grid_errors, values * _SINGLE_PRECISION_ROUNDING * is_single_precision)


def _like_data(name: str, value: object, table: Table, names: Names) -> Table:
    """The argument ``name`` as a table of the shape and order of the data ``table``.

    Only ``entry``, the times of left truncation, may be given once for all rows.
    """
    argument = companion(name, value, table, names)
    if name == "entry" and argument.values.shape in ((), table.values.shape[1:]):  # one for all rows
        return argument._replace(values=np.broadcast_to(argument.values, table.values.shape))
    if argument.values.shape != table.values.shape:
        raise ValueError(
            f"{name} has shape {argument.values.shape}, but data has shape {table.values.shape}; "
            "pass one entry for each value."
        )
    return argument


def _read_resolution(value: object, x: Array, names: Names) -> Array | None:
    """The step to which each column of ``x`` is rounded, or None for no rounding. "auto" infers the steps from x."""
    if value is None:
        return None
    if isinstance(value, str):
        choice("resolution", value, ["auto"])
        steps = np.array([grid_of(column[np.isfinite(column)]) for column in x.T])
        return steps if steps.any() else None
    return vector("resolution", value, POSITIVE, x.shape[1], "component", names)


def _with_upper(observed: Observations, x: Array, upper: Array, table: Table) -> Observations:
    """The observations with the interval (x, upper] wherever upper > x. Values with equal ends keep any rounding.

    Bounds that contradict the data ``x`` are refused, and ``table`` supplies the labels for that error.
    """
    is_given = ~np.isnan(x)
    faults = [
        (is_given & np.isnan(upper), "upper is missing", "use inf for a censored value, and repeat an exact one"),
        (
            ~is_given & (upper < np.inf),
            "data is missing under a finite upper",
            "give the start of the support there, which is 0 for a lifetime",
        ),
        (upper < x, "upper is below data", "a value lies in (data, upper], and upper is inf for a censored one"),
        (
            observed.censored & (x < upper) & (upper < np.inf),
            "upper bounds a censored value",
            "set upper to inf for every value that has no upper bound, and then leave censored out",
        ),
    ]
    for marked, fault, remedy in faults:
        if marked.any():
            raise ValueError(f"{fault} {table.cell(np.argwhere(marked)[0])}; {remedy}.")
    is_interval = upper > x
    low = np.where(is_interval, x, observed.low)
    high = np.where(is_interval, upper, observed.high)
    return replace(observed, low=low, high=high)


def with_entry(observed: Observations, entry: Array) -> Observations:
    """The observations left-truncated at ``entry``, which becomes a lower bound of each value; NaN is no entry.

    An entry that comes after its value is refused.
    """
    entry = np.where(np.isnan(entry), -np.inf, entry)
    is_after_failure = (entry > observed.high) | ((entry == observed.high) & ~observed.exact)
    is_after_censoring = observed.censored & (entry > observed.low)
    is_late = np.where(observed.failed, is_after_failure, is_after_censoring) | (entry == np.inf)
    if is_late.any():
        r, i = np.argwhere(is_late)[0]
        raise ValueError(
            f"entry={entry[r, i]:g} is after the value {observed.x[r, i]:g} in {observed.row(r)}, "
            f"{observed.column(i)}, but a row is seen only if every value exceeds its entry; correct it, or measure "
            "both from one origin."
        )
    return replace(observed, low=np.maximum(observed.low, entry), entry=entry)


def _data_matrix(table: Table) -> Array:
    """The data as floats of the shape (rows, components). Other shapes and repeated column names are refused."""
    x = as_floats("data", table)
    if x.ndim != 2 or not x.shape[1]:
        raise ValueError(
            f"data has shape {x.shape}; pass a table with a row per observation and a column per component."
        )
    if table.names and len(set(table.names)) < len(table.names):
        raise ValueError(f"data has the columns {brief(table.names)}, some of them twice; make the names distinct.")
    return x


def _require_finite(x: Array, row_weights: Array, table: Table, includes_upper: bool) -> None:
    """Refuse infinite data in rows of positive weight. With upper bounds, -inf is allowed as a lower end."""
    is_infinite = x == np.inf if includes_upper else np.isinf(x)
    is_refused = is_infinite & (row_weights[:, None] > 0)
    if is_refused.any():
        where = np.argwhere(is_refused)[0]
        is_above = x[tuple(where)] > 0
        remedy = "pass the last time seen, as censored" if is_above else "give the bound that it lies below in upper="
        raise ValueError(f"data is infinite {table.cell(where)}; {remedy}.")


def read_observations(
    data: object,
    names: Names,
    censored: object = None,
    resolution: object = None,
    weights: object = None,
    upper: object = None,
    entry: object = None,
    like: Observations | None = None,
) -> Observations:
    """The `Observations` that a fit's data and its other arguments describe, with the columns in the data's order.

    ``names`` are the model's components. They place labelled arguments where the data have no column names. New
    data take their resolution from the earlier observations that they are ``like``, which are in the model's order.
    """
    table = read_table("data", data)
    x = _data_matrix(table)
    weights = 1.0 if weights is None else per_row("weights", weights, table)
    row_weights = vector("weights", weights, NON_NEGATIVE, len(x), "row of data")
    _require_finite(x, row_weights, table, includes_upper=upper is not None)

    is_censored = np.zeros(x.shape, bool)
    if censored is not None:
        is_censored = censoring_mask(_like_data("censored", censored, table, names).values, np.isnan(x))
    # Labels that only number the columns count as names if the model's components are called so.
    has_model_names = names and sorted(table.columns or ()) == sorted(names)
    column_names = table.columns if has_model_names else table.names
    steps = _read_resolution(resolution, np.where(is_censored, np.nan, x), column_names or names)
    if like is not None and like.resolution is not None and like.dim == x.shape[1]:
        steps = like.resolution[np.argsort(label_order("data", column_names, names, like.dim) or range(like.dim))]

    observed = Observations.of_values(x, is_censored, row_weights, steps, column_names)
    observed = replace(observed, row_labels=table.rows)
    if upper is not None:
        observed = _with_upper(observed, x, as_floats("upper", _like_data("upper", upper, table, names)), table)
    if entry is not None:
        observed = with_entry(observed, as_floats("entry", _like_data("entry", entry, table, names)))
    return observed.reweighted(row_weights)
