"""The naive continuation."""

import dataclasses
import math
from typing import cast

import jax.numpy as jnp

from jaxlik.core.arrays import Array
from jaxlik.core.status import Status
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.solvers.newton import newton_update
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.solvers.state import State

_NEARLY_ONE = 1 - 1e-9
"""Steps that should sum to 1 can fall short by rounding."""


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class EulerContinuation(SecondOrder):
    """Euler's method on the Newton homotopy: x <- x - step H(x)^-1 g(x0), for 1/step steps.

    Nothing brings it back to the curve, and it cannot pass a turning point (Hirose and Komori,
    equations 4 and 13). Choose it to see why `Continuation` has a corrector.

    Args:
        step: The increase in t at each step.
        finish: Whether Newton's method then removes the error, which is of the order of `step`.
        max_steps: The most steps that one run may take; by default 1 / step, and 50 more.
        tol: It stops when the predicted gain in log-likelihood is below this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> jl.fit(model, data, {"scale": 5.3, "shape": 4}, solver=jl.EulerContinuation()).converged
        True
    """

    _step: float
    finish: bool
    _traits = Traits(has_t=True)

    def __init__(
        self,
        step: float = 0.01,
        *,
        finish: bool = True,
        max_steps: int | None = None,
        tol: float = 1e-10,
        coordinates: str = "unconstrained",
    ) -> None:
        self._set_positive("_step", step, "step")
        self._set(finish=bool(finish))
        budget = math.ceil(1 / step) + 50 if max_steps is None else max_steps
        Solver.__init__(self, max_steps=budget, tol=tol, coordinates=coordinates)

    def __repr__(self) -> str:
        return (
            f"EulerContinuation(step={self._step}, finish={self.finish}, "
            f"max_steps={self.max_steps}, tol={self.tol}, coordinates={self.coordinates!r})"
        )

    def init(self, problem: Problem, x: Array) -> State:
        return State(x, jnp.zeros_like(x), t=jnp.zeros(()))

    def judge_trial(
        self, problem: Problem, state: State, trial: Array, derivatives: Derivatives
    ) -> State:
        value, gradient, hessian = derivatives
        t = cast(Array, state.t)
        first_gradient = jnp.where(t == 0, gradient, state.memory)
        later = jnp.where(t + self._step > _NEARLY_ONE, 1.0, t + self._step)
        push = jnp.where(t < 1, (later - t) * first_gradient, gradient)
        state = newton_update(state, (value, push, hessian), jnp.where(t < 1, 0.0, self.tol))
        state = state.replace(memory=first_gradient, t=later)
        return state if self.finish else state.stop(later == 1, Status.STALLED)
