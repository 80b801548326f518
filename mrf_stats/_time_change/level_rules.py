"""Quadrature rules for the rise of a jump process over a stretch of time, and for the size of one jump.

Rows are independent problems. A rule may be cut at ``breaks``, where the integrand has kinks, and tilted by
exp(-tilt s), which moves it to where a far tail is decided.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special, stats
from scipy.interpolate import CubicSpline

from .._core.types import Array
from .._levy.increments import StableIncrement
from .._levy.measures import Atoms, Measure, TemperedStable
from .._numerics.gauss_rules import Rule, half_line_rule, rule_of_sum, with_rest_at_zero
from .._numerics.quadrature import gauss_legendre
from .clocks import Jumps

LONGEST_RULE = 32  # from a higher order on, the fine rule is not shortened
_NODES, _WEIGHTS = gauss_legendre(8)
_TAIL = np.array([1.5, 4.0, 8.0, 14.0, 22.0, 34.0])
_DOUBLINGS, _FEW_BREAKS = 36, 4
_WEAKEST_TILT = 1e-2  # times the tilted mean
_SHARP = 1e-6  # a rise with a smaller relative spread is taken to be its mean


def _on_panels(
    log_density: Callable[[Array], Array], low: Array, high: Array, step: Array, decay: float, cuts: Array
) -> Rule:
    """Gauss-Legendre in v = log s: even panels on (low, high), and wider ones beyond, where it falls at ``decay``.

    The panels are also cut at the values ``cuts`` of v.
    """
    count = int(np.clip(np.ceil(np.nanmax((high - low) / step, initial=1)), 1, 400))
    edges = [low[:, None] - _TAIL, np.linspace(low, high, count + 1, axis=1)]
    if decay < np.inf:
        edges.append(high[:, None] + np.append(_TAIL, _TAIL[-1] + _TAIL / decay))
    edge = np.hstack(edges)
    cuts = np.clip(cuts, edge.min(1, keepdims=True), edge.max(1, keepdims=True))
    edge = np.sort(np.hstack([edge, cuts]), axis=1)
    widths = np.diff(edge, axis=1)[:, :, None]
    v = (edge[:, :-1, None] + widths * _NODES).reshape(len(low), -1)
    weights = (widths * _WEIGHTS).reshape(v.shape) * np.exp(log_density(v))
    return Rule(np.exp(np.clip(v, -740, 700)), np.nan_to_num(weights, posinf=0.0))


def _shortened(fine: Rule, scale: Array, order: int, breaks: Array) -> Rule:
    """A Gauss rule between each two breaks."""
    if not breaks.size:
        return half_line_rule(fine, scale, order)
    piece = (fine.nodes[:, :, None] > breaks[:, None]).sum(2)
    rules = [half_line_rule(Rule(fine.nodes, fine.weights * (piece == k)), scale, order) for k in np.unique(piece)]
    return Rule(*(np.hstack(parts) for parts in zip(*rules)))


def _graded(breaks: Array, order: int) -> Array:
    """With more that close in on each, for a root such as a density may have at the end of its support."""
    gaps = 0.2 ** np.arange(1, 6 if order > LONGEST_RULE and breaks.shape[1] <= _FEW_BREAKS else 1)
    return np.hstack([breaks * factor for factor in np.exp([0, *gaps, *-gaps])])


def _step(order: int) -> float:
    """The panels narrow as the order rises, so that a comparison of two orders sees their error too."""
    return float(np.sqrt(9 / max(order, 9)))


class _StableTable:
    """For the exponent x^alpha, the log density of v = log S is ``rest(v) - decay(v)``."""

    def __init__(self, alpha: float) -> None:
        self._alpha, self._width, law = alpha, (width := (1 - alpha) / alpha), StableIncrement(1.0, alpha)
        self._origin = width * np.log1p(-alpha) + np.log(alpha)
        self.first, self._last = self._origin - width * np.log(60), 14 / alpha
        v = self.first + width * np.sinh(np.linspace(0, np.arcsinh((self._last - self.first) / width), 1500))
        self._middle = CubicSpline(v, law.log_density(v) + self.decay(v))
        # Before the first, the density is Laplace's approximation times a smooth function of 1 / decay.
        inverse = (1 + np.cos(np.linspace(0, np.pi, 8)[:-1])) / 120
        v = self._origin + width * np.log(inverse)
        gaps = law.log_density(v) + self.decay(v) - self._laplace(v)
        self._early = Chebyshev.fit(np.append(inverse, 0), np.append(gaps, 0), len(inverse))

    def decay(self, v: Array) -> Array:
        return np.exp((self._origin - v) / self._width)

    def _laplace(self, v: Array) -> Array:
        return ((self._origin - v) / self._width - np.log(2 * np.pi * self._alpha * self._width**2)) / 2

    def rest(self, v: Array) -> Array:
        alpha, early, late = self._alpha, v < self.first, v > self._last
        logs, far = self._middle(v), v[late]
        second = special.gamma(2 * alpha) / special.gamma(alpha) * np.cos(np.pi * alpha) * np.exp(-alpha * far)
        logs[late] = np.log(alpha) - special.gammaln(1 - alpha) - alpha * far + np.log1p(-2 * second) + self.decay(far)
        logs[early] = self._laplace(v[early]) + self._early(1 / self.decay(v[early]))
        return logs


_stable_table = lru_cache(maxsize=16)(_StableTable)


def _steep_side(alpha: float, first: Array, high: Array, order: int) -> Array:
    """Cuts that widen from ``first``, where the density of a stable law's log rises steeply."""
    width = min((1 - alpha) / alpha, 1.0) * _step(order)
    return np.minimum(first[:, None] + width * np.cumsum(1.15 ** np.arange(-2, 22)), high[:, None])


def _stable_rule(alpha: float, height: Array, scale: Array, order: int, breaks: Array) -> Rule:
    table, shift = _stable_table(alpha), np.log(height) / alpha

    def log_density(v: Array) -> Array:
        return table.rest(v - shift[:, None]) - table.decay(v - shift[:, None])

    high = np.maximum(np.log(scale), shift) + 5
    low = np.maximum(shift + table.first, np.log(scale) + 5 - 30 / (1 - alpha))  # what lies below is taken as 0
    cuts = np.hstack([np.log(breaks), _steep_side(alpha, shift + table.first, high, order)])
    return _on_panels(log_density, low, high, np.full(len(low), _step(order)), alpha, cuts)


def _tempered_rule(alpha: float, height: Array, rate: Array, scale: Array, order: int, breaks: Array) -> Rule:
    """The gamma, tilted stable and compound Poisson laws, with psi'(x) = height (x + rate)^(alpha - 1)."""
    shape, log_rate = height * rate**alpha, np.log(rate)  # the mean is shape / rate
    spread = np.sqrt((1 - alpha) / shape)
    k, shift = shape[:, None], log_rate[:, None] + np.zeros((1, 1))
    width, cuts = (1 - alpha) / alpha if alpha > 0 else 1.0, np.log(breaks)

    def log_density(v: Array) -> Array:
        gap = v + shift - np.log(k)
        if alpha == 0:
            stirling = np.where(
                k < 1e3, k * np.log(k) - k - special.gammaln(k), np.log(k / 2 / np.pi) / 2 - 1 / (12 * k)
            )
            return stirling + k * gap - np.where(k < 1, np.exp(v + shift) - k, k * np.expm1(gap))
        if alpha == 0.5:
            return (np.log(k / np.pi) - gap) / 2 - (2 * np.sqrt(k) * np.sinh(gap / 2)) ** 2
        if alpha > 0:
            rest = _stable_table(alpha).rest(v - np.log(height[:, None] / alpha) / alpha)
            return rest - k * (np.expm1(gap) + width * np.expm1(-gap / width))
        root = np.exp((v + shift + np.log(k)) / 2)
        return np.log(root) + np.log(special.i1e(2 * root)) - (np.sqrt(k) * np.expm1(gap / 2)) ** 2

    # Beyond these the density is below exp(-45) of its peak. Undoing a tilt can raise its right tail again, so that
    # end moves with the order, and a comparison of two orders sees what is left out.
    fall = max(45, 35 + order) if order <= LONGEST_RULE else 6 * order
    reach, log_mean = np.sqrt(45 * 2) * spread, np.log(shape) - log_rate
    high = np.log(shape + np.sqrt(2 * fall * (1 - alpha) * shape) + fall) - log_rate
    if alpha == 0.5:
        low = np.maximum(log_mean - 2 * np.arcsinh(reach / 2), np.minimum(np.log(scale), -log_rate) - 50)
    elif alpha > 0:
        first = log_mean - width * np.log1p((depth := 45 / (shape * width)) + np.sqrt(2 * depth))
        low = np.maximum(first, np.minimum(np.log(scale), -log_rate) - 30 / (1 - alpha))
        cuts = np.hstack([cuts, _steep_side(alpha, first, high, order)])
    else:
        bulk = np.minimum(np.log(scale), np.log(np.maximum(shape, 1)) - log_rate) - 4
        low = np.where(reach < 0.95, log_mean + np.log1p(-reach), bulk)
    fine = _on_panels(log_density, low, high, _step(order) * np.minimum(2 * spread, 1), np.inf, cuts)
    sharp = (spread < _SHARP)[:, None]
    is_first = np.arange(fine.nodes.shape[1]) == 0
    return Rule(np.where(sharp, np.exp(log_mean)[:, None], fine.nodes), np.where(sharp, is_first, fine.weights))


def _poisson_rule(mean: Array, jump: float) -> Rule:
    """Every count; or, for a large mean, evenly spaced ones, which have the same smooth averages."""
    reach = 10 * np.sqrt(mean) + 30
    first, stride = np.floor(np.maximum(mean - reach, 1)), np.ceil(reach / 150)
    counts = first[:, None] + stride[:, None] * np.arange(int(np.max(np.minimum(2 * reach / stride, 300))) + 1)
    weights = stride[:, None] * stats.poisson.pmf(counts, mean[:, None])
    weights = np.where(mean[:, None] > 50, weights / weights.sum(1, keepdims=True), weights)
    sharp = (mean > _SHARP**-2)[:, None]
    return Rule(jump * np.where(sharp, mean[:, None], counts), np.where(sharp, 1 / counts.shape[1], weights))


def _size_rule(measure: Measure, scale: Array, order: int, breaks: Array) -> Rule:
    """The Lévy measure, for functions that vanish at 0 and vary on this scale."""
    if not isinstance(measure, TemperedStable):
        log_sizes, log_rates = measure.nodes(1.0, 1.0, 1)
        return Rule(*(np.tile(np.exp(logs), (len(scale), 1)) for logs in (log_sizes, log_rates)))
    height, alpha, rate = measure.height, measure.alpha, measure.rate

    def log_density(v: Array) -> Array:
        return np.log(height) - special.gammaln(1 - alpha) - alpha * v - (rate * np.exp(v) if rate else 0)

    high = np.full(len(scale), np.log(45 / rate)) if rate else np.log(scale) + 5
    low = np.minimum(np.log(scale), high - 4) - 4
    sizes, rates = _on_panels(
        log_density, low, high, np.full(len(low), _step(order)), np.inf if rate else alpha, np.log(breaks)
    )
    least = np.exp(low - _TAIL[-1])[:, None]  # smaller jumps keep their mean
    rest = height * least**-alpha / special.gamma(2 - alpha)
    return Rule(np.hstack([least, sizes]), np.hstack([rest, rates]))


def _by_doubling(jumps: Rule, scale: Array, order: int) -> Rule:
    """The infinitely divisible law of this Lévy measure: at most one jump in a tiny time, summed with itself."""
    sizes, rates = jumps
    load = (rates * np.minimum(sizes / scale[:, None], 1)).sum(1)
    doublings = _DOUBLINGS + int(np.clip(np.log2(load.max()), 0, 1000))
    least = (scale * np.maximum(load, 1e-280) * 2.0 ** (1 - doublings))[:, None]  # smaller jumps keep their mean
    sizes, rates = np.maximum(sizes, least), rates * np.minimum(sizes / least, 1) * 2.0**-doublings
    rule = with_rest_at_zero(half_line_rule(Rule(sizes, rates), scale, order))
    for done in range(doublings):
        rule = rule_of_sum(rule, rule, scale * np.maximum(load * 2.0 ** (done + 1 - doublings), 1), order)
    return Rule(rule.nodes[:, 1:], rule.weights[:, 1:])


class IncrementRule(NamedTuple):
    """How far a process rises while its pace goes from ``start`` to ``end``."""

    jumps: Jumps
    start: Array
    end: Array

    def rows(self, which: Array | slice) -> "IncrementRule":
        return IncrementRule(self.jumps, self.start[which], self.end[which])

    def exponent(self, x: Array) -> Array:
        """-log E exp(-x rise)."""
        measure, length = self.jumps.measure, self.end - self.start
        return measure.psi_gain(x * self.start, x * length) if self.jumps.is_self_similar else length * measure.psi(x)

    def mean(self, tilt: Array) -> Array:
        """The slope of the exponent."""

        def slope(x: Array) -> Array:
            return np.exp(self.jumps.measure.log_moments(x, 1)[0])

        if self.jumps.is_self_similar:
            return np.maximum(self.end * slope(tilt * self.end) - self.start * slope(tilt * self.start), 0)
        return (self.end - self.start) * slope(tilt)

    def unit(self, scale: float, tilt: Array) -> Array:
        """The scale on which the integrand varies where this rise mostly lies."""
        unit = scale * (1 + self.exponent(tilt + 1 / scale) - self.exponent(tilt))
        if tilt.any():  # a weak tilt, which a heavy tail gives, may lie far beyond; its mean counts unless it is rare
            unit = np.fmax(unit, np.where((mean := self.mean(tilt)) * tilt > _WEAKEST_TILT, mean, 0.0))
        return np.clip(unit, scale, 1e300)

    def _closed_form(self, scale: Array, order: int, tilt: Array, breaks: Array) -> Rule | None:
        measure, length = self.jumps.measure, np.minimum(self.end - self.start, 1e300)
        if isinstance(measure, Atoms):
            return _poisson_rule(length * measure.rates[0] * np.exp(-tilt * measure.sizes[0]), measure.sizes[0])
        if not isinstance(measure, TemperedStable):
            return None
        height, alpha, rate = measure.height, measure.alpha, measure.rate
        if self.jumps.is_self_similar:
            if self.start.any():
                return None
            length = np.maximum(length, 1e-300)  # a power of a tiny time underflows
            return _tempered_rule(alpha, height * length**alpha, rate / length + tilt, scale, order, breaks)
        if rate == 0 and not tilt.any():
            return _stable_rule(alpha, height * length / alpha, scale, order, breaks)
        if alpha == -1 or alpha >= 0:
            return _tempered_rule(alpha, height * length, rate + np.maximum(tilt, 1e-300), scale, order, breaks)
        return None

    def _levy_measure(self, scale: Array, order: int) -> Rule:
        measure, none = self.jumps.measure, np.empty((len(scale), 0))
        if not self.jumps.is_self_similar:
            sizes, rates = _size_rule(measure, scale, order, none)
            return Rule(sizes, rates * np.minimum(self.end - self.start, 1e290)[:, None])
        assert isinstance(measure, TemperedStable)
        end = np.maximum(self.end, 1e-300)[:, None]
        sizes, rates = _size_rule(measure, scale / end[:, 0], order, none)
        growth = np.log(end / self.start[:, None])  # take away the jumps that had come by the start
        earlier = np.where(growth < np.inf, -measure.alpha * growth - measure.rate * sizes * np.expm1(growth), -np.inf)
        return Rule(sizes * end, rates * -np.expm1(earlier))

    def rule(self, scale: float, order: int, tilt: Array, breaks: Array) -> Rule:
        """The law of the rise, weighted by exp(-tilt s) and normalised. It has a node at 0."""
        unit = self.unit(scale, tilt)
        fine = self._closed_form(unit, order, tilt, _graded(breaks, order))
        if fine is None:
            sizes, rates = self._levy_measure(near := np.where(tilt > 0, 1 / tilt, scale), order)
            fine = _by_doubling(Rule(sizes, rates * np.exp(-tilt[:, None] * sizes)), near, min(order, 48))
        elif order <= LONGEST_RULE:
            fine = _shortened(fine, unit, order, breaks)
        return with_rest_at_zero(Rule(fine.nodes, np.where((self.end > self.start)[:, None], fine.weights, 0.0)))


class JumpRule(NamedTuple):
    """One jump of a process, at these times. Its weights are rates."""

    jumps: Jumps
    time: Array

    def rows(self, which: Array | slice) -> "JumpRule":
        return JumpRule(self.jumps, self.time[which])

    def rule(self, scale: float, order: int, tilt: Array, breaks: Array) -> Rule:
        """The Lévy measure per unit of time, for functions that vanish at 0. It is never tilted."""
        pace, rate = np.ones(len(self.time)), np.exp(self.jumps.pace._log_rate(self.time))
        if self.jumps.is_self_similar:
            pace = np.maximum(self.jumps.pace._cumulative(self.time), 1e-300)
            rate = rate / pace
        unit, breaks = scale / pace, breaks / pace[:, None]
        fine = Rule(*map(np.hstack, zip(*(_size_rule(own, unit, order, breaks) for own in self.jumps.drivers()))))
        if fine.nodes.shape[1] > 1:
            fine = _shortened(fine, unit, min(order, 64), breaks)
        return Rule(fine.nodes * pace[:, None], fine.weights * rate[:, None])
