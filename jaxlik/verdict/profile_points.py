"""The points of some coarse profiles: one coordinate moves, and the others climb to their best."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxlik.verdict.diagnosis import Diagnosis, Points, Spectrum

_CONVERGED = 1e-9
"""Coordinates that could gain less than this need not climb."""
_LEAST_CURVATURE = 1e-13
"""The least scaled curvature that can be divided by."""


class Shape(NamedTuple):
    """Of a profile at a point, in the direction that it is followed."""

    slope: np.ndarray
    curvature: np.ndarray
    shortfall: np.ndarray
    """What the other coordinates could still gain."""
    tangent: np.ndarray
    """How all the coordinates move with the profiled one."""


@dataclasses.dataclass(frozen=True)
class Directions:
    """One entry for each profile. The methods take some of them, `which`."""

    diagnosis: Diagnosis
    rows: np.ndarray
    """The end that each belongs to."""
    heading: np.ndarray
    """Plus or minus a unit vector."""
    frozen: np.ndarray
    """The coordinates that do not climb, the heading's among them."""

    def own(self, per_coordinate: np.ndarray) -> np.ndarray:
        """The entry of each profile's own coordinate."""
        return np.where(self.heading != 0, per_coordinate, 0.0).sum(1)

    def size_at(self, which: np.ndarray, points: Points) -> np.ndarray:
        """A typical length for each coordinate. That of a plain number grows with the number."""
        diagnosis = self.diagnosis
        return np.fmax(
            diagnosis.size[self.rows[which]], abs(points.x) * (diagnosis.frame.unit == 0)
        )

    def shape(self, which: np.ndarray, points: Points) -> Shape:
        """From the quadratic model, maximised over the other coordinates."""
        heading = self.heading[which]
        others = Spectrum.of(points, self.size_at(which, points), self.frozen[which])
        column = np.einsum("nij,nj->ni", points.hessian, heading)
        cross = np.einsum("nij,ni->nj", others.axes, column)
        response = cross / np.maximum(abs(others.curvatures), _LEAST_CURVATURE)
        return Shape(
            slope=(points.gradient * heading).sum(1) + (response * others.gradient).sum(1),
            curvature=(column * heading).sum(1) + (response * cross).sum(1),
            shortfall=others.gain,
            tangent=heading + np.einsum("nij,nj->ni", others.axes, response),
        )

    def next_points(
        self, which: np.ndarray, last: Points, last_move: np.ndarray, step: np.ndarray
    ) -> Points:
        """The profiles one step on. If moving straight there falls, extrapolate the last move."""
        diagnosis, rows, frozen = self.diagnosis, self.rows[which], self.frozen[which]
        straight = last.x + step[:, None] * self.heading[which]
        points = diagnosis.at(rows, straight)
        for extrapolate in (self._in_coordinates, self._in_parameters):
            fell = np.flatnonzero(points.loglik < last.value - diagnosis.no_change[rows])
            if len(fell) and not frozen.all():
                guess = extrapolate(which[fell], last.x[fell], last_move[fell], straight[fell])
                guessed = diagnosis.at(rows[fell], np.where(frozen[fell], straight[fell], guess))
                better = guessed.loglik > points.loglik[fell]
                points[fell[better]] = guessed[better]

        shortfall = Spectrum.of(points, self.size_at(which, points), frozen).gain
        short = np.flatnonzero(shortfall > _CONVERGED)
        points[short] = diagnosis.climb(rows[short], points.x[short], frozen[short])
        return points

    def _in_coordinates(
        self, which: np.ndarray, x: np.ndarray, move: np.ndarray, straight: np.ndarray
    ) -> np.ndarray:
        """Carry the move on from x, until the profiled coordinate is where it is in `straight`."""
        heading = self.heading[which]
        share = ((straight - x) * heading).sum(1) / (move * heading).sum(1)
        return x + share[:, None] * move

    def _in_parameters(
        self, which: np.ndarray, x: np.ndarray, move: np.ndarray, straight: np.ndarray
    ) -> np.ndarray:
        """The same, for a path that is straight in the natural parameters."""
        frame = self.diagnosis.frame
        here = frame.to_flat(x)
        own_move = here - frame.to_flat(x - move * abs(self.heading[which]))
        share = ((frame.to_flat(straight) - here) * own_move).sum(1) / (own_move**2).sum(1)
        return frame.from_flat(here + share[:, None] * (here - frame.to_flat(x - move)))
