"""Plain Newton-Raphson."""

import dataclasses

import jax.numpy as jnp

from jaxlik.core.arrays import Array, Scalar, all_finite
from jaxlik.core.linalg import newton_step
from jaxlik.core.status import Status
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.solvers.state import State


@dataclasses.dataclass(frozen=True, kw_only=True)
class Newton(SecondOrder):
    """Newton-Raphson with no safeguard: x <- x - H^-1 g.

    It converges in a few steps from close by, is drawn to saddles as much as to maxima, and
    leaps far away from elsewhere. Choose it to study that, or to finish a chain.

    Args:
        max_steps: The most steps that one run may take.
        tol: It stops when the predicted gain in log-likelihood is below this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> jl.fit(model, data, {"scale": 5.3, "shape": 4}, solver=jl.Newton()).converged
        True
    """

    max_steps: int = 50

    def judge_trial(
        self, problem: Problem, state: State, trial: Array, derivatives: Derivatives
    ) -> State:
        return newton_update(state, derivatives, self.tol)


def newton_update(state: State, derivatives: Derivatives, tol: Scalar) -> State:
    """Take one Newton step from `state.x`, and stop once it gains less than `tol`."""
    value, gradient, hessian = derivatives
    move = newton_step(gradient, hessian)
    finite = all_finite(value, gradient, hessian)
    moved = finite & all_finite(move)
    # Absolute values, so that terms of opposite sign cannot cancel where H is indefinite.
    gain = jnp.abs(gradient * move).sum() / 2
    state = state.replace(x=jnp.where(moved, state.x + move, state.x), accepted=moved)
    return state.stop(~finite, Status.NONFINITE).stop(~moved, Status.STALLED).stop(gain < tol)
