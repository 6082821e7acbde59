"""Pseudo-arclength continuation of the curve h(y) = 0, where y has one more entry than h.

`Continuation` takes these steps in compiled code, and `curves` takes them in NumPy.
"""

from typing import Generic, NamedTuple

import numpy as np

from jaxlik.core.arrays import ArrayT, Scalar, namespace
from jaxlik.core.linalg import solve

TINY_STEP = 1e-7
"""A turn that survives a step this short is a corner, or a crossing of two branches."""
SHORTEST_STEP = 1e-12
"""Below this, a step is lost to rounding."""


class Correction(NamedTuple, Generic[ArrayT]):
    move: ArrayT
    tangent: ArrayT
    """Of unit length, on the side to which the normal points."""
    sign: ArrayT
    """Of the determinant of the Jacobian with the normal as its last row."""


def corrector(residual: ArrayT, jacobian: ArrayT, normal: ArrayT) -> Correction[ArrayT]:
    """Newton's step towards the curve, within the plane that has this normal."""
    xp = namespace(residual)
    targets = xp.stack([xp.append(-residual, 0.0), np.eye(len(normal))[-1]], 1)
    solution, sign = solve(xp.concatenate([jacobian, normal[None]]), targets)
    direction = solution[:, 1] / xp.abs(solution[:, 1]).max()
    return Correction(solution[:, 0], direction / xp.sqrt((direction * direction).sum()), sign)


def next_arclength(arclength: ArrayT, easy: ArrayT, failed: ArrayT, longest: Scalar) -> ArrayT:
    """Double a step that needed few corrections, and halve one that failed."""
    xp = namespace(arclength)
    arclength = xp.where(easy, xp.minimum(2 * arclength, longest), arclength)
    return xp.where(failed, arclength / 2, arclength)
