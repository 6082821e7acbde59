"""Solvers whose step needs the Hessian at exactly one point."""

import dataclasses
from typing import ClassVar

from jaxlik.core.arrays import Array
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver
from jaxlik.solvers.state import State


@dataclasses.dataclass(frozen=True, kw_only=True)
class SecondOrder(Solver):
    """A step in two halves, with the evaluation between them.

    A backend can then take that evaluation from code that it has compiled already, so that trying
    another solver does not compile the derivatives again.
    """

    reads_model: ClassVar[bool] = False
    """Whether the halves use more of the problem than its size and scale. If they do not, one
    compiled step serves every model of that size."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._traits = cls._traits._replace(one_hessian=cls.step is SecondOrder.step)

    def propose_trial(self, problem: Problem, state: State) -> tuple[State, Array]:
        """The point to evaluate, and the state with anything to be remembered of its making."""
        return state, state.x

    def judge_trial(
        self, problem: Problem, state: State, trial: Array, derivatives: Derivatives
    ) -> State:
        """The next state, given the derivatives at the proposed point."""
        raise NotImplementedError

    def step(self, problem: Problem, state: State) -> State:
        state, trial = self.propose_trial(problem, state)
        return self.judge_trial(problem, state, trial, problem.derivatives(trial))
