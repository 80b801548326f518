"""The times at which clocks first reach given levels, without a time grid.

The clocks are drawn at the ends of windows that double in length. A window in which a level is passed is halved, with
each process's bridge, until floats end. Components share every draw until a halving parts them, so the victims of one
jump get one time.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit

from .._core.types import Array
from .._levy.increments import CompoundIncrement, GammaIncrement, InverseGaussianIncrement, PoissonIncrement
from .._levy.measures import Atoms, TemperedStable
from .._numerics.draws import exponential, log_gamma
from .._numerics.logspace import HUGE, TINY
from .clocks import Clocks, Jumps

SERIES_JUMPS = 256  # drawn in each window, where a process has no bridge
_SIZE_ORDER = 4000  # puts the tabulated sizes 1% apart
_MOST_COUNTED = 1e15
_DECIDED = 100.0  # log odds that no ratio of two gamma variables of shape above 1 brings within 1e-16 of even


class _Path(ABC):
    """One process in one window. A state has a row for each stretch of time: its rise, and what a bridge needs."""

    def __init__(self, jumps: Jumps) -> None:
        self.jumps = jumps

    @abstractmethod
    def open(self, rng: np.random.Generator, n: int, start: float, end: float) -> Array:
        """The states of n independent windows, at whose ends the pace has these values."""

    @abstractmethod
    def split(self, rng: np.random.Generator, state: Array, start: Array, middle: Array, end: Array) -> Array:
        """The states of the earlier and the later part, stacked on the first axis."""


def _beta_shares(rng: np.random.Generator, first: Array, second: Array) -> Array:
    """A beta variable and its complement. A shape of 0 gets nothing."""
    # The shares are as G_first to G_second, and log G_a = log G_(a + 1) - E / a. For tiny shapes the second terms
    # nearly always differ by so much that one part gets everything, to rounding, whatever the first ones are.
    odds = np.diff(-exponential(rng, (2, len(first))) / np.maximum([second, first], 1e-300), axis=0)[0]
    close = np.flatnonzero(np.abs(odds) < _DECIDED)
    odds[close] += np.log(rng.standard_gamma(first[close] + 1) / rng.standard_gamma(second[close] + 1))
    odds = np.where(first == 0, -np.inf, np.where(second == 0, np.inf, odds))
    return expit(np.array([odds, -odds]))


class _GammaPath(_Path):
    def __init__(self, jumps: Jumps, unit: GammaIncrement) -> None:
        self.jumps, self._unit = jumps, unit

    def open(self, rng: np.random.Generator, n: int, start: float, end: float) -> Array:
        return np.exp(log_gamma(rng, self._unit.shape * (end - start), n))[:, None] / self._unit.rate

    def split(self, rng: np.random.Generator, state: Array, start: Array, middle: Array, end: Array) -> Array:
        shape = self._unit.shape
        return _beta_shares(rng, shape * (middle - start), shape * (end - middle))[..., None] * state


class _InverseGaussianPath(_Path):
    """Also the stable process of index 1/2, since tempering does not change a bridge."""

    def __init__(self, jumps: Jumps, measure: TemperedStable) -> None:
        self.jumps, self._height, self._rate = jumps, measure.height, measure.rate

    def open(self, rng: np.random.Generator, n: int, start: float, end: float) -> Array:
        height = self._height * (end - start)
        if self._rate == 0:
            return 2 * (height / rng.standard_normal((n, 1))) ** 2
        return InverseGaussianIncrement(height, self._rate).sample(rng, n)[:, None]

    def split(self, rng: np.random.Generator, state: Array, start: Array, middle: Array, end: Array) -> Array:
        """The ratio r = later / earlier has density (1 + r) r^(-3/2) exp(-(a^2 r + b^2 / r) / rise), up to a factor."""
        a, b = self._height * (middle - start), self._height * (end - middle)
        spread = state[:, 0] / (4 * a) * rng.standard_normal(len(a)) ** 2 / b
        root = 1 + spread + np.sqrt(spread) * np.sqrt(2 + spread)
        larger = rng.random(len(a)) < (a + b * root) / ((a + b) * (1 + root))
        ratio = b / a * np.where(larger, root, 1 / root)
        ratio = np.where(a == 0, np.inf, np.where(b == 0, 0.0, np.nan_to_num(ratio, nan=1.0, posinf=np.inf)))
        return np.array([1 / (1 + ratio), 1 / (1 + 1 / ratio)])[..., None] * state


class _CountedPath(_Path):
    """Finitely many jumps, equal or exponential. The state also holds their number."""

    def __init__(self, jumps: Jumps, unit: CompoundIncrement | PoissonIncrement) -> None:
        self.jumps, self._unit = jumps, unit

    def open(self, rng: np.random.Generator, n: int, start: float, end: float) -> Array:
        mean, unit = self._unit.count * (end - start), self._unit
        count = rng.poisson(mean, n) if mean < _MOST_COUNTED else rng.normal(mean, np.sqrt(mean), n)
        rise = unit.jump * count if isinstance(unit, PoissonIncrement) else rng.standard_gamma(count) / unit.rate
        return np.column_stack([rise, np.minimum(count, 1e3 * _MOST_COUNTED)])

    def split(self, rng: np.random.Generator, state: Array, start: Array, middle: Array, end: Array) -> Array:
        rise, count = state.T
        early = rng.binomial(count.astype(np.int64), np.clip(np.nan_to_num((middle - start) / (end - start)), 0, 1))
        counts = np.array([early, count - early])
        is_equal = isinstance(self._unit, PoissonIncrement)
        shares = counts / np.maximum(count, 1) if is_equal else _beta_shares(rng, *counts)
        return np.stack([shares * rise, counts], axis=-1)


class _SeriesPath(_Path):
    """The largest jumps of the window, and the mean of the rest as a drift. The state also holds the draw's number."""

    def __init__(self, jumps: Jumps, scale: float) -> None:
        self.jumps = jumps
        tables = [driver.nodes(1e-6 / scale, 1e12 / scale, _SIZE_ORDER) for driver in jumps.drivers()]
        log_sizes, log_rates = (np.concatenate(column) for column in zip(*tables))
        order = np.argsort(-log_sizes)
        log_sizes, log_rates = np.minimum(log_sizes[order], 500), log_rates[order]
        self._sizes = np.append(np.exp(log_sizes), 0.0)
        self._rates_above = np.cumsum(np.exp(np.minimum(log_rates, 600)))
        self._means_below = np.append(np.cumsum(np.exp(log_sizes + log_rates)[::-1])[::-1], [0.0, 0.0])

    def _share(self, pace: Array) -> Array:
        """How much of the window's intensity lies before this pace."""
        if self.jumps.is_self_similar:
            return np.clip(1 + np.log(pace / self._end) / self._length, 0, 1)
        return np.clip((pace - self._start) / self._length, 0, 1)

    def _risen(self, draw: Array, pace: Array) -> Array:
        passed = np.searchsorted(self._places, 2 * draw + self._share(pace), side="right") - draw * SERIES_JUMPS
        return self._totals[draw, passed] + self._drift[draw] * (pace - self._start)

    def open(self, rng: np.random.Generator, n: int, start: float, end: float) -> Array:
        self._start, self._end = start, end
        self._length = np.log(end / max(start, 1e-9 * end)) if self.jumps.is_self_similar else end - start
        # Given the arrival that ends the series, the earlier ones are uniform, and so are their times.
        cut = rng.standard_gamma(SERIES_JUMPS + 1, n) / self._length
        sizes = self._sizes[np.searchsorted(self._rates_above, cut[:, None] * rng.random((n, SERIES_JUMPS)))]
        places = np.cumsum(exponential(rng, n * (SERIES_JUMPS + 1)).reshape(n, -1), axis=1)
        places = places[:, :-1] / places[:, -1:]
        if self.jumps.is_self_similar:
            sizes *= end * np.exp((places - 1) * self._length)
        last = np.searchsorted(self._rates_above, cut)
        unused = np.maximum(self._rates_above.take(last, mode="clip") - cut, 0)
        self._drift = self._means_below[last + 1] + unused * self._sizes[last]
        self._totals = np.pad(np.cumsum(sizes, axis=1), ((0, 0), (1, 0)))
        self._places = (places + 2 * np.arange(n)[:, None]).ravel()
        return np.column_stack([self._totals[:, -1] + self._drift * (end - start), np.arange(n)])

    def split(self, rng: np.random.Generator, state: Array, start: Array, middle: Array, end: Array) -> Array:
        draw = state[:, 1].astype(np.intp)
        rises = np.diff([self._risen(draw, pace) for pace in (start, middle, end)], axis=0)
        return np.stack([rises, [draw, draw]], axis=-1)


def _path(jumps: Jumps, scales: Array) -> _Path:
    measure = jumps.measure
    if not jumps.is_self_similar and isinstance(measure, TemperedStable | Atoms):
        if isinstance(measure, TemperedStable) and measure.alpha == 0.5:
            return _InverseGaussianPath(jumps, measure)
        if isinstance(unit := measure.level(1.0), GammaIncrement):
            return _GammaPath(jumps, unit)
        if isinstance(unit, CompoundIncrement | PoissonIncrement):
            return _CountedPath(jumps, unit)
    return _SeriesPath(jumps, float(np.min(scales / jumps.loadings)))


def _bisect(
    rng: np.random.Generator,
    clocks: Clocks,
    opened: list[tuple[_Path, Array]],
    window: tuple[float, float],
    draw: Array,
    component: Array,
    gap: Array,
) -> Array:
    """The passage times of components that lacked ``gap`` when the window began, not counting any drift."""
    low, high, group = np.full(len(gap), window[0]), np.full(len(gap), window[1]), draw
    members = [np.flatnonzero(path.jumps.loadings[component]) for path, _ in opened]
    walks = [(path, own, state[draw[own]]) for (path, state), own in zip(opened, members) if len(own)]
    while np.any(high - low > np.maximum(4e-16 * high, TINY)):
        middle, rise, halves = (low + high) / 2, np.zeros(len(gap)), []
        slot = np.empty(group.max() + 1, np.intp)
        for path, own, state in walks:
            slot[group[own]] = np.arange(len(own))
            leaders = np.flatnonzero(slot[group[own]] == np.arange(len(own)))
            slot[group[own[leaders]]] = np.arange(len(leaders))
            paces = (path.jumps.pace._cumulative(t[own[leaders]]) for t in (low, middle, high))
            halves.append(path.split(rng, state[leaders], *paces).take(slot[group[own]], axis=1))
            rise[own] += path.jumps.loadings[component[own]] * halves[-1][0, :, 0]
        later = rise + clocks.drift_at(middle, component) < gap
        low, high, gap = np.where(later, middle, low), np.where(later, high, middle), np.where(later, gap - rise, gap)
        for (_, own, state), (early, late) in zip(walks, halves):
            state[:] = np.where(later[own, None], late, early)
        group = 2 * group + later
        group = np.cumsum(np.bincount(group) > 0)[group] - 1
    return high


def _open_window(
    rng: np.random.Generator, paths: list[_Path], dim: int, n: int, start: float, end: float
) -> tuple[list[tuple[_Path, Array]], Array]:
    """The states of the processes that run between these times, and what their jumps add to each clock."""
    opened, rise = [], np.zeros((dim, n))
    for path in paths:
        before, after = path.jumps.pace._cumulative(np.array([start, end]))
        if after > before:
            opened.append((path, state := path.open(rng, n, before, min(after, max(HUGE, 2 * before)))))
            hit = np.flatnonzero(path.jumps.loadings)
            rise[hit] += path.jumps.loadings[hit, None] * state[:, 0]
    return opened, rise


def readings(rng: np.random.Generator, clocks: Clocks, n: int, times: Array, scales: Array, first: float) -> Array:
    """T_i(times[i]), of shape (dim, n). The windows are those of `first_passages`, cut at the times."""
    paths, total = [_path(jumps, scales) for jumps in clocks.jumps], np.zeros((clocks.dim, n))
    doubled = first * 2.0 ** np.arange(np.log2(max(times.max(), first)) - np.log2(first))
    edges = np.unique(np.concatenate([[0.0], doubled, times]))
    for start, end in zip(edges, edges[1:]):
        total[times >= end] += _open_window(rng, paths, clocks.dim, n, start, end)[1][times >= end]
    return total + clocks.drift_at(times, np.arange(clocks.dim))[:, None]


def first_passages(rng: np.random.Generator, clocks: Clocks, levels: Array, scales: Array, first: float) -> Array:
    """inf{t: T_i(t) >= level} for levels of shape (dim, n), typically ``scales``. Window one ends at ``first``."""
    paths = [_path(jumps, scales) for jumps in clocks.jumps]
    times, gaps, everyone = np.full(levels.shape, np.inf), levels.copy(), np.arange(clocks.dim)[:, None]
    waiting = levels < np.inf
    start, end = 0.0, first
    while len(draws := np.flatnonzero(waiting.any(0))) and start < HUGE:
        opened, rise = _open_window(rng, paths, clocks.dim, len(draws), start, end)
        passed = waiting[:, draws] & (rise + clocks.drift_at(np.array(end), everyone) >= gaps[:, draws])
        if passed.any():
            draw, component = np.nonzero(passed.T)
            place = component, draws[draw]
            times[place] = _bisect(rng, clocks, opened, (start, end), draw, component, gaps[place])
            waiting[place] = False
        gaps[:, draws] -= rise
        start, end = end, 2 * end
    return times
