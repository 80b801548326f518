"""Quadrature rules for the increment of a jump process over a stretch of time, and for the size of one jump.

Rows are independent problems. ``scale`` is the amount s on which the integrand varies. A rule may be cut at ``breaks``,
where the integrand has kinks, and tilted by exp(-tilt s), which moves it to where a far tail is decided. Most start as
a *fine* rule with many nodes, which is then shortened to a Gauss rule.
"""

from typing import NamedTuple

import numpy as np

from .._core.types import Array
from .._levy.measures import Atoms, TemperedStable
from .._numerics.gauss_rules import Rule, half_line_rule, rule_of_sum, with_rest_at_zero
from .._numerics.logspace import HUGE, TINY
from .clocks import JumpProcess
from .fine_rules import LONGEST_RULE, jump_size_rule, poisson_rule, stable_rule, tempered_rule

_LONGEST_JUMP_RULE = 64  # the highest order for the size of one jump
_WEAKEST_TILT = 1e-2  # the tilted mean sets the scale of a rule only if, times the tilt, it exceeds this
_LONGEST_STRETCH = 1e290  # of a time scale; it leaves room for the product with the rates of jumps

# Further breaks around a kink, for the rules that are not shortened.
_GRADED_LOG_GAPS = 0.2 ** np.arange(1, 6)  # their distances from the kink, in log s
_MOST_GRADED_BREAKS = 4  # with more kinks, there are no further breaks

# Laws that are built by doubling a tiny time.
_LEAST_DOUBLINGS = 36  # the tiny time has about 2^-36 jumps of the size of the scale, so that two are negligible
_MOST_EXTRA_DOUBLINGS = 1000  # keeps powers of 2 finite
_LEAST_ACTIVITY = 1e-280  # stands in for 0 in the size of the least jump
_LONGEST_DOUBLED_RULE = 48  # the highest order, as each doubling forms all pairs of nodes


def _side_by_side(rules: list[Rule]) -> Rule:
    """The quadrature rule with all the nodes and weights of these, which stands for the sum of their measures."""
    return Rule(np.hstack([rule.nodes for rule in rules]), np.hstack([rule.weights for rule in rules]))


def _shortened(fine: Rule, scale: Array, order: int, breaks: Array) -> Rule:
    """A short stand-in for the many-node quadrature rule ``fine``: a Gauss rule on each piece between ``breaks``.

    Each has this ``order``, and suits integrands that vary on each row's ``scale``.
    """
    if not breaks.size:
        return half_line_rule(fine, scale, order)
    piece = (fine.nodes[:, :, None] > breaks[:, None]).sum(2)
    return _side_by_side(
        [half_line_rule(Rule(fine.nodes, fine.weights * (piece == k)), scale, order) for k in np.unique(piece)]
    )


def _graded(breaks: Array, order: int) -> Array:
    """The quadrature's break points, plus more that close in on each from both sides if they are few and order is high.

    Those resolve a fractional power, such as a density may have at the end of its support.
    """
    if order <= LONGEST_RULE or breaks.shape[1] > _MOST_GRADED_BREAKS:
        return breaks
    return np.hstack([breaks * factor for factor in np.exp([0, *_GRADED_LOG_GAPS, *-_GRADED_LOG_GAPS])])


def _by_doubling(levy_measure: Rule, scale: Array, order: int) -> Rule:
    """A quadrature rule, without its node at 0, for the infinitely divisible law of a discretised Lévy measure.

    It starts from at most one jump in a tiny fraction of the time, and convolves that law with itself again and again.
    ``scale`` is the amount on which each row's integrand varies.
    """
    sizes, rates = levy_measure
    activity = (rates * np.minimum(sizes / scale[:, None], 1)).sum(1)  # the mean number of jumps, small ones pro rata
    doublings = _LEAST_DOUBLINGS + int(np.clip(np.log2(activity.max()), 0, _MOST_EXTRA_DOUBLINGS))
    # Smaller jumps are raised to this size, and made rarer so that they keep their mean.
    least_size = (scale * np.maximum(activity, _LEAST_ACTIVITY) * 2.0 ** (1 - doublings))[:, None]
    probabilities = rates * np.minimum(sizes / least_size, 1) * 2.0**-doublings
    rule = with_rest_at_zero(half_line_rule(Rule(np.maximum(sizes, least_size), probabilities), scale, order))
    for done in range(doublings):
        sum_scale = scale * np.maximum(activity * 2.0 ** (done + 1 - doublings), 1)
        rule = rule_of_sum(rule, rule, sum_scale, order)
    return Rule(rule.nodes[:, 1:], rule.weights[:, 1:])


class IncrementRule(NamedTuple):
    """The increment S of a jump process while its time scale goes from ``start`` to ``end``, which vary by row."""

    process: JumpProcess
    start: Array
    end: Array

    def rows(self, which: Array | slice) -> "IncrementRule":
        """The increments of some of the rows."""
        return IncrementRule(self.process, self.start[which], self.end[which])

    def exponent(self, x: Array) -> Array:
        """The Laplace exponent -log E exp(-x S)."""
        measure = self.process.measure
        length = self.end - self.start
        if self.process.is_self_similar:
            return measure.psi_gain(x * self.start, x * length)
        return length * measure.psi(x)

    def mean(self, tilt: Array) -> Array:
        """The mean of S under its law weighted by exp(-tilt s), which is the slope of the Laplace exponent there."""

        def psi_slope(x: Array) -> Array:
            return np.exp(self.process.measure.log_moments(x, 1)[0])

        if self.process.is_self_similar:
            return np.maximum(self.end * psi_slope(tilt * self.end) - self.start * psi_slope(tilt * self.start), 0)
        return (self.end - self.start) * psi_slope(tilt)

    def rule_scale(self, scale: float, tilt: Array) -> Array:
        """The scale of each row's Gauss rule: about the integrand's ``scale`` plus the typical size of the tilted S."""
        typical = scale * (1 + self.exponent(tilt + 1 / scale) - self.exponent(tilt))
        if tilt.any():  # a weak tilt, which a heavy tail gives, may lie far beyond; its mean counts unless it is rare
            mean = self.mean(tilt)
            typical = np.fmax(typical, np.where(mean * tilt > _WEAKEST_TILT, mean, 0.0))
        return np.clip(typical, scale, HUGE)

    def _fine_rule(self, scale: Array, order: int, tilt: Array, breaks: Array) -> Rule | None:
        """A many-node quadrature rule for the process's increment S, with its law tilted by exp(-tilt S).

        It has no node at 0, suits integrands that vary on ``scale`` and kink at ``breaks``, and is None if that law has
        no known form.
        """
        measure = self.process.measure
        length = np.minimum(self.end - self.start, HUGE)
        if isinstance(measure, Atoms):
            return poisson_rule(length * measure.rates[0] * np.exp(-tilt * measure.sizes[0]), measure.sizes[0])
        if not isinstance(measure, TemperedStable):
            return None
        height, alpha, rate = measure.height, measure.alpha, measure.rate
        if self.process.is_self_similar:
            if self.start.any():
                return None
            length = np.maximum(length, TINY)  # a power of a tiny time underflows
            return tempered_rule(alpha, height * length**alpha, rate / length + tilt, scale, order, breaks)
        if rate == 0 and not tilt.any():
            return stable_rule(alpha, height * length / alpha, scale, order, breaks)
        if alpha == -1 or alpha >= 0:
            return tempered_rule(alpha, height * length, rate + np.maximum(tilt, TINY), scale, order, breaks)
        return None

    def _levy_measure(self, scale: Array, order: int) -> Rule:
        """A many-node quadrature rule for the increment's Lévy measure: jump sizes, and the mean number of each."""
        measure = self.process.measure
        no_breaks = np.empty((len(scale), 0))
        if not self.process.is_self_similar:
            sizes, rates = jump_size_rule(measure, scale, order, no_breaks)
            return Rule(sizes, rates * np.minimum(self.end - self.start, _LONGEST_STRETCH)[:, None])
        assert isinstance(measure, TemperedStable)
        end = np.maximum(self.end, TINY)[:, None]
        sizes, rates = jump_size_rule(measure, scale / end[:, 0], order, no_breaks)
        # These are all the jumps up to the end. Take away the share of each size that had come by the start.
        log_growth = np.log(end / self.start[:, None])
        log_share = -measure.alpha * log_growth - measure.rate * sizes * np.expm1(log_growth)
        log_share = np.where(log_growth < np.inf, log_share, -np.inf)
        return Rule(sizes * end, rates * -np.expm1(log_share))

    def rule(self, scale: float, order: int, tilt: Array, breaks: Array) -> Rule:
        """A rule for the law of S, weighted by exp(-tilt s) and normalised. Its first node is 0."""
        rule_scale = self.rule_scale(scale, tilt)
        rule = self._fine_rule(rule_scale, order, tilt, _graded(breaks, order))
        if rule is None:
            jump_scale = np.where(tilt > 0, 1 / tilt, scale)
            sizes, rates = self._levy_measure(jump_scale, order)
            tilted = Rule(sizes, rates * np.exp(-tilt[:, None] * sizes))
            rule = _by_doubling(tilted, jump_scale, min(order, _LONGEST_DOUBLED_RULE))
        elif order <= LONGEST_RULE:
            rule = _shortened(rule, rule_scale, order, breaks)
        has_length = (self.end > self.start)[:, None]
        return with_rest_at_zero(Rule(rule.nodes, np.where(has_length, rule.weights, 0.0)))


class JumpRule(NamedTuple):
    """One jump of a process, which happens at each row's ``time``."""

    process: JumpProcess
    time: Array

    def rows(self, which: Array | slice) -> "JumpRule":
        """The jumps of some of the rows."""
        return JumpRule(self.process, self.time[which])

    def rule(self, scale: float, order: int, tilt: Array, breaks: Array) -> Rule:
        """A rule for the jump's size, on functions that vanish at 0, with rates per unit of time as its weights.

        It is never tilted, so ``tilt`` is ignored.
        """
        time_scale = self.process.time_scale
        speed = np.exp(time_scale._log_rate(self.time))
        size_unit = np.ones(len(self.time))
        if self.process.is_self_similar:
            size_unit = np.maximum(time_scale._cumulative(self.time), TINY)
            speed = speed / size_unit
        scales = scale / size_unit
        breaks = breaks / size_unit[:, None]
        rule = _side_by_side([jump_size_rule(driver, scales, order, breaks) for driver in self.process.drivers()])
        if rule.nodes.shape[1] > 1:
            rule = _shortened(rule, scales, min(order, _LONGEST_JUMP_RULE), breaks)
        return Rule(rule.nodes * size_unit[:, None], rule.weights * speed[:, None])
