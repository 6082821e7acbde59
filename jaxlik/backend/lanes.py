"""One run of one solver, as a pytree, and the traced functions that begin and advance it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import AnyArray, Array, Tree, select, signature
from jaxlik.core.linalg import on_diagonal
from jaxlik.core.public_calls import once_per_call
from jaxlik.core.setup import Setup
from jaxlik.core.status import RUNNING, Status
from jaxlik.core.tracing.counting import COST, HESSIAN, counting
from jaxlik.core.tracing.differentiation import Derivatives
from jaxlik.core.tracing.fingerprints import Fingerprint, fingerprint
from jaxlik.core.tracing.retracing import Trace, call_retraced
from jaxlik.core.tracing.user_errors import explained
from jaxlik.errors import ModelError
from jaxlik.solvers.precision import taking_over
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, report_of, stages_of, traits_of
from jaxlik.solvers.second_order import SecondOrder
from jaxlik.solvers.state import State
from jaxlik.verdict.results import Ends
from jaxlik.verdict.strict import Examination

_STATIC_HINT = (
    "A solver's numeric settings are traced too. Declare one that sets a size or a length as "
    "static: dataclasses.field(default=..., metadata={'static': True})."
)


class Lane(NamedTuple):
    state: State
    running: AnyArray
    steps: Array
    evaluations: Array
    """How many of each kind in `EVALUATIONS`."""
    report: dict[str, Array]
    """What the solver adds of its own to the result."""
    trial: Tree = None
    """For a solver that takes half steps, the point that awaits evaluation, padded."""
    examination: Examination | None = None
    """Of the end point, if the call that ended the lane went on to that."""
    awaits_init: AnyArray | None = None
    """For the default solver, whether nothing but the start has been filled in."""


def ends_of(lane: Lane) -> Ends:
    """Where a lane stands."""
    return Ends(lane.state.x, lane.state.status, lane.steps, lane.evaluations, lane.report)


def begin(problem: Problem, solver: Solver, x: Array, handed_over: Array | None = None) -> Lane:
    """A new run. For a finish, `handed_over` is the log-likelihood that 32 bits saw at x."""

    def initial(x: Array) -> State:
        state = _own_method(
            solver, "init", lambda x: _checked(solver.init(problem, x), solver, "init"), x
        )
        state = state.replace(status=jnp.int32(state.status), accepted=jnp.bool_(True))
        return _with_raw_keys(jax.tree.map(_of_definite_type, state))

    state, evaluations = counting(initial, x)
    state = state.stop(solver.max_steps == 0, Status.MAX_STEPS)
    if handed_over is not None:
        state = taking_over(solver, state, handed_over)
    return _lane(solver, state, jnp.int32(0), jnp.asarray(evaluations))


@functools.lru_cache(16)
def blank_table(solver: Solver, count: int, size: int) -> Lane:
    """Lanes that are all zeros, and so do not run. The solver must begin without its problem."""
    lane = jax.eval_shape(functools.partial(begin, cast(Problem, None)), solver, np.zeros(size))
    return jax.tree.map(lambda a: np.zeros((count, *a.shape), a.dtype), lane)


def whole_step(problem: Problem, solver: Solver, lane: Lane) -> Lane:
    """One step, with its evaluations inside it."""
    return _stepped(solver, lane, lambda state: solver.step(problem, state), evaluates=True)


def to_the_end(problem: Problem, solver: Solver, lane: Lane) -> Lane:
    """The rest of a run, in one traced loop."""
    step = functools.partial(whole_step, problem, solver)
    return jax.lax.while_loop(lambda lane: lane.running, step, lane)


def solver_code(setup: Setup, solver: Solver) -> Fingerprint | None:
    """The fingerprint of what a user wrote of a solver, as it is now; `None` if they wrote nothing."""
    stages = [each for each in stages_of(solver) if not traits_of(each).on_host]
    written = [each for each in stages if traits_of(each).has_user_code]

    def one_step(constants: Tree, frame: Tree, data: Tree, stage: Solver, x: Array) -> Lane:
        problem = Problem(setup.likelihood.with_constants(constants), frame, data)
        return whole_step(problem, stage, begin(problem, stage, x))

    def of_stage(stage: Solver) -> Fingerprint:
        frame = setup.frame(stage.coordinates == "natural")
        inputs = setup.likelihood.constants, frame, setup.data_of(0), stage, np.zeros(frame.size)
        return once_per_call(
            stage,
            (setup.likelihood.identity, signature(inputs[:3])),
            lambda: fingerprint(Trace.of(one_step, *inputs).program),
        )

    return Fingerprint.joined(map(of_stage, written)) if written else None


def propose(problem: Problem, solver: SecondOrder, lane: Lane) -> Lane:
    """The half of a step before its evaluation."""
    proposal = functools.partial(solver.propose_trial, problem)
    (state, trial), made = counting(
        lambda old: _own_method(solver, "step", proposal, old), lane.state
    )
    return lane._replace(
        state=state,
        trial=jnp.pad(trial, (0, len(lane.trial) - len(trial))),
        evaluations=lane.evaluations + lane.running * (made + COST[HESSIAN]),
    )


def judge_trial(
    problem: Problem, solver: SecondOrder, lane: Lane, derivatives: Derivatives
) -> Lane:
    """The half of a step after its evaluation."""
    (value, gradient, hessian), free = derivatives, slice(problem.size)
    own = value, gradient[free], hessian[free, free]
    new = _stepped(
        solver, lane, lambda old: solver.judge_trial(problem, old, lane.trial[free], own)
    )
    return unless_ended(lane, new)


def evaluated_step(problem: Problem, solver: Solver, lane: Lane, derivatives: Derivatives) -> Lane:
    """One step of a solver that is about to ask for derivatives which have been computed already."""
    evaluated = _Evaluated(problem.likelihood, problem.frame, problem.data, derivatives)
    lane = lane._replace(evaluations=lane.evaluations + COST[HESSIAN])
    return _stepped(solver, lane, functools.partial(solver.step, evaluated))


@dataclasses.dataclass(frozen=True)
class _Evaluated(Problem):
    found: Derivatives

    def derivatives(self, x: Array) -> Derivatives:
        return self.found


@dataclasses.dataclass(frozen=True)
class PartlyFrozen(Problem):
    """Each frozen coordinate has a maximum of its own at `home`, so that a solver leaves it there."""

    frozen: Array
    home: Array

    @classmethod
    def of(cls, problem: Problem, frozen: Array, home: Array) -> "PartlyFrozen":
        fields = problem.likelihood, problem.frame, problem.data, frozen, home
        return cls(*fields, differentiate=problem.differentiate)

    def derivatives(self, x: Array) -> Derivatives:
        frozen, home, unit = self.frozen, self.home, self.frame.unit
        value, gradient, hessian = super().derivatives(jnp.where(frozen, home, x))
        size = jnp.where(unit > 0, unit, jnp.where(home == 0, 1.0, jnp.abs(home)))
        away = jnp.where(frozen, (x - home) / size, 0.0)
        own = jnp.where(on_diagonal(self.size), -1 / size / size, 0.0)
        hessian = jnp.where(frozen | frozen[:, None], own, hessian)
        return value - (away * away).sum() / 2, jnp.where(frozen, -away / size, gradient), hessian


def unless_ended(lane: Lane, new: Lane) -> Lane:
    """An ended lane keeps its results. No one reads its memory again, which saves choosing that."""
    kept = select(lane.running, _without_memory(new), _without_memory(lane))
    return kept._replace(state=kept.state.replace(memory=new.state.memory))


def _without_memory(lane: Lane) -> Lane:
    return lane._replace(state=lane.state.replace(memory=None))


def _lane(solver: Solver, state: State, steps: Array, evaluations: Array) -> Lane:
    return Lane(
        state, jnp.equal(state.status, RUNNING), steps, evaluations, report_of(solver, state)
    )


def _stepped(
    solver: Solver, lane: Lane, step: Callable[[State], State], evaluates: bool = False
) -> Lane:
    """Apply a step, and hold its result to the budget and to the types of the state."""

    def following(state: State) -> State:
        new = _own_method(
            solver, "step", lambda old: _checked(step(old), solver, "step"), _with_typed_keys(state)
        )
        return _conformed(solver, state, _with_raw_keys(new))

    state, made = counting(following, lane.state) if evaluates else (following(lane.state), 0)
    steps = lane.steps + 1
    state = state.stop(~jnp.isfinite(state.x).all(), Status.NONFINITE)
    state = state.stop(steps >= solver.max_steps, Status.MAX_STEPS)
    return _lane(solver, state, steps, lane.evaluations + made)._replace(trial=lane.trial)


def _own_method(solver: Solver, name: str, method: Callable[[Tree], Tree], argument: Tree) -> Tree:
    """Call a solver's `init` or `step`. A user's is traced as it is now, and its errors are explained."""
    with explained(
        f"{type(solver).__name__}.{name}", getattr(solver, name), if_traced=_STATIC_HINT
    ):
        return (
            call_retraced(method, argument) if traits_of(solver).has_user_code else method(argument)
        )


def _checked(state: object, solver: Solver, method: str) -> State:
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
class _RawKey:
    """A random key as plain integers, which NumPy can move between lanes."""

    bits: Array
    kind: Any = dataclasses.field(metadata={"static": True})


def _is_key(leaf: Tree) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _of_definite_type(leaf: Tree) -> Array:
    return leaf if _is_key(leaf) else jnp.asarray(leaf, jnp.result_type(leaf))


def _with_raw_keys(state: State) -> State:
    def raw(leaf: Tree) -> Tree:
        if not _is_key(leaf):
            return leaf
        return _RawKey(jax.random.key_data(leaf), jax.random.key_impl(leaf))

    return jax.tree.map(raw, state)


def _with_typed_keys(state: State) -> State:
    def is_raw(node: Tree) -> bool:
        return isinstance(node, _RawKey)

    def typed(node: Tree) -> Tree:
        return jax.random.wrap_key_data(node.bits, impl=node.kind) if is_raw(node) else node

    return jax.tree.map(typed, state, is_leaf=is_raw)
