"""Where the highest maximum changes from one branch to another."""

from collections.abc import Iterator

import numpy as np

from jaxlik.search.ranking import SAME_LOGLIK
from jaxlik.solvers.curves import Point
from jaxlik.studies.sweeps.followed import Followed

_SAMPLES = 2001
_NEWTON_STEPS = 12
_LOCATED = 1e-11
_SAME_PLACE = 1e-8
_SAME_SLOPE = 1e-6
"""Relative. Branches that mirror each other are equally high throughout, and neither overtakes."""


def changes_of_leader(logliks: np.ndarray, margin: float) -> Iterator[tuple[int, int, int]]:
    """Each column at which the highest row changes; and the old and the new one.

    Args:
        logliks: A row for each branch, and minus infinity where it does not exist.
        margin: By how much it must be higher.
    """
    leader = int(logliks[:, 0].argmax())
    for column, levels in enumerate(logliks.T):
        best = int(levels.argmax())
        if levels[best] > levels[leader] + margin:
            if np.isfinite(logliks[leader, column - 1]):
                yield column, leader, best
            leader = best


def overtakings(branches: list[Followed]) -> Iterator[tuple[Point, int, int]]:
    """The point of the new highest branch at each, and the numbers of the old and the new."""
    t = np.unique(np.concatenate([np.linspace(0, 1, _SAMPLES), *(each.t for each in branches)]))
    nowhere = np.full(len(t), -np.inf)
    logliks = np.array([nowhere if each.index else each.rough_logliks(t) for each in branches])
    found: list[float] = []
    for column, old, new in changes_of_leader(logliks, 0.0):
        point = _crossing(branches[old], branches[new], (t[column - 1] + t[column]) / 2)
        if point is not None and not np.isclose(found, point.t, 0, _SAME_PLACE).any():
            found.append(point.t)
            yield point, old, new


def _crossing(old: Followed, new: Followed, t: float) -> Point | None:
    """By Newton's method. At a maximum, the log-likelihood's slope is its partial derivative in t."""
    for _ in range(_NEWTON_STEPS):
        first, second = old.at(t), new.at(t)
        if first is None or second is None:
            return None
        gap, gain = second.loglik - first.loglik, second.equations.slope - first.equations.slope
        if not gain > _SAME_SLOPE * (1 + abs(first.equations.slope)):
            return None
        move = -gap / gain
        if abs(move) < _LOCATED or abs(gap) <= 4 * np.spacing(abs(first.loglik)):
            return second
        t += move
    return second if abs(gap) < SAME_LOGLIK else None
