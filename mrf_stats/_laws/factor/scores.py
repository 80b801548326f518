"""Derivatives of a factor law's log density, at the cost of a few densities whatever the number of factors.

The density is sf times a sum of products of the factors' weights, and a weight's *share* is the fraction of that sum
from the products that hold it. Up to a constant, a factor's *surrogate* is sum(share * weight / present weight) -
hazard, over its weights alone. It has the same first derivatives in the factor's numbers as the log density.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._core.parameters import numbers_of, with_numbers
from ..._core.types import Array
from ..._numerics.differences import first_differences, second_differences
from ...factors._base import Chain, Events, Shock, Term
from ...factors._shocks import Shocks
from ...factors._wiring import Entry, gather, wire

Piece = Term | Shock  # one of a factor's summands of -log sf

_LINEARITY_TOLERANCE = 1e-9  # the relative gap between two difference quotients up to which a rate counts as linear


class DensityAdjoints(NamedTuple):
    """What the backward pass through the density has found for a block of points."""

    # (points, dim): the log of the log density's derivative in each event's memoryless rate, at its first member.
    # It is -inf elsewhere, and where that rate is 0.
    log_adjoints: Array
    chains: dict[int, Chain]  # by ``id(term)``, the chain of each term with memory, which holds its shares


class _VariedFactor:
    """One factor as a function of those of its numbers whose scores are wanted.

    ``point`` holds their present values, ``places`` their positions among the law's numbers, and ``nodes`` their two
    offsets for differences. ``pieces`` are the factor's summands of -log sf at ``point``.
    """

    def __init__(
        self, entry: Entry, column: tuple[Array, Array], pieces: Sequence[Piece], nodes: Array, first_place: int
    ) -> None:
        self._entry = entry
        self.members, self._loadings = column
        self.pieces = pieces
        self._values = np.array([number.value for number in numbers_of(entry)])
        self._wanted = np.flatnonzero(nodes[:, 0])
        self.point = self._values[self._wanted]
        self.places = first_place + self._wanted
        self.nodes = nodes[self._wanted]

    def pieces_at(self, point: Array) -> list[Piece]:
        """The factor's summands of -log sf when its wanted numbers have the values ``point``."""
        values = self._values.copy()
        values[self._wanted] = point
        return wire(with_numbers(self._entry, iter(values.tolist())), self.members, self._loadings)

    def linear_rate_slopes(self) -> list[float] | None:
        """The derivative of each shock's rate in the one wanted number.

        None unless there is just one, the factor is made of shocks, and that number moves only their rates, linearly.
        """
        if len(self.point) != 1 or not all(isinstance(piece, Shock) for piece in self.pieces):
            return None
        quotients = []
        for offset in self.nodes[0]:
            moved = self.pieces_at(self.point + offset)
            pairs = list(zip(moved, self.pieces))
            if len(moved) != len(self.pieces) or any(new.time_scale != old.time_scale for new, old in pairs):
                return None
            quotients.append([(new.rate - old.rate) / offset for new, old in pairs])  # type: ignore[union-attr]
        if any(abs(a - b) > _LINEARITY_TOLERANCE * abs(a) for a, b in zip(*quotients)):
            return None
        return quotients[0]


class FactorScores:
    """The derivatives of a factor law's log density in its numbers.

    Factor j is ``entries[j]`` on the members and loadings ``columns[j]``, with the summands ``pieces[j]``. ``nodes``
    holds two offsets for each number, and zeros for one that is not wanted. Shocks whose rates are linear in a number
    have a formula; for any other factor, differences of its surrogate are taken.
    """

    def __init__(
        self,
        entries: Sequence[Entry],
        columns: Sequence[tuple[Array, Array]],
        pieces: Sequence[Sequence[Piece]],
        nodes: Array,
    ) -> None:
        self._number_count = len(nodes)
        self._differenced: list[_VariedFactor] = []
        self._linear: dict[int, tuple[int, float]] = {}  # by ``id(shock)``: its number's place, and its rate's slope
        first_place = 0
        for entry, column, factor_pieces in zip(entries, columns, pieces):
            count = 1 if isinstance(entry, float) else len(numbers_of(entry))
            factor_nodes = nodes[first_place : first_place + count]
            if len(column[0]) and factor_nodes.any():
                if isinstance(entry, float):
                    self._linear[id(factor_pieces[0])] = first_place, 1.0
                else:
                    self._register(_VariedFactor(entry, column, factor_pieces, factor_nodes, first_place))
            first_place += count

    def _register(self, factor: _VariedFactor) -> None:
        """Record how the log density will be differentiated in this factor's parameters.

        It is by a formula if the factor is shocks with rates linear in one parameter, and else by finite differences.
        """
        slopes = factor.linear_rate_slopes()
        if slopes is None:
            self._differenced.append(factor)
        else:
            self._linear |= {id(shock): (factor.places[0], slope) for shock, slope in zip(factor.pieces, slopes)}

    def _rate_jacobian(self, term: Shocks) -> sparse.csr_array | None:
        """The Jacobian (rates, parameters) of these shocks' rates: those on single members, and then the shared ones.

        Only rates that are linear in a parameter have entries. None if there is no such rate.
        """
        cells = [(place, *self._linear[id(shock)]) for shock, place in term.rate_places if id(shock) in self._linear]
        if not cells:
            return None
        rate_places, number_places, slopes = zip(*cells)
        shape = len(term.members) + len(term.rates), self._number_count
        return sparse.csr_array((slopes, (rate_places, number_places)), shape=shape)

    def __call__(
        self, terms: Sequence[Term], events: Events, adjoints: DensityAdjoints, weights: Array | None
    ) -> tuple[Array, Array | None]:
        """The scores, of shape (points, numbers), and the information if the points' ``weights`` are given.

        The information, minus the Hessian of the weighted sum of log densities, is valid only without memory. Each
        event then adds the log of a sum of rates, so the Hessian is that of the surrogates less the outer products of
        those logs' gradients.
        """
        scores = np.zeros((len(events.z), self._number_count))
        information = None if weights is None else _InformationSum(weights, events.z.shape[1], self._number_count)
        for term in terms:
            if isinstance(term, Shocks):
                self._add_linear_shocks(term, events, adjoints.log_adjoints, scores, information)
        for factor in self._differenced:
            _add_by_differences(factor, events, adjoints, scores, information)
        return scores, None if information is None else information.total()

    def _add_linear_shocks(
        self, term: Shocks, events: Events, log_adjoints: Array, scores: Array, information: "_InformationSum | None"
    ) -> None:
        """Add to ``scores`` (points, parameters) and ``information`` the parts from shock rates linear in a parameter.

        ``log_adjoints`` are the logs of the log density's derivatives in each event's total rate.
        """
        jacobian = self._rate_jacobian(term)
        if jacobian is None:
            return
        rate_scores, slopes = term.rate_scores(events.columns(term.members), log_adjoints[:, term.members])
        scores += rate_scores @ jacobian
        if information is not None:
            in_rates = information.event_matrix(
                slopes.point, term.members[slopes.member], slopes.place, slopes.slope, rate_scores.shape[1]
            )
            information.event_gradients.append(in_rates @ jacobian)


class _InformationSum:
    """The parts of the information of a law without memory, for points with these ``weights``, as they are gathered."""

    def __init__(self, weights: Array, dim: int, number_count: int) -> None:
        self.weights = weights
        self._dim = dim
        self.curvature = np.zeros((number_count, number_count))  # minus the Hessian of the weighted surrogates
        self.event_gradients: list[sparse.sparray] = []  # they add up to the gradients of the events' log rates

    def event_matrix(self, point: Array, member: Array, column: Array, value: Array, width: int) -> sparse.csr_array:
        """The sparse matrix of shape (points * dim, width) with each ``value`` at (point * dim + member, column)."""
        shape = len(self.weights) * self._dim, width
        return sparse.csr_array((value, (point * self._dim + member, column)), shape=shape)

    def total(self) -> Array:
        """The information: ``curvature`` plus the sum over events of weight * g g', for each log rate's gradient g."""
        if not self.event_gradients:
            return self.curvature
        gradients = sum(self.event_gradients[1:], self.event_gradients[0])
        weighted = gradients.multiply(np.repeat(self.weights, self._dim)[:, None]).tocsr()
        return self.curvature + (gradients.T @ weighted).toarray()


def _add_by_differences(
    factor: _VariedFactor, events: Events, adjoints: DensityAdjoints, scores: Array, information: _InformationSum | None
) -> None:
    """Enter one factor's columns of ``scores`` and its part of the observed ``information``, by finite differences.

    What is differenced is a cheap surrogate with the log density's gradient: the log density linearised in this
    factor's rates and cumulative hazard, with the coefficients ``adjoints``.
    """
    points = len(scores)
    places = factor.places
    surrogate = _FactorSurrogate(factor, events, adjoints)
    is_one_sided = np.any(factor.nodes.sum(1) != 0)
    # The value at the centre cancels from central differences.
    centre = surrogate(factor.point) if is_one_sided or information is not None else np.zeros(1)
    slopes = first_differences(surrogate, factor.point, centre, factor.nodes)
    scores[:, places] = slopes[:points]
    if information is not None:
        information.curvature[np.ix_(places, places)] -= surrogate.hessian(information.weights)
        gradients = information.event_matrix(
            point=np.repeat(surrogate.event_points, len(places)),
            member=np.repeat(surrogate.event_members, len(places)),
            column=np.tile(places, len(surrogate.event_points)),
            value=slopes[points:].ravel(),
            width=scores.shape[1],
        )
        information.event_gradients.append(gradients)


class _FactorSurrogate:
    """One factor's surrogate for the log density, as a function of its wanted numbers.

    If it has a part without memory, ``event_points`` and ``event_members`` list the events on its members that have a
    memoryless rate, each by its point and its first member. Otherwise they are empty.
    """

    def __init__(self, factor: _VariedFactor, events: Events, adjoints: DensityAdjoints) -> None:
        self._factor = factor
        self._events = events
        self._log_adjoints = adjoints.log_adjoints
        self._chains = [adjoints.chains[id(piece)] for piece in factor.pieces if id(piece) in adjoints.chains]
        self._cache: dict[bytes, Array] = {}
        if len(self._chains) < len(factor.pieces):
            self._has_rate = self._log_adjoints[:, factor.members] > -np.inf
        else:
            self._has_rate = np.zeros((0, 0), bool)
        self.event_points, columns = np.nonzero(self._has_rate)
        self.event_members = factor.members[columns]

    def __call__(self, numbers: Array) -> Array:
        """The surrogate at each point, followed by adjoint * the factor's memoryless rate for each listed event."""
        key = numbers.tobytes()
        if key not in self._cache:
            self._cache[key] = self._evaluate(numbers)
        return self._cache[key]

    def _evaluate(self, numbers: Array) -> Array:
        """With the factor's parameters at ``numbers``: a value for each point, followed by one for each event.

        A point's value is its log density linearised in this factor's rates and cumulative hazard, up to a constant. An
        event's is this factor's rate for it, times the log density's derivative in that rate.
        """
        surrogates = np.zeros(len(self._log_adjoints))
        relative_rates = np.zeros(self._has_rate.shape)
        chains = iter(self._chains)
        for term in gather(self._factor.pieces_at(numbers)):
            events = self._events.columns(term.members)
            surrogates -= term.hazard(events.z)
            if term.has_memory:
                surrogates += term.first_order_change(events, next(chains))
            else:
                columns = np.searchsorted(self._factor.members, term.members)
                relative_rates[:, columns] += np.exp(term.log_event_rates(events) + self._log_adjoints[:, term.members])
        by_event = relative_rates[self._has_rate]
        return np.append(surrogates + np.bincount(self.event_points, by_event, len(surrogates)), by_event)

    def hessian(self, weights: Array) -> Array:
        """The Hessian, in the wanted numbers, of the sum of the points' surrogates with these ``weights``."""

        def total(numbers: Array) -> float:
            return float(self(numbers)[: len(weights)] @ weights)

        return second_differences(total, self._factor.point, total(self._factor.point), self._factor.nodes)


def time_scores(terms: Sequence[Term], events: Events, adjoints: DensityAdjoints) -> Array:
    """The derivatives of the log density in each log z, of shape (points, dim)."""
    scores = np.zeros(events.z.shape)
    for term in terms:
        members = term.members
        term_events = events.columns(members)
        if term.has_memory:
            scores[:, members] += term.time_scores(term_events, adjoints.chains[id(term)])
        else:
            scores[:, members] += term.memoryless_time_scores(term_events, adjoints.log_adjoints[:, members])
    return scores
