"""Fatal shocks, which kill all their members at once."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._core.checks import NON_NEGATIVE
from .._core.parameters import bounded
from .._core.types import Array
from .._hazards.base import LOMAX, CumulativeHazard
from .._levy.measures import Atoms
from .._numerics.arrays import row_sums
from .._numerics.logspace import log1mexp
from ._atoms import exposure_intervals
from ._base import (
    EqualLoadingJumps,
    Events,
    Factor,
    LevelMixture,
    MemorylessTerm,
    ParetoShapes,
    PoissonAtoms,
    Shock,
    Term,
)
from ._draws.conditional import draw_shocks
from ._draws.shocks import ShockSampler
from ._jumps import FATAL_LOG_SIZE

_FATAL_JUMPS = Atoms(np.array([FATAL_LOG_SIZE]), np.zeros(1))  # they come at the rate 1, and kill everyone

# numpy reduces short rows slowly, so a loop over the columns takes over for few columns and many points.
_MOST_LOOPED_COLUMNS = 24
_FEWEST_LOOPED_POINTS = 64


@dataclass(frozen=True)
class ComonotonicShock(Factor):
    r"""A fatal shock at a time with a Lomax distribution, which is the comonotonic factor of `MRFPareto`.

    Its loadings are 0 or 1, and its term is :math:`\xi \log(1 + \max_i z_i)`.

    Parameters
    ----------
    shape : float
        The non-negative shape :math:`\xi` of the Lomax distribution.

    Examples
    --------
    >>> from mrf_stats import FactorModel, factors
    >>> float(FactorModel(2, factors.ComonotonicShock(2.0)).sf([1.0, 0.5]))
    0.25
    """

    shape: float = bounded(NON_NEGATIVE)

    _is_fatal = True
    _sets_time_unit = False

    def _wire(self, members: Array, loadings: Array) -> list[Term | Shock]:
        return [Shock(LOMAX, self.shape, members)]


class ShockMatches(NamedTuple):
    """The pairs of an event and a shock that can cause it, as three arrays with an entry for each pair."""

    point: Array
    member: Array  # the event's lowest-numbered member
    shock: Array


class EventRateSlopes(NamedTuple):
    """The derivatives of the events' log rates in the rates of the shocks that can cause them, as a sparse table."""

    point: Array
    member: Array  # the event's lowest-numbered member
    place: Array  # of the shock's rate, among the private rates followed by the shared ones
    slope: Array


class ShockSets:
    """The member ``sets`` of many shocks among ``width`` components, laid end to end in ``flat``."""

    def __init__(self, sets: list[Array], width: int) -> None:
        self.sets = sets
        self.width = width
        self.sizes = np.array([len(members) for members in sets], dtype=np.intp)
        self.flat = np.concatenate([np.empty(0, np.intp), *sets])
        self.starts = np.cumsum(self.sizes) - self.sizes

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """A matrix of shape (shocks, width), with a 1 at each shock's members."""
        offsets = np.append(self.starts, len(self.flat))
        return sparse.csr_array((np.ones(len(self.flat)), self.flat, offsets), shape=(len(self.sets), self.width))

    def latest(self, values: Array) -> Array:
        """The largest of the ``values`` (points, width) among each shock's members, of shape (points, shocks)."""
        if len(self.flat) > _MOST_LOOPED_COLUMNS or len(values) < _FEWEST_LOOPED_POINTS:
            return np.maximum.reduceat(values[:, self.flat], self.starts, axis=1)
        latest = np.empty((len(self.sets), len(values)), values.dtype)
        for row, members in zip(latest, self.sets):
            np.maximum(values[:, members[0]], values[:, members[-1]], out=row)
            for member in members[1:-1]:
                np.maximum(row, values[:, member], out=row)
        return latest.T

    def matches(self, events: Events) -> ShockMatches:
        """The events that each shock can cause: those that consist of exactly the last of its members to fail."""
        # The largest key is that of the highest rank and, within it, of the lowest-numbered member.
        key = self.latest(events.rank * self.width + np.arange(self.width - 1, -1, -1))
        last_rank = key // self.width
        leader = self.width - 1 - key % self.width
        rows = np.arange(len(key))[:, None]
        event_size = events.size[rows, leader]
        is_match = events.observed[rows, leader]
        with_ties = np.flatnonzero((event_size > 1).any(1))
        if len(with_ties):  # a shock causes a tie only if all of the tie are its members
            is_last = events.rank[with_ties][:, self.flat] == np.repeat(last_rank[with_ties], self.sizes, axis=1)
            last_counts = np.add.reduceat(is_last, self.starts, axis=1, dtype=np.intp)
            is_match[with_ties] &= last_counts == event_size[with_ties]
        point, shock = np.nonzero(is_match)
        return ShockMatches(point, leader[point, shock], shock)


class Shocks(MemorylessTerm):
    """All the fatal shocks on one time scale H: a private rate per member, and any shared shocks.

    -log sf = sum of private_i * H(z_i) + sum of rates_j * H(the largest z among shared shock j's members).
    The loadings are 1, unless covariates multiply the private rates.
    """

    def __init__(self, time_scale: CumulativeHazard, shocks: list[Shock]) -> None:
        members = np.unique(np.concatenate([shock.members for shock in shocks]))
        size = len(members)
        super().__init__(members, np.ones(size))
        self._set_time_scale(time_scale)

        private = [shock for shock in shocks if len(shock.members) == 1]
        private_places = np.searchsorted(members, [shock.members[0] for shock in private])
        self.private = np.bincount(private_places, [shock.rate for shock in private], size).astype(float)

        shared = [shock for shock in shocks if len(shock.members) > 1]
        self.rates = np.array([shock.rate for shock in shared])
        self.shared = ShockSets([np.searchsorted(members, shock.members) for shock in shared], size)

        # Each shock, with the place of its rate among ``private`` followed by ``rates``.
        self.rate_places = [*zip(private, private_places.tolist()), *zip(shared, range(size, size + len(shared)))]
        self.can_tie = self.needs_order = bool(shared)
        self.draw_passes = len(shared)

    def hazard(self, z: Array) -> Array:
        """The sum over the shocks of the rate times H(the largest z among the shock's members), for each row of z."""
        readings = self.time_scale._cumulative(z)
        total = row_sums(readings, self.private * self.loadings)
        if self.can_tie:
            total += np.dot(self.shared.latest(readings), self.rates)
        if self.min_stable:
            return total
        return np.where(np.isnan(total), np.inf, total)  # NaN is a rate of 0 times a time scale that has reached inf

    def log_event_rates(self, events: Events) -> Array:
        """The log of the total rate of the shocks that can cause each event, at its lowest-numbered member."""
        rates = self.private * self.loadings * (events.size == 1)
        if self.can_tie:
            point, member, shock = self.shared.matches(events)
            cells = point * rates.shape[1] + member
            rates += np.bincount(cells, self.rates[shock], rates.size).reshape(rates.shape)
        return np.where(rates > 0, np.log(rates) + self.time_scale._log_rate(events.z), -np.inf)

    def rate_scores(self, events: Events, log_adjoints: Array) -> tuple[Array, EventRateSlopes]:
        """The log density's derivatives in the private and then the shared rates, and each event's part in them.

        ``log_adjoints`` are the logs of its derivatives in the events' rates. A shock's score is the sum of
        adjoint * H' over the events that it can cause, less H at the last of its members' times.
        """
        slopes = np.exp(log_adjoints + self.time_scale._log_rate(events.z))
        readings = self.time_scale._cumulative(events.z)
        private_slopes = np.where((events.size == 1) & (log_adjoints > -np.inf), slopes, 0.0)
        point, member = np.nonzero(private_slopes)
        tables = [EventRateSlopes(point, member, member, private_slopes[point, member])]
        scores = private_slopes - readings
        if self.can_tie:
            point, member, shock = self.shared.matches(events)
            shared = EventRateSlopes(point, member, len(self.members) + shock, slopes[point, member])
            tables.append(shared)
            scores = np.hstack([scores, -self.shared.latest(readings)])
            scores[point, shared.place] += shared.slope
        return scores, EventRateSlopes(*map(np.concatenate, zip(*tables)))

    @cached_property
    def _sampler(self) -> ShockSampler:
        return ShockSampler(self.private, self.shared.sets, self.rates)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return self.time_scale._inverse(self._sampler(rng, n))

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array:
        return draw_shocks(rng, self.time_scale, self._every_shock(), seen, causes)

    def dependent_sets(self) -> list[tuple[Array, Array]]:
        """The components of each shared shock, with loadings of 1."""
        return [(self.members[places], np.ones(len(places))) for places in self.shared.sets]

    def private_parts(self) -> list[tuple[CumulativeHazard, Array]]:
        return [(self.time_scale, self.private)]

    def shared_unit_hazards(self) -> Array:
        """For each member, H(1) times the total rate of the shared shocks on it."""
        return self.time_scale._cumulative(np.ones(1)) * (self.shared.incidence.T @ self.rates)

    def joint_rates(self) -> Array:
        """Entry (i, k) is the total rate of the shared shocks on both i and k; a 1 by 1 zero if there are no such."""
        if not self.can_tie:
            return np.zeros((1, 1))
        incidence = self.shared.incidence
        return (incidence.T @ incidence.multiply(self.rates[:, None])).toarray()

    def _every_shock(self) -> list[tuple[Array, float]]:
        """For each shock, unshared ones first, the positions of its victims among ``members``, and its rate."""
        with_private = np.flatnonzero(self.private)
        private = zip(with_private[:, None], self.private[with_private].tolist())
        return [*private, *zip(self.shared.sets, self.rates.tolist())]

    def shocks_at(self, t: float) -> list[tuple[Array, float]]:
        """The components of each shock, private ones included, and its rate times H'(t)."""
        speed = np.exp(self.time_scale._log_rate(np.array([t]))[0])
        return [(self.members[places], rate * speed) for places, rate in self._every_shock()]

    def along(self, direction: Array) -> list[tuple[CumulativeHazard, float]] | None:
        """t -> hazard(t * direction) as time scales and weights; None if H has no form at other speeds.

        Each shock runs at the largest speed that ``direction`` gives one of its members.
        """
        if self.min_stable or self.time_scale._sped_up(1.0) is None:
            return super().along(direction)
        parts = (
            (self.time_scale._sped_up(float(direction[places].max())), rate) for places, rate in self._every_shock()
        )
        return [(time_scale, rate) for time_scale, rate in parts if time_scale]

    def pareto_shapes(self) -> ParetoShapes | None:
        """No frailty and the total of the shared rates, if H(t) is log(1 + t); otherwise None."""
        return ParetoShapes(0.0, self.rates.sum()) if self.time_scale == LOMAX else None

    def split(self) -> list[Term]:
        """The shared shocks alone, as one term for each distinct member set."""
        rate_by_set: dict[bytes, float] = {}
        for places, rate in zip(self.shared.sets, self.rates):
            key = places.tobytes()
            rate_by_set[key] = rate_by_set.get(key, 0.0) + rate
        return [
            SingleShock(self.time_scale, [Shock(self.time_scale, rate, self.members[np.frombuffer(key, np.intp)])])
            for key, rate in rate_by_set.items()
        ]

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms:
        """An atom for each shock and each interval between the bounds in which it would kill no known survivor."""
        start, end, spared, exposed = exposure_intervals(low, high)
        kills = np.vstack([np.eye(len(low), dtype=bool), self.shared.incidence.toarray() > 0])  # (shocks, members)
        lengths = self.time_scale._cumulative(end) - self.time_scale._cumulative(start)
        rates = np.outer(lengths, np.append(self.private, self.rates))
        kills_a_survivor = spared @ kills.T
        interval, shock = np.nonzero((rates > 0) & ~kills_a_survivor)
        log_hazards = np.where(kills[shock] & exposed[interval], FATAL_LOG_SIZE, -np.inf)
        return PoissonAtoms(np.log(rates[interval, shock]), log_hazards)


class SingleShock(Shocks):
    """One shared shock, on which failure counts can condition."""

    is_fatal = True

    def scenarios(self, low: Array, high: Array, order: int) -> LevelMixture:
        """The mixture over the interval in which the shock comes, between the largest ``low`` and the later ``high``.

        A level is the start of an interval, so the shock kills the members whose ``high`` lies beyond it.
        """
        starts = np.unique(np.append(high[high > low.max()], low.max()))
        hazards = self.rates[0] * self.time_scale._cumulative(starts)
        log_bounded = np.where(hazards[:-1] < np.inf, -hazards[:-1] + log1mexp(-np.diff(hazards)), -np.inf)
        return LevelMixture(np.append(log_bounded, -hazards[-1]), starts, high)

    def death_process(self, z: Array) -> EqualLoadingJumps:
        """The shock as a Poisson process of fatal jumps at the rate 1, up to the times rate * H(z)."""
        return EqualLoadingJumps(_FATAL_JUMPS, 1.0, self.rates[0] * self.time_scale._cumulative(z))
