"""From a base law, its clocks and some times to an integral, and to its value."""

from functools import cached_property

import numpy as np

from .._core.types import Array
from .._laws.capabilities import quick_copy, quick_error
from .._numerics.arrays import distinct_rows
from .._numerics.logspace import HUGE
from .._transforms.base import Scaling
from .._transforms.transformed_law import TransformedLaw
from .accuracy import SILENT, Accuracy, Average
from .clocks import Clocks
from .integrals import Integral, Variable
from .integrands import Integrand
from .level_rules import IncrementRule

_MOST_ORDERED, _MOST_CELLS = 6, 1 << 20  # readings whose order is cut at; and entries in the normals of all kinks
_NESTED_BUDGET = 1500  # where each evaluation is an average itself


class Averages:
    """With a fixed ``order`` they are smooth functions of the numbers, as a fit needs, and state no error."""

    def __init__(self, base: TransformedLaw, clocks: Clocks, order: int | None) -> None:
        self.base, self.clocks, self.order, self.dim = base, clocks, order, clocks.dim

    @cached_property
    def inner(self) -> TransformedLaw:
        """The base law for the integrands, which visit many points whose weight is too small to need digits."""
        return self.base if self.dim == 1 else self.base._replace(law=quick_copy(self.base.law, SILENT / 10))

    @cached_property
    def scales(self) -> Array:
        """Where each margin's hazard reaches 1, or half of all that it reaches."""
        law, transform = self.base
        found = {}
        for margin in {law.margin(i) for i in range(self.dim)}:
            found[margin] = margin._inverse(np.minimum(margin._cumulative(np.array([HUGE])) / 2, 1.0))[0]
        return np.clip(transform.backward(np.array([found[law.margin(i)] for i in range(self.dim)])), 1e-200, 1e200)

    @cached_property
    def _rate_knots(self) -> Array:
        """By component on the last axis: readings at which the rate may jump."""
        return self.base.transform.kinks(self.base.law.knots())

    @property
    def has_rate_knots(self) -> bool:
        """Whether a rate of the base law jumps at some positive, finite reading."""
        return bool(np.any((self._rate_knots > 0) & (self._rate_knots < np.inf)))

    @cached_property
    def _knots(self) -> Array:
        """Those, and readings that set apart a root at 0."""
        law, transform = self.base
        z = transform.forward(np.outer([1e-9, 1e-8], self.scales))
        power = np.diff(np.log10([law.margin(i)._cumulative(z[:, i]) for i in range(self.dim)]))[:, 0]
        near_zero = np.where(np.abs(power - power.round()) > 1e-3, 1e-2 * self.scales, 0.0)
        return np.vstack([self._rate_knots, near_zero])

    def drift_knots(self) -> Array:
        """The times at which a drift alone brings a clock to a knot, where the average has a kink of its own."""
        times = [np.empty(0)]
        for drift, knots in zip(self.clocks.drifts, self._rate_knots.T):
            if drift.parts and len(knots := knots[(knots > 0) & (knots < np.inf)]):
                times.append(drift._inverse(knots))
        found = np.unique(np.concatenate(times))
        return found[found < np.inf]

    def _kinks(self, components: Array) -> tuple[Array, Array]:
        """Normals and offsets of the planes on which readings of these components meet a knot or each other."""
        law, transform = self.base
        knots, count = self._knots[:, components], len(components)
        places = np.argwhere((knots > 0) & (knots < np.inf))
        if (len(places) + count) * count > _MOST_CELLS:
            return np.empty((0, count)), np.empty(0)
        unit, has_order = np.eye(count), law.needs_order and not law.independent and count <= _MOST_ORDERED
        planes = [(unit[k], knots[j, k]) for j, k in places]
        if has_order and (isinstance(transform, Scaling) or transform.is_common):
            unit = unit / transform.scale[components] if isinstance(transform, Scaling) else unit
            planes += [(unit[j] - unit[k], 0.0) for j, k in np.argwhere(components[:, None] < components)]
        return np.reshape([normal for normal, _ in planes], (-1, len(unit))), np.array([at for _, at in planes])

    def integral(self, integrand: Integrand, times: Array) -> Integral:
        """Over a reading at each column of ``times``. In every row they must be in the same order, ties included."""
        variables, components = [], integrand.owners
        for jumps in self.clocks.jumps:
            loadings, start = jumps.loadings[components], np.zeros(len(times))
            read = np.flatnonzero((loadings > 0) & (times[0] > 0))
            for k in read[np.unique(times[0, read], return_index=True)[1]]:
                end = np.minimum(jumps.pace._cumulative(times[:, k]), 1e300)
                variables.append(Variable(IncrementRule(jumps, start, end), loadings * (times[0] >= times[0, k])))
                start = end
        variables.sort(key=lambda variable: -np.count_nonzero(variable.direction))  # kinks are cut best from inside
        origin = self.clocks.drift_at(times, components)
        return Integral(integrand, origin, variables, self.scales[components], *self._kinks(components))

    def __call__(self, integral: Integral, accuracy: Accuracy, tolerated: float, may_tilt: bool = True) -> Average:
        if self.order is not None and integral.variables:
            return Average(integral.at_order(self.order), np.zeros(len(integral.origin)))
        if self.base.law.precision.is_from_quadrature and self.dim > 1:
            accuracy = accuracy._replace(budget=min(accuracy.budget, _NESTED_BUDGET), patience=0)
        logs, error = accuracy.average(integral, tolerated, may_tilt)
        if floor := quick_error(self.inner.law):
            error = error + floor / np.exp(integral.survival().at_order(3)[:, 0])
        return Average(logs, error)


def same_order(times: Array, marks: Array | None = None) -> list[Array]:
    """Groups of rows whose times have the same order, ties and zeros, and that have the same ``marks``."""
    if not len(times):
        return []
    order = np.argsort(times, axis=1, kind="stable")
    ordered = np.take_along_axis(times, order, 1)
    rises = ordered > np.column_stack([np.zeros(len(times)), ordered[:, :-1]])
    first, kind = distinct_rows(np.hstack([order, rises] + ([] if marks is None else [marks])))
    return [np.flatnonzero(kind == number) for number in range(len(first))]
