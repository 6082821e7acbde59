"""The search for a saddle with one way up."""

import dataclasses

import jax.numpy as jnp

from jaxlik.core.arrays import TINY, Array
from jaxlik.core.linalg import apply, norm
from jaxlik.solvers.modes import Modes, ModeWalk

_ON_THE_RIDGE = 0.03
"""A step this far from the ridge, as a share of the radius, goes down at half its pace."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class EigenvectorFollowing(ModeWalk):
    """Go down along one eigenvector of the Hessian, and up along all the others (Wales 1994).

    Along each, the step is 2 g / (|b| + sqrt(b^2 + 4 (g / radius)^2)), for slope g and curvature b:
    Newton's near the end, and never longer than the radius. While the Hessian is negative definite,
    the eigenvector is the one that best continues the way out from the maximum (Cerjan and Miller
    1981). After that it is the one that curves upwards most.
    """

    max_steps: int = 200
    tol: float = 1e-12
    longest: float = 0.3
    surprise: float = 1.0

    def choose(self, modes: Modes, radius: Array, heading: Array) -> tuple[Array, Array]:
        curvatures, gradient = jnp.abs(modes.curvatures), modes.gradient
        # At the start, Newton's step points back at the maximum that it was taken from.
        along = jnp.where(
            heading.any(), apply(modes.axes.T, heading), gradient / (curvatures + TINY)
        )
        followed = jnp.where(modes.curvatures[0] < 0, 0, jnp.argmax(jnp.abs(along)))
        uphill = 2 * gradient / (curvatures + jnp.hypot(curvatures, 2 * gradient / radius) + TINY)
        # In a bowl, going down has no end in sight, so the step does not wait for a slope.
        outwards = jnp.where(modes.curvatures > 0, jnp.copysign(radius, -gradient), -uphill)
        is_followed = jnp.arange(len(gradient)) == followed
        # Beside a curved ridge the curvatures mislead, so the way down waits until it is regained.
        astray = norm(jnp.where(is_followed, 0.0, uphill)) / (_ON_THE_RIDGE * radius)
        move = jnp.where(is_followed, outwards / (1 + astray * astray), uphill)
        return move / jnp.maximum(norm(move) / radius, 1.0), modes.axes[:, followed]
