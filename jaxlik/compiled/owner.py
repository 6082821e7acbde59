"""The one owner of a model's compiled programs."""

import collections
import dataclasses
import functools
import threading
import uuid
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxlik.compiled import environment
from jaxlik.compiled.options import Purpose
from jaxlik.compiled.program import Program, check_process
from jaxlik.compiled.snapshot import snapshot

# A program holds up to a few hundred memory maps, and Linux allows a process 65,530 of them.
_MOST_SHARED = 96
_MOST_PRIVATE = 48

_Entry = TypeVar("_Entry")

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or `grad`."""
    return bool(get_opaque_trace_state() != _UNTRACED)


class Shelf:
    """Keeps the entries that were used most recently. Threads may share it."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self.lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        with self.lock:
            if key in self.entries:
                self.entries.move_to_end(key)
            return self.entries.get(key)

    def keep(self, key: Hashable, entry: _Entry) -> _Entry:
        """Add an entry, unless another thread just has. Returns the one that is there."""
        with self.lock:
            kept: _Entry = self.entries.setdefault(key, entry)
            while len(self.entries) > self.capacity:
                self.entries.popitem(last=False)
            return kept

    def drop(self, key: Hashable) -> None:
        with self.lock:
            self.entries.pop(key, None)


_shared = Shelf(_MOST_SHARED)
_private: weakref.WeakValueDictionary[str, Shelf] = weakref.WeakValueDictionary()
"""By token, so that a worker that unpickles one model twice compiles it once."""


@dataclasses.dataclass(frozen=True)
class Programs:
    """The programs compiled from one likelihood.

    jaxlik's own code is known by its `name`. Equal names share their programs, on one bounded
    shelf and on the disk. A user's code has a `token`, and a shelf that dies with its last holder;
    on the disk it is known by its traced program.
    """

    name: tuple[Hashable, ...] = ()
    token: str | None = None
    shelf: Shelf = dataclasses.field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        shelf = _private.setdefault(self.token, Shelf(_MOST_PRIVATE)) if self.token else _shared
        object.__setattr__(self, "shelf", shelf)

    def __reduce__(self) -> tuple[Any, ...]:
        return Programs, (self.name, self.token)

    @classmethod
    def private(cls) -> "Programs":
        return cls(token=uuid.uuid4().hex)

    def variant(self, *name: Hashable) -> "Programs":
        """Those of a likelihood that jaxlik builds on this one."""
        return Programs(self.name + name, self.token)

    def prepare(
        self,
        function: Callable[..., Any],
        subject: Any,
        *arguments: Any,
        purpose: Purpose = Purpose.SINGLE,
        guest: Hashable = None,
        known_by: Hashable = None,
        calls: int = 1,
        **settings: Hashable,
    ) -> Program:
        """The program for `function(subject, *arguments, **settings)`. It may still be compiling.

        Args:
            subject: The likelihood that these programs belong to.
            arguments: Pytrees of arrays. Only their structure, shapes and types matter here.
            guest: A snapshot of any code of the user's among them, such as a solver.
            known_by: Whatever decides their structure, shapes and types, if that is quicker to see.
            calls: About how often one run calls it, which decides whether it is worth optimising.
        """
        check_process()
        if known_by is None:
            leaves, structure = jax.tree.flatten(arguments)
            known_by = structure, *map(_type_of, leaves)
        what = (self.name, function, *settings.items(), known_by)
        where = environment.current_device(), environment.code_settings()
        key = (what, where, purpose, guest)
        program: Program | None = self.shelf.get(key)
        if program is not None and program.failed:
            self.shelf.drop(key)
        if program is None or program.failed:
            program = self.shelf.keep(key, Program())
        if not program.started:
            name = None if self.token or guest else environment.digest(*map(_text_of, what))
            bound = functools.partial(function, subject, **settings)
            program.start(bound, arguments, function.__name__, name, purpose, calls)
        return program

    def call(self, function: Callable[..., Any], subject: Any, *arguments: Any, **more: Any) -> Any:
        """Run what `prepare` would compile. Inside a user's own trace, become part of that."""
        if not is_tracing():
            return self.prepare(function, subject, *arguments, **more).given()(*arguments)
        check_process()
        settings = {name: value for name, value in more.items() if name not in ("purpose", "guest")}
        key = (self.name, function, *more.items())
        inner = self.shelf.get(key) or self.shelf.keep(
            key, jax.jit(functools.partial(function, subject, **settings))
        )
        return inner(*arguments)


def _type_of(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct):
        return leaf.shape, leaf.dtype
    return type(leaf)


def _text_of(part: Any) -> Any:
    """A part of a program's key, without the addresses that differ between processes."""
    if isinstance(part, tuple):
        return [_text_of(item) for item in part]
    return f"{part.__module__}.{part.__qualname__}" if hasattr(part, "__qualname__") else repr(part)


class Owner:
    """Gives a model new programs whenever something that its functions read has changed."""

    def __init__(self, programs: Programs | None = None) -> None:
        self.programs = programs or Programs.private()
        self.bound: dict[Hashable, Any] = {}
        """What the model has made of these programs, such as a likelihood for each shape of data."""
        self.seen: Hashable = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Owner, ()

    def refresh(self, *code: Any) -> None:
        now = snapshot(*code)
        if self.seen is not None and now != self.seen:
            self.programs, self.bound = Programs.private(), {}
        self.seen = now

    def accept(self, *code: Any) -> None:
        """Take what the code did to its own variables, such as counting its calls, as no change."""
        self.seen = snapshot(*code)
