"""Tops joined by routes, and the tree of the levels at which they join."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class Branch(NamedTuple):
    """A top, or two branches and the level at which they join."""

    level: float
    tops: tuple[int, ...]
    parts: tuple["Branch", ...] = ()

    def walk(self) -> Iterator["Branch"]:
        """Itself and all that it holds, the smaller first."""
        for part in self.parts:
            yield from part.walk()
        yield self

    def without(self, hidden: set[int]) -> "Branch | None":
        """The same joins between the tops that are left, if any are."""
        if not self.parts:
            return None if self.tops[0] in hidden else self
        parts = tuple(kept for part in self.parts if (kept := part.without(hidden)))
        if len(parts) < 2:
            return parts[0] if parts else None
        return Branch(self.level, parts[0].tops + parts[1].tops, parts)


def trees(heights: np.ndarray, pairs: np.ndarray, levels: np.ndarray) -> list[Branch]:
    """Lower the water, and join two islands whenever a route between them comes dry.

    Route i joins the tops `pairs[i]`, and never falls below `levels[i]`.
    """
    islands = {top: Branch(float(height), (top,)) for top, height in enumerate(heights)}
    for route in np.argsort(-levels, kind="stable"):
        first, second = sorted((islands[top] for top in pairs[route]), key=lambda b: b.tops[0])
        if first is not second:
            joined = Branch(float(levels[route]), first.tops + second.tops, (first, second))
            islands |= dict.fromkeys(joined.tops, joined)
    return list({id(each): each for each in islands.values()}.values())


def joining_level(forest: list[Branch], first: int, second: int) -> float:
    """The lowest point of the best route between two tops; minus infinity if there is none."""
    branches = (branch for tree in forest for branch in tree.walk())
    return next((b.level for b in branches if first in b.tops and second in b.tops), -np.inf)
