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


def part_of(share: Array, log_part: Array, log_total: Array) -> Array:
    """The share that goes back to one part of a sum."""
    ratio = log_part - np.maximum(log_total, -1e308)
    return np.multiply(np.exp(ratio, out=ratio), share, out=ratio)


def convolution_shares(a: Array, b: Array, product: Array, share: Array) -> tuple[Array, Array]:
    """The shares of both arguments of ``log_convolve``."""
    if len(a) < len(b):
        return convolution_shares(b, a, product, share)[::-1]
    of_a, of_b = np.zeros(a.shape), np.empty(b.shape)
    for power, coefficient in enumerate(b):
        window = slice(power, power + len(a))
        part = part_of(share[window], a + coefficient, product[window])
        of_a += part
        of_b[power] = part.sum(0)
    return of_a, of_b


class Branch(NamedTuple):
    """Entries that move from ``source`` to ``target``, times a weight per point whose share is added to ``share``."""

    source: Index
    target: Index
    log_weight: Array | None = None
    share: Array | None = None


class LogState:
    """An array of log sums with points on its first axis. If ``reversible``, each step leaves a way back."""

    def __init__(self, points: int, reversible: bool) -> None:
        self.logs, self._reversible, self._steps = np.zeros(points), reversible, list[Callable[[Array], Array]]()
        self._stored = 0

    def _step(self, logs: Array, back: Callable[[Array], Array], extra: int = 0) -> None:
        self.logs = logs
        if self._reversible:
            self._steps.append(back)
            self._stored += logs.size + extra
            limits.require(self._stored, limits.DENSE_CELLS, "The memory for this density's scores", "fit by pairs")

    def reshape(self, *shape: int) -> None:
        before = self.logs.shape
        self._step(self.logs.reshape(before[0], *shape), lambda share: share.reshape(before))

    def keep(self, index: Index) -> None:
        before = self.logs.shape

        def back(share: Array) -> Array:
            whole = np.zeros(before)
            whole[index] = share
            return whole

        self._step(self.logs[index], back)

    def branch(self, shape: Sequence[int], branches: Sequence[Branch]) -> None:
        """Replace the state by the sum of the branches, in an array of this shape."""
        before, after = self.logs, np.full(shape, -np.inf)

        def moved(branch: Branch) -> Array:
            part = before[branch.source]
            return part if branch.log_weight is None else part + branch.log_weight.reshape(-1, *[1] * (part.ndim - 1))

        def back(share: Array) -> Array:
            earlier = np.zeros(before.shape)
            for branch in branches:
                part = part_of(share[branch.target], moved(branch), after[branch.target])
                earlier[branch.source] += part
                if branch.share is not None:
                    branch.share[:] += part.reshape(len(part), -1).sum(1)
            return earlier

        for number, branch in enumerate(branches):
            after[branch.target] = log_add(after[branch.target], moved(branch)) if number else moved(branch)
        self._step(after, back)

    def multiply(self, axis: int, matrix: Array, record: Callable[[Array], None]) -> None:
        """Apply a matrix (points, from, to) along one axis. On the way back ``record`` gets its entries' shares."""
        moved = np.moveaxis(self.logs, axis, -1)
        rows = moved.reshape(len(moved), -1, moved.shape[-1])
        product = log_matmul(rows, matrix)

        def back(share: Array) -> Array:
            share = np.moveaxis(share, axis, -1).reshape(product.shape)
            if rows.shape[1] == 1:
                record(entries := part_of(share, rows.swapaxes(1, 2) + matrix, product))
                return np.moveaxis(entries.sum(2).reshape(moved.shape), -1, axis)
            pull = np.where(share > 0, np.log(share) - product, -np.inf)
            record(np.exp(matrix + log_matmul(rows.swapaxes(1, 2), pull)))
            return np.moveaxis(np.exp(rows + log_matmul(pull, matrix.swapaxes(1, 2))).reshape(moved.shape), -1, axis)

        self._step(np.moveaxis(product.reshape(*moved.shape[:-1], -1), -1, axis), back, matrix.size)

    def total(self) -> Array:
        """The sums, once one is left for each point. This hands out the shares."""
        share = np.ones(self.logs.shape)
        while self._steps:
            share = self._steps.pop()(share)
        return self.logs.reshape(-1)
