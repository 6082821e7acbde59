"""Ends where the log-likelihood is not smooth: walls, kinks, poles, and formulas that break down."""

from typing import NamedTuple

import numpy as np

from jaxlik.core.linalg import uneven
from jaxlik.core.status import Cause, Status
from jaxlik.verdict.diagnosis import Diagnosis, Finding, Points, Spectrum
from jaxlik.verdict.digits import lose_digits
from jaxlik.verdict.smooth import RUNAWAY, far_moves, to_bounds

_SHORT_STEP, _LONG_STEP = 1e-11, 1e-7
"""The shares of a coordinate's size within which an edge is looked for."""
_JOINT_STEP = 10 * _LONG_STEP
"""A first look moves all coordinates, by at least this share of their size."""
_SUDDEN = 10
"""At a kink, the slope turns by this many times what the curvature explains."""
_SHARP_NOISES = 30
"""Over a coordinate's size, that turn is worth this many times a level change."""
_POLE_DISTANCES = np.array([1e-13, 1e-11, 1e-9])
"""Shares of the size. A pole rises as much over each of these factors of 100; a slope does not."""
_POLE_RISE, _POLE_SHARE = 0.02, 0.3
_NEWTON_STEPS_AHEAD = (4, 12, 36)
"""Beyond twice Newton's step a maximum falls away again, and an asymptote does not."""
_LEADING = 0.3
_SETTLED = 1e-5
"""A move of fewer standard errors than this is not worth making."""
_BOUNDARY_OFFSET = 2e-14
"""How far inside a wall, relatively, an estimate is reported, so that rounding cannot cross it."""


class Edges(NamedTuple):
    """For some rows of the diagnosis, the uphill step in each coordinate that meets an edge, or 0."""

    rows: np.ndarray
    wall: np.ndarray
    """The value beyond is minus infinity or NaN."""
    broken: np.ndarray
    """Only a derivative beyond is not finite."""
    kink: np.ndarray

    def where(self, chosen: np.ndarray) -> "Edges":
        return Edges(*(each[chosen] for each in self))


def _uphill(diagnosis: Diagnosis, rows: np.ndarray) -> np.ndarray:
    """Each coordinate's size, signed by its slope."""
    return diagnosis.size[rows] * np.where(diagnosis.ends.gradient[rows] < 0, -1.0, 1.0)


def _is_kink(
    diagnosis: Diagnosis, rows: np.ndarray, index: int, step: np.ndarray, ahead: Points
) -> np.ndarray:
    """The slope points back from both sides, and has turned more than the curvature explains."""
    behind, own = diagnosis.beside(rows, -step), step[:, index]
    before, after = (np.sign(own) * side.gradient[:, index] for side in (behind, ahead))
    smooth = (
        2
        * abs(own)
        * np.max([each.curvature[:, index] for each in (behind, diagnosis.ends[rows], ahead)], 0)
    )
    sharp = (before - after) * diagnosis.size[rows, index] > _SHARP_NOISES * diagnosis.no_change[
        rows
    ]
    return (before > 0) & (after < 0) & (before - after > _SUDDEN * smooth) & sharp


def _is_clear_of_edges(diagnosis: Diagnosis, rows: np.ndarray) -> np.ndarray:
    """Whether the gradient changes as the Hessian says, over a step in all coordinates at once.

    The step has no symmetry, and is taken both ways. So it crosses any edge that is near, and two
    evaluations spare one for each coordinate.
    """
    ends, size = diagnosis.ends[rows], diagnosis.size[rows]
    step = _JOINT_STEP * size * uneven(size.shape[1])
    ahead, behind = diagnosis.beside(rows, step), diagnosis.beside(rows, -step)
    expected = np.einsum("nij,nj->ni", ends.hessian, ahead.x - behind.x)
    surprise = abs(ahead.gradient - behind.gradient - expected) * size
    # A turn that the curvature would make within one long step is too slight for a kink.
    allowed = diagnosis.no_change[rows, None] + _LONG_STEP * (size * ends.root_information) ** 2
    return ahead.finite & behind.finite & (surprise < allowed).all(1)


def find_edges(diagnosis: Diagnosis) -> Edges:
    """Where there may be one, take a tiny step uphill in each coordinate in turn."""
    rows = diagnosis.rows(diagnosis.ends.finite)
    rows = rows[~_is_clear_of_edges(diagnosis, rows)]
    uphill, curvature = _uphill(diagnosis, rows), diagnosis.ends.curvature[rows]
    wall, broken, kink = np.zeros((3, *uphill.shape))

    def meet(which: np.ndarray, index: int, step: np.ndarray, ahead: Points) -> np.ndarray:
        """Note the edges that these steps have crossed. Returns those that met anything."""
        # A smooth peak can be so narrow that even this step leaps over it, or overflows.
        within_peak = curvature[which, index] * step[:, index] ** 2 < 1
        turned = ahead.finite & (ahead.gradient[:, index] * step[:, index] < 0)
        if len(asked := np.flatnonzero(turned & within_peak)):
            sudden = asked[
                _is_kink(diagnosis, rows[which[asked]], index, step[asked], ahead[asked])
            ]
            kink[which[sudden], index] = step[sudden, index]
        outside = ~np.isfinite(ahead.value) & within_peak
        wall[which[outside], index] = step[outside, index]
        unsound = ~ahead.finite & np.isfinite(ahead.value)
        broken[which[unsound], index] = step[unsound, index]
        return which[turned | ~np.isfinite(ahead.value)]

    axes = np.broadcast_to(np.arange(diagnosis.frame.size), uphill.shape)
    for index, ahead in enumerate(diagnosis.beside_on_axes(rows, _LONG_STEP * uphill, axes)):
        way = uphill * (np.arange(diagnosis.frame.size) == index)
        met = meet(np.arange(len(rows)), index, _LONG_STEP * way, ahead)
        if len(met):
            step = _SHORT_STEP * way[met]
            meet(met, index, step, diagnosis.beside(rows[met], step))
    edges = Edges(rows, wall, broken, kink)
    return edges.where((wall != 0).any(1) | (broken != 0).any(1) | (kink != 0).any(1))


POLE = Finding(
    Status.DIVERGED,
    Cause.POLE,
    "No finite maximum this way: the log-likelihood grows without bound at {values}. Hold it "
    "somewhere else with fixed=, or record the nearest value as an interval.",
)


def pole(diagnosis: Diagnosis, edges: Edges) -> None:
    """It rises as much over each tenfold step nearer to the edge as over the one before."""
    at_edge = (edges.wall != 0) | (edges.kink != 0)
    # A run that has come a long way has met the end of the numbers, not a pole at a finite place.
    at_edge &= (far_moves(diagnosis)[edges.rows] == 0) | (diagnosis.frame.unit == 0)
    back = -_uphill(diagnosis, edges.rows)
    found = np.zeros(at_edge.shape, bool)
    for index in np.flatnonzero(at_edge.any(0)):
        axis = np.arange(diagnosis.frame.size) == index
        which = np.flatnonzero(at_edge[:, index])
        rows = edges.rows[which]
        near, middle, far = (
            diagnosis.beside(rows, share * back[which] * axis).value for share in _POLE_DISTANCES
        )
        rises = middle - far > _POLE_RISE + diagnosis.no_change[rows]
        found[which, index] = rises & (near - middle > _POLE_SHARE * (middle - far))
    poles = found.any(1)
    diagnosis.decide(edges.rows[poles], POLE, diagnosis.labels(-back * found)[poles])


LOST_DIGITS = Finding(
    Status.NONFINITE,
    Cause.LOST_DIGITS,
    "The formula lost its digits just beyond {values}: rounding or overflow makes it NaN or "
    "infinite there, though that is no edge of the support, so the maximum may lie further on. "
    "Compute on the log scale, as with jax.nn.log_sigmoid, logsumexp or a logcdf.",
)


def without_true_edge(diagnosis: Diagnosis, edges: Edges) -> np.ndarray:
    """Which of the edges are made by floating point, and not by the model."""
    walled = np.flatnonzero(edges.wall.any(1) & diagnosis.undecided[edges.rows])
    ends = diagnosis.ends[edges.rows[walled]]
    inside = ends.x - _LONG_STEP * _uphill(diagnosis, edges.rows[walled]) * (
        edges.wall[walled] != 0
    )
    false = np.asarray(edges.broken.any(1) & ~edges.wall.any(1) & ~edges.kink.any(1))
    false[walled] = lose_digits(diagnosis.setup, ends.runs, diagnosis.frame.to_flat(inside))
    # Towards a bound, a parameter is at last rounded onto it.
    beyond = diagnosis.frame.to_flat(ends.x + edges.wall[walled])
    inner = diagnosis.frame.layout.contains(diagnosis.frame.to_flat(ends.x))
    false[walled] |= (inner & ~diagnosis.frame.layout.contains(beyond)).any(1)
    return false


def _rising_beyond(diagnosis: Diagnosis, rows: np.ndarray) -> None:
    """Where only the derivatives break, the values may still show that there is no maximum ahead."""
    spectrum = Spectrum.of(diagnosis.ends[rows], diagnosis.size[rows])
    newton = np.einsum("nij,nj->ni", spectrum.axes, spectrum.gradient / spectrum.curvatures)
    shares = abs(newton) / diagnosis.ends[rows].scale(diagnosis.size[rows])
    ahead = newton * (shares > _LEADING * shares.max(1, keepdims=True))
    logliks = [diagnosis.beside(rows, steps * ahead).value for steps in _NEWTON_STEPS_AHEAD]
    rises = np.diff([diagnosis.ends.value[rows], *logliks], axis=0)
    rising = (rises > -diagnosis.no_change[rows]).all(0) & (rises[0] > diagnosis.no_change[rows])
    blame = diagnosis.labels(ahead)
    rising &= ~to_bounds(diagnosis, blame)
    diagnosis.decide(rows[rising], RUNAWAY, blame[rising])


def lost_digits(diagnosis: Diagnosis, edges: Edges) -> None:
    """The run was stopped by such a false edge, where the log-likelihood is not yet level."""
    _rising_beyond(diagnosis, edges.rows[diagnosis.undecided[edges.rows] & ~edges.wall.any(1)])
    edges = edges.where(diagnosis.undecided[edges.rows])
    diagnosis.decide(edges.rows, LOST_DIGITS, diagnosis.labels(edges.wall + edges.broken))
    diagnosis.onward[edges.rows] = np.nan


WALL = Finding(
    Status.BOUNDARY,
    Cause.WALL,
    "The log-likelihood rises up to the boundary of the support, at {values}. Standard errors do "
    "not apply there: use a profile interval, or hold_boundary() for the other parameters.",
)
KINK = Finding(
    Status.BOUNDARY,
    Cause.KINK,
    "The run ended on a kink of the log-likelihood, at {values}, where it has no Hessian. Standard "
    "errors do not apply there: use a profile interval or the bootstrap, or hold_boundary() for "
    "the other parameters.",
)
CAUGHT = Finding(
    Status.STALLED,
    Cause.CAUGHT,
    "The solver was caught on a kink or on the boundary of the support, at {values}, before the "
    "other parameters had reached their best. Leave out solver=, so that fit goes on along it.",
)


def wall_or_kink(diagnosis: Diagnosis, edges: Edges) -> None:
    """The edge is the answer, if the coordinates that are clear of it can gain nothing."""
    edges = edges.where(diagnosis.undecided[edges.rows])
    rows, walled = edges.rows, np.asarray(edges.wall.any(1))
    step = np.where(walled[:, None], edges.wall, edges.kink)
    x = diagnosis.ends.x[rows]
    x = diagnosis.ends.x[rows] = x - _BOUNDARY_OFFSET * np.maximum(
        abs(x), diagnosis.frame.unit
    ) * np.sign(edges.wall)
    frozen = (edges.wall != 0) | (edges.kink != 0)
    along = diagnosis.climb(rows, x, frozen)
    rise = along.loglik - diagnosis.ends.value[rows]
    blame = diagnosis.labels(step)
    diagnosis.decide_either(rows, walled, (WALL, KINK), blame)
    caught, higher = rise > diagnosis.clear_change[rows], rise > 0
    diagnosis.decide(rows[caught], CAUGHT, blame[caught])
    higher &= abs((along.x - x) * along.root_information).max(1, initial=0.0) > _SETTLED
    diagnosis.onward[rows[higher]] = along.x[higher]
