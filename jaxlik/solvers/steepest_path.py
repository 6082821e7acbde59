"""The path of steepest ascent."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import TINY, Array
from jaxlik.core.linalg import norm
from jaxlik.solvers.modes import Modes, ModeWalk

_TIMES = 1.5 ** np.arange(-24.0, 72)[:, None]
"""How long to flow for, as multiples of the time in which the first slope would cover the radius."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class SteepestPath(ModeWalk):
    """Follow dx/dt = g(x) in short steps, each exact for the quadratic model (Page and McIver 1988).

    Along an eigenvector with slope g and curvature b, the flow goes g (1 - exp(-b t)) / b. So a
    narrow valley does not shorten the steps, and the last are Newton's. Unlike a solver that is in
    a hurry, it cannot leap into another basin.
    """

    max_steps: int = 1000
    tol: float = 1e-9
    longest: float = 0.1
    surprise: float = 0.2

    def choose(self, modes: Modes, radius: Array, heading: Array) -> tuple[Array, Array]:
        gradient, curvatures = modes.gradient, modes.curvatures
        times = _TIMES * jnp.minimum(
            radius / (norm(gradient) + TINY), 1 / jnp.maximum(-curvatures[0], TINY)
        )
        moves = gradient * jnp.where(
            curvatures == 0, times, -jnp.expm1(-curvatures * times) / curvatures
        )
        within = norm(moves) <= radius
        return moves[jnp.maximum(within.sum() - 1, 0)], heading
