"""The model's hazards of a row's first failure, in all and by cause, which competing risks let the data estimate."""

import numpy as np

from ..._core.observations import Observations
from ..._core.types import Array
from ..._transforms.transformed_law import TransformedLaw

_DATA_NODES = 200  # quantiles of the first failures in the grid of times; more cost time and gain accuracy
_MARGIN_HAZARDS = np.geomspace(1e-6, 30, 60)  # the model's own nodes, which reach beyond the data at both ends
_STEP = 1e-4  # of the distance between two nodes, for a one-sided derivative


def _grid(model: TransformedLaw, times: Array) -> Array:
    """Sorted, finite nodes for integrals over time: quantiles of the known ``times``, and of the first component."""
    known = times[~np.isnan(times)]
    from_data = np.quantile(known, np.linspace(0, 1, _DATA_NODES)) if len(known) else known
    margin = model.restrict([0])
    from_model = margin.transform.backward(margin.law.margin(0)._inverse(_MARGIN_HAZARDS)[:, None])
    nodes = np.append(from_data, from_model)
    return np.unique(nodes[np.isfinite(nodes)])


class FirstFailures:
    """Each row's first failure or end of watch, and the model's cumulative hazards until then.

    With S the joint survival function, the first failure has the cumulative hazard L(t) = -log S(t, ..., t). The
    cause-specific hazard of component i, which counts its failures alone or in a tie while all others live, is the
    integral of the derivative of -log S in x_i, taken from the right.

    By row, ``times`` is the least value (NaN if unusable), ``entries`` is when all components were under watch, and
    ``causes`` (rows, components) marks those that failed at that least value.
    """

    def __init__(self, model: TransformedLaw, data: Observations) -> None:
        self._model = model
        self.times = np.where(data.missing.any(1), np.nan, data.x.min(1))
        self.entries = np.full(len(self.times), -np.inf) if data.entry is None else data.entry.max(1)
        self.times[self.times < self.entries] = np.nan  # it ended before all were under watch
        self.causes = data.failed & (data.x == self.times[:, None])

        nodes = _grid(model, self.times)
        totals = self.total_hazard(nodes)
        self._nodes = nodes[totals < np.inf]
        self._total_at_nodes = totals[totals < np.inf]

    def total_hazard(self, times: Array) -> Array:
        """The cumulative hazard of the first failure, -log S(t, ..., t), at each time t."""
        return -self._model.logsf(np.repeat(times[:, None], self._model.law.dim, axis=1))

    def _cause_at_nodes(self, i: int) -> Array:
        """The cause-specific cumulative hazard of component i at the nodes of the grid of times.

        Each gap between nodes adds its increment of the first failure's cumulative hazard, times the share of that
        hazard that i has in the gap's middle.
        """
        middles = (self._nodes[1:] + self._nodes[:-1]) / 2
        steps = _STEP * np.diff(self._nodes)
        points = np.repeat(middles[:, None], self._model.law.dim, axis=1)
        points[:, i] += steps
        at_middles = self.total_hazard(middles)
        cause_increments = -self._model.logsf(points) - at_middles
        total_increments = self.total_hazard(middles + steps) - at_middles
        shares = np.clip(np.nan_to_num(cause_increments / total_increments), 0, 1)
        return np.cumsum(np.diff(self._total_at_nodes, prepend=0) * np.append(shares[0], shares))

    def cause_hazard(self, i: int, times: Array) -> Array:
        """The cause-specific cumulative hazard of component i at each time, interpolated in the total hazard."""
        totals = self.total_hazard(times)
        return np.interp(totals, np.append(0, self._total_at_nodes), np.append(0, self._cause_at_nodes(i)))

    def cause_quantiles(self, i: int, hazards: Array) -> Array:
        """The times at which the cause-specific hazard of component i reaches these values; NaN beyond the nodes."""
        return np.interp(hazards, self._cause_at_nodes(i), self._nodes, right=np.nan)
