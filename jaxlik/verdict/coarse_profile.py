"""Follow the profile log-likelihood of one coordinate outwards, coarsely, to see how it ends.

The coordinate moves in growing steps, and after each the others climb. A fall or a rise is believed
only if the others have converged, and if it is well above the rounding error at that very point.
"""

import enum
from typing import NamedTuple

import numpy as np

from jaxlik.verdict import noise
from jaxlik.verdict.diagnosis import Points, logarithmic
from jaxlik.verdict.profile_points import Directions, Shape
from jaxlik.verdict.strict import resolution_of

_FIRST_SHARE, _FIRST_ERRORS = 0.25, 0.3
"""The first step, as a share of the coordinate's size and of its standard error at most."""
_TANGENT_SHARE = 1e-3
"""Before the first step, a move this much shorter along the tangent stands in for the last."""
_GROWTH = 7
"""A step is this many times the distance so far, until one fails."""
_FARTHEST_LOG, _FARTHEST = 50.0, 1e6
"""What counts as infinity: in a logarithm, and as a multiple of any other coordinate's size."""
_WIDE_SPAN = 3
"""As a multiple of a coordinate's size, or of its value."""
_MOST_STEPS, _MOST_FAILURES, _FEW_FAILURES = 80, 12, 2
_DEEPEST = 60
"""A fall of more than this many times a clear change has overshot the place where it began."""
_BELIEVED = 10
"""How many times a change must exceed the noise, and what the other coordinates still lack."""
_VISIBLE = 1e-13
"""A slope that changes the value by less than this over its e-folding length does not guide steps."""
_MOST_E_FOLDS, _LEVELLING_E_FOLDS = 6, 2
"""By how many factors of e a slope may grow within one step, and by how many it may shrink."""
_LEEWAY = 1.25
"""The factor by which a slope's growth may differ from exponential growth, and count as that."""
_SHORT_OF_POLE = 0.8
"""The share of the way to a power law's pole that one step may go."""
_LOOK_BACK = 2.5
"""In units of fall over slope. A parabola's fall begins 2 of these back, and a line's 1."""
_NO_SLOPE, _REVERSED = 0.003, -0.1
"""Of the slope at the fall, the shares that are left there if it began abruptly, or at a peak."""


class Tail(enum.IntEnum):
    """What a profile does in one direction."""

    UNKNOWN = enum.auto()
    """It is still being followed."""
    NEVER_FALLS = enum.auto()
    BLOCKED = enum.auto()
    """It has not fallen as far as it can be computed."""
    QUADRATIC = enum.auto()
    """It falls as a parabola does."""
    GRADUAL = enum.auto()
    """Its fall has no beginning, as on leaving an asymptote."""
    ABRUPT = enum.auto()
    """It is level, and then begins to fall."""


class CoarseProfiles(NamedTuple):
    """One entry for each direction. While the profiles are followed, the arrays change in place."""

    tail: np.ndarray
    last: Points
    """The farthest point before any fall."""
    best: Points
    nearly_best: Points
    """The first point that is practically as high as the best."""
    distance: np.ndarray
    """From the start to the last point."""
    last_move: np.ndarray
    last_rise: np.ndarray
    promised: np.ndarray
    """The gain that the profile's own derivatives promise at the start."""


def coarse_profiles(directions: Directions, start: Points) -> CoarseProfiles:
    """Follow them side by side. The second half must go the opposite ways to the first."""
    every = np.arange(len(start))
    shape = directions.shape(every, start)
    size = directions.own(directions.diagnosis.size[directions.rows])
    step = np.fmin(_FIRST_SHARE * size, _FIRST_ERRORS / np.sqrt(abs(shape.curvature)))
    newton_step = abs(shape.slope / shape.curvature)
    found = CoarseProfiles(
        tail=np.full(len(start), Tail.UNKNOWN),
        last=start.copy(),
        best=start.copy(),
        nearly_best=start.copy(),
        distance=np.zeros(len(start)),
        last_move=np.nan_to_num(shape.tangent) * _TANGENT_SHARE * step[:, None],
        last_rise=np.zeros(len(start)),
        promised=np.nan_to_num(abs(shape.slope) * np.fmin(newton_step / 2, size)),
    )
    walk = _Walk(directions, found, step)
    walk.limit_step(every, shape, last_step=np.full(len(start), np.nan))
    for _ in range(_MOST_STEPS):
        if len(going := walk.going()):
            walk.advance(going)
        elif (found.tail != Tail.UNKNOWN).all():
            break
    found.tail[found.tail == Tail.UNKNOWN] = Tail.BLOCKED
    return found


def _pick(shape: Shape, chosen: np.ndarray) -> Shape:
    return Shape(*(each[chosen] for each in shape))


class _Walk:
    """The control of the steps. Each method takes some of the profiles, `which`, and updates `found`."""

    def __init__(self, directions: Directions, found: CoarseProfiles, step: np.ndarray) -> None:
        diagnosis, rows, count = directions.diagnosis, directions.rows, len(step)
        self.directions, self.found, self.step = directions, found, step
        self.no_change, self.clear_change = diagnosis.no_change[rows], diagnosis.clear_change[rows]
        self.began_level = np.maximum(diagnosis.gain[rows], found.promised) < self.clear_change
        self.farthest = np.where(
            directions.own(logarithmic(diagnosis.frame)) > 0,
            _FARTHEST_LOG + directions.own(abs(found.last.x)),
            _FARTHEST * np.maximum(directions.own(diagnosis.size[rows]), 1.0),
        )
        size = np.maximum(diagnosis.size[rows], abs(found.last.x))
        self.wide_span = _WIDE_SPAN * directions.own(size)
        self.too_far = np.full(count, np.inf)
        """The nearest distance at which it is known to have fallen too far."""
        self.failures, self.obstacles, self.overshoots = np.zeros((3, count), int)
        """All failed steps; those that did not overshoot; and overshoots since the last rise."""
        self.noise, self.noise_measured_at = diagnosis.noise[rows], found.last.x.copy()
        self.slope, self.e_fold = np.zeros(count), np.full(count, np.inf)
        """At the last point, the distance over which a steepening fall grows by a factor of e."""

    def going(self) -> np.ndarray:
        """Those to advance. One that began level waits at an obstacle to see how its opposite ends."""
        tail, half = self.found.tail, len(self.step) // 2
        patience = np.where(self.found.distance > 0, 1, 2) * _FEW_FAILURES
        waiting = (tail == Tail.UNKNOWN) & self.began_level & np.isinf(self.e_fold)
        waiting &= self.obstacles >= patience
        opposite = np.roll(tail, half)
        tail[waiting & (opposite == Tail.GRADUAL)] = Tail.BLOCKED
        # If both have stayed level far beyond the start and the origin, neither need close in on it.
        settled = waiting & (self.found.distance > self.wide_span)
        tail[settled & np.roll(settled, half)] = Tail.BLOCKED
        paused = waiting & (opposite == Tail.UNKNOWN) & ~np.roll(waiting, half)
        return np.flatnonzero((tail == Tail.UNKNOWN) & ~paused)

    def advance(self, which: np.ndarray) -> None:
        """Try one step. It is accepted, or finds where the profile falls, or must be shortened."""
        found = self.found
        step = np.minimum(self.step[which], (self.too_far - found.distance)[which] / 2)
        points = self._points_ahead(which, step)
        shape = self.directions.shape(which, points)
        change = points.loglik - found.best.value[which]
        rose, fell = change > self.no_change[which], change < -self.clear_change[which]
        unconverged = (_BELIEVED * shape.shortfall > -change) | (shape.slope > 0)
        usable = points.finite & ~(fell & unconverged)
        doubted = np.flatnonzero(usable & (rose | fell))
        usable[doubted] = self._exceeds_noise(which[doubted], points[doubted], change[doubted])

        span = change / shape.slope  # How far back the fall began, if it is a straight one.
        measurable = (span > 0) & (span < 2 * (found.distance[which] + step))
        arrived = usable & fell & measurable & (-change < _DEEPEST * self.clear_change[which])
        passed = usable & ~fell
        if passed.any():
            self._accept(which[passed], points[passed], step[passed], rose[passed])
            self._detect_asymptote(which[passed], _pick(shape, passed), step[passed])
            self.limit_step(which[passed], _pick(shape, passed), step[passed])
        if arrived.any():
            self._classify_fall(which[arrived], shape.slope[arrived], step[arrived], span[arrived])
        failed = ~(passed | arrived)
        self._shorten(which[failed], step[failed], overshot=usable[failed])

    def _points_ahead(self, which: np.ndarray, step: np.ndarray) -> Points:
        last, last_move = self.found.last[which], self.found.last_move[which]
        return self.directions.next_points(which, last, last_move, step)

    def _exceeds_noise(self, which: np.ndarray, points: Points, change: np.ndarray) -> np.ndarray:
        """Noise changes slowly, so it is measured again only after a long way, or if it is close."""
        if not len(which):
            return np.zeros(0, bool)
        diagnosis = self.directions.diagnosis
        moved = abs(points.x - self.noise_measured_at[which])
        far = (moved > diagnosis.size[self.directions.rows[which]]).any(1)
        again = far | (abs(change) < _BELIEVED**2 * self.noise[which])
        size = self.directions.size_at(which, points)[again]
        self.noise[which[again]] = noise.measure(diagnosis.examiner, points[again], size).error
        self.noise_measured_at[which[again]] = points.x[again]
        # Where a peak is only a few roundings wide, no line is short enough to measure the noise on.
        of_peak = points.root_information * (points.curvature > 0)
        error = np.maximum(
            self.noise[which], resolution_of(points.x, diagnosis.frame.unit, of_peak)
        )
        return (abs(change) > _BELIEVED * error) | (error <= self.no_change[which])

    def _accept(
        self, which: np.ndarray, points: Points, step: np.ndarray, rose: np.ndarray
    ) -> None:
        found = self.found
        found.last_move[which] = points.x - found.last.x[which]
        found.last_rise[which] = points.value - found.last.value[which]
        found.last[which], found.best[which[rose]] = points, points[rose]
        gained = points.value > (found.nearly_best.value + self.clear_change / 4)[which]
        found.nearly_best[which[gained]] = points[gained]
        found.distance[which] += step
        found.tail[which[found.distance[which] >= self.farthest[which]]] = Tail.NEVER_FALLS
        self.too_far[which[rose]], self.overshoots[which[rose]] = np.inf, 0
        careful = self.failures[which] > 0
        self.step[which] = np.where(careful, 2 * step, _GROWTH * found.distance[which])
        # A bisection counts as a failure too, or a jump would be closed in on for ever.
        self._count_failure(which[np.isfinite(self.too_far[which])], overshot=np.False_)

    def _detect_asymptote(self, which: np.ndarray, shape: Shape, step: np.ndarray) -> None:
        """A slope that grows exponentially, just as its curvature predicted, is an asymptote's.

        Under a parabola the distance over which it grows by e would itself be growing.
        """
        found, before, now = self.found, self.e_fold[which], shape.slope / shape.curvature
        grown = np.log(shape.slope / self.slope[which])
        least, most = np.sort([step / before, step / now], axis=0)
        as_predicted = (grown > least / _LEEWAY) & (grown < most * _LEEWAY) & (least > 1 / 2)
        fall = (found.best.value - found.last.value)[which]
        exponential = as_predicted & (now < _LEEWAY * before) & (shape.slope < 0)
        exponential &= fall > _BELIEVED * self.no_change[which]
        which, fall = which[exponential], fall[exponential]
        found.tail[which[self._exceeds_noise(which, found.last[which], fall)]] = Tail.GRADUAL

    def limit_step(self, which: np.ndarray, shape: Shape, last_step: np.ndarray) -> None:
        """Where a fall is steepening, shorten the next step so as not to leap over it."""
        slope, concave, e_fold = shape.slope, shape.curvature < 0, shape.slope / shape.curvature
        steepening = (slope < 0) & concave & (-slope * e_fold > _VISIBLE)
        # Under a power law, the e-folding length shrinks in a straight line to the power's pole.
        shrinking = (self.e_fold[which] - e_fold) / last_step
        to_pole = np.minimum(_SHORT_OF_POLE / shrinking.clip(0), _MOST_E_FOLDS)
        e_folds = np.where(np.isfinite(shrinking), to_pole, 1.0)
        longest = np.where(steepening, np.maximum(e_folds, 1.0) * e_fold, np.inf)
        # Towards a level, stop near where it is reached: far beyond, the digits run out.
        levelling = (slope > 0) & concave & (-slope * e_fold > self.clear_change[which] / 4)
        longest = np.where(levelling, -_LEVELLING_E_FOLDS * e_fold, longest)
        self.step[which] = np.minimum(self.step[which], longest)
        self.e_fold[which], self.slope[which] = np.where(steepening, e_fold, np.inf), slope

    def _shorten(self, which: np.ndarray, step: np.ndarray, overshot: np.ndarray) -> None:
        # After one long step the others may only have been lost, so it takes a second to be sure.
        distance = self.found.distance[which]
        self.overshoots[which] += overshot
        sure = overshot & (self.overshoots[which] > 1)
        self.too_far[which] = np.where(sure, distance + step, np.inf)
        self.step[which] = step / np.where(distance == 0, 16, np.where(overshot, 2, 4))
        self._count_failure(which, overshot)

    def _count_failure(self, which: np.ndarray, overshot: np.ndarray | np.bool_) -> None:
        self.failures[which] += 1
        self.obstacles[which] += ~overshot
        bracketed = np.isfinite(self.too_far[which])
        over = self.failures[which] >= _MOST_FAILURES * (1 + bracketed)
        self.found.tail[which[over]] = np.where(bracketed[over], Tail.ABRUPT, Tail.BLOCKED)

    def _classify_fall(
        self, which: np.ndarray, slope: np.ndarray, step: np.ndarray, span: np.ndarray
    ) -> None:
        """Tell the kind of fall by the slope a little way before it."""
        found, before = self.found, self._points_ahead(which, step - _LOOK_BACK * span)
        share = self.directions.shape(which, before).slope / slope
        on_profile = before.loglik > found.best.value[which] + slope * span
        kinds = [on_profile & (abs(share) < _NO_SLOPE), on_profile & (share < _REVERSED)]
        found.tail[which] = np.select(kinds, [Tail.ABRUPT, Tail.QUADRATIC], Tail.GRADUAL)
        # A local maximum that the steps passed over may show here.
        change = before.loglik - found.best.value[which]
        after_start = found.distance[which] + step > _LOOK_BACK * span
        rose = np.flatnonzero(after_start & (change > self.no_change[which]))
        rose = rose[self._exceeds_noise(which[rose], before[rose], change[rose])]
        found.best[which[rose]] = found.nearly_best[which[rose]] = before[rose]
