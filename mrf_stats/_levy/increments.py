"""The law of a factor's level at one horizon, as quadrature nodes, tail probabilities and draws."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .._core.types import Array
from .._numerics.draws import exponential, log_gamma, poisson
from .._numerics.logspace import log_sum
from .._numerics.quadrature import integrate, integrate_line, step_for, trapezoid_line

_MOST_NODES = 60_000
_WIDTHS = 2.0 ** np.arange(0, 64, 0.5)


class Increment(ABC):
    """A non-negative random level S: an atom at 0 and a density beyond."""

    log_atom: float = -np.inf
    power_tail = np.inf

    @abstractmethod
    def exponent(self, x: Array) -> Array:
        """-log E exp(-x S)."""

    @abstractmethod
    def bulk(self) -> tuple[float, float]:
        """The centre and the width of the density of log S."""

    @abstractmethod
    def log_density(self, v: Array) -> Array:
        """The log density of log S."""

    def sample(self, rng: np.random.Generator, n: int) -> Array | None:
        """Exact draws, where there is a way."""
        return None

    def _left_decay(self) -> float:
        return 1.0

    def tails(self, x: Array) -> tuple[Array, Array]:
        """P(S <= x) and P(S > x) for flat x > 0."""
        centre, width = self.bulk()
        edge, near = np.log(x), centre + width * np.arange(-8.0, 9, 2)

        def density(v: Array, _: Array) -> Array:
            return np.exp(self.log_density(v))

        lower = edge < centre
        low, high = np.where(lower, edge - 60, edge), np.where(lower, edge, edge + 60)
        tail = integrate_line(density, edge, low, high, near, atol=1e-300) + lower * np.exp(self.log_atom)
        return np.where(lower, tail, 1 - tail), np.where(lower, 1 - tail, tail)

    def nodes(self, loadings: Array, order: int) -> tuple[Array, Array] | None:
        """Levels and log weights that integrate any pattern of up to ``order`` failures among these loadings.

        The weights are checked against the Laplace transform; None if they cannot reproduce it.
        """
        total, least = loadings.sum(), loadings[loadings > 0].min()
        centre, width = self.bulk()
        reach, floor = width * _WIDTHS[width * _WIDTHS < 1500], -800 - 2.0 * order
        seen = self.log_density(centre + np.append(-reach, reach)) > floor
        gone_left, gone_right = reach[~seen[: len(reach)]], reach[~seen[len(reach) :]]
        low = max(min(centre, -np.log(total)) - 1, centre - gone_left[0] if len(gone_left) else -np.inf)
        if self.power_tail < np.inf or not len(gone_right):
            high = max(centre + 2, np.log(40 / least))
        else:
            high = centre + gone_right[0]
        probes = np.array([0.0, least, total])
        exact = -self.exponent(probes)
        step = min(step_for(order), 0.4 * width, 0.15)
        for _ in range(3):
            if width < 0.02 and self.power_tail == np.inf and 0 < high - low < step * _MOST_NODES:
                v = np.arange(low, high, step)
                log_weights = np.full(len(v), np.log(step))
            elif (high - low + 16) / step < _MOST_NODES:
                v, log_weights = trapezoid_line(low, high, step, self._left_decay(), min(self.power_tail, 1.0))
            else:
                return None
            levels = np.append(np.exp(np.minimum(v, 700)), 0.0)
            log_weights = np.append(log_weights + np.fmax(self.log_density(v), -np.inf), self.log_atom)
            found = log_sum(log_weights - probes[:, None] * levels)
            if np.all((np.abs(found - exact) < 1e-9) | (exact < -690)):
                return _merged(levels, log_weights, floor, 750 / least)
            step /= 2
        return None


def _merged(levels: Array, log_weights: Array, floor: float, fatal: float) -> tuple[Array, Array]:
    """Drop weightless nodes, and join those that kill everyone."""
    keep = (log_weights > floor) & (levels < fatal)
    return np.append(levels[keep], fatal), np.append(log_weights[keep], log_sum(log_weights[levels >= fatal]))


@dataclass(frozen=True)
class GammaIncrement(Increment):
    shape: float
    rate: float

    def exponent(self, x: Array) -> Array:
        return self.shape * np.log1p(x / self.rate)

    def bulk(self) -> tuple[float, float]:
        return np.log(max(self.shape, 1) / self.rate), max(self.shape, 1) ** -0.5

    def _left_decay(self) -> float:
        return min(self.shape, 1.0)

    def log_density(self, v: Array) -> Array:
        v = v + np.log(self.rate)
        if self.shape < 1e3:
            return self.shape * v - np.exp(v) - special.gammaln(self.shape)
        gap = v - np.log(self.shape)  # Stirling's series, as the plain form cancels
        return self.shape * (gap - np.expm1(gap)) + np.log(self.shape / (2 * np.pi)) / 2 - 1 / (12 * self.shape)

    def tails(self, x: Array) -> tuple[Array, Array]:
        return special.gammainc(self.shape, self.rate * x), special.gammaincc(self.shape, self.rate * x)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.exp(log_gamma(rng, self.shape, n)) / self.rate


@dataclass(frozen=True)
class InverseGaussianIncrement(Increment):
    """Exponent 2 * height * (sqrt(x + rate) - sqrt(rate))."""

    height: float
    rate: float

    def exponent(self, x: Array) -> Array:
        return 2 * self.height * x / (np.sqrt(x + self.rate) + np.sqrt(self.rate))

    def bulk(self) -> tuple[float, float]:
        peakedness = 2 * self.height * np.sqrt(self.rate)
        return np.log(2 * self.height**2 / (1 + peakedness)), (1 + peakedness) ** -0.5

    def log_density(self, v: Array) -> Array:
        gap = self.height * np.exp(-v / 2) - np.sqrt(self.rate) * np.exp(v / 2)
        return np.log(self.height / np.sqrt(np.pi)) - v / 2 - gap**2

    def tails(self, x: Array) -> tuple[Array, Array]:
        shape = 2 * self.height**2
        law = stats.invgauss(self.height / np.sqrt(self.rate) / shape, scale=shape)
        x = np.maximum(x, 1e-4 * min(shape, law.mean()) / (1 + shape * self.rate))  # both tails are 0 or 1 by then
        return law.cdf(x), law.sf(x)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        # Michael, Schucany and Haas; numpy's wald cancels when the mean dwarfs the shape.
        mean = self.height / np.sqrt(self.rate)
        spread = mean * rng.standard_normal(n) ** 2 / (4 * self.height**2)
        ratio = 1 + spread + np.sqrt(spread * (2 + spread))
        return np.where(rng.random(n) * (1 + ratio) < 1, mean * ratio, mean / ratio)


@dataclass(frozen=True)
class CompoundIncrement(Increment):
    """A Poisson number, of mean ``count``, of exponential jumps."""

    count: float
    rate: float

    @property
    def log_atom(self) -> float:  # type: ignore[override]
        return -self.count

    def exponent(self, x: Array) -> Array:
        return self.count * x / (x + self.rate)

    def bulk(self) -> tuple[float, float]:
        return np.log(max(self.count, 1) / self.rate), max(self.count / 2, 1) ** -0.5

    def log_density(self, v: Array) -> Array:
        a, b = np.sqrt(self.count), np.exp(v / 2) * np.sqrt(self.rate)
        return np.log(a * b * special.i1e(2 * a * b)) - (a - b) ** 2

    def tails(self, x: Array) -> tuple[Array, Array]:
        # S <= x when a Poisson(rate x) count reaches the number of jumps.
        law = stats.ncx2(2, 2 * self.rate * x)
        return law.sf(2 * self.count), law.cdf(2 * self.count)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return rng.standard_gamma(poisson(rng, self.count, n)) / self.rate


@dataclass(frozen=True)
class StableIncrement(Increment):
    """Exponent height * x^alpha, through Kanter's S = (K(angle) / E)^((1 - alpha) / alpha)."""

    height: float
    alpha: float

    @property
    def power_tail(self) -> float:  # type: ignore[override]
        return self.alpha

    def exponent(self, x: Array) -> Array:
        return self.height * x**self.alpha

    def bulk(self) -> tuple[float, float]:
        return np.log(self.height) / self.alpha, min((1 - self.alpha) / self.alpha, 1.0)

    def _log_kanter(self, angle: Array) -> Array:
        a = self.alpha
        return (a * np.log(np.sin(a * angle)) - np.log(np.sin(angle))) / (1 - a) + np.log(np.sin((1 - a) * angle))

    def _expansion(self, v: Array, derivative: bool) -> tuple[Array, Array]:
        """Where the tail series applies, and elsewhere Zolotarev's integral: logs of the density or a tail."""
        a, power = self.alpha, np.log(self.height) - self.alpha * v
        far, result = power < -1.2, np.full(len(v), -np.inf)
        k = np.arange(1, 40)
        series = special.gamma(a * k) / special.factorial(k) * np.sin(np.pi * (1 - a) * k) / np.pi
        series = series * a * k if derivative else series
        result[far] = power[far] + np.log(np.polynomial.polynomial.polyval(np.exp(power[far]), series))
        log_y = power / (1 - a)
        least = (1 - a) * a ** (a / (1 - a)) * np.exp(log_y)
        near = np.flatnonzero(~far & (least < 5000))

        def integrand(angle: Array, which: Array) -> Array:
            log_load = self._log_kanter(angle) + log_y[near[which]]
            return np.exp(least[near[which]] - np.exp(log_load) + (log_load if derivative else 0))

        area = integrate(integrand, np.tile(np.linspace(0, np.pi, 13), (len(near), 1)), 1e-12, 1e-300)
        result[near] = np.log(area / np.pi * (a / (1 - a) if derivative else 1)) - least[near]
        return far, result

    def log_density(self, v: Array) -> Array:
        return self._expansion(v, derivative=True)[1]

    def tails(self, x: Array) -> tuple[Array, Array]:
        far, log_tail = self._expansion(np.log(x), derivative=False)
        tail, rest = np.exp(log_tail), -np.expm1(log_tail)
        return np.where(far, rest, tail), np.where(far, tail, rest)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        log_ratio = self._log_kanter(np.pi * (1 - rng.random(n))) - np.log(exponential(rng, n))
        return np.exp(((1 - self.alpha) * log_ratio + np.log(self.height)) / self.alpha)


@dataclass(frozen=True)
class PoissonIncrement:
    """A Poisson number, of mean ``count``, of equal jumps."""

    count: float
    jump: float

    def nodes(self, loadings: Array, order: int) -> tuple[Array, Array] | None:
        fatal = 750 / loadings[loadings > 0].min()
        spread = 40 * np.sqrt(self.count) + 200 + 2 * order
        first, last = max(0, int(self.count - spread)), int(self.count + spread)
        if first * self.jump > fatal:
            return np.array([fatal]), np.zeros(1)
        if last - first > _MOST_NODES:
            return None
        jumps = np.arange(first, last)
        return _merged(jumps * self.jump, stats.poisson.logpmf(jumps, self.count), -800 - 2.0 * order, fatal)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return self.jump * poisson(rng, self.count, n)


Level = Increment | PoissonIncrement
