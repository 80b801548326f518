"""Sums of products of positive weights, in logs, that can be run backwards.

The backward pass gives each weight's share: the part of the total that comes from products containing it. That is
the derivative of the log of the total in the log of the weight.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._core import limits
from .._core.types import Array
from .logspace import log_add, log_matmul

Index = tuple[slice | int, ...]
Backward = Callable[[Array], Array]  # from the shares of a step's result to the shares of the state before it

_LOWEST_LOG = -1e308  # replaces a total of -inf, whose parts then get a share of 0 and not NaN


def part_of(share: Array, log_part: Array, log_total: Array) -> Array:
    """share * part / total: how much of a sum's ``share`` goes back to one of its terms."""
    ratio = log_part - np.maximum(log_total, _LOWEST_LOG)
    return np.multiply(np.exp(ratio, out=ratio), share, out=ratio)


def convolution_shares(a: Array, b: Array, product: Array, share: Array) -> tuple[Array, Array]:
    """The shares of the coefficients in ``a`` and in ``b``, given the ``share`` of each in their ``product``.

    ``product`` is ``log_convolve(a, b)``, and all three hold log coefficients along the first axis.
    """
    if len(a) < len(b):
        return convolution_shares(b, a, product, share)[::-1]
    a_shares = np.zeros(a.shape)
    b_shares = np.empty(b.shape)
    for power, coefficient in enumerate(b):
        window = slice(power, power + len(a))
        term_shares = part_of(share[window], a + coefficient, product[window])
        a_shares += term_shares
        b_shares[power] = term_shares.sum(0)
    return a_shares, b_shares


class Branch(NamedTuple):
    """One term of a step of a `LogState`: its entries at ``source``, times a weight, are added at ``target``.

    ``log_weight`` has one entry for each point. The backward pass adds that weight's share to the array ``share``.
    """

    source: Index
    target: Index
    log_weight: Array | None = None
    share: Array | None = None


class LogState:
    """An array ``logs`` of log sums, with points on its first axis, that is changed step by step from log 1.

    If ``reversible``, each step records its backward function, and `total` runs these to find the weights' shares.
    """

    def __init__(self, points: int, reversible: bool) -> None:
        self.logs = np.zeros(points)
        self._reversible = reversible
        self._backward_steps: list[Backward] = []
        self._stored_cells = 0

    def _step(self, logs: Array, backward: Backward, extra_cells: int = 0) -> None:
        """Replace the current array of log sums by ``logs``, and record this step for reverse-mode differentiation.

        ``backward`` is the step's reverse pass, kept only if derivatives are wanted. It holds ``extra_cells`` numbers
        besides the array, which count towards a limit on memory.
        """
        self.logs = logs
        if self._reversible:
            self._backward_steps.append(backward)
            self._stored_cells += logs.size + extra_cells
            limits.require(
                self._stored_cells, limits.DENSE_CELLS, "The memory for this density's scores", "fit by pairs"
            )

    def reshape(self, *shape: int) -> None:
        """Give each point's entries this shape."""
        old_shape = self.logs.shape
        self._step(self.logs.reshape(old_shape[0], *shape), lambda share: share.reshape(old_shape))

    def keep(self, index: Index) -> None:
        """Replace the state by its entries at ``index``; the others get no share."""
        old_shape = self.logs.shape

        def backward(share: Array) -> Array:
            old_share = np.zeros(old_shape)
            old_share[index] = share
            return old_share

        self._step(self.logs[index], backward)

    def branch(self, shape: Sequence[int], branches: Sequence[Branch]) -> None:
        """Replace the state by the sum of the branches, in an array of this shape."""
        before = self.logs
        after = np.full(shape, -np.inf)

        def log_terms(branch: Branch) -> Array:
            """The logs of what a branch adds at its target: the source entries times each point's weight."""
            entries = before[branch.source]
            if branch.log_weight is None:
                return entries
            return entries + branch.log_weight.reshape(-1, *[1] * (entries.ndim - 1))

        def backward(share: Array) -> Array:
            old_share = np.zeros(before.shape)
            for branch in branches:
                term_shares = part_of(share[branch.target], log_terms(branch), after[branch.target])
                old_share[branch.source] += term_shares
                if branch.share is not None:
                    branch.share[:] += term_shares.reshape(len(term_shares), -1).sum(1)
            return old_share

        for number, branch in enumerate(branches):
            if number == 0:  # there is nothing to add to yet
                after[branch.target] = log_terms(branch)
            else:
                after[branch.target] = log_add(after[branch.target], log_terms(branch))
        self._step(after, backward)

    def multiply(self, axis: int, matrix: Array, record: Callable[[Array], None]) -> None:
        """Multiply the state along one axis by a matrix for each point, given in logs as (points, from, to).

        The backward pass calls ``record`` with the shares of the matrix's entries, in the same shape.
        """
        axis_last = np.moveaxis(self.logs, axis, -1)
        rows = axis_last.reshape(len(axis_last), -1, axis_last.shape[-1])
        product = log_matmul(rows, matrix)

        def backward(share: Array) -> Array:
            share = np.moveaxis(share, axis, -1).reshape(product.shape)
            if rows.shape[1] == 1:
                matrix_shares = part_of(share, rows.swapaxes(1, 2) + matrix, product)
                record(matrix_shares)
                row_shares = matrix_shares.sum(2)
            else:
                # The adjoint is the derivative of the log of the final total in each entry of the product.
                log_adjoint = np.where(share > 0, np.log(share) - product, -np.inf)
                record(np.exp(matrix + log_matmul(rows.swapaxes(1, 2), log_adjoint)))
                row_shares = np.exp(rows + log_matmul(log_adjoint, matrix.swapaxes(1, 2)))
            return np.moveaxis(row_shares.reshape(axis_last.shape), -1, axis)

        after = np.moveaxis(product.reshape(*axis_last.shape[:-1], -1), -1, axis)
        self._step(after, backward, matrix.size)

    def total(self) -> Array:
        """The log sum of each point, once the state has one entry for each. This also runs the backward pass."""
        share = np.ones(self.logs.shape)
        while self._backward_steps:
            backward = self._backward_steps.pop()
            share = backward(share)
        return self.logs.reshape(-1)
