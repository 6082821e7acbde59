"""Say what an end point is, when it is not a maximum, from the likelihood alone.

This runs in NumPy over all such points at once, and probes through code that is already compiled.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxlik.core.arrays import TINY
from jaxlik.core.frame import Frame
from jaxlik.core.status import Cause, Status
from jaxlik.verdict.strict import GAIN, ROUNDING

Probe = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""The log-likelihood of the given lanes, at the given points."""

_LEVEL = 1e-5
"""A change in log-likelihood that counts as none."""
_FAR = 12.0
"""A move in a logarithmic coordinate that counts as running off: a factor of 160,000."""

_STATUS_OF = {
    Cause.RIDGE: Status.FLAT,
    Cause.MERGED: Status.FLAT,
    Cause.EMPTIED: Status.BOUNDARY,
    Cause.WALL: Status.BOUNDARY,
    Cause.KINK: Status.BOUNDARY,
    Cause.POLE: Status.DIVERGED,
    Cause.RUNAWAY: Status.DIVERGED,
    Cause.COLLAPSED: Status.DIVERGED,
    Cause.ASYMPTOTE: Status.DIVERGED,
}
_SADDLE_RISE = 1e-4
"""What the probe of a saddle aims to gain."""
_TRAVELLED = 1e-3
"""A shorter scaled move along level ground shows no direction."""
_EDGE_STEP = 1e-7
"""The share of a coordinate's size by which an edge is probed."""
_POLE_FALL, _POLE_SHARE = 0.05, 1e-5
"""A fall of this much and this share over one such step is a pole's, and no slope's."""


@dataclasses.dataclass
class Diagnosis:
    """End points in unconstrained coordinates. `run` fills in the last three fields."""

    frame: Frame
    probe: Probe
    start: np.ndarray
    x: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    status: np.ndarray
    """The solver's claim at first."""
    cause: np.ndarray = dataclasses.field(init=False)
    blame: np.ndarray = dataclasses.field(init=False)
    """For each label, -1 or 1 if it is at fault, by the way it is heading; else 0."""

    def run(self, degeneracy: tuple[np.ndarray, np.ndarray] | None) -> None:
        """`degeneracy` is what the model itself recognises at these points."""
        count = len(self.x)
        self.cause = np.zeros(count, np.int8)
        self.blame = np.zeros((count, self.frame.layout.size), np.int8)
        self.open = np.ones(count, bool)
        own_size = np.maximum(abs(self.x), abs(self.start))
        self.size = np.where(
            self.frame.unit > 0, self.frame.unit, np.where(own_size > 0, own_size, 1)
        )
        claim = self.status.copy()
        self.status[claim == Status.CONVERGED] = Status.STALLED

        finite = np.isfinite(self.value + self.gradient.sum(1) + self.hessian.sum((1, 2)))
        self.gradient = np.where(finite[:, None], self.gradient, 0.0)
        self.hessian = np.where(finite[:, None, None], self.hessian, 0.0)
        gain, scale, bends, axes = self._spectrum()
        stationary = finite & (gain < _LEVEL)
        if degeneracy is not None:
            causes, entries = degeneracy
            # A run that was only passing through when its steps ran out has not ended there.
            settled = stationary | (claim != Status.MAX_STEPS) | (causes == Cause.COLLAPSED)
            for cause in (Cause.COLLAPSED, Cause.EMPTIED, Cause.MERGED):
                lanes = np.flatnonzero((causes == cause) & settled & np.isfinite(self.value))
                self._close(lanes, cause, entries[lanes])
        self._saddles(np.flatnonzero(stationary & self.open), gain, scale, bends, axes)
        self._level_ground(np.flatnonzero(stationary & self.open), scale, bends, axes)
        self._runaways(np.flatnonzero(self.open & (self.value > -np.inf)))
        self.status[self.open & ~finite] = Status.NONFINITE
        self._edges(np.flatnonzero(self.open & finite))
        gave_up = self.open & finite & (claim == Status.STALLED)
        self._slopes(np.flatnonzero(gave_up & (gain < 2) & (bends[:, 0] > 0)), scale)

    def _close(self, lanes: np.ndarray, cause: Cause, blame: np.ndarray) -> None:
        self.status[lanes], self.cause[lanes], self.blame[lanes] = _STATUS_OF[cause], cause, blame
        self.open[lanes] = False

    def _drop(self, lanes: np.ndarray, move: np.ndarray) -> np.ndarray:
        """How far the log-likelihood falls over a move."""
        return self.value[lanes] - self.probe(lanes, self.x[lanes] + move)

    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The gain still to be had, and the eigensystem of -H when a unit is a parameter's size."""
        diagonal = abs(np.diagonal(self.hessian, axis1=1, axis2=2))
        scale = np.minimum(self.size, 1e3 / np.sqrt(diagonal))
        scaled = -self.hessian * scale[:, :, None] * scale[:, None, :]
        bends, axes = np.linalg.eigh(np.clip(np.nan_to_num(scaled), -1e100, 1e100))
        pull = abs(np.einsum("nij,ni->nj", axes, self.gradient * scale))
        gain = np.minimum(pull**2 / (2 * abs(bends) + TINY), pull).sum(1)
        return gain, scale, bends, axes

    def _labels(self, move: np.ndarray, size: np.ndarray, least: float = 0.05) -> np.ndarray:
        """The labels that take a real part in a move, signed by their direction."""
        basis = np.eye(self.frame.size) if self.frame.basis is None else self.frame.basis
        share = self.frame.spread(move) / (np.sqrt(size**2 @ (basis**2).T) + TINY)
        return np.sign(share) * (abs(share) > least * abs(share).max(1, keepdims=True))

    def _close_asymptotes(self, lanes: np.ndarray, blame: np.ndarray) -> None:
        """It is a boundary if every label at fault is heading for a finite bound."""
        self._close(lanes, Cause.ASYMPTOTE, blame)
        bounded = np.where(blame > 0, self.frame.layout.ends[:, 1], self.frame.layout.ends[:, 0])
        self.status[lanes[(bounded | (blame == 0)).all(1)]] = Status.BOUNDARY

    def _slopes(self, lanes: np.ndarray, scale: np.ndarray) -> None:
        """Rounding can break a formula's derivatives before its asymptote is quite level.

        Beyond twice Newton's step a maximum falls away again, and an asymptote does not.
        """
        size = scale[lanes]
        bend = -self.hessian[lanes] * size[:, :, None] * size[:, None, :]
        move = size * np.einsum("nij,nj->ni", np.linalg.pinv(bend), self.gradient[lanes] * size)
        rising = (self._drop(lanes, 4 * move) < -GAIN) & (self._drop(lanes, 12 * move) < -GAIN)
        self._close_asymptotes(lanes[rising], self._labels(move, size, 0.3)[rising])

    def _saddles(
        self,
        lanes: np.ndarray,
        gain: np.ndarray,
        scale: np.ndarray,
        bends: np.ndarray,
        axes: np.ndarray,
    ) -> None:
        lanes = lanes[bends[lanes, 0] < -_LEVEL]
        # Far enough each way to gain a little, if the curvature is real and not a ridge's.
        reach = np.minimum(np.sqrt(2 * _SADDLE_RISE / -bends[lanes, :1]), 0.3)
        move = reach * axes[lanes, :, 0] * scale[lanes]
        rise = -np.maximum(self._drop(lanes, move), self._drop(lanes, -move))
        real = rise > np.maximum(10 * gain[lanes], ROUNDING * abs(self.value[lanes]))
        saddles = lanes[real]
        self.status[saddles], self.open[saddles] = Status.SADDLE, False
        self.blame[saddles] = self._labels(move[real], scale[saddles])

    def _level_ground(
        self, lanes: np.ndarray, scale: np.ndarray, bends: np.ndarray, axes: np.ndarray
    ) -> None:
        """A ridge is level both ways, an asymptote only the way that the solver was heading."""
        weak = abs(bends[lanes]) < 100 * _LEVEL
        # With nothing weak, the solver just stopped a little early at an ordinary maximum.
        lanes, weak = lanes[weak.any(1)], weak[weak.any(1)]
        scale, flat_axes = scale[lanes], axes[lanes] * weak[:, None, :]
        travel = np.einsum(
            "nij,nkj,nk->ni", flat_axes, flat_axes, (self.x - self.start)[lanes] / scale
        )
        distance = abs(travel).max(1, keepdims=True)
        heading = np.where(distance > _TRAVELLED, travel / distance, axes[lanes, :, 0]) * scale
        way = np.zeros(len(lanes))
        for reach in (np.ones_like(distance), np.maximum(distance, 4.0), distance + 30):
            ask = np.flatnonzero(way == 0)
            move = (reach * heading)[ask]
            ahead, behind = self._drop(lanes[ask], move), self._drop(lanes[ask], -move)
            way[ask] += (ahead < _LEVEL) & (behind > 100 * _LEVEL) & (behind < np.inf)
            way[ask] -= (behind < _LEVEL) & (ahead > 100 * _LEVEL) & (ahead < np.inf)
        way[(way == 0) & (distance[:, 0] > _FAR)] = 1  # An asymptote that curves.

        self._close_asymptotes(
            lanes[way != 0], self._labels(heading * way[:, None], scale)[way != 0]
        )
        involved = sum(
            abs(self._labels(flat_axes[:, :, j] * scale, scale)) for j in range(self.frame.size)
        )
        self._close(lanes[way == 0], Cause.RIDGE, np.sign(involved)[way == 0])

    def _runaways(self, lanes: np.ndarray) -> None:
        """Runs that have gone a very long way, and would go on."""
        x, start, unit = self.x[lanes], self.start[lanes], self.frame.unit
        own = np.where(unit > 0, unit, np.where(start == 0, 1.0, abs(start)))
        basis = np.eye(self.frame.size) if self.frame.basis is None else self.frame.basis
        logarithmic = abs(basis[self.frame.layout.ends.any(1)]).any(0)
        far = abs(x - start) > own * np.where(logarithmic, _FAR, np.exp(_FAR))
        lanes, move = lanes[far.any(1)], (np.where(far, x - start, 0.0) / own)[far.any(1)]
        own = own[far.any(1)]
        # A run that came from a poor start, and is near a maximum now, would gain little more.
        pull = self.gradient[lanes] * self.size[lanes]
        bend = -np.diagonal(self.hessian[lanes], axis1=1, axis2=2) * self.size[lanes] ** 2
        homing = ((bend > 0) & (abs(pull) < 0.3 * bend)).all(1) & (bend.max(1) < 1e9)
        self._close(lanes[~homing], Cause.RUNAWAY, self._labels(move * own, own)[~homing])

    def _edges(self, lanes: np.ndarray) -> None:
        """The gradient points uphill, but the smallest step that way falls, or leaves the support."""
        size = np.maximum(self.size[lanes], abs(self.x[lanes]) * (self.frame.unit == 0))
        steps = _EDGE_STEP * size * np.sign(self.gradient[lanes])
        promised = self.gradient[lanes] * steps
        bend = abs(np.diagonal(self.hessian[lanes], axis1=1, axis2=2)) * steps**2
        noise = ROUNDING * abs(self.value[lanes])
        walls, kinks = np.zeros((2, *steps.shape), bool)
        for j, axis in enumerate(np.eye(self.frame.size)):
            drop = self._drop(lanes, steps * axis)
            walls[:, j] = drop == np.inf
            kinks[:, j] = (drop > -promised[:, j] / 2) & (promised[:, j] > 10 * bend[:, j] + noise)
        blocked = walls.any(1)
        move = steps * np.where(blocked[:, None], walls, kinks)
        blame = self._labels(move, size)
        pole = np.zeros(len(lanes), bool)
        pole[blocked] = self._drop(lanes[blocked], -move[blocked]) > _POLE_FALL + _POLE_SHARE * abs(
            self.value[lanes[blocked]]
        )
        for cause, found in (
            (Cause.WALL, blocked & ~pole),
            (Cause.POLE, pole),
            (Cause.KINK, kinks.any(1) & ~blocked),
        ):
            self._close(lanes[found], cause, blame[found])
