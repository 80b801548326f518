"""X_i = inf{t: T_i(t) >= Y_i}: given the clocks, every probability is one of Y at their readings."""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .._laws.base import Law, hazards_between
from .._laws.capabilities import FittableLaw, LawWithQuickCopy, fittable
from .._laws.precision import QUADRATURE
from .._laws.probabilities.boxes import DIRECT_ROUTES
from .._laws.probabilities.protocols import Cost
from .._laws.probabilities.signed_sums import count_sums
from .._numerics.logspace import HUGE, TINY, quiet
from .._transforms.base import Scaling
from .._transforms.transformed_law import TransformedLaw
from ..factors._base import Events
from . import densities, probabilities
from .accuracy import ORDERS, SILENT, UNDERFLOW, WORST, Average, report, too_rough
from .averages import Averages, same_order
from .clocks import Clocks
from .first_passage import first_passages, readings
from .integrands import Tails
from .margin import ClockedMargin

_LEAST_HAZARD, _MOST_HAZARD = 1e-17, 40.0  # beyond these a quantile is within rounding of an end
_QUICK_ORDERS = 3, 4, 5, 6, 8
_MOST_KNOTS = 48
_WORST_LATE_COUNT = 1e-3  # the relative error allowed where few survive
_INTEGRAND_BUDGET, _NESTED_COST = 4e4, 200  # evaluations for one point of an integral over time; and of an average


class TimeChangedLaw(FittableLaw, LawWithQuickCopy):
    """With a fixed ``order`` of the rules it is a smooth function of its numbers, as a fit needs, and never warns."""

    precision = QUADRATURE
    box_routes = DIRECT_ROUTES
    block_cells = 1 << 12

    def __init__(self, base: TransformedLaw, clocks: Clocks, order: int | None = None) -> None:
        self.base, self.clocks, self.order, self.dim = base, clocks, order, clocks.dim
        self._average, self._everyone = Averages(base, clocks, order), np.arange(self.dim)
        self.has_ties = bool(self.tie_sets)
        self.independent = base.law.independent and all(np.count_nonzero(j.loadings) == 1 for j in clocks.jumps)
        self._parts: dict[bytes, TimeChangedLaw] = {}

    def _run_alike(self, members: Array) -> bool:
        """Whether equal standard lifetimes of these components are reached at one time."""
        keys = {(self.base.transform.key(i), self.clocks.loadings[i].tobytes()) for i in members}
        return len(keys) == 1

    @cached_property
    def _creeping_sets(self) -> list[Array]:
        """Those who can tie in the base law and have drifts, unless a process that jumps all the time parts them."""
        transform, sets = self.base.transform, list[Array]()
        restless = [jumps.loadings for jumps in self.clocks.jumps if jumps.is_restless]
        speeds = np.reshape(restless, (-1, self.dim)).T
        if isinstance(transform, Scaling):
            speeds = speeds / transform.scale[:, None]
        elif not transform.is_common:
            speeds = np.sign(speeds)
        for members in self.base.law.tie_sets:
            alike: dict[bytes, list[int]] = {}
            for i in members.tolist():
                if self.clocks.drifts[i].parts:
                    alike.setdefault(speeds[i].astype(np.float32).tobytes(), []).append(i)
            sets += [np.array(own) for own in alike.values() if len(own) > 1]
        return sets

    @cached_property
    def tie_sets(self) -> list[Array]:
        shared = [np.flatnonzero(jumps.loadings) for jumps in self.clocks.jumps]
        return [members for members in shared if len(members) > 1] + self._creeping_sets

    def can_tie(self, groups: Array) -> Array:
        covered = [groups[:, members].sum(1) == groups.sum(1) for members in self.tie_sets]
        return np.any(covered, axis=0) if covered else np.zeros(len(groups), bool)

    def restrict(self, components: Array) -> "TimeChangedLaw":
        if np.array_equal(components, self._everyone):
            return self
        if (key := components.astype(np.intp).tobytes()) not in self._parts:
            self._parts[key] = TimeChangedLaw(
                self.base.restrict(components), self.clocks.restrict(components), self.order
            )
        return self._parts[key]

    def with_numbers(self, values: Iterator[float]) -> "TimeChangedLaw":
        law = fittable(self.base.law).with_numbers(values)
        base = TransformedLaw(law, self.base.transform.with_numbers(values, law))
        clocks = Clocks(self.clocks.loadings, [own._with_numbers(values) for own in self.clocks.subordinators])
        return TimeChangedLaw(base, clocks, self.order)

    def places(self, components: Array) -> Array:
        own, used = (
            self.base.places(components),
            self.clocks.loadings[components].any(0) | (len(components) == self.dim),
        )
        kept = np.repeat(used, [len(subordinator._numbers()) for subordinator in self.clocks.subordinators])
        return np.append(own, np.where(kept, own.max(initial=-1) + np.cumsum(kept), -1))

    @cached_property
    @quiet
    def _knots(self) -> Array:
        """Where the components' drifts reach many different knots, each of those kinks is slight."""
        reached = self._average.drift_knots()
        return np.union1d(self.clocks.knots(), reached if len(reached) <= _MOST_KNOTS else [])

    def knots(self) -> Array:
        return self._knots

    def _margin(self, i: int) -> CumulativeHazard:
        key = self.base.law.margin(i), self.base.transform.key(i), self.clocks.key(i), self.order

        def alone() -> tuple[Law, Averages]:
            law = self.restrict(np.array([i]))
            return law, law._average

        return ClockedMargin(alone, key)

    def kinds(self) -> Array:
        own = zip(
            self.base.law.kinds().tolist(), map(self.base.transform.key, range(self.dim)), self._shared_loadings()
        )
        seen: dict[Hashable, int] = {}
        return np.array([seen.setdefault((*key, self.margin(i)), len(seen)) for i, key in enumerate(own)])

    def _shared_loadings(self) -> list[bytes]:
        return [row.tobytes() for row in self.clocks.loadings[:, np.count_nonzero(self.clocks.loadings, axis=0) > 1]]

    def at_order(self, order: int) -> "TimeChangedLaw":
        return TimeChangedLaw(self.base, self.clocks, order)

    @cached_property
    @quiet
    def quick_error(self) -> float:  # type: ignore[override]
        """How far log sf and the log of one partial derivative move, at ordinary points, under a much longer rule."""
        if self.order is None:
            return 0.0
        law = self.restrict(self._everyone[:2])
        longer = law.at_order(2 * self.order)
        quantiles = np.column_stack([longer.margin(i)._inverse(np.array([0.2, 0.7, 2.0])) for i in range(law.dim)])
        points = np.where(quantiles < np.inf, quantiles, 1.0) * np.array([[1, 1.3], [1.3, 1], [1, 1.3]])[:, : law.dim]
        found = [[own.hazard(points), *(own.log_partial(points, i) for i in range(law.dim))] for own in (law, longer)]
        return float(np.nanmax(np.abs(np.diff(found, axis=0))))

    def quick(self, error: float) -> "TimeChangedLaw":
        if self.dim > 2 or self.base.law.precision.is_from_quadrature:
            raise too_rough("This probability", "take a marginal() of fewer components, or estimate it from rvs()")
        for order in _QUICK_ORDERS:
            if (law := self.at_order(order)).quick_error < error:
                break
        return law

    def integrated(self, f: Callable[[Law], Array], what: str) -> Array:
        """An integral ``f`` of densities over time. Only the whole need converge, so each try has one fixed order."""
        integral = self._average.integral(tails := Tails(self._average.inner), np.ones((1, self.dim)))
        corners = 2 if tails.has_parts else 2**self.dim
        costs = (
            integral.costs(ORDERS, False)
            * ORDERS
            * corners
            * (_NESTED_COST if self.base.law.precision.is_from_quadrature else 1)
        )
        orders, value, error = ORDERS[costs < _INTEGRAND_BUDGET].tolist(), np.zeros(1), np.inf
        for order in orders[min(2, len(orders) - 2) :] if len(orders) > 1 else []:
            value, before = f(self.at_order(order)), value
            if (
                error := np.where(value == before, 0.0, np.abs(value - before) / np.maximum(value, before)).max()
            ) < SILENT:
                break
        if not error < WORST:
            raise too_rough(what, "take a marginal() of fewer components, or estimate it from rvs()")
        report(np.array(error), densities.SILENT_DENSITY, what)
        return value

    def warped(self) -> Law:
        raise InfeasibleError(
            "This needs lifetimes below 1e-300 or above 1e300, or a far tail in which the average over the clocks "
            "does not converge; use less extreme parameters or points, or estimate it from rvs()."
        )

    @cached_property
    def _hazard_range(self) -> tuple[float, float]:
        """Averages at the very ends of the floats are slow, and seldom needed."""
        low, high = hazards_between(self, 1e-30, 1e10)
        return (low, high) if low <= _LEAST_HAZARD and high >= _MOST_HAZARD else hazards_between(self, TINY, HUGE)

    def covering(self, least: float, most: float) -> Law:
        return super().covering(max(least, _LEAST_HAZARD), min(most, _MOST_HAZARD))

    # Draws

    @property
    def cost(self) -> Cost:
        return super().cost._replace(simulated_times=1 << 19, simulated_failures=1 << 23)

    @property
    def chunk_rows(self) -> int:
        return max(16, min(8192, (1 << 16) // self.dim))

    @cached_property
    def _first_window(self) -> float:
        """A time by which few have failed."""
        times, scales = 2.0 ** np.arange(-400, 400), self._average.scales
        early = [times[self.clocks.exponent(i, 1 / scales[i], times) < 0.05] for i in range(self.dim)]
        return float(min(own.max(initial=times[0]) for own in early))

    def _levels(self, rng: np.random.Generator, n: int) -> Array:
        return np.array(self.base.transform.backward(self.base.law.sample(rng, n).T).T, order="C")

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return first_passages(rng, self.clocks, self._levels(rng, n), self._average.scales, self._first_window)

    def sample_failed(self, rng: np.random.Generator, n: int, z: Array) -> Array:
        """Who has failed by a time is told by the clocks' readings then, without a search for the passages."""
        if not np.all(z < np.inf):
            return super().sample_failed(rng, n, z)
        return self._levels(rng, n) < readings(rng, self.clocks, n, z, self._average.scales, self._first_window)

    # Probabilities

    def _hazard(self, z: Array) -> Array:
        """-log E sf_Y(T_1(z_1), ..., T_d(z_d))."""
        hazard = np.zeros(len(z))
        for rows in same_order(z):
            if len(kept := np.flatnonzero(z[rows[0]] > 0)):
                hazard[rows] = self.restrict(kept)._hazard_in_order(z[np.ix_(rows, kept)])
        return hazard

    def _hazard_in_order(self, z: Array) -> Array:
        if (parts := self.blocks())[0][1] is not self:
            return np.sum([part.hazard(z[:, members]) for members, part in parts], axis=0)
        return probabilities.hazard(self._average, z)

    @cached_property
    def _blocks(self) -> list[tuple[Array, Law]]:
        label, base = self._everyone.copy(), self.base.law
        links = [] if base.independent else [members for members, part in base.blocks() if not part.independent]
        for members in links + [np.flatnonzero(jumps.loadings) for jumps in self.clocks.jumps]:
            label[np.isin(label, label[members])] = label[members].min()
        return [(group, self.restrict(group)) for group in (np.flatnonzero(label == own) for own in np.unique(label))]

    def blocks(self) -> list[tuple[Array, Law]]:
        return self._blocks

    def direct_log_box(self, low: Array, high: Array) -> Array:
        """E P(T(low) < Y <= T(high))."""
        result = np.zeros(len(low))
        for rows in same_order(np.hstack([low, high, np.full((len(low), 1), np.inf)])):
            if len(kept := np.flatnonzero((low[rows[0]] > 0) | (high[rows[0]] < np.inf))):
                result[rows] = self.restrict(kept)._log_box_in_order(low[np.ix_(rows, kept)], high[np.ix_(rows, kept)])
        return result

    def _log_box_in_order(self, low: Array, high: Array) -> Array:
        return probabilities.log_box(self._average, low, high) if np.any(high[0] < np.inf) else -self._hazard(low)

    def direct_log_counts(self, z: Array) -> Array:
        """E P(0..dim of the Y_i are at most T_i(z_i))."""
        result, early = np.full((len(z), self.dim + 1), np.nan), np.arange(len(z))
        if self.dim > 2 and self.base.law.precision.is_from_quadrature:
            return result
        if self.dim <= probabilities.MOST_CORNERS:  # where few survive, only the subsets' tilted averages are accurate
            hazards = np.column_stack([self.margin(i)._cumulative(z[:, i]) for i in range(self.dim)])
            late, early = (np.flatnonzero(side) for side in (hazards.min(1) > 7, hazards.min(1) <= 7))
            if len(late):
                sums = count_sums(self, z[late])
                is_accurate = sums.is_within(_WORST_LATE_COUNT).all(1, keepdims=True)
                result[late] = np.where(is_accurate, sums.log_value, np.nan)
        for rows in (early[some] for some in same_order(z[early])):
            result[rows] = probabilities.log_counts(self._average, z[rows])
        return result

    # Densities

    def _log_weight(self, events: Events) -> Array:
        hazard, weight = self._hazard(events.z), np.full(len(events.z), np.inf)
        if np.any(alive := hazard < np.inf):
            weight[alive] = self._log_density(events.rows(alive), negligible=-40.0) + hazard[alive]
        return weight

    def _log_density(self, events: Events, negligible: float = -np.inf) -> Array:
        """Integrals over time need no more of a density than that its log is below ``negligible``."""
        result = np.empty(len(events.z))
        turn = np.array([np.unique(row, return_inverse=True)[1] for row in events.rank]).reshape(events.z.shape)
        for rows in same_order(events.z, np.hstack([turn, events.observed])):
            z, observed = events.z[rows], events.observed[rows[0]]
            if not observed.any():
                result[rows] = -self._hazard(z)
                continue
            kept = np.flatnonzero(observed | (z[0] > 0))
            logs, error = self.restrict(kept)._log_density_in_order(z[:, kept], observed[kept], turn[rows[0], kept])
            is_probe = (z.max(1) < 1e-30) | (z.max(1) > 1e200)  # as the ends of a search are
            if np.any((error > WORST) & ~(logs < negligible) & ~is_probe):
                raise too_rough("This density", "use cdf(x, lower_limit=...), or estimate it from rvs()")
            report(error[(logs > max(negligible, UNDERFLOW)) & ~is_probe], densities.SILENT_DENSITY, "A density")
            result[rows] = logs
        return result

    def _causes(self, group: Array) -> list[densities.Cause]:
        """What can end these lifetimes in one event: a jump of a process that they share, or (None) their drift."""
        creeps = self.clocks.drifts[group[0]].parts and (
            len(group) == 1
            or (self._run_alike(group) and self.base.law.can_tie(np.isin(self._everyone, group)[None])[0])
        )
        return [*(jumps for jumps in self.clocks.jumps if jumps.loadings[group].all()), *[None] * bool(creeps)]

    @cached_property
    def _base_atoms(self) -> Array:
        """Marks the components that have an atom under the base law."""
        return self.base.final_atoms()

    def _require_density(self, observed: Array, is_one_event: bool) -> None:
        """Refuse the failures whose density the sum over drifts and jumps would get wrong."""
        if any(self.clocks.drifts[i].parts for i in np.flatnonzero(observed & self._base_atoms)):
            raise InfeasibleError(
                "The density and the ties are out of reach where a clock with a drift runs over an atom of the base "
                "law; use cdf(x, lower_limit=...), or estimate them from rvs()."
            )
        for members in self._creeping_sets if is_one_event else self.base.law.tie_sets:
            creeping = np.array([i for i in members if observed[i] and self.clocks.drifts[i].parts], np.intp)
            if len(creeping) > 1 and not self._run_alike(creeping):
                raise InfeasibleError(
                    "The density and the ties are out of reach where lifetimes that tie in the base law run on clocks "
                    "that have drifts and differ; use cdf(x, lower_limit=...), or estimate them from rvs()."
                )

    def _log_density_in_order(self, z: Array, observed: Array, turn: Array) -> Average:
        groups = [np.flatnonzero(turn == own) for own in np.unique(turn[observed])]
        self._require_density(observed, len(groups) == 1)
        return densities.log_density(self._average, z, turn, groups, [self._causes(group) for group in groups])
