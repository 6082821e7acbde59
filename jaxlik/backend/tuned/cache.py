"""The compiled programs that are kept in memory."""

import itertools
import threading
import weakref
from collections.abc import Callable, Hashable

import jax
import numpy as np

from jaxlik.backend import environment
from jaxlik.backend.tuned.options import Purpose
from jaxlik.backend.tuned.program import Program
from jaxlik.core.arrays import Tree
from jaxlik.core.likelihoods.identity import BUILT_IN, Code
from jaxlik.core.likelihoods.likelihood import Call, Likelihood
from jaxlik.core.tracing.fingerprints import digest

_MOST_PROGRAMS = 160
"""A program holds up to a few hundred memory maps, and Linux allows a process 65,530 of them."""

_programs: weakref.WeakKeyDictionary[Code, dict[Hashable, Program]] = weakref.WeakKeyDictionary()
"""Those of a user's code go when its last model or fit does."""
_lock = threading.Lock()
_uses = itertools.count()


def program_for(
    call: Call,
    likelihood: Likelihood,
    arguments: tuple[Tree, ...],
    *,
    purpose: Purpose,
    known_by: Hashable = None,
    calls: int = 1,
) -> Program:
    """The program for `call(likelihood.constants, *arguments)`. It may still be compiling.

    Args:
        arguments: Only their structure, shapes and types matter here.
        known_by: Whatever decides those, if that is quicker to see.
        calls: About how often one run calls it, which decides whether it is worth optimising.
    """
    if known_by is None:
        leaves, structure = jax.tree.flatten(arguments)
        known_by = structure, *map(_type_of, leaves)
    code = likelihood.identity.code
    where = environment.current_device(), environment.code_settings()
    program = _kept(code, (call, known_by, where, purpose))
    if not program.started:
        # jaxlik's own code is known on the disk by its name, and a user's only by its trace.
        is_named = code is BUILT_IN and call.solver_code is None
        described = call.name, call.layout, call.function, call.settings, known_by
        name = digest(_text_of(described)) if is_named else None
        inputs, title = (likelihood.constants, *arguments), call.function.__name__
        program.start(_holding(call, likelihood), inputs, title, name, purpose, calls)
    return program


def _holding(call: Call, likelihood: Likelihood) -> Callable[..., Tree]:
    """The call, with its likelihood kept alive for a compiler that may outlast the caller."""
    return lambda *arguments, likelihood=likelihood: call(*arguments)


def _kept(code: Code, key: Hashable) -> Program:
    """The program under this key, or a new one that has yet to be started."""
    with _lock:
        own = _programs.setdefault(code, {})
        program = own.get(key)
        if program is None or program.failed:
            _make_room()
            program = own[key] = Program()
        program.last_use = next(_uses)
        return program


def _make_room() -> None:
    entries = [(table, key) for table in list(_programs.values()) for key in table]
    if len(entries) >= _MOST_PROGRAMS:
        table, key = min(entries, key=lambda entry: entry[0][entry[1]].last_use)
        del table[key]


def _type_of(leaf: object) -> object:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array | jax.ShapeDtypeStruct):
        return leaf.shape, leaf.dtype
    return type(leaf)


def _text_of(part: object) -> object:
    """A part of a program's key, without the addresses that differ between processes."""
    if isinstance(part, tuple):
        return [_text_of(item) for item in part]
    return f"{part.__module__}.{part.__qualname__}" if hasattr(part, "__qualname__") else repr(part)
