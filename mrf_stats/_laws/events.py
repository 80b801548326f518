"""From points to ordered events: which failures come first, and which of them are one event."""

from collections.abc import Callable

import numpy as np

from .._core.types import Array
from .._numerics.arrays import distinct_rows, take_by_row, unsort
from .._numerics.logspace import EPS
from ..factors._base import Events

TIE_TOLERANCE = 8 * EPS  # the relative gap up to which two computed times are one


def unordered_events(z: Array, observed: Array) -> Events:
    """The points as separate events in the order of the components, for a density that ignores their order."""
    return Events(z, observed, np.broadcast_to(np.arange(z.shape[1]), z.shape), np.ones(z.shape, np.intp))


def ordered_events(
    z: Array,
    observed: Array,
    may_tie: bool | Array,
    can_tie: Callable[[Array], Array],
    tolerance: float | Array,
    turns: Array | None,
) -> Events:
    """The points ``z`` as events in the order of time. ``observed`` marks the failures; the rest are censored.

    Equal failures are one event in the rows that ``may_tie``, if ``can_tie`` says that one factor can hit that group.
    ``turns``, which are integers from 0, order the components whose times are equal, and only failures of one turn can
    be one event. By default the failures come first, so a censored component outlives a failure at its own time.
    """
    dim = z.shape[1]
    z, moments, rows_with_equal_times = merge_close_times(z, tolerance)
    stages = _stages(moments, observed, turns)
    ranks = stages * dim + np.arange(dim)
    sizes = np.ones(z.shape, np.intp)
    rows = rows_with_equal_times[np.broadcast_to(may_tie, len(z))[rows_with_equal_times]]
    if len(rows):
        sizes[rows] = _event_sizes(stages[rows], can_tie)
        ranks[rows] = np.where(sizes[rows] > 1, stages[rows] * dim, ranks[rows])
    return Events(z, observed, ranks, sizes)


def _stages(moments: Array, observed: Array, turns: Array | None) -> Array:
    """Integers that order each row by time, then by ``turns``, and then failures (even) before survivors (odd).

    ``moments`` are the ranks of the times among the distinct ones of their row, and ``turns`` break their ties.
    """
    if turns is None:
        return moments * 2 + ~observed
    return moments * (2 * (turns.max() + 1)) + (2 * turns + ~observed)


def _event_sizes(stages: Array, can_tie: Callable[[Array], Array]) -> Array:
    """For each component, how many fail in one event with it, itself included; 1 if it is censored.

    Simultaneous failures share an even label in their row of ``stages``. They are one event if ``can_tie`` says of
    their mask that one factor can kill them together.
    """
    stages_per_row = 2 * (stages.max() // 2 + 1)
    labels = stages + stages_per_row * np.arange(len(stages))[:, None]
    counts = np.bincount(labels.ravel())
    shared_labels = 2 * np.flatnonzero(counts[::2] > 1)
    groups = labels[shared_labels // stages_per_row] == shared_labels[:, None]
    first, group_number = distinct_rows(np.packbits(groups, axis=1))
    is_one_event = np.zeros(len(counts), bool)
    is_one_event[shared_labels] = can_tie(groups[first])[group_number]
    return np.where(is_one_event[labels], counts[labels], 1)


def merge_close_times(z: Array, tolerance: float | Array) -> tuple[Array, Array, Array]:
    """Times within a relative ``tolerance`` of each other, made equal to the earliest of them.

    Returns those times, the number of each among the distinct times of its row, and the rows that have equal ones.
    """
    dim = z.shape[1]
    order = np.argsort(z, axis=1)
    times = take_by_row(z, order)
    is_apart = times[:, 1:] - times[:, :-1] > tolerance * times[:, 1:]
    moments = np.zeros(z.shape, np.intp)
    np.cumsum(is_apart, axis=1, out=moments[:, 1:])
    crowded = np.flatnonzero(moments[:, -1] < dim - 1)
    if len(crowded):
        earliest = np.maximum.accumulate(np.where(is_apart[crowded], np.arange(1, dim), 0), axis=1)
        z = z.copy()
        z[crowded] = unsort(take_by_row(times[crowded], np.insert(earliest, 0, 0, axis=1)), order[crowded])
    return z, unsort(moments, order), crowded


def all_tied(t: Array, dim: int) -> Events:
    """The events in which all ``dim`` components fail together, one for each time in ``t``."""
    shape = len(t), dim
    return Events(np.repeat(t[:, None], dim, 1), np.ones(shape, bool), np.zeros(shape, np.intp), np.full(shape, dim))
