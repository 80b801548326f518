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

_RARE_HAZARD = 0.25  # below this hazard, the hits cost less than a draw for everyone
_SPARSE_FRACTION = 1 / 16  # below this fraction of a boolean array, indices cost less than a pass over all of it


def weighted_counts(weights: Array, failed: Array) -> Array:
    """The sum of the failed components' weights in each scenario; ``failed`` has shape (dim, n)."""
    if np.count_nonzero(failed) > _SPARSE_FRACTION * failed.size:
        return np.einsum("i,in->n", weights, failed)  # BLAS would round by its thread count
    n = failed.shape[1]
    cells = np.flatnonzero(failed)
    components = cells // n
    scenarios = cells - components * n
    return np.bincount(scenarios, weights.take(components), n).astype(float)


def _mark_failed(failed: Array, members: Array, scenarios: Array, is_hit: Array) -> None:
    """Set ``failed[members[i], scenarios[k]]`` to True wherever ``is_hit[i, k]`` is."""
    n = failed.shape[1]
    if len(scenarios) < _SPARSE_FRACTION * n:
        failed.ravel()[np.compress(is_hit.ravel(), members[:, None] * n + scenarios)] = True
    else:
        in_all_scenarios = np.zeros((len(members), n), bool)
        in_all_scenarios[:, scenarios] = is_hit
        failed[members] |= in_all_scenarios


class _PrivateHits:
    """Marks independent failures, where component i fails with the probability 1 - exp(-hazards[i])."""

    def __init__(self, hazards: Array) -> None:
        self._hazards = hazards
        self._rare = np.flatnonzero(hazards < _RARE_HAZARD)
        self._common = np.flatnonzero(hazards >= _RARE_HAZARD)

    def __call__(self, rng: np.random.Generator, failed: Array) -> None:
        """Mark rare failures by scattering Poisson hits over the n scenarios, and common ones by a uniform each."""
        n = failed.shape[1]
        hit_counts = rng.poisson(self._hazards[self._rare] * n)
        row_starts = np.repeat(self._rare * n, hit_counts)
        failed.ravel()[row_starts + rng.integers(n, size=len(row_starts))] = True
        failed[self._common] |= rng.random((len(self._common), n)) < -np.expm1(-self._hazards[self._common, None])


class _FatalHits:
    """Marks the victims of one shared shock: the members by whose horizon, in ``z``, it has come."""

    def __init__(self, shock: SingleShock, z: Array) -> None:
        self._members = shock.members
        self._hazards = shock.rates[0] * shock.time_scale._cumulative(z)[:, None]

    def __call__(self, rng: np.random.Generator, failed: Array) -> None:
        """Draw a unit exponential for each scenario, and mark the members whose cumulative hazard exceeds it."""
        arrivals = exponential(rng, failed.shape[1])
        scenarios = np.flatnonzero(arrivals < self._hazards.max())
        _mark_failed(failed, self._members, scenarios, arrivals[scenarios] < self._hazards)


class _FactorHits:
    """Marks the victims of any term by its members' horizons ``z``.

    If the term has a random *level*, then given that level its members have the independent hazards level * multiples.
    """

    def __init__(self, term: Term, z: Array) -> None:
        self._term = term
        self._z = z[:, None]
        level_and_multiples = term.level(z)
        self._level = level_and_multiples[0] if level_and_multiples else None
        self._multiples = level_and_multiples[1] if level_and_multiples else term.loadings
        self._victim_sampler = AliasSampler(np.clip(self._multiples, TINY, HUGE))

    def __call__(self, rng: np.random.Generator, failed: Array) -> None:
        """Mark the victims through the term's level if that can be drawn, and otherwise through its killing times."""
        levels = None if self._level is None else self._level.sample(rng, failed.shape[1])
        if levels is None:
            self._mark_by_times(rng, failed)
        else:
            self._mark_by_levels(rng, failed, levels)

    def _mark_by_times(self, rng: np.random.Generator, failed: Array) -> None:
        """Set ``failed`` (components, draws) where this factor's drawn killing time comes by the member's horizon."""
        times = np.repeat(np.nextafter(self._z, np.inf), failed.shape[1], axis=1)
        self._term.lower_to_sample(rng, times)
        failed[self._term.members] |= times <= self._z

    def _mark_by_levels(self, rng: np.random.Generator, failed: Array, levels: Array) -> None:
        """Set ``failed`` (components, draws) where this factor kills, given its random value in each draw, ``levels``.

        Member i then has the cumulative hazard level * multiples[i]. Where these are small, a Poisson number of hits is
        spread over the members; otherwise each member gets its own exponential threshold.
        """
        members = self._term.members
        n = failed.shape[1]
        expected_hits = levels * self._multiples.sum()
        is_rare = expected_hits < _RARE_HAZARD * len(members)
        hit_scenarios = np.repeat(np.arange(n), rng.poisson(np.where(is_rare, expected_hits, 0.0)))
        victims = self._victim_sampler(rng, len(hit_scenarios))
        failed.ravel()[(members * n).take(victims) + hit_scenarios] = True

        common = np.flatnonzero(~is_rare)
        thresholds = exponential(rng, (len(members), len(common)))
        _mark_failed(failed, members, common, thresholds < self._multiples[:, None] * levels[common])


class HorizonSampler:
    """Draws, for the terms of a factor law, which components have failed by the one point ``z``."""

    def __init__(self, terms: Sequence[Term], z: Array) -> None:
        self.z = z.copy()
        self._markers: list[Marker] = []
        private_hazards = np.zeros(len(z))
        for term in terms:
            members = term.members
            if len(term.dependent_sets()) > len(members):  # so many shocks that their joint sampler is quicker
                self._markers.append(_FactorHits(term, z[members]))
                continue
            for time_scale, rates in term.private_parts():
                private_hazards[members] += np.where(rates > 0, rates * time_scale._cumulative(z[members]), 0.0)
            for part in term.split():
                if isinstance(part, SingleShock):
                    self._markers.append(_FatalHits(part, z[part.members]))
                else:
                    self._markers.append(_FactorHits(part, z[part.members]))
        self._markers.append(_PrivateHits(private_hazards))

    def __call__(self, rng: np.random.Generator, n: int) -> Array:
        """Whether each component has failed in each of n scenarios, of shape (dim, n)."""
        failed = np.zeros((len(self.z), n), bool)
        for mark in self._markers:
            mark(rng, failed)
        return failed
