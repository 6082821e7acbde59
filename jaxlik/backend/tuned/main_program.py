"""A likelihood's main program, compiled once for single fits and once for batches.

It runs the default solver, examines ends, and hands out derivatives to diagnoses, traces and other
solvers. It serves either coordinates, with any parameters fixed.
"""

import functools
from typing import cast

import jax
import numpy as np

from jaxlik import progress
from jaxlik.backend import lanes
from jaxlik.backend.environment import current_device
from jaxlik.backend.lanes import Lane
from jaxlik.backend.tuned import cache
from jaxlik.backend.tuned.blocks import BatchInputs, Blocks
from jaxlik.backend.tuned.default_solver import can_reseed, default_solver
from jaxlik.backend.tuned.loops import StepLimits, Task
from jaxlik.backend.tuned.main_loop import ONLY_EVALUATE, main
from jaxlik.backend.tuned.program import on_device
from jaxlik.backend.tuned.steppers import LoopStepper
from jaxlik.core.arrays import AnyArray, Tree, padded, signature
from jaxlik.core.likelihoods.likelihood import Call
from jaxlik.core.parameters.frame import Frame
from jaxlik.core.parameters.layout import Layout
from jaxlik.core.setup import Setup
from jaxlik.solvers.protocol import Solver, traits_of
from jaxlik.solvers.trust_region import TrustRegion
from jaxlik.verdict.results import Ends
from jaxlik.verdict.strict import Examination

_TRUST_REGION = TrustRegion()
_NO_STEPS = StepLimits(np.int64(0), np.int64(0))


@functools.lru_cache(16)
def _blank_table(count: int, dimension: int, with_reseeding: bool, device: object) -> Lane:
    table = lanes.blank_table(default_solver(_TRUST_REGION, with_reseeding), count, dimension)
    return _placed(table._replace(awaits_init=table.running), device)


@functools.lru_cache(16)
def _none_handed_over(count: int, device: object) -> AnyArray:
    return _placed(np.full(count, np.nan), device)


def _placed(tree: Tree, device: object) -> Tree:
    """Passing an array from the host takes a few microseconds, which add up in a small fit."""
    with jax.core.eval_context():
        return jax.device_put(tree, device)


@functools.lru_cache(16)
def _placed_solver(solver: Solver, device: object) -> Tree:
    return _placed(jax.tree.leaves(solver), device)


@functools.lru_cache(16)
def _placed_frame(layout: Layout, natural: bool, unit: bytes, device: object) -> Tree:
    """A frame that holds and rescales nothing."""
    return _placed(jax.tree.leaves(Frame(layout, natural, np.frombuffer(unit)).general()), device)


class MainProgram(LoopStepper):
    """The `Stage` of a solver that `runs_in_main_program`, and the verdict's `Examiner`.

    Args:
        tolerance: If given, a lane is examined in the call in which it ends.
        frozen: For each run, the coordinates that it leaves where they are.
        handed_over: For each run, the log-likelihood that a 32-bit phase saw at its start.
    """

    def __init__(
        self,
        setup: Setup,
        blocks: Blocks,
        solver: Solver = _TRUST_REGION,
        *,
        tolerance: float | None = None,
        frozen: np.ndarray | None = None,
        handed_over: np.ndarray | None = None,
    ) -> None:
        with_reseeding = can_reseed(setup, blocks)
        frame = setup.frame(solver.coordinates == "natural")
        super().__init__(setup, default_solver(solver, with_reseeding), frame, blocks)
        self._tolerance, self._frozen, self._general = tolerance, frozen, frame.general()
        self._handed_over, self._none_handed_over = (
            handed_over,
            _none_handed_over(blocks.lanes, current_device()),
        )
        self._reports = traits_of(solver).is_reseeding
        self._padding = np.zeros((blocks.lanes, self._general.size), bool)
        self._padding[:, frame.size :] = True
        # Narrow blocks give each lane its own data, so that resamples need no program of their own.
        self._own_data = setup.stacked or (blocks.width == 1 and blocks.n_blocks > 1)
        inputs = BatchInputs.of(setup, np.zeros(1, int), blocks.lanes, self._own_data)
        self._copies = None if setup.stacked else inputs.own
        self._blank = _blank_table(
            blocks.lanes, setup.layout.dimension, with_reseeding, current_device()
        )
        inputs = inputs._replace(frozen=self._padding, handed_over=self._none_handed_over)
        task = Task(cast(Frame, self._general), self.solver, None if self._own_data else setup.data)
        program = cache.program_for(
            Call.of(main, setup.likelihood, width=blocks.width),
            setup.likelihood,
            (
                task,
                inputs,
                self._blank,
                _NO_STEPS,
                0.0,
            ),
            purpose=blocks.purpose(setup),
            known_by=(signature((task.data, inputs.own, self._general.basis)), blocks.n_blocks),
        )
        self.programs = [program]

    @functools.cached_property
    def _placed_arrays(self) -> tuple[Tree, Tree]:
        """The likelihood's constants and the data that all lanes share, ready for many calls."""
        data = None if self._own_data else self.setup.data
        return on_device((self.setup.likelihood.constants, data))

    @functools.cached_property
    def _main(self) -> Tree:
        frame, device, (constants, data) = self.frame, current_device(), self._placed_arrays
        if frame.basis is None:
            general = _placed_frame(frame.layout, frame.natural, frame.unit.tobytes(), device)
        else:
            general = on_device(self._general)
        return self.programs[-1].given(
            constants, general, _placed_solver(self.solver, device), data
        )

    def _padded(self, x: np.ndarray) -> np.ndarray:
        points = np.zeros((len(x), self._general.size))
        points[:, : x.shape[1]] = x
        return points

    def _inputs(self, runs: np.ndarray, frozen: np.ndarray | None) -> BatchInputs:
        occupied, own, *_ = BatchInputs.of(self.setup, runs, self.blocks.lanes, own_data=False)
        mask = self._padding
        if frozen is not None:
            mask = mask.copy()
            mask[: len(runs), : self.frame.size] = frozen
        return BatchInputs(
            occupied, own if self.setup.stacked else self._copies, mask, self._none_handed_over
        )

    # As a stepper.

    def inputs_for(self, runs: np.ndarray) -> BatchInputs:
        inputs = self._inputs(runs, None if self._frozen is None else self._frozen[runs])
        if self._handed_over is None:
            return inputs
        rows = padded(runs, self.blocks.lanes)
        return inputs._replace(handed_over=self._handed_over[rows])

    def begin(self, inputs: BatchInputs, x: np.ndarray) -> Lane:
        state = self._blank.state.replace(x=self._padded(x))
        return self._blank._replace(
            state=state, running=inputs.occupied, awaits_init=inputs.occupied
        )

    def _call(self, inputs: BatchInputs, table: Lane, limits: StepLimits) -> Lane:
        if self._tolerance is None:
            unexamined = inputs._replace(occupied=np.zeros_like(inputs.occupied))
            return self._main(unexamined, table, limits, ONLY_EVALUATE)[0]
        table, found = self._main(inputs, table._replace(examination=None), limits, self._tolerance)
        return table._replace(examination=found)

    def ends(self, table: Lane) -> Ends:
        examination = table.examination and table.examination.within(self.frame.size)
        report = table.report if self._reports else {}
        x = np.asarray(table.state.x)[:, : self.frame.size]
        return Ends(x, table.state.status, table.steps, table.evaluations, report, examination)

    # As an examiner.

    def examine_table(
        self, inputs: BatchInputs, points: AnyArray, tolerance: float | None = None
    ) -> Examination[np.ndarray]:
        """Examine a table's padded points in the lanes that are occupied."""
        table = self._blank._replace(state=self._blank.state.replace(x=points))
        return self._main(
            inputs, table, _NO_STEPS, ONLY_EVALUATE if tolerance is None else tolerance
        )[1]

    def examine(
        self,
        runs: np.ndarray,
        x: np.ndarray,
        tolerance: float | None = None,
        frozen: np.ndarray | None = None,
    ) -> Examination[np.ndarray]:
        size, parts = self.blocks.lanes, []
        for first in range(0, len(x), size):
            part = np.arange(first, min(first + size, len(x)))
            inputs = self._inputs(runs[part], None if frozen is None else frozen[part])
            found = self.examine_table(inputs, self._padded(x[padded(part, size)]), tolerance)
            parts.append(found.within(x.shape[1]).pick(slice(len(part))))
            progress.pulse()
        return Examination.joined(parts) if parts else Examination.of_nothing(x.shape[1])

    def climb(
        self, runs: np.ndarray, x: np.ndarray, solver: TrustRegion, frozen: np.ndarray | None = None
    ) -> np.ndarray:
        if not len(runs):
            return x
        climber = MainProgram(self.setup.of_runs(runs), self.blocks, solver, frozen=frozen)
        climber._placed_arrays = self._placed_arrays
        ends = climber.run(x).x
        return ends if frozen is None else np.where(frozen, x, ends)
