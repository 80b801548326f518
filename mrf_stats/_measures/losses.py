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
_TRUSTED_ERROR = 1e-9  # the largest relative error with which a route's result ends the search

# Inclusion-exclusion over all sets is the first route tried for up to this many components.
_QUICK_SET_DIMENSION = 10
_QUICK_SET_DIMENSION_BY_QUADRATURE = 4  # fewer where each subset's probability is a quadrature of its own
_SET_COST = 100  # for more components, each set is charged as this many evaluations of the hazard

_GRID_COST = 2e9  # a grid that takes more operations than this is made coarser,
_FEWEST_UNITS = 4  # but only until the mean amount spans this many of its units


class Losses(NamedTuple):
    """The distribution of the loss at each of several points, on one list of rising ``values``."""

    values: Array
    chances: Array  # (values, points)
    errors: Array  # bounds on the chances' rounding errors where the terms had both signs, and otherwise 0
    shares: Callable[[Array], Array]  # at the first point: a payoff for each value -> E[each component's loss * payoff]
    unit: float = 0.0  # the spacing of the grid, if amounts were moved to one
    moved: int = 0  # how many amounts were moved


class Needs(NamedTuple):
    """What a caller allows the routes to spend, and which results must be accurate."""

    budget: float  # operations at each point
    ceiling: float = np.inf  # losses from here on need not be told apart
    largest_set: int = limits.SUBSET_SUM_DIMENSION  # the most components whose subsets may all be listed
    cells: int = 1 << 16  # how many cells a grid should have; 0 forbids a grid unless ``unit`` is given
    unit: float = 0.0  # the spacing of a grid that must be tried first; 0 for none
    payoff: Callable[[Array], Array] | None = None  # if given, only its means need be accurate, and no shares
    exact_budget: float = np.inf  # operations past which conditioning on the exact amounts is left out


def losses_at(joint: TransformedLaw, times: Array, amounts: Array, needs: Needs) -> list[tuple[Array, Losses]] | None:
    """The distributions of the loss by these times, as pairs of indices into ``times`` and their `Losses`.

    Components that have surely failed, or surely not, are left out of the sums, and the times are grouped by which
    those are. The result is None if any group is out of reach.
    """
    law = joint.law
    z = joint.horizons(times)
    if isinstance(law, ReflectedLaw):  # whoever has failed here has survived in the mirror image
        law = law.mirror
        z = 1 / z
        loss_if_alive = amounts
        change_on_failure = -amounts
    else:
        loss_if_alive = 0 * amounts
        change_on_failure = amounts
    # 0: surely alive, or without an amount; 1: may have failed; 2: has surely failed.
    states = np.where(amounts == 0, 0, (z > law.floors).astype(np.int8) + (z == np.inf))
    first_rows, group_of_time = distinct_rows(states)
    results = []
    for group, state in enumerate(states[first_rows]):
        rows = np.flatnonzero(group_of_time == group)
        exposed = np.flatnonzero(state == 1)
        sure_losses = loss_if_alive + change_on_failure * (state == 2)
        sure_total = sure_losses.sum()
        if len(exposed):
            exposed_law = law if len(exposed) == law.dim else law.restrict(exposed)
            losses = _best(exposed_law, z[np.ix_(rows, exposed)], change_on_failure[exposed], needs, sure_total)
        else:
            losses = _of_sets(np.empty(0), np.ones((1, len(rows))))
        if losses is None:
            return None
        shares = partial(_all_shares, losses, exposed, sure_losses)
        results.append((rows, losses._replace(values=losses.values + sure_total, shares=shares)))
    return results


def _all_shares(losses: Losses, exposed: Array, sure_losses: Array, payoff: Array) -> Array:
    """E[component's loss * payoff] for every component, where ``payoff`` has an entry for each value of the total loss.

    ``losses`` is the law of the total over the ``exposed`` components, whose fate is uncertain. ``sure_losses`` holds
    what each component loses for certain.
    """
    shares = sure_losses * (payoff @ losses.chances[:, 0])
    shares[exposed] += losses.shares(payoff)
    return shares


def _best(law: Law, z: Array, amounts: Array, needs: Needs, sure_total: float) -> Losses | None:
    """The law of the sum of ``amounts`` over the components failed by the times z, by the first accurate method.

    Failing that it is the last result, which states its errors, or None if no method is feasible. ``sure_total`` is a
    further loss that the caller adds, and that the ceiling and the payoff of ``needs`` include.
    """
    latest = None
    for losses in _routes(law, z, amounts, needs._replace(ceiling=needs.ceiling - sure_total)):
        if losses is None:
            continue
        if _is_accurate(losses, needs, sure_total):
            return losses
        latest = losses
    return latest


def _is_accurate(losses: Losses, needs: Needs, sure_total: float) -> bool:
    """Whether the rounding errors in a loss's probabilities are small beside each probability.

    If ``needs`` has payoffs, which are functions of the loss plus ``sure_total``, only the error of each one's mean
    must be small, beside the largest of its means over the time points.
    """
    if needs.payoff is None:
        return bool(np.all(losses.errors <= _TRUSTED_ERROR * losses.chances))
    payoffs = needs.payoff(losses.values + sure_total).T
    return bool(np.all((payoffs @ losses.errors).max(1) <= _TRUSTED_ERROR * (payoffs @ losses.chances).max(1)))


def _routes(law: Law, z: Array, amounts: Array, needs: Needs) -> Iterator[Losses | None]:
    """Yield the law of the sum of ``amounts`` over the components failed by the times z, from each method that applies.

    The methods run lazily and in order of preference. One that fails yields None.
    """
    dim = law.dim
    by_quadrature = law.precision.is_from_quadrature
    nested = law.nested_factors(z) if isinstance(law, LawWithNestedFactors) else None
    signed_sums = None  # the chances of the failed sets by inclusion-exclusion and their errors, once computed
    if needs.unit and nested:
        yield _on_grid(nested, amounts, needs)
    if dim <= (_QUICK_SET_DIMENSION_BY_QUADRATURE if by_quadrature else _QUICK_SET_DIMENSION):
        signed_sums = set_sums(law, z)
        yield _of_sets(amounts, *signed_sums)
    if nested:
        yield _by_exact_conditioning(nested, amounts, needs)
    may_list_sets = _QUICK_SET_DIMENSION < dim <= needs.largest_set and not by_quadrature
    if may_list_sets and 2**dim * _SET_COST * law.cost.hazard < needs.budget:
        signed_sums = set_sums(law, z)
        yield _of_sets(amounts, *signed_sums)
    if isinstance(law, LawWithNestedFactors) and (set_chances := law.failed_sets(z)) is not None:
        yield _of_sets(amounts, set_chances)
    is_exchangeable = not law.kinds().any() and np.all(z == z[:, :1])  # or else a count cannot be shared out
    if np.all(amounts == amounts[0]) and (needs.payoff or is_exchangeable):
        count_chances = np.exp(law.log_counts(z, None, 0)).T
        yield None if np.isnan(count_chances).any() else _of_counts(amounts, count_chances)
    if signed_sums:
        yield _of_sets(amounts, *refined_sets(law, z, *signed_sums))
    elif nested and needs.cells and not needs.unit:
        yield _on_grid(nested, amounts, needs)


def _of_sets(amounts: Array, chances: Array, errors: Array | None = None) -> Losses:
    """The loss from the ``chances`` of each failed set, of shape (sets, points), merging sets with equal losses.

    Bit i of a set's number says whether component i has failed.
    """
    totals = np.zeros(1)
    for amount in amounts:
        totals = np.append(totals, totals + amount)
    order = np.argsort(totals, kind="stable")
    rising = totals[order]
    magnitudes = np.abs(rising) - amounts[amounts < 0].sum()  # amounts of both signs may have cancelled
    is_new_value = np.diff(rising, prepend=-np.inf) > SAME_LOSS / 10 * magnitudes
    starts = np.flatnonzero(is_new_value)
    value_of_set = np.empty(len(order), np.intp)
    value_of_set[order] = np.cumsum(is_new_value) - 1

    def shares(payoff: Array) -> Array:
        """Each amount times the sum of chance * payoff over the sets that hold its component."""
        terms = chances[:, 0] * payoff[value_of_set]
        return amounts * [terms.reshape(-1, 2, 1 << bit)[:, 1].sum() for bit in range(len(amounts))]

    merged_chances = np.add.reduceat(chances[order], starts)
    merged_errors = 0 * merged_chances if errors is None else np.add.reduceat(errors[order], starts)
    return Losses(rising[starts], merged_chances, merged_errors, shares)


def _of_counts(amounts: Array, chances: Array) -> Losses:
    """The loss for equal amounts, from the ``chances`` of 0, ..., dim failures, of shape (dim + 1, points)."""
    values = amounts[0] * np.arange(len(chances))
    if amounts[0] < 0:
        values, chances = values[::-1], chances[::-1]

    def shares(payoff: Array) -> Array:
        """Equal parts of E[loss * payoff], which are right only if the components are exchangeable."""
        return np.full(len(amounts), values * payoff @ chances[:, 0] / len(amounts))

    return Losses(values, chances, 0 * chances, shares)


class _Lattice:
    """Conditioning on nested factors, with losses counted in whole multiples of ``unit``.

    Making one only plans the work. Its ``cost`` is the number of operations, or inf if it cannot be done.
    """

    def __init__(self, nested: NestedFactors, amounts: Array, unit: float, ceiling: float) -> None:
        self._nested = nested
        self._unit = unit
        self._steps = in_units(amounts, unit)
        self._lowest = np.floor(self._steps[self._steps < 0]).sum()  # the least possible loss, in units
        full_span = np.ceil(np.abs(self._steps)).sum()
        span_to_ceiling = np.ceil(ceiling / unit) - self._lowest
        span = max(min(full_span, span_to_ceiling), 1)
        self._tree: Stage | None = nested.tree(self._steps, int(span)) if span <= limits.LOSS_VALUES else None
        self.cost = np.inf if self._tree is None else self._tree.cost()

    def losses(self) -> Losses:
        """The distribution of the loss on this lattice, whose ``cost`` must be finite."""
        tree = self._tree
        assert tree is not None
        unit = self._unit
        private_hazards = self._nested.private.T
        points = np.arange(private_hazards.shape[1])
        chances = tree.law(private_hazards, points)
        chances[chances < SMALLEST] = 0.0

        def shares(payoff: Array) -> Array:
            return unit * tree.shares(private_hazards[:, :1], points[:1], payoff[:, None])

        values = unit * (self._lowest + np.arange(len(chances)))
        moved = int(np.count_nonzero(self._steps % 1))
        return Losses(values, chances, 0 * chances, shares, unit if moved else 0.0, moved)


def _by_exact_conditioning(nested: NestedFactors, amounts: Array, needs: Needs) -> Losses | None:
    """The exact law of the sum of ``amounts`` over the failed components; None if that costs too much.

    It conditions on the shared factors, whose sets of components are nested or disjoint. It counts in the amounts'
    common divisor, or lists the sets of failed components if that is allowed and there are fewer of those.
    """
    dim = len(amounts)
    budget = min(needs.budget, nested.budget, needs.exact_budget)
    unit = common_unit(amounts)
    if unit and (dim > needs.largest_set or np.abs(amounts).sum() / unit < 2.0**dim):
        lattice = _Lattice(nested, amounts, unit, needs.ceiling)
        return lattice.losses() if lattice.cost <= budget else None
    if dim <= needs.largest_set:  # with the amounts 1, 2, 4, ... the loss is the number of the set
        lattice = _Lattice(nested, 2.0 ** np.arange(dim), 1.0, np.inf)
        return _of_sets(amounts, lattice.losses().chances) if lattice.cost <= budget else None
    return None


def _on_grid(nested: NestedFactors, amounts: Array, needs: Needs) -> Losses | None:
    """The law of the sum of ``amounts``, rounded to a grid, over the failed components; None if that is over budget.

    It conditions on the shared factors, whose sets of components are nested or disjoint.
    """
    grid = _choose_grid(nested, amounts, needs)
    return grid.losses() if grid.cost <= needs.budget else None


def _choose_grid(nested: NestedFactors, amounts: Array, needs: Needs) -> _Lattice:
    """The plan for computing the law of the loss with the ``amounts`` rounded to an evenly spaced grid.

    The spacing is ``needs.unit`` if that is given. Otherwise the grid has about ``needs.cells`` points, but is made
    coarser if it is costly, and finer if the mean amount would span too few steps.
    """
    if needs.unit:
        return _Lattice(nested, amounts, needs.unit, needs.ceiling)
    sizes = np.abs(amounts)
    span = min(sizes.sum(), needs.ceiling + sizes[amounts < 0].sum())
    unit = max(span, sizes.min()) / needs.cells
    coarsest = sizes.mean() / _FEWEST_UNITS
    grid = _Lattice(nested, amounts, min(unit, coarsest), needs.ceiling)
    if _GRID_COST < grid.cost < np.inf and unit < coarsest:
        return _Lattice(nested, amounts, min(unit * grid.cost / _GRID_COST, coarsest), needs.ceiling)
    return grid
