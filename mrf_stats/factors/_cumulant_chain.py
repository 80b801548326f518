"""Density weights of a factor whose hazard rate is a multiple of a process with independent increments."""

from functools import cached_property

import numpy as np
from scipy.special import gammaln

from .._core.types import Array
from .._numerics.log_sums import part_of
from .._numerics.logspace import log_sum
from ._base import Chain


class CumulantChain(Chain):
    """The counter is the power of an increasing process with independent increments, given survival.

    With c_n its cumulants over one stretch, the moments are m_n = sum over r of C(n - 1, r - 1) c_r m_(n - r), and
    the counter falls from n to k with the weight C(n, k) m_(n - k).
    """

    def __init__(self, log_weights: Array, log_cumulants: Array) -> None:
        self.log_weights, self.log_cumulants = log_weights, log_cumulants
        size, points, _ = log_cumulants.shape
        scaled = log_cumulants[:, :, ::-1] - gammaln(np.arange(1, size + 1))[:, None, None]
        moments = np.full((size + 2, points, size), -np.inf)  # over n!; the last layer stays empty
        moments[0] = 0.0
        for n in range(1, size + 1):  # after v + 1 members the counter is at most v + 1
            moments[n, :, n - 1 :] = log_sum(scaled[:n, :, n - 1 :] + moments[n - 1 :: -1, :, n - 1 :], 0) - np.log(n)
        self.log_moments = moments.transpose(1, 2, 0)

    def transition(self, rows: slice, visited: Array, size: int) -> Array:
        count = np.arange(size)
        moments = self.log_moments[rows][np.arange(len(visited)), visited]
        matrix = moments[:, np.maximum(count[:, None] - count, -1)] + (gammaln(count + 1)[:, None] - gammaln(count + 1))
        matrix[visited == self.log_moments.shape[1] - 1, :, 1:] = -np.inf
        return matrix

    def record(self, rows: slice, visited: Array, shares: Array) -> None:
        count = np.arange(shares.shape[1])
        falls = (count[:, None] - count[: shares.shape[2]]).reshape(-1, 1) == count
        self.shares[rows][np.arange(len(visited)), visited, : len(count)] += shares.reshape(
            len(shares), -1
        ) @ falls.astype(float)

    @cached_property
    def cumulant_shares(self) -> Array:
        """From the moments' shares, as the derivative of m_n in c_r is C(n, r) m_(n - r)."""
        size, found = len(self.log_cumulants), np.zeros(self.log_cumulants.shape)
        moments, shares = self.log_moments.transpose(2, 0, 1), self.shares.transpose(2, 0, 1)
        scaled = self.log_cumulants[:, :, ::-1] - gammaln(np.arange(2, size + 2))[:, None, None]
        for n in range(1, size + 1):
            terms = scaled[:n, :, n - 1 :] + moments[n - 1 :: -1, :, n - 1 :]
            found[:n, :, n - 1 :] += part_of(shares[n, :, n - 1 :], terms, moments[n, :, n - 1 :])
        return found[:, :, ::-1]
