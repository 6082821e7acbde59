"""Keep small factorisations on one thread.

After each call that it has shared out, OpenBLAS leaves its threads spinning for a while. A run makes
thousands of small factorisations, so those threads would take the cores from all other work.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_SMALL = range(16, 512)
"""In parameters. Below these sizes OpenBLAS uses one thread anyway, and above them more do help."""

_lock = threading.Lock()
_blocks_under_way = 0
"""The limit is the whole process's, and lasts until the last of these has ended."""
_limit = contextlib.ExitStack()


@functools.cache
def _libraries() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401 - JAX uses the LAPACK that this loads
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def blas_threads_for(parameters: int) -> contextlib.AbstractContextManager[None]:
    """Within this block, BLAS has as many threads as suit a model of this size."""
    return one_blas_thread() if parameters in _SMALL else contextlib.nullcontext()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Within this block, BLAS has one thread."""
    global _blocks_under_way
    with _lock:
        if not _blocks_under_way:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _blocks_under_way += 1
    try:
        yield
    finally:
        with _lock:
            _blocks_under_way -= 1
            if not _blocks_under_way:
                _limit.close()
