"""Draws in numbered chunks, so that one seed gives the same numbers whatever the workers."""

from functools import partial

import numpy as np

from .._core import limits, randomness
from .._core.parallel import is_executor, run_tasks, thread_count
from .._core.types import Array, Workers
from .._numerics.logspace import quiet
from .base import Scaling, Transform
from .transformed_law import TransformedLaw

_MOST_TASKS = 256  # bounds the overhead of handing tasks to workers
_SHORT_ROW = 16  # numpy transposes into rows up to this length slowly, so they are written a column at a time


def chunk_ranges(n: int, rows: int) -> list[range]:
    """For each task, the numbers of the chunks that it draws, where n draws are cut into chunks of ``rows``."""
    chunks = -(-n // rows)
    per_task = max(1, -(-chunks // _MOST_TASKS))
    return [range(first, min(first + per_task, chunks)) for first in range(0, chunks, per_task)]


def _write_values(transform: Transform, z: Array, target: Array) -> None:
    """Write the values of the standard times z, of shape (dim, rows), into ``target``, of shape (rows, dim)."""
    if isinstance(transform, Scaling) and len(z) <= _SHORT_ROW and z.flags.c_contiguous:
        for i, scale in enumerate(transform.scale):
            np.multiply(z[i], scale, out=target[:, i])
    elif isinstance(transform, Scaling) and not transform.is_identity:
        target[:] = z.T
        target *= transform.scale
    else:
        target[:] = transform.backward(z.T)


@quiet
def _draw_chunks(joint: TransformedLaw, entropy: int, n: int, chunks: range, out: Array | None = None) -> Array:
    """The rows, among n draws, that belong to these ``chunks``. Each chunk has a random stream of its own.

    If ``out`` is given, of shape (n, dim), they are written into their place in it.
    """
    law, transform = joint
    rows = law.chunk_rows
    start = chunks.start * rows
    stop = min(chunks.stop * rows, n)
    part = np.empty((stop - start, law.dim)) if out is None else out[start:stop]
    for position, chunk in enumerate(chunks):
        target = part[position * rows : (position + 1) * rows]
        z = law.sample(randomness.stream(entropy, chunk), len(target))
        _write_values(transform, z, target)
    return part


def draw(joint: TransformedLaw, n: int, entropy: int, workers: Workers = 1) -> Array:
    """n draws of the values x, of shape (n, dim), from the random streams that ``entropy`` seeds."""
    limits.require(float(n) * joint.law.dim, limits.DRAW_CELLS, "size times the dimension", "draw in batches")
    out = np.empty((n, joint.law.dim))
    tasks = chunk_ranges(n, joint.law.chunk_rows)
    if is_executor(workers):
        parts = run_tasks(partial(_draw_chunks, joint, entropy, n), tasks, workers)
        for chunks, part in zip(tasks, parts):
            start = chunks.start * joint.law.chunk_rows
            out[start : start + len(part)] = part
    elif thread_count(workers) == 1 and tasks:
        _draw_chunks(joint, entropy, n, range(tasks[-1].stop), out)
    else:
        list(run_tasks(partial(_draw_chunks, joint, entropy, n, out=out), tasks, workers))
    return out
