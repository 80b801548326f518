"""From a base law, its clocks and some times to an integral, and to its value."""

from functools import cached_property

import numpy as np

from .._core.types import Array
from .._laws.capabilities import quick_copy, quick_error
from .._numerics.arrays import distinct_rows
from .._numerics.logspace import HUGE
from .._transforms.base import Scaling
from .._transforms.transformed_law import TransformedLaw
from .accuracy import ROUGH_ORDER, SILENT_ERROR, Accuracy, Average
from .clocks import Clocks
from .count_table import TabulatedCounts
from .integrals import Integral, Variable
from .integrands import Integrand
from .level_rules import IncrementRule

_QUICK_BASE_ERROR = SILENT_ERROR / 10  # asked of a slow base law inside the integrands
_NESTED_BUDGET = 1500  # evaluations for one row, where each is an average itself
_LEAST_SCALE, _GREATEST_SCALE = 1e-200, 1e200  # leave room for products with a scale

# Bounds on the number of kinks, beyond which they are ignored.
_MOST_ORDERED_READINGS = 6  # with more, the rules are not cut where two readings cross
_MOST_NORMAL_ENTRIES = 1 << 20  # bounds the memory for the normals of all kinks

# A root at 0 is a cumulative hazard like x^p, where p is not a whole number.
_ROOT_PROBES = [1e-9, 1e-8]  # the readings, a decade apart and in units of the scale, between which p is measured
_WHOLE_POWER_TOLERANCE = 1e-3
_ROOT_BREAK = 1e-2  # the break point that sets a root apart, in units of the scale


class Averages:
    """Builds and evaluates the averages over these clocks of probabilities of the base law.

    With a fixed ``order`` of the rules, they are smooth functions of the numbers, as a fit needs, and state no error.
    """

    def __init__(self, base: TransformedLaw, clocks: Clocks, order: int | None) -> None:
        self.base = base
        self.clocks = clocks
        self.order = order
        self.dim = clocks.dim

    @cached_property
    def quick_base(self) -> TransformedLaw:
        """The base law for the integrands, which visit many points whose weight is too small to need digits.

        It is a quicker and rougher copy, if the law has one and has several components.
        """
        if self.dim == 1:
            return self.base
        return self.base._replace(law=quick_copy(self.base.law, _QUICK_BASE_ERROR))

    @cached_property
    def count_table(self) -> TabulatedCounts:
        """The integrand for counts of failures at many points, which keeps its table from one call to the next."""
        return TabulatedCounts(self.quick_base)

    @cached_property
    def scales(self) -> Array:
        """Each component's typical base lifetime: where its hazard reaches 1, or half its limit if that is less."""
        law, transform = self.base
        standard_scales = {}
        for margin in {law.margin(i) for i in range(self.dim)}:
            hazard = np.minimum(margin._cumulative(np.array([HUGE])) / 2, 1.0)
            standard_scales[margin] = margin._inverse(hazard)[0]
        scales = transform.backward(np.array([standard_scales[law.margin(i)] for i in range(self.dim)]))
        return np.clip(scales, _LEAST_SCALE, _GREATEST_SCALE)

    @cached_property
    def _rate_knots(self) -> Array:
        """The clock values where a hazard rate of the law before the time change may jump; a column per component."""
        return self.base.transform.kinks(self.base.law.knots())

    @property
    def has_rate_knots(self) -> bool:
        """Whether a rate of the base law jumps at some positive, finite reading."""
        return bool(np.any(_is_interior(self._rate_knots)))

    @cached_property
    def _break_points(self) -> Array:
        """The clock values at which to divide quadrature rules, with a column for each component; ignore 0 and inf.

        They are where a hazard rate of the law before the time change may jump, plus a point near 0 if its cumulative
        hazard starts like a fractional power.
        """
        law, transform = self.base
        z = transform.forward(np.outer(_ROOT_PROBES, self.scales))
        powers = np.diff(np.log10([law.margin(i)._cumulative(z[:, i]) for i in range(self.dim)]))[:, 0]
        has_root = np.abs(powers - powers.round()) > _WHOLE_POWER_TOLERANCE
        return np.vstack([self._rate_knots, np.where(has_root, _ROOT_BREAK * self.scales, 0.0)])

    def drift_knots(self) -> Array:
        """The sorted times at which a drift alone brings a clock to a knot, so that the average has a kink too."""
        by_component = [np.empty(0)]
        for drift, knots in zip(self.clocks.drifts, self._rate_knots.T):
            knots = knots[_is_interior(knots)]
            if drift.parts and len(knots):
                by_component.append(drift._inverse(knots))
        times = np.unique(np.concatenate(by_component))
        return times[times < np.inf]

    def _kink_planes(self, components: Array) -> tuple[Array, Array]:
        """The normals and offsets of the planes ``normal @ values = offset`` of clock values where integrands kink.

        Value k is of the clock of ``components[k]``. The kinks are where a value meets a break point of that hazard,
        and, if the law before the time change depends on the order of the times, where two rescaled values meet.
        """
        law, transform = self.base
        count = len(components)
        break_points = self._break_points[:, components]
        places = np.argwhere(_is_interior(break_points))
        if (len(places) + count) * count > _MOST_NORMAL_ENTRIES:
            return np.empty((0, count)), np.empty(0)
        axes = np.eye(count)
        planes = [(axes[k], break_points[j, k]) for j, k in places]
        has_order = law.needs_order and not law.independent and count <= _MOST_ORDERED_READINGS
        if has_order and (isinstance(transform, Scaling) or transform.is_common):
            if isinstance(transform, Scaling):
                axes = axes / transform.scale[components]
            planes += [(axes[j] - axes[k], 0.0) for j, k in np.argwhere(components[:, None] < components)]
        normals = np.reshape([normal for normal, _ in planes], (-1, count))
        return normals, np.array([offset for _, offset in planes])

    def integral(self, integrand: Integrand, times: Array) -> Integral:
        """The average of the integrand, not yet evaluated, where its reading k is taken at ``times[:, k]``.

        The times must be in the same order in every row, ties included. The random variables are then the increments of
        each jump process between successive times, and each adds to the readings from its end on.
        """
        components = integrand.components
        variables = []
        for process in self.clocks.jumps:
            loadings = process.loadings[components]
            moved = np.flatnonzero((loadings > 0) & (times[0] > 0))
            _, first_at_each_time = np.unique(times[0, moved], return_index=True)
            start = np.zeros(len(times))
            for k in moved[first_at_each_time]:
                end = np.minimum(process.time_scale._cumulative(times[:, k]), HUGE)
                variables.append(Variable(IncrementRule(process, start, end), loadings * (times[0] >= times[0, k])))
                start = end
        variables.sort(key=lambda variable: -np.count_nonzero(variable.direction))  # kinks are cut best from inside
        origin = self.clocks.drift_at(times, components)
        return Integral(integrand, origin, variables, self.scales[components], *self._kink_planes(components))

    def evaluate(self, integral: Integral, accuracy: Accuracy, tolerated: float, may_tilt: bool = True) -> Average:
        """The integral's value by `Accuracy.average`, whose error then includes that of a quick copy of the base law.

        With a fixed order, it is the value by that one rule, with an error of 0.
        """
        if self.order is not None and integral.variables:
            return Average(integral.at_order(self.order), np.zeros(len(integral.origin)))
        if self.base.law.precision.is_from_quadrature and self.dim > 1:
            accuracy = accuracy._replace(budget=min(accuracy.budget, _NESTED_BUDGET), cut_budgets=0)
        logs, error = accuracy.average(integral, tolerated, may_tilt)
        absolute_error = quick_error(self.quick_base.law)
        if absolute_error:
            error = error + absolute_error / np.exp(integral.survival().at_order(ROUGH_ORDER)[:, 0])
        return Average(logs, error)


def _is_interior(readings: Array) -> Array:
    """A mask of the clock values that are positive and finite."""
    return (readings > 0) & (readings < np.inf)


def same_order(times: Array, marks: Array | None = None) -> list[Array]:
    """The indices of each group of rows whose times have the same order, ties and zeros, and with equal ``marks``."""
    if not len(times):
        return []
    order = np.argsort(times, axis=1, kind="stable")
    ordered = np.take_along_axis(times, order, 1)
    exceeds_previous = ordered > np.column_stack([np.zeros(len(times)), ordered[:, :-1]])
    first, group = distinct_rows(np.hstack([order, exceeds_previous] + ([] if marks is None else [marks])))
    return [np.flatnonzero(group == number) for number in range(len(first))]
