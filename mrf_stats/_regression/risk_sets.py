"""Who is at risk at each time of failure, as sums that cost one pass over the rows."""

import numpy as np
from scipy import sparse

from .._core.types import Array
from .lifetimes import Lifetimes


def _running_totals(values: Array) -> Array:
    """The sums of the first 0, 1, 2, ... rows of ``values``, in extended precision for the sake of their gaps."""
    totals = np.zeros((len(values) + 1, *values.shape[1:]), np.longdouble)
    np.cumsum(values, axis=0, dtype=np.longdouble, out=totals[1:])
    return totals


class RiskSets:
    """The distinct times of failure in each stratum, called *jumps*, and the *spells* of rows that are at risk at them.

    The jumps are numbered through all the strata. A spell covers those from ``first`` to before ``last``, and belongs
    to a *unit*. The first units are the clusters of positive weight. With delayed entry, each has a second unit, of
    the opposite weight, whose spells end at the entries: it is the survival on which the cluster is conditioned.
    """

    def __init__(self, rows: Lifetimes, weights: Array) -> None:
        is_counted = weights > 0
        self.cluster_count = int(is_counted.sum())
        counted = np.flatnonzero(is_counted[rows.cluster])
        counted = counted[np.argsort(rows.cluster[counted], kind="stable")]
        cluster = (np.cumsum(is_counted) - 1)[rows.cluster[counted]]
        strata, exits, failed = rows.strata[counted], rows.low[counted], rows.failed[counted]

        # A complex number sorts by its stratum, and then by its time.
        self._jumps, self.failure_jumps = np.unique((strata + 1j * exits)[failed], return_inverse=True)
        self.jump_strata, self.jump_times = self._jumps.real.astype(np.intp), self._jumps.imag
        self.failure_rows = counted[failed]
        self.failure_units = cluster[failed]
        self.deaths = np.bincount(self.failure_jumps, weights[is_counted][self.failure_units])

        self.row, self.unit, self.weights = counted, cluster, weights[is_counted]
        self.first = self.jumps_until(strata, 0.0 if rows.start is None else rows.start[counted])
        self.last = self.jumps_until(strata, exits)
        if rows.entry is not None and rows.entry.any():
            self.row, self.first = np.tile(self.row, 2), np.tile(self.first, 2)
            self.unit = np.append(cluster, cluster + self.cluster_count)
            self.last = np.append(self.last, self.jumps_until(strata, rows.entry[counted]))
            self.weights = np.append(self.weights, -self.weights)
        self.failure_counts = np.bincount(self.failure_units, minlength=len(self.weights))
        self._unit_starts = np.append(0, np.cumsum(np.bincount(self.unit)))

    def jumps_until(self, strata: Array, times: Array | float) -> Array:
        """For each stratum and time, the number of the jumps in earlier strata, and in that one up to that time."""
        return np.searchsorted(self._jumps, strata + 1j * times, side="right")

    def by_unit(self, values: Array) -> Array:
        """The sum over each unit of ``values``, whose first axis runs over the spells."""
        return np.add.reduceat(values, self._unit_starts[:-1], axis=0)

    def by_cluster(self, values: Array) -> Array:
        """``values`` by unit, with those of a cluster's entry taken from those of the cluster itself."""
        count = self.cluster_count
        return values if len(values) == count else values[:count] - values[count:]

    def over_failures(self, values: Array) -> Array:
        """For each unit, the sum of the rows of ``values`` (failures, columns) that belong to its failures."""
        shape = len(self.weights), len(values)
        return sparse.csr_array((np.ones(len(values)), (self.failure_units, np.arange(len(values)))), shape) @ values

    def over_spells(self, by_jump: Array) -> Array:
        """For each spell, the sum of ``by_jump`` over the jumps at which it is at risk."""
        totals = _running_totals(by_jump)
        if not self.first.any():
            return totals.astype(float)[self.last]
        return (totals[self.last] - totals[self.first]).astype(float)

    def at_risk(self, by_spell: Array) -> Array:
        """For each jump, the sum of ``by_spell`` over the spells that are at risk at it."""
        size = len(self.deaths) + 1
        leaving: Array = np.bincount(self.last, by_spell, size)
        if self.first.any():
            leaving = leaving.astype(np.longdouble) - np.bincount(self.first, by_spell, size)
        return _running_totals(leaving[:0:-1])[:0:-1].astype(float)
