"""A standard law together with its transform: the distribution of x, with every edge value handled once."""

from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._laws.base import Law
from .._laws.capabilities import fittable
from .._laws.derived.reflected import ReflectedLaw
from .._laws.derived.stopped import StoppedLaw
from .._numerics.arrays import by_blocks
from .._numerics.logspace import HUGE, NEAR_ZERO, TINY, limit_at_zero
from .base import Transform
from .composed import Mirrored


class TransformedLaw(NamedTuple):
    """The distribution of the values x whose standard times, z = transform.forward(x), follow ``law``.

    Points have the shape (n, dim), and may hold negative, infinite and missing values.
    """

    law: Law
    transform: Transform

    def restrict(self, components: Array | list[int]) -> "TransformedLaw":
        """The distribution of some components, in the order given."""
        components = np.asarray(components)
        return TransformedLaw(self.law.restrict(components), self.transform.restrict(components))

    def with_numbers(self, numbers: Array) -> "TransformedLaw":
        """The distribution of the same structure with these parameters: the law's, and then the transform's."""
        values = iter(numbers.tolist())
        law = fittable(self.law).with_numbers(values)
        return TransformedLaw(law, self.transform.with_numbers(values, law))

    def rows(self, which: Array | slice) -> "TransformedLaw":
        """The distribution of the rows that ``which`` selects, which matters if the transform varies by row."""
        return TransformedLaw(self.law, self.transform.rows(which))

    def unreflected(self) -> "TransformedLaw":
        """The distribution of -X if its law is a reflection, and else this one. Both have the same correlations."""
        if isinstance(self.law, ReflectedLaw):
            return TransformedLaw(self.law.mirror, Mirrored(self.transform))
        return self

    def places(self, components: Array) -> Array:
        """For each number, the position of the number of ``restrict(components)`` to which it adds; -1 for none.

        The ``components`` must be sorted.
        """
        law_places = fittable(self.law).places(components)
        is_kept = np.isin(self.transform.owners, components)
        transform_places = np.where(is_kept, law_places.max(initial=-1) + np.cumsum(is_kept), -1)
        return np.append(law_places, transform_places)

    def covering(self, x: Array) -> "TransformedLaw":
        """The same distribution, on a scale of time where none of these points overflows or underflows."""
        law, transform = self.transform.covering(self.law, x)
        return self if law is self.law else TransformedLaw(law, transform)

    def covering_hazards(self, least: float, most: float) -> "TransformedLaw":
        """The same distribution, on a scale of time where the quantiles between two marginal hazards are floats."""
        return TransformedLaw(*self.transform.covering_hazards(self.law, least, most))

    def with_stops(self) -> "TransformedLaw":
        """The same distribution, with a law that knows where a baseline stops rising, and so has the ranks of x."""
        stops = self.transform.stops()
        return self if np.all(stops == np.inf) else TransformedLaw(StoppedLaw(self.law, stops), self.transform)

    def horizons(self, times: Array) -> Array:
        """The standard times by which a component must fail to have failed by each of ``times``; shape (times, dim).

        A component that may never fail gets an infinite one only at or beyond a finite end of its support.
        """
        z = self.standard_times(np.repeat(times[:, None], self.law.dim, 1))
        if z.max(initial=0) < np.inf:
            return z
        is_endless = self.transform.support()[1] == np.inf
        z = np.where(is_endless, np.minimum(z, self.transform.stops()), z)
        return self._held_finite(z, is_endless)

    def standard_times(self, x: Array) -> Array:
        """The points on the law's scale. An overflow does not end the life of a component that may never fail."""
        z = self.transform.forward(x)
        return z if z.max(initial=0) < np.inf else self._held_finite(z, x < self.transform.support()[1])

    def _held_finite(self, z: Array, may_be_held: Array) -> Array:
        """``z``, with HUGE in place of inf where it ``may_be_held`` and the margin's hazard is bounded."""
        is_held = (z == np.inf) & may_be_held
        for i in np.flatnonzero(is_held.any(0)).tolist():
            is_held[:, i] &= self.law.margin(i)._is_bounded
        return np.where(is_held, HUGE, z)

    def final_atoms(self) -> Array:
        """Marks the components that would never fail but for a baseline that ends, and so have an atom at its end."""
        law, transform = self.with_stops()
        has_end = transform.support()[1] < np.inf
        return np.array([bool(has_end[i]) and law.margin(i)._is_bounded for i in range(law.dim)])

    def logsf(self, x: Array) -> Array:
        """log P(X > x) for each point; NaN for one with a missing value."""
        return by_blocks(lambda rows: self._logsf(x[rows]), len(x), x.shape[1], self.law.block_cells)

    def _logsf(self, x: Array) -> Array:
        """log P(X > x) for one block of points."""
        z = self.transform.forward(x)
        if z.max(initial=0) < HUGE:
            return 0.0 - self.law._hazard(z)
        wider = self.covering(x)
        if wider is not self:
            return wider.logsf(x)
        z = self.standard_times(x)
        is_missing = np.asarray(np.isnan(x).any(1))
        hazard = self.law.hazard(np.where(is_missing[:, None], 1.0, z))
        return np.where(is_missing, np.nan, 0.0 - hazard)

    def log_box(self, low: Array, high: Array) -> Array:
        """log P(low < X <= high) for each row; NaN for one with a missing bound."""
        is_complete = ~np.isnan(np.maximum(low, high)).any(1)
        z_low = self.standard_times(low[is_complete])
        z_high = self.standard_times(high[is_complete])
        in_range = z_low.max(initial=1) < HUGE and z_high.min(initial=1) > TINY and z_high.max(initial=1) < HUGE
        if not in_range:
            wider = self.covering(np.vstack([low, high]))
            if wider is not self:
                return wider.log_box(low, high)
        log_probability = np.full(len(high), np.nan)
        log_probability[is_complete] = self.law.log_box(z_low, z_high)
        return log_probability

    def logpdf(self, x: Array, observed: Array, ties: bool | Array = True, turns: Array | None = None) -> Array:
        """The log density at each point, where ``observed`` marks the failures and the other values are censored.

        Equal failures may be one event in the rows with ``ties``. ``turns``, one for each component, order equal times
        as in `Law.events`.
        """
        ties = np.broadcast_to(ties, len(x))
        return by_blocks(
            lambda rows: self._logpdf(x[rows], observed[rows], ties[rows], turns),
            len(x),
            x.shape[1],
            self.law.block_cells,
        )

    def _logpdf(self, x: Array, observed: Array, ties: Array, turns: Array | None) -> Array:
        """The log density of one block of points: -inf outside the support, and NaN where a value is missing."""
        z = self.transform.forward(x)
        log_slope = self.transform.log_slope(x)
        if z.size and z.min() > TINY and z.max() < HUGE:
            return self._logpdf_by_formula(z, log_slope, observed, ties, turns)
        wider = self.covering(x)
        if wider is not self:
            return wider._logpdf(x, observed, ties, turns)

        start = self.transform.support()[0]
        fails_at_start = observed & (x == start) & (start > -np.inf)
        is_possible = np.all((z < np.inf) & (fails_at_start | ~observed | (z > 0) | (log_slope > -np.inf)), axis=1)
        formula_holds_at_start = self.law.regular_at_zero & np.isfinite(log_slope)
        is_singular = is_possible & np.any(fails_at_start & ~formula_holds_at_start, axis=1)
        is_regular = is_possible & ~is_singular

        log_density = np.where(np.isnan(x).any(1), np.nan, -np.inf)
        if is_regular.any():
            log_density[is_regular] = self._logpdf_by_formula(
                z[is_regular], log_slope[is_regular], observed[is_regular], ties[is_regular], turns
            )
        if is_singular.any():
            log_density[is_singular] = self._logpdf_by_limit(
                x[is_singular], fails_at_start[is_singular], observed[is_singular], ties[is_singular], turns
            )
        return log_density

    def _logpdf_by_formula(
        self, z: Array, log_slope: Array, observed: Array, ties: Array, turns: Array | None
    ) -> Array:
        """The law's log density at the finite standard times z, plus one ``log_slope``, log dz/dx, for each event."""
        events = self.law.events(z, observed, ties, self.transform.tie_tolerance, turns)
        log_jacobian = np.where(events.leaders(), log_slope, 0.0).sum(1)
        return np.where(log_jacobian == -np.inf, -np.inf, self.law.log_density(events) + log_jacobian)

    def _logpdf_by_limit(self, x: Array, at_start: Array, observed: Array, ties: Array, turns: Array | None) -> Array:
        """The limit of the log density as the values marked ``at_start`` fall to the lower end of their support."""
        start = self.transform.support()[0]
        unit = self.transform.backward(np.ones(x.shape[1])) - start
        log_densities = []
        for step in NEAR_ZERO:
            nearby = np.where(at_start, start + unit * step, x)
            z = self.transform.forward(nearby)
            log_densities.append(self._logpdf_by_formula(z, self.transform.log_slope(nearby), observed, ties, turns))
        return limit_at_zero(np.array(log_densities))

    def log_rate(self, x: Array, observed: Array, i: int) -> Array:
        """The log hazard rate of component i at x[:, i], just after all that happens at that moment.

        The ``observed`` components have failed at their values, and the others outlive theirs.
        """
        is_i = np.arange(x.shape[1]) == i
        turns = 1 * is_i  # i comes last among equal times
        surviving = self.law.events(self.transform.forward(x), observed, True, self.transform.tie_tolerance, turns)
        failing = surviving._replace(observed=surviving.observed | is_i)
        log_rate_in_z = self.law._log_weight(failing) - self.law._log_weight(surviving)
        return log_rate_in_z + self.transform.log_slope(x)[:, i]
