"""Advance a block of lanes in compiled code, and replace the finished ones.

Between stretches of steps a lane is one row of floats, so one index moves any solver's state.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlik.core.arrays import Array, select
from jaxlik.core.problem import EVALUATIONS, Problem
from jaxlik.core.setup import Setup
from jaxlik.core.status import RUNNING, Status
from jaxlik.core.tracing import explained
from jaxlik.engine.compilation import Kernel
from jaxlik.errors import ModelError
from jaxlik.solvers.protocol import Solver, State

STATUS, STEPS, ACCEPTED, T, POINT = range(5)
"""The leading columns of a lane's row. The point starts at POINT, and the memory follows it."""

_TABLE = 8
"""Blocks' worth of rows that one call works through."""
_STEPS_PER_CALL = 512
"""Compiled code cannot be interrupted, so it returns to Python this often."""


def first_state(problem: Problem, solver: Solver, x: Array) -> State:
    """`solver.init`, with every leaf an array of a definite type."""
    with explained(f"{type(solver).__name__}.init", solver.init):
        state = _checked(solver.init(problem, x), solver, "init")
    state = state.replace(status=jnp.int32(state.status), accepted=jnp.bool_(True))
    return jax.tree.map(lambda a: a if _is_key(a) else jnp.asarray(a, jnp.result_type(a)), state)


def next_state(problem: Problem, solver: Solver, state: State, steps: Array) -> State:
    """`solver.step`, held to the types of `state` and to the budget. `steps` counts this one."""
    with explained(f"{type(solver).__name__}.step", solver.step):
        new = _checked(solver.step(problem, state), solver, "step")
    new = new.stop(~jnp.isfinite(new.x).all(), Status.NONFINITE)
    new = new.stop(steps >= solver.max_steps, Status.MAX_STEPS)
    if len({jax.tree.structure(new), jax.tree.structure(state)}) > 1:
        raise ModelError(f"{type(solver).__name__}.step must keep the structure of init's state.")

    def conform(old: Array, leaf: Array) -> Array:
        if _is_key(old):
            return leaf
        leaf = jnp.asarray(leaf)
        if leaf.shape != old.shape or not np.can_cast(leaf.dtype, old.dtype, "same_kind"):
            raise ModelError(
                f"{type(solver).__name__}.step returned {leaf.dtype}{list(leaf.shape)} where init "
                f"gave {old.dtype}{list(old.shape)}. A state keeps its shapes and types."
            )
        return leaf.astype(old.dtype)

    return jax.tree.map(conform, state, new)


def _checked(state: Any, solver: Solver, method: str) -> State:
    if not isinstance(state, State):
        raise ModelError(f"{type(solver).__name__}.{method} must return a jaxlik.State.")
    return state


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _pack(solver: Solver, state: State, steps: Array) -> Array:
    t = jnp.nan if state.t is None else state.t
    memory = [jax.random.key_data(a) if _is_key(a) else a for a in jax.tree.leaves(state.memory)]
    parts = [
        state.status,
        steps,
        state.accepted,
        t,
        state.x,
        *memory,
        *jax.tree.leaves(solver._report(state)),
    ]
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])


def _unpack(row: Array, like: State) -> tuple[State, Array]:
    position = POINT

    def take(leaf: Any) -> Array:
        nonlocal position
        if _is_key(leaf):
            return jax.random.wrap_key_data(take(jax.eval_shape(jax.random.key_data, leaf)))
        position += leaf.size
        return row[position - leaf.size : position].reshape(leaf.shape).astype(leaf.dtype)

    x, memory = take(like.x), jax.tree.map(take, like.memory)
    t = None if like.t is None else row[T]
    return State(x, memory, row[STATUS].astype(jnp.int32), row[ACCEPTED] > 0, t), row[STEPS]


def _tally(problem: Problem) -> np.ndarray:
    return np.array([problem._tally[kind] for kind in EVALUATIONS])


@Kernel
def _begin(problem: Problem, x: Array, solver: Solver) -> tuple[Array, dict[str, Array], Array]:
    """The lanes' first rows, the solver's first report, and the evaluations that it took."""

    def one(problem: Problem, x: Array) -> tuple[Array, dict[str, Array]]:
        state = first_state(problem, solver, x).stop(solver.max_steps == 0, Status.MAX_STEPS)
        return _pack(solver, state, 0.0), solver._report(state)

    return *problem._over_lanes(one, x), _tally(problem)


@Kernel
def _advance(problem: Problem, rows: Array, solver: Solver, orders: Array) -> tuple[Array, Array]:
    """Step a block of lanes through a table of rows, replacing each finished row by the next.

    `orders` holds the number of rows in use, how many lanes may still be running on return, and
    the most steps to take.
    """
    in_use, left_running, most_steps = orders
    width = max(len(rows) // _TABLE, 1)

    def unpack(problem: Problem, row: Array) -> tuple[State, Array]:
        x = row[POINT : POINT + problem.size]
        return _unpack(row, jax.eval_shape(first_state, problem, solver, x))

    def step(problem: Problem, state: State, steps: Array) -> tuple[State, Array]:
        running = state.status == RUNNING
        new = next_state(problem, solver, state, steps + 1)
        return select(running, new, state) if width > 1 else new, steps + running

    def stretch(problem: Problem, block: Array, floor: Array, count: Array) -> tuple[Array, Array]:
        """Step a block until only `floor` of its lanes are running."""
        lanes, count = jax.lax.while_loop(
            lambda now: ((now[0][0].status == RUNNING).sum() > floor) & (now[1] < most_steps),
            lambda now: (problem._over_lanes(step, *now[0]), now[1] + 1),
            (problem._over_lanes(unpack, block), count),
        )
        return problem._over_lanes(lambda _, *lane: _pack(solver, *lane), *lanes), count

    def shift(now: Any) -> Any:
        rows, slots, following, count = now
        data = (
            jax.tree.map(lambda a: a[slots], problem._data) if problem._stacked else problem._data
        )
        floor = jnp.where(following < in_use, _busy(width), left_running)
        block, count = stretch(dataclasses.replace(problem, _data=data), rows[slots], floor, count)
        done = block[:, STATUS] != RUNNING
        turn = following + jnp.cumsum(done) - 1
        replaced = done & (turn < in_use)
        rows = rows.at[slots].set(block, unique_indices=True)
        return rows, jnp.where(replaced, turn, slots), following + replaced.sum(), count

    def unfinished(now: Any) -> Array:
        rows, slots, following, count = now
        running = (rows[slots, STATUS] == RUNNING).sum()
        return ((following < in_use) | (running > left_running)) & (count < most_steps)

    if width == 1:
        return stretch(problem, rows, 0, 0)[0], _tally(problem)
    return jax.lax.while_loop(unfinished, shift, (rows, jnp.arange(width), width, 0))[0], _tally(
        problem
    )


def _busy(width: int) -> int:
    """With no more lanes than this running, replacing the others is worth its cost."""
    return width - 1 if width <= 32 else width - width // 5


def padded(index: np.ndarray, width: int) -> np.ndarray:
    """Fill a block by repeating its last lane."""
    return index if len(index) == width else np.pad(index, (0, width - len(index)), mode="edge")


@dataclasses.dataclass(frozen=True)
class Ends:
    """Where one solver left each start."""

    x: np.ndarray
    claim: np.ndarray
    n_steps: np.ndarray
    evaluations: np.ndarray
    report: dict[str, np.ndarray]


def drive(
    setup: Setup,
    solver: Solver,
    starts: np.ndarray,
    width: int,
    watch: Callable[[np.ndarray], None] | None = None,
) -> Ends:
    """Run one solver from each start, `width` lanes at a time.

    `watch` is shown the first lane's row at the start and after every step.
    """
    natural = solver.coordinates == "natural"
    room = 1 if width == 1 else _TABLE * width
    total, size = starts.shape
    heads = np.empty((total, POINT + size))
    report: dict[str, np.ndarray] = {}
    queued, lanes, rows = 0, np.empty(0, int), np.empty(0)
    while queued < total or len(lanes):
        if len(lanes) < room and queued < total:
            new = np.arange(queued, min(queued + room, total))
            block = padded(new, room)
            begun, example, at_start = _begin(setup.problem(natural, block), starts[block], solver)
            report = report or {name: np.empty((total, a.shape[1])) for name, a in example.items()}
            fresh = np.asarray(begun)[: len(new)]
            rows = np.concatenate([rows, fresh]) if len(lanes) else fresh
            lanes, queued = np.concatenate([lanes, new]), queued + len(new)
            if watch:
                watch(rows[0])
        live = min(room, len(lanes))
        block = rows[:room]
        if live < room:
            block = rows[padded(np.arange(live), room)]
            block[live:, STATUS] = Status.STALLED
        waiting = queued < total or len(lanes) > room
        orders = np.array([live, _busy(width) * waiting, 1 if watch else _STEPS_PER_CALL])
        problem = setup.problem(natural, padded(lanes[:live], room))
        advanced, per_step = _advance(problem, block, solver, orders)
        block = np.asarray(advanced)[:live]
        if watch and block[0, STEPS]:
            watch(block[0])
        done = block[:, STATUS] != RUNNING
        ended, finished = block.compress(done, 0), lanes[:live][done]
        heads[finished] = ended[:, : POINT + size]
        for kept in reversed(report.values()):  # The report ends each row.
            ended, kept[finished] = ended[:, : -kept.shape[1]], ended[:, -kept.shape[1] :]
        rows = np.concatenate([block.compress(~done, 0), rows[live:]])
        lanes = np.concatenate([lanes[:live][~done], lanes[live:]])
    steps = heads[:, STEPS].astype(np.int32)
    evaluations = np.asarray(at_start, np.int32) + steps[:, None] * np.asarray(per_step, np.int32)
    if "em" in report:  # A hybrid knows how many of its steps were EM steps.
        evaluations[:, EVALUATIONS.index("em")] = report.pop("em")[:, 0]
    return Ends(heads[:, POINT:], heads[:, STATUS].astype(np.int8), steps, evaluations, report)
