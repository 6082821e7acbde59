"""The solver that lives inside a likelihood's main program: the default one, in either form."""

import dataclasses
import functools
from typing import Any

import jax

from jaxlik.core.arrays import Array
from jaxlik.core.differentiation import Derivatives
from jaxlik.core.problem import Problem
from jaxlik.solvers.protocol import Solver, State
from jaxlik.solvers.reseeding import Reseeding, first_hops
from jaxlik.solvers.trust_region import TrustRegion, new_climb, region_step


@dataclasses.dataclass(frozen=True, kw_only=True)
class Resident(Reseeding):
    """`TrustRegion` or `Reseeding`, by a setting, so that one compiled loop runs both."""

    reseeds: int = 0
    radius: float = 1.0
    can_reseed: bool = False
    """Whether the loop has the code for that at all."""

    def init(self, problem: Problem, x: Array) -> State:
        climb = new_climb(x, self.radius)
        return (
            State(x, first_hops(climb, self.seed, keep_rivals=True)) if self.can_reseed else climb
        )

    def propose_trial(self, problem: Problem, state: State) -> tuple[State, Array]:
        return state, self.trial_in(state)

    def trial_in(self, state: State) -> Array:
        return (state.memory.climb if self.can_reseed else state).memory.trial

    def judge_trial(
        self, problem: Problem, state: State, trial: Array, derivatives: Derivatives
    ) -> State:
        if not self.can_reseed:
            return region_step(problem, state, derivatives, self.tol)
        climb = region_step(problem, state.memory.climb, derivatives, self.tol)
        return jax.lax.cond(
            self.reseeds > 0,
            lambda: self.follow_climb(problem, state, climb),
            lambda: climb.replace(memory=state.memory._replace(climb=climb)),
        )

    def _report(self, state: State) -> dict[str, Array]:
        return super()._report(state) if self.can_reseed else {}


def as_resident(solver: Solver, can_reseed: bool) -> Resident | None:
    """The settings with which the resident solver is this one, if it can be."""
    possible = (TrustRegion, Reseeding) if can_reseed else (TrustRegion,)
    return _settings_for(solver, can_reseed) if type(solver) in possible else None


@functools.lru_cache(64)
def _settings_for(solver: Solver, can_reseed: bool) -> Resident:
    settings: dict[str, Any] = dataclasses.asdict(solver) | {"coordinates": "unconstrained"}
    return Resident(**settings, reseeds=int(type(solver) is Reseeding), can_reseed=can_reseed)
