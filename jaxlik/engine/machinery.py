"""Choose how each stage of a solver gets its derivatives."""

from typing import Any, NamedTuple

import numpy as np

from jaxlik import progress
from jaxlik.compiled.program import Program
from jaxlik.core.setup import Setup
from jaxlik.engine import programs
from jaxlik.engine.blocks import Blocks
from jaxlik.engine.evaluator import Evaluator, can_reseed
from jaxlik.engine.lanes import Lane
from jaxlik.engine.steppers import SolverPrograms, Stepper, WholeStepper
from jaxlik.solvers.protocol import Solver, stages_of, user_code_in
from jaxlik.solvers.resident import as_resident
from jaxlik.solvers.second_order import takes_half_steps
from jaxlik.solvers.trust_region import TrustRegion
from jaxlik.verdict.strict import ONLY_EVALUATE, allowance_for

_SLOW_BLOCK = 1e7
"""A block's Hessians of this many operations take longer than leaving compiled code does."""


class HalfStepper(SolverPrograms):
    """Each step is two calls: the main program's derivatives, then the solver's two halves."""

    def __init__(self, setup: Setup, solver: Any, blocks: Blocks) -> None:
        self.evaluator = Evaluator(setup, blocks, TrustRegion(coordinates=solver.coordinates))
        super().__init__(setup, solver, self.evaluator.frame, blocks)
        self.reads_model = solver.reads_model or bool(user_code_in(solver))
        self.shapes = self.evaluator.programs[1].results[1].derivatives
        first = self._prepare_begin(padding=setup.layout.dimension)
        arguments, width = (first.results, self.shapes, np.True_), blocks.for_solver(solver).width
        self.programs = [first, self._prepare(programs.half_steps, *arguments, width=width)]

    def begin(self, own: Any, x: np.ndarray) -> Lane:
        nothing = [np.zeros(each.shape) for each in self.shapes]
        return self._compiled[1](self._visible(own), super().begin(own, x), nothing, np.False_)

    def advance(self, own: Any, table: Lane, left_running: int, most: int) -> Lane:
        running = self.blocks.count_running(table.running)
        enough = max(min(left_running * np.count_nonzero(running), running.sum() - 1), 0)
        while most and running.sum() > enough:
            found = self.evaluator.of_table(own, table.trial, table.running, ONLY_EVALUATE)
            table = self._compiled[1](self._visible(own), table, found.derivatives, np.True_)
            running, most = self.blocks.count_running(table.running), most - 1
            progress.pulse(int(running.sum()))
        return table


class Machinery(NamedTuple):
    """The compiled code of a job."""

    evaluator: Evaluator
    steppers: list[Stepper]
    allowance: float

    @classmethod
    def of(cls, setup: Setup, solver: Solver, blocks: Blocks) -> "Machinery":
        """Set all its programs compiling, side by side."""
        allowance, stages = float(allowance_for(solver, setup.frame().size)), stages_of(solver)
        resident = as_resident(stages[0], can_reseed(setup, blocks))
        if resident and len(stages) == 1 and solver.coordinates == "unconstrained":
            # A lone lane can be examined as soon as it ends, since no other waits for it.
            main = Evaluator(setup, blocks, stages[0], allowance if blocks.lanes == 1 else None)
            return cls(main, [main], allowance)
        main = Evaluator(setup, blocks)
        return cls(main, [_stepper(setup, stage, blocks) for stage in stages], allowance)

    def programs(self) -> list[Program]:
        return [program for each in (self.evaluator, *self.steppers) for program in each.programs]


def _stepper(setup: Setup, solver: Solver, blocks: Blocks) -> Stepper:
    """Borrow the main program's derivatives, unless the steps are so many and so quick that two
    calls for each would cost more than compiling them again."""
    if as_resident(solver, can_reseed(setup, blocks)):
        return Evaluator(setup, blocks, solver)
    operations = setup.work.operations * setup.layout.dimension * blocks.width
    if takes_half_steps(solver) and (blocks.lanes == 1 or operations >= _SLOW_BLOCK):
        return HalfStepper(setup, solver, blocks)
    return WholeStepper(setup, solver, blocks)
