"""X_i = inf{t: T_i(t) >= Y_i}: given the clocks, every probability is one of Y at their readings."""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, partial
from itertools import product

import numpy as np

from .._core.errors import ApproximationWarning, InfeasibleError, warn
from .._core.types import Array
from .._hazards.base import CumulativeHazard
from .._laws.base import Law, _MarginHazard
from .._laws.box_rules import AVERAGE_ERROR, HAZARD_ERROR
from .._laws.clock_averages import Accuracy, Estimate, Integral, Variable
from .._laws.probabilities import alternating_counts
from .._levy.clocks import Clocks, Jumps
from .._levy.level_rules import Leap, Rise
from .._levy.passage import first_passages
from .._numerics.arrays import distinct_rows
from .._numerics.gauss_rules import Rule
from .._numerics.logspace import log1mexp, log_sum
from ..factors._base import Events
from .base import Scaling
from .clocked_base import ClockedBase
from .transformed_law import TransformedLaw

_SILENT, _SILENT_DENSITY, _WORST = 1e-6, 1e-4, 0.05  # relative errors: past the first two a warning, then a refusal
_UNDERFLOW = 745.0
_MOST_CORNERS = 6


def _log_distance(first: Array, second: Array) -> Array:
    """The relative difference of two probabilities; in a far tail, in proportion to their logs."""
    a, b = first[:, 0], second[:, 0]
    return np.where(a == b, 0.0, np.abs(a - b) / np.clip(-np.maximum(a, b) / 20, 1, 1e300))


def _tail_distance(first: Array, second: Array) -> Array:
    """That of sf, or of 1 - sf where this is the smaller."""
    is_early = np.minimum(first[:, 0], second[:, 0]) > -0.7
    return np.where(is_early, _log_distance(first[:, 1:], second[:, 1:]), _log_distance(first, second))


def _as_tails(counts: Array) -> Array:
    return np.column_stack([counts[:, 0], log_sum(counts[:, 1:])])


def _tail_of_count_distance(first: Array, second: Array) -> Array:
    return _tail_distance(_as_tails(first), _as_tails(second))


def _count_distance(first: Array, second: Array) -> Array:
    """The largest difference in a probability; the relative ones for any failure and any survivor; and a thousandth
    of those in rare counts.
    """
    rare = np.where(np.maximum(first, second) > np.log(1e-12), np.abs(first - second), 0.0).max(1) / 1e3
    ends = [_log_distance(*(log_sum(a[:, part])[:, None] for a in (first, second))) for part in (np.s_[1:], np.s_[:-1])]
    return np.max([np.abs(np.exp(first) - np.exp(second)).max(1), rare, *ends], axis=0)


def _report(error: Array, silent: float, what: str, kind: str = "relative") -> None:
    if (worst := error.max(initial=0)) > silent:
        stated = 10 ** np.ceil(np.log10(worst))  # rounded up, so that repeats are one warning
        warn(
            f"{what} on these clocks is approximate, with an estimated {kind} error below {stated:.0e}.",
            ApproximationWarning,
        )


def _too_rough(what: str, remedy: str) -> InfeasibleError:
    return InfeasibleError(
        f"{what} cannot be computed reliably here: the average over the clocks has too many dimensions, or does not "
        f"converge this far out; {remedy}."
    )


class TimeChangedLaw(Law):
    """With a fixed ``order`` of the rules it is a smooth function of its numbers, as a fit needs, and never warns."""

    exact_is_cheap = is_an_average = True
    density_error = 1e-7
    simulated_cells = 1 << 19
    block_cells = 1 << 12

    def __init__(self, base: TransformedLaw, clocks: Clocks, order: int | None = None) -> None:
        self.base, self.clocks, self.order, self.dim = base, clocks, order, clocks.dim
        self._given_clocks, self._everyone = ClockedBase(base), np.arange(self.dim)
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
        law = self.base.law.with_numbers(values)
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

    def knots(self) -> Array:
        return self.clocks.knots()

    def _margin(self, i: int) -> CumulativeHazard:
        key = self.base.law.margin(i), self.base.transform.key(i), self.clocks.key(i), self.order
        return _ClockedMargin(self.restrict(np.array([i])), key)

    def kinds(self) -> Array:
        own = zip(
            self.base.law.kinds().tolist(), map(self.base.transform.key, range(self.dim)), self._shared_loadings()
        )
        seen: dict[Hashable, int] = {}
        return np.array([seen.setdefault((*key, self.margin(i)), len(seen)) for i, key in enumerate(own)])

    def _shared_loadings(self) -> list[bytes]:
        return [row.tobytes() for row in self.clocks.loadings[:, np.count_nonzero(self.clocks.loadings, axis=0) > 1]]

    def rough(self, order: int) -> "TimeChangedLaw":
        return TimeChangedLaw(self.base, self.clocks, order)

    def warped(self) -> Law:
        raise InfeasibleError(
            "This needs lifetimes below 1e-300 or above 1e300, or a far tail in which the average over the clocks "
            "does not converge; use less extreme parameters or points, or estimate it from rvs()."
        )

    def covering(self, least: float, most: float) -> Law:
        return super().covering(max(least, 1e-17), min(most, 40.0))

    # Draws

    @property
    def chunk_rows(self) -> int:
        return max(16, min(8192, (1 << 16) // self.dim))

    @cached_property
    def _first_window(self) -> float:
        """A time by which few have failed."""
        times, scales = 2.0 ** np.arange(-400, 400), self._given_clocks.scales
        early = [times[self.clocks.exponent(i, 1 / scales[i], times) < 0.05] for i in range(self.dim)]
        return float(min(own.max(initial=times[0]) for own in early))

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        levels = np.array(self.base.transform.backward(self.base.law.sample(rng, n).T).T, order="C")
        return first_passages(rng, self.clocks, levels, self._given_clocks.scales, self._first_window)

    # Averages

    def _integral(self, integrand: Callable[[Array], Array], components: Array, times: Array) -> Integral:
        """Over the readings T_components(times). In every row the times must be in the same order, ties included."""
        variables = []
        for jumps in self.clocks.jumps:
            loadings, start = jumps.loadings[components], np.zeros(len(times))
            read = np.flatnonzero((loadings > 0) & (times[0] > 0))
            for k in read[np.unique(times[0, read], return_index=True)[1]]:
                end = np.minimum(jumps.pace._cumulative(times[:, k]), 1e300)
                variables.append(Variable(Rise(jumps, start, end), loadings * (times[0] >= times[0, k])))
                start = end
        variables.sort(key=lambda variable: -np.count_nonzero(variable.direction))  # kinks are cut best from inside
        origin, scales = self.clocks.drift_at(times, components), self._given_clocks.scales[components]
        return Integral(integrand, origin, variables, scales, *self._given_clocks.kinks(components))

    def _average(self, integral: Integral, accuracy: Accuracy, tolerated: float, in_tail: bool = True) -> Estimate:
        if self.order is None or not integral.variables:
            return accuracy.average(integral, tolerated, self._given_clocks.hazard if in_tail else None)
        return Estimate(integral.at_order(self.order), np.zeros(len(integral.origin)))

    def _hazard(self, z: Array) -> Array:
        """-log E sf_Y(T_1(z_1), ..., T_d(z_d))."""
        hazard = np.zeros(len(z))
        for rows in _same_order(z):
            if len(kept := np.flatnonzero(z[rows[0]] > 0)):
                hazard[rows] = self.restrict(kept)._hazard_in_order(z[np.ix_(rows, kept)])
        return hazard

    def _hazard_in_order(self, z: Array) -> Array:
        if (parts := self.blocks())[0][1] is not self:
            return np.sum([part.hazard(z[:, members]) for members, part in parts], axis=0)
        integral = self._integral(self._given_clocks.tails, self._everyone, z)
        accuracy = Accuracy(1e-8, _tail_distance, 4e5 / max(self.dim, 2), patience=100 if self.dim <= 2 else 8)
        counts = None
        if integral.cost(9, False) > accuracy.budget:
            counts = self._counts_by_name(integral, Accuracy(1e-8, _tail_of_count_distance, 500))
        if counts is not None and counts.logs[:, 0].min() > -23:
            logs, error = _as_tails(counts.logs), counts.error
        else:
            logs, error = self._average(integral, accuracy, _SILENT)
        hazard = np.where(logs[:, 0] < -0.7, -logs[:, 0], -log1mexp(logs[:, 1]))
        # Where sf underflows only its log is at stake, and an infinite hazard is how a law marks a lost tail.
        is_ordinary = (hazard < _UNDERFLOW) & (hazard > 1e-30)
        if np.any(is_ordinary & (error > _WORST) & (hazard < 40)):
            raise _too_rough("This survival probability", "use fewer distinct times, or estimate it from rvs()")
        _report(error[is_ordinary & (error <= _WORST)], _SILENT, "A survival probability")
        return np.where((error > _WORST) & ~(hazard < 40), np.inf, hazard)

    @cached_property
    def _blocks(self) -> list[tuple[Array, Law]]:
        label, base = self._everyone.copy(), self.base.law
        links = [] if base.independent else [members for members, part in base.blocks() if not part.independent]
        for members in links + [np.flatnonzero(jumps.loadings) for jumps in self.clocks.jumps]:
            label[np.isin(label, label[members])] = label[members].min()
        return [(group, self.restrict(group)) for group in (np.flatnonzero(label == own) for own in np.unique(label))]

    def blocks(self) -> list[tuple[Array, Law]]:
        return self._blocks

    def exact_log_box(self, low: Array, high: Array) -> Array:
        """E P(T(low) < Y <= T(high))."""
        result = np.zeros(len(low))
        for rows in _same_order(np.hstack([low, high, np.full((len(low), 1), np.inf)])):
            if len(kept := np.flatnonzero((low[rows[0]] > 0) | (high[rows[0]] < np.inf))):
                result[rows] = self.restrict(kept)._log_box_in_order(low[np.ix_(rows, kept)], high[np.ix_(rows, kept)])
        return result

    def _log_box_in_order(self, low: Array, high: Array) -> Array:
        if not len(bounded := np.flatnonzero(high[0] < np.inf)):
            return -self._hazard(low)
        given, times = self._given_clocks, np.hstack([low, high[:, bounded]])
        integral = self._integral(partial(given.box, bounded=bounded), np.append(self._everyone, bounded), times)
        result, error = np.full(len(low), np.nan), np.full(len(low), np.inf)
        if len(bounded) <= _MOST_CORNERS:
            quick = integral._replace(integrand=partial(given.corners, bounded=bounded, exact=np.zeros(self.dim, bool)))
            logs, error = self._average(quick, Accuracy(1e-8, _log_distance, 4e5 / 2 ** len(bounded)), _SILENT)
            result, rounding = logs[:, 0], np.exp(np.nan_to_num(logs[:, 1] - logs[:, 0], nan=-np.inf))
            error = np.where(rounding > _SILENT, np.inf, error) if self.order is None else error
        if len(rows := np.flatnonzero(error == np.inf)):
            logs, error[rows] = self._average(integral.rows(rows), Accuracy(1e-8, _log_distance, 1e3), _SILENT)
            result[rows] = logs[:, 0]
        if np.any(error > _WORST):
            raise _too_rough("This probability", "use fewer distinct times, or estimate it from rvs()")
        _report(error, _SILENT, "A probability")
        return result

    def _counts_by_name(self, integral: Integral, accuracy: Accuracy) -> Estimate | None:
        """Where many independent lifetimes have private clocks, only the shared ones need a product rule."""
        shared = [variable for variable in integral.variables if np.count_nonzero(variable.direction) > 1]
        private = [variable for variable in integral.variables if np.count_nonzero(variable.direction) == 1]
        outer = integral._replace(variables=shared)
        if not self.base.law.independent or len(private) < 3 or outer.cost(6, False) > accuracy.budget:
            return None

        def at(row: int, order: int) -> Estimate:
            rules, directions = integral._replace(variables=private).rows(np.array([row])).rules(order)
            rises = [(int(a.argmax()), Rule(own.nodes * a.max(), own.weights)) for own, a in zip(rules, directions)]
            integrand = partial(self._given_clocks.counts_with_own_clocks, rises=rises)
            return self._average(outer.rows(np.array([row]))._replace(integrand=integrand), accuracy, _SILENT, False)

        short, long = (
            Estimate(*map(np.concatenate, zip(*(at(row, order) for row in range(len(integral.origin))))))
            for order in (16, 32)
        )
        return Estimate(long.logs, long.error + accuracy.distance(long.logs, short.logs))

    def exact_log_counts(self, z: Array) -> Array:
        """E P(0..dim of the Y_i are at most T_i(z_i))."""
        result, early = np.full((len(z), self.dim + 1), np.nan), np.arange(len(z))
        if self.dim <= _MOST_CORNERS:  # where few survive, the subsets' tilted averages are the accurate ones
            hazards = np.column_stack([self.margin(i)._cumulative(z[:, i]) for i in range(self.dim)])
            late, early = (np.flatnonzero(side) for side in (hazards.min(1) > 7, hazards.min(1) <= 7))
            if len(late):
                value, error = alternating_counts(self, z[late])
                is_kept = (error + np.log(AVERAGE_ERROR / HAZARD_ERROR) < value + np.log(1e-3)) | (error == -np.inf)
                result[late] = np.where(is_kept.all(1, keepdims=True), value, np.nan)
        for rows in (early[some] for some in _same_order(z[early])):
            integral = self._integral(self._given_clocks.counts, self._everyone, z[rows])
            accuracy = Accuracy(1e-8, _count_distance, 4e4 if self.dim <= 4 else 500)
            if (found := self._counts_by_name(integral, accuracy)) is not None:
                logs, error = found
            elif integral.cost(6, False) > accuracy.budget or np.isnan(integral.at_order(1)).any():
                continue
            else:
                logs, error = self._average(integral, accuracy, _SILENT, in_tail=False)
            error[log_sum(logs[:, :-1]) < -23] = np.inf  # few survive: untilted rules miss the slow clocks
            # Sums of probabilities do not see an error in the smallest, so the first is taken from its own average.
            if found is None and np.any(rare := (logs[:, 0] < -9) & (error <= 1e-3)):
                logs[rare, 0] = -self._hazard(z[rows[rare]])
            _report(error[error <= 1e-3], _SILENT, "The law of a count", "absolute")
            result[rows] = np.where(error[:, None] <= 1e-3, logs, np.nan)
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
        for rows in _same_order(events.z, np.hstack([turn, events.observed])):
            z, observed = events.z[rows], events.observed[rows[0]]
            if not observed.any():
                result[rows] = -self._hazard(z)
                continue
            kept = np.flatnonzero(observed | (z[0] > 0))
            logs, error = self.restrict(kept)._log_density_in_order(z[:, kept], observed[kept], turn[rows[0], kept])
            is_probe = (z.max(1) < 1e-30) | (z.max(1) > 1e200)  # as the ends of a search are
            if np.any((error > _WORST) & ~(logs < negligible) & ~is_probe):
                raise _too_rough("This density", "use cdf(x, lower_limit=...), or estimate it from rvs()")
            _report(error[(logs > max(negligible, -_UNDERFLOW)) & ~is_probe], _SILENT_DENSITY, "A density")
            result[rows] = logs
        return result

    def _causes(self, group: Array) -> list[Jumps | None]:
        """What can end these lifetimes in one event: a jump of a process that they share, or (None) their drift."""
        creeps = self.clocks.drifts[group[0]].parts and (
            len(group) == 1
            or (self._run_alike(group) and self.base.law.can_tie(np.isin(self._everyone, group)[None])[0])
        )
        return [*(jumps for jumps in self.clocks.jumps if jumps.loadings[group].all()), *[None] * bool(creeps)]

    def _require_density(self, observed: Array, is_one_event: bool) -> None:
        for members in self._creeping_sets if is_one_event else self.base.law.tie_sets:
            creeping = np.array([i for i in members if observed[i] and self.clocks.drifts[i].parts], np.intp)
            if len(creeping) > 1 and not self._run_alike(creeping):
                raise InfeasibleError(
                    "The density and the ties are out of reach where lifetimes that tie in the base law run on clocks "
                    "that have drifts and differ; use cdf(x, lower_limit=...), or estimate them from rvs()."
                )

    def _explained(
        self, z: Array, turn: Array, groups: list[Array], causes: tuple[Jumps | None, ...]
    ) -> tuple[Integral, Array]:
        """The integral for one cause of each event, and the log rate of the drifts among them.

        A jump u ends a group if T_i < Y_i <= T_i + A_i u for its members, and it moves on everyone who outlives them.
        """
        leaps = [(group, jumps) for group, jumps in zip(groups, causes) if jumps is not None]
        creeps = [group for group, jumps in zip(groups, causes) if jumps is None]
        bounded = np.concatenate([self._everyone[:0], *(group for group, _ in leaps)])
        exact = np.isin(self._everyone, np.concatenate([self._everyone[:0], *creeps]))
        components = np.append(self._everyone, bounded)
        integrand = partial(self._given_clocks.corners, bounded=bounded, exact=exact)
        integral, is_upper = (
            self._integral(integrand, components, z[:, components]),
            np.arange(len(components)) >= self.dim,
        )
        for group, jumps in leaps:
            moved = turn[components] + is_upper > turn[group[0]]
            integral.variables.append(Variable(Leap(jumps, z[:, group[0]]), jumps.loadings[components] * moved))
        return integral, sum((self.clocks.drifts[g[0]]._log_rate(z[:, g[0]]) for g in creeps), np.zeros(len(z)))

    def _log_density_in_order(self, z: Array, observed: Array, turn: Array) -> Estimate:
        groups = [np.flatnonzero(turn == own) for own in np.unique(turn[observed])]
        self._require_density(observed, len(groups) == 1)
        if len(groups) > 3:
            raise _too_rough(f"The density of {len(groups)} separate failures", "use pairs, with marginal([i, k])")
        terms, errors = [np.full(len(z), -np.inf)], [np.zeros(len(z))]
        for causes in product(*map(self._causes, groups)):
            integral, log_rate = self._explained(z, turn, groups, causes)
            accuracy = Accuracy(1e-8 if len(groups) == 1 else 1e-6, _log_distance, 3e5 / 2 ** len(groups))
            if integral.cost(4, False) > accuracy.budget:
                accuracy = accuracy._replace(budget=integral.cost(4, False))
                if accuracy.budget > 3e5:
                    raise _too_rough("This density", "use pairs on fewer clocks, or cdf(x, lower_limit=...)")
            logs, error = self._average(integral, accuracy, _SILENT_DENSITY)
            terms.append(logs[:, 0] + log_rate)
            errors.append(error + np.exp(np.nan_to_num(logs[:, 1] - logs[:, 0], nan=-np.inf)) * (self.order is None))
        total = log_sum(np.array(terms), 0)
        shares = np.exp(np.array(terms) - total)
        error = np.where(shares > 0, shares * np.minimum(errors, 1e3), 0.0).sum(0)
        return Estimate(total, np.where(total > -np.inf, error, np.max(errors, axis=0)))


def _same_order(times: Array, marks: Array | None = None) -> list[Array]:
    """Groups of rows whose times have the same order, ties and zeros, and that have the same ``marks``."""
    if not len(times):
        return []
    order = np.argsort(times, axis=1, kind="stable")
    ordered = np.take_along_axis(times, order, 1)
    rises = ordered > np.column_stack([np.zeros(len(times)), ordered[:, :-1]])
    first, kind = distinct_rows(np.hstack([order, rises] + ([] if marks is None else [marks])))
    return [np.flatnonzero(kind == number) for number in range(len(first))]


class _ClockedMargin(_MarginHazard):
    def __init__(self, law: Law, key: Hashable) -> None:
        self._law, self._key = law, key

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ClockedMargin) and other._key == self._key

    def __hash__(self) -> int:
        return hash(self._key)
