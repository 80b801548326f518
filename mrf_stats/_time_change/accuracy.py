"""Averages with an estimated error, by rules whose order rises until two agree."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._core.errors import ApproximationWarning, InfeasibleError, warn
from .._core.types import Array
from .._numerics.logspace import log_sum
from .integrals import Integral
from .level_rules import JumpRule

SILENT, WORST = 1e-6, 0.05  # relative errors: past the first a warning, past the second a refusal
UNDERFLOW = -745.0
ORDERS = np.array([3, 4, 6, 9, 12, 16, 22, 32, 48, 96])
_CHEAP = 3e4  # evaluations, over all the rows that are left
_FAR_TAIL = -9.0  # the log of an average below which the rules are tilted


class Average(NamedTuple):
    """Logs of averages, a column for each value of the integrand, and each row's estimated error."""

    logs: Array
    error: Array


def log_distance(first: Array, second: Array) -> Array:
    """The relative difference of two probabilities; in a far tail, in proportion to their logs."""
    a, b = first[:, 0], second[:, 0]
    return np.where(a == b, 0.0, np.abs(a - b) / np.clip(-np.maximum(a, b) / 20, 1, 1e300))


def report(error: Array, silent: float, what: str, kind: str = "relative") -> None:
    if (worst := error.max(initial=0)) > silent:
        stated = 10 ** np.ceil(np.log10(worst))  # rounded up, so that repeats are one warning
        warn(
            f"{what} on these clocks is approximate, with an estimated {kind} error below {stated:.0e}.",
            ApproximationWarning,
        )


def too_rough(what: str, remedy: str) -> InfeasibleError:
    return InfeasibleError(
        f"{what} cannot be computed reliably here: the average over the clocks has too many dimensions, or does not "
        f"converge this far out; {remedy}."
    )


class Accuracy(NamedTuple):
    """What an average should reach, how its error is measured between two estimates, and what a row may cost."""

    target: float
    distance: Callable[[Array, Array], Array]
    budget: float
    patience: float = 8  # how many budgets a rule that is cut at the kinks may cost

    def _orders(self, integral: Integral, cut: bool) -> Iterator[int]:
        budget = self.budget * (self.patience if cut else 1)
        orders = ORDERS[integral.costs(ORDERS, cut) <= budget].tolist()
        yield from orders[2:] if len(orders) > 5 else orders

    def _climb(self, integral: Integral, cut: bool, tilts: Array | None, tolerated: float) -> Average | None:
        found, pending, last_step = None, np.arange(len(integral.origin)), np.zeros(len(integral.origin))
        for order in self._orders(integral, cut):
            logs = integral.rows(pending).at_order(order, cut, None if tilts is None else tilts[pending])
            if found is None:
                found = Average(logs, np.full(len(logs), np.inf))
                continue
            step = np.nan_to_num(self.distance(logs, found.logs[pending]), nan=np.inf, posinf=np.inf)
            # Two rules can agree by chance, so the step before counts a little too.
            found.logs[pending], found.error[pending] = logs, np.maximum(step, last_step[pending] / 100)
            last_step[pending] = step
            # Spare digits are taken while they are cheap. Of a probability that underflows only the log is seen.
            wanted = self.target if len(pending) * integral.cost(order, cut) < _CHEAP else tolerated / 2
            target = np.where(logs[:, 0] < UNDERFLOW, 1e-4, wanted)
            if not len(pending := pending[found.error[pending] > target]):
                break
        return found

    def _by_rules(self, integral: Integral, tilts: Array | None, tolerated: float) -> Average | None:
        """Rules that ignore a kink can agree by chance, so cut ones come first where they are cheap."""
        can_cut = len(integral.offsets) > 0
        cut = can_cut and tilts is None and integral.cost(12, True) < _CHEAP
        found = self._climb(integral, cut, tilts, tolerated)
        if found is None:
            return self._climb(integral, False, tilts, tolerated) if cut else None
        if can_cut and len(rows := np.flatnonzero((found.error > tolerated) & (found.logs[:, 0] > UNDERFLOW))):
            other = self._climb(integral.rows(rows), not cut, None if tilts is None else tilts[rows], tolerated)
            _improve(found, rows, other)
        return found

    def _in_far_tail(self, integral: Integral, tolerated: float) -> Average:
        tilted = self._by_rules(integral, integral.saddle(), tolerated)
        assert tilted is not None
        if len(rows := np.flatnonzero((tilted.error > tolerated) & ~(tilted.logs[:, 0] < 4 * _FAR_TAIL))):
            plain = self._by_rules(integral.rows(rows), None, tolerated)
            if plain is not None:  # untilted rules can agree on having missed a tail
                plain.error[~(plain.logs[:, 0] > 2 * _FAR_TAIL)] = np.inf
            _improve(tilted, rows, plain)
        return tilted

    def average(self, integral: Integral, tolerated: float, may_tilt: bool = True) -> Average:
        """Slower methods are tried on rows whose error is not ``tolerated``."""
        if not integral.variables:
            return Average(integral.integrand(integral.origin), np.zeros(len(integral.origin)))
        far = np.zeros(len(integral.origin), bool)
        if may_tilt and integral.cost(4) <= self.budget:
            far = ~(integral.survival().at_order(3)[:, 0] > _FAR_TAIL)
        found = self._by_rules(integral.rows(~far), None, tolerated) if not far.all() else None
        if far.any():
            tilted = self._in_far_tail(integral.rows(far), tolerated)
            whole = Average(np.empty((len(far), tilted.logs.shape[1])), np.empty(len(far)))
            for chosen, part in ((far, tilted), (~far, found)):
                if part is not None:
                    whole.logs[chosen], whole.error[chosen] = part
            return whole
        if any(isinstance(variable.source, JumpRule) for variable in integral.variables):
            return found or Average(np.full((len(far), 2), np.nan), np.full(len(far), np.inf))
        if found is None:
            return self._by_sampling(integral)
        if len(integral.variables) > 4 and len(rows := np.flatnonzero(found.error > 1e-3)):
            _improve(found, rows, self._by_sampling(integral.rows(rows)))
        return found

    def _by_sampling(self, integral: Integral) -> Average:
        """The error is three standard errors."""
        replicates = integral.sampled(1 << int(np.clip(np.log2(self.budget), 5, 12)))
        logs = log_sum(replicates, 0) - np.log(len(replicates))
        spread = np.sqrt(np.sum([self.distance(own, logs) ** 2 for own in replicates], axis=0) / (len(replicates) - 1))
        return Average(logs, np.nan_to_num(3 * spread / np.sqrt(len(replicates)), nan=np.inf))


def _improve(found: Average, rows: Array, other: Average | None) -> None:
    if other is not None:
        better = other.error < found.error[rows]
        found.logs[rows[better]], found.error[rows[better]] = other.logs[better], other.error[better]
