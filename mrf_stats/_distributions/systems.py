"""The reading of a system's paths or cuts, and the choice of the law of its lifetime."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from .._core import limits
from .._core.checks import brief, positions
from .._core.errors import InfeasibleError, WrongTypeError
from .._core.types import Names
from .._hazards.base import UNDERFLOW_HAZARD
from .._laws.base import NEGLIGIBLE_HAZARD
from .._transforms.transformed_law import TransformedLaw
from .._univariate.base import UnivariateLaw
from .._univariate.order import order_statistic_law
from .._univariate.system import Structure, system_law
from .margins import MarginalLaws

Groups = tuple[tuple[int, ...], ...]


def read_groups(name: str, value: object, dim: int, names: Names) -> Groups:
    """The argument ``name``, which lists groups of components, as sorted positions without repeated groups."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise WrongTypeError(f"{name}={brief(value)} is not a list of groups; pass one like [[0, 1], [2]].")
    groups: set[tuple[int, ...]] = set()
    for number, group in enumerate(value):
        limits.require(number + 1, limits.SYSTEM_GROUPS, f"The number of {name}", "give the other of paths and cuts")
        if isinstance(group, str) or not isinstance(group, Iterable):
            raise WrongTypeError(f"{name}[{number}]={brief(group)} is not a group; put its components in a list.")
        members = positions(f"{name}[{number}]", list(group), dim, names)
        if not len(members):
            raise ValueError(f"{name}[{number}] is empty; list at least one component in each of the {name}.")
        groups.add(tuple(sorted(members.tolist())))
    if not groups:
        raise ValueError(f"{name} is empty; list at least one group of components.")
    return tuple(sorted(groups))


def lifetime_of_system(joint: TransformedLaw, groups: Groups, are_paths: bool) -> UnivariateLaw:
    """The lifetime of the system whose paths, or else cuts, are the ``groups`` of components of ``joint``."""
    used = np.unique(np.concatenate(groups))
    joint = joint.restrict(used)
    margins = MarginalLaws(joint)
    if len(used) == 1:
        return margins[0]
    if len(groups) == 1 or all(len(group) == 1 for group in groups):  # all in series, or all in parallel
        is_series = (len(groups) == 1) == are_paths
        return order_statistic_law(joint, 1 if is_series else len(used), margins.distinct())
    with suppress(InfeasibleError):  # then the far tail is refused when it is asked for
        joint = joint.covering_hazards(NEGLIGIBLE_HAZARD, UNDERFLOW_HAZARD)
    renumbered = tuple(frozenset(np.searchsorted(used, group).tolist()) for group in groups)
    return system_law(joint, Structure(renumbered, are_paths), margins.distinct())
