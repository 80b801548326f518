"""The rows of a regression, checked and laid out as clusters."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.tables import brief
from .._core.types import Array
from .._exposure import Exposure
from .columns import Columns, levels_of
from .covariates import Coding, require_estimable

# Two spells touch if they overlap by less than both of these shares: of the time, and of the earlier spell's length.
_ROUNDING_OF_TIME = 2.5e-7  # two steps of single precision
_ROUNDING_OF_SPELL = 1e-4  # so that a short spell at a late time is not taken for rounding


@dataclass(frozen=True)
class Roles:
    """The name of the column that each of these arguments of `regress` gave. ``covariates`` may be a formula."""

    time: Hashable
    event: Hashable | None = None
    cluster: Hashable | None = None
    covariates: str | Sequence[Hashable] | None = None
    member: Hashable | None = None
    strata: Hashable | None = None
    upper: Hashable | None = None
    entry: Hashable | None = None
    weights: Hashable | None = None
    start: Hashable | None = None


class Layout(NamedTuple):
    """Clusters arranged as a rectangle of the shape (clusters, places). A place holds one row of the table, or none."""

    clusters: Array  # the index of each cluster
    rows: Array  # the table's row at each place of each cluster, or -1 where there is none
    members: Array | None = None  # the exposure's member at each place, if some member has several places

    def arrange(self, values: Array, absent: float) -> Array:
        """Values of the shape (..., rows) arranged as (..., clusters, places), with ``absent`` at the empty places."""
        return np.where(self.rows >= 0, values[..., self.rows], absent)


def _rank_within_groups(groups: Array) -> Array:
    """For each row, the number of earlier rows in the same group. The groups are non-negative integers."""
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)
    rank = np.empty(len(groups), np.intp)
    rank[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return rank


def _padded_sizes(sizes: Array) -> Array:
    """Each size rounded up to one of 2, 3, 4, 6, 8, 12, 16, ..., so that a few widths serve all clusters."""
    step = 1 << np.maximum(np.log2(sizes).astype(np.intp) - 1, 0)
    return np.maximum(-(-sizes // step) * step, 2)


class Lifetimes:
    """The validated rows of a regression, as arrays with an entry for each row.

    A time lies in (``low``, ``high``], or equals both if it is exact. ``high`` is inf for a censored time.
    ``cluster``, ``strata`` and ``member`` are indices from 0. ``member``, ``entry`` and ``start`` are None unless their
    columns were named. Only ``weights`` and ``cluster_labels`` have an entry for each cluster instead.
    """

    def __init__(self, table: Columns, roles: Roles, exposure: Exposure | None) -> None:
        self.table = table
        self.roles = roles
        self.exposure = exposure
        if not len(table.frame):
            raise ValueError("data has no rows; pass one row for each lifetime.")
        self.low, self.high = self._read_bounds()
        self.failed = self.high < np.inf
        self.cluster, self.cluster_labels = self._read_clusters()
        self.strata_levels = (
            pd.Index([""]) if roles.strata is None else levels_of(table.complete("strata", roles.strata))
        )
        self.strata = self.strata_of(table)
        self.member = self.members_of(table, self.cluster)
        self.entry = self._read_origin("entry", roles.entry)
        self.start = self._read_origin("start", roles.start)
        if self.entry is not None:
            self.low = np.maximum(self.low, self.entry)
        self.weights = self._read_weights()
        self.coding = Coding(table, roles.covariates, roles.strata)
        self._require_estimable()

    @property
    def origin(self) -> Array:
        """The time from which each row is at risk: its entry, its start, or 0."""
        if self.entry is not None:
            return self.entry
        return np.zeros(len(self.low)) if self.start is None else self.start

    @property
    def middle(self) -> Array:
        """One time for each row: that of its failure or censoring, or the middle of its interval."""
        return np.where(self.failed, (self.low + self.high) / 2, self.low)

    @property
    def has_interval(self) -> Array:
        """A mask of the rows whose failure is only known to lie in an interval."""
        return self.failed & (self.low < self.high)

    def _read_bounds(self) -> tuple[Array, Array]:
        """The lower and upper bound of each row's time: equal for an exact failure, with an upper inf if censored."""
        table = self.table
        time, upper = self.roles.time, self.roles.upper
        low = table.numbers("time", time)
        table.refuse(
            np.isinf(low) if upper is None else low == np.inf,
            f"The column {time!r} is infinite",
            "give the last time seen, as censored, or 0 for a failure only known to precede a time in upper=",
        )
        high = low if upper is None else table.numbers("upper", upper)
        table.refuse(
            high < low,
            f"upper={upper!r} is below the time",
            "a failure lies in (time, upper], and upper is inf for a censored time",
        )
        if self.roles.event is not None:
            high = np.where(self._read_events(low, high), high, np.inf)
        is_negative = np.where(high < np.inf, high, low) < 0
        table.refuse(is_negative, f"The column {time!r} is negative", "measure times from the start of the risk")
        table.refuse(high == 0, "A failure has the time 0", "give its interval with upper=, or use a finer unit")
        return np.maximum(low, 0.0), high

    def _read_events(self, low: Array, high: Array) -> Array:
        """A mask of the rows that the event column marks as failures. Raises where it contradicts the time's bounds."""
        event = self.roles.event
        failed = self.table.events(event)
        self.table.refuse(
            failed & (high == np.inf),
            f"event={event!r} marks a failure, but upper is inf,",
            "set upper to the time of an exact failure, or to the end of the interval in which it lies",
        )
        self.table.refuse(
            ~failed & (low < high) & (high < np.inf),
            f"event={event!r} marks a censored time that upper bounds",
            "set upper to inf for every time that has no upper bound, and then leave event out",
        )
        return failed

    def _read_clusters(self) -> tuple[Array, pd.Index]:
        """Each row's cluster index, and each cluster's label. Without a cluster column, every row is a cluster."""
        if self.roles.cluster is None:
            return np.arange(len(self.low)), self.table.frame.index
        return pd.factorize(self.table.complete("cluster", self.roles.cluster), sort=True)

    def _read_origin(self, argument: str, name: Hashable | None) -> Array | None:
        """The times from which the rows are at risk, or None without a column. ``argument`` is "entry" or "start"."""
        if name is None:
            return None
        table = self.table
        origin = table.numbers(argument, name)
        if self.roles.entry is not None and self.roles.start is not None:
            raise ValueError(
                "entry= and start= were both given; use entry for delayed entry, or start for recurrent events."
            )
        is_exact = self.low == self.high
        is_after_failure = (origin > self.high) | ((origin == self.high) & ~is_exact)
        is_late = np.where(self.failed, is_after_failure, origin > self.low)
        if argument == "start":  # only an entry may lie inside the interval of a failure
            is_late |= origin > self.low
        table.refuse(is_late, f"{argument}={name!r} is after the time", "correct it, or measure both from one origin")
        table.refuse(origin < 0, f"{argument}={name!r} is negative", "measure times from the start of the risk")
        if argument == "start" and self.roles.cluster is not None:
            return self._without_overlaps(origin)
        return origin

    def _without_overlaps(self, start: Array) -> Array:
        """The starts, with any that lies a rounding error before the end of the subject's previous spell moved to it.

        A spell is one start-stop row, and a subject is one member of one cluster. A larger overlap within a stratum
        raises an error.
        """
        subject = self.cluster if self.member is None else self.cluster * (self.member.max() + 1) + self.member
        order = np.lexsort((self.low, start, self.strata, subject))
        follows = (np.diff(subject[order]) == 0) & (np.diff(self.strata[order]) == 0)
        earlier, later = order[:-1][follows], order[1:][follows]
        end = np.where(self.failed, self.high, self.low)[earlier]
        rounding = np.minimum(_ROUNDING_OF_TIME * end, _ROUNDING_OF_SPELL * (end - start[earlier]))
        overlaps = np.zeros(len(start), bool)
        overlaps[later] = start[later] < end - rounding
        self.table.refuse(
            overlaps,
            f"start={self.roles.start!r} lies inside an earlier row of the same cluster",
            "each row must start at or after the end of the one before, unless member= tells their subjects apart",
        )
        moved = start.copy()
        moved[later] = np.maximum(start[later], np.minimum(end, self.low[later]))
        return moved

    def _read_weights(self) -> Array:
        """Each cluster's weight, by default 1. Raises unless its rows have one finite, non-negative weight."""
        weights = np.ones(len(self.cluster_labels))
        name = self.roles.weights
        if name is None:
            return weights
        row_weights = self.table.numbers("weights", name)
        self.table.refuse(
            ~((row_weights >= 0) & (row_weights < np.inf)),
            f"weights={name!r} is negative or infinite",
            "give the number of times that each cluster occurred",
        )
        weights[self.cluster] = row_weights
        self.table.refuse(
            weights[self.cluster] != row_weights,
            f"weights={name!r} varies within a cluster",
            "a weight counts whole clusters, so give all their rows the same",
        )
        return weights

    def _require_estimable(self) -> None:
        """Raise unless every stratum and level of a covariate has a failure, and the coefficients can be estimated.

        Rows of weight 0 do not count.
        """
        counted = self.weights[self.cluster] > 0
        groupings = {name: (levels, self.table.codes(name, levels)) for name, levels in self.coding.levels.items()}
        if self.roles.strata is not None:
            groupings[self.roles.strata] = self.strata_levels, self.strata
        if not np.any(self.failed & counted):
            raise ValueError("data has no failure; check that event is 1 or True where one was seen.")
        for name, (levels, codes) in groupings.items():
            failures = np.bincount(codes, self.failed & counted, len(levels))
            if not failures.all():
                level = levels.tolist()[failures.argmin()]
                raise ValueError(
                    f"The level {level!r} of the column {name!r} has no failure, so its hazard would be "
                    "0; merge it with another level, or leave its rows out."
                )
        design = self.coding.design.compress(counted, 1)
        require_estimable(self.coding.names, design, self.strata[counted], self.failed[counted])

    def tied_clusters(self) -> int:
        """The number of clusters in which two rows fail at exactly the same time."""
        exact = np.flatnonzero(self.low == self.high)
        # Tied rows have equal keys, so distinct keys rule out ties cheaply.
        keys = np.sort(self.low[exact] + self.cluster[exact] * self.low.max())
        if np.all(keys[1:] > keys[:-1]):
            return 0
        failures = pd.DataFrame({"cluster": self.cluster[exact], "time": self.low[exact]})
        return int(failures["cluster"][failures.duplicated()].nunique())

    def strata_of(self, table: Columns) -> Array:
        """The index of each row's stratum, for the fit's table or a new one. Without strata, all are 0."""
        if self.roles.strata is None:
            return np.zeros(len(table.frame), np.intp)
        return table.codes(self.roles.strata, self.strata_levels)

    def members_of(self, table: Columns, cluster: Array) -> Array | None:
        """The index of each row's member, for the fit's table or a new one; None without a member column.

        With an exposure it is the row's component there: by name, by position, or else by the order of the levels.
        ``cluster`` has each row's cluster index.
        """
        name = self.roles.member
        exposure = self.exposure
        if name is None:
            if exposure is not None:
                raise ValueError("exposure= needs member=, the column that names each row's component.")
            return None
        levels = levels_of(self.table.complete("member", name))
        members = table.codes(name, levels)
        if exposure is None:
            return members
        components = list(exposure.components or map(str, range(exposure.shape[0])))
        level_names = [f"{level:g}" if isinstance(level, float) else str(level) for level in levels]
        if set(level_names) <= set(components):
            members = np.array([components.index(level_name) for level_name in level_names])[members]
        elif exposure.components or len(levels) != len(components):
            raise ValueError(
                f"member={name!r} has the levels {brief(level_names)}, but the exposure has the components "
                f"{brief(components)}; give the exposure a row for each level, under its name."
            )
        if self.roles.start is None:
            is_repeat = pd.Series(cluster * len(components) + members).duplicated().to_numpy()
            table.refuse(is_repeat, f"member={name!r} repeats within a cluster", "each member has one row there")
        return members

    def layouts(self, weights: Array) -> Iterator[Layout]:
        """The clusters whose ``weights`` are not 0, arranged as a few rectangles (clusters, places).

        With an exposure there is one layout, with fixed places for each member. Otherwise clusters of similar size
        share a layout.
        """
        sizes = np.bincount(self.cluster)
        members = None
        if self.exposure is not None and self.member is not None:
            place, places_per_member = self._places_by_member(self.member, self.exposure.shape[0])
            widths = np.full(len(sizes), places_per_member.sum())
            if places_per_member.max() > 1:
                members = np.repeat(np.arange(len(places_per_member)), places_per_member)
        else:
            place = _rank_within_groups(self.cluster)
            widths = _padded_sizes(sizes)

        counted = np.flatnonzero(weights)
        for width in np.unique(widths[counted]):
            clusters = counted[widths[counted] == width]
            position = np.full(len(sizes), -1)  # of each cluster in this layout
            position[clusters] = np.arange(len(clusters))
            included = np.flatnonzero(position[self.cluster] >= 0)
            rows = np.full((len(clusters), width), -1)
            rows[position[self.cluster[included]], place[included]] = included
            yield Layout(clusters, rows, members)

    def _places_by_member(self, member: Array, member_count: int) -> tuple[Array, Array]:
        """Each row's column in an array with one line for each cluster, and the number of columns of each member.

        ``member`` is each row's role in its cluster, as an index. Each member gets a run of columns: at least one, and
        as many as it has rows in any one cluster.
        """
        repeat = _rank_within_groups(self.cluster * member_count + member)
        places_per_member = np.ones(member_count, np.intp)
        np.maximum.at(places_per_member, member, repeat + 1)
        first_places = np.cumsum(places_per_member) - places_per_member
        return repeat + first_places[member], places_per_member
