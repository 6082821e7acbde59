"""Spread a job's chunks over threads, devices or an executor, with progress and checkpoints."""

import concurrent.futures as futures
import itertools
import os
import time
from collections.abc import Callable, Iterable, Iterator

from jaxlik import backend, progress
from jaxlik.errors import warn
from jaxlik.execution.checkpoint import Checkpoint
from jaxlik.execution.job import Job, run
from jaxlik.execution.precision import in_mixed_precision, repays_mixed
from jaxlik.execution.shipping import Shipping
from jaxlik.execution.threads import in_threads
from jaxlik.io.saved import name_of
from jaxlik.limits import check_study
from jaxlik.solvers.protocol import traits_of
from jaxlik.verdict.results import Outcome

_BLOCKS_PER_CHUNK = 64
_WAVE = 2


def chunks(job: Job) -> list[slice]:
    """Split a job without regard to the number of workers, so that results do not depend on it."""
    total = len(job.starts)
    width = backend.block_width(job.setup, job.solver) if job.batch_size else 1
    count = 1 if total <= width else 2 * -(-total // (2 * _BLOCKS_PER_CHUNK * width))
    edges = [total * i // count for i in range(count + 1)]
    return [slice(first, last) for first, last in itertools.pairwise(edges)]


def _waves(total: int) -> list[list[slice]]:
    """Chunks of one run each, a few at a time."""
    singles = [slice(run, run + 1) for run in range(total)]
    return [singles[first : first + _WAVE] for first in range(0, total, _WAVE)]


class Runner:
    """Runs the jobs of one study, in a fixed order.

    Args:
        study: Tells this study's checkpoint from that of another.
    """

    def __init__(
        self,
        study: str = "",
        executor: futures.Executor | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        self.shipping = None if executor is None else Shipping(executor)
        self.checkpoint = None if checkpoint is None else Checkpoint(checkpoint, study)
        self.began = time.perf_counter()
        self.compile_seconds = 0.0
        """What making the programs of its jobs has taken so far, here or in workers."""
        self._counted: set[backend.Program] = set()
        self._warned_of: set[int] = set()

    def prepare(self, jobs: Iterable[Job]) -> list[backend.Program]:
        """Set the programs of later jobs compiling, unless workers are going to run them."""
        prepared = [] if self.shipping else [job.prepare() for job in jobs]
        return [program for each in prepared if each for program in each.programs]

    def with_quickest_precision(self, job: Job, nearby: bool = False) -> Job:
        """The next job to run, whose solver the user did not name. A checkpoint goes on as it began.

        Args:
            nearby: Whether the starts are near their maxima.
        """
        recorded = self.checkpoint.next_is_mixed() if self.checkpoint else None
        is_mixed = repays_mixed(job, nearby) if recorded is None else recorded
        return in_mixed_precision(job) if is_mixed else job

    def run(
        self, job: Job, title: str = "", enough: Callable[[Outcome], bool] | None = None
    ) -> Outcome:
        """Run every start, or only as many of the first as `enough` is content with."""
        total = len(job.starts)
        check_study(total, job.setup.layout.size, job.covariance)
        whole: Outcome | None = None
        with progress.task(title, total, "run") as task:
            waves = [chunks(job)] if enough is None else _waves(total)
            for count, wave in enumerate(waves):
                for runs, outcome in self._outcomes(job, wave, first=count == 0):
                    whole = outcome.blank(total) if whole is None else whole
                    whole[runs] = outcome
                    task.advance(runs.stop - runs.start)
                assert whole is not None
                if enough and enough(so_far := whole[: wave[-1].stop]):
                    return so_far
        assert whole is not None
        if id(job.solver) not in self._warned_of and (
            errors := whole.on_errors(name_of(job.solver))
        ):
            self._warned_of.add(id(job.solver))
            warn(errors, UserWarning)
        return whole

    def _outcomes(
        self, job: Job, remaining: list[slice], first: bool
    ) -> Iterator[tuple[slice, Outcome]]:
        if self.checkpoint:
            if first:
                self.checkpoint.enter(job)
                yield from self.checkpoint.recall()
            remaining = self.checkpoint.missing(remaining)
        for runs, outcome in self._compute(job, remaining) if remaining else ():
            if self.checkpoint:
                self.checkpoint.keep(runs, outcome)
            yield runs, outcome

    def _compute(self, job: Job, parts: list[slice]) -> Iterator[tuple[slice, Outcome]]:
        if self.shipping:
            for runs, outcome, compiling in self.shipping.run(job, parts):
                self.compile_seconds += compiling
                yield runs, outcome
            return
        plan = job.prepare()
        for program in plan.programs if plan else ():
            program.wait()
            if program.created > self.began and program not in self._counted:
                self._counted.add(program)
                self.compile_seconds += program.seconds
        alone = traits_of(job.solver).on_host
        per_core = plan.threads_per_core if plan else 1
        yield from in_threads(lambda runs: run(job.part(runs)), parts, alone, per_core)
