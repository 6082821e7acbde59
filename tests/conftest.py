import contextlib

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


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(params=["tuned", "plain"])
def each_backend(request, monkeypatch):
    monkeypatch.setenv("JAXLIK_BACKEND", request.param)


@pytest.fixture
def compilations(monkeypatch):
    """A context manager whose list receives the name of each function that JAX compiles."""
    monkeypatch.setenv("JAXLIK_CACHE_MB", "0")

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
