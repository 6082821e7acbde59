import contextlib
import os

import hypothesis
import jax
import matplotlib.pyplot as plt
import pytest

plt.switch_backend("agg")

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def shared_compiled_code(tmp_path_factory):
    """One run's test files, workers and child processes compile each program once between them."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    for name, value in (
        ("jax_compilation_cache_dir", folder),
        ("jax_persistent_cache_min_compile_time_secs", 0.1),
    ):
        os.environ[name.upper()] = str(value)
        jax.config.update(name, value)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(autouse=True, scope="module")
def free_compiled_code():
    """Each compiled kernel holds memory maps, and a process may have only so many."""
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    """A context manager whose list receives the name of each function that JAX compiles."""

    @contextlib.contextmanager
    def counting():
        names = []

        def listen(event, _, **details):
            if event.endswith("backend_compile_duration"):
                names.append(details.get("fun_name"))

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return counting
