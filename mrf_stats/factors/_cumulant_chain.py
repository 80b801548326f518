"""Density weights of a factor whose hazard rate is a multiple of a process with independent increments."""

from functools import cached_property

import numpy as np
from scipy.special import gammaln

from .._core.types import Array
from .._numerics.log_sums import part_of
from .._numerics.logspace import log_sum
from ._base import Chain


class CumulantChain(Chain):
    """A chain whose counter is the power of an increasing process with independent increments, given survival.

    If the increment over one interval has the cumulants c_r, its moments are m_n = the sum over r of
    C(n - 1, r - 1) c_r m_(n - r), and the counter falls from n to k with the weight C(n, k) m_(n - k).

    Entry (r - 1, point, k) of ``log_cumulants`` is log c_r in the interval up to the point's k-th earliest time.
    Entry (point, k, n) of ``log_moments`` is log(m_n / n!) in the interval up to its k-th latest time.
    """

    def __init__(self, log_weights: Array, log_cumulants: Array) -> None:
        self.log_weights = log_weights
        self.log_cumulants = log_cumulants
        size, points, _ = log_cumulants.shape
        scaled = log_cumulants[:, :, ::-1] - gammaln(np.arange(1, size + 1))[:, None, None]  # c_r / (r - 1)!
        log_moments = np.full((size + 2, points, size), -np.inf)  # the last order stays empty, for impossible moves
        log_moments[0] = 0.0
        for n in range(1, size + 1):
            reachable = slice(n - 1, None)  # the counter cannot be n before n members have been visited
            log_terms = scaled[:n, :, reachable] + log_moments[n - 1 :: -1, :, reachable]
            log_moments[n, :, reachable] = log_sum(log_terms, 0) - np.log(n)
        self.log_moments = log_moments.transpose(1, 2, 0)

    def transition(self, rows: slice, visited: Array, size: int) -> Array:
        """Entry (point, n, k) is log(C(n, k) m_(n - k)) in the ``visited``-th interval; the final one allows k = 0."""
        count = np.arange(size)
        log_moments = self.log_moments[rows][np.arange(len(visited)), visited]
        falls = np.maximum(count[:, None] - count, -1)  # a rise reads the empty last order
        log_factorials = gammaln(count + 1)
        matrix = log_moments[:, falls] + (log_factorials[:, None] - log_factorials)
        is_final = visited == self.log_moments.shape[1] - 1
        matrix[is_final, :, 1:] = -np.inf
        return matrix

    def record(self, rows: slice, visited: Array, shares: Array) -> None:
        """Add the share of each of the counter's moves, from n to k, to the share of the moment m_(n - k)."""
        count = np.arange(shares.shape[1])
        falls = count[:, None] - count[: shares.shape[2]]
        uses_moment = falls.reshape(-1, 1) == count
        moment_shares = shares.reshape(len(shares), -1) @ uses_moment.astype(float)
        self.moment_shares[rows][np.arange(len(visited)), visited, : len(count)] += moment_shares

    @cached_property
    def cumulant_shares(self) -> Array:
        """After a backward pass, the derivative of the log density in each of the ``log_cumulants``.

        It follows from the moments' shares, as the derivative of m_n in c_r is C(n, r) m_(n - r).
        """
        size = len(self.log_cumulants)
        log_moments = self.log_moments.transpose(2, 0, 1)
        moment_shares = self.moment_shares.transpose(2, 0, 1)
        scaled = self.log_cumulants[:, :, ::-1] - gammaln(np.arange(2, size + 2))[:, None, None]  # c_r / r!
        shares = np.zeros(self.log_cumulants.shape)
        for n in range(1, size + 1):
            reachable = slice(n - 1, None)
            log_terms = scaled[:n, :, reachable] + log_moments[n - 1 :: -1, :, reachable]
            shares[:n, :, reachable] += part_of(moment_shares[n, :, reachable], log_terms, log_moments[n, :, reachable])
        return shares[:, :, ::-1]
