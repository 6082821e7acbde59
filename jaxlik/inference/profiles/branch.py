"""Follow a profile from one of its points until it falls below a cut-off.

The walk is in sigmas: the root of twice the fall from the estimate, which is nearly linear. Only a
sound point counts as being below the cut-off. From any other, the walk tries a shorter step.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxlik.core.arrays import EPS
from jaxlik.core.status import FEWER_GROUPS, Cause
from jaxlik.inference.profiles.points import Point, ProfileSolver, Standing
from jaxlik.inference.profiles.quantities import value_at
from jaxlik.solvers.increments import MOST_NOISE
from jaxlik.verdict.diagnosis import NEGLIGIBLE, logarithmic
from jaxlik.verdict.digits import lose_digits

STRIDE = 0.8
"""The rise in sigmas that one step aims at, so as to stay on one branch."""
_BLIND_STEP = 0.01
"""The first step, as a share of the quantity's size, where it has no standard error."""
_LONGEST_LOG_STEP = 2.0
_FARTHEST_LOG, _FARTHEST = 60.0, 1e7
"""How far is for ever: in a logarithm, and in first steps."""
_TURNING = 1e-3
"""A fall in sigmas of more than this means that the profile has turned up again."""
_LEVEL = 1e-4
"""A change of log-likelihood over a whole step that counts as none."""
_STILL_LEVEL = 4 * MOST_NOISE
_PRECISION = 1e-9
"""To what share of a step an end is found."""
_SLACK = 0.2
"""A penalty's slack, as a share of the step. It is then much stiffer than the profile."""
_MOST_STEPS, _MOST_DOUBTS = 300, 8
_NEAR_ZERO = 1e-6
"""Down to this share of an estimate that ran off, the way back to zero is taken by halves."""
_HIGHER = NEGLIGIBLE / 3
"""A rise that neither an unfinished climb nor rounding explains."""

_CLEARLY = 10
"""How many times its rounding error such a rise must be."""

_LEVEL_AND_LOST = (
    "is level as far as it can be computed, to {reached:.6g}, and is taken to stay so beyond"
)
_LOST = (
    "could not be followed beyond {reached:.6g}, where the other parameters do not converge or "
    "the formula loses its digits, so that end is NaN"
)
_SWITCHED = (
    "follows its own group after the groups have changed places, so the end at {reached:.6g} may "
    "lie too far out"
)


class Limit(NamedTuple):
    value: float
    point: Point | None = None
    """Where the profile crosses the cut-off, if it does."""
    doubt: str = ""
    """Why the end is not certain, as words that follow "the profile"."""


class Branches:
    """The walks along one quantity's profile. It remembers every sound point."""

    def __init__(
        self, solver: ProfileSolver, stride: float = STRIDE, precision: float = _PRECISION
    ) -> None:
        self.solver, self.quantity, self.maximum = solver, solver.quantity, solver.estimate.loglik
        self.stride, self.precision = stride, precision
        self.points = [solver.origin]
        axis, centre = self.quantity.axis, solver.origin.position
        self.bounded = math.isfinite(axis.low) or math.isfinite(axis.high)
        size = 1.0 if self.bounded else abs(centre) or 1.0
        self.first_step = _BLIND_STEP * size
        if solver.error > 0:
            self.first_step = min(
                stride * solver.error, _LONGEST_LOG_STEP if self.bounded else math.inf
            )
        reach = self.first_step if solver.error > 0 else max(self.first_step, 1.0)
        self.farthest = (
            _FARTHEST_LOG + abs(centre) if self.bounded else _FARTHEST * reach + 10 * size
        )

    def sigmas(self, point: Point) -> float:
        return math.sqrt(max(2 * (self.maximum - point.fit.loglik), 0.0))

    def higher(self) -> float | None:
        """The highest log-likelihood met, if it is above the estimate's."""
        highest = max(point.fit.loglik for point in self.points)
        return highest if highest > self.maximum + _HIGHER else None

    def meets_fewer_groups(self, target: float) -> bool:
        """Whether a mixture has lost a group at some point above the cut-off."""
        return any(
            each.fit.cause in FEWER_GROUPS and self.sigmas(each) < target for each in self.points
        )

    def visit(
        self, aim: float, slack: float, near: Point, beside: Point | None, target: float
    ) -> Point:
        """A new point. One that would end the walk, or beat the estimate, is checked for noise."""
        point = self.solver.point(aim, slack, near, beside)
        if (rise := point.fit.loglik - self.maximum) > _HIGHER:
            point = self.solver.checked(point, min(rise / _CLEARLY, MOST_NOISE))
        elif self.sigmas(point) >= target:
            point = self.solver.checked(point, MOST_NOISE)
        if point.standing > Standing.NOISY:
            self.points.append(point)
        return point

    def _bound(self, way: int) -> float:
        return self.quantity.axis.high if way > 0 else self.quantity.axis.low

    def _value(self, point: Point) -> float:
        return float(value_at(self.quantity, point.position))

    def _known_end(self, start: Point, way: int) -> Limit | None:
        """The verdict has already followed a label to its limit, or to a wall."""
        index, fit = self.quantity.index, start.fit
        if index is None or fit.blame[index] != way:
            return None
        layout = self.solver.setup.layout
        own_limit = not (layout.joint[index] and layout.ends[index, int(way > 0)])
        if fit.cause == Cause.ASYMPTOTE and own_limit:
            return Limit(self._bound(way))
        alone = np.count_nonzero(fit.blame) == 1
        return Limit(float(fit.flat[index])) if fit.cause == Cause.WALL and alone else None

    def follow(self, start: Point, way: int, target: float, until: float | None = None) -> Limit:
        """Walk one way to where the sigmas reach `target`, or as far as the position `until`."""
        if known := self._known_end(start, way):
            return known
        inner, behind, step, doubts = start, None, self.first_step, 0
        last_fall, fading, level = 0.0, False, math.nan
        for _ in range(_MOST_STEPS):
            if until is not None and way * (inner.position - until) >= 0:
                return Limit(self._value(inner))
            step = self._shortened(inner, way, step)
            slack = _SLACK * step
            aim = inner.aim(slack) + way * step
            far = abs(inner.position - start.position) > self.farthest
            beyond = fading and (far or self._is_off_the_scale(inner, behind))
            if beyond or not self.quantity.axis.contains(value_at(self.quantity, aim)):
                return Limit(self._bound(way))
            outer = self.visit(aim, slack, inner, behind, target)
            if self._is_below(outer, target):
                inner, end = self._cross(inner, outer, slack, target)
                if end is not None:
                    return end
                outer = outer._replace(standing=Standing.UNFINISHED)
            if not self._is_above(outer, target):
                doubts += outer.standing != Standing.OUTSIDE
                step /= 4
                if doubts > _MOST_DOUBTS or step < _PRECISION * self.first_step:
                    return self._blocked(inner, way, level, outer.standing)
                continue
            moved = abs(outer.position - inner.position)
            fall = inner.fit.loglik - outer.fit.loglik
            flat, fading, last_fall = abs(fall) < _LEVEL, fall <= max(last_fall, 0.0), fall
            if fading and abs(fall) < MOST_NOISE and moved >= self.first_step:
                level = outer.fit.loglik
            if flat and moved < _PRECISION * max(self.first_step, step):
                if outer.standing == Standing.SOUND:  # A function has reached its limit.
                    return Limit(self._value(outer))
                return self._blocked(inner, way, level, Standing.UNFINISHED)
            step = moved * self._growth(self.sigmas(outer) - self.sigmas(inner), flat)
            inner, behind = outer, inner
        return self._blocked(inner, way, level, Standing.UNFINISHED)

    def _is_off_the_scale(self, point: Point, before: Point | None) -> bool:
        """A function is still moving, though a parameter has gone as far as for ever."""
        if self.quantity.index is not None or before is None:
            return False
        frame = self.solver.setup.frame()
        gone = abs(frame.from_flat(point.fit.flat) - self.solver.estimate.x)[logarithmic(frame)]
        return bool(
            (gone > _FARTHEST_LOG).any() and abs(point.position - before.position) > self.first_step
        )

    def _is_below(self, point: Point, target: float) -> bool:
        return point.standing == Standing.SOUND and self.sigmas(point) >= target

    def _is_above(self, point: Point, target: float) -> bool:
        return point.standing > Standing.NOISY and self.sigmas(point) < target

    def _growth(self, rise: float, flat: bool) -> float:
        if rise < -_TURNING:  # It is nearing another maximum, which must not be skipped.
            return 0.7
        return float(np.clip(self.stride / max(rise, EPS), 0.5, 4.0 if flat else 2.0))

    def _shortened(self, inner: Point, way: int, step: float) -> float:
        """Coming back from a bound or from infinity, growing steps would leap over all that matters."""
        origin, index = self.solver.origin, self.quantity.index
        if index is None or origin.fit.blame[index] != -way:
            return step
        remaining = -way * inner.position
        if self.bounded:
            return min(step, max(_LONGEST_LOG_STEP, remaining - _FARTHEST_LOG / 2))
        far_out = remaining > _NEAR_ZERO * abs(origin.position) and self.sigmas(inner) < self.stride
        return min(step, remaining / 2) if far_out else step

    def _cross(
        self, inner: Point, outer: Point, slack: float, target: float
    ) -> tuple[Point, Limit | None]:
        """Close in by secants, or by halves where those fail. The end is `None` if a point failed."""
        last, newest = inner, outer
        tolerance = self.precision * abs(outer.aim(slack) - inner.aim(slack))
        for _ in range(_MOST_STEPS):
            low, high = sorted((inner.aim(slack), outer.aim(slack)))
            miss = self.sigmas(newest) - target
            if abs(miss) < self.precision or high - low <= max(tolerance, 4 * EPS * abs(low)):
                break
            rise = self.sigmas(newest) - self.sigmas(last)
            aim = newest.aim(slack) - miss * (newest.aim(slack) - last.aim(slack)) / (rise or EPS)
            if not low < aim < high or (
                abs(miss) > abs(self.sigmas(last) - target) / 2 > 0 and last is not inner
            ):
                aim = (low + high) / 2
            point = self.solver.point(aim, slack, inner, outer)
            if self._is_below(point, target):
                outer = point
            elif self._is_above(point, target):
                inner = point
            else:
                return inner, None
            self.points.append(point)
            last, newest = newest, point
        if abs(miss) > NEGLIGIBLE:  # A jump is real only if it is still there from close by.
            newest = self.solver.point(outer.aim(slack), slack, inner)
            if not self._is_below(newest, target):
                return (newest if self._is_above(newest, target) else inner), None
        checked = self.solver.verified(newest, slack)
        if checked.standing == Standing.SOUND and checked.fit.loglik > newest.fit.loglik + _HIGHER:
            return checked, None
        if min(newest.standing, checked.standing) != Standing.SOUND:
            return inner, None
        reached = self._value(newest)
        return inner, Limit(
            reached, newest, "" if newest.in_order else _SWITCHED.format(reached=reached)
        )

    def _blocked(self, inner: Point, way: int, level: float, beyond: Standing) -> Limit:
        """The walk can go no further. That is an end only at a true edge of the support.

        Args:
            level: The log-likelihood at which the profile was last seen to level off, if it was.
            beyond: That of the last point that failed.
        """
        reached, origin = self._value(inner), self.solver.origin
        if beyond == Standing.OUTSIDE and inner.standing == Standing.SOUND:
            on_wall = Cause.WALL in (inner.fit.cause, origin.fit.cause)
            if on_wall or not lose_digits(
                self.solver.setup, np.zeros(1, int), inner.fit.flat[None]
            ):
                return Limit(reached)
        # Just short of noise, the last log-likelihood is itself no guide.
        allowed = math.inf if beyond == Standing.NOISY else _STILL_LEVEL
        if abs(inner.fit.loglik - level) < allowed:
            return Limit(self._bound(way), None, _LEVEL_AND_LOST.format(reached=reached))
        return Limit(math.nan, None, _LOST.format(reached=reached))
