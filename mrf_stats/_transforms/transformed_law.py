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
    """Points have shape (n, dim), and may hold negative, infinite and missing values."""

    law: Law
    transform: Transform

    def restrict(self, components: Array | list[int]) -> "TransformedLaw":
        components = np.asarray(components)
        return TransformedLaw(self.law.restrict(components), self.transform.restrict(components))

    def with_numbers(self, numbers: Array) -> "TransformedLaw":
        """The numbers are the law's, and then the transform's."""
        law = fittable(self.law).with_numbers(values := iter(numbers.tolist()))
        return TransformedLaw(law, self.transform.with_numbers(values, law))

    def rows(self, which: Array | slice) -> "TransformedLaw":
        return TransformedLaw(self.law, self.transform.rows(which))

    def unreflected(self) -> "TransformedLaw":
        """The distribution of -X if its law is a reflection, and else this one. Both have the same correlations."""
        if isinstance(self.law, ReflectedLaw):
            return TransformedLaw(self.law.mirror, Mirrored(self.transform))
        return self

    def places(self, components: Array) -> Array:
        """For each number, the one of ``restrict(components)`` to which it adds; -1 for none. Components are sorted."""
        own, kept = fittable(self.law).places(components), np.isin(self.transform.owners, components)
        return np.append(own, np.where(kept, own.max(initial=-1) + np.cumsum(kept), -1))

    def covering(self, x: Array) -> "TransformedLaw":
        """The same distribution, on a scale of time where none of these points overflows or underflows."""
        law, transform = self.transform.covering(self.law, x)
        return self if law is self.law else TransformedLaw(law, transform)

    def covering_hazards(self, least: float, most: float) -> "TransformedLaw":
        """Likewise for the quantiles between two marginal hazards."""
        return TransformedLaw(*self.transform.covering_hazards(self.law, least, most))

    def with_stops(self) -> "TransformedLaw":
        """The same distribution, with a law that knows where a baseline stops rising, and so has the ranks of x."""
        stops = self.transform.stops()
        return self if np.all(stops == np.inf) else TransformedLaw(StoppedLaw(self.law, stops), self.transform)

    def horizons(self, times: Array) -> Array:
        """The standard times by which a component must fail to have failed by each of ``times``; shape (times, dim).

        They are infinite only where that is sure. One that may never fail is sure to do so only if its support ends.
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
        """``z``, with the largest float in place of inf where it ``may_be_held`` and the margin's hazard is bounded."""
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
        def block(rows: slice) -> Array:
            z = self.transform.forward(x[rows])
            if z.max(initial=0) < HUGE:
                return 0.0 - self.law._hazard(z)
            if (wide := self.covering(x[rows])) is not self:
                return wide.logsf(x[rows])
            z = self.standard_times(x[rows])
            missing = np.asarray(np.isnan(x[rows]).any(1))
            return np.where(missing, np.nan, 0.0 - self.law.hazard(np.where(missing[:, None], 1.0, z)))

        return by_blocks(block, len(x), x.shape[1], self.law.block_cells)

    def log_box(self, low: Array, high: Array) -> Array:
        known = ~np.isnan(np.maximum(low, high)).any(1)
        result = np.full(len(high), np.nan)
        start, end = self.standard_times(low[known]), self.standard_times(high[known])
        in_range = start.max(initial=1) < HUGE and end.min(initial=1) > TINY and end.max(initial=1) < HUGE
        if not in_range and (wide := self.covering(np.vstack([low, high]))) is not self:
            return wide.log_box(low, high)
        result[known] = self.law.log_box(start, end)
        return result

    def logpdf(self, x: Array, observed: Array, ties: bool | Array = True, turns: Array | None = None) -> Array:
        """The log density. ``turns``, one for each component, order equal times as in `Law.events`."""
        ties = np.broadcast_to(ties, len(x))
        return by_blocks(
            lambda rows: self._logpdf(x[rows], observed[rows], ties[rows], turns),
            len(x),
            x.shape[1],
            self.law.block_cells,
        )

    def _logpdf(self, x: Array, observed: Array, ties: Array, turns: Array | None) -> Array:
        z, log_slope = self.transform.forward(x), self.transform.log_slope(x)
        if z.size and z.min() > TINY and z.max() < HUGE:
            return self._inside(z, log_slope, observed, ties, turns)
        if (wide := self.covering(x)) is not self:
            return wide._logpdf(x, observed, ties, turns)
        result = np.where(np.isnan(x).any(1), np.nan, -np.inf)
        start = self.transform.support()[0]
        at_start = observed & (x == start) & (start > -np.inf)
        possible = np.all((z < np.inf) & (at_start | ~observed | (z > 0) | (log_slope > -np.inf)), axis=1)
        plain = self.law.regular_at_zero & np.isfinite(log_slope)
        singular = possible & np.any(at_start & ~plain, axis=1)
        if np.any(rows := possible & ~singular):
            result[rows] = self._inside(z[rows], log_slope[rows], observed[rows], ties[rows], turns)
        if np.any(rows := singular):
            # The density at the edge of the support is its limit from inside.
            unit = self.transform.backward(np.ones(x.shape[1])) - start
            near = [np.where(at_start[rows], start + unit * step, x[rows]) for step in NEAR_ZERO]
            values = [
                self._inside(self.transform.forward(p), self.transform.log_slope(p), observed[rows], ties[rows], turns)
                for p in near
            ]
            result[rows] = limit_at_zero(np.array(values))
        return result

    def _inside(self, z: Array, log_slope: Array, observed: Array, ties: Array, turns: Array | None) -> Array:
        events = self.law.events(z, observed, ties, self.transform.tie_tolerance, turns)
        jacobian = np.where(events.leaders(), log_slope, 0.0).sum(1)
        return np.where(jacobian == -np.inf, -np.inf, self.law.log_density(events) + jacobian)

    def log_rate(self, x: Array, observed: Array, i: int) -> Array:
        """The log hazard rate of component i at x[:, i], just after all that happens at that moment."""
        is_i = np.arange(x.shape[1]) == i
        before = self.law.events(self.transform.forward(x), observed, True, self.transform.tie_tolerance, 1 * is_i)
        ratio = self.law._log_weight(before._replace(observed=observed | is_i)) - self.law._log_weight(before)
        return ratio + self.transform.log_slope(x)[:, i]
