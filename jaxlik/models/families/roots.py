"""The quantiles of a law that has no closed form for them. One that cannot be verified is NaN."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import Array
from jaxlik.core.tracing.differentiation import CHORD_STEPS

_FIRST_MOVE = 32.0
"""In the inverse hyperbolic sine of z, so that the search reaches 1e27 either way."""
_PRECISION = 1e-6
"""A root must lie within this of its place, or within this share of its size."""

Tails = Callable[..., tuple[Array, Array]]
"""The log cdf and the log survival, as a function of z and the shapes."""


def quantile_of(
    tails: Tails, log_cdf: Array, log_survival: Array, shapes: Sequence[Array], halvings: int
) -> Array:
    """The z with these tails. Bisection finds it, and Newton's steps give its derivatives."""
    upper = log_survival < log_cdf

    def excess(z: Array, shapes: Sequence[Array]) -> Array:
        below, above = tails(z, *shapes)
        return jnp.where(upper, log_survival - above, below - log_cdf)

    still = jax.lax.stop_gradient(shapes)

    def halve(count: Array, search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Beside the middle, the last excess that was seen on each side of it."""
        middle, before, after = search
        found = excess(jnp.sinh(middle), still)
        beyond = found > 0
        middle -= jnp.where(beyond, _FIRST_MOVE, -_FIRST_MOVE) * 0.5**count
        return middle, jnp.where(beyond, before, found), jnp.where(beyond, found, after)

    def polish(_: Array, z: Array) -> Array:
        value, slope = jax.jvp(lambda z: excess(z, shapes), (z,), (jnp.ones_like(z),))
        # Within rounding of the end of a support, a step can be infinite or leap outside.
        sound = (jnp.abs(value) < _PRECISION * (1 + jnp.abs(z)) * slope) & (slope < jnp.inf)
        return z - jnp.where(sound, value, 0.0) / jnp.where(sound, slope, 1.0)

    zero = jnp.zeros(jnp.broadcast_shapes(upper.shape, *map(jnp.shape, shapes)))
    search = jax.lax.fori_loop(0, halvings, halve, (zero, zero + jnp.nan, zero + jnp.nan))
    middle, before, after = jax.lax.stop_gradient(search)
    root = jax.lax.fori_loop(0, CHORD_STEPS, polish, jnp.sinh(middle))
    return jnp.where((before <= 0) & (after > 0), root, jnp.nan)
