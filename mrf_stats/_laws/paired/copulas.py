"""Archimedean copulas on the hazard scale.

With Q(h) the inverse generator at exp(-h), two lifetimes with hazards g and h have joint hazard
Q^-1(Q(g) + Q(h)). Q is handled through its logarithm, which survives beta in the hundreds.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.special import xlogy

from ..._core.checks import NON_NEGATIVE, REAL, Domain
from ..._core.types import Array
from ..._numerics.draws import exponential
from ..._numerics.logspace import log1mexp, log1p_ratio, log_add, log_exprel, log_failure_probability, log_sub, softplus
from ..._numerics.quadrature import gauss_legendre
from ..._numerics.roots import newton_inverse

_NODES, _WEIGHTS = gauss_legendre(4)


class Generator(ABC):
    """All methods broadcast their arguments against ``beta``."""

    domain: Domain
    proportional_domain: Domain  # where hazards proportional to a baseline define a law
    independence: float

    @abstractmethod
    def log_q(self, h: Array, beta: Array) -> Array:
        """log Q(h)."""

    @abstractmethod
    def log_slope(self, h: Array, beta: Array) -> Array:
        """log Q'(h)."""

    @abstractmethod
    def inverse(self, log_q: Array, beta: Array) -> Array: ...

    @abstractmethod
    def log_boost(self, h: Array, beta: Array) -> Array:
        """log(1 + Q''/Q'): how much one lifetime's failure multiplies the other's hazard."""

    @abstractmethod
    def sensitivities(self, h: Array, beta: Array) -> tuple[Array, Array, Array]:
        """(dQ/dbeta) / Q', the derivative of log Q' in beta, and h Q'' / Q'."""

    @abstractmethod
    def boost_slopes(self, h: Array, beta: Array) -> tuple[Array, Array]:
        """The derivatives of ``log_boost`` in beta and in h."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, beta: Array, n: int) -> tuple[Array, Array]:
        """For a column of betas: the first lifetime's hazard, and log Q of the second's."""

    def log_gap(self, t: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        """log(Q((gamma + lam) t) - Q(gamma t))."""
        return log_sub(self.log_q((gamma + lam) * t, beta), self.log_q(gamma * t, beta))

    def log_gap_slope(self, t: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        """log of the derivative in t of Q((gamma + lam) t) - Q(gamma t)."""
        whole = np.log(gamma + lam) + self.log_slope((gamma + lam) * t, beta)
        return log_sub(whole, np.log(gamma) + self.log_slope(gamma * t, beta))

    def gap_inverse(self, log_gap: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        """For flat arrays of equal length."""

        def logs(t: Array, k: Array) -> tuple[Array, Array]:
            # Through Q^-1 the function is nearly linear, which suits Newton's method.
            hazard = self.inverse(self.log_gap(t, gamma[k], lam[k], beta[k]), beta[k])
            return np.log(hazard), self.log_gap_slope(t, gamma[k], lam[k], beta[k]) - self.log_slope(hazard, beta[k])

        target = self.inverse(log_gap, beta)
        return newton_inverse(logs, np.log(target), target / (lam + gamma / 2))


class Clayton(Generator):
    """Q(h) = (exp(beta h) - 1) / beta."""

    domain = proportional_domain = NON_NEGATIVE
    independence = 0.0

    def log_q(self, h: Array, beta: Array) -> Array:
        return np.log(h) + log_exprel(beta * np.minimum(h, 1e300))

    def log_slope(self, h: Array, beta: Array) -> Array:
        return beta * np.minimum(h, 1e300)

    def inverse(self, log_q: Array, beta: Array) -> Array:
        x = log_q + np.log(beta)
        return np.where(x > -30, softplus(x) / beta, np.exp(log_q))

    def log_boost(self, h: Array, beta: Array) -> Array:
        return np.log1p(beta) + np.zeros(h.shape)

    def sensitivities(self, h: Array, beta: Array) -> tuple[Array, Array, Array]:
        x = beta * h
        return h * h * np.where(x < 1e-3, 1 / 2 - x / 6 + x * x / 24, (x + np.expm1(-x)) / (x * x)), h, x

    def boost_slopes(self, h: Array, beta: Array) -> tuple[Array, Array]:
        return 1 / (1 + beta), np.zeros(len(beta))

    def log_gap(self, t: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        return beta * gamma * t + self.log_q(lam * t, beta)

    def log_gap_slope(self, t: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        return beta * (gamma + lam) * t + np.log(lam - gamma * np.expm1(-beta * lam * t))

    def draw(self, rng: np.random.Generator, beta: Array, n: int) -> tuple[Array, Array]:
        first, second = exponential(rng, (2, len(beta), n))
        beta = np.maximum(beta, 1e-100)
        return first, beta * first + np.log(np.expm1(second * (beta / (1 + beta))) / beta)

    def gap_inverse(self, log_gap: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        # In w = log(exp(beta lam t) - 1) the equation is convex, so Newton's method descends to the root.
        beta, ratio = np.maximum(beta, 1e-100), gamma / lam
        target = log_gap + np.log(beta)
        w = np.minimum(target, target / (1 + ratio))
        for _ in range(200):
            soft = softplus(w)
            step = (ratio * soft + w - target) / (1 + ratio * np.exp(w - soft))
            w -= step
            if not np.nanmax(step, initial=0) > 1e-7:
                break
        return softplus(w) / (beta * lam)


class Gumbel(Generator):
    """Q(h) = h^beta."""

    domain = proportional_domain = Domain("finite and at least 1 for the Gumbel family", 1.0, includes_lower=True)
    independence = 1.0

    def log_q(self, h: Array, beta: Array) -> Array:
        return beta * np.log(h)

    def log_slope(self, h: Array, beta: Array) -> Array:
        return np.log(beta) + xlogy(beta - 1, h)

    def inverse(self, log_q: Array, beta: Array) -> Array:
        return np.exp(log_q / beta)

    def log_boost(self, h: Array, beta: Array) -> Array:
        return softplus(np.log(beta - 1) - np.log(np.maximum(h, np.finfo(float).smallest_subnormal)))

    def sensitivities(self, h: Array, beta: Array) -> tuple[Array, Array, Array]:
        log_h = np.log(h)
        return h * log_h / beta, 1 / beta + log_h, beta - 1

    def boost_slopes(self, h: Array, beta: Array) -> tuple[Array, Array]:
        return 1 / (h + beta - 1), (1 - beta) / h / (h + beta - 1)

    @staticmethod
    def log_hidden_rate(gamma: Array, lam: Array, beta: Array) -> Array:
        """log mu, where mu^beta = (gamma + lam)^beta - gamma^beta."""
        return np.where(lam > 0, np.log(gamma + lam) + log1mexp(-beta * np.log1p(lam / gamma)) / beta, -np.inf)

    def log_gap(self, t: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        return beta * (self.log_hidden_rate(gamma, lam, beta) + np.log(t))

    def log_gap_slope(self, t: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        return beta * self.log_hidden_rate(gamma, lam, beta) + self.log_slope(t, beta)

    def gap_inverse(self, log_gap: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        return np.exp(log_gap / beta - self.log_hidden_rate(gamma, lam, beta))

    def draw(self, rng: np.random.Generator, beta: Array, n: int) -> tuple[Array, Array]:
        first, second = exponential(rng, (2, len(beta), n))
        joint, share = first + second * (rng.random(first.shape) * beta < 1), rng.random(first.shape)
        return joint * share ** (1 / beta), beta * np.log(joint) + np.log1p(-share)


class Frank(Generator):
    """Q(h) = -log((exp(-beta u) - 1) / (exp(-beta) - 1)), with u = exp(-h)."""

    domain = REAL
    # Below about -8.5, h Q'(h) stops rising and the implied idiosyncratic law is no law.
    proportional_domain = Domain("finite and at least -8 for the Frank family", -8.0, includes_lower=True)
    independence = 0.0

    def log_q(self, h: Array, beta: Array) -> Array:
        u, rest, norm = np.exp(-h), -np.expm1(-h), log_exprel(-beta)
        log_lost = np.log(rest) - beta * u + log_exprel(-beta * rest) - norm
        near_zero = log_lost + np.log(log1p_ratio(-np.exp(log_lost)))
        return np.where(log_lost < -0.7, near_zero, np.log(h + norm - log_exprel(-beta * u)))

    def log_slope(self, h: Array, beta: Array) -> Array:
        return -log_exprel(beta * np.exp(-h))

    def inverse(self, log_q: Array, beta: Array) -> Array:
        q, size = np.exp(log_q), np.maximum(np.abs(beta), 1e-300)

        def log_part(log_share: Array, b: Array) -> Array:
            """log(log1p(share * expm1(b)) / b), given the log of the share."""
            log_x = log_share + log_exprel(b)
            x = np.sign(b) * np.exp(log_x + np.log(size))
            far = np.log(np.abs(np.logaddexp(log1mexp(log_share), log_share + b)) / size)
            return np.where(np.abs(x) < 0.5, log_x + np.log(log1p_ratio(x)), far)

        log_rest = log_part(log_failure_probability(log_q), beta)
        late = np.where(
            (beta > 1) & (q < 0.5),
            np.log(-np.logaddexp(log_failure_probability(log_q), -q - beta) / size),
            log_part(-q, -beta),
        )
        return np.where(log_rest < -0.7, -np.log1p(-np.exp(log_rest)), -late)

    def log_boost(self, h: Array, beta: Array) -> Array:
        return -log_exprel(-beta * np.exp(-h))

    @staticmethod
    def _exprel_slope(x: Array) -> Array:
        """The derivative of ``log_exprel``."""
        return np.where(np.abs(x) < 1e-2, 1 / 2 + x / 12 - x**3 / 720, -1 / np.expm1(-x) - 1 / x)

    def sensitivities(self, h: Array, beta: Array) -> tuple[Array, Array, Array]:
        u = np.exp(-h)
        weak = np.expm1(-h) / 2 * (1 + beta * (2 * u - 1) / 6)
        shift = np.where(np.abs(beta) < 1e-5, weak, np.expm1(log_exprel(beta * u) - log_exprel(beta)) / beta)
        by_beta = -u * self._exprel_slope(beta * u)
        return shift, by_beta, -h * beta * by_beta

    def boost_slopes(self, h: Array, beta: Array) -> tuple[Array, Array]:
        by_beta = np.exp(-h) * self._exprel_slope(-beta * np.exp(-h))
        return by_beta, -beta * by_beta

    def draw(self, rng: np.random.Generator, beta: Array, n: int) -> tuple[Array, Array]:
        first, second = exponential(rng, (2, len(beta), n))
        x = np.log(np.expm1(second)) - beta * np.exp(-first)
        return first, np.where(x < -40, x, np.log(softplus(x)))


GENERATORS: dict[str, Generator] = {"clayton": Clayton(), "gumbel": Gumbel(), "frank": Frank()}


class Copulas:
    """One copula per component, applied along the last axis."""

    def __init__(self, families: Sequence[str], beta: Array) -> None:
        self.families, self.beta = np.array(families), beta
        self.groups = [(GENERATORS[name], np.flatnonzero(self.families == name)) for name in dict.fromkeys(families)]

    def restrict(self, components: Array) -> "Copulas":
        return Copulas(self.families[components].tolist(), self.beta[components])

    def apply(self, method: str, *arguments: Array) -> Array:
        """Each column's own generator ``method``, at these arguments and its beta."""
        if len(self.groups) == 1:
            return getattr(self.groups[0][0], method)(*arguments, self.beta)
        result = np.empty_like(arguments[0], float)
        for generator, columns in self.groups:
            result[..., columns] = getattr(generator, method)(*(a[..., columns] for a in arguments), self.beta[columns])
        return result

    def apply_several(self, method: str, h: Array) -> list[Array]:
        """As ``apply``, for a method with several results."""
        if len(self.groups) == 1:
            return list(getattr(self.groups[0][0], method)(h, self.beta))
        parts = [getattr(generator, method)(h[:, columns], self.beta[columns]) for generator, columns in self.groups]
        results = [np.empty_like(h) for _ in parts[0]]
        for (_, columns), own in zip(self.groups, parts):
            for result, part in zip(results, own):
                result[:, columns] = part
        return results

    def rise(self, log_base: Array, log_extra: Array) -> Array:
        """Q^-1(base + extra) - Q^-1(base), integrating the slope where the difference would cancel."""
        rise = self.apply("inverse", log_add(log_base, log_extra)) - self.apply("inverse", log_base)
        small = log_extra < log_base - 4
        if small.any():
            hazards = self.apply("inverse", log_add(log_base, log_extra + np.log(_NODES).reshape(-1, *[1] * rise.ndim)))
            rise = np.where(
                small, np.tensordot(_WEIGHTS, np.exp(log_extra - self.apply("log_slope", hazards)), 1), rise
            )
        return np.where(log_extra == np.inf, np.inf, np.where(log_extra == -np.inf, 0.0, rise))
