"""Quadrature rules with many nodes, for the laws and the Lévy measures whose densities are known.

Rows are independent problems. ``scale`` is the size of s on which each row's integrand varies, and ``breaks``, of shape
(rows, kinks), holds the values of s at which it has kinks. Densities are those of v = log s. A rule for a law leaves
out an atom at 0 and any levels that are as good as 0, so its weights may add up to less than 1.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from numpy.polynomial import Chebyshev
from scipy import special, stats
from scipy.interpolate import CubicSpline

from .._core.types import Array
from .._levy.increments import StableIncrement
from .._levy.level_densities import compound_poisson_log_density, gamma_log_density, inverse_gaussian_log_density
from .._levy.measures import Measure, TemperedStable
from .._numerics.gauss_rules import Rule
from .._numerics.quadrature import gauss_legendre

LONGEST_RULE = 32  # above this order, the fine rule of an increment is used as it is, and not shortened
_SHARP_SPREAD = 1e-6  # a level with a smaller relative standard deviation is taken to be its mean

# Panels in v = log s.
_NODES, _WEIGHTS = gauss_legendre(8)  # on each panel
_MOST_EVEN_PANELS = 400  # bounds time and memory
_UNIT_PANEL_ORDER = 9  # up to this order, the even panels have a width of 1
_TAIL_EDGES = np.array([1.5, 4.0, 8.0, 14.0, 22.0, 34.0])  # of the widening panels, as distances from the even ones
_LEAST_LOG_NODE, _GREATEST_LOG_NODE = -740, 700  # keep the nodes positive and finite
_STEEP_EDGES = np.cumsum(1.15 ** np.arange(-2, 22))  # of the panels on a stable law's steep side, in its widths

# The range of the even panels.
_LOG_DROP = 45  # they end where the density is below exp(-45) of its peak
_FALL_BEYOND_ORDER = 35  # on the right, the log density falls by at least this plus the order ...
_FALL_PER_ORDER = 6  # ... or by this times the order, for a rule that is not shortened
_LEFT_MARGIN, _RIGHT_MARGIN = 4, 5  # how far they reach beyond the scale and the bulk, where the density is smooth
_LOG_NEGLIGIBLE_MEAN = 30  # stable jumps that make up exp(-30) of the mean below the scale are taken as 0
_INVERSE_GAUSSIAN_DEPTH = 50  # they start at most this far below both the scale and 1 / rate
_GREATEST_LEFT_REACH = 0.95  # they start a multiple of the spread below the mean, if that is under this share of it

# The table of a stable density.
_FIRST_DECAY = 60  # the spline starts where the term ``decay`` has fallen to this
_LAST_LOG_TAIL = 14  # and ends where x^-alpha is exp(-14), so that two terms of the tail series are enough
_SPLINE_POINTS = 1500
_CHEBYSHEV_POINTS = 8  # for the correction to Laplace's approximation

# Poisson counts.
_POISSON_DEVIATIONS, _POISSON_MARGIN = 10, 30  # the counts reach this many standard deviations, plus this, either way
_MOST_STRIDES = 150  # on each side of the mean
_MEAN_WITHOUT_ZERO = 50  # above this mean, a count of 0 is negligible and the weights are scaled to add up to 1


def _on_panels(
    log_density: Callable[[Array], Array], low: Array, high: Array, step: Array, right_decay: float, cuts: Array
) -> Rule:
    """A composite Gauss-Legendre rule in v = log s, whose nodes are values of s and whose weights hold the density.

    The panels on (low, high) are even and about ``step`` wide. Widening ones lie below, and also above if the density
    falls there like exp(-right_decay v) with a finite rate. All are also divided at the values ``cuts`` of v.
    """
    count = int(np.clip(np.ceil(np.nanmax((high - low) / step, initial=1)), 1, _MOST_EVEN_PANELS))
    stretches = [low[:, None] - _TAIL_EDGES, np.linspace(low, high, count + 1, axis=1)]
    if right_decay < np.inf:
        stretches.append(high[:, None] + np.append(_TAIL_EDGES, _TAIL_EDGES[-1] + _TAIL_EDGES / right_decay))
    edges = np.hstack(stretches)
    cuts = np.clip(cuts, edges.min(1, keepdims=True), edges.max(1, keepdims=True))
    edges = np.sort(np.hstack([edges, cuts]), axis=1)
    widths = np.diff(edges, axis=1)[:, :, None]
    v = (edges[:, :-1, None] + widths * _NODES).reshape(len(low), -1)
    weights = (widths * _WEIGHTS).reshape(v.shape) * np.exp(log_density(v))
    return Rule(np.exp(np.clip(v, _LEAST_LOG_NODE, _GREATEST_LOG_NODE)), np.nan_to_num(weights, posinf=0.0))


def _panel_width(order: int) -> float:
    """The width, in the log of the variable, of the even panels of a composite quadrature rule of this order.

    It shrinks as the order rises, so that comparing two orders shows the panels' error too.
    """
    return float(np.sqrt(_UNIT_PANEL_ORDER / max(order, _UNIT_PANEL_ORDER)))


class _StableTable:
    """The log density of v = log S, for the stable S with Laplace exponent x^alpha, as ``rest(v) - decay(v)``."""

    def __init__(self, alpha: float) -> None:
        self._alpha = alpha
        self._width = (1 - alpha) / alpha
        self._origin = self._width * np.log1p(-alpha) + np.log(alpha)
        self.first = self._origin - self._width * np.log(_FIRST_DECAY)  # the v below which the density is tiny
        self._last = _LAST_LOG_TAIL / alpha
        law = StableIncrement(1.0, alpha)

        reach = np.arcsinh((self._last - self.first) / self._width)
        v = self.first + self._width * np.sinh(np.linspace(0, reach, _SPLINE_POINTS))
        self._spline = CubicSpline(v, law.log_density(v) + self.decay(v))

        # Before the first, the density is Laplace's approximation times a smooth function of 1 / decay.
        inverse_decays = (1 + np.cos(np.linspace(0, np.pi, _CHEBYSHEV_POINTS)[:-1])) / (2 * _FIRST_DECAY)
        v = self._origin + self._width * np.log(inverse_decays)
        corrections = law.log_density(v) + self.decay(v) - self._laplace(v)
        self._correction = Chebyshev.fit(np.append(inverse_decays, 0), np.append(corrections, 0), len(inverse_decays))

    def decay(self, v: Array) -> Array:
        """(1 - alpha) (alpha / s)^(alpha / (1 - alpha)) at s = exp(v): the leading term of -log density as s -> 0."""
        return np.exp((self._origin - v) / self._width)

    def _laplace(self, v: Array) -> Array:
        """Laplace's approximation, for a small stable S, of the log density of v = log S without its leading term.

        That term is -`decay`, and what is left is log sqrt(decay / (2 pi alpha width^2)), with width = 1 / alpha - 1.
        """
        return ((self._origin - v) / self._width - np.log(2 * np.pi * self._alpha * self._width**2)) / 2

    def _log_tail_series(self, v: Array) -> Array:
        """The log density of log S at a large v, for a stable S, from two terms of its series in exp(-alpha v)."""
        alpha = self._alpha
        second = special.gamma(2 * alpha) / special.gamma(alpha) * np.cos(np.pi * alpha) * np.exp(-alpha * v)
        return np.log(alpha) - special.gammaln(1 - alpha) - alpha * v + np.log1p(-2 * second)

    def rest(self, v: Array) -> Array:
        """The log density plus `decay`, which varies slowly: a spline, with asymptotic forms beyond its two ends."""
        logs = self._spline(v)
        is_late = v > self._last
        late = v[is_late]
        logs[is_late] = self._log_tail_series(late) + self.decay(late)
        is_early = v < self.first
        early = v[is_early]
        logs[is_early] = self._laplace(early) + self._correction(1 / self.decay(early))
        return logs


_stable_table = lru_cache(maxsize=16)(_StableTable)


def _steep_side_cuts(alpha: float, first: Array, high: Array, order: int) -> Array:
    """Panel edges in log S from ``first`` to ``high``, ever wider apart, for the steep rise of a stable S's density."""
    width = min((1 - alpha) / alpha, 1.0) * _panel_width(order)
    return np.minimum(first[:, None] + width * _STEEP_EDGES, high[:, None])


def stable_rule(alpha: float, height: Array, scale: Array, order: int, breaks: Array) -> Rule:
    """A fine rule for the stable law with Laplace exponent height * x^alpha."""
    table = _stable_table(alpha)
    shift = np.log(height) / alpha

    def log_density(v: Array) -> Array:
        standard = v - shift[:, None]
        return table.rest(standard) - table.decay(standard)

    first = shift + table.first
    low = np.maximum(first, np.log(scale) + _RIGHT_MARGIN - _LOG_NEGLIGIBLE_MEAN / (1 - alpha))
    high = np.maximum(np.log(scale), shift) + _RIGHT_MARGIN
    cuts = np.hstack([np.log(breaks), _steep_side_cuts(alpha, first, high, order)])
    return _on_panels(log_density, low, high, np.full(len(low), _panel_width(order)), alpha, cuts)


def _tempered_log_density(alpha: float, height: Array, rate: Array, v: Array) -> Array:
    """The log density of log S at v, where the Laplace exponent of S has the slope height * (x + rate)^(alpha - 1)."""
    if alpha == 0:
        return gamma_log_density(v, height, rate)
    if alpha == 0.5:
        return inverse_gaussian_log_density(v, height, rate)
    shape = height * rate**alpha  # the mean is shape / rate
    if alpha < 0:
        return compound_poisson_log_density(v, shape, rate)
    # A stable density times exp(-rate s). The tilt and the table's decay are joined, as they cancel near the mean.
    gap = v + np.log(rate) - np.log(shape)
    width = (1 - alpha) / alpha
    rest = _stable_table(alpha).rest(v - np.log(height / alpha) / alpha)
    return rest - shape * (np.expm1(gap) + width * np.expm1(-gap / width))


def _tempered_right_end(alpha: float, shape: Array, log_rate: Array, order: int) -> Array:
    """The log S beyond which a quadrature rule drops the tail of a tempered stable S, of mean shape / rate.

    Undoing an exponential tilt can raise the right tail again, so this end moves with the rule's order, and a
    comparison of two orders sees what is left out.
    """
    fall = max(_LOG_DROP, _FALL_BEYOND_ORDER + order) if order <= LONGEST_RULE else _FALL_PER_ORDER * order
    return np.log(shape + np.sqrt(2 * fall * (1 - alpha) * shape) + fall) - log_rate


def tempered_rule(alpha: float, height: Array, rate: Array, scale: Array, order: int, breaks: Array) -> Rule:
    """A fine rule for the law whose Laplace exponent has the slope height * (x + rate)^(alpha - 1).

    It is gamma at alpha = 0, inverse Gaussian at 1/2, compound Poisson at -1, and otherwise a tilted stable law.
    """
    shape = height * rate**alpha
    log_rate = np.log(rate)
    log_mean = np.log(shape) - log_rate
    spread = np.sqrt((1 - alpha) / shape)  # the standard deviation over the mean
    reach = np.sqrt(_LOG_DROP * 2) * spread  # at which a normal density would have dropped far enough
    high = _tempered_right_end(alpha, shape, log_rate, order)
    cuts = np.log(breaks)
    if alpha == 0.5:
        least = np.minimum(np.log(scale), -log_rate) - _INVERSE_GAUSSIAN_DEPTH
        low = np.maximum(log_mean - 2 * np.arcsinh(reach / 2), least)
    elif alpha > 0:
        width = (1 - alpha) / alpha
        depth = _LOG_DROP / (shape * width)
        first = log_mean - width * np.log1p(depth + np.sqrt(2 * depth))
        low = np.maximum(first, np.minimum(np.log(scale), -log_rate) - _LOG_NEGLIGIBLE_MEAN / (1 - alpha))
        cuts = np.hstack([cuts, _steep_side_cuts(alpha, first, high, order)])
    else:
        below_bulk = np.minimum(np.log(scale), np.log(np.maximum(shape, 1)) - log_rate) - _LEFT_MARGIN
        low = np.where(reach < _GREATEST_LEFT_REACH, log_mean + np.log1p(-reach), below_bulk)
    log_density = partial(_tempered_log_density, alpha, height[:, None], rate[:, None])
    fine = _on_panels(log_density, low, high, _panel_width(order) * np.minimum(2 * spread, 1), np.inf, cuts)
    is_sharp = (spread < _SHARP_SPREAD)[:, None]
    is_first_node = np.arange(fine.nodes.shape[1]) == 0
    nodes = np.where(is_sharp, np.exp(log_mean)[:, None], fine.nodes)
    return Rule(nodes, np.where(is_sharp, is_first_node, fine.weights))


def poisson_rule(mean: Array, jump: float) -> Rule:
    """A rule for ``jump`` times a Poisson count of this mean, with a node for each positive count that matters.

    A large mean gets evenly spaced counts instead, which have the same averages of smooth functions.
    """
    reach = _POISSON_DEVIATIONS * np.sqrt(mean) + _POISSON_MARGIN
    first = np.floor(np.maximum(mean - reach, 1))
    stride = np.ceil(reach / _MOST_STRIDES)
    node_count = int(np.max(np.minimum(2 * reach / stride, 2 * _MOST_STRIDES))) + 1
    counts = first[:, None] + stride[:, None] * np.arange(node_count)
    weights = stride[:, None] * stats.poisson.pmf(counts, mean[:, None])
    weights = np.where(mean[:, None] > _MEAN_WITHOUT_ZERO, weights / weights.sum(1, keepdims=True), weights)
    is_sharp = (mean > _SHARP_SPREAD**-2)[:, None]
    return Rule(jump * np.where(is_sharp, mean[:, None], counts), np.where(is_sharp, 1 / node_count, weights))


def jump_size_rule(measure: Measure, scale: Array, order: int, breaks: Array) -> Rule:
    """A fine rule for a Lévy measure, on functions that vanish at 0. Its nodes are jump sizes and its weights rates."""
    if not isinstance(measure, TemperedStable):
        log_sizes, log_rates = measure.nodes(1.0, 1.0, 1)
        return Rule(np.tile(np.exp(log_sizes), (len(scale), 1)), np.tile(np.exp(log_rates), (len(scale), 1)))
    height, alpha, rate = measure.height, measure.alpha, measure.rate

    def log_density(v: Array) -> Array:
        return np.log(height) - special.gammaln(1 - alpha) - alpha * v - (rate * np.exp(v) if rate else 0)

    if rate:
        high = np.full(len(scale), np.log(_LOG_DROP / rate))
        right_decay = np.inf
    else:
        high = np.log(scale) + _RIGHT_MARGIN
        right_decay = alpha
    low = np.minimum(np.log(scale), high - _LEFT_MARGIN) - _LEFT_MARGIN
    step = np.full(len(low), _panel_width(order))
    sizes, rates = _on_panels(log_density, low, high, step, right_decay, np.log(breaks))
    # The jumps below the panels are replaced by jumps of one size, at the rate that keeps their mean.
    least_size = np.exp(low - _TAIL_EDGES[-1])[:, None]
    least_size_rate = height * least_size**-alpha / special.gamma(2 - alpha)
    return Rule(np.hstack([least_size, sizes]), np.hstack([least_size_rate, rates]))
