"""A batch of runs, from their starts through each stage of a solver to the verdict."""

import dataclasses
from typing import Any

import numpy as np

from jaxlik import backend
from jaxlik.core.likelihoods.likelihood import total_at
from jaxlik.core.setup import Setup
from jaxlik.core.status import Cause, Status
from jaxlik.core.tracing.zero_products import has_lost_derivatives
from jaxlik.execution.paths import Detail, Path, Recorder
from jaxlik.execution.threads import CORE_CLOCK
from jaxlik.solvers.protocol import Solver, stages_of, traits_of, with_settings
from jaxlik.verdict.judge import judge
from jaxlik.verdict.results import Ends, Outcome
from jaxlik.verdict.strict import tolerance_for

_MOST_RESUMPTIONS = 4


@dataclasses.dataclass(frozen=True)
class Job:
    """Some starts, and all else that decides how their runs end."""

    setup: Setup
    solver: Solver
    starts: np.ndarray
    batch_size: int = 0
    """How many runs the batch has of which these are some, or 0 if they are single fits."""
    covariance: bool = False
    path_detail: Detail | None = None
    """How each run records its path, if it does."""
    from_estimate: bool = False
    """Whether the starts were made from an earlier fit, so that their last digits can vary."""
    persistent: bool = False
    """Whether a climb goes on from a higher point even when its steps are used up."""
    diagnosed: bool = True
    """If not, an end that is no strict maximum is left with its solver's account."""
    rivals: bool = False
    """Whether to keep the lower maxima that `Reseeding` meets."""

    @classmethod
    def batch(cls, setup: Setup, solver: Solver, starts: np.ndarray, **options: Any) -> "Job":
        return cls(setup, solver, starts, len(starts), **options)

    def part(self, runs: slice | np.ndarray) -> "Job":
        return dataclasses.replace(self, setup=self.setup.of_runs(runs), starts=self.starts[runs])

    def prepare(self) -> backend.Plan | None:
        """Set all its programs compiling, side by side. With nothing free there are none."""
        if self.setup.frame().size == 0:
            return None
        return backend.prepare(self.setup, self.solver, self.batch_size, bool(self.path_detail))


@np.errstate(all="ignore")
def run(job: Job) -> Outcome:
    """Run every start, in this thread."""
    paths = [Path(start, job.batch_size) for start in job.starts] if job.path_detail else []
    plan = job.prepare()
    outcome = _nothing_free(job) if plan is None else _timed(job, plan, paths)
    lost = np.zeros(0, int) if plan is None else _stopped_by_nan(job, plan, outcome)
    outcome.flat = job.setup.reported(outcome.flat)
    if not job.rivals:
        outcome.report.pop("rivals", None)
    if job.path_detail:
        outcome.report["path"] = np.array(paths, object)
    if len(lost):
        part = job.part(lost)
        again = run(dataclasses.replace(part, setup=part.setup.with_zero_products()))
        again.seconds += outcome.seconds[lost]
        outcome[lost] = again
    return outcome


def _stopped_by_nan(job: Job, plan: backend.Plan, outcome: Outcome) -> np.ndarray:
    """The runs that have ended at or beside a finite value whose derivatives are NaN."""
    setup = job.setup
    failed = np.flatnonzero(outcome.status == Status.NONFINITE.value)
    if not (len(failed) and setup.likelihood.may_have_nan_derivatives):
        return failed[:0]
    beside = outcome.cause[failed] == Cause.LOST_DIGITS
    # Some solvers step from NaN derivatives to NaN. Where that happens, it is mostly at the start.
    points = np.where(
        np.isnan(outcome.flat[failed]).any(1)[:, None], job.starts[failed], outcome.flat[failed]
    )
    asked = ~beside & setup.admits(points)
    found = plan.examiner.examine(failed[asked], setup.frame().from_flat(points[asked]))
    return np.union1d(failed[beside], failed[asked][has_lost_derivatives(*found.derivatives)])


def _timed(job: Job, plan: backend.Plan, paths: list[Path]) -> Outcome:
    for program in plan.programs:
        program.wait()
    with backend.blas_threads_for(job.setup.layout.size), CORE_CLOCK.stopwatch() as seconds:
        outcome, onward = _solve_and_judge(job, plan, job.starts, paths, first_stage=0)
        if traits_of(stages_of(job.solver)[-1]).is_trust_region and not np.isnan(onward).all():
            _resume(job, outcome, onward, paths)
        outcome.seconds[:] = seconds() / len(job.starts)
    return outcome


def _solve_and_judge(
    job: Job, plan: backend.Plan, points: np.ndarray, paths: list[Path], first_stage: int
) -> tuple[Outcome, np.ndarray]:
    """Take the job's runs on from these points, and return what `judge` does."""

    def run_stage(index: int, x: np.ndarray) -> Ends[np.ndarray]:
        stage = plan.stages[index]
        watch = job.path_detail and Recorder(
            paths, stage.frame, first_stage + index, job.path_detail
        )
        return stage.run(x, watch)

    frame, stage_frames = job.setup.frame(), [stage.frame for stage in plan.stages]
    ends = backend.through_stages(frame, stage_frames, points, run_stage)
    return judge(
        job.setup,
        plan.examiner,
        ends,
        starts=job.starts,
        tolerance=float(tolerance_for(job.solver, frame.size)),
        covariance=job.covariance,
        diagnosed=job.diagnosed,
    )


def _resume(job: Job, outcome: Outcome, onward: np.ndarray, paths: list[Path]) -> None:
    """Go on from wherever the verdict saw a higher point, and update the outcome."""
    stages = stages_of(job.solver)
    budget, last = stages[-1].max_steps // 2, len(stages) - 1
    for _ in range(_MOST_RESUMPTIONS):
        affordable = outcome.n_steps + budget <= sum(stage.max_steps for stage in stages)
        runs = np.flatnonzero(~np.isnan(onward[:, 0]) & (affordable | job.persistent))
        if not (len(runs) and budget):
            return
        solver = with_settings(stages[-1], max_steps=budget)
        resumed = dataclasses.replace(job.part(runs), solver=solver)
        plan = backend.prepare(resumed.setup, solver, job.batch_size, bool(job.path_detail))
        own_paths = [paths[run] for run in runs] if paths else []
        for path, point in zip(own_paths, onward[runs], strict=False):
            path.leap(point, last)
        more, onward[runs] = _solve_and_judge(resumed, plan, onward[runs], own_paths, last)
        more.n_steps += outcome.n_steps[runs]
        more.evaluations += outcome.evaluations[runs]
        more.error = outcome.error[runs]
        finite = more.loglik > -np.inf
        outcome[runs[finite]] = more[finite]


def _nothing_free(job: Job) -> Outcome:
    """With every parameter fixed, the one point is the maximum, as a null model needs."""
    setup, points = job.setup, enumerate(job.setup.evaluated(job.starts))
    loglik = np.array([total_at(setup.likelihood, row, setup.data_of(i)) for i, row in points])
    status = np.where(np.isfinite(loglik), Status.CONVERGED, Status.NONFINITE)
    return Outcome.without_steps(job.starts, loglik, status)
