"""Keeping arguments that go together, entry by entry, in step.

A pandas ``Series`` keeps its labels when it is sorted or filtered. Two of them are paired by those labels, so columns
of one frame stay together. Where labels and positions give two readings, the pair is refused. The *leader* is the
argument whose order the other one follows.
"""

from typing import TypeVar

import numpy as np
import pandas as pd

from .checks import Domain, vector
from .tables import brief, has_labels
from .types import Array, Names

T = TypeVar("T")


def holds_positions(index: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2, ... in some order."""
    return index.dtype.kind in "iu" and not has_labels(index.sort_values())


def two_readings(name: str, labels: pd.Index, leader: str) -> ValueError:
    """The error for an argument that could go with ``leader`` either by its labels or by position."""
    return ValueError(
        f"{name} has the labels {brief(labels.tolist())}, which do not say how it goes with {leader}; take both from "
        f"one frame, or pass {name}.to_numpy() to pair them in the order in which they stand."
    )


def paired(name: str, value: T, leader_name: str, leader: object) -> T | Array:
    """``value`` as an array in the order of the argument ``leader``, if both are ``Series`` of one length; else as is.

    The labels 0, 1, 2, ... may be all that ``reset_index`` left. So beside unrelated labels they go by position, and
    beside the same labels in another order they are refused.
    """
    if not (isinstance(value, pd.Series) and isinstance(leader, pd.Series)) or len(value) != len(leader):
        return value
    labels = value.index
    leader_labels = leader.index
    if labels.equals(leader_labels):
        return value.to_numpy()
    is_reordered = labels.is_unique and leader_labels.is_unique and set(labels) == set(leader_labels)
    both_labelled = has_labels(labels) and has_labels(leader_labels)
    if both_labelled and is_reordered:
        return value.to_numpy()[labels.get_indexer(leader_labels)]
    if both_labelled or is_reordered:
        raise two_readings(name, labels, leader_name)
    return value.to_numpy()


def along(name: str, value: object, domain: Domain, leader_name: str, leader: object, size: int) -> Array:
    """``value`` as a validated array, with one number for each of the ``size`` entries of ``leader``, in their order.

    Beside a leader without labels, a ``Series`` is refused if its labels are the leader's positions or its entries in
    another order.
    """
    entries = paired(name, value, leader_name, leader)
    if isinstance(entries, pd.Series) and len(entries) == size:
        labels = entries.index
        leader_entries = np.ravel(np.asarray(leader, dtype=object)).tolist()
        has_other_positions = holds_positions(labels) and has_labels(labels)
        has_other_entries = set(labels) == set(leader_entries) and labels.tolist() != leader_entries
        if has_other_positions or has_other_entries:
            raise two_readings(name, labels, leader_name)
    return vector(name, entries, domain, size, f"entry of {leader_name}")


def labelled_like(name: str, value: T, leader_name: str, leader: object, names: Names) -> T | pd.Series:
    """``value`` with the labels and the order of ``leader``, where both have an entry per component or per factor.

    It is left as it is where labels already place each entry: with ``names``, or if they are positions.
    """
    if names or not (isinstance(value, pd.Series) and isinstance(leader, pd.Series)) or len(value) != len(leader):
        return value
    if holds_positions(value.index) and holds_positions(leader.index):
        return value
    return pd.Series(paired(name, value, leader_name, leader), leader.index)


def by_component(name: str, value: T, names: Names, before: int = 0, after: int = 0) -> T | Array:
    """A labelled ``Series`` or dictionary as an array in the order of the components ``names``; anything else as is.

    ``before`` and ``after`` count the extra entries that stand before and after the components' entries. An extra
    entry is recognised by a label that is no component's.
    """
    if names is None or not isinstance(value, pd.Series | dict) or len(value) != before + len(names) + after:
        return value
    entries = pd.Series(value, dtype=object) if isinstance(value, dict) else value
    labels = [str(label) for label in entries.index]
    if tuple(labels[before : before + len(names)]) == names:
        return entries.to_numpy()
    components = set(names)
    if components.isdisjoint(labels):
        return value

    position_of = {label: k for k, label in enumerate(labels)}
    is_labelled = has_labels(entries.index)
    has_every_component = components <= position_of.keys()
    if not is_labelled and not has_every_component:
        return value
    has_repeats = len(position_of) < len(labels)
    if not is_labelled or has_repeats or not has_every_component:
        raise two_readings(name, entries.index, f"the components {brief(list(names))}")
    extras = [k for k, label in enumerate(labels) if label not in components]
    order = extras[:before] + [position_of[component] for component in names] + extras[before:]
    return entries.to_numpy()[order]
