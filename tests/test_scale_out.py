"""A map has the same labels wherever it runs, and however often it is interrupted."""

import dataclasses
import inspect
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import cloudpickle
import jax
import numpy as np
import optax
import pytest
from common import (
    GRID,
    ROCKETTE,
    ROOT,
    WEIBULL,
    Counting,
    compiled_derivatives,
    quiet,
    weibull_terms,
)
from distributed import Client, LocalCluster

import jaxlik as jl
from jaxlik import backend

AXES = {"scale": np.linspace(2, 10, 700), "shape": np.linspace(1, 9, 700)}
NEWTON = jl.Newton(coordinates="natural", max_steps=20)


def big_map(model=WEIBULL, **options):
    return jl.attraction_map(model, ROCKETTE, NEWTON, AXES, **options)


@pytest.fixture(scope="module")
def local():
    return big_map()


def assert_same(result, local):
    for name in ("labels", "status", "n_steps"):
        np.testing.assert_array_equal(getattr(result, name), getattr(local, name))


def launch(code, **environment):
    settings = os.environ | {"PYTHONPATH": str(ROOT / "tests")} | environment
    return subprocess.Popen(
        [sys.executable, "-c", f"from test_scale_out import *\n{code}"], env=settings
    )


def wait_for_a_chunk(folder):
    deadline = time.monotonic() + 200
    while not list(folder.glob("*-*.jaxlik")):
        assert time.monotonic() < deadline, "no chunk was finished"
        time.sleep(0.005)


def test_on_dask_workers_also_when_one_is_killed(local, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLIK_CACHE_MB", "0")
    # Made from text, as in a notebook cell: the workers cannot import it.
    cell = {"jnp": jax.numpy, "__name__": "__main__"}
    exec(inspect.getsource(weibull_terms), cell)
    model = jl.Model(cell["weibull_terms"], WEIBULL.params)

    def count_compilations(dask_worker):
        import jax

        dask_worker.compiled = []
        jax.monitoring.register_event_duration_secs_listener(
            lambda event, _, **details: (
                event.endswith("backend_compile_duration")
                and dask_worker.compiled.append(details["fun_name"])
            )
        )

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options, silence_logs=50) as cluster, Client(cluster) as client:
        client.run(count_compilations)
        assert_same(big_map(model, executor=client.get_executor()), local)
        compiled = client.run(lambda dask_worker: dask_worker.compiled).values()
        assert [compiled_derivatives(names) for names in compiled] == [1, 1]

        victim = next(iter(client.run(os.getpid).values()))
        killer = threading.Thread(
            target=lambda: (wait_for_a_chunk(tmp_path), os.kill(victim, signal.SIGKILL))
        )
        killer.start()
        assert_same(big_map(model, executor=client.get_executor(), checkpoint=tmp_path), local)
        killer.join()
        client.wait_for_workers(2)
        assert victim not in client.run(os.getpid).values()


def test_a_killed_study_resumes(local, tmp_path):
    process = launch(f"big_map(checkpoint={str(tmp_path)!r}, executor=Counting(1))")
    try:
        wait_for_a_chunk(tmp_path)
    finally:
        process.kill()
        process.wait()
    before = len(list(tmp_path.glob("*-*.jaxlik")))
    with Counting(2) as executor:
        assert_same(big_map(checkpoint=tmp_path, executor=executor), local)
    chunks = sorted(tmp_path.glob("*-*.jaxlik"))
    assert 0 < executor.submitted == len(chunks) - before

    chunks[0].write_bytes(chunks[0].read_bytes()[:500])
    with Counting(2) as executor:
        assert_same(big_map(checkpoint=tmp_path, executor=executor), local)
    assert executor.submitted == 1


def test_the_checkpoint_of_another_study_is_refused(tmp_path):
    study = {
        "model": WEIBULL,
        "data": ROCKETTE,
        "solver": NEWTON,
        "axes": GRID,
        "checkpoint": tmp_path / "kept",
    }
    jl.attraction_map(**study)
    kept = {path: path.read_bytes() for path in (tmp_path / "kept").iterdir()}
    for change in (
        {"model": jl.Model(lambda p, x: 2 * weibull_terms(p, x), WEIBULL.params)},
        {"data": [3.1, 4.6, 5.6, 6.9]},
        {"solver": jl.Newton(coordinates="natural", max_steps=21)},
        {"axes": GRID | {"shape": GRID["shape"] + 1e-9}},
    ):
        with pytest.raises(jl.DataError, match="another study"):
            jl.attraction_map(**study | change)
    assert {path: path.read_bytes() for path in (tmp_path / "kept").iterdir()} == kept


def by_schedule(boundaries):
    solver = jl.Optax(optax.sgd(optax.piecewise_constant_schedule(0.01, boundaries)), max_steps=50)
    return WEIBULL, ROCKETTE, {"scale": [9.0], "shape": 2.0}, solver


def by_imputing(impute):
    data = jl.Observations.right_censored([1, 2, 3, 9, 20, 30, 30], [1, 1, 1, 1, 1, 0, 0])
    model = jl.models.Mixture(jl.models.Exponential(), 2, impute=impute)
    return model, data, {"scale": [[1.0, 10.0]], "p": [[0.5, 0.5]]}, jl.EM(max_steps=2)


def by_own_step(length):
    @dataclasses.dataclass(frozen=True)
    class Ascent(jl.Solver):
        def step(self, problem, state):
            return state.replace(x=state.x + length * problem.gradient(state.x))

    return WEIBULL, ROCKETTE, {"scale": [6.0], "shape": 2.0}, Ascent(max_steps=3)


def by_latent(share):
    latent = jl.Latent(lambda p, x, y: -((y - p["a"]) ** 2), expectations=lambda p, x: share * x)
    model = jl.Model(lambda p, x: -((x - p["a"]) ** 2), {"a": jl.Real()}, latent=latent)
    return model, ROCKETTE, {"a": [1.0]}, jl.EM(max_steps=2)


def by_large_constant(place):
    weights = 1.0 * (np.arange(5000) == place)
    model = jl.Model(lambda p, _: -weights @ (np.arange(5000.0) - p["a"]) ** 2, {"a": jl.Real()})
    return model, None, {"a": [1.0]}, jl.TrustRegion(max_steps=2)


def by_callback(centre):
    def loglik(p, x):
        return -((p["a"] - jax.pure_callback(lambda _: np.float64(centre), x[0], x)) ** 2)

    return jl.Model(loglik, {"a": jl.Real()}), ROCKETTE, {"a": [1.0]}, jl.TrustRegion(max_steps=2)


def resume(study, folder, **options):
    *arguments, solver = study
    return quiet(jl.multistart, *arguments, solver=solver, checkpoint=folder, **options)


@pytest.mark.parametrize(
    ("make", "first", "second"),
    [
        (by_schedule, {5: 0.0}, {40: 0.5}),
        (by_imputing, False, True),
        (by_own_step, 0.01, 0.02),
        (by_latent, 1.0, 0.9),
        (by_large_constant, 2000, 2001),
        (by_callback, 5.0, 6.0),
    ],
)
def test_a_checkpoint_sees_inside_functions(make, first, second, tmp_path):
    result = resume(make(first), tmp_path)
    with Counting(1) as executor:
        assert resume(make(first), tmp_path, executor=executor).loglik == result.loglik
    assert executor.submitted == 0
    with pytest.raises(jl.DataError, match="another study"):
        resume(make(second), tmp_path)


def test_after_an_upgrade_a_checkpoint_is_checked_by_repeating_runs(tmp_path, monkeypatch):
    result = resume(by_own_step(0.01), tmp_path)
    monkeypatch.setattr(backend, "software", lambda: "a later version")
    with Counting(1) as executor:
        assert resume(by_own_step(0.01), tmp_path, executor=executor).loglik == result.loglik
    assert executor.submitted == 0
    with pytest.warns(UserWarning, match="another study"):
        assert resume(by_own_step(0.02), tmp_path).loglik == resume(by_own_step(0.02), None).loglik


def test_each_worker_process_gets_the_data_about_once():
    class Measuring(ProcessPoolExecutor):
        sizes = ()

        def submit(self, *args):
            self.sizes += (len(cloudpickle.dumps(args)),)
            return super().submit(*args)

    values = np.random.default_rng(0).weibull(2, 8000)
    starts, solver = {"scale": np.linspace(1, 2, 1000), "shape": 2.0}, jl.TrustRegion(max_steps=1)
    with Measuring(2, multiprocessing.get_context("spawn")) as pool:
        remote = quiet(
            jl.multistart, jl.models.Weibull(), values, starts, solver=solver, executor=pool
        )
    assert len(pool.sizes) >= 20
    assert sum(size > values.nbytes for size in pool.sizes) <= 4
    local = quiet(jl.multistart, jl.models.Weibull(), values, starts, solver=solver)
    np.testing.assert_array_equal(remote.loglik, local.loglik)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_pool_is_refused_and_does_not_hang(local):
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(jl.ModelError, match="spawn"):
        big_map(executor=pool)


def test_blocks_spread_over_several_devices(local, tmp_path):
    code = f"""
from jaxlik.execution import runner
used, run = set(), runner.run
runner.run = lambda job: (used.add(jax.config.jax_default_device), run(job))[1]
result = big_map()
assert used == set(jax.devices()) and len(used) == 3
result.save({str(tmp_path / "map")!r})
"""
    assert launch(code, JAX_NUM_CPU_DEVICES="3").wait() == 0
    assert_same(jl.load(tmp_path / "map"), local)
