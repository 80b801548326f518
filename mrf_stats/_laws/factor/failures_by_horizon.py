"""Who has failed by one horizon, drawn without failure times.

Given the factors' levels, member i is hit a Poisson number of times, with its hazard as the mean, and fails if it is
hit at all. Where hazards are small, drawing the hits costs far less than a random number for each member.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._core.types import Array
from ..._numerics.draws import AliasSampler, exponential
from ..._numerics.logspace import HUGE, TINY
from ...factors._base import Term
from ...factors._shocks import SingleShock

Marker = Callable[[np.random.Generator, Array], None]  # sets the entries of a boolean (dim, n) array that fail

_RARE = 0.25  # below this hazard, the hits cost less than a draw for everyone
_SPARSE = 1 / 16  # below this share of a boolean array, indices cost less than a pass over all of it


def weighted_counts(weights: Array, failed: Array) -> Array:
    """The sum of the failed components' weights in each scenario; ``failed`` has shape (dim, n)."""
    if np.count_nonzero(failed) > _SPARSE * failed.size:
        return np.einsum("i,in->n", weights, failed)  # BLAS would round by its thread count
    cells, n = np.flatnonzero(failed), failed.shape[1]
    components = cells // n
    return np.bincount(cells - components * n, weights.take(components), n).astype(float)


def _mark(failed: Array, members: Array, scenarios: Array, hit: Array) -> None:
    """Enter ``hit``, which has a row for each of the members and a column for each of the scenarios."""
    n = failed.shape[1]
    if len(scenarios) < _SPARSE * n:
        failed.ravel()[np.compress(hit.ravel(), members[:, None] * n + scenarios)] = True
    else:
        spread = np.zeros((len(members), n), bool)
        spread[:, scenarios] = hit
        failed[members] |= spread


class _PrivateHits:
    """Independent failures with known hazards."""

    def __init__(self, hazards: Array) -> None:
        self._hazards = hazards
        self._rare, self._common = np.flatnonzero(hazards < _RARE), np.flatnonzero(hazards >= _RARE)

    def __call__(self, rng: np.random.Generator, failed: Array) -> None:
        n = failed.shape[1]
        cells = np.repeat(self._rare * n, rng.poisson(self._hazards[self._rare] * n))
        failed.ravel()[cells + rng.integers(n, size=len(cells))] = True
        failed[self._common] |= rng.random((len(self._common), n)) < -np.expm1(-self._hazards[self._common, None])


class _FatalHits:
    """One shared shock, which kills the members by whose horizon it has come."""

    def __init__(self, shock: SingleShock, z: Array) -> None:
        self._members, self._hazards = shock.members, shock.rates[0] * shock.time_scale._cumulative(z)[:, None]

    def __call__(self, rng: np.random.Generator, failed: Array) -> None:
        arrivals = exponential(rng, failed.shape[1])
        scenarios = np.flatnonzero(arrivals < self._hazards.max())
        _mark(failed, self._members, scenarios, arrivals[scenarios] < self._hazards)


class _FactorHits:
    """Any other factor: through its level if that can be drawn, and else through the times up to the horizon."""

    def __init__(self, term: Term, z: Array) -> None:
        self._term, self._z = term, z[:, None]
        found = term.level(z)
        self._level = found[0] if found else None
        self._multiples = found[1] if found else term.loadings
        self._lottery = AliasSampler(np.clip(self._multiples, TINY, HUGE))

    def __call__(self, rng: np.random.Generator, failed: Array) -> None:
        members, n = self._term.members, failed.shape[1]
        if self._level is None or (levels := self._level.sample(rng, n)) is None:
            self._term.lower_to_sample(rng, times := np.repeat(np.nextafter(self._z, np.inf), n, axis=1))
            failed[members] |= times <= self._z
            return
        expected = levels * self._multiples.sum()
        is_rare = expected < _RARE * len(members)
        scenarios = np.repeat(np.arange(n), rng.poisson(np.where(is_rare, expected, 0.0)))
        failed.ravel()[(members * n).take(self._lottery(rng, len(scenarios))) + scenarios] = True
        common = np.flatnonzero(~is_rare)
        triggers = exponential(rng, (len(members), len(common)))
        _mark(failed, members, common, triggers < self._multiples[:, None] * levels[common])


class HorizonSampler:
    """Draws, for the terms of a factor law, which components have failed by ``z``."""

    def __init__(self, terms: Sequence[Term], z: Array) -> None:
        self.z, private = z.copy(), np.zeros(len(z))
        self._markers: list[Marker] = []
        for term in terms:
            if len(term.dependent_sets()) > len(term.members):  # so many shocks that their own sampler is quicker
                self._markers.append(_FactorHits(term, z[term.members]))
                continue
            for time_scale, rates in term.private_parts():
                private[term.members] += np.where(rates > 0, rates * time_scale._cumulative(z[term.members]), 0.0)
            for part in term.split():
                own = z[part.members]
                self._markers.append(_FatalHits(part, own) if isinstance(part, SingleShock) else _FactorHits(part, own))
        self._markers.append(_PrivateHits(private))

    def __call__(self, rng: np.random.Generator, n: int) -> Array:
        """A boolean array of shape (dim, n)."""
        failed = np.zeros((len(self.z), n), bool)
        for mark in self._markers:
            mark(rng, failed)
        return failed
