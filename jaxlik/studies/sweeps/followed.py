"""One branch that has been followed, at any value within it."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from jaxlik.solvers.curves import Curve, Equations, Point, interpolated

if TYPE_CHECKING:
    from scipy.interpolate import CubicHermiteSpline

_SAME_T = 1e-12
_ROUGH_LOGLIK = 0.05
"""Interpolation gives a branch's log-likelihood this nearly, as a share of its range plus one."""


def end_point(y: np.ndarray, loglik: float, neighbour: Point, *, turns: bool) -> Point:
    """An event as a point to interpolate from. If t `turns` there, the tangent has no part in t."""
    tangent = np.append(neighbour.tangent[:-1], 0.0) if turns else neighbour.tangent
    equations = Equations(loglik, *neighbour.equations[1:])
    return Point(y, tangent / np.linalg.norm(tangent), equations)


@dataclasses.dataclass
class Followed:
    """Along it t rises, and the index stays the same."""

    curve: Curve
    points: list[Point]
    ends: list[Point]
    """Those of its ends that are bifurcations, where the Hessian is singular."""

    def __post_init__(self) -> None:
        self.index = self.points[0].index
        knots = sorted([*self.points, *self.ends], key=lambda point: point.t)
        distinct = np.diff([point.t for point in knots], prepend=-np.inf) > _SAME_T
        self.knots = [point for point, keep in zip(knots, distinct, strict=True) if keep]
        self.t = np.array([point.t for point in self.knots])
        self._solved: dict[float, Point | None] = {}

    def covers(self, t: float) -> bool:
        return bool(self.t[0] - _SAME_T <= t <= self.t[-1] + _SAME_T)

    @functools.cached_property
    def _spline(self) -> "CubicHermiteSpline":
        from scipy.interpolate import CubicHermiteSpline

        logliks, slopes = np.array([point.equations[:2] for point in self.knots]).T
        return CubicHermiteSpline(self.t, logliks, slopes)

    def rough_logliks(self, t: np.ndarray) -> np.ndarray:
        """By interpolation. Outside the branch they are minus infinity."""
        inside = (t >= self.t[0] - _SAME_T) & (t <= self.t[-1] + _SAME_T)
        return np.where(
            inside, self._spline(t) if len(self.t) > 1 else self.knots[0].loglik, -np.inf
        )

    def could_have(self, loglik: float, t: float) -> bool:
        """Whether interpolation allows this log-likelihood at t."""
        span = 1 + np.ptp([knot.loglik for knot in self.knots])
        return bool(abs(self.rough_logliks(np.array(t)) - loglik) < _ROUGH_LOGLIK * span)

    def at(self, t: float) -> Point | None:
        """Its point at t, to full accuracy; `None` outside the branch, or at its very end."""
        if t not in self._solved:
            self._solved[t] = self._solve(t) if self.covers(t) else None
        return self._solved[t]

    def _solve(self, t: float) -> Point | None:
        known = [point for point in self.points if abs(point.t - t) <= _SAME_T]
        if known or min(abs(self.t - t)) <= _SAME_T:
            return known[0] if known else None
        after = int(np.searchsorted(self.t, t))
        a, b = self.knots[after - 1], self.knots[after]
        from scipy.optimize import brentq

        share = brentq(lambda share: interpolated(a, b, share)[-1] - t, 0, 1)
        found = self.curve.at_same_t(np.append(interpolated(a, b, share)[:-1], t), a.distance(b))
        return found if found is not None and found.index == self.index else None
