"""Factors' member sets arranged as a tree: global, sectors, sub-sectors and so on."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..._core.types import Array

_DEEPEST = 300  # the recursions over the tree must fit Python's stack


@dataclass(eq=False)
class Node:
    members: Array
    parent: "Node | None" = None
    depth: int = 0
    factors: list[int] = field(default_factory=list)  # those with exactly these members
    crossing: list[int] = field(default_factory=list)  # those inside that cut across the children
    children: list["Node"] = field(default_factory=list)
    leaves: Array = field(default_factory=lambda: np.empty(0, np.intp))  # places of members in no child

    def walk(self) -> Iterator["Node"]:
        pending = [self]
        while pending:
            pending += (node := pending.pop()).children
            yield node


def nest(dim: int, member_sets: list[Array]) -> Node:
    nodes, owner = [Node(np.arange(dim))], np.zeros(dim, np.intp)
    for j in sorted(range(len(member_sets)), key=lambda j: -len(member_sets[j])):
        members = member_sets[j]
        node = nodes[owner[members[0]]]
        if np.any(owner[members] != owner[members[0]]) or node.depth >= _DEEPEST:
            while node.parent is not None and not np.isin(members, node.members).all():
                node = node.parent
            node.crossing.append(j)
        elif len(members) == len(node.members):
            node.factors.append(j)
        else:
            owner[members] = len(nodes)
            nodes.append(Node(members, node, node.depth + 1, [j]))
            node.children.append(nodes[-1])
    for number, node in enumerate(nodes):
        node.leaves = np.flatnonzero(owner[node.members] == number)
    return nodes[0]
