"""Small array idioms."""

from collections.abc import Callable, Iterator

import numpy as np

from .._core.types import Array

CACHE_CELLS = 1 << 16


def row_blocks(rows: int, cells_per_row: float, cells: int = CACHE_CELLS) -> Iterator[slice]:
    """Slices of rows small enough for the temporaries to stay in cache."""
    step = max(1, int(cells // max(cells_per_row, 1)))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def by_blocks(f: Callable[[slice], Array], rows: int, cells_per_row: float, cells: int = CACHE_CELLS) -> Array:
    """``f`` of each block of rows, joined."""
    if rows * cells_per_row <= cells:
        return f(slice(0, rows))
    return np.concatenate([f(block) for block in row_blocks(rows, cells_per_row, cells)])


def pick(a: Array, order: Array) -> Array:
    """``np.take_along_axis`` on the rows of a matrix, at a third of the cost."""
    return a.ravel().take(order + np.arange(len(a))[:, None] * a.shape[1])


def unsort(a: Array, order: Array) -> Array:
    """Undo ``pick``."""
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


def previous(a: Array) -> Array:
    """Each entry's predecessor on the last axis, starting from 0."""
    result = np.zeros(a.shape)
    result[..., 1:] = a[..., :-1]
    return result


def search_rows(table: Array, rows: Array, values: Array, width: int) -> Array:
    """How many of the first ``width`` entries of each sorted ``table[row]`` are at most the value."""
    row_step, step = (stride // table.itemsize for stride in table.strides)
    flat, first = table.ravel(order="K"), rows * row_step
    place = first.copy()
    while width > 1:
        half = width // 2
        place += (flat[(half - 1) * step :].take(place, mode="clip") <= values) * (half * step)
        width -= half
    return (place - first) // step + (flat.take(place) <= values)


def subset_masks(size: int) -> Array:
    """Row s marks the members of the subset whose bits are s."""
    return (np.arange(1 << size)[:, None] >> np.arange(size) & 1).astype(bool)


def distinct_rows(a: Array) -> tuple[Array, Array]:
    """The first row of each kind and each row's kind: ``np.unique(axis=0)``, but by bytes and faster."""
    packed = np.ascontiguousarray(a).view(np.dtype((np.void, a.itemsize * a.shape[1]))).ravel()
    _, first, kind = np.unique(packed, return_index=True, return_inverse=True)
    return first, kind


def row_sums(a: Array, weights: Array) -> Array:
    """The weighted sum of each row; the weights may differ by row."""
    return a @ weights if weights.ndim == 1 else np.einsum("ij,ij->i", a, weights)


def in_order(weights: Array, order: Array) -> Array:
    """Weights in each row's order; they may differ by row."""
    return weights[order] if weights.ndim == 1 else pick(weights, order)
