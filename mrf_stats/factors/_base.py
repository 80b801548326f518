"""What a kind of factor supplies.

A ``Factor`` is what users write. Wired to its members it becomes ``Shock`` records, for whatever acts
as a plain fatal shock, and ``Term`` objects for the rest. These see only their members' columns.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._core.parameters import Block
from .._core.types import Array
from .._hazards.base import LINEAR, AtLogs, CumulativeHazard, PowerHazard
from .._levy.increments import Level
from .._levy.measures import Measure
from .._levy.node_compression import thinned
from .._numerics.logspace import HUGE, TINY

_STEP = 1e-5


class Events(NamedTuple):
    """Points of a density, as arrays of shape (points, components)."""

    z: Array
    observed: Array
    rank: Array  # increases with time; equal only within one event; censored after observed
    size: Array  # how many components fail in each one's event
    multiples: Array | None = None  # of each component's loadings and private rates, where covariates set them

    def columns(self, members: Array) -> "Events":
        return self if len(members) == self.z.shape[1] else Events(*(a[:, members] for a in self if a is not None))

    def rows(self, which: slice | Array) -> "Events":
        return Events(*(a[which] for a in self if a is not None))

    def leaders(self) -> Array:
        """Marks the lowest-numbered member of each event, along which it is measured."""
        if self.size.max(initial=1) == 1:
            return self.observed
        # The members of one event share a rank, and no others do.
        leading, (row, member) = self.observed & (self.size == 1), np.nonzero(self.size > 1)
        first = np.unique(row * (self.rank.max() + 1) + self.rank[row, member], return_index=True)[1]
        leading[row[first], member[first]] = True
        return leading & self.observed


class Shock(NamedTuple):
    """A fatal shock with cumulative hazard ``rate * time_scale``."""

    time_scale: CumulativeHazard
    rate: float
    members: Array


class PoissonAtoms(NamedTuple):
    """Poisson atoms: each comes at its rate and gives every member an independent hazard."""

    log_rates: Array
    log_hazards: Array


class LevelMixture(NamedTuple):
    """A mixture over levels, given which the members are independent with the hazards ``level * multiples``.

    For a fatal shock the levels are times, and it kills those whose multiples lie beyond.
    """

    log_weights: Array
    levels: Array
    multiples: Array

    @classmethod
    def of(cls, law: Level, multiples: Array, order: int, log_mass: float = 0.0) -> "LevelMixture | None":
        """By quadrature over a level of this law, if that can be done."""
        if not multiples.any():
            return cls(np.array([log_mass]), np.zeros(1), multiples)
        if (nodes := law.nodes(multiples, order)) is None:
            return None
        levels, log_weights = thinned(*nodes, multiples, order)
        return cls(log_weights + log_mass, levels, multiples)


class ParetoShapes(NamedTuple):
    """A term's part in a Pareto law: the shape of its frailty, and the total of its shared shocks."""

    frailty: float
    shock: float


class Chain(ABC):
    """The weights with which a continuous factor explains single failures.

    The members are visited from the latest to the earliest. Giving a failure to the factor multiplies
    by its weight and raises a counter; a transition then carries the counter down to the next member's
    time, and after the last member to 0.
    """

    timed = True  # False if members may be visited in any order
    log_moments: Array  # if not timed, entry (point, n) is the weight of n failures
    log_weights: Array  # (points, members)
    infinite: Array | None = None  # points at which the density has a pole
    joins: Array  # after a backward sweep, the share of each of the ``log_weights``

    @abstractmethod
    def transition(self, rows: slice, visited: Array, size: int) -> Array:
        """Log matrices (points, from, to) that follow each point's ``visited``-th member, counted from 0."""

    @cached_property
    def _recorded(self) -> list[tuple[slice, Array, Array]]:
        return []

    @cached_property
    def shares(self) -> Array:
        """After a backward pass, the share of each of the ``log_moments``."""
        return np.zeros_like(self.log_moments)

    def record(self, rows: slice, visited: Array, shares: Array) -> None:
        """Keep the shares of the entries of a transition."""
        self._recorded.append((rows, visited, shares))

    def gain(self, other: Self) -> Array:
        """The sum of share * (weight in ``other`` / own weight - 1), which is linear in each weight."""
        total = relative_gain(self.joins, self.log_weights, other.log_weights).sum(1)
        for rows, visited, shares in self._recorded:
            own, new = (
                chain.transition(rows, visited, shares.shape[1])[:, :, : shares.shape[2]] for chain in (self, other)
            )
            total[rows] += relative_gain(shares, own, new).sum((1, 2))
        return total


def relative_gain(shares: Array, log_weights: Array, log_others: Array) -> Array:
    return np.where(shares > 0, shares * np.expm1(log_others - log_weights), 0.0)


class Term(ABC):
    """One independent summand of -log sf.

    A kind supplies ``hazard``, ``sample``, and ``chain`` or ``log_event_rates``. The traits below and
    the other methods let a law take quicker or more exact routes; their defaults promise nothing.
    """

    can_tie = False  # whether it can kill several members in one event
    has_memory = False  # whether failures change the survivors' rates; it then supplies ``chain``
    needs_order = True  # whether its density depends on which failure came first
    min_stable = False  # whether the hazard is homogeneous of order 1
    has_piecewise_rates = False  # whether it has no memory, and constant rates between its knots
    regular_at_zero = False  # whether the density formula holds for a failure at 0
    has_pole = False  # whether the density is infinite where its last two members fail separately at one time
    has_atoms = False  # whether it supplies ``poisson_atoms``
    is_fatal = False  # whether it kills either all its living members or none
    draw_passes: int | None = None  # how many passes over the scenarios a draw takes, if that is fixed
    draw_cells = 1 << 22  # otherwise, how many numbers it must draw at a time to pay for its steps
    time_scale: CumulativeHazard = LINEAR  # the time that it runs on
    # Each member's hazard over log t, in the limit. It is inf if the joint hazard then outgrows a member's
    # without bound. Where it is finite, the limit is reached to full precision at log t = ``far_log_time``.
    tail_index = np.nan
    far_log_time = 1500.0

    def __init__(self, members: Array, loadings: Array) -> None:
        self.members, self.loadings = members, loadings

    @property
    def order(self) -> float | None:
        """The p for which hazard(c z) = c^p hazard(z), if there is one."""
        return 1.0 if self.min_stable else self.time_scale.power if isinstance(self.time_scale, PowerHazard) else None

    @abstractmethod
    def hazard(self, z: Array) -> Array:
        """This term of -log sf at finite, non-negative points."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """The times at which this factor alone would kill each member, of shape (members, n)."""

    def lower_to_sample(self, rng: np.random.Generator, times: Array) -> None:
        """Lower the C-ordered ``times`` to a sample of this factor's; what would come later need not be drawn."""
        np.minimum(times, self.sample(rng, times.shape[1]), out=times)

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array | None:
        """As ``sample``, given that the members outlive the one point ``seen`` but in the events this factor caused.

        ``causes``, of shape (members, n), marks the first member of each such event. The draws of observed members
        are not used. None leaves the draws to inversion, which is exact but slow.
        """
        return None

    def under(self, events: Events) -> Self:
        """This term with a row of loadings for each point, if covariates vary them; only for hazards and weights."""
        if events.multiples is None:
            return self
        varied = copy(self)
        varied.loadings = self.loadings * events.multiples
        return varied

    def log_event_rates(self, events: Events) -> Array:
        """For a memoryless factor, the log rate of each event, at its lowest-numbered member."""
        raise NotImplementedError

    def chain(self, events: Events) -> Chain:
        """For a factor with memory, its weights in the density."""
        raise NotImplementedError

    def gain(self, events: Events, chain: Chain) -> Array:
        """How much this factor's weights add to the log density over those of ``chain``, to first order."""
        return chain.gain(self.chain(events))

    def time_scores(self, events: Events, chain: Chain) -> Array:
        """For a factor with memory, the derivatives of its gain less its hazard in each log z; here by differences."""

        def at(shift: Array) -> Array:
            moved = events._replace(z=events.z * np.exp(shift))
            return self.gain(moved, chain) - self.hazard(moved.z)

        return np.column_stack([(at(step) - at(-step)) / (2 * _STEP) for step in _STEP * np.eye(len(self.members))])

    def memoryless_time_scores(self, events: Events, log_pulls: Array) -> Array:
        """The same without memory, given the log density's derivatives in the events' rates.

        The hazard's slope in z_i is the rate at which i would fail alone, and an event's rate sees only its own time.
        """
        order = np.argsort(events.rank, axis=1, kind="stable")
        apart = Events(events.z, np.ones(order.shape, bool), np.argsort(order, axis=1), np.ones(order.shape, np.intp))
        scores = -events.z * np.exp(self.log_event_rates(apart))
        for step in () if self.min_stable else (_STEP, -_STEP):
            scores += np.exp(self.log_event_rates(events._replace(z=events.z * np.exp(step))) + log_pulls) / (2 * step)
        return np.where(events.z > 0, scores, 0.0)

    def knots(self) -> Array:
        return np.empty(0)

    def links(self) -> list[tuple[Array, Array]]:
        """The sets of components that it makes dependent, with their loadings."""
        return [(self.members, self.loadings)]

    def tie_sets(self) -> list[Array]:
        """The largest sets of components that can fail in one event."""
        return [members for members, _ in self.links()] if self.can_tie else []

    def private_parts(self) -> list[tuple[CumulativeHazard, Array]]:
        """What acts on each member alone: clocks, and each member's multiple of them."""
        return []

    def shared_unit_hazards(self) -> Array:
        """Each member's hazard at time 1, apart from the private parts."""
        return self.hazard(np.eye(len(self.members)))

    def joint_rates(self) -> Array:
        """For a term without memory, the rate per unit of its time scale at which it kills both of each pair."""
        raise NotImplementedError

    def shocks_at(self, t: float) -> list[tuple[Array, float]]:
        """Its fatal shocks at time t: their components and their rates."""
        return []

    def jumps_at(self, t: float) -> list[tuple[Measure, Array, float]]:
        """Its jumps at time t: measures, the loadings they act through, and log multiples of their rates."""
        return []

    def along(self, direction: Array) -> list[tuple[CumulativeHazard, float]] | None:
        """t -> hazard(t * direction) as a weighted sum of time scales, where it has that closed form."""
        return [(LINEAR, float(self.hazard(direction[None])[0]))] if self.min_stable else None

    def early_bond(self, readings: Array) -> float:
        """For a pair, the limit of (both own hazards - the joint one) / e, at the readings e * readings, as e -> 0."""
        if not self.min_stable:
            return np.nan
        return float(self.hazard(np.array([[1, 0], [0, 1], [1, 1]]) * readings) @ [1, 1, -1])

    def at_logs(self) -> "Term":
        """This term, taking and drawing log times; rates stay per unit of time.

        Only ``hazard``, ``sample`` and the density method of the result are used. The default suits any term
        whose members all fail between 1e-300 and 1e300.
        """
        return _ThroughExp(self)

    def pareto_shapes(self) -> ParetoShapes | None:
        """Its shapes, if it is a term of a Pareto law."""
        return None

    def split(self) -> list["Term"]:
        """Independent terms that add up to this one, each simple enough for the methods below."""
        return [self]

    def level(self, z: Array) -> tuple[Level, Array] | None:
        """A random level and its multiples, if the members' hazards up to ``z`` are of that form."""
        return None

    def scenarios(self, low: Array, high: Array, order: int) -> LevelMixture | None:
        """Hazards from ``low`` to ``high``, with weights that include survival to ``low``.

        Outcomes in which ``order`` or more members fail need not be told apart.
        """
        found = None if low.any() else self.level(high)
        return found and LevelMixture.of(*found, order)

    def death_process(self, z: Array) -> tuple[Measure, float, Array] | None:
        """A measure, one loading for all, and each member's time, if this acts as such a subordinator."""
        return None

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms | None:
        """The atoms that act between ``low`` and ``high``, given survival to ``low``."""
        return None


class _ThroughExp(Term):
    def __init__(self, plain: Term) -> None:
        super().__init__(plain.members, plain.loadings)
        self._plain, self.has_memory, self.needs_order = plain, plain.has_memory, plain.needs_order

    @staticmethod
    def _plain_events(events: Events) -> Events:
        return events._replace(z=np.clip(np.exp(events.z), TINY, HUGE))

    def hazard(self, z: Array) -> Array:
        times = np.exp(z)
        return np.where((times > HUGE).any(1), np.inf, self._plain.hazard(np.minimum(times, HUGE)))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.log(self._plain.sample(rng, n))

    def log_event_rates(self, events: Events) -> Array:
        return self._plain.log_event_rates(self._plain_events(events))

    def chain(self, events: Events) -> Chain:
        chain = self._plain.chain(self._plain_events(events))
        if chain.infinite is not None:  # times that only the clip made equal are no pole
            chain.infinite &= np.abs(events.z.max(1)) < np.log(HUGE)
        return chain


class MemorylessTerm(Term):
    """A term without memory that sees time only through its ``time_scale``, and is min-stable on it."""

    has_atoms = True
    tail_index = np.inf

    def _run_on(self, time_scale: CumulativeHazard) -> None:
        self.time_scale, self.min_stable, self.regular_at_zero = (
            time_scale,
            time_scale == LINEAR,
            time_scale._regular_at_zero,
        )
        self.has_piecewise_rates = time_scale._is_piecewise_linear

    def knots(self) -> Array:
        return self.time_scale._knots()

    def early_bond(self, readings: Array) -> float:
        return float(self.joint_rates()[0, -1] * readings.min())

    def at_logs(self) -> Term:
        twin = copy(self)
        twin._run_on(AtLogs(self.time_scale))
        return twin


class Factor(Block, ABC):
    """A kind of risk factor. Subclasses are frozen dataclasses of their parameters."""

    _is_fatal = False  # takes only 0/1 loadings

    @abstractmethod
    def _wire(self, members: Array, loadings: Array) -> list[Term | Shock]:
        """This factor's summands; for a single member they must all be shocks."""


def all_equal(a: Array) -> bool:
    return bool(np.all(a == a.flat[0]))


def private_shocks(time_scale: CumulativeHazard, rates: Array, members: Array) -> Iterator[Shock]:
    return (Shock(time_scale, rate, members[k : k + 1]) for k, rate in enumerate(rates.tolist()))


def stretches(low: Array, high: Array) -> tuple[Array, Array, Array, Array]:
    """Stretches of time between the bounds: their ends, who must outlive each, and who is exposed in it."""
    ends = np.unique(np.concatenate([[0.0], low, high]))
    start, end = ends[:-1], ends[1:]
    return start, end, low >= end[:, None], (low <= start[:, None]) & (high >= end[:, None])


def atoms_of(log_weights: Array, tilts: Array, exposures: Array, log_sizes: Array, log_rates: Array) -> PoissonAtoms:
    """Every jump size at every place, a place having a weight, a loading to spare and its exposures."""
    spared = np.where(tilts[:, None] > 0, tilts[:, None] * np.exp(log_sizes), 0.0)
    log_hazards = np.log(exposures)[:, None, :] + log_sizes[:, None]
    return PoissonAtoms(
        (log_weights[:, None] + log_rates - spared).ravel(), log_hazards.reshape(-1, exposures.shape[1])
    )
