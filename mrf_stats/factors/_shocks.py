"""Fatal shocks, which kill all their members at once."""

from dataclasses import dataclass
from functools import cached_property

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

_CERTAIN_DEATH = Atoms(np.array([600.0]), np.zeros(1))
_FEW_COLUMNS = 24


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


class ShockSets:
    """The member sets of many shocks, laid end to end."""

    def __init__(self, sets: list[Array], width: int) -> None:
        self.sets, self.width = sets, width
        self.sizes = np.array([len(members) for members in sets], dtype=np.intp)
        self.flat = np.concatenate([np.empty(0, np.intp), *sets])
        self.starts = np.cumsum(self.sizes) - self.sizes

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """A row per shock, marking its members."""
        ends = np.append(self.starts, len(self.flat))
        return sparse.csr_array((np.ones(len(self.flat)), self.flat, ends), shape=(len(self.sets), self.width))

    def latest(self, values: Array) -> Array:
        """The largest value among each shock's members, of shape (points, shocks)."""
        if len(self.flat) > _FEW_COLUMNS or len(values) < 64:
            return np.maximum.reduceat(values[:, self.flat], self.starts, axis=1)
        latest = np.empty((len(self.sets), len(values)), values.dtype)
        for row, members in zip(latest, self.sets):  # numpy reduces short rows slowly
            np.maximum(values[:, members[0]], values[:, members[-1]], out=row)
            for member in members[1:-1]:
                np.maximum(row, values[:, member], out=row)
        return latest.T

    def matches(self, events: Events) -> tuple[Array, Array, Array]:
        """The point, the first member and the shock, wherever a shock's survivors are exactly one event."""
        key = self.latest(events.rank * self.width + np.arange(self.width - 1, -1, -1))
        rank, first = key // self.width, self.width - 1 - key % self.width
        rows = np.arange(len(key))[:, None]
        size, found = events.size[rows, first], events.observed[rows, first]
        tied = np.flatnonzero((size > 1).any(1))
        if len(tied):
            last = events.rank[tied][:, self.flat] == np.repeat(rank[tied], self.sizes, axis=1)
            found[tied] &= np.add.reduceat(last, self.starts, axis=1, dtype=np.intp) == size[tied]
        point, shock = np.nonzero(found)
        return point, first[point, shock], shock


class Shocks(MemorylessTerm):
    """All the fatal shocks on one time scale H: a private rate per member, and any shared shocks.

    -log sf = sum of private_i * H(z_i) + sum of rate_j * H(the largest z among shock j's members).
    """

    def __init__(self, time_scale: CumulativeHazard, shocks: list[Shock]) -> None:
        members = np.unique(np.concatenate([shock.members for shock in shocks]))
        super().__init__(members, np.ones(len(members)))
        alone = [shock for shock in shocks if len(shock.members) == 1]
        places = np.searchsorted(members, [shock.members[0] for shock in alone])
        shared = [shock for shock in shocks if len(shock.members) > 1]
        self._set_time_scale(time_scale)
        self.places = [*zip(alone, places.tolist()), *zip(shared, range(len(members), len(members) + len(shared)))]
        self.private = np.bincount(places, [shock.rate for shock in alone], len(members)).astype(float)
        self.rates = np.array([shock.rate for shock in shared])
        self.shared = ShockSets([np.searchsorted(members, shock.members) for shock in shared], len(members))
        self.can_tie = self.needs_order = bool(shared)
        self.draw_passes = len(shared)

    def hazard(self, z: Array) -> Array:
        readings = self.time_scale._cumulative(z)
        total = row_sums(readings, self.private * self.loadings)
        if self.can_tie:
            total += np.dot(self.shared.latest(readings), self.rates)
        return (
            total if self.min_stable else np.where(np.isnan(total), np.inf, total)
        )  # from 0 times an ended time scale

    def log_event_rates(self, events: Events) -> Array:
        rates = self.private * self.loadings * (events.size == 1)
        if self.can_tie:
            point, first, shock = self.shared.matches(events)
            rates += np.bincount(point * rates.shape[1] + first, self.rates[shock], rates.size).reshape(rates.shape)
        return np.where(rates > 0, np.log(rates) + self.time_scale._log_rate(events.z), -np.inf)

    def rate_scores(self, events: Events, log_pulls: Array) -> tuple[Array, tuple[Array, Array, Array, Array]]:
        """Scores in the private and the shared rates: the adjoint of each event that a shock can cause, less its time.

        Also the point, the member, the place of the rate and the size of each such pull.
        """
        pulls, readings = np.exp(log_pulls + self.time_scale._log_rate(events.z)), self.time_scale._cumulative(events.z)
        alone = np.where((events.size == 1) & (log_pulls > -np.inf), pulls, 0.0)
        point, member = np.nonzero(alone)
        causes, scores = [(point, member, member, alone[point, member])], alone - readings
        if self.can_tie:
            point, member, shock = self.shared.matches(events)
            causes.append((point, member, len(self.members) + shock, pulls[point, member]))
            scores = np.hstack([scores, -self.shared.latest(readings)])
            scores[point, causes[1][2]] += causes[1][3]
        point, member, place, size = map(np.concatenate, zip(*causes))
        return scores, (point, member, place, size)

    @cached_property
    def _sampler(self) -> ShockSampler:
        return ShockSampler(self.private, self.shared.sets, self.rates)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return self.time_scale._inverse(self._sampler(rng, n))

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array:
        return draw_shocks(rng, self.time_scale, self._every_shock(), seen, causes)

    def links(self) -> list[tuple[Array, Array]]:
        return [(self.members[places], np.ones(len(places))) for places in self.shared.sets]

    def private_parts(self) -> list[tuple[CumulativeHazard, Array]]:
        return [(self.time_scale, self.private)]

    def shared_unit_hazards(self) -> Array:
        return self.time_scale._cumulative(np.ones(1)) * (self.shared.incidence.T @ self.rates)

    def joint_rates(self) -> Array:
        hits = self.shared.incidence
        return (hits.T @ hits.multiply(self.rates[:, None])).toarray() if self.can_tie else np.zeros((1, 1))

    def _every_shock(self) -> list[tuple[Array, float]]:
        """The places and the rate of each shock, private ones included."""
        alone = np.flatnonzero(self.private)
        return [*zip(alone[:, None], self.private[alone].tolist()), *zip(self.shared.sets, self.rates.tolist())]

    def shocks_at(self, t: float) -> list[tuple[Array, float]]:
        speed = np.exp(self.time_scale._log_rate(np.array([t]))[0])
        return [(self.members[places], rate * speed) for places, rate in self._every_shock()]

    def along(self, direction: Array) -> list[tuple[CumulativeHazard, float]] | None:
        if self.min_stable or self.time_scale._sped_up(1.0) is None:
            return super().along(direction)
        time_scales = (
            (self.time_scale._sped_up(float(direction[places].max())), rate) for places, rate in self._every_shock()
        )
        return [(time_scale, rate) for time_scale, rate in time_scales if time_scale]

    def pareto_shapes(self) -> ParetoShapes | None:
        return ParetoShapes(0.0, self.rates.sum()) if self.time_scale == LOMAX else None

    def split(self) -> list[Term]:
        """The shared shocks alone, one term for each distinct member set."""
        merged: dict[bytes, float] = {}
        for places, rate in zip(self.shared.sets, self.rates):
            merged[places.tobytes()] = merged.get(places.tobytes(), 0.0) + rate
        return [
            SingleShock(self.time_scale, [Shock(self.time_scale, rate, self.members[np.frombuffer(key, np.intp)])])
            for key, rate in merged.items()
        ]

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms:
        start, end, spared, exposed = exposure_intervals(low, high)
        hit = np.vstack([np.eye(len(low), dtype=bool), self.shared.incidence.toarray() > 0])
        rates = np.outer(
            self.time_scale._cumulative(end) - self.time_scale._cumulative(start), np.append(self.private, self.rates)
        )
        stretch, shock = np.nonzero((rates > 0) & ~(spared @ hit.T))
        return PoissonAtoms(np.log(rates[stretch, shock]), np.where(hit[shock] & exposed[stretch], 600.0, -np.inf))


class SingleShock(Shocks):
    """One shared shock, on which failure counts can condition."""

    is_fatal = True

    def scenarios(self, low: Array, high: Array, order: int) -> LevelMixture:
        ends = np.unique(np.append(high[high > low.max()], low.max()))
        hazards = self.rates[0] * self.time_scale._cumulative(ends)
        inside = np.where(hazards[:-1] < np.inf, -hazards[:-1] + log1mexp(-np.diff(hazards)), -np.inf)
        return LevelMixture(np.append(inside, -hazards[-1]), ends, high)

    def death_process(self, z: Array) -> EqualLoadingJumps:
        return EqualLoadingJumps(_CERTAIN_DEATH, 1.0, self.rates[0] * self.time_scale._cumulative(z))
