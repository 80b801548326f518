"""Draws in numbered chunks, so that one seed gives the same numbers whatever the workers."""

from functools import partial

import numpy as np

from .._core import limits, randomness
from .._core.parallel import is_executor, run_tasks, thread_count
from .._core.types import Array, Workers
from .._numerics.logspace import quiet
from .base import Scaling
from .transformed_law import TransformedLaw

_MOST_TASKS = 256


def chunk_ranges(n: int, rows: int) -> list[range]:
    """Chunk numbers, grouped into tasks."""
    chunks = -(-n // rows)
    per_task = max(1, -(-chunks // _MOST_TASKS))
    return [range(first, min(first + per_task, chunks)) for first in range(0, chunks, per_task)]


@quiet
def _fill(joint: TransformedLaw, entropy: int, n: int, chunks: range, out: Array | None = None) -> Array:
    law, transform = joint
    rows = law.chunk_rows
    first, last = chunks.start * rows, min(chunks.stop * rows, n)
    part = np.empty((last - first, law.dim)) if out is None else out[first:last]
    for number, chunk in enumerate(chunks):
        target = part[number * rows : (number + 1) * rows]
        z = law.sample(randomness.stream(entropy, chunk), len(target))
        if isinstance(transform, Scaling) and law.dim <= 16 and z.flags.c_contiguous:
            for i, scale in enumerate(transform.scale):  # numpy transposes short rows slowly
                np.multiply(z[i], scale, out=target[:, i])
        elif isinstance(transform, Scaling) and not transform.is_identity:
            target[:] = z.T
            target *= transform.scale
        else:
            target[:] = transform.backward(z.T)
    return part


def draw(joint: TransformedLaw, n: int, entropy: int, workers: Workers = 1) -> Array:
    """An array of shape (n, dim)."""
    limits.require(float(n) * joint.law.dim, limits.DRAW_CELLS, "size times the dimension", "draw in batches")
    out, tasks = np.empty((n, joint.law.dim)), chunk_ranges(n, joint.law.chunk_rows)
    if is_executor(workers):
        for chunks, part in zip(tasks, run_tasks(partial(_fill, joint, entropy, n), tasks, workers)):
            out[chunks.start * joint.law.chunk_rows :][: len(part)] = part
    elif thread_count(workers) == 1 and tasks:
        _fill(joint, entropy, n, range(tasks[-1].stop), out)
    else:
        list(run_tasks(partial(_fill, joint, entropy, n, out=out), tasks, workers))
    return out
