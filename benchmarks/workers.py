"""Processes that run this tree or the last release, on a chosen number of cores, and time jobs."""

import compileall
import contextlib
import functools
import importlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

RELEASE = "2f040ab"
ROOT = Path(__file__).parent.parent


@contextlib.contextmanager
def unpacked_release() -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        packed = subprocess.check_output(["git", "archive", RELEASE, "jaxlik"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=packed, check=True)
        yield Path(folder)


@contextlib.contextmanager
def installed_copy() -> Iterator[Path]:
    """This jaxlik with its bytecode, as pip leaves a package. A checkout may have none."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "jaxlik", Path(folder) / "jaxlik")
        compileall.compile_dir(folder, quiet=1)
        yield Path(folder)


def launch(code: str, package: Path, cache: str) -> subprocess.Popen[str]:
    """Python in a new process, with the jaxlik that is in `package`, and that cache."""
    settings = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(package), str(ROOT)]),
        "JAXLIK_CACHE_DIR": cache,
    }
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-W", "ignore", "-c", code], cwd=package, env=settings, **pipes
    )


class Worker:
    def __init__(self, process: Any) -> None:
        self.process = process

    def job(self, maker: Callable[..., Callable[[], Any]], *arguments: Any) -> Callable[[], Any]:
        """A function that runs `maker(*arguments)()` there. `maker` itself is called only once."""
        request = json.dumps([maker.__module__, maker.__name__, json.dumps(arguments)])

        def run() -> Any:
            print(request, file=self.process.stdin, flush=True)
            return json.loads(self.process.stdout.readline())

        return run


@contextlib.contextmanager
def worker(cores: int | None = None, release: bool = False, first: int = 0) -> Iterator[Worker]:
    """A process that is pinned before it imports JAX, which sizes its thread pools only once."""
    allowed = sorted(os.sched_getaffinity(0))[first:][:cores]
    code = f"import os; os.sched_setaffinity(0, {allowed}); import {__name__}; {__name__}.serve()"
    with contextlib.ExitStack() as stack:
        package = stack.enter_context(unpacked_release()) if release else ROOT
        process = launch(code, package, stack.enter_context(tempfile.TemporaryDirectory()))
        stack.callback(process.communicate)
        yield Worker(process)


@functools.cache
def _made(module: str, maker: str, arguments: str) -> Any:
    return getattr(importlib.import_module(module), maker)(*json.loads(arguments))


def serve() -> None:
    for line in sys.stdin:
        answer = _made(*json.loads(line))()
        print(json.dumps(answer, default=lambda array: array.tolist()), flush=True)
