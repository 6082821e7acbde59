"""Choose how each stage of a solver gets its derivatives."""

from typing import Any, NamedTuple

import numpy as np

from jaxlik import progress
from jaxlik.compiled.program import Program
from jaxlik.core.setup import Setup
from jaxlik.engine import programs
from jaxlik.engine.blocks import Blocks, Seating, hessian_operations
from jaxlik.engine.evaluator import Evaluator, can_reseed
from jaxlik.engine.hosting import Host
from jaxlik.engine.lanes import Lane
from jaxlik.engine.steppers import SolverPrograms, Stepper, WholeStepper
from jaxlik.solvers.foreign.external import HostSolver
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
        self.shapes = self.evaluator.programs[-1].results[1].derivatives
        first = self._prepare_begin(padding=setup.layout.dimension)
        arguments, width = (first.results, self.shapes, np.True_), blocks.for_solver(solver).width
        self.programs = [first, self._prepare(programs.half_steps, *arguments, width=width)]

    def seating(self, runs: np.ndarray) -> Seating:
        return self.evaluator.seating(runs)

    def begin(self, seating: Seating, x: np.ndarray) -> Lane:
        nothing = [np.zeros(each.shape) for each in self.shapes]
        return self._compiled[1](
            self._visible(seating.own), super().begin(seating, x), nothing, np.False_
        )

    def advance(self, seating: Seating, table: Lane, left_running: int, most: int) -> Lane:
        running = self.blocks.count_running(table.running)
        enough = max(min(left_running * np.count_nonzero(running), running.sum() - 1), 0)
        while most and running.sum() > enough:
            found = self.evaluator.of_table(
                seating._replace(occupied=table.running), table.trial, ONLY_EVALUATE
            )
            table = self._compiled[1](
                self._visible(seating.own), table, found.derivatives, np.True_
            )
            running, most = self.blocks.count_running(table.running), most - 1
            progress.pulse(int(running.sum()))
        return table


class Machinery(NamedTuple):
    """The compiled code of a job."""

    evaluator: Evaluator
    steppers: list[Stepper | Host]
    allowance: float

    @classmethod
    def of(
        cls, setup: Setup, solver: Solver, blocks: Blocks, batch: bool, watched: bool
    ) -> "Machinery":
        """Set all its programs compiling, side by side.

        Args:
            blocks: Those of the main program.
            batch: Whether the runs are a batch, and not single fits.
        """
        allowance, stages = float(allowance_for(solver, setup.frame().size)), stages_of(solver)
        resident = as_resident(stages[0], can_reseed(setup, blocks))
        if resident and len(stages) == 1 and solver.coordinates == "unconstrained":
            # A lane that is its own block is examined as soon as it ends, since no other waits.
            at_once = blocks.width == 1 and not watched
            main = Evaluator(setup, blocks, stages[0], allowance if at_once else None)
            return cls(main, [main], allowance)
        main = Evaluator(setup, blocks)
        return cls(main, [_stepper(setup, stage, blocks, batch) for stage in stages], allowance)

    def programs(self) -> list[Program]:
        return [program for each in (self.evaluator, *self.steppers) for program in each.programs]


def _stepper(setup: Setup, solver: Solver, blocks: Blocks, batch: bool) -> Stepper | Host:
    """Borrow the main program's derivatives, unless the steps are so many and so quick that two
    calls for each would cost more than compiling them again."""
    if isinstance(solver, HostSolver):
        return Host(setup, solver)
    if as_resident(solver, can_reseed(setup, blocks)):
        return Evaluator(setup, blocks, solver)
    own_blocks = Blocks.wide(setup) if batch else Blocks(1, 1)
    slow = hessian_operations(setup) * own_blocks.width >= _SLOW_BLOCK
    if takes_half_steps(solver) and (slow or not batch):
        return HalfStepper(setup, solver, blocks)
    return WholeStepper(setup, solver, own_blocks)
