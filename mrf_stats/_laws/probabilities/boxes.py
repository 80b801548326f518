"""The probability of a box, by the first of some named routes that is accurate enough.

Each route gives log probabilities, and NaN for a box on which it cannot be trusted. The next route then gets that box.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from ..._core import limits
from ..._core.errors import InfeasibleError
from ..._core.types import Array
from ..._numerics.arrays import by_blocks, distinct_rows
from . import narrow_boxes
from .protocols import BoxRoutes, Routable
from .signed_sums import SignedSum, box_sum
from .simulation import FixedSimulation

TRUSTED_ERROR = 1e-9  # the relative error of a signed sum that ends the search for a better route
TOLERATED_ERROR = 1e-6  # the same, where no better route is left
QUICK_SIDES = 10  # up to 2^10 corners cost less than a law's recursions
_GAUSS_CELLS = 1 << 22  # bounds the memory for the nodes in a block of boxes
_HOPELESS_HAZARD = 1e-5  # so rare a failure is not worth a long simulation

GENERAL_ROUTES = BoxRoutes(
    accurate=("corners", "gauss rule", "direct", "many corners", "simulation"),
    for_fitting=("tolerable corners", "gauss rule", "rough corners", "midpoints", "direct", "many corners", "refusal"),
)
DIRECT_ROUTES = BoxRoutes(("direct",), ("direct",))  # for a law whose own formula beats inclusion-exclusion


class _PendingBoxes:
    """Boxes low < Z <= high that are not empty, and the routes to their log probabilities. ``rows`` are positions."""

    def __init__(self, law: Routable, low: Array, high: Array) -> None:
        self._law = law
        self._low = low
        self._high = high
        self._sums = np.full((2, len(low)), np.nan)  # several routes look at the same sums over corners

    def _by_pattern(self, rows: Array, most_sides: int) -> Iterator[tuple[Array, Array]]:
        """Groups of the boxes ``rows`` with finite upper bounds in the same components, at most ``most_sides`` of them.

        Each comes as a mask on ``rows``, and those components.
        """
        is_bounded = self._high[rows] < np.inf
        first, pattern = ([0], np.zeros(len(rows))) if is_bounded.all() else distinct_rows(is_bounded)
        for number, row in enumerate(first):
            if is_bounded[row].sum() <= most_sides:
                yield pattern == number, np.flatnonzero(is_bounded[row])

    def by_corners(self, rows: Array, most_sides: int, tolerance: float) -> Array:
        """By inclusion-exclusion, where a box has few enough finite sides and the sum is within ``tolerance``."""
        new = rows[np.isnan(self._sums[1, rows])]
        for chosen, bounded in self._by_pattern(new, most_sides) if len(new) else ():
            group = new[chosen]
            self._sums[:, group] = box_sum(self._law, self._low[group], self._high[group], bounded)
        logs = SignedSum(*self._sums[:, rows]).trusted(tolerance)
        has_sides = (self._high[rows] < np.inf).any(1)
        return np.where((logs == -np.inf) & has_sides, np.nan, logs)  # all the corners may just have rounded alike

    def by_gauss_rule(self, rows: Array) -> Array:
        """By integrating the density over a small box."""
        logs = np.full(len(rows), np.nan)
        sides = (self._high[rows] < np.inf).sum(1)
        is_chosen = (sides <= QUICK_SIDES) & self._low[rows].any(1)
        if is_chosen.any():
            low, high = self._low[rows[is_chosen]], self._high[rows[is_chosen]]
            logs[is_chosen] = by_blocks(
                lambda block: narrow_boxes.by_gauss_rule(self._law, low[block], high[block]),
                len(low),
                self._law.dim << int(sides[is_chosen].max()),
                _GAUSS_CELLS,
            )
        return logs

    def by_midpoints(self, rows: Array) -> Array:
        """Roughly, by the density at the middle of a box's narrow sides."""
        logs = np.full(len(rows), np.nan)
        for chosen, _ in self._by_pattern(rows, QUICK_SIDES):
            logs[chosen] = narrow_boxes.by_midpoints(self._law, self._low[rows[chosen]], self._high[rows[chosen]])
        return logs

    def directly(self, rows: Array) -> Array:
        """By the law's own formula."""
        return self._law.direct_log_box(self._low[rows], self._high[rows])

    def by_simulation(self, rows: Array) -> Array:
        """From fixed draws, with a warning; refused if too few of them fall into a box."""
        law, high = self._law, self._high[rows]
        least_hazard = min(law.margin(i)._cumulative(high[:, i]).min() for i in range(law.dim))
        why = f"no sum of positive terms is feasible for these factors at this point in {law.dim} dimensions"
        simulation = FixedSimulation(law, why, law.chunk_rows if least_hazard < _HOPELESS_HAZARD else None)
        return simulation.log_box(self._low[rows], high, "equal coordinates, fewer components")

    def refuse(self, rows: Array) -> Array:
        """Raise, where a fit has no route left."""
        raise InfeasibleError(f"The probability of a box in {self._law.dim} dimensions is lost to cancellation.")


ROUTES: dict[str, Callable[[_PendingBoxes, Array], Array]] = {
    "corners": partial(_PendingBoxes.by_corners, most_sides=QUICK_SIDES, tolerance=TRUSTED_ERROR),
    "tolerable corners": partial(_PendingBoxes.by_corners, most_sides=QUICK_SIDES, tolerance=TOLERATED_ERROR),
    "rough corners": partial(_PendingBoxes.by_corners, most_sides=QUICK_SIDES, tolerance=narrow_boxes.ROUGH_ERROR),
    "many corners": partial(
        _PendingBoxes.by_corners, most_sides=limits.SUBSET_SUM_DIMENSION, tolerance=TOLERATED_ERROR
    ),
    "gauss rule": _PendingBoxes.by_gauss_rule,
    "midpoints": _PendingBoxes.by_midpoints,
    "direct": _PendingBoxes.directly,
    "simulation": _PendingBoxes.by_simulation,
    "refusal": _PendingBoxes.refuse,
}


def by_routes(law: Routable, low: Array, high: Array, routes: Sequence[str]) -> Array:
    """log P(low < Z <= high) for boxes that are not empty, each by the first of the ``routes`` that gives it."""
    boxes = _PendingBoxes(law, low, high)
    logs = np.full(len(low), np.nan)
    pending = np.arange(len(low))
    for route in routes:
        logs[pending] = ROUTES[route](boxes, pending)
        pending = pending[np.isnan(logs[pending])]
        if not len(pending):
            break
    return np.minimum(logs, 0.0)


def log_box(law: Routable, low: Array, high: Array, for_fitting: bool) -> Array:
    """log P(low < Z <= high): -inf for an empty box, a sum over independent blocks, and else by the law's routes."""
    is_open = np.all(high > low, axis=1)
    if not is_open.all() or not len(low):
        logs = np.full(len(low), -np.inf)
        if is_open.any():
            logs[is_open] = log_box(law, low[is_open], high[is_open], for_fitting)
        return logs
    if len(blocks := law.blocks()) > 1:
        parts = (part.log_box(low[:, members], high[:, members], for_fitting) for members, part in blocks)
        return sum(parts, np.zeros(len(low)))
    return by_routes(law, low, high, law.box_routes.for_fitting if for_fitting else law.box_routes.accurate)
