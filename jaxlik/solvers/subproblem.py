"""The trust region's subproblem: maximise slope'p - p'(information)p/2 over |p| <= radius.

The answer is p = (information + shift I)^-1 slope, for the least shift that makes the matrix
definite and p short enough (Moré and Sorensen 1983).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import TINY, Array
from jaxlik.core.linalg import apply, eigh

_NUDGE = 1e-9
_LEAST_EIGENVALUE = 1e-150
"""Its square must not underflow."""
_NEWTON_STEPS = 6


class Move(NamedTuple):
    step: Array
    gain: Array
    bound: Array
    """No step inside the ball gains more than this."""
    curvature: Array
    """At most the least eigenvalue of the information."""
    shift: Array
    """Where the next subproblem may look for its own."""


def exact_move(slope: Array, information: Array, radius: Array) -> Move:
    """From the eigenvalues, however badly the problem is scaled."""
    # Dividing by this keeps every square in range.
    peak = jnp.maximum(jnp.abs(information).max(), jnp.abs(slope).max()) + TINY
    values, vectors = eigh(information / peak)
    gradient = apply(vectors.T, slope / peak)
    # In the hard case there is no slope along the direction of negative curvature. A nudge too
    # small to matter otherwise turns it into the ordinary case.
    lift = jnp.maximum(-values[0], 0.0)
    nudge = _NUDGE * lift * radius
    gradient = jnp.where(
        (jnp.arange(len(gradient)) == 0) & (jnp.abs(gradient) < nudge), nudge, gradient
    )
    lifted = values + lift + _LEAST_EIGENVALUE

    def refine(_: Array, shift: Array) -> Array:
        """Newton's method on 1/|p| = 1/radius, which converges from below."""
        squares = (gradient / (lifted + shift)) ** 2
        total = squares.sum()
        excess = jnp.sqrt(total) / radius - 1
        return jnp.where(
            excess > 0, shift + excess * total / (squares / (lifted + shift)).sum(), shift
        )

    least = jnp.maximum((jnp.abs(gradient) / radius - lifted).max(), 0.0)
    move = gradient / (lifted + jax.lax.fori_loop(0, _NEWTON_STEPS, refine, least))
    gain = (move * (gradient - values * move / 2)).sum()
    return Move(apply(vectors, move), gain * peak, gain * peak, values[0] * peak, 0 * radius)
