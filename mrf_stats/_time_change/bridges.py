"""Draws of a jump process's increment over a window of time, and of how that increment divides when it is halved.

All times here are values of the process's own time scale.
"""

import copy
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit

from .._core.types import Array
from .._levy.increments import CompoundIncrement, GammaIncrement, InverseGaussianIncrement, PoissonIncrement
from .._levy.measures import Atoms, TemperedStable
from .._numerics.draws import exponential, log_gamma
from .._numerics.logspace import TINY
from .clocks import JumpProcess

# Log odds that no ratio of two gamma variables of shape above 1 brings within 1e-16 of even.
_DECIDED_LOG_ODDS = 100.0
_GREATEST_POISSON_MEAN = 1e15  # from this mean on, a number of jumps is drawn as normal
_GREATEST_COUNT = 1e3 * _GREATEST_POISSON_MEAN  # fits in a 64-bit integer

# The series for a process that has no exact bridge.
_SERIES_JUMPS = 256  # drawn in each window
_SIZE_ORDER = 4000  # puts the tabulated sizes 1% apart
_LEAST_LOADING, _GREATEST_LOADING = 1e-6, 1e12  # for which the table of sizes is accurate, over the scale
_GREATEST_LOG_SIZE, _GREATEST_LOG_RATE = 500, 600  # keep the sums of the table finite
_EARLIEST_SHARE = 1e-9  # a self-similar process draws no jumps before this share of the window's end


class Bridge(ABC):
    """A sampler of one jump process within a window of time, at ever finer resolution.

    A *state* has a row for each stretch of time. Its first column is the increment over that stretch, and any other
    holds what is needed to divide it.
    """

    def __init__(self, process: JumpProcess) -> None:
        self.process = process

    @abstractmethod
    def draw(self, rng: np.random.Generator, n: int, start: float, end: float) -> Array:
        """The states of n independent copies of the window from ``start`` to ``end``."""

    @abstractmethod
    def split(self, rng: np.random.Generator, state: Array, start: Array, middle: Array, end: Array) -> Array:
        """Draws of the states before and after ``middle``, given that of each whole stretch; on a new first axis."""

    def keeping(self, state: Array) -> "tuple[Bridge, Array]":
        """A bridge and a state that stand for these rows of the last draw, and that later draws leave alone."""
        return self, state


def _beta_shares(rng: np.random.Generator, first: Array, second: Array) -> Array:
    """Draws of a beta(first, second) variable and of its complement, as two rows. A shape of 0 gets nothing."""
    # The shares are as G_first to G_second, and log G_a = log G_(a + 1) - E / a. For tiny shapes the second terms
    # nearly always differ by so much that one part gets everything, to rounding, whatever the first ones are.
    second_term, first_term = -exponential(rng, (2, len(first))) / np.maximum([second, first], TINY)
    log_odds = first_term - second_term
    close = np.flatnonzero(np.abs(log_odds) < _DECIDED_LOG_ODDS)
    log_odds[close] += np.log(rng.standard_gamma(first[close] + 1) / rng.standard_gamma(second[close] + 1))
    log_odds[second == 0] = np.inf
    log_odds[first == 0] = -np.inf
    return expit(np.array([log_odds, -log_odds]))


class _GammaBridge(Bridge):
    """A gamma process, whose increment divides in beta shares. ``unit_law`` is that of one unit of time."""

    def __init__(self, process: JumpProcess, unit_law: GammaIncrement) -> None:
        super().__init__(process)
        self._unit_law = unit_law

    def draw(self, rng: np.random.Generator, n: int, start: float, end: float) -> Array:
        return np.exp(log_gamma(rng, self._unit_law.shape * (end - start), n))[:, None] / self._unit_law.rate

    def split(self, rng: np.random.Generator, state: Array, start: Array, middle: Array, end: Array) -> Array:
        shape = self._unit_law.shape
        return _beta_shares(rng, shape * (middle - start), shape * (end - middle))[..., None] * state


class _InverseGaussianBridge(Bridge):
    """An inverse Gaussian process, or the stable one of index 1/2, since tempering does not change a bridge."""

    def __init__(self, process: JumpProcess, measure: TemperedStable) -> None:
        super().__init__(process)
        self._height = measure.height
        self._rate = measure.rate

    def draw(self, rng: np.random.Generator, n: int, start: float, end: float) -> Array:
        height = self._height * (end - start)
        if self._rate == 0:
            return 2 * (height / rng.standard_normal((n, 1))) ** 2
        return InverseGaussianIncrement(height, self._rate).sample(rng, n)[:, None]

    def split(self, rng: np.random.Generator, state: Array, start: Array, middle: Array, end: Array) -> Array:
        """Draws of the increments before and after ``middle``, given their sum s; on a new first axis.

        With a and b the heights of the two parts, the ratio r = later / earlier has a density proportional to
        (1 + r) r^(-3/2) exp(-(a^2 r + b^2 / r) / s). It is one of two roots that a squared normal variable gives.
        """
        a = self._height * (middle - start)
        b = self._height * (end - middle)
        spread = state[:, 0] / (4 * a) * rng.standard_normal(len(a)) ** 2 / b
        root = 1 + spread + np.sqrt(spread) * np.sqrt(2 + spread)
        takes_larger_root = rng.random(len(a)) < (a + b * root) / ((a + b) * (1 + root))
        ratio = np.nan_to_num(b / a * np.where(takes_larger_root, root, 1 / root), nan=1.0, posinf=np.inf)
        ratio[b == 0] = 0.0
        ratio[a == 0] = np.inf
        return np.array([1 / (1 + ratio), 1 / (1 + 1 / ratio)])[..., None] * state


class _CompoundPoissonBridge(Bridge):
    """A process with finitely many jumps, equal or exponential. The state's second column is their number."""

    def __init__(self, process: JumpProcess, unit_law: CompoundIncrement | PoissonIncrement) -> None:
        super().__init__(process)
        self._unit_law = unit_law  # of the increment over one unit of time

    def draw(self, rng: np.random.Generator, n: int, start: float, end: float) -> Array:
        law = self._unit_law
        mean = law.count * (end - start)
        count = rng.poisson(mean, n) if mean < _GREATEST_POISSON_MEAN else rng.normal(mean, np.sqrt(mean), n)
        increment = law.jump * count if isinstance(law, PoissonIncrement) else rng.standard_gamma(count) / law.rate
        return np.column_stack([increment, np.minimum(count, _GREATEST_COUNT)])

    def split(self, rng: np.random.Generator, state: Array, start: Array, middle: Array, end: Array) -> Array:
        """Draws of the states before and after ``middle``, between which the jumps divide binomially."""
        increment, count = state.T
        early_share = np.clip(np.nan_to_num((middle - start) / (end - start)), 0, 1)
        early_count = rng.binomial(count.astype(np.int64), early_share)
        counts = np.array([early_count, count - early_count])
        has_equal_jumps = isinstance(self._unit_law, PoissonIncrement)
        shares = counts / np.maximum(count, 1) if has_equal_jumps else _beta_shares(rng, *counts)
        return np.stack([shares * increment, counts], axis=-1)


class _SeriesBridge(Bridge):
    """Any process, approximated by the largest jumps in the window and a drift for the mean of the smaller ones.

    `draw` keeps the whole paths until it is called again, and the state's second column is the number of the path.
    ``scale`` is the size of the increments that matter.
    """

    def __init__(self, process: JumpProcess, scale: float) -> None:
        super().__init__(process)
        tables = [
            driver.nodes(_LEAST_LOADING / scale, _GREATEST_LOADING / scale, _SIZE_ORDER) for driver in process.drivers()
        ]
        log_sizes, log_rates = (np.concatenate(column) for column in zip(*tables))
        largest_first = np.argsort(-log_sizes)
        log_sizes = np.minimum(log_sizes[largest_first], _GREATEST_LOG_SIZE)
        log_rates = log_rates[largest_first]
        self._sizes = np.append(np.exp(log_sizes), 0.0)
        # For each size, the rate of the jumps at least as large, and the mean sum of those at most as large.
        self._rates_above = np.cumsum(np.exp(np.minimum(log_rates, _GREATEST_LOG_RATE)))
        self._means_below = np.append(np.cumsum(np.exp(log_sizes + log_rates)[::-1])[::-1], [0.0, 0.0])

    def _position(self, time: Array) -> Array:
        """Each time's place from 0 to 1 in the interval last drawn, on the scale on which jumps arrive uniformly."""
        if self.process.is_self_similar:
            return np.clip(1 + np.log(time / self._end) / self._length, 0, 1)
        return np.clip((time - self._start) / self._length, 0, 1)

    def _increment_until(self, path: Array, time: Array) -> Array:
        """The increment of each stored path numbered ``path``, from the start of the drawn interval to its ``time``."""
        place = np.searchsorted(self._positions, 2 * path + self._position(time), side="right")
        jumps_passed = place - path * _SERIES_JUMPS
        return self._totals[path, jumps_passed] + self._drift[path] * (time - self._start)

    def _mean_of_rest(self, cutoff: Array) -> Array:
        """The mean sum per unit of time of the jumps that are left once the largest, of total rate ``cutoff``, go."""
        last = np.searchsorted(self._rates_above, cutoff)
        rate_left_at_last = np.maximum(self._rates_above.take(last, mode="clip") - cutoff, 0)
        return self._means_below[last + 1] + rate_left_at_last * self._sizes[last]

    def draw(self, rng: np.random.Generator, n: int, start: float, end: float) -> Array:
        """The states of n new paths on the window, whose jump sizes invert the Lévy measure at Poisson arrivals."""
        is_self_similar = self.process.is_self_similar
        self._start, self._end = start, end
        self._length = np.log(end / max(start, _EARLIEST_SHARE * end)) if is_self_similar else end - start
        # Given the arrival that ends the series, the earlier ones are uniform, and so are their times.
        cutoff = rng.standard_gamma(_SERIES_JUMPS + 1, n) / self._length
        sizes = self._sizes[np.searchsorted(self._rates_above, cutoff[:, None] * rng.random((n, _SERIES_JUMPS)))]
        waits = np.cumsum(exponential(rng, n * (_SERIES_JUMPS + 1)).reshape(n, -1), axis=1)
        positions = waits[:, :-1] / waits[:, -1:]
        if is_self_similar:
            sizes *= end * np.exp((positions - 1) * self._length)
        self._drift = self._mean_of_rest(cutoff)
        self._totals = np.pad(np.cumsum(sizes, axis=1), ((0, 0), (1, 0)))
        self._positions = (positions + 2 * np.arange(n)[:, None]).ravel()  # path k is moved by 2 k, for one search
        return np.column_stack([self._totals[:, -1] + self._drift * (end - start), np.arange(n)])

    def split(self, rng: np.random.Generator, state: Array, start: Array, middle: Array, end: Array) -> Array:
        """The states before and after ``middle``, which are read from the kept paths without any new draw."""
        path = state[:, 1].astype(np.intp)
        increments = np.diff([self._increment_until(path, time) for time in (start, middle, end)], axis=0)
        return np.stack([increments, [path, path]], axis=-1)

    def keeping(self, state: Array) -> tuple[Bridge, Array]:
        """A copy of this bridge with only the paths of these rows, and their state with the paths numbered anew."""
        paths = state[:, 1].astype(np.intp)
        numbers = np.arange(len(paths))
        kept = copy.copy(self)
        kept._drift = self._drift[paths]
        kept._totals = self._totals[paths]
        kept._positions = (self._positions.reshape(-1, _SERIES_JUMPS)[paths] + 2 * (numbers - paths)[:, None]).ravel()
        return kept, np.column_stack([state[:, 0], numbers])


def bridge_for(process: JumpProcess, scales: Array) -> Bridge:
    """The process's exact bridge if it has one, or else a series. ``scales`` are the typical base lifetimes."""
    measure = process.measure
    if not process.is_self_similar and isinstance(measure, TemperedStable | Atoms):
        if isinstance(measure, TemperedStable) and measure.alpha == 0.5:
            return _InverseGaussianBridge(process, measure)
        unit_law = measure.level(1.0)
        if isinstance(unit_law, GammaIncrement):
            return _GammaBridge(process, unit_law)
        if isinstance(unit_law, CompoundIncrement | PoissonIncrement):
            return _CompoundPoissonBridge(process, unit_law)
    return _SeriesBridge(process, float(np.min(scales / process.loadings)))
