"""How tests and doctests compile: into a cache of their own, and with `--quick`, unoptimised."""

import gc
import importlib.metadata
import os
import re
from pathlib import Path

import pytest

QUICK_XLA_FLAGS = [
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling",
    "--xla_backend_optimization_level=1",
]
"""Tests compile hundreds of programs and run each briefly. These change no more than rounding."""
if importlib.metadata.version("jaxlib").startswith("0.10."):
    QUICK_XLA_FLAGS.append("--xla_cpu_use_fusion_emitters=false")

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Each core has a test process already.


def pytest_configure(config):
    if config.getoption("quick"):
        os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_XLA_FLAGS))


def pytest_addoption(parser):
    parser.addoption(
        "--quick", action="store_true", help="skip tests/thorough.txt, and optimise no code"
    )


def pytest_collection_modifyitems(config, items):
    lines = (Path(__file__).parent / "tests" / "thorough.txt").read_text().splitlines()
    thorough = re.compile("|".join(line for line in lines if not line.startswith("#")))
    for item in items:
        if config.getoption("quick") and thorough.match(item.name):
            item.add_marker(pytest.mark.skip(reason="make test-all runs it"))


@pytest.fixture(autouse=True, scope="session")
def names_in_examples(doctest_namespace):
    import matplotlib
    import numpy as np

    import jaxlik

    matplotlib.use("agg")  # MPLBACKEND would reach the notebooks' kernels, and hide their figures.
    doctest_namespace.update(jl=jaxlik, np=np)


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """One run's workers and child processes share it."""
    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXLIK_CACHE_DIR", str(shared / "cache"))
        patch.delenv("JAXLIK_CACHE_MB", raising=False)
        yield


@pytest.fixture(autouse=True, scope="session")
def quick_compiling(request):
    """Unoptimised code halves the compiling. `make test-all` runs the code that users get."""
    from jaxlik.backend.tuned import options

    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("quick"):
            patch.setattr(options, "_WORTH_OPTIMISING", float("inf"))
        # Each core has a test process already, so compiling in pieces would only add work.
        patch.setitem(options._ALWAYS, "xla_cpu_parallel_codegen_split_count", 1)
        yield


@pytest.fixture(autouse=True, scope="module")
def cheaper_collections():
    """Tracing makes many small objects, and a full collection would walk all that earlier files left."""
    gc.set_threshold(50_000, 20, 20)
    gc.collect()
    gc.freeze()
