"""The law of the sum of amounts over the components that have failed, by the first route that is within reach.

The routes are: conditioning on nested factors, for amounts on a common unit; the law of the failed set, in small
dimensions; the law of the count, for equal amounts; and conditioning with the amounts moved to a grid.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._core import limits
from .._core.types import Array
from .._laws.base import Law
from .._laws.capabilities import LawWithNestedFactors
from .._laws.counting.convolution import common_unit, in_units
from .._laws.counting.loss_tree import SMALLEST, Stage
from .._laws.counting.nested_counts import NestedFactors
from .._laws.derived.reflected import ReflectedLaw
from .._laws.probabilities.failed_sets import refined_sets
from .._laws.probabilities.signed_sums import set_sums
from .._numerics.arrays import distinct_rows
from .._transforms.transformed_law import TransformedLaw

SAME_LOSS = 1e-12  # sums of the same amounts may differ by rounding
_QUICK_SETS, _SET_COST, _TRUSTED = 10, 100, 1e-9
_GRID_COST, _FEWEST_UNITS = 2e9, 4  # a grid is as fine as that cost allows, with at least so many units per amount


class Losses(NamedTuple):
    """A law for each of some points, on one list of rising ``values``."""

    values: Array
    chances: Array  # (values, points)
    errors: Array  # bounds on their rounding errors where the terms had both signs, and otherwise 0
    shares: Callable[[Array], Array]  # at the first point: a payoff for each value -> E[each one's loss * payoff]
    unit: float = 0.0  # the spacing of the grid, if amounts were moved to one
    moved: int = 0  # how many were


class Needs(NamedTuple):
    """What a caller asks of the routes."""

    budget: float  # operations at each point
    ceiling: float = np.inf  # losses from here on need not be told apart
    largest_set: int = limits.SUBSET_SUM_DIMENSION
    cells: int = 1 << 16  # the most in a grid; 0 forbids one
    unit: float = 0.0  # a grid that must be used
    payoff: Callable[[Array], Array] | None = None  # if given, only its means need be accurate, and no shares


def _is_accurate(found: Losses, needs: Needs, offset: float) -> bool:
    if needs.payoff is None:
        return bool(np.all(found.errors <= _TRUSTED * found.chances))
    payoff = needs.payoff(found.values + offset).T
    return bool(np.all((payoff @ found.errors).max(1) <= _TRUSTED * (payoff @ found.chances).max(1)))


def _of_sets(amounts: Array, chances: Array, errors: Array | None = None) -> Losses:
    totals = np.zeros(1)
    for amount in amounts:
        totals = np.append(totals, totals + amount)
    order = np.argsort(totals, kind="stable")
    rising = totals[order]
    is_new = np.diff(rising, prepend=-np.inf) > SAME_LOSS / 10 * (np.abs(rising) - amounts[amounts < 0].sum())
    starts, value_of = np.flatnonzero(is_new), np.empty(len(order), np.intp)
    value_of[order] = np.cumsum(is_new) - 1

    def shares(payoff: Array) -> Array:
        terms = chances[:, 0] * payoff[value_of]
        return amounts * [terms.reshape(-1, 2, 1 << bit)[:, 1].sum() for bit in range(len(amounts))]

    joined = np.add.reduceat(chances[order], starts)
    return Losses(
        rising[starts], joined, 0 * joined if errors is None else np.add.reduceat(errors[order], starts), shares
    )


def _of_counts(amounts: Array, chances: Array) -> Losses:
    values = amounts[0] * np.arange(len(chances))
    if amounts[0] < 0:
        values, chances = values[::-1], chances[::-1]
    return Losses(
        values, chances, 0 * chances, lambda g: np.full(len(amounts), values * g @ chances[:, 0] / len(amounts))
    )


class _Lattice:
    """Conditioning on nested factors, with losses counted in whole multiples of ``unit``."""

    def __init__(self, given: NestedFactors, amounts: Array, unit: float, ceiling: float) -> None:
        self._given, self._unit, self._steps = given, unit, in_units(amounts, unit)
        self._least = np.floor(self._steps[self._steps < 0]).sum()
        top = max(min(np.ceil(np.abs(self._steps)).sum(), np.ceil(ceiling / unit) - self._least), 1)
        self._stage: Stage | None = given.tree(self._steps, int(top)) if top <= limits.LOSS_VALUES else None
        self.cost = np.inf if self._stage is None else self._stage.cost()

    def losses(self) -> Losses:
        stage, hazards, unit = self._stage, self._given.private.T, self._unit
        assert stage is not None
        points, moved = np.arange(hazards.shape[1]), int(np.count_nonzero(self._steps % 1))
        chances = stage.law(hazards, points)
        chances[chances < SMALLEST] = 0.0

        def shares(payoff: Array) -> Array:
            return unit * stage.shares(hazards[:, :1], points[:1], payoff[:, None])

        values = unit * (self._least + np.arange(len(chances)))
        return Losses(values, chances, 0 * chances, shares, unit if moved else 0.0, moved)


def _on_grid(given: NestedFactors, amounts: Array, needs: Needs) -> Losses | None:
    sizes = np.abs(amounts)
    span = min(sizes.sum(), needs.ceiling + sizes[amounts < 0].sum())
    unit = needs.unit or max(span, sizes.min()) / needs.cells
    coarsest = sizes.mean() / _FEWEST_UNITS
    grid = _Lattice(given, amounts, unit if needs.unit else min(unit, coarsest), needs.ceiling)
    if not needs.unit and _GRID_COST < grid.cost < np.inf and unit < coarsest:
        grid = _Lattice(given, amounts, min(unit * grid.cost / _GRID_COST, coarsest), needs.ceiling)
    return grid.losses() if grid.cost <= needs.budget else None


def _routes(law: Law, z: Array, amounts: Array, needs: Needs) -> Iterator[Losses | None]:
    d, alternating = law.dim, None
    given = law.nested_factors(z) if isinstance(law, LawWithNestedFactors) else None
    if needs.unit and given:
        yield _on_grid(given, amounts, needs)
    if d <= (4 if law.precision.is_from_quadrature else _QUICK_SETS):  # there each subset is a quadrature of its own
        yield _of_sets(amounts, *(alternating := set_sums(law, z)))
    if given:
        budget = min(needs.budget, given.budget)
        unit = common_unit(amounts)
        if unit and (d > needs.largest_set or np.abs(amounts).sum() / unit < 2.0**d):
            lattice = _Lattice(given, amounts, unit, needs.ceiling)
            yield lattice.losses() if lattice.cost <= budget else None
        elif d <= needs.largest_set:  # with the amounts 1, 2, 4, ... the loss is the number of the set
            lattice = _Lattice(given, 2.0 ** np.arange(d), 1.0, np.inf)
            yield _of_sets(amounts, lattice.losses().chances) if lattice.cost <= budget else None
    if (
        _QUICK_SETS < d <= needs.largest_set
        and not law.precision.is_from_quadrature
        and 2**d * _SET_COST * law.cost.hazard < needs.budget
    ):
        yield _of_sets(amounts, *(alternating := set_sums(law, z)))
    if isinstance(law, LawWithNestedFactors) and (sets := law.failed_sets(z)) is not None:
        yield _of_sets(amounts, sets)
    alike = not law.kinds().any() and np.all(z == z[:, :1])  # or else a count cannot be shared out
    if np.all(amounts == amounts[0]) and (needs.payoff or alike):
        counts = np.exp(law.log_counts(z, None, 0)).T
        yield None if np.isnan(counts).any() else _of_counts(amounts, counts)
    if alternating:
        yield _of_sets(amounts, *refined_sets(law, z, *alternating))
    elif given and needs.cells and not needs.unit:
        yield _on_grid(given, amounts, needs)


def _best(law: Law, z: Array, amounts: Array, needs: Needs, offset: float) -> Losses | None:
    """The first accurate result; or else the last one, which states its errors."""
    last = None
    for found in _routes(law, z, amounts, needs._replace(ceiling=needs.ceiling - offset)):
        if found is not None and _is_accurate(last := found, needs, offset):
            break
    return last


def _all_shares(found: Losses, exposed: Array, sure: Array, payoff: Array) -> Array:
    shares = sure * (payoff @ found.chances[:, 0])
    shares[exposed] += found.shares(payoff)
    return shares


def losses_at(joint: TransformedLaw, times: Array, amounts: Array, needs: Needs) -> list[tuple[Array, Losses]] | None:
    """Laws of the loss by these times, each with the places of the times that it serves; None if out of reach.

    Components that have surely failed, or surely not, are left out of the sums.
    """
    law, z = joint.law, joint.horizons(times)
    start, change = 0 * amounts, amounts
    if isinstance(law, ReflectedLaw):  # whoever has failed here has survived there
        law, z, start, change = law.mirror, 1 / z, amounts, -amounts
    state = np.where(amounts == 0, 0, (z > law.floors).astype(np.int8) + (z == np.inf))
    results, (firsts, kind) = [], distinct_rows(state)
    for number, row in enumerate(state[firsts]):
        rows, exposed, sure = np.flatnonzero(kind == number), np.flatnonzero(row == 1), start + change * (row == 2)
        if len(exposed):
            own = law if len(exposed) == law.dim else law.restrict(exposed)
            found = _best(own, z[np.ix_(rows, exposed)], change[exposed], needs, sure.sum())
        else:
            found = _of_sets(np.empty(0), np.ones((1, len(rows))))
        if found is None:
            return None
        shares = partial(_all_shares, found, exposed, sure)
        results.append((rows, found._replace(values=found.values + sure.sum(), shares=shares)))
    return results
