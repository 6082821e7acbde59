"""Find which coordinates keep a point from being a strict maximum, and what each of them does.

The loosest coordinate is followed both ways, and then frozen. That is repeated until the rest
are a strict maximum.
"""

import numpy as np

from jaxlik.verdict.ground import Ground, Points, Spectrum
from jaxlik.verdict.trail import End, Trail

_FIRMNESS_PROBE = 0.3
"""In standard errors. Over this far, a firm coordinate keeps its curvature."""
_SAME_CURVATURE = np.log(4)
_DRAGGED = 0.1
"""A coordinate that moves by this many standard errors takes part, and is not merely settling."""
_MOST_FIRM = 2
"""After following this many coordinates in vain, no more are tried."""
_FAR_ENOUGH = 3
"""A blocked trail that is still rising shows nothing unless it went this many sizes."""
_STILL_RISING = 0.01
"""A rise over the last stride that shows no sign of a limit."""


class Survey:
    """What was seen around some rows of the ground. Labels are signed as in `Ground.blame`.

    Args:
        tops: Where a short climb from each end gets to.
        travelled: Which runs have come so far themselves that a trail need not go further.
    """

    def __init__(
        self, ground: Ground, rows: np.ndarray, tops: Points, travelled: np.ndarray
    ) -> None:
        self.ground, self.rows = ground, rows
        count = len(rows)
        self.highest = ground.ends[rows]
        self.onward = ground.ends.x[rows]
        """The nearest point that is practically as high."""
        self.promised = ground.gain[rows]
        """The gain that derivatives promise, at the end itself or on a crest beside it."""
        self.summit = np.zeros(count, bool)
        """Whether there is higher ground that does not just go on rising."""
        self.unbounded = np.zeros(count, bool)
        self.leaving = np.zeros_like(ground.blame[rows])
        """The labels along which it never falls one way, and falls gradually the other."""
        self.level = np.zeros_like(self.leaving)
        """The labels along which it is level."""
        self.blunt = np.zeros_like(self.leaving)
        """The labels along which it falls both ways, but more slowly than a parabola."""
        self.uphill = np.zeros_like(self.leaving)
        self.loose = np.zeros((count, ground.frame.size), bool)
        """The coordinates that were followed, and seen to be level or to rise."""

        self._travelled = travelled
        self._frozen = np.zeros((count, ground.frame.size), bool)
        self._firm = np.zeros(count, int)
        which, strict = np.arange(count), ground.is_strict(tops)
        self._note_height(which[strict], tops[strict], np.ones(strict.sum(), bool), tops.x[strict])
        which = which[~strict]
        while len(which):
            axis = self._loosest(which)
            self._frozen[which, axis] = True
            frozen = self._frozen[which]
            base = ground.climb(rows[which], ground.ends.x[rows[which]], frozen)
            self._follow(which, base, axis)
            more = ~ground.is_strict(base, frozen) & ~frozen.all(1)
            more &= self._firm[which] < _MOST_FIRM
            which = which[more & ~self.summit[which] & ~self.unbounded[which]]

    @property
    def rise(self) -> np.ndarray:
        return self.highest.value - self.ground.ends.value[self.rows]

    def _loosest(self, which: np.ndarray) -> np.ndarray:
        """The coordinate whose curvature changes most, or else that leads the flattest direction."""
        ground, rows, frozen = self.ground, self.rows[which], self._frozen[which]
        ends, size = ground.ends[rows], ground.size[rows]
        steps = np.nan_to_num(_FIRMNESS_PROBE / ends.firmness, posinf=0.0)
        steps *= np.where(ends.gradient < 0, -1.0, 1.0)
        beside = ground.beside_on_each_axis(rows, steps * ~frozen)
        there = np.transpose([points.bend[:, index].copy() for index, points in enumerate(beside)])
        ratio = np.where(ends.bend > 0, there / ends.bend, np.nan)
        change = np.nan_to_num(abs(np.log(ratio)), nan=np.inf, posinf=np.inf)
        change[frozen] = -np.inf
        flattest = abs(Spectrum.of(ends, size, frozen).axes[:, :, 0]) / ends.scale(size)
        # Among those that change beyond measure, the least determined comes first.
        alone = np.where(change == np.inf, 1e3 + 1 / (1 + ends.firmness * size), change)
        together = np.where(frozen, -1.0, flattest)
        return np.where(change.max(1) > _SAME_CURVATURE, alone.argmax(1), together.argmax(1))

    def _note_height(
        self, which: np.ndarray, points: Points, summit: np.ndarray, onward: np.ndarray
    ) -> None:
        ground, rows = self.ground, self.rows[which]
        higher = points.height > self.highest.value[which] + ground.level[rows]
        self.highest[which[higher]], self.onward[which[higher]] = points[higher], onward[higher]
        self.summit[which] |= higher & summit
        move = points.x - ground.ends.x[rows]
        strides = abs(move) / ground.ends[rows].scale(ground.size[rows])
        leading = strides > _DRAGGED * strides.max(1, keepdims=True)
        self.uphill[which[higher]] = ground.labels(move * leading)[higher]

    def _running_off(self, move: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A move, without the plain numbers that only shrink towards 0 as others run off."""
        shrinking = (self.ground.frame.unit == 0) & (move * x < 0)
        return np.where(shrinking & (move * ~shrinking).any(1, keepdims=True), 0.0, move)

    def _follow(self, which: np.ndarray, base: Points, axis: np.ndarray) -> None:
        ground, count = self.ground, len(which)
        heading = np.eye(ground.frame.size)[axis]
        twice = np.tile(np.arange(count), 2)
        trail = Trail(
            ground,
            self.rows[which][twice],
            base[twice],
            np.concatenate([heading, -heading]),
            self._frozen[which][twice],
        )

        def sides(each: np.ndarray) -> np.ndarray:
            return each.reshape(2, count, *each.shape[1:])

        def taking_part(move: np.ndarray) -> np.ndarray:
            dragged = abs(move) * trail.base.firmness > _DRAGGED
            own = trail.heading * np.maximum(abs(move), trail.size * (trail.reach == 0)[:, None])
            return np.where(trail.heading != 0, own, move * dragged)

        end, own_size = sides(trail.end), (ground.size[self.rows[which]] * heading).sum(1)
        self.promised[which] = np.maximum(self.promised[which], trail.promised[:count])
        trusted = self._travelled | (self.promised < ground.steep[self.rows])
        far_enough = trusted[which] | (sides(trail.reach) > _FAR_ENOUGH * own_size)
        endless = (end == End.OPEN) | ((end == End.BLOCKED) & far_enough)
        leaves = endless & (end == End.GRADUAL)[::-1]
        rose = sides(trail.best.value > trail.base.value)
        level = (endless | (end == End.ABRUPT)).any(0) & ~(leaves | rose).any(0)
        blunt = (end == End.GRADUAL).all(0) & ~rose.any(0)

        self._note_height(which, base, np.zeros(count, bool), base.x)
        last_move = taking_part(trail.last_move * (trail.reach > 0)[:, None])
        heads = sides(ground.labels(self._running_off(last_move, trail.last.x)))
        for side, part in enumerate((slice(count), slice(count, None))):
            onward = np.where(leaves[side][:, None], trail.enough.x[part], trail.best.x[part])
            self._note_height(which, trail.best[part], rose[side] & ~leaves[side], onward)
            named = leaves[side][:, None] & (heads[side] != 0)
            self.leaving[which] = np.where(named, heads[side], self.leaving[which])
        self.unbounded[which] |= (leaves & (sides(trail.last_rise) > _STILL_RISING)).any(0)
        involved = sides(ground.labels(taking_part(trail.last.x - trail.base.x))).any(0)
        self.level[which] |= involved & level[:, None]
        self.loose[which, axis] = level | rose.any(0)
        self.blunt[which] |= involved & blunt[:, None]
        self._firm[which] += ~(leaves.any(0) | level | blunt)
