"""Follow one branch in one direction, until something ends it."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlik import progress
from jaxlik.solvers.arclength import TINY_STEP, next_arclength
from jaxlik.solvers.curves import Curve, Located, Point, slopes_in_t

_FIRST_STEP = 0.01 * 2**-0.5
_LONGEST_IN_T = 0.05 * 2**-0.5
"""These two are irrational, so that no step lands on an event at a round number."""
_LONGEST_STEP = 0.5
"""Or a quarter of the distance from the origin, if that is more."""
_STRAIGHT = 0.95
"""The least cosine between successive tangents."""
_REACH = 0.25
"""The share of a step by which the corrector may move. Further off, it may find another branch."""
_EASY_CORRECTIONS = 3
_MOST_CHANGE, _PLANNED_CHANGE = 0.8, 0.65
"""The share by which a step may change an eigenvalue, and that which it aims at. So a branch nears a
singular Hessian slowly, and neither steps over two events nor jumps to a neighbouring branch."""
_CROSSING_SHARE, _LONGEST_CROSSING = 1 / 16, 2e-3
"""A step may change the eigenvalues freely if it is this share of the longest so far, and this short."""
_MOST_STEPS = 2000
_SHORTEST_STEP = TINY_STEP / 8
_AT_RANGE_END = 10 * TINY_STEP
"""So near to the first or the last value, an event cannot be told from the end of the range."""
_SETTLED_LIMIT = 2e-8
"""A limit of t is accepted once two successive estimates agree so nearly."""
_NEAR_LIMIT = 1e-2
_SHORTEST_DECAY = 0.05
"""Towards a limit, the slope of t takes at least this arclength to fall by a factor of e."""
_STEADY_DECAY = 0.1
"""That arclength shortens by less than this share of the way. Towards a fold it does by all of it."""
_CLEAR_DECAY = 1.5
"""The slope must have fallen by this factor over the steps that are extrapolated from."""
_UNRESOLVED, _NEARLY_UNRESOLVED = 1e-13, 1e-10
"""Shares of the largest eigenvalue. The sign of one below the first is lost to rounding."""
_NEARLY_SINGULAR = 1e-6
_NEAR_EVENT = 1 / 64
"""Within this share of a step from an event, the index and the direction may be lost to rounding."""


class Ending(enum.Enum):
    RANGE = enum.auto()
    """The first or the last of the values."""
    FOLD = enum.auto()
    CROSSING = enum.auto()
    """The index changes, and t goes on: another branch crosses here."""
    TIP = enum.auto()
    """t turns back, and the index stays: the side branch of a pitchfork meets the main one."""
    LIMIT = enum.auto()
    """A coordinate runs off while t tends to a limit, as the logarithm of an emptying weight does."""
    SINGULAR = enum.auto()
    """t is about to turn back where the Hessian is too flat to go on, as when groups merge."""
    WALL = enum.auto()
    """The log-likelihood is not finite beyond."""
    SPURIOUS = enum.auto()
    """Beyond, a group fits only a few observations."""
    LOST = enum.auto()


class End(NamedTuple):
    kind: Ending
    y: np.ndarray
    loglik: float
    onward: Point | None = None
    """A point of the next branch along the same curve."""
    decay: float = 0.0
    """At a limit, the arclength over which the remaining change falls by a factor of e."""


def follow(
    curve: Curve, start: Point, is_spurious: Callable[[np.ndarray], bool]
) -> tuple[list[Point], End]:
    """The points from `start` along its tangent, all of one index, and what ends them."""
    points, length, crossing = [start], _FIRST_STEP, TINY_STEP
    while len(points) < _MOST_STEPS:
        progress.pulse(1)
        last = points[-1]
        to_go = 1 - last.t if last.is_rising else last.t
        if to_go < TINY_STEP * abs(last.tangent[-1]):
            return points, End(Ending.RANGE, last.y, last.loglik)
        length = min(length, _longest(points, crossing))
        new = _step(curve, last, length, to_go)
        if new is not None and length > crossing and _change(last, new) > _MOST_CHANGE:
            new = None
        if new is not None and _is_unresolved(last, new):
            return points, _stuck(curve, points, to_go)
        if new is not None and _signature(new) != _signature(last):
            if (end := _bifurcation(curve, last, new)) is not None:
                return points, end
            new, crossing = None, length / 4  # It had jumped to another curve.
        if new is None and length < _SHORTEST_STEP:
            return points, _stuck(curve, points, to_go)
        easy, failed = np.array([bool(new and new.corrections <= _EASY_CORRECTIONS), new is None])
        length = float(next_arclength(np.array(length), easy, failed, np.inf))
        if new is None:
            continue
        if is_spurious(new.y):
            return points, End(Ending.SPURIOUS, last.y, last.loglik)
        points.append(new)
        crossing = min(max(crossing, _CROSSING_SHARE * last.distance(new)), _LONGEST_CROSSING)
        if (limit := _settled_limit(points)) is not None:
            return points, limit
    return points, End(Ending.LOST, points[-1].y, points[-1].loglik)


def _is_unresolved(last: Point, new: Point) -> bool:
    return _least_share(new) < _UNRESOLVED and _least_share(last) < _NEARLY_UNRESOLVED


def _signature(point: Point) -> tuple[int, bool]:
    return point.index, point.is_rising


def _least_share(point: Point) -> float:
    return float(abs(point.curvatures).min() / abs(point.curvatures).max())


def _change(a: Point, b: Point) -> float:
    sizes = np.maximum(abs(a.curvatures), abs(b.curvatures))
    return float((abs(a.curvatures - b.curvatures) / sizes).max())


def _longest(points: list[Point], crossing: float) -> float:
    last = points[-1]
    longest = max(_LONGEST_STEP, abs(last.y).max() / 4)
    longest = min(longest, _LONGEST_IN_T / abs(last.tangent[-1]))
    if len(points) == 1:
        return longest
    falls = abs(points[-2].curvatures) - abs(last.curvatures)
    to_zero = last.distance(points[-2]) * abs(last.curvatures[falls > 0]) / falls[falls > 0]
    return min(longest, max(_PLANNED_CHANGE * to_zero.min(initial=np.inf), crossing))


def _step(curve: Curve, last: Point, length: float, to_go: float) -> Point | None:
    """One predictor and its corrector. A step that would leave the range lands on its end."""
    is_corner = length < TINY_STEP
    reach = 100 * length if is_corner else _REACH * length
    if length * abs(last.tangent[-1]) < to_go:
        new = curve.corrected(last.y + length * last.tangent, last.tangent, reach)
    else:
        new = curve.at_same_t(last.y + to_go / abs(last.tangent[-1]) * last.tangent, reach)
        new = new if new is None or last.is_rising else new.reversed()
    if new is None or not -TINY_STEP < new.t < 1 + TINY_STEP:
        return None
    return new if is_corner or new.tangent @ last.tangent > _STRAIGHT else None


def _test_values(a: Point, b: Point) -> tuple[float, float]:
    """The eigenvalue that changes sign; or, if none does, the slope of t."""
    if a.index == b.index:
        return slopes_in_t(a, b)
    which = a.index if b.index > a.index else a.index - 1
    return a.curvatures[which], b.curvatures[which]


def _bifurcation(curve: Curve, last: Point, new: Point) -> End | None:
    """That between two points; `None` if no curve joins them."""
    found = curve.locate(last, new, lambda each: _signature(each) == _signature(last), _test_values)
    if not _AT_RANGE_END < found.y[-1] < 1 - _AT_RANGE_END:
        return End(Ending.RANGE, found.y, found.loglik)
    if not found.is_sharp:
        return None
    onward = _first_branch_beyond(found, _NEAR_EVENT * last.distance(new))
    if onward.index == last.index:
        kind = Ending.TIP
    else:
        kind = Ending.CROSSING if onward.is_rising == last.is_rising else Ending.FOLD
    return End(kind, found.y, found.loglik, onward)


def _first_branch_beyond(found: Located, clearance: float) -> Point:
    """The furthest of the visited points that no second event parts from this one."""
    clear = [each for each in found.beyond if np.linalg.norm(each.y - found.y) > clearance]
    onward, *further = clear or found.beyond[-1:]
    for point in further:
        if _signature(point) != _signature(onward):
            break
        onward = point
    return onward


def _limit(before: Point, last: Point) -> End | None:
    """Where t tends to, if its slope goes on falling exponentially in the arclength (Aitken)."""
    ratio = before.tangent[-1] / last.tangent[-1]
    if not ratio > 1:
        return None
    decay = last.distance(before) / np.log(ratio)
    remaining = last.tangent[-1] * decay
    if decay < _SHORTEST_DECAY or abs(remaining) > _NEAR_LIMIT:
        return None
    y = np.append(last.y[:-1], last.t + remaining)
    return End(Ending.LIMIT, y, last.loglik + last.equations.slope * remaining, decay=decay)


def _settled_limit(points: list[Point], agreement: float = _SETTLED_LIMIT) -> End | None:
    """The limit, if the last three estimates show one."""
    limits = [_limit(a, b) for a, b in zip(points[-4:], points[-3:], strict=False)]
    found = [each for each in limits if each is not None]
    if len(found) < 3 or points[-4].tangent[-1] / points[-1].tangent[-1] < _CLEAR_DECAY:
        return None
    if found[0].decay - found[-1].decay > _STEADY_DECAY * points[-1].distance(points[-3]):
        return None
    return found[-1] if np.ptp([each.y[-1] for each in found[1:]]) < agreement else None


def _turn(before: Point, last: Point) -> End | None:
    """Where t turns back, if its slope goes on falling linearly in the arclength."""
    to_go = last.distance(before) * last.tangent[-1] / (before.tangent[-1] - last.tangent[-1])
    remaining = last.tangent[-1] * to_go / 2
    if not (0 < to_go < _LONGEST_STEP and abs(remaining) < _NEAR_LIMIT):
        return None
    y = np.append((last.y + to_go * last.tangent)[:-1], last.t + remaining)
    return End(Ending.SINGULAR, y, last.loglik + last.equations.slope * remaining)


def _singular_turn(points: list[Point]) -> End | None:
    """That turn, if the Hessian is nearly singular and the last two estimates agree."""
    first, second = _turn(*points[-3:-1]), _turn(*points[-2:])
    if first is None or second is None or _least_share(points[-1]) > _NEARLY_SINGULAR:
        return None
    return second if abs(first.y[-1] - second.y[-1]) < 10 * _SETTLED_LIMIT else None


def _stuck(curve: Curve, points: list[Point], to_go: float) -> End:
    """Explain an end at which no step succeeds."""
    last = points[-1]
    if to_go < _AT_RANGE_END:
        return End(Ending.RANGE, last.y, last.loglik)
    if not curve.equations(last.y + 10 * TINY_STEP * last.tangent).is_finite:
        return End(Ending.WALL, last.y, last.loglik)
    for count in range(len(points), 3, -1):  # The last steps may be too noisy to extrapolate from.
        end = _settled_limit(points[:count], 100 * _SETTLED_LIMIT) or _singular_turn(points[:count])
        if end is not None:
            del points[count:]
            return end
    return End(Ending.LOST, last.y, last.loglik)
