"""The functions that are compiled to begin and advance a table of lanes, for any solver."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.backend import lanes
from jaxlik.backend.lanes import Lane
from jaxlik.backend.tuned.blocks import over_blocks, over_lanes
from jaxlik.backend.tuned.hessians import CheapestDerivatives
from jaxlik.backend.tuned.vectorising import as_iterate
from jaxlik.core.arrays import Array, Tree, select
from jaxlik.core.likelihoods.likelihood import Likelihood
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.core.tracing.single_precision import rounded
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, traits_of
from jaxlik.solvers.second_order import SecondOrder


class StepLimits(NamedTuple):
    """When a block stops stepping: once either is reached."""

    left_running: Array | np.int64
    """How many of its lanes may still be running."""
    steps: Array | np.int64


class Task(NamedTuple):
    """What all the lanes of a table have in common."""

    frame: Frame
    solver: Solver
    data: Tree
    """`None` if each lane has its own."""

    def as_read(self, own_data: Tree) -> tuple["Task", Tree]:
        """With all the data in the solver's precision, which is otherwise done at every step."""
        if not traits_of(self.solver).is_single:
            return self, own_data
        return self._replace(data=rounded(self.data)), rounded(own_data)

    def problem(self, likelihood: Likelihood, own_data: Tree, width: int = 1) -> Problem:
        """That of one lane, in a block of this width."""
        data = self.data if own_data is None else own_data
        return Problem(
            likelihood, self.frame, data, differentiate=CheapestDerivatives(in_batch=width > 1)
        )


def begin(likelihood: Likelihood, task: Task, own: Tree, x: Array, *, padding: int) -> Lane:
    """A new lane for each start. For half steps, `padding` is the length of a trial."""

    def of_lane(own: Tree, x: Array) -> Lane:
        lane = lanes.begin(task.problem(likelihood, own), task.solver, x)
        return lane._replace(trial=jnp.zeros(padding)) if padding else lane

    return over_lanes(of_lane, own, x)


def whole_steps(
    likelihood: Likelihood, task: Task, own: Tree, table: Lane, limits: StepLimits, *, width: int
) -> Lane:
    """Step each block until it reaches a limit."""
    task, own = task.as_read(own)

    def of_lane(own: Tree, lane: Lane) -> Lane:
        marked = lane._replace(state=as_iterate(lane.state))
        new = lanes.whole_step(task.problem(likelihood, own, width), task.solver, marked)
        return select(lane.running, new, lane) if width > 1 else new

    def of_block(own: Tree, block: Lane) -> Lane:
        return jax.lax.while_loop(
            lambda now: (now[0].running.sum() > limits.left_running) & (now[1] < limits.steps),
            lambda now: (over_lanes(of_lane, own, now[0]), now[1] + 1),
            (block, 0),
        )[0]

    return over_blocks(of_block, width, table.running, lambda: table, own, table)


def half_steps(
    likelihood: Likelihood,
    task: Task,
    own: Tree,
    table: Lane,
    found: Derivatives,
    evaluated: Array,
    *,
    width: int,
) -> Lane:
    """Judge each lane's trial, if it has been `evaluated`, and propose its next."""
    solver = cast(SecondOrder, task.solver)

    def of_lane(own: Tree, lane: Lane, found: Derivatives) -> Lane:
        problem = task.problem(likelihood, own)
        judged = jax.lax.cond(
            evaluated, lambda: lanes.judge_trial(problem, solver, lane, found), lambda: lane
        )
        return lanes.propose(problem, solver, judged)

    def of_block(own: Tree, block: Lane, found: Derivatives) -> Lane:
        return jax.lax.cond(
            block.running.any(), lambda: over_lanes(of_lane, own, block, found), lambda: block
        )

    return over_blocks(of_block, width, table.running, lambda: table, own, table, found)
