"""density / sf under nested frailties with loadings of 1, as a product of polynomials up their tree.

Given the frailties, a single failure has the rate r + S, where r is its memoryless rate and S is the sum of the
frailties on that component. The product of these rates is averaged over one frailty at a time, from the smallest
member sets to the largest. A polynomial in S is held as log coefficients of shape (powers, points).

A coefficient's *share* is the fraction of the final sum that comes through it. A backward pass finds the shares.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.types import Array
from ..._numerics.log_sums import Backward, convolution_shares, part_of
from ..._numerics.logspace import log_binomial, log_convolve, log_sum
from ...factors._base import Chain
from ..counting.nesting import Node


class _FrailtyPolynomial(NamedTuple):
    """A polynomial in a sum of frailties, with its backward pass."""

    log_coefficients: Array  # (powers, points)
    backward: Callable[[Array], None]  # passes the coefficients' shares on to the rates and moments behind them


class FrailtyTree:
    """The sum for one block of points, with a chain for each frailty. The arrays have the shape (points, members).

    ``log_rates`` are the memoryless rates. If ``rate_shares`` is given, a backward pass writes their shares into it,
    and adds the shares of the frailties' moments to the chains.
    """

    def __init__(self, chains: list[Chain], log_rates: Array, fails_alone: Array, rate_shares: Array | None) -> None:
        self._chains = chains
        self._rate_shares = rate_shares
        # Each member contributes constant + slope * S. Only single failures have a slope.
        self._log_constants = np.ascontiguousarray(log_rates.T)
        self._log_slopes = np.where(fails_alone.T, 0.0, -np.inf)

    def log_weight(self, root: Node) -> Array:
        """log(density / sf) at each point: the constant term of the root's polynomial, as no frailty lies above it."""
        log_coefficients, backward = self._node_polynomial(root, is_root=True)
        if self._rate_shares is not None:
            backward(np.ones(log_coefficients.shape))
        return log_coefficients[0]

    def _record_rate_shares(self, members: Array, shares: Array) -> None:
        """Store, as ``shares`` (members, points), the fraction of the density due to each member's non-frailty rate."""
        assert self._rate_shares is not None
        self._rate_shares[:, members] = shares.T

    def _leaf_polynomials(self, leaves: Array) -> list[_FrailtyPolynomial]:
        """Polynomials in S, the sum of the frailties, whose product is that of the failure rates of ``leaves``.

        Each of these members contributes constant + slope * S, where the slope is 0 unless it fails alone.
        """
        log_constants = self._log_constants[leaves]
        log_slopes = self._log_slopes[leaves]
        if np.all((log_constants == -np.inf) | (log_slopes == -np.inf)):  # each has one term, and so has the product
            power = (log_slopes > -np.inf).sum(0)
            log_coefficient = np.maximum(log_constants, log_slopes).sum(0)
            monomial = np.where(np.arange(power.max(initial=0) + 1)[:, None] == power, log_coefficient, -np.inf)
            return [_FrailtyPolynomial(monomial, lambda _: self._record_rate_shares(leaves, log_slopes == -np.inf))]

        def backward(member: Array, shares: Array) -> None:
            self._record_rate_shares(member, shares[0])

        linear_polynomials = np.stack([log_constants, log_slopes], 1)
        return [_FrailtyPolynomial(linear, partial(backward, i)) for i, linear in zip(leaves, linear_polynomials)]

    def _node_polynomial(self, node: Node, is_root: bool) -> _FrailtyPolynomial:
        """The product of the node's members' rates, averaged over the frailties in and below the node.

        It is a polynomial in the sum of the frailties above. For the root, only the constant term is computed.
        """
        parts = self._leaf_polynomials(node.members[node.leaves])
        parts += [self._node_polynomial(child, is_root=False) for child in node.children]
        is_reversible = self._rate_shares is not None
        backward_steps: list[Backward] = []
        product = parts[0].log_coefficients
        for polynomial in parts[1:]:
            before = product
            product = log_convolve(before, polynomial.log_coefficients)
            if is_reversible:
                backward_steps.append(partial(_shares_before_multiplying, before, polynomial, product))
        for j in node.factors:
            before = product
            powers = 1 if is_root and j == node.factors[-1] else len(before)
            product = np.array([log_sum(_log_averaged_terms(before, self._chains[j], k), 0) for k in range(powers)])
            if is_reversible:
                backward_steps.append(partial(_shares_before_averaging, before, product, self._chains[j]))

        def backward(shares: Array) -> None:
            for step in reversed(backward_steps):
                shares = step(shares)
            parts[0].backward(shares)

        return _FrailtyPolynomial(product, backward)


def _log_averaged_terms(log_coefficients: Array, chain: Chain, k: int) -> Array:
    """The logs of the terms c_n E[V^(n - k)] C(n, k) for n >= k, of shape (terms, points).

    They add up to the coefficient of S^k in E[p(S + V)], where p has the coefficients c and V is the chain's frailty.
    """
    n = np.arange(k, len(log_coefficients))[:, None]
    return log_coefficients[k:] + chain.log_moments.T[: len(n)] + log_binomial(n, k)


def _shares_before_averaging(before: Array, after: Array, chain: Chain, shares: Array) -> Array:
    """One backward step through after(S) = E[before(S + V)], for log polynomial coefficients and the chain's frailty V.

    A share is the fraction of the density that comes through a coefficient. From the ``shares`` of ``after``, this
    returns those of ``before``, and adds those of the moments of V to ``chain``.
    """
    earlier_shares = np.zeros(before.shape)
    for k in range(len(after)):
        term_shares = part_of(shares[k], _log_averaged_terms(before, chain, k), after[k])
        earlier_shares[k:] += term_shares
        chain.moment_shares.T[: len(term_shares)] += term_shares
    return earlier_shares


def _shares_before_multiplying(before: Array, multiplier: _FrailtyPolynomial, product: Array, shares: Array) -> Array:
    """One backward step through the polynomial ``product`` = before * multiplier, held as log coefficients.

    A share is the fraction of the density that comes through a coefficient. From the ``shares`` of ``product``, this
    returns those of ``before``, and passes the multiplier's to its own backward pass.
    """
    earlier_shares, multiplier_shares = convolution_shares(before, multiplier.log_coefficients, product, shares)
    multiplier.backward(multiplier_shares)
    return earlier_shares
