"""Any optax optimizer as a solver."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxlik.core.arrays import Array, Tree, all_finite
from jaxlik.core.status import Status
from jaxlik.errors import ModelError
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits
from jaxlik.solvers.state import State


@dataclasses.dataclass(frozen=True, repr=False)
class Optax(Solver):
    """Run an optax gradient transformation, such as `optax.adam(0.05)`, on minus the log-likelihood.

    It stops when no coordinate's gradient, times that coordinate's size, exceeds `tol`. Choose it
    to compare first-order methods with the rest. Each new transformation object compiles anew.

    Args:
        transformation: An optax gradient transformation.
        max_steps: The most steps that one run may take.
        tol: It stops when no scaled gradient exceeds this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.

    Raises:
        ModelError: If a setting is not valid.
    """

    transformation: Any
    _: dataclasses.KW_ONLY
    max_steps: int = 20_000
    tol: float = 1e-8

    _traits = Traits(has_user_code=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (hasattr(self.transformation, "init") and hasattr(self.transformation, "update")):
            raise ModelError(
                "Optax needs a gradient transformation such as optax.adam(0.05), "
                f"not {self.transformation!r}."
            )

    def __repr__(self) -> str:
        return (
            f"Optax(..., max_steps={self.max_steps}, tol={self.tol}, "
            f"coordinates={self.coordinates!r})"
        )

    def descend(
        self, loss: Callable[[Array], Array], x: Array, value: Array, gradient: Array, memory: Tree
    ) -> tuple[Array, Tree]:
        """One update of the transformation: the new point and its memory."""
        import optax

        update = optax.with_extra_args_support(self.transformation).update
        change, memory = update(gradient, memory, x, value=value, grad=gradient, value_fn=loss)
        return x + change, memory

    def init(self, problem: Problem, x: Array) -> State:
        return State(x, self.transformation.init(x))

    def step(self, problem: Problem, state: State) -> State:
        value, gradient = problem.value_and_gradient(state.x)
        x, memory = self.descend(
            lambda y: -problem.value(y), state.x, -value, -gradient, state.memory
        )
        finite = all_finite(value, gradient, x)
        settled = jnp.abs(gradient * problem.scale(state.x)).max() < self.tol
        moved = finite & ~settled
        state = state.replace(x=jnp.where(moved, x, state.x), memory=memory, accepted=moved)
        return state.stop(settled & jnp.isfinite(value)).stop(~finite, Status.NONFINITE)
