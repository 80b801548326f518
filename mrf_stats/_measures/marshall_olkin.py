"""All pairs at once, for a Marshall-Olkin law whose rates are constant between knots.

Let b(t) be the rate of the shocks that hit both of a pair, S(t) the chance that both outlive t, S_i the margins, and
m_i(t) the mean residual life. The joint survival function is S_i S_k exp(the integral of b up to the earlier time), so
each measure is one integral of positive terms:

    cov = integral of b S m_i m_k,    rho = 3 * integral of b S S_i S_k,    tau = 2 * integral of b S^2.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import exprel

from .._core.types import Array
from .._laws.base import Law, exponential_rates
from .._laws.factor.law import FactorLaw
from .._numerics.arrays import previous
from .._numerics.quadrature import gauss_legendre

_PANEL_HAZARD = 1.0  # the integrands decay at most four times as fast as one margin


def _joint_rates(law: FactorLaw, times: Array) -> Iterator[Array]:
    """For each time, the matrix of the rates just before it of the shocks that hit both components of a pair."""
    tying = [term for term in law.terms if term.can_tie]
    rates_per_unit = [term.joint_rates() for term in tying]
    speeds = [np.exp(term.time_scale._log_rate(times)) for term in tying]
    for k in range(len(times)):
        rates = np.zeros((law.dim, law.dim))
        for term, per_unit, speed in zip(tying, rates_per_unit, speeds):
            rates[np.ix_(term.members, term.members)] += per_unit * speed[k]
        yield rates


def constant_rates(law: Law) -> tuple[Array, Array] | None:
    """The margins' rates and the matrix of joint rates of a Marshall-Olkin law with constant rates; else None."""
    if not isinstance(law, FactorLaw) or not law.is_memoryless or (rates := exponential_rates(law)) is None:
        return None
    return rates, next(_joint_rates(law, np.ones(1)))


def constant_matrix(rates: Array, both: Array, kind: str) -> Array:
    """All pairs at once, from the marginal rates and the rates of joint shocks.

    With b the joint rate and e = r_i + r_k - b: tau = b / e, rho = 3 b / (2 e + b), and the correlation is tau.
    """
    either = rates[:, None] + rates - both
    return 3 * both / (2 * either + both) if kind == "spearman" else both / either


def _rule(hazard: float) -> list[tuple[float, float, float]]:
    """Nodes in (0, 1), their distances to 1 and their weights, for sums of exponentials of either.

    The panels halve towards both ends, until the first spans little of a margin's ``hazard`` over the piece.
    """
    if hazard <= _PANEL_HAZARD:
        nodes, weights = gauss_legendre(10)
        return list(zip(nodes, 1 - nodes, weights))
    nodes, weights = gauss_legendre(16)
    ends = 0.5 ** np.arange(np.ceil(np.log2(hazard / _PANEL_HAZARD)), 0, -1)
    widths = (ends - previous(ends))[:, None]
    near, weights = (previous(ends)[:, None] + widths * nodes).ravel(), (widths * weights).ravel()
    return [*zip(near, 1 - near, weights), *zip(1 - near, near, weights)]


def _mean_lives(rates: Array, span: float, later: Array) -> Array:
    """m(t) = (1 - exp(-r s)) / r + exp(-r s) m(t + s), where the rate is r for a ``span`` s."""
    return span * exprel(-rates * span) + np.exp(-rates * span) * later


def piecewise_matrix(law: Law, kind: str, scales: Array | float = 1.0) -> Array | None:
    """Spearman's rho, Kendall's tau or the covariance of ``scales`` times the lifetimes, off the diagonal.

    None if the law is not of this form, or if a lifetime may be infinite.
    """
    if not isinstance(law, FactorLaw) or not all(term.has_piecewise_rates for term in law.terms):
        return None
    _, first, label = np.unique(kinds := law.kinds(), return_index=True, return_inverse=True)
    last = law.dim - 1 - np.unique(kinds[::-1], return_index=True)[1]
    kept = np.union1d(first, last)  # two of each kind stand for all
    law = law.restrict(kept)
    spans = np.diff(knots := law.knots(), prepend=0.0)
    ends = np.append(knots, np.inf)
    rates = np.exp([law.margin(i)._log_rate(ends) for i in range(law.dim)]).T
    if not rates[-1].all() or not np.isfinite(rates[:-1].T * spans).all():
        return None
    lives = 1 / rates
    for k in range(len(spans) - 1, -1, -1):
        lives[k] = _mean_lives(rates[k], spans[k], lives[k + 1])

    def height(hazard: Array, left: Array) -> Array:
        """The integrand over b, with the lives that are ``left`` in units of the means."""
        if kind != "covariance":
            return np.exp(-hazard)
        log_left = np.log(left / lives[0])
        return np.exp(log_left[:, None] + log_left - hazard)

    total, passed = np.zeros((2, law.dim, law.dim))
    for k, both in enumerate(_joint_rates(law, ends)):
        either = rates[k, :, None] + rates[k] - both
        decay = {"covariance": either, "spearman": 2 * either + both, "kendall": 2 * either}[kind]
        if k == len(spans):
            total += both / decay * height(passed, lives[k])
            break
        for node, rest, weight in _rule(rates[k].max() * spans[k]):
            left = _mean_lives(rates[k], rest * spans[k], lives[k + 1])
            total += weight * spans[k] * both * height(passed + node * spans[k] * decay, left)
        passed += spans[k] * decay
    rows, columns = np.searchsorted(kept, first)[label], np.searchsorted(kept, last)[label]
    matrix = np.triu(total[np.ix_(rows, columns)])
    matrix += np.triu(matrix, 1).T
    if kind == "covariance":
        means = scales * lives[0, rows]
        return matrix * np.outer(means, means)
    return np.minimum(matrix * (3 if kind == "spearman" else 2), 1.0)
