"""Small array idioms."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from .._core.types import Array

CACHE_CELLS = 1 << 16  # entries of a block of work whose temporaries stay in the processor's cache
_SMALL_BUFFER = 1024  # entries; numpy's default is 8192
_WIDE_ROW = 512  # from this many columns on, a Python loop over rows replaces cumsum


@contextmanager
def unbuffered() -> Iterator[None]:
    """A context in which numpy's buffer is small.

    numpy copies broadcast rows that are shorter than its buffer, which triples the cost of simple operations.
    """
    with np.errstate():  # it restores the size, which is local to the thread
        np.setbufsize(_SMALL_BUFFER)
        yield


def row_blocks(rows: int, cells_per_row: float, cells: int = CACHE_CELLS) -> Iterator[slice]:
    """Consecutive slices that cover ``rows`` rows, each with at most ``cells`` cells but at least one row."""
    step = max(1, int(cells // max(cells_per_row, 1)))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def by_blocks(f: Callable[[slice], Array], rows: int, cells_per_row: float, cells: int = CACHE_CELLS) -> Array:
    """The results of ``f`` on slices of rows with at most ``cells`` cells each, joined along the first axis."""
    if rows * cells_per_row <= cells:
        return f(slice(0, rows))
    return np.concatenate([f(block) for block in row_blocks(rows, cells_per_row, cells)])


def take_by_row(a: Array, order: Array) -> Array:
    """The matrix with the entries a[i, order[i, j]]: ``np.take_along_axis`` on rows, at a third of the cost."""
    return a.ravel().take(order + np.arange(len(a))[:, None] * a.shape[1])


def unsort(a: Array, order: Array) -> Array:
    """The matrix with a[i, j] at [i, order[i, j]], which undoes `pick` when each row of ``order`` is a permutation."""
    result = np.empty(a.shape, a.dtype)
    result.ravel()[order + np.arange(len(a))[:, None] * a.shape[1]] = a
    return result


def sum_from(a: Array) -> Array:
    """Sums from each position to the end of the last axis."""
    return np.cumsum(a[..., ::-1], axis=-1)[..., ::-1]


def sum_after(a: Array) -> Array:
    """Sums of what follows each position on the last axis, without subtracting."""
    result = np.zeros(a.shape)
    result[..., :-1] = sum_from(a[..., 1:])
    return result


def accumulate_rows(a: Array) -> Array:
    """Running sums down the rows of a matrix, in place. numpy's cumsum does not vectorise across columns."""
    if a.shape[1] < _WIDE_ROW:
        return np.cumsum(a, axis=0, out=a)
    for before, row in zip(a, a[1:]):
        row += before
    return a


def previous(a: Array) -> Array:
    """Each entry's predecessor on the last axis, with 0 for the first entry."""
    result = np.zeros(a.shape)
    result[..., 1:] = a[..., :-1]
    return result


def search_rows(table: Array, rows: Array, values: Array, width: int) -> Array:
    """For each k, how many entries of the sorted ``table[rows[k], :width]`` are at most ``values[k]``.

    All the binary searches run at once. The table must be contiguous, in C or Fortran order.
    """
    row_step, column_step = (stride // table.itemsize for stride in table.strides)
    flat = table.ravel(order="K")
    row_start = rows * row_step
    window_start = row_start.copy()
    while width > 1:
        half = width // 2
        # The window moves past its first half wherever the last entry of that half is at most the value.
        shifted = flat[(half - 1) * column_step :]
        window_start += (shifted.take(window_start, mode="clip") <= values) * (half * column_step)
        width -= half
    return (window_start - row_start) // column_step + (flat.take(window_start) <= values)


def subset_masks(size: int) -> Array:
    """All subsets of ``size`` members, as a boolean matrix (2^size, size) whose entry [s, i] is bit i of s."""
    return (np.arange(1 << size)[:, None] >> np.arange(size) & 1).astype(bool)


def distinct_rows(a: Array) -> tuple[Array, Array]:
    """The index of the first occurrence of each distinct row, and for each row the number of its distinct row.

    So ``a[first][kind]`` equals ``a``. Rows are compared by their bytes, which is faster than ``np.unique(axis=0)``.
    """
    packed = np.ascontiguousarray(a).view(np.dtype((np.void, a.itemsize * a.shape[1]))).ravel()
    _, first, kind = np.unique(packed, return_index=True, return_inverse=True)
    return first, kind


def row_sums(a: Array, weights: Array) -> Array:
    """The weighted sum of each row; the weights may differ by row."""
    return a @ weights if weights.ndim == 1 else np.einsum("ij,ij->i", a, weights)


def in_order(weights: Array, order: Array) -> Array:
    """The matrix of the weights, arranged by each row of ``order``. They are one vector, or a row for each row."""
    return weights[order] if weights.ndim == 1 else take_by_row(weights, order)
