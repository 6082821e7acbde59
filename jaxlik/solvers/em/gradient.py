"""The EM gradient algorithm."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxlik.core.arrays import Array, all_finite, select
from jaxlik.core.problem import Problem
from jaxlik.core.status import Status
from jaxlik.solvers.em.e_step import expect, q_derivatives
from jaxlik.solvers.em.m_step import ascent_step, remaining_gain, within_reach
from jaxlik.solvers.protocol import Solver, State, Traits, has_not_fallen


class _Pending(NamedTuple):
    value: Array
    move: Array
    progress: Array
    halvings: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class EMGradient(Solver):
    """x <- x - (Q'')^-1 Q', halved until the log-likelihood rises (Lange 1995).

    One Newton step replaces the M-step, at the same final rate as EM. Choose it over `EM` where
    the M-step has no closed form.
    """

    max_steps: int = 20_000
    tol: float = 1e-14
    _traits = Traits(needs_latent=True, step_cost=8)

    def init(self, problem: Problem, x: Array) -> State:
        zero = jnp.zeros(())
        return State(x, _Pending(zero - jnp.inf, jnp.zeros_like(x), zero, zero))

    def step(self, problem: Problem, state: State) -> State:
        old: _Pending = state.memory
        trial = state.x + old.move
        value = problem.value(trial)
        _, gradient, hessian = q_derivatives(problem, trial, expect(problem, trial))
        move = within_reach(problem, trial, ascent_step(gradient, hessian), 5.0)
        progress = (gradient * move).sum()
        first = old.value == -jnp.inf
        accept = all_finite(value, move) & has_not_fallen(value, old.value)
        halved = old._replace(move=old.move / 2, halvings=old.halvings + 1)
        state = state.replace(
            x=jnp.where(accept, trial, state.x),
            memory=select(accept, _Pending(value, move, progress, 0.0), halved),
            accepted=accept & ~first,
        )
        state = state.stop(accept & (remaining_gain(progress, old.progress) < self.tol))
        return state.stop(first & ~accept, Status.NONFINITE).stop(old.halvings > 60, Status.STALLED)
