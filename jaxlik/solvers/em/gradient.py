"""The EM gradient algorithm."""

import dataclasses

from jaxlik.core.arrays import Array
from jaxlik.solvers.em.e_step import expect, q_derivatives
from jaxlik.solvers.em.m_step import ascent_step, remaining_gain, within_reach
from jaxlik.solvers.halving import Pending, begun, taken_or_halved
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, Traits
from jaxlik.solvers.state import State, has_not_fallen


@dataclasses.dataclass(frozen=True, kw_only=True)
class EMGradient(Solver):
    """x <- x - (Q'')^-1 Q', halved until the log-likelihood rises (Lange 1995).

    One Newton step replaces the M-step, at the same final rate as EM. Choose it over `EM` where
    the M-step has no closed form.

    Args:
        max_steps: The most steps that one run may take.
        tol: It stops when the gain still to come is below this.
        coordinates: "unconstrained", or "natural" for the parameters as the model names them.

    Raises:
        ModelError: If a setting is not valid.

    Examples:
        >>> bulbs = jl.models.Exponential(), jl.datasets.flury_zoppe()
        >>> jl.fit(*bulbs, {"scale": 5}, solver=jl.EMGradient()).converged
        True
    """

    max_steps: int = 20_000
    tol: float = 1e-14
    _traits = Traits(needs_latent=True, step_cost=8)

    def init(self, problem: Problem, x: Array) -> State:
        return begun(x)

    def step(self, problem: Problem, state: State) -> State:
        old: Pending = state.memory
        trial = old.trial(state.x)
        value = problem.value(trial)
        _, gradient, hessian = q_derivatives(problem, trial, expect(problem, trial))
        move = within_reach(problem, trial, ascent_step(gradient, hessian), 5.0)
        new = Pending(value, move, (gradient * move).sum())
        finished = remaining_gain(new.promised, old.promised) < self.tol
        return taken_or_halved(state, new, has_not_fallen(value, old.value), finished)
