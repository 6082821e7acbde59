"""A user's distribution beyond the ends of its support, where its formulas may give anything."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array

_GRID = np.sinh(np.linspace(-8, 8, 257) + 0.01)
"""Values of z, among which one inside the support is looked for."""
_ROUNDING = 1e-12
"""By this much, a log probability may exceed 0."""


class _Function(Protocol):
    def __call__(self, z: Array, /, *shapes: Array) -> Array: ...


class WholeLine(NamedTuple):
    """A family's three functions. Its methods give them the right values outside the support."""

    own_density: _Function
    own_survival: _Function
    own_cdf: _Function

    def _is_inside(self, z: Array, *shapes: Array) -> Array:
        return (self.own_survival(z, *shapes) <= _ROUNDING) & ~jnp.isnan(
            self.own_density(z, *shapes)
        )

    def _near_median(self, *shapes: Array) -> Array:
        """A z inside the support, or NaN if there is none on the grid."""
        grid = jnp.reshape(_GRID, (-1,) + (1,) * max(map(jnp.ndim, shapes), default=0))
        miss = jnp.abs(jnp.exp(self.own_survival(grid, *shapes)) - 0.5)
        sound = self._is_inside(grid, *shapes) & (self.own_density(grid, *shapes) > -jnp.inf)
        nearest = jnp.where(sound, miss, jnp.inf).argmin(0)
        return jnp.where(sound.any(0), jnp.asarray(_GRID)[nearest], jnp.nan)

    def _continued(
        self, function: _Function, below: float, above: float, z: Array, *shapes: Array
    ) -> Array:
        place, still = jax.lax.stop_gradient((z, shapes))
        inside, centre = self._is_inside(place, *still), self._near_median(*still)
        outside = jnp.where(place < centre, below, jnp.where(place > centre, above, jnp.nan))
        return jnp.where(inside, function(jnp.where(inside, z, centre), *shapes), outside)

    def log_density(self, z: Array, *shapes: Array) -> Array:
        return self._continued(self.own_density, -np.inf, -np.inf, z, *shapes)

    def log_survival(self, z: Array, *shapes: Array) -> Array:
        return self._continued(self.own_survival, 0.0, -np.inf, z, *shapes)

    def log_cdf(self, z: Array, *shapes: Array) -> Array:
        return self._continued(self.own_cdf, -np.inf, 0.0, z, *shapes)
