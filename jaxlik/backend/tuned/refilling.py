"""Replace the lanes that have ended inside the compiled loop, so that none waits for Python.

This serves the 32-bit phase, whose steps are so short that waiting would take a fifth of its time.
It needs runs that share their data, and that cost nothing to begin.
"""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxlik import progress
from jaxlik.backend import lanes
from jaxlik.backend.lanes import Lane
from jaxlik.backend.protocol import Watch
from jaxlik.backend.tuned import cache
from jaxlik.backend.tuned.blocks import Blocks, over_lanes
from jaxlik.backend.tuned.loops import Task
from jaxlik.backend.tuned.program import on_device
from jaxlik.backend.tuned.steppers import next_pace
from jaxlik.backend.tuned.vectorising import as_iterate
from jaxlik.core.arrays import AnyArray, Array, padded, select
from jaxlik.core.likelihoods.likelihood import Call, Likelihood
from jaxlik.core.setup import Setup
from jaxlik.solvers.protocol import Solver
from jaxlik.verdict.results import Ends

_BLOCKS_OF_STARTS = 64
"""The loop is given the starts of this many blocks at once."""


class _Progress(NamedTuple):
    block: Lane
    runs: AnyArray
    """The run that each lane holds."""
    n_begun: AnyArray
    ends: AnyArray
    """For each run, its `Ends` as one row of numbers."""


def _refilled_steps(
    likelihood: Likelihood, task: Task, starts: Array, count: Array, now: _Progress, steps: Array
) -> _Progress:
    """Take some steps of the first `count` starts, or finish them all."""
    problem = task.as_read(None)[0].problem(likelihood, None, len(now.runs))

    def step(start: Array, lane: Lane) -> tuple[Lane, Array]:
        lane = select(lane.running, lane, lanes.begin(problem, task.solver, start))
        lane = lanes.whole_step(problem, task.solver, lane._replace(state=as_iterate(lane.state)))
        return lane, ravel_pytree(lanes.ends_of(lane))[0]

    def one_round(now: _Progress) -> _Progress:
        free = ~now.block.running
        runs = jnp.where(free, now.n_begun + jnp.cumsum(free) - 1, now.runs)
        block, ends = over_lanes(step, starts.at[runs].get(mode="clip"), now.block)
        block = block._replace(running=block.running & (runs < count))
        ends = jnp.asarray(now.ends).at[runs].set(ends, mode="drop")
        return _Progress(block, runs, now.n_begun + free.sum(), ends)

    return jax.lax.while_loop(
        lambda each: _unfinished(each[0], count) & (each[1] < steps),
        lambda each: (one_round(each[0]), each[1] + 1),
        (now, 0),
    )[0]


def _unfinished(now: _Progress, count: AnyArray | int) -> AnyArray:
    return now.block.running.any() | (now.n_begun < count)


class RefillingStage:
    """A `Stage` that cannot be watched. Its solver's `init` must not look at the problem."""

    def __init__(self, setup: Setup, solver: Solver, blocks: Blocks) -> None:
        width = blocks.width
        self.frame, self._width = setup.frame(solver.coordinates == "natural"), width
        self._likelihood, self._task = setup.likelihood, Task(self.frame, solver, setup.data)
        self._capacity = width * _BLOCKS_OF_STARTS
        block = lanes.blank_table(solver, width, self.frame.size)
        self._layout = jax.tree.map(lambda array: array[0], lanes.ends_of(block))
        ends = np.zeros((self._capacity, sum(map(np.size, jax.tree.leaves(self._layout)))), "f")
        self._blank = _Progress(block, np.zeros(width, int), np.zeros((), int), ends)
        starts, number = np.zeros((self._capacity, self.frame.size)), np.int64(0)
        arguments = self._task, starts, number, self._blank, number
        call = Call.of(_refilled_steps, setup.likelihood)
        self.programs = [
            cache.program_for(call, setup.likelihood, arguments, purpose=blocks.purpose(setup))
        ]

    def run(self, starts: np.ndarray, watch: Watch | None = None) -> Ends[np.ndarray]:
        parts = np.array_split(starts, -(-len(starts) // self._capacity))
        rows = np.concatenate(list(map(self._rows_of_ends, parts)))
        leaves, structure = jax.tree.flatten(self._layout)
        columns = np.split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
        return jax.tree.unflatten(
            structure,
            (
                part.reshape(len(rows), *leaf.shape).astype(leaf.dtype)
                for part, leaf in zip(columns, leaves, strict=True)
            ),
        )

    def _rows_of_ends(self, starts: np.ndarray) -> np.ndarray:
        (loop,), count, now = self.programs, len(starts), self._blank
        filled = starts[padded(np.arange(count), self._capacity)]
        advance = loop.given(
            *on_device((self._likelihood.constants, self._task, filled)), np.int64(count)
        )
        while True:
            steps, began = loop.pace, time.perf_counter()
            now = jax.device_get(advance(now, np.int64(steps)))
            progress.pulse(steps * self._width)
            if not _unfinished(now, count):
                return np.asarray(now.ends[:count])
            loop.pace = next_pace(loop.pace, steps, time.perf_counter() - began)
