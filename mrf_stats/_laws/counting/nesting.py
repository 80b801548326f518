"""Factors' member sets arranged as a tree: global, sectors, sub-sectors and so on."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..._core.types import Array

_DEEPEST = 300  # the recursions over the tree must fit Python's stack


@dataclass(eq=False)
class Node:
    """A set of components, whose children are disjoint subsets of it. Factors are known by their numbers."""

    members: Array
    parent: "Node | None" = None
    depth: int = 0
    factors: list[int] = field(default_factory=list)  # the factors with exactly these members
    crossing: list[int] = field(default_factory=list)  # factors within it that cut across a child, or lie too deep
    children: list["Node"] = field(default_factory=list)
    leaves: Array = field(default_factory=lambda: np.empty(0, np.intp))  # places in ``members`` of those in no child

    def walk(self) -> Iterator["Node"]:
        """This node and all its descendants, each before its children."""
        pending = [self]
        while pending:
            node = pending.pop()
            pending += node.children
            yield node


def _enclosing(node: Node, members: Array) -> Node:
    """The first node on the way from ``node`` up to the root that holds all these members."""
    while node.parent is not None and not np.isin(members, node.members).all():
        node = node.parent
    return node


def nest(dim: int, member_sets: list[Array]) -> Node:
    """The root of a tree over ``dim`` components, in which factor j has the members ``member_sets[j]``.

    The larger sets are placed first. One that does not nest among them is listed as ``crossing`` in a node around it.
    """
    nodes = [Node(np.arange(dim))]
    innermost = np.zeros(dim, np.intp)  # for each component, the number of the smallest node so far that holds it
    for j in sorted(range(len(member_sets)), key=lambda j: -len(member_sets[j])):
        members = member_sets[j]
        node = nodes[innermost[members[0]]]
        cuts_across = np.any(innermost[members] != innermost[members[0]])
        if cuts_across or node.depth >= _DEEPEST:
            _enclosing(node, members).crossing.append(j)
        elif len(members) == len(node.members):
            node.factors.append(j)
        else:
            child = Node(members, parent=node, depth=node.depth + 1, factors=[j])
            innermost[members] = len(nodes)
            nodes.append(child)
            node.children.append(child)
    for number, node in enumerate(nodes):
        node.leaves = np.flatnonzero(innermost[node.members] == number)
    return nodes[0]
