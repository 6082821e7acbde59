"""Share work among threads, and time it by the cores that it had."""

import concurrent.futures as futures
import contextlib
import contextvars
import itertools
import threading
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

from jaxlik import backend, progress
from jaxlik.core.jax_settings import setting

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def in_threads(
    function: Callable[[_Item], _Result],
    items: list[_Item],
    alone: bool = False,
    per_core: int = 1,
) -> Iterator[tuple[_Item, _Result]]:
    """Each item with its result, as they finish on threads for each core or device.

    Even a lone item gets a thread, so that the caller is always free to take a Ctrl-C.

    Args:
        alone: One thread, for work in plain Python: that gains nothing from more, and may not be safe.
        per_core: A second thread keeps a core at work while the first waits for Python's lock.
    """
    chosen = setting("jax_default_device")
    devices = jax.local_devices() if chosen is None else [backend.current_device()]

    def work(item: _Item, device: jax.Device) -> _Result:
        with jax.default_device(device), jax.enable_x64(True):
            return function(item)

    places = 1 if alone else max(backend.cores(), len(devices))
    threads = places * per_core if places > 1 else 1
    pool = futures.ThreadPoolExecutor(threads, "jaxlik")
    queue = zip(items, itertools.cycle(devices))
    pending: dict[futures.Future[_Result], _Item] = {}
    try:
        while True:
            for item, device in itertools.islice(queue, 2 * threads - len(pending)):
                pending[pool.submit(contextvars.copy_context().run, work, item, device)] = item
            if not pending:
                return
            for future in progress.wait_for_any(pending):
                yield pending.pop(future), future.result()
    finally:  # A thread that is still at work stops at its next pulse, and is not waited for.
        pool.shutdown(wait=False, cancel_futures=True)


class CoreClock:
    """It runs slower while more threads are at work than there are cores for them."""

    def __init__(self, n_cores: int, now: Callable[[], float] = time.perf_counter) -> None:
        self._n_cores, self._now, self._lock = n_cores, now, threading.Lock()
        self._at_work, self._seconds, self._last_read = 0, 0.0, now()

    def _read(self, arrivals: int = 0) -> float:
        with self._lock:
            now, share = self._now(), self._n_cores / max(self._at_work, self._n_cores)
            self._seconds += share * (now - self._last_read)
            self._at_work, self._last_read = self._at_work + arrivals, now
            return self._seconds

    @contextlib.contextmanager
    def stopwatch(self) -> Iterator[Callable[[], float]]:
        """Counts the caller as at work, and gives it a function for its seconds so far."""
        began = self._read(1)
        try:
            yield lambda: self._read() - began
        finally:
            self._read(-1)


CORE_CLOCK = CoreClock(backend.cores())
