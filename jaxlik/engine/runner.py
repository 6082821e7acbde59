"""Spread a job's chunks over threads, devices or an executor, with progress and checkpoints."""

import collections
import concurrent.futures as futures
import contextlib
import itertools
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxlik.core.limits import check_study
from jaxlik.engine.checkpoint import Checkpoint
from jaxlik.engine.job import Job, Outcome, run
from jaxlik.errors import ModelError

_BLOCKS_PER_CHUNK = 64
_QUIET_SECONDS = 2.0
_IN_FLIGHT = 512
"""Chunks handed to an executor at once, which bounds the memory that they take."""

_compiling = threading.Lock()
_compiled: collections.OrderedDict[Any, None] = collections.OrderedDict()


def chunks(job: Job) -> list[slice]:
    """Split a job by its size alone, so that results do not depend on who runs the chunks."""
    total = len(job.starts)
    lanes = job.lanes(job.solver)
    count = 1 if total <= lanes else 2 * -(-total // (2 * _BLOCKS_PER_CHUNK * lanes))
    edges = [total * i // count for i in range(count + 1)]
    return [slice(first, last) for first, last in itertools.pairwise(edges)]


def _compile_once(job: Job, device: Any) -> float:
    """Compile a job's code unless this process has, while other threads wait. Returns seconds."""
    leaves, structure = jax.tree.flatten((job.setup.problem(False, slice(1)), job.solver))
    key = (structure, *(getattr(leaf, "shape", ()) for leaf in leaves), job.width, device)
    with _compiling:
        if key in _compiled:
            return 0.0
        began = time.perf_counter()
        job.warm_up()
        _compiled[key] = None
        if len(_compiled) > 256:
            _compiled.popitem(last=False)
        return time.perf_counter() - began


def _run_chunk(job: Job, device: Any = None) -> tuple[Outcome, float]:
    with contextlib.nullcontext() if device is None else jax.default_device(device):
        compiling = _compile_once(job, device)
        return run(job), compiling


def _run_pickled(payload: bytes) -> tuple[Outcome, float]:
    import cloudpickle

    return _run_chunk(cloudpickle.loads(payload))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Runner:
    """Runs the jobs of one study, in a fixed order.

    Args:
        study: Tells this study's checkpoint from that of another.
        progress: `None` shows a bar on long work in a terminal or a notebook.
    """

    def __init__(
        self,
        study: str = "",
        progress: bool | None = None,
        executor: futures.Executor | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        if executor is not None and not hasattr(executor, "submit"):
            raise ModelError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
        # A Dask client can submit too, but only its executor returns standard futures.
        self.executor: Any = getattr(executor, "get_executor", lambda: executor)()
        self.progress = progress
        self.checkpoint = None if checkpoint is None else Checkpoint(checkpoint, study)
        self.compile_seconds = 0.0

    def run(self, job: Job, title: str = "") -> Outcome:
        total = len(job.starts)
        check_study(total, job.setup.layout.size, job.covariance)
        if self.checkpoint:
            self.checkpoint.enter(job)
        whole: Outcome | None = None
        with _progress_bar(self.progress, total, title) as advance:
            for lanes, outcome in self._outcomes(job):
                whole = outcome.blank(total) if whole is None else whole
                whole[lanes] = outcome
                advance(lanes.stop - lanes.start)
        assert whole is not None
        return whole

    def _outcomes(self, job: Job) -> Iterator[tuple[slice, Outcome]]:
        remaining = []
        for lanes in chunks(job):
            if self.checkpoint and (outcome := self.checkpoint.recall(lanes)) is not None:
                yield lanes, outcome
            else:
                remaining.append(lanes)
        for lanes, (outcome, compiling) in self._compute(job, remaining):
            self.compile_seconds += compiling
            if self.checkpoint:
                self.checkpoint.keep(lanes, outcome)
            yield lanes, outcome

    def _compute(self, job: Job, parts: list[slice]) -> Iterator[tuple[slice, Any]]:
        if self.executor is not None:
            import cloudpickle  # It carries a likelihood defined in a notebook cell.

            def send(lanes: slice) -> Any:
                return self.executor.submit(_run_pickled, cloudpickle.dumps(job.part(lanes)))

            yield from _as_finished(send, parts, _IN_FLIGHT)
        elif len(parts) <= 1:
            yield from ((lanes, _run_chunk(job.part(lanes))) for lanes in parts)
        else:
            local = jax.local_devices()
            # The first device is named None, as code compiled for a single fit knows it.
            devices = itertools.cycle([None, *local[1:]])
            workers = max(_cores(), len(local))
            with futures.ThreadPoolExecutor(workers) as pool:

                def start(lanes: slice) -> Any:
                    return pool.submit(_run_chunk, job.part(lanes), next(devices))

                yield from _as_finished(start, parts, 2 * workers)


def _as_finished(
    submit: Callable[[slice], Any], parts: list[slice], in_flight: int
) -> Iterator[tuple[slice, Any]]:
    queue, pending = iter(parts), dict[Any, slice]()
    try:
        while True:
            for lanes in itertools.islice(queue, in_flight - len(pending)):
                pending[submit(lanes)] = lanes
            if not pending:
                return
            done, _ = futures.wait(pending, return_when=futures.FIRST_COMPLETED)
            # Results before errors, so that a checkpoint keeps all that was finished.
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


@contextlib.contextmanager
def _progress_bar(wanted: bool | None, total: int, title: str) -> Iterator[Callable[[int], Any]]:
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (watched if wanted is None else wanted):
        yield lambda _: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets, tqdm warns and draws a text bar.
        from tqdm.auto import tqdm

    delay = 0 if wanted else _QUIET_SECONDS
    with tqdm(
        total=total, desc=title, unit="run", unit_scale=True, delay=delay, leave=bool(wanted)
    ) as bar:
        yield bar.update
