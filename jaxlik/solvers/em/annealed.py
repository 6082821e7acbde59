"""Deterministic annealing EM."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxlik.core.arrays import Array, all_finite
from jaxlik.core.status import Status
from jaxlik.errors import ModelError, whole_number
from jaxlik.solvers.em.m_step import remaining_gain
from jaxlik.solvers.em.plain import EM
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits
from jaxlik.solvers.state import State

_PERTURBATION = 1e-3
"""The share of a coordinate's typical size by which each tempered step is perturbed."""


class _Schedule(NamedTuple):
    steps: Array
    progress: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class AnnealedEM(Solver):
    """EM whose E-step is tempered at first (Ueda and Nakano 1998).

    The temperature falls geometrically to 1, and plain EM goes on from there. At a high temperature
    the groups draw together, so the end depends less on the start. A small perturbation, the same in
    every run, lets them part again. The default schedule is brief, because a hotter or a longer one
    leaves more runs with merged groups.

    Args:
        max_steps: The most steps that one run may take.
        tol: It stops when the gain still to come is below this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.
        temperature: That of the first step. It must be at least 1.
        cooling_steps: How many steps it takes to reach 1.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> bulbs = jl.models.Exponential(), jl.datasets.flury_zoppe()
        >>> jl.fit(*bulbs, {"scale": 5}, solver=jl.AnnealedEM()).converged
        True
    """

    max_steps: int = 20_000
    tol: float = 1e-14
    temperature: float = 1.25
    cooling_steps: int = 10
    _traits = Traits(needs_latent=True, step_cost=8)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set_positive("temperature", self.temperature)
        if self.temperature < 1:
            raise ModelError(f"temperature must be at least 1, not {self.temperature:g}.")
        self._set(cooling_steps=whole_number(self.cooling_steps, "cooling_steps"))

    def _near_maximum(self) -> Solver:
        return EM(coordinates=self.coordinates)

    def init(self, problem: Problem, x: Array) -> State:
        return State(x, _Schedule(jnp.int32(0), jnp.zeros(())))

    def step(self, problem: Problem, state: State) -> State:
        old: _Schedule = state.memory
        temperature = self.temperature ** jnp.maximum(1 - old.steps / self.cooling_steps, 0)
        is_tempered = temperature > 1
        noise = jax.random.normal(jax.random.key(old.steps), state.x.shape)
        perturbed = state.x + is_tempered * _PERTURBATION * problem.scale(state.x) * noise
        source = jnp.where(problem.frame.admits(perturbed), perturbed, state.x)
        x = problem.em_step(source, temperature=temperature)

        value, gradient = problem.value_and_gradient(x)
        progress = jnp.abs(gradient @ (x - source))
        finite = all_finite(value, x)
        settled = ~is_tempered & (remaining_gain(progress, old.progress) < self.tol)
        schedule = _Schedule(old.steps + 1, progress)
        state = state.replace(x=jnp.where(finite, x, state.x), memory=schedule, accepted=finite)
        return state.stop(~finite, Status.STALLED).stop(settled)
