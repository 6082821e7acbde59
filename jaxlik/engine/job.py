"""A batch of runs, from their starts through each stage of a solver to the verdict."""

import dataclasses
import time
from typing import Any

import numpy as np

from jaxlik.core.counting import EVALUATIONS
from jaxlik.core.likelihood import total_at
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.engine.blocks import Blocks
from jaxlik.engine.driver import drive
from jaxlik.engine.lanes import Ends
from jaxlik.engine.machinery import Machinery
from jaxlik.engine.outcome import Outcome
from jaxlik.engine.paths import Detail, Path, Recorder
from jaxlik.engine.stages import through_stages
from jaxlik.solvers.protocol import Solver
from jaxlik.verdict.judge import judge


@dataclasses.dataclass(frozen=True)
class Job:
    """Some starts, and all else that decides how their runs end."""

    setup: Setup
    solver: Solver
    starts: np.ndarray
    batch_size: int = 0
    """How many runs the batch has of which these are some, or 0 if they are single fits."""
    covariance: bool = False
    traced: Detail | None = None
    from_estimate: bool = False
    """Whether the starts were made from an earlier fit, so that their last digits can vary."""

    @classmethod
    def batch(cls, setup: Setup, solver: Solver, starts: np.ndarray, **options: Any) -> "Job":
        return cls(setup, solver, starts, len(starts), **options)

    @property
    def blocks(self) -> Blocks:
        """Those of its main program."""
        setup, runs = self.setup, self.batch_size
        return Blocks.for_runs(setup, runs) if runs else Blocks.narrow(setup)

    def part(self, runs: slice | np.ndarray) -> "Job":
        setup = self.setup
        if setup.stacked:
            setup = setup.with_data(setup.data_of(runs), stacked=True)
        return dataclasses.replace(self, setup=setup, starts=self.starts[runs])

    def prepare(self) -> Machinery | None:
        """Set all its programs compiling, side by side. With nothing free there are none."""
        if self.setup.frame().size == 0:
            return None
        return Machinery.of(
            self.setup, self.solver, self.blocks, self.batch_size > 0, bool(self.traced)
        )


@np.errstate(all="ignore")
def run(job: Job) -> Outcome:
    """Run every start, in this thread."""
    paths = [Path(start, job.blocks) for start in job.starts] if job.traced else []
    machinery = job.prepare()
    outcome = _nothing_free(job) if machinery is None else _solve_and_judge(job, machinery, paths)
    if job.traced:
        outcome.report["path"] = np.array(paths, object)
    return outcome


def _solve_and_judge(job: Job, machinery: Machinery, paths: list[Path]) -> Outcome:
    for program in machinery.programs():
        program.wait()
    began, steppers = time.perf_counter(), machinery.steppers

    def run_stage(index: int, x: np.ndarray) -> Ends:
        stepper = steppers[index]
        return drive(stepper, x, job.traced and Recorder(paths, stepper.frame, index, job.traced))

    frame, count = job.setup.frame(), len(job.starts)
    finish = through_stages(frame, [each.frame for each in steppers], job.starts, run_stage)
    verdict = judge(
        job.setup,
        machinery.evaluator.examine,
        job.starts,
        finish.flat,
        finish.x,
        finish.claim,
        finish.examination,
        allowance=machinery.allowance,
        covariance=job.covariance,
    )
    return Outcome(
        **vars(verdict),
        n_steps=finish.n_steps,
        evaluations=finish.evaluations,
        report=finish.report,
        seconds=np.full(count, (time.perf_counter() - began) / count),
    )


def _nothing_free(job: Job) -> Outcome:
    """With every parameter fixed, the one point is the maximum, as a null model needs."""
    setup, flat = job.setup, job.starts
    loglik = np.array(
        [total_at(setup.likelihood, row, setup.data_of(i)) for i, row in enumerate(flat)]
    )
    status = np.where(np.isfinite(loglik), Status.CONVERGED, Status.NONFINITE).astype(np.int8)
    none = np.zeros(len(flat), np.int32)
    return Outcome(
        flat=flat,
        loglik=loglik,
        status=status,
        cause=0 * status,
        blame=np.zeros(flat.shape, np.int8),
        n_steps=none,
        evaluations=np.zeros((len(flat), len(EVALUATIONS)), np.int32),
        factor=np.zeros((*flat.shape, 0)),
        report={},
        seconds=0.0 * none,
    )
