"""The solver that the main program holds: the trust region, which on a mixture may also re-seed."""

import dataclasses
import functools
from typing import cast

import jax

from jaxlik.backend.tuned.blocks import Blocks
from jaxlik.core.arrays import AnyArray, Array
from jaxlik.core.setup import Setup
from jaxlik.solvers.precision import taking_over
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, report_of, traits_of, with_settings
from jaxlik.solvers.reseeding import Reseeding, first_hops
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.solvers.state import State
from jaxlik.solvers.trust_region import TrustRegion


@dataclasses.dataclass(frozen=True, kw_only=True)
class ClimbOrReseed(SecondOrder):
    """`TrustRegion` or `Reseeding`, by a setting, so that one compiled loop runs both."""

    trust_region: TrustRegion
    reseeding: Reseeding
    reseeds: int

    def init(self, problem: Problem, x: Array) -> State:
        climb = self.trust_region.init(problem, x)
        return State(x, first_hops(climb, self.reseeding.seed, keep_rivals=True))

    def propose_trial(self, problem: Problem, state: State) -> tuple[State, Array]:
        return self.reseeding.propose_trial(problem, state)

    def step(self, problem: Problem, state: State) -> State:
        climb = self.trust_region.step(problem, state.memory.climb)
        return jax.lax.cond(
            self.reseeds > 0,
            lambda: self.reseeding.follow_climb(problem, state, climb),
            lambda: climb.replace(memory=state.memory._replace(climb=climb)),
        )

    def _taking_over(self, state: State, loglik: AnyArray) -> State:
        climb = taking_over(self.trust_region, state.memory.climb, loglik)
        return state.replace(memory=state.memory._replace(climb=climb))

    def _report(self, state: State) -> dict[str, Array]:
        return report_of(self.reseeding, state)


def can_reseed(setup: Setup, blocks: Blocks) -> bool:
    """A mixture is searched one lane at a time, with the program that its fit needs anyway."""
    return setup.likelihood.groups is not None and blocks.width == 1


def runs_in_main_program(solver: Solver, setup: Setup, blocks: Blocks) -> bool:
    traits = traits_of(solver)
    return traits.is_trust_region or (traits.is_reseeding and can_reseed(setup, blocks))


@functools.lru_cache(64)
def default_solver(solver: Solver, with_reseeding: bool) -> SecondOrder:
    """A solver that `runs_in_main_program`, in the form that this takes. The frame has the coordinates."""
    solver = with_settings(solver, coordinates="unconstrained")
    if not with_reseeding:
        return cast(TrustRegion, solver)
    reseeds = traits_of(solver).is_reseeding
    return ClimbOrReseed(
        max_steps=solver.max_steps,
        trust_region=TrustRegion(tol=solver.tol, radius=1.0)
        if reseeds
        else cast(TrustRegion, solver),
        reseeding=cast(Reseeding, solver) if reseeds else Reseeding(),
        reseeds=int(reseeds),
    )
