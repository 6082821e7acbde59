"""One run of one solver, as a pytree, and the traced functions that begin and advance it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.compiled.vectorising import as_iterate
from jaxlik.core.arrays import Array, select
from jaxlik.core.counting import COST, HESSIAN, counting
from jaxlik.core.differentiation import Derivatives
from jaxlik.core.problem import Problem
from jaxlik.core.status import RUNNING, Status
from jaxlik.core.tracing import explained
from jaxlik.errors import ModelError
from jaxlik.solvers.protocol import Solver, State, report_of
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.verdict.strict import Examination


class Lane(NamedTuple):
    state: State
    running: Array
    steps: Array
    evaluations: Array
    """How many of each kind in `EVALUATIONS`."""
    report: dict[str, Array]
    """What the solver adds of its own to the result."""
    trial: Array = None
    """For a solver that takes half steps, the point that awaits evaluation, padded."""
    examination: Examination | None = None
    """Of the end point, if the call that ended the lane went on to that."""


class Ends(NamedTuple):
    """Where one solver left each start."""

    x: Array
    claim: Array
    n_steps: Array
    evaluations: Array
    report: dict[str, Array]
    examination: Examination | None = None
    error: np.ndarray | None = None
    """For a solver on the host, as `Outcome.error`."""

    @classmethod
    def of(cls, lane: Lane) -> "Ends":
        return cls(lane.state.x, lane.state.status, lane.steps, lane.evaluations, lane.report)


def begin(problem: Problem, solver: Solver, x: Array) -> Lane:
    def initial(x: Array) -> State:
        with explained(f"{type(solver).__name__}.init", solver.init):
            state = _checked(solver.init(problem, x), solver, "init")
        state = state.replace(status=jnp.int32(state.status), accepted=jnp.bool_(True))
        return _stowed(jax.tree.map(_of_definite_type, state))

    state, evaluations = counting(initial, x)
    state = state.stop(solver.max_steps == 0, Status.MAX_STEPS)
    return _lane(solver, state, jnp.int32(0), jnp.asarray(evaluations))


def whole_step(problem: Problem, solver: Solver, lane: Lane) -> Lane:
    """One step, with its evaluations inside it."""
    lane = lane._replace(state=as_iterate(lane.state))
    return _stepped(solver, lane, lambda state: solver.step(problem, state), evaluates=True)


def to_the_end(problem: Problem, solver: Solver, x: Array) -> Lane:
    """A whole run in one traced loop."""
    step = functools.partial(whole_step, problem, solver)
    return jax.lax.while_loop(lambda lane: lane.running, step, begin(problem, solver, x))


def propose(problem: Problem, solver: SecondOrder, lane: Lane) -> Lane:
    """The half of a step before its evaluation."""
    with explained(f"{type(solver).__name__}.step", solver.step):
        (state, trial), made = counting(lambda old: solver.propose_trial(problem, old), lane.state)
    return lane._replace(
        state=state,
        trial=jnp.pad(trial, (0, len(lane.trial) - len(trial))),
        evaluations=lane.evaluations + lane.running * (made + COST[HESSIAN]),
    )


def judge(problem: Problem, solver: SecondOrder, lane: Lane, derivatives: Derivatives) -> Lane:
    """The half of a step after its evaluation."""
    (value, gradient, hessian), free = derivatives, slice(problem.size)
    own = value, gradient[free], hessian[free, free]
    new = _stepped(
        solver, lane, lambda old: solver.judge_trial(problem, old, lane.trial[free], own)
    )
    return unless_ended(lane, new)


def given_step(problem: Problem, solver: SecondOrder, lane: Lane, derivatives: Derivatives) -> Lane:
    """Both halves, for a solver whose trial is already in its state and has been evaluated."""

    def step(state: State) -> State:
        return solver.judge_trial(problem, *solver.propose_trial(problem, state), derivatives)

    return _stepped(solver, lane._replace(evaluations=lane.evaluations + COST[HESSIAN]), step)


def unless_ended(lane: Lane, new: Lane) -> Lane:
    """An ended lane keeps its results. No one reads its memory again, which saves choosing that."""
    kept = select(lane.running, _without_memory(new), _without_memory(lane))
    return kept._replace(state=kept.state.replace(memory=new.state.memory))


def _without_memory(lane: Lane) -> Lane:
    return lane._replace(state=lane.state.replace(memory=None))


def _lane(solver: Solver, state: State, steps: Array, evaluations: Array) -> Lane:
    return Lane(state, state.status == RUNNING, steps, evaluations, report_of(solver, state))


def _stepped(
    solver: Solver, lane: Lane, step: Callable[[State], State], evaluates: bool = False
) -> Lane:
    """Apply a step, and hold its result to the budget and to the types of the state."""

    def following(state: State) -> State:
        with explained(f"{type(solver).__name__}.step", solver.step):
            new = _checked(step(_unstowed(state)), solver, "step")
        return _conformed(solver, state, _stowed(new))

    state, made = counting(following, lane.state) if evaluates else (following(lane.state), 0)
    steps = lane.steps + 1
    state = state.stop(~jnp.isfinite(state.x).all(), Status.NONFINITE)
    state = state.stop(steps >= solver.max_steps, Status.MAX_STEPS)
    return _lane(solver, state, steps, lane.evaluations + made)._replace(trial=lane.trial)


def _checked(state: Any, solver: Solver, method: str) -> State:
    if not isinstance(state, State):
        raise ModelError(f"{type(solver).__name__}.{method} must return a jaxlik.State.")
    return state


def _conformed(solver: Solver, old: State, new: State) -> State:
    if len({jax.tree.structure(new), jax.tree.structure(old)}) > 1:
        raise ModelError(f"{type(solver).__name__}.step must keep the structure of init's state.")

    def conform(before: Array, leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        if leaf.shape != before.shape or not np.can_cast(leaf.dtype, before.dtype, "same_kind"):
            raise ModelError(
                f"{type(solver).__name__}.step returned {leaf.dtype}{list(leaf.shape)} where init "
                f"gave {before.dtype}{list(before.shape)}. A state keeps its shapes and types."
            )
        return leaf.astype(before.dtype)

    return jax.tree.map(conform, old, new)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _StowedKey:
    """A random key as plain integers, which NumPy can move between lanes."""

    bits: Array
    kind: Any = dataclasses.field(metadata={"static": True})


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _of_definite_type(leaf: Any) -> Array:
    return leaf if _is_key(leaf) else jnp.asarray(leaf, jnp.result_type(leaf))


def _stowed(state: State) -> State:
    def stow(leaf: Any) -> Any:
        if not _is_key(leaf):
            return leaf
        return _StowedKey(jax.random.key_data(leaf), jax.random.key_impl(leaf))

    return jax.tree.map(stow, state)


def _unstowed(state: State) -> State:
    def is_stowed(node: Any) -> bool:
        return isinstance(node, _StowedKey)

    def unstow(node: Any) -> Any:
        return jax.random.wrap_key_data(node.bits, impl=node.kind) if is_stowed(node) else node

    return jax.tree.map(unstow, state, is_leaf=is_stowed)
