"""Run the phases of a solver of mixed precision, on any backend."""

import dataclasses

import jax
import numpy as np

from jaxlik.backend import lanes
from jaxlik.backend.protocol import Backend, Plan, Stage, Watch
from jaxlik.core.arrays import Array, ArrayT, namespace, select
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.solvers.precision import Phases, phases_of
from jaxlik.solvers.problem import Problem
from jaxlik.solvers.protocol import Solver, stages_of
from jaxlik.verdict import strict
from jaxlik.verdict.results import Ends


def prepare(backend: Backend, setup: Setup, solver: Solver, batch_size: int, watched: bool) -> Plan:
    """`Backend.prepare`, for a solver that may have stages of mixed precision."""
    stages = stages_of(solver)
    if not any(map(phases_of, stages)):
        return backend.prepare(setup, solver, batch_size, watched)

    def plan_of(stage: Solver) -> Plan:
        if (phases := phases_of(stage)) is None:
            return backend.prepare(setup, stage, batch_size, watched)
        plan = backend.prepare(setup, phases.single, batch_size, watched)
        return plan._replace(stages=[_MixedStage(backend, setup, phases, batch_size, *plan.stages)])

    plans = list(map(plan_of, stages))
    programs = [program for plan in plans for program in plan.programs]
    return plans[-1]._replace(stages=[plan.stages[0] for plan in plans], programs=programs)


@dataclasses.dataclass
class _MixedStage:
    backend: Backend
    setup: Setup
    phases: Phases
    batch_size: int
    single: Stage

    def __post_init__(self) -> None:
        self.frame = self.single.frame

    def run(self, starts: np.ndarray, watch: Watch | None = None) -> Ends[np.ndarray]:
        first = self.single.run(starts, watch)
        x, loglik = _handed_over(first, starts)
        finish = self.backend.finishing(self.setup, self.phases.finish, self.batch_size, loglik)
        ends = jax.tree.map(np.array, _both(first, finish.run(x, watch and watch.continued())))
        failed = ends.claim != Status.CONVERGED.value
        if self.phases.needs_strict_maximum:
            failed |= ~self._is_strict(ends.x)
        if failed.any():
            self._repeat_in_doubles(np.flatnonzero(failed), starts, watch, ends)
        return ends

    def _is_strict(self, x: np.ndarray) -> np.ndarray:
        unconstrained = self.setup.frame().from_flat(self.frame.to_flat(x))
        examiner = self.backend.examiner(self.setup, self.batch_size)
        return examiner.examine(np.arange(len(x)), unconstrained, strict.GAIN).certified

    def _repeat_in_doubles(
        self, runs: np.ndarray, starts: np.ndarray, watch: Watch | None, ends: Ends[np.ndarray]
    ) -> None:
        """Update the ends. The evaluations that were lost still count, and the steps do not."""
        setup, solver = self.setup.of_runs(runs), self.phases.fallback
        (stage,) = self.backend.prepare(setup, solver, self.batch_size, bool(watch)).stages
        again = stage.run(starts[runs], watch.restarted(runs) if watch else None)
        ends.x[runs], ends.claim[runs], ends.n_steps[runs] = again.x, again.claim, again.n_steps
        ends.evaluations[runs] += again.evaluations
        for name, own in again.report.items():
            if own.shape[1:] == ends.report[name].shape[1:]:  # Rivals may have padded coordinates.
                ends.report[name][runs] = own


def _handed_over(first: Ends[ArrayT], starts: ArrayT) -> tuple[ArrayT, ArrayT]:
    """The finish's starts and their log-likelihoods. It refuses minus infinity at its first step."""
    xp, arrived = namespace(first.x), first.claim == Status.CONVERGED.value
    loglik = xp.where(arrived, first.report["loglik"].astype(float), -np.inf)
    return xp.where(arrived[..., None], first.x, starts), loglik


def _both(first: Ends[ArrayT], finish: Ends[ArrayT]) -> Ends[ArrayT]:
    return finish._replace(
        n_steps=first.n_steps + finish.n_steps,
        evaluations=first.evaluations + finish.evaluations,
        report={name: own.astype(float) for name, own in first.report.items() if name != "loglik"},
    )


def traced_run(problem: Problem, solver: Solver, x: Array) -> Ends[Array]:
    """A whole run, for use inside a trace. Nothing is reported of a solver of mixed precision."""

    def run(solver: Solver, x: Array, handed_over: Array | None = None) -> Ends[Array]:
        return lanes.ends_of(
            lanes.to_the_end(problem, solver, lanes.begin(problem, solver, x, handed_over))
        )

    if (phases := phases_of(solver)) is None:
        return run(solver, x)
    first = run(phases.single, x)
    ends = _both(first, run(phases.finish, *_handed_over(first, x)))._replace(report={})
    failed = ends.claim != Status.CONVERGED.value
    if phases.needs_strict_maximum:
        failed |= ~strict.examine(problem, ends.x, strict.GAIN).certified
    restart = lanes.begin(problem, phases.fallback, x)
    # Under `vmap`, a branch would be taken for every run. A loop that does not begin costs nothing.
    restart = restart._replace(running=restart.running & failed)
    again = lanes.ends_of(lanes.to_the_end(problem, phases.fallback, restart))
    return select(failed, again._replace(report={}), ends)
