"""L-BFGS: optax's directions, with a line search that takes one trial at each step."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxlik.core.arrays import Array, Tree, all_finite, select
from jaxlik.core.status import Status
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits
from jaxlik.solvers.state import State, rounding

_SHORTEST_MOVE = 1e-16
"""A scaled move below this changes no digit."""
_CORNERED = 1e-2
"""A bracket this narrow, relatively, is accepted whatever its slope."""
_LEVEL = 1e-12
"""A fall of less than this, beyond rounding, counts as level."""
_SUFFICIENT_RISE = 1e-4
"""Armijo's share of the rise that the slope promises."""


class _Search(NamedTuple):
    history: Tree
    scale: Array
    direction: Array
    value: Array
    slope: Array
    length: Array
    too_short: Array
    too_long: Array


def _preconditioner(size: int) -> Any:
    import optax

    return optax.scale_by_lbfgs(memory_size=min(max(10, 2 * size), 30))


@dataclasses.dataclass(frozen=True, kw_only=True)
class LBFGS(Solver):
    """Limited-memory BFGS (Liu and Nocedal 1989), which needs gradients but no Hessian.

    Each direction comes from the recent changes in the gradient, and is followed until the Wolfe
    conditions hold. Choose it when there are too many parameters for a Hessian at every step.

    Args:
        max_steps: The most steps that one run may take.
        tol: It stops when the predicted gain in log-likelihood is below this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> model, data = jl.models.Weibull(), jl.datasets.rockette()
        >>> jl.fit(model, data, {"scale": 5.3, "shape": 4}, solver=jl.LBFGS()).converged
        True
    """

    max_steps: int = 5000
    tol: float = 1e-16
    _traits = Traits(is_multistep=True)

    def init(self, problem: Problem, x: Array) -> State:
        zero = jnp.zeros(())
        history = _preconditioner(len(x)).init(x)
        return State(x, _Search(history, problem.scale(x), 0 * x, zero - jnp.inf, *[zero] * 4))

    def step(self, problem: Problem, state: State) -> State:
        old: _Search = state.memory
        trial = state.x + old.length * old.direction * old.scale
        value, gradient = problem.value_and_gradient(trial)
        gradient = gradient * old.scale
        slope = (gradient * old.direction).sum()
        first, finite = old.value == -jnp.inf, all_finite(value, gradient)

        # Where rounding hides the rise, the slope stands in for it (Hager and Zhang 2005).
        level = (value >= old.value - rounding(value) - _LEVEL) & (slope > -0.8 * old.slope)
        risen = finite & ((value > old.value + _SUFFICIENT_RISE * old.length * old.slope) | level)
        too_short = jnp.where(risen, old.length, old.too_short)
        too_long = jnp.where(risen, old.too_long, old.length)
        cornered = too_long - too_short < _CORNERED * too_short
        accept = finite & (first | (risen & ((slope <= 0.9 * old.slope) | cornered)))
        backed = jnp.where(too_short > 0, (too_short + too_long) / 2, too_long / 4)
        length = jnp.where(too_long == jnp.inf, 4 * old.length, backed)
        searching = old._replace(length=length, too_short=too_short, too_long=too_long)

        descent, history = _preconditioner(len(trial)).update(
            -gradient, old.history, trial / old.scale
        )
        uphill = (descent * gradient).sum() < 0
        direction = jnp.where(uphill, -descent, gradient / (1 + jnp.abs(gradient).max()))
        rise = (gradient * direction).sum()
        reach = jnp.maximum(1.0, jnp.abs(trial / old.scale)) / jnp.abs(direction)
        opening = jnp.minimum(1.0, reach.min())
        turned = _Search(
            history, old.scale, direction, value, rise, opening, *jnp.array([0.0, jnp.inf])
        )

        state = state.replace(
            x=jnp.where(accept, trial, state.x),
            memory=select(accept, turned, searching),
            accepted=accept & ~first,
        )
        state = state.stop(first & ~finite, Status.NONFINITE)
        state = state.stop(accept & (rise / 2 < self.tol))
        no_room = length * jnp.abs(old.direction).max() < _SHORTEST_MOVE
        return state.stop(~accept & no_room, Status.STALLED)
