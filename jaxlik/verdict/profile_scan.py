"""Find which coordinates keep a point from being a strict maximum, and what each of them does.

The least determined coordinate is profiled both ways, and then frozen. That is repeated until the
rest are a strict maximum.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxlik.verdict.coarse_profile import CoarseProfiles, Tail, coarse_profiles
from jaxlik.verdict.diagnosis import Diagnosis, Points, Spectrum
from jaxlik.verdict.profile_points import Directions

_CURVATURE_PROBE = 0.3
"""In standard errors. Over this far, a well determined coordinate keeps its curvature."""
_MOST_SUSPECTS = 12
"""Only this many coordinates are probed so: those with the least information for their size."""
_SAME_CURVATURE = np.log(4)
TAKES_PART = 0.1
"""A coordinate that moves by this many standard errors takes part, and is not merely settling."""
_MOST_IN_VAIN = 2
"""After this many profiles that show nothing, no more are tried."""
_FAR_ENOUGH = 3
"""A blocked profile that is still rising shows nothing unless it went this many sizes."""
_STILL_RISING = 0.01
"""A rise over the last step that shows no sign of a limit."""


@dataclasses.dataclass
class ProfileScan:
    """What the profiles round some ends showed. Labels are signed as in `Diagnosis.blame`."""

    rows: np.ndarray
    """Of the diagnosis. The other arrays have an entry for each."""
    end_value: np.ndarray
    highest_value: np.ndarray
    onward: np.ndarray
    """The nearest point that is practically as high as the highest."""
    promised: np.ndarray
    """The gain that derivatives promise, at the end itself or on a profile beside it."""
    higher_maximum: np.ndarray
    """Whether there is a higher point, from which it does not just go on rising."""
    unbounded: np.ndarray
    endless_rise: np.ndarray
    """Whether some profile rises, and does not fall again as far as it can be computed."""
    leaving: np.ndarray
    """The labels along which it never falls one way, and falls gradually the other."""
    level: np.ndarray
    """The labels along which it is level."""
    degenerate: np.ndarray
    """The labels along which it falls both ways, but more slowly than a parabola."""
    uphill: np.ndarray
    """The labels that lead the way to the highest point."""
    loose: np.ndarray
    """The coordinates that were profiled, and seen to be level or to rise."""

    @classmethod
    def blank(cls, diagnosis: Diagnosis, rows: np.ndarray) -> "ProfileScan":
        leaving, level, degenerate, uphill = np.zeros((4, *diagnosis.blame[rows].shape), np.int8)
        return cls(
            rows=rows,
            end_value=diagnosis.ends.value[rows],
            highest_value=diagnosis.ends.value[rows],
            onward=diagnosis.ends.x[rows],
            promised=diagnosis.gain[rows],
            higher_maximum=np.zeros(len(rows), bool),
            unbounded=np.zeros(len(rows), bool),
            endless_rise=np.zeros(len(rows), bool),
            leaving=leaving,
            level=level,
            degenerate=degenerate,
            uphill=uphill,
            loose=np.zeros((len(rows), diagnosis.frame.size), bool),
        )

    @property
    def rise(self) -> np.ndarray:
        return self.highest_value - self.end_value


def scan_profiles(
    diagnosis: Diagnosis, rows: np.ndarray, climbed: Points, *, travelled: np.ndarray
) -> ProfileScan:
    """Profile the coordinates of some undecided ends, one after another.

    Args:
        climbed: Where a short climb from each end gets to.
        travelled: Which runs have come so far themselves that a profile need not go further.
    """
    scan, strict = ProfileScan.blank(diagnosis, rows), diagnosis.is_strict(climbed)
    maxima = climbed[strict]
    _note_if_higher(diagnosis, scan, np.flatnonzero(strict), maxima, maxima.x, is_maximum=np.True_)

    all_frozen, in_vain = np.zeros(scan.loose.shape, bool), np.zeros(len(rows), int)
    which = np.flatnonzero(~strict)
    while len(which):
        axis = _least_determined(diagnosis, rows[which], all_frozen[which])
        all_frozen[which, axis] = True
        frozen = all_frozen[which]
        start = diagnosis.climb(rows[which], diagnosis.ends.x[rows[which]], frozen)
        pair = _both_ways(diagnosis, rows[which], start, axis, frozen)
        in_vain[which] += ~_read(scan, which, pair, travelled[which])
        more = (
            ~diagnosis.is_strict(start, frozen) & ~frozen.all(1) & (in_vain[which] < _MOST_IN_VAIN)
        )
        which = which[more & ~scan.higher_maximum[which] & ~scan.unbounded[which]]
    return scan


def _least_determined(diagnosis: Diagnosis, rows: np.ndarray, frozen: np.ndarray) -> np.ndarray:
    """The coordinate whose curvature changes most, or else that leads the flattest direction."""
    ends, size = diagnosis.ends[rows], diagnosis.size[rows]
    steps = np.nan_to_num(_CURVATURE_PROBE / ends.root_information, posinf=0.0)
    steps *= np.where(ends.gradient < 0, -1.0, 1.0)
    information = np.where(frozen, np.inf, ends.root_information * size)
    suspects = np.argsort(information, axis=1, kind="stable")[:, :_MOST_SUSPECTS]
    there, each = ends.curvature.copy(), np.arange(len(rows))
    beside = diagnosis.beside_on_axes(rows, steps * ~frozen, suspects)
    for axis, points in zip(suspects.T, beside, strict=True):
        there[each, axis] = points.curvature[each, axis]
    ratio = np.where(ends.curvature > 0, there / ends.curvature, np.nan)
    change = np.nan_to_num(abs(np.log(ratio)), nan=np.inf, posinf=np.inf)
    change[frozen] = -np.inf
    flattest = abs(Spectrum.of(ends, size, frozen).axes[:, :, 0]) / ends.scale(size)
    # Among those that change beyond measure, the one with the least information comes first.
    alone = np.where(change == np.inf, 1e3 + 1 / (1 + information), change)
    together = np.where(frozen, -1.0, flattest)
    return np.where(change.max(1) > _SAME_CURVATURE, alone.argmax(1), together.argmax(1))


class _Pair(NamedTuple):
    """One coordinate of each of some ends, profiled upwards and then downwards."""

    directions: Directions
    start: Points
    found: CoarseProfiles

    def labels_moved(self, move: np.ndarray, towards_limit: bool = False) -> np.ndarray:
        """Those that take part in a move along each profile, by side. The profiled one always does."""
        diagnosis, heading = self.directions.diagnosis, self.directions.heading
        at_least = diagnosis.size[self.directions.rows] * (self.found.distance == 0)[:, None]
        taking_part = abs(move) * self.start.root_information > TAKES_PART
        move = np.where(heading != 0, heading * np.maximum(abs(move), at_least), move * taking_part)
        if towards_limit:  # A plain number that only shrinks to 0, as others run off, is not named.
            shrinking = (diagnosis.frame.unit == 0) & (move * self.found.last.x < 0)
            move = np.where(shrinking & (move * ~shrinking).any(1, keepdims=True), 0.0, move)
        return _by_side(diagnosis.labels(move))


def _by_side(array: np.ndarray) -> np.ndarray:
    """With a first axis over the two ways."""
    return array.reshape(2, -1, *array.shape[1:])


def _both_ways(
    diagnosis: Diagnosis, rows: np.ndarray, start: Points, axis: np.ndarray, frozen: np.ndarray
) -> _Pair:
    heading = (np.arange(diagnosis.frame.size) == axis[:, None]).astype(float)
    twice = np.tile(np.arange(len(rows)), 2)
    directions = Directions(diagnosis, rows[twice], np.vstack([heading, -heading]), frozen[twice])
    return _Pair(directions, start[twice], coarse_profiles(directions, start[twice]))


def _read(scan: ProfileScan, which: np.ndarray, pair: _Pair, travelled: np.ndarray) -> np.ndarray:
    """Add what the profiles showed to the scan. Returns whether each showed anything."""
    (directions, start, found), count = pair, len(which)
    diagnosis, rows, tail = directions.diagnosis, scan.rows[which], _by_side(found.tail)
    scan.promised[which] = np.maximum(scan.promised[which], found.promised[:count])

    went_far = found.distance > _FAR_ENOUGH * directions.own(diagnosis.size[directions.rows])
    far_enough = (
        _by_side(went_far) | travelled | (scan.promised[which] < diagnosis.clear_change[rows])
    )
    endless = (tail == Tail.NEVER_FALLS) | ((tail == Tail.BLOCKED) & far_enough)
    leaves = endless & (tail == Tail.GRADUAL)[::-1]
    rose = _by_side(found.best.value > start.value)
    level = (endless | (tail == Tail.ABRUPT)).any(0) & ~(leaves | rose).any(0)
    degenerate = (tail == Tail.GRADUAL).all(0) & ~rose.any(0)

    _note_if_higher(diagnosis, scan, which, start[:count], start.x[:count], is_maximum=np.False_)
    last_move = found.last_move * (found.distance > 0)[:, None]
    limits = pair.labels_moved(last_move, towards_limit=True)
    for side, part in enumerate((slice(count), slice(count, None))):
        best, leaving = found.best[part], leaves[side][:, None]
        onward = np.where(leaving, found.nearly_best.x[part], best.x)
        _note_if_higher(diagnosis, scan, which, best, onward, is_maximum=rose[side] & ~leaves[side])
        named = leaving & (limits[side] != 0)
        scan.leaving[which] = np.where(named, limits[side], scan.leaving[which])

    involved = pair.labels_moved(found.last.x - start.x).any(0)
    scan.unbounded[which] |= (leaves & (_by_side(found.last_rise) > _STILL_RISING)).any(0)
    scan.endless_rise[which] |= (rose & endless).any(0)
    scan.level[which] |= involved & level[:, None]
    scan.degenerate[which] |= involved & degenerate[:, None]
    scan.loose[which, directions.heading[:count].argmax(1)] = level | rose.any(0)
    return leaves.any(0) | level | degenerate


def _note_if_higher(
    diagnosis: Diagnosis,
    scan: ProfileScan,
    which: np.ndarray,
    points: Points,
    onward: np.ndarray,
    *,
    is_maximum: np.ndarray | np.bool_,
) -> None:
    rows = scan.rows[which]
    higher = points.loglik > scan.highest_value[which] + diagnosis.no_change[rows]
    scan.highest_value[which[higher]] = points.value[higher]
    scan.onward[which[higher]] = onward[higher]
    scan.higher_maximum[which] |= higher & is_maximum
    move = points.x - diagnosis.ends.x[rows]
    lengths = abs(move) / diagnosis.ends[rows].scale(diagnosis.size[rows])
    leading = lengths > TAKES_PART * lengths.max(1, keepdims=True)
    scan.uphill[which[higher]] = diagnosis.labels(move * leading)[higher]
