"""Follow the crest of the log-likelihood outwards along one coordinate, to see how it ends.

This is a rough profile. The coordinate moves in growing strides, and at each stop the others
climb, so that a crest is followed however it curves. A fall or a rise is believed only if the
others have finished climbing, and if it is well above the noise at that very stop.
"""

import enum

import numpy as np

from jaxlik.verdict import noise
from jaxlik.verdict.ground import Ground, Points, Spectrum, logarithmic
from jaxlik.verdict.strict import grain_of

_FIRST_SHARE, _FIRST_ERRORS = 0.25, 0.3
"""The first stride, as a share of the coordinate's size and of its standard error at most."""
_TANGENT_SHARE = 1e-3
"""Before the first stride, a move this much shorter along the tangent stands in for the last."""
_GROWTH = 7
_FARTHEST_LOG, _FARTHEST = 50.0, 1e6
"""How far is for ever: in a logarithm, and as a multiple of any other coordinate's size."""
_MOST_STOPS, _MOST_MISSES, _FEW_MISSES = 80, 12, 2
_AT_THE_TOP = 1e-9
"""Coordinates that could gain less than this need not climb."""
_DEEPEST = 60
"""A fall of more than this many times the steep one has overshot the place where it began."""
_BELIEVED = 10
"""How many times a change must exceed the noise, and what the other coordinates still lack."""
_VISIBLE = 1e-13
"""A slope that changes the value by less than this over its own length does not guide the stride."""
_MOST_FOLDS = 6
"""By how many factors of e a slope may grow within one stride."""
_LEEWAY = 1.25
_LEVELLING_FOLDS = 2
_SHORT_OF_POLE = 0.8
_FLATTEST = 1e-13
"""The least scaled curvature that can be divided by."""
_LOOK_BACK = 2.5
"""In units of fall over slope. A parabola's fall begins 2 of these back, and a line's 1."""
_NO_SLOPE, _REVERSED = 0.003, -0.1
"""Of the slope at the fall, the shares that are left there if it began abruptly, or at a peak."""


class End(enum.IntEnum):
    OPEN = 0
    """It never falls."""
    BLOCKED = 1
    """It has not fallen as far as it can be computed."""
    ROUNDED = 2
    """It falls as a parabola does."""
    GRADUAL = 3
    """Its fall fades in without a beginning, as on leaving an asymptote."""
    ABRUPT = 4
    """It is level, and then begins to fall."""


class Trail:
    """Trails that are followed side by side. The second half go the opposite ways to the first.

    Args:
        base: Where each sets out.
        heading: For each, plus or minus a unit vector.
        frozen: The coordinates that do not climb, the heading's among them.
    """

    def __init__(
        self,
        ground: Ground,
        rows: np.ndarray,
        base: Points,
        heading: np.ndarray,
        frozen: np.ndarray,
    ) -> None:
        self.ground, self.rows, self.heading, self.frozen = ground, rows, heading, frozen
        self.size = ground.size[rows]
        self.level = ground.level[rows]
        self.steep = ground.steep[rows]
        count = len(rows)
        self.base, self.last, self.best = base, base.copy(), base.copy()
        self.enough = base.copy()
        """The first stop that is practically as high as the best."""
        self.last_rise = np.zeros(count)
        self.reach = np.zeros(count)
        """How far the last stop is from the base."""
        self.end = np.full(count, -1)

        own_size, position = self._own(self.size), self._own(abs(base.x))
        self._farthest = np.where(
            self._own(logarithmic(ground.frame)) > 0,
            _FARTHEST_LOG + position,
            _FARTHEST * np.maximum(own_size, 1.0),
        )
        self._cliff = np.full(count, np.inf)
        """The nearest distance at which it is known to have fallen too far."""
        self._misses, self._overshoots = np.zeros((2, count), int)
        self._noise, self._measured = ground.noise[rows], base.x.copy()
        self._slope, self._fold = np.zeros(count), np.full(count, np.inf)
        """At the last stop, the distance over which the slope changes by a factor of e."""
        every = np.arange(count)
        slope, curvature, _, tangent = self._shape(every, base)
        self._stride = np.fmin(_FIRST_SHARE * own_size, _FIRST_ERRORS / np.sqrt(abs(curvature)))
        self.last_move = np.nan_to_num(tangent) * _TANGENT_SHARE * self._stride[:, None]
        self.promised = np.nan_to_num(abs(slope) * np.fmin(abs(slope / curvature) / 2, own_size))
        """The gain that the crest's own derivatives promise. Off the crest, they understate it."""
        lenient = np.maximum(ground.gain[rows], self.promised) < self.steep
        self._guide(every, slope, curvature, np.full(count, np.nan))
        for _ in range(_MOST_STOPS):
            if len(going := self._going(lenient)):
                self._advance(going)
            elif (self.end >= 0).all():
                break
        self.end[self.end < 0] = End.BLOCKED

    def _going(self, lenient: np.ndarray) -> np.ndarray:
        """A `lenient` trail, from a level base, waits at an obstacle to see how its opposite ends."""
        half = len(self.end) // 2
        tries = self._misses - self._overshoots
        waiting = (self.end < 0) & lenient & (tries >= np.where(self.reach > 0, 1, 2) * _FEW_MISSES)
        waiting &= np.isinf(self._fold)
        opposite = np.roll(self.end, half)
        self.end[waiting & (opposite == End.GRADUAL)] = End.BLOCKED
        paused = waiting & (opposite < 0) & ~np.roll(waiting, half)
        return np.flatnonzero((self.end < 0) & ~paused)

    def _own(self, each: np.ndarray) -> np.ndarray:
        """The entry of each trail's own coordinate."""
        return np.where(self.heading != 0, each, 0.0).sum(1)

    def _size_at(self, which: np.ndarray, points: Points) -> np.ndarray:
        return np.fmax(self.size[which], abs(points.x) * (self.ground.frame.unit == 0))

    def _shape(self, which: np.ndarray, points: Points) -> tuple[np.ndarray, ...]:
        """The crest's slope and curvature along the heading, what the others lack, and its tangent."""
        heading = self.heading[which]
        spectrum = Spectrum.of(points, self._size_at(which, points), self.frozen[which])
        column = np.einsum("nij,nj->ni", points.hessian, heading)
        cross = np.einsum("nij,ni->nj", spectrum.axes, column)
        response = cross / np.maximum(abs(spectrum.bends), _FLATTEST)
        tangent = heading + np.einsum("nij,nj->ni", spectrum.axes, response)
        slope = (points.gradient * heading).sum(1) + (response * spectrum.pull).sum(1)
        return slope, (column * heading).sum(1) + (response * cross).sum(1), spectrum.gain, tangent

    def _in_coordinates(self, which: np.ndarray, straight: np.ndarray) -> np.ndarray:
        """Carry the last move on, until the trail's own coordinate is where it is in `straight`."""
        x, move, heading = self.last.x[which], self.last_move[which], self.heading[which]
        share = ((straight - x) * heading).sum(1) / (move * heading).sum(1)
        return x + share[:, None] * move

    def _in_parameters(self, which: np.ndarray, straight: np.ndarray) -> np.ndarray:
        """The same, for a crest that is straight in the natural parameters."""
        frame, x, move = self.ground.frame, self.last.x[which], self.last_move[which]
        here = frame.to_flat(x)
        own_move = here - frame.to_flat(x - move * abs(self.heading[which]))
        share = ((frame.to_flat(straight) - here) * own_move).sum(1) / (own_move**2).sum(1)
        return frame.from_flat(here + share[:, None] * (here - frame.to_flat(x - move)))

    def _visit(self, which: np.ndarray, stride: np.ndarray) -> Points:
        """The crest one stride on from the last stop."""
        ground, rows, frozen = self.ground, self.rows[which], self.frozen[which]
        straight = self.last.x[which] + stride[:, None] * self.heading[which]
        points = ground.at(rows, straight)
        floor = (self.last.value - self.level)[which]
        for predict in (self._in_coordinates, self._in_parameters):
            ask = np.flatnonzero(points.height < floor)
            if len(ask) and not frozen.all():
                guess = np.where(frozen[ask], straight[ask], predict(which[ask], straight[ask]))
                led = ground.at(rows[ask], guess)
                better = led.height > points.height[ask]
                points[ask[better]] = led[better]

        lacking = np.flatnonzero(
            Spectrum.of(points, self._size_at(which, points), frozen).gain > _AT_THE_TOP
        )
        points[lacking] = ground.climb(rows[lacking], points.x[lacking], frozen[lacking])
        return points

    def _believed(self, which: np.ndarray, points: Points, change: np.ndarray) -> np.ndarray:
        """Noise changes slowly, so it is measured again only after a long way, or if it is close."""
        if not len(which):
            return np.zeros(0, bool)
        far = abs(points.x - self._measured[which]) > self.size[which]
        again = far.any(1) | (abs(change) < _BELIEVED**2 * self._noise[which])
        size = self._size_at(which, points)[again]
        self._noise[which[again]] = noise.measure(self.ground.probes, points[again], size).error
        self._measured[which[again]] = points.x[again]
        # Where a peak is only a few grains wide, no line is short enough to measure the noise on.
        grain = grain_of(points.x, self.ground.frame.unit, points.firmness * (points.bend > 0))
        error = np.maximum(self._noise[which], grain)
        return (abs(change) > _BELIEVED * error) | (error <= self.level[which])

    def _advance(self, which: np.ndarray) -> None:
        stride = np.minimum(self._stride[which], (self._cliff - self.reach)[which] / 2)
        points = self._visit(which, stride)
        slope, curvature, lacking, _ = self._shape(which, points)
        change = points.height - self.best.value[which]
        rose, fell = change > self.level[which], change < -self.steep[which]
        usable = points.finite & ~(fell & ((_BELIEVED * lacking > -change) | (slope > 0)))
        doubted = np.flatnonzero(usable & (rose | fell))
        usable[doubted] = self._believed(which[doubted], points[doubted], change[doubted])

        span = change / slope  # How far back the fall began, if it is a straight one.
        measurable = (span > 0) & (span < 2 * (self.reach[which] + stride))
        arrived = usable & fell & measurable & (-change < _DEEPEST * self.steep[which])
        passed = usable & ~fell
        if passed.any():
            self._move_on(which[passed], points[passed], stride[passed], rose[passed])
            self._spot_fading_in(which[passed], slope[passed], curvature[passed], stride[passed])
            self._guide(which[passed], slope[passed], curvature[passed], stride[passed])
        if arrived.any():
            self._judge_fall(which[arrived], slope[arrived], stride[arrived], span[arrived])
        missed = ~(passed | arrived)
        self._turn_back(which[missed], stride[missed], usable[missed])

    def _move_on(
        self, which: np.ndarray, points: Points, stride: np.ndarray, rose: np.ndarray
    ) -> None:
        self.last_move[which] = points.x - self.last.x[which]
        self.last_rise[which] = points.value - self.last.value[which]
        self.last[which], self.best[which[rose]] = points, points[rose]
        gained = points.value > (self.enough.value + self.steep / 4)[which]
        self.enough[which[gained]] = points[gained]
        self.reach[which] += stride
        self._cliff[which[rose]], self._overshoots[which[rose]] = np.inf, 0
        careful = self._misses[which] > 0
        self._stride[which] = np.where(careful, 2 * stride, _GROWTH * self.reach[which])
        self.end[which[self.reach[which] >= self._farthest[which]]] = End.OPEN
        # Halving the way to a cliff is a miss too, or a jump would be closed in on for ever.
        self._count_miss(which[np.isfinite(self._cliff[which])])

    def _spot_fading_in(
        self, which: np.ndarray, slope: np.ndarray, curvature: np.ndarray, stride: np.ndarray
    ) -> None:
        """A slope that grows geometrically, just as its curvature foretold, is an asymptote's.

        Under a parabola the distance over which it grows by e would itself be growing.
        """
        before, fold = self._fold[which], slope / curvature
        grown = np.log(slope / self._slope[which])
        least, most = np.sort([stride / before, stride / fold], axis=0)
        foretold = (grown > least / _LEEWAY) & (grown < most * _LEEWAY) & (least > 1 / 2)
        fall = (self.best.value - self.last.value)[which]
        found = foretold & (fold < _LEEWAY * before) & (slope < 0)
        found &= fall > _BELIEVED * self.level[which]
        which, fall = which[found], fall[found]
        self.end[which[self._believed(which, self.last[which], fall)]] = End.GRADUAL

    def _guide(
        self, which: np.ndarray, slope: np.ndarray, curvature: np.ndarray, stride: np.ndarray
    ) -> None:
        """Where a fall is gathering, shorten the stride so as not to leap over it."""
        fold = slope / curvature
        gathering = (slope < 0) & (curvature < 0) & (-slope * fold > _VISIBLE)
        # Under a power law, that distance shrinks in a straight line to the power's pole.
        shrinking = (self._fold[which] - fold) / stride
        folds = np.where(
            np.isfinite(shrinking), np.minimum(_SHORT_OF_POLE / shrinking.clip(0), _MOST_FOLDS), 1.0
        )
        longest = np.where(gathering, np.maximum(folds, 1.0) * fold, np.inf)
        # Towards a level, stop near where it is reached: far beyond, the digits run out.
        levelling = (slope > 0) & (curvature < 0) & (-slope * fold > self.steep[which] / 4)
        longest = np.where(levelling, -_LEVELLING_FOLDS * fold, longest)
        self._stride[which] = np.minimum(self._stride[which], longest)
        self._fold[which], self._slope[which] = np.where(gathering, fold, np.inf), slope

    def _turn_back(self, which: np.ndarray, stride: np.ndarray, overshot: np.ndarray) -> None:
        # One long stride may only have lost the crest, so it takes a second to show a cliff.
        self._overshoots[which] += overshot
        sure = overshot & (self._overshoots[which] > 1)
        self._cliff[which] = np.where(sure, self.reach[which] + stride, np.inf)
        shortening = np.where(self.reach[which] == 0, 16, np.where(overshot, 2, 4))
        self._stride[which] = stride / shortening
        self._count_miss(which)

    def _count_miss(self, which: np.ndarray) -> None:
        self._misses[which] += 1
        at_cliff = np.isfinite(self._cliff[which])
        over = self._misses[which] >= _MOST_MISSES * (1 + at_cliff)
        self.end[which[over]] = np.where(at_cliff[over], End.ABRUPT, End.BLOCKED)

    def _judge_fall(
        self, which: np.ndarray, slope: np.ndarray, stride: np.ndarray, span: np.ndarray
    ) -> None:
        """Tell the kind of fall by the slope a little way before it."""
        before = self._visit(which, stride - _LOOK_BACK * span)
        share = self._shape(which, before)[0] / slope
        on_crest = before.height > self.best.value[which] + slope * span
        kinds = [on_crest & (abs(share) < _NO_SLOPE), on_crest & (share < _REVERSED)]
        self.end[which] = np.select(kinds, [End.ABRUPT, End.ROUNDED], End.GRADUAL)
        # A hump that the strides passed over may show here.
        change = before.height - self.best.value[which]
        on_the_trail = self.reach[which] + stride > _LOOK_BACK * span
        rose = np.flatnonzero(on_the_trail & (change > self.level[which]))
        rose = rose[self._believed(which[rose], before[rose], change[rose])]
        self.best[which[rose]] = self.enough[which[rose]] = before[rose]
