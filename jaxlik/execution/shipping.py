"""Run chunks on an executor, and send the model and the data only once to each of its workers.

An executor cannot address a worker. So a task names its setup, and a worker that lacks it sends
the task back. That task goes out again with the setup inside, for the idle worker to pick up.
"""

import collections
import concurrent.futures as futures
import contextvars
import dataclasses
import os
import pickle
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax

from jaxlik import progress
from jaxlik.core.public_calls import new_call
from jaxlik.core.setup import Setup
from jaxlik.errors import ModelError
from jaxlik.execution.job import Job, run
from jaxlik.verdict.results import Outcome

_FIRST_IN_FLIGHT, _MOST_IN_FLIGHT = 32, 512
"""Tasks handed over at once. The number grows with the replies, as the workers make themselves known."""
_RETRY_SECONDS = 0.2
"""How long a task that was sent back waits, so that its worker can get the setup first."""

_HOST = uuid.uuid4().hex
_MOST_UNPACKED = 8
_unpacked: dict[str, object] = {}
"""In a worker, the setups and solvers that it was sent last."""
_unpacking = threading.Lock()
_at_home: dict[str, tuple[Job, contextvars.Context]] = {}
"""The jobs under way from this process, which a worker that is one of its threads takes as they are."""


class _Task(NamedTuple):
    job: str
    runs: slice
    attempt: int
    """Tells a retry from the first attempt, for executors that remember results."""
    chunk: bytes
    """The chunk's job, without its solver and any shared setup."""
    solver: bytes
    setup_name: str
    setup: bytes | None


class _Reply(NamedTuple):
    worker: str
    outcome: Outcome | None
    """`None` if the worker lacks the setup."""
    compile_seconds: float = 0.0


def _work(task: _Task) -> _Reply:
    worker = f"{_HOST} {os.getpid()}"
    if home := _at_home.get(f"{task.job} {os.getpid()}"):
        return home[1].copy().run(_timed, worker, home[0].part(task.runs))
    setup = cast(Setup | None, _unpack(task.setup_name, task.setup))
    if setup is None:
        return _Reply(worker, None)
    solver = _unpack(task.job, task.solver)
    job, own_data = pickle.loads(task.chunk)
    setup = setup.with_data(own_data, stacked=True) if setup.stacked else setup
    with new_call():
        return _timed(worker, dataclasses.replace(job, setup=setup, solver=solver))


def _unpack(name: str, packed: bytes | None) -> object:
    """What was sent under this name, now or lately; `None` if nothing was."""
    with _unpacking:
        found = _unpacked.pop(name, None) or (packed and pickle.loads(packed))
        if found:
            _unpacked[name] = found
        if len(_unpacked) > _MOST_UNPACKED:
            del _unpacked[next(iter(_unpacked))]
        return found


def _timed(worker: str, job: Job) -> _Reply:
    began = time.perf_counter()
    with jax.enable_x64(True):
        plan = job.prepare()
        programs = plan.programs if plan else []
        outcome = run(job)
    return _Reply(worker, outcome, sum(each.seconds for each in programs if each.created > began))


class Shipping:
    """One study's use of an executor."""

    def __init__(self, executor: Any) -> None:
        if not hasattr(executor, "submit"):
            raise ModelError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
        # A Dask client can submit too, but only its executor returns standard futures.
        self.executor = getattr(executor, "get_executor", lambda: executor)()
        self.setup: Any = None
        self.setup_name, self.packed = "", b""

    def run(self, job: Job, parts: list[slice]) -> Iterator[tuple[slice, Outcome, float]]:
        """Each chunk with its outcome and its time of compiling, as they finish."""
        import cloudpickle  # It carries a likelihood defined in a notebook cell.

        is_new = job.setup is not self.setup
        if is_new:
            self.setup, self.setup_name = job.setup, uuid.uuid4().hex
            # Of stacked data sets, each travels with its own chunk.
            data = None if job.setup.stacked else job.setup.data
            self.packed = cloudpickle.dumps(dataclasses.replace(job.setup, data=data, source=None))
        name, solver = uuid.uuid4().hex, cloudpickle.dumps(job.solver)

        def submit(runs: slice, attempt: int, with_setup: bool) -> futures.Future[_Reply]:
            part = job.part(runs)
            bare = dataclasses.replace(part, setup=None, solver=None)  # type: ignore[arg-type]
            chunk = cloudpickle.dumps((bare, part.setup.data if part.setup.stacked else None))
            setup = self.packed if with_setup else None
            task = _Task(name, runs, attempt, chunk, solver, self.setup_name, setup)
            return self.executor.submit(_work, task)

        _at_home[f"{name} {os.getpid()}"] = job, contextvars.copy_context()
        try:
            yield from _dispatch(submit, parts, is_new)
        finally:
            del _at_home[f"{name} {os.getpid()}"]


class _Sent(NamedTuple):
    runs: slice
    attempt: int
    meant_for: str | None
    """The worker for whose sake it carries the setup."""


def _dispatch(
    submit: Any, parts: list[slice], is_new: bool
) -> Iterator[tuple[slice, Outcome, float]]:
    fresh = collections.deque(parts)
    returned: collections.deque[tuple[float, _Sent]] = collections.deque()
    pending: dict[futures.Future[_Reply], _Sent] = {}

    def send(runs: slice, attempt: int = 0, meant_for: str | None = None) -> None:
        pending[submit(runs, attempt, meant_for is not None)] = _Sent(runs, attempt, meant_for)

    in_flight = _FIRST_IN_FLIGHT
    try:
        if is_new:
            send(fresh.popleft(), meant_for="the first")
        while fresh or returned or pending:
            while returned and (not pending or time.monotonic() > returned[0][0]):
                sent = returned.popleft()[1]
                send(sent.runs, sent.attempt + 1)
            while fresh and len(pending) + len(returned) < in_flight:
                send(fresh.popleft())
            for future in progress.wait_for_any(pending, _RETRY_SECONDS if returned else None):
                sent, reply = pending.pop(future), future.result()
                if reply.outcome is not None:
                    yield sent.runs, reply.outcome, reply.compile_seconds
                elif any(other.meant_for == reply.worker for other in pending.values()):
                    returned.append((time.monotonic() + _RETRY_SECONDS, sent))
                    continue
                else:
                    send(sent.runs, sent.attempt + 1, reply.worker)
                in_flight = min(in_flight + 2, _MOST_IN_FLIGHT)
    finally:
        for future in pending:
            future.cancel()
