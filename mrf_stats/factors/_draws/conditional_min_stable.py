"""Exact draws from a min-stable factor, given that its members outlived their times except in the failures it caused.

The driver's jumps form a Poisson process, of which survival keeps those that hit nobody too early. The failures add
one jump for each block of a random partition (Dombry, Éyi-Minko and Ribatet, 2013, for max-stable processes). A jump
of size u at the time s gives the hazard the slope u weight(s) in warp(t), and y(s) is the load at the point seen.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ..._core.types import Array
from ..._numerics.arrays import by_blocks, distinct_rows
from ..._numerics.draws import choose, exponential
from ..._numerics.logspace import log_sum
from .._base import Events
from .shared_causes import draw_block_sizes

# The edges of an envelope's cells, as shares of the way from a block's first failure back to time 0.
_SHARES_BACK = np.concatenate([[0.0], np.geomspace(1e-18, 1e-2, 160, endpoint=False), np.linspace(1e-2, 1, 200)])


class Kernel(Protocol):
    """What these draws need to know of a min-stable term, whose methods say what each is."""

    loadings: Array
    has_pole: bool

    def warp(self, t: Array) -> Array: ...

    def unwarp(self, warped: Array) -> Array: ...

    def propose(self, rng: np.random.Generator, exposed: Array, now: Array) -> tuple[Array, Array]: ...

    def load_before(self, z: Array, end: float, distances: Array) -> Array: ...

    def log_jump_weight(self, s: Array) -> Array: ...

    def jump_rule(self, order: int) -> tuple[Array, Array]: ...

    def log_block_weights(self, seen: Events) -> Array: ...


class _SlopeJumps(NamedTuple):
    """Some jumps, by their warped times and the slopes that they give the hazard."""

    warped_times: Array
    slopes: Array


def _blocks(rng: np.random.Generator, term: Kernel, seen: Events, causes: Array) -> Iterator[tuple[int, int, Array]]:
    """Each kind of block of failures that is drawn: its first member to fail, its size, and the scenarios with it."""
    if not causes.any():
        return
    log_weights = term.log_block_weights(seen)
    latest_first = np.argsort(-seen.rank[0], kind="stable")
    sizes = np.zeros(causes.shape, np.intp)
    first_scenarios, pattern = distinct_rows(causes.T)
    for number, is_caused in enumerate(causes.T[first_scenarios]):
        failures, scenarios = latest_first[is_caused[latest_first]], np.flatnonzero(pattern == number)
        sizes[np.ix_(failures, scenarios)] = draw_block_sizes(rng, log_weights[failures], len(scenarios))
    for head, row in enumerate(sizes):
        for size in np.unique(row[row > 0]).tolist():
            yield head, size, np.flatnonzero(row == size)


def _until_accepted(attempt: Callable[[int], tuple[_SlopeJumps, Array]], n: int) -> _SlopeJumps:
    """n jumps by rejection, where ``attempt`` makes a number of proposals and marks those that are accepted."""
    kept, count, tries = [], 0, n
    while count < n:
        jumps, is_accepted = attempt(tries)
        kept.append(np.array(jumps)[:, is_accepted])
        count += is_accepted.sum()
        tries = tries if is_accepted.sum() < n - count else max(2 * (n - count), 1)
    return _SlopeJumps(*np.hstack(kept)[:, :n])


def _jumps_behind_block(rng: np.random.Generator, term: Kernel, z: Array, head: int, size: int, n: int) -> _SlopeJumps:
    """n jumps with a density in proportion to (u weight(s))^size exp(-u y(s)) nu(du) ds, for s before z[head].

    That rises with s, so its values at the ends of small cells give an envelope. u is a node of a quadrature rule.
    """
    log_sizes, log_rates = term.jump_rule(size)
    jump_sizes = np.exp(log_sizes)

    def log_densities(distances: Array) -> Array:
        """At the times s = z[head] - distances, for each node u."""
        log_slopes = term.log_jump_weight(z[head] - distances)[:, None] + log_sizes
        return log_rates + size * log_slopes - term.load_before(z, z[head], distances)[:, None] * jump_sizes

    edges = z[head] * _SHARES_BACK
    log_envelope = log_sum(log_densities(edges[:-1]))
    log_masses = log_envelope + np.log(np.diff(edges))
    chances = np.exp(log_masses - log_sum(log_masses))

    def attempt(tries: int) -> tuple[_SlopeJumps, Array]:
        cells = rng.choice(len(chances), tries, p=chances / chances.sum())
        distances = rng.uniform(edges[cells], edges[cells + 1])

        def node_and_log_density(rows: slice) -> Array:
            by_node = log_densities(distances[rows])
            return np.column_stack([choose(rng, by_node), log_sum(by_node)])

        nodes, log_density = by_blocks(node_and_log_density, tries, len(jump_sizes) + len(z)).T
        s = z[head] - distances
        slopes = np.exp(log_sizes[nodes.astype(np.intp)] + term.log_jump_weight(s))
        return _SlopeJumps(term.warp(s), slopes), exponential(rng, tries) > log_envelope[cells] - log_density

    return _until_accepted(attempt, n)


def _jumps_at_pole(rng: np.random.Generator, term: Kernel, z: Array, head: int, n: int) -> _SlopeJumps:
    """n jumps behind a lone failure at the latest time, where untempered sizes leave the density without an envelope.

    They are the jumps that hit the member ``head`` then, and are accepted if they spare all the others.
    """
    others = np.arange(len(z)) != head

    def attempt(tries: int) -> tuple[_SlopeJumps, Array]:
        jumps = _SlopeJumps(*term.propose(rng, np.full(tries, term.loadings[head]), np.full(tries, z[head])))
        hazards = term.loadings[others] @ np.maximum(term.warp(z[others, None]) - jumps.warped_times, 0) * jumps.slopes
        return jumps, (jumps.slopes > 0) & (exponential(rng, tries) > hazards)

    return _until_accepted(attempt, n)


def lower_by_causes(rng: np.random.Generator, term: Kernel, seen: Events, causes: Array, times: Array) -> None:
    """Lower the killing ``times`` (members, scenarios) by the jumps behind the failures that ``causes`` marks."""
    z = seen.z[0]
    for head, size, scenarios in _blocks(rng, term, seen, causes):
        if term.has_pole and z[head] == z.max():
            jumps = _jumps_at_pole(rng, term, z, head, len(scenarios))
        else:
            jumps = _jumps_behind_block(rng, term, z, head, size, len(scenarios))
        waits = exponential(rng, (len(z), len(scenarios))) / (term.loadings[:, None] * jumps.slopes)
        hits = term.unwarp(np.maximum(term.warp(z)[:, None], jumps.warped_times) + waits)
        times[:, scenarios] = np.minimum(times[:, scenarios], np.maximum(hits, z[:, None]))
