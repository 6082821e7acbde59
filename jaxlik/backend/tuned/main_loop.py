"""The function behind a likelihood's main program.

Second derivatives are the costly thing to compile, and a loop that leaves compiled code at every
step is slow. So one loop evaluates them, in one place, and hands them either to the default solver
or to the verdict's test for a strict maximum.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.backend import lanes
from jaxlik.backend.lanes import Lane, PartlyFrozen
from jaxlik.backend.tuned.blocks import BatchInputs, over_blocks, over_lanes
from jaxlik.backend.tuned.loops import Limits, Task
from jaxlik.backend.tuned.vectorising import as_iterate
from jaxlik.core.arrays import AnyArray, Array, Scalar, Tree, select
from jaxlik.core.likelihoods.likelihood import Likelihood
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.verdict.strict import Examination, Walk


class _Progress(NamedTuple):
    """What the loop carries for one block."""

    lanes: Lane
    tests: Walk
    rounds: Array


def main(
    likelihood: Likelihood,
    task: Task,
    inputs: BatchInputs,
    table: Lane,
    limits: Limits,
    tolerance: Scalar,
    *,
    width: int,
) -> tuple[Lane, Examination]:
    """Step each block until it reaches a limit. If none of its lanes is running, examine them.

    Args:
        inputs: Its `occupied` lanes are those to examine.
        tolerance: The gain that may remain at a maximum. With NaN, a lane is only evaluated.
    """
    solver = cast(SecondOrder, task.solver)

    def initialised(own: Tree, lane: Lane) -> Lane:
        new = lanes.begin(task.problem(likelihood, own), solver, lane.state.x)
        new = new._replace(running=new.running & lane.running)
        return select(cast(Array, lane.awaits_init), new, lane._replace(awaits_init=None))

    def next_point(climbing: AnyArray | np.bool_, own: Tree, lane: Lane, test: Walk) -> Array:
        trial = solver.propose_trial(task.problem(likelihood, own), lane.state)[1]
        return jnp.where(climbing, trial, jnp.where(test.visits == 0, lane.state.x, test.following))

    def evaluate(own: Tree, frozen: Array, home: Array, x: Array) -> Derivatives:
        return PartlyFrozen.of(task.problem(likelihood, own), frozen, home).derivatives(
            as_iterate(x)
        )

    def climb(own: Tree, lane: Lane, found: Derivatives) -> Lane:
        new = lanes.evaluated_step(task.problem(likelihood, own), solver, lane, found)
        return lanes.unless_ended(lane, new) if width > 1 else new

    def examine(test: Walk, point: Array, found: Derivatives) -> Walk:
        new = test.visit(task.frame.unit, point, found, tolerance)
        return select(test.going, new, test) if width > 1 else new

    def unfinished(now: _Progress) -> Array:
        running = now.lanes.running.sum()
        within_limits = (running > limits.left_running) & (now.rounds < limits.steps)
        return jnp.where(running > 0, within_limits, now.tests.going.any())

    def of_block(inputs: BatchInputs, block: Lane) -> tuple[Lane, Examination]:
        def one_round(now: _Progress) -> _Progress:
            block, tests, climbing = now.lanes, now.tests, now.lanes.running.any()
            points = over_lanes(functools.partial(next_point, climbing), inputs.own, block, tests)
            found = over_lanes(evaluate, inputs.own, inputs.frozen, block.state.x, points)
            block, tests = jax.lax.cond(
                climbing,
                lambda: (over_lanes(climb, inputs.own, block, found), tests),
                lambda: (block, over_lanes(examine, tests, points, found)),
            )
            return _Progress(block, tests, now.rounds + 1)

        block = over_lanes(initialised, inputs.own, block)
        tests = over_lanes(Walk.towards, block.state.x, inputs.occupied)
        end = jax.lax.while_loop(unfinished, one_round, _Progress(block, tests, jnp.asarray(0)))
        return end.lanes._replace(awaits_init=jnp.zeros(width, bool)), end.tests.found

    def idle() -> tuple[Lane, Examination]:
        return table, over_lanes(Walk.towards, table.state.x, inputs.occupied).found

    return over_blocks(of_block, width, table.running | inputs.occupied, idle, inputs, table)
