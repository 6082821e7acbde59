"""Run an optimizer on the host from each start in turn. Whatever it does costs one start at most."""

import ctypes
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxlik import progress
from jaxlik.backend.environment import current_device
from jaxlik.backend.metering import Metered, Stopped, evaluation
from jaxlik.backend.protocol import Backend, Watch
from jaxlik.core.arrays import Array
from jaxlik.core.setup import Setup
from jaxlik.core.status import Status
from jaxlik.errors import PACKAGE_FOLDER
from jaxlik.solvers.foreign.external import HostSolver, needs_of, optimize
from jaxlik.solvers.state import State
from jaxlik.verdict.results import Ends

_GLANCE_SECONDS = 0.1
_CALLS = 100
"""About how many evaluations a run makes."""
_ERROR_TYPE = np.dtype("S240")


class _Run(NamedTuple):
    problem: Metered
    x: np.ndarray
    claim: Status
    error: str = ""


class Host:
    """The `Stage` of an optimizer in Python, whose evaluations a backend compiles."""

    def __init__(self, setup: Setup, solver: HostSolver, backend: Backend) -> None:
        self.setup, self.solver = setup, solver
        self.frame, likelihood = setup.frame(solver.coordinates == "natural"), setup.likelihood
        arguments = self.frame, setup.data_of(0), np.zeros(self.frame.size)
        highest, least = needs_of(solver)
        self.programs = [
            backend.compile(
                evaluation,
                likelihood,
                *arguments,
                calls=_CALLS,
                order=max(order, least),
            )
            for order in range(highest + 1)
        ]
        """For the value, the gradient and the Hessian, as far as the optimizer needs them."""
        self._functions: list[Callable[..., Array]] = []

    def problem_of(self, run: int) -> Metered:
        if self.setup.stacked or not self._functions:
            constants = jax.device_put(
                (self.setup.likelihood.constants, self.frame, self.setup.data_of(run))
            )
            self._functions = [program.given(*constants) for program in self.programs]
        return Metered(self._functions, self.frame, self.solver)

    def run(self, starts: np.ndarray, watch: Watch | None = None) -> Ends[np.ndarray]:
        runs: list[_Run] = []
        while len(runs) < len(starts):
            runs += _Shift(self, starts, len(runs), keeps_records=bool(watch)).supervised()
        for number, run in enumerate(runs):
            if watch:
                _replay(watch, number, starts[number], run)
        return Ends(
            x=np.array([run.x for run in runs]),
            claim=np.array([run.claim for run in runs], np.int32),
            n_steps=np.array([run.problem.steps for run in runs], np.int32),
            evaluations=np.array([run.problem.counts for run in runs], np.int32),
            report={},
            error=np.array([run.error.encode(errors="replace") for run in runs], _ERROR_TYPE),
        )


class _Shift(threading.Thread):
    """Takes the starts from `first` on. It is a thread of its own, so that it can be left to hang."""

    def __init__(self, host: Host, starts: np.ndarray, first: int, keeps_records: bool) -> None:
        super().__init__(name="jaxlik-host", daemon=True)
        self.host, self.starts, self.first = host, starts, first
        self.keeps_records, self.device = keeps_records, current_device()
        self.finished: list[_Run] = []
        self.problem = host.problem_of(first)
        self.dismissed = False
        self.crash: BaseException | None = None

    def run(self) -> None:
        try:
            with jax.default_device(self.device), jax.enable_x64(True), np.errstate(all="ignore"):
                for number in range(self.first, len(self.starts)):
                    self.problem = self.host.problem_of(number)
                    if self.dismissed:
                        return
                    self.finished.append(
                        _attempt(self.host.solver, self.problem, self.starts[number])
                    )
                    if not self.keeps_records:
                        self.problem.records.clear()
        except BaseException as error:
            self.crash = error

    def supervised(self) -> list[_Run]:
        """Its runs: all of them, or those up to one that hangs."""
        self.start()
        try:
            while self._goes_on():
                runs, problem = list(self.finished), self.problem
                returned = bool(runs) and runs[-1].problem is problem
                if not returned and (stuck := self._stuck(problem, self.first + len(runs))):
                    return [*runs, stuck]
        finally:
            self._dismiss()
        if self.crash is not None:
            raise self.crash
        return self.finished

    def _stuck(self, problem: Metered, number: int) -> _Run | None:
        """The run under way, if it is never going to return."""
        patience, start = self.host.solver.patience, self.starts[number]
        if problem.is_deaf:
            return _cut_off(problem, start)
        error = f"It evaluated nothing for {patience:g} s. If that is no hang, raise patience"
        return _lost(problem, start, error) if problem.idle_seconds > patience else None

    def _goes_on(self) -> bool:
        self.join(_GLANCE_SECONDS)
        progress.pulse()
        return self.is_alive()

    def _dismiss(self) -> None:
        self.dismissed = self.problem.stopped = True
        with self.problem.lock:  # Python aborts if it exits while a thread is inside XLA.
            if self.is_alive():  # A loop that never evaluates would hold up all other threads.
                target = ctypes.c_ulong(self.ident or 0)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(target, ctypes.py_object(Stopped))
        self.join(_GLANCE_SECONDS)


def _cut_off(problem: Metered, start: np.ndarray) -> _Run:
    return _Run(problem, problem.records[-1][1] if problem.records else start, Status.MAX_STEPS)


def _lost(problem: Metered, start: np.ndarray, error: str) -> _Run:
    return _Run(problem, start, Status.NONFINITE, error)


def _attempt(solver: HostSolver, problem: Metered, start: np.ndarray) -> _Run:
    if not np.isfinite(start).all():  # As on a map, where the start lies outside the constraints.
        return _Run(problem, start, Status.NONFINITE)
    try:
        end, claim = optimize(solver, problem.offered(), start.copy())
    except (Exception, SystemExit, Stopped) as error:
        if not problem.stopped:
            return _lost(problem, start, _described(error))
    if problem.stopped:
        return _cut_off(problem, start)
    try:
        point = problem.point(end)
    except (TypeError, ValueError):
        shown = f"an array of shape {end.shape}" if hasattr(end, "shape") else repr(end)
        return _lost(problem, start, f"It returned {shown}, and x has shape {start.shape}")
    if end is None or not np.isfinite(point).all():
        return _lost(problem, start, f"It returned {end if end is None else 'NaN or infinity'}")
    return _Run(problem, point, claim)


def _described(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    outside = [each for each in frames if not each.filename.startswith(PACKAGE_FOLDER)]
    place = "".join(f" in {Path(each.filename).name}, line {each.lineno}" for each in outside[-1:])
    return f"{type(error).__name__}{place}: {' '.join(str(error).split()).rstrip('.')}"


def _replay(watch: Watch, number: int, start: np.ndarray, run: _Run) -> None:
    """The host does not say which points it accepts, so a path is made of those that set a record."""
    last = start
    for step, x in [(0, start), *run.problem.records, (max(run.problem.steps, 1), run.x)]:
        ends = Ends(
            x[None], np.array([run.claim]), np.array([step]), np.array([run.problem.counts]), {}
        )
        watch.see(
            np.array([number]), ends, State(cast(Array, ends.x), accepted=(ends.x != last).any(1))
        )
        last = x
