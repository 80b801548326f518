"""The lifetime of a coherent system, which works for as long as all the components of some path do."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._core.errors import InfeasibleError
from .._core.types import Array
from .._laws.probabilities import boxes
from .._laws.probabilities.signed_sums import set_sums
from .._numerics.arrays import subset_masks
from .._numerics.logspace import log_sum
from .._transforms.transformed_law import TransformedLaw
from .base import UnivariateLaw
from .order import SimulatedFailureTime
from .order_statistic import MOST_TIME, FailureTime

_MOST_SETS_DIMENSION = 10  # up to here, the law of the failed set is a quick signed sum
_MOST_BOXES = 300  # each is evaluated at hundreds of times
_EXACT_ROUTES = tuple(route for route in boxes.GENERAL_ROUTES.accurate if route != "simulation")


class _Outcome(NamedTuple):
    """States of some components that decide whether the system works, whatever the others do."""

    alive: tuple[int, ...]
    failed: tuple[int, ...]
    works: bool


class Structure(NamedTuple):
    """A system given by its ``groups`` of components, which are either its paths or its cuts.

    It works while all the components of some path work, or until all those of some cut have failed.
    """

    groups: tuple[frozenset[int], ...]
    are_paths: bool

    def lifetimes(self, x: Array) -> Array:
        """The system's lifetime for each row of its components' lifetimes."""
        within, across = (np.min, np.max) if self.are_paths else (np.max, np.min)
        return across([within(x[:, sorted(group)], axis=1) for group in self.groups], axis=0)

    def outcomes(self) -> Iterator[_Outcome]:
        """Disjoint outcomes that cover all states, from deciding one component of the smallest open group at a time."""
        pending: list[tuple[set[frozenset[int]], tuple[int, ...], tuple[int, ...]]] = [(set(self.groups), (), ())]
        while pending:
            groups, helping, blocking = pending.pop()  # helping means alive for paths, and failed for cuts
            is_complete = frozenset() in groups
            if is_complete or not groups:
                alive, failed = (helping, blocking) if self.are_paths else (blocking, helping)
                yield _Outcome(alive, failed, works=is_complete == self.are_paths)
                continue
            i = min(min(groups, key=lambda group: (len(group), sorted(group))))
            pending.append(({group - {i} for group in groups}, (*helping, i), blocking))
            pending.append(({group for group in groups if i not in group}, helping, (*blocking, i)))


class SystemLifetime(FailureTime):
    """The time at which a system fails. Each of its tails is a sum of the probabilities of disjoint boxes."""

    def __init__(self, joint: TransformedLaw, structure: Structure, margins: Sequence[UnivariateLaw]) -> None:
        super().__init__(joint, structure.lifetimes, margins)
        self._structure = structure

    @cached_property
    def _outcomes(self) -> list[_Outcome] | None:
        """The outcomes that decide the system's state; None if they are too many."""
        outcomes = list(islice(self._structure.outcomes(), _MOST_BOXES + 1))
        return outcomes if len(outcomes) <= _MOST_BOXES else None

    def _tails_from_sets(self, z: Array) -> tuple[Array, Array]:
        """cdf and sf, of shape (2, points), by inclusion-exclusion over the failed sets; and bounds on their errors."""
        works = self._lifetimes(1.0 - subset_masks(self._dim)) > 0
        chances, errors = set_sums(self._transformed.law, z)
        sides = np.array([~works, works], float)
        return sides @ chances, sides @ errors

    def _log_tails_from_boxes(self, z: Array, outcomes: list[_Outcome]) -> Array:
        """log cdf and log sf, of shape (2, points), as sums over the ``outcomes``; NaN where a box is out of reach."""
        law = self._transformed.law
        by_side: tuple[list[Array], list[Array]] = [], []
        for alive, failed, works in outcomes:
            low = np.maximum(np.where(np.isin(np.arange(self._dim), alive), z, 0.0), law.floors)
            high = np.where(np.isin(np.arange(self._dim), failed), z, np.inf)
            is_open = np.all(high > low, axis=1)
            logs = np.full(len(z), -np.inf)
            if is_open.any():
                routes = law.box_routes.accurate if law.box_routes is boxes.DIRECT_ROUTES else _EXACT_ROUTES
                try:
                    logs[is_open] = boxes.by_routes(law, low[is_open], high[is_open], routes)
                except InfeasibleError:
                    logs[is_open] = np.nan
            by_side[works].append(logs)
        return np.array([log_sum(np.array(logs), 0) for logs in by_side])

    def _accurate_logit(self, z: Array) -> Array:
        """log(cdf / sf) from signed sums where they keep their digits, and else from boxes."""
        z = np.where(z > MOST_TIME, np.inf, z)
        log_tails = np.full((2, len(z)), np.nan)
        tolerable = log_tails.copy()
        if self._dim <= _MOST_SETS_DIMENSION:
            tails, errors = self._tails_from_sets(z)
            log_tails = np.where(errors < boxes.TRUSTED_ERROR * tails, np.log(tails), np.nan)
            tolerable = np.where(errors < boxes.TOLERATED_ERROR * tails, np.log(tails), np.nan)
        is_pending = np.isnan(log_tails).any(0)
        if is_pending.any() and self._outcomes:
            from_boxes = self._log_tails_from_boxes(z[is_pending], self._outcomes)
            log_tails[:, is_pending] = np.where(np.isnan(from_boxes), log_tails[:, is_pending], from_boxes)
        log_cdf, log_sf = np.where(np.isnan(log_tails), tolerable, log_tails)
        return log_cdf - log_sf

    def _summed_logit(self, z: Array) -> Array:
        """The system's log(cdf / sf) at each row of standard times z; NaN if there are too many components.

        It comes from inclusion-exclusion over the sets of components, so both tails have an absolute error.
        """
        if self._dim > _MOST_SETS_DIMENSION:
            return np.full(len(z), np.nan)
        cdf, sf = self._tails_from_sets(np.where(z > MOST_TIME, np.inf, z))[0]
        return np.log(cdf) - np.log(sf)


def system_law(joint: TransformedLaw, structure: Structure, margins: Sequence[UnivariateLaw]) -> UnivariateLaw:
    """The law of a system's lifetime: exact, or else simulated. ``margins`` has one law for each distinct kind."""
    exact = SystemLifetime(joint, structure, margins)
    if exact.is_feasible():
        return exact
    why = f"this system of {joint.law.dim} components has too many paths for an exact law"
    return SimulatedFailureTime(joint, structure.lifetimes, margins, why)
