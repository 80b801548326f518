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
    """Which column holds what."""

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
    """Clusters of about one size: ``rows`` has the table's row at each place of each, or -1 where there is none."""

    clusters: Array
    rows: Array
    members: Array | None = None  # whose each place is, if a member has several

    def of(self, values: Array, absent: float) -> Array:
        """Values by row, on the last axis, as (clusters, places)."""
        return np.where(self.rows >= 0, values[..., self.rows], absent)


def _counted_within(groups: Array) -> Array:
    """0, 1, 2, ... along the rows of each group."""
    order, sizes, place = np.argsort(groups, kind="stable"), np.bincount(groups), np.empty(len(groups), np.intp)
    place[order] = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return place


class Lifetimes:
    """Each time lies in (low, high], or equals both. Clusters, strata and members are numbered from 0."""

    def __init__(self, table: Columns, roles: Roles, exposure: Exposure | None) -> None:
        self.table, self.roles, self.exposure = table, roles, exposure
        if not len(table.frame):
            raise ValueError("data has no rows; pass one row for each lifetime.")
        self.low, self.high = self._bounds()
        self.failed = self.high < np.inf
        self.cluster, self.cluster_labels = np.arange(len(self.low)), table.frame.index
        if roles.cluster is not None:
            self.cluster, self.cluster_labels = pd.factorize(table.complete("cluster", roles.cluster), sort=True)
        self.strata_levels = (
            pd.Index([""]) if roles.strata is None else levels_of(table.complete("strata", roles.strata))
        )
        self.strata, self.member = self.strata_of(table), self.members_of(table, self.cluster)
        self.entry, self.start = (
            self._read_origin(name, column) for name, column in (("entry", roles.entry), ("start", roles.start))
        )
        if self.entry is not None:
            self.low = np.maximum(self.low, self.entry)
        self.weights, self.coding = self._weights(), Coding(table, roles.covariates, roles.strata)
        self._require_events()

    @property
    def origin(self) -> Array:
        """The time from which each row is at risk: its entry, its start, or 0."""
        return next((own for own in (self.entry, self.start) if own is not None), np.zeros(len(self.low)))

    @property
    def middle(self) -> Array:
        """One time for each row: that of its failure or censoring, or the middle of its interval."""
        return np.where(self.failed, (self.low + self.high) / 2, self.low)

    def _bounds(self) -> tuple[Array, Array]:
        table, (time, event, upper) = self.table, (self.roles.time, self.roles.event, self.roles.upper)
        low = table.numbers("time", time)
        endless = np.isinf(low) if upper is None else low == np.inf
        remedy = "give the last time seen, as censored, or 0 for a failure only known to precede a time in upper="
        table.refuse(endless, f"The column {time!r} is infinite", remedy)
        high = low if upper is None else table.numbers("upper", upper)
        remedy = "a failure lies in (time, upper], and upper is inf for a censored time"
        table.refuse(high < low, f"upper={upper!r} is below the time", remedy)
        if event is not None:
            failed = table.events(event)
            remedy = "set upper to the time of an exact failure, or to the end of the interval in which it lies"
            table.refuse(failed & (high == np.inf), f"event={event!r} marks a failure, but upper is inf,", remedy)
            bounded = (low < high) & (high < np.inf)
            remedy = "set upper to inf for every time that has no upper bound, and then leave event out"
            table.refuse(~failed & bounded, f"event={event!r} marks a censored time that upper bounds", remedy)
            high = np.where(failed, high, np.inf)
        negative = np.where(high < np.inf, high, low) < 0
        table.refuse(negative, f"The column {time!r} is negative", "measure times from the start of the risk")
        table.refuse(high == 0, "A failure has the time 0", "give its interval with upper=, or use a finer unit")
        return np.maximum(low, 0.0), high

    def _read_origin(self, argument: str, name: Hashable | None) -> Array | None:
        """The times from which the rows are at risk."""
        if name is None:
            return None
        table, origin = self.table, self.table.numbers(argument, name)
        if self.roles.entry is not None and self.roles.start is not None:
            raise ValueError(
                "entry= and start= were both given; use entry for delayed entry, or start for recurrent events."
            )
        is_exact = self.low == self.high
        late = np.where(self.failed, (origin > self.high) | ((origin == self.high) & ~is_exact), origin > self.low)
        late |= (origin > self.low) & (argument == "start")
        table.refuse(late, f"{argument}={name!r} is after the time", "correct it, or measure both from one origin")
        table.refuse(origin < 0, f"{argument}={name!r} is negative", "measure times from the start of the risk")
        return self._without_overlaps(origin) if argument == "start" and self.roles.cluster is not None else origin

    def _without_overlaps(self, start: Array) -> Array:
        """The starts, with any that lies a rounding error before the end of the subject's last spell moved to it."""
        subject = self.cluster if self.member is None else self.cluster * (self.member.max() + 1) + self.member
        order = np.lexsort((self.low, start, self.strata, subject))
        follows = (np.diff(subject[order]) == 0) & (np.diff(self.strata[order]) == 0)
        earlier, later = order[:-1][follows], order[1:][follows]
        end = np.where(self.failed, self.high, self.low)[earlier]
        rounding = np.minimum(_ROUNDING_OF_TIME * end, _ROUNDING_OF_SPELL * (end - start[earlier]))
        overlaps = np.zeros(len(start), bool)
        overlaps[later] = start[later] < end - rounding
        remedy = "each row must start at or after the end of the one before, unless member= tells their subjects apart"
        self.table.refuse(
            overlaps, f"start={self.roles.start!r} lies inside an earlier row of the same cluster", remedy
        )
        moved = start.copy()
        moved[later] = np.maximum(start[later], np.minimum(end, self.low[later]))
        return moved

    def _weights(self) -> Array:
        weights = np.ones(len(self.cluster_labels))
        if (name := self.roles.weights) is not None:
            own = self.table.numbers("weights", name)
            refuse = self.table.refuse
            remedy = "give the number of times that each cluster occurred"
            refuse(~((own >= 0) & (own < np.inf)), f"weights={name!r} is negative or infinite", remedy)
            weights[self.cluster] = own
            remedy = "a weight counts whole clusters, so give all their rows the same"
            refuse(weights[self.cluster] != own, f"weights={name!r} varies within a cluster", remedy)
        return weights

    def _require_events(self) -> None:
        counted = self.weights[self.cluster] > 0
        groups = {name: (levels, self.table.codes(name, levels)) for name, levels in self.coding.levels.items()}
        if self.roles.strata is not None:
            groups[self.roles.strata] = self.strata_levels, self.strata
        if not np.any(self.failed & counted):
            raise ValueError("data has no failure; check that event is 1 or True where one was seen.")
        for name, (levels, codes) in groups.items():
            failures = np.bincount(codes, self.failed & counted, len(levels))
            if not failures.all():
                k = failures.argmin()
                raise ValueError(
                    f"The level {levels.tolist()[k]!r} of the column {name!r} has no failure, so its hazard would be "
                    "0; merge it with another level, or leave its rows out."
                )
        design = self.coding.design.compress(counted, 1)
        require_estimable(self.coding.names, design, self.strata[counted], self.failed[counted])

    def tied_clusters(self) -> int:
        """The number of clusters in which two rows fail at exactly one time."""
        own = np.flatnonzero(self.low == self.high)
        keys = np.sort(self.low[own] + self.cluster[own] * self.low.max())  # a quick look, which can only overcount
        if np.all(keys[1:] > keys[:-1]):
            return 0
        failures = pd.DataFrame({"cluster": self.cluster[own], "time": self.low[own]})
        return int(failures["cluster"][failures.duplicated()].nunique())

    def strata_of(self, table: Columns) -> Array:
        return (
            np.zeros(len(table.frame), np.intp)
            if self.roles.strata is None
            else table.codes(self.roles.strata, self.strata_levels)
        )

    def members_of(self, table: Columns, cluster: Array) -> Array | None:
        """Each row's component of the exposure: by name, by position, or else by the order of the levels."""
        name, exposure = self.roles.member, self.exposure
        if name is None:
            if exposure is not None:
                raise ValueError("exposure= needs member=, the column that names each row's component.")
            return None
        levels = levels_of(self.table.complete("member", name))
        members = table.codes(name, levels)
        if exposure is not None:
            labels = list(exposure.components or map(str, range(exposure.shape[0])))
            texts = [f"{level:g}" if isinstance(level, float) else str(level) for level in levels]
            if set(texts) <= set(labels):
                members = np.array([labels.index(text) for text in texts])[members]
            elif exposure.components or len(levels) != len(labels):
                raise ValueError(
                    f"member={name!r} has the levels {brief(texts)}, but the exposure has the components "
                    f"{brief(labels)}; give the exposure a row for each level, under its name."
                )
            if self.roles.start is None:
                twice = pd.Series(cluster * len(labels) + members).duplicated().to_numpy()
                table.refuse(twice, f"member={name!r} repeats within a cluster", "each member has one row there")
        return members

    def layouts(self, weights: Array) -> Iterator[Layout]:
        """With an exposure, one layout with a place for each member. Otherwise sizes are rounded up to a few."""
        kept, sizes = np.flatnonzero(weights), np.bincount(self.cluster)
        members = None
        if self.exposure is not None and self.member is not None:
            place = _counted_within(self.cluster * self.exposure.shape[0] + self.member)
            most = np.ones(self.exposure.shape[0], np.intp)
            np.maximum.at(most, self.member, place + 1)
            place, widths = place + (np.cumsum(most) - most)[self.member], np.full(len(sizes), most.sum())
            members = np.repeat(np.arange(len(most)), most) if most.max() > 1 else None
        else:
            place = _counted_within(self.cluster)
            step = 1 << np.maximum(np.log2(sizes).astype(np.intp) - 1, 0)
            widths = np.maximum(-(-sizes // step) * step, 2)
        for width in np.unique(widths[kept]):
            clusters, number = kept[widths[kept] == width], np.full(len(sizes), -1)
            number[clusters] = np.arange(len(clusters))
            own, rows = np.flatnonzero(number[self.cluster] >= 0), np.full((len(clusters), width), -1)
            rows[number[self.cluster[own]], place[own]] = own
            yield Layout(clusters, rows, members)
