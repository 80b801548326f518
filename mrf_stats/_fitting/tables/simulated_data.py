"""Tables drawn from a fitted model, and then censored, rounded and left with gaps as the data were."""

import numpy as np

from ..._core import limits
from ..._core.observations import Observations
from ..._core.types import Array
from ..._transforms.transformed_law import TransformedLaw
from .censoring import Censoring
from .kaplan_meier import KaplanMeier


def _on_observed_values(model: TransformedLaw, z: Array, data: Observations) -> Array:
    """The draws ``z`` as quantiles of the data's Kaplan-Meier margins, which keeps the ties among the data's ranks.

    A draw beyond the reach of its margin's estimate becomes infinite.
    """
    x = np.empty(z.shape)
    for i in range(data.dim):
        margin = KaplanMeier(data.x[:, i], data.failed[:, i], data.weights)
        steps = np.searchsorted(margin.hazard[:-1], model.law.margin(i)._cumulative(z[:, i]))
        x[:, i] = np.append(margin.times, np.inf)[steps]
    return x


def _at_rounded_failures(ends: Array, x: Array, rounded: Array) -> Array:
    """The censoring times ``ends``, with each that equals a draw ``x`` of its row set to that draw's rounded value."""
    recorded = ends
    for exact, coarse in zip(x.T, rounded.T):
        recorded = np.where(ends == exact[:, None], coarse[:, None], recorded)
    return recorded


def _rows_by_weight(weights: Array) -> Array:
    """Each row's index, repeated as often as its weight says. Fractions carry over from one row to the next."""
    repeats = np.diff(np.round(np.cumsum(weights)), prepend=0).astype(np.intp)
    return np.repeat(np.arange(len(weights)), repeats)


def simulate(model: TransformedLaw, censoring: Censoring, by_ranks: bool, rng: np.random.Generator) -> Observations:
    """A table drawn from the model, as large as the data of ``censoring``, and censored, rounded and missing alike."""
    data = censoring.data
    limits.require(data.weights.sum() * data.dim, limits.DENSE_CELLS, "The size of one resample", "use conf_int()")
    rows = _rows_by_weight(data.weights)
    z = model.law.sample(rng, len(rows)).T
    x = _on_observed_values(model, z, data) if by_ranks else model.transform.backward(z)
    ends = censoring.ends(x, rows, rng)
    censored = (x > ends) | (x == np.inf)
    if data.resolution is not None and not by_ranks:
        rounded = np.where(data.resolution > 0, np.round(x / data.resolution) * data.resolution, x)
        ends = _at_rounded_failures(ends, x, rounded)
        x = rounded
    last_seen = np.where(ends < np.inf, ends, np.nanmax(data.x, axis=0))  # finite even for a draw that never fails
    x = np.where(censored, last_seen, x)
    x = np.where(np.isnan(data.x[rows]), np.nan, x)
    return Observations.of_values(x, censored, np.ones(len(rows)), data.resolution, data.names)
