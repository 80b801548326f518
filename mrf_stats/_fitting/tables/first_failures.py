"""The model's hazards of a row's first failure, in all and by cause, which competing risks let the data estimate."""

import numpy as np

from ..._core.observations import Observations
from ..._core.types import Array
from ..._transforms.transformed_law import TransformedLaw

_DATA_NODES = 200
_MARGIN_HAZARDS = np.geomspace(1e-6, 30, 60)  # the model's own nodes, which reach beyond the data at both ends
_STEP = 1e-4  # of the distance between two nodes, for a one-sided derivative


class FirstFailures:
    """Each row's first failure or end of watch, and the model's cumulative hazards until then.

    With S the joint survival function, the first failure has the cumulative hazard L(t) = -log S(t, ..., t). The
    cause-specific hazard of component i, which counts its failures alone or in a tie while all others live, is the
    integral of the derivative of -log S in x_i, taken from the right.
    """

    def __init__(self, model: TransformedLaw, data: Observations) -> None:
        self._model = model
        self.times = np.where(data.missing.any(1), np.nan, data.x.min(1))
        self.entries = np.full(len(self.times), -np.inf) if data.entry is None else data.entry.max(1)
        self.times[self.times < self.entries] = np.nan  # it ended before all were under watch
        self.causes = data.failed & (data.x == self.times[:, None])

        known = self.times[~np.isnan(self.times)]
        own = np.quantile(known, np.linspace(0, 1, _DATA_NODES)) if len(known) else known
        first = model.restrict([0])
        nodes = np.append(own, first.transform.backward(first.law.margin(0)._inverse(_MARGIN_HAZARDS)[:, None]))
        nodes = np.unique(nodes[np.isfinite(nodes)])
        totals = self.total_hazard(nodes)
        self._nodes, self._totals = nodes[totals < np.inf], totals[totals < np.inf]

    def total_hazard(self, times: Array) -> Array:
        """L(t) at each time."""
        return -self._model.logsf(np.repeat(times[:, None], self._model.law.dim, axis=1))

    def _cause_at_nodes(self, i: int) -> Array:
        """The cause-specific hazard of component i at the nodes, from its share of L in the middle of each gap."""
        middles, steps = (self._nodes[1:] + self._nodes[:-1]) / 2, _STEP * np.diff(self._nodes)
        points = np.repeat(middles[:, None], self._model.law.dim, axis=1)
        points[:, i] += steps
        base = self.total_hazard(middles)
        shares = (-self._model.logsf(points) - base) / (self.total_hazard(middles + steps) - base)
        shares = np.clip(np.nan_to_num(shares), 0, 1)
        return np.cumsum(np.diff(self._totals, prepend=0) * np.append(shares[0], shares))

    def cause_hazard(self, i: int, times: Array) -> Array:
        """The cause-specific cumulative hazard of component i at each time."""
        return np.interp(self.total_hazard(times), np.append(0, self._totals), np.append(0, self._cause_at_nodes(i)))

    def cause_quantiles(self, i: int, hazards: Array) -> Array:
        """The times at which that hazard reaches these values; NaN where it never does."""
        return np.interp(hazards, self._cause_at_nodes(i), self._nodes, right=np.nan)
