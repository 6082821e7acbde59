"""How tests and doctests compile: into a cache of their own, and quickly."""

import gc
import importlib.metadata
import os

import pytest

# Tests compile hundreds of programs and run each briefly. These save much of that time, and
# change no more than rounding. They are read when JAX and NumPy start.
FLAGS = [
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling",
    "--xla_backend_optimization_level=1",
]
if importlib.metadata.version("jaxlib").startswith("0.10."):
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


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
def fewer_collections():
    """Tracing makes many small objects, and each full collection walks all of JAX's caches."""
    gc.set_threshold(50_000, 20, 20)
