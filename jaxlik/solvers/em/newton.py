"""The hybrid of EM and Newton's method."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import Array, all_finite
from jaxlik.core.status import Status
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.solvers.em.m_step import ascent_step, within_reach
from jaxlik.solvers.newton import Newton
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.solvers.state import State, has_not_fallen

_EM_STEPS = 4.0
_HALVINGS = 3
_GAIN_AT_REST = 1e-8
"""Where EM no longer moves, this much gain may be left."""


class _Hybrid(NamedTuple):
    value: Array
    move: Array
    em_left: Array
    failures: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class EMNewton(SecondOrder):
    """EM while far away, then Newton's method on the log-likelihood (after Aitkin and Aitkin 1996).

    Newton takes over once an EM step gains less than 1. A Newton step that loses is halved, and
    after three halvings EM has a few more turns. Choose it for EM's start and Newton's finish.

    Args:
        max_steps: The most steps that one run may take.
        tol: It stops when the predicted gain in log-likelihood is below this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> bulbs = jl.models.Exponential(), jl.datasets.flury_zoppe()
        >>> jl.fit(*bulbs, {"scale": 5}, solver=jl.EMNewton()).converged
        True
    """

    max_steps: int = 5000
    tol: float = 1e-14
    # Most of its steps need no M-step, but a block of lanes takes one if any lane does.
    _traits = Traits(needs_latent=True, step_cost=64)
    reads_model = True

    def _near_maximum(self) -> Solver:
        return Newton(coordinates=self.coordinates)

    def init(self, problem: Problem, x: Array) -> State:
        zero = jnp.zeros(())
        return State(x, _Hybrid(zero - jnp.inf, jnp.zeros_like(x), zero + _EM_STEPS, zero))

    def propose_trial(self, problem: Problem, state: State) -> tuple[State, Array]:
        old: _Hybrid = state.memory
        return state, jax.lax.cond(
            old.em_left > 0, lambda: problem.em_step(state.x), lambda: state.x + old.move
        )

    def judge_trial(
        self, problem: Problem, state: State, trial: Array, derivatives: Derivatives
    ) -> State:
        old: _Hybrid = state.memory
        by_em = old.em_left > 0
        value, gradient, hessian = derivatives
        move = ascent_step(gradient, hessian)
        gain = (gradient * move).sum() / 2
        accept = all_finite(value, trial) & (by_em | has_not_fallen(value, old.value))

        far = by_em & (value - old.value > 1)
        give_up = ~accept & (old.failures >= _HALVINGS)
        em_left = jnp.where(give_up, _EM_STEPS, jnp.maximum(old.em_left - 1, 1.0 * far))
        hybrid = _Hybrid(
            value=jnp.where(accept, value, old.value),
            move=jnp.where(accept, within_reach(problem, trial, move, 1.0), old.move / 2),
            em_left=em_left,
            failures=jnp.where(accept | give_up, 0.0, old.failures + 1),
        )
        unmoved = by_em & (trial == state.x).all()
        state = state.replace(x=jnp.where(accept, trial, state.x), memory=hybrid, accepted=accept)
        state = state.stop(by_em & ~accept, Status.STALLED)
        return state.stop(accept & ((gain < self.tol) | (unmoved & (gain < _GAIN_AT_REST))))
