"""The EM algorithm."""

import dataclasses

import jax.numpy as jnp

from jaxlik.core.arrays import Array, all_finite
from jaxlik.core.status import Status
from jaxlik.solvers.em.m_step import remaining_gain
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits
from jaxlik.solvers.state import State


@dataclasses.dataclass(frozen=True, kw_only=True)
class EM(Solver):
    """x <- argmax Q(. | x), the expected complete-data log-likelihood (Dempster, Laird and Rubin 1977).

    The log-likelihood never falls, but the error shrinks only by the fraction of missing
    information at each step. `tol` bounds the gain of all the steps still to come, not the last
    step's. Choose it for steady progress from a poor start.

    Args:
        max_steps: The most steps that one run may take.
        tol: It stops when the gain still to come is below this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> bulbs = jl.models.Exponential(), jl.datasets.flury_zoppe()
        >>> jl.fit(*bulbs, {"scale": 5}, solver=jl.EM()).converged
        True
    """

    max_steps: int = 20_000
    tol: float = 1e-14
    _traits = Traits(needs_latent=True, step_cost=8)

    def init(self, problem: Problem, x: Array) -> State:
        return State(x, jnp.zeros(()))

    def step(self, problem: Problem, state: State) -> State:
        x = problem.em_step(state.x)
        value, gradient = problem.value_and_gradient(x)
        progress = jnp.abs((gradient * (x - state.x)).sum())
        finite = all_finite(value, x)
        settled = remaining_gain(progress, state.memory) < self.tol
        state = state.replace(x=jnp.where(finite, x, state.x), memory=progress, accepted=finite)
        return state.stop(~finite, Status.STALLED).stop(settled)
