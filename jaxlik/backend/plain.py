"""The plain backend: `jit`, `vmap` and `while_loop`, and nothing else.

It is the specification of the tuned one, which tests hold to it. `JAXLIK_BACKEND=plain` selects it.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator

import jax
import numpy as np

from jaxlik import progress
from jaxlik.backend import lanes
from jaxlik.backend.host import Host
from jaxlik.backend.lanes import Lane, PartlyFrozen
from jaxlik.backend.lapack import safe_under_vmap
from jaxlik.backend.protocol import Plan, Stage, Watch
from jaxlik.core.arrays import Array, Scalar, Tree, padded
from jaxlik.core.likelihoods.likelihood import Likelihood, call_jitted
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.setup import Setup
from jaxlik.solvers.foreign.external import HostSolver
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, stages_of
from jaxlik.solvers.trust_region import TrustRegion
from jaxlik.verdict import strict
from jaxlik.verdict.results import Ends
from jaxlik.verdict.strict import Examination

_MOST_LANES, _BLOCK_NUMBERS = 16, 2**22
"""A block has this many lanes, or fewer if its largest array would hold more numbers than this."""
_STEPS_PER_CALL = 100
"""Compiled code cannot be interrupted, so it returns after this many steps."""


# What one lane does.


def _advance(problem: Problem, solver_and_steps: tuple[Solver, Array], lane: Lane) -> Lane:
    solver, steps = solver_and_steps
    last = lane.steps + steps
    step = functools.partial(lanes.whole_step, problem, solver)
    return jax.lax.while_loop(lambda lane: lane.running & (lane.steps < last), step, lane)


def _examine(problem: Problem, tolerance: Scalar, x: Array, frozen: Array) -> Examination[Array]:
    return strict.examine(PartlyFrozen.of(problem, frozen, x), x, tolerance)


def _climb(problem: Problem, solver: TrustRegion, x: Array, frozen: Array) -> Array:
    rest = PartlyFrozen.of(problem, frozen, x)
    return lanes.to_the_end(rest, solver, lanes.begin(rest, solver, x)).state.x


def _in_each_lane(
    likelihood: Likelihood, *arguments: Tree, work: Callable[..., Tree], stacked: bool
) -> Tree:
    def of_block(frame: Frame, data: Tree, shared: Tree, own: Tree) -> Tree:
        def of_lane(data: Tree, own: Tree) -> Tree:
            return work(Problem(likelihood, frame, data), shared, *own)

        return jax.vmap(of_lane, (0 if stacked else None, 0))(data, own)

    return safe_under_vmap(of_block)(*arguments)


@dataclasses.dataclass
class _InBlocks:
    """Applies one of the functions above to a block of runs."""

    setup: Setup
    frame: Frame
    width: int
    solver_code: Hashable = None

    def blocks(self, count: int) -> Iterator[np.ndarray]:
        for first in range(0, count, self.width):
            yield np.arange(first, min(first + self.width, count))

    def apply(self, work: Callable[..., Tree], runs: np.ndarray, shared: Tree, *own: Tree) -> Tree:
        """`work(problem, shared, *own)` for each run. Spare lanes repeat the last run."""
        setup, filled = self.setup, padded(np.arange(len(runs)), self.width)
        results = call_jitted(
            _in_each_lane,
            setup.likelihood,
            *(self.frame, setup.data_of(runs[filled]), shared, _rows(own, filled)),
            solver_code=self.solver_code,
            work=work,
            stacked=setup.stacked,
        )
        progress.pulse()
        return _rows(results, slice(len(runs)))


def _rows(tree: Tree, rows: np.ndarray | slice) -> Tree:
    return jax.tree.map(lambda array: np.asarray(array)[rows], tree)


def _joined(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)


class _Stage(_InBlocks):
    def __init__(
        self, setup: Setup, solver: Solver, width: int, handed_over: np.ndarray | None = None
    ) -> None:
        frame = setup.frame(solver.coordinates == "natural")
        super().__init__(setup, frame, width, lanes.solver_code(setup, solver))
        self.solver, self.handed_over = solver, handed_over

    def run(self, starts: np.ndarray, watch: Watch | None = None) -> Ends[np.ndarray]:
        return _joined([self._run(runs, starts[runs], watch) for runs in self.blocks(len(starts))])

    def _run(self, runs: np.ndarray, starts: np.ndarray, watch: Watch | None) -> Ends[np.ndarray]:
        block = self.apply(lanes.begin, runs, self.solver, starts, _rows(self.handed_over, runs))
        moved = np.ones(len(runs), bool)
        while True:
            if watch:
                watch.see(runs[moved], *_rows((lanes.ends_of(block), block.state), moved))
            if not block.running.any():
                return lanes.ends_of(block)
            steps, moved = watch.stride() if watch else _STEPS_PER_CALL, block.running
            block = self.apply(_advance, runs, (self.solver, steps), block)


class _Examiner(_InBlocks):
    def examine(
        self,
        runs: np.ndarray,
        x: np.ndarray,
        tolerance: float | None = None,
        frozen: np.ndarray | None = None,
    ) -> Examination[np.ndarray]:
        if not len(x):
            return Examination.of_nothing(x.shape[1])
        return self._each(
            _examine, runs, np.nan if tolerance is None else float(tolerance), x, frozen
        )

    def climb(
        self, runs: np.ndarray, x: np.ndarray, solver: TrustRegion, frozen: np.ndarray | None = None
    ) -> np.ndarray:
        ends = self._each(_climb, runs, solver, x, frozen) if len(x) else x
        return ends if frozen is None else np.where(frozen, x, ends)

    def _each(
        self,
        work: Callable[..., Tree],
        runs: np.ndarray,
        shared: Tree,
        x: np.ndarray,
        frozen: np.ndarray | None,
    ) -> Tree:
        frozen = np.zeros(x.shape, bool) if frozen is None else frozen
        blocks = self.blocks(len(x))
        return _joined([self.apply(work, runs[at], shared, x[at], frozen[at]) for at in blocks])


@dataclasses.dataclass
class _Program:
    """JAX compiles it at its first call, so that time is not told apart from running."""

    call: Callable[..., Tree]
    created: float = 0.0
    seconds: float = 0.0

    def wait(self) -> None:
        pass

    def given(self, *leading: Tree) -> Callable[..., Tree]:
        return functools.partial(self.call, *leading[1:])  # It has the constants already.


class PlainBackend:
    """See `Backend`."""

    def compile(
        self,
        function: Callable[..., Tree],
        likelihood: Likelihood,
        *arguments: Tree,
        calls: int = 1,
        solver_code: Hashable = None,
        **settings: Hashable,
    ) -> _Program:
        return _Program(
            functools.partial(
                call_jitted, function, likelihood, solver_code=solver_code, **settings
            )
        )

    def prepare(self, setup: Setup, solver: Solver, batch_size: int, watched: bool) -> Plan:
        def stage(each: Solver) -> Stage:
            if isinstance(each, HostSolver):
                return Host(setup, each, self)
            return _Stage(setup, each, _width(setup, batch_size))

        return Plan(list(map(stage, stages_of(solver))), self.examiner(setup, batch_size), [])

    def finishing(
        self, setup: Setup, solver: Solver, batch_size: int, handed_over: np.ndarray
    ) -> Stage:
        return _Stage(setup, solver, _width(setup, batch_size), handed_over)

    def examiner(self, setup: Setup, batch_size: int) -> _Examiner:
        return _Examiner(setup, setup.frame(), _width(setup, batch_size))

    def block_width(self, setup: Setup, solver: Solver) -> int:
        return _width(setup, _MOST_LANES)


def _width(setup: Setup, batch_size: int) -> int:
    size = setup.layout.dimension
    fitting = _BLOCK_NUMBERS // (max(setup.work.largest_array, size) * size or 1)
    return max(min(_MOST_LANES, fitting), 1) if batch_size else 1
