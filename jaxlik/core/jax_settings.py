"""The settings of JAX that jaxlik needs, whatever the user has chosen for their own code."""

import contextlib
import os
from collections.abc import Iterator

import jax
from jax.extend.core import get_opaque_trace_state

from jaxlik.errors import ModelError

_first_process: list[int] = []
"""The process in which jaxlik first used JAX."""

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def setting(name: str) -> object:
    """Its value for this thread; `None` if this version of JAX has no such setting."""
    return getattr(jax.config, name, None)


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or `grad`."""
    return bool(get_opaque_trace_state() != _UNTRACED)


def check_process() -> None:
    """Refuse to work where the results would be wrong, or would never come."""
    if not setting("jax_enable_x64"):
        raise ModelError(
            "JAX's 64-bit floats have been turned off, and a maximum cannot be checked without "
            "them. Call jax.config.update('jax_enable_x64', True), or use `with jax.enable_x64():`."
        )
    if not _first_process:
        _first_process.append(os.getpid())
    elif _first_process[0] != os.getpid():
        raise ModelError(
            "This process was forked from one in which JAX was running, and JAX would hang here. "
            "Give the process pool mp_context=multiprocessing.get_context('spawn')."
        )


@contextlib.contextmanager
def standard_promotion() -> Iterator[None]:
    """Broadcast and mix types as NumPy does. jaxlik's own formulas rely on both."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def standard_settings() -> Iterator[None]:
    """Also turn off the debugging modes. Solvers meet NaN on purpose, and cannot run uncompiled."""
    with standard_promotion(), jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        yield
