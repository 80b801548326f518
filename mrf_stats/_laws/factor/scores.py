"""Derivatives of a factor law's log density, at the cost of a few densities whatever the number of factors.

The density is a sum of products of the factors' weights, times sf. Given each weight's share of that sum, the
score of a factor's number is the derivative of its own gain, sum(share * weight / present weight) - hazard.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..._core.parameters import numbers_of, with_numbers
from ..._core.types import Array
from ..._numerics.differences import first_differences, second_differences
from ...factors._base import Chain, Events, Shock, Term
from ...factors._shocks import Shocks
from ...factors._wiring import Entry, gather, wire

Piece = Term | Shock


class _Varied:
    """One factor as a function of the numbers whose scores are wanted."""

    def __init__(self, entry: Entry, column: tuple[Array, Array], nodes: Array, first: int) -> None:
        self._entry, self.column, self._wanted = entry, column, np.flatnonzero(nodes[:, 0])
        self._values = np.array([number.value for number in numbers_of(entry)])
        self.point, self.places, self.nodes = self._values[self._wanted], first + self._wanted, nodes[self._wanted]

    def pieces(self, point: Array) -> list[Piece]:
        values = self._values.copy()
        values[self._wanted] = point
        return wire(with_numbers(self._entry, iter(values.tolist())), *self.column)

    def rate_slopes(self, own: Sequence[Piece]) -> Array | None:
        """If the factor is made of shocks whose rates alone vary, and linearly: their slopes (shocks, numbers)."""
        slopes = []
        for k, (near, far) in enumerate(self.nodes if all(isinstance(piece, Shock) for piece in own) else ()):
            rises = []
            for step in (near, far):
                moved = self.pieces(self.point + step * (np.arange(len(self.point)) == k))
                if len(moved) != len(own) or any(a.time_scale != b.time_scale for a, b in zip(moved, own)):
                    return None
                rises.append([(a.rate - b.rate) / step for a, b in zip(moved, own)])  # type: ignore[union-attr]
            if len(self.point) > 1 or any(abs(a - b) > 1e-9 * abs(a) for a, b in zip(*rises)):
                return None
            slopes.append(rises[0])
        return np.transpose(slopes) if slopes else None


class FactorScores:
    """The factors of a law, prepared for the scores in those numbers that have nodes."""

    def __init__(
        self,
        entries: Sequence[Entry],
        columns: Sequence[tuple[Array, Array]],
        pieces: Sequence[Sequence[Piece]],
        nodes: Array,
    ) -> None:
        self._size, self._varied, first = len(nodes), list[tuple[_Varied, Sequence[Piece]]](), 0
        self._linear: dict[int, tuple[int, float]] = {}  # by the identity of a shock: its number and slope
        for entry, column, own in zip(entries, columns, pieces):
            count = 1 if isinstance(entry, float) else len(numbers_of(entry))
            if len(column[0]) and nodes[first : first + count].any():
                varied = (
                    None if isinstance(entry, float) else _Varied(entry, column, nodes[first : first + count], first)
                )
                if varied is None:
                    self._linear[id(own[0])] = first, 1.0
                elif (slopes := varied.rate_slopes(own)) is not None:
                    self._linear |= {id(shock): (varied.places[0], slope) for shock, (slope,) in zip(own, slopes)}
                else:
                    self._varied.append((varied, own))
            first += count

    def _of_shocks(self, term: Shocks) -> sparse.csr_array | None:
        """From the rates of a block of shocks to the numbers."""
        found = [(place, *self._linear[id(shock)]) for shock, place in term.rate_places if id(shock) in self._linear]
        if not found:
            return None
        places, numbers, slopes = zip(*found)
        return sparse.csr_array((slopes, (places, numbers)), shape=(len(term.members) + len(term.rates), self._size))

    def __call__(
        self,
        terms: Sequence[Term],
        events: Events,
        log_adjoints: Array,
        chains: dict[int, Chain],
        weights: Array | None,
    ) -> tuple[Array, Array | None]:
        """``log_adjoints`` are the derivatives of the log density in each event's memoryless rate, as logs.

        With ``weights``, for a law without memory, the information follows too: there each event's term is the log
        of a sum of rates, so the Hessian is that of the gains less the squared slopes of those logs.
        """
        rows, dim = events.z.shape
        scores, information = np.zeros((rows, self._size)), np.zeros((self._size,) * 2 if weights is not None else 0)
        event_slopes: list[sparse.sparray] = []

        def by_event(row: Array, member: Array, number: Array, slope: Array, width: int) -> sparse.csr_array:
            return sparse.csr_array((slope, (row * dim + member, number)), shape=(rows * dim, width))

        for term in terms:
            if isinstance(term, Shocks) and (to_numbers := self._of_shocks(term)) is not None:
                own, (row, member, shock, slope) = term.rate_scores(
                    events.columns(term.members), log_adjoints[:, term.members]
                )
                scores += own @ to_numbers
                if weights is not None:
                    event_slopes.append(by_event(row, term.members[member], shock, slope, own.shape[1]) @ to_numbers)

        for varied, pieces in self._varied:
            gains = _Gains(varied, pieces, events, log_adjoints, chains)
            base = gains(varied.point) if np.any(varied.nodes.sum(1) != 0) or weights is not None else np.zeros(1)
            slopes = first_differences(gains, varied.point, base, varied.nodes)
            scores[:, varied.places] = slopes[:rows]
            if weights is not None:
                information[np.ix_(varied.places, varied.places)] -= gains.curvature(weights)
                row, member = (np.repeat(a, len(varied.places)) for a in gains.events)
                numbers = np.tile(varied.places, len(gains.events[0]))
                event_slopes.append(by_event(row, member, numbers, slopes[rows:].ravel(), self._size))

        if weights is not None and event_slopes:
            slopes = sum(event_slopes[1:], event_slopes[0])
            information += (slopes.T @ slopes.multiply(np.repeat(weights, dim)[:, None]).tocsr()).toarray()
        return scores, None if weights is None else information


class _Gains:
    """A factor's gain in each row as a function of its numbers, followed by its relative rate for each event."""

    def __init__(
        self, varied: _Varied, own: Sequence[Piece], events: Events, log_adjoints: Array, chains: dict[int, Chain]
    ) -> None:
        self._varied, self._events, self._log_pulls = varied, events, log_adjoints
        self._chains = [chains[id(piece)] for piece in own if id(piece) in chains]
        self._members = varied.column[0]
        self._known: dict[bytes, Array] = {}
        self._leading = (
            log_adjoints[:, self._members] > -np.inf if len(self._chains) < len(own) else np.zeros((0, 0), bool)
        )
        row, place = np.nonzero(self._leading)
        self.events = row, self._members[place]

    def curvature(self, weights: Array) -> Array:
        def total(point: Array) -> float:
            return float(self(point)[: len(weights)] @ weights)

        return second_differences(total, self._varied.point, total(self._varied.point), self._varied.nodes)

    def __call__(self, point: Array) -> Array:
        if (key := point.tobytes()) not in self._known:
            gain, rates, chains = np.zeros(len(self._log_pulls)), np.zeros(self._leading.shape), iter(self._chains)
            for term in gather(self._varied.pieces(point)):
                events = self._events.columns(term.members)
                gain -= term.hazard(events.z)
                if term.has_memory:
                    gain += term.first_order_change(events, next(chains))
                else:
                    places = np.searchsorted(self._members, term.members)
                    rates[:, places] += np.exp(term.log_event_rates(events) + self._log_pulls[:, term.members])
            own = rates[self._leading]
            self._known[key] = np.append(gain + np.bincount(self.events[0], own, len(gain)), own)
        return self._known[key]


def time_scores(terms: Sequence[Term], events: Events, log_adjoints: Array, chains: dict[int, Chain]) -> Array:
    """The derivatives of the log density in each log z."""
    scores = np.zeros(events.z.shape)
    for term in terms:
        own = events.columns(term.members)
        if term.has_memory:
            scores[:, term.members] += term.time_scores(own, chains[id(term)])
        else:
            scores[:, term.members] += term.memoryless_time_scores(own, log_adjoints[:, term.members])
    return scores
