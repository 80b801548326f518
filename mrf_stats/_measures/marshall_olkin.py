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

_PANEL_HAZARD = 1.0  # a margin's most hazard in an end panel; the integrands decay at most four times as fast
_SINGLE_PANEL_NODES, _GRADED_PANEL_NODES = 10, 16  # the Gauss-Legendre orders for one panel, and for each of several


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
    if not isinstance(law, FactorLaw) or not law.is_memoryless:
        return None
    rates = exponential_rates(law)
    return None if rates is None else (rates, next(_joint_rates(law, np.ones(1))))


def constant_matrix(rates: Array, joint_rates: Array, kind: str) -> Array:
    """The matrix of Spearman's rho or, for any other ``kind``, of Kendall's tau, which equals Pearson's correlation.

    With r the marginal rates, b the joint rate and e = r_i + r_k - b: tau = b / e, and rho = 3 b / (2 e + b).
    """
    first_failure_rates = rates[:, None] + rates - joint_rates
    if kind == "spearman":
        return 3 * joint_rates / (2 * first_failure_rates + joint_rates)
    return joint_rates / first_failure_rates


def piecewise_matrix(law: Law, kind: str, scales: Array | float = 1.0) -> Array | None:
    """The matrix of Spearman's rho, Kendall's tau or the covariance of ``scales`` times the lifetimes.

    Its diagonal is meaningless. None if the rates are not constant between knots, or if a lifetime may be infinite.
    """
    if not isinstance(law, FactorLaw) or not all(term.has_piecewise_rates for term in law.terms):
        return None
    kept, rows, columns = _representatives(law.kinds())
    law = law.restrict(kept)
    knots = law.knots()
    spans = np.diff(knots, prepend=0.0)
    ends = np.append(knots, np.inf)
    rates = np.exp([law.margin(i)._log_rate(ends) for i in range(law.dim)]).T  # (pieces, dim)
    if not rates[-1].all() or not np.isfinite(rates[:-1].T * spans).all():
        return None
    mean_lives = 1 / rates  # the mean residual lives at the start of each piece; so far right only for the last
    for k in reversed(range(len(spans))):
        mean_lives[k] = _mean_residual_lives(rates[k], spans[k], mean_lives[k + 1])

    integrals = _pair_integrals(kind, spans, rates, _joint_rates(law, ends), mean_lives)
    matrix = np.triu(integrals[np.ix_(rows, columns)])
    matrix += np.triu(matrix, 1).T
    if kind == "covariance":
        means = scales * mean_lives[0, rows]
        return matrix * np.outer(means, means)
    return np.minimum(matrix * (3 if kind == "spearman" else 2), 1.0)


def _representatives(kinds: Array) -> tuple[Array, Array, Array]:
    """Two components to stand for each group of exchangeable ones, where ``kinds`` labels each component's group.

    The result is the sorted positions of every group's first and last component; and for each component, the index in
    that array of its group's first, and of its group's last.
    """
    _, first, label = np.unique(kinds, return_index=True, return_inverse=True)
    last = len(kinds) - 1 - np.unique(kinds[::-1], return_index=True)[1]
    kept = np.union1d(first, last)
    return kept, np.searchsorted(kept, first)[label], np.searchsorted(kept, last)[label]


def _mean_residual_lives(rates: Array, span: float, later: Array) -> Array:
    """m(t) = (1 - exp(-r s)) / r + exp(-r s) m(t + s), where the rate is r for a ``span`` s; ``later`` is m(t + s)."""
    return span * exprel(-rates * span) + np.exp(-rates * span) * later


def _pair_integrals(kind: str, spans: Array, rates: Array, joint_rates: Iterator[Array], mean_lives: Array) -> Array:
    """For all pairs (i, k) of a Marshall-Olkin law, the matrix of rho / 3, tau / 2 or cov / (product of the means).

    These are the integrals over t of b S S_i S_k, b S^2 and b S m_i m_k / (m_i(0) m_k(0)). Here b is the rate of the
    shocks that hit both, S the chance that both outlive t, S_i a margin's sf, and m_i its mean residual life. The
    arrays have an entry for each interval of constant rates. The last interval is infinite, and has no length in
    ``spans``.
    """

    def integrand(exponent: Array, residual_lives: Array) -> Array:
        """The integrand over b: exp(-exponent), for a covariance times both residual lives in units of the means."""
        if kind != "covariance":
            return np.exp(-exponent)
        log_lives = np.log(residual_lives / mean_lives[0])
        return np.exp(log_lives[:, None] + log_lives - exponent)

    dim = rates.shape[1]
    total = np.zeros((dim, dim))
    exponent = np.zeros((dim, dim))  # -log of S, S S_i S_k or S^2 at the start of the piece
    for k, joint in enumerate(joint_rates):
        first_failure = rates[k, :, None] + rates[k] - joint
        decay = {"covariance": first_failure, "spearman": 2 * first_failure + joint, "kendall": 2 * first_failure}[kind]
        if k == len(spans):  # the integrand is one exponential from here on
            total += joint / decay * integrand(exponent, mean_lives[k])
            break
        for node, distance_to_end, weight in _graded_rule(rates[k].max() * spans[k]):
            residual_lives = _mean_residual_lives(rates[k], distance_to_end * spans[k], mean_lives[k + 1])
            total += weight * spans[k] * joint * integrand(exponent + node * spans[k] * decay, residual_lives)
        exponent += spans[k] * decay
    return total


def _graded_rule(hazard: float) -> list[tuple[float, float, float]]:
    """A quadrature rule on (0, 1) for sums of exponentials in x or 1 - x, as triples of a node x, 1 - x and a weight.

    ``hazard`` is the most that a margin's cumulative hazard gains over the interval. The subintervals halve towards
    both ends, until the outermost hold little of it.
    """
    if hazard <= _PANEL_HAZARD:
        nodes, weights = gauss_legendre(_SINGLE_PANEL_NODES)
        return list(zip(nodes, 1 - nodes, weights))
    nodes, weights = gauss_legendre(_GRADED_PANEL_NODES)
    panel_ends = 0.5 ** np.arange(np.ceil(np.log2(hazard / _PANEL_HAZARD)), 0, -1)
    panel_starts = previous(panel_ends)
    widths = (panel_ends - panel_starts)[:, None]
    left_nodes = (panel_starts[:, None] + widths * nodes).ravel()
    weights = (widths * weights).ravel()
    return [*zip(left_nodes, 1 - left_nodes, weights), *zip(1 - left_nodes, left_nodes, weights)]
