"""Maxima and other suprema as the nodes of a graph, and the tree of the levels at which they join."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Branch(NamedTuple):
    """A node, or two branches and the level at which they join."""

    level: float
    nodes: tuple[int, ...]
    parts: tuple["Branch", ...] = ()

    def walk(self) -> Iterator["Branch"]:
        """Itself and all that it holds, the smaller first."""
        for part in self.parts:
            yield from part.walk()
        yield self

    def without(self, hidden: set[int]) -> "Branch | None":
        """The same joins between the nodes that are left, if any are."""
        if not self.parts:
            return None if self.nodes[0] in hidden else self
        parts = tuple(kept for part in self.parts if (kept := part.without(hidden)))
        if len(parts) < 2:
            return parts[0] if parts else None
        return Branch(self.level, parts[0].nodes + parts[1].nodes, parts)


def trees(logliks: np.ndarray, pairs: np.ndarray, levels: np.ndarray) -> list[Branch]:
    """Single linkage: take the routes from the highest, and join the components at their ends.

    Route i joins the nodes `pairs[i]`, and never falls below `levels[i]`.
    """
    components = {node: Branch(float(loglik), (node,)) for node, loglik in enumerate(logliks)}
    for route in np.argsort(-levels, kind="stable"):
        first, second = sorted(
            (components[node] for node in pairs[route]), key=lambda b: b.nodes[0]
        )
        if first is not second:
            joined = Branch(float(levels[route]), first.nodes + second.nodes, (first, second))
            components |= dict.fromkeys(joined.nodes, joined)
    return list({id(each): each for each in components.values()}.values())


def joining_level(forest: list[Branch], first: int, second: int) -> float:
    """The lowest point of the best route between two nodes; minus infinity if there is none."""
    branches = (branch for tree in forest for branch in tree.walk())
    return next((b.level for b in branches if first in b.nodes and second in b.nodes), -np.inf)
