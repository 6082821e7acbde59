"""The functions that are compiled to begin and advance a table of lanes."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxlik.compiled.vectorising import as_iterate
from jaxlik.core.arrays import Array, select
from jaxlik.core.differentiation import Derivatives
from jaxlik.core.frame import GeneralFrame
from jaxlik.core.problem import Problem
from jaxlik.engine import lanes
from jaxlik.engine.blocks import either, over_blocks, over_lanes
from jaxlik.engine.lanes import Lane
from jaxlik.solvers.resident import Resident
from jaxlik.verdict.strict import Examination, Walk

NOT_BEGUN = -1
"""In place of its number of steps, marks a lane of which only the start is filled in."""


def begin_resident(solver: Resident, x: Array) -> Lane:
    """A new lane of the resident solver, which needs nothing of the model."""
    return lanes.begin(None, solver, x)  # type: ignore[arg-type]


def main(
    likelihood: Any,
    frame: GeneralFrame,
    solver: Resident,
    shared: Any,
    own: Any,
    frozen: Array,
    table: Lane,
    orders: Array,
    examined: Array,
    allowance: Array,
    *,
    width: int,
) -> tuple[Lane, Examination]:
    """Climb as `whole_steps` does. In a block with no lane running, examine those so marked.

    The loop evaluates in one place, for whichever of the two is under way.
    """
    left_running, most = orders

    def problem_of(own: Any) -> Problem:
        return Problem(likelihood, frame, either(shared, own))  # type: ignore[arg-type]

    def evaluate(own: Any, frozen: Array, home: Array, x: Array) -> Derivatives:
        found = problem_of(own).derivatives(as_iterate(jnp.where(frozen, home, x)))
        return frame.freezing(frozen, home, x, found)

    def begun(lane: Lane) -> Lane:
        new = begin_resident(solver, lane.state.x)
        new = new._replace(running=new.running & lane.running)
        return select(lane.steps == NOT_BEGUN, new, lane)

    def climb(own: Any, lane: Lane, found: Derivatives) -> Lane:
        new = lanes.given_step(problem_of(own), solver, lane, found)
        return lanes.unless_ended(lane, new) if width > 1 else new

    def examine(walk: Walk, point: Array, found: Derivatives) -> Walk:
        new = walk.visit(frame.unit, point, found, allowance)
        return select(walk.going, new, walk) if width > 1 else new

    def of_block(own: Any, frozen: Array, block: Lane, examined: Array) -> tuple[Lane, Examination]:
        def unfinished(now: tuple[Lane, Walk, Array]) -> Array:
            block, walks, steps = now
            running = block.running.sum()
            return jnp.where(
                running > 0, (running > left_running) & (steps < most), walks.going.any()
            )

        def iterate(now: tuple[Lane, Walk, Array]) -> tuple[Lane, Walk, Array]:
            block, walks, steps = now
            climbing = block.running.any()
            to_examine = jnp.where(walks.visits[:, None] == 0, block.state.x, walks.following)
            points = jnp.where(climbing, solver.trial_in(block.state), to_examine)
            found = over_lanes(evaluate, own, frozen, block.state.x, points)
            block, walks = jax.lax.cond(
                climbing,
                lambda: (over_lanes(climb, own, block, found), walks),
                lambda: (block, over_lanes(examine, walks, points, found)),
            )
            return block, walks, steps + 1

        block = over_lanes(begun, block)
        walks = over_lanes(Walk.towards, block.state.x, examined)
        block, walks, _ = jax.lax.while_loop(unfinished, iterate, (block, walks, 0))
        return block, walks.found

    def idle() -> tuple[Lane, Examination]:
        return table, over_lanes(Walk.towards, table.state.x, examined).found

    return over_blocks(
        of_block, width, table.running | examined, idle, own, frozen, table, examined
    )


def begin(
    likelihood: Any, frame: Any, solver: Any, shared: Any, own: Any, x: Array, *, padding: int
) -> Lane:
    """A new lane for each start. For half steps, `padding` is the length of a trial."""

    def of_lane(own: Any, x: Array) -> Lane:
        lane = lanes.begin(Problem(likelihood, frame, either(shared, own)), solver, x)
        return lane._replace(trial=jnp.zeros(padding)) if padding else lane

    return over_lanes(of_lane, own, x)


def whole_steps(
    likelihood: Any,
    frame: Any,
    solver: Any,
    shared: Any,
    own: Any,
    table: Lane,
    orders: Array,
    *,
    width: int,
) -> Lane:
    """`orders` is (n, most): step each block until only n of its lanes run, or `most` times."""
    left_running, most = orders

    def of_lane(own: Any, lane: Lane) -> Lane:
        new = lanes.whole_step(Problem(likelihood, frame, either(shared, own)), solver, lane)
        return select(lane.running, new, lane) if width > 1 else new

    def of_block(own: Any, block: Lane) -> Lane:
        return jax.lax.while_loop(
            lambda now: (now[0].running.sum() > left_running) & (now[1] < most),
            lambda now: (over_lanes(of_lane, own, now[0]), now[1] + 1),
            (block, 0),
        )[0]

    return over_blocks(of_block, width, table.running, lambda: table, own, table)


def half_steps(
    likelihood: Any,
    frame: Any,
    solver: Any,
    shared: Any,
    own: Any,
    table: Lane,
    found: Derivatives,
    evaluated: Array,
    *,
    width: int,
) -> Lane:
    """Judge each lane's trial, if it has been `evaluated`, and propose its next."""

    def of_lane(own: Any, lane: Lane, found: Derivatives) -> Lane:
        problem = Problem(likelihood, frame, either(shared, own))
        judged = jax.lax.cond(
            evaluated, lambda: lanes.judge(problem, solver, lane, found), lambda: lane
        )
        return lanes.propose(problem, solver, judged)

    def of_block(own: Any, block: Lane, found: Derivatives) -> Lane:
        return jax.lax.cond(
            block.running.any(), lambda: over_lanes(of_lane, own, block, found), lambda: block
        )

    return over_blocks(of_block, width, table.running, lambda: table, own, table, found)
