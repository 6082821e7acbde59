"""One function, for arguments of one shape: traced, then compiled or loaded, then called."""

import concurrent.futures as futures
import contextlib
import functools
import gc
import pickle
import re
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import ClosedJaxpr
from jax.stages import Compiled

from jaxlik import progress
from jaxlik.backend import environment, lapack
from jaxlik.backend.tuned import disk
from jaxlik.backend.tuned.options import Purpose, compile_with
from jaxlik.backend.tuned.vectorising import vectorised
from jaxlik.core.arrays import Array, Tree
from jaxlik.core.jax_settings import setting, standard_settings
from jaxlik.core.tracing.fingerprints import digest, fingerprint
from jaxlik.core.tracing.jaxprs import evaluate, work_of

_DEBUGGING = ("jax_debug_nans", "jax_debug_infs", "jax_disable_jit")
_DEVICE_BYTES = 4096
"""A larger constant is copied to the device once. A smaller one is cheaper to pass each time."""
_FOREIGN_CALL = re.compile(r"custom_call @(?!lapack_|Sharding|cu_|cusolver_)")
"""A call out of the program, as to a Python callback. The program's text does not say what it does."""

_compilers = futures.ThreadPoolExecutor(max(environment.cores(), 2), "jaxlik-compiler")
_listening = threading.Lock()


@contextlib.contextmanager
def _collecting_later() -> Iterator[None]:
    """Tracing makes so many objects that Python's collector would take a seventh of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@contextlib.contextmanager
def _hits_in_jaxs_cache() -> Iterator[list[str]]:
    """A program that came from JAX's own disk cache serialises without its code, and in silence."""
    hits, thread = list[str](), threading.get_ident()

    def listen(event: str, **_: object) -> None:
        if event.endswith("/cache_hits") and threading.get_ident() == thread:
            hits.append(event)

    if not setting("jax_compilation_cache_dir"):
        yield hits
        return
    with _listening:  # JAX walks its list of listeners without a lock of its own.
        jax.monitoring.register_event_listener(listen)
        try:
            yield hits
        finally:
            jax.monitoring.unregister_event_listener(listen)


class Lowering(NamedTuple):
    traced: ClosedJaxpr
    program: jax.stages.Lowered
    results: Tree
    """Their shapes and types."""


def lower(function: Callable[..., Tree], arguments: Tree, title: str) -> Lowering:
    """`function(*arguments)`, ready for XLA.

    The program takes and returns flat lists, so that JAX's own caches keep no hold on a model.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = []

    def flat(*inputs: Tree) -> list[Array]:
        results = function(*jax.tree.unflatten(structure, inputs))
        shapes.append(jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), results))
        return jax.tree.leaves(results)

    flat.__name__ = title
    with standard_settings(), _collecting_later():
        traced = jax.jit(flat).trace(*leaves)
        safe = lapack.without_deadlock(vectorised(traced.jaxpr))
        if safe is not traced.jaxpr:
            traced = jax.jit(functools.wraps(flat)(lambda *a: evaluate(safe, *a))).trace(*leaves)
        return Lowering(safe, traced.lower(), shapes[0])


def traced_name(lowering: Lowering) -> str | None:
    """A digest of all that a program does, or `None` if its trace does not tell."""
    text = lowering.program.as_text()
    if _FOREIGN_CALL.search(text):
        return None
    # The text leaves out large constants, and does not tell which of the arguments are read.
    return digest(text, fingerprint(lowering.traced).digest)


class Program:
    """Tracing happens in the thread that asks. Compiling goes on beside it, until the first call."""

    def __init__(self) -> None:
        self.results: Tree = None
        """The shapes and types of what it returns."""
        self.created = time.perf_counter()
        self.seconds = 0.0
        """How long it took to make."""
        self.last_use = 0
        """Its turn among all uses of the cache."""
        self.pace = 1
        """For a loop, how many steps its driver has found that one call may take."""
        self._ready: Compiled | None = None
        self._tracing = threading.Lock()
        self._executable: futures.Future[Compiled] | None = None

    def start(
        self,
        function: Callable[..., Tree],
        arguments: Tree,
        title: str,
        name: str | None,
        purpose: Purpose,
        calls: int = 1,
    ) -> None:
        """Load it, or set it compiling, unless that has been done.

        Args:
            name: Tells this program from all others without tracing it, if anything does.
        """
        with self._tracing:
            if self._executable is not None:
                return
            began, device = time.perf_counter(), environment.current_device()
            place = environment.surroundings(device), purpose.value
            key = digest(name, *place) if name and disk.is_on() else None
            entry, lowering = _read(key), None
            if entry is None:
                with progress.compiling():
                    lowering = lower(function, arguments, title)
                if name is None and disk.is_on() and (traced := traced_name(lowering)):
                    key = digest(traced, *place)
                    entry = _read(key)

            def compile_it() -> Compiled:
                with jax.default_device(device):  # An entry can turn out to be of no use.
                    made = lowering or lower(function, arguments, title)
                with _hits_in_jaxs_cache() as hits:
                    executable = compile_with(
                        made.program, purpose, calls * work_of(made.traced).operations
                    )
                if key is not None and not hits:
                    # The results of a user's code may hold the user's classes, which are not stored.
                    _write(
                        key,
                        executable,
                        made.results if name else None,
                        lapack.uses_lapack(made.traced),
                    )
                return executable

            self.results = (lowering or cast(_Entry, entry)).results
            self.seconds = time.perf_counter() - began
            self._executable = _compilers.submit(self._make, entry, device, compile_it)

    def _make(
        self, entry: "_Entry | None", device: jax.Device, compile_it: Callable[[], Compiled]
    ) -> Compiled:
        began = time.perf_counter()
        with jax.enable_x64(True):
            executable = (entry and _load(entry, device)) or compile_it()
        self.seconds += time.perf_counter() - began
        return executable

    @functools.cached_property
    def _structure(self) -> jax.tree_util.PyTreeDef:
        return jax.tree.structure(self.results)

    @property
    def started(self) -> bool:
        return self._executable is not None

    @property
    def failed(self) -> bool:
        future = self._executable
        return not self._ready and future is not None and future.done() and bool(future.exception())

    def wait(self) -> Compiled:
        """The executable, once it is ready."""
        if self._ready is None:
            assert self._executable is not None
            if not self._executable.done():
                with progress.compiling():
                    progress.wait_for_any([self._executable])
            self._ready = self._executable.result()
        return self._ready

    def given(self, *arguments: Tree) -> Callable[..., Tree]:
        """The function of the remaining arguments, for many calls with these leading ones."""
        executable, structure = self.wait(), self._structure
        leading = jax.tree.leaves(arguments)
        if any(map(setting, _DEBUGGING)):
            executable = standard_settings()(executable)
        return lambda *rest: structure.unflatten(executable(*leading, *jax.tree.leaves(rest)))


def on_device(tree: Tree) -> Tree:
    """The same arrays, with the large ones on the device, for use in many calls."""

    def place(leaf: Tree) -> Tree:
        return jax.device_put(leaf) if _is_large(leaf) else leaf

    return jax.tree.map(place, tree) if any(map(_is_large, jax.tree.leaves(tree))) else tree


def _is_large(leaf: Tree) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.nbytes > _DEVICE_BYTES


class _Entry(NamedTuple):
    """A program as the disk holds it."""

    serialised: tuple[bytes, jax.tree_util.PyTreeDef, jax.tree_util.PyTreeDef]
    results: Tree
    needs_lapack: bool


def _write(key: str, executable: Compiled, results: Tree, needs_lapack: bool) -> None:
    # Not every program or device can be serialised, and JAX has no one error for that.
    with contextlib.suppress(Exception):
        serialised = serialize_executable.serialize(executable)
        disk.write(key, pickle.dumps(_Entry(serialised, results, needs_lapack)))


def _read(key: str | None) -> _Entry | None:
    content = None if key is None else disk.read(key)
    with contextlib.suppress(Exception):  # Whatever the reason, compiling is the remedy.
        return None if content is None else pickle.loads(content)
    return None


def _load(entry: _Entry, device: jax.Device) -> Compiled | None:
    with contextlib.suppress(Exception):
        if entry.needs_lapack:
            lapack.load_lapack()
        where = {"backend": device.client, "execution_devices": [device]}
        return serialize_executable.deserialize_and_load(*entry.serialised, **where)
    return None
