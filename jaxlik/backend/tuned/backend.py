"""The tuned `Backend`: it chooses how each stage of a solver gets its derivatives."""

from collections.abc import Callable, Hashable
from typing import cast

import numpy as np

from jaxlik.backend import protocol
from jaxlik.backend.host import Host
from jaxlik.backend.protocol import Plan
from jaxlik.backend.tuned import cache
from jaxlik.backend.tuned.blocks import Blocks
from jaxlik.backend.tuned.default_solver import runs_in_main_program
from jaxlik.backend.tuned.driver import Stepper
from jaxlik.backend.tuned.half_stepper import HalfStepper
from jaxlik.backend.tuned.main_program import MainProgram
from jaxlik.backend.tuned.options import Purpose
from jaxlik.backend.tuned.program import Program
from jaxlik.backend.tuned.refilling import RefillingStage
from jaxlik.backend.tuned.steppers import WholeStepper
from jaxlik.core.arrays import Tree
from jaxlik.core.likelihoods.likelihood import Call, Likelihood
from jaxlik.core.setup import Setup
from jaxlik.solvers.foreign.external import HostSolver
from jaxlik.solvers.protocol import Solver, stages_of, traits_of
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.verdict.strict import tolerance_for

_Stage = Stepper | RefillingStage | Host
_SLOW_BLOCK = 1e7
"""A block's Hessians of this many operations take longer than leaving compiled code does."""


class TunedBackend:
    """See `Backend`."""

    def compile(
        self,
        function: Callable[..., Tree],
        likelihood: Likelihood,
        *arguments: Tree,
        calls: int = 1,
        solver_code: Hashable = None,
        **settings: Hashable,
    ) -> Program:
        call = Call.of(function, likelihood, solver_code, **settings)
        purpose = Purpose.BLOCKWISE if likelihood.sums_in_chunks else Purpose.SINGLE
        return cache.program_for(call, likelihood, arguments, purpose=purpose, calls=calls)

    def prepare(self, setup: Setup, solver: Solver, batch_size: int, watched: bool) -> Plan:
        """All the programs are set compiling, side by side."""
        blocks, solvers = Blocks.for_runs(setup, batch_size), stages_of(solver)
        alone = len(solvers) == 1 and solver.coordinates == "unconstrained"
        stages: list[_Stage]
        if alone and runs_in_main_program(solvers[0], setup, blocks):
            # A lane that is its own block is examined as soon as it ends, since no other waits.
            at_once = blocks.width == 1 and not watched
            tolerance = float(tolerance_for(solver, setup.frame().size)) if at_once else None
            main = MainProgram(setup, blocks, solvers[0], tolerance=tolerance)
            stages = [main]
        else:
            main = MainProgram(setup, blocks)
            stages = [self._stage(setup, each, blocks, batch_size > 0, watched) for each in solvers]
        programs: list[protocol.Program] = [*main.programs]
        for stage in stages:
            programs += stage.programs
        # Wide blocks make many short calls, on arrays so small that more of them cost no memory.
        return Plan([*stages], main, programs, threads_per_core=2 if blocks.width > 1 else 1)

    def _stage(
        self, setup: Setup, solver: Solver, blocks: Blocks, batch: bool, watched: bool
    ) -> _Stage:
        """Borrow the main program's derivatives, unless the steps are so many and so quick that two
        calls for each would cost more than compiling them again."""
        traits = traits_of(solver)
        if traits.on_host:
            return Host(setup, cast(HostSolver, solver), self)
        if runs_in_main_program(solver, setup, blocks):
            return MainProgram(setup, blocks, solver)
        own_blocks = Blocks.wide(setup) if batch else Blocks(1, 1)
        if traits.is_single and batch and not (watched or setup.stacked):
            return RefillingStage(setup, solver, own_blocks)
        slow = setup.hessian_operations * own_blocks.width >= _SLOW_BLOCK
        if traits.one_hessian and (slow or not batch):
            return HalfStepper(setup, cast(SecondOrder, solver), blocks)
        return WholeStepper(setup, solver, own_blocks)

    def finishing(
        self, setup: Setup, solver: Solver, batch_size: int, handed_over: np.ndarray
    ) -> MainProgram:
        return MainProgram(
            setup, Blocks.for_runs(setup, batch_size), solver, handed_over=handed_over
        )

    def examiner(self, setup: Setup, batch_size: int) -> MainProgram:
        return MainProgram(setup, Blocks.for_runs(setup, batch_size))

    def block_width(self, setup: Setup, solver: Solver) -> int:
        return Blocks.wide(setup).for_solver(solver).width
