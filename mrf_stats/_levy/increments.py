"""The law of a factor's level at one horizon, as quadrature nodes, tail probabilities and draws."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .._core.types import Array
from .._numerics.draws import exponential, log_gamma, poisson
from .._numerics.logspace import log_sum
from .._numerics.quadrature import integrate, integrate_line, trapezoid_line, trapezoid_step
from .level_densities import compound_poisson_log_density, gamma_log_density, inverse_gaussian_log_density

FATAL_HAZARD = 750  # exp(-750) underflows, so a member with this hazard fails for certain

# Tail probabilities by quadrature.
_BULK_BREAKS = np.arange(-8.0, 9, 2)  # break points about the centre of log S, in widths
_TAIL_LENGTH = 60  # how far in log S a tail is integrated
_ABSOLUTE_TOLERANCE = 1e-300  # in effect, only the relative tolerance counts

# The range of the quadrature nodes, in log S.
_TRIAL_WIDTHS = 2.0 ** np.arange(0, 64, 0.5)  # distances from the centre at which the density is tested, in widths
_FARTHEST_TRIAL = 1500  # about the whole range of floats in logs
_LEFT_MARGIN = 1  # even nodes start this far below both the centre and the level at which the total hazard is 1
_RIGHT_MARGIN = 2  # in a long right tail, they go on at least this far above the centre ...
_SURE_HAZARD = 40  # ... and until every member's hazard is this, so that its failure probability rounds to 1
_LOG_WEIGHT_FLOOR, _FLOOR_DROP_PER_FAILURE = -800, 2.0  # nodes that weigh less are dropped
_GREATEST_LOG_LEVEL = 700  # keeps levels finite

# The spacing of the nodes, and their check.
_MOST_NODES = 60_000  # bounds time and memory
_LONGEST_STEP, _LONGEST_STEP_IN_WIDTHS = 0.15, 0.4
_NARROW_WIDTH = 0.02  # a narrower density gets even nodes only, without sparse ones for its tails
_SPARSE_LENGTH = 16  # the length allowed for the sparse nodes at both ends, when the nodes are counted
_STEP_ATTEMPTS = 3  # the step is halved after each failed check
_TRANSFORM_TOLERANCE = 1e-9  # on the log of the Laplace transform
_LEAST_LOG_TRANSFORM = -690  # a transform below this is near underflow, and is not checked

_NEGLIGIBLE_LEVEL = 1e-4  # below this multiple of its typical size, an inverse Gaussian level has no probability

# The stable law.
_SERIES_LOG_BOUND = -1.2  # the tail series is used where log(height * x^-alpha) is below this
_SERIES_TERMS = 39
_GREATEST_EXPONENT = 5000  # Zolotarev's integral counts as 0 where it is below exp(-5000)
_ANGLE_PANELS = 12  # at the start of the quadrature
_ANGLE_TOLERANCE = 1e-12

# Poisson counts are kept within this many standard deviations of the mean, plus this margin, plus 2 for each failure.
_POISSON_DEVIATIONS, _POISSON_MARGIN = 40, 200


class Increment(ABC):
    """The law of a non-negative random level S: an atom at 0 and a density beyond.

    Given S, a member with loading a fails with probability 1 - exp(-a S).
    """

    log_atom: float = -np.inf  # log P(S = 0)
    power_tail = np.inf  # the p for which P(S > x) falls like x^-p; inf for a lighter tail

    @abstractmethod
    def exponent(self, x: Array) -> Array:
        """The Laplace exponent -log E exp(-x S)."""

    @abstractmethod
    def bulk(self) -> tuple[float, float]:
        """The rough centre and width of the density of log S."""

    @abstractmethod
    def log_density(self, v: Array) -> Array:
        """The log density of log S, at log S = v."""

    def sample(self, rng: np.random.Generator, n: int) -> Array | None:
        """n exact draws of S, or None if this law has no sampler."""
        return None

    def _left_decay(self) -> float:
        """A rate r such that the density of v = log S falls at least like exp(r v) as v -> -inf.

        S is the non-negative variable that has this law.
        """
        return 1.0

    def tails(self, x: Array) -> tuple[Array, Array]:
        """P(S <= x) and P(S > x) for a vector x > 0. By default, the tail away from the bulk is integrated."""

        def density(v: Array, _: Array) -> Array:
            return np.exp(self.log_density(v))

        centre, width = self.bulk()
        log_x = np.log(x)
        is_lower = log_x < centre
        low = np.where(is_lower, log_x - _TAIL_LENGTH, log_x)
        high = np.where(is_lower, log_x, log_x + _TAIL_LENGTH)
        area = integrate_line(density, log_x, low, high, centre + width * _BULK_BREAKS, atol=_ABSOLUTE_TOLERANCE)
        tail = area + is_lower * np.exp(self.log_atom)
        return np.where(is_lower, tail, 1 - tail), np.where(is_lower, 1 - tail, tail)

    def nodes(self, loadings: Array, order: int) -> tuple[Array, Array] | None:
        """Levels and log weights that integrate any pattern of up to ``order`` failures among these loadings.

        The weights are checked against the Laplace transform; None if they cannot reproduce it.
        """
        total = loadings.sum()
        least = loadings[loadings > 0].min()
        centre, width = self.bulk()
        floor = _log_weight_floor(order)
        low, high = self._node_range(centre, width, least, total, floor)
        probes = np.array([0.0, least, total])
        exact = -self.exponent(probes)
        step = min(trapezoid_step(order), _LONGEST_STEP_IN_WIDTHS * width, _LONGEST_STEP)
        for _ in range(_STEP_ATTEMPTS):
            rule = self._trapezoid_rule(low, high, step, width)
            if rule is None:
                return None
            levels, log_weights = rule
            log_transform = log_sum(log_weights - probes[:, None] * levels)
            if np.all((np.abs(log_transform - exact) < _TRANSFORM_TOLERANCE) | (exact < _LEAST_LOG_TRANSFORM)):
                return _pruned(levels, log_weights, floor, FATAL_HAZARD / least)
            step /= 2
        return None

    def _node_range(self, centre: float, width: float, least: float, total: float, floor: float) -> tuple[float, float]:
        """The range of log S that needs evenly spaced quadrature nodes, for this law's variable S.

        The bulk of log S has this ``centre`` and ``width``. A component of loading a fails with probability 1 - exp(-a
        S), and ``least`` and ``total`` are the loadings' minimum and sum. The range ends where the log density falls to
        ``floor``, or where failures become all rare or all certain.
        """
        distances = width * _TRIAL_WIDTHS[width * _TRIAL_WIDTHS < _FARTHEST_TRIAL]
        has_weight = self.log_density(centre + np.append(-distances, distances)) > floor
        weightless_left = distances[~has_weight[: len(distances)]]
        weightless_right = distances[~has_weight[len(distances) :]]
        density_start = centre - weightless_left[0] if len(weightless_left) else -np.inf
        low = max(min(centre, -np.log(total)) - _LEFT_MARGIN, density_start)
        if self.power_tail < np.inf or not len(weightless_right):
            return low, max(centre + _RIGHT_MARGIN, np.log(_SURE_HAZARD / least))
        return low, centre + weightless_right[0]

    def _trapezoid_rule(self, low: float, high: float, step: float, width: float) -> tuple[Array, Array] | None:
        """Quadrature nodes and log probabilities for this law's variable S, with its atom at 0 last; None if too many.

        They are the trapezoid rule in log S, ``step`` apart between ``low`` and ``high``. ``width`` is that of the
        density of log S.
        """
        if width < _NARROW_WIDTH and self.power_tail == np.inf and 0 < high - low < step * _MOST_NODES:
            v = np.arange(low, high, step)
            log_steps = np.full(len(v), np.log(step))
        elif (high - low + _SPARSE_LENGTH) / step < _MOST_NODES:
            v, log_steps = trapezoid_line(low, high, step, self._left_decay(), min(self.power_tail, 1.0))
        else:
            return None
        levels = np.exp(np.minimum(v, _GREATEST_LOG_LEVEL))
        log_weights = log_steps + np.fmax(self.log_density(v), -np.inf)  # fmax turns NaN into -inf
        return np.append(levels, 0.0), np.append(log_weights, self.log_atom)


def _log_weight_floor(order: int) -> float:
    """The log weight below which a node is dropped from a quadrature rule for up to ``order`` failures."""
    return _LOG_WEIGHT_FLOOR - _FLOOR_DROP_PER_FAILURE * order


def _pruned(levels: Array, log_weights: Array, floor: float, fatal: float) -> tuple[Array, Array]:
    """The nodes ``levels`` and log weights of a quadrature rule, without the nodes of log weight up to ``floor``.

    All nodes from ``fatal`` on, a value of the factor at which every component surely fails, are merged into one there.
    """
    keep = (log_weights > floor) & (levels < fatal)
    return np.append(levels[keep], fatal), np.append(log_weights[keep], log_sum(log_weights[levels >= fatal]))


@dataclass(frozen=True)
class GammaIncrement(Increment):
    """A gamma distributed level S, with Laplace exponent shape * log(1 + x / rate)."""

    shape: float
    rate: float

    def exponent(self, x: Array) -> Array:
        return self.shape * np.log1p(x / self.rate)

    def bulk(self) -> tuple[float, float]:
        """The mode and the width of the density of log S. A shape below 1 counts as 1."""
        shape = max(self.shape, 1)
        return np.log(shape / self.rate), shape**-0.5

    def _left_decay(self) -> float:
        """A lower bound on the rate at which the density of v = log S, about exp(shape * v), falls to the left.

        S is the variable that has this gamma law.
        """
        return min(self.shape, 1.0)

    def log_density(self, v: Array) -> Array:
        return gamma_log_density(v, self.shape, self.rate)

    def tails(self, x: Array) -> tuple[Array, Array]:
        """P(S <= x) and P(S > x), which are incomplete gamma functions."""
        return special.gammainc(self.shape, self.rate * x), special.gammaincc(self.shape, self.rate * x)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return np.exp(log_gamma(rng, self.shape, n)) / self.rate


@dataclass(frozen=True)
class InverseGaussianIncrement(Increment):
    """An inverse Gaussian level S, with Laplace exponent 2 * height * (sqrt(x + rate) - sqrt(rate)).

    Its mean is height / sqrt(rate), and its shape parameter is 2 * height^2.
    """

    height: float
    rate: float

    def exponent(self, x: Array) -> Array:
        return 2 * self.height * x / (np.sqrt(x + self.rate) + np.sqrt(self.rate))

    def bulk(self) -> tuple[float, float]:
        """The rough centre and width of the density of log S, which narrows as the ratio of shape to mean grows."""
        shape_over_mean = 2 * self.height * np.sqrt(self.rate)
        return np.log(2 * self.height**2 / (1 + shape_over_mean)), (1 + shape_over_mean) ** -0.5

    def log_density(self, v: Array) -> Array:
        return inverse_gaussian_log_density(v, self.height, self.rate)

    def tails(self, x: Array) -> tuple[Array, Array]:
        """P(S <= x) and P(S > x), from scipy's inverse Gaussian law."""
        shape = 2 * self.height**2
        law = stats.invgauss(self.height / np.sqrt(self.rate) / shape, scale=shape)
        least_x = _NEGLIGIBLE_LEVEL * min(shape, law.mean()) / (1 + shape * self.rate)  # the tails are 0 and 1 by then
        x = np.maximum(x, least_x)
        return law.cdf(x), law.sf(x)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """n draws by the method of Michael, Schucany and Haas. numpy's wald cancels when the mean dwarfs the shape."""
        mean = self.height / np.sqrt(self.rate)
        spread = mean * rng.standard_normal(n) ** 2 / (4 * self.height**2)
        ratio = 1 + spread + np.sqrt(spread * (2 + spread))
        takes_larger_root = rng.random(n) * (1 + ratio) < 1
        return np.where(takes_larger_root, mean * ratio, mean / ratio)


@dataclass(frozen=True)
class CompoundIncrement(Increment):
    """The sum S of a Poisson number, of mean ``count``, of exponential jumps of mean 1 / ``rate``."""

    count: float
    rate: float

    @property
    def log_atom(self) -> float:  # type: ignore[override]
        """log P(S = 0), the log probability of no jump."""
        return -self.count

    def exponent(self, x: Array) -> Array:
        return self.count * x / (x + self.rate)

    def bulk(self) -> tuple[float, float]:
        """The rough centre and width of the density of log S, from the mean and the variance of S."""
        return np.log(max(self.count, 1) / self.rate), max(self.count / 2, 1) ** -0.5

    def log_density(self, v: Array) -> Array:
        return compound_poisson_log_density(v, self.count, self.rate)

    def tails(self, x: Array) -> tuple[Array, Array]:
        """P(S <= x) and P(S > x). S <= x when an independent Poisson(rate * x) count reaches the number of jumps.

        That comparison of two Poisson counts is a tail of a non-central chi-squared law.
        """
        law = stats.ncx2(2, 2 * self.rate * x)
        return law.sf(2 * self.count), law.cdf(2 * self.count)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return rng.standard_gamma(poisson(rng, self.count, n)) / self.rate


@dataclass(frozen=True)
class StableIncrement(Increment):
    """A positive stable level S, with Laplace exponent height * x^alpha.

    Kanter's representation is S = height^(1 / alpha) * (K(angle) / E)^((1 - alpha) / alpha), for a uniform angle on
    (0, pi) and a unit exponential E.
    """

    height: float
    alpha: float

    @property
    def power_tail(self) -> float:  # type: ignore[override]
        """The p for which P(S > x) falls like x^-p."""
        return self.alpha

    def exponent(self, x: Array) -> Array:
        return self.height * x**self.alpha

    def bulk(self) -> tuple[float, float]:
        """The log of the scale of S, and the rough width of the density of log S, which shrinks as alpha nears 1."""
        return np.log(self.height) / self.alpha, min((1 - self.alpha) / self.alpha, 1.0)

    def _log_kanter(self, angle: Array) -> Array:
        """The log of Kanter's function, K = (sin(a angle)^a / sin(angle))^(1 / (1 - a)) * sin((1 - a) angle).

        Here a is the index alpha of the stable law.
        """
        a = self.alpha
        return (a * np.log(np.sin(a * angle)) - np.log(np.sin(angle))) / (1 - a) + np.log(np.sin((1 - a) * angle))

    def _log_tail_or_density(self, v: Array, density: bool) -> tuple[Array, Array]:
        """A mask of the values v = log x far in the upper tail of the stable variable S, and a logarithm for every v.

        If ``density``, it is that of the density of log S. If not, it is log P(S > x) in the mask, and log P(S <= x)
        outside it.
        """
        log_w = np.log(self.height) - self.alpha * v
        is_far = log_w < _SERIES_LOG_BOUND
        logs = np.empty(len(v))
        logs[is_far] = self._log_series(log_w[is_far], density)
        logs[~is_far] = self._log_zolotarev(log_w[~is_far], density)
        return is_far, logs

    def _log_series(self, log_w: Array, density: bool) -> Array:
        """log P(S > x), or the log density of log S, by a power series in a small w = height * x^-alpha.

        S is positive stable, with the Laplace exponent height * s^alpha, and P(S > x) = the sum over k >= 1 of
        Gamma(alpha k) sin(pi (1 - alpha) k) w^k / (pi k!).
        """
        a = self.alpha
        k = np.arange(1, _SERIES_TERMS + 1)
        coefficients = special.gamma(a * k) / special.factorial(k) * np.sin(np.pi * (1 - a) * k) / np.pi
        if density:
            coefficients = coefficients * a * k
        return log_w + np.log(np.polynomial.polynomial.polyval(np.exp(log_w), coefficients))

    def _log_zolotarev(self, log_w: Array, density: bool) -> Array:
        """log P(S <= x), or the log density of log S, by Zolotarev's integral, where w = height * x^-alpha.

        S is positive stable, with the Laplace exponent height * s^alpha. P(S <= x) = the mean over angles in (0, pi) of
        exp(-K y), for Kanter's function K of the angle and y = w^(1 / (1 - alpha)).
        """
        a = self.alpha
        log_y = log_w / (1 - a)
        least_exponent = (1 - a) * a ** (a / (1 - a)) * np.exp(log_y)  # K y at angle 0, taken out against underflow
        rows = np.flatnonzero(least_exponent < _GREATEST_EXPONENT)

        def integrand(angle: Array, which: Array) -> Array:
            log_exponent = self._log_kanter(angle) + log_y[rows[which]]
            return np.exp(least_exponent[rows[which]] - np.exp(log_exponent) + (log_exponent if density else 0))

        edges = np.tile(np.linspace(0, np.pi, _ANGLE_PANELS + 1), (len(rows), 1))
        area = integrate(integrand, edges, _ANGLE_TOLERANCE, _ABSOLUTE_TOLERANCE)
        logs = np.full(len(log_w), -np.inf)
        logs[rows] = np.log(area / np.pi * (a / (1 - a) if density else 1)) - least_exponent[rows]
        return logs

    def log_density(self, v: Array) -> Array:
        _, log_density = self._log_tail_or_density(v, density=True)
        return log_density

    def tails(self, x: Array) -> tuple[Array, Array]:
        """P(S <= x) and P(S > x). The second is computed for a large x and the first otherwise; the other follows."""
        is_far, log_tail = self._log_tail_or_density(np.log(x), density=False)
        tail = np.exp(log_tail)
        complement = -np.expm1(log_tail)
        return np.where(is_far, complement, tail), np.where(is_far, tail, complement)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        """n draws of S, by Kanter's representation."""
        angle = np.pi * (1 - rng.random(n))
        log_ratio = self._log_kanter(angle) - np.log(exponential(rng, n))
        return np.exp(((1 - self.alpha) * log_ratio + np.log(self.height)) / self.alpha)


@dataclass(frozen=True)
class PoissonIncrement:
    """A level that is the sum of a Poisson number, of mean ``count``, of jumps of the size ``jump``."""

    count: float
    jump: float

    def nodes(self, loadings: Array, order: int) -> tuple[Array, Array] | None:
        """The levels that matter for up to ``order`` failures among these loadings, and their log probabilities.

        Levels that are fatal to every member are joined. The result is None if there are too many levels.
        """
        fatal = FATAL_HAZARD / loadings[loadings > 0].min()
        spread = _POISSON_DEVIATIONS * np.sqrt(self.count) + _POISSON_MARGIN + 2 * order
        fewest = max(0, int(self.count - spread))
        most = int(self.count + spread)
        if fewest * self.jump > fatal:
            return np.array([fatal]), np.zeros(1)
        if most - fewest > _MOST_NODES:
            return None
        counts = np.arange(fewest, most)
        return _pruned(counts * self.jump, stats.poisson.logpmf(counts, self.count), _log_weight_floor(order), fatal)

    def sample(self, rng: np.random.Generator, n: int) -> Array:
        return self.jump * poisson(rng, self.count, n)


Level = Increment | PoissonIncrement
