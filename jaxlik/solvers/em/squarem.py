"""Squared extrapolation of EM."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jaxlik.core.arrays import Array, all_finite
from jaxlik.core.status import Status
from jaxlik.solvers.em.m_step import remaining_gain
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits
from jaxlik.solvers.state import State, has_not_fallen

_LAST_TRY = 5


class _Cycle(NamedTuple):
    phase: Array
    """0 and 1 are plain EM steps. Each later one is an EM step from an extrapolated point."""
    origin: Array
    first: Array
    """Where the first EM step from `origin` led."""
    value: Array
    progress: Array
    longest: Array
    length: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Squarem(Solver):
    """Extrapolate from two EM steps r and r + v to x + 2 a r + a^2 v, with a = -r'v / v'v.

    One more EM step steadies that point. If the log-likelihood has fallen, a is moved halfway
    to 1, and after three such tries the second EM step stands (Varadhan and Roland 2008). Each
    step is one EM evaluation. Choose it wherever `EM` is slow.

    Args:
        max_steps: The most steps that one run may take.
        tol: It stops when the gain still to come is below this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> bulbs = jl.models.Exponential(), jl.datasets.flury_zoppe()
        >>> jl.fit(*bulbs, {"scale": 5}, solver=jl.Squarem()).converged
        True
    """

    max_steps: int = 20_000
    tol: float = 1e-14
    _traits = Traits(needs_latent=True, step_cost=8, is_multistep=True)

    def init(self, problem: Problem, x: Array) -> State:
        zero = jnp.zeros(())
        return State(x, _Cycle(zero, x, x, zero - jnp.inf, zero, zero + 1, zero))

    def step(self, problem: Problem, state: State) -> State:
        old: _Cycle = state.memory
        opening, second, leaping = old.phase == 0, old.phase == 1, old.phase > 1
        r = old.first - old.origin
        leap = old.origin + 2 * old.length * r + old.length**2 * (state.x - old.first - r)
        source = jnp.where(leaping, leap, state.x)
        x = problem.em_step(source)
        value, gradient = problem.value_and_gradient(x)
        progress = jnp.abs((gradient * (x - source)).sum())
        accept = all_finite(value, x) & (~leaping | has_not_fallen(value, old.value))

        r, v = r / problem.scale(x), (x - old.first - r) / problem.scale(x)
        # Where the steps are still growing, their sizes alone set the length.
        length = jnp.where(r @ v < 0, -(r @ v) / (v @ v), jnp.sqrt((r @ r) / (v @ v)))
        length = jnp.clip(jnp.nan_to_num(length), 1.0, old.longest)
        given_up = ~accept & (old.phase == _LAST_TRY)
        longest = jnp.where(leaping & accept & (old.length == old.longest), 4, 1) * old.longest
        cycle = _Cycle(
            phase=jnp.where((leaping & accept) | given_up, 0.0, old.phase + 1),
            origin=jnp.where(opening, state.x, old.origin),
            first=jnp.where(opening, x, old.first),
            value=jnp.where(accept, value, old.value),
            progress=progress,
            longest=jnp.where(given_up, old.length, longest),
            length=jnp.where(second, length, (old.length + 1) / 2),
        )
        state = state.replace(x=jnp.where(accept, x, state.x), memory=cycle, accepted=accept)
        state = state.stop(~accept & ~leaping, Status.STALLED)
        return state.stop(second & (remaining_gain(progress, old.progress) < self.tol))
