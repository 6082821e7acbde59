"""Decide whether a point is a strict saddle with exactly one way up.

It is the test of `verdict.strict` with one sign turned: no eigenvalue may be lost in rounding,
Newton's step must be negligible, and the Hessian must stay the same well beyond that step.
"""

from typing import NamedTuple

import numpy as np

from jaxlik.core.arrays import TINY
from jaxlik.verdict import noise, strict
from jaxlik.verdict.ground import Points, Probes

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
    bends, axes = np.linalg.eigh(-hessian / size[:, :, None] / size[:, None, :])
    axes = axes / size[:, :, None] / np.sqrt(abs(bends) + TINY)[:, None, :]
    return bends, axes, np.einsum("nij,ni->nj", axes, points.gradient)


def _balance(magnitudes: np.ndarray) -> np.ndarray:
    """Sizes that bring each row's largest entry near 1 (Ruiz 2001). A saddle's diagonal may be 0."""
    size = np.ones(magnitudes.shape[:2])
    for _ in range(_BALANCING_ROUNDS):
        largest = (magnitudes / size[:, :, None] / size[:, None, :]).max(2)
        size *= np.sqrt(np.where(largest > 0, largest, 1.0))
    return size


@np.errstate(all="ignore")
def examine_saddles(probes: Probes, unit: np.ndarray, x: np.ndarray) -> Passes:
    """Polish each point by Newton's steps, and then probe beside it. `unit` is the frame's."""
    points = Points.at(probes, np.zeros(len(x), int), x)
    bends, axes, pull = _whitened(points)
    near = (pull * pull).sum(1) / 2 <= strict.GAIN + strict.ROUNDING * abs(points.value)
    signs = np.where(np.arange(x.shape[1]) == 0, -1.0, 1.0)

    def beside(move: np.ndarray) -> Points:
        moved = points.x + np.einsum("nij,nj->ni", axes, move)
        return Points.at(probes, points.runs, np.where(near[:, None], moved, points.x))

    for _ in range(strict.POLISHING_STEPS):
        points = beside(signs * pull)
        bends, axes, pull = _whitened(points)

    grain = strict.grain_of(points.x, unit, 1 / abs(axes).max(2))
    radius = strict.probe_radius(np.linalg.norm(pull, axis=1), grain)
    direction = strict.probe_direction(x.shape[1])
    probe = beside(radius[:, None] * direction)
    change = np.einsum("nij,ni->nj", axes, probe.gradient - points.gradient) / radius[:, None]
    certified = near & probe.finite & (signs * bends > strict.PIVOT).all(1)
    certified &= abs(change + signs * direction).max(1) < strict.SURPRISE
    certified &= grain < strict.COARSEST_GRAIN
    errors = np.linalg.norm(axes[certified], axis=2)
    certified[certified] = ~noise.untrusted(probes, points[certified], errors)
    return Passes(points, certified, axes)
