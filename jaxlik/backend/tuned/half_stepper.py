"""Run a solver that needs one Hessian a step, on the derivatives of the main program."""

import numpy as np

from jaxlik import progress
from jaxlik.backend.lanes import Lane
from jaxlik.backend.tuned import loops
from jaxlik.backend.tuned.blocks import BatchInputs, Blocks
from jaxlik.backend.tuned.main_program import MainProgram
from jaxlik.backend.tuned.steppers import SolverPrograms
from jaxlik.core.setup import Setup
from jaxlik.solvers.protocol import traits_of
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.solvers.trust_region import TrustRegion


class HalfStepper(SolverPrograms):
    """Each step is two calls: the main program's derivatives, then the solver's two halves."""

    def __init__(self, setup: Setup, solver: SecondOrder, blocks: Blocks) -> None:
        self._main = MainProgram(setup, blocks, TrustRegion(coordinates=solver.coordinates))
        super().__init__(
            setup, solver, blocks, solver.reads_model or traits_of(solver).has_user_code
        )
        self._shapes = self._main.programs[-1].results[1].derivatives
        first = self._prepare_begin(padding=setup.layout.dimension)
        arguments, width = (first.results, self._shapes, np.True_), blocks.for_solver(solver).width
        self.programs = [first, self._prepare(loops.half_steps, *arguments, width=width)]

    def inputs_for(self, runs: np.ndarray) -> BatchInputs:
        return self._main.inputs_for(runs)

    def begin(self, inputs: BatchInputs, x: np.ndarray) -> Lane:
        nothing = [np.zeros(each.shape) for each in self._shapes]
        return self._compiled[1](
            self._own_data(inputs), super().begin(inputs, x), nothing, np.False_
        )

    def advance(self, inputs: BatchInputs, table: Lane, left_running: int, most: int) -> Lane:
        running = self.blocks.count_running(table.running)
        enough = max(min(left_running * np.count_nonzero(running), running.sum() - 1), 0)
        while most and running.sum() > enough:
            found = self._main.examine_table(
                inputs._replace(occupied=np.asarray(table.running)), table.trial
            )
            table = self._compiled[1](self._own_data(inputs), table, found.derivatives, np.True_)
            running, most = self.blocks.count_running(table.running), most - 1
            progress.pulse(int(running.sum()))
        return table
