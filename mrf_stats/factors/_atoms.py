"""The steps by which terms write their jumps between two times as `PoissonAtoms`."""

from typing import NamedTuple

import numpy as np

from .._core.types import Array
from ._base import PoissonAtoms


class ExposureIntervals(NamedTuple):
    """Consecutive intervals of time from 0, within each of which no member changes its part."""

    start: Array  # (intervals,)
    end: Array
    spared: Array  # (intervals, members): who is known to outlive the interval
    exposed: Array  # (intervals, members): whose failure in the interval would count


def exposure_intervals(low: Array, high: Array) -> ExposureIntervals:
    """Time cut at all the bounds, for members that are known to outlive ``low`` and are exposed until ``high``."""
    cuts = np.unique(np.concatenate([[0.0], low, high]))
    start, end = cuts[:-1], cuts[1:]
    spared = low >= end[:, None]
    exposed = (low <= start[:, None]) & (high >= end[:, None])
    return ExposureIntervals(start, end, spared, exposed)


def atoms_of(log_weights: Array, tilts: Array, exposures: Array, log_sizes: Array, log_rates: Array) -> PoissonAtoms:
    """An atom for each piece of time p and each jump size u, which has a rate r.

    Its rate is weights[p] r exp(-u tilts[p]), where a tilt is the total loading that the jump must spare. It gives the
    members the hazards u exposures[p], where ``exposures`` has the shape (pieces, members).
    """
    spared_hazards = np.where(tilts[:, None] > 0, tilts[:, None] * np.exp(log_sizes), 0.0)
    log_atom_rates = log_weights[:, None] + log_rates - spared_hazards
    log_hazards = np.log(exposures)[:, None, :] + log_sizes[:, None]
    return PoissonAtoms(log_atom_rates.ravel(), log_hazards.reshape(-1, exposures.shape[1]))
