"""Squared extrapolation of EM."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxlik.core.arrays import Array, all_finite
from jaxlik.core.problem import Problem
from jaxlik.core.status import Status
from jaxlik.solvers.em.m_step import em_update, remaining_gain
from jaxlik.solvers.protocol import Solver, State, rounding


class _Cycle(NamedTuple):
    phase: Array
    """0 and 1 are plain EM steps; 2 is the EM step from the extrapolated point."""
    origin: Array
    source: Array
    """Where the next EM step starts."""
    value: Array
    progress: Array
    longest: Array
    length: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Squarem(Solver):
    """Extrapolate from two EM steps r and r + v to x + 2 a r + a^2 v, with a = |r| / |v|.

    One more EM step steadies that point, and if the log-likelihood has fallen, the second EM
    step stands instead (Varadhan and Roland 2008, scheme 3). Each step is one EM evaluation.
    Choose it wherever `EM` is slow.
    """

    max_steps: int = 20_000
    tol: float = 1e-14
    _needs_latent, _heft = True, 8

    def init(self, problem: Problem, x: Array) -> State:
        zero = jnp.zeros(())
        return State(x, _Cycle(zero, x, x, zero - jnp.inf, zero, zero + 1, zero))

    def step(self, problem: Problem, state: State) -> State:
        old: _Cycle = state.memory
        x = em_update(problem, old.source)
        value, gradient = problem.value_and_gradient(x)
        progress = jnp.abs((gradient * (x - old.source)).sum())
        second, leaping = old.phase == 1, old.phase == 2
        accept = all_finite(value, x) & (~leaping | (value >= old.value - rounding(value) - 1e-14))

        first_step = old.source - old.origin
        change = x - old.source - first_step
        norms = [jnp.sqrt(((each / problem.scale(x)) ** 2).sum()) for each in (first_step, change)]
        length = jnp.clip(jnp.nan_to_num(norms[0] / norms[1]), 1.0, old.longest)
        leap = old.origin + 2 * length * first_step + length**2 * change
        widened = jnp.where(old.length == old.longest, 4 * old.longest, old.longest)
        longest = jnp.where(accept, widened, jnp.maximum(old.length / 4, 1.0))

        x = jnp.where(accept, x, state.x)
        cycle = _Cycle(
            phase=(old.phase + 1) % 3,
            origin=old.source,
            source=jnp.where(second, leap, x),
            value=jnp.where(accept, value, old.value),
            progress=progress,
            longest=jnp.where(leaping, longest, old.longest),
            length=length,
        )
        state = state.replace(x=x, memory=cycle, accepted=accept)
        state = state.stop(~accept & ~leaping, Status.STALLED)
        return state.stop(second & (remaining_gain(progress, old.progress) < self.tol))
