"""Tables drawn from a fitted model, and then censored, rounded and left with gaps as the data were."""

import numpy as np

from ..._core import limits
from ..._core.observations import Observations
from ..._core.types import Array
from ..._transforms.transformed_law import TransformedLaw
from .censoring import Censoring
from .kaplan_meier import KaplanMeier


def _on_observed_values(model: TransformedLaw, z: Array, data: Observations) -> Array:
    """Draws given the data's own margins, which keeps the ties among their ranks."""
    x = np.empty(z.shape)
    for i in range(data.dim):
        margin = KaplanMeier(data.x[:, i], data.failed[:, i], data.weights)
        steps = np.searchsorted(margin.hazard[:-1], model.law.margin(i)._cumulative(z[:, i]))
        x[:, i] = np.append(margin.times, np.inf)[steps]
    return x


def _at_rounded_failures(ends: Array, x: Array, rounded: Array) -> Array:
    """The ends of watch, with each one that a failure set recorded as that failure is."""
    recorded = ends
    for exact, coarse in zip(x.T, rounded.T):
        recorded = np.where(ends == exact[:, None], coarse[:, None], recorded)
    return recorded


def simulate(model: TransformedLaw, censoring: Censoring, by_ranks: bool, rng: np.random.Generator) -> Observations:
    """As many rows as the data of ``censoring`` have, censored, rounded and missing in the same way."""
    data = censoring.data
    limits.require(data.weights.sum() * data.dim, limits.DENSE_CELLS, "The size of one resample", "use conf_int()")
    rows = np.repeat(np.arange(len(data.x)), np.diff(np.round(np.cumsum(data.weights)), prepend=0).astype(np.intp))
    z = model.law.sample(rng, len(rows)).T
    x = _on_observed_values(model, z, data) if by_ranks else model.transform.backward(z)
    ends = censoring.ends(x, rows, rng)
    missing, censored = np.isnan(data.x[rows]), (x > ends) | (x == np.inf)
    if data.resolution is not None and not by_ranks:
        rounded = np.where(data.resolution > 0, np.round(x / data.resolution) * data.resolution, x)
        ends = _at_rounded_failures(ends, x, rounded)
        x = rounded
    x = np.where(censored, np.where(ends < np.inf, ends, np.nanmax(data.x, axis=0)), x)
    return Observations.of_values(
        np.where(missing, np.nan, x), censored, np.ones(len(rows)), data.resolution, data.names
    )
