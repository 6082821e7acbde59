"""The function behind a likelihood's main program.

Second derivatives are the costly thing to compile, and a loop that leaves compiled code at every
step is slow. So one loop evaluates them, in one place, and hands them either to the default solver
or to the verdict's test for a strict maximum.
"""

import dataclasses
import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.backend import lanes
from jaxlik.backend.lanes import Lane, PartlyFrozen
from jaxlik.backend.tuned.blocks import BatchInputs, over_blocks, over_lanes
from jaxlik.backend.tuned.loops import StepLimits, Task
from jaxlik.backend.tuned.vectorising import as_iterate
from jaxlik.core.arrays import AnyArray, Array, Scalar, Tree, select
from jaxlik.core.likelihoods.likelihood import Likelihood
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.verdict.strict import Examination, Walk

ONLY_EVALUATE = np.nan
"""In place of a tolerance: the derivatives are returned, and no test is made."""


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
    limits: StepLimits,
    tolerance: Scalar,
    *,
    width: int,
) -> tuple[Lane, Examination]:
    """Step each block until it reaches a limit. If none of its lanes is running, examine them.

    Args:
        inputs: Its `occupied` lanes are those to examine.
        tolerance: The gain that may remain at a maximum, or `ONLY_EVALUATE`.
    """

    def idle() -> tuple[Lane, Examination]:
        return table, over_lanes(Walk.towards, table.state.x, inputs.occupied).found

    loop = _Loop(likelihood, task, limits, tolerance, width)
    return over_blocks(loop.run, width, table.running | inputs.occupied, idle, inputs, table)


@dataclasses.dataclass
class _Loop:
    """The loop over one block. `own` is a lane's own data, where lanes do not share theirs."""

    likelihood: Likelihood
    task: Task
    limits: StepLimits
    tolerance: Scalar
    width: int

    def run(self, inputs: BatchInputs, block: Lane) -> tuple[Lane, Examination]:
        block = over_lanes(self._initialised, inputs.own, inputs.handed_over, block)
        tests = over_lanes(Walk.towards, block.state.x, inputs.occupied)
        end = jax.lax.while_loop(
            self._unfinished,
            functools.partial(self._one_round, inputs),
            _Progress(block, tests, jnp.asarray(0)),
        )
        return end.lanes._replace(awaits_init=jnp.zeros(self.width, bool)), end.tests.found

    def _unfinished(self, now: _Progress) -> Array:
        running = now.lanes.running.sum()
        within_limits = (running > self.limits.left_running) & (now.rounds < self.limits.steps)
        return jnp.where(running > 0, within_limits, now.tests.going.any())

    def _one_round(self, inputs: BatchInputs, now: _Progress) -> _Progress:
        """Evaluate each lane's next point: for the solver while any lane runs, then for the test."""
        block, tests, stepping = now.lanes, now.tests, now.lanes.running.any()
        next_point = functools.partial(self._next_point, stepping)
        points = over_lanes(next_point, inputs.own, inputs.frozen, block, tests)
        found = over_lanes(self._evaluate, inputs.own, inputs.frozen, block.state.x, points)
        block, tests = jax.lax.cond(
            stepping,
            lambda: (over_lanes(self._step, inputs.own, inputs.frozen, block, found), tests),
            lambda: (block, over_lanes(self._examine, tests, points, found)),
        )
        return _Progress(block, tests, now.rounds + 1)

    # The rest are for one lane.

    @property
    def _solver(self) -> SecondOrder:
        return cast(SecondOrder, self.task.solver)

    def _problem(self, own: Tree) -> Problem:
        return self.task.problem(self.likelihood, own, self.width)

    def _initialised(self, own: Tree, handed_over: Array, lane: Lane) -> Lane:
        new = lanes.begin(self._problem(own), self._solver, lane.state.x, handed_over)
        new = new._replace(running=new.running & lane.running)
        return select(cast(Array, lane.awaits_init), new, lane._replace(awaits_init=None))

    def _next_point(
        self, stepping: AnyArray | np.bool_, own: Tree, frozen: Array, lane: Lane, test: Walk
    ) -> Array:
        trial = self._solver.propose_trial(self._problem(own), lane.state)[1]
        trial = jnp.where(frozen, lane.state.x, trial)
        return jnp.where(stepping, trial, jnp.where(test.visits == 0, lane.state.x, test.following))

    def _evaluate(self, own: Tree, frozen: Array, current: Array, x: Array) -> Derivatives:
        return PartlyFrozen.of(self._problem(own), frozen, current).derivatives(as_iterate(x))

    def _step(self, own: Tree, frozen: Array, lane: Lane, found: Derivatives) -> Lane:
        new = lanes.evaluated_step(self._problem(own), self._solver, lane, found)
        # A step may be lengthened along a frozen coordinate, whose home this must remain.
        new = new._replace(state=new.state.replace(x=jnp.where(frozen, lane.state.x, new.state.x)))
        return lanes.unless_ended(lane, new) if self.width > 1 else new

    def _examine(self, test: Walk, point: Array, found: Derivatives) -> Walk:
        new = test.visit(self.task.frame.unit, point, found, self.tolerance)
        return select(test.going, new, test) if self.width > 1 else new
