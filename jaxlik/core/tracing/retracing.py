"""Trace a user's function as it is now, whatever JAX remembers of it.

JAX keeps the trace of a function under `jit`, and of the body of a loop or a branch, for as long as
that function lives. A global that it read keeps its old value there. So wherever a trace holds such
a part, the function is traced once more, with JAX's memory set aside.
"""

import contextlib
import functools
import itertools
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jaxlik.core.arrays import Tree
from jaxlik.core.jax_settings import check_process, standard_settings
from jaxlik.core.public_calls import once_per_call
from jaxlik.core.tracing.differentiation import derivatives_of
from jaxlik.core.tracing.fingerprints import Fingerprint, fingerprint
from jaxlik.core.tracing.jaxprs import (
    JAX_FOLDER,
    Program,
    all_equations,
    evaluate,
    inner_programs,
    opened,
    source_file,
    unexpanded_settings,
)
from jaxlik.errors import PACKAGE_FOLDER, ModelError

_CONTROL_FLOW = ("while", "scan", "cond")
_LIBRARIES_WITH_RULES = ("jax", "jaxlik", "diffrax", "equinox", "lineax", "optimistix")
"""Their derivative rules read no globals, and can take seconds to trace."""
_UNTRACEABLE = Fingerprint("cannot be traced")

_attempt = jax.make_user_context(0)
"""JAX uses a remembered trace only if this has the value that it had then."""
_attempts = itertools.count(1)
_ATTEMPTS_KEPT = 100
"""Each leaves 50 kB or more of traces that will never be used, in a cache of JAX's that has no limit."""


@contextlib.contextmanager
def _without_earlier_traces() -> Iterator[None]:
    number = next(_attempts)
    if number % _ATTEMPTS_KEPT == 0:
        # The public `jax.clear_caches` would also drop all that the user has compiled.
        with contextlib.suppress(ImportError, AttributeError):
            from jax._src.interpreters.partial_eval import trace_to_jaxpr

            trace_to_jaxpr.cache_clear()
    with _attempt(number):
        yield


class Trace(NamedTuple):
    """What a function did with arguments of one shape."""

    program: Program
    result: Tree
    """The shapes and types of what it returned."""

    @classmethod
    def of(cls, function: Callable[..., Tree], *arguments: Tree) -> "Trace":
        def traced() -> Trace:
            # A new function each time, or JAX would answer with an earlier trace of this one.
            return cls(*jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*arguments))

        check_process()
        with standard_settings():
            trace = traced()
            if _attempt.value or not _may_be_remembered(trace.program):
                return trace
            with _without_earlier_traces():
                return traced()

    def __call__(self, *arguments: Tree) -> Tree:
        results = evaluate(self.program, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.result), results)

    @property
    def has_own_rules(self) -> bool:
        """Whether the user gave some part of it a derivative rule, which the trace does not show."""
        return any(map(_has_users_rule, all_equations(self.program)))

    def fingerprint_with_rules(self, *arguments: Tree) -> Fingerprint:
        """That of the program, and of any rules of the user's for derivatives in the first argument."""
        own = fingerprint(self.program)
        if not self.has_own_rules:
            return own

        def derivatives(first: Tree, *others: Tree) -> Tree:
            def total(shift: jax.Array) -> jax.Array:
                results = self(jax.tree.map(lambda leaf: leaf + shift[0], first), *others)
                return jnp.stack([jnp.sum(each) for each in jax.tree.leaves(results)]).sum()

            return derivatives_of(total, jnp.zeros(1))

        # If it has no derivatives, the caller that needs them will say so.
        with contextlib.suppress(Exception), _without_earlier_traces():
            return Fingerprint.joined([own, fingerprint(Trace.of(derivatives, *arguments).program)])
        return own


def call_retraced(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    """`function(*arguments)`, as the function is now."""
    return Trace.of(function, *arguments)(*arguments)


def _may_be_remembered(program: Program, under_jit: bool = False) -> bool:
    for equation in opened(program).eqns:
        is_jit = equation.primitive.name in ("jit", "pjit")
        # JAX's own compiled functions, such as `odeint`, call a user's only in loops and branches.
        if under_jit and equation.primitive.name in _CONTROL_FLOW:
            return True
        unexpanded = map(unexpanded_settings, equation.params.values())
        if any(callable(value) for settings in unexpanded for value in settings.values()):
            return True
        for inner in inner_programs(equation):
            file = source_file(inner) or ""
            if is_jit and file.startswith(PACKAGE_FOLDER):  # It is known by its fingerprint.
                continue
            if not file.startswith((JAX_FOLDER, PACKAGE_FOLDER)):
                return True
            if _may_be_remembered(inner, under_jit or is_jit):
                return True
    return False


def _library_folders() -> Iterator[str]:
    for name in _LIBRARIES_WITH_RULES:
        if file := getattr(sys.modules.get(name), "__file__", None):
            yield os.path.dirname(file) + os.sep


def _has_users_rule(equation: JaxprEqn) -> bool:
    if not equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        return False
    files = filter(None, map(source_file, equation.params.values()))
    return not all(file.startswith(tuple(_library_folders())) for file in files)


def shapes_of(tree: Tree) -> Tree:
    """The shapes and types of some arrays, which is all that tracing needs of them."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)), tree)


def changed_error(what: str) -> ModelError:
    """For a function that no longer computes what it did when the model met its data."""
    return ModelError(
        f"{what} no longer computes what it did when this fit or study began: a global or an "
        "attribute that it reads has changed, or differs in this process. Put the old value back, "
        "or fit the model again. A worker process sees only the values that importing sets."
    )


class LiveCode:
    """Functions of a user's that must be called again for each new program, and so could change.

    Args:
        what: Their name, for the error.
        probes: Functions of `arguments` that between them call all of the user's.
    """

    def __init__(self, what: str, probes: Sequence[Callable[..., Tree]], *arguments: Tree) -> None:
        self.what, self._probes, self._arguments = what, probes, shapes_of(arguments)
        self.fingerprint = once_per_call(self, None, self._current_fingerprint)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"fingerprint": Fingerprint(self.fingerprint.digest)}

    def _current_fingerprint(self) -> Fingerprint:
        return Fingerprint.joined(map(self._fingerprint_of, self._probes))

    def _fingerprint_of(self, probe: Callable[..., Tree]) -> Fingerprint:
        with contextlib.suppress(Exception):  # It is reported if the function is ever needed.
            return Trace.of(probe, *self._arguments).fingerprint_with_rules(*self._arguments)
        return _UNTRACEABLE

    def check(self) -> None:
        """Refuse to go on if the functions have changed."""
        now = once_per_call(self, None, self._current_fingerprint)
        if now.digest != self.fingerprint.digest:
            raise changed_error(self.what)

    def checked(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """One of the functions, as it was at first or else not at all."""
        return functools.partial(self._call, function)

    def _call(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        self.check()
        return call_retraced(function, *arguments)
