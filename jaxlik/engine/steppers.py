"""A solver's compiled programs, and how a table of lanes is advanced with them."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxlik import progress
from jaxlik.compiled.owner import Programs
from jaxlik.compiled.program import Program, on_device
from jaxlik.core.frame import Frame
from jaxlik.core.setup import Setup
from jaxlik.engine import programs
from jaxlik.engine.blocks import Blocks, Seating
from jaxlik.engine.lanes import Ends, Lane
from jaxlik.solvers.protocol import Solver, user_code_in

_ANY_MODEL = Programs()
"""The programs that are given no part of a model, and so serve every one."""

_CALL_SECONDS = 0.1
"""Compiled code cannot be interrupted, so a call is meant to return after about this long."""
_PACE_GROWTH = 8


class Stepper:
    """One solver on one setup. Making it sets its programs compiling, and using it waits for them.

    Args:
        frame: The coordinates of the starts and the ends.
    """

    programs: list[Program]
    """The last is the one that advances lanes."""

    def __init__(self, setup: Setup, solver: Solver, frame: Frame, blocks: Blocks) -> None:
        self.setup, self.solver, self.frame, self.blocks = setup, solver, frame, blocks

    def seating(self, runs: np.ndarray) -> Seating:
        return Seating.of(self.setup, runs, self.blocks.lanes, own_data=False)

    def begin(self, seating: Seating, x: np.ndarray) -> Lane:
        """A table of new lanes."""
        raise NotImplementedError

    def advance(self, seating: Seating, table: Lane, left_running: int, most: int) -> Lane:
        """Step until the blocks have only `left_running` lanes running each, or `most` times."""
        raise NotImplementedError

    def ends(self, table: Lane) -> Ends:
        return Ends.of(table)


class LoopStepper(Stepper):
    """One whose evaluations are compiled into a loop, which takes many steps in a call."""

    def _call(self, seating: Seating, table: Lane, orders: np.ndarray) -> Lane:
        raise NotImplementedError

    def advance(self, seating: Seating, table: Lane, left_running: int, most: int) -> Lane:
        loop = self.programs[-1]
        busy = -(-int(np.count_nonzero(seating.occupied)) // self.blocks.width)
        taken = np.asarray(table.steps)
        while most and busy:
            steps, began = min(most, max(loop.pace // busy, 1)), time.perf_counter()
            table = self._call(seating, table, np.array([left_running, steps]))
            before, taken = taken, np.asarray(table.steps)
            new = (taken - before).reshape(self.blocks.n_blocks, -1)
            # The pace counts the steps of all blocks together.
            done = sum(new.max(1).tolist())
            allowed = done * _CALL_SECONDS / (time.perf_counter() - began)
            loop.pace = max(min(int(allowed), _PACE_GROWTH * max(loop.pace, done)), 1)
            progress.pulse(int(new.sum()))
            most -= steps
            busy = int(np.count_nonzero(self.blocks.count_running(table.running) > left_running))
        return table


class SolverPrograms(Stepper):
    """One whose programs are the solver's own, in a frame that is exactly the solver's."""

    reads_model = True
    """If not, its programs are given no part of the model."""

    def _visible(self, part_of_model: Any) -> Any:
        return part_of_model if self.reads_model else None

    def _visible_frame(self) -> Frame:
        return self.frame if self.reads_model else self.frame.sizes_only()

    def _prepare(self, function: Callable[..., Any], *arguments: Any, **settings: Any) -> Program:
        likelihood = self.setup.likelihood
        own = self.seating(np.zeros(1, int)).own
        data = self.setup.data if own is None else None, own
        return (likelihood.programs if self.reads_model else _ANY_MODEL).prepare(
            function,
            self._visible(likelihood),
            self._visible_frame(),
            self.solver,
            *map(self._visible, data),
            *arguments,
            purpose=self.blocks.purpose(self.setup),
            guest=user_code_in(self.solver),
            **settings,
        )

    def _prepare_begin(self, padding: int = 0) -> Program:
        x = np.zeros((self.blocks.lanes, self.frame.size))
        return self._prepare(programs.begin, x, padding=padding)

    @functools.cached_property
    def _compiled(self) -> list[Callable[..., Lane]]:
        own = self.seating(np.zeros(1, int)).own
        shared = self.setup.device_data if own is None else None
        constants = (
            on_device(self._visible_frame()),
            self.solver,
            self._visible(shared),
        )
        return [program.given(*constants) for program in self.programs]

    def begin(self, seating: Seating, x: np.ndarray) -> Lane:
        return self._compiled[0](self._visible(seating.own), x)


class WholeStepper(SolverPrograms, LoopStepper):
    """Any solver, with whatever it evaluates compiled into its loop."""

    def __init__(self, setup: Setup, solver: Solver, blocks: Blocks) -> None:
        frame = setup.frame(solver.coordinates == "natural")
        super().__init__(setup, solver, frame, blocks.for_solver(solver))
        first, orders = self._prepare_begin(), np.zeros(2, int)
        loop = self._prepare(programs.whole_steps, first.results, orders, width=self.blocks.width)
        self.programs = [first, loop]

    def _call(self, seating: Seating, table: Lane, orders: np.ndarray) -> Lane:
        return self._compiled[1](seating.own, table, orders)
