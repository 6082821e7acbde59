"""Decide whether a point is a strict saddle with exactly one way up.

It is the test of `verdict.strict` with one sign turned: no eigenvalue may be lost in rounding,
Newton's step must be negligible, and the Hessian must stay the same well beyond that step.
"""

from typing import NamedTuple

import numpy as np

from jaxlik.core.arrays import TINY, AnyArray
from jaxlik.verdict import noise, strict
from jaxlik.verdict.diagnosis import Examiner, Points

_BALANCING_ROUNDS = 12


class Passes(NamedTuple):
    """The points after polishing, and which of them passed."""

    points: Points
    certified: np.ndarray
    axes: np.ndarray
    """As columns, each one standard error long. The first is the way up."""


def _whitened(points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalues of -H, scaled to be free of units; axes A with A'HA diagonal and of size 1;
    and the gradient along those."""
    hessian = np.where(points.finite[:, None, None], points.hessian, 0.0)
    size = _balance(abs(hessian))
    curvatures, axes = np.linalg.eigh(-hessian / size[:, :, None] / size[:, None, :])
    axes = axes / size[:, :, None] / np.sqrt(abs(curvatures) + TINY)[:, None, :]
    return curvatures, axes, np.einsum("nij,ni->nj", axes, points.gradient)


def _balance(magnitudes: np.ndarray) -> np.ndarray:
    """Sizes that bring each row's largest entry near 1 (Ruiz 2001). A saddle's diagonal may be 0."""
    size = np.ones(magnitudes.shape[:2])
    for _ in range(_BALANCING_ROUNDS):
        largest = (magnitudes / size[:, :, None] / size[:, None, :]).max(2)
        size *= np.sqrt(np.where(largest > 0, largest, 1.0))
    return size


@np.errstate(all="ignore")
def examine_saddles(examiner: Examiner, unit: AnyArray, x: np.ndarray) -> Passes:
    """Polish each point by Newton's steps, and then probe beside it. `unit` is the frame's."""
    points = Points.at(examiner, np.zeros(len(x), int), x)
    curvatures, axes, gradient = _whitened(points)
    near = (gradient * gradient).sum(1) / 2 <= strict.GAIN + strict.ROUNDING * abs(points.value)
    signs = np.where(np.arange(x.shape[1]) == 0, -1.0, 1.0)

    def beside(move: np.ndarray) -> Points:
        moved = points.x + np.einsum("nij,nj->ni", axes, move)
        return Points.at(examiner, points.runs, np.where(near[:, None], moved, points.x))

    for _ in range(strict.POLISHING_STEPS):
        points = beside(signs * gradient)
        curvatures, axes, gradient = _whitened(points)

    resolution = strict.resolution_of(points.x, unit, 1 / abs(axes).max(2))
    radius = strict.probe_radius(np.linalg.norm(gradient, axis=1), resolution)
    direction = strict.probe_direction(x.shape[1])
    probe = beside(radius[:, None] * direction)
    change = np.einsum("nij,ni->nj", axes, probe.gradient - points.gradient) / radius[:, None]
    certified = near & probe.finite & (signs * curvatures > strict.PIVOT).all(1)
    certified &= abs(change + signs * direction).max(1) < strict.SURPRISE
    certified &= resolution < strict.COARSEST_RESOLUTION
    errors = np.linalg.norm(axes[certified], axis=2)
    certified[certified] = ~noise.untrusted(examiner, points[certified], errors)
    return Passes(points, certified, axes)
