"""Points on a curve of stationary points, found in NumPy. A point is y = (z, t), and t is what varies."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxlik.solvers.arclength import corrector

_ON_CURVE = 1e-9
"""A correction this small ends the corrector."""
_NOISE_LEVEL = 1e-6
"""Below this, corrections that no longer shrink are put down to rounding."""
_CONTRACTION = 0.5
"""Each correction must be at most this share of the one before."""
_MOST_CORRECTIONS = 10
_LOCATED = 1e-10
"""Bisection ends once the interpolated zero moves less than this."""
_NARROWEST_BRACKET = 1e-7
_HALVED = 0.75
"""Each bisection must leave at most this share of the bracket."""
_NARROWEST_GAP = 1e-5
"""Curves that pass closer than this are taken to cross."""


class Equations(NamedTuple):
    """The equations of a curve at one y."""

    loglik: float
    slope: float
    """The derivative of the log-likelihood in t."""
    residual: np.ndarray
    jacobian: np.ndarray

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.loglik + self.residual.sum() + self.jacobian.sum()))


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """A point on the curve."""

    y: np.ndarray
    tangent: np.ndarray
    equations: Equations
    corrections: int = 0

    @property
    def t(self) -> float:
        return float(self.y[-1])

    @property
    def loglik(self) -> float:
        return self.equations.loglik

    @functools.cached_property
    def curvatures(self) -> np.ndarray:
        """The eigenvalues of the Hessian in z, from the largest."""
        return np.linalg.eigvalsh(self.equations.jacobian[:, :-1])[::-1]

    @property
    def index(self) -> int:
        """The number of upward directions."""
        return int((self.curvatures > 0).sum())

    @property
    def is_rising(self) -> bool:
        """Whether t rises along the tangent."""
        return bool(self.tangent[-1] > 0)

    def reversed(self) -> "Point":
        return dataclasses.replace(self, tangent=-self.tangent)

    def distance(self, other: "Point") -> float:
        return float(np.linalg.norm(other.y - self.y))


class Located(NamedTuple):
    """Where something changes along the curve."""

    y: np.ndarray
    loglik: float
    beyond: list[Point]
    """The points that were visited on its far side, the nearest first."""
    is_sharp: bool
    """If not, bisection met a gap: the two points lie on curves that only pass near each other."""


def interpolated(a: Point, b: Point, share: float) -> np.ndarray:
    """The y at a share of the way from a to b, on Hermite's cubic."""
    chord, length = b.y - a.y, a.distance(b)
    first, second = (each.tangent * length * np.sign(each.tangent @ chord) for each in (a, b))
    bow = (1 - share) * (first - chord) - share * (second - chord)
    return a.y + share * chord + share * (1 - share) * bow


@dataclasses.dataclass(frozen=True)
class Curve:
    """The zeros of some equations. Each entry of y should vary by about 1."""

    equations: Callable[[np.ndarray], Equations]

    def corrected(self, y: np.ndarray, normal: np.ndarray, reach: float) -> Point | None:
        """The point in the plane through y with this normal, if Newton's method finds one in reach."""
        last = reach / _CONTRACTION
        for corrections in range(_MOST_CORRECTIONS):
            equations = self.equations(y)
            if not equations.is_finite:
                return None
            move, tangent, _ = corrector(equations.residual, equations.jacobian, normal)
            size = np.abs(move).max()
            contracts = size <= _CONTRACTION * last
            if size < _ON_CURVE or (size < _NOISE_LEVEL and corrections and not contracts):
                return Point(y + move, tangent, equations, corrections)
            if not contracts:
                return None
            y, last = y + move, size
        return None

    def at_same_t(self, y: np.ndarray, reach: float) -> Point | None:
        """The point near y that has its t. The tangent points to a larger t."""
        return self.corrected(y, np.eye(len(y))[-1], reach)

    def locate(
        self,
        a: Point,
        b: Point,
        is_before: Callable[[Point], bool],
        test_values: Callable[[Point, Point], tuple[float, float]],
    ) -> Located:
        """Bisect for the first place at which `is_before` turns false.

        Args:
            test_values: At both ends of a bracket, a smooth function that is zero there.
        """
        beyond, earlier = [b], np.full(len(a.y), np.inf)
        while True:
            first, second = test_values(a, b)
            share = float(np.clip(np.nan_to_num(first / np.float64(first - second)), 0, 1))
            y, width = a.y + share * (b.y - a.y), a.distance(b)
            is_sharp = np.abs(y - earlier).max() < _LOCATED or width < _NARROWEST_BRACKET
            if is_sharp:
                break
            middle = self.corrected(interpolated(a, b, 0.5), b.y - a.y, width / 2)
            if middle is None or max(map(middle.distance, (a, b))) > _HALVED * width:
                is_sharp = width < _NARROWEST_GAP
                break
            a, b = (middle, b) if is_before(middle) else (a, middle)
            beyond, earlier = [b] * (b is middle) + beyond, y
        return Located(y, a.loglik + share * (b.loglik - a.loglik), beyond, bool(is_sharp))


def slopes_in_t(a: Point, b: Point) -> tuple[float, float]:
    """The test function of a turning point."""
    return a.tangent[-1], b.tangent[-1]
