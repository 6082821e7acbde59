"""Recognise a straight ridge from a few evaluations, before any profile is followed.

Most models that are not identifiable have one: merged groups can share out their weight, and
collinear terms their effect. The Hessian's null space gives its direction. If the log-likelihood is
as high at both far ends of that line, the ridge is certain. If not, nothing is concluded here.
"""

from typing import NamedTuple

import numpy as np

from jaxlik.verdict.diagnosis import STATIONARY, Diagnosis, Spectrum, logarithmic
from jaxlik.verdict.diagonalising import diagonalised
from jaxlik.verdict.profile_scan import TAKES_PART
from jaxlik.verdict.smooth import RIDGE, far_moves
from jaxlik.verdict.strict import GAIN

_NULL_CURVATURE, _CURVATURE_BESIDE = 1e-8, 100
"""With the Hessian scaled to a unit diagonal, the curvature that a ridge may seem to have: on its
crest, and for each standard error by which a point lies beside that."""
_UPWARD = 1e-5
"""With more upward curvature than this at a far point, there may be a way up from the ridge."""
_TOWARDS_BOUND = 0.99
"""The share of the way to the nearest bound that a line goes."""
_FAR_IN_LOG, _FAR_IN_SIZES = 50.0, 1e4
"""How far a line with no bound goes: in a logarithm, and in sizes or standard errors."""
_WEIGHT_MOVES = 0.02
"""A weight takes part in a ridge if its logarithm changes by this much."""


class _Lines(NamedTuple):
    """One entry for each dimension of the null space of each of some ends."""

    rows: np.ndarray
    """Of the diagnosis."""
    axis: np.ndarray
    """The coordinate that leads along the line. It is at rest along the end's other lines."""
    tangent: np.ndarray

    def where(self, chosen: np.ndarray) -> "_Lines":
        return _Lines(*(each[chosen] for each in self))


def straight_ridges(diagnosis: Diagnosis) -> None:
    """Every null direction is level from end to end, and the other coordinates are a strict maximum."""
    informed = (diagnosis.ends.curvature > 0).all(1) & ~far_moves(diagnosis).any(1)
    rows = diagnosis.rows((diagnosis.gain < GAIN) & informed)
    ends = diagnosis.ends[rows]
    error = 1 / ends.root_information
    curvatures, axes = diagonalised(-ends.hessian * error[:, :, None] * error[:, None, :])
    negligible = _NULL_CURVATURE + _CURVATURE_BESIDE * np.sqrt(diagnosis.gain[rows])
    nullity = np.maximum((curvatures < _NULL_CURVATURE).sum(1), 1)
    which = np.flatnonzero(abs(curvatures[:, 0]) < negligible)
    while len(which):
        lines = _null_lines(rows[which], axes[which], nullity[which], error[which])
        # Where all is level and the rest is still no strict maximum, there is one more direction.
        nullity[which] += 1
        more = np.isin(rows[which], _decide_if_level(diagnosis, lines))
        which = which[more & (nullity[which] <= diagnosis.frame.size)]


def _null_lines(
    rows: np.ndarray, axes: np.ndarray, nullity: np.ndarray, error: np.ndarray
) -> _Lines:
    """Those that span the first `nullity` axes of each end. The axes are in units of `error`."""
    each, most = np.arange(len(rows)), nullity.max()
    is_null = np.arange(most) < nullity[:, None]
    null, axis = axes[:, :, :most].swapaxes(1, 2).copy(), np.zeros(is_null.shape, int)
    # Gauss-Jordan elimination, with each vector's largest entry as its pivot.
    for k in range(most):
        axis[:, k] = abs(null[:, k]).argmax(1)
        column = null[each, :, axis[:, k]]
        multiples = column / column[:, k, None] * (np.arange(most) != k) * is_null[:, k, None]
        null -= multiples[:, :, None] * null[:, None, k]
    return _Lines(np.repeat(rows, nullity), axis[is_null], (null * error[:, None])[is_null])


def _decide_if_level(diagnosis: Diagnosis, lines: _Lines) -> np.ndarray:
    """Returns the ends whose lines are all level, and yet do not explain them."""
    leading, blame = np.zeros(diagnosis.ends.x.shape, bool), np.zeros_like(diagnosis.blame)
    leading[lines.rows, lines.axis] = True
    for far_points in (_between_bounds, _far_both_ways):
        far = far_points(diagnosis, lines)
        level = _is_level(diagnosis, lines.rows, far, leading[lines.rows])
        moving = _moving_labels(diagnosis, lines.where(level), far[:, level])
        np.maximum.at(blame, lines.rows[level], moving)
        lines = lines.where(~level)
    rows = np.setdiff1d(np.flatnonzero(leading.any(1)), lines.rows)
    strict = diagnosis.is_strict(diagnosis.ends[rows], leading[rows])
    diagnosis.decide(rows[strict], RIDGE, blame[rows[strict]])
    return rows[~strict]


def _between_bounds(diagnosis: Diagnosis, lines: _Lines) -> np.ndarray:
    """The two ends of each line, if it is straight in the natural parameters; NaN if it has none."""
    frame, x = diagnosis.frame, diagnosis.ends.x[lines.rows]
    flat, move = frame.to_flat(x), frame.derivative_along(x, lines.tangent[:, None])[:, 0]
    to_bounds = (frame.layout.bounds[:, None] - flat) / move
    forward = np.where(to_bounds > 0, to_bounds, np.inf).min((0, 2))
    backward = np.where(to_bounds < 0, to_bounds, -np.inf).max((0, 2))
    reach = _TOWARDS_BOUND * np.stack([forward, backward])
    return frame.from_flat(flat + reach[:, :, None] * move)


def _far_both_ways(diagnosis: Diagnosis, lines: _Lines) -> np.ndarray:
    """The same, for a line that is straight in the unconstrained coordinates."""
    ends, each = diagnosis.ends[lines.rows], np.arange(len(lines.rows))
    length = np.maximum(diagnosis.size[lines.rows], 1 / ends.root_information)
    in_sizes = (_FAR_IN_SIZES * length / abs(lines.tangent))[each, lines.axis]
    in_logs = (_FAR_IN_LOG + abs(ends.x)) / abs(lines.tangent)
    reach = np.minimum(in_sizes, in_logs.min(1, where=logarithmic(diagnosis.frame), initial=np.inf))
    return ends.x + np.stack([reach, -reach])[:, :, None] * lines.tangent


def _is_level(
    diagnosis: Diagnosis, rows: np.ndarray, far: np.ndarray, frozen: np.ndarray
) -> np.ndarray:
    """Whether both far points lie right beside a maximum of the free coordinates, as high as the end."""
    level = np.asarray(np.isfinite(far).all((0, 2)))
    for x in far:
        if not len(asked := rows[level]):
            break
        points = diagnosis.at(asked, x[level])
        others = Spectrum.of(points, diagnosis.size[asked], frozen[level])
        change = points.loglik + others.gain - diagnosis.ends.value[asked]
        beside_maximum = (others.curvatures[:, 0] > -_UPWARD) & (others.gain < STATIONARY)
        level[level] = beside_maximum & (abs(change) < diagnosis.no_change[asked])
    return level


def _moving_labels(diagnosis: Diagnosis, lines: _Lines, far: np.ndarray) -> np.ndarray:
    """Those that differ between the two ends of each line."""
    move = far[0] - far[1]
    taking_part = abs(move) * diagnosis.ends[lines.rows].root_information > TAKES_PART
    taking_part[np.arange(len(move)), lines.axis] = True
    moving, flat = abs(diagnosis.labels(move * taking_part)), diagnosis.frame.to_flat(far)
    for where in diagnosis.frame.layout.simplexes:
        moving[:, where] = abs(np.log(flat[0, :, where] / flat[1, :, where])) > _WEIGHT_MOVES
    return moving
