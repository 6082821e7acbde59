"""A solver's compiled programs, and how a table of lanes is advanced with them."""

import functools
import time
from collections.abc import Callable, Hashable

import jax
import numpy as np

from jaxlik import progress
from jaxlik.backend.lanes import Lane, solver_code
from jaxlik.backend.tuned import cache, loops
from jaxlik.backend.tuned.blocks import BatchInputs, Blocks
from jaxlik.backend.tuned.driver import Stepper
from jaxlik.backend.tuned.loops import StepLimits, Task
from jaxlik.backend.tuned.program import Program, on_device
from jaxlik.core.arrays import Tree
from jaxlik.core.likelihoods.identity import Identity
from jaxlik.core.likelihoods.likelihood import Call, Likelihood
from jaxlik.core.setup import Setup
from jaxlik.solvers.protocol import Solver

_CALL_SECONDS = 0.1
"""Compiled code cannot be interrupted, so a call is meant to return after about this long."""
_PACE_GROWTH = 8


def next_pace(pace: int, steps: int, seconds: float) -> int:
    """How many steps a call may take, now that one has taken these steps in this time."""
    return max(min(int(steps * _CALL_SECONDS / seconds), _PACE_GROWTH * max(pace, steps)), 1)


class LoopStepper(Stepper):
    """One whose evaluations are compiled into a loop, which takes many steps in a call."""

    def _call(self, inputs: BatchInputs, table: Lane, limits: StepLimits) -> Lane:
        raise NotImplementedError

    def advance(self, inputs: BatchInputs, table: Lane, left_running: int, most: int) -> Lane:
        loop = self.programs[-1]
        busy = -(-int(np.count_nonzero(inputs.occupied)) // self.blocks.width)
        taken = np.asarray(table.steps)
        while most and busy:
            steps, began = min(most, max(loop.pace // busy, 1)), time.perf_counter()
            table = self._call(inputs, table, StepLimits(np.int64(left_running), np.int64(steps)))
            before, taken = taken, np.asarray(table.steps)
            new = (taken - before).reshape(self.blocks.n_blocks, -1)
            # The pace counts the steps of all blocks together.
            done = sum(new.max(1).tolist())
            loop.pace = next_pace(loop.pace, done, time.perf_counter() - began)
            progress.pulse(int(new.sum()))
            most -= steps
            busy = int(np.count_nonzero(self.blocks.count_running(table.running) > left_running))
        return table


class _AnyModel(Likelihood):
    """Stands in for the likelihood in a program that reads none of it, and so serves every model."""

    identity = Identity()
    layout = None  # type: ignore[assignment]


_ANY_MODEL = _AnyModel()


class SolverPrograms(Stepper):
    """One whose programs are the solver's own, in a frame that is exactly the solver's.

    Args:
        reads_model: If not, its programs are given no part of the model.
    """

    def __init__(self, setup: Setup, solver: Solver, blocks: Blocks, reads_model: bool) -> None:
        super().__init__(setup, solver, setup.frame(solver.coordinates == "natural"), blocks)
        self._reads_model, self._solver_code = reads_model, solver_code(setup, solver)
        self._likelihood = setup.likelihood if reads_model else _ANY_MODEL

    def _own_data(self, inputs: BatchInputs) -> Tree:
        return inputs.own if self._reads_model else None

    def _task(self) -> Task:
        if not self._reads_model:
            return Task(self.frame.sizes_only(), self.solver, None)
        has_own_data = self.inputs_for(np.zeros(1, int)).own is not None
        return Task(self.frame, self.solver, None if has_own_data else self.setup.data)

    def _prepare(
        self, function: Callable[..., Lane], *arguments: Tree, **settings: Hashable
    ) -> Program:
        return cache.program_for(
            Call.of(function, self._likelihood, self._solver_code, **settings),
            self._likelihood,
            (self._task(), self._own_data(self.inputs_for(np.zeros(1, int))), *arguments),
            purpose=self.blocks.purpose(self.setup),
        )

    def _prepare_begin(self, padding: int = 0) -> Program:
        x = np.zeros((self.blocks.lanes, self.frame.size))
        return self._prepare(loops.begin, x, padding=padding)

    @functools.cached_property
    def _compiled(self) -> list[Callable[..., Lane]]:
        leading = on_device(jax.tree.leaves((self._likelihood.constants, self._task())))
        return [program.given(leading) for program in self.programs]

    def begin(self, inputs: BatchInputs, x: np.ndarray) -> Lane:
        return self._compiled[0](self._own_data(inputs), x)


class WholeStepper(SolverPrograms, LoopStepper):
    """Any solver, with whatever it evaluates compiled into its loop."""

    def __init__(self, setup: Setup, solver: Solver, blocks: Blocks) -> None:
        super().__init__(setup, solver, blocks.for_solver(solver), reads_model=True)
        first, limits = self._prepare_begin(), StepLimits(np.int64(0), np.int64(0))
        loop = self._prepare(loops.whole_steps, first.results, limits, width=self.blocks.width)
        self.programs = [first, loop]

    def _call(self, inputs: BatchInputs, table: Lane, limits: StepLimits) -> Lane:
        return self._compiled[1](inputs.own, table, limits)
