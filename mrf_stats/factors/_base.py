"""What a kind of factor supplies.

A ``Factor`` is what users write. Wired to its *members*, the components with a positive loading on it, it becomes
``Shock`` records, for whatever acts as a plain fatal shock, and ``Term`` objects for the rest. A term sees only its
members' columns. Throughout, z holds times on the standard scale, and an *event* is one failure or one tie.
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

_LOG_TIME_STEP = 1e-5  # of central differences in log z: it trades truncation against rounding


class Events(NamedTuple):
    """The points at which a density is evaluated, as arrays of shape (points, components)."""

    z: Array  # the time of failure or of censoring
    observed: Array  # True for a failure, and False for a censored time
    rank: Array  # increases with time; equal only within one event; censored after observed
    size: Array  # how many components fail in each one's event
    multiples: Array | None = None  # of each component's loadings and private rates, where covariates set them

    def columns(self, members: Array) -> "Events":
        """These points, with only the components in the sorted ``members``."""
        if len(members) == self.z.shape[1]:
            return self
        return Events(*(field[:, members] for field in self if field is not None))

    def rows(self, which: slice | Array) -> "Events":
        """The points that ``which`` selects."""
        return Events(*(field[which] for field in self if field is not None))

    def leaders(self) -> Array:
        """A mask of the lowest-numbered component of each observed event, along whose time the density is measured."""
        if self.size.max(initial=1) == 1:
            return self.observed
        is_leader = self.observed & (self.size == 1)
        row, member = np.nonzero(self.size > 1)
        # The members of one event share a rank, and no others do.
        event_keys = row * (self.rank.max() + 1) + self.rank[row, member]
        first = np.unique(event_keys, return_index=True)[1]
        is_leader[row[first], member[first]] = True
        return is_leader & self.observed


class Shock(NamedTuple):
    """A fatal shock, which kills all its ``members`` at a time with the cumulative hazard ``rate * time_scale``."""

    time_scale: CumulativeHazard
    rate: float
    members: Array


class PoissonAtoms(NamedTuple):
    """Kinds of jump that each come a Poisson number of times. A jump of hazard h kills with probability 1 - exp(-h)."""

    log_rates: Array  # (atoms,): the log of the expected number of each kind
    log_hazards: Array  # (atoms, members): the log h of each member, which is killed independently of the others


class LevelMixture(NamedTuple):
    """A mixture over levels, given which the members are independent with the hazards ``level * multiples``.

    For a fatal shock the levels are times, and it kills those whose multiples lie beyond.
    """

    log_weights: Array  # (levels,)
    levels: Array
    multiples: Array  # (members,)

    @classmethod
    def of(cls, law: Level, multiples: Array, order: int, log_mass: float = 0.0) -> "LevelMixture | None":
        """The mixture by quadrature over a level of this ``law``; None if no rule is accurate enough.

        The weights add up to exp(log_mass). Outcomes in which ``order`` or more members fail are not told apart.
        """
        if not multiples.any():
            return cls(np.array([log_mass]), np.zeros(1), multiples)
        nodes = law.nodes(multiples, order)
        if nodes is None:
            return None
        levels, log_weights = thinned(*nodes, multiples, order)
        return cls(log_weights + log_mass, levels, multiples)


class ParetoShapes(NamedTuple):
    """A term's part in a Pareto law: the shape of its frailty, and the total shape of its shared shocks."""

    frailty: float
    shock: float


class JumpSource(NamedTuple):
    """Jumps u that come at the rate exp(log_speed) measure(du), and give each member the hazard u * its loading."""

    measure: Measure
    loadings: Array
    log_speed: float


class EqualLoadingJumps(NamedTuple):
    """A subordinator with the Lévy ``measure``, to which each member is exposed with one ``loading`` up to its time."""

    measure: Measure
    loading: float
    times: Array


class Chain(ABC):
    """The weights with which a factor with memory explains single failures in a density.

    The members are visited from the latest to the earliest. Giving a failure to the factor multiplies
    by its weight and raises a counter; a transition then carries the counter down to the next member's
    time, and after the last member to 0.

    The density is a sum of products of such weights. A weight's *share* is the fraction of that sum which comes from
    the products that contain it. A backward pass through the sum finds the shares.
    """

    needs_order = True  # False if members may be visited in any order
    log_moments: Array  # without needs_order, entry (point, n) is the log weight of explaining n failures
    log_weights: Array  # (points, members): the log weight of explaining each member's failure
    at_pole: Array | None = None  # a mask of the points at which the density has a pole
    weight_shares: Array  # after a backward pass, the share of each of the ``log_weights``

    @abstractmethod
    def transition(self, rows: slice, visited: Array, size: int) -> Array:
        """The log weights of the counter's moves after each point's ``visited``-th member, counted from 0.

        The shape is (points in ``rows``, from, to), for counters below ``size``.
        """

    @cached_property
    def _recorded(self) -> list[tuple[slice, Array, Array]]:
        """The list, at first empty, to which ``record`` appends its arguments (rows, visited, shares).

        A share is the fraction of a point's density that is due to one transition weight of this chain.
        """
        return []

    @cached_property
    def moment_shares(self) -> Array:
        """After a backward pass, the share of each of the ``log_moments``."""
        return np.zeros_like(self.log_moments)

    def record(self, rows: slice, visited: Array, shares: Array) -> None:
        """Keep the ``shares`` of the entries of ``transition(rows, visited, ...)``, which a backward pass has found."""
        self._recorded.append((rows, visited, shares))

    def first_order_change(self, other: Self) -> Array:
        """The first-order change in each point's log density if the weights of ``other`` replaced this chain's.

        That is the sum of share * (weight in ``other`` / weight here - 1), which is linear in each of the former.
        """
        total = relative_gain(self.weight_shares, self.log_weights, other.log_weights).sum(1)
        for rows, visited, shares in self._recorded:
            _, sources, targets = shares.shape
            log_moves = self.transition(rows, visited, sources)[:, :, :targets]
            other_log_moves = other.transition(rows, visited, sources)[:, :, :targets]
            total[rows] += relative_gain(shares, log_moves, other_log_moves).sum((1, 2))
        return total


def relative_gain(shares: Array, log_weights: Array, log_others: Array) -> Array:
    """share * (other / weight - 1), entry by entry; 0 where the share is 0."""
    return np.where(shares > 0, shares * np.expm1(log_others - log_weights), 0.0)


class Term(ABC):
    """One independent summand of -log sf, which acts on the components ``members`` through their ``loadings``.

    A kind supplies ``hazard``, ``sample``, and ``chain`` or ``log_event_rates``. The traits below and
    the other methods let a law take quicker or more exact routes; their defaults promise nothing.
    """

    can_tie = False  # whether it can kill several members in one event
    has_memory = False  # whether failures change the survivors' rates; it then supplies ``chain``
    needs_order = True  # whether its density depends on which failure came first
    min_stable = False  # whether hazard(c z) = c hazard(z)
    has_piecewise_rates = False  # whether it has no memory, and constant rates between its knots
    regular_at_zero = False  # whether the density formula holds for a failure at 0
    has_pole = False  # whether the density is infinite where its last two members fail separately at one time
    has_atoms = False  # whether it supplies ``poisson_atoms``
    is_fatal = False  # whether it kills either all its living members or none
    draw_passes: int | None = None  # how many passes over the scenarios ``sample`` makes; None if that is not fixed
    draw_cells = 1 << 22  # without fixed passes: how many numbers ``sample`` must draw at a time to pay for its loop
    time_scale: CumulativeHazard = LINEAR  # the deterministic function of time that it runs on
    # The limit of one member's hazard at t over log t, as t grows; NaN if that is unknown. It is inf if the joint
    # hazard then outgrows a member's without bound.
    tail_index = np.nan
    far_log_time = 1500.0  # a log t at which the limit of a finite ``tail_index`` is reached to full precision

    def __init__(self, members: Array, loadings: Array) -> None:
        self.members = members
        self.loadings = loadings

    @property
    def order(self) -> float | None:
        """The p for which hazard(c z) = c^p hazard(z), if there is one."""
        if self.min_stable:
            return 1.0
        return self.time_scale.power if isinstance(self.time_scale, PowerHazard) else None

    @abstractmethod
    def hazard(self, z: Array) -> Array:
        """This term of -log sf at each row of the finite, non-negative times z, of shape (points, members)."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """The times at which this term alone would kill each member in n scenarios, of shape (members, n)."""

    def lower_to_sample(self, rng: np.random.Generator, times: Array) -> None:
        """Replace the C-ordered ``times``, of shape (members, n), by their minimum with a draw of ``sample``.

        An override may skip the draws that would come too late to matter.
        """
        np.minimum(times, self.sample(rng, times.shape[1]), out=times)

    def sample_given(self, rng: np.random.Generator, seen: Events, causes: Array) -> Array | None:
        """Killing times (members, n), given that the term spared the one point ``seen`` but in the events it caused.

        ``causes``, of shape (members, n), marks the first member of each such event. The draws of observed members
        are not used. None leaves the draws to inversion, which is exact but slow.
        """
        return None

    def with_covariates(self, events: Events) -> Self:
        """This term with a row of loadings for each point, if covariates vary them; only for hazards and weights."""
        if events.multiples is None:
            return self
        varied = copy(self)
        varied.loadings = self.loadings * events.multiples
        return varied

    def log_event_rates(self, events: Events) -> Array:
        """For a term without memory, the log rate at which it causes each event and spares all who outlive that.

        The shape is (points, members), and an event's rate stands at its lowest-numbered member.
        """
        raise NotImplementedError

    def chain(self, events: Events) -> Chain:
        """For a term with memory, the weights with which it explains the failures in the density at ``events``."""
        raise NotImplementedError

    def first_order_change(self, events: Events, chain: Chain) -> Array:
        """The first-order change in each point's log density if this term's weights replaced those of ``chain``.

        ``chain`` has been through a backward pass. The change in the hazard is not included.
        """
        return chain.first_order_change(self.chain(events))

    def time_scores(self, events: Events, chain: Chain) -> Array:
        """For a term with memory, its part in the log density's derivatives in each log z, as (points, members).

        ``chain`` is its own, after a backward pass. The default takes central differences of
        ``first_order_change`` - ``hazard``.
        """

        def change_less_hazard(log_shift: Array) -> Array:
            moved = events._replace(z=events.z * np.exp(log_shift))
            return self.first_order_change(moved, chain) - self.hazard(moved.z)

        steps = _LOG_TIME_STEP * np.eye(len(self.members))
        return np.column_stack(
            [(change_less_hazard(step) - change_less_hazard(-step)) / (2 * _LOG_TIME_STEP) for step in steps]
        )

    def memoryless_time_scores(self, events: Events, log_adjoints: Array) -> Array:
        """For a term without memory, its part in the log density's derivatives in each log z, as (points, members).

        ``log_adjoints`` are the logs of the log density's derivatives in the events' rates. The hazard's slope in z_i
        is the rate at which i would fail alone, and an event's rate depends on no time but its own.
        """
        order = np.argsort(events.rank, axis=1, kind="stable")
        single_failures = Events(
            events.z,
            observed=np.ones(order.shape, bool),
            rank=np.argsort(order, axis=1),
            size=np.ones(order.shape, np.intp),
        )
        scores = -events.z * np.exp(self.log_event_rates(single_failures))
        if not self.min_stable:  # else the rates do not vary with time
            for step in (_LOG_TIME_STEP, -_LOG_TIME_STEP):
                moved = events._replace(z=events.z * np.exp(step))
                scores += np.exp(self.log_event_rates(moved) + log_adjoints) / (2 * step)
        return np.where(events.z > 0, scores, 0.0)

    def knots(self) -> Array:
        """The fixed times at which this term's rates jump."""
        return np.empty(0)

    def dependent_sets(self) -> list[tuple[Array, Array]]:
        """The sets of components that this term makes dependent, each with its components' loadings."""
        return [(self.members, self.loadings)]

    def tie_sets(self) -> list[Array]:
        """The largest sets of components that this term can kill in one event; none if it cannot tie."""
        return [members for members, _ in self.dependent_sets()] if self.can_tie else []

    def private_parts(self) -> list[tuple[CumulativeHazard, Array]]:
        """The hazards in this term that act on each member alone, as pairs of a time scale and the members' rates."""
        return []

    def shared_unit_hazards(self) -> Array:
        """Each member's marginal hazard from this term at time 1, without that of the ``private_parts``."""
        return self.hazard(np.eye(len(self.members)))

    def joint_rates(self) -> Array:
        """For a term without memory, the matrix of the rates at which one event kills both members of each pair.

        The rates are per unit of its ``time_scale``.
        """
        raise NotImplementedError

    def shocks_at(self, t: float) -> list[tuple[Array, float]]:
        """The fatal shocks in this term, as pairs of the components that one kills and its rate at time t."""
        return []

    def jumps_at(self, t: float) -> list[JumpSource]:
        """The subordinators' jumps in this term, with the loadings and the rates that they have at time t."""
        return []

    def along(self, direction: Array) -> list[tuple[CumulativeHazard, float]] | None:
        """t -> hazard(t * direction) as a sum over pairs of a time scale and its weight; None without such a form."""
        return [(LINEAR, float(self.hazard(direction[None])[0]))] if self.min_stable else None

    def lower_tail_part(self, readings: Array) -> float:
        """For two members, this term's part in the lower tail dependence; NaN if that is unknown.

        It is the limit of (the two marginal hazards - the joint hazard) / e as e -> 0, at the two times at which
        ``time_scale`` has the values e * readings.
        """
        return self._hazard_overlap(readings) if self.min_stable else np.nan

    def _hazard_overlap(self, z: Array) -> float:
        """For a factor on two components at the times z, their marginal cumulative hazards' sum less the joint one."""
        return float(self.hazard(np.array([[1, 0], [0, 1], [1, 1]]) * z) @ [1, 1, -1])

    def at_logs(self) -> "Term":
        """A version of this term that takes and draws log times; rates stay per unit of time.

        Only ``hazard``, ``sample``, and ``chain`` or ``log_event_rates`` of the result are used. The default suits
        any term whose members all fail between 1e-300 and 1e300.
        """
        return _ThroughExp(self)

    def pareto_shapes(self) -> ParetoShapes | None:
        """The shapes that this term adds to a Pareto law; None if it cannot be part of one."""
        return None

    def split(self) -> list["Term"]:
        """Independent terms that add up to this one without its ``private_parts``.

        Each is simple enough for ``level``, ``scenarios`` and ``death_process``.
        """
        return [self]

    def level(self, z: Array) -> tuple[Level, Array] | None:
        """The law of a random level S and multiples m, if given S the members have independent hazards S m up to z.

        ``z`` has a time for each member. None means that no such form is known.
        """
        return None

    def scenarios(self, low: Array, high: Array, order: int) -> LevelMixture | None:
        """The members' hazards from their times ``low`` to ``high``, as a mixture over levels; None if there is none.

        The weights include the probability of survival to ``low``. Outcomes in which ``order`` or more members fail
        need not be told apart.
        """
        law_and_multiples = None if low.any() else self.level(high)
        if law_and_multiples is None:
            return None
        return LevelMixture.of(*law_and_multiples, order)

    def death_process(self, z: Array) -> EqualLoadingJumps | None:
        """A subordinator with equal loadings whose victims have the law of this term's victims by the times z.

        The number of survivors is then a Markov chain. None means that no such subordinator is known.
        """
        return None

    def poisson_atoms(self, low: Array, high: Array) -> PoissonAtoms | None:
        """The jumps that act on the members between their times ``low`` and ``high``, given survival to ``low``.

        None means that the term cannot be written in this way.
        """
        return None


class _ThroughExp(Term):
    """A term at log times, which exponentiates them and asks the ``plain`` term."""

    def __init__(self, plain: Term) -> None:
        super().__init__(plain.members, plain.loadings)
        self._plain = plain
        self.has_memory = plain.has_memory
        self.needs_order = plain.needs_order

    @staticmethod
    def _plain_events(events: Events) -> Events:
        """The events with times in place of log times, clipped to the range from TINY to HUGE."""
        return events._replace(z=np.clip(np.exp(events.z), TINY, HUGE))

    def hazard(self, z: Array) -> Array:
        """The plain hazard at exp(z); inf where a time exceeds HUGE."""
        times = np.exp(z)
        return np.where((times > HUGE).any(1), np.inf, self._plain.hazard(np.minimum(times, HUGE)))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.log(self._plain.sample(rng, n))

    def log_event_rates(self, events: Events) -> Array:
        return self._plain.log_event_rates(self._plain_events(events))

    def chain(self, events: Events) -> Chain:
        """The plain term's chain at the clipped times. Times that only the clip made equal are no pole."""
        chain = self._plain.chain(self._plain_events(events))
        if chain.at_pole is not None:
            chain.at_pole &= np.abs(events.z.max(1)) < np.log(HUGE)
        return chain


class MemorylessTerm(Term):
    """A term without memory that sees time only through its ``time_scale``, and is min-stable on it."""

    has_atoms = True
    tail_index = np.inf

    def _set_time_scale(self, time_scale: CumulativeHazard) -> None:
        """Set ``time_scale``, the cumulative hazard that serves as this factor's clock, and the flags it implies."""
        self.time_scale = time_scale
        self.min_stable = time_scale == LINEAR
        self.regular_at_zero = time_scale._regular_at_zero
        self.has_piecewise_rates = time_scale._is_piecewise_linear

    def knots(self) -> Array:
        return self.time_scale._knots()

    def lower_tail_part(self, readings: Array) -> float:
        """The rate of the events that kill both members, times the smaller of their values of the time scale."""
        return float(self.joint_rates()[0, -1] * readings.min())

    def at_logs(self) -> Term:
        """A copy of this term whose time scale takes log times."""
        twin = copy(self)
        twin._set_time_scale(AtLogs(self.time_scale))
        return twin


class Factor(Block, ABC):
    """A kind of risk factor. Subclasses are frozen dataclasses of their parameters."""

    _is_fatal = False  # whether it is a fatal shock, which takes only the loadings 0 and 1

    @abstractmethod
    def _wire(self, members: Array, loadings: Array) -> list[Term | Shock]:
        """This factor's summands of -log sf when it acts on the components ``members`` with these ``loadings``.

        A ``Shock`` kills all its components at one random time, and a ``Term`` is any other summand. A single component
        gets only shocks.
        """


def all_equal(a: Array) -> bool:
    return bool(np.all(a == a.flat[0]))


def private_shocks(time_scale: CumulativeHazard, rates: Array, members: Array) -> Iterator[Shock]:
    """A shock for each member alone, with the cumulative hazard of its rate times ``time_scale``."""
    return (Shock(time_scale, rate, members[k : k + 1]) for k, rate in enumerate(rates.tolist()))
