"""Archimedean copulas on the hazard scale.

With Q(h) the inverse generator at exp(-h), two lifetimes with cumulative hazards g and h have the joint hazard
Q^-1(Q(g) + Q(h)). Q is handled through its logarithm, which survives a parameter beta in the hundreds.

If the first lifetime has the constant rate gamma, and the minimum of both has the rate gamma + lam, then Q of the
second's hazard at time t is the *gap* Q((gamma + lam) t) - Q(gamma t).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from ..._core.checks import NON_NEGATIVE, REAL, Domain
from ..._core.types import Array
from ..._numerics.draws import exponential
from ..._numerics.logspace import (
    HUGE,
    TINY,
    log1mexp,
    log1p_ratio,
    log_add,
    log_exprel,
    log_failure_probability,
    log_softplus,
    log_sub,
    softplus,
)
from ..._numerics.quadrature import gauss_legendre
from ..._numerics.roots import newton_inverse

_LOG_SMALL_INCREMENT = -4  # the log of an increment of Q over Q, below which a difference of hazards would cancel
_NODES, _WEIGHTS = gauss_legendre(4)  # for the integral over such an increment

_CLAYTON_LEAST_BETA = 1e-100  # stands for 0, which is independence, in formulas that divide by beta
_CLAYTON_LOG_LINEAR = -30  # below this log(beta Q), Q(h) is taken to be h
_CLAYTON_SERIES_BELOW = 1e-3  # below this x = beta h, x + expm1(-x) cancels, and its series is used
_MOST_NEWTON_STEPS = 200  # only a safeguard, since the steps descend to the root
_LAST_NEWTON_STEP = 1e-7  # the error left after such a step is of the order of its square

_FRANK_LOG_HALF = -0.7  # about log(1/2): a smaller probability is accurate as it is, a larger one by its complement
_FRANK_WEAK_BETA = 1e-5  # below this size, a difference over beta cancels, and its series is used
_FRANK_SERIES_BELOW = 1e-2  # below this size of x, the slope of log_exprel(x) cancels, and its series is used


class GeneratorSensitivities(NamedTuple):
    """The derivatives of Q at a hazard h that scores need."""

    shift: Array  # (dQ/dbeta) / Q': the change in h that matches a unit change in beta
    log_slope_by_beta: Array  # the derivative of log Q' in beta
    slope_elasticity: Array  # h Q'' / Q', which is the derivative of log Q' in log h


class Generator(ABC):
    """One family's function Q of a cumulative hazard h. All methods broadcast their arguments against ``beta``."""

    domain: Domain  # the range of beta
    proportional_domain: Domain  # the range in which hazards proportional to a baseline define a law
    independence: float  # the beta at which the two lifetimes are independent

    @abstractmethod
    def log_q(self, h: Array, beta: Array) -> Array:
        """log Q(h)."""

    @abstractmethod
    def log_slope(self, h: Array, beta: Array) -> Array:
        """log Q'(h)."""

    @abstractmethod
    def inverse(self, log_q: Array, beta: Array) -> Array:
        """The hazard h at which log Q(h) equals ``log_q``."""

    @abstractmethod
    def log_boost(self, h: Array, beta: Array) -> Array:
        """log(1 + Q''/Q') at the joint hazard h. One lifetime's failure multiplies the other's rate by this *boost*."""

    @abstractmethod
    def sensitivities(self, h: Array, beta: Array) -> GeneratorSensitivities:
        """(dQ/dbeta) / Q', the derivative of log Q' in beta, and h Q'' / Q'."""

    @abstractmethod
    def boost_slopes(self, h: Array, beta: Array) -> tuple[Array, Array]:
        """The derivatives of ``log_boost`` in beta and in h."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, beta: Array, n: int) -> tuple[Array, Array]:
        """Draws of the first lifetime's hazard and of log Q of the second's, each (betas, n), for a column of betas."""

    def log_gap(self, t: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        """log(Q((gamma + lam) t) - Q(gamma t))."""
        return log_sub(self.log_q((gamma + lam) * t, beta), self.log_q(gamma * t, beta))

    def log_gap_slope(self, t: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        """The log of the derivative in t of Q((gamma + lam) t) - Q(gamma t)."""
        log_joint_slope = np.log(gamma + lam) + self.log_slope((gamma + lam) * t, beta)
        log_first_slope = np.log(gamma) + self.log_slope(gamma * t, beta)
        return log_sub(log_joint_slope, log_first_slope)

    def gap_inverse(self, log_gap: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        """The times t at which log(Q((gamma + lam) t) - Q(gamma t)) is ``log_gap``, for vectors of equal length."""

        def log_hazard_and_rate(t: Array, k: Array) -> tuple[Array, Array]:
            """The logs of Q^-1(gap) and of its derivative in t, for the entries k. That is nearly linear in t."""
            parameters = gamma[k], lam[k], beta[k]
            hazard = self.inverse(self.log_gap(t, *parameters), beta[k])
            return np.log(hazard), self.log_gap_slope(t, *parameters) - self.log_slope(hazard, beta[k])

        target_hazard = self.inverse(log_gap, beta)
        return newton_inverse(log_hazard_and_rate, np.log(target_hazard), target_hazard / (lam + gamma / 2))


class Clayton(Generator):
    """Q(h) = (exp(beta h) - 1) / beta."""

    domain = proportional_domain = NON_NEGATIVE
    independence = 0.0

    def log_q(self, h: Array, beta: Array) -> Array:
        """log((exp(beta h) - 1) / beta), which is log h at beta = 0."""
        return np.log(h) + log_exprel(beta * np.minimum(h, HUGE))

    def log_slope(self, h: Array, beta: Array) -> Array:
        """log Q'(h) = beta h."""
        return beta * np.minimum(h, HUGE)

    def inverse(self, log_q: Array, beta: Array) -> Array:
        """The hazard h = log(1 + beta Q) / beta."""
        log_beta_q = log_q + np.log(beta)
        return np.where(log_beta_q > _CLAYTON_LOG_LINEAR, softplus(log_beta_q) / beta, np.exp(log_q))

    def log_boost(self, h: Array, beta: Array) -> Array:
        """log(1 + Q''/Q') = log(1 + beta), in the shape of h."""
        return np.log1p(beta) + np.zeros(h.shape)

    def sensitivities(self, h: Array, beta: Array) -> GeneratorSensitivities:
        """With x = beta h: (dQ/dbeta) / Q' = h^2 (x + expm1(-x)) / x^2, d log Q' / dbeta = h, and h Q'' / Q' = x."""
        x = beta * h
        ratio = np.where(x < _CLAYTON_SERIES_BELOW, 1 / 2 - x / 6 + x * x / 24, (x + np.expm1(-x)) / (x * x))
        return GeneratorSensitivities(h * h * ratio, h, x)

    def boost_slopes(self, h: Array, beta: Array) -> tuple[Array, Array]:
        """The derivatives of log(1 + beta) in beta and in h."""
        return 1 / (1 + beta), np.zeros(len(beta))

    def log_gap(self, t: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        """The log of Q((gamma + lam) t) - Q(gamma t) = exp(beta gamma t) Q(lam t)."""
        return beta * gamma * t + self.log_q(lam * t, beta)

    def log_gap_slope(self, t: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        """The log of the derivative in t of the gap exp(beta gamma t) Q(lam t)."""
        return beta * (gamma + lam) * t + np.log(lam - gamma * np.expm1(-beta * lam * t))

    def draw(self, rng: np.random.Generator, beta: Array, n: int) -> tuple[Array, Array]:
        """Draws of the first hazard g, and of log Q of the second by inverting its law given g.

        For a unit exponential E, that Q is exp(beta g) expm1(E beta / (1 + beta)) / beta.
        """
        first_hazard, exponentials = exponential(rng, (2, len(beta), n))
        beta = np.maximum(beta, _CLAYTON_LEAST_BETA)
        return first_hazard, beta * first_hazard + np.log(np.expm1(exponentials * (beta / (1 + beta))) / beta)

    def gap_inverse(self, log_gap: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        """The times t at which the gap exp(beta gamma t) Q(lam t) has the log ``log_gap``.

        In w = log(exp(beta lam t) - 1), the equation is (gamma / lam) softplus(w) + w = log(beta gap). That is convex,
        so Newton's method descends to the root.
        """
        beta = np.maximum(beta, _CLAYTON_LEAST_BETA)
        ratio = gamma / lam
        target = log_gap + np.log(beta)
        w = np.minimum(target, target / (1 + ratio))
        for _ in range(_MOST_NEWTON_STEPS):
            softplus_w = softplus(w)
            step = (ratio * softplus_w + w - target) / (1 + ratio * np.exp(w - softplus_w))
            w -= step
            if not np.nanmax(step, initial=0) > _LAST_NEWTON_STEP:
                break
        return softplus(w) / (beta * lam)


class Gumbel(Generator):
    """Q(h) = h^beta."""

    domain = proportional_domain = Domain("finite and at least 1 for the Gumbel family", 1.0, includes_lower=True)
    independence = 1.0

    def log_q(self, h: Array, beta: Array) -> Array:
        return beta * np.log(h)

    def log_slope(self, h: Array, beta: Array) -> Array:
        """log Q'(h) = log(beta h^(beta - 1))."""
        return np.log(beta) + xlogy(beta - 1, h)

    def inverse(self, log_q: Array, beta: Array) -> Array:
        """The hazard h = Q^(1 / beta)."""
        return np.exp(log_q / beta)

    def log_boost(self, h: Array, beta: Array) -> Array:
        """log(1 + Q''/Q') = log(1 + (beta - 1) / h), kept finite at h = 0."""
        return softplus(np.log(beta - 1) - np.log(np.maximum(h, np.finfo(float).smallest_subnormal)))

    def sensitivities(self, h: Array, beta: Array) -> GeneratorSensitivities:
        """(dQ/dbeta) / Q' = h log(h) / beta, d log Q' / dbeta = 1 / beta + log h, and h Q'' / Q' = beta - 1."""
        log_h = np.log(h)
        return GeneratorSensitivities(h * log_h / beta, 1 / beta + log_h, beta - 1)

    def boost_slopes(self, h: Array, beta: Array) -> tuple[Array, Array]:
        """The derivatives of log(1 + (beta - 1) / h) in beta and in h."""
        return 1 / (h + beta - 1), (1 - beta) / h / (h + beta - 1)

    @staticmethod
    def log_hidden_rate(gamma: Array, lam: Array, beta: Array) -> Array:
        """log mu, where the second lifetime's constant rate mu solves mu^beta = (gamma + lam)^beta - gamma^beta."""
        return np.where(lam > 0, np.log(gamma + lam) + log1mexp(-beta * np.log1p(lam / gamma)) / beta, -np.inf)

    def log_gap(self, t: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        """The log of Q((gamma + lam) t) - Q(gamma t) = (mu t)^beta, for the mu of `log_hidden_rate`."""
        return beta * (self.log_hidden_rate(gamma, lam, beta) + np.log(t))

    def log_gap_slope(self, t: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        """The log of the derivative in t of the gap (mu t)^beta, for the mu of `log_hidden_rate`."""
        return beta * self.log_hidden_rate(gamma, lam, beta) + self.log_slope(t, beta)

    def gap_inverse(self, log_gap: Array, gamma: Array, lam: Array, beta: Array) -> Array:
        """The times t at which the gap (mu t)^beta has the log ``log_gap``, for the mu of `log_hidden_rate`."""
        return np.exp(log_gap / beta - self.log_hidden_rate(gamma, lam, beta))

    def draw(self, rng: np.random.Generator, beta: Array, n: int) -> tuple[Array, Array]:
        """Draws of the first hazard and of log Q of the second, by splitting Q of the joint hazard uniformly.

        The joint hazard is a unit exponential, plus a second one with the probability 1 / beta.
        """
        first_term, second_term = exponential(rng, (2, len(beta), n))
        has_second_term = rng.random(first_term.shape) * beta < 1
        joint_hazard = first_term + second_term * has_second_term
        first_share = rng.random(first_term.shape)
        return joint_hazard * first_share ** (1 / beta), beta * np.log(joint_hazard) + np.log1p(-first_share)


def _log_exprel_slope(x: Array) -> Array:
    """The derivative of log((exp(x) - 1) / x), which is 1 / (1 - exp(-x)) - 1 / x."""
    return np.where(np.abs(x) < _FRANK_SERIES_BELOW, 1 / 2 + x / 12 - x**3 / 720, -1 / np.expm1(-x) - 1 / x)


def _log_exponential_mean(log_p: Array, b: Array) -> Array:
    """log(log(1 + p expm1(b)) / b), from the log of the probability p, without cancellation or overflow."""
    size = np.maximum(np.abs(b), TINY)
    log_x_over_b = log_p + log_exprel(b)  # where x = p expm1(b)
    x = np.sign(b) * np.exp(log_x_over_b + np.log(size))
    for_small_x = log_x_over_b + np.log(log1p_ratio(x))
    for_large_x = np.log(np.abs(np.logaddexp(log1mexp(log_p), log_p + b)) / size)
    return np.where(np.abs(x) < 0.5, for_small_x, for_large_x)


class Frank(Generator):
    """Q(h) = -log((exp(-beta u) - 1) / (exp(-beta) - 1)), with u = exp(-h)."""

    domain = REAL
    # Below about -8.5, h Q'(h) stops rising and the implied idiosyncratic law is no law.
    proportional_domain = Domain("finite and at least -8 for the Frank family", -8.0, includes_lower=True)
    independence = 0.0

    def log_q(self, h: Array, beta: Array) -> Array:
        """log Q(h), where Q = -log r and r = expm1(-beta u) / expm1(-beta) at u = exp(-h); from 1 - r if Q is small."""
        u = np.exp(-h)
        one_less_u = -np.expm1(-h)
        log_normaliser = log_exprel(-beta)
        log_one_less_r = np.log(one_less_u) - beta * u + log_exprel(-beta * one_less_u) - log_normaliser
        for_small_q = log_one_less_r + np.log(log1p_ratio(-np.exp(log_one_less_r)))
        for_large_q = np.log(h + log_normaliser - log_exprel(-beta * u))
        return np.where(log_one_less_r < _FRANK_LOG_HALF, for_small_q, for_large_q)

    def log_slope(self, h: Array, beta: Array) -> Array:
        """log Q'(h) = log(beta u / expm1(beta u)), with u = exp(-h)."""
        return -log_exprel(beta * np.exp(-h))

    def inverse(self, log_q: Array, beta: Array) -> Array:
        """The hazard h = -log u, where u = -log(1 + r expm1(-beta)) / beta and r = exp(-Q).

        A small hazard comes from 1 - u = log(1 + (1 - r) expm1(beta)) / beta.
        """
        q = np.exp(log_q)
        log_one_less_r = log_failure_probability(log_q)
        log_one_less_u = _log_exponential_mean(log_one_less_r, beta)
        log_u = np.where(
            (beta > 1) & (q < 0.5),  # this form takes 1 - r from log Q, which cannot underflow
            np.log(-np.logaddexp(log_one_less_r, -q - beta) / np.maximum(np.abs(beta), TINY)),
            _log_exponential_mean(-q, -beta),
        )
        return np.where(log_one_less_u < _FRANK_LOG_HALF, -np.log1p(-np.exp(log_one_less_u)), -log_u)

    def log_boost(self, h: Array, beta: Array) -> Array:
        """log(1 + Q''/Q') = log(beta u / (1 - exp(-beta u))), with u = exp(-h)."""
        return -log_exprel(-beta * np.exp(-h))

    def sensitivities(self, h: Array, beta: Array) -> GeneratorSensitivities:
        """(dQ/dbeta) / Q', by a series if beta is near 0; the derivative of log Q' in beta; and h Q'' / Q'."""
        u = np.exp(-h)
        series_shift = np.expm1(-h) / 2 * (1 + beta * (2 * u - 1) / 6)
        exact_shift = np.expm1(log_exprel(beta * u) - log_exprel(beta)) / beta
        shift = np.where(np.abs(beta) < _FRANK_WEAK_BETA, series_shift, exact_shift)
        log_slope_by_beta = -u * _log_exprel_slope(beta * u)
        return GeneratorSensitivities(shift, log_slope_by_beta, -h * beta * log_slope_by_beta)

    def boost_slopes(self, h: Array, beta: Array) -> tuple[Array, Array]:
        """The derivatives of log(beta u / (1 - exp(-beta u))) in beta and in h, with u = exp(-h)."""
        u = np.exp(-h)
        by_beta = u * _log_exprel_slope(-beta * u)
        return by_beta, -beta * by_beta

    def draw(self, rng: np.random.Generator, beta: Array, n: int) -> tuple[Array, Array]:
        """Draws of the first hazard g, and of log Q of the second by inverting its law given g.

        For a unit exponential E, that Q is log(1 + exp(x)), where x = log(expm1(E)) - beta exp(-g).
        """
        first_hazard, exponentials = exponential(rng, (2, len(beta), n))
        x = np.log(np.expm1(exponentials)) - beta * np.exp(-first_hazard)
        return first_hazard, log_softplus(x)


GENERATORS: dict[str, Generator] = {"clayton": Clayton(), "gumbel": Gumbel(), "frank": Frank()}


class Copulas:
    """One copula for each component, given by a family's name and a beta. Arrays have components on the last axis."""

    def __init__(self, families: Sequence[str], beta: Array) -> None:
        self.families = np.array(families)
        self.beta = beta
        # Each family that occurs, as its generator and its components.
        self.groups = [(GENERATORS[name], np.flatnonzero(self.families == name)) for name in dict.fromkeys(families)]

    def restrict(self, components: Array) -> "Copulas":
        """The copulas of some components, in the order given."""
        return Copulas(self.families[components].tolist(), self.beta[components])

    def apply(self, method: str, *arguments: Array) -> Array:
        """By component, the `Generator` ``method`` of its family, at its column of each argument and its beta."""
        if len(self.groups) == 1:
            generator, _ = self.groups[0]
            return getattr(generator, method)(*arguments, self.beta)
        result = np.empty_like(arguments[0], float)
        for generator, columns in self.groups:
            selected = (argument[..., columns] for argument in arguments)
            result[..., columns] = getattr(generator, method)(*selected, self.beta[columns])
        return result

    def apply_several(self, method: str, h: Array) -> list[Array]:
        """The results of a `Generator` ``method`` that returns several, by each column's family and beta.

        Each result broadcasts against the hazards h, of shape (points, components).
        """
        if len(self.groups) == 1:
            generator, _ = self.groups[0]
            return list(getattr(generator, method)(h, self.beta))
        by_group = [getattr(generator, method)(h[:, columns], self.beta[columns]) for generator, columns in self.groups]
        results = [np.empty_like(h) for _ in by_group[0]]
        for (_, columns), group_results in zip(self.groups, by_group):
            for result, group_result in zip(results, group_results):
                result[:, columns] = group_result
        return results

    def hazard_increment(self, log_base: Array, log_extra: Array) -> Array:
        """Q^-1(base + extra) - Q^-1(base), from the two logs. Where that would cancel, it is the integral of 1 / Q'."""
        increment = self.apply("inverse", log_add(log_base, log_extra)) - self.apply("inverse", log_base)
        is_small = log_extra < log_base + _LOG_SMALL_INCREMENT
        if is_small.any():
            log_nodes = np.log(_NODES).reshape(-1, *[1] * increment.ndim)
            hazards = self.apply("inverse", log_add(log_base, log_extra + log_nodes))
            integral = np.tensordot(_WEIGHTS, np.exp(log_extra - self.apply("log_slope", hazards)), 1)
            increment = np.where(is_small, integral, increment)
        increment = np.where(log_extra == -np.inf, 0.0, increment)
        return np.where(log_extra == np.inf, np.inf, increment)
