"""A map has the same labels wherever it runs, and however often it is interrupted."""

import inspect
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from common import GRID, ROCKETTE, ROOT, WEIBULL, compiled_once, weibull_terms
from distributed import Client, LocalCluster

import jaxlik as jl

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


def test_on_dask_workers_also_when_one_is_killed(local, tmp_path):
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
        assert [compiled_once(names) for names in compiled] == [True, True]

        victim = next(iter(client.run(os.getpid).values()))
        killer = threading.Thread(
            target=lambda: (wait_for_a_chunk(tmp_path), os.kill(victim, signal.SIGKILL))
        )
        killer.start()
        assert_same(big_map(model, executor=client.get_executor(), checkpoint=tmp_path), local)
        killer.join()
        client.wait_for_workers(2)
        assert victim not in client.run(os.getpid).values()


class Counting(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *args):
        self.submitted += 1
        return super().submit(*args)


def test_a_killed_study_resumes(local, tmp_path):
    process = launch(f"big_map(checkpoint={str(tmp_path)!r}, executor=ThreadPoolExecutor(1))")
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


def test_blocks_spread_over_several_devices(local, tmp_path):
    code = f"""
from jaxlik.engine import runner
result = big_map()
assert len({{key[-1] for key in runner._compiled}}) == len(jax.devices()) == 3
result.save({str(tmp_path / "map")!r})
"""
    assert launch(code, JAX_NUM_CPU_DEVICES="3").wait() == 0
    assert_same(jl.load(tmp_path / "map"), local)
