"""What a long call shows while it works, and how Ctrl-C reaches all of its threads.

The outermost `task` of a call opens an `Activity`. Work reports to it through `pulse`, from any
thread that runs in a copy of the caller's context.
"""

import concurrent.futures as futures
import contextlib
import contextvars
import dataclasses
import functools
import io
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any, ParamSpec, TypeVar

_QUIET_SECONDS = 2.0
"""A shorter call shows nothing, unless it was asked to."""
_REDRAW_SECONDS = 0.1

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Abandoned(Exception):
    """Ends the work of a thread whose caller has gone."""


@dataclasses.dataclass(eq=False)
class Task:
    title: str
    total: int | None
    """How many units there are to do. Without it, the solvers' steps are shown."""
    unit: str
    done: int = 0
    whole: "Task | None" = None
    """The task round this one, if that counts the same units."""

    def advance(self, units: int = 1) -> None:
        self.done += units
        if self.whole is not None:
            self.whole.advance(units)
        pulse()


class Activity:
    """One call of the user's."""

    def __init__(self, wanted: bool | None) -> None:
        self.wanted = wanted
        watched = bool(notebook_shell()) or getattr(sys.stderr, "isatty", bool)()
        self.visible = watched if wanted is None else wanted
        self.next_draw = time.monotonic() + (0 if wanted else _QUIET_SECONDS)
        self.thread = threading.get_ident()
        self.tasks: list[Task] = []
        self.steps = 0
        self.waiting_for_compiler = 0
        self.over = False
        self.bar: Any = None
        self.shown: Task | None = None

    def draw(self) -> None:
        """Show the outermost task that knows its length, or else the steps of the whole call."""
        task = next((each for each in self.tasks if each.total is not None), self.tasks[0])
        done = self.steps if task.total is None else task.done
        if task is not self.shown:
            self.close_bar()
            self.shown, self.bar = task, _new_bar(task, done)
        self.bar.n, self.bar.total = done, task.total
        self.bar.set_postfix_str("compiling" if self.waiting_for_compiler else "")
        self.next_draw = time.monotonic() + _REDRAW_SECONDS

    def leave(self, task: Task) -> None:
        stays = bool(self.wanted) and (task.total is not None or task is self.shown)
        if stays:
            self.draw()
            self.bar.set_postfix_str("", refresh=False)
        if task is self.shown:
            self.bar.leave = stays
            self.close_bar()
        self.tasks.remove(task)

    def close_bar(self) -> None:
        if self.bar is not None:
            self.bar.close()
        self.shown = self.bar = None


def notebook_shell() -> Any:
    """IPython's shell if this runs in a notebook; else `None`."""
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return shell if hasattr(shell, "kernel") else None


@functools.cache
def _notebook_bar() -> type:
    """A line of text that is updated in place. Unlike a widget, it survives a reload of the page."""
    from IPython.display import display
    from tqdm import tqdm

    class NotebookBar(tqdm):
        output: Any = None

        def display(self, msg: str | None = None, pos: int | None = None) -> None:
            text = str(self) if msg is None else msg
            content = {"text/plain": text} if text else {}
            if self.output is None:
                self.output = display(content, raw=True, display_id=True)
            else:
                self.output.update(content, raw=True)

    return NotebookBar


def _new_bar(task: Task, done: int) -> Any:
    from tqdm import tqdm

    kind = (
        functools.partial(_notebook_bar(), file=io.StringIO(), ncols=90, ascii=False)
        if notebook_shell()
        else tqdm
    )
    large = task.total is not None and task.total >= 10_000
    return kind(
        total=task.total,
        desc=task.title,
        unit=task.unit,
        initial=done,
        unit_scale=large,
        leave=False,
    )


_current = contextvars.ContextVar[Activity | None]("jaxlik activity", default=None)


@contextlib.contextmanager
def task(
    title: str, total: int | None = None, unit: str = "step", wanted: bool | None = None
) -> Iterator[Task]:
    """Name a piece of work. `wanted` is the user's `progress=`, and counts in the outermost task."""
    own, activity = Task(title, total, unit), _current.get()
    token = None
    if activity is None or activity.thread != threading.get_ident():
        activity = Activity(wanted)
        token = _current.set(activity)
    if activity.tasks and activity.tasks[-1].unit == unit:
        own.whole = activity.tasks[-1]
    activity.tasks.append(own)
    try:
        yield own
        own.total = own.total and own.done  # Work that needed fewer units is complete all the same.
    finally:
        if token is not None:
            activity.over = True
            _current.reset(token)
        activity.leave(own)


def shown(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a public function a task, under its own name and its `progress=` keyword."""

    @functools.wraps(function)
    def as_task(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        wanted: Any = kwargs.get("progress")
        with task(function.__name__, wanted=wanted):
            return function(*args, **kwargs)

    return as_task


def pulse(steps: int = 0) -> None:
    """Count some steps, redraw if it is time, and stop if the caller has been interrupted."""
    activity = _current.get()
    if activity is None:
        return
    if activity.over:
        raise Abandoned
    activity.steps += steps
    due = activity.visible and time.monotonic() >= activity.next_draw
    if due and activity.thread == threading.get_ident():
        activity.draw()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Say that the time is going to the compiler."""
    activity = _current.get() or Activity(False)
    activity.waiting_for_compiler += 1
    try:
        pulse()
        yield
    finally:
        activity.waiting_for_compiler -= 1


def wait_for_any(
    pending: Collection[futures.Future[Any]], patience: float | None = None
) -> list[futures.Future[Any]]:
    """Those that are done, as soon as one is or `patience` has run out. The display stays alive."""
    while True:
        done, _ = futures.wait(pending, patience or _REDRAW_SECONDS, futures.FIRST_COMPLETED)
        pulse()
        if done or patience:
            # Results before errors, so that a checkpoint keeps all that was finished.
            return sorted(done, key=lambda each: each.cancelled() or each.exception() is not None)
