"""Where a solver stands, and how its values may be compared."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import EPS, AnyArray, Array, Tree
from jaxlik.core.status import RUNNING, Status

_ROUNDING = 8 * EPS
"""A long sum of terms of one sign is right to about this share."""
_ROUNDING_NEAR_ZERO = 1e-14
"""A total near zero still has the rounding of its terms."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """Where a solver stands. `step` must return arrays of the shapes and types that `init` did.

    Args:
        x: The current point.
        memory: Any pytree of arrays that the solver carries from step to step.
        status: Set through `stop`. It is only a claim: the verdict judges the end point for itself.
        accepted: Whether this step moved to a new point, which a trace then records.
        t: A homotopy's parameter, for the trace.
    """

    x: Array
    """The current point."""
    memory: Tree = None
    """Any pytree of arrays that the solver carries from step to step."""
    status: Array | int = RUNNING
    """Set through `stop`. It is only a claim: the verdict judges the end point for itself."""
    accepted: Array | bool = True
    """Whether this step moved to a new point, which a trace then records."""
    t: Array | None = None
    """A homotopy's parameter, for the trace."""

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed.

        Args:
            **changes: New values, by the fields' names.

        Returns:
            The new state.
        """
        return dataclasses.replace(self, **changes)

    def stop(self, condition: AnyArray | bool, status: Status = Status.CONVERGED) -> Self:
        """End the run if `condition` holds. The first reason given is the one that stays.

        Args:
            condition: Whether to end; it may be traced.
            status: The reason that the solver gives.

        Returns:
            The new state.
        """
        ending = condition & (self.status == RUNNING)
        return self.replace(status=jnp.where(ending, int(status), self.status))


def has_not_fallen(new: Array, old: Array) -> Array:
    """Whether a log-likelihood is as high as before, but for rounding."""
    return new >= old - rounding(new) - _ROUNDING_NEAR_ZERO


def rounding(value: Array) -> Array:
    """How far two evaluations of a log-likelihood of this size may differ by rounding alone."""
    return _ROUNDING * jnp.abs(value)
